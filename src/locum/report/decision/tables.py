"""How a table was read; then costs, effects, net benefit and outcomes, with their intervals."""

from collections.abc import Mapping, Sequence
from itertools import repeat

import numpy as np

from locum.problem.arrays import Indices, Vector
from locum.report.blocks import Block, Items, Section, TableBlock
from locum.report.decision.results import (
    decimals_for,
    errors,
    featured,
    interval_note,
    intervals_of,
    is_net_benefit,
    is_uncertain,
    numerical_note,
    probability_cell,
    reference_of,
    rows_at,
    stated,
    strategy_labels,
    units_of,
)
from locum.report.stored_result import Columns, StoredResult
from locum.report.wording import Printed, amount, estimate, fixed, rounded_up
from locum.workflows.cea.intervals import HEALTH_BENEFIT, INCREMENTAL, NET_BENEFIT

MAX_LISTED = 25  # strategies; of more, only the frontier is listed, to fit half a printed page
MAX_RANKED = 12  # strategies; they are ranked at each featured willingness to pay
KINDS = ("cost", "effect")
QUADRANTS = {  # by the signs of the incremental cost and effect
    (1, 1): "Costs more, gains more",
    (-1, -1): "Costs less, gains less",
    (0, 0): "The same",
    **dict.fromkeys([(-1, 1), (-1, 0), (0, 1)], "Dominant"),
    **dict.fromkeys([(1, -1), (1, 0), (0, -1)], "Dominated"),
}


def reading_section(analysis: StoredResult) -> Section | None:
    reading = analysis.summary.get("reading")
    return Section("The table", [Items("How it was read", reading)]) if reading else None


def tables_section(analysis: StoredResult) -> Section | None:
    icer, benefit = analysis.table("icer"), analysis.table("benefit")
    if benefit and is_net_benefit(analysis):
        return Section("Net benefit", [_benefit_table(analysis, benefit)])
    if icer is None:
        return None
    caption = f"{_figures_of(analysis, 'costs and effects')}, and the fully incremental analysis."
    totals = {kind: intervals_of(analysis, kind) for kind in KINDS}
    blocks: list[Block] = [icer_block(analysis, icer, caption, totals)]
    if benefit and len(icer) > 1:
        if analysis.table("intervals"):
            blocks.append(_increments_table(analysis, icer))
        blocks.append(_benefit_table(analysis, benefit))
    return Section("Costs and effects", blocks)


def icer_block(
    analysis: StoredResult,
    icer: Columns,
    caption: str,
    totals: Mapping[str, Mapping[str, Vector]] | None = None,
) -> TableBlock:
    """A table like icer.csv. `totals` may give the intervals of "cost" and of "effect"."""
    units, shown, every = units_of(analysis), _listed(icer), icer.text("strategy")
    names, labels = [every[row] for row in shown], icer.labels("strategy")
    status = np.array(icer.text("status"))
    columns: dict[str, Sequence[str]] = {"Strategy": [labels[row] for row in shown]}
    titles = {"cost": units.in_money("Cost"), "effect": units.in_effect("Effect")}
    gains = {"cost": units.in_money("Incremental cost")}
    gains["effect"] = units.in_effect("Incremental effect", is_gain=True)
    increments = {}
    for kind, sign in zip(KINDS, (1, units.sign), strict=True):
        decimals = decimals_for(means := icer.numbers(kind)[shown])
        columns[titles[kind]] = [fixed(sign * mean, decimals) for mean in means]
        if totals and totals[kind]:
            figures = sign * np.array([totals[kind][name] for name in names])
            means, (lows, highs) = figures[:, 0], np.sort(figures[:, 1:]).T
            columns[titles[kind]] = list(map(_estimate, means, lows, highs, repeat(decimals)))
        steps = icer.numbers(INCREMENTAL + kind)[shown]
        increments[gains[kind]] = [fixed(step, decimals) for step in steps]
    columns |= increments
    columns[units.in_ratio("ICER")] = list(map(amount, icer.numbers("icer")[shown]))
    columns["Status"] = [each.capitalize() for each in status[shown]]
    note = (
        "The cheapest strategy is first. Increments, and their ratio (ICER), are over the previous "
        "strategy on the frontier."
    )
    if (status != "frontier").any():
        note += (
            " A dominated strategy is beaten by another, and an extendedly dominated one by a mix "
            "of two."
        )
    if len(shown) < len(icer):
        extended = int(np.sum(status == "extendedly dominated"))
        note += (
            f" Of {len(icer):,} strategies, the {len(icer) - len(shown) - extended:,} dominated "
            f"and {extended:,} extendedly dominated are in {analysis.folder.name}/{icer.path.name} "
            "only."
        )
    if totals:
        note += interval_note(analysis, {kind: f"a mean {kind}" for kind in KINDS})
    if "icer_emulator_se" in icer.names:
        shares = errors(icer, "icer_") / np.where(
            icer.numbers("icer"), icer.numbers("icer"), np.nan
        )
        if worst := np.nan_to_num(shares).max():
            note += numerical_note(analysis, f"{rounded_up(100 * worst)}% of an ICER")
    return TableBlock.of(caption, columns, note=note)


def outcomes_section(analysis: StoredResult) -> Section | None:
    terms, icer = analysis.terms, analysis.table("icer")
    outcomes = [
        each for each in analysis.summary.get("outcomes", ()) if intervals_of(analysis, each)
    ]
    if not outcomes:
        return None
    labels, reference, rows = strategy_labels(analysis), reference_of(analysis), []
    for outcome in outcomes:
        totals, gaps = (intervals_of(analysis, start + outcome) for start in ("", INCREMENTAL))
        names = [icer.text("strategy")[row] for row in _listed(icer)] if icer else list(totals)
        cells = zip(_estimates(totals, names), _estimates(gaps, names, True), strict=True)
        for name, (total, gap) in zip(names, cells, strict=True):
            rows.append([terms.heading(outcome), labels[name], total, gap])
    header = ["Outcome", "Strategy", "Value", f"Difference from {labels[reference]}"]
    caption = f"{_figures_of(analysis, 'outcomes')}, besides costs and effects."
    return Section("Further outcomes", [TableBlock(caption, header, rows)])


