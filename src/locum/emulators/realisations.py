"""An emulator of a model's whole distribution: the chance of a realisation, given the parameters.

    u     (n, d) the parameters, standardised
    y     (n, m) realisations, with their values in order of time
    z     (n, m) y on a scale that makes it nearly normal: as it is, its root or its logarithm
    h     what came before value j in a realisation, less what came before it in the data

The density is a chain, p(z | u) = Πⱼ N(zⱼ; fⱼ(u, h), σⱼ(u, h)²). With each fⱼ linear in h and σⱼ
free of it, that is exactly N(μ(u), C(u)): the slopes and the σⱼ are the modified Cholesky factors
of C (Pourahmadi 1999), which is then full, varies with u, and cannot fail to be positive definite.
Terms of higher degree in h, where the runs call for them, follow what no one normal can: a wave
that comes early also ends early, and larger counts scatter more.

Each link is a polynomial about the data. So at the data h is zero, and only the terms in u remain.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache, cached_property
from itertools import combinations_with_replacement
from math import comb

import numpy as np

from locum.emulators.interval_regression import (
    IntervalRegression,
    fit_intervals,
    log_probability,
    sd_of,
)
from locum.problem.arrays import Array, Indices, Matrix, Vector

SCALES = {0.5: "square root", 1.0: "none", 0.0: "log"}  # by the power, as Box and Cox have it
DEGREE, SD_DEGREE = 3, 2  # of the polynomials for the mean, and for the log of the sd
MAX_BLOCK = 70  # terms of one kind; a larger block is left out, as a fit's time is cubic in them
SCALE_RUNS = 1000  # the most runs on which a scale is chosen, which bounds the time
RUNS_FOR_QUADRATICS = 200  # with no more than these, a scale is chosen by a linear fit
RIDGE = 1e-6  # of each diagonal entry, since a summary repeats one of the earlier values
MIN_STEP = 1e-4  # of its sd: the width of the interval that stands for a continuous value
ROUNDING = 1e-9  # of an output's size: a smaller difference is the rounding of doubles
# A run counts for half where its history is this many sds from the data's, in root mean square.
# The polynomials need only hold near the data. Weights that depend on the past alone bias nothing.
# The distance is raised until a share of the runs lies within it, for data that few runs resemble.
HALF_WEIGHT_DISTANCE, MIN_NEAR_SHARE = 2.5, 0.3


@cache
def _exponents(variables: int, degree: int) -> tuple[tuple[int, ...], ...]:
    """The variables in each product, for each degree whose products are not too many."""
    degrees = [k for k in range(degree + 1) if k < 2 or comb(variables + k - 1, k) <= MAX_BLOCK]
    return tuple(e for k in degrees for e in combinations_with_replacement(range(variables), k))


def monomials(points: Matrix, degree: int = DEGREE) -> tuple[Matrix, Indices]:
    """Products of the columns, from the constant up, and the degree of each."""
    exponents = _exponents(points.shape[1], degree)
    columns: dict[tuple[int, ...], Vector] = {(): np.ones(len(points))}
    for each in exponents[1:]:
        columns[each] = columns[each[:-1]] * points[:, each[-1]]
    return np.array(list(columns.values())).T, np.array([len(each) for each in exponents])


@dataclass(frozen=True)
class Scale:
    """How values become intervals of z. Each has an entry for every column."""

    step: Vector  # between neighbouring values: 1 for a count, and next to nothing if continuous
    power: Vector
    floored: Vector  # whether no value is negative, so that a zero stands for all below it

    def __call__(self, values: Matrix) -> Matrix:
        positive = np.maximum(values, 0) + self.step / 2
        bent = np.where(self.power == 0, np.log(positive), 2 * np.sqrt(positive))
        return np.where(self.power == 1, values, bent)

    def intervals(self, values: Matrix) -> tuple[Matrix, Matrix]:
        is_zero = self.floored & (values < self.step / 2)
        return np.where(is_zero, -np.inf, self(values - self.step / 2)), self(
            values + self.step / 2
        )


def steps_of(values: Matrix) -> Vector:
    """The smallest real gap between two values of each column."""
    gaps = np.diff(np.sort(values, axis=0), axis=0)
    size = np.abs(values).max(axis=0)
    least = np.where(gaps > ROUNDING * size, gaps, np.inf).min(axis=0, initial=np.inf)
    constant = np.where(size > 0, MIN_STEP * size, 1.0)
    return np.where(np.isinf(least), constant, np.maximum(least, MIN_STEP * values.std(axis=0)))


@dataclass(frozen=True)
class History:
    """The terms in h of one link.

    All earlier values enter linearly. A few summaries enter the polynomial: the last two values of
    its own series, that series' total so far, and the latest value of another series.
    """

    column: int
    series: Indices
    centre: Vector  # of the summaries and then the earlier values, in the data
    sd: Vector  # of those, over the runs
    reach: float  # the mean square of the summaries at which a run counts for half

    @classmethod
    def of(
        cls, column: int, series: Indices, scale: Scale, values: Matrix, data: Vector
    ) -> "History":
        centre = cls.raw(column, series, data[None], scale(data[None]))[0]
        raw = cls.raw(column, series, values, scale(values))
        sd = np.where(np.ptp(raw, axis=0) > 0, raw.std(axis=0), 1.0)
        distance = _mean_square(((raw - centre) / sd)[:, : len(sd) - column])
        reach = max(HALF_WEIGHT_DISTANCE**2, np.quantile(distance, MIN_NEAR_SHARE))
        return cls(column, series, centre, sd, reach)

    @staticmethod
    def raw(column: int, series: Indices, values: Matrix, z: Matrix) -> Matrix:
        is_own = series[:column] == series[column]
        own, other = np.flatnonzero(is_own), np.flatnonzero(~is_own)
        total = [values[:, own].sum(axis=1)] * (len(own) > 2)
        return np.column_stack([z[:, own[-2:]], z[:, other[-1:]], *total, z[:, :column]])

    def terms(self, values: Matrix, z: Matrix) -> tuple[Matrix, Indices, Vector]:
        """The terms; the degree of each, or −1 for an earlier value; and each run's weight."""
        h = (self.raw(self.column, self.series, values, z) - self.centre) / self.sd
        summaries, earlier = np.hsplit(h, [h.shape[1] - self.column])
        products, degrees = monomials(summaries)
        weights = 1 / (1 + (_mean_square(summaries) / self.reach) ** 2)
        return np.hstack([products, earlier]), np.append(degrees, np.full(self.column, -1)), weights


