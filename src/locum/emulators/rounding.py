"""Noisy outputs that were saved with few decimals, read as the intervals that they stand for.

A run is taken to be a gamma variable with mean μ and a variance proportional to μ over its size,
as a count's is. An output that can be negative is first moved far from zero, where that is normal.
A rounded run is then replaced by

    y* = μ + (E[y | its interval] − μ) / I

where I is the share of the information that rounding leaves. This is a step of Fisher scoring. The
mean of y* is μ, and its variance is that of the noise over I, so a fit to y* has error bars that
allow for what the rounding lost.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import gammainc, gammaincc

from locum.problem.arrays import Array, Indices, Mask, Matrix, Vector

MAX_DECIMALS = 12  # beyond this, rounding cannot be told from a double's own precision
# Noise with an sd above this many steps leaves the mean of the rounded values right to within
# 1e-4 of a step (Sheppard 1898), and they need no correction. Its square is held against the
# mean square residual.
MAX_NOISE = 0.7
# A count over a round number of people lies on a grid too, and is exact. Its variance in steps is
# about a binomial's. Below this share of that, the grid is due to rounding.
MAX_DISPERSION = 0.5
NOISE_SDS = np.geomspace(0.1, 1.0, 11)  # tried, in steps; with less, few runs would count at all
NOISE_RUNS = 1000  # at most, to choose among those; they fix an sd more finely than that grid
MIN_INFORMATION = 0.1  # bounds the weight of a run that lies on the wrong side of a boundary
MIN_THIRD_LEVEL = 5  # runs off the two commonest values, before the size of the noise shows
LARGE_SHARE = 0.25  # of the runs; about the last two rounds of a job that chooses sizes
MIN_ON_GRID = 6  # values that all lack a digit, which happens by chance once in a million
MIN_KEPT = 10  # distinct values that kept their digits, before their spread is believed
MAX_LEAST = 0.4  # in steps; it leaves a zero's interval some width
MIN_MEAN = 0.02  # in steps; a fit below it is held there, since a gamma's mean is positive
FAR = 100.0  # steps from zero at which a gamma is as good as normal
MIN_PROBABILITY = 1e-12  # of an interval; a run that is less likely is put at its nearer end


def rounding_step(values: Vector) -> float:
    """The last decimal place in use; zero for whole numbers, or if there is no sign of rounding.

    Some programs keep the digits of a value that would round to zero, so a few may be off the grid.
    """
    for decimals in range(MAX_DECIMALS if np.ptp(values) else 0):
        step, on_grid = 10.0**-decimals, _on_grid(values, 10.0**-decimals)
        large = np.abs(values) > step / 2
        if large.any() and on_grid[large].all() and on_grid.mean() > 0.5:
            return step if decimals else 0.0
    return 0.0


def rounding_steps(outputs: Matrix, sizes: Vector) -> Vector:
    """That of each output. Counts from small runs are on a grid that those of larger runs leave."""
    steps = np.array([rounding_step(column) for column in outputs.T])
    on_grid, sizes = _on_grid(outputs, np.where(steps > 0, steps, 1)), sizes[:, None]
    largest_on = (sizes * (on_grid & (outputs != 0))).max(axis=0)
    return steps * (on_grid.all(axis=0) | (~on_grid & (sizes <= largest_on)).any(axis=0))


def steps_shown_by_sizes(outputs: Matrix, sizes: Vector | None) -> Vector:
    """The step of each output whose large runs lie on a coarser grid than exact counts would.

    Those runs alone also show rounding to whole numbers, and to a few significant digits.
    """
    if sizes is None or not np.ptp(sizes):
        return np.zeros(outputs.shape[1])
    large = sizes >= np.quantile(sizes, 1 - LARGE_SHARE)
    of_all = rounding_steps(outputs, sizes)
    of_large = 10 * rounding_steps(outputs[large] / 10, sizes[large])
    of_large *= (np.count_nonzero(outputs[large], axis=0) >= MIN_ON_GRID) & (
        of_large * sizes[large].min() >= 2
    )
    return np.maximum(of_all * (of_all * sizes.max() >= 2), of_large)


def _on_grid(values: Array, step: Array | float) -> Mask:
    return np.isclose(values / step, np.round(values / step), rtol=1e-13, atol=0)


def shows_its_noise(values: Vector) -> bool:
    """Whether a rounded output takes enough values to tell its noise from its slopes.

    With two values, the runs show where the mean crosses the boundary between them. They do not
    show how far it goes on either side, since twice the slopes with twice the noise look the same.
    """
    return bool(np.sort(np.unique(values, return_counts=True)[1])[:-2].sum() >= MIN_THIRD_LEVEL)


@dataclass(frozen=True)
class Intervals:
    """The rounded outputs of some runs. `values` and `noise` are in steps."""

    columns: Indices
    step: Vector
    values: Matrix  # (runs, columns), moved by `shift`
    shift: Vector
    exact: Mask  # the values that kept their digits
    least: Vector  # the lower end of a zero's interval
    noise: Vector  # the sd of a usual run where it cannot be learnt; otherwise NaN

    @staticmethod
    def found(
        outputs: Matrix, predicted: Matrix, precision: Vector, independent: bool
    ) -> "Intervals | None":
        """Those whose rounding is coarser than their noise. `predicted` leaves each run out.

        Residuals show a grid to be rounding only if the runs' noise is `independent`.
        """
        steps = rounding_steps(outputs, precision)
        columns = np.flatnonzero(steps)
        step, own = steps[columns], outputs[:, columns]
        values, exact = own / step, ~_on_grid(own, step)
        # A first fit to many zeros can be wild, and the noise is no more than any fit leaves.
        fitted = np.clip(predicted[:, columns] / step, values.min(axis=0), values.max(axis=0))
        fits = fitted, np.average(values, 0, precision)
        squares = np.min([np.average((values - fit) ** 2, 0, precision) for fit in fits], axis=0)
        most = np.abs(own).max(axis=0)
        whole = np.select([most <= 1, most <= 100], [1, 100], np.inf)  # a share, or a percentage
        count = np.average(np.abs(values) * (1 - np.abs(own) / whole), 0, precision)
        proven = exact.any(axis=0) | (independent & (squares < MAX_DISPERSION * count))
        kept = np.isin(step, step[proven]) & (squares < MAX_NOISE**2)
        if not kept.any():
            return None
        floor = _least_zero(values, exact)
        values, least = values[:, kept], values[:, kept].min(axis=0)
        shift = np.where(least < 0, np.round(FAR - least), 0)
        noise = np.full(len(shift), np.nan)
        found = Intervals(
            columns[kept], step[kept], values + shift, shift, exact[:, kept], floor[kept], noise
        )
        # Zeros are a quarter of a step on average, if nothing else is known.
        mean = found._mean(predicted)
        first = found._likeliest_noise(mean + np.maximum(1 - mean, 0) / 4, precision)
        return replace(found, noise=np.where(list(map(shows_its_noise, values.T)), np.nan, first))

    def middles(self, outputs: Matrix) -> Matrix:
        """`outputs` with each rounded one at the middle of its interval, where a fit starts."""
        outputs = outputs.copy()
        outputs[:, self.columns] = (np.mean(self._ends(), axis=0) - self.shift) * self.step
        return outputs

    def scored(
        self, outputs: Matrix, fitted: Matrix, left_out: Matrix, precision: Vector
    ) -> Matrix:
        """`outputs` with y* for the rounded ones. The noise is learnt from `left_out` means."""
        mean, learnt = self._mean(fitted), self._likeliest_noise(self._mean(left_out), precision)
        noise = np.where(np.isnan(self.noise), learnt, self.noise)
        scale = self._scale(noise, mean, precision)
        shape, (low, high) = mean / scale, self._ends()
        chance, first, second = (_between(shape + k, low / scale, high / scale) for k in range(3))
        likely, chance = chance > MIN_PROBABILITY, np.maximum(chance, MIN_PROBABILITY)
        expected = np.where(likely, mean * first / chance, np.clip(mean, low, high))
        left = np.where(
            likely & ~self.exact, mean * (mean + scale) * second / chance - expected**2, 0
        )
        expected = np.where(self.exact, self.values, expected)
        lost = np.minimum(left / (mean * scale), 1)
        information = np.maximum(1 - np.average(lost, 0, precision), MIN_INFORMATION)
        target = (mean + (expected - mean) / information - self.shift) * self.step
        outputs = outputs.copy()
        outputs[:, self.columns] = target
        return outputs

    def _mean(self, predicted: Matrix) -> Matrix:
        mean = predicted[:, self.columns] / self.step + self.shift
        return np.clip(mean, MIN_MEAN, self.values.max(axis=0) + 1)

    def _ends(self) -> tuple[Matrix, Matrix]:
        """A value that kept its digits is given an interval of a hundredth of a step."""
        half = np.where(self.exact, 0.005, 0.5)
        return np.maximum(self.values - half, self.least * ~self.exact), self.values + half

    def _scale(self, noise: Array, mean: Matrix, precision: Vector) -> Array:
        """The gamma's variance over its mean, if a run of the usual size and mean has this sd."""
        usual = np.average(precision, weights=precision)
        return noise**2 / mean.mean(axis=0) * usual / precision[:, None]

    def _likeliest_noise(self, mean: Matrix, precision: Vector) -> Vector:
        """The mean of the log sd under its likelihood, which moves smoothly with the fit."""
        some = slice(None, None, -(-len(mean) // NOISE_RUNS))
        scale = self._scale(NOISE_SDS[:, None, None], mean, precision)[:, some]
        mean, low, high = (each[some] for each in (mean, *self._ends()))
        chance = _between(mean / scale, low / scale, high / scale)
        score = np.log(np.maximum(chance, MIN_PROBABILITY)).sum(axis=1)
        weights = np.exp(score - score.max(axis=0))
        return np.exp(np.log(NOISE_SDS) @ weights / weights.sum(axis=0))


def _least_zero(values: Matrix, exact: Mask) -> Vector:
    """If the smallest values kept their digits, a zero lies above them all, or is truly zero.

    True zeros are taken to be rare where those values are many, and mostly far from zero.
    """
    kept = np.unique(values[exact])
    if len(kept) < MIN_KEPT or kept[0] < 0:
        return np.zeros(values.shape[1])
    is_rising = (exact * (values - kept[-1] / 2)).sum(axis=0) > 0
    return is_rising * min(kept[-1], MAX_LEAST)


def _between(shape: Array, low: Array, high: Array) -> Array:
    """The chance that a gamma of unit scale lies between the ends, from its nearer tail."""
    upper, chance = low > shape, np.empty(shape.shape)
    for side, tail in ((upper, gammaincc), (~upper, gammainc)):
        chance[side] = np.abs(tail(shape[side], high[side]) - tail(shape[side], low[side]))
    return chance
