"""The runs of a projection. `sample_emulation` chooses most; this adds those before and after."""

import math
from dataclasses import dataclass, field, replace

import numpy as np
from numpy.random import Generator

from locum.decision.intervals import MAX_TRUSTED_SD, QUANTILES
from locum.emulators.threads import one_thread
from locum.problem.arrays import Indices, Mask, Matrix, Vector
from locum.problem.prior import Prior
from locum.problem.runs import Runs
from locum.problem.space import Domain
from locum.problem.targets import Targets
from locum.workflows.design import rows_among
from locum.workflows.project.estimands import (
    Projected,
    Projection,
    ProjectionFit,
    fit_projection,
    least_error,
)
from locum.workflows.project.outputs import ChosenOutputs, OutputPatterns
from locum.workflows.project.paths import is_constant, largest
from locum.workflows.repeats import differing, rows_to_repeat
from locum.workflows.sample_emulation.estimands import SampleOutputs, SampleRuns
from locum.workflows.sample_emulation.fit import Fit
from locum.workflows.sample_emulation.sample import ParameterSample, covering_rows
from locum.workflows.sample_emulation.strategy import (
    FIRST_RUNS,
    MIN_BATCH_SHARE,
    Exploration,
    SampleEmulation,
)
from locum.workflows.strategy import BUDGET, CONVERGED, Notes, Propose, Stop, Wait

TAIL = QUANTILES[0]
# Runs among the samples, a calibration's included. This many meet any seventh of the samples with a
# probability of 95%, and leave ten to fit when ten are held out.
MIN_RUNS = 20
# Likewise for any 2.5% of the samples, which is what it takes to move an end of an interval. They
# are needed if an output is the same in the runs among the samples, and differs in a run elsewhere.
PLATEAU_RUNS = math.ceil(3 / TAIL)
# Of the way from the furthest run to the furthest sample. A run beyond it leaves a tenth to guess.
FAR = 0.9
REPEATS = 3  # that must agree, for inputs that the code never names; as many as test a held value


