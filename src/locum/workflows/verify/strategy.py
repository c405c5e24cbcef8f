"""Run the model at draws of a stored result, in one random order, as far as is asked."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np
from numpy.random import Generator

from locum.problem.arrays import Indices, Matrix
from locum.problem.individuals import round_size
from locum.problem.runs import LOST, Runs
from locum.problem.space import Domain
from locum.workflows.calibrate.sites import at_every_setting
from locum.workflows.design import rows_among
from locum.workflows.strategy import COMPLETE, Notes, Propose, Stop, Wait
from locum.workflows.verify.evidence import MIN_TO_REFUTE

PILOT_DRAWS = MIN_TO_REFUTE + 2  # the fewest that give standard errors, and two to spare
# A pilot tells the size for up to this many times its own; the figures are not linear in noise
# that is larger still. So there are few rounds, and the budget allows for this many.
MAX_GROWTH, PILOT_ROUNDS = 16, 4


@dataclass(frozen=True)
class RunDraws:
    """Its notes list the "rows" chosen so far. It never converges, so that more can be added.

    Where locum chooses the runs' size, they all have one, which the notes keep as "size". Unless
    it is given, a pilot at other draws finds it, and "pilot" is the size of its latest round.
    """

    domain: Domain
    draws: Matrix  # a column for each of the prior's names
    sites: Matrix  # (sites, settings): each draw is run at all of them
    order: Indices = field(default_factory=lambda: np.zeros(0, int))  # rows that may be chosen
    count: int = 0
    # Whether a draw that has a run is passed over, as the emulator may have been fitted to it.
    # Otherwise that run is used.
    skips_known: bool = False
    size: int | None = None
    # From the runs at some rows: how many times the individuals would give the usual draws power.
    # It is None if they show no noise, or too many failed.
    shortfall: Callable[[Indices, Runs], float | None] | None = None

    def following(self, notes: Notes) -> "RunDraws":
        return replace(self, size=notes.get("size", self.size))

    def alike(self, runs: Runs) -> Runs:
        """Those at the held values, and of the size that is tested."""
        keep, individuals = self.domain.at_held_values(runs), self.domain.individuals
        return runs.take(keep & (individuals.of(runs) == self.size) if individuals else keep)

    def pilots(self, rows: Indices, runs: Runs) -> int:
        """How many of the job's own runs are no part of the test at these rows."""
        if self.domain.individuals is None:
            return 0
        own = runs.take(runs.steps >= 0)
        tested = rows_among(self.alike(own).points(self.domain.names), self.points(rows)) >= 0
        return len(own) - int(tested.sum())

    def points(self, rows: Indices) -> Matrix:
        """The sites of the first draw, then those of the second, and so on."""
        return at_every_setting(self.draws[rows], self.sites)

    def step(
        self, runs: Runs, pending: Runs, notes: Notes, n: int, rng: Generator
    ) -> Propose | Wait | Stop:
        if len(pending):
            return Wait()
        if (individuals := self.domain.individuals) is None:
            return self._test(runs, notes)
        if size := notes.get("size", self.size):
            # A test that is complete stands, though its size may have left the range since.
            chosen = replace(self, size=int(size))
            move, is_lost = chosen._test(runs, notes), (chosen.alike(runs).status == LOST).any()
            if isinstance(move, Stop) and not is_lost:
                return move
            return replace(self, size=int(individuals.allowed(size)))._test(runs, notes)
        if self.shortfall is None:  # the emulator's noise is that of the largest run that it saw
            largest = individuals.of(runs).max(initial=individuals.low)
            return self.step(runs, pending, {**notes, "size": float(largest)}, n, rng)
        size = int(individuals.allowed(notes.get("pilot", individuals.pilot)))
        rows = self.order[-PILOT_DRAWS:]
        made, points = replace(self, size=size).alike(runs), self.points(rows)
        if len(points := points[rows_among(points, made.points(self.domain.names)) < 0]):
            return Propose(points, {"pilot": size}, sizes=np.full(len(points), size))
        if (shortfall := self.shortfall(rows, made)) is None:
            wanted, is_known = max(size, individuals.usual), size >= individuals.usual
        else:
            wanted = round(size * np.clip(shortfall, 1, MAX_GROWTH))
            is_known = shortfall <= MAX_GROWTH
        larger = int(individuals.allowed(round_size(wanted)))
        is_known |= larger == individuals.high or larger <= size
        return self.step(runs, pending, {"size" if is_known else "pilot": larger}, n, rng)

    def _test(self, runs: Runs, notes: Notes) -> Propose | Stop:
        rows, names = notes.get("rows", []), self.domain.names
        known = runs.take(self.domain.at_held_values(runs)).points(names)
        new = self.order[~np.isin(self.order, rows)]
        if self.skips_known:
            new = new[rows_among(self.draws[new], known) < 0]
        new = new[: max(self.count - len(rows), 0)]
        chosen = np.r_[rows, new].astype(int) if self.size else new  # all, if the size has changed
        points, sizes = self.points(chosen), None
        points = points[rows_among(points, self.alike(runs).points(names)) < 0]
        notes = {"rows": [*rows, *new.tolist()]}
        if self.size is not None:
            notes, sizes = {**notes, "size": self.size}, np.full(len(points), self.size)
        return Propose(points, notes, sizes=sizes) if len(points) else Stop(COMPLETE, notes)


def random_order(draws: Matrix, rng: Generator) -> Indices:
    """The rows, shuffled. A draw that resampling has repeated is left only where it first comes."""
    order = rng.permutation(len(draws))
    return order[np.sort(np.unique(draws[order], axis=0, return_index=True)[1])]
