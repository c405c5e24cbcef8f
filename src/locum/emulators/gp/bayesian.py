"""A fully Bayesian Gaussian process: an average over draws of its hyperparameters.

Length scales, bends, trend and noise are drawn by Hamiltonian Monte Carlo, and σ² is integrated
out. The kernel, transforms and groups are those of the ordinary fit.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.random import Generator

from locum.emulators.emulator import Hints
from locum.emulators.gp.fitting import fit_gp
from locum.emulators.gp.likelihood import Derivatives, Factored, factor, factor_with_jitter
from locum.emulators.gp.model import GaussianProcess, Group, load_gp
from locum.problem.arrays import Array, Matrix, Vector

# With n runs there are DRAWS_TIMES_RUNS / n draws, within these limits: the more runs, the more a
# draw costs and the less the draws differ.
MAX_DRAWS, MIN_DRAWS, DRAWS_TIMES_RUNS = 20, 4, 3000
MAX_BAYESIAN_RUNS = 1000  # bounds the time, since each leapfrog step factorises K
# The chain is short, since it starts at the mode and is scaled to the curvature there.
WARM_UP, THINNING, LEAPFROG_STEPS = 10, 2, 4
FIRST_STEP, TARGET_ACCEPTANCE = 0.3, 0.7  # warm-up tunes the step, in posterior sds, to this rate
FREEDOM_PER_INPUT = 0.5  # fewer than for the mode, since draws overfit the runs less


@dataclass(frozen=True)
class GroupMixture(Group):
    """A group whose predictions are averaged over draws; `fit` and `error` are the mode's.

    Its error variance is the mean of the draws' variances plus the variance of their means.
    """

    draws: tuple[Group, ...] = ()

    @cached_property
    def weights(self) -> Vector:
        """Each draw's error variance, in multiples of the mode's B."""
        own = [draw.error.variance for draw in self.draws]
        return np.mean(own / self.error.variance, axis=1)

    def predict(self, points: Matrix) -> tuple[Matrix, Vector]:
        means, scales = zip(*(draw.predict(points) for draw in self.draws), strict=True)
        return self._pooled(np.array(means), np.array(scales))

    def left_out(self) -> tuple[Matrix, Vector]:
        means, scales = zip(*(draw.left_out() for draw in self.draws), strict=True)
        return self._pooled(np.array(means), np.array(scales))

    def noise(self, points: Matrix) -> Vector:
        nuggets = np.array([draw.noise(points) for draw in self.draws])
        return self.weights @ nuggets / len(self.draws)

    def covariance(self, a: Array, b: Array) -> Array:
        def deviations(points: Array) -> Array:
            flat = points.reshape(-1, points.shape[-1])
            means = np.array([draw.predict(flat)[0] for draw in self.draws])
            return self._deviations(means).reshape(*points.shape[:-1], -1)

        within = np.tensordot(self.weights, [draw.covariance(a, b) for draw in self.draws], 1)
        return within / len(self.draws) + deviations(a) @ deviations(b).swapaxes(-1, -2)

    def gradient(self, points: Matrix) -> Array:
        return np.mean([draw.gradient(points) for draw in self.draws], axis=0)

    def arrays(self) -> dict[str, Array]:
        return super().arrays() | {"draws": np.array([d.fit.hyper.values for d in self.draws])}

    def _pooled(self, means: Array, scales: Matrix) -> tuple[Matrix, Vector]:
        between = (self._deviations(means) ** 2).sum(axis=(1, 2))
        return means.mean(axis=0), self.weights @ scales / len(self.draws) + between

    def _deviations(self, means: Array) -> Array:
        """(points, draws, outputs), scaled so that their products add up to a share of c."""
        unit = np.sqrt(self.error.variance * len(means) * means.shape[2])
        return ((means - means.mean(axis=0)) / unit).swapaxes(0, 1)


def fit_bayesian(points: Matrix, outputs: Matrix, hints: Hints, rng: Generator) -> GaussianProcess:
    mode = fit_gp(
        points,
        outputs,
        resolution=hints.resolution,
        sampling=hints.sampling,
        max_runs=MAX_BAYESIAN_RUNS,
    )
    count = int(np.clip(DRAWS_TIMES_RUNS // len(mode.data), MIN_DRAWS, MAX_DRAWS))
    parts = [_mixture(part, sample_hyperparameters(part.fit, count, rng)) for part in mode.parts]
    return replace(mode, parts=tuple(parts), family="gp-bayesian")


def load_bayesian(arrays: Mapping[str, Array]) -> GaussianProcess:
    mode = load_gp(arrays)
    parts = [_mixture(part, arrays[f"draws_{g}"]) for g, part in enumerate(mode.parts)]
    return replace(mode, parts=tuple(parts), family="gp-bayesian")


def sample_hyperparameters(mode: Factored, count: int, rng: Generator) -> Matrix:
    """Draws of `Hyperparameters.values`, with the curvature at the mode as the mass (Neal 2011)."""
    effective, (centre, sd, lowest, highest) = mode.data.effective_outputs, mode.hyper.prior
    values, axes = np.linalg.eigh(effective * Derivatives(mode).curvature() + np.diag(sd**-2))
    root = axes / np.sqrt(np.maximum(values, sd.max() ** -2))

    def force(at: Factored) -> Vector:
        return -(effective * Derivatives(at).gradient() + (at.hyper.values - centre) / sd**2) @ root

    def transition(start: Factored, step: float) -> tuple[Factored, float]:
        """The end of a trajectory, and the chance of accepting it."""
        at, momentum = start, rng.standard_normal(len(sd))
        energy, push = effective * at.objective + momentum @ momentum / 2, force(at)
        for _ in range(LEAPFROG_STEPS):
            momentum = momentum + step * push / 2
            moved = at.hyper.values + step * root @ momentum
            # The mode often lies on a bound. The prior alone holds the draws, but for overflow.
            near = ((moved > lowest - 3 * sd) & (moved < highest + 3 * sd)).all()
            if not near or (there := factor(at.data, replace(at.hyper, values=moved))) is None:
                return start, 0.0
            at, push = there, force(there)
            momentum = momentum + step * push / 2
        gain = energy - effective * at.objective - momentum @ momentum / 2
        return at, float(np.exp(np.minimum(gain, 0))) if np.isfinite(gain) else 0.0

    at, step, chain = mode, FIRST_STEP, []
    for iteration in range(WARM_UP + THINNING * count):
        proposed, chance = transition(at, step * rng.uniform(0.7, 1.3))
        at = proposed if rng.random() < chance else at
        if iteration < WARM_UP:
            step *= np.exp(0.7 * (chance - TARGET_ACCEPTANCE))
        chain.append(at.hyper.values)
    return np.array(chain[WARM_UP + THINNING - 1 :: THINNING])


def _mixture(mode: Group, draws: Matrix) -> GroupMixture:
    fits = [factor_with_jitter(mode.fit.data, replace(mode.fit.hyper, values=v)) for v in draws]
    groups = tuple(Group(mode.outputs, fit, FREEDOM_PER_INPUT) for fit in fits)
    return GroupMixture(mode.outputs, mode.fit, draws=groups)
