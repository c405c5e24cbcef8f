"""The calibrations of the scenarios and subgroups that have a posterior of their own.

They are made one after another on the study's ledger, so each starts from the runs of those before
it (`workflows/calibrate/borrowing.py`). Each is a job of its own, and rests only on the runs that
it saw: one that is added later changes no other.
"""

from collections import Counter
from collections.abc import Generator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from locum.files.category_columns import with_indicators
from locum.problem.arrays import Vector
from locum.problem.errors import InputError, LocumError, listed, located
from locum.problem.runs import Runs
from locum.problem.targets import Targets
from locum.store.records import digest
from locum.study.analyses.analysis import Context, Upstream
from locum.study.analyses.calibrate import fitting_premises, fitting_problem
from locum.study.jobs import Job
from locum.study.spec.definition import Definition
from locum.study.spec.models import model_of, options_of, simulator_of, table_of
from locum.study.spec.schema import CalibrateKeys
from locum.workflows.calibrate.borrowing import Borrowing
from locum.workflows.calibrate.methods import choose_method
from locum.workflows.calibrate.problem import MIN_RUNS
from locum.workflows.dispatch import require_outputs
from locum.workflows.driver import Outcome
from locum.workflows.options import Options
from locum.workflows.result import Check, Result, about
from locum.workflows.scenarios import SCENARIO
from locum.workflows.seeds import conclusion_rng
from locum.workflows.strategy import CONVERGED

# Those of `locum calibrate` that are kept for each scenario, and then a row for each calibration.
STACKED = ("posterior", "mode", "parameters", "probabilities", "fit", "noise", "predictions")
TABLES = (*STACKED, "calibrations")
EVIDENCE = ("fit to the targets", "emulator error", "fresh runs")  # quoted where all checks pass


@dataclass(frozen=True)
class Calibrated:
    """By scenario. One that has had too few runs for any posterior has no draws and no mark."""

    draws: Mapping[str, Mapping[str, Vector]]
    marks: Mapping[str, str]  # digests of the draws
    trusted: Mapping[str, bool]
    result: Result
    used: Sequence[int] = ()  # the ids of the runs that `result` counts


@dataclass(frozen=True)
class Calibrations:
    jobs: Sequence[Job]
    options: Options  # of the analysis that asks for them

    @property
    def budget(self) -> int:
        return sum(job.budget for job in self.jobs)

    def run(self) -> Generator[Sequence[Job], Sequence[Outcome], list[Outcome]]:
        """Those with an input's least or greatest value go first, so the rest lie between."""
        held = pd.DataFrame([job.domain.held for job in self.jobs])
        varied = held.loc[:, held.nunique() > 1]
        ended: dict[int, Outcome] = {}
        for k in dict.fromkeys([*sorted({*varied.idxmin(), *varied.idxmax()}), *held.index]):
            (ended[k],) = yield [self.jobs[k]]
        return [ended[k] for k in held.index]

    def conclude(self, ended: Sequence[Outcome], context: Context) -> Calibrated:
        results, rows, details, paid, used = {}, [], [], set[int](), set[int]()
        for job, outcome in zip(self.jobs, ended, strict=True):
            method = job.strategy
            assert job.scenario and isinstance(method, Borrowing)
            context.say(f"Sampling the posterior of {job.scenario}")
            runs = _runs_behind(outcome)
            results[job.scenario] = result = self._concluded(method, runs, outcome, context.seed)
            usable = method.usable(runs, outcome.notes)
            own = set(usable.ids[usable.steps >= 0].tolist()) - paid
            paid, used = paid | own, used | set(usable.ids.tolist())
            rows.append(_row(job.scenario, result, outcome.stopped, len(own), len(usable)))
            details.append(_details(job.scenario, result, method.targets))
        tables = {name: r.tables["posterior"] for name, r in results.items() if r.tables}
        draws = {name: {n: x.to_numpy() for n, x in t.items()} for name, t in tables.items()}
        marks = {name: digest(each) for name, each in draws.items()}
        trusted = {name: result.trusted for name, result in results.items()}
        if not results:
            return Calibrated(draws, marks, trusted, Result("none", 0))
        together = _together(results, len(used)).adding(
            tables={"calibrations": pd.DataFrame(rows)}, details={"calibrations": details}
        )
        return Calibrated(draws, marks, trusted, together, sorted(used))

    def _concluded(self, method: Borrowing, runs: Runs, outcome: Outcome, seed: int) -> Result:
        rng, stopped = conclusion_rng(seed), outcome.stopped
        try:
            return method.conclude(runs, outcome.notes, stopped, rng, lambda text: None)
        except InputError:
            raise
        except LocumError as error:  # it has too few runs; the others' posteriors are still of use
            is_starved = len(method.usable(runs, outcome.notes)) < MIN_RUNS
            advice = self.options.more_runs(stopped, self.options.budget(self.budget))
            finding = f"There is no posterior. {advice if is_starved else error}"
            return Result(method.name, 0, [Check("number of runs", False, finding)])


