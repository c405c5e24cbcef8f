"""An emulator made of any regression surface, with error bars from cross-validation."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Protocol

import numpy as np
from numpy.random import Generator

from locum.emulators import residuals
from locum.emulators.emulator import (
    ErrorGroup,
    HeldOut,
    Hints,
    Latent,
    per_output,
    prefixed,
    under_prefix,
)
from locum.emulators.gp.data import distinct
from locum.emulators.gp.fitting import fit_gp
from locum.emulators.scales import Axes, Scales
from locum.emulators.transforms import InputWarp, OutputTransform
from locum.problem.arrays import Array, Indices, Mask, Matrix, Vector

FOLDS = 10  # the conventional number
MAX_TESTED = 300  # left-out points; they give an RMSE to about 1/√600, or 4%
PILOT_RUNS = 400  # bounds the time of the Gaussian process that tells noise from misfit
NOISE_BAND = 2.0  # outputs share a group if their shares of noise are alike to within this factor


def folds(points: Matrix, rng: Generator, count: int = FOLDS) -> list[Indices]:
    """The rows that each fold leaves out. A large table gets only the first folds.

    Repeats of a point fall in one fold, or they would leak into its training runs.
    """
    first, site = distinct(points)
    site = site if len(first) > 2 else np.arange(len(points))
    sites = site.max() + 1
    count = min(count, sites)
    fold = (rng.permutation(sites) % count)[site]
    needed = min(count, int(np.ceil(MAX_TESTED * count / sites)))
    return [np.flatnonzero(fold == k) for k in range(needed)]


def without(table: Matrix, rows: Indices) -> Matrix:
    return np.delete(table, rows, axis=0)


class Surface(Protocol):
    """A fitted mean response, on the latent scale."""

    @property
    def scales(self) -> Scales: ...

    @property
    def used(self) -> Mask:
        """(outputs, inputs): the inputs that it selected."""
        ...

    @property
    def freedom(self) -> Vector:
        """The degrees of freedom that each output's fit took."""
        ...

    def __call__(self, points: Matrix) -> Matrix: ...

    def gradient(self, points: Matrix) -> Array: ...

    def arrays(self) -> dict[str, Array]: ...


Learner = Callable[[Matrix, Matrix, Hints, Generator], Surface]


@dataclass(frozen=True)
class Errors:
    """The error model of one group of outputs."""

    outputs: Indices
    covariance: Matrix
    slopes: Vector  # see `residuals.profile`
    length: float  # of the correlation between the errors at two points
    noise_ratio: float

    def scale(self, x: Array) -> Array:
        return residuals.profile(x, self.slopes) * residuals.growth(x)

    def arrays(self) -> dict[str, Array]:
        arrays = {"outputs": self.outputs, "covariance": self.covariance, "slopes": self.slopes}
        return arrays | {"length": np.array(self.length), "noise_ratio": np.array(self.noise_ratio)}

    @staticmethod
    def load(arrays: Mapping[str, Array]) -> "Errors":
        length, ratio = float(arrays["length"]), float(arrays["noise_ratio"])
        return Errors(arrays["outputs"], arrays["covariance"], arrays["slopes"], length, ratio)


@dataclass(frozen=True)
class Regression:
    family: str
    surface: Surface
    errors: tuple[Errors, ...]
    held_out: HeldOut

    @cached_property
    def warp(self) -> InputWarp:
        return self.surface.scales.warp

    @property
    def transform(self) -> OutputTransform:
        return self.surface.scales.transform

    @cached_property
    def groups(self) -> list[ErrorGroup]:
        return [ErrorGroup(each.outputs, each.covariance) for each in self.errors]

    def predict(self, points: Matrix) -> Latent:
        x = Axes(self.warp)(points)
        return Latent(self.surface(points), _columns([e.scale(x) for e in self.errors], len(x)))

    def noise(self, points: Matrix) -> Matrix:
        x = Axes(self.warp)(points)
        noise = [e.noise_ratio * residuals.profile(x, e.slopes) for e in self.errors]
        return _columns(noise, len(x))

    def covariance(self, group: int, a: Array, b: Array) -> Array:
        errors, a, b = self.errors[group], Axes(self.warp)(a), Axes(self.warp)(b)
        return residuals.error_covariance(a, b, errors.scale, errors.length)

    def gradient(self, points: Matrix) -> Array:
        return self.surface.gradient(points)

    def arrays(self) -> dict[str, Array]:
        arrays = prefixed("surface", self.surface.arrays()) | prefixed(
            "held", self.held_out.arrays()
        )
        for g, errors in enumerate(self.errors):
            arrays |= prefixed(f"errors_{g}", errors.arrays())
        return arrays | {"groups": np.array(len(self.errors))}


