"""The one loop: step, commit, run, record. Resuming, budgets and reuse all live here."""

import math
import time
from collections.abc import Collection
from dataclasses import dataclass, field, replace

import numpy as np

from locum.problem.errors import LocumError
from locum.problem.runs import DONE, PENDING, Runs
from locum.problem.space import Domain
from locum.store.blobs import GrowingRuns, merge
from locum.store.ledger import Ledger
from locum.store.records import COMMON, PROBE, REPLICATE, AnalysisRecord, Model, Task, digest
from locum.workflows.dispatch import Dispatcher, SizeAccount
from locum.workflows.replication import Call, Replication
from locum.workflows.run_cost import run_cost
from locum.workflows.seeds import run_seed, seeded_tasks, step_rng
from locum.workflows.size_trials import SIZE_TRIAL, Picks, SizeTrials
from locum.workflows.strategy import (
    BUDGET,
    COMPLETE,
    CONVERGED,
    Notes,
    Propose,
    Stop,
    Strategy,
    Wait,
)

MAX_IDLE_STEPS = 100  # in a row that ask for nothing new; beyond this a strategy is stuck
MIN_BUDGET_TO_REPLICATE = 10  # a smaller budget cannot earn trust, so it spares no run for this
EARLY, LATE = "early", "late"  # see `Plan.replicate`


@dataclass(frozen=True)
class Plan:
    strategy: Strategy
    domain: Domain
    seed: int
    budget: int  # simulator calls, over all resumptions
    batch: int
    tables: tuple[Model, ...] = ()  # imported runs that the strategy sees too
    retry_failed: bool = False
    retry_only: Collection[str] | None = None  # keys of runs; by default, all of the model's
    overlap: bool = False  # steps may be taken while runs are pending, and fill every worker
    arms: tuple[str, ...] = ()  # strategies of care, if each takes a call of its own at a point
    # Whether to test the model with replicates, which are made as the job ends. With EARLY, any
    # pair in the ledger will do, and where others make the runs it goes beside the first of them,
    # to save a round. LATE is for a strategy that may use its whole budget in one step, or that
    # makes a pair of its own: it needs a pair that spans its runs.
    replicate: str | None = None
    stochastic: bool = False
    needs: tuple[str, ...] = ()  # the outputs that replicates are compared on; by default, all
    # Scenarios' runs at other held values are hidden from a strategy that would use them untested.
    hides_scenarios: bool = False
    max_individuals: int | None = None  # summed over its runs, like `budget`
    picks: Picks = tuple  # with no `needs`, the outputs that its result will rest on
    smallest: int = 0  # smaller runs are hidden, since the model's mean was found to differ there
    later: tuple[str, ...] = ()  # globs of the commands whose jobs may rest on an earlier result
    # A stop that awaits replicates, which strategies never see, so that it is not worked out again.
    _stops: dict[tuple[int, int], Stop] = field(default_factory=dict, init=False, compare=False)

    def runs(self, ledger: Ledger, analysis: AnalysisRecord) -> Runs:
        """The ended runs that the strategy sees."""
        runs = self.domain.comparable(ledger.runs([*self.tables, analysis.model], analysis))
        if self.smallest and self.domain.individuals:
            runs = runs.take(self.domain.individuals.of(runs) >= self.smallest)
        if self.hides_scenarios and (theirs := ledger.in_scenarios()):
            runs = runs.take(self.domain.at_held_values(runs) | ~np.isin(runs.ids, theirs))
        is_spent = 0 < self.budget <= analysis.calls
        return self._undisturbed(runs, ledger, analysis) if is_spent else runs

    def _undisturbed(self, runs: Runs, ledger: Ledger, analysis: AnalysisRecord) -> Runs:
        """Leave out the runs of `later` jobs, until a step of this one has seen them.

        So a command that is merely run again gives the very result that they rest on.
        """
        if not analysis.steps or not (later := ledger.asked_by(self.later)):
            return runs
        unseen = np.setdiff1d(later, ledger.seen(analysis))
        return runs.take(np.flatnonzero((runs.steps >= 0) | ~np.isin(runs.ids, unseen)))

    def account(self, ledger: Ledger, analysis: AnalysisRecord) -> SizeAccount:
        if (own := self.domain.individuals) is None:
            return SizeAccount()
        most = math.inf if self.max_individuals is None else self.max_individuals
        runs = ledger.paid_for(analysis)
        return SizeAccount(own.input, most, own.total(runs), float(runs.seconds.sum()))

    def trials(self, ledger: Ledger, analysis: AnalysisRecord) -> SizeTrials | None:
        if (own := self.domain.individuals) is None or self.replicate is None:
            return None
        made = self.domain.comparable(ledger.replicates(analysis))
        return SizeTrials(self.domain, own, self.arms, self.needs, made, self.picks)

    def retries(self, ledger: Ledger, analysis: AnalysisRecord) -> list[Task]:
        """The failed runs that are to be made again."""
        failed = ledger.failed(analysis) if self.retry_failed else []
        return [task for task in failed if self.retry_only is None or task.key in self.retry_only]

    @property
    def unpaid_retries(self) -> str:
        flags = "--max-runs" + " or --max-individuals" * (self.max_individuals is not None)
        return f"The budget does not cover every retry. Raise {flags}."

    def outcome(
        self, ledger: Ledger, analysis: AnalysisRecord, runs: Runs, stop: Stop
    ) -> "Outcome":
        ledger.mark(analysis, stop.reason)
        made = self.domain.comparable(ledger.replicates(analysis))
        made = made.take((made.status != PENDING) & (self.replicate is not None))
        counted = made.take(made.steps >= 0) if self.replicate == LATE else made
        seen = runs.take(np.isin(runs.ids, ledger.seen(analysis)))
        runs = self._undisturbed(runs, ledger, analysis)
        unspent = 0 if stop.reason == BUDGET else max(self.budget - analysis.calls, 0)
        trials = self.trials(ledger, analysis)
        ended = stop.notes, CONVERGED if stop.reason == COMPLETE else stop.reason
        return Outcome(runs, *ended, counted, seen, made, unspent, trials, self.budget)


