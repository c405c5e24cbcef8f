"""Results as a notebook shows them: the report's verdict, then the main figures."""

import math
from collections.abc import Mapping
from typing import Any

import pandas as pd

from locum.files.category_columns import with_shares
from locum.report import verdict
from locum.report.blocks import Block, Items, Paragraph, TableBlock
from locum.report.templates import render
from locum.report.wording import amount, counted, interval, number

MAX_ROWS = 30  # of a table in a notebook: about a screenful


def posterior_html(summary: Mapping[str, Any], draws: pd.DataFrame) -> str:
    rows = [
        [
            str(name),
            number(x.mean(), x.std() / 2),
            number(x.std()),
            interval(*x.quantile([0.025, 0.975])),
        ]
        for name, x in with_shares(draws).items()
    ]
    caption = f"The posterior, from the {counted(len(draws), 'row')} of .draws."
    return _result(
        verdict.CALIBRATION,
        summary,
        TableBlock(caption, ["Parameter", "Mean", "SD", "95% interval"], rows),
    )


def optimum_html(summary: Mapping[str, Any], best: pd.DataFrame) -> str:
    error = "" if summary["loss_se"] is None else f" (standard error {number(summary['loss_se'])})"
    loss = number(_or_nan(summary["loss"]))
    caption = f"The best fit, in .best. Its loss ({summary['loss_kind']}) is {loss}{error}."
    rows = [
        [str(name), x if isinstance(x, str) else f"{x:.6g}"] for name, x in best.iloc[0].items()
    ]
    return _result(
        verdict.OPTIMIZATION, summary, TableBlock(caption, ["Parameter", "Best fit"], rows)
    )


def emulation_html(summary: Mapping[str, Any], best: pd.DataFrame | None) -> str:
    rows = [
        [name, number(_or_nan(tolerance)), number(_or_nan(summary["error_bound"][name]))]
        for name, tolerance in summary["tolerance"].items()
    ]
    caption = f"The accuracy of .emulator ({summary['emulator']['family']})."
    tables = [TableBlock(caption, ["Output", "Tolerance", "Error bound"], rows)]
    if best is not None:
        rows = [
            [
                name,
                value if isinstance(value, str) else number(value, (high - low) / 4),
                interval(low, high),
            ]
            for name, value, low, high in best[["name", "value", "low", "high"]].to_numpy()
        ]
        caption = "The best setting and the outputs there, in .best."
        tables.append(TableBlock(caption, ["Name", "Value", "95% interval"], rows))
    return _result(verdict.EMULATION, summary, *tables)


def decision_html(
    summary: Mapping[str, Any], icer: pd.DataFrame, evpi: pd.DataFrame, intervals: pd.DataFrame
) -> str:
    caption = "Costs and effects, in .icer."
    if summary.get("harm"):
        caption += " The effect is a harm, and is shown with its sign reversed."
    if len(icer) > MAX_ROWS:
        caption += f" Of {len(icer):,} strategies, only the frontier is shown."
        icer = icer[icer.status == "frontier"]
    columns: dict[str, list[str]] = {
        **_subgroup_column(icer),
        "Strategy": list(icer.strategy),
        "Cost": list(map(amount, icer.cost)),
        "Effect": [f"{effect:.6g}" for effect in icer.effect],
        "ICER": list(map(amount, icer.icer)),
        "Status": list(icer.status),
    }
    blocks: list[Block] = [TableBlock.of(caption, columns)] if len(icer) else []
    if len(gains := intervals[intervals.quantity == "incremental_net_benefit"].dropna()):
        caption = f"Incremental net benefit over {summary['reference']}, in .intervals."
        if len(gains) > MAX_ROWS:
            caption += f" Of {len(gains):,} rows, the {MAX_ROWS} largest are shown."
            gains = gains.nlargest(MAX_ROWS, "mean").sort_index()
        columns = _subgroup_column(gains) | {
            "Strategy": list(gains.strategy),
            "Willingness to pay": list(map(amount, gains.wtp)),
            "Mean": list(map(amount, gains["mean"])),
            "95% credible interval": [
                f"{amount(low)} to {amount(high)}" for low, high in gains[["q025", "q975"]].values
            ],
        }
        blocks.append(TableBlock.of(caption, columns))
    if len(evpi):
        columns = _subgroup_column(evpi) | {
            "Willingness to pay": list(map(amount, evpi.wtp)),
            "EVPI": list(map(amount, evpi.evpi)),
            "Standard error": list(map(amount, map(math.hypot, evpi.se, evpi.emulator_se))),
        }
        caption = "The expected value of perfect information, in .evpi."
        blocks.append(TableBlock.of(caption, columns))
    if "reading" in summary:
        blocks.append(Items("How the table was read", summary["reading"]))
    return _result(verdict.CEA if "reading" in summary else verdict.PSA, summary, *blocks)


def _subgroup_column(table: pd.DataFrame) -> dict[str, list[str]]:
    return {"Subgroup": list(table.subgroup)} if "subgroup" in table else {}


def study_html(title: str, summaries: Mapping[str, Mapping[str, Any]]) -> str:
    """The verdict of each analysis, from its summary under its title."""
    marks = {True: "✓ Trusted", False: "✗ Not trusted"}
    rows = [
        [name, marks[verdict.is_trusted(each)], each["method"], f"{each['runs']:,}"]
        for name, each in summaries.items()
    ]
    if not rows:
        return _html([Paragraph(f"Study: {title}. It has no results yet.")])
    caption = f"Study: {title}. Each verdict is on the study as locum last saw it."
    return _html([TableBlock(caption, ["Analysis", "Verdict", "Method", "Runs"], rows)])


def _result(words: verdict.Words, summary: Mapping[str, Any], *blocks: Block) -> str:
    return _html([*verdict.verdict_of(words, summary).blocks, *blocks])


def _html(blocks: list[Block]) -> str:
    return render("notebook.html", blocks=blocks, most_rows=MAX_ROWS)


def _or_nan(value: float | None) -> float:
    """A summary holds None for a number that is not finite."""
    return math.nan if value is None else value
