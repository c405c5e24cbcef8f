"""The range that a search covers, and its map to the unit cube."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from locum.optimizers.constraints import inside, projected, repaired
from locum.problem.arrays import Matrix, Vector
from locum.problem.feasible import feasible_units
from locum.problem.joints import Dirichlet
from locum.problem.marginals import Beta, Gamma, LogNormal, LogUniform, Marginal
from locum.problem.parameters import Parameter
from locum.problem.prior import Prior
from locum.problem.space import EMULATION_TAIL

JOINT_DRAWS = 20_000  # that give the range of each member of a joint distribution


@dataclass(frozen=True)
class Box:
    """The map is linear in each parameter, or in its logarithm, so a simple model stays simple."""

    prior: Prior
    low: Vector
    high: Vector
    first: Vector  # where the search starts, in natural units
    logged: Vector

    @classmethod
    def of(cls, prior: Prior) -> "Box":
        """A start that breaks a constraint moves to the nearest point that does not."""
        low, high, first, logged = np.hstack([_limits(each) for each in prior.parameters])
        box = cls(prior, low, high, first, logged.astype(bool))
        start = projected(box.slack, box.start)
        if not inside(box.slack, start[None])[0]:
            rng = np.random.default_rng(0)
            anchor = feasible_units(prior.constraints, box._values, 1, len(start), rng)[0]
            start = repaired(box.slack, anchor, start[None])[0]
        return replace(box, first=box.from_unit(start[None])[0])

    @cached_property
    def start(self) -> Vector:
        return self.to_unit(self.first)

    def to_unit(self, theta: Matrix) -> Matrix:
        low = self._scaled(self.low)
        return (self._scaled(theta) - low) / (self._scaled(self.high) - low)

    def from_unit(self, points: Matrix) -> Matrix:
        """The start and the bounds come back exactly as the user wrote them."""
        shift = (points - self.start) * (self._scaled(self.high) - self._scaled(self.low))
        theta = np.where(self.logged, self.first * np.exp(shift * self.logged), self.first + shift)
        theta = np.clip(theta, self.low, self.high)
        theta = np.where(points <= 0, self.low, np.where(points >= 1, self.high, theta))
        discrete = self.prior.discrete
        return discrete.snap(np.atleast_2d(theta)).reshape(theta.shape) if discrete else theta

    def slack(self, points: Matrix) -> Matrix:
        """A column a constraint: zero or more exactly where it holds."""
        values, columns = self._values(points), []
        for constraint in self.prior.constraints:
            room = -np.nan_to_num(constraint.excess(values), nan=np.inf, posinf=np.inf)
            holds = constraint.holds(values)
            columns.append(np.where(holds, np.maximum(room, 0), np.minimum(room, -1e-300)))
        for each in self.prior.parameters:
            if isinstance(each.distribution, Dirichlet):
                columns.append(1 - sum(values[name] for name in each.free_names))
        return np.column_stack(columns) if columns else np.empty((len(points), 0))

    def repair(self, points: Matrix) -> Matrix:
        return repaired(self.slack, self.start, points)

    def _values(self, points: Matrix) -> dict[str, Vector | float]:
        return {**self.prior.held, **self.prior.columns(self.from_unit(points))}

    def _scaled(self, theta: Matrix) -> Matrix:
        with np.errstate(all="ignore"):
            return np.where(self.logged, np.log(theta), theta)


def _limits(parameter: Parameter) -> Matrix:
    """Rows of low, high, start, and whether the scale is logarithmic."""
    alone, family = Prior((parameter,)), parameter.distribution
    tails = np.array([EMULATION_TAIL, 0.5, 1 - EMULATION_TAIL])
    if isinstance(family, Marginal):
        low, middle, high = alone.from_unit(tails[:, None])
    else:
        draws = alone.sample(JOINT_DRAWS, np.random.default_rng(0))
        low, middle, high = np.quantile(draws, tails, axis=0)
    if not isinstance(family, Beta | Gamma | LogNormal | Dirichlet):  # whose bounds are limits
        low = np.where(np.isfinite(alone.low), alone.low, low)
        high = np.where(np.isfinite(alone.high), alone.high, high)
    logged = isinstance(family, LogUniform | LogNormal) and parameter.start != 0
    first = middle if logged else alone.means
    first = first if parameter.start is None else np.array([parameter.start])
    return np.array([np.minimum(low, first), np.maximum(high, first), first, [logged] * len(first)])
