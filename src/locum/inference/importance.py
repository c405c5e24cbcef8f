"""What real runs at some of a posterior's draws say about all of it, by importance weights.

    θᵢ     the draws of the emulated posterior; S of them, chosen at random, were run
    wᵢ     the real over the emulated likelihood at a draw that was run
    m[w]   a parameter's mean, or the log of its sd, under the weights w

The real posterior is the emulated one under w, so m[w] − m[1] is the change that emulator error
hides. It rests on no error bar of the emulator. With few runs it is noisy, so a regression g(θ) of
log w, which can be evaluated at every draw, serves as a control variate:

    change = (m[exp g] − m[1]) over all the draws + (m[w] − m[exp g]) over those that were run.

That is consistent whatever g is, and with g = 0 it is the plain estimate. The runs' weights are
Pareto-smoothed (Vehtari et al. 2024, arXiv:1507.02646). Errors come from a jackknife of all this.
Beyond its range over the runs, g is held constant, and what extrapolating it would change is added
to the error. No weight can show a mode in which there is no draw.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.special import softmax

from locum.inference.moments import moments, standard_scores
from locum.problem.arrays import Array, Indices, Matrix, Vector

MIN_SMOOTHED = 25  # weights: the tail is a fifth of them, and arviz-stats fits no fewer than five
MAX_PARETO_K = 0.7  # the limit of Vehtari et al. for any number of weights
# k̂ describes the tail's shape and not its size, so it is as large for weights of 1 ± 0.001 as for
# wild ones. It is heeded once a weight is this many times the mean, a judgement.
MAX_EVEN_WEIGHT = 3.0
MIN_LOG_WEIGHT = -100.0  # below the largest; it stands for a weight of zero, and keeps sums finite
# The regression sees no log weight further below the median than this, or than this many sds as
# the upper half shows them. Such a run hardly counts, so its exact weight must not steer the fit.
MAX_FITTED_DROP = 3.0
MIN_EXPLAINED = 0.5  # of the variance of log w in runs left out; a poorer g would only add noise
PENALTIES = np.logspace(-3, 3, 13)  # of the ridge, from none to all but a constant fit
MAX_GROUPS = 60  # of the jackknife, which bounds time; they give an error to about a tenth


@dataclass(frozen=True)
class Weights:
    """Smoothed importance weights, which sum to one."""

    values: Vector
    pareto_k: float  # NaN if they are too few, or too alike, to have a tail

    @property
    def effective(self) -> float:
        """The effective sample size, 1 / Σ w²."""
        return float(1 / (self.values**2).sum())

    @property
    def pareto_limit(self) -> float:
        """min(1 − 1 / log₁₀ S, 0.7)."""
        return float(min(1 - 1 / np.log10(max(len(self.values), 2)), MAX_PARETO_K))

    @property
    def are_even(self) -> bool:
        return bool(self.values.max() * len(self.values) <= MAX_EVEN_WEIGHT)

    @property
    def are_reliable(self) -> bool:
        return self.are_even or self.pareto_k <= self.pareto_limit


@dataclass(frozen=True)
class Change:
    """Estimates and their Monte Carlo standard errors, of one shape."""

    value: Array
    se: Array


def smooth_weights(log_weights: Vector) -> Weights:
    """A log weight may be −∞, as where the model failed."""
    from arviz_stats.base import array_stats

    log_weights = _from_largest(log_weights)
    plain = Weights(softmax(log_weights), np.nan)
    if len(log_weights) < MIN_SMOOTHED:
        return plain
    try:
        with np.errstate(all="ignore"):  # it was written for leave-one-out, so negates its input
            smoothed, k = array_stats.psislw(-log_weights)
    except ValueError:  # the tail's weights are all the same
        return plain
    is_fitted = np.isfinite(smoothed).all() and np.isfinite(k)
    return Weights(np.exp(smoothed), float(k)) if is_fitted else plain


def jackknife(statistic: Callable[[Indices], Array], count: int) -> Change:
    """A statistic of some of `count` independent runs, with its standard error.

    With tⱼ its value without the j-th of G groups of runs, se² = (G − 1) / G × Σ (tⱼ − t̄)².
    """
    runs, groups = np.arange(count), min(count, MAX_GROUPS)
    without = np.array([statistic(runs[runs % groups != j]) for j in range(groups)])
    return Change(statistic(runs), np.sqrt((groups - 1) * without.var(axis=0)))


def reweigh(
    draws: Matrix, rows: Indices, log_weights: Vector, given: Matrix | None = None
) -> tuple[Change, Weights]:
    """The change in each column of `draws`, from the log weights of these `rows` of it.

    Its first row shifts the means, in posterior sds. Its second is the log of the factor on the
    sds. `given` holds each draw's propagated parameters φ, which keep their own distribution, so
    the weights must have the same mean at every φ. What a quadratic in each φ explains of log w
    is taken out. Anything else that depends on φ alone stays in, and counts as emulator error.
    """
    standard, log_weights = standard_scores(draws), _from_largest(log_weights)
    kept = features(draws[:, :0] if given is None else given)
    free = features(draws, apart_from=kept)
    both = np.hstack([kept, free])
    median, upper = np.quantile(log_weights, [0.5, 0.84])
    fitted = np.maximum(log_weights, median - MAX_FITTED_DROP * max(upper - median, 1))
    penalty, explained = _best_penalty(both[rows], fitted)
    before = moments(standard, np.full(len(draws), 1 / len(draws)))

    def parts(runs: Indices, extrapolate: bool = False) -> tuple[Vector, Vector]:
        """g at every draw, and these runs' log weights given φ."""
        x = both[rows[runs]] - both[rows[runs]].mean(axis=0)
        slopes = np.linalg.solve(x.T @ x + penalty * np.eye(x.shape[1]), x.T @ fitted[runs])
        of_kept, of_free = np.split(slopes, [kept.shape[1]])
        g = free @ of_free * (explained >= MIN_EXPLAINED)
        g = g if extrapolate else np.clip(g, g[rows].min(), g[rows].max())
        return g, log_weights[runs] - kept[rows[runs]] @ of_kept

    def change(runs: Indices, extrapolate: bool = False) -> Matrix:
        (g, own), at = parts(runs, extrapolate), rows[runs]
        real, regressed = (moments(standard[at], smooth_weights(w).values) for w in (own, g[at]))
        return moments(standard, softmax(g)) - before + real - regressed

    found, runs = jackknife(change, len(rows)), np.arange(len(rows))
    se = np.hypot(found.se, change(runs, extrapolate=True) - found.value)
    return Change(found.value, se), smooth_weights(parts(runs)[1])


