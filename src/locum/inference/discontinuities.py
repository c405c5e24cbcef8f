"""Find discontinuities in a deterministic model's response, near the posterior.

A smooth emulator meets a jump in one of two ways. It treats the jumps as noise, which such a
model does not have; or it fits nearly every left-out run well and a few very badly.
"""

from dataclasses import dataclass

import numpy as np

from locum.emulators.emulator import per_output
from locum.inference.posterior import EmulatedPosterior
from locum.inference.validation import distance_to_posterior, latent_errors
from locum.problem.arrays import Matrix, Vector

# Sizes are in the targets' standard errors, summed in squares over the outputs. The two limits are
# judgements of what could move a posterior: lower ones would report harmless jumps.
MAX_NOISE_IN_SE, MIN_JUMP_IN_SE = 0.5, 1.0
# A left-out run's squared z-score over the median run's. With one normal output this is |z| > 3,
# which chance gives to one run in 400, so the number of runs that are looked at is limited too.
OUTLIER_RATIO, MAX_NEAR_RUNS = 20.0, 100


@dataclass(frozen=True)
class Discontinuity:
    """The run that shows it most clearly."""

    point: Vector
    output: int
    size: float  # that output's left-out error, in standard errors


def find_discontinuity(posterior: EmulatedPosterior, states: Matrix) -> Discontinuity | None:
    emulator = posterior.target_emulator.emulator
    if posterior.target_emulator.stochastic or not emulator.groups:
        return None
    held = emulator.held_out
    count = min(len(held.points) // 2 + 1, MAX_NEAR_RUNS, posterior.near_runs or MAX_NEAR_RUNS)
    near = np.argsort(distance_to_posterior(posterior, states, held.points))[:count]
    standard_error = latent_errors(posterior, states, held.points[near])

    def summed(scale: Matrix) -> Vector:
        return (
            per_output(emulator.groups, scale, standard_error.shape[1]) / standard_error**2
        ).sum(axis=1)

    errors = np.abs(held.observed - held.predicted)[near] / standard_error
    squares = (errors**2).sum(axis=1)
    ratios = squares / np.maximum(summed(held.scale[near]), 1e-300)
    worst = int(ratios.argmax())
    rough = summed(emulator.noise(held.points[near])).mean() > MAX_NOISE_IN_SE**2
    stands_out = ratios[worst] > OUTLIER_RATIO * np.median(ratios)
    if not (rough or (stands_out and squares[worst] > MIN_JUMP_IN_SE**2)):
        return None
    return Discontinuity(
        held.points[near[worst]], int(errors[worst].argmax()), float(errors[worst].max())
    )
