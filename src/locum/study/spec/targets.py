"""The targets of a study, from the user's table."""

import re
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from locum.files.cells import is_missing, is_number
from locum.files.tables import read_table
from locum.problem.categories import declared
from locum.problem.errors import InputError, listed
from locum.problem.limits import TARGETS
from locum.problem.marginals import USUAL_LEVEL, z_of
from locum.problem.space import Space
from locum.problem.target_rows import (
    OBSERVED_COLUMNS,
    RATES,
    TEXT_COLUMNS,
    WHAT_DISPERSION_IS,
    build_targets,
    likelihood_named,
    target_warnings,
)
from locum.problem.targets import LOGNORMAL, NORMAL, RANGE, UNKNOWN, ByLabel, Targets
from locum.study.spec.columns import (
    SHOWN_ROWS,
    ColumnRoles,
    TableAccount,
    folded,
    switched_off,
)
from locum.study.spec.headers import as_key
from locum.study.spec.intervals import (
    CI_HIGH,
    CI_LOW,
    SPREAD,
    FilledCells,
    doubts_on_ends,
    may_be_uncertainty,
    mixed_percentages,
    quoted_cells,
)
from locum.study.spec.quoted import TEXT, kind_of, split_column
from locum.study.spec.target_covariance import MAX_ROUNDING_RATIO, load_covariance
from locum.study.spec.target_layouts import (
    ACROSS,
    AXIS,
    ELEMENT,
    HEADERS,
    ONE_LABEL,
    ORDER,
    WORDS,
    target_columns,
    with_element,
)

HEADER_HINTS = ("target", "mean", "sd", "lb", "ub", "lower", "upper")  # find the header row
MAX_SD_RATIO = 1.5  # between an sd and the standard error that its interval implies; a judgement
MAX_VALUE_GAP = 0.05  # relative, between a value of two digits and the counts beside it
# Headers of some measure of overdispersion. Authors differ on which, so none is read unasked.
DISPERSION = re.compile(r"(over)?disp(ersion)?(par|param|parameter|k)?|nb(size|k)|phi|theta|kappa")
MAYBE_DISPERSION = re.compile(
    r".*disp.*|size|[krsφϕθρκα]|rho|icc|alpha(plus)?(beta)?|shape|prec(ision)?|conc(entration)?|deff"
    r"|designeffect|vif"
)
WITHOUT_ERRORS = {False: "calibration estimates their noise", True: "they count as exact"}
UNIT_HEADER = re.compile(r"(?i)(?<![\d\s])\s*%|\bper[\s_]*\d")
STATISTIC = re.compile(f"{CI_LOW}|{CI_HIGH}|{SPREAD}")
SPREAD_HEADER = re.compile(r"dev|(?<![a-z])s\W?t?d\W*$")


@dataclass(frozen=True)
class TargetRow:
    place: str
    cells: dict[str, Any]  # the filled ones, by their keys
    headers: dict[str, str]  # that each key came from


