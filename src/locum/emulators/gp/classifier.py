"""Learn a region of the parameters, such as where the model fails, from runs in and out of it.

The region is where a latent Gaussian process f is positive. Runs tell only its sign, and a few
may tell it wrongly (a failure by chance). It is fitted by expectation propagation (Minka 2001;
Rasmussen and Williams 2006, 3.6). Most such regions are cut off by a nearly flat boundary that
involves few parameters, so the kernel is linear, with a weight for each parameter that is
learnt, plus a curved part whose size is chosen by leave-one-out probability.
"""

from dataclasses import dataclass, replace

import numpy as np
from numpy.random import Generator
from scipy.special import erfcx, log_ndtr, ndtr

from locum.emulators.gp.kernels import squared_distances
from locum.problem.arrays import Mask, Matrix, Vector

# (variance, length), from nearly flat to very curved
CURVED_PARTS = ((1e-4, 1.0), (0.1, 0.6), (10.0, 0.3))
LATENT_NOISE = 1e-6  # variance of f's own noise; tiny, since the boundary is sharp
# Relevances are updated in ROUNDS rounds of SWEEPS sweeps, which bounds the time. Parallel updates
# of the sites oscillate unless they are damped.
ROUNDS, SWEEPS, DAMPING = 4, 12, 0.5
MAX_RUNS = 400  # callers thin their runs to this many, since each sweep inverts a matrix
MAX_DEPTH = 4.0  # sds inside the region beyond which the posterior has, in effect, no mass
# For each sd beyond that. It is finite, but outweighs any fit that an emulator claims there.
DEPTH_PENALTY = 1e3


@dataclass(frozen=True)
class ClassifierKernel:
    relevance: Vector
    curved: float
    length: float

    def __call__(self, a: Matrix, b: Matrix) -> Matrix:
        scale = np.sqrt(self.relevance)
        a, b = a * scale, b * scale
        return 0.25 + a @ b.T + self.curved * np.exp(squared_distances(a, b) / -(self.length**2))

    def gradient(self, a: Matrix, b: Matrix, weights: Matrix) -> Matrix:
        """Σⱼ weightsᵢⱼ ∂k(aᵢ, bⱼ) / ∂aᵢ, with a row for each aᵢ."""
        scale = np.sqrt(self.relevance)
        curved = self.curved * np.exp(squared_distances(a * scale, b * scale) / -(self.length**2))
        pulls = 2 * weights * curved / self.length**2
        return self.relevance * ((weights + pulls) @ b - pulls.sum(axis=1, keepdims=True) * a)

    def variance(self, a: Matrix) -> Vector:
        return 0.25 + a**2 @ self.relevance + self.curved


@dataclass(frozen=True)
class RegionClassifier:
    centre: Vector
    width: Vector
    runs: Matrix  # centred and scaled
    kernel: ClassifierKernel
    weights: Vector
    precision: Matrix  # (K + site variances)⁻¹
    log_score: float  # sum of the log probabilities of each run's side, given the others

    def latent(self, theta: Matrix) -> tuple[Vector, Vector]:
        """Mean and variance of f."""
        points = (theta - self.centre) / self.width
        cross = self.kernel(points, self.runs)
        variance = self.kernel.variance(points) - ((cross @ self.precision) * cross).sum(axis=1)
        return cross @ self.weights, np.maximum(variance, 0) + LATENT_NOISE

    def probability(self, theta: Matrix) -> Vector:
        """The probability that each point lies inside the region."""
        mean, variance = self.latent(theta)
        return ndtr(mean / np.sqrt(variance))

    def log_outside(self, theta: Matrix) -> Vector:
        mean, variance = self.latent(theta)
        depth = mean / np.sqrt(variance)
        return log_ndtr(-depth) - DEPTH_PENALTY * np.maximum(depth - MAX_DEPTH, 0)

    def log_outside_gradient(self, theta: Matrix) -> Matrix:
        """(θ, parameters): the gradient of `log_outside`, through the depth z = m / √v.

        With k the covariances with the runs, m = k·w and v = k(x, x) − kᵀPk, so that
        dz = (w / √v + z Pk / v) · dk − z dk(x, x) / 2v.
        """
        points, kernel = (theta - self.centre) / self.width, self.kernel
        mean, variance = (each[:, None] for each in self.latent(theta))
        depth, cross = mean / np.sqrt(variance), kernel(points, self.runs)
        by_cross = self.weights / np.sqrt(variance) + depth / variance * (cross @ self.precision)
        slopes = kernel.gradient(points, self.runs, by_cross)
        slopes -= depth / variance * kernel.relevance * points
        hazard = np.sqrt(2 / np.pi) / erfcx(depth / np.sqrt(2))  # φ(z) / Φ(−z)
        return -(hazard + DEPTH_PENALTY * (depth > MAX_DEPTH)) * slopes / self.width

    def covariance(self, theta: Matrix) -> Matrix:
        points = (theta - self.centre) / self.width
        cross = self.kernel(points, self.runs)
        return self.kernel(points, points) - cross @ self.precision @ cross.T

    def most_informative(self, theta: Matrix, count: int) -> list[int]:
        """Rows at which runs would tell most about where the boundary cuts through these θ."""
        (mean, variance), covariance = self.latent(theta), self.covariance(theta)
        uncertainty, rows = np.exp(-(mean**2) / (2 * variance)), []
        for _ in range(count):
            own = np.maximum(np.diag(covariance), 0) + LATENT_NOISE
            explained = covariance**2 / np.outer(own, variance)
            rows.append(int(np.argmax(uncertainty * (explained @ uncertainty))))
            # The sign of a centred normal variable explains 2/π of its variance.
            column = covariance[rows[-1]]
            covariance = covariance - 2 / np.pi * np.outer(column, column) / own[rows[-1]]
            uncertainty[(theta == theta[rows[-1]]).all(axis=1)] = 0
        return rows

    def paths(self, theta: Matrix, count: int, rng: Generator) -> Mask:
        """(paths, θ): whether each θ is inside, for draws of f from its posterior."""
        values, axes = np.linalg.eigh(self.covariance(theta))
        noise = rng.standard_normal((count, len(theta))) * np.sqrt(
            np.maximum(values, 0) + LATENT_NOISE
        )
        return self.latent(theta)[0] + noise @ axes.T > 0


