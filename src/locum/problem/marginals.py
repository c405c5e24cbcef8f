"""Distributions of one parameter, in plain NumPy because samplers call them millions of times.

A field may be a vector, so that one object serves all the parameters of a family (see `stack`).
`from_unit` is the quantile function and `to_unit` the distribution function. `log_density` and its
`gradient` assume a point inside the support.
"""

from collections.abc import Sequence
from dataclasses import astuple, dataclass
from functools import cached_property
from typing import Any, TypeAlias

import numpy as np
from scipy import special

from locum.problem.arrays import Matrix

LOG_ROOT_TWO_PI = 0.5 * np.log(2 * np.pi)
Z_95 = 1.959963984540054  # half the width of a normal's central 95% interval
USUAL_LEVEL = 0.95  # the coverage of an interval, unless another is stated
TINY = 1e-300  # stands in for zero where a log or a ratio must stay finite
BELOW_ONE = 1 - 2**-53  # the largest float below one

Number: TypeAlias = Any  # a float, or a vector with an entry for each parameter


def z_of(level: float) -> float:
    """Half the width of a standard normal's central interval with this coverage."""
    return Z_95 if level == USUAL_LEVEL else float(special.ndtri((1 + level) / 2))


def inside_unit(unit: Matrix) -> Matrix:
    """Move points off the faces of the cube, where an unbounded quantile is infinite."""
    return np.clip(unit, 1 - BELOW_ONE, BELOW_ONE)


@dataclass(frozen=True)
class Uniform:
    low: Number
    high: Number

    @property
    def mean(self) -> Number:
        return (self.low + self.high) / 2

    def from_unit(self, unit: Matrix) -> Matrix:
        return self.low + unit * (self.high - self.low)

    def to_unit(self, x: Matrix) -> Matrix:
        return (x - self.low) / (self.high - self.low)

    def log_density(self, x: Matrix) -> Matrix:
        return np.zeros(x.shape) - np.log(self.high - self.low)

    def gradient(self, x: Matrix) -> Matrix:
        return np.zeros(x.shape)


@dataclass(frozen=True)
class LogUniform:
    low: Number
    high: Number

    @cached_property
    def span(self) -> Number:
        return np.log(self.high / self.low)

    @property
    def mean(self) -> Number:
        return (self.high - self.low) / self.span

    def from_unit(self, unit: Matrix) -> Matrix:
        return self.low * np.exp(unit * self.span)

    def to_unit(self, x: Matrix) -> Matrix:
        return np.log(x / self.low) / self.span

    def log_density(self, x: Matrix) -> Matrix:
        return -np.log(x * self.span)

    def gradient(self, x: Matrix) -> Matrix:
        return -1 / x


@dataclass(frozen=True)
class Normal:
    """A normal, truncated where `low` or `high` is finite."""

    centre: Number
    sd: Number
    low: Number = -np.inf
    high: Number = np.inf

    @cached_property
    def _ends(self) -> tuple[Number, Number, Number]:
        """A sign, and the probabilities at the bounds, counted from the nearer tail.

        Far above the centre the distribution function rounds to one; its mirror image does not.
        """
        sign = np.where(self.low > self.centre, -1.0, 1.0)
        at_low = special.ndtr(sign * (self.low - self.centre) / self.sd)
        at_high = special.ndtr(sign * (self.high - self.centre) / self.sd)
        return sign, at_low, at_high

    @cached_property
    def mass(self) -> Number:
        return abs(self._ends[2] - self._ends[1])

    @cached_property
    def _constant(self) -> Number:
        return np.log(self.sd) + np.log(self.mass) + LOG_ROOT_TWO_PI

    @property
    def mean(self) -> Number:
        at_low, at_high = np.exp(self.log_density(np.array([self.low, self.high])))
        return self.centre + self.sd**2 * (at_low - at_high)

    def from_unit(self, unit: Matrix) -> Matrix:
        sign, at_low, at_high = self._ends
        z = special.ndtri(at_low + inside_unit(unit) * (at_high - at_low))
        return self.centre + sign * self.sd * np.minimum(z, special.ndtri(BELOW_ONE))

    def to_unit(self, x: Matrix) -> Matrix:
        sign, at_low, at_high = self._ends
        return (special.ndtr(sign * (x - self.centre) / self.sd) - at_low) / (at_high - at_low)

    def log_density(self, x: Matrix) -> Matrix:
        return -0.5 * ((x - self.centre) / self.sd) ** 2 - self._constant

    def gradient(self, x: Matrix) -> Matrix:
        return (self.centre - x) / self.sd**2


