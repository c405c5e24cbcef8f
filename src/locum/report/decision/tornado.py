"""One-way sensitivity of the incremental net benefit between the best two strategies."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes

from locum.problem.arrays import Matrix
from locum.report.axes import draw_segments, limits_of, set_x_axis
from locum.report.blocks import FigureBlock, Paragraph, Section
from locum.report.decision.results import (
    error_source,
    featured,
    margins,
    rows_at,
    strategy_labels,
    units_of,
)
from locum.report.figures import figure_block, report_style, row_charts, write_column
from locum.report.marks import BLUE, GREY, INK, MUTED, ORANGE, Style, dashed, dot, line, ring
from locum.report.stored_result import Columns, StoredResult
from locum.report.terms import titled
from locum.report.wording import interval

MAX_BARS = 15  # parameters; there is such a chart for each featured willingness to pay
LOW: Style = {"fill": False, "edgecolor": ORANGE, "linewidth": 1.4}
HIGH: Style = {"color": BLUE, "linewidth": 0}
KEY = {"Parameter low": ring(ORANGE, 9, "s"), "Parameter high": dot(BLUE, 10, "s")}
INTRODUCTION = (
    "Each bar gives the expected incremental net benefit of the best strategy over the next best "
    "when one parameter is at an end of its 95% range. The other parameters are averaged over, not "
    "held at their means, so any that are correlated with it vary too. A third strategy may "
    "overtake both."
)


@report_style()
def tornado_section(analysis: StoredResult) -> Section | None:
    if (oneway := analysis.table("oneway")) is None:
        return None
    figures = [_tornado(analysis, oneway, wtp) for wtp in featured(analysis)]
    return Section("Net benefit given each parameter", [Paragraph(INTRODUCTION), *figures])


def tornado_chart(
    names: Sequence[str], title: str, base: float, ends: Matrix, margin: Matrix, even: float = 0
) -> tuple[Axes, Matrix]:
    """A bar from `base` to each end, with a dashed line at `even`, where the strategies tie.

    `ends` and `margin` are (names, low and high), and so are the bars' levels that it returns.
    """
    (axes,) = row_charts([names], 1, left=210, right=150, top=16)
    reach = [even, base, *ends.flat, *(ends - margin).flat, *(ends + margin).flat]
    set_x_axis(axes, limits_of(reach), title)
    is_shared = (ends - base).prod(axis=1) > 0  # both bars go one way, so each gets half the row
    y = np.arange(len(names))[:, None] + np.outer(is_shared, [-1, 1]) / 6
    for side, style in enumerate((LOW, HIGH)):
        lengths, heights = np.nan_to_num(ends[:, side] - base), np.where(is_shared, 1 / 3, 2 / 3)
        axes.barh(y[:, side], lengths, heights, left=base, **style)
    draw_segments(axes, (ends - margin, y), (ends + margin, y), line(INK, 1))
    axes.axvline(base, **line(GREY, 1))
    axes.axvline(even, **dashed(INK))
    return axes, y


def _tornado(analysis: StoredResult, oneway: Columns, wtp: float) -> FigureBlock:
    rows, names = rows_at(oneway, wtp), analysis.terms.headings(oneway.text("parameter"))
    units, labels = units_of(analysis), strategy_labels(analysis)
    mean = oneway.numbers("mean")[rows[0]]
    ends = np.column_stack([oneway.numbers("at_low"), oneway.numbers("at_high")])
    margin = np.column_stack([margins(oneway, "at_low_"), margins(oneway, "at_high_")])
    spread = np.maximum(ends.max(axis=1), mean) - np.minimum(ends.min(axis=1), mean)
    shown = rows[np.argsort(-spread[rows], kind="stable")[:MAX_BARS]]
    title = titled("Incremental net benefit", units.cost)
    axes, _ = tornado_chart([names[row] for row in shown], title, mean, ends[shown], margin[shown])
    ranges = list(map(interval, oneway.numbers("low")[shown], oneway.numbers("high")[shown]))
    write_column(axes, axes.bbox.width + 146, ranges, "Parameter's 95% range", color=MUTED)
    best, rival = (labels[oneway.text(column)[rows[0]]] for column in ("strategy", "comparator"))
    caption = (
        f"The expected incremental net benefit of {best} over {rival} at {units.price(wtp)}, "
        "given that one parameter is low or high."
    )
    note = (
        f"Left of the dashed line, {rival} is the better. Thin lines are 95% intervals for "
        f"{error_source(analysis)}."
    )
    if len(shown) < len(rows):
        caption += f" These are the {len(shown)} widest of {len(rows):,} parameters."
    return figure_block(caption, [axes], KEY, note)
