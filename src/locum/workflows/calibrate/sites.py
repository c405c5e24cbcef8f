"""The settings at which targets were observed. Each distinct row of them is a *site*."""

import numpy as np

from locum.problem.arrays import Indices, Matrix
from locum.problem.space import Domain
from locum.problem.targets import Targets


def observed_settings(domain: Domain, targets: Targets) -> tuple[Matrix, Indices]:
    """The sites, and each target's row among them. With no settings there is one, and empty."""
    if not domain.settings:
        return np.empty((1, 0)), np.zeros(len(targets), int)
    table = np.column_stack([targets.settings[setting.name] for setting in domain.settings])
    distinct, which = np.unique(table, axis=0, return_inverse=True)
    return distinct, which.ravel()


def at_every_setting(theta: Matrix, sites: Matrix) -> Matrix:
    """The runs of one parameter set are adjacent, so a budget leaves at most one incomplete."""
    return np.hstack([np.repeat(theta, len(sites), axis=0), np.tile(sites, (len(theta), 1))])
