"""The posterior of a calibration: its table, each prior beside it, and the parameters in pairs."""

import re
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from locum.problem.arrays import Matrix, Vector
from locum.problem.errors import listed
from locum.report.axes import (
    draw_area,
    draw_cloud,
    limits_of,
    set_x_axis,
    ticks_within,
    write_tick,
    write_y_title,
)
from locum.report.blocks import Block, FigureBlock, Paragraph, Section, TableBlock
from locum.report.figures import (
    LETTER_WIDTH,
    NAMED_ROWS,
    PAGE_WIDTH,
    TEXT_SIZE,
    add_axes,
    columns_for,
    figure_block,
    grid,
    keep_full_text,
    letters_in,
    new_figure,
    report_style,
    set_title,
)
from locum.report.marks import (
    BLUE,
    FAINT,
    INK,
    PALE_BLUE,
    PALE_GREY,
    PALE_ORANGE,
    WHITE,
    Style,
    dot,
    line,
    shading,
)
from locum.report.stored_result import Columns, StoredResult
from locum.report.terms import titled
from locum.report.wording import counted, fixed, interval, number, percent, shortened

BINS = 32  # of a histogram: each is about 7 points wide
# The quantiles at the ends of a histogram, so that a few far draws do not squash the rest.
POSTERIOR_SHOWN, PRIOR_SHOWN = (0.001, 0.999), (0.002, 0.995)
STRIP_STEP = 60  # points from the top of a prior's strip to that of the plot below it
DENSITY = "Density (relative)"
MAX_WITHOUT_OVERVIEW = 20  # parameters; more are too many to take in from the table
NARROWED_SD = 0.8  # of the prior's SD; the overview counts narrower posteriors, and says so
STRONG_CORRELATION = 0.7  # shaded in the matrix: one parameter explains about half of the other

MAX_PAIRED = 10  # parameters in the matrix; more would leave its cells too small to read
MAX_CELL = 210  # points, so that a matrix of two or three parameters does not fill a page
LETTERS_IN_CELL = 14  # on a line of a name, which is set smaller if need be
MAX_DRAWS, MAX_DOTS = 1_500, 18_000  # in one cell and in all; a dot adds 28 bytes to the page
LAYERS = 4  # the dots of one layer do not darken each other, so several layers show density


def parameters_section(analysis: StoredResult) -> Section | None:
    blocks: list[Block] = []
    if names := analysis.summary.get("propagated"):
        text = (
            f"The uncertainty in {listed(analysis.terms.labelled(names), 12)} was propagated. "
            "The targets were not allowed "
            "to revise it, so there the posterior equals the prior by design. Each draw of the "
            "other parameters is calibrated to that draw's own values, so use the draws row by row."
        )
        blocks.append(Paragraph(text))
    if table := analysis.table("parameters"):
        if len(table) > MAX_WITHOUT_OVERVIEW:
            blocks.append(
                Paragraph(_overview(table, table.terms.labelled(best_informed(analysis))))
            )
        blocks.append(_table(analysis, table))
    if table := analysis.table("probabilities"):
        blocks.append(_probabilities_table(table))
    if posterior := _ordered_draws(analysis):
        blocks.append(_marginals_figure(posterior, analysis.table("prior")))
    return Section("Calibrated parameters", blocks) if blocks else None


def _ordered_draws(analysis: StoredResult) -> Columns | None:
    """The posterior without its categories, which no axis can show."""
    if (posterior := analysis.table("posterior")) is None:
        return None
    categorical = analysis.summary.get("categorical", ())
    cells = {name: each for name, each in posterior.cells.items() if name not in categorical}
    return replace(posterior, cells=cells) if cells else None


def _probabilities_table(table: Columns) -> TableBlock:
    columns: dict[str, Sequence[str]] = {
        "Parameter": table.terms.headings(table.text("parameter")),
        "Value": list(map(table.terms.label, table.text("value"))),
        "Prior probability": list(map(percent, table.numbers("prior_probability"))),
        "Posterior probability": list(map(percent, table.numbers("probability"))),
    }
    return TableBlock.of("The probability of each value of the discrete parameters.", columns)


