"""One table from several that hold the same samples: costs, effects and parameters."""

import re
from collections.abc import Sequence
from dataclasses import replace
from fnmatch import fnmatch
from itertools import permutations

import numpy as np
import pandas as pd

from locum.files.cells import text_of
from locum.files.tables import Table
from locum.problem.arrays import Indices
from locum.problem.errors import InputError, listed
from locum.study.cea.cells import (
    codes_of,
    complete_columns,
    distinct,
    extended,
    occurrences,
    taken,
)
from locum.study.cea.headers import BENEFIT, COST, EFFECT, headers_of, increment_headers, is_harm
from locum.study.cea.hints import ColumnHints
from locum.study.cea.increments import RELATIVE_ROUNDING
from locum.study.cea.outcomes import names_outcomes
from locum.study.cea.pairing import is_shuffled
from locum.study.cea.parameters import counts_rows
from locum.study.cea.rows import keys_of
from locum.study.cea.sources import PARAMETERS, label_of, role_of

INITIAL = re.compile(r"(?i)^[ceuq](?:[._ ]+|(?=\d))")  # of c1 in a table of costs


def joined(tables: Sequence[Table], hints: ColumnHints) -> Table:
    """The longest table leads, and keeps its row numbers."""
    if len(tables) == 1:
        return tables[0]
    name = listed((table.name for table in tables), len(tables))
    tables = _with_headers(tables, hints)
    lead, *others = sorted(
        tables, key=lambda table: (-len(table), not keys_of(table, hints)["strategy"], _rank(table))
    )
    whole = replace(_as_numbers(lead, hints), name=name)
    origins = dict.fromkeys(lead.columns, lead.name)
    for other in others:
        rows, keys, how = _matching_rows(lead, other, hints)
        part = taken(_as_numbers(other, hints), rows, without=keys)
        new = {}
        for column, cells in part.grid.columns.items():
            if column not in origins:
                new[column], origins[column] = cells, other.name
            elif column not in hints.ignore and not _are_alike(part, whole, column):
                raise InputError(
                    f'{origins[column]} and {other.name} both have a column "{column}", with '
                    "different values.\nName only the files of one PSA. Put costs, effects or "
                    "parameters in each file's name, or call the columns cost_<strategy> and "
                    "effect_<strategy>. Put batches of samples one under another, in one table."
                )
        remark = f"Rows of {other.name} are paired with those of {lead.name} {how}."
        whole = extended(whole, new, [*other.remarks, remark], other.cautions)
        declared = (*whole.grid.parameters, *other.grid.parameters)
        whole = replace(whole, grid=replace(whole.grid, parameters=declared))
    return whole


def _are_alike(first: Table, second: Table, column: str) -> bool:
    if first.is_text(column) or second.is_text(column):
        return first.shown(column) == second.shown(column)
    numbers = first.numbers(column), second.numbers(column)
    return np.allclose(*numbers, rtol=RELATIVE_ROUNDING, atol=0, equal_nan=True)


def _rank(table: Table) -> tuple[bool, bool, str]:
    """Costs lead, so that the order in which the files are named changes nothing."""
    return not headers_of(table.columns, COST), bool(table.grid.parameters), table.name


def _values(table: Table, hints: ColumnHints) -> list[str]:
    keys = {*hints.settled, *(c for columns in keys_of(table, hints).values() for c in columns)}
    numeric = (each for each in table.columns if each not in keys and not table.is_text(each))
    return [column for column in numeric if not counts_rows(table, column)]


def _as_numbers(table: Table, hints: ColumnHints) -> Table:
    """Each file has its own decimal mark, and its own name in the message on a bad cell."""
    values = [*_values(table, hints), *(each for each in hints.parameters if each in table.columns)]
    numbers = {column: table.numbers(column) for column in values}
    return replace(table, grid=replace(table.grid, columns=table.grid.columns | numbers))


