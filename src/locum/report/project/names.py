"""The user's words for a projection's outputs and series."""

from dataclasses import dataclass
from functools import cached_property

from locum.report.stored_result import StoredResult
from locum.report.terms import titled
from locum.workflows.project.tables import place_in_series

BASE = "base"
UNNAMED_AXIS = titled("Place in the series", "number")


@dataclass(frozen=True)
class Names:
    """An output that has no label or unit of its own takes its series's, or its outcome's."""

    result: StoredResult

    @cached_property
    def places(self) -> dict[str, tuple[str, float]]:
        """For each output that is in a series, that series and its place in it."""
        if (table := self.result.table("series")) is None:
            return {}
        places = zip(table.text("series"), table.numbers("x").tolist(), strict=True)
        return dict(zip(table.text("output"), places, strict=True))

    def label(self, name: str) -> str:
        terms = self.result.terms
        if name in terms.labels:
            return terms.labels[name]
        if name in self.places:
            series, x = self.places[name]
            axis = terms.labels.get(self._axis_of(series), "at")
            place = f"{axis.lower() if axis.istitle() else axis} "
            place += place_in_series(name, series, x)
            return name if self.label(series) == series else f"{self.label(series)}, {place}"
        parts = self._of_strategy(name)
        return f"{terms.label(parts[0])}: {terms.label(parts[1])}" if parts else name

    def unit(self, name: str) -> str:
        terms = self.result.terms
        if (unit := terms.unit(name)) or f"{name}.target" in terms.units:
            return unit  # a group's unit is that of its targets, which may have been scaled
        if name in self.places:
            return self.unit(self.places[name][0])
        if not (parts := self._of_strategy(name)):
            return ""
        usual = {"cost": terms.cost_unit, "effect": terms.effect_unit}
        return usual.get(parts[0]) or terms.unit(parts[0])

    def heading(self, name: str) -> str:
        return titled(self.label(name), unit) if (unit := self.unit(name)) else self.label(name)

    def outcome(self, name: str) -> str:
        """An output's name without its place in a series, and without its strategy."""
        name = self.places[name][0] if name in self.places else name
        return parts[0] if (parts := self._of_strategy(name)) else name

    def axis(self, series: str) -> str:
        name = self._axis_of(series)
        return self.result.terms.axis(name) if name else UNNAMED_AXIS

    def _axis_of(self, series: str) -> str:
        """Plain "x" serves unless it names the targets' axis, which may be another."""
        labels = self.result.terms.labels
        is_taken = any(name.endswith(".x") and labels[name] == labels.get("x") for name in labels)
        names = [f"{series}.x", f"{self.outcome(series)}.x", *["x"] * (not is_taken)]
        return next((name for name in names if name in labels), "")

    def _of_strategy(self, name: str) -> tuple[str, str] | None:
        """The two parts of a name such as "deaths_usual_care"."""
        ends = [s for s in self.result.summary.get("strategies", ()) if name.endswith(f"_{s}")]
        strategy = max(ends, key=len, default=None)
        return (name.removesuffix(f"_{strategy}"), strategy) if strategy else None
