"""From a user's table to the results folder."""

import html
import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from numbers import Real
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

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
from locum.study.spec.schema import DecisionKeys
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
    if not isinstance(seed := 1 if seed is None else seed, int | np.integer) or seed < 0:
        raise InputError(f"seed must be a whole number, zero or more, not {seed!r}.")
    if per is not None and not (isinstance(per, Real) and 0 < per < np.inf):
        raise InputError(f"per must be a number of people above zero, not {per!r}.")
    if net_benefit and (cost or effect):
        raise InputError("--net-benefit is for a table without --cost and --effect. Choose one.")
    flags: dict[str, Any] = {"wtp": None if wtp is None else _listed(wtp), "groups": groups}
    flags |= {"studies": studies, "population": population, "years": years, "discount": discount}
    keys = with_flags(DecisionKeys(), flags | {"reference": reference})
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
    nearby = results_near(files[0] if files else None, folder.path)
    known = (origin_of(each, nearby) for each in (*sources, *files))
    origin = next(filter(None, known), None)
    hints = ColumnHints(
        cost,
        effect,
        strategy,
        sample,
        parameters=tuple(_listed(parameters)),
        ignore=tuple(_listed(ignore)),
        harm=harm,
        net_benefit=net_benefit,
        subgroups=tuple(_listed(subgroup or ())),
        where={column: text_of(value) for column, value in (where or {}).items()},
        per=per,
        wtp=tuple(sorted(set(keys.wtp))),
    )
    read = read_psa(tables, hints := _with_origin(hints, origin, tables))
    first = next(iter(read.subgroups.values())).samples
    if origin := origin or origin_by_values(first, nearby):
        origin.bring_up_to_date()
        if direction := origin.harm_direction(first.effect * (per or 1)):
            read = read if direction > 0 else read_psa(tables, replace(hints, harm=not harm))
            harm = True
    if keys.reference is None:
        keys = keys.model_copy(update={"reference": _shared_reference(read)})
    with progress.showing():
        progress.say("Analysing the samples")
        each = {k: _assessed(x, keys, read.name, int(seed)) for k, x in read.subgroups.items()}
        found = each[""] if "" in each else of_subgroups(each)
        name, *account = _without_folders([read.name, *read.account], files)
        cautions = [*_without_folders(read.cautions, files), *[FROM_PSA] * bool(origin)]
        cautions += [NO_SHARED_REFERENCE] * (keys.reference is None)
        terms = terms_given(labels or {}, units or {}, found.details)
        with folder.locked():
            named = listed(dict.fromkeys(file.name for file in files)) or "a table"
            title = _title(folder) or f"{TITLE} {named}"
            details = {"title": title, "seed": seed, "table": name, "reading": account}
            details["harm"] = harm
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
    rows = _sample_rows(read)
    rows.attrs = origin.label() if origin else {}
    return Decision(rows if len(first) > 1 else None, dict(found.tables), summary)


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


def _listed(given: Any) -> list[Any]:
    items = given if isinstance(given, Iterable) and not isinstance(given, str) else [given]
    return [item.item() if isinstance(item, np.generic) else item for item in items]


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