@dataclass(frozen=True)
class Outcome:
    """How a job ended."""

    runs: Runs
    notes: Notes
    stopped: str
    replicates: Runs  # those that count among its runs
    seen: Runs  # by the last step; other commands may have added runs since
    all_replicates: Runs | None = None  # of the model, whoever asked for them
    unspent: int = 0  # calls that its budget has left, after any probes that it paid for
    trials: SizeTrials | None = None  # of the model's use of its size, if locum chooses that
    budget: int = 0  # of the job, in runs

    @classmethod
    def of(cls, runs: Runs, notes: Notes, stopped: str) -> "Outcome":
        """For runs that did not come through the driver."""
        return cls(runs, notes, stopped, runs.take(slice(0)), runs)


def drive(plan: Plan, analysis: AnalysisRecord, dispatcher: Dispatcher) -> Outcome:
    """Take an analysis from where it stands until it stops or its budget is spent.

    Without `overlap`, or with one worker, a step is taken only when every earlier proposal is
    complete. What it sees, and so the result, then does not depend on timing or interruptions.
    """
    ledger = dispatcher.ledger
    dispatcher.start(earlier := ledger.runs([analysis.model]), analysis.calls, plan.budget)
    dispatcher.sizes = plan.account(ledger, analysis)
    if own := plan.domain.individuals:
        dispatcher.sizes.largest = own.of(earlier)[earlier.status == DONE].max(initial=0)
    stop = Stop(CONVERGED, analysis.notes) if analysis.stopped == CONVERGED else None
    if plan.retry_failed and not dispatcher.run(plan.retries(ledger, analysis)):
        dispatcher.progress.warn(plan.unpaid_retries)
    _run_size_trial(plan, analysis, dispatcher)
    if stop is None:
        ledger.mark(analysis, None)
        _keep_in_range(plan, analysis, ledger)
        dispatcher.add(ledger.waiting(analysis))
    seen = GrowingRuns(plan.runs(ledger, analysis))
    since, step, idle, seconds, patient = 0, analysis.steps, 0, 0.0, False

    while stop is None:
        calls = dispatcher.calls
        if own and dispatcher.queue:
            dispatcher.foretell(run_cost(merge(seen.runs, ledger.replicates(analysis)), own))
        dispatcher.work(seconds if plan.overlap else None, patient)
        asked = ledger.requested(analysis, since)
        pending = asked.take(asked.status == PENDING)
        seen.add(asked.take(asked.status != PENDING))
        since = int(pending.steps.min(initial=analysis.steps))
        if dispatcher.queue:  # the budget has cut a proposal short
            break
        progressed = dispatcher.calls > calls or len(pending) or (asked.steps == step).any()
        idle = 0 if progressed else idle + 1
        size = max(plan.batch, dispatcher.idle) if plan.overlap else plan.batch
        started, step = time.monotonic(), analysis.steps
        size = max(dispatcher.idle, 1) if len(pending) else size
        analysis = replace(analysis, calls=dispatcher.calls)
        move, analysis = take_step(plan, analysis, ledger, seen.runs, pending, size, idle, True)
        seconds, patient = time.monotonic() - started, True
        if isinstance(move, Stop):
            stop = move
        elif isinstance(move, Propose):
            dispatcher.news, before = move.progress, len(dispatcher.queue)
            dispatcher.add(ledger.waiting(analysis, since=step))
            patient = len(dispatcher.queue) == before

    if dispatcher.out:
        dispatcher.progress.note(f"{len(dispatcher.out)} unfinished run(s) are no longer needed.")
    dispatcher.finish()
    return plan.outcome(ledger, analysis, seen.runs, stop or Stop(BUDGET, analysis.notes))


