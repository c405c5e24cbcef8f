"""`ridge.py` for a posterior with discrete parameters: one ridge for each of their combinations."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from locum.inference.ridge import Ridge
from locum.problem.arrays import Indices, Mask, Matrix, Vector
from locum.problem.discrete import Discrete

NEAR_SHARE = 0.02  # of the draws, which vote on the cell; under the 2.5% beyond an interval's end
MIN_DRAWS = 50  # in a cell, to which a ridge is fitted; with fewer, the nearest draw is taken
STAYING_SHARE = 0.1  # of the vote keeps the cell of the start, so that a path jumps only if it must


@dataclass(frozen=True)
class CellRidges:
    draws: Matrix
    low: Vector
    high: Vector
    discrete: Discrete
    _ridges: dict[int, Ridge] = field(default_factory=dict)

    def holds(self, points: Matrix) -> Mask:
        """Which points lie as well within the draws of their cell as those do."""
        free = ~self.discrete.mask
        ridges = [self._ridge(self._cell_of(point)) for point in points]
        pairs = zip(ridges, points, strict=True)
        return np.array([r.holds(x[None, free])[0] if r else not free.any() for r, x in pairs])

    def follow(self, start: Vector, columns: Sequence[int], values: Matrix) -> Matrix:
        """As `Ridge.follow`. The discrete parameters go where the draws near the values are."""
        return np.array([self._follow(start, np.array(columns), row) for row in values])

    def _follow(self, start: Vector, columns: Indices, values: Vector) -> Vector:
        exact, free, point = self.discrete.mask[columns], ~self.discrete.mask, start.copy()
        given = self.draws[:, columns]
        rows = np.flatnonzero((given == values)[:, exact].all(axis=1))
        if len(rows):  # else no draw says where the others would be
            if not exact.all():
                scaled = (given[rows] - values) / np.maximum(given.std(axis=0), 1e-300)
                rows = rows[np.argsort((scaled**2).sum(axis=1), kind="stable")]
                rows = rows[: int(NEAR_SHARE * len(given)) + 1]
            votes, own = self._labels[rows], self._cell_of(start)
            stays = (votes == own).mean() >= STAYING_SHARE
            cell = own if stays else int(np.bincount(votes).argmax())
            point = self.draws[rows[votes == cell][0]].copy()
            if ridge := self._ridge(cell):
                mean = self.draws[self._labels == cell].mean(axis=0)
                point[free] = (start if cell == own else mean)[free]
                if moved := (np.cumsum(free) - 1)[columns[~exact]].tolist():
                    point[free] = ridge.follow(point[free], moved, values[None, ~exact])[0]
                elif not ridge.holds(point[None, free])[0]:  # the mean of a curved posterior
                    members = self.draws[self._labels == cell]
                    point = members[ridge.log_density(members[:, free]).argmax()].copy()
        point[columns] = values
        return point

    @cached_property
    def _labels(self) -> Indices:
        return self.discrete.labels(self.draws)

    def _cell_of(self, point: Vector) -> int:
        """−1 if it has no draws."""
        same = (self.draws == point)[:, self.discrete.columns].all(axis=1)
        return int(self._labels[same.argmax()]) if same.any() else -1

    def _ridge(self, cell: int) -> Ridge | None:
        free, rows = ~self.discrete.mask, self._labels == cell
        if cell not in self._ridges and free.any() and rows.sum() >= MIN_DRAWS:
            self._ridges[cell] = Ridge.of(
                self.draws[rows][:, free], self.low[free], self.high[free]
            )
        return self._ridges.get(cell)
