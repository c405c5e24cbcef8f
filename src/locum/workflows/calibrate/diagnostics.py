"""What a posterior says about the parameters and the targets, whatever method drew it."""

from collections.abc import Mapping

import numpy as np
import pandas as pd
from numpy.random import Generator
from scipy.special import chdtri, ndtri

from locum.inference.bijectors import best_bijector
from locum.inference.cut import group_labels, prior_groups
from locum.inference.moments import standard_scores
from locum.problem.arrays import Mask, Matrix, Vector
from locum.problem.errors import listed
from locum.problem.natural_range import NaturalRange, likelihood_range
from locum.problem.prior import Prior
from locum.problem.targets import Targets
from locum.workflows.calibrate.discrete import probability_tables
from locum.workflows.calibrate.likelihood_checks import systematic_misses
from locum.workflows.result import Check
from locum.workflows.target_fit import (
    MISFIT_CHANCE,
    interval_columns,
    range_finding,
    setting_columns,
)

PRIOR_DRAWS = 4000  # they give the prior's mean to 0.016 sd
# These set off cautions and never withhold trust. They are judgements of what is worth saying.
# Draws pile up if an end of the prior with this mass holds this share of them.
EDGE_MASS, PILED_SHARE = 0.05, 0.25
# A wide posterior cannot reach that share, even if it peaks at the bound. It piles up if the end
# has this many times its prior mass, and this share of the draws in the fullest such slice.
PEAK_GAIN, PEAK_SHARE = 1.5, 2 / 3
# A parameter is uninformed if it keeps this share of its prior sd, and its mean moves by less than
# this many prior sds.
UNINFORMED_SD, UNINFORMED_SHIFT = 0.9, 0.2
COLLINEAR_SD = 0.25  # it is collinear if less of its sd than this is left once the others are known


def posterior_tables(
    prior: Prior,
    targets: Targets,
    theta: Matrix,
    predictions: Matrix,
    rng: Generator,
    ranges: Mapping[str, NaturalRange] | None = None,
) -> dict[str, pd.DataFrame]:
    """The tables that every method of calibration writes."""
    return {
        "posterior": pd.DataFrame(prior.columns(theta)),
        "prior": prior_draws(prior, rng),
        "parameters": parameter_table(prior, theta, rng),
        "fit": fit_table(targets, predictions, ranges),
        **(probability_tables(prior, theta, _prior_sample(prior, rng)) if prior.discrete else {}),
    }


def prior_draws(prior: Prior, rng: Generator) -> pd.DataFrame:
    return pd.DataFrame(prior.columns(_prior_sample(prior, rng)))


def _prior_sample(prior: Prior, rng: Generator) -> Matrix:
    if prior.propagated:  # a constraint on a calibrated parameter must not reshape them
        return prior_groups(prior, PRIOR_DRAWS, 1, rng)[:, 0]
    return prior.sample(PRIOR_DRAWS, rng)


def parameter_table(prior: Prior, theta: Matrix, rng: Generator) -> pd.DataFrame:
    draws, prior_sample = pd.DataFrame(prior.columns(theta)), prior_draws(prior, rng)
    columns = {
        "mean": draws.mean(),
        "sd": draws.std(),
        "q025": draws.quantile(0.025),
        "median": draws.median(),
        "q975": draws.quantile(0.975),
        "prior_mean": prior_sample.mean(),
        "prior_sd": prior_sample.std(),
    }
    table = pd.DataFrame(columns).drop(index=[prior.names[k] for k in prior.discrete.indicators])
    return table.rename_axis("parameter").reset_index()


def credible_interval(draws: Matrix) -> Matrix:
    """Three rows: the mean of each column, and the ends of its central 95%."""
    return np.vstack([draws.mean(axis=0), np.quantile(draws, [0.025, 0.975], axis=0)])


def fit_table(
    targets: Targets, predictions: Matrix, ranges: Mapping[str, NaturalRange] | None = None
) -> pd.DataFrame:
    """`predictions` has a row of outputs for each posterior draw. Emulated ones need `ranges`."""
    summary = credible_interval(targets.as_shares(predictions))
    if ranges is not None:
        for row, name in enumerate(targets.names):
            if not targets.is_multinomial[row]:  # a share is not in its output's units
                summary[:, row] = ranges[name].cut(*summary[:, row])
            # A model may give a negative rate elsewhere, but not where the likelihood allows it.
            allowed = likelihood_range(targets.take(np.array([row])))
            summary[:, row] = allowed.cut(*summary[:, row])
    mean, low, high = summary
    columns = {
        "name": targets.names,
        "label": targets.labels,
        "group": targets.groups,
        "x": targets.x,
        "use": np.where(targets.validate, "validate", "fit"),
        "value": targets.value,
        "se": targets.se,
        **interval_columns(targets),
        "predicted": mean * targets.scale,
        "predicted_low": low * targets.scale,
        "predicted_high": high * targets.scale,
        "z": targets.residuals(mean),
    }
    return pd.DataFrame(columns | setting_columns(targets.settings, targets))


def best_chi_square(targets: Targets, predictions: Matrix) -> float:
    squares = targets.fitted().independent_residuals(predictions[:, ~targets.validate]) ** 2
    return float(np.nansum(squares, axis=1).min())


