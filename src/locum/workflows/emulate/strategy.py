"""Active learning to a tolerance (Ellis et al.): run where the emulator could be most wrong.

It stops once the tolerance has been met over a *streak* of validation runs, each of which was
predicted well before it was made. The emulator of that moment is the one that is saved.

With the paper's own thresholds, those alone say when it stops. The streak is kept as usual, and
an emulator that has not completed it by then is not trusted.
"""

from dataclasses import dataclass, replace

import numpy as np
from numpy.random import Generator

from locum.designs.candidates import nearest_run, widest_gaps
from locum.designs.refining import pick_batch
from locum.designs.space_filling import space_filling
from locum.emulators.threads import one_thread
from locum.problem.arrays import Matrix
from locum.problem.runs import Runs
from locum.problem.space import Domain
from locum.workflows.emulate.fit import ALREADY_RUN, EmulationFit, fit_emulation, later_error
from locum.workflows.emulate.optimal_setting import next_settings
from locum.workflows.emulate.problem import EmulationProblem
from locum.workflows.emulate.sizes import confirming_size, next_size, starting_size
from locum.workflows.emulate.state import EmulationState
from locum.workflows.emulate.training_data import (
    SAME_PLACE,
    EmulationRuns,
    read_failures,
    select_runs,
)
from locum.workflows.run_cost import run_cost
from locum.workflows.shared_seeds import choose_seeds
from locum.workflows.strategy import BUDGET, CONVERGED, Notes, Propose, Stop, Wait

# These are judgements, which trade runs against the risk of missing where the error is largest.
FIRST_RUNS, FIRST_PER_INPUT = 6, 2  # the size of the first design
# The share of a batch that goes to the widest gaps, before and during validation.
GAP_SHARE, VALIDATION_GAP_SHARE = 0.25, 0.5
MIN_RUNS, MIN_RUNS_PER_INPUT = 8, 4  # before a streak may start; twice as many with noise
MIN_STREAK, STREAK_SHARE, MAX_STREAK = 8, 0.1, 40  # the share is of the runs before it
# The default batch as a share of its own runs so far. It bounds both the runs made beyond what was
# needed and the number of refits.
BATCH_GROWTH, NOISY_BATCH_GROWTH = 0.1, 0.2
# The default budget only guards against an endless job. Noise multiplies it.
MIN_BUDGET, BUDGET_PER_INPUT, NOISY_FACTOR = 300, 40, 3
PLANNED_RUNS = 2  # times the fewest that could do; more would save individuals, and slow the fits
SAME_RUN = 1e-9  # a distance in the unit cube that is only rounding, and is less than any retry's
SEED_RUNS = 12  # with other seeds, which give the size of a common seed's bias to about 20%


