"""What every search is given, and what it returns.

A *point* is a row of the unit cube, with a column for each of the d parameters. A *trial* is a
point that was run, with a weighted residual for each of the m targets.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Protocol, TypeAlias

import numpy as np
from numpy.random import Generator

from locum.optimizers.loss import Loss
from locum.optimizers.sizing import Sizing
from locum.problem.arrays import Indices, Matrix, Vector

# Plain data. It is stored at every step, so it must be small, and its keys must never be renamed.
State: TypeAlias = dict[str, Any]


@dataclass(frozen=True)
class SearchProblem:
    """All that is known before the first run."""

    start: Vector  # meets the constraints
    loss: Loss
    stages: Indices  # of each parameter, from 0; all 0 if none is declared
    target_stages: Indices  # a target depends only on the parameters of stages up to its own
    slack: Callable[[Matrix], Matrix]  # (points, constraints), zero or more where one holds
    repair: Callable[[Matrix], Matrix]  # each point, or a near one that meets the constraints
    noisy: bool = False
    budget: int = 1000  # trials; it may be raised when a search resumes
    sizing: Sizing | None = None  # if the search chooses its trials' sizes; it is then `noisy`


@dataclass(frozen=True)
class Trials:
    """Every trial so far, oldest first, whichever search or command made it. Rows never move."""

    points: Matrix
    residuals: Matrix  # NaN for a failed trial
    losses: Vector  # infinite for a failed trial
    find: Callable[[Vector], int | None]  # the first row that proposing this point would give
    sizes: Vector | None = None  # individuals; given only to a search that has a `sizing`

    def __len__(self) -> int:
        return len(self.losses)


@dataclass(frozen=True)
class Move:
    """Points to try. The caller repairs them, and all are run before the next step."""

    points: Matrix
    state: State
    size: float | None = None  # of each trial, given a `sizing`; by default its reference size


class Search(Protocol):
    def step(self, trials: Trials, state: State, n: int, rng: Generator) -> Move | None:
        """About n points to try next, or None once the search has converged.

        The first state is empty, and the start has been tried by then. The result depends on the
        arguments alone, so a new object goes on as the old one would have.
        """
        ...


def best_row(trials: Trials) -> int | None:
    """The trial with the least loss, whoever made it; None if all have failed."""
    row = int(np.argmin(trials.losses))
    return row if np.isfinite(trials.losses[row]) else None


def random_move(trials: Trials, state: State, n: int, rng: Generator) -> Move:
    """Points from all over the cube, for a search that has too little to go on."""
    return Move(rng.random((n, trials.points.shape[1])), state)


def targets_met(problem: SearchProblem, trials: Trials) -> bool:
    """Whether the best trial meets the targets. With noise it never does, as it may be luck."""
    return not problem.noisy and problem.loss.meets(trials.residuals[trials.losses.argmin()])
