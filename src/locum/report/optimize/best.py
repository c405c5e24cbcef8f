"""The best fit: its loss, where each parameter ended, and how the loss fell as runs were made."""

from typing import Any

import numpy as np

from locum.problem.errors import listed
from locum.report.axes import RUNS, draw_segments, frame, set_x_axis, thinned
from locum.report.blocks import Block, FigureBlock, Paragraph, Section, TableBlock
from locum.report.figures import (
    figure_block,
    panels,
    report_style,
    row_charts,
    set_title,
    split_rows,
)
from locum.report.marks import BLUE, FAINT, GREY, INK, ORANGE, cross, dot, line, ring, tick
from locum.report.stored_result import Columns, StoredResult
from locum.report.wording import counted, fixed, interval, number, percent

MAX_TABLE_ROWS = 20  # parameters; a longer table goes to the appendix, and a figure takes its place
MAX_DOTS = 2000  # runs of one kind in the plot of losses: three to a point of its width
MIN_LOSS_SHOWN = 1e-12  # of the largest loss, so that a loss of zero can be drawn on a log scale
LOSS_UNITS = {
    "chi2": "squared standard errors",
    "distance": "units of the targets",
    "distance-by-stage": "units of the targets",
}
LOSSES = {
    "chi2": "the weighted sum of squared differences between the model and the targets, each in "
    "its target's standard errors",
    "distance": "the sum, over groups of targets, of the weighted Euclidean distance between the "
    "model and the targets",
    "distance-by-stage": "the sum, over stages and groups of targets, of the weighted Euclidean "
    "distance between the model and the targets",
}


def best_fit_section(analysis: StoredResult) -> Section | None:
    summary, table = analysis.summary, analysis.table("parameters")
    if summary.get("loss") is None:
        return None
    blocks: list[Block] = [Paragraph(_loss(summary))]
    if (names := summary.get("categorical")) and (best := analysis.table("best")) is not None:
        chosen = (f"{analysis.terms.label(name)} is {best.labels(name)[0]}" for name in names)
        blocks.append(Paragraph(f"At the best fit, {listed(chosen, len(names))}."))
    if table is None:
        return Section("The best fit", blocks)
    if ends := np.array(table.labels("parameter"))[table.flags("at_bound")].tolist():
        advice = "If the fit is poor, a wider range may improve it."
        blocks.append(Paragraph(f"At a bound of its range: {listed(ends)}. {advice}"))
    blocks.append(_table(table) if len(table) <= MAX_TABLE_ROWS else _figure(table))
    return Section("The best fit", blocks)


def values_section(analysis: StoredResult) -> Section | None:
    table = analysis.table("parameters")
    if table is None or len(table) <= MAX_TABLE_ROWS:
        return None
    return Section("Values of the best fit", [_table(table)])


def _loss(summary: dict[str, Any]) -> str:
    loss, first, se = summary["loss"], summary.get("first_loss"), summary.get("loss_se")
    text = f"The loss measures misfit: it is {LOSSES[summary['loss_kind']]}. "
    text += f"At the best fit it is {number(loss)}"
    text += "" if se is None else f" (standard error {number(se)})"
    if first:
        text += f", against {number(first)} at the start"
        if 1e-5 <= loss / first < 1:
            text += f", or {number(100 * loss / first)}% as much"
    text += ". "
    if summary.get("confirmations"):
        replicates = counted(summary["confirmations"], "run")
        return (
            f"{text}The model is stochastic, so the loss at the best fit is that of the mean "
            f"outputs of {replicates} with new seeds. Single runs tend to have higher losses."
        )
    if summary.get("stochastic"):
        return f"{text}That loss has not been confirmed with new seeds, and may be low by chance."
    run = "" if summary.get("run_id") is None else f" (run_id {summary['run_id']})"
    return f"{text}The model itself was run at these values{run}."


@report_style()
def _figure(table: Columns) -> FigureBlock:
    names, ends, low = table.labels("parameter"), table.flags("at_bound"), table.numbers("low")
    start, best = (
        (table.numbers(column) - low) / (table.numbers("high") - low)
        for column in ("start", "best")
    )
    parts = _panels(table.numbers("stage"))
    labels = [[names[row] for row in rows] for _, rows in parts]
    charts = row_charts(labels, 3, left=166, right=8, top=22 if parts[0][0] else 4)
    key = {"Start": ring(GREY, 5), "Best fit": dot(BLUE, 6.5)}
    if ends.any():
        key["At a bound of its range"] = tick(ORANGE, 12)
    for axes, (title, rows) in zip(charts, parts, strict=True):
        y = np.arange(len(rows))
        set_title(axes, title)
        set_x_axis(axes, (0, 1), "Range (0 to 1)")
        draw_segments(axes, (0, y), (1, y), line(FAINT, 9))
        draw_segments(axes, (start[rows], y), (best[rows], y), line(GREY, 1))
        places = start, best, np.where(ends, best, np.nan)
        for x, style in zip(places, key.values(), strict=False):
            axes.plot(x[rows], y, **style, clip_on=False)
    caption = (
        "Where each parameter started and ended within its range. One that stayed at its start "
        "may simply matter little to the targets. The technical appendix has the numbers."
    )
    return figure_block(caption, charts, key)


