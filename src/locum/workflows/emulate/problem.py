"""What an emulation is asked for."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from locum.decision.optimal_setting import Goal
from locum.designs.extent import Extent
from locum.designs.refining import DEFAULT_RULE
from locum.problem.arrays import Mask, Matrix, Vector
from locum.problem.individuals import Individuals
from locum.workflows.options import Options

# The default tolerance, as a percentage of each output's range. With noise, halving the error
# takes four times the runs, so less is asked.
USUAL_PERCENT, NOISY_PERCENT = 2.0, 5.0


@dataclass(frozen=True)
class Tolerance:
    """The largest error that is accepted anywhere in the domain."""

    amount: float
    percent: bool = False  # of the output's range; otherwise in its units


@dataclass(frozen=True)
class EmulationProblem:
    extent: Extent
    options: Options
    tolerance: Tolerance | None = None  # for every output that `named` leaves out
    named: Mapping[str, Tolerance] = field(default_factory=dict)  # if any, only these are wanted
    goal: Goal | None = None
    settings: Extent | None = None  # where the goal is sought, with the parameters held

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
        return None if self.options.emulator.startswith(("auto", "gp")) else self.individuals.usual

    @property
    def shares_seeds(self) -> bool:
        """Only the Gaussian process allows for that, so `auto` must have no other to compare."""
        families = ("auto", "gp") if self.individuals else ("gp",)
        return self.repeats and self.options.emulator in families

    @property
    def rule(self) -> str:
        return DEFAULT_RULE if self.options.acquisition == "auto" else self.options.acquisition

    @property
    def needed(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys([*self.named, *(self.goal.outputs if self.goal else ())]))

    def contains(self, points: Matrix) -> Mask:
        """Which points lie within the ranges and keep to the constraints."""
        return self.extent.spans(points) & self.extent.domain.feasible(points)

    def tolerances(self, outputs: Sequence[str], ranges: Vector) -> Vector:
        """Each output's tolerance in its own units, given its range."""
        usual = self.tolerance or Tolerance(NOISY_PERCENT if self.noisy else USUAL_PERCENT, True)
        stated = [self.named.get(name, usual) for name in outputs]
        amounts = np.array([each.amount for each in stated])
        return np.where([each.percent for each in stated], amounts * ranges / 100, amounts)
