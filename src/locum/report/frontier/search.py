"""The evidence for the choice: the confirming runs, and the bound on regret as runs were added."""

import numpy as np

from locum.report.axes import RUNS, frame
from locum.report.blocks import Section, TableBlock
from locum.report.decision.results import units_of
from locum.report.figures import figure_block, panels, report_style
from locum.report.frontier.names import (
    at_price,
    joined,
    limited_outputs,
    prices,
    settings_columns,
    with_errors,
)
from locum.report.marks import INK, ORANGE, Style, dashed, line
from locum.report.stored_result import StoredResult
from locum.report.terms import titled
from locum.report.wording import fixed

BOUND: Style = line(INK, 1.5) | {"marker": "o", "markersize": 3}
TOLERANCE = dashed(ORANGE)


def confirmation_section(analysis: StoredResult) -> Section | None:
    if (table := analysis.table("confirmation")) is None:
        return None
    units = units_of(analysis)
    leads = {
        units.in_money(f"Lead, {kind}"): with_errors(
            table.numbers(kind), table.numbers(f"{kind}_se")
        )
        for kind in ("predicted", "observed")
    }
    columns = joined(
        {"Against": [role.capitalize() for role in table.text("role")]},
        prices(analysis, table),
        settings_columns(analysis, table),
        {"Pairs of runs": [fixed(count, 0) for count in table.numbers("pairs")], **leads},
    )
    caption = f"The chosen strategy's lead in net benefit{at_price(analysis)}, in confirming runs."
    note = (
        "Both runs of a pair had the same parameters. The predicted lead is the emulator's, "
        "without these runs. The observed lead adds its mean error in them. Each has 1.96 "
        "standard errors on either side, which from so few pairs is less than a 95% interval."
    )
    if limited_outputs(analysis):
        note += " A rival that does better may break a limit."
    return Section("Confirming runs", [TableBlock.of(caption, columns, note=note)])


@report_style()
def regret_section(analysis: StoredResult) -> Section | None:
    if (history := analysis.table("history")) is None:
        return None
    units, wtp = units_of(analysis), history.numbers("wtp")
    stated = np.unique(wtp)
    plots = panels(len(stated), "The bound on regret as runs were added")
    for axes, each in zip(plots, stated, strict=True):
        runs, regret, tolerance = (
            history.numbers(column)[wtp == each] for column in ("runs", "regret", "tolerance")
        )
        span, title = np.append(runs, runs.min() + 10), titled("Regret", units.cost)
        frame(axes, f"At {units.price(each)}", span, [0, *regret, *tolerance], RUNS, title)
        axes.plot(runs, tolerance, **TOLERANCE)
        axes.plot(runs, regret, **BOUND)
    caption = "The bound on regret after each round of runs."
    figure = figure_block(caption, plots, {"Bound": BOUND, "Tolerance": TOLERANCE})
    return Section("Progress of the search", [figure])
