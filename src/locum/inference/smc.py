"""Tempered sequential Monte Carlo (Del Moral, Doucet and Jasra 2006), vectorised over particles.

Particles go from a base density to the posterior through base × ratio^β. At each β they are
resampled and then moved by Metropolis steps built on a normal mixture, in the coordinates where
they are most nearly normal. Each half of the particles moves with a mixture fitted to the other
half: a proposal fitted to the particles that it moves makes the posterior too narrow.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
from numpy.random import Generator
from scipy.optimize import brentq

from locum.inference.bijectors import best_bijector
from locum.inference.mixture import Mixture, fit_mixture
from locum.problem.arrays import Array, Indices, Matrix, Vector

# points -> (log base density, log of posterior ÷ base); the first is −inf outside the support
Density: TypeAlias = Callable[[Matrix], tuple[Vector, Array]]
# (log ratio, β) -> what is added to the log base at β: nothing at 0, the whole ratio at 1. For
# any path but the usual one, a density gives its log ratio as a row of the terms that it needs.
Path: TypeAlias = Callable[[Array, float], Vector]

# These trade time against the diversity of the particles. `sampling.py` checks the outcome by
# comparing independent repeats. The last stage is stricter, since its particles are the result.
ESS_SHARE = 0.4  # the effective sample size that each rise in β leaves, as a share of the particles
MAX_AUTOCORRELATION, MAX_FINAL_AUTOCORRELATION = 0.45, 0.15  # at which a stage's moves end
MOVES, FINAL_MOVES = (2, 15), (5, 50)  # the least and the most in a stage
MAX_STAGES = 150  # a pass that needs more is reported as unfinished
FIRST_STEP_SIZE, LOCAL_ACCEPTANCE = 0.6, 0.35  # of local moves: the size is tuned to that rate


@dataclass(frozen=True)
class Particles:
    points: Matrix
    log_base: Vector
    log_ratio: Array

    def take(self, rows: Indices) -> "Particles":
        return Particles(self.points[rows], self.log_base[rows], self.log_ratio[rows])


@dataclass(frozen=True)
class Tempered:
    particles: Particles
    stages: list[tuple[float, Matrix]]  # β and the particles on the way: flattened posteriors
    finished: bool  # β reached one


def temper(
    density: Density,
    start: Matrix,
    low: Vector,
    high: Vector,
    rng: Generator,
    path: Path = np.multiply,
) -> Tempered:
    """`start` is a sample of the base density, whose support lies between `low` and `high`."""
    particles, beta, step_size = Particles(start, *density(start)), 0.0, FIRST_STEP_SIZE
    stages = [(beta, start)]
    while beta < 1 and len(stages) <= MAX_STAGES:
        alive = particles.take(
            np.flatnonzero(np.isfinite(particles.log_base + path(particles.log_ratio, 1.0)))
        )
        if not len(alive.points):
            break
        beta, log_weights = next_stage(alive.log_ratio, beta, path)
        particles = alive.take(resample(log_weights, len(start), rng))
        particles, step_size = move(density, particles, beta, low, high, rng, step_size, path)
        stages.append((beta, particles.points))
    return Tempered(particles, stages, beta == 1)


def effective_size(weights: Vector) -> float:
    """Kish's effective sample size."""
    return float(weights.sum() ** 2 / (weights @ weights))


def resample(log_weights: Vector, n: int, rng: Generator) -> Indices:
    return systematic(np.exp(log_weights - log_weights.max()), n, rng)


def systematic(weights: Vector, n: int, rng: Generator) -> Indices:
    """Systematic resampling. It keeps the order, so copies of a particle stay side by side."""
    cumulative = np.cumsum(weights)
    return np.searchsorted(cumulative, (np.arange(n) + rng.random()) / n * cumulative[-1])


def next_stage(log_ratio: Array, beta: float, path: Path) -> tuple[float, Vector]:
    """The next β, and the particles' log weights there."""
    now = path(log_ratio, beta)

    def surplus(log_rise: float) -> float:
        log_weights = path(log_ratio, beta + np.exp(log_rise)) - now
        weights = np.exp(log_weights - log_weights.max())
        return effective_size(weights) - ESS_SHARE * len(weights)

    most = np.log(1 - beta)
    beta = 1.0 if surplus(most) >= 0 else beta + np.exp(brentq(surplus, -720, most, xtol=0.01))
    return min(float(beta), 1.0), path(log_ratio, beta) - now