def _keep_in_range(plan: Plan, analysis: AnalysisRecord, ledger: Ledger) -> None:
    """Resize the runs that were proposed under another range, and that nobody is making yet.

    A user who finds the runs too slow or too large stops the job and lowers `high`. Replicates and
    probes keep their sizes, since each is compared with a run of that size.
    """
    if (own := plan.domain.individuals) is None:
        return
    out, renewed = _handed_out(ledger), {}
    for task in ledger.waiting(analysis):
        if task.key not in out and not task.key.startswith((REPLICATE, PROBE)):
            inputs = {**task.inputs, own.input: float(own.allowed(task.inputs[own.input]))}
            if inputs != task.inputs:
                renewed[task.key] = Task(analysis.model.key(inputs, task.seed), inputs, task.seed)
    if renewed:
        ledger.ask_instead(analysis, renewed)


def _run_size_trial(plan: Plan, analysis: AnalysisRecord, dispatcher: Dispatcher) -> None:
    """It comes before the job's own runs, so that a fault costs few, and the user hears at once."""
    dispatcher.news = "Testing how the model uses its size."
    while tasks := _try_sizes(plan, replace(analysis, calls=dispatcher.calls), dispatcher.ledger):
        if not dispatcher.run(tasks):
            break
    dispatcher.news, trials = "", plan.trials(dispatcher.ledger, analysis)
    if analysis.stopped != CONVERGED and trials and (fault := trials.fault(trials.current())):
        dispatcher.progress.warn(f"This result will not be trusted. {fault}")