def load_correlated_targets(
    source: Any,
    covariance: Any,
    space: Space,
    columns: Mapping[str, str],
    folder: Path,
    are_exact: bool = False,
) -> tuple[Targets, list[TableAccount]]:
    """The targets; and how their covariance was read, if they have one, and then their table.

    With `are_exact`, as under real chance, a target with no error is observed exactly.
    """
    settings = list(declared(setting.name for setting in space.settings))
    name = "targets" if isinstance(source, pd.DataFrame) else None
    expected = [*settings, *HEADERS, *HEADER_HINTS, *columns]
    table = read_table(source, folder, expected=expected, name=name, stack="name")
    TARGETS.require(len(table), table.name)
    if not len(table):
        raise InputError(f"{table.name}: there are no targets. Add a row for each.")
    found = target_columns(table, settings, columns)
    with found.naming_spare():
        found.require("name", "which names the output for each target")
        kinds = [
            text for header in found.headers("likelihood") for text in found.table.shown(header)
        ]
        if not found.headers("events", ACROSS) and RANGE not in map(likelihood_named, kinds):
            found.require("value", "which holds what was observed")
    found = with_element(found, settings)
    with found.naming_spare():
        rows, warnings = _rows(found, settings, space.categories)
        TARGETS.require(len(rows), table.name)
        given = [_without_loose_errors(row, found) for row in rows]
        for row in rows:
            _require_standard_error(row, found)
        first = given if covariance is None else list(map(_awaiting_error, given))
        targets = build_targets(first, space.settings, [row.place for row in rows])
    readings, replaced = [], list[int]()
    if covariance is not None:
        matrix = load_covariance(covariance, targets, columns, folder)
        readings, replaced = [matrix.account], matrix.rows.tolist()
        for k, se in zip(replaced, matrix.se, strict=True):
            given[k] = given[k] | {"se": se}
        targets = build_targets(given, space.settings, targets.places)
        targets = targets.with_correlation(matrix.among(len(targets)))
    words = WORDS | {name: f"the setting {name}" for name in settings}
    with found.naming_spare():
        intervals = [
            row for row, is_range in zip(given, targets.is_range, strict=True) if not is_range
        ]
        is_assumed = any("low" in row and not row.keys() & {"level", "se"} for row in intervals)
        warnings += doubts_on_ends(found, is_assumed)
        reading = found.account(
            words, partial(_why_it_matters, found, targets), _advice(found, targets, are_exact)
        )
    has_intervals = any(row.keys() & {"low", "high"} for row in intervals)
    warnings += _doubts(found, targets, has_intervals or not targets.is_range.any(), are_exact)
    warnings += _unused_cells(rows, targets, settings, replaced)
    shown = [_in_words(targets, row, are_exact) for row in range(min(len(targets), SHOWN_ROWS))]
    warnings += target_warnings(targets)
    reading = replace(reading, units=_stated_units(found))
    return targets, [*readings, reading.with_rows(shown, len(targets), warnings)]


def _stated_units(found: ColumnRoles) -> dict[str, str]:
    """From a column of units, for each name whose rows agree."""
    names, units = found.table.names(found.header("name")), dict[str, set[str]]()
    for header in (each for each in found.spare if folded(each) in ("unit", "units")):
        for name, unit in zip(names, found.table.shown(header), strict=True):
            units.setdefault(name, set()).add("" if is_missing(unit) else unit)
    return {name: min(own) for name, own in units.items() if len(own) == 1}


def _awaiting_error(cells: dict[str, Any]) -> dict[str, Any]:
    """A normal target may leave its error to the covariance. Until then, it has unknown noise."""
    is_bare = not cells.keys() & {"se", "low", "high"}
    if is_bare and likelihood_named(cells.get("likelihood", NORMAL)) == NORMAL:
        left_out = ("likelihood", "events", "n", "exposure") if "likelihood" in cells else ()
        return {key: cell for key, cell in cells.items() if key not in left_out}
    return cells


def picking_columns(account: TableAccount, columns: Mapping[str, str]) -> list[str]:
    """Those that pick an element of an output, though `[columns]` does not say so."""
    is_stated = ELEMENT in columns.values()
    return [h for h, role in account.roles.items() if role == WORDS[ELEMENT] and not is_stated]


def _rows(
    found: ColumnRoles, settings: Sequence[str], categories: Mapping[str, Any]
) -> tuple[list[TargetRow], list[str]]:
    """A row for each target, and warnings."""
    table, read, warnings = found.table, FilledCells(found.table), []
    for header, role in found.roles.items():
        if role in ("", ELEMENT, ORDER, ACROSS):
            continue
        if role in settings and role in categories:
            read.add(header, {role: table.names(header)})
        elif role in settings or role == "x":
            try:
                read.add(header, {role: table.numbers(header)})
            except InputError as error:
                if role in settings:
                    raise
                warnings.append(f"{error} Until then, plots show the targets in the table's order.")
        elif role in TEXT_COLUMNS:
            read.add(header, {role: (table.names if role == "name" else table.texts)(header)})
        elif role in ("value", "interval"):
            read.add(header, quoted_cells(table, header, role == "interval"))
        else:
            read.add(header, {role: _plain(found, header)})
    read.add_level(found, "low", "high")
    rows = [TargetRow(table.place(k), read.cells[k], read.headers[k]) for k in range(len(table))]
    if across := found.headers(ACROSS):
        return _from_across(found, across, rows, settings), warnings
    if headers := found.headers(ELEMENT, ORDER):
        seen: Counter[str] = Counter()
        for k, texts in enumerate(zip(*map(table.texts, headers), strict=True)):
            label = "_".join(text for text in texts if not is_missing(text))
            seen[name := rows[k].cells.get("name", "")] += 1
            element = str(seen[name]) if found.header(ORDER) and label else label
            rows[k] = _picking(rows[k], element, label, headers[0] in found.guessed)
    return rows, warnings


