"""Calls a Python model for locum, run after run, in a process of the model's own.

That Python may be as old as 3.8 and have neither locum nor NumPy, so this file needs only the
standard library. locum imports the rules for calling a model from here, and so a function that is
passed from Python follows the same ones.

Each line of standard input is a request in JSON, which keeps every digit of a float. The first says
what to load, and each later one is the inputs and seed of a run. An answer is `[kind, content]`.
"""

from __future__ import annotations

import errno
import importlib.machinery
import importlib.util
import inspect
import json
import math
import os
import signal
import sys
import threading
import traceback
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any, BinaryIO

LOADING = "LOCUM_LOADING"  # a variable: the models that are being imported, one on each line
MAX_MESSAGE_CHARACTERS = 2000  # kept of an exception's message: half a screenful
# Sent before any request. A Python that a wrapper script started without this file would wait for
# a program on its standard input for ever, but it gives up at a bracket that closes nothing.
OPENING = b") is not a program\n"
PREFIX = "_locum_model_"  # starts the name of the module that holds a model's file
READY = b"locum: ready\n"  # ends whatever a wrapper script or Python's start-up has printed
STDIN, STDOUT, STDERR = 0, 1, 2
VECTOR_ADVICE = (
    "The function gets a dict of inputs by name. If it takes a vector, name a wrapper instead:\n"
    '  def wrapper(inputs): return simulate(np.array([inputs["a"], inputs["b"]]))'
)

try:
    import ctypes

    _C_LIBRARY: Any = ctypes.CDLL("ucrtbase" if sys.platform == "win32" else None)
except (ImportError, OSError):  # a Python that was built without it
    _C_LIBRARY = None


class BadOutputs(Exception):
    """The model ran, but what it returned is not named numbers."""


class BadSignature(Exception):
    """The function cannot be called with one dict. The message is its signature."""


def named_twice(name: str) -> BadOutputs:
    return BadOutputs(f'The model returned two outputs called "{name}". Rename one.')


def flatten(returned: Any) -> dict[str, float]:
    """A vector `inc` becomes `inc_1`, `inc_2`; a Series or a mapping gives its own labels."""
    if not hasattr(returned, "items"):
        fields = getattr(returned, "__dataclass_fields__", getattr(returned, "_fields", None))
        if fields is None:
            raise BadOutputs(
                f"The model returned {type(returned).__name__}, where a mapping of names to "
                'numbers was expected. End it with something like: return {"prevalence": 0.12}'
            )
        returned = {name: getattr(returned, name) for name in fields}
    outputs: dict[str, float] = {}
    for label, value in returned.items():
        for name, number in _numbers(_text(label), value):
            if name in outputs:
                raise named_twice(name)
            outputs[name] = number
    return outputs


def _numbers(name: str, value: Any) -> Iterator[tuple[str, float]]:
    parts: Iterable[tuple[Any, Any]]
    if isinstance(value, float):
        yield name, float(value)
        return
    if hasattr(value, "items"):
        parts = value.items()
    elif getattr(value, "ndim", 0):  # the rows of a np.matrix would be matrices for ever
        numpy = sys.modules.get("numpy")
        if numpy and isinstance(value, numpy.ma.MaskedArray):
            value = numpy.where(value.mask, math.nan, value.data)
        parts = enumerate(numpy.asarray(value) if numpy else value, start=1)
    elif _is_sequence(value):
        parts = enumerate(value, start=1)
    else:
        yield name, _number(name, value)
        return
    for label, part in parts:
        yield from _numbers(f"{name}_{_text(label)}", part)


def _is_sequence(value: Any) -> bool:
    is_single = hasattr(value, "ndim") or isinstance(value, (str, bytes))
    return hasattr(value, "__len__") and hasattr(value, "__getitem__") and not is_single


def _number(name: str, value: Any) -> float:
    # A power of a negative number is complex in Python, where R and NumPy give NaN.
    if value is None or isinstance(value, complex) or type(value).__name__ == "NAType":
        return math.nan
    try:
        return float(value)
    except (TypeError, ValueError, OverflowError):
        raise BadOutputs(
            f'The model\'s output "{name}" is {value!r:.60}, not a number. Return only numbers.'
        ) from None


