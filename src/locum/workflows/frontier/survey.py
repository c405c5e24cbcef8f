"""The expected outputs of every strategy, and their joint error for any few thousand."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.random import Generator
from scipy.spatial import KDTree
from scipy.special import log_ndtr

from locum.decision.regret import OutputLimit, normal_draws
from locum.emulators.gp.integrated import Explained, IntegratedProcess, keys_of
from locum.problem.arrays import Indices, Mask, Matrix, Vector
from locum.workflows.frontier.fit import FrontierFit

AT_ONCE = 1024  # strategies, whose covariances with the runs then stay in the processor's cache
BEYOND_DOUBT = 3.0  # sds between an output and its limit: the three-sigma convention


@dataclass(frozen=True)
class Belief:
    """The error in one process's expectations of some strategies, or in their differences."""

    process: IntegratedProcess
    x: Matrix
    remoteness: Vector
    origin: "Belief | None" = None  # of the one strategy that differences are from

    @cached_property
    def cross(self) -> Matrix:
        return self.process.with_means(self.x)

    @cached_property
    def explained(self) -> Explained:
        own = self.process.explained(self.cross)
        return own.minus(self.origin.explained) if self.origin else own

    @cached_property
    def _with_origin(self) -> Vector:
        """With v the origin's variance, the prior covariance with it less v / 2."""
        if (origin := self.origin) is None:
            return np.zeros(len(self.x))
        found = self.process.covariance.of_means(self.x, origin.x, origin.remoteness)[:, 0]
        return found - self.process.covariance.variance_of_means(origin.x, origin.remoteness) / 2

    @cached_property
    def variance(self) -> Vector:
        prior = self.process.covariance.variance_of_means(self.x, self.remoteness)
        return self.explained.variance(np.maximum(prior - 2 * self._with_origin, 0))

    def column(self, row: int) -> Vector:
        prior = self.process.covariance.of_means(self.x, self.x[[row]], self.remoteness[[row]])
        prior -= self._with_origin[:, None] + self._with_origin[row]
        return self.explained.covariance(prior, self.explained.take([row]))[:, 0]

    def draws(self, rng: Generator) -> Matrix:
        return normal_draws(self.variance, self.column, rng)


@dataclass(frozen=True)
class Survey:
    """A row for each *programme*: the strategies that the emulator holds to be the same."""

    fit: FrontierFit
    candidates: Matrix  # strategies
    programmes: Indices  # the row of each candidate
    strategies: Matrix  # the first candidate of each programme
    x: Matrix
    remoteness: Vector
    benefits: Matrix  # net benefit at each willingness to pay, then cost and effect
    spreads: Matrix  # the sd of each net benefit's difference from that of a leading strategy
    limited: Matrix  # a column for each limited output
    limited_sd: Matrix
    is_open: Mask  # false among strategies at which the model fails

    def row_of(self, strategies: Matrix) -> Indices:
        return np.searchsorted(self._keys, keys_of(self.fit.features(strategies)))

    @cached_property
    def _keys(self) -> Vector:
        return keys_of(self.x)

    def belief(self, process: int, rows: Indices, origin: int | None = None) -> Belief:
        first = None if origin is None else self.belief(process, np.array([origin]))
        return Belief(self.fit.processes[process], self.x[rows], self.remoteness[rows], first)

    def se(self, column: int, rows: Indices, origin: int | None = None) -> Vector:
        """Of a column of `benefits`, or of its differences from one programme's."""
        found = self.fit.sd(0, column) * np.sqrt(self.belief(0, rows, origin).variance)
        return np.where(rows == origin, 0.0, found)

    def log_chance(self, limits: Sequence[OutputLimit]) -> Vector:
        """That each programme meets these limits, whose errors are taken as independent."""
        total = np.where(self.is_open, 0.0, -np.inf)
        for limit in limits:
            own = self.fit.problem.limited.index(limit.output)
            margin, sd = limit.margin(self.limited[:, own]), self.limited_sd[:, own]
            exact = np.where(margin >= 0, np.inf, -1e3)  # finite, so that the nearest can be found
            total += log_ndtr(np.divide(margin, sd, out=exact, where=sd > 0))
        return total


