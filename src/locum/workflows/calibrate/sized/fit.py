"""Fit the emulator to runs of several sizes, and measure the Monte Carlo error that is left."""

import re
from dataclasses import dataclass, replace

import numpy as np
from numpy.random import Generator, default_rng

from locum.designs.acquisition.sized import CANDIDATES, NOISELESS, Prospects
from locum.emulators.gp.joint import fit_joint
from locum.emulators.gp.model import FREEDOM_PER_INPUT
from locum.inference.emulator_error import EmulatorError, measure_emulator_error
from locum.inference.linear_error import LinearError
from locum.inference.posterior import EmulatedPosterior
from locum.problem.arrays import Indices, Matrix, Vector
from locum.problem.targets import Targets
from locum.workflows.calibrate.active.fit import remoteness_of
from locum.workflows.calibrate.problem import CalibrationProblem
from locum.workflows.calibrate.training_data import Failures, TrainingData

MAX_FITTED_RUNS = 1200  # the largest; time is cubic in their number
NEAR_QUANTILE = 0.25  # the runs that fit best, which show the emulator's error near the posterior


@dataclass(frozen=True)
class SizedPosterior:
    """Two posteriors with one emulated mean. They differ in how finely its error is told."""

    detailed: EmulatedPosterior  # to measure that error
    pooled: EmulatedPosterior  # to sample
    reference: float  # the size of run whose noise the emulator gives
    fitted_to: int

    def linear_error(self, states: Matrix, rng: Generator) -> LinearError:
        return LinearError.of(self.pooled, self.detailed.target_emulator, rng.permutation(states))

    def emulator_error(self, linear: LinearError, states: Matrix, rng: Generator) -> EmulatorError:
        """The edge of a region where the model fails adds an error of its own."""
        found = linear.bounds(linear.covariance)
        if self.pooled.failing is None:
            return found
        boundary = measure_emulator_error(self.pooled, states, rng).boundary
        return replace(found, mean=float(np.hypot(found.mean, boundary)), boundary=boundary)

    def noise_share(self, linear: LinearError) -> float:
        """Of the error's variance: what the same runs would remove if they had no noise."""
        points = self.detailed.target_emulator.emulator.held_out.points[-CANDIDATES:]
        left = Prospects.of(linear, points).after(np.arange(len(points)), NOISELESS)
        return float(1 - np.trace(left) / max(np.trace(linear.covariance), 1e-300))


def fit_sized(
    problem: CalibrationProblem, training: TrainingData, failures: Failures, widening: float
) -> SizedPosterior:
    """The same runs give the same emulator, so that the result is the one that met the target."""
    some = training.take(np.sort(np.argsort(-sizes_of(training), kind="stable")[:MAX_FITTED_RUNS]))
    misfit, reference, sd = problem.misfit(some), sizes_of(some).max(), problem.output_errors(some)
    sizes, remoteness = sizes_of(some) / reference, remoteness_of(misfit)
    series = series_of(problem.targets)
    emulator = fit_joint(some.points, some.outputs, sizes, sd, remoteness, series, default_rng(0))
    near = some.points[misfit <= np.quantile(misfit, NEAR_QUANTILE)]
    latent_sd = sd / emulator.transform.slope(np.median(emulator.mean(near), axis=0))
    detailed, pooled = (
        problem.posterior(each, training, failures.failing).widened(widening)
        for each in (emulator, emulator.pooled(near, latent_sd))
    )
    detailed = detailed.widened(widening * error_allowance(*some.points.shape))
    return SizedPosterior(detailed, pooled, float(reference), len(some))


def error_allowance(runs: int, inputs: int) -> float:
    """The factor on the variance of the first-order shifts, which understate the true ones.

    With 15 or 20 inputs at twice the floor, the log likelihood's error has an sd near one over the
    posterior, and more in its tails, so terms of higher order add a fifth to the shifts and now and
    then far more. That error grows with the inputs and falls with the runs. The factor is a margin
    of that form and is not derived: it is the (n + p) / (n − p) of `gp.model.Group.error`.
    """
    used = FREEDOM_PER_INPUT * inputs
    return (runs + used) / max(runs - used, runs / 4)


def series_of(targets: Targets) -> list[Indices]:
    """Outputs of one `group`, or whose names differ only in their numbers, in the order of `x` or
    else of the targets' rows."""
    members: dict[str, list[int]] = {}
    for row in np.argsort(targets.x, kind="stable"):
        name = targets.names[row]
        if row == targets.names.index(name):
            key = targets.groups[row] or re.sub(r"\d+", "0", name)
            members.setdefault(key, []).append(targets.outputs.index(name))
    return [np.array(own) for own in members.values()]


def sizes_of(training: TrainingData) -> Vector:
    assert training.sampling.sizes is not None
    return training.sampling.sizes
