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
from locum.problem.arrays import Mask, Matrix
from locum.problem.individuals import Individuals
from locum.problem.runs import DONE, LOST, NO_SEED, Runs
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
from locum.workflows.calibrate.rounding import rounding_checks
from locum.workflows.calibrate.sized import rounds
from locum.workflows.calibrate.sized.fit import fit_sized, sizes_of
from locum.workflows.calibrate.sized.result import conclude_sized
from locum.workflows.calibrate.training_data import Failures, TrainingData, read_failures
from locum.workflows.result import Result
from locum.workflows.run_cost import run_cost
from locum.workflows.strategy import BUDGET, CONVERGED, Notes, Propose, Say, Stop, Wait

# A round has this many runs, or one an input if that is more, so that it spans the posterior. A
# tight budget of runs is shared among USUAL_ROUNDS, which take the floor's first share to twice it.
ROUND_RUNS, USUAL_ROUNDS, MIN_ROUND_RUNS = 20, 6, 8
RESERVED_RUNS = 24  # for a last round, and for the 5 to 15 unseen runs that test the sizes
MAX_RUN_GROWTH = 0.5  # of the runs so far, in a round whose runs cannot be larger
NEAR_TARGET = 1.15  # a round that should end within this of the target may meet it, so it validates
# Very small runs can fail, or show no events, for want of individuals. They are made again this
# many times as large.
RETRY_GROWTH = 10
FITS_BEFORE_SEARCH = 2  # of wide priors; the first fits may miss the targets through noise alone


@dataclass(frozen=True)
class Limits:
    """What bounds the next proposal."""

    runs: int  # that the budget has left
    individuals: float  # likewise
    low: float  # the least size of a run
    high: float
    spent: float  # the individuals in this job's own runs
    latest: float  # the size of its latest run


@dataclass(frozen=True)
class RoundExtent:
    """The number of runs in a round, and the least and the largest size that they may have."""

    count: int
    sizes: tuple[float, float]

    def shared_by(self, count: int, limits: Limits) -> "RoundExtent":
        """The same individuals in another number of runs, as far as the limits allow."""
        totals = np.multiply(self.sizes, self.count).clip(max=limits.individuals)
        least, largest = np.clip(totals / count, limits.low, limits.high)
        return RoundExtent(count, (least, largest))


