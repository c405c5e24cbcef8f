"""The value of learning some parameters, or a study's result, and their one-way effects.

The value is E[max E[NB | φ]] − max E[NB]. The inner mean is a regression of incremental net
benefit on φ (Strong, Oakley and Brennan 2014). For a study, φ is its simulated summary statistic
(Strong, Oakley, Brennan and Breeze 2015).
"""

from dataclasses import dataclass

import numpy as np
from numpy.random import Generator

from locum.decision.estimate import Estimate, mean_shifts, paths_of, root_mean_square, stacked
from locum.decision.evppi_curve import CurveIncrements, value_curve
from locum.decision.features import standardised
from locum.decision.intervals import QUANTILES
from locum.decision.net_benefit import net_benefit, ranking
from locum.decision.samples import Samples
from locum.decision.smoothing import Basis, SmoothFit, basis_of, fit, missed_variance, shares_kept
from locum.problem.arrays import Array, Indices, Mask, Matrix, Vector
from locum.problem.marginals import Z_95

NODES = 4096  # samples on which a change in the value is measured; this bounds the time
PERTURBATIONS = 12  # opposite pairs of draws of the fit's error, from which its bias is estimated
# A response is weak if the fit keeps less than this share of the larger coefficient of the two
# smoothest functions. A coefficient z standard errors from zero keeps about 1 − 1/z², so z < 3.
SMOOTHEST, MIN_KEPT_SHARE = 2, 0.9
MAX_MISSED_SHARE = 0.05  # of the explained variance; the value is then too low by 2.5% or more


@dataclass(frozen=True)
class Choice:
    """The other strategies against the best, at one willingness to pay. The runner-up is first."""

    wtp: float
    best: int
    others: Indices
    unit: float  # of money. All below are in it, so that single precision cannot overflow.
    means: Vector  # of incremental net benefit; none is above zero
    centred: Matrix  # (others, samples)
    shifts: Matrix  # (others, paths): how each path moves the means


@dataclass(frozen=True)
class Increments:
    """What every regression on the same samples shares."""

    samples: Samples
    choices: list[Choice]
    targets: Matrix  # standardised differences in cost and effect


@dataclass(frozen=True)
class PartialValue:
    """EVPPI or EVSI. Each field but `curve` has a row for each stated willingness to pay."""

    value: Estimate
    is_understated: Mask  # the regression is known to miss part of the response
    ends: Estimate  # the best strategy's lead over the runner-up, at a lone parameter's QUANTILES
    curve: Vector | None  # the value along a grid, if one was given


def increments_of(samples: Samples, wtp: tuple[float, ...]) -> Increments:
    cost_shifts, effect_shifts = mean_shifts(samples)
    choices = []
    for each in wtp:
        benefit, shifts = net_benefit(samples, each).T, (each * effect_shifts - cost_shifts).T
        order = ranking(samples, each)
        best, others = int(order[0]), order[1:]
        gains, gaps = benefit[others], samples.tie_gap(each)[others]
        for row, gap in zip(gains, gaps, strict=True):
            row -= benefit[best]
            row *= np.abs(row) > gap
        unit = float(max(gains.max(), -gains.min())) or 1.0
        means = np.minimum(gains.mean(axis=1), 0) / unit
        gains /= unit
        centred = np.subtract(gains, means[:, None], out=np.empty(gains.shape, np.float32))
        del benefit, gains, row
        shifts = (shifts[others] - shifts[best]) / unit
        choices.append(Choice(each, best, others, unit, means, centred, shifts))
    both = np.empty((2, len(samples.strategies), len(samples)), np.float32)
    for own, totals in zip(both, (samples.cost, samples.effect), strict=True):
        centre = totals.mean(axis=1)
        for row, column in zip(own, totals.T, strict=True):
            row[:] = standardised((column - centre)[None])
    targets = both.reshape(-1, len(samples))
    if not (varies := targets.any(axis=1)).all():
        targets = targets[varies] if varies.any() else targets[:1]
    return Increments(samples, choices, targets)


def end_rows(values: Vector) -> Indices:
    """The samples at a parameter's QUANTILES."""
    ranks = np.round(np.multiply(QUANTILES, len(values) - 1)).astype(int)
    return np.argpartition(values, ranks)[ranks]


def partial_value(
    increments: Increments, values: Matrix, rng: Generator, along: CurveIncrements | None = None
) -> PartialValue:
    """`values` has a row a sample and a column for each thing learnt. One at least must vary."""
    samples, known = increments.samples, values.T[standardised(values.T).any(axis=1)]
    basis, rows = basis_of(known, increments.targets), end_rows(known[0])
    spaced = np.linspace(0, len(samples), 2 * min(NODES, len(samples)) + 1)[1::2].astype(int)
    nodes = basis.functions[:, np.argsort(basis.functions[0])[spaced]]
    nodes -= nodes.mean(axis=1, keepdims=True)
    cost_errors, effect_errors = (_projected(basis, errors) for errors in paths_of(samples))
    found, understated, ends = [], [], []
    for choice in increments.choices:
        fitted = fit(basis, choice.centred, samples.blocks)
        errors = (choice.wtp * effect_errors - cost_errors) / choice.unit
        moved = fitted.coefficients[:, None] + errors[choice.others] - errors[choice.best]
        moved *= shares_kept(basis, moved, fitted.noise)
        found.append(_value(samples, choice, basis, fitted, moved, nodes, rng) * choice.unit)
        ends.append(_ends(samples, choice, basis, fitted, moved[0], rows) * choice.unit)
        understated.append(len(known) > 1 and _is_understated(choice, basis, fitted))
    # The nodes are spread along one function, which is enough only for one parameter.
    spread = nodes if len(known) == 1 else basis.functions
    curve = value_curve(along, basis, spread) if along else None
    return PartialValue(stacked(found), np.array(understated), stacked(ends), curve)


