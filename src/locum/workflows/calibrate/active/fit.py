"""Fit the emulator to the runs so far, and see where the posterior stands."""

from dataclasses import dataclass

import numpy as np
from numpy.random import Generator

from locum.designs.acquisition.lookahead import AcquisitionContext
from locum.emulators.emulator import Emulator
from locum.emulators.gp.jumps import fit_piecewise
from locum.emulators.gp.piecewise import Piecewise
from locum.inference.emulator_error import EmulatorError, measure_emulator_error, thresholds_of
from locum.inference.posterior import EmulatedPosterior
from locum.inference.sampling import explore, usual_particles
from locum.inference.smc import Tempered
from locum.inference.validation import distance_to_posterior
from locum.problem.arrays import Matrix, Vector
from locum.workflows.calibrate.active.state import ActiveState
from locum.workflows.calibrate.checks import TARGET_ERROR
from locum.workflows.calibrate.estimate import given_estimate
from locum.workflows.calibrate.likelihood_checks import rules_out_ranges
from locum.workflows.calibrate.problem import CalibrationProblem, nearest_runs, pilot_posterior
from locum.workflows.calibrate.training_data import Failures, TrainingData
from locum.workflows.options import Options

# Tempered posteriors from this power β up supply candidate runs. It is about six times as wide as
# the posterior (1 / √β); flatter ones would spend runs far from it.
MIN_BETA = 0.03
PARTICLE_SHARE = 0.7  # of the final sample's particles, for each step; it trades noise for time
# These limit time, which grows with the cube of each count.
MAX_PENDING = 300  # the latest pending runs, which new runs allow for
MAX_AVOIDED = 100  # failures at unobserved settings, which new runs keep away from
MAX_EARLIER_RUNS, MAX_EARLIER_NOISY_RUNS = 400, 1200  # that the emulator is fitted to


@dataclass(frozen=True)
class ActiveFit:
    training: TrainingData
    failures: Failures
    posterior: EmulatedPosterior
    tempered: Tempered
    emulator_error: EmulatorError
    with_jumps: bool  # the fit looked for rounded inputs and thresholds

    @property
    def states(self) -> Matrix:
        return self.tempered.particles.points

    @property
    def theta(self) -> Matrix:
        return self.posterior.split(self.states)[0]

    @property
    def progress(self) -> str:
        return f"Emulator error could move a mean by {self.emulator_error.largest:.2f} sd."

    @property
    def has_jumps(self) -> bool:
        is_piecewise = isinstance(self.posterior.target_emulator.emulator, Piecewise)
        return is_piecewise or self.emulator_error.discontinuity is not None

    @property
    def is_stuck(self) -> bool:
        """Whether a discontinuity remains, although its cause was looked for."""
        return self.with_jumps and self.emulator_error.discontinuity is not None

    @property
    def misses_ranges(self) -> bool:
        """Whether the ranges rule out every draw, from the prior down to the posterior."""
        stages = (points for _, points in self.tempered.stages)
        return all(rules_out_ranges(self.posterior, each) for each in (self.states, *stages))

    def on_boundary(self, theta: Matrix, n: int, rng: Generator) -> Matrix:
        """Runs on the edge of failures, or on a threshold, while that could move the posterior."""
        error, sites = self.emulator_error, self.sites
        regions = [(t.classifier, t.coordinates(theta)) for t in thresholds_of(self.posterior)]
        regions += [(self.failures.failing, theta)] if self.failures.failing else []
        if not regions or error.boundary < max(TARGET_ERROR, error.largest) / 2:
            return np.zeros((0, len(self.training.domain.names)))
        chances = [region.probability(points) for region, points in regions]
        region, points = regions[int(np.argmax([(p * (1 - p)).mean() for p in chances]))]
        share = min(error.boundary / error.largest, 1) ** 2
        rows = region.most_informative(points, rng.binomial(n, 0.9 * share))
        return np.hstack([theta[rows], sites[rng.integers(len(sites), size=len(rows))]])

    @property
    def sites(self) -> Matrix:
        """The settings at which targets were observed."""
        return self.posterior.target_emulator.layout.sites[:, : len(self.training.domain.settings)]

    def failure_chance(self, theta: Matrix) -> Vector:
        regions = [r for r in (self.failures.failing, self.failures.lost) if r is not None]
        return np.max([np.zeros(len(theta)), *(r.probability(theta) for r in regions)], axis=0)

    def acquisition_context(
        self, pending: Matrix, options: Options, rng: Generator
    ) -> AcquisitionContext:
        stages = self.tempered.stages
        flat = [points for beta, points in stages[:-1] if beta >= MIN_BETA] or [stages[-2:][0][1]]
        return AcquisitionContext(
            self.training.domain,
            self.posterior,
            rng.permutation(self.states),
            self.posterior.split(np.vstack(flat))[0],
            self.training.points,
            np.vstack([pending[-MAX_PENDING:], self.training.failed_unobserved[-MAX_AVOIDED:]]),
            replicable=options.stochastic and not options.common_seeds,
            given_estimate=given_estimate(self.posterior.prior, options),
        )


