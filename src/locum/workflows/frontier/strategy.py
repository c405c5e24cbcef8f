"""Rounds of runs until the regret is within the tolerance, and real runs have confirmed that."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import cycle, islice

import numpy as np
from numpy.random import Generator

from locum.decision.regret import OutputLimit
from locum.emulators.gp.integrated import IntegratedProcess, keys_of
from locum.emulators.threads import one_thread
from locum.problem.arrays import Indices, Mask, Matrix
from locum.problem.runs import Runs
from locum.workflows.frontier.acquisition import candidate_rows, pick_runs
from locum.workflows.frontier.choice import StrategyChoice, choose, sure_to_meet
from locum.workflows.frontier.confirmation import (
    ADJACENT_DRAWS,
    DRAWS,
    Confirmation,
    rivals,
    untried_neighbours,
)
from locum.workflows.frontier.fit import fit_runs
from locum.workflows.frontier.problem import Draw, FrontierProblem, StrategyRuns
from locum.workflows.frontier.state import FrontierState
from locum.workflows.frontier.survey import Survey, survey
from locum.workflows.sample_emulation.sizing import NOISE_FREE, next_round
from locum.workflows.size_advice import MIN_NOISE_SHARE
from locum.workflows.strategy import CONVERGED, Notes, Propose, Stop, Wait

USUAL_BUDGET = 500  # for each willingness to pay after the first, it grows by half of this
# Runs at each new draw. The first tells only that draw's level, so fewer would waste runs, and
# more would leave too few draws to average over.
RUNS_PER_DRAW = 5
FIRST_RUNS, FIRST_RUNS_PER_INPUT = 48, 3
TAIL = 0.02  # of each parameter: the share that the 35 draws of a search miss half the time
FAR_SHARE = 0.25  # of the variance, beyond the draw in a long tail: half of the least that it holds
ROUND_RUNS, ROUND_GROWTH = 20, 0.1  # a round has so many runs, or this share of all if that is more
MIN_ROUNDS = 3  # so that the error bars have been tested on two rounds of unseen runs
MIN_RUNS = 12  # that worked; with fewer there is no fit
OLD_DRAWS = 24  # at which a round may add runs; it bounds time
MAX_ADDITIONS = 2  # of a new winner to the confirming runs, before one of those is preferred
MAX_WIDENING = 3.0  # error bars that are further out than this are no guide, even when widened
# What a limit costs is learnt to so many tolerances, or this share of itself. Both are judgements:
# it is a figure to report, and no part of the choice.
LIMIT_TOLERANCES, LIMIT_SHARE = 3.0, 0.25
MAX_SIZE_GROWTH = 4.0  # in one round, since the need for individuals is itself uncertain


@dataclass(frozen=True)
class Assessment:
    """All that the runs so far say."""

    runs: StrategyRuns
    state: FrontierState
    found: Survey
    choices: list[StrategyChoice]
    # By the column of a willingness to pay and a limit: the choice without that limit.
    relaxed: dict[tuple[int, OutputLimit], StrategyChoice]
    confirmation: Confirmation

    @property
    def unsettled(self) -> list[StrategyChoice]:
        return [each for each in (*self.choices, *self.relaxed.values()) if not each.is_settled]

    @property
    def is_tested(self) -> bool:
        fit = self.found.fit
        if not (fit.sites.z.size or fit.problem.stochastic):  # then one run of each says it all
            rows = np.concatenate([each.contenders for each in self.choices])
            if np.isin(rows, self.found.row_of(fit.runs.strategies)).all():
                return True
        return bool(self.state.rounds >= MIN_ROUNDS and fit.widening.max() <= MAX_WIDENING)

    @property
    def is_confirmed(self) -> bool:
        own = self.confirmation
        return all(own.confirmed[x.winner] and not own.refutations(x) for x in self.choices)

    def noise_share(self) -> float:
        """Of the variance behind the expected regret: what far larger runs would remove."""
        shares, weights = [], []
        for own, process in enumerate(self.found.fit.processes):
            sites = replace(process.sites, noise=process.sites.noise / NOISE_FREE)
            exact = IntegratedProcess(process.covariance, sites, process.outputs)
            for each in self.unsettled or self.choices:
                rows = np.flatnonzero(each.doubts[:, own])
                now = self.found.belief(own, each.contenders[rows], None if own else each.winner)
                origin = now.origin and replace(now.origin, process=exact)
                left = replace(now, process=exact, origin=origin).variance
                shares += (1 - left / np.maximum(now.variance, 1e-300)).tolist()
                weights += (each.doubts[rows, own] / each.doubts.sum()).tolist()
        return float(np.average(shares, weights=weights)) if weights else 0.0


def has_enough_runs(runs: StrategyRuns, is_complete: bool) -> bool:
    """A tiny space with no uncertainty has a complete first design of very few runs."""
    return bool(runs.worked.sum() >= (np.clip(len(runs), 2, MIN_RUNS) if is_complete else MIN_RUNS))


def assess(problem: FrontierProblem, runs: StrategyRuns, state: FrontierState) -> Assessment:
    """The same runs and the state that this returns give the same assessment again."""
    fit, state = fit_runs(problem, runs.take(runs.worked), state)
    rng, space = np.random.default_rng([problem.seed, len(runs)]), problem.space
    leaders = np.reshape(state.leaders, (-1, len(space.names)))
    candidates = space.members
    if space.listed is None:
        added = [problem.reference[None], fit.runs.strategies, leaders, space.near(leaders, rng)]
        candidates = np.unique(np.vstack([*added, candidates]), axis=0)
    found = survey(fit, candidates, runs.failing()[1])
    tests, choices = Confirmation(found, state.confirming), []
    for column in range(len(problem.wtp)):
        choice = choose(found, column, problem.limits, rng)
        if state.additions >= MAX_ADDITIONS and not tests.confirmed[choice.winner]:
            among = tests.confirmed & sure_to_meet(found, problem.limits)
            kept = choose(found, column, problem.limits, rng, among) if among.any() else choice
            choice = kept if kept.is_settled else choice
        choices.append(replace(choice, tested=state.tested[column]) if state.confirming else choice)
    relaxed = {}
    for choice in (each for each in choices if each.is_allowed):
        for limit, others in zip(problem.limits, problem.relaxations, strict=True):
            own = choose(found, choice.column, others, rng)
            enough = max(
                LIMIT_TOLERANCES * choice.tolerance, LIMIT_SHARE * (own.gain - choice.gain)
            )
            relaxed[choice.column, limit] = replace(own, tolerance=enough)
    return Assessment(runs, state, found, choices, relaxed, tests)


@dataclass(frozen=True)
class RegretSearch:
    problem: FrontierProblem

    def step(
        self, runs: Runs, pending: Runs, notes: Notes, n: int, rng: Generator
    ) -> Propose | Wait | Stop:
        if len(pending):
            return Wait()
        state, known = FrontierState.of(notes), self.problem.read(runs)
        if not state.rounds:
            return self._first_design(known, rng)
        if not has_enough_runs(known, True) or known.are_alike:
            return Stop(CONVERGED, notes)
        with one_thread():
            now = assess(self.problem, known, state)
            move = self._next(now, n, rng)
        return move or Stop(CONVERGED, now.state.notes())

    def _next(self, now: Assessment, n: int, rng: Generator) -> Propose | None:
        if now.is_tested and now.choices[0].is_impossible:
            return None
        state = now.state
        if now.is_tested and not now.unsettled:
            if now.is_confirmed:
                return None
            # With few values of the parameters, the runs that confirm it may have been made.
            if len((move := self._confirm(now)).points) or not state.confirming:
                return move
            state = replace(state, confirming=[], additions=0)  # they refuted it, or failed
        move = self._round(now, state, n, rng)
        return move if len(move.points) else None

    def _first_design(self, known: StrategyRuns, rng: Generator) -> Propose:
        """Strategies that lie far apart, and the reference at a few of their draws."""
        problem, members = self.problem, self.problem.space.members
        x = problem.features(members)
        count = max(FIRST_RUNS, FIRST_RUNS_PER_INPUT * (x.shape[1] + len(problem.moments)))
        draws, state = self._first_draws(-(-count // RUNS_PER_DRAW))
        rows = np.resize(
            _spread_out(x, RUNS_PER_DRAW * len(draws), rng), RUNS_PER_DRAW * len(draws)
        )
        strategies = np.vstack([members[rows], [problem.reference] * 3])
        at = [*(draw for draw in draws for _ in range(RUNS_PER_DRAW)), *draws[:3]]
        return self._propose(strategies, at, known, state, "")

    def _round(self, now: Assessment, state: FrontierState, n: int, rng: Generator) -> Propose:
        problem, found = self.problem, now.found
        count = max(ROUND_RUNS, round(ROUND_GROWTH * len(now.runs)), n)
        choices = now.unsettled or now.choices
        if (size := self._size(now, count)) != state.size:
            state = replace(state, size=size, draws=[], confirming=[], additions=0)
        blank = np.zeros((len(state.draws), 0))
        worked = np.isin(problem.planned(blank, state.draws).draws, found.fit.runs.draws)
        old = [state.draws[k] for k in rng.permutation(np.flatnonzero(worked))[:OLD_DRAWS]]
        new, state = self._fresh(state, count // RUNS_PER_DRAW)
        # The winners open each new draw, so that the other runs there have one to differ from.
        openers = [choices[k % len(choices)].winner for k in range(len(new))]
        others = [*found.row_of(problem.reference[None]), *(x.winner for x in now.choices)]
        rows = np.union1d(candidate_rows(choices, rng), others)
        pool, draws = np.repeat(rows, len(new + old)), (new + old) * len(rows)
        plan = problem.planned(np.repeat(_members(found, rows, rng), len(new + old), 0), draws)
        free = _are_new(plan, now.runs)
        wanted = [*enumerate(openers), *((k % len(new), row) for k, row in enumerate(others))]
        forced = np.unique([np.searchsorted(pool, row) + k for k, row in wanted])
        sites = problem.sites(found.x[pool], found.remoteness[pool], plan)
        picks = pick_runs(found, choices, sites, free, forced[free[forced]], count)
        again = now.runs.failing()[0]
        strategies = np.vstack([plan.strategies[picks], again])
        at = [*(draws[k] for k in picks), *islice(cycle(new), len(again))]
        return self._after(now, strategies, at, replace(state, draws=[*state.draws, *new]))

    def _confirm(self, now: Assessment) -> Propose:
        state, found = now.state, now.found
        rows = [each.winner for each in now.choices]
        if state.confirming:
            state = replace(state, additions=state.additions + 1)
        else:
            draws, state = self._fresh(state, DRAWS, now.runs)
            count = 2 if len(rows) + len(now.relaxed) == 1 else 1
            rows += [row for each in now.choices for row in rivals(found, each, count)]
            bounds = [each.regret.bound for each in now.choices]
            state = replace(state, confirming=draws, tested=bounds)
            rows += [each.winner for each in now.relaxed.values()]
            rows += found.row_of(self.problem.reference[None]).tolist()
        done = Confirmation(found, state.confirming).confirmed
        rows = [row for row in dict.fromkeys(rows) if not done[row]]
        strategies = np.repeat(found.strategies[rows], len(state.confirming), axis=0)
        beside, few = untried_neighbours(found, now.choices), state.confirming[:ADJACENT_DRAWS]
        strategies = np.vstack([strategies, np.repeat(beside, len(few), axis=0)])
        return self._after(now, strategies, state.confirming * len(rows) + few * len(beside), state)

    def _size(self, now: Assessment, count: int) -> float:
        """Runs grow only while noise is most of the error, and other runs would not do as well."""
        own, size = self.problem.space.domain.individuals, now.state.size
        excess = max(each.excess for each in now.unsettled or now.choices)
        if own is None or excess <= 1 or now.noise_share() < MIN_NOISE_SHARE:
            return float(own.allowed(size)) if own else size
        sizes = now.found.fit.runs.sizes
        return next_round(own, sizes, excess, count, size, MAX_SIZE_GROWTH * size, count).size

    def _fresh(
        self, state: FrontierState, count: int, known: StrategyRuns | None = None
    ) -> tuple[list[Draw], FrontierState]:
        """The next rows of the sample, but for any at which `known` runs were made.

        Where the parameters take few values, no row can be new, and none is passed over.
        """
        keys = keys_of(self.problem.sample.points)
        rows = state.drawn + np.arange(count + len(known or ()))
        if known is not None and len(np.unique(keys)) > len(keys) / 2:
            rows = rows[~np.isin(keys[rows % len(keys)], keys_of(known.parameters))]
        draws = [(int(row), state.size) for row in rows[:count]]
        return draws, replace(state, drawn=draws[-1][0] + 1)

    def _first_draws(self, count: int) -> tuple[list[Draw], FrontierState]:
        """Half are ordinary. The rest reach the tails, and every value of a category."""
        sample, own = self.problem.sample, self.problem.space
        size = float(own.domain.individuals.pilot) if own.domain.individuals else 0.0
        rows = np.arange(count - count // 2)
        if own.parameters.names:
            rows = np.r_[rows, sample.rows_for_tails(sample.points[rows], TAIL)[: count // 2]]
        rare = own.parameters.discrete.rows_for_values(sample.points, sample.points[rows], 1)
        drawn = count - len(rows) + (count - count // 2)
        rows = np.union1d(np.r_[rows, rare, _rows_for_long_tails(self.problem)], np.arange(drawn))
        draws = [(int(row), size) for row in rows]
        return draws, FrontierState(drawn=drawn, size=size, draws=draws)

    def _after(
        self, now: Assessment, strategies: Matrix, draws: Sequence[Draw], state: FrontierState
    ) -> Propose:
        winners = {each.winner for each in (*now.choices, *now.relaxed.values())}
        leaders = now.found.strategies[sorted(winners)].tolist()
        state = replace(state, leaders=leaders, history=[*state.history, *history_rows(now)])
        worst = max(now.choices, key=lambda each: each.excess)
        news = f"Regret at most {worst.bound:.3g}, of {worst.tolerance:.3g} tolerated."
        news = news if worst.is_allowed else "No strategy is yet sure to meet the limits."
        return self._propose(strategies, draws, now.runs, state, news)

    def _propose(
        self,
        strategies: Matrix,
        draws: Sequence[Draw],
        known: StrategyRuns,
        state: FrontierState,
        news: str,
    ) -> Propose:
        plan = self.problem.planned(strategies, draws)
        # An earlier search may have made the first design. It is then asked for at no cost.
        plan = plan.take(_are_new(plan, known if state.rounds else known.take(np.zeros(0, int))))
        seeds = plan.seeds.astype(int).tolist() if plan.seeds.any() else ()
        notes = replace(state, rounds=state.rounds + 1).notes()
        sizes = plan.sizes if state.size else None
        return Propose(np.hstack([plan.parameters, plan.strategies]), notes, news, seeds, sizes)


def history_rows(now: Assessment) -> list[list[float | None]]:
    wtp = now.found.fit.problem.wtp
    return [
        [len(now.runs), wtp[x.column], x.bound if x.is_allowed else None, x.tolerance, x.gain]
        for x in now.choices
    ]


def _are_new(plan: StrategyRuns, known: StrategyRuns) -> Mask:
    """Which planned runs repeat neither an earlier one of the plan nor one that has been made."""
    both = [np.column_stack([keys_of(each.strategies), each.draws]) for each in (known, plan)]
    first = np.unique(np.vstack(both), axis=0, return_index=True)[1]
    return np.isin(len(known) + np.arange(len(plan)), first)


def _members(found: Survey, rows: Indices, rng: Generator) -> Matrix:
    """Any strategy of each programme, so that the runs go on testing that they are the same."""
    return found.candidates[[rng.choice(np.flatnonzero(found.programmes == row)) for row in rows]]


def _rows_for_long_tails(problem: FrontierProblem) -> Indices:
    """For each parameter whose outer TAIL holds most of its variance, a sample far out in that.

    The mean of a quadratic rests on that variance, and would otherwise be an extrapolation.
    """
    sample, rows = problem.sample, []
    for column in np.flatnonzero(~problem.space.parameters.discrete.mask):
        squares = (sample.points[:, column] - sample.centre[column]) ** 2
        order = np.argsort(-squares)
        beyond = np.cumsum(squares[order])
        if beyond[int(TAIL * len(order))] > beyond[-1] / 2:
            rows.append(order[np.searchsorted(beyond, FAR_SHARE * beyond[-1])])
    return np.array(rows, int)


def _spread_out(x: Matrix, count: int, rng: Generator) -> Indices:
    """Rows that are each the furthest from those before, among a few taken at random.

    The furthest of all would lie on the edges alone.
    """
    rows = [int(rng.integers(len(x)))]
    while len(rows) < min(count, len(x)):
        tried = np.setdiff1d(rng.permutation(len(x))[: max(16, 2 * count * (len(x) < 500))], rows)
        tried = tried if len(tried) else np.setdiff1d(np.arange(len(x)), rows)
        gaps = ((x[tried, None] - x[rows]) ** 2).sum(axis=2).min(axis=1)
        rows.append(int(tried[gaps.argmax()]))
    return np.array(rows)