def _mean_square(rows: Matrix) -> Vector:
    return (rows**2).sum(axis=1) / max(rows.shape[1], 1)


@dataclass(frozen=True)
class Link:
    """One value's distribution, given those before it. The regression is of (z − offset) / unit."""

    history: History
    mean_terms: Array  # (2, p): the term in u and the term in h whose product each one is
    sd_terms: Array
    offset: float
    unit: float
    regression: IntervalRegression

    @cached_property
    def at_data(self) -> tuple[IntervalRegression, Indices, Indices]:
        """The regression where h is zero, and its terms in u for the mean and the sd."""
        of_mean, of_sd = (np.flatnonzero(t[1] == 0) for t in (self.mean_terms, self.sd_terms))
        regression = self.regression.keeping(of_mean, of_sd)
        return regression, self.mean_terms[0, of_mean], self.sd_terms[0, of_sd]


@dataclass(frozen=True)
class Chain:
    scale: Scale
    data: Vector
    links: Sequence[Link]

    def _intervals(self, values: Matrix) -> tuple[Matrix, Matrix]:
        offset, unit = np.reshape([(link.offset, link.unit) for link in self.links], (-1, 2)).T
        low, high = self.scale.intervals(values)
        return (low - offset) / unit, (high - offset) / unit

    def at_data(self, u: Matrix) -> tuple[Matrix, Matrix, Matrix, Matrix]:
        """The data's intervals, and each link's mean and sd, with the emulator's error in it."""
        basis, (mean, sd) = monomials(u)[0], np.empty((2, len(u), len(self.links)))
        for j, link in enumerate(self.links):
            regression, of_mean, of_sd = link.at_data
            mean[:, j], own, error = regression.predict(basis[:, of_mean], basis[:, of_sd])
            sd[:, j] = np.sqrt(own**2 + error)
        return *self._intervals(self.data[None]), mean, sd

    def log_likelihood(self, u: Matrix) -> Vector:
        return log_probability(*self.at_data(u)).sum(axis=1)

    def paths(self, u: Matrix, count: int, rng: np.random.Generator) -> Matrix:
        """(count, points): the log likelihood under models that the runs leave possible."""
        basis, total = monomials(u)[0], np.zeros((count, len(u)))
        (low,), (high,) = self._intervals(self.data[None])
        for j, link in enumerate(self.links):
            regression, of_mean, of_sd = link.at_data
            normal = rng.standard_normal((count, len(regression.coefficients)))
            mean, sd = regression.paths(basis[:, of_mean], basis[:, of_sd], normal)
            total += log_probability(low[j], high[j], mean, sd)
        return total

    def at_runs(self, u: Matrix, values: Matrix) -> tuple[Matrix, Matrix, Matrix, Matrix, Matrix]:
        """As `at_data`, for other realisations, each at its own parameters; and their weights."""
        basis, z = monomials(u)[0], self.scale(values)
        mean, sd, weights = np.empty((3, *values.shape))
        for j, link in enumerate(self.links):
            terms, _, weights[:, j] = link.history.terms(values, z)
            x, v = (basis[:, a] * terms[:, b] for a, b in (link.mean_terms, link.sd_terms))
            mean[:, j], own, error = link.regression.predict(x, v)
            sd[:, j] = np.sqrt(own**2 + error)
        return *self._intervals(values), mean, sd, weights

    def crossed(self, u: Matrix, values: Matrix) -> Matrix:
        """(realisations, points): the log likelihood of each of `values` at each of `u`."""
        basis, z, total = monomials(u)[0], self.scale(values), np.zeros((len(values), len(u)))
        low, high = self._intervals(values)
        for j, link in enumerate(self.links):
            terms = link.history.terms(values, z)[0]
            both = np.split(link.regression.coefficients, [link.regression.mean_terms])
            mean, log_sd = (
                terms[:, b] * coefficients @ basis[:, a].T
                for (a, b), coefficients in zip((link.mean_terms, link.sd_terms), both, strict=True)
            )
            total += log_probability(low[:, [j]], high[:, [j]], mean, sd_of(log_sd))
        return total


