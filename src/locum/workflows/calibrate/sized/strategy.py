"""The active method for a model whose size locum chooses: a few rounds of growing runs.

A first design of the smallest runs finds the region. Each later round is spread about the posterior
so that the same runs give its slopes and its level, and is sized by the error that is still to be
removed (`rounds.py`). A round that should meet the target also holds the validation runs.
"""

import math
from dataclasses import dataclass, replace

import numpy as np
from numpy.random import Generator

from locum.designs.acquisition.batch import MAX_FAILURE_PROBABILITY
from locum.designs.acquisition.lookahead import AcquisitionContext
from locum.designs.acquisition.sized import Prospects, candidates
from locum.designs.space_filling import space_filling
from locum.emulators.threads import one_thread
from locum.inference.linear_error import LinearError
from locum.problem.arrays import Matrix
from locum.problem.individuals import Individuals
from locum.problem.runs import DONE, LOST, Runs
from locum.workflows.calibrate.active.checks import (
    MAX_UNEXPLORED_SHARE,
    passes_validation,
    unexplored,
    validation_count,
    validation_points,
)
from locum.workflows.calibrate.active.fit import ActiveFit, quick_pass
from locum.workflows.calibrate.active.probes import wide_prior_search
from locum.workflows.calibrate.active.state import (
    CHOSEN,
    EXPLORING,
    FIRST,
    REPEAT,
    SEARCH,
    ActiveState,
    predict_ahead,
)
from locum.workflows.calibrate.active.strategy import Active
from locum.workflows.calibrate.checks import min_runs
from locum.workflows.calibrate.problem import CalibrationProblem
from locum.workflows.calibrate.sized import rounds
from locum.workflows.calibrate.sized.fit import fit_sized, sizes_of
from locum.workflows.calibrate.sized.result import conclude_sized
from locum.workflows.calibrate.training_data import read_failures
from locum.workflows.result import Result
from locum.workflows.run_cost import run_cost
from locum.workflows.strategy import BUDGET, CONVERGED, Notes, Propose, Say, Stop, Wait

# A round has this many runs, or one an input if that is more, so that it spans the posterior. A
# tight budget of runs is shared among USUAL_ROUNDS, which take the floor's first share to twice it.
ROUND_RUNS, USUAL_ROUNDS, MIN_ROUND_RUNS = 20, 6, 8
MAX_RUN_GROWTH = 0.5  # of the runs so far, in a round whose runs cannot be larger
NEAR_TARGET = 1.15  # a round that should end within this of the target may meet it, so it validates
# Very small runs can fail, or show no events, for want of individuals. They are made again this
# many times as large.
RETRY_GROWTH = 10


