"""How accurate an emulator is, how its error fell, and how the families compare."""

import numpy as np
from scipy.special import ndtri

from locum.problem.arrays import Matrix
from locum.problem.marginals import Z_95
from locum.problem.natural_range import natural_range
from locum.report.axes import RUNS, draw_predictions, frame, limits_of, thinned
from locum.report.blocks import Block, FigureBlock, Items, Section, TableBlock
from locum.report.figures import diagonal_panels, figure_block, panels, report_style
from locum.report.marks import BLUE, GREY, INK, ORANGE, dashed, dot, line
from locum.report.relative_errors import RELATIVE_ERRORS_NOTE, relative_error_columns
from locum.report.stored_result import StoredResult
from locum.report.terms import Terms
from locum.report.wording import number, percent

MAX_PANELS = 6  # two lines of three
MAX_COMPARED = 12  # outputs, each of which takes a row of the table for every family
LEVELS = np.array([0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9, 0.95, 0.99])  # of intervals
ERRORS_SHOWN = (0.01, 100)  # times the tolerance: two powers of ten on each side of it


@report_style()
def accuracy_section(analysis: StoredResult) -> Section | None:
    scores, held_out = analysis.table("validation"), analysis.table("held_out")
    if scores is None or held_out is None:
        return None
    names, column = scores.text("output"), np.array(held_out.text("output"))
    tolerance, bound, rmse, coverage = map(
        scores.numbers, ("tolerance", "error_bound", "rmse", "coverage")
    )
    shares = relative_error_columns(scores)
    rows = [
        [
            analysis.terms.heading(name),
            number(tolerance[j]),
            number(bound[j]),
            number(rmse[j]),
            *(cells[j] for cells in shares.values()),
            percent(coverage[j]),
        ]
        for j, name in enumerate(names)
    ]
    caption = "The emulator's error in each output, beside its tolerance."
    note = (
        "The bound is how large the error could be anywhere in the domain. The columns after it "
        "come from cross-validation, and include the runs' own noise."
    ) + RELATIVE_ERRORS_NOTE * bool(shares)
    header = ["Output", "Tolerance", "Error bound", "RMSE", *shares, "95% coverage"]
    blocks: list[Block] = [TableBlock(caption, header, rows, note)]
    shown = [names[j] for j in np.argsort(-bound / tolerance, kind="stable")[:MAX_PANELS]]
    values = np.array([held_out.numbers(name) for name in ("observed", "predicted", "low", "high")])
    runs = {name: values[:, column == name] for name in shown}
    blocks += [
        _predictions_figure(runs, len(names), analysis.terms),
        _coverage_figure(runs, analysis),
    ]
    return Section("Accuracy of the emulator", blocks)


def _predictions_figure(runs: dict[str, Matrix], outputs: int, terms: Terms) -> FigureBlock:
    """For each output, the rows of `runs` are observed, predicted, and the interval's ends."""
    plots = diagonal_panels(len(runs))
    for axes, (name, values) in zip(plots, runs.items(), strict=True):
        values = thinned(values.T).T
        # The intervals of runs in corners are wide, and would squash the rest.
        values = values.clip(*limits_of(values[:2]))
        draw_predictions(axes, terms.label(name), terms.unit(name), *values)
    caption = (
        "Cross-validated predictions (vertical, with 95% intervals) against the model's outputs. A "
        "run in a corner is hard to predict from the others, so these errors overstate the "
        "emulator's."
    )
    if len(runs) < outputs:
        caption += f" These are the {len(runs)} outputs that come closest to their tolerance."
    return figure_block(caption, plots)


def _coverage_figure(runs: dict[str, Matrix], analysis: StoredResult) -> FigureBlock:
    history = analysis.table("history")
    plots = panels(2 if history and len(history) > 1 else 1, "The emulator's coverage and error")
    frame(plots[0], "Coverage", [0, 100], [0, 100], "Level of interval (%)", "Runs inside (%)")
    plots[0].plot([0, 100], [0, 100], **line(INK, 0.6))
    for observed, mean, low, high in runs.values():
        # An interval may be skewed. A side that was cut at a bound is taken to be like the other.
        within, longer = natural_range(observed), np.maximum(high - mean, mean - low)
        above = np.where(high == -within.upper.at, longer, high - mean)
        below = np.where(low == within.lower.at, longer, mean - low)
        sd = np.where(observed > mean, above, below) / Z_95
        inside = np.abs(observed - mean)[:, None] <= sd[:, None] * ndtri((1 + LEVELS) / 2)
        plots[0].plot(100 * LEVELS, 100 * inside.mean(axis=0), **line(INK, 1.5))
    caption = (
        "Coverage: the share of held-out runs inside intervals of each level, with a line for each "
        "output. Far below the diagonal, the emulator is overconfident."
    )
    if history is None or len(plots) == 1:
        return figure_block(caption, plots)
    key = {
        "Error bound": line(BLUE),
        "Range of leave-one-out predictions": dashed(GREY, 1.5),
        "Largest error at the newest runs": dot(ORANGE),
    }
    counts, columns = history.numbers("runs"), ("error_bound", "resampling_range", "fresh_error")
    frame(plots[1], "Error", counts, ERRORS_SHOWN, RUNS, "Error (tolerances)", may_log=True)
    plots[1].axhline(1, **line(INK, 0.8))
    for column, style in zip(columns, key.values(), strict=True):
        plots[1].plot(counts, history.numbers(column).clip(*ERRORS_SHOWN), **style)
    caption += " Error against runs: the worst output's, in multiples of its tolerance."
    if "consecutive" not in analysis.summary:
        caption += " Runs stop once all stay below the line at 1."
    return figure_block(caption, plots, key)


def families_section(analysis: StoredResult) -> Section | None:
    if (table := analysis.table("families")) is None:
        return None
    outputs = list(dict.fromkeys(table.text("output")))[:MAX_COMPARED]
    heading = analysis.terms.heading
    texts = zip(table.text("output"), table.text("family"), table.flags("chosen"), strict=True)
    scores = zip(*map(table.numbers, ("rmse", "largest_error", "coverage")), strict=True)
    rows = [
        [
            heading(output),
            family,
            number(rmse),
            number(largest),
            percent(coverage),
            "✓" * bool(chosen),
        ]
        for (output, family, chosen), (rmse, largest, coverage) in zip(texts, scores, strict=True)
        if output in outputs
    ]
    caption = "Cross-validated errors of each family. emulate/families.csv has every output."
    header = ["Output", "Family", "RMSE", "Largest error", "95% coverage", "Saved"]
    reasons = [
        f"{analysis.terms.label(name)}: {analysis.summary['reasons'][name]}" for name in outputs
    ]
    return Section(
        "Families compared",
        [TableBlock(caption, header, rows), Items("Reasons for the choice", reasons)],
    )
