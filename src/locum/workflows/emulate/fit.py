"""Fit the emulator, and find how wrong it could be, and where.

A Gaussian process (GP) is always fitted, since it alone says how far the model could stray between
runs. Two measures, adapted from Ellis et al., must be within the tolerance at every candidate x:

    the error bound:       3 · sd(x) · max(local misfit(x), widening) + |saved(x) − GP(x)|
    the resampling range:  the range of the predictions at x, over fits that leave out one run

The last term of the bound is zero unless another family is to be saved.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from locum.designs import candidates as between
from locum.designs.refining import ErrorMeasures, local_misfit, noise_share, resampling_range
from locum.emulators.emulator import Emulator, Hints, per_output
from locum.emulators.families import family_named
from locum.emulators.fitted import FittedEmulator, require_moderate
from locum.emulators.gp.fitting import fit_gp
from locum.emulators.gp.model import GaussianProcess
from locum.emulators.sampling import Sampling
from locum.problem.arrays import Mask, Matrix, Vector
from locum.problem.natural_range import NaturalRange, natural_range
from locum.workflows.emulate.problem import EmulationProblem
from locum.workflows.emulate.training_data import EmulationRuns, FailureRegion

STANDARD_ERRORS = 3.0  # in the bound; more than two, since the largest of many errors is at stake
COMMON_SEED_SHARE = 0.8  # of the tolerance; in quadrature, it leaves 0.6 for that seed's bias
# In picking runs, a good local fit shrinks the standard error to no less than this share, so that
# no region is starved of runs.
MIN_MISFIT = 0.5
ALREADY_RUN = 1e-6  # a distance in the unit cube, within which another run would tell nothing
# A tolerance that is a smaller share of an output's size would be lost in the GP's arithmetic.
MIN_RELATIVE_TOLERANCE = 1e-9
NOISE_SDS = 3.5  # by which a run may miss the model's mean; one run in 2,000 misses by more
GP_FAMILIES = ("auto", "gp")


@dataclass(frozen=True)
class EmulationFit:
    """A function of the runs alone, so that the conclusion sees what the last step saw."""

    problem: EmulationProblem
    training: EmulationRuns
    failure_region: FailureRegion
    gp: GaussianProcess
    widening: Vector  # of each output's standard errors, from its record on new runs
    other: Emulator | None = None  # the emulator to be saved, if that is not the GP

    def _named(self, core: Emulator) -> FittedEmulator:
        inputs, noisy = self.problem.extent.domain.names, self.problem.noisy
        return FittedEmulator._of(core, self.training.points, inputs, self.training.names, noisy)

    @property
    def gp_emulator(self) -> FittedEmulator:
        return self._named(self.gp)

    @property
    def emulator(self) -> FittedEmulator:
        return self._named(self.other or self.gp)

    def noise_sd(self, points: Matrix, sizes: Vector | float | None) -> Matrix:
        """(points, outputs): the scatter of runs of these sizes, if runs have sizes."""
        noise = self.gp_emulator.predict(points).noise_sd
        if sizes is None:
            return noise
        return noise * np.sqrt(self.training.reference_size / np.reshape(sizes, (-1, 1)))

    @property
    def noise_shares(self) -> Vector:
        """The share of each output's variance that is due to noise, where it is least certain."""
        return np.diag(
            noise_share(self.gp, self.candidates[self.error_measures.error.argmax(axis=0)])
        )

    @cached_property
    def tolerance(self) -> Vector:
        """Each output's tolerance, in its own units."""
        return np.maximum(self.problem.tolerances(self.training.names, self._spans), self._finest)

    @cached_property
    def thresholds(self) -> Matrix:
        """(2, outputs): those of the resampling range and the standard error, if the user set any.

        One that is not stated is the largest that could meet the tolerance.
        """
        rule, usual, known = self.problem.thresholds, self._allowed_error, self.training.names
        assert rule is not None
        resampling = rule.resampling.in_units(known, self._spans, usual)
        error = rule.standard_error.in_units(known, self._spans, usual / STANDARD_ERRORS)
        return np.maximum([resampling, error], self._finest)

    @cached_property
    def over_thresholds(self) -> Vector:
        """The largest resampling range and standard error of any output, each over its threshold.

        As in Ellis et al., the standard error is the Gaussian process's own, and is not widened.
        """
        if not len(self.candidates):
            return np.zeros(2)
        error = self.gp_emulator.predict(self.candidates).sd.max(axis=0)
        return ([self.loo_range * self._allowed_error, error] / self.thresholds).max(axis=1)

    @property
    def _finest(self) -> Vector:
        values = self.training.values[self.inside]
        return MIN_RELATIVE_TOLERANCE * np.abs(values).max(axis=0) + 1e-150

    @cached_property
    def _spans(self) -> Vector:
        """What a percentage refers to: the range of each output's runs, less their noise."""
        points, values = self.training.points[self.inside], self.training.values[self.inside]
        ranges = np.ptp(values, axis=0)
        if self.problem.noisy:
            fitted, individuals = self.gp_emulator.predict(points), self.problem.individuals
            noise = self.noise_sd(points, individuals.high) if individuals else fitted.noise_sd
            ranges = np.maximum(np.ptp(fitted.mean, axis=0), np.median(noise, axis=0))
        return ranges

    @cached_property
    def ranges(self) -> list[NaturalRange]:
        return [natural_range(values) for values in self.training.values.T]

    @cached_property
    def inside(self) -> Mask:
        """The runs that lie in the domain; all of them, if too few do."""
        inside = self.problem.contains(self.training.points)
        return inside | (inside.sum() < 2)

    @cached_property
    def candidates(self) -> Matrix:
        """The least certain point of each simplex, and of those nearest to each run.

        The second kind covers the faces, and stands alone where there are too many simplices.
        The least certain of all are then improved by local search.
        """
        extent, rng = self.problem.extent, np.random.default_rng(len(self.training))
        runs = extent.unit(self.gp.data.points)
        within, simplex = between.in_simplices(extent, runs, rng)
        unit = np.vstack([extent.pool, within])
        cells = np.append(between.nearest_run(extent.pool, runs)[0], len(runs) + simplex)
        if not (runnable := self.is_runnable(unit)).any():
            return unit[:0]
        unit, score = unit[runnable], self._uncertainty(unit[runnable])
        best = between.best_of_each(cells[runnable], score)
        tops = unit[best[np.argsort(-score[best])[: between.CLIMBERS]]]
        tops = between.hill_climb(extent, tops, self._uncertainty, 2 + extent.inputs // 2, rng)
        unit = extent.kept(np.vstack([tops, unit[best]]))
        return extent.points(unit[self.is_runnable(unit)])

    def is_runnable(self, unit: Matrix) -> Mask:
        """The points at which a run could be made, and would tell something."""
        runnable = ~self.failure_region.contains(unit)
        if not self.problem.repeats and len(unit):
            tried = self.problem.extent.unit(self.training.tried)
            runnable &= between.nearest_run(unit, tried)[1] > ALREADY_RUN
        return runnable

    @cached_property
    def error_measures(self) -> ErrorMeasures:
        """What the acquisition rules rank the candidates by: the user's thresholds come first."""
        points, loo_ranges = self.candidates, self._loo_ranges
        error = STANDARD_ERRORS * self._reducible(points) / self._allowed_error
        if self.problem.thresholds and self.over_thresholds.max() > 1:
            loo_ranges = loo_ranges * self._allowed_error / self.thresholds[0]
            error = self._reducible(points) / self.widening / self.thresholds[1]
        misfit, gap = np.maximum(self._misfit, MIN_MISFIT), self._gap(points) / self._allowed_error
        return ErrorMeasures(error + gap, error * misfit + gap, loo_ranges)

    @cached_property
    def bound(self) -> Vector:
        """How large each output's error could be anywhere, over its tolerance."""
        extent, points = self.problem.extent, self.candidates
        bounds = self._bounds(points, self._misfit)
        if self.other is not None:  # it may stray most where the GP is sure
            points = extent.points(extent.pool[self.is_runnable(extent.pool)])
            bounds = np.vstack([bounds, self._bounds(points, local_misfit(self.gp, points))])
        at_runs = self.training.points[self.inside]
        missed = self._gap(at_runs)
        if not self.problem.noisy:
            missed = np.abs(self.emulator.predict(at_runs).mean - self.training.values[self.inside])
        return np.vstack([bounds, missed]).max(axis=0) / self.tolerance

    @property
    def loo_range(self) -> Vector:
        """Each output's largest resampling range, over its tolerance."""
        return self._loo_ranges.max(axis=0, initial=0)

    @property
    def meets_tolerance(self) -> bool:
        """Neither the bound nor the resampling range exceeds it, for any output."""
        return bool(
            (self.bound * self.tolerance <= self._allowed_error).all()
            and (self.loo_range <= 1).all()
        )

    def left_out_errors(self, points: Matrix) -> Matrix:
        """The GP's leave-one-out errors at these runs, over the tolerance."""
        held, natural = self.gp.held_out, self.gp.transform.inverse
        wanted = set(map(tuple, points.tolist()))
        rows = np.array([tuple(point) in wanted for point in held.points.tolist()])
        miss = np.abs(held.outputs(self.gp.transform) - natural(held.predicted))
        sizes = None
        if self.problem.individuals:
            sizes = self.training.individuals_at(held.points)
        elif not self.problem.options.has_simulator:  # no validation run will test a table's fit
            sizes = self.gp.data.precision  # so the mean of replicates is held to its own noise
        noise = self.noise_sd(held.points, sizes)
        return beyond_noise(miss, noise, self.tolerance)[rows]

    @property
    def hints(self) -> Hints:
        problem, training = self.problem, self.training
        resolution, sampling = _resolution(problem, training), _sampling(problem, training)
        return Hints(problem.noisy, resolution, sampling, problem.options.network)

    def with_family(self) -> "EmulationFit":
        """With the family that the user chose."""
        family = self.problem.options.emulator
        if family in GP_FAMILIES or self.other is not None:
            return self
        training, rng = self.training, np.random.default_rng(len(self.training))
        return self.saving(
            family_named(family).fit(training.points, training.values, self.hints, rng)
        )

    def saving(self, other: Emulator | None) -> "EmulationFit":
        """The same fit, with another emulator to be saved; with the GP, given None."""
        changed = replace(self, other=other)
        vars(changed)["candidates"] = self.candidates  # they depend on the GP alone
        return changed

    @property
    def _allowed_error(self) -> Vector:
        return self.tolerance * (COMMON_SEED_SHARE if self.problem.options.common_seeds else 1)

    @cached_property
    def _misfit(self) -> Matrix:
        if not len(self.candidates):
            return np.ones((0, len(self.training.names)))
        return local_misfit(self.gp, self.candidates)

    @cached_property
    def _loo_ranges(self) -> Matrix:
        """The resampling ranges. No vertex is left out, since that fit would extrapolate."""
        extent, runs = self.problem.extent, self.gp.data.points
        if not len(self.candidates):
            return np.zeros((0, len(self.training.names)))
        leavable = np.ones(len(runs), bool)
        if len(extent.vertices):
            corners = extent.unit(extent.vertices)
            leavable = between.nearest_run(extent.unit(runs), corners)[1] > ALREADY_RUN
        return resampling_range(self.gp, self.candidates, leavable) / self._allowed_error

    def _bounds(self, points: Matrix, misfit: Matrix) -> Matrix:
        if not len(points):
            return np.zeros((0, len(self.training.names)))
        sd = self.gp_emulator.predict(points).sd * np.maximum(misfit, self.widening)
        return STANDARD_ERRORS * sd + self._gap(points)

    def _gap(self, points: Matrix) -> Matrix:
        if self.other is None or not len(points):
            return np.zeros((len(points), len(self.training.names)))
        return np.abs(self.emulator.predict(points).mean - self.gp_emulator.predict(points).mean)

    def _reducible(self, points: Matrix) -> Matrix:
        """The standard error without the nugget, which no run can remove."""
        latent = self.gp.predict(points)
        variance = per_output(self.gp.groups, latent.scale, len(self.training.names))
        return self.widening * self.gp.transform.spread(latent.mean, np.sqrt(variance))

    def _uncertainty(self, unit: Matrix) -> Vector:
        return (self._reducible(self.problem.extent.points(unit)) / self.tolerance).max(axis=1)


def beyond_noise(miss: Matrix, noise: Matrix, tolerance: Vector) -> Matrix:
    """The part of each error that a run's own noise cannot explain, over the tolerance."""
    return np.maximum(miss - NOISE_SDS * noise, 0) / tolerance


def later_error(fit: EmulationFit, training: EmulationRuns) -> float:
    """The largest error, over the tolerance, at runs in the domain that the fit has not seen."""
    inside = fit.problem.contains(training.points)
    if not len(later := training.take(inside & ~np.isin(training.ids, fit.training.ids))):
        return 0.0
    miss = np.abs(fit.emulator.predict(later.points).mean - later.values)
    noise = fit.noise_sd(later.points, later.sizes)
    return float(beyond_noise(miss, noise, fit.tolerance).max())


def fit_emulation(
    problem: EmulationProblem,
    training: EmulationRuns,
    failure_region: FailureRegion,
    widening: Vector,
) -> EmulationFit:
    require_moderate(training.values, training.names)
    resolution, sampling = _resolution(problem, training), _sampling(problem, training)
    gp = fit_gp(training.points, training.values, resolution=resolution, sampling=sampling)
    return EmulationFit(problem, training, failure_region, gp, widening)


def _sampling(problem: EmulationProblem, training: EmulationRuns) -> Sampling | None:
    """Other analyses' runs may share seeds, which only the usual Gaussian process allows for."""
    seeds = training.seeds if problem.options.emulator in GP_FAMILIES else None
    return Sampling(training.sizes, seeds) if problem.noisy else None


def _resolution(problem: EmulationProblem, training: EmulationRuns) -> Vector:
    """Values below the tolerance are all alike to the user, so a log scale must not part them."""
    return problem.tolerances(training.names, np.ptp(training.values, axis=0))
