"""What `calibrate` and `optimize` share in judging a fit to the targets, and in tabulating it."""

import re
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from locum.problem.arrays import Matrix, Vector
from locum.problem.categories import input_of
from locum.problem.errors import listed
from locum.problem.targets import Targets

RESULT_COLUMN = re.compile(
    "name|label|group|use|value|se|low|high|z|output|(predicted|field)(_low|_high)?"
)
SHARED_WITH_SETTINGS = ("x", "stage", "first")  # only a setting of numbers can take their place
LIKELIHOOD_COLUMNS = ("likelihood", "dispersion", "first_z")  # only with `has_likelihood_columns`
MISFIT_CHANCE = 0.001  # the significance level: how often a right model is said not to fit
MIN_INSIDE_SHARE = 0.025  # of a prediction's draws; with fewer, its 95% interval misses the range


class RangeFinding(NamedTuple):
    passed: bool
    finding: str


def has_likelihood_columns(targets: Targets) -> bool:
    return bool((targets.is_range | targets.is_overdispersed).any())


def interval_columns(targets: Targets) -> dict[str, Any]:
    """For `fit.csv`. An open end is empty. Only the likelihoods that need them add columns."""
    ends = {"low": targets.low, "high": targets.high}
    columns: dict[str, Any] = {k: np.where(np.isinf(end), np.nan, end) for k, end in ends.items()}
    if has_likelihood_columns(targets):
        columns |= {"likelihood": targets.likelihoods, "dispersion": targets.dispersion}
    return columns


def setting_columns(settings: Mapping[str, Vector], targets: Targets) -> dict[str, Vector]:
    """The settings by their headers in results, with a suffix where a name is taken."""
    taken = LIKELIHOOD_COLUMNS if has_likelihood_columns(targets) else ()

    def header(column: str) -> str:
        name = input_of(column)
        is_taken = name in taken or (name != column and name in SHARED_WITH_SETTINGS)
        suffix = "_setting" if is_taken or RESULT_COLUMN.fullmatch(name) else ""
        return name + suffix + column.removeprefix(name)

    return {header(column): values for column, values in settings.items()}


def range_finding(targets: Targets, predictions: Matrix) -> RangeFinding | None:
    """Whether any row of outputs satisfies all the fitted ranges, if there are any."""
    if not (fitted := targets.is_range & ~targets.validate).any():
        return None
    beyond = np.where(fitted, np.nan_to_num(targets.beyond(predictions), nan=np.inf), 0)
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
