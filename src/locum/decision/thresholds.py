"""Where along one input the best strategy changes, and which run would show that best.

The runs so far are *nodes*. Between two, net benefit is taken as a parabola, whose curvature comes
from the nodes beside them. A change is sought where the parabolas cross, and also wherever the
lead of the best strategy is within their error, since it may change and change back unseen. Each
new node is put just to one side of the predicted change, so that a linear response takes two.
"""

from dataclasses import dataclass, field
from functools import cached_property
from itertools import pairwise

import numpy as np

from locum.decision.paired import best_strategy, mean_and_margin, tie_gap
from locum.problem.arrays import Array, Indices, Mask, Matrix, Vector

TOLERANCE = 0.01  # the widest bracket, as a share of the threshold's value
# If a range holds zero, a threshold nearer to zero than this share of the range is bracketed as
# closely as one at that distance.
NEAR_ZERO = 0.01
# Of the range, the widest bracket that ends a search: one step of a map. Far from zero, as with a
# calendar year or a specificity, the whole range may be within the tolerance.
RANGE_SHARE = 0.05
USED_SHARE = 0.96  # of the tolerance, so that rounding cannot put a bracket over it
# A parabola's error is taken as this many times its gap from the next one. One jump among three
# evenly spaced nodes is missed by up to eight times the height of their parabola.
ERROR_FACTOR = 8
JUMP = 4  # an interval this many times as steep as those beside it is halved, not interpolated
# A response that is seen to turn may turn again between nodes, so its range is cut into at least
# this many intervals. It is a judgement of what a rare case may cost.
TURNING_INTERVALS = 10
MIN_TURN = 0.05  # of the whole swing; a smaller turn would not show in a plot
SHRINKING = 6  # a step is this much shorter than the last two together, if each halves the last
NOISE_ROOM = 1.5  # a node this many margins of error from a change is likely to show its side
SHARES = np.linspace(0, 1, 201)  # of an interval, at which its parabolas are compared


@dataclass(frozen=True)
class Crossing:
    value: float
    below: int  # the best strategy on each side
    above: int
    low: float  # the nodes that bracket it; NaN where noise leaves the best strategy in doubt
    high: float
    is_bracketed: bool  # within the tolerance


