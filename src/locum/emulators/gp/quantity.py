"""A Gaussian process for one quantity of any size or sign, whose error bars can be rescaled."""

from dataclasses import dataclass

import numpy as np

from locum.emulators.gp.fitting import fit_gp
from locum.emulators.gp.model import GaussianProcess, Group
from locum.emulators.sampling import Sampling
from locum.emulators.transforms import LOG, NONE
from locum.problem.arrays import Array, Matrix, Vector

# A quantity whose range is below this share of the numbers that it was computed from is a
# constant. That allows for some thousands of roundings of a double.
ROUNDING_SHARE = 1e-12
# How far above the largest run, on the latent scale, the inverse transform turns into a straight
# line. Less would cut off real tails; with more, one wild sample could swamp every mean.
LINEAR_BEYOND = 0.5
MAX_SINGLE_STEP = 30.0  # in a logarithm; a larger one could overflow single precision


@dataclass(frozen=True)
class QuantityEmulator:
    """The *latent* scale is that of the process: the quantity over `unit`, or its logarithm."""

    gp: GaussianProcess
    unit: float  # negative for a negative quantity, so that it too may take a logarithm
    noisy: bool
    widening: float = 1.0  # the factor on its error bars
    misfit: float = 1.0  # the share of its error's variance that is not known to come from noise

    @property
    def group(self) -> Group | None:
        """None for a constant."""
        return self.gp.parts[0] if self.gp.parts else None

    @property
    def sd(self) -> float:
        return self.widening * np.sqrt(self.group.error.covariance[0, 0]) if self.group else 0.0

    def latent(self, points: Matrix) -> tuple[Vector, Vector]:
        """The mean, and the variance in multiples of sd². Without noise, a nugget is error too."""
        found = self.gp.predict(points)
        scale = found.scale if self.noisy else found.scale + self.gp.noise(points)
        return found.mean[:, 0], scale.sum(axis=1)

    def natural(self, latent: Array) -> Array:
        held = np.minimum(latent, self._ceiling)
        value = self.unit * self.gp.transform.inverse(held[..., None])[..., 0]
        return value + self.slope(self._ceiling) * (latent - held)

    def change(self, latent: Vector, steps: Matrix) -> Matrix:
        """natural(latent + steps) − natural(latent), in a form that single precision can hold."""
        kind = self.gp.transform.kinds[0]
        if kind == NONE:
            return np.float32(self.unit) * steps
        if kind != LOG or not steps.max() < MAX_SINGLE_STEP:
            return self.natural(latent + steps) - self.natural(latent)
        room = (self._ceiling - latent).astype(np.float32)
        curved = np.minimum(steps, room) - np.minimum(room, 0)
        straight = self.slope(self._ceiling).astype(np.float32) * (steps - curved)
        return self.slope(latent).astype(np.float32) * np.expm1(curved) + straight

    def slope(self, latent: Vector) -> Vector:
        """The derivative of `natural`."""
        return self.unit * self.gp.transform.slope(np.minimum(latent, self._ceiling)[:, None])[:, 0]

    def predict_run(self, points: Matrix, precision: Vector | float = 1.0) -> tuple[Vector, Vector]:
        """The value and sd, in natural units, of a new run at each point, its noise included.

        `precision` is each run's size over the reference size.
        """
        found, noise = self.gp.predict(points), self.gp.noise(points).sum(axis=1) / precision
        mean, sd = found.mean[:, 0], np.sqrt(found.scale.sum(axis=1) + noise)
        low, high = self.natural(mean - self.sd * sd), self.natural(mean + self.sd * sd)
        return self.natural(mean), np.abs(high - low) / 2

    @property
    def _ceiling(self) -> Vector:
        return self.gp.data.means.max(axis=0) + LINEAR_BEYOND


def fit_quantity(
    points: Matrix,
    values: Vector,
    magnitude: float,
    remoteness: Vector,
    noisy: bool,
    sampling: Sampling | None = None,
) -> QuantityEmulator:
    """`magnitude` is the size of the numbers that the values were computed from."""
    if np.ptp(values) <= ROUNDING_SHARE * magnitude:
        values = np.full(len(values), values.mean())
    # The largest value becomes 2, so that the quantity is never taken for a probability.
    unit = float(values[np.abs(values).argmax()] / 2) or 1.0
    resolution = np.full(1, np.inf) if noisy else None  # the logarithm of a noisy value is biased
    gp = fit_gp(
        points,
        values[:, None] / unit,
        resolution=resolution,
        remoteness=remoteness,
        sampling=sampling,
    )
    return QuantityEmulator(gp, unit, noisy)
