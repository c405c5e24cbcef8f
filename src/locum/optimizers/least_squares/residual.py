"""The residual search: Gauss-Newton steps in a trust region, with restarts.

A run gives every target's residual, which says far more than its loss does. A *descent* goes from
one starting point to one minimum. After a few random probes, each of its iterations does this:

1. Fit a model of every residual around the descent's best trial (`jacobian.py`).
2. Resize the trust region by ρ, the actual over the predicted decrease of the last step.
3. Find the best step and its predicted decrease g (`gauss_newton.py`). Find also h ≥ g, the
   *expected decrease* if the slopes were known, from one draw of them.
4. If h has been negligible twice in a row, the descent has converged.
5. If g is a good share of h, take the step. Otherwise uncertainty about the slopes is what holds
   the search back, so run a *probe*: a small move in the least known directions.
   With noise, if many probes in a row find no step, they shorten; if h is zero, to a mere repeat.

The search ends as soon as the targets are met. Otherwise it starts descents from random points
until they keep ending at the same losses, and a last one polishes the best point.

Where it may choose the trials' sizes (`sizing.py`), they grow as h falls, and "one run" below
means one of the full size.
"""

from dataclasses import dataclass, field, replace

import numpy as np
from numpy.random import Generator
from scipy.spatial.distance import cdist

from locum.optimizers.least_squares.gauss_newton import GaussNewton
from locum.optimizers.least_squares.jacobian import ResidualModel, SlopeVariances, fit_residuals
from locum.optimizers.loss import CHI2
from locum.optimizers.search import Move, SearchProblem, State, Trials, targets_met
from locum.optimizers.sizing import NOISE_SHARE
from locum.problem.arrays import Indices, Matrix, Vector

# Lengths are shares of a parameter's range. None of these values is derived. They affect the
# number of runs, which benchmarks/optimize.py measures on development and held-out models.
FIRST_RADIUS, MAX_RADIUS, MIN_RADIUS = 0.3, 1.0, 1e-4  # a descent ends below the last
GROW_ABOVE, SHRINK_BELOW, SHRINKAGE = 0.6, 0.1, 0.7  # two limits on ρ, and the radius's factor
PROBE_SIZE = {False: 0.05, True: 0.3}  # by `noisy`: short keeps it linear, long rises above noise
INITIAL_PROBES = 3  # before the first fit; sparse slopes do not need one for each parameter
MIN_STEP_SHARE = 0.4  # of h, that g must reach; a higher one spends more runs on probes
STUCK_ROUNDS = 2  # of d + 2 noisy probes in a row, after which they shorten if no step gains
ROUNDING = 1e-9  # of the loss: an h below it is zero
START_PENALTY = 0.3  # p in the first descent: the share of the loss that it gives up to stay near
COLD_ROUNDS = 12  # of learning the slopes' variances afresh, outside a descent
RESTART_RANGE = (0.1, 0.9)  # leaves room for probes on both sides of a new start

# h is negligible below these shares of the loss. Descents are coarse while they only tell minima
# apart. One that is far above a known minimum ends once h is a small share of that gap.
COARSE_TOLERANCE, FINAL_TOLERANCE, GAP_TOLERANCE = 0.02, 2e-4, 0.1
STALLED_STEPS = 2  # in a row, since h rests on one random draw
SAME_MINIMUM_SHARE = 0.05  # of the loss, within which minima are one; above the coarse tolerance
# With noise, a descent goes on until the variance of the fitted residuals is under this share of
# one run's (about 20 runs' worth), and for χ² under this share of each target's own.
MAX_NOISE_SHARE, MAX_CHI2_NOISE = 0.05, 0.1
# With sizes, a descent before the last may leave this many times that variance. It need only tell
# minima apart, and those within half of one run's noise count as one.
COARSE_NOISE = 5.0
MIN_TRIALS_TO_SIZE = 10  # of a descent; with fewer, its estimate of the noise is mostly the prior's
MAX_GROWTH = 2.0  # of the size at a step, so that one poor fit does not buy a huge trial
# A trial has at least MAX_NOISE_SHARE of the individuals that its descent has used, so that a long
# descent speeds up; but no more than this many full sizes, as the noise is then not what holds it.
MAX_FULL_SIZES = 4.0


