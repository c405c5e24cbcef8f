"""From one table of one population to samples, with an account of how it was read."""

import re
from dataclasses import dataclass, replace

import numpy as np

from locum.decision.samples import Samples
from locum.files.tables import Table
from locum.problem.arrays import Matrix
from locum.problem.categories import declared
from locum.problem.errors import InputError, listed
from locum.study.cea.cells import MAX_LISTED, complete_columns
from locum.study.cea.headers import AVERTED, OTHER_UNIT, Header, is_harm
from locum.study.cea.hints import ColumnHints
from locum.study.cea.increments import find_increments
from locum.study.cea.other_figures import find_other_figures
from locum.study.cea.outcomes import Outcomes, find_outcomes
from locum.study.cea.pairing import sorted_columns
from locum.study.cea.parameters import other_columns
from locum.study.cea.rows import Rows, rows_of
from locum.study.cea.subgroups import refuse_blocks, refuse_repeats
from locum.workflows.cea.intervals import can_name_outcome

COMPARATOR, INTERVENTION = "comparator", "intervention"  # where a table of increments names none
MAX_YEARS = 150  # no person has a larger effect, in years
ONE_COMPARATOR = (
    "All the increments are taken to be over one comparator. If each is over the next cheapest "
    "strategy instead, the results are wrong: give the total costs and effects."
)
HEALTH_BENEFIT = re.compile(r"(?i)nhb|health")


@dataclass(frozen=True)
class Reading:
    """The samples, the lines that say how the table was read, and warnings."""

    samples: Samples
    account: list[str]
    cautions: list[str]
    is_per_person: bool = True


def read_samples(table: Table, hints: ColumnHints) -> Reading:
    layout = find_outcomes(table, hints)
    used = {*layout.columns, *hints.ignore, layout.strategy, hints.cohort}
    spare = [column for column in table.columns if column not in used]
    refuse_repeats(table, [layout.strategy] if layout.strategy else [], spare, hints)
    found, lines, cautions = _rows(table, layout, spare, hints)
    cost, effect = _costs_and_effects(table, layout, found, hints)
    refuse_blocks(
        table, [each for each in spare if each != found.sample], found, cost, effect, hints
    )
    cautions += sorted_columns(table, layout.columns, found, hints)
    cautions += [
        f'By its name "{header.column}" is in other units, but its numbers are taken as they '
        "stand. The willingness to pay must be in those same units, or the decision is wrong."
        for header in layout.headers[0]
        if OTHER_UNIT.search(header.style)
    ]

    figures, doubts = find_other_figures(found.strategies, cost, effect, table.name)
    cautions += doubts
    differences: list[int] = []
    if layout.is_net_benefit:
        lines.append("Net benefit is given alone, so there is no ICER, plane or curve.")
    else:
        cautions += _check_direction(layout, effect, hints, table.name)
        is_chosen = bool(hints.cost and hints.effect) or layout.are_increments
        differences, doubts = find_increments(found.strategies, cost, effect, is_chosen)
        cautions += doubts
    extra = dict.fromkeys(differences, "differences between strategies")
    extra |= dict.fromkeys(figures, "errors or bounds of the strategies")
    kept = [k for k in range(len(found.strategies)) if k not in extra]
    lines = [line for k, line in enumerate(lines) if layout.strategy or k not in extra]
    lines[MAX_LISTED:] = ["... and the others likewise"] * (len(lines) > MAX_LISTED)
    lines += _not_used({found.strategies[k]: why for k, why in extra.items()})
    rows = found.rows[:, kept] if layout.strategy else found.rows
    found = replace(found, strategies=tuple(found.strategies[k] for k in kept), rows=rows)
    if hints.harm:
        effect = -effect
        lines.append("The effect is a harm, so its sign is reversed.")
    samples = Samples(
        found.strategies, cost[:, kept], effect[:, kept], (), np.empty((len(cost), 0))
    )
    if layout.are_increments:
        samples = _with_comparator(samples)
        lines.append("These are increments over a comparator, whose own values are zero.")
        cautions += [ONE_COMPARATOR] * (len(samples.strategies) > 2)

    others = other_columns(table, spare, found, samples, hints)
    people = _people(table, hints)
    lines += [f"The values are totals for {people:,.12g} people, and are divided by that."] * (
        people != 1
    )
    outcomes = {
        name: each / people
        for name, each in others.outcomes.items()
        if each.shape == samples.cost.shape and np.isfinite(each).all() and can_name_outcome(name)
    }
    values = np.array(list(others.parameters.values())).reshape(-1, len(samples)).T
    samples = replace(
        samples,
        cost=samples.cost / people,
        effect=samples.effect / people,
        parameters=tuple(others.parameters),
        values=values,
        is_net_benefit=layout.is_net_benefit,
        outcomes=outcomes,
    )
    reported = {column for name in outcomes for column in others.columns.get(name, [name])}
    unused = {column: why for column, why in others.unused.items() if column not in reported}
    unused |= dict.fromkeys(hints.ignore, "as asked")
    lines.append(
        f"Parameters: {listed(declared(samples.parameters), 40) or 'none, so there is no EVPPI'}."
    )
    lines += [f"Further outcomes: {listed(outcomes, 40)}."] * bool(outcomes)
    lines += _not_used(unused)
    totals = [] if hints.per or hints.cohort else _seem_totals(samples, layout, hints)
    size = f"{len(samples):,} samples of" if len(samples) > 1 else "one value for each of"
    count = len(samples.strategies)
    opening = f"Read {table.name} as {size} {count} strateg{'ies' if count > 1 else 'y'}."
    account = [opening, *(f"  {line}" for line in lines)]
    return Reading(samples, account, cautions + others.cautions + totals, not totals)


