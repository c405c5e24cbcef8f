"""`auto`: for each output, the simplest family that cross-validation finds good enough."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.random import Generator

from locum.emulators.combined import Combined, Part, joint_groups, joint_transform
from locum.emulators.emulator import HeldOut, Hints, per_output
from locum.emulators.gp.fitting import fit_gp
from locum.emulators.regression import Regression
from locum.emulators.residuals import interval_sd
from locum.emulators.selection.candidates import CANDIDATES
from locum.emulators.selection.cross_validation import CrossValidation, cross_validate
from locum.emulators.threads import one_thread
from locum.emulators.transforms import InputWarp
from locum.problem.arrays import Indices, Mask, Matrix, Vector
from locum.problem.marginals import Z_95

# The share of the tolerance that a simpler family's largest left-out error may reach. The largest
# error anywhere is often two or three times the largest at the runs.
TOLERANCE_SHARE = 1 / 3
MIN_TESTED = 20  # left-out runs; fewer say too little about the largest error
MAX_EXACT_ERROR = 1e-6  # of an output's range: an error that no user would miss
# One standard error is wide when a few runs hold most of the error. Simplicity is worth no more
# than this share of the best family's error.
MAX_EXCESS_ERROR = 0.02
MIN_COVERAGE = 0.85  # of 95% intervals, below which a family is not preferred for being simple
MAX_Z = 10.0  # sds: one error further out than this must not set the width of every interval
MIN_WIDENING = 0.9  # a few folds may widen a family's own intervals, but narrow them little


@dataclass(frozen=True)
class Comparison:
    """`rows` has one for each output and family that was tried, in the output's units.

    Its keys are `output`, `family`, `rmse`, `largest_error`, `coverage` (of 95% intervals),
    `inputs_used` (names), `chosen`, and `runs_tested`, which is smaller for a family that fell
    behind and was dropped.
    """

    emulator: Combined
    rows: list[dict[str, Any]]
    reasons: dict[str, str]


@dataclass(frozen=True)
class Score:
    """One family on one output."""

    family: str
    squares: Vector  # of its errors on left-out runs
    coverage: float

    @property
    def rmse(self) -> float:
        return float(np.sqrt(self.squares.mean()))

    @property
    def largest(self) -> float:
        return float(np.sqrt(self.squares.max()))


def compare(
    points: Matrix,
    outputs: Matrix,
    hints: Hints,
    rng: Generator,
    input_names: Sequence[str],
    output_names: Sequence[str],
    tolerance: Vector | float | None = None,
) -> Comparison:
    """`tolerance` is in the outputs' units: one for all, or one each, with NaN for none."""
    if not hints.is_plain:
        return _unopposed(points, outputs, hints, input_names, output_names)
    tolerances = np.broadcast_to(np.array(tolerance, dtype=float), len(output_names))
    with one_thread():
        results, tested = cross_validate(CANDIDATES, points, outputs, hints, rng)
        scores = [_scores(results, outputs, j, tested) for j in range(len(output_names))]
        spans = np.ptp(outputs, axis=0)
        verdicts = [choose(*each) for each in zip(scores, spans, tolerances, strict=True)]
        winners = np.array([family for family, _ in verdicts])
        parts = _fit_winners(points, outputs, hints, rng, winners)
    emulator = _combined(parts, [results[family] for family in winners], points, outputs, tested)
    used = _used(parts, len(output_names), points.shape[1])
    rows = []
    for j, name in enumerate(output_names):
        for score in scores[j]:
            chosen = bool(score.family == winners[j])
            inputs = used[j] if chosen else results[score.family].votes[j] > 0
            names = [input_names[i] for i in np.flatnonzero(inputs).tolist()]
            rows.append(_row(name, score, names, chosen))
    reasons = tuple(reason for _, reason in verdicts)
    by_name = dict(zip(output_names, reasons, strict=True))
    return Comparison(replace(emulator, reasons=reasons), rows, by_name)


def _unopposed(
    points: Matrix,
    outputs: Matrix,
    hints: Hints,
    input_names: Sequence[str],
    output_names: Sequence[str],
) -> Comparison:
    """The Gaussian process, with its own held-out errors. The folds would treat all runs alike."""
    with one_thread():
        gp = fit_gp(points, outputs, resolution=hints.resolution, sampling=hints.sampling)
    held, count = gp.held_out, len(output_names)
    errors = np.abs(held.outputs(gp.transform) - gp.transform.inverse(held.predicted))
    reach = Z_95 * np.sqrt(per_output(gp.groups, held.scale, count))
    coverage = (np.abs(held.observed - held.predicted) <= reach).mean(axis=0)
    rows = [
        _row(name, Score("gp", errors[:, j] ** 2, float(coverage[j])), list(input_names), True)
        for j, name in enumerate(output_names)
    ]
    reason = "Chose gp with no comparison, since the runs differ in size or share seeds."
    part = Part(gp, np.arange(points.shape[1]), np.arange(count))
    emulator = Combined(
        (part,), InputWarp.spanning(points), held, np.ones(count), (reason,) * count
    )
    return Comparison(emulator, rows, dict.fromkeys(output_names, reason))


