"""The one-way analysis: its tornado diagrams, its thresholds and the table of its ends."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from locum.decision.paired import critical_value
from locum.problem.arrays import Indices, Mask, Matrix
from locum.problem.categories import category_of, input_of
from locum.problem.errors import listed
from locum.report.blocks import Block, FigureBlock, Paragraph, Section, TableBlock
from locum.report.decision.results import featured, quoted, rows_at, units_of
from locum.report.decision.tornado import KEY, MAX_BARS, tornado_chart
from locum.report.dsa.base_case import coverage_of, range_cell
from locum.report.figures import figure_block, report_style, write, write_column
from locum.report.marks import INK, MUTED, WHITE, dot
from locum.report.stored_result import Columns, StoredResult
from locum.report.terms import titled
from locum.report.wording import MISSING, Printed, amount, fixed, interval, number

MAX_LETTERS = 40  # of a row's name with its unit; a longer one would be cut, so it loses the unit
GAIN = "incremental_net_benefit"
CHANGE = dot(INK, 6, "D")
BACKING = {"facecolor": WHITE, "linewidth": 0, "pad": 1}  # of text that may cross a line
OPPOSITE = str.maketrans("NSEW", "SNWE")
NO_ICER = {"SE": "Dominant", "NW": "Dominated"}  # by quadrant


@dataclass(frozen=True)
class Tornado:
    """`tornado.csv` at one willingness to pay."""

    analysis: StoredResult
    table: Columns
    wtp: float

    @property
    def base(self) -> int:
        return int(rows_at(self.table, self.wtp)[0])

    @property
    def ends(self) -> Indices:
        """(parameters, low and high): their rows."""
        return rows_at(self.table, self.wtp)[1:].reshape(-1, 2)

    @property
    def names(self) -> list[str]:
        """Of each row's parameter, for a sentence."""
        return list(map(quoted, self.table.labels("parameter")))

    @property
    def compared(self) -> list[str]:
        """The base case's best strategy, and the next."""
        return [quoted(self.table.labels(each)[self.base]) for each in ("strategy", "comparator")]

    @property
    def in_icer(self) -> list[str]:
        """Those two with the more effective first, as an ICER is usually stated."""
        return self.compared[:: -1 if self._is_less_effective else 1]

    @property
    def quadrants(self) -> list[str]:
        """Of each row, for the first of `in_icer` against the second."""
        own = self.table.text("quadrant")
        return [each.translate(OPPOSITE) for each in own] if self._is_less_effective else own

    @property
    def _is_less_effective(self) -> bool:
        return bool(self.table.numbers("incremental_effect")[self.base] < 0)

    @property
    def has_other_best(self) -> Mask:
        """The rows in which another strategy than the base case's is clearly best."""
        best = np.array(self.table.text("best"))
        return np.asarray((best != best[self.base]) & self.table.flags("is_clear"))

    def widest_first(self, column: str) -> Indices:
        """`ends`, with those that have no result on top, so that they are not overlooked."""
        values = self.table.numbers(column)
        width = np.ptp(np.insert(values[self.ends], 0, values[self.base], axis=1), axis=1)
        return self.ends[np.argsort(-np.nan_to_num(width, nan=np.inf), kind="stable")]

    def with_thresholds(self) -> list[str]:
        """The parameters along which the best strategy was found to change."""
        if (found := self.analysis.table("thresholds")) is None:
            return []
        names = found.labels("parameter")
        return list(dict.fromkeys(quoted(names[row]) for row in rows_at(found, self.wtp)))

    def changes_quadrant(self) -> list[str]:
        """The parameters at an end of which the ICER is not in the base case's quadrant."""
        quadrant, names = np.array(self.quadrants), self.names
        differs = (quadrant != quadrant[self.base]) & np.isfinite(self.table.numbers(GAIN))
        return [names[low] for low, high in self.ends if differs[low] or differs[high]]


def _tornadoes(analysis: StoredResult) -> list[Tornado]:
    table = analysis.table("tornado")
    return [Tornado(analysis, table, wtp) for wtp in featured(analysis)] if table else []


@report_style()
def one_way_section(analysis: StoredResult) -> Section | None:
    blocks, drawn = list[Block](), list[list[str]]()
    for each in _tornadoes(analysis):
        blocks += [Paragraph(_findings(each)), _benefit_figure(each)]
        has_icer = np.isfinite(each.table.numbers("icer")[each.base])
        if has_icer and not each.changes_quadrant() and each.in_icer not in drawn:
            drawn.append(each.in_icer)
            blocks.append(_icer_figure(each))
    return Section("One-way sensitivity analysis", blocks) if blocks else None


