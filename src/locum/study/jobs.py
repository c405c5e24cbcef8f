"""An analysis that is ready to start, and where its runs are made."""

import time
from collections.abc import Collection, Iterator, Mapping
from contextlib import ExitStack, closing, contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from locum.problem.errors import InputError
from locum.problem.limits import DESIGN_RUNS
from locum.problem.space import Domain
from locum.simulators.closures import ignoring_own_changes
from locum.simulators.executor import Executor, local_executor
from locum.store.records import ASKED, IN_SCENARIO, AnalysisRecord
from locum.study import job_arrays
from locum.study.analyses import ANALYSES
from locum.study.spec.definition import Definition
from locum.study.spec.input_names import misspelling_warnings
from locum.study.spec.models import dependencies, simulator_of, try_loading
from locum.study.workspace import Workspace
from locum.workflows.dispatch import Dispatcher, Needs
from locum.workflows.driver import EARLY, Outcome, Plan, drive, next_runs
from locum.workflows.progress import Progress
from locum.workflows.size_trials import Picks, SizeTrials
from locum.workflows.strategy import NO_SIMULATOR, Strategy

USUAL_BATCH = 4  # so that up to four workers give a fast model the same result as one
# A proposal is built whole in memory, so a batch beyond the budget is cut to it. It is never cut
# below this, so that raising a tiny budget later gives the result that the larger one would have.
MIN_BATCH_LIMIT = 100
ORPHAN_SECONDS = 0.2  # between looks at the runs of a killed job
# Analyses stand in the order in which they can run, so these are the jobs that may use a posterior.
LATER_COMMANDS = tuple(f"{name}*" for name in [*ANALYSES][[*ANALYSES].index("calibrate") + 1 :])


@dataclass(frozen=True)
class Job:
    command: str
    strategy: Strategy
    domain: Domain
    needs: Needs
    identity: Mapping[str, Any]  # what makes it this job; the budget and batch are no part of it
    budget: int
    batch: int | None = None  # None unless the user chose one
    usual_batch: int = USUAL_BATCH
    arms: tuple[str, ...] = ()  # see `Plan.arms`
    replicate: str | None = EARLY  # see `Plan.replicate`
    own_seeds: bool = False  # each run gets a seed of its own, even if the study has a common one
    owner: str | None = None  # another analysis, whose model it runs as that one would
    all_outputs: bool = False  # its result rests on every output, and not only on `needs`
    retry_only: Collection[str] | None = None  # see `Plan.retry_only`
    scenario: str | None = None  # it runs under this one of `Definition.scenarios`
    hides_scenarios: bool = False  # see `Plan.hides_scenarios`
    picks: Picks = tuple  # see `Plan.picks`
    max_individuals: int | None = None  # its share of the analysis's; see study/budgets.py

    @property
    def name(self) -> str:
        """Its command in the ledger."""
        return f"{self.command}{IN_SCENARIO}{self.scenario}" if self.scenario else self.command

    def begin(self, workspace: Workspace, seed: int) -> tuple[Plan, AnalysisRecord]:
        limit = min(max(self.budget, MIN_BATCH_LIMIT), DESIGN_RUNS.maximum)
        renaming = workspace.definition.renaming(() if self.all_outputs else self.needs)
        named: dict[str, Any] = {"columns": renaming} if renaming else {}
        if own := self.domain.individuals:
            named["individuals"] = own.input  # and not the range, which may change freely
            if self._hides_small_runs(workspace):
                named["smallest"] = own.low
        record = workspace.begin(self.name, {**self.identity, **named, "seed": seed})
        most = self.max_individuals
        plan = Plan(
            self.strategy,
            self.domain,
            seed,
            max(self.budget - workspace.probes_paid_by(record.id), 0),
            min(self.batch or self.usual_batch, limit),
            workspace.tables,
            retry_only=self.retry_only,
            overlap=self.batch is None,
            arms=self.arms,
            replicate=None if self.own_seeds else self.replicate,
            stochastic=workspace.definition.simulator.stochastic,
            needs=tuple(self.needs),
            hides_scenarios=self.hides_scenarios,
            max_individuals=most and max(most - workspace.individuals_probed_by(record.id), 0),
            picks=self.picks,
            smallest=named.get("smallest", 0),
            later=LATER_COMMANDS,
        )
        return plan, record

    def _hides_small_runs(self, workspace: Workspace) -> bool:
        assert self.domain.individuals is not None
        model = workspace.in_use[-1]
        made = workspace.ledger.replicates(AnalysisRecord(0, self.name, model, 0, None, 0, {}))
        tried = (self.arms, tuple(self.needs), self.domain.comparable(made), self.picks)
        return SizeTrials(self.domain, self.domain.individuals, *tried).hides_small_runs

    def record(self, workspace: Workspace, seed: int) -> AnalysisRecord:
        """How far it has come."""
        return self.begin(workspace.with_own_seeds() if self.own_seeds else workspace, seed)[1]


@dataclass(frozen=True)
class ExecutionOptions:
    """With none of the first three, the study's `[cluster]`, or else one local worker."""

    workers: int | None = None
    scheduler: Any = None  # Dask's: an address, a scheduler file, a cluster or a client
    detach: bool = False
    retry_failed: bool = False

    def __post_init__(self) -> None:
        if self.detach and self.scheduler is not None:
            raise InputError("--detach submits to Slurm and --scheduler to Dask. Choose one.")

    def is_local(self, definition: Definition) -> bool:
        has_cluster = self.workers is None and definition.cluster is not None
        return not (self.detach or self.scheduler is not None or has_cluster)


