"""The likelihood of each form of target, as a function of m, the model's scaled output.

Each is written as log L(m) = saturated − Σ deviance(m) / 2, where `saturated` is the log likelihood
of a perfect fit. Arrays of m have the targets on their last axis.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Protocol

import numpy as np
from scipy.special import betaln, digamma, gammaln, xlog1py, xlogy

from locum.problem.arrays import Array, Matrix, Vector
from locum.problem.marginals import LOG_ROOT_TWO_PI, TINY

MIN_RELATIVE_OUTPUT = 1e-9  # of the observed value; far below any fit, it keeps log(m) finite
BISECTIONS = 60  # each halves a bracket on [0, 1], so these reach a double's precision


class Likelihood(Protocol):
    @property
    def saturated(self) -> float:
        """The log likelihood of a perfect fit."""

    def deviance(self, m: Array) -> Array:
        """Twice the log likelihood that each target loses against a perfect fit."""

    def score(self, m: Array) -> Array:
        """The gradient of the log likelihood."""

    def difference(self, m: Array) -> Array:
        """Positive where the model is above the target."""


@dataclass(frozen=True)
class NormalError:
    value: Vector
    se: Vector

    @cached_property
    def saturated(self) -> float:
        return -(np.log(self.se) + LOG_ROOT_TWO_PI).sum()

    def deviance(self, m: Array) -> Array:
        return ((m - self.value) / self.se) ** 2

    def score(self, m: Array) -> Array:
        return (self.value - m) / self.se**2

    def difference(self, m: Array) -> Array:
        return m - self.value


def total_deviance(form: Likelihood, m: Array) -> Array:
    """The sum over the targets; for normal ones in half the passes over m."""
    if not isinstance(form, NormalError):
        return form.deviance(m).sum(axis=-1)
    gaps = m - form.value
    gaps *= 1 / form.se
    return np.einsum("...i,...i->...", gaps, gaps)


@dataclass(frozen=True)
class CorrelatedNormal:
    """Each deviance is that of a target given those before it, so that they add up to χ²."""

    value: Vector
    covariance: Matrix

    @cached_property
    def _whitening(self) -> Matrix:
        return np.linalg.inv(np.linalg.cholesky(self.covariance))

    @cached_property
    def saturated(self) -> float:
        return (np.log(np.diag(self._whitening)) - LOG_ROOT_TWO_PI).sum()

    def deviance(self, m: Array) -> Array:
        return self.difference(m) ** 2

    def score(self, m: Array) -> Array:
        return -self.difference(m) @ self._whitening

    def difference(self, m: Array) -> Array:
        return (m - self.value) @ self._whitening.T


@dataclass(frozen=True)
class LogNormalError:
    """The log of the value is normal around the log of the output."""

    value: Vector
    sdlog: Vector

    @cached_property
    def saturated(self) -> float:
        return -(np.log(self.sdlog * self.value) + LOG_ROOT_TWO_PI).sum()

    def deviance(self, m: Array) -> Array:
        return (np.log(m / self.value) / self.sdlog) ** 2

    def score(self, m: Array) -> Array:
        return -np.log(m / self.value) / (m * self.sdlog**2)

    def difference(self, m: Array) -> Array:
        return m - self.value


def _or_one(counts: Vector) -> Vector:
    """For the y inside y log y, so that it is 0 at 0. NumPy's log is far quicker than `xlogy`."""
    return np.where(counts > 0, counts, 1.0)


def _count_deviance(observed: Vector, expected: Array) -> Array:
    """The Poisson deviance 2 (y log(y / μ) − y + μ), whose sums give the binomial's too."""
    ratio = _or_one(observed) / np.maximum(expected, TINY)
    return np.maximum(2 * (observed * np.log(ratio) - observed + expected), 0)


