"""One `--max-runs`, and one `--max-individuals`, for all the jobs of an analysis."""

from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass, field, replace

import numpy as np

from locum.store.records import AnalysisRecord
from locum.study.jobs import Job
from locum.study.workspace import SHARING, Workspace
from locum.workflows.driver import Outcome
from locum.workflows.strategy import BUDGET, CONVERGED

Make = Callable[[Job], Outcome | None]  # None if runs are still to come


def in_turn(jobs: Sequence[Job], make: Make) -> list[Outcome] | None:
    """Each job under its own budget. None as soon as one does not finish."""
    outcomes = []
    for job in jobs:
        if (outcome := make(job)) is None:
            return None
        outcomes.append(outcome)
    return outcomes


@dataclass
class SharedBudget:
    """What a job had spent before this analysis met it, another command paid for."""

    analysis: str
    total: int
    workspace_of: Callable[[Job], AbstractContextManager[Workspace]]
    seed: int
    together: bool = False  # go on to the next job while runs of one are out, as `ask` may
    paid_by_others: dict[int, int] = field(default_factory=dict)  # by the id of a job
    _charged: dict[int, int] = field(default_factory=dict)  # likewise

    def in_turn(self, jobs: Sequence[Job], make: Make) -> list[Outcome] | None:
        """Equal shares first, so that one costly job starves no other; then what they leave."""
        ids = [self._account(job)[0] for job in jobs]
        others = sum(runs for number, runs in self._charged.items() if number not in ids)
        share, found = max(self.total - others, 0) // max(len(jobs), 1), []
        for job in jobs:
            found.append(self._make(job, make, share))
            if found[-1] is None and not self.together:
                return None
        for k, job in enumerate(jobs):
            if None in found:
                return None
            if found[k].stopped == BUDGET and len(jobs) > 1 and self._left:  # type: ignore[union-attr]
                found[k] = self._make(job, make, self.total)
        return None if None in found else [outcome for outcome in found if outcome]

    def limited(self, job: Job, share: int | None = None) -> Job:
        """The job with the budget that it may reach now."""
        number, spent = self._account(job)
        more = self._left if share is None else min(self._left, share - self._charged[number])
        return replace(job, budget=min(job.budget, spent + max(more, 0)))

    @property
    def _left(self) -> int:
        return max(self.total - sum(self._charged.values()), 0)

    def _make(self, job: Job, make: Make, share: int) -> Outcome | None:
        outcome = make(job := self.limited(job, share))
        number, spent = self._account(job)
        if outcome is None:  # its runs are out, and will be charged when they come back
            self._charged[number] += max(job.budget - spent, 0)
        return outcome

    def _account(self, job: Job) -> tuple[int, int]:
        """The job's id and all that it has spent. The ledger keeps what others paid of that."""
        with self.workspace_of(job) as workspace:
            record = job.begin(workspace, self.seed)[1]
            before = _when_met(workspace, self.analysis, record, "calls", record.calls)
            spent = record.calls + workspace.probes_paid_by(record.id)
        self.paid_by_others[record.id], self._charged[record.id] = before, max(spent - before, 0)
        return record.id, spent


@dataclass
class IndividualsBudget:
    """Each job in turn may simulate all the individuals that the others have left."""

    analysis: str
    total: int | None
    workspace_of: Callable[[Job], AbstractContextManager[Workspace]]
    seed: int
    _charged: dict[int, int] = field(default_factory=dict)  # by the id of a job

    @property
    def spent(self) -> int:
        return sum(self._charged.values())

    def limited(self, job: Job, promised: float = 0) -> Job:
        """The job with the limit that it may reach now. `promised` are in other jobs' next runs."""
        spent = self.account(job)
        if self.total is None:
            return job
        return replace(job, max_individuals=spent + max(int(self.total - self.spent - promised), 0))

    def account(self, job: Job) -> int:
        """Note what the job has spent for this analysis, and return all that it has spent."""
        if (own := job.domain.individuals) is None:
            return 0
        with self.workspace_of(job) as workspace:
            if workspace.model is None:
                return 0
            workspace = workspace.with_own_seeds() if job.own_seeds else workspace
            record = job.begin(workspace, self.seed)[1]
            spent = own.total(workspace.ledger.paid_for(record))
            spent += workspace.individuals_probed_by(record.id)
            is_lent = job.command.split()[0] != self.analysis
            before = is_lent and _when_met(workspace, self.analysis, record, "individuals", spent)
        self._charged[record.id] = max(spent - before, 0)
        return spent


def _when_met(workspace: Workspace, analysis: str, job: AnalysisRecord, unit: str, now: int) -> int:
    """What the job had spent when this analysis first met it, which the ledger keeps."""
    identity = {"analysis": analysis, "job": job.id} | ({} if unit == "calls" else {"unit": unit})
    if not (first := workspace.ledger.begin(SHARING, job.model, identity)).steps:
        first = workspace.ledger.commit_step(
            first, {unit: now}, np.empty(0, int), stopped=CONVERGED
        )
    return int(first.notes[unit])
