"""A study with its results folder and its ledger: the steps that every command shares."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

from locum.problem.errors import InputError
from locum.store.records import digest
from locum.study.analyses.analysis import Analysis, Context, Setup, Steps
from locum.study.budgets import IndividualsBudget, Make, SharedBudget, in_turn
from locum.study.cea.origin import pass_on_verdict
from locum.study.jobs import ExecutionOptions, Job
from locum.study.provenance import inherited_check, read_upstream
from locum.study.publishing import require_free, write_report
from locum.study.results import ResultsFolder, make_folder
from locum.study.scenario_checks import (
    require_distinct_models,
)
from locum.study.spec.definition import Definition
from locum.study.spec.errors import with_flags
from locum.study.spec.loading import DRAFT
from locum.study.spec.models import dependencies, options_of
from locum.study.spec.schema import AnalysisKeys
from locum.study.study_checks import StudyChecks
from locum.study.unused_terms import unused_terms
from locum.study.verification import read_tested, update_verdicts
from locum.study.workspace import Workspace, open_workspace
from locum.workflows.dispatch import require_outputs
from locum.workflows.options import Options
from locum.workflows.progress import Progress
from locum.workflows.result import Result

RESUME = "Finished runs are kept. Run the same command again to go on from here."
NO_SIZES = (
    "there is a limit on individuals, but locum does not choose this model's size.\nAdd "
    'individuals = { input = "n_people", low = ..., high = ... }, or remove the limit.'
)
# The keys that `Options` takes.
CHOICES = (
    *("method", "emulator", "acquisition", "estimate", "discrepancy"),
    *AnalysisKeys.model_fields,
)
LIMITS = ("max_runs", "max_individuals")


@dataclass(frozen=True)
class Prepared:
    definition: Definition  # with the analysis's own model, if it has one
    options: Options
    setup: Setup

    @property
    def size_ranges(self) -> list[list[int]]:
        """Of each of its models whose size locum chooses."""
        studies = (self.definition, *(own for own, _ in self.setup.models))
        return [[own.low, own.high] for each in studies if (own := each.space.individuals)]


@dataclass
class Session:
    definition: Definition
    folder: ResultsFolder
    ledger: Path
    progress: Progress

    def prepare(
        self, analysis: Analysis, flags: Mapping[str, Any], asking: bool | None = None
    ) -> Prepared:
        """Check all that can be checked without a run. Flags that are not None override the keys.

        `asking` says whether the user is to run a model that locum cannot; by default, as before.
        """
        if analysis.prepare is None or analysis.keys is None:
            raise InputError(
                f"`locum {analysis.name}` reads a table, and makes no runs of a model."
            )
        definition = self.definition.for_analysis(analysis.name)
        if definition.simulator.chance == "real" and analysis.without_real_chance:
            raise InputError(
                f'{definition.place}: `locum {analysis.name}` does not work with chance = "real": '
                f"{analysis.without_real_chance}"
            )
        for warning in set(definition.warnings) - set(self.definition.warnings):
            self.progress.warn(warning)
        # As flags these may be 0, which makes no run.
        limits = {name: int(flags[name]) for name in LIMITS if flags.get(name) is not None}
        keys = definition.keys.get(analysis.name, analysis.keys())
        keys = with_flags(keys, {**flags, **dict.fromkeys(LIMITS)}).model_copy(update=limits)
        by_hand = not definition.simulator.kinds and (asking or self._is_told(definition))
        chosen = {name: getattr(keys, name) for name in CHOICES if hasattr(keys, name)}
        options = options_of(definition, by_hand, command=analysis.name, **chosen)
        setup = analysis.prepare(definition, keys, options)
        require_distinct_models(own for own, _ in setup.models)
        definition = definition.needing(setup.needs)
        if (table := definition.table) and not options.has_simulator:
            require_outputs(
                setup.needs, definition.output_names(table.output_names), f"{table.name} has"
            )
        prepared = Prepared(definition, options, setup)
        if options.max_individuals is not None and not prepared.size_ranges:
            raise InputError(f"{definition.place}: {NO_SIZES}")
        return prepared

    def start(self, analysis: Analysis, seed: int) -> Context:
        """What an analysis sets out from."""
        if self.definition.draft:
            raise InputError(f"{self.definition.source}: {DRAFT}")
        require_free(self.folder, analysis)
        names = analysis.after(self.definition)
        if not ((names or analysis.tests) and self.folder.path.is_dir()):
            return Context(
                seed, {n: read_upstream(self.folder, n) for n in names}, self.progress.say
            )
        with self.folder.locked():
            update_verdicts(self.definition, self.folder)
            tested = read_tested(self.folder, analysis.tests)
            upstream = {name: read_upstream(self.folder, name) for name in names}
        return Context(seed, upstream, self.progress.say, tested)

    def settle(self, checks: StudyChecks, context: Context) -> tuple[Workspace, Context]:
        """Test what has changed. The user hears of any doubt before the analysis's own runs."""
        workspace = checks.before(list(context.upstream))
        now = self.start(checks.analysis, context.seed).upstream
        for name, each in now.items():
            if each.summary and not each.summary["trusted"]:
                self.progress.warn(inherited_check(name, each.summary).finding)
        upstream = {n: replace(u, summary=now[n].summary) for n, u in context.upstream.items()}
        return workspace, replace(context, upstream=upstream)

    def checks(
        self,
        analysis: Analysis,
        prepared: Prepared,
        workspace: Workspace,
        jobs: Sequence[Job],
        seed: int,
        execution: ExecutionOptions | None = None,
    ) -> StudyChecks:
        study = (self.definition, self.folder, self.look, analysis, workspace)
        most, total = prepared.options.max_individuals, prepared.setup.budget
        is_limited = prepared.options.max_runs is not None or most is not None
        jobs = [replace(job, max_individuals=most) for job in jobs]
        if prepared.setup.shares_budget:
            jobs = [replace(job, budget=min(job.budget, total)) for job in jobs]
        # Not a job's id: to begin the job here would change the ids, from which seeds are made.
        asker = digest([analysis.name, workspace.basis(), seed, [job.identity for job in jobs]])
        return StudyChecks(*study, jobs, execution, is_limited, seed, self.progress, asker)

    def shared_budget(
        self, prepared: Prepared, workspace: Workspace, seed: int, together: bool = False
    ) -> SharedBudget | None:
        if not prepared.setup.shares_budget:
            return None
        workspace_of = partial(self.workspace_of, workspace=workspace, seed=seed)
        name, total = prepared.options.command, prepared.setup.budget
        return SharedBudget(name, total, workspace_of, seed, together)

    def individuals_budget(
        self, prepared: Prepared, workspace: Workspace, seed: int
    ) -> IndividualsBudget:
        workspace_of = partial(self.workspace_of, workspace=workspace, seed=seed)
        options = prepared.options
        return IndividualsBudget(options.command, options.max_individuals, workspace_of, seed)

    def report(self, formats: Sequence[str] = ()) -> Path:
        with self.folder.locked():
            for finding in update_verdicts(self.definition, self.folder):
                self.progress.warn(finding)
            self.folder.keep_terms(self.definition.terms)
            for warning in unused_terms(self.definition, self.folder, self.ledger):
                self.progress.warn(warning)
            pass_on_verdict(self.folder)
            return write_report(self.folder, self.definition.title, formats)

    @contextmanager
    def look(self, seed: int, definition: Definition | None = None) -> Iterator[Workspace]:
        with open_workspace(definition or self.definition, self.ledger, seed, job=False) as found:
            yield found

    @contextmanager
    def job(
        self,
        seed: int,
        definition: Definition | None = None,
        asking: bool = False,
        tests: bool = False,
    ) -> Iterator[Workspace]:
        """With `tests`, the caller tests any change to the model before it warns of it."""
        definition, is_new = definition or self.definition, not self.ledger.exists()
        if definition.simulator.version is None:
            place = f"{definition.place}.depends"
            self.folder.require_unwatched(dependencies(definition), self.ledger, place)
        try:
            with open_workspace(definition, self.ledger, seed, True, asking) as workspace:
                make_folder(self.folder.path)
                if is_new:
                    self.progress.note(f"Runs are kept in {self.ledger}")
                for change in [] if tests else workspace.changes():
                    self.progress.warn(change)
                with self.progress.showing(), self.progress.warning_once():
                    yield workspace
        except KeyboardInterrupt as interrupt:
            interrupt.add_note(RESUME)
            raise

    def workspace_of(
        self, job: Job, workspace: Workspace, seed: int
    ) -> AbstractContextManager[Workspace]:
        """That of the job's scenario and model, while `workspace` holds the ledger's lock."""
        if job.scenario:
            own = self.definition.scenarios[job.scenario].for_analysis(job.owner or job.command)
            return self.look(seed, own.needing([*workspace.definition.also_needed, *job.needs]))
        own = self.definition.for_analysis(job.owner) if job.owner else workspace.definition
        if own is workspace.definition:
            return nullcontext(workspace)
        return self.look(seed, own.needing(job.needs))

    def _is_told(self, definition: Definition) -> bool:
        """With no model named, a table of runs stands alone until `ask` adds to it."""
        if definition.table is None or not self.ledger.exists():
            return definition.table is None
        with self.look(definition.seed, definition) as workspace:
            return workspace.model is not None


def advance(
    steps: Steps,
    jobs: Sequence[Job],
    make: Make,
    budget: SharedBudget | None,
    sizes: IndividualsBudget,
    conclude: bool = True,
) -> Result | None:
    """Make each job that the analysis yields, from `jobs` on. None if one does not finish."""
    while jobs or conclude:
        for job in jobs:  # so that none spends what a later one already has
            sizes.account(job)
        if (outcomes := (budget.in_turn if budget else in_turn)(jobs, make)) is None:
            return None
        try:
            jobs = steps.send(outcomes)
        except StopIteration as end:
            return end.value
    return None
