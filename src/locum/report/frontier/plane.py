"""Every strategy in the cost-effectiveness plane, and the efficient frontier."""

import numpy as np
from matplotlib.axes import Axes

from locum.problem.arrays import Indices, Vector
from locum.report.axes import draw_segments, limits_of, set_x_axis, set_y_axis
from locum.report.blocks import Block, FigureBlock, Section, TableBlock
from locum.report.decision.results import decimals_for, units_of
from locum.report.figures import figure_block, grid, report_style
from locum.report.frontier.names import (
    increments,
    joined,
    limited_columns,
    limited_outputs,
    settings_columns,
    strategies_counted,
)
from locum.report.marks import BLUE, GREY, INK, ORANGE, PALE_GREY, Style, dot, line, ring
from locum.report.stored_result import Columns, StoredResult
from locum.report.terms import titled
from locum.report.wording import amount, fixed

CELL = 2.5  # points; strategies in one such square are one dot, which bounds the figure's size
MAX_ROWS = 15  # of the frontier in the paper; a longer one is whole in the appendix
MAX_APPENDIX_ROWS = 200  # some five pages; a continuous setting gives thousands
ALLOWED = "#8cc0e0"  # between the report's blues, so that the frontier stands out from it
FRONTIER: Style = line(BLUE, 2) | {"marker": "o", "markersize": 4, "mew": 0}
BEST, REFERENCE = dot(ORANGE, 10, "D"), ring(INK, 7, "s")
ESTIMATES = (
    "These are the emulator's expectations over the parameters. Runs were chosen to find the best "
    "strategy at each stated willingness to pay, so the rest of the frontier is less sure, and so "
    "is an ICER between close neighbours."
)


@report_style()
def frontier_section(analysis: StoredResult) -> Section | None:
    strategies, frontier, best = map(analysis.table, ("strategies", "frontier", "best"))
    if strategies is None:
        return None
    blocks: list[Block] = [_plane(analysis, strategies, frontier, best)]
    if frontier and best:
        rows = _nearest_rows(frontier, best.numbers("wtp"))
        caption = "The efficient frontier."
        if len(rows) < len(frontier):
            place = "The appendix" if len(frontier) <= MAX_APPENDIX_ROWS else "frontier.csv"
            caption = (
                f"The efficient frontier: the {len(rows)} of its {len(frontier):,} strategies that "
                f"lie nearest to the best. {place} has them all."
            )
        blocks.append(_table(analysis, frontier, caption, rows))
    return Section("The efficient frontier", blocks)


def whole_frontier_section(analysis: StoredResult) -> Section | None:
    frontier = analysis.table("frontier")
    if frontier is None or not MAX_ROWS < len(frontier) <= MAX_APPENDIX_ROWS:
        return None
    table = _table(analysis, frontier, "The whole efficient frontier.", np.arange(len(frontier)))
    return Section("The whole frontier", [table])


def _nearest_rows(frontier: Columns, wtp: Vector) -> Indices:
    """Those around the place where the ICERs pass each willingness to pay."""
    places = np.searchsorted(frontier.numbers("icer")[1:], wtp)
    distance = np.abs(np.arange(len(frontier))[:, None] - places).min(axis=1)
    return np.sort(np.argsort(distance, kind="stable")[:MAX_ROWS])


def _table(analysis: StoredResult, frontier: Columns, caption: str, rows: Indices) -> TableBlock:
    units, (effect, cost) = units_of(analysis), increments(analysis, frontier)
    decimals = decimals_for(effect)
    columns = joined(
        settings_columns(analysis, frontier),
        {
            units.in_money("Incremental cost"): list(map(amount, cost)),
            units.in_effect("Incremental effect", True): [fixed(x, decimals) for x in effect],
            units.in_ratio("ICER"): list(map(amount, frontier.numbers("icer"))),
        },
        limited_columns(analysis, frontier),
    )
    note = (
        f"Increments are over the reference{analysis.terms.per and ','}{analysis.terms.per}. Each "
        f"ICER is against the next cheaper strategy on the frontier. {ESTIMATES}"
    )
    return TableBlock.of(caption, columns, rows, note)


def _plane(
    analysis: StoredResult, strategies: Columns, frontier: Columns | None, best: Columns | None
) -> FigureBlock:
    units, (effect, cost) = units_of(analysis), increments(analysis, strategies)
    allowed, has_limits = strategies.flags("allowed"), bool(limited_outputs(analysis))
    (axes,) = grid([360], 1, "Every strategy in the cost-effectiveness plane", right=14, top=10)
    set_x_axis(axes, limits_of([0, *effect], 0.04), titled("Incremental effect", units.gain))
    set_y_axis(axes, limits_of([0, *cost]), titled("Incremental cost", units.cost))
    axes.axhline(0, **line(GREY, 1))
    axes.axvline(0, **line(GREY, 1))
    key = {}
    for name, rows, colour in (
        ("May break a limit", ~allowed, PALE_GREY),
        ("Within the limits" if has_limits else "Strategy", allowed, ALLOWED),
    ):
        if rows.any():
            draw_crowd(axes, effect[rows], cost[rows], colour)
            key[name] = dot(colour)
    if frontier:
        axes.plot(*increments(analysis, frontier), **FRONTIER)
        key["Frontier"] = FRONTIER
    if best:
        axes.plot(*increments(analysis, best), **BEST)
        key["Chosen"] = BEST
    axes.plot(0, 0, **REFERENCE)
    caption = (
        f"Expected costs and effects of {strategies_counted(len(strategies))}, measured from the "
        "reference."
    )
    if frontier and has_limits:
        caption += " The frontier is of those within the limits."
    note = "Lower and further right is better. The slope of each piece of the line is an ICER."
    return figure_block(caption, [axes], key | {"Reference": REFERENCE}, note)


def draw_crowd(axes: Axes, x: Vector, y: Vector, colour: str) -> None:
    """Any number of dots. Each is moved to a fine grid, and neighbours in a row are one stroke."""
    places = axes.transData.transform(np.column_stack([x, y]))
    row, column = np.unique(np.rint(places[:, ::-1] / CELL), axis=0).T
    is_first = np.append(True, (np.diff(row) != 0) | (np.diff(column) != 1))
    cells, to_data = np.column_stack([column, row]) * CELL, axes.transData.inverted().transform
    start, end = to_data(cells[is_first]), to_data(cells[np.roll(is_first, -1)] + [0.2, 0])
    stroke = line(colour, 1.3 * CELL) | {"solid_capstyle": "round", "snap": False}
    draw_segments(axes, (start[:, 0], start[:, 1]), (end[:, 0], end[:, 1]), stroke)
