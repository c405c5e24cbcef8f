"""Choose a scenario's runs, until the corrected emulator is as accurate as a PSA's must be."""

from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
from numpy.random import Generator

from locum.decision.acquisition import error_weights
from locum.emulators.threads import one_thread
from locum.problem.arrays import Array, Indices, Mask, Matrix, Vector
from locum.problem.individuals import round_size
from locum.problem.runs import Runs
from locum.workflows.psa import TOLERATED, Psa
from locum.workflows.replicates import near_duplicates
from locum.workflows.sample_emulation.acquisition import SampleLookahead, best_rows
from locum.workflows.sample_emulation.estimands import (
    SampleOutputs,
    SampleRuns,
    excess_of,
    points_of,
    progress_of,
)
from locum.workflows.sample_emulation.sample import TAIL, ParameterSample
from locum.workflows.sample_emulation.sizing import next_round, typical_size, worth_repeating
from locum.workflows.sample_emulation.strategy import (
    FIRST_RUNS,
    JUDGED_SAMPLES,
    MIN_BATCH_SHARE,
    MIN_RUNS,
    SampleEmulation,
    SampleEstimate,
    SampleState,
)
from locum.workflows.scenarios.correction import Sites
from locum.workflows.scenarios.fit import BorrowedFit, Lender, borrow
from locum.workflows.seeds import LARGEST_SEED
from locum.workflows.strategy import BUDGET, CONVERGED, Notes, Propose, Stop, Wait

ALONE = "alone"  # in the notes: borrowing has not paid, and the scenario has an emulator of its own
# Runs reach this outermost share of each input and of each increment. A surprise in a smaller tail
# could not move an acceptability by more than is tolerated.
SCENARIO_TAIL = TOLERATED[False].ceac
# The base case's runs that must lie on either side of the middle of an input that has changed, if
# they alone are to serve: half of a first design.
MIN_RUNS_A_SIDE = FIRST_RUNS // 2
CANDIDATES, MAX_REPEATS = 800, 300  # samples, and runs of the base case, to choose from; for time
# Without noise, only so many repeats start a design. They show the difference alone, but samples
# reach the remaining tails in fewer runs, and lower the base case's error too.
FIRST_REPEATS = FIRST_RUNS // 2
MAX_BORROWED_RUNS = 1000  # the time of a correction grows as their cube, and is paid in each fold
PATHS_SEED = 0  # all scenarios share their error paths, as they share the base case's error


