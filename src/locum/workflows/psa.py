"""The PSA as an emulation over a sample: its outputs, its tolerances and its choice of runs."""

from dataclasses import dataclass, replace

import numpy as np

from locum.decision.acquisition import GUIDING_WTP, DecisionError, decision_error, error_weights
from locum.decision.samples import Samples
from locum.decision.strategy_tree import KINDS, StrategyTree
from locum.decision.ties import tied
from locum.problem.arrays import Indices, Mask, Matrix, Vector
from locum.problem.runs import LOST, STRATEGY_MARK, Runs
from locum.problem.space import Domain
from locum.workflows.driver import Outcome
from locum.workflows.options import Options
from locum.workflows.result import Result
from locum.workflows.sample_emulation.acquisition import choose_batch
from locum.workflows.sample_emulation.estimands import (
    ErrorBound,
    SampleOutputs,
    SampleRuns,
    points_of,
)
from locum.workflows.sample_emulation.fit import MAX_DUPLICATE_GAP, SampleFit
from locum.workflows.sample_emulation.result import conclude
from locum.workflows.sample_emulation.sample import ParameterSample
from locum.workflows.sample_emulation.strategy import SampleEmulation

# By whether the model is noisy. In an acceptability of one half, 0.015 is one Monte Carlo standard
# error of a PSA of 1,000 runs. With noise, halving a tolerance takes four times the runs.
TOLERATED = {False: DecisionError(0.015, 0.03), True: DecisionError(0.05, 0.10)}
# Where locum chooses the sizes, that takes four times the individuals and no more runs.
SIZED_TOLERATED = DecisionError(0.05, 0.05)


def output_names(strategies: tuple[str, ...], kinds: tuple[str, ...] = KINDS) -> list[str]:
    return [f"{kind}_{strategy}" for kind in kinds for strategy in strategies]


def read_strategies(
    runs: Runs,
    domain: Domain,
    strategies: tuple[str, ...],
    kinds: tuple[str, ...],
    stochastic: bool,
) -> SampleRuns:
    """Runs of one strategy each are joined by their inputs, and if stochastic by seed and size.

    Runs that were made for other analyses count only if they have every output.
    """
    points, alike = points_of(runs, domain), domain.at_held_values(runs)
    outputs = runs.values(output_names(strategies, kinds))
    calls, steps, lost = np.ones(len(runs)), runs.steps.copy(), runs.status == LOST
    marks = runs.points([STRATEGY_MARK + strategy for strategy in strategies]) == 1
    single, first = runs.values(kinds), dict[bytes, int]()
    found = SampleRuns(points, outputs, steps, calls, lost).sized(runs, domain)
    keys = np.hstack([points, found.chance * stochastic])
    is_head = marks.sum(axis=1) == 0  # the row that stands for all the runs at its point
    for row, strategy in zip(*np.nonzero((marks.T & alike).T), strict=True):
        head = first.setdefault(keys[row].tobytes(), row)
        outputs[head, strategy :: len(strategies)] = single[row]
        calls[head] += head != row
        steps[head], is_head[head] = max(steps[head], steps[row]), True
        lost[head] |= lost[row]
    found = replace(found, outputs=outputs, steps=steps, calls=calls, lost=lost)
    ended = ~marks.any(axis=1) | (calls >= len(strategies))
    return found.take(alike & is_head & (found.worked | ((steps >= 0) & ended)))


