"""Labels and units for a name which nothing has, and ranges or a network that no analysis uses."""

from collections.abc import Iterator, Mapping
from contextlib import closing
from pathlib import Path
from typing import Any

from locum.problem.errors import did_you_mean, listed
from locum.report.terms import SHARED_UNITS, matches
from locum.store.ledger import Ledger
from locum.study.analyses.analysis import analysis_named
from locum.study.publishing import stored_analyses
from locum.study.results import ResultsFolder
from locum.study.spec.definition import Definition
from locum.workflows.scenarios import BASE, POOLED

OUR_NAMES = ("x", BASE, POOLED, "calibrated")  # that locum itself gives
NAMED_IN_SUMMARY = (
    *("strategies", "parameters", "outcomes", "groups", "studies"),
    *("scenarios", "subgroups", "at_most", "at_least"),
)


def unused_terms(definition: Definition, folder: ResultsFolder, ledger: Path) -> list[str]:
    """A warning for each."""
    words = _unused_words(definition, folder, ledger)
    return [*words, *_unused_ranges(definition, folder), *_unused_network(definition, folder)]


def _unused_network(definition: Definition, folder: ResultsFolder) -> Iterator[str]:
    """Whether a network is used can depend on flags and on the runs, so the results must say."""
    if definition.network is None:
        return
    done = {each.name: folder.summary(each.name) for each in stored_analyses(folder)}
    used = {name: (each.get("emulator") or {}).get("network") for name, each in done.items()}
    # An analysis that has yet to run, or that ran with other settings, may still use these.
    to_come = [dict(keys) for name, keys in definition.keys.items() if used.get(name, True)]
    is_asked = any(
        keys.get("emulator") == "network"
        or (keys.get("method"), keys.get("emulator")) == ("baycann", "auto")
        for keys in to_come
    )
    if definition.network.record not in used.values() and not is_asked:
        yield (
            f"{definition.source}, emulator.network: no result so far uses this network. Ask for "
            'it with emulator = "network" or method = "baycann", and run the analysis; or '
            'remove the table. "auto" takes a network only with many runs, and if it does best.'
        )


def _unused_ranges(definition: Definition, folder: ResultsFolder) -> Iterator[str]:
    """Beside a PSA, a range may be taken to bound the distribution."""
    names = [name for name, note in definition.notes.items() if note.range]
    rows = [*map(analysis_named, definition.keys), *stored_analyses(folder)] if names else []
    if any(row.sample for row in rows) and not any(row.uses_ranges for row in rows):
        yield (
            f"{definition.source}: the range of {listed(names)} is not used. It bounds no "
            "distribution, and serves only `locum dsa`. Run that, or add a [dsa] table."
        )


def _unused_words(definition: Definition, folder: ResultsFolder, ledger: Path) -> list[str]:
    """Outputs are known only from runs, so before the first run there is no warning."""
    known = {*OUR_NAMES, *_in_study(definition), *_in_results(folder)}
    if not _unused(definition, known) or not ledger.exists():
        return []
    with closing(Ledger(ledger, definition.output_names)) as runs:
        returned = runs.names()
    if not (returned := returned - {*definition.space.declared_names, "strategy"}):
        return []
    # A series, or an outcome of each strategy, is named by what its outputs start with.
    outputs = {*returned, *definition.output_names(sorted(returned))}
    stems = {name[:at] for name in outputs for at, mark in enumerate(name) if mark in "_[."}
    known |= outputs | stems - {"cost", "effect"}
    return [
        f"{definition.source}, {table}: no input, output so far, strategy, scenario or group is "
        f'called "{name}", so the report does not use this line. ' + _advice(table, name, known)
        for table, name in _unused(definition, known)
    ]


def _advice(table: str, name: str, known: set[str]) -> str:
    if name in ("cost", "effect"):
        return "Costs and effects take their words from `currency` and `effect` under [units]."
    return did_you_mean(name, [*sorted(known), *SHARED_UNITS * (table == "units")]) or "Remove it."


def _unused(definition: Definition, known: set[str]) -> list[tuple[str, str]]:
    def is_known(name: str) -> bool:
        return name in known or (
            name.endswith((".x", ".target")) and name.rpartition(".")[0] in known
        )

    labels = [name for name in definition.terms.labels if not is_known(name)]
    units = [
        name
        for name in definition.terms.units
        if not (name in SHARED_UNITS or is_known(name) or any(matches(k, name) for k in known))
    ]
    return [("labels", name) for name in labels] + [("units", name) for name in units]


def _in_study(definition: Definition) -> Iterator[str]:
    yield from (*definition.space.declared_names, *definition.notes, *definition.scenarios)
    for values in definition.space.categories.values():
        yield from map(str, values.values())
    for scenario in definition.scenarios.values():  # which may have targets of its own
        yield from _in_study(scenario)
    yield from (header for reading in definition.readings for header in reading.roles)
    if targets := definition.targets:
        yield from (*targets.names, *targets.labels, *targets.groups)
    for keys in definition.keys.values():
        yield from _named(dict(keys))
        # These may come from a model that has not run yet. "deaths_*" names the series "deaths".
        yield from (pattern.rstrip("*_[.") for pattern in getattr(keys, "outputs", None) or ())


def _in_results(folder: ResultsFolder) -> Iterator[str]:
    """A `cea` in the same folder has strategies and parameters of its own."""
    for analysis in stored_analyses(folder):
        yield from _named(folder.summary(analysis.name))


def _named(table: Mapping[str, Any]) -> Iterator[str]:
    for key in NAMED_IN_SUMMARY:
        if isinstance(names := table.get(key), list | tuple | dict):
            yield from (each["name"] if isinstance(each, dict) else each for each in names)
