"""The maps of the best strategy over pairs of parameters."""

from itertools import cycle

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import to_hex, to_rgb

from locum.problem.arrays import Array, Matrix, Vector
from locum.report.axes import set_x_axis, set_y_axis
from locum.report.blocks import FigureBlock, Section
from locum.report.decision.curves import MARKS
from locum.report.decision.results import featured, quoted, rows_at, units_of
from locum.report.figures import figure_block, grid, report_style, set_title, write
from locum.report.marks import INK, MUTED, Style, cross, dot, ring, shading
from locum.report.stored_result import Columns, StoredResult

PALENESS = 0.6  # the share of white in a region's colour, so that marks show on it
HEIGHT = {1: 280, 2: 250, 3: 180}  # of a panel, by the panels in a line
NUMBER: Style = {"ha": "center", "va": "center", "weight": "bold", "size": 12}
RUN, DOUBT, BASE = dot(INK, 4), cross(MUTED, 4), ring(INK, 9, "D")


@report_style()
def two_way_section(analysis: StoredResult) -> Section | None:
    table, inputs = analysis.table("twoway"), analysis.table("inputs")
    if table is None or inputs is None:
        return None
    pairs = dict.fromkeys(zip(table.text("parameter_1"), table.text("parameter_2"), strict=True))
    figures = [_maps(analysis, table, inputs, pair) for pair in pairs]
    return Section("Two-way sensitivity analysis", figures)


def _maps(
    analysis: StoredResult, table: Columns, inputs: Columns, pair: tuple[str, str]
) -> FigureBlock:
    terms, units, wtp = analysis.terms, units_of(analysis), featured(analysis)
    is_own = np.all([np.array(table.text(f"parameter_{k + 1}")) == pair[k] for k in (0, 1)], axis=0)
    cells = [rows[is_own[rows]] for rows in (rows_at(table, each) for each in wtp)]
    best, every = np.array(table.text("best")), analysis.summary["strategies"]
    shown = [name for name in every if name in best[np.concatenate(cells)]]
    marks = zip(every if len(every) <= len(MARKS) else shown, cycle(MARKS))
    colours = [_pale(mark["color"]) for name, mark in marks if name in shown]
    at = [inputs.text("parameter").index(name) for name in pair]
    base, low, high = (inputs.numbers(column)[at] for column in ("base", "low", "high"))
    subject = " and ".join(map(quoted, terms.labelled(pair)))
    sides = {"left": 190, "right": 170} if len(wtp) == 1 else {}
    panels = grid(
        [HEIGHT[len(wtp)]] * len(wtp), len(wtp), f"The best strategy by {subject}", **sides
    )
    x, y = table.numbers("value_1"), table.numbers("value_2")
    is_unclear = ~table.flags("is_clear")
    runs = next(
        each["at"] for each in analysis.summary["maps"] if tuple(each["parameters"]) == pair
    )
    side = analysis.summary["map_side"]
    step = (high - low) / (side - 1)
    mesh = np.array(np.meshgrid(*np.linspace(low, high, side).T, indexing="ij"))
    for axes, rows, each in zip(panels, cells, wtp, strict=True):
        set_title(axes, f"At {units.price(each)}" if len(wtp) > 1 else "")
        set_x_axis(axes, (low[0] - step[0] / 2, high[0] + step[0] / 2), terms.axis(pair[0]))
        set_y_axis(axes, (low[1] - step[1] / 2, high[1] + step[1] / 2), terms.axis(pair[1]))
        places = tuple(np.rint((np.column_stack([x, y])[rows] - low) / step).astype(int).T)
        region, lead = np.full((2, side, side), np.nan)
        region[places] = [shown.index(name) if name else np.nan for name in best[rows]]
        lead[places] = table.numbers("lead")[rows]
        for k in (k for k in (0, 1) if pair[k] in analysis.summary.get("whole", ())):
            nearest = np.rint((np.linspace(low[k], high[k], side).round() - low[k]) / step[k])
            region, lead = (each.take(nearest.astype(int), k) for each in (region, lead))
        _draw_regions(axes, mesh, region, lead, colours)
        _number_regions(axes, mesh, region, base, colours)
        axes.plot(x[rows][is_unclear[rows]], y[rows][is_unclear[rows]], **DOUBT)
        axes.plot(*np.transpose(runs), **RUN)
        axes.plot(*base, **BASE)
    labels = terms.labelled(shown)
    key = {f"{k + 1}: {label}": shading(colours[k]) for k, label in enumerate(labels)}
    key |= {"Base case": BASE, "Run of the model": RUN}
    key |= {"In doubt": DOUBT} if is_unclear[np.concatenate(cells)].any() else {}
    caption = f"The strategy with the highest net benefit, by {subject}"
    caption += f", at {units.price(wtp[0])}." if len(wtp) == 1 else "."
    note = "Between the runs, net benefit is interpolated."
    if np.isnan(region).any():
        note += " Where it is blank, a constraint is broken, or the model failed."
    if inputs.flags("calibrated")[at].all():
        note += " Both parameters are calibrated, and not every cell need fit the targets."
    return figure_block(caption, panels, key, note)


def _draw_regions(
    axes: Axes, mesh: Array, region: Matrix, lead: Matrix, colours: list[str]
) -> None:
    """A border lies between two cells where the lead of one strategy over the other is zero.

    Each colour is painted over the last wherever it or a later one is best, which leaves no gaps.
    """
    lead = np.maximum(lead, 1e-9 * np.nanmax(lead) + 1e-30)  # so that a tie has a side
    for k, colour in enumerate(colours):
        signed = np.ma.masked_invalid(np.where(region >= k, lead, -lead))
        if signed.max() > 0:
            axes.contourf(*mesh, signed, [0, 2 * signed.max()], colors=[colour])
        if signed.min() < 0 < signed.max():
            axes.contour(*mesh, signed, [0], colors=[INK], linewidths=0.8)


def _number_regions(
    axes: Axes, mesh: Array, region: Matrix, base: Vector, colours: list[str]
) -> None:
    """So that the map can be read in grey. The numbers keep clear of the base case's mark."""
    step = mesh[:, 1, 1] - mesh[:, 0, 0]
    for k, colour in enumerate(colours):
        if len(own := mesh[:, region == k].T / step):
            is_covered = np.abs(own - base / step).max(axis=1) < 2
            distance = ((own - own.mean(axis=0)) ** 2).sum(axis=1)
            x, y = step * own[np.lexsort([distance, is_covered])[0]]
            backing = {"facecolor": colour, "linewidth": 0, "pad": 1.5}
            write(axes, x, y, str(k + 1), bbox=backing, **NUMBER)


def _pale(colour: str) -> str:
    return to_hex(tuple(PALENESS + (1 - PALENESS) * np.array(to_rgb(colour))))
