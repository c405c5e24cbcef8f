"""What the samplers in `sampling.py` and `cut.py` ask of a posterior."""

from typing import Protocol

from numpy.random import Generator

from locum.problem.arrays import Array, Matrix, Vector
from locum.problem.prior import Prior


class PosteriorDensity(Protocol):
    """A *state* is a row of the prior's parameters, and then any unknowns, uniform on [0, 1]."""

    @property
    def prior(self) -> Prior: ...

    @property
    def bounds(self) -> tuple[Vector, Vector]:
        """Of a state."""

    def sample_prior(self, n: int, rng: Generator) -> Matrix: ...

    def density(self, states: Matrix) -> tuple[Vector, Vector]:
        """The log prior and the log likelihood."""

    def density_terms(self, states: Matrix) -> tuple[Vector, Array]:
        """The log prior, and what `tempered_log_likelihood` needs of each state."""

    def tempered_log_likelihood(self, terms: Array, beta: float) -> Vector:
        """Zero at β = 0, and the log likelihood at β = 1."""
