"""How well the best fit meets its targets, group by group and stage by stage."""

from dataclasses import dataclass

import numpy as np

from locum.problem.arrays import Vector
from locum.report.blocks import Block, FigureBlock, Paragraph, Section, TableBlock
from locum.report.marks import BLUE, GREY, dashed, line
from locum.report.stored_result import Columns, StoredResult
from locum.report.targets import (
    CLOSE,
    IN_APPENDIX,
    MAX_IN_PAPER,
    agreement,
    group_figure,
    groups_with_x,
    has_own,
    is_range,
    is_validation,
    labels_with_use,
    range_text,
    residual_figure,
    ungrouped,
    unit_column,
)
from locum.report.wording import Printed, counted, fixed, interval, number

CLOSE_PERCENT = 5  # of a target's value: what the page calls close, without standard errors
MAX_START_SHOWN = 5  # times the best fit's largest residual, lest a poor start make it look small


@dataclass(frozen=True)
class TargetResiduals:
    """Model minus target, at the start and at the best fit, in a unit that all targets share."""

    first: Vector
    best: Vector
    close: float
    sign: str  # follows a number in a table
    unit: str  # follows a number in a sentence
    measure: str

    def printed(self, residual: float) -> Printed:
        """A percentage is saved as a share, like every other."""
        text = fixed(residual, 1) + self.sign * bool(np.isfinite(residual))
        return Printed(text, residual / 100 if self.sign else residual)


def targets_section(analysis: StoredResult) -> Section | None:
    if (fit := analysis.table("fit")) is None:
        return None
    residuals, stages, groups = _residuals(fit), fit.numbers("stage"), groups_with_x(fit)
    order, is_short = np.argsort(stages, kind="stable"), len(fit) <= MAX_IN_PAPER
    sentences = agreement("The best fit", fit, residuals.best, residuals.close, residuals.unit)
    if unknown := int((np.isnan(residuals.best) & ~is_range(fit)).sum()):
        targets = counted(unknown, "target")
        sentences.append(f"The residual of {targets} cannot be given {residuals.measure}.")
    blocks: list[Block] = [Paragraph(" ".join(sentences + [IN_APPENDIX] * (not is_short)))]
    if groups:
        caption = (
            "Targets, with 95% intervals where they have them, and the model's outputs at the "
            "start and at the best fit, by group."
        )
        curves = {"Best fit": ("predicted", line(BLUE)), "Start": ("first", dashed(GREY, 1.8))}
        blocks.append(group_figure(fit, groups, caption, curves))
    if (rest := ungrouped(groups, residuals.best)).any():
        blocks.append(_figure(fit, residuals, order[rest[order]]))
    if _is_staged(fit):
        blocks.append(_stage_table(fit, residuals))
    return Section("Best fit beside the targets", [*blocks, _table(fit)] if is_short else blocks)


def residuals_section(analysis: StoredResult) -> Section | None:
    fit = analysis.table("fit")
    return Section("Targets", [_table(fit)]) if fit and len(fit) > MAX_IN_PAPER else None


def _is_staged(fit: Columns) -> bool:
    stages = fit.numbers("stage")
    return len(np.unique(stages[np.isfinite(stages)])) > 1


def _residuals(fit: Columns) -> TargetResiduals:
    value, se, first, best, z = map(fit.numbers, ("value", "se", "first", "predicted", "z"))
    if np.all((se > 0) | is_range(fit)):
        unit, start = "standard errors", (first - value) / se
        if has_own(fit, "first_z"):
            start = fit.numbers("first_z")
        return TargetResiduals(start, z, CLOSE, "", f" {unit}", f"in {unit}")
    size = np.where((value == 0) | is_range(fit), np.nan, np.abs(value) / 100)
    first, best = (first - value) / size, (best - value) / size
    return TargetResiduals(first, best, CLOSE_PERCENT, "%", "%", "as a percentage of the target")


def _figure(fit: Columns, residuals: TargetResiduals, shown: np.ndarray) -> FigureBlock:
    reach = MAX_START_SHOWN * max(residuals.close, np.abs(residuals.best[shown]).max())
    caption = (
        "How far the model is from each target. To the right of zero, it is above. The shaded "
        f"band is ±{residuals.close}{residuals.unit}."
    )
    if (np.abs(residuals.first[shown]) > reach).any():
        caption += " A start too far out for the axis is drawn at its end."
    unit = "% of the target" if residuals.sign else "standard errors"
    starts = residuals.first.clip(-reach, reach)
    return residual_figure(fit, shown, caption, residuals.best, residuals.close, unit, starts)


def _stage_table(fit: Columns, residuals: TargetResiduals) -> TableBlock:
    stages, labels, held_out = fit.numbers("stage"), fit.labels("label"), is_validation(fit)
    first, best = np.abs(residuals.first), np.abs(residuals.best)
    rows = []
    for stage in np.unique(stages[~held_out]):
        own = np.flatnonzero(np.isclose(stages, stage, 0, 0, equal_nan=True) & ~held_out)
        worst = own[np.argmax(np.nan_to_num(best[own], nan=-1))]
        rows.append(
            [
                f"Stage {fixed(stage, 0)}" if np.isfinite(stage) else "No stage",
                f"{np.sum(best[own] <= residuals.close)} of {len(own)}",
                residuals.printed(np.fmax.reduce(first[own])),
                residuals.printed(best[worst]),
                labels[worst],
            ]
        )
    caption = (
        f"The fitted targets by stage, and the largest residual of each stage {residuals.measure}."
    )
    note = (
        "A stage's targets depend on its own parameters and on those of earlier stages, so examine "
        "the earliest poor stage first."
    )
    within = f"Within {residuals.close}{residuals.unit}"
    return TableBlock(
        caption, ["Stage", within, "At the start", "At the best fit", "Furthest"], rows, note
    )


def _table(fit: Columns) -> TableBlock:
    residuals, order = _residuals(fit), np.argsort(fit.numbers("stage"), kind="stable")
    value, low, high = map(fit.numbers, ("value", "low", "high"))
    step = (high - low) / 4
    columns: dict[str, list[str]] = {
        "Target": labels_with_use(fit),
        **unit_column(fit),
        "Stage": [fixed(stage, 0) for stage in fit.numbers("stage")],
        "Value": list(map(number, value, step)),
        "95% interval": list(map(interval, low, high)),
        "Start": list(map(number, fit.numbers("first"), step)),
        "Best fit": list(map(number, fit.numbers("predicted"), step)),
        "Residual": list(map(residuals.printed, residuals.best)),
    }
    for row in np.flatnonzero(is_range(fit)):
        columns["Value"][row] = range_text(low[row], high[row])
        columns["95% interval"][row] = interval(np.nan, np.nan)
    if not _is_staged(fit):
        del columns["Stage"]
    if (np.isnan(step) | is_range(fit)).all():
        del columns["95% interval"]
    note = (
        f"The residual is that of the best fit, {residuals.measure}, and is positive when the "
        "model is above the target."
    )
    return TableBlock.of("Each target beside the model's output.", columns, order, note)
