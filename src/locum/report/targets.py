"""What a calibration and a best fit both show of their targets, from `fit.csv`."""

from collections import Counter
from collections.abc import Mapping
from typing import Any

import numpy as np

from locum.problem.arrays import Indices, Mask, Vector
from locum.problem.errors import listed
from locum.problem.targets import RANGE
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
from locum.report.wording import counted, fixed, interval, number, some_of, with_interval

CLOSE = 2  # standard errors: the usual bound, which holds about 95% of a good fit's residuals
MAX_IN_PAPER = 12  # targets; the table of more is a supplement's, and the paper keeps the figure
IN_APPENDIX = "The technical appendix lists each target."
VALIDATION_TARGET = "Validation target"  # in a key
DISPERSIONS = {
    "negative-binomial": "the size k of a negative binomial, whose variance is μ + μ²/k",
    "beta-binomial": "the sum of a beta-binomial's two shapes",
}
NARROW, WIDE = 180, 305  # points, for the labels of residuals
MAX_CHARTED = 104  # rows of a chart that has one for each target: two printed pages
MAX_IN_ONE_COLUMN = 12  # more residuals stand in two columns, if their labels fit


def is_validation(fit: Columns) -> Mask:
    return np.array(fit.text("use")) == "validate"


def has_own(fit: Columns, column: str) -> bool:
    """Whether the table has this column of locum's. Those after `z` are the user's settings."""
    return column in fit.names[: fit.names.index("z")]


def largest_rows(values: Vector) -> Indices:
    """The rows that a chart has room for, in their own order."""
    return np.sort(np.argsort(-np.abs(values), kind="stable")[:MAX_CHARTED])


def is_range(fit: Columns) -> Mask:
    if not has_own(fit, "likelihood"):
        return np.zeros(len(fit), bool)
    return np.array(fit.text("likelihood")) == RANGE


def stated_values(fit: Columns) -> list[str]:
    """Each target's value with its 95% interval, or its range."""
    rows = zip(is_range(fit), *map(fit.numbers, ("value", "low", "high")), strict=True)
    return [range_text(*ends) if own else with_interval(x, *ends) for own, x, *ends in rows]


def range_text(low: float, high: float) -> str:
    if np.isfinite([low, high]).all():
        return f"Range {interval(low, high)}"
    return f"At least {number(low)}" if np.isfinite(low) else f"At most {number(high)}"


def range_end(colour: str, size: float) -> Style:
    return dot(colour, size, "_") | {"mew": 1.5}


def dispersion_column(fit: Columns) -> dict[str, list[str]]:
    """For a table of the targets, if any has a dispersion."""
    if not has_own(fit, "dispersion") or np.isnan(fit.numbers("dispersion")).all():
        return {}
    return {"Dispersion": list(map(number, fit.numbers("dispersion")))}


def likelihood_notes(premises: Mapping[str, Any]) -> str:
    """Sentences for the methods, on a calibration's dispersions and correlated targets."""
    estimated, correlated = premises.get("estimated_dispersion"), premises.get("correlated")
    kinds, sentences = premises.get("likelihoods", {}), []
    meanings = [meaning for kind, meaning in DISPERSIONS.items() if kind in kinds]
    if meanings:
        given = sum(kinds.get(kind, 0) for kind in DISPERSIONS) - (estimated or 0)
        ways = [f"given for {counted(given, 'target')}"] * bool(given)
        if estimated:
            ways.append(
                f"estimated with the parameters for {counted(estimated, 'target')}, with one value "
                "for each series and a log-uniform prior from 0.1 to 100 times its largest count "
                "(for a proportion, its largest denominator)"
            )
        sentences.append(f"The dispersion ({'; '.join(meanings)}) was {', and '.join(ways)}.")
    if correlated:
        sentences.append(
            f"The errors of {counted(correlated, 'target')} were jointly normal, with the stated "
            "covariance."
        )
    return " ".join(sentences)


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
    if (ranges := is_range(fit)).any():
        low, predicted, high = map(fit.numbers, ("low", "predicted", "high"))
        outside = (predicted < low) | (predicted > high) | np.isnan(predicted)
        sentences += [
            f"{subject} is inside {_share(~outside[rows], f'{use} range')}."
            for rows, use in [(ranges & ~held_out, "fitted"), (ranges & held_out, "validation")]
            if rows.any()
        ]
        if missed := [f"“{fit.labels('label')[k]}”" for k in np.flatnonzero(ranges & outside)]:
            sentences.append(f"It is outside the range of {listed(missed, 5)}.")
    return sentences


