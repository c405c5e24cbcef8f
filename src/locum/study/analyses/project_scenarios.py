"""The jobs that project a study's scenarios, once the base case has its runs."""

from collections.abc import Generator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import TypeAlias

import numpy as np

from locum.problem.arrays import Vector
from locum.problem.runs import DONE
from locum.store.blobs import merge
from locum.store.records import digest
from locum.study.analyses.analysis import Context
from locum.study.analyses.scenario_calibration import scenario_draws
from locum.study.jobs import Job
from locum.study.spec.definition import Definition
from locum.study.spec.scenarios import SCENARIOS
from locum.workflows.design import rows_among
from locum.workflows.driver import Outcome
from locum.workflows.project.pairs import PairedScenario, ProjectedBase, RunOnce, can_pair
from locum.workflows.project.strategy import REPEATS, Project
from locum.workflows.sample_emulation.estimands import points_of
from locum.workflows.sample_emulation.pairing import Pairing
from locum.workflows.sample_emulation.sizing import worth_repeating
from locum.workflows.scenarios.evaluation import finished
from locum.workflows.strategy import CONVERGED

Ended: TypeAlias = dict[str, tuple[PairedScenario | Project, Outcome]]  # by scenario


@dataclass(frozen=True)
class ScenarioJobs:
    """They go in rounds. Between two, the base case gets the runs that they want to repeat."""

    job: Job  # the base case's
    base: Project
    definitions: Mapping[str, Definition]
    pairings: Mapping[str, Pairing]
    seed: int

    def run(
        self, outcome: Outcome
    ) -> Generator[Sequence[Job], Sequence[Outcome], tuple[Outcome, Ended]]:
        base, ended = self.base, Ended()
        while self.pairings and (chosen := base.chosen(outcome.runs)):
            alone = {name: self._alone(name, chosen.names) for name in self.pairings}
            learnt = None if base.is_direct else ProjectedBase.of(base, outcome)
            strategies = {n: self._strategy(n, each, learnt, outcome) for n, each in alone.items()}
            outcomes = yield [self._job(name, each) for name, each in strategies.items()]
            pairs = zip(strategies.values(), map(finished, outcomes), strict=True)
            ended = dict(zip(strategies, pairs, strict=True))
            wanted = sorted({row for each in outcomes for row in each.notes.get("wanted", ())})
            made = outcome.runs.take(base.domain.at_held_values(outcome.runs))
            size = max(each.notes.get("size", 0) for each in outcomes)
            if own_sizes := base.domain.individuals:  # a small run does not rule out another
                is_large = worth_repeating(own_sizes, own_sizes.of(made), size)
                made = made.take(is_large | (made.status != DONE))
            points = base.sample.points[wanted]
            points = points[rows_among(points, points_of(made, base.domain)) < 0]
            stops = [each.stopped for each in (outcome, *outcomes) if each.stopped != CONVERGED]
            if not len(points) or stops:
                for name, (strategy, own) in ended.items():
                    if stops and own.stopped == CONVERGED and own.notes.get("wanted"):
                        ended[name] = strategy, replace(own, stopped=stops[0])  # it was cut short
                break
            identity = {**self.job.identity, "wanted": digest(points.tolist())}
            identity |= {"size": size} if size else {}
            job = replace(
                self.job, strategy=RunOnce(points, size), identity=identity, replicate=None
            )
            (more,) = yield [job]
            is_new = (more.runs.steps >= 0) & ~np.isin(more.runs.ids, outcome.runs.ids)
            runs = merge(outcome.runs, more.runs.take(is_new))
            outcome = replace(outcome, runs=runs, stopped=more.stopped)
        return outcome, ended

    def is_redrawn(self, name: str) -> bool:
        pairing, base = self.pairings[name], self.base.sample
        is_paired = can_pair(pairing, base, pairing.sample(base, self.seed), self.seed)
        return not is_paired and pairing.own_posterior is None

    def _alone(self, name: str, outputs: tuple[str, ...]) -> Project:
        pairing, own, base = self.pairings[name], self.definitions[name], self.base
        return replace(
            base,
            patterns=replace(base.patterns, names=outputs),
            domain=pairing.domain,
            sample=pairing.sample(base.sample, self.seed),
            stochastic=own.simulator.stochastic,
            calibrated=tuple(pairing.posterior),
        )

    def _strategy(
        self, name: str, alone: Project, base: ProjectedBase | None, outcome: Outcome
    ) -> PairedScenario | Project:
        pairing, scenario = self.pairings[name], self.definitions[name].scenario
        assert scenario is not None
        is_alike = alone.stochastic == self.base.stochastic
        is_alike &= alone.domain.individuals == self.base.domain.individuals
        # The base case is run at no point twice for a scenario's sake, and a few discrete points
        # could not be paired with all the values that are drawn afresh.
        if alone.stochastic and pairing.base.discrete.mask.all() and pairing.is_fresh.any():
            return alone
        if not (base and is_alike and can_pair(pairing, base.sample, alone.sample, self.seed)):
            return alone
        untested = set(scenario.changed) - set(outcome.notes.get("idle", ()))
        may_be_idle = not scenario.swaps and untested <= set(alone.unnamed)
        return PairedScenario(
            alone, pairing, base, self.seed, REPEATS * bool(untested) if may_be_idle else None
        )

    def _job(self, name: str, strategy: PairedScenario | Project) -> Job:
        own = self.pairings[name].own_posterior
        identity = {**self.job.identity, "own_posterior": own and digest(own)}
        if isinstance(strategy, PairedScenario):
            identity["pairs"] = digest(strategy.base.runs.points.tolist())
        swaps = (scenario := self.definitions[name].scenario) and scenario.swaps
        job = replace(self.job, strategy=strategy, domain=self.pairings[name].domain)
        return replace(
            job, identity=identity, scenario=name, replicate=job.replicate if swaps else None
        )


def pairing_of(
    study: Definition, own: Definition, posterior: Mapping[str, Vector], context: Context
) -> Pairing:
    assert own.scenario is not None
    draws = None
    if own.scenario.recalibrate:
        stored = context.upstream[SCENARIOS]
        draws = scenario_draws(stored, own.scenario.name, own.space.for_calibration().prior.names)
    return Pairing(study.space.for_psa(), own.space.for_psa(), posterior, draws)