def _not_used(reasons: dict[str, str]) -> list[str]:
    return [
        f"Not used ({why}): {listed((name for name in reasons if reasons[name] == why), 40)}."
        for why in dict.fromkeys(reasons.values())
    ]


def _rows(
    table: Table, layout: Outcomes, spare: list[str], hints: ColumnHints
) -> tuple[Rows, list[str], list[str]]:
    """Where each strategy is, the lines that say so, and warnings."""

    def source(headers: tuple[Header, ...]) -> str:
        kinds = ["net benefit"] if layout.is_net_benefit else ["cost", "effect"]
        return ", ".join(
            f"{kind} from {'minus ' * (each.sign < 0)}{each.column}"
            for kind, each in zip(kinds, headers, strict=True)
        )

    if not layout.strategy:
        names = tuple(headers[0].strategy or INTERVENTION for headers in layout.headers)
        lines = [f"{name}: {source(h)}" for name, h in zip(names, layout.headers, strict=True)]
        return Rows(names, np.arange(len(table))[:, None], hints.sample), lines, []
    found = rows_of(table, layout.strategy, hints.sample, spare)
    lines = [f"Strategies from {layout.strategy}, {source(layout.headers[0])}."]
    if found.sample or len(found.rows) == 1:
        return found, lines + [f"Rows are paired by {found.sample}."] * bool(found.sample), []
    caution = (
        "No column numbers the samples, so each strategy's rows were paired in their order. If "
        "that is wrong, so is all but the means: name a column with --sample."
    )
    return found, lines, [caution] * (len(found.strategies) > 1)


def _costs_and_effects(
    table: Table, layout: Outcomes, found: Rows, hints: ColumnHints
) -> tuple[Matrix, Matrix]:
    """Net benefit alone is a saving, with no effect."""
    signs = [header.sign for side in zip(*layout.headers, strict=True) for header in side]
    sides = np.hsplit(complete_columns(table, layout.columns) * signs, len(layout.headers[0]))
    sides = [side[found.rows, 0] if layout.strategy else side for side in sides]
    if not layout.is_net_benefit:
        return sides[0], sides[1]
    wtp = _threshold(table, layout, hints)
    in_money = [wtp if HEALTH_BENEFIT.search(each.style) else 1 for (each,) in layout.headers]
    return -sides[0] * in_money, np.zeros(sides[0].shape)


