"""Outputs over the sample under draws of emulator error, and what those do to the figures.

The draws are never held for all outputs at once. The outputs of a group share one shape of error,
each with a size of its own, so an output's draws are made when they are asked for.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from locum.decision.intervals import QUANTILES
from locum.emulators.gp.sample_paths import BOUND_IN_SD, error_bound
from locum.problem.arrays import Indices, Mask, Matrix, Vector

# To bound the time of a long series, each output's error is first gauged on a few samples: FOR_MEAN
# for its mean, and FOR_END around each end of its interval. The worst are then judged on them all.
FOR_MEAN, FOR_END, CLOSELY_JUDGED = 128, 16, 8
ROUNDING = 1e-9  # of an output's size; a smaller sd is a solver's or a sum's rounding
# Of the noise in one run. No affordable number of runs would give a tenth of a smaller sd, nor show
# that it is zero, so such an output's error is judged against its noise.
FAINT = 0.25


@dataclass(frozen=True)
class FigureErrors:
    """95% bounds on the emulator error in each output's figures, as shares of its sd."""

    mean: Vector
    quantile: Vector
    worst: Indices  # the outputs that were judged on every sample, the least accurate first
    scale: Vector  # what the shares are of: the sd, unless that is lost in rounding or noise
    is_faint: Mask  # it is lost in noise

    @property
    def standard_errors(self) -> Vector:
        """Of the means, in the outputs' units."""
        return self.mean * self.scale / BOUND_IN_SD


@dataclass(frozen=True)
class Paths:
    values: Matrix  # (samples, outputs)
    draws: Callable[[int, Indices], Matrix]  # of one output at some rows: (paths, rows)
    size: Vector  # of the numbers that each output was computed from
    noise: Vector  # the Monte Carlo sd of each output in one run

    def take(self, outputs: Indices) -> "Paths":
        def draws(output: int, rows: Indices) -> Matrix:
            return self.draws(outputs[output], rows)

        return Paths(self.values[:, outputs], draws, self.size[outputs], self.noise[outputs])

    def minus(self, other: "Paths") -> "Paths":
        """The paired difference, sample by sample and path by path."""

        def draws(output: int, rows: Indices) -> Matrix:
            return self.draws(output, rows) - other.draws(output, rows)

        size, noise = np.maximum(self.size, other.size), np.hypot(self.noise, other.noise)
        return Paths(self.values - other.values, draws, size, noise)

    def figure_errors(self) -> FigureErrors:
        sd = self.values.std(axis=0)
        is_faint = sd < FAINT * self.noise
        scale = np.where(is_faint, self.noise, np.maximum(sd, ROUNDING * self.size))
        units = np.where(scale > 0, scale, np.inf)
        found = np.array([self._rough_errors(j) / unit for j, unit in enumerate(units)])
        done, judged = np.zeros(len(sd), bool), np.arange(len(sd))
        for output in np.argsort(-found.max(axis=1)):
            if done.sum() >= CLOSELY_JUDGED and found[output].max() <= found[done].max():
                break
            found[output], done[output] = self._errors(output) / units[output], True
        worst = judged[done][np.argsort(-found[done].max(axis=1))][:CLOSELY_JUDGED]
        return FigureErrors(found[:, 0], found[:, 1], worst, scale, is_faint)

    def _errors(self, output: int) -> Vector:
        """Bounds on the error in the output's mean, and in the worse end of its interval."""
        values = np.vstack(
            [self.values[:, output], self.draws(output, np.arange(len(self.values)))]
        )
        ends = np.sort(values)[:, self._ranks]
        return np.array([error_bound(values.mean(axis=1)), error_bound(ends).max()])

    def _rough_errors(self, output: int) -> Vector:
        """To first order, a quantile's error is the mean error of the samples next to it."""
        values, last = self.values[:, output], len(self.values) - 1
        around = (self._ranks[:, None] + np.arange(FOR_END) - FOR_END // 2).clip(0, last)
        rows = np.append(np.argsort(values)[around], np.arange(min(FOR_MEAN, last)))
        moved = np.vstack([values[rows], self.draws(output, rows)])
        low, high, mean = (
            error_bound(x.mean(axis=1)) for x in np.hsplit(moved, [FOR_END, 2 * FOR_END])
        )
        return np.array([mean, max(low, high)])

    @property
    def _ranks(self) -> Indices:
        return np.round(np.multiply(QUANTILES, len(self.values) - 1)).astype(int)


def largest(values: Matrix) -> Vector:
    """The greatest magnitude in each column."""
    return np.abs(values).max(axis=0, initial=0)


def is_constant(values: Matrix, size: Vector) -> Mask:
    return np.asarray(np.ptp(values, axis=0) <= ROUNDING * size)
