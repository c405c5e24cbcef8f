"""A PSA's credible intervals, for when the runs that settled its decision leave them far out.

A cost that all strategies share cancels in every increment, so the decision chooses no run for it.
"""

from dataclasses import dataclass, replace

import numpy as np

from locum.decision.intervals import MAX_TRUSTED_SD, MIN_NOISY_SHARE
from locum.decision.strategy_tree import StrategyTree
from locum.problem.arrays import Matrix
from locum.problem.runs import Runs
from locum.problem.space import Domain
from locum.workflows.cea.intervals import interval_errors
from locum.workflows.cea.questions import Questions
from locum.workflows.driver import Outcome
from locum.workflows.psa import Psa
from locum.workflows.result import Result
from locum.workflows.sample_emulation.acquisition import least_integrated_variance
from locum.workflows.sample_emulation.estimands import ErrorBound, SampleOutputs, SampleRuns
from locum.workflows.sample_emulation.result import failed_runs_check
from locum.workflows.sample_emulation.strategy import FIRST_RUNS, SampleEmulation, SampleState


@dataclass(frozen=True)
class PsaIntervals:
    """The decision's `Estimands` and the intervals together, so that one fit gives every table."""

    psa: Psa
    questions: Questions

    @property
    def names(self) -> list[str]:
        return self.psa.names

    @property
    def key(self) -> dict[str, int]:
        """What sets its job apart from the decision's."""
        return {"intervals over": self.questions.reference_among(self.psa.strategies)}

    @property
    def are_judged(self) -> bool:
        """Not for a stochastic model of a fixed size, which gets a warning instead.

        A total can vary far less over the samples than one run's noise does. Thousands of runs
        then leave its interval over the line, long after the decision is settled.
        """
        return self.psa.sized or not self.psa.stochastic

    def method(self, of_decision: SampleEmulation) -> SampleEmulation:
        return replace(of_decision, estimands=self, acquisition=least_integrated_variance)

    def read(self, runs: Runs, domain: Domain) -> SampleRuns:
        return self.psa.read(runs, domain)

    def relevant(self, outputs: Matrix) -> Matrix:
        return outputs

    def quantities(self, outputs: Matrix) -> StrategyTree:
        return replace(self.psa.quantities(outputs), judges_totals=True)

    def error_bounds(self, emulated: SampleOutputs, noisy: bool) -> list[ErrorBound]:
        bounds = self.psa.error_bounds(emulated, noisy)
        return [*bounds, self.bound(emulated, noisy)] if self.are_judged else bounds

    def bound(self, emulated: SampleOutputs, noisy: bool) -> ErrorBound:
        found = interval_errors(self.psa.samples(emulated), self.questions, MIN_NOISY_SHARE * noisy)
        worst, figure = float(np.max([*found.values()])), "a mean or an end of an interval"
        return ErrorBound("interval", worst, MAX_TRUSTED_SD, figure, "{:.2g} sd")

    def are_far_out(self, of_decision: SampleEmulation, runs: Runs) -> bool:
        """By the decision's own estimate, so that no fit is added where they are not."""
        known = of_decision.read(runs)
        if not self.are_judged or of_decision.is_direct or known.worked.sum() < FIRST_RUNS:
            return False
        found = of_decision.estimate(known)
        return not self.bound(found.emulated, found.fit.noisy).is_within()


def continued(first: Outcome, last: Outcome) -> Outcome:
    """`last`, whose history starts with the decision's steps. Those did not judge the intervals."""
    steps = [[*row, np.nan] for row in SampleState.of(first.notes).history]
    steps += [] if last is first else SampleState.of(last.notes).history
    return replace(last, notes=SampleState(steps).stored())


def with_failures_of(earlier: SampleRuns, result: Result) -> Result:
    """A job sees only its own failed runs, and must not clear those of the decision's job."""
    if (check := failed_runs_check(earlier)).passed:
        return result
    return replace(result, checks=[check, *(c for c in result.checks if c.name != check.name)])
