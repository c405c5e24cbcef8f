"""A local model of every residual, which gives the Jacobian and its uncertainty.

    m, d, n   the numbers of residuals, parameters and trials
    u, v      (d,) offsets from the centre; U (n, d) holds those of the trials
    s         (d,) each slope's share of a residual's slope variance σ²
    ⟨u, v⟩    Σⱼ sⱼ uⱼ vⱼ, with ‖u‖² = ⟨u, u⟩
    b         (4,) the variances of three nonlinear terms and of the noise, over σ²

Each residual is its own Gaussian process, with covariance σ² k:

    k(u, v) = ⟨u, v⟩                                                linear
            + b₁ ⟨u, v⟩² + b₂ Σⱼ sⱼ uⱼ² vⱼ²                          joint and additive quadratic
            + b₃ (‖u − v‖³ − ‖u‖³ − ‖v‖³ + 3 (‖u‖ + ‖v‖) ⟨u, v⟩)     a rough remainder
            + b₄ [same trial] / w                                   noise, w being its relative size

The remainder is the cubic spline, given its value and slope at the centre. So only the linear term
has a slope there. With K the kernel between trials and α = K⁻¹y, a row of the Jacobian has

    mean  diag(s) Uᵀα,    covariance  σ² (diag(s) − diag(s) UᵀK⁻¹U diag(s)).

Without noise, y is the change from the centre's own trial. With noise that level is uncertain too,
so k gains a constant 1. An output that keeps its target's sign is modelled in logs, unless the
trials speak against that.

The shares s are learnt (Tipping 2001). Most shrink to nearly zero, so the few parameters that
matter to a target are found in fewer runs than there are parameters. The *lag* of a slope is its
target's stage less its parameter's; a negative lag has s = 0. Stacked arrays have m first.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from locum.optimizers.search import SearchProblem
from locum.problem.arrays import Array, Indices, Matrix, Vector

# These are prior beliefs, which the trials soon outweigh. Stronger ones would save runs on models
# that agree with them, and cost runs on the others.
EARLIER_STAGE_RATIO = 0.03  # a slope's first variance at lag 1, over that at lag 0; falls as lag⁻²
INITIAL_NONLINEAR = np.array([1.0, 1.0, 0.1])  # b₁, b₂, b₃
INITIAL_NOISE = {False: 1e-14, True: 1e-3}  # b₄, by `noisy`
POOLING = 0.3  # the runs' worth of belief that a variance is like those of its row and column
MIN_LOG_ODDS = -2  # for modelling an output in logs, which are favoured as rates often multiply

MAX_LOG_VARIANCE = 1.0  # beyond it, the second-order term no longer gives a logarithm's bias
MIN_PRIOR_SHARE = 0.01  # of the first s is kept, since a variance of zero could never recover
JITTER = 1e-9  # of K's diagonal, so that it can be inverted
TINY = 1e-150  # a floor for variances, whose square is still above zero


@dataclass(frozen=True)
class SlopeVariances:
    """The variances that are learnt."""

    shares: Matrix  # (m, d): s; a row sums to one
    ratios: Matrix  # (m, 4): b

    @classmethod
    def first(cls, problem: SearchProblem) -> "SlopeVariances":
        lag = _lags(problem)
        shares = _normalised(
            np.where(lag == 0, 1.0, EARLIER_STAGE_RATIO / np.maximum(lag, 1) ** 2) * (lag >= 0)
        )
        ratios = np.r_[INITIAL_NONLINEAR, INITIAL_NOISE[problem.noisy]]
        return cls(shares, np.tile(ratios, (len(shares), 1)))


@dataclass(frozen=True)
class ResidualModel:
    """The fitted processes. Where `log_scale` c is above zero, they model c log(1 + r / c)."""

    offsets: Matrix
    variances: SlopeVariances
    log_scale: Vector
    base: Vector  # what the processes add to
    noisy: bool
    precision: Array  # (m, n, n): K⁻¹
    weights: Matrix  # (m, n): α
    scale: Vector  # (m,): σ²
    sizes: Vector | float = 1.0  # w

    def at(self, offsets: Matrix) -> Matrix:
        """The mean residuals, a row an offset."""
        kernel = _kernel(_terms(offsets, self.offsets, self.variances.shares), self.variances)
        modelled = self.base + np.einsum("mkn,mn->km", kernel + self.noisy, self.weights)
        scale = np.where(self.log_scale > 0, self.log_scale, 1)
        return np.where(
            self.log_scale > 0, scale * np.expm1(np.minimum(modelled / scale, 50)), modelled
        )

    @cached_property
    def level(self) -> Vector:
        return self.at(np.zeros((1, self.offsets.shape[1])))[0]

    @cached_property
    def level_variance(self) -> Vector:
        left = np.maximum(1 - self.precision.sum(axis=(1, 2)), 0) * self.noisy
        return left * self.scale * self._log_derivative**2

    @property
    def noise_variance(self) -> Vector:
        """That of a trial with w = 1."""
        return self.variances.ratios[:, -1] * self.scale * self._log_derivative**2

    @cached_property
    def jacobian(self) -> Matrix:
        return self.variances.shares * (self.weights @ self.offsets) * self._log_derivative[:, None]

    @cached_property
    def covariance(self) -> Array:
        """(m, d, d): the covariance of each row of the Jacobian."""
        shares = self.variances.shares
        loads = self.offsets * shares[:, None, :]
        left = shares[:, :, None] * np.eye(shares.shape[1]) - loads.mT @ self.precision @ loads
        return (left + left.mT) * (self.scale * self._log_derivative**2 / 2)[:, None, None]

    @cached_property
    def _log_derivative(self) -> Vector:
        return 1 + np.divide(
            self.level, self.log_scale, np.zeros(len(self.log_scale)), where=self.log_scale > 0
        )


def fit_residuals(
    problem: SearchProblem,
    offsets: Matrix,
    residuals: Matrix,
    variances: SlopeVariances,
    rounds: int,
    trial_sizes: Vector | None = None,
) -> tuple[ResidualModel, SlopeVariances]:
    """The fit, and the variances to start from next time. The first row is the centre's trial.

    `trial_sizes` are w. Noise of variance v lowers the mean of a logarithm by v / 2, which would
    set small trials against large ones, so that is added back.
    """
    relative = 1.0 if trial_sizes is None else trial_sizes
    base, noisy, sizes = residuals[0], problem.noisy, problem.loss.sizes
    sizes = np.zeros(len(base)) if sizes is None else sizes
    sizes = np.where((sizes > 0) & (residuals > -sizes).all(axis=0), sizes, 0)
    unit = np.where(sizes > 0, sizes, 1)
    logged = np.log1p(np.where(sizes > 0, residuals / unit, 0))
    rows = slice(0 if noisy else 1, None)  # without noise the centre's value is known exactly
    plain, in_logs = (residuals - base)[rows].T, (unit * (logged - logged[0]))[rows].T
    offsets, count = offsets[rows], plain.shape[1]
    for _ in range(rounds):
        terms = _terms(offsets, offsets, variances.shares)
        kernel = _kernel(terms, variances) + noisy
        diagonal = np.einsum("mii->mi", kernel)
        diagonal += JITTER * diagonal + variances.ratios[:, -1:] / relative
        roots = diagonal[:, :, None] ** -0.5
        precision = np.linalg.inv(roots * kernel * roots.mT) * roots * roots.mT
        both = np.stack([plain, in_logs], axis=2)
        solved = precision @ both
        scales = np.maximum((both * solved).sum(axis=1) / count, TINY)
        odds = count / 2 * np.log(scales[:, 0] / scales[:, 1]) - logged[rows].sum(axis=0)
        use_log = (sizes > 0) & (odds > MIN_LOG_ODDS)
        if trial_sizes is not None:
            noise = (variances.ratios[:, -1] * scales[:, 1] / unit**2)[:, None] / trial_sizes
            shift = unit[:, None] * np.minimum(noise, MAX_LOG_VARIANCE) / 2
            solved[..., 1] += (precision @ shift[..., None])[..., 0]
        weights = np.where(use_log[:, None], solved[..., 1], solved[..., 0])
        scale = np.where(use_log, scales[:, 1], scales[:, 0])
        log_scale, level = np.where(use_log, sizes, 0), np.where(use_log, unit * logged[0], base)
        fit = ResidualModel(
            offsets, variances, log_scale, level, noisy, precision, weights, scale, relative
        )
        variances = _updated_variances(problem, fit, terms)
    return fit, variances


def _terms(left: Matrix, right: Matrix, shares: Matrix) -> tuple[Array, ...]:
    """The linear term of k and its three nonlinear terms, without their factors b."""
    linear = (left * shares[:, None, :]) @ right.T
    additive = (left**2 * shares[:, None, :]) @ (right**2).T
    p, q = (shares @ (left**2).T)[:, :, None], (shares @ (right**2).T)[:, None, :]
    apart = np.maximum(p + q - 2 * linear, 0)
    rough = apart * np.sqrt(apart) - p**1.5 - q**1.5 + 3 * (np.sqrt(p) + np.sqrt(q)) * linear
    return linear, linear * linear, additive, rough


def _kernel(terms: tuple[Array, ...], variances: SlopeVariances) -> Array:
    total = terms[0].copy()
    for term, variance in zip(terms[1:], variances.ratios.T, strict=False):
        total += variance[:, None, None] * term
    return total


def _updated_variances(
    problem: SearchProblem, fit: ResidualModel, terms: tuple[Array, ...]
) -> SlopeVariances:
    """MacKay's update: a variance is its term's squared size over its degrees of freedom."""
    shares, ratios, precision = fit.variances.shares, fit.variances.ratios, fit.precision
    weights = fit.weights / np.sqrt(fit.scale)[:, None]
    squares = (shares * (weights @ fit.offsets)) ** 2
    used = np.clip(shares * ((precision @ fit.offsets) * fit.offsets).sum(axis=1), 0, 1)
    expected = squares + shares * (1 - used)
    pooled = (
        _pooled_shares(_lags(problem), expected)
        + MIN_PRIOR_SHARE * SlopeVariances.first(problem).shares
    )
    pooled *= expected.sum(axis=1, keepdims=True)
    shares = (squares + POOLING * pooled) / (used + POOLING)

    sizes = [((term @ weights[:, :, None])[..., 0] * weights).sum(axis=1) for term in terms[1:]]
    traces = [np.einsum("mij,mij->m", precision, term) for term in terms[1:]]
    sizes.append((weights**2 / fit.sizes).sum(axis=1))
    traces.append(np.einsum("mii->m", precision / fit.sizes))
    squares = np.maximum(ratios**2 * np.column_stack(sizes), 0)
    used = np.maximum(ratios * np.column_stack(traces), 0)
    first = np.r_[INITIAL_NONLINEAR, INITIAL_NOISE[fit.noisy]]
    typical = np.exp((np.log(ratios).sum(axis=0) + np.log(first)) / (len(ratios) + 1))
    total = np.maximum(shares.sum(axis=1, keepdims=True), TINY)
    ratios = (squares + POOLING * typical) / (used + POOLING) / total
    return SlopeVariances(_normalised(shares), np.clip(ratios, 1e-3 * first, 1e4))


def _pooled_shares(lags: Indices, squares: Matrix) -> Matrix:
    """Squared slopes as a product of a row's, a column's and a lag's factor."""
    allowed, kinds = lags >= 0, np.clip(lags, 0, 2)
    pooled = allowed * 1.0
    for kind in range(3):
        if (cells := allowed & (kinds == kind)).any():
            pooled[cells] = squares[cells].mean() + TINY
    relative = np.divide(squares, pooled, np.zeros(pooled.shape), where=allowed)
    pooled *= (relative.sum(axis=0) + 1) / (allowed.sum(axis=0) + 1)
    return _normalised(pooled)


def _lags(problem: SearchProblem) -> Indices:
    return problem.target_stages[:, None] - problem.stages


def _normalised(shares: Matrix) -> Matrix:
    return shares / np.maximum(shares.sum(axis=1, keepdims=True), TINY)
