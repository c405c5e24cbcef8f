"""How well a calibration's emulator predicts runs that it was not fitted to."""

import numpy as np

from locum.problem.errors import never_zero
from locum.problem.natural_range import natural_range
from locum.report.axes import (
    draw_predictions,
    draw_segments,
    frame_diagonal,
    limits_of,
    set_x_axis,
    thinned,
)
from locum.report.blocks import Block, FigureBlock, Paragraph, Section, TableBlock
from locum.report.figures import (
    NAMED_ROWS,
    PAGE_WIDTH,
    ROW_HEIGHT,
    add_axes,
    diagonal_panels,
    figure_block,
    report_style,
    row_charts,
    split_rows,
    write_column,
)
from locum.report.marks import BLUE, FAINT, GREY, INK, PALE_BLUE, cross, dashed, dot, line
from locum.report.relative_errors import RELATIVE_ERRORS_NOTE, relative_error_columns
from locum.report.stored_result import Columns, StoredResult
from locum.report.targets import largest_rows
from locum.report.terms import Terms
from locum.report.wording import counted, fixed, fixed_or_small, number, percent, rounded_up

MAX_PANELS = 6  # two lines of three; the outputs with the largest errors are shown
INTRODUCTION = (
    "The emulator is a fast statistical stand-in for the model. It is tested here on held-out "
    "runs. What matters is its error near the posterior, compared with the targets' own "
    "standard errors; a high R² alone does not show that it is good enough."
)


@report_style()
def validation_runs_section(analysis: StoredResult) -> Section | None:
    if (table := analysis.table("fresh")) is None:
        return None
    outputs, errors = np.array(table.text("output")), np.abs(table.numbers("error_in_se"))
    worst: dict[str, float] = {}
    for name, error in zip(outputs.tolist(), np.nan_to_num(errors).tolist(), strict=True):
        worst[name] = max(worst.get(name, 0.0), error)
    shown = sorted(worst, key=lambda name: -worst[name])[:MAX_PANELS]
    observed, predicted, sd = map(table.numbers, ("real", "predicted", "sd"))
    inside = np.abs(observed - predicted) <= 2 * sd
    draws = counted(len(set(table.text("run"))), "draw")
    text = (
        f"In the last validation, the model was run at {draws} from the posterior, half of them "
        "in its tails. The emulator's predictions were recorded beforehand. Its "
        f"largest single error was {never_zero(fixed(worst[shown[0]], 2))} target standard "
        f"errors, for “{analysis.terms.label(shown[0])}”, and its 95% intervals held "
        f"{inside.mean():.0%} of the outputs."
    )
    caption = (
        "The emulator's predictions (vertical, with 95% intervals) against the model's outputs in "
        "the validation runs. The intervals should reach the diagonal."
    )
    if len(shown) < len(worst):
        caption += f" Of {len(worst)} outputs, these are the {len(shown)} with the largest errors."
    plots = diagonal_panels(len(shown))
    held_out = analysis.table("held_out")
    held_names = np.array(held_out.text("output") if held_out else [])
    held_values = held_out.numbers("observed") if held_out else np.zeros(0)
    for axes, name in zip(plots, shown, strict=True):
        runs = observed[rows := outputs == name]
        if held_out:
            runs = np.append(runs, held_values[held_names == name])
        intervals = natural_range(runs).cut_normal(predicted[rows], sd[rows])
        draw_predictions(
            axes, table.terms.label(name), table.terms.unit(name), observed[rows], *intervals
        )
    return Section("Validation runs", [Paragraph(text), figure_block(caption, plots)])


@report_style()
def validation_section(analysis: StoredResult) -> Section | None:
    scores, held_out = analysis.table("validation"), analysis.table("held_out")
    if scores is None and held_out is None:
        return None
    blocks: list[Block] = [Paragraph(INTRODUCTION)]
    errors: dict[str, float] = {}
    if scores:
        pairs = zip(scores.text("output"), scores.numbers("error_in_se"), strict=True)
        errors = {output: error for output, error in pairs if not np.isnan(error)}
    if overview := _overview(errors, analysis.summary.get("movement"), analysis.terms):
        blocks.append(Paragraph(overview))
    if held_out:
        blocks.append(_held_out_figure(held_out, errors))
    if scores:
        blocks += [_score_figure(scores), *_relative_errors(scores)]
    return Section("Emulator validation", blocks)


def _overview(errors: dict[str, float], error_bound: float | None, terms: Terms) -> str:
    sentences = []
    if errors:
        worst = max(errors, key=errors.__getitem__)
        sentences.append(
            "Over the held-out runs near the posterior, the root mean square error is at most "
            f"{rounded_up(max(errors[worst], 0.01))} target standard errors, for "
            f"“{terms.label(worst)}”."
        )
    if error_bound is not None:
        shift = never_zero(fixed(error_bound, 2))
        sentences.append(
            f"Emulator error could still shift a posterior mean by {shift} posterior standard "
            "deviations."
        )
    return " ".join(sentences)


