"""The individuals in an emulation's next runs, where locum chooses them.

Small runs tell the most for each individual, and large ones for each run. So the runs are as small
as will meet the tolerance in a planned number of them. If the error is B times the tolerance after
N individuals, and noise is its cause, then N·B² are needed in all.
"""

import numpy as np

from locum.problem.arrays import Vector
from locum.problem.individuals import round_size
from locum.workflows.emulate.fit import STANDARD_ERRORS, EmulationFit
from locum.workflows.emulate.problem import EmulationProblem
from locum.workflows.emulate.training_data import EmulationRuns
from locum.workflows.size_advice import MARGIN

MIN_RUNS_LEFT = 0.5  # as a share of those made, once the planned number is near or past
MAX_GROWTH = 2.0  # of the size at a step, either way, so that one poor fit does little harm
RETRY_GROWTH = 10  # over a failed run's size, up to the usual one: two tries span most ranges
# Noise sds of one run, over the tolerance. A validation run is no noisier than the first, or it
# would test nothing. Runs at the best setting have the second, so their mean is well within it.
VALIDATION_NOISE, CONFIRMING_NOISE = 1.0, 0.4


def starting_size(problem: EmulationProblem, training: EmulationRuns) -> int | None:
    """Of the first runs and of retries. A run may fail for being small, so failures raise it."""
    if (individuals := problem.individuals) is None or problem.only_size:
        return problem.only_size
    assert training.failed_sizes is not None
    size = RETRY_GROWTH * training.failed_sizes.max(initial=0)
    return int(individuals.allowed(max(individuals.pilot, min(size, individuals.usual))))


def next_size(fit: EmulationFit, planned_runs: int, is_validation: bool, overhead: float) -> int:
    """Individuals that take less time than starting a run, the `overhead`, are nearly free."""
    sizes, individuals = fit.training.sizes, fit.problem.individuals
    assert sizes is not None and individuals is not None
    excess = np.maximum(fit.bound, fit.loo_range)
    left = max(planned_runs - len(sizes), MIN_RUNS_LEFT * len(sizes))
    wanted = sizes.sum() * ((excess / MARGIN) ** 2 - 1) / left
    # One run of this size meets the tolerance where it lies. What error is left needs more runs.
    useful = _size_for(fit, 1 / STANDARD_ERRORS)
    size = min(np.minimum(wanted, useful).max(), MAX_GROWTH * sizes.max())
    size = max(size, min(sizes.mean(), useful.max()), sizes[-1] / MAX_GROWTH, overhead)
    if len(fit.training.failed) or not useful.any():
        size = max(size, starting_size(fit.problem, fit.training) or 0)
    if is_validation:
        size = max(size, _size_for(fit, VALIDATION_NOISE).max())
        if not np.ptp(fit.training.values, axis=0).all():  # small runs may all miss a rare event
            size = max(size, individuals.usual)
    return int(individuals.allowed(round_size(size)))


def confirming_size(fit: EmulationFit) -> int:
    """Of the runs at the best setting."""
    sizes, individuals = fit.training.sizes, fit.problem.individuals
    assert sizes is not None and individuals is not None
    size = max(_size_for(fit, CONFIRMING_NOISE).max(), sizes.max())
    return int(individuals.allowed(round_size(size)))


def _size_for(fit: EmulationFit, share: Vector | float) -> Vector:
    """By output: the size at which a typical run's noise sd is this share of the tolerance."""
    variance = np.square(fit.noise_sd(fit.training.points[fit.inside], 1.0)).mean(axis=0)
    return variance / (share * fit.tolerance) ** 2
