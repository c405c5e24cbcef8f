"""The points of a deterministic analysis, and what the ledger's runs say at each."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import TypeAlias

import numpy as np

from locum.decision.strategy_tree import KINDS
from locum.problem.arrays import Array, Matrix, Vector
from locum.problem.prior import Prior
from locum.problem.runs import STRATEGY_MARK, Runs, can_be_fitted
from locum.problem.space import Domain, Setting, Space
from locum.workflows.dsa.base_case import BasePoint
from locum.workflows.dsa.ranges import Range
from locum.workflows.psa import output_names

# A base value nearer to an end than this share of the range shows no curvature, so the middle of
# the range is run as well.
NEAR_END = 0.1
SAME_HELD = 1e-12  # relative; a held input may differ by rounding alone

Move: TypeAlias = tuple[tuple[str, float], ...]  # inputs with their values; () is the base case


def domain_of(space: Space, ranged: Sequence[str]) -> Domain:
    """It varies the uncertain parameters and these. Their values are chosen, as settings' are."""
    usual = space.usual_values
    names = [n for p in space.parameters for n in p.names if n in ranged or not p.fixed]
    chosen = tuple(Setting(name, usual[name], usual[name], usual[name]) for name in names)
    held = {name: value for name, value in usual.items() if name not in names}
    return Domain(Prior(()), chosen, held, individuals=space.individuals)


@dataclass(frozen=True)
class Design:
    domain: Domain
    base: BasePoint
    ranges: Mapping[str, Range]  # of the parameters that are varied one at a time
    pairs: Sequence[tuple[str, str]]
    strategies: tuple[str, ...]
    wtp: tuple[float, ...]
    seeds: tuple[int, ...] = ()  # that every point is run with; none if the model is not random
    per_strategy: bool = False
    harm: bool = False  # less of the model's effect is better, so it is read with its sign reversed
    points: int = 2  # evenly spaced values of each range that are run, its ends included
    size: int | None = None  # the individuals in every run, if locum chooses that
    _known: dict[Move, Vector | None] = field(default_factory=dict, compare=False)

    @property
    def replicates(self) -> int:
        return max(len(self.seeds), 1)

    @property
    def calls_per_point(self) -> int:
        return self.replicates * (len(self.strategies) if self.per_strategy else 1)

    def first_values(self, name: str) -> list[float]:
        """The ends first."""
        low, high, base = self.ranges[name].low, self.ranges[name].high, self.base.values[name]
        is_central = abs(base - (low + high) / 2) < (0.5 - NEAR_END) * (high - low)
        count = max(self.points, 2 if is_central else 3)
        inner = self.base.allowed_values(name, np.linspace(low, high, count)[1:-1]).tolist() * (
            low < high
        )
        return list(dict.fromkeys([low, high, *inner, base]))

    def point(self, move: Move) -> Vector | None:
        """None where it would break a constraint. Each is worked out alone, so always alike."""
        if move not in self._known:
            given = {name: np.array([value]) for name, value in move}
            unmoved = {name: np.array([value]) for name, value in self.base.values.items()}
            inputs = self.base.moved(given) if move else unmoved
            point = np.concatenate([inputs[name] for name in self.domain.names]) + 0.0
            self._known[move] = point if self.base.allows(inputs)[0] else None
        return self._known[move]


@dataclass(frozen=True)
class Evaluations:
    """A point has *ended* once each of its runs has, and has *worked* if all gave their outputs."""

    design: Design
    runs: Runs

    def has_ended(self, move: Move) -> bool:
        """A point that breaks a constraint is never run, so it has."""
        return self.design.point(move) is None or min(self.rows(move)) >= 0

    def worked(self, move: Move) -> bool:
        return bool(np.isfinite(self.totals(move)).all())

    def has_failed(self, move: Move) -> bool:
        return min(self.rows(move)) >= 0 and not self.worked(move)

    def run_id(self, move: Move) -> int | None:
        """That of its first run."""
        return int(self.runs.ids[row]) if (row := self.rows(move)[0]) >= 0 else None

    def totals(self, move: Move) -> Array:
        """(cost and effect, replicates, strategies). All are NaN unless the point worked."""
        design, rows = self.design, self.rows(move)
        if min(rows) < 0 or not can_be_fitted(outputs := self._outputs[rows]).all():
            return np.full((2, design.replicates, len(design.strategies)), np.nan)
        if design.per_strategy:
            totals = outputs.reshape(design.replicates, -1, 2).transpose(2, 0, 1)
        else:
            totals = outputs.reshape(design.replicates, 2, -1).transpose(1, 0, 2)
        return totals * np.array([1, -1 if design.harm else 1])[:, None, None] + 0.0

    def benefit(self, moves: Sequence[Move]) -> Array:
        """Net benefit: (wtp, moves, replicates, strategies)."""
        cost, effect = np.stack([self.totals(move) for move in moves], axis=1)
        return np.multiply.outer(self.design.wtp, effect) - cost

    def rows(self, move: Move) -> list[int]:
        """Of its runs, by seed and then by arm; −1 for one that has not ended."""
        design, point = self.design, self.design.point(move)
        key = b"" if point is None else point.tobytes()
        arms = range(len(design.strategies)) if design.per_strategy else [-1]
        seeds = design.seeds or [0]
        return [self._index.get((key, seed, arm), -1) for seed in seeds for arm in arms]

    @cached_property
    def _outputs(self) -> Matrix:
        design = self.design
        return self.runs.values(KINDS if design.per_strategy else output_names(design.strategies))

    @cached_property
    def _index(self) -> dict[tuple[bytes, int, int], int]:
        """Of several runs at one point, the first that worked."""
        design, runs = self.design, self.runs
        points, seeds = runs.points(design.domain.names) + 0.0, runs.seeds * bool(design.seeds)
        marks = runs.points([STRATEGY_MARK + name for name in design.strategies]) == 1
        arms = np.where(marks.any(axis=1), marks.argmax(axis=1), -1)
        alike = design.domain.at_held_values(runs, SAME_HELD)
        if individuals := design.domain.individuals:
            alike &= individuals.of(runs) == design.size
        rows = np.flatnonzero(alike)
        rows = rows[np.argsort(~can_be_fitted(self._outputs[rows]).all(axis=1), kind="stable")]
        return {(points[k].tobytes(), int(seeds[k]), int(arms[k])): k for k in rows[::-1].tolist()}
