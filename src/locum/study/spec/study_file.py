"""Read a study file's TOML, and explain the slips that only its text can show."""

import re
import tomllib
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from locum.files.cells import EITHER_WAY
from locum.files.paths import MISREAD_BACKSLASH
from locum.files.text import decode, read_bytes
from locum.problem.errors import InputError, as_argument
from locum.problem.limits import STUDY_SIZE
from locum.study.spec.schema import AnalysisKeys

USUAL_NAME = "study.toml"
OTHER_FILES = dict.fromkeys((".py", ".r"), "a model") | dict.fromkeys(
    (".csv", ".tsv", ".xlsx", ".xls", ".ods", ".rds", ".rda", ".rdata"), "a table"
)
SYNTAX_HINTS = {
    r"[“”‘’]": 'Use straight quotes ("), not curly ones.',
    r"\\": "Write paths with forward slashes.",
    r"=\s*(TRUE|FALSE|True|False)\b": "Write true and false in lower case.",
    r"=\s*-?\.\d": "Put a zero before the decimal point.",
    r"=\s*-?\d+,\d": "Write numbers with a decimal point, and no thousands separator.",
    r"\{[^}]*$": "Close the { on the same line.",
    r"=\s*(?!true|false|inf)[A-Za-z]": "Put text in quotes.",
}
# A Windows path whose backslashes TOML takes for a tab or the like, as in "data\targets.csv".
ESCAPED_PATH = re.compile(r'"[^"\n]*(?<!\\)\\[bfnrt][\w -]*\.[A-Za-z]\w*(:[\w.]+)?"')


@dataclass(frozen=True)
class StudyFile:
    path: Path
    text: str
    data: Mapping[str, Any]  # its keys, unchecked, without `folder`
    given_folder: Any  # that key
    decimals: Mapping[float, str]  # each decimal number, as it was written

    @property
    def folder(self) -> Path:
        """Where the study's paths start and its model runs: the key `folder`, or beside it."""
        if (given := self.given_folder) is None:
            return self.path.absolute().parent
        if not isinstance(given, str) or not (folder := self.path.parent / given).is_dir():
            raise InputError(
                f"{self.path}, folder: there is no folder {given!r}.\nName one, relative to this "
                "file, or remove the line."
            )
        return folder.resolve()

    @contextmanager
    def explaining_backslashes(self) -> Iterator[None]:
        """Add to an error that a path was misread, which is its likely cause."""
        try:
            yield
        except InputError as error:
            if not (escaped := ESCAPED_PATH.search(self.text)):
                raise
            raise InputError(
                f"{error}\n{self.path}: in {escaped[0]}, {MISREAD_BACKSLASH}"
            ) from None

    def require_unambiguous(self, analysis: str, keys: AnalysisKeys) -> None:
        """Refuse an amount such as 20.000, which may mean twenty or twenty thousand."""
        amounts = [("wtp", wtp) for wtp in getattr(keys, "wtp", ())]
        for key, amount in [*amounts, ("population", getattr(keys, "population", None) or 0)]:
            if EITHER_WAY.fullmatch(number := self.decimals.get(amount, "")):
                raise InputError(
                    f"{self.path}, {analysis}.{key}: {number} has a mark that may group thousands. "
                    f"Write {number.replace('.', '')}, or {number}0 for the decimal."
                )


def read_study_file(path: str | Path) -> StudyFile:
    """`path` is a study file, or a folder that holds study.toml."""
    path = Path(path) / USUAL_NAME if Path(path).is_dir() else Path(path)
    if kind := OTHER_FILES.get(path.suffix.casefold()):
        raise InputError(
            f"{path}: this is {kind}, but a study file such as {USUAL_NAME} is expected.\n"
            f"To draft one from it, run: locum init --from {as_argument(path)}"
        )
    text = decode(read_bytes(path, str(path), STUDY_SIZE), str(path))
    decimals: dict[float, str] = {}

    def as_written(number: str) -> float:
        decimals[float(number)] = number
        return float(number)

    try:
        data = tomllib.loads(text, parse_float=as_written)
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        raise InputError(_syntax_message(str(error), text, str(path))) from None
    _versions_as_written(data, tomllib.loads(text, parse_float=str))
    folder = data.pop("folder", None)
    return StudyFile(path, text, data, folder, decimals)


def _versions_as_written(data: dict[str, Any], written: Mapping[str, Any]) -> None:
    """A version is a label, so 1.10 is not 1.1. `written` has each decimal as its text."""
    for name, table in data.items():
        if isinstance(table, dict):
            if name == "simulator" and isinstance(table.get("version"), float):
                table["version"] = written[name]["version"]
            _versions_as_written(table, written[name])


def _syntax_message(error: str, text: str, source: str) -> str:
    cause, _, where = error.partition(" (at ")
    lines = text.rstrip("\n").split("\n")
    found = re.match(r"line (\d+)", where)
    number = min(int(found[1]), len(lines)) if found else len(lines)
    line = lines[number - 1].strip()
    hints = (hint for pattern, hint in SYNTAX_HINTS.items() if re.search(pattern, line))
    fix = next(hints, "Check its quotes, commas and brackets.")
    if re.search("overwrite|twice|Duplicate", cause):
        cause, fix = "this name is given twice", "Remove one."
    return f"{source}, line {number}: cannot read `{line[:100]}` ({cause.lower()}). {fix}"