def _text(label: Any) -> str:
    return "_".join(map(str, label)) if isinstance(label, tuple) else str(label)


def as_call(function: Callable[..., Any]) -> Callable[[dict[str, Any], int], Any]:
    """A function of the inputs and the seed, whether or not the model takes a seed."""
    seeded = False
    with suppress(ValueError):  # a compiled function has no signature
        signature = inspect.signature(function)
        seeded = "seed" in signature.parameters
        try:
            signature.bind({}, **({"seed": 1} if seeded else {}))
        except TypeError:
            raise BadSignature(str(signature)) from None
    return lambda inputs, seed: function(inputs, seed=seed) if seeded else function(inputs)


def lacks_memory(error: BaseException) -> bool:
    return isinstance(error, MemoryError) or getattr(error, "errno", None) == errno.ENOMEM


def lacks_disk(error: BaseException) -> bool:
    return getattr(error, "errno", None) in (errno.ENOSPC, errno.EDQUOT)


def describe(error: BaseException) -> str:
    """The model's own message, then the lines of the model that led to it."""
    frames = [
        f"  at {frame.filename}, line {frame.lineno}: {frame.line}"
        for frame in traceback.extract_tb(error.__traceback__)
        if Path(frame.filename).parent != Path(__file__).parent
        and not Path(frame.filename).name.startswith(("<frozen", PREFIX))
    ]
    message = f"{type(error).__name__}: {error}"[:MAX_MESSAGE_CHARACTERS]
    by_position = message.startswith(("KeyError: 0", "KeyError: slice")) or (
        isinstance(error, TypeError) and ("'dict'" in message or "type: 'slice'" in message)
    )
    return "\n".join(
        [message, *reversed(frames[1:][-3:]), *frames[:1], *[VECTOR_ADVICE] * by_position]
    )


def diagnosis(error: BaseException) -> list[Any]:
    """The answer that reports an exception."""
    if isinstance(error, ModuleNotFoundError):
        return ["lacking", [error.name or "that module", describe(error)]]
    kind = "memory" if lacks_memory(error) else "disk" if lacks_disk(error) else "error"
    return [kind, describe(error)]


def find_module(name: str, paths: list[str]) -> str | None:
    """The file of a module in these folders. No package is imported, so no code runs."""
    spec = None
    for part in name.split("."):
        if (spec := importlib.machinery.PathFinder.find_spec(part, paths)) is None:
            return None
        paths = list(spec.submodule_search_locations or ())
    return spec.origin if spec and spec.has_location else None


def take_streams() -> tuple[BinaryIO, BinaryIO]:
    """Keep standard input and output for requests and answers, out of any model's reach.

    From now on there is nothing to read, and all that is printed goes to standard error.
    """
    requests, answers = os.dup(STDIN), os.dup(STDOUT)
    nothing = os.open(os.devnull, os.O_RDWR)
    os.dup2(nothing, STDIN)
    os.dup2(STDERR, STDOUT)
    os.environ["PYTHONIOENCODING"] = "utf-8:backslashreplace"  # for the model's own children
    _open_stream("stdout", STDOUT)
    _open_stream("stderr", STDERR)
    if sys.platform != "win32":  # a child that held the pipes would hide the end of this process
        for descriptor in (requests, answers):
            os.register_at_fork(after_in_child=lambda own=descriptor: os.dup2(nothing, own))
    os.write(answers, b"\n" + READY)
    return open(requests, "rb"), open(answers, "wb")


def _open_stream(name: str, descriptor: int) -> None:
    """`sys.__stdout__` holds it too, or it would close under a model that wraps its buffer."""
    stream = open(descriptor, "w", 1, "utf-8", "backslashreplace", closefd=False)  # noqa: SIM115
    setattr(sys, name, stream)
    setattr(sys, f"__{name}__", stream)


def flush() -> None:
    """Write out what Python and compiled code have printed."""
    for stream in (sys.stdout, sys.stderr, sys.__stdout__, sys.__stderr__):
        with suppress(Exception):  # the model may have put anything there
            stream.flush()  # type: ignore[union-attr]
    if _C_LIBRARY:
        _C_LIBRARY.fflush(None)


def _reopen_streams() -> None:
    """A run may have sent its output to a file, and closed that."""
    for name, descriptor in (("stdout", STDOUT), ("stderr", STDERR)):
        if getattr(getattr(sys, name), "closed", False):
            _open_stream(name, descriptor)


