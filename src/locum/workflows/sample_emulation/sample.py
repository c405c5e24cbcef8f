"""A sample of the parameters: calibrated ones jointly from the posterior, the rest as declared.

Runs must visit its extremes, since a smooth fit cannot foresee what lies there. A *tail* is a
parameter's furthest samples on one side. A *corner* is where two parameters are both far out.
"""

import warnings
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np
from numpy.random import Generator

from locum.problem.arrays import Indices, Mask, Matrix, Vector
from locum.problem.feasible import all_hold, feasible_units
from locum.problem.space import Domain

# More blocks give a steadier Monte Carlo error (its own error is 13% with 32), and fewer keep more
# of the accuracy of a long Sobol sequence.
BLOCKS, MIN_BLOCK_SIZE = 32, 16
MIN_FEASIBLE_SHARE = 0.25  # of a Sobol sequence; one that loses more is little better than random
# Shares of one parameter's samples. Smaller ones would find rarer surprises, with more runs.
TAIL, CORNER = 0.005, 0.2
MIN_CORNER_SHARE = 0.01  # of all samples; correlation may leave a corner too empty to deserve a run
MAX_SEARCHED = 32_768  # samples among which extremes are sought, to bound time


@dataclass(frozen=True)
class ParameterSample:
    points: Matrix  # a column for each of the domain's names
    blocks: int  # `np.array_split` into this many gives independent blocks; 0 if the rows are

    @cached_property
    def centre(self) -> Vector:
        return self.points.mean(axis=0)

    @cached_property
    def spread(self) -> Vector:
        return np.where(np.ptp(self.points, axis=0) > 0, self.points.std(axis=0), 1.0)

    def remoteness(self, points: Matrix) -> Vector:
        """Zero among the samples. Beyond the furthest, it grows as squared Mahalanobis distance."""
        return np.maximum(self._distances(points) / self._furthest - 1, 0)

    def unreached(self, tried: Matrix, share: float) -> Mask:
        """The parameters with no run in this outermost share of their samples, on either side."""
        return (self._sides(tried, share).sum(axis=0) == 0).reshape(2, -1).sum(axis=0) > 0

    def rows_for_tails(
        self, tried: Matrix, share: float = TAIL, among: Matrix | None = None
    ) -> Indices:
        """A few samples, or rows of `among`, that between them lie in every tail with no run."""
        among = self.points[:MAX_SEARCHED] if among is None else among
        return covering_rows(self._sides(among, share), self._sides(tried, share))

    def rows_for_corners(self, tried: Matrix) -> Indices:
        """A few samples that between them lie in every corner that has no run."""
        both = (self.points[:MAX_SEARCHED], tried)
        sides, known = (self._sides(points, CORNER).astype(np.float32) for points in both)
        empty = (sides.T @ sides >= MIN_CORNER_SHARE * len(sides)) & (known.T @ known == 0)
        picks = []
        while empty.any():
            picks.append(int((sides @ empty * sides).sum(axis=1).argmax()))
            empty &= np.outer(sides[picks[-1]], sides[picks[-1]]) == 0
        return np.array(picks, int)

    def _sides(self, points: Matrix, share: float) -> Mask:
        """(points, 2 × parameters): in the lowest share of each, then in the highest."""
        if share not in self._ends:
            self._ends[share] = np.quantile(self.points[:MAX_SEARCHED], [share, 1 - share], axis=0)
        low, high = self._ends[share]
        return np.hstack([points <= low, points >= high])

    @cached_property
    def _ends(self) -> dict[float, Matrix]:
        return {}

    @cached_property
    def _furthest(self) -> float:
        return float(self._distances(self.points).max()) * 1.01 + 1e-9

    @cached_property
    def _precision(self) -> Matrix:
        z = (self.points - self.centre) / self.spread
        return np.linalg.inv(z.T @ z / len(z) + 1e-6 * np.eye(z.shape[1]))

    def _distances(self, points: Matrix) -> Vector:
        z = (points - self.centre) / self.spread
        return (z @ self._precision * z).sum(axis=1)


def covering_rows(candidates: Mask, tried: Mask) -> Indices:
    """A few candidates that between them lie in every region that no tried point does.

    Both are (points, regions). The choice is greedy, and skips a region with no candidate.
    """
    empty, picks = candidates.any(axis=0) & ~tried.any(axis=0), []
    while empty.any():
        picks.append(int(candidates[:, empty].sum(axis=1).argmax()))
        empty &= ~candidates[picks[-1]]
    return np.array(picks, int)


def draw_sample(
    domain: Domain, posterior: Mapping[str, Vector], n: int, rng: Generator
) -> ParameterSample:
    """Blocks of scrambled Sobol points, which are several times as accurate as random ones.

    Each block has its own share of the posterior's draws, so the spread between blocks also
    shows the error that comes from there being only so many.
    """
    from scipy.stats import qmc

    columns = [domain.names.index(name) for name in posterior]
    joint = rng.permutation(np.column_stack(list(posterior.values()))) if posterior else None
    is_blocked = n >= BLOCKS * MIN_BLOCK_SIZE and (joint is None or len(joint) >= BLOCKS)
    count, size = BLOCKS if is_blocked else 1, len(domain.names) + 1

    def points_at(own: Matrix | None, unit: Matrix) -> Matrix:
        points = domain.from_unit(unit[:, 1:])
        if own is not None:
            points[:, columns] = own[np.minimum(unit[:, 0] * len(own), len(own) - 1).astype(int)]
        return points

    def inputs_at(own: Matrix | None, unit: Matrix) -> dict[str, Vector]:
        return domain.inputs(points_at(own, unit))

    def feasible_block(own: Matrix | None, rows: int) -> Matrix:

        with warnings.catch_warnings(action="ignore"):  # that the length is no power of two
            tries = int(rows / MIN_FEASIBLE_SHARE) if domain.constraints else rows
            unit = qmc.Sobol(size, rng=rng).random(tries)
        unit = unit[all_hold(domain.constraints, inputs_at(own, unit), tries)]
        return points_at(own, unit[:rows])

    if is_blocked:
        shares = [None] * count if joint is None else np.array_split(joint, count)
        sizes = map(len, np.array_split(np.arange(n), count))
        points = np.vstack(list(map(feasible_block, shares, sizes)))
        if len(points) == n:
            return ParameterSample(points, count)
    unit = feasible_units(domain.constraints, partial(inputs_at, joint), n, size, rng)
    return ParameterSample(points_at(joint, unit), 0)