def recalibrated(study: Definition) -> dict[str, Definition]:
    return {
        n: own for n, own in study.scenarios.items() if own.scenario and own.scenario.recalibrate
    }


def prepare_calibrations(study: Definition, options: Options) -> Calibrations:
    """Each is made as `[calibrate]` says. `options` are those of the asking analysis."""
    regions = recalibrated(study)
    set_by_any = {name for own in regions.values() if own.scenario for name in own.scenario.changed}
    asking = replace(options, jobs=len(study.scenarios) + 1 if options.max_runs is None else 1)
    return Calibrations([_job(own, set_by_any, asking) for own in regions.values()], options)


def _job(definition: Definition, set_by_any: set[str], asking: Options) -> Job:
    keys, scenario = definition.keys.get("calibrate", CalibrateKeys()), definition.scenario
    assert isinstance(keys, CalibrateKeys) and scenario is not None
    chosen = {name: getattr(keys, name) for name in ("emulator", "acquisition", "discrepancy")}
    if keys.estimate is not None:
        chosen["estimate"] = keys.estimate
    by_hand = not definition.simulator.kinds and (asking.by_hand or definition.table is None)
    most = keys.max_individuals if asking.max_individuals is None else asking.max_individuals
    options = options_of(
        definition,
        by_hand,
        command=asking.command,
        max_individuals=most,
        method=keys.method,
        max_runs=keys.max_runs if asking.max_runs is None else asking.max_runs,
        batch=asking.batch or keys.batch,
        jobs=asking.jobs,
        **chosen,
    )
    with located(f"{definition.source}, {scenario.section}"):
        domain, targets = fitting_problem(definition)
        method = choose_method(domain, targets, options)
        set_here = tuple(name for name in domain.held if name in set_by_any)
        shared = Borrowing(method, domain, targets, set_here)
        if SCENARIO in (*domain.varied, *targets.settings):
            raise InputError(f'"{SCENARIO}" heads a column of the results. Rename that input.')
    if (table := definition.table) and not options.has_simulator:
        names = definition.output_names(table.output_names)
        require_outputs(definition.needs, names, f"{table.name} has")
    identity = {"targets": targets.identity(), "method": method.name, **chosen}
    job = Job("calibrate", shared, domain, definition.needs, identity, method.budget, options.batch)
    return replace(job, scenario=scenario.name, max_individuals=most)


def _runs_behind(outcome: Outcome) -> Runs:
    """Not those that later jobs made, so that running again gives the same posterior."""
    if outcome.stopped == CONVERGED:
        return outcome.seen
    own = outcome.runs.ids[outcome.runs.steps >= 0]
    return outcome.runs.take(outcome.runs.ids <= own.max()) if len(own) else outcome.runs


def _row(name: str, result: Result, stopped: str, own: int, used: int) -> dict[str, Any]:
    fits = [check.passed for check in result.checks if check.kind == "fit"]
    return {
        SCENARIO: name,
        "method": result.method,
        "runs": own,
        "borrowed_runs": used - own,
        "at_other_inputs": result.details.get("lent_runs", 0),
        "error_ratio": result.details.get("error_ratio"),
        "stopped": stopped,
        "movement": result.details.get("movement"),
        "chi_square": result.details.get("chi_square"),
        "fits": all(fits) if fits else None,
        "trusted": result.trusted,
    }


