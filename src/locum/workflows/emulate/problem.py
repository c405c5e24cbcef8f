"""What an emulation is asked for."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from locum.decision.optimal_setting import Goal
from locum.designs.extent import Extent
from locum.designs.refining import DEFAULT_RULE
from locum.emulators.families import FAMILIES
from locum.problem.arrays import Mask, Matrix, Vector
from locum.problem.individuals import Individuals
from locum.workflows.options import Options

# The default tolerance, as a percentage of each output's range. With noise, halving the error
# takes four times the runs, so less is asked.
USUAL_PERCENT, NOISY_PERCENT = 2.0, 5.0
USUAL_CONSECUTIVE = 5  # steps within the thresholds; the most that Ellis et al. asked for
VERTICES_PER_INPUT = 4  # a judgement: the most that a first design takes in, for each input


@dataclass(frozen=True)
class Tolerance:
    """The largest error that is accepted anywhere in the domain."""

    amount: float
    percent: bool = False  # of the output's range; otherwise in its units

    def in_units(self, output_range: float) -> float:
        return self.amount * output_range / 100 if self.percent else self.amount


@dataclass(frozen=True)
class StoppingThreshold:
    """One amount for every output, or one for each output that is named."""

    for_all: Tolerance | None = None
    named: Mapping[str, Tolerance] = field(default_factory=dict)

    def in_units(self, outputs: Sequence[str], ranges: Vector, usual: Vector) -> Vector:
        """An output for which nothing is stated has its `usual` amount."""
        stated = [self.named.get(name, self.for_all) for name in outputs]
        rows = zip(stated, ranges, usual, strict=True)
        return np.array([own.in_units(span) if own else other for own, span, other in rows])


@dataclass(frozen=True)
class ThresholdRule:
    """The stopping rule of Ellis et al. It decides when the runs stop, and never the verdict."""

    resampling: StoppingThreshold  # on the range of the fits that leave out one run
    standard_error: StoppingThreshold
    consecutive: int  # steps at which neither may be exceeded


@dataclass(frozen=True)
class EmulationProblem:
    extent: Extent
    options: Options
    tolerance: Tolerance | None = None  # for every output that `named` leaves out
    named: Mapping[str, Tolerance] = field(default_factory=dict)  # if any, only these are wanted
    goal: Goal | None = None
    settings: Extent | None = None  # where the goal is sought, with the parameters held
    thresholds: ThresholdRule | None = None  # None: it stops once the tolerance is validated
    initial_runs: int | None = None  # the size of the first design, if the user chose it

    @property
    def noisy(self) -> bool:
        return self.options.stochastic or self.options.common_seeds

    @property
    def repeats(self) -> bool:
        """Whether a second run at the same point tells anything new."""
        return self.options.stochastic and not self.options.common_seeds

    @property
    def individuals(self) -> Individuals | None:
        return self.extent.domain.individuals

    @property
    def only_size(self) -> int | None:
        """The size of every run, if locum chooses it but they cannot differ.

        Nothing else lessens a common seed's bias, and only a Gaussian process weighs its runs.
        """
        if self.individuals is None or not self.options.has_simulator:
            return None
        if self.options.common_seeds:
            return self.individuals.high
        return None if FAMILIES[self.options.emulator].weighs_runs else self.individuals.usual

    @property
    def shares_seeds(self) -> bool:
        """Only the Gaussian process allows for that, so `auto` must have no other to compare."""
        families = ("auto", "gp") if self.individuals else ("gp",)
        return self.repeats and self.options.emulator in families

    @property
    def rule(self) -> str:
        usual = "ellis" if self.thresholds else DEFAULT_RULE
        return usual if self.options.acquisition == "auto" else self.options.acquisition

    @property
    def first_vertices(self) -> Matrix:
        """Those that the first design takes in."""
        vertices = self.extent.vertices
        few = len(vertices) <= VERTICES_PER_INPUT * self.extent.inputs
        return vertices if few or self.rule == "ellis" else vertices[:0]

    @property
    def min_initial_runs(self) -> int:
        """The vertices, and interior runs that still fix a plane when one is left out."""
        return len(self.first_vertices) + self.extent.inputs + 2

    @property
    def needed(self) -> tuple[str, ...]:
        names = [*self.named, *(self.goal.outputs if self.goal else ())]
        if self.thresholds:
            names += [*self.thresholds.resampling.named, *self.thresholds.standard_error.named]
        return tuple(dict.fromkeys(names))

    def contains(self, points: Matrix) -> Mask:
        """Which points lie within the ranges and keep to the constraints."""
        return self.extent.spans(points) & self.extent.domain.feasible(points)

    def tolerances(self, outputs: Sequence[str], ranges: Vector) -> Vector:
        """Each output's tolerance in its own units, given its range."""
        usual = self.tolerance or Tolerance(NOISY_PERCENT if self.noisy else USUAL_PERCENT, True)
        stated = [self.named.get(name, usual) for name in outputs]
        return np.array([each.in_units(span) for each, span in zip(stated, ranges, strict=True)])
