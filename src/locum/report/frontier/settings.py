"""Each setting: its range, its best value by willingness to pay, and the loss at other values."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes

from locum.problem.marginals import Z_95
from locum.report.axes import (
    draw_band,
    draw_segments,
    frame,
    limits_of,
    set_x_axis,
    set_y_axis,
    write_tick,
)
from locum.report.blocks import FigureBlock, Section, TableBlock
from locum.report.decision.results import MAX_THRESHOLDS, units_of
from locum.report.figures import (
    LEFT,
    LETTER_WIDTH,
    TEXT_SIZE,
    figure_block,
    grid,
    keep_full_text,
    letters_in,
    report_style,
    set_title,
)
from locum.report.frontier.names import limited_outputs, shown, strategies_counted
from locum.report.marks import (
    BLUE,
    FAINT,
    INK,
    MUTED,
    ORANGE,
    PALE_BLUE,
    Style,
    dashed,
    dot,
    line,
    ring,
    shading,
)
from locum.report.stored_result import Columns, StoredResult
from locum.report.terms import UNITLESS, titled
from locum.report.wording import told_apart

NAMED_LEFT, NAME_GAP = 150, 16  # points: the widest margin for a category's names, and its blank
HEIGHT, ROW_HEIGHT = 140, 15  # of a panel, and the least for each value of a category
REACH = 3  # the axis of willingness to pay ends at this multiple of the largest that is stated
MAX_DOTTED = 40  # values of a setting; more are drawn as a line alone
STATED, TOLERANCE = dashed(INK, 1.2), dashed(ORANGE)
CHOSEN: Style = dot(ORANGE, 8, "D") | {"zorder": 4}
ALONE: Style = ring(MUTED, 3.5) | {"mew": 1}


def space_section(analysis: StoredResult) -> Section | None:
    if (strategies := analysis.table("strategies")) is None:
        return None
    summary = analysis.summary
    names, reference = summary["settings"], summary["reference"]["settings"]
    columns = {
        "Setting": analysis.terms.headings(names),
        "Values": [_values(analysis, strategies, name) for name in names],
        "Reference": [shown(analysis, reference[name]) for name in names],
    }
    count = strategies_counted(summary["strategies"])
    note = f"All {count} that meet the constraints were compared."
    if not summary["enumerated"]:
        note = f"The space cannot be listed in full, so a sample of {count} was compared."
    table = TableBlock.of("The settings that make up a strategy.", columns, note=note)
    return Section("The space of strategies", [table])


def _values(analysis: StoredResult, strategies: Columns, name: str) -> str:
    if not strategies.has_numbers(name):
        return "; ".join(shown(analysis, each) for each in dict.fromkeys(strategies.text(name)))
    values = np.unique(strategies.numbers(name))
    low, high = (shown(analysis, end) for end in values[[0, -1]])
    return f"{len(values):,} from {low} to {high}" if len(values) > 1 else low


def _categories(analysis: StoredResult) -> dict[str, list[str]]:
    """The values of each setting that is text."""
    strategies = analysis.table("strategies")
    return {
        name: list(dict.fromkeys(strategies.text(name)))
        for name in analysis.summary["settings"]
        if strategies and not strategies.has_numbers(name)
    }


def _panels(analysis: StoredResult, description: str) -> dict[str, Axes]:
    names, categories = analysis.summary["settings"], _categories(analysis)
    heights = [max(HEIGHT, ROW_HEIGHT * len(categories.get(name, ()))) for name in names]
    labels = analysis.terms.labelled(value for values in categories.values() for value in values)
    needed = NAME_GAP + max(map(len, labels), default=0) * TEXT_SIZE * LETTER_WIDTH
    left = float(np.clip(needed + 1, LEFT, NAMED_LEFT))
    return dict(zip(names, grid(heights, min(2, len(names)), description, left), strict=True))


def _name_rows(analysis: StoredResult, axes: Axes, name: str, values: Sequence[str]) -> None:
    """An upright axis with a category's values at 0, 1, 2, ... from the top."""
    labels, beside = analysis.terms.labelled(values), {"transform": axes.get_yaxis_transform()}
    axes.set_ylim(len(values) - 0.5, -0.5)
    axes.yaxis.label.set_text(analysis.terms.label(name))
    rows = np.arange(len(values))
    draw_segments(axes, (0, rows), (1, rows), line(FAINT, 1) | beside | {"zorder": 0})
    for row, short in enumerate(told_apart(labels, letters_in(NAMED_LEFT - NAME_GAP))):
        text = write_tick(axes, -4 / axes.bbox.width, row, short, ha="right", va="center", **beside)
        keep_full_text(text, labels[row])


