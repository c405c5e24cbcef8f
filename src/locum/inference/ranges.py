"""The probability that correlated normal outputs all lie in their ranges.

The outputs are taken in turn. Each is cut to its range, and the rest are taken as normal again,
with the mean and the covariance that the cut leaves them (assumed density filtering). That is exact
for one range and for independent errors, and unlike a Monte Carlo estimate it is smooth in θ.
"""

import numpy as np
from scipy.special import erfcx, log_ndtr

from locum.problem.arrays import Array, Matrix, Vector
from locum.problem.targets import Targets

MAX_SDS = 1e30  # from an end of a range; it stands for infinity, but its square is finite
FAR_SDS = 1e3  # beyond this, rounding swamps the variance that a cut leaves, which is about 1 / z²
CLEAR_SDS = 7.0  # inside both ends, at which a range takes under 1e-11 from the log probability
MIN_WIDTH = 1e-6  # of a range in sds, below which rounding swamps its probability
MIN_VARIANCE_SHARE = 1e-6  # that a cut leaves, so that two ranges on one output stay finite
# What an output outside its range loses where the loss must be finite. exp(−1000) is zero in
# doubles, so it has no weight beside an output that is inside.
OUTSIDE = 1e3


def log_probability(
    mean: Matrix, covariance: Array, low: Vector, high: Vector
) -> tuple[Vector, Matrix]:
    """log P(low ≤ z ≤ high) for each z ~ N(mean, covariance), and roughly its gradient in the mean.

    The shapes are (n, ranges) and (n, ranges, ranges). An end may be infinite.
    """
    total, slopes, moves = np.zeros(len(mean)), np.zeros(mean.shape), np.zeros(mean.shape)
    lost = np.zeros(covariance.shape)  # row j is u, where cut j took u uᵀ from the covariance
    for j in range(mean.shape[1]):
        row = covariance[:, j, j:] - (lost[:, None, :j, j] @ lost[:, :j, j:])[:, 0]
        sd = np.sqrt(np.maximum(row[:, 0], 1e-200))
        ends = ((end[j] - mean[:, j] - moves[:, j]) / sd for end in (low, high))
        log_mass, shift, variance = _truncated(*(np.clip(z, -MAX_SDS, MAX_SDS) for z in ends))
        total, slopes[:, j] = total + log_mass, shift / sd
        moves[:, j:] += row * slopes[:, [j]]
        lost[:, j, j:] = row * (np.sqrt(1 - variance) / sd)[:, None]
    return total, slopes


def log_probability_of_few_factors(
    mean: Matrix, root: Matrix, covariance: Array, low: Vector, high: Vector
) -> tuple[Vector, Matrix]:
    """`log_probability` for z = mean + root u, where u has few entries and these covariances.

    A range is cut only for the rows that it could bind.
    """
    total, slopes = np.zeros(len(mean)), np.zeros(mean.shape)
    covariance, moves = covariance.copy(), np.zeros(covariance.shape[:2])
    for j, loadings in enumerate(root):
        row = (covariance.reshape(-1, len(loadings)) @ loadings).reshape(moves.shape)
        sd, centre = np.sqrt(np.maximum(row @ loadings, 1e-200)), mean[:, j] + moves @ loadings
        ends = np.clip(np.array([low[j] - centre, high[j] - centre]) / sd, -MAX_SDS, MAX_SDS)
        if len(bound := np.flatnonzero((ends[0] > -CLEAR_SDS) | (ends[1] < CLEAR_SDS))):
            row, sd = row[bound], sd[bound]
            log_mass, shift, variance = _truncated(*ends[:, bound])
            total[bound] += log_mass
            slopes[bound, j] = shift / sd
            moves[bound] += row * (shift / sd)[:, None]
            lost = row * (np.sqrt(1 - variance) / sd)[:, None]
            covariance[bound] -= lost[:, :, None] * lost[:, None]
    return total, slopes


def _truncated(low: Vector, high: Vector) -> tuple[Vector, Vector, Vector]:
    """The log mass, the mean and the variance of a standard normal between these ends."""
    sign = np.where(low + high > 0, -1.0, 1.0)  # mirrored into the lower tail, which keeps digits
    near, far = np.maximum(sign * low, sign * high), np.minimum(sign * low, sign * high)
    far = np.minimum(far, near - MIN_WIDTH)
    log_near = log_ndtr(near)
    gap = np.minimum(log_ndtr(far) - log_near, -MIN_WIDTH / 2)
    share = -np.expm1(gap)  # of the mass below the nearer end

    def hazard(z: Vector) -> Vector:
        return np.sqrt(2 / np.pi) / erfcx(-z / np.sqrt(2))  # φ(z) / Φ(z)

    at_near, at_far = hazard(near) / share, hazard(far) * np.exp(gap) / share
    mean = np.clip(at_far - at_near, far, near)
    variance = np.where(near < -FAR_SDS, 0, 1 + far * at_far - near * at_near - mean**2)
    return log_near + np.log(share), sign * mean, np.clip(variance, MIN_VARIANCE_SHARE, 1)


def outside_penalty(targets: Targets, outputs: Array) -> Array:
    """A finite stand-in for an infinite loss, which grows so that a search can find its way in."""
    beyond = np.abs(targets.beyond(outputs))
    return OUTSIDE * ((beyond > 0) * (1 + np.minimum(beyond, MAX_SDS)) ** 2).sum(axis=-1)
