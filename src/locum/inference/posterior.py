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
other targets.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.random import Generator

from locum.emulators.gp.classifier import RegionClassifier
from locum.inference import ranges
from locum.inference.error_model import ErrorModel
from locum.inference.target_emulator import TargetEmulator
from locum.problem.arrays import Array, Matrix, Vector
from locum.problem.prior import Prior

MIN_LOG_LIKELIHOOD = -1e200  # stands for −∞, but is finite so that tempering can climb out of it
MAX_DENSE_ENTRIES = 2_000_000  # of covariance matrices held at once: 16 MB for each array
MAX_COSINE = 1e-5  # between two groups' directions that count as orthogonal; allows for rounding
# Steps towards ẑ for overdispersed counts. Each can move a variance by orders of magnitude.
COUNT_STEPS = 4
# While tempering, a range starts as an observation whose variance is this share of its nominal one.
# It affects only the sampler's efficiency: the ranges should bind before the emulator's error does.
RANGE_SHARPNESS = 1e-4
ON_END = (
    1e-9  # nominal sds from an end of a range, within which a run is on it; allows for rounding
)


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
        margin = self.error_model.nominal_sd / 2
        return self.target_emulator.transform.inside(self.error_model.centre, margin)

    @cached_property
    def slope(self) -> Vector:
        """The derivative of each output in its latent value, at the target."""
        return self.target_emulator.transform.slope(self.observed)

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
        targets, transform = self.error_model.targets, self.target_emulator.transform
        ends = np.array([targets.low, targets.high]) / targets.scale
        ends = np.where(np.isinf(self._limits), ends, [[-np.inf], [np.inf]])[:, targets.is_range]
        own = transform.take(np.flatnonzero(targets.is_range))
        return np.where(np.isinf(ends), ends, own(np.where(np.isinf(ends), 0.5, ends)))

    def implausibility(self, theta: Matrix, unknowns: Matrix) -> Matrix:
        """(θ, targets): |target − emulator| / √(sum of their variances). `unknowns` is one row.

        A range has no variance of its own, and its distance is to its nearer end.
        """
        mean, scale = self.target_emulator.predict(theta)
        error, residual = self.target_emulator.variance(scale), self.observed - mean
        variance = error + np.diag(self.noise(unknowns)[0])
        targets = self.error_model.targets
        if (rows := targets.is_overdispersed).any():
            variance[:, rows] = (error + self._count_noise(mean, error, unknowns))[:, rows]
        if (rows := targets.is_range).any():
            residual[:, rows] = np.clip(mean[:, rows], *self._ends) - mean[:, rows]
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
        terms = np.zeros((len(states), 6 if self.has_ranges else 4))
        inside = np.flatnonzero(np.isfinite(log_prior))
        size = (
            len(states) if self._diagonalised else MAX_DENSE_ENTRIES // len(self.observed) ** 2 + 1
        )
        for start in range(0, len(inside), size):
            rows = inside[start : start + size]
            terms[rows] = self._terms(theta[rows], unknowns[rows])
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
        typical = np.maximum(ratio, np.expm1(2 * log_det / len(self.observed))) + 1e-9
        shrunk = quadratic * (1 + ratio) / (1 + beta * ratio)
        widened = log_det * np.log1p(beta * typical) / np.log1p(typical)
        return beta * (total + quadratic + log_det - shrunk) - widened - of_ranges

    def log_likelihood(self, theta: Matrix, unknowns: Matrix) -> Vector:
        return self._terms(theta, unknowns)[:, 0]

    def _terms(self, theta: Matrix, unknowns: Matrix) -> Matrix:
        """A row of L, Q, D and e for each θ.

        L = log E ℓ, Q = ½ rᵀ(Σ̃ + S)⁻¹r and D = ½ log |I + Σ̃⁻¹S|. The ratio of S to Σ̃ in the
        direction of r is e = rᵀΣ̃⁻¹r / 2Q − 1. It is set to 0 when a discrepancy makes Σ̃ dense.
        With ranges, Q, D and e are those of the other targets, and −log P and W follow.
        """
        mean, scale = self.target_emulator.predict(theta)
        transform, targets = self.target_emulator.transform, self.error_model.targets
        shift, weighted, penalty, log_inside, _ = self._conditioned(theta, unknowns, mean, scale)
        outputs = transform.inverse(mean + shift)
        total = self.error_model.smooth_log_likelihood(outputs, unknowns) - penalty + log_inside
        if self.failing is not None:
            total += self.failing.log_outside(theta)
        residual = self.observed - mean
        quadratic = np.maximum((residual * weighted).sum(axis=1) / 2, 1e-12)
        standard = residual * self.slope / self.error_model.sd(unknowns) * ~targets.is_range
        if targets.correlation is not None:
            standard = standard @ self._whitening.T
        if targets.is_overdispersed.any():  # the variance at the target says little of a far output
            standard = np.where(
                targets.is_overdispersed, np.abs(residual * weighted) ** 0.5, standard
            )
        without_error = (standard**2).sum(axis=1) / 2
        log_det = np.maximum(penalty - (shift * weighted).sum(axis=1) / 2, 0)
        ratio = (
            np.zeros(len(theta)) if self.error_model.discrepancy else without_error / quadratic - 1
        )
        total = np.maximum(np.nan_to_num(total, nan=MIN_LOG_LIKELIHOOD), MIN_LOG_LIKELIHOOD)
        terms = [total, quadratic, log_det, np.maximum(ratio, 0)]
        if self.has_ranges:
            beyond = np.clip(targets.beyond(transform.inverse(mean)), -1e30, 1e30)
            terms += [-log_inside, (beyond**2).sum(axis=1) / (2 * RANGE_SHARPNESS)]
        return np.nan_to_num(np.column_stack(terms))

    @cached_property
    def _root(self) -> Matrix:
        """The Cholesky factor of the targets' correlation."""
        correlation = self.error_model.targets.correlation
        return (
            np.eye(len(self.observed)) if correlation is None else np.linalg.cholesky(correlation)
        )

    @cached_property
    def _whitening(self) -> Matrix:
        return np.linalg.inv(self._root)

    def condition(
        self, theta: Matrix, unknowns: Matrix, mean: Matrix, scale: Array
    ) -> tuple[Matrix, Matrix, Vector]:
        """ẑ − μ; the slope of log E ℓ in μ, which is (Σ̃ + S)⁻¹ r; and log ℓ(ẑ) − log E ℓ.

        With ranges, ẑ and ℓ(ẑ) are those of the other targets.
        """
        shift, weighted, penalty, log_inside, pull = self._conditioned(theta, unknowns, mean, scale)
        return shift, weighted + pull, penalty - log_inside

    def _conditioned(
        self, theta: Matrix, unknowns: Matrix, mean: Matrix, scale: Array
    ) -> tuple[Matrix, Matrix, Vector, Vector, Matrix]:
        """`condition` without the ranges; then log P of those, and its slope in μ."""
        residual, targets = self.observed - mean, self.error_model.targets
        log_inside, pull = np.zeros(len(mean)), np.zeros(mean.shape)
        if self._diagonalised is None:
            noise, error = self.noise(unknowns), self.target_emulator.covariance(theta, scale)
            if len(counts := np.flatnonzero(targets.is_overdispersed)):
                at_best = self._count_noise(mean, np.einsum("nii->ni", error), unknowns)
                noise = np.broadcast_to(noise, error.shape).copy()
                noise[:, counts, counts] = at_best[:, counts]
            bounded = np.flatnonzero(targets.is_range)
            rest = np.flatnonzero(~targets.is_range) if len(bounded) else slice(None)
            noise, across = noise[:, rest][:, :, rest], error[:, rest]
            both = noise + across[:, :, rest]
            right = np.concatenate([residual[:, rest, None], across[:, :, bounded]], axis=2)
            solved, weighted = np.linalg.solve(both, right), np.zeros(mean.shape)
            weighted[:, rest], gain = solved[:, :, 0], solved[:, :, 1:]
            shift = (error @ weighted[:, :, None])[:, :, 0]
            log_det = np.linalg.slogdet(both)[1] - np.linalg.slogdet(noise)[1]
            if len(bounded):
                left = error[:, bounded[:, None], bounded] - right[:, :, 1:].swapaxes(1, 2) @ gain
                centre = (mean + shift)[:, bounded]
                log_inside, pull[:, bounded] = ranges.log_probability(centre, left, *self._ends)
                pull[:, rest] = -(gain @ pull[:, bounded, None])[:, :, 0]
        else:
            into, back, values, group = self._diagonalised
            ratio = np.append(scale[:, 0], np.zeros((len(theta), 1)), axis=1)[:, group] * values
            rotated = residual @ into / (1 + ratio)
            shift, weighted = (rotated * ratio) @ back, rotated @ into.T
            log_det = np.log1p(ratio).sum(axis=1)
        return shift, weighted, ((shift * weighted).sum(axis=1) + log_det) / 2, log_inside, pull

    def _count_noise(self, mean: Matrix, error: Matrix, unknowns: Matrix) -> Matrix:
        """(θ, targets): Σ̃ of each overdispersed count, from S's diagonal `error`; else NaN.

        A count's score at the output m is (y − m) / V(m), with V its variance there. The normal
        observation ỹ has that score at ẑ if Σ̃ is V(m) over the transform's slope at ẑ and its
        secant from ẑ to ỹ. Then ẑ is the mode, which a few steps from ỹ find.
        """
        transform = self.target_emulator.transform
        target, residual = transform.inverse(self.observed), self.observed - mean
        noise = (
            self.error_model.count_sd(np.tile(target, (len(mean), 1)), unknowns) / self.slope
        ) ** 2
        for _ in range(COUNT_STEPS):
            gap = np.nan_to_num(residual * noise / (noise + error))
            outputs, slope = (
                transform.inverse(self.observed - gap),
                transform.slope(self.observed - gap),
            )
            is_near = (
                np.abs(gap) < 1e-6
            )  # where the secant is the slope, and rounding would spoil it
            secant = np.where(is_near, slope, (target - outputs) / np.where(is_near, 1, gap))
            variance = self.error_model.count_sd(np.clip(outputs, -1e50, 1e50), unknowns) ** 2
            noise = variance / np.maximum(slope * secant, 1e-100)
        return noise

    @cached_property
    def _diagonalised(self) -> tuple[Matrix, Matrix, Vector, Vector] | None:
        """A basis in which Σ̃ is the identity and S is diagonal at every θ, if there is one.

        It gives the maps into that basis and back, the eigenvalue of S along each direction at
        unit scale, and the emulator's error group to which each direction belongs.
        """
        if self.error_model.dimension or len(self.target_emulator.layout.sites) > 1:
            return None
        if self.has_ranges or self.error_model.targets.is_overdispersed.any():
            return None
        sd, is_correlated = (
            self.error_model.nominal_sd / self.slope,
            self.error_model.targets.correlation is not None,
        )
        axes, values, group = np.zeros((len(sd), 0)), np.zeros(0), np.zeros(0, int)
        for block in self.target_emulator.blocks:
            rows, root = block.targets, block.root / sd[block.targets, None]
            if is_correlated:
                rows, root = np.arange(len(sd)), self._whitening[:, rows] @ root
            own, sizes, _ = np.linalg.svd(root, full_matrices=False)
            placed = np.zeros((len(sd), len(sizes)))
            placed[rows] = own
            if np.abs(axes.T @ placed).max(initial=0) > MAX_COSINE:
                return None
            axes, values = np.hstack([axes, placed]), np.append(values, sizes**2)
            group = np.append(group, [block.group] * len(sizes))
        rest = np.linalg.eigh(axes @ axes.T)[1][:, : len(sd) - len(values)]  # where S is zero
        axes, extra = np.hstack([axes, rest]), (0, rest.shape[1])
        values, group = np.pad(values, extra), np.pad(group, extra, constant_values=-1)
        into, back = self._whitening.T @ axes, self._root @ axes
        return into / sd[:, None], (back * sd[:, None]).T, values, group