@report_style()
def thresholds_section(analysis: StoredResult) -> Section | None:
    steps, best, strategies = map(analysis.table, ("by_wtp", "best", "strategies"))
    if steps is None or best is None or strategies is None:
        return None
    terms, categories, stated = analysis.terms, _categories(analysis), best.numbers("wtp")
    starts = steps.numbers("wtp_from")
    end = REACH * stated.max() or 1.2 * starts.max() or 1.0
    is_shown = starts < end
    edges = np.append(starts[is_shown].clip(0), end)
    panels = _panels(analysis, "The best value of each setting against willingness to pay")
    for name, axes in panels.items():
        set_title(axes, terms.label(name))
        set_x_axis(axes, (0, end), titled("Willingness to pay", units_of(analysis).wtp))
        if name in categories:
            _name_rows(analysis, axes, name, categories[name])
            levels, chosen = (
                np.array(list(map(categories[name].index, x.text(name)))) for x in (steps, best)
            )
        else:
            levels, chosen = steps.numbers(name), best.numbers(name)
            unit = terms.unit(name)
            title = "Best value" if unit and unit in UNITLESS else titled("Best value", unit)
            set_y_axis(axes, limits_of(strategies.numbers(name)), title)
        axes.plot(edges.repeat(2)[1:-1], levels[is_shown].repeat(2), **line(BLUE, 2))
        for wtp in stated:
            axes.axvline(wtp, **STATED)
        axes.plot(stated, chosen, **CHOSEN)
    within = ", within the limits" * bool(limited_outputs(analysis))
    caption = f"The settings of the best strategy against willingness to pay{within}."
    note = (
        "Real runs test the choice only at the dashed lines; the rest is the emulator's "
        "estimate. Where strategies are nearly as good as each other, a setting may jump about."
    )
    key = {"Best": line(BLUE, 2), "Stated willingness to pay": STATED, "Chosen": CHOSEN}
    figure = figure_block(caption, list(panels.values()), key, note)
    return Section("The best strategy by willingness to pay", [figure])


@report_style()
def profiles_section(analysis: StoredResult) -> Section | None:
    profiles, best = analysis.table("profiles"), analysis.table("best")
    if profiles is None or best is None:
        return None
    rows = range(min(len(best), MAX_THRESHOLDS))
    figures = [_profiles(analysis, profiles, best, row) for row in rows]
    return Section("How net benefit falls away from the best", figures)


def _profiles(analysis: StoredResult, profiles: Columns, best: Columns, row: int) -> FigureBlock:
    terms, units, categories = analysis.terms, units_of(analysis), _categories(analysis)
    wtp, tolerance = best.numbers("wtp")[row], best.numbers("tolerance")[row]
    panels = _panels(analysis, "The net benefit that is lost at each value of each setting")
    loss_title, settings = titled("Loss", units.cost), np.array(profiles.text("setting"))
    for name, axes in panels.items():
        own = (settings == name) & (profiles.numbers("wtp") == wtp)
        values, loss = np.array(profiles.text("value"))[own], profiles.numbers("loss")[own]
        margin = Z_95 * profiles.numbers("loss_se")[own]
        alone = np.where(profiles.flags("allowed_alone"), profiles.numbers("loss_alone"), np.nan)[
            own
        ]
        span = np.hstack([0, tolerance, loss - margin, loss + margin, alone])
        if name in categories:
            levels = list(map(categories[name].index, values))
            set_title(axes, terms.label(name))
            set_x_axis(axes, limits_of(span), loss_title)
            _name_rows(analysis, axes, name, categories[name])
            axes.axvline(tolerance, **TOLERANCE)
            draw_segments(
                axes, (loss - margin, levels), (loss + margin, levels), shading(PALE_BLUE)
            )
            axes.plot(alone, levels, **ALONE)
            axes.plot(loss, levels, **dot(BLUE, 7))
            axes.plot(0, categories[name].index(best.text(name)[row]), **CHOSEN)
        else:
            order = np.argsort(values.astype(float))
            x, loss, margin, alone = (v[order] for v in (values.astype(float), loss, margin, alone))
            frame(axes, terms.label(name), x, span, terms.axis(name), loss_title)
            axes.axhline(tolerance, **TOLERANCE)
            draw_band(axes, x, loss, loss - margin, loss + margin)
            axes.plot(x, alone, **ALONE)
            if len(x) <= MAX_DOTTED:
                axes.plot(x, loss, **dot(BLUE, 3.5))
            axes.plot(best.numbers(name)[row], 0, **CHOSEN)
    caption = (
        f"The expected net benefit that is lost, at {units.price(wtp)}, when one setting is held "
        "at another value."
    )
    note = (
        "Where the line stays under the tolerance, the setting may be chosen on other grounds, "
        "provided that the others are chosen again. Nothing is drawn where a constraint or a limit "
        "would be broken. The interval shows emulator error, not uncertainty in the parameters."
    )
    key = {
        "Others chosen again": line(BLUE),
        "95% interval": shading(PALE_BLUE),
        "Others unchanged": ALONE,
        "Tolerance": TOLERANCE,
        "Chosen": CHOSEN,
    }
    return figure_block(caption, list(panels.values()), key, note)
