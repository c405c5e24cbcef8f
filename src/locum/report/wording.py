"""Numbers and names as they are printed."""

import math
import re
from collections.abc import Iterable, Sequence
from typing import Self

from locum.problem import wording

MISSING = "–"
FOOTNOTE_MARKS = ("*", "†")  # one may follow a number in a table
MAX_DIGITS = 12  # as many as the result files hold
TYPED_DIGITS = 9  # a number with more is taken to have been computed
PLAIN_EXPONENTS = range(-4, 9)  # numbers of other sizes are written as 1.2e−6


class Printed(str):
    """A number, or an interval's ends, as rounded for the page. A saved table gives `exact`."""

    exact: tuple[float, ...]

    def __new__(cls, text: str, *exact: float) -> Self:
        printed = super().__new__(cls, text)
        printed.exact = tuple(map(float, exact))
        return printed


def number(value: float, resolution: float = math.nan) -> Printed:
    """Three significant digits, or as many more as it takes to show steps of `resolution`."""
    if value == 0 or not math.isfinite(value):
        return fixed(value, 0)
    digits = 3
    if math.isfinite(resolution) and resolution > 0:
        needed = math.floor(math.log10(abs(value))) - math.floor(math.log10(resolution)) + 1
        digits = min(max(digits, needed), MAX_DIGITS)
    mantissa, power = f"{value:.{digits - 1}e}".split("e")
    if int(power) in PLAIN_EXPONENTS:
        return fixed(value, max(0, digits - 1 - int(power)))
    return Printed(f"{mantissa}e{int(power)}".replace("-", "−"), value)


def fixed(value: float, decimals: int) -> Printed:
    text = f"{value:z,.{decimals}f}".replace("-", "−")
    return Printed(text if math.isfinite(value) else MISSING, value)


def fixed_or_small(value: float, decimals: int) -> Printed:
    """As `fixed`, but a value that would then read as zero keeps one significant digit."""
    if value == 0 or not math.isfinite(value) or round(value, decimals):
        return fixed(value, decimals if value else 0)
    mantissa, power = f"{value:.0e}".split("e")
    if int(power) in PLAIN_EXPONENTS:
        return fixed(value, -int(power))
    return Printed(f"{mantissa}e{int(power)}".replace("-", "−"), value)


def decimals_of(values: Iterable[float]) -> int:
    """Enough for three digits of the largest."""
    largest = max((abs(value) for value in values if math.isfinite(value)), default=0)
    return min(max(2 - math.floor(math.log10(largest or 100)), 0), MAX_DIGITS)


def rounded_up(error: float) -> str:
    """To two digits, so that "at most" stays true."""
    if not math.isfinite(error):
        return MISSING
    decimals = 1 - math.floor(math.log10(error or 1))
    return fixed(math.ceil(error * 10.0**decimals) / 10.0**decimals, max(decimals, 0))


def exact(value: float) -> Printed:
    """A number as the user typed it. One that was computed, as a mean is, has four digits."""
    is_typed = math.isclose(float(f"{value:.{TYPED_DIGITS}g}"), value, rel_tol=1e-13)
    text = f"{value:z,.{TYPED_DIGITS}g}" if is_typed else number(value, abs(value) / 1000)
    text = re.sub(r"e\+?(-?)0?", r"e\1", text)
    return Printed(text.replace("-", "−"), value)


def amount(value: float) -> Printed:
    """Whole units of money, or three digits of a small sum."""
    return fixed(value, 0) if wording.MIN_WHOLE_AMOUNT <= abs(value) < 1e15 else number(value)


def percent(share: float) -> Printed:
    """Never rounded to all or none."""
    text = wording.percent(share, under="<", over=">")
    return Printed(text if math.isfinite(share) else MISSING, share)


def interval(low: float, high: float) -> Printed:
    if not (math.isfinite(low) and math.isfinite(high)):
        return Printed(MISSING, low, high)
    return Printed(" to ".join(number(end, (high - low) / 4) for end in (low, high)), low, high)


def estimate(mean: float, low: float, high: float, decimals: int) -> Printed:
    """A mean with its interval, as in "5,224 (−33,010 to 42,180)"."""
    middle, start, end = (fixed(value, decimals) for value in (mean, low, high))
    has_interval = math.isfinite(low) and math.isfinite(high)
    return Printed(f"{middle} ({start} to {end})" if has_interval else middle, mean, low, high)


def with_interval(value: float, low: float, high: float) -> Printed:
    """As `estimate`, for a column of numbers of any size."""
    middle, ends = number(value, (high - low) / 4), interval(low, high)
    return Printed(middle if ends == MISSING else f"{middle} ({ends})", value, low, high)


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def some_of(count: int, total: int, noun: str) -> str:
    """As in "the one scenario", "all 3 scenarios" or "2 of the 3 scenarios"."""
    if count != total:
        return f"{count:,} of the {counted(total, noun)}"
    return f"all {counted(total, noun)}" if total > 1 else f"the one {noun}"


def times(count: int) -> str:
    return "once" if count == 1 else f"{count:,} times"


def told_apart(names: Sequence[str], letters: int) -> list[str]:
    """Shortened; but names that would then look alike keep the part in which they differ."""
    plain, shown = [shortened(name, letters) for name in names], []
    for name, short in zip(names, plain, strict=True):
        alike = {other for other, cut in zip(names, plain, strict=True) if cut == short} - {name}
        if alike:
            differs = max(_shared_letters(name, other) for other in alike)
            start = max(0, differs - letters // 2)
            rest = "…" * (start > 0) + name[start:]
            short = rest if len(rest) <= letters else f"{rest[: letters - 1]}…"
        shown.append(short)
    return shown


def _shared_letters(name: str, other: str) -> int:
    pairs = enumerate(zip(name, other, strict=False))
    return next((at for at, (own, its) in pairs if own != its), min(len(name), len(other)))


def shortened(name: str, letters: int) -> str:
    """Cut from the middle, since long names tend to differ at their ends."""
    if len(name) <= letters:
        return name
    tail = (letters - 1) // 2
    return f"{name[: letters - 1 - tail]}…{name[len(name) - tail :]}"


def sizes_sentence(span: list[int] | None, how: str) -> str:
    """On a summary's `run_sizes`. `how` ends the sentence where the sizes differ."""
    if span is None:
        return ""
    if span[0] == span[1]:
        return f"Each run simulated {span[0]:,} individuals."
    return f"Runs simulated between {span[0]:,} and {span[1]:,} individuals, {how}"