@dataclass(frozen=True)
class RegressionMethod:
    """One family of regressions."""

    family: str
    learn: Learner
    load_surface: Callable[[Mapping[str, Array]], Surface]
    folds: int = FOLDS

    def fit(self, points: Matrix, outputs: Matrix, hints: Hints, rng: Generator) -> Regression:
        """Every choice that `learn` makes is made again in each fold."""
        hints.require_plain(self.family)
        surface, left_out = self.learn(points, outputs, hints, rng), folds(points, rng, self.folds)
        predicted = [self.predict_left_out(points, outputs, r, hints, rng)[0] for r in left_out]
        rows, transform = np.concatenate(left_out), surface.scales.transform
        latent = transform.of_predictions(np.vstack(predicted), outputs)
        held = HeldOut(points[rows], transform(outputs[rows]), latent, np.empty((len(rows), 0)))
        errors = _error_models(surface, held, transform(outputs), hints.stochastic)
        x = Axes(surface.scales.warp)(held.points)
        scale = _columns([(1 + e.noise_ratio) * e.scale(x) for e in errors], len(x))
        return Regression(self.family, surface, errors, replace(held, scale=scale))

    def predict_left_out(
        self, points: Matrix, outputs: Matrix, rows: Indices, hints: Hints, rng: Generator
    ) -> tuple[Matrix, Surface]:
        """These rows' outputs, in natural units, from a fit to the others."""
        surface = self.learn(without(points, rows), without(outputs, rows), hints, rng)
        return surface.scales.transform.inverse(surface(points[rows])), surface

    def load(self, arrays: Mapping[str, Array]) -> Regression:
        errors = [
            Errors.load(under_prefix(f"errors_{g}", arrays)) for g in range(int(arrays["groups"]))
        ]
        surface = self.load_surface(under_prefix("surface", arrays))
        return Regression(
            self.family, surface, tuple(errors), HeldOut.load(under_prefix("held", arrays))
        )


def _error_models(
    surface: Surface, held: HeldOut, latent: Matrix, stochastic: bool
) -> tuple[Errors, ...]:
    varying = np.flatnonzero(np.ptp(latent, axis=0) > 0)
    x, missed = Axes(surface.scales.warp)(held.points), held.observed - held.predicted
    share, error_x, errors = np.ones(latent.shape[1]), x, missed
    if stochastic and len(varying):
        share, rows, errors = _error_share(held, surface.freedom / len(latent))
        error_x = x[rows]
    band, found = np.floor(-np.log(share[varying]) / np.log(NOISE_BAND)), []
    for outputs in (varying[band == each] for each in np.unique(band)):
        slopes, variance = residuals.fit_profile(x, missed[:, outputs])
        variance += (residuals.MIN_ERROR * latent[:, outputs].std(axis=0)) ** 2
        most, own = float(share[outputs].max()), errors[:, outputs]
        sd = np.sqrt(most * variance)
        covariance = residuals.output_correlation(own) * np.outer(sd, sd)
        length = residuals.correlation_length(error_x, own)
        found.append(Errors(outputs, covariance, slopes, length, 1 / most - 1))
    return tuple(found)


def _error_share(held: HeldOut, leverage: Vector) -> tuple[Vector, Indices, Matrix]:
    """The share of each output's residual variance that is error, and not Monte Carlo noise.

    A surface that underfits takes its own misfit for noise, so the noise is that which a
    Gaussian process finds. The error is what is left over, plus one standard error of that
    difference, and is never less than the sampling error of the fit. Also gives some rows, and the
    gaps between the two fits there, which show how errors go together.
    """
    first, site = distinct(held.points)
    rows, count = np.flatnonzero(site < PILOT_RUNS), held.observed.shape[1]
    points, observed = held.points[rows], held.observed[rows]
    pilot = fit_gp(points, observed, resolution=np.full(count, np.inf))
    reference = pilot.held_out.predicted[site[rows]]
    noise = pilot.noise(pilot.held_out.points)
    own = np.maximum(pilot.held_out.scale - noise / pilot.data.precision[:, None], 0)
    noise, own = (per_output(pilot.groups, part, count).mean(axis=0) for part in (noise, own))

    squares, best = (observed - held.predicted[rows]) ** 2, (observed - reference) ** 2
    error = squares - best * noise / np.maximum(noise + own, 1e-300)
    upper = error.mean(axis=0) + error.std(axis=0) / np.sqrt(min(len(first), PILOT_RUNS))
    share = np.maximum(upper / np.maximum(squares.mean(axis=0), 1e-300), leverage)
    share = np.where(noise > 0, np.clip(share, residuals.MIN_ERROR_SHARE, 1), 1)
    return share, rows, reference - held.predicted[rows]


def _columns(vectors: list[Vector], rows: int) -> Matrix:
    return np.array(vectors).reshape(len(vectors), rows).T
