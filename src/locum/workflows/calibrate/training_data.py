"""The runs in the ledger that bear on a calibration, and what the failed ones among them show."""

from collections.abc import Collection
from dataclasses import dataclass, field, replace

import numpy as np
from scipy.spatial import KDTree

from locum.emulators.gp.classifier import RegionClassifier
from locum.emulators.sampling import Sampling
from locum.inference.target_emulator import Layout
from locum.problem.arrays import Indices, Mask, Matrix, Vector
from locum.problem.runs import DONE, LOST, NO_SEED, Runs, can_be_fitted
from locum.problem.space import HELD_TOLERANCE, Domain
from locum.problem.targets import Targets
from locum.workflows.failures import UNRETRIED_FAILURE_RATE, fit_failure_region, unresolved_failures
from locum.workflows.replicates import NUDGE, SAME_POINT

# A held input is emulated too if this share of the runs differ in it. With fewer, dropping those
# runs costs less than learning another input.
MIN_VARIED_SHARE = 0.2
# After failures have recurred at this many places, their region may explain the others. Each
# further place would cost a run that is likely to fail.
MIN_CERTAIN_PLACES = 2
# The lowest share of runs that is assumed to fail by chance. At zero, no label could be wrong.
MIN_CHANCE_RATE = 0.01


@dataclass(frozen=True)
class TrainingData:
    """The emulator's inputs are the domain's names, then the `context`: held inputs that vary."""

    domain: Domain
    context: tuple[str, ...]
    output_names: tuple[str, ...]
    points: Matrix  # of the runs that gave every output
    outputs: Matrix
    steps: Vector  # the proposal that each run belongs to; negative for earlier runs
    failed: Matrix  # points at which the model itself failed
    lost: Matrix  # points at which a run timed out or was killed
    failed_unobserved: Matrix  # failures at settings that no target has; they rule nothing out
    imputed: tuple[str, ...] = ()  # validation outputs whose gaps were filled from nearby runs
    incomplete: int = 0  # the runs that ended without an error, but lack a fitted output
    sampling: Sampling = field(default_factory=Sampling)  # of use only if the model is stochastic

    def __len__(self) -> int:
        return len(self.points)

    @property
    def input_names(self) -> tuple[str, ...]:
        return (*self.domain.names, *self.context)

    @property
    def calls(self) -> int:
        return len(self.tried)

    @property
    def tried(self) -> Matrix:
        return np.vstack([self.points, self.failed, self.failed_unobserved, self.lost])

    def take(self, rows: Mask | Indices) -> "TrainingData":
        points, outputs, sampling = self.points[rows], self.outputs[rows], self.sampling.take(rows)
        return replace(
            self, points=points, outputs=outputs, steps=self.steps[rows], sampling=sampling
        )

    def with_context(self, points: Matrix) -> Matrix:
        """Append the held value of each context input."""
        held = [self.domain.held[name] for name in self.context]
        return np.hstack([points, np.tile(held, (len(points), 1))])

    def layout(self, targets: Targets) -> Layout:
        settings = [targets.settings[setting.name] for setting in self.domain.settings]
        context = self.with_context(np.reshape(settings, (len(settings), len(targets))).T)
        column = {name: k for k, name in enumerate(self.output_names)}
        return Layout.of(context, np.array([column[name] for name in targets.names]))


def select_runs(
    runs: Runs, domain: Domain, targets: Targets, borrows_over: Collection[str] = ()
) -> TrainingData:
    """Runs made with other values of a held input are runs of another model.

    They are left out, unless they are many and their values surround the held one: a design made
    for emulation, say. Then the emulator learns that input too, as it does any of `borrows_over`.
    """
    fitted, imported = targets.fitted(), runs.seeds == NO_SEED
    whole = np.all(np.isfinite(runs.points(domain.names)), axis=1)
    # A table that lacks an output altogether holds no failures, only nothing of use.
    runs = runs.take(whole if (imported & runs.usable(fitted.outputs)).any() else whole & ~imported)
    context, matching = [], np.ones(len(runs), bool)
    for name, held in domain.held.items():
        values = runs.points([name])[:, 0]
        differs = np.abs(values - held) > HELD_TOLERANCE * abs(held)  # false where it is missing
        if (name in borrows_over and differs.any()) or _can_be_learnt(values, differs, held):
            context.append(name)
        else:
            matching &= ~differs
    runs = runs.take(matching)
    points = runs.points([*domain.names, *context])
    for column, name in enumerate(context, len(domain.names)):
        points[np.isnan(points[:, column]), column] = domain.held[name]
    usable, lost = runs.usable(fitted.outputs), runs.status == LOST
    outputs = runs.values(targets.outputs)[usable]
    imputed = np.array(targets.outputs)[~can_be_fitted(outputs).all(axis=0)]
    training = TrainingData(
        domain,
        tuple(context),
        targets.outputs,
        points[usable],
        _imputed(outputs, points[usable]),
        runs.steps[usable],
        points[~usable & ~lost],
        points[lost],
        points[:0],
        tuple(imputed.tolist()),
        int((~usable & (runs.status == DONE)).sum()),
        Sampling.of(runs.take(usable), domain.individuals),
    )
    where = training.failed[:, None, len(domain.prior.names) :]
    observed = np.any(
        np.isclose(where, training.layout(fitted).sites, HELD_TOLERANCE, 0).all(axis=2), axis=1
    )
    return replace(
        training, failed=training.failed[observed], failed_unobserved=training.failed[~observed]
    )


