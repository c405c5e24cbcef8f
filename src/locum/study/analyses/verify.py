"""`locum verify`: real runs at fresh draws of the posterior, and at fresh samples of the PSA."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from locum.emulators.threads import one_thread
from locum.problem.arrays import Indices, Matrix
from locum.problem.errors import InputError, listed
from locum.problem.individuals import round_size
from locum.problem.limits import DESIGN_RUNS
from locum.problem.runs import Runs
from locum.report.verdict import runs_made
from locum.study.analyses.analysis import NO_MORE_JOBS, Analysis, Context, Setup, Steps, Tested
from locum.study.analyses.calibrate import fitting_problem
from locum.study.jobs import Job
from locum.study.provenance import UP_TO_DATE
from locum.study.results import EMULATOR
from locum.study.spec.definition import Definition
from locum.study.spec.schema import VerifyKeys
from locum.study.verdicts import Judged
from locum.study.verification import NAME, VERIFIABLE
from locum.workflows.options import Options
from locum.workflows.result import Check, Result
from locum.workflows.seeds import verification_rng
from locum.workflows.verify.evidence import (
    PASSED,
    REFUTED,
    UNDECIDED,
    UNNEEDED,
    USUAL_DRAWS,
    Evidence,
)
from locum.workflows.verify.strategy import PILOT_DRAWS, PILOT_ROUNDS, RunDraws, random_order

if TYPE_CHECKING:
    from locum.report.outline import Contents

WITHOUT_EMULATOR = ("imis", "enumeration", "direct")  # methods
MAX_PRINTED_ROWS = 8
AGAIN = "Run `locum {}` again; no run is repeated."


@dataclass(frozen=True, repr=False, eq=False)
class Verification(Judged):
    runs: pd.DataFrame  # as runs.csv
    changes: pd.DataFrame  # as changes.csv
    summary: dict[str, Any]

    def _describe(self) -> str:
        made = f"It rests on {self.summary['runs']:,} real runs. {runs_made(self.summary)}".strip()
        lines = [self._verdict("this verification", "these results").splitlines()[0], made]
        for name, record in self.summary["tested"].items():
            lines += ["", f"The {VERIFIABLE[name].noun}: {record['outcome']}. {record['finding']}"]
            if record.get("pareto_k") is not None:
                moot = ", which does not apply to weights so even" * record["even_weights"]
                k, limit = record["pareto_k"], record["pareto_limit"]
                lines.append(f"Pareto k is {k:.2f}, with a limit of {limit:.2f}{moot}.")
            if len(own := self.changes[self.changes.result == name].drop(columns="result")):
                shown = own.loc[(own.change.abs() / own.tolerance).nlargest(MAX_PRINTED_ROWS).index]
                lines.append(shown.to_string(index=False, float_format="{:z.3g}".format))
        return "\n".join(lines)


@dataclass(frozen=True)
class Trial:
    """The runs that test one result, and what is made of them."""

    strategy: RunDraws  # its order and count are yet to be set
    needs: Mapping[str, str]
    weigh: Callable[[RunDraws, Indices, Runs], Evidence]
    arms: tuple[str, ...] = ()

    @property
    def calls(self) -> int:
        """For each draw."""
        return len(self.strategy.sites) * max(len(self.arms), 1)


def prepare(definition: Definition, keys: VerifyKeys, options: Options) -> Setup:
    if not (options.has_simulator or definition.own_simulators):
        raise InputError(
            f"{definition.source}, simulator: verifying takes real runs, but there is only a "
            "table.\nName the model, or get runs to make yourself with `locum ask --for verify`."
        )
    DESIGN_RUNS.require(keys.runs or 0, "--runs")

    def run(context: Context) -> Steps:
        trials, found = _trials(definition, context.tested)
        jobs, wanted = [], {n: keys.runs or USUAL_DRAWS * t.calls for n, t in trials.items()}
        for name, trial in trials.items():
            order = random_order(trial.strategy.draws, verification_rng(context.seed))
            strategy = replace(trial.strategy, order=order, count=wanted[name] // trial.calls)
            total = sum(wanted.values())  # by default there is room to retry every run
            budget = options.budget(2 * total) * wanted[name] // total
            if strategy.domain.individuals and strategy.shortfall and options.max_runs is None:
                budget += PILOT_ROUNDS * PILOT_DRAWS * trial.calls
            identity, command = {"result": context.tested[name].mark}, f"{NAME} {name}"
            job = Job(command, strategy, strategy.domain, trial.needs, identity, budget, keys.batch)
            jobs.append(replace(job, arms=trial.arms, replicate=None, owner=name))
        outcomes = yield jobs
        yield NO_MORE_JOBS
        pilots = 0
        for (name, trial), job, outcome in zip(trials.items(), jobs, outcomes, strict=True):
            rows = np.array(outcome.notes.get("rows", []), int)
            assert isinstance(job.strategy, RunDraws)
            with one_thread():
                strategy = job.strategy.following(outcome.notes)
                evidence = _with_size(trial.weigh(strategy, rows, outcome.runs), strategy)
            pilots += strategy.pilots(rows, outcome.runs)
            advice = _advice(name, evidence, trial, job, options)
            found[name] = replace(evidence, finding=f"{evidence.finding} {advice}".strip())
        calls = sum(len(found[name].runs) * max(len(t.arms), 1) for name, t in trials.items())
        result = _result({name: found[name] for name in context.tested}, calls, context)
        return replace(result, pilots=pilots)

    domain = fitting_problem(definition)[0] if definition.targets else definition.space.for_psa()
    return Setup("A verification", domain, definition.needs, keys.runs or USUAL_DRAWS, run)


def _trials(
    definition: Definition, tested: Mapping[str, Tested]
) -> tuple[dict[str, Trial], dict[str, Evidence]]:
    """The results that runs can test, and what is to be said of the others."""
    if not tested:
        raise InputError(
            f"{definition.source}: there is no result to verify.\n"
            "Run `locum calibrate` or `locum psa` first, with the same --out."
        )
    found = {name: why for name, each in tested.items() if (why := _without_runs(name, each))}
    trials = {n: TRIALS[n](definition, each) for n, each in tested.items() if n not in found}
    obstacles = [
        f"{tested[name].stored.folder}: {each.finding}"
        for name, each in found.items()
        if each.outcome == UNDECIDED
    ]
    if obstacles and not trials:
        raise InputError("\n".join(obstacles))
    return trials, found


def _without_runs(name: str, tested: Tested) -> Evidence | None:
    """The outcome for a result that runs cannot test, or need not. None for any other."""
    summary, kind, again = tested.stored.summary, VERIFIABLE[name], AGAIN.format(name)
    if tested.edited:
        finding = f"{listed(tested.edited)} was changed after locum wrote it, so no run can vouch"
        return Evidence(REFUTED, f"{finding} for it. {again}")
    if summary["method"] in WITHOUT_EMULATOR:
        finding = f"The {kind.noun} came from real runs alone, so it has no emulator to test."
        return Evidence(UNNEEDED, finding)
    if "chance" in summary:
        finding = (
            'With chance = "real", one run gives no likelihood to weigh a draw by, so the '
            "posterior cannot be verified. Its own checks test it on held-out runs."
        )
        return Evidence(UNDECIDED, finding)
    why = [c["finding"] for c in summary["checks"] if c["name"] == UP_TO_DATE and not c["passed"]]
    if lacking := [file for file in kind.files if not (tested.stored.folder / file).is_file()]:
        why.append(f"It lacks {listed(lacking)}, which earlier versions did not write. {again}")
    return Evidence(UNDECIDED, f"This {kind.noun} cannot be verified. {why[0]}") if why else None


def _of_posterior(definition: Definition, tested: Tested) -> Trial:
    from locum.emulators.fitted import load_emulator
    from locum.inference.error_model import ErrorModel
    from locum.workflows.verify.posterior import StoredPosterior

    (domain, targets), summary = fitting_problem(definition), tested.stored.summary
    error_model = ErrorModel(targets.fitted(), summary["discrepancy"])
    unknowns = [f"unknown_{k + 1}" for k in range(error_model.dimension)]
    likelihood = _numbers(tested, "likelihood", ["log_likelihood", *unknowns])
    posterior = StoredPosterior(
        domain,
        error_model,
        _numbers(tested, "posterior", domain.prior.names),
        likelihood[:, 0],
        likelihood[:, 1:],
        load_emulator(tested.stored.folder / EMULATOR) if summary["stochastic"] else None,
        summary.get("widening", 1.0),
        summary.get("noise_size"),
    )
    size = None
    if (individuals := domain.individuals) and posterior.noise_size:
        with one_thread():
            wanted = posterior.powerful_size()
        size = int(individuals.allowed(round_size(max(wanted, individuals.pilot))))
    strategy = RunDraws(domain, posterior.draws, posterior.sites()[0], size=size)
    return Trial(strategy, definition.needs, posterior.weigh)


def _of_psa(definition: Definition, tested: Tested) -> Trial:
    from locum.decision.strategy_tree import KINDS
    from locum.workflows.cea.questions import Questions
    from locum.workflows.psa import Psa, output_names
    from locum.workflows.verify.psa import StoredPsa

    own, summary = definition.for_analysis("psa"), tested.stored.summary
    strategies, wtp = tuple(summary["strategies"]), tuple(summary["wtp"])
    psa = Psa(strategies, wtp, Questions(wtp).grid, own.simulator.stochastic, own.per_strategy)
    psa = replace(psa, harm=summary.get("harm", False), sized="run_sizes" in summary)
    domain, names = own.space.for_psa(), output_names(strategies)
    draws, predicted = _numbers(tested, "samples", domain.names), _numbers(tested, "samples", names)
    stored = StoredPsa(domain, psa, draws, predicted, summary["stochastic"])
    needs = dict.fromkeys(KINDS if own.per_strategy else names, f"{own.source}, psa.strategies")
    strategy = RunDraws(
        domain, draws, np.zeros((1, 0)), skips_known=True, shortfall=stored.shortfall
    )
    return Trial(strategy, needs, stored.weigh, strategies * own.per_strategy)


TRIALS = {"calibrate": _of_posterior, "psa": _of_psa}  # for each row of VERIFIABLE


def _with_size(evidence: Evidence, strategy: RunDraws) -> Evidence:
    """A pass by runs that are too noisy to show an error of the tolerance says so."""
    individuals, changes = strategy.domain.individuals, evidence.changes
    if individuals is None or strategy.size is None or not evidence.draws:
        return evidence
    finding = f"{evidence.finding} Each run had {strategy.size:,} individuals."
    if evidence.outcome == PASSED and (changes.se > changes.tolerance).any():
        is_capped = strategy.size >= individuals.high
        more = "--runs" + "; or raise high in individuals, and take another --seed" * is_capped
        finding += f" Their noise could hide an error of twice the tolerance: raise {more}."
    details = {**evidence.details, "run_size": strategy.size}
    return replace(evidence, finding=finding, details=details)


def _numbers(tested: Tested, name: str, columns: Sequence[str]) -> Matrix:
    if (table := tested.stored.table(name)) is None:
        folder = tested.stored.folder
        raise InputError(f"{folder / name}.csv: it has no rows. {AGAIN.format(folder.name)}")
    return np.column_stack([table.numbers(column) for column in columns])


def _advice(name: str, evidence: Evidence, trial: Trial, job: Job, options: Options) -> str:
    if evidence.outcome == REFUTED:
        return (
            f"Run `locum {name}` with another --seed, or with a larger --max-runs if it stopped "
            "at its budget; it learns from these runs."
        )
    if evidence.outcome == PASSED:
        return ""
    assert isinstance(job.strategy, RunDraws)
    runs = max(2 * evidence.draws, USUAL_DRAWS) * trial.calls
    if options.by_hand:
        ask = "`locum ask --for verify`, and give their outputs to `locum tell`"
        return f"Set runs = {runs} under [verify], get the runs with {ask}."
    limit = " and a larger --max-runs" * (options.max_runs is not None)
    limit += " and a larger --max-individuals" * (options.max_individuals is not None)
    each = f" Each draw takes {trial.calls} runs." * (trial.calls > 1)
    return f"Run `locum verify` with --runs {runs}{limit}; no run is repeated.{each}"


def _result(found: Mapping[str, Evidence], calls: int, context: Context) -> Result:
    records = {
        name: _record(each, context.tested[name], context.seed) for name, each in found.items()
    }
    checks = [
        Check(
            f"real runs against the {VERIFIABLE[name].noun}",
            r["outcome"] in (PASSED, UNNEEDED),
            r["finding"],
        )
        for name, r in records.items()
    ]
    cautions = [each.finding for each in found.values() if each.outcome == UNNEEDED]
    cautions += [
        f"An earlier refutation of the {VERIFIABLE[name].noun} stands, with seed "
        f"{record['seed']} and {record['draws']} draws. The tables are those of the present runs, "
        "which do not lift it."
        for name, record in records.items()
        if record["outcome"] != found[name].outcome
    ]
    tables = {
        key: _stacked({name: getattr(each, key) for name, each in found.items()})
        for key in ("runs", "changes")
    }
    first = next((r for r in records.values() if "shift" in r), {})
    details = {key: first.get(key) for key in ("shift", "shift_se", "pareto_k", "pareto_limit")}
    return Result("real runs", calls, checks, cautions, tables, {**details, "tested": records})


def _record(evidence: Evidence, tested: Tested, seed: int) -> dict[str, Any]:
    """What the summary keeps. No one can undo a refutation by trying seeds, or fewer runs."""
    earlier = tested.record
    if earlier.get("outcome") == REFUTED and evidence.outcome != REFUTED:
        is_stronger = seed == earlier["seed"] or evidence.draws > earlier["draws"]
        if not (evidence.outcome == PASSED and is_stronger) and earlier["draws"]:
            return dict(earlier)
    return {
        "outcome": evidence.outcome,
        "finding": evidence.finding,
        "draws": evidence.draws,
        "clears": evidence.clears,
        "seed": seed,
        "mark": tested.mark,
        **evidence.details,
    }


def _stacked(tables: Mapping[str, pd.DataFrame]) -> pd.DataFrame:
    filled = {name: table for name, table in tables.items() if len(table)} or tables
    whole = pd.concat({name: table.convert_dtypes() for name, table in filled.items()})
    return whole.droplevel(1).rename_axis("result").reset_index()


def _contents() -> "Contents":
    from locum.report.verify import VERIFICATION

    return VERIFICATION


ANALYSIS = Analysis(
    name=NAME,
    tables=("runs", "changes"),
    contents=_contents,
    keys=VerifyKeys,
    prepare=prepare,
    tests=tuple(VERIFIABLE),
    present=lambda result, summary: Verification(
        result.tables["runs"], result.tables["changes"], summary
    ),
)
