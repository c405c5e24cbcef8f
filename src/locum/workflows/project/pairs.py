"""A scenario's outputs and their differences from the base case, from pairs of runs.

A difference can be far smaller than the errors of two separate emulators, and is often exactly
zero. So the scenario repeats runs of the base case, with their seeds and sizes, and what is
emulated is a function g of each pair. For each output it is the one of these that varies least:

    f₁ = f₀ + g     the difference
    f₁ = f₀ + f₀ g  the relative difference, if f₀ is positive and has no noise
    f₁ = g          the scenario's own value

The errors of the emulators of f₀ and of g are both carried into every figure.
"""

from dataclasses import dataclass, replace
from functools import cached_property, partial
from zlib import crc32

import numpy as np
from numpy.random import Generator

from locum.emulators.threads import one_thread
from locum.problem.arrays import Array, Indices, Mask, Matrix
from locum.problem.individuals import round_size
from locum.problem.natural_range import NaturalRange
from locum.problem.prior import Prior
from locum.problem.runs import Runs
from locum.problem.space import Domain
from locum.workflows.design import rows_among
from locum.workflows.driver import Outcome
from locum.workflows.project.estimands import Projected, Projection, ProjectionFit, least_error
from locum.workflows.project.fit import OutputsFit, fit_outputs, within_ranges
from locum.workflows.project.outputs import ChosenOutputs
from locum.workflows.project.paths import Paths, largest
from locum.workflows.project.strategy import (
    MIN_RUNS,
    TAIL,
    Project,
    rows_beyond,
    rows_for_ends,
    rows_of,
    seeds_of,
)
from locum.workflows.repeats import differing, rows_to_repeat
from locum.workflows.sample_emulation.estimands import SampleRuns, excess_of, points_of
from locum.workflows.sample_emulation.fit import training_runs
from locum.workflows.sample_emulation.pairing import Pairing
from locum.workflows.sample_emulation.sample import ParameterSample
from locum.workflows.sample_emulation.sizing import next_round, typical_size, worth_repeating
from locum.workflows.sample_emulation.strategy import (
    AIM,
    CANDIDATES,
    FIRST_RUNS,
    MIN_BATCH_SHARE,
    Exploration,
    SampleEmulation,
    SampleEstimate,
)
from locum.workflows.strategy import BUDGET, CONVERGED, Notes, Propose, Stop, Wait

# More runs of the base case are asked for by this share of those that it has, since each such
# round fits every emulator again.
GROWTH = 0.25


@dataclass(frozen=True)
class ProjectedBase:
    """What a scenario learns from."""

    projection: Projection
    fit: ProjectionFit
    sample: ParameterSample
    live: list[int]  # the columns that `fit` takes
    runs: SampleRuns  # those among the samples that worked, with every column

    @classmethod
    def of(cls, project: Project, outcome: Outcome) -> "ProjectedBase | None":
        """None if it has too few runs for an emulator."""
        if (chosen := project.chosen(outcome.runs)) is None:
            return None
        method, projection = (
            project.method(chosen.names, outcome.notes),
            project.projection(chosen.names),
        )
        if (known := method.read(outcome.runs)).worked.sum() < FIRST_RUNS:
            return None
        with one_thread():
            fit = method.estimate(known).fit
        assert isinstance(fit, ProjectionFit)
        runs, live = projection.read(outcome.runs, project.domain), project.live(outcome.notes)
        is_near = method.is_typical(replace(runs, points=runs.points[:, live]))
        return cls(projection, fit, project.sample, live, runs.take(is_near))


@dataclass(frozen=True)
class RunOnce:
    """The strategy for the runs of the base case that scenarios want."""

    points: Matrix
    size: float = 0.0  # of each, if locum chooses it

    def step(
        self, runs: Runs, pending: Runs, notes: Notes, n: int, rng: Generator
    ) -> Propose | Wait | Stop:
        if len(pending):
            return Wait()
        if notes:
            return Stop(CONVERGED, notes)
        sizes = np.full(len(self.points), self.size) if self.size else None
        return Propose(self.points, {"proposed": True}, sizes=sizes)


