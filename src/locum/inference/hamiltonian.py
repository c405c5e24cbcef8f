"""Draw from a posterior by NUTS, with the emulator's analytic gradients."""

from dataclasses import replace

import numpy as np
from numpy.random import Generator

from locum.inference.bijectors import best_bijector
from locum.inference.nuts import nuts
from locum.inference.posterior import EmulatedPosterior
from locum.inference.sampling import PosteriorSample
from locum.problem.arrays import Matrix, Vector

CHAINS, WARMUP, DRAWS = 8, 300, 500  # many short chains, since they are evaluated together
MAX_R_HAT, MIN_ESS = 1.01, 400  # the conventional limits for the rank-normalised diagnostics
MAX_DIVERGENT_SHARE = 0.005  # of the draws; a few come from the gradient being approximate
MAX_MEAN_GAP = 0.3  # sds between the chains' mean and the guide's: far above Monte Carlo error
DIFFERENCE = 1e-6  # the finite-difference step in the error model's unknowns, which span [0, 1]


def sample_by_nuts(posterior: EmulatedPosterior, guide: Matrix, rng: Generator) -> PosteriorSample:
    """`guide` is a rough sample of the posterior, from which the chains start.

    Chains cannot cross between modes, so they must also agree with the guide, which can.
    """
    low, high = posterior.bounds
    bijector = best_bijector(guide, low, high)
    logged = bijector.logged  # bounds stay walls, at which trajectories reflect
    bijector = replace(bijector, stretched=np.zeros_like(logged))

    def density(mapped: Matrix) -> tuple[Vector, Matrix]:
        states, jacobian = bijector.inverse(mapped)
        value, gradient = log_density_and_gradient(posterior, states)
        return value + jacobian, gradient * np.where(logged, states, 1) + logged

    walls = bijector(np.array([low, high]))
    walls[0, logged & (low == 0)] = -np.inf
    for effort in (1, 3):
        chains = nuts(
            density,
            bijector(guide[rng.choice(len(guide), CHAINS, replace=False)]),
            rng,
            low=walls[0],
            high=walls[1],
            warmup=effort * WARMUP,
            draws=effort * DRAWS,
            covariance=np.atleast_2d(np.cov(bijector(guide).T)),
        )
        r_hat, ess = float(np.max(chains.r_hat)), float(np.min(chains.ess))
        if mixed := r_hat < MAX_R_HAT and ess >= MIN_ESS:
            break
    states = bijector.inverse(chains.draws[:, ::effort].reshape(-1, len(low)))[0]
    gap = np.max(np.abs(states.mean(axis=0) - guide.mean(axis=0)) / guide.std(axis=0))
    divergences = int(chains.divergences)
    smooth = divergences <= MAX_DIVERGENT_SHARE * CHAINS * DRAWS * effort
    diagnostics = {"name": "NUTS", "r_hat": r_hat, "ess": ess, "divergences": divergences}
    return PosteriorSample(states, bool(mixed and smooth and gap < MAX_MEAN_GAP), diagnostics)


def log_density_and_gradient(posterior: EmulatedPosterior, states: Matrix) -> tuple[Vector, Matrix]:
    """The gradient holds the emulator's error S fixed.

    It only steers the trajectories. They are accepted by the density itself, so draws are exact.
    """
    target_emulator, layout = posterior.target_emulator, posterior.target_emulator.layout
    theta, unknowns = posterior.split(states)
    mean, scale = target_emulator.predict(theta)
    shift, _, penalty = posterior.condition(theta, unknowns, mean, scale)
    latent = mean + shift
    likelihood = posterior.exact_log_likelihood(latent, unknowns)
    value = posterior.prior.log_density(theta) + likelihood - penalty

    score = posterior.error_model.score(target_emulator.transform.inverse(latent), unknowns)
    points = layout.points(theta)
    slopes = target_emulator.emulator.gradient(points.reshape(-1, points.shape[2]))
    slopes = slopes.reshape(*points.shape[:2], *slopes.shape[1:])[:, layout.site, layout.output]
    by_point = np.einsum("nt,nti->ni", score * target_emulator.transform.slope(latent), slopes)
    by_unknown = [
        (posterior.exact_log_likelihood(latent, unknowns + nudge) - likelihood) / DIFFERENCE
        for nudge in DIFFERENCE * np.eye(unknowns.shape[1])
    ]
    by_theta = by_point[:, : theta.shape[1]] + posterior.prior.gradient(theta)
    if posterior.failing is not None:
        value += posterior.failing.log_outside(theta)
        by_theta += posterior.failing.log_outside_gradient(theta)
    return value, np.column_stack([by_theta, *by_unknown])
