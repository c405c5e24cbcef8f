"""A paragraph on the decision for a paper's methods. It says only what the results record."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from locum.problem.categories import declared
from locum.problem.errors import listed, never_zero
from locum.report.blocks import Section
from locum.report.decision.emulator import widening_of
from locum.report.decision.information import population_of
from locum.report.decision.results import (
    is_emulated,
    is_from_table,
    is_net_benefit,
    is_uncertain,
    quoted,
    units_of,
)
from locum.report.decision.sampling import sampling_sentences
from locum.report.decision.studies import arms_of, best_sizes
from locum.report.methods import NEW_PARAGRAPH, methods_of, network_sentence
from locum.report.stored_result import StoredResult
from locum.report.wording import counted, fixed
from locum.workflows.cea.checks import threshold

STOPPED = {
    "converged": "Runs stopped by a rule on emulator error.",
    "budget": "Runs stopped at the budget.",
    "no-simulator": "The runs had already been made, and no more were added.",
}


def decision_methods_section(analysis: StoredResult) -> Section:
    summary = analysis.summary
    count, subgroups = len(summary["strategies"]), summary.get("subgroups", ())
    units = units_of(analysis)
    prices = [units.terms.money(threshold(wtp)) for wtp in summary["wtp"]]
    ratios = (
        "by incremental cost-effectiveness ratios, after removing dominated and extendedly "
        "dominated ones, and "
    )
    sentences = [
        f"We compared {count:,} strategies {ratios * (not is_net_benefit(analysis))}by net benefit "
        f"(Stinnett and Mullahy 1998) at a willingness to pay of {listed(prices)} per "
        f"{units.terms.effect}{units.averted}."
        if count > 1
        else "There was one strategy, so no comparison was made.",
        "The effect is a harm, so less of it counted as a gain." * units.harm,
        f"Each of {len(subgroups):,} subgroups was analysed alone." * (len(subgroups) > 1),
        *_samples(analysis),
        NEW_PARAGRAPH,
        *(_emulation(analysis) if is_emulated(analysis) else ()),
        NEW_PARAGRAPH,
        *(_uncertainty(analysis) if is_uncertain(analysis) else ()),
        NEW_PARAGRAPH,
    ]
    heading = "Methods of the decision" + " from a table" * is_from_table(analysis)
    has_inputs = bool(analysis.table("inputs"))
    return methods_of(heading, sentences, summary, analysis.terms, has_inputs=has_inputs)


def _samples(analysis: StoredResult) -> list[str]:
    summary = analysis.summary
    samples = counted(summary["samples"], "sample")
    calibrated = declared(summary.get("calibrated") or ())
    if summary["samples"] == 1:
        return ["Each strategy had one cost and one effect, so uncertainty was not analysed."]
    if is_from_table(analysis):
        sizes = sorted({each["samples"] for each in summary.get("subgroups", ())})
        samples = f"{sizes[0]:,} to {sizes[-1]:,} samples" if len(sizes) > 1 else samples
        return [f"We used {samples} from an existing probabilistic sensitivity analysis."]
    count = len(summary["parameters"])
    source = "drawn from the stated distributions"
    if calibrated:
        source = "drawn jointly from the calibration's posterior"
    if 0 < len(calibrated) < count:
        source = f"{len(calibrated):,} {source} and the rest from the stated distributions"
    text = f"The probabilistic sensitivity analysis had {samples} of {counted(count, 'parameter')}"
    direct = "The model itself was run at each sample; no emulator was used."
    blocks = ""
    if summary.get("blocks"):
        blocks = (
            f"The samples formed {summary['blocks']} independent blocks of scrambled Sobol points "
            "(Sobol' 1967), and the Monte Carlo errors of means and probabilities came from the "
            "spread between blocks."
        )
    return [f"{text}, {source}.", blocks, "" if is_emulated(analysis) else direct]


def _emulation(analysis: StoredResult) -> list[str]:
    summary, history = analysis.summary, analysis.table("history")
    emulator, runs = summary.get("emulator", {}), counted(summary["runs"], "run")
    is_default = emulator.get("family", "gp") == "gp"
    sentences = [
        "Costs and effects were predicted by Gaussian process emulators (Rasmussen and Williams "
        f"2006) of the differences between strategies, from {runs} of the model."
    ]
    sentences = sentences if is_default else _other_family(emulator, runs)
    if outcomes := summary.get("outcomes"):
        names = listed(map(quoted, analysis.terms.labelled(outcomes)))
        sentences.append(f"Further outcomes ({names}) were emulated in the same way.")
    if is_default and history and len(history) > 1:
        sentences.append("Later runs were chosen where emulator error bore most on the decision.")
    if "tolerated_interval" in summary:
        sentences.append("The rule for stopping also covered the ends of the credible intervals.")
    if summary.get("stochastic"):
        sentences.append(
            "The model is stochastic; its mean was emulated, so that its noise did not count as "
            "parameter uncertainty."
        )
    sentences += sampling_sentences(summary)
    sentences.append(STOPPED.get(summary.get("stopped", ""), ""))
    if analysis.table("held_out"):
        factor = widening_of(analysis)
        widened = f" and widened by a factor of up to {factor}" if factor else ""
        sentences.append(f"The emulators' error bars were validated on held-out runs{widened}.")
    if history:
        ceac, evpi = (history.numbers(f"{name}_error")[-1] for name in ("ceac", "evpi"))
        sentences.append(
            "Sample paths of the emulators were propagated to the results; the 95% bounds on "
            f"emulator error were {never_zero(fixed(ceac, 3))} in acceptability and "
            f"{never_zero(fixed(100 * evpi, 1))}% in the value of perfect information."
        )
    return sentences


def _other_family(emulator: Mapping[str, Any], runs: str) -> list[str]:
    from locum.emulators.families import DESCRIPTIONS

    families = dict.fromkeys(emulator.get("chosen", {}).values() or [emulator["family"]])
    kinds = " or ".join(f"a {DESCRIPTIONS[family]}" for family in families)
    how = ", chosen for each difference by cross-validation" * bool(emulator.get("chosen"))
    return [
        f"Costs and effects were predicted from {runs} of the model, by emulating the differences "
        f"between strategies with {kinds}{how}.",
        network_sentence(emulator),
        "Gaussian processes (Rasmussen and Williams 2006) of the same runs guided the design and "
        "measured that emulator's bias, which is counted in its error.",
    ]


def _uncertainty(analysis: StoredResult) -> list[str]:
    summary = analysis.summary
    acceptability = "acceptability curves with their frontier (Fenwick et al. 2001)"
    if is_net_benefit(analysis):
        acceptability = "the probability that each strategy is the best"
    sentences = [
        "Results are means over the samples, and 95% credible intervals run from the 2.5th to the "
        "97.5th percentile; increments were taken within each sample."
        * bool(analysis.table("intervals")),
        f"We report {acceptability}, expected loss and the expected value of perfect information.",
    ]
    if _has(analysis, "evppi"):
        terms = ", adding interactions and a Gaussian process for several parameters together"
        is_joint = any(len(members) > 1 for members in (summary.get("groups") or {}).values())
        sentences.append(
            "The value of partial perfect information was estimated by regressing incremental net "
            f"benefit on the parameters (Strong et al. 2014), with penalised splines"
            f"{terms * is_joint}."
        )
    if analysis.table("oneway"):
        sentences.append("Net benefit given each parameter came from the same regressions.")
    if _has(analysis, "evsi"):
        studies = [
            f"a {study['distribution']} study of {listed(arms_of(analysis, name))}"
            for name, study in summary["studies"].items()
        ]
        sentences.append(
            f"The value of sample information, for {listed(studies)}, was estimated by regression "
            "on simulated summary statistics (Strong et al. 2015)."
        )
        if any("outputs" in study for study in summary["studies"].values()):
            sentences.append(
                "Where a study would measure an output of the model, its data were simulated about "
                "that output's value in each sample."
            )
        if best_sizes(analysis):
            sentences.append(
                "The best size of a study was that, of those tried, with the highest expected net "
                "benefit of sampling: its value to the population less its cost (Claxton and "
                "Posnett 1996). Its results were taken to reach the whole population at once."
            )
    if population := summary.get("population"):
        sentences.append(f"Population values are for {population_of(population)}.")
    return sentences


def _has(analysis: StoredResult, name: str) -> bool:
    table = analysis.table(name)
    return table is not None and bool(np.isfinite(table.numbers(name)).any())
