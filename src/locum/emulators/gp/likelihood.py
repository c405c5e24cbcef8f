"""The marginal likelihood of a group of outputs, its derivatives, and its maximisation.

With σ² profiled out, the negative log likelihood of an output y at n single runs is (n log(yᵀK⁻¹y /
n) + log |K|) / 2 plus a constant. Nothing here builds an (n, n, d) array: every derivative of K
enters through matrix products.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.linalg import blas, lapack

from locum.emulators.gp.data import Training
from locum.emulators.gp.kernels import KERNELS, Hyperparameters, squared_distances
from locum.problem.arrays import Array, Matrix, Vector

SKETCH_RANK = 3  # combinations of the outputs in the curvature; each costs an n² product
MAX_SKETCHED = 64  # outputs; more are first reduced to one for each run, which is quicker
SMALL_BLOCK = 64  # rows up to which LAPACK inverts a triangle directly; it affects speed only
MIN_VARIANCE = 1e-300  # keeps the logarithm finite for an exact fit
MAX_STEP = 1.5  # in a log hyperparameter; the quadratic model is not trusted further
MAX_NOISE_STEP = 4.0  # the same for the log nugget and slack, whose ranges are far wider
MIN_GAIN = 0.005  # in log likelihood a run: a step that cuts errors by under 0.5% is the last
MAX_REMAINING_GAIN = (  # what all later steps are assumed to gain, in multiples of the last gain
    3.0  # all later steps together rarely gain this many times what the last one did
)
MAX_STEP_FACTOR = 3.0  # bounds the lengthening of Newton's steps
MAX_ITERATIONS = 30  # bounds the time of a search
MAX_BACKTRACKS = 4  # times that a failed step is shortened before the search ends


def trend_basis(warped: Array) -> Array:
    return np.concatenate([warped - 0.5, np.ones((*warped.shape[:-1], 1))], axis=-1)


@dataclass(frozen=True)
class Factored:
    """The Cholesky factorisation of K at some hyperparameters, and what follows from it."""

    data: Training
    hyper: Hyperparameters
    warped: Matrix
    nugget: Vector
    cholesky: Matrix  # lower triangle

    @property
    def centred(self) -> Matrix:
        return self.data.centred

    @cached_property
    def weights(self) -> Matrix:
        return self.solve(self.centred)

    @cached_property
    def variance(self) -> Vector:
        """σ², at its most likely value."""
        squares = (self.centred * self.weights).sum(axis=0) + (1 / self.nugget) @ self.data.scatter
        return np.maximum(squares / self.data.counts.sum(), MIN_VARIANCE)

    @cached_property
    def loss(self) -> float:
        """Negative log likelihood, averaged over the outputs, without its constant."""
        counts = self.data.counts
        determinant = 2 * np.log(np.diag(self.cholesky)).sum() + (counts - 1) @ np.log(self.nugget)
        return float(counts.sum() * np.log(self.variance).mean() + determinant) / 2

    @cached_property
    def objective(self) -> float:
        """Negative log posterior of the hyperparameters, for each independent output."""
        centre, sd, _, _ = self.hyper.prior
        penalty = float((((self.hyper.values - centre) / sd) ** 2).sum())
        return self.loss + penalty / (2 * self.data.effective_outputs)

    @cached_property
    def inverse_cholesky(self) -> Matrix:
        return _invert_lower(self.cholesky)

    @cached_property
    def left_out_variance(self) -> Vector:
        """The variance 1 / K⁻¹ᵢᵢ of each left-out run (Rasmussen and Williams 2006, eq. 5.12)."""
        return 1 / np.einsum("ij,ij->j", self.inverse_cholesky, self.inverse_cholesky)

    @property
    def residuals(self) -> Matrix:
        """(n, m): each run's mean less its prediction from the other runs."""
        return self.weights * self.left_out_variance[:, None]

    @cached_property
    def held_out(self) -> tuple[Matrix, Vector]:
        """Residuals and their variances, with each run left out along with all of its seed.

        Other runs with its seed would predict its noise, and flatter the fit. For the rows B of
        one seed, the residuals are (K⁻¹)_BB⁻¹ A_B.
        """
        residuals, variance, seeds = self.residuals, self.left_out_variance.copy(), self.data.seeds
        for seed in () if seeds is None else np.unique(seeds[seeds >= 0]):
            rows = np.flatnonzero(seeds == seed)
            block = np.linalg.inv(self.inverse_cholesky[:, rows].T @ self.inverse_cholesky[:, rows])
            residuals[rows], variance[rows] = block @ self.weights[rows], np.diag(block)
        return residuals, variance

    @cached_property
    def shared_noise(self) -> Matrix:
        return _shared_noise(self.data, self.hyper)

    def noise_times(self, weights: Matrix) -> Matrix:
        """The noise's part of K, times `weights`. For A, it is the estimate of each run's noise."""
        own = (self.nugget / self.data.precision)[:, None] * weights
        return own + self.shared_noise @ weights if self.hyper.seeded else own

    def with_data(self, data: Training) -> "Factored":
        """For other outputs of the same runs, with nothing factorised or inverted again."""
        other = replace(self, data=data)
        vars(other)["inverse_cholesky"] = self.inverse_cholesky
        return other

    def solve(self, right: Matrix) -> Matrix:
        return lapack.dpotrs(self.cholesky, right, lower=1)[0]

    def left_out_residuals(self, outputs: Matrix) -> Matrix:
        return self.solve(outputs - self.data.average(outputs)) * self.left_out_variance[:, None]

    def left_out_density(self, outputs: Matrix) -> Vector:
        """Mean log density of the left-out runs for each output, at its best variance."""
        variance = self.left_out_variance
        squares = (self.left_out_residuals(outputs) ** 2 / variance[:, None]).mean(axis=0)
        return -(np.log(np.maximum(squares, MIN_VARIANCE)) + np.log(variance).mean()) / 2


