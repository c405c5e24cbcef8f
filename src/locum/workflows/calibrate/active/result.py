"""The result of an active calibration, wherever it stopped."""

import math
from dataclasses import replace

import numpy as np
import pandas as pd
from numpy.random import Generator

from locum.emulators.gp.piecewise import Piecewise
from locum.inference.emulator_error import measure_emulator_error
from locum.inference.posterior import EmulatedPosterior
from locum.inference.sampling import sample
from locum.inference.smc import Tempered, resample
from locum.problem.arrays import Matrix
from locum.problem.errors import listed
from locum.workflows.calibrate.active.checks import (
    implausibility_table,
    other_regions_check,
    unexplored,
    validation_check,
    validation_table,
)
from locum.workflows.calibrate.active.fit import fit_posterior
from locum.workflows.calibrate.active.state import PROBE, VALIDATION, ActiveState
from locum.workflows.calibrate.active.weighting import MIN_EFFECTIVE_RUNS, WeightedRuns
from locum.workflows.calibrate.checks import MAX_ERROR, MAX_UNCONFIRMED_ERROR, TARGET_ERROR
from locum.workflows.calibrate.problem import CalibrationProblem
from locum.workflows.calibrate.result import PosteriorFit, conclude
from locum.workflows.calibrate.training_data import TrainingData, read_failures
from locum.workflows.result import Check, Result
from locum.workflows.strategy import BUDGET, CONVERGED, Say


def conclude_active(
    problem: CalibrationProblem,
    training: TrainingData,
    state: ActiveState,
    stopped: str,
    advice: str,
    rng: Generator,
    say: Say,
) -> Result:
    say("Sampling the posterior")
    weighting = state.weighting
    weighted = weighting.weigh(problem, training) if weighting else None
    if weighting and weighted and weighted.effective_runs >= MIN_EFFECTIVE_RUNS / 2:
        seen = training.take(training.steps < weighting.first_step)
        widening, with_jumps = weighting.widening, weighting.with_jumps
    else:
        weighted, seen, widening, with_jumps = None, training, state.widening, state.with_jumps
    failures = read_failures(training, repeatable=True)
    posterior, fitted_to = fit_posterior(problem, seen, failures, with_jumps, rng)
    posterior = posterior.widened(widening)
    drawn = sample(posterior, rng)
    emulator_error = (
        weighted.error if weighted else measure_emulator_error(posterior, drawn.states, rng)
    )
    regions = unexplored(posterior, drawn.states, rng)
    tilts = None
    if weighted:
        tilt = weighted.tilt(posterior.split(drawn.states)[0])
        rows = rng.permutation(resample(tilt, len(tilt), rng))
        drawn, tilts = replace(drawn, states=drawn.states[rows]), tilt[rows]
    elif emulator_error.largest > TARGET_ERROR:  # a few far draws can make one measurement wild
        again = [measure_emulator_error(posterior, drawn.states, rng) for _ in range(2)]
        emulator_error = sorted([emulator_error, *again], key=lambda each: each.largest)[1]
    tolerated = tolerated_error(stopped)
    fit = PosteriorFit(
        training, failures, posterior, drawn, emulator_error, fitted_to, tolerated, tilts
    )

    found = conclude(problem, fit, "active", advice, rng)
    validated = (
        _weighting_check(weighted, advice)
        if weighted
        else validation_check(
            state.validation, problem.options.stochastic, advice, problem.is_further
        )
    )
    found = found.adding([validated], _jump_cautions(posterior, weighted))
    return finish_active(problem, found, fit, regions, state, stopped, advice, rng)


def tolerated_error(stopped: str) -> float:
    return MAX_ERROR if stopped == CONVERGED else MAX_UNCONFIRMED_ERROR


