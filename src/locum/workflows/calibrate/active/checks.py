"""The two checks that an active calibration must pass before it stops.

*Validation runs* are made at posterior draws, tails included, that no acquisition rule has picked.
They test the emulator's error bars. *History matching* asks whether any region apart from the
posterior is still plausible.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd
from numpy.random import Generator
from scipy.special import ndtri

from locum.designs.acquisition.batch import FailureProbability, pick
from locum.designs.acquisition.lookahead import AcquisitionContext
from locum.designs.acquisition.variance import local_variance_rule
from locum.inference.moments import standard_scores
from locum.inference.posterior import EmulatedPosterior
from locum.inference.smc import Tempered
from locum.problem.arrays import Matrix, Vector
from locum.workflows.calibrate.active.fit import quick_pass
from locum.workflows.calibrate.active.state import MIN_VALIDATION_RUNS, ScoredPredictions
from locum.workflows.calibrate.checks import validation_finding
from locum.workflows.result import Check
from locum.workflows.strategy import Notes

# Validation runs in a round: enough to visit many settings, at a bounded cost.
MAX_VALIDATION_RUNS = 16
TAIL_SHARE = 0.03  # half of them come from this share of the draws, the furthest out
# Of a further region's validation runs, one for each end of a ridge is made on the posterior
# stretched about its mean. The factor is beyond the 1.3 to which an sd is meant to be right.
EDGE_RUNS, EDGE_STRETCH = 2, 1.5
MAX_SQUARED_Z = 9.0  # errors of three times what was claimed; up to there, widening covers them
MAX_IGNORED_ERROR = 0.3  # target standard errors: smaller errors pass, whatever was claimed
# The factor on the error variance in history matching, which triples the sds.
CAUTIOUS_WIDENING = 9.0
# A draw is in another region if its log density is this far below that of 99% of the posterior's
# draws: a factor of 400, which the posterior's own tails seldom reach.
LOG_DENSITY_GAP = 6.0
# The shares of the widened posterior in other regions at which runs are spent there, and at which
# trust is withheld. Lower ones would find fainter modes, for more runs.
MAX_UNEXPLORED_SHARE, TOLERATED_SHARE = 0.05, 0.15
# The cut-off on implausibility is the conventional three sds, or more where there are so many
# targets that the true parameters would be ruled out with more than this probability.
MIN_CUTOFF, WRONGLY_RULED_OUT = 3.0, 0.01
MAPPED_POINTS = 3000  # rows of implausibility.csv, enough for the report's figure


def validation_count(context: AcquisitionContext, batch: int) -> int:
    sites = len(context.posterior.target_emulator.layout.sites)
    return max(MIN_VALIDATION_RUNS, min(max(sites, batch), MAX_VALIDATION_RUNS))


def validation_points(
    context: AcquisitionContext, count: int, failure: FailureProbability, rng: Generator
) -> Matrix:
    """Points for validation runs, spread over the posterior and the observed settings."""
    theta = np.unique(context.theta, axis=0)
    standard = standard_scores(theta)
    safe = 1 - failure(theta) + 1e-9
    reach = np.abs(standard).max(axis=1)
    tail = np.where(reach >= np.quantile(reach, 1 - TAIL_SHARE), reach**4, 1e-9)
    gap, rows = np.ones(len(theta)), []
    for turn in range(count):
        # Chosen in proportion to the squared distance from those before, as in k-means++.
        weight = gap * safe**4 * (tail if turn % 2 else 1) + 1e-300
        rows.append(rng.choice(len(theta), p=weight / weight.sum()))
        squared = ((standard - standard[rows[-1]]) ** 2).sum(axis=1)
        gap = np.minimum(gap, squared) if turn else squared
    sites = context.posterior.target_emulator.layout.sites[:, : len(context.domain.settings)]
    return np.hstack([theta[rows], np.resize(rng.permutation(sites), (count, sites.shape[1]))])


def edge_points(
    context: AcquisitionContext, planned: Matrix, failure: FailureProbability, rng: Generator
) -> Matrix:
    """Runs where the emulator is least sure, just beyond the posterior.

    An emulated posterior has little mass where the emulator is unsure, so a ridge can seem to end
    where the runs do. A calibration of its own closes in from outside, and leaves runs along the
    whole ridge. One that starts from other regions' runs has to look outwards.
    """
    theta, unknowns = context.posterior.split(context.states)
    stretched = theta.mean(axis=0) + EDGE_STRETCH * (theta - theta.mean(axis=0))
    stretched = context.posterior.prior.discrete.snap(stretched)
    is_inside = np.isfinite(context.posterior.prior.log_density(stretched))
    theta = np.where(is_inside[:, None], stretched, theta)
    pending = np.vstack([context.pending, context.complete(planned)])
    beyond = replace(context, states=np.hstack([theta, unknowns]), flattened=theta, pending=pending)
    return pick(local_variance_rule(beyond, rng), beyond, EDGE_RUNS, failure, rng)


def passes_validation(validation: Sequence[Notes]) -> bool:
    """Whether the errors are within what was claimed, or are too small to matter."""
    if len(validation) < MIN_VALIDATION_RUNS / 2:
        return False
    scored = ScoredPredictions.of(validation)
    is_calibrated = scored.squared_z.mean() <= MAX_SQUARED_Z
    return bool(is_calibrated or np.abs(scored.errors).max() <= MAX_IGNORED_ERROR)


def validation_check(
    validation: Sequence[Notes], stochastic: bool, advice: str, at_edge: bool = False
) -> Check:
    name = "fresh runs"
    if len(validation) < MIN_VALIDATION_RUNS / 2:
        return Check(name, False, f"The posterior has had no validation runs. {advice}")
    scored = ScoredPredictions.of(validation)
    errors = np.abs(scored.errors[scored.precision > 0])
    found = validation_finding(len(scored), errors)
    found += ", noise included" if stochastic else ""
    found += f" ({EDGE_RUNS} of these runs were moved just beyond the posterior)" if at_edge else ""
    if passes_validation(validation):
        return Check(name, True, f"{found}.")
    times = np.sqrt(scored.squared_z.mean())
    return Check(name, False, f"{found}, {times:.0f} times what it had claimed. {advice}")


def validation_table(validation: Sequence[Notes], outputs: tuple[str, ...]) -> pd.DataFrame:
    scored = ScoredPredictions.of(validation)
    columns = {
        "run": np.repeat(np.arange(1, len(scored) + 1), len(outputs)),
        "output": np.tile(outputs, len(scored)),
        "real": scored.real.ravel(),
        "predicted": scored.predicted.ravel(),
        "sd": scored.sd.ravel(),
        "error_in_se": np.where(scored.precision > 0, scored.errors, np.nan).ravel(),
    }
    return pd.DataFrame(columns)


def unexplored(
    posterior: EmulatedPosterior, states: Matrix, rng: Generator
) -> tuple[Tempered, Matrix]:
    """Regions apart from the posterior that only the emulator's confidence rules out.

    Gives a posterior under much wider error bars, and those of its draws that the real one deems
    negligible. Unlike a cut-off on implausibility, this weighs a region by its prior mass.
    """
    cautious = quick_pass(
        posterior.widened(CAUTIOUS_WIDENING * posterior.target_emulator.widening), rng
    )
    draws = cautious.particles.points
    floor = np.quantile(np.sum(posterior.density(states), axis=0), 0.01) - LOG_DENSITY_GAP
    return cautious, draws[np.sum(posterior.density(draws), axis=0) < floor]


def other_regions_check(share: float, advice: str) -> Check:
    if share <= TOLERATED_SHARE:
        finding = "With error bars three times as wide, the emulator finds no other region to fit."
        return Check("other regions", True, finding)
    finding = (
        f"Other parameter values may fit too: with error bars three times as wide, {share:.0%} of "
        f"the posterior would lie where there is none now. {advice}"
    )
    return Check("other regions", False, finding)


def implausibility(posterior: EmulatedPosterior, theta: Matrix, unknowns: Matrix) -> Vector:
    """The largest over the targets of |target − emulator| / √(sum of their variances)."""
    return posterior.implausibility(theta, unknowns).max(axis=1)


def implausibility_table(
    posterior: EmulatedPosterior, states: Matrix, cautious: Tempered, rng: Generator
) -> pd.DataFrame:
    """Implausibility from the prior down to the posterior.

    Draws from the prior alone would all be ruled out.
    """
    prior, *later = (points for _, points in cautious.stages)
    nearer = rng.permutation(np.vstack([*later, states[: len(prior)]]))
    theta = posterior.split(np.vstack([prior, nearer])[:MAPPED_POINTS])[0]
    value = implausibility(posterior, theta, posterior.typical_unknowns(states))
    cutoff = max(MIN_CUTOFF, -ndtri(WRONGLY_RULED_OUT / len(posterior.observed) / 2))
    own = pd.DataFrame({"implausibility_score": value, "is_ruled_out": value > cutoff})
    return pd.concat([own, pd.DataFrame(theta, columns=posterior.prior.names)], axis=1)