def _plain(found: ColumnRoles, header: str) -> Any:
    parts = split_column(found.table, header)
    for others in (parts[key] for key in parts if key != "value"):
        place = found.table.place(int(np.isfinite(others).argmax()), header)
        raise InputError(f"{place}: this must be one number, with no interval or error.")
    return parts.get("value", ())


def _picking(row: TargetRow, element: str, label: str, is_guess: bool) -> TargetRow:
    """The row as a target for one element of its output."""
    if not element or "name" not in row.cells:
        return row
    name = row.cells["name"]
    axis = {"x": float(label)} if re.fullmatch(r"-?\d+(\.\d+)?", label) else {}
    cells = {"group": name, **axis, **row.cells, "name": f"{name}_{element}"}
    return TargetRow(ByLabel(row.place) if is_guess else row.place, cells, row.headers)


def _from_across(
    found: ColumnRoles, across: Sequence[str], rows: Sequence[TargetRow], settings: Sequence[str]
) -> list[TargetRow]:
    """A target for each filled cell. Under a header such as "day 3", a setting takes the 3."""
    table, by_folded = found.table, {name.casefold(): name for name in settings}
    targets: list[list[TargetRow]] = [[] for _ in rows]
    for header in across:
        (own := FilledCells(table)).add(header, quoted_cells(table, header))
        axis, label = ONE_LABEL.fullmatch(header).group("axis", "label")  # type: ignore[union-attr]
        for k, row in enumerate(rows):
            cells, headers = row.cells | own.cells[k], row.headers | own.headers[k]
            if "value" not in cells:
                continue
            each = TargetRow(table.place(k, header), cells, headers)
            if (setting := by_folded.get((axis or "").casefold())) and is_number(label):
                if cells.setdefault(setting, float(label)) != float(label):
                    raise InputError(
                        f'{each.place}: the header gives {setting} as {label}, but "'
                        f'{headers[setting]}" gives {cells[setting]}. Clear that cell.'
                    )
            else:
                each = _picking(each, label, label, is_guess=True)
            targets[k].append(each)
    for k in (k for k, own_targets in enumerate(targets) if not own_targets):
        raise InputError(f"{table.place(k)}: this row has no value. Fill it in, or remove it.")
    return [each for own_targets in targets for each in own_targets]


def _without_loose_errors(row: TargetRow, found: ColumnRoles) -> dict[str, Any]:
    """Counts are exact, so an interval that is printed beside them is only compared with them."""
    loose = {key for key in ("se", "low", "high") if row.headers.get(key) in found.loose}
    has_counts = "events" in row.cells and "likelihood" not in row.cells
    return {key: cell for key, cell in row.cells.items() if not (has_counts and key in loose)}


def _implied_se(cells: Mapping[str, Any]) -> float:
    width = cells.get("high", np.nan) - cells.get("low", np.nan)
    return width / (2 * z_of(cells.get("level", USUAL_LEVEL)))


def _differ(first: float, second: float, ratio: float) -> bool:
    return bool(np.maximum(first, second) > ratio * np.minimum(first, second))


def _require_standard_error(row: TargetRow, found: ColumnRoles) -> None:
    """Refuse an sd that may be the spread between people, not the standard error."""
    header = row.headers.get("se", "")
    is_stated = header not in found.guessed and found.roles.get(header) == "se"
    if is_stated or not SPREAD_HEADER.search(header.casefold()):
        return
    disagrees = _differ(row.cells["se"], _implied_se(row.cells), MAX_SD_RATIO)
    if disagrees or "n" in row.cells:
        fix = f'write "{header}" = "se" under [columns]'
        raise InputError(
            f'{row.place}: "{header}" stands beside '
            f"{'an interval that disagrees' if disagrees else 'an n'}, so it may be the spread "
            "between people and not the error of the value. If it is the standard error, "
            f"{fix if found.roles[header] == 'se' else 'head it SE'}; if not, give that."
        )


