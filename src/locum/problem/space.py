"""All the inputs of a model, and the part of them that one job varies."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.random import Generator

from locum.problem.arrays import Mask, Matrix, Vector
from locum.problem.categories import (
    Value,
    categories_in,
    category_of,
    declared,
    described,
    require_value,
)
from locum.problem.constraints import Constraint, parse_constraint
from locum.problem.discrete import Discrete
from locum.problem.distributions import as_number
from locum.problem.errors import InputError, listed, located
from locum.problem.feasible import all_hold, feasible_units, require_feasible
from locum.problem.individuals import Individuals
from locum.problem.joints import Categorical, Draws
from locum.problem.limits import CONSTRAINTS, INPUTS
from locum.problem.parameters import Parameter, build_parameter, indicators_of
from locum.problem.prior import Prior
from locum.problem.runs import NO_SEED, STRATEGY_MARK, Runs

EMULATION_TAIL = 0.001  # the probability left off each end of an unbounded prior: 3.1 normal sd
# The relative difference within which a table's value counts as the held one. These allow for
# rounding to seven significant digits, and to six for a design that fills the whole domain.
HELD_TOLERANCE, DESIGN_HELD_TOLERANCE = 1e-6, 1e-5
RESERVED_NAMES = ("run_id", "status", "seed")  # columns that stand beside the inputs in tables


@dataclass(frozen=True)
class Setting:
    """An input that is chosen or observed at, such as a threshold or a day.

    A categorical one is a whole-number setting for each of its indicators.
    """

    name: str
    low: float
    high: float
    default: float
    integer: bool = False

    def from_unit(self, unit: Vector) -> Vector:
        width = self.high - self.low
        offset = np.floor(unit * (width + 1)) if self.integer else unit * width
        return np.clip(self.low + offset, self.low, self.high)

    def to_unit(self, values: Vector) -> Vector:
        pad = 0.5 if self.integer else 0.0
        return np.clip((values - self.low + pad) / (self.high - self.low + 2 * pad), 0, 1)

    def allows(self, values: Any) -> Mask:
        whole = (values == np.round(values)) | (not self.integer)
        return (values >= self.low) & (values <= self.high) & whole

    def identity(self) -> dict[str, Any]:
        """What the key of a stored analysis holds of this setting."""
        bounds = {"low": self.low, "high": self.high}
        return {"name": self.name, **bounds, "default": self.default, "integer": self.integer}


def settings_from_unit(settings: Sequence[Setting], unit: Matrix) -> Matrix:
    values = np.empty(unit.shape)
    for column, setting in enumerate(settings):
        values[:, column] = setting.from_unit(unit[:, column])
    for group in Discrete.of([each.name for each in settings], {}).groups:
        values[:, group] = Categorical.even(len(group)).from_unit(unit[:, group])
    return values


@dataclass(frozen=True)
class Domain:
    """What one job varies. Points have a column for each of `names`."""

    prior: Prior
    settings: tuple[Setting, ...]
    held: dict[str, float]
    constraints: tuple[Constraint, ...] = ()  # the prior's, and those on the varied settings
    tail: float = 0.0  # the probability that the cube leaves off each end of an unbounded prior
    individuals: Individuals | None = None  # a run's size is in neither `names` nor `held`

    @cached_property
    def names(self) -> tuple[str, ...]:
        return (*self.prior.names, *(setting.name for setting in self.settings))

    @cached_property
    def varied(self) -> tuple[str, ...]:
        """Every input that is not held, the last of a Dirichlet included, in sorted order."""
        return tuple(sorted({*self.names, *(n for p in self.prior.parameters for n in p.names)}))

    @cached_property
    def discrete(self) -> Discrete:
        whole = (each for each in self.settings if each.integer and not category_of(each.name))
        bounds = self.prior.whole_numbers | {each.name: (each.low, each.high) for each in whole}
        return Discrete.of(self.names, bounds)

    @cached_property
    def _tails(self) -> Vector:
        return np.where(np.isfinite(self.prior.high - self.prior.low), 0.0, self.tail)

    def from_unit(self, unit: Matrix) -> Matrix:
        free = len(self.prior.names)
        theta = self.prior.from_unit(self._tails + unit[:, :free] * (1 - 2 * self._tails))
        return np.hstack(
            [theta, settings_from_unit(self.settings, unit[:, free : len(self.names)])]
        )

    def to_unit(self, points: Matrix) -> Matrix:
        free = len(self.prior.names)
        unit = (self.prior.to_unit(points[:, :free]) - self._tails) / (1 - 2 * self._tails)
        chosen = [setting.to_unit(points[:, free + i]) for i, setting in enumerate(self.settings)]
        unit = np.column_stack([np.clip(unit, 0, 1), *chosen])
        for group in (group for group in self.discrete.groups if group[0] >= free):
            unit[:, group] = Categorical.even(len(group)).to_unit(points[:, group])
        return unit

    def feasible(self, points: Matrix) -> Mask:
        """Which points meet the prior's support, the settings' ranges and the constraints."""
        free = len(self.prior.names)
        inside = np.isfinite(self.prior.log_density(points[:, :free]))
        for i, setting in enumerate(self.settings):
            inside &= setting.allows(points[:, free + i])
        if self.discrete.groups:
            inside &= self.discrete.allows(points)
        return inside & all_hold(self.constraints, self.inputs(points), len(points))

    def sized(self, count: int, sizes: Vector | None = None) -> dict[str, Vector]:
        """The input that gives each of `count` runs its size, if locum chooses that."""
        if (own := self.individuals) is None:
            return {}
        chosen = own.usual if sizes is None else sizes
        return {own.input: own.allowed(np.broadcast_to(chosen, count))}

    @property
    def constants(self) -> dict[str, float]:
        """The held inputs, and the usual size."""
        return self.held | {name: float(size[0]) for name, size in self.sized(1).items()}

    def inputs(self, points: Matrix, sizes: Vector | None = None) -> dict[str, Vector]:
        """Every input that the model receives."""
        free = len(self.prior.names)
        return {
            **self.prior.columns(points[:, :free]),
            **{setting.name: points[:, free + i] for i, setting in enumerate(self.settings)},
            **{name: np.full(len(points), value) for name, value in self.held.items()},
            **self.sized(len(points), sizes),
        }

    def comparable(self, runs: Runs) -> Runs:
        """The runs that were given this set of inputs, since a model may have defaults of its own.

        Runs from a table are always kept, because the user has said that they are the study's.
        """
        ours = {*self.varied, *self.held, *self.sized(0)}
        extra = [n for n in runs.input_names if n not in ours and not n.startswith(STRATEGY_MARK)]
        mismatches = np.isnan(runs.points(sorted(ours))).sum(axis=1)
        mismatches += runs.were_given(extra).sum(axis=1)
        keep = (mismatches == 0) | (runs.seeds == NO_SEED)
        return runs if keep.all() else runs.take(keep)

    def at_held_values(self, runs: Runs, within: float = HELD_TOLERANCE) -> Mask:
        """Which runs had every held input at its value. An input that a table lacks passes."""
        given = runs.points(tuple(self.held))
        close = np.isclose(given, list(self.held.values()), rtol=within, atol=0)
        return np.asarray((close | np.isnan(given)).all(axis=1))

    def inputs_at(self, unit: Matrix) -> dict[str, Vector]:
        return self.inputs(self.from_unit(unit))

    def observed_at(self, sites: Mapping[str, Vector]) -> "Domain":
        """This domain, with the prior cut to where the constraints hold at every row of `sites`.

        Elsewhere the model cannot be run for every target, so there is no likelihood.
        """
        added = tuple(
            each.at_every(sites) for each in self.constraints if each.names & sites.keys()
        )
        prior = replace(self.prior, constraints=(*self.prior.constraints, *added))
        return replace(self, prior=prior, constraints=(*self.constraints, *added))

    def sample_unit(self, n: int, rng: Generator) -> Matrix:
        """Uniform draws from the part of the cube that meets the constraints."""
        return feasible_units(self.constraints, self.inputs_at, n, len(self.names), rng)


@dataclass(frozen=True)
class Space:
    """Every input of a model, and the constraints between them."""

    parameters: tuple[Parameter, ...]
    settings: tuple[Setting, ...] = ()
    constraints: tuple[Constraint, ...] = ()
    individuals: Individuals | None = None

    @property
    def input_names(self) -> tuple[str, ...]:
        """As the ledger has them, with an indicator for each value of a categorical input."""
        names = [name for parameter in self.parameters for name in parameter.names]
        size = [self.individuals.input] if self.individuals else []
        return (*names, *(setting.name for setting in self.settings), *size)

    @property
    def declared_names(self) -> tuple[str, ...]:
        """As the model and the user's tables have them."""
        return declared(self.input_names)

    @property
    def categories(self) -> dict[str, dict[str, Value]]:
        return categories_in(self.input_names)

    @property
    def whole_names(self) -> tuple[str, ...]:
        """The inputs that are whole numbers."""
        names = [each.names[0] for each in self.parameters if each.integer]
        names += [
            each.name for each in self.settings if each.integer and not category_of(each.name)
        ]
        return (*names, *([self.individuals.input] if self.individuals else []))

    @property
    def passed_as_integers(self) -> tuple[str, ...]:
        """Not the settings, which models have always had as floats, and may rely on that."""
        settings = {each.name for each in self.settings}
        return tuple(name for name in self.whole_names if name not in settings)

    @property
    def means(self) -> dict[str, float]:
        return {name: mean for each in self.parameters for name, mean in each.means.items()}

    @property
    def usual_values(self) -> dict[str, float]:
        """Where each input is held by a job that does not vary it."""
        return self.means | {setting.name: setting.default for setting in self.settings}

    def for_calibration(self, settings: Sequence[str] = ()) -> Domain:
        """Varies the calibrated parameters, the propagated ones that they follow, and settings."""
        varied = [parameter for parameter in self.parameters if parameter.calibrate]
        for parameter in varied:
            if isinstance(parameter.distribution, Draws):
                raise InputError(
                    f"{parameter.place}: a table of draws has no density, so it cannot be "
                    "calibrated. Add calibrate = false, or describe it with a distribution."
                )
        if varied:
            varied = [each for each in self.parameters if each.calibrate or each.propagate]
        by_name = {setting.name: setting for setting in self.settings}
        domain = self._domain(varied, [by_name[name] for name in settings], 0.0)
        propagated = tuple(name for each in varied if each.propagate for name in each.free_names)
        return replace(domain, prior=replace(domain.prior, propagated=propagated))

    def without_propagation(self) -> "Space":
        """With the propagated parameters held at their means, as one best fit needs."""
        parameters = tuple(replace(each, propagate=False) for each in self.parameters)
        return replace(self, parameters=parameters)

    def for_emulation(self) -> Domain:
        """Varies everything that is not fixed."""
        varied = [parameter for parameter in self.parameters if not parameter.fixed]
        return self._domain(varied, self.settings, EMULATION_TAIL)

    def for_psa(self) -> Domain:
        """Varies every parameter that is not fixed, over its whole distribution."""
        return self._domain([each for each in self.parameters if not each.fixed], [], 0.0)

    def require_feasible(self) -> None:
        """Raises if no point meets the constraints. Independent groups are tested separately."""
        owners = {name: each.names for each in self.parameters for name in each.names}
        groups: list[frozenset[str]] = []
        for constraint in self.constraints:
            names = constraint.names.union(*(owners.get(name, ()) for name in constraint.names))
            joined = names.union(*(group for group in groups if group & names))
            groups = [*(group for group in groups if not group & names), joined]
        for group in dict.fromkeys(groups):
            domain = Space(
                tuple(each for each in self.parameters if each.names[0] in group),
                tuple(each for each in self.settings if each.name in group),
                tuple(each for each in self.constraints if each.names <= group),
            ).for_emulation()
            require_feasible(domain.constraints, domain.inputs_at, len(domain.names))

    def identity(self) -> dict[str, Any]:
        return {
            "parameters": [parameter.identity() for parameter in self.parameters],
            "settings": [setting.identity() for setting in self.settings],
            "constraints": sorted({"".join(each.text.split()) for each in self.constraints}),
        }

    def _domain(
        self, varied: Sequence[Parameter], settings: Sequence[Setting], tail: float
    ) -> Domain:
        held = self.usual_values
        chosen = {setting.name for setting in settings}
        for name in chosen.union(*(parameter.names for parameter in varied)):
            del held[name]
        active = tuple(each for each in self.constraints if not each.names <= held.keys())
        for each in self.constraints:
            if each.names <= held.keys() and not each.holds(held):
                at = listed(described({name: held[name] for name in sorted(each.names)}))
                raise InputError(
                    f'{each.place}: "{each.text}" is false with {at or "any inputs"}, which this '
                    "job does not vary. Change the constraint or those values."
                )
        on_prior = tuple(each for each in active if not each.names & chosen)
        prior = Prior(tuple(varied), on_prior, held)
        return Domain(prior, tuple(settings), held, active, tail, self.individuals)


