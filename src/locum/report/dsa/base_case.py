"""The base case: its inputs with their ranges, and its costs and effects."""

from collections.abc import Sequence
from dataclasses import replace

from locum.problem.categories import categories_in, input_of
from locum.problem.errors import listed
from locum.report.blocks import Paragraph, Section, TableBlock
from locum.report.decision.results import featured, quoted, units_of
from locum.report.decision.tables import icer_block
from locum.report.stored_result import StoredResult
from locum.report.verdict import is_trusted
from locum.report.wording import MISSING, TYPED_DIGITS, Printed, exact, fixed, interval, number
from locum.workflows.dsa.one_way import coverage

ENDS = {"range": "Stated range"}  # the others read well as they are
# A computed mean looks typed if its 12 stored digits end in zeros: with six, one in a million.
TYPED_MEAN_DIGITS = 6


def base_case_section(analysis: StoredResult) -> Section | None:
    if (base := analysis.table("base")) is None:
        return None
    units, summary = units_of(analysis), analysis.summary
    best = _best(analysis)
    choices = [f"{_named(analysis, best[wtp])} at {units.price(wtp)}" for wtp in featured(analysis)]
    text = f"In the base case, net benefit was highest for {listed(choices)}."
    if summary["base"] == "best draw":
        text += " The base case is the posterior's best-fitting draw, as its mean fitted badly."
    text += _beside_psa(analysis)
    caption = "Costs and effects in the deterministic base case."
    table = icer_block(analysis, base, caption)
    table = replace(table, note=table.note.replace("number of samples", "number of seeds"))
    return Section("Deterministic base case", [Paragraph(text), table])


def _best(analysis: StoredResult) -> dict[float, list[str]]:
    """By willingness to pay. There are several where they tie."""
    summary = analysis.summary
    tied = summary.get("tied") or [[]] * len(summary["wtp"])
    rows = zip(summary["wtp"], summary["best"], tied, strict=True)
    return {wtp: [best, *others] for wtp, best, others in rows}


def _named(analysis: StoredResult, best: list[str]) -> str:
    return listed(map(quoted, analysis.terms.labelled(best))) + " (tied)" * (len(best) > 1)


def _beside_psa(analysis: StoredResult) -> str:
    """Why the two tables of costs and effects differ, and whether the decisions do."""
    if (psa := analysis.beside("psa")) is None:
        return ""
    text = (
        " These figures are for one set of inputs, whereas the probabilistic ones are means over "
        "all sets. The two differ where the model is not linear or that set is not the mean, and "
        "a small incremental effect magnifies the difference in an ICER. A decision should rest "
        "on the probabilistic means."
    )
    best, units = _best(analysis), units_of(analysis)
    others = [
        f"{_named(analysis, [each['best']])} at {units.price(each['wtp'])}"
        for each in psa.summary.get("decisions", ())
        if is_trusted(psa.summary) and each["best"] not in best.get(each["wtp"], [each["best"]])
    ]
    return text + (f" Those favour {listed(others)} instead." if others else "")


def ranges_section(analysis: StoredResult) -> Section | None:
    if (inputs := analysis.table("inputs")) is None:
        return None
    base, low, high = map(inputs.numbers, ("base", "low", "high"))
    ends = [
        ENDS.get(source, source or "Not varied") + ", cut at a constraint" * bool(is_cut)
        for source, is_cut in zip(inputs.text("ends"), inputs.flags("is_cut"), strict=True)
    ]
    names, values = inputs.text("parameter"), list[str](map(_base_cell, base, low, high))
    ranges = list[str](map(range_cell, low, high))
    counts = inputs.numbers("values_run") if "values_run" in inputs.names else None
    runs = [] if counts is None else [fixed(count, 0) for count in counts]
    rows, categories = list(range(len(names))), categories_in(names)
    names = list(map(input_of, names))
    for name, own in categories.items():  # one row stands for those of all its values
        first, *rest = among = [row for row in rows if names[row] == name]
        labels = dict(zip(among, analysis.terms.labelled(map(str, own.values())), strict=True))
        values[first] = next((labels[row] for row in among if base[row]), MISSING)
        if others := [labels[row] for row in among if inputs.text("ends")[row]]:
            ranges[first], ends[first] = "; ".join(others), "Other values"
            if runs:
                runs[first] = fixed(len(others) + 1, 0)
        rows = [row for row in rows if row not in rest]
    columns: dict[str, Sequence[str]] = {
        "Input": analysis.terms.headings(names),
        "Base case": values,
        "Range": ranges,
        "Source of the range": ends,
    }
    if runs:
        columns["Values run"] = runs
    caption = "The inputs of the deterministic base case, and their ranges in the one-way analysis."
    return Section("Base-case values and ranges", [TableBlock.of(caption, columns, rows)])


def coverage_of(analysis: StoredResult) -> str:
    """The sentence that must go with any list of thresholds, and with their absence."""
    if (inputs := analysis.table("inputs")) is None or "values_run" not in inputs.names:
        return ""
    return coverage([int(count) for count in inputs.text("values_run") if count])


def range_cell(low: float, high: float) -> Printed:
    """Ends that the user typed stand as they were typed."""
    if all(float(f"{end:.{TYPED_DIGITS}g}") == end for end in (low, high)):
        return Printed(f"{exact(low)} to {exact(high)}", low, high)
    return interval(low, high)


def _base_cell(value: float, low: float, high: float) -> Printed:
    """With the digits of its range, unless the user typed it."""
    is_typed = float(f"{value:.{TYPED_MEAN_DIGITS if high > low else TYPED_DIGITS}g}") == value
    return exact(value) if is_typed else number(value, (high - low) / 4)
