"""Correct a posterior by real runs, where the model has jumps that no emulator can follow.

The emulator is frozen, and the model is run at draws θᵢ of its posterior q. With the importance
weights wᵢ = ℓ(model at θᵢ) / Eℓ(emulator at θᵢ), the true posterior's means and sds differ from
those of q by what the weights do to those draws. That estimate rests on no error bar of the
emulator, and its own error falls with the square root of the runs, however rough the model is.

The draws of q are then tilted to have the corrected means and sds, by the weights of least
relative entropy, exp(λᵀh(θ)), with h each parameter and its square.
"""

import math
from dataclasses import dataclass

import numpy as np
from numpy.random import Generator
from scipy.optimize import minimize
from scipy.special import logsumexp, ndtri, softmax

from locum.inference.emulator_error import CONFIDENCE, EmulatorError, bounds_of
from locum.inference.importance import Change, reweigh
from locum.inference.posterior import EmulatedPosterior
from locum.problem.arrays import Matrix, Vector
from locum.workflows.calibrate.problem import CalibrationProblem
from locum.workflows.calibrate.training_data import TrainingData
from locum.workflows.strategy import Notes

# A standard error cannot know of a large weight that no run has had. With this many effective runs,
# a tenth of the posterior is unlikely to have been missed.
MIN_EFFECTIVE_RUNS = 30
# The bound that weighting aims for, in posterior sds. It is looser than the emulator's own target,
# since it rests on no error bar: an error of 0.3 sd is then at least 2.5 standard errors away.
TARGET_ERROR = 0.2
LAST_SHARE = 0.45  # of the budget: an emulator that is still short by then is unlikely to get there
MAX_DRAWS = 250  # of one frozen posterior; if more runs are needed, a refit gains more
NORMAL_DRAWS = 1000  # which give the 90% bound to about 3%
TILT_PENALTY = 1e-3  # on λ², which keeps it finite where a ridge ties the parameters' sds together


@dataclass(frozen=True)
class Weighting:
    """Draws of a frozen posterior, which are run in their order."""

    first_step: int  # the emulator was fitted to the runs of earlier steps
    widening: float
    with_jumps: bool  # see `ActiveState.with_jumps`
    states: Matrix
    log_likelihood: Vector  # by the emulator
    moments: Matrix  # the means, and then the sds, of all the draws that `states` were taken from

    @staticmethod
    def of(
        posterior: EmulatedPosterior, states: Matrix, step: int, with_jumps: bool, rng: Generator
    ) -> "Weighting":
        theta, widening = posterior.split(states)[0], posterior.target_emulator.widening
        moments = np.array([theta.mean(axis=0), theta.std(axis=0)])
        states = rng.permutation(np.unique(states, axis=0))[:MAX_DRAWS]
        return Weighting(step, widening, with_jumps, states, posterior.density(states)[1], moments)

    @staticmethod
    def read(notes: Notes) -> "Weighting":
        arrays = (np.array(notes[key]) for key in ("states", "log_likelihood", "moments"))
        return Weighting(notes["first_step"], notes["widening"], notes["jumps"], *arrays)

    @property
    def notes(self) -> Notes:
        return {
            "first_step": self.first_step,
            "widening": self.widening,
            "jumps": self.with_jumps,
            "states": self.states.tolist(),
            "log_likelihood": self.log_likelihood.tolist(),
            "moments": self.moments.tolist(),
        }

    def unrun(self, training: TrainingData) -> Matrix:
        size = len(training.domain.names)
        known = {point[:size].tobytes() for point in training.tried}
        return self.states[[state[:size].tobytes() not in known for state in self.states], :size]

    def weigh(self, problem: CalibrationProblem, training: TrainingData) -> "WeightedRuns | None":
        """What the draws that were run say; None if they are too few. A failure has no weight."""
        size, model = len(training.domain.names), problem.error_model
        outputs = training.outputs[:, training.layout(model.targets).output]
        found = {p[:size].tobytes(): np.full(len(model.targets), np.nan) for p in training.failed}
        found |= {p[:size].tobytes(): row for p, row in zip(training.points, outputs, strict=True)}
        keys = [state[:size].tobytes() for state in self.states]
        ended = np.array([key in found for key in keys])
        values = np.reshape([found[key] for key in keys if key in found], (-1, len(model.targets)))
        real = model.log_likelihood(values, self.states[ended, size:])
        real = np.where(np.isnan(values).any(axis=1) | np.isnan(real), -np.inf, real)
        rows, log_weights = np.flatnonzero(ended), real - self.log_likelihood[ended]
        if np.isfinite(log_weights).sum() < MIN_EFFECTIVE_RUNS / 2:
            return None
        change, weights = reweigh(self.states[:, :size], rows, log_weights)
        return WeightedRuns(len(rows), weights.effective, change, self.moments)


