"""From the runs of a search to its best point, the evidence for it, and its tables."""

from typing import Any

import numpy as np
import pandas as pd
from numpy.random import Generator
from scipy.special import stdtrit

from locum.optimizers.cell_search import MAX_CELLS, Cell
from locum.optimizers.least_squares.gauss_newton import GaussNewton
from locum.optimizers.least_squares.jacobian import SlopeVariances
from locum.optimizers.least_squares.residual import (
    COLD_ROUNDS,
    FIRST_RADIUS,
    INITIAL_PROBES,
    model_at,
)
from locum.optimizers.search import Trials
from locum.problem.arrays import Mask, Vector
from locum.problem.categories import categories_in, declared
from locum.problem.errors import LocumError, listed
from locum.problem.individuals import size_span
from locum.problem.targets import RANGE
from locum.workflows.driver import Outcome
from locum.workflows.optimize.checks import BestPoint, checks
from locum.workflows.optimize.identifiability import Identifiability, identifiability
from locum.workflows.optimize.problem import Objective
from locum.workflows.optimize.record import TrialTable
from locum.workflows.optimize.state import SearchState
from locum.workflows.optimize.strategy import AUTO, RESIDUAL, Optimize
from locum.workflows.options import Options
from locum.workflows.result import Result
from locum.workflows.strategy import CONVERGED
from locum.workflows.target_fit import interval_columns, range_finding, setting_columns

MAX_VALIDATION_Z = 3  # the customary three standard errors
BOUND_TOLERANCE = 1e-3  # of a range, within which a parameter counts as on its bound
NEARBY = FIRST_RADIUS / 10  # of a range: the longest step that the check of better points tries
SLOPE_DRAWS = 5  # of the uncertain slopes; their median keeps one wild draw from deciding
FALSE_ALARM = 0.001  # the chance that luck alone makes some later run look better than the fit


def conclude(method: Optimize, outcome: Outcome, options: Options, rng: Generator) -> Result:
    objective, state = method.objective, SearchState.read(outcome.notes)
    record = method.record(outcome.runs)
    trials = record.trials
    if not np.isfinite(trials.losses).any():
        advice = (
            options.more_runs(outcome.stopped, method.budget)
            if options.has_simulator
            else "Check the parameters' ranges."
        )
        raise LocumError(f"No run inside the ranges has given every target's output yet.\n{advice}")
    row = _best_row(method, state, record, outcome.stopped)
    confirming = (record.steps == state.confirming_step) & (state.best is not None)
    good = confirming & np.isfinite(trials.losses)
    used = good if objective.noisy and good.any() else np.arange(len(trials)) == row
    residuals = trials.residuals[used].mean(axis=0)
    if objective.noisy:  # a residual may be curved in the output, and noise would then bias it
        residuals = objective.residuals(record.outputs[used].mean(axis=0))
    decrease, nearest_failure, free = _around(method, state, trials, row, rng)
    point = BestPoint(
        objective,
        residuals,
        repeats=trials.residuals[good],
        minima=state.all_minima,
        expected_decrease=min(decrease, float(objective.loss(residuals))),
        nearest_failure=nearest_failure,
        least_loss=_least_loss(record, good),
        size=int(record.sizes[used][0]) if objective.individuals else None,
    )

    outputs = record.outputs[used].mean(axis=0)
    outputs = np.where(
        np.isnan(outputs), record.outputs_at(outcome.runs, record.theta[row]), outputs
    )
    parameters = _parameters(objective, record.theta[row], free)
    tables = {
        "best": pd.DataFrame(objective.domain.prior.columns(record.theta[[row]])),
        "parameters": parameters,
        "history": _history(record, confirming),
        "fit": _fit(objective, _at_start(record), outputs),
        **({} if free is None else {"directions": free.directions}),
    }
    ranges = range_finding(objective.fitted, outputs[None, objective.counted])
    return Result(
        RESIDUAL if method.method == AUTO else method.method,
        record.runs,
        checks(point, outcome.stopped, options, method.budget, ranges),
        _cautions(point, state, parameters, free) + _missed(tables["fit"]),
        tables,
        _details(method, state, record, row, point, free, options),
        harmless_noise=objective.harmless_noise(outputs),
    )


def _best_row(method: Optimize, state: SearchState, record: TrialTable, stopped: str) -> int:
    """The trial that the search chose; if it has not, the best so far."""
    objective, least = method.objective, int(record.trials.losses.argmin())
    if state.best is not None and (objective.noisy or stopped == CONVERGED):
        return record.first.get(np.array(state.best).tobytes(), least)
    return method.fitted_row(state, record) if objective.individuals else least


