"""What each scenario changes, and the decision under it."""

from collections.abc import Sequence

import numpy as np

from locum.problem.errors import listed
from locum.report.blocks import Block, Paragraph, Section, TableBlock
from locum.report.decision.inputs import distribution_text
from locum.report.decision.results import (
    decimals_for,
    errors,
    featured,
    probability_cell,
    rows_at,
    strategy_labels,
    units_of,
)
from locum.report.scenarios.cases import Case, cases_of, labels_of
from locum.report.stored_result import StoredResult
from locum.report.terms import Terms
from locum.report.verdict import is_trusted
from locum.report.wording import (
    MISSING,
    amount,
    decimals_of,
    estimate,
    exact,
    fixed,
    fixed_or_small,
    percent,
    rounded_up,
    some_of,
)
from locum.workflows.cea.intervals import INCREMENTAL, NET_BENEFIT
from locum.workflows.scenarios import POOLED

MAX_NAMED = 4  # scenarios in one sentence
DOUBT = "The scenario analysis is not trusted, so do not rely on what follows."
OWN = {"own_model": "Model", "own_targets": "Calibration targets", "recalibrate": "Calibration"}


def definitions_section(analysis: StoredResult) -> Section | None:
    labels, terms, rows = labels_of(analysis), analysis.terms, []
    for each in analysis.summary["scenarios"]:
        name = labels[each["name"]]
        name += f" ({100 * each['share']:.3g}% of people)" if each["share"] else ""
        changes = [
            [terms.heading(c["input"]), _value(c["base"], terms), _value(c["value"], terms)]
            for c in each["set"]
        ]
        own = [title for key, title in OWN.items() if each[key]]
        changes += [[title, "The study's", "Its own"] for title in own[:2]]
        rows += [[name, *change] for change in changes or [["Nothing", MISSING, MISSING]]]
    header = ["Scenario or subgroup", "What changes", "Base case", "Changed to"]
    caption = "How each scenario and subgroup differs from the base case."
    return Section("Scenarios and subgroups", [TableBlock(caption, header, rows)])


def _value(value: float | str, terms: Terms) -> str:
    """Text is a category's value, which may have a label, or else a distribution."""
    if isinstance(value, str):
        return terms.labels.get(value, distribution_text(value))
    return exact(value)


def robustness_section(analysis: StoredResult) -> Section | None:
    """For the paper's opening: whether the decision holds in the scenarios and subgroups."""
    cases, blocks = [each for each in cases_of(analysis) if each.share is None], list[Block]()
    for wtp in featured(analysis) if cases else ():
        blocks += [_reversals(analysis, cases, wtp)] if len(cases) > 1 else []
        blocks += _stratification(analysis, wtp)
    doubt = [] if is_trusted(analysis.summary) else [Paragraph(DOUBT)]
    return Section("In scenarios and subgroups", [*doubt, *blocks]) if blocks else None


def scenarios_section(analysis: StoredResult) -> Section | None:
    if len(cases := [each for each in cases_of(analysis) if each.share is None]) < 2:
        return None
    blocks = [_decisions(analysis, cases, wtp, "scenario") for wtp in featured(analysis)]
    return Section("Scenario analysis", blocks)


def subgroups_section(analysis: StoredResult) -> Section | None:
    if not (cases := [each for each in cases_of(analysis) if each.share is not None]):
        return None
    blocks = [_decisions(analysis, cases, wtp, "subgroup") for wtp in featured(analysis)]
    return Section("Subgroup analysis", blocks)


def _reversals(analysis: StoredResult, cases: Sequence[Case], wtp: float) -> Paragraph:
    labels, (base, *others) = strategy_labels(analysis), cases
    best = base.decision(wtp)["best"]
    changed = [each for each in others if each.decision(wtp)["best"] != best]
    kept = len(others) - len(changed)
    also = f"and in {some_of(kept, len(others), 'scenario')}" if kept else "only"
    text = (
        f"At {units_of(analysis).price(wtp)}, the strategy with the highest expected net benefit "
        f"was “{labels[best]}” in the base case {also}."
    )
    if changed:
        named = (f"“{labels[c.decision(wtp)['best']]}” under “{c.label}”" for c in changed)
        text += f" It was {listed(named, MAX_NAMED)}."
    if close := [f"“{each.label}”" for each in cases if not each.decision(wtp)["is_clear"]]:
        text += f" Under {listed(close, MAX_NAMED)}, the best two were within numerical error."
    return Paragraph(text)


def _stratification(analysis: StoredResult, wtp: float) -> list[Paragraph]:
    if (table := analysis.table("heterogeneity")) is None:
        return []
    (row,), terms = rows_at(table, wtp), analysis.terms
    value, low, high = (float(table.numbers(column)[row]) for column in ("value", "q025", "q975"))
    common = strategy_labels(analysis)[table.text("best_for_all")[row]]
    text = f"At {units_of(analysis).price(wtp)}, the best single strategy for all was “{common}”."
    if value <= 0:
        return [Paragraph(f"{text} It was also the best in each subgroup.")]
    interval = f"95% credible interval {terms.money(low)} to {terms.money(high)}"
    return [
        Paragraph(
            f"{text} Giving each subgroup its own best strategy would add {terms.money(value)}"
            f"{terms.per} in expected net benefit ({interval})."
        )
    ]


