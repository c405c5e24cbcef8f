"""Tempered sequential Monte Carlo with Hamiltonian moves, for a hundred parameters.

No mixture can be fitted to particles in so many dimensions, so they follow the gradient of a
polynomial emulator instead. The mass matrix is the prior's precision plus β times the targets'
Gauss-Newton curvature, averaged over particles. The error model must have no unknowns.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.random import Generator

from locum.emulators.polynomial import SparsePolynomial
from locum.inference import sampling
from locum.inference.bijectors import Bijector
from locum.inference.posterior import EmulatedPosterior
from locum.inference.smc import MAX_STAGES, autocorrelation, next_stage, resample
from locum.problem.arrays import Matrix, Vector

# The counts trade time against mixing, which the agreement of independent passes checks.
PARTICLES = 256
CURVATURE_POINTS = 32  # particles over which the mass matrix is averaged
FIRST_STEP, ACCEPTANCE = 0.4, 0.75  # the leapfrog step is tuned towards this acceptance rate
DURATION, MAX_LEAPFROG_STEPS = 1.6, 25  # after π/2, a normal's trajectory is free of its start
MAX_AUTOCORRELATION, MAX_MOVES = 0.5, 6  # at either of which the moves of a stage end
BURN_IN = 2  # the round of moves at β = 1 from which draws are kept
MAX_TRAVEL = 1e3  # sds of the mass matrix, beyond which a trajectory has diverged


@dataclass(frozen=True)
class DifferentiablePosterior:
    """The posterior in unbounded coordinates. Its gradient is approximate; its density is not."""

    posterior: EmulatedPosterior
    emulator: SparsePolynomial

    @cached_property
    def bijector(self) -> Bijector:
        low, high = self.posterior.bounds
        bounded = np.isfinite(high - low)
        return Bijector(low, high, ~bounded & (low == 0), bounded)

    def density(self, z: Matrix) -> tuple[Vector, Vector]:
        """The log prior and the log likelihood."""
        theta, jacobian = self.bijector.inverse(z)
        log_prior, log_likelihood = self.posterior.density(theta)
        return log_prior + jacobian, log_likelihood

    def gradient(self, z: Matrix, beta: float) -> Matrix:
        posterior, bijector, theta = self.posterior, self.bijector, self.bijector.inverse(z)[0]
        layout, transform = posterior.target_emulator.layout, posterior.target_emulator.transform
        mean, pull_back = self.emulator.linearised(layout.points(theta)[:, 0])
        mean, none = mean[:, layout.output], theta[:, :0]
        scale = self.emulator.noise(theta)[:, None]
        latent = mean + posterior.condition(theta, none, mean, scale)[0]
        score = posterior.error_model.score(transform.inverse(latent), none)
        by_output = (
            score * transform.slope(latent) @ np.eye(len(self.emulator.error))[layout.output]
        )
        by_theta = beta * pull_back(by_output)[:, : z.shape[1]] + posterior.prior.gradient(theta)
        gradient = by_theta * self._slope(z, theta) + bijector.logged - z * bijector.stretched
        return np.where(np.isfinite(gradient), gradient, 0)

    def curvature(self, z: Matrix) -> Matrix:
        posterior, theta = self.posterior, self.bijector.inverse(z)[0]
        target_emulator = posterior.target_emulator
        slopes = self.emulator.gradient(target_emulator.layout.points(theta)[:, 0])
        slopes = (
            slopes[:, target_emulator.layout.output, : z.shape[1]] * self._slope(z, theta)[:, None]
        )
        variance = (posterior.error_model.nominal_sd / posterior.slope) ** 2
        variance = variance + target_emulator.variance(target_emulator.predict(theta)[1])
        if posterior.error_model.targets.correlation is None:
            rows = (slopes / np.sqrt(variance)[:, :, None]).reshape(-1, z.shape[1])
        else:
            covariance = posterior.noise(theta[:1, :0])[0]
            np.fill_diagonal(covariance, variance.mean(axis=0))
            rows = np.linalg.solve(np.linalg.cholesky(covariance), slopes).reshape(-1, z.shape[1])
        return rows.T @ rows / len(z)

    def _slope(self, z: Matrix, theta: Matrix) -> Matrix:
        """dθ/dz."""
        bijector = self.bijector
        width = np.where(bijector.stretched, bijector.high - bijector.low, 0) / np.sqrt(2 * np.pi)
        return np.where(
            bijector.stretched, width * np.exp(-z * z / 2), np.where(bijector.logged, theta, 1)
        )


def hmc_pass(
    target: DifferentiablePosterior, rng: Generator, particles: int = PARTICLES, rounds: int = 1
) -> tuple[Matrix, bool]:
    """The particles after each of some `rounds` of moves, and whether β reached one."""
    z = target.bijector(target.posterior.prior.sample(particles, rng))
    prior_sd, beta, step = z.std(axis=0), 0.0, FIRST_STEP

    def moved(z: Matrix, step: float) -> tuple[Matrix, float]:
        curvature = target.curvature(rng.permutation(z)[:CURVATURE_POINTS])
        values, axes = np.linalg.eigh(curvature * np.outer(prior_sd, prior_sd))
        root = prior_sd[:, None] * axes / np.sqrt(1 + beta * np.maximum(values, 0))
        return _move(target, z, beta, root, step, rng)

    for _ in range(MAX_STAGES):
        beta, log_weights = next_stage(target.density(z)[1], beta, np.multiply)
        z, step = moved(z[resample(log_weights, particles, rng)], step)
        if beta == 1:
            break
    kept = []
    for _ in range(BURN_IN + rounds - 1):
        z, step = moved(z, step)
        kept.append(z)
    return target.bijector.inverse(np.vstack(kept[-rounds:]))[0], beta == 1


def sample_by_hmc(target: DifferentiablePosterior, rng: Generator) -> sampling.PosteriorSample:
    """Independent passes from the prior, which must agree."""
    rounds = -(-sampling.DRAWS // (sampling.REPEATS * PARTICLES))
    for particles in (PARTICLES, sampling.RETRY_FACTOR * PARTICLES):
        passes = [hmc_pass(target, rng, particles, rounds) for _ in range(sampling.REPEATS)]
        draws = [points for points, _ in passes]
        if sampling.disagreement(draws) < sampling.MAX_DISAGREEMENT:
            break
    return sampling.pooled(draws, all(finished for _, finished in passes), particles, rng)


def _move(
    target: DifferentiablePosterior,
    z: Matrix,
    beta: float,
    root: Matrix,
    step: float,
    rng: Generator,
) -> tuple[Matrix, float]:
    """Hamiltonian moves (Neal 2011) with inverse mass root @ root.T. Gives the tuned step too."""

    def log_target(points: Matrix) -> Vector:
        log_prior, log_likelihood = target.density(points)
        return log_prior + beta * log_likelihood

    origin, now = z, log_target(z)
    reach = MAX_TRAVEL * np.linalg.norm(root, axis=1)
    for _ in range(MAX_MOVES):
        # Steps of several sizes let particles out of corners that are too sharp for most.
        size = step * rng.uniform(0.5, 1.5, (len(z), 1))
        momentum, new = rng.standard_normal(z.shape), z
        before, stable = now - (momentum**2).sum(axis=1) / 2, np.ones(len(z), bool)
        with np.errstate(all="ignore"):
            for _ in range(min(int(np.ceil(DURATION / step)), MAX_LEAPFROG_STEPS)):
                new = new + size / 2 * momentum @ root.T
                momentum = momentum + size * target.gradient(new, beta) @ root
                new = new + size / 2 * momentum @ root.T
                stable &= (np.abs(new - z) < reach).all(axis=1)
                new[~stable], momentum[~stable] = z[~stable], 0
            then = log_target(new)
            rise = then - (momentum**2).sum(axis=1) / 2 - before
        accepted = stable & (-rng.standard_exponential(len(z)) < rise)
        z, now = np.where(accepted[:, None], new, z), np.where(accepted, then, now)
        step = min(step * np.exp(accepted.mean() - ACCEPTANCE), 1.0)
        if autocorrelation(origin, z) < MAX_AUTOCORRELATION:
            break
    return z, step
