"""A decision as it is printed. Its own uncertainty leads, and numerical error is a footnote."""

from collections.abc import Mapping
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from locum.problem.wording import amount, percent
from locum.workflows.cea.checks import threshold
from locum.workflows.cea.intervals import INCREMENTAL, NET_BENEFIT
from locum.workflows.cea.subgroups import SUBGROUP

MAX_ROWS, MAX_PARAMETERS = 20, 3  # of a table, and in a list of EVPPI; about a screenful in all
ICER_COLUMNS = ["strategy", "cost", "effect", "icer", "status"]
INTERVAL = "95% credible interval"

Tables: TypeAlias = Mapping[str, pd.DataFrame]


def decision_text(summary: Mapping[str, Any], tables: Tables) -> str:
    if "subgroups" not in summary:
        return _figures(summary, tables)
    parts = []
    for name in (each["name"] for each in summary["subgroups"]):
        own = {title: table[table[SUBGROUP] == name] for title, table in tables.items()}
        decisions = [each for each in summary["decisions"] if each[SUBGROUP] == name]
        parts.append(_figures({**summary, "decisions": decisions}, own))
    return "\n\n".join(parts)


def _figures(summary: Mapping[str, Any], tables: Tables) -> str:
    parts = [frontier_text(tables["icer"]) if "icer" in tables else _benefits(tables["benefit"])]
    if summary.get("harm"):
        parts[0] += "\nThe effect is a harm, and is shown with its sign reversed."
    for each in summary["decisions"]:
        at = {name: t[t.wtp == each["wtp"]] for name, t in tables.items() if "wtp" in t}
        lines = [*_net_benefits(at), *_information(at, summary), *_studies(at)]
        parts.append("\n  ".join([each["sentence"], *lines]))
    parts += [_outcomes(tables["intervals"], summary), _numerical_error(summary, tables["evpi"])]
    return "\n\n".join(filter(None, parts))


def frontier_text(icer: pd.DataFrame) -> str:
    shown = icer if len(icer) <= MAX_ROWS else icer[icer.status == "frontier"]
    formats = {"cost": amount, "effect": "{:.6g}".format, "icer": amount}
    shown = shown.filter([SUBGROUP, *ICER_COLUMNS])
    text = shown.to_string(index=False, na_rep="", formatters=formats)
    left = len(icer) - len(shown)
    return f"{text}\n... and {left} dominated strategies in icer.csv" if left else text


def _benefits(benefit: pd.DataFrame) -> str:
    shown = benefit.nlargest(MAX_ROWS, "net_benefit")
    shown = shown.filter([SUBGROUP, "strategy", "net_benefit", "expected_loss"])
    text, left = shown.to_string(index=False, float_format=amount), len(benefit) - len(shown)
    return f"{text}\n... and {left} more strategies in benefit.csv" if left else text


def _net_benefits(at: Tables) -> list[str]:
    """Each strategy against the reference, which has no increment of its own."""
    gains = at["intervals"][at["intervals"].quantity == NET_BENEFIT].set_index("strategy")
    if gains.empty or at["ceac"].empty:
        return []
    rows = []
    for row in at["ceac"].nlargest(MAX_ROWS, "probability").sort_index().itertuples():
        figures = ["reference", ""]
        if row.strategy in gains.index:
            mean, low, high = map(amount, gains.loc[row.strategy, ["mean", "q025", "q975"]])
            figures = [mean, f"{low} to {high}"]
        rows.append([row.strategy, *figures, percent(row.probability)])
    table = pd.DataFrame(rows, columns=["strategy", "incremental net benefit", INTERVAL, "best in"])
    left = len(at["ceac"]) - len(rows)
    more = [f"... and {left} more strategies in intervals.csv"] * bool(left)
    return [*table.to_string(index=False).splitlines(), *more]


def _information(at: Tables, summary: Mapping[str, Any]) -> list[str]:
    lines, evppi = [], at["evppi"]
    unit = "a person" if summary.get("per_person", True) else "in the table's own units"
    for row in at["evpi"].itertuples():
        whole = getattr(row, "population_evpi", None)
        rest = "" if whole is None else f", and {amount(whole)} for the population"
        lines.append(f"EVPI: {amount(row.evpi)} {unit}{rest}.")
    if len(evppi):
        largest = evppi[evppi.is_clear & ~evppi.is_group].nlargest(MAX_PARAMETERS, "evppi")
        for title, rows in (("Largest EVPPI", largest), ("EVPPI of groups", evppi[evppi.is_group])):
            values = [f"{row.parameter} {amount(row.evppi)}" for row in rows.itertuples()]
            lines += [f"{title}: {'; '.join(values)}."] if values else []
    return lines


def _studies(at: Tables) -> list[str]:
    lines = []
    for name, rows in at["evsi"].groupby("study", sort=False) if "evsi" in at else ():
        values = [f"{amount(row.evsi)} with {threshold(row.size)}" for row in rows.itertuples()]
        lines.append(f"EVSI of {name}: {'; '.join(values)}.")
        for best in rows[rows.is_best_size].itertuples() if "is_best_size" in rows else ():
            lines.append(
                f"The best size tried is {threshold(best.size)}, with an expected net benefit of "
                f"{amount(best.enbs)} after its cost of {amount(best.study_cost)}."
                if best.enbs > 0
                else f"No size of {name} that was tried is worth its cost."
            )
    return lines


def _outcomes(intervals: pd.DataFrame, summary: Mapping[str, Any]) -> str:
    names = [start + name for name in summary["outcomes"] for start in ("", INCREMENTAL)]
    if (rows := intervals[intervals.quantity.isin(names)]).empty:
        return ""
    rows = rows.sort_values("quantity", key=lambda column: column.map(names.index), kind="stable")
    shown = rows.head(MAX_ROWS).filter([SUBGROUP, "quantity", "strategy", "mean", "q025", "q975"])
    text = shown.to_string(
        index=False, na_rep="", float_format=lambda x: amount(x) if abs(x) >= 1000 else f"{x:.5g}"
    )
    left = len(rows) - len(shown)
    return f"{text}\n... and {left} more rows in intervals.csv" if left else text


def _numerical_error(summary: Mapping[str, Any], evpi: pd.DataFrame) -> str:
    leads = [(d["lead_se"], d["lead_emulator_se"]) for d in summary["decisions"] if "lead" in d]
    if evpi.empty or not leads:
        return ""
    sources = "the samples and the emulator" if summary["method"] == "emulated" else "the samples"
    lead, value = np.hypot(*np.transpose(leads)).max(), np.hypot(evpi.se, evpi.emulator_se).max()
    return (
        f"Numerical error, from {sources}: standard errors are at most {amount(lead)} for the best "
        f"strategy's lead and {amount(value)} for EVPI. The tables give the others."
    )
