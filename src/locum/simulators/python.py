"""Models written in Python: in a file, in a package, or handed over as a function.

A file or a package is loaded by `serve.py` in a process of its own, and never in locum's.
"""

import json
import os
import shutil
import subprocess
import sys
import tempfile
import weakref
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, chdir, closing, contextmanager, suppress
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

from locum.problem.errors import InputError, did_you_mean, listed
from locum.simulators import serve
from locum.simulators.closures import function_contents
from locum.simulators.global_settings import ModelSettings
from locum.simulators.interpreters import (
    find_interpreter,
    interpreter_contents,
    interpreter_environment,
    interpreter_place,
)
from locum.simulators.processes import APART, answer_of, end_tree, exit_failure, module_paths
from locum.simulators.simulator import (
    ENDED_WHILE_IDLE,
    OUT_OF_MEMORY,
    Call,
    NotInstalled,
    RunFailed,
    RunKilled,
    file_state,
    model_file,
)
from locum.simulators.streams import log_tail, prints_to_stderr, skip_to_answers, with_tail

# What each model brought in when it was last tried, and the state of those files and its own. A
# command asks several times, and each answer would cost the import of all the model's libraries.
_tried: dict["PythonSimulator", tuple[list[Path], list[tuple[int, ...]]]] = {}


@dataclass(frozen=True)
class PythonSimulator:
    entry: str | Callable[..., Any]  # "model.py:simulate", "package.module:function", or itself
    folder: Path  # the study's, which is the model's working directory
    place: str  # where the user named it
    whole: tuple[str, ...] = ()  # the inputs that it gets as `int`, so that they can count a loop
    interpreter: str | None = None  # as the study writes it

    loads_once = True

    @property
    def name(self) -> str:
        if callable(self.entry):
            return getattr(self.entry, "__name__", type(self.entry).__name__)
        module, function = self.parts()
        return f"{Path(module).name}:{function}"

    @property
    def lives_here(self) -> bool:
        return callable(self.entry)

    def parts(self) -> tuple[str, str]:
        module, _, function = str(self.entry).rpartition(":")
        if not module or not function.isidentifier():
            raise InputError(
                f'{self.place}: "{self.entry}" does not name a function.\n'
                'Write it as "model.py:simulate" or "package.module:function".'
            )
        return module, function

    def paths(self) -> list[str]:
        """The folders from which it imports its neighbours."""
        module, _ = self.parts()
        beside = [(self.folder / module).parent] if module.endswith(".py") else []
        return [str(path.absolute()) for path in (*beside, self.folder)]

    def program(self) -> str:
        if self.interpreter is None:
            return sys.executable
        return find_interpreter(self.interpreter, self.folder, self.place, "Python")

    def files(self) -> list[Path]:
        if callable(self.entry):
            return []
        if (module := self.parts()[0]).endswith(".py"):
            return [model_file(module, self.folder, "*.py", self.place)]
        return [self._module_file]

    def contents(self) -> Sequence[bytes | Path]:
        if callable(self.entry):
            return function_contents(self.entry)
        return [*self.files(), *interpreter_contents(self.interpreter)]

    def neighbours(self) -> list[Path]:
        if callable(self.entry):
            self.load()
            return []
        own = [*self.files(), Path(self.program())]
        with suppress(KeyError, OSError):
            found, states = _tried[self]
            if states == [file_state(path) for path in (*own, *found)]:
                return list(found)
        found = [Path(file) for file in self._try(self.parts()[1])]
        _tried[self] = found, [file_state(path) for path in (*own, *found)]
        return list(found)

    def load(self) -> Call:
        if callable(self.entry):
            run = self._in_this_process(self.entry)
        else:
            (session := _ModelProcess(self)).load(self.parts()[1])
            run = session.run

        def call(inputs: dict[str, float], seed: int) -> Any:
            return run(inputs | {n: int(inputs[n]) for n in self.whole if n in inputs}, seed)

        return call

    def refusal(self, signature: str) -> InputError:
        return InputError(
            f"{self.place}: {self.name} takes {signature}, but it gets one dict of inputs.\n"
            "Write it as `def simulate(inputs):` or `def simulate(inputs, seed):`."
        )

    def lacking(self, module: str, description: str) -> NotInstalled:
        fix = f'Install the package that has "{module}" {self.environment}'
        if self.interpreter is None and not self.lives_here:
            fix += ", or name the model's own Python as `interpreter`"
        elif self.interpreter and "PYTHONPATH" in os.environ:
            fix += ", to which PYTHONPATH is not passed"
        fix += "." if self.lives_here else f".{self.hiding()}"
        return NotInstalled(f"{self.place}: {self.name} lacks a module.\n{description}\n{fix}")

    def hiding(self) -> str:
        """Advice on neighbours that libraries would import in place of a standard module."""
        files = {file for path in self.paths() for file in Path(path).glob("*.py")}
        names = sorted(file.name for file in files if file.stem in sys.stdlib_module_names)
        advice = f"\nOr rename {listed(names)}, which hides Python's own module from libraries."
        return advice if names else ""

    @property
    def environment(self) -> str:
        """Where its libraries belong. This ends a sentence that starts with "Install it"."""
        return f'in the environment of "{self.interpreter}"' if self.interpreter else "beside locum"

    @cached_property
    def _module_file(self) -> Path:
        module, paths = self.parts()[0], [*self.paths(), *module_paths() * (not self.interpreter)]
        if (file := serve.find_module(module, paths) or self._try(None)) is None:
            raise InputError(
                f'{self.place}: Python finds no module called "{module}".\n'
                f'Install it {self.environment}, or name a file, as in "model.py:simulate".'
            )
        return Path(file)

    def _try(self, function: str | None) -> Any:
        with closing(_ModelProcess(self, is_trial=True)) as session:
            try:
                return session.load(function)
            except RunFailed as error:
                raise InputError(with_tail(str(error), log_tail(session.log))) from None

    def _in_this_process(self, function: Callable[..., Any]) -> Call:
        try:
            call, settings = serve.as_call(function), ModelSettings()
        except serve.BadSignature as error:
            raise self.refusal(str(error)) from None

        def run(inputs: dict[str, float], seed: int) -> Any:
            with _without_bytecode(), chdir(self.folder), prints_to_stderr(), settings.in_force():
                try:
                    return call(inputs, seed)
                except ModuleNotFoundError as error:
                    raise self.lacking(*serve.diagnosis(error)[1]) from error

        return run


