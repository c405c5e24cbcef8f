"""What an analysis says about the figures that it wants from the sample."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Protocol

import numpy as np

from locum.emulators.sampling import Sampling
from locum.problem.arrays import Array, Indices, Mask, Matrix, Vector
from locum.problem.runs import LOST, Runs
from locum.problem.space import Domain


@dataclass(frozen=True)
class SampleRuns:
    """A row for each point and seed that was run. Where the model failed, outputs are NaN."""

    points: Matrix
    outputs: Matrix
    steps: Vector  # see `Runs.steps`
    calls: Vector  # of the model, to make this row
    lost: Mask  # it failed through no fault of its inputs
    seeds: Vector | None = None
    sizes: Vector | None = None  # if locum chooses them
    usual: float = 1.0  # the size whose noise the emulators state

    def __len__(self) -> int:
        return len(self.points)

    @property
    def worked(self) -> Mask:
        return np.asarray(np.isfinite(self.outputs).all(axis=1))

    @property
    def precision(self) -> Vector:
        """Each run's size over the usual size."""
        return np.ones(len(self)) if self.sizes is None else self.sizes / self.usual

    @property
    def sampling(self) -> Sampling | None:
        return None if self.sizes is None else Sampling(self.sizes, None, self.usual)

    @property
    def chance(self) -> Matrix:
        """Each run's seed and size (zero if fixed). Runs share their luck only if both match."""
        assert self.seeds is not None
        return np.column_stack([self.seeds, 0 * self.seeds if self.sizes is None else self.sizes])

    def sized(self, runs: Runs, domain: Domain) -> "SampleRuns":
        """With the seeds and sizes of `runs`, which has a row for each of these."""
        if (own := domain.individuals) is None:
            return replace(self, seeds=runs.seeds)
        return replace(self, seeds=runs.seeds, sizes=own.of(runs), usual=own.usual)

    def take(self, rows: Mask | Indices | slice) -> "SampleRuns":
        columns: dict[str, Any] = {
            name: x[rows] for name, x in vars(self).items() if isinstance(x, np.ndarray)
        }
        return replace(self, **columns)


@dataclass(frozen=True)
class SampleOutputs:
    """The outputs at each sample, whether run or emulated."""

    points: Matrix
    outputs: Matrix
    # (paths, samples, outputs): draws of emulator error, to add. They may cover the first samples.
    errors: Array | None = None
    blocks: int = 0  # see `ParameterSample.blocks`


@dataclass(frozen=True)
class ErrorBound:
    """A 95% bound on the emulator error of one kind of figure."""

    name: str  # history.csv and the summary get `<name>_error`, and the latter `tolerated_<name>`
    value: float
    tolerance: float
    figure: str  # completes "Emulator error could move"
    template: str  # formats the value or the tolerance

    def is_within(self, share: float = 1.0) -> bool:
        return self.value / self.tolerance <= share


class Quantities(Protocol):
    """What is emulated: linear combinations of the outputs, each with a Gaussian process."""

    @property
    def judged(self) -> Mapping[int, str]:
        """The columns on which the error bounds depend, with their names in held_out.csv."""

    def from_outputs(self, outputs: Matrix) -> Matrix: ...

    def to_outputs(self, quantities: Array, overwrite: bool = False) -> Array:
        """The inverse of `from_outputs`, along the last axis. It may `overwrite` its argument."""

    def magnitudes(self, outputs: Matrix) -> Vector:
        """For each quantity, the size of the outputs behind it, which sets its rounding error."""


class Estimands(Protocol):
    """The figures that an analysis computes from the outputs over the sample."""

    @property
    def names(self) -> Sequence[str]:
        """The model's outputs that `read` looks at."""

    def read(self, runs: Runs, domain: Domain) -> SampleRuns: ...

    def relevant(self, outputs: Matrix) -> Matrix:
        """The outputs less any part that no error bound depends on, which steps need not fit."""

    def quantities(self, outputs: Matrix) -> Quantities:
        """What to emulate, in view of these outputs of runs among the samples."""

    def error_bounds(self, emulated: SampleOutputs, noisy: bool) -> Sequence[ErrorBound]: ...


def read_outputs(runs: Runs, domain: Domain, names: Sequence[str]) -> SampleRuns:
    """Runs that were made for other analyses count only if they have every output."""
    points, outputs = points_of(runs, domain), runs.values(names)
    found = SampleRuns(points, outputs, runs.steps, np.ones(len(runs)), runs.status == LOST)
    found = found.sized(runs, domain)
    return found.take(domain.at_held_values(runs) & (found.worked | (runs.steps >= 0)))


@dataclass(frozen=True)
class PlainOutputs:
    """The `Quantities` in which each output is emulated as it is."""

    names: Sequence[str]

    @property
    def judged(self) -> Mapping[int, str]:
        return dict(enumerate(self.names))

    def from_outputs(self, outputs: Matrix) -> Matrix:
        return outputs

    def to_outputs(self, quantities: Array, overwrite: bool = False) -> Array:
        return quantities

    def magnitudes(self, outputs: Matrix) -> Vector:
        return np.abs(outputs).max(axis=0)


def points_of(runs: Runs, domain: Domain) -> Matrix:
    """An input that a run lacks was at its mean. Adding zero gives −0.0 the bytes of 0.0."""
    points = runs.points(domain.names) + 0.0
    return np.where(np.isnan(points), domain.prior.means, points)


def excess_of(bounds: Sequence[ErrorBound]) -> float:
    """The worst bound, in multiples of its tolerance."""
    return float(np.max([bound.value / bound.tolerance for bound in bounds]))


def progress_of(bounds: Sequence[ErrorBound]) -> str:
    errors = ", ".join(f"{b.template.format(b.value)} in {b.figure}" for b in bounds)
    return f"Emulator error: {errors}."
