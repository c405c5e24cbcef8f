"""Simulator runs, held by column so that a hundred thousand of them stay cheap."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from locum.problem.arrays import Indices, Mask, Matrix, Vector
from locum.problem.categories import categories_in, category_of

PENDING, DONE, ERROR, LOST = "pending", "done", "error", "lost"
NO_SEED = 0  # real seeds lie in 1..2³¹−1, which R accepts
NO_STEP = -1
# A run of one strategy has an input such as `strategy=usual_care`, with the value 1. So inputs stay
# numbers, and a run keeps its meaning when strategies are added or reordered.
STRATEGY_MARK = "strategy="
# A larger output counts as infinite. Fits square the outputs and multiply those squares by large
# factors, and a double ends at 1e308.
MAX_FITTED_OUTPUT = 1e100


@dataclass(frozen=True)
class Runs:
    """A row for each run, in the order of their ids. A value that a run lacks is NaN."""

    ids: Vector
    status: Vector  # PENDING, DONE, ERROR (the model failed) or LOST (a timeout, a kill)
    seeds: Vector
    steps: Vector  # the step of the current analysis that asked for the run, from 0; or NO_STEP
    input_names: tuple[str, ...]
    inputs: Matrix
    output_names: tuple[str, ...]
    outputs: Matrix
    seconds: Vector = field(default_factory=lambda: np.empty(0))  # 0 where a run was not timed

    def __post_init__(self) -> None:
        if not len(self.seconds):
            object.__setattr__(self, "seconds", np.zeros(len(self.ids)))

    def __len__(self) -> int:
        return len(self.ids)

    @property
    def median_seconds(self) -> float:
        """The median time of a run. NaN if none was timed."""
        timed = self.seconds[self.seconds > 0]
        return float(np.median(timed)) if len(timed) else np.nan

    def take(self, rows: Mask | Indices | slice) -> "Runs":
        return replace(
            self,
            ids=self.ids[rows],
            status=self.status[rows],
            seeds=self.seeds[rows],
            steps=self.steps[rows],
            inputs=self.inputs[rows],
            outputs=self.outputs[rows],
            seconds=self.seconds[rows],
        )

    def points(self, names: Sequence[str]) -> Matrix:
        """The named inputs, in natural units. A run with one category has 0 for any other."""
        points = _columns(self.inputs, self.input_names, names)
        for name, wanted in categories_in(names).items():
            stored = list(categories_in(self.input_names).get(name, ()))
            has_one = (_columns(self.inputs, self.input_names, stored) == 1).any(axis=1)
            for column in (k for k, each in enumerate(names) if each in wanted):
                points[has_one, column] = points[has_one, column] == 1
        return points

    def were_given(self, names: Sequence[str]) -> Mask:
        """(runs, names): whether the model received that input, or that value of a category."""
        points = self.points(names)
        return np.where([bool(category_of(n)) for n in names], points == 1, np.isfinite(points))

    def values(self, names: Sequence[str]) -> Matrix:
        """The named outputs."""
        return _columns(self.outputs, self.output_names, names)

    def usable(self, outputs: Sequence[str]) -> Mask:
        """Runs that finished with a value that can be fitted for each of these outputs."""
        return (self.status == DONE) & can_be_fitted(self.values(outputs)).all(axis=1)


def can_be_fitted(outputs: Matrix) -> Mask:
    return np.asarray(np.abs(outputs) <= MAX_FITTED_OUTPUT)


def _columns(table: Matrix, have: Sequence[str], want: Sequence[str]) -> Matrix:
    position = {name: column for column, name in enumerate(have)}
    picked = np.full((len(table), len(want)), np.nan)
    for column, name in enumerate(want):
        if name in position:
            picked[:, column] = table[:, position[name]]
    return picked