def fit_check(
    targets: Targets, predictions: Matrix, parameters: int, estimated: Targets | None = None
) -> Check:
    """Whether some parameters meet the targets, all together and each one.

    `estimated` are the same targets with their dispersions filled in.

    The best χ² among the draws lies above the true minimum, by more with more `parameters`, so
    none are taken off its degrees of freedom, and a few are added where they outnumber the targets.
    """
    name, judged = "fit to the targets", ~targets.validate & np.isfinite(targets.se)
    count = int(judged.sum())
    ranges = range_finding(targets, predictions)
    if estimated and (misses := systematic_misses(targets, estimated, predictions, MISFIT_CHANCE)):
        return Check(name, False, misses, "fit")
    if ranges and not (ranges.passed and count):
        return Check(name, ranges.passed, ranges.finding, "fit")
    if not count:
        finding = "No target has a stated error, so misfit is counted as noise."
        if estimated and targets.estimated_series():
            finding += " The counts show no miss in their level or their trend."
        return Check(name, True, finding, "fit")
    best = best_chi_square(targets, predictions)
    z = np.median(targets.residuals(predictions)[:, judged], axis=0)
    freedom = count + min(parameters, count) // 4
    max_z = -ndtri(MISFIT_CHANCE / count / 2)  # two-sided, with Bonferroni's correction
    if best < chdtri(freedom, MISFIT_CHANCE) and np.abs(z).max() < max_z:
        finding = f"The best fit has χ² = {best:.3g} on {count} targets."
        return Check(name, True, f"{finding} {ranges.finding}" if ranges else finding, "fit")
    labels = np.array(targets.labels)[judged]
    far = [row for row in np.argsort(-np.abs(z)) if abs(z[row]) >= min(2.5, np.abs(z).max())]
    named = listed(f"{labels[row]} ({z[row]:+.1f})" for row in far)
    if (targets.is_correlated & judged).any():
        named += "; χ² also counts how far the pattern of misses is from their covariance"
    advice = "widen the priors, or allow for a model that is not exact with --discrepancy"
    if ranges or (targets.is_overdispersed & judged).any():
        advice = "or widen the priors"
    return Check(
        name,
        False,
        f"The model does not reach the targets: its best fit has χ² = {best:.0f} on {count}. "
        f"Furthest off, in standard errors: {named}. Check those targets' units and errors, "
        f"{advice}.",
        "fit",
    )


def cautions(prior: Prior, theta: Matrix, rng: Generator) -> list[str]:
    """Name the calibrated parameters that pile up at a bound, are uninformed or collinear."""
    prior_sample, names = _prior_sample(prior, rng), np.array(prior.names)
    found, ordered = [], ~np.isin(np.arange(len(names)), prior.discrete.indicators)
    ends = np.quantile(prior_sample, [EDGE_MASS, 1 - EDGE_MASS], axis=0)
    cuts = np.quantile(prior_sample, np.arange(EDGE_MASS, 1, EDGE_MASS), axis=0)
    slices = (theta[:, None] > cuts).sum(axis=1)
    fullest = np.array([np.bincount(each).max() for each in slices.T]) / len(theta)
    at_peak = np.maximum(PEAK_GAIN * EDGE_MASS, PEAK_SHARE * fullest)
    for side, beyond, bound in (
        ("lower", theta < ends[0], prior.low),
        ("upper", theta > ends[1], prior.high),
    ):
        share = beyond.mean(axis=0) * (ordered & ~prior.is_propagated)
        at_end = share > PILED_SHARE
        if (in_tail := at_end & np.isinf(bound)).any():
            found.append(
                f"Much of the posterior lies in the {side} {EDGE_MASS:.0%} of the prior of "
                f"{listed(names[in_tail])}. Check that it is meant to make such values rare."
            )
        at_end |= (share > at_peak) & (bound != 0)  # zero is as a rule a real limit
        # A narrow posterior that is near a bound, yet clear of it, has not piled up.
        if (piled := at_end & (np.abs(theta.mean(axis=0) - bound) < 2 * theta.std(axis=0))).any():
            found.append(
                f"The posterior piles up at the {side} end of the prior of {listed(names[piled])}. "
                "The prior, not the targets, sets that limit; widen it if it is not a real one."
            )
    sd = prior_sample.std(axis=0)
    shift = np.abs(theta.mean(axis=0) - prior_sample.mean(axis=0))
    uninformed = (theta.std(axis=0) > UNINFORMED_SD * sd) & (shift < UNINFORMED_SHIFT * sd)
    collinear = _conditional_sd_share(theta, prior) < COLLINEAR_SD * _conditional_sd_share(
        prior_sample, prior
    )
    collinear &= ordered & (np.ptp(theta, axis=0) > 0)
    uninformed &= ~collinear & ~prior.is_propagated & ordered
    if prior.propagated:  # to follow one of those is not to be collinear
        collinear &= ~prior.is_propagated & _collinear_given_propagated(theta, prior)
    if uninformed.any():
        found.append(
            f"The targets say little about {listed(names[uninformed])}: the posterior is close "
            "to the prior, so results that depend on it rest on the prior."
        )
    if collinear.sum() > 1:
        found.append(
            f"The targets identify {listed(names[collinear])} only in combination. Use the "
            "draws row by row; the means or intervals of single parameters do not go together."
        )
    return found


def _collinear_given_propagated(theta: Matrix, prior: Prior) -> Mask:
    unbounded = pd.DataFrame(best_bijector(theta, prior.low, prior.high)(theta))
    gaps = unbounded - unbounded.groupby(group_labels(prior, theta)).transform("mean")
    return _unexplained_share(gaps.to_numpy() * ~prior.is_propagated) < COLLINEAR_SD


def _conditional_sd_share(theta: Matrix, prior: Prior) -> Vector:
    return _unexplained_share(best_bijector(theta, prior.low, prior.high)(theta))


def _unexplained_share(theta: Matrix) -> Vector:
    """The share of each parameter's sd that remains when all the others are known."""
    standard = standard_scores(theta)
    correlation = standard.T @ standard / len(theta) + 1e-9 * np.eye(theta.shape[1])
    return np.diag(np.linalg.inv(correlation)) ** -0.5
