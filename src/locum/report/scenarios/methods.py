"""How the scenarios were analysed, and the runs and the emulator error of each."""

from collections.abc import Mapping, Sequence
from typing import Any

from locum.report.blocks import Section, TableBlock
from locum.report.decision.sampling import sampling_sentences
from locum.report.methods import NEW_PARAGRAPH, methods_of
from locum.report.scenarios.cases import labels_of
from locum.report.scenarios.regions import calibration_sentences
from locum.report.stored_result import StoredResult
from locum.report.verdict import Words
from locum.report.wording import MISSING, Printed, counted, fixed, fixed_or_small, some_of
from locum.workflows.scenarios import BASE, POOLED, SCENARIO

HOW = {
    "borrowed": "The base case's emulator, corrected",
    "base emulator": "The base case's emulator",
    "emulated": "An emulator of its own",
    "direct": "A run at every sample",
    POOLED: "The subgroups, by their shares",
    "none": "No figures",
}


def runs_used(words: Words, summary: Mapping[str, Any]) -> str:
    sentence = Words(words.command, words.title).effort(words, summary)
    shared = " That includes the base case's runs, which are those of the probabilistic analysis."
    return sentence + shared * bool(summary.get("base_runs"))


def scenario_methods_section(analysis: StoredResult) -> Section:
    summary, sentences = analysis.summary, [*calibration_sentences(analysis), NEW_PARAGRAPH]
    refitted = any(each["recalibrate"] for each in summary["scenarios"])
    if rows := analysis.table("emulation"):
        own = [k for k, name in enumerate(rows.text(SCENARIO)) if name not in (BASE, POOLED)]
        methods, runs = [rows.text("method")[k] for k in own], int(rows.numbers("runs")[own].sum())
        count = {method: some_of(methods.count(method), len(own), "case") for method in HOW}
        sentences += [
            f"We repeated the probabilistic analysis in {counted(len(own), 'case')} (a "
            f"scenario or a subgroup), with {counted(runs, 'run')} beyond those of the base case.",
            f"We kept the base case's {summary['samples']:,} parameter samples: an input whose "
            "distribution changed kept its quantile in each sample.",
            "A new calibration's posterior was drawn independently of the base case's."
            * bool(refitted),
            (
                f"In {count['borrowed']}, we modelled each incremental cost and effect as a "
                "multiple of the base case's Gaussian process plus a second one for the difference "
                "(Kennedy and O'Hagan 2000), and carried the errors of both. We first repeated "
                "runs of the base case with their seeds, where the response had changed, then "
                "chose runs to reduce the error in acceptability and EVPI. We tested the error "
                "bars by four-fold cross-validation."
            )
            * ("borrowed" in methods),
            (
                f"In {count['base emulator']}, the inputs stayed within the range of the base "
                "case's runs, and we used its emulator as it stood."
            )
            * ("base emulator" in methods),
            f"In {count['emulated']}, a separate emulator proved more accurate, and we used that."
            * ("emulated" in methods),
            f"In {count['direct']}, we ran the model at every sample." * ("direct" in methods),
            *sampling_sentences(summary, "The base case's runs"),
            "A repeated run kept its size." * ("run_sizes" in summary and "borrowed" in methods),
        ]
    if analysis.table("heterogeneity"):
        sentences += [
            NEW_PARAGRAPH,
            "We pooled the subgroups by weighting their costs and effects by their shares within "
            "each sample. The value of letting the decision differ is the weighted sum of the "
            "subgroups' highest expected net benefits, less the highest pooled one (Coyle et al. "
            "2003; Espinoza et al. 2014).",
        ]
    # The base case's own methods give the inputs that it held.
    shown = summary | {"premises": summary.get("premises", {}) | {"held": {}}}
    return methods_of("Methods of the scenario analysis", sentences, shown, analysis.terms)


def emulation_section(analysis: StoredResult) -> Section | None:
    if (rows := analysis.table("emulation")) is None:
        return None
    labels, evpi = labels_of(analysis), rows.numbers("evpi_error")
    columns: dict[str, Sequence[str]] = {
        "Scenario or subgroup": [labels[name] for name in rows.text(SCENARIO)],
        "Figures from": [HOW[method] for method in rows.text("method")],
        "Runs": [fixed(runs, 0) for runs in rows.numbers("runs")],
        "Error in an acceptability": [fixed_or_small(x, 3) for x in rows.numbers("ceac_error")],
        "Error in EVPI": [
            Printed(f"{fixed_or_small(100 * x, 1)}%" if x >= 0 else MISSING, x) for x in evpi
        ],
        "Its checks": ["Passed" if each else "Failed" for each in rows.flags("passed")],
    }
    caption = "The runs behind each scenario, and 95% bounds on its emulator error."
    note = (
        "The bounds include the error that a scenario takes over from the base case's emulator. "
        "The runs leave out any that repeated another to test the model, which the verdict counts."
    )
    return Section(
        "Runs and emulator error by scenario", [TableBlock.of(caption, columns, note=note)]
    )
