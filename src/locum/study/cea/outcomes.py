"""Which columns hold the costs and effects: as totals, as increments, or as net benefit alone."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from locum.files.tables import Table
from locum.problem.errors import InputError, listed
from locum.study.cea.cells import MAX_LISTED, complete_columns, distinct
from locum.study.cea.headers import (
    AVERTED,
    BENEFIT,
    COST,
    EFFECT,
    GAINED,
    HARM_HINT,
    INCREMENTS,
    RATIO,
    UNDISCOUNTED,
    Header,
    headers_like,
    headers_of,
    increment_headers,
    paired,
    unmarked,
)
from locum.study.cea.hints import ColumnHints
from locum.study.cea.other_figures import FIGURE
from locum.study.cea.parameters import counts_rows, per_strategy
from locum.study.cea.rows import SAMPLE, STRATEGY, is_called, keys_of, strategy_column
from locum.study.cea.sources import role_of

THRESHOLD = re.compile(r"(?i)[\W_]*(?:wtp)?[\W_]*(?<![\d.])(\d{4,}|\d+k)\b|_?(\d{4,}|\d+k)_")
NET_COST = re.compile(r"(?i)net[\W_]*costs?")  # beside a gain, it is net of the comparator's
MIN_RELATIVE_SIZE = 0.01  # of a strategy's net benefit beside the largest; a judgement


@dataclass(frozen=True)
class Outcomes:
    """For each strategy its cost and effect, or its net benefit. A long table has one such."""

    headers: Sequence[tuple[Header, ...]]
    are_increments: bool = False  # against a comparator that may have no columns or rows
    strategy: str | None = None  # the column that names it, in a long table

    @property
    def columns(self) -> list[str]:
        return [header.column for side in zip(*self.headers, strict=True) for header in side]

    @property
    def is_net_benefit(self) -> bool:
        return len(self.headers[0]) == 1


def find_outcomes(table: Table, hints: ColumnHints) -> Outcomes:
    """The first layout that fits: totals, increments or net benefit."""
    taken = {*hints.settled, *table.grid.parameters}
    columns = [c for c in table.columns if c not in taken and not re.fullmatch(RATIO, c, re.I)]
    layouts = (_net_benefits,) if hints.net_benefit else (_totals, _increments, _net_benefits)
    found = next(filter(None, (layout(table, columns, hints) for layout in layouts)), None)
    if found is None:
        paired(*_candidates(table, columns, hints), table)  # names a cost with no effect
        raise InputError(
            f"{table.name}: no costs and effects were found among {listed(columns, MAX_LISTED)}.\n"
            "Name them cost_<strategy> and effect_<strategy>, or have the columns strategy, cost "
            f'and effect; or describe yours, as in --cost "c_*" --effect "u_*". {HARM_HINT} For '
            "net benefit alone, pass --net-benefit."
        )
    first, spare = found.headers[0][0], [each for each in columns if each not in found.columns]
    if len(set(found.columns)) < len(found.columns):
        raise InputError(
            f"{table.name}: {first.column} cannot be both a cost and an effect. Choose two."
        )
    if hints.strategy and first.strategy:
        raise InputError(
            f"{table.name}: --strategy is for a table with one column of costs, but {first.column} "
            f"is that of {first.strategy}.\nLeave it out, or name the columns with --cost and "
            "--effect."
        )
    if first.strategy or (found.are_increments and not keys_of(table, hints)["strategy"]):
        return found
    column = hints.strategy or strategy_column(table, spare)
    is_unsure = found.are_increments and not hints.strategy and "scenario" in column.casefold()
    if is_unsure and distinct(table, column) > 1:
        raise InputError(
            f'{table.name}: the values of "{column}" could be strategies against one comparator, '
            f'or analyses of their own.\nPass --strategy "{column}" or --subgroup "{column}".'
        )
    return replace(found, strategy=column)


def names_outcomes(names: Sequence[str], hints: ColumnHints) -> list[str]:
    """Those of the names that are costs and effects which go together, if any are."""
    sides = []
    for kind, pattern in ((COST, hints.cost), (EFFECT, hints.effect)):
        try:
            sides.append(headers_like(names, pattern, kind, "") if pattern else [])
        except InputError:
            return []
        sides[-1] = sides[-1] or [*headers_of(names, kind), *increment_headers(names, kind)]
    shared = _shared(*sides)
    return [header.column for side in sides for header in side if header.key in shared]


def _shared(costs: list[Header], effects: list[Header]) -> set[str]:
    return {each.key for each in costs} & {each.key for each in effects}


def _candidates(
    table: Table, columns: list[str], hints: ColumnHints
) -> tuple[list[Header], list[Header]]:
    """The headers that may be total costs, and total effects."""

    def candidates(kind: str, pattern: str | None) -> list[Header]:
        if pattern:
            return headers_like(columns, pattern, kind, table.name)
        found = headers_of(columns, kind) or headers_of(columns, kind, weak=True)
        return [each for each in found if not UNDISCOUNTED.search(each.strategy)] or found

    costs, effects = candidates(COST, hints.cost), candidates(EFFECT, hints.effect)
    if not hints.effect and not _shared(costs, effects):  # totals of cost, beside gains in effect
        gains = increment_headers(columns, EFFECT) or _things_averted(columns)
        gains = [each for each in gains if AVERTED.search(each.style)]
        effects = gains if _shared(costs, gains) else effects
    if not effects and not (hints.cost or headers_of(columns, COST)):
        costs = []
    whole = [[each for each in side if not each.strategy] for side in (costs, effects)]
    shared = _shared(costs, effects) - INCREMENTS - {""}
    is_long = hints.strategy or any(is_called(column, STRATEGY) for column in columns)
    if all(whole) and (is_long or len(shared) < 2):
        return whole[0], whole[1]
    if not shared:
        return costs, effects
    # A column that is just called cost is a parameter, and cost_drug_<strategy> is another outcome.
    names = [each.strategy for each in costs if each.key in shared]
    spare = [each.column for each in (*costs, *effects) if each.key not in shared]
    parts = {column for each in per_strategy(spare, names).values() for column in each}
    costs, effects = (
        [each for each in side if each.strategy and each.column not in parts]
        for side in (costs, effects)
    )
    return costs, effects


def _totals(table: Table, columns: list[str], hints: ColumnHints) -> Outcomes | None:
    costs, effects = _candidates(table, columns, hints)
    plain = [each for each in costs if not unmarked(each.column, COST)[1]]
    if not (shared := _shared(plain, effects) - INCREMENTS):
        return None
    is_relative = all(unmarked(each.column, EFFECT)[1] for each in effects if not each.strategy)
    if shared == {""} and is_relative and not _has_strategies(table, hints, columns):
        return None
    return Outcomes(paired(costs, effects, table))


def _has_strategies(table: Table, hints: ColumnHints, columns: list[str]) -> bool:
    labels = keys_of(table, hints)["strategy"] or filter(table.is_text, columns)
    return any(distinct(table, column) > 1 for column in labels)


def _increments(table: Table, columns: list[str], hints: ColumnHints) -> Outcomes | None:
    def candidates(kind: str, pattern: str | None) -> list[Header]:
        if not pattern:
            return increment_headers(columns, kind)
        return [
            replace(each, sign=unmarked(each.column, kind)[1] or 1)
            if each.key not in INCREMENTS
            else Header(each.column, "", each.column.casefold())
            for each in headers_like(columns, pattern, kind, table.name)
        ]

    costs, effects = candidates(COST, hints.cost), candidates(EFFECT, hints.effect)
    effects = effects or _things_averted(columns)
    costs = costs or [Header(c, "", c.casefold()) for c in columns if NET_COST.fullmatch(c)]
    if (
        effects
        and not costs
        and (plain := [c for c in headers_of(columns, COST) if not c.strategy])
    ):
        raise InputError(
            f'{table.name}: "{effects[0].column}" is counted against a comparator, but '
            f'"{plain[0].column}" could be a total or an increment.\nIf it is an increment, pass '
            f'--cost "{plain[0].column}". If it is a total, add the costs of the comparator.'
        )
    if not (shared := _shared(costs, effects)):
        return None
    if not any(
        unmarked(each.column, kind)[1] for kind, each in [(COST, costs[0]), (EFFECT, effects[0])]
    ):
        return None
    is_whole = "" in shared and sum(not re.fullmatch(FIGURE, key) for key in shared) < 3
    costs, effects = (
        [h for h in side if is_whole != bool(h.strategy)] for side in (costs, effects)
    )
    pairs = paired(costs, effects, table)
    saved, used = pairs[0][0], [each.column for pair in pairs for each in pair]
    spent = [each.column for each in headers_of(columns, COST) if each.column not in used]
    if saved.sign < 0 and spent and not hints.cost:
        raise InputError(
            f'{table.name}: "{saved.column}" could be the whole saving, or one to be set against '
            f'{listed(spent)}.\nIf it is the whole, pass --cost "{saved.style}". If not, add a '
            "column inc_cost with the net cost, and pass --cost inc_cost."
        )
    return Outcomes(pairs, are_increments=True)


def _things_averted(columns: list[str]) -> list[Header]:
    """Effects that only a verb shows to be such, as `infections_averted`."""
    shape = re.compile(rf"(?i)(?!.*cost)(.+(?:{GAINED}))(?:[\s_.:(\-]+(.+?)\)?)?")
    return [
        Header(m[0], m[2] or "", (m[0].replace(m[2], "*") if m[2] else m[0]).casefold())
        for m in filter(None, map(shape.fullmatch, columns))
    ]


def _net_benefits(table: Table, columns: list[str], hints: ColumnHints) -> Outcomes | None:
    if hints.cost or hints.effect:
        return None
    increments = increment_headers(columns, BENEFIT)
    relative = [each.column for each in increments]
    totals = headers_of([each for each in columns if each not in relative], BENEFIT)
    halves = [
        h for k in (COST, EFFECT) for h in headers_of(columns, k) + increment_headers(columns, k)
    ]
    names = {"", *(each.strategy for each in totals or increments)}
    if not hints.net_benefit and any(h.strategy in names or len(totals) == 1 for h in halves):
        return None  # the partner of a cost or an effect is missing
    is_named = hints.net_benefit or role_of(table.name)[0] == BENEFIT
    headers = totals or increments or (_bare_strategies(table, columns) if is_named else [])
    if not headers:
        return None
    is_long = bool(keys_of(table, hints)["strategy"])
    headers = [each for each in headers if is_long != bool(each.strategy)] or headers
    headers = _at_threshold(headers, hints, table)
    if len({each.key for each in headers}) < len(headers):
        raise InputError(
            f"{table.name}: {listed((each.column for each in headers), MAX_LISTED)} give more than "
            "one net benefit for a strategy.\nLeave some out with --ignore."
        )
    is_relative = not totals and bool(increments or unmarked(role_of(table.name)[1], BENEFIT)[1])
    return Outcomes([(each,) for each in headers], is_relative)


def _bare_strategies(table: Table, columns: list[str]) -> list[Header]:
    """Every column of numbers is the net benefit of the strategy after which it is named."""
    if others := names_outcomes(columns, ColumnHints()):
        raise InputError(
            f"{table.name}: net benefit is expected here, but {listed(others)} are named as costs "
            "and effects.\nLeave out --net-benefit, and any word for it in the file's name."
        )
    numeric = [c for c in columns if not (table.is_text(c) or is_called(c, SAMPLE) or c == "wtp")]
    numeric = [column for column in numeric if not counts_rows(table, column)]
    if len(numeric) == 1:
        return [Header(numeric[0], "", numeric[0].casefold())]
    sizes = np.abs(complete_columns(table, numeric)).mean(axis=0) if numeric else np.zeros(1)
    if len(small := np.flatnonzero((sizes > 0) & (sizes < MIN_RELATIVE_SIZE * sizes.max()))):
        raise InputError(
            f"{table.name}: {listed(numeric[k] for k in small)} could each be the net benefit of a "
            "strategy or, by its size, a parameter.\nPass --parameter for each parameter, or call "
            "the net benefits nb_<strategy>."
        )
    return [Header(column, column, "*") for column in numeric]


def _at_threshold(headers: list[Header], hints: ColumnHints, table: Table) -> list[Header]:
    """Where the headers state a willingness to pay, as `nmb_A_20k` does, those at the one given."""
    found = [THRESHOLD.search(each.strategy) for each in headers]
    stated = [float((m[1] or m[2]).lower().replace("k", "e3")) for m in found if m]
    bare = [replace(each, strategy=THRESHOLD.sub("", each.strategy)) for each in headers]
    is_repeated = len({each.key for each in bare}) < len(bare) or len(set(stated)) == 1
    if len(stated) < len(headers) or not is_repeated:
        return headers
    if kept := [each for each, wtp in zip(bare, stated, strict=True) if wtp in hints.wtp[:1]]:
        return kept
    raise InputError(
        f'{table.name}: by its name, "{headers[0].column}" is net benefit at a willingness to pay '
        f"of {stated[0]:,.12g}.\nPass --wtp {stated[0]:.12g}, or rename the columns."
    )
