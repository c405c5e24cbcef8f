"""Bayesian regression of a normal variable whose mean and sd both vary, seen only in intervals.

    X, V     (n, p), (n, q) the terms of the mean f = Xβ, and of the log sd s = Vγ
    a, b     (n,) the ends of each observation's interval, in sds from its mean

An observation has the probability Φ(b) − Φ(a). So a count is the interval that rounds to it, a
zero is all that lies below a half, and a yes or no is a half-line, as in probit regression.

Coefficients have normal priors. Those of one *block* share a variance, which is learnt from the
evidence (MacKay 1992), so terms that the runs do not call for are shrunk away. The posterior of
(β, γ) is Laplace's approximation, with the Gauss-Newton curvature. A half-line says where its end
lies in sds from the mean, and nothing about the sd alone. The search credits it with some of that,
which damps the steps where nearly every count is zero. The posterior does not.
"""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import lapack
from scipy.special import log_ndtr

from locum.problem.arrays import Array, Indices, Matrix, Vector
from locum.problem.marginals import LOG_ROOT_TWO_PI

# Prior sds of a coefficient, for terms of unit size and a response whose residual sd is about one.
# The floor keeps some doubt about terms that the runs cannot see; block 0 is left all but free.
FIRST_SD, MIN_SD, FREE_SD, MAX_SD_OF_LOG_SD = 1.0, 0.01, 30.0, 0.5
MAX_LOG_SD = 7.0  # keeps an extrapolated sd within a factor of a thousand of the usual one
FAR = 1e3  # sds; it stands for an infinite end
MIN_ITERATIONS, MAX_ITERATIONS, HALVINGS = 5, 15, 8  # they bound the time
MIN_GAIN = 0.1  # in log posterior: the last step then moved the coefficients by under half an sd


def log_probability(low: Array, high: Array, mean: Array, sd: Array) -> Array:
    """Of a normal variable lying between `low` and `high`. It stays accurate in both tails."""
    a, b = (low - mean) / sd, (high - mean) / sd
    a, b = np.minimum(a, -b), np.minimum(b, -a)  # reflected, if that takes it to the lower tail
    upper = log_ndtr(b)
    return upper + np.log(np.maximum(-np.expm1(log_ndtr(a) - upper), 1e-300))


def sd_of(log_sd: Array) -> Array:
    return np.exp(np.clip(log_sd, -MAX_LOG_SD, MAX_LOG_SD))


@dataclass(frozen=True)
class IntervalRegression:
    coefficients: Vector  # β, then γ
    covariance: Matrix
    mean_terms: int  # p

    def keeping(self, mean_terms: Indices, sd_terms: Indices) -> "IntervalRegression":
        """For points at which all other terms are zero."""
        kept = np.append(mean_terms, self.mean_terms + sd_terms)
        covariance = self.covariance[np.ix_(kept, kept)]
        return IntervalRegression(self.coefficients[kept], covariance, len(mean_terms))

    def predict(self, x: Matrix, v: Matrix) -> tuple[Vector, Vector, Vector]:
        """The mean, the sd, and the variance of the error in that mean."""
        p = self.mean_terms
        error = np.einsum("ij,ij->i", x @ self.covariance[:p, :p], x)
        return x @ self.coefficients[:p], sd_of(v @ self.coefficients[p:]), np.maximum(error, 0)

    def paths(self, x: Matrix, v: Matrix, normal: Matrix) -> tuple[Matrix, Matrix]:
        """(paths, points): the mean and the sd, for each row of standard normal draws."""
        values, axes = np.linalg.eigh(self.covariance)
        drawn = self.coefficients + normal * np.sqrt(np.maximum(values, 0)) @ axes.T
        return drawn[:, : self.mean_terms] @ x.T, sd_of(drawn[:, self.mean_terms :] @ v.T)


