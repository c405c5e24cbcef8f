"""Sample the covariances between outputs, B of the response and V of the noise. See `joint.py`.

The data are independent rows zₗ = √λₗ βₗ + εₗ, with βₗ ~ N(0, B) and εₗ ~ N(0, V). Both covariances
have inverse Wishart priors with m + 1 degrees of freedom, whose scales are sampled too. That of V
is diagonal. That of B is Σⱼ ψⱼ sⱼ sⱼᵀ, for *shapes* sⱼ that follow each series of outputs: its
level, its slope, and a bend at each place. Each ψⱼ is about in proportion to how much its shape
varies over the runs. So a weak effect is expected to bend a series where strong ones do, and to be
as smooth elsewhere, which keeps most of the noise out of it.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.random import Generator
from scipy.linalg import blas

from locum.problem.arrays import Indices, Matrix, Vector

RATIOS = np.logspace(-3, 11, 57)  # of an output's signal to its noise, among which it is profiled
MAX_ORDER = 2  # of a series' differences; a third gained nothing on the development models
# The gamma shape of each ψⱼ about its expected value, which lets it be half or twice that.
CONCENTRATION = 5.0
# On the development models, fifteen times this burn-in lowered the error that is claimed by 4%.
BURN_IN, SWEEPS, THINNING = 80, 180, 3
# A shape that the runs cannot see is given this share of the least variance that they could. On the
# development models the error bars held at this share, and were a tenth too wide at one.
UNSEEN = 0.1
JITTER = 1e-11  # keeps a scale positive definite where outputs are tied, as shares that sum to one


@dataclass(frozen=True)
class Sweep:
    """One draw, as V = AᵀA and B = Aᵀ diag(signal) A, with the mean of β given them."""

    mixing: Matrix  # A
    signal: Vector
    mean: Matrix


def profile(values: Vector, rows: Matrix) -> tuple[Vector, Vector, float]:
    """Each output's likeliest ratio of signal to noise and its noise variance, if it stood alone,
    and the mean of their negative log likelihoods."""
    total = 1 + np.outer(RATIOS, values)
    variance = np.maximum((1 / total) @ rows**2 / len(rows), 1e-300)
    loss = (len(rows) * np.log(variance) + np.log(total).sum(axis=1)[:, None]) / 2
    best, columns = loss.argmin(axis=0), np.arange(rows.shape[1])
    return RATIOS[best], variance[best, columns], float(loss[best, columns].mean())


def _amplitudes(values: Vector, rows: Matrix) -> Vector:
    """Each column's variance under B, which is never taken to be zero."""
    ratio, variance, _ = profile(values, rows)
    return np.maximum(ratio, UNSEEN / values[-2]) * variance


def series_shapes(values: Vector, rows: Matrix, series: Sequence[Indices]) -> Matrix:
    """(shapes, outputs). Each series takes the order of differences that makes it likeliest.

    Differencing has determinant one, so that is the order with the least product of amplitudes.
    Outputs that merely look like a series keep the order zero.
    """
    shapes = np.eye(rows.shape[1])
    for own in series:
        options = [np.eye(len(own))]
        for order in range(1, min(MAX_ORDER, len(own) - 1) + 1):
            differences, end = options[-1].copy(), len(own) - order
            differences[:, :end] = np.diff(differences[:, : end + 1], axis=1)
            options.append(differences)
        best = min(options, key=lambda each: np.log(_amplitudes(values, rows[:, own] @ each)).sum())
        shapes[np.ix_(own, own)] = np.linalg.inv(best)
    return shapes


def sample_covariances(values: Vector, rows: Matrix, shapes: Matrix, rng: Generator) -> list[Sweep]:
    """Gibbs sampling. `values` are the λ, ascending, and `rows` are in units of their noise."""
    (n, m), root = rows.shape, np.sqrt(values)[:, None]
    shapes = shapes * np.sqrt(_amplitudes(values, rows @ np.linalg.inv(shapes)))[:, None]
    freedom, ratio = m + 1, profile(values, rows)[0]
    beta = rows * root * ratio / (1 + root**2 * ratio)  # as each output would have it alone
    signal, unmixing = np.linalg.eigh(beta.T @ beta / n)
    signal, mixing = np.maximum(signal, 0) + 1 / values[-1], unmixing.T
    rate = CONCENTRATION * ((shapes @ unmixing) ** 2 @ (1 / signal)).mean() / freedom
    sweeps = []
    for turn in range(BURN_IN + SWEEPS):
        variance = signal / (1 + root**2 * signal)
        mean = rows @ unmixing * root * variance
        if turn >= BURN_IN and turn % THINNING == 0:
            sweeps.append(Sweep(mixing, signal, mean @ mixing))
        beta = (mean + np.sqrt(variance) * rng.standard_normal((n, m))) @ mixing
        residual = rows - root * beta

        precision = (shapes @ unmixing) ** 2 @ (1 / signal)
        scales = rng.gamma(freedom / 2 + CONCENTRATION, 1 / (precision / 2 + rate))
        rate = rng.gamma(m * CONCENTRATION, 1 / scales.sum())
        noise = rng.gamma((freedom + 1) / 2, 2 / (unmixing**2).sum(axis=1))
        of_signal = _wishart_root(shapes.T * scales @ shapes + beta.T @ beta, freedom + n, rng)
        of_noise = _wishart_root(np.diag(noise) + residual.T @ residual, freedom + n, rng)

        whitening = np.linalg.inv(of_noise)
        relative = of_signal @ whitening
        signal, axes = np.linalg.eigh(relative.T @ relative)
        signal = np.maximum(signal, 1e-14 * signal[-1])
        mixing, unmixing = axes.T @ of_noise, whitening @ axes
    return sweeps


def _wishart_root(scale: Matrix, freedom: int, rng: Generator) -> Matrix:
    """R such that RᵀR is an inverse Wishart draw, by Bartlett's decomposition."""
    m = len(scale)
    bartlett = np.tril(rng.standard_normal((m, m)), -1)
    bartlett += np.diag(np.sqrt(rng.chisquare(freedom - np.arange(m))))
    root = np.linalg.cholesky(scale + JITTER * np.diag(np.diag(scale)))
    return np.asarray(blas.dtrsm(1, bartlett, root.T, lower=1))
