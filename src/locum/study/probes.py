"""Probes: the few runs that answer a question about the study, beside an analysis's own.

They go through the driver, so they resume and can be detached. They count against a budget that
the user has set. Strategies never see them, so they change no figure.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.random import Generator

from locum.problem.arrays import Mask, Matrix
from locum.problem.errors import LocumError
from locum.problem.runs import ERROR, LOST, STRATEGY_MARK, Runs
from locum.store.records import PROBE, RunResult, Task
from locum.study.jobs import ExecutionOptions, Job, run_job
from locum.study.workspace import PROBING, Workspace
from locum.workflows.progress import Progress
from locum.workflows.strategy import CONVERGED, Notes, Stop

Call = tuple[Mapping[str, float], int]  # inputs and a seed


class Detached(Exception):
    """The probes are out as a job array. The same command collects them."""


@dataclass(frozen=True)
class _NoMoreRuns:
    def step(self, runs: Runs, pending: Runs, notes: Notes, n: int, rng: Generator) -> Stop:
        return Stop(CONVERGED, notes)


@dataclass(frozen=True)
class Prober:
    asker: str  # marks the analysis that counts these among the runs that it made
    payer: int | None  # the id of the job whose budget pays; None if the user has set no budget
    allowance: int  # for all of that job's probes, over all resumptions
    execution: ExecutionOptions | None  # None if no run may be made
    seed: int
    progress: Progress
    individuals: int | None = None  # like `allowance`, if the user has limited those

    def run(self, workspace: Workspace, calls: Sequence[Call], why: str) -> list[RunResult] | None:
        """How each call ended. None if the model cannot be called, or the budget has no room.

        A run that the ledger has is not made again. `why` completes "Making 3 run(s) to".
        """
        ledger, model = workspace.ledger, workspace.model
        if model is None or workspace.simulator is None:
            return None
        tasks = [Task(model.key(inputs, seed), dict(inputs), seed) for inputs, seed in calls]
        tasks = [t if ledger.result(t.key) else replace(t, key=PROBE + t.key) for t in tasks]
        retried = (ERROR, LOST) if self.execution and self.execution.retry_failed else ()
        due = {
            task.key: task
            for task in tasks
            if (result := ledger.result(task.key)) is None or result.status in retried
        }
        if due:
            if not self.execution or not self._can_pay(workspace, list(due.values())):
                return None
            self.progress.say(f"Making {len(due)} run(s) to {why}")
            self._make(workspace, list(due.values()))
        results = [result for task in tasks if (result := ledger.result(task.key))]
        return results if len(results) == len(tasks) else None

    def _can_pay(self, workspace: Workspace, tasks: Sequence[Task]) -> bool:
        if self.payer is None:
            return True
        if self.individuals is not None and (own := workspace.definition.space.individuals):
            wanted = sum(task.inputs.get(own.input, 0) for task in tasks)
            if wanted > self.individuals - workspace.individuals_probed_by(self.payer):
                return False
        return len(tasks) <= self.allowance - workspace.probes_paid_by(self.payer)

    def _make(self, workspace: Workspace, tasks: list[Task]) -> None:
        assert self.execution is not None
        keys = [task.key for task in tasks]
        identity = {"payer": self.payer, "runs": keys}
        domain = workspace.definition.space.for_emulation()
        job = Job(PROBING, _NoMoreRuns(), domain, {}, identity, 0, len(tasks), replicate=None)
        if not (record := job.begin(workspace, self.seed)[1]).steps:
            notes = {"payer": self.payer, "asker": self.asker}
            workspace.ledger.commit_step(record, notes, np.empty(0, int), tasks)
        job = replace(job, budget=record.calls + len(tasks), retry_only=keys)
        try:
            outcome = run_job(workspace, job, self.execution, self.seed, self.progress)
        except LocumError:  # probes that all fail are an answer, and need not stop the analysis
            if not all(workspace.ledger.result(task.key) for task in tasks):
                raise
        else:
            if outcome is None:
                raise Detached


def arms_of(runs: Runs) -> list[Mask]:
    """The runs of each strategy of care, if the model takes one at a time; otherwise all."""
    marks = runs.points([n for n in runs.input_names if n.startswith(STRATEGY_MARK)]) == 1
    return list(marks.T[marks.any(axis=0)]) if marks.any() else [np.ones(len(runs), bool)]


def call_of(runs: Runs, row: int) -> Call:
    given = zip(runs.input_names, runs.inputs[row].tolist(), strict=True)
    return {name: value for name, value in given if not np.isnan(value)}, int(runs.seeds[row])


def outputs_of(results: Sequence[RunResult], names: Sequence[str]) -> Matrix:
    return np.array([[each.outputs.get(name, np.nan) for name in names] for each in results])
