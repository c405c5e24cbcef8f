"""The marginal likelihood of a group of outputs, its derivatives, and its maximisation.

With σ² profiled out, the negative log likelihood of an output y at n single runs is (n log(yᵀK⁻¹y /
n) + log |K|) / 2 plus a constant. Nothing here builds an (n, n, d) array: every derivative of K
enters through matrix products.

Up to a few hundred runs, calling NumPy costs as much as the arithmetic. So each step of the search
makes few calls, keeps its arrays in Fortran order, and skips the terms that the runs do not have.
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
MAX_KEPT_RUNS = 400  # up to which a factorisation keeps F for its derivatives: 1.3 MB more
MIN_VARIANCE = 1e-300  # keeps the logarithm finite for an exact fit
MAX_STEP = 1.5  # in a log hyperparameter; the quadratic model is not trusted further
MAX_NOISE_STEP = 4.0  # the same for the log nugget and slack, whose ranges are far wider
MIN_GAIN = 0.005  # in log likelihood a run: a step that cuts errors by under 0.5% is the last
MAX_REMAINING_GAIN = 3.0  # all later steps together rarely gain this many times the last one's gain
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
    basis: Matrix  # Z
    steepness: Matrix | None  # F; see `Kernel`

    @property
    def centred(self) -> Matrix:
        return self.data.centred

    @cached_property
    def weights(self) -> Matrix:
        return self.solve(self.centred)

    @cached_property
    def variance(self) -> Vector:
        """σ², at its most likely value."""
        squares = np.vecdot(self.centred.T, self.weights.T)
        if self.data.replicated:
            squares += (1 / self.nugget) @ self.data.scatter
        return np.maximum(squares / self.data.runs, MIN_VARIANCE)

    @cached_property
    def loss(self) -> float:
        """Negative log likelihood, averaged over the outputs, without its constant."""
        data, logs = self.data, np.log(self.variance)
        determinant = 2 * float(np.log(self.cholesky.diagonal()).sum())
        if data.replicated:
            determinant += float((data.counts - 1) @ np.log(self.nugget))
        return (data.runs * float(logs.sum()) / len(logs) + determinant) / 2

    @cached_property
    def objective(self) -> float:
        """Negative log posterior of the hyperparameters, for each independent output."""
        z = (self.hyper.values - self.hyper.prior[0]) / self.hyper.prior[1]
        return self.loss + float(z @ z) / (2 * self.data.effective_outputs)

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
        if right.shape[1:] == (1,):  # dpotrs would copy the whole triangle, twice
            half = blas.dtrsv(self.cholesky, right[:, 0], lower=1)
            return blas.dtrsv(self.cholesky, half, lower=1, trans=1, overwrite_x=1)[:, None]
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
    warped, nugget = hyper.warp(data.by_input), hyper.nugget(data.points)
    basis = np.empty((len(data), hyper.inputs + 1), order="F")
    basis[:, -1] = 1
    scaled = np.subtract(warped, 0.5, out=basis[:, :-1]) / hyper.lengths
    kernel = KERNELS[hyper.kernel]
    if len(data) <= MAX_KEPT_RUNS:
        covariance, steepness = kernel.among(scaled)
    else:
        covariance, steepness = kernel.correlation(squared_distances(scaled, scaled)).T, None
    blas.dsyrk(hyper.trend, basis, beta=1, c=covariance, lower=1, overwrite_c=1)
    if hyper.level:
        covariance += hyper.level
    if hyper.seeded:
        covariance += _shared_noise(data, hyper)
    _diagonal(covariance)[:] += nugget / data.precision + hyper.slack * data.remoteness
    cholesky, failed = lapack.dpotrf(covariance, lower=1, overwrite_a=1)
    return None if failed else Factored(data, hyper, warped, nugget, cholesky, basis, steepness)


def _diagonal(square: Matrix) -> Vector:
    """A view that can be written to. The matrix must be contiguous."""
    return square.ravel(order="K")[:: len(square) + 1]


def _symmetric_times(lower: Matrix, right: Matrix) -> Matrix:
    """(L + Lᵀ) times a few columns. Two plain products are quicker than dsymm, which copies L."""
    return blas.dgemm(1, lower, right, 1, blas.dgemm(1, lower, right), trans_a=1, overwrite_c=1)


def factor_with_jitter(data: Training, hyper: Hyperparameters) -> Factored:
    """Factorise K, raising the nugget just as far as that needs."""
    hyper = hyper if data.seeds is None else hyper.with_shared_seeds()
    while (factored := factor(data, hyper)) is None:
        hyper = hyper.with_more_jitter()
    return factored


class Derivatives:
    """The derivatives of K and of the loss in each hyperparameter, at one factorisation."""

    def __init__(self, at: Factored) -> None:
        hyper, data, (n, d) = at.hyper, at.data, at.warped.shape
        self.at, self.bending = at, hyper.warp.by_bend(at.warped).T
        # Each input is a row. With T = −dU/dκ, these are 1, U, T, U² and UT.
        self.powers = np.empty((4 * d + 1, n))
        self.powers[0] = 1
        self.moves, products = self.powers[1:].reshape(2, 2, d, n)  # −dU/d(log ℓ) and −dU/dκ
        lengths = hyper.lengths[:, None]
        self.scaled = np.divide(at.basis.T[:-1], lengths, out=self.moves[0])
        np.divide(self.bending, -lengths, out=self.moves[1])
        np.multiply(self.moves, self.scaled, out=products)
        if at.steepness is None:
            distances = squared_distances(self.scaled.T, self.scaled.T)
            self.steepness = KERNELS[hyper.kernel].steepness(distances).T
        else:
            self.steepness = at.steepness
        self.standard = at.weights / np.sqrt(at.variance)
        # d log g / d(log nugget, log slack, noise slopes), and the same for K's diagonal
        self.features = np.zeros((2 + len(hyper.noise_slopes), n))
        self.features[0] = 1
        if len(hyper.noise_slopes):
            self.features[2:] = hyper.noise_features(data.points).T
        self.diagonals = self.features * (at.nugget / data.precision)
        np.multiply(hyper.slack, data.remoteness, out=self.diagonals[1])
        self.by_sharing: list[Matrix] = []  # dK, for each of `kernels.SHARED_SEED`
        if hyper.seeded:
            share, _, nested = hyper.sharing
            factors = (
                1 - share,
                hyper.seed_distances(data.points),
                (1 - nested) * (at.data.overlap[1] > 0),
            )
            self.by_sharing = [at.shared_noise * factor for factor in factors]

    def gradient(self) -> Vector:
        """The gradient of `loss`: ½ tr(M dK), with M = K⁻¹ − mean over outputs of a aᵀ / σ²."""
        at, hyper, data, d = self.at, self.at.hyper, self.at.data, self.at.hyper.inputs
        m = lapack.dlauum(at.inverse_cholesky, lower=1)[0]
        share = -1 / self.standard.shape[1]
        blas.dsyrk(share, self.standard, beta=1, c=m, lower=1, overwrite_c=1)
        diagonal = _diagonal(m)
        diagonal /= 2  # so that M = m + mᵀ
        by_basis = hyper.trend * _symmetric_times(m, at.basis).T
        by_noise = self.diagonals @ diagonal
        if data.replicated:
            replicates = data.counts - 1 - (data.scatter / at.variance).mean(axis=1) / at.nugget
            by_noise += self.features @ replicates / 2
        if hyper.seeded:
            lower = np.tril(m, -1)
            shared = lower * at.shared_noise
            by_noise += self.features @ (shared.sum(axis=0) + shared.sum(axis=1)) / 2
            by_noise = np.append(by_noise, [(lower * each).sum() for each in self.by_sharing])

        m *= self.steepness
        product = _symmetric_times(m, self.powers[: d + 1].T).T
        by_length, by_bend = np.vecdot(self.moves, product[0] * self.scaled - product[1:])
        by_bend += np.vecdot(by_basis[:-1], self.bending)
        by_trend = np.vdot(by_basis, at.basis.T) / 2
        return np.concatenate([by_length, by_bend, [by_trend], by_noise])

    def times(self, a: Vector) -> Matrix:
        """dK a, with a column for each hyperparameter."""
        hyper, z, (d, n) = self.at.hyper, self.at.basis.T, self.scaled.shape
        product = blas.dgemm(1, self.steepness, (self.powers * a).T).T
        f, (first, second) = product[0], product[1:].reshape(2, 2, d, n)
        moved, za = np.empty((len(hyper.values), n)), hyper.trend * (z @ a)
        by_kernel, by_noise = moved[: 2 * d].reshape(2, d, n), moved[hyper.noise_terms]
        np.multiply(self.moves, self.scaled * f - first[0], out=by_kernel)
        by_kernel += second - self.scaled * first
        by_kernel[1] += self.bending * za[:-1, None]
        by_kernel[1] += z[:-1] * (hyper.trend * (self.bending @ a))[:, None]
        np.matmul(za, z, out=moved[2 * d])
        np.multiply(self.diagonals, a, out=by_noise)
        if hyper.seeded:
            shared = self.at.shared_noise
            by_noise += (self.features * (shared @ a) + (self.features * a) @ shared) / 2
            moved[hyper.noise_terms.stop :] = [each @ a for each in self.by_sharing]
        return moved.T

    def curvature(self) -> Matrix:
        """The average information, ½ (dK a)ᵀ K⁻¹ (dK a) (Gilmour, Thompson and Cullis 1995).

        It costs a few matrix products, and with it Newton's method needs a fifth of the
        factorisations that L-BFGS does.
        """
        at, data, size = self.at, self.at.data, len(self.at.hyper.values)
        curvature = np.zeros((size, size))
        for a in _sketch(self.standard).T:
            moved = self.times(a)
            slope = a @ moved
            whitened = blas.dtrmm(1, at.inverse_cholesky, moved, lower=1, overwrite_b=1)
            curvature += blas.dgemm(0.5, whitened, whitened, trans_a=1)
            # σ² is profiled out, so a change that only rescales K has no curvature.
            curvature -= slope[:, None] * (slope / (2 * data.runs))
        if data.replicated:
            noise = at.hyper.noise_terms
            curvature[noise, noise] += (self.features * (data.counts - 1)) @ self.features.T / 2
        return curvature

    def scores(self) -> Matrix:
        """½ aᵀ dK a, (outputs, hyperparameters): the part of the score that differs by output."""
        hyper, a, u = self.at.hyper, self.standard, np.ascontiguousarray(self.scaled.T)
        t, own = self.bending.T / hyper.lengths, a * (self.steepness @ a)
        scaled = a[:, :, None] * u[:, None]
        crossed = a[:, :, None] * (self.steepness @ scaled.reshape(len(a), -1)).reshape(
            scaled.shape
        )
        by_length = own.T @ u**2 - np.einsum("nmd,nd->md", crossed, u)
        by_bend = np.einsum("nmd,nd->md", crossed, t) - own.T @ (u * t)
        za = a.T @ self.at.basis
        by_bend += hyper.trend * za[:, :-1] * (self.bending @ a).T
        by_trend = hyper.trend * (za**2).sum(axis=1) / 2
        by_noise = a.T**2 @ self.diagonals.T / 2
        if hyper.seeded:
            by_noise += (a * (self.at.shared_noise @ a)).T @ self.features.T / 2
        by_sharing = [(a * (each @ a)).sum(axis=0) / 2 for each in self.by_sharing]
        return np.column_stack([by_length, by_bend, by_trend, by_noise, *by_sharing])


def _sketch(columns: Matrix) -> Matrix:
    """A few columns whose outer products sum to about the mean outer product of these."""
    if (count := columns.shape[1]) == 1:
        return columns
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
    current, step_factor, prior_curvature = at.objective, 1.0, np.diag(prior_precision)
    for _ in range(steps):
        values, derivatives = at.hyper.values, Derivatives(at)
        gradient = derivatives.gradient() + prior_precision * (values - centre)
        curvature = derivatives.curvature() + prior_curvature
        pinned = np.where(gradient > 0, values <= lowest, values >= highest)
        step = _damped_step(step_factor * np.where(pinned, 0, gradient), curvature, pinned, longest)
        for _ in range(MAX_BACKTRACKS):
            moved = at.hyper.moved_to(np.minimum(np.maximum(values + step, lowest), highest))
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
        realised = float(gain / -(gradient @ step))
        step_factor = min(max(step_factor * 0.5 / max(1 - realised, 0.25), 0.5), MAX_STEP_FACTOR)
    return at


def _damped_step(gradient: Vector, curvature: Matrix, pinned: Vector, longest: Vector) -> Vector:
    """Newton's step, with each coordinate damped until it moves no more than `longest`."""
    damped = curvature.copy()
    diagonal = _diagonal(damped)
    diagonal += 1e12 * pinned
    for _ in range(8):
        inverse = lapack.dgetri(*lapack.dgetrf(damped)[:2], overwrite_lu=1)[0]
        uphill = inverse @ gradient
        excess = np.abs(uphill) / longest - 1
        if excess.max() < 0.1:
            break
        diagonal += np.maximum(excess, 0) / np.abs(inverse.diagonal())
    return np.minimum(np.maximum(-uphill, -longest), longest)