def fit_posterior(
    problem: CalibrationProblem,
    training: TrainingData,
    failures: Failures,
    with_jumps: bool,
    rng: Generator,
) -> tuple[EmulatedPosterior, int]:
    """The posterior, and the number of runs that its emulator was fitted to."""
    some = _training_subset(problem, training, failures, rng)
    remoteness = remoteness_of(problem.misfit(some))

    def fit(points: Matrix) -> Emulator:
        return problem.gaussian_process(some, remoteness, points)

    if with_jumps:
        size, resolution = len(problem.domain.prior.names), problem.resolution(some)
        emulator = fit_piecewise(some.points, some.outputs, size, resolution, remoteness, fit)
    else:
        emulator = fit(some.points)
    return problem.posterior(emulator, training, failures.failing), len(some)


def fit_and_sample(
    problem: CalibrationProblem,
    training: TrainingData,
    failures: Failures,
    state: ActiveState,
    rng: Generator,
) -> ActiveFit:
    """Fit and sample the posterior, and measure how far emulator error could move it."""
    posterior = fit_posterior(problem, training, failures, state.with_jumps, rng)[0]
    posterior = posterior.widened(state.widening)
    tempered = quick_pass(posterior, rng)
    emulator_error = measure_emulator_error(posterior, tempered.particles.points, rng)
    return ActiveFit(training, failures, posterior, tempered, emulator_error, state.with_jumps)


def quick_pass(posterior: EmulatedPosterior, rng: Generator) -> Tempered:
    return explore(posterior, rng, int(PARTICLE_SHARE * usual_particles(posterior)))


def _training_subset(
    problem: CalibrationProblem, training: TrainingData, failures: Failures, rng: Generator
) -> TrainingData:
    """All the runs that this analysis chose, and of many earlier ones those that bear on it."""
    limit = MAX_EARLIER_NOISY_RUNS if problem.options.stochastic else MAX_EARLIER_RUNS
    own = training.steps >= 0
    if (~own).sum() <= limit:
        return training
    pilot = pilot_posterior(problem, training, failures.failing, rng)
    states = quick_pass(pilot, rng).particles.points
    distance = np.where(own, -2, distance_to_posterior(pilot, states, training.points))
    own[nearest_runs(limit + int(own.sum()), distance, problem.misfit(training), rng)] = True
    return training.take(own)


def remoteness_of(misfit: Vector) -> Vector:
    """From zero for the runs near the best, to one for the furthest."""
    excess = np.maximum(misfit - np.quantile(misfit, 0.1), 0)
    return np.minimum(excess / max(np.quantile(excess, 0.95), 1e-300), 1)
