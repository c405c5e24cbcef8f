"""Keys and flags checked against the schema, with pydantic's errors put in a user's words."""

import re
from collections.abc import Mapping
from typing import Any, TypeVar, get_args

from pydantic import ValidationError

from locum.problem.errors import InputError, did_you_mean
from locum.study.spec.schema import KeyTable, StudyKeys

EXPECTED = {
    "bool_type": "true or false, without quotes",
    "int_type": "a whole number, without quotes",
    "float_type": "a number, without quotes",
    "finite_number": "a finite number",
    "string_type": "text in quotes",
    "list_type": "a list in square brackets",
    "tuple_type": "a list in square brackets",
    "dict_type": "a table of keys, as in { key = value }",
    "model_type": "a table of keys, as in { key = value }",
}
KEY_SYNONYMS = {
    "min": "low",
    "max": "high",
    "lower": "low",
    "upper": "high",
    "dist": "distribution",
    "std": "sd",
    "priors": "parameters",
}
# Sections that take any key, and for some keys of the top of the file, what their values look like.
OPEN_SECTIONS = ("about", "labels", "units", "columns")
TABLE_NAME = r"(?i).+\.(csv|tsv|txt|xls[xmb]?|ods|rds|rda|rdata|dta|parquet)(#.+)?"
TOP_VALUES = dict.fromkeys(("targets", "target_covariance"), TABLE_NAME)
TOP_VALUES |= {"seed": r"\d+", "constraints": ".+[<>].+"}
AT_THE_TOP = "belongs at the top of the file, above the first [section]"

Keys = TypeVar("Keys", bound=KeyTable)


def checked_keys(root: type[Keys], data: Mapping[str, Any], source: str) -> Keys:
    try:
        return root.model_validate(data)
    except ValidationError as failure:
        # A misspelt key also leaves the right one missing; the misspelling is the cause.
        errors = sorted(failure.errors(), key=lambda error: error["type"] != "extra_forbidden")
        raise InputError(_reworded(errors[0], source, root)) from None


def with_flags(keys: Keys, flags: Mapping[str, Any]) -> Keys:
    """The flags that are not None override the keys, and are checked as they are."""
    given = {name: value for name, value in flags.items() if value is not None}
    try:
        return type(keys).model_validate(keys.model_dump() | given)
    except ValidationError as failure:
        error = failure.errors()[0]
        flag = f"--{error['loc'][0]}".replace("_", "-")
        raise InputError(_reworded(error, flag, type(keys))) from None


def misplaced_keys(keys: StudyKeys, source: str) -> list[str]:
    """Warn of a line that was added at the end of the file, where a section takes it for text."""
    return [
        f'{source}, {section}: "{key}" is only text here, and has no effect. To take effect, it '
        f"{AT_THE_TOP}."
        for section in OPEN_SECTIONS
        for key, text in getattr(keys, section).items()
        if key in TOP_VALUES and re.fullmatch(TOP_VALUES[key], text)
        if key not in keys.model_fields_set
    ]


def _reworded(error: Mapping[str, Any], source: str, root: type[KeyTable]) -> str:
    *path, key = error["loc"] or ("the study",)
    while isinstance(key, int):  # a position in a list
        *path, key = path
    place = f"{source}, {'.'.join(map(str, path))}" if path else source
    kind, given, limits = error["type"], error["input"], error.get("ctx", {})
    # In a section, `emulator` names a family; at the top it is another thing.
    if path and key in StudyKeys.model_fields.keys() - {"emulator", *_keys_at(root, path)}:
        return f'{place}: "{key}" {AT_THE_TOP}.'
    if kind == "extra_forbidden":
        known = _keys_at(root, path)
        is_nested = isinstance(given, Mapping) and given and given.keys() <= set(known)
        if is_nested and len(path) == 2 and path[0] in ("scenarios", "subgroups"):
            return f'{place}: a name with a dot needs quotes, as in [{path[0]}."{path[1]}.{key}"].'
        guess = KEY_SYNONYMS[key] if KEY_SYNONYMS.get(key) in known else key
        return f'{place}: there is no key "{key}". {did_you_mean(guess, known)}'
    if kind == "missing" and key == "simulator":
        return (
            f'{place}: [simulator] is missing. Add it, with python = "model.py:simulate" or runs.'
        )
    if kind == "missing":
        return f"{place}: {key} is missing. Add it."
    if kind == "literal_error":
        choices = limits["expected"].replace(" or ", ", ").replace("'", "").split(", ")
        return f'{place}: {key} cannot be "{given}". {did_you_mean(str(given), choices)}'
    if kind == "value_error":
        return f"{place}: {key} {limits['error']}."
    if kind == "model_type" and path == ["parameters"]:
        return (
            f"{place}: write {key} = {{ low = ..., high = ... }}, or {{ value = ... }} to fix it."
        )
    wanted = EXPECTED.get(kind)
    if "gt" in limits or "ge" in limits:
        wanted = "above zero" if "gt" in limits else "zero or more"
    if wanted is None:
        return f"{place}: {key} is not valid ({error['msg']})."
    return f"{place}: {key} must be {wanted}, not {str(given)[:40]!r}."


def _keys_at(root: type[KeyTable], path: list[Any]) -> list[str]:
    """The keys of the section at this path."""
    kind: Any = root
    for step in path:
        if not isinstance(kind, type):  # a mapping from the user's own names
            kind = get_args(kind)[-1]
            continue
        kind = kind.model_fields[step].annotation  # type: ignore[attr-defined]
        if type(None) in get_args(kind):
            kind = get_args(kind)[0]
    return list(getattr(kind, "model_fields", ()))
