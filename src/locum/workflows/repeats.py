"""Which finished runs to repeat after a change, and whether the two sets agree."""

import numpy as np
from scipy.spatial.distance import cdist

from locum.problem.arrays import Indices, Mask, Matrix

# Two outputs agree to rounding if they differ by less than ROUNDING of their size, which allows for
# threaded sums, and also by less than SPREAD_SHARE of their range over the runs, so that a large
# offset hides nothing. LAST_DIGITS of their size is always allowed, as text keeps 15 digits.
ROUNDING, SPREAD_SHARE, LAST_DIGITS = 1e-9, 1e-6, 1e-12


def differing(first: Matrix, second: Matrix, others: Matrix) -> Mask:
    """The columns in which two sets of outputs differ beyond rounding. `others` give the range."""
    with np.errstate(all="ignore"):
        spread = np.ma.masked_invalid(np.vstack([first, others])).ptp(axis=0).filled(0)
        size = np.nan_to_num(np.maximum(np.abs(first), np.abs(second)), posinf=0)
        limit = np.maximum(np.minimum(ROUNDING * size, SPREAD_SHARE * spread), LAST_DIGITS * size)
        same = (np.abs(first - second) <= limit) | (first == second)
    return np.asarray(~(same | (np.isnan(first) & np.isnan(second))).all(axis=0))


def rows_to_repeat(points: Matrix, outputs: Matrix, draws: Matrix | None, count: int) -> Indices:
    """`count` runs: some where the answer lies, and two from opposite ends of all the runs.

    A result also rests on the distant runs that ruled other answers out, and a new limit or
    threshold shows there first. The two ends are far apart in the ranks of inputs and outputs.
    """
    from scipy.stats import rankdata

    picks = _middle_and_tails(points, draws, max(count - 2, 1)).tolist()
    ranks = rankdata(np.hstack([points, outputs]), axis=0)
    while len(picks) < min(count, len(points)):
        gaps = np.abs(ranks - ranks[picks[-1] if len(picks) == count - 1 else picks[0]]).sum(axis=1)
        gaps[picks] = -1
        picks.append(int(gaps.argmax()))
    return np.array(picks)


def _middle_and_tails(points: Matrix, draws: Matrix | None, count: int) -> Indices:
    """Rows of `points`: a central one, and then each the furthest from those before it.

    `draws` are a posterior's, of the first columns of `points`. With them, the choice is among the
    points that lie within the posterior's reach, or else the nearest. Without, the last point
    counts as central, since a search ends near its answer.
    """
    spread = np.where(np.ptp(points, axis=0) > 0, points.std(axis=0), 1.0)
    rows, first = np.arange(len(points)), len(points) - 1
    if draws is not None:
        centre, size = draws.mean(axis=0), draws.shape[1]
        spread[:size] = np.where(np.ptp(draws, axis=0) > 0, draws.std(axis=0), spread[:size])
        distance, reach = (
            np.linalg.norm((each[:, :size] - centre) / spread[:size], axis=1)
            for each in (points, draws)
        )
        rows, first = np.argsort(distance)[: max((distance <= reach.max()).sum(), count)], 0
    scaled, picks = points[rows] / spread, [first]
    while len(picks) < min(count, len(rows)):
        gaps = cdist(scaled, scaled[picks]).min(axis=1)
        gaps[picks] = -1
        picks.append(int(gaps.argmax()))
    return rows[picks]
