"""What a function from a notebook is made of: its code, and the values and helpers it reads.

It has no file to hash, and a constant changed in another cell is a changed model. Fingerprints
are stored, so the parts of a value must not change once they describe it fully.
"""

import ast
import functools
import inspect
import io
import site
import sys
import sysconfig
import textwrap
import warnings
from collections.abc import Iterator, Mapping
from contextlib import suppress
from pathlib import Path, PurePath
from types import CodeType, FunctionType, MethodType, ModuleType
from typing import Any, NamedTuple

import cloudpickle
import numpy as np

from locum.problem.errors import InputError

LIBRARY_FOLDERS = (
    sysconfig.get_path("stdlib"),
    site.getusersitepackages(),
    *site.getsitepackages(),
)
LOGGING_METHODS = {"append", "add", "extend"}  # methods by which a model keeps a log of its calls
EMPTY_TUPLE = ()  # Python has only one, so it recurs by no choice of the user's
# The state of these modules' objects changes as they are used, and is no part of the model.
STATEFUL_MODULES = (
    *("random", "numpy.random", "itertools", "logging", "_io", "tqdm", "matplotlib"),
    *("threading", "queue", "multiprocessing", "concurrent", "unittest"),
)


class _Variable(NamedTuple):
    """A name that a function reads from outside itself, and its value."""

    name: str
    value: Any


def function_contents(function: Any) -> list[bytes]:
    try:
        return [part if isinstance(part, bytes) else part.encode() for part in _walk(function, {})]
    except RecursionError:
        raise InputError(
            "The model reads an object that is nested too deeply to check for changes.\n"
            "Give the model a `version`, and change it whenever the model changes."
        ) from None


def _walk(value: Any, seen: dict[Any, Any], is_known: bool = False) -> Iterator[str | bytes]:
    """An object is described once. Where it recurs it is given by its number, unless `is_known`.

    It is known in a variable that was met before, among the inner parts of a library's object,
    and as a function under its own name.
    """
    if value is None or isinstance(
        value, str | bytes | int | float | range | np.generic | PurePath
    ):
        yield repr(value)
    elif id(value) not in seen:
        seen[id(value)] = len(seen), value  # held, so that its id is not given to another
        if isinstance(value, _Variable):
            is_known = seen.setdefault((value.name, id(value.value)), value) is not value
        is_known = is_known or _is_from_library(value) or _names_seen_function(value, seen)
        for part in _parts(value):
            yield from [part] if isinstance(part, bytes) else _walk(part, seen, is_known)
    elif not (is_known or isinstance(value, ModuleType | type) or value is EMPTY_TUPLE):
        yield f"object {seen[id(value)][0]}"


def _names_seen_function(value: Any, seen: dict[Any, Any]) -> bool:
    match value:
        case tuple((str(name), FunctionType() as function)):
            return function.__name__ == name and id(function) in seen
    return False


def _is_from_library(value: Any) -> bool:
    module = type(value).__module__
    is_standard = module.partition(".")[0] in sys.stdlib_module_names
    return not is_standard and _installed(sys.modules.get(module)) and type(value) is not _Variable


def _parts(value: Any) -> list[Any]:
    if isinstance(value, np.ndarray):
        return [value.shape, value.tolist() if value.dtype.hasobject else value.tobytes()]
    if hasattr(type(value), "to_csv"):
        return [value.to_csv()]
    if isinstance(value, Mapping):
        return list(value.items())
    if isinstance(value, list | tuple):
        return [len(value), *value]
    if isinstance(value, set | frozenset):
        return sorted(value, key=repr)
    if isinstance(value, functools.partial):
        return [value.func, value.args, value.keywords]
    if isinstance(value, MethodType):
        return [value.__func__, value.__self__]
    if isinstance(value, CodeType):
        return [value.co_code, value.co_names, value.co_consts]
    if isinstance(value, ModuleType):
        if _installed(value) or not (file := getattr(value, "__file__", None)):
            return [value.__name__, None]
        content = Path(file).read_bytes().replace(b"\r\n", b"\n")
        return [value.__name__, content, *_unlike_its_file(value, content)]
    if isinstance(value, type):
        if _installed(sys.modules.get(value.__module__)):
            return [value.__qualname__]
        members = {
            k: v for k, v in vars(value).items() if k in ("__init__", "__call__") or k[:2] != "__"
        }
        return [members, value.__bases__]
    if isinstance(value, property):
        return [value.fget]
    if wrapped := inspect.getattr_static(value, "__wrapped__", None):  # a cache or a compiler
        own = _function_parts(value) if isinstance(value, FunctionType) else []
        return [value.__wrapped__ if wrapped else None, *own]
    if isinstance(value, FunctionType):
        return _function_parts(value)
    if _installed(sys.modules.get(type(value).__module__)):
        return _library_object_parts(value)
    fields = getattr(value, "__dict__", None)
    hidden = _pickled_parts(value, fields or {}) if _has_slots(type(value)) else []
    return [type(value), fields, *hidden]


def _library_object_parts(value: Any) -> list[Any]:
    """Its type, its name and its plain public fields, then any state that those leave out."""
    fields, name = getattr(value, "__dict__", {}), getattr(value, "__name__", None)
    plain = str | int | float | tuple | np.ndarray
    public = {
        k: v for k, v in fields.items() if k == "kwds" or (k[0] != "_" and isinstance(v, plain))
    }
    if name is None:
        hidden = [] if _is_stateful(value) else _pickled_parts(value, public)
    else:  # a compiled function, or a method such as `rates.get`, which reads its object
        owner = getattr(value, "__self__", None)
        unbound = owner is None or isinstance(owner, ModuleType | type) or _is_stateful(owner)
        hidden = [] if unbound or name in LOGGING_METHODS else [owner]
    return [type(value), name, public, *hidden]


