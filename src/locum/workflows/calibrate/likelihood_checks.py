"""What ranges, overdispersed counts and multinomials ask of a calibration, before it and after."""

import numpy as np
from scipy.special import ndtri, stdtrit

from locum.inference.observations import observe, series_and_times
from locum.inference.posterior import EmulatedPosterior
from locum.problem.arrays import Matrix, Vector
from locum.problem.errors import InputError, listed
from locum.problem.targets import BETA_BINOMIAL, RANGE_SDS, Targets
from locum.workflows.options import Options
from locum.workflows.result import Check
from locum.workflows.target_fit import MIN_INSIDE_SHARE

NORMAL_RULES = ("posterior", "field")  # acquisition rules that are derived for normal errors
# Below this, a rate's sd exceeds its mean, and most of a proportion's mass is near 0 and 1.
MIN_USUAL_DISPERSION = 1.0
# The factor on the emulator's sds before ranges are given up, as in the search for other regions.
CAUTION = 3.0
# By so much, a multinomial's outputs may miss a sum of one under a discrepancy. It allows for
# shares that were rounded to two digits.
MAX_SUM_GAP = 0.02
REPLICATES = 2000  # of each count; they give the normal score of a usual one to 0.03


def require_suitable(fitted: Targets, options: Options) -> None:
    """Refuse the options that would take these targets for normal ones."""
    for row in np.flatnonzero(fitted.is_range | fitted.is_overdispersed):
        place, kind = fitted.places[row], fitted.likelihoods[row]
        if options.discrepancy:
            fix = "widen the range" if fitted.is_range[row] else "let the dispersion allow for it"
            raise InputError(
                f"{place}: a discrepancy needs normal errors, and this is a {kind} target. Leave "
                f"out discrepancy, and {fix}; or give the target as a value with an se."
            )
        if fitted.is_range[row] and options.acquisition in NORMAL_RULES:
            raise InputError(
                f"{place}: --acquisition {options.acquisition} needs targets with errors, and this "
                "is a range. Leave --acquisition out."
            )
        if fitted.is_estimated[row] and options.method == "imis":
            raise InputError(
                f"{place}: the method imis cannot estimate a dispersion. Give this target one in a "
                'column "dispersion", or use another method.'
            )


def rules_out_ranges(posterior: EmulatedPosterior, states: Matrix) -> bool:
    """Whether every state is implausible for some range, even with much wider error bars.

    The posterior then shrinks onto the nearest miss as runs are added, and would never settle.
    """
    if not posterior.has_ranges:
        return False
    scores = posterior.implausibility(
        posterior.split(states)[0], posterior.typical_unknowns(states)
    )
    worst = scores[:, posterior.error_model.targets.is_range].max(axis=1)
    return bool(worst.min() > CAUTION * RANGE_SDS)


def share_checks(targets: Targets, predictions: Matrix) -> list[Check]:
    """Under a discrepancy, a multinomial's outputs are not divided by their sum."""
    gaps = np.median(np.abs(targets.divisors(predictions) - 1), axis=0)
    if not len(rows := np.flatnonzero((gaps > MAX_SUM_GAP) & ~targets.validate)):
        return []
    finding = (
        f"The outputs of the multinomial {listed(dict.fromkeys(targets.take(rows).groups))} do not "
        "add up to one, and the discrepancy took that for misfit. Have the model return shares, or "
        "leave out discrepancy."
    )
    return [Check("multinomial shares", False, finding, "setup")]


def systematic_misses(
    targets: Targets, estimated: Targets, predictions: Matrix, chance: float
) -> str:
    """A finding, if a series of counts lies to one side of the model or drifts away from it.

    An estimated dispersion grows to cover any miss, so the residuals' size says nothing. Their
    level and their trend are judged against their own scatter instead, by t tests that together
    fail a right model with this `chance`. That scatter is taken to be no less than a plain count's.
    """
    every = targets.estimated_series()
    for _, rows in every:
        own = estimated.take(rows)
        scores = _count_scores(own, np.nan_to_num(predictions[:, rows]))
        is_share = own.likelihoods[0] == BETA_BINOMIAL
        inflation = 1 + (own.size if is_share else own.events) / (own.dispersion + is_share)
        place = np.argsort(np.argsort(series_and_times(own)[1], kind="stable"))
        axes = np.linalg.qr(np.vander(place, 2, increasing=True))[0].T
        for count, axis in enumerate(axes[: len(rows) - 1], 1):
            left, freedom = scores - axes[:count].T @ axes[:count] @ scores, len(rows) - count
            sd = np.sqrt(max(left @ left / freedom, np.mean(1 / inflation)))
            if abs(axis @ scores) / sd < -stdtrit(freedom, chance / len(every) / 4):
                continue
            ratio = (
                predictions[:, rows].mean(axis=0) * own.scale / np.fmax(own.value, 0.5 / own.size)
            )
            first, last = place.argmin(), place.argmax()
            how = (
                f"is typically {np.median(ratio):.2g} times the counts of {listed(own.labels, 3)}"
                if count == 1
                else f"drifts from {ratio[first]:.2g} times the count of {own.labels[first]} to "
                f"{ratio[last]:.2g} times that of {own.labels[last]}"
            )
            return (
                f"The model does not reach the targets: it {how}. That is no scatter, though the "
                "estimated dispersion has taken it for some. Check those targets' units, widen the "
                "priors, or mend the model."
            )
    return ""


def _count_scores(counts: Targets, predictions: Matrix) -> Vector:
    """Each count's normal score among replicates from the posterior, with ties broken at random."""
    rng = np.random.default_rng(0)
    drawn = observe(counts, predictions[np.arange(REPLICATES) % len(predictions)], rng)
    below, ties = (drawn < counts.value).sum(axis=0), (drawn == counts.value).sum(axis=0)
    return ndtri((below + rng.random(len(counts)) * (ties + 1)) / (REPLICATES + 1))


def likelihood_cautions(targets: Targets, estimated: Targets, predictions: Matrix) -> list[str]:
    """`estimated` are the same targets with their dispersions filled in."""
    found, labels = [], np.array(targets.labels)
    is_wild = (
        targets.is_estimated & ~targets.validate & (estimated.dispersion < MIN_USUAL_DISPERSION)
    )
    if is_wild.any():
        found.append(
            f"The dispersion of {listed(labels[is_wild], 3)} is estimated at "
            f"{estimated.dispersion[is_wild].min():.2g}, so those counts say little. A model that "
            "cannot fit them would look the same. Check their units, and the fit in the report."
        )
    if (unweighted := (targets.weight == 0) & ~targets.validate).any():
        found.append(
            f"The weight of {listed(labels[unweighted], 3)} is zero, but only `locum optimize` "
            "uses weights. To keep a target out of a calibration, set its use to validate."
        )
    inside = (np.nan_to_num(targets.beyond(predictions)) == 0).mean(axis=0)
    if (missed := targets.is_range & targets.validate & (inside < MIN_INSIDE_SHARE)).any():
        found.append(
            f"The posterior misses the range of {listed(labels[missed], 5)}, kept for validation."
        )
    return found
