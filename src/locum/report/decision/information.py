"""What perfect information could be worth: EVPI and EVPPI."""

from collections.abc import Sequence

import numpy as np

from locum.problem.arrays import Indices, Matrix
from locum.problem.categories import declared
from locum.report.blocks import Block, FigureBlock, Section, TableBlock
from locum.report.decision.curves import (
    MARKS,
    STATED,
    axis_end,
    bands_note,
    draw_estimate,
    spaced,
    wtp_axes,
)
from locum.report.decision.results import (
    DecisionCurves,
    curves_in,
    decimals_for,
    errors,
    featured,
    is_uncertain,
    money_error,
    numerical_note,
    rows_at,
    units_of,
)
from locum.report.figures import figure_block, report_style
from locum.report.marks import INK, Style, line
from locum.report.stored_result import Columns, StoredResult
from locum.report.terms import Terms, titled
from locum.report.wording import FOOTNOTE_MARKS, Printed, counted, fixed, number
from locum.workflows.cea.checks import MIN_QUOTED_SHARE, threshold

MAX_LISTED = 10  # single parameters, and again groups: together they fill half a printed page
MAX_CURVES = 6  # as many as have a colour of their own
MIN_CURVE_SHARE = 0.03  # of the highest EVPI; a curve that stays lower would lie on the axis
UNCLEAR, UNDERSTATED = FOOTNOTE_MARKS
FLAGS = {
    UNCLEAR: f" {UNCLEAR}Within its numerical error of zero.",
    UNDERSTATED: f" {UNDERSTATED}A lower bound.",
}
OUR_GROUPS = {"calibrated": "Calibrated parameters"}  # unless the user gives a label
MULTIPLES = {1e12: "trillion", 1e9: "billion", 1e6: "million"}


@report_style()
def information_section(analysis: StoredResult) -> Section | None:
    curves, evpi = curves_in(analysis.table("curves")), analysis.table("evpi")
    if evpi is None or not is_uncertain(analysis):
        return None
    blocks: list[Block] = [_curves_figure(analysis, curves)] if curves else []
    return Section("Value of information", [*blocks, _values_table(analysis, evpi)])


def population_of(population: dict[str, float]) -> str:
    people, years, rate = (population[name] for name in ("people", "years", "discount"))
    discount = f"discounted at {100 * rate:g}% a year" if rate else "undiscounted"
    return f"{threshold(people)} people a year for {counted(int(years), 'year')}, {discount}"


def large_sums(terms: Terms, largest: float) -> tuple[float, str]:
    """A divisor for sums of up to this size, and their unit, as in "£ million"."""
    size = next((size for size in MULTIPLES if largest >= size), 1.0)
    if size == 1 or "currency" in terms.units:
        return size, f"{terms.currency} {MULTIPLES.get(size, '')}".strip()
    return size, f"{MULTIPLES[size]}s of {terms.currency}"


def for_population(terms: Terms, value: float) -> str:
    """For a sentence, as in "£12.3 million"."""
    size, _ = large_sums(terms, abs(value))
    return terms.money(f"{number(value / size)} {MULTIPLES[size]}" if size > 1 else value)


def flagged(table: Columns, column: str, rows: Indices, decimals: int) -> list[str]:
    """Values of information, each with a mark of FLAGS if it needs one."""
    values, is_low = table.numbers(column), table.flags("is_understated")
    is_unclear = ~table.flags("is_clear") & (values.round(decimals) > 0)
    marks = np.where(is_low, UNDERSTATED, np.where(is_unclear, UNCLEAR, ""))
    return [Printed(fixed(values[row], decimals) + marks[row], values[row]) for row in rows]


def flags_note(cells: Sequence[str]) -> str:
    return "".join(text for mark, text in FLAGS.items() if any(x.endswith(mark) for x in cells))


def _curves_figure(analysis: StoredResult, curves: DecisionCurves) -> FigureBlock:
    end, wtp = axis_end(analysis, [curves]), curves.wtp
    evpi, margin = curves.values("evpi")[:, 0], curves.margins("evpi")[:, 0]
    top = 1.05 * (evpi + margin)[wtp <= end].max() or 1.0
    title = titled("Value of information", units_of(analysis).cost)
    axes = wtp_axes(analysis, end, title, top, 280)
    draw_estimate(axes, wtp, evpi, margin, INK)
    key: dict[str, Style] = {"All parameters (EVPI)": line(INK)}
    caption = "The expected value of perfect information on all parameters (EVPI)"
    note = f"No research could be worth more than EVPI. {bands_note(analysis)}"
    if table := analysis.table("evppi_curves"):
        values = table.numbers("evppi").reshape(len(wtp), -1)
        names, peaks = _row_names(table), values[wtp <= end].max(axis=0)
        order = np.argsort(-peaks, kind="stable")[:MAX_CURVES]
        shown = order[peaks[order] > MIN_CURVE_SHARE * top]
        for turn, (k, mark) in enumerate(zip(shown, MARKS, strict=False)):
            rows = spaced(wtp <= end, turn)
            axes.plot(wtp, values[:, k], **line(mark["color"], 1.4))
            axes.plot(wtp[rows], values[rows, k], **mark)
            key[names[k]] = mark | {"linestyle": "-"}
        if len(shown):
            caption += ", and on those that matter most (EVPPI)"
            note += f" The EVPPI of each is in {analysis.folder.name}/evppi_curves.csv."
    key["Stated willingness to pay"] = STATED
    return figure_block(f"{caption}, by the willingness to pay.", [axes], key, note)


