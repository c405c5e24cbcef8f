"""The inputs that a calibration or an emulation varied or held, from its premises."""

from locum.problem.categories import as_given, categories_in, category_of
from locum.report.blocks import Section, TableBlock
from locum.report.decision.inputs import distribution_text
from locum.report.methods import held_value
from locum.report.stored_result import StoredResult
from locum.report.verdict import is_trusted
from locum.report.wording import exact


def priors_section(analysis: StoredResult) -> Section | None:
    """Left out where a PSA's table of inputs gives the same priors."""
    psa = analysis.beside("psa")
    if psa and is_trusted(psa.summary) and psa.table("inputs"):
        return None
    caption = "The inputs of the calibration."
    table = _table(analysis, caption, "Prior distribution or value")
    return Section("Inputs of the calibration", [table]) if table else None


def domain_section(analysis: StoredResult) -> Section | None:
    caption = "The inputs of the emulation."
    table = _table(analysis, caption, "Distribution or range")
    return Section("Inputs of the emulation", [table]) if table else None


def _table(analysis: StoredResult, caption: str, column: str) -> TableBlock | None:
    premises, terms = analysis.summary.get("premises", {}), analysis.terms
    if "described" not in premises:  # as in a result of the first release
        return None
    ranges = {
        name: f"A setting, from {exact(low)} to {exact(high)}"
        for name, (low, high) in premises["ranges"].items()
        if not category_of(name)
    }
    for name, own in categories_in(premises["ranges"]).items():
        ranges[name] = f"A setting, one of {', '.join(map(str, own.values()))}"
    held = {
        name: f"Held at {held_value(x, terms)}" for name, x in as_given(premises["held"]).items()
    }
    if not (described := premises["described"] | ranges | held):
        return None
    columns = {
        "Input": terms.headings(described),
        column: list(map(distribution_text, described.values())),
    }
    if any(sources := [terms.sources.get(name, "") for name in described]):
        columns["Source"] = sources
    return TableBlock.of(caption, columns)
