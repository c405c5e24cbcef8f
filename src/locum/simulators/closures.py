"""What a function from a notebook is made of: its code, and the values and helpers it reads.

It has no file to hash, and a constant changed in another cell is a changed model. Fingerprints
are stored, so the parts of a value must not change once they describe it fully.
"""

import functools
import inspect
import math
import sys
from collections.abc import Hashable, Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path, PurePath
from types import CodeType, FunctionType, MethodType, ModuleType
from typing import Any, NamedTuple

import numpy as np

from locum.problem.errors import InputError
from locum.simulators import source_code
from locum.simulators.fingerprint import fingerprint
from locum.simulators.library_objects import (
    LIBRARY_FOLDERS,
    has_slots,
    is_from_library,
    is_installed,
    library_object_parts,
    pickled_parts,
)

PLAIN = str | bytes | int | float | range | np.generic | PurePath | None  # `repr` says it all
EMPTY_TUPLE = ()  # Python has only one, so it recurs by no choice of the user's

# What each model was made of before its runs changed its state, by its fingerprint after them.
_before_runs: dict[str, list[bytes]] = {}


def function_contents(function: Any) -> list[bytes]:
    contents = _Description(function).contents
    return _before_runs.get(fingerprint(contents), contents) if _before_runs else contents


@contextmanager
def ignoring_own_changes(function: Any) -> Iterator[None]:
    """A model that fills a cache in this block, or stores its inputs, is the same model after."""
    before = _Description(function)
    try:
        yield
    finally:
        with suppress(InputError, OSError):  # the next fingerprint will raise it
            after = _Description(function)
            if after.contents != before.contents and after.modules == before.modules:
                first = _before_runs.get(fingerprint(before.contents), before.contents)
                _before_runs[fingerprint(after.contents)] = first


class _Named(NamedTuple):
    """A variable, a field, or an entry of a mapping."""

    name: Hashable
    value: Any


class _Given(NamedTuple):
    """A part in which objects recur as source code or a library has it, and so get no number."""

    value: Any
    levels: float = math.inf  # how far into the part that holds


