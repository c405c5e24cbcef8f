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
            size = int(individuals.allowed(notes.get("size", individuals.pilot)))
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
        lines = [line.moves for line in self.lines.values()]
        ends, inner = [m for each in lines for m in each[:2]], [m for e in lines for m in e[2:]]
        if not self.is_settled:
            return [(), *ends]
        return [(), *ends, *inner, *(move for each in self.maps for move in each.moves)]

    def extended(self) -> "DsaState | None":
        """With the points that the runs so far call for. None if there are none."""
        design, runs = self.found.design, self.found.runs
        if (individuals := design.domain.individuals) and not self.is_settled:
            moves = [move for move in self.moves if design.point(move) is not None]
            size = larger_size(self.found, moves, individuals)
            sized = {"size": size or design.size, "settled": size is None}
            return DsaState.of(replace(design, size=None), runs, sized)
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
        distinct = {p.tobytes(): p for p in map(design.point, wanted) if p is not None}
        points = np.repeat(list(distinct.values()), design.replicates, axis=0)
        size = search.found.design.size
        sizes = None if size is None else np.full(len(points), size)
        return Propose(points, search.notes, seeds=design.seeds * len(distinct), sizes=sizes)
