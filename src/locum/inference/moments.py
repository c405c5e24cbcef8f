"""Means and sds of draws under importance weights, in units of the draws' own sds."""

import numpy as np

from locum.problem.arrays import Array, Matrix

MIN_VARIANCE = 1e-4  # one dominant weight gives an sd of 0.01, and not of 0, whose log is infinite


def standard_scores(draws: Matrix) -> Matrix:
    """Each column in its own sds from its mean."""
    return (draws - draws.mean(axis=0)) / np.maximum(draws.std(axis=0), 1e-300)


def log_sd(variance: Array) -> Array:
    return np.log(np.maximum(variance, MIN_VARIANCE)) / 2


def moments(standard: Matrix, weights: Array) -> Array:
    """The means of standard scores, stacked on the logs of their sds.

    `weights` is a vector that sums to one, or a matrix of such rows. The result is (2, columns)
    or (2, rows, columns).
    """
    mean = weights @ standard
    return np.array([mean, log_sd(weights @ standard**2 - mean**2)])
