"""From the model's runs to a search's trials."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from locum.optimizers.search import Trials
from locum.problem.arrays import Indices, Matrix, Vector
from locum.problem.runs import DONE, NO_SEED, Runs
from locum.problem.space import HELD_TOLERANCE
from locum.workflows.optimize.problem import Objective


@dataclass
class TrialTable:
    """The trials among the runs so far. It reads only the new runs at each step."""

    objective: Objective
    ids: Vector = field(default_factory=lambda: np.empty(0, int))  # of the runs that were read
    runs: int = 0  # that bear on the search
    first: dict[bytes, int] = field(default_factory=dict)  # the row of each set of parameters
    _first_of_size: dict[tuple[bytes, float], int] = field(default_factory=dict)
    _size: int = 0
    # Columns: run id, step, parameters, outputs, point in the cube, residuals, loss and size.
    _table: Matrix = field(default_factory=lambda: np.empty((0, 0)))
    # The outputs, by parameters, size and site, of runs whose trial still lacks another site.
    _incomplete: dict[tuple[bytes, float], dict[int, list[Vector]]] = field(default_factory=dict)

    def read(self, runs: Runs) -> "TrialTable":
        """This table brought up to date, or a new one if earlier runs have changed."""
        known = len(self.ids)
        if not np.array_equal(runs.ids[:known], self.ids):
            return TrialTable(self.objective).read(runs)
        self.ids, new = runs.ids, runs.take(slice(known, None))
        objective, (sites, which) = self.objective, self.objective.site_of
        theta, site = self._locate(new)
        outputs = np.where(
            (new.status == DONE)[:, None], new.values(objective.targets.names), np.nan
        )
        self.runs += int((site >= 0).sum())
        whole: list[Vector] = []
        sizes, own_sizes = self._sizes_of(new), []
        for row in np.flatnonzero(np.isin(site, objective.sites)):
            waiting = self._incomplete.setdefault(key := (theta[row].tobytes(), sizes[row]), {})
            waiting.setdefault(site[row], []).append(outputs[row])
            if all(waiting.get(each) for each in objective.sites):
                given = np.full((len(sites), len(which)), np.nan)
                given[objective.sites] = [waiting[each].pop(0) for each in objective.sites]
                if not any(waiting.values()):
                    del self._incomplete[key]
                self.first.setdefault(key[0], self._size + len(whole))
                self._first_of_size.setdefault(key, self._size + len(whole))
                own_sizes.append(sizes[row])
                found = given[which, np.arange(len(which))]
                whole.append(np.r_[new.ids[row], new.steps[row], theta[row], found])
        if whole:
            self._append(np.array(whole), np.array(own_sizes))
        return self

    def outputs_at(self, runs: Runs, theta: Vector) -> Vector:
        """The mean of each target's output over the runs at these parameters, at any site."""
        given, site = self._locate(runs)
        here = (given == theta).all(axis=1) & (runs.status == DONE)
        values = runs.take(here).values(self.objective.targets.names)
        valid = (site[here, None] == self.objective.site_of[1]) & np.isfinite(values)
        weights = valid * self._sizes_of(runs)[here, None]
        with np.errstate(invalid="ignore"):
            return np.where(valid, weights * values, 0).sum(axis=0) / weights.sum(axis=0)

    @property
    def run_ids(self) -> Vector:
        return self._part(0)[:, 0].astype(int)

    @property
    def steps(self) -> Vector:
        return self._part(1)[:, 0].astype(int)

    @property
    def theta(self) -> Matrix:
        return self._part(2)

    @property
    def outputs(self) -> Matrix:
        return self._part(3)

    @property
    def sizes(self) -> Vector:
        """The individuals in each of a trial's runs; one, unless the trials may differ in that."""
        return self._part(7)[:, 0]

    @property
    def trials(self) -> Trials:
        def find(point: Vector) -> int | None:
            return self.first.get(self._key(point))

        sizes = self.sizes if self.objective.individuals else None
        return Trials(self._part(4), self._part(5), self._part(6)[:, 0], find, sizes)

    def trials_of(self, size: float) -> Trials:
        """Those of one size, which noise inflates alike, so that their losses can be compared."""
        rows, every = np.flatnonzero(self.sizes == size), self.trials

        def find(point: Vector) -> int | None:
            row = self._first_of_size.get((self._key(point), size))
            return None if row is None else int(np.searchsorted(rows, row))

        return Trials(every.points[rows], every.residuals[rows], every.losses[rows], find)

    def _key(self, point: Vector) -> bytes:
        box = self.objective.box
        return box.from_unit(box.repair(point[None]))[0].tobytes()

    def _sizes_of(self, runs: Runs) -> Vector:
        individuals = self.objective.individuals
        return np.ones(len(runs)) if individuals is None else individuals.of(runs)

    @cached_property
    def _column_edges(self) -> Indices:
        size, objective = len(self.objective.box.low), self.objective
        return np.cumsum([0, 1, 1, size, len(objective.targets), size, len(objective.fitted), 1, 1])

    def _part(self, index: int) -> Matrix:
        table = self._table if self._size else np.empty((0, self._column_edges[-1]))
        return table[: self._size, self._column_edges[index] : self._column_edges[index + 1]]

    def _append(self, rows: Matrix, sizes: Vector) -> None:
        _, theta, outputs = np.split(rows, self._column_edges[2:4], axis=1)
        residuals = self.objective.residuals(outputs)
        losses = self.objective.loss(residuals)
        residuals[~np.isfinite(losses)] = np.nan
        points = np.clip(self.objective.box.to_unit(theta), 0, 1)
        end = self._size + len(rows)
        if end > len(self._table):  # room is kept ahead, so that a step need not copy every row
            self._table = np.resize(self._table, (2 * end, self._column_edges[-1]))
        self._table[self._size : end] = np.column_stack([rows, points, residuals, losses, sizes])
        self._size = end

    def _locate(self, runs: Runs) -> tuple[Matrix, Indices]:
        """Each run's parameters, and its site: -1 if the search could not have made it."""
        domain, box = self.objective.domain, self.objective.box
        theta, settings = np.hsplit(runs.points(domain.names) + 0.0, [len(box.low)])
        alike = domain.at_held_values(runs)
        alike &= ((theta >= box.low) & (theta <= box.high)).all(axis=1)
        alike &= domain.prior.discrete.allows(theta)
        # What a table lacks is no failure of the model.
        alike &= (runs.seeds != NO_SEED) | runs.usable(self.objective.fitted.outputs)
        if domain.individuals and (size := self.objective.only_size):
            alike &= (runs.seeds == NO_SEED) | (domain.individuals.of(runs) == size)
        if domain.prior.constraints:
            alike &= (runs.steps >= 0) | domain.feasible(runs.points(domain.names))
        at: Matrix = np.all(
            np.isclose(settings[:, None], self.objective.site_of[0], HELD_TOLERANCE, 0), 2
        )
        return theta, np.where(alike & at.any(axis=1), at.argmax(axis=1), -1)
