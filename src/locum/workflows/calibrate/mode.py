"""`mode.csv`: the parameters of highest posterior density, in the user's own units.

The summary also keeps what a deterministic analysis needs to choose its base case. Nothing here
draws a random number, so that it moves no draw of the posterior.
"""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from locum.inference.mode import highest_density
from locum.inference.moments import standard_scores
from locum.inference.posterior import EmulatedPosterior
from locum.problem.arrays import Matrix, Vector
from locum.problem.categories import categories_in
from locum.problem.errors import listed
from locum.problem.prior import Prior
from locum.workflows.result import Result

MAX_STARTS = 1000  # draws among which the search's start is chosen; it bounds the time
# The mean fits badly if no more than this share of the draws fit worse, the usual level of a test,
# and its log likelihood is this far below their median, since a flat likelihood ranks by chance.
BADLY_FITTING, MIN_SHORTFALL = 0.05, 1.0


def with_mode(
    result: Result,
    prior: Prior,
    mode: Vector,
    how: str,
    best_draw: Vector,
    mean_fits: bool | None = None,
) -> Result:
    """`mean_fits` says if the posterior's mean fits the targets. Only an emulator can tell."""

    def named(theta: Vector) -> dict[str, float]:
        return {name: float(x[0]) for name, x in prior.columns(theta[None]).items()}

    estimates = {"mode": named(mode), "best_draw": named(best_draw), "mean_fits": mean_fits}
    details: dict[str, Any] = {"mode": how, "point_estimates": estimates}
    if categorical := categories_in(prior.names):
        details["categorical"] = list(categorical)
    if (table := result.tables.get("probabilities")) is not None:
        details["probabilities"] = {
            name: dict(zip(map(str, own.value), own.probability, strict=True))
            for name, own in table.groupby("parameter", sort=False)
        }
    return result.adding(tables={"mode": pd.DataFrame([named(mode)])}, details=details)


def with_emulated_mode(
    result: Result, posterior: EmulatedPosterior, states: Matrix, added: Vector | None
) -> Result:
    """`added` is what a re-weighting added to each draw's log likelihood, a quadratic in θ."""
    prior, theta = posterior.prior, posterior.split(states)[0]
    unknowns = posterior.typical_unknowns(states)
    unconstrained = replace(posterior, prior=replace(prior, constraints=()))
    centre, sd = theta.mean(axis=0), np.maximum(theta.std(axis=0), 1e-300)

    def powers(scores: Matrix) -> Matrix:
        return np.column_stack([np.ones(len(scores)), scores, scores**2])

    terms = powers(standard_scores(theta))
    tilt = np.zeros(terms.shape[1]) if added is None else np.linalg.lstsq(terms, added)[0]

    def density(points: Matrix) -> tuple[Vector, Vector]:
        held = np.repeat(unknowns, len(points), axis=0)
        log_prior, log_likelihood = unconstrained.density(np.hstack([points, held]))
        return log_prior, log_likelihood + powers((points - centre) / sd) @ tilt

    mean = prior.discrete.centre(theta)[None] if prior.discrete else centre[None]
    fits, at_mean = density(theta)[1], density(mean)[1][0]
    worst = min(np.quantile(fits, BADLY_FITTING), np.median(fits) - MIN_SHORTFALL)
    mean_fits = bool(at_mean >= worst and np.isfinite(prior.log_density(mean)[0]))

    starts = theta[:MAX_STARTS]
    how = "The mode is the point of highest posterior density in the parameters' own units"
    if prior.propagated:
        at_means = np.where(prior.is_propagated, prior.means, starts)
        names = listed(prior.propagated)
        if np.isfinite(prior.log_density(at_means)).any():
            starts, how = at_means, f"{how}, given the prior mean of {names}"
        else:
            how += f", given one draw's value of {names}, whose mean breaks a constraint"
    if unknowns.size:
        terms_named = (
            "dispersion and noise" if posterior.error_model.dispersed else "noise and discrepancy"
        )
        how += f", with the estimated {terms_named} terms at their posterior medians"
    if posterior.error_model.targets.is_range.all():
        how += ". All points that satisfy the ranges fit equally well, so the prior alone chose it"
    mode = highest_density(lambda points: np.add(*density(points)), prior, theta, starts)
    return with_mode(result, prior, mode, f"{how}.", theta[fits.argmax()], mean_fits)
