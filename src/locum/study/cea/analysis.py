"""From a user's table to the results folder."""

import html
import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from pydantic import Field

from locum.files.cells import text_of
from locum.files.tables import Table, file_and_part
from locum.problem.categories import declared
from locum.problem.errors import InputError, listed
from locum.study.analyses import ANALYSES
from locum.study.analyses.cea import ANALYSIS, Decision, sample_table
from locum.study.analyses.cea_terms import terms_given
from locum.study.cea.hints import ColumnHints
from locum.study.cea.layouts import Reading
from locum.study.cea.origin import Origin, origin_by_values, origin_of, results_near
from locum.study.cea.reading import Readings, read_psa
from locum.study.cea.sources import Source, read_tables
from locum.study.documents import formats_of
from locum.study.publishing import files_of, publish, require_free, stored_analyses, write_report
from locum.study.results import REPORT, ResultsFolder
from locum.study.spec.errors import with_flags
from locum.study.spec.questions import questions_of
from locum.study.spec.schema import DecisionKeys, KeyTable, Positive, Seed, Texts
from locum.workflows.cea.result import assess
from locum.workflows.cea.subgroups import SUBGROUP, of_subgroups
from locum.workflows.progress import Progress
from locum.workflows.psa import output_names
from locum.workflows.result import Result
from locum.workflows.seeds import conclusion_rng
from locum.workflows.strategy import NO_SIMULATOR

TITLE = "Cost-effectiveness analysis of"
FROM_PSA = (
    "These samples come from `locum psa`. The errors here leave out its emulator's and take the "
    "samples to be independent, so prefer the errors in its own tables."
)
NO_SHARED_REFERENCE = (
    "No strategy is in every subgroup, so each subgroup's increments are over its own first "
    "strategy. Do not compare them between subgroups."
)


class TableFlags(KeyTable):
    """The arguments of `cea` that are no keys of `[psa]`."""

    cost: str | None = None
    effect: str | None = None
    strategy: str | None = None
    sample: str | None = None
    parameters: Texts = ()
    ignore: Texts = ()
    harm: bool = False
    net_benefit: bool = False
    subgroup: Texts = ()
    where: dict[str, Any] = Field(default_factory=dict)
    per: Positive | None = None
    labels: dict[Any, Any] = Field(default_factory=dict)  # `terms_given` checks the entries
    units: dict[Any, Any] = Field(default_factory=dict)
    seed: Seed = 1

    def hints(self, wtp: Iterable[float]) -> ColumnHints:
        if self.net_benefit and (self.cost or self.effect):
            raise InputError(
                "--net-benefit is for a table without --cost and --effect. Choose one."
            )
        return ColumnHints(
            **self.model_dump(exclude={"subgroup", "where", "labels", "units", "seed"}),
            subgroups=self.subgroup,
            where={column: text_of(value) for column, value in self.where.items()},
            wtp=tuple(sorted(set(wtp))),
        )


