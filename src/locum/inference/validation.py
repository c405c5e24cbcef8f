"""Judge an emulator where it matters: near the posterior, in the targets' standard errors."""

from dataclasses import dataclass

import numpy as np

from locum.emulators.emulator import per_output
from locum.emulators.gp.kernels import squared_distances
from locum.inference.posterior import EmulatedPosterior
from locum.problem.arrays import Indices, Matrix, Vector

ANCHORS = 200  # posterior draws from which distances are measured; more cost time
CHUNK_ROWS = 10_000  # points whose distances to those are held at once: 16 MB
# The share of runs that count as near. Fewer are more relevant, but give a noisier mean square.
NEAR_SHARE, MIN_NEAR_RUNS, MAX_NEAR_RUNS = 0.2, 15, 200
MIN_INPUT_WEIGHT = 0.1  # relative to the most influential input, so that none is ignored


@dataclass(frozen=True)
class Validation:
    near: Indices  # rows of the emulator's held-out runs
    error_in_se: Vector  # for each output
    widening: float  # by how much their squared errors exceed the emulator's own claim


def distance_to_posterior(posterior: EmulatedPosterior, states: Matrix, points: Matrix) -> Vector:
    """Each point's distance to the nearest draw, in warped inputs weighted by their influence."""
    target_emulator, emulator = posterior.target_emulator, posterior.target_emulator.emulator
    count = max(ANCHORS // len(target_emulator.layout.sites), 10)
    theta, _ = posterior.split(states[:: max(len(states) // count, 1)])
    anchors = target_emulator.layout.points(theta).reshape(-1, points.shape[1])
    slopes = emulator.gradient(anchors) / emulator.warp.slope(anchors)[:, None]
    slopes /= latent_errors(posterior, states, anchors)[:, :, None]
    weight = (slopes**2).sum(axis=(0, 1)) ** 0.25
    weight = np.maximum(weight / max(weight.max(), 1e-300), MIN_INPUT_WEIGHT)
    anchors, points = emulator.warp(anchors) * weight, emulator.warp(points) * weight
    chunks = np.array_split(points, len(points) // CHUNK_ROWS + 1)
    return np.sqrt(np.concatenate([squared_distances(c, anchors).min(axis=1) for c in chunks]))


def nearest_targets(posterior: EmulatedPosterior, points: Matrix) -> Indices:
    """(points, outputs): the target of each output whose site is nearest; −1 if it has none."""
    layout, emulator = posterior.target_emulator.layout, posterior.target_emulator.emulator
    context = slice(len(posterior.prior.names), None)
    width = emulator.warp.width[context]
    distance = squared_distances(points[:, context] / width, layout.sites / width)[:, layout.site]
    nearest = np.full((len(points), len(emulator.transform.kinds)), -1)
    outputs, first, counts = np.unique(layout.output, return_index=True, return_counts=True)
    nearest[:, outputs] = first
    for output in outputs[counts > 1]:
        rows = np.flatnonzero(layout.output == output)
        nearest[:, output] = rows[distance[:, rows].argmin(axis=1)]
    return nearest


def standard_errors(posterior: EmulatedPosterior, states: Matrix, points: Matrix) -> Matrix:
    """(points, outputs): the nearest target's standard error; infinite if there is none."""
    sd = posterior.typical_errors(states)[0]
    return np.append(sd, np.inf)[nearest_targets(posterior, points)]


def latent_errors(posterior: EmulatedPosterior, states: Matrix, points: Matrix) -> Matrix:
    """`standard_errors` on the emulator's latent scale."""
    sd = posterior.typical_errors(states)[1]
    return np.append(sd, np.inf)[nearest_targets(posterior, points)]


def validate(posterior: EmulatedPosterior, states: Matrix) -> Validation:
    emulator = posterior.target_emulator.emulator
    held = emulator.held_out
    count = int(np.clip(NEAR_SHARE * len(held.points), MIN_NEAR_RUNS, MAX_NEAR_RUNS))
    near = np.argsort(distance_to_posterior(posterior, states, held.points))[:count]
    standard_error = latent_errors(posterior, states, held.points[near])
    squares = ((held.observed - held.predicted)[near] / standard_error) ** 2
    claimed = per_output(emulator.groups, held.scale[near], squares.shape[1]) / standard_error**2
    ratios = squares.sum(axis=1) / np.maximum(claimed.sum(axis=1), 1e-300)
    error = np.where(np.isfinite(standard_error[0]), np.sqrt(squares.mean(axis=0)), np.nan)
    return Validation(near, error, float(ratios.mean()))
