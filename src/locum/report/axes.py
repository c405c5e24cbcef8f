"""The limits and ticks of a panel, and the plots that several analyses draw in one.

Ticks are drawn as one line and a text for each label. Matplotlib's own ticks are five artists each,
and would take a third of the report's time.
"""

import math
import textwrap
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.patches import Polygon
from matplotlib.text import Text
from matplotlib.ticker import MaxNLocator
from numpy.typing import ArrayLike

from locum.problem.arrays import Vector
from locum.report.figures import (
    RIGHT,
    TEXT_SIZE,
    TICK_SIZE,
    keep_full_text,
    letters_in,
    set_title,
    write,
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
    dashed,
    dot,
    line,
)
from locum.report.terms import titled
from locum.report.wording import fixed, shortened

RUNS = "Runs of the model (number)"
X_TICK_SPACING, Y_TICK_SPACING = 40, 27  # the least distances, in points, that keep labels clear
TICK_GAP = 12  # points between two labels: about two digits
DIGIT_WIDTH = 0.64 * TICK_SIZE  # in DejaVu Sans
YEARS = (1800, 2200)  # ticks that all lie here may be calendar years, and take no comma
Y_TITLE_OVERHANG = 50  # points by which an upright title may be longer than its axis
MIN_LOG_RATIO = 300  # largest to smallest; on a linear axis, such small values would look like zero
LEAST_ON_LOG_AXIS = 1e-250  # leaves room for the axis's margin above 1e-308, where floats run out
PLAIN_TICKS = (1e-3, 1e6)  # labels of other sizes have too many zeros, and are written as 2e−5
MAX_RUNS_SHOWN = 300  # of one kind in a plot against predictions; more would only cover each other


def limits_of(values: ArrayLike, margin: float = 0.06, log: bool = False) -> tuple[float, float]:
    """Limits that hold all the finite values, even when they are one value or none."""
    finite = _finite(values)
    low, high = (float(finite.min()), float(finite.max())) if finite.size else (0.0, 1.0)
    if log:
        factor = (high / low) ** margin
        return low / factor, high * factor
    is_constant = high - low <= 1e-11 * abs(high)
    pad = (0.1 * abs(high) or 1.0) if is_constant else margin * (high - low)
    return low - pad, high + pad


def suits_log_scale(values: ArrayLike) -> bool:
    finite = _finite(values)
    return bool(finite.size and LEAST_ON_LOG_AXIS < finite.min() < finite.max() / MIN_LOG_RATIO)


def ticks_within(low: float, high: float, intervals: float, log: bool = False) -> dict[float, str]:
    """Round values that part the range into about this many intervals or fewer, with labels."""
    count = max(2, int(intervals))
    if log:
        first, last = math.ceil(math.log10(low)), _exponent(high)
        powers = range(first, last + 1, math.ceil((last - first + 1) / (count + 1)))
        return {10.0**power: _labels(np.array([10.0**power]))[0] for power in powers}
    # The locator treats a range below 1e-13 as empty, so it works in units of the span.
    unit = 10.0 ** _exponent(high - low)
    locator = MaxNLocator(count, steps=[1, 2, 4, 5, 10])
    values = unit * np.asarray(locator.tick_values(low / unit, high / unit))
    values = values[(values >= low - unit * 1e-9) & (values <= high + unit * 1e-9)]
    return dict(zip(values.clip(low, high).tolist(), _labels(values), strict=True))


def set_x_axis(axes: Axes, limits: tuple[float, float], title: str = "", log: bool = False) -> None:
    if log:
        axes.set_xscale("log")
    axes.set_xlim(limits)
    width, point = axes.bbox.width, 1 / axes.bbox.height
    ticks = _x_ticks(limits, width, log)
    for place, label in ticks.items():
        write_tick(axes, place, -16 * point, label, ha="center")
    places = list(ticks)
    rule = line(GREY, 1) | {"transform": axes.transAxes, "clip_on": False}
    ends = [*places, 1], [-3 * point] * len(places) + [0]
    draw_segments(axes, ([*places, 0], 0), ends, rule)
    if title:
        axes.xaxis.label.set_text(title)  # for whoever reads the figure; bare axes do not draw it
        shown, below = axis_lines(title, letters_in(width + 2 * RIGHT)), -22 * point
        text = write_tick(axes, 0.5, below, shown, ha="center", va="top", size=TEXT_SIZE)
        keep_full_text(text, title)


