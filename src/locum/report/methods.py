"""What every analysis's methods share: the closing sentences, references, versions and seeds."""

import re
from collections.abc import Iterable, Mapping
from itertools import groupby
from pathlib import PurePath
from typing import Any

from locum.emulators.architecture import ACTIVATION_NAMES
from locum.problem.categories import as_given
from locum.problem.errors import listed
from locum.report.blocks import Items, Paragraph, Section, TableBlock
from locum.report.references import REFERENCES
from locum.report.terms import UNITLESS, Terms
from locum.report.verdict import is_trusted, runs_made
from locum.report.wording import counted, exact
from locum.store.records import BY_HAND

UNKNOWN = "not recorded"
MAX_HELD_IN_WORDS = 4  # inputs; more are easier to read in a table
ABOUT = {"horizon": "Time horizon"}  # keys of `[about]` that say too little alone
NEW_PARAGRAPH = "\n"  # among the sentences of `methods_of`


def methods_of(
    heading: str,
    sentences: list[str],
    summary: Mapping[str, Any],
    terms: Terms | None = None,
    *,
    has_inputs: bool = False,
) -> Section:
    """The sentences that are not empty, and then what the result rests on.

    With `has_inputs`, the analysis's own table of inputs gives the values that it held.
    """
    terms, premises = terms or Terms(), summary.get("premises", {})
    version = f" {summary['version']}" if summary.get("version") else ""
    seed = f", with random seed {summary['seed']}" if summary.get("seed") is not None else ""
    doubt = "" if is_trusted(summary) else "The result did not pass all of its checks."
    values = as_given(premises.get("held", {}))
    held = dict(
        zip(terms.headings(values), (held_value(x, terms) for x in values.values()), strict=True)
    )
    tables = []
    if len(held) > MAX_HELD_IN_WORDS and has_inputs:
        holding = f"We held {len(held):,} other inputs at the values in the table of inputs."
    elif len(held) > MAX_HELD_IN_WORDS:
        holding = f"We held {len(held):,} other inputs at the values in the table below."
        where = heading.replace("Methods of", " in") if heading.startswith("Methods of") else ""
        caption = f"The inputs that were held{where}, and their values."
        tables.append(TableBlock.of(caption, {"Input": list(held), "Value": list(held.values())}))
    else:
        names = zip(values, terms.labelled(values), held.values(), strict=True)
        each = [_held_at(name, label, value, terms) for name, label, value in names]
        holding = f"We held {listed(each)}." if held else ""
    stated = premises.get("constraints") or summary.get("constraints") or ()
    limits = [terms.worded(x).replace("<=", "≤").replace(">=", "≥") for x in dict.fromkeys(stated)]
    closing = [
        runs_made(summary, "the analysis"),
        holding,
        f"The inputs were subject to {listed(limits, len(limits))}." if limits else "",
        _model(premises, summary.get("software") or {}),
        doubt,
        f"The analysis used locum{version}{seed}.",
    ]
    runs = groupby(filter(None, [*sentences, *closing]), key=NEW_PARAGRAPH.__eq__)
    paragraphs = [Paragraph(" ".join(run)) for is_break, run in runs if not is_break]
    return Section(heading, [*paragraphs, *tables])


def _held_at(name: str, label: str, value: str, terms: Terms) -> str:
    unit = terms.unit(name)
    ending = "" if unit in UNITLESS else f" {unit}" if unit.startswith("per ") else f" ({unit})"
    return f"{name if label == name else f'“{label}”'} at {value}{ending}"


def held_value(value: float | str, terms: Terms) -> str:
    """A number as it was typed, or a category's label."""
    return terms.label(value) if isinstance(value, str) else exact(value)


def _model(premises: Mapping[str, Any], software: Mapping[str, str]) -> str:
    if not (simulator := premises.get("simulator")):
        return ""
    table = premises.get("table") and f"Runs were read from {PurePath(premises['table']).name}."
    name, mark = re.sub(r" \([A-Z]+\)$", "", simulator["name"]), simulator["fingerprint"]
    if name == BY_HAND:
        return table or "The model was run outside locum, which has no fingerprint of its code."
    identity = f"{'fingerprint' if re.fullmatch('[0-9a-f]{12}', mark) else 'version'} {mark}"
    language = f", run in R {software['R']}" if "R" in software else ""
    name = "a standalone program" if name == "command" else name
    return f"The model was {name} ({identity}){language}. {table or ''}".strip()


def about_section(terms: Terms) -> Section | None:
    """`[about]`, as the user wrote it."""
    if not terms.about:
        return None
    rows = [
        [ABOUT.get(key, key[:1].upper() + key[1:].replace("_", " ")), text]
        for key, text in terms.about.items()
    ]
    return Section("Scope", [TableBlock("The scope of the study.", ["Item", "Description"], rows)])


def references_section(texts: Iterable[str]) -> Section | None:
    """The works that these texts cite."""
    whole = " ".join(texts)
    cited = [reference for short, reference in sorted(REFERENCES.items()) if short in whole]
    return Section("", [Items("", cited)]) if cited else None


def emulator_called(family: str) -> str:
    """A sentence's subject. Where outputs have different families, `family` lists them."""
    from locum.emulators.families import DESCRIPTIONS

    kinds = [
        f"a {DESCRIPTIONS.get(each, each)}"
        + " (Rasmussen and Williams 2006)" * each.startswith("gp")
        for each in filter(None, family.split(", "))
    ]
    if not kinds or family == "auto":
        return "An emulator"
    return f"The emulator, {' or '.join(kinds)}{' according to the output' * (len(kinds) > 1)},"


def network_sentence(emulator: Mapping[str, Any]) -> str:
    """`emulator` is that of a summary. Empty unless it is a network, or holds one."""
    if not (network := emulator.get("network")):
        return ""
    layers, activation = network["layers"], ACTIVATION_NAMES[network["activation"]]
    sizes = [f"{units:,}" for units in layers]
    units = (
        f"{sizes[0]} units each"
        if len(set(sizes)) == 1 < len(sizes)
        else f"{listed(sizes, len(sizes))} units"
    )
    return (
        f"The network had {counted(len(layers), 'hidden layer')} of {units}, with the {activation} "
        "activation, and a linear output layer that read the inputs and every hidden layer."
    )


def versions_section(summaries: Mapping[str, Mapping[str, Any]]) -> Section:
    """`summaries` are by the name of their analysis."""
    records = {
        name: {"Random seed": each.get("seed"), "locum": each.get("version")}
        | (each.get("software") or {})
        for name, each in summaries.items()
    }
    items = list(dict.fromkeys(item for record in records.values() for item in record))
    columns = {
        name: [UNKNOWN if record.get(item) is None else str(record[item]) for item in items]
        for name, record in records.items()
    }
    caption = "The seed of each analysis, and the software as it was when that analysis ran."
    blocks = [TableBlock.of(caption, {"Item": items, **columns})]
    models = {name: each.get("premises", {}).get("simulator") for name, each in summaries.items()}
    if rows := [
        [name, *map(each.get, ("name", "fingerprint"))] for name, each in models.items() if each
    ]:
        caption = "The model of each analysis, with the hash of its code or its stated version."
        blocks.append(TableBlock(caption, ["Analysis", "Model", "Fingerprint"], rows))
    return Section("Versions and seeds", blocks)