def survey(fit: FrontierFit, candidates: Matrix, dropped: Matrix) -> Survey:
    """Strategies that lie nearer to a `dropped` one than to any that worked are not open."""
    every = fit.features(candidates)
    keys, first, programmes = np.unique(keys_of(every), return_index=True, return_inverse=True)
    x, known = every[first], fit.sites
    noted = np.full(len(x), np.nan)
    noted[np.searchsorted(keys, keys_of(known.x))] = known.remoteness
    leaders = [
        Belief(fit.processes[0], known.x[[row]], known.remoteness[[row]]) for row in _leaders(fit)
    ]
    chunks = np.array_split(np.arange(len(x)), len(x) // AT_ONCE + 1)
    parts = zip(*(_predicted(fit, x[rows], noted[rows], leaders) for rows in chunks), strict=True)
    remoteness, benefits, spreads, limited, limited_sd = map(np.concatenate, parts)
    for column, name in enumerate(fit.problem.limited):
        constant, values, has_varied = fit.constants(1 + column)
        rows = np.searchsorted(keys, constant)
        for limit in (each for each in fit.problem.limits if each.output == name and has_varied):
            is_safe = _is_safe(limit, values, limited[rows, column], limited_sd[rows, column])
            rows, values = rows[is_safe], values[is_safe]
        limited[rows, column], limited_sd[rows, column] = values, 0.0
    is_open = np.ones(len(x), bool)
    if len(dropped):
        nearest = KDTree(np.vstack([known.x, fit.features(dropped)])).query(x)[1]
        is_open = nearest < len(known)
    found = remoteness, benefits, spreads, limited, limited_sd, is_open
    return Survey(fit, candidates, programmes, candidates[first], x, *found)


def _is_safe(limit: OutputLimit, values: Vector, mean: Vector, sd: Vector) -> Mask:
    """Whether `values`, on which each strategy's runs agree, may replace the emulator's `mean`.

    The runs may all have missed a rare event, so they must not settle a limit that the emulator
    doubts. The exception is a value that equals the limit, which no emulator could settle.
    """
    side = np.sign(limit.margin(values))
    return np.asarray((side == 0) | (side * limit.margin(mean) > BEYOND_DOUBT * sd))


def _leaders(fit: FrontierFit) -> Indices:
    """For each willingness to pay, the best of the runs that are not remote."""
    near = np.flatnonzero(fit.remoteness <= np.median(fit.remoteness))
    return near[fit.run_means[0][near, :-2].argmax(axis=0)]


def _predicted(fit: FrontierFit, x: Matrix, noted: Vector, leaders: list[Belief]) -> list[Matrix]:
    crosses = [each.with_means(x) for each in fit.processes]
    means = [each.mean(cross) for each, cross in zip(fit.processes, crosses, strict=True)]
    remoteness = np.where(np.isnan(noted), fit.remoteness_of(means), noted)
    explained = [each.explained(cross) for each, cross in zip(fit.processes, crosses, strict=True)]
    priors = [each.variance_of_means(x, remoteness) for each in fit.covariances]
    own, sds = fit.covariances[0], []
    for column, leader in enumerate(leaders):
        prior = priors[0] + own.variance_of_means(leader.x, leader.remoteness)
        prior -= 2 * own.of_means(x, leader.x, leader.remoteness)[:, 0]
        variance = explained[0].minus(leader.explained).variance(np.maximum(prior, 0))
        sds.append(fit.sd(0, column) * np.sqrt(variance))
    sds += [fit.sd(k) * np.sqrt(explained[k].variance(priors[k])) for k in range(1, len(means))]
    spreads, limited_sd = np.hsplit(np.column_stack(sds), [len(leaders)])
    return [remoteness, means[0], spreads, np.hstack([x[:, :0], *means[1:]]), limited_sd]
