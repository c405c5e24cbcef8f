"""Search over whole numbers and categories, with any search for the continuous parameters.

A *cell* is one combination of the discrete values (see `problem/discrete.py`). Each gets a search
of its own, since the best continuous values may differ wholly between them. Where cells are too
many for that, only the neighbours of the best are searched, until none of them is better.

Each cell first gets a share of the budget. Those whose search that cuts short are then finished,
the best first; with noise, only the best is. Trials that have sizes need no shares.

The state lists the cells that are "done" and those "cut" short. For the one under way it has the
"start", the trials "spent" and the "inner" state. It also has the residual search's "minima", from
all cells. Where the trials have sizes, it has the "leader": the point whose fitted loss is least,
and that loss. Ledgers store these keys.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np
from numpy.random import Generator

from locum.optimizers.box import Box
from locum.optimizers.constraints import inside, projected, repaired
from locum.optimizers.least_squares.residual import MAX_NOISE_SHARE, fitted_best
from locum.optimizers.search import Move, Search, SearchProblem, State, Trials
from locum.problem.arrays import Indices, Matrix, Vector

# These are judgements that trade runs against the chance of missing a better fit.
MAX_CELLS = 30  # that are all searched
REACH = 4  # the neighbours of a whole number lie at every power of this
MAX_FAILURES = 10  # after which a cell with no result at all is left
NOISY_SHARE = 0.6  # of the budget, shared among the cells; the rest goes to the best
REPLICATES = 4  # trials at a time in a cell that is one point; they double its individuals
TRIES = 1000  # random points among which one is sought that meets the constraints in a cell


def searched_cells(box: Box) -> int:
    """About how many cells get a search."""
    return min(box.prior.discrete.count, MAX_CELLS)


@dataclass(frozen=True)
class Cell:
    """The search over the continuous parameters, with the others as at `point`."""

    box: Box
    whole: SearchProblem
    point: Vector

    def lift(self, points: Matrix) -> Matrix:
        lifted = np.tile(self.point, (len(points), 1))
        lifted[:, ~self.box.prior.discrete.mask] = points
        return lifted

    def slack(self, points: Matrix) -> Matrix:
        return self.whole.slack(self.lift(points))

    @property
    def problem(self) -> SearchProblem:
        start = self.point[~self.box.prior.discrete.mask]
        return replace(
            self.whole,
            start=start,
            stages=np.zeros(len(start), int),
            slack=self.slack,
            repair=lambda points: repaired(self.slack, start, points),
            budget=max(self.whole.budget // searched_cells(self.box), 1),
        )

    def rows(self, trials: Trials) -> Indices:
        gaps = np.abs(trials.points - self.point)[:, self.box.prior.discrete.columns]
        return np.flatnonzero((gaps < 1e-12).all(axis=1))

    def view(self, trials: Trials) -> Trials:
        rows, problem = self.rows(trials), self.problem

        def find(point: Vector) -> int | None:
            row = trials.find(self.lift(problem.repair(point[None]))[0])
            return None if row is None else int(np.searchsorted(rows, row))

        sizes = None if trials.sizes is None else trials.sizes[rows]
        points = trials.points[rows][:, ~self.box.prior.discrete.mask]
        return Trials(points, trials.residuals[rows], trials.losses[rows], find, sizes)

    def fitted_best(self, trials: Trials) -> tuple[int, float]:
        """Of trials that have sizes: the row of this cell's best, and its fitted loss."""
        rows, view, problem = self.rows(trials), self.view(trials), self.problem
        if not np.isfinite(view.losses).any():
            return 0, np.inf
        if len(problem.start):
            row, loss = fitted_best(problem, view)
            return int(rows[row]), loss
        mean, variance, total = _pooled(view)
        loss = float(problem.loss(np.sqrt(mean**2 + variance / total)))
        return int(rows[view.losses.argmin()]), loss

    def feasible_start(self) -> Vector | None:
        """`point`, or one of its cell that meets the constraints."""
        start = self.problem.start
        tries = np.random.default_rng(0).random((TRIES, len(start)))
        tries = np.vstack([projected(self.slack, start) if len(start) else start, tries])
        return next(iter(self.lift(tries[inside(self.slack, tries)][:1])), None)


def best_of_cells(box: Box, problem: SearchProblem, trials: Trials) -> int:
    """The row of the best trial by the fitted residuals of its own cell."""
    labels = box.prior.discrete.labels(box.from_unit(trials.points))
    points = trials.points[np.unique(labels, return_index=True)[1]]
    found = [Cell(box, problem, point).fitted_best(trials) for point in points]
    return min(found, key=lambda each: each[1])[0]


def _pooled(view: Trials) -> tuple[Vector, Vector, float]:
    """Of replicates: their mean residuals, the variances of one individual, and the individuals."""
    assert view.sizes is not None
    worked = np.isfinite(view.losses)
    residuals, sizes = view.residuals[worked], view.sizes[worked]
    mean = sizes @ residuals / sizes.sum()
    return mean, sizes @ (residuals - mean) ** 2 / max(len(sizes) - 1, 1), float(sizes.sum())


