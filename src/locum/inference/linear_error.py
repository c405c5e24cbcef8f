"""The effect of a small emulator error on the posterior, as a linear function of that error.

An error e(θ) in the outputs changes the log likelihood by pᵀe, where p = (Σ + S)⁻¹ r is the pull of
the targets (see `posterior.py`). To first order it then moves the posterior mean of any h(θ) by

    Cov(h(θ), p(θ)ᵀ e(θ)).

With h each standardised parameter u, and (u² − 1) / 2, these are the shifts of the means in sds and
of the log sds. For an error that is the same everywhere, the first is the G e that defines the
Monte Carlo floor. The shifts are jointly normal, so unlike the sample paths of `emulator_error.py`
they give a bound with almost no sampling error, and say what a planned run would remove.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from locum.inference.cut_error import moments_given_phi
from locum.inference.emulator_error import CONFIDENCE, EmulatorError
from locum.inference.moments import standard_scores
from locum.inference.posterior import EmulatedPosterior
from locum.inference.target_emulator import TargetEmulator
from locum.problem.arrays import Array, Indices, Matrix

MAX_POINTS, MIN_DRAWS = 700, 100  # draws × sites; memory is quadratic in their number
NORMAL_DRAWS = 4000  # which give a quantile of the largest shift to about 1%


@dataclass(frozen=True)
class LinearError:
    """The shifts are those of the means, and then those of the log sds."""

    emulator: TargetEmulator
    parameters: Indices  # the columns of θ whose means can move
    points: Array  # (draws, sites, the emulator's inputs)
    moments: Matrix  # (draws, shifts): h, over the number of draws
    pulls: list[Matrix]  # for each block, (draws × sites, its rank): p in the block's own axes

    @staticmethod
    def of(posterior: EmulatedPosterior, emulator: TargetEmulator, states: Matrix) -> "LinearError":
        """`states` are in random order. `emulator` has the posterior's mean, and any error."""
        layout, prior = emulator.layout, posterior.prior
        parameters, sites = np.flatnonzero(~prior.is_propagated), len(layout.sites)
        count = min(max(MAX_POINTS // sites, MIN_DRAWS), len(states))
        theta, unknowns = posterior.split(states[:count])
        if prior.propagated:
            moments = moments_given_phi(prior, posterior.split(states)[0])
            moments = moments[:count, : 2 * len(parameters)]
        else:
            standard = standard_scores(prior.blurred(theta))
            moments = np.hstack([standard, (standard**2 - 1) / 2])
        pull = posterior.condition(theta, unknowns, *posterior.target_emulator.predict(theta))[1]
        pulls = []
        for block in emulator.blocks:
            at_site = layout.site[block.targets] == np.arange(sites)[:, None]
            pulled = (pull[:, None, block.targets] * at_site) @ block.root
            pulls.append(pulled.reshape(count * sites, -1))
        moments = (moments - moments.mean(axis=0)) / count
        return LinearError(emulator, parameters, layout.points(theta), moments, pulls)

    @cached_property
    def _flat(self) -> tuple[Matrix, Matrix]:
        """The points and the moments, with a row for each draw at each site."""
        sites, inputs = self.points.shape[1:]
        return self.points.reshape(-1, inputs), np.repeat(self.moments, sites, axis=0)

    @cached_property
    def covariance(self) -> Matrix:
        """Of the shifts. A draw is not paired with itself, which would add its sampling error."""
        (points, moments), (count, sites) = self._flat, self.points.shape[:2]
        between = np.zeros((len(points), len(points)))
        for block, pull in zip(self.emulator.blocks, self.pulls, strict=True):
            between += self.emulator.emulator.covariance(block.group, points, points) * (
                pull @ pull.T
            )
        whole = moments.T @ between @ moments
        own = np.einsum("isit->i", between.reshape(count, sites, count, sites))
        excess = self.moments.T * (own - between.sum() / count**2) @ self.moments
        values, axes = np.linalg.eigh(whole - excess)
        return axes * np.maximum(values, 0) @ axes.T

    def with_runs(self, block: int, candidates: Matrix) -> Array:
        """(shifts, the block's rank, candidates): the shifts' covariance with the error there."""
        (points, moments), group = self._flat, self.emulator.blocks[block].group
        cross = self.emulator.emulator.covariance(group, points, candidates)
        weights = (moments[:, :, None] * self.pulls[block][:, None]).reshape(len(points), -1)
        return (weights.T @ cross).reshape(moments.shape[1], -1, len(candidates))

    @cached_property
    def of_level(self) -> Matrix:
        """G V Gᵀ: the shifts' covariance if one run of the reference size gave the level, and all
        the slopes were known.

        Real runs must pay for the slopes too. Noise in those moves a mean in proportion to the
        targets' residuals, so most where a parameter is weakly informed and the targets are many.
        """
        points, moments = self._flat
        noise = np.median(self.emulator.emulator.noise(points), axis=0) / self.emulator.widening
        gains = [
            np.sqrt(noise[block.group]) * moments.T @ pull
            for block, pull in zip(self.emulator.blocks, self.pulls, strict=True)
        ]
        return sum((gain @ gain.T for gain in gains), np.zeros((moments.shape[1],) * 2))

    def bounds(self, covariance: Matrix, confidence: float = CONFIDENCE) -> EmulatorError:
        """What no shift exceeds, with this probability."""
        values, axes = np.linalg.eigh(covariance)
        root = axes * np.sqrt(np.maximum(values, 0)) @ axes.T
        mean, spread = (
            float(np.quantile(np.abs(shifts).max(axis=0), confidence))
            for shifts in np.split(root @ self._normal, 2)
        )
        worst = np.argmax(np.diag(covariance)[: len(self.parameters)])
        return EmulatorError(mean, spread, int(self.parameters[worst]))

    @cached_property
    def _normal(self) -> Matrix:
        """The same each time, so that a bound is a smooth function of the covariance."""
        return np.random.default_rng(0).standard_normal((self.moments.shape[1], NORMAL_DRAWS))
