"""`[scenarios.NAME]` and `[subgroups.NAME]`: the study under a named change."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
from pydantic import Field

from locum.problem.categories import Value, category_of, input_of, require_value
from locum.problem.distributions import as_number
from locum.problem.errors import InputError, did_you_mean, listed, located
from locum.problem.feasible import require_feasible
from locum.problem.joints import Dirichlet
from locum.problem.marginals import Beta, Gamma, Integers, LogNormal
from locum.problem.parameters import Parameter, indicators_of
from locum.problem.space import Setting, Space
from locum.study.spec.columns import TableAccount
from locum.study.spec.dotted_names import with_dotted_names
from locum.study.spec.errors import checked_keys
from locum.study.spec.notes import Note
from locum.study.spec.priors import load_space
from locum.study.spec.schema import (
    KeyTable,
    ParameterKeys,
    ScenarioKeys,
    SimulatorSpec,
    StudyKeys,
    SubgroupKeys,
)
from locum.workflows.scenarios import BASE, POOLED

SCENARIOS, SUBGROUPS = "scenarios", "subgroups"
SHARE_ROUNDING = 1.5e-4  # by which shares may miss one, so that three of 0.3333 pass


class ScenarioTables(KeyTable):
    scenarios: dict[str, ScenarioKeys] = Field(default_factory=dict)
    subgroups: dict[str, SubgroupKeys] = Field(default_factory=dict)


class Distributions(KeyTable):
    set: dict[str, ParameterKeys]


@dataclass(frozen=True)
class Scenario:
    """What sets a scenario or a subgroup apart. Its `Definition` has the whole study under it."""

    name: str
    changed: tuple[str, ...]  # the inputs that have another value or distribution
    recalibrate: bool  # it has a posterior of its own
    share: float | None  # None unless it is a subgroup
    swaps: str | None  # the model that it replaces: "simulator", "psa" for the PSA's own, or None

    @property
    def changes_study(self) -> bool:
        return bool(self.changed or self.swaps or self.recalibrate)

    @property
    def kind(self) -> str:
        return "scenario" if self.share is None else "subgroup"

    @property
    def section(self) -> str:
        return f"{self.kind}s.{self.name}"


@dataclass(frozen=True)
class ChangedInputs:
    space: Space
    names: tuple[str, ...]
    notes: Mapping[str, Note]
    readings: list[TableAccount]
    warnings: list[str]


def take_scenarios(data: dict[str, Any], source: str) -> dict[str, ScenarioKeys]:
    """Remove them from the keys of a study, and leave there the analysis's own `[scenarios]`."""
    table = data.pop(SCENARIOS, {})
    if not isinstance(table, Mapping):
        raise InputError(f"{source}: give each scenario a table, as in [scenarios.cheaper].")
    named = {name: keys for name, keys in table.items() if isinstance(keys, Mapping)}
    subgroups = data.pop(SUBGROUPS, {})
    for section, keys in ((SCENARIOS, table), (SUBGROUPS, subgroups)):
        given = keys if isinstance(keys, Mapping) else ()
        if stray := [key for key in SubgroupKeys.model_fields if key in given]:
            raise InputError(
                f'{source}, {section}: "{stray[0]}" belongs in a table with a name of your choice, '
                f"as in [{section}.older]."
            )
    found = checked_keys(ScenarioTables, {SCENARIOS: named, SUBGROUPS: subgroups}, source)
    own = {key: value for key, value in table.items() if key not in named}
    if own:
        data[SCENARIOS] = own
    _require_names(found, source)
    total = sum(keys.share for keys in found.subgroups.values())
    if found.subgroups and abs(total - 1) > SHARE_ROUNDING:
        shares = listed(f"{name} {keys.share:g}" for name, keys in found.subgroups.items())
        raise InputError(
            f"{source}, {SUBGROUPS}: the shares ({shares}) sum to {total:g}, and must sum to 1.\n"
            "Correct them, or add a subgroup for the rest; it need not set anything."
        )
    exact = {n: k.model_copy(update={"share": k.share / total}) for n, k in found.subgroups.items()}
    return {**found.scenarios, **exact}


def _require_names(tables: ScenarioTables, source: str) -> None:
    taken = {BASE: "the unchanged study", POOLED: "the subgroups together"}
    for section, names in ((SCENARIOS, tables.scenarios), (SUBGROUPS, tables.subgroups)):
        for name in names:
            place = f"{source}, {section}.{name}"
            if not name or name != name.strip() or not name.isprintable():
                raise InputError(f"{place}: a name cannot be empty, or start or end with a space.")
            if meaning := taken.get(name.casefold()):
                raise InputError(
                    f'{place}: in the results, "{name.casefold()}" stands for {meaning}. Choose '
                    "another name."
                )
            taken[name.casefold()] = f"[{section}.{name}]"