@dataclass(frozen=True)
class LogNormal:
    meanlog: Number
    sdlog: Number
    low = 0.0
    high = np.inf

    @property
    def mean(self) -> Number:
        return np.exp(self.meanlog + self.sdlog**2 / 2)

    def from_unit(self, unit: Matrix) -> Matrix:
        return np.exp(self.meanlog + self.sdlog * special.ndtri(inside_unit(unit)))

    def to_unit(self, x: Matrix) -> Matrix:
        return special.ndtr((np.log(x) - self.meanlog) / self.sdlog)

    def log_density(self, x: Matrix) -> Matrix:
        z = (np.log(x) - self.meanlog) / self.sdlog
        return -0.5 * z**2 - np.log(x * self.sdlog) - LOG_ROOT_TWO_PI

    def gradient(self, x: Matrix) -> Matrix:
        return -(1 + (np.log(x) - self.meanlog) / self.sdlog**2) / x


@dataclass(frozen=True)
class Beta:
    shape1: Number
    shape2: Number
    low = 0.0
    high = 1.0

    @cached_property
    def _constant(self) -> Number:
        return special.betaln(self.shape1, self.shape2)

    @property
    def mean(self) -> Number:
        return self.shape1 / (self.shape1 + self.shape2)

    def from_unit(self, unit: Matrix) -> Matrix:
        return np.clip(special.betaincinv(self.shape1, self.shape2, unit), TINY, BELOW_ONE)

    def to_unit(self, x: Matrix) -> Matrix:
        return special.betainc(self.shape1, self.shape2, x)

    def log_density(self, x: Matrix) -> Matrix:
        return (self.shape1 - 1) * np.log(x) + (self.shape2 - 1) * np.log1p(-x) - self._constant

    def gradient(self, x: Matrix) -> Matrix:
        return (self.shape1 - 1) / x - (self.shape2 - 1) / (1 - x)


@dataclass(frozen=True)
class Gamma:
    shape: Number
    rate: Number
    low = 0.0
    high = np.inf

    @cached_property
    def _constant(self) -> Number:
        return special.gammaln(self.shape) - self.shape * np.log(self.rate)

    @property
    def mean(self) -> Number:
        return self.shape / self.rate

    def from_unit(self, unit: Matrix) -> Matrix:
        return np.maximum(special.gammaincinv(self.shape, inside_unit(unit)) / self.rate, TINY)

    def to_unit(self, x: Matrix) -> Matrix:
        return special.gammainc(self.shape, self.rate * x)

    def log_density(self, x: Matrix) -> Matrix:
        return (self.shape - 1) * np.log(x) - self.rate * x - self._constant

    def gradient(self, x: Matrix) -> Matrix:
        return (self.shape - 1) / x - self.rate


@dataclass(frozen=True)
class Triangular:
    low: Number
    mode: Number
    high: Number

    @property
    def mean(self) -> Number:
        return (self.low + self.mode + self.high) / 3

    def _side(self, x: Matrix) -> tuple[Matrix, Number]:
        """Whether x is on the rising side, and the bound at the foot of its side."""
        rising = (x < self.mode) | (self.mode == self.high)
        return rising, np.where(rising, self.low, self.high)

    def from_unit(self, unit: Matrix) -> Matrix:
        width = self.high - self.low
        up = self.low + np.sqrt(unit * width * (self.mode - self.low))
        down = self.high - np.sqrt((1 - unit) * width * (self.high - self.mode))
        return np.where(unit * width < self.mode - self.low, up, down)

    def to_unit(self, x: Matrix) -> Matrix:
        rising, foot = self._side(x)
        tail = (x - foot) ** 2 / ((self.high - self.low) * abs(self.mode - foot))
        return np.where(rising, tail, 1 - tail)

    def log_density(self, x: Matrix) -> Matrix:
        _, foot = self._side(x)
        return np.log(2 * (x - foot) / ((self.mode - foot) * (self.high - self.low)))

    def gradient(self, x: Matrix) -> Matrix:
        return 1 / (x - self._side(x)[1])


@dataclass(frozen=True)
class Integers:
    """Equal probabilities on the whole numbers from `low` to `high`."""

    low: Number
    high: Number

    @property
    def mean(self) -> Number:
        return (self.low + self.high) / 2

    def from_unit(self, unit: Matrix) -> Matrix:
        return np.minimum(self.low + np.floor(unit * (self.high - self.low + 1)), self.high)

    def to_unit(self, x: Matrix) -> Matrix:
        return (x - self.low + 0.5) / (self.high - self.low + 1)

    def log_density(self, x: Matrix) -> Matrix:
        return np.where(x == np.round(x), -np.log(self.high - self.low + 1), -np.inf)

    def gradient(self, x: Matrix) -> Matrix:
        return np.zeros(x.shape)


Marginal: TypeAlias = (
    Uniform | LogUniform | Normal | LogNormal | Beta | Gamma | Triangular | Integers
)


def stack(family: Sequence[Marginal]) -> Marginal:
    """Distributions of one family as a single one, which acts on a column for each."""
    return type(family[0])(*np.array([astuple(member) for member in family], dtype=float).T)
