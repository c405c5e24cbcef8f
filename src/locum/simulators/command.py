"""Models that are programs. The line is split into arguments once, and no shell runs."""

import errno
import json
import os
import re
import shlex
import subprocess
import sys
import tempfile
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

from locum.files.paths import MISREAD_BACKSLASH
from locum.problem.errors import InputError, did_you_mean
from locum.simulators.answers import read_answer, read_printed
from locum.simulators.processes import exit_failure
from locum.simulators.rscript import find_r
from locum.simulators.simulator import Call, NotInstalled, RunFailed
from locum.simulators.streams import TAIL_CHARACTERS

PLACEHOLDERS = ("inputs", "outputs", "seed", "study", "scratch")
SHELL_WORDS = re.compile(r"\d?>>?|<|\|\|?|&&?|;|2>&1")
BATCH_FILES = (".bat", ".cmd")
WINDOWS_PROGRAMS = (".com", ".exe", *BATCH_FILES)  # in the order in which Windows tries them
PLAIN_TO_CMD = re.compile(r"[\w.+:/\\-]+|[-/][\w.+:/\\=-]+", re.ASCII)
# The last words on standard error, and then the exit status, for want of a program, a library or a
# package: of a shell or the loader, of cmd.exe, of Python, and of Rscript.
NOT_INSTALLED = re.compile(
    r"^(.*(?:not found|No such file or directory)(?=\n127\Z)"
    r"|.*\n.*(?=\n9009\Z)"
    r"|ModuleNotFoundError: .*(?=\n1\Z)"
    r"|.*there is no package called .*(?=\n(?:Calls: .*\n)?Execution halted\n1\Z))",
    re.MULTILINE,
)


@dataclass(frozen=True)
class CommandSimulator:
    entry: str
    folder: Path
    place: str  # where the user named it

    name = "command"
    loads_once = False
    lives_here = False

    @cached_property
    def arguments(self) -> list[str]:
        try:
            arguments = _split(self.entry, escapes=sys.platform != "win32")
        except ValueError:
            raise InputError(f"{self.place}: a quotation mark is never closed. Close it.") from None
        if not arguments:
            raise InputError(
                f'{self.place}: this is empty. Write "./model {{inputs}} {{outputs}}".'
            )
        for word in arguments:
            if SHELL_WORDS.fullmatch(word) and f" {word} " in f"{self.entry} ":
                raise InputError(
                    f'{self.place}: no shell runs this line, so "{word}" would be passed to the '
                    "program as it is.\nPut the line in a script, and name the script here."
                )
        return arguments if sys.platform == "win32" else self._with_windows_paths(arguments)

    def _with_windows_paths(self, arguments: list[str]) -> list[str]:
        """A line that was written on Windows may name its files with backslashes."""
        with suppress(ValueError):
            written = [word.replace("\\", "/") for word in _split(self.entry, escapes=False)]
            return [
                path if self._is_file(path) and not self._is_file(word) else word
                for word, path in zip(arguments, written, strict=True)
            ]
        return arguments

    def _is_file(self, word: str) -> bool:
        return os.path.isfile(self.folder / word.replace("{study}", str(self.folder)))

    def unsent(self, inputs: Sequence[str]) -> list[str]:
        """The inputs that the line does not pass on. Raises if it has a misspelt placeholder."""
        known = (*PLACEHOLDERS, *inputs)
        for name in re.findall(r"(?<!\$)\{(\w+)\}", self.entry):
            if name not in known:
                raise InputError(
                    f"{self.place}: nothing is called {{{name}}}. {did_you_mean(name, known)}\n"
                    "If the braces are for the program itself, put the line in a script."
                )
        named = [name for name in inputs if f"{{{name}}}" not in self.entry]
        for name in (name for name in inputs if name not in named):
            if not any(f"{{{name}}}" in word for word in self.arguments):
                raise InputError(
                    f"{self.place}: {{{name}}} is split where the line is split into arguments.\n"
                    "Put quotes around it, or pass {inputs}."
                )
        return [] if "{inputs}" in self.entry else named

    def files(self) -> list[Path]:
        """The files named in the line, except an installed program such as Rscript."""
        words = [word.replace("{study}", str(self.folder)) for word in self.arguments]
        first = Path(words[0])
        on_path = str(first.parent) in os.get_exec_path() and first.parent != self.folder
        if first.is_absolute() and (on_path or first.parent == Path(sys.executable).parent):
            words = words[1:]
        elif sys.platform == "win32" and (program := _runnable(self.folder / first)):
            words.append(program)  # `./model` runs model.exe
        named = (self.folder / part for word in words for part in (word, word.partition("=")[2]))
        return list(dict.fromkeys(path for path in named if os.path.isfile(path)))

    def contents(self) -> Sequence[bytes | Path]:
        return ["\0".join(self.arguments).encode(), *self.files()]

    def neighbours(self) -> list[Path]:
        self._program()
        return []

    def load(self) -> Call:
        program = self._program()

        def call(inputs: dict[str, float], seed: int) -> Any:
            with tempfile.TemporaryDirectory(prefix="locum-", ignore_cleanup_errors=True) as folder:
                return self._run(program, inputs, seed, Path(folder))

        return call

    def _program(self) -> str:
        word = self.arguments[0].replace("{study}", str(self.folder))
        beside, bare = self.folder / word, os.path.basename(word) == word
        places = [*(Path(each, word) for each in os.get_exec_path() if bare), beside]
        if sys.platform == "win32":  # which looks in the working folder first
            places.insert(0, beside)
        for found in filter(None, map(_runnable, places)):
            if not _is_store_stub(found):
                return os.path.abspath(found)
        if word in ("python", "python3"):  # systems differ in which of the two they have
            return sys.executable
        if word in ("Rscript", "Rscript.exe"):
            return find_r(self.place).program
        if os.path.isfile(beside):
            chmod = f", or allow it with `chmod +x {shlex.quote(word)}`" * (os.name == "posix")
            raise InputError(
                f'{self.place}: "{word}" may not be run as a program.\n'
                f"Put its interpreter before it{chmod}."
            )
        where, fix = "on the PATH or " if bare else "", "Build or install it, or correct the line."
        if re.search(r"\S[\b\f\t\r\n]\S", self.entry):
            fix = f"In double quotes, {MISREAD_BACKSLASH}"
        raise InputError(
            f'{self.place}: there is no program "{word}" {where}in {self.folder}.\n{fix}'
        )

    def _run(self, program: str, inputs: dict[str, Any], seed: int, temporary: Path) -> Any:
        # A whole number is written as one, so that a program may read it as an integer.
        numbers = {k: int(v) if _is_whole(v) else v for k, v in inputs.items()}
        numbers["seed"] = seed
        paths = {name: temporary / name for name in ("outputs", "scratch")}
        paths["inputs"] = temporary / "inputs.json"
        paths["inputs"].write_text(json.dumps(numbers), encoding="ascii")
        paths["scratch"].mkdir()
        values = {f"{{{k}}}": str(v) for k, v in (numbers | paths | {"study": self.folder}).items()}
        pattern = re.compile("|".join(map(re.escape, values)))
        arguments = [pattern.sub(lambda found: values[found[0]], each) for each in self.arguments]
        to_file = "{outputs}" in self.entry
        with (temporary / "printed").open("w+b") as printed:
            status = self._call([program, *arguments[1:]], 2 if to_file else printed.fileno())
            if status and (missing := NOT_INSTALLED.search(f"{_last_logged()}\n{status}")):
                raise NotInstalled(
                    f"{self.place}: the command needs something that is not installed.\n"
                    f"{missing[1]}\nInstall it, and run the command again."
                )
            printed.seek(max(printed.seek(0, os.SEEK_END) - TAIL_CHARACTERS, 0))
            os.write(2, printed.read())  # for the record of a failed run
            if status:
                raise exit_failure(Path(arguments[0]).name, status)
            if not to_file:
                return read_printed(printed)
        if not paths["outputs"].is_file():
            raise RunFailed("The program ended without writing to the path given as {outputs}.")
        return read_answer(paths["outputs"].read_bytes(), "{outputs}")

    def _call(self, arguments: list[str], output: int) -> int:
        is_batch = sys.platform == "win32" and arguments[0].lower().endswith(BATCH_FILES)
        try:
            return subprocess.call(
                _batch_line(arguments, self.place) if is_batch else arguments,
                cwd=self.folder,
                stdin=subprocess.DEVNULL,
                stdout=output,
                stderr=2,
            )
        except OSError as error:
            if error.errno not in (errno.ENOENT, errno.ENOEXEC, errno.EACCES):
                raise
            raise NotInstalled(
                f"{self.place}: {self.arguments[0]} could not be started: {error.strerror}.\n"
                "A program must be built for this system. A script needs its interpreter before "
                "it, or a first line such as #!/bin/sh and Unix line ends."
            ) from None


