"""From a study file, or the same keys in Python, to a checked definition of the study."""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import pandas as pd
from pydantic import create_model

from locum.emulators.architecture import Architecture, checked_architecture
from locum.problem.categories import as_given, declared
from locum.problem.errors import InputError, located
from locum.problem.space import Space
from locum.problem.targets import Targets
from locum.study.analyses import ANALYSES, load_row
from locum.study.spec.definition import Definition, require_one_model, with_runs, with_sizes
from locum.study.spec.direction import doubts_on_direction
from locum.study.spec.dotted_names import with_dotted_names
from locum.study.spec.errors import checked_keys, misplaced_keys
from locum.study.spec.priors import load_space
from locum.study.spec.scenarios import (
    SCENARIOS,
    changed_inputs,
    scenario_of,
    seeded_like,
    take_scenarios,
)
from locum.study.spec.schema import (
    KeyTable,
    OwnSimulator,
    ScenarioKeys,
    SimulatorSpec,
    StudyKeys,
)
from locum.study.spec.study_file import read_study_file
from locum.study.spec.targets import load_correlated_targets, picking_columns
from locum.study.spec.wording import terms_of, with_scenario_terms

FORMAT = 1  # of study files; a newer one is refused
DRAFT = (
    "this is a draft, whose inputs and priors were guessed. Check them, then delete the line "
    "`draft = true`."
)
NO_TARGETS = 'target_covariance needs targets beside it. Add targets = "targets.csv", or remove it.'


def load_definition(path: str | Path) -> Definition:
    """`path` is a study file, or a folder that holds study.toml."""
    file = read_study_file(path)
    with file.explaining_backslashes():
        definition = build_definition(file.data, file.folder, str(file.path))
    for name, keys in definition.keys.items():
        file.require_unambiguous(name, keys)
    return definition


def build_definition(data: Mapping[str, Any], folder: Path, source: str) -> Definition:
    """Tables may be DataFrames here, and the simulator a callable."""
    data = {key: value for key, value in data.items() if value is not None}
    scenarios = take_scenarios(data, source)
    with located(source):
        data = with_dotted_names(data)
    if (stated := data.pop("format", FORMAT)) != FORMAT:
        raise InputError(
            f"{source}: this has format = {stated!r}, and this locum reads format {FORMAT}.\n"
            "If a newer locum made it, upgrade. Otherwise remove that line."
        )
    if callable(data.get("simulator")) or isinstance(data.get("simulator"), str):
        data["simulator"] = {"python": data["simulator"]}
    is_table = isinstance(data.get("parameters"), str | Path | pd.DataFrame)
    parameter_table = data.pop("parameters") if is_table else None
    keys = checked_keys(study_keys(data), data, source)
    simulator = keys.simulator
    require_one_model(simulator, f"{source}, simulator")
    space, notes, readings, warnings = load_space(keys, parameter_table, folder, source)
    space.require_feasible()
    warnings = [*warnings, *doubts_on_direction(keys, source)]
    bare = Definition(
        title=keys.title or "Untitled study",
        seed=keys.seed,
        folder=folder,
        source=source,
        space=space,
        targets=None,
        simulator=simulator,
        table=None,
        keys={name: getattr(keys, name) for name in ANALYSES if name in keys.model_fields_set},
        cluster=keys.cluster,
        columns=keys.columns,
        warnings=(*misplaced_keys(keys, source), *warnings, *[f"{source}: {DRAFT}"] * keys.draft),
        draft=keys.draft,
        network=_network_of(keys, source),
        notes=notes,
        terms=terms_of(keys, notes, None, readings),
    ).with_tables(readings)
    bare = with_sizes(bare)
    study = _with_data(bare, keys)
    # The other reading of the targets, if there is one, has the same scenarios.
    whole = study.whole and _with_scenarios(study.whole, bare, keys, scenarios)
    study = _with_scenarios(replace(study, whole=whole), bare, keys, scenarios)
    return replace(study, warnings=(*study.warnings, *study.unmatched_columns()))


def _network_of(keys: StudyKeys, source: str) -> Architecture | None:
    if keys.emulator is None or (own := keys.emulator.network) is None:
        return None
    with located(f"{source}, emulator.network"):
        return checked_architecture(own.layers, own.activation)


def _with_scenarios(
    study: Definition, bare: Definition, keys: StudyKeys, scenarios: Mapping[str, ScenarioKeys]
) -> Definition:
    """`bare` is the study before its targets and runs were read."""
    found = {name: _in_scenario(study, bare, keys, name, own) for name, own in scenarios.items()}
    warnings = (warning for each in (study, *found.values()) for warning in each.warnings)
    terms = with_scenario_terms(study.terms, (each.terms for each in found.values()))
    return replace(study, scenarios=found, terms=terms, warnings=tuple(dict.fromkeys(warnings)))


