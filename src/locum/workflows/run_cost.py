"""The time of a run as a + b·n, for a model whose size n locum chooses."""

from dataclasses import dataclass

import numpy as np

from locum.problem.arrays import Vector
from locum.problem.individuals import Individuals
from locum.problem.runs import DONE, Runs

# One seed must give one result, so timings steer sizes only where they leave no doubt. Loading a
# model, or a busy machine, can add about a second to any run.
MIN_OVERHEAD_SECONDS = 2.0
OVERHEAD_STEP = 4.0  # `overhead` is a power of this, so that a timing 50% out seldom changes it
MIN_SIZE_RATIO = 2.0  # sizes closer than this cannot tell a from b
MAX_TIMED_RUNS = 200  # the latest; the fit compares every pair


@dataclass(frozen=True)
class RunCost:
    fixed: float = 0.0  # a, in seconds
    each: float = 0.0  # b, in seconds an individual; zero if no run was timed

    def seconds(self, sizes: Vector) -> Vector:
        return self.fixed + self.each * sizes

    @property
    def overhead(self) -> float:
        """The individuals that take as long as starting a run, coarsely; usually zero.

        A strategy takes the cost of a run as `overhead` + n, and keeps this in its notes.
        """
        if self.fixed < MIN_OVERHEAD_SECONDS:
            return 0.0
        ratio = self.fixed / max(self.each, self.fixed * 1e-12)
        return float(OVERHEAD_STEP ** np.round(np.log(ratio) / np.log(OVERHEAD_STEP)))


def run_cost(runs: Runs, individuals: Individuals) -> RunCost:
    """The Theil-Sen line through the timed runs, which a few slow starts cannot move.

    While the sizes are all alike, the whole time is put down to the individuals.
    """
    runs = runs.take((runs.status == DONE) & (runs.seconds > 0)).take(slice(-MAX_TIMED_RUNS, None))
    if not len(runs):
        return RunCost()
    sizes, seconds = individuals.of(runs), runs.seconds
    large, small = np.nonzero(sizes[:, None] >= MIN_SIZE_RATIO * sizes)
    if not len(large):
        return RunCost(0.0, float(np.median(seconds / sizes)))
    slopes = (seconds[large] - seconds[small]) / (sizes[large] - sizes[small])
    each = max(float(np.median(slopes)), 0.0)
    return RunCost(max(float(np.median(seconds - each * sizes)), 0.0), each)