def _with_headers(tables: Sequence[Table], hints: ColumnHints) -> list[Table]:
    """Put into the headers what only the files' names say."""
    arms = [table.name for table in tables if _is_one_strategy(table, hints)]
    named, strategies = [], [set(_values(t, hints)) for t in tables if role_of(t.name)[0] == COST]
    has_results = any(
        role in (COST, BENEFIT) or (role != PARAMETERS and headers_of(table.columns, COST))
        for table in tables
        for role in role_of(table.name)[:1]
    )
    for table in tables:
        (role, word), values = role_of(table.name), _values(table, hints)
        names = {}
        if role == PARAMETERS:
            complete_columns(table, values, "; or leave a column out with --ignore")
            if has_results or not names_outcomes(values, hints):
                table = replace(table, grid=replace(table.grid, parameters=tuple(values)))
        elif len(arms) > 1 and table.name in arms:
            own = names_outcomes(values, hints)
            names = {column: f"{column} ({label_of(table.name)})" for column in own}
        elif role and not _says_so(table, values, role, hints):
            complete_columns(table, values)
            if role == EFFECT and not is_harm(word):  # or else the new headers will say so
                _require_direction(table.name, word, hints)
            is_long = keys_of(table, hints)["strategy"] and len(values) == 1
            start = INITIAL if all(map(INITIAL.match, values)) else re.compile("^")
            names = {c: word if is_long else f"{word}_{start.sub('', c)}" for c in values}
        elif not role and set(values) in strategies and not headers_of(values, COST):
            names = {column: f"{label_of(table.name)}_{column}" for column in values}
        remark = f"The columns of {table.name} are read as {listed(names.values())}."
        named.append(extended(table.renamed(names), remarks=[remark] * bool(names)))
    return named


def _require_direction(name: str, word: str, hints: ColumnHints) -> None:
    """A harm that is taken for a gain reverses the decision, as in effects_dalys.csv."""
    if is_harm(label_of(name)) and not (hints.harm or hints.effect):
        raise InputError(
            f"{name}: by its name, this may count a harm.\nIf less is better, pass --harm. Only if "
            f'more is better, pass --effect "{word}_*", or rename the table.'
        )


def _is_one_strategy(table: Table, hints: ColumnHints) -> bool:
    own = names_outcomes(table.columns, hints)
    is_bare = all(not h.strategy for kind in (COST, EFFECT) for h in headers_of(own, kind))
    return bool(own) and is_bare and not keys_of(table, hints)["strategy"]


def _says_so(table: Table, columns: list[str], role: str, hints: ColumnHints) -> bool:
    """Whether the headers name their own kind. They must not gainsay the file's name."""
    kinds = {
        kind
        for kind in (COST, EFFECT, BENEFIT)
        if headers_of(columns, kind) or increment_headers(columns, kind)
    }
    for named, held in permutations((COST, EFFECT)):
        if role == named and kinds == {held} and len(headers_of(columns, held)) == len(columns):
            raise InputError(
                f"{table.name}: by its name this holds {named}s, but by its headers, "
                f"{listed(columns)}, it holds {held}s.\nRename the file or the columns."
            )
    pattern = {COST: hints.cost, EFFECT: hints.effect}.get(role)
    is_described = pattern and any(fnmatch(c.casefold(), pattern.casefold()) for c in columns)
    return role in kinds or bool(is_described)