def _in_scenario(
    study: Definition, bare: Definition, keys: StudyKeys, name: str, own: ScenarioKeys
) -> Definition:
    """The whole study under one scenario or subgroup, whose keys are `own`."""
    scenario = scenario_of(name, own, keys, study.source)
    place = f"{study.source}, {scenario.section}"
    if (size := study.space.individuals) and size.input in own.set:
        raise InputError(
            f"{place}.set: {size.input} is the size of a run, which locum chooses, and on which no "
            "result depends. Remove it."
        )
    if own.target_covariance is not None and own.targets is None:
        raise InputError(f"{place}: {NO_TARGETS}")
    unsized = replace(study.space, individuals=None)
    changes = changed_inputs(scenario, own.set, unsized, keys, study.folder, study.source)
    replaced = study.for_analysis("psa") if scenario.swaps == "psa" else study
    own = seeded_like(own, replaced.simulator)
    if own.simulator and own.simulator.repeats(replaced.simulator):
        scenario = replace(scenario, swaps=None)
    scenario = replace(scenario, changed=changes.names)
    if not (scenario.changed or scenario.swaps or own.targets is not None):
        scenario = replace(scenario, recalibrate=False)  # it would only repeat the study's
    is_the_rest = scenario.share is not None and not own.set  # a subgroup that need set nothing
    if not (scenario.changes_study or is_the_rest):
        changes.warnings.append(
            f"{place}: this changes nothing, so it is the base case. Give it another value, as in "
            "set = { price = 1800 }, or its own targets or simulator."
        )
    changed = replace(
        bare.with_tables(changes.readings),
        space=changes.space,
        notes={**study.notes, **changes.notes},
        scenario=scenario,
    )
    changed = replace(changed, warnings=(*changed.warnings, *changes.warnings))
    if scenario.swaps and own.simulator:
        changed = _with_model(changed, own.simulator, f"{place}.simulator")
    changed = with_sizes(changed)
    if own.targets is None:
        return with_runs(replace(changed, targets=study.targets))
    tables = {"targets": own.targets, "target_covariance": own.target_covariance}
    changed = _with_data(changed, keys.model_copy(update=tables))
    if keys.target_covariance is not None and own.target_covariance is None:
        warning = (
            f"{place}: its own targets are taken as independent, since the study's "
            "target_covariance is of the study's targets. If they are not, give it one here."
        )
        changed = replace(changed, warnings=(*changed.warnings, warning))
    return changed


def _with_model(study: Definition, model: OwnSimulator, place: str) -> Definition:
    """A scenario's model is called as the one that it replaces, unless it says otherwise."""
    assert study.scenario is not None
    require_one_model(model, place)
    if not model.kinds and model.runs is None and study.for_analysis("psa").simulator.kinds:
        raise InputError(f'{place}: name the model, as in python = "other.py:simulate".')
    psa, called = study.keys.get("psa"), study.own_simulators.get("psa")
    is_stated = "per_strategy" in model.model_fields_set
    way = {"per_strategy": model.per_strategy if is_stated or not called else called.per_strategy}
    if study.scenario.swaps == "psa":
        called = model.model_copy(update=way)
    else:
        if is_stated and (not psa or (called and called.is_another_model)):
            raise InputError(f"{place}: no PSA calls this model. Remove per_strategy.")
        called = OwnSimulator(per_strategy=model.per_strategy) if is_stated else called
        spec = SimulatorSpec(**{key: getattr(model, key) for key in SimulatorSpec.model_fields})
        study = replace(study, simulator=spec, owner=SCENARIOS)
    own = {"psa": psa.model_copy(update={"simulator": called})} if psa else {}
    return replace(study, keys={**study.keys, **own})


def _with_data(bare: Definition, keys: StudyKeys) -> Definition:
    """With its targets and its table of runs."""
    if keys.targets is None:
        if keys.target_covariance is not None:
            raise InputError(f"{bare.source}: {NO_TARGETS}")
        return with_runs(bare)
    definition = _with_targets(bare, keys, keys.columns)
    whole = None
    for header in picking_columns(definition.readings[-1], keys.columns):
        warning = (
            f'{definition.readings[-1].table}: "{header}" is not used, since the model has no '
            "element for each of its values. Every row of an output is compared with one number."
        )
        with suppress(InputError):
            found = with_runs(_with_targets(bare, keys, {**keys.columns, header: "note"}))
            whole = replace(found, warnings=(*found.warnings, warning))
    if whole and whole.table and whole.needs.keys() <= set(whole.table.output_names):
        return whole
    return replace(with_runs(definition), whole=whole)


def _with_targets(study: Definition, keys: StudyKeys, columns: Mapping[str, str]) -> Definition:
    tables = keys.targets, keys.target_covariance
    is_real = study.simulator.chance == "real"
    targets, readings = load_correlated_targets(
        *tables, study.space, columns, study.folder, is_real
    )
    study = study.with_tables(readings)
    terms = terms_of(keys, study.notes, targets, study.readings)
    study = replace(study, targets=targets, terms=terms)
    defaults = _assumed_defaults(keys, study.space, targets, study.source)
    return replace(study, warnings=(*study.warnings, *defaults))


def study_keys(data: Mapping[str, Any]) -> type[StudyKeys]:
    """With a table for each analysis. Only those that the study has are imported."""
    tables = {name: load_row(name).keys if name in data else KeyTable for name in ANALYSES}
    fields: dict[str, Any] = {name: (keys, None) for name, keys in tables.items() if keys}
    return create_model("StudyKeys", __base__=StudyKeys, **fields)


def _assumed_defaults(keys: StudyKeys, space: Space, targets: Targets, source: str) -> list[str]:
    return [
        f"{source}, settings.{name}: this has no default and no column in the targets, so they are "
        "compared with the model at "
        + (
            f"{x}, its first value."
            if name in space.categories
            else f"{x:g}, the middle of its range."
        )
        for name, x in as_given({each.name: each.default for each in space.settings}).items()
        if keys.settings[name].default is None and name not in declared(targets.settings)
    ]