def cea(
    table: Source | Sequence[Source],
    wtp: float | Iterable[float] | None = None,
    *,
    reference: str | None = None,
    groups: Mapping[str, Sequence[str]] | None = None,
    studies: Mapping[str, Mapping[str, Any]] | None = None,
    population: float | None = None,
    years: int | None = None,
    discount: float | None = None,
    cost: str | None = None,
    effect: str | None = None,
    strategy: str | None = None,
    sample: str | None = None,
    parameters: str | Sequence[str] = (),
    ignore: str | Sequence[str] = (),
    harm: bool = False,
    net_benefit: bool = False,
    subgroup: str | Sequence[str] | None = None,
    where: Mapping[str, str | float] | None = None,
    per: float | None = None,
    labels: Mapping[str, str] | None = None,
    units: Mapping[str, str] | None = None,
    format: str | Sequence[str] | None = None,
    out: str | Path | None = None,
    seed: int | None = None,
    quiet: bool = False,
) -> Decision:
    """The frontier, acceptability and value of information of a PSA's samples.

    `table` may be a list of tables that hold the same samples, or a folder of them. `wtp` to
    `discount` are the keys of `[psa]`. `cost` to `per` say how to read the columns, where their
    names do not settle it. docs/decision.md describes them all.
    """
    sources = list(table) if isinstance(table, list | tuple) else [table]
    if not sources or not all(isinstance(each, str | Path | pd.DataFrame) for each in sources):
        raise InputError("The table must be a DataFrame, the path of a file, or a list of those.")
    asked: dict[str, Any] = {"wtp": _listed(wtp), "reference": reference, "groups": groups}
    asked |= {"studies": studies, "population": population, "years": years, "discount": discount}
    keys = with_flags(DecisionKeys(), asked)
    given: dict[str, Any] = {"cost": cost, "effect": effect, "strategy": strategy, "sample": sample}
    given |= {"parameters": _listed(parameters), "ignore": _listed(ignore), "where": where}
    given |= {"subgroup": _listed(subgroup), "harm": harm, "net_benefit": net_benefit, "per": per}
    given |= {"labels": labels, "units": units, "seed": seed}
    flags = with_flags(TableFlags(), {name: _plain(value) for name, value in given.items()})
    hints = flags.hints(keys.wtp)
    paths = [str(each) for each in sources if not isinstance(each, pd.DataFrame)]
    progress = Progress(quiet)
    folder = ResultsFolder(folder_of(paths[0] if paths else "", out), progress.warn)
    require_free(folder, ANALYSIS)
    formats = formats_of(format, folder)
    has_study = any(row.name != ANALYSIS.name for row in stored_analyses(folder))
    if has_study and (labels or units):
        raise InputError(
            f"{folder.path}: a study's results are here, and the report uses its labels and units."
            "\nGive yours under [labels] and [units] in its file, or choose another --out."
        )

    tables = read_tables(sources)
    files = [Path(file_and_part(each.name)[0]) for each in tables] if paths else []
    _refuse_to_lose(files, folder)
    read, origin, is_harm = _read(tables, sources, files, hints, folder)
    if keys.reference is None:
        keys = keys.model_copy(update={"reference": _shared_reference(read)})
    with progress.showing():
        progress.say("Analysing the samples")
        each = {k: _assessed(x, keys, read.name, flags.seed) for k, x in read.subgroups.items()}
        found = each[""] if "" in each else of_subgroups(each)
        name, *account = _without_folders([read.name, *read.account], files)
        cautions = [*_without_folders(read.cautions, files), *[FROM_PSA] * bool(origin)]
        cautions += [NO_SHARED_REFERENCE] * (keys.reference is None)
        terms = terms_given(flags.labels, flags.units, found.details)
        with folder.locked():
            named = listed(dict.fromkeys(file.name for file in files)) or "a table"
            title = _title(folder) or f"{TITLE} {named}"
            details = {"title": title, "seed": flags.seed, "table": name, "reading": account}
            details["harm"] = is_harm
            details["per_person"] = all(x.is_per_person for x in read.subgroups.values())
            result = replace(found, cautions=[*cautions, *found.cautions]).adding(details=details)
            if origin:
                result = replace(result, checks=(origin.check(), *result.checks))
                errors = origin.summary.get("interval_errors", {})
                inherited = {"origin": origin.stored(folder), "interval_errors": errors}
                result = result.adding(details=inherited)
            summary = publish(folder, ANALYSIS.name, files_of(ANALYSIS), result, NO_SIMULATOR)
            if not has_study:
                folder.keep_terms(terms)
            progress.say("Writing the report")
            write_report(folder, title, formats)
    for warning in summary["warnings"]:
        progress.warn(warning)
    rows, has_samples = _sample_rows(read), len(read.first) > 1
    rows.attrs = origin.label() if origin else {}
    return Decision(rows if has_samples else None, dict(found.tables), summary)


