"""The base case's emulator, corrected for a scenario, with error bars tested on unseen runs."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd
from numpy.random import Generator

from locum.emulators.gp.quantity import QuantityEmulator
from locum.emulators.gp.sample_paths import (
    ANCHORS,
    ERROR_BLOCK,
    error_mixing,
    inverse_root,
    mixed_normals,
)
from locum.problem.arrays import Matrix, Vector
from locum.workflows.sample_emulation.estimands import Quantities, SampleOutputs, SampleRuns
from locum.workflows.sample_emulation.fit import (
    MAX_WIDENING,
    MIN_MISS,
    PATHS,
    POOLED_RUNS,
    SampleFit,
    held_out_table,
    path_samples,
)
from locum.workflows.sample_emulation.pairing import Pairing
from locum.workflows.sample_emulation.sample import ParameterSample
from locum.workflows.scenarios.correction import (
    Correction,
    CorrectionPrior,
    Sites,
    fit_correction,
    sites_of,
)

FOLDS = 4  # each run is predicted from three quarters of the runs, with the weights fitted anew
TYPICAL = 128  # samples that set the scale of each kernel; it need only be rough


@dataclass(frozen=True)
class BaseEmulator:
    sample: ParameterSample
    runs: SampleRuns  # those that worked, among its samples
    ids: Vector  # of all the runs that its emulator has seen
    fit: SampleFit

    @cached_property
    def luck(self) -> dict[tuple[float, ...], Vector]:
        """By seed and size, each quantity's residual in that run. Empty without noise."""
        if not self.fit.noisy or self.runs.seeds is None:
            return {}
        means = [each.natural(each.latent(self.runs.points)[0]) for each in self.fit.emulators]
        residuals = self.fit.quantities.from_outputs(self.runs.outputs) - np.column_stack(means)
        return dict(zip(map(tuple, self.runs.chance.tolist()), residuals, strict=True))


@dataclass(frozen=True)
class Lender:
    """The base case, as seen from one scenario."""

    base: BaseEmulator
    pairing: Pairing
    sample: ParameterSample  # the scenario's
    has_base_model: bool

    @property
    def is_base_response(self) -> bool:
        """Whether only the inputs' distribution differs, and so the function is the base case's."""
        return self.has_base_model and self.pairing.holds_alike

    def sites(self, k: int, points: Matrix, chance: Matrix | None = None) -> Sites:
        """For the quantity `k`. With `SampleRuns.chance`, these are runs, which may share luck."""
        base, own, added = self.base.sample, self.sample, self.pairing.added
        theirs = self.pairing.as_base(points)
        inputs = (theirs - self._centre) / base.spread
        further = (points[:, added] - own.centre[added]) / own.spread[added]
        found = sites_of(self.base.fit.emulators[k], theirs, inputs, further, base.spread)
        if chance is None:
            return found
        if individuals := self.pairing.domain.individuals:
            usual = (self.pairing.base.individuals or individuals).usual
            found = replace(found, precision=chance[:, 1] / usual)
        luck, keys = self.base.luck, list(map(tuple, chance.tolist()))
        paired = np.array([key in luck for key in keys], bool)
        shared = [luck[key][k] if key in luck else 0.0 for key in keys]
        return replace(found, luck=np.array(shared), paired=paired)

    @cached_property
    def priors(self) -> list[CorrectionPrior]:
        typical, emulators = self.sample.points[:TYPICAL], enumerate(self.base.fit.emulators)
        return [
            CorrectionPrior(each, self.sites(k, typical), self.is_base_response)
            for k, each in emulators
        ]

    @cached_property
    def _centre(self) -> Vector:
        return self.pairing.as_base(self.sample.centre[None])[0]


