"""How the targets scatter about the model's outputs, with the unknowns that this brings.

Those unknowns are the noise of targets that give no error and, when it is asked for, a
discrepancy between model and world (Kennedy and O'Hagan 2001) with covariance
σ_b² exp(−λ |x − x′|); and the dispersion of counts that give none. Each is log-uniform between
bounds that the targets' own size sets, and is sampled as its position in [0, 1] between them.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from locum.problem.arrays import Array, Indices, Matrix, Vector
from locum.problem.likelihoods import Extrapolated
from locum.problem.target_rows import with_dispersion
from locum.problem.targets import (
    LONE,
    NEGATIVE_BINOMIAL,
    NOMINAL_NOISE,
    OVERDISPERSED,
    UNKNOWN,
    Targets,
    extrapolated,
    overdispersed,
)

# These priors are wide on purpose, so that the targets decide.
SD_BOUNDS = (1e-3, 3.0)  # of a noise or discrepancy sd, relative to the size of its targets
DECAY_BOUNDS = (0.1, 10.0)  # of λ: the ends of a series then have a correlation from 0.9 to 0
# A dispersion's prior runs from the first, at which a rate's sd is three times its mean, to this
# multiple of the largest count (or n), at which it adds 1% to the variance of a plain count.
MIN_DISPERSION, MAX_DISPERSION_PER_COUNT = 0.1, 100.0
# The runs whose shares fit best, which show what a multinomial's outputs add up to near its
# posterior. Only the order of magnitude of that sum matters.
NEAR_QUANTILE = 0.25


@dataclass(frozen=True)
class Series:
    """Targets that share an unknown: a group, a repeated output, or `inc_1`, `inc_2`, …"""

    name: str
    rows: Indices
    size: Vector  # of each row, in the model's units; an unknown sd is a multiple of this


@dataclass(frozen=True)
class DispersedSeries:
    """Counts that share an unknown dispersion."""

    name: str
    rows: Indices
    counts: Targets

    @cached_property
    def bounds(self) -> tuple[float, float]:
        is_rate = self.counts.likelihoods[0] == NEGATIVE_BINOMIAL
        largest = (self.counts.events if is_rate else self.counts.size).max(initial=1.0)
        return MIN_DISPERSION, MAX_DISPERSION_PER_COUNT * float(largest)


@dataclass(frozen=True)
class ErrorModel:
    """`unknowns` is always (θ, dimension); outputs are (..., θ, targets) in the model's units."""

    targets: Targets
    discrepancy: bool = False

    @cached_property
    def centre(self) -> Vector:
        return self.targets.value / self.targets.scale

    @cached_property
    def noisy(self) -> list[Series]:
        return _series(self.targets, np.flatnonzero(self.targets.likelihoods == UNKNOWN))

    @cached_property
    def biased(self) -> list[Series]:
        return _series(self.targets, np.arange(len(self.targets))) if self.discrepancy else []

    @cached_property
    def dispersed(self) -> list[DispersedSeries]:
        found = self.targets.estimated_series()
        return [DispersedSeries(name, rows, self.targets.take(rows)) for name, rows in found]

    @property
    def dimension(self) -> int:
        return len(self.noisy) + 2 * len(self.biased) + len(self.dispersed)

    def gaps(self, outputs: Array) -> Array:
        """Each output (or its share) less its target, or less the nearest point of its range."""
        beyond = self.targets.beyond(outputs) * self.nominal_sd
        return np.where(
            self.targets.is_range, beyond, self.targets.as_shares(outputs) - self.centre
        )

    def usual_sums(self, outputs: Matrix) -> Vector:
        """What takes `centre` and an sd to the output's units, as these runs' outputs show it.

        It is one, except for a multinomial, whose targets are shares of its outputs' sum.
        """
        if not (rows := self.targets.is_multinomial).any() or not len(outputs):
            return np.ones(len(rows))
        misfit = np.nan_to_num(np.abs(self.gaps(outputs)[:, rows]), nan=1.0).sum(axis=1)
        near = misfit <= np.quantile(misfit, NEAR_QUANTILE)
        return np.median(self.targets.divisors(outputs[near]), axis=0)

    @cached_property
    def nominal_sd(self) -> Vector:
        sd = self.targets.nominal_se / self.targets.scale
        for series in self.noisy:
            sd[series.rows] = NOMINAL_NOISE * series.size
        return sd

    @cached_property
    def conditional_sd(self) -> Vector:
        """`nominal_sd` given the other targets: the finest change in one output that matters."""
        if (correlation := self.targets.correlation) is None:
            return self.nominal_sd
        return self.nominal_sd / np.sqrt(np.diag(np.linalg.inv(correlation)))

    @cached_property
    def axis(self) -> Matrix:
        """Where each target was observed: its settings, or else its `x`. NaN counts as zero."""
        return np.nan_to_num(np.column_stack([*self.targets.settings.values()] or [self.targets.x]))

    def sd(self, unknowns: Matrix) -> Matrix:
        """The sd of each target's own noise, without any discrepancy."""
        sd = np.repeat(self.nominal_sd[:, None], len(unknowns), axis=1).T
        for k, series in enumerate(self.noisy):
            sd[:, series.rows] = _between(SD_BOUNDS, unknowns[:, [k]]) * series.size
        if self.dispersed:
            rows = self.targets.is_estimated
            sd[:, rows] = self.count_sd(self.centre[None], unknowns)[:, rows]
        return sd

    def variance(self, unknowns: Matrix) -> Matrix:
        """The diagonal of `covariance`."""
        variance = self.sd(unknowns) ** 2
        for k, series in enumerate(self.biased):
            place = self.axis[series.rows[:1]]
            bias = self.bias_covariance(k, unknowns, place, place)[:, 0]
            variance[:, series.rows] += bias * series.size**2
        return variance

    def dispersions(self, unknowns: Matrix) -> Matrix:
        """(θ, targets): the dispersion of each overdispersed count, given or not; else NaN."""
        found = np.tile(self.targets.dispersion, (len(unknowns), 1))
        for k, series in enumerate(self.dispersed, self.dimension - len(self.dispersed)):
            found[:, series.rows] = _between(series.bounds, unknowns[:, [k]])
        return found

    def count_sd(self, outputs: Matrix, unknowns: Matrix) -> Matrix:
        """The sd of each overdispersed count, if these outputs were the truth; else NaN."""
        dispersions = self.dispersions(unknowns if self.dispersed else unknowns[:1])
        sd = np.full(np.broadcast_shapes(outputs.shape, dispersions.shape), np.nan)
        for rows, counts in self._overdispersed:
            own = slice(None) if len(rows) == len(self.targets) else rows  # which spares copies
            form = overdispersed(counts, dispersions[:, own])
            sd[:, own] = np.sqrt(form.variance(outputs[:, own] * counts.scale)) / counts.scale
        return sd

    @cached_property
    def _overdispersed(self) -> list[tuple[Indices, Targets]]:
        kinds = (np.flatnonzero(self.targets.likelihoods == kind) for kind in OVERDISPERSED)
        return [(rows, self.targets.take(rows)) for rows in kinds if len(rows)]

    def with_estimates(self, targets: Targets, unknowns: Matrix) -> Targets:
        """`targets`, validation ones included, with each series' median dispersion as theirs."""
        if not self.dispersed:
            return targets
        medians, found = np.median(self.dispersions(unknowns), axis=0), {}
        for series in self.dispersed:
            for name in (series.name, *map(self.targets.series_name, series.rows)):
                found[series.counts.likelihoods[0], name] = medians[series.rows[0]]
        estimates = [
            found.get((kind, targets.series_name(row)), found.get((kind, LONE), np.nan))
            for row, kind in enumerate(targets.likelihoods)
        ]
        return with_dispersion(targets, np.array(estimates))

    def bias_covariance(self, k: int, unknowns: Matrix, a: Matrix, b: Matrix) -> Array:
        """The covariance of series k's discrepancy between positions, in multiples of its size."""
        column = len(self.noisy) + 2 * k
        sd = _between(SD_BOUNDS, unknowns[:, column, None, None])
        decay = _between(DECAY_BOUNDS, unknowns[:, column + 1, None, None])
        span = np.ptp(self.axis[self.biased[k].rows], axis=0)
        if not span.any():  # no axis to be smooth along: each target has its own discrepancy
            return sd**2 * (np.eye(len(a)) if a is b else np.zeros((len(a), len(b))))
        distance = np.linalg.norm((a[:, None] - b) / np.where(span > 0, span, np.inf), axis=2)
        return sd**2 * np.exp(-decay * distance)

    def bias_at(self, row: int, unknowns: Matrix, places: Matrix) -> tuple[Array, Matrix]:
        """For the discrepancy of target `row` at other places: its covariance with every target,
        (θ, targets, places), and its own variance, (θ, 1)."""
        between = np.zeros((len(unknowns), len(self.targets), len(places)))
        own = np.zeros((len(unknowns), 1))
        for k, series in enumerate(self.biased):
            if row in series.rows:
                size, here = series.size[series.rows == row][0], places[:1]
                shape = self.bias_covariance(k, unknowns, self.axis[series.rows], places)
                between[:, series.rows] = shape * series.size[:, None] * size
                own = self.bias_covariance(k, unknowns, here, here)[:, 0] * size**2
        return between, own

    def covariance(self, unknowns: Matrix) -> Array:
        """Σ: (θ, targets, targets). It is only nominal for a range."""
        sd, correlation = self.sd(unknowns)[:, :, None], self.targets.correlation
        if correlation is None:
            covariance = sd**2 * np.eye(len(self.targets))
        else:
            covariance = sd * correlation * sd.swapaxes(1, 2)
        for k, series in enumerate(self.biased):
            at, rows = self.axis[series.rows], series.rows
            bias = self.bias_covariance(k, unknowns, at, at) * np.outer(series.size, series.size)
            covariance[:, rows[:, None], rows] += bias
        return covariance

    def log_likelihood(self, outputs: Array, unknowns: Matrix) -> Array:
        total = self.smooth_log_likelihood(outputs, unknowns)
        if not self.targets.is_range.any():
            return total
        return np.where(self.targets.beyond(outputs).any(axis=-1), -np.inf, total)

    def smooth_log_likelihood(self, outputs: Array, unknowns: Matrix) -> Array:
        """`log_likelihood` without the ranges."""
        if self.discrepancy:  # counts too are then taken as normal
            root = np.linalg.cholesky(self.covariance(unknowns))
            columns = np.moveaxis((outputs - self.centre).reshape(-1, *outputs.shape[-2:]), 0, 2)
            squares = (solve_lower(root, columns) ** 2).sum(axis=1).T.reshape(outputs.shape[:-1])
            return -squares / 2 - np.log(np.einsum("nii->ni", root)).sum(axis=1)
        total = self.targets.smooth_log_likelihood(outputs)
        for rows, scale, form in self._estimated_forms(unknowns):
            total = total + form.log_density(outputs[..., rows] * scale).sum(axis=-1)
        for k, series in enumerate(self.noisy):
            share, gaps = _between(SD_BOUNDS, unknowns[:, k]), outputs[..., series.rows]
            gaps -= self.centre[series.rows]
            squares = np.square(gaps, out=gaps) @ series.size**-2
            log_sds = len(series.rows) * np.log(share) + np.log(series.size).sum()
            total = total - squares / share**2 / 2 - log_sds
        return total

    def _estimated_forms(self, unknowns: Matrix) -> Iterator[tuple[Indices, Vector, Extrapolated]]:
        """For each series of estimated dispersion: its rows, their scales and their likelihood."""
        for k, series in enumerate(self.dispersed, self.dimension - len(self.dispersed)):
            form = overdispersed(series.counts, _between(series.bounds, unknowns[:, [k]]))
            yield series.rows, series.counts.scale, extrapolated(form, series.counts)

    def score(self, outputs: Matrix, unknowns: Matrix) -> Matrix:
        """The gradient of `smooth_log_likelihood` in the outputs."""
        if not self.dimension:
            return self.targets.score(outputs)
        gaps = self.centre - outputs
        if self.discrepancy:
            normal = np.linalg.solve(self.covariance(unknowns), gaps[:, :, None])[:, :, 0]
        else:  # a target of unknown noise is correlated with no other
            normal = gaps / self.variance(unknowns)
        own = (self.targets.likelihoods != UNKNOWN) & (not self.discrepancy)
        score = np.where(own, self.targets.score(outputs), normal)
        for rows, scale, form in self._estimated_forms(unknowns):
            score[:, rows] = form.score(outputs[:, rows] * scale) * scale
        return score

    def describe(self, unknowns: Matrix) -> dict[str, Vector]:
        """Each unknown under a name for people: in the targets' units, or as a share of them."""
        named = {}
        first = len(self.noisy)
        sds = [("noise", s, k) for k, s in enumerate(self.noisy)]
        sds += [("discrepancy", s, first + 2 * k) for k, s in enumerate(self.biased)]
        for kind, series, column in sds:
            size = series.size * self.targets.scale[series.rows]
            share = _between(SD_BOUNDS, unknowns[:, column])
            if np.allclose(size, size[0], rtol=1e-9, atol=0):
                named[f"{kind} sd of {series.name}"] = share * size[0]
            else:
                named[f"relative {kind} sd of {series.name}"] = share
        for k, series in enumerate(self.biased):
            decay = _between(DECAY_BOUNDS, unknowns[:, first + 2 * k + 1])
            named[f"discrepancy decay of {series.name}"] = decay
        names = [each.name for each in self.dispersed]
        for each in self.dispersed:
            prefix = f"{each.counts.likelihoods[0]} " * (names.count(each.name) > 1)
            dispersion = self.dispersions(unknowns)[:, each.rows[0]]
            named[f"{prefix}dispersion of {each.name}"] = dispersion
        return named


def solve_lower(root: Array, columns: Array) -> Array:
    """Forward substitution for a stack of small systems: (n, d, d), (n, d, k) -> (n, d, k)."""
    solution = np.empty_like(columns)
    for i in range(root.shape[1]):
        known = (root[:, i, None, :i] @ solution[:, :i])[:, 0]
        solution[:, i] = (columns[:, i] - known) / root[:, i, i, None]
    return solution


def _between(bounds: tuple[float, float], position: Array) -> Array:
    return bounds[0] * (bounds[1] / bounds[0]) ** position


def _series(targets: Targets, rows: Indices) -> list[Series]:
    """A series has one sd. Lone targets cannot inform one each, so they share a relative one."""
    series = []
    for name, own in targets.series(rows).items():
        value = np.abs(targets.value[own])
        if name == LONE:
            size = np.where(value > 0, value, value.max() or 1.0)
        else:
            size = np.full(len(own), np.sqrt(np.mean(value**2)) or 1.0)
        series.append(Series(name, own, size / targets.scale[own]))
    return series