def require_loadable(definition: Definition, execution: ExecutionOptions) -> None:
    """Raise as a job on this model would, before its first run."""
    if simulator := simulator_of(definition):
        simulator.files()
        dependencies(definition)
        if execution.is_local(definition):
            simulator.neighbours()


def run_job(
    workspace: Workspace, job: Job, execution: ExecutionOptions, seed: int, progress: Progress
) -> Outcome | None:
    """Make the analysis's runs. None if they are detached, and some are still to come."""
    workspace = workspace.with_own_seeds() if job.own_seeds else workspace
    plan, analysis = job.begin(workspace, seed)
    plan = replace(plan, retry_failed=execution.retry_failed)
    if workspace.model is None:
        workspace.ledger.mark(analysis, NO_SIMULATOR)
        return Outcome.of(workspace.runs(), {}, NO_SIMULATOR)
    if not analysis.steps and (
        odd := len(runs := workspace.runs()) - len(job.domain.comparable(runs))
    ):
        progress.warn(f"{odd} run(s) were made with another set of inputs, and are not used.")
    if workspace.simulator is None:
        return _as_told(workspace, plan, analysis)
    if job_arrays.still_out(workspace, execution.detach, progress):
        return None
    if asked := len(workspace.ledger.handed().get(ASKED, ())):
        progress.warn(f"{asked} run(s) are out through `locum ask`, and may be made again here.")
    if execution.detach:
        if running := workspace.spool.recover(workspace.ledger):
            progress.note(f"{running} run(s) that an earlier job left are still going.")
            return None
        _inspect(workspace, False, progress)
        return job_arrays.submit(
            workspace, plan, job.begin(workspace, seed)[1], job.needs, progress
        )
    with dispatching(workspace, execution, job.needs, progress) as dispatcher:
        return drive(plan, job.begin(workspace, seed)[1], dispatcher)  # with any orphans' calls


@contextmanager
def dispatching(
    workspace: Workspace, execution: ExecutionOptions, needs: Needs, progress: Progress
) -> Iterator[Dispatcher]:
    _await_orphans(workspace, progress)
    with ExitStack() as stack:
        executor = stack.enter_context(closing(_executor(workspace, execution, progress, stack)))
        yield Dispatcher(workspace.ledger, executor, workspace.spool, progress, needs)


def _as_told(workspace: Workspace, plan: Plan, analysis: AnalysisRecord) -> Outcome:
    """Where an analysis stands whose runs come through `ask` and `tell`."""
    ledger = workspace.ledger
    if analysis.steps:
        found = next_runs(replace(plan, overlap=False), analysis, ledger, 1)
        if isinstance(found, Outcome):
            return found
        analysis = next(each for each in ledger.analyses() if each.id == analysis.id)
    outcome = Outcome.of(plan.runs(ledger, analysis), analysis.notes, NO_SIMULATOR)
    return replace(outcome, trials=plan.trials(ledger, analysis))


def _await_orphans(workspace: Workspace, progress: Progress) -> None:
    """The workers of a killed job finish the runs that they hold. Those are not made twice."""
    told = 0
    while running := workspace.spool.recover(workspace.ledger):
        if running != told:
            progress.say(f"Waiting for {running} run(s) that an earlier job left running")
        told = running
        time.sleep(ORPHAN_SECONDS)


def _inspect(workspace: Workspace, local: bool, progress: Progress) -> list[Path]:
    """Load the model here, and return the code that it brings in."""
    simulator = workspace.work.simulator
    simulator.files()  # a file that is missing is bad input anywhere
    try:
        neighbours, warnings = try_loading(workspace.definition, simulator)
    except InputError as error:
        if local:
            raise
        neighbours, warnings = (
            [],
            [f"{error}\nThat does no harm if the cluster's nodes can load it."],
        )
    for warning in [*warnings, *misspelling_warnings(workspace.definition)]:
        progress.warn(warning)
    return neighbours


def _executor(
    workspace: Workspace, execution: ExecutionOptions, progress: Progress, stack: ExitStack
) -> Executor:
    definition, work = workspace.definition, workspace.work
    simulator, cluster = work.simulator, definition.cluster
    local = execution.is_local(definition)
    neighbours = _inspect(workspace, local, progress)
    if local:
        if callable((spec := definition.simulator).python) and spec.version is None:
            stack.enter_context(ignoring_own_changes(spec.python))
        return local_executor(work, execution.workers or 1)

    from locum.simulators import dask
    from locum.simulators.dask_worker import Bundle

    bundle = Bundle.of(
        simulator.folder, {*simulator.files(), *neighbours, *dependencies(definition)}
    )
    if execution.scheduler is not None or cluster is None:
        client = stack.enter_context(dask.connected(execution.scheduler))
        return dask.DaskExecutor(client, work, bundle)
    progress.say(f"Submitting {cluster.jobs} job(s); their logs go in {workspace.cluster_folder}")
    keys, place = dict(cluster), f"{definition.source}, cluster"
    client = stack.enter_context(dask.started(keys, workspace.cluster_folder, place, progress.warn))
    return dask.DaskExecutor(client, work, bundle, keys)
