"""A mixture of normals fitted to draws, as a sampler's proposal.

scikit-learn's takes several times as long on these sizes, and one sampling fits dozens.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.random import Generator

from locum.problem.arrays import Array, Indices, Matrix, Vector

# A Metropolis step corrects for a rough fit, so these trade fitting time against acceptance.
EM_ITERATIONS, MAX_COMPONENTS = 6, 16
MIN_GAIN = 0.05  # in the mean log density of unseen draws, for the components to be doubled
WIDE_SHARE, WIDE_SCALE = 0.1, 1.6  # a wider copy of each component guards the tails


@dataclass(frozen=True)
class Mixture:
    weights: Vector
    means: Matrix
    roots: Array  # (components, d, d): Cholesky factors of the covariances

    @cached_property
    def _whitening(self) -> Array:
        return np.linalg.inv(self.roots)

    @cached_property
    def _log_peaks(self) -> tuple[Matrix, Matrix]:
        """The log density of each component, and of its wide copy, at its centre: two columns."""
        d, sizes = self.means.shape[1], np.log(self.roots.diagonal(0, 1, 2)).sum(axis=1)
        peak = (np.log(self.weights) - sizes)[:, None] - d * math.log(2 * math.pi) / 2
        return peak + math.log1p(-WIDE_SHARE), peak + math.log(WIDE_SHARE / WIDE_SCALE**d)

    def shares(self, points: Matrix) -> tuple[Vector, Matrix]:
        """The log density, and each component's share of it: (2 × components, points).

        The second half of the rows are the wide copies.
        """
        return self._shares(_centred(points, self.means))

    def _shares(self, centred: Array) -> tuple[Vector, Matrix]:
        white, (peak, wide) = self._whitening @ centred, self._log_peaks
        squares = np.einsum("kdn,kdn->kn", white, white)
        logs = np.concatenate([peak - squares / 2, wide - squares / (2 * WIDE_SCALE**2)])
        logs -= (top := logs.max(axis=0))
        shares = np.exp(logs, out=logs)
        shares /= (total := shares.sum(axis=0))
        return top + np.log(total), shares

    def pick(self, n: int, rng: Generator) -> Indices:
        return np.searchsorted(self._cumulative, rng.random(n), side="right")

    @cached_property
    def _cumulative(self) -> Vector:
        cumulative = np.outer([1 - WIDE_SHARE, WIDE_SHARE], self.weights).cumsum()
        return cumulative / cumulative[-1]

    def deviations(self, picked: Indices, rng: Generator) -> tuple[Matrix, Matrix]:
        """The centre of each picked component, and a draw about it."""
        wide, component = np.divmod(picked, len(self.weights))
        noise = rng.standard_normal((len(picked), self.means.shape[1]))
        noise *= np.where(wide, WIDE_SCALE, 1.0)[:, None]
        each = (noise @ self.roots.reshape(-1, noise.shape[1]).T).reshape(-1, *self.means.shape)
        return self.means[component], each[np.arange(len(picked)), component]


def _centred(points: Matrix, means: Matrix) -> Array:
    """(components, d, points). With the points last, NumPy's loops are long and so quick."""
    return np.ascontiguousarray(points.T) - means[:, :, None]


@dataclass(frozen=True)
class _Fit:
    """A mixture during expectation maximisation."""

    points: Matrix
    floor: Matrix  # added to each covariance
    mixture: Mixture
    centred: Array  # see `_centred`

    @staticmethod
    def maximised(points: Matrix, floor: Matrix, membership: Matrix) -> "_Fit":
        mass = membership.sum(axis=1)
        if mass.min() < 2:
            keep = mass >= min(2.0, mass.max())
            membership, mass = membership[keep], mass[keep]
        means = membership @ points / mass[:, None]
        centred = _centred(points, means)
        scatter = (centred * membership[:, None]) @ centred.swapaxes(1, 2)
        # A component with few draws borrows the shape of the others, so that it cannot collapse.
        pooled = scatter.sum(axis=0) / len(points)
        covariance = (scatter + pooled) / (mass + 1)[:, None, None] + floor
        mixture = Mixture(mass / mass.sum(), means, np.linalg.cholesky(covariance))
        return _Fit(points, floor, mixture, centred)

    def membership(self) -> Matrix:
        shares = self.mixture._shares(self.centred)[1]
        return shares[: len(self.centred)] + shares[len(self.centred) :]

    def improved(self, iterations: int) -> "_Fit":
        fit = self
        for _ in range(iterations):
            fit = _Fit.maximised(self.points, self.floor, fit.membership())
        return fit

    def halved(self) -> "_Fit":
        """Cut each component across its longest axis, measured in the draws' own sds."""
        sd = np.maximum(self.points.std(axis=0), 1e-300)
        axes = np.linalg.svd(self.mixture.roots / sd[:, None])[0][:, :, 0] / sd
        side, membership = (axes[:, None] @ self.centred)[:, 0] > 0, self.membership()
        halves = np.concatenate([membership * side, membership * ~side])
        return _Fit.maximised(self.points, self.floor, halves)


def _floor(points: Matrix) -> Matrix:
    return np.diag(1e-10 * points.var(axis=0) + (1e-12 * np.abs(points).max(axis=0)) ** 2 + 1e-290)


def fit_mixture(points: Matrix, unseen: Matrix) -> Mixture:
    """Split every component in two, for as long as that describes the `unseen` draws better."""
    points, unseen = np.asfortranarray(points), np.asfortranarray(unseen)
    best = _Fit.maximised(points, _floor(points), np.ones((1, len(points))))
    score = best.mixture.shares(unseen)[0].mean()
    most = min(MAX_COMPONENTS, len(points) // (4 * points.shape[1] + 10))
    while 2 * len(best.centred) <= most:
        trial = best.halved().improved(EM_ITERATIONS)
        trial_score = trial.mixture.shares(unseen)[0].mean()
        if trial_score < score + MIN_GAIN or len(trial.centred) <= len(best.centred):
            break
        best, score = trial, trial_score
    return best.mixture


def refitted(mixture: Mixture, points: Matrix, iterations: int) -> Mixture:
    """After more steps of expectation maximisation, for where no Metropolis step follows."""
    fit = _Fit(np.asfortranarray(points), _floor(points), mixture, _centred(points, mixture.means))
    return fit.improved(iterations if len(mixture.weights) > 1 else 1).mixture
