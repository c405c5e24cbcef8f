"""The families that `auto` compares, and the selection of inputs for the Gaussian process."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from numpy.random import Generator

from locum.emulators.combined import Part
from locum.emulators.emulator import Emulator, Hints
from locum.emulators.gam import GAM
from locum.emulators.gp.bayesian import fit_bayesian
from locum.emulators.gp.fitting import fit_gp
from locum.emulators.gp.isotropic import fit_isotropic
from locum.emulators.gp.model import Group
from locum.emulators.linear import LINEAR
from locum.emulators.network import fit_network_on_pilot_scales
from locum.emulators.regression import RegressionMethod
from locum.emulators.trees import BOOSTING, FOREST
from locum.problem.arrays import Indices, Matrix

PROBED_RUNS = 200  # runs at which slopes are averaged, which bounds the time
# An input with no effect seems to explain about 1/n of the left-out variance. An input must explain
# this many times as much to be kept.
MIN_STRENGTH = 3.0
Fit = Callable[[Matrix, Matrix, Hints, Generator], Emulator]


def fit_screened(points: Matrix, outputs: Matrix, hints: Hints, rng: Generator) -> list[Part]:
    """Fit each group of outputs again without the inputs that do nothing. Outputs must vary."""
    whole, parts = fit_gp(points, outputs, resolution=hints.resolution, sampling=hints.sampling), []
    for group in whole.parts:
        inputs, columns = _active_inputs(group), group.outputs
        if len(inputs) < points.shape[1]:
            resolution = hints.of(columns).resolution
            fit = fit_gp(
                points[:, inputs],
                outputs[:, columns],
                resolution=resolution,
                sampling=hints.sampling,
            )
        else:
            alone = (replace(group, outputs=np.arange(len(columns))),)
            data, transform = whole.data.outputs(columns), whole.transform.take(columns)
            natural = None if whole.natural is None else whole.natural[:, columns]
            fit = replace(
                whole, data=data, transform=transform, parts=alone, natural=natural, rounding=None
            )
        parts.append(Part(fit, inputs, columns))
    return parts


def _active_inputs(group: Group) -> Indices:
    """The inputs whose slopes explain more variance than chance would, for any output."""
    fit = group.fit
    points = fit.data.points[:PROBED_RUNS]
    slopes = group.gradient(points) / fit.hyper.warp.slope(points)[:, None]
    effect = (slopes**2).mean(axis=0) * fit.warped.var(axis=0)
    error = ((fit.residuals) ** 2).mean(axis=0)
    strength = (effect / np.maximum(error, 1e-300)[:, None]).max(axis=0) * len(fit.data)
    return np.flatnonzero(strength >= min(MIN_STRENGTH, strength.max()))


@dataclass(frozen=True)
class Candidate:
    family: str
    fit: Callable[[Matrix, Matrix, Hints, Generator], list[Part]]
    method: RegressionMethod | None = None  # lets a regression skip its own cross-validation
    raced: bool = True  # it is dropped once it is clearly behind
    # A slow family is tried on the hardest outputs (1), then on the rest if it led there (2).
    stages: int = 0
    min_runs: int = 0
    max_runs: float = np.inf


def _whole(fit: Fit, points: Matrix, outputs: Matrix, hints: Hints, rng: Generator) -> list[Part]:
    inputs, columns = np.arange(points.shape[1]), np.arange(outputs.shape[1])
    return [Part(fit(points, outputs, hints, rng), inputs, columns)]


# From the simplest. With many runs the fully Bayesian process has the mean of `gp`.
CANDIDATES = (
    Candidate("linear", partial(_whole, LINEAR.fit), LINEAR, raced=False),
    Candidate("gam", partial(_whole, GAM.fit), GAM),
    Candidate("gp-isotropic", partial(_whole, fit_isotropic), stages=2),
    Candidate("gp", fit_screened, raced=False),
    Candidate("gp-bayesian", partial(_whole, fit_bayesian), stages=1, max_runs=200),
    Candidate("forest", partial(_whole, FOREST.fit), FOREST, stages=2, min_runs=20),
    Candidate("boosting", partial(_whole, BOOSTING.fit), BOOSTING, stages=2, min_runs=20),
    Candidate("network", partial(_whole, fit_network_on_pilot_scales), min_runs=50),
)