def next_runs(
    plan: Plan, analysis: AnalysisRecord, ledger: Ledger, most: int
) -> list[Task] | Outcome:
    """For a model that others run: the runs to make next, or the outcome if there are none.

    Those that are already out come first. With `overlap`, new ones are proposed beside them.
    """
    idle, out = 0, _handed_out(ledger)
    stop = Stop(CONVERGED, analysis.notes) if analysis.stopped == CONVERGED else None
    _keep_in_range(plan, analysis, ledger)
    while stop is None:
        due = _Round.of(plan, analysis, ledger, most, has_stepped=idle > 0)
        if due.count and due.room <= 0:
            stop = Stop(BUDGET, analysis.notes)
            break
        ledger.mark(analysis, None)
        # One step may add runs beside a trial of sizes, or beside runs that are all out already.
        tops_up = not due.waiting or (plan.overlap and all(task.key in out for task in due.waiting))
        if due.count and (due.count >= due.room or idle or not tops_up):
            return [*due.trials, *due.waiting, *due.spare][: due.room]
        pending = (asked := ledger.requested(analysis)).take(asked.status == PENDING)
        size = due.room - len(due.waiting) if due.waiting else plan.batch
        runs = plan.runs(ledger, analysis)
        move, analysis = take_step(plan, analysis, ledger, runs, pending, size, idle)
        idle, stop = idle + 1, move if isinstance(move, Stop) else None
    trials = _try_sizes(plan, analysis, ledger)
    room = max(min(most, plan.budget - analysis.calls), 0)
    last = plan.account(ledger, analysis).affordable(trials)[:room]
    return last or plan.outcome(ledger, analysis, plan.runs(ledger, analysis), stop)


@dataclass(frozen=True)
class _Round:
    """The runs that a job awaits from others, in the order in which they are handed out."""

    trials: list[Task]  # of the model's sizes
    waiting: list[Task]
    spare: list[Task]  # replicates, which fill spare rows and take a round only as the last
    room: int  # how many may be handed out, within the budgets of runs and of individuals

    @classmethod
    def of(
        cls, plan: Plan, analysis: AnalysisRecord, ledger: Ledger, most: int, has_stepped: bool
    ) -> "_Round":
        trials, left = _try_sizes(plan, analysis, ledger), plan.budget - analysis.calls
        waiting = [task for task in ledger.waiting(analysis) if not task.key.startswith(SIZE_TRIAL)]
        affordable = len(plan.account(ledger, analysis).affordable([*trials, *waiting]))
        if affordable < len(trials) + len(waiting):
            return cls(trials, waiting, [], min(most, left, affordable))
        replicates = [task for task in waiting if task.key.startswith(REPLICATE)]
        others = [task for task in waiting if not task.key.startswith(REPLICATE)]
        is_last = len(waiting) >= left or (has_stepped and not others)
        if is_last:
            return cls(trials, waiting, [], min(most, left))
        return cls(trials, others, replicates, min(most, left))

    @property
    def count(self) -> int:
        return len(self.trials) + len(self.waiting)


def _handed_out(ledger: Ledger) -> set[str]:
    """The keys of the runs that others are making."""
    return {task.key for tasks in ledger.handed().values() for task in tasks}


def take_step(
    plan: Plan,
    analysis: AnalysisRecord,
    ledger: Ledger,
    runs: Runs,
    pending: Runs,
    n: int,
    idle: int,
    is_live: bool = False,
) -> tuple[Propose | Wait | Stop, AnalysisRecord]:
    """Ask the strategy, and commit what it says. `idle` counts the steps that brought nothing.

    `is_live` says that locum's own workers make the runs, and stay for the next.
    """
    step = analysis.steps
    move = plan._stops.pop((step, len(runs)), None) or plan.strategy.step(
        runs, pending, analysis.notes, n, step_rng(plan.seed, step)
    )
    if isinstance(move, Stop) and _replicate(plan, analysis, ledger, runs, len(pending), is_live):
        plan._stops[step, len(runs)] = move
        return Propose(np.empty((0, len(plan.domain.names))), analysis.notes), analysis
    if isinstance(move, Stop) and move.reason == CONVERGED:
        return move, ledger.commit_step(analysis, move.notes, runs.ids, stopped=CONVERGED)
    if isinstance(move, Stop):  # any other stop is decided afresh, once the pending runs are in
        return Wait() if len(pending) else move, analysis
    if idle >= MAX_IDLE_STEPS or (isinstance(move, Wait) and not len(pending)):
        raise LocumError("The method is stuck: it neither stops nor asks for a new run.")
    if isinstance(move, Wait):
        return move, analysis
    inputs = plan.domain.inputs(plan.domain.discrete.snap(move.points), move.sizes)
    tasks = seeded_tasks(analysis.model, inputs, plan.seed, step, plan.arms, move.seeds)
    committed = ledger.commit_step(analysis, move.notes, runs.ids, tasks)
    _replicate(plan, analysis, ledger, runs, len(pending), is_live, len(tasks))
    return move, committed