def build_space(
    parameters: Mapping[str, Mapping[str, Any]] | None = None,
    settings: Mapping[str, Mapping[str, Any]] | None = None,
    constraints: Sequence[str] = (),
    *,
    source: str = "the study",
    places: Mapping[str, str] | None = None,
) -> Space:
    """A space from the keys of a study file. `places` locates parameters that came from a table."""
    INPUTS.require(len(parameters or ()) + len(settings or ()), source)
    CONSTRAINTS.require(len(constraints), source)
    built, chosen, named = [], [], []
    for name, keys in (parameters or {}).items():
        with located(place := (places or {}).get(name, f"{source}, parameters.{name}")):
            built.append(build_parameter(name, keys, place))
        own = (name,) if keys.get("values") is not None else built[-1].names
        named += [(each, place) for each in own]
    for name, keys in (settings or {}).items():
        with located(place := f"{source}, settings.{name}"):
            is_listed = keys.get("values") is not None
            chosen += _categorical_setting(name, keys) if is_listed else [_setting(name, keys)]
        named.append((name, place))
    INPUTS.require(len(named), source)  # a joint distribution names several
    known = _distinct_names(named)
    place = f"{source}, constraints"
    space = Space(tuple(built), tuple(chosen))
    parsed = [
        c for text in constraints for c in parse_constraint(text, known, place, space.categories)
    ]
    return replace(space, constraints=tuple(parsed))