@dataclass(frozen=True)
class WeightedRuns:
    count: int
    effective_runs: float
    change: Change  # the shifts of the means in sds, and the logs of the factors on the sds
    moments: Matrix  # see `Weighting.moments`

    @property
    def error(self) -> EmulatorError:
        """Bounds on what those changes leave, if their errors are normal and independent."""
        noise = np.random.default_rng(0).standard_normal((NORMAL_DRAWS, *self.change.se.shape))
        shift, stretch = (noise * self.change.se).swapaxes(0, 1)
        return bounds_of(shift / np.exp(self.change.value[1]), stretch)

    @property
    def missing_runs(self) -> int:
        """How many more it would take to meet the target."""
        by_error = (self.error.largest / TARGET_ERROR) ** 2
        shortfall = max(MIN_EFFECTIVE_RUNS / self.effective_runs, by_error)
        return math.ceil(self.count * min(shortfall, MAX_DRAWS)) - self.count

    def tilt(self, theta: Matrix) -> Vector:
        """The log weights that give these draws the corrected means and sds of q.

        The draws come from a refit, which later runs may have moved some of the way already.
        """
        (shift, stretch), (mean, sd) = self.change.value, self.moments
        centred = (theta - mean) / np.maximum(sd, 1e-300) - shift
        gaps = np.hstack([centred, centred**2 - np.exp(2 * stretch)])  # whose means should be zero

        def dual(multipliers: Vector) -> tuple[float, Vector]:
            logs, penalty = gaps @ multipliers, TILT_PENALTY * multipliers
            return logsumexp(logs) + penalty @ multipliers / 2, softmax(logs) @ gaps + penalty

        return gaps @ minimize(dual, np.zeros(gaps.shape[1]), jac=True, method="L-BFGS-B").x


def is_worth_weighting(
    posterior: EmulatedPosterior,
    error: EmulatorError,
    is_stuck: bool,
    runs: int,
    left: int,
    budget: int,
) -> bool:
    """Whether importance weights would end the job sooner than a better emulator would.

    They need one run to give the exact likelihood of a draw, so no noise and no settings.
    """
    emulator, variance = posterior.target_emulator, error.weight_variance
    if emulator.stochastic or emulator.layout.sites.shape[1] or posterior.prior.propagated:
        return False
    if posterior.prior.discrete:  # means and sds cannot carry a correction to its probabilities
        return False
    if posterior.has_ranges:  # no weight can restore parameters that the emulator wrongly ruled out
        return False
    # A shift's standard error is the weights' coefficient of variation over the root of the runs.
    bound_in_se = ndtri((1 + CONFIDENCE ** (1 / len(posterior.prior.names))) / 2)
    by_error = variance * (bound_in_se / TARGET_ERROR) ** 2
    expected = max(MIN_EFFECTIVE_RUNS * (1 + variance), by_error)
    return expected <= left and ((is_stuck and expected <= runs) or left <= LAST_SHARE * budget)
