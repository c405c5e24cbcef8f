"""The active method: run the model, refit, measure the emulator's error, and stop in time.

After a space-filling first design, an acquisition rule chooses the runs. Once emulator error is
near its target, the method explores any other plausible region and then makes validation runs. It
stops if these pass, the error still meets the target, and no plateau is left to probe.

A fit that meets a discontinuity makes the next one look for its cause (`emulators/gp/jumps.py`).
Where that is not enough, real runs correct the posterior (`weighting.py`).
"""

from dataclasses import dataclass, replace

import numpy as np
from numpy.random import Generator

from locum.designs.acquisition.batch import FailureProbability, choose, pick
from locum.designs.acquisition.lookahead import AcquisitionContext
from locum.designs.acquisition.variance import local_variance_rule
from locum.designs.space_filling import space_filling
from locum.emulators.threads import one_thread
from locum.problem.arrays import Matrix
from locum.problem.runs import Runs
from locum.workflows.calibrate.active.checks import (
    EDGE_RUNS,
    MAX_UNEXPLORED_SHARE,
    edge_points,
    passes_validation,
    unexplored,
    validation_count,
    validation_points,
)
from locum.workflows.calibrate.active.fit import ActiveFit, fit_and_sample
from locum.workflows.calibrate.active.probes import plateau_probes, wide_prior_search
from locum.workflows.calibrate.active.result import conclude_active
from locum.workflows.calibrate.active.state import (
    CHOSEN,
    EXPLORING,
    FIRST,
    PROBE,
    REPEAT,
    SEARCH,
    VALIDATION,
    WEIGHTING,
    ActiveState,
    predict_ahead,
)
from locum.workflows.calibrate.active.weighting import (
    MIN_EFFECTIVE_RUNS,
    Weighting,
    is_worth_weighting,
)
from locum.workflows.calibrate.checks import (
    TARGET_ERROR,
    counted_runs,
    min_runs,
    runs_to_fill_gap,
)
from locum.workflows.calibrate.problem import CalibrationProblem
from locum.workflows.calibrate.training_data import TrainingData, read_failures
from locum.workflows.replicates import NUDGE, near_duplicates
from locum.workflows.result import Result
from locum.workflows.strategy import BUDGET, CONVERGED, Notes, Propose, Say, Stop, Wait

# The target for emulator error with a stochastic model, in posterior sds. It is looser than
# TARGET_ERROR, since halving the error then takes four times the runs.
NOISY_TARGET_ERROR = 0.23
VALIDATION_MARGIN = 1.2  # validation starts at this multiple of the target, as its runs help too
MAX_ERROR_TO_VALIDATE = 1.5  # posterior sds: above this, a budget's last runs are wasted on that
# The first design has this many runs and one for each input, or twice that for a stochastic model.
# It is small because chosen runs teach more, but a second mode could hide between too few.
FIRST_RUNS, MIN_FIRST_RUNS = 8, 20
MAX_FIRST_DESIGNS = 3  # first designs spent looking for where a constant output starts to vary
# The default batch as a share of the runs so far. It bounds both the runs made beyond what was
# needed and the number of refits. Noise and unexplained jumps make progress slow.
BATCH_GROWTH, SLOW_BATCH_GROWTH = 0.1, 0.25
# A further region needs so few chosen runs that rounding them up to whole batches would add much.
# Its default batch is halved within this multiple of the target, which one batch usually gains.
LAST_BATCH_ERROR = 4.0
# Runs beyond the fewest that test an emulator, before roughness is put down to jumps. With fewer, a
# smooth response that is not yet learnt looks the same.
EXTRA_RUNS = 10
# The default budget only guards against an endless job. Noise and settings multiply it.
BUDGET_PER_INPUT, MIN_BUDGET, STOCHASTIC_FACTOR, SETTINGS_FACTOR = 25, 200, 5, 2


