"""Tables with several rows for one strategy of one sample, brought down to one."""

import re
from dataclasses import dataclass

import numpy as np

from locum.files.cells import is_number, number_of
from locum.files.tables import Table
from locum.problem.arrays import Indices, Vector
from locum.problem.errors import InputError, did_you_mean, listed
from locum.study.cea.cells import (
    codes_of,
    complete_columns,
    distinct,
    extended,
    first_rows,
    is_constant_within,
    occurrences,
    taken,
)
from locum.study.cea.headers import COST, EFFECT, headers_of
from locum.study.cea.hints import ColumnHints
from locum.study.cea.outcomes import names_outcomes
from locum.study.cea.rows import SAMPLE, is_called, keys_of
from locum.study.cea.subgroups import MAX_SUBGROUPS, refuse_repeats

VALUE = re.compile(r"(value|val|result|estimate|amount)s?")
TOTAL = re.compile(r"(grand)?total(costs?)?|all|overall|sum")  # marks a row with the others' sum
MAX_MELTED = 2000  # outcomes and parameters that one column may name; it bounds the time
DISCOUNT_RATE = "dr"  # hesim's; it writes every row once for each rate


@dataclass(frozen=True)
class Breakdown:
    """A column by which hesim splits a strategy's costs or effects."""

    column: str
    is_mean: bool = False  # of its rows; otherwise they are summed
    weight: str | None = None
    beside: str | None = None  # a column without which its name may mean something else
    costs_only: bool = False  # if effects differ by it too, it is not hesim's


PARTS = (
    Breakdown("state_id", beside="strategy_id"),
    Breakdown("category", costs_only=True),
    Breakdown("patient_id", is_mean=True, weight="patient_wt"),
)


def reshaped(table: Table, hints: ColumnHints) -> Table:
    table = _one_rate(_spread(_chosen_rows(table, hints), hints), hints)
    for part in PARTS:
        table = _combined(table, part, hints)
    return table


def _chosen_rows(table: Table, hints: ColumnHints) -> Table:
    for column, value in hints.where.items():
        if column not in table.columns:
            continue
        cells = table.names(column)
        if table.is_text(column) or not is_number(value):
            rows = np.flatnonzero([cell == value for cell in cells])
        else:
            rows = np.flatnonzero(table.numbers(column) == number_of(value, "."))
        if not len(rows):
            raise InputError(
                f'{table.name}: no row has "{value}" for {column} (--where). '
                f"{did_you_mean(value, cells)}"
            )
        remark = f"Only the {len(rows):,} rows with {column} = {value} are read."
        is_kept = column in hints.settled or column.casefold() == "wtp"
        table = extended(taken(table, rows, without=[column] * (not is_kept)), remarks=[remark])
    return table


def _keys(table: Table, hints: ColumnHints) -> tuple[list[str], list[str]]:
    """The columns of ids that repeat, and those of strategies and subgroups."""
    keys = keys_of(table, hints)
    ids = [each for each in keys["sample"] if distinct(table, each) < len(table)]
    return ids, [*keys["strategy"], *keys["subgroup"]]