@dataclass(frozen=True)
class Emulate:
    problem: EmulationProblem
    budget: int

    def step(
        self, runs: Runs, pending: Runs, notes: Notes, n: int, rng: Generator
    ) -> Propose | Wait | Stop:
        problem, extent = self.problem, self.problem.extent
        state, waiting = EmulationState.read(notes), pending.points(extent.domain.names)
        training = select_runs(problem, runs, tuple(state.outputs) if state.fitted else ())
        state, own = state.having_seen(training, waiting), int((runs.steps >= 0).sum())
        left = self.budget - own - len(pending)
        if not len(training) and len(training.failed) >= 2 * self._first_size:
            return Stop(BUDGET, state.notes)  # the conclusion says what is wrong
        if len(first := self._first_runs(training, waiting, rng)):
            return _sized(first, state, starting_size(problem, training))
        if len(training) < 2 or (len(pending) and len(training) < self._first_size):
            return Wait() if len(pending) else Stop(BUDGET, state.notes)

        with one_thread():
            failure_region = read_failures(extent, training, problem.repeats)
            retries = self._not_yet_run(failure_region.retries, waiting, SAME_RUN)
            if len(retries) and left > 0:
                return _sized(retries, state, starting_size(problem, training))
            if state.fitted and len(pending):
                return Wait()
            if state.fitted and later_error(saved_fit(problem, training, state), training) > 1:
                state = replace(state, fitted=None, streak=[], settings=[])
            fit = fit_emulation(problem, training, failure_region, state.widening)
            if not state.fitted:
                fit = fit.with_family() if fit.meets_tolerance else fit
                state = state.having_fitted(fit)
                if meets_thresholds(fit, state) and not len(failure_region.retries):
                    if is_validated(fit, state):
                        state = replace(state, fitted=training.ids.tolist(), awaited=[])
                    elif problem.thresholds and len(fit.candidates):
                        return Stop(CONVERGED, state.notes)
            if state.fitted:
                return self._confirm(fit, state)
            if left <= 0 or not len(fit.candidates):
                return Stop(BUDGET, state.notes)
            return self._next_batch(fit, state, runs, waiting, n, left, rng)

    def _next_batch(
        self,
        fit: EmulationFit,
        state: EmulationState,
        runs: Runs,
        waiting: Matrix,
        n: int,
        left: int,
        rng: Generator,
    ) -> Propose | Wait | Stop:
        """Its number of runs, their size, their points and their seeds."""
        problem, is_own = self.problem, runs.steps >= 0
        is_validation = fit.meets_tolerance and len(fit.training) >= min_runs(problem)
        if problem.options.batch is None:
            usual = int(is_own.sum() * (NOISY_BATCH_GROWTH if problem.noisy else BATCH_GROWTH))
            n = max(n, min(usual, _missing_validation_runs(fit, state)) if is_validation else usual)
        size = problem.only_size
        if problem.individuals and size is None:
            state = replace(state, overhead=run_cost(runs, problem.individuals).overhead)
            planned = min(PLANNED_RUNS * min_runs(problem), self.budget // 2)
            size = next_size(fit, planned, is_validation, state.overhead)
        if not len(points := self._next_runs(fit, waiting, min(n, left), size, rng)):
            return Wait() if len(waiting) else Stop(BUDGET, state.notes)
        state = state.having_proposed(fit, points, is_validation, size)
        progress = f"The error could be {fit.bound.max():.2g} times the tolerance."
        proposal = _sized(points, state, size, progress)
        if is_validation or not problem.shares_seeds:  # a test needs noise of its own
            return proposal
        origin = int(runs.seeds[is_own][:1].sum())  # the same at every step
        tried = np.vstack([fit.training.tried, waiting])
        seeds = choose_seeds(points, fit.gp.parts, problem.extent.inputs, origin, rng, tried=tried)
        return replace(proposal, seeds=seeds)

    @property
    def _first_size(self) -> int:
        usual = FIRST_RUNS + FIRST_PER_INPUT * self.problem.extent.inputs
        return self.problem.initial_runs or usual

    def _first_runs(self, training: EmulationRuns, waiting: Matrix, rng: Generator) -> Matrix:
        """Interior points, then the vertices. Runs that were made earlier count."""
        extent, tried = self.problem.extent, np.vstack([training.tried, waiting])
        wanted = max(self._first_size, self.problem.min_initial_runs)
        corners = self._not_yet_run(self.problem.first_vertices, tried)
        missing = wanted - len(training) - len(waiting) - len(corners)
        tried = np.vstack([tried, corners])
        inside = space_filling(extent.domain, missing, rng, tried)
        inside = self._not_yet_run(
            np.unique(inside[extent.allows(inside)], axis=0), tried, SAME_RUN
        )
        return np.vstack([rng.permutation(inside), corners])

    def _next_runs(
        self, fit: EmulationFit, waiting: Matrix, n: int, size: int | None, rng: Generator
    ) -> Matrix:
        """The rule's picks, and some runs in the widest gaps, where the GP may be overconfident."""
        problem, extent = self.problem, self.problem.extent
        share = 0 if problem.rule == "ellis" else GAP_SHARE
        share = VALIDATION_GAP_SHARE if fit.meets_tolerance else share
        by_rule = n - int(n * share + rng.random())
        measures = fit.gp, fit.candidates, fit.error_measures
        relative = 1.0 if size is None else size / fit.training.reference_size
        picks = pick_batch(problem.rule, *measures, waiting, by_rule, problem.repeats, relative)
        picks = extent.tidy(
            picks if problem.repeats else self._not_yet_run(picks, waiting, ALREADY_RUN)
        )
        taken = extent.unit(np.vstack([fit.training.tried, waiting, picks]))
        # Among many points, the widest gaps would all be on the edges.
        spots = rng.permutation(extent.interior[fit.is_runnable(extent.interior)])[: 20 * n]
        gaps = extent.points(widest_gaps(spots, taken, n - len(picks)))
        return np.vstack([picks, extent.tidy(gaps)])

    def _confirm(self, fit: EmulationFit, state: EmulationState) -> Propose | Stop:
        if self.problem.goal is None or not len(points := next_settings(fit, state)):
            return Stop(CONVERGED, state.notes)
        state = replace(state, settings=[*state.settings, points[0].tolist()])
        size = self.problem.only_size or (
            confirming_size(fit) if self.problem.individuals else None
        )
        return _sized(points, state, size, "Confirming the best setting.")

    def _not_yet_run(self, points: Matrix, tried: Matrix, within: float = SAME_PLACE) -> Matrix:
        if not len(points) or not len(tried):
            return points
        extent = self.problem.extent
        return points[nearest_run(extent.unit(points), extent.unit(tried))[1] > within]


def _sized(points: Matrix, state: EmulationState, size: int | None, progress: str = "") -> Propose:
    sizes = None if size is None else np.full(len(points), size)
    return Propose(points, state.notes, progress, sizes=sizes)


def usual_budget(problem: EmulationProblem) -> int:
    usual = max(MIN_BUDGET, BUDGET_PER_INPUT * problem.extent.inputs)
    return usual * (NOISY_FACTOR if problem.noisy else 1) + (problem.initial_runs or 0)


def min_runs(problem: EmulationProblem) -> int:
    return (MIN_RUNS + MIN_RUNS_PER_INPUT * problem.extent.inputs) * (2 if problem.noisy else 1)


def saved_fit(
    problem: EmulationProblem, training: EmulationRuns, state: EmulationState
) -> EmulationFit:
    """The fit that met the stopping rule; until one has, the fit to all the runs."""
    failure_region = read_failures(problem.extent, training, problem.repeats)
    fitted = training.take(np.isin(training.ids, state.fitted)) if state.fitted else training
    return fit_emulation(problem, fitted, failure_region, state.widening).with_family()


def _missing_validation_runs(fit: EmulationFit, state: EmulationState) -> int:
    """How many more runs the streak needs."""
    so_far = len(state.streak)
    wanted = int(STREAK_SHARE * (len(fit.training) - so_far))
    return min(max(wanted, MIN_STREAK), MAX_STREAK) - so_far


def meets_thresholds(fit: EmulationFit, state: EmulationState) -> bool:
    """Whether the user's thresholds, if there are any, let the runs stop."""
    if (rule := fit.problem.thresholds) is None or not len(fit.candidates):
        return True
    return state.steps_within_thresholds >= rule.consecutive


def is_validated(fit: EmulationFit, state: EmulationState) -> bool:
    """Whether the streak is complete, and the present fit also predicts its runs left out."""
    if not len(fit.candidates):  # every point of a finite domain has been run
        return fit.meets_tolerance
    if not fit.meets_tolerance or _missing_validation_runs(fit, state) > 0:
        return False
    points = np.array([record["point"] for record in state.streak])
    return bool(fit.left_out_errors(points).max(initial=0) <= 1)


@dataclass(frozen=True)
class OtherSeeds:
    """A small design with independent seeds, which measures the bias of a common seed."""

    domain: Domain
    size: int | None = None  # that of the runs with the common seed, if locum chose it

    def step(
        self, runs: Runs, pending: Runs, notes: Notes, n: int, rng: Generator
    ) -> Propose | Wait | Stop:
        if not notes:
            points = space_filling(self.domain, SEED_RUNS, rng)
            sizes = None if self.size is None else np.full(len(points), self.size)
            return Propose(points, {"proposed": True}, sizes=sizes)
        return Wait() if len(pending) else Stop(CONVERGED, notes)