def move(
    density: Density,
    particles: Particles,
    beta: float,
    low: Vector,
    high: Vector,
    rng: Generator,
    step_size: float = FIRST_STEP_SIZE,
    path: Path = np.multiply,
) -> tuple[Particles, float]:
    """Metropolis moves that leave base × ratio^β as it is. Returns the tuned `step_size` too.

    A move is either a fresh draw from the mixture, which can change mode, or an autoregressive
    step within one of its components. Both are reversible with respect to the mixture q, so both
    are accepted by the ratio of target ÷ q.
    """
    points, log_base, log_ratio = particles.points, particles.log_base, particles.log_ratio
    points, log_base, log_ratio = points.copy(), log_base.copy(), log_ratio.copy()
    n = len(points)
    bijector = best_bijector(points, low, high)
    mapped, jacobians = bijector.with_jacobian(points)
    jacobian, origin = jacobians.sum(axis=1), mapped.copy(order="F")
    tempered = path(log_ratio, beta)
    halves = (slice(0, n // 2), slice(n // 2, n))
    mixtures = [fit_mixture(mapped[b], mapped[a]) for a, b in (halves, halves[::-1])]
    limit, (least, most) = (
        (MAX_FINAL_AUTOCORRELATION, FINAL_MOVES) if beta == 1 else (MAX_AUTOCORRELATION, MOVES)
    )
    jump_share = 0.7
    for done in range(1, most + 1):
        jumps = rng.random(n) < jump_share
        proposals = [
            _propose(mixture, mapped[half], jumps[half], step_size, rng)
            for mixture, half in zip(mixtures, halves, strict=True)
        ]
        proposed, log_odds = (np.concatenate(part) for part in zip(*proposals, strict=True))
        new_points, new_jacobian = bijector.inverse(proposed)
        new_base, new_ratio = density(new_points)
        log_odds += new_base - log_base + new_jacobian - jacobian
        new_tempered = path(new_ratio, beta)
        accepted = -rng.standard_exponential(n) < log_odds + new_tempered - tempered
        rows = np.flatnonzero(accepted)
        for kept, new in zip(
            (points, mapped, jacobian, log_base, log_ratio, tempered),
            (new_points, proposed, new_jacobian, new_base, new_ratio, new_tempered),
            strict=True,
        ):
            kept[rows] = new[rows]

        # Share the moves by the squared distance that each kind covers, but keep some of both.
        jumped, stepped = accepted[jumps].mean(), accepted[~jumps].mean()
        jump_share = np.clip(jumped / (jumped + stepped * step_size**2 / 2 + 1e-9), 0.15, 0.85)
        step_size = float(np.clip(step_size * np.exp(2 * (stepped - LOCAL_ACCEPTANCE)), 1e-3, 0.9))
        if done >= least and autocorrelation(origin, mapped) < limit:
            break
    return Particles(points, log_base, log_ratio), step_size


def _propose(
    mixture: Mixture, mapped: Matrix, jumps: Vector, step_size: float, rng: Generator
) -> tuple[Matrix, Vector]:
    log_density, shares = mixture.shares(mapped)
    own = (np.cumsum(shares, axis=0)[:-1] < rng.random(len(mapped))).sum(axis=0)
    centre, noise = mixture.deviations(np.where(jumps, mixture.pick(len(own), rng), own), rng)
    size = np.where(jumps, 1.0, step_size)[:, None]
    proposed = centre + np.sqrt(1 - size**2) * (mapped - centre) + size * noise
    return proposed, log_density - mixture.shares(proposed)[0]


def autocorrelation(origin: Matrix, now: Matrix) -> float:
    """The largest correlation of any coordinate with its value before the moves."""
    origin, now = origin - origin.mean(axis=0), now - now.mean(axis=0)
    scale = np.sqrt((origin**2).sum(axis=0) * (now**2).sum(axis=0))
    return float(np.max((origin * now).sum(axis=0) / np.maximum(scale, 1e-300)))
