"""In a long table, which row holds which strategy of which sample."""

import re
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from locum.files.tables import Table
from locum.problem.arrays import Indices, Matrix
from locum.problem.errors import InputError, listed
from locum.study.cea.hints import ColumnHints
from locum.study.spec.columns import folded

STRATEGY = re.compile(
    r"(strateg(y|ies)|arm|treatment|trt|intervention|option|alternative|scenario)(names?|id)?"
)
SAMPLE = re.compile(
    r"(psa)?(sample|sim|simulation|iteration|iter|run|draw|rep|replicate|replication|trial|psa)"
    r"(id|no|num|number|index)?|id|index|seed|row|unnamed\d+"
)

SUBGROUP = re.compile(r"(grp|sub(group|population))s?(id|name)?")
# These are subgroups only if they divide the rows equally, and are not the strategies.
GROUP = re.compile(r"((age|risk|patient)?(group|grp)|population|cohort|stratum)(id|name)?")


@dataclass(frozen=True)
class Rows:
    strategies: tuple[str, ...]
    rows: Matrix  # (samples, strategies)
    sample: str | None  # the column that pairs them


def is_called(column: str, names: re.Pattern[str]) -> bool:
    return bool(names.fullmatch(folded(column)))


def keys_of(table: Table, hints: ColumnHints) -> dict[str, list[str]]:
    """The columns that may say which sample, strategy and subgroup a row belongs to."""
    free = [column for column in table.columns if column not in hints.settled]
    roles = {
        "sample": ([hints.sample], SAMPLE),
        "strategy": ([hints.strategy], STRATEGY),
        "subgroup": (hints.subgroups, SUBGROUP),
    }
    return {
        role: [column for column in table.columns if column in given]
        or [column for column in free if is_called(column, names) and _holds_labels(table, column)]
        for role, (given, names) in roles.items()
    }


def _holds_labels(table: Table, column: str) -> bool:
    """Words or whole numbers; not a parameter that is called `index` or `treatment`."""
    if column in table.grid.parameters:
        return False
    try:
        return table.is_text(column) or not (np.abs(np.modf(table.numbers(column))[0]) > 0).any()
    except InputError:
        if is_called(column, SAMPLE):  # a word here marks a row of totals
            raise
        return True  # such as the strategies 50, 55 and none


def strategy_column(table: Table, columns: Sequence[str]) -> str:
    columns = [column for column in columns if not is_called(column, SUBGROUP)]
    named = [column for column in columns if is_called(column, STRATEGY)]
    texts = [column for column in columns if table.is_text(column)]
    ours = [column for column in named if "strateg" in column.casefold()]
    labels = [column for column in texts if column.casefold() == "name"]
    options = ours or named or labels or [each for each in texts if not is_called(each, SAMPLE)]
    options = [column for column in options if column in texts] or options
    if len(options) == 1:
        return options[0]
    cause = f"{listed(options)} could each name" if options else "no column names"
    raise InputError(
        f'{table.name}: {cause} the strategy of a row.\nCall one column "strategy", or choose it '
        "with --strategy."
    )


def rows_of(table: Table, strategy: str, sample: str | None, columns: Sequence[str]) -> Rows:
    """Pair the rows by `sample`, or else by any of `columns` that tells the samples apart."""
    codes, strategies = _labels(table, strategy)
    counts = np.bincount(codes)
    if sample is None and counts.max() > 1:
        named = [each for each in columns if is_called(each, SAMPLE)]
        repeating = [each for each in named if len(set(table.names(each))) < len(table)]
        keys = (each for each in [*repeating, *columns] if _is_key(table, each, codes))
        sample = next(keys, None) or next(iter(repeating), None)
    if sample is None:
        if np.ptp(counts):
            sizes = [
                f"{name} has {count:,}" for name, count in zip(strategies, counts, strict=True)
            ]
            raise InputError(
                f"{table.name}: the values of {strategy} have unequal numbers of rows: "
                f"{listed(sizes, 12)}.\nGive each strategy one row for every sample."
            )
        return Rows(strategies, np.argsort(codes, kind="stable").reshape(len(counts), -1).T, None)
    ids, samples = _labels(table, sample)
    cells = ids * len(strategies) + codes
    if len(again := np.flatnonzero(pd.Series(cells).duplicated())):
        raise InputError(
            f"{table.place(again[0])}: {strategy} {strategies[codes[again[0]]]} has a second row "
            f"for {sample} {samples[ids[again[0]]]}.\nKeep one, or choose the column of samples "
            "with --sample."
        )
    if len(short := np.flatnonzero(counts < len(samples))):
        absent = np.setdiff1d(np.arange(len(samples)), ids[codes == short[0]])
        raise InputError(
            f"{table.name}: {strategy} {strategies[short[0]]} has no row for {sample} "
            f"{listed(samples[k] for k in absent)}.\nGive each strategy one row for every sample."
        )
    return Rows(strategies, np.argsort(cells).reshape(len(samples), -1), sample)


def _labels(table: Table, column: str) -> tuple[Indices, tuple[str, ...]]:
    names = table.names(column)
    if "" in names:
        raise InputError(f"{table.place(names.index(''), column)}: this is empty. Fill it in.")
    codes, labels = pd.factorize(np.array(names, object))
    return codes, tuple(labels)


def _is_key(table: Table, column: str, codes: Indices) -> bool:
    """Whether each value of the column occurs exactly once with each strategy."""
    ids, values = pd.factorize(pd.Series(table.grid.columns[column]), use_na_sentinel=False)
    count = codes.max() + 1
    return len(values) * count == len(table) == len(np.unique(ids * count + codes))