def _held_out_figure(held_out: Columns, errors: dict[str, float]) -> FigureBlock:
    column = np.array(held_out.text("output"))
    outputs = sorted(dict.fromkeys(column.tolist()), key=lambda name: -errors.get(name, -1))
    shown = outputs[:MAX_PANELS]
    observed, predicted = held_out.numbers("observed"), held_out.numbers("predicted")
    near = held_out.flags("near")
    key = {"Runs near the posterior": dot(BLUE, 4), "Other runs": cross(GREY, 3.2)}
    plots = diagonal_panels(len(shown))
    for axes, output in zip(plots, shown, strict=True):
        own = column == output
        titles = held_out.terms.label(output), held_out.terms.unit(output)
        frame_diagonal(axes, *titles, [observed[own], predicted[own]], may_log=True)
        for kind, style in zip((~near, near), reversed(key.values()), strict=True):
            rows = thinned(np.flatnonzero(own & kind))
            axes.plot(observed[rows], predicted[rows], **style)
    caption = (
        "The emulator's predictions (vertical) against held-out runs of the model (horizontal). "
        "A perfect emulator puts every run on the diagonal. The runs near the posterior are "
        "those that bear on the answer."
    )
    if len(shown) < len(outputs):
        which = "with the largest errors" if errors else "that come first"
        caption += f" Of {counted(len(outputs), 'output')}, these are the {len(shown)} {which}."
    return figure_block(caption, plots, key)


def _relative_errors(scores: Columns) -> list[TableBlock]:
    """For the outputs of `_score_figure`."""
    if not (shares := relative_error_columns(scores)):
        return []
    outputs, shown = scores.labels("output"), largest_rows(scores.numbers("error_in_se"))
    rows = [[outputs[row], *(cells[row] for cells in shares.values())] for row in shown]
    caption = "The emulator's relative errors in those outputs, over all held-out runs."
    return [TableBlock(caption, ["Output", *shares], rows, RELATIVE_ERRORS_NOTE.strip())]


def _score_figure(scores: Columns) -> FigureBlock:
    """A row for each output: a chart of its error, one of its coverage, and then its numbers."""
    error, coverage, r_squared, rmse = map(
        scores.numbers, ("error_in_se", "coverage", "r_squared", "rmse")
    )
    outputs, shown = scores.labels("output"), largest_rows(error)
    parts = split_rows(shown)
    labels = [[outputs[row] for row in rows] for rows in parts]
    charts = row_charts(labels, 1, left=220, right=410, top=18)
    for axes, rows in zip(charts, parts, strict=True):
        y, box = np.arange(len(rows)), axes.bbox
        stripes = line(FAINT, ROW_HEIGHT) | {"transform": axes.get_yaxis_transform(), "zorder": 0}
        edge = (PAGE_WIDTH - box.x0) / box.width
        draw_segments(axes, (0, y[::2]), (edge, y[::2]), stripes | {"clip_on": False})
        write_column(axes, 0, [], "Error", ha="left")
        set_x_axis(axes, limits_of([0, 1.05, *error], margin=0), "Error (standard errors)")
        draw_segments(axes, (0, y), (error[rows], y), line(BLUE, 8))
        axes.axvline(1, **dashed(INK))

        beside = add_axes(axes.figure, 436, axes.figure.bbox.height - box.y1, 130, box.height)
        beside.set_ylim(axes.get_ylim())
        beside.yaxis.set_gid(NAMED_ROWS)
        write_column(beside, 0, [], "Coverage", ha="left")
        set_x_axis(
            beside, limits_of([80, 100, *(100 * coverage)], margin=0), "Coverage (% of runs)"
        )
        draw_segments(beside, (95, y), (100 * coverage[rows], y), line(PALE_BLUE, 2))
        beside.axvline(95, **dashed(INK))
        beside.plot(100 * coverage[rows], y, **dot(BLUE, 6), clip_on=False)

        write_column(axes, 190, [fixed_or_small(value, 2) for value in error[rows]])
        write_column(axes, 394, list(map(percent, coverage[rows])))
        write_column(axes, 466, [fixed(value, 4) for value in r_squared[rows]], "R²")
        write_column(axes, 552, list(map(number, rmse[rows])), "RMSE")
    note = (
        "Error is the root mean square error (RMSE) near the "
        "posterior, in standard errors of the target: it should be well short of the dashed "
        "line, where the emulator is as uncertain as the data. Coverage is the share of runs "
        "inside the emulator's 95% intervals: far below its dashed line, the emulator is "
        "overconfident. The columns R² and RMSE are over all held-out runs."
    )
    caption = "The emulator's accuracy on held-out runs, by output."
    if len(shown) < len(scores):
        caption += (
            f" Of {len(scores):,} outputs, these are the {len(shown)} with the largest errors; "
            "calibrate/validation.csv has them all."
        )
    return figure_block(caption, charts, note=note)
