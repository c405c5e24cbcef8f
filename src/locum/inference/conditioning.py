"""Condition the emulator's error on the targets, in three ways that give the same answer.

The symbols are those of `posterior.py`. With one site, S = Σ_g c_g(θ) R_g R_gᵀ for fixed roots R_g,
which for long series have few columns. If Σ̃ is fixed too, one basis makes every θ's problem
diagonal. If Σ̃ varies but is diagonal, `by_groups` solves a system of the size of each root's rank.
Anything else is left to `densely`, whose time is cubic in the targets.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from locum.inference import ranges
from locum.inference.target_emulator import Block
from locum.problem.arrays import Array, Indices, Mask, Matrix, Vector

MAX_COSINE = 1e-5  # between two groups' directions that count as orthogonal; allows for rounding


@dataclass(frozen=True)
class Conditioned:
    """For each θ. All but the last two are of the targets that are not ranges."""

    latent: Matrix  # ẑ
    quadratic: Vector  # ½ rᵀ(Σ̃ + S)⁻¹ r
    prior_term: Vector  # ½ (ẑ − μ)ᵀ S⁻¹ (ẑ − μ)
    log_det: Vector  # ½ log |I + Σ̃⁻¹ S|
    weighted: Callable[[], Matrix]  # (Σ̃ + S)⁻¹ r; a function, since most callers need none
    log_inside: Vector | float = 0.0  # log P of the ranges
    pull: Matrix | float = 0.0  # its slope in μ

    @property
    def penalty(self) -> Vector:
        """log ℓ(ẑ) − log E ℓ."""
        return self.prior_term + self.log_det - self.log_inside


def row_products(a: Matrix, b: Matrix) -> Vector:
    return np.einsum("ij,ij->i", a, b)


def _times(rows: Matrix, matrix: Matrix) -> Matrix:
    """rows @ matrix, stored column by column, as the emulator's means are."""
    return (matrix.T @ rows.T).T


@dataclass(frozen=True)
class DiagonalBasis:
    """Directions along which Σ̃ is the identity and S is diagonal. Across them S is zero."""

    into: Matrix  # (targets, directions)
    back: Matrix  # (directions, targets)
    values: Vector  # the eigenvalue of S along each, at unit scale
    group: Indices  # the emulator's error group to which each belongs
    sd: Vector  # of each target
    whitening: Matrix | None  # the inverse of the Cholesky factor of their correlation

    @staticmethod
    def of(blocks: Sequence[Block], sd: Vector, whitening: Matrix | None) -> "DiagonalBasis | None":
        """None if the groups' directions are not orthogonal."""
        axes, values, group = np.zeros((len(sd), 0)), np.zeros(0), np.zeros(0, int)
        for block in blocks:
            rows, root = block.targets, block.root / sd[block.targets, None]
            if whitening is not None:
                rows, root = np.arange(len(sd)), whitening[:, rows] @ root
            own, sizes, _ = np.linalg.svd(root, full_matrices=False)
            placed = np.zeros((len(sd), len(sizes)))
            placed[rows] = own
            if np.abs(axes.T @ placed).max(initial=0) > MAX_COSINE:
                return None
            axes, values = np.hstack([axes, placed]), np.append(values, sizes**2)
            group = np.append(group, [block.group] * len(sizes))
        into = axes if whitening is None else whitening.T @ axes
        back = axes if whitening is None else np.linalg.solve(whitening, axes)
        return DiagonalBasis(
            into / sd[:, None], (back * sd[:, None]).T, values, group, sd, whitening
        )

    @cached_property
    def is_complete(self) -> bool:
        return len(self.values) == len(self.sd)

    @cached_property
    def blocks(self) -> list[Block]:
        """The emulator's error, were the directions the targets."""
        rows = (np.flatnonzero(self.group == g) for g in np.unique(self.group))
        return [Block(self.group[own[0]], own, np.diag(self.values[own] ** 0.5)) for own in rows]

    def condition(
        self, observed: Vector, mean: Matrix, scale: Matrix
    ) -> tuple[Conditioned, Vector]:
        """`scale` is (θ, groups). Also ½ rᵀΣ̃⁻¹r. Both quadratics are along the directions only."""
        ratio = (scale.T[self.group] * self.values[:, None]).T
        rotated = observed @ self.into - _times(mean, self.into)
        total = 1 + ratio
        left = rotated / total
        moved = left * ratio

        def weighted() -> Matrix:
            if self.is_complete:
                return left @ self.into.T
            return self.by_precision(observed - mean) - moved @ self.into.T

        latent = _times(moved, self.back)
        latent += mean
        quadratic, prior_term = row_products(left, rotated) / 2, row_products(left, moved) / 2
        found = Conditioned(latent, quadratic, prior_term, np.log(total).sum(axis=1) / 2, weighted)
        return found, row_products(rotated, rotated) / 2

    def by_precision(self, residual: Matrix) -> Matrix:
        """Σ̃⁻¹ r."""
        standard = residual / self.sd
        if self.whitening is not None:
            standard = standard @ self.whitening.T @ self.whitening
        return standard / self.sd


