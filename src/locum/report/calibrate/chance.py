"""A calibration to one realisation: its data beside the model's, and the words for its methods."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from locum.problem.errors import listed
from locum.report.blocks import Block, Paragraph, Section, TableBlock
from locum.report.marks import BLUE, line
from locum.report.stored_result import Columns, StoredResult
from locum.report.targets import (
    CLOSE,
    IN_APPENDIX,
    MAX_IN_PAPER,
    agreement,
    group_figure,
    groups_with_x,
    labels_with_use,
    residual_figure,
    ungrouped,
    unit_column,
)
from locum.report.wording import counted, fixed, number, percent, with_interval

ENDS = ("predicted_low", "predicted_high")


def realisations_section(analysis: StoredResult, fit: Columns) -> Section:
    groups, z, shares = groups_with_x(fit), fit.numbers("z"), analysis.summary["chance"]
    sentences = [
        "The targets are one realisation of the model, so they are compared with its runs at the "
        "posterior.",
        *agreement("The mean of those runs", fit, z, CLOSE, " SD"),
    ]
    for kind, words in (("died_out", "died out"), ("took_off", "far outgrew the data")):
        if shares[kind] >= 0.005:
            sentences.append(f"The {percent(shares[kind])} of runs that {words} are left out.")
    is_short = len(fit) <= MAX_IN_PAPER
    blocks: list[Block] = [Paragraph(" ".join(sentences + [IN_APPENDIX] * (not is_short)))]
    if groups:
        caption = "The targets, and the spread of the model's realisations at the posterior."
        note = (
            "The band holds the model's own chance and the uncertainty of the parameters. A wave "
            "that is early is early at every date, so a long stretch on one side is no misfit."
        )
        curves = {"Mean of realisations": ("predicted", line(BLUE))}
        blocks.append(group_figure(fit, groups, caption, curves, ENDS, note, "95% of realisations"))
    if (rest := np.flatnonzero(ungrouped(groups, z))).size:
        caption = f"Standardised residuals of the {'other ' if groups else ''}targets."
        blocks.append(residual_figure(fit, rest, caption, z, CLOSE, "SD of realisations"))
    return Section("Fit to targets", [*blocks, realisations_table(fit)] if is_short else blocks)


def realisations_table(fit: Columns) -> TableBlock:
    values = zip(*map(fit.numbers, ("value", "low", "high")), strict=True)
    columns: dict[str, Sequence[str]] = {
        "Target": labels_with_use(fit),
        **unit_column(fit),
        "Value": [number(x[0]) if np.isnan(x[1]) else with_interval(*x) for x in values],
        "Realisations": list(map(with_interval, *map(fit.numbers, ("predicted", *ENDS)))),
        "Residual": [fixed(z, 1) for z in fit.numbers("z")],
    }
    caption = "Each calibration target beside the mean (central 95%) of the model's realisations."
    note = (
        "The residual is in SDs of a realisation, with any error of the target added, and "
        "positive when the model is above."
    )
    return TableBlock.of(caption, columns, note=note)


def likelihood_sentences(summary: Mapping[str, Any]) -> list[str]:
    counts, shares = summary.get("premises", {}).get("likelihoods", {}), summary["chance"]
    errors = [
        f"{kind} for {counted(n, 'target')}" for kind, n in counts.items() if kind != "unknown"
    ]
    exact = counts.get("unknown", 0)
    others = shares["died_out"] + shares["took_off"] + shares["failed"]
    return [
        "The targets were taken to be one realisation of the stochastic model, whose own variation "
        "entered a synthetic likelihood (see Wood 2010).",
        f"Observation error was {listed(errors)}, and was drawn for each run." * bool(errors),
        f"We took {counted(exact, 'target')} to be observed exactly." * bool(exact),
        "Each target, in order of time, was normal given the parameters and the earlier targets, "
        "with a mean and a log SD that were polynomials in them, and with counts as intervals.",
        "This was conditional on a run ending within a factor of ten of the data's size, and the "
        "probability of that, from a probit regression, was a factor of the likelihood."
        * bool(others),
    ]


def emulator_sentences(summary: Mapping[str, Any]) -> list[str]:
    details, tested = summary["emulator"], summary["chance"]["held_out"]
    kinds = sorted(set(details["transforms"].values()))
    scales = ["their own" if kind == "none" else f"the {kind}" for kind in kinds]
    return [
        f"The regressions were Bayesian, and were fitted to {counted(details['runs'], 'run')}, "
        f"with the targets on {' or '.join(scales)} scale.",
        "Error in their means was propagated to the posterior, and the effect of error in their "
        "means and SDs together was bounded.",
        f"The normal approximation, the spread and the recovery of parameters were tested on the "
        f"latest {counted(tested, 'run')}, with regressions fitted to the earlier ones."
        * bool(tested),
    ]