def _least_loss(record: TrialTable, confirming: Mask) -> float:
    """The least loss that some trial surely has.

    With noise, the search has already weighed the trials before the confirming ones. Each later one
    has its residuals enlarged by a t interval, with the noise that the confirming trials showed.
    """
    objective, trials, rows = record.objective, record.trials, np.flatnonzero(confirming)
    if not objective.noisy:
        return float(trials.losses.min())
    if len(rows) < 2 or not len(later := np.arange(rows[-1] + 1, len(trials))):
        return np.inf
    relative_variance = record.sizes[rows[0]] / record.sizes[later, None] + 1 / len(rows)
    sd = trials.residuals[rows].std(axis=0, ddof=1) * np.sqrt(relative_variance)
    luck = -stdtrit(len(rows) - 1, FALSE_ALARM / len(later)) * sd
    return float(objective.loss(np.abs(trials.residuals[later]) + luck).min())


def _around(
    method: Optimize, state: SearchState, trials: Trials, row: int, rng: Generator
) -> tuple[float, float, Identifiability | None]:
    """What a step from this trial might save, how near a run has failed, and what is left free."""
    objective, problem = method.objective, method.search_problem(state)
    discrete = objective.domain.prior.discrete
    if discrete.mask.all():
        return 0.0, np.inf, None
    if discrete:  # slopes are those within the best cell
        cell = Cell(objective.box, problem, trials.points[row])
        problem, row = cell.problem, cell.rows(trials).tolist().index(row)
        trials = cell.view(trials)
    centre, worked = trials.points[row], np.isfinite(trials.losses)
    failed = trials.points[~worked] - centre
    nearest_failure = float(np.abs(failed).max(axis=1).min(initial=np.inf))
    if worked.sum() <= INITIAL_PROBES:
        return np.inf, nearest_failure, None
    model = model_at(problem, trials, row, SlopeVariances.first(problem), COLD_ROUNDS)[0]
    local = GaussNewton(problem, model, centre, NEARBY, failed)
    decrease = float(np.median([local.expected_decrease(rng) for _ in range(SLOPE_DRAWS)]))
    return decrease, nearest_failure, identifiability(objective, model)


def _details(
    method: Optimize,
    state: SearchState,
    record: TrialTable,
    row: int,
    point: BestPoint,
    free: Identifiability | None,
    options: Options,
) -> dict[str, Any]:
    objective, stages = method.objective, method.search_problem(state).stages
    details: dict[str, Any] = {
        "loss": point.loss,
        "first_loss": _finite(float(objective.loss(objective.residuals(_at_start(record))))),
        "loss_kind": objective.kind,
        "loss_se": point.loss_se,
        "confirmations": len(point.repeats) * objective.noisy,
        "run_id": int(record.run_ids[row]),
        "searches": state.searches,
        "stepwise": method.stepwise and bool(stages.any()),
        "stages": int(stages.max()) + 1,
        "stochastic": options.stochastic,
        "choice": state.choice,
        "parameters": len(declared(objective.domain.prior.names)),
        "determined": None if free is None else free.fixed,
        **method.bayes.chosen,
    }
    if objective.domain.individuals:
        sizes = record.sizes if objective.individuals else np.array([objective.only_size])
        details["run_sizes"] = size_span(sizes)
        details["confirming_size"] = point.size if len(point.repeats) else None
    if categorical := categories_in(objective.domain.prior.names):
        details["categorical"] = list(categorical)
    return details


def _at_start(record: TrialTable) -> Vector:
    """The outputs of the first trial there, or with sizes the mean over all its individuals."""
    objective = record.objective
    rows = np.flatnonzero((record.theta == objective.box.first).all(axis=1))
    rows = rows[np.isfinite(record.trials.losses[rows])] if objective.individuals else rows[:1]
    if not len(rows):
        return np.full(len(objective.targets), np.nan)
    return np.average(record.outputs[rows], axis=0, weights=record.sizes[rows])


def _finite(number: float) -> float | None:
    return float(number) if np.isfinite(number) else None