class _ModelProcess:
    """A Python that runs `serve.py`. What it prints goes to standard error, or a trial's log."""

    def __init__(self, simulator: PythonSimulator, is_trial: bool = False) -> None:
        self._simulator, self._is_trial, program = simulator, is_trial, simulator.program()
        self._scratch = Path(tempfile.mkdtemp(prefix="locum-"))
        self.log = self._scratch / "output.log"
        cleaning = ExitStack()
        cleaning.callback(shutil.rmtree, self._scratch, ignore_errors=True)
        self.close = weakref.finalize(self, cleaning.close)
        try:
            self._process = subprocess.Popen(
                [program, serve.__file__],
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                stderr=cleaning.enter_context(self.log.open("ab")) if is_trial else None,
                cwd=simulator.folder,
                env=interpreter_environment(program) if simulator.interpreter else None,
                **(APART if is_trial else {}),
            )
        except OSError as error:
            raise InputError(self._no_python(f"{error.strerror}.")) from None
        cleaning.callback(_end, self._process)

    def load(self, function: str | None) -> Any:
        """The files that the model brought in. With no function, the file of its module, if any.

        Raises RunFailed if the process ends, for which the model may not be to blame.
        """
        simulator, place = self._simulator, self._simulator.place
        source = simulator.parts()[0]
        request = {
            "module": str(simulator.files()[0].absolute()) if source.endswith(".py") else source,
            "function": function,
            "paths": simulator.paths(),
            "sys_path": None if simulator.interpreter else module_paths(),
            "scratch": str(self._scratch),
            "is_trial": self._is_trial,
        }
        if request["module"] in os.environ.get(serve.LOADING, "").splitlines():
            raise InputError(  # or each import would start one more process, without end
                f"{place}: {source} starts a job on itself whenever it is imported.\n"
                'Put those lines under `if __name__ == "__main__":`.'
            )
        assert self._process.stdin and self._process.stdout
        with suppress(OSError):
            self._process.stdin.write(serve.OPENING)
            self._process.stdin.flush()
        if not skip_to_answers(self._process.stdout, self.log):
            raise RunFailed(self._no_python(str(exit_failure("It", self._process.wait()))))
        try:
            kind, content = self._request(request)
        except RunKilled as error:
            raise RunFailed(
                f'{place}: "{simulator.entry}" cannot be imported. {error}\n'
                f"Mend the model, or install its libraries again {simulator.environment}."
            ) from None
        if kind == "missing":
            raise InputError(
                f'{place}: {source} has no function called "{function}".\n'
                + (did_you_mean(str(function), content) or f"Add `def {function}(inputs):` to it.")
            )
        if kind == "signature":
            raise simulator.refusal(content)
        if kind == "error":
            raise InputError(
                f'{place}: "{simulator.entry}" cannot be imported.\n{content}\n'
                f"Mend the model, or install what it needs {simulator.environment}."
                + simulator.hiding()
            )
        return content

    def run(self, inputs: dict[str, Any], seed: int) -> dict[str, float]:
        if self._process.poll() is not None:
            raise RunKilled(ENDED_WHILE_IDLE)
        kind, content = self._request([inputs, int(seed)])
        if kind == "disk":
            raise RunKilled(content)
        if kind == "memory":
            raise RunKilled(f"{OUT_OF_MEMORY}\n{content}")
        if kind == "error":
            raise RunFailed(content)
        return content

    def _request(self, request: Any) -> list[Any]:
        assert self._process.stdin and self._process.stdout
        with suppress(OSError):  # it has ended, as the next lines find
            self._process.stdin.write(json.dumps(request).encode() + b"\n")
            self._process.stdin.flush()
        if (line := self._process.stdout.readline()).endswith(b"\n"):
            kind, content = json.loads(line)
            if kind == "lacking":
                raise self._simulator.lacking(*content)
            return [kind, content]
        ending = exit_failure("The model's Python", self._process.wait())
        raise RunKilled(f"{ending} It crashed, or ran out of memory, or was killed.")

    def _no_python(self, cause: str) -> str:
        simulator = self._simulator
        if simulator.interpreter is None:
            return f"{simulator.place}: {sys.executable} did not start. {cause}"
        return (
            f'{interpreter_place(simulator.place)}: "{simulator.interpreter}" did not start as '
            f"Python. {cause}\nName Python 3.8 or later, or create that environment again on "
            'this machine. A script must end with `exec python "$@"`.'
        )


def _end(process: "subprocess.Popen[bytes]") -> None:
    with suppress(OSError), process:
        if process.returncode is None:
            end_tree(process.pid)


def python_version(program: str) -> str:
    """Empty if that Python does not answer."""
    said = answer_of([program, "--version"], interpreter_environment(program)) or ""
    return "".join(said.partition("Python ")[2].split()[:1])


@contextmanager
def _without_bytecode() -> Iterator[None]:
    before, sys.dont_write_bytecode = sys.dont_write_bytecode, True
    try:
        yield
    finally:
        sys.dont_write_bytecode = before
