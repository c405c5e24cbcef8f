"""What a reader must know before quoting the figures of a decision."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from locum.decision.net_benefit import sample_losses
from locum.decision.samples import Samples
from locum.problem.errors import listed
from locum.workflows.cea.questions import Questions
from locum.workflows.cea.research import CLEAR_Z, MIN_REGRESSED
from locum.workflows.result import Check

# A probability may be off by 1/√n (two standard errors): 0.1 with 100 samples, 0.03 with 1,000.
MIN_SAMPLES, USUAL_SAMPLES = 100, 1000
# EVPI rests only on the samples in which another strategy wins. It is called rough if there are
# fewer than the conventional 30 of them, or if its standard error is over a tenth of it.
MIN_REVERSALS, MAX_RELATIVE_SE = 30, 0.1
MIN_QUOTED_SHARE = 0.001  # of EVPI, which is quoted to three digits; a smaller value reads as zero
MAX_REPEATED_SHARE = 0.1  # of the samples; so many copies understate the errors by about 10%


def threshold(wtp: float) -> str:
    return f"{wtp:,.12g}"


def checks(samples: Samples, tables: Mapping[str, pd.DataFrame]) -> list[Check]:
    if (n := len(samples)) == 1:
        return []
    finding = f"There are {n:,} samples; every figure comes with its Monte Carlo error."
    if n < MIN_SAMPLES:
        finding = (
            f"{n} samples are too few for the probabilities, the value of information or their "
            f"errors to mean much. Use {USUAL_SAMPLES:,} or more."
        )
    found = [Check("samples", n >= MIN_SAMPLES, finding)]
    missed = [
        name
        for table, key in (("evppi", "parameter"), ("evsi", "study"))
        if table in tables
        for name in tables[table].query("is_understated == True")[key].unique()
    ]
    if missed:
        finding = (
            f"The value of information on {listed(missed)} is too low, by more than its error "
            "shows: the regression misses part of how these parameters act together. Read it as a "
            "lower bound, or use smaller groups."
        )
        found.append(Check("regression", False, finding))
    return found


def cautions(
    samples: Samples, questions: Questions, tables: Mapping[str, pd.DataFrame]
) -> list[str]:
    found, n = [], len(samples)
    if questions.is_wtp_assumed:
        found.append(
            f"No willingness to pay was given, so {listed(map(threshold, questions.wtp))} were "
            "used. Set wtp to the threshold that applies to you."
        )
    if len(samples.strategies) == 1:
        return [*found, "There is only one strategy, so nothing is compared."]
    if n == 1:
        return [
            *found,
            "With one value for each strategy there is no uncertainty to analyse: acceptability "
            "and the value of information need the samples of a PSA.",
        ]
    if n < MIN_REGRESSED and samples.parameters:
        found.append(f"EVPPI and EVSI are left empty: they need {MIN_REGRESSED} samples.")
    if MIN_SAMPLES <= n < USUAL_SAMPLES:
        found.append(
            f"With only {n} samples, a probability may be off by {1 / np.sqrt(n):.2f}, and EVPPI "
            f"is rough. Use {USUAL_SAMPLES:,} or more for figures that you publish."
        )
    return found + _repeats(samples) + _imprecise_figures(samples, tables) + _unclear_values(tables)


def _repeats(samples: Samples) -> list[str]:
    if samples.blocks:
        return []
    rows = pd.DataFrame(np.hstack([samples.cost, samples.effect, samples.values]))
    repeats = int(rows.duplicated().sum())
    if repeats <= MAX_REPEATED_SHARE * len(samples):
        return []
    return [
        f"{repeats:,} of the {len(samples):,} samples repeat another exactly. The errors take "
        "samples to be independent, so are too small if these are copies of fewer draws."
    ]


def _unstable_icers(icer: pd.DataFrame) -> list[str]:
    error = np.hypot(icer.incremental_effect_se, icer.incremental_effect_emulator_se)
    if not (unstable := list(icer.strategy[icer.incremental_effect <= CLEAR_Z * error])):
        return []
    return [
        f"The ICER of {listed(unstable)} is unstable: the incremental effect is within its error "
        "of zero. Go by net benefit."
    ]


def _imprecise_figures(samples: Samples, tables: Mapping[str, pd.DataFrame]) -> list[str]:
    n, evpi = len(samples), tables["evpi"]
    found = _unstable_icers(tables["icer"]) if "icer" in tables else []
    reversals = np.array([(sample_losses(samples, wtp) > 0).sum(axis=1).min() for wtp in evpi.wtp])
    is_certain = reversals == 0
    is_rough = ~is_certain & ((reversals < MIN_REVERSALS) | (evpi.se > MAX_RELATIVE_SE * evpi.evpi))
    if is_rough.any():
        found.append(
            f"EVPI at {listed(map(threshold, evpi.wtp[is_rough]))} rests on few samples, so it and "
            "each EVPPI there are rough. More samples would make them more precise."
        )
    if is_certain.any():
        rare = f"Outcomes rarer than 3 in {n:,}"
        if samples.cost_errors is not None:
            rare = "Outcomes so rare that no real run met them"
        found.append(
            f"At {listed(map(threshold, evpi.wtp[is_certain]))}, one strategy is best in every "
            f"sample, so EVPI is zero. {rare} may have been missed."
        )
    return found


def _unclear_values(tables: Mapping[str, pd.DataFrame]) -> list[str]:
    """Only values that are large enough for a reader to quote or rank."""
    found = []
    for name in ("evppi", "evsi"):
        if name not in tables or tables[name].empty:
            continue
        table = tables[name][~tables[name].is_clear & (tables[name].share >= MIN_QUOTED_SHARE)]
        label = "{parameter}" if name == "evppi" else "{study} of size {size}"
        labels = np.array([label.format(**row) for row in table.to_dict("records")])
        places = [
            f"{listed(labels[table.wtp == wtp], 4)} at {threshold(wtp)}"
            for wtp in table.wtp.unique()
        ]
        if places:
            more = "; and more" if len(places) > 3 else ""
            found.append(
                f"{name.upper()} cannot be told from zero for {'; '.join(places[:3])}{more}. "
                f"See is_clear in {name}.csv, and do not rank these."
            )
    return found
