"""Run any row of the table of analyses: make its jobs, check its result, and store it."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from locum.files.category_columns import with_values
from locum.store.records import digest
from locum.study.analyses.analysis import Analysis, Context
from locum.study.budgets import IndividualsBudget, SharedBudget
from locum.study.cea.origin import label_samples
from locum.study.jobs import ExecutionOptions, Job, require_loadable, run_job
from locum.study.probes import Detached
from locum.study.provenance import inherited_check, stored_premises
from locum.study.publishing import files_of, publish, writers_of
from locum.study.requests import REQUEST, options_mark
from locum.study.scenario_checks import EndedJob, individuals_behind, with_checks_on_models
from locum.study.session import Prepared, Session, advance
from locum.study.spec.models import model_of, software_of
from locum.study.study_checks import StudyChecks
from locum.study.verdicts import Judged
from locum.study.verification import update_verdicts
from locum.study.workspace import Workspace
from locum.workflows.driver import Outcome
from locum.workflows.result import Result
from locum.workflows.strategy import CONVERGED, NO_SIMULATOR


def analyse(
    session: Session,
    analysis: Analysis,
    flags: Mapping[str, Any],
    execution: ExecutionOptions,
    seed: int,
    alone: bool = True,
) -> Judged | None:
    """Make the runs, and write the results. None while detached runs are still to come.

    Unless it is `alone`, it writes no report, and also awaits the runs that are made by hand.
    """
    context, prepared = session.start(analysis, seed), session.prepare(analysis, flags)
    for further, _ in prepared.setup.models:
        require_loadable(further, execution)
    steps = prepared.setup.run(context)
    first = next(steps)  # it may refuse an earlier result, and then no file is made
    summary = None
    with suppress(Detached), session.job(seed, prepared.definition, tests=True) as opened:
        checks = session.checks(analysis, prepared, opened, first, seed, execution)
        workspace, context = session.settle(checks, context)
        budget = session.shared_budget(prepared, workspace, seed)
        sizes = session.individuals_budget(prepared, workspace, seed)
        jobs = _Jobs(session, prepared, workspace, checks, budget, sizes, execution, seed, alone)
        if (concluded := advance(steps, first, jobs.make, budget, sizes)) is None:
            return None
        if analysis.tests:
            result = concluded.adding(details={"title": session.definition.title, "seed": seed})
        else:
            result = jobs.checked(concluded, first, context)
            result = _with_provenance(result, analysis, context, workspace, jobs.outcomes[0])
        options = options_mark(session.definition, analysis, flags)
        result = jobs.with_request(result, first, options)
        whole = [p.names[0] for p in prepared.definition.space.parameters if p.integer]
        result = result.adding(tables={n: with_values(t, whole) for n, t in result.tables.items()})
        summary = _store(session, analysis, result, jobs.stopped, alone)
    if summary is None:
        return None
    for warning in summary["warnings"]:
        session.progress.warn(warning)
    return analysis.present(result, summary)


@dataclass
class _Jobs:
    """Makes the jobs of one analysis, and keeps what each gave and cost."""

    session: Session
    prepared: Prepared
    workspace: Workspace
    checks: StudyChecks
    budget: SharedBudget | None
    sizes: IndividualsBudget
    execution: ExecutionOptions
    seed: int
    alone: bool
    _ended: dict[str, EndedJob] = field(default_factory=dict)  # by a digest of the job
    _calls: list[int] = field(default_factory=list)  # that each job's budget has paid for
    _made: dict[int, int] = field(default_factory=dict)  # for this analysis, by the id of a job

    @property
    def outcomes(self) -> list[Outcome]:
        return [each.outcome for each in self._ended.values()]

    @property
    def stopped(self) -> str:
        """Why the first job that did not converge stopped, if there is one."""
        return next((o.stopped for o in self.outcomes if o.stopped != CONVERGED), CONVERGED)

    def make(self, job: Job) -> Outcome | None:
        progress = self.session.progress
        if job.scenario:
            progress.say(f"Working on {job.scenario}")
        job = self.sizes.limited(job)
        with self.session.workspace_of(job, self.workspace, self.seed) as own:
            own = self.checks.in_scenario(job, own)
            outcome = run_job(own, job, self.execution, self.seed, progress)
            self.sizes.account(job)
            record = job.record(own, self.seed)
            self._calls.append(record.calls + own.probes_paid_by(record.id))
            earlier = self.budget.paid_by_others.get(record.id, 0) if self.budget else 0
            self._made[record.id] = record.calls - earlier
            is_told = own.model is not None and own.simulator is None
        if not outcome or (is_told and not self.alone and outcome.stopped == NO_SIMULATOR):
            return None
        # A job that is given more of a shared budget ends twice, and the later end counts.
        ended = EndedJob(job, own.definition, own.model, outcome)
        self._ended[digest([job.name, job.identity])] = ended
        return outcome

    def checked(self, result: Result, first: Sequence[Job], context: Context) -> Result:
        """With the checks on the models and the study. Probes get what the jobs left unspent."""
        checks, job = self.checks, first[0]
        ended, options = [*self._ended.values()], self.prepared.options
        result = with_checks_on_models(result, ended, options, checks.analysis.mark_doubts)
        if self.budget:
            checks.jobs = [self.sizes.limited(self.budget.limited(job))]
        else:
            rest = replace(job, budget=max(job.budget - sum(self._calls[1:]), 0))
            checks.jobs = [self.sizes.limited(rest), *first[1:]]
        with self.session.workspace_of(job, self.workspace, self.seed) as own:
            if job.scenario:
                checks.workspace = own
            return checks.after(result, self.outcomes[0], context.upstream)

    def with_request(self, result: Result, first: Sequence[Job], options: str) -> Result:
        """With what was asked for and spent, by which `locum all` knows whether to run it again."""
        prepared, sizes = self.prepared, self.sizes
        probes = self.checks.probes_in(self.workspace.ledger)
        request = {
            "options": options,
            "max_runs": prepared.options.budget(prepared.setup.budget),
            "calls": sum(self._made.values()) + probes,
            "pilots": result.pilots,
            "probes": probes,
            "files": list(writers_of(result)),
        }
        if prepared.size_ranges:
            for job in first[:1]:  # it pays for the probes; a verification may have no job
                sizes.account(job)
            request |= {"max_individuals": sizes.total, "individuals": sizes.spent}
            request |= {"sizes": prepared.size_ranges}
            total = individuals_behind(result, [*self._ended.values()])
            result = result.adding(details={"individuals": total})
        return result.adding(details={REQUEST: request})


def _with_provenance(
    result: Result, analysis: Analysis, context: Context, workspace: Workspace, outcome: Outcome
) -> Result:
    """The model is the one that the job opened with, even if its file has been edited since."""
    assert analysis.premises is not None
    definition, seed = workspace.definition, context.seed
    model = workspace.model or model_of(definition, None, seed)
    details = {
        "title": definition.title,
        "study": Path(definition.source).name,
        "seed": seed,
        "premises": stored_premises(definition, analysis.premises(definition), model),
        "basis": workspace.basis(outcome.runs),
        "model": workspace.basis(),
        "software": software_of(definition),
    }
    inherited = [inherited_check(name, each.summary) for name, each in context.upstream.items()]
    marks = zip(inherited, context.upstream.values(), strict=True)
    details |= {check.name: each.mark for check, each in marks}
    cautions = [
        f"{name}/{file} was changed after locum wrote it. This result uses the draws as they now "
        f"stand, which no check has seen. `locum {name}` writes them again; no run is repeated."
        for name, each in context.upstream.items()
        for file in each.edited
    ]
    result = replace(result, checks=(*inherited, *result.checks))
    return result.adding(cautions=cautions, details=details)


def _store(
    session: Session, analysis: Analysis, result: Result, stopped: str, alone: bool
) -> dict[str, Any]:
    """Returns the summary as it then stands, since a verification may bear on it."""
    folder = session.folder
    with folder.locked():
        publish(folder, analysis.name, files_of(analysis), result, stopped)
        if alone:
            session.progress.say("Writing the report")
            session.report()
        else:
            update_verdicts(session.definition, folder)
        summary = folder.summary(analysis.name)
        label_samples(result.tables, analysis.name, folder)
    return summary
