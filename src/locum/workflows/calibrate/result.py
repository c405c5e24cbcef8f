"""Turn a sampled posterior into a result: its checks, warnings, predictions and tables."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from numpy.random import Generator

from locum.designs.space_filling import setting_grid
from locum.emulators.emulator import Emulator, per_output
from locum.emulators.families import DESCRIPTIONS
from locum.emulators.fitted import FittedEmulator
from locum.emulators.network import network_details
from locum.emulators.relative_errors import relative_errors
from locum.emulators.transforms import NAMES
from locum.inference.emulator_error import EmulatorError
from locum.inference.posterior import EmulatedPosterior
from locum.inference.sampling import PosteriorSample
from locum.inference.target_emulator import Layout, TargetEmulator
from locum.inference.validation import Validation, validate
from locum.problem.arrays import Matrix, Vector
from locum.problem.marginals import Z_95
from locum.problem.natural_range import Bound, NaturalRange, natural_ranges
from locum.workflows.calibrate import checks, diagnostics
from locum.workflows.calibrate.diagnostics import credible_interval
from locum.workflows.calibrate.discrete import value_checks
from locum.workflows.calibrate.likelihood_checks import (
    likelihood_cautions,
    share_checks,
    systematic_misses,
)
from locum.workflows.calibrate.mode import with_emulated_mode
from locum.workflows.calibrate.problem import CalibrationProblem
from locum.workflows.calibrate.propagation import judge_over_propagated
from locum.workflows.calibrate.rounding import rounding_cautions, rounding_checks
from locum.workflows.calibrate.training_data import Failures, TrainingData
from locum.workflows.result import Check, Result
from locum.workflows.target_fit import MISFIT_CHANCE, setting_columns

# These trade the smoothness of tables and figures against time and the size of the files.
PREDICTED_DRAWS, FORECAST_DRAWS = 1000, 500  # behind predictions at the targets, and between them
GRID_POINTS = 60  # settings at which each output is predicted
SHOWN_RUNS = 150  # held-out runs listed for each output, near the posterior and far from it


def output_draws(target_emulator: TargetEmulator, theta: Matrix, rng: Generator) -> Matrix:
    """(θ, targets) in the model's units, with emulator error drawn for each entry on its own."""
    mean, scale = target_emulator.predict(theta)
    error = np.sqrt(target_emulator.variance(scale)) * rng.standard_normal(mean.shape)
    return target_emulator.transform.inverse(mean + error)


def forecast(
    posterior: EmulatedPosterior, training: TrainingData, states: Matrix, rng: Generator
) -> pd.DataFrame:
    """Each output over the settings' range, in its targets' units: mean and 95% interval.

    With a discrepancy term, `field` adds it: the prediction for the world, not for the model.
    """
    states, grid = states[:FORECAST_DRAWS], setting_grid(training.domain.settings, GRID_POINTS)
    theta, targets = posterior.split(states)[0], posterior.error_model.targets
    at = {each.name: x for each, x in zip(training.domain.settings, grid.T, strict=True)}
    ranges, frames = natural_ranges(training.output_names, training.outputs, targets), []
    for name in targets.outputs:
        row = targets.names.index(name)
        draws = output_draws(_over_grid(posterior, training, name, grid), theta, rng)
        if targets.is_multinomial[row]:
            draws /= _group_sums(posterior, training, theta, row, grid)
            ranges[name] = NaturalRange(Bound(0.0), Bound(-1 / targets.scale[row]))
        columns = {"output": name, **setting_columns(at, targets)}
        columns |= _summarise("predicted", draws, ranges[name], targets.scale[row])
        if posterior.error_model.discrepancy:
            field = draws + discrepancy_draws(posterior, states, row, grid, rng)
            columns |= _summarise("field", field, ranges[name], targets.scale[row])
        frames.append(pd.DataFrame(columns))
    return pd.concat(frames, ignore_index=True)


def _over_grid(
    posterior: EmulatedPosterior, training: TrainingData, name: str, grid: Matrix
) -> TargetEmulator:
    output = np.full(len(grid), training.output_names.index(name))
    return replace(posterior.target_emulator, layout=Layout.of(training.with_context(grid), output))


