"""Training runs, with replicates reduced to their mean, count and scatter."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from locum.emulators.sampling import Sampling
from locum.problem.arrays import Array, Indices, Matrix, Vector


@dataclass(frozen=True)
class Training:
    """Sufficient statistics of the runs (Binois, Gramacy and Ludkovski 2018)."""

    points: Matrix
    means: Matrix  # (n, m), latent
    counts: Vector  # of the replicates, which gives their degrees of freedom
    scatter: Matrix  # (n, m): their sum of squares about their mean, weighted by their sizes
    remoteness: Vector  # zero for runs that must be matched; see `Hyperparameters.slack`
    precision: Vector  # the sum of their sizes, over the reference size
    seeds: Indices | None = None  # see `Sampling.shared_seeds`; such a run has a row to itself

    def __len__(self) -> int:
        return len(self.points)

    @cached_property
    def effective_outputs(self) -> float:
        return independent_outputs(self.means, self.sizes)

    @cached_property
    def by_input(self) -> Matrix:
        """`points` in Fortran order, in which NumPy's loops run along the runs and are longer."""
        return np.asfortranarray(self.points)

    @cached_property
    def runs(self) -> float:
        """The number of runs, with their replicates."""
        return float(self.counts.sum())

    @cached_property
    def replicated(self) -> bool:
        return bool((self.counts != 1).any())

    @cached_property
    def sizes(self) -> Vector:
        """The mean size of the replicates at each point, over the reference size."""
        return self.precision / self.counts

    @cached_property
    def centre(self) -> Vector:
        """The prior mean of each output."""
        return self.average(self.means)

    @cached_property
    def centred(self) -> Matrix:
        return self.means - self.centre

    def average(self, values: Matrix) -> Vector:
        """The mean of each column, weighted so that small runs do not put their noise in it."""
        return self.sizes @ values / self.sizes.sum()

    @cached_property
    def overlap(self) -> tuple[Matrix, Matrix]:
        """The covariance of two runs' noise, were it the same for each individual that they share.

        It is 1 over the larger size. The first matrix is for runs of one size, and the second
        for runs of which one holds the other's individuals and more. Their diagonals are zero.
        """
        seeds, size = np.full(len(self), -1) if self.seeds is None else self.seeds, self.precision
        overlap = ((seeds[:, None] == seeds) & (seeds >= 0)) / np.maximum(size[:, None], size)
        np.fill_diagonal(overlap, 0)
        return overlap * (size[:, None] == size), overlap * (size[:, None] != size)

    def rows(self, rows: Indices) -> "Training":
        return Training.load({name: column[rows] for name, column in self.arrays().items()})

    def outputs(self, columns: Indices) -> "Training":
        return replace(self, means=self.means[:, columns], scatter=self.scatter[:, columns])

    def arrays(self) -> dict[str, Array]:
        replicates = {"means": self.means, "counts": self.counts, "scatter": self.scatter}
        if (self.precision != self.counts).any():
            replicates["precision"] = self.precision
        if self.seeds is not None:
            replicates["seeds"] = self.seeds
        return {"points": self.points, **replicates, "remoteness": self.remoteness}

    @staticmethod
    def load(arrays: Mapping[str, Array]) -> "Training":
        replicates = arrays["means"], arrays["counts"], arrays["scatter"]
        precision = arrays.get("precision", arrays["counts"])
        sampling = precision, arrays.get("seeds")
        return Training(arrays["points"], *replicates, arrays["remoteness"], *sampling)


def independent_outputs(outputs: Matrix, weights: Vector | None = None) -> float:
    """The effective number of independent outputs: (Σλ)² / Σλ² for their correlation matrix."""
    if outputs.shape[1] == 1:
        return 1.0
    unit = outputs - np.average(outputs, axis=0, weights=weights)
    unit = unit if weights is None else unit * np.sqrt(weights)[:, None]
    unit = unit / np.maximum(np.linalg.norm(unit, axis=0), 1e-300)
    unit = unit.T if unit.shape[1] > len(unit) else unit  # both products have the same λ
    return float(max(outputs.shape[1] ** 2 / max(((unit.T @ unit) ** 2).sum(), 1.0), 1.0))


def distinct(points: Matrix) -> tuple[Indices, Indices]:
    """The first row of each distinct point, in order, and the distinct point of each row."""
    rows = np.ascontiguousarray(points + 0.0).view(f"V{8 * points.shape[1]}").ravel()
    _, first, inverse = np.unique(rows, return_index=True, return_inverse=True)
    order = np.argsort(first)
    return first[order], np.argsort(order)[inverse]


def replicate_groups(points: Matrix, sampling: Sampling | None) -> tuple[Indices, Indices]:
    """As `distinct`, but a run that shares its seed is no independent replicate of any other."""
    if sampling is None or (seeds := sampling.shared_seeds()) is None:
        return distinct(points)
    sizes = sampling.precision(len(points)) * (seeds >= 0)
    return distinct(np.column_stack([points, seeds, sizes]))


def reduce_replicates(
    points: Matrix, latent: Matrix, remoteness: Vector, sampling: Sampling | None = None
) -> Training:
    sampling = sampling or Sampling()
    first, site = replicate_groups(points, sampling)
    sizes, seeds = sampling.precision(len(points)), sampling.shared_seeds()
    counts, scatter = np.ones(len(first)), np.zeros((len(first), latent.shape[1]))
    means, precision = latent[first], sizes[first]
    if len(first) < len(points):
        kept = _not_copies(site, latent)
        site, deviation = site[kept], latent[kept] - means[site[kept]]
        counts, precision = np.bincount(site).astype(float), np.bincount(site, sizes[kept])
        shift = np.zeros_like(means)
        np.add.at(shift, site, sizes[kept, None] * deviation / precision[site, None])
        np.add.at(scatter, site, sizes[kept, None] * (deviation - shift[site]) ** 2)
        means = means + shift
    seeds = None if seeds is None else seeds[first]
    return Training(points[first], means, counts, scatter, remoteness[first], precision, seeds)


def _not_copies(site: Indices, latent: Matrix) -> Indices:
    """The rows that count as replicates.

    If all repeats agree exactly, they are copies of a run, and no evidence that the model is free
    of noise. If any differ, ties are due to chance (small counts, say) and all rows count.
    """
    different, _ = distinct(np.column_stack([site, latent]))
    return np.arange(len(site)) if len(different) > site.max() + 1 else different