def _spread(table: Table, hints: ColumnHints) -> Table:
    """A melted table, in which one column names the outcome of a row, gets a column an outcome."""
    if names_outcomes(table.columns, hints):
        return table
    words = [each for each in table.columns if each not in hints.settled and table.is_text(each)]
    levels = {column: list(dict.fromkeys(table.shown(column))) for column in words}
    labels = [c for c in words if len(levels[c]) <= MAX_MELTED and names_outcomes(levels[c], hints)]
    if not labels:
        return table
    if len(labels) > 1:
        raise InputError(
            f"{table.name}: {listed(labels)} could each name the outcome of a row.\nLeave all but "
            "one out with --ignore."
        )
    label, names = labels[0], levels[labels[0]]
    position = {name: k for k, name in enumerate(names)}
    level = np.array([position[cell] for cell in table.names(label)])
    ids, keys = _keys(table, hints)
    notes = [c for c in words if c not in ids + keys and is_constant_within(table, c, level)]
    parts = {DISCOUNT_RATE, *(part.column for part in PARTS)}
    keys += [c for c in table.columns if c in {*words, *parts} and c not in notes + ids + keys]
    sample = codes_of(table, ids + keys)
    again = occurrences(sample * len(names) + level)
    if ids and again.any():
        refuse_repeats(table, [label, *keys], table.columns, hints)
        row = int(np.argmax(again))
        raise InputError(
            f'{table.place(row)}: "{names[level[row]]}" of {label} has a second row for the same '
            f"{listed(ids + keys)}. Keep one."
        )
    sample = np.unique(again * len(table) + sample, return_inverse=True)[1]
    free = [c for c in table.columns if c not in (*ids, *keys, *words, *hints.ignore)]
    varying = [c for c in free if not is_constant_within(table, c, sample)]
    notes += [column for column in varying if is_called(column, SAMPLE)]
    values = [c for c in free if c not in notes and (c in varying or is_called(c, VALUE))]
    is_value = [column for column in values if is_called(column, VALUE)]
    if not values or (len(values) > 1 and (is_value or keys_of(table, hints)["strategy"])):
        options = listed(values) or "no column"
        raise InputError(
            f'{table.name}: "{label}" names the outcome of a row, but {options} could hold its '
            "value.\nKeep one column of values, and leave out the others with "
            "--ignore. If one numbers the samples, name it with --sample."
        )
    for name in names_outcomes(names, hints):
        if len(lacking := np.flatnonzero(~np.isin(sample, sample[level == position[name]]))):
            raise InputError(
                f"{table.place(lacking[0])}: this {listed(ids + keys) or 'sample'} has no row with "
                f'"{name}" for {label}.\nGive every sample a row for each outcome.'
            )
    needed = np.isin(level, [position[name] for name in names_outcomes(names, hints)])
    complete_columns(taken(table, np.flatnonzero(needed)), values)
    columns: dict[str, Vector] = {}
    for column in values:
        cells = np.full((sample.max() + 1, len(names)), np.nan)
        cells[sample, level] = table.numbers(column)
        titles = names if len(values) == 1 else [f"{name} ({column})" for name in names]
        columns |= dict(zip(titles, cells.T, strict=True))
    remarks = [f'Each outcome in "{label}" has its values from {listed(values)}.']
    notes.remove(label)
    remarks += [f"Not used (notes on the outcomes): {listed(notes)}."] * bool(notes)
    caution = (
        f'No column numbers the samples, so the rows of each outcome in "{label}" were paired in '
        "their order. If that is wrong, so is all but the means: name a column with --sample."
    )
    rest = taken(table, first_rows(sample), without=[label, *notes, *values])
    return extended(rest, columns, remarks, [caution] * bool(again.any()))


def _one_rate(table: Table, hints: ColumnHints) -> Table:
    """Costs and effects may each have a rate of their own, so it never pairs their rows."""
    free = set(table.columns) - {*hints.parameters, *hints.ignore}
    if not {DISCOUNT_RATE, "strategy_id"} <= free:
        return table
    rates = list(dict.fromkeys(table.names(DISCOUNT_RATE)))
    if DISCOUNT_RATE in hints.subgroups or len(rates) > MAX_SUBGROUPS:
        return table
    if len(rates) > 1:
        raise InputError(
            f'{table.name}: "{DISCOUNT_RATE}" gives the discount rates {listed(rates)}.\nChoose '
            f"one, as in --where {DISCOUNT_RATE}={rates[-1]}, or analyse each with --subgroup "
            f"{DISCOUNT_RATE}."
        )
    remark = f'The discount rate in "{DISCOUNT_RATE}" is {rates[0]}.'
    return extended(table.renamed({DISCOUNT_RATE: ""}), remarks=[remark])


