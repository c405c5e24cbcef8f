"""The map of the best strategy over two parameters, and the cells at which it is run.

It starts from the one-way runs and two corners. The other two come next, and then batches where the
map is most in doubt. Each of those is predicted before it is run, which tests the map's error bars
and widens them.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import chain, product

import numpy as np

from locum.decision.strategy_map import StrategyMap, map_strategies
from locum.problem.arrays import Mask, Matrix
from locum.workflows.dsa.design import Evaluations, Move
from locum.workflows.dsa.one_way import OneWay

SIDE = 21  # values of each parameter: steps of a twentieth of its range
MAX_RUNS = 80  # of one map, under a fifth of its cells
MIN_BATCH, BATCH_GROWTH = 3, 4  # a batch is this many cells, or this fraction of those so far
# Runs stop once the expected share of cells with the wrong strategy is under the first. Over the
# second, the map is not trusted. The cells along one boundary are about 5% of them all.
WANTED_ERROR, TRUSTED_ERROR = 0.005, 0.02
NEGLIGIBLE = 0.002  # of the mean lead; such an error moves a boundary by a hundredth of a cell
MAX_SURPRISE = 3.0  # in standard errors, of the last batch: the three-sigma convention
CORNERS = np.array([[[-1, -1], [1, 1]], [[-1, 1], [1, -1]]])  # the first two batches
MIN_POINTS = 3  # through which a plane can be fitted


@dataclass(frozen=True)
class TwoWay:
    found: Evaluations
    lines: tuple[OneWay, OneWay]
    batches: Sequence[Sequence[int]]  # the cells that have been asked for

    @property
    def names(self) -> tuple[str, str]:
        return self.lines[0].name, self.lines[1].name

    @cached_property
    def values(self) -> Matrix:
        """(cells, 2)."""
        allowed = self.found.design.base.allowed_values
        sides = [
            [a, *allowed(name, np.linspace(a, b, SIDE)[1:-1]), b]
            for name, (a, b) in zip(self.names, self._ends.T, strict=True)
        ]
        return np.array(list(product(*sides)))

    @cached_property
    def allowed(self) -> Mask:
        """The cells that meet the constraints. Of those that whole numbers make alike, one."""
        base, first = self.found.design.base, np.unique(self.values, axis=0, return_index=True)[1]
        allowed = base.allows(base.moved(dict(zip(self.names, self.values.T, strict=True))))
        return allowed & np.isin(np.arange(SIDE**2), first)

    def move(self, cell: int) -> Move:
        return tuple(zip(self.names, self.values[cell].tolist(), strict=True))

    @property
    def moves(self) -> list[Move]:
        return [self.move(cell) for cell in chain(*self.batches)]

    @cached_property
    def map(self) -> StrategyMap | None:
        """None until enough of its runs have worked."""
        return self._fit(self.moves, np.arange(SIDE**2)) if self.batches else None

    @cached_property
    def surprise(self) -> float:
        """The largest error in the last batch, over that which was claimed; inf if untested."""
        if len(self.batches) < 2:
            return np.inf
        cells = [cell for cell in self.batches[-1] if self.found.worked(self.move(cell))]
        if not cells or not (before := self._fit(self.moves[: -len(self.batches[-1])], cells)):
            return np.inf
        return float(before.surprises(self.found.benefit(list(map(self.move, cells)))).max())

    @property
    def widening(self) -> float:
        return max(self.surprise, 1.0) if np.isfinite(self.surprise) else 1.0

    @cached_property
    def error(self) -> float:
        """The expected share of cells that emulator error makes wrong, at the worst wtp.

        Emulator error is left out where it is under the Monte Carlo error, which no cell would
        mend, or is negligible, as along an edge where two strategies are the same.
        """
        if self.map is None or not self.allowed.any():
            return np.inf
        se = self.widening * self.map.emulator_se
        floor = np.maximum(self.map.se, NEGLIGIBLE * self.map.lead.mean(axis=1, keepdims=True))
        chance = self.map.wrong_chance(np.where(se > floor, se, 0))
        return float(chance[:, self.allowed].mean(axis=1).max())

    @property
    def is_tested(self) -> bool:
        return np.isfinite(self.surprise) or not self._untried.any()

    def next_cells(self) -> list[int]:
        """Empty once the map is settled, or has had all its runs."""
        cells, tried = self._scaled(self.values), len(self.moves)
        if len(self.batches) < len(CORNERS):
            distances = np.linalg.norm(cells[:, None] - CORNERS[len(self.batches)], axis=2)
            nearest = np.where(self._untried[:, None], distances, np.inf).argmin(axis=0)
            return [cell for cell in dict.fromkeys(nearest.tolist()) if self._untried[cell]]
        if self.map is None or (self.surprise <= MAX_SURPRISE and self.error <= WANTED_ERROR):
            return []
        count = min(max(MIN_BATCH, tried // BATCH_GROWTH), MAX_RUNS - tried)
        return self.map.most_doubtful(cells, self.widening, self._untried, count)

    def runs(self, moves: Sequence[Move]) -> dict[tuple[float, ...], Move]:
        """The places that have worked: these, and the one-way runs that lie in the map's plane."""
        base = self.found.design.base
        is_joint = self.names[1] in base.followers(self.names[0])
        others = [] if is_joint else [move for line in self.lines for move in line.moves]
        return {
            tuple(dict(move).get(name, base.values[name]) for name in self.names): move
            for move in [(), *others, *moves]
            if self.found.worked(move)
        }

    @cached_property
    def _untried(self) -> Mask:
        cells, run = self._scaled(self.values), self._scaled(np.array(list(self.runs(()))))
        is_run = (np.abs(cells[:, None] - run) < 1e-9).all(axis=2).any(axis=1)
        return self.allowed & ~is_run & ~np.isin(np.arange(SIDE**2), list(chain(*self.batches)))

    @cached_property
    def _ends(self) -> Matrix:
        ranges = [self.found.design.ranges[name] for name in self.names]
        return np.array([[each.low for each in ranges], [each.high for each in ranges]])

    def _scaled(self, values: Matrix) -> Matrix:
        low, high = self._ends
        return (2 * values - low - high) / np.where(high > low, high - low, 1)

    def _fit(self, moves: Sequence[Move], cells: Sequence[int] | Matrix) -> StrategyMap | None:
        if len(runs := self.runs(moves)) < MIN_POINTS:
            return None
        points, benefit = self._scaled(np.array(list(runs))), self.found.benefit([*runs.values()])
        return map_strategies(points, benefit, self._scaled(self.values[cells]))
