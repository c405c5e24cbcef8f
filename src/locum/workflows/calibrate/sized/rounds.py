"""How many runs the next round has, where they lie, and how large they are."""

import math
from dataclasses import dataclass

import numpy as np
from scipy.special import ndtri

from locum.designs.acquisition.sized import NOISELESS, Prospects
from locum.inference import emulator_error
from locum.inference.linear_error import LinearError
from locum.problem.arrays import Indices, Matrix, Vector
from locum.workflows.calibrate.checks import MAX_ERROR

# Runs stop once every mean is within MAX_ERROR with this probability. It is half the risk that is
# promised, one in twenty, because the probability is itself an estimate.
CONFIDENCE = 0.975
# A round aims at this share of that error, as its outcome scatters and a near miss costs another.
AIM = 0.97
FLOOR_ERROR = 0.2  # the floor: the individuals that give this error nine times in ten, at best
# A round's individuals. The first after the first design has FIRST_SHARE of the floor, which puts
# the posterior within about an sd. Later ones are at most GROWTH times those so far, and near the
# floor at most LATE_GROWTH times. So a round is never planned on a far poorer fit than it will
# give, and the last cannot overshoot by much.
FIRST_SHARE, GROWTH, LATE_GROWTH = 1 / 16, 3.0, 1.0
MAX_JUMP = 100.0  # times those so far, since very small runs say little about the floor
MIN_GROWTH = 0.05  # a smaller round would not be worth its refit
# Runs are not made larger once they gain this share of what runs without noise would. The error
# left is then in the gaps between the runs.
ENOUGH_GAIN = 0.9
SIZE_STEP = 1.05  # sizes are tried in this ratio


def error_to_stop(error: LinearError, covariance: Matrix, boundary: float = 0.0) -> float:
    """The bound that runs stop on, over its target.

    `boundary` holds with the usual, lower confidence, and is raised as one normal shift would be.
    """
    boundary *= ndtri((1 + CONFIDENCE) / 2) / ndtri((1 + emulator_error.CONFIDENCE) / 2)
    return math.hypot(error.bounds(covariance, CONFIDENCE).largest, boundary) / MAX_ERROR


def floor_of(error: LinearError, reference: float) -> float:
    return reference * (error.bounds(error.of_level).mean / FLOOR_ERROR) ** 2


def most_individuals(spent: float, floor: float) -> float:
    """In the next round."""
    growing = min(GROWTH * spent, max(floor - spent, LATE_GROWTH * spent))
    return max(growing, min(FIRST_SHARE * floor, MAX_JUMP * spent))


@dataclass(frozen=True)
class PlannedRound:
    rows: Indices  # of the candidates
    size: float
    excess: float  # the `error_to_stop` that it is expected to leave


def plan_round(
    error: LinearError,
    prospects: Prospects,
    reference: float,
    count: int,
    sizes: tuple[float, float],
    given: int,
    weight: Vector,
    boundary: float,
) -> PlannedRound:
    """The smallest size within `sizes` that meets the target or gains about all that any would.

    See `Prospects.pick` for `given` and `weight`. `boundary` is the error that the round will leave
    at the edge of a region where the model fails.
    """
    rows = prospects.pick(count, sizes[1] / reference, given, weight)

    def excess(size: float) -> float:
        return error_to_stop(error, prospects.after(rows, size / reference), boundary)

    now, best = error_to_stop(error, prospects.covariance, boundary), excess(NOISELESS * reference)
    enough = max(AIM, math.sqrt(ENOUGH_GAIN * best**2 + (1 - ENOUGH_GAIN) * now**2))
    low, high = sizes
    if excess(low) <= enough:
        high = low
    while high > SIZE_STEP * low:
        middle = math.sqrt(low * high)
        low, high = (low, middle) if excess(middle) <= enough else (middle, high)
    return PlannedRound(np.asarray(rows), high, excess(high))