class _Description:
    """A walk through all that a function reaches, which describes each object once."""

    def __init__(self, function: Any) -> None:
        self.contents: list[bytes] = []
        self.modules: dict[ModuleType, bytes] = {}  # the user's own, with the content of each file
        self._written: set[str] = set()  # names that the functions set as they run
        self._numbers: dict[int, int] = {}  # of the objects described so far, by their ids
        self._objects: list[Any] = []  # held, so that no id is given to another
        self._first_by_name: dict[Hashable, Any] = {}
        self._first_by_kind: dict[Any, Any] = {}
        try:
            self._add(function)
            for module, content in list(self.modules.items()):
                self._add_differences_from_file(module, content)
        except RecursionError:
            raise InputError(
                "The model reads an object that is nested too deeply to check for changes.\n"
                "Give the model a `version`, and change it whenever the model changes."
            ) from None

    def _add(self, value: Any, name: Hashable = None, given: float = 0) -> None:
        """Describe a value. `given` counts the levels from here down that are `_Given`."""
        if isinstance(value, PLAIN):
            self.contents.append(repr(value).encode())
        elif isinstance(value, _Given):
            self._add(value.value, name, value.levels)
        elif isinstance(value, _Named):  # described as a pair
            self._add(2)
            self._add(value.name, given=given)
            self._add(value.value, value.name, given)
        elif id(value) not in self._numbers:
            self._note(value, name)
            below = 0 if isinstance(value, FunctionType) else max(given - 1, 0)
            for part in self._parts(value):
                if isinstance(part, bytes):
                    self.contents.append(part)
                else:
                    self._add(part, given=below)
        elif not (given or self._is_expected(value, name)):
            self._add(f"object {self._numbers[id(value)]}")

    def _note(self, value: Any, name: Hashable) -> None:
        self._numbers[id(value)] = len(self._objects)
        self._objects.append(value)
        if isinstance(value, FunctionType):
            self._first_by_name.setdefault(value.__name__, value)
        if name is not None:
            self._first_by_name.setdefault(name, value)
        if name is not None or not isinstance(value, tuple):  # code holds many unnamed tuples
            self._first_by_kind.setdefault(_kind(value), value)

    def _is_expected(self, value: Any, name: Hashable) -> bool:
        """Whether an object that recurs needs no number to say which it is.

        With `curve = weibull`, a model that also reads `gompertz` has made a choice, which the
        number records. The first object under that name, or else the first of its kind, gets none.
        So most models keep the fingerprint that they had in 0.1.0, which numbered nothing.
        """
        if isinstance(value, ModuleType | type) or value is EMPTY_TUPLE:
            return True
        return value is self._first_by_name.get(name, self._first_by_kind.get(_kind(value)))

    def _parts(self, value: Any) -> list[Any]:
        if isinstance(value, np.ndarray):
            return [value.shape, value.tolist() if value.dtype.hasobject else value.tobytes()]
        if hasattr(type(value), "to_csv"):
            return [value.to_csv()]
        if isinstance(value, Mapping):
            return [_Named(*item) for item in value.items()]
        if isinstance(value, list | tuple):
            return [len(value), *value]
        if isinstance(value, set | frozenset):
            return sorted(value, key=repr)
        if isinstance(value, functools.partial):
            return [value.func, value.args, value.keywords]
        if isinstance(value, MethodType):
            return [value.__func__, value.__self__]
        if isinstance(value, CodeType):
            return [value.co_code, _Given(value.co_names), _Given(value.co_consts)]
        if isinstance(value, ModuleType):
            return self._module_parts(value)
        if isinstance(value, type):
            return _class_parts(value)
        if isinstance(value, property):
            return [value.fget]
        if inspect.getattr_static(value, "__wrapped__", None):  # a cache or a compiler
            own = self._function_parts(value) if isinstance(value, FunctionType) else []
            return [value.__wrapped__, *own]
        if isinstance(value, FunctionType):
            return self._function_parts(value)
        return _object_parts(value)

    def _function_parts(self, function: FunctionType) -> list[Any]:
        if function.__code__.co_filename.startswith(LIBRARY_FOLDERS):
            return [function.__qualname__]
        code, tree = source_code.source_of(function)
        self._written |= source_code.written_names(tree)
        scope, used = function.__globals__, source_code.names_used(function.__code__)
        read = {name: scope[name] for name in used if name in scope}
        read |= inspect.getclosurevars(function).nonlocals
        names = sorted(read.keys() - source_code.accumulators(tree))
        defaults = (_Given(x, levels=2) for x in (function.__defaults__, function.__kwdefaults__))
        return [code, *defaults, *(_Named(name, read[name]) for name in names)]

    def _module_parts(self, module: ModuleType) -> list[Any]:
        if is_installed(module) or not (file := getattr(module, "__file__", None)):
            return [module.__name__, None]
        self.modules[module] = Path(file).read_bytes().replace(b"\r\n", b"\n")
        return [module.__name__, self.modules[module]]

    def _add_differences_from_file(self, module: ModuleType, content: bytes) -> None:
        """The file may have been edited since its import, or the session may have set a value."""
        for code in source_code.outdated_code(module, content):
            self._add(code)
        for name, literal in source_code.constants(content).items():
            is_constant = self._written.isdisjoint([name, source_code.ANY_NAME])
            if is_constant and not _is_same(held := vars(module).get(name), literal):
                self._add(_Named(name, held))


def _is_same(value: Any, literal: Any) -> bool:
    try:
        return type(value) is type(literal) and bool(value == literal)
    except (TypeError, ValueError):  # it now holds an array
        return False


def _kind(value: Any) -> Any:
    """Objects of one kind could stand in for each other."""
    return callable if callable(value) else type(value)


def _class_parts(kind: type) -> list[Any]:
    if is_from_library(kind):
        return [kind.__qualname__]
    members = {
        name: _Given(member) if name[0] == name[-1] == "_" else member  # as an Enum's own tables
        for name, member in vars(kind).items()
        if name in ("__init__", "__call__") or not name.startswith("__")
    }
    return [members, kind.__bases__]


def _object_parts(value: Any) -> list[Any]:
    if not is_from_library(kind := type(value)):
        fields = getattr(value, "__dict__", None)
        return [kind, fields, *(pickled_parts(value, fields or {}) if has_slots(kind) else [])]
    parts = library_object_parts(value)
    if kind.__module__.partition(".")[0] in sys.stdlib_module_names:
        return parts  # such as a SimpleNamespace, which holds the user's choices
    return [part if isinstance(part, bytes) else _Given(part) for part in parts]