def _invert_lower(lower: Matrix) -> Matrix:
    """Invert a triangle by halves, in matrix products: twice as fast as OpenBLAS's own routine."""
    if len(lower) <= SMALL_BLOCK:
        return lapack.dtrtri(lower, lower=1)[0]
    half, inverse = len(lower) // 2, np.zeros(lower.shape, order="F")
    inverse[:half, :half] = first = _invert_lower(lower[:half, :half])
    inverse[half:, half:] = second = _invert_lower(lower[half:, half:])
    corner = blas.dtrmm(1, first, lower[half:, :half], side=1, lower=1)
    inverse[half:, :half] = blas.dtrmm(-1, second, corner, lower=1, overwrite_b=1)
    return inverse


def _shared_noise(data: Training, hyper: Hyperparameters) -> Matrix:
    """What shared seeds add to K (Pearce, Poloczek and Branke 2022). Its diagonal is zero."""
    (share, _, nested), (equal, unequal) = hyper.sharing, data.overlap
    sd, decay = np.sqrt(hyper.nugget(data.points)), np.exp(-hyper.seed_distances(data.points))
    return share * np.outer(sd, sd) * decay * (equal + nested * unequal)


def factor(data: Training, hyper: Hyperparameters) -> Factored | None:
    """Factorise K. The result is None when K is not positive definite in floating point."""
    warped = hyper.warp(data.points)
    scaled = (warped - 0.5) / hyper.lengths
    covariance = KERNELS[hyper.kernel].correlation(squared_distances(scaled, scaled)).T
    blas.dsyrk(hyper.trend, trend_basis(warped), beta=1, c=covariance, lower=1, overwrite_c=1)
    nugget = hyper.nugget(data.points)
    if hyper.level:
        covariance += hyper.level
    if hyper.seeded:
        covariance += _shared_noise(data, hyper)
    diagonal = np.einsum("ii->i", covariance)
    diagonal += nugget / data.precision + hyper.slack * data.remoteness
    cholesky, failed = lapack.dpotrf(covariance, lower=1, overwrite_a=1)
    return None if failed else Factored(data, hyper, warped, nugget, cholesky)


def factor_with_jitter(data: Training, hyper: Hyperparameters) -> Factored:
    """Factorise K, raising the nugget just as far as that needs."""
    hyper = hyper if data.seeds is None else hyper.with_shared_seeds()
    while (factored := factor(data, hyper)) is None:
        hyper = hyper.with_more_jitter()
    return factored