def fit_region(theta: Matrix, inside: Mask, false_positive_rate: float = 0.0) -> RegionClassifier:
    """`false_positive_rate` is the probability that a run outside the region is labelled inside."""
    centre, width = theta.mean(axis=0), np.maximum(np.ptp(theta, axis=0), 1e-300)
    runs, d = (theta - centre) / width, theta.shape[1]
    fits = []
    for curved, length in CURVED_PARTS:
        kernel = ClassifierKernel(np.full(d, 1 / d), curved, length)
        sites = np.zeros(len(runs)), np.zeros(len(runs))
        for round_ in range(ROUNDS):
            covariance = kernel(runs, runs)
            sites, precision, weights, log_score = _propagate(
                covariance, inside, false_positive_rate, sites
            )
            if round_ < ROUNDS - 1:
                kernel = _reweigh(kernel, runs, covariance, precision, weights)
        fits.append(RegionClassifier(centre, width, runs, kernel, weights, precision, log_score))
    return max(fits, key=lambda fit: fit.log_score)


def _propagate(
    covariance: Matrix, inside: Mask, false_positive_rate: float, sites: tuple[Vector, Vector]
) -> tuple[tuple[Vector, Vector], Matrix, Vector, float]:
    """Parallel expectation propagation.

    A site is the normal approximation of one run's likelihood, held as its precision τ and its
    precision times its mean ν. The clips keep τ finite and positive for a mislabelled run.
    """
    tau, nu = sites
    sign, floor = np.where(inside, 1.0, -1.0), np.where(inside, false_positive_rate, 0.0)
    for sweep in range(SWEEPS + 1):
        root = np.sqrt(tau)
        scale = np.outer(root, root)
        precision = np.linalg.inv(np.eye(len(tau)) + scale * covariance) * scale
        weights = nu - precision @ (covariance @ nu)
        if sweep == SWEEPS:
            break
        variance = np.diag(covariance) - ((covariance @ precision) * covariance).sum(axis=1)
        variance = np.maximum(variance, 1e-12)
        cavity = 1 / np.maximum(1 / variance - tau, 1e-6)
        centre = cavity * (covariance @ weights / variance - nu)
        sd = np.sqrt(cavity + LATENT_NOISE)
        z = np.clip(sign * centre / sd, -6, 30)
        chance = floor + (1 - floor) * ndtr(z)
        hazard = (1 - floor) * np.exp(-(z**2) / 2) / (np.sqrt(2 * np.pi) * chance)
        shrink = np.clip(hazard * (z + hazard), 0, 0.999) * cavity / sd**2
        new_tau = shrink / (cavity * (1 - shrink))
        new_nu = (centre + sign * cavity * hazard / sd) * (new_tau + 1 / cavity) - centre / cavity
        tau, nu = tau + DAMPING * (new_tau - tau), nu + DAMPING * (new_nu - nu)
    return (tau, nu), precision, weights, float(np.log(chance).sum())


def _reweigh(
    kernel: ClassifierKernel, runs: Matrix, covariance: Matrix, precision: Matrix, weights: Vector
) -> ClassifierKernel:
    """A multiplicative step up the evidence in each parameter's relevance (MacKay 1992)."""
    squares = runs**2 * kernel.relevance
    scaled = runs * np.sqrt(kernel.relevance)
    curved = covariance - 0.25 - scaled @ scaled.T

    def along(matrix: Matrix) -> Vector:
        """tr(matrix dK), for dK the derivative in each log relevance."""
        bent = matrix * curved
        lengths = squares.T @ bent.sum(axis=1) - (scaled * (bent @ scaled)).sum(axis=0)
        return (scaled * (matrix @ scaled)).sum(axis=0) - 2 * lengths / kernel.length**2

    wanted, expected = along(np.outer(weights, weights)), along(precision)
    ratio = np.clip((np.maximum(wanted, 0) + 0.05) / (np.maximum(expected, 0) + 0.05), 0.1, 10)
    relevance = kernel.relevance * ratio
    return replace(kernel, relevance=np.maximum(relevance / relevance.sum(), 1e-4))