def _last_logged() -> str:
    """The end of standard error, which in a worker is a file that can be read."""
    with suppress(OSError):
        if size := min(os.fstat(2).st_size, TAIL_CHARACTERS):
            os.lseek(2, -size, os.SEEK_END)
            logged = os.read(2, size).decode(errors="replace").replace("\r\n", "\n").rstrip()
            # R lists its warnings after its error, and one of those may be of a package.
            return re.sub(r"(?s)\nIn addition: Warning.*(?=\nExecution halted)", "", logged)
    return ""


def _split(line: str, escapes: bool) -> list[str]:
    splitter = shlex.shlex(line, posix=True)
    splitter.whitespace_split, splitter.commenters = True, ""
    splitter.escape = "\\" if escapes else ""
    return list(splitter)


def _runnable(path: Path) -> str | None:
    """The file that runs under this name. Python's own search differs between its versions."""
    if sys.platform != "win32":
        return str(path) if os.path.isfile(path) and os.access(path, os.X_OK) else None
    endings = [""] if path.suffix.lower() in WINDOWS_PROGRAMS else WINDOWS_PROGRAMS
    return next(filter(os.path.isfile, (f"{path}{ending}" for ending in endings)), None)


def _is_store_stub(program: str) -> bool:
    """Without the Store's Python, the python.exe that Windows keeps for it only says to get it."""
    path = Path(program.lower())
    if path.parent.name != "windowsapps" or not path.name.startswith("python"):
        return False
    return subprocess.run([program, "-c", ""], capture_output=True).returncode != 0


def _batch_line(arguments: list[str], place: str) -> str:
    """Windows hands a batch file to cmd.exe, which acts on an & or a > that is not in quotes."""
    for argument in arguments:
        if found := re.search(r'["%\r\n]', argument):  # no quoting is safe from a `call`
            raise NotInstalled(
                f"{place}: a batch file cannot be given {argument!r}, since cmd.exe would act on "
                f"its {found[0]!r}.\nRename it, or have the program read {{inputs}}."
            )
    words = (word if PLAIN_TO_CMD.fullmatch(word) else f'"{word}"' for word in arguments)
    return f'"{os.environ.get("COMSPEC", "cmd.exe")}" /d /v:off /s /c "{" ".join(words)}"'


def _is_whole(value: float | str) -> bool:
    return not isinstance(value, str) and value % 1 == 0 and abs(value) < 2**53
