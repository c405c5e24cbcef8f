"""Emulators of net benefit and of each limited output, over settings and parameters together."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from locum.decision.regret import OutputLimit
from locum.emulators.gp.integrated import Covariance, IntegratedProcess, RunSites, keys_of, learn
from locum.problem.arrays import Mask, Matrix, Vector
from locum.workflows.frontier.features import Features, Schedule
from locum.workflows.frontier.problem import FrontierProblem, StrategyRuns
from locum.workflows.frontier.state import FrontierState

JUDGED_RUNS = 40  # the latest, whose errors set the widening; it then has an error of about 11%
MIN_SCHEDULE_GAIN = 5.0  # in log posterior, for a schedule to be believed: odds of 150 to 1
SCHEDULE_GROWTH = 2.0  # the factor on the runs after which the schedule is chosen again


@dataclass(frozen=True)
class FrontierFit:
    problem: FrontierProblem
    runs: StrategyRuns  # those that worked
    features: Features
    remoteness: Vector  # of each run
    covariances: tuple[Covariance, ...]  # of net benefit, then of each limited output
    widening: Vector  # likewise: the factor on the error bars

    @cached_property
    def sites(self) -> RunSites:
        return self.problem.sites(self.features(self.runs.strategies), self.remoteness, self.runs)

    @cached_property
    def processes(self) -> list[IntegratedProcess]:
        pairs = zip(self.covariances, self.outputs, strict=True)
        return [IntegratedProcess(own, self.sites, outputs) for own, outputs in pairs]

    @cached_property
    def outputs(self) -> list[Matrix]:
        values = self.runs.values
        return [self.problem.benefits(values), *values.T[2:, :, None]]

    @property
    def judged(self) -> list[Matrix]:
        """The outputs that the covariances are to suit, which cost and effect only follow."""
        return [self.outputs[0][:, :-2], *self.outputs[1:]]

    def sd(self, process: int, column: int = 0) -> float:
        return float(self.widening[process] * self.processes[process].scales[column])

    def take(self, rows: Mask) -> "FrontierFit":
        return replace(self, runs=self.runs.take(rows), remoteness=self.remoteness[rows])

    def means(self, x: Matrix) -> list[Matrix]:
        return [each.mean(each.with_means(x)) for each in self.processes]

    @cached_property
    def run_means(self) -> list[Matrix]:
        return self.means(self.sites.x)

    def remoteness_of(self, means: list[Matrix]) -> Vector:
        """How far strategies are from the best that has been run, in net benefit and in limits.

        That is the nearest best, at any willingness to pay and without any one limit. The unit is
        each output's sd over the strategies that have been run.
        """
        known, benefits, found = self.run_means[0][:, :-2], means[0][:, :-2], []
        for limits in (self.problem.limits, *self.problem.relaxations):
            excess = self._excess(self.run_means, limits)
            gaps = np.abs(benefits - known[excess == excess.min()].max(axis=0)) / _unit(known)
            found.append(gaps.min(axis=1) + self._excess(means, limits))
        return np.min(found, axis=0)

    def _excess(self, means: list[Matrix], limits: tuple[OutputLimit, ...]) -> Vector:
        total = np.zeros(len(means[0]))
        for limit in limits:
            own = 1 + self.problem.limited.index(limit.output)
            total += np.maximum(-limit.margin(means[own]) / _unit(self.run_means[own]), 0)[:, 0]
        return total

    def constants(self, process: int) -> tuple[Vector, Vector, bool]:
        """The keys of the strategies whose runs show no uncertainty in a limited output, its value
        at each, and whether it has varied at any other. A count of rounds never varies.
        """
        values = self.outputs[process][:, 0]
        keys, first, own, counts = np.unique(keys_of(self.sites.x), True, True, True)
        is_fixed = np.bincount(own, values != values[first][own]) == 0
        # One run of a strategy will do if repeats have never varied. Zeros show nothing of others.
        is_certain = not (self.sites.z.size or self.problem.stochastic)
        is_shown = is_certain or (counts[values[first] != 0] > 2).any()
        has_varied = not is_fixed.all()
        if has_varied or not is_shown:
            is_fixed &= (counts > 2) & (not self.problem.stochastic)
        return keys[is_fixed], values[first][is_fixed], has_varied


def _unit(values: Matrix) -> Vector:
    return np.where(np.ptp(values, axis=0) > 0, values.std(axis=0), np.inf)


def fit_runs(
    problem: FrontierProblem, runs: StrategyRuns, state: FrontierState
) -> tuple[FrontierFit, FrontierState]:
    """Go on from the fit in `state`, which is first tested on the runs that it has not seen."""
    features = problem.features.with_schedule(Schedule(*state.schedule) if state.schedule else None)
    usual = (Covariance.usual(features(runs.strategies[:1]).shape[1], problem.moments),)
    covariances = tuple(replace(usual[0], values=np.array(each)) for each in state.covariances)
    count, seen = 1 + len(problem.limited), np.isin(runs.ids, state.fitted)
    noted = dict(zip(state.fitted, state.remoteness, strict=True))
    remoteness = np.array([noted.get(each, 0.0) for each in runs.ids])
    errors = state.errors or [[] for _ in range(count)]
    fit = FrontierFit(
        problem, runs, features, remoteness, covariances or usual * count, _widening(errors)
    )
    if seen.all():
        return fit, state
    if seen.any():
        fit, new = _tested(fit, seen)
        errors = [[*old, *own][-JUDGED_RUNS:] for old, own in zip(errors, new, strict=True)]
    else:
        fit = _learnt(fit)
    fit = replace(fit, remoteness=fit.remoteness_of(fit.run_means), widening=_widening(errors))
    if len(runs) >= SCHEDULE_GROWTH * state.schedule_runs:
        fit, likeliest = _with_best_schedule(fit, state.likeliest)
        state = replace(state, schedule_runs=len(runs), likeliest=likeliest)
    _, first, own = np.unique(keys_of(fit.sites.x), return_index=True, return_inverse=True)
    fit = _learnt(replace(fit, remoteness=fit.remoteness[first][own]))  # one for each programme
    return fit, replace(
        state,
        fitted=runs.ids.tolist(),
        remoteness=fit.remoteness.tolist(),
        covariances=[each.values.tolist() for each in fit.covariances],
        errors=errors,
        schedule=fit.features.schedule.stored() if fit.features.schedule else None,
    )


def _widening(errors: list[list[float]]) -> Vector:
    return np.sqrt(np.maximum([np.mean(each or [1.0]) for each in errors], 1))


def _learnt(fit: FrontierFit) -> FrontierFit:
    pairs = zip(fit.covariances, fit.judged, strict=True)
    return replace(fit, covariances=tuple(learn(own, fit.sites, y)[0] for own, y in pairs))


def _tested(fit: FrontierFit, seen: Mask) -> tuple[FrontierFit, list[list[float]]]:
    """The fit with a remoteness for the new runs, and their squared errors in sds."""
    old, x = fit.take(seen), fit.sites.x
    noted = dict(zip(keys_of(x[seen]), old.remoteness, strict=True))
    guessed = zip(keys_of(x), old.remoteness_of(old.means(x)), strict=True)
    fit = replace(fit, remoteness=np.array([noted.get(key, guess) for key, guess in guessed]))
    errors = []
    for process, outputs, judged in zip(old.processes, fit.outputs, fit.judged, strict=True):
        found = process.errors_at(fit.sites.take(~seen), outputs[~seen])
        errors.append((found[:, : judged.shape[1]] ** 2).mean(axis=1).tolist())
    return fit, errors


def _with_best_schedule(fit: FrontierFit, settings: list[str]) -> tuple[FrontierFit, list[str]]:
    """The schedule, if any, under which cost and effect are the most probable, and its settings.

    It must also beat its own smooth control, since any further feature may help a smooth model.
    """
    problem, totals = fit.problem, fit.runs.values[:, :2]
    schedules = [x for x in problem.features.schedules() if settings in ([], x.stored()[:3])]
    if not schedules:
        return fit, settings

    def start(schedule: Schedule | None) -> FrontierFit:
        features = problem.features.with_schedule(schedule)
        usual = Covariance.usual(features(fit.runs.strategies[:1]).shape[1], problem.moments)
        return replace(fit, features=features, covariances=(usual,) * len(fit.covariances))

    def score(schedule: Schedule | None, outputs: Matrix = totals) -> float:
        own = start(schedule)
        return learn(own.covariances[0], own.sites, outputs)[1]

    scores = {each: score(each) for each in schedules}
    likeliest, best = min(schedules, key=scores.__getitem__), None
    controls = (None, replace(likeliest, jumps=False))
    if all(scores[likeliest] < score(each) - MIN_SCHEDULE_GAIN for each in controls):
        shorter = replace(likeliest, keeps_stop=False)
        # Strategies that differ only in their stop become one, so no limit may tell them apart.
        is_same = score(shorter) < scores[likeliest] and all(
            score(shorter, each) < score(likeliest, each) + MIN_SCHEDULE_GAIN
            for each in fit.outputs[1:]
        )
        best = shorter if is_same else likeliest
    settings = [likeliest.start, likeliest.stop, likeliest.interval]
    return (fit if best == fit.features.schedule else start(best)), settings
