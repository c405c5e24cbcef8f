"""The user's words for a study: `[labels]`, `[units]` and `[about]`. No result rests on them."""

import re
from collections import Counter
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from fnmatch import fnmatchcase
from typing import Any, Self

from locum.problem.categories import category_of
from locum.report.wording import MISSING, amount

SHARED_UNITS = ("currency", "effect", "per")  # the keys of `[units]` that name no input or output
NO_UNIT = "model units"  # on the axis of an input or an output whose unit was not given
UNITLESS = ("", "no unit", "none")  # which a table does not print
COUNTABLE = re.compile(r"(.*(?:LY|[Yy]ear|[Dd]ay))s?")  # effects whose plural we know
NAME = r'\w+(?:[ ]==[ ]"[^"]*")?'  # or an indicator
NAME_OR_QUOTED = re.compile(
    rf"""`[^`]*`|"[^"]*"
    | (?<=\bof\s) (?P<names> {NAME} (?:(?:,|\sand)\s{NAME})* )  # "the mean of a, b and c by"
      (?=[,.;:](?:\s|$) | $ | \s(?:at|by|from|more)\b)
    | (?<![^\s(]) \w*_\w* (?=[,.;:)]*(?:\s|$))
    | (?:^|(?<=^In\s)) [\w-]+ (?=:\s)  # a scenario, as in "In older: ..."
    """,
    re.VERBOSE,
)


@dataclass(frozen=True)
class Terms:
    labels: Mapping[str, str] = field(default_factory=dict)
    units: Mapping[str, str] = field(default_factory=dict)  # by name, or a pattern with *
    about: Mapping[str, str] = field(default_factory=dict)
    sources: Mapping[str, str] = field(default_factory=dict)  # of the parameters

    def stored(self) -> dict[str, Any]:
        return {
            "labels": dict(self.labels),
            "units": dict(self.units),
            "about": dict(self.about),
            "sources": dict(self.sources),
        }

    @classmethod
    def from_stored(cls, stored: Mapping[str, Any]) -> Self:
        return cls(*(stored.get(key, {}) for key in ("labels", "units", "about", "sources")))

    def label(self, name: str) -> str:
        """An indicator takes the labels of its input and its value, as in "Curve: Weibull"."""
        if name not in self.labels and (category := category_of(name)):
            return ": ".join(self.label(str(part)) for part in category)
        return self.labels.get(name, name)

    def labelled(self, names: Iterable[str]) -> list[str]:
        """A label for each name. Names that share a label are told apart."""
        names = list(names)
        uses = Counter(map(self.label, set(names)))
        pairs = zip(names, map(self.label, names), strict=True)
        return [
            f"{label} ({name})" if uses[label] > 1 and label != name else label
            for name, label in pairs
        ]

    def worded(self, message: str) -> str:
        """A stored message, with labels for the names that stand as words in it.

        A name needs an underscore, or to lead the message, or to end a phrase that starts with
        "of", since "none" or "cost" may be a plain word. One in quotes or backticks stays, as the
        reader is to find it or type it.
        """

        def labelled(found: re.Match[str]) -> str:
            is_known = found[0] in self.labels or category_of(found[0])
            return f"“{self.label(found[0])}”" if is_known else found[0]

        def each_labelled(found: re.Match[str]) -> str:
            return re.sub(NAME, labelled, found[0]) if found["names"] else labelled(found)

        return NAME_OR_QUOTED.sub(each_labelled, message)

    def unit(self, name: str) -> str:
        """Of an input, an output or a group of targets; empty if none was given."""
        if name in self.units:
            return self.units[name]
        for pattern, unit in self.units.items():
            if "*" in pattern and matches(name, pattern):
                return unit
        return ""

    def axis(self, name: str) -> str:
        """An axis's title, as in "Age (years)"."""
        return titled(self.label(name), self.unit(name))

    def target_unit(self, output: str) -> str:
        """That of a target, which may be its output times a scale."""
        return self.units.get(f"{output}.target") or self.unit(output)

    def heading(self, name: str) -> str:
        """As `axis`, for a table, where a unit that was not given is left out."""
        return self.headings([name])[0]

    def headings(self, names: Iterable[str]) -> list[str]:
        """For the rows of a table. Names that share a label are told apart."""
        names = list(names)
        pairs = zip(self.labelled(names), map(self.unit, names), strict=True)
        return [label if unit in UNITLESS else titled(label, unit) for label, unit in pairs]

    @property
    def currency(self) -> str:
        return self.units.get("currency", "currency units")

    @property
    def effect(self) -> str:
        """In the singular, as in "per QALY"."""
        effect = self.units.get("effect", "unit of effect")
        return found[1] if (found := COUNTABLE.fullmatch(effect)) else effect

    @property
    def effects(self) -> str:
        """In the plural, as in "0.52 QALYs"."""
        if "effect" not in self.units:
            return "units of effect"
        return self.effect + "s" * bool(COUNTABLE.fullmatch(self.effect))

    @property
    def per(self) -> str:
        """As in " per person", with its space; empty if that was not given."""
        per = self.units.get("per", "").removeprefix("per ")
        return per and f" per {per}"

    @property
    def cost_unit(self) -> str:
        """Of costs, net benefit and the value of information, as in "£ per person"."""
        return self.currency + self.per

    @property
    def effect_unit(self) -> str:
        return self.effects + self.per

    @property
    def wtp_unit(self) -> str:
        """Of the willingness to pay and of an ICER, as in "£ per QALY"."""
        return f"{self.currency} per {self.effect}"

    def money(self, value: float | str) -> str:
        """For a sentence: "−£5,224", "5,224 euros" or "5,224". It takes a printed number too."""
        text = value if isinstance(value, str) else amount(value)
        currency = self.units.get("currency", "")
        if not currency or text == MISSING:
            return str(text)
        if currency[-1].isalnum() or not currency.isprintable() or len(currency) > 3:
            return f"{text} {currency}"
        return "−" * text.startswith("−") + currency + text.removeprefix("−")

    def ratio(self, value: float | str) -> str:
        """A willingness to pay or an ICER, for a sentence: "£20,000 per QALY"."""
        return f"{self.money(value)} per {self.effect}"


def titled(quantity: str, unit: str) -> str:
    return f"{quantity} ({unit or NO_UNIT})"


def matches(name: str, pattern: str) -> bool:
    """Only * is special, since names hold brackets and question marks."""
    return fnmatchcase(name, re.sub(r"[\[?]", r"[\g<0>]", pattern))
