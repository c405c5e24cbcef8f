"""Measures of an emulator's error at candidate runs, and rules that pick a batch by them.

With a Gaussian process's hyperparameters held, leaving out run i moves the prediction at x by
−wᵢ(x) rᵢ, where w(x) = K⁻¹k(x) are the kriging weights and rᵢ is the run's leave-one-out residual.
So one matrix product replaces all the refits of the algorithm of Ellis et al. (2020).
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from locum.emulators.emulator import Emulator
from locum.emulators.gp.model import GaussianProcess, Group
from locum.problem.arrays import Mask, Matrix, Vector

SHORTLIST = 150  # best candidates by each measure; memory is quadratic in their number


@dataclass(frozen=True)
class ErrorMeasures:
    """Three measures at each candidate, (candidates, outputs), each over its threshold."""

    error: Matrix  # the standard error
    local: Matrix  # the same, scaled by the misfit of the runs nearby
    loo_range: Matrix  # the range of the fits that leave out one run


Rule = Callable[[Vector, Vector, Vector], Vector]  # from the worst output's three, to a score


def _ellis(error: Vector, local: Vector, loo_range: Vector) -> Vector:
    """The largest range while any is over its threshold; then the largest standard error."""
    return loo_range if loo_range.max() > 1 else error


RULES: dict[str, Rule] = {
    "ellis": _ellis,
    "variance": lambda error, local, loo_range: error,
    "local": lambda error, local, loo_range: np.maximum(local, loo_range),
}
DEFAULT_RULE = "local"  # it converged most often, narrowly, in benchmarks/tolerance.py


def pick_batch(
    rule: str,
    emulator: Emulator,
    candidates: Matrix,
    errors: ErrorMeasures,
    pending: Matrix,
    n: int,
    repeats: bool,
    relative_size: float = 1.0,
) -> Matrix:
    """Up to n candidates, one at a time.

    A run's effect on the variance is known before it is made. Every measure is shrunk by that
    effect of the pending runs and of the earlier picks, which spreads the batch. Those runs have
    `relative_size` times the individuals for which the emulator states its noise.
    """
    measures = np.array([errors.error, errors.local, errors.loo_range])
    rows = np.unique(np.argsort(-measures.max(axis=2), axis=1)[:, : max(SHORTLIST, 2 * n)])
    measures, points = measures[:, rows], np.vstack([candidates[rows], pending])
    covariances = [emulator.covariance(g, points, points) for g in range(len(emulator.groups))]
    before = [np.maximum(np.diag(each), 1e-300) for each in covariances]
    noise, shrunk = emulator.noise(points) / relative_size, np.ones(measures.shape[1:])

    def condition_on(row: int) -> None:
        for g, (group, covariance) in enumerate(zip(emulator.groups, covariances, strict=True)):
            column = covariance[row].copy()
            covariance -= np.outer(column, column) / (max(column[row], 0) + noise[row, g])
            left = np.clip(np.diag(covariance) / before[g], 0, 1)
            shrunk[:, group.outputs] = np.sqrt(left[: len(rows), None])

    for row in range(len(rows), len(points)):
        condition_on(row)
    picks: list[int] = []
    for _ in range(n if repeats and len(rows) else min(n, len(rows))):
        score = RULES[rule](*(measures * shrunk).max(axis=2))
        if not repeats:
            score[picks] = -np.inf
        picks.append(int(score.argmax()))
        condition_on(picks[-1])
    return points[picks]


def resampling_range(gp: GaussianProcess, points: Matrix, leavable: Mask) -> Matrix:
    """(points, outputs): the range of the full fit and those without one `leavable` run."""
    mean = gp.predict(points).mean
    least, most = mean.copy(), mean.copy()
    for part in gp.parts:
        weights = _kriging_weights(part, points)[:, leavable]
        for output, residuals in zip(part.outputs, part.fit.residuals[leavable].T, strict=True):
            shifts = weights * -residuals
            least[:, output] += shifts.min(axis=1, initial=0)
            most[:, output] += shifts.max(axis=1, initial=0)
    return gp.transform.inverse(most) - gp.transform.inverse(least)


def local_misfit(gp: GaussianProcess, points: Matrix) -> Matrix:
    """(points, outputs): how far leaving runs out moves a prediction, over how far it should.

    That is √(Σ wᵢ² rᵢ² / Σ wᵢ² var rᵢ). A stationary process claims the same roughness
    everywhere; this is above one where the model is rougher than that.
    """
    misfit = np.ones((len(points), gp.data.means.shape[1]))
    for part in gp.parts:
        squares = _kriging_weights(part, points) ** 2
        expected = np.outer(squares @ part.fit.left_out_variance, np.diag(part.error.covariance))
        misfit[:, part.outputs] = np.sqrt(squares @ part.fit.residuals**2 / (expected + 1e-300))
    return misfit


def noise_share(gp: GaussianProcess, points: Matrix) -> Matrix:
    """(points, outputs): the share of the variance that the runs' noise passes on, Σ wᵢ² vᵢ."""
    share = np.zeros((len(points), gp.data.means.shape[1]))
    for part in gp.parts:
        passed = _kriging_weights(part, points) ** 2 @ (part.fit.nugget / part.fit.data.precision)
        share[:, part.outputs] = np.minimum(passed / part.predict(points)[1], 1)[:, None]
    return share


def _kriging_weights(part: Group, points: Matrix) -> Matrix:
    cross = part.prior_covariance(part.fit.hyper.warp(points), part.fit.warped)
    return part.whiten(cross) @ part.fit.inverse_cholesky
