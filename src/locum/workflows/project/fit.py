"""One emulator for any number of outputs.

Outputs share a Gaussian process's correlation, in a few groups, each output on its own scale. A
prediction is then a weighted sum of the runs, with one set of weights for a group. So a long series
has a rank no higher than the number of runs, nothing is truncated, and hundreds of outputs take
the same few Cholesky factors as ten.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.random import Generator

from locum.emulators.gp.model import GaussianProcess, Group
from locum.emulators.gp.quantity import LINEAR_BEYOND, QuantityEmulator
from locum.emulators.gp.sample_paths import draw_errors
from locum.emulators.sampling import Sampling
from locum.emulators.transforms import NONE, OutputTransform
from locum.problem.arrays import Array, Indices, Mask, Matrix, Vector
from locum.problem.natural_range import NaturalRange
from locum.workflows.project.low_rank import fit_low_rank
from locum.workflows.project.paths import ROUNDING, Paths, is_constant, largest
from locum.workflows.sample_emulation.fit import (
    MAX_WIDENING,
    PATHS,
    held_out_count,
    least_widening,
    widening_factors,
)
from locum.workflows.sample_emulation.strategy import FIRST_RUNS

# A logarithm is offset by the larger of these shares of the least value and of the sd among the
# samples. An epidemic that dies out in a remote run then does not dominate the fit.
OFFSET_OF_LEAST, OFFSET_OF_SD = 1e-2, 1e-6


@dataclass(frozen=True)
class OutputScale:
    """From the process's latent scale to one output's own. See `QuantityEmulator.natural`."""

    sign: float
    transform: OutputTransform
    ceiling: Vector  # the latent value beyond which it goes on as a straight line

    def natural(self, latent: Array) -> Array:
        if self.transform.kinds[0] == NONE:
            return self.sign * latent
        held = np.minimum(latent, self.ceiling)
        value = self.sign * np.maximum(self.transform.inverse(held), 0)
        is_beyond = latent.max(initial=-np.inf) > self.ceiling[0]
        return value + self.slope(self.ceiling) * (latent - held) if is_beyond else value

    def slope(self, latent: Vector) -> Vector:
        return self.sign * self.transform.slope(np.minimum(latent, self.ceiling)[:, None])[:, 0]


@dataclass(frozen=True)
class OutputsFit:
    """`group` and the fields after it have an entry for each output."""

    gp: GaussianProcess
    shapes: tuple[QuantityEmulator, ...]  # for each group: its error, with an sd of one
    group: Indices  # −1 for a constant
    sd: Vector  # latent, in multiples of its group's error
    scales: tuple[OutputScale, ...]
    ranges: tuple[NaturalRange, ...]
    size: Vector

    def values(self, points: Matrix) -> Matrix:
        return self._natural(self.gp.predict(points).mean)

    def slopes(self, points: Matrix, outputs: Indices) -> Matrix:
        """(outputs, points): the change in an output for an error of one in its group."""
        latent = self.gp.predict(points).mean
        return np.array([self.sd[j] * self.scales[j].slope(latent[:, j]) for j in outputs])

    def predict_runs(self, points: Matrix, precision: Vector) -> tuple[Matrix, Matrix]:
        """The value and sd of a new run at each point, its noise included."""
        found = self.gp.predict(points)
        step = self._by_output(found.scale + self.gp.noise(points) / precision[:, None])
        low, high = self._natural(found.mean - step), self._natural(found.mean + step)
        return self._natural(found.mean), np.abs(high - low) / 2

    def paths(self, points: Matrix, rng: Generator) -> Paths:
        latent = np.asfortranarray(self.gp.predict(points).mean)
        errors = [draw_errors([each], points, PATHS, rng)[..., 0] for each in self.shapes]
        errors.append(np.zeros((1, len(points)), np.float32))

        def draws(output: int, rows: Indices) -> Matrix:
            error = self.sd[output] * errors[self.group[output]][:, rows].astype(float)
            return self.scales[output].natural(latent[rows, output] + error)

        is_noisy = any(each.noisy for each in self.shapes)  # and so no output takes a logarithm
        noise = self._by_output(self.gp.noise(points)).mean(axis=0) * is_noisy
        return within_ranges(Paths(self._natural(latent), draws, self.size, noise), self.ranges)

    def _natural(self, latent: Matrix) -> Matrix:
        return np.array([each.natural(z) for each, z in zip(self.scales, latent.T, strict=True)]).T

    def _by_output(self, variances: Matrix) -> Matrix:
        """From the variance of each group's error to the latent sd of each output."""
        return np.sqrt(np.pad(variances, [(0, 0), (0, 1)]))[:, self.group] * self.sd


@dataclass(frozen=True)
class HeldOutRuns:
    """(held-out runs, outputs), from an emulator that was fitted without those runs."""

    observed: Matrix
    predicted: Matrix
    sd: Matrix
    widening: Vector