def _categorical_setting(name: str, keys: Mapping[str, Any]) -> list[Setting]:
    given = [key for key in ("low", "high") if keys.get(key) is not None]
    if given := given + ["integer"] * bool(keys.get("integer")):
        raise InputError(f"values takes only a default. Remove {listed(given)}.")
    own = categories_in(indicators_of(name, keys["values"]))[name]
    values = list(own.values())
    with located("default"):
        default = (
            values[0] if keys.get("default") is None else require_value(keys["default"], values)
        )
    return [
        Setting(column, 0.0, 1.0, float(value == default), True) for column, value in own.items()
    ]


def _setting(name: str, keys: Mapping[str, Any]) -> Setting:
    for key in (key for key in ("low", "high") if keys.get(key) is None):
        raise InputError(f"{key} is missing. Add it, or list the setting's values.")
    low, high = as_number("low", keys.get("low")), as_number("high", keys.get("high"))
    if low >= high:
        raise InputError(f"low ({low:g}) must be below high ({high:g}). Correct one of them.")
    integer = bool(keys.get("integer"))
    middle = (low + high) // 2 if integer else (low + high) / 2
    default = middle if keys.get("default") is None else as_number("default", keys["default"])
    if integer and not all(value.is_integer() for value in (low, high, default)):
        raise InputError("with integer = true, low, high and default must be whole numbers.")
    if not low <= default <= high:
        raise InputError(f"default ({default:g}) must lie between {low:g} and {high:g}.")
    return Setting(name, low, high, default, integer)


def _distinct_names(named: Sequence[tuple[str, str]]) -> list[str]:
    seen: dict[str, str] = {}
    for name, place in named:
        if not name or name != name.strip():
            raise InputError(f"{place}: a name cannot be empty, or start or end with a space.")
        if name in RESERVED_NAMES or name.startswith(STRATEGY_MARK) or category_of(name):
            raise InputError(f'{place}: locum uses the name "{name}" itself. Choose another.')
        if name in seen:
            raise InputError(f'{place}: "{name}" is already an input ({seen[name]}). Rename one.')
        seen[name] = place
    return list(seen)
