"""What a calibration and a best fit both show of their targets, from `fit.csv`."""

from collections import Counter

import numpy as np

from locum.problem.arrays import Mask, Vector
from locum.report.axes import draw_segments, frame, limits_of, set_x_axis
from locum.report.blocks import FigureBlock
from locum.report.figures import (
    LABEL_GAP,
    PAGE_WIDTH,
    columns_for,
    figure_block,
    letters_in,
    panels,
    report_style,
    row_charts,
    split_rows,
)
from locum.report.marks import (
    BLUE,
    FAINT,
    GREY,
    INK,
    MUTED,
    ORANGE,
    PALE_BLUE,
    Style,
    cross,
    dot,
    line,
    ring,
    shading,
)
from locum.report.stored_result import Columns
from locum.report.terms import titled
from locum.report.wording import counted, fixed

CLOSE = 2  # standard errors: the usual bound, which holds about 95% of a good fit's residuals
MAX_IN_PAPER = 12  # targets; the table of more is a supplement's, and the paper keeps the figure
IN_APPENDIX = "The technical appendix lists each target."
VALIDATION_TARGET = "Validation target"  # in a key
NARROW, WIDE = 180, 305  # points, for the labels of residuals
MAX_IN_ONE_COLUMN = 12  # more residuals stand in two columns, if their labels fit


def is_validation(fit: Columns) -> Mask:
    return np.array(fit.text("use")) == "validate"


def labels_with_use(fit: Columns) -> list[str]:
    pairs = zip(fit.labels("label"), is_validation(fit).tolist(), strict=True)
    return [label + " (validation)" * is_out for label, is_out in pairs]


def targets_by_use(fit: Columns | None) -> tuple[str, int]:
    """The fitted targets in words, and the number of validation targets."""
    if fit is None:
        return "the targets", 0
    uses = Counter(fit.text("use"))
    return counted(uses["fit"], "target"), uses["validate"]


def agreement(subject: str, fit: Columns, residuals: Vector, close: float, unit: str) -> list[str]:
    """Sentences on how many targets of each use are close, and on the furthest."""
    distance, held_out = np.abs(residuals), is_validation(fit)
    known = ~np.isnan(distance)
    sentences = [
        f"{subject} is within {close}{unit} of {_share(distance[rows] <= close, f'{use} target')}."
        for rows, use in [(known & ~held_out, "fitted"), (known & held_out, "validation")]
        if rows.any()
    ]
    if sentences:
        worst = int(np.nanargmax(distance))
        size = fixed(distance[worst], 1) if distance[worst] >= 0.1 else "less than 0.1"
        sentences.append(f"The furthest is “{fit.labels('label')[worst]}”, at {size}{unit}.")
    return sentences


def _share(is_close: Mask, noun: str) -> str:
    if not is_close.all():
        return f"{is_close.sum():,} of the {counted(len(is_close), noun)}"
    return f"all {counted(len(is_close), noun)}" if len(is_close) > 1 else f"the one {noun}"


def groups_with_x(fit: Columns) -> dict[str, list[int]]:
    """The rows of each panel, in order of x. Rows with no group go by name, if that repeats."""
    names, given = fit.text("name"), fit.text("group")
    repeats = Counter(names)
    groups: dict[str, list[int]] = {}
    for row, name in enumerate(names):
        if group := given[row] or (name if repeats[name] > 1 else ""):
            groups.setdefault(group, []).append(row)
    panels = {}
    for group, rows in groups.items():
        x = fit.numbers(_axis_of(fit, rows))
        if placed := [row for row in rows if np.isfinite(x[row])]:
            panels[group] = sorted(placed, key=x.__getitem__)
    return panels


def _settings(fit: Columns) -> list[str]:
    return fit.names[fit.names.index("z") + 1 :]


def _axis_of(fit: Columns, rows: list[int]) -> str:
    """The column that places these rows: x, or without it the one setting that they differ in."""
    varied = [name for name in _settings(fit) if np.ptp(fit.numbers(name)[rows]) > 0]
    return varied[0] if len(varied) == 1 and np.isnan(fit.numbers("x")[rows]).all() else "x"


def ungrouped(groups: dict[str, list[int]], residuals: Vector) -> Mask:
    """The rows that are in no panel, and have a residual to show."""
    rest = np.isfinite(residuals)
    rest[[row for rows in groups.values() for row in rows]] = False
    return rest


