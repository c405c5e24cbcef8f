"""How an emulated model responds to its inputs: its best setting, Sobol indices and slices."""

from dataclasses import replace

import numpy as np

from locum.problem.arrays import Mask
from locum.problem.categories import (
    declared,
)
from locum.problem.errors import listed
from locum.report.axes import draw_band, draw_segments, frame, set_x_axis
from locum.report.blocks import Block, FigureBlock, Paragraph, Section, TableBlock
from locum.report.figures import MAX_ROWS, figure_block, panels, report_style, row_charts, set_title
from locum.report.marks import BLUE, ORANGE, PALE_BLUE, dot, line, ring, shading
from locum.report.stored_result import Columns, StoredResult
from locum.report.wording import exact, interval, number, times

MAX_OUTPUTS, MAX_INPUTS = 6, 4  # the lines and columns of panels that fit a printed page
INDICES = (
    "The first-order index is the share of an output's variance that knowing one input would "
    "remove. The total index is the share that would remain if all the others were known. "
    "Parameters follow their distributions, and settings are spread evenly over their ranges."
)
TIED = (
    " Here constraints or a joint distribution tie the inputs together. Knowing one then says "
    "something of the others, so a first-order index and a main effect include some of their "
    "influence: the indices can sum to more than one, and exceed the total index."
)


def best_section(analysis: StoredResult) -> Section | None:
    best, goal = analysis.table("best"), analysis.summary.get("goal")
    if best is None or not goal:
        return None
    terms = analysis.terms
    limits = [
        f"{terms.label(name)} {key.replace('_', ' ')} {exact(limit)}"
        for key in ("at_most", "at_least")
        for name, limit in goal[key].items()
    ]
    text = f"The aim is the {'largest' if goal['maximize'] else 'smallest'} "
    text += terms.label(goal["output"])
    text += f", with {listed(limits)}." if limits else "."
    if len(declared(analysis.summary["domain"])) > best.text("kind").count("setting"):
        text += " The parameters are held at their means."
    text += (
        f" The model was run {times(goal['runs'])} at this setting."
        if goal["runs"]
        else " The model has not been run at this setting."
    )
    settings, outputs = [], []
    plausible, names, values = goal.get("plausible", {}), best.text("name"), best.text("value")
    texts = dict(zip(names, values, strict=True))
    values = ["" if name in plausible else x for name, x in zip(names, values, strict=True)]
    best = replace(best, cells=best.cells | {"value": values})
    numbers = zip(*map(best.numbers, ("value", "low", "high", "model")), strict=True)
    for name, kind, row in zip(best.text("name"), best.text("kind"), numbers, strict=True):
        value, low, high, model = row
        cells = [terms.heading(name), number(value, (high - low) / 4), interval(low, high)]
        if kind == "setting" and name in plausible:
            others = ", ".join(terms.label(str(each)) for each in plausible[name])
            settings.append([cells[0], terms.label(texts[name]), others])
        elif kind == "setting":
            settings.append(cells)
        else:
            outputs.append([*cells, number(model, (high - low) / 4)])
    note = (
        "Given the emulator's error, the true best could lie anywhere in the interval; a wide one "
        "means that the choice matters little."
    )
    what = "The outputs at the best setting, as predicted and as the model gave them."
    return Section(
        "Best setting",
        [
            Paragraph(text),
            TableBlock("The best setting.", ["Setting", "Best", "95% interval"], settings, note),
            TableBlock(what, ["Output", "Emulator", "95% interval", "Model"], outputs),
        ],
    )


@report_style()
def sensitivity_section(analysis: StoredResult) -> Section | None:
    if (table := analysis.table("sensitivity")) is None:
        return None
    measure, output = np.array(table.text("measure")), np.array(table.text("output"))
    shown = _shown(table)
    joint = (measure == "total").sum() != (measure == "first_order").sum()
    tied = joint or analysis.summary.get("constraints")
    caption = "Sobol indices, with 95% intervals for the error of the emulator and the integration."
    if len(set(output)) > MAX_OUTPUTS or len(set(table.text("input"))) > MAX_ROWS:
        caption += " Not all are shown; emulate/sensitivity.csv has the rest."
    main_effects = (
        "Main effects: the mean output when one input is known and the others vary. Each row "
        f"is an output, with its most influential inputs ({MAX_INPUTS} at most) on one scale."
    )
    blocks: list[Block] = [
        Paragraph(INDICES + (TIED if tied else "")),
        _indices_figure(table, list(shown), caption),
    ]
    if any(shown.values()):
        blocks.append(_curves_figure(table, measure == "main_effect", shown, main_effects))
    return Section("Global sensitivity", blocks)


