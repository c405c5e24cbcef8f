"""Which runs the driver repeats, to test the model for randomness, drift and its use of the seed.

A deterministic model has its first run repeated after its last, so that the pair spans any drift.
A stochastic one has that done with the same seed, and needs a pair with two seeds as well. Only a
pair that surprises is followed by more runs.
"""

from dataclasses import dataclass

import numpy as np

from locum.problem.runs import DONE, NO_SEED, PENDING, STRATEGY_MARK, Runs
from locum.problem.space import Domain
from locum.store.blobs import merge
from locum.workflows.replicates import (
    EXACT_REPEATS,
    Pairs,
    can_show_noise,
    exact_repeats,
    has_pair,
    near_duplicates,
    nudged,
)

MAX_TRIES = 2  # of one test in one analysis: a second is made only if the first could show nothing
# Pairs that must all agree before the seed is held to be ignored, where the budget allows. Two
# counts with an sd of 1 agree by chance about one time in four, so five pairs once in a thousand.
SEED_PAIRS = 5

Call = tuple[dict[str, float], int | None]  # inputs, and a seed unless it is to be a new one


@dataclass(frozen=True)
class Replication:
    """A job's runs so far, and the replicates that they call for."""

    domain: Domain
    arms: tuple[str, ...]
    names: tuple[str, ...]  # the outputs that the job needs
    runs: Runs  # that its strategy sees
    made: Runs  # the model's replicates, whoever asked for them
    proposed: Runs  # in the step just taken, as far as the budget will reach

    @property
    def ended(self) -> Runs:
        return merge(self.runs, self.made.take(self.made.status != PENDING))

    @property
    def is_confirming(self) -> bool:
        """Whether the proposal only repeats one point, as a search does to confirm its best."""
        points = np.vstack([each.points(self.domain.names) for each in (self.runs, self.proposed)])
        repeats = (near_duplicates(points)[0] >= len(self.runs)).sum()
        return bool(repeats >= max(len(self.proposed) - 1, 1))

    def to_explain(self, same_seed: bool) -> list[Call]:
        """Exact repeats of a run whose pair should have agreed, to tell noise from drift."""
        pairs = Pairs.of(ended := self.ended, self.names, same_seed)
        if not (rows := np.flatnonzero(pairs.differs.any(axis=1))).size or exact_repeats(ended):
            return []
        run = pairs.earlier.take(rows[:1])
        given = zip(run.input_names, run.inputs[0].tolist(), strict=True)
        inputs = {name: value for name, value in given if not np.isnan(value)}
        return [(inputs, int(run.seeds[0]))] * EXACT_REPEATS

    def for_determinism(self, spanning: bool) -> list[Call]:
        """If `spanning`, only a pair that spans half as many runs as the job has made will do."""
        telling = (ended := self.ended).take(can_show_noise(ended))
        if spanning and (own := (self.runs.steps >= 0).sum()):
            pairs = Pairs.of(telling, self.names)
            is_tested = (2 * (pairs.later.ids - pairs.earlier.ids) >= own).any()
        else:
            is_tested = has_pair(telling, self.made)
        tries = self._tries(same_seed=False) + self._tries(same_seed=True)
        return [] if is_tested or tries >= MAX_TRIES else self._calls(tries, 1, same_seed=False)

    def for_one_seed(self) -> list[Call]:
        tries = self._tries(same_seed=True)
        is_tested = Pairs.of(self.ended, self.names, same_seed=True) or tries >= MAX_TRIES
        return [] if is_tested else self._calls(tries, 1, same_seed=True)

    def for_two_seeds(self) -> list[Call]:
        pairs, tries = Pairs.of_two_seeds(self.ended), self._tries(same_seed=False)
        found = len(pairs) // max(len(self.arms), 1)
        count = min(SEED_PAIRS - found if found else 1, SEED_PAIRS - tries)
        return [] if pairs.differs.any() else self._calls(tries, count, same_seed=False)

    def _tries(self, same_seed: bool) -> int:
        own = self.made.take(self.made.steps >= 0)
        count = int((np.isin(own.seeds, self.runs.seeds) == same_seed).sum())
        return -(-count // max(len(self.arms), 1))

    def _partners(self) -> Runs:
        """The runs that could be repeated, those furthest in time from a new call first.

        That is the job's own first run. A run of an earlier job was made in another process, where
        the last had the most drift. A run that is only proposed comes after the replicate.
        Where runs differ in size, the smallest come first, since a replicate has its partner's.
        """
        runs = self.runs.take((self.runs.status == DONE) & (self.runs.seeds != NO_SEED))
        runs = merge(runs.take(self.domain.at_held_values(runs)), self.proposed)
        runs = runs.take(np.flatnonzero(np.isfinite(runs.points(self.domain.names)).all(axis=1)))
        is_own = (runs.steps >= 0) & (runs.status == DONE)
        zeros = np.where(can_show_noise(runs), 0, 1 + (runs.outputs == 0).sum(axis=1))
        order = [np.where(is_own, runs.ids, -runs.ids), ~is_own, zeros]
        if (size := self.domain.individuals) is not None:
            order += [size.of(runs), (runs.outputs == 0).all(axis=1)]
        return runs.take(np.lexsort(order))

    def _calls(self, skip: int, count: int, same_seed: bool) -> list[Call]:
        """Near-duplicates of `count` partners, with a call for each strategy of care."""
        partners = self._partners()
        points = partners.points(self.domain.names)
        distinct = np.sort(np.unique(points, axis=0, return_index=True)[1])
        marks = [{STRATEGY_MARK + arm: 1.0} for arm in self.arms] or [{}]
        calls: list[Call] = []
        for row in distinct[skip:][: max(count, 0)]:
            point = nudged(self.domain, points[row], points.mean(axis=0))
            inputs = {name: float(x[0]) for name, x in self.domain.inputs(point[None]).items()}
            if (size := self.domain.individuals) is not None:
                inputs[size.input] = float(size.of(partners)[row])
            seed = int(partners.seeds[row]) if same_seed else None
            calls += [(inputs | mark, seed) for mark in marks]
        return calls
