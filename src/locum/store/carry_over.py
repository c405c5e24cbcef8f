"""When the runs of one version of a model may stand for those of another.

A *version* is a model's code together with the values of the inputs that a job holds. Only the
model knows whether a new version matters, since it may merge its inputs over defaults of its own.
So a *comparison* repeats a few finished runs under the new version, with their old seeds. If the
needed outputs agree, the old runs are *carried over*: a job reads them as runs of the new version,
with only the outputs that agreed. The ledger keeps every run as it was made.
"""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from math import isclose
from typing import Any

import numpy as np

from locum.problem.arrays import Mask
from locum.problem.categories import without_zeros
from locum.problem.runs import LOST, PENDING, STRATEGY_MARK, Runs
from locum.store.records import Model

# Relative. A mean is worked out from other keys, so a new sd can alter its last digits.
SAME_VALUE = 1e-12


def changed_inputs(old: Mapping[str, float], new: Mapping[str, float]) -> list[str]:
    """The held inputs that were added, removed or given another value."""
    old, new = without_zeros(old), without_zeros(new)
    same = {n for n in old.keys() & new.keys() if isclose(old[n], new[n], rel_tol=SAME_VALUE)}
    return sorted((old.keys() | new.keys()) - same)


def at_values(runs: Runs, held: Mapping[str, float]) -> Mask:
    close = np.isclose(runs.points(list(held)), list(held.values()), SAME_VALUE, 0)
    return np.asarray(close.all(axis=1))


@dataclass(frozen=True, eq=False)
class Version:
    model: Model
    held: Mapping[str, float]

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Version):
            return NotImplemented
        return self.model == other.model and not self.changed_inputs(other)

    def changed_inputs(self, other: "Version") -> list[str]:
        return changed_inputs(self.held, other.held)

    def stored(self) -> dict[str, Any]:
        return {"model": list(self.model.stored_row()), "held": dict(self.held)}

    @staticmethod
    def from_stored(data: Mapping[str, Any]) -> "Version":
        return Version(Model(*data["model"]), data["held"])


@dataclass(frozen=True)
class VersionComparison:
    """What the repeated runs showed. It serves one command, as they lay where its answer does."""

    command: str
    varied: tuple[str, ...]  # sorted
    old: Version
    new: Version
    runs: int
    agreed: tuple[str, ...]  # outputs
    differed: tuple[str, ...]
    needed: tuple[str, ...]  # by the job that asked for it; empty for all

    def holds_for(self, needed: Collection[str]) -> bool:
        """Whether these outputs agreed. If none is named, all are needed."""
        return set(self.differed).isdisjoint(needed) if needed else not self.differed

    def stored(self) -> dict[str, Any]:
        return {
            "command": self.command,
            "varied": self.varied,
            "old": self.old.stored(),
            "new": self.new.stored(),
            "runs": self.runs,
            "agreed": self.agreed,
            "differed": self.differed,
            "needed": self.needed,
        }

    @staticmethod
    def from_stored(data: Mapping[str, Any]) -> "VersionComparison":
        old, new = (Version.from_stored(data[key]) for key in ("old", "new"))
        outputs = (tuple(data[key]) for key in ("agreed", "differed", "needed"))
        return VersionComparison(
            data["command"], tuple(data["varied"]), old, new, data["runs"], *outputs
        )


@dataclass(frozen=True)
class CarryOver:
    """How to read the runs of an old version as those of the new one."""

    old: Version
    new: Version
    varied: tuple[str, ...]
    outputs: tuple[str, ...] | None = None  # those that agreed; None for all
    repeated: int = 0  # the runs that showed it

    def select(self, runs: Runs) -> Runs:
        """Those of the old model's runs that it covers. An edit may have cured a lost run."""
        names = sorted({*self.varied, *self.old.held})
        others = [n for n in runs.input_names if n not in names and not n.startswith(STRATEGY_MARK)]
        changed = [name for name in self.old.changed_inputs(self.new) if name in self.old.held]
        keep = np.isfinite(runs.points(names)).all(axis=1) & (runs.status != PENDING)
        keep &= ~runs.were_given(others).any(axis=1)
        keep &= at_values(runs, {name: self.old.held[name] for name in changed})
        return runs.take(keep & ((runs.status != LOST) | (self.old.model == self.new.model)))

    def apply(self, runs: Runs) -> Runs:
        """The runs that it covers, with the new held values and only the outputs that agreed."""
        runs = self.select(runs)
        marks = [name for name in runs.input_names if name.startswith(STRATEGY_MARK)]
        names = (*self.varied, *self.new.held, *marks)
        inputs = runs.points(names)
        for name in self.new.held.keys() & self.old.changed_inputs(self.new):
            inputs[:, names.index(name)] = self.new.held[name]
        kept = tuple(n for n in runs.output_names if self.outputs is None or n in self.outputs)
        return replace(
            runs, input_names=names, inputs=inputs, output_names=kept, outputs=runs.values(kept)
        )


def carry_overs(
    comparisons: Sequence[VersionComparison], now: Version, needed: Collection[str] | None
) -> list[CarryOver]:
    """From every version that a chain of these comparisons, in either direction, links to `now`.

    With None for `needed`, each comparison is judged on the outputs that it was made for.
    """
    links = [c for c in comparisons if c.holds_for(c.needed if needed is None else needed)]
    found = [CarryOver(now, now, ())]
    for known in found:  # the list grows as it is read
        for link in links:
            other = link.old if link.new == known.old else link.new
            if known.old in (link.old, link.new) and all(other != each.old for each in found):
                both = tuple(n for n in link.agreed if known.outputs is None or n in known.outputs)
                found.append(CarryOver(other, now, link.varied, both, known.repeated or link.runs))
    return found[1:]
