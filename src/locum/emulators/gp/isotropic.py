"""A Gaussian process with one length scale for all inputs, each measured over its own range."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
from numpy.random import Generator
from scipy.optimize import minimize

from locum.emulators.emulator import Hints
from locum.emulators.gp.fitting import fit_gp
from locum.emulators.gp.likelihood import Derivatives, Factored, factor_with_jitter
from locum.emulators.gp.model import GaussianProcess, Group, load_gp
from locum.problem.arrays import Array, Matrix, Vector

FREEDOM_PER_INPUT = 1  # degrees of freedom: each input has only its bend
TUNED_RUNS = 400  # bounds the time of the search, which is cubic in its runs
MAX_NOISE_RATIO = 1.3  # its noise variance over the ordinary fit's; any more is taken for misfit
ROUNDS = 3  # fits, each with a lower cap on the nugget, to get within that ratio
MAX_ITERATIONS, LOSS_TOLERANCE = 40, 1e-4  # of L-BFGS; loose, which saves factorisations


def fit_isotropic(points: Matrix, outputs: Matrix, hints: Hints, rng: Generator) -> GaussianProcess:
    """Its transforms, groups and kernels are those of the ordinary fit."""
    free = fit_gp(points, outputs, resolution=hints.resolution, sampling=hints.sampling)
    return _isotropic(free, [_tied(part.fit, rng) for part in free.parts])


def load_isotropic(arrays: Mapping[str, Array]) -> GaussianProcess:
    loaded = load_gp(arrays)
    return _isotropic(loaded, [part.fit for part in loaded.parts])


def _isotropic(gp: GaussianProcess, fits: list[Factored]) -> GaussianProcess:
    parts = (Group(p.outputs, f, FREEDOM_PER_INPUT) for p, f in zip(gp.parts, fits, strict=True))
    return replace(gp, parts=tuple(parts), family="gp-isotropic")


def _tied(fit: Factored, rng: Generator) -> Factored:
    """Maximise the posterior again, with all length scales equal."""
    hyper, d = fit.hyper, fit.hyper.inputs
    data = fit.data.rows(rng.permutation(len(fit.data))[:TUNED_RUNS])
    effective, (centre, sd, lowest, highest) = data.effective_outputs, hyper.prior
    source = np.maximum(np.arange(len(centre)) - (d - 1), 0)  # of each value, among the free ones

    def loss(free: Vector) -> tuple[float, Vector]:
        at = factor_with_jitter(data, replace(hyper, values=free[source]))
        gradient = Derivatives(at).gradient() + (at.hyper.values - centre) / (effective * sd**2)
        return at.objective / len(data), np.bincount(source, gradient) / len(data)

    start = np.append(-np.log(np.mean(hyper.lengths**-2.0)) / 2, hyper.values[d:])
    bounds = np.column_stack([lowest, highest])[d - 1 :]
    options = {"maxiter": MAX_ITERATIONS, "ftol": LOSS_TOLERANCE}
    nugget = source[2 * d + 1]
    for _ in range(ROUNDS):
        start = minimize(loss, start, jac=True, method="L-BFGS-B", bounds=bounds, options=options).x
        tied = factor_with_jitter(fit.data, replace(hyper, values=start[source]))
        # What one length scale cannot follow must count as error, and not pass for noise.
        noise_ratio = tied.nugget.mean() / fit.nugget.mean() * tied.variance / fit.variance
        excess = np.log(noise_ratio).mean()
        if excess < np.log(MAX_NOISE_RATIO):
            break
        start[nugget] = bounds[nugget, 1] = max(start[nugget] - excess, bounds[nugget, 0])
    return tied
