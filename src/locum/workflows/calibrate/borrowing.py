"""Calibrate one of several regions on the runs of all. A region is any scenario with a posterior.

A run at the region's own held values is a run of its model, whoever asked for it, and is always
used. A *lent* run differs in an input that regions set, such as the population. The emulator can
take that input as one more, but only the region's own runs can show that it then knows this region.

So the region starts a first design of its own, a few runs at a time. After each round, every one of
those runs is predicted from all other runs. If that is about as accurate as a whole first design
would be, the rest of the design is spared. The active method then goes on with the lent runs, and
makes its validation runs at the region's own values. If borrowing goes badly, it is given up, the
first design is finished, and the calibration is one of its own.

A few runs would miss a change that touches only part of the prior, such as a capacity limit that
only the largest region reaches. So only a region whose values lie between those of others is spared
any of its design. Beyond them, it makes the whole design, and borrows if that improves on it.
"""

from dataclasses import dataclass, replace

import numpy as np
from numpy.random import Generator, default_rng

from locum.designs.space_filling import space_filling
from locum.emulators.gp.fitting import fit_gp, fit_groups
from locum.emulators.threads import one_thread
from locum.problem.arrays import Mask, Matrix
from locum.problem.errors import InputError
from locum.problem.runs import NO_SEED, Runs
from locum.problem.space import Domain
from locum.problem.targets import Targets
from locum.workflows.calibrate.active.state import FIRST, MIN_VALIDATION_RUNS, ActiveState
from locum.workflows.calibrate.active.strategy import Active
from locum.workflows.calibrate.chance.scope import REAL
from locum.workflows.calibrate.chance.strategy import RealChance
from locum.workflows.calibrate.checks import RANGE_MARGIN
from locum.workflows.calibrate.methods import CalibrationMethod
from locum.workflows.calibrate.problem import MAX_IGNORED_NOISE, CalibrationProblem
from locum.workflows.result import Result
from locum.workflows.seeds import run_seed
from locum.workflows.strategy import Notes, Propose, Say, Stop, Wait

TESTING, BORROWING, ALONE = "testing", "borrowing", "alone"  # a region's stages, as they are stored
ROUND = MIN_VALIDATION_RUNS  # of the first design between tests: the fewest that test an emulator
# The mean squared error that passes, over that of a first design. A borrowed prediction has two
# errors, of the response and of the region's departure from it, and each may be as large as that.
MAX_ERROR_RATIO = 2.0
# Borrowing is given up once the region has made the runs of this many first designs, which is about
# what a whole calibration of its own takes.
MAX_DESIGNS = 2


@dataclass(frozen=True)
class BorrowingState:
    """It is stored in the method's notes, so that a region which is added later changes nothing."""

    stage: str
    inputs: tuple[str, ...] = ()  # in which a lent run may differ
    designed: int = 0  # the runs of the first design that were proposed here
    ratio: float | None = None  # what the last test found; see MAX_ERROR_RATIO

    @staticmethod
    def read(notes: Notes) -> "BorrowingState | None":
        if (own := notes.get("borrowing")) is None:
            return None
        return BorrowingState(own["stage"], tuple(own["inputs"]), own["designed"], own["ratio"])

    def added_to(self, notes: Notes) -> Notes:
        own = {"stage": self.stage, "inputs": list(self.inputs), "designed": self.designed}
        return {**notes, "borrowing": {**own, "ratio": self.ratio}}


