"""Penalised regression of many outcomes on the same parameters.

The features are turned into orthonormal functions uⱼ with prior variances eⱼ (Demmler and
Reinsch 1975). An outcome's coefficient zⱼ = uⱼ·y is then N(0, a·eⱼ + νⱼ), where νⱼ is its
sampling variance, and the fit keeps the share a·eⱼ / (a·eⱼ + νⱼ) of it. That share is averaged
over the posterior of a, so an outcome that the parameters do not explain is fitted flat.

Matrices have a row a function or outcome, and a column a sample.
"""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import lapack
from scipy.spatial import KDTree
from scipy.special import softmax

from locum.decision.features import CHUNK, features
from locum.problem.arrays import Array, Matrix, Vector

EVIDENCE_ROUNDS = 12  # a fixed number, to bound time; the scales need only be roughly right
MIN_NOISE = 1e-3  # of an outcome's variance; one that is fitted exactly must not set every scale
SIGNALS = np.logspace(-1, 15, 49)  # the grid of a·e₁/ν, from no signal to the limit of a double
MIN_EIGENVALUE = 1e-12  # as a share of the largest; smaller ones are rounding
NEIGHBOURS, NEIGHBOUR_AXES = 4000, 6  # samples and parameters in the test of fit, to bound time
MISFIT_Z = 4.0  # standard errors; high, as the test is made for every group and willingness to pay


@dataclass(frozen=True)
class Basis:
    functions: Matrix  # orthonormal and centred, in single precision
    variances: Vector  # falling from 1
    places: Matrix  # the parameters, scaled by their relevance


@dataclass(frozen=True)
class SmoothFit:
    coefficients: Matrix  # (outcomes, functions), before shrinking
    noise: Matrix  # their sampling variances
    kept: Matrix  # the share of each that the fit keeps
    fitted: Matrix
    residuals: Matrix


def basis_of(values: Matrix, targets: Matrix) -> Basis:
    """`targets`, standardised, settle how much each kind of feature matters."""
    blocks, places = features(values, targets)
    kinds = np.repeat(np.arange(len(blocks)), [len(block) for block in blocks])
    functions = np.vstack(blocks)
    del blocks
    chunks = [slice(start, start + CHUNK) for start in range(0, values.shape[1], CHUNK)]
    gram, products = np.zeros((len(kinds), len(kinds))), np.zeros((len(kinds), len(targets)))
    for chunk in chunks:
        part = functions[:, chunk].astype(float)
        gram += part @ part.T
        products += part @ targets[:, chunk].T
    scales = _prior_scales(gram, products, kinds, values.shape[1])
    sizes, vectors = np.linalg.eigh(scales[:, None] * gram * scales)
    order = np.flatnonzero(sizes > MIN_EIGENVALUE * sizes[-1])[::-1][: values.shape[1] // 2]
    rotation = (scales[:, None] * vectors[:, order] / np.sqrt(sizes[order])).T
    for chunk in chunks:
        functions[: len(order), chunk] = rotation @ functions[:, chunk]
    return Basis(functions[: len(order)], sizes[order] / sizes[-1], places)


def fit(basis: Basis, outcomes: Matrix, blocks: int) -> SmoothFit:
    """`outcomes` are centred. `blocks` is as in `Samples`."""
    functions, n = basis.functions, outcomes.shape[1]
    coefficients = outcomes @ functions.T
    unexplained = outcomes - coefficients @ functions
    noise = _sampling_variances(functions, unexplained, blocks) * n / (n - len(functions) - 1)
    # A function that rests on a few samples fits them closely, which hides its own noise.
    noise = np.maximum(noise, noise.mean(axis=1, keepdims=True))
    noise += 1e-12 * np.einsum("ij,ij->i", outcomes, outcomes, dtype=float)[:, None] / n + 1e-100
    kept = shares_kept(basis, coefficients[:, None], noise)[:, 0]
    fitted = (kept * coefficients).astype(np.float32) @ functions
    residuals = np.subtract(outcomes, fitted, out=unexplained)
    return SmoothFit(coefficients, noise, kept, fitted, residuals)


def shares_kept(basis: Basis, coefficients: Array, noise: Matrix) -> Array:
    """For coefficients of shape (outcomes, versions, functions)."""
    signal = noise.mean(axis=1)[:, None, None] * SIGNALS[:, None] * basis.variances
    total = signal + noise[:, None]
    misfit = np.square(coefficients, dtype=float) @ (1 / total).transpose(0, 2, 1)
    weights = softmax(-(misfit + np.log(total).sum(axis=2)[:, None]) / 2, axis=2)
    return weights @ (signal / total)


def missed_variance(basis: Basis, residuals: Vector) -> float:
    """Variance that the parameters explain and the fit does not, where that is beyond doubt.

    Residuals of nearest neighbours are then alike. Neighbours come from opposite ends of the
    samples, since rows of one block may share a posterior draw.
    """
    count = min(NEIGHBOURS, len(residuals) // 3)
    points = basis.places[np.argsort(-basis.places.std(axis=1))[:NEIGHBOUR_AXES]].T
    nearest = KDTree(points[:count]).query(points[-count:])[1]
    products = residuals[:count][nearest].astype(float) * residuals[-count:]
    is_sure = products.mean() > MISFIT_Z * products.std() / np.sqrt(count)
    return float(products.mean()) if is_sure else 0.0


def _prior_scales(gram: Matrix, products: Matrix, kinds: Vector, n: int) -> Vector:
    """The prior sd of each feature's weight, by the evidence updates of MacKay (1992)."""
    variances = np.ones(kinds[-1] + 1)
    for _ in range(EVIDENCE_ROUNDS):
        scales = np.sqrt(variances[kinds])
        inverse = _inverse(scales[:, None] * gram * scales + np.eye(len(gram)))
        weights = scales[:, None] * (inverse @ (scales[:, None] * products))
        used = np.maximum(1 - np.diag(inverse), 1e-12)
        squares = n - (weights * (2 * products - gram @ weights)).sum(axis=0)
        noise = np.maximum(squares / max(n - used.sum(), 1), MIN_NOISE)
        sizes = np.bincount(kinds, (weights**2 / noise).mean(axis=1))
        variances = np.clip(sizes / np.bincount(kinds, used), 0.01 / n, 1e3)
    return np.sqrt(variances[kinds])


def _inverse(matrix: Matrix) -> Matrix:
    """Of a positive definite matrix, in under half the time of a general one."""
    cholesky, failed = lapack.dpotrf(matrix, lower=1)
    if failed:
        return np.linalg.inv(matrix)
    lower = lapack.dpotri(cholesky, lower=1, overwrite_c=1)[0]
    return lower + np.tril(lower, -1).T


def _sampling_variances(functions: Matrix, residuals: Matrix, blocks: int) -> Matrix:
    """The sandwich estimate, which allows for unequal variances and for dependence in blocks."""
    parts = blocks or residuals.shape[1] // CHUNK + 1
    pairs = zip(*(np.array_split(each, parts, 1) for each in (residuals, functions)), strict=True)
    if blocks:
        return np.sum([np.square(r @ u.T, dtype=float) for r, u in pairs], axis=0)
    return np.sum([np.square(r) @ np.square(u).T for r, u in pairs], axis=0, dtype=float)
