"""What the ledger holds, as a table and in words. Both work while a job runs."""

import textwrap
from contextlib import suppress
from pathlib import Path

import numpy as np
import pandas as pd

from locum.files.category_columns import with_values
from locum.problem.categories import input_of
from locum.problem.errors import InputError
from locum.problem.runs import DONE, ERROR, LOST, NO_SEED, PENDING, STRATEGY_MARK, Runs
from locum.store.lock import is_locked
from locum.store.records import ASKED, IMPORTED, Model
from locum.study.spec.definition import Definition
from locum.study.spec.models import model_of, simulator_of, table_of
from locum.study.workspace import COMPARISON, SHARING, Workspace
from locum.workflows.dispatch import SizeAccount
from locum.workflows.progress import Progress

SHOWN_FAILURES = 3
STATES = {
    "converged": "converged",
    "budget": "stopped at its budget",
    "no-simulator": "done, from a table of runs",
    "complete": "done",
    "checked": "done",
    None: "not finished",
}


def export(workspace: Workspace, progress: Progress, runs: Runs | None = None) -> pd.DataFrame:
    """By default every ended run. If some are set aside, a last column `in_use` marks them."""
    if runs is None:
        runs = workspace.ledger.runs(workspace.ledger.counts(), with_replicates=True)
    declared = [name for name in workspace.definition.space.input_names if name in runs.input_names]
    marks = [name for name in runs.input_names if name.startswith(STRATEGY_MARK)]
    inputs = [name for name in dict.fromkeys([*declared, *runs.input_names]) if name not in marks]
    if not len(runs):
        inputs = list(workspace.definition.space.input_names)
    taken = {"run_id", "status", "seed", "in_use", *map(input_of, inputs)}
    outputs = [f"{name}_output" if name in taken else name for name in runs.output_names]
    seeds = pd.Series(runs.seeds, dtype="Int64").mask(runs.seeds == NO_SEED)
    parts = [
        pd.DataFrame({"run_id": runs.ids, "status": runs.status, "seed": seeds}),
        pd.DataFrame(runs.points(inputs), columns=inputs),
        pd.DataFrame(runs.outputs, columns=outputs),
    ]
    if marks:
        arms = np.array(["", *(mark.removeprefix(STRATEGY_MARK) for mark in marks)])
        which = (runs.points(marks) == 1) @ np.arange(1, len(arms))
        parts.insert(2, pd.DataFrame({"strategy": arms[which]}))
    if set(workspace.ledger.counts()) - set(workspace.in_use):
        in_use = np.isin(runs.ids, workspace.carrying(workspace.all_carried()).runs(True).ids)
        if not in_use.all():
            parts.append(pd.DataFrame({"in_use": in_use}))
            progress.warn(
                f"{(~in_use).sum()} run(s) come from an analysis's own model, or another version "
                "of the model or the table. They have in_use = False in the last column."
            )
    whole = [each.names[0] for each in workspace.definition.space.parameters if each.integer]
    return with_whole_sizes(with_values(pd.concat(parts, axis=1), whole), workspace.definition)


def with_whole_sizes(table: pd.DataFrame, study: Definition) -> pd.DataFrame:
    """So that a size is printed as 1000000, which any program reads as a whole number."""
    names = table.columns.intersection(study.size_names)
    return table.astype({name: "Int64" for name in names if not (table[name] % 1 > 0).any()})


def status(workspace: Workspace, path: Path, seed: int) -> list[str]:
    ledger, lines = workspace.ledger, [workspace.definition.title]
    lines.append(f"Ledger: {path}" + ("" if path.exists() else " (not made yet)"))
    if is_locked(path):
        lines.append("A job is running now.")
    counts, own_models = ledger.counts(), _own_models(workspace.definition, seed)
    in_use = (*workspace.in_use, *own_models, *(c.old.model for c in workspace.all_carried()))
    if workspace.model:
        counts.setdefault(workspace.model, {})
    for model, count in counts.items():
        name = "Table of runs" if model.seeding == IMPORTED else f"Model {model.name}"
        tally = [f"{count.get(DONE, 0)} done"] + [
            f"{count[state]} {word}"
            for state, word in ((ERROR, "failed"), (LOST, "lost"), (PENDING, "proposed"))
            if state in count
        ]
        use = "" if model in in_use else "; kept, but not used"
        lines.append(f"{name}, version {model.fingerprint}: {', '.join(tally)}{use}.")
    if (own := workspace.definition.space.individuals) and len(runs := workspace.runs(True)):
        sizes = np.nan_to_num(runs.points([own.input]))
        account = SizeAccount(own.input, spent=sizes.sum(), seconds=runs.seconds.sum())
        lines.append(f"The runs in use simulated {account}.")
    for analysis in ledger.analyses():
        if analysis.model in in_use and analysis.command not in (COMPARISON, SHARING):
            state = STATES.get(analysis.stopped, analysis.stopped)
            lines.append(
                f"Analysis {analysis.id} ({analysis.command}): {analysis.calls} call(s), {state}."
            )
    for model in dict.fromkeys(filter(None, [workspace.model, *own_models])):
        for run, error in ledger.errors(model, SHOWN_FAILURES).items():
            lines.append(f"Run {run} failed:\n{textwrap.indent(error, '  ')}")
    for holder, tasks in ledger.handed().items():
        whose = "`locum tell`" if holder == ASKED else f"the job array {holder}"
        lines.append(f"{len(tasks)} run(s) are awaited from {whose}.")
    return lines + workspace.changes()


def _own_models(definition: Definition, seed: int) -> list[Model]:
    """Those that analyses and scenarios use in the place of the study's."""
    models: list[Model] = []
    for study in (definition, *definition.scenarios.values()):
        for name in ("", *study.own_simulators):
            with suppress(InputError):  # that analysis explains it
                if (own := study.for_analysis(name)).owner:
                    models += filter(None, [model_of(own, simulator_of(own), seed), table_of(own)])
    return models