def fit_intervals(
    low: Vector, high: Vector, x: Matrix, v: Matrix, blocks: Indices, weights: Vector, start: Vector
) -> IntervalRegression:
    """`blocks` labels the columns of `x` and then of `v`. Without any in `v`, the sd is one.

    `weights` are powers of each observation's likelihood, and `start` is a first guess at β.
    """
    p, labels = x.shape[1], np.unique(blocks, return_inverse=True)[1]
    most = np.where(np.arange(len(blocks)) < p, FREE_SD, MAX_SD_OF_LOG_SD)
    prior_sd = np.where(blocks == 0, FREE_SD, np.minimum(most, FIRST_SD))
    now = np.append(start, np.zeros(v.shape[1]))
    prior_sd = np.maximum(
        prior_sd, np.sqrt(np.bincount(labels, now**2) / np.bincount(labels))[labels]
    )

    def log_probabilities(coefficients: Vector) -> Vector:
        return log_probability(low, high, x @ coefficients[:p], sd_of(v @ coefficients[p:]))

    log_p, gain = log_probabilities(now), np.inf
    for iteration in range(MAX_ITERATIONS + 1):
        mean, sd = x @ now[:p], sd_of(v @ now[p:])
        of_mean, of_log_sd, information, z = _derivatives(low, high, mean, sd, log_p)
        root = np.sqrt(weights * information)[:, None]
        rows, of_v = np.hstack([x * (root / sd[:, None]), v * (root * z[:, None])]), v * root
        curvature = rows.T @ rows + np.diag(prior_sd**-2)
        curvature[p:, p:] += of_v.T @ of_v
        covariance = _inverse(curvature)
        if iteration == MAX_ITERATIONS or (iteration >= MIN_ITERATIONS and gain < MIN_GAIN):
            break

        # The fitted mean takes up a share of each residual, its leverage. As in restricted maximum
        # likelihood that is given back, or the sd would be too small.
        leverage = np.einsum("ij,ij->i", rows[:, :p] @ covariance[:p, :p], rows[:, :p])
        restored = np.append(np.zeros(p), leverage @ v)
        slope = np.append((weights * of_mean / sd) @ x, (weights * of_log_sd) @ v)
        step = covariance @ (slope + restored - now / prior_sd**2)
        for _ in range(HALVINGS):
            trial = log_probabilities(now + step)
            gain = weights @ (trial - log_p) + (restored - (now + step / 2) / prior_sd**2) @ step
            if gain > 0:
                now, log_p = now + step, trial
                break
            step = step / 2

        determined = np.bincount(labels, 1 - np.diag(covariance) / prior_sd**2)
        learnt = np.sqrt(np.bincount(labels, now**2) / np.maximum(determined, 1e-9))[labels]
        prior_sd = np.where(blocks == 0, prior_sd, np.clip(learnt, MIN_SD, most))

    # The half-lines keep as much credit as a prior of MAX_SD_OF_LOG_SD, in case they are all.
    is_open = np.isinf(high - low)
    credit = max((weights * information)[is_open].sum(), MAX_SD_OF_LOG_SD**-2)
    curvature[p:, p:] -= (1 - MAX_SD_OF_LOG_SD**-2 / credit) * of_v[is_open].T @ of_v[is_open]
    return IntervalRegression(now, _inverse(curvature), p)


def _inverse(curvature: Matrix) -> Matrix:
    jitter = np.diag(1e-10 * np.diag(curvature))
    root = lapack.dtrtri(np.linalg.cholesky(curvature + jitter), lower=1)[0]
    return root.T @ root


def _derivatives(
    low: Vector, high: Vector, mean: Vector, sd: Vector, log_p: Vector
) -> tuple[Vector, Vector, Vector, Vector]:
    """The slopes of the log probability in f / sd and in s; the information on f, as a share of
    an exact observation's; and where the observation lies, in sds from the mean."""
    a, b = (np.clip((end - mean) / sd, -FAR, FAR) for end in (low, high))
    at_a, at_b = (np.exp(np.minimum(-(e**2) / 2 - LOG_ROOT_TWO_PI - log_p, 50)) for e in (a, b))
    of_mean, of_log_sd = at_a - at_b, a * at_a - b * at_b
    z = np.where(np.isinf(low), b, np.where(np.isinf(high), a, (a + b) / 2))
    return of_mean, of_log_sd, np.clip(of_mean**2 - of_log_sd, 0, 1), z