def _listed(icer: Columns) -> Indices:
    is_efficient = np.array(icer.text("status")) == "frontier"
    return np.flatnonzero(is_efficient | (len(icer) <= MAX_LISTED))


def _figures_of(analysis: StoredResult, what: str) -> str:
    """The start of a caption."""
    if analysis.summary["samples"] == 1:
        return what.capitalize() + analysis.terms.per
    intervals = " (95% credible interval)" * bool(analysis.table("intervals"))
    return f"Mean {what}{analysis.terms.per}{intervals}"


def _estimates(
    figures: Mapping[str, Vector], names: Sequence[str], is_increment: bool = False
) -> list[str]:
    """With one number of decimals. A strategy that has no figures gets a dash."""
    rows = np.array([figures.get(name, np.full(3, np.nan)) for name in names])
    known = rows[np.isfinite(rows[:, 0])]
    means = np.append(known[:, 0], [0] * (is_increment or not len(known)))
    decimals = decimals_for(means, np.median(known[:, 2] - known[:, 1]) if len(known) else 0)
    return [_estimate(mean, low, high, decimals) for mean, low, high in rows]


def _estimate(mean: float, low: float, high: float, decimals: int) -> str:
    """What is the same in every sample is shown without an interval."""
    if low == high:
        return Printed(fixed(mean, decimals), mean, low, high)
    return estimate(mean, low, high, decimals)


def _increments_table(analysis: StoredResult, icer: Columns) -> TableBlock:
    units, labels, reference = units_of(analysis), strategy_labels(analysis), reference_of(analysis)
    cost, effect = (intervals_of(analysis, INCREMENTAL + kind) for kind in KINDS)
    names = [name for name in np.array(icer.text("strategy"))[_listed(icer)] if name in cost]
    names = names or list(cost)[:MAX_RANKED]  # the reference dominates a long list
    means = np.array([[cost[name][0], effect[name][0]] for name in names])
    ratios = [c / e if c * e > 0 else np.nan for c, e in means]
    columns: dict[str, Sequence[str]] = {
        "Strategy": [labels[name] for name in names],
        units.in_money("Incremental cost"): _estimates(cost, names, True),
        units.in_effect("Incremental effect", is_gain=True): _estimates(effect, names, True),
        units.in_ratio("Pairwise ICER"): list(map(amount, ratios)),
        "On average": [QUADRANTS[int(c), int(e)] for c, e in np.sign(means)],
    }
    caption = f"{_figures_of(analysis, 'incremental costs and effects')}"
    note = "A pairwise ICER is the ratio of the means."
    if len(icer) > 2:
        note += " It ignores the other strategies, so choose by the fully incremental analysis."
    if (means < 0).all(axis=1).any():
        note += " Where a strategy costs less and gains less, a higher ratio favours it."
    note += interval_note(analysis, {INCREMENTAL + k: f"a mean incremental {k}" for k in KINDS})
    return TableBlock.of(f"{caption}, against {labels[reference]}.", columns, note=note)


def _benefit_table(analysis: StoredResult, benefit: Columns) -> TableBlock:
    units, labels, ceac = units_of(analysis), strategy_labels(analysis), analysis.table("ceac")
    loss, every = benefit.numbers("expected_loss"), benefit.text("strategy")
    columns: dict[str, list[str]] = {}
    for wtp in featured(analysis):
        rows = rows_at(benefit, wtp)
        order = np.argsort(loss[rows], kind="stable")[:MAX_RANKED]
        names, values = [every[k] for k in rows[order]], benefit.numbers("net_benefit")[rows[order]]
        part: dict[str, Sequence[str]] = {
            units.in_ratio("Willingness to pay"): [stated(wtp)] * len(names),
            "Strategy": [labels[name] for name in names],
            units.in_money("Net benefit"): [fixed(x, decimals_for(values)) for x in values],
        }
        titles = {NET_BENEFIT: units.in_money("Incremental net benefit")}
        titles[HEALTH_BENEFIT] = units.in_effect("Incremental net health benefit", is_gain=True)
        for quantity, title in titles.items():
            if intervals_of(analysis, quantity):
                part[title] = _estimates(intervals_of(analysis, quantity, wtp), names, True)
        if ceac:
            chances = ceac.numbers("probability")[rows_at(ceac, wtp)[order]]
            part["Probability cost-effective"] = list(map(probability_cell, chances))
        for title, cells in part.items():
            columns.setdefault(title, []).extend(cells)
    caption = f"{_figures_of(analysis, 'net benefit')}, with the best strategy first."
    note = "Net benefit is the effect times the willingness to pay, less the cost."
    note += " The effect is a harm, so it counts as a loss." * units.harm
    note += interval_note(analysis, {NET_BENEFIT: "a mean incremental net benefit"})
    if intervals_of(analysis, NET_BENEFIT):
        caption += f" Increments are over {labels[reference_of(analysis)]}."
    if len(rows) > MAX_RANKED:
        note += f" These are the best {MAX_RANKED} of {len(rows):,}."
    if ceac and is_uncertain(analysis):
        note += " Choose by its mean: the strategy that is most often the best may be another."
        if worst := np.nan_to_num(errors(ceac)).max():
            note += numerical_note(analysis, f"{rounded_up(worst)} in a probability")
    return TableBlock.of(caption, columns, note=note)
