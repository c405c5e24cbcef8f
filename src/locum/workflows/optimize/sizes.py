"""The sizes of a search's first trials and of its last, where locum chooses them."""

import math

import numpy as np

from locum.optimizers.sizing import Sizing
from locum.problem.individuals import Individuals
from locum.workflows.optimize.problem import Objective
from locum.workflows.optimize.record import TrialTable
from locum.workflows.optimize.state import SearchState

PILOT_TRIALS = 4  # at the start; pooled over a few targets, they give the noise within a half
PILOT_GROWTH = 10  # of a pilot that was too small to show the noise: a few rounds span any range
# Of the full size, for trials that only find the region. Their noise is three times the errors.
SMALL_SHARE = 0.1
# The confirming trials add up to this many full sizes, so their mean has a third of the errors.
CONFIRMING_SIZES = 10
USUAL_CONFIRMATIONS = 5  # few, so that they are large; more if the largest size is too small


def pilot_trials(
    objective: Objective, individuals: Individuals, state: SearchState, record: TrialTable
) -> int:
    """How many more trials the start needs, at `state.size`. With none, the sizes are settled.

    A run with too few individuals has no events, or divides by none. So the pilot grows while
    most targets show no noise, one has no events or a run fails, and no later trial is smaller
    than it then is. An output that is zero even at the largest size is not for want of individuals.
    """
    state.size = state.size or individuals.pilot
    at_start = (record.theta == objective.box.first).all(axis=1)
    scaled = record.outputs[:, objective.counted] * objective.fitted.scale * objective.factors
    while len(found := scaled[at_start & (record.sizes == state.size)]):
        if len(found) < PILOT_TRIALS:
            break
        worked = found[np.isfinite(found).all(axis=1)]
        is_blind = len(worked) < len(found) or np.mean(np.ptp(worked, axis=0) == 0) > 0.5
        # A start at which every run fails is more likely a bad point than too small a run.
        largest = individuals.high if len(worked) else individuals.usual
        is_unseen = (~worked.any(axis=0) & (objective.fitted.value != 0)).any()
        if (is_blind or is_unseen) and state.size < largest:
            state.size = state.least_size = min(PILOT_GROWTH * state.size, largest)
            continue
        least = state.least_size if len(worked) and (is_blind or not is_unseen) else None
        state.least_size = least or individuals.low
        sizing = Sizing(state.least_size, individuals.high, state.size, objective.errors)
        full = sizing.full(worked.var(axis=0, ddof=1)) if len(worked) > 1 else individuals.usual
        state.full_size, state.small_size = full, round(sizing.within(SMALL_SHARE * full))
        if objective.fitted.is_range.any():  # inside one, a residual is zero and shows no noise
            state.least_size = state.small_size
        return 0
    return PILOT_TRIALS - len(found)


def sizing_of(objective: Objective, state: SearchState) -> Sizing | None:
    """None unless trials may differ in size."""
    if (individuals := objective.individuals) is None:
        return None
    low, reference = state.least_size or individuals.low, state.small_size or individuals.usual
    return Sizing(low, individuals.high, reference, objective.errors)


def confirming_trials(full_size: float, high: int, most: int) -> tuple[int, float]:
    """Their number and their size."""
    wanted = CONFIRMING_SIZES * full_size
    count = min(max(math.ceil(wanted / high), USUAL_CONFIRMATIONS), most)
    return count, wanted / count
