"""What the sections on a decision all read from its results."""

import math
import re
from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from locum.decision.intervals import MAX_TRUSTED_SD, TOLERATED_SD
from locum.problem.arrays import Mask, Matrix, Vector
from locum.problem.marginals import Z_95
from locum.report.stored_result import Columns, StoredResult
from locum.report.terms import Terms
from locum.report.wording import Printed, fixed, rounded_up
from locum.workflows.cea.checks import threshold

MAX_THRESHOLDS = 3  # with figures and tables of their own; more would bury the rest
MAX_DECIMALS = 10
AVERTED = re.compile(r" (averted|avoided)$")


@dataclass(frozen=True)
class Units:
    """The units of a decision. Results hold a harm with its sign reversed, as an amount averted."""

    terms: Terms
    harm: bool

    @property
    def sign(self) -> int:
        """Times a stored total effect, it gives that effect as the model did."""
        return -1 if self.harm else 1

    @property
    def averted(self) -> str:
        return " averted" * self.harm

    @property
    def cost(self) -> str:
        return self.terms.cost_unit

    @property
    def effect(self) -> str:
        return self.terms.effect_unit

    @property
    def gain(self) -> str:
        """Of an incremental effect."""
        return self.terms.effects + self.averted + self.terms.per

    @property
    def wtp(self) -> str:
        return self.terms.wtp_unit + self.averted

    def ratio(self, value: float | str) -> str:
        return self.terms.ratio(value) + self.averted

    def money(self, value: float) -> str:
        """For a sentence. Sums have no decimals or two, unless they are under one unit."""
        size = abs(value)
        return self.terms.money(fixed(value, 2 * int(size < 10)) if 1 <= size < 100 else value)

    def price(self, wtp: float) -> str:
        """A stated willingness to pay, to follow "at"."""
        if {"currency", "effect"} & self.terms.units.keys():
            return self.ratio(threshold(wtp))
        return f"a willingness to pay of {threshold(wtp)}"

    def in_money(self, title: str) -> str:
        """A column's title. A unit that was not given is left out, here and below."""
        return f"{title} ({self.terms.currency})" if "currency" in self.terms.units else title

    def in_ratio(self, title: str) -> str:
        is_given = {"currency", "effect"} <= self.terms.units.keys()
        return f"{title} ({self.wtp})" if is_given else title

    def in_effect(self, title: str, is_gain: bool = False) -> str:
        if "effect" in self.terms.units:
            return f"{title} ({self.terms.effects}{self.averted * is_gain})"
        return f"{title} ({'harm' + self.averted * is_gain})" if self.harm else title


def units_of(analysis: StoredResult) -> Units:
    terms, harm = analysis.terms, bool(analysis.summary.get("harm"))
    if harm and "effect" in terms.units:
        lost = AVERTED.sub("", terms.units["effect"])
        terms = replace(terms, units={**terms.units, "effect": lost})
    return Units(terms, harm)


@dataclass(frozen=True)
class DecisionCurves:
    """`curves.csv`. Each matrix has a row a willingness to pay and a column a strategy."""

    table: Columns
    names: list[str]  # in the user's words

    @property
    def wtp(self) -> Vector:
        return self.values("wtp")[:, 0]

    @property
    def is_best(self) -> Mask:
        return self.table.flags("is_best").reshape(-1, len(self.names))

    def values(self, column: str) -> Matrix:
        return self.table.numbers(column).reshape(-1, len(self.names))

    def margins(self, column: str) -> Matrix:
        return margins(self.table, f"{column}_").reshape(-1, len(self.names))


def curves_in(table: Columns | None) -> DecisionCurves | None:
    """None when there is no uncertainty, or nothing to compare."""
    names = list(dict.fromkeys(table.labels("strategy"))) if table else []
    return DecisionCurves(table, names) if table and len(names) > 1 else None


def strategy_labels(analysis: StoredResult) -> dict[str, str]:
    names = analysis.summary["strategies"]
    return dict(zip(names, analysis.terms.labelled(names), strict=True))


def reference_of(analysis: StoredResult) -> str:
    """By default the first strategy listed, which may differ between subgroups."""
    benefit = analysis.table("benefit")
    names = benefit.text("strategy") if benefit else analysis.summary["strategies"]
    compared = intervals_of(analysis, "incremental_net_benefit")
    return next(name for name in names if name not in compared)


