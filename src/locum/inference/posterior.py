"""The posterior through an emulator, widened by the emulator's error.

    θ      the parameters
    m      the number of targets
    z      (m,) the model's outputs at θ, on the emulator's latent scale
    μ, S   (m,), (m, m) the emulator's mean and error covariance at θ, so that z ~ N(μ, S)
    ℓ(z)   the likelihood of the targets
    ỹ, Σ̃   (m,), (m, m) the targets and their covariance, carried to the latent scale
    r      (m,) the residual ỹ − μ
    β      the power of the likelihood while tempering, from 0 (prior) to 1 (posterior)

The likelihood of θ is E ℓ(z). Taking ỹ as a normal observation of z, the mean of z given that
observation is ẑ = μ + S (Σ̃ + S)⁻¹ r, and

    log E ℓ(z) ≈ log ℓ(ẑ) − ½ (ẑ − μ)ᵀ S⁻¹ (ẑ − μ) − ½ log |I + Σ̃⁻¹ S|.

For normal targets and untransformed outputs this is exactly N(ỹ; μ, Σ̃ + S) (Sürer 2024, Lemma
3.1). Otherwise it is one-point adaptive quadrature, which becomes exact as S shrinks. A grid
would not do, because the errors of dozens of outputs are correlated.

The variance of an overdispersed count changes greatly over the outputs that it allows, so its entry
in Σ̃ is taken at ẑ and not at the target. A range is no normal observation at all. It is left out of
the formula, which is then multiplied by the probability that z lies in every range, given the
other targets. A multinomial says nothing of its outputs' sum, so its ỹ is the observed shares of
the sum that μ gives.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.random import Generator

from locum.emulators.gp.classifier import RegionClassifier
from locum.inference import ranges
from locum.inference.conditioning import (
    Conditioned,
    DiagonalBasis,
    by_groups,
    densely,
    row_products,
)
from locum.inference.error_model import ErrorModel
from locum.inference.target_emulator import TargetEmulator
from locum.problem.arrays import Array, Mask, Matrix, Vector
from locum.problem.prior import Prior

MIN_LOG_LIKELIHOOD = -1e200  # stands for −∞, but is finite so that tempering can climb out of it
MAX_DENSE_ENTRIES = 2_000_000  # of covariance matrices held at once: 16 MB for each array
MAX_ENTRIES = 600_000  # of states × targets held at once: 5 MB for each array
# Steps towards ẑ for overdispersed counts. Each can move a variance by orders of magnitude.
COUNT_STEPS = 4
COUNT_ENTRIES = 12_000  # that take those steps together, so that their arrays stay in cache
SETTLED = 1e-3  # sds of a count; once a step would move every one by less, there is no other
# While tempering, a range starts as an observation whose variance is this share of its nominal one.
# It affects only the sampler's efficiency: the ranges should bind before the emulator's error does.
RANGE_SHARPNESS = 1e-4
# Nominal sds from an end of a range, within which a run is on it; allows for rounding.
ON_END = 1e-9


@dataclass(frozen=True)
class EmulatedPosterior:
    """A *state* is a row of parameters θ followed by the error model's unknowns."""

    prior: Prior
    error_model: ErrorModel
    target_emulator: TargetEmulator
    failing: RegionClassifier | None = None  # where the model fails, and so has no posterior mass
    near_runs: int | None = None  # the most runs that bear on it, where others serve other targets

    @cached_property
    def bounds(self) -> tuple[Vector, Vector]:
        extra = self.error_model.dimension
        return np.append(self.prior.low, [0.0] * extra), np.append(self.prior.high, [1.0] * extra)

    @cached_property
    def observed(self) -> Vector:
        """ỹ. A target at or past the end of a transform's range is moved just inside it."""
        return self._shares_of(self._usual_sums)[0]

    @cached_property
    def slope(self) -> Vector:
        """The derivative of each output (or its share) in its latent value, at the target."""
        return self._shares_of(self._usual_sums)[1]

    @cached_property
    def _usual_sums(self) -> Vector | float:
        if not self._is_share.any():
            return 1.0
        emulator, output = self.target_emulator.emulator, self.target_emulator.layout.output
        return self.error_model.usual_sums(emulator.held_out.outputs(emulator.transform)[:, output])

    @cached_property
    def _is_share(self) -> Mask:
        """The targets of multinomials, unless a discrepancy has them taken as normal."""
        return self.error_model.targets.is_multinomial & (not self.error_model.discrepancy)

    def _observed_beside(self, mean: Matrix) -> tuple[Array, Array]:
        """`observed` and `slope`, with each multinomial's shares taken of the sum that μ gives."""
        if not self._is_share.any():
            return self.observed, self.slope
        return self._shares_of(self._sums(mean))

    def _sums(self, mean: Matrix) -> Matrix:
        return self.error_model.targets.divisors(self.target_emulator.transform.inverse(mean))

    def _shares_of(self, sums: Array | float) -> tuple[Array, Array]:
        model, transform = self.error_model, self.target_emulator.transform
        observed = transform.inside(model.centre * sums, model.nominal_sd * sums / 2)
        return observed, transform.slope(observed) / sums

    def typical_errors(self, states: Matrix) -> tuple[Vector, Vector]:
        """Each target's standard error at these draws: in its output's units, and latent."""
        sd = self.error_model.sd(self.typical_unknowns(states))[0]
        if not self._is_share.any():
            return sd, sd / self.slope
        sums = np.median(self._sums(self.target_emulator.predict(self.split(states)[0])[0]), axis=0)
        return sd * sums, sd / self._shares_of(sums)[1]

    def widened(self, widening: float) -> "EmulatedPosterior":
        return replace(self, target_emulator=self.target_emulator.widened(widening))

    def split(self, states: Matrix) -> tuple[Matrix, Matrix]:
        return states[:, : len(self.prior.names)], states[:, len(self.prior.names) :]

    def typical_unknowns(self, states: Matrix) -> Matrix:
        """The medians of the unknowns, as one row."""
        return np.median(self.split(states)[1], axis=0, keepdims=True)

    def sample_prior(self, n: int, rng: Generator) -> Matrix:
        return np.hstack([self.prior.sample(n, rng), rng.random((n, self.error_model.dimension))])

    def noise(self, unknowns: Matrix) -> Array:
        """Σ̃: (states, targets, targets)."""
        return self.error_model.covariance(unknowns) / np.outer(self.slope, self.slope)

    def exact_log_likelihood(self, latent: Array, unknowns: Matrix) -> Array:
        """log ℓ(z), for latent outputs z that are taken as known."""
        outputs = self.target_emulator.transform.inverse(latent)
        total = self.error_model.smooth_log_likelihood(outputs, unknowns)
        if self.has_ranges:  # finite, so that sample paths which miss a range can be compared
            within = np.clip(outputs, *self._limits)
            total = total - ranges.outside_penalty(self.error_model.targets, within)
        return total

    @cached_property
    def has_ranges(self) -> bool:
        return bool(self.error_model.targets.is_range.any())

    @cached_property
    def _limits(self) -> Matrix:
        """Two rows: each end of a range that runs reach and never pass, as a count's zero; or ±∞.

        The emulator's errors would put half of a plateau at such an end outside the range.
        """
        model, emulator = self.error_model, self.target_emulator
        runs = emulator.emulator.held_out.observed[:, emulator.layout.output]
        reached = emulator.transform.inverse(np.array([runs.min(axis=0), runs.max(axis=0)]))
        ends = np.array([model.targets.low, model.targets.high]) / model.targets.scale
        is_limit = model.targets.is_range & (np.abs(reached - ends) < ON_END * model.nominal_sd)
        inward = np.array([[1.0], [-1.0]])
        return np.where(is_limit, ends + inward * ON_END * model.nominal_sd, -inward * np.inf)

    @cached_property
    def _ends(self) -> Matrix:
        """Two rows: the ranges on the latent scale. An end beyond the transform's is far out."""
        found = np.tile([[-np.inf], [np.inf]], len(self.observed))
        if not self.has_ranges:
            return found
        targets, transform = self.error_model.targets, self.target_emulator.transform
        ends = np.array([targets.low, targets.high]) / targets.scale
        ends = np.where(np.isinf(self._limits), ends, [[-np.inf], [np.inf]])[:, targets.is_range]
        own = transform.take(np.flatnonzero(targets.is_range))
        is_open = np.isinf(ends)
        found[:, targets.is_range] = np.where(is_open, ends, own(np.where(is_open, 0.5, ends)))
        return found

    def implausibility(self, theta: Matrix, unknowns: Matrix) -> Matrix:
        """(θ, targets): |target − emulator| / √(sum of their variances). `unknowns` is one row.

        A range has no variance of its own, and its distance is to its nearer end.
        """
        mean, scale = self.target_emulator.predict(theta)
        observed, slope = self._observed_beside(mean)
        error, residual = self.target_emulator.variance(scale), observed - mean
        variance = error + self.error_model.variance(unknowns) / slope**2
        targets = self.error_model.targets
        if (rows := targets.is_overdispersed).any():
            variance[:, rows] = (error + self._count_noise(mean, error, unknowns))[:, rows]
        if (rows := targets.is_range).any():
            residual[:, rows] = np.clip(mean[:, rows], *self._ends[:, rows]) - mean[:, rows]
            variance[:, rows] = (error + RANGE_SHARPNESS * (variance - error))[:, rows]
        return np.abs(residual) / np.sqrt(variance)

    def density(self, states: Matrix) -> tuple[Vector, Vector]:
        """The log prior and the log likelihood."""
        log_prior, terms = self.density_terms(states)
        return log_prior, terms[:, 0]

    def density_terms(self, states: Matrix) -> tuple[Vector, Matrix]:
        """The log prior, and the terms of the tempering path, the log likelihood first."""
        theta, unknowns = self.split(states)
        log_prior = self.prior.log_density(theta)
        log_prior[((unknowns < 0) | (unknowns > 1)).any(axis=1)] = -np.inf
        terms = np.zeros((len(states), self._term_count))
        inside = np.flatnonzero(np.isfinite(log_prior))
        terms[inside] = self._terms(theta[inside], unknowns[inside])
        return log_prior, terms

    def tempered_log_likelihood(self, terms: Matrix, beta: float) -> Vector:
        """The tempering path: an approximation to log E ℓ^β, from the rows of `_terms`.

        The usual path, (E ℓ)^β, first sends every particle to wherever the emulator is least
        sure, since nothing is ruled out there, and few of them find their way back. E ℓ^β instead
        divides Σ̃ by β and leaves S alone, so emulator error counts for little while β is small.
        For normal targets, with c = L + Q + D,

            log E ℓ^β = β c − ½ rᵀ(Σ̃/β + S)⁻¹ r − ½ log |I + β Σ̃⁻¹ S|.

        That would take a factorisation for each particle and each β that is tried. So S is treated
        as a multiple of Σ̃ in each term, which leaves a function of four stored numbers:

            β c − β Q (1 + e) / (1 + β e) − D log(1 + β t) / log(1 + t).

        Here t is the larger of e and exp(2D/m) − 1, the multiple that gives the determinant. The
        path is exact if S = e Σ̃. It is always 0 at β = 0 and L at β = 1, so the approximation
        affects the sampler's efficiency and not the posterior.

        Ranges follow a like path from −β W, where W is a squared distance from them, to log P.
        """
        total, quadratic, log_det, ratio = terms.T[:4]
        of_ranges = 0.0
        if self.has_ranges:
            loss, distance = terms.T[4:]
            steepness = np.maximum(distance / np.maximum(loss, 1e-12), 1)
            total, of_ranges = total + loss, loss * beta * steepness / (1 - beta + beta * steepness)
        typical = np.maximum(ratio, np.expm1(2 * log_det / self._rank)) + 1e-9
        shrunk = quadratic * (1 + ratio) / (1 + beta * ratio)
        widened = log_det * np.log1p(beta * typical) / np.log1p(typical)
        return beta * (total + quadratic + log_det - shrunk) - widened - of_ranges

    @cached_property
    def _rank(self) -> int:
        """m in the path: the number of targets, or for long series of the directions of S."""
        if not self.target_emulator.is_long or len(self.target_emulator.layout.sites) > 1:
            return len(self.observed)
        return max(sum(block.root.shape[1] for block in self.target_emulator.blocks), 1)

    def log_likelihood(self, theta: Matrix, unknowns: Matrix) -> Vector:
        return self._terms(theta, unknowns)[:, 0]

    def _terms(self, theta: Matrix, unknowns: Matrix) -> Matrix:
        """A row of L, Q, D and e for each θ.

        L = log E ℓ, Q = ½ rᵀ(Σ̃ + S)⁻¹r and D = ½ log |I + Σ̃⁻¹S|. The ratio of S to Σ̃ in the
        direction of r is e = rᵀΣ̃⁻¹r / 2Q − 1. It is set to 0 when a discrepancy makes Σ̃ dense.
        With ranges, Q, D and e are those of the other targets, and −log P and W follow.
        """
        size = MAX_ENTRIES // len(self.observed) + 1
        if self._basis is None and not self._is_by_groups:
            size = MAX_DENSE_ENTRIES // len(self.observed) ** 2 + 1
        terms = np.empty((len(theta), self._term_count))
        for start in range(0, len(theta), size):
            rows = slice(start, start + size)
            terms[rows] = self._some_terms(theta[rows], unknowns[rows])
        return terms

    @property
    def _term_count(self) -> int:
        return 6 if self.has_ranges else 4

    def _some_terms(self, theta: Matrix, unknowns: Matrix) -> Matrix:
        mean, scale = self.target_emulator.predict(theta)
        transform, targets = self.target_emulator.transform, self.error_model.targets
        found, without_error = self._conditioned(theta, unknowns, mean, scale)
        outputs = transform.inverse(found.latent)
        total = self.error_model.smooth_log_likelihood(outputs, unknowns) - found.penalty
        if self.failing is not None:
            total += self.failing.log_outside(theta)
        quadratic = np.maximum(found.quadratic, 1e-12)
        ratio = (
            np.zeros(len(theta)) if self.error_model.discrepancy else without_error / quadratic - 1
        )
        total = np.fmax(total, MIN_LOG_LIKELIHOOD)
        terms = [total, quadratic, np.maximum(found.log_det, 0), np.maximum(ratio, 0)]
        if self.has_ranges:
            beyond = np.clip(targets.beyond(transform.inverse(mean)), -1e30, 1e30)
            terms += [-found.log_inside, row_products(beyond, beyond) / (2 * RANGE_SHARPNESS)]
        stacked = np.column_stack(terms)
        return stacked if np.isfinite(stacked).all() else np.nan_to_num(stacked)

    @cached_property
    def _whitening(self) -> Matrix | None:
        """The inverse of the Cholesky factor of the targets' correlation, if they have one."""
        correlation = self.error_model.targets.correlation
        return None if correlation is None else np.linalg.inv(np.linalg.cholesky(correlation))

    def condition(
        self, theta: Matrix, unknowns: Matrix, mean: Matrix, scale: Array
    ) -> tuple[Matrix, Matrix, Vector]:
        """ẑ − μ; the slope of log E ℓ in μ, which is (Σ̃ + S)⁻¹ r; and log ℓ(ẑ) − log E ℓ.

        With ranges, ẑ and ℓ(ẑ) are those of the other targets.
        """
        found, _ = self._conditioned(theta, unknowns, mean, scale)
        return found.latent - mean, found.weighted() + found.pull, found.penalty

    def _conditioned(
        self, theta: Matrix, unknowns: Matrix, mean: Matrix, scale: Array
    ) -> tuple[Conditioned, Vector]:
        """By the quickest way that applies. Also ½ rᵀΣ̃⁻¹r."""
        emulator, targets = self.target_emulator, self.error_model.targets
        if self._basis is not None:
            return self._basis.condition(self.observed, mean, scale[:, 0])
        observed, slope = self._observed_beside(mean)
        residual = observed - mean
        varying = unknowns if self.error_model.dimension else unknowns[:1]
        own = (self.error_model.sd(varying) / slope) ** 2
        if len(counts := np.flatnonzero(targets.is_overdispersed)):
            at_best = self._count_noise(mean, emulator.variance(scale), unknowns)
            own = np.where(targets.is_overdispersed, at_best, own)
        bounds = targets.is_range, self._ends
        if self._is_by_groups:
            found = by_groups(emulator.blocks, mean, residual, scale[:, 0], own, *bounds)
        else:
            noise, error = self.noise(varying), emulator.covariance(theta, scale)
            if len(rows := np.flatnonzero(targets.is_overdispersed | self._is_share)):
                noise = np.broadcast_to(noise, error.shape).copy()
                noise[:, rows, rows] = own[:, rows]
            found = densely(mean, residual, error, noise, *bounds)
        standard = residual * (~targets.is_range / np.sqrt(own))
        if self._whitening is not None:
            standard = standard @ self._whitening.T
        if len(counts):  # the variance at the target says little of a far output
            standard[:, counts] = np.abs(residual * found.weighted())[:, counts] ** 0.5
        return found, row_products(standard, standard) / 2

    def _count_noise(self, mean: Matrix, error: Matrix, unknowns: Matrix) -> Matrix:
        """(θ, targets): Σ̃ of each overdispersed count, from S's diagonal `error`; else NaN.

        A count's score at the output m is (y − m) / V(m), with V its variance there. The normal
        observation ỹ has that score at ẑ if Σ̃ is V(m) over the transform's slope at ẑ and its
        secant from ẑ to ỹ. Then ẑ is the mode, which a few steps from ỹ find.
        """
        transform = self.target_emulator.transform
        if len(mean) > (size := COUNT_ENTRIES // mean.shape[1] + 1):
            unknowns = np.broadcast_to(unknowns, (len(mean), unknowns.shape[1]))
            parts = (np.ascontiguousarray(each) for each in (mean, error, unknowns))
            pieces = (np.split(each, range(size, len(mean), size)) for each in parts)
            return np.vstack(list(map(self._count_noise, *pieces)))
        target, residual = transform.inverse(self.observed), self.observed - mean
        at_target = self.error_model.count_sd(target[None], unknowns) / self.slope
        noise = np.broadcast_to(at_target**2, mean.shape).copy()
        gap, rows = residual * noise / (noise + error), np.arange(len(mean))
        for _ in range(COUNT_STEPS):
            gap = np.where(self.error_model.targets.is_overdispersed, gap, 0)
            latent = self.observed - gap
            outputs, slope = transform.inverse(latent), transform.slope(latent)
            # Near the target the secant is the slope, and rounding would spoil it.
            secant = np.divide(target - outputs, gap, out=slope.copy(), where=np.abs(gap) > 1e-6)
            own = unknowns[rows] if len(unknowns) > 1 else unknowns
            sd = self.error_model.count_sd(np.clip(outputs, -1e50, 1e50), own)
            noise[rows] = own = sd**2 / np.maximum(slope * secant, 1e-100)
            moved = residual * own / (own + error)
            moving = ((moved - gap) ** 2 > SETTLED**2 * own).any(axis=1)
            rows, gap, residual, error = (each[moving] for each in (rows, moved, residual, error))
            if not len(rows):
                break
        return noise

    @cached_property
    def _basis(self) -> DiagonalBasis | None:
        """It exists only if Σ̃ is the same at every θ, and S is a sum of fixed matrices."""
        model = self.error_model
        varies = model.targets.is_overdispersed | self._is_share
        if model.dimension or self.has_ranges or varies.any():
            return None
        return self.basis_at(np.zeros((1, 0)))

    def basis_at(self, unknowns: Matrix) -> DiagonalBasis | None:
        """That of `noise` at one row of unknowns, if there is one."""
        if self.error_model.discrepancy or len(self.target_emulator.layout.sites) > 1:
            return None
        sd = self.error_model.sd(unknowns)[0] / self.slope
        return DiagonalBasis.of(self.target_emulator.blocks, sd, self._whitening)

    @cached_property
    def _is_by_groups(self) -> bool:
        """Whether Σ̃ is diagonal, and S has a fixed root for each of some separate sets of rows."""
        emulator, model = self.target_emulator, self.error_model
        rows = [row for block in emulator.blocks for row in block.targets.tolist()]
        is_diagonal = model.targets.correlation is None and not model.discrepancy
        return is_diagonal and len(emulator.layout.sites) == 1 and len(set(rows)) == len(rows)