# The stored key of each field of the state. Ledgers hold these, so they must never change.
STORED_KEYS = {
    "since": "since",
    "radius": "radius",
    "centre": "centre",
    "tried": "tried",
    "predicted": "expected",
    "stalled": "quiet",
    "probes": "probes",
    "variances": "spread",
    "minima": "minima",
    "smoothed_best": "favourite",
    "polishing": "polishing",
    "adopted": "adopted",
    "size": "size",
    "full_size": "full_size",
    "individuals": "individuals",
}
OPTIONAL_KEYS = ("adopted", "size", "full_size", "individuals")  # stored only when they are used


@dataclass
class ResidualState:
    """The descent that is under way, and what the earlier ones found."""

    since: int = 0  # the first trial of this descent
    radius: float = FIRST_RADIUS
    centre: list[float] | None = None
    tried: list[float] | None = None  # where the last step led, until it has been judged
    predicted: float = 0.0  # g of that step
    stalled: int = 0  # iterations in a row at which h was negligible
    probes: int = 0  # in a row
    variances: list[list[list[float]]] | None = None  # the logs of `SlopeVariances`
    minima: list[float] = field(default_factory=list)  # the loss at the end of each descent
    smoothed_best: list[float] | None = None  # with noise: the trial whose fitted loss is least
    polishing: bool = False  # this descent is the last, from the best point
    adopted: list[int] = field(default_factory=list)  # earlier trials on which its steps landed
    size: float | None = None  # of its latest trials, once it has chosen one
    full_size: float | None = None  # by the latest fit at the best minimum
    individuals: float = 0.0  # in the trials whose size it chose

    @classmethod
    def read(cls, stored: State) -> "ResidualState":
        """The keys of other searches are ignored, so any search's state can be read."""
        return cls(**{name: stored[key] for name, key in STORED_KEYS.items() if key in stored})

    def stored(self) -> State:
        stored = {key: getattr(self, name) for name, key in STORED_KEYS.items()}
        return {key: value for key, value in stored.items() if key not in OPTIONAL_KEYS or value}

    def own_losses(self, trials: Trials) -> Vector:
        """Infinite for earlier descents' trials, which would draw this one to the same minimum."""
        own = np.arange(len(trials)) >= self.since
        own[self.adopted] = True
        return np.where(own, trials.losses, np.inf)