def _findings(tornado: Tornado) -> str:
    table, units, (new, old) = tornado.table, units_of(tornado.analysis), tornado.compared
    names, gain = tornado.names, table.numbers(GAIN)
    ends, in_doubt = tornado.widest_first(GAIN), ~table.flags("is_clear") & np.isfinite(gain)
    text = (
        f"At {units.price(tornado.wtp)}, the incremental net benefit of {new} over {old} was "
        f"{tornado.analysis.terms.money(gain[tornado.base])}{tornado.analysis.terms.per} in the "
        "base case."
    )
    if changing := [names[rows[0]] for rows in ends if tornado.has_other_best[rows].any()]:
        text += f" Another strategy was best at an end of the range of {listed(changing, 8)}."
    if doubtful := [names[rows[0]] for rows in ends if in_doubt[rows].any()]:
        text += " Monte Carlo error left the best strategy in doubt at an end of the range of "
        text += f"{listed(doubtful)}."
    if not (changing or doubtful):
        text += " The best strategy was the same at every end that has a result."
    if within := [name for name in tornado.with_thresholds() if name not in changing + doubtful]:
        text += f" Another was best between the ends of the range of {listed(within, 8)}."
    if missing := [names[rows[0]] for rows in ends if np.isnan(gain[rows]).any()]:
        text += f" There is no result at an end of the range of {listed(missing)}."
    if np.isfinite(table.numbers("icer")[tornado.base]) and (left := tornado.changes_quadrant()):
        text += (
            " No tornado of the ICER is drawn, as the ICER leaves its quadrant of the "
            f"cost-effectiveness plane at an end of the range of {listed(left, 4)}."
        )
    return text


def _benefit_figure(tornado: Tornado) -> FigureBlock:
    units, (new, old) = units_of(tornado.analysis), tornado.compared
    caption = (
        f"One-way analysis of the incremental net benefit of {new} over {old}, at "
        f"{units.price(tornado.wtp)}."
    )
    note = f"Bars start at the base case. Left of the dashed line, {old} is the better of the two."
    seeds = tornado.analysis.summary["replicates"]
    margins = critical_value(seeds) * tornado.table.numbers("change_se")
    if seeds > 1:
        note += " Thin lines are 95% intervals for the Monte Carlo error in each bar's length."
    title = titled("Incremental net benefit", units.cost)
    return _figure(tornado, GAIN, title, 0, margins, caption, note)


def _icer_figure(tornado: Tornado) -> FigureBlock:
    units, (new, old) = units_of(tornado.analysis), tornado.in_icer
    caption = f"One-way analysis of the ICER of {new} against {old}."
    note = f"Bars start at the base case. The dashed line is at {units.price(tornado.wtp)}."
    if tornado.analysis.summary["replicates"] > 1:
        note += " Monte Carlo error is shown in the figure of net benefit."
    margins = np.full(len(tornado.table), np.nan)
    return _figure(tornado, "icer", titled("ICER", units.wtp), tornado.wtp, margins, caption, note)


def _figure(
    tornado: Tornado, column: str, title: str, even: float, margins: Matrix, caption: str, note: str
) -> FigureBlock:
    """`even` is the value at which the two strategies tie."""
    table, rows = tornado.table, tornado.widest_first(column)[:MAX_BARS]
    values, headings = table.numbers(column), table.terms.headings(table.text("parameter"))
    labels = zip(headings, table.labels("parameter"), strict=True)
    names = [heading if len(heading) <= MAX_LETTERS else label for heading, label in labels]
    base, ends, key = values[tornado.base], values[rows], dict(KEY)
    shown = [names[row] for row in rows[:, 0]]
    axes, y = tornado_chart(shown, title, base, ends, margins[rows], even)
    if column == GAIN and (changes := tornado.has_other_best[rows]).any():
        axes.plot(ends[changes], y[changes], **CHANGE)
        key["Another strategy is best"] = CHANGE
    for row in np.flatnonzero(np.isnan(ends).any(axis=1)):
        sides = " or ".join(np.array(["low", "high"])[np.isnan(ends[row])])
        edge = int(np.nansum(ends[row] - base) < 0)  # the one that the other bar points away from
        place = {"ha": ("left", "right")[edge], "va": "center", "color": MUTED, "bbox": BACKING}
        write(axes, axes.get_xlim()[edge], int(row), f"no result when {sides}", **place)
    ranges = [
        "no to yes" if category_of(table.text("parameter")[low]) else range_cell(*ends)
        for low, ends in zip(rows[:, 0], table.numbers("value")[rows], strict=True)
    ]
    write_column(axes, axes.bbox.width + 146, ranges, "Parameter's range", color=MUTED)
    if len(rows) < len(tornado.ends):
        caption += f" These are the {len(rows)} widest of {len(tornado.ends):,} parameters."
    return figure_block(caption, [axes], key, note)


