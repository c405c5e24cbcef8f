"""Numbers as papers print them: `0.40 (95% CI 0.38–0.42)`, `0,38; 0,42`, `0·40 ± 0·01`."""

import re
from dataclasses import dataclass, replace
from itertools import islice
from typing import Any

import numpy as np

from locum.files.cells import EITHER_WAY, decimal_mark, is_error, is_missing, is_number, number_of
from locum.files.tables import SAMPLE_CELLS, Table
from locum.problem.arrays import Vector
from locum.problem.errors import InputError, located

MAX_LENGTH = 120  # of a cell that is searched for numbers; three of them and a label need less
INTERVAL = (
    r"(?:(?:conf(?:idence)?|cred(?:ible|ibility)?|uncertainty)\W*(?:int(?:erval)?|limit|range)s?"
    r"|c\.?r?i|ui|ic|ki|hdi|interval)"
)
PERCENT = r"(\d\d(?:[.,]\d+)?)"
LABEL = re.compile(
    rf"(?i)(?:{PERCENT}\s*%[\s-]*)?\b{INTERVAL}(?![a-z])\.?(?:\s?(\d\d)\s?%)?[\s:=,]*"
)
ERROR_LABEL = re.compile(r"(?i)(?<![a-z])(?:s\.?[ed]\.?m?|st(?:andar)?d\W*(?:err|dev)\w*)(?![a-z])")
STATED_LEVEL = re.compile(rf"(?i)(?<![\d.,]){PERCENT}\s*%|{PERCENT}[\W_]*cr?i|cr?i[\W_]*{PERCENT}")
BRACKETED = re.compile(r"([^(\[{]*)[(\[{]([^(\[{]*)[)\]}]\s*(%?)[*†‡]*")
PLUS_MINUS = re.compile(r"±|\+/?[-−]")
SEPARATOR = re.compile(r"[-‐‑‒–—−~;,]|--|\.\.|…|\b(?:to|à|a|bis|tot)\b|(?<=[\d%])\s+(?=[-−]?\d)")
MID_DOT = re.compile(r"(?<=\d)[·⋅∙](?=\d)")
UNREPORTED = re.compile(r"(?i)n\.?[re]\.?|not (reported|given|stated|available)")
PARTS = ("value", "low", "high", "se", "margin")  # a margin is half the width of an interval
TEXT, NUMBERS, QUOTED, INTERVALS = "text", "numbers", "values with errors", "intervals"


@dataclass(frozen=True)
class Quote:
    parts: dict[str, str]  # by their names in PARTS
    level: float = np.nan
    mark: str = ""  # the decimal mark, if the cell proves it


def stated_level(header: str) -> float:
    """The percentage in a header such as "Lower 90% CI", or NaN."""
    found = STATED_LEVEL.search(header)
    return float(found[found.lastindex or 0].replace(",", ".")) if found else np.nan


def kind_of(table: Table, header: str) -> str:
    """What most of a column's cells are. One value with an error makes numbers QUOTED."""
    if isinstance(table.grid.columns[header], np.ndarray):
        return NUMBERS
    texts = islice(
        (x for x in table.shown(header) if not (is_missing(x) or is_error(x))), SAMPLE_CELLS
    )
    kinds = [_kind(MID_DOT.sub(".", text)) for text in texts]
    if 2 * kinds.count(TEXT) > len(kinds):
        return TEXT
    if 2 * kinds.count(INTERVALS) > len(kinds):
        return INTERVALS
    return QUOTED if QUOTED in kinds else NUMBERS


def _kind(text: str) -> str:
    if is_number(text):
        return NUMBERS
    if len(text) > MAX_LENGTH:
        return TEXT
    value, error, _ = _value_and_error(text)
    if is_number(value) and re.match(r"[\W\d]*\d", error):
        return QUOTED
    return INTERVALS if _ends(LABEL.sub("", text).strip("()[]{} ")) else TEXT


def split_column(table: Table, header: str, is_interval: bool = False) -> dict[str, Vector]:
    """The numbers in a column's cells, by their names in PARTS, and any `level` that they state."""
    if all(is_missing(x) or (is_number(x) and not is_interval) for x in table.names(header)):
        return {"value": table.numbers(header)}
    cells, quotes = table.grid.columns[header], list[Quote]()
    for row, text in enumerate(table.names(header)):
        if is_interval and UNREPORTED.fullmatch(text):
            quotes.append(Quote({}))
            continue
        with located(table.place(row, header)):
            is_plain = is_missing(text) or (is_number(text) and not (is_interval and "," in text))
            quotes.append(Quote({"value": cells[row]}) if is_plain else _quote(text, header))
            if is_interval and not is_missing(text) and "low" not in quotes[-1].parts:
                raise InputError(f'"{text[:40]}" is not an interval. Write it as 0.38 to 0.42.')
            if not is_interval and "value" not in quotes[-1].parts:
                raise InputError(f'"{text[:40]}" has no value. Write it as 0.40 (0.38 to 0.42).')
    # The decimal mark is proved by all the parts of all the cells, or by the rest of the table.
    proof = [text for each in quotes for text in (*each.parts.values(), f"0{each.mark}5")]
    is_doubtful = any(EITHER_WAY.search(text) for text in proof if isinstance(text, str))
    others = table.grid.columns if is_doubtful and not any(map(decimal_mark, proof)) else {}
    numbers = {"level": np.array([each.level for each in quotes])}
    for part in (part for part in PARTS if any(part in each.parts for each in quotes)):
        own: dict[str, Any] = {header: [each.parts.get(part, "") for each in quotes], "": proof}
        grid = replace(table.grid, columns=others | own)
        numbers[part] = replace(table, grid=grid).numbers(header)
    return {part: values for part, values in numbers.items() if not np.isnan(values).all()}


