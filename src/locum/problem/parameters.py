"""One entry of `[parameters]`: the inputs that it names, and what is believed about them."""

import hashlib
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from locum.problem.categories import EQUALS, as_values, category_of, indicator
from locum.problem.distribution_keys import our_keys
from locum.problem.distributions import (
    JOINT_KEYS,
    as_number,
    build_joint,
    build_marginal,
    family_named,
    matching_form,
)
from locum.problem.errors import InputError, listed
from locum.problem.joints import Categorical, Dirichlet, Draws, Joint, MultivariateNormal
from locum.problem.marginals import (
    Beta,
    Gamma,
    Integers,
    LogNormal,
    LogUniform,
    Marginal,
    Normal,
    Triangular,
    Uniform,
)

CATEGORICAL_FAMILIES = ("categorical", "discrete")  # which `values` implies
START_RANGE = 0.5  # with only a start, the prior is uniform within this share of it; a convention
PROBABILITY_ROUNDING = 0.011  # by which probabilities may miss one, so that three of 0.33 pass


@dataclass(frozen=True)
class Parameter:
    names: tuple[str, ...]  # one, unless the distribution is joint or categorical
    distribution: Marginal | Joint | float  # a float is a fixed value
    place: str
    calibrate: bool = True
    start: float | None = None
    stage: int | None = None
    propagate: bool = False  # it keeps its distribution, and the calibrated ones follow it
    integer: bool = False  # it is a whole number, also where it is fixed

    @property
    def fixed(self) -> bool:
        return isinstance(self.distribution, float)

    @property
    def is_discrete(self) -> bool:
        return self.integer or category_of(self.names[0]) is not None

    @property
    def free_names(self) -> tuple[str, ...]:
        return self.names[:-1] if isinstance(self.distribution, Dirichlet) else self.names

    @property
    def means(self) -> dict[str, float]:
        """Where it is held. A whole number's mean is rounded down; a category is the likeliest."""
        mean = self.distribution if isinstance(self.distribution, float) else self.distribution.mean
        if isinstance(self.distribution, Categorical):
            mean = np.eye(len(self.names))[np.argmax(mean)]
        mean = np.floor(mean) if self.integer else mean
        return dict(zip(self.names, np.atleast_1d(mean).tolist(), strict=True))

    def identity(self) -> dict[str, Any]:
        """What the key of a stored analysis holds of this parameter."""
        return {
            "names": list(self.names),
            "distribution": _stored(self.distribution, self.names),
            "calibrate": self.calibrate,
            "start": self.start,
            "stage": self.stage,
            **({"propagate": True} if self.propagate else {}),  # older keys must not change
        }


def _stored(distribution: Marginal | Joint | float, names: tuple[str, ...]) -> list[Any]:
    """A distribution's name and keys as they are stored. A new spelling would orphan results."""
    match distribution:
        case Uniform(low, high):
            name, keys = "uniform", {"low": low, "high": high}
        case LogUniform(low, high):
            name, keys = "loguniform", {"low": low, "high": high}
        case Normal(centre, sd, low, high):
            name, keys = "normal", {"centre": centre, "sd": sd, "low": low, "high": high}
        case LogNormal(meanlog, sdlog):
            name, keys = "lognormal", {"meanlog": meanlog, "sdlog": sdlog}
        case Beta(shape1, shape2):
            name, keys = "beta", {"shape1": shape1, "shape2": shape2}
        case Gamma(shape, rate):
            name, keys = "gamma", {"shape": shape, "rate": rate}
        case Triangular(low, mode, high):
            name, keys = "triangular", {"low": low, "mode": mode, "high": high}
        case Dirichlet(alpha):
            name, keys = "dirichlet", {"alpha": alpha}
        case MultivariateNormal(mean, covariance):
            name, keys = "multivariatenormal", {"mean": mean, "covariance": covariance}
        case Integers(low, high):
            name, keys = "integers", {"low": low, "high": high}
        case Categorical(probabilities):
            return [
                "categorical",
                {n: rounded(p) for n, p in zip(names, probabilities, strict=True)},
            ]
        case Draws(rows):
            return ["draws", hashlib.sha256(rows.astype("<f8").tobytes()).hexdigest()]
        case float():
            return ["float", distribution]
    return [name, {key: rounded(value) for key, value in keys.items()}]


def rounded(values: Any) -> list[str]:
    """Numbers as text that JSON can hold, without the last digits, which vary by platform."""
    return [f"{value:.11g}" for value in np.ravel(values)]


