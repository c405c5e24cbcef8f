"""The fitted Gaussian process."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.linalg import blas

from locum.emulators.emulator import ErrorGroup, HeldOut, Latent
from locum.emulators.gp.data import Training, independent_outputs
from locum.emulators.gp.kernels import KERNELS, Hyperparameters, squared_distances
from locum.emulators.gp.likelihood import Factored, factor_with_jitter, trend_basis
from locum.emulators.transforms import InputWarp, OutputTransform
from locum.problem.arrays import Array, Indices, Matrix, Vector

BLOCK = 60_000  # entries of a cross-covariance built at once, so that it stays in cache
MIN_BLOCK_ROWS = 256  # with fewer, the matrix products are slow
MAX_SMALL_RUNS = 64  # up to which a full product is quicker than a triangular one
SHRINKAGE = 0.02  # of the correlation between outputs towards zero, which keeps B invertible
FREEDOM_PER_INPUT = 3  # degrees of freedom: a length scale, a bend, and a slope of the trend
ROUNDING = 1e-13  # share of the prior variance that is lost when the explained part is subtracted


@dataclass(frozen=True)
class Group:
    """Outputs that share one correlation, and so one Cholesky factor."""

    outputs: Indices
    fit: Factored
    freedom_per_input: float = FREEDOM_PER_INPUT

    @cached_property
    def error(self) -> ErrorGroup:
        """The covariance B between the outputs, estimated from the leave-one-out z-scores.

        Hyperparameters tuned on these same n runs make the z-scores too small. So B is multiplied
        by (n + p) / (n − p), as for a regression's prediction error, where p counts the degrees of
        freedom that they used. The denominator is held at n / 4 or more.
        """
        fit = self.fit
        z = fit.weights * np.sqrt(fit.left_out_variance)[:, None]
        seen = (z**2).mean(axis=0)
        own, shrinkage = np.maximum(seen, fit.variance), min(SHRINKAGE + 1 / len(z), 1)
        runs = fit.data.counts.sum()
        used = 2 + self.freedom_per_input * fit.hyper.inputs / independent_outputs(z)
        own = own * (runs + used) / max(runs - used, runs / 4)
        shared = z * np.sqrt((1 - shrinkage) * own / len(z) / np.maximum(seen, 1e-300))
        return ErrorGroup(self.outputs, shared.T, shrinkage * own)

    def prior_covariance(self, a: Array, b: Array) -> Array:
        """The prior covariance between two sets of warped points."""
        hyper = self.fit.hyper
        squared = squared_distances((a - 0.5) / hyper.lengths, (b - 0.5) / hyper.lengths)
        covariance = KERNELS[hyper.kernel].correlation(squared)
        covariance += (hyper.trend * trend_basis(a)) @ trend_basis(b).swapaxes(-1, -2)
        if hyper.level:
            covariance += hyper.level
        return covariance

    def whiten(self, cross: Matrix) -> Matrix:
        """L⁻¹k for each row k, which it overwrites."""
        return blas.dtrmm(1, self.fit.inverse_cholesky, cross.T, lower=1, overwrite_b=1).T

    def left_out(self) -> tuple[Matrix, Vector]:
        """The mean and the scale c of each run, predicted from the others."""
        residuals, variance = self.fit.held_out
        return self.fit.data.means - residuals, variance

    def noise(self, points: Matrix) -> Vector:
        return self.fit.hyper.nugget(points)

    def predict(self, points: Matrix) -> tuple[Matrix, Vector]:
        """The posterior mean kᵀK⁻¹Y, and the scale c = k(x, x) − kᵀK⁻¹k of its error."""
        fit, hyper = self.fit, self.fit.hyper
        n, inputs = fit.warped.shape
        to_distances, to_trend, to_mean = self._products
        # Each point is a column, so that every loop runs along the points and not along the inputs.
        basis, scaled = np.ones((inputs + 1, len(points))), np.ones((inputs + 2, len(points)))
        np.subtract(hyper.warp(np.asfortranarray(points)).T, 0.5, out=basis[:inputs])
        np.divide(basis[:inputs], hyper.lengths[:, None], out=scaled[:inputs])
        np.einsum("ij,ij->j", scaled[:inputs], scaled[:inputs], out=scaled[inputs])
        mean, explained = np.empty((len(self.outputs), len(points))), np.empty(len(points))
        size = max(BLOCK // n, MIN_BLOCK_ROWS)
        for start in range(0, len(points), size):
            rows = slice(start, start + size)
            squared = to_distances @ scaled[:, rows]
            cross = KERNELS[hyper.kernel].correlation(np.abs(squared, out=squared)).T
            cross = blas.dgemm(1, basis[:, rows].T, to_trend, 1, cross, overwrite_c=1)
            np.matmul(to_mean, np.vstack([cross.T, basis[-1, rows]]), out=mean[:, rows])
            if n > MAX_SMALL_RUNS:
                cross = blas.dtrmm(1, fit.inverse_cholesky, cross, 1, 1, 1, overwrite_b=1)
            else:
                cross = (fit.inverse_cholesky @ cross.T).T
            explained[rows] = np.einsum("ij,ij->i", cross, cross)
        prior = 1 + hyper.level + hyper.trend * np.einsum("ij,ij->j", basis, basis)
        return mean.T, np.maximum(prior - explained, ROUNDING * prior)

    @cached_property
    def _products(self) -> tuple[Matrix, Matrix, Matrix]:
        """The runs' factors of the squared distances, of the trend and level, and of the mean."""
        fit, hyper = self.fit, self.fit.hyper
        scaled, trend = (fit.warped - 0.5) / hyper.lengths, hyper.trend * trend_basis(fit.warped)
        trend[:, -1] += hyper.level
        distances = np.column_stack([-2 * scaled, np.ones(len(scaled)), (scaled**2).sum(axis=1)])
        return distances, trend.T, np.column_stack([fit.weights.T, fit.data.centre])

    def covariance(self, a: Array, b: Array) -> Array:
        def parts(points: Array) -> tuple[Array, Array]:
            warped = self.fit.hyper.warp(points)
            cross = self.prior_covariance(warped.reshape(-1, warped.shape[-1]), self.fit.warped)
            return warped, self.whiten(cross).reshape(*points.shape[:-1], -1)

        warped_a, whitened_a = parts(a)
        warped_b, whitened_b = (warped_a, whitened_a) if b is a else parts(b)
        return self.prior_covariance(warped_a, warped_b) - whitened_a @ whitened_b.swapaxes(-1, -2)

    def gradient(self, points: Matrix) -> Array:
        fit, hyper = self.fit, self.fit.hyper
        here, runs = (hyper.warp(points) - 0.5) / hyper.lengths, (fit.warped - 0.5) / hyper.lengths
        steepness = KERNELS[hyper.kernel].steepness(squared_distances(here, runs))
        pulled = np.stack([steepness @ (fit.weights * u[:, None]) for u in runs.T], axis=-1)
        curved = (pulled - (steepness @ fit.weights)[:, :, None] * here[:, None]) / hyper.lengths
        straight = hyper.trend * fit.weights.T @ (fit.warped - 0.5)
        return (curved + straight) * hyper.warp.slope(points)[:, None]

    def arrays(self) -> dict[str, Array]:
        hyper = self.fit.hyper
        arrays = {"outputs": self.outputs, "kernel": np.array(hyper.kernel)}
        arrays |= {"level": np.array(hyper.level)} if hyper.level else {}
        return arrays | {"span": hyper.span.stacked(), "hyperparameters": hyper.values}


