"""How each path of emulator error changes which strategy is best in a sample, and by how much.

A strategy can be best on some path only if its shortfall is within the largest errors that the
paths give it and the leader. Few are, so only those *contenders* are followed along the paths,
and only in the samples that have more than one.
"""

import numpy as np
from scipy.sparse import csc_array

from locum.decision.estimate import paths_of
from locum.decision.samples import Samples
from locum.problem.arrays import Array, Indices, Matrix, Vector

# Errors of one kind that are read at once, to bound memory; and the fewest samples that are.
BLOCK, MIN_ROWS = 500_000, 256


def path_changes(samples: Samples, grid: Vector) -> tuple[Array, Array]:
    """How each path moves the probabilities and the expected losses: (paths, wtp, strategies)."""
    errors = paths_of(samples)
    paths, count, strategies = errors[0].shape
    wins, top = np.zeros((len(grid), strategies, 1 + paths)), np.zeros((len(grid), 1 + paths))
    if not paths:
        return (np.zeros((0, len(grid), strategies)),) * 2
    gaps = np.array([samples.tie_gap(wtp, single=True) for wtp in grid], np.float32)
    shifts, size = np.zeros((2, strategies, paths)), max(BLOCK // (paths * strategies), MIN_ROWS)
    for start in range(0, count, size):
        rows = slice(start, min(start + size, count))
        totals = samples.cost[rows], samples.effect[rows]
        leader = (np.median(grid) * totals[1] - totals[0]).argmax(axis=1)
        cost, effect = (_Moved(x, e[:, rows], leader) for x, e in zip(totals, errors, strict=True))
        shifts += [cost.shift, effect.shift]
        is_alone = np.zeros((len(grid), len(cost.paths)), np.float32)
        for k, wtp in enumerate(grid.astype(np.float32)):
            benefit = wtp * effect.values - cost.values
            benefit -= benefit.max(axis=0)
            reach = abs(wtp) * effect.reach + cost.reach
            may_win = ~(benefit + reach + 2 * gaps[k, :, None] < (benefit - reach).max(axis=0))
            is_contested = np.count_nonzero(may_win, axis=0) > 1
            is_alone[k] = (may_win & ~is_contested).ravel()
            if is_contested.any():
                sample, strategy = np.nonzero((may_win & is_contested).T)
                pairs = strategy * len(leader) + sample
                moved = wtp * effect.paths.take(pairs, axis=0) - cost.paths.take(pairs, axis=0)
                moved += benefit.take(pairs)[:, None]
                won, best = _contest(moved, sample, strategy, gaps[k])
                wins[k] += won
                top[k] += best
        top += grid[:, None] * (is_alone @ effect.paths) - is_alone @ cost.paths
    rises = grid[:, None, None] * shifts[1] - shifts[0]
    shares, losses = wins[..., 1:] - wins[..., :1], top[:, None, 1:] - rises
    return shares.transpose(2, 0, 1) / count, losses.transpose(2, 0, 1) / count


class _Moved:
    """Costs or effects in some samples, in terms for which single precision will do.

    Values are over the first strategy's. Errors are over those of each sample's `leader`, which
    changes no loss and leaves its close rivals only small ones.
    """

    def __init__(self, totals: Matrix, errors: Array, leader: Array) -> None:
        by_strategy = errors.transpose(2, 0, 1)
        leading = np.ascontiguousarray(by_strategy[leader, :, np.arange(len(leader))].T)
        self.values = np.ascontiguousarray((totals - totals[:, :1]).T, np.float32)
        self.reach, self.shift = np.empty_like(self.values), np.empty(by_strategy.shape[:2])
        paths = np.zeros((*self.values.shape, 1 + len(errors)), np.float32)  # first, no error
        for s, own in enumerate(each - leading for each in by_strategy):
            self.reach[s], self.shift[s] = np.abs(own).max(axis=0), own.sum(axis=1, dtype=float)
            paths[s, :, 1:] = own.T
        self.paths = paths.reshape(totals.size, -1)


def _contest(
    moved: Matrix, sample: Indices, strategy: Indices, gap: Vector
) -> tuple[Matrix, Vector]:
    """Summed over the samples: each strategy's wins on each path, and the best net benefit.

    `moved` is the net benefit (contenders, paths), with each sample's contenders together.
    """
    _, starts, sample, counts = np.unique(sample, True, True, True)
    best = moved.take(starts, axis=0)
    for rank in range(1, counts.max()):
        rows = np.flatnonzero(counts > rank)
        best[rows] = np.maximum(best[rows], moved[starts[rows] + rank])
    is_best = best.take(sample, axis=0) - moved <= gap[strategy, None]
    wins = is_best.astype(np.float32)
    ones, steps = np.ones(len(moved), np.float32), np.arange(len(moved) + 1)
    if np.count_nonzero(is_best) > best.size:  # strategies that tie share the sample equally
        wins /= (csc_array((ones, sample, steps)) @ wins).take(sample, axis=0)
    won = csc_array((ones, strategy, steps), (len(gap), len(moved))) @ wins
    return won, best.sum(axis=0, dtype=float)
