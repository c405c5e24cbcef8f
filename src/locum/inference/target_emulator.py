"""What an emulator believes about the targets, as a function of the parameters.

The emulator's inputs are the parameters θ and then a *context*: the settings at which targets
were observed, and any other input that varies among the runs. Each distinct context is a *site*.
A model that returns all its targets in one run has one site.

Within an error group g, the emulator's errors have covariance c_g(x, x′) B, where c_g is between
inputs and B is between outputs. The *scale* at x is c_g(x, x).

The errors of long series lie close to a few directions. Where there are many targets, B is kept
in those alone, so that nothing has a row and a column for each target.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from locum.emulators.emulator import Emulator, ErrorGroup, per_output
from locum.emulators.transforms import OutputTransform
from locum.problem.arrays import Array, Indices, Matrix, Vector

RANK_TOLERANCE = 1e-11  # a smaller eigenvalue of the correlation between outputs is rounding
MAX_SHORT_OUTPUTS = 100  # with targets; up to so many, a B of full rank costs little
# A long group keeps its largest directions, and any other in which the runs show as much variance
# as shrinkage gives to every direction.
MIN_LONG_RANK = 8
MAX_PAIRED_RANK = 32  # up to which the products of a root's columns are stored: 8 kB a target


@dataclass(frozen=True)
class Layout:
    """Where each target is found among an emulator's inputs and outputs."""

    sites: Matrix  # (sites, context inputs)
    site: Indices  # of each target
    output: Indices  # of each target

    @cached_property
    def is_plain(self) -> bool:
        """Whether there is one site, at which the targets are the first outputs in their order."""
        return len(self.sites) == 1 and np.array_equal(self.output, np.arange(len(self.output)))

    @staticmethod
    def of(context: Matrix, output: Indices) -> "Layout":
        """Build the layout from a row of context for each target."""
        if not context.shape[1]:
            return Layout(np.zeros((1, 0)), np.zeros(len(output), int), output)
        sites, site = np.unique(context, axis=0, return_inverse=True)
        return Layout(sites, site.ravel(), output)

    def points(self, theta: Matrix) -> Array:
        """(θ, sites, emulator inputs)."""
        if self.sites.shape == (1, 0):
            return theta[:, None]
        sites = np.broadcast_to(self.sites, (len(theta), *self.sites.shape))
        return np.concatenate([np.repeat(theta[:, None], len(self.sites), axis=1), sites], axis=2)


@dataclass(frozen=True)
class Block:
    """The targets whose outputs lie in one of the emulator's error groups."""

    group: int
    targets: Indices
    root: Matrix  # (targets, rank of B): root @ root.T is B, widened

    @cached_property
    def covariance(self) -> Matrix:
        return self.root @ self.root.T

    @cached_property
    def variance(self) -> Vector:
        return (self.root**2).sum(axis=1)

    def information(self, precision: Matrix) -> Array:
        """Rᵀ diag(p) R for each row p, with R the root."""
        if (rank := self.root.shape[1]) > MAX_PAIRED_RANK:
            return np.array([(self.root.T * row) @ self.root for row in precision])
        return (precision @ self._pairs).reshape(-1, rank, rank)

    @cached_property
    def _pairs(self) -> Matrix:
        return (self.root[:, :, None] * self.root[:, None]).reshape(len(self.root), -1)


def _full_root(group: ErrorGroup) -> Matrix:
    sd = np.sqrt(group.variance)
    values, axes = np.linalg.eigh(group.covariance / np.outer(sd, sd))
    kept = values > RANK_TOLERANCE
    return sd[:, None] * axes[:, kept] * np.sqrt(values[kept])


def _thin_root(group: ErrorGroup) -> Matrix:
    """A root of B in its largest directions, in which each output keeps its variance.

    What it leaves out is mostly the shrinkage towards independent errors. In thousands of outputs
    those would rule out wherever the emulator is unsure, since they cannot all be small at once.
    """
    if group.own is None:
        return _full_root(group)
    sd, shrinkage = np.sqrt(group.variance), np.mean(group.own / group.variance)
    axes, sizes, _ = np.linalg.svd(group.matrix / sd[:, None], full_matrices=False)
    rank = max(int((sizes**2 > shrinkage).sum()), MIN_LONG_RANK)
    root = axes[:, :rank] * np.sqrt(sizes[:rank] ** 2 + shrinkage)
    return root * (sd / np.maximum(np.linalg.norm(root, axis=1), 1e-150))[:, None]


