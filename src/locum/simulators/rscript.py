"""Finding R, and the environment that it starts in."""

import os
import re
import shutil
import sys
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from locum.problem.errors import InputError
from locum.simulators.interpreters import (
    EXAMPLES,
    R_CONSOLES,
    find_interpreter,
    interpreter_environment,
    interpreter_place,
)
from locum.simulators.processes import answer_of

# A program that is not started from a terminal has none of these on its PATH.
MAC_HOMES = ("/Library/Frameworks/R.framework/Resources", "/opt/homebrew", "/usr/local")
PRINT_HOME = ("--vanilla", "--default-packages=NULL", "-e", "cat(R.home())")
# R sets these for the programs that it starts. Another R would load its packages, and may crash.
OF_ONE_R = re.compile(r"R_(HOME|LIBS(_USER|_SITE)?|ARCH|(SHARE|INCLUDE|DOC)_DIR)")


@dataclass(frozen=True)
class Rscript:
    program: str
    environment: dict[str, str]


def find_r(place: str, interpreter: str | None = None, folder: Path = Path()) -> Rscript:
    """The R that `interpreter` names from `folder`, or else the one that is installed."""
    if interpreter is None:
        return Rscript(_installed(place), _with_locale(dict(os.environ)))
    program = Path(find_interpreter(interpreter, folder, place, "Rscript"))
    if program.stem.casefold() in R_CONSOLES:
        program = program.with_name(f"Rscript{program.suffix}")
    environment = _with_locale(interpreter_environment(str(program)))
    said = answer_of([program, "--version"], environment)
    if said is not None and not re.search("Rscript .*version|R scripting front-end", said):
        raise InputError(
            f'{interpreter_place(place)}: "{interpreter}" is not a working Rscript. Asked for its '
            f"version, it says: {said.strip()[:200] or 'nothing'}\n"
            f'Install R, and name its Rscript, as in "{EXAMPLES["Rscript"]}".'
        )
    if (home := environment.get("R_HOME")) and not program.is_relative_to(home):
        alone = {name: text for name, text in environment.items() if not OF_ONE_R.fullmatch(name)}
        own = answer_of([program, *PRINT_HOME], alone)
        if own is not None and Path(own.rpartition("\n")[2]).resolve() != Path(home).resolve():
            environment = alone
    return Rscript(str(program), environment)


def r_version(rscript: Path | None = None) -> str:
    """Empty if R is not on this machine. Rscript answers without starting R."""
    try:
        said = answer_of([rscript or _installed("R"), "--version"], dict(os.environ))
    except InputError:
        return ""
    found = re.search(r"version (\d+(?:\.\d+)+)", said or "")
    return found[1] if found else ""


def _installed(place: str) -> str:
    name = "Rscript.exe" if sys.platform == "win32" else "Rscript"
    for candidate in (name, *(str(home / "bin" / name) for home in _homes())):
        if found := shutil.which(candidate):
            return os.path.abspath(found)
    raise InputError(
        f"{place}: R is not installed here, or Rscript is not on the PATH.\n"
        "Install R from https://cran.r-project.org, or name its Rscript as `interpreter` under "
        "[simulator]. On a cluster, try `module load R`."
    )


def _homes() -> Iterator[Path]:
    """Where R may be. Its installer for Windows leaves the PATH alone."""
    if "R_HOME" in os.environ:
        yield Path(os.environ["R_HOME"])
    if sys.platform == "darwin":
        yield from map(Path, MAC_HOMES)
    if sys.platform == "win32":
        import winreg

        for hive in (winreg.HKEY_CURRENT_USER, winreg.HKEY_LOCAL_MACHINE):
            with suppress(OSError), winreg.OpenKey(hive, r"Software\R-core\R") as key:
                yield Path(winreg.QueryValueEx(key, "InstallPath")[0])
        for variable, pattern in (("PROGRAMFILES", "R/R-*"), ("LOCALAPPDATA", "Programs/R/R-*")):
            homes = Path(os.environ.get(variable, "")).glob(pattern)
            yield from sorted(homes, key=_version_in_name, reverse=True)


def _version_in_name(home: Path) -> list[int]:
    return [int(number) for number in re.findall(r"\d+", home.name)]


def _with_locale(environment: dict[str, str]) -> dict[str, str]:
    """Batch jobs often have no locale, and R then cannot read accents in names or paths."""
    locale = next(filter(None, map(environment.get, ("LC_ALL", "LC_CTYPE", "LANG"))), "C")
    if sys.platform != "win32" and locale in ("C", "POSIX"):
        environment["LC_ALL"] = "en_US.UTF-8" if sys.platform == "darwin" else "C.UTF-8"
    return environment
