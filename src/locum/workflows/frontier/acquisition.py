"""The runs that most lower the expected regret.

Each contender has a part of the expected regret, which is put down to the error in its net benefit
over the winner's, or in a limited output. A run is worth the sum of those parts, each times the
share of that error's variance which the run would remove. Runs are picked one at a time, and each
pick conditions the rest, which needs no outputs.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.random import Generator

from locum.emulators.gp.integrated import JITTER, Explained, IntegratedProcess, RunSites
from locum.problem.arrays import Indices, Mask, Matrix, Vector
from locum.workflows.frontier.choice import StrategyChoice
from locum.workflows.frontier.survey import Belief, Survey

# Both bound time: the contenders whose errors are counted, and others that may be run as well.
TARGETS, EXTRAS = 80, 30


def candidate_rows(choices: Sequence[StrategyChoice], rng: Generator) -> Indices:
    """The programmes among which runs are picked."""
    rows = [[each.winner] for each in choices]
    for each in choices:
        count = min(EXTRAS // len(choices) + 1, len(each.contenders))
        rows.append(each.contenders[_targets(each, len(choices))].tolist())
        rows.append(rng.choice(each.contenders, count, replace=False).tolist())
    return np.unique(np.concatenate(rows)).astype(int)


def _targets(choice: StrategyChoice, choices: int) -> Indices:
    totals = choice.doubts.sum(axis=1)
    return np.argsort(-totals, kind="stable")[: TARGETS // choices + 1]


@dataclass
class RegretLookahead:
    """One process, as it will be once the runs that have been picked are made."""

    process: IntegratedProcess
    sites: RunSites  # of the candidate runs
    explained: Explained
    variance: Vector  # of each candidate run
    covariance: Matrix  # (targets, candidates); its square over `variance` is a run's worth
    picked: Matrix  # the rows of a Cholesky factor, one for each pick

    @staticmethod
    def of(
        targets: Sequence[tuple[Belief, Vector]], sites: RunSites, variance: Vector
    ) -> "RegretLookahead":
        process, blocks = targets[0][0].process, []
        explained, own = process.explained(process.with_runs(sites)), process.covariance
        for belief, weights in targets:
            prior = own.of_means(belief.x, sites.x, sites.remoteness)
            if belief.origin:
                prior -= own.of_means(belief.origin.x, sites.x, sites.remoteness)
            scale = np.divide(weights, belief.variance, 0 * weights, where=belief.variance > 0)
            blocks.append(np.sqrt(scale)[:, None] * belief.explained.covariance(prior, explained))
        left = explained.variance(variance) + JITTER * variance
        return RegretLookahead(process, sites, explained, left, np.vstack(blocks), sites.x.T[:0])

    @property
    def worth(self) -> Vector:
        return np.einsum("ij,ij->j", self.covariance, self.covariance) / self.variance

    def condition(self, pick: int) -> None:
        prior = self.process.covariance.of_runs(self.sites, self.sites.take(np.array([pick])))
        column = self.explained.covariance(prior, self.explained.take([pick]))[:, 0]
        sd = np.sqrt(self.variance[pick])
        row = (column - self.picked[:, pick] @ self.picked) / sd
        self.covariance -= np.outer(self.covariance[:, pick] / sd, row)
        self.variance = np.maximum(self.variance - row**2, np.sqrt(JITTER) * self.variance)
        self.picked = np.vstack([self.picked, row])


def pick_runs(
    found: Survey,
    choices: Sequence[StrategyChoice],
    sites: RunSites,
    free: Mask,
    forced: Indices,
    count: int,
) -> Indices:
    """Rows of `sites`: those that are `forced`, then the best that are `free`, up to `count`."""
    views = []
    for own, covariance in enumerate(found.fit.covariances):
        targets = []
        for each in choices:
            rows = _targets(each, len(choices))
            weights = each.doubts[rows, own] / (each.doubts.sum() or 1.0)
            belief = found.belief(own, each.contenders[rows], None if own else each.winner)
            targets.append((belief, weights))
        views.append(RegretLookahead.of(targets, sites, covariance.variance_of_runs(sites)))
    picks, free = list[int](), free.copy()
    while len(picks) < max(count, len(forced)) and free.any():
        worth = np.where(free, sum(view.worth for view in views), -1)
        picks.append(int(forced[len(picks)] if len(picks) < len(forced) else worth.argmax()))
        free[picks[-1]] = False
        for view in views:
            view.condition(picks[-1])
    return np.array(picks, int)