@dataclass(frozen=True)
class ScenarioEmulation:
    """A *repeat* is one of the base case's runs, with its seed and size, made again."""

    alone: SampleEmulation  # the scenario's analysis, were it to borrow nothing
    lender: Lender
    seed: int
    # Added to each sample's outputs before their error is judged, for a subgroup that is pooled.
    offset: Matrix | None = None
    keeps_paths: bool = True  # between uses; those of many scenarios would fill the memory
    _estimates: dict[bytes, SampleEstimate] = field(default_factory=dict, init=False)

    @property
    def is_noisy(self) -> bool:
        return self.alone.stochastic or self.lender.base.fit.noisy

    @cached_property
    def is_covered(self) -> bool:
        """Whether the base case's runs are runs of this scenario, and surround its samples."""
        if not self.lender.is_base_response:
            return False
        base, points = self.lender.base, self.lender.pairing.as_base(self.alone.sample.points)
        if not (changed := (points != base.sample.points).any(axis=0)).any():
            return True
        own, tried = ParameterSample(points[:, changed], 0), base.runs.points[:, changed]
        below = (tried < np.median(own.points, axis=0)).sum(axis=0)
        return bool(
            (np.minimum(below, len(tried) - below) >= MIN_RUNS_A_SIDE).all()
            and not own.unreached(tried, TAIL).any()
            and (base.sample.remoteness(points) > 0).mean() <= TAIL
        )

    def read(self, runs: Runs) -> SampleRuns:
        """The scenario's runs among its samples, but for those that the base case has used."""
        is_own = (runs.steps >= 0) | ~np.isin(runs.ids, self.lender.base.ids)
        known = self.alone.read(runs.take(is_own))
        return known.take(self.alone.is_typical(known) | ~known.worked)

    def tried(self, runs: Runs) -> SampleRuns:
        """As `read`, with the failures that earlier jobs met at its samples and repeats."""
        ours = {point.tobytes() for point in (*self.alone.sample.points, *self._all_repeats[0])}
        points = points_of(runs, self.alone.domain)
        is_ours = np.array([point.tobytes() in ours for point in points], bool)
        is_ours &= ~np.isin(runs.ids, self.lender.base.ids)
        return self.read(replace(runs, steps=np.where(is_ours, 0, runs.steps)))

    def unreached(self, known: SampleRuns) -> list[str]:
        """The inputs with a tail that no run has reached."""
        if self.is_covered:
            return []
        names = self.alone.domain.names
        missed = self._extremes.unreached(self._with_increments(known.points), SCENARIO_TAIL)
        return [name for name, is_missed in zip(names, missed, strict=False) if is_missed]

    def estimate(self, known: SampleRuns) -> SampleEstimate:
        """On every sample. The step that stops and the result see the same one."""
        if (found := self._estimates.get(key := known.points.tobytes())) is None:
            fit = self._fit(known, range(len(self.lender.priors)))
            rng = np.random.default_rng(PATHS_SEED)
            found = self._judged(fit, np.arange(len(self.alone.sample.points)), rng)
            self._estimates.clear()
            self._estimates.update({key: found} if self.keeps_paths else {})
        return found

    def is_settled(self, known: SampleRuns) -> bool:
        """Whether these runs, which may be none, are enough."""
        if not self.is_covered and (known.worked.sum() < FIRST_RUNS or self.unreached(known)):
            return False
        found = self.estimate(known)
        return found.is_accurate and found.is_validated

    def forget(self) -> None:
        """Free the memory of the error paths. They can be drawn again."""
        self._estimates.clear()

    def step(
        self, runs: Runs, pending: Runs, notes: Notes, n: int, rng: Generator
    ) -> Propose | Wait | Stop:
        if len(pending):
            return Wait()
        if notes.get(ALONE):
            move = self.alone.step(runs, pending, notes, n, rng)
            return (
                move if isinstance(move, Wait) else replace(move, notes=move.notes | {ALONE: True})
            )
        state, known = SampleState.of(notes), self.read(runs)
        rows = rng.permutation(len(self.alone.sample.points))[:JUDGED_SAMPLES]
        count, missing = max(n // self.alone.calls_per_point, 1), FIRST_RUNS - known.worked.sum()
        with one_thread():
            if not self.is_covered and len((first := self._first_design(known, runs, rng))[0]):
                return self._proposal(*first, notes)
            if missing > 0 and not self.is_covered:
                return Stop(BUDGET, notes)
            fit = self._fit(known, self.lender.base.fit.quantities.judged)
            found = self._judged(fit, rows, rng)
            has_chosen = bool(state.history)  # so that some runs lie where the decision is close
            state.history = [*state.history, [known.calls.sum(), *(b.value for b in found.bounds)]]
            if has_chosen and found.is_accurate and self.is_settled(known):
                return Stop(CONVERGED, state.stored())
            if self._is_better_alone(found, runs, rows, rng):
                return self.step(runs, pending, {ALONE: True}, n, rng)
            if not self.alone.batch:
                count = max(count, int(MIN_BATCH_SHARE[fit.noisy] * len(known)))
            candidates = rows[:CANDIDATES]
            fresh = _new_chance(len(candidates), self._size(known, excess_of(found.bounds)), rng)
            points, chance = self._choose(fit, runs, candidates, max(count, missing), fresh)
        if not len(points):
            return Stop(BUDGET, notes)
        return self._proposal(points, chance, state.stored(), progress_of(found.bounds))

    def _proposal(
        self, points: Matrix, chance: Matrix, notes: Notes, progress: str = ""
    ) -> Propose:
        sizes = chance[:, 1] if self.alone.domain.individuals else None
        return Propose(points, notes, progress, chance[:, 0].astype(int).tolist(), sizes)

    def _size(self, known: SampleRuns, excess: float = 0.0) -> float:
        """Of a run that is no repeat: the base case's typical size, or more if its own runs ask.

        It is zero if locum does not choose the sizes.
        """
        if (own := self.alone.domain.individuals) is None:
            return 0.0
        theirs = self.lender.base.runs.sizes
        least = own.usual if theirs is None else typical_size(theirs)
        if known.sizes is None or not excess or not known.worked.any():
            return float(own.allowed(round_size(least)))
        return next_round(own, known.sizes[known.worked], excess, least=least).size

    def _fit(self, known: SampleRuns, wanted: Iterable[int]) -> BorrowedFit:
        """Fewer runs than a first design can neither fit a correction nor test it."""
        known = known.take(known.worked & (known.worked.sum() >= FIRST_RUNS))
        return borrow(self.lender, known, self.is_noisy, wanted)

    def _judged(self, fit: BorrowedFit, rows: Indices, rng: Generator) -> SampleEstimate:
        emulated, estimands = fit.emulate(self.alone.sample.points[rows], rng), self.alone.estimands
        bounds = estimands.error_bounds(emulated, fit.noisy)
        if self.offset is not None:
            whole = replace(emulated, outputs=emulated.outputs + self.offset[rows])
            pairs = zip(bounds, estimands.error_bounds(whole, fit.noisy), strict=True)
            bounds = [max(pair, key=lambda bound: bound.value) for pair in pairs]
        return SampleEstimate(fit, emulated, bounds)

    def _is_better_alone(
        self, borrowed: SampleEstimate, runs: Runs, rows: Indices, rng: Generator
    ) -> bool:
        """Once the scenario has the runs for a PSA of its own, whether that has smaller errors."""
        count = len(borrowed.fit.observed)
        if count >= MAX_BORROWED_RUNS:
            return True
        if self.offset is not None or count < max(MIN_RUNS, self.alone.first_runs):
            return False
        own = self.alone.trial(self.alone.read(runs), self.alone.sample.points[rows], rng)
        worst = [excess_of(each.bounds) for each in (own, borrowed)]
        return own.is_validated and (worst[0] < worst[1] or not borrowed.is_validated)

    def _first_design(self, known: SampleRuns, runs: Runs, rng: Generator) -> tuple[Matrix, Matrix]:
        """What it still lacks: runs in every tail, and a least number. Repeats come first."""
        repeats, chance = self._repeats(runs)
        extremes, tried = self._extremes, self._with_increments(known.points)
        marked = self._with_increments(repeats)
        picks = extremes.rows_for_tails(tried, SCENARIO_TAIL, marked)
        picks = picks if self.is_noisy else picks[:FIRST_REPEATS]
        rows = extremes.rows_for_tails(np.vstack([tried, marked[picks]]), SCENARIO_TAIL)
        samples = extremes.points[:, : len(self.alone.domain.names)]
        missing = max(FIRST_RUNS - int(known.worked.sum()) - len(picks) - len(rows), 0)
        others = np.setdiff1d(np.arange(len(repeats)), picks)[:missing]
        unused = np.setdiff1d(np.flatnonzero(self._may_be_run(samples, runs)), rows)
        picks, rows = np.append(picks, others), np.append(rows, unused[: missing - len(others)])
        points = np.vstack([repeats[picks], samples[rows]])
        return points, np.vstack([chance[picks], _new_chance(len(rows), self._size(known), rng)])

    def _repeats(self, runs: Runs) -> tuple[Matrix, Matrix]:
        """The points, seeds and sizes of those yet to be made. The base response needs none."""
        points, chance = self._all_repeats
        if self.alone.stochastic and (used := self.read(runs).seeds) is not None:
            is_open = ~np.isin(chance[:, 0], used)
            points, chance = points[is_open], chance[is_open]
        rows = np.flatnonzero(self._may_be_run(points, runs))[:MAX_REPEATS]
        return points[rows], chance[rows]

    @cached_property
    def _all_repeats(self) -> tuple[Matrix, Matrix]:
        base, rng = self.lender.base.runs, np.random.default_rng(self.seed)
        assert base.seeds is not None
        points = self.lender.pairing.moved(base.points, self.seed)
        seeds = np.where(base.seeds > 0, base.seeds, _new_seeds(len(base), rng))  # a table has none
        usable = self.alone.domain.feasible(points) & (not self.lender.is_base_response)
        usable[near_duplicates(points)[0]] = False
        sizes = np.full(len(base), self._size(base))
        if (own := self.alone.domain.individuals) and base.sizes is not None:
            sizes = base.sizes
            usable &= worth_repeating(own, sizes, self._size(base))
        return points[usable], np.column_stack([seeds, sizes])[usable]

    def _may_be_run(self, points: Matrix, runs: Runs) -> Mask:
        known = self.alone.read(runs)
        if not known.worked.any():
            return np.full(len(points), not (known.steps >= 0).any())
        return self.alone.may_be_run(points, known)

    @cached_property
    def _extremes(self) -> ParameterSample:
        samples = self.alone.sample.points
        step = max(len(samples) // (2 * JUDGED_SAMPLES), 1)
        return ParameterSample(self._with_increments(samples[::step]), 0)

    def _with_increments(self, points: Matrix) -> Matrix:
        """With the base case's increments, since a cap or a threshold may act on those."""
        fit, theirs = self.lender.base.fit, self.lender.pairing.as_base(points)
        is_decision = isinstance(self.alone.estimands, Psa)
        emulators = [fit.emulators[k] for k in fit.quantities.judged if is_decision]
        return np.column_stack(
            [points, *(each.latent(theirs)[0] for each in emulators if each.group)]
        )

    def _choose(
        self, fit: BorrowedFit, runs: Runs, rows: Indices, n: int, fresh: Matrix
    ) -> tuple[Matrix, Matrix]:
        """The samples or repeats whose runs would most reduce the error in the figures."""
        samples, (repeats, chance) = self.alone.sample.points[rows], self._repeats(runs)
        points, count = np.vstack([samples, repeats]), len(samples)
        chance = np.vstack([fresh, chance])
        means, variances = np.zeros((2, len(points), len(self.lender.priors)))
        known: dict[int, tuple[Sites, Matrix]] = {}
        for k, correction in fit.corrections.items():
            sites = self.lender.sites(k, points, chance)
            means[:, k], variances[:, k], loadings = correction.predict(sites)
            known[k] = sites, loadings
        linear, quadratic = self._weights(fit, rows, means[:count], variances[:count].T)
        linear = np.pad(linear, [(0, 0), (0, 0), (0, len(repeats))])
        quadratic = np.pad(quadratic, [(0, 0), (0, len(repeats))])
        lookaheads = [
            SampleLookahead(
                each.covariance(*known[k], *known[k]),
                each.noise(known[k][0]),
                linear[:, k],
                quadratic[k],
            )
            for k, each in fit.corrections.items()
            if variances[:, k].any()
        ]
        picks = best_rows(lookaheads, self._may_be_run(points, runs), n)
        return points[picks], chance[picks]

    def _weights(
        self, fit: BorrowedFit, rows: Indices, means: Matrix, variances: Matrix
    ) -> tuple[Array, Matrix]:
        """As `choose_batch` takes them, for errors in natural units."""
        psa, ones = self.alone.estimands, np.ones(variances.shape)
        if not isinstance(psa, Psa):
            sd = means.std(axis=0)[:, None]
            return np.zeros((0, *ones.shape)), ones / np.where(sd > 0, sd, np.inf) ** 2
        outputs = fit.quantities.to_outputs(means) + (
            0 if self.offset is None else self.offset[rows]
        )
        samples = psa.samples(SampleOutputs(self.alone.sample.points[rows], outputs))
        routes, tolerated = fit.quantities.to_outputs(np.eye(len(ones))), psa.tolerated(fit.noisy)
        return error_weights(samples, routes, ones, variances, psa.wtp, psa.grid, tolerated)


def _new_seeds(n: int, rng: Generator) -> Vector:
    return rng.integers(1, LARGEST_SEED, n, endpoint=True)


def _new_chance(n: int, size: float, rng: Generator) -> Matrix:
    return np.column_stack([_new_seeds(n, rng), np.full(n, size)])
