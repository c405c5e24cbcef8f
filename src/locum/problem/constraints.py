"""Inequalities between inputs. The text is parsed into a few NumPy operations and never run.

A *condition* compares a categorical input with its values, as `curve == "weibull"` does. It may be
a constraint itself, excuse an inequality after `or`, or stand for 1 or 0 in a formula.
"""

import ast
import keyword
import re
import warnings
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, field, replace
from functools import partial, reduce
from itertools import pairwise
from typing import Any, TypeAlias

import numpy as np

from locum.problem.arrays import Mask, Vector
from locum.problem.categories import Value, require_value
from locum.problem.errors import InputError, did_you_mean, listed, located
from locum.problem.limits import CONSTRAINT_DEPTH, CONSTRAINT_LENGTH

RELATIVE_TOLERANCE = 1e-12  # of <= and >=; above rounding error, so that 0.1 + 0.2 <= 0.3 holds
PYTHON_SPELLINGS = {"^": "**", "≤": "<=", "≥": ">=", "−": "-", "\n": " "}
# A name in backticks, or a bare one, which may have R's dots. A bracket after it marks a function.
# Text in quotes is matched too, so that nothing inside it is taken for a name.
NAME = re.compile(r"""`([^`]*)`|(?<![\w.])([^\W\d][\w.]*)(\s*\()?|("[^"]*"|'[^']*')""")
OPERATORS: dict[type, Any] = {
    ast.Add: np.add,
    ast.Sub: np.subtract,
    ast.Mult: np.multiply,
    ast.Div: np.divide,
    ast.Pow: np.power,
    ast.USub: np.negative,
    ast.UAdd: np.positive,
}
UNARY_FUNCTIONS: dict[str, Any] = {"abs": np.abs, "exp": np.exp, "log": np.log, "sqrt": np.sqrt}
VARIADIC_FUNCTIONS: dict[str, Any] = {"min": np.minimum, "max": np.maximum}

Values: TypeAlias = Mapping[str, Any]  # each input's vector, or the number at which it is held
Categories: TypeAlias = Mapping[str, Mapping[str, Value]]  # see `categories.categories_in`
Expression: TypeAlias = Callable[[Values], Any]


@dataclass(frozen=True)
class Constraint:
    """One inequality. A chain such as `a < b < c` gives several, with the same text."""

    text: str
    place: str
    names: frozenset[str]
    strict: bool
    smaller: Expression = field(compare=False, repr=False)
    larger: Expression = field(compare=False, repr=False)

    def excess(self, values: Values) -> Vector:
        """How far the side that should be smaller lies above the other."""
        with np.errstate(all="ignore"):
            return self.smaller(values) - self.larger(values)

    def holds(self, values: Values) -> Mask:
        """Where the inequality holds. It fails where a side is undefined, as log(-1) is."""
        with np.errstate(all="ignore"):
            smaller, larger = self.smaller(values), self.larger(values)
            if self.strict:
                return smaller < larger
            return smaller <= larger + RELATIVE_TOLERANCE * abs(larger)

    def at_every(self, sites: Mapping[str, Vector]) -> "Constraint":
        """A constraint on the other inputs, which holds where this does at every site."""
        others = self.names - sites.keys()

        def at_worst_site(side: int, values: Values) -> Vector:
            wide = {**sites, **{name: np.asarray(values[name])[..., None] for name in others}}
            sides = np.broadcast_arrays(self.smaller(wide), self.larger(wide))
            worst = (sides[0] - sides[1]).argmax(axis=-1, keepdims=True)
            return np.take_along_axis(sides[side], worst, axis=-1)[..., 0]

        return replace(
            self, names=others, smaller=partial(at_worst_site, 0), larger=partial(at_worst_site, 1)
        )


@dataclass(frozen=True)
class Symbols:
    """What the symbols of a formula stand for."""

    written: Mapping[str, str]  # names
    quoted: Mapping[str, str]  # texts
    known: Collection[str]
    categories: Categories

    def name(self, symbol: str) -> str:
        if symbol in self.quoted:
            raise InputError(
                "text in quotes can only be compared with an input that has values, as in "
                'curve == "weibull". Put `backticks` around a name.'
            )
        if (name := self.written.get(symbol, symbol)) not in self.known:
            hint = did_you_mean(name, self.known)
            raise InputError(f'there is no parameter or setting "{name}". {hint}')
        return name

    def category(self, node: ast.expr) -> str | None:
        name = self.written.get(node.id) if isinstance(node, ast.Name) else None
        return name if name in self.categories else None

    def value(self, name: str, node: ast.expr) -> Value:
        if isinstance(node, ast.Name) and node.id not in self.quoted:
            raise InputError(
                f'put the value in quotes, as in {name} == "{self.written.get(node.id)}".'
            )
        given = self.quoted[node.id] if isinstance(node, ast.Name) else ast.unparse(node)
        return require_value(given, list(self.categories[name].values()))