def _why_it_matters(found: ColumnRoles, targets: Targets, header: str) -> str | None:
    table = found.table
    is_plain = np.isfinite(targets.events) & np.isnan(targets.dispersion)
    if (DISPERSION.fullmatch(folded(header)) and is_plain.any()) or (
        MAYBE_DISPERSION.fullmatch(folded(header)) and targets.is_estimated.any()
    ):
        return _may_be_dispersion(header)
    unknown = targets.likelihoods == UNKNOWN
    if len(targets) == len(table):
        unknown &= [not is_missing(text) for text in table.shown(header)]
    cells = map(folded, table.shown(header))
    names_errors = any(len(cell) > 1 and STATISTIC.fullmatch(cell) for cell in cells)
    is_repeated = _has_repeats(targets)
    if unknown.any() and is_repeated and names_errors:
        return (
            "it seems to say which rows hold errors, but each row is read as a target. Put a value "
            'and its error in one row, under "value" with "se", or with "low" and "high".'
        )
    if unknown.any() and found.headers(ACROSS) and may_be_uncertainty(table, header):
        return 'it may hold errors. Put each in its value\'s cell, as in "5 (SE 1)" or "5 (3-7)".'
    if unknown.any() and may_be_uncertainty(table, header):
        return (
            f"no error is read for {listed(targets.take(unknown).labels, 3)}, and this may be one. "
            'Map it under [columns] only if it is one of these: a standard error ("se"), an end '
            'of an interval ("low", "high"), or both ends ("interval"). A variance, a percentage '
            "of the value or half an interval must first be turned into one of those."
        )
    if found.headers(ELEMENT, ACROSS) and is_repeated and len(set(table.shown(header))) > 1:
        return (
            "an element has several rows, which it may tell apart. If it is part of the output's "
            'name, map it and the column of years or ages to "element" under [columns].'
        )
    if off := switched_off(table, header):
        return (
            f"it seems to switch off {table.place(off[0])}, but every row is read. Delete such "
            'rows, or write "validate" for them in a column "use".'
        )
    return None


def _may_be_dispersion(header: str) -> str:
    return (
        f"it may say how overdispersed the counts are, on a scale that its name does not settle. "
        f'{WHAT_DISPERSION_IS} Head those numbers "dispersion", or if they are these already, '
        f'write {as_key(header)} = "dispersion" under [columns].'
    )


def _has_repeats(targets: Targets) -> bool:
    return len(set(targets.names)) < len(targets) and not targets.settings


def _advice(found: ColumnRoles, targets: Targets, are_exact: bool) -> str:
    """For the warning on unused columns."""
    if (np.isfinite(targets.events) & ~targets.is_overdispersed).any():
        for header in found.spare:
            if MAYBE_DISPERSION.fullmatch(folded(header)):
                return f'As for "{header}", {_may_be_dispersion(header)}'
    if (targets.likelihoods == UNKNOWN).all() and any(
        kind_of(found.table, header) != TEXT for header in found.spare
    ):
        return (
            f"The targets have no errors, so {WITHOUT_ERRORS[are_exact]}. If they do have "
            'errors, head them "se", or "low" and "high".'
        )
    if _has_repeats(targets) or any(re.fullmatch(AXIS, folded(header)) for header in found.spare):
        return 'If a column picks an element of a vector output, map it to "element".'
    return ""


