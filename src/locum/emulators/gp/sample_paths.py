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

from locum.emulators.gp.alike import latent_means, sharing
from locum.emulators.gp.model import ROUNDING, GaussianProcess, Group
from locum.emulators.gp.quantity import QuantityEmulator
from locum.problem.arrays import Array, Matrix, Vector

MIN_EIGENVALUE = 1e-8  # as a share of the largest; dividing by a smaller one magnifies rounding
PATH_BLOCK, ERROR_BLOCK = 2000, 4096  # points at once, to bound memory
CACHED_ROWS = 256  # likewise, so that their covariances with the anchors stay in cache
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
    emulators: Sequence[QuantityEmulator],
    points: Matrix,
    count: int,
    rng: Generator,
    means: Matrix | None = None,
) -> Array:
    """(paths, points, quantities), in natural units and single precision.

    Paths come in opposite pairs. The quantities err together as their left-out residuals do.
    `means` are the `latent_means` at the points, if they are known.
    """
    rows = rng.choice(len(points), min(ANCHORS, len(points)), replace=False)
    means = latent_means(emulators, points) if means is None else means
    errors = np.empty((len(emulators), count, len(points)), np.float32)
    shared = mixed_normals(error_mixing(emulators), len(rows) + 2, errors[:, : count // 2], rng)
    errors[[each.group is None for each in emulators]] = 0
    for _, members in sharing(emulators):
        own = [(emulators[k], means[k], shared[k], errors[k]) for k in members]
        _fill_errors(own, points, rows)
    return errors.transpose(1, 2, 0)


def mixed_normals(mixing: Matrix, shared: int, local: Array, rng: Generator) -> Array:
    """Mixed normals: (quantities, shared, paths), and in `local` (quantities, paths, points)."""
    (_, paths, points), mixing = local.shape, mixing.astype(np.float32)
    normal = rng.standard_normal((mixing.shape[1], shared + points, paths), np.float32)
    for start in range(0, points, CACHED_ROWS):
        part = normal[:, shared + start : shared + start + CACHED_ROWS]
        local[..., start : start + CACHED_ROWS] = np.tensordot(mixing, part.swapaxes(1, 2), 1)
    return np.tensordot(mixing, normal[:, :shared], 1)


def error_bound(figures: Array) -> Array:
    """A 95% bound on the error of `figures[0]`, from its value under each path in `figures[1:]`."""
    return BOUND_IN_SD * np.sqrt(np.square(figures[1:] - figures[0]).mean(axis=0))


def _fill_errors(
    members: Sequence[tuple[QuantityEmulator, Vector, Matrix, Matrix]], points: Matrix, at: Array
) -> None:
    """For emulators with one correlation, each with its mean, its shared normals and its errors.

    The first half of the errors (paths, points) comes holding a normal for each point. The shared
    normals have a row for each anchor, and two more. Those two shift and stretch the whole
    response, each by the typical error over the root of the number of runs. The process believes
    that well-chosen runs leave almost no such error, but on curved models they leave about as much
    as random runs would. What noise leaves is in the process's own covariance, so only the
    `misfit` counts here.
    """
    first, anchors = members[0][0], points[at]
    group = first.gp.parts[0]
    root, axes = inverse_root(group.covariance(anchors, anchors))
    typical = first.latent(anchors)[1].mean() / len(first.gp.data)
    weights = [(shared[:-2].T @ axes).astype(np.float32) for _, _, shared, _ in members]
    for start in range(0, len(points), ERROR_BLOCK):
        rows = slice(start, start + ERROR_BLOCK)
        loadings, local_sd = _loadings(first, points[rows], anchors, root.astype(np.float32))
        for (emulator, mean, shared, errors), z in zip(members, weights, strict=True):
            level = (mean[rows] - mean[at].mean()) / (mean[at].std() or 1)
            shift, stretch = np.float32(np.sqrt(emulator.misfit * typical)) * shared[-2:, :, None]
            step = z @ loadings.T
            step += local_sd * errors[: len(z), rows]
            step += stretch * level.astype(np.float32) + shift
            step *= np.float32(emulator.sd)
            errors[: len(z), rows] = emulator.change(mean[rows], step)
            errors[len(z) :, rows] = emulator.change(mean[rows], -step)


def _loadings(
    emulator: QuantityEmulator, points: Matrix, anchors: Matrix, root: Matrix
) -> tuple[Matrix, Vector]:
    """c(x, A) R, and the sd that it leaves out. Only the covariance needs double precision."""
    group = emulator.gp.parts[0]
    hyper, warp, runs = group.fit.hyper, group.fit.hyper.warp, group.fit.warped
    warped, theirs = warp(np.asfortranarray(points)), warp(anchors)
    centres = np.vstack([theirs, runs])
    known = group.whiten(group.prior_covariance(theirs, runs))
    covariance, variance = np.empty((len(points), len(anchors)), "f4", "F"), np.empty(len(points))
    for start in range(0, len(points), CACHED_ROWS):
        here = warped[(rows := slice(start, start + CACHED_ROWS))]
        prior = group.prior_covariance(centres, here)
        whitened = group.fit.inverse_cholesky @ prior[len(anchors) :]
        np.subtract(prior[: len(anchors)], known @ whitened, out=covariance.T[:, rows])
        own = 1 + hyper.level + hyper.trend * (1 + np.square(here - 0.5).sum(axis=1))
        variance[rows] = np.maximum(own - np.einsum("ij,ij->j", whitened, whitened), ROUNDING * own)
    loadings = (root.T @ covariance.T).T
    variance += 0 if emulator.noisy else group.noise(points)
    variance -= np.einsum("ij,ij->i", loadings, loadings)
    return loadings, np.sqrt(np.maximum(variance, 0)).astype(np.float32)


def error_mixing(emulators: Sequence[QuantityEmulator]) -> Matrix:
    """A square root of the correlation between the emulators' errors.

    It has fewer columns than rows if there are fewer runs than emulators, as that bounds its rank.
    """
    fits = {k: each.group.fit for k, each in enumerate(emulators) if each.group}
    signs, correlation = np.sign([each.unit for each in emulators]), np.eye(len(emulators))
    if len(fits) > 1:
        z = [signs[k] * f.weights[:, 0] * np.sqrt(f.left_out_variance) for k, f in fits.items()]
        correlation[np.ix_(list(fits), list(fits))] = np.nan_to_num(np.corrcoef(z))
    values, axes = np.linalg.eigh(correlation * np.outer(signs, signs))
    root = axes * np.sqrt(np.maximum(values, 0))
    rank = len(emulators) - len(fits) + max((len(fit.data) for fit in fits.values()), default=0)
    return root[:, -rank:] if rank < len(root) else root @ axes.T


def inverse_root(covariance: Matrix) -> tuple[Matrix, Matrix]:
    """R, where R Rᵀ is the pseudo-inverse of the covariance; and the eigenvectors that it keeps."""
    values, axes = np.linalg.eigh(covariance)
    # What lies below the most negative eigenvalue is rounding.
    real = values > max(MIN_EIGENVALUE * values[-1], -10 * values[0], 1e-300)
    return axes[:, real] / np.sqrt(values[real]), axes[:, real]