def _combined(table: Table, part: Breakdown, hints: ColumnHints) -> Table:
    """One row from those of each of the part's values."""
    if part.column not in table.columns or part.column in hints.settled:
        return table
    ids, keys = _keys(table, hints)
    if (
        not ids
        or part.beside not in (None, *table.columns)
        or not keys_of(table, hints)["strategy"]
    ):
        return table
    keys += [p.column for p in PARTS if p != part and p.column in table.columns]
    codes = codes_of(table, ids + keys)
    if codes.max() + 1 == len(table) and distinct(table, part.column) > 1:
        return table  # it splits no row, so it is a parameter or a label
    free = [c for c in table.columns if c not in {*ids, *keys, *hints.settled, part.column}]
    costs, effects = (
        [h.column for h in headers_of(free, kind) if not h.strategy] for kind in (COST, EFFECT)
    )
    if part.costs_only and not all(is_constant_within(table, each, codes) for each in effects):
        return table
    amounts = costs if part.costs_only else costs + effects
    if not amounts and codes.max() + 1 < len(table):
        return table
    _require_each_once(table, part, codes, ids + keys, hints)
    weight = [part.weight] if part.weight in table.columns else []
    varying = [
        c for c in free if c not in amounts + weight and not is_constant_within(table, c, codes)
    ]
    share, how = _shares(table, part, codes)
    values = complete_columns(table, amounts).T
    sums = {c: np.bincount(codes, share * each) for c, each in zip(amounts, values, strict=True)}
    weighted = f', with the weights in "{part.weight}"' * bool(weight)
    remark = f'Values are {how} "{part.column}"{weighted}.'
    caution = f'Not used, since they differ by "{part.column}": {listed(varying)}.'
    rest = taken(table, first_rows(codes), without=[part.column, *weight, *amounts, *varying])
    return extended(rest, sums, [remark], [caution] * bool(varying))


def _shares(table: Table, part: Breakdown, codes: Indices) -> tuple[Vector, str]:
    """What each row counts for among those with its code, and the words for that."""
    if part.is_mean:
        weights = complete_columns(table, [part.weight] if part.weight in table.columns else [])
        share = weights.prod(axis=1)
        if (share < 0).any() or not np.bincount(codes, share).all():
            raise InputError(f'{table.name}: the weights in "{part.weight}" must be above zero.')
        return share / np.bincount(codes, share)[codes], "averaged over"
    labels = table.names(part.column)
    totals = [label for label in dict.fromkeys(labels) if is_called(label, TOTAL)]
    if not totals:
        return np.ones(len(table)), "summed over"
    if len(totals) > 1:
        raise InputError(
            f'{table.name}: in "{part.column}", {listed(totals)} could each be the sum of the '
            f'other rows.\nChoose one, as in --where "{part.column}={totals[0]}".'
        )
    is_total = np.array(labels) == totals[0]
    has_total = np.bincount(codes, is_total)[codes] > 0
    how = f'taken from the "{totals[0]}" of'
    return np.where(has_total, is_total, 1.0), how if has_total.all() else f"summed over, or {how},"


def _require_each_once(
    table: Table, part: Breakdown, codes: Indices, keys: list[str], hints: ColumnHints
) -> None:
    """A row that is repeated or missing would change a sum unseen."""
    own = codes_of(table, [part.column])
    if (again := occurrences(codes * len(table) + own)).any():
        others = [each for each in keys if not is_called(each, SAMPLE)]
        refuse_repeats(table, [part.column, *others], table.columns, hints)
        raise InputError(
            f"{table.place(int(np.argmax(again)))}: an earlier row has the same "
            f"{listed([*keys, part.column])}. Keep one."
        )
    arm = codes_of(table, [each for each in keys if each not in _keys(table, hints)[0]])
    expected = np.bincount(arm[first_rows(arm * len(table) + own)])[arm]
    if (is_short := np.bincount(codes)[codes] < expected).any():
        raise InputError(
            f'{table.place(int(np.argmax(is_short)))}: this {listed(keys)} lacks a "{part.column}" '
            "that other samples have.\nGive every sample the same rows."
        )
