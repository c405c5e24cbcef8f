"""Find the best setting on the emulator, and confirm it with the model."""

from dataclasses import dataclass

import numpy as np

from locum.decision.optimal_setting import CAUTION, Goal, best_setting, where_best
from locum.designs.extent import Extent
from locum.emulators.fitted import FittedEmulator
from locum.emulators.gp.sample_paths import draw_paths
from locum.problem.arrays import Array, Matrix, Vector
from locum.workflows.emulate.fit import EmulationFit
from locum.workflows.emulate.state import EmulationState
from locum.workflows.emulate.training_data import EmulationRuns

MAX_ROUNDS = 4  # the most settings that are run; each sharpens the emulator near the limits
REPLICATES = 6  # runs of a stochastic model at the best setting, which cut its noise to 0.4
MIN_GAIN = 0.1  # of the tolerance: a smaller gain is not worth another run
PATHS = 100  # sample paths behind the interval of the best setting; it trades noise for time


@dataclass(frozen=True)
class BestSetting:
    point: Vector  # every input that the emulation varies
    plausible: Matrix  # (2, settings): between which the true best lies
    mean: Vector
    sd: Vector
    real: Matrix  # the model's outputs there, a row a run
    real_mean: Vector  # over all their individuals; NaN if there is no run
    reachable: bool  # the emulator finds some setting within the limits
    confirmed: bool  # the real runs keep to them
    shortfall: float  # by which the emulator's best beats this run, if that is over the tolerance


def next_settings(fit: EmulationFit, state: EmulationState) -> Matrix:
    """The points to run next: none, once one is confirmed and no other is much better."""
    goal, names, problem = _goal(fit), fit.training.names, fit.problem
    none = fit.training.points[:0]
    if len(state.settings) >= (1 if problem.noisy else MAX_ROUNDS):
        return none
    point, _, mean, sd = _search(fit)
    if goal.breach(mean, -CAUTION * sd, names) > 0:
        return none
    if problem.repeats:
        return np.tile(point, (REPLICATES, 1))
    if (best_run := _best_run(fit, fit.training, state)) is None:
        return none if point.tolist() in state.settings else point[None]
    to_beat = goal.merit(_runs_at(fit.training, best_run)[0], names)
    to_beat += MIN_GAIN * fit.tolerance[names.index(goal.output)]
    if goal.merit(mean, names) < to_beat and not problem.noisy:
        # A setting may meet a limit exactly, which only a run can show.
        point, _, mean, _ = _search(fit, optimistic=True)
    worthwhile = goal.merit(mean, names) >= to_beat and point.tolist() not in state.settings
    return point[None] if worthwhile else none


def best_found(fit: EmulationFit, emulator: FittedEmulator, state: EmulationState) -> BestSetting:
    """The best setting that was really run, or else the emulator's.

    `fit` has seen every run. The prediction is that of `emulator`, which has not seen the goal's.
    """
    goal, training, names = _goal(fit), fit.training, fit.training.names
    point, rivals, mean, sd = _search(fit)
    reachable = bool(goal.breach(mean, -CAUTION * sd, names) == 0)
    best_run = _best_run(fit, training, state)
    shortfall = 0.0 if best_run is None else _shortfall(fit, best_run, mean)
    if best_run is not None or state.settings:
        point = np.array(state.settings[-1]) if best_run is None else best_run
    plausible = _plausible(fit, np.vstack([point, rivals]))
    prediction = emulator.predict(point[None])
    mean, sd = prediction.mean[0], np.hypot(prediction.sd[0] * fit.widening, _seed_sd(fit))
    real, confirmed = (_runs_at(training, point), _mean_at(training, point)), best_run is not None
    reachable |= confirmed
    return BestSetting(point, plausible, mean, sd, *real, reachable, confirmed, shortfall)


def _shortfall(fit: EmulationFit, best_run: Vector, mean: Vector) -> float:
    """`mean` is the prediction at the emulator's best setting.

    Without noise, any run within the limits may be the best one. If the budget or the rounds ended
    before a run at the emulator's best was confirmed, that is merely a run of the design. With
    noise only one setting is confirmed, and later runs may show that a better one keeps the limits.
    """
    goal, names = _goal(fit), fit.training.names
    if goal.breach(mean, np.zeros_like(mean), names) > 0:
        return 0.0
    at_run = fit.gp_emulator.predict(best_run[None]).mean[0]  # which is free of the runs' noise
    gap = float(goal.merit(mean, names) - goal.merit(at_run, names))
    return gap if gap > fit.tolerance[names.index(goal.output)] else 0.0