def _replicates(problem: SearchProblem, view: Trials) -> Move | None:
    """For a cell that is one point: larger trials, until its loss is known or is beaten."""
    assert problem.sizing is not None
    sizing, points = problem.sizing, np.zeros((REPLICATES, 0))
    if np.isfinite(view.losses).sum() < REPLICATES:
        return Move(points, {}) if len(view) < MAX_FAILURES else None
    mean, variance, total = _pooled(view)
    full = sizing.full(variance / sizing.reference)
    least = float(problem.loss(np.maximum(np.abs(mean) - 2 * np.sqrt(variance / total), 0)))
    if least > sizing.to_beat or MAX_NOISE_SHARE * total >= sizing.within(full):
        return None
    return Move(points, {"full_size": full}, sizing.within(total / REPLICATES))


@dataclass(frozen=True)
class CellSearch:
    box: Box
    problem: SearchProblem
    make: Callable[[SearchProblem], Search]
    # Kept between steps, since a search may hold a live optimiser.
    _live: dict[tuple[bytes, int], Search] = field(default_factory=dict)

    def step(self, trials: Trials, state: State, n: int, rng: Generator) -> Move | None:
        state = {"done": [], "cut": [], "start": None, "minima": []} | state
        while True:
            if state["start"] is None:
                if (start := self._next_cell(trials, state)) is None:
                    return None
                state |= {"start": start.tolist(), "spent": 0, "inner": {}}
            problem, (_, to_beat) = self.problem, state.get("leader", (None, np.inf))
            if problem.sizing:
                problem = replace(problem, sizing=replace(problem.sizing, to_beat=to_beat))
            cell = Cell(self.box, problem, np.array(state["start"]))
            key, share = self._key(cell.point), NOISY_SHARE if self.problem.noisy else 1
            is_cut = key not in state["done"] and state["spent"] >= share * cell.problem.budget
            is_cut &= not (problem.sizing or self.box.prior.discrete.mask.all())
            if not is_cut and (move := self._within(cell, trials, state, n, rng)):
                spent = state["spent"] + len(move.points)
                state |= {"spent": spent, "inner": move.state}
                state |= {key: move.state[key] for key in move.state.keys() & {"full_size"}}
                return Move(cell.lift(move.points), state, move.size)
            if problem.sizing and (best := cell.fitted_best(trials))[1] < to_beat:
                state |= {"leader": [trials.points[best[0]].tolist(), best[1]]}
            minima = [*state["minima"], *state["inner"].get("minima", ())]
            is_last = self.problem.noisy and key in state["done"]
            cut = [each for each in state["cut"] if each != key and not is_last]
            cut += [key] * is_cut
            state |= {"done": [*state["done"], key], "cut": cut, "start": None, "minima": minima}

    def _within(
        self, cell: Cell, trials: Trials, state: State, n: int, rng: Generator
    ) -> Move | None:
        problem = cell.problem
        if not len(problem.start) and problem.sizing:
            return _replicates(problem, cell.view(trials))
        if not len(problem.start):
            wanted = problem.budget if problem.noisy else 1
            missing = wanted - max(len(cell.rows(trials)), state["spent"])
            return Move(np.zeros((missing, 0)), {}) if missing > 0 else None
        view = cell.view(trials)
        if not state["spent"] and view.find(problem.start) is None:
            return Move(problem.start[None], {})
        if len(view) >= MAX_FAILURES and not np.isfinite(view.losses).any():
            return None
        if (key := (cell.point.tobytes(), len(state["done"]))) not in self._live:
            self._live.clear()
            self._live[key] = self.make(problem)
        return self._live[key].step(view, state["inner"], n, rng)

    def _next_cell(self, trials: Trials, state: State) -> Vector | None:
        """The start of its search."""
        discrete, done = self.box.prior.discrete, state["done"]
        best = trials.points[trials.losses.argmin()]
        best = np.array(state["leader"][0]) if "leader" in state else best
        theta = self.box.from_unit(best[None])[0]
        if discrete.count <= MAX_CELLS:
            others = discrete.cells(theta)
        else:
            widest = np.max(discrete.high - discrete.low, initial=1)
            powers = np.arange(1 + np.log(widest) // np.log(REACH))
            others = discrete.neighbours(theta, REACH**powers)
        for point in np.vstack([best, np.where(discrete.mask, self.box.to_unit(others), best)]):
            if self._key(point) in done:
                continue
            if (start := Cell(self.box, self.problem, point).feasible_start()) is not None:
                return start
        ranked = trials.points[np.argsort(trials.losses, kind="stable")] if state["cut"] else ()
        return next((point for point in ranked if self._key(point) in state["cut"]), None)

    def _key(self, point: Vector) -> list[float]:
        return self.box.from_unit(point[None])[0, self.box.prior.discrete.columns].tolist()
