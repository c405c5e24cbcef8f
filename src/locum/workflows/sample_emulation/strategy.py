"""Choose runs among the samples, until emulator error no longer matters to the figures."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from itertools import islice
from typing import Any

import numpy as np
from numpy.random import Generator
from scipy.spatial.distance import cdist

from locum.emulators.gp.quantity import ROUNDING_SHARE
from locum.emulators.threads import one_thread
from locum.problem.arrays import Indices, Mask, Matrix, Vector
from locum.problem.errors import LocumError
from locum.problem.individuals import round_size
from locum.problem.joints import Draws
from locum.problem.runs import Runs
from locum.problem.space import Domain
from locum.workflows.run_cost import run_cost
from locum.workflows.sample_emulation.acquisition import (
    SampleAcquisition,
    least_integrated_variance,
)
from locum.workflows.sample_emulation.estimands import (
    ErrorBound,
    Estimands,
    SampleOutputs,
    SampleRuns,
    excess_of,
    points_of,
    progress_of,
)
from locum.workflows.sample_emulation.family import FamilyChoice, FamilyFit
from locum.workflows.sample_emulation.fit import MAX_SEPARATE, Fit, SampleFit, fit_sample
from locum.workflows.sample_emulation.sample import TAIL, ParameterSample
from locum.workflows.sample_emulation.sizing import (
    EARLY_RUNS,
    MAX_GROWTH,
    MIN_TELLING_SHARE,
    PLANNED_RUNS,
    ROUND_RUNS,
    PlannedRuns,
    next_round,
    typical_size,
    useful_precision,
)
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
# Likewise, for a family that the user chose. Its error falls about as the root of the runs, so it
# takes half as many again for a fall that a bound, itself known to 14%, could show.
FAMILY_BATCH_SHARE = 0.5
# Samples on which a step bounds the error, and from which it chooses runs. They bound its time.
JUDGED_SAMPLES, CANDIDATES = 4096, 1400
# With more than MAX_SEPARATE outputs a step is slow, so it takes only FEW_SAMPLES as candidates.
# While the last bound was over FAR_OUT times its tolerance, it also bounds the error on those,
# which inflates a bound by two at most.
FEW_SAMPLES, FAR_OUT = 1024, 4.0
# Its batches then grow the runs by half, while that leaves this many of MIN_RUNS for the corners.
CORNER_RUNS = 8
# A bound that sizes a round is the root mean square of BOUND_REPEATS, each from paths of its own on
# BOUND_SAMPLES. That gives it to 6%; one set's 14% would be 28% in the individuals.
BOUND_REPEATS, BOUND_SAMPLES = 6, 2048
NUDGE = 1e-8  # of the way to the sample's centre; a deterministic model cannot respond to it
# Error paths are in single precision, which ends at 3e38. This leaves room to multiply an output
# by 1e12, as a price may, and to add up a million samples.
MAX_OUTPUT = 1e20


@dataclass
class SampleState:
    history: list[list[float]] = field(default_factory=list)  # calls, then each error bound
    accurate_steps: int = 0  # in a row
    designed: int = 0  # samples that were taken in their order
    overhead: float = 0.0  # see `RunCost.overhead`; it is kept once the timings have shown one
    is_far_out: bool = False  # see FAR_OUT

    @classmethod
    def of(cls, notes: Notes) -> "SampleState":
        quiet, designed, overhead = (notes.get(key, 0) for key in ("quiet", "designed", "overhead"))
        return cls(notes.get("history", []), quiet, designed, overhead, notes.get("far", False))

    def stored(self) -> Notes:
        notes = {"history": self.history, "quiet": self.accurate_steps, "designed": self.designed}
        notes |= {"far": True} if self.is_far_out else {}
        return notes | ({"overhead": self.overhead} if self.overhead else {})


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
    max_individuals: int | None = None  # the driver enforces it; rounds are planned to fit
    family: FamilyChoice | None = None  # it gives the outputs, in the place of `fitter`'s process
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

    def forget(self) -> None:
        """Free the last estimate, whose paths are large."""
        self._estimates.clear()

    def fitted(self, known: SampleRuns) -> Fit:
        """That of `estimate`, without the cost of reading it at every sample."""
        if len(known) in self._estimates:
            return self._estimates[len(known)].fit
        return self._fit(known)

    def is_out_of_reach(self, known: SampleRuns) -> bool:
        """Whether the family's bias would still be too large once the budget was spent."""
        if not isinstance(fit := self.fitted(known), FamilyFit):
            return False
        samples, most = self.sample.points, max(self.budget // self.calls_per_point, len(known))
        bounds = fit.rehearsed(samples[:most]).bias_bounds(self.estimands, samples)
        return excess_of(bounds) > (self.aim or AIM[fit.noisy])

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
            return Propose(points, state.stored(), sizes=self.like(known, len(points)))
        if known.worked.sum() < FIRST_RUNS:
            return Stop(BUDGET, notes)
        with one_thread():
            judged = rng.permutation(samples)[:JUDGED_SAMPLES]
            found = self._judge(state, known, judged, rng)
            if state.accurate_steps and (move := self._exploring(state, known, judged)):
                return move
            if state.accurate_steps >= MIN_ACCURATE_STEPS:
                final = self.estimate(known)
                if final.is_accurate and final.is_validated:
                    return Stop(CONVERGED, state.stored())
            candidates = judged[: FEW_SAMPLES if self._is_slow(known) else CANDIDATES]
            if not (allowed := self.may_be_run(candidates, known)).any():
                return Stop(BUDGET, notes)
            if own := self.domain.individuals:
                state.overhead = state.overhead or run_cost(runs, own).overhead
                points, sizes = self._sized_runs(state, known, found, candidates[allowed], n)
            else:
                points, sizes = self._next_points(known, found.fit, candidates, allowed, n), None
        return Propose(points, state.stored(), progress_of(found.bounds), sizes=sizes)

    def _is_slow(self, known: SampleRuns) -> bool:
        """Whether there are so many outputs that a step must save time. See FEW_SAMPLES."""
        return known.outputs.shape[1] > MAX_SEPARATE and not self.stochastic

    def _judge(
        self, state: SampleState, known: SampleRuns, samples: Matrix, rng: Generator
    ) -> SampleEstimate:
        """Bound the error on these samples, and note the outcome in `state`."""
        is_rough = self._is_slow(known) and (state.is_far_out or not state.history)
        found = self.trial(known, samples[: FEW_SAMPLES if is_rough else None], rng)
        if known.sizes is not None and found.is_accurate:  # so that it sizes what is lacking
            found = self.estimate(known)
        is_accurate = all(b.is_within(self.aim or AIM[found.fit.noisy]) for b in found.bounds)
        state.accurate_steps = state.accurate_steps + 1 if is_accurate else 0
        state.is_far_out = self._is_slow(known) and excess_of(found.bounds) > FAR_OUT
        state.history = [*state.history, [known.calls.sum(), *(b.value for b in found.bounds)]]
        return replace(found, emulated=replace(found.emulated, errors=None))  # they are large

    def _exploring(self, state: SampleState, known: SampleRuns, samples: Matrix) -> Propose | None:
        """The runs that are still due, though the error seems small enough."""
        if len(rows := self._exploring_rows(known)):
            points, sizes = self.sample.points[rows], self.like(known, len(rows))
            return Propose(points, state.stored(), "Looking for surprises.", sizes=sizes)
        if self.may_hide_events(known):
            progress = "Looking for rare events, with larger runs."
            sizes = np.full(FIRST_RUNS, known.usual)
            return Propose(samples[:FIRST_RUNS], state.stored(), progress, sizes=sizes)
        return None

    def _next_points(
        self, known: SampleRuns, fit: Fit, candidates: Matrix, allowed: Mask, n: int
    ) -> Matrix:
        """For a model of a fixed size. The batch grows with the runs, unless the user chose one."""
        if self.family:  # a regression is biased by runs that are not typical of the samples
            n = n if self.batch else max(n, int(FAMILY_BATCH_SHARE * len(known)))
            return candidates[allowed][:n]
        least = int(MIN_BATCH_SHARE[fit.noisy] * len(known))
        if self._is_slow(known):
            room = self.exploration.min_runs - CORNER_RUNS - len(known)
            least = max(least, min(len(known) // 2, room))
        n = n if self.batch else max(n, least)
        return candidates[self.acquisition(fit, candidates, allowed, n, 1.0)]

    def _sized_runs(
        self, state: SampleState, known: SampleRuns, found: SampleEstimate, among: Matrix, n: int
    ) -> tuple[Matrix, Vector]:
        """The next round's points and sizes, or the first `n` of them if the user chose a batch."""
        planned = self._round(known, found, among, n, state.overhead)
        n = n if self.batch else max(n, planned.count)
        points = among[:0]
        if planned.is_last and n >= planned.count:
            # A bound that falls as was foreseen owes nothing to a lucky fit.
            state.accurate_steps = max(state.accurate_steps, MIN_ACCURATE_STEPS - 1)
            points = self._faint_tails(known, planned.size)
        count, precision = max(n - len(points), 1), planned.size / known.usual
        rows = self.acquisition(found.fit, among, np.ones(len(among), bool), count, precision)
        return np.vstack([points, among[rows]]), np.full(len(points) + len(rows), planned.size)

    def like(self, known: SampleRuns, count: int) -> Vector | None:
        """Sizes for new runs that explore: like its own runs so far, and small if it has none."""
        if (own := self.domain.individuals) is None or known.sizes is None:
            return None
        sizes = known.sizes[known.worked & (known.steps >= 0)]
        return np.full(count, round_size(typical_size(sizes)) if len(sizes) else own.pilot)

    def _round(
        self, known: SampleRuns, found: SampleEstimate, points: Matrix, n: int, least: float
    ) -> PlannedRuns:
        """The next runs' number and size. A round takes at most half of the runs that are left."""
        assert self.domain.individuals and known.sizes is not None
        is_near = known.worked & (self.sample.remoteness(known.points) == 0)
        sizes = known.sizes[is_near if is_near.any() else known.worked]
        own = known.calls * (known.steps >= 0)
        left = (self.budget - own.sum()) // self.calls_per_point
        unspent = ((self.max_individuals or np.inf) - own @ known.sizes) / self.calls_per_point
        left = min(left, max(PLANNED_RUNS, 5 * self.first_runs) - np.count_nonzero(own))
        count = max(min(max(ROUND_RUNS, self.first_runs), int(left) // 2), FIRST_RUNS, n)
        # A fit to a first design alone can take noise for the model's own shape.
        can_tell = known.worked.sum() >= 2 * self.first_runs
        most = known.usual * useful_precision(found.fit.judged, points) if can_tell else np.inf
        excess = excess_of(found.bounds) / (self.aim or AIM[True])
        return next_round(
            self.domain.individuals,
            sizes,
            excess,
            count,
            least,
            most,
            max(EARLY_RUNS, n),
            1 + unspent / sizes.sum(),
        )

    def may_hide_events(self, known: SampleRuns) -> bool:
        """Whether a quantity is the same in all runs, which may be too small to show it vary."""
        known = known.take(known.worked)
        if known.sizes is None or (known.sizes >= known.usual).sum() >= FIRST_RUNS:
            return False
        quantities = self.estimands.quantities(known.outputs)
        ranges = np.ptp(quantities.from_outputs(known.outputs), axis=0)
        is_constant = ranges <= ROUNDING_SHARE * quantities.magnitudes(known.outputs)
        return bool(is_constant[list(quantities.judged)].any())

    def near_duplicate(self, point: Vector) -> list[Vector]:
        """A point next to this one, if one is possible, to show whether the model is random."""
        for each in self.domain.prior.parameters:
            if not (isinstance(each.distribution, Draws) or each.is_discrete):
                column, moved = self.domain.names.index(each.free_names[0]), point.copy()
                moved[column] += NUDGE * (self.sample.centre[column] - point[column])
                return [moved] if self.domain.feasible(moved[None])[0] else []
        return []

    def _fit(self, known: SampleRuns) -> Fit:
        fit = self.fitter(known, self.sample, self.estimands, self.stochastic)
        if self.family is None:
            return fit
        assert isinstance(fit, SampleFit)
        return self.family.fitted(fit, known, self.sample, self.estimands)

    def _estimate(self, known: SampleRuns, points: Matrix, rng: Generator) -> SampleEstimate:
        fit = self._fit(known)
        emulated = fit.emulate(points, rng)
        if known.sizes is not None and isinstance(fit, SampleFit):
            return SampleEstimate(fit, emulated, self._steady_bounds(fit, rng))
        return SampleEstimate(fit, emulated, self.estimands.error_bounds(emulated, fit.noisy))

    def _steady_bounds(self, fit: SampleFit, rng: Generator) -> list[ErrorBound]:
        samples = self.sample.points
        starts = np.arange(BOUND_REPEATS) % max(len(samples) // BOUND_SAMPLES, 1) * BOUND_SAMPLES
        repeats = []
        for start in starts:
            part = fit.emulate(samples[start : start + BOUND_SAMPLES], rng)
            repeats.append(self.estimands.error_bounds(part, fit.noisy))
            if excess_of(repeats[0]) > MAX_GROWTH**0.5:  # the next round is far from the last
                break
        values = np.sqrt(np.square([[b.value for b in each] for each in repeats]).mean(axis=0))
        return [replace(b, value=float(x)) for b, x in zip(repeats[0], values, strict=True)]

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

    def _faint_tails(self, known: SampleRuns, size: float) -> Matrix:
        """Samples in the tails that only small runs have met, whose noise could hide a surprise."""
        assert known.sizes is not None
        is_seen = self.is_typical(known) & (known.sizes >= MIN_TELLING_SHARE * size)
        tried = known.points[is_seen | ~known.worked]
        return self.sample.points[self.sample.rows_for_tails(tried, self.exploration.tail)]

    def _exploring_rows(self, known: SampleRuns) -> Indices:
        """Samples to run once the error seems small: in corners, then anywhere up to a number."""
        tried, samples = known.points[self.is_typical(known) | ~known.worked], self.sample.points
        rows = list(self.sample.rows_for_corners(tried)) if self.exploration.corners else []
        seen = {point.tobytes() for point in tried}
        rare = self.domain.discrete.rows_for_values(samples[::-1], tried, RUNS_PER_VALUE)
        rows += [row for row in len(samples) - 1 - rare if samples[row].tobytes() not in seen]
        seen |= {samples[row].tobytes() for row in rows}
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