def _seed_sd(fit: EmulationFit) -> Vector:
    """An allowance for a common seed's bias, which is measured only after the search."""
    return fit.tolerance / CAUTION * fit.problem.options.common_seeds


def _search(fit: EmulationFit, optimistic: bool = False) -> tuple[Vector, Matrix, Vector, Vector]:
    """The best point and its rivals, with the mean and sd of every output at the best.

    An `optimistic` search gives the limits the benefit of the doubt.
    """
    rng = np.random.default_rng(len(fit.training))

    def predict(settings: Matrix) -> tuple[Matrix, Matrix]:
        found = fit.gp_emulator.predict(_with_parameters(fit, settings))
        sd = np.hypot(found.sd * fit.widening, _seed_sd(fit))
        return found.mean + _nan_where_failing(fit, settings), -sd if optimistic else sd

    best, rivals = best_setting(_goal(fit), _settings(fit), predict, fit.training.names, rng)
    mean, sd = predict(best[None])
    return _with_parameters(fit, best[None])[0], _with_parameters(fit, rivals), mean[0], sd[0]


def _plausible(fit: EmulationFit, rivals: Matrix) -> Matrix:
    """The interval of each setting in which the true best lies, from the GP's sample paths."""
    goal, rng = _goal(fit), np.random.default_rng(0)
    errors = draw_paths(fit.gp, rivals, PATHS, rng)
    columns = [fit.training.names.index(name) for name in goal.outputs]

    def paths(settings: Matrix) -> Array:
        points = _with_parameters(fit, settings)
        shapes, latent = errors.at(points), fit.gp.predict(points).mean
        mean = fit.gp_emulator.predict(points).mean + _nan_where_failing(fit, settings)
        values = [mean[:, [j]] + fit.widening[j] * errors.error(shapes, latent, j) for j in columns]
        return np.stack(values, axis=-1)

    return where_best(goal, _settings(fit), rivals[:, -_settings(fit).inputs :], paths, rng)


def _with_parameters(fit: EmulationFit, settings: Matrix) -> Matrix:
    """Whole points: the parameters at their means, and then these settings."""
    means = [_settings(fit).domain.held[name] for name in fit.problem.extent.domain.prior.names]
    return np.hstack([np.tile(means, (len(settings), 1)), settings])


def _nan_where_failing(fit: EmulationFit, settings: Matrix) -> Matrix:
    """NaN, which ranks last, where the model cannot be run; zero elsewhere."""
    unit = fit.problem.extent.unit(_with_parameters(fit, settings))
    return np.where(fit.failure_region.contains(unit)[:, None], np.nan, 0.0)


def _best_run(fit: EmulationFit, training: EmulationRuns, state: EmulationState) -> Vector | None:
    """The best run within the limits, if any setting has been run for the goal.

    Without noise, every run with the parameters at their means is a candidate.
    """
    goal, kept, points = _goal(fit), [], list(map(np.array, state.settings))
    if points and not fit.problem.noisy:
        runs = training.points[fit.problem.extent.allows(training.points)]
        points += list(
            runs[(_with_parameters(fit, runs[:, -_settings(fit).inputs :]) == runs).all(axis=1)]
        )
    for point in points:
        if individuals := training.individuals_at(point[None])[0]:
            real, noise = _mean_at(training, point), fit.noise_sd(point[None], individuals)[0]
            if goal.breach(real, -CAUTION * noise, training.names) == 0:
                kept.append((float(goal.merit(real, training.names)), point))
    return max(kept, key=lambda pair: pair[0])[1] if kept else None


def _runs_at(training: EmulationRuns, point: Vector) -> Matrix:
    return training.values[(training.points == point).all(axis=1)]


def _mean_at(training: EmulationRuns, point: Vector) -> Vector:
    here = training.take((training.points == point).all(axis=1))
    if not len(here):
        return np.full(len(training.names), np.nan)
    return np.average(here.values, axis=0, weights=here.sizes)


def _goal(fit: EmulationFit) -> Goal:
    assert fit.problem.goal is not None
    return fit.problem.goal


def _settings(fit: EmulationFit) -> Extent:
    assert fit.problem.settings is not None
    return fit.problem.settings
