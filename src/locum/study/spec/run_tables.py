"""Runs made earlier, from one table or from a table of inputs and one of outputs."""

import hashlib
import json
from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace
from difflib import get_close_matches
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from locum.files.category_columns import with_indicators
from locum.files.cells import TRUTH, text_of
from locum.files.tables import Table, read_table
from locum.problem.arrays import Mask, Matrix, Vector
from locum.problem.categories import declared, input_of
from locum.problem.errors import InputError, did_you_mean, listed
from locum.problem.runs import DONE, ERROR, LOST, PENDING
from locum.problem.space import RESERVED_NAMES, Space
from locum.problem.targets import Targets
from locum.study.spec import prior_table, target_layouts
from locum.study.spec.columns import MIN_SIMILARITY, ColumnRoles, TableAccount, find_columns
from locum.study.spec.headers import LEFT_OUT, output_names, require_column

INPUT_TOLERANCE = 1e-4  # relative; two tables may round the same input to five digits
# What `[columns]` may map a header of the priors or the targets to, and so not one of the runs.
OTHER_ROLES = {*prior_table.HEADERS, *target_layouts.HEADERS, "interval", "element", "order"}
OTHER_ROLES |= {"range_low", "range_high", "ci_low", "ci_high"}
BOOKKEEPING = dict.fromkeys((*RESERVED_NAMES, "in_use"), "locum's own bookkeeping")


@dataclass(frozen=True)
class RunTable:
    """A row for each run. An output that a run lacks is NaN."""

    name: str
    digest: str  # of the names and numbers, so that saving the file another way changes nothing
    input_names: tuple[str, ...]  # only the study's inputs that the table has
    inputs: Matrix
    output_names: tuple[str, ...]
    outputs: Matrix


def load_run_table(
    source: Any,
    space: Space,
    targets: Targets | None,
    columns: Mapping[str, str],
    folder: Path,
    has_simulator: bool,
) -> tuple[RunTable, list[TableAccount]]:
    wanted = targets.outputs if targets else ()
    known = (*space.declared_names, *wanted)
    optional = _uncalibrated_inputs(space)
    read = partial(_read, known=known, optional=optional, columns=columns, folder=folder)
    if isinstance(source, Mapping):
        found = [read(source["inputs"], "inputs"), read(source["outputs"], "outputs")]
        first, second = (each.renamed() for each in found)
        name, shared = f"{first.name} and {second.name}", _shared_columns(first, second, space)
    else:
        found = [read(source, "runs")]
        first = second = found[0].renamed()
        name, shared = first.name, []
    given = with_indicators(_with_inputs_of(second, first, space, targets), space.input_names)
    inputs = _inputs(given, space, targets, known)
    not_outputs = {*space.declared_names, *shared, *RESERVED_NAMES} - set(wanted)
    candidates = [each for each in second.columns if each not in not_outputs]
    outputs, warnings = _outputs(second, candidates, wanted)
    warnings += _in_other_orders(first, second)
    renamed = renamed_outputs(columns, space, wanted)
    ours = dict(zip(output_names(list(outputs), wanted, renamed), outputs.values(), strict=True))
    if targets and not has_simulator:
        _require_outputs(targets, ours, second.name)
    if not outputs:
        raise InputError(f"{second.name}: there is no column of outputs. Add one for each output.")
    x, y = np.column_stack(list(inputs.values())), np.column_stack(list(outputs.values()))
    y[_unfinished(first) | _unfinished(second)] = np.nan
    if targets and (absent := [name for name in targets.fitted().outputs if name not in ours]):
        warnings.append(
            f"{second.name}: there is no column for {listed(absent)}, so calibration cannot use "
            "these runs. Add it if you have it."
        )
    if (excluded := _of_another_model(first) | _of_another_model(second)).any():
        stale = f"{name}: {excluded.sum()} run(s) have in_use = False, so come from another model"
        if excluded.all():
            raise InputError(f"{stale}, and there are no others. To use them, remove that column.")
        warnings.append(f"{stale}. They are left out; to use them, remove that column.")
    gaps = ~np.isfinite(x) & ~excluded[:, None]
    complete = ~gaps.any(axis=1) & ~excluded
    if gaps.any():
        row, column = np.argwhere(gaps)[0]
        header = input_of(list(inputs)[column])
        holder = second if header in second.columns and header not in first.columns else first
        gap = f"{holder.place(row, header)}: this input is missing"
        if not complete.any():
            raise InputError(f"{gap}, and no run has all its inputs. Fill them in.")
        lacking = gaps.any(axis=1).sum()
        warnings.append(f"{gap}. Runs that lack an input are left out: {lacking} in all.")
    if not complete.all():
        x, y = x[complete], y[complete]
    digest = hashlib.sha256(json.dumps([list(inputs), list(outputs)]).encode())
    for numbers in (x, y):
        digest.update(np.ascontiguousarray(numbers, dtype="<f8").data)
    words = BOOKKEEPING | dict.fromkeys(shared, "the same in both tables, which pairs their rows")
    words |= dict.fromkeys(space.declared_names, "an input")
    lacking = {name: "an input" for name in space.declared_names if name not in declared(inputs)}
    warnings += _misspelt_inputs(second.name, [n for n in outputs if n not in wanted], lacking)
    readings = [each.using(words).account({}, lacking=lacking) for each in found[:-1]]
    last = found[-1].using(words | dict.fromkeys(outputs, "an output")).account({}, lacking=lacking)
    readings.append(replace(last, warnings=[*warnings, *last.warnings]))
    return RunTable(name, digest.hexdigest(), tuple(inputs), x, tuple(outputs), y), readings