def _parameters(objective: Objective, best: Vector, free: Identifiability | None) -> pd.DataFrame:
    box, prior = objective.box, objective.domain.prior
    stages = [each.stage for each in prior.parameters for _ in each.free_names]
    influence, determined = np.full((2, len(best)), np.nan)
    if free is not None:
        influence[~prior.discrete.mask], determined[~prior.discrete.mask] = (
            free.influence,
            free.determined,
        )
    table = pd.DataFrame(
        {
            "parameter": prior.names,
            "stage": pd.array(stages, dtype="Int64"),
            "start": box.first,
            "best": best,
            "low": box.low,
            "high": box.high,
            "at_bound": np.abs(box.to_unit(best) - 0.5) > 0.5 - BOUND_TOLERANCE,
            "influence": influence,
            "determined": determined,
        }
    )
    return table.drop(index=prior.discrete.indicators).reset_index(drop=True)


def _history(record: TrialTable, confirming: Vector) -> pd.DataFrame:
    losses = record.trials.losses
    least = np.minimum.accumulate(losses)
    return pd.DataFrame(
        {
            "run": np.arange(1, len(losses) + 1) * len(record.objective.sites),
            "loss": np.where(np.isfinite(losses), losses, np.nan),
            "best_loss": np.where(np.isfinite(least), least, np.nan),
            "purpose": np.select(
                [confirming, record.steps < 0], ["confirmation", "earlier"], "search"
            ),
        }
        | ({"individuals": record.sizes.astype(int)} if record.objective.individuals else {})
    )


def _fit(objective: Objective, first: Vector, outputs: Vector) -> pd.DataFrame:
    targets = objective.targets
    first, outputs = targets.as_shares(first), targets.as_shares(outputs)

    def standardised(values: Vector) -> Vector:
        plain = (values * targets.scale - targets.value) / targets.se
        return np.where(targets.is_overdispersed, targets.residuals(values), plain)

    columns = {
        "name": targets.names,
        "label": targets.labels,
        "group": targets.groups,
        "x": targets.x,
        "use": np.where(np.isin(np.arange(len(targets)), objective.counted), "fit", "validate"),
        **{key: getattr(targets, key) for key in ("stage", "value", "se")},
        **interval_columns(targets),
        "first": first * targets.scale,
        **(
            {"first_z": standardised(np.broadcast_to(first, outputs.shape))}
            if targets.is_overdispersed.any()
            else {}
        ),
        "predicted": outputs * targets.scale,
        "z": standardised(outputs),
    }
    return pd.DataFrame(columns | setting_columns(targets.settings, targets))


def _missed(fit: pd.DataFrame) -> list[str]:
    is_far, far = fit.z.abs() > MAX_VALIDATION_Z, f"by over {MAX_VALIDATION_Z} standard errors"
    if "likelihood" in fit and (is_range := fit.likelihood == RANGE).any():
        is_far |= is_range & ((fit.predicted < fit.low) | (fit.predicted > fit.high))
        far += " or by lying outside a range"
    missed = fit.label[(fit.use == "validate") & is_far]
    return [f"The fit misses {listed(missed, 5)}, kept for validation, {far}."] * bool(len(missed))


def _cautions(
    point: BestPoint,
    state: SearchState,
    table: pd.DataFrame,
    free: Identifiability | None,
) -> list[str]:
    prior, fitted, cautions = point.objective.domain.prior, point.objective.fitted, []
    size = int((~prior.discrete.mask).sum())
    if prior.discrete and point.met:
        cautions.append(
            "The search ended once the targets were met, so other discrete values may meet them "
            "too. `locum calibrate` gives the probability of each."
        )
    elif prior.discrete.count > MAX_CELLS:
        cautions.append(
            f"The discrete values have {prior.discrete.count:,} combinations, and only those near "
            "the best were searched. A better fit may lie among the others."
        )
    if prior.discrete and any(each.stage is not None for each in prior.parameters):
        cautions.append("The stages were not used, since some parameters are discrete.")
    if state.misplaced_targets:
        moved = listed([fitted.labels[row] for row in state.misplaced_targets], 3)
        cautions.append(
            f"Parameters of a later stage move {moved}, so the search went on without the stages. "
            "Correct them to save runs."
        )
    left = size - (len(fitted) if free is None else free.fixed)
    if left > 0 and point.within_errors and point.is_close:
        cautions.append(
            f"The targets leave {'at least' if free is None else 'about'} {left} of {size} "
            "directions free, so other parameters fit as well as these. Do not read them as "
            "estimates; `locum calibrate` gives their uncertainty, and starts from these runs."
        )
    if not point.met and len(bound := table.parameter[table.at_bound]):
        cautions.append(f"On a bound: {listed(bound, 5)}. A wider range may fit better.")
    if not point.met and np.isnan(point.z).all():
        cautions.append(f"The targets are not met exactly: {point.worst}.")
    return cautions
