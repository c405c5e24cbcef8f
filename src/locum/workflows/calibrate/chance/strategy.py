"""The method for real chance: rounds of runs at draws from a flattened posterior."""

from dataclasses import dataclass, field, replace

import numpy as np
from numpy.random import Generator, default_rng

from locum.designs.space_filling import space_filling
from locum.emulators.threads import one_thread
from locum.inference.sampling import explore, sample
from locum.inference.smc import resample
from locum.inference.synthetic_likelihood import PATH_DRAWS, Region
from locum.problem.arrays import Matrix
from locum.problem.errors import InputError, LocumError
from locum.problem.runs import Runs
from locum.problem.space import Domain
from locum.problem.targets import Targets
from locum.workflows.calibrate.chance.checks import MIN_TESTED, fit_check, region_check
from locum.workflows.calibrate.chance.fit import (
    ChanceFit,
    Realisations,
    fewest_runs,
    fit_realisations,
    realisations,
)
from locum.workflows.calibrate.chance.result import SampledFit, conclude
from locum.workflows.calibrate.checks import MAX_ERROR, MAX_UNCONFIRMED_ERROR
from locum.workflows.options import Options
from locum.workflows.result import Result
from locum.workflows.seeds import LARGEST_SEED
from locum.workflows.strategy import BUDGET, CONVERGED, Notes, Propose, Say, Stop, Wait

# Runs are drawn with the likelihood at this power, which is up to 1.4 times as wide as the
# posterior. Wider runs give better slopes, and narrower ones ask less of the polynomials.
POWER = 0.5
FIRST_RUNS = 3  # times the fewest that can be fitted, since many of the prior's may die out
# A round adds at least and at most these shares of the runs so far. The first keeps the rounds few,
# and the second limits what is spent in a region that is still shrinking.
MIN_GROWTH, MAX_GROWTH = 0.2, 0.6
BUDGET_PER_PARAMETER, MIN_BUDGET = 1500, 6000  # the default only guards against an endless job
MAX_MISFITS = 4  # rounds in a row in which the data look like no realisation; more would not help
NARROWINGS = 3  # of the region, over runs that were not chosen for it
REGION_DRAWS = 1000


@dataclass(frozen=True)
class RealChance:
    """Its notes hold the "region" of its last round, and count the "misfits" in a row.

    Once it has converged they hold the "seed" of the sample that showed so.
    """

    domain: Domain
    targets: Targets
    options: Options
    name: str = "synthetic-likelihood"
    # The last fit and the last sample, which the conclusion would only repeat.
    _finals: dict[tuple[bytes, int], SampledFit] = field(default_factory=dict, compare=False)
    _fits: dict[tuple[bytes, bytes], ChanceFit] = field(default_factory=dict, compare=False)

    @property
    def budget(self) -> int:
        return self.options.budget(max(MIN_BUDGET, BUDGET_PER_PARAMETER * len(self.domain.names)))

    def step(
        self, runs: Runs, pending: Runs, notes: Notes, n: int, rng: Generator
    ) -> Propose | Wait | Stop:
        if len(pending):
            return Wait()
        found, fewest = realisations(runs, self.domain, self.targets), self._fewest
        own = int((runs.steps >= 0).sum())
        # Earlier runs may lie anywhere, so the whole prior is covered afresh.
        if not notes or found.worked.sum() < fewest:
            points = space_filling(self.domain, max(FIRST_RUNS * fewest, n), rng)
            return Propose(points, {"region": self._whole_prior(rng).stored(), "misfits": 0})
        if own >= self.budget:
            return Stop(BUDGET, notes)

        with one_thread():
            fit = self._fit(found, Region.load(notes["region"]))
            wide = self._wide_draws(fit, rng)
            weights = (1 - POWER) * fit.posterior.log_likelihood(wide)
            draws = wide[resample(weights, PATH_DRAWS, rng)]
            error = fit.posterior.emulator_error(draws, rng).largest
        fits = fit_check(fit, self.targets, draws).passed
        misfits = 0 if fits else notes["misfits"] + 1
        can_be_tested = fit.testable.sum() >= MIN_TESTED
        is_settled = error <= MAX_UNCONFIRMED_ERROR and region_check(fit, draws, "").passed
        if misfits >= MAX_MISFITS:
            return Stop(CONVERGED, notes)
        if is_settled and can_be_tested and not fit.is_stretched:
            # That measure is noisy, so the one that the verdict will use must agree.
            last = {**notes, "seed": int(rng.integers(LARGEST_SEED))}
            if (error := self._sampled(runs, found, last).error.largest) <= MAX_ERROR:
                return Stop(CONVERGED, last)

        # The error falls with the root of the number of runs.
        wanted = len(fit.runs) * ((error / MAX_UNCONFIRMED_ERROR) ** 2 - 1)
        size = max(int(np.clip(wanted, MIN_GROWTH * own, MAX_GROWTH * own)), 2 * fewest, n)
        points = wide[np.resize(rng.permutation(len(wide)), size)]
        region = Region.around(self.domain.prior, wide)
        progress = f"Emulator error could move a mean by {error:.2f} sd."
        return Propose(points, {"region": region.stored(), "misfits": misfits}, progress)

    def conclude(self, runs: Runs, notes: Notes, stopped: str, rng: Generator, say: Say) -> Result:
        found = realisations(runs, self.domain, self.targets)
        advice = self.options.more_runs(stopped, max(self.budget, int((runs.steps >= 0).sum())))
        if (worked := int(found.worked.sum())) < self._fewest:
            problem = (
                f"Only {worked} of {len(runs)} runs can be used, and the spread of realisations "
                f"takes {self._fewest} to learn. Each needs every target's output and its own seed."
            )
            raise (LocumError if self.options.has_simulator else InputError)(f"{problem} {advice}")
        say("Sampling the posterior")
        final = self._sampled(runs, found, {"seed": int(rng.integers(LARGEST_SEED)), **notes})
        with one_thread():
            return conclude(final, self.domain, self.targets, self.name, len(found), advice, rng)

    def _sampled(self, runs: Runs, found: Realisations, notes: Notes) -> SampledFit:
        """It has random numbers of its own, so a step and the conclusion find the same."""
        key = found.observed.tobytes(), notes["seed"]
        if key not in self._finals:
            self._finals.clear()
            rng = default_rng(notes["seed"])
            region = Region.load(notes["region"]) if "region" in notes else self._whole_prior(rng)
            with one_thread():
                fit = self._fit(found, region)
                for _ in range(0 if (runs.steps > 0).any() else NARROWINGS):
                    region = Region.around(self.domain.prior, self._wide_draws(fit, rng))
                    fit = self._fit(found, region)
                drawn = sample(fit.posterior, rng)
                error = fit.posterior.emulator_error(drawn.states, rng)
            self._finals[key] = SampledFit(fit, drawn, error)
        return self._finals[key]

    @property
    def _fewest(self) -> int:
        return fewest_runs(self.domain, self.targets)

    def _whole_prior(self, rng: Generator) -> Region:
        return Region.around(self.domain.prior, self.domain.prior.sample(REGION_DRAWS, rng))

    def _fit(self, found: Realisations, region: Region) -> ChanceFit:
        key = (found.observed.tobytes(), region.centre.tobytes())
        if key not in self._fits:
            self._fits.clear()
            self._fits[key] = fit_realisations(found, self.domain, self.targets, region)
        return self._fits[key]

    def _wide_draws(self, fit: ChanceFit, rng: Generator) -> Matrix:
        return explore(replace(fit.posterior, power=POWER), rng).particles.points
