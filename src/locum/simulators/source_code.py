"""What the source of a Python model tells its fingerprint, which `closures.py` takes."""

import ast
import functools
import inspect
import textwrap
import warnings
from collections import Counter
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from types import CodeType, FunctionType, ModuleType
from typing import Any

LOGGING_METHODS = {"append", "add", "extend"}  # by which a model keeps a log of its calls
CHANGING_METHODS = LOGGING_METHODS | {
    *("update", "setdefault", "insert", "sort", "reverse"),
    *("pop", "popitem", "remove", "discard", "clear"),
}
ANY_NAME = "*"  # among the names that code writes, if it chooses them as it runs


def source_of(function: FunctionType) -> tuple[str | CodeType, ast.Module]:
    """Its source, or else its compiled code, and the syntax tree of whatever source it has."""
    try:
        source = textwrap.dedent(inspect.getsource(function))
        tree = ast.parse(source)
    except (OSError, SyntaxError):  # typed at a prompt, or a lambda inside a longer line
        return function.__code__, ast.parse("")
    shares_its_line = function.__name__ == "<lambda>" and _outer_lambdas(tree) > 1
    return function.__code__ if shares_its_line or _is_outdated(function) else source, tree


def outdated_code(module: ModuleType, content: bytes) -> list[CodeType]:
    """Of those functions and methods of a module that its file no longer has."""
    members = [*vars(module).values()]
    members += [x for kind in members if isinstance(kind, type) for x in vars(kind).values()]
    own = (x for x in members if isinstance(x, FunctionType) and x.__globals__ is vars(module))
    codes = (x.__code__ for x in own if x.__code__.co_filename == module.__file__)
    return [code for code in codes if code not in _compiled(content)]


def constants(content: bytes) -> dict[str, Any]:
    """The names that a file sets to a literal and then leaves alone, with their values."""
    try:
        tree = ast.parse(content)
    except (SyntaxError, ValueError):  # a compiled module, or an edit that is not finished
        return {}
    literals = {}
    for node in tree.body:
        match node:
            case ast.Assign([ast.Name(name)], value) | ast.AnnAssign(ast.Name(name), _, value):
                with suppress(ValueError, TypeError):
                    literals[name] = ast.literal_eval(value) if value else None
    changed = written_names(tree)
    changed |= {name for name, count in Counter(_assigned(tree)).items() if count > 1}
    unfilled: tuple[Any, ...] = (None, [], {})  # as a cache or a log starts
    kept = {k: x for k, x in literals.items() if k not in changed and x not in unfilled}
    return {} if ANY_NAME in changed else kept


def written_names(tree: ast.AST) -> set[str]:
    """The global variables and the attributes that this code sets, or changes in place."""
    names: set[str] = set()
    for node in ast.walk(tree):
        match node:
            case ast.Global(declared):
                names.update(declared)
            case ast.Attribute(ctx=ast.Store()) | ast.Subscript(ctx=ast.Store() | ast.Del()):
                names.add(_variable_of(node))
            case ast.Call(ast.Attribute(owner, method)) if method in CHANGING_METHODS:
                names.add(_variable_of(owner))
            case ast.Call(ast.Name("setattr"), [owner, *_]) if _variable_of(owner) != "self":
                names.add(ANY_NAME)
    return names


def accumulators(tree: ast.AST) -> set[str]:
    """The counters and logs that a function adds to, which differ after every call."""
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


def names_used(code: CodeType) -> Iterator[str]:
    """The global variables and attributes that this code mentions, in its inner functions too."""
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from names_used(constant)


def _variable_of(node: ast.expr) -> str:
    """The name that holds what this expression stands for: "rates" in `model.rates[age]`."""
    match node:
        case ast.Call(ast.Name("globals" | "vars")) | ast.Attribute(attr="__dict__"):
            return ANY_NAME
        case ast.Name(name) | ast.Attribute(attr=name):
            return name
        case ast.Subscript(owner):
            return _variable_of(owner)
    return ""


def _assigned(node: ast.AST) -> Iterator[str]:
    """A name for each assignment that is made outside functions and classes."""
    if isinstance(node, ast.Name) and isinstance(node.ctx, ast.Store):
        yield node.id
    elif not isinstance(node, ast.FunctionDef | ast.ClassDef):
        for child in ast.iter_child_nodes(node):
            yield from _assigned(child)


def _outer_lambdas(node: ast.AST) -> int:
    if isinstance(node, ast.Lambda):
        return 1
    return sum(map(_outer_lambdas, ast.iter_child_nodes(node)))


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