def scenario_of(name: str, keys: ScenarioKeys, study: StudyKeys, source: str) -> Scenario:
    """With no input changed yet."""
    own = getattr(getattr(study, "psa", None), "simulator", None)
    has_two_models = own is not None and own.is_another_model
    swaps_fitted = keys.simulator is not None and study.targets is not None and not has_two_models
    implied = keys.targets is not None or swaps_fitted
    recalibrate = implied if keys.recalibrate is None else keys.recalibrate
    replaced = "psa" if has_two_models and not recalibrate else "simulator"
    swaps = None if keys.simulator is None else replaced
    scenario = Scenario(name, (), recalibrate, getattr(keys, "share", None), swaps)
    with located(f"{source}, {scenario.section}"):
        if keys.targets is not None and not recalibrate:
            raise InputError("targets of its own need a calibration. Remove recalibrate = false.")
        if recalibrate and keys.targets is None and study.targets is None:
            raise InputError("there are no targets to fit. Add targets, or remove recalibrate.")
    return scenario


def seeded_like(keys: ScenarioKeys, replaced: SimulatorSpec) -> ScenarioKeys:
    """A scenario's model is random, seeded and sized as the one it replaces, unless it says."""
    if (own := keys.simulator) is None:
        return keys
    stated, usual = own.model_fields_set, SimulatorSpec()
    alike = [] if stated & {"stochastic", "seeds"} else ["stochastic", "seeds"]
    if (alike or own.stochastic) and not stated & {"individuals", "chance"}:
        alike += ["individuals", "chance"]
    seeding = {k: getattr(replaced, k) for k in alike if getattr(replaced, k) != getattr(usual, k)}
    own = own.model_copy(update=seeding).interpreted_like(replaced)
    return keys.model_copy(update={"simulator": own})


def changed_inputs(
    scenario: Scenario,
    given: Mapping[str, Any],
    space: Space,
    study: StudyKeys,
    folder: Path,
    source: str,
) -> ChangedInputs:
    """The space under `set`. Without a calibration of its own, what it sets is not calibrated."""
    section = f"{scenario.section}.set"
    place, settings = f"{source}, {section}", {each.name: each for each in space.settings}
    entries: dict[str, Any] = {}
    picked: dict[str, float] = {}  # the indicators of parameters that are set to one value
    for name, value in _entries(given, space.declared_names, ""):
        with located(f"{place}.{name}"):
            if name in settings:
                settings[name] = _at(settings[name], value)
            elif own_values := space.categories.get(name):
                fixed = _fixed_indicators(name, own_values, value, settings)
                settings |= {
                    n: replace(settings[n], default=fixed[n]) for n in fixed if n in settings
                }
                picked |= {n: x for n, x in fixed.items() if n not in settings}
                if isinstance(value, Mapping):
                    entries[name] = value
            elif isinstance(value, Mapping):
                entries[name] = with_dotted_names(value)
            elif name not in space.input_names:
                raise InputError(_unknown(name, space))
            else:
                entries[name] = {"value": _number(value, "or a distribution, as in [parameters]")}
    keys = checked_keys(Distributions, {"set": entries}, f"{source}, {scenario.section}").set
    found = ChangedInputs(Space(()), (), {}, [], [])
    if keys:
        alone = study.model_copy(update={"parameters": keys, "settings": {}, "constraints": ()})
        own, notes, readings, warnings = load_space(alone, None, folder, source, section)
        found = ChangedInputs(own, (), notes, readings, warnings)
    old = {name: each for each in space.parameters for name in each.names}
    new = {n: Parameter((n,), x, f"{place}.{input_of(n)}", False) for n, x in picked.items()}
    _require_whole(Space((*found.space.parameters, *new.values())), space, place)
    for each, stated in zip(found.space.parameters, keys.values(), strict=True):
        before = old[each.names[0]]
        each = _as_whole_number(each, before) if before.integer else each
        after = _with_role(each, before, stated, scenario.recalibrate)
        is_same = after.identity() | {"start": None} == before.identity() | {"start": None}
        new |= dict.fromkeys(() if is_same else each.names, after)
        found.warnings.extend(_beyond_support(after, before))
    parameters = {each.names: each for each in (old | new).values()}
    moved = [each.name for each in space.settings if each != settings[each.name]]
    changed = Space(tuple(parameters.values()), tuple(settings.values()), space.constraints)
    _require_constraints(changed, {*new, *moved}, place)
    return replace(found, space=changed, names=(*new, *moved))


def _entries(table: Mapping[str, Any], known: tuple[str, ...], start: str) -> Iterator[Any]:
    """TOML reads `p.death = 0.1` as a table `p` that holds `death`."""
    for key, value in table.items():
        name = f"{start}{key}"
        inner = value if isinstance(value, Mapping) else {}
        longer = {
            part: each
            for part, each in inner.items()
            if any(f"{other}.".startswith(f"{name}.{part}.") for other in known)
            or (name not in known and any(other.startswith(f"{name}.") for other in known))
        }
        yield from _entries(longer, known, f"{name}.")
        if not longer:
            yield name, value
        elif len(longer) < len(inner):
            yield name, {part: each for part, each in inner.items() if part not in longer}