def _can_be_learnt(values: Vector, differs: Mask, held: float) -> bool:
    """Whether many runs differ in a held input, at three values or more around the held one."""
    if differs.sum() <= MIN_VARIED_SHARE * len(values) or len(np.unique(values[differs])) <= 2:
        return False
    margin = np.nanstd(values)
    return bool(np.nanmin(values) - margin <= held <= np.nanmax(values) + margin)


def _imputed(outputs: Matrix, points: Matrix) -> Matrix:
    """Impute gaps from the nearest run, so that an output kept for validation costs no run."""
    for k in np.flatnonzero(~can_be_fitted(outputs).all(axis=0)):
        known = can_be_fitted(outputs[:, k])
        scaled = points / np.maximum(points.std(axis=0), 1e-300)
        if known.any():
            outputs[~known, k] = outputs[known, k][KDTree(scaled[known]).query(scaled[~known])[1]]
        else:
            outputs[:, k] = 0
    return outputs


@dataclass(frozen=True)
class Failures:
    """What the failed runs show. See `workflows/failures.py`."""

    failing: RegionClassifier | None  # where the model itself fails, which gets no posterior mass
    lost: RegionClassifier | None  # where runs time out or are killed: unseen, but not ruled out
    retries: Matrix  # near-duplicates that would show whether the doubtful failures recur
    by_chance: int  # the number of failures that a retry resolved


def read_failures(training: TrainingData, repeatable: bool) -> Failures:
    """Sort the failures into chance, a region and those still in doubt.

    A failure is certain once it has happened twice at one place, or three times if the model is
    known to fail by chance. The region that the certain ones mark may then explain the others.
    """
    free, width = len(training.domain.prior.names), np.ptp(training.tried, axis=0)

    def scaled(points: Matrix) -> Matrix:
        return (points - training.points[0]) / np.where(width > 0, width, 1.0)

    def unresolved(points: Matrix) -> tuple[Matrix, Indices]:
        rows, times = unresolved_failures(scaled(points), scaled(training.points), SAME_POINT)
        return points[rows], times

    def region(points: Matrix, chance_rate: float) -> RegionClassifier | None:
        if not len(points):
            return None
        return fit_failure_region(points[:, :free], training.points[:, :free], chance_rate)

    lost = region(unresolved(training.lost)[0], UNRETRIED_FAILURE_RATE)
    failed, times = unresolved(training.failed)
    by_chance = len(training.failed) - int(times.sum())
    if not repeatable:
        return Failures(region(failed, UNRETRIED_FAILURE_RATE), lost, failed[:0], by_chance)

    rate = by_chance / (by_chance + len(training))
    certain, twice_by_chance = times >= (3 if by_chance else 2), max(rate, MIN_CHANCE_RATE) ** 2
    if not certain.all() and certain.sum() >= MIN_CERTAIN_PLACES:
        known = region(failed[certain], twice_by_chance)
        assert known is not None
        # Above 2r / (1 + r), the region is twice as likely a cause as chance, whose rate is r.
        threshold = max(2 * rate / (1 + rate), 0.5 if by_chance else 0.02)
        certain |= known.probability(failed[:, :free]) > threshold
    # Only a few are retried at a time, since the region that they mark may explain the others.
    doubtful = np.flatnonzero(~certain)[: len(failed) if by_chance else MIN_CERTAIN_PLACES]
    retries = failed[doubtful]
    towards = training.points[KDTree(scaled(training.points)).query(scaled(retries))[1]]
    retries[:, :free] += (NUDGE * times[doubtful, None] * (towards - retries))[:, :free]
    retries = training.domain.discrete.snap(retries)
    return Failures(region(failed[certain], twice_by_chance), lost, retries, by_chance)