def best_informed(analysis: StoredResult) -> list[str]:
    """The parameters, from the one whose posterior is narrowest beside its prior."""
    table = analysis.table("parameters")
    if table is None:
        return []
    width = table.numbers("sd") / np.maximum(table.numbers("prior_sd"), 1e-300)
    return [table.text("parameter")[row] for row in np.argsort(width, kind="stable")]


def _overview(table: Columns, narrowest: list[str]) -> str:
    count = int(np.sum(table.numbers("sd") < NARROWED_SD * table.numbers("prior_sd")))
    names = f" From the narrowest, they are {listed(narrowest[:count], 12)}." * (count > 0)
    return (
        f"For {count} of the {len(table):,} parameters, the posterior's standard deviation is "
        f"below {percent(NARROWED_SD)} of the prior's.{names}"
    )


def _table(analysis: StoredResult, table: Columns) -> TableBlock:
    names, summary = table.text("parameter"), analysis.summary
    sd, prior_sd = table.numbers("sd"), table.numbers("prior_sd")
    columns: dict[str, Sequence[str]] = {
        "Parameter": table.terms.headings(names),
        "Mean": list(map(number, table.numbers("mean"), sd / 2)),
        "SD": list(map(number, sd)),
        "Median": list(map(number, table.numbers("median"), sd / 2)),
    }
    note = (
        "Width is the posterior's standard deviation (SD) as a share of the prior's: near 100%, "
        "the targets did little to narrow that parameter on its own."
    )
    if mode := analysis.table("mode"):
        values = [mode.numbers(name)[0] if name in mode.names else np.nan for name in names]
        columns["Mode"] = list(map(number, values, sd / 2))
        note += f" {summary['mode']}" if isinstance(summary.get("mode"), str) else ""
    columns["95% interval"] = list(map(interval, table.numbers("q025"), table.numbers("q975")))
    if "described" not in summary.get("premises", {}):  # else the inputs give each prior
        columns["Prior mean"] = list(map(number, table.numbers("prior_mean"), prior_sd / 2))
        columns["Prior SD"] = list(map(number, prior_sd))
    columns["Width"] = list(map(percent, sd / np.where(prior_sd > 0, prior_sd, np.nan)))
    caption = "The posterior of each calibrated parameter, with its central 95% credible interval."
    return TableBlock.of(caption, columns, note=note)


@report_style()
def _marginals_figure(posterior: Columns, prior: Columns | None) -> FigureBlock:
    count, description = len(posterior.names), "The distribution of each parameter"
    top = 32 + STRIP_STEP * bool(prior)
    plots = grid([62] * count, columns_for(count), description, 26, 16, top, 50)
    for axes, name in zip(plots, posterior.names, strict=True):
        draws, terms = posterior.numbers(name), posterior.terms
        _draw_posterior(axes, draws, terms.unit(name))
        upper = _draw_prior(axes, draws, prior.numbers(name)) if prior else axes
        write_y_title(axes, DENSITY, 5, upper.bbox.y1 - axes.bbox.y0)
        upper.set(xlabel=axes.get_xlabel(), ylabel=DENSITY)  # one pair of titles serves both
        set_title(upper, terms.label(name))
    key = {
        "Posterior": shading(BLUE),
        "Outside its 95% credible interval": shading(PALE_BLUE),
        "Median": line(INK),
    }
    sample = counted(len(posterior), "draw")
    if prior is None:
        caption = f"The posterior of each parameter ({sample}). Taller bars are more probable."
        return figure_block(caption, plots, key)
    caption = (
        f"Priors against posteriors ({sample}). For each parameter, the upper strip shows both "
        "over the prior's range, scaled to the same height, and the lower plot enlarges the "
        "posterior."
    )
    note = (
        "A posterior much narrower than its prior was well informed by the targets; one that "
        "piles up at an end of its prior suggests that the prior is too narrow."
    )
    return figure_block(caption, plots, {"Prior": shading(PALE_GREY)} | key, note)


