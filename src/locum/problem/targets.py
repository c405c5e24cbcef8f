"""The observations that a model is calibrated to, held by column."""

import re
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any

import numpy as np

from locum.problem import likelihoods as forms
from locum.problem.arrays import Array, Indices, Mask, Matrix, Vector
from locum.problem.parameters import rounded

NORMAL, LOGNORMAL, UNKNOWN = "normal", "lognormal", "unknown"
BINOMIAL, POISSON, MULTINOMIAL = "binomial", "poisson", "multinomial"
NEGATIVE_BINOMIAL, BETA_BINOMIAL, RANGE = "negative-binomial", "beta-binomial", "range"
OVERDISPERSED = (NEGATIVE_BINOMIAL, BETA_BINOMIAL)
LONE = "lone targets"  # the series of those that belong to no other
NOMINAL_NOISE = 0.03  # stands in for unknown noise where only its order of magnitude matters
RANGE_SDS = 3.0  # from a range's middle to its ends, by history matching's three-sigma convention


class ByLabel(str):
    """The place of a target that picks an element of a vector by a year or an age.

    The vector must then have names: element 5 of one without may stand for any year.
    """


@dataclass(frozen=True)
class Targets:
    """A row for each target. Methods take raw outputs, with the targets on their last axis."""

    names: tuple[str, ...]  # the output that each is compared with; may repeat
    labels: tuple[str, ...]  # unique names, for messages and plots
    places: tuple[str, ...]
    likelihoods: Vector
    value: Vector  # for counts, the observed proportion or rate; for a range, a point in it
    se: Vector  # approximate for counts and lognormals; NaN for a range, or noise that is unknown
    low: Vector  # a 95% interval; or a range, one of whose ends may be infinite
    high: Vector
    events: Vector  # NaN except for counts
    size: Vector  # n or exposure; NaN except for counts
    sdlog: Vector  # NaN except for lognormals
    scale: Vector
    groups: tuple[str, ...]  # empty text for a target in no group
    x: Vector  # NaN where not given
    validate: Mask
    weight: Vector
    stage: Vector  # NaN where not given
    settings: dict[str, Vector]
    dispersion: Vector  # NaN except for overdispersed counts, and where it is to be estimated
    correlation: Matrix | None = None  # between the errors of normal targets, if they have any

    def __len__(self) -> int:
        return len(self.names)

    @property
    def outputs(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys(self.names))

    def take(self, rows: Mask | Indices) -> "Targets":
        kept = np.arange(len(self))[rows]

        def part(column: Any) -> Any:
            if isinstance(column, dict):
                return {name: values[kept] for name, values in column.items()}
            return tuple(column[row] for row in kept) if isinstance(column, tuple) else column[kept]

        columns = [field.name for field in fields(self) if field.name != "correlation"]
        taken = Targets(**{name: part(getattr(self, name)) for name in columns})
        if self.correlation is None:
            return taken
        return taken.with_correlation(self.correlation[np.ix_(kept, kept)])

    def with_correlation(self, correlation: Matrix) -> "Targets":
        is_diagonal = np.count_nonzero(correlation) == len(self)
        return replace(self, correlation=None if is_diagonal else correlation)

    @cached_property
    def is_range(self) -> Mask:
        return self.likelihoods == RANGE

    @cached_property
    def is_overdispersed(self) -> Mask:
        return np.isin(self.likelihoods, OVERDISPERSED)

    @cached_property
    def is_multinomial(self) -> Mask:
        return self.likelihoods == MULTINOMIAL

    @cached_property
    def _same_multinomial(self) -> Matrix:
        groups = np.array(self.groups)[self.is_multinomial]
        return (groups[:, None] == groups).astype(float)

    def divisors(self, outputs: Array) -> Array:
        """For a multinomial target, the sum of its group's scaled outputs; for any other, one."""
        rows, found = self.is_multinomial, np.ones(outputs.shape)
        scaled = np.maximum(outputs[..., rows] * self.scale[rows], 0)
        found[..., rows] = forms.group_sums(np.nan_to_num(scaled), self._same_multinomial)
        return found

    def as_shares(self, outputs: Array) -> Array:
        """The outputs, with those of each multinomial divided by their sum, as its values are."""
        return outputs / self.divisors(outputs) if self.is_multinomial.any() else outputs

    @cached_property
    def is_estimated(self) -> Mask:
        """The overdispersed counts whose dispersion is not given."""
        return self.is_overdispersed & np.isnan(self.dispersion)

    @cached_property
    def is_correlated(self) -> Mask:
        if self.correlation is None:
            return np.zeros(len(self), bool)
        return np.count_nonzero(self.correlation, axis=0) > 1

    @cached_property
    def nominal_se(self) -> Vector:
        """The size of a change that matters: `se`, with a stand-in for ranges and for counts.

        A one-sided range has no width. It takes twice the distance from its end to its value, or
        else a share of that end's size, or for an end at zero of the smallest other target's.
        """
        se, sizes = self.se.copy(), np.abs(self.value)
        if (rows := self.is_range).any():
            value, low, high = self.value[rows], self.low[rows], self.high[rows]
            arm = np.where(np.isinf(high - low), np.minimum(value - low, high - value), np.inf)
            size = np.where(value != 0, np.abs(value), sizes[sizes > 0].min(initial=1.0))
            half = np.minimum(arm, (high - low) / 2)
            se[rows] = np.where(half > 0, half / RANGE_SDS, NOMINAL_NOISE * size)
        for kind in OVERDISPERSED:
            own = self.is_estimated & (self.likelihoods == kind)
            events, size = self.events[own], self.size[own]
            rarer = np.minimum(events, size - events) if kind == BETA_BINOMIAL else events
            se[own] = np.sqrt(rarer + 0.5 + (NOMINAL_NOISE * rarer) ** 2) / size
        return se

    def series(self, rows: Indices) -> dict[str, Indices]:
        """These rows by group, by repeated output, or as `inc_1`, `inc_2`, …; lone ones last."""
        members: dict[str, list[int]] = {}
        for row in rows:
            members.setdefault(self.series_name(row), []).append(row)
        found = {name: own for name, own in members.items() if len(own) > 1}
        if lone := [own[0] for own in members.values() if len(own) == 1]:
            found[LONE] = found.pop(LONE, []) + lone
        return {name: np.array(own) for name, own in found.items()}

    def series_name(self, row: int) -> str:
        return self.groups[row] or re.sub(r"[_.]?\d+$", "", self.names[row])

    def estimated_series(self) -> list[tuple[str, Indices]]:
        """The fitted counts that share each unknown dispersion."""
        rows = self.is_estimated & ~self.validate
        kinds = (np.flatnonzero(rows & (self.likelihoods == kind)) for kind in OVERDISPERSED)
        return [each for own in kinds for each in self.series(own).items()]

    def fitted(self) -> "Targets":
        """The rows that are not kept for validation."""
        return self.take(~self.validate)

    def log_likelihood(self, outputs: Array) -> Array:
        """The sum over the targets. Those of unknown noise or dispersion add nothing.

        A NaN gives -inf, as does an output outside its range.
        """
        total = self.smooth_log_likelihood(outputs)
        if not self.is_range.any():
            return total
        return np.where(self.beyond(outputs).any(axis=-1), -np.inf, total)

    def beyond(self, outputs: Array) -> Array:
        """How far each output lies above (+) or below (−) its range, in `nominal_se`; else 0."""
        rows, beyond = self.is_range, np.zeros_like(outputs, float)
        m = outputs[..., rows] * self.scale[rows]
        nearest = np.clip(m, self.low[rows], self.high[rows])
        beyond[..., rows] = (m - nearest) / self.nominal_se[rows]
        return beyond

    def smooth_log_likelihood(self, outputs: Array) -> Array:
        """`log_likelihood` without the ranges."""
        scaled = outputs if (self.scale == 1).all() else outputs * self.scale
        total = np.zeros(scaled.shape[:-1])
        for rows, form in self._forms:
            total += form.saturated - 0.5 * forms.total_deviance(form, scaled[..., rows])
        return np.fmax(total, -np.inf)

    def score(self, outputs: Array) -> Array:
        """The gradient of `smooth_log_likelihood`."""
        scaled = outputs * self.scale
        score = np.zeros(scaled.shape)
        for rows, form in self._forms:
            score[..., rows] = form.score(scaled[..., rows])
        return score * self.scale

    def residuals(self, outputs: Array) -> Array:
        """Each target's own deviance residual, positive where the model is above.

        A target with no `se` gives NaN.
        """
        return self._uncorrelated.independent_residuals(outputs)

    def departures(self, outputs: Array) -> Array:
        """`independent_residuals`, and for a range a residual that is ±3 at its ends."""
        found, rows = self.independent_residuals(outputs), self.is_range
        m, se = outputs[..., rows] * self.scale[rows], self.nominal_se[rows]
        above = np.maximum((m - self.high[rows]) / se + RANGE_SDS, 0)
        found[..., rows] = above + np.minimum((m - self.low[rows]) / se - RANGE_SDS, 0)
        return found

    @property
    def has_departures(self) -> Mask:
        return np.isfinite(self.se) | self.is_range

    @cached_property
    def _uncorrelated(self) -> "Targets":
        return replace(self, correlation=None)

    def independent_residuals(self, outputs: Array) -> Array:
        """Residuals whose squares add up to χ²: a correlated target's is given those before it."""
        scaled = outputs * self.scale
        residuals = np.full(scaled.shape, np.nan)
        for rows, form in self._forms:
            m = scaled[..., rows]
            residuals[..., rows] = np.copysign(np.sqrt(form.deviance(m)), form.difference(m))
        return residuals

    def features(self) -> dict[str, int]:
        """What a summary says beyond the likelihoods' names: counts of targets, where not zero."""
        counts = {"correlated": self.is_correlated, "estimated_dispersion": self.is_estimated}
        return {name: int(rows.sum()) for name, rows in counts.items() if rows.any()}

    def identity(self) -> dict[str, Any]:
        """What a stored analysis's key holds: all that bears on a fit, so no label or axis."""
        optional: dict[str, Any] = {}
        if self.is_overdispersed.any():
            optional["dispersion"] = rounded(self.dispersion)
        if self.is_range.any():
            optional["ranges"] = rounded([self.low[self.is_range], self.high[self.is_range]])
        if self.correlation is not None:
            optional["correlation"] = rounded(self.correlation[np.tril_indices(len(self), -1)])
        return {
            "names": list(self.names),
            "likelihoods": self.likelihoods.tolist(),
            "groups": list(self.groups),
            "validate": self.validate.tolist(),
            "settings": {name: rounded(values) for name, values in self.settings.items()},
            "value": rounded(self.value),
            "se": rounded(self.se),
            "events": rounded(self.events),
            "size": rounded(self.size),
            "sdlog": rounded(self.sdlog),
            "scale": rounded(self.scale),
            "weight": rounded(self.weight),
            "stage": rounded(self.stage),
            **optional,
        }

    @cached_property
    def _forms(self) -> list[tuple[Indices | slice, forms.Likelihood]]:
        found: list[tuple[Indices | slice, forms.Likelihood]] = []
        known = ~self.is_estimated & ~self.is_correlated
        if len(rows := np.flatnonzero(self.is_correlated)):
            assert self.correlation is not None
            covariance = (self.correlation * np.outer(self.se, self.se))[np.ix_(rows, rows)]
            found.append((rows, forms.CorrelatedNormal(self.value[rows], covariance)))
        for kind in sorted(set(self.likelihoods[known]) - {UNKNOWN, RANGE}):
            rows = np.flatnonzero(known & (self.likelihoods == kind))
            whole = len(rows) == len(self)  # a slice spares a copy of every output
            found.append((slice(None) if whole else rows, _form(kind, self.take(rows))))
        return found


