"""The values that an output can take, so that no count is negative and no proportion exceeds one.

An emulator's errors are normal, and know of no bound. So its predictions and intervals are cut at
the bounds 0 and 1 (or 100, for a percentage), as firmly as the evidence for each allows:

    a target's likelihood implies it          always
    no run passes it, and runs gather at it   unless the whole interval lies well beyond it
    no run passes it                          unless the prediction itself lies beyond it

An output that some run takes past a bound does not have that bound.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from locum.problem.arrays import Array, Matrix, Vector
from locum.problem.marginals import Z_95
from locum.problem.targets import (
    BETA_BINOMIAL,
    BINOMIAL,
    LOGNORMAL,
    MULTINOMIAL,
    OVERDISPERSED,
    POISSON,
    Targets,
)

ROUNDING = 1e-12  # of an output's size: a run this far past a bound, as 1 − Σp may be, is on it
# Runs gather at a bound if one is on it, or if this share of them is within this share of their
# range from it: ten times as many as an even spread would put there.
GATHERED_SHARE, NEAR = 0.1, 0.01
# "Well beyond", as a share of the runs' range. It is the loosest default tolerance of an emulator,
# which may overshoot a kink by so much.
WELL_BEYOND = 0.05


@dataclass(frozen=True)
class Bound:
    """A lower bound. An upper one is held as the lower bound of the negated output."""

    at: float = -np.inf
    # How far below it a whole interval must lie to refute it. With None, the prediction will do.
    margin: float | None = np.inf

    def floor(self, value: Array, high: Array) -> Array:
        refuted = value < self.at if self.margin is None else high < self.at - self.margin
        return np.where(refuted, -np.inf, self.at)


@dataclass(frozen=True)
class NaturalRange:
    lower: Bound = Bound()
    upper: Bound = Bound()

    def clip(self, runs: Array) -> Array:
        return np.clip(runs, self.lower.at, -self.upper.at)

    def cut(self, value: Array, low: Array, high: Array) -> Array:
        """Predictions and the ends of their intervals, stacked in that order, within the range."""
        floor, ceiling = self.lower.floor(value, high), -self.upper.floor(-value, -low)
        return np.clip([value, low, high], floor, ceiling)

    def cut_normal(self, mean: Array, sd: Array) -> Array:
        """Likewise, for the 95% intervals of normal errors."""
        return self.cut(mean, mean - Z_95 * sd, mean + Z_95 * sd)


def natural_range(runs: Vector, targets: Targets | None = None) -> NaturalRange:
    """Of one output, from its values in the runs and from the targets on it."""
    runs = runs[np.isfinite(runs)]
    observed = () if targets is None else (targets.value / targets.scale)[~targets.is_range]
    seen = np.append(runs, observed)
    stated = NaturalRange() if targets is None else likelihood_range(targets)
    if not len(runs):
        return stated
    rounding = ROUNDING * np.abs(seen).max()
    if seen.min() < -rounding:
        return NaturalRange()
    if np.isfinite(stated.lower.at):  # a rate has no ceiling, however small it is in the runs
        holds = seen.max() <= rounding - stated.upper.at
        return stated if holds else NaturalRange(stated.lower)
    lower = _shown(runs, 0.0, rounding)
    if seen.max() <= 1 + rounding:
        return NaturalRange(lower, _shown(-runs, -1.0, rounding))
    percent = _shown(-runs, -100.0, rounding)
    is_percent = seen.max() <= 100 + rounding and percent.margin is not None
    return NaturalRange(lower, percent if is_percent else Bound())


def natural_ranges(
    names: Sequence[str], runs: Matrix, targets: Targets | None = None
) -> dict[str, NaturalRange]:
    """`runs` has a column for each of these outputs."""
    return {
        name: natural_range(values, targets and targets.take(np.array(targets.names) == name))
        for name, values in zip(names, runs.T, strict=True)
    }


def likelihood_range(targets: Targets) -> NaturalRange:
    """Where the likelihoods of these targets, all on one output, are defined."""
    if not np.isin(
        targets.likelihoods, (BINOMIAL, LOGNORMAL, MULTINOMIAL, POISSON, *OVERDISPERSED)
    ).any():
        return NaturalRange()
    scales = targets.scale[np.isin(targets.likelihoods, (BINOMIAL, BETA_BINOMIAL))]
    return NaturalRange(Bound(0.0), Bound(-1 / scales.min()) if len(scales) else Bound())


def _shown(runs: Vector, at: float, rounding: float) -> Bound:
    """A lower bound that no run passes. Whole numbers are counts, which gather at zero."""
    gaps, width = runs - at, float(np.ptp(runs))
    is_gathered = gaps.min() <= rounding or (gaps <= NEAR * width).mean() >= GATHERED_SHARE
    is_count = at == 0 and (runs % 1 == 0).all()
    return Bound(at, WELL_BEYOND * width if is_gathered or is_count else None)