@dataclass(frozen=True)
class Sized:
    problem: CalibrationProblem
    individuals: Individuals
    name: str = "active"

    @property
    def budget(self) -> int:
        return Active(self.problem).budget

    def step(
        self, runs: Runs, pending: Runs, notes: Notes, n: int, rng: Generator
    ) -> Propose | Wait | Stop:
        if len(pending):  # a round is planned as a whole
            return Wait()
        runs, high = self._within_reach(runs)
        training, domain = self.problem.training_data(runs), self.problem.domain
        state, own = ActiveState.read(notes).having_seen(training), runs.take(runs.steps >= 0)
        left, sizes = self.budget - len(own), self.individuals.of(own)
        if (missing := Active(self.problem).first_runs(training)) > 0:
            points = space_filling(
                domain, max(missing, n), rng, training.tried[:, : len(domain.names)]
            )
            size = min(self.individuals.low * RETRY_GROWTH ** min(state.step, 2), high)
            return _propose(points, size, state.having_proposed(FIRST).notes)
        failures = read_failures(training, repeatable=True)
        if len(failures.retries) and left > 0:
            size = min(max(RETRY_GROWTH * self.individuals.low, *sizes[-1:]), high)
            points = failures.retries[:, : len(domain.names)]
            return _propose(points, size, state.having_proposed(REPEAT).notes)

        with one_thread():
            sized = fit_sized(self.problem, training, failures, state.widening)
            tempered = quick_pass(sized.pooled, rng)
            linear = sized.linear_error(tempered.particles.points, rng)
            error = sized.emulator_error(linear, tempered.particles.points, rng)
            fit = ActiveFit(training, failures, sized.pooled, tempered, error, False)
            state = state.having_found(training.calls, fit.theta, error.largest)
            excess = rounds.error_to_stop(linear, linear.covariance, error.boundary)
            is_validated = state.is_just_validated and passes_validation(state.validation)
            if excess <= 1 and is_validated and len(training) >= min_runs(training, True):
                return Stop(CONVERGED, state.notes)
            if left <= 0:
                return Stop(BUDGET, state.notes)
            if not state.searched and len(state.history) > 2 and len(far := wide_prior_search(fit)):
                state = replace(state, searched=True).having_proposed(SEARCH)
                return _propose(far, min(sizes[-1], high), state.notes)

            overhead = run_cost(runs, self.individuals).overhead
            limits = Limits(
                left, self._room(own), min(max(self.individuals.low, overhead), high), high
            )
            purpose, points, size, checks = self._round(
                fit, linear, sized.reference, limits, n, rng
            )
            size = float(self.individuals.allowed(size))
            predictions = predict_ahead(
                sized.detailed,
                fit.states,
                training,
                points[:checks],
                state.step,
                size / sized.reference,
            )
        state = state.having_proposed(purpose, [{**run, "check": True} for run in predictions])
        progress = f"Emulator error could move a mean by {error.largest:.2f} sd."
        return _propose(points, size, {**state.notes, "overhead": overhead}, progress)

    def _round(
        self,
        fit: ActiveFit,
        linear: LinearError,
        reference: float,
        limits: "Limits",
        n: int,
        rng: Generator,
    ) -> tuple[str, Matrix, float, int]:
        """Its purpose, its points and their size, and how many of the first are validation runs."""
        training, options = fit.training, self.problem.options
        context = fit.acquisition_context(training.points[:0], options, rng)
        spent, count = float(sizes_of(training).sum()), self._usual_runs(n)
        most = rounds.most_individuals(spent, rounds.floor_of(linear, reference))
        if (needed := math.ceil(most / limits.high)) > count:
            count = min(needed, max(count, int(MAX_RUN_GROWTH * len(training))))
        is_last = limits.runs < count + MIN_ROUND_RUNS or limits.individuals <= most
        if limits.runs < count + MIN_ROUND_RUNS:
            count, most = limits.runs, max(most, rounds.GROWTH * spent)
        largest = np.clip(min(most, limits.individuals) / count, limits.low, limits.high)
        sizes = float(np.clip(rounds.MIN_GROWTH * spent / count, limits.low, largest)), largest

        checks = validation_points(context, validation_count(context, 1), fit.failure_chance, rng)
        boundary = fit.on_boundary(context.theta, count // 2, rng)
        pool = candidates(context, rng)

        def planned(given: Matrix, count: int) -> tuple[Matrix, rounds.Round]:
            points = np.vstack([given, pool])
            chance = fit.failure_chance(points[:, : fit.theta.shape[1]])
            weight = np.where(chance > MAX_FAILURE_PROBABILITY, 1e-100, 1 - chance)
            prospects = Prospects.of(linear, context.complete(points))
            plan = rounds.plan_round(linear, prospects, reference, count, sizes, len(given), weight)
            return points[plan.rows], plan

        points, plan = planned(boundary, count)
        missing = min_runs(training, True) - len(training)
        if not is_last and plan.excess > NEAR_TARGET:
            return CHOSEN, points, _tidy(plan.size), 0
        if not is_last and len(apart := _other_regions(fit, context, count // 2, rng)):
            points, plan = planned(apart, count)
            return EXPLORING, points, _tidy(plan.size), 0
        count = min(max(count, missing), limits.runs)
        sizes = sizes[0], max(min(sizes[1], limits.individuals / count), sizes[0])
        points, plan = planned(np.vstack([checks, boundary]), count)
        return CHOSEN, points, _tidy(plan.size), min(len(checks), count)

    def _usual_runs(self, batch: int) -> int:
        """In a round, which is a whole number of batches."""
        share = (self.budget - Active(self.problem).first_design_size) // USUAL_ROUNDS
        count = min(max(ROUND_RUNS, len(self.problem.domain.names)), max(share, MIN_ROUND_RUNS))
        return math.ceil(count / batch) * batch

    def _room(self, own: Runs) -> float:
        """The individuals that the budget has left."""
        most = self.problem.options.max_individuals
        return math.inf if most is None else most - float(self.individuals.of(own).sum())

    def _within_reach(self, runs: Runs) -> tuple[Runs, float]:
        """The runs, less those lost for their size, and the largest size to ask for.

        A run that timed out or was killed, and is larger than any that ended, says nothing of its
        parameters. Later runs keep to half its size.
        """
        sizes = self.individuals.of(runs)
        ended = sizes[runs.status == DONE].max(initial=self.individuals.low)
        too_large = (runs.status == LOST) & (sizes > ended)
        high = min(max(sizes[too_large].min(initial=np.inf) / 2, ended), self.individuals.high)
        return runs.take(~too_large), float(high)

    def conclude(self, runs: Runs, notes: Notes, stopped: str, rng: Generator, say: Say) -> Result:
        reached, high = self._within_reach(runs)
        training = self.problem.enough_training_data(reached)
        state = ActiveState.read(notes).having_seen(training)
        advice = self.problem.more_runs(stopped, self.budget, runs)
        with one_thread():
            found = conclude_sized(self.problem, training, state, stopped, advice, rng, say)
        if high >= self.individuals.high:
            return found
        caution = (
            f"Larger runs timed out or were killed, so later ones kept to {high:,.0f} individuals. "
            "Raise the timeout or the memory, or lower high in individuals."
        )
        return found.adding(cautions=[caution])


@dataclass(frozen=True)
class Limits:
    """What the budgets have left, and the sizes that a run may have."""

    runs: int
    individuals: float
    low: float
    high: float


def _other_regions(fit: ActiveFit, context: AcquisitionContext, n: int, rng: Generator) -> Matrix:
    """Runs in any region apart from the posterior that might fit too."""
    cautious, apart = unexplored(fit.posterior, fit.states, rng)
    if len(apart) <= MAX_UNEXPLORED_SHARE * len(cautious.particles.points):
        return np.zeros((0, len(context.domain.names)))
    theta = fit.posterior.split(rng.permutation(apart)[:n])[0]
    return np.hstack([theta, fit.sites[rng.integers(len(fit.sites), size=len(theta))]])


def _tidy(size: float) -> float:
    """To two digits, and never more, so that a round fits the budget that it was planned for."""
    unit = 10.0 ** max(math.floor(math.log10(size)) - 1, 0)
    return math.floor(size / unit + 1e-9) * unit


def _propose(points: Matrix, size: float, notes: Notes, progress: str = "") -> Propose:
    return Propose(points, notes, progress, sizes=np.full(len(points), size))