def finish_active(
    problem: CalibrationProblem,
    found: Result,
    fit: PosteriorFit,
    regions: tuple[Tempered, Matrix],
    state: ActiveState,
    stopped: str,
    advice: str,
    rng: Generator,
) -> Result:
    """Add the check of the `regions` that `unexplored` found, and the course of the runs."""
    training, posterior, drawn, (cautious, apart) = fit.training, fit.posterior, fit.sample, regions
    emulator_error = fit.emulator_error
    found = found.adding([other_regions_check(len(apart) / len(cautious.particles.points), advice)])
    if stopped == BUDGET and found.trusted:
        name = posterior.prior.names[emulator_error.worst]
        room = f"could still move the mean of {name} by {emulator_error.mean:.2f} posterior sd"
        found = found.adding(cautions=[f"Emulator error {room}. {advice}"])

    theta = posterior.split(drawn.states)[0]
    history = state.having_found(training.calls, theta, emulator_error.largest)
    tables = {
        "design": _design_table(training, state),
        "history": _history_table(history, posterior.prior.names),
        "implausibility": implausibility_table(posterior, drawn.states, cautious, rng),
    }
    if state.validation:
        tables["fresh"] = validation_table(state.validation, training.output_names)
    details = {
        "acquisition": problem.options.acquisition,
        "tolerated_movement": fit.tolerated,
        "widening": math.sqrt(posterior.target_emulator.widening),
    }
    if problem.options.estimate is not None:
        details["estimate"] = dict(problem.options.estimate)
    return found.adding(tables=tables, details=details)


def _weighting_check(weighted: WeightedRuns, advice: str) -> Check:
    """It stands in for the validation runs, since it asks nothing of the error bars."""
    passed = weighted.effective_runs >= MIN_EFFECTIVE_RUNS
    finding = (
        f"The posterior was corrected by {weighted.count} real runs at its draws, which are worth "
        f"{weighted.effective_runs:.0f} exact ones"
    )
    more = "." if passed else f"; it takes {MIN_EFFECTIVE_RUNS}. {advice}"
    return Check("fresh runs", passed, finding + more)


def _jump_cautions(posterior: EmulatedPosterior, weighted: WeightedRuns | None) -> list[str]:
    emulator, names = posterior.target_emulator.emulator, np.array(posterior.prior.names)
    cautions = []
    if isinstance(emulator, Piecewise):
        jumps = [
            f"rounds {names[r.column]} to multiples of {r.unit:.4g}" for r in emulator.roundings
        ]
        for relevance in (each.classifier.kernel.relevance for each in emulator.thresholds):
            where = listed(names[relevance > relevance.max() / 5])
            jumps.append(f"jumps or bends sharply at a threshold in {where}")
        cautions.append(
            f"The runs show that the model {listed(jumps)}. The posterior allows for that, but "
            "`locum predict` smooths it over. If it is not meant, mend the model."
        )
    if weighted:
        cautions.append(
            "The emulator could not follow the model closely enough, as happens with "
            "discontinuities. Real runs corrected the posterior's means and sds, but its finer "
            "shape may be smoothed over."
        )
    return cautions


def _design_table(training: TrainingData, state: ActiveState) -> pd.DataFrame:
    """The runs that gave outputs, in their order, and then those that did not."""
    purposes = [state.purposes[step] if step >= 0 else "earlier" for step in training.steps]
    checks = [run["point"] for run in state.validation if "check" in run]
    for row, point in enumerate(training.points[:, : len(training.domain.names)].tolist()):
        if point in state.probes:  # one may have gone out with validation runs
            purposes[row] = PROBE
        elif point in checks:
            purposes[row] = VALIDATION
    purposes += ["failed"] * (len(training.failed) + len(training.failed_unobserved))
    purposes += ["lost"] * len(training.lost)
    inputs = pd.DataFrame(training.tried, columns=training.input_names)
    if (individuals := training.domain.individuals) is not None:
        inputs[individuals.input] = pd.Series(training.sampling.sizes)
    return pd.concat([pd.DataFrame({"run_purpose": purposes}), inputs], axis=1)


def _history_table(state: ActiveState, names: tuple[str, ...]) -> pd.DataFrame:
    rows = [
        (entry["runs"], name, mean, sd, entry["movement"], math.sqrt(entry["widening"]))
        for entry in state.history
        for name, mean, sd in zip(names, entry["mean"], entry["sd"], strict=True)
    ]
    return pd.DataFrame(rows, columns=["runs", "parameter", "mean", "sd", "movement", "widening"])
