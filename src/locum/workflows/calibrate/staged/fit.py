"""Fit a polynomial emulator that follows the declared stages, and measure its error on new runs."""

from dataclasses import dataclass, replace

import numpy as np
from numpy.random import Generator

from locum.emulators.gp.classifier import RegionClassifier
from locum.emulators.gp.kernels import squared_distances
from locum.emulators.polynomial import fit_polynomial
from locum.inference.emulator_error import EmulatorError, emulator_error_by_runs
from locum.inference.smc_hmc import DifferentiablePosterior
from locum.inference.validation import latent_errors
from locum.problem.arrays import Mask, Vector
from locum.problem.runs import LOST, Runs
from locum.workflows.calibrate.problem import CalibrationProblem
from locum.workflows.calibrate.training_data import Failures, TrainingData, read_failures

# Runs are clustered within this share of the usual distance between prior draws.
CLUSTER_RADIUS = 0.5
MAX_EARLIER_RUNS = 2000  # that are fitted, which limits time and memory
# This share of the runs, the best, has full weight, as have all whose mean squared z is below
# MIN_MISFIT. Worse runs weigh less, down to a floor that keeps the fit sound elsewhere.
NEAR_SHARE, MIN_MISFIT, MIN_WEIGHT = 0.1, 2.0, 0.01
MIN_NEAR_RUNS = 30  # the fewest runs whose errors scale the variance, which they give to about 25%
MIN_VALIDATION_RUNS = 50  # the fewest in a round of validation, which gives a mean to 0.14 sd
UNMEASURED = EmulatorError(np.nan, np.nan, 0)


def dependence(problem: CalibrationProblem, context: int = 0) -> Mask:
    """(outputs, inputs): false only where an input's stage is after the output's."""
    prior, targets = problem.domain.prior, problem.targets
    stages = [p.stage for p in prior.parameters for _ in p.free_names] + [None] * context
    own = np.array(targets.names)
    last = np.array([targets.stage[own == name].max() for name in targets.outputs])
    return ~(np.array(stages, float) > last[:, None])


def cluster_sizes(training: TrainingData) -> Vector:
    """For each earlier run, how many lie close by, as a search leaves them; one for the others."""
    domain, earlier = training.domain, training.steps < 0
    unit = domain.to_unit(training.points[earlier, : len(domain.names)])
    some = domain.sample_unit(200, np.random.default_rng(0))
    cluster = np.ones(len(training))
    close = squared_distances(unit, unit) < CLUSTER_RADIUS**2 * 2 * some.var(axis=0).sum()
    cluster[earlier] = close.sum(axis=1)
    return cluster


def training_subset(problem: CalibrationProblem, training: TrainingData) -> TrainingData:
    """All the runs of this analysis. Of very many earlier ones, the best and an even share."""
    kept, earlier = training.steps >= 0, np.flatnonzero(training.steps < 0)
    half = MAX_EARLIER_RUNS // 2
    kept[earlier[np.argsort(problem.misfit(training)[earlier])[:half]]] = True
    kept[earlier[:: len(earlier) // half + 1]] = True
    return training.take(kept)


def fit_posterior(
    problem: CalibrationProblem, training: TrainingData, failing: RegionClassifier | None
) -> DifferentiablePosterior:
    """Fit the emulator. It is deterministic, so that it can be rebuilt for validation."""
    cluster, misfit = cluster_sizes(training), problem.misfit(training)
    near = max(np.quantile(misfit[cluster == cluster.min()], NEAR_SHARE), MIN_MISFIT)
    weights = np.clip(near / np.maximum(misfit, near), MIN_WEIGHT, 1)
    allowed = dependence(problem, len(training.context))
    resolution = problem.resolution(training)
    emulator = fit_polynomial(
        training.points, training.outputs, resolution, allowed, weights, cluster
    )

    # Its error bars hold far from the targets. The posterior needs those that hold near them.
    posterior, held = problem.posterior(emulator, training, failing), emulator.held_out
    gap = (
        held.observed[:, posterior.target_emulator.layout.output] - posterior.observed
    ) * posterior.slope
    order = np.argsort(np.linalg.norm(gap / problem.error_model.nominal_sd, axis=1))
    rows = order[: max(int(NEAR_SHARE * len(order)), MIN_NEAR_RUNS)]
    theta = held.points[rows, : len(posterior.prior.names)]
    target_sd = latent_errors(posterior, theta, held.points[rows])
    found = (((held.observed - held.predicted)[rows] / target_sd) ** 2).sum()
    claimed = (np.diag(emulator.error) / target_sd**2).sum()
    return DifferentiablePosterior(
        posterior.widened(max(found / max(claimed, 1e-300), 1e-6)), emulator
    )


@dataclass(frozen=True)
class StagedFit:
    """A posterior, with the validation runs at its draws that its emulator has not seen."""

    training: TrainingData
    failures: Failures
    differentiable: DifferentiablePosterior
    fitted_to: int  # runs
    validation: TrainingData  # the last full round, or empty if there is none
    emulator_error: EmulatorError


def validated_fit(
    problem: CalibrationProblem, runs: Runs, rounds: list[int], rng: Generator
) -> StagedFit:
    """Rebuild the posterior that the last full round was drawn from, and weigh that round.

    A refit to all the runs would probably be better, but nothing would be left to show it.
    """
    training = problem.enough_training_data(runs)
    failures = read_failures(training, repeatable=True)
    full = [step for step in rounds if (training.steps == step).sum() >= MIN_VALIDATION_RUNS]
    step = full[-1] if full else np.inf
    seen = training_subset(problem, training.take(training.steps < step))
    differentiable = fit_posterior(problem, seen, failures.failing)
    validation = training.take(training.steps == step)
    staged_fit = StagedFit(training, failures, differentiable, len(seen), validation, UNMEASURED)
    if not full:
        return staged_fit

    posterior = differentiable.posterior
    theta, none = posterior.split(validation.points[:, : len(posterior.prior.names)])
    real = validation.outputs[:, posterior.target_emulator.layout.output]
    log_weights = posterior.error_model.log_likelihood(real, none)
    log_weights -= replace(posterior, failing=None).log_likelihood(theta, none)
    if failures.failing is not None:  # a draw at which the model fails should have had no weight
        failed = (runs.steps == step) & (runs.status != LOST)
        failed &= ~runs.usable(problem.error_model.targets.outputs)
        points = runs.take(failed).points(posterior.prior.names)
        theta = np.vstack([theta, points])
        log_weights = np.append(log_weights, np.full(len(points), -np.inf))
    return replace(staged_fit, emulator_error=emulator_error_by_runs(theta, log_weights, rng))