def _matching_rows(lead: Table, other: Table, hints: ColumnHints) -> tuple[Indices, list[str], str]:
    """For each row of `lead`, that of `other`; the columns that pair them; and how, in words."""
    ours, theirs = keys_of(lead, hints), keys_of(other, hints)
    pairs = []
    for role in ("strategy", "subgroup"):
        shared = [(each, each) for each in theirs[role] if each in ours[role]]
        if theirs[role] and not ours[role] and distinct(other, *theirs[role]) > 1:
            raise InputError(
                f'{other.name} has rows for each "{theirs[role][0]}", and {lead.name} does not.\n'
                "Give both the same layout."
            )
        pairs += shared or list(zip(ours[role], theirs[role], strict=False))
    keys = [[lead.names(a) for a, _ in pairs], [other.names(b) for _, b in pairs]]
    shared_ids = [each for each in ours["sample"] if each in theirs["sample"]]
    (ids, called), (other_ids, other_called) = (_ids(t, shared_ids, hints) for t in (lead, other))
    # Row names may count from 0 in one file and from 1 in another, or name the draws of a chain.
    shared_names = set(ids) & set(other_ids)
    only_count = not shared_names or (_is_counted(ids) and _is_counted(other_ids))
    if (called and other_called) or (ids and len(shared_names) == len(set(ids))) or not only_count:
        how = f"by {other_called or 'their row names'}"
    else:
        _require_order(lead, ids, other, other_ids)
        ids, other_ids, how = _positions(lead, ids, hints), _positions(other, other_ids, hints), ""
    wanted, held = (
        pd.MultiIndex.from_arrays([own, *rest])
        for own, rest in zip((ids, other_ids), keys, strict=True)
    )
    what = listed([other_called or called or "sample", *(column for _, column in pairs)])
    if not held.is_unique:
        raise InputError(
            f"{other.place(int(np.argmax(held.duplicated())))}: an earlier row has the same {what}."
            "\nKeep one, or name the column that tells them apart with --subgroup or --where."
        )
    rows = held.get_indexer(wanted)
    for has, lacks, is_alone, index in (
        (lead, other, rows < 0, wanted),
        (other, lead, ~held.isin(wanted), held),
    ):
        if is_alone.any():
            row = int(np.argmax(is_alone))
            raise InputError(
                f"{has.place(row)}: {lacks.name} has no row for {what} "
                f"{listed(map(str, index[row]))}. They have {len(has):,} and {len(lacks):,} rows."
                "\nGive every table the same samples."
            )
    used = [column for _, column in pairs] + [other_called] * bool(how and other_called)
    return rows, used, how or "in their order"


def _ids(table: Table, shared: list[str], hints: ColumnHints) -> tuple[list[str], str]:
    """What names each row's sample, and its column; or the row names, which have none."""
    keys = keys_of(table, hints)
    named = [each for each in shared or keys["sample"] if distinct(table, each) > 1]
    if keys["strategy"]:  # a long table's ids repeat, and its row names do not
        named = [each for each in named if distinct(table, each) < len(table)] or named
    if named:
        column = max(named, key=lambda each: distinct(table, each))
        return table.names(column), column
    if keys["strategy"]:
        return [], ""
    if "name" in table.columns and table.is_text("name"):
        return table.names("name"), "name"
    return [text_of(each) for each in table.grid.row_names], ""


def _is_counted(ids: list[str]) -> bool:
    labels = list(dict.fromkeys(ids))
    return any(labels == [str(start + k) for k in range(len(labels))] for start in (0, 1))


def _require_order(lead: Table, ids: list[str], other: Table, other_ids: list[str]) -> None:
    """Rows are paired in their order only if neither table shows signs of having been sorted."""
    for table, own, partner in ((lead, ids, other), (other, other_ids, lead)):
        if is_shuffled(list(dict.fromkeys(own))):
            raise InputError(
                f"{table.name} numbers its samples {listed(dict.fromkeys(own), 3)}, out of order, "
                f"and {partner.name} does not have those numbers.\nIts rows could be in the same "
                "order, or in that of the numbers. Give both a column called sample."
            )


def _positions(table: Table, ids: list[str], hints: ColumnHints) -> list[str]:
    keys = keys_of(table, hints)
    within = codes_of(table, [*keys["strategy"], *keys["subgroup"]])
    counts = pd.factorize(np.array(ids, object))[0] if ids else occurrences(within)
    return [str(count + 1) for count in counts.tolist()]
