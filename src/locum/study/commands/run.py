"""`locum run`: grow a space-filling design, or run given points. Later analyses use the runs."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from locum.files.tables import Table
from locum.problem.errors import InputError, listed
from locum.problem.limits import DESIGN_RUNS
from locum.problem.prior import Prior
from locum.problem.runs import DONE
from locum.problem.space import Domain, Setting, Space
from locum.store.records import COMMON, digest
from locum.study.commands.points import with_usual_values
from locum.study.commands.status import export
from locum.study.jobs import ExecutionOptions, Job, run_job
from locum.study.publishing import publish
from locum.study.results import SUMMARY
from locum.study.session import Session
from locum.study.spec.definition import Definition
from locum.study.spec.run_tables import require_sizes
from locum.workflows.design import GrowDesign, RunPoints
from locum.workflows.progress import Progress
from locum.workflows.result import Check, Result
from locum.workflows.strategy import BUDGET, CONVERGED

NAME = "run"
MAX_SHARE_ERROR = 1e-3  # in the sum of shares; it allows for a few that are typed to four decimals


def grow_design(session: Session, runs: int, execution: ExecutionOptions, seed: int) -> str | None:
    """None while detached runs are still to come."""
    definition = session.definition
    DESIGN_RUNS.require(runs, "--runs")
    _require_model(definition)
    session.folder.require_free(NAME, [SUMMARY])
    design = GrowDesign(domain := definition.space.for_emulation(), runs)
    job = Job(NAME, design, domain, definition.needs, {}, 0, runs, replicate=None)
    with session.job(seed) as workspace:
        record, existing = job.begin(workspace, seed)[1], domain.comparable(workspace.runs())
        budget = record.calls + max(0, runs - len(design.existing(existing)))
        budget += len(workspace.ledger.failed(record)) if execution.retry_failed else 0
        outcome = run_job(workspace, replace(job, budget=budget), execution, seed, session.progress)
        if outcome is None:
            return None
        total, failed = len(outcome.runs), int((outcome.runs.status != DONE).sum())
        finding = (
            f"{failed} run(s) failed; `locum status` shows why." if failed else "No run failed."
        )
        result = Result("lhs", total, [Check("failed runs", not failed, finding, "setup")])
        if size := domain.individuals:
            result = result.adding(details={"individuals": size.total(outcome.runs)})
        # In the summary, as scripts have always read it, the size of a design is its budget.
        stopped = BUDGET if outcome.stopped == CONVERGED else outcome.stopped
        publish(session.folder, NAME, [SUMMARY], result, stopped)
    return " ".join([f"The ledger holds {total} run(s) of this model.", *result.warnings])


def run_points(
    session: Session, table: Table, execution: ExecutionOptions, seed: int
) -> pd.DataFrame | None:
    """The run of each row, as `export` gives it. None while detached runs are still to come."""
    definition, progress = session.definition, session.progress
    _require_model(definition)
    DESIGN_RUNS.require(len(table), table.name)
    points = _checked_points(table, definition.space, progress)
    # To this job every input is a setting, since a table may give any of them any value.
    domain = Domain(Prior(()), tuple(Setting(name, -np.inf, np.inf, 0) for name in points), {})
    spec = definition.simulator
    replicates = spec.stochastic and spec.seeds != COMMON
    strategy = RunPoints(domain, points.to_numpy(float), replicates)
    job = Job(NAME, strategy, domain, {}, {"at": digest(strategy.points)}, 0, replicate=None)
    with session.job(seed) as workspace:
        record = job.begin(workspace, seed)[1]
        budget = record.calls + int((strategy.found(domain.comparable(workspace.runs())) < 0).sum())
        budget += len(workspace.ledger.failed(record)) if execution.retry_failed else 0
        if run_job(workspace, replace(job, budget=budget), execution, seed, progress) is None:
            return None
        runs = domain.comparable(workspace.runs())
        rows = strategy.found(runs)
        runs = runs.take(rows[rows >= 0])
        if failed := len(points) - int((runs.status == DONE).sum()):
            progress.warn(f"{failed} of {len(points)} run(s) failed; `locum status` shows why.")
        return export(workspace, progress, runs)


def _checked_points(table: Table, space: Space, progress: Progress) -> pd.DataFrame:
    """A column for every input. No run is made while any row is one that the study rules out."""

    def refuse(rows: Any, cause: str, column: str | None = None) -> None:
        for row in np.flatnonzero(rows)[:1]:
            place = table.place(int(row), column) if column else table.place(int(row))
            raise InputError(f"{place}: {cause} Correct the row. No run was made.")

    given, points = with_usual_values(table, space)
    if size := space.individuals:
        require_sizes(table, size.input, points[size.input].to_numpy(float))
    for each in (p for p in space.parameters if p.names != p.free_names and not p.fixed):
        if each.names[-1] not in given and set(each.names) & set(given):  # a Dirichlet's last share
            points[each.names[-1]] = np.maximum(1 - sum(points[n] for n in each.free_names), 0)
        total = points[list(each.names)].sum(axis=1)
        refuse(abs(total - 1) > MAX_SHARE_ERROR, f"{listed(each.names)} must add up to 1.")
    for name in (name for name in space.whole_names if name in points):
        refuse(points[name] % 1 != 0, "this must be a whole number.", name)
    for name, (low, high) in Space(space.parameters).for_psa().prior.whole_numbers.items():
        refuse(~points[name].between(low, high), f"this must be from {low:g} to {high:g}.", name)
    values = {name: points[name].to_numpy(float) for name in space.input_names}
    for rule in space.constraints:
        broken = np.broadcast_to(~rule.holds(values), len(points))
        refuse(broken, f'this point breaks "{rule.text}" ({rule.place}).')
    prior = Space(space.parameters).for_psa().prior
    ranges = [*zip(prior.names, prior.low, prior.high, strict=True)]
    ranges += [(size.input, size.low, size.high)] if size else []
    for name, low, high in ranges + [(s.name, s.low, s.high) for s in space.settings]:
        for row in np.flatnonzero(~points[name].between(low, high))[:1]:
            progress.warn(
                f"{table.place(int(row))}: {name} lies outside its range, {low:g} to {high:g}. It "
                "is run all the same; check that it is what you meant."
            )
    return points[list(space.input_names)]


def _require_model(definition: Definition) -> None:
    if not definition.simulator.kinds:
        raise InputError(
            f"{definition.source}, simulator: there is no model that locum can run.\n"
            'Add python = "model.py:simulate", or get runs to make yourself with `locum ask`.'
        )