def read_points(
    source: Any, space: Space, columns: Mapping[str, str]
) -> tuple[Table, TableAccount]:
    """Inputs at which to run or predict, under the study's names."""
    table, names = (
        read_table(source, expected=[*space.declared_names, *columns]),
        space.declared_names,
    )
    found = study_columns(table, names, _uncalibrated_inputs(space), columns)
    lacking = {name: "an input" for name in names if name not in found.roles.values()}
    used = found.using(dict.fromkeys(names, "an input"))
    return found.renamed(), used.account({}, unused="They are not inputs.", lacking=lacking)


def renamed_outputs(
    columns: Mapping[str, str], space: Space, wanted: Collection[str]
) -> dict[str, str]:
    """The part of `[columns]` that may concern outputs."""
    stems = {name.rpartition("_")[0] for name in wanted}
    others = {*LEFT_OUT, *space.declared_names, *RESERVED_NAMES, *OTHER_ROLES} - {*wanted, *stems}
    return {theirs: ours for theirs, ours in columns.items() if ours and ours not in others}


def study_columns(
    table: Table, known: Collection[str], optional: Collection[str], columns: Mapping[str, str]
) -> ColumnRoles:
    """For a table with a row for each run."""
    table.refuse_totals()
    stated = {old: new for old, new in columns.items() if new in known or new not in OTHER_ROLES}
    ours = {*known, *(name for name in stated.values() if name not in LEFT_OUT)}
    return find_columns(table, ours, stated, optional=optional)


def _uncalibrated_inputs(space: Space) -> set[str]:
    needed = {name for each in space.parameters if each.calibrate for name in each.names}
    return set(space.declared_names) - set(declared(needed))


def _read(
    source: Any,
    role: str,
    known: Collection[str],
    optional: Collection[str],
    columns: Mapping[str, str],
    folder: Path,
) -> ColumnRoles:
    name = role if isinstance(source, pd.DataFrame) else None
    table = read_table(source, folder, expected=[*known, *columns], name=name)
    if not len(table):
        raise InputError(f"{table.name}: this table has no runs. Add a row for each.")
    return study_columns(table, {*known, *BOOKKEEPING}, optional, columns)


def _misspelt_inputs(table: str, outputs: Collection[str], absent: Collection[str]) -> list[str]:
    """An input that the table lacks is taken to have been held, so a near miss matters."""
    return [
        f'{table}: "{near[0]}" is read as an output, and the input "{name}" has no column. If they '
        "are one, rename the column."
        for name in absent
        if (near := get_close_matches(name, outputs, 1, MIN_SIMILARITY))
    ]


def _shared_columns(inputs: Table, outputs: Table, space: Space) -> list[str]:
    """The columns that are the same in both tables. Raises if they show the rows not to match."""
    if len(inputs) != len(outputs):
        raise InputError(
            f"{inputs.name} has {len(inputs)} runs, but {outputs.name} has {len(outputs)}. "
            "The two must match row for row."
        )
    shared = []
    for column in (each for each in inputs.columns if each in outputs.columns):
        try:
            left, right = (
                inputs.numbers(column, failed_runs=True),
                outputs.numbers(column, failed_runs=True),
            )
            rounding = INPUT_TOLERANCE if column in space.input_names else 0
            same = np.isclose(left, right, rtol=rounding, atol=0, equal_nan=True)
        except InputError:
            left, right = np.array(inputs.shown(column)), np.array(outputs.shown(column))
            same = left == right
        if same.all():
            shared.append(column)
        elif column in space.declared_names or np.array_equal(np.sort(left), np.sort(right)):
            row = int(same.argmin())
            raise InputError(
                f"{outputs.place(row, column)} differs from {inputs.place(row)}. The two tables "
                "must match row for row: sort them in the same way."
            )
    return shared