def fit_chain(u: Matrix, values: Matrix, data: Vector, series: Indices) -> Chain:
    """`values` has a realisation for each row of `u`. Columns of one `series` share a scale."""
    scale = choose_scale(u, values, data, series)
    (basis, in_u), z, (low, high) = monomials(u), scale(values), scale.intervals(values)
    rounding = (high - z).mean(axis=0)
    links = []
    for j in range(values.shape[1]):
        history = History.of(j, series, scale, values, data)
        terms, in_h, weights = history.terms(values, z)
        mean_terms, mean_blocks = _pairs(in_u, in_h, DEGREE)
        sd_terms, sd_blocks = _pairs(in_u, in_h[in_h >= 0], SD_DEGREE)
        x, v = (basis[:, a] * terms[:, b] for a, b in (mean_terms, sd_terms))

        offset, total = z[:, j].mean(), in_u[mean_terms[0]] + in_h[mean_terms[1]]
        start, linear = np.zeros(x.shape[1]), (total == 0) | (total == 1)
        start[linear] = _least_squares(x[:, linear], z[:, j] - offset, weights)
        residual = z[:, j] - offset - x @ start
        unit = np.hypot(np.sqrt(weights @ residual**2 / weights.sum()), rounding[j])
        blocks = np.append(mean_blocks, np.where(sd_blocks > 0, -sd_blocks, 0))
        ends = (low[:, j] - offset) / unit, (high[:, j] - offset) / unit
        regression = fit_intervals(*ends, x, v, blocks, weights, start / unit)
        links.append(Link(history, mean_terms, sd_terms, offset, unit, regression))
    return Chain(scale, data, links)