def within_ranges(paths: Paths, ranges: Sequence[NaturalRange]) -> Paths:
    """Cut each output at its natural bounds, unless a sample lies beyond one under every path."""
    limits, values = np.tile([-np.inf, np.inf], (len(ranges), 1)), paths.values
    for j, own in enumerate(values.T):
        ends = paths.draws(j, np.array([own.argmin(), own.argmax()]))
        least, most = ends[:, 0].max(), ends[:, 1].min()
        limits[j] = ranges[j].lower.floor(least, least), -ranges[j].upper.floor(-most, -most)

    def draws(output: int, rows: Indices) -> Matrix:
        return np.clip(paths.draws(output, rows), *limits[output])

    return replace(paths, values=np.clip(values, *limits.T), draws=draws)


def fit_outputs(
    points: Matrix,
    outputs: Matrix,
    remoteness: Vector,
    noisy: bool,
    ranges: Sequence[NaturalRange],
    size: Vector | None = None,
    sampling: Sampling | None = None,
) -> tuple[OutputsFit, HeldOutRuns]:
    """The runs stand with the nearest and latest last. Those are held out to test the error bars.

    An output that is the same in all the runs among the samples is taken for a constant. `size` is
    that of the numbers that the outputs were computed from, if they are differences.
    """
    outputs = np.column_stack([each.clip(y) for each, y in zip(ranges, outputs.T, strict=True)])
    near = outputs[_nearest(remoteness)]
    size = largest(near) if size is None else size
    is_flat = is_constant(near, size)
    outputs = np.where(is_flat, np.median(near, axis=0), outputs)
    offset = np.maximum(OFFSET_OF_LEAST * abs(near).min(axis=0), OFFSET_OF_SD * near.std(axis=0))
    # The logarithm of a noisy value is biased. That of an output which is often zero would make a
    # cliff of a mere bend, and yet win by the density that it gives those runs.
    offset = np.where(((near == 0).sum(axis=0) > 1) | noisy, np.inf, offset)

    def fitted(rows: slice) -> OutputsFit:
        runs = points[rows], outputs[rows], remoteness[rows]
        own = sampling and sampling.take(np.arange(len(points))[rows])
        return _fit(*runs, noisy, offset, tuple(ranges), size, own)

    count, precision = held_out_count(len(points)), (sampling or Sampling()).precision(len(points))
    observed, (predicted, sd) = (
        outputs[-count:],
        fitted(slice(-count)).predict_runs(points[-count:], precision[-count:]),
    )
    factors = widening_factors(observed, predicted, sd, list(range(len(size))), ROUNDING * size)
    factors = np.where(is_flat, 0, factors).clip(least_widening(noisy, sampling), MAX_WIDENING)
    fit = fitted(slice(None))
    return replace(fit, sd=fit.sd * factors), HeldOutRuns(observed, predicted, sd, factors)


def _fit(
    points: Matrix,
    outputs: Matrix,
    remoteness: Vector,
    noisy: bool,
    offset: Vector,
    ranges: tuple[NaturalRange, ...],
    size: Vector,
    sampling: Sampling | None,
) -> OutputsFit:
    signs = np.where((outputs > 0).any(axis=0), 1.0, -1.0)  # so that a loss may take a logarithm
    signed = outputs * signs
    gp = fit_low_rank(points, signed, remoteness, offset, signed[_nearest(remoteness)], sampling)
    ceilings = gp.data.means.max(axis=0) + LINEAR_BEYOND
    scales = tuple(
        OutputScale(sign, gp.transform.take(np.array([j])), ceilings[[j]])
        for j, sign in enumerate(signs)
    )
    group, sd = np.full(len(signs), -1), np.zeros(len(signs))
    for g, part in enumerate(gp.parts):
        group[part.outputs], sd[part.outputs] = g, np.sqrt(np.diag(part.error.covariance))
    shapes = tuple(_shape(part, noisy) for part in gp.parts)
    return OutputsFit(gp, shapes, group, sd, scales, ranges, size)


def _nearest(remoteness: Vector) -> Mask:
    """The runs among the samples, and the next nearest if those are few."""
    return (remoteness == 0) | (np.arange(len(remoteness)) >= len(remoteness) - FIRST_RUNS)


def _shape(part: Group, noisy: bool) -> QuantityEmulator:
    """The group's middle output alone, with error bars that are scaled to an sd of one."""
    data = part.fit.data.outputs(np.array([len(part.outputs) // 2]))
    alone = Group(np.zeros(1, int), replace(part.fit, data=data))
    shape = QuantityEmulator(GaussianProcess(data, OutputTransform.none(1), (alone,)), 1.0, noisy)
    return replace(shape, widening=1 / shape.sd)