def _group_sums(
    posterior: EmulatedPosterior, training: TrainingData, theta: Matrix, row: int, grid: Matrix
) -> Matrix:
    """(θ, grid): what the output of a multinomial's `row` is a share of.

    A group that was observed at one setting, as stages in one year are, is summed at each point of
    the grid. One that is spread over settings, as cases by age are, keeps the sum of its own rows.
    """
    targets = posterior.error_model.targets
    rows = np.flatnonzero(
        targets.is_multinomial & (np.array(targets.groups) == targets.groups[row])
    )

    def mean(emulator: TargetEmulator) -> Matrix:
        return emulator.transform.inverse(emulator.predict(theta)[0])

    if np.ptp(posterior.target_emulator.layout.site[rows]):
        return targets.divisors(mean(posterior.target_emulator))[:, [row]]
    outputs = [mean(_over_grid(posterior, training, targets.names[k], grid)) for k in rows]
    return targets.take(rows).divisors(np.stack(outputs, axis=-1))[..., 0]


def discrepancy_draws(
    posterior: EmulatedPosterior, states: Matrix, row: int, grid: Matrix, rng: Generator
) -> Matrix:
    """(states, grid): the discrepancy of target `row`'s series, given the residuals."""
    error_model, (theta, unknowns) = posterior.error_model, posterior.split(states)
    between, own = error_model.bias_at(row, unknowns, grid)
    mean, _ = posterior.target_emulator.predict(theta)
    residual = error_model.centre - posterior.target_emulator.transform.inverse(mean)
    weights = np.linalg.solve(error_model.covariance(unknowns), between)
    variance = np.maximum(own - (weights * between).sum(axis=1), 0)
    centre = (weights * residual[:, :, None]).sum(axis=1)
    return centre + np.sqrt(variance) * rng.standard_normal(centre.shape)


def _summarise(name: str, draws: Matrix, within: NaturalRange, scale: float) -> dict[str, Vector]:
    mean, low, high = scale * within.cut(*credible_interval(draws))
    return {name: mean, f"{name}_low": low, f"{name}_high": high}


@dataclass(frozen=True)
class PosteriorFit:
    """A sampled posterior, with what its checks need."""

    training: TrainingData
    failures: Failures
    posterior: EmulatedPosterior
    sample: PosteriorSample
    emulator_error: EmulatorError
    fitted_to: int  # runs
    tolerated: float = checks.MAX_ERROR  # the emulator error that is still trusted
    # For each draw, what a re-weighting added to the log likelihood of `posterior`. It may be off
    # by a constant.
    added_log_likelihood: Vector | None = None
    detailed: EmulatedPosterior | None = None  # if `posterior` simplifies the emulator's error


