"""The staged method: rounds of runs at posterior draws, each a test of the fit before it."""

from dataclasses import dataclass, replace

import numpy as np
from numpy.random import Generator

from locum.designs.space_filling import space_filling
from locum.emulators.threads import one_thread
from locum.inference.smc_hmc import PARTICLES, hmc_pass, sample_by_hmc
from locum.problem.runs import Runs
from locum.workflows.calibrate.active.strategy import BUDGET_PER_INPUT
from locum.workflows.calibrate.checks import (
    MAX_UNCONFIRMED_ERROR,
    TARGET_ERROR,
    min_runs,
    runs_to_fill_gap,
)
from locum.workflows.calibrate.problem import CalibrationProblem
from locum.workflows.calibrate.result import PosteriorFit, conclude
from locum.workflows.calibrate.staged.checks import (
    FITTING_Z,
    other_regions_check,
    stage_cautions,
    validation_check,
)
from locum.workflows.calibrate.staged.fit import (
    MIN_VALIDATION_RUNS,
    cluster_sizes,
    dependence,
    fit_posterior,
    training_subset,
    validated_fit,
)
from locum.workflows.calibrate.training_data import TrainingData, read_failures
from locum.workflows.result import Result
from locum.workflows.strategy import BUDGET, CONVERGED, Notes, Propose, Say, Stop, Wait

MANY_PARAMETERS = 50  # with fewer, the active method is quick enough and needs fewer runs
# A round has this many runs, or this share of those so far. Larger rounds measure the emulator's
# error better, but overshoot the runs that were needed by more.
ROUND_RUNS, BATCH_GROWTH = 100, 0.25
MIN_BUDGET = 1000  # the default only guards against an endless job


def obstacle(problem: CalibrationProblem) -> str | None:
    """What the staged method needs and this problem lacks, if anything."""
    options = problem.options
    reasons = {
        "a model to run": not options.has_simulator,
        "continuous parameters": bool(problem.domain.prior.discrete),
        "a model that is not stochastic": options.stochastic,
        "all the targets from one run, without settings": problem.domain.settings,
        "a study in which no parameter has propagate = true": problem.domain.prior.propagated,
        "a dispersion for every overdispersed count": problem.error_model.dispersed,
        "an error for every target, and no --discrepancy": problem.error_model.dimension,
        "targets that are not ranges, since it follows their slope": (
            problem.error_model.targets.is_range.any()
        ),
        "its own emulator and runs, so no --emulator or --acquisition": (
            options.emulator != "auto" or options.acquisition != "auto"
        ),
    }
    return next((need for need, lacking in reasons.items() if lacking), None)


def suits(problem: CalibrationProblem) -> bool:
    many = len(problem.domain.prior.names) >= MANY_PARAMETERS
    return many and not obstacle(problem) and not dependence(problem).all()


@dataclass(frozen=True)
class Staged:
    """Its stored notes count its "steps", and list those that were "rounds" of posterior draws."""

    problem: CalibrationProblem
    name: str = "staged"

    @property
    def budget(self) -> int:
        usual = max(MIN_BUDGET, BUDGET_PER_INPUT * len(self.problem.domain.names))
        return self.problem.options.budget(usual)

    def step(
        self, runs: Runs, pending: Runs, notes: Notes, n: int, rng: Generator
    ) -> Propose | Wait | Stop:
        if len(pending):
            return Wait()
        problem, domain = self.problem, self.problem.domain
        step, rounds = notes.get("steps", 0), notes.get("rounds", [])
        next_notes, own = {"steps": step + 1, "rounds": rounds}, int((runs.steps >= 0).sum())
        training, left = problem.training_data(runs), self.budget - own
        if not rounds and (missing := self._first_runs(training)) > 0:
            tried = training.tried[:, : len(domain.names)]
            return Propose(space_filling(domain, max(missing, n), rng, tried), next_notes)

        with one_thread():
            failures, progress = read_failures(training, repeatable=True), ""
            if len(failures.retries) and left > 0:
                return Propose(failures.retries[:, : len(domain.names)], next_notes)
            if rounds:
                staged_fit = validated_fit(problem, runs, rounds, rng)
                emulator_error = staged_fit.emulator_error.largest
                if emulator_error <= TARGET_ERROR and other_regions_check(staged_fit, "").passed:
                    return Stop(CONVERGED, notes)
                if len(staged_fit.validation):
                    progress = f"Emulator error could move a mean by {emulator_error:.2f} sd."
            if left < MIN_VALIDATION_RUNS:
                return Stop(BUDGET, notes)
            size = max(ROUND_RUNS, n, int(BATCH_GROWTH * own))
            size = left if left < size + MIN_VALIDATION_RUNS else size
            differentiable = fit_posterior(
                problem, training_subset(problem, training), failures.failing
            )
            draws = np.unique(hmc_pass(differentiable, rng, max(PARTICLES, 2 * size))[0], axis=0)
        return Propose(
            rng.permutation(draws)[:size], next_notes | {"rounds": [*rounds, step]}, progress
        )

    def conclude(self, runs: Runs, notes: Notes, stopped: str, rng: Generator, say: Say) -> Result:
        problem, advice = self.problem, self.problem.more_runs(stopped, self.budget, runs)
        say("Sampling the posterior")
        with one_thread():
            staged_fit = validated_fit(problem, runs, notes.get("rounds", []), rng)
            fit = PosteriorFit(
                staged_fit.training,
                staged_fit.failures,
                staged_fit.differentiable.posterior,
                sample_by_hmc(staged_fit.differentiable, rng),
                staged_fit.emulator_error,
                staged_fit.fitted_to,
                MAX_UNCONFIRMED_ERROR,
            )
            found = conclude(problem, fit, self.name, advice, rng)
        if not len(staged_fit.validation):  # then the emulator's error has not been measured
            checks = [check for check in found.checks if check.name != "emulator error"]
            details = {key: value for key, value in found.details.items() if key != "movement"}
            found = replace(found, checks=checks, details=details)
        return found.adding(
            [
                validation_check(staged_fit, fit.sample.states, advice),
                other_regions_check(staged_fit, advice),
            ],
            stage_cautions(staged_fit),
            details={"tolerated_movement": fit.tolerated},
        )

    def _first_runs(self, training: TrainingData) -> int:
        """How many more the first design needs. A cluster of earlier runs counts as one.

        Earlier runs that meet the targets do not count: they show nothing of the rest of the prior.
        """
        wanted = max(min_runs(training, stochastic=False), ROUND_RUNS)
        if not len(training):
            return wanted
        some = training_subset(self.problem, training)
        inside = some.domain.feasible(some.points[:, : len(some.domain.names)])
        spread = (some.steps >= 0) | (inside & (self.problem.misfit(some) > FITTING_Z**2))
        return max(
            wanted - int((spread / cluster_sizes(some)).sum()), runs_to_fill_gap(training, wanted)
        )