def _read(
    tables: Sequence[Table],
    sources: Sequence[Source],
    files: Sequence[Path],
    hints: ColumnHints,
    folder: ResultsFolder,
) -> tuple[Readings, Origin | None, bool]:
    """The samples, the PSA of ours that made them if one did, and whether the effect is a harm."""
    nearby = results_near(files[0] if files else None, folder.path)
    known = (origin_of(each, nearby) for each in (*sources, *files))
    origin = next(filter(None, known), None)
    hints = _with_origin(hints, origin, tables)
    read = read_psa(tables, hints)
    if not (origin := origin or origin_by_values(read.first, nearby)):
        return read, None, hints.harm
    origin.bring_up_to_date()
    direction = origin.harm_direction(read.first.effect * (hints.per or 1))
    if direction < 0:
        read = read_psa(tables, replace(hints, harm=not hints.harm))
    return read, origin, hints.harm or direction != 0


def _with_origin(hints: ColumnHints, origin: Origin | None, tables: Sequence[Table]) -> ColumnHints:
    """What a PSA's summary says of its own samples. An outcome may be chosen as cost or effect."""
    summary, chosen = origin.summary if origin else {}, (hints.cost, hints.effect)
    further = tuple(name for name in summary.get("outcomes", ()) if f"{name}_*" not in chosen)
    outcomes = output_names(summary.get("strategies", ()), further)
    given = {column for each in tables for column in each.columns}
    own = (name for name in summary.get("parameters", ()) if name in given)
    return replace(hints, parameters=(*hints.parameters, *own), outcomes=tuple(outcomes))


def _shared_reference(read: Readings) -> str | None:
    """The first strategy that every subgroup has, in whatever order each lists its own."""
    first, *others = (each.samples.strategies for each in read.subgroups.values())
    return next((name for name in first if all(name in each for each in others)), None)


def _assessed(reading: Reading, keys: DecisionKeys, place: str, seed: int) -> Result:
    """Of one subgroup, or of the whole table."""
    questions = questions_of(
        keys, declared(reading.samples.parameters), reading.samples.strategies, place
    )
    return assess(reading.samples, questions, conclusion_rng(seed))


def _sample_rows(read: Readings) -> pd.DataFrame:
    parts = {name: sample_table(each.samples) for name, each in read.subgroups.items()}
    if "" in parts:
        return parts[""]
    return pd.concat(parts, names=[SUBGROUP]).reset_index(0).reset_index(drop=True)


def folder_of(table: str, out: str | Path | None) -> Path:
    """By default beside the first table; which is inside it, if that is a folder."""
    if out is not None:
        return Path(out)
    path = Path(file_and_part(table)[0])
    return (path if path.is_dir() else path.parent) / "results"


def _without_folders(sentences: Iterable[str], files: Sequence[Path]) -> list[str]:
    """Results are shared, and where the user keeps a table is no part of them."""
    found = list(sentences)
    for file in sorted(files, key=lambda each: -len(str(each))):
        found = [sentence.replace(str(file), file.name) for sentence in found]
    return found


def _listed(given: Any) -> list[Any] | None:
    if given is None:
        return None
    items = given if isinstance(given, Iterable) and not isinstance(given, str) else [given]
    return [_plain(item) for item in items]


def _plain(value: Any) -> Any:
    return value.item() if isinstance(value, np.generic) else value


def _refuse_to_lose(files: Sequence[Path], folder: ResultsFolder) -> None:
    own = (folder.path / ANALYSIS.name).resolve()
    for file in files:
        if file.name in files_of(ANALYSIS) and file.resolve().parent == own:
            raise InputError(
                f"{file}: the results would replace this table.\nChoose another folder with --out."
            )


def _title(folder: ResultsFolder) -> str | None:
    """That of a study whose results are here."""
    for name in sorted(ANALYSES.keys() - {ANALYSIS.name}):
        if title := folder.summary(name).get("title"):
            return str(title)
    page = folder.path / REPORT
    if not page.is_file():
        return None
    found = re.search("<title>(.*?)</title>", page.read_text("utf-8", "replace"), re.DOTALL)
    title = html.unescape(found[1]) if found else ""
    return None if title.startswith(TITLE) else title
