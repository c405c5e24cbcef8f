"""A paragraph on the projections for a paper's methods."""

from collections.abc import Mapping
from typing import Any

from locum.problem.errors import listed
from locum.report.blocks import Section
from locum.report.decision.sampling import sampling_sentences
from locum.report.methods import methods_of
from locum.report.stored_result import StoredResult
from locum.report.wording import counted, fixed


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
        "Gaussian process emulators (Rasmussen and Williams 2006) predicted the outputs, from "
        f"{counted(summary['runs'], 'run')} of the model. In the base case, a 95% bound on their "
        f"error in any mean or end of an interval was {fixed(max(worst, 0.001), 3)} of that "
        f"output's standard deviation; we accepted {summary['tolerated_mean']:g}."
    )