@dataclass(frozen=True)
class GaussianProcess:
    data: Training
    transform: OutputTransform
    parts: tuple[Group, ...]
    family: str = "gp"
    natural: Matrix | None = None  # see `HeldOut`
    rounding: Vector | None = None

    @property
    def groups(self) -> list[ErrorGroup]:
        return [part.error for part in self.parts]

    @cached_property
    def warp(self) -> InputWarp:
        """Each input's bend, averaged over the groups by how much the input matters to them."""
        if not self.parts:
            return InputWarp.spanning(self.data.points)
        hypers = [part.fit.hyper for part in self.parts]
        weights = [len(part.outputs) / part.fit.hyper.lengths**2 for part in self.parts]
        bend = np.average([hyper.warp.bend for hyper in hypers], axis=0, weights=weights)
        return replace(hypers[0].span, bend=bend)

    @cached_property
    def held_out(self) -> HeldOut:
        predicted = self.data.means.copy()
        scale = np.empty((len(self.data), len(self.parts)))
        for g, part in enumerate(self.parts):
            predicted[:, part.outputs], scale[:, g] = part.left_out()
        return HeldOut(
            self.data.points, self.data.means, predicted, scale, self.natural, self.rounding
        )

    def predict(self, points: Matrix) -> Latent:
        mean = np.empty((len(points), self.data.means.shape[1]), order="F")
        mean[:, self._constant] = self.data.means[0, self._constant]
        scale, points = np.empty((len(points), len(self.parts))), np.asfortranarray(points)
        for g, part in enumerate(self.parts):
            own, scale[:, g] = part.predict(points)
            mean.T[part.outputs] = own.T
        return Latent(mean, scale)

    @cached_property
    def _constant(self) -> Indices:
        is_constant = np.ones(self.data.means.shape[1], bool)
        for part in self.parts:
            is_constant[part.outputs] = False
        return np.flatnonzero(is_constant)

    def noise(self, points: Matrix) -> Matrix:
        nuggets = [part.noise(points) for part in self.parts]
        return np.array(nuggets).reshape(len(self.parts), len(points)).T

    def covariance(self, group: int, a: Array, b: Array) -> Array:
        return self.parts[group].covariance(a, b)

    def gradient(self, points: Matrix) -> Array:
        gradient = np.zeros((len(points), self.data.means.shape[1], points.shape[1]))
        for part in self.parts:
            gradient[:, part.outputs] = part.gradient(points)
        return gradient

    def arrays(self) -> dict[str, Array]:
        """The runs and the hyperparameters. Factors are large, and quick to compute again."""
        arrays = (
            self.data.arrays() | self.transform.arrays() | {"groups": np.array(len(self.parts))}
        )
        for g, part in enumerate(self.parts):
            arrays |= {f"{name}_{g}": array for name, array in part.arrays().items()}
        return arrays


def load_gp(arrays: Mapping[str, Array]) -> GaussianProcess:
    data = Training.load(arrays)
    parts = []
    for g in range(int(arrays["groups"])):
        outputs, span = arrays[f"outputs_{g}"], InputWarp(*arrays[f"span_{g}"])
        kernel, values = str(arrays[f"kernel_{g}"]), arrays[f"hyperparameters_{g}"]
        level = float(arrays.get(f"level_{g}", 0.0))
        hyper = Hyperparameters(kernel, span, values, data.seeds is not None, level)
        parts.append(Group(outputs, factor_with_jitter(data.outputs(outputs), hyper)))
    return GaussianProcess(data, OutputTransform.load(arrays), tuple(parts))