def _row_names(table: Columns) -> list[str]:
    pairs = zip(table.labels("parameter"), table.flags("is_group"), strict=True)
    return [
        OUR_GROUPS.get(name, f"{name} (group)") if is_group else name for name, is_group in pairs
    ]


def _values_table(analysis: StoredResult, evpi: Columns) -> TableBlock:
    units, terms, thresholds = units_of(analysis), analysis.terms, featured(analysis)
    evppi, population = analysis.table("evppi"), analysis.summary.get("population")
    evppi = evppi if evppi and np.isfinite(evppi.numbers("evppi")).all() else None
    tops = np.array([rows_at(evpi, wtp)[0] for wtp in thresholds])
    rows, note = _leading_rows(analysis, evppi) if evppi else (np.zeros((len(tops), 0), int), "")
    names = [_row_names(evppi)[row] for row in rows[0]] if evppi else []
    columns: dict[str, Sequence[str]] = {"Information on": ["All parameters (EVPI)", *names]}
    ceilings = evpi.numbers("evpi")[tops]
    size, unit = large_sums(terms, ceilings.max() * (population or {}).get("discounted", 1))
    for wtp, own, ceiling in zip(thresholds, rows, ceilings, strict=True):
        decimals, at = decimals_for(np.array([0, ceiling])), f"At {terms.money(threshold(wtp))}"
        cells = [
            fixed(ceiling, decimals),
            *(flagged(evppi, "evppi", own, decimals) if evppi else ()),
        ]
        columns[units.in_money(f"{at},{terms.per or ' per person'}" if population else at)] = cells
        if population:
            whole = np.array([cell.exact[0] for cell in cells]) * population["discounted"] / size
            places = decimals_for(
                np.array([0, ceilings.max() * population["discounted"] / size / 10])
            )
            columns[f"{at}, population ({unit})"] = [fixed(value, places) for value in whole]
    caption = (
        f"The expected value of perfect information{terms.per * (not population)}"
        f"{', on all parameters and on some (EVPPI),' * bool(names)} at each willingness to pay "
        f"per {units.terms.effect}{units.averted}."
    )
    if population:
        caption += f" The population is {population_of(population)}."
    note += flags_note([cell for cells in list(columns.values())[1:] for cell in cells])
    if worst := np.nan_to_num([*errors(evpi)[tops], *(errors(evppi) if evppi else ())]).max():
        note += numerical_note(analysis, money_error(analysis, worst))
    return TableBlock.of(caption, columns, note=note.strip())


def _leading_rows(analysis: StoredResult, evppi: Columns) -> tuple[Matrix, str]:
    """Rows of evppi.csv as (featured wtp, groups then parameters), and a note on them."""
    rows = np.array([rows_at(evppi, wtp) for wtp in featured(analysis)])
    rows = rows[:, np.argsort(-evppi.numbers("evppi")[rows].max(axis=0), kind="stable")]
    is_group, terms = evppi.flags("is_group")[rows[0]], analysis.terms
    shares, is_low = (
        np.nan_to_num(evppi.numbers("share")[rows]),
        evppi.flags("is_understated")[rows],
    )
    matters = ((shares >= MIN_QUOTED_SHARE) | is_low).any(axis=0)
    groups, single = (rows[:, each][:, :MAX_LISTED] for each in (is_group, matters & ~is_group))
    note = "The values do not add up, since parameters may matter only together."
    for row in groups[0]:
        members = terms.labelled(declared(analysis.summary["groups"][evppi.text("parameter")[row]]))
        note += f" {_row_names(evppi)[row]}: {'; '.join(members)}."
    if rest := rows.shape[1] - groups.shape[1] - single.shape[1]:
        note += f" Those of least value, {rest:,} in all, are in {analysis.folder.name}/evppi.csv."
    return np.hstack([groups, single]), note
