"""A search as a strategy: the start, the search, a test of the stages, and confirming runs.

Under `auto`, the residual search always goes first, as it needs the fewest runs by far and its
steps are quick. If it does not meet the targets and the model is fast, a particle swarm follows.

Only the residual search can weigh trials of unequal size. So where locum chooses sizes, any other
*explores* with small trials of one size, and the residual search then goes on from all of them.
"""

from dataclasses import dataclass, field, replace
from functools import cached_property, partial

import numpy as np
from numpy.random import Generator

from locum.emulators.threads import one_thread
from locum.optimizers.bayes.search import BayesOptions
from locum.optimizers.cell_search import CellSearch, best_of_cells, searched_cells
from locum.optimizers.least_squares.residual import ResidualState, fitted_best
from locum.optimizers.methods import build_search, usual_budget
from locum.optimizers.search import Search, SearchProblem, Trials, targets_met
from locum.optimizers.stage_check import misplaced_targets, stage_tests
from locum.optimizers.stepwise import least_share
from locum.problem.arrays import Matrix, Vector
from locum.problem.individuals import round_size
from locum.problem.runs import Runs
from locum.workflows.optimize.problem import Objective
from locum.workflows.optimize.record import TrialTable
from locum.workflows.optimize.sizes import confirming_trials, pilot_trials, sizing_of
from locum.workflows.optimize.state import SearchState
from locum.workflows.run_cost import run_cost
from locum.workflows.size_effects import STAGES
from locum.workflows.strategy import BUDGET, CONVERGED, Notes, Propose, Stop, Wait

AUTO, RESIDUAL, SWARM = "auto", "residual", "swarm"
# A stochastic model's best point is run again with new seeds. Three runs are the fewest that give
# a usable sd; more sharpen the reported loss, but are taken from the search.
MIN_CONFIRMATIONS, MAX_CONFIRMATIONS, TRIALS_PER_CONFIRMATION = 3, 12, 15
FINALISTS = 4  # the best noisy trials, which share as many runs again to choose among them
NUDGE = 1e-9  # of a range; a model that is not random gives the same outputs this close by

MAX_EXPLORING_SHARE = 0.5  # of the trials, so that a small budget still leaves some to refine

# The trials after which the stages are tested at the latest. Parameters are of the largest stage.
STAGE_TEST_WAIT, STAGE_TEST_WAIT_PER_PARAMETER = 10, 3
TIMED_TRIALS = 4  # `auto` waits for these, since the first may have compiled or read data
SWARM_TRIALS = 60  # for each parameter; a swarm finds little with fewer
MAX_SWARM_SECONDS = 120.0  # a judgement of how long a user would wait for a swarm unasked
RECORDING_SECONDS = 0.005  # locum's own time for each run of a swarm


