"""The samples whose runs would most reduce emulator error in an analysis's figures.

With e the errors of one emulator at the samples, in multiples of its sd, the loss is

    Σⱼ Var(lⱼ · e) + Σᵢ qᵢ Var(eᵢ),

summed over the emulators. The linear weights l say how each figure j depends on e, to first order,
and the quadratic weights q allow for bias. A run lowers both terms by an amount that does not
depend on its outputs, as in Bayesian quadrature (O'Hagan 1991).
"""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np

from locum.emulators.gp.alike import latent_variances, sharing
from locum.emulators.gp.quantity import QuantityEmulator
from locum.problem.arrays import Array, Indices, Mask, Matrix, Vector
from locum.workflows.sample_emulation.fit import MAX_SEPARATE, SampleFit

# It takes the fit, some samples, a mask of those that may be run, a number n, and the new runs'
# size over the usual size. It returns the n rows to run.
SampleAcquisition: TypeAlias = Callable[[Any, Matrix, Mask, int, float], Indices]
MIN_VARIANCE_SHARE = 1e-6  # of the mean variance; a gain is never divided by what rounding leaves
# With many quantities, STAND_INS correlations stand for all; each takes 16 MB at 1,400 samples.
# Each keeps the largest MAX_TERMS of Var(lⱼ · e), as most quantities are no part of most figures.
STAND_INS, MAX_TERMS = 3, 128
ROWS = 200  # of a covariance that are formed at once, so that no second copy of it is held


def least_integrated_variance(
    fit: SampleFit, points: Matrix, allowed: Mask, n: int, precision: float = 1.0
) -> Indices:
    """The default: lower the error variance of every quantity, as a share of its own variance."""
    means, slopes, _ = fit.linearised(points)
    sd = means.std(axis=0)
    quadratic = np.square(slopes / np.where(sd > 0, sd, np.inf)[:, None])
    return choose_batch(fit, points, np.zeros((0, *slopes.shape)), quadratic, allowed, n, precision)


def choose_batch(
    fit: SampleFit,
    points: Matrix,
    linear: Array,
    quadratic: Matrix,
    allowed: Mask,
    n: int,
    precision: float = 1.0,
) -> Indices:
    """One run at a time. `linear` is (figures, quantities, points); `quadratic` lacks figures."""
    judged = {k: fit.emulators[k] for k in fit.quantities.judged}
    if len(fit.emulators) <= MAX_SEPARATE:
        return choose_for(judged, points, linear, quadratic, allowed, n, precision)
    return best_rows(_pooled(judged, points, linear, quadratic, precision), allowed, n)


def _pooled(
    emulators: Mapping[int, QuantityEmulator],
    points: Matrix,
    linear: Array,
    quadratic: Matrix,
    precision: float,
) -> list["SampleLookahead"]:
    """Every quantity counts, but with the correlation of one of those that count most.

    It takes the one whose variance over the samples is most like its own, scaled to its own.
    """
    places, own = np.array(list(emulators)), list(emulators.values())
    if not (groups := [members for _, members in sharing(own)]):
        return []
    variances = latent_variances(own, points)
    terms = np.array([np.square(linear[:, k]) @ v for k, v in zip(places, variances, strict=True)])
    losses = terms.sum(axis=1) + (quadratic[places] * variances).sum(axis=1)
    leading = [m[0] for m in sorted(groups, key=lambda m: -losses[m].sum())[:STAND_INS]]
    varying, found = np.concatenate(groups), []
    logs = np.log(variances[varying])
    nearest = np.argmin([(logs - np.log(variances[k])).var(axis=1) for k in leading], axis=0)
    for place in np.unique(nearest):
        members, each = varying[nearest == place], own[leading[place]]
        ratios = variances[members] / variances[leading[place]]
        largest = np.argsort(-terms[members], axis=None)[:MAX_TERMS]
        member, figure = np.divmod(largest, max(len(linear), 1))
        weights = linear[figure, places[members[member]]] * np.sqrt(ratios[member])
        summed = (quadratic[places[members]] * ratios).sum(axis=0)
        found.append(_lookahead(each, points, weights, summed, precision))
    return found


def _lookahead(
    emulator: QuantityEmulator,
    points: Matrix,
    linear: Matrix,
    quadratic: Vector,
    precision: Vector | float,
) -> "SampleLookahead":
    group, covariance = emulator.gp.parts[0], np.empty((len(points), len(points)))
    warped = group.fit.hyper.warp(points)
    whitened = group.whiten(group.prior_covariance(warped, group.fit.warped))
    for start in range(0, len(points), ROWS):
        rows = slice(start, start + ROWS)
        block = group.prior_covariance(warped[rows], warped[start:])
        block -= whitened[rows] @ whitened[start:].T
        covariance[rows, start:], covariance[start:, rows] = block, block.T
    return SampleLookahead(covariance, group.noise(points) / precision, linear, quadratic)


def choose_for(
    emulators: Mapping[int, QuantityEmulator],
    points: Matrix,
    linear: Array,
    quadratic: Matrix,
    allowed: Mask,
    n: int,
    precision: Vector | float = 1.0,
) -> Indices:
    """Likewise, for these emulators, each under its place among the quantities."""
    lookaheads = [
        _lookahead(each, points, linear[:, k], quadratic[k], precision)
        for k, each in emulators.items()
        if each.group
    ]
    return best_rows(lookaheads, allowed, n)


def best_rows(lookaheads: Sequence["SampleLookahead"], allowed: Mask, n: int) -> Indices:
    picks, allowed = [], allowed.copy()
    for _ in range(min(n, allowed.sum())):
        gains = sum((each.gains() for each in lookaheads), np.zeros(len(allowed)))
        picks.append(int(np.where(allowed, gains, -1).argmax()))
        allowed[picks[-1]] = False
        for each in lookaheads:
            each.add(picks[-1])
    return np.array(picks, int)


class SampleLookahead:
    """One emulator's covariance between the samples, as chosen runs are added."""

    def __init__(self, initial: Matrix, noise: Vector, linear: Matrix, quadratic: Vector) -> None:
        self.initial, self.added = initial, np.empty((0, len(noise)))
        self.linear, self.quadratic = linear, quadratic
        self.variance = np.maximum(np.diag(self.initial), 0) + noise
        self.floor = MIN_VARIANCE_SHARE * self.variance.mean()
        self.shared = linear @ self.initial  # the covariance of each figure with each sample
        self.squares = np.einsum("i,ij,ij->j", quadratic, initial, initial)

    def gains(self) -> Vector:
        """The fall in the loss from a run at each sample."""
        explained = np.square(self.shared).sum(axis=0) + np.maximum(self.squares, 0)
        return explained / np.maximum(self.variance, self.floor)

    def add(self, row: int) -> None:
        """Condition on a run at this sample, which takes u uᵀ from the covariance."""
        column = self.initial[row] - self.added[:, row] @ self.added
        u = column / np.sqrt(max(self.variance[row], self.floor))
        room = np.sqrt(np.maximum(self.variance, 0))  # only rounding can take u beyond this
        u = np.clip(u, -room, room)
        weighted = self.quadratic * u
        crossed = weighted @ self.initial - (self.added @ weighted) @ self.added
        self.squares += u * (u * (weighted @ u) - 2 * crossed)
        self.shared -= np.outer(self.linear @ u, u)
        self.variance -= u**2
        self.added = np.vstack([self.added, u])
