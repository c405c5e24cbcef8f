"""The samples of a probabilistic sensitivity analysis, wherever they came from."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from locum.decision.ties import DOUBLE_ROUNDING, SINGLE_ROUNDING, sizes, tied
from locum.problem.arrays import Array, Matrix, Vector


@dataclass(frozen=True)
class Samples:
    """A row a sample. One row alone is a deterministic analysis."""

    strategies: tuple[str, ...]
    cost: Matrix  # (samples, strategies)
    effect: Matrix
    parameters: tuple[str, ...]
    values: Matrix  # (samples, parameters)
    # Rows are independent; or else `np.array_split` into this many gives independent blocks.
    blocks: int = 0
    # (paths, samples, strategies): whole draws of the emulator's error, to add to the above. They
    # may cover only the first samples, which then stand for all in any figure's emulator error.
    cost_errors: Array | None = None
    effect_errors: Array | None = None
    # Only net benefit is known, at one willingness to pay: `cost` is minus that, and `effect` zero.
    is_net_benefit: bool = False
    outcomes: Mapping[str, Matrix] = field(default_factory=dict)  # others, such as life-years
    measured: Mapping[str, Vector] = field(default_factory=dict)  # outputs that studies observe

    def __len__(self) -> int:
        return len(self.cost)

    @property
    def observable(self) -> dict[str, Vector]:
        """All that a study could measure: the parameters, each strategy's totals, other outputs."""
        kinds = {} if self.is_net_benefit else {"cost": self.cost, "effect": self.effect}
        totals = {
            f"{kind}_{strategy}": column
            for kind, values in {**kinds, **self.outcomes}.items()
            for strategy, column in zip(self.strategies, values.T, strict=True)
        }
        return {**totals, **self.measured, **dict(zip(self.parameters, self.values.T, strict=True))}

    def with_exact_ties(self) -> "Samples":
        """Costs or effects that differ only by rounding, within a sample, are made equal."""
        return replace(self, cost=tied(self.cost), effect=tied(self.effect))

    def tie_gap(self, wtp: float, single: bool = False) -> Vector:
        """For each strategy, the largest shortfall in net benefit that is a tie.

        With `single`, net benefit is that over the first strategy, in single precision.
        """
        cost, effect = self._single_gaps if single else self._gaps
        return cost + wtp * effect

    @cached_property
    def _gaps(self) -> Matrix:
        return DOUBLE_ROUNDING * np.array([sizes(self.cost), sizes(self.effect)])

    @cached_property
    def _single_gaps(self) -> Matrix:
        increments = (each - each[:, :1] for each in (self.cost, self.effect))
        return self._gaps + SINGLE_ROUNDING * np.array([sizes(each) for each in increments])

    def standard_error(self, values: Array) -> Array:
        """The Monte Carlo error of the mean of `values` over its first axis, the samples."""
        if self.blocks:
            values = np.array([part.mean(axis=0) for part in np.array_split(values, self.blocks)])
        if len(values) < 2:
            return np.full(values.shape[1:], np.nan)
        return values.std(axis=0, ddof=1) / np.sqrt(len(values))
