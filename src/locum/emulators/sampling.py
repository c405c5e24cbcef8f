"""How the runs of a stochastic model were sampled: their sizes and their seeds."""

from dataclasses import dataclass

import numpy as np

from locum.problem.arrays import Indices, Mask, Vector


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

    def take(self, rows: Indices | Mask) -> "Sampling":
        """Some of the runs, with the same reference size."""
        sizes = None if self.sizes is None else self.sizes[rows]
        return Sampling(sizes, None if self.seeds is None else self.seeds[rows], self.reference)

    def precision(self, runs: int) -> Vector:
        """Each run's size over the reference size."""
        return np.ones(runs) if self.sizes is None else self.sizes / self.reference

    @property
    def sizes_differ(self) -> bool:
        return self.sizes is not None and len(np.unique(self.sizes)) > 1
