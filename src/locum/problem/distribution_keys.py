"""Other names for a distribution's keys, as R, spreadsheets and papers have them."""

import math
import re
from collections.abc import Mapping
from typing import Any

from locum.problem.distributions import INTERVAL_FAMILIES, JOINT_KEYS, as_number, family_named
from locum.problem.errors import InputError

MEAN_TOLERANCE = 0.05  # relative; a mean and two keys that each have two digits agree this well
BOUNDS = {"min": "low", "max": "high", "a": "low", "b": "high"}
MOMENTS = {"value": "mean", "mu": "mean", "sigma": "sd", "se": "sd"}
# For each family, other names and the keys that they stand for.
SYNONYMS = {
    "uniform": BOUNDS | {"param1": "low", "param2": "high"},
    "loguniform": BOUNDS,
    "normal": MOMENTS | {"param1": "mean", "param2": "sd"},
    "lognormal": MOMENTS
    | dict.fromkeys(("mu", "param1"), "meanlog")
    | dict.fromkeys(("sigma", "param2"), "sdlog"),
    "beta": MOMENTS
    | dict.fromkeys(("alpha", "a", "param1"), "shape1")
    | dict.fromkeys(("beta", "b", "param2"), "shape2"),
    "gamma": MOMENTS | dict.fromkeys(("alpha", "a", "param1"), "shape"),
    "truncnormal": MOMENTS | BOUNDS,
    "triangular": {"min": "low", "max": "high", "value": "mode"},
    "fixed": {"mean": "value", "param1": "value"},
}
RATE_OR_SCALE = ("beta", "b", "param2")
NOT_ALWAYS_SD = dict.fromkeys(("dnorm", "dlnorm"), "a precision in BUGS and JAGS")
NOT_ALWAYS_SD["n"] = "a variance in most papers"
LOG_SCALE_NAMES = re.compile(r"[rq]?lnorm|ln")  # whose two parameters are always on the log scale


def our_keys(written: str, given: Mapping[str, Any]) -> dict[str, Any]:
    """The keys under our names. `written` is the family as the user wrote it."""
    keys: dict[str, Any] = {}
    was: dict[str, str] = {}
    for theirs, ours in meanings(written, given).items():
        if was.setdefault(ours, theirs) != theirs and keys[ours] != given[theirs]:
            raise InputError(f"{was[ours]} and {theirs} both give {ours}, and differ. Keep one.")
        keys[ours] = given[theirs]
    if family_named(written) == "gamma" and given.keys() & set(RATE_OR_SCALE):
        keys.pop("mean", None)  # it has told a rate from a scale, and agrees with the one chosen
    return keys


def meanings(written: str, given: Mapping[str, Any]) -> dict[str, str]:
    """Our name for each key. Raises where a name has two readings and no mean settles which."""
    family = family_named(written)
    if family in JOINT_KEYS:
        return {key: key for key in given}
    found = {key: SYNONYMS[family].get(key, key) for key in given}
    if family in INTERVAL_FAMILIES and given.keys() & {"min", "max"}:
        raise InputError(
            f"min and max could be bounds, or the central 95% interval of this {family}. For an "
            'interval, write low and high; for bounds, use "uniform" or "truncnormal".'
        )
    mean = next((given[key] for key in ("mean", "value") if key in given), math.nan)

    def is_mean(implied: float) -> bool:
        return math.isclose(implied, as_number("mean", mean), rel_tol=MEAN_TOLERANCE)

    def settled(keys: str, means: Mapping[str, float], fix: str) -> str:
        """The one reading that gives the stated mean."""
        fitting = [r for r, implied in means.items() if mean is not math.nan and is_mean(implied)]
        if len(fitting) > 1 and len(set(means.values())) == 1:
            return fitting[0]
        if len(fitting) != 1:
            raise InputError(f"{keys} of a {family} could be {' or '.join(means)}. {fix}")
        return fitting[0]

    shape = next((as_number(key, given[key]) for key in given if found[key] == "shape"), math.nan)
    for key in (key for key in RATE_OR_SCALE if family == "gamma" and given.get(key)):
        means = {"its rate": shape / given[key], "its scale": shape * given[key]}
        fix = "Give it as rate (R's default) or as scale (Excel's beta), or add the mean."
        found[key] = settled(key, means, fix).removeprefix("its ")
    if not given.keys() >= {"param1", "param2"}:
        return found
    first, second, name = given["param1"], given["param2"], written.strip().casefold()
    if name in NOT_ALWAYS_SD:
        raise InputError(
            f"param2 of {written} is an sd in R, but {NOT_ALWAYS_SD[name]}. Name the keys, "
            "as in mean and sd, or meanlog and sdlog."
        )
    moments, means = "its mean and sd", {}
    if family == "lognormal" and first > 0 and not LOG_SCALE_NAMES.fullmatch(name):
        centres = [math.exp(min(first + shift, 700)) for shift in (0, second**2 / 2)]
        means = {"meanlog and sdlog": min(centres, key=lambda centre: abs(centre - mean))}
    elif family == "beta" and 0 < first < 1 and 0 < second**2 < first * (1 - first):
        means = {"shape1 and shape2": first / (first + second)}
    fix = "Give them under those names."
    if means and settled("param1 and param2", means | {moments: first}, fix) == moments:
        found |= {"param1": "mean", "param2": "sd"}
    return found
