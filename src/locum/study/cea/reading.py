"""From the user's tables to the samples of each subgroup."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from locum.decision.samples import Samples
from locum.files.tables import Table
from locum.problem.errors import InputError, did_you_mean, listed
from locum.study.cea.cells import extended
from locum.study.cea.hints import ColumnHints, with_package
from locum.study.cea.joining import joined
from locum.study.cea.layouts import Reading, read_samples
from locum.study.cea.pairing import unrelated_parameters
from locum.study.cea.reshaping import reshaped
from locum.study.cea.sources import parameters_nearby
from locum.study.cea.subgroups import by_subgroup
from locum.workflows.cea.subgroups import said_once


@dataclass(frozen=True)
class Readings:
    name: str  # of the tables, for messages
    subgroups: dict[str, Reading]  # a table with no subgroups has one, whose name is empty
    account: list[str]
    cautions: list[str]

    @property
    def first(self) -> Samples:
        """Those of the first subgroup, or of the whole table."""
        return next(iter(self.subgroups.values())).samples


def read_psa(tables: Sequence[Table], hints: ColumnHints) -> Readings:
    tables = [_checked(table, hints, len(tables) > 1) for table in tables]
    given = [column for table in tables for column in table.columns]
    _require_columns(listed(table.name for table in tables), given, {"where": [*hints.where]})
    whole = joined([reshaped(table, hints) for table in tables], hints)
    named: dict[str, Sequence[str | None]] = {
        "strategy": [hints.strategy],
        "sample": [hints.sample],
        "parameter": hints.parameters,
        "ignore": hints.ignore,
        "subgroup": hints.subgroups,
    }
    _require_columns(whole.name, [*whole.columns, *given], named)
    hints = with_package(hints, whole.columns)
    columns, parts = by_subgroup(whole, hints)
    found = {name: read_samples(part, hints) for name, part in parts.items()}
    if len(tables) > 1 or whole.grid.parameters:
        found = {
            name: replace(each, cautions=each.cautions + unrelated_parameters(each.samples))
            for name, each in found.items()
        }
    first = next(iter(found.values()))
    openings = [each.account[0] for each in found.values()]
    lines = [f"Each subgroup of {listed(columns)} is analysed alone."] * bool(columns)
    lines += next(iter(parts.values())).remarks
    lines += said_once(
        {name: [x.strip() for x in each.account[1:]] for name, each in found.items()}
    )
    cautions = [*whole.cautions, *said_once({name: each.cautions for name, each in found.items()})]
    if len(first.samples) > 1 and not first.samples.parameters:
        cautions += parameters_nearby(tables)
    account = [*openings, *(f"  {line}" for line in dict.fromkeys(lines))]
    return Readings(whole.name, found, account, cautions)


def _checked(table: Table, hints: ColumnHints, is_one_of_several: bool) -> Table:
    """The table as it stands in its file, whose name is put before what the reader says of it."""
    if not len(table):
        raise InputError(f"{table.name}: this table has a header but no rows. Add the samples.")
    if "name" in (hints.strategy, hints.sample) or not any(map(table.is_text, table.columns)):
        table = table.named_by_rows("name")
    table.refuse_totals()
    grid = replace(
        table.grid,
        remarks=tuple(f"{table.name}: " * is_one_of_several + each for each in table.remarks),
        cautions=tuple(f"{table.name}: {each}" for each in table.cautions),
    )
    return extended(Table(table.name, grid), cautions=_skipped_rows(table))


def _skipped_rows(table: Table) -> list[str]:
    """Warn of empty rows, comments and repeated headers that were skipped among the samples."""
    numbers = np.asarray(table.grid.row_numbers)
    skipped = np.setdiff1d(np.arange(numbers[0], numbers[-1]), numbers)
    if not len(skipped):
        return []
    return [
        f"{table.name} has no values in row{'s' * (len(skipped) > 1)} {listed(map(str, skipped))}. "
        "If samples failed there, the results leave them out and may be biased."
    ]


def _require_columns(
    place: str, columns: Sequence[str], named: dict[str, Sequence[str | None]]
) -> None:
    for flag, names in named.items():
        for name in names:
            if name is not None and name not in columns:
                hint = did_you_mean(name, columns)
                raise InputError(f'{place}: there is no column "{name}" (--{flag}). {hint}')
