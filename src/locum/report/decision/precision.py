"""The numerical error of the main figures, for the technical appendix."""

from collections.abc import Iterator

import numpy as np

from locum.report.blocks import Section, TableBlock
from locum.report.decision.results import (
    is_emulated,
    is_uncertain,
    rows_at,
    strategy_labels,
    units_of,
)
from locum.report.stored_result import Columns, StoredResult
from locum.report.wording import amount

MAX_ICERS = 12  # on the frontier; a longer list is left to icer.csv


def precision_section(analysis: StoredResult) -> Section | None:
    if not is_uncertain(analysis):
        return None
    header = ["Figure", "Estimate", "Monte Carlo SE", "Emulator SE"][: 3 + is_emulated(analysis)]
    rows = [[name, *map(amount, values)][: len(header)] for name, values in _figures(analysis)]
    caption = (
        "The numerical error of the main figures, as standard errors (SE). They measure the "
        "precision of the calculation, and not the uncertainty of the decision."
    )
    note = f"The tables in {analysis.folder.name}/ give such errors for the other figures."
    if error := analysis.summary.get("interval_error"):
        note += (
            " Emulator error could move a mean, or an end of a credible interval, of a cost, an "
            f"effect or a net benefit by {error:.2g} of that quantity's sd (a 95% bound)."
        )
    if analysis.summary.get("calibrated"):
        note += (
            " These errors take the posterior as exact. Its own, which the calibration's checks "
            "bound, come on top and may be larger."
        )
    return Section("Numerical error in the decision", [TableBlock(caption, header, rows, note)])


def _figures(analysis: StoredResult) -> Iterator[tuple[str, list[float]]]:
    units, labels = units_of(analysis), strategy_labels(analysis)
    icer, ceac, evpi = map(analysis.table, ("icer", "ceac", "evpi"))
    if icer:
        for row in np.flatnonzero(np.isfinite(icer.numbers("icer")))[:MAX_ICERS]:
            name = units.in_ratio(f"ICER of {labels[icer.text('strategy')[row]]}")
            yield name, _with_errors(icer, "icer", "icer_", row)
    for each in analysis.summary["decisions"]:
        if not ("lead" in each and ceac and evpi):
            continue
        best, at, rows = labels[each["best"]], units.price(each["wtp"]), rows_at(ceac, each["wtp"])
        lead = [each[f"lead{ending}"] for ending in ("", "_se", "_emulator_se")]
        yield (
            units.in_money(f"Lead in net benefit of {best}, at {at}"),
            np.array(lead, float).tolist(),
        )
        row = rows[ceac.flags("is_best")[rows]][0]
        yield (
            f"Probability that {best} is best, at {at}",
            _with_errors(ceac, "probability", "", row),
        )
        row = rows_at(evpi, each["wtp"])[0]
        yield units.in_money(f"EVPI, at {at}"), _with_errors(evpi, "evpi", "", row)


def _with_errors(table: Columns, column: str, prefix: str, row: int) -> list[float]:
    return [table.numbers(name)[row] for name in (column, f"{prefix}se", f"{prefix}emulator_se")]