def conclude(
    problem: CalibrationProblem, fit: PosteriorFit, method: str, advice: str, rng: Generator
) -> Result:
    """`advice` tells the user how to get more runs."""
    training, posterior, targets = fit.training, fit.posterior, problem.targets
    prior, states = posterior.prior, fit.sample.states
    detailed = fit.detailed or posterior
    emulator = detailed.target_emulator.emulator
    theta, unknowns = posterior.split(states)
    some = states[rng.permutation(len(states))[:PREDICTED_DRAWS]]
    target_emulator = replace(posterior.target_emulator, layout=training.layout(targets))
    predictions = output_draws(target_emulator, posterior.split(some)[0], rng)
    at_sites = posterior.target_emulator.layout.points(posterior.split(some)[0])

    estimated = posterior.error_model.with_estimates(targets, unknowns)
    fit_check = diagnostics.fit_check(targets, predictions, theta.shape[1], estimated)
    if problem.options.discrepancy:
        finding = "The discrepancy term takes up what the model cannot fit."
        fit_check = Check(fit_check.name, True, finding, "fit")
    found = (
        checks.count_check(training, problem.options.stochastic, advice),
        checks.emulator_error_check(fit.emulator_error, prior.names, advice, fit.tolerated),
        checks.range_check(training, at_sites.reshape(-1, at_sites.shape[2])),
        *value_checks(training, advice),
        *checks.failure_checks(fit.failures, prior, theta),
        *checks.flat_checks(problem.flat_outputs(training), advice),
        *rounding_checks(problem, training, emulator),
        *(share_checks(targets, predictions) if problem.options.discrepancy else ()),
        checks.sampler_check(fit.sample),
        fit_check,
    )
    cautions = diagnostics.cautions(prior, theta, rng)
    cautions += checks.training_cautions(training)
    if problem.options.stochastic:
        cautions += rounding_cautions(problem, training, emulator)
    cautions += checks.discontinuity_cautions(fit.emulator_error, training)
    cautions += checks.failure_cautions(training, fit.failures, theta)
    if problem.options.discrepancy:
        cautions.append(
            "A discrepancy term and the parameters can stand in for each other, so these "
            "intervals depend on its assumed form. Report them beside a calibration without it."
        )

    ranges = natural_ranges(training.output_names, training.outputs, targets)
    cautions += likelihood_cautions(targets, estimated, predictions)
    tables = {
        **diagnostics.posterior_tables(prior, estimated, theta, predictions, rng, ranges),
        "likelihood": _likelihood_table(fit),
        **_validation_tables(emulator, training, validate(detailed, states), ranges),
    }
    if posterior.error_model.dimension:
        tables["noise"] = pd.DataFrame(posterior.error_model.describe(unknowns))
    if problem.domain.settings:
        tables["predictions"] = forecast(posterior, training, some, rng)
    names = (training.input_names, training.output_names)
    details = {
        "emulator": {
            "family": emulator.family,
            "description": DESCRIPTIONS[emulator.family],
            "runs": fit.fitted_to,
            **network_details(emulator),
            "transforms": {
                n: NAMES[k] for n, k in zip(names[1], emulator.transform.kinds, strict=True)
            },
        },
        "sampler": fit.sample.diagnostics,
        "movement": fit.emulator_error.mean,
        "discrepancy": problem.options.discrepancy,
        "stochastic": problem.options.stochastic,
    }
    if np.isfinite(posterior.error_model.targets.se).any():
        details["chi_square"] = diagnostics.best_chi_square(targets, predictions)
    fitted = FittedEmulator._of(emulator, training.points, *names, problem.options.stochastic)
    harmless = problem.harmless_noise(training)
    result = Result(method, training.calls, found, cautions, tables, details, fitted, harmless)
    result = with_emulated_mode(result, posterior, states, fit.added_log_likelihood)
    if prior.propagated:
        misses = systematic_misses(targets, estimated, predictions, MISFIT_CHANCE)
        return judge_over_propagated(result, fit_check, bool(misses), posterior, fit.sample)
    return result


def _likelihood_table(fit: PosteriorFit) -> pd.DataFrame:
    """For each draw, the log likelihood that it was drawn under, and the error model's unknowns.

    `locum verify` compares real runs with these, so that it need not rebuild the density.
    """
    states, added = fit.sample.states, fit.added_log_likelihood
    emulated = fit.posterior.density(states)[1] + (0 if added is None else added)
    unknowns = {f"unknown_{k}": x for k, x in enumerate(fit.posterior.split(states)[1].T, 1)}
    return pd.DataFrame({"log_likelihood": emulated, **unknowns})


def _validation_tables(
    emulator: Emulator,
    training: TrainingData,
    validation: Validation,
    ranges: Mapping[str, NaturalRange],
) -> dict[str, pd.DataFrame]:
    held, transform, names = emulator.held_out, emulator.transform, training.output_names
    sd = np.sqrt(per_output(emulator.groups, held.scale, len(names)))
    observed, predicted = held.outputs(transform), transform.inverse(held.predicted)
    squared = ((observed - predicted) ** 2).mean(axis=0)
    varies = np.ptp(observed, axis=0) > 0
    summary = {
        "output": names,
        "r_squared": 1 - squared / np.where(varies, observed.var(axis=0), np.nan),
        "rmse": np.sqrt(squared),
        "error_in_se": validation.error_in_se,
        "coverage": (np.abs(held.observed - held.predicted) <= Z_95 * sd).mean(axis=0),
        **relative_errors(observed, predicted),
    }
    near = np.isin(np.arange(len(sd)), validation.near)
    rows = np.append(validation.near[:SHOWN_RUNS], np.flatnonzero(~near)[:SHOWN_RUNS])

    def column(values: Matrix) -> Matrix:
        return values[rows].T.ravel()

    spread = transform.scatter(held.predicted, sd)
    predicted = np.column_stack(
        [ranges[name].cut_normal(predicted[:, j], spread[:, j])[0] for j, name in enumerate(names)]
    )
    listing = {
        "output": np.repeat(names, len(rows)),
        "observed": column(observed),
        "predicted": column(predicted),
        "sd": column(spread),
        "near": np.tile(near[rows], len(names)),
    }
    return {"validation": pd.DataFrame(summary), "held_out": pd.DataFrame(listing)}
