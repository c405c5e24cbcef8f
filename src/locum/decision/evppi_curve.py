"""EVPPI along a range of willingness to pay, from one projection of cost and effect.

Net benefit is linear in cost and effect, and so are its coefficients on a basis. Only their
shrinkage is worked out again at each willingness to pay, with one noise variance for all the
functions. `evppi.py` has the fuller method, with errors, for the values that the user states.
"""

from dataclasses import dataclass

import numpy as np

from locum.decision.features import CHUNK
from locum.decision.samples import Samples
from locum.decision.smoothing import Basis, shares_kept
from locum.problem.arrays import Array, Indices, Matrix, Vector

# Coefficients that are shrunk at once, and net benefits at the nodes that are formed at once. Both
# bound memory. With fewer nodes than the last, the matrix products are slow.
BLOCK, NODE_BLOCK, MIN_NODES = 60_000, 250_000, 256


@dataclass(frozen=True)
class CurveIncrements:
    """The other strategies against the best, at each willingness to pay."""

    outcomes: Matrix  # (costs then effects, samples): over the first strategy's, and standardised
    weights: Array  # (wtp, 2, strategies): they make net benefit of a strategy's two outcomes
    best: Indices  # at each wtp
    means: Matrix  # (wtp, strategies), over the best one's
    units: Vector  # of money at each wtp. The weights and means are in it, for single precision.
    blocks: int

    @classmethod
    def of(cls, samples: Samples, grid: Vector, best: Indices) -> "CurveIncrements":
        outcomes = np.empty((2, len(samples.strategies), len(samples)), np.float32)
        centre, sd = np.empty((2, *outcomes.shape[:2]))
        for at in np.ndindex(sd.shape):
            totals = (samples.cost, samples.effect)[at[0]]
            gaps = totals[:, at[1]] - totals[:, 0]
            centre[at], sd[at] = gaps.mean(), gaps.std()
            outcomes[at] = (gaps - centre[at]) / (sd[at] or np.inf)
        prices = np.column_stack([-np.ones(len(grid)), grid])
        weights, means = prices[:, :, None] * sd, prices @ centre
        means = np.minimum(means - means[np.arange(len(grid)), best][:, None], 0)
        units = np.maximum(np.abs(weights).max(axis=(1, 2)), np.abs(means).max(axis=1))
        units[units == 0] = 1
        weights, means = weights / units[:, None, None], means / units[:, None]
        return cls(outcomes.reshape(-1, len(samples)), weights, best, means, units, samples.blocks)


def value_curve(increments: CurveIncrements, basis: Basis, nodes: Matrix) -> Vector:
    """`nodes` holds the basis's functions at samples that stand for them all."""
    projected, count = increments.outcomes @ basis.functions.T, increments.means.shape[1]
    covariance = _noise(increments.outcomes, projected, basis, increments.blocks)
    covariance, projected = covariance.reshape(2, count, 2, count), projected.reshape(2, count, -1)
    total, size = np.zeros(len(increments.best)), max(BLOCK // (count * len(nodes)), 1)
    for start in range(0, len(total), size):
        at = slice(start, start + size)
        weights, best, rows = increments.weights[at], increments.best[at], np.arange(len(total[at]))
        chosen, others = weights[rows, :, best], np.arange(count) != best[:, None]
        coefficients = np.einsum("wks,ksf->wsf", weights, projected)
        coefficients = (coefficients - coefficients[rows, best][:, None])[others]
        own = np.einsum("wks,ksls,wls->ws", weights, covariance, weights)
        crossed = np.einsum("wks,kslw,wl->ws", weights, covariance[..., best], chosen)
        noise = np.maximum(own + own[rows, best][:, None] - 2 * crossed, 0) + 1e-100
        noise += 1e-12 * (np.square(weights) + np.square(chosen)[..., None]).sum(axis=1)
        noises = np.broadcast_to(noise[others][:, None], coefficients.shape)
        shrunk = coefficients * shares_kept(basis, coefficients[:, None], noises)[:, 0]
        means = increments.means[at][others].astype(np.float32).reshape(len(rows), -1, 1)
        shrunk, step = shrunk.astype(np.float32), max(NODE_BLOCK // len(shrunk), MIN_NODES)
        for first in range(0, nodes.shape[1], step):
            expected = (shrunk @ nodes[:, first : first + step]).reshape(*means.shape[:2], -1)
            expected += means
            total[at] += expected.max(axis=1, initial=0).sum(axis=1, dtype=float)
    return total / nodes.shape[1] * increments.units


def _noise(outcomes: Matrix, projected: Matrix, basis: Basis, blocks: int) -> Matrix:
    """The sandwich covariance of the outcomes' coefficients, averaged over the functions."""
    functions, n = basis.functions, outcomes.shape[1]
    parts, total = blocks or n // CHUNK + 1, np.zeros((len(outcomes), len(outcomes)))
    for y, u in zip(*(np.array_split(a, parts, 1) for a in (outcomes, functions)), strict=True):
        residuals = y - projected @ u
        if blocks:
            terms = (residuals @ u.T).astype(float)
        else:
            terms = residuals * np.sqrt(np.einsum("fn,fn->n", u, u), dtype=float)
        total += terms @ terms.T
    return total / len(functions) * n / (n - len(functions) - 1)