def _projected(basis: Basis, errors: Array) -> Array:
    """The paths' coefficients (strategies, paths, functions), from the samples that they cover."""
    covered = basis.functions[:, : errors.shape[1]]
    covered = covered - covered.mean(axis=1, keepdims=True)
    scale = basis.functions.shape[1] / covered.shape[1]
    paths, count, strategies = errors.shape
    projected = errors.transpose(2, 0, 1).reshape(-1, count) @ covered.T
    return scale * projected.reshape(strategies, paths, len(covered)).astype(float)


def _value(
    samples: Samples,
    choice: Choice,
    basis: Basis,
    fitted: SmoothFit,
    moved: Array,
    nodes: Matrix,
    rng: Generator,
) -> Estimate:
    """`moved` holds the shrunk coefficients with each path added: (others, paths, functions)."""
    expected = fitted.fitted + choice.means[:, None].astype(np.float32)
    gain = np.maximum(expected.max(axis=0), 0)
    # The estimate's influence function: a sample adds its own gain, and its residual moves the
    # fit wherever a strategy takes over. Unlike a bootstrap of rows, this respects blocks.
    is_chosen = (expected == gain) & (gain > 0)
    del expected
    chosen = is_chosen[ever := is_chosen.any(axis=1)].astype(np.float32)
    chosen /= np.maximum(chosen.sum(axis=0), 1)
    smoothed = (chosen @ basis.functions.T * fitted.kept[ever]).astype("f4") @ basis.functions
    smoothed += chosen.mean(axis=1, keepdims=True)
    smoothed *= fitted.residuals[ever]
    influence = gain + smoothed.sum(axis=0, dtype=float)

    def values_at(coefficients: Array, means: Matrix) -> Vector:
        top = np.zeros((coefficients.shape[1], nodes.shape[1]), np.float32)
        for own, mean in zip(
            coefficients.astype(np.float32), means.astype(np.float32), strict=True
        ):
            np.maximum(top, own @ nodes + mean[:, None], out=top)
        return top.mean(axis=1, dtype=float) - means.max(axis=0, initial=0)

    shrunk, means = (fitted.kept * fitted.coefficients)[:, None], choice.means[:, None]
    centre = values_at(shrunk, means)
    # Near zero the value is not linear in the fit, and that error is too small. Noise in the fit
    # then raises the value by about as much as the estimate may be off.
    perturbations = _perturbations(fitted, rng)
    curvature = values_at(shrunk + perturbations, means).mean() - centre[0]
    se = np.hypot(samples.standard_error(influence), curvature)
    hidden = values_at(_strongest(fitted)[:, None], means)[0] - centre[0]
    return Estimate(
        gain.mean(dtype=float),
        np.maximum(se, hidden / Z_95),
        root_mean_square(values_at(moved, means + choice.shifts) - centre),
    )


def _strongest(fitted: SmoothFit) -> Matrix:
    """The coefficients, with a weak response at the upper limit of what the samples allow.

    A response that is lost in the noise is fitted flat. Its value is then small, but not surely.
    """
    strongest, z = fitted.kept * fitted.coefficients, fitted.coefficients
    at = np.arange(len(z)), np.abs(z[:, :SMOOTHEST]).argmax(axis=1)
    limit = z[at] + np.copysign(Z_95 * np.sqrt(fitted.noise[at]), z[at])
    strongest[at] = np.where(fitted.kept[at] < MIN_KEPT_SHARE, limit, strongest[at])
    return strongest


def _perturbations(fitted: SmoothFit, rng: Generator) -> Array:
    """Opposite pairs of draws of the fit's error, (others, draws, functions)."""
    covariance = (fitted.residuals @ fitted.residuals.T).astype(float)
    sd = np.sqrt(np.diag(covariance)) + 1e-100
    sizes, vectors = np.linalg.eigh(covariance / sd / sd[:, None])
    normal = rng.standard_normal((len(sd), PERTURBATIONS, fitted.kept.shape[1]))
    draws = np.tensordot(vectors * np.sqrt(np.maximum(sizes, 0)), normal, 1)
    draws *= np.sqrt(fitted.kept * fitted.noise)[:, None]
    return np.hstack([draws, -draws])


def _ends(
    samples: Samples, choice: Choice, basis: Basis, fitted: SmoothFit, moved: Matrix, rows: Indices
) -> Estimate:
    at = basis.functions[:, rows]
    # The root of the share kept gives the Bayesian error, which allows for the bias of smoothing
    # (Nychka 1988).
    weights = (at.T * np.sqrt(fitted.kept[0])).astype(np.float32) @ basis.functions
    influence = (1 + len(samples) * weights) * fitted.residuals[0].astype(float)
    changes = (moved - fitted.kept[0] * fitted.coefficients[0]) @ at + choice.shifts[0][:, None]
    return Estimate(
        -(choice.means[0] + fitted.fitted[0, rows].astype(float)),
        samples.standard_error(influence.T),
        root_mean_square(changes),
    )


def _is_understated(choice: Choice, basis: Basis, fitted: SmoothFit) -> bool:
    """Judged on the strategy that most often beats the best one."""
    rival = (choice.centred > -choice.means[:, None]).sum(axis=1).argmax()
    missed = missed_variance(basis, fitted.residuals[rival])
    return bool(missed > MAX_MISSED_SHARE * fitted.fitted[rival].var())
