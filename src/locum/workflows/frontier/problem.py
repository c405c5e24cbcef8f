"""The question that `locum frontier` answers, and the runs that bear on it."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TypeAlias

import numpy as np

from locum.decision.regret import OutputLimit
from locum.emulators.gp.integrated import RunSites, keys_of, waves_of
from locum.problem.arrays import Indices, Mask, Matrix, Vector
from locum.problem.runs import NO_SEED, Runs
from locum.problem.space import Domain
from locum.workflows.frontier.features import Features
from locum.workflows.frontier.space import StrategySpace
from locum.workflows.sample_emulation.sample import ParameterSample, draw_sample
from locum.workflows.seeds import run_seed, sampling_rng

TOTALS = ("cost", "effect")
SAMPLES = 16_384  # over which expectations are taken; it enters only through its moments
MAX_RUNS = 1000  # the latest, which are fitted; time is cubic in them
RIDGE = 1e-4  # on the parameters' correlations, which a category's indicators make singular
FAILURES_TO_DROP = 2  # at draws where others work; one failure may be chance

Draw: TypeAlias = tuple[int, float]  # a row of the sample, and the size of its runs, or 0


@dataclass(frozen=True)
class RegretTolerance:
    amount: float
    is_share: bool  # of the best strategy's gain over the reference; otherwise it is money


@dataclass(frozen=True)
class StrategyRuns:
    """The runs that the emulator learns from, and those that failed."""

    ids: Vector
    strategies: Matrix
    parameters: Matrix
    seeds: Vector  # zero for a deterministic model
    sizes: Vector  # zero unless locum chooses them
    values: Matrix  # a column for each of the problem's outputs
    worked: Mask

    def __len__(self) -> int:
        return len(self.ids)

    def take(self, rows: Mask | Indices) -> "StrategyRuns":
        return StrategyRuns(*(each[rows] for each in vars(self).values()))

    @property
    def draws(self) -> Vector:
        """A number for each run, which those at one draw share."""
        return draw_keys(self.parameters, self.seeds)

    @property
    def are_alike(self) -> bool:
        """Whether strategies were compared, and all had one cost and effect at each draw."""
        own = self.take(self.worked)
        draws, totals, compared = (
            len(np.unique(np.column_stack([own.draws, each]), axis=0))
            for each in (own.values[:, :0], own.values[:, :2], own.strategies)
        )
        return draws == totals < compared

    def failing(self) -> tuple[Matrix, Matrix]:
        """The strategies that have only ever failed: those to try again, and those to drop."""
        keys, draws = keys_of(self.strategies), self.draws
        lost = ~np.isin(keys, keys[self.worked]) & np.isin(draws, draws[self.worked])
        found, counts = np.unique(self.strategies[lost], axis=0, return_counts=True)
        return found[counts < FAILURES_TO_DROP], found[counts >= FAILURES_TO_DROP]


def sampled(
    domain: Domain, posterior: Mapping[str, Vector], seed: int
) -> tuple[StrategySpace, ParameterSample]:
    """A sample of the parameters, and the strategies that can be run at every row of it."""
    sample = draw_sample(StrategySpace(domain).parameters, posterior, SAMPLES, sampling_rng(seed))
    return StrategySpace(domain, sample.points), sample


def draw_keys(parameters: Matrix, seeds: Vector) -> Vector:
    return keys_of(np.column_stack([parameters, seeds / 2**31]))


@dataclass(frozen=True)
class FrontierProblem:
    space: StrategySpace
    sample: ParameterSample
    wtp: tuple[float, ...]
    limits: tuple[OutputLimit, ...]
    reference: Vector
    tolerance: RegretTolerance
    stochastic: bool
    seed: int
    common_seeds: bool = False
    harm: bool = False  # less of the model's effect is better, so its negative is taken

    @cached_property
    def limited(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys(each.output for each in self.limits))

    @property
    def outputs(self) -> tuple[str, ...]:
        return (*TOTALS, *self.limited)

    @cached_property
    def relaxations(self) -> list[tuple[OutputLimit, ...]]:
        """For each limit, all the others."""
        return [tuple(each for each in self.limits if each != own) for own in self.limits]

    @cached_property
    def features(self) -> Features:
        return Features(self.space.names, self.space.spanning(self.reference))

    def benefits(self, values: Matrix) -> Matrix:
        """Net benefit at each willingness to pay, then cost and effect."""
        cost, effect = values[:, :1], self.signs[1] * values[:, 1:2]
        return np.hstack([effect * self.wtp - cost, cost, effect])

    @property
    def signs(self) -> tuple[int, int]:
        return 1, -1 if self.harm else 1

    @cached_property
    def _varies(self) -> Mask:
        return np.ptp(self.sample.points, axis=0) > 0

    @cached_property
    def _whitening(self) -> Matrix:
        """The symmetric one, which keeps each column as near its own parameter as it can."""
        varies = self._varies
        z = ((self.sample.points - self.sample.centre) / self.sample.spread)[:, varies]
        sizes, axes = np.linalg.eigh(z.T @ z / len(z))
        return np.diag(1 / self.sample.spread)[:, varies] @ (axes / np.sqrt(sizes + RIDGE) @ axes.T)

    def standardised(self, parameters: Matrix) -> Matrix:
        distinct, inverse = np.unique(parameters, axis=0, return_inverse=True)
        # Row by row, since a matrix product may round equal rows differently.
        rows = [(row - self.sample.centre) @ self._whitening for row in distinct]
        return np.reshape(rows, (len(distinct), self._whitening.shape[1]))[inverse.ravel()]

    @cached_property
    def moments(self) -> Matrix:
        z = (self.sample.points - self.sample.centre) @ self._whitening
        return z.T @ z / len(z)

    @cached_property
    def _sorted(self) -> Matrix:
        return np.sort(self.sample.points[:, self._varies], axis=0)

    def _waves(self, parameters: Matrix) -> Matrix:
        own = parameters[:, self._varies]
        ranks = [np.searchsorted(*pair) for pair in zip(self._sorted.T, own.T, strict=True)]
        return waves_of(np.reshape(ranks, own.T.shape).T / len(self._sorted))

    @cached_property
    def _mean_waves(self) -> Vector:
        return self._waves(self.sample.points).mean(axis=0)

    def sites(self, x: Matrix, remoteness: Vector, runs: StrategyRuns) -> RunSites:
        noise = np.full(len(runs), float(self.stochastic and not self.common_seeds))
        if own := self.space.domain.individuals:
            noise *= own.usual / runs.sizes
        z, waves = self.standardised(runs.parameters), self._waves(runs.parameters)
        return RunSites(x, remoteness, z, waves - self._mean_waves, runs.seeds, noise)

    def planned(self, strategies: Matrix, draws: Sequence[Draw]) -> StrategyRuns:
        """Runs that are yet to be made, one for each strategy and its draw."""
        rows, sizes = np.reshape(draws, (-1, 2)).T
        has_seeds = self.stochastic and not self.common_seeds
        seeds = {draw: run_seed(self.seed, "frontier", *draw) * has_seeds for draw in set(draws)}
        parameters = self.sample.points[rows.astype(int) % len(self.sample.points)]
        own, blank = np.array([seeds[draw] for draw in draws], float), np.zeros(len(rows))
        return StrategyRuns(blank, strategies, parameters, own, sizes, blank[:, None], blank > 0)

    def read(self, runs: Runs) -> StrategyRuns:
        """Its own runs; and those of a table or of an earlier search, where they could be draws."""
        domain, free = self.space.domain, len(self.space.parameters.names)
        points = runs.points(domain.names)
        is_known = np.isfinite(points).all(axis=1) & domain.at_held_values(runs)
        runs, points = runs.take(is_known), points[is_known]
        _, draw = np.unique(keys_of(points[:, :free]), return_inverse=True)
        distinct = np.unique(np.column_stack([draw, keys_of(points[:, free:])]), axis=0)
        is_shared = np.bincount(distinct[:, 0].astype(int))[draw] > 1
        is_fit = (is_shared | (runs.seeds == NO_SEED)) & runs.usable(self.outputs)
        is_fit &= self.sample.remoteness(points[:, :free]) == 0
        is_fit[is_fit] = self.space.allows(points[is_fit, free:])
        rows = np.flatnonzero(is_fit | (runs.steps >= 0))
        rows = rows[np.argsort(runs.ids[rows])][-MAX_RUNS:]
        runs, points = runs.take(rows), points[rows]
        seeds = np.where(runs.seeds == NO_SEED, -runs.ids, runs.seeds).astype(float)
        seeds *= self.stochastic and not self.common_seeds
        sizes = domain.individuals.of(runs) if domain.individuals else np.zeros(len(runs))
        values, worked = runs.values(self.outputs), runs.usable(self.outputs)
        return StrategyRuns(
            runs.ids, points[:, free:], points[:, :free], seeds, sizes, values, worked
        )
