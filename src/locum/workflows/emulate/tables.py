"""The tables that an emulation writes. docs/results.md gives their columns."""

import numpy as np
import pandas as pd

from locum.emulators.emulator import per_output
from locum.emulators.relative_errors import relative_errors
from locum.problem.arrays import Matrix
from locum.problem.categories import category_of
from locum.problem.marginals import Z_95
from locum.workflows.emulate.fit import EmulationFit
from locum.workflows.emulate.optimal_setting import BestSetting
from locum.workflows.emulate.state import EmulationState

SLICE_POINTS = 41  # enough for a smooth curve
INTERVAL = ("value", "low", "high")


def held_out_table(fit: EmulationFit) -> pd.DataFrame:
    """The saved family's predictions of runs that it had not seen, with their noise."""
    core, names = fit.other or fit.gp, fit.training.names
    held, transform = core.held_out, core.transform
    reach = Z_95 * np.sqrt(per_output(core.groups, held.scale, len(names)))
    intervals = transform.of_runs(held.predicted, np.array([0 * reach, -reach, reach]))
    observed, parts = held.outputs(transform), []
    for j, (name, within) in enumerate(zip(names, fit.ranges, strict=True)):
        # The transform and its inverse may have rounded a run across a bound.
        columns = {"output": name, "observed": within.clip(observed[:, j])}
        predicted, low, high = within.cut(*intervals[..., j])
        parts.append(pd.DataFrame(columns | {"predicted": predicted, "low": low, "high": high}))
    return pd.concat(parts, ignore_index=True)


def accuracy_table(fit: EmulationFit, held_out: pd.DataFrame) -> pd.DataFrame:
    rows = []
    for j, (output, part) in enumerate(held_out.groupby("output", sort=False)):
        error = (part["predicted"] - part["observed"]).abs()
        rows.append(
            {
                "output": output,
                "tolerance": fit.tolerance[j],
                "error_bound": fit.bound[j] * fit.tolerance[j],
                "resampling_range": fit.loo_range[j] * fit.tolerance[j],
                "rmse": np.sqrt((error**2).mean()),
                "coverage": part["observed"].between(part["low"], part["high"]).mean(),
                **relative_errors(part["observed"].to_numpy(), part["predicted"].to_numpy()),
            }
        )
    return pd.DataFrame(rows)


def history_table(state: EmulationState) -> pd.DataFrame:
    table = pd.DataFrame(state.history, columns=["runs", "bound", "swing", "error"])
    table = table.set_axis(["runs", "error_bound", "resampling_range", "fresh_error"], axis=1)
    if ratios := [row["over_thresholds"] for row in state.history if "over_thresholds" in row]:
        table[["range_over_threshold", "se_over_threshold"]] = ratios
    return table


def slices_table(fit: EmulationFit, through: Matrix) -> pd.DataFrame:
    """Each input moved as far as the constraints allow, with the others held at one point."""
    extent, parts = fit.problem.extent, []
    for column, name in enumerate(extent.domain.names):
        points = np.repeat(through, 10 * SLICE_POINTS, axis=0)
        unit = extent.unit(points)
        unit[:, column] = np.linspace(0, 1, len(unit))
        points[:, column] = extent.points(unit)[:, column]
        points = np.unique(np.vstack([through, points[extent.allows(points)]]), axis=0)
        if category_of(name):  # one row, for the point with this value
            points = extent.domain.discrete.with_value(through, column, 1)
            if not extent.allows(points)[0]:
                continue
        points = points[np.unique(np.linspace(0, len(points) - 1, SLICE_POINTS).astype(int))]
        found = fit.emulator.predict(points)
        for j, output in enumerate(fit.training.names):
            mean, low, high = fit.ranges[j].cut_normal(found.mean[:, j], found.sd[:, j])
            where = {"output": output, "input": name, "at": points[:, column]}
            parts.append(pd.DataFrame(where | {"value": mean, "low": low, "high": high}))
    return pd.concat(parts, ignore_index=True)


def best_table(fit: EmulationFit, best: BestSetting) -> pd.DataFrame:
    settings = [setting.name for setting in fit.problem.extent.domain.settings]
    rows = [
        (own[0], "setting", own[1], np.nan, np.nan, np.nan)
        if (own := category_of(name))
        else (name, "setting", value, *ends, np.nan)
        for name, value, ends in zip(
            settings, best.point[-len(settings) :], best.plausible.T, strict=True
        )
        if value or not category_of(name)
    ]
    rows += [
        (name, "output", *fit.ranges[j].cut_normal(best.mean[j], best.sd[j]), best.real_mean[j])
        for j, name in enumerate(fit.training.names)
    ]
    return pd.DataFrame(rows, columns=["name", "kind", *INTERVAL, "model"])
