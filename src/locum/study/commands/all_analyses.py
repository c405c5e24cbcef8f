"""`locum all`: every analysis that the study declares, in order, where it is out of date."""

import textwrap
from collections.abc import Sequence
from contextlib import closing, suppress
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from locum.problem.errors import InputError, LocumError
from locum.problem.runs import ERROR, LOST
from locum.store.ledger import Ledger
from locum.store.records import IMPORTED
from locum.study.analyses.analysis import Analysis, analysis_named
from locum.study.commands.analyse import analyse
from locum.study.commands.ask_tell import ask
from locum.study.jobs import ExecutionOptions, require_loadable
from locum.study.overall import ALL, declared_in_order, record_all
from locum.study.provenance import UP_TO_DATE
from locum.study.publishing import require_free, stored_analyses
from locum.study.requests import REQUEST, unmet_request
from locum.study.results import SUMMARY
from locum.study.session import NO_SIZES, Prepared, Session
from locum.study.spec.loading import DRAFT
from locum.study.verdicts import Judged
from locum.study.verification import read_tested, update_verdicts
from locum.workflows.strategy import BUDGET, CONVERGED, NO_SIMULATOR

DONE, SKIPPED, WAITING, NOT_STARTED = "done", "skipped", "waiting", "not started"
SPENT = "{} is spent; raise it"


@dataclass(frozen=True, repr=False, eq=False)
class AllResults(Judged):
    summary: dict[str, Any]

    @property
    def analyses(self) -> pd.DataFrame:
        """A row for each: `analysis`, `state`, `reason`, `new_runs` and `trusted`."""
        return pd.DataFrame(self.summary["analyses"])

    def _describe(self) -> str:
        rows = self.summary["analyses"]
        width = max(len(name) for name in ["analysis", *self.analyses.analysis]) + 2
        lines = [f"{'analysis':<{width}}{'state':<13}trusted  new runs  why"]
        for row in rows:
            verdict = ("yes" if row["trusted"] else "NO") * (row["state"] in (DONE, SKIPPED))
            start = f"{row['analysis']:<{width}}{row['state']:<13}{verdict or '-':<7}"
            lines.append(f"{start}{row['new_runs']:>10,}  {row['reason']}")
        if self.trusted:
            verdict = "Trusted: every analysis passed every check."
        elif any(row["state"] not in (DONE, SKIPPED) for row in rows):
            verdict = "NOT FINISHED. Run `locum all` again to go on; no run is repeated."
        else:
            names = ", ".join(row["analysis"] for row in rows if not row["trusted"])
            verdict = f"NOT TRUSTED: {names}. Read the warnings before you use their figures."
        new, runs = sum(row["new_runs"] for row in rows), self.summary["runs"]
        tally = f"{new:,} new run(s), and {runs:,} in all."
        decisions = [textwrap.fill(each, 88) for each in self.summary["decision"]]
        return "\n\n".join([verdict, "\n".join(lines), tally, *decisions])


