"""From an emulation's runs to its emulator, its checks and its tables."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from numpy.random import Generator

from locum.decision.optimal_setting import Goal
from locum.designs.extent import Extent
from locum.emulators.advice import runs_or_individuals
from locum.emulators.network import network_details
from locum.emulators.selection.comparison import compare
from locum.problem.arrays import Matrix
from locum.problem.categories import as_given, categories_in
from locum.problem.errors import InputError, LocumError, listed
from locum.problem.individuals import size_span
from locum.problem.runs import Runs
from locum.workflows.emulate import checks, tables
from locum.workflows.emulate.fit import EmulationFit, fit_emulation, later_error
from locum.workflows.emulate.optimal_setting import BestSetting, best_found
from locum.workflows.emulate.problem import EmulationProblem
from locum.workflows.emulate.sensitivity import sensitivity
from locum.workflows.emulate.state import RECENT_RUNS, EmulationState
from locum.workflows.emulate.strategy import Emulate, is_validated, saved_fit
from locum.workflows.emulate.training_data import EmulationRuns, select_runs
from locum.workflows.result import Result
from locum.workflows.strategy import BUDGET, CONVERGED, NO_SIMULATOR, Notes, Say

MAX_IGNORED_NOISE = 0.05  # of the tolerance: Monte Carlo noise this small takes little from it
MIN_RUNS = 3  # so that a fit which leaves one out still has a slope
MIN_RUNS_TO_COMPARE = 12  # with fewer runs, cross-validation is too noisy to rank the families
# The widening for a table. No run tests the extrapolation to corners that its design has missed,
# so this judgement stands in for the z-scores of validation runs.
TABLE_WIDENING = 1.5
STOPPED_TOO_SOON = (
    "The thresholds stopped the runs too soon. Run again without resampling_threshold, "
    "se_threshold and consecutive, which goes on from all the runs until the tolerance is met."
)


def conclude(
    method: Emulate,
    runs: Runs,
    notes: Notes,
    stopped: str,
    other_seeds: Runs | None,
    rng: Generator,
    say: Say,
) -> Result:
    problem, state = method.problem, EmulationState.read(notes)
    training = select_runs(problem, runs, tuple(state.outputs) if state.fitted else ())
    advice, from_table = _advice(method, runs, state, stopped), stopped == NO_SIMULATOR
    if len(training) < MIN_RUNS:
        raise _too_few_runs(method, runs, training, from_table, advice)

    say("Fitting the emulator")
    fit, state = _final_fit(problem, training, state, stopped)
    if not len(fit.candidates) and not len(training.failed):
        advice = "Every point of the domain has been run, so `locum export` shows the whole model."
    written: dict[str, pd.DataFrame] = {}
    reasons: dict[str, str] = {}
    is_comparable = len(fit.training) >= MIN_RUNS_TO_COMPARE and fit.hints.is_plain
    if problem.options.emulator == "auto" and is_comparable:
        say("Comparing the families")
        fit, written["families"], reasons = _simplest(fit, training, rng)

    found = checks.accuracy_checks(fit, training, state, from_table, other_seeds, advice)
    through = _centre(problem.extent)
    details = _details(fit, from_table, written.get("families")) | {"reasons": reasons}
    if training.sizes is not None:
        details["run_sizes"] = size_span(training.sizes)
        details["noise_size"] = int(fit.training.reference_size)
    names = problem.extent.domain.names
    details["slices_through"] = as_given(dict(zip(names, through[0], strict=True)))
    if problem.goal is not None:
        say("Finding the best setting")
        best = best_found(_refitted(fit, training), fit.emulator, state)
        found.append(checks.goal_check(best, problem.repeats, advice))
        written["best"] = tables.best_table(fit, best)
        details["goal"] = _goal_details(problem.goal, problem.extent, best)

    say("Working out the sensitivity")
    written["sensitivity"], on_tails = sensitivity(fit, rng)
    written["held_out"] = tables.held_out_table(fit)
    written["validation"] = tables.accuracy_table(fit, written["held_out"])
    written["history"] = tables.history_table(state)
    written["slices"] = tables.slices_table(fit, through)
    return Result(
        "table" if from_table else "active",
        len(runs) + (0 if other_seeds is None else len(other_seeds)),
        found,
        _cautions(fit, training) + on_tails,
        written,
        details,
        fit.emulator,
        dict(zip(fit.training.names, MAX_IGNORED_NOISE * fit.tolerance, strict=True)),
        measures_seed_bias=True,
    )


def _advice(method: Emulate, runs: Runs, state: EmulationState, stopped: str) -> str:
    """How to get more runs. Once it has converged, a larger budget would not take it further."""
    if stopped != CONVERGED:
        budget = max(method.budget, int((runs.steps >= 0).sum()))
        return method.problem.options.more_runs(stopped, budget)
    if method.problem.thresholds and not state.fitted:
        return STOPPED_TOO_SOON
    return "Run again with a slightly different --tolerance, which goes on from all the runs."


def _too_few_runs(
    method: Emulate, runs: Runs, training: EmulationRuns, from_table: bool, advice: str
) -> LocumError:
    few = f"{len(training)} usable run(s) in the domain are too few to fit."
    if len(training.failed):
        advice = (
            f"{len(training.failed)} gave an output that is missing, infinite or too large to fit; "
            "`locum export` shows them."
        )
    elif method.problem.individuals and not from_table:  # either budget may have stopped it
        return LocumError(f"{few} {advice}")
    elif not from_table and (runs.steps >= 0).sum() < method.budget:
        advice = "The domain has no other points, so `locum export` shows the whole model."
    return InputError(f"{few} {advice}")


def _final_fit(
    problem: EmulationProblem, training: EmulationRuns, state: EmulationState, stopped: str
) -> tuple[EmulationFit, EmulationState]:
    """The fit to be saved, and the state once it has seen the runs made since the last step."""
    state = state.having_seen(training, training.points[:0])
    if stopped == NO_SIMULATOR:
        assumed = [[TABLE_WIDENING] * len(training.names)] * RECENT_RUNS
        state = replace(state, fitted=None, z_scores=assumed)
    fit = saved_fit(problem, training, state)
    state = state if state.fitted else state.having_fitted(fit)
    if problem.thresholds and stopped == BUDGET and is_validated(fit, state):
        state = replace(state, fitted=fit.training.ids.tolist())  # only the thresholds are unmet
    return fit, state


def _refitted(fit: EmulationFit, training: EmulationRuns) -> EmulationFit:
    """A fit that has seen every run, those at the best setting among them."""
    if len(training) == len(fit.training):
        return fit
    return fit_emulation(fit.problem, training, fit.failure_region, fit.widening)


def _goal_details(goal: Goal, extent: Extent, best: BestSetting) -> dict[str, Any]:
    details: dict[str, Any] = {
        "output": goal.output,
        "maximize": goal.maximize,
        "at_most": dict(goal.at_most),
        "at_least": dict(goal.at_least),
        "runs": len(best.real),
    }
    ends = zip((each.name for each in extent.domain.settings), best.plausible[1], strict=True)
    if categories := categories_in(column for column, high in ends if high):
        details["plausible"] = {name: list(own.values()) for name, own in categories.items()}
    return details


def _centre(extent: Extent) -> Matrix:
    """The middle of the domain; if that is not allowed, the nearest interior point. One row."""
    interior = extent.interior
    if extent.allows(middle := extent.points(interior.mean(axis=0, keepdims=True))).all():
        return middle
    return extent.points(interior[[((interior - interior.mean(0)) ** 2).sum(1).argmin()]])


def _simplest(
    fit: EmulationFit, training: EmulationRuns, rng: Generator
) -> tuple[EmulationFit, pd.DataFrame, dict[str, str]]:
    """Cross-validation judges families where the runs are, but the tolerance holds everywhere.

    So its choice replaces the GP only if it meets the same bound.
    """
    points, values, names = fit.training.points, fit.training.values, fit.training.names
    inputs, hints = fit.problem.extent.domain.names, fit.hints
    comparison = compare(points, values, hints, rng, inputs, names, fit.tolerance)
    rows, reasons = pd.DataFrame(comparison.rows), dict(comparison.reasons)
    rows["inputs_used"] = rows["inputs_used"].map(" ".join)
    if (rows["family"][rows["chosen"]] == "gp").all():
        return fit, rows, reasons
    rival = fit.saving(comparison.emulator)
    if not fit.meets_tolerance or (rival.meets_tolerance and later_error(rival, training) <= 1):
        return rival, rows, reasons
    for name in rows["output"][rows["chosen"] & (rows["family"] != "gp")]:
        reasons[name] += (
            " But the chosen families could exceed the tolerance between the runs or at the "
            "domain's edges, so the Gaussian process is saved."
        )
    return fit, rows.assign(chosen=rows["family"] == "gp"), reasons


def _details(fit: EmulationFit, from_table: bool, families: pd.DataFrame | None) -> dict[str, Any]:
    problem, names = fit.problem, fit.training.names
    domain = problem.extent.domain
    ranges = zip(domain.names, np.transpose(problem.extent.box), strict=True)
    chosen: dict[str, Any] = {}
    if problem.thresholds and not from_table:
        resampling, error = (dict(zip(names, row, strict=True)) for row in fit.thresholds)
        chosen |= {"resampling_threshold": resampling, "se_threshold": error}
        chosen["consecutive"] = problem.thresholds.consecutive
    if problem.initial_runs and not from_table:
        chosen["initial_runs"] = problem.initial_runs
    family = fit.emulator.family
    if fit.other is not None and families is not None:
        family = ", ".join(dict.fromkeys(families.query("chosen")["family"]))
    return chosen | {
        "acquisition": None if from_table else problem.rule,
        "emulator": {
            "family": family,
            "runs": len(fit.training),
            **network_details(fit.emulator._core),
        },
        "tolerance": dict(zip(names, fit.tolerance, strict=True)),
        "error_bound": dict(zip(names, fit.bound * fit.tolerance, strict=True)),
        "domain": dict(ranges),
        "constraints": list(dict.fromkeys(each.text for each in domain.constraints)),
        "stochastic": problem.noisy,
        "common_seeds": problem.options.common_seeds,
    }


def _cautions(fit: EmulationFit, training: EmulationRuns) -> list[str]:
    found = []
    if training.left_out:
        found.append(f"Most runs give no value for {listed(training.left_out)}: it is left out.")
    if flat := [n for n, y in zip(training.names, training.values.T, strict=True) if not np.ptp(y)]:
        found.append(
            f"Every run gave the same {listed(flat)}, so it is taken to be constant. If it varies "
            "in a small part of the domain, no run has found that part."
        )
    if rounded := [n for n, s in zip(training.names, checks.hiding_steps(fit), strict=True) if s]:
        found.append(
            f"The sds of {listed(rounded)} leave out part of what rounding hides, so their "
            "intervals are too narrow. Save them with more digits."
        )
    if fit.problem.repeats and (size := fit.problem.only_size):
        found.append(
            f"The family {fit.problem.options.emulator} cannot weigh runs by their size, so it has "
            f"only runs of {size:,} individuals. With --emulator gp, locum chooses each run's size."
        )
    if fit.problem.repeats and (training.sizes is None or not np.ptp(training.sizes)):
        found += runs_or_individuals(fit.gp, fit.training.points, training.names)
    return found