@dataclass(frozen=True)
class Residual:
    problem: SearchProblem

    def step(self, trials: Trials, state: State, n: int, rng: Generator) -> Move | None:
        return self._step(trials, ResidualState.read(state), n, rng)

    def _step(self, trials: Trials, state: ResidualState, n: int, rng: Generator) -> Move | None:
        problem = self.problem
        self._adopt(trials, state)
        rows = np.flatnonzero(np.isfinite(state.own_losses(trials)))
        if not len(rows):
            return Move(self._random_starts(n, rng), state.stored())
        if targets_met(problem, trials):
            return None
        row = int(rows[trials.losses[rows].argmin()])
        if (missing := INITIAL_PROBES + 1 - len(rows)) > 0:
            signs = rng.choice([-1.0, 1.0], (max(missing, n), len(problem.start)))
            shifts = signs * rng.uniform(0.3, 1, signs.shape) * PROBE_SIZE[problem.noisy]
            return Move(trials.points[row] + shifts, state.stored())
        if problem.noisy:
            row = self._smoothed_best(trials, state, rows, row)
        local = self._local_model(trials, state, row)
        step, gain = local.step()
        expected_decrease = max(local.expected_decrease(rng), gain)
        if not self._has_converged(state, local, expected_decrease):
            points = self._next(state, local, step, gain, expected_decrease, n, rng)
            if len(rows) >= MIN_TRIALS_TO_SIZE:
                self._choose_size(state, local, expected_decrease, len(points))
            return Move(points, state.stored(), state.size)
        return None if state.polishing else self._restart(trials, state, local, rng)

    def _choose_size(
        self, state: ResidualState, local: GaussNewton, expected_decrease: float, count: int
    ) -> None:
        if (sizing := self.problem.sizing) is None:
            return
        full = sizing.full(local.model.noise_variance)
        gap = self._gap(state, local)
        if state.polishing or gap <= 0:
            state.full_size = full
        share = sizing.share(self.problem.loss, max(expected_decrease, gap))
        wanted = full * (1 if state.polishing else share / COARSE_NOISE)
        wanted = max(wanted, min(MAX_NOISE_SHARE * state.individuals, MAX_FULL_SIZES * full))
        state.size = sizing.within(min(wanted, MAX_GROWTH * (state.size or sizing.reference)))
        state.individuals += count * state.size

    def _gap(self, state: ResidualState, local: GaussNewton) -> float:
        """How far this descent is above the least loss that is known."""
        gap, sizing = local.loss - min(state.minima, default=np.inf), self.problem.sizing
        return gap if sizing is None else max(gap, NOISE_SHARE * (local.loss - sizing.to_beat))

    def _run_noise(self, model: ResidualModel) -> Vector:
        """The variance of one run's residuals."""
        variance, sizing = model.noise_variance, self.problem.sizing
        if sizing is None:
            return variance
        return variance * sizing.reference / sizing.within(sizing.full(variance))

    def _adopt(self, trials: Trials, state: ResidualState) -> None:
        """Count an earlier descent's trial as this one's, if a step has landed on it and gained.

        That is usual at a corner of the ranges or constraints. The point is not run again, so the
        descent would otherwise never move there, and would take the same step for ever.
        """
        if state.since and state.tried is not None and not self.problem.noisy:
            row = trials.find(np.array(state.tried))
            if row is not None and trials.losses[row] < state.own_losses(trials).min():
                state.adopted = [*state.adopted, row]

    def _restart(
        self, trials: Trials, state: ResidualState, local: GaussNewton, rng: Generator
    ) -> Move | None:
        minima = [*state.minima, local.loss]
        after = ResidualState(len(trials), minima=minima, smoothed_best=state.smoothed_best)
        after.full_size = state.full_size
        if not self._has_restarted_enough(minima, local):
            return Move(self._random_starts(1, rng), after.stored())
        if (sizing := self.problem.sizing) and sizing.is_beaten(self.problem.loss, min(minima)):
            return None
        best = np.array(state.smoothed_best or trials.points[trials.losses.argmin()])
        after = replace(after, since=0, polishing=True, centre=best.tolist(), size=state.size)
        return Move(local.probes(best, 1, PROBE_SIZE[False], rng), after.stored(), after.size)

    def _fit(self, trials: Trials, state: ResidualState, row: int) -> ResidualModel:
        if state.variances is None:
            variances, rounds = SlopeVariances.first(self.problem), 3
        else:
            variances, rounds = SlopeVariances(*(np.exp(each) for each in state.variances)), 2
        trials = replace(trials, losses=state.own_losses(trials))
        model, variances = model_at(self.problem, trials, row, variances, rounds)
        logs = (np.log(np.maximum(each, 1e-40)) for each in (variances.shares, variances.ratios))
        state.variances = [each.round(1).tolist() for each in logs]
        return model

    def _smoothed_best(
        self, trials: Trials, state: ResidualState, rows: Indices, luckiest: int
    ) -> int:
        """The recent trial with the least fitted loss; the least observed loss is partly luck."""
        row = luckiest
        if state.centre is not None:
            row = int(rows[cdist([state.centre], trials.points[rows]).argmin()])
        model = self._fit(trials, state, row)
        rivals = np.r_[row, rows[-20:]]
        if state.tried is not None:  # in a large batch, the step comes before all of those
            rivals = np.r_[rivals, rows[cdist([state.tried], trials.points[rows]).argmin()]]
        losses = self.problem.loss(model.at(trials.points[rivals] - trials.points[row]))
        row = int(rivals[losses.argmin()])
        # The minima of coarse descents are partly luck, which the last one need not beat.
        is_last = state.polishing and self.problem.sizing is not None
        if is_last or losses.min() <= min(state.minima, default=np.inf):
            state.smoothed_best = trials.points[row].tolist()
        return row

    def _local_model(self, trials: Trials, state: ResidualState, row: int) -> GaussNewton:
        centre, model = trials.points[row], self._fit(trials, state, row)
        if state.tried is not None and state.centre is not None:
            ends = np.array([state.centre, state.tried])
            rows = cdist(ends, trials.points).argmin(axis=1)
            before, after = trials.losses[rows]
            if self.problem.noisy and np.isfinite(after):
                before, after = self.problem.loss(model.at(ends - centre))
            state.radius = self._resized(state, float(before - after) / state.predicted, ends)
        state.centre, state.tried = centre.tolist(), None
        failed = trials.points[~np.isfinite(trials.losses)] - centre
        start_penalty = 0.0 if state.minima else START_PENALTY
        return GaussNewton(self.problem, model, centre, state.radius, failed[-100:], start_penalty)

    def _resized(self, state: ResidualState, ratio: float, ends: Matrix) -> float:
        """The next radius, from ρ. With noise it stays wide enough for a step to show."""
        length = float(np.abs(ends[1] - ends[0]).max())
        if ratio > GROW_ABOVE:
            return min(max(state.radius, 2 * length), MAX_RADIUS)
        if ratio > SHRINK_BELOW:
            return state.radius
        shrunk = max(min(SHRINKAGE * state.radius, 2 * length), 0.3 * state.radius)
        return max(shrunk, PROBE_SIZE[True] / 3) if self.problem.noisy else shrunk

    def _has_converged(
        self, state: ResidualState, local: GaussNewton, expected_decrease: float
    ) -> bool:
        gap = self._gap(state, local)
        # The first descent to reach a minimum moves on early. The second refines it.
        again = gap > -SAME_MINIMUM_SHARE * local.loss
        if state.polishing:
            tolerance = FINAL_TOLERANCE * local.loss
        else:
            share = COARSE_TOLERANCE / 10 if again else COARSE_TOLERANCE
            tolerance = max(share * local.loss, GAP_TOLERANCE * gap)
        if self.problem.noisy:
            coarse = COARSE_NOISE if self.problem.sizing and not state.polishing else 1
            share = coarse * MAX_NOISE_SHARE
            noise = self.problem.loss(np.sqrt(share * self._run_noise(local.model)))
            if (loss := self.problem.loss).kind == CHI2:
                noise = np.minimum(noise, coarse * MAX_CHI2_NOISE * len(loss.groups))
            known = self.problem.loss(np.sqrt(local.model.level_variance)) <= max(noise, gap)
            tolerance = max(tolerance, float(noise)) if known else -np.inf
        state.stalled = state.stalled + 1 if expected_decrease <= tolerance else 0
        return state.stalled >= STALLED_STEPS or state.radius < MIN_RADIUS

    def _next(
        self,
        state: ResidualState,
        local: GaussNewton,
        step: Vector,
        gain: float,
        expected_decrease: float,
        n: int,
        rng: Generator,
    ) -> Matrix:
        """A step and n − 1 probes, or else n probes. With noise, a probe follows every step."""
        noisy, centre = self.problem.noisy, local.centre
        size = min(PROBE_SIZE[noisy], state.radius if noisy else state.radius / 3)
        probes = local.probes(centre + step * noisy, n, size, rng)
        # Probing in a row lowers the bar: on a rough model the slopes never become known.
        patience = 0.5 ** (state.probes / (len(centre) + 2))
        lost_in_noise = noisy and state.probes == 0
        if gain <= MIN_STEP_SHARE * patience * expected_decrease or gain <= 0 or lost_in_noise:
            state.probes += 1
            if not noisy and state.probes > len(centre) + 2:
                state.radius *= SHRINKAGE
            if noisy and gain <= 0 and state.probes > STUCK_ROUNDS * (len(centre) + 2):
                # Near a bound, probes of one length can all land on one point, which tells neither
                # the centre's residuals nor its slopes. At a corner, only the former are lacking.
                is_corner = expected_decrease <= ROUNDING * local.loss
                return centre + (probes - centre) * (0.0 if is_corner else rng.random((n, 1)))
            return probes
        probes[0] = self.problem.repair((centre + step)[None])[0]
        state.tried, state.predicted, state.probes = probes[0].tolist(), gain, 0
        return probes

    def _has_restarted_enough(self, minima: list[float], local: GaussNewton) -> bool:
        """Whether there have been twice as many descents as distinct minima.

        The more distinct minima there are, the likelier it is that one is unseen. A poor fit earns
        four more descents. A good one has a χ² within three sds of its mean, m + 3√(2m).
        """
        loss = self.problem.loss
        noise = float(loss(np.sqrt(self._run_noise(local.model)))) * self.problem.noisy
        if min(minima) <= noise / 2:
            return True
        ordered = np.sort(minima)
        distinct = 1 + int((np.diff(ordered) > SAME_MINIMUM_SHARE * ordered[1:] + noise / 2).sum())
        count = len(loss.groups)
        least = min(*minima, self.problem.sizing.to_beat if self.problem.sizing else np.inf)
        is_good = loss.kind == CHI2 and least < count + 3 * np.sqrt(2 * count)
        return len(minima) >= 2 * distinct + (0 if is_good else 4)

    def _random_starts(self, n: int, rng: Generator) -> Matrix:
        return rng.uniform(*RESTART_RANGE, (n, len(self.problem.start)))


