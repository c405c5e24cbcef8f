"""Cross-validate families on the same folds, dropping those that fall clearly behind.

Every choice that a family makes (scales, variables, hyperparameters) is made inside each fold.
Predictions are in natural units, so that families on different scales can be compared.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.random import Generator

from locum.emulators import residuals
from locum.emulators.emulator import Hints, per_output
from locum.emulators.gp.data import distinct
from locum.emulators.regression import folds, without
from locum.emulators.scales import Axes, Scales
from locum.emulators.selection.candidates import Candidate
from locum.emulators.transforms import TINY, candidates
from locum.problem.arrays import Array, Indices, Matrix, Vector

MIN_TESTED = 20  # left-out runs before a family may be dropped, since fewer rank them poorly
# A family is dropped if its RMSE on m left-out runs is over 1 + DROP_MARGIN / √m times the best.
# The ratio of two independent RMSEs has an sd of about 1 / √m, so this is three sds.
DROP_MARGIN = 3.0
HARDEST_OUTPUTS = 3  # a slow family must lead on one of these to be tried on the others


@dataclass(frozen=True)
class CrossValidation:
    """One family's predictions of left-out runs, (runs, outputs). NaN where it made none."""

    mean: Matrix
    sd: Matrix  # of a run about the prediction
    z: Matrix  # each error in sds, on the family's latent scale
    votes: Array  # (outputs, inputs): folds that used an input, less those that did not

    def squares(self, outputs: Matrix) -> Matrix:
        return np.minimum(np.abs(self.mean - outputs), 1e70) ** 2


@dataclass(frozen=True)
class Race:
    points: Matrix
    outputs: Matrix
    hints: Hints
    folds: list[Indices]
    rng: Generator

    def run(
        self,
        candidate: Candidate,
        columns: Indices,
        result: CrossValidation,
        rivals: list[CrossValidation],
    ) -> bool:
        """Fill in these columns of `result`, and say whether it beats its rivals on any."""
        active, scales, ahead = columns, None, False
        for done, rows in enumerate(self.folds, 1):
            found = self._fold(candidate, rows, active, result)
            scales = scales or found
            tested = np.concatenate(self.folds[:done])
            if rivals and (len(tested) >= MIN_TESTED or done == len(self.folds)):
                own, *others = (t.squares(self.outputs)[tested].mean(0) for t in (result, *rivals))
                best = np.fmin.reduce(others)
                ahead = bool((own[active] < best[active]).any())
                limit = best * (1 + DROP_MARGIN / np.sqrt(len(tested))) ** 2
                if not len(active := active[own[active] <= limit[active]]):
                    break
        if scales is not None:
            self._intervals(scales, columns, result)
        return ahead

    def _fold(
        self, candidate: Candidate, rows: Indices, active: Indices, result: CrossValidation
    ) -> Scales | None:
        if candidate.method is not None:
            result.mean[np.ix_(rows, active)], surface = candidate.method.predict_left_out(
                self.points, self.outputs[:, active], rows, self.hints.of(active), self.rng
            )
            result.votes[active] += 2 * surface.used - 1
            return surface.scales

        points, outputs = without(self.points, rows), without(self.outputs, rows)
        flat = np.ptp(outputs[:, active], axis=0) == 0  # an output that only this fold moves
        cells, active = np.ix_(rows, active[flat]), active[~flat]
        result.mean[cells], result.sd[cells] = outputs[0, cells[1]], 0
        result.z[cells] = np.where(result.mean[cells] == self.outputs[cells], 0, np.inf)
        if not len(active):
            return None
        hints = self.hints.of(active).take(np.delete(np.arange(len(self.points)), rows))
        for part in candidate.fit(points, outputs[:, active], hints, self.rng):
            fit, columns = part.emulator, active[part.outputs]
            at = self.points[np.ix_(rows, part.inputs)]
            latent, cells = fit.predict(at), np.ix_(rows, columns)
            sd = np.sqrt(per_output(fit.groups, latent.scale + fit.noise(at), len(columns)))
            result.mean[cells] = fit.transform.inverse(latent.mean)
            result.sd[cells] = fit.transform.spread(latent.mean, sd)
            missed = fit.transform.residual(self.outputs[cells], latent.mean)
            result.z[cells] = missed / np.maximum(sd, TINY)
            result.votes[columns] += 2 * np.isin(np.arange(points.shape[1]), part.inputs) - 1
        return None

    def _intervals(self, scales: Scales, columns: Indices, result: CrossValidation) -> None:
        """A regression's interval for each fold, from its errors in the other folds."""
        x, outputs = Axes(scales.warp)(self.points), self.outputs[:, columns]
        options = candidates(outputs, self.hints.of(columns).resolution)
        for j, column in enumerate(columns):
            # The first fold chose the scale; a run that it left out may forbid that one.
            option, allowed = options[scales.transform.kinds[j]]
            transform = (option if allowed[j] else options[0][0]).take(np.array([j]))
            mean = transform.of_predictions(result.mean[:, [column]], outputs[:, [j]])
            observed = transform(outputs[:, [j]])
            missed, tested = observed - mean, np.flatnonzero(np.isfinite(mean))
            for rows in (rows for rows in self.folds if rows[0] in tested):
                others = np.setdiff1d(tested, rows)
                others = others if len(others) else rows
                slopes, variance = residuals.fit_profile(x[others], missed[others])
                sd = np.sqrt(variance * residuals.profile(x[rows], slopes))[:, None]
                sd += residuals.MIN_ERROR * observed.std()
                result.sd[rows, column] = transform.spread(mean[rows], sd)[:, 0]
                result.z[rows, column] = (missed[rows] / sd)[:, 0]


def cross_validate(
    families: Sequence[Candidate], points: Matrix, outputs: Matrix, hints: Hints, rng: Generator
) -> tuple[dict[str, CrossValidation], Indices]:
    """Each family's predictions, in the order given, and the runs that were left out."""
    race = Race(points, outputs, hints, folds(points, rng), rng)
    varying, runs = np.flatnonzero(np.ptp(outputs, axis=0) > 0), len(distinct(points)[0])
    tested = np.concatenate(race.folds)
    results = {
        e.family: _blank(points, outputs) for e in families if e.min_runs <= runs <= e.max_runs
    }
    rivals: list[CrossValidation] = []
    for candidate in sorted(families, key=lambda candidate: candidate.raced):
        if candidate.family not in results or not len(varying):
            continue
        result, stages = results[candidate.family], [varying]
        if candidate.stages:
            order = varying[np.argsort(-_difficulty(rivals, outputs, tested, varying))]
            stages = [np.sort(stage) for stage in np.split(order, [HARDEST_OUTPUTS]) if len(stage)]
            stages = stages[: candidate.stages]
        for columns in stages:
            if not race.run(candidate, columns, result, rivals if candidate.raced else []):
                break
        rivals.append(result)
    return results, tested


def _difficulty(
    results: list[CrossValidation], outputs: Matrix, tested: Indices, columns: Indices
) -> Vector:
    """The least share of each output's variance that a family has left unexplained."""
    errors = [result.squares(outputs)[np.ix_(tested, columns)].mean(axis=0) for result in results]
    return np.fmin.reduce(errors) / np.maximum(outputs[:, columns].var(axis=0), 1e-300)


def _blank(points: Matrix, outputs: Matrix) -> CrossValidation:
    mean, sd, z = np.full((3, *outputs.shape), np.nan)
    votes = np.zeros((outputs.shape[1], points.shape[1]), int)
    return CrossValidation(mean, sd, z, votes)