@dataclass(frozen=True)
class Poisson:
    events: Vector
    exposure: Vector

    @cached_property
    def saturated(self) -> float:
        return (xlogy(self.events, self.events) - self.events - gammaln(self.events + 1)).sum()

    def deviance(self, m: Array) -> Array:
        return _count_deviance(self.events, m * self.exposure)

    def score(self, m: Array) -> Array:
        return self.events / np.maximum(m, TINY) - self.exposure

    def difference(self, m: Array) -> Array:
        return m - self.events / self.exposure


@dataclass(frozen=True)
class Binomial:
    events: Vector
    n: Vector

    @cached_property
    def saturated(self) -> float:
        share, others = self.events / self.n, self.n - self.events
        ways = gammaln(self.n + 1) - gammaln(self.events + 1) - gammaln(others + 1)
        return (ways + xlogy(self.events, share) + xlog1py(others, -share)).sum()

    def deviance(self, m: Array) -> Array:
        of_others = _count_deviance(self.n - self.events, (1 - m) * self.n)
        return _count_deviance(self.events, m * self.n) + of_others

    def score(self, m: Array) -> Array:
        return self.events / np.maximum(m, TINY) - (self.n - self.events) / np.maximum(1 - m, TINY)

    def difference(self, m: Array) -> Array:
        return m - self.events / self.n


def _log_multisets(kinds: Array, count: Vector) -> Array:
    """log Γ(kinds + count) / (Γ(kinds) count!), without the cancellation of large log gammas."""
    some = np.where(count > 0, count, 1.0)
    return np.where(count > 0, -np.log(some) - betaln(np.maximum(kinds, TINY), some), 0.0)


@dataclass(frozen=True)
class NegativeBinomial:
    """The count has mean μ = m × exposure and variance μ + μ² / k, where k is the dispersion.

    The dispersion may have leading axes, with which `log_density` and `score` broadcast.
    """

    events: Vector
    exposure: Vector
    dispersion: Array

    def log_density(self, m: Array) -> Array:
        k, mean = self.dispersion, np.maximum(m * self.exposure, TINY)
        kernel = xlogy(self.events, mean / (mean + k)) - k * np.log1p(mean / k)
        return _log_multisets(k, self.events) + kernel

    def variance(self, m: Array) -> Array:
        """Of the observed rate. A rate below half an event is taken as that, to keep it above 0."""
        m = np.maximum(m, 0.5 / self.exposure)
        return m / self.exposure + m**2 / self.dispersion

    @cached_property
    def saturated(self) -> float:
        return self.log_density(self.events / self.exposure).sum()

    def deviance(self, m: Array) -> Array:
        y, k, mean = self.events, self.dispersion, np.maximum(m * self.exposure, TINY)
        ratio = (y + k) / (mean + k)
        return np.maximum(2 * (y * np.log(_or_one(y) / mean / ratio) - k * np.log(ratio)), 0)

    def score(self, m: Array) -> Array:
        expected = (self.events + self.dispersion) / (m + self.dispersion / self.exposure)
        return self.events / np.maximum(m, TINY) - expected

    def difference(self, m: Array) -> Array:
        return m - self.events / self.exposure


@dataclass(frozen=True)
class BetaBinomial:
    """Binomial, with a probability from Beta(m φ, (1 − m) φ), where φ is the dispersion.

    The dispersion may have leading axes, with which `log_density` and `score` broadcast.
    """

    events: Vector
    n: Vector
    dispersion: Array

    def log_density(self, m: Array) -> Array:
        phi, others = self.dispersion, self.n - self.events
        ways = _log_multisets(m * phi, self.events) + _log_multisets((1 - m) * phi, others)
        return ways - _log_multisets(phi, self.n)

    def variance(self, m: Array) -> Array:
        """Of the observed proportion, which is kept half an event from 0 and 1."""
        m = np.clip(m, 0.5 / (self.n + 1), 1 - 0.5 / (self.n + 1))
        return m * (1 - m) * (self.n + self.dispersion) / (self.n * (1 + self.dispersion))

    @cached_property
    def _best(self) -> Vector:
        """The m of greatest likelihood, which lies nearer ½ than events / n. The score falls."""
        low, high = np.zeros(len(self.n)), np.ones(len(self.n))
        for _ in range(BISECTIONS):
            rising = self.score(middle := (low + high) / 2) > 0
            low, high = np.where(rising, middle, low), np.where(rising, high, middle)
        return np.where(self.events > 0, high, 0.0)

    @cached_property
    def _peak(self) -> Vector:
        return self.log_density(self._best)

    @cached_property
    def saturated(self) -> float:
        return self._peak.sum()

    def deviance(self, m: Array) -> Array:
        return np.maximum(2 * (self._peak - self.log_density(m)), 0)

    def score(self, m: Array) -> Array:
        def rise(share: Array, count: Vector) -> Array:
            shape = np.maximum(share * self.dispersion, TINY)
            return digamma(shape + count) - digamma(shape)

        return self.dispersion * (rise(m, self.events) - rise(1 - m, self.n - self.events))

    def difference(self, m: Array) -> Array:
        return m - self._best


