"""Coordinates in which a cloud of draws is closest to normal.

A ridge along which a product of rates is constant is straight in their logs, and a parameter
that the targets leave flat between two bounds is normal in its probit. A sampler that moves in
such coordinates mixes in a few steps where it would otherwise look converged and be wrong.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import ndtr, ndtri

from locum.problem.arrays import Mask, Matrix, Vector

EDGE = 1e-12  # keeps the probit of a point on a bound finite, at about ±7
SWEEPS = 2  # over the coordinates; the second lets early choices respond to later ones


@dataclass(frozen=True)
class Bijector:
    """Each coordinate is logged or not, and then stretched between its bounds or not."""

    low: Vector
    high: Vector
    logged: Mask
    stretched: Mask

    def __call__(self, points: Matrix) -> Matrix:
        return self.with_jacobian(points)[0]

    def with_jacobian(self, points: Matrix) -> tuple[Matrix, Matrix]:
        """The mapped points, and log |d point / d mapped| for each coordinate."""
        mapped, jacobian = points.copy(order="F"), np.zeros(points.shape, order="F")
        mapped[:, self.logged] = np.log(np.maximum(points[:, self.logged], 1e-300))
        jacobian[:, self.logged] = mapped[:, self.logged]
        low, width = self._span
        probit = ndtri(np.clip((mapped[:, self.stretched] - low) / width, EDGE, 1 - EDGE))
        mapped[:, self.stretched] = probit
        jacobian[:, self.stretched] += np.log(width / np.sqrt(2 * np.pi)) - probit**2 / 2
        return mapped, jacobian

    def inverse(self, mapped: Matrix) -> tuple[Matrix, Vector]:
        """The points, and log |d point / d mapped|."""
        points, (low, width) = mapped.copy(order="F"), self._span
        probit = mapped[:, self.stretched]
        points[:, self.stretched] = low + width * ndtr(probit)
        jacobian = (np.log(width / np.sqrt(2 * np.pi)) - probit**2 / 2).sum(axis=1)
        jacobian += points[:, self.logged].sum(axis=1)
        points[:, self.logged] = np.exp(np.minimum(points[:, self.logged], 300))
        return points, jacobian

    @cached_property
    def _span(self) -> tuple[Vector, Vector]:
        bounds = np.array([self.low, self.high])[:, self.stretched]
        np.log(bounds, out=bounds, where=self.logged[self.stretched])
        return bounds[0], bounds[1] - bounds[0]


def best_bijector(points: Matrix, low: Vector, high: Vector) -> Bijector:
    """Choose by the likelihood of a fitted normal, changing one coordinate at a time.

    The search starts once without logs and once with, because a ridge may straighten only
    when all its parameters are logged together.
    """
    d = points.shape[1]
    bounded, never = np.isfinite(high - low) & (high > low), np.zeros(d, bool)
    forms = [
        Bijector(low, high, never, never),
        Bijector(low, high, low >= 0, never),
        Bijector(low, high, never, bounded),
        Bijector(low, high, low > 0, bounded),
    ]
    stacked, jacobians = np.empty((4, d, len(points))), np.empty((4, d))
    for k, form in enumerate(forms):
        mapped, jacobian = form.with_jacobian(points)
        stacked[k], jacobians[k] = mapped.T, jacobian.mean(axis=0)
    columns = stacked.reshape(4 * d, -1)
    columns -= columns.mean(axis=1, keepdims=True)
    sd = np.maximum(np.sqrt(np.einsum("ij,ij->i", columns, columns) / len(points)), 1e-300)
    columns /= sd[:, None]
    correlation = columns @ columns.T / len(points) + 1e-10 * np.eye(4 * d)
    cost = jacobians.ravel() + np.log(sd)

    def entropy(chosen: Vector) -> float:
        return np.linalg.slogdet(correlation[np.ix_(chosen, chosen)])[1] / 2 + cost[chosen].sum()

    def descend(chosen: Vector) -> Vector:
        """`left` is each form's variance given the other parameters' chosen forms."""
        is_stale = True
        for k in np.tile(np.arange(d), SWEEPS):
            if is_stale:
                inverse = np.linalg.inv(np.linalg.cholesky(correlation[chosen][:, chosen]))
                white = inverse @ correlation[chosen]
                own = (inverse.T @ white).reshape(d, 4, d).diagonal(0, 0, 2)
                left = 1 - (white**2).sum(axis=0) + (own**2 / (inverse**2).sum(axis=0)).ravel()
                best = (np.log(np.maximum(left, 1e-10)) / 2 + cost).reshape(4, d).argmin(axis=0)
            is_stale, chosen[k] = chosen[k] != k + d * best[k], k + d * best[k]
        return chosen

    chosen = min((descend(np.arange(d) + start * d) for start in (0, 1)), key=entropy)
    return Bijector(
        low,
        high,
        np.concatenate([form.logged for form in forms])[chosen],
        np.concatenate([form.stretched for form in forms])[chosen],
    )
