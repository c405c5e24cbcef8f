"""What the emulator sees of a strategy.

A start, a stop and an interval make a *schedule*, whose outputs jump whenever one more round fits.
No smooth function of the three follows that, but one of the last round and the number of rounds
does. Any three settings that could be a schedule are tried as one, and the runs decide.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from itertools import permutations

import numpy as np

from locum.problem.arrays import Matrix, Vector
from locum.problem.categories import categories_in

MIN_LOG_RATIO = 3.0  # a positive feature that spans this factor is taken on a log scale
MAX_SCHEDULES = 6  # triples of settings that are tried, which bounds time
MIN_ORDERED_SHARE = 0.75  # of strategies, in which a stop is no earlier than its start
MAX_ROUNDS = 100  # in a typical strategy; beyond this one more round is no jump
ROUNDING = 1e-9  # of the number of intervals between start and stop


@dataclass(frozen=True)
class Schedule:
    start: str
    stop: str
    interval: str
    inclusive: bool  # a round may fall on the stop itself
    keeps_stop: bool = True  # the stop has some effect besides ending the rounds
    jumps: bool = True  # false for a control, which has fractions of a round

    def stored(self) -> list[str | bool]:
        return [self.start, self.stop, self.interval, self.inclusive, self.keeps_stop]

    def rounds(self, values: dict[str, Vector]) -> Vector:
        steps = (values[self.stop] - values[self.start]) / values[self.interval]
        whole = np.floor(steps + (ROUNDING if self.inclusive else -ROUNDING))
        return np.maximum((whole if self.jumps else steps - 0.5) + 1, 0)


@dataclass(frozen=True)
class Features:
    names: tuple[str, ...]  # of the columns of a strategy
    members: Matrix  # the strategies, which set each feature's range
    schedule: Schedule | None = None

    def __call__(self, strategies: Matrix) -> Matrix:
        """From 0 to 1 over the members."""
        raw, (low, high) = self._raw(strategies), self._ranges
        logged = (low > 0) & (high >= MIN_LOG_RATIO * low)
        raw, low, high = (
            np.where(logged, np.log(np.where(each > 0, each, 1)), each) for each in (raw, low, high)
        )
        return (raw - low)[:, high > low] / (high - low)[high > low]

    def numbers(self, strategies: Matrix) -> dict[str, Vector]:
        """The settings that have an order, which those with a list of numbers have too."""
        values = dict(zip(self.names, strategies.T, strict=True))
        for name, own in categories_in(self.names).items():
            columns = np.column_stack([values.pop(column) for column in own])
            if not any(isinstance(value, str) for value in own.values()):
                values[name] = columns @ np.array(list(own.values()), float)
        return values

    def schedules(self) -> list[Schedule]:
        """Those that the settings could form, the ones with the most rounds first."""
        values, found = self.numbers(self.members[:: len(self.members) // 2000 + 1]), {}
        for start, stop, interval in permutations(values, 3):
            span = values[stop] - values[start]
            if values[interval].min() > 0 and (span >= 0).mean() >= MIN_ORDERED_SHARE:
                steps = span / values[interval]
                # A start and a stop are on one scale, on which the interval is small.
                overlap = values[start].mean() / max(values[stop].mean(), ROUNDING)
                if 1 <= np.median(steps) <= MAX_ROUNDS and np.ptp(steps) >= 2:
                    found[start, stop, interval] = overlap * np.median(steps)
        likeliest = sorted(found, key=lambda names: -found[names])[:MAX_SCHEDULES]
        return [Schedule(*names, inclusive) for names in likeliest for inclusive in (True, False)]

    def with_schedule(self, schedule: Schedule | None) -> "Features":
        return self if schedule == self.schedule else replace(self, schedule=schedule)

    @cached_property
    def _ranges(self) -> tuple[Vector, Vector]:
        raw = self._raw(self.members)
        return raw.min(axis=0), raw.max(axis=0)

    @cached_property
    def _longest(self) -> dict[str, float]:
        return {name: values.max() for name, values in self.numbers(self.members).items()}

    def _raw(self, strategies: Matrix) -> Matrix:
        values, columns = self.numbers(strategies), []
        if own := self.schedule:
            rounds = own.rounds(values)
            columns = [values[own.start] + (rounds - 1) * values[own.interval], rounds + 1]
            if not own.keeps_stop:
                del values[own.stop]
                longest = self._longest[own.interval]  # since a single round has no interval
                values[own.interval] = np.where(rounds > 1, values[own.interval], longest)
        for indicators in categories_in(self.names).values():
            if any(isinstance(value, str) for value in indicators.values()):
                kept = list(indicators)[len(indicators) == 2 :]  # one of two says it all
                columns += [strategies[:, self.names.index(column)] for column in kept]
        return np.column_stack([*values.values(), *columns])