@dataclass(frozen=True)
class Borrowing:
    """Chooses the runs that a calibration method sees. Only the active method borrows."""

    method: CalibrationMethod
    domain: Domain
    targets: Targets
    inputs: tuple[str, ...]  # the held inputs that any region sets

    def __post_init__(self) -> None:
        if isinstance(self.method, RealChance):
            raise InputError(
                f"{REAL} does not work with a scenario's own calibration, which borrows runs "
                "through an emulator of the mean.\nGive each place a study of its own."
            )

    @property
    def name(self) -> str:
        return self.method.name

    @property
    def budget(self) -> int:
        return self.method.budget

    def step(
        self, runs: Runs, pending: Runs, notes: Notes, n: int, rng: Generator
    ) -> Propose | Wait | Stop:
        state = BorrowingState.read(notes) or self._first_state(runs)
        if isinstance(active := self.method, Active) and state.stage != ALONE:
            if state.stage == TESTING and len(pending):
                return Wait()
            state = self._reviewed(active, state, runs, notes)
            if state.stage != BORROWING and len(points := self._design(active, state, runs)):
                # What a borrowed emulator predicted says nothing of the one that replaces it.
                fresh = replace(ActiveState.read({}), purposes=ActiveState.read(notes).purposes)
                state = replace(state, designed=state.designed + len(points))
                return Propose(points, state.added_to(fresh.having_proposed(FIRST).notes))
        usable = self._usable(runs, state)
        move = self._method(state, usable).step(usable, pending, notes, n, rng)
        return move if isinstance(move, Wait) else replace(move, notes=state.added_to(move.notes))

    def conclude(self, runs: Runs, notes: Notes, stopped: str, rng: Generator, say: Say) -> Result:
        state = BorrowingState.read(notes) or BorrowingState(ALONE)
        usable = self._usable(runs, state)
        result = self._method(state, usable).conclude(usable, notes, stopped, rng, say)
        lent = int((~self._is_own(usable)).sum())
        return result.adding(details={"lent_runs": lent, "error_ratio": state.ratio})

    def usable(self, runs: Runs, notes: Notes) -> Runs:
        """Those that the calibration rests on."""
        return self._usable(runs, BorrowingState.read(notes) or BorrowingState(ALONE))

    def _first_state(self, runs: Runs) -> BorrowingState:
        """Runs at its own values may hold no first design, if lent ones came before them."""
        if isinstance(self.method, Active):
            lent, own = self._is_lent(runs, self.inputs), self._is_own(runs)
            if (lent & ~np.logical_or.accumulate(own)).sum() >= self.method.first_design_size:
                return BorrowingState(TESTING, self.inputs)
        return BorrowingState(ALONE)

    def _reviewed(
        self, active: Active, state: BorrowingState, runs: Runs, notes: Notes
    ) -> BorrowingState:
        """Where the model fails or jumps may depend on the region, so then it borrows nothing."""
        own, size = runs.take(runs.steps >= 0), active.first_design_size
        if (
            not own.usable(self.targets.fitted().outputs).all()
            or ActiveState.read(notes).with_jumps
            or len(own) >= MAX_DESIGNS * size
        ):
            return replace(state, stage=ALONE)
        if state.stage == BORROWING or not state.designed:
            return state
        hopeful = replace(state, stage=BORROWING)
        problem = replace(active.problem, borrows_over=state.inputs)
        usable = self._usable(runs, hopeful)
        with one_thread():
            ratio = error_ratio(problem, usable, size)
        is_whole = state.designed >= size
        if ratio <= (1 if is_whole else MAX_ERROR_RATIO):
            return replace(hopeful, ratio=ratio)
        return replace(state, stage=ALONE if is_whole else TESTING, ratio=ratio)

    def _design(self, active: Active, state: BorrowingState, runs: Runs) -> Matrix:
        """The next round of the first design, or all the rest of it.

        Every start of a Sobol sequence is evenly spread. The held values fix which sequence it is,
        so regions that have the same ones share these runs.
        """
        rng = default_rng(run_seed(self.domain.held))
        points = space_filling(self.domain, active.first_design_size, rng, kind="sobol")
        may_spare = state.stage == TESTING and self._is_between(runs, state.inputs)
        return points[state.designed :][: ROUND if may_spare else None]

    def _is_between(self, runs: Runs, inputs: tuple[str, ...]) -> bool:
        """Whether each of these inputs lies within the range of the lent runs, or close to it."""
        lent = runs.points(inputs)[self._is_lent(runs, inputs)]
        own = [self.domain.held[name] for name in inputs]
        margin = RANGE_MARGIN * np.ptp(lent, axis=0)
        return bool(((lent.min(axis=0) - margin <= own) & (own <= lent.max(axis=0) + margin)).all())

    def _method(self, state: BorrowingState, usable: Runs) -> CalibrationMethod:
        """Among many runs at other posteriors, some stand out by chance and would pass for a jump.

        So a jump is looked for among only as many as a calibration of its own would look at.
        """
        active, own = self.method, int((usable.steps >= 0).sum())
        if not isinstance(active, Active) or len(usable) - own < active.first_design_size:
            return active
        problem = replace(
            active.problem,
            borrows_over=state.inputs if state.stage == BORROWING else (),
            near_runs=active.first_design_size + own // 2,
        )
        return replace(active, problem=problem)

    def _usable(self, runs: Runs, state: BorrowingState) -> Runs:
        inputs = state.inputs if state.stage == BORROWING else ()
        return runs.take(self._is_own(runs) | self._is_lent(runs, inputs))

    def _is_own(self, runs: Runs) -> Mask:
        """The user's table of runs is left for the method to judge."""
        return np.asarray(self.domain.at_held_values(runs) | (runs.seeds == NO_SEED))

    def _is_lent(self, runs: Runs, inputs: tuple[str, ...]) -> Mask:
        """A failure in another region rules out nothing here."""
        others = {name: value for name, value in self.domain.held.items() if name not in inputs}
        is_alike = replace(self.domain, held=others).at_held_values(runs)
        return is_alike & ~self._is_own(runs) & runs.usable(self.targets.fitted().outputs)


def error_ratio(problem: CalibrationProblem, runs: Runs, design_size: int) -> float:
    """The left-out mean squared error of the job's own runs, over that within a first design.

    The earliest runs stand for a first design. The ratio is averaged over the fitted outputs, on
    the emulator's scale. An error that the targets could not see counts as that small.
    """
    training = problem.training_data(runs)
    joint = fit_gp(training.points, training.outputs, resolution=problem.resolution(training))
    held, first = joint.held_out, training.take(np.arange(design_size))
    is_own = (held.points[:, None] == training.points[training.steps >= 0]).all(axis=2).any(axis=1)
    squared = ((held.observed - held.predicted)[is_own] ** 2).mean(axis=0)

    latent = joint.transform(first.outputs)
    varied = [g.outputs[np.ptp(latent[:, g.outputs], axis=0) > 0] for g in joint.groups]
    points = first.points[:, np.ptp(first.points, axis=0) > 0]
    alone = fit_groups(points, latent, [g for g in varied if len(g)], np.zeros(len(first))).held_out
    usual = ((alone.observed - alone.predicted) ** 2).mean(axis=0)

    harmless = MAX_IGNORED_NOISE * problem.output_errors(training)
    unseen = joint.transform.latent_spread(held.observed[is_own], harmless).min(axis=0)
    is_fitted = np.isin(training.output_names, problem.targets.fitted().outputs)
    return float((squared / np.maximum(usual, unseen**2))[is_fitted].mean())