@dataclass(frozen=True)
class BorrowedFit:
    """A `Fit`. The quantities that it has no correction for are taken to be zero."""

    lender: Lender
    corrections: dict[int, Correction]
    noisy: bool
    widening: float
    # (runs, quantities), each predicted from a fit without it
    observed: Matrix
    predicted: Matrix
    sd: Matrix

    @property
    def quantities(self) -> Quantities:
        return self.lender.base.fit.quantities

    @property
    def judged(self) -> Sequence[QuantityEmulator]:
        return self.lender.base.fit.judged

    def held_out(self) -> pd.DataFrame:
        return held_out_table(self.quantities.judged, self.observed, self.predicted, self.sd)

    def emulate(self, points: Matrix, rng: Generator) -> SampleOutputs:
        """As `draw_errors`, with the errors of the quantities correlated as in the base case."""
        emulators = self.lender.base.fit.emulators
        count = min(len(points), path_samples(len(emulators)))
        anchors = points[rng.choice(count, min(ANCHORS, count), replace=False)]
        mixing = np.sign([[each.unit] for each in emulators]) * error_mixing(emulators)
        means = np.zeros((len(emulators), len(points)))
        errors = np.empty((len(emulators), PATHS, count), np.float32)
        shared = mixed_normals(mixing, len(anchors) + 2, errors[:, : PATHS // 2], rng)
        errors[[k not in self.corrections for k in range(len(emulators))]] = 0
        for k, correction in self.corrections.items():
            own = np.vstack([shared[k], errors[k, : PATHS // 2].T])
            means[k, :count], half = self._paths(k, points[:count], anchors, own)
            errors[k] = np.vstack([half.T, -half.T])
            for start in range(count, len(points), ERROR_BLOCK):
                rows = slice(start, start + ERROR_BLOCK)
                means[k, rows] = correction.predict(self.lender.sites(k, points[rows]))[0]
        outputs = self.quantities.to_outputs(means.T, overwrite=True)
        errors = self.quantities.to_outputs(errors.transpose(1, 2, 0), overwrite=True)
        return SampleOutputs(points, outputs, errors)

    def _paths(self, k: int, points: Matrix, at: Matrix, normal: Matrix) -> tuple[Vector, Matrix]:
        """The mean, and errors (points, paths). Each source also shifts and stretches it all."""
        correction, anchors = self.corrections[k], self.lender.sites(k, at)
        usual, variance, on_anchors = correction.predict(anchors)
        root, axes = inverse_root(correction.covariance(anchors, on_anchors, anchors, on_anchors))
        shared, local = np.vsplit(normal, [len(at) + 2])
        inherited = min(correction.base_variance(anchors).mean(), variance.mean())
        own = (variance.mean() - inherited) / max(len(correction.runs), 1)
        base = self.lender.base.fit.emulators[k]
        overall_sd = np.sqrt(base.misfit * inherited / len(base.gp.data) + own)
        means, errors = np.empty(len(points)), np.empty(local.shape, np.float32)
        for start in range(0, len(points), ERROR_BLOCK):
            sites = self.lender.sites(k, points[(rows := slice(start, start + ERROR_BLOCK))])
            means[rows], variance, on_sites = correction.predict(sites)
            loadings = correction.covariance(sites, on_sites, anchors, on_anchors) @ root
            local_sd = np.sqrt(np.maximum(variance - np.square(loadings).sum(axis=1), 0))
            level = (means[rows] - usual.mean()) / (usual.std() or 1)
            errors[rows] = loadings @ (axes.T @ shared[:-2]) + local_sd[:, None] * local[rows]
            errors[rows] += overall_sd * (shared[-2] + np.outer(level, shared[-1]))
        return means, errors


def borrow(lender: Lender, known: SampleRuns, noisy: bool, wanted: Iterable[int]) -> BorrowedFit:
    """Correct the `wanted` quantities, which include the judged ones, by these runs."""
    quantities, n = lender.base.fit.quantities, len(known)
    observed = quantities.from_outputs(known.outputs) if n else known.outputs
    sizes = quantities.magnitudes(known.outputs) if n else np.zeros(observed.shape[1])
    predicted, sd, inherited = observed.copy(), np.zeros(observed.shape), np.zeros(observed.shape)
    found = {}
    for k in wanted:
        prior, runs = lender.priors[k], lender.sites(k, known.points, known.chance)
        found[k] = fit_correction(prior, runs, observed[:, k], sizes[k], noisy)
        for fold in range(FOLDS if n else 0):
            out, kept = (np.flatnonzero((np.arange(n) % FOLDS == fold) == b) for b in (True, False))
            rest = fit_correction(prior, runs.take(kept), observed[kept, k], sizes[k], noisy)
            predicted[out, k], variance, _ = rest.predict(unseen := runs.take(out))
            sd[out, k] = np.sqrt(variance + noisy * rest.noise(unseen))
            unshared = ~unseen.paired * unseen.nugget / unseen.precision
            inherited[out, k] = rest.base_variance(unseen) + unshared
    judged = list(quantities.judged)
    share = np.divide(inherited, sd**2, np.zeros(sd.shape), where=sd > 0).clip(0, 1)
    of_base, of_own = (_factors(observed, predicted, sd, w, judged) for w in (share, 1 - share))
    corrections = {
        k: replace(each, variance=each.variance * of_own[k] ** 2, base_widening=of_base[k])
        for k, each in found.items()
    }
    widening = float(np.maximum(of_base, of_own)[judged].max())
    return BorrowedFit(lender, corrections, noisy, widening, observed, predicted, sd)


def _factors(
    observed: Matrix, predicted: Matrix, sd: Matrix, weights: Matrix, judged: list[int]
) -> Vector:
    """As `widening_factors`, for one source of error: each run counts by its share of that.

    So few runs cannot show that error bars are too wide, and no factor is under one.
    """
    if not len(observed):
        return np.ones(observed.shape[1])
    allowed, weights = np.hypot(sd, MIN_MISS * observed.std(axis=0)), weights * (sd > 0)
    z = np.divide(observed - predicted, allowed, np.zeros(sd.shape), where=sd > 0)
    total, count = (weights * z**2).sum(axis=0), weights.sum(axis=0)
    pooled = np.median((total[judged] + 1) / (count[judged] + 1))
    return np.sqrt((total + POOLED_RUNS * pooled) / (count + POOLED_RUNS)).clip(1, MAX_WIDENING)