@report_style()
def slices_section(analysis: StoredResult) -> Section | None:
    slices, sensitivity = analysis.table("slices"), analysis.table("sensitivity")
    if slices is None or sensitivity is None or not any(_shown(sensitivity).values()):
        return None
    through = analysis.summary["slices_through"]
    through = {name: x if isinstance(x, str) else number(x) for name, x in through.items()}
    held = (f"{analysis.terms.label(name)} = {x}" for name, x in through.items())
    caption = (
        "The response to one input, as far as the constraints let it move, with the others held "
        f"at {listed(held)}."
    )
    figure = _curves_figure(slices, np.ones(len(slices), bool), _shown(sensitivity), caption)
    figure = replace(figure, note="emulate/slices.csv has every input and output.")
    return Section("Slices of the response", [figure])


def _shown(sensitivity: Columns) -> dict[str, list[str]]:
    """The first outputs, each with its most influential inputs in the study's order."""
    output, measure, name = (np.array(sensitivity.text(c)) for c in ("output", "measure", "input"))
    value, shown = sensitivity.numbers("value"), {}
    for each in list(dict.fromkeys(output.tolist()))[:MAX_OUTPUTS]:
        has_curve = np.isin(name, name[measure == "main_effect"])  # a category has none
        rows = np.flatnonzero((output == each) & (measure == "first_order") & has_curve)
        shown[each] = name[np.sort(rows[np.argsort(-value[rows])[:MAX_INPUTS]])].tolist()
    return shown


def _indices_figure(table: Columns, outputs: list[str], caption: str) -> FigureBlock:
    output, measure, name = (np.array(table.text(c)) for c in ("output", "measure", "input"))
    value, low, high = map(table.numbers, ("value", "low", "high"))
    order = np.argsort(-value, kind="stable")
    ranked = [order[((output == each) & (measure != "main_effect"))[order]] for each in outputs]
    labels = [list(dict.fromkeys(name[rows].tolist()))[:MAX_ROWS] for rows in ranked]
    charts = row_charts(list(map(table.terms.labelled, labels)), 2, left=160, right=16, top=24)
    key = {"First-order": dot(BLUE, 6), "Total": ring(ORANGE, 4.5)}
    for axes, each, inputs in zip(charts, outputs, labels, strict=True):
        set_title(axes, table.terms.label(each))
        set_x_axis(axes, (0, 1), "Share of variance (0 to 1)")
        for kind, shift, style in zip(("first_order", "total"), (-1, 1), key.values(), strict=True):
            rows = (output == each) & (measure == kind) & np.isin(name, inputs)
            y = np.array([inputs.index(label) for label in name[rows]]) + shift / 6
            draw_segments(axes, (low[rows], y), (high[rows], y), line(style["color"], 1.5))
            axes.plot(value[rows], y, **style, clip_on=False)
    return figure_block(caption, charts, key)


def _curves_figure(
    table: Columns, rows: Mask, shown: dict[str, list[str]], caption: str
) -> FigureBlock:
    output, name = np.array(table.text("output")), np.array(table.text("input"))
    curves = np.array([table.numbers(column) for column in ("at", "value", "low", "high")])
    pairs = [(each, label) for each, inputs in shown.items() for label in inputs]
    columns = max(2, *map(len, shown.values()))
    plots = panels(len(pairs), "The response of each output to each input", columns)
    for axes, (each, label) in zip(plots, pairs, strict=True):
        span = curves[2:, rows & (output == each) & np.isin(name, shown[each])]
        curve = curves[:, rows & (output == each) & (name == label)]
        frame(axes, "", curve[0], span, table.terms.axis(label), table.terms.axis(each))
        draw_band(axes, *curve)
    return figure_block(
        caption, plots, {"Emulator": line(BLUE), "95% interval": shading(PALE_BLUE)}
    )
