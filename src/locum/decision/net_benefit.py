"""Net benefit, acceptability, expected loss and EVPI, over a range of willingness to pay.

With NBₛ = wtp · effectₛ − costₛ, the expected loss of strategy s is E[max NB − NBₛ], and EVPI
is the least of those losses (Alarid-Escudero et al. 2019).
"""

from dataclasses import dataclass

import numpy as np

from locum.decision.contests import path_changes
from locum.decision.estimate import Estimate, mean_shifts, root_mean_square
from locum.decision.samples import Samples
from locum.decision.ties import tied
from locum.problem.arrays import Array, Indices, Matrix, Vector


@dataclass(frozen=True)
class Curves:
    """Each figure is (wtp, strategies), but `evpi` is (wtp,)."""

    net_benefit: Estimate
    probability: Estimate
    expected_loss: Estimate
    evpi: Estimate
    best: Indices  # the strategy with the largest mean net benefit; of those that tie, the first


def net_benefit(samples: Samples, wtp: float) -> Matrix:
    benefit = np.multiply(samples.effect, wtp, dtype=float)
    benefit -= samples.cost
    return benefit


def sample_losses(samples: Samples, wtp: float) -> Matrix:
    """(strategies, samples): the shortfall from each sample's best, and zero in a tie with it."""
    return _shortfalls(np.ascontiguousarray(net_benefit(samples, wtp).T), samples.tie_gap(wtp))


def ranking(samples: Samples, wtp: float) -> Indices:
    """The strategies, from the largest mean net benefit. Those that tie keep their order."""
    return np.argsort(_mean_loss(samples, wtp, sample_losses(samples, wtp)), kind="stable")


def _mean_loss(samples: Samples, wtp: float, loss: Matrix) -> Vector:
    return tied(loss.mean(axis=1), samples.tie_gap(wtp))


def curves(samples: Samples, grid: Vector) -> Curves:
    cost_shifts, effect_shifts = mean_shifts(samples)
    shares_moved, losses_moved = path_changes(samples, grid)
    benefit_moved = grid[:, None] * effect_shifts[:, None] - cost_shifts[:, None]
    moved = benefit_moved, shares_moved, losses_moved
    means, se = _means(samples, grid)
    means[2] = tied(means[2], np.array([samples.tie_gap(wtp) for wtp in grid]))
    benefit, share, loss = map(Estimate, means, se, map(root_mean_square, moved))
    best = loss.value.argmin(axis=1)
    least = loss[np.arange(len(grid)), best]
    evpi_moved = (loss.value + losses_moved).min(axis=2) - least.value
    evpi = Estimate(least.value, least.se, root_mean_square(evpi_moved))
    return Curves(benefit, share, loss, evpi, best)


def _means(samples: Samples, grid: Vector) -> tuple[Array, Array]:
    """Of net benefit, wins and loss, with their Monte Carlo errors: (3, wtp, strategies).

    Blocks are taken one at a time, since they stay in cache and only their means are needed.
    """
    parts, gaps = samples.blocks or 1, [samples.tie_gap(wtp)[:, None] for wtp in grid]
    sums = np.empty((parts, 3, len(grid), len(samples.strategies)))
    se, blocks = np.empty(sums.shape[1:]), np.array_split(np.arange(len(samples)), parts)
    for own, rows in zip(sums, blocks, strict=True):
        cost, effect = (np.ascontiguousarray(x[rows].T) for x in (samples.cost, samples.effect))
        own[0] = np.outer(grid, effect.sum(axis=1)) - cost.sum(axis=1)
        loss = np.empty_like(cost)
        for k, wtp in enumerate(grid):
            np.subtract(cost, np.multiply(effect, wtp, out=loss), out=loss)
            loss -= loss.min(axis=0)
            best = np.divmod(np.flatnonzero(loss <= gaps[k]), len(rows))
            loss[best], shares = 0, 1 / np.bincount(best[1])[best[1]]  # ties share the sample
            own[1:, k] = np.bincount(best[0], shares, len(loss)), loss.sum(axis=1)
            if not samples.blocks:
                wins = np.zeros_like(loss)
                wins[best] = shares
                se[:, k] = [samples.standard_error(x.T) for x in (wtp * effect - cost, wins, loss)]
    if samples.blocks:
        se = samples.standard_error(sums / np.reshape([*map(len, blocks)], (-1, 1, 1, 1)))
    return sums.sum(axis=0) / len(samples), se


def _shortfalls(benefit: Matrix, tie_gap: Vector) -> Matrix:
    loss = np.subtract(benefit.max(axis=0), benefit, out=benefit)
    loss *= loss > tie_gap[:, None]
    return loss