def group_sums(m: Array, same_group: Matrix) -> Array:
    """What each output of a multinomial is divided by.

    A group that is all zero is left as it is. `Extrapolated` raises its outputs to floors that are
    in proportion to the counts, so as shares of their sum they would fit perfectly.
    """
    sums = m @ same_group
    return np.where(sums <= 2 * MIN_RELATIVE_OUTPUT, 1.0, sums)


@dataclass(frozen=True)
class Multinomial:
    """The outputs of a group are divided by their sum, so they need not cover every category."""

    events: Vector
    same_group: Matrix  # one where two targets share a group, else zero

    @cached_property
    def _totals(self) -> Vector:
        return self.events @ self.same_group

    @cached_property
    def saturated(self) -> float:
        of_group = gammaln(self._totals + 1) - xlogy(self._totals, self._totals)
        of_row = xlogy(self.events, self.events) - gammaln(self.events + 1)
        return (of_group / self.same_group.sum(axis=0) + of_row).sum()

    def _count_per_output(self, m: Array) -> Array:
        return self._totals / group_sums(m, self.same_group)

    def deviance(self, m: Array) -> Array:
        return _count_deviance(self.events, m * self._count_per_output(m))

    def score(self, m: Array) -> Array:
        return self.events / np.maximum(m, TINY) - self._count_per_output(m)

    def difference(self, m: Array) -> Array:
        return m * self._count_per_output(m) - self.events


@dataclass(frozen=True)
class Extrapolated:
    """A likelihood continued to impossible outputs, such as the negative rate of an emulator.

    At z standard errors beyond a bound, the deviance is that at the bound plus |z| (2 + |z|). It
    is finite and rises from the bound with a slope, so that a sampler finds its way back.
    """

    likelihood: Likelihood
    floor: Vector
    ceiling: Vector
    se: Vector

    @property
    def saturated(self) -> float:
        return self.likelihood.saturated

    def _split(self, m: Array) -> tuple[Array, Array]:
        inside = np.minimum(np.maximum(m, self.floor), self.ceiling)
        return inside, (m - inside) / self.se

    def log_density(self, m: Array) -> Array:
        """Of each overdispersed count. It needs no best fit, which moves with the dispersion."""
        assert isinstance(self.likelihood, NegativeBinomial | BetaBinomial)
        inside, beyond = self._split(m)
        return self.likelihood.log_density(inside) - abs(beyond) * (1 + abs(beyond) / 2)

    def deviance(self, m: Array) -> Array:
        inside, beyond = self._split(m)
        if not beyond.any():
            return self.likelihood.deviance(inside)
        return self.likelihood.deviance(inside) + abs(beyond) * (2 + abs(beyond))

    def score(self, m: Array) -> Array:
        inside, beyond = self._split(m)
        back = -(np.sign(beyond) + beyond) / self.se
        return np.where(beyond == 0, self.likelihood.score(inside), back)

    def difference(self, m: Array) -> Array:
        inside, beyond = self._split(m)
        return np.where(beyond == 0, self.likelihood.difference(inside), beyond)