@dataclass(frozen=True)
class PairsFit(ProjectionFit):
    """`outputs` emulates g. Its points start with the inputs that `base` takes."""

    base: OutputsFit
    columns: Indices  # of the outputs, among those of `base`
    is_relative: Mask
    is_own: Mask
    ranges: list[NaturalRange]

    def emulate(self, points: Matrix, rng: Generator) -> Projected:
        every, g = self.base.paths(self._of_base(points), rng), self.outputs.paths(points, rng)
        base = every.take(self.columns)

        def draws(output: int, rows: Indices) -> Matrix:
            return self._joined(base.draws(output, rows), g.draws(output, rows), output)

        noise = np.where(self.is_own, g.noise, base.noise)
        own = Paths(self._joined(base.values, g.values), draws, g.size, noise)
        own = within_ranges(own, self.ranges)
        difference = own.minus(base)
        noise = np.where(self.is_own, difference.noise, g.noise)
        return Projected.of(points, own, replace(difference, noise=noise))

    def values(self, points: Matrix) -> Matrix:
        base = self._base_values(points)
        own = self._joined(base, self.outputs.values(points))
        return np.hstack([own, own - base])

    def slopes(self, points: Matrix, outputs: Indices) -> Matrix:
        factors = np.where(self.is_relative, self._base_values(points), 1)
        return self.outputs.slopes(points, outputs) * factors.T[outputs]

    def _joined(self, base: Array, g: Array, which: int | slice = slice(None)) -> Array:
        return base * ~self.is_own[which] + g * np.where(self.is_relative[which], base, 1)

    def _base_values(self, points: Matrix) -> Matrix:
        return self.base.values(self._of_base(points))[:, self.columns]

    def _of_base(self, points: Matrix) -> Matrix:
        return points[:, : self.base.gp.data.points.shape[1]]


def can_pair(pairing: Pairing, base: ParameterSample, own: ParameterSample, seed: int) -> bool:
    """Not with a posterior of its own, nor where constraints have broken up some of the pairs."""
    moved = pairing.moved(base.points, seed, base.blocks)
    return pairing.own_posterior is None and np.array_equal(own.points, moved)


