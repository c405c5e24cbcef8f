"""A bound on how far emulator error could still move the posterior.

    θᵢ     draws from the emulated posterior, whose likelihood is E ℓ (see `posterior.py`)
    uᵢⱼ    parameter j of draw i, in posterior sds from the posterior mean
    z⁽ᵏ⁾   the k-th sample path of the emulator: a whole model that the runs leave possible

If path k were the model, its posterior would be the draws under the importance weights

    wₖᵢ ∝ ℓ(z⁽ᵏ⁾(θᵢ)) / E ℓ(z(θᵢ)),    Σᵢ wₖᵢ = 1.

The mean of parameter j would then shift by aₖⱼ = Σᵢ wₖᵢ uᵢⱼ sds, and the log of its sd would change
by bₖⱼ = ½ log(Σᵢ wₖᵢ uᵢⱼ² − aₖⱼ²). The bounds are the 90% quantiles over paths of maxⱼ |aₖⱼ| and of
maxⱼ |bₖⱼ|. Paths are drawn jointly over the draws, because an error that is the same everywhere
moves a posterior quite differently from one that is independent at each draw.

The bounds take the emulator's error bars on trust, and cannot see a mode that has no draws.
Validation runs and history matching, in `workflows/calibrate/`, test those two assumptions.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np
from numpy.random import Generator
from scipy.linalg import lapack

from locum.emulators.gp.kernels import squared_distances
from locum.emulators.gp.piecewise import Piecewise, Threshold
from locum.inference.cut import regroup
from locum.inference.cut_error import REWEIGHTED_MEMBERS, changes_given_phi
from locum.inference.discontinuities import Discontinuity, find_discontinuity
from locum.inference.moments import moments, standard_scores
from locum.inference.posterior import MIN_LOG_LIKELIHOOD, EmulatedPosterior
from locum.inference.target_emulator import TargetEmulator
from locum.problem.arrays import Array, Matrix, Vector
from locum.problem.prior import Prior

CONFIDENCE = 0.9  # the share of paths that respect the bounds; a convention
PATHS, BOOTSTRAPS = 64, 400  # about 6 and 40 of them lie beyond that quantile; more cost time
MAX_JOINT_POINTS = 1500  # draws × sites in one factorisation, whose time is cubic in them
MAX_PATH_ENTRIES = 4_000_000  # paths × draws × targets; it bounds the time
BATCH_ENTRIES = 60_000  # of those held at once, so that they stay in cache
MIN_DRAWS, MAX_DRAWS = 150, 700  # that are reweighted; this trades noise in the bound against time
MIN_ROUGH_SHARE = 0.02  # of the error's variance; less would change its sd by under 1%
# Sample paths are smooth, so none of them holds a jump, and they understate what one can do to a
# mean. The runs cannot say by how much, so this is a safety factor and is not derived. It halves
# the error that a discontinuous model may keep. A larger one would also withhold trust for jumps
# that do no harm. docs/benchmarks.md reports how such models fare.
DISCONTINUITY_FACTOR = 2.0


@dataclass(frozen=True)
class EmulatorError:
    """Bounds that nine paths in ten respect, for all parameters at once."""

    mean: float  # in posterior sds
    spread: float  # as the log of a ratio of sds
    worst: int  # the parameter whose mean is least certain
    boundary: float = 0.0  # the part that comes from not knowing where it fails or jumps
    discontinuity: Discontinuity | None = None  # if there is one, `mean` allows for it
    weight_variance: float = 0.0  # of a typical path's weights, over the square of their mean

    @property
    def largest(self) -> float:
        return max(self.mean, self.spread)


def measure_emulator_error(
    posterior: EmulatedPosterior, states: Matrix, rng: Generator
) -> EmulatorError:
    """The bounds for these posterior draws, from the emulator's sample paths."""
    found = _by_paths(posterior, states, rng)
    if (discontinuity := find_discontinuity(posterior, states)) is None:
        return found
    return replace(found, mean=DISCONTINUITY_FACTOR * found.mean, discontinuity=discontinuity)