def _unknown(name: str, space: Space) -> str:
    return (
        f'the study has no input "{name}". {did_you_mean(name, space.declared_names)}\nA scenario '
        f"changes what [parameters] or [settings] declares, such as {name} = {{ value = ... }}."
    )


def _number(value: Any, otherwise: str) -> float:
    if isinstance(value, bool) or not isinstance(value, int | float | np.number):
        raise InputError(f"this must be a number without quotes, {otherwise}.")
    return as_number("the value", value)


def _at(setting: Setting, given: Any) -> Setting:
    value = _number(given, "since a setting has no distribution")
    if not setting.allows(value):
        raise InputError(
            f"{value:g} is not among this setting's {'whole ' * setting.integer}numbers, from "
            f"{setting.low:g} to {setting.high:g}. Correct it, or change its range in [settings]."
        )
    return replace(setting, default=value)


def _fixed_indicators(
    name: str, own: Mapping[str, Value], given: Any, settings: Mapping[str, Setting]
) -> dict[str, float]:
    """Every indicator, for one value. For a new list of values, those that it leaves out."""
    if not isinstance(given, Mapping):
        chosen = require_value(given, list(own.values()))
        return {column: float(value == chosen) for column, value in own.items()}
    if own.keys() & settings.keys() or "values" not in given:
        other = "" if own.keys() & settings.keys() else ", or list some of them under values"
        raise InputError(f"set this to one of {listed(map(str, own.values()), 12)}{other}.")
    kept = indicators_of(name, given["values"])
    for column in (column for column in kept if column not in own):
        raise InputError(f"the study has no {column}. Add it to the values under [parameters].")
    return {column: 0.0 for column in own if column not in kept}


def _as_whole_number(new: Parameter, old: Parameter) -> Parameter:
    was, now = old.distribution, new.distribution
    low, high = (was.low, was.high) if isinstance(was, Integers) else (-np.inf, np.inf)
    ends = [now.low, now.high] if isinstance(now, Integers) else [now]
    if not all(isinstance(x, float) and x.is_integer() and low <= x <= high for x in ends):
        within = f" from {low:g} to {high:g}" * isinstance(was, Integers)
        raise InputError(
            f"{new.place}: this takes only whole numbers{within}. Give one of them, or low and "
            "high with integer = true."
        )
    return replace(new, integer=True)


def _require_whole(own: Space, space: Space, place: str) -> None:
    """Every input is a parameter of the study, and a joint distribution is replaced as a whole."""
    means = own.means
    for each in own.parameters:
        for name in each.names:
            if name not in space.means:
                if category_of(name) and input_of(name) in space.input_names:
                    raise InputError(f"{each.place}: give it values under [parameters] first.")
                name = input_of(name)
                why = "a setting takes one number." if name in space.input_names else None
                raise InputError(f"{each.place}: {why or _unknown(name, space)}")
    for each in space.parameters:
        if not (given := [name for name in each.names if name in means]):
            continue
        if rest := [name for name in each.names if name not in means]:
            raise InputError(
                f"{place}: {given[0]} is drawn jointly with {listed(rest)} ({each.place}). Set "
                "them all, as numbers or as one distribution."
            )
        total = sum(means[name] for name in given)
        if isinstance(each.distribution, Dirichlet) and abs(total - 1) > SHARE_ROUNDING:
            raise InputError(f"{place}: {listed(given)} sum to {total:g}, and must sum to 1.")


def _with_role(new: Parameter, old: Parameter, stated: ParameterKeys, refit: bool) -> Parameter:
    """Calibrated, propagated or neither: in a calibration as it says, or else as the study has."""
    is_stated = bool(stated.model_fields_set & {"calibrate", "propagate"})
    if is_stated and (new.calibrate or new.propagate) and not refit:
        raise InputError(
            f"{new.place}: only a calibration would use calibrate or propagate. Remove it, or add "
            "recalibrate = true."
        )
    if is_stated or new.fixed:
        return new
    keeps = refit or new.identity()["distribution"] == old.identity()["distribution"]
    role = {"calibrate": old.calibrate and keeps, "propagate": old.propagate and keeps}
    return replace(new, calibrate=role["calibrate"], propagate=role["propagate"], stage=old.stage)


def _beyond_support(new: Parameter, old: Parameter) -> list[str]:
    was, value = old.distribution, new.distribution
    if not (isinstance(value, float) and isinstance(was, Beta | Gamma | LogNormal)):
        return []
    if was.low <= value <= was.high:
        return []
    usual = "from 0 to 1" if isinstance(was, Beta) else "above zero"
    return [f"{new.place}: {value:g} is used, though the study's distribution has it {usual}."]


def _require_constraints(space: Space, changed: set[str], place: str) -> None:
    if not any(each.names & changed for each in space.constraints):
        return
    with located(place):
        space.require_feasible()
        domain = space.for_psa()
        require_feasible(domain.constraints, domain.inputs_at, len(domain.names))
