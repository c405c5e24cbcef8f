"""A link on the mean of a noisy output, with the noise left on the natural scale.

The mean of a logarithm is not the logarithm of the mean, and a count of zero has none. So a noisy
run y is never transformed. With η the fit at its point and μ(η) the inverse transform, it is
replaced by the *working response*

    z = η + (y − μ) / μ′

and the fit is repeated until η settles (McCullagh and Nelder 1989, 2.5). The mean of z is η when
that of y is μ, whatever the noise is and however the runs are weighted.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from locum.emulators.rounding import Intervals
from locum.emulators.transforms import NONE, TINY, OutputTransform
from locum.problem.arrays import Matrix, Vector

MAX_ROUNDS = 30  # bounds the time; a round is one solve with a factor that is already known
MAX_STEP = 1.0  # in a logarithm or a logit; the linearisation is not trusted further
DAMPING = 0.5  # of a rounded output's steps, since runs near a boundary say more than is assumed
# A fit has settled when no output's mean square step is above this share of its mean square
# residual, over the number of runs: a third of the standard error of its level.
SETTLED = 0.1
# A run this many times its fitted mean counts as no larger. Only a fit that has not settled, or
# one far outside the runs, comes near it, and it keeps squares finite.
MAX_RESIDUAL = 1e6


@dataclass(frozen=True)
class Smoothed:
    """A linear fit to working responses. Each array is (runs, outputs), or broadcasts to that."""

    fitted: Matrix  # each run less its estimated noise
    left_out: Matrix  # its prediction from the other runs
    leverage: Matrix  # the slope of `fitted` in the run's own response


def working_responses(
    smooth: Callable[[Matrix], Smoothed],
    outputs: Matrix,
    transform: OutputTransform,
    precision: Vector,
    intervals: Intervals | None = None,
    start: Matrix | None = None,
) -> Matrix:
    """The z at which `smooth(z).fitted` is the η that gave z. `start` is an earlier z."""
    bent = transform.kinds != NONE
    if not bent.any() and intervals is None:
        return outputs
    working = transform(outputs) if start is None else start
    found, values = smooth(working), outputs
    latent, damping = found.fitted, np.ones(len(bent))
    if intervals is not None:
        damping[intervals.columns] = DAMPING
    for _ in range(MAX_ROUNDS):
        if intervals is not None:
            means = transform.inverse(latent), transform.inverse(found.left_out)
            values = intervals.scored(outputs, *means, precision)
        residual = np.clip(transform.residual(values, latent), -MAX_RESIDUAL, MAX_RESIDUAL)
        before, working = working, np.where(bent, latent + residual, values)
        found = smooth(working)
        # dz/dη = −tilt × residual, which would make a run of high leverage overshoot.
        feedback = found.leverage * transform.tilt(latent) * residual
        step = (found.fitted - latent) / (1 + np.maximum(feedback, 0))
        latent = latent + damping * np.where(bent, np.clip(step, -MAX_STEP, MAX_STEP), step)
        moved, scatter = precision @ step**2, precision @ (working - found.left_out) ** 2
        if before is not start and (len(outputs) * moved <= SETTLED * scatter + TINY).all():
            break
    return working
