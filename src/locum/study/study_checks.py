"""The checks on the study that take real runs: on changes before an analysis, on inputs after."""

from collections.abc import Callable, Mapping, Sequence
from contextlib import AbstractContextManager, suppress
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd

from locum.problem.errors import InputError
from locum.problem.runs import Runs
from locum.problem.target_rows import with_dispersion
from locum.report.stored_result import read_result
from locum.store.ledger import Ledger
from locum.study.analyses.analysis import Analysis, Upstream, analysis_named
from locum.study.changes import ChangeTest, JudgedChange
from locum.study.held_parameters import HeldParameters
from locum.study.idle_inputs import idle_input_warnings
from locum.study.jobs import ExecutionOptions, Job
from locum.study.probes import Prober
from locum.study.provenance import (
    UP_TO_DATE,
    read_upstream,
    record_change,
    versions_to_test,
    with_carried_runs,
)
from locum.study.results import ResultsFolder
from locum.study.spec.definition import Definition
from locum.study.workspace import PROBING, Workspace
from locum.workflows.driver import Outcome
from locum.workflows.progress import Progress
from locum.workflows.result import Result
from locum.workflows.sample_emulation.sample import ParameterSample
from locum.workflows.strategy import BUDGET, CONVERGED


@dataclass
class StudyChecks:
    """For one command, which holds the ledger's lock through `workspace`."""

    study: Definition
    folder: ResultsFolder
    look: Callable[[int, Definition], AbstractContextManager[Workspace]]  # for another model
    analysis: Analysis
    workspace: Workspace
    jobs: Sequence[Job]  # those that the analysis starts with
    execution: ExecutionOptions | None  # None if no run may be made, as for `ask`
    is_limited: bool  # the user has set the budget
    seed: int
    progress: Progress
    asker: str  # see `Prober.asker`
    _harmless: list[JudgedChange] = field(default_factory=list)
    _carried: list[JudgedChange] = field(default_factory=list)
    _has_scenarios: bool = False  # an input that is idle in the base case may then act in one

    @property
    def job(self) -> Job:
        """The one whose budget pays."""
        return self.jobs[0]

    def probes_in(self, ledger: Ledger) -> int:
        """The runs that these checks have made, over all resumptions."""
        records = ledger.analyses(PROBING)
        return sum(each.calls for each in records if each.notes.get("asker") == self.asker)

    def before(self, rests_on: Sequence[str]) -> Workspace:
        """Test what has changed since these results, and since the job's own earlier runs.

        Returns the workspace in which the job reads the runs that are carried over.
        """
        workspace = self.workspace
        set_aside = workspace.changes(untested=self.execution is None or not self.analysis.premises)
        for name in rests_on:
            with suppress(InputError):  # its model is not at hand, so it stays outdated
                self._test_result(analysis_named(name))
        if workspace.model and self.analysis.premises and not self.job.scenario:
            workspace = self._test_runs()
        if all(each.old.model == workspace.model for each in (*self._harmless, *self._carried)):
            for warning in set_aside:
                self.progress.warn(warning)
        return workspace

    def in_scenario(self, job: Job, workspace: Workspace) -> Workspace:
        """As `before`, for a job under a scenario. An edit may act there and nowhere else."""
        if not (job.scenario and workspace.model):
            return workspace
        self._has_scenarios = True
        own = replace(self, workspace=workspace, jobs=[job], _carried=[])
        workspace, known = own._test_runs(), {each.finding for each in self._carried}
        self._carried += [each for each in own._carried if each.finding not in known]
        return workspace

    def _test_runs(self) -> Workspace:
        workspace, job = self.workspace, self.job
        record, needed = job.begin(workspace, self.seed)[1], () if job.all_outputs else job.needs
        deliberate = scenario.changed if (scenario := workspace.definition.scenario) else ()
        test = ChangeTest(workspace, job.name, job.domain, tuple(needed), deliberate)
        if record.stopped != CONVERGED:
            posterior = read_upstream(self.folder, self.analysis.name).product
            for change in test.run(self._prober(), posterior):
                if not record.steps:
                    self.progress.warn(change.finding)
            test.go_on(record)
        self._carried = test.harmless_changes()
        return workspace.carrying(test.carried())

    def after(self, result: Result, outcome: Outcome, upstream: Mapping[str, Upstream]) -> Result:
        """With what was carried over, and warnings on held parameters and idle inputs."""
        assert self.analysis.premises is not None
        workspace, job = self.workspace, self.job
        result = with_carried_runs(result, self._carried, workspace.in_use[-1])
        record = job.begin(workspace, self.seed)[1]
        if outcome.stopped == BUDGET and (paid := workspace.probes_paid_by(record.id)):
            result = result.adding(
                cautions=[f"{paid} of its runs went to test the study's inputs."]
            )
        # Later runs must not lead a finished analysis to other probes.
        runs = outcome.seen if outcome.stopped == CONVERGED else outcome.runs
        prober = self._prober(spent=record.calls)
        for name, each in upstream.items():
            checks = each.summary.get("checks", ())
            is_outdated = any(c["name"] == UP_TO_DATE and not c["passed"] for c in checks)
            if self.analysis.sample and not is_outdated:  # then samples miss for another reason
                result = self._with_held(result, analysis_named(name), runs, prober)
        premises = analysis_named(job.command).premises if job.scenario else self.analysis.premises
        is_fit = premises is not None and premises(workspace.definition).targets is not None
        by_emulator = not (is_fit or self._has_scenarios)
        idle, cautions = idle_input_warnings(
            self.study, workspace, prober, job.domain, runs, by_emulator
        )
        return result.adding(cautions=cautions, details={"idle_inputs": idle} if idle else {})

    def _prober(self, spent: int = 0) -> Prober:
        payer, most = None, self.job.max_individuals
        if self.is_limited:
            plan, record = self.job.begin(self.workspace, self.seed)
            payer = record.id
            most = most and most - int(plan.account(self.workspace.ledger, record).spent)
        allowance = self.job.budget - spent
        return Prober(self.asker, payer, allowance, self.execution, self.seed, self.progress, most)

    def _test_result(self, analysis: Analysis) -> None:
        """Test whether an outdated fit still holds. What is found goes in its summary."""
        stored, definition = read_upstream(self.folder, analysis.name), self.study
        if not any(check["name"] == UP_TO_DATE for check in stored.summary.get("checks", ())):
            return
        assert analysis.premises is not None
        own = definition.for_analysis(analysis.name)
        premises = analysis.premises(own)
        if premises.targets is None:
            return
        with self.look(stored.summary["seed"], own) as workspace:
            test = ChangeTest(workspace, analysis.name, premises.domain, premises.targets.outputs)
            models = [model for model in workspace.ledger.counts() if test.is_akin(model)]
            if not (then := versions_to_test(definition, analysis, stored.summary, models)):
                return
            failed = test.run(self._prober(), stored.product, then)
            harmless = [change for change in test.harmless_changes() if change.old in then]
        self._harmless += harmless
        for change in (harmless or failed)[:1]:
            record_change(definition, self.folder, analysis, test.now, change)
            if change.harmless:
                self.progress.note(f"The {analysis.product} stands. {change.finding}")

    def _with_held(self, result: Result, fit: Analysis, runs: Runs, prober: Prober) -> Result:
        """With a warning if parameters that the `fit` held, and the sample varies, move targets."""
        assert fit.premises is not None and self.analysis.sample is not None
        own, domain = self.study.for_analysis(fit.name), self.job.domain
        premises = fit.premises(own)
        held = [name for name in domain.varied if name in premises.domain.held]
        if not held or premises.targets is None:
            return result
        targets = premises.targets
        if targets.is_estimated.any():  # the posterior's own estimates stand in its fit.csv
            table = read_result(self.folder.path / fit.name).table("fit")
            if table is not None and len(table) == len(targets) and "dispersion" in table.names:
                targets = with_dispersion(targets, table.numbers("dispersion"))
        targets = targets.take(~targets.validate & targets.has_departures)
        if not len(targets):
            return result
        sample = pd.DataFrame(result.tables[self.analysis.sample][list(domain.varied)])
        shared = None  # the analysis's runs, if they are calls of the fit's model at the samples
        if own.owner == self.workspace.definition.owner and not self.job.arms:
            remoteness = ParameterSample(sample.to_numpy(), 0).remoteness(
                runs.points(domain.varied)
            )
            shared = runs.take(np.asarray(remoteness == 0) & domain.at_held_values(runs))
        try:
            with self.look(self.seed, own) as workspace:
                parameters = HeldParameters(workspace, premises.domain, targets, sample, held)
                cautions, details = parameters.review(shared, prober)
        except InputError as error:  # the calibration's model is not at hand
            untested = f"No run tested whether held parameters move the targets. {error}"
            return result.adding(cautions=[untested])
        return result.adding(cautions=cautions, details=details)