def choose_scale(u: Matrix, values: Matrix, data: Vector, series: Indices) -> Scale:
    """For each series, the power under which a rough chain is likeliest (Box and Cox 1964)."""
    step, floored = steps_of(values), (values.min(axis=0) >= 0) & (data >= 0)
    stride = len(u) // SCALE_RUNS + 1
    (basis, in_u), values = monomials(u[::stride], 2), values[::stride]
    degree = 2 if len(values) > RUNS_FOR_QUADRATICS else 1
    scores, weights = np.zeros((len(SCALES), len(step))), dict[int, Vector]()
    for k, power in enumerate(SCALES):
        scale = Scale(step, np.where(floored, power, 1.0), floored)
        z, (low, high) = scale(values), scale.intervals(values)
        for j in np.flatnonzero(floored).tolist():
            terms, in_h, own = History.of(j, series, scale, values, data).terms(values, z)
            pairs = _pairs(in_u, in_h, degree)[0], _pairs(in_u, in_h[in_h >= 0], 1)[0]
            x, v = (basis[:, a] * terms[:, b] for a, b in pairs)
            mean, sd = _rough_fit(z[:, j], high[:, j] - z[:, j], x, v, weights.setdefault(j, own))
            scores[k, j] = weights[j] @ log_probability(low[:, j], high[:, j], mean, sd)
    best = np.array(list(SCALES))[np.argmax([np.bincount(series, row) for row in scores], axis=0)]
    return Scale(step, np.where(floored, best[series], 1.0), floored)


def _least_squares(x: Matrix, y: Vector, weights: Vector) -> Vector:
    gram = x.T @ (x * weights[:, None])
    return np.linalg.solve(gram + np.diag(RIDGE * np.diag(gram) + 1e-12), (weights * y) @ x)


def _rough_fit(
    z: Vector, rounding: Vector, x: Matrix, v: Matrix, weights: Vector
) -> tuple[Vector, Vector]:
    """The mean and the sd of each value, by least squares with a log-linear variance."""
    variance = np.ones(len(z))
    for _ in range(2):
        mean = z.mean() + x @ _least_squares(x, z - z.mean(), weights * variance.mean() / variance)
        squares = (z - mean) ** 2 + rounding**2 / 3
        shape = v @ _least_squares(v, np.log(squares + squares.mean() / 100), weights)
        variance = sd_of(shape - shape.mean())
        variance *= np.average(squares / variance, weights=weights)
    return mean, np.sqrt(variance)


def _pairs(in_u: Indices, in_h: Indices, degree: int) -> tuple[Array, Indices]:
    """The products of a term in u and one in h, and a block for each pair of degrees."""
    a, b = np.indices((len(in_u), len(in_h))).reshape(2, -1)
    blocks = np.where(in_h[b] < 0, (degree + 1) ** 2, in_u[a] * (degree + 1) + in_h[b])
    kept = np.where(in_h[b] < 0, in_u[a] == 0, in_u[a] + in_h[b] <= degree)
    is_mixed = (in_u[a] > 0) & (in_h[b] > 0)
    kept &= ~is_mixed | (np.bincount(blocks, kept)[blocks] <= MAX_BLOCK)
    return np.array([a[kept], b[kept]]), blocks[kept]


@dataclass(frozen=True)
class Probability:
    """The chance of an event at each u, by probit regression on a polynomial."""

    regression: IntervalRegression
    degree: int

    def log(self, u: Matrix) -> Vector:
        mean, _, error = self.regression.predict(monomials(u, self.degree)[0], u[:, :0])
        return log_probability(np.zeros(1), np.full(1, np.inf), mean, np.sqrt(1 + error))

    def paths(self, u: Matrix, count: int, rng: np.random.Generator) -> Matrix:
        normal = rng.standard_normal((count, len(self.regression.coefficients)))
        mean, sd = self.regression.paths(monomials(u, self.degree)[0], u[:, :0], normal)
        return log_probability(np.zeros(1), np.full(1, np.inf), mean, sd)


def fit_probability(u: Matrix, happened: Vector, degree: int = DEGREE) -> Probability:
    x, blocks = monomials(u, degree)
    low, high = np.where(happened, 0, -np.inf), np.where(happened, np.inf, 0)
    start, weights = np.zeros(x.shape[1]), np.ones(len(u))
    return Probability(fit_intervals(low, high, x, u[:, :0], blocks, weights, start), degree)