def _x_ticks(limits: tuple[float, float], width: float, log: bool) -> dict[float, str]:
    """Labels by their share of the width: evenly spaced, clear of each other and of the edges."""
    start, end = np.log(limits) if log else limits
    intervals = max(2, int(width / X_TICK_SPACING))
    while True:
        ticks = ticks_within(*limits, intervals, log)
        places = ((np.log(list(ticks)) if log else np.array(list(ticks))) - start) / (end - start)
        halves = np.array(list(map(len, ticks.values()))) * DIGIT_WIDTH / 2
        left, right = places * width - halves, places * width + halves
        shown = np.flatnonzero((left > -2 * RIGHT) & (right < width + RIGHT))
        is_clear = np.all(left[shown[1:]] > right[shown[:-1]] + TICK_GAP)
        if is_clear or intervals == 2:
            labels = list(ticks.values())
            return {float(places[at]): labels[at] for at in (shown if is_clear else shown[::2])}
        intervals -= 1


def set_y_axis(axes: Axes, limits: tuple[float, float], title: str = "", log: bool = False) -> None:
    if log:
        axes.set_yscale("log")
    axes.set_ylim(limits)
    ticks = ticks_within(*limits, axes.bbox.height / Y_TICK_SPACING, log)
    levels, beside = list(ticks), {"transform": axes.get_yaxis_transform()}
    draw_segments(axes, (0, levels), (1, levels), line(FAINT, 1) | beside | {"zorder": 0})
    for level, label in ticks.items():
        write_tick(axes, -4 / axes.bbox.width, level, label, ha="right", va="center", **beside)
    if title:
        widest = max(map(len, ticks.values()), default=0) * DIGIT_WIDTH
        write_y_title(axes, title, 8 + widest)


def write_y_title(axes: Axes, title: str, offset: float, height: float = 0) -> None:
    """Upright, ending `offset` points to the left of the axes. `height` may span one above too."""
    axes.yaxis.label.set_text(title)
    height = height or axes.bbox.height
    shown = axis_lines(title, letters_in(height + Y_TITLE_OVERHANG))
    place = -offset / axes.bbox.width, height / axes.bbox.height / 2
    upright: Style = {"rotation": 90, "rotation_mode": "anchor", "ha": "center", "va": "bottom"}
    text = write_tick(axes, *place, shown, size=TEXT_SIZE, **upright)
    keep_full_text(text, title)


def axis_lines(title: str, letters: int) -> str:
    """A long title takes two lines, and is broken before its unit if that fits a line."""
    if len(title) <= letters:
        return title
    name, bracket, unit = title.rpartition(" (")
    if bracket and len(unit) < letters and len(name) <= letters:
        return f"{name}\n({unit}"
    if len(lines := textwrap.wrap(title, letters)) <= 2:
        return "\n".join(lines)
    if bracket:
        return f"{shortened(name, letters)}\n{shortened(f'({unit}', letters)}"
    return f"{lines[0]}\n{shortened(' '.join(lines[1:]), letters)}"


def write_tick(axes: Axes, x: float, y: float, label: str, **style: Any) -> Text:
    """By default the place is in shares of the panel's width and height."""
    style = {"color": MUTED, "size": TICK_SIZE, "transform": axes.transAxes, **style}
    return write(axes, x, y, label, **style)


def frame(
    axes: Axes,
    title: str,
    x: ArrayLike,
    y: ArrayLike,
    x_title: str,
    y_title: str = "",
    *,
    may_log: bool = False,
) -> None:
    """Give the panel its titles, and axes that hold these values. Only y may have a log scale."""
    log = may_log and suits_log_scale(y)
    set_title(axes, title)
    set_x_axis(axes, limits_of(x), x_title)
    set_y_axis(axes, limits_of(y, log=log), _on_scale(y_title, log), log)


def frame_diagonal(
    axes: Axes, title: str, unit: str, values: ArrayLike, may_log: bool = False
) -> None:
    """Axes for predictions against the model's outputs, with the line on which the two agree."""
    log = may_log and suits_log_scale(values)
    limits = limits_of(values, log=log)
    set_title(axes, title)
    set_x_axis(axes, limits, _on_scale(titled("Model", unit), log), log)
    set_y_axis(axes, limits, _on_scale(titled("Emulator", unit), log), log)
    axes.plot(limits, limits, **line(INK, 0.6))


