"""The size of a run: how many individuals the model simulates, which locum may choose."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from locum.problem.arrays import Vector
from locum.problem.runs import Runs


@dataclass(frozen=True)
class Individuals:
    """The model takes a run's size as `input`, a whole number from `low` to `high`.

    A run's Monte Carlo variance is inversely proportional to its size, and its mean does not
    depend on it. So the size is an input in the ledger, but no result rests on it.
    """

    input: str
    low: int
    high: int

    @property
    def usual(self) -> int:
        """The size of a run whose strategy chose none: the geometric mean, to two digits."""
        return int(self.allowed(round_size(math.sqrt(self.low * self.high))))

    @property
    def pilot(self) -> int:
        """The size of first runs, which show how noisy the model is: between `low` and `usual`."""
        return int(self.allowed(round_size(math.sqrt(self.low * self.usual))))

    def allowed(self, sizes: ArrayLike) -> Vector:
        """The nearest whole numbers in the range."""
        return np.clip(np.round(np.asarray(sizes, float)), self.low, self.high)

    def of(self, runs: Runs) -> Vector:
        """Each run's size, which may lie outside today's range; `low` for a run that has none."""
        sizes = runs.points([self.input])[:, 0]
        return np.where(sizes > 0, sizes, float(self.low))

    def total(self, runs: Runs) -> int:
        return int(self.of(runs).sum())


def round_size(size: float) -> int:
    """To two significant digits, as a person would choose it."""
    return round(float(f"{size:.2g}"))


def size_span(sizes: Vector) -> list[int]:
    """The smallest and the largest, as a summary's `run_sizes` gives them."""
    return [int(sizes.min()), int(sizes.max())]