@dataclass
class AllAnalyses:
    session: Session
    max_runs: int | None  # for all the analyses together, over all resumptions
    batch: int | None
    execution: ExecutionOptions
    seed: int
    max_individuals: int | None = None  # like `max_runs`
    _steps: list[dict[str, Any]] = field(default_factory=list)
    _wanted: int = 0  # rows, if the user is to make the runs
    _asked: pd.DataFrame | None = None

    def run(self, formats: Sequence[str]) -> AllResults | None:
        """None while detached runs are still to come."""
        waiting = self._work(formats)
        if waiting and not waiting.options.by_hand:
            self._keep_report_current(formats)
            return None
        self._finish(formats)
        summary = self.session.folder.summary(ALL)
        for step, check in zip(summary["analyses"], summary["checks"], strict=True):
            if step["state"] == SKIPPED and not step["trusted"]:  # the others have just warned
                self.session.progress.warn(check["finding"])
        self._warn_of_leftovers()
        self._warn_of_shared_budget()
        return AllResults(summary)

    def ask(self, count: int) -> pd.DataFrame:
        """Runs for the first analysis that needs some. Those before it are concluded."""
        self._wanted = count
        if self._work(()):
            self._keep_report_current(())
        else:
            self._finish(())
        if self._asked is None:
            return pd.DataFrame(columns=["run_id", *self.session.definition.input_names, "seed"])
        return self._asked

    def _work(self, formats: Sequence[str]) -> Prepared | None:
        """Take the analyses in turn. Returns the one whose runs are awaited, if any."""
        prepared = self._prepare()
        self._steps = [
            {"analysis": name, "state": NOT_STARTED, "reason": "", "new_runs": 0}
            for name in prepared
        ]
        try:
            for index, (step, own) in enumerate(zip(self._steps, prepared.values(), strict=True)):
                self._take(step, own, self._steps[:index])
                if step["state"] not in (DONE, SKIPPED):
                    return own if step["state"] == WAITING else None
        except (LocumError, KeyboardInterrupt):
            with suppress(LocumError):  # the first failure is the one to report
                self._keep_report_current(formats)
            raise
        return None

    def _prepare(self) -> dict[str, Prepared]:
        """Raises for all that is wrong and that can be known without a run."""
        session, study = self.session, self.session.definition
        if study.draft:
            raise InputError(f"{study.source}: {DRAFT}")
        if not (declared := declared_in_order(study)):
            raise InputError(
                f"{study.source}: this declares no analysis.\nAdd targets to calibrate to, or an "
                "analysis's table, such as [psa] or [emulate]."
            )
        session.folder.require_free(ALL, [SUMMARY])
        prepared = {}
        with session.progress.warning_once():
            for analysis in declared:
                require_free(session.folder, analysis)
                prepared[analysis.name] = session.prepare(analysis, {"batch": self.batch})
        if self.max_individuals is not None and not any(x.size_ranges for x in prepared.values()):
            raise InputError(f"{study.place}: {NO_SIZES}")
        models = {each.definition.owner: each.definition for each in prepared.values()}
        further = [own for each in prepared.values() for own, _ in each.setup.models]
        for own in () if self._wanted else (*models.values(), *further):
            require_loadable(own, self.execution)
        return prepared

    def _take(self, step: dict[str, Any], prepared: Prepared, earlier: Sequence[Any]) -> None:
        session, analysis = self.session, analysis_named(step["analysis"])
        folder, left = session.folder, self.max_runs
        if left is not None:
            left -= sum(folder.summary(each["analysis"])[REQUEST]["calls"] for each in earlier)
            left = min(left, prepared.options.max_runs or left)  # its own table's limit holds too
        most = prepared.options.max_individuals
        if self.max_individuals is not None and prepared.size_ranges:
            requests = (folder.summary(each["analysis"])[REQUEST] for each in earlier)
            rest = max(self.max_individuals - sum(x.get("individuals", 0) for x in requests), 0)
            most = rest if most is None else min(rest, most)
        if not (reason := self._why_due(analysis, prepared, left, most)):
            is_cut = folder.summary(analysis.name)["stopped"] == BUDGET
            step.update(state=SKIPPED, reason="at its budget" if is_cut else "up to date")
            return
        limits = {"max_runs": left, "max_individuals": most}
        flags, own = {**limits, "batch": self.batch}, prepared.options.individuals
        is_spent = most is not None and own is not None and most < own.low
        if is_spent or (left is not None and not self._can_start(analysis, flags)):
            flag = "--max-individuals" if is_spent else "--max-runs"
            step.update(reason=f"{reason}, but {SPENT.format(flag)}")
            return
        session.progress.note(f"{prepared.setup.title}: {reason}")
        if self._wanted:
            self._asked = ask(session, analysis, self._wanted, limits, self.seed)
            if len(self._asked):
                step.update(state=WAITING)
                return
        before = self._calls()
        try:
            result = analyse(session, analysis, flags, self.execution, self.seed, alone=False)
        except LocumError as error:
            # What an analysis needs to give any result is known only once it has chosen its sizes.
            if isinstance(error, InputError) or most is None or not self._is_cut(analysis):
                raise
            step.update(reason=f"{reason}, but {SPENT.format('--max-individuals')}")
        else:
            step.update(state=DONE, reason=reason)
            if result is None:
                step.update(state=WAITING, reason="make the runs of `locum ask --for all`")
        step.update(new_runs=self._calls() - before)

    def _is_cut(self, analysis: Analysis) -> bool:
        """Whether its latest job stopped at a budget."""
        with self._ledger() as ledger:
            jobs = [each for each in ledger.analyses() if each.command.split()[0] == analysis.name]
        return bool(jobs) and jobs[-1].stopped == BUDGET

    def _can_start(self, analysis: Analysis, flags: dict[str, Any]) -> bool:
        """With what is left of the budget. It was prepared before, so nothing else is wrong."""
        with suppress(InputError):
            return flags["max_runs"] > 0 and bool(self.session.prepare(analysis, flags))
        return False

    def _why_due(
        self, analysis: Analysis, prepared: Prepared, left: int | None, most: int | None
    ) -> str:
        """Empty if running it would change nothing."""
        study, folder = self.session.definition, self.session.folder
        if folder.path.is_dir():
            update_verdicts(study, folder)
        if reason := unmet_request(study, folder, analysis, self.seed):
            return reason
        summary = folder.summary(analysis.name)
        passed = {check["name"]: check["passed"] for check in summary["checks"]}
        if not passed.get(UP_TO_DATE, True):
            return "the study changed"
        for name in analysis.after(study):
            trusted = folder.summary(name).get("trusted")
            if passed.get(analysis_named(name).product or name, trusted) != trusted:
                return f"the verdict on {name} changed"
        if not all(each.record for each in read_tested(folder, analysis.tests).values()):
            return "what it tests changed"
        allowed = prepared.options.budget(prepared.setup.budget) if left is None else left
        if summary["stopped"] == BUDGET and allowed > summary[REQUEST]["max_runs"]:
            return "more runs are allowed"
        limit = summary[REQUEST].get("max_individuals")
        if summary["stopped"] == BUDGET and limit is not None and (most is None or most > limit):
            return "more individuals are allowed"
        if not summary["trusted"] and summary[REQUEST].get("sizes", []) != prepared.size_ranges:
            return "other sizes are allowed"
        if summary["stopped"] == NO_SIMULATOR and prepared.options.by_hand:
            return "it was not finished"
        if self.execution.retry_failed and self._has_failed_runs():
            return "failed runs are to be retried"
        return ""

    def _finish(self, formats: Sequence[str]) -> None:
        study, folder = self.session.definition, self.session.folder
        unfinished = {WAITING: NO_SIMULATOR, NOT_STARTED: BUDGET}
        stops = [
            unfinished.get(step["state"]) or folder.summary(step["analysis"])["stopped"]
            for step in self._steps
        ]
        stopped = next((each for each in stops if each != CONVERGED), CONVERGED)
        with folder.locked():
            update_verdicts(study, folder)
            spent = {"runs": self._calls(), **self._individuals()}
            record_all(study, folder, self._steps, spent, stopped, self.seed)
            self._report(formats)

    def _warn_of_leftovers(self) -> None:
        """They would head the report as not trusted, under a verdict that says nothing of them."""
        folder, declared = self.session.folder, [step["analysis"] for step in self._steps]
        for name in (each.name for each in stored_analyses(folder) if each.name not in declared):
            if not folder.summary(name).get("trusted", True):
                self.session.progress.warn(
                    f"The report also holds a result of `locum {name}` that is not trusted, and "
                    f"that the study does not declare. Redo it, or delete {folder.path / name}."
                )

    def _warn_of_shared_budget(self) -> None:
        """An analysis advises a budget for itself, which may be less than this one."""
        before = people = 0
        for step in (each for each in self._steps if each["state"] in (DONE, SKIPPED)):
            summary = self.session.folder.summary(name := step["analysis"])
            is_cut = summary["stopped"] == BUDGET and not summary["trusted"]
            limits = ("runs", self.max_runs, before), ("individuals", self.max_individuals, people)
            for unit, _, spent in (each for each in limits if all(each) and is_cut):
                self.session.progress.warn(
                    f"The --max-{unit} that {name} advises is for `locum {name}`. For `locum all`, "
                    f"add the {spent:,} {unit} of the analyses before it."
                )
            before += summary[REQUEST]["calls"]
            people += summary[REQUEST].get("individuals", 0)

    def _keep_report_current(self, formats: Sequence[str]) -> None:
        if any(step["state"] == DONE for step in self._steps):
            self._report(formats)

    def _report(self, formats: Sequence[str]) -> None:
        self.session.progress.note("Writing the report")
        self.session.report(formats)

    def _ledger(self) -> closing[Ledger]:
        return closing(Ledger(self.session.ledger if self.session.ledger.exists() else None))

    def _calls(self) -> int:
        """Of any model, by any command."""
        with self._ledger() as ledger:
            return sum(record.calls for record in ledger.analyses())

    def _individuals(self) -> dict[str, int]:
        """In the runs that `_calls` counts, if locum chooses any model's size."""
        if not (names := self.session.definition.size_names):
            return {}
        with self._ledger() as ledger:
            models = [model for model in ledger.counts() if model.seeding != IMPORTED]
            sizes = ledger.runs(models, with_replicates=True).points(names)
        return {"individuals": int(np.nan_to_num(sizes).max(axis=1).sum())}

    def _has_failed_runs(self) -> bool:
        with self._ledger() as ledger:
            return any({ERROR, LOST} & count.keys() for count in ledger.counts().values())
