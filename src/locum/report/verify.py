"""What real runs at new draws showed of the posterior and the PSA."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from locum.report.blocks import Block, Paragraph, Section, TableBlock
from locum.report.methods import methods_of
from locum.report.outline import Contents
from locum.report.stored_result import StoredResult
from locum.report.verdict import Words
from locum.report.wording import counted, fixed, fixed_or_small

MAX_ROWS = 20  # of figures for each result; changes.csv has them all
SUBJECTS = {"calibrate": "posterior", "psa": "PSA"}
LIMITS = (
    "The runs lie where the result has draws. They cannot find another region that fits, and "
    "could all have missed an error that affects under {share}% of the draws."
)
RULE_OF_THREE = 3  # n random runs all miss a share of 3/n with a probability of about 5%


def changes_section(analysis: StoredResult) -> Section | None:
    if (table := analysis.table("changes")) is None:
        return None
    change, se, tolerance = map(table.numbers, ("change", "se", "tolerance"))
    worded = analysis.terms.worded
    columns: dict[str, Sequence[str]] = {
        "Figure": [worded(each[0].upper() + each[1:]) for each in table.text("figure")],
        "Change": [fixed_or_small(value, 3) for value in change],
        "Monte Carlo error": [fixed_or_small(value, 3) for value in se],
        "Accepted": [fixed_or_small(value, 3) for value in tolerance],
        "Unit": table.text("unit"),
    }
    order, blocks = np.argsort(-np.abs(change) / tolerance, kind="stable"), list[Block]()
    for name, record in analysis.summary["tested"].items():
        if not len(rows := order[np.array(table.text("result"))[order] == name]):
            continue
        caption = f"How real runs change the figures of the {SUBJECTS[name]}, the largest first."
        caption += f" verify/changes.csv has all {len(rows):,}." * (len(rows) > MAX_ROWS)
        text = f"The {SUBJECTS[name]}: {record['outcome']}. {worded(record['finding'])}"
        text += _weights(record)
        share = math.ceil(100 * RULE_OF_THREE / max(record["draws"], RULE_OF_THREE))
        blocks.append(Paragraph(f"{text} {LIMITS.format(share=share)}"))
        blocks.append(TableBlock.of(caption, columns, rows[:MAX_ROWS].tolist()))
    return Section("What real runs change", blocks)


def _weights(record: Mapping[str, Any]) -> str:
    if record.get("pareto_k") is None:
        return ""
    return (
        f" The weights are worth {record['effective_draws']:.0f} equal ones. Their Pareto k is "
        f"{fixed(record['pareto_k'], 2)}, with a limit of {fixed(record['pareto_limit'], 2)}"
        f"{', which does not apply to weights so even' * record['even_weights']}."
    )


def methods_section(analysis: StoredResult) -> Section:
    sentences = []
    for name, record in analysis.summary["tested"].items():
        if "shift" not in record:
            continue
        draws, shift = counted(record["draws"], "random draw"), fixed_or_small(record["shift"], 2)
        how = (
            "Each was weighted by its real over its emulated likelihood, with Pareto smoothing "
            "(Vehtari et al. 2024) and a regression of the log weights as a control variate."
            if "pareto_k" in record
            else "Their residuals from the emulator were carried over to all the draws."
        )
        sentences += [
            f"To verify the {SUBJECTS[name]}, the model itself was run at {draws} of it. {how}",
            f"Each run simulated {record['run_size']:,} individuals, a size chosen for the power "
            "of the test."
            if "run_size" in record
            else "",
            f"The largest shift of a mean was {shift} sd (jackknife standard error "
            f"{fixed_or_small(record['shift_se'], 2)}).",
        ]
    return methods_of(
        "Methods of the verification",
        sentences or ["No result was tested."],
        analysis.summary,
        analysis.terms,
    )


VERIFICATION = Contents(
    Words(
        "verify",
        "Verification",
        "verification",
        "It tests the emulators where the results have draws, not the model, priors or targets.",
        "Read the warnings below too.",
        "Do not say that these results were verified.",
        lambda words, summary: (
            f"The {words.noun} rests on {counted(summary['runs'], 'run')} of the model."
        ),
    ),
    methods=methods_section,
    appendix=(changes_section,),
)
