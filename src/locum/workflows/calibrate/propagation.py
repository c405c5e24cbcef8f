"""The fit of a cut posterior to the targets, judged over the propagated parameters.

They keep their distribution whatever the targets say, so at some of their values no calibration
may fit. That is the price of the user's choice, and withholds trust only if hardly any value fits.
"""

from dataclasses import replace

import numpy as np
from scipy.special import chdtri, ndtri

from locum.inference.cut import group_labels
from locum.inference.posterior import EmulatedPosterior
from locum.inference.sampling import CUT_GROUPS, PosteriorSample
from locum.problem.arrays import Mask, Matrix
from locum.problem.errors import listed
from locum.problem.targets import RANGE_SDS
from locum.workflows.calibrate.checks import MAX_UNSEEN_SHARE, failing_share
from locum.workflows.result import Check, Result
from locum.workflows.target_fit import MISFIT_CHANCE

# Shares of the propagated parameters' distribution. With less than the first fitting, the targets
# contradict it at the conventional level. More than the second is judged worth a warning.
MIN_MET_SHARE, MAX_UNMET_SHARE = 0.05, 0.01


def judge_over_propagated(
    found: Result,
    fit_check: Check,
    misses_counts: bool,
    posterior: EmulatedPosterior,
    sample: PosteriorSample,
) -> Result:
    """The result, with `fit_check` replaced by one over φ, and what else bears on φ's values.

    `misses_counts` says that `fit_check` failed on counts of estimated dispersion. The check over
    φ cannot judge those, so that failure stands.
    """
    prior, error_model = posterior.prior, posterior.error_model
    propagated = [name for each in prior.parameters if each.propagate for name in each.names]
    names, theta = listed(propagated), posterior.split(sample.states)[0]
    found = found.adding(
        _failure_checks(posterior, theta, names), [], {}, {"propagated": propagated}
    )
    if (lost := 1 - sample.diagnostics["groups"] / CUT_GROUPS) > MAX_UNMET_SHARE:
        caution = (
            f"For {lost:.0%} of the distribution of {names}, the constraints leave the calibrated "
            "parameters no room. Those values are left out; to keep them, loosen the constraints."
        )
        found = found.adding(cautions=[caution])
    if misses_counts or error_model.discrepancy or not error_model.targets.has_departures.any():
        return found

    label = group_labels(prior, theta)
    met = float((np.bincount(label, _meets_targets(posterior, theta)) > 0)[label].mean())
    unmet = f"For {1 - met:.0%} of the distribution of {names}, no calibration meets the targets."
    advice = (
        "Check that distribution and the targets, widen the priors of the calibrated parameters, "
        f"or remove propagate and let the targets revise {names}."
    )
    finding = f"The targets can be met for {met:.0%} of the distribution of {names}."
    if met < MIN_MET_SHARE:  # a failed `fit_check` names the targets that are furthest off
        finding = f"{unmet} {advice if fit_check.passed else fit_check.finding}"
    elif 1 - met > MAX_UNMET_SHARE:
        found = found.adding(
            cautions=[f"{unmet} Those draws are kept, and a PSA uses them. {advice}"]
        )
    over_phi = replace(fit_check, passed=met >= MIN_MET_SHARE, finding=finding)
    checks = [over_phi if each is fit_check else each for each in found.checks]
    return replace(found, checks=checks).adding(details={"unmet_share": round(1 - met, 4)})


def _failure_checks(posterior: EmulatedPosterior, theta: Matrix, names: str) -> list[Check]:
    """Draws can leave a region where the model fails only by their θ, so some may stay in it."""
    region = posterior.failing
    if region is None or (share := failing_share(region, theta)) <= MAX_UNSEEN_SHARE:
        return []
    finding = (
        f"For about {share:.0%} of the distribution of {names}, the model fails at the "
        "calibrated values that fit, so those draws rest on no run. Mend the model, or rule those "
        "values out with a constraint."
    )
    return [Check("propagated values", False, finding, "setup")]


def _meets_targets(posterior: EmulatedPosterior, theta: Matrix) -> Mask:
    """Which draws are as near the targets as chance allows, all together and each one."""
    emulator, targets = posterior.target_emulator, posterior.error_model.targets
    outputs = emulator.transform.inverse(emulator.predict(theta)[0])
    inside, judged = np.ones(len(theta), bool), np.isfinite(targets.se)
    if posterior.has_ranges:
        scores = posterior.implausibility(theta, np.full((1, posterior.error_model.dimension), 0.5))
        inside = scores[:, targets.is_range].max(axis=1) < RANGE_SDS
    if not judged.any():
        return inside
    z, independent = targets.residuals(outputs)[:, judged], targets.independent_residuals(outputs)
    together = (independent[:, judged] ** 2).sum(axis=1) < chdtri(z.shape[1], MISFIT_CHANCE)
    return inside & together & (np.abs(z).max(axis=1) < -ndtri(MISFIT_CHANCE / z.shape[1] / 2))
