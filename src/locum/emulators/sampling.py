"""How the runs of a stochastic model were sampled: their sizes and their seeds."""

from dataclasses import dataclass

import numpy as np

from locum.problem.arrays import Indices, Mask, Vector
from locum.problem.individuals import Individuals
from locum.problem.runs import NO_SEED, Runs


@dataclass(frozen=True)
class Sampling:
    """A row for each run. `Sampling()` stands for runs of one size, each with a seed of its own.

    A run's noise variance is inversely proportional to its size. `Emulator.noise` is that of a
    run of the `reference` size, which is the largest unless it is given.
    """

    sizes: Vector | None = None
    seeds: Indices | None = None
    reference: float = 0.0

    def __post_init__(self) -> None:
        if not self.reference:
            largest = 1.0 if self.sizes is None else float(np.max(self.sizes, initial=1))
            object.__setattr__(self, "reference", largest)

    @staticmethod
    def of(runs: Runs, individuals: Individuals | None) -> "Sampling":
        return Sampling(
            None if individuals is None else individuals.of(runs), runs.seeds.astype(int)
        )

    def take(self, rows: Indices | Mask) -> "Sampling":
        """Some of the runs, with the same reference size."""
        sizes = None if self.sizes is None else self.sizes[rows]
        return Sampling(sizes, None if self.seeds is None else self.seeds[rows], self.reference)

    def precision(self, runs: int) -> Vector:
        """Each run's size over the reference size."""
        return np.ones(runs) if self.sizes is None else self.sizes / self.reference

    def shared_seeds(self) -> Indices | None:
        """A label for each seed that several runs have, and −1 for any other; None if none has.

        One seed for all runs counts as none: its bias cannot be told from the model's mean.
        """
        if self.seeds is None:
            return None
        seeds, labels, counts = np.unique(self.seeds, return_inverse=True, return_counts=True)
        shared = (counts > 1) & (seeds != NO_SEED) & (len(seeds) > 1)
        return np.where(shared[labels], labels, -1) if shared.any() else None

    def plain_rows(self, runs: int) -> Indices:
        """The runs of the commonest size, with only the first of those that share a seed."""
        sizes, counts = np.unique(self.precision(runs), return_counts=True)
        rows = np.flatnonzero(self.precision(runs) == sizes[counts.argmax()])
        if (seeds := self.take(rows).shared_seeds()) is None:
            return rows
        first = np.isin(np.arange(len(rows)), np.unique(seeds, return_index=True)[1])
        return rows[first | (seeds < 0)]

    @property
    def are_independent(self) -> bool:
        seeds = () if self.seeds is None else self.seeds[self.seeds != NO_SEED]
        return len(np.unique(seeds)) == len(seeds)

    @property
    def is_plain(self) -> bool:
        """Whether the runs are all of one size, and have no `shared_seeds`."""
        is_even = self.sizes is None or len(np.unique(self.sizes)) <= 1
        return is_even and self.shared_seeds() is None
