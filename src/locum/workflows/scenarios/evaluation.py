"""The rounds of runs for all the scenarios, and then their outputs, one scenario at a time."""

from collections.abc import Generator, Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, TypeAlias

import numpy as np

from locum.emulators.threads import one_thread
from locum.problem.arrays import Matrix
from locum.problem.errors import listed
from locum.problem.runs import Runs
from locum.workflows.driver import Outcome
from locum.workflows.options import Options
from locum.workflows.psa_intervals import PsaIntervals, with_failures_of
from locum.workflows.psa_outcomes import CHECK, StrategyOutcomes
from locum.workflows.result import Check, Result
from locum.workflows.sample_emulation.estimands import SampleOutputs
from locum.workflows.sample_emulation.fit import SampleFit
from locum.workflows.sample_emulation.strategy import SampleEmulation
from locum.workflows.scenarios.fit import BaseEmulator
from locum.workflows.scenarios.result import conclude, pooled
from locum.workflows.scenarios.strategy import ALONE, ScenarioEmulation
from locum.workflows.strategy import CONVERGED

# Each round is a method for some of the scenarios, with what sets that job apart in the ledger.
Round: TypeAlias = Mapping[str, tuple[ScenarioEmulation | SampleEmulation, Mapping[str, Any]]]
Rounds: TypeAlias = Generator[Round, Mapping[str, Outcome], None]


@dataclass(frozen=True)
class Emulated:
    """One scenario's costs and effects at every sample. They are None if it has no figures."""

    outputs: SampleOutputs | None
    result: Result
    stopped: str = CONVERGED
    outcomes: Mapping[str, Matrix] = field(default_factory=dict)


def finished(outcome: Outcome) -> Outcome:
    """Without the runs that later jobs made, which must not move its figures."""
    return replace(outcome, runs=outcome.seen) if outcome.stopped == CONVERGED else outcome


def base_case(method: SampleEmulation, runs: Runs) -> BaseEmulator:
    known = method.read(runs)
    fit = method.fitted(known)
    assert isinstance(fit, SampleFit)
    return BaseEmulator(method.sample, known.take(method.is_typical(known)), runs.ids, fit)


