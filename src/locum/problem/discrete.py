"""Inputs that take only certain values: whole numbers, and categories (see `categories.py`).

A *cell* is one combination of their values. Samplers and searches move in a continuous space, in
which a whole number k is the interval k ± ½, and a category is the part of the cube of its
indicators in which its own is the largest. All cells then have the same volume, and no category
lies between two others. `snap` leads from that space to the allowed values, and `relaxed` back.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import product
from math import prod

import numpy as np
from numpy.random import Generator

from locum.problem.arrays import Indices, Mask, Matrix, Vector
from locum.problem.categories import categories_in

# Errors are judged in posterior sds, and a posterior that sits on one value has an sd of zero. So
# a discrete column counts as having this sd more, in quadrature. It is a judgement: 0.3 sd is then
# 0.06 in the probability of a value that seems ruled out, and 0.16 in one of a half.
BLUR = 0.2


@dataclass(frozen=True)
class Discrete:
    """The discrete columns of some points, which may have further columns. False if none is."""

    size: int  # of all the named columns
    whole: Indices
    low: Vector  # of each whole number
    high: Vector
    groups: tuple[Indices, ...]  # the indicators of each categorical input

    @staticmethod
    def of(names: Sequence[str], whole: Mapping[str, tuple[float, float]]) -> "Discrete":
        """`whole` gives the bounds of the columns that are whole numbers."""
        groups = tuple(np.array([*map(names.index, own)]) for own in categories_in(names).values())
        columns = np.array([names.index(name) for name in whole], int)
        low, high = np.reshape(list(whole.values()), (-1, 2)).T
        return Discrete(len(names), columns, low, high, groups)

    def __bool__(self) -> bool:
        return bool(len(self.columns))

    @cached_property
    def indicators(self) -> Indices:
        return np.concatenate([self.whole[:0], *self.groups])

    @cached_property
    def columns(self) -> Indices:
        return np.sort(np.append(self.whole, self.indicators))

    @cached_property
    def mask(self) -> Mask:
        return np.isin(np.arange(self.size), self.columns)

    @property
    def count(self) -> int:
        """Of the cells, whatever the constraints."""
        return prod(int(x) for x in self.high - self.low + 1) * prod(map(len, self.groups))

    def snap(self, points: Matrix) -> Matrix:
        """The nearest points that have allowed values."""
        if not self:
            return points
        points = points.copy()
        points[:, self.whole] = np.clip(points[:, self.whole].round(), self.low, self.high) + 0.0
        for group in self.groups:
            points[:, group] = np.eye(len(group))[points[:, group].argmax(axis=1)]
        return points

    def allows(self, points: Matrix) -> Mask:
        return (self.snap(points) == points)[:, self.columns].all(axis=1)

    def relaxed(self, points: Matrix, rng: Generator) -> Matrix:
        """For each point, a uniform draw from those that snap to it."""
        if not self:
            return points
        points, rows = points.copy(), np.arange(len(points))
        points[:, self.whole] += rng.uniform(-0.5, 0.5, (len(points), len(self.whole)))
        for group in self.groups:
            draws, own = rng.random((len(points), len(group))), points[:, group].argmax(axis=1)
            top = draws.argmax(axis=1)
            draws[rows, top], draws[rows, own] = draws[rows, own], draws[rows, top]
            points[:, group] = draws
        return points

    def relaxed_bounds(self, low: Vector, high: Vector) -> tuple[Vector, Vector]:
        margin = 0.5 * np.isin(np.arange(len(low)), self.whole)
        return low - margin, high + margin

    def within_cells(self, points: Matrix, log_density: Vector) -> Vector:
        """The snapped points' density, cut at the edges of the continuous space."""
        if not self:
            return log_density
        inside = (np.abs(self.snap(points) - points)[:, self.whole] <= 0.5).all(axis=1)
        inside &= (np.abs(points[:, self.indicators] - 0.5) <= 0.5).all(axis=1)
        return np.where(inside, log_density, -np.inf)

    def blurred(self, points: Matrix) -> Matrix:
        """Draws whose means and sds can be compared as those of continuous ones are. See BLUR."""
        if not self:
            return points
        noise = np.random.default_rng(0).standard_normal((len(points), len(self.columns)))
        points = points.copy()
        points[:, self.columns] += BLUR * (noise - noise.mean(axis=0))
        return points

    def labels(self, points: Matrix) -> Indices:
        """Numbers from zero, which are equal for points in the same cell."""
        return np.unique(points[:, self.columns], axis=0, return_inverse=True)[1].ravel()

    def in_commonest_cell(self, points: Matrix) -> Mask:
        if not self:
            return np.ones(len(points), bool)
        labels = self.labels(points)
        return labels == np.bincount(labels).argmax()

    def centre(self, draws: Matrix) -> Vector:
        """The mean of those draws that lie in the commonest cell."""
        return self.snap(draws[self.in_commonest_cell(draws)].mean(axis=0, keepdims=True))[0]

    def with_value(self, points: Matrix, column: int, value: float) -> Matrix:
        """The nearest allowed points that have this value in one column."""
        points = points.copy()
        points[:, column] = (value - 0.5) * 1e9 if column in self.indicators else value
        return self.snap(points)

    def rows_for_values(self, samples: Matrix, tried: Matrix, least: int) -> Indices:
        """The first samples that give each value of a category this many points with `tried`."""
        missing = least - tried[:, self.indicators].sum(axis=0).astype(int)
        pairs = zip(self.indicators, np.maximum(missing, 0), strict=True)
        rows = [np.flatnonzero(samples[:, column])[:count] for column, count in pairs]
        return np.unique(np.concatenate([self.whole[:0], *rows]))

    def cells(self, point: Vector) -> Matrix:
        """This point in every cell. See `count` first."""
        ranges = [np.arange(low, high + 1) for low, high in zip(self.low, self.high, strict=True)]
        choices = [*(each[:, None] for each in ranges), *(np.eye(len(g)) for g in self.groups)]
        points = np.tile(point, (self.count, 1))
        points[:, np.append(self.whole, self.indicators)] = list(map(np.hstack, product(*choices)))
        return points

    def neighbours(self, point: Vector, reach: Vector) -> Matrix:
        """The points with another value of one category, or with one whole number so far off."""
        axes, found = np.eye(len(point)), [point]
        found += [point + s * k * axes[c] for c in self.whole for k in reach for s in (-1, 1)]
        found += [point + 2 * axes[column] for column in self.indicators]
        points = np.unique(self.snap(np.array(found)), axis=0)
        return points[(points != point).any(axis=1)]