def _share(is_close: Mask, noun: str) -> str:
    return some_of(int(is_close.sum()), len(is_close), noun)


def groups_with_x(fit: Columns) -> dict[str, list[int]]:
    """The rows of each panel, in order of x. Rows with no group go by name, if that repeats.

    One target alone makes no panel.
    """
    names, given = fit.text("name"), fit.text("group")
    repeats = Counter(names)
    groups: dict[str, list[int]] = {}
    for row, name in enumerate(names):
        if group := given[row] or (name if repeats[name] > 1 else ""):
            groups.setdefault(group, []).append(row)
    panels = {}
    for group, rows in groups.items():
        x = fit.numbers(_axis_of(fit, rows))
        if len(placed := [row for row in rows if np.isfinite(x[row])]) > 1:
            panels[group] = sorted(placed, key=x.__getitem__)
    return panels


def _settings(fit: Columns) -> list[str]:
    """Those that can be an axis."""
    return list(filter(fit.has_numbers, fit.names[fit.names.index("z") + 1 :]))


def _axis_of(fit: Columns, rows: list[int]) -> str:
    """The column that places these rows: x, or without it the one setting that they differ in."""
    varied = [name for name in _settings(fit) if np.ptp(fit.numbers(name)[rows]) > 0]
    return varied[0] if len(varied) == 1 and np.isnan(fit.numbers("x")[rows]).all() else "x"


def ungrouped(groups: dict[str, list[int]], residuals: Vector) -> Mask:
    """The rows that are in no panel, and have a residual to chart.

    A lone one is left to the table of targets, where that follows in the paper.
    """
    rest = np.isfinite(residuals)
    rest[[row for rows in groups.values() for row in rows]] = False
    return rest & (rest.sum() > 1 or len(rest) > MAX_IN_PAPER)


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
        bounded, (bottom, top) = is_range(fit)[rows], axes.get_ylim()
        for own, colour in [(bounded & ~out, INK), (bounded & out, ORANGE)]:
            if own.any():  # an open end runs to the edge of the panel
                low, high = np.fmax(y["low"][own], bottom), np.fmin(y["high"][own], top)
                draw_segments(axes, (x[own], low), (x[own], high), line(colour, size / 5))
                for end in ("low", "high"):
                    axes.plot(x[own], y[end][own], **range_end(colour, size + 2))
        measured = [(~out & ~bounded, dot(INK, size)), (out & ~bounded, ring(ORANGE, size + 0.5))]
        for own, style in measured:
            if own.any():
                ends = (x[own], y["low"][own]), (x[own], y["high"][own])
                draw_segments(axes, *ends, line(style["color"], size / 5))
                axes.plot(x[own], y["value"][own], **style)
    shown = [row for rows in groups.values() for row in rows]
    is_bounded, is_out = is_range(fit)[shown], held_out[shown]
    key = {} if is_bounded.all() else {"Target": dot(INK)}
    if is_bounded.any():
        key["Range"] = line(INK, 1)
        caption += " A line with no dot is a range, in which every value fits equally well."
    if (is_out & is_bounded).any():
        key["Validation range"] = line(ORANGE, 1)
        caption += " Validation ranges took no part in the fit."
    if (is_out & ~is_bounded).any():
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
    if len(shown) > MAX_CHARTED:
        caption += f" Of {len(shown):,} targets, these are the {MAX_CHARTED} furthest from the fit."
        shown = shown[largest_rows(residuals[shown])]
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
