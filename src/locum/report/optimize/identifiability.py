"""Which parameters, and which combinations of them, the targets determine near the best fit."""

import numpy as np

from locum.problem.errors import listed
from locum.report.axes import set_x_axis
from locum.report.blocks import Block, Items, Paragraph, Section
from locum.report.figures import MAX_ROWS, figure_block, report_style, row_charts
from locum.report.marks import BLUE, MUTED
from locum.report.stored_result import Columns, StoredResult
from locum.report.targets import is_range
from locum.report.wording import counted, fixed, percent
from locum.workflows.optimize.problem import ASSUMED_ERROR

# These choose what is put in words. The result files hold every number.
LEADING_SHARE = 0.9  # of the sensitivity; the text counts the parameters that make it up
MIN_DETERMINED = 0.9  # share at which a parameter is named as largely determined
MIN_WEIGHT = 0.15  # of a direction's largest weight; lighter parameters are not named
MAX_DIRECTIONS, MAX_NAMED = 6, 8  # directions of each kind, and parameters in one sentence
UNKNOWN = (
    "Too few runs lie near the best fit to say which parameters the targets determine. Do not "
    "assume that they determine any: other values may fit as well."
)
KINDS = {
    "free": "Directions that the targets hardly constrain",
    "fixed": "Directions that the targets constrain most",
}


@report_style()
def influence_section(analysis: StoredResult) -> Section | None:
    table = analysis.table("parameters")
    if table is None or len(table) < 2:
        return None
    shares, names = np.nan_to_num(table.numbers("influence")), table.labels("parameter")
    if not shares.any():
        return None
    order = np.argsort(-shares, kind="stable")
    leading = min(len(order), int(np.searchsorted(shares[order].cumsum(), LEADING_SHARE)) + 1)
    text = (
        f"Near the best fit, {percent(shares[order[:leading]].sum())} of the targets' sensitivity "
        f"comes from {leading} of the {len(order)} parameters. A parameter's share grows with the "
        "width of its range. It is estimated from the runs of the search, so small shares are "
        "rough. One that matters little to these targets may still matter to costs and effects."
    )
    shown = order[:MAX_ROWS]
    (axes,) = row_charts([[names[row] for row in shown]], 1, left=234)
    set_x_axis(axes, (0, 112 * shares.max()), "Share of the targets' sensitivity (%)")
    bars = axes.barh(np.arange(len(shown)), 100 * shares[shown], height=0.6, color=BLUE)
    axes.bar_label(bars, list(map(percent, shares[shown])), padding=5, color=MUTED)
    caption = "How much the targets respond to each parameter, near the best fit."
    if rest := len(order) - len(shown):
        others = percent(shares[order[MAX_ROWS:]].sum())
        caption += f" Not shown: {counted(rest, 'parameter')}, with {others} in all."
    return Section("Local sensitivity", [Paragraph(text), figure_block(caption, [axes])])


def directions_section(analysis: StoredResult) -> Section | None:
    table, count = analysis.table("parameters"), analysis.summary.get("determined")
    if table is None:
        return None
    heading = "Identifiability"
    if count is None:
        return Section(heading, [Paragraph(UNKNOWN)])
    size = int(np.isfinite(table.numbers("determined")).sum())  # whole numbers have no direction
    blocks: list[Block] = [
        Paragraph(f"{_overview(count, size)} {assumed_errors(analysis)}".strip())
    ]
    if count < size:
        blocks.append(Paragraph(_determined_parameters(table)))
        if directions := analysis.table("directions"):
            blocks += _examples(directions)
    return Section(heading, blocks)


def assumed_errors(analysis: StoredResult) -> str:
    """A sentence on any error that was assumed, since what counts as determined depends on it."""
    fit = analysis.table("fit")
    if fit is None:
        return ""
    if not (np.isnan(fit.numbers("se")) & ~is_range(fit))[np.array(fit.text("use")) == "fit"].any():
        return ""
    share = percent(ASSUMED_ERROR)
    return f"In counting directions, a target with no stated error was given one of {share}."


def _overview(count: int, parameters: int) -> str:
    if count >= parameters:
        return (
            "Near the best fit the targets respond to every parameter and to every combination of "
            "them, so nothing is left wholly free. That does not make the values precise, nor rule "
            "out a fit as good far away. For their uncertainty, use locum calibrate."
        )
    return (
        "A direction is a way of changing one or more parameters together. Near the best fit, the "
        f"targets fix {count} of {counted(parameters, 'independent direction')} and leave "
        f"{parameters - count} free. Many other sets of values would therefore fit about as well, "
        "and might give other costs and effects. To carry that uncertainty into a decision, use "
        "locum calibrate."
    )


def _determined_parameters(table: Columns) -> str:
    shares, names = np.nan_to_num(table.numbers("determined")), table.labels("parameter")
    well = [
        names[row] for row in np.argsort(-shares, kind="stable") if shares[row] >= MIN_DETERMINED
    ]
    source = "partly on the starting values, and should not be reported as estimates."
    if not well:
        return f"The targets determine no parameter on its own. All the best values rest {source}"
    text = f"The targets largely determine {listed(well, MAX_NAMED)}."
    return text if len(well) == len(table) else f"{text} The other values rest {source}"


def _examples(directions: Columns) -> list[Block]:
    numbers, kinds = directions.numbers("direction"), np.array(directions.text("kind"))
    names, weights = directions.labels("parameter"), directions.numbers("weight")
    blocks: list[Block] = []
    for kind, heading in KINDS.items():
        items = []
        for direction in np.unique(numbers[kinds == kind])[:MAX_DIRECTIONS]:
            rows = np.flatnonzero((numbers == direction) & (kinds == kind))
            items.append(_in_words([names[row] for row in rows], weights[rows]))
        if items:
            blocks.append(Items(heading, items))
    note = (
        "Each line names the main parameters of one direction, and holds in reverse too. The "
        "numbers are relative sizes of the changes, as shares of each parameter's range. The "
        "lines hold for small changes only, and are drawn from optimize/directions.csv."
    )
    return [Paragraph(note), *blocks]


def _in_words(names: list[str], weights: np.ndarray) -> str:
    order = np.argsort(-np.abs(weights), kind="stable")
    relative = weights / weights[order[0]]  # a direction's sign is arbitrary
    up, down = (
        [
            f"{names[i]} ({fixed(abs(relative[i]), 1)})"
            for i in order
            if sign * relative[i] >= MIN_WEIGHT
        ]
        for sign in (1, -1)
    )
    return f"Raise {listed(up)}" + (f"; lower {listed(down)}." if down else ".")