def intervals_of(
    analysis: StoredResult, quantity: str, wtp: float | None = None
) -> dict[str, Vector]:
    """The mean and the ends of its credible interval, by strategy. Older results have none."""
    table = analysis.table("intervals")
    if not (table := table and table.where("quantity", quantity)):
        return {}
    figures = np.column_stack([table.numbers(column) for column in ("mean", "q025", "q975")])
    rows, names = range(len(table)) if wtp is None else rows_at(table, wtp), table.text("strategy")
    return {names[row]: figures[row] for row in rows}


def interval_note(analysis: StoredResult, quantities: Mapping[str, str]) -> str:
    """For a table's footnote, where emulator error in these quantities is over its tolerance."""
    errors = analysis.summary.get("interval_errors", {})
    return "".join(
        f" Emulator error could move {words}, or an end of its interval, by {errors[name]:.2g} sd."
        + " Do not quote those intervals." * (errors[name] > MAX_TRUSTED_SD)
        for name, words in quantities.items()
        if errors.get(name, 0) > TOLERATED_SD
    )


def decimals_for(values: Vector, width: float = 0.0) -> int:
    """Enough for three digits of the usual gap between neighbours, and one of the smallest.

    Beside credible intervals of this `width`, three digits of that are enough for the former.
    """
    gaps = np.diff(np.unique(values))
    gaps = gaps[gaps > 1e-9 * np.abs(values).max()]
    usual = np.median(gaps) / 100 if gaps.size else np.abs(values).max() / 1000
    step = min(max(usual, np.nan_to_num(width) / 1000), gaps.min(initial=np.inf))
    return int(np.clip(-np.floor(np.log10(step or 1)), 0, MAX_DECIMALS))


def money_error(analysis: StoredResult, error: float) -> str:
    terms = analysis.terms
    return terms.money(fixed(math.ceil(error), 0) if error > 1 else rounded_up(error)) + terms.per


def numerical_note(analysis: StoredResult, largest: str) -> str:
    """It starts with a space, to end a table's footnote."""
    sources = "the samples and the emulator" if is_emulated(analysis) else "the number of samples"
    return f" Numerical error, from {sources}, has a standard error of at most {largest}."


def probability_cell(probability: float) -> Printed:
    """To the whole percent that sentences give. It is never rounded to 0 or 1."""
    if 0 < probability < 0.01 or 0.99 < probability < 1:
        return Printed("<0.01" if probability < 0.5 else ">0.99", probability)
    return fixed(probability, 2)


def quoted(label: str) -> str:
    """For a sentence, in which a label of several words would run into the others."""
    return f"“{label}”" if " " in label else label


def errors(table: Columns, prefix: str = "") -> Vector:
    """The Monte Carlo and emulator errors together."""
    return np.hypot(table.numbers(f"{prefix}se"), table.numbers(f"{prefix}emulator_se"))


def margins(table: Columns, prefix: str = "") -> Vector:
    """Half the width of a 95% interval."""
    return Z_95 * np.nan_to_num(errors(table, prefix))


def is_emulated(analysis: StoredResult) -> bool:
    return analysis.summary["method"] == "emulated"


def is_from_table(analysis: StoredResult) -> bool:
    return analysis.summary["method"] == "table"


def is_net_benefit(analysis: StoredResult) -> bool:
    """Whether the samples gave net benefit alone, without costs and effects."""
    return analysis.summary.get("net_benefit_only", False)


def is_uncertain(analysis: StoredResult) -> bool:
    return analysis.summary["samples"] > 1 and len(analysis.summary["strategies"]) > 1


def error_source(analysis: StoredResult) -> str:
    return "Monte Carlo and emulator error" if is_emulated(analysis) else "Monte Carlo error"


def featured(analysis: StoredResult) -> list[float]:
    """The stated values of willingness to pay; of many, the lowest, middle and highest."""
    wtp = analysis.summary["wtp"]
    return wtp if len(wtp) <= MAX_THRESHOLDS else [wtp[0], middle(analysis), wtp[-1]]


def middle(analysis: StoredResult) -> float:
    return analysis.summary["wtp"][(len(analysis.summary["wtp"]) - 1) // 2]


def rows_at(table: Columns, wtp: float) -> np.ndarray:
    return np.flatnonzero(np.isclose(table.numbers("wtp"), wtp, rtol=1e-12, atol=0))


def stated(wtp: float) -> Printed:
    return Printed(threshold(wtp), wtp)