def parse_constraint(
    text: str, known: Collection[str], place: str, categories: Categories | None = None
) -> list[Constraint]:
    """The inequalities in a text. `known` are the names of the study's inputs."""
    shown = text if len(text) <= 80 else f"{text[:77]}..."
    with located(f'{place}, "{shown}"'):
        if len(text) > CONSTRAINT_LENGTH.maximum:
            raise InputError(CONSTRAINT_LENGTH.message)
        formula, symbols = _with_symbols(text, known, categories or {})
        return _constraints(text, place, symbols, _parse(formula))


def _with_symbols(text: str, known: Collection[str], categories: Categories) -> tuple[str, Symbols]:
    """Replace each name by a symbol, as Python's parser refuses `lambda` and `rate.20to49`."""
    written: dict[str, str] = {}
    texts: dict[str, str] = {}

    def symbol(found: re.Match[str]) -> str:
        quoted, bare, bracket, text = found.groups()
        if bare and (bracket or (keyword.iskeyword(bare) and bare not in known)):
            return found[0]
        key = f"_{len(written) + len(texts)}"
        (texts if text else written)[key] = text[1:-1] if text else bare or quoted
        return f" {key} "

    return NAME.sub(symbol, text), Symbols(written, texts, known, categories)


def _parse(text: str) -> ast.expr:
    if "#" in text:  # the parser would drop the rest as a comment
        raise InputError(
            "cannot read the #. Remove it, or put the name that has it in `backticks`."
        )
    for typed, meant in PYTHON_SPELLINGS.items():
        text = text.replace(typed, meant)
    try:
        with warnings.catch_warnings(action="ignore"):  # Python's warnings on syntax
            return ast.parse(text.strip(), mode="eval").body
    except (SyntaxError, ValueError, RecursionError, MemoryError) as error:
        if isinstance(error, RecursionError | MemoryError) or "too many nested" in str(error):
            raise InputError(CONSTRAINT_DEPTH.message) from None
        raise InputError(
            'cannot read this. Write an inequality, such as "a + b <= 1", with `backticks` around '
            "any name that has spaces or signs in it."
        ) from None


def _constraints(text: str, place: str, symbols: Symbols, node: ast.expr) -> list[Constraint]:
    used: set[str] = set()
    if holds := _condition(symbols, used, node):
        return [Constraint(text, place, frozenset(used), True, lambda _: np.float64(0.5), holds)]
    match node:
        case ast.BoolOp(ast.And(), parts):
            return [each for part in parts for each in _constraints(text, place, symbols, part)]
        case ast.Compare(left, operators, others):
            pairs = zip(operators, pairwise([left, *others]), strict=True)
            return [_inequality(text, place, symbols, operator, sides) for operator, sides in pairs]
        case ast.BoolOp(ast.Or(), parts):
            rest = [part for part in parts if not _condition(symbols, set(), part)]
            either = ast.BoolOp(ast.Or(), [part for part in parts if part not in rest])
            if len(rest) == 1 and (excused := _condition(symbols, used, either)):
                found = _constraints(text, place, symbols, rest[0])
                return [_unless(each, excused, used) for each in found]
    raise InputError('a constraint is an inequality, such as "a + b <= 1" or "a < b < c".')


def _unless(constraint: Constraint, excused: Expression, names: set[str]) -> Constraint:
    return replace(
        constraint,
        names=constraint.names | names,
        smaller=lambda values: np.where(excused(values), 0.0, constraint.smaller(values)),
        larger=lambda values: np.where(excused(values), 1.0, constraint.larger(values)),
    )