def _form(kind: str, rows: Targets) -> forms.Likelihood:
    inner: forms.Likelihood
    if kind == NORMAL:
        return forms.NormalError(rows.value, rows.se)
    if kind == LOGNORMAL:
        inner = forms.LogNormalError(rows.value, rows.sdlog)
    elif kind == POISSON:
        inner = forms.Poisson(rows.events, rows.size)
    elif kind == BINOMIAL:
        inner = forms.Binomial(rows.events, rows.size)
    elif kind in OVERDISPERSED:
        inner = overdispersed(rows, rows.dispersion)
    else:
        inner = forms.Multinomial(rows.events, rows._same_multinomial)
    return extrapolated(inner, rows)


def overdispersed(rows: Targets, dispersion: Array) -> forms.NegativeBinomial | forms.BetaBinomial:
    """The likelihood of counts that are all of one of the two kinds."""
    is_rate = rows.likelihoods[0] == NEGATIVE_BINOMIAL
    form = forms.NegativeBinomial if is_rate else forms.BetaBinomial
    return form(rows.events, rows.size, dispersion)


def extrapolated(inner: forms.Likelihood, rows: Targets) -> forms.Extrapolated:
    floor, ceiling = forms.MIN_RELATIVE_OUTPUT * rows.value, np.full(len(rows), np.inf)
    if rows.likelihoods[0] in (BINOMIAL, BETA_BINOMIAL):
        margin = np.maximum(forms.MIN_RELATIVE_OUTPUT * (1 - rows.value), np.finfo(float).eps)
        ceiling = np.where(rows.value < 1, 1 - margin, 1.0)
    return forms.Extrapolated(inner, floor, ceiling, rows.nominal_se)
