"""Where the sections on a projection stand, with its methods and its appendix."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from locum.problem.errors import listed
from locum.problem.marginals import Z_95
from locum.report.axes import draw_error_bound, draw_predictions
from locum.report.blocks import Block, Section, TableBlock
from locum.report.decision.sampling import sampling_sentences
from locum.report.figures import diagonal_panels, figure_block, panels, report_style
from locum.report.methods import methods_of
from locum.report.outline import Contents
from locum.report.project.names import BASE, Names
from locum.report.project.results import (
    differences_section,
    fuller_projections_section,
    projection_section,
)
from locum.report.stored_result import StoredResult
from locum.report.verdict import Words
from locum.report.wording import counted, fixed

MAX_PANELS = 4  # the outputs that were predicted worst
KINDS = {  # how a scenario's differences were found
    "paired": "From pairs of runs",
    "separate": "From its own outputs, on the same sample",
    "independent": "From its own outputs and its own posterior",
    "unchanged": "Repeated runs showed none",
    "": "Too few runs",
}


def projection_methods_section(result: StoredResult) -> Section:
    summary, terms = result.summary, result.terms
    calibrated, kinds = summary["calibrated"], {each["kind"] for each in summary["scenarios"]}
    others = set(summary["parameters"]) - set(calibrated)
    source = "every parameter from its distribution"
    if calibrated:
        source = "the calibrated parameters jointly from their posterior"
        source += ", and the others independently of them, from their distributions" * bool(others)
    idle = listed(terms.labelled(summary.get("idle", ())), 4)
    sentences = [
        f"We projected {counted(len(summary['outputs']), 'output')} over "
        f"{counted(summary['samples'], 'sample')}, drawing {source}.",
        "Intervals run from the 2.5% to the 97.5% quantile of the samples.",
        "They are those of the expected value, and leave out the chance in any one run."
        * summary["stochastic"],
        _emulation(summary),
        *sampling_sentences(summary, "The base case's runs" if kinds else "Runs"),
        f"Repeated runs showed that {idle} had no effect on these outputs." * bool(idle),
        "Each scenario used the base case's sample, with only its own changes, and differences "
        "were taken sample by sample." * bool(kinds),
        "For these we repeated runs of the base case under the scenario, and emulated the change "
        "between the two." * ("paired" in kinds),
        "A scenario with a calibration of its own drew from that posterior, independently of the "
        "base case's." * ("independent" in kinds),
    ]
    return methods_of("Methods of the projections", sentences, summary, terms)


def _emulation(summary: Mapping[str, Any]) -> str:
    if summary["method"] != "emulated":
        return "The model itself was run at the samples."
    worst = max(summary["mean_error"], summary["quantile_error"])
    return (
        "The outputs came from Gaussian process emulators (Rasmussen and Williams 2006), and from "
        f"{counted(summary['runs'], 'run')} of the model. In the base case, a 95% bound on their "
        f"error in any mean or end of an interval was {fixed(max(worst, 0.001), 3)} of that "
        f"output's standard deviation; we accepted {summary['tolerated_mean']:g}."
    )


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


PROJECTION = Contents(
    Words("project", "Projection", "projection"),
    results=(projection_section, differences_section),
    methods=projection_methods_section,
    appendix=(
        fuller_projections_section,
        projection_error_section,
    ),
)