def build_parameter(name: str, given: Mapping[str, Any], place: str) -> Parameter:
    """The parameter that these keys describe. The caller adds the place to any error."""
    keys = {key: value for key, value in given.items() if value is not None}
    propagate, stage = keys.pop("propagate", False), keys.pop("stage", None)
    calibrate = keys.pop("calibrate", not propagate)
    if calibrate and propagate:
        raise InputError(
            "calibrate = true lets the targets revise this distribution, and propagate = true "
            "keeps it as it is. Remove one of them."
        )
    start = as_number("start", keys.pop("start")) if "start" in keys else None
    integer = bool(keys.pop("integer", False))
    if keys.keys() & {"values", "probabilities"}:
        if start is not None or integer:
            raise InputError(f"values takes no {'integer' if integer else 'start'}. Remove it.")
        names, categorical = _categorical(name, keys)
        return Parameter(names, categorical, place, calibrate, None, stage, propagate)
    written = keys.pop("distribution", "fixed" if set(keys) == {"value"} else "uniform")
    if written.casefold() in CATEGORICAL_FAMILIES:
        raise InputError(
            f'"{written}" needs its values. Add them, as in values = ["a", "b"]. In a table, write '
            'a; b in a column "values".'
        )
    family, keys = family_named(written), our_keys(written, keys)
    if integer and (family not in ("uniform", "fixed") or not keys):
        raise InputError(
            "integer = true takes low and high, and makes each whole number between them as likely "
            "as any other. For other probabilities, give values and probabilities."
        )
    for key, value in (keys | {"start": start or 0}).items() if integer else ():
        if as_number(key, value) % 1:
            raise InputError(f"with integer = true, {key} must be a whole number, not {value:g}.")
    if family in JOINT_KEYS:
        if start is not None:
            raise InputError(f"start is one number, and a {family} has several inputs. Remove it.")
        names, joint = build_joint(family, keys)
        return Parameter(names, joint, place, calibrate, None, stage, propagate)
    if family == "fixed":
        if propagate:
            raise InputError(
                "a fixed value has no uncertainty to propagate. Give it a distribution, or remove "
                "propagate."
            )
        matching_form(family, keys, ("value",))
        value = as_number("value", keys["value"])
        return Parameter((name,), value, place, False, None, stage, integer=integer)
    if family == "uniform" and not keys:
        if start is None:
            raise InputError(
                "this has no prior. Give low and high, or a distribution with its keys, or a value "
                "to fix it."
            )
        if start == 0:
            raise InputError("a start of zero implies no range. Add low and high.")
        keys = {"low": start - START_RANGE * abs(start), "high": start + START_RANGE * abs(start)}
    marginal = build_marginal(family, keys)
    if start is not None and not marginal.low <= start <= marginal.high:
        raise InputError(
            f"start ({start:g}) must lie between {marginal.low:g} and {marginal.high:g}."
        )
    marginal = Integers(marginal.low, marginal.high) if integer else marginal
    return Parameter((name,), marginal, place, calibrate, start, stage, propagate, integer)


def indicators_of(name: str, given: Any) -> tuple[str, ...]:
    """The columns of an input with these `values`."""
    if EQUALS in f"{name} " or not name or name != name.strip():
        raise InputError(f'this name cannot be empty, hold "{EQUALS}", or end in a space.')
    return tuple(indicator(name, value) for value in as_values(given))


def _categorical(name: str, keys: dict[str, Any]) -> tuple[tuple[str, ...], Categorical]:
    if str(keys.get("distribution", "")).casefold() in CATEGORICAL_FAMILIES:
        del keys["distribution"]
    if "values" not in keys:
        raise InputError('probabilities need their values. Add them, as in values = ["a", "b"].')
    if others := keys.keys() - {"values", "probabilities"}:
        raise InputError(f"values takes only probabilities. Remove {listed(sorted(others))}.")
    names = indicators_of(name, keys["values"])
    if (given := keys.get("probabilities")) is None:
        return names, Categorical.even(len(names))
    if not isinstance(given, list | tuple | np.ndarray) or len(given) != len(names):
        raise InputError(f"probabilities must list {len(names)} numbers, one for each value.")
    shares = np.array([as_number("each of probabilities", each) for each in given])
    if shares.min() <= 0:
        raise InputError("each of probabilities must be above zero. Leave out a value with none.")
    if abs(shares.sum() - 1) > PROBABILITY_ROUNDING:
        raise InputError(f"probabilities sum to {shares.sum():g}, and must sum to 1.")
    return names, Categorical(shares / shares.sum())