def _hold_copy(file: str, scratch: str) -> str:
    """The name of a module that runs the file as it is now.

    A process that the model spawns imports it by that name, and so never reads a later edit.
    """
    name = PREFIX + Path(file).stem.replace(".", "_")
    code = f"__file__ = {file!a}\nexec(compile({Path(file).read_bytes()!a}, __file__, 'exec'))\n"
    Path(scratch, f"{name}.py").write_text(code, encoding="ascii")
    sys.path.append(scratch)
    return name


def _neighbours(paths: list[str]) -> list[str]:
    """The files of the modules that were imported from these folders."""
    found, folders = set(), [os.path.abspath(path) for path in paths]
    for name, module in list(sys.modules.items()):
        if isinstance(file := getattr(module, "__dict__", {}).get("__file__"), str):
            file, top = os.path.abspath(file), name.partition(".")[0]
            own = (os.path.join(each, top + end) for each in folders for end in (".py", os.sep))
            if os.path.normcase(file).startswith(tuple(map(os.path.normcase, own))):
                found.add(file)
    return sorted(found)


def _load(request: dict[str, Any]) -> tuple[list[Any], Any]:
    """The answer to the first request, and the model if there is one to run."""
    name, paths = request["module"], request["paths"]
    sys.path[:0], sys.argv[:] = paths, [name]
    sys.dont_write_bytecode = True  # none is left in the study's folder, to go stale
    os.environ["PYTHONDONTWRITEBYTECODE"] = "1"
    try:
        if request["function"] is None:
            if file := find_module(name, sys.path):
                return ["found", file], None
            spec = importlib.util.find_spec(name)  # an editable install has a finder of its own
            return ["found", spec.origin if spec and spec.has_location else None], None
        name = _hold_copy(name, request["scratch"]) if name.endswith(".py") else name
        __import__(name)
        module = sys.modules[name]
        if not callable(function := getattr(module, request["function"], None)):
            return ["missing", [k for k, v in vars(module).items() if inspect.isfunction(v)]], None
        return ["loaded", _neighbours(paths)], as_call(function)
    except BadSignature as error:
        return ["signature", str(error)], None
    except (Exception, SystemExit) as error:
        kind, content = diagnosis(error)
        return [kind if kind == "lacking" else "error", content], None


def _run(call: Callable[..., Any], inputs: dict[str, Any], seed: int, folder: str) -> list[Any]:
    try:
        os.chdir(folder)
        _reopen_streams()
        return ["done", flatten(call(inputs, seed))]
    except BadOutputs as error:
        return ["error", str(error)]
    except (Exception, SystemExit) as error:
        return diagnosis(error)


def _end_with(requests: BinaryIO) -> None:
    """A trial has no worker to end it, and what it started, if locum is killed."""
    if sys.platform != "win32":  # where a pending read can hang the loading of a library
        os.read(requests.fileno(), 1)  # no run is asked for, so this returns only as locum ends
        os.killpg(0, signal.SIGKILL)  # a trial has a process group to itself


def main() -> None:
    requests, answers = take_streams()

    def answer(content: list[Any]) -> None:
        flush()
        answers.write(json.dumps(content).encode() + b"\n")
        answers.flush()

    requests.read(len(OPENING))
    first = json.loads(requests.readline())
    own = Path(__file__).resolve().parent  # whose modules would hide those of the same names
    sys.path[:] = first["sys_path"] or [path for path in sys.path if Path(path).resolve() != own]
    if first["is_trial"]:
        threading.Thread(target=_end_with, args=(requests,), daemon=True).start()
    outer = os.environ.get(LOADING, "")
    os.environ[LOADING] = f"{outer}\n{first['module']}"
    loaded, call = _load(first)
    os.environ[LOADING] = outer
    folder = os.getcwd()  # the model may have moved, as it loaded
    answer(loaded)
    for line in requests:
        inputs, seed = json.loads(line)
        answer(_run(call, inputs, seed, folder))


if __name__ == "__main__":
    try:
        main()
    except BaseException:  # such as an interrupt
        traceback.print_exc()
        os._exit(1)
    finally:
        os._exit(0)  # no thread of the model is waited for