def _in_other_orders(inputs: Table, outputs: Table) -> list[str]:
    """Row names only hint at the order: R numbers new rows afresh, whatever they came from."""
    ours, theirs = ([*map(text_of, each.grid.row_names)] for each in (inputs, outputs))
    if ours == theirs or sorted(ours) != sorted(theirs):
        return []
    return [
        f"{inputs.name} and {outputs.name} have the same row names in different orders, but their "
        "rows are paired as they stand. If the names mark the runs, sort both tables by them."
    ]


def _with_inputs_of(outputs: Table, inputs: Table, space: Space, targets: Targets | None) -> Table:
    """The table of inputs, with those that stand only beside the outputs, as a day may.

    A column that adds nothing is passed over, so that the digest stays that of earlier releases:
    the last share of a Dirichlet, or an input at the value where it is held anyway.
    """
    implied = {name for each in space.parameters for name in each.names[len(each.free_names) :]}
    wanted, needed = targets.outputs if targets else (), _needed_inputs(space, targets)
    present, beside = {*inputs.columns, *wanted, *implied}, dict[str, Any]()
    for name in (n for n in space.declared_names if n in outputs.columns and n not in present):
        if name in space.categories:
            beside[name] = outputs.grid.columns[name]
            continue
        values = outputs.numbers(name, failed_runs=True)
        held = np.nan if name in needed else space.usual_values.get(name, np.nan)
        if not np.allclose(values[np.isfinite(values)], held, rtol=INPUT_TOLERANCE, atol=0):
            beside[name] = values
    return replace(inputs, grid=replace(inputs.grid, columns=inputs.grid.columns | beside))


def _needed_inputs(space: Space, targets: Targets | None) -> list[str]:
    varied = (each for each in space.parameters if each.calibrate or (each.propagate and targets))
    return [
        *(n for each in varied for n in each.free_names),
        *(targets.settings if targets else ()),
    ]


def _inputs(
    table: Table, space: Space, targets: Targets | None, known: Collection[str]
) -> dict[str, Vector]:
    spare = [header for header in table.columns if input_of(header) not in known]
    for name in _needed_inputs(space, targets):
        if name not in table.columns:
            require_column(table, input_of(name), "which the study varies", spare)
    inputs = {
        name: table.numbers(name, failed_runs=True)
        for name in space.input_names
        if name in table.columns
    }
    if size := space.individuals:
        require_column(table, size.input, "which gives each run's number of individuals", spare)
        require_sizes(table, size.input, inputs[size.input])
    if not inputs:
        require_column(table, space.declared_names[0], "which is an input of the study", spare)
    for parameter in space.parameters:
        if parameter.names[-1] not in inputs and set(parameter.free_names) <= inputs.keys():
            shares = [inputs[name] for name in parameter.free_names]
            inputs[parameter.names[-1]] = 1 - np.sum(shares, axis=0)
    return {name: inputs[name] for name in space.input_names if name in inputs}


def require_sizes(table: Table, name: str, sizes: Vector) -> None:
    for row in np.flatnonzero((sizes < 1) | (sizes % 1 > 0))[:1]:
        raise InputError(
            f"{table.place(int(row), name)}: a number of individuals is a whole number, 1 or more, "
            f"and not {sizes[row]:g}. Correct it."
        )


def _outputs(
    table: Table, candidates: list[str], wanted: Collection[str]
) -> tuple[dict[str, Vector], list[str]]:
    """The outputs, and warnings. A column of text is bookkeeping, unless a target needs it."""
    outputs, warnings = {}, []
    for name in candidates:
        try:
            values = table.numbers(name, failed_runs=True)
        except InputError as error:
            if name in wanted:
                raise
            if not table.is_text(name):
                warnings.append(f"{error} Until then, this column is not used.")
            continue
        if name in wanted or not np.isnan(values).all():
            outputs[name] = values
    return outputs, warnings


def _require_outputs(targets: Targets, outputs: Mapping[str, Vector], table: str) -> None:
    spare = [name for name in outputs if name not in targets.names]
    for name, place in zip(targets.names, targets.places, strict=True):
        if name not in outputs:
            hint = did_you_mean(name, spare or outputs)
            raise InputError(f'{place}: {table} has no output called "{name}". {hint}')
        if not np.isfinite(outputs[name]).any():
            raise InputError(f'{place}: no run in {table} has a value for "{name}". Fill it in.')


def _of_another_model(table: Table) -> Mask:
    """Rows that `locum export` marked as runs of another version of the model."""
    if "in_use" not in table.columns:
        return np.zeros(len(table), bool)
    return np.array([TRUTH.get(text.casefold()) is False for text in table.texts("in_use")])


def _unfinished(table: Table) -> Mask:
    """Rows whose status is not done. A column in other words than ours is only bookkeeping."""
    texts = table.texts("status") if "status" in table.columns else [""] * len(table)
    status = np.array([text.casefold() for text in texts])
    if DONE in status:
        return (status != DONE) & (status != "")
    return np.isin(status, (PENDING, ERROR, LOST, "failed"))
