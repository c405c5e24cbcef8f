"""Sample paths: whole functions that a Gaussian process's error could be.

With c the posterior covariance, the error is drawn exactly at some anchors A, and carried to any
other point x by its conditional mean:

    e(x) = c(x, A) R z,   where R Rᵀ = c(A, A)⁻¹ and z is standard normal.

`draw_paths` keeps such paths as smooth functions. `draw_errors` reads them once, over a fixed
sample, and so can add at each point the variance that the anchors leave out.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.random import Generator

from locum.emulators.gp.model import GaussianProcess, Group
from locum.emulators.gp.quantity import QuantityEmulator
from locum.problem.arrays import Array, Matrix

MIN_EIGENVALUE = 1e-8  # as a share of the largest; dividing by a smaller one magnifies rounding
PATH_BLOCK, ERROR_BLOCK = 2000, 4096  # points at once, to bound memory
ANCHORS = 200  # of `draw_errors`; more would keep more of the correlation, and take longer
BOUND_IN_SD = 2.0  # about 95% of a normal error lies within this


@dataclass(frozen=True)
class ErrorPaths:
    """Paths that can be read at any point, again and again, as a search needs."""

    gp: GaussianProcess
    centres: list[Matrix]  # for each group: the anchors, then the runs, warped
    weights: list[Matrix]  # for each group: (centres, paths)
    count: int

    def at(self, points: Matrix) -> Array:
        """(groups, points, paths), in multiples of the group's sd."""
        shapes = np.zeros((len(self.centres), len(points), self.count))
        for g, part in enumerate(self.gp.parts):
            for start in range(0, len(points), PATH_BLOCK):
                warped = part.fit.hyper.warp(points[start : start + PATH_BLOCK])
                cross = part.prior_covariance(warped, self.centres[g])
                shapes[g, start : start + PATH_BLOCK] = cross @ self.weights[g]
        return shapes

    def error(self, shapes: Array, latent: Matrix, output: int) -> Matrix:
        """(points, paths), in the output's units. `latent` is the process's mean at the points."""
        for part, shape in zip(self.gp.parts, shapes, strict=True):
            for position in np.flatnonzero(part.outputs == output):
                sd = np.sqrt(part.error.covariance[position, position])
                natural = self.gp.transform.take(np.array([output])).inverse
                # Rolled, so that the outputs of a group do not all err in the same direction.
                moved = latent[:, [output]] + sd * np.roll(shape, position, axis=1)
                return natural(moved) - natural(latent[:, [output]])
        return np.zeros((len(latent), self.count))


def draw_paths(gp: GaussianProcess, anchors: Matrix, count: int, rng: Generator) -> ErrorPaths:
    centres = [np.vstack([part.fit.hyper.warp(anchors), part.fit.warped]) for part in gp.parts]
    return ErrorPaths(gp, centres, [_weights(p, anchors, count, rng) for p in gp.parts], count)


def _weights(part: Group, anchors: Matrix, count: int, rng: Generator) -> Matrix:
    """c(x, A) α = k(x, A) α − k(x, X) K⁻¹ k(X, A) α, where α has the covariance c(A, A)⁻¹."""
    root, _ = inverse_root(part.covariance(anchors, anchors))
    alpha = root @ rng.standard_normal((root.shape[1], count))
    cross = part.prior_covariance(part.fit.warped, part.fit.hyper.warp(anchors))
    return np.vstack([alpha, -part.fit.solve(cross @ alpha)])


def draw_errors(
    emulators: Sequence[QuantityEmulator], points: Matrix, count: int, rng: Generator
) -> Array:
    """(paths, points, quantities), in natural units and single precision.

    Paths come in opposite pairs. The quantities err together as their left-out residuals do.
    """
    anchors = points[rng.choice(len(points), min(ANCHORS, len(points)), replace=False)]
    shape = (len(emulators), len(anchors) + 2 + len(points), count // 2)
    normal, errors = rng.standard_normal(shape, np.float32), []
    for emulator, weights in zip(
        emulators, error_mixing(emulators).astype(np.float32), strict=True
    ):
        own = np.tensordot(weights, normal, 1)
        errors.append(_errors(emulator, points, anchors, np.hstack([own, -own])).T)
    return np.stack(errors, axis=2)


def error_bound(figures: Array) -> Array:
    """A 95% bound on the error of `figures[0]`, from its value under each path in `figures[1:]`."""
    return BOUND_IN_SD * np.sqrt(np.square(figures[1:] - figures[0]).mean(axis=0))


def _errors(emulator: QuantityEmulator, points: Matrix, anchors: Matrix, normal: Matrix) -> Matrix:
    """(points, paths). `normal` has a row for each anchor, two more, and one for each point.

    Those two shift and stretch the whole response, each by the typical error over the root of the
    number of runs. The process believes that well-chosen runs leave almost no such error, but on
    curved models they leave about as much as random runs would. What noise leaves is in the
    process's own covariance, so only the `misfit` counts here.
    """
    errors = np.zeros((len(points), normal.shape[1]), np.float32)
    if (group := emulator.group) is None:
        return errors
    root, axes = inverse_root(group.covariance(anchors, anchors))
    shared, local = np.vsplit(normal, [len(anchors) + 2])
    z, shift, stretch = axes.T @ shared[:-2], shared[-2], shared[-1]
    usual, usual_variance = emulator.latent(anchors)
    overall_sd = np.sqrt(emulator.misfit * usual_variance.mean() / len(emulator.gp.data))
    for start in range(0, len(points), ERROR_BLOCK):
        rows = slice(start, start + ERROR_BLOCK)
        mean, variance = emulator.latent(points[rows])
        loadings = group.covariance(points[rows], anchors) @ root
        local_sd = np.sqrt(np.maximum(variance - np.square(loadings).sum(axis=1), 0))
        overall = shift + np.outer((mean - usual.mean()) / (usual.std() or 1), stretch)
        error = loadings @ z + local_sd[:, None] * local[rows] + overall_sd * overall
        moved = mean[:, None] + emulator.sd * error
        errors[rows] = emulator.natural(moved) - emulator.natural(mean)[:, None]
    return errors


def error_mixing(emulators: Sequence[QuantityEmulator]) -> Matrix:
    """A square root of the correlation between the emulators' errors."""
    fits = {k: each.group.fit for k, each in enumerate(emulators) if each.group}
    signs, correlation = np.sign([each.unit for each in emulators]), np.eye(len(emulators))
    if len(fits) > 1:
        z = [signs[k] * f.weights[:, 0] * np.sqrt(f.left_out_variance) for k, f in fits.items()]
        correlation[np.ix_(list(fits), list(fits))] = np.nan_to_num(np.corrcoef(z))
    values, axes = np.linalg.eigh(correlation * np.outer(signs, signs))
    return axes * np.sqrt(np.maximum(values, 0)) @ axes.T


def inverse_root(covariance: Matrix) -> tuple[Matrix, Matrix]:
    """R, where R Rᵀ is the pseudo-inverse of the covariance; and the eigenvectors that it keeps."""
    values, axes = np.linalg.eigh(covariance)
    # What lies below the most negative eigenvalue is rounding.
    real = values > max(MIN_EIGENVALUE * values[-1], -10 * values[0], 1e-300)
    return axes[:, real] / np.sqrt(values[real]), axes[:, real]
