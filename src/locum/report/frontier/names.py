"""Strategies, which are rows of settings, as cells of a table and as words."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from locum.problem.arrays import Vector
from locum.problem.marginals import Z_95
from locum.report.decision.results import units_of
from locum.report.stored_result import Columns, StoredResult
from locum.report.wording import Printed, decimals_of, estimate, exact, number

ERROR_NOTE = "Intervals are 95%, and show emulator error, not uncertainty in the parameters."


def shown(analysis: StoredResult, value: Any) -> str:
    """A setting's value: a number, or a category's label."""
    try:
        is_number = np.isfinite(float(value))
    except ValueError:
        is_number = False
    return exact(float(value)) if is_number else analysis.terms.label(str(value))


def settings_columns(analysis: StoredResult, table: Columns) -> dict[str, Sequence[str]]:
    names = analysis.summary["settings"]
    return {
        heading: [shown(analysis, cell) for cell in table.text(name)]
        for name, heading in zip(names, analysis.terms.headings(names), strict=True)
    }


def joined(*parts: dict[str, Sequence[str]]) -> dict[str, Sequence[str]]:
    """Columns side by side. A user's label may repeat a title, and must not replace its column."""
    columns: dict[str, Sequence[str]] = {}
    for title, cells in (each for part in parts for each in part.items()):
        while title in columns:
            title += " "
        columns[title] = cells
    return columns


def limited_outputs(analysis: StoredResult) -> list[str]:
    summary = analysis.summary
    return list(dict.fromkeys([*(summary.get("at_most") or ()), *(summary.get("at_least") or ())]))


def limited_columns(analysis: StoredResult, table: Columns) -> dict[str, Sequence[str]]:
    names = limited_outputs(analysis)
    pairs = zip(names, analysis.terms.headings(names), strict=True)
    return {heading: list(map(number, table.numbers(name))) for name, heading in pairs}


def in_words(analysis: StoredResult, settings: dict[str, Any]) -> str:
    """As in "First age (years): 50; Test: Colonoscopy"."""
    pairs = zip(analysis.terms.headings(settings), settings.values(), strict=True)
    return f"“{'; '.join(f'{heading}: {shown(analysis, value)}' for heading, value in pairs)}”"


def settings_at(analysis: StoredResult, table: Columns, row: int) -> dict[str, str]:
    return {name: table.text(name)[row] for name in analysis.summary["settings"]}


def increments(analysis: StoredResult, table: Columns) -> tuple[Vector, Vector]:
    """Effect and cost, measured from the reference."""
    reference = analysis.summary["reference"]
    effect, cost = (table.numbers(kind) - reference[kind] for kind in ("effect", "cost"))
    return effect, cost


def prices(analysis: StoredResult, table: Columns) -> dict[str, Sequence[str]]:
    """The column of willingness to pay, unless there is only one."""
    title = units_of(analysis).in_ratio("Willingness to pay")
    several = len(analysis.summary["wtp"]) > 1
    return {title: list(map(exact, table.numbers("wtp")))} if several else {}


def at_price(analysis: StoredResult) -> str:
    """For a caption, where `prices` gives no column."""
    wtp, *others = analysis.summary["wtp"]
    return "" if others else f" at {units_of(analysis).price(wtp)}"


def with_errors(values: Vector, errors: Vector) -> list[Printed]:
    """Each with its 95% interval, if it has any error."""
    decimals, margins = decimals_of(values), np.where(errors > 0, Z_95 * errors, np.nan)
    pairs = zip(values, margins, strict=True)
    return [estimate(value, value - margin, value + margin, decimals) for value, margin in pairs]


def strategies_counted(count: int) -> str:
    return f"{count:,} {'strategy' if count == 1 else 'strategies'}"