def _try_sizes(plan: Plan, analysis: AnalysisRecord, ledger: Ledger) -> list[Task]:
    """Ask for the runs that the trial of the model's sizes awaits. Raises if it has failed."""
    if (trials := plan.trials(ledger, analysis)) is None:
        return []
    seen = plan.runs(ledger, analysis) if analysis.stopped == CONVERGED else None
    trials.require_usable(trial := trials.current(seen))
    tasks, sizes = trials.tasks(trial, analysis.model), plan.account(ledger, analysis)
    asked = [task for task in ledger.waiting(analysis) if task.key.startswith(SIZE_TRIAL)]
    # A budget that the trial would take half of cannot earn trust, so it is left to the job.
    has_room = MIN_BUDGET_TO_REPLICATE <= plan.budget >= analysis.calls + len(tasks)
    has_room &= 2 * sum(map(sizes.of, tasks)) <= sizes.most and sizes.affordable(tasks) == tasks
    if asked or not tasks or not has_room:
        return asked
    ledger.add_replicates(analysis, tasks, int((ledger.replicates(analysis).steps >= 0).sum()))
    return [task for task in ledger.waiting(analysis) if task.key.startswith(SIZE_TRIAL)]


def _replicate(
    plan: Plan,
    analysis: AnalysisRecord,
    ledger: Ledger,
    runs: Runs,
    pending: int,
    is_live: bool,
    proposed: int | None = None,
) -> bool:
    """Ask for the replicates that are due. True if any is awaited, new or not.

    `proposed` counts the runs that this step asked for. It is None if the strategy would stop.
    """
    room, step = plan.budget - analysis.calls - pending, analysis.steps
    if plan.replicate is None or room <= 0 or plan.budget < MIN_BUDGET_TO_REPLICATE:
        return False
    may_cut = plan.replicate == EARLY or (runs.steps >= 0).any()
    is_ending = proposed is None or (proposed >= room and bool(may_cut))
    if not is_ending and step.bit_count() > 1:  # a search for pairs at every step would be slow
        return False
    made = plan.domain.comparable(ledger.replicates(analysis))
    own = made.take(made.steps >= 0)
    if (own.status == PENDING).any():
        return True
    if len(own) and pending and proposed is not None:  # a partner may be among those
        return False
    new = (asked := ledger.requested(analysis, step)).take(asked.status == PENDING)
    names = plan.needs or runs.output_names
    tests = Replication(plan.domain, plan.arms, names, runs, made, new.take(slice(room - 1)))
    if proposed == room and replace(tests, proposed=new).is_confirming:
        return False
    calls = _due(plan, tests, analysis.model, is_ending, is_live, room if may_cut else 0)[:room]
    tasks = []
    for number, (inputs, seed) in enumerate(calls, len(own)):
        origin = [REPLICATE, analysis.id, number, inputs]
        tasks.append(Task(REPLICATE + digest(origin), inputs, seed or run_seed(plan.seed, *origin)))
    tasks = plan.account(ledger, analysis).affordable(tasks) if tasks else tasks
    ledger.add_replicates(analysis, tasks, len(own))
    return bool(tasks)


def _due(
    plan: Plan, tests: Replication, model: Model, is_ending: bool, is_live: bool, room: int
) -> list[Call]:
    """A common seed that fails to fix the outputs needs no explaining: it is a fault either way."""
    is_common = plan.stochastic and model.seeding == COMMON
    if not is_common and 0 < len(repeats := tests.to_explain(plan.stochastic)) <= room:
        return repeats
    if not plan.stochastic:
        is_due = is_ending or (plan.replicate == EARLY and not is_live)
        return tests.for_determinism(spanning=plan.replicate == LATE) if is_due else []
    if not is_ending:
        return []
    return [*tests.for_two_seeds(), *(tests.for_one_seed() if is_live or is_common else [])]