@dataclass(frozen=True)
class OneWayCurve:
    """Net benefit along one input, at one willingness to pay."""

    values: Vector  # of the nodes that worked, rising
    benefit: Array  # (nodes, replicates, strategies)
    failed: Vector = field(default_factory=lambda: np.empty(0))  # the other nodes
    # The input takes whole numbers, and a threshold is the first of them with the new strategy.
    whole: bool = False

    @cached_property
    def best(self) -> Indices:
        return best_strategy(self.benefit)[0]

    @cached_property
    def is_clear(self) -> Mask:
        """The nodes at which noise leaves no doubt which strategy is best."""
        return best_strategy(self.benefit)[1]

    def thresholds(self) -> list[Crossing]:
        found = []
        for left, right in pairwise(self._kept):
            below, above = self.best[left], self.best[right]
            x, lead = self.values[left : right + 1], self._gap(below, above)[0][left : right + 1]
            is_tie = np.abs(lead[[0, -1]]) <= self._tie
            if below == above or (is_tie & np.isin([left, right], self._kept[[0, -1]])).any():
                continue  # a tie at an end of the range is no change inside it
            k = max(int((lead <= self._tie).argmax()), 1)
            value = np.interp(0, -lead[k - 1 : k + 1], x[k - 1 : k + 1])
            value = np.clip(np.ceil(value), x[k - 1] + 1, x[k]) if self.whole else value
            low, high = np.where(self.is_clear[[left, right]], x[[0, -1]], np.nan)
            is_narrow = high - low <= self._tolerance(x[0], x[-1])
            found.append(Crossing(value, int(below), int(above), low, high, bool(is_narrow)))
        return found

    def next_values(self) -> list[float]:
        """Where to run next. There is nothing once every change is as well bracketed as can be."""
        wanted: list[float] = []
        for k, (a, b) in enumerate(pairwise(self.values[self._kept])):
            found = self._next_within(k)
            wanted += np.clip(np.round(found), a + 1, b - 1).tolist() if self.whole else found
        return [x for x in wanted if x not in self.values and x not in self.failed]

    @cached_property
    def _tie(self) -> float:
        return tie_gap(self.benefit)

    def _gap(self, first: int, second: int) -> tuple[Vector, Vector]:
        return mean_and_margin(self.benefit[..., first] - self.benefit[..., second], 1)

    @cached_property
    def _kept(self) -> Indices:
        """The ends, and the nodes between them that are clear."""
        return np.union1d(np.flatnonzero(self.is_clear), [0, len(self.values) - 1])

    def _tolerance(self, a: float, b: float) -> float:
        """The widest bracket of a threshold between a and b."""
        low, high = self.values[[0, -1]]
        floor = NEAR_ZERO * (high - low) if low <= 0 <= high else 0
        return float(max(TOLERANCE * max(a, -b, floor), self.whole))

    def _aim(self, a: float, b: float) -> float:
        """The bracket that the search works towards."""
        return max(min(self._tolerance(a, b), RANGE_SHARE * float(np.ptp(self.values))), self.whole)

    def _noise_width(self, left: int, right: int) -> float:
        """The narrowest bracket whose ends are likely to be clear."""
        if self.best[left] == self.best[right]:
            return 0.0
        lead, margin = (x[[left, right]] for x in self._gap(self.best[left], self.best[right]))
        width = self.values[right] - self.values[left]
        nearer = margin[np.abs(lead).argmin()]
        return float(2 * NOISE_ROOM * nearer * width / max(lead[0] - lead[1], self._tie))

    def _next_within(self, k: int) -> list[float]:
        """For the interval from the k-th kept node to the next."""
        left, right = self._kept[k : k + 2]
        a, b = self.values[[left, right]]
        noise, changes = self._noise_width(left, right), self.best[left] != self.best[right]
        if b - a <= max(self._aim(a, b), noise):
            return []
        blocked = np.append(self.values[left + 1 : right], self.failed)
        if len(blocked := blocked[(a < blocked) & (blocked < b)]):
            return self._beside(blocked.min(), blocked.max(), a, b, noise) if changes else []
        benefit, error = self._parabolas(k)
        if not changes:
            if self.turns and b - a > np.ptp(self.values) / TURNING_INTERVALS:
                return [(a + b) / 2]
            lead = benefit[:, [self.best[left]]] - benefit
            is_apart = (lead[[0, -1]] > self._tie).any(axis=0)
            shortfall = ((error - lead) * is_apart - self._tie)[1:-1].max(axis=1)
            share = np.clip(SHARES[1 + shortfall.argmax()], 0.25, 0.75)
            return [a + share * (b - a)] if shortfall.max() > 0 else []
        if self._is_jump[k] or self._ends_a_tie(k):
            return [(a + b) / 2]
        best = np.r_[self.best[left], benefit[1:-1].argmax(axis=1), self.best[right]]
        wanted = []
        for at in np.flatnonzero(np.diff(best)):
            behind = (benefit[:, best[at + 1]] - benefit[:, best[at]])[at : at + 2]
            root = a + (b - a) * np.interp(0, behind, SHARES[at : at + 2])
            node = self._to_one_side(root, a, b, noise)
            wanted.append((a + b) / 2 if self._is_creeping(k, node) else node)
        return wanted

    def _ends_a_tie(self, k: int) -> bool:
        """Whether two strategies are the same up to this interval, so that no line crosses zero."""
        gap = self._gap(*self.best[self._kept[k : k + 2]])[0][self._kept]
        is_tie = np.pad(np.abs(gap) <= self._tie, 1)
        return bool(is_tie[k : k + 2].all() or is_tie[k + 2 : k + 4].all())

    @cached_property
    def turns(self) -> bool:
        """Whether the lead of a best strategy both rises and falls, by half its least value."""
        for best in np.unique(self.best[self._kept]):
            leads = (self.benefit[..., [best]] - self.benefit)[self._kept]
            steps, margin = mean_and_margin(np.diff(leads, axis=0), 1)
            steps = np.where(np.abs(steps) > margin + self._tie, steps, 0)
            turn = np.minimum(steps.clip(0).sum(axis=0), (-steps).clip(0).sum(axis=0))
            lead = leads.mean(axis=1)
            if (turn > np.maximum(lead.min(axis=0) / 2, MIN_TURN * np.ptp(lead, axis=0))).any():
                return True
        return False

    def _is_creeping(self, k: int, node: float) -> bool:
        """Whether small steps from one side have stopped shrinking, as they do beside a kink."""
        x = self.values[self._kept]
        for near, earlier in ((k, k - 2), (k + 1, k + 3)):
            if 0 <= earlier < len(x):
                step, last_two = abs(node - x[near]), abs(x[near] - x[earlier])
                if last_two / SHRINKING < step and max(step, last_two) < (x[k + 1] - x[k]) / 4:
                    return True
        return False

    def _to_one_side(self, root: float, a: float, b: float, noise: float) -> float:
        """As far from the predicted change as still closes the bracket."""
        width = USED_SHARE * max(self._aim(root, root), noise)
        if min(root - a, b - root) < width * USED_SHARE:
            return a + width if root - a < b - root else b - width
        return root - width / 2 if root - a > b - root else root + width / 2

    def _beside(self, first: float, last: float, a: float, b: float, noise: float) -> list[float]:
        """Step outwards from nodes that failed or are in doubt, by steps that grow."""
        width = USED_SHARE * max(self._aim(first, last), noise)
        step = max(width / 2, last - first)
        sides = ((first - step, first - a), (last + step, b - last))
        return [value for value, room in sides if room > 1.5 * step]

    @cached_property
    def _slopes(self) -> Array:
        """(intervals between kept nodes, replicates, strategies)."""
        widths = np.diff(self.values[self._kept])
        return np.diff(self.benefit[self._kept], axis=0) / widths[:, None, None]

    @cached_property
    def _is_jump(self) -> Mask:
        steepness = np.ptp(self._slopes.mean(axis=1), axis=1)
        beside = np.pad(steepness, 1)
        return (steepness > JUMP * np.maximum(beside[:-2], beside[2:])) & (len(steepness) > 1)

    def _parabolas(self, k: int) -> tuple[Matrix, Matrix]:
        """At SHARES of an interval: net benefit over its left node's best, and the error in that.

        Curvature that noise could explain is ignored, and so is that of a jump which is bracketed.
        """
        x, own = self.values[self._kept], self.best[self._kept[k]]
        widths, slopes = np.diff(x), self._slopes - self._slopes[..., [own]]
        curvature, margin = mean_and_margin(np.diff(slopes, axis=0), 1)
        curvature = np.where(np.abs(curvature) > margin, curvature, 0) / (x[2:] - x[:-2])[:, None]
        is_break = self._is_jump & (JUMP * widths < widths[k])
        piece = np.cumsum(is_break)
        usable = np.flatnonzero(~is_break[:-1] & (piece[1:] == piece[k]))
        distance = np.abs((x[2:] + x[1:-1] + x[:-2]) / 3 - (x[k] + x[k + 1]) / 2)
        nearest = curvature[usable[np.argsort(distance[usable])[:2]]]
        first, second, *_ = np.pad(nearest, ((0, 2), (0, 0)))
        ends = self.benefit[self._kept[k : k + 2]].mean(axis=1)
        ends, bulge = ends - ends[:, [own]], (SHARES * (SHARES - 1) * widths[k] ** 2)[:, None]
        chord = ends[0] + SHARES[:, None] * (ends[1] - ends[0])
        return chord + first * bulge, -ERROR_FACTOR * np.abs(first - second) * bulge
