"""Which parameters matter at the best point, and which directions the targets leave free."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from locum.optimizers.least_squares.jacobian import ResidualModel
from locum.problem.arrays import Matrix, Vector
from locum.workflows.optimize.problem import Objective

MIN_STRENGTH = 4.0  # standard errors over a whole range: half of it then moves the targets by two
MIN_KNOWN_SHARE = 0.75  # of the squared slopes; with less, the directions would be mostly guesses
SHOWN_WEIGHTS, MIN_SHOWN_WEIGHT, SHOWN_FREE = 6, 0.1, 10  # these keep the table readable


@dataclass(frozen=True)
class Identifiability:
    influence: Vector  # each parameter's share of the squared slopes
    determined: Vector  # the share of each parameter that lies in the fixed directions
    fixed: int  # the number of directions that the targets fix
    directions: pd.DataFrame


def identifiability(objective: Objective, model: ResidualModel) -> Identifiability | None:
    """The singular vectors of the Jacobian, in errors a range. None if it is too uncertain."""
    units = objective.errors
    jacobian = model.jacobian / units[:, None]
    variances = np.abs(np.einsum("mii->mi", model.covariance)) / units[:, None] ** 2
    squares = jacobian**2 + variances
    if not (jacobian**2).sum() > MIN_KNOWN_SHARE * squares.sum():
        return None
    _, strengths, axes = np.linalg.svd(jacobian, full_matrices=False)
    # A direction counts as fixed only if it stands above what uncertain slopes would give it.
    uncertainty = np.einsum(
        "ki,ij,kj->k", axes, np.tensordot(units**-2.0, model.covariance, 1), axes
    )
    fixed = strengths**2 > MIN_STRENGTH**2 + uncertainty
    influence = squares.sum(axis=0) / squares.sum()
    rows = [("fixed", s, axis) for s, axis in zip(strengths[fixed], axes[fixed], strict=True)]
    rows += [("free", np.linalg.norm(jacobian @ a), a) for a in _free(axes[fixed], influence)]
    prior = objective.domain.prior
    names = np.array(prior.names)[~prior.discrete.mask].tolist()
    directions = pd.DataFrame(
        [
            (number, kind, strength, names[column], axis[column] * np.sign(axis[order[0]]))
            for number, (kind, strength, axis) in enumerate(rows, 1)
            for order in [np.argsort(-np.abs(axis))[:SHOWN_WEIGHTS]]
            for column in order
            if abs(axis[column]) >= MIN_SHOWN_WEIGHT
        ],
        columns=["direction", "kind", "strength", "parameter", "weight"],
    )
    return Identifiability(
        influence, np.square(axes[fixed]).sum(axis=0), int(fixed.sum()), directions
    )


def _free(fixed: Matrix, influence: Vector) -> list[Vector]:
    """Free directions, each built around the parameter whose freedom matters most."""
    left, found = np.eye(len(influence)) - fixed.T @ fixed, []
    for _ in range(min(SHOWN_FREE, len(influence) - len(fixed))):
        column = left[:, (np.diag(left) * (influence + 1e-9)).argmax()]
        found.append(column / np.linalg.norm(column))
        left = left - np.outer(found[-1], found[-1])
    return found