def _details(name: str, result: Result, targets: Targets) -> dict[str, Any]:
    return {
        "name": name,
        "trusted": result.trusted,
        "likelihoods": dict(Counter(targets.fitted().likelihoods.tolist())),
        **targets.fitted().features(),
        "checks": [check.stored() for check in result.checks],
    }


def _with_keys(check: Check) -> Check:
    """The advice names a key, since `locum scenarios` does not take the flags of a calibration."""
    advice = check.finding.replace("--discrepancy", "discrepancy = true under [calibrate]")
    return replace(check, finding=advice)


def _together(results: Mapping[str, Result], runs: int) -> Result:
    """Twenty regions would bury a failed check among those that passed, so these stand apart."""
    checks, harmless = list[Check](), dict[str, float]()
    cautions: dict[str, list[str]] = {}
    for name, result in results.items():
        failed = [_with_keys(check) for check in result.checks if not check.passed]
        passed = {check.name: check.finding for check in result.checks}
        evidence = " ".join(passed[each] for each in EVIDENCE if each in passed)
        verdict = Check("posterior", True, f"Its calibration passes every check. {evidence}")
        checks += about(name, replace(result, checks=failed or [verdict])).checks
        for caution in result.cautions:
            cautions.setdefault(caution, []).append(name)
        for output, size in result.harmless_noise.items():
            harmless[output] = min(size, harmless.get(output, size))
    tables = {}
    for table in STACKED:
        if parts := {name: r.tables[table] for name, r in results.items() if table in r.tables}:
            stacked = pd.concat(parts, names=[SCENARIO]).reset_index(SCENARIO)
            tables[table] = stacked.reset_index(drop=True)
    return Result(
        listed(dict.fromkeys(result.method for result in results.values())),
        runs,
        checks,
        [f"In {listed(names, len(names))}: {caution}" for caution, names in cautions.items()],
        tables,
        harmless_noise=harmless,
        smooths_noise=all(result.smooths_noise for result in results.values()),
    )


def calibration_premises(study: Definition) -> dict[str, Any]:
    """For `Premises.keys`: all that each of these posteriors rests on."""
    premises: dict[str, Any] = {}
    for name, own in recalibrated(study).items():
        fit, table = fitting_premises(own), table_of(own)
        model = model_of(own, simulator_of(own), 0)
        assert fit.targets is not None
        premises[f"the targets of {name}"] = [fit.targets.identity(), own.renaming(own.needs)]
        premises |= {f"{words} of {name}": value for words, value in fit.keys.items()}
        if own.simulator.chance == "real":
            premises["the kind of chance"] = own.simulator.chance
        premises[f"the model of {name}"] = [model.name, model.fingerprint, table and table.stored()]
        premises[f"the inputs of {name}"] = [
            {
                each.names[0]: each.identity()["distribution"]
                for each in fit.domain.prior.parameters
            },
            fit.domain.prior.propagated,
            sorted("".join(each.text.split()) for each in fit.domain.constraints),
            fit.domain.held,
        ]
    if premises:
        keys = study.keys.get("calibrate", CalibrateKeys())
        assert isinstance(keys, CalibrateKeys)
        left_out = {"max_runs", "batch"} | ({"estimate"} if keys.estimate is None else set())
        premises["the keys of [calibrate]"] = keys.model_dump(exclude=left_out)
    return premises


def scenario_draws(stored: Upstream, name: str, parameters: Sequence[str]) -> dict[str, Vector]:
    """A scenario's posterior, from the result of `locum scenarios`."""
    table, again = stored.product, "Run `locum scenarios` first, with the same --out."
    table = table and with_indicators(table, parameters, others_missing=True)
    if table is None or not {SCENARIO, *parameters} <= set(table.columns):
        rows = np.zeros(0, int)
    else:
        rows = np.flatnonzero(np.array(table.names(SCENARIO)) == name)
    if table is None or not len(rows):
        raise InputError(f"{stored.folder.parent}: there is no posterior of {name}.\n{again}")
    draws = {each: table.numbers(each)[rows] for each in parameters}
    for each, values in draws.items():
        for row in rows[~np.isfinite(values)][:1]:
            raise InputError(f"{table.place(row, each)}: this draw is missing. {again}")
    return draws
