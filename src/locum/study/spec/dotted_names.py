"""R users write `p.death`, which TOML reads as a table `p` that holds `death`."""

from collections.abc import Iterator, Mapping
from typing import Any

from locum.problem.errors import InputError
from locum.study.spec.schema import ParameterKeys

ENTRIES = ("parameters", "settings", "studies")  # each name holds a table of keys
OWN_WORDS = ("labels", "units", "about")
BY_OUTPUT = ("tolerance", "resampling_threshold", "se_threshold", "at_most", "at_least")
BY_INPUT = ("estimate", "reference", "alpha", "mean")
VALUES = (*OWN_WORDS, *BY_OUTPUT, *BY_INPUT, "columns", "groups")  # each name holds one value


def with_dotted_names(table: Mapping[str, Any]) -> dict[str, Any]:
    """The keys of a study, with the user's own names put together again."""
    joined = dict(table)
    for key, value in table.items():
        if isinstance(value, dict):
            names = _entries if key in ENTRIES else _values if key in VALUES else None
            joined[key] = _once(names(value, ""), key) if names else with_dotted_names(value)
    return joined


def _once(pairs: Iterator[tuple[str, Any]], section: str) -> dict[str, Any]:
    named: dict[str, Any] = {}
    for name, value in pairs:
        if name in named:
            raise InputError(f'"{name}" is given twice in {section}. Remove one.')
        named[name] = value
    return named


def _values(table: Mapping[str, Any], start: str) -> Iterator[tuple[str, Any]]:
    for name, value in table.items():
        if isinstance(value, dict) and value:
            yield from _values(value, f"{start}{name}.")
        else:
            yield f"{start}{name}", value


def _entries(table: Mapping[str, Any], start: str) -> Iterator[tuple[str, Any]]:
    for name, keys in table.items():
        if not isinstance(keys, dict):
            yield f"{start}{name}", keys
            continue
        inner = {key: each for key, each in keys.items() if _is_entry(key, each, keys)}
        if len(inner) < len(keys) or not keys:
            own = {key: each for key, each in keys.items() if key not in inner}
            yield f"{start}{name}", with_dotted_names(own)
        yield from _entries(inner, f"{start}{name}.")


def _is_entry(key: str, value: Any, beside: Mapping[str, Any]) -> bool:
    """`ar.mean = { low = 0, high = 1 }` is a parameter; the mean of an mvnormal is not."""
    if not isinstance(value, dict):
        return False
    is_joint = isinstance(beside.get("distribution"), str)
    has_keys = value.keys() <= ParameterKeys.model_fields.keys()
    return key not in ("mean", "alpha") or (has_keys and not is_joint)
