"""Distributions of several parameters at once. Each acts on a column for each free parameter."""

from dataclasses import dataclass
from functools import cached_property
from typing import TypeAlias

import numpy as np
from scipy import special

from locum.problem.arrays import Matrix, Vector
from locum.problem.marginals import LOG_ROOT_TWO_PI, TINY, Beta, inside_unit

MIN_LAST_SHARE = 1e-15  # of a Dirichlet; found by subtraction from one, it must exceed rounding


@dataclass(frozen=True)
class Dirichlet:
    """Shares that sum to one. The last is not free: it is what the others leave."""

    alpha: Vector
    low = 0.0
    high = 1.0

    @cached_property
    def _stick_breaks(self) -> Beta:
        """Share i, as a part of what the earlier ones left, is Beta(α_i, Σ_{j>i} α_j)."""
        return Beta(self.alpha[:-1], np.cumsum(self.alpha[::-1])[::-1][1:])

    @cached_property
    def _constant(self) -> float:
        return special.gammaln(self.alpha).sum() - special.gammaln(self.alpha.sum())

    @property
    def mean(self) -> Vector:
        return self.alpha / self.alpha.sum()

    def from_unit(self, unit: Matrix) -> Matrix:
        shares = self._stick_breaks.from_unit(unit)
        shares[:, 1:] *= np.cumprod(1 - shares[:, :-1], axis=1)
        return np.maximum(shares * (1 - MIN_LAST_SHARE), TINY)

    def to_unit(self, x: Matrix) -> Matrix:
        left = np.maximum(1 - (np.cumsum(x, axis=1) - x), TINY)
        return self._stick_breaks.to_unit(np.minimum(x / left, 1))

    def log_density(self, x: Matrix) -> Matrix:
        rest = 1 - x.sum(axis=1, keepdims=True)
        free = np.log(x) @ (self.alpha[:-1, None] - 1)
        return free + (self.alpha[-1] - 1) * np.log(rest) - self._constant

    def gradient(self, x: Matrix) -> Matrix:
        rest = 1 - x.sum(axis=1, keepdims=True)
        return (self.alpha[:-1] - 1) / x - (self.alpha[-1] - 1) / rest


@dataclass(frozen=True)
class MultivariateNormal:
    mean: Vector
    covariance: Matrix
    low = -np.inf
    high = np.inf

    @cached_property
    def _cholesky(self) -> Matrix:
        return np.linalg.cholesky(self.covariance)

    @cached_property
    def _whiten(self) -> Matrix:
        return np.linalg.inv(self._cholesky).T

    @cached_property
    def _constants(self) -> Vector:
        return np.log(np.diag(self._cholesky)) + LOG_ROOT_TWO_PI

    def from_unit(self, unit: Matrix) -> Matrix:
        return self.mean + special.ndtri(inside_unit(unit)) @ self._cholesky.T

    def to_unit(self, x: Matrix) -> Matrix:
        return special.ndtr((x - self.mean) @ self._whiten)

    def log_density(self, x: Matrix) -> Matrix:
        return -0.5 * ((x - self.mean) @ self._whiten) ** 2 - self._constants

    def gradient(self, x: Matrix) -> Matrix:
        return (self.mean - x) @ self._whiten @ self._whiten.T


@dataclass(frozen=True)
class Draws:
    """A table of joint draws. It has no density, so it can be sampled but not calibrated.

    Rows stay whole, which keeps their correlations and sums: the first unit coordinate picks one.
    """

    rows: Matrix

    @cached_property
    def _sorted_rows(self) -> Matrix:
        return self.rows[np.argsort(self.rows[:, 0], kind="stable")]

    @property
    def low(self) -> Vector:
        return self.rows.min(axis=0)

    @property
    def high(self) -> Vector:
        return self.rows.max(axis=0)

    @property
    def mean(self) -> Vector:
        return self.rows.mean(axis=0)

    def from_unit(self, unit: Matrix) -> Matrix:
        return self._sorted_rows[(inside_unit(unit[:, 0]) * len(self.rows)).astype(int)]

    def to_unit(self, x: Matrix) -> Matrix:
        ranks = map(np.searchsorted, np.sort(self.rows, axis=0).T, x.T)
        return (np.column_stack(list(ranks)) + 0.5) / len(self.rows)

    def log_density(self, x: Matrix) -> Matrix:
        """Flat, so that the prior's density still marks the range of the draws."""
        return np.zeros(x.shape)

    def gradient(self, x: Matrix) -> Matrix:
        return np.zeros(x.shape)


@dataclass(frozen=True)
class Categorical:
    """It acts on an indicator for each value (see `categories.py`).

    The first unit coordinate picks one.
    """

    probabilities: Vector
    low = 0.0
    high = 1.0

    @staticmethod
    def even(count: int) -> "Categorical":
        return Categorical(np.full(count, 1 / count))

    @property
    def mean(self) -> Vector:
        return self.probabilities

    def from_unit(self, unit: Matrix) -> Matrix:
        edges = np.cumsum(self.probabilities)[:-1]
        return np.eye(len(edges) + 1)[np.searchsorted(edges, inside_unit(unit[:, 0]), "right")]

    def to_unit(self, x: Matrix) -> Matrix:
        unit = np.full(x.shape, 0.5)
        unit[:, 0] = (np.cumsum(self.probabilities) - self.probabilities / 2)[x.argmax(axis=1)]
        return unit

    def log_density(self, x: Matrix) -> Matrix:
        is_one_value = ((x == 0) | (x == 1)).all(axis=1) & (x.sum(axis=1) == 1)
        return np.where(is_one_value, x @ np.log(self.probabilities), -np.inf)[:, None]

    def gradient(self, x: Matrix) -> Matrix:
        return np.zeros(x.shape)


Joint: TypeAlias = Dirichlet | MultivariateNormal | Draws | Categorical
