"""Ready-made studies, and copying one without touching a file of the user's."""

import os
import re
import tomllib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from locum.problem.errors import InputError, did_you_mean
from locum.study.analyses import ANALYSES

STARTER = Path(__file__).parent / "starter"
EXAMPLES = Path(__file__).parents[1] / "examples"
SOURCE = re.compile(r"(?i)\.(py|r|[ct]sv|txt|gz|xls[xmb]?|ods|rd[as]|rdata)([#:][^/\\]+)?$")


def example_titles() -> dict[str, str]:
    studies = sorted(EXAMPLES.glob("*/study.toml"))
    return {study.parent.name: _keys(study).get("title", "") for study in studies}


def first_analysis(study: Path) -> str:
    """Of those that an example declares. Targets declare a calibration, which needs no table."""
    declared = ["calibrate" if key == "targets" else key for key in _keys(study)]
    return next(name for name in ANALYSES if name in declared)


def _keys(study: Path) -> dict[str, Any]:
    return tomllib.loads(study.read_text(encoding="utf-8"))


def example_folder(name: str) -> Path:
    if name not in (known := example_titles()):
        raise InputError(f'There is no example called "{name}". {did_you_mean(name, known)}')
    return EXAMPLES / name


def names_a_file(argument: str) -> bool:
    """Whether `locum init` was given a table or a model in the place of a folder."""
    path = Path(argument)
    return path.is_file() or (not path.is_dir() and bool(SOURCE.search(argument)))


def copy_study(source: Path, folder: Path) -> Path:
    contents = {
        folder / file.relative_to(source): file.read_bytes()
        for file in sorted(source.rglob("*"))
        if file.is_file() and not {"__pycache__", "results"} & set(file.relative_to(source).parts)
    }
    return write_study(contents, folder)


def write_study(contents: Mapping[Path, bytes], folder: Path) -> Path:
    """Write all of it or none. A file that is already there, unchanged, is no obstacle."""
    for path, content in contents.items():
        if os.path.lexists(path) and not (path.is_file() and path.read_bytes() == content):
            raise InputError(
                f"{path}: this already exists, and locum will not overwrite it.\n"
                "Name another folder, or move it away."
            )
    try:
        for path, content in contents.items():
            path.parent.mkdir(parents=True, exist_ok=True)
            path.write_bytes(content)
    except OSError as error:
        raise InputError(f"{folder}: {error.strerror}.\nName another folder.") from error
    return folder / "study.toml"