@dataclass(frozen=True)
class PairedScenario:
    """The strategy for a scenario.

    If the base case has too few runs to repeat, it stops, and its notes name the samples that are
    `wanted` there, and their `size` if locum chooses it.
    """

    alone: Project  # the scenario as it would be projected on its own
    pairing: Pairing
    base: ProjectedBase
    seed: int
    repeats: int | None  # so many pairs that agree show that it changes nothing; None if none can

    def chosen(self, runs: Runs) -> ChosenOutputs:
        return self.alone.chosen(runs) or ChosenOutputs(self.base.projection.names)

    def method(self, names: tuple[str, ...]) -> SampleEmulation:
        """For its estimate and its checks. It varies the base case's inputs, and any new ones."""
        base, own, alone = self.pairing.base, self.pairing.domain, self.alone
        live = {base.names[k] for k in self.base.live}
        fresh = np.array(own.names)[self.pairing.is_fresh]
        parameters = [each for each in base.prior.parameters if each.names[0] in live]
        parameters += [
            replace(each, names=tuple(f"the scenario's {name}" for name in each.names))
            for each in own.prior.parameters
            if each.names[0] in fresh
        ]
        return SampleEmulation(
            Domain(Prior(tuple(parameters)), (), own.held),
            ParameterSample(self._inputs(self.base.sample.points, alone.sample.points), 0),
            _Differences(names, alone.stochastic, alone.targets, alone.patterns.arms, self),
            alone.stochastic,
            alone.budget,
            calls_per_point=alone.calls_per_point,
            sharers=alone.cases,
            fitter=partial(_fit_pairs, self.base),
            exploration=Exploration(MIN_RUNS, MIN_RUNS, TAIL, corners=False),
        )

    def paired(self, runs: Runs, projection: Projection) -> tuple[SampleRuns, Mask]:
        """The pairs, with the scenario's outputs first; and the base case's runs that lack one."""
        own, pool = Projection.read(projection, runs, self.pairing.domain), self.base.runs
        both = self._moved, pool.chance, own.points, own.chance
        rows = rows_of(*both, self.alone.stochastic)
        own, pool = own.take(rows[rows >= 0]), pool.take(rows >= 0)
        outputs = np.hstack([own.outputs, pool.outputs[:, _columns(projection, self.base)]])
        # The latest are held out, whichever job asked for them.
        order = rows[rows >= 0].astype(float)
        pairs = replace(own, points=self._inputs(pool.points, own.points), outputs=outputs)
        is_free = (rows < 0) & self.pairing.domain.feasible(self._moved)
        if (individuals := self.pairing.domain.individuals) and self.base.runs.sizes is not None:
            is_free &= worth_repeating(individuals, self.base.runs.sizes, self._typical_size)
        return replace(pairs, steps=order), is_free

    def run_ids(self, runs: Runs) -> frozenset[int]:
        """Those of its pairs. One run may serve many pairs, or be the base case's own."""
        domain, pool = self.pairing.domain, self.base.runs
        sizes = domain.individuals.of(runs) if domain.individuals else np.zeros(len(runs))
        own = points_of(runs, domain), np.column_stack([runs.seeds, sizes])
        is_paired = rows_of(*own, self._moved, pool.chance, self.alone.stochastic) >= 0
        return frozenset(runs.ids[is_paired & domain.at_held_values(runs)].tolist())

    def telling(self, pairs: SampleRuns) -> SampleRuns:
        """Without the pairs whose two runs have the same inputs, which show no difference."""
        base = self.base.runs.points
        alike = self._inputs(base, self._moved)[self._are_unmoved(base, self._moved)]
        return pairs.take(rows_among(pairs.points, alike) < 0) if len(alike) else pairs

    def lacking(self, pairs: SampleRuns) -> int:
        """How many more pairs its first design needs."""
        return min(MIN_RUNS, len(self._moved_samples)) - int(self.telling(pairs).worked.sum())

    def changes_nothing(self, pairs: SampleRuns) -> bool:
        pairs = self.telling(pairs)
        if self.repeats is None or len(pairs) < self.repeats or not pairs.worked.all():
            return False
        own, base = np.hsplit(pairs.outputs, 2)
        return not (len(pairs) and differing(own, base, base).any())

    def step(
        self, runs: Runs, pending: Runs, notes: Notes, n: int, rng: Generator
    ) -> Propose | Wait | Stop:
        if len(pending):
            return Wait()
        method = self.method(self.chosen(runs).names)
        assert isinstance(method.estimands, Projection)
        known, (_, is_free) = method.read(runs), self.paired(runs, method.estimands)
        if self.changes_nothing(known):
            return Stop(CONVERGED, notes)
        free, samples = np.flatnonzero(is_free), method.sample.points
        candidates = self._inputs(self.base.runs.points, self._moved)[free]
        if self.lacking(known) > 0:
            return self._first_design(known, free, candidates, notes, rng)
        if len(wanted := method.sample.rows_for_tails(known.points, TAIL)):
            picks = rows_beyond(samples, known.points, candidates)
            return self._move(free[picks], wanted, notes, rng)
        n = max(n // self.alone.calls_per_point, 1)
        n = n if self.alone.batch else max(n, int(MIN_BATCH_SHARE[method.stochastic] * len(known)))
        with one_thread():
            found = method.estimate(known)
            errors = [bound.value for bound in found.bounds]
            notes = {"history": [*notes.get("history", ()), [known.calls.sum(), *errors]]}
            if found.is_validated and all(b.is_within(AIM[found.fit.noisy]) for b in found.bounds):
                ends = partial(rows_for_ends, found.fit, found.emulated, known.points)
                if not len(wanted := ends(samples, long_tails=True)):
                    return Stop(CONVERGED, notes)
                return self._move(free[ends(candidates, long_tails=True)], wanted, notes, rng)
            return self._refine(found, known, free, candidates, n, notes, rng)

    def _first_design(
        self, known: SampleRuns, free: Indices, candidates: Matrix, notes: Notes, rng: Generator
    ) -> Propose | Stop:
        """A few pairs come first, if they may show that the scenario changes nothing."""
        tried = self.telling(known)
        if not tried.worked.any() and len(tried) >= FIRST_RUNS:
            return Stop(BUDGET, notes)
        untested = (self.repeats or 0) - len(tried)
        count, outputs = untested if untested > 0 else self.lacking(known), self.base.runs.outputs
        picks = rows_to_repeat(candidates, outputs[free], None, count) if len(free) else free
        wanted, samples = np.zeros(0, int), self.base.sample.points
        if len(moved := self._moved_samples) < len(samples):  # so not any sample would do
            wanted = moved[rows_among(samples[moved], self.base.runs.points) < 0][:count]
        return self._move(free[picks], wanted, notes, rng)

    def _refine(
        self,
        found: SampleEstimate,
        known: SampleRuns,
        free: Indices,
        candidates: Matrix,
        n: int,
        notes: Notes,
        rng: Generator,
    ) -> Propose | Stop:
        """The repeats that would most reduce the error, or else the best samples to ask for."""
        assert isinstance(found.fit, ProjectionFit)
        samples = found.emulated.points
        rows = rng.permutation(len(samples))[:CANDIDATES]
        points, judged = (
            np.vstack([samples[rows], candidates]),
            found.fit.emulate(samples[rows], rng),
        )
        size = self._size(known, excess_of(found.bounds))
        precision = np.append(
            np.full(len(rows), size / known.usual or 1), self.base.runs.precision[free]
        )
        if len(free):
            is_repeat = np.arange(len(points)) >= len(rows)
            picks = least_error(found.fit, judged, points, is_repeat, n, precision) - len(rows)
            return self._move(free[picks], np.zeros(0, int), notes, rng)
        is_new = rows_among(points, known.points) < 0  # the base case runs no sample twice
        picks = least_error(found.fit, judged, points, is_new, max(n, self._growth), precision)
        return self._move(free, rows[picks], notes, rng, size)

    def _move(
        self, rows: Indices, wanted: Indices, notes: Notes, rng: Generator, size: float = 0.0
    ) -> Propose | Stop:
        """Repeat these runs of the base case. If there are none, ask for more."""
        if len(rows):
            theirs, progress = self.base.runs.take(rows), "Repeating runs of the base case."
            return Propose(
                self._moved[rows], notes, progress, seeds_of(theirs).tolist(), theirs.sizes
            )
        if not len(wanted):
            wanted = rng.permutation(len(self.base.sample.points))[: self._growth]
        sized = {"size": size} if (size := size or self._typical_size) else {}
        return Stop(CONVERGED, {**notes, "wanted": wanted.tolist(), **sized})

    def _size(self, pairs: SampleRuns, excess: float) -> float:
        """That of further runs of the base case. It is zero if locum does not choose the sizes."""
        if (own := self.pairing.domain.individuals) is None or pairs.sizes is None:
            return 0.0
        return next_round(own, pairs.sizes[pairs.worked], excess, least=self._typical_size).size

    @property
    def _typical_size(self) -> float:
        own, sizes = self.pairing.domain.individuals, self.base.runs.sizes
        return (
            float(own.allowed(round_size(typical_size(sizes))))
            if own and sizes is not None
            else 0.0
        )

    @property
    def _growth(self) -> int:
        return int(GROWTH * max(len(self.base.runs), MIN_RUNS))

    @cached_property
    def _moved(self) -> Matrix:
        """The scenario's point for each run of the base case, whatever other runs there are.

        The inputs that are drawn afresh are those of the run's own sample. If the run is no
        sample, its bytes pick one.
        """
        points, samples = self.base.runs.points, self.alone.sample.points
        picked = np.array([crc32(point.tobytes()) % len(samples) for point in points], int)
        own = rows_among(points, self.base.sample.points)
        rows, moved = np.where(own < 0, picked, own), self.pairing.moved(points, self.seed)
        return np.where(self.pairing.is_fresh, samples[rows], moved)

    @cached_property
    def _moved_samples(self) -> Indices:
        return np.flatnonzero(~self._are_unmoved(self.base.sample.points, self.alone.sample.points))

    def _are_unmoved(self, base: Matrix, own: Matrix) -> Mask:
        """A discrete input that is drawn afresh often has the base case's value again."""
        before, after = self.pairing.base.inputs(base), self.pairing.domain.inputs(own)
        is_same = np.all([before[name] == after[name] for name in before], axis=0)
        return np.asarray(is_same & self.pairing.is_fresh.any())

    def _inputs(self, base: Matrix, own: Matrix) -> Matrix:
        return np.hstack([base[:, self.base.live], own[:, self.pairing.is_fresh]])


@dataclass(frozen=True)
class _Differences(Projection):
    pairs: PairedScenario | None = None

    def read(self, runs: Runs, domain: Domain) -> SampleRuns:
        assert self.pairs is not None
        return self.pairs.paired(runs, self)[0]


def _fit_pairs(
    base: ProjectedBase,
    known: SampleRuns,
    sample: ParameterSample,
    of: Projection,
    stochastic: bool,
) -> PairsFit:
    known, _, noisy = training_runs(known, sample, of, stochastic or base.fit.noisy)
    own, before = np.hsplit(known.outputs, 2)
    columns, size = _columns(of, base), largest(np.vstack([own, before]))
    can_divide = (before > 0).all(axis=0) & (not noisy)
    ratio = (own - before) / np.where(can_divide, before, 1)
    unexplained = np.where(
        can_divide, (own - before * (1 + ratio.mean(axis=0))).std(axis=0), np.inf
    )
    form = np.argmin([(own - before).std(axis=0), unexplained, own.std(axis=0)], axis=0)
    is_relative, is_own = form == 1, form == 2
    g, unbounded = np.choose(form, [own - before, ratio, own]), [NaturalRange()] * len(form)
    rounded = np.where(is_relative, 1, size)
    fit, test = fit_outputs(
        known.points, g, np.zeros(len(g)), noisy, unbounded, rounded, known.sampling
    )
    # The test is shown as one of the difference, whatever was emulated.
    before = before[-len(test.observed) :]
    factors = np.where(is_relative, before, 1)
    observed, predicted = (x * factors - before * is_own for x in (test.observed, test.predicted))
    test = replace(test, observed=observed, predicted=predicted, sd=test.sd * factors)
    ranges = of.ranges(np.vstack(np.hsplit(known.outputs, 2)))
    forms = columns, is_relative, is_own, ranges
    return PairsFit(of.columns, replace(fit, size=size), test, noisy, base.fit.outputs, *forms)


def _columns(own: Projection, base: ProjectedBase) -> Indices:
    places = {name: k for k, name in enumerate(base.projection.columns)}
    return np.array([places[name] for name in own.columns], int)
