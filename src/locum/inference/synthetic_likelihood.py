"""The posterior of a model whose targets are one realisation of it (compare Wood 2010).

    p(y | θ) = P(A | θ) · p(y | A, θ)

A is the event that a run is of the data's kind: it ends, and neither dies out where the data did
not nor takes off where they died out. `emulators/realisations.py` gives both factors. They are
fitted within a *region* that holds the posterior with room to spare, and believed only there.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.random import Generator

from locum.emulators.realisations import Chain, Probability
from locum.inference.emulator_error import EmulatorError, bounds_of
from locum.inference.moments import moments, standard_scores
from locum.inference.posterior import MIN_LOG_LIKELIHOOD
from locum.problem.arrays import Mask, Matrix, Vector
from locum.problem.prior import Prior

PATHS, PATH_DRAWS = 160, 500  # they give the bounds on emulator error to about 7%
WHOLE_VARIANCE = 0.25  # added for a whole number, so that a region never closes on one value


@dataclass(frozen=True)
class Region:
    """An ellipsoid, in the logs of the parameters that must be positive and in the others."""

    logged: Mask
    centre: Vector
    root: Matrix  # of the covariance of the draws that it was drawn around
    radius: float

    @classmethod
    def around(cls, prior: Prior, draws: Matrix) -> "Region":
        is_whole = prior.discrete.mask
        logged = ~is_whole & ((prior.low > 0) | ((prior.low == 0) & np.isinf(prior.high)))
        mapped = _logs(draws, logged)
        covariance = np.atleast_2d(np.cov(mapped.T))
        covariance += np.diag(WHOLE_VARIANCE * is_whole + 1e-9 * np.diag(covariance) + 1e-300)
        region = cls(logged, mapped.mean(axis=0), np.linalg.cholesky(covariance), np.inf)
        # A whole number's next value lies two of its added sds further out.
        radius = np.hypot(region.distance(draws).max(), 2 * np.sqrt(2) * is_whole.any())
        return cls(logged, region.centre, region.root, float(radius))

    @classmethod
    def load(cls, notes: dict[str, Any]) -> "Region":
        logged, centre, root = (np.array(notes[key]) for key in ("logged", "centre", "root"))
        return cls(logged, centre, root, notes["radius"])

    def stored(self) -> dict[str, Any]:
        arrays = {"logged": self.logged, "centre": self.centre, "root": self.root}
        return {key: array.tolist() for key, array in arrays.items()} | {"radius": self.radius}

    @cached_property
    def _whitening(self) -> Matrix:
        return np.linalg.inv(self.root).T

    def standard(self, theta: Matrix) -> Matrix:
        return (_logs(theta, self.logged) - self.centre) @ self._whitening

    def distance(self, theta: Matrix) -> Vector:
        return np.linalg.norm(self.standard(theta), axis=1)

    def drawn_in(self, theta: Matrix) -> tuple[Matrix, Vector]:
        """Standard coordinates of the nearest point of the region, and the distance to it."""
        u = self.standard(theta)
        beyond = np.maximum(np.linalg.norm(u, axis=1) - self.radius, 0)
        return u * (self.radius / (self.radius + beyond))[:, None], beyond


def _logs(theta: Matrix, logged: Mask) -> Matrix:
    return np.where(logged, np.log(np.maximum(theta, 1e-300)), theta)


@dataclass(frozen=True)
class SyntheticPosterior:
    """A `density.PosteriorDensity`, whose likelihood is raised to `power`."""

    prior: Prior
    region: Region
    chain: Chain
    alike: Probability | None  # P(A | θ); None if every run was of the data's kind
    power: float = 1.0

    @property
    def bounds(self) -> tuple[Vector, Vector]:
        return self.prior.low, self.prior.high

    def sample_prior(self, n: int, rng: Generator) -> Matrix:
        return self.prior.sample(n, rng)

    def log_likelihood(self, theta: Matrix) -> Vector:
        """Beyond the region it falls off like a normal tail, so that the region can follow it."""
        u, beyond = self.region.drawn_in(theta)
        total = self.chain.log_likelihood(u) + (self.alike.log(u) if self.alike else 0)
        return np.fmax(self.power * total - beyond**2 / 2, MIN_LOG_LIKELIHOOD)

    def density(self, states: Matrix) -> tuple[Vector, Vector]:
        log_prior, log_likelihood = self.prior.log_density(states), np.zeros(len(states))
        inside = np.isfinite(log_prior)
        log_likelihood[inside] = self.log_likelihood(states[inside])
        return log_prior, log_likelihood

    def density_terms(self, states: Matrix) -> tuple[Vector, Vector]:
        return self.density(states)

    def tempered_log_likelihood(self, terms: Vector, beta: float) -> Vector:
        return beta * terms

    def emulator_error(self, draws: Matrix, rng: Generator) -> EmulatorError:
        """As in `emulator_error.py`. A path is a draw of μ(θ), of C(θ) and of P(A | θ) together."""
        theta = draws[rng.permutation(len(draws))[:PATH_DRAWS]]
        u, standard = self.region.drawn_in(theta)[0], standard_scores(self.prior.blurred(theta))
        log_weights = self.chain.paths(u, PATHS, rng) - self.chain.log_likelihood(u)
        if self.alike:
            log_weights += self.alike.paths(u, PATHS, rng) - self.alike.log(u)
        weights = np.exp(log_weights - log_weights.max(axis=1, keepdims=True))
        weights /= weights.sum(axis=1, keepdims=True)
        return bounds_of(*moments(standard, weights))