def _by_paths(posterior: EmulatedPosterior, states: Matrix, rng: Generator) -> EmulatorError:
    layout = posterior.target_emulator.layout
    count = min(
        MAX_JOINT_POINTS // len(layout.sites), MAX_PATH_ENTRIES // (PATHS * len(layout.site))
    )
    count = int(np.clip(count, MIN_DRAWS, MAX_DRAWS))
    if (prior := posterior.prior).propagated:
        groups = regroup(posterior, states, count // REWEIGHTED_MEMBERS, REWEIGHTED_MEMBERS, rng)
        theta, unknowns = posterior.split(np.vstack(list(groups)))
    else:
        theta, unknowns = posterior.split(states[rng.permutation(len(states))[:count]])
    paths = paths_in_turn(posterior.target_emulator, theta, PATHS, rng)
    log_weights = np.vstack([posterior.exact_log_likelihood(some, unknowns) for some in paths])
    log_weights -= posterior.log_likelihood(theta, unknowns)
    crossings = [each.log_weights(theta, PATHS, rng) for each in thresholds_of(posterior)]
    doubts, log_weights = list(crossings), log_weights + sum(crossings)
    if (failing := posterior.failing) is not None:
        outside = np.where(failing.paths(theta, PATHS, rng), -1e6, 0.0)
        doubts.append(outside - failing.log_outside(theta))
        log_weights += outside
    boundary = _reweighted(prior, theta, np.sum(doubts, axis=0)).largest if doubts else 0.0
    return replace(_reweighted(prior, theta, log_weights), boundary=boundary)


def thresholds_of(posterior: EmulatedPosterior) -> tuple[Threshold, ...]:
    emulator = posterior.target_emulator.emulator
    return emulator.thresholds if isinstance(emulator, Piecewise) else ()


def paths_in_turn(
    target_emulator: TargetEmulator, theta: Matrix, count: int, rng: Generator
) -> Iterator[Array]:
    """Latent outputs, (paths, θ, targets), a few paths at a time.

    Their errors are correlated across θ, sites and outputs.
    """
    mean, scale = target_emulator.predict(theta)
    layout, points = target_emulator.layout, target_emulator.layout.points(theta)
    flat, pieces = points.reshape(-1, points.shape[2]), []
    for block in target_emulator.blocks:
        variance = scale[:, :, block.group].ravel()
        root, rest = _joint_root(target_emulator, block.group, flat, variance)
        width = count * block.root.shape[1]
        noise = rng.standard_normal((root.shape[1], width), dtype=np.float32)
        fields = noise.T @ root.astype(np.float32).T
        if (rest > 1e-3 * variance).any():
            noise = rng.standard_normal(fields.shape[::-1], dtype=np.float32)
            fields += np.sqrt(rest, dtype=np.float32) * noise.T
        fields = fields.reshape(count, block.root.shape[1], len(theta), -1)
        for site in np.unique(layout.site[block.targets]):
            rows = layout.site[block.targets] == site
            pieces.append((block.targets[rows], block.root[rows], fields[..., site]))
    size = max(BATCH_ENTRIES // mean.size, 1)
    for start in range(0, count, size):
        paths = np.tile(mean.T, (min(size, count - start), 1, 1))
        for targets, root, fields in pieces:
            paths[:, targets] += root @ fields[start : start + size].astype(float)
        yield paths.swapaxes(1, 2)


def _joint_root(
    target_emulator: TargetEmulator, group: int, points: Matrix, variance: Vector
) -> tuple[Matrix, Vector]:
    """A low-rank root of a group's covariance, by pivoted Cholesky, and the variance left."""
    anchors = points
    if len(points) > MAX_JOINT_POINTS:
        anchors = points[np.linspace(0, len(points) - 1, MAX_JOINT_POINTS).astype(int)]
    rough = _rough_covariance(target_emulator, group, points, variance)
    covariance = target_emulator.emulator.covariance(group, anchors, anchors) + rough(
        anchors, anchors
    )
    tolerance = 1e-4 * np.median(variance)
    lower, pivots, rank, _ = lapack.dpstrf(covariance, lower=1, tol=tolerance)
    if anchors is points:
        root = np.tril(lower[:, :rank])[np.argsort(pivots)]
    else:
        kept = anchors[pivots[:rank] - 1]
        cross = target_emulator.emulator.covariance(group, kept, points) + rough(kept, points)
        root = np.linalg.solve(np.tril(lower[:rank, :rank]), cross).T
    return root, np.maximum(variance - (root**2).sum(axis=1), 0)


def _rough_covariance(
    target_emulator: TargetEmulator, group: int, points: Matrix, variance: Vector
) -> Callable[[Matrix, Matrix], Matrix | float]:
    """The covariance function of the detail that the emulator cannot follow.

    To the runs it looks like noise, which would average out over the posterior. But all that
    they show is that it varies within the gaps between them, so it is given that length, up to
    the posterior's own size, at which it moves a mean most.
    """
    if np.mean(target_emulator.roughness(points)[:, group] / variance) < MIN_ROUGH_SHARE:
        return lambda a, b: 0.0
    centre, sd = points.mean(axis=0), points.std(axis=0)
    sd = np.where(np.ptp(points, axis=0) > 0, sd, np.inf)
    runs = (target_emulator.emulator.held_out.points - centre) / sd
    gap = np.median(squared_distances((points[:MAX_DRAWS] - centre) / sd, runs).min(axis=1))
    length = np.clip(gap, 1e-12, points.shape[1])

    def covariance(a: Matrix, b: Matrix) -> Matrix:
        size = np.outer(*(np.sqrt(target_emulator.roughness(each)[:, group]) for each in (a, b)))
        return size * np.exp(squared_distances((a - centre) / sd, (b - centre) / sd) / -length / 2)

    return covariance


def _moments(standard: Matrix, weights: Matrix) -> Array:
    """a and b for each row of weights, which need not sum to one."""
    return moments(standard, weights / weights.sum(axis=1, keepdims=True))


def _bound(changes: Matrix) -> float:
    return float(np.quantile(np.abs(changes).max(axis=1), CONFIDENCE))


def _reweighted(prior: Prior, theta: Matrix, log_weights: Matrix) -> EmulatorError:
    theta = prior.blurred(theta)
    if prior.propagated:
        return bounds_of(*changes_given_phi(prior, theta, log_weights))
    weights = np.exp(log_weights - log_weights.max(axis=1, keepdims=True))
    variance = float(np.median(weights.var(axis=1) / weights.mean(axis=1) ** 2))
    return replace(bounds_of(*_moments(standard_scores(theta), weights)), weight_variance=variance)


def bounds_of(shift: Matrix, stretch: Matrix) -> EmulatorError:
    """The bounds, from the changes a and b that each of many possible models would make."""
    return EmulatorError(_bound(shift), _bound(stretch), int(np.argmax((shift**2).mean(axis=0))))


def emulator_error_by_runs(theta: Matrix, log_weights: Vector, rng: Generator) -> EmulatorError:
    """The bounds from runs at posterior draws, weighted by real over emulated likelihood.

    This asks nothing of the emulator's error bars. The bounds are from a Bayesian bootstrap of
    the runs, and their sampling error only raises them.
    """
    standard = standard_scores(theta)
    log_weights = np.maximum(log_weights, MIN_LOG_LIKELIHOOD)
    plain = rng.standard_exponential((BOOTSTRAPS, len(theta)))
    weighted = plain * np.exp(log_weights - log_weights.max())
    shift, stretch = np.abs(_moments(standard, weighted) - _moments(standard, plain))
    return EmulatorError(_bound(shift), _bound(stretch), int(np.argmax(shift.mean(axis=0))))
