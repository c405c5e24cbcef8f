"""A categorical input, as one indicator column for each of its values.

Inside locum every input is a number. The input `curve`, with the values "weibull" and "gompertz",
is the two columns `curve == "weibull"` and `curve == "gompertz"`, of which one holds 1 and the
other 0. So no emulator assumes an order, the mean of a column is that value's probability, and a
stored run keeps its meaning when values are added or reordered. Models and users see the value.

The ledger stores these names, so their spelling must never change.
"""

import json
import math
from collections.abc import Iterable, Mapping, Sequence
from functools import lru_cache
from typing import Any, TypeAlias
from unicodedata import normalize

from locum.problem.errors import InputError, did_you_mean, listed

Value: TypeAlias = str | int | float
EQUALS = " == "
MAX_VALUES = 30  # a judgement: each value is an input of the emulator, and needs runs of its own


def indicator(name: str, value: Value) -> str:
    return f"{name}{EQUALS}{json.dumps(value, ensure_ascii=False)}"


@lru_cache(maxsize=16_384)
def category_of(column: str) -> tuple[str, Value] | None:
    """The input and the value for which a column stands. None unless it is an indicator."""
    name, _, written = column.partition(EQUALS)
    try:
        value = json.loads(written) if written else None
    except (ValueError, RecursionError):
        return None
    return (name, value) if isinstance(value, Value) and not isinstance(value, bool) else None


def input_of(column: str) -> str:
    return found[0] if (found := category_of(column)) else column


def declared(columns: Iterable[str]) -> tuple[str, ...]:
    """The names of the inputs, as the user knows them."""
    return tuple(dict.fromkeys(map(input_of, columns)))


def categories_in(columns: Iterable[str]) -> dict[str, dict[str, Value]]:
    """For each categorical input among these columns, the value of each of its indicators."""
    found: dict[str, dict[str, Value]] = {}
    for column in columns:
        if category := category_of(column):
            found.setdefault(category[0], {})[column] = category[1]
    return found


def without_zeros(inputs: Mapping[str, float]) -> dict[str, float]:
    """One point without the values that it does not take, which say nothing about it."""
    return {name: x for name, x in inputs.items() if x != 0 or not category_of(name)}


def as_given(inputs: Mapping[str, Any]) -> dict[str, Any]:
    """One point as a model receives it, with each categorical input at its value."""
    return dict(category_of(name) or (name, x) for name, x in without_zeros(inputs).items())


def described(inputs: Mapping[str, Any], digits: int = 6) -> list[str]:
    """Such as `rate = 0.02` and `curve = weibull`."""
    pairs = as_given(inputs).items()
    return [
        f"{name} = {x if isinstance(x, str) else format(x, f'.{digits}g')}" for name, x in pairs
    ]


def as_values(given: Any) -> tuple[Value, ...]:
    """The key `values`, checked. Each must come back from a table as it went in."""
    if isinstance(given, str | Mapping) or not isinstance(given, Iterable):
        raise InputError('values must be a list, as in values = ["weibull", "gompertz"].')
    values = tuple(map(_as_value, given))
    if len(values) < 2:
        raise InputError("values must list two or more. Add another, or set this one in the model.")
    if len(values) > MAX_VALUES:
        raise InputError(
            f"{len(values)} values are over the limit of {MAX_VALUES}. For whole numbers that "
            "have an order, give low and high, with integer = true."
        )
    shown = [_comparable(value) for value in values]
    for value in (value for k, value in enumerate(values) if shown[k] in shown[:k]):
        raise InputError(f"values has {value!r} twice, or two that a table would show alike.")
    return values


def matching(given: Any, values: Sequence[Value]) -> Value | None:
    """The one of `values` that a key or a cell means. A spreadsheet may write "01" as 1."""
    return next((value for value in values if _comparable(value) == _comparable(given)), None)


def require_value(given: Any, values: Sequence[Value]) -> Value:
    if (found := matching(given, values)) is None:
        texts = list(map(str, values))
        hint = did_you_mean(str(given), texts)
        hint = hint if hint.startswith("Did") else "Correct it, or add it to `values`."
        raise InputError(f'"{str(given)[:40]}" is not among the values {listed(texts, 12)}. {hint}')
    return found


def _as_value(given: Any) -> Value:
    value = given.item() if hasattr(given, "item") else given  # NumPy's scalars
    if isinstance(value, str):
        if not value or value != value.strip() or not value.isprintable():
            raise InputError(
                f"a value must be one line of text with no space at its ends, not {value!r}."
            )
        return value
    if isinstance(value, bool) or not isinstance(value, int | float) or not math.isfinite(value):
        raise InputError(f"each of values must be text in quotes or a number, not {value!r}.")
    return int(value) if value % 1 == 0 and abs(value) < 2**53 else float(value)


def _comparable(value: Any) -> str | float:
    """Spreadsheets and R rewrite numbers, accents, and the case of true and false."""
    text = normalize("NFC", str(value))
    try:
        return number if math.isfinite(number := float(text)) else text
    except ValueError:
        return text.lower() if text.lower() in ("true", "false") else text