def _draw_posterior(axes: Axes, draws: Vector, unit: str) -> None:
    limits = limits_of(np.quantile(draws, POSTERIOR_SHOWN), margin=0)
    set_x_axis(axes, limits, titled("Value", unit))
    axes.set_ylim(0, 1.07)
    edges, heights = _histogram(draws, axes.get_xlim())
    low, median, high = np.quantile(draws, [0.025, 0.5, 0.975])
    draw_area(axes, edges, heights, PALE_BLUE)
    draw_area(axes, edges.clip(low, high), heights, BLUE)
    axes.plot([median, median], [0, 1.04], **line(INK, 1.3))


def _draw_prior(below: Axes, draws: Vector, prior: Vector) -> Axes:
    """Add a strip above the posterior's plot, with shading that joins the range that they share."""
    box, enlarged = below.bbox, below.get_xlim()
    top = below.figure.bbox.height - box.y1 - STRIP_STEP
    strip = add_axes(below.figure, box.x0, top, box.width, 30)
    limits = limits_of([*enlarged, *np.quantile(prior, PRIOR_SHOWN)], margin=0)
    set_x_axis(strip, limits)
    draw_area(strip, *_histogram(prior, limits), PALE_GREY)
    # An outline leaves the prior visible, and shows a posterior that is thinner than a point.
    strip.plot(*_histogram(draws, enlarged), **line(BLUE, 1.3), clip_on=False)
    left, right = np.interp(enlarged, limits, (0, 1))
    level = (strip.bbox.y0 - box.y0) / box.height
    x, y = [0, 0, left, right, 1, 1], [0, 1, level, level, 1, 0]
    draw_area(below, x, y, FAINT, transform=below.transAxes, clip_on=False, zorder=0)
    return strip


def _histogram(draws: Vector, limits: tuple[float, float]) -> tuple[Vector, Vector]:
    """A histogram's corners, with height 1 at its peak. Unlike a smooth, it keeps bounds sharp."""
    counts, edges = np.histogram(draws, BINS, range=limits)
    return edges.repeat(2), np.pad(counts.repeat(2), 1) / max(counts.max(), 1)


