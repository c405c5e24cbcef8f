"""What ranges and overdispersed counts ask of a calibration, before it and after."""

from typing import Any, NamedTuple

import numpy as np

from locum.inference.posterior import EmulatedPosterior
from locum.problem.arrays import Matrix
from locum.problem.errors import InputError, listed
from locum.problem.targets import RANGE_SDS, Targets
from locum.workflows.options import Options

NORMAL_RULES = ("posterior", "field")  # acquisition rules that are derived for normal errors
# Below this, a rate's sd exceeds its mean, and most of a proportion's mass is near 0 and 1.
MIN_USUAL_DISPERSION = 1.0
MIN_INSIDE_SHARE = 0.025  # of a prediction's draws; with fewer, its 95% interval misses the range
# The factor on the emulator's sds before ranges are given up, as in the search for other regions.
CAUTION = 3.0


class RangeFinding(NamedTuple):
    passed: bool
    finding: str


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


def interval_columns(targets: Targets) -> dict[str, Any]:
    """For `fit.csv`. An open end is empty. Only the likelihoods that need them add columns."""
    ends = {"low": targets.low, "high": targets.high}
    columns: dict[str, Any] = {k: np.where(np.isinf(end), np.nan, end) for k, end in ends.items()}
    if (targets.is_range | targets.is_overdispersed).any():
        columns |= {"likelihood": targets.likelihoods, "dispersion": targets.dispersion}
    return columns


def range_finding(targets: Targets, predictions: Matrix) -> RangeFinding | None:
    """Whether any row of outputs satisfies all the fitted ranges, if there are any."""
    if not (fitted := targets.is_range & ~targets.validate).any():
        return None
    beyond = np.nan_to_num(targets.beyond(predictions), nan=np.inf) * fitted
    if not beyond.any(axis=1).all():
        return RangeFinding(True, "Some parameters satisfy all the ranges.")
    best = np.abs(beyond).sum(axis=1).argmin()
    # The nearest outputs may meet one of two ranges that conflict, so the others' misses count too.
    missed = np.flatnonzero((beyond != 0).mean(axis=0) > MIN_INSIDE_SHARE)
    rows = dict.fromkeys([*np.flatnonzero(beyond[best]), *missed])
    named = (
        f"{targets.labels[k]} is {predictions[best, k] * targets.scale[k]:.4g} "
        f"(range {targets.low[k]:.4g} to {targets.high[k]:.4g})"
        for k in rows
    )
    return RangeFinding(
        False,
        f"No parameters were found that satisfy all the ranges. At the nearest, "
        f"{listed(named, 4)}. Check those ranges and their units, or widen them or the priors.",
    )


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
    inside = (targets.beyond(predictions) == 0).mean(axis=0)
    if (missed := targets.is_range & targets.validate & (inside < MIN_INSIDE_SHARE)).any():
        found.append(
            f"The posterior misses the range of {listed(labels[missed], 5)}, kept for validation."
        )
    return found
