"""Which differences between strategies are emulated.

Incremental costs and effects are often a hundredth of the totals, and the errors of separate fits
to the totals would not cancel. So the strategies are joined in a tree, each to its most similar
one. A *link* is the incremental cost or effect along one edge, or else the total of the first
strategy, which no decision depends on. Arrays hold the costs' columns, then the effects'; or
those of each further outcome in turn.

Strategies whose costs, or effects, tie in every run are joined to each other for that kind. Their
link is then a constant zero, so that emulator error cannot part them.
"""

from dataclasses import dataclass

import numpy as np
from scipy.spatial.distance import pdist, squareform

from locum.decision.ties import tied
from locum.problem.arrays import Array, Matrix, Vector

KINDS = ("cost", "effect")


@dataclass(frozen=True)
class StrategyTree:
    """Link 0 is the first strategy. Link s is strategy s less its parent."""

    strategies: tuple[str, ...]
    parents: tuple[tuple[int, ...], ...]  # for each kind
    kinds: tuple[str, ...] = KINDS
    judges_totals: bool = False

    @classmethod
    def of(cls, strategies: tuple[str, ...], outputs: Matrix, wtp: float) -> "StrategyTree":
        """An edge's length is the sd of the incremental net benefit."""
        cost, effect = np.hsplit(outputs, 2)
        lengths = np.nan_to_num(_spreads(wtp * effect - cost))  # so that each round joins a new one
        parents = []
        for totals in map(tied, (cost, effect)):
            parents.append(_shortest_tree(np.where(_always_tie(totals), -1, lengths)))
        return cls(strategies, tuple(parents))

    @classmethod
    def of_outcomes(
        cls, strategies: tuple[str, ...], outcomes: tuple[str, ...], outputs: Matrix
    ) -> "StrategyTree":
        """Each outcome has a tree of its own, where an edge's length is the increment's sd."""
        parents = []
        for totals in map(tied, np.hsplit(outputs, len(outcomes))):
            parents.append(_shortest_tree(np.where(_always_tie(totals), -1, _spreads(totals))))
        return cls(strategies, tuple(parents), outcomes, judges_totals=True)

    @property
    def judged(self) -> dict[int, str]:
        """The links that are increments, by column; and with `judges_totals`, the totals too."""
        names, first = self.strategies, int(not self.judges_totals)
        return {
            k * len(names) + s: f"{kind}: {names[s]}" + f" − {names[self.parents[k][s]]}" * (s > 0)
            for k, kind in enumerate(self.kinds)
            for s in range(first, len(names))
        }

    def from_outputs(self, outputs: Matrix) -> Matrix:
        parts = map(tied, np.hsplit(outputs, len(self.kinds)))
        return np.hstack(list(map(_links, parts, self.parents)))

    def to_outputs(self, quantities: Array, overwrite: bool = False) -> Array:
        totals = quantities if overwrite else quantities.copy(order="K")
        parts = np.split(totals, len(self.kinds), axis=-1)
        for part, parents in zip(parts, self.parents, strict=True):
            order = [0]
            for parent in order:
                children = [s for s in range(1, len(parents)) if parents[s] == parent]
                for child in children:
                    part[..., child] += part[..., parent]
                order += children
        return totals

    def magnitudes(self, outputs: Matrix) -> Vector:
        largest = [np.abs(each).max() for each in np.hsplit(outputs, len(self.kinds))]
        return np.repeat(largest, len(self.strategies))


def _spreads(totals: Matrix) -> Matrix:
    """The sd of the difference between each two columns."""
    return squareform(pdist((totals - totals.mean(axis=0)).T)) / np.sqrt(len(totals))


def _always_tie(totals: Matrix) -> Matrix:
    return squareform(pdist(totals.T, "hamming")) == 0


def _links(totals: Matrix, parents: tuple[int, ...]) -> Matrix:
    return np.column_stack([totals[:, 0], (totals - totals[:, parents])[:, 1:]])


def _shortest_tree(lengths: Matrix) -> tuple[int, ...]:
    """Each node's parent, by Prim's algorithm from the first."""
    parents, joined = np.zeros(len(lengths), int), np.arange(len(lengths)) == 0
    for _ in lengths[1:]:
        crossing = np.where(joined[:, None] & ~joined, lengths, np.inf)
        parent, child = np.unravel_index(crossing.argmin(), crossing.shape)
        parents[child], joined[child] = parent, True
    return tuple(parents.tolist())
