"""The regret of a choice among very many strategies whose expected outputs are uncertain.

The regret is the expected net benefit of the best strategy that meets the limits, less that of the
one chosen. Nothing here holds a matrix of all pairs of strategies.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.random import Generator

from locum.decision.frontier import FRONTIER, frontier
from locum.problem.arrays import Indices, Mask, Matrix, Vector

LEVEL = 0.95  # of the quantile of regret that is claimed
DRAWS = 1000  # that quantile's own level then has an sd of 0.007
MAX_RANK = 80  # bounds time; what it leaves out is drawn independently, which overstates regret
NEGLIGIBLE = 1e-3  # of the typical variance: a remainder that needs no further column


@dataclass(frozen=True)
class OutputLimit:
    """On the expected value of an output."""

    output: str
    value: float
    is_upper: bool

    @property
    def kind(self) -> str:
        return "at_most" if self.is_upper else "at_least"

    def margin(self, values: Matrix) -> Matrix:
        """Negative where the limit is broken."""
        return self.value - values if self.is_upper else values - self.value

    def __str__(self) -> str:
        return f"{self.output} {self.kind.replace('_', ' ')} {self.value:g}"


def normal_draws(variance: Vector, column: Callable[[int], Vector], rng: Generator) -> Matrix:
    """(DRAWS, quantities) with mean zero, given any column of their covariance on demand.

    A pivoted Cholesky factor holds most of it, and the rest of each variance is independent.
    """
    factor, left = np.zeros((min(MAX_RANK, len(variance)), len(variance))), variance.copy()
    enough = NEGLIGIBLE * np.median(variance)
    for rank in range(len(factor)):
        if left[pivot := int(left.argmax())] <= enough:
            break
        row = (column(pivot) - factor[:rank, pivot] @ factor[:rank]) / np.sqrt(left[pivot])
        factor[rank] = np.clip(row, -np.sqrt(left), np.sqrt(left))  # against rounding
        left = np.maximum(left - factor[rank] ** 2, 0)
    half = rng.standard_normal((DRAWS // 2, len(factor))) @ factor
    half += rng.standard_normal(half.shape, np.float32) * np.sqrt(left)
    return np.vstack([half, -half])


@dataclass(frozen=True)
class Regret:
    """In each draw of the truth, the best strategy, and how much better it is than the choice."""

    best: Indices  # -1 where no strategy meets the limits
    amounts: Vector

    @staticmethod
    def of(advantages: Matrix, allowed: Mask) -> "Regret":
        """Both are (draws, strategies). An advantage is net benefit over that of the choice."""
        open_ = np.where(allowed, advantages, -np.inf)
        best, top = open_.argmax(axis=1), open_.max(axis=1)
        return Regret(np.where(np.isfinite(top), best, -1), np.maximum(top, 0))

    @property
    def bound(self) -> float:
        return float(np.quantile(self.amounts, LEVEL))

    @property
    def expected(self) -> float:
        return float(self.amounts.mean())

    def chances(self, count: int) -> Vector:
        """That each strategy is the best."""
        return np.bincount(self.best + 1, minlength=count + 1)[1:] / len(self.best)

    def shares(self, count: int) -> Vector:
        """Each strategy's part of the expected regret."""
        return np.bincount(self.best + 1, self.amounts, count + 1)[1:] / len(self.best)


def efficient(cost: Vector, effect: Vector) -> Indices:
    """The strategies on the frontier, cheapest first. Of several that tie, the first."""
    order = np.lexsort([-effect, cost])
    record = np.maximum.accumulate(effect[order])
    undominated = order[np.diff(record, prepend=-np.inf) > 0]
    if not len(undominated):
        return undominated
    found = frontier(cost[undominated], effect[undominated])
    kept = np.flatnonzero(np.array(found.status) == FRONTIER)
    return undominated[kept[np.sort(np.unique(found.comparator[kept], return_index=True)[1])]]