def _panels(stages: np.ndarray) -> list[tuple[str, np.ndarray]]:
    """A title and rows for each chart: a chart for each stage, if every parameter has one."""
    if np.isnan(stages).any() or len(np.unique(stages)) < 2:
        return [("", rows) for rows in split_rows(np.arange(len(stages)), columns=3)]
    return [
        (f"Stage {fixed(stage, 0)}", rows)
        for stage in np.unique(stages)
        for rows in split_rows(np.flatnonzero(stages == stage))
    ]


def _table(table: Columns) -> TableBlock:
    start, best, low, high = map(table.numbers, ("start", "best", "low", "high"))
    step, stages = (high - low) / 100, table.numbers("stage")
    columns: dict[str, list[str]] = {
        "Parameter": table.terms.headings(table.text("parameter")),
        "Stage": [fixed(stage, 0) for stage in stages],
        "Range": list(map(interval, low, high)),
        "Start": list(map(number, start, step)),
        "Best fit": list(map(number, best, step)),
        "Influence": list(map(percent, table.numbers("influence"))),
        "Determined": list(map(percent, table.numbers("determined"))),
    }
    if any(sources := [table.terms.sources.get(name, "") for name in table.text("parameter")]):
        columns["Source"] = sources
    note = "The values are rounded; optimize/best.csv holds them in full."
    if len(set(columns["Stage"])) == 1:
        del columns["Stage"]
    if np.isnan(table.numbers("influence")).all():
        del columns["Influence"], columns["Determined"]
    else:
        note += (
            " Influence is a parameter's share of the targets' sensitivity. Determined is near "
            "100% when the targets fix the parameter, and low when other values would fit as well."
        )
    return TableBlock.of("Each parameter at the start and at the best fit.", columns, note=note)


@report_style()
def history_section(analysis: StoredResult) -> Section | None:
    history = analysis.table("history")
    if history is None:
        return None
    runs, purpose = history.numbers("run"), np.array(history.text("purpose"))
    losses = np.array([history.numbers("loss"), history.numbers("best_loss")])
    failed, known = ~np.isfinite(losses[0]), np.isfinite(losses)
    floor = MIN_LOSS_SHOWN * losses[1, known[1]].max(initial=0)
    loss, best = np.where(known, np.maximum(losses, floor), np.nan)

    (axes,) = panels(1, "The loss of each run", columns=1, height=226)
    span = [0, runs.max(), 20]  # at least twenty runs, so that ticks are whole numbers
    unit = LOSS_UNITS[analysis.summary["loss_kind"]]
    frame(axes, "", span, [loss, best], RUNS, f"Loss ({unit})", may_log=True)
    loss[failed] = axes.get_ylim()[0]
    key, is_thinned = {"Lowest so far": line(BLUE, 2)}, False
    for words, rows, style in [
        ("Made earlier", ~failed & (purpose == "earlier"), cross(GREY, 3.2)),
        ("A run", ~failed & (purpose == "search"), dot(GREY, 4)),
        ("Replicate of the best fit", ~failed & (purpose == "confirmation"), ring(INK, 4.5)),
        ("Failed", failed, tick(ORANGE, 14)),
    ]:
        if rows.any():
            shown = thinned(np.flatnonzero(rows), MAX_DOTS)
            axes.plot(runs[shown], loss[shown], **style)
            key[words], is_thinned = style, is_thinned or len(shown) < rows.sum()
    levels = axes.transData.transform(np.column_stack([runs, best]))[:, 1].round()
    steps = [*np.flatnonzero(np.diff(levels, prepend=np.nan) != 0), -1]  # of a point or more
    axes.plot(runs[steps], best[steps], drawstyle="steps-post", **key["Lowest so far"])

    caption = "The loss of each run, in the order in which they were made."
    note = (
        "A line that is still falling at the right suggests that more runs would give a better "
        "fit. A flat one does not prove that there is no better fit elsewhere."
    )
    if runs[0] > 1:
        caption += f" A dot stands for {runs[0]:,.0f} runs: one at each setting of the targets."
    if analysis.summary.get("stochastic"):
        caption += " The model is stochastic, so the lowest losses are partly due to chance."
    if failed.any():
        caption += f" The model failed at {counted(int(failed.sum()), 'set')} of values."
    if (losses < floor).any():
        caption += " Losses too small for the axis are drawn at its foot."
    if is_thinned:
        caption += " Only an evenly spaced share of the runs is drawn."
    choice = analysis.summary.get("choice")
    blocks: list[Block] = [Paragraph(f"Choice of method: {choice}")] if choice else []
    return Section("Loss against runs", [*blocks, figure_block(caption, [axes], key, note)])
