"""Replicates: second runs at one point, and what they show about the model.

A *near-duplicate* is a run so close to another that a deterministic model gives both the same
outputs, to rounding. `replication.py` decides which of them the driver adds to an analysis.
Strategies never see those runs, so they do not change their course.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.spatial import KDTree

from locum.problem.arrays import Indices, Mask, Matrix, Vector
from locum.problem.joints import Draws
from locum.problem.runs import DONE, NO_SEED, Runs, can_be_fitted
from locum.problem.space import Domain

# Relative sizes. A nudge lies well between the rounding of a double (1e-16) and any change that a
# model could respond to. Pairs are recognised with a margin of a thousand nudges.
NUDGE, SAME_POINT = 1e-9, 1e-6
# The driver's own nudge is smaller, since it sets the slowest drift that a pair can show.
FINE_NUDGE = 1e-12
# Two runs agree if they differ by no more than rounding (relative; a million times a double's),
# plus the effect of their distance at a slope this many times the typical one. Both are judgements.
ROUNDING, MAX_SLOPE = 1e-10, 100
EXACT_REPEATS = 4  # of one run, in a row: the fewest that give two second differences
# Exact repeats show drift if their second differences, or their range, are under these shares of
# their range with the original run. Normal noise meets one of them under once in a thousand times.
MAX_CURVATURE, MAX_SCATTER = 1 / 40, 1 / 10


def nudged(domain: Domain, point: Vector, towards: Vector) -> Vector:
    """A near-duplicate of `point`, or the point itself if a constraint leaves no room.

    Settings, whole numbers and rows of a table of draws stay as they are, since a model may use
    them as an index.
    """
    step = FINE_NUDGE * np.clip(towards - point, -np.abs(point), np.abs(point))
    continuous = [p for p in domain.prior.parameters if not isinstance(p.distribution, Draws)]
    movable = np.isin(domain.names, [name for p in continuous for name in p.free_names])
    movable &= point != np.round(point)
    moved = point + np.where(movable, step, 0)
    return moved if domain.feasible(moved[None])[0] else point


def near_duplicates(points: Matrix) -> tuple[Indices, Indices]:
    """The rows that repeat an earlier one or all but do, and for each of them that earlier row.

    Two values are alike if they are close for their range, and also for their size: under a prior
    that spans many orders of magnitude, the range alone would make all small values alike.
    """
    points = np.nan_to_num(points)
    if len(points) < 2 or not points.shape[1]:
        return np.zeros(0, int), np.zeros(0, int)
    size, span = np.median(np.abs(points), axis=0), np.ptp(points, axis=0)
    span = np.where(span > 0, span, 1.0)
    scaled = np.hstack([points / span, np.arcsinh(points / np.where(size > 0, size, span))])
    distinct, first, group = np.unique(scaled, axis=0, return_index=True, return_inverse=True)
    earliest = first.copy()
    pairs = KDTree(distinct).query_pairs(SAME_POINT, p=np.inf, output_type="ndarray")
    np.minimum.at(earliest, pairs.ravel(), first[pairs[:, ::-1].ravel()])
    earlier = earliest[group.ravel()]
    later = np.flatnonzero(earlier < np.arange(len(points)))
    return later, earlier[later]


def has_pair(runs: Runs, replicates: Runs) -> bool:
    """Whether two of the runs are near-duplicates. It looks beside the replicates first."""
    points = runs.inputs
    if len(replicates):
        known = replicates.points(runs.input_names)
        close = np.isclose(points[:, None], known, SAME_POINT, 0, equal_nan=True).all(axis=2)
        if (close.sum(axis=0) > 1).any():
            return True
    return len(near_duplicates(points)[0]) > 0


def can_show_noise(runs: Runs) -> Mask:
    """Runs that finished, and in which no output is zero that other runs show can be more.

    Where an epidemic dies out or nobody falls ill, even a random model gives zero every time.
    """
    is_zero = runs.outputs == 0
    can_be_more = (np.nan_to_num(runs.outputs) != 0).any(axis=0)
    return (runs.status == DONE) & ~(is_zero & can_be_more).any(axis=1)


def are_large(runs: Runs, domain: Domain) -> Mask:
    """The larger half of the runs. In a small one, a slight change may alter nobody's life."""
    if domain.individuals is None or not len(runs):
        return np.ones(len(runs), bool)
    sizes = domain.individuals.of(runs)
    return np.asarray(sizes >= np.median(sizes))


