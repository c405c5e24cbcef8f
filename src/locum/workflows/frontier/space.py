"""The strategies that the settings span."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.random import Generator

from locum.problem.arrays import Mask, Matrix, Vector
from locum.problem.categories import categories_in, declared, described, input_of, require_value
from locum.problem.constraints import Constraint
from locum.problem.discrete import Discrete
from locum.problem.distributions import as_number
from locum.problem.errors import InputError, did_you_mean, listed, located
from locum.problem.feasible import all_hold, feasible_units
from locum.problem.space import Domain, Setting, settings_from_unit

# A space is listed in full if it has at most so many combinations of values, and so many that meet
# the constraints. Both bound time and memory. Any other is sampled, and searched near the leaders.
MAX_COMBINATIONS, MAX_LISTED, SAMPLED = 1_000_000, 100_000, 16_384
NEIGHBOURS, REACHES = 256, (0.2, 0.06, 0.02, 0.006)  # of a leader, at each share of the ranges
DIGITS = 3  # of a continuous setting's range, to which its values are rounded
PAIRS_AT_ONCE = 2_000_000  # of a strategy and a draw, when a constraint names both; bounds memory


@dataclass(frozen=True)
class StrategySpace:
    """A strategy is a row with a column for each of `names`."""

    domain: Domain  # of the parameters and the settings together
    draws: Matrix | None = None  # of the parameters; a strategy must meet the constraints at each

    @property
    def settings(self) -> tuple[Setting, ...]:
        return self.domain.settings

    @cached_property
    def names(self) -> tuple[str, ...]:
        return tuple(each.name for each in self.settings)

    @cached_property
    def parameters(self) -> Domain:
        prior = self.domain.prior
        return Domain(prior, (), self.domain.held, prior.constraints)

    @cached_property
    def mixed(self) -> list[Constraint]:
        """The constraints between settings and uncertain parameters."""
        others = set(self.domain.varied) - set(self.names)
        constraints = self.domain.constraints
        return [c for c in constraints if c.names & others and c.names & set(self.names)]

    @cached_property
    def _own(self) -> list[Constraint]:
        known = {*self.names, *self.domain.held}
        return [each for each in self.domain.constraints if each.names <= known]

    @cached_property
    def _discrete(self) -> Discrete:
        indicators = {name for own in categories_in(self.names).values() for name in own}
        whole = (each for each in self.settings if each.integer and each.name not in indicators)
        return Discrete.of(self.names, {each.name: (each.low, each.high) for each in whole})

    @cached_property
    def listed(self) -> Matrix | None:
        """Every strategy, unless they are too many."""
        own = self._discrete
        if not own.mask.all() or own.count > MAX_COMBINATIONS:
            return None
        sizes = [*(own.high - own.low + 1).astype(int), *map(len, own.groups)]
        cells, every = np.indices(sizes).reshape(len(sizes), -1), np.zeros((own.count, own.size))
        every[:, own.whole] = own.low + cells[: len(own.whole)].T
        for group, chosen in zip(own.groups, cells[len(own.whole) :], strict=True):
            every[np.arange(own.count), group[chosen]] = 1
        every = every[self.allows(every)]
        return every if len(every) <= MAX_LISTED else None

    @cached_property
    def members(self) -> Matrix:
        """Every strategy, or an even sample of them."""
        from scipy.stats import qmc

        if self.listed is not None:
            return self.listed
        rng, size = np.random.default_rng(0), len(self.names)
        found = self._from_unit(qmc.Sobol(size, rng=rng).random(SAMPLED))
        if self.allows(found).mean() < 0.5:
            unit = feasible_units(
                self._own, lambda unit: self._inputs(self._from_unit(unit)), SAMPLED, size, rng
            )
            found = self._from_unit(unit)
        return np.unique(found[self.allows(found)], axis=0)

    def spanning(self, reference: Vector) -> Matrix:
        """The members, and what a sample of them may miss: the settings' ends and the reference."""
        if self.listed is not None:
            return self.listed
        ends = np.array([(each.low, each.high) for each in self.settings]).T
        is_number = [input_of(name) == name for name in self.names]
        return np.vstack([np.where(is_number, ends, reference), reference, self.members])

    def near(self, leaders: Matrix, rng: Generator) -> Matrix:
        """Strategies around these, at several distances. None if every one is listed anyway."""
        if self.listed is not None or not len(leaders):
            return leaders[:0]
        low, high = np.array([(each.low, each.high) for each in self.settings]).T
        reach = np.tile(np.repeat(REACHES, NEIGHBOURS), len(leaders))[:, None] * (high - low)
        centres = np.repeat(leaders, len(REACHES) * NEIGHBOURS, axis=0)
        found = self._rounded(centres + reach * rng.standard_normal(centres.shape))
        return found[self.allows(found)]

    def adjacent(self, strategy: Vector) -> Matrix:
        """The strategies that have the next whole number, or listed number, in one setting."""
        axes = np.eye(len(strategy))
        steps = [sign * axes[column] for column in self._discrete.whole for sign in (-1, 1)]
        for own in categories_in(self.names).values():
            if not any(isinstance(value, str) for value in own.values()):
                order = [
                    self.names.index(name) for name in sorted(own, key=lambda x: float(own[x]))
                ]
                at = int(strategy[order].argmax())
                beside = (k for k in (at - 1, at + 1) if 0 <= k < len(order))
                steps += [axes[order[k]] - axes[order[at]] for k in beside]
        found = strategy + np.reshape(steps, (-1, len(strategy)))
        return found[self.allows(found)]

    def allows(self, strategies: Matrix) -> Mask:
        inside = all_hold(self._own, self._inputs(strategies), len(strategies))
        for setting, values in zip(self.settings, strategies.T, strict=True):
            inside &= setting.allows(values)
        inside &= self._discrete.allows(strategies)
        for constraint in self.mixed if self.draws is not None else ():
            inside[inside] = self._holds_at_every_draw(constraint, strategies[inside])
        return inside

    def strategy(self, given: Mapping[str, Any], place: str) -> Vector:
        """The member that has these settings, and the defaults of the others."""
        values, categories = {s.name: s.default for s in self.settings}, categories_in(self.names)
        for name, value in given.items():
            with located(f"{place}.{name}"):
                if name not in (known := declared(self.names)):
                    raise InputError(f"this is not a setting. {did_you_mean(name, known)}")
                if own := categories.get(name):
                    value = require_value(value, list(own.values()))
                    values |= {column: float(value == each) for column, each in own.items()}
                    continue
                setting, values[name] = (
                    self.settings[self.names.index(name)],
                    as_number(name, value),
                )
                if not setting.allows(np.float64(values[name])):
                    kind = "a whole number" if setting.integer else "a number"
                    raise InputError(
                        f"{values[name]:g} lies outside the space, where {name} is {kind} from "
                        f"{setting.low:g} to {setting.high:g}. Change it, or widen the setting."
                    )
        row = np.array([list(values.values())], float)
        broken = [each for each in self._own if not np.all(each.holds(self._inputs(row)))]
        if self.draws is not None:
            broken += [each for each in self.mixed if not self._holds_at_every_draw(each, row)[0]]
        if broken:
            raise InputError(
                f"{place}: the reference ({self.describe(row[0])}) lies outside the space, since "
                f'it breaks "{broken[0].text}". Settings that it leaves out are at their defaults. '
                "Name a reference that meets the constraints."
            )
        return row[0]

    def describe(self, strategy: Vector) -> str:
        return listed(described(dict(zip(self.names, strategy.tolist(), strict=True))), 12)

    def _inputs(self, strategies: Matrix) -> dict[str, Any]:
        return {**self.domain.held, **dict(zip(self.names, strategies.T, strict=True))}

    def _from_unit(self, unit: Matrix) -> Matrix:
        return self._rounded(settings_from_unit(self.settings, unit))

    def _rounded(self, strategies: Matrix) -> Matrix:
        strategies = self._discrete.snap(strategies)
        for column, each in enumerate(self.settings):
            if not each.integer:
                digits = DIGITS - int(np.floor(np.log10(each.high - each.low)))
                rounded = strategies[:, column].round(digits)
                strategies[:, column] = np.clip(rounded, each.low, each.high)
        return strategies

    def _holds_at_every_draw(self, constraint: Constraint, strategies: Matrix) -> Mask:
        assert self.draws is not None
        named = [name in constraint.names for name in self.names]
        _, first, inverse = np.unique(
            strategies[:, named], axis=0, return_index=True, return_inverse=True
        )
        draws, holds = self.domain.prior.columns(self.draws), []
        for rows in np.array_split(first, len(first) * len(self.draws) // PAIRS_AT_ONCE + 1):
            own = {name: x[:, None] for name, x in zip(self.names, strategies[rows].T, strict=True)}
            found = constraint.holds({**self.domain.held, **draws, **own})
            holds.append(np.broadcast_to(found, (len(rows), len(self.draws))).all(axis=1))
        return np.concatenate(holds)[inverse.ravel()]