@dataclass(frozen=True)
class Active:
    problem: CalibrationProblem
    name: str = "active"

    @property
    def budget(self) -> int:
        problem = self.problem
        usual = max(MIN_BUDGET, BUDGET_PER_INPUT * len(problem.domain.names))
        usual *= STOCHASTIC_FACTOR if problem.options.stochastic else 1
        usual *= SETTINGS_FACTOR if problem.domain.settings else 1
        return self.problem.options.budget(usual)

    @property
    def first_design_size(self) -> int:
        usual = FIRST_RUNS + len(self.problem.domain.names)
        return max(usual * (2 if self.problem.options.stochastic else 1), MIN_FIRST_RUNS)

    def step(
        self, runs: Runs, pending: Runs, notes: Notes, n: int, rng: Generator
    ) -> Propose | Wait | Stop:
        training, domain = self.problem.training_data(runs), self.problem.domain
        own = int((runs.steps >= 0).sum())
        waiting, left = pending.points(domain.names), self.budget - own - len(pending)
        state = ActiveState.read(notes).having_seen(training, set(pending.steps.tolist()))
        if (missing := self.first_runs(training)) > 0:
            tried = np.vstack([training.tried[:, : len(domain.names)], waiting])
            points = space_filling(domain, max(missing - len(pending), n), rng, tried)
            return Propose(points, state.having_proposed(FIRST).notes)

        with one_thread():
            if state.weighting and len(pending):
                return Wait()
            if state.weighting and (move := self._weigh(training, state, n, left)):
                return move
            return self._refit(training, replace(state, weighting=None), waiting, n, left, rng)

    def _refit(
        self,
        training: TrainingData,
        state: ActiveState,
        waiting: Matrix,
        n: int,
        left: int,
        rng: Generator,
    ) -> Propose | Wait | Stop:
        failures = read_failures(training, repeatable=True)
        if len(retries := _not_among(failures.retries, waiting)) and left > 0:
            return Propose(retries, state.having_proposed(REPEAT).notes)
        fit = fit_and_sample(self.problem, training, failures, state, rng)
        state = state.having_found(training.calls, fit.theta, fit.emulator_error.largest)
        state = replace(state, with_jumps=fit.has_jumps and self._has_spare(fit, EXTRA_RUNS))
        return (
            self._diagnose(fit, state, waiting, left)
            or self._finish(fit, state, waiting, left, rng)
            or self._next_batch(fit, state, waiting, n, left, rng)
        )

    def _diagnose(
        self, fit: ActiveFit, state: ActiveState, waiting: Matrix, left: int
    ) -> Propose | None:
        """Runs that look for the cause of a rough response, or of missed targets, if any is due."""
        if left <= 0:
            return None
        if len(repeat := _not_among(self._replicate(fit, state), waiting)):
            return Propose(repeat, replace(state, replicated=True).having_proposed(REPEAT).notes)
        is_due = self._is_near(fit) or self._has_spare(fit, 2 * EXTRA_RUNS)
        if is_due and not state.searched and len(search := wide_prior_search(fit)):
            return Propose(search, replace(state, searched=True).having_proposed(SEARCH).notes)
        return None

    def _finish(
        self, fit: ActiveFit, state: ActiveState, waiting: Matrix, left: int, rng: Generator
    ) -> Propose | Wait | Stop | None:
        """Stop, or freeze the posterior for weighting, once no plateau is left to probe.

        None while the emulator is still to be improved.
        """
        if self._has_spare(fit, 2 * EXTRA_RUNS) and not len(waiting) and fit.misses_ranges:
            return Stop(CONVERGED, state.notes)
        is_done, must_weigh = self._converged(fit, state), self._must_weigh(fit, left)
        if must_weigh and len(waiting):
            return Wait()
        may_probe = is_done or must_weigh
        if may_probe and len(probes := plateau_probes(fit, len(state.probes), left, rng)):
            state = state.having_probed(probes).having_proposed(PROBE)
            return Wait() if len(waiting) else Propose(probes, state.notes, fit.progress)
        if is_done or left <= 0:
            return Stop(CONVERGED if is_done else BUDGET, state.notes)
        if not must_weigh:
            return None
        frozen = Weighting.of(fit.posterior, fit.states, state.step, fit.with_jumps, rng)
        state = replace(state, weighting=frozen).having_proposed(WEIGHTING)
        return Propose(frozen.unrun(fit.training)[:MIN_EFFECTIVE_RUNS], state.notes, fit.progress)

    def _next_batch(
        self, fit: ActiveFit, state: ActiveState, waiting: Matrix, n: int, left: int, rng: Generator
    ) -> Propose:
        """Runs that improve the emulator or test it, with their predictions noted beforehand."""
        options, training = self.problem.options, fit.training
        if options.batch is None:
            growth = SLOW_BATCH_GROWTH if options.stochastic or fit.is_stuck else BATCH_GROWTH
            is_last = fit.emulator_error.largest <= LAST_BATCH_ERROR * self._target_error
            if self.problem.is_further and is_last:
                n = (n + 1) // 2
            n = max(n, int(growth * (self.budget - left - len(waiting))))
        context = fit.acquisition_context(training.with_context(waiting), options, rng)
        purpose, points = self._next_runs(fit, context, n, left, rng)
        predictions = predict_ahead(fit.posterior, fit.states, training, points, state.step)
        if purpose == VALIDATION:
            room = min(left - len(points), 1)  # the validation runs may yet settle any others
            probes = plateau_probes(fit, len(state.probes), room, rng, at_least_one=True)
            state, points = state.having_probed(probes), np.vstack([points, probes])
        return Propose(points, state.having_proposed(purpose, predictions).notes, fit.progress)

    def _must_weigh(self, fit: ActiveFit, left: int) -> bool:
        if self._is_near(fit) or not self._has_spare(fit, EXTRA_RUNS):
            return False
        return is_worth_weighting(
            fit.posterior, fit.emulator_error, fit.is_stuck, len(fit.training), left, self.budget
        )

    def _weigh(
        self, training: TrainingData, state: ActiveState, n: int, left: int
    ) -> Propose | Stop | None:
        """Go on with a frozen posterior. None if a refit to these runs promises more."""
        assert state.weighting is not None
        if (weighted := state.weighting.weigh(self.problem, training)) is None:
            return None
        if (missing := weighted.missing_runs) <= 0 or left <= 0:
            return Stop(CONVERGED if missing <= 0 else BUDGET, state.notes)
        unrun = state.weighting.unrun(training)
        can_start_again = left > 2 * MIN_EFFECTIVE_RUNS
        if not len(unrun) or (missing > min(left, len(unrun)) and can_start_again):
            return None
        # The estimate of the missing runs is rough, so a batch at most doubles those made.
        count = min(max(n, min(missing, weighted.count), weighted.count // 5), left)
        progress = f"Real runs fix the posterior to within {weighted.error.largest:.2f} sd."
        return Propose(unrun[:count], state.having_proposed(WEIGHTING).notes, progress)

    def conclude(self, runs: Runs, notes: Notes, stopped: str, rng: Generator, say: Say) -> Result:
        training = self.problem.enough_training_data(runs)
        state = ActiveState.read(notes).having_seen(training)
        advice = self.problem.more_runs(stopped, self.budget, runs)
        with one_thread():
            return conclude_active(self.problem, training, state, stopped, advice, rng, say)

    def first_runs(self, training: TrainingData) -> int:
        """How many more the first design needs. Earlier runs count, if they lie in the prior."""
        domain = training.domain
        points = training.points[:, : len(domain.names)]
        points = np.unique(points[domain.feasible(points)], axis=0) if len(points) else points
        wanted = self.first_design_size
        # Discrete inputs alone may have few distinct points, so repeats count.
        if (made := len(training if domain.discrete.mask.all() else points)) < wanted:
            return wanted - made
        if made < MAX_FIRST_DESIGNS * wanted and self.problem.flat_outputs(training):
            return wanted // 2
        return runs_to_fill_gap(training, wanted)

    def _next_runs(
        self, fit: ActiveFit, context: AcquisitionContext, n: int, left: int, rng: Generator
    ) -> tuple[str, Matrix]:
        """The purpose and the points of the next proposal."""
        emulator_error, failing = fit.emulator_error.largest, fit.failure_chance
        validation_size = validation_count(context, n)
        if left <= validation_size and emulator_error <= MAX_ERROR_TO_VALIDATE:
            return VALIDATION, self._validation_runs(context, validation_size, failing, rng)
        if self._is_near(fit) and self._missing_runs(fit.training) <= validation_size:
            cautious, apart = unexplored(fit.posterior, fit.states, rng)
            if len(apart) <= MAX_UNEXPLORED_SHARE * len(cautious.particles.points):
                return VALIDATION, self._validation_runs(context, validation_size, failing, rng)
            there = replace(context, states=apart, flattened=fit.posterior.split(apart)[0])
            return EXPLORING, pick(local_variance_rule(there, rng), there, n, failing, rng)

        if validation_size < left and emulator_error <= MAX_ERROR_TO_VALIDATE:
            n = min(n, left - validation_size)
        boundary = fit.on_boundary(context.theta, n, rng)
        chosen = choose(self.problem.options.acquisition, context, n - len(boundary), failing, rng)
        return CHOSEN, np.vstack([boundary, chosen])

    def _validation_runs(
        self, context: AcquisitionContext, count: int, failing: FailureProbability, rng: Generator
    ) -> Matrix:
        if not self.problem.is_further:
            return validation_points(context, count, failing, rng)
        draws = validation_points(context, count - EDGE_RUNS, failing, rng)
        return np.vstack([draws, edge_points(context, draws, failing, rng)])

    def _converged(self, fit: ActiveFit, state: ActiveState) -> bool:
        """Whether the latest runs were validation runs that passed, and the target is met."""
        is_accurate = fit.emulator_error.largest <= self._target_error and self._has_spare(fit, 0)
        return is_accurate and state.is_just_validated and passes_validation(state.validation)

    def _replicate(self, fit: ActiveFit, state: ActiveState) -> Matrix:
        """Repeat one run, to tell Monte Carlo noise from a discontinuity.

        It waits until there are enough runs to have learnt a smooth response.
        """
        jump, training = fit.emulator_error.discontinuity, fit.training
        is_due = (
            self._has_spare(fit, MIN_FIRST_RUNS) or fit.emulator_error.largest <= self._target_error
        )
        is_known = state.replicated or len(near_duplicates(training.points)[0])
        if jump is None or is_known or not is_due:
            return training.points[:0]
        point, size = jump.point[None, : len(training.domain.names)].copy(), fit.theta.shape[1]
        point[0, :size] += NUDGE * (fit.theta.mean(axis=0) - jump.point[:size])
        point = training.domain.discrete.snap(point)
        return point[training.domain.feasible(point)]

    @property
    def _target_error(self) -> float:
        return NOISY_TARGET_ERROR if self.problem.options.stochastic else TARGET_ERROR

    def _is_near(self, fit: ActiveFit) -> bool:
        """Whether emulator error is near enough to its target for validation to start."""
        return fit.emulator_error.largest <= VALIDATION_MARGIN * self._target_error

    def _has_spare(self, fit: ActiveFit, runs: int) -> bool:
        """Whether there are so many runs beyond the fewest that test an emulator."""
        return self._missing_runs(fit.training) <= -runs

    def _missing_runs(self, training: TrainingData) -> int:
        stochastic = self.problem.options.stochastic
        return min_runs(training, stochastic) - counted_runs(training, stochastic)


def _not_among(points: Matrix, waiting: Matrix) -> Matrix:
    points = points[:, : waiting.shape[1]]
    return points[~(points[:, None] == waiting).all(axis=2).any(axis=1)]