def _is_stateful(value: Any) -> bool:
    module = f"{type(value).__module__}."
    return isinstance(value, Iterator) or any(module.startswith(f"{m}.") for m in STATEFUL_MODULES)


def _has_slots(kind: type) -> bool:
    """Whether a user's class keeps state outside `__dict__`, in slots or in a compiled base."""
    own = (base for base in kind.__mro__ if not _installed(sys.modules.get(base.__module__)))
    compiled = inspect.isbuiltin(kind.__new__) and kind.__new__ is not object.__new__
    return compiled or any(vars(base).get("__slots__") for base in own)


def _pickled_parts(value: Any, known: Mapping[str, Any]) -> list[Any]:
    """What cloudpickle makes of a value. Empty if that adds nothing to the `known` fields.

    Only the outer object is pickled, and what it holds goes back to the walk. A whole pickle
    would differ between sessions, in the order of sets and the ids of a notebook's classes.
    """
    held: list[Any] = []

    class OuterPickler(cloudpickle.Pickler):
        def persistent_id(self, part: Any) -> int | None:
            if part is value:
                return None
            held.append(part)
            return len(held)

    def is_known(part: Any) -> bool:
        if isinstance(part, dict):
            return all(key in known or field is None for key, field in part.items())
        return part is type(value) or (isinstance(part, tuple) and not part)

    try:
        OuterPickler(pickled := io.BytesIO(), protocol=5).dump(value)
    except Exception:  # a lock or a connection, which may raise anything
        return []
    return [] if held and all(map(is_known, held)) else [pickled.getvalue(), *held]


def _function_parts(function: FunctionType) -> list[Any]:
    if function.__code__.co_filename.startswith(LIBRARY_FOLDERS):
        return [function.__qualname__]
    code: Any
    try:
        code = textwrap.dedent(inspect.getsource(function))
        accumulators = _accumulators(tree := ast.parse(code))
        lambdas = sum(isinstance(node, ast.Lambda) for node in ast.walk(tree))
        if (function.__name__ == "<lambda>" and lambdas > 1) or _is_outdated(function):
            code = function.__code__  # the source is not this function's alone, or no longer is
    except (OSError, SyntaxError):  # typed at a prompt, or a lambda inside a longer line
        code, accumulators = function.__code__, set()
    scope = function.__globals__
    read = {name: scope[name] for name in _names(function.__code__) if name in scope}
    read |= inspect.getclosurevars(function).nonlocals
    variables = [_Variable(name, read[name]) for name in sorted(read) if name not in accumulators]
    return [code, function.__defaults__, function.__kwdefaults__, *variables]


def _is_outdated(function: FunctionType) -> bool:
    """Whether its file was edited after it was imported. A notebook's cell has no file."""
    try:
        content = Path(function.__code__.co_filename).read_bytes()
    except OSError:
        return False
    return function.__code__ not in _compiled(content)


@functools.lru_cache(maxsize=16)  # a model has a few files, each with many functions
def _compiled(content: bytes) -> frozenset[CodeType]:
    """The code of every function in a file."""
    found: list[CodeType] = []
    with suppress(SyntaxError, ValueError), warnings.catch_warnings(action="ignore"):
        found.append(compile(content, "", "exec", dont_inherit=True))
    for code in found:  # the list grows as it is read
        found += [each for each in code.co_consts if isinstance(each, CodeType)]
    return frozenset(found)


def _unlike_its_file(module: ModuleType, content: bytes) -> list[Any]:
    """A module's functions and constants that differ from its file, after an edit of either."""
    try:
        tree = ast.parse(content)
    except (SyntaxError, ValueError):  # a compiled module, or an edit that is not finished
        return []
    members = [*vars(module).values()]
    members += [x for kind in members if isinstance(kind, type) for x in vars(kind).values()]
    own = (x for x in members if isinstance(x, FunctionType) and x.__globals__ is vars(module))
    codes = [x.__code__ for x in own if x.__code__.co_filename == module.__file__]
    unlike: list[Any] = [code for code in codes if code not in _compiled(content)]
    for name, written in _constants(tree).items():
        now = vars(module).get(name)
        if type(now) is not type(written) or function_contents(now) != function_contents(written):
            unlike.append(_Variable(name, now))
    return unlike


def _constants(tree: ast.Module) -> dict[str, Any]:
    """The names that a file sets to a literal. An empty one is a cache or a log, to be filled."""
    found = {}
    for node in tree.body:
        match node:
            case ast.Assign([ast.Name(name)], value) | ast.AnnAssign(ast.Name(name), _, value):
                with suppress(ValueError, TypeError):
                    found[name] = ast.literal_eval(value) if value else None
    changing = {name for x in ast.walk(tree) if isinstance(x, ast.Global) for name in x.names}
    changing |= _accumulators(tree)
    return {k: x for k, x in found.items() if k not in changing and x not in (None, [], {})}


def _names(code: CodeType) -> Iterator[str]:
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _names(constant)


def _accumulators(tree: ast.AST) -> set[str]:
    """The counters and logs that the function adds to, which differ after every call."""
    names: set[str] = set()
    for node in ast.walk(tree):
        match node:
            case ast.AugAssign(ast.Name(name) | ast.Subscript(ast.Name(name))):
                names.add(name)
            case ast.Expr(ast.Call(ast.Attribute(ast.Name(name), method))) if (
                method in LOGGING_METHODS
            ):
                names.add(name)
    return names


def _installed(module: ModuleType | None) -> bool:
    if module is None or module.__name__ == "__main__":
        return False
    return (getattr(module, "__file__", None) or LIBRARY_FOLDERS[0]).startswith(LIBRARY_FOLDERS)
