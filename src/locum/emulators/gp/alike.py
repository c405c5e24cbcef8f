"""Quantities of nearly one shape share a correlation, and so the cost of fitting and reading it.

Each still has its own values, transform and error variance, so nothing is cut as it would be by a
projection on a few components. A quantity with an effect of its own, however small, is predicted
worse by the shared correlation than the others are, and is then fitted alone.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from locum.emulators.gp.data import distinct, reduce_replicates
from locum.emulators.gp.fitting import transform_densities
from locum.emulators.gp.model import BLOCK, MIN_BLOCK_ROWS, GaussianProcess, Group
from locum.emulators.gp.quantity import ROUNDING_SHARE, QuantityEmulator, fit_quantity
from locum.emulators.transforms import candidates, chosen_transform
from locum.problem.arrays import Matrix, Vector

MIN_LIKENESS = 0.95  # the correlation over the runs: nine tenths of the variance is in common
# A quantity's left-out error over that of the one which the correlation was fitted to, each as a
# share of its sd. Tuning alone flatters the latter by about this much, at 60 runs of five inputs.
MAX_ERROR_RATIO = 1.5


def fit_alike(
    points: Matrix, values: Matrix, magnitudes: Vector, remoteness: Vector
) -> list[QuantityEmulator]:
    """As `fit_quantity` for each column, of a deterministic model."""
    found: dict[int, QuantityEmulator] = {}
    varies = np.ptp(values, axis=0) > ROUNDING_SHARE * magnitudes
    varies &= len(distinct(points)[0]) == len(points)  # the test below is of single runs
    units = values[np.abs(values).argmax(axis=0), np.arange(values.shape[1])] / 2
    scaled = values / np.where(varies, units, np.inf)
    z = (scaled - scaled.mean(axis=0)) / np.where(varies, scaled.std(axis=0), np.inf)
    is_like, is_open = np.abs(z.T @ z) >= MIN_LIKENESS * len(z), np.ones(len(units), bool)
    while is_open.any():
        first = int(np.where(is_open, is_like[:, is_open].sum(axis=1), -1).argmax())
        found[first] = fit_quantity(points, values[:, first], magnitudes[first], remoteness, False)
        is_open[first], others = False, np.flatnonzero(is_like[first] & is_open)
        if (group := found[first].group) is None or not len(others):
            continue
        options = candidates(own := scaled[:, others])
        scores = transform_densities(group.fit, own, options) + np.log(own.std(axis=0))
        transforms = chosen_transform(options, scores.argmax(axis=0))
        least = scores[:, others == first].max() - np.log(MAX_ERROR_RATIO)
        data = reduce_replicates(points, transforms(own), remoteness)
        for column in np.flatnonzero((scores.max(axis=0) >= least) & (others != first)):
            k, one = others[column], np.array([column])
            part_data = data.outputs(one)
            parts = (replace(group, fit=group.fit.with_data(part_data)),)
            gp = GaussianProcess(part_data, transforms.take(one), parts)
            found[k], is_open[k] = QuantityEmulator(gp, float(units[k]), False), False
    return [found[k] for k in range(len(units))]


def sharing(emulators: Sequence[QuantityEmulator]) -> list[tuple[Group, list[int]]]:
    """Each correlation, with the places of the emulators that have it. A constant has none."""
    found: dict[int, tuple[Group, list[int]]] = {}
    for k, each in enumerate(emulators):
        if each.group:
            found.setdefault(id(each.group.fit.cholesky), (each.group, []))[1].append(k)
    return list(found.values())


def latent_means(emulators: Sequence[QuantityEmulator], points: Matrix) -> Matrix:
    """(quantities, points), without the cost of the variances."""
    means = np.empty((len(emulators), len(points)))
    means[:] = [each.gp.data.means[0] for each in emulators]
    points = np.asfortranarray(points)
    for group, members in sharing(emulators):
        fits = [emulators[k].gp.parts[0].fit for k in members]
        weights = np.hstack([fit.weights for fit in fits]).T
        centres = np.array([fit.data.centre for fit in fits])
        warped, size = group.fit.hyper.warp(points), max(BLOCK // weights.shape[1], MIN_BLOCK_ROWS)
        for start in range(0, len(points), size):
            cross = group.prior_covariance(warped[start : start + size], group.fit.warped)
            means[members, start : start + size] = weights @ cross.T + centres
    return means


def latent_variances(emulators: Sequence[QuantityEmulator], points: Matrix) -> Matrix:
    """(quantities, points), as `QuantityEmulator.latent` gives them."""
    variances = np.zeros((len(emulators), len(points)))
    for _, members in sharing(emulators):
        variances[members] = emulators[members[0]].latent(points)[1]
    return variances
