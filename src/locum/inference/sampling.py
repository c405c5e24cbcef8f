"""Draw from a posterior by independent repeats of SMC, and see that they agree."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.random import Generator

from locum.inference import cut
from locum.inference.bijectors import best_bijector
from locum.inference.density import PosteriorDensity
from locum.inference.mixture import fit_mixture
from locum.inference.smc import Tempered, temper
from locum.problem.arrays import Matrix, Vector
from locum.problem.discrete import Discrete

REPEATS, DRAWS = 4, 4000  # as with the customary four chains of a thousand draws
PARTICLES, PARTICLES_PER_PARAMETER = 1000, 50  # the mixture's covariances need more as d grows
# The largest standard error of a pooled mean, in sds, or of the log of an sd. Independent draws
# would give 0.016, so this amounts to an effective sample size of about 280.
MAX_DISAGREEMENT = 0.06
RETRY_FACTOR = 3  # times the particles, in the one further attempt; it costs as much more time
CUT_GROUPS = 1000  # values of the propagated parameters among the draws; time is proportional to it
MAX_CUT_R_HAT = 1.1  # the customary limit for short chains


@dataclass(frozen=True)
class PosteriorSample:
    states: Matrix
    converged: bool
    diagnostics: dict[str, Any]  # plain data, for the summary


def explore(posterior: PosteriorDensity, rng: Generator, particles: int | None = None) -> Tempered:
    """One pass from the prior."""
    if posterior.prior.propagated:
        count = (particles or usual_particles(posterior)) // cut.MEMBERS
        groups = cut.start_groups(posterior, count, cut.MEMBERS, rng)
        return cut.temper_groups(posterior, groups, rng)
    start = posterior.sample_prior(particles or usual_particles(posterior), rng)
    discrete, path = posterior.prior.discrete, posterior.tempered_log_likelihood

    def density(states: Matrix) -> tuple[Vector, Matrix]:
        log_prior, terms = posterior.density_terms(discrete.snap(states))
        return discrete.within_cells(states, log_prior), terms

    bounds = discrete.relaxed_bounds(*posterior.bounds)
    return _snapped(temper(density, discrete.relaxed(start, rng), *bounds, rng, path), discrete)


def _snapped(tempered: Tempered, discrete: Discrete) -> Tempered:
    """The particles moved in the continuous space of `problem/discrete.py`."""
    particles = replace(tempered.particles, points=discrete.snap(tempered.particles.points))
    stages = [(beta, discrete.snap(points)) for beta, points in tempered.stages]
    return Tempered(particles, stages, tempered.finished)


def usual_particles(posterior: PosteriorDensity) -> int:
    return max(PARTICLES, PARTICLES_PER_PARAMETER * len(posterior.bounds[0]))


def refine(posterior: PosteriorDensity, guide: Matrix, rng: Generator, particles: int) -> Tempered:
    """One pass from a mixture fitted to draws that cover the posterior. It needs few stages."""
    if posterior.prior.propagated:  # a guide's own values of them would bias their distribution
        return explore(posterior, rng, particles)
    discrete = posterior.prior.discrete
    guide = discrete.relaxed(guide[rng.permutation(len(guide))], rng)
    bijector = best_bijector(guide, *(bounds := discrete.relaxed_bounds(*posterior.bounds)))
    mixture = fit_mixture(*np.array_split(bijector(guide), 2))

    def density(states: Matrix) -> tuple[Vector, Vector]:
        log_prior, log_likelihood = posterior.density(discrete.snap(states))
        log_prior = discrete.within_cells(states, log_prior)
        mapped, jacobian = bijector.with_jacobian(states)
        log_base = mixture.shares(mapped)[0] - jacobian.sum(axis=1)
        inside = np.isfinite(log_prior)
        log_ratio = np.where(inside, log_prior + log_likelihood - log_base, 0)
        return np.where(inside, log_base, -np.inf), log_ratio

    centre, noise = mixture.deviations(mixture.pick(particles, rng), rng)
    return _snapped(temper(density, bijector.inverse(centre + noise)[0], *bounds, rng), discrete)


def sample(
    posterior: PosteriorDensity, rng: Generator, guides: Sequence[Matrix] = ()
) -> PosteriorSample:
    """Repeats start from the `guides`, or without any from the prior.

    Repeats that disagree have mostly found different modes, or weighed them differently. They
    are tried again with more particles, guided by all that they found together.
    """
    if posterior.prior.propagated:
        first = _sample_cut(posterior, cut.MEMBERS, rng)
        return first if first.converged else _sample_cut(posterior, RETRY_FACTOR * cut.MEMBERS, rng)
    particles, blurred = usual_particles(posterior), posterior.prior.discrete.blurred
    passes = [refine(posterior, guide, rng, particles) for guide in guides]
    passes = passes or [explore(posterior, rng, particles) for _ in range(REPEATS)]
    draws = [each.particles.points for each in passes]
    if disagreement(list(map(blurred, draws))) >= MAX_DISAGREEMENT:
        particles *= RETRY_FACTOR
        passes = [refine(posterior, np.vstack(draws), rng, particles) for _ in range(REPEATS)]
        draws = [each.particles.points for each in passes]
    return pooled(draws, all(each.finished for each in passes), particles, rng, blurred)


def _sample_cut(posterior: PosteriorDensity, members: int, rng: Generator) -> PosteriorSample:
    """Two passes over the same values of the propagated parameters, each with as many draws."""
    starts = cut.start_groups(posterior, CUT_GROUPS, 2 * members, rng)
    passes = [cut.temper_groups(posterior, starts[:, half::2], rng) for half in range(2)]
    groups = [each.particles.points.reshape(len(starts), members, -1) for each in passes]
    error, r_hat = cut.compare_passes(posterior.prior, *groups)
    diagnostics = {
        "name": "tempered sequential Monte Carlo",
        "particles": len(starts) * members,
        "repeats": len(passes),
        "disagreement": error,
        "groups": len(starts),
        "r_hat_within": r_hat,
    }
    kept = np.linspace(0, 2 * members - 1, DRAWS // CUT_GROUPS).astype(int)
    draws = rng.permutation(np.vstack(list(np.hstack(groups)[:, kept])))
    agree = error < MAX_DISAGREEMENT and r_hat < MAX_CUT_R_HAT
    return PosteriorSample(draws, agree and all(each.finished for each in passes), diagnostics)


def pooled(
    repeats: list[Matrix],
    finished: bool,
    particles: int,
    rng: Generator,
    blurred: Callable[[Matrix], Matrix] = np.asarray,
) -> PosteriorSample:
    """The draws of all repeats. They have converged if they agree and each one reached β = 1."""
    error = disagreement(list(map(blurred, repeats)))
    diagnostics = {
        "name": "tempered sequential Monte Carlo",
        "particles": particles,
        "repeats": len(repeats),
        "disagreement": error,
    }
    draws = rng.permutation(np.vstack(repeats))[:DRAWS]
    return PosteriorSample(draws, error < MAX_DISAGREEMENT and finished, diagnostics)


def disagreement(repeats: list[Matrix]) -> float:
    """The largest standard error of the pooled means (in sds) and of the pooled log sds."""
    sd = np.maximum(np.vstack(repeats).std(axis=0), 1e-300)
    means = np.array([draws.mean(axis=0) / sd for draws in repeats])
    spreads = np.log(np.maximum([draws.std(axis=0) / sd for draws in repeats], 1e-9))
    return float(np.hstack([means, spreads]).std(axis=0, ddof=1).max() / np.sqrt(len(repeats)))
