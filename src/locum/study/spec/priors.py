"""The space of a study: its parameters, from the file or from a table, and its settings."""

from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from locum.files.tables import Table, read_table
from locum.problem.categories import declared
from locum.problem.distributions import INTERVAL_FAMILIES, family_named
from locum.problem.errors import InputError, located
from locum.problem.limits import INPUTS
from locum.problem.space import RESERVED_NAMES, Space, build_space
from locum.study.spec.columns import ColumnRoles, TableAccount, find_columns, is_note
from locum.study.spec.headers import LEFT_OUT
from locum.study.spec.notes import NOTE_KEYS, Note, note_of
from locum.study.spec.prior_rows import PriorRow, chosen_keys
from locum.study.spec.prior_table import HEADERS, read_priors
from locum.study.spec.schema import StudyKeys

HEADER_HINTS = ("parameter", "dist", "lb", "ub", "min", "max", "lower", "upper")  # find the header


def load_space(
    keys: StudyKeys, parameter_table: Any, folder: Path, source: str, section: str = "parameters"
) -> tuple[Space, dict[str, Note], list[TableAccount], list[str]]:
    """The space, its notes, its tables, and warnings on `[parameters]` if that is no table."""
    readings, places = list[TableAccount](), dict[str, str]()
    parameters = {
        name: {key: getattr(given, key) for key in given.model_fields_set}
        for name, given in keys.parameters.items()
    }
    if parameter_table is not None:
        name = "parameters" if isinstance(parameter_table, pd.DataFrame) else None
        table = read_table(
            parameter_table, folder, expected=[*HEADERS, *HEADER_HINTS, *keys.columns], name=name
        )
        INPUTS.require(len(table), table.name)
        if len(table):
            parameters, places, reading = read_priors(table, keys.columns)
            readings.append(reading)
    if not parameters and not keys.settings:
        raise InputError(
            f"{source}: the study has no inputs. Add [parameters], with a line such as "
            "rate = { low = 0.01, high = 0.1 }."
        )
    noted, warnings = [], []
    places = places or {name: f"{source}, {section}.{name}" for name in parameters}
    for name, given in parameters.items():
        with located(places[name]):
            noted.append(note_of({key: given.pop(key) for key in NOTE_KEYS if key in given}))
        if "table" in given:
            given["table"], reading = _draws(read_table(given["table"], folder), keys.columns)
            readings.append(reading)
        matrix = given.get("covariance")
        if isinstance(matrix, str | Path | pd.DataFrame) and isinstance(given.get("mean"), Mapping):
            names = list(given["mean"])
            table = read_table(matrix, folder, expected=names)
            given["covariance"], reading = _covariance(table, names, keys.columns)
            readings.append(reading)
    settings = {name: given.model_dump() for name, given in keys.settings.items()}
    space = build_space(parameters, settings, keys.constraints, source=source, places=places)
    for each, given in zip(space.parameters, parameters.values(), strict=True):
        if each.is_discrete:
            continue
        is_interval = family_named(given.get("distribution") or "uniform") in INTERVAL_FAMILIES
        if parameter_table is None and is_interval and given.get("low") is not None:
            cells = {key: cell for key, cell in given.items() if cell is not None}
            doubts = chosen_keys(PriorRow(cells, {key: key for key in cells}, ()))[1]
            warnings += [f"{each.place}: {doubt}" for doubt in doubts]
    named = zip(space.parameters, noted, strict=True)
    return (
        space,
        {name: note for each, note in named for name in declared(each.names)},
        readings,
        warnings,
    )


def _complete_numbers(table: Table, names: list[str]) -> pd.DataFrame:
    frame = pd.DataFrame({name: table.numbers(name) for name in names})
    if frame.empty:
        raise InputError(f"{table.name}: this table has no rows. Add them under the header.")
    for row, column in np.argwhere(~np.isfinite(frame.to_numpy()))[:1]:
        raise InputError(f"{table.place(row, names[column])}: a number is missing. Fill it in.")
    return frame


def _draws(table: Table, columns: Mapping[str, str]) -> tuple[pd.DataFrame, TableAccount]:
    """Every column is an input, but for our own bookkeeping and for notes."""
    table.refuse_totals()
    roles = {}
    for header in table.columns:
        if columns.get(header) == "note" or (
            table.is_text(header) and columns.get(header) in LEFT_OUT
        ):
            roles[header] = ""
        elif not (table.is_text(header) and is_note(header)):
            roles[header] = "bookkeeping" if header in RESERVED_NAMES else "draws of that input"
    found = ColumnRoles(table, roles)
    inputs, account = found.headers("draws of that input"), found.account({})
    warnings = [
        f'{table.name}: "{header}" is an input under that name, though [columns] maps it to '
        f'"{columns[header]}". Rename it in this table, or map it to "note" to leave it out.'
        for header in inputs
        if columns.get(header, header) != header
    ]
    return _complete_numbers(table, inputs), replace(
        account, warnings=[*account.warnings, *warnings]
    )


def _covariance(
    table: Table, names: list[str], columns: Mapping[str, str]
) -> tuple[Any, TableAccount]:
    """The matrix in the order of `names`. Its rows follow a column of names, or the header."""
    notes = {header: role for header, role in columns.items() if role == "note"}
    found = find_columns(table.named_by_rows("row names"), names, notes)
    order = [role for role in found.roles.values() if role]
    headers = [found.require(name, "which the mean names") for name in names]
    for header in found.spare:
        if sorted(found.table.shown(header)) == sorted(names):
            order, found.roles[header] = found.table.names(header), "the order of the rows"
    matrix = _complete_numbers(found.table, headers).to_numpy()
    if len(matrix) == len(names):
        matrix = matrix[[order.index(name) for name in names]]
    return matrix, found.account(dict.fromkeys(names, "covariances"))