@dataclass
class Optimize:
    objective: Objective
    method: str
    stepwise: bool
    budget: int  # runs
    bayes: BayesOptions = field(default_factory=BayesOptions)
    _record: TrialTable | None = None
    _searches: dict[tuple[str, int], Search] = field(default_factory=dict)

    def record(self, runs: Runs) -> TrialTable:
        self._record = (self._record or TrialTable(self.objective)).read(runs)
        return self._record

    def step(
        self, runs: Runs, pending: Runs, notes: Notes, n: int, rng: Generator
    ) -> Propose | Wait | Stop:
        if len(pending):
            return Wait()
        state = SearchState.read(notes).within(self.objective.individuals)
        record = self.record(runs)
        if state.ending == BUDGET and self.budget > state.budget:
            state = replace(state, ending=None, finalists=None, best=None)
        theta = None
        if state.ending is None:
            with one_thread():
                theta = self._search(state, record, runs, n, rng)
        points = self._end(state, record) if theta is None else self.objective.proposal(theta)
        if points is None:
            return Stop(state.ending or BUDGET, state.notes())
        state.steps += 1
        least = record.trials.losses.min(initial=np.inf)
        size = state.size or self.objective.only_size
        sizes = None if size is None else np.full(len(points), size)
        progress = f"Loss {least:.4g}." if least < np.inf else ""
        return Propose(points, state.notes(), progress, sizes=sizes)

    def search_problem(self, state: SearchState) -> SearchProblem:
        problem = self.objective.search_problem(
            self._trials - self._reserve, not state.misplaced_targets
        )
        return replace(problem, sizing=sizing_of(self.objective, state))

    @property
    def room(self) -> int:
        """The trials of the smallest part that `method` searches alone: a stage, or a cell."""
        problem = self.search_problem(SearchState())
        trials = self._exploring_trials if self.objective.individuals else problem.budget
        if self.stepwise:
            return int(trials * least_share(problem))
        return trials // searched_cells(self.objective.box)

    @property
    def _is_plain_residual(self) -> bool:
        is_wrapped = self.stepwise or self.objective.domain.prior.discrete
        return not is_wrapped and self.method in (AUTO, RESIDUAL)

    def _is_exploring(self, state: SearchState) -> bool:
        weighs_sizes = state.refining or (self.method in (AUTO, RESIDUAL) and not self.stepwise)
        return bool(self.objective.individuals) and not weighs_sizes

    @cached_property
    def _exploring_trials(self) -> int:
        """The two searches share the budget as their usual budgets do."""
        size, name = len(self.objective.box.low), RESIDUAL if self.method == AUTO else self.method
        share = usual_budget(name, size) / (usual_budget(name, size) + usual_budget(RESIDUAL, size))
        return int(min(share, MAX_EXPLORING_SHARE) * self._trials)

    @cached_property
    def _trials(self) -> int:
        """The driver's own test of how the model uses its size is paid from the budget too."""
        hidden = sum(STAGES[0]) if self.objective.individuals else 0
        return max(self.budget - hidden, 0) // len(self.objective.sites)

    @cached_property
    def _confirmations(self) -> int:
        return int(
            np.clip(self._trials // TRIALS_PER_CONFIRMATION, MIN_CONFIRMATIONS, MAX_CONFIRMATIONS)
        )

    @cached_property
    def _reserve(self) -> int:
        """The trials that a noisy model keeps back for its ending."""
        has_finalists = not (self._is_plain_residual or self.objective.individuals)
        return self.objective.noisy * self._confirmations * (1 + has_finalists)

    def _search(
        self, state: SearchState, record: TrialTable, runs: Runs, n: int, rng: Generator
    ) -> Matrix | None:
        """The next parameters to try. None once the state has an ending."""
        objective, before = self.objective, replace(state)
        if (individuals := objective.individuals) and state.small_size is None:
            if count := pilot_trials(objective, individuals, state, record):
                return np.tile(objective.box.first, (count, 1))
            before = replace(state)
        if individuals and not self._is_exploring(state):
            state.overhead = run_cost(runs, individuals).overhead
        if objective.box.first.tobytes() not in record.first:
            return objective.box.first[None]
        if self.method == AUTO and objective.domain.prior.discrete:
            state.choice = "auto chose residual, for each combination of the discrete values."
        if self.method == AUTO and state.choice is None and len(record.theta) >= TIMED_TRIALS:
            seconds = runs.median_seconds * len(objective.sites)
            state.swarm, state.choice = choose_search(seconds, len(objective.box.low), self._trials)
        theta = self._next(state, record, max(n // len(objective.sites), 1), rng)
        if theta is None:
            state.ending = CONVERGED
        elif objective.noisy and (record.steps >= 0).sum() + len(theta) > (
            self._trials - self._reserve
        ):
            vars(state).update(vars(before), ending=BUDGET)  # that proposal is not made
        else:
            return theta
        state.budget = self.budget
        return None

    def _next(
        self, state: SearchState, record: TrialTable, n: int, rng: Generator
    ) -> Matrix | None:
        """The search's next parameters, or those that test the stages once that is due."""
        box, trials = self.objective.box, record.trials
        if not state.searches:
            _begin(state, RESIDUAL if self.method == AUTO else self.method, len(trials))
        if state.stage_test is not None:
            self._judge_stages(state, record)
        stages = self.search_problem(state).stages
        untested = stages.any() and state.misplaced_targets is None and trials.losses.min() < np.inf
        # The test costs a run for each stage, so it waits for a good point, but not for long.
        patience = STAGE_TEST_WAIT + STAGE_TEST_WAIT_PER_PARAMETER * np.bincount(stages).max()
        overdue = len(trials) - state.since > patience
        if not (untested and overdue) and (points := self._move(state, record, n, rng)) is not None:
            return box.from_unit(box.repair(points))
        if not untested:
            return None
        row = trials.losses.argmin()
        points = stage_tests(self.search_problem(state), trials.points[row], rng)
        theta = np.where(points == trials.points[row], record.theta[row], box.from_unit(points))
        self._resize(state, state.full_size)
        state.stage_test, state.stage_step = theta.tolist(), state.steps
        return theta

    def _move(
        self, state: SearchState, record: TrialTable, n: int, rng: Generator
    ) -> Matrix | None:
        """The points of the search under way; or, once that has ended, of the next."""
        trials, size = record.trials, len(self.objective.box.low)
        name, problem = state.searches[-1], self.search_problem(state)
        if targets_met(problem, trials):
            return None
        if self._is_exploring(state):
            if (points := self._explore(state, record, n, rng)) is not None:
                return points
            _begin(state, RESIDUAL, len(trials))
            state.refining, name = True, RESIDUAL
        is_auto_swarm = self.method == AUTO and name == SWARM
        is_spent = is_auto_swarm and len(trials) - state.since >= SWARM_TRIALS * size
        search = self._under_way(state, problem)
        if not is_spent and (move := search.step(trials, state.inner, n, rng)):
            state.inner = move.state
            state.full_size = ResidualState.read(move.state).full_size or state.full_size
            self._resize(state, move.size or state.small_size)
            return move.points
        if is_auto_swarm:
            if trials.losses.argmin() < state.since:
                return None
            _begin(state, RESIDUAL, len(trials))  # from the better point that the swarm found
        elif state.swarm and SWARM not in state.searches and not self.objective.noisy:
            if (record.steps >= 0).sum() + 1.5 * SWARM_TRIALS * size > self._trials:
                return None
            _begin(state, SWARM, len(trials))
        else:
            return None
        return self._move(state, record, n, rng)

    def _explore(
        self, state: SearchState, record: TrialTable, n: int, rng: Generator
    ) -> Matrix | None:
        assert state.small_size is not None
        state.size, trials = state.small_size, record.trials_of(state.small_size)
        if (record.steps >= 0).sum() >= self._exploring_trials:
            return None
        if not len(trials):
            return self.objective.box.start[None]
        problem = replace(self.search_problem(state), sizing=None, budget=self._exploring_trials)
        if move := self._under_way(state, problem).step(trials, state.inner, n, rng):
            state.inner = move.state
        return None if move is None else move.points

    def _under_way(self, state: SearchState, problem: SearchProblem) -> Search:
        if (key := (state.searches[-1], len(state.searches))) not in self._searches:
            stepwise = self.stepwise and not state.refining
            make = partial(build_search, key[0], stepwise, bayes=self.bayes)
            box = self.objective.box
            search = CellSearch(box, problem, make) if box.prior.discrete else make(problem)
            self._searches = {key: search}
        return self._searches[key]

    def _resize(self, state: SearchState, wanted: float | None) -> None:
        """Individuals that take less time than starting the run are nearly free."""
        if (sizing := sizing_of(self.objective, state)) and wanted is not None:
            state.size = sizing.within(round_size(max(wanted, state.overhead, 1)))

    def _judge_stages(self, state: SearchState, record: TrialTable) -> None:
        theta, residuals = np.array(state.stage_test), record.trials.residuals
        fresh, found = record.steps == state.stage_step, []
        for each in theta:  # a repeated point takes its runs in turn
            rows = np.flatnonzero((record.theta == each).all(axis=1))
            row = rows[fresh[rows].argmax()] if len(rows) else None
            found.append(np.full(residuals.shape[1], np.nan) if row is None else residuals[row])
            fresh &= np.arange(len(fresh)) != row
        wrong = misplaced_targets(self.search_problem(state), np.array(found))
        state.stage_test, state.misplaced_targets = None, np.flatnonzero(wrong).tolist()
        if state.misplaced_targets:
            _begin(state, state.searches[-1], len(record.theta))

    def _end(self, state: SearchState, record: TrialTable) -> Matrix | None:
        """Choose the best point, then test it with runs that had no part in the choice."""
        objective, trials = self.objective, record.trials
        if state.best is not None or not np.isfinite(trials.losses).any():
            return None
        if not objective.noisy:
            row = trials.losses.argmin()
            best, point = record.theta[row], trials.points[row]
            nudged = point + NUDGE * np.where(point > 0.5, -1, 1)
            again = objective.box.from_unit(objective.box.repair(nudged[None]))
        elif objective.individuals:
            best = record.theta[self.fitted_row(state, record)]
            wanted = state.full_size or 0, objective.individuals.high, self._confirmations
            count, size = confirming_trials(*wanted)
            self._resize(state, size)
            again = np.tile(best, (count, 1))
        elif state.finalists is None and len(finalists := _finalists(state, record)) > 1:
            state.finalists = finalists.tolist()
            return objective.proposal(
                finalists.repeat(max(self._confirmations // FINALISTS, 1), axis=0)
            )
        else:
            best = self._winner(state, record)
            again = np.tile(best, (self._confirmations, 1))
        state.best, state.confirming_step = best.tolist(), state.steps
        unfitted = np.setdiff1d(objective.site_of[1], objective.sites)
        return np.vstack([objective.proposal(again), objective.proposal(best[None], unfitted)])

    def fitted_row(self, state: SearchState, record: TrialTable) -> int:
        """The best trial by the fitted residuals, as losses of unequal sizes are not comparable."""
        trials = record.trials
        if (row := _smoothed_row(state, trials)) is not None:
            return row
        if self.objective.domain.prior.discrete:
            return best_of_cells(self.objective.box, self.search_problem(state), trials)
        return fitted_best(self.search_problem(state), trials)[0]

    def _winner(self, state: SearchState, record: TrialTable) -> Vector:
        if state.finalists is None:
            return _finalists(state, record)[0]
        finalists, residuals = np.array(state.finalists), record.trials.residuals
        means = [residuals[(record.theta == each).all(axis=1)].mean(axis=0) for each in finalists]
        return finalists[self.objective.loss(np.array(means)).argmin()]


def choose_search(seconds: float, parameters: int, trials: int) -> tuple[bool, str]:
    """Whether a swarm follows, and why. A trial takes `seconds`, and the budget is `trials`."""
    needed = SWARM_TRIALS * parameters
    first = "auto chose residual, which needs the fewest runs"
    if np.isnan(seconds):
        return False, f"{first}, as the runs are made by hand."
    size = f"{parameters} parameter(s) and runs of {seconds:.2g} s"
    if (cost := needed * (seconds + RECORDING_SECONDS)) > MAX_SWARM_SECONDS:
        return False, f"{first}. With {size}, a global search would take {cost / 60:,.0f} minutes."
    if 2 * needed > trials:
        return False, f"{first}. With {size}, a global search would not fit in the budget."
    return True, (
        f"{first}. With {size}, a global search is cheap, so a particle swarm follows if the "
        "targets are not met."
    )


def _begin(state: SearchState, search: str, trials: int) -> None:
    if not state.misplaced_targets or state.searches[-1:] != [search]:
        state.minima = state.all_minima
    state.searches, state.inner, state.since = [*state.searches, search], {}, trials


def _smoothed_row(state: SearchState, trials: Trials) -> int | None:
    """The trial whose fitted loss the residual search found least, if that search is under way."""
    if (point := ResidualState.read(state.inner).smoothed_best) is None:
        return None
    return int(np.abs(trials.points - point).sum(axis=1).argmin())


def _finalists(state: SearchState, record: TrialTable) -> Matrix:
    """The residual search's smoothed best point if there is one, or else the lowest losses."""
    trials = record.trials
    if (row := _smoothed_row(state, trials)) is not None:
        return record.theta[[row]]
    rows = np.argsort(trials.losses, kind="stable")
    if discrete := record.objective.domain.prior.discrete:  # the best of each cell
        rows = rows[np.sort(np.unique(discrete.labels(record.theta[rows]), return_index=True)[1])]
    rows = rows[:FINALISTS]
    return np.unique(record.theta[rows[np.isfinite(trials.losses[rows])]], axis=0)