def _row(output: str, score: Score, inputs_used: list[str], chosen: bool) -> dict[str, Any]:
    return {
        "output": output,
        "family": score.family,
        "rmse": score.rmse,
        "largest_error": score.largest,
        "coverage": score.coverage,
        "inputs_used": inputs_used,
        "chosen": chosen,
        "runs_tested": len(score.squares),
    }


def fit_auto(points: Matrix, outputs: Matrix, hints: Hints, rng: Generator) -> Combined:
    inputs, names = ([str(k) for k in range(table.shape[1])] for table in (points, outputs))
    return compare(points, outputs, hints, rng, inputs, names).emulator


def choose(scores: Sequence[Score], span: float, tolerance: float) -> tuple[str, str]:
    """The winner and the reason. `scores` go from the simplest; `span` is the output's range."""
    if span == 0:
        return scores[0].family, "Every run gave the same value, so it is predicted as a constant."
    tested = max(len(score.squares) for score in scores)
    finishers = [score for score in scores if len(score.squares) == tested]
    best = min(finishers, key=lambda score: score.rmse)
    simpler = finishers[: [score.family for score in finishers].index(best.family)]
    for score in (*simpler, best):
        chose = f"Chose {score.family}"
        if score.largest <= MAX_EXACT_ERROR * span:
            reason = f"{chose}, the simplest family that predicts left-out runs exactly."
            return score.family, reason
        if score is best or score.coverage < MIN_COVERAGE:
            continue
        if tested >= MIN_TESTED and score.largest <= TOLERANCE_SHARE * tolerance:
            return score.family, (
                f"{chose}, the simplest family whose largest error on left-out runs "
                f"({score.largest:.3g}) is well within the tolerance ({tolerance:.3g})."
            )
        excess = score.squares - best.squares
        by_chance = excess.mean() <= excess.std() / np.sqrt(tested)
        if by_chance and score.rmse <= (1 + MAX_EXCESS_ERROR) * best.rmse:
            return score.family, (
                f"{chose}, the simplest family whose error on left-out runs ({score.rmse:.3g}) is "
                f"within one standard error of the least ({best.rmse:.3g}, for {best.family})."
            )
    reason = f"Chose {best.family}, which has the least error on left-out runs ({best.rmse:.3g})"
    if not simpler:
        return best.family, f"{reason} and is the simplest family."
    rival = min(simpler, key=lambda score: score.rmse)
    return best.family, f"{reason}; of the simpler families, {rival.family} has {rival.rmse:.3g}."


def _scores(
    results: dict[str, CrossValidation], outputs: Matrix, j: int, tested: Indices
) -> list[Score]:
    if np.ptp(outputs[:, j]) == 0:
        return [Score(CANDIDATES[0].family, np.zeros(len(tested)), 1.0)]
    scores = []
    for family, result in results.items():
        if (rows := np.isfinite(result.mean[:, j])).any():
            squares = result.squares(outputs)[rows, j]
            scores.append(Score(family, squares, float(np.mean(np.abs(result.z[rows, j]) <= Z_95))))
    return scores


def _fit_winners(
    points: Matrix, outputs: Matrix, hints: Hints, rng: Generator, winners: Vector
) -> list[Part]:
    parts = []
    for candidate in CANDIDATES:
        if len(columns := np.flatnonzero(winners == candidate.family)):
            found = candidate.fit(points, outputs[:, columns], hints.of(columns), rng)
            parts += [replace(part, outputs=columns[part.outputs]) for part in found]
    return parts


def _used(parts: Sequence[Part], outputs: int, inputs: int) -> Mask:
    used = np.zeros((outputs, inputs), bool)
    for part in parts:
        own = part.emulator.surface.used if isinstance(part.emulator, Regression) else True
        used[np.ix_(part.outputs, part.inputs)] = own
    return used


def _widening(parts: Sequence[Part], results: Sequence[CrossValidation], rows: Indices) -> Vector:
    """What each output's sd must be multiplied by, for its intervals to hold in the folds.

    A regression's own intervals already come from such folds.
    """
    widening = np.ones(len(results))
    for part in parts:
        if not isinstance(part.emulator, Regression):
            z = np.column_stack([results[j].z[rows, j] for j in part.outputs.tolist()])
            size = np.minimum(np.abs(z), MAX_Z)
            widening[part.outputs] = np.maximum(interval_sd(size), MIN_WIDENING)
    return widening


def _combined(
    parts: Sequence[Part],
    results: Sequence[CrossValidation],
    points: Matrix,
    outputs: Matrix,
    rows: Indices,
) -> Combined:
    """`results` holds each output's winner. Its predictions in the folds are the held-out ones."""
    widening = _widening(parts, results, rows)
    transform, groups = joint_transform(parts), joint_groups(parts, widening)
    mean = np.column_stack([result.mean[rows, j] for j, result in enumerate(results)])
    sd = np.column_stack([result.sd[rows, j] for j, result in enumerate(results)])
    predicted = transform.of_predictions(np.where(np.isnan(mean), outputs[rows], mean), outputs)
    variance = (widening * transform.latent_spread(predicted, sd)) ** 2
    scale = np.empty((len(rows), len(groups)))
    for g, group in enumerate(groups):
        scale[:, g] = (variance[:, group.outputs] / group.variance).mean(axis=1)
    held = HeldOut(points[rows], transform(outputs[rows]), predicted, np.maximum(scale, 1e-100))
    return Combined(tuple(parts), InputWarp.spanning(points), held, widening)
