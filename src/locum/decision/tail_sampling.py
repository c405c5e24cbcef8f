"""Importance sampling of long tails, which hold much of a variance in few of the draws.

A lognormal whose sd is twice its mean has over a third of its variance beyond its 99.9% quantile.
So a share α of such an input's draws is spread evenly over its normal score z, within ± REACH:

    q(z) = (1 − α) φ(z) + α / (2 REACH),   with the weight φ(z) / q(z), which is under 1 / (1 − α).
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
from numpy.random import Generator
from scipy.special import ndtr, ndtri

from locum.problem.arrays import Indices, Matrix
from locum.problem.marginals import inside_unit
from locum.problem.space import Domain

# One draw in a billion lies further. Those hold 2% of the variance of a lognormal with sdlog 2.
REACH = 6.0
# α for one input, and its sum over all of them, which keeps their joint weight under about eight.
MAX_SHARE, ALL_SHARES = 0.5, 1.5
# A tail is long if more than this share of the variance that its input causes lies beyond this
# score. A straight line in a normal input has 2.9% there.
TAIL_SCORE, LONG_SHARE = 3.0, 0.04
MIN_VARIANCE_SHARE = 0.01  # of an output's, below which an input's tail is not worth the draws
LINES, STEP = 16, 0.5  # along each input, and the step in z; enough to tell which tails are long

# For each output in turn, (points, 1 + paths): its prediction, then values that it could have.
Response: TypeAlias = Callable[[Matrix], Iterable[Matrix]]


@dataclass(frozen=True)
class TailSampler:
    columns: Indices  # of the domain's cube, whose tails get more draws

    @property
    def _share(self) -> float:
        return min(MAX_SHARE, ALL_SHARES / max(len(self.columns), 1))

    def draws(self, uniform: Matrix) -> Matrix:
        """Map uniform points of the cube to draws from q."""
        z, unit = np.linspace(-REACH, REACH, 2001), uniform.copy()
        below = (1 - self._share) * ndtr(z) + self._share * (z + REACH) / (2 * REACH)
        unit[:, self.columns] = ndtr(np.interp(uniform[:, self.columns], below, z))
        return unit

    def weights(self, unit: Matrix) -> Matrix:
        """For each coordinate. A point's weight is the product of its row."""
        from scipy.stats import norm

        density, weights = norm.pdf(ndtri(inside_unit(unit[:, self.columns]))), np.ones(unit.shape)
        weights[:, self.columns] = 1 / (1 - self._share + self._share / (2 * REACH * density))
        return weights


def tail_sampler(domain: Domain, response: Response, rng: Generator) -> TailSampler:
    """Find the parameters whose tails are long, in their effect on some output, by quadrature."""
    from scipy.stats import norm

    if not (count := len(domain.prior.names)):
        return TailSampler(np.zeros(0, int))
    z, through = np.arange(STEP / 2 - REACH, REACH, STEP), domain.sample_unit(LINES, rng)
    whole, tail = [], []
    for column in range(count):
        unit = np.repeat(through, len(z), axis=0)
        unit[:, column] = np.tile(ndtr(z), LINES)
        points = domain.from_unit(unit)
        weights = domain.feasible(points).reshape(LINES, -1) * norm.pdf(z)
        weights /= np.maximum(weights.sum(axis=1, keepdims=True), np.finfo(float).tiny)
        y = np.array([each[:, 0] for each in response(points)]).reshape(-1, LINES, len(z))
        squares = (weights * (y - (weights * y).sum(axis=2, keepdims=True)) ** 2).sum(axis=1)
        whole.append(squares.sum(axis=1))
        tail.append(squares[:, np.abs(z) > TAIL_SCORE].sum(axis=1))
    variance = np.array(whole)  # (parameters, outputs)
    matters = variance > MIN_VARIANCE_SHARE * variance.sum(axis=0)
    return TailSampler(np.flatnonzero((matters & (tail > LONG_SHARE * variance)).any(axis=1)))
