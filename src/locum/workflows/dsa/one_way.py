"""One parameter's runs, as net benefit along its range."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from locum.decision.thresholds import OneWayCurve
from locum.workflows.dsa.design import Evaluations, Move

# Values that are added for each willingness to pay. Halving a range to a ten-thousandth takes 14,
# so this allows for eight such jumps, and stops a response that is all noise.
MAX_VALUES = 112
# A map colours the whole of a range, so one that no search has entered is tested at these shares of
# it. They lie in either half, at no simple fraction that a cycle in the response could match.
TEST_SHARES = (0.19, 0.71)


def coverage(counts: Collection[int]) -> str:
    """How closely the ranges were searched, given each one's number of values with a result."""
    span = " to ".join(str(int(count)) for count in sorted({min(counts), max(counts)}))
    whose = "Each parameter" if len(counts) > 1 else "The parameter"
    return (
        f"{whose} was run at {span} value{'s' * (span != '1')}, and a change of strategy that is "
        "reversed between two of them would go unseen."
    )


@dataclass(frozen=True)
class OneWay:
    found: Evaluations
    name: str
    added: Sequence[float]  # the values that the search has asked for

    @cached_property
    def moves(self) -> list[Move]:
        values = dict.fromkeys([*self.found.design.first_values(self.name), *self.added])
        return [((self.name, value),) for value in values]

    @cached_property
    def curves(self) -> list[OneWayCurve]:
        """One for each willingness to pay; none if fewer than two values worked."""
        worked = sorted(filter(self.found.worked, self.moves))
        if len(worked) < 2:
            return []
        values = np.array([move[0][1] for move in worked])
        failed = [m[0][1] for m in self.moves if m not in worked and self.found.has_ended(m)]
        whole, benefit = self.found.design.base.is_whole(self.name), self.found.benefit(worked)
        return [OneWayCurve(values, each, np.array(failed), whole) for each in benefit]

    @property
    def values_run(self) -> int:
        """Those that worked, with the base case's."""
        return sum(map(self.found.worked, self.moves))

    @property
    def is_exhausted(self) -> bool:
        return len(self.added) >= MAX_VALUES * len(self.found.design.wtp)

    def next_values(self) -> list[float]:
        """Empty once every change of the best strategy is bracketed as well as it can be."""
        wanted = [value for curve in self.curves for value in curve.next_values()]
        design, ends = self.found.design, self.found.design.ranges[self.name]
        is_mapped = any(self.name in pair for pair in design.pairs)
        if is_mapped and not (wanted or self.added) and design.points == 2:
            wanted = [ends.low + share * (ends.high - ends.low) for share in TEST_SHARES]
        new = dict.fromkeys(design.base.allowed_values(self.name, wanted).tolist())
        return [value for value in new if ((self.name, value),) not in self.moves]
