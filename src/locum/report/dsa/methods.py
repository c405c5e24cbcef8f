"""A paragraph on the deterministic analysis for a paper's methods."""

from locum.problem.categories import category_of
from locum.problem.errors import listed
from locum.report.blocks import Section
from locum.report.dsa.base_case import coverage_of
from locum.report.methods import NEW_PARAGRAPH, methods_of
from locum.report.stored_result import StoredResult
from locum.report.wording import counted

CALIBRATED_AT = {  # by the summary's "base"
    "mean": "their posterior means",
    "mode": "the mode of their posterior",
    "best draw": "the posterior draw that fitted the targets best, as the posterior mean fitted "
    "them badly",
}
SOURCES = {  # by the column "ends" of inputs.csv
    "range": "its stated range",
    "95% posterior interval": "its 95% posterior interval",
    "95% interval": "the 95% interval of its distribution",
}


def dsa_methods_section(analysis: StoredResult) -> Section:
    summary, inputs = analysis.summary, analysis.table("inputs")
    sources = [words for key, words in SOURCES.items() if inputs and key in inputs.text("ends")]
    groups = set(inputs.flags("calibrated")[inputs.numbers("followers") > 0]) if inputs else set()
    side, seeds = summary["map_side"], summary["replicates"]
    varied = counted(len(summary["parameters"]), "parameter")
    sentences = [
        _base_case(analysis),
        NEW_PARAGRAPH,
        f"In a one-way analysis (Briggs et al. 2012) of {varied}, the model was run with each "
        f"at both ends of {', or else '.join(sources)}.",
        "When a calibrated parameter was moved, the other calibrated ones followed their "
        "conditional means under the posterior, since moving it alone would break the fit to the "
        "targets." * (True in groups),
        "The calibration was not repeated when any other parameter was moved."
        * bool(summary["calibrated"] and set(summary["parameters"]) - set(summary["calibrated"])),
        "The other members of a joint distribution followed their conditional means."
        * (False in groups),
        NEW_PARAGRAPH,
        "Strategies were compared by net benefit (Stinnett and Mullahy 1998).",
        f"Each range was also run at {summary['points']:,} evenly spaced values."
        * (summary["points"] > 2),
        "Where the best strategy changed, or interpolation left that in doubt, further runs sought "
        "to bracket the change within 1% of its value.",
        coverage_of(analysis),
        f"Each two-way map has {side} by {side} cells. Net benefit was interpolated by a Gaussian "
        "process (Rasmussen and Williams 2006) between runs that were placed where the best "
        "strategy was most in doubt." * bool(summary["maps"]),
        f"Every point was run with the same {seeds:,} seeds, and Monte Carlo errors came from the "
        "differences within each seed." * (seeds > 1),
        f"Each run simulated {sizes[0]:,} individuals."
        if (sizes := summary.get("run_sizes"))
        else "",
        "That size was chosen from the Monte Carlo error of the base case and the ends; any "
        "smaller runs served only for that choice." * bool(sizes and seeds > 1),
        f"The analysis rests on {counted(summary['runs'], 'run')} of the model.",
    ]
    # The table of ranges says what was held; some of the fixed inputs were not.
    premises = {**summary.get("premises", {}), "held": {}}
    heading = "Methods of the deterministic analysis"
    return methods_of(heading, sentences, {**summary, "premises": premises}, analysis.terms)


def _base_case(analysis: StoredResult) -> str:
    summary = analysis.summary
    at = "every parameter at its mean or fixed value"
    if summary["calibrated"]:
        at = "each uncalibrated parameter at its mean or fixed value, and the calibrated ones at "
        at += CALIBRATED_AT[summary["base"]]
    seeds = summary["replicates"]
    made = f"the mean of runs with {seeds:,} seeds" if seeds > 1 else "a run of the model"
    text = f"The base case was {made}, with {at}."
    whole = summary.get("whole", ())
    if summary["base"] == "mean" and any(
        name in whole or category_of(name) for name in summary["calibrated"]
    ):
        text += (
            " Those means are conditional on the likeliest values of the discrete parameters, "
            "which the base case took."
        )
    if names := analysis.terms.labelled(summary["constrained"]):
        text += f" For {listed(names)} the mean was that under the constraints."
    return text
