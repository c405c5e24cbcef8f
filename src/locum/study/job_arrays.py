"""`--detach`: send the next runs to Slurm and leave; collect them on the next call."""

import shlex
import shutil
import uuid
from dataclasses import replace

from locum.problem.errors import InputError, LocumError
from locum.problem.runs import LOST
from locum.simulators.arrays import Batch
from locum.simulators.simulator import failure
from locum.simulators.streams import with_output
from locum.store.records import ASKED, AnalysisRecord, Task
from locum.study.workspace import Workspace
from locum.workflows.dispatch import FAILURES_AT_FIRST, Needs, broken, require_returned
from locum.workflows.driver import Outcome, Plan, next_runs
from locum.workflows.progress import Progress

MAX_TASKS = 1000  # Slurm's usual limit on an array
MAX_ATTEMPTS = 3  # of one run, since the same command is given again and again
ENDED = "Its Slurm task ended without a result: out of time or memory, cancelled, or see below."


def still_out(workspace: Workspace, detached: bool, progress: Progress) -> bool:
    """Settle the arrays that have ended, and say whether one has not."""
    ledger = workspace.ledger
    for name in ledger.handed().keys() - {ASKED}:
        batch = Batch(workspace.cluster_folder / name)
        live = batch.is_live()  # asked first, so that no result can come after the spool is read
        workspace.spool.recover(ledger)
        ledger.record(batch.results())
        tasks = ledger.handed().get(name, [])
        if live and tasks:
            job = f"Slurm job {batch.job}" if batch.job else str(batch.script)
            news = f"{len(tasks)} run(s) of {job} have not come back."
            if not detached:
                raise LocumError(
                    f"{news}\nWait for them with --detach. To make them here instead, cancel the "
                    f"job and delete {batch.folder}."
                )
            unknown = " If it was never submitted, submit it or delete its folder."
            progress.note(news if batch.job else news + unknown)
            return True
        logs = [(task, batch.last_words(task.key)) for task in tasks]
        ledger.record(
            [with_output(failure(t, LOST, ENDED, 0), s) for t, s in logs if s is not None]
        )
        if unstarted := [task for task, log in logs if log is None]:
            ledger.hand(unstarted, None)
            progress.warn(f"{len(unstarted)} run(s) never started. Any logs are in {batch.folder}.")
    return False


def submit(
    workspace: Workspace,
    plan: Plan,
    analysis: AnalysisRecord,
    needs: Needs,
    progress: Progress,
) -> Outcome | None:
    """The outcome, if the analysis needs no more runs."""
    definition, ledger, work = workspace.definition, workspace.ledger, workspace.work
    cluster = definition.cluster
    if work.simulator.lives_here:
        raise InputError('--detach needs the model in a file, as in python = "model.py:simulate".')
    if cluster and cluster.kind != "slurm":
        raise InputError(f"{definition.source}, cluster: --detach writes jobs for Slurm only.")
    size = max(plan.batch, cluster.jobs) if cluster and plan.overlap else plan.batch
    tasks: list[Task] | Outcome = _retries(workspace, plan, analysis, progress)
    if not tasks:
        _require_working(workspace, analysis, needs)
        tasks = next_runs(replace(plan, batch=size, overlap=False), analysis, ledger, MAX_TASKS)
    if isinstance(tasks, Outcome):
        return tasks

    batch = Batch(workspace.cluster_folder / f"array-{uuid.uuid4().hex[:8]}")
    keys = cluster.model_dump(exclude_unset=True) if cluster else {}
    batch.write(work, definition.simulator.kinds[0], tasks, keys)
    ledger.hand(tasks, batch.folder.name)
    try:
        job = batch.submit()
    except InputError:
        ledger.hand(tasks, None)
        shutil.rmtree(batch.folder, ignore_errors=True)
        raise
    if job:
        progress.note(
            f"Submitted {len(tasks)} run(s) as Slurm job {job}; logs are in {batch.folder}"
        )
    else:
        where = shlex.quote(str(batch.folder))
        progress.warn(f"There is no sbatch here. Submit the runs with: cd {where} && sbatch job.sh")
    return None


def _retries(
    workspace: Workspace, plan: Plan, analysis: AnalysisRecord, progress: Progress
) -> list[Task]:
    failed = plan.retries(workspace.ledger, analysis)
    failed = [task for task in failed if task.attempt < MAX_ATTEMPTS]
    room = len(plan.account(workspace.ledger, analysis).affordable(failed))
    room = min(max(plan.budget - analysis.calls, 0), room)
    if len(failed) > room:
        progress.warn(plan.unpaid_retries)
    return failed[: min(room, MAX_TASKS)]


def _require_working(workspace: Workspace, analysis: AnalysisRecord, needs: Needs) -> None:
    """No job watched these runs end, so a broken model is found only now."""
    runs = workspace.ledger.runs([analysis.model])
    if runs.output_names:
        require_returned(needs, runs.output_names)
    if len(runs) >= FAILURES_AT_FIRST and not runs.usable(tuple(needs)).any():
        errors = workspace.ledger.errors(analysis.model, 1).values()
        error = next(iter(errors), "It gave no finite value for a target.")
        raise broken(len(runs), error, "narrow the priors")