@dataclass(frozen=True)
class Pairs:
    """Near-duplicates among the runs that locum made, each with the earliest run at its point."""

    later: Runs
    earlier: Runs
    differs: Mask  # (pairs, outputs)

    def __len__(self) -> int:
        return len(self.later)

    @classmethod
    def of(cls, runs: Runs, names: Sequence[str], same_seed: bool = False) -> "Pairs":
        """`names` are the outputs to compare. A pair in which none has a value is left out."""
        runs = runs.take((runs.status == DONE) & (runs.seeds != NO_SEED))
        points, outputs = np.nan_to_num(runs.inputs), runs.values(names)
        seeds = np.unique(runs.seeds, return_inverse=True)[1]
        later, earlier = near_duplicates(np.column_stack([points, seeds]) if same_seed else points)
        valid = can_be_fitted(outputs)
        later, earlier = (rows[(valid[later] & valid[earlier]).any(1)] for rows in (later, earlier))
        if not len(later):
            return cls(runs.take(later), runs.take(earlier), valid[later])
        extent = np.minimum(np.abs(points[earlier]), np.ptp(points, axis=0))
        moves = np.abs(points[later] - points[earlier])
        distance = np.divide(moves, extent, np.zeros(moves.shape), where=extent > 0).max(axis=1)
        values = np.ma.masked_array(np.where(valid, outputs, 0), ~valid)
        size, spread = np.abs(values), np.abs(values - np.ma.median(values, axis=0))
        size, spread = (x[earlier] + np.ma.median(x, axis=0) for x in (size, spread))
        limit = ROUNDING * size + MAX_SLOPE * distance[:, None] * spread
        differs = (np.abs(values[later] - values[earlier]) > limit).filled(False)
        return cls(runs.take(later), runs.take(earlier), differs)

    @classmethod
    def of_two_seeds(cls, runs: Runs) -> "Pairs":
        """Those that could show whether the seed matters to any output."""
        pairs = cls.of(runs, runs.output_names)
        kept = (pairs.later.seeds != pairs.earlier.seeds) & (
            pairs.differs.any(axis=1) | np.nan_to_num(pairs.later.outputs).any(axis=1)
        )
        return cls(pairs.later.take(kept), pairs.earlier.take(kept), pairs.differs[kept])


def exact_repeats(runs: Runs) -> Runs:
    """A run, then its repeats with the very same inputs and seed. Empty if there is no such set."""
    runs = runs.take(runs.seeds != NO_SEED)
    calls = np.column_stack([np.nan_to_num(runs.inputs), runs.seeds])
    _, group, counts = np.unique(calls, axis=0, return_inverse=True, return_counts=True)
    if counts.max(initial=0) <= EXACT_REPEATS:
        return runs.take(slice(0))
    rows = np.flatnonzero(group.ravel() == counts.argmax())
    return runs.take(np.append(rows[0], rows[-EXACT_REPEATS:]))


def drifting_outputs(repeats: Runs, names: Sequence[str], stochastic: bool) -> list[str]:
    """The outputs that differ among `exact_repeats`, if their order explains it and chance cannot.

    Noise is the same between any two calls. A model that keeps state gives calls in a row that lie
    on a line, or lie close together and far from the original, or settle after the first.
    """
    values = repeats.values(names)
    values = np.where(can_be_fitted(values).all(axis=0), values, 0)
    rounding, spread = ROUNDING * np.abs(values).max(axis=0), np.ptp(values, axis=0)
    if not (differs := spread > rounding).any():
        return []
    in_a_row, spread = values[1:, differs], spread[differs]
    curvature = np.abs(np.diff(in_a_row, 2, axis=0)).max(axis=0)
    scatter = np.ptp(in_a_row, axis=0)
    if stochastic:  # small counts often agree by chance
        unit = (in_a_row % 1 == 0).all(axis=0)
        curvature, scatter = np.maximum(curvature, unit), np.maximum(scatter, unit)
    settles = not stochastic and (np.ptp(in_a_row[1:], axis=0) <= rounding[differs]).all()
    disorder = np.minimum(curvature / MAX_CURVATURE, scatter / MAX_SCATTER) / spread
    drifts = settles or np.median(disorder) < 1
    return [name for name, is_moved in zip(names, differs, strict=True) if is_moved and drifts]