@dataclass
class ScenarioRounds:
    methods: dict[str, ScenarioEmulation]
    options: Mapping[str, Options]
    shares: Mapping[str, float]  # of the subgroups
    base: Outcome  # of the PSA
    further: StrategyOutcomes
    further_base: BaseEmulator | None  # None if there are no further outcomes to borrow
    intervals: PsaIntervals
    _ended: dict[str, Outcome] = field(default_factory=dict)
    _payers: dict[int, str] = field(default_factory=dict)  # by run, since scenarios may share one
    _of_outcomes: dict[str, tuple[ScenarioEmulation, Outcome]] = field(default_factory=dict)
    _of_intervals: dict[str, tuple[ScenarioEmulation, Outcome]] = field(default_factory=dict)

    def rounds(self) -> Rounds:
        """For each scenario's decision, then the pooled one, the intervals and further outcomes."""
        none = Outcome.of(self.base.runs.take(slice(0)), {}, CONVERGED)
        self._ended = dict.fromkeys(self.methods, none)
        due = {
            name: (each.alone if each.alone.is_direct else each, {"direct": each.alone.is_direct})
            for name, each in self.methods.items()
            if each.alone.is_direct or not self._is_settled(each, none)
        }
        self._ended |= yield from self._made(due)
        for_pooling = self._for_pooling()
        self.methods |= for_pooling
        seen = {"pooled": [self._ended[name].runs.ids for name in self.shares if for_pooling]}
        self._ended |= yield from self._made({n: (each, seen) for n, each in for_pooling.items()})
        self._of_intervals = yield from self._further(self._for_intervals(), self.intervals.key)
        asked = {"outcomes": self.further.outcomes, "reference": self.further.reference}
        self._of_outcomes = yield from self._further(self._for_outcomes(), asked)

    def _further(
        self, wanted: dict[str, tuple[ScenarioEmulation, Outcome]], asked: Mapping[str, Any]
    ) -> Generator[Round, Mapping[str, Outcome], dict[str, tuple[ScenarioEmulation, Outcome]]]:
        """A round for those methods that the runs so far do not satisfy."""
        ended = yield from self._made(
            {
                name: (each, asked)
                for name, (each, last) in wanted.items()
                if last.stopped == CONVERGED and not self._is_settled(each, last)
            }
        )
        return wanted | {n: (wanted[n][0], last) for n, last in ended.items()}

    def results(self) -> Iterator[tuple[str, Emulated]]:
        for name, method in self.methods.items():
            shown, ended = self._of_intervals.pop(name, (method, self._ended[name]))
            with one_thread():
                outputs, result = conclude(shown, ended, self.options[name])
                if not method.alone.is_direct and len(first := self._ended[name].runs):
                    result = with_failures_of(method.tried(first), result)
                found = Emulated(outputs, result, ended.stopped)
                if outputs is not None and self.further.outcomes:
                    found = self._with_outcomes(name, found)
            method.forget()
            runs = sum(payer == name for payer in self._payers.values())
            yield name, replace(found, result=replace(found.result, runs=runs))

    def runs_of(self, name: str) -> Runs:
        """Those that a scenario asked for, for its decision."""
        runs = self._ended[name].runs
        return runs.take(runs.steps >= 0)

    def _made(self, due: Round) -> Generator[Round, Mapping[str, Outcome], dict[str, Outcome]]:
        ended = (yield due) if due else {}
        for name, each in ended.items():
            asked = np.setdiff1d(each.runs.ids[each.runs.steps >= 0], self.base.runs.ids)
            for run in asked.tolist():
                self._payers.setdefault(run, name)
        return {name: finished(each) for name, each in ended.items()}

    @staticmethod
    def _is_settled(method: ScenarioEmulation, outcome: Outcome) -> bool:
        with one_thread():
            return method.is_settled(method.read(outcome.runs))

    def _for_pooling(self) -> dict[str, ScenarioEmulation]:
        """If the pooled decision is not accurate, each subgroup's error is held to what it needs.

        The pooled error is the subgroups' mean, so it is within bounds if all of theirs are.
        """
        methods = {name: self.methods.get(name) for name in self.shares}
        if len(methods) < 2 or not all(
            method and self._ended[name].stopped == CONVERGED for name, method in methods.items()
        ):
            return {}
        with one_thread():
            found = {n: conclude(self.methods[n], self._ended[n], self.options[n]) for n in methods}
            parts = {
                name: each for name, (each, result) in found.items() if each and result.trusted
            }
            if len(parts) < len(methods) or (whole := pooled(parts, self.shares)).errors is None:
                return {}
            first = self.methods[next(iter(parts))]
            if all(
                b.is_within() for b in first.alone.estimands.error_bounds(whole, first.is_noisy)
            ):
                return {}
        held = {
            name: replace(self.methods[name], offset=whole.outputs - each.outputs)
            for name, each in parts.items()
            if each.errors is not None and not self._ended[name].notes.get(ALONE)
        }
        return {n: each for n, each in held.items() if not self._is_settled(each, self._ended[n])}

    def _for_intervals(self) -> dict[str, tuple[ScenarioEmulation, Outcome]]:
        """For the scenarios whose decision leaves an interval too far out to be trusted."""
        if not self.intervals.are_judged:
            return {}
        found = {}
        for name, each in self.methods.items():
            with one_thread():
                outputs, result = conclude(each, self._ended[name], self.options[name])
                if outputs is None or outputs.errors is None:
                    continue
                if self.intervals.bound(outputs, result.details["stochastic"]).is_within():
                    continue
            each.forget()
            own = replace(self.intervals, psa=each.alone.estimands)  # type: ignore[arg-type]
            base = each.lender.base
            tree = replace(base.fit.quantities, judges_totals=True)  # type: ignore[type-var]
            lender = replace(
                each.lender, base=replace(base, fit=replace(base.fit, quantities=tree))
            )
            method = replace(each, alone=own.method(each.alone), lender=lender, offset=None)
            found[name] = method, replace(self._ended[name], notes={})
        return found

    def _for_outcomes(self) -> dict[str, tuple[ScenarioEmulation, Outcome]]:
        if (base := self.further_base) is None:
            return {}
        found = {}
        for name, each in self.methods.items():
            if not each.alone.is_direct:
                own = replace(self.further, psa=each.alone.estimands)  # type: ignore[arg-type]
                lender, alone = replace(each.lender, base=base), own.method(each.alone)
                method = replace(each, alone=alone, lender=lender, offset=None)
                found[name] = method, replace(self._ended[name], notes={})
        return found

    def _with_outcomes(self, name: str, found: Emulated) -> Emulated:
        assert found.outputs is not None
        alone, options, names = self.methods[name].alone, self.options[name], self.further.outcomes
        own = replace(self.further, psa=alone.estimands)  # type: ignore[arg-type]
        if alone.is_direct:
            ended, points = self._ended[name], found.outputs.points
            own = own.complete(ended.runs, alone.domain)
            values = (
                own.conclude(own.method(alone), ended, options, points)[0] if own.outcomes else {}
            )
            lacking = listed(each for each in names if each not in values)
            checks = [Check(CHECK, False, f"Some runs gave no number for {lacking}.", "setup")]
            return replace(
                found, outcomes=values, result=found.result.adding(checks * bool(lacking))
            )
        if name not in self._of_outcomes:  # the base case's own check says why
            return found
        method, ended = self._of_outcomes.pop(name)
        outputs, result = conclude(method, ended, options)
        failed = [check for check in result.checks if not check.passed]
        checks = [
            replace(c, name=CHECK, finding=f"For {listed(names)}: {c.finding}") for c in failed
        ]
        values = own.named(outputs.outputs) if outputs else {}
        return Emulated(found.outputs, found.result.adding(checks[:1]), ended.stopped, values)