def _quote(cell: str, header: str) -> Quote:
    text, dotted = MID_DOT.subn(".", cell)
    mark = "." if dotted else ""
    if is_number(text) and dotted:
        return Quote({"value": text}, mark=mark)
    unread = InputError(
        f'"{cell[:40]}" is not a number, or a value with its interval. Write one, as in 0.40 or '
        "0.40 (0.38 to 0.42), or leave the cell empty."
    )
    if len(text) > MAX_LENGTH:
        raise unread
    label = LABEL.search(text)
    level = float((label[1] or label[2] or "nan").replace(",", ".")) if label else np.nan
    says_error = bool(ERROR_LABEL.search(text) or (ERROR_LABEL.search(header) and not label))
    says_interval = bool(label or LABEL.search(header.replace("_", " ")))
    value, error, is_margin = _value_and_error(text)
    if value and not is_number(value):
        raise unread
    parts = {"value": value} if value else {}
    # In "0,40 (0,02)" and "40 (38,42)", the comma may be a decimal mark or may part two ends.
    is_pair = not is_margin and not says_error and (says_interval or not value) and "," not in value
    ends = _ends(error) if not is_margin and (is_pair or not is_number(error)) else []
    if len(ends) > 1:
        both = " or ".join(f"{low} to {high}" for low, high in ends[:2])
        raise InputError(f'"{cell}" could mean {both}. Write "to" between the ends.')
    if ends:
        parts |= dict(zip(("low", "high"), ends[0], strict=True))
    elif not (value and is_number(error)):
        raise unread
    elif says_error != (says_interval and is_margin):
        parts["se" if says_error else "margin"] = error
    else:
        raise InputError(
            f'in "{cell}", {error} could be a standard error, or half of an interval, or the '
            'spread between people. Say which in the header, as in "Mean ± SE" or "Mean ± 95% CI".'
        )
    if not ends and "%" in error and "%" not in value:
        raise InputError(f'"{cell}" could mean points, or a share of {value}. Write the interval.')
    if "%" in LABEL.sub("", text):  # it is often printed once for all three numbers
        parts = {name: f"{part.rstrip('% ')}%" for name, part in parts.items()}
    return Quote(parts, level, mark or _ordering_mark(parts))


def _value_and_error(text: str) -> tuple[str, str, bool]:
    """The text before any bracket or ±, the text after it, and whether there was a ±."""
    text = LABEL.sub("" if re.search(r"[(\[{±]", text) else "(", text, 1)
    text = re.sub("[:=]", "", ERROR_LABEL.sub(" ", text)).strip()
    if len(sides := PLUS_MINUS.split(text)) == 2:
        return sides[0].strip(" ([{"), sides[1].strip(" ()[]{}"), True
    if found := BRACKETED.fullmatch(text) or BRACKETED.fullmatch(f"{text})"):
        return found[1].strip(" ,;"), found[2].strip(" ,;"), False
    return "", text, False


def _ends(text: str) -> list[tuple[str, str]]:
    """Each way to part the text into two numbers. Those that rise are preferred."""
    cuts = [found for at in range(1, len(text)) if (found := SEPARATOR.match(text, at))]
    sides = dict.fromkeys((text[: cut.start()].strip(), text[cut.end() :].strip()) for cut in cuts)
    pairs = [p for p in sides if all(is_number(end) and end[-1] not in ",." for end in p)]
    rising = [p for p in pairs if any(_rises(p, mark) for mark in ".,")]
    return rising or pairs[:1]


def _rises(numbers: tuple[str, ...], mark: str) -> bool:
    values = [number_of(text.rstrip("% "), mark) for text in numbers]
    return values == sorted(values)


def _ordering_mark(parts: dict[str, str]) -> str:
    """In "1,234 (987–1,500)", only a comma that groups thousands keeps the value inside."""
    numbers = tuple(parts[name] for name in ("low", "value", "high") if name in parts)
    marks = [mark for mark in ".," if _rises(numbers, mark)]
    return marks[0] if len(marks) == 1 and not any(map(decimal_mark, numbers)) else ""