class Derivatives:
    """The derivatives of K and of the loss in each hyperparameter, at one factorisation."""

    def __init__(self, at: Factored) -> None:
        hyper, points = at.hyper, at.data.points
        self.at = at
        self.scaled = (at.warped - 0.5) / hyper.lengths
        self.basis = trend_basis(at.warped)
        self.bending = hyper.warp.by_bend(points)
        distances = squared_distances(self.scaled, self.scaled)
        self.steepness = KERNELS[hyper.kernel].steepness(distances)
        self.standard = at.weights / np.sqrt(at.variance)
        # d log g / d(log nugget, log slack, noise slopes), and the same for K's diagonal
        self.features = np.column_stack(
            [np.ones(len(points)), np.zeros(len(points)), hyper.noise_features(points)]
        )
        self.diagonals = self.features * (at.nugget / at.data.precision)[:, None]
        self.diagonals[:, 1] = hyper.slack * at.data.remoteness
        self.by_sharing: list[Matrix] = []  # dK, for each of `kernels.SHARED_SEED`
        if hyper.seeded:
            share, _, nested = hyper.sharing
            factors = (
                1 - share,
                hyper.seed_distances(points),
                (1 - nested) * (at.data.overlap[1] > 0),
            )
            self.by_sharing = [at.shared_noise * factor for factor in factors]

    def gradient(self) -> Vector:
        """The gradient of `loss`: ½ tr(M dK), with M = K⁻¹ − mean over outputs of a aᵀ / σ²."""
        at, hyper = self.at, self.at.hyper
        m = lapack.dlauum(at.inverse_cholesky, lower=1)[0]
        share = -1 / self.standard.shape[1]
        blas.dsyrk(share, self.standard, beta=1, c=m, lower=1, overwrite_c=1)
        by_basis = hyper.trend * blas.dsymm(1, m, self.basis, lower=1)
        by_noise = np.diag(m) @ self.diagonals / 2
        replicates = at.data.counts - 1 - (at.data.scatter / at.variance).mean(axis=1) / at.nugget
        by_noise += replicates @ self.features / 2
        if hyper.seeded:
            lower = np.tril(m, -1)
            shared = lower * at.shared_noise
            by_noise += (shared.sum(axis=0) + shared.sum(axis=1)) @ self.features / 2
            by_noise = np.append(by_noise, [(lower * each).sum() for each in self.by_sharing])

        m *= self.steepness.T
        product = blas.dsymm(1, m, np.column_stack([self.scaled, self.basis[:, -1]]), lower=1)
        by_scaled = product[:, :-1] - product[:, -1:] * self.scaled
        by_length = -(by_scaled * self.scaled).sum(axis=0)
        by_bend = ((by_scaled / hyper.lengths + by_basis[:, :-1]) * self.bending).sum(axis=0)
        by_trend = (by_basis * self.basis).sum() / 2
        return np.concatenate([by_length, by_bend, [by_trend], by_noise])

    def times(self, a: Vector) -> Matrix:
        """dK a, with a column for each hyperparameter."""
        hyper, d = self.at.hyper, self.at.hyper.inputs
        u, t, z, a = self.scaled, self.bending / hyper.lengths, self.basis, a[:, None]
        product = self.steepness @ np.hstack([u * a, u * u * a, t * a, u * t * a, a])
        fu, fuu, ft, fut = (product[:, k * d : (k + 1) * d] for k in range(4))
        f, za = product[:, -1:], (z * a).sum(axis=0)
        by_length = u * (u * f - 2 * fu) + fuu
        by_bend = u * (ft - t * f) + t * fu - fut
        by_bend += hyper.trend * (self.bending * za[:-1] + z[:, :-1] * (a.T @ self.bending))
        by_noise, by_sharing = self.diagonals * a, [each @ a for each in self.by_sharing]
        if hyper.seeded:
            shared = self.at.shared_noise
            by_noise += (self.features * (shared @ a) + shared @ (self.features * a)) / 2
        return np.column_stack([by_length, by_bend, hyper.trend * z @ za, by_noise, *by_sharing])

    def curvature(self) -> Matrix:
        """The average information, ½ (dK a)ᵀ K⁻¹ (dK a) (Gilmour, Thompson and Cullis 1995).

        It costs a few matrix products, and with it Newton's method needs a fifth of the
        factorisations that L-BFGS does.
        """
        at, counts = self.at, self.at.data.counts
        size, noise = len(at.hyper.values), at.hyper.noise_terms
        curvature, along = np.zeros((size, size)), np.zeros((size, size))
        for a in _sketch(self.standard).T:
            moved = self.times(a)
            whitened = at.inverse_cholesky @ moved
            curvature += whitened.T @ whitened
            along += np.outer(slope := a @ moved, slope)
        curvature[noise, noise] += self.features.T @ (self.features * (counts - 1)[:, None])
        # σ² is profiled out, so a change that only rescales K has no curvature.
        return (curvature - along / counts.sum()) / 2

    def scores(self) -> Matrix:
        """½ aᵀ dK a, (outputs, hyperparameters): the part of the score that differs by output."""
        hyper, a, u = self.at.hyper, self.standard, self.scaled
        t, own = self.bending / hyper.lengths, a * (self.steepness @ a)
        scaled = a[:, :, None] * u[:, None]
        crossed = a[:, :, None] * (self.steepness @ scaled.reshape(len(a), -1)).reshape(
            scaled.shape
        )
        by_length = own.T @ u**2 - np.einsum("nmd,nd->md", crossed, u)
        by_bend = np.einsum("nmd,nd->md", crossed, t) - own.T @ (u * t)
        za = a.T @ self.basis
        by_bend += hyper.trend * za[:, :-1] * (a.T @ self.bending)
        by_trend = hyper.trend * (za**2).sum(axis=1) / 2
        by_noise = a.T**2 @ self.diagonals / 2
        if hyper.seeded:
            by_noise += (a * (self.at.shared_noise @ a)).T @ self.features / 2
        by_sharing = [(a * (each @ a)).sum(axis=0) / 2 for each in self.by_sharing]
        return np.column_stack([by_length, by_bend, by_trend, by_noise, *by_sharing])