def _threshold(table: Table, layout: Outcomes, hints: ColumnHints) -> float:
    """The one willingness to pay at which net benefit was calculated."""
    start = f"{table.name} gives net benefit alone ({listed(layout.columns, 3)})"
    if hints.harm:
        raise InputError(f"{start}, so it has no effect for --harm to reverse. Leave that out.")
    if len(hints.wtp) != 1:
        raise InputError(
            f"{start}, which holds at one willingness to pay only.\nPass --wtp once, with the "
            "value at which it was calculated. For any other, give costs and effects."
        )
    for column in table.columns:
        is_stated = column.casefold() == "wtp" and column not in hints.ignore
        if is_stated and (stated := set(table.numbers(column))) != {*hints.wtp}:
            amounts = listed(f"{each:g}" for each in sorted(stated))
            raise InputError(
                f'{start}, and by "{column}" it holds at {amounts}.'
                f"\nPass that as --wtp, and choose its rows with --where {column}=VALUE."
            )
    return hints.wtp[0]


def _with_comparator(samples: Samples) -> Samples:
    """A strategy of zeros is added, unless the table has it."""
    if not np.abs(np.stack([samples.cost, samples.effect])).sum(axis=(0, 1)).all():
        return samples
    cost, effect = (np.pad(each, [(0, 0), (1, 0)]) for each in (samples.cost, samples.effect))
    name = f"{COMPARATOR} (baseline)" if COMPARATOR in samples.strategies else COMPARATOR
    return replace(samples, strategies=(name, *samples.strategies), cost=cost, effect=effect)


def _people(table: Table, hints: ColumnHints) -> float:
    """Of whom the values are totals."""
    if hints.cohort is None:
        return hints.per or 1.0
    sizes = np.unique(complete_columns(table, [hints.cohort]))
    if len(sizes) > 1 or sizes[0] <= 0 or hints.per not in (None, sizes[0]):
        raise InputError(
            f'{table.name}: "{hints.cohort}" gives the size of the cohort as '
            f"{listed(f'{size:,.12g}' for size in sizes)}.\nIt must be one number above zero, and "
            f'the same as --per. To go by --per alone, pass --ignore "{hints.cohort}".'
        )
    return float(sizes[0])


def _seem_totals(samples: Samples, layout: Outcomes, hints: ColumnHints) -> list[str]:
    years = samples.cost / (hints.wtp[0] or np.inf) if samples.is_net_benefit else samples.effect
    if np.abs(years.mean(axis=0)).max() <= MAX_YEARS:
        return []
    return [
        f'"{layout.columns[-1]}" is too large for the years of one person, so the values may be '
        "totals for a cohort. Every figure is in the table's own units, and those for a population "
        "take them to be one person's. Pass --per N for totals of N people, or --per 1."
    ]


def _check_direction(layout: Outcomes, values: Matrix, hints: ColumnHints, place: str) -> list[str]:
    """Refuse or warn of an effect that is named as a harm: as a gain it reverses the decision."""
    effect = layout.headers[0][1]
    if hints.harm and AVERTED.search(effect.style):
        return [
            f'By its name "{effect.column}" counts a gain, but with --harm LESS of it is taken to '
            "be better. If more is better, the decision here is wrong: leave out --harm."
        ]
    if hints.harm and values.max() < 0:
        return [
            f'Every value of "{effect.column}" is below zero, as if its sign had been reversed '
            "already. If so, the decision here is wrong: leave out --harm."
        ]
    if AVERTED.search(effect.style) and not layout.are_increments and values.any(axis=0).all():
        return [
            f'By its name "{effect.column}" is counted against a comparator, which is not among '
            "the strategies. If it is one of the choices, add its cost and an effect of zero."
        ]
    if hints.harm or not is_harm(effect.style):
        return []
    if not hints.effect:
        raise InputError(
            f'{place}: by its name, "{effect.column}" may count a harm.\nIf less is better, pass '
            f'--harm. Only if more is better, pass --effect "{effect.style}".'
        )
    return [
        f'By its name "{effect.column}" counts a harm, but MORE of it is taken to be better. If '
        "less is better, the decision here is wrong: run again with --harm."
    ]