@report_style()
def group_figure(
    fit: Columns,
    groups: dict[str, list[int]],
    caption: str,
    curves: dict[str, tuple[str, Style]],
    band: tuple[str, ...] = (),
    note: str = "",
    band_name: str = "95% credible interval",
) -> FigureBlock:
    """A panel for each group of targets.

    `curves` gives, by its name in the key, the column and the style of each of the model's outputs.
    `band` names the columns at the ends of their credible interval, if they have one.
    """
    columns = 1 if len(groups) == 1 else columns_for(len(groups))
    height = 116 + PAGE_WIDTH / columns / 7
    plots = panels(len(groups), "Targets beside the model's outputs, by group", columns, height)
    names = ["value", "low", "high", *band, *(column for column, _ in curves.values())]
    numbers, held_out = {name: fit.numbers(name) for name in names}, is_validation(fit)
    for axes, (group, rows) in zip(plots, groups.items(), strict=True):
        x, y = fit.numbers(_axis_of(fit, rows))[rows], {name: numbers[name][rows] for name in names}
        same = (name for name in _settings(fit) if np.array_equal(fit.numbers(name)[rows], x))
        titles = _titles(fit, group, rows, next(same, ""))
        frame(axes, fit.terms.label(group), x, list(y.values()), *titles, may_log=True)
        is_curve = len(np.unique(x)) == len(x) > 1  # targets that share an x form no curve
        if band and is_curve:
            axes.fill_between(x, y[band[0]], y[band[1]], color=PALE_BLUE, linewidth=0)
        elif band:
            draw_segments(axes, (x, y[band[0]]), (x, y[band[1]]), line(PALE_BLUE, 12))
        for column, style in reversed(curves.values()):
            level = dot(style["color"], 12, "_") | {"mew": 2}
            axes.plot(x, y[column], **(style if is_curve else level))
        size, out = 5.5 if len(x) <= axes.bbox.width / 8 else 3.5, held_out[rows]
        for own, style in [(~out, dot(INK, size)), (out, ring(ORANGE, size + 0.5))]:
            if own.any():
                ends = (x[own], y["low"][own]), (x[own], y["high"][own])
                draw_segments(axes, *ends, line(style["color"], size / 5))
                axes.plot(x[own], y["value"][own], **style)
    key = {"Target": dot(INK)}
    if any(held_out[rows].any() for rows in groups.values()):
        key[VALIDATION_TARGET] = ring(ORANGE)
        caption += " Open circles are validation targets, which took no part in the fit."
    key |= {name: style for name, (_, style) in curves.items()}
    if band:
        key[band_name] = shading(PALE_BLUE)
    return figure_block(caption, plots, key, note)


def _titles(fit: Columns, group: str, rows: list[int], setting: str) -> tuple[str, str]:
    """Of the horizontal and the vertical axis of a group's panel."""
    terms, axis = fit.terms, f"{group}.x"
    across = titled(terms.labels.get(axis, "x"), terms.units.get(axis, ""))
    is_output = group not in fit.text("group") or {fit.text("name")[r] for r in rows} == {group}
    unit = terms.target_unit(group) if is_output else terms.unit(group)
    return terms.axis(setting) if setting else across, titled(terms.label(group), unit)


def unit_column(fit: Columns) -> dict[str, list[str]]:
    """For a table of the targets, if any has a unit."""
    units = list(map(fit.terms.target_unit, fit.text("name")))
    return {"Unit": units} if any(units) else {}


@report_style()
def residual_figure(
    fit: Columns,
    shown: np.ndarray,
    caption: str,
    residuals: Vector,
    close: float,
    unit: str,
    starts: Vector | None = None,
    note: str = "",
) -> FigureBlock:
    """A row for each target, with a line to its residual from zero, or from that at the start."""
    labels, held_out = fit.labels("label"), is_validation(fit)
    fits = max(len(labels[row]) for row in shown) <= letters_in(NARROW - LABEL_GAP)
    columns = 2 if fits and len(shown) > MAX_IN_ONE_COLUMN else 1
    origins, parts = np.zeros(len(fit)) if starts is None else starts, split_rows(shown, columns)
    limits = limits_of([-1.5 * close, 1.5 * close, *residuals[shown], *origins[shown]])
    charts = row_charts(
        [[labels[row] for row in rows] for rows in parts], columns, NARROW if fits else WIDE
    )
    key = {"Fitted target": dot(BLUE, 6.5)}
    if starts is not None:
        key = {"Start": cross(MUTED, 5), "Best fit": dot(BLUE, 6.5)}
    for axes, rows in zip(charts, parts, strict=True):
        set_x_axis(axes, limits, f"Model − target ({unit})")
        axes.axvspan(-close, close, color=FAINT, linewidth=0)
        axes.axvline(0, **line(GREY, 1))
        x, y, out = residuals[rows], np.arange(len(rows)), held_out[rows]
        draw_segments(axes, (origins[rows], y), (x, y), line(GREY, 1))
        axes.plot(x[~out], y[~out], **dot(BLUE, 6.5))
        axes.plot(x[out], y[out], **ring(ORANGE))
        if starts is not None:
            axes.plot(starts[rows], y, **key["Start"])
    if held_out[shown].any():
        key[VALIDATION_TARGET] = ring(ORANGE)
    return figure_block(caption, charts, key, note)
