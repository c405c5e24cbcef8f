"""Real runs of a winner and its rivals at fresh draws, which test the differences between them.

The emulator, conditioned on every other run, is a control variate: an observed difference is the
one that it expects, plus its mean error at those draws. That is unbiased however wrong it is.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from locum.emulators.gp.integrated import keys_of
from locum.problem.arrays import Indices, Mask, Matrix, Vector
from locum.workflows.frontier.choice import StrategyChoice, sure_to_meet
from locum.workflows.frontier.fit import FrontierFit
from locum.workflows.frontier.problem import Draw
from locum.workflows.frontier.survey import Belief, Survey

DRAWS, MIN_DRAWS = 6, 4  # that are run, and that must work; a judgement of what runs they merit

ADJACENT_DRAWS = 2  # of them, for a strategy next to a winner


@dataclass(frozen=True)
class Contrast:
    """The winner's net benefit less that of another programme."""

    other: int
    pairs: int
    predicted: float
    predicted_se: float
    observed: float
    observed_se: float

    def refutes(self, tolerance: float) -> bool:
        return self.observed + self.observed_se < -tolerance


@dataclass(frozen=True)
class Confirmation:
    found: Survey
    draws: Sequence[Draw]

    @cached_property
    def _keys(self) -> Vector:
        blank = np.zeros((len(self.draws), 0))
        return np.unique(self.found.fit.problem.planned(blank, self.draws).draws)

    @cached_property
    def is_confirming(self) -> Mask:
        """For each run of the fit."""
        return np.isin(self.found.fit.runs.draws, self._keys)

    @cached_property
    def _rows(self) -> Indices:
        return self.found.row_of(self.found.fit.runs.strategies)

    @cached_property
    def confirmed(self) -> Mask:
        """The programmes that have been run at enough of the draws."""
        counts = np.bincount(self._rows[self.is_confirming], minlength=len(self.found.x))
        return counts >= np.clip(len(self._keys), 1, MIN_DRAWS)

    @cached_property
    def _before(self) -> FrontierFit:
        """Where the draws are too few to be fresh, nothing is left out."""
        fit = self.found.fit
        return fit.take(~self.is_confirming) if self.is_confirming.mean() < 0.5 else fit

    @cached_property
    def _errors(self) -> Matrix:
        fit, process = self.found.fit, self._before.processes[0]
        return fit.outputs[0] - process.mean(process.with_runs(fit.sites))

    def comparisons(self, choice: StrategyChoice) -> list[Contrast]:
        """With every other confirmed programme."""
        if not self.confirmed[choice.winner]:
            return []
        found, process, column = self.found, self._before.processes[0], choice.column
        draws, compared = found.fit.runs.draws, []
        for other in np.setdiff1d(np.flatnonzero(self.confirmed), [choice.winner]):
            first, second = (
                np.flatnonzero(self.is_confirming & (self._rows == row))
                for row in (choice.winner, other)
            )
            _, left, right = np.intersect1d(draws[first], draws[second], return_indices=True)
            errors = self._errors[first[left], column] - self._errors[second[right], column]
            origin = Belief(process, found.x[[other]], found.remoteness[[other]])
            own = Belief(
                process, found.x[[choice.winner]], found.remoteness[[choice.winner]], origin
            )
            predicted = float((process.mean(own.cross) - process.mean(origin.cross))[0, column])
            sd = self._before.sd(0, column) * float(np.sqrt(own.variance[0]))
            se = float(errors.std(ddof=1) / np.sqrt(len(errors))) if len(errors) > 1 else 0.0
            if len(errors):
                observed = predicted + float(errors.mean())
                compared.append(Contrast(int(other), len(errors), predicted, sd, observed, se))
        return compared

    def refutations(self, choice: StrategyChoice) -> list[Contrast]:
        """By programmes that meet the limits."""
        sure = sure_to_meet(self.found, self.found.fit.problem.limits)
        compared = self.comparisons(choice)
        return [each for each in compared if sure[each.other] and each.refutes(choice.tolerance)]


def untried_neighbours(found: Survey, choices: Sequence[StrategyChoice]) -> Matrix:
    """Strategies one step from a winner that have never been run.

    A setting whose effect is small over the whole space gets a long length scale, and the emulator
    may then be sure of the wrong value of it. Only a run at the next value shows that.
    """
    space, fit = found.fit.problem.space, found.fit
    beside = np.vstack([space.adjacent(found.strategies[each.winner]) for each in choices])
    keys, first = np.unique(keys_of(fit.features(beside)), return_index=True)
    return beside[first[~np.isin(keys, keys_of(fit.sites.x))]]


def rivals(found: Survey, choice: StrategyChoice, count: int) -> list[int]:
    """The contenders with most of the expected regret, and at least one that meets the limits."""
    rows, shares = choice.contenders[1:], choice.regret.shares(len(choice.contenders))[1:]
    order = rows[np.lexsort([-found.benefits[rows, choice.column], -shares])]
    sure = sure_to_meet(found, found.fit.problem.limits)
    return [int(row) for row in dict.fromkeys([*order[sure[order]][:1], *order])][:count]