def thresholds_section(analysis: StoredResult) -> Section | None:
    if analysis.table("tornado") is None:
        return None
    heading, summary, terms = "Threshold analysis", analysis.summary, analysis.terms
    if (table := analysis.table("thresholds")) is None:
        text = f"No change of the best strategy was found. {coverage_of(analysis)}"
        return Section(heading, [Paragraph(text)])
    value, low, high = map(table.numbers, ("value", "low", "high"))
    steps = np.fmin(np.abs(value) / 100, high - low)
    found, brackets = list[str](map(number, value, steps)), list(map(_bracket, low, high))
    for row, name in enumerate(table.text("parameter")):
        if category := category_of(name):
            found[row], brackets[row] = terms.label(str(category[1])), MISSING
    columns: dict[str, Sequence[str]] = {
        units_of(analysis).in_ratio("Willingness to pay"): list(map(amount, table.numbers("wtp"))),
        "Parameter": terms.headings(map(input_of, table.text("parameter"))),
        "Threshold": found,
        "Bracket": brackets,
        "Best below": list(map(terms.label, table.text("below"))),
        "Best above": list(map(terms.label, table.text("above"))),
    }
    caption = "The values at which the best strategy was found to change."
    note = "The model was run at the ends of each bracket, and the threshold is interpolated."
    if set(summary.get("whole", ())) & set(table.text("parameter")):
        note += " For a whole number it is the first with the new strategy. For a category,"
        note += " “below” is at its value in the base case, and “above” at the value named."
    if summary["replicates"] > 1:
        note += " At those ends, Monte Carlo error leaves no doubt of the best strategy (95%)."
    note += f" {coverage_of(analysis)}"
    if len(summary["wtp"]) == 1:
        del columns[next(iter(columns))]
        caption = f"{caption[:-1]}, at {units_of(analysis).price(summary['wtp'][0])}."
    return Section(heading, [TableBlock.of(caption, columns, note=note)])


def _bracket(low: float, high: float) -> str:
    if np.isfinite([low, high]).all():
        return interval(low, high)
    below, above = (number(end) if np.isfinite(end) else "" for end in (low, high))
    words = f"Above {below}" if below else f"Below {above}" if above else "Not bounded"
    return Printed(words, low, high)


def ends_section(analysis: StoredResult) -> Section | None:
    blocks = list(map(_ends_table, _tornadoes(analysis)))
    return Section("Results at each end", blocks) if blocks else None


def _ends_table(tornado: Tornado) -> TableBlock:
    table, units, (new, old) = tornado.table, units_of(tornado.analysis), tornado.compared
    rows, gain = tornado.widest_first(GAIN), table.numbers(GAIN)
    names = table.labels("parameter")
    icers = [
        NO_ICER.get(quadrant) or (f"{amount(icer)} (SW)" if quadrant == "SW" else amount(icer))
        for quadrant, icer in zip(tornado.quadrants, table.numbers("icer"), strict=True)
    ]
    columns: dict[str, Sequence[str]] = {"Parameter": [names[row] for row in rows[:, 0]]}
    is_large = np.nan_to_num(np.abs(gain[rows])).max() >= 100  # so whole units serve them all
    for side, end in enumerate(("low", "high")):
        cells = [fixed(each, 0) if is_large else amount(each) for each in gain[rows[:, side]]]
        columns[units.in_money(f"Incremental net benefit, {end}")] = cells
    for side, end in enumerate(("low", "high")):
        columns[units.in_ratio(f"ICER, {end}")] = [icers[row] for row in rows[:, side]]
    caption = (
        f"The incremental net benefit of {new} over {old} at {units.price(tornado.wtp)}, and the "
        f"ICER of {' against '.join(tornado.in_icer)}, with each parameter at the low and the high "
        "end of its range."
    )
    shown = set(np.array(tornado.quadrants)[rows].flat)
    meanings = {
        "SE": "Dominant: it costs less and is more effective.",
        "NW": "Dominated: it costs more and is less effective.",
        "SW": "SW: it costs less and is less effective, so a higher ICER favours it.",
        "": f"{MISSING}: there is no result, or an increment cannot be told from zero.",
    }
    return TableBlock.of(
        caption, columns, note=" ".join(m for q, m in meanings.items() if q in shown)
    )