@dataclass(frozen=True)
class Psa:
    """The `Estimands` of a decision: its acceptabilities over `grid`, and EVPI at each `wtp`."""

    strategies: tuple[str, ...]
    wtp: tuple[float, ...]
    grid: Vector
    stochastic: bool
    per_strategy: bool = False  # each call of the model gives one strategy's cost and effect
    harm: bool = False  # less of the model's effect is better, so it is read with its sign reversed
    sized: bool = False  # locum chooses the size of each run

    @property
    def names(self) -> list[str]:
        return [*output_names(self.strategies), *(KINDS if self.per_strategy else ())]

    @property
    def calls_per_point(self) -> int:
        return len(self.strategies) if self.per_strategy else 1

    def tolerated(self, noisy: bool) -> DecisionError:
        return SIZED_TOLERATED if self.sized else TOLERATED[noisy]

    def method(
        self, domain: Domain, sample: ParameterSample, budget: int, batch: int | None = None
    ) -> SampleEmulation:
        calls = self.calls_per_point
        return SampleEmulation(
            domain, sample, self, self.stochastic, budget, batch, calls, self.choose_runs
        )

    def read(self, runs: Runs, domain: Domain) -> SampleRuns:
        found = read_strategies(runs, domain, self.strategies, KINDS, self.stochastic)
        signs = np.repeat([1, -1 if self.harm else 1], len(self.strategies))
        return replace(found, outputs=found.outputs * signs + 0.0)

    def relevant(self, outputs: Matrix) -> Matrix:
        """Increments over the first strategy, whose own totals no decision depends on."""
        halves = map(tied, np.hsplit(outputs, 2))
        return np.hstack([totals - totals[:, :1] for totals in halves])

    def quantities(self, outputs: Matrix) -> StrategyTree:
        return StrategyTree.of(self.strategies, outputs, float(np.median(self.wtp)))

    def error_bounds(self, emulated: SampleOutputs, noisy: bool) -> list[ErrorBound]:
        found, limit = (
            decision_error(self.samples(emulated), self.wtp, self.grid),
            self.tolerated(noisy),
        )
        return [
            ErrorBound("ceac", found.ceac, limit.ceac, "an acceptability", "{:.3f}"),
            ErrorBound("evpi", found.evpi, limit.evpi, "EVPI", "{:.1%}"),
        ]

    def choose_runs(
        self, fit: SampleFit, points: Matrix, allowed: Mask, n: int, precision: float = 1.0
    ) -> Indices:
        """Those that would most reduce the mean squared error of the acceptabilities and EVPI."""
        means, slopes, variances = fit.linearised(points)
        samples = self.samples(SampleOutputs(points, fit.quantities.to_outputs(means)))
        routes, tolerated = (
            fit.quantities.to_outputs(np.eye(len(slopes))),
            self.tolerated(fit.noisy),
        )
        if self.sized:  # the curves as a whole then count as one figure, as they do in stopping
            tolerated = replace(tolerated, ceac=tolerated.ceac * np.sqrt(2 * GUIDING_WTP))
        weights = error_weights(samples, routes, slopes, variances, self.wtp, self.grid, tolerated)
        return choose_batch(fit, points, *weights, allowed, n, precision)

    def conclude(
        self, method: SampleEmulation, outcome: Outcome, options: Options
    ) -> tuple[Samples, Result]:
        found, result = conclude(method, outcome, options)
        columns = method.domain.prior.columns(found.points)
        values = np.column_stack(list(columns.values()))
        samples = replace(self.samples(found), parameters=tuple(columns), values=values)
        result = replace(result, harmless_noise=self.harmless_noise(found))
        return samples, result.adding(details={"blocks": found.blocks})

    def harmless_noise(self, found: SampleOutputs) -> dict[str, float]:
        harmless: dict[str, float] = {}
        for kind, totals in zip(KINDS, map(tied, np.hsplit(found.outputs, 2)), strict=True):
            names = [kind, *(f"{kind}_{name}" for name in self.strategies)]
            widest = np.max([(column - totals[:, 0]).std() for column in totals.T])
            harmless |= dict.fromkeys(names, MAX_DUPLICATE_GAP * widest)
        return harmless

    def samples(self, found: SampleOutputs) -> Samples:
        cost, effect = np.hsplit(found.outputs, 2)
        errors = () if found.errors is None else np.split(found.errors, 2, axis=2)
        return Samples(self.strategies, cost, effect, (), cost[:, :0], found.blocks, *errors)