def by_groups(
    blocks: Sequence[Block],
    mean: Matrix,
    residual: Matrix,
    scale: Matrix,
    noise: Matrix,
    is_range: Mask,
    ends: Matrix,
) -> Conditioned:
    """By Woodbury's identity, for groups that share no target. `noise` is the diagonal of Σ̃.

    A group's error is √c R u, with u standard normal. Given the targets, u has the precision
    I + c RᵀΣ̃⁻¹R. `noise` may have one row for all θ, and `ends` has a column for each target.
    """
    precision = np.where(is_range, 0, 1 / noise)
    pulled, latent = residual * precision, mean.copy(order="K")
    prior_term, log_det, log_inside = np.zeros((3, len(mean)))
    pull, is_known = np.zeros_like(mean) if is_range.any() else None, is_range.copy()
    for block in blocks:
        rows, root, size = block.targets, block.root, np.sqrt(scale[:, [block.group]])
        information = block.information(precision[:, rows]) * size[:, :, None] ** 2
        diagonal = np.einsum("nii->ni", information)
        diagonal += 1 + 1e-14 * diagonal.sum(axis=1, keepdims=True)  # against rounding
        lower = np.linalg.cholesky(information)
        u = _solved(lower, size * (pulled[:, rows] @ root))
        latent[:, rows] += _times(size * u, root.T)
        prior_term += row_products(u, u) / 2
        log_det += np.log(np.einsum("nii->ni", lower)).sum(axis=1)
        if pull is not None and (own := is_range[rows]).any():
            bounded, is_known[rows] = rows[own], False
            covariance = np.linalg.inv(information) * size[:, :, None] ** 2
            log_mass, slopes = ranges.log_probability_of_few_factors(
                latent[:, bounded], root[own], covariance, *ends[:, bounded]
            )
            moves = (covariance @ (slopes @ root[own])[:, :, None])[:, :, 0]
            pull[:, rows] = -precision[:, rows] * _times(moves, root.T)
            log_inside, pull[:, bounded] = log_inside + log_mass, slopes
    if pull is not None and is_known.any():  # ranges on outputs that have no error
        nothing = np.zeros((is_known.sum(), 1)), np.zeros((len(mean), 1, 1))
        log_mass, pull[:, is_known] = ranges.log_probability_of_few_factors(
            mean[:, is_known], *nothing, *ends[:, is_known]
        )
        log_inside += log_mass
    left = residual - (latent - mean)
    weighted = left * precision
    quadratic = row_products(left, weighted) / 2 + prior_term
    return Conditioned(
        latent,
        quadratic,
        prior_term,
        log_det,
        lambda: weighted,
        log_inside,
        0.0 if pull is None else pull,
    )


def _solved(lower: Array, right: Matrix) -> Matrix:
    """(L Lᵀ)⁻¹ b for a stack of small systems, by substitution in all of them at once."""
    solution, size = right.copy(), right.shape[1]
    for i in range(size):
        solution[:, i] -= row_products(lower[:, i, :i], solution[:, :i])
        solution[:, i] /= lower[:, i, i]
    for i in reversed(range(size)):
        solution[:, i] -= row_products(lower[:, i + 1 :, i], solution[:, i + 1 :])
        solution[:, i] /= lower[:, i, i]
    return solution


def densely(
    mean: Matrix, residual: Matrix, error: Array, noise: Array, is_range: Mask, ends: Matrix
) -> Conditioned:
    """From the whole of S and of Σ̃, each (θ, targets, targets)."""
    bounded = np.flatnonzero(is_range)
    rest = np.flatnonzero(~is_range) if len(bounded) else slice(None)
    noise, across = noise[:, rest][:, :, rest], error[:, rest]
    both = noise + across[:, :, rest]
    right = np.concatenate([residual[:, rest, None], across[:, :, bounded]], axis=2)
    solved, weighted = np.linalg.solve(both, right), np.zeros(mean.shape)
    weighted[:, rest], gain = solved[:, :, 0], solved[:, :, 1:]
    shift = (error @ weighted[:, :, None])[:, :, 0]
    log_det = (np.linalg.slogdet(both)[1] - np.linalg.slogdet(noise)[1]) / 2
    log_inside, pull = np.zeros(len(mean)), np.zeros(mean.shape)
    if len(bounded):
        left = error[:, bounded[:, None], bounded] - right[:, :, 1:].swapaxes(1, 2) @ gain
        centre = (mean + shift)[:, bounded]
        log_inside, pull[:, bounded] = ranges.log_probability(centre, left, *ends[:, bounded])
        pull[:, rest] = -(gain @ pull[:, bounded, None])[:, :, 0]
    quadratic, prior_term = row_products(residual, weighted) / 2, row_products(shift, weighted) / 2
    return Conditioned(
        mean + shift, quadratic, prior_term, log_det, lambda: weighted, log_inside, pull
    )