@dataclass(frozen=True)
class Planner:
    """Picks a round's runs from one pool of candidates, and keeps away from failures."""

    fit: ActiveFit
    context: AcquisitionContext
    linear: LinearError
    reference: float  # see `SizedPosterior.reference`
    pool: Matrix
    at_edge: float  # the error that the round will leave at the edge of a region of failures

    def plan(self, given: Matrix, extent: RoundExtent) -> tuple[Matrix, rounds.PlannedRound]:
        """The round's points, which start with those `given`, and its plan."""
        points = np.vstack([given, self.pool])
        chance = self.fit.failure_chance(points[:, : self.fit.theta.shape[1]])
        weight = np.where(chance > MAX_FAILURE_PROBABILITY, 1e-100, 1 - chance)
        prospects = Prospects.of(self.linear, self.context.complete(points))
        count, sizes = extent.count, extent.sizes
        plan = rounds.plan_round(
            self.linear, prospects, self.reference, count, sizes, len(given), weight, self.at_edge
        )
        return points[plan.rows], plan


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
        limits, runs = self._limits(runs), self._telling(runs)
        training, domain = self.problem.training_data(runs), self.problem.domain
        state, width = ActiveState.read(notes).having_seen(training), len(domain.names)
        if (missing := Active(self.problem).first_runs(training)) > 0:
            points = space_filling(domain, max(missing, n), rng, training.tried[:, :width])
            size = self.individuals.low * RETRY_GROWTH ** min(state.step, 2)
            return _propose(points, min(size, limits.high), state.having_proposed(FIRST).notes)
        failures = read_failures(training, repeatable=True)
        if len(failures.retries) and limits.runs > 0:
            size = min(max(RETRY_GROWTH * self.individuals.low, limits.latest), limits.high)
            return _propose(failures.retries[:, :width], size, state.having_proposed(REPEAT).notes)
        with one_thread():
            return self._refit(training, failures, state, limits, n, rng)

    def _refit(
        self,
        training: TrainingData,
        failures: Failures,
        state: ActiveState,
        limits: Limits,
        n: int,
        rng: Generator,
    ) -> Propose | Stop:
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
        if limits.runs <= 0:
            return Stop(BUDGET, state.notes)
        may_search = not state.searched and len(state.history) > FITS_BEFORE_SEARCH
        if may_search and len(far := wide_prior_search(fit)):
            state = replace(state, searched=True).having_proposed(SEARCH)
            return _propose(far, min(limits.latest, limits.high), state.notes)

        purpose, points, size, checks = self._round(fit, linear, sized.reference, limits, n, rng)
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
        progress = fit.progress
        for check in rounding_checks(self.problem, training, sized.pooled.target_emulator.emulator):
            if not check.passed:
                progress += f" The result will not be trusted, so you may stop it. {check.finding}"
        return _propose(points, size, {**state.notes, "least_size": limits.low}, progress)

    def _round(
        self,
        fit: ActiveFit,
        linear: LinearError,
        reference: float,
        limits: Limits,
        n: int,
        rng: Generator,
    ) -> tuple[str, Matrix, float, int]:
        """Its purpose, its points and their size, and how many of the first are validation runs."""
        training = fit.training
        context = fit.acquisition_context(training.points[:0], self.problem.options, rng)
        extent, is_last = self._extent(training, rounds.floor_of(linear, reference), limits, n)
        checks = validation_points(context, validation_count(context, 1), fit.failure_chance, rng)
        boundary = fit.on_boundary(context.theta, extent.count // 2, rng)
        at_edge = 0.0 if len(boundary) else fit.emulator_error.boundary  # no size lessens it
        planner = Planner(fit, context, linear, reference, candidates(context, rng), at_edge)

        points, plan = planner.plan(boundary, extent)
        if not is_last and plan.excess > NEAR_TARGET:
            return CHOSEN, points, _tidy(plan.size), 0
        if not is_last and len(apart := _other_regions(fit, context, extent.count // 2, rng)):
            points, plan = planner.plan(apart, extent)
            return EXPLORING, points, _tidy(plan.size), 0
        # Where little is still needed, the runs are fewer and not smaller.
        fewer = max(math.ceil(extent.count * plan.size / limits.latest), len(checks) + n)
        missing = min_runs(training, True) - len(training)
        count = min(max(min(extent.count, fewer), missing), limits.runs)
        points, plan = planner.plan(np.vstack([checks, boundary]), extent.shared_by(count, limits))
        return CHOSEN, points, _tidy(plan.size), min(len(checks), count)

    def _extent(
        self, training: TrainingData, floor: float, limits: Limits, n: int
    ) -> tuple[RoundExtent, bool]:
        """That of the next round, and whether a budget makes it the last."""
        spent, count = float(sizes_of(training).sum()), self._usual_runs(n)
        most = rounds.most_individuals(spent, floor)
        if (needed := math.ceil(most / limits.high)) > count:
            count = min(needed, max(count, int(MAX_RUN_GROWTH * len(training))))
        is_last = limits.runs < count + RESERVED_RUNS or limits.individuals <= most
        if limits.runs < count + RESERVED_RUNS:
            count, most = limits.runs, max(most, rounds.GROWTH * spent)
        largest = np.clip(min(most, limits.individuals) / count, limits.low, limits.high)
        least = np.clip(rounds.MIN_GROWTH * limits.spent / count, limits.low, largest)
        return RoundExtent(count, (float(least), float(largest))), is_last

    def _usual_runs(self, batch: int) -> int:
        """In a round, which is a whole number of batches."""
        share = (self.budget - Active(self.problem).first_design_size) // USUAL_ROUNDS
        count = min(max(ROUND_RUNS, len(self.problem.domain.names)), max(share, MIN_ROUND_RUNS))
        return math.ceil(count / batch) * batch

    def _limits(self, runs: Runs) -> Limits:
        """A run is at least so large that starting it takes no more than half its time. After one
        that was too large, runs keep to half its size."""
        individuals, most = self.individuals, self.problem.options.max_individuals
        sizes, lost = individuals.of(runs), self._too_large(runs)
        ended = sizes[runs.status == DONE].max(initial=individuals.low)
        high = min(max(np.floor(sizes[lost].min(initial=np.inf) / 2), ended), individuals.high)
        own = sizes[runs.steps >= 0]
        return Limits(
            runs=self.budget - len(own),
            individuals=math.inf if most is None else most - own.sum(),
            low=float(np.clip(run_cost(runs, individuals).overhead, individuals.low, high)),
            high=float(high),
            spent=float(own.sum()),
            latest=float(own[-1] if len(own) else individuals.low),
        )

    def _telling(self, runs: Runs) -> Runs:
        """The runs to fit. The emulator takes their noise to be independent, so it gets only one
        of those that share a seed: this job's own, or else the largest."""
        order = np.lexsort((-self.individuals.of(runs), runs.steps < 0, runs.status != DONE))
        kept = (runs.seeds == NO_SEED) | (runs.status != DONE)
        kept[order[np.unique(runs.seeds[order], return_index=True)[1]]] = True
        return runs.take(kept & ~self._too_large(runs))

    def _too_large(self, runs: Runs) -> Mask:
        """Runs that timed out or were killed, and are larger than any that ended.

        They say nothing of their parameters.
        """
        sizes = self.individuals.of(runs)
        ended = sizes[runs.status == DONE].max(initial=self.individuals.low)
        return np.asarray((runs.status == LOST) & (sizes > ended))

    def conclude(self, runs: Runs, notes: Notes, stopped: str, rng: Generator, say: Say) -> Result:
        high = self._limits(runs).high
        training = self.problem.enough_training_data(self._telling(runs))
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