def _sketch(columns: Matrix) -> Matrix:
    """A few columns whose outer products sum to about the mean outer product of these."""
    count = columns.shape[1]
    if count > max(len(columns), MAX_SKETCHED):
        values, axes = np.linalg.eigh(columns @ columns.T)
        columns = axes * np.sqrt(np.maximum(values, 0))  # no more, with the same outer products
    if columns.shape[1] > SKETCH_RANK:
        _, axes = np.linalg.eigh(columns.T @ columns)
        rest = axes[:, : 1 - SKETCH_RANK].sum(axis=1)
        columns = columns @ np.column_stack([axes[:, 1 - SKETCH_RANK :], rest])
    return columns / np.sqrt(count)


def optimise(at: Factored, steps: int = MAX_ITERATIONS, rival: float = np.inf) -> Factored:
    """Find the most probable hyperparameters by damped Newton steps.

    The search ends early once it is clear that the objective will not fall to `rival`.
    """
    centre, sd, lowest, highest = at.hyper.prior
    prior_precision = 1 / (at.data.effective_outputs * sd**2)
    longest = np.full(len(sd), MAX_STEP)
    longest[2 * at.hyper.inputs + 1 : 2 * at.hyper.inputs + 3] = MAX_NOISE_STEP
    current, step_factor = at.objective, 1.0
    for _ in range(steps):
        values, derivatives = at.hyper.values, Derivatives(at)
        gradient = derivatives.gradient() + prior_precision * (values - centre)
        curvature = derivatives.curvature() + np.diag(prior_precision)
        pinned = np.where(gradient > 0, values <= lowest, values >= highest)
        step = _damped_step(step_factor * np.where(pinned, 0, gradient), curvature, pinned, longest)
        for _ in range(MAX_BACKTRACKS):
            moved = at.hyper.moved_to(np.clip(values + step, lowest, highest))
            trial = factor(at.data, moved)
            if trial is not None and (gain := current - trial.objective) > 0:
                break
            step /= 3
        else:
            break
        at, current = trial, current - gain
        if gain < MIN_GAIN * len(at.data) or current - rival > MAX_REMAINING_GAIN * gain:
            break
        # The curvature is approximate: lengthen the steps while they gain what the slope promises.
        realised = gain / -(gradient @ step)
        step_factor = float(
            np.clip(step_factor * 0.5 / max(1 - realised, 0.25), 0.5, MAX_STEP_FACTOR)
        )
    return at


def _damped_step(gradient: Vector, curvature: Matrix, pinned: Vector, longest: Vector) -> Vector:
    """Newton's step, with each coordinate damped until it moves no more than `longest`."""
    damping = np.where(pinned, 1e12, 0.0)
    for _ in range(8):
        damped = curvature + np.diag(damping)
        inverse = np.linalg.inv(damped)
        step = -inverse @ gradient
        excess = np.abs(step) / longest - 1
        if excess.max() < 0.1:
            break
        damping += np.maximum(excess, 0) / np.abs(np.diag(inverse))
    return np.clip(step, -longest, longest)
