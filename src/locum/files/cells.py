"""What one cell means: missing, a number however it is spelt, or text."""

import re
from decimal import Decimal
from typing import Any
from unicodedata import normalize

import numpy as np

MISSING = frozenset({"", "na", "n/a", "nan", "<na>", "null", "none", "-", "–", "—", "."})
UNCALCULATED = "#UNCALCULATED!"  # stands in for a formula whose value the workbook does not hold
UNNAMED_ERROR = "#ERROR"  # stands in for an error whose kind is not known
# A spreadsheet's errors for a calculation that gave no number, in the languages of western Europe.
FAILED_CALCULATION = re.compile(
    r"(?i)#(ERROR|N/[ADB]|NV|N\.A\.|I/T|SAKNAS!?|PUUTTUU!?"
    r"|¡?(DIV/0|DEEL/0|DIVISION/0|NUM|ZAHL|NOMBRE|GETAL|VALUE|WERT|VALEUR|VALORE?|WAARDE)!)"
)
# Every error, in any language: those above, the form of #REF! and #NAME?, LibreOffice's Err:502,
# and the marks of a column too narrow for its number.
ERROR = re.compile(
    FAILED_CALCULATION.pattern
    + r"|#[¡¿]?[^\W\d_][\w/. ]{1,20}[!?]|#(Н/Д|GETTING_DATA)|#{3,}|(Err|Fehler) ?:\d{3}"
)
LINE_BREAK = re.compile(r" *(?:[\r\n\u2028]|_x000D_)\s*")
# As spreadsheets write them in English, German, French, Spanish, Italian and Dutch.
TRUTH = dict.fromkeys(("true", "wahr", "vrai", "verdadero", "vero", "waar"), True)
TRUTH |= dict.fromkeys(("false", "falsch", "faux", "falso", "onwaar"), False)
# Control characters, and a terminal's escape codes, which would act when a name is printed.
INVISIBLE = re.compile(
    "\x1b\\[[0-9;]*[A-Za-z]|[\x00-\x08\x0e-\x1f\x7f-\x9f\ufeff\u200b\u200e\u200f]"
)
FORMULA = re.compile(r"'*\s*([=+\-@]|#[ #])")  # the start of a formula or of a comment
CURRENCY = re.compile(r"(?:US|CA|AU|NZ|[ACR])?\$|[£€¥₹₩]|USD|GBP|EUR|CAD|AUD|CHF")
# The groups are: a sign, a sign after the currency, the digits, the exponent, and % or a currency.
NUMBER_PARTS = re.compile(
    rf"([+-]?)(?:(?:{CURRENCY.pattern})\s*)?([+-]?)([\d.,'’\s]+)(?:[eE]([+-]?\d{{1,4}})\s*)?"
    rf"(%|{CURRENCY.pattern})?",
)
# Excel's Accounting format writes −5 as $(5), and 0 as a dash beside the currency.
IN_BRACKETS = re.compile(rf"((?:{CURRENCY.pattern})?)\s*\(\s*(.*)\)")
ACCOUNTING_ZERO = re.compile(rf"(?:{CURRENCY.pattern})\s*-|-\s*(?:{CURRENCY.pattern})")
# A number such as 1,234, whose mark may separate either thousands or decimals.
EITHER_WAY = re.compile(r"[1-9]\d{0,2}[.,]\d{3}")
MAX_NUMBER_LENGTH = 400  # any double can be written in fewer characters (the largest has 309)
# The whole part and the decimals, for each decimal mark.
DIGITS = {
    ".": re.compile(r"(\d*|[1-9]\d{0,2}(?:[,'’\s]\d{3})+|[1-9]\d?(?:,\d\d)+,\d{3})(?:\.(\d*))?"),
    ",": re.compile(r"(\d*|[1-9]\d{0,2}(?:[.'’\s]\d{3})+)(?:,(\d*))?"),
}


class AmbiguousNumber(ValueError):
    """A cell such as 1,234, in a table that does not show which mark is its decimal."""


def defuse(text: str) -> str:
    """A leading apostrophe makes a spreadsheet show text that it would otherwise run."""
    return f"'{text}" if FORMULA.match(text) else text


def undefuse(text: str) -> str:
    """Exactly the text that `defuse` was given."""
    return text[1:] if text.startswith("'") and FORMULA.match(text) else text


def text_of(cell: Any) -> str:
    """A cell as trimmed text, with `defuse` undone."""
    if isinstance(cell, float):
        return "" if np.isnan(cell) else repr(float(cell)).removesuffix(".0")
    text = "" if cell is None else INVISIBLE.sub("", str(cell)).strip()
    if not text.isascii():  # macOS may store an accent apart from its letter
        text = normalize("NFC", text.replace("\xa0", " "))
    return undefuse(text)


def header_of(cell: Any) -> str:
    """A cell as the name of a column, on one line unless an apostrophe marks it as literal."""
    if isinstance(cell, str) and cell.startswith("'") and "\n" in cell:
        return cell[1:]
    return " ".join(filter(None, LINE_BREAK.split(text_of(cell))))


def is_error(cell: Any) -> bool:
    """Whether a spreadsheet shows an error here, such as #REF!, or has not calculated the cell."""
    return isinstance(cell, str) and bool(ERROR.fullmatch(cell.strip()))


def is_missing(cell: Any) -> bool:
    return text_of(cell).casefold() in MISSING


def is_number(cell: Any) -> bool:
    try:
        return not np.isnan(number_of(cell, "."))
    except ValueError:
        return False


def _parts(text: str) -> re.Match[str] | None:
    text = text.replace("−", "-").replace("–", "-").removeprefix("'")
    if len(text) >= MAX_NUMBER_LENGTH:
        return None
    if negative := IN_BRACKETS.fullmatch(text):
        text = f"-{negative[1]}{negative[2].strip()}"
    parts = NUMBER_PARTS.fullmatch("0" if ACCOUNTING_ZERO.fullmatch(text) else text)
    return parts if parts and any(map(str.isdigit, parts[3])) else None


def decimal_mark(cell: Any) -> str | None:
    """The decimal mark that this cell proves, if it can be read in one way only."""
    if not isinstance(cell, str) or not (parts := _parts(text_of(cell))):
        return None
    marks = [mark for mark, digits in DIGITS.items() if digits.fullmatch(parts[3].strip())]
    return marks[0] if len(marks) == 1 else None


def number_of(cell: Any, mark: str | None) -> float:
    """The cell's number, or NaN if it is missing. Raises ValueError if it is not a number.

    `mark` is the decimal mark, and is used only for ambiguous cells such as 1,234.
    """
    if isinstance(cell, int | float | np.number):
        return float(cell)
    text = text_of(cell)
    if text.casefold() in MISSING:
        return np.nan
    if re.fullmatch("[+-]?inf(inity)?", text, re.IGNORECASE | re.ASCII):
        return float(text)
    if not (parts := _parts(text)) or (parts[1] and parts[2]):
        raise ValueError(text)
    digits = parts[3].strip()
    marks = "".join(DIGITS)
    if EITHER_WAY.fullmatch(digits) and not parts[4]:
        if mark is None:
            raise AmbiguousNumber(text)
        marks = mark
    elif parts[4]:  # nobody groups thousands before an exponent
        marks = "," if "," in digits else "."
    for each in marks:
        if found := DIGITS[each].fullmatch(digits):
            whole = re.sub(r"\D", "", found[1])
            power = int(parts[4] or 0) - (2 if parts[5] == "%" else 0)
            return float(Decimal(f"{parts[1]}{parts[2]}0{whole}.{found[2] or 0}e{power}"))
    raise ValueError(text)
