"""The course of a sequential calibration: its runs, its convergence and what it ruled out."""

from collections import Counter
from itertools import combinations

import numpy as np

from locum.problem.arrays import Mask
from locum.report.axes import RUNS, draw_band, draw_cloud, draw_error_bound, frame
from locum.report.blocks import Paragraph, Section
from locum.report.calibrate.parameters import best_informed
from locum.report.figures import figure_block, panels, report_style
from locum.report.marks import (
    BLUE,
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
    tick,
)
from locum.report.stored_result import Columns, StoredResult
from locum.report.terms import titled
from locum.report.wording import counted

MAX_PANELS = 9  # three lines of three, which stay together on a printed page
MAX_PAIRED = 4  # parameters, whose six pairs fill two lines
MAX_RUNS = 600  # in a panel, three to a point of its width; the latest are shown
# The estimates of the first few runs can be wild, and must not squash the later ones.
MAX_SDS_SHOWN, MAX_ERROR_SHOWN = 8, 2.0  # in SDs of the posterior
PURPOSES = {  # by `run_purpose` in design.csv
    "earlier": "had been made earlier",
    "first design": "{was} in the initial design over the priors",
    "chosen": "{was} chosen sequentially, one batch at a time",
    "exploring": "explored other regions that might fit",
    "check": "validated the emulator at posterior draws",
    "probe": "looked for a plateau far from the posterior",
    "search": "searched wide priors on a log scale",
    "weighting": "corrected the posterior by importance weights",
    "repeat": "replicated an earlier run to test for Monte Carlo noise",
    "failed": "failed",
    "lost": "timed out or {was} killed",
}


@report_style()
def design_section(analysis: StoredResult) -> Section | None:
    design, posterior = analysis.table("design"), analysis.table("posterior")
    if design is None or posterior is None:
        return None
    settings = [name for name in design.names[1:] if name not in posterior.names]
    names = [name for name in best_informed(analysis) if name in design.names]
    if not (shown := [*filter(design.has_numbers, settings), *names][:MAX_PANELS]):
        return Section("Design of the runs", [Paragraph(purposes_of(analysis, design))])
    runs = np.arange(len(design))[-MAX_RUNS:]
    kinds = _kinds_of_run(np.array(design.text("run_purpose"))[runs])
    plots, terms = panels(len(shown), "The value of each input in each run"), analysis.terms
    for axes, name in zip(plots, shown, strict=True):
        values, credible = design.numbers(name)[runs], np.zeros(0)
        if name in posterior.names:
            credible = np.quantile(posterior.numbers(name), [0.025, 0.975])
            axes.axhspan(*credible, color=PALE_BLUE, linewidth=1)
        titles = "Run (in order)", titled("Value", terms.unit(name))
        frame(axes, terms.label(name), runs + 1, np.append(values, credible), *titles)
        for rows, style in kinds.values():
            axes.plot(runs[rows] + 1, values[rows], **style)
    key = {words: style for words, (_, style) in kinds.items()}
    key["95% credible interval"] = shading(PALE_BLUE)
    caption = "The value of each input in each run of the calibration, in order."
    note = "Sequential runs close in on the posterior; some stay outside it to fix the slope."
    if len(shown) < len(design.names) - 1:
        caption += " The parameters shown are those that the targets narrow most."
    figure = figure_block(caption, plots, key, note)
    return Section("Design of the runs", [Paragraph(purposes_of(analysis, design)), figure])


def _kinds_of_run(purposes: np.ndarray) -> dict[str, tuple[Mask, Style]]:
    """The runs and the style of each kind that occurs, by its name in the key."""
    initial, validation = np.isin(purposes, ["earlier", "first design"]), purposes == "check"
    failed, size = np.isin(purposes, ["failed", "lost"]), 4 if len(purposes) < 200 else 2.5
    kinds = {
        "Initial design": (initial, cross(MUTED, size)),
        "Sequential run": (~(initial | validation | failed), dot(BLUE, size)),
        "Validation run": (validation, ring(INK, 4)),
        "Failed (shown last)": (failed, tick(ORANGE)),
    }
    return {words: (rows, style) for words, (rows, style) in kinds.items() if rows.any()}