@dataclass(frozen=True)
class Project:
    """The strategy for one sample: the base case's, or that of a scenario which is not paired."""

    patterns: OutputPatterns
    domain: Domain
    sample: ParameterSample
    stochastic: bool
    targets: Targets | None
    calibrated: tuple[str, ...]  # the parameters that a calibration's runs have explored
    unnamed: tuple[str, ...]  # the inputs that the model's code never names
    budget: int
    batch: int | None = None
    cases: int = 1  # that share the budget: the base case and the scenarios
    max_individuals: int | None = None  # its share of them
    _methods: dict[object, SampleEmulation] = field(default_factory=dict, init=False)

    @property
    def calls_per_point(self) -> int:
        return len(self.patterns.arms) or 1

    def chosen(self, runs: Runs) -> ChosenOutputs | None:
        return self.patterns.choose(runs, self.domain, self.sample)

    def projection(self, names: tuple[str, ...]) -> Projection:
        return Projection(names, self.stochastic, self.targets, self.patterns.arms)

    def live(self, notes: Notes) -> list[int]:
        """The columns of the inputs that are emulated: all but those shown to be idle."""
        return [k for k, name in enumerate(self.domain.names) if name not in notes.get("idle", ())]

    def method(self, names: tuple[str, ...], notes: Notes) -> SampleEmulation:
        """It is kept, and with it its last estimate."""
        if (key := (names, *(live := self.live(notes)))) not in self._methods:
            prior, idle = self.domain.prior, notes.get("idle", ())
            kept = tuple(each for each in prior.parameters if each.names[0] not in idle)
            domain = replace(self.domain, prior=Prior(kept, prior.constraints, prior.held))
            unexplored = len(set(domain.names) - set(self.calibrated))
            after_calibration = Exploration(FIRST_RUNS + unexplored, MIN_RUNS, TAIL, corners=False)
            self._methods[key] = SampleEmulation(
                domain,
                replace(self.sample, points=self.sample.points[:, live]),
                self.projection(names),
                self.stochastic,
                self.budget,
                # Without sizes, `step` lets the batch grow with this job's own runs alone.
                self.batch or (None if self.domain.individuals else 1),
                self.calls_per_point,
                choose_runs,
                fit_projection,
                after_calibration if self.calibrated else Exploration(),
                sharers=self.cases,
                # The bound is already that of the worst output. Only scenarios need a margin,
                # since they add errors of their own to the base case's.
                aim=1.0 if self.cases == 1 else None,
                max_individuals=self.max_individuals,
            )
        return self._methods[key]

    @property
    def is_direct(self) -> bool:
        return self.method((), {}).is_direct

    def step(
        self, runs: Runs, pending: Runs, notes: Notes, n: int, rng: Generator
    ) -> Propose | Wait | Stop:
        if len(pending):
            return Wait()
        if (chosen := self.chosen(runs)) is None:  # a few runs will show what the outputs are
            if (start := notes.get("tried", 0)) >= min(FIRST_RUNS, len(self.sample.points)):
                return Stop(BUDGET, notes)
            points, own = self.sample.points[start : start + n], self.domain.individuals
            sizes = np.full(len(points), own.pilot) if own else None
            return Propose(points, {**notes, "tried": start + n}, sizes=sizes)
        if "idle" not in notes:
            known = self.projection(chosen.names).read(runs, self.domain)
            if "repeats" not in notes and (repeats := self._repeats(known)):
                progress = "Testing the inputs that the model never names."
                notes = {**notes, "repeats": repeats}
                sizes = np.array(repeats["sizes"]) if "sizes" in repeats else None
                return Propose(np.array(repeats["after"]), notes, progress, repeats["seeds"], sizes)
            notes = {**notes, "idle": self._idle(known, notes.get("repeats"))}
        method = self.method(chosen.names, notes)
        if self.calibrated and not method.is_direct:  # which spares a second test for noise
            notes = {"designed": 1, **notes}
        if not (self.batch or self.domain.individuals):
            n = max(n, int(MIN_BATCH_SHARE[self.stochastic] * (runs.steps >= 0).sum()))
        move = method.step(runs, pending, notes, n, rng)
        if isinstance(move, Wait):
            return move
        notes = {**notes, **move.notes}
        if isinstance(move, Stop):
            if move.reason != CONVERGED or method.is_direct:
                return Stop(move.reason, notes)
            with one_thread():
                rows = unexplored_rows(method, known := method.read(runs))
            if not len(rows):
                return Stop(CONVERGED, notes)
            progress, sizes = "Testing the ends of the intervals.", method.like(known, len(rows))
            move = Propose(method.sample.points[rows], notes, progress, sizes=sizes)
        points = np.tile(self.domain.prior.means, (len(move.points), 1))
        points[:, self.live(notes)] = move.points
        return replace(move, points=points, notes=notes)

    @property
    def _suspects(self) -> list[str]:
        """Parameters that no calibration has explored, and that seem to serve another model."""
        used = {*self.calibrated, *(name for c in self.domain.constraints for name in c.names)}
        unused = set(self.unnamed) - used
        return [n for p in self.domain.prior.parameters if unused >= {*p.names} for n in p.names]

    def _repeats(self, known: SampleRuns) -> Notes | None:
        """Finished runs, to be made again with other values of the suspects alone."""
        known, is_suspect = known.take(known.worked), np.isin(self.domain.names, self._suspects)
        if len(known) < MIN_RUNS or self.is_direct or is_suspect.all() or not is_suspect.any():
            return None
        known = known.take(rows_to_repeat(known.points, known.outputs, None, REPEATS))
        after = np.where(is_suspect, self.sample.points[-REPEATS:], known.points)
        seeds = seeds_of(known).tolist()
        sizes = {} if known.sizes is None else {"sizes": known.sizes.tolist()}
        return {"before": known.points.tolist(), "after": after.tolist(), "seeds": seeds, **sizes}

    def _idle(self, known: SampleRuns, repeats: Notes | None) -> list[str]:
        if not repeats:
            return []
        known, seeds = known.take(known.worked), np.array(repeats["seeds"])
        chance = np.column_stack([seeds, repeats.get("sizes", 0 * seeds)])
        before, after = (
            rows_of(np.array(repeats[side]), chance, known.points, known.chance, self.stochastic)
            for side in ("before", "after")
        )
        if min(*before, *after) < 0:
            return []
        moved = differing(known.outputs[before], known.outputs[after], known.outputs)
        return [] if moved.any() else self._suspects