def fitted_best(problem: SearchProblem, trials: Trials) -> tuple[int, float]:
    """The trial whose fitted loss is least, and that loss. The fit's own error counts in it.

    The first fit is around the luckiest trial, and the second around the best of the first.
    """
    row, worked = int(trials.losses.argmin()), np.isfinite(trials.losses)
    if worked.sum() <= INITIAL_PROBES:
        return row, float(trials.losses[row])
    variances = SlopeVariances.first(problem)
    for _ in range(2):
        model, variances = model_at(problem, trials, row, variances, COLD_ROUNDS // 2)
        fitted = model.at(model.offsets)
        best = problem.loss(fitted).argmin()
        distances = np.abs(trials.points - trials.points[row] - model.offsets[best]).sum(axis=1)
        row = int(np.where(worked, distances, np.inf).argmin())
    return row, float(problem.loss(np.sqrt(fitted[best] ** 2 + model.level_variance)))


def model_at(
    problem: SearchProblem, trials: Trials, row: int, variances: SlopeVariances, rounds: int
) -> tuple[ResidualModel, SlopeVariances]:
    """Fit the residuals to the trials nearest this one, in so many rounds of learning variances.

    The time is cubic in the trials, so there are few more than the slopes need. With noise, more
    are needed to average it out. With sizes, a crowd of small trials must not shut out the large
    ones or the latest.
    """
    size = trials.points.shape[1]
    most = max(150, 3 * size) if problem.noisy else min(4 * size + 10, int(1.3 * size) + 40)
    offsets = trials.points - trials.points[row]
    distances = np.where(np.isfinite(trials.losses), np.square(offsets).sum(axis=1), np.inf)
    sizes = None
    if problem.sizing is not None and trials.sizes is not None:
        sizes = trials.sizes / problem.sizing.reference
        distances /= sizes
        distances[np.flatnonzero(np.isfinite(distances))[-most // 2 :]] = -0.5
    distances[row] = -1
    rows = np.argsort(distances, kind="stable")[: min(most, np.isfinite(distances).sum())]
    sizes = None if sizes is None else sizes[rows]
    return fit_residuals(problem, offsets[rows], trials.residuals[rows], variances, rounds, sizes)
