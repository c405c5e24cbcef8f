"""Calibrate from runs that were not chosen for it: a table, or one space-filling design.

Few such runs lie in the posterior, or none. So a pilot emulator first finds where it is, and the
one that counts is fitted to the runs nearest it, and judged there.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from numpy.random import Generator

from locum.designs.space_filling import space_filling
from locum.emulators.emulator import Emulator
from locum.emulators.families import FAMILIES, Hints
from locum.emulators.gp.fitting import MAX_RUNS
from locum.emulators.threads import one_thread
from locum.emulators.transforms import NONE
from locum.inference.emulator_error import EmulatorError, measure_emulator_error
from locum.inference.hamiltonian import sample_by_nuts
from locum.inference.posterior import EmulatedPosterior
from locum.inference.sampling import REPEATS, explore, refine, sample, usual_particles
from locum.inference.validation import distance_to_posterior, validate
from locum.problem.arrays import Matrix, Vector
from locum.problem.errors import listed
from locum.problem.limits import DESIGN_RUNS
from locum.problem.runs import Runs
from locum.workflows.calibrate.checks import unused_options
from locum.workflows.calibrate.problem import CalibrationProblem, nearest_runs, pilot_posterior
from locum.workflows.calibrate.result import PosteriorFit, conclude
from locum.workflows.calibrate.rounding import rounding_cautions, rounding_first
from locum.workflows.calibrate.training_data import TrainingData, read_failures
from locum.workflows.result import Result
from locum.workflows.strategy import BUDGET, Notes, Propose, Say, Stop

LOCAL_RUNS = (350, 1000, MAX_RUNS)  # sizes of fit, tried in turn, since a GP's cost is cubic
SUFFICIENT_ERROR = 0.08  # emulator error, in posterior sds, that is not worth a larger fit
GLOBAL_FAMILIES = ("network", "forest", "boosting")  # these do best with every run, however far off
MIN_NETWORK_RUNS = 1000  # with fewer, a GP has seen them all, and "auto" tries no network
MIN_PLAIN_SHARE = 0.5  # of the runs; a family that could use fewer refuses, and drops none
DESIGN_RUNS_PER_INPUT, MAX_DESIGN_RUNS = 1000, 10_000  # Jalal et al. (2021) made 10,000 runs

# With fewer events than this, a correction of logarithms to second order leaves a bias
# (benchmarks/small_counts.py). They are counted, as mean² / variance, in the best-fitting runs.
MIN_EVENTS, NEAREST_RUNS = 10, 20


@dataclass(frozen=True)
class Attempt:
    posterior: EmulatedPosterior
    states: Matrix
    emulator_error: EmulatorError
    fitted_to: int


@dataclass(frozen=True)
class FixedDesign:
    """`baycann` (Jalal et al. 2021) samples by NUTS; `table` by SMC.

    NUTS needs a smooth emulator and a joint density, so with trees or ranges, or with propagated or
    discrete parameters, `baycann` samples by SMC too.
    """

    problem: CalibrationProblem
    name: str
    family: str  # or "auto"

    @property
    def budget(self) -> int:
        usual = min(DESIGN_RUNS_PER_INPUT * len(self.problem.domain.names), MAX_DESIGN_RUNS)
        return self.problem.options.budget(usual)

    def step(
        self, runs: Runs, pending: Runs, notes: Notes, n: int, rng: Generator
    ) -> Propose | Stop:
        training, domain = self.problem.training_data(runs), self.problem.domain
        missing = self.budget - training.calls - len(pending)
        if missing <= 0:
            return Stop(BUDGET, notes)
        DESIGN_RUNS.require(missing, "--max-runs")
        existing = training.points[:, : len(domain.names)]
        return Propose(space_filling(domain, missing, rng, existing), notes)

    def conclude(self, runs: Runs, notes: Notes, stopped: str, rng: Generator, say: Say) -> Result:
        training = self.problem.enough_training_data(runs)
        with one_thread():
            fit = self._fit(training, rng, say)
            emulator = fit.posterior.target_emulator.emulator
            cautions = rounding_cautions(self.problem, training, emulator)
            cautions += self._small_counts(training, emulator)
            cautions += unused_options(self.problem.options, self.name, "acquisition")
            advice = rounding_first(self.problem, training, emulator, self._advice(fit, stopped))
            found = conclude(self.problem, fit, self.name, advice, rng)
        return replace(found, cautions=tuple(dict.fromkeys((*cautions, *found.cautions))))

    def _small_counts(self, training: TrainingData, emulator: Emulator) -> list[str]:
        """Warn where a family took the logarithms of runs that hold few events."""
        logged = (emulator.transform.kinds != NONE) & ~emulator.transform.links
        if not (self.problem.options.stochastic and logged.any()):
            return []
        near = training.take(np.argsort(self.problem.misfit(training))[:NEAREST_RUNS])
        fitted = emulator.transform.inverse(emulator.predict(near.points).mean)
        variance = ((near.outputs - fitted) ** 2).mean(axis=0)
        few = logged & (near.outputs.mean(axis=0) ** 2 < MIN_EVENTS * variance)
        if not few.any():
            return []
        return [
            f"A run has few events in {listed(np.array(training.output_names)[few])}. This "
            "emulator fits the logarithm of each run, which biases such means however many runs "
            "there are. Use --emulator gp, or simulate more individuals a run."
        ]

    def _fit(self, training: TrainingData, rng: Generator, say: Say) -> PosteriorFit:
        problem, failures = self.problem, read_failures(training, repeatable=False)
        say("Finding where the posterior lies")
        misfit = problem.misfit(training)
        pilot = pilot_posterior(problem, training, failures.failing, rng)
        particles = usual_particles(pilot) // 2
        starts = [explore(pilot, rng, particles).particles.points for _ in range(REPEATS - 1)]
        distance = distance_to_posterior(pilot, np.vstack(starts), training.points)

        attempts = []
        for emulator, size in self._emulators(training, distance, misfit, rng, say):
            posterior = problem.posterior(emulator, training, failures.failing)
            posterior = posterior.widened(max(validate(posterior, np.vstack(starts)).widening, 1))
            found = refine(posterior, np.vstack(starts), rng, usual_particles(posterior))
            states = found.particles.points
            emulator_error = measure_emulator_error(posterior, states, rng)
            attempts.append(Attempt(posterior, states, emulator_error, size))
            if emulator_error.largest <= SUFFICIENT_ERROR:
                break
        best = min(attempts, key=lambda attempt: attempt.emulator_error.largest)

        say("Sampling the posterior")
        # One start is independent of the pilot fit, in case that missed a mode.
        starts.append(explore(best.posterior, rng, particles).particles.points)
        needs_smc = bool(best.posterior.prior.propagated or best.posterior.prior.discrete)
        needs_smc = needs_smc or best.posterior.has_ranges
        if self.name == "baycann" and FAMILIES[self.family].smooth and not needs_smc:
            drawn = sample_by_nuts(best.posterior, np.vstack([best.states, starts[-1]]), rng)
        else:
            drawn = sample(best.posterior, rng, starts)
        emulator_error = measure_emulator_error(best.posterior, drawn.states, rng)
        return PosteriorFit(
            training, failures, best.posterior, drawn, emulator_error, best.fitted_to
        )

    def _emulators(
        self, training: TrainingData, distance: Vector, misfit: Vector, rng: Generator, say: Say
    ) -> Iterator[tuple[Emulator, int]]:
        """From the cheapest to the dearest, each with the number of runs that it was fitted to."""
        hints = Hints(
            self.problem.options.stochastic,
            self.problem.resolution(training),
            self.problem.sampling(training),
            self.problem.options.network,
        )
        first = "gp" if self.family == "auto" else self.family
        limit = min(len(training), FAMILIES[first].max_runs or len(training))
        sizes = (
            [limit]
            if first in GLOBAL_FAMILIES
            else sorted({min(size, limit) for size in LOCAL_RUNS})
        )
        plan = [(first, size) for size in sizes]
        # Another analysis may have left runs of other sizes, or with shared seeds.
        plain = training.sampling.plain_rows(len(training)) if hints.sampling else None
        if plain is None or len(plain) < MIN_PLAIN_SHARE * len(training):
            plain = np.arange(len(training))
        if self.family == "auto" and len(plain) >= MIN_NETWORK_RUNS and hints.take(plain).is_plain:
            plan.append(("network", len(plain)))
        for name, size in plan:
            rows = np.arange(len(training)) if FAMILIES[name].weighs_runs else plain
            rows = rows[nearest_runs(size, distance[rows], misfit[rows], rng)]
            some, size = training.take(rows), len(rows)
            say(f"Fitting a {FAMILIES[name].description} to {size:,} runs")
            if name == "gp":
                yield self.problem.gaussian_process(some, np.zeros(len(some))), size
            else:
                yield FAMILIES[name].fit(some.points, some.outputs, hints.take(rows), rng), size

    def _advice(self, fit: PosteriorFit, stopped: str) -> str:
        options, calls = self.problem.options, fit.training.calls
        if options.has_simulator:
            return options.more_runs(stopped, max(self.budget, calls))
        advice = (
            f"The table's {len(fit.training):,} runs are too few near the posterior: add runs "
            "there, or name the model in [simulator] so that locum can choose them."
        )
        if not options.stochastic:
            advice += " If the runs carry Monte Carlo noise, say so with stochastic = true."
        return advice
