"""Run the base case and the ends, then bracket the thresholds, then settle the two-way maps."""

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
from numpy.random import Generator

from locum.problem.runs import Runs
from locum.workflows.dsa.design import Design, Evaluations, Move
from locum.workflows.dsa.one_way import OneWay
from locum.workflows.dsa.sizes import larger_size
from locum.workflows.dsa.two_way import TwoWay
from locum.workflows.strategy import CONVERGED, Notes, Propose, Stop, Wait


@dataclass(frozen=True)
class DsaState:
    """How far the analysis has come. Its notes hold the "values" and "cells" asked for so far.

    Where locum chooses the runs' size, they also hold that "size", and whether it is "settled".
    """

    found: Evaluations
    notes: Notes

    @classmethod
    def of(cls, design: Design, runs: Runs, notes: Notes) -> "DsaState":
        if (individuals := design.domain.individuals) and design.size is None:
            size = notes.get("size", individuals.usual)
            design, notes = replace(design, size=size), {"settled": False, **notes, "size": size}
        return cls(Evaluations(design, runs), notes)

    @property
    def is_settled(self) -> bool:
        return self.notes.get("settled", True)

    @cached_property
    def lines(self) -> dict[str, OneWay]:
        added = self.notes.get("values", {})
        return {n: OneWay(self.found, n, added.get(n, [])) for n in self.found.design.ranges}

    @cached_property
    def maps(self) -> list[TwoWay]:
        pairs = self.found.design.pairs
        cells = self.notes.get("cells") or [[]] * len(pairs)
        return [
            TwoWay(self.found, (self.lines[first], self.lines[second]), batches)
            for (first, second), batches in zip(pairs, cells, strict=True)
        ]

    @cached_property
    def moves(self) -> list[Move]:
        """In the order in which a small budget should reach them."""
        if not self.is_settled:
            return self._ends
        inner = [move for line in self.lines.values() for move in line.moves[2:]]
        return [*self._ends, *inner, *(move for each in self.maps for move in each.moves)]

    @property
    def _ends(self) -> list[Move]:
        """With the base case, which comes first."""
        return [(), *(move for line in self.lines.values() for move in line.moves[:2])]

    def at_size(self, size: int) -> "DsaState":
        """From the start, with runs of another size."""
        return DsaState.of(replace(self.found.design, size=None), self.found.runs, {"size": size})

    def extended(self) -> "DsaState | None":
        """With the points that the runs so far call for. None if there are none."""
        design = self.found.design
        if (individuals := design.domain.individuals) and "size" in self.notes:
            # A settled size is judged again, since the user may have changed the range.
            moves = [move for move in self._ends if design.point(move) is not None]
            if self.notes["size"] > individuals.high and not all(map(self.found.worked, moves)):
                return self.at_size(individuals.high)
            if size := larger_size(self.found, moves, individuals):
                return self.at_size(size)
            if not self.is_settled:
                return DsaState(self.found, self.notes | {"settled": True})
        if not self.found.worked(()):
            return None
        values = {n: [] if e.is_exhausted else e.next_values() for n, e in self.lines.items()}
        cells = [[] if any(map(values.get, m.names)) else m.next_cells() for m in self.maps]
        if not any([*values.values(), *cells]):
            return None
        added = {name: [*line.added, *values[name]] for name, line in self.lines.items()}
        batches = [
            [*m.batches, *[new] * bool(new)] for m, new in zip(self.maps, cells, strict=True)
        ]
        notes = {"values": {name: each for name, each in added.items() if each}, "cells": batches}
        return DsaState(self.found, self.notes | notes)


@dataclass(frozen=True)
class DeterministicAnalysis:
    """Each round has all that is known to be needed, so no batch size changes the result."""

    design: Design
    start: Notes = field(default_factory=dict)  # of an earlier job that this one goes on from

    def step(
        self, runs: Runs, pending: Runs, notes: Notes, n: int, rng: Generator
    ) -> Propose | Wait | Stop:
        if len(pending):
            return Wait()
        design, search = self.design, DsaState.of(self.design, runs, notes or self.start)
        while not (wanted := [move for move in search.moves if not search.found.has_ended(move)]):
            if (further := search.extended()) is None:
                return Stop(CONVERGED, search.notes)
            search = further
        size, individuals = search.found.design.size, design.domain.individuals
        if individuals and size and size != (allowed := int(individuals.allowed(size))):
            return self.step(runs, pending, search.at_size(allowed).notes, n, rng)
        distinct = {p.tobytes(): p for p in map(design.point, wanted) if p is not None}
        points = np.repeat(list(distinct.values()), design.replicates, axis=0)
        sizes = None if size is None else np.full(len(points), size)
        return Propose(points, search.notes, seeds=design.seeds * len(distinct), sizes=sizes)