def _decisions(analysis: StoredResult, cases: Sequence[Case], wtp: float, kind: str) -> TableBlock:
    """The reference has no increments, so where it is the best, those of the next are shown."""
    units, labels, reference = (
        units_of(analysis),
        strategy_labels(analysis),
        analysis.summary["reference"],
    )
    decisions = [each.decision(wtp) for each in cases]
    shown = [each["runner_up" if each["best"] == reference else "best"] for each in decisions]
    evpi, worst = [], 0.0
    for each in cases:
        value, ceac = each.table("evpi"), each.table("ceac")
        assert value is not None and ceac is not None
        evpi.append(value.numbers("evpi")[rows_at(value, wtp)[0]])
        worst = max(worst, np.nan_to_num(errors(ceac))[rows_at(ceac, wtp)].max())
    cost, effect, benefit = (
        np.array([c.figures(quantity, name, at) for c, name in zip(cases, shown, strict=True)])
        for quantity, at in (
            (INCREMENTAL + "cost", None),
            (INCREMENTAL + "effect", None),
            (NET_BENEFIT, wtp),
        )
    )
    ratio = "Pairwise ICER" if len(labels) > 2 else "ICER"
    columns: dict[str, Sequence[str]] = {
        kind.capitalize(): [_with_share(each) for each in cases],
        "Best strategy": [labels[d["best"]] + "*" * (d["best"] == reference) for d in decisions],
        "Probability best": [probability_cell(each["probability"]) for each in decisions],
        units.in_money("Incr. cost"): _cells(cost[:, 0]),
        units.in_effect("Incr. effect", is_gain=True): _cells(effect[:, 0]),
        units.in_ratio(ratio): list(map(_ratio, cost[:, 0], effect[:, 0])),
        units.in_money("Incremental net benefit"): [
            estimate(mean, low, high, decimals_of(benefit[:, 0])) for mean, low, high in benefit
        ],
        units.in_money("EVPI"): _cells(np.array(evpi)),
    }
    caption = (
        f"The best strategy in each {kind} at {units.price(wtp)}, with its mean increments"
        f"{analysis.terms.per} over {labels[reference]} (95% credible interval)."
    )
    notes = ["The best strategy has the highest expected net benefit."]
    if seconds := [s for s, d in zip(shown, decisions, strict=True) if d["best"] == reference]:
        named = listed(labels[name] for name in dict.fromkeys(seconds))
        notes.append(f"*The increments are those of the next best strategy ({named}).")
    if len(labels) > 2:
        notes.append("The appendix has the fully incremental analysis.")
    if ((cost[:, 0] < 0) & (effect[:, 0] < 0)).any():
        notes.append("Where a strategy costs less and gains less, a higher ICER favours it.")
    notes.append(
        "Incr., incremental; EVPI, expected value of perfect information. Numerical standard "
        f"errors are at most {rounded_up(max(worst, 0.001))} in a probability."
    )
    return TableBlock.of(caption, columns, note=" ".join(notes))


def _ratio(cost: float, effect: float) -> str:
    if cost * effect > 0:
        return amount(cost / effect)
    return MISSING if cost == effect else "Dominant" if effect > cost else "Dominated"


def _with_share(case: Case) -> str:
    is_subgroup = case.share is not None and case.name != POOLED
    return f"{case.label} ({percent(case.share or 0)})" if is_subgroup else case.label


def _cells(values: np.ndarray) -> list[str]:
    return [fixed_or_small(value, decimals_of(values)) for value in values]


def frontiers_section(analysis: StoredResult) -> Section | None:
    units, rows, cases = units_of(analysis), [], cases_of(analysis)
    for case in cases:
        icer = case.table("icer")
        assert icer is not None
        cost, effect, ratio = (icer.numbers(column) for column in ("cost", "effect", "icer"))
        for k, (name, status) in enumerate(
            zip(icer.labels("strategy"), icer.text("status"), strict=True)
        ):
            totals = (
                fixed(cost[k], decimals_for(cost)),
                fixed(units.sign * effect[k], decimals_for(effect)),
            )
            rows.append([case.label, name, *totals, amount(ratio[k]), status.capitalize()])
    header = ["Scenario or subgroup", "Strategy", units.in_money("Cost"), units.in_effect("Effect")]
    header += [units.in_ratio("ICER"), "Status"]
    caption = (
        f"Mean costs and effects{analysis.terms.per}, and fully incremental ICERs, by scenario."
    )
    return (
        Section("Every strategy in every scenario", [TableBlock(caption, header, rows)])
        if rows
        else None
    )