@dataclass(frozen=True)
class TargetEmulator:
    """An emulator seen through a layout. Everything is on the emulator's latent scale.

    The emulator's nugget is a stochastic model's noise, which the posterior of its mean
    leaves out. In a deterministic model it is roughness that the emulator cannot follow, and so
    it is error.
    """

    emulator: Emulator
    layout: Layout
    stochastic: bool = False
    widening: float = 1.0  # multiplies every error variance

    @cached_property
    def transform(self) -> OutputTransform:
        """The emulator's output transform, with an entry for each target."""
        return self.emulator.transform.take(self.layout.output)

    @cached_property
    def is_long(self) -> bool:
        return len(np.unique(self.layout.output)) > MAX_SHORT_OUTPUTS

    @cached_property
    def blocks(self) -> list[Block]:
        blocks = []
        for g, group in enumerate(self.emulator.groups):
            row = np.full(len(self.emulator.transform.kinds), -1)
            row[group.outputs] = np.arange(len(group.outputs))
            if len(targets := np.flatnonzero(row[self.layout.output] >= 0)):
                root = np.sqrt(self.widening) * (_thin_root if self.is_long else _full_root)(group)
                blocks.append(Block(g, targets, root[row[self.layout.output[targets]]]))
        return blocks

    def widened(self, widening: float) -> "TargetEmulator":
        return replace(self, widening=widening)

    def roughness(self, points: Matrix) -> Matrix:
        """(points, groups): error that is independent from one point to the next."""
        if self.stochastic:
            return np.zeros((len(points), len(self.emulator.groups)))
        return self.emulator.noise(points)

    def predict(self, theta: Matrix) -> tuple[Matrix, Array]:
        """The mean, (θ, targets), and the error's scale, (θ, sites, groups)."""
        points = self.layout.points(theta)
        flat = points.reshape(-1, points.shape[2])
        latent = self.emulator.predict(flat)
        mean = latent.mean
        transform = self.emulator.transform
        if self.stochastic and transform.kinds[~transform.links].any():
            # Without a link, the mean of a noisy output is not the inverse transform of the fit.
            noise = per_output(self.emulator.groups, self.emulator.noise(flat), mean.shape[1])
            mean = transform.of_mean(mean, noise)
        shape = (*points.shape[:2], -1)
        scale = latent.scale + self.roughness(flat)
        if self.layout.is_plain:
            mean = mean[:, : len(self.layout.output)]
        else:
            mean = mean.reshape(shape)[:, self.layout.site, self.layout.output]
        return mean, scale.reshape(*points.shape[:2], scale.shape[1])

    def variance(self, scale: Array) -> Matrix:
        """(θ, targets)."""
        variance = np.zeros((len(scale), len(self.layout.site)), order="F")
        for block in self.blocks:
            at_sites = scale[:, self.layout.site[block.targets], block.group]
            variance[:, block.targets] += at_sites * block.variance
        return variance

    def site_covariance(self, block: Block, theta: Matrix, scale: Array) -> Array:
        """(θ, sites, sites): the group's c_g between the sites of each θ."""
        if len(self.layout.sites) == 1:
            return scale[:, :, block.group, None]
        points = self.layout.points(theta)
        covariance = self.emulator.covariance(block.group, points, points)
        np.einsum("nii->ni", covariance)[:] = scale[:, :, block.group] * (1 + 1e-9)
        return covariance

    def covariance(self, theta: Matrix, scale: Array) -> Array:
        """S: (θ, targets, targets)."""
        count = len(self.layout.site)
        covariance = np.zeros((len(theta), count, count))
        for block in self.blocks:
            site, rows = self.layout.site[block.targets], block.targets
            between = self.site_covariance(block, theta, scale)[:, site[:, None], site]
            covariance[:, rows[:, None], rows] += between * block.covariance
        return covariance
