"""The strategies behind `locum run`: grow a space-filling design, or run a table of points."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from numpy.random import Generator

from locum.designs.space_filling import space_filling
from locum.problem.arrays import Indices, Matrix
from locum.problem.runs import STRATEGY_MARK, Runs
from locum.problem.space import DESIGN_HELD_TOLERANCE, Domain
from locum.workflows.strategy import COMPLETE, CONVERGED, Notes, Propose, Stop, Wait


@dataclass(frozen=True)
class GrowDesign:
    domain: Domain
    size: int

    def existing(self, runs: Runs) -> Matrix:
        """The runs that lie in the domain, whichever analysis made them, failed ones too."""
        points = runs.points(self.domain.names)
        alike = self.domain.at_held_values(runs, DESIGN_HELD_TOLERANCE)
        points = points[alike & np.isfinite(points).all(axis=1)]
        return points[self.domain.feasible(points)] if len(points) else points

    def step(
        self, runs: Runs, pending: Runs, notes: Notes, n: int, rng: Generator
    ) -> Propose | Wait | Stop:
        if len(pending):
            return Wait()
        existing = self.existing(runs)
        # A few whole-number settings may have fewer distinct points than were asked for.
        if len(existing) >= self.size or len(existing) == notes.get("had"):
            return Stop(COMPLETE, notes)
        missing = self.size - len(existing)
        points = space_filling(self.domain, missing, rng, existing if len(existing) else None)
        return Propose(points, {"had": len(existing)})


@dataclass(frozen=True)
class RunPoints:
    """Run each of these points that has no run yet."""

    domain: Domain
    points: Matrix
    replicates: bool  # a point that is listed again gets another run, as a random model's should

    def found(self, runs: Runs) -> Indices:
        """For each point its row of `runs`, or −1. A run of one strategy of care is not its run."""
        marks = [name for name in runs.input_names if name.startswith(STRATEGY_MARK)]
        known = runs.points(self.domain.names)
        known[(runs.points(marks) == 1).any(axis=1)] = np.nan
        if not self.replicates:
            return rows_among(self.points, known)
        return rows_among(_numbered(self.points), _numbered(known))

    def step(
        self, runs: Runs, pending: Runs, notes: Notes, n: int, rng: Generator
    ) -> Propose | Wait | Stop:
        if len(pending):
            return Wait()
        missing = self.points[self.found(runs) < 0]
        return Propose(missing, notes) if len(missing) else Stop(CONVERGED, notes)


def _numbered(points: Matrix) -> Matrix:
    """With a last column that counts the earlier rows which are the same point."""
    same = pd.Series(rows_among(points, points))
    return np.column_stack([points, same.groupby(same).cumcount()])


def rows_among(points: Matrix, known: Matrix) -> Indices:
    """For each point, the first row of `known` that is exactly it, or −1. −0 counts as 0."""
    first = {point.tobytes(): row for row, point in reversed(list(enumerate(known + 0.0)))}
    return np.array([first.get(point.tobytes(), -1) for point in points + 0.0], int)