def _from_largest(log_weights: Vector) -> Vector:
    finite = np.nan_to_num(log_weights, nan=-1e300, neginf=-1e300)
    return np.maximum(finite - finite.max(), MIN_LOG_WEIGHT)


def features(draws: Matrix, apart_from: Matrix | None = None, squares: bool = True) -> Matrix:
    """The columns and their squares, made uncorrelated, with each other and with `apart_from`."""
    standard = standard_scores(draws[:, np.ptp(draws, axis=0) > 0])
    columns = np.hstack([standard, standard**2 - 1]) if squares else standard
    if apart_from is not None:
        columns -= apart_from @ (apart_from.T @ columns) / len(draws)
    axes, sizes, _ = np.linalg.svd(columns / np.sqrt(len(draws)), full_matrices=False)
    return axes[:, sizes > 1e-6] * np.sqrt(len(draws))


def _best_penalty(x: Matrix, y: Vector) -> tuple[float, float]:
    """The ridge penalty that predicts best in leave-one-out, and the share that it explains."""
    from sklearn.linear_model import RidgeCV

    if not x.shape[1] or not np.ptp(y):
        return float(PENALTIES[-1]), 0.0
    ridge = RidgeCV(PENALTIES).fit(x, y)
    return float(ridge.alpha_), float(1 + ridge.best_score_ / y.var())