def purposes_of(analysis: StoredResult, design: Columns) -> str:
    """A sentence on why the runs were made."""
    counts = Counter(design.text("run_purpose"))
    parts = [
        f"{counts[kind]:,} {words.format(was='was' if counts[kind] == 1 else 'were')}"
        for kind, words in PURPOSES.items()
        if counts[kind]
    ]
    total = len(design)
    if "request" in analysis.summary and (probes := analysis.summary["runs"] - total) > 0:
        parts.append(f"{probes:,} went to other checks of the study")
        total += probes
    return f"Of {counted(total, 'run')}, {'; '.join(parts)}."


@report_style()
def convergence_section(analysis: StoredResult) -> Section | None:
    if (history := analysis.table("history")) is None:
        return None
    parameters = np.array(history.text("parameter"))
    names = [name for name in best_informed(analysis) if name in parameters]
    runs, mean, sd, error = map(history.numbers, ("runs", "mean", "sd", "movement"))
    shown = names[: MAX_PANELS - 1]
    plots = panels(1 + len(shown), "Emulator error and the posterior, as runs were added")
    rows, limit = parameters == parameters[0], analysis.summary.get("tolerated_movement", np.nan)
    draw_error_bound(
        plots[0],
        "Emulator error",
        "posterior SDs",
        runs[rows],
        error[rows].clip(0, MAX_ERROR_SHOWN),
        limit,
    )
    for axes, name in zip(plots[1:], shown, strict=True):
        rows = parameters == name
        reach = mean[rows][-1] + MAX_SDS_SHOWN * sd[rows][-1] * np.array([-1, 1])
        middle, low, high = np.clip([mean, mean - 2 * sd, mean + 2 * sd], *reach)[:, rows]
        up = titled("Posterior", analysis.terms.unit(name))
        frame(axes, analysis.terms.label(name), runs[rows], [low, high], RUNS, up)
        draw_band(axes, runs[rows], middle, low, high)
        axes.plot(runs[rows], middle, **dot(BLUE, 3.5))
    caption = "Emulator error and the posterior, as runs were added."
    note = (
        "The first plot is a 90% bound on the effect of emulator error on any posterior mean (in "
        "posterior SDs) or SD (as a log ratio). It must end below the dashed line for the result "
        "to be trusted. The others show the posterior after each batch of runs: it should level "
        f"off. A bound above {MAX_ERROR_SHOWN:g} is drawn at {MAX_ERROR_SHOWN:g}, and the "
        f"posterior is cut off at {MAX_SDS_SHOWN} final SDs from its final mean."
    )
    if len(shown) < len(names):
        caption += f" These are the {len(shown)} parameters that the targets narrow most."
    key = {"Posterior mean": line(BLUE), "± 2 SD": shading(PALE_BLUE)}
    return Section("Convergence of the posterior", [figure_block(caption, plots, key, note)])


@report_style()
def implausibility_section(analysis: StoredResult) -> Section | None:
    if (points := analysis.table("implausibility")) is None:
        return None
    out = points.flags("is_ruled_out")
    names = [name for name in best_informed(analysis) if name in points.names][:MAX_PAIRED]
    if not names:  # all are categories
        return None
    pairs = list(combinations(names, 2)) or [(names[0], "implausibility_score")]
    key = {"Ruled out": cross(GREY, 2.4), "Not ruled out": dot(BLUE, 2.5)}
    plots = panels(len(pairs), "Parameter values that are ruled out, and those that are not")
    for axes, (across, up) in zip(plots, pairs, strict=True):
        x, y = points.numbers(across), points.numbers(up)
        y_title = analysis.terms.axis(up) if len(names) > 1 else "Implausibility (SDs)"
        frame(axes, "", x, y, analysis.terms.axis(across), y_title)
        for rows, style in zip((out, ~out), key.values(), strict=True):
            draw_cloud(axes, x[rows], y[rows], style)
    caption = (
        "Parameter values that the targets rule out, for the parameters that they narrow most."
    )
    note = (
        "The points cover the priors, more densely towards the posterior. "
        "A point is ruled out when some output lies "
        "over three standard deviations from its target, counting the errors of both the target "
        "and the emulator; with many targets the limit is a little higher. Dots apart from the "
        "main cluster are places where the emulator is still unsure, or other good fits."
    )
    return Section("Implausible regions", [figure_block(caption, plots, key, note)])
