"""How each scenario was projected, how emulator error fell, and the held-out runs."""

from collections.abc import Sequence

import numpy as np

from locum.problem.marginals import Z_95
from locum.report.axes import draw_error_bound, draw_predictions
from locum.report.blocks import Block, Section, TableBlock
from locum.report.figures import diagonal_panels, figure_block, panels, report_style
from locum.report.project.names import BASE, Names
from locum.report.stored_result import StoredResult
from locum.report.wording import fixed

MAX_PANELS = 4  # the outputs that were predicted worst
KINDS = {  # how a scenario's differences were found
    "paired": "From pairs of runs",
    "separate": "From its own outputs, on the same sample",
    "independent": "From its own outputs and its own posterior",
    "unchanged": "Repeated runs showed none",
    "": "Too few runs",
}


@report_style()
def projection_error_section(result: StoredResult) -> Section | None:
    blocks: list[Block] = []
    if scenarios := result.summary["scenarios"]:
        columns: dict[str, Sequence[str]] = {
            "Scenario": result.terms.labelled(each["name"] for each in scenarios),
            "Differences": [KINDS[each["kind"]] for each in scenarios],
            "Runs used": [fixed(each["runs"], 0) for each in scenarios],
        }
        blocks.append(TableBlock.of("How each scenario's projection was made.", columns))
    table = result.table("history")
    if history := table and table.where("scenario", BASE):
        plots, runs = panels(2, "Emulator error as runs were added"), history.numbers("runs")
        for axes, (name, title) in zip(
            plots, [("mean", "a mean"), ("quantile", "an end of an interval")], strict=True
        ):
            bound, limit = history.numbers(f"{name}_error"), result.summary[f"tolerated_{name}"]
            draw_error_bound(axes, f"Error in {title}", "standard deviations", runs, bound, limit)
        caption = "A 95% bound on the emulator error of the base case's least accurate output."
        blocks.append(figure_block(caption, plots, note="The dashed line is the tolerance."))
    table = result.table("held_out")
    if held_out := table and table.where("scenario", BASE):
        names, column = Names(result), np.array(held_out.text("output"))
        observed, predicted, sd = map(held_out.numbers, ("observed", "predicted", "sd"))
        z = np.divide(observed - predicted, sd, out=np.zeros(len(sd)), where=sd > 0)
        shown = sorted(
            dict.fromkeys(column.tolist()), key=lambda n: -np.square(z[column == n]).mean()
        )
        values = np.array([observed, predicted, predicted - Z_95 * sd, predicted + Z_95 * sd])
        plots = diagonal_panels(min(len(shown), MAX_PANELS))
        for axes, name in zip(plots, shown, strict=False):
            draw_predictions(axes, names.label(name), names.unit(name), *values[:, column == name])
        caption = (
            "Held-out runs of the base case, as the emulator predicted them (with 95% intervals) "
            "and as the model gave them, for the outputs whose error bars were most exceeded."
        )
        blocks.append(figure_block(caption, plots, note="The error bars were then scaled to fit."))
    return Section("Emulator error in the projections", blocks) if blocks else None