@report_style()
def pairs_section(analysis: StoredResult) -> Section | None:
    posterior = _ordered_draws(analysis)
    if posterior is None or len(posterior.names) < 2:
        return None
    draws = np.column_stack([posterior.numbers(name) for name in posterior.names])
    correlation = rank_correlation(draws)
    shown = most_correlated(correlation, MAX_PAIRED)
    names = [posterior.terms.axis(posterior.names[index]) for index in shown]
    count = min(len(draws), MAX_DRAWS, MAX_DOTS // (len(shown) * (len(shown) - 1) // 2))
    # A random subset, because draws may be sorted or come chain by chain.
    rows = np.random.default_rng(0).permutation(len(draws))[:count]
    axes = _matrix(names, draws[rows][:, shown], correlation[np.ix_(shown, shown)])
    caption = (
        f"The joint posterior. Below the diagonal, each dot is one of {count:,} draws of the "
        "parameters named in that row and column. Above it are their rank correlations over all "
        f"draws, shaded beyond ±{STRONG_CORRELATION}."
    )
    note = (
        "A round cloud means that the two were learnt separately; a thin ridge, that the targets "
        "fix only a combination of them; separate clouds, that different sets of values fit."
    )
    if len(shown) < len(posterior.names):
        caption += (
            f" Of {len(posterior.names)} parameters, these are the {len(shown)} most strongly "
            "correlated with another."
        )
    return Section("Joint posterior", [figure_block(caption, [axes], note=note)])


def rank_correlation(draws: Matrix) -> Matrix:
    """Spearman's correlation, with ties averaged; NaN for a constant column."""
    return pd.DataFrame(draws).corr("spearman").to_numpy()


def most_correlated(correlation: Matrix, count: int) -> list[int]:
    strength = np.abs(np.nan_to_num(correlation))
    np.fill_diagonal(strength, 0)
    return sorted(np.argsort(-strength.max(axis=1), kind="stable")[:count].tolist())


def _matrix(names: list[str], draws: Matrix, correlation: Matrix) -> Axes:
    """The scatter matrix on one pair of axes, which is many times faster than a pair for each cell.

    The cell of a row and a column is the unit square whose lower left corner is (column, -row).
    """
    count = len(names)
    cell = min(MAX_CELL, (PAGE_WIDTH - 60) // count)
    figure = new_figure(cell * count + 58, "Scatter plots of each pair of parameters")
    axes = add_axes(figure, 56, 0, cell * count, cell * count)
    axes.set(xlim=(0, count), ylim=(1 - count, 1))
    for axis in (axes.xaxis, axes.yaxis):  # the diagonal gives each row's title and unit
        axis.set_gid(NAMED_ROWS)
    inside = 2 / cell, 1 - 2 / cell  # leaves a gap between the cells
    limits = [limits_of(column) for column in draws.T]
    places = np.array([np.interp(x, ends, inside) for x, ends in zip(draws.T, limits, strict=True)])
    rows, columns = np.tril_indices(count, -1)
    x, y = places[columns] + columns[:, None], places[rows] - rows[:, None]
    faint = dot(BLUE, 1.3 + cell / 110) | {"alpha": 0.4}
    for layer in range(LAYERS):
        draw_cloud(axes, x[:, layer::LAYERS], y[:, layer::LAYERS], faint)

    across, up = np.repeat(inside, 2), np.roll(np.repeat(inside, 2), 1)
    for row, column in zip(rows, columns, strict=True):
        draw_area(axes, column + across, up - row, FAINT)
        value = correlation[row, column]
        is_strong = abs(value) >= STRONG_CORRELATION
        shade = (PALE_BLUE if value > 0 else PALE_ORANGE) if is_strong else WHITE
        draw_area(axes, row + across, up - column, shade, edgecolor=FAINT, linewidth=1)
        style: Style = {"ha": "center", "size": 12, "weight": "bold" if is_strong else "normal"}
        axes.text(row + 0.5, 0.5 - column - 4 / cell, fixed(value, 2), **style)

    beside: Style = {"transform": axes.transData, "ha": "right", "va": "center"}
    upright: Style = beside | {"rotation": 90, "rotation_mode": "anchor"}
    for index, name in enumerate(names):
        _write_name(axes, index, name, cell)
        for value, label in ticks_within(*limits[index], cell / 22).items():
            place = float(np.interp(value, limits[index], inside))
            is_clear = 5 <= place * cell <= cell - 5  # of the next cell's labels
            if is_clear and index > 0:
                write_tick(axes, -3 / cell, place - index, label, **beside)
            if is_clear and index < count - 1:
                write_tick(axes, index + place, 1 - count - 3 / cell, label, **upright)
    return axes


def _write_name(axes: Axes, index: int, title: str, cell: float) -> None:
    """On the diagonal: up to four lines that break after underscores and spaces, then the unit."""
    size = min(TEXT_SIZE, cell / LETTERS_IN_CELL / LETTER_WIDTH)
    letters, lines = letters_in(cell - 2, size), [""]
    name, _, unit = title.rpartition(" (")
    for word in re.split("(?<=[_ ])", name):
        if lines[-1] and len((lines[-1] + word).rstrip()) > letters and len(lines) < 4:
            lines.append("")
        lines[-1] += word
    lines = [*map(str.rstrip, lines), f"({unit}"]
    for row, words in enumerate(lines):
        level = 0.5 - index - (4 + 12 * row - 6 * (len(lines) - 1)) / cell
        text = axes.text(index + 0.5, level, shortened(words, letters + 1), ha="center", size=size)
        keep_full_text(text, words)
