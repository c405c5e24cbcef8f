"""From an analysis's result to its files, and from all the stored results to the report."""

import ctypes
import platform
import sys
from collections.abc import Mapping, Sequence
from contextlib import suppress
from functools import partial
from importlib import metadata
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pandas as pd

from locum import __version__
from locum.files.writing import write_csv, write_json, write_text
from locum.report.stored_result import StoredResult, read_result
from locum.study.analyses import ANALYSES
from locum.study.analyses.analysis import Analysis, analysis_named
from locum.study.documents import write_documents
from locum.study.results import EMULATOR, FORMAT, REPORT, SUMMARY, ResultsFolder, Writer
from locum.workflows.result import Result

if TYPE_CHECKING:
    from locum.report.outline import Outline

INPUTS, FIGURES = "inputs.csv", ("mean", "q025", "q975")  # a table, and its columns of numbers
LIBRARIES = ("numpy", "scipy", "pandas", "scikit-learn", "arviz-stats")  # that bear on a result


def files_of(analysis: Analysis) -> list[str]:
    return [SUMMARY, EMULATOR, *(f"{name}.csv" for name in analysis.tables)]


def stored_analyses(folder: ResultsFolder) -> list[Analysis]:
    return [analysis_named(name) for name in ANALYSES if (folder.path / name / SUMMARY).is_file()]


def require_free(folder: ResultsFolder, analysis: Analysis) -> None:
    """Before any work is done: raises if its results would replace a file of the user's."""
    folder.require_free(analysis.name, files_of(analysis))
    folder.require_free("", [REPORT])


def publish(
    folder: ResultsFolder, name: str, files: list[str], result: Result, stopped: str
) -> dict[str, Any]:
    """Replace an analysis's files, and return its summary as it was written."""
    summary = {
        "method": result.method,
        "runs": result.runs,
        "stopped": stopped,
        "trusted": result.trusted,
        "warnings": result.warnings,
        "checks": [check.stored() for check in result.checks],
        "version": __version__,
        **result.details,
        "software": _software() | result.details.get("software", {}),
        "format": FORMAT,
    }
    writers: dict[str, Writer] = {SUMMARY: partial(write_json, summary), **writers_of(result)}
    with folder.locked():
        folder.replace(name, writers, files)
        return folder.summary(name)


def writers_of(result: Result) -> dict[str, Writer]:
    """For each of its files but the summary."""
    writers: dict[str, Writer] = {
        f"{key}.csv": partial(write_csv, table) for key, table in result.tables.items()
    }
    if result.emulator is not None:
        writers[EMULATOR] = result.emulator.save
    return writers


def amend(folder: ResultsFolder, analysis: Analysis, summary: Mapping[str, Any]) -> None:
    """Replace the summary alone."""
    writers = {SUMMARY: partial(write_json, summary)}
    folder.replace(analysis.name, writers, files_of(analysis), whole=False)


def relabel_inputs(folder: ResultsFolder) -> None:
    """Give each table of inputs the study's present labels and sources, on which nothing rests."""
    terms = folder.terms()
    for analysis in stored_analyses(folder):
        if folder.edited(analysis.name, [INPUTS]):
            continue
        stored = StoredResult(folder.path / analysis.name, {}).table("inputs")
        if not (stored and {"label", "source"} <= set(stored.names)):
            continue
        names = stored.text("parameter")
        words = {
            "label": list(map(terms.label, names)),
            "source": [terms.sources.get(name, "") for name in names],
        }
        if any(stored.text(column) != cells for column, cells in words.items()):
            cells = {
                column: stored.numbers(column) if column in FIGURES else stored.text(column)
                for column in stored.names
            }
            writers = {INPUTS: partial(write_csv, pd.DataFrame(cells | words))}
            folder.replace(analysis.name, writers, files_of(analysis), whole=False)


def read_outline(folder: ResultsFolder, title: str) -> "Outline":
    """The report on all that the folder holds, ready for any format."""
    from locum.report.outline import outline_of

    with folder.locked():
        terms, rows = folder.terms(), stored_analyses(folder)
        analysed = [(row.contents(), read_result(folder.path / row.name, terms)) for row in rows]
        return outline_of(title, terms, analysed)


def write_report(folder: ResultsFolder | Path, title: str, formats: Sequence[str] = ()) -> Path:
    """Write `report.html`, and the report in these formats and in any that it had before."""
    _return_memory()
    from locum.report.figures import report_style
    from locum.report.page import render_page

    folder = ResultsFolder(folder) if isinstance(folder, Path) else folder
    with folder.locked(), report_style():
        relabel_inputs(folder)
        page = render_page(outline := read_outline(folder, title))
        folder.replace("", {REPORT: partial(write_text, page)}, [REPORT], whole=False)
        write_documents(folder, outline, formats)
    return folder.path / REPORT


def _return_memory() -> None:
    """glibc keeps what the analysis freed, and the report's libraries would come on top of it."""
    if sys.platform == "linux" and (trim := getattr(ctypes.CDLL(None), "malloc_trim", None)):
        trim(0)


def _software() -> dict[str, str]:
    versions = {"Python": platform.python_version()}
    for name in LIBRARIES:
        with suppress(metadata.PackageNotFoundError):  # as in a frozen application
            versions[name] = metadata.version(name)
    return versions
