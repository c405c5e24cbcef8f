"""The calibration problem, and how an emulator of the runs turns it into a posterior.

Where there are too many runs to fit, a small *pilot* emulator first finds which bear on it.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.random import Generator

from locum.emulators.emulator import Emulator
from locum.emulators.gp.classifier import RegionClassifier
from locum.emulators.gp.components import fit_components
from locum.emulators.gp.fitting import MAX_GROUPS, fit_gp
from locum.emulators.sampling import Sampling
from locum.inference.error_model import ErrorModel
from locum.inference.posterior import EmulatedPosterior
from locum.inference.target_emulator import TargetEmulator
from locum.problem.arrays import Indices, Matrix, Vector
from locum.problem.errors import InputError, LocumError
from locum.problem.runs import Runs
from locum.problem.space import Domain
from locum.problem.targets import Targets
from locum.workflows.calibrate.training_data import TrainingData, select_runs
from locum.workflows.options import Options
from locum.workflows.strategy import BUDGET

# In a target's standard errors. The likelihood can hardly tell apart outputs below RESOLUTION, so
# a log scale must not spread them out.
RESOLUTION = 0.5
MAX_IGNORED_NOISE = 0.05  # it adds a quarter of a percent to the target's variance
MISSED_Z = 3.0  # a constant output this far off misses its target, by the three-sigma convention
MIN_RUNS = 3  # so that a fit which leaves one out still has a slope
# Noisy outputs are fitted by principal components if there are enough outputs to pool, and enough
# runs for each to estimate their covariance.
MIN_POOLED_OUTPUTS, RUNS_PER_POOLED_OUTPUT = 6, 2
# The pilot's runs, and the factor on its error variance. Few runs make it quick, and doubling its
# sds makes its posterior cover the real one.
PILOT_RUNS, PILOT_RUNS_PER_INPUT, PILOT_WIDENING = 250, 12, 4.0
# The shares of a local fit that go to runs from all over, and to the best-fitting ones. They give
# up some local accuracy to keep other modes in view.
SPREAD_SHARE, BEST_SHARE = 0.2, 0.1


@dataclass(frozen=True)
class CalibrationProblem:
    """A calibration, before any run is seen."""

    domain: Domain
    targets: Targets
    options: Options
    borrows_over: tuple[str, ...] = ()  # held inputs in which a usable run may differ
    near_runs: int | None = None  # see `EmulatedPosterior.near_runs`

    @property
    def is_further(self) -> bool:
        """Whether it is a region that starts from the runs of other calibrations."""
        return self.near_runs is not None

    @cached_property
    def error_model(self) -> ErrorModel:
        return ErrorModel(self.targets.fitted(), self.options.discrepancy)

    @cached_property
    def _with_validation(self) -> ErrorModel:
        return ErrorModel(self.targets)

    def output_errors(self, training: TrainingData) -> Vector:
        """For each output, the smallest standard error of its targets, in its own units."""
        model, output = self._with_validation, training.layout(self.targets).output
        sd = model.conditional_sd * model.usual_sums(training.outputs[:, output])
        errors = np.full(len(training.output_names), np.inf)
        np.minimum.at(errors, output, sd)
        return errors

    def resolution(self, training: TrainingData) -> Vector:
        return RESOLUTION * self.output_errors(training)

    def harmless_noise(self, training: TrainingData) -> dict[str, float]:
        limits = MAX_IGNORED_NOISE * self.output_errors(training)
        return dict(zip(training.output_names, limits, strict=True))

    def more_runs(self, stopped: str, budget: int, runs: Runs) -> str:
        """Advice on how to get more runs. Earlier commands may have had a larger budget."""
        return self.options.more_runs(stopped, max(budget, int((runs.steps >= 0).sum())))

    def training_data(self, runs: Runs) -> TrainingData:
        return select_runs(runs, self.domain, self.targets, self.borrows_over)

    def enough_training_data(self, runs: Runs) -> TrainingData:
        training = self.training_data(runs)
        if len(training) >= MIN_RUNS:
            return training
        found = f"Only {len(training)} of {len(runs)} runs can be used, too few for an emulator."
        if self.options.has_simulator:
            raise LocumError(f"{found} {self.options.more_runs(BUDGET, len(runs))}")
        raise InputError(
            f"{found} A run must give every target's output, and have each fixed input at the "
            "study's value. Check those columns of the table of runs."
        )

    def misfit(self, training: TrainingData) -> Vector:
        """Each run's mean squared distance from the targets, in standard errors.

        It is zero for runs that show one setting each, which says little about their parameters.
        """
        layout = training.layout(self.error_model.targets)
        if len(layout.sites) > 1:
            return np.zeros(len(training))
        gap = self.error_model.gaps(training.outputs[:, layout.output])
        return (np.clip(gap / self.error_model.nominal_sd, -1e50, 1e50) ** 2).mean(axis=1)

    def flat_outputs(self, training: TrainingData) -> list[str]:
        """The outputs that have never varied, and that miss a target."""
        output, error_model = training.layout(self.error_model.targets).output, self.error_model
        values = training.outputs[:, output]
        allowed = MISSED_Z * error_model.nominal_sd * ~error_model.targets.is_range
        missed = np.abs(error_model.gaps(values[0])) > allowed
        # A multinomial's output can be constant, as a reference's odds are, and not its share.
        is_flat = ~np.ptp([values, error_model.targets.as_shares(values)], axis=1).any(axis=0)
        return [training.output_names[k] for k in np.unique(output[missed & is_flat])]

    def sampling(self, training: TrainingData) -> Sampling | None:
        return training.sampling if self.options.stochastic else None

    def gaussian_process(
        self, training: TrainingData, remoteness: Vector, inputs: Matrix | None = None
    ) -> Emulator:
        """Fit the GP. It follows a run less closely as its `remoteness` goes from 0 to 1.

        `inputs` take the place of the runs' points, for a deterministic model with jumps.
        """
        training = training if inputs is None else replace(training, points=inputs)
        resolution, sampling = self.resolution(training), self.sampling(training)
        points, outputs, error_model = training.points, training.outputs, self.error_model
        layout = training.layout(error_model.targets)
        # A discrepancy ties the targets together, and the acquisition rules need untied groups.
        tied = self.options.discrepancy
        noisy = self.options.stochastic and len(layout.sites) == 1 and not tied
        count = int((np.ptp(outputs[:, np.unique(layout.output)], axis=0) > 0).sum())
        if noisy and count >= MIN_POOLED_OUTPUTS and len(training) > RUNS_PER_POOLED_OUTPUT * count:
            sd, centre = np.full((2, outputs.shape[1]), np.nan)
            sums = error_model.usual_sums(outputs[:, layout.output])
            sd[layout.output] = error_model.nominal_sd * sums
            centre[layout.output] = error_model.centre * sums
            return fit_components(points, outputs, centre, sd, resolution, remoteness, sampling)
        groups = 1 if tied else MAX_GROUPS
        return fit_gp(
            points,
            outputs,
            resolution=resolution,
            remoteness=remoteness,
            sampling=sampling,
            max_groups=groups,
        )

    def posterior(
        self, emulator: Emulator, training: TrainingData, failing: RegionClassifier | None = None
    ) -> EmulatedPosterior:
        layout = training.layout(self.error_model.targets)
        target_emulator = TargetEmulator(emulator, layout, self.options.stochastic)
        prior = self.domain.prior
        return EmulatedPosterior(prior, self.error_model, target_emulator, failing, self.near_runs)


def pilot_posterior(
    problem: CalibrationProblem,
    training: TrainingData,
    failing: RegionClassifier | None,
    rng: Generator,
) -> EmulatedPosterior:
    """A posterior that is quick to fit, and wider than the real one."""
    size = max(PILOT_RUNS, PILOT_RUNS_PER_INPUT * len(training.input_names))
    anywhere = rng.random(len(training))
    some = training.take(nearest_runs(size, anywhere, problem.misfit(training), rng))
    pilot = fit_gp(
        some.points,
        some.outputs,
        resolution=problem.resolution(some),
        sampling=problem.sampling(some),
        max_groups=1,
    )
    return problem.posterior(pilot, training, failing).widened(PILOT_WIDENING)


def nearest_runs(size: int, distance: Vector, misfit: Vector, rng: Generator) -> Indices:
    """The nearest runs, some from all over, and the best-fitting, which may mark other modes."""
    rank = distance.copy()
    rank[rng.permutation(len(rank))[: int(SPREAD_SHARE * size)]] = -1
    if misfit.any():
        rank[np.argsort(misfit)[: int(BEST_SHARE * size)]] = -1
    return np.sort(np.argsort(rank)[:size])
