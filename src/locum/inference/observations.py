"""Runs as they would have been observed, laid out so that they can be compared with the data.

A realisation is given the targets' own errors by drawing them. Its distribution is then that of the
data, whatever their likelihood: for normal errors, its covariance is Σ + C(θ).
"""

import re
from dataclasses import dataclass

import numpy as np
from numpy.random import Generator

from locum.emulators.realisations import ROUNDING, steps_of
from locum.problem.arrays import Indices, Mask, Matrix, Vector
from locum.problem.targets import (
    BETA_BINOMIAL,
    BINOMIAL,
    LOGNORMAL,
    MULTINOMIAL,
    NEGATIVE_BINOMIAL,
    NORMAL,
    POISSON,
    Targets,
)

MAX_COUNT = 1e15  # NumPy draws no Poisson count above about 1e18
# A run has died out if a series' total is this many times smaller than the data's. Any line gives
# the right likelihood. This one is far from the data, and in the gap between an outbreak's modes.
SIZE_RATIO = 10.0
MIN_CLEARANCE = 5.0  # errors of a total; one that is smaller cannot be told from dying out


def cannot_be_drawn(targets: Targets) -> Mask:
    return targets.is_range | targets.is_estimated


def observe(targets: Targets, outputs: Matrix, rng: Generator) -> Matrix:
    """A value for each run and target, in the targets' units. Those with no error are exact."""
    values, kinds = outputs * targets.scale, targets.likelihoods
    normal, positive = rng.standard_normal(values.shape), np.maximum(values, 0)
    if targets.correlation is not None:
        normal = normal @ np.linalg.cholesky(targets.correlation).T
    rows = kinds == NORMAL
    values[:, rows] += normal[:, rows] * targets.se[rows]
    rows = kinds == LOGNORMAL
    values[:, rows] = positive[:, rows] * np.exp(normal[:, rows] * targets.sdlog[rows])
    # An overdispersed count is a plain one whose rate, or probability, is drawn first.
    shape = targets.dispersion[rows := kinds == NEGATIVE_BINOMIAL]
    positive[:, rows] = rng.gamma(shape, positive[:, rows] / shape)
    shape = targets.dispersion[rows := kinds == BETA_BINOMIAL]
    share = np.clip(positive[:, rows], ROUNDING, 1 - ROUNDING)
    positive[:, rows] = rng.beta(shape * share, shape * (1 - share))
    size = targets.size[rows := np.isin(kinds, (POISSON, NEGATIVE_BINOMIAL))]
    values[:, rows] = rng.poisson(np.minimum(positive[:, rows] * size, MAX_COUNT)) / size
    size = np.ceil(targets.size[rows := np.isin(kinds, (BINOMIAL, BETA_BINOMIAL))]).astype(int)
    values[:, rows] = rng.binomial(size, np.minimum(positive[:, rows], 1)) / size
    for group in sorted({targets.groups[row] for row in np.flatnonzero(kinds == MULTINOMIAL)}):
        rows = (kinds == MULTINOMIAL) & (np.array(targets.groups) == group)
        shares, total = positive[:, rows] + 1e-300, int(np.ceil(targets.size[rows][0]))
        values[:, rows] = rng.multinomial(total, shares / shares.sum(axis=1)[:, None]) / total
    return values


def series_and_times(targets: Targets) -> tuple[Indices, Vector]:
    """A series is a group, or names such as `cases_1`, `cases_2`. Its time is x, or that number."""
    parts = [re.fullmatch(r"(.*?)(\d*)\W*", name, re.DOTALL) for name in targets.names]
    stems, numbers = zip(*(part.groups() for part in parts if part), strict=True)
    names = [group or stem for group, stem in zip(targets.groups, stems, strict=True)]
    times = np.where(np.isnan(targets.x), [float(number or "inf") for number in numbers], targets.x)
    return np.unique(names, return_inverse=True)[1], times


@dataclass(frozen=True)
class Arrangement:
    """The targets in order of time, with running totals as increments and no redundant ones."""

    rows: Indices  # of the targets
    less: Indices  # the row that each is an increment on, or −1
    sign: Vector  # −1 for a total that only falls
    series: Indices

    def __call__(self, values: Matrix) -> Matrix:
        own = values[:, self.rows]
        change = self.sign * (own - np.where(self.less < 0, 0, values[:, self.less]))
        return np.where(np.abs(change) > ROUNDING * np.abs(own), change, 0)


def arrange(targets: Targets, values: Matrix) -> Arrangement:
    """What is true of every run and of the data is taken to be true of the model."""
    series, times = series_and_times(targets)
    order, values = np.argsort(times, kind="stable"), np.vstack([values, targets.value])
    less, sign = np.full(len(order), -1), np.ones(len(order))
    for rows in (order[series[order] == each] for each in np.unique(series)):
        for direction in (1, -1):
            if (direction * np.diff(values[:, rows], axis=1) >= 0).all():
                less[rows[1:]], sign[rows[1:]] = rows[:-1], direction

    # A target that is a sum of earlier ones, as a final size is, has no density and adds nothing.
    centred, kept = values - values.mean(axis=0), list[int]()
    axes = np.zeros((len(values), 0))
    for row in order:
        left = centred[:, row] - axes @ (centred[:, row] @ axes)
        size = np.linalg.norm(left)
        is_new = size > ROUNDING * np.linalg.norm(values[:, row])
        if is_new or len(kept) > len(values) / 2:  # too few runs would make any target a sum
            kept.append(row)
        if is_new:
            axes = np.column_stack([axes, left / size])
    rows = np.array(kept or order[:1])
    return Arrangement(
        rows, less[rows], sign[rows], np.unique(series[rows], return_inverse=True)[1]
    )


def size_ratios(
    targets: Targets, arrangement: Arrangement, values: Matrix
) -> tuple[Vector, Vector]:
    """For arranged runs, how many times smaller than the data each is, and how many times larger.

    Sizes are the totals of each series, where those are clear of zero by more than their error.
    """
    data, error = arrangement(targets.value[None])[0], np.nan_to_num(targets.se[arrangement.rows])
    is_size: Mask = (values >= -MIN_CLEARANCE * error).all(axis=0)
    is_size &= (arrangement.less >= 0) | ~np.isin(
        arrangement.rows, arrangement.less[arrangement.sign < 0]
    )
    smaller, larger, step = np.ones(len(values)), np.ones(len(values)), steps_of(values)
    for own in (
        is_size & (arrangement.series == each) for each in set(arrangement.series[is_size])
    ):
        totals, total = values[:, own].sum(axis=1), max(data[own].sum(), 0)
        least = np.hypot(step[own].max(), np.linalg.norm(error[own]))
        larger = np.maximum(larger, totals / (total + least))
        if total > MIN_CLEARANCE * least:
            smaller = np.maximum(smaller, total / np.maximum(totals, ROUNDING * total))
    return smaller, larger