def _doubts(
    found: ColumnRoles, targets: Targets, has_intervals: bool, are_exact: bool
) -> list[str]:
    table, unknown = found.table, targets.take(targets.likelihoods == UNKNOWN)
    warnings = mixed_percentages(table, found.headers("value", "se", "low", "high"))
    for header in found.guessed.intersection(found.headers("low", "interval", "value")):
        if has_intervals and re.search("^min|range", header.casefold()):
            warnings.append(
                f'{table.name}: "{header}" is read as part of a 95% interval, not as a bound. If '
                f'that is right, map it to "{found.roles[header]}" under [columns]. For bounds, '
                'put range in a column "likelihood".'
            )
    if UNIT_HEADER.search(header := found.header("value")) and not found.header("scale"):
        warnings += [
            f'{table.name}: the numbers under "{header}" are compared with the outputs as they '
            'stand. If those are in other units, give the factor in a column "scale".'
        ] * bool(np.any(targets.value > 1))
    errors = listed(f'"{header}"' for header in found.headers("se", "low", "high", "interval"))
    if len(unknown) and (errors or len(unknown) < len(targets)):
        warnings.append(
            f"{unknown.places[0]}: no error is given for {listed(unknown.labels, 3)}"
            f"{f' under {errors}' * bool(errors)}, so {WITHOUT_ERRORS[are_exact]}. Give se, or "
            "low and high, if you know them."
        )
    return warnings


def _unused_cells(
    rows: Sequence[TargetRow], targets: Targets, settings: Sequence[str], replaced: Sequence[int]
) -> list[str]:
    """Warn of the cells that a row's likelihood does not use, unless they agree with it.

    The errors of the `replaced` rows have been compared with their covariance already.
    """
    unused: dict[str, list[int]] = {}
    for k, row in enumerate(rows):
        cells, likelihood, se = row.cells, targets.likelihoods[k], targets.se[k]
        fine = {"events", "exposure" if likelihood in RATES else "n", "dispersion"}
        if likelihood in (NORMAL, LOGNORMAL, UNKNOWN):
            fine = {"value", "se"} if "se" in cells else {"value", "low", "high"}
        if likelihood == RANGE:
            fine = {"value", "low", "high"}
        if k in replaced:
            fine |= {"se", "low", "high"}
        if np.isclose(cells.get("value", 0), targets.value[k], MAX_VALUE_GAP, 0):
            fine.add("value")
        for keys, stated in (("se", cells.get("se", np.nan)), ("low high", _implied_se(cells))):
            if stated > 0 and se > 0 and not _differ(stated, se, MAX_ROUNDING_RATIO):
                fine.update(keys.split())
        fine |= {"level"} if "low" in cells and likelihood != RANGE else set()
        for key in cells.keys() & {*OBSERVED_COLUMNS, "level"} - fine - set(settings):
            unused.setdefault(row.headers[key], []).append(k)
    if not unused:
        return []
    affected = targets.take(np.unique(np.concatenate(list(unused.values()))))
    headers = listed(f'"{header}"' for header in sorted(unused))
    return [
        f"{affected.places[0]}: for {listed(affected.labels, 3)}, the {affected.likelihoods[0]} "
        f"likelihood does not use what is under {headers}, and may not agree with it. Clear the "
        'cells that you do not mean, or map their columns to "note" under [columns].'
    ]


def _in_words(targets: Targets, row: int, are_exact: bool) -> str:
    likelihood, value = targets.likelihoods[row], f"{targets.value[row]:.4g}"
    interval = f"95% interval {targets.low[row]:.4g} to {targets.high[row]:.4g}"
    said = f"{value}, {likelihood} with standard error {targets.se[row]:.3g}; {interval}"
    if likelihood == UNKNOWN:
        said = f"{value}, {'observed exactly' if are_exact else 'with unknown noise'}"
    elif likelihood == RANGE:
        low, high = targets.low[row], targets.high[row]
        said = "any output " + (
            f"up to {high:.4g}"
            if np.isinf(low)
            else f"from {low:.4g} " + ("up" if np.isinf(high) else f"to {high:.4g}")
        )
    elif targets.is_overdispersed[row]:
        given = f"dispersion {targets.dispersion[row]:g}; {interval}"
        said = f"{targets.events[row]:g} in {targets.size[row]:g}, {likelihood} with "
        said += "a dispersion that is estimated" if targets.is_estimated[row] else given
    elif np.isfinite(targets.events[row]):
        said = f"{targets.events[row]:g} in {targets.size[row]:g}, {likelihood}; {interval}"
    said += "; correlated with others" * int(targets.is_correlated[row])
    scale = f" times {targets.scale[row]:g}" * int(targets.scale[row] != 1)
    return f"{targets.labels[row]}{scale}: {said}{'; not fitted' * int(targets.validate[row])}."
