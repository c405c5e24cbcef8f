"""A method is a strategy: it looks at the runs so far and proposes the next ones."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, Protocol, TypeAlias

from numpy.random import Generator

from locum.problem.arrays import Matrix, Vector
from locum.problem.runs import Runs

CONVERGED, BUDGET, NO_SIMULATOR = "converged", "budget", "no-simulator"  # why an analysis stops
# A job has made all the runs that were asked for. Unlike one that has converged, it goes on if more
# are asked for. Only the ledger tells the two apart.
COMPLETE = "complete"

Notes: TypeAlias = dict[str, Any]  # a strategy's own small state; it must survive JSON
Say: TypeAlias = Callable[[str], None]  # tells the user what long work is doing now


@dataclass(frozen=True)
class Propose:
    """Run the model at these points: a column for each of the domain's names, natural units."""

    points: Matrix
    notes: Notes
    progress: str = ""  # a few words on how the analysis stands
    seeds: Sequence[int] = ()  # one for each point, where points are to share their random numbers
    sizes: Vector | None = None  # individuals at each point; rounded, and kept within their range


@dataclass(frozen=True)
class Wait:
    """Nothing to propose until a pending run ends."""


@dataclass(frozen=True)
class Stop:
    reason: str  # CONVERGED, COMPLETE or BUDGET
    notes: Notes


class Strategy(Protocol):
    """Never calls a simulator and never touches the disk."""

    def step(
        self, runs: Runs, pending: Runs, notes: Notes, n: int, rng: Generator
    ) -> Propose | Wait | Stop:
        """Decide what comes next from the ended `runs`, failed ones included.

        `n` is the batch size. A method with a natural batch of its own (a first design, a
        stage of IMIS) may propose more: the driver runs a proposal as far as the budget goes,
        and finishes it first when the budget is raised.
        """
        ...