def _condition(
    symbols: Symbols, used: set[str], node: ast.expr, depth: int = 0
) -> Expression | None:
    """A function that is 1 where a condition holds and 0 elsewhere. None for any other node."""
    if depth > CONSTRAINT_DEPTH.maximum:
        raise InputError(CONSTRAINT_DEPTH.message)
    match node:
        case ast.UnaryOp(ast.Not(), operand):
            inner = _condition(symbols, used, operand, depth + 1)
            return inner and (lambda values: 1 - inner(values))
        case ast.BoolOp(operator, operands):
            parts = [p for each in operands if (p := _condition(symbols, used, each, depth + 1))]
            join: Any = np.minimum if isinstance(operator, ast.And) else np.maximum
            if len(parts) == len(operands):
                return lambda values: reduce(join, [part(values) for part in parts])
        case ast.Compare(left, [ast.Eq() | ast.NotEq() | ast.In() | ast.NotIn() as test], [right]):
            left, right = (left, right) if symbols.category(left) else (right, left)
            if name := symbols.category(left):
                listing = right.elts if isinstance(right, ast.List | ast.Tuple) else [right]
                named = [symbols.value(name, each) for each in listing]
                own = symbols.categories[name]
                wanted = isinstance(test, ast.Eq | ast.In)
                return _weighted({c: float((v in named) == wanted) for c, v in own.items()}, used)
    return None


def _weighted(weights: Mapping[str, Any], used: set[str]) -> Expression:
    """The weight of whichever of these indicators is 1."""
    used.update(weights)
    return lambda values: sum(np.float64(x) * values[column] for column, x in weights.items())


def _inequality(
    text: str, place: str, symbols: Symbols, operator: ast.cmpop, sides: tuple[ast.expr, ...]
) -> Constraint:
    if not isinstance(operator, ast.Lt | ast.LtE | ast.Gt | ast.GtE):
        for side in (side for side in sides if isinstance(side, ast.Name)):
            symbols.name(side.id)  # a misspelt name is the likelier slip
        raise InputError(
            "compare with <, <=, > or >=. For shares that sum to one, use a dirichlet; "
            "for another equality, compute one input from the others in the model."
        )
    used: set[str] = set()
    smaller, larger = (_expression(symbols, used, 0, side) for side in sides)
    if isinstance(operator, ast.Gt | ast.GtE):
        smaller, larger = larger, smaller
    strict = isinstance(operator, ast.Lt | ast.Gt)
    return Constraint(text, place, frozenset(used), strict, smaller, larger)


def _expression(symbols: Symbols, used: set[str], depth: int, node: ast.expr) -> Expression:
    """A function that evaluates the node. The names of its inputs are added to `used`."""
    if depth > CONSTRAINT_DEPTH.maximum:
        raise InputError(CONSTRAINT_DEPTH.message)
    if isinstance(node, ast.Name):
        if own := symbols.categories.get(name := symbols.name(node.id)):
            if texts := [value for value in own.values() if isinstance(value, str)]:
                raise InputError(
                    f"{name} is text, which has no size or order. Compare it with a value, as in "
                    f'{name} == "{texts[0]}".'
                )
            return _weighted(own, used)
        used.add(name)
        return lambda values: values[name]
    if condition := _condition(symbols, used, node, depth):
        return condition

    def applied(operation: Callable[..., Any], *children: ast.expr) -> Expression:
        parts = list(map(partial(_expression, symbols, used, depth + 1), children))
        return lambda values: operation(*[part(values) for part in parts])

    match node:
        case ast.Constant(value=int(written_number) | float(written_number)):
            if abs(written_number) > 1e308:
                raise InputError("a number in it is too large.")
            constant = np.float64(written_number)
            return lambda values: constant
        case ast.UnaryOp(op, operand) if type(op) in OPERATORS:
            return applied(OPERATORS[type(op)], operand)
        case ast.BinOp(left, op, right) if type(op) in OPERATORS:
            return applied(OPERATORS[type(op)], left, right)
        case ast.Call(ast.Name(function), [argument], []) if function in UNARY_FUNCTIONS:
            return applied(UNARY_FUNCTIONS[function], argument)
        case ast.Call(ast.Name(function), [_, _, *_] as arguments, []) if (
            function in VARIADIC_FUNCTIONS
        ):
            return applied(lambda *each: reduce(VARIADIC_FUNCTIONS[function], each), *arguments)
    raise InputError(
        "a constraint may use numbers, the names of inputs, + - * / ^, "
        f"{listed(UNARY_FUNCTIONS)} of one value, and {listed(VARIADIC_FUNCTIONS)} of several."
    )
