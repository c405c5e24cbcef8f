"""Choose a round of runs and their size, to remove most of the posterior's Monte Carlo error.

A run at x with noise g lowers the covariance C of the shifts (`inference/linear_error.py`) by
t tᵀ / (c(x, x) + g), where t is their covariance with the emulator's error at x. The runs that gain
most mostly lie well outside the posterior: a balanced ring of them fixes the level as well as runs
at the centre would, and the slopes far better.
"""

from dataclasses import dataclass

import numpy as np
from numpy.random import Generator

from locum.designs.acquisition.lookahead import AcquisitionContext
from locum.inference.linear_error import LinearError
from locum.problem.arrays import Array, Indices, Matrix, Vector

CANDIDATES = 500  # memory is quadratic in their number
# Candidates are draws of the posterior and of tempered ones, stretched about the posterior's mean
# by these factors. Where the prior sets the limit, only that reaches its ends.
STRETCHES = (1.0, 1.5, 2.5, 4.0)
NOISELESS = 1e4  # a size, in multiples of the largest so far, that stands for no noise at all
PRIOR_TAIL = 0.002  # the share of each prior's either end that no candidate enters


def candidates(context: AcquisitionContext, rng: Generator) -> Matrix:
    """Allowed points with a column for each of the domain's names, at the observed settings."""
    domain, theta, prior = context.domain, context.theta, context.domain.prior
    sources = (theta, context.flattened)
    drawn = np.vstack([rows[rng.integers(len(rows), size=CANDIDATES // 2)] for rows in sources])
    centre = theta.mean(axis=0)
    # Stretching in logarithms keeps a product of rates, the usual ridge, as it is.
    stretch, is_positive = rng.choice(STRETCHES, (len(drawn), 1)), (drawn > 0).all(axis=0)
    is_positive &= prior.low >= 0
    relative = np.where(is_positive, drawn, 1) / np.where(is_positive, centre, 1)
    wide = np.where(is_positive, centre * relative**stretch, centre + stretch * (drawn - centre))
    ends = np.quantile(prior.sample(4 * CANDIDATES, rng), [PRIOR_TAIL, 1 - PRIOR_TAIL], axis=0)
    wide = np.clip(wide, np.minimum(ends[0], drawn), np.maximum(ends[1], drawn))
    sites = context.posterior.target_emulator.layout.sites[:, : len(domain.settings)]
    settings = sites[rng.integers(len(sites), size=len(drawn))]
    plain, wide = np.hstack([drawn, settings]), np.hstack([wide, settings])
    wide = domain.discrete.snap(wide)
    return np.where(domain.feasible(wide)[:, None], wide, plain)


@dataclass(frozen=True)
class Prospects:
    """What runs at some candidates would teach. Each list has an entry for each error group."""

    covariance: Matrix  # C
    with_shifts: list[Array]  # (shifts, rank, candidates)
    among: list[Matrix]
    noise: list[Vector]  # of a run of the reference size

    @staticmethod
    def of(error: LinearError, points: Matrix) -> "Prospects":
        emulator, blocks = error.emulator.emulator, error.emulator.blocks
        noise = emulator.noise(points)
        return Prospects(
            error.covariance,
            [error.with_runs(k, points) for k in range(len(blocks))],
            [emulator.covariance(block.group, points, points) for block in blocks],
            [noise[:, block.group] for block in blocks],
        )

    def after(self, rows: Indices, size: float) -> Matrix:
        """C once these runs are made, with `size` in multiples of the reference."""
        covariance = self.covariance.copy()
        for shifts, among, noise in zip(self.with_shifts, self.among, self.noise, strict=True):
            values, axes = np.linalg.eigh(among[np.ix_(rows, rows)] + np.diag(noise[rows] / size))
            root = axes / np.sqrt(np.maximum(values, noise[rows].min() / size))
            gain = (shifts[:, :, rows] @ root).reshape(len(covariance), -1)
            covariance -= gain @ gain.T
        return covariance

    def pick(self, count: int, size: float, given: int, weight: Vector) -> Indices:
        """The first `given` candidates, and then greedily those that gain most, times `weight`.

        The gain is the fall in the sum of the squared variances, which looks to the largest.
        """
        shifts, variance = [each.copy() for each in self.with_shifts], np.diag(self.covariance)
        own = [np.maximum(np.diag(among), 0) for among in self.among]
        learnt = [np.zeros((count, len(weight))) for _ in own]
        rows = list(range(min(given, count)))
        for turn in range(count):
            totals = [c + noise / size for c, noise in zip(own, self.noise, strict=True)]
            falls = np.zeros((len(variance), len(weight)))
            for t, total in zip(shifts, totals, strict=True):
                falls += np.einsum("src,src->sc", t, t) / total
            if turn == len(rows):
                rows.append(int(np.argmax(weight * (variance @ falls + 1e-300))))
            row = rows[turn]
            variance = np.maximum(variance - falls[:, row], variance / 100)
            for k, (among, total) in enumerate(zip(self.among, totals, strict=True)):
                shared = among[row] - learnt[k][:turn, row] @ learnt[k][:turn]
                learnt[k][turn] = shared / np.sqrt(total[row])
                shifts[k] -= shifts[k][:, :, row, None] * (shared / total[row])
                own[k] = np.maximum(own[k] - learnt[k][turn] ** 2, 0)
        return np.array(rows)
