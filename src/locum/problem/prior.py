"""The joint prior of the parameters that a job varies."""

from collections import defaultdict
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.random import Generator

from locum.problem.arrays import Indices, Mask, Matrix, Vector
from locum.problem.constraints import Constraint, Values
from locum.problem.discrete import Discrete
from locum.problem.feasible import all_hold, feasible_units
from locum.problem.joints import Categorical, Joint
from locum.problem.marginals import Marginal, stack
from locum.problem.parameters import Parameter


@dataclass(frozen=True)
class Prior:
    """The prior. Points have a column for each free parameter, so none for a Dirichlet's last."""

    parameters: tuple[Parameter, ...]
    constraints: tuple[Constraint, ...] = ()
    held: dict[str, float] = field(default_factory=dict)  # other inputs that constraints name
    # Those of `names` that keep their distribution in a calibration. See `inference/cut.py`.
    propagated: tuple[str, ...] = ()

    @cached_property
    def names(self) -> tuple[str, ...]:
        return tuple(name for parameter in self.parameters for name in parameter.free_names)

    @cached_property
    def is_propagated(self) -> Mask:
        return np.array([name in self.propagated for name in self.names], bool)

    @cached_property
    def discrete(self) -> Discrete:
        return Discrete.of(self.names, self.whole_numbers)

    @cached_property
    def whole_numbers(self) -> dict[str, tuple[float, float]]:
        """The bounds of each parameter that is one."""
        columns = (self.names.index(each.names[0]) for each in self.parameters if each.integer)
        return {self.names[k]: (self.low[k], self.high[k]) for k in columns}

    @cached_property
    def with_even_categories(self) -> "Prior":
        """For designs: an unlikely value needs as many runs as any, before it can be ruled out."""
        parameters = (
            replace(each, distribution=Categorical.even(len(each.names)))
            if isinstance(each.distribution, Categorical)
            else each
            for each in self.parameters
        )
        return replace(self, parameters=tuple(parameters)) if self.discrete.groups else self

    @cached_property
    def means(self) -> Vector:
        """Where each of `names` is held (see `Parameter.means`), ignoring the constraints."""
        return np.array([each.means[name] for each in self.parameters for name in each.free_names])

    @cached_property
    def low(self) -> Vector:
        return self._bound("low")

    @cached_property
    def high(self) -> Vector:
        return self._bound("high")

    def from_unit(self, unit: Matrix) -> Matrix:
        """Map uniform points of the cube to draws from the prior, ignoring the constraints."""
        return np.clip(self._by_block("from_unit", unit), self.low, self.high)

    def to_unit(self, theta: Matrix) -> Matrix:
        return np.clip(self._by_block("to_unit", np.clip(theta, self.low, self.high)), 0, 1)

    def log_density(self, theta: Matrix) -> Vector:
        """The log density, not renormalised for the constraints. It is -inf outside them."""
        total = np.zeros(len(theta))
        with np.errstate(all="ignore"):
            for columns, distribution in self._blocks:
                total += distribution.log_density(theta[:, columns]).sum(axis=1)
        inside = ((theta >= self.low) & (theta <= self.high)).all(axis=1) & np.isfinite(total)
        if self.constraints:
            inside &= all_hold(self.constraints, self._values(theta), len(theta))
        return np.where(inside, total, -np.inf)

    def gradient(self, theta: Matrix) -> Matrix:
        """The gradient of `log_density`, where that is finite."""
        return self._by_block("gradient", theta)

    def sample(self, n: int, rng: Generator) -> Matrix:
        def values_at(unit: Matrix) -> Values:
            return self._values(self.from_unit(unit))

        return self.from_unit(feasible_units(self.constraints, values_at, n, len(self.names), rng))

    def blurred(self, theta: Matrix) -> Matrix:
        """See `Discrete.blurred`. Propagated parameters stay, as draws are grouped by them."""
        return (
            np.where(self.is_propagated, theta, self.discrete.blurred(theta))
            if self.discrete
            else theta
        )

    def columns(self, theta: Matrix) -> dict[str, Vector]:
        """Every varied parameter, the last of a Dirichlet included."""
        free = dict(zip(self.names, theta.T, strict=True))
        return {
            name: free[name]
            if name in free
            else np.maximum(1 - sum(free[other] for other in parameter.free_names), 0)
            for parameter in self.parameters
            for name in parameter.names
        }

    def _values(self, theta: Matrix) -> Values:
        return {**self.held, **self.columns(theta)}

    @cached_property
    def _blocks(self) -> list[tuple[Indices, Marginal | Joint]]:
        """Columns with their distribution. A family's members form one block, for speed."""
        blocks: list[tuple[Indices, Marginal | Joint]] = []
        families: dict[type, dict[int, Marginal]] = defaultdict(dict)
        for parameter in self.parameters:
            columns = [self.names.index(name) for name in parameter.free_names]
            distribution: Any = parameter.distribution
            if isinstance(distribution, Marginal):
                families[type(distribution)][columns[0]] = distribution
            else:
                blocks.append((np.array(columns), distribution))
        for members in families.values():
            blocks.append((np.array(list(members)), stack(list(members.values()))))
        return blocks

    def _bound(self, side: str) -> Vector:
        bound = np.empty(len(self.names))
        for columns, distribution in self._blocks:
            bound[columns] = getattr(distribution, side)
        return bound

    def _by_block(self, method: str, points: Matrix) -> Matrix:
        mapped = np.empty(points.shape)
        with np.errstate(all="ignore"):
            for columns, distribution in self._blocks:
                mapped[:, columns] = getattr(distribution, method)(points[:, columns])
        return mapped