def draw_predictions(
    axes: Axes,
    title: str,
    unit: str,
    observed: Vector,
    predicted: Vector,
    low: Vector,
    high: Vector,
) -> None:
    """An emulator's predictions, with their intervals, against the model's outputs."""
    frame_diagonal(axes, title, unit, [observed, low, high])
    draw_segments(axes, (observed, low), (observed, high), line(BLUE, 1.5) | {"alpha": 0.45})
    axes.plot(observed, predicted, **dot(BLUE, 4))


def draw_error_bound(
    axes: Axes, title: str, unit: str, runs: Vector, bound: Vector, limit: float
) -> None:
    """A bound on emulator error as runs were added, with a dashed line at its tolerance."""
    span = np.append(runs, runs.min() + 10)  # at least ten runs, so that ticks are whole numbers
    frame(axes, title, span, np.append(bound, [0, limit]), RUNS, titled("Bound", unit))
    axes.plot(axes.get_xlim(), [limit, limit], **dashed(ORANGE))
    axes.plot(runs, bound, **line(INK, 1.5), marker="o", markersize=3)


def draw_area(axes: Axes, x: ArrayLike, y: ArrayLike, colour: str, **style: Any) -> None:
    """Fill a polygon. `Axes.fill` is far slower, as it works out limits that are not needed."""
    style = {"facecolor": colour, "linewidth": 0, **style}
    axes.add_artist(Polygon(np.column_stack([x, y]), **style))


def draw_band(axes: Axes, x: Vector, middle: Vector, low: Vector, high: Vector) -> None:
    """A curve within its interval."""
    axes.fill_between(x, low, high, color=PALE_BLUE, linewidth=0)
    axes.plot(x, middle, **line(BLUE))


def draw_segments(
    axes: Axes, start: tuple[ArrayLike, ArrayLike], end: tuple[ArrayLike, ArrayLike], style: Style
) -> None:
    """Lines from each (x, y) to another, as one broken line: it is far smaller in SVG than many."""
    x0, y0, x1, y1, gap = map(np.ravel, np.broadcast_arrays(*start, *end, np.nan))
    axes.add_artist(Line2D(np.ravel([x0, x1, gap], "F"), np.ravel([y0, y1, gap], "F"), **style))


def draw_cloud(axes: Axes, x: Vector, y: Vector, style: Style) -> None:
    """Thousands of dots or crosses on linear axes, as strokes: markers are slow to save as SVG."""
    size, colour = style["markersize"], style["color"]
    dx, dy = np.divide(axes.viewLim.size, axes.bbox.size)  # of one point
    if style["marker"] == "x":
        dx, dy = dx * size / 2, dy * size / 2 * np.array([[1], [-1]])
        draw_segments(axes, (x - dx, y - dy), (x + dx, y + dy), line(colour, style["mew"]))
    else:
        stroke = line(colour, size) | {"solid_capstyle": "round", "alpha": style.get("alpha")}
        draw_segments(axes, (x, y), (x + dx / 10, y), stroke | {"snap": False})


def thinned(rows: np.ndarray, limit: int = MAX_RUNS_SHOWN) -> np.ndarray:
    """At most `limit` of the rows, evenly spaced."""
    return rows[:: math.ceil(len(rows) / limit) or 1]


def _on_scale(title: str, log: bool) -> str:
    return f"{title.removesuffix(')')}, log scale)" if log and title else title


def _labels(values: Vector) -> list[str]:
    """Evenly spaced values, with just the digits that tell them apart."""
    size = float(np.abs(values).max(initial=0)) or 1.0
    step = float(values[1] - values[0]) if len(values) > 1 else size
    last = _exponent(step * 1.001)
    if PLAIN_TICKS[0] <= size < PLAIN_TICKS[1]:
        comma = "" if np.all((values >= YEARS[0]) & (values <= YEARS[1])) else ","
        return [fixed(value, max(0, -last)).replace(",", comma) for value in values]
    labels = []
    for value in values:
        if abs(value) < step / 2:
            labels.append("0")
            continue
        power = _exponent(abs(value) + step / 1000)  # rounding must not turn 1e-5 into 10e-6
        mantissa = fixed(value / 10.0**power, max(0, power - last))
        labels.append(f"{mantissa}e{power}".replace("-", "−"))
    return labels


def _exponent(value: float) -> int:
    return math.floor(math.log10(value))


def _finite(values: ArrayLike) -> Vector:
    array = np.asarray(values, dtype=float)
    return array[np.isfinite(array)]
