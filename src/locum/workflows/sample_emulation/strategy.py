"""Choose runs among the samples, until emulator error no longer matters to the figures."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from itertools import islice
from typing import Any

import numpy as np
from numpy.random import Generator
from scipy.spatial.distance import cdist

from locum.emulators.threads import one_thread
from locum.problem.arrays import Indices, Mask, Matrix, Vector
from locum.problem.errors import LocumError
from locum.problem.joints import Draws
from locum.problem.runs import Runs
from locum.problem.space import Domain
from locum.workflows.sample_emulation.acquisition import (
    SampleAcquisition,
    least_integrated_variance,
)
from locum.workflows.sample_emulation.estimands import (
    ErrorBound,
    Estimands,
    SampleOutputs,
    SampleRuns,
    points_of,
)
from locum.workflows.sample_emulation.fit import Fit, fit_sample
from locum.workflows.sample_emulation.sample import TAIL, ParameterSample
from locum.workflows.strategy import BUDGET, CONVERGED, Notes, Propose, Stop, Wait

# The first design has this many runs, and more for each parameter: enough to fit a plane and test
# it. A larger one would leave fewer runs to be chosen.
FIRST_RUNS, FIRST_RUNS_PER_PARAMETER = 12, 2
RUNS_PER_VALUE = 3  # of a category, however rare: the fewest that show a level, a slope and a miss
MIN_RUNS = 60  # so many random runs meet any 5% of the samples with a probability of 95%
# The share of each tolerance that it aims for, by whether the model is noisy. Each bound holds for
# one of many figures, so a margin is wise; but with noise, 0.7 would take twice the runs.
AIM = {False: 0.7, True: 1.0}
MIN_ACCURATE_STEPS = 2  # in a row, so that one lucky fit does not end the analysis
MAX_TRUSTED_WIDENING = 4.0  # a judgement: error bars that miss by more are wrong in shape too
# The least batch as a share of the runs so far, likewise. Larger batches need fewer fits, and
# overshoot by more.
MIN_BATCH_SHARE = {False: 0.08, True: 0.2}
# Samples on which a step bounds the error, and from which it chooses runs. They bound its time.
JUDGED_SAMPLES, CANDIDATES = 4096, 1400
NUDGE = 1e-8  # of the way to the sample's centre; a deterministic model cannot respond to it
# Error paths are in single precision, which ends at 3e38. This leaves room to multiply an output
# by 1e12, as a price may, and to add up a million samples.
MAX_OUTPUT = 1e20


@dataclass
class SampleState:
    history: list[list[float]] = field(default_factory=list)  # calls, then each error bound
    accurate_steps: int = 0  # in a row
    designed: int = 0  # samples that were taken in their order

    @classmethod
    def of(cls, notes: Notes) -> "SampleState":
        return cls(notes.get("history", []), notes.get("quiet", 0), notes.get("designed", 0))

    def stored(self) -> Notes:
        return {"history": self.history, "quiet": self.accurate_steps, "designed": self.designed}


@dataclass(frozen=True)
class Exploration:
    """The runs that must lie among the samples, whatever the emulator says of its own error."""

    first_runs: int | None = None  # by default, they grow with the number of parameters
    min_runs: int = MIN_RUNS
    tail: float = TAIL
    corners: bool = True


@dataclass(frozen=True)
class SampleEstimate:
    fit: Fit
    emulated: SampleOutputs
    bounds: Sequence[ErrorBound]

    @property
    def is_accurate(self) -> bool:
        return all(bound.is_within() for bound in self.bounds)

    @property
    def is_validated(self) -> bool:
        return self.fit.widening <= MAX_TRUSTED_WIDENING


@dataclass(frozen=True)
class SampleEmulation:
    """It starts from every earlier run of the model that has the outputs."""

    domain: Domain
    sample: ParameterSample
    estimands: Estimands
    stochastic: bool
    budget: int
    batch: int | None = None
    calls_per_point: int = 1
    acquisition: SampleAcquisition = least_integrated_variance
    fitter: Callable[[SampleRuns, ParameterSample, Any, bool], Fit] = fit_sample
    exploration: Exploration = field(default_factory=Exploration)
    sharers: int = 1  # the jobs of its size among which `budget` is shared
    aim: float | None = None  # in the place of AIM
    _estimates: dict[int, SampleEstimate] = field(default_factory=dict, init=False)

    @property
    def is_direct(self) -> bool:
        """Every sample is run. A stochastic model never is, as its noise would pass for spread."""
        return not self.stochastic and self.direct_calls <= self.budget

    @property
    def direct_calls(self) -> int:
        count, discrete = len(self.sample.points), self.domain.discrete
        count = min(count, discrete.count) if discrete.mask.all() else count
        return count * self.calls_per_point * self.sharers

    @property
    def first_runs(self) -> int:
        usual = FIRST_RUNS + FIRST_RUNS_PER_PARAMETER * len(self.domain.names)
        return self.exploration.first_runs or usual

    @property
    def direct_points(self) -> Matrix:
        """A near-duplicate of the first sample replaces the last, to test for noise at no cost."""
        points = self.sample.points
        return np.vstack([points[:-1], *(self.near_duplicate(points[0]) or points[-1:])]) + 0.0

    def read(self, runs: Runs) -> SampleRuns:
        """A run with an absurd output is an error, unless it lies away from the samples."""
        values = runs.values(self.estimands.names)
        absurd = np.isfinite(values) & (np.abs(values) > MAX_OUTPUT)
        for row, column in np.argwhere(absurd & self.domain.at_held_values(runs)[:, None]):
            point = points_of(runs.take(np.array([row])), self.domain)
            is_near = self.sample.remoteness(point)[0] == 0 and self.domain.feasible(point)[0]
            if is_near or runs.steps[row] >= 0:
                raise LocumError(
                    f"Run {runs.ids[row]} gave {self.estimands.names[column]} = "
                    f"{values[row, column]:.3g}, which is too large to analyse; the limit is "
                    f"{MAX_OUTPUT:g}. `locum export` shows its inputs.\nMend the model, or rule "
                    "out such inputs with a constraint. If the value marks a failure, return NaN."
                )
        return self.estimands.read(runs.take(absurd.sum(axis=1) == 0), self.domain)

    def estimate(self, known: SampleRuns) -> SampleEstimate:
        """On every sample. The step that stops and the result see the same one."""
        if len(known) not in self._estimates:
            rng = np.random.default_rng(len(known))
            self._estimates.clear()
            self._estimates[len(known)] = self._estimate(known, self.sample.points, rng)
        return self._estimates[len(known)]

    def fitted(self, known: SampleRuns) -> Fit:
        """That of `estimate`, without the cost of reading it at every sample."""
        if len(known) in self._estimates:
            return self._estimates[len(known)].fit
        return self.fitter(known, self.sample, self.estimands, self.stochastic)

    def trial(self, known: SampleRuns, points: Matrix, rng: Generator) -> SampleEstimate:
        """On some samples, and of no more than the error bounds depend on."""
        relevant = replace(known, outputs=self.estimands.relevant(known.outputs))
        return self._estimate(relevant, points, rng)

    def step(
        self, runs: Runs, pending: Runs, notes: Notes, n: int, rng: Generator
    ) -> Propose | Wait | Stop:
        if len(pending):
            return Wait()
        state, known, samples = SampleState.of(notes), self.read(runs), self.sample.points
        if self.is_direct:
            if state.designed:
                return Stop(CONVERGED, notes)
            return Propose(self.direct_points, SampleState(designed=len(samples)).stored())
        n = max(n // self.calls_per_point, 1)
        if len(points := self._first_design(state, known, n)):
            return Propose(points, state.stored())
        if known.worked.sum() < FIRST_RUNS:
            return Stop(BUDGET, notes)
        with one_thread():
            judged = rng.permutation(samples)[:JUDGED_SAMPLES]
            found = self.trial(known, judged, rng)
            fit, bounds = found.fit, found.bounds
            is_accurate = all(bound.is_within(self.aim or AIM[fit.noisy]) for bound in bounds)
            state.accurate_steps = state.accurate_steps + 1 if is_accurate else 0
            state.history = [*state.history, [known.calls.sum(), *(b.value for b in bounds)]]
            if is_accurate and len(rows := self._exploring_rows(known)):
                return Propose(samples[rows], state.stored(), "Looking for surprises.")
            if state.accurate_steps >= MIN_ACCURATE_STEPS:
                final = self.estimate(known)
                if final.is_accurate and final.is_validated:
                    return Stop(CONVERGED, state.stored())
            n = n if self.batch else max(n, int(MIN_BATCH_SHARE[fit.noisy] * len(known)))
            candidates = judged[:CANDIDATES]
            if not (allowed := self.may_be_run(candidates, known)).any():
                return Stop(BUDGET, notes)
            rows = self.acquisition(fit, candidates, allowed, n)
        errors = ", ".join(f"{b.template.format(b.value)} in {b.figure}" for b in bounds)
        return Propose(candidates[rows], state.stored(), f"Emulator error: {errors}.")

    def near_duplicate(self, point: Vector) -> list[Vector]:
        """A point next to this one, if one is possible, to show whether the model is random."""
        for each in self.domain.prior.parameters:
            if not (isinstance(each.distribution, Draws) or each.is_discrete):
                column, moved = self.domain.names.index(each.free_names[0]), point.copy()
                moved[column] += NUDGE * (self.sample.centre[column] - point[column])
                return [moved] if self.domain.feasible(moved[None])[0] else []
        return []

    def _estimate(self, known: SampleRuns, points: Matrix, rng: Generator) -> SampleEstimate:
        fit = self.fitter(known, self.sample, self.estimands, self.stochastic)
        emulated = fit.emulate(points, rng)
        return SampleEstimate(fit, emulated, self.estimands.error_bounds(emulated, fit.noisy))

    def _first_design(self, state: SampleState, known: SampleRuns, n: int) -> Matrix:
        """What it still lacks: the samples in their order, with some that reach every tail."""
        samples, typical = self.sample.points, self.is_typical(known)
        tried = known.points[typical | ~known.worked]
        tails = samples[self.sample.rows_for_tails(tried, self.exploration.tail)]
        if (missing := self.first_runs - int(typical.sum())) <= 0:
            return tails
        count = max(missing - len(tails), missing // 2, n)
        points = samples[state.designed : state.designed + count]
        duplicate = [] if state.designed or self.stochastic else self.near_duplicate(points[0])
        state.designed += len(points)
        return np.vstack([*duplicate, points, tails])

    def _exploring_rows(self, known: SampleRuns) -> Indices:
        """Samples to run once the error seems small: in corners, then anywhere up to a number."""
        tried, samples = known.points[self.is_typical(known) | ~known.worked], self.sample.points
        rows = list(self.sample.rows_for_corners(tried)) if self.exploration.corners else []
        seen = {point.tobytes() for point in tried}
        rare = self.domain.discrete.rows_for_values(samples[::-1], tried, RUNS_PER_VALUE)
        rows += [row for row in len(samples) - 1 - rare if samples[row].tobytes() not in seen]
        unseen = (row for row in range(len(samples)) if samples[row].tobytes() not in seen)
        more = islice(unseen, max(self.exploration.min_runs - len(tried) - len(rows), 0))
        return np.array([*rows, *more], int)

    def is_typical(self, known: SampleRuns) -> Mask:
        """Runs among the samples. Runs that held a parameter at its mean do not count."""
        varied = (known.points != self.domain.prior.means) | (np.ptp(self.sample.points, 0) == 0)
        # A discrete parameter is often at its held value, so it tells only if all of them are.
        held = [n for p in self.domain.prior.parameters if not p.calibrate for n in p.names]
        own = self.domain.discrete.mask & np.isin(self.domain.names, held)
        varied[:, self.domain.discrete.mask] = (varied[:, own].any(axis=1) | ~own.any())[:, None]
        is_near = varied.all(axis=1) & (self.sample.remoteness(known.points) == 0)
        return ((known.steps >= 0) | is_near) & known.worked

    def may_be_run(self, points: Matrix, known: SampleRuns) -> Mask:
        """Not run before, unless the model is stochastic; and nearer a success than a failure."""
        distances = cdist(points / self.sample.spread, known.points / self.sample.spread)
        is_new = (distances.min(axis=1) > 0) | self.stochastic
        return is_new & (known.worked | known.lost)[distances.argmin(axis=1)]