def seeds_of(runs: SampleRuns) -> Vector:
    assert runs.seeds is not None
    return runs.seeds


def rows_of(
    points: Matrix, chance: Matrix, known: Matrix, known_chance: Matrix, stochastic: bool
) -> Indices:
    """For each point, the row of `known` that repeats it, with its luck if that matters; or −1."""
    sides = (points, chance), (known, known_chance)
    return rows_among(*(np.column_stack([x, own * stochastic]) for x, own in sides))


def is_among_samples(method: SampleEmulation, known: SampleRuns) -> Mask:
    return known.worked & (method.sample.remoteness(known.points) == 0)


def plateaus(method: SampleEmulation, known: SampleRuns) -> Mask:
    """The outputs that too few runs show to be constant, given that other runs differ."""
    near = known.outputs[is_among_samples(method, known)]
    if not 0 < len(near) < min(PLATEAU_RUNS, len(method.sample.points)):
        return np.zeros(near.shape[1], bool)
    size = largest(near)
    return is_constant(near, size) & ~is_constant(known.outputs[known.worked], size)


def unexplored_rows(method: SampleEmulation, known: SampleRuns) -> Indices:
    """The samples that must still be run, however small the emulator takes its error to be."""
    samples, near = method.sample.points, is_among_samples(method, known)
    unrun = np.flatnonzero(rows_among(samples, known.points) < 0)
    if plateaus(method, known).any():
        return unrun[: PLATEAU_RUNS - near.sum()]
    tried = known.points[near | ~known.worked]
    found = method.estimate(known)
    return unrun[rows_for_ends(found.fit, found.emulated, tried, samples[unrun], long_tails=True)]


def choose_runs(
    fit: ProjectionFit, points: Matrix, allowed: Mask, n: int, precision: float = 1.0
) -> Indices:
    """Those that the ends of the intervals lack, and then those that most reduce the error."""
    found, data = fit.emulate(points, np.random.default_rng(n)), fit.outputs.gp.data
    rows = np.flatnonzero(allowed)
    rows = rows[rows_for_ends(fit, found, data.points[data.remoteness == 0], points[rows])]
    rest = allowed & ~np.isin(np.arange(len(points)), rows)
    return (
        rows
        if len(rows) >= n
        else np.append(rows, least_error(fit, found, points, rest, n - len(rows), precision))
    )


def rows_for_ends(
    fit: Fit, found: SampleOutputs, tried: Matrix, candidates: Matrix, long_tails: bool = False
) -> Indices:
    """A few candidates that between them lie beyond every end of an interval that no run does.

    A smooth emulator carries a trend through a limit, such as a capacity, that no run has met.
    """
    assert isinstance(fit, ProjectionFit) and isinstance(found, Projected)
    if not (len(tried) and len(candidates)):
        return np.zeros(0, int)
    is_flat = [is_constant(p.values, p.size) | errors.is_faint for p, errors in found.judged]
    every = found.points, tried, candidates
    samples, tried, candidates = (fit.values(points)[:, ~np.hstack(is_flat)] for points in every)
    return rows_beyond(samples, tried, candidates, long_tails)


def rows_beyond(
    samples: Matrix, tried: Matrix, candidates: Matrix, long_tails: bool = False
) -> Indices:
    """A few candidates that cover each side of each column's interval that `tried` does not."""
    low, high = np.quantile(samples, QUANTILES, axis=0)
    if long_tails:
        low, high = -_far_end(-samples, -tried, -low), _far_end(samples, tried, high)
    return covering_rows(*(np.hstack([each <= low, each >= high]) for each in (candidates, tried)))


def _far_end(samples: Matrix, tried: Matrix, end: Vector) -> Vector:
    """The value that a run must reach: the interval's upper end, or more if the tail is long.

    A few samples beyond every run can carry the mean and the sd. The emulator only guesses at
    those, and a wrong guess inflates the very sd against which its error is judged.
    """
    reached = np.maximum(tried.max(axis=0), end)
    excess = np.maximum(samples - reached, 0)
    is_long = np.sqrt(np.square(excess).mean(axis=0)) > MAX_TRUSTED_SD * samples.std(axis=0)
    return np.where(is_long, reached + FAR * excess.max(axis=0), end)
