"""How well the calibrated model meets its targets, and what it predicts between and beyond them."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes

from locum.problem.arrays import Mask
from locum.report.axes import draw_band, frame
from locum.report.blocks import Block, Paragraph, Section, TableBlock
from locum.report.calibrate.chance import realisations_section, realisations_table
from locum.report.figures import figure_block, panels, report_style
from locum.report.marks import BLUE, INK, ORANGE, PALE_BLUE, dashed, dot, line, ring, shading
from locum.report.stored_result import Columns, StoredResult
from locum.report.targets import (
    CLOSE,
    IN_APPENDIX,
    MAX_IN_PAPER,
    VALIDATION_TARGET,
    agreement,
    dispersion_column,
    group_figure,
    groups_with_x,
    is_range,
    is_validation,
    labels_with_use,
    range_end,
    residual_figure,
    stated_values,
    ungrouped,
    unit_column,
)
from locum.report.terms import titled
from locum.report.wording import counted, fixed, interval, number, with_interval

MAX_OUTPUTS = 8  # with a plot of predictions: they fill a printed page
CREDIBLE_ENDS = ("predicted_low", "predicted_high")


def fit_section(analysis: StoredResult) -> Section | None:
    if (fit := analysis.table("fit")) is None:
        return None
    if "chance" in analysis.summary:
        return realisations_section(analysis, fit)
    groups, z = groups_with_x(fit), fit.numbers("z")
    sentences = agreement("The prediction", fit, z, CLOSE, " standard errors")
    if unknown := int((np.isnan(z) & ~is_range(fit)).sum()):
        sentences.append(f"No standardised residual is available for {counted(unknown, 'target')}.")
    is_short = len(fit) <= MAX_IN_PAPER
    blocks: list[Block] = [Paragraph(" ".join(sentences + [IN_APPENDIX] * (not is_short)))]
    if groups:
        caption = (
            "Calibration targets with their 95% intervals, and the model's posterior prediction."
        )
        note = (
            "In a good fit the prediction passes through most intervals, with no long stretch on "
            "one side. The credible interval leaves out the targets' sampling error, so it need "
            "not cover the dots."
        )
        curves = {"Prediction": ("predicted", line(BLUE))}
        blocks.append(group_figure(fit, groups, caption, curves, CREDIBLE_ENDS, note))
    if (rest := np.flatnonzero(ungrouped(groups, z))).size:
        caption = (
            f"Standardised residuals of the {'other ' if groups else ''}targets. To the right of "
            "zero, the model is above its target."
        )
        note = f"In a good fit, about 19 in 20 lie in the shaded band of ±{CLOSE} standard errors."
        blocks.append(residual_figure(fit, rest, caption, z, CLOSE, "standard errors", note=note))
    return Section("Fit to targets", [*blocks, _table(fit)] if is_short else blocks)


def target_table_section(analysis: StoredResult) -> Section | None:
    fit = analysis.table("fit")
    table = realisations_table if "chance" in analysis.summary else _table
    return Section("Targets", [table(fit)]) if fit and len(fit) > MAX_IN_PAPER else None


def _table(fit: Columns) -> TableBlock:
    predicted = ("predicted", *CREDIBLE_ENDS)
    columns: dict[str, Sequence[str]] = {
        "Target": labels_with_use(fit),
        **unit_column(fit),
        "Value": stated_values(fit),
        **dispersion_column(fit),
        "Prediction": list(map(with_interval, *map(fit.numbers, predicted))),
        "Residual": [fixed(z, 1) for z in fit.numbers("z")],
    }
    note = "The residual is in the target's standard errors, and positive when the model is above."
    caption = (
        "Each calibration target (95% interval) beside the model's posterior prediction (95% "
        "credible interval)."
    )
    return TableBlock.of(caption, columns, note=note)


@report_style()
def predictions_section(analysis: StoredResult) -> Section | None:
    table, fit = analysis.table("predictions"), analysis.table("fit")
    if table is None or fit is None:
        return None
    heading, settings = "Predictions", table.names[1 : table.names.index("predicted")]
    if len(settings) != 1 or not table.has_numbers(settings[0]):
        text = "calibrate/predictions.csv gives predictions and 95% intervals over the settings."
        return Section(heading, [Paragraph(text)])
    outputs = np.array(table.text("output"))
    shown = list(dict.fromkeys(outputs.tolist()))[:MAX_OUTPUTS]
    plots = panels(len(shown), f"Predictions by {settings[0]}", min(len(shown), 2))
    for axes, output in zip(plots, shown, strict=True):
        _draw_output(axes, output, settings[0], table, outputs == output, fit)
    key = {"Target": dot(INK), "Model": line(BLUE), "95% credible interval": shading(PALE_BLUE)}
    caption = (
        f"Predictions of the calibrated model by {table.terms.label(settings[0])}, with their 95% "
        "credible intervals."
    )
    if is_validation(fit).any():
        key[VALIDATION_TARGET] = ring(INK)
    if is_range(fit).any():
        caption += " Dashes mark the ends of ranges."
    if len(shown) < len(set(outputs)):
        caption += f" These are the first {len(shown)} of {len(set(outputs)):,} outputs."
    note = (
        "The interval holds the uncertainty of the parameters and of the emulator, but not the "
        "noise of an observation."
    )
    if "field" in table.names:
        key["With discrepancy"] = dashed(ORANGE, 2)
        caption += (
            " The prediction for the real world adds the estimated discrepancy; the thin lines "
            "are its 95% credible interval."
        )
    return Section(heading, [figure_block(caption, plots, key, note)])


def _draw_output(
    axes: Axes, output: str, setting: str, table: Columns, rows: Mask, fit: Columns
) -> None:
    x, own = table.numbers(setting)[rows], np.array(fit.text("name")) == output
    curves = {
        kind: np.array([table.numbers(kind + end)[rows] for end in ("", "_low", "_high")])
        for kind in ("predicted", "field")
        if kind in table.names
    }
    where, value, held_out = fit.numbers(setting), fit.numbers("value"), is_validation(fit)
    terms = table.terms
    ends = [np.where(is_range(fit), fit.numbers(end), value)[own] for end in ("low", "high")]
    frame(
        axes,
        terms.label(output),
        np.append(x, where[own]),
        np.append(list(curves.values()), [value[own], *ends]),
        terms.axis(setting),
        titled(terms.label(output), terms.target_unit(output)),
    )
    draw_band(axes, x, *curves["predicted"])
    for curve, width in zip(curves.get("field", ()), (2, 0.8, 0.8), strict=False):
        axes.plot(x, curve, **dashed(ORANGE, width))
    if (bounded := own & is_range(fit)).any():
        for end in ("low", "high"):
            axes.plot(where[bounded], fit.numbers(end)[bounded], **range_end(INK, 7.5))
    own &= ~bounded
    for targets, style in [(own & ~held_out, dot(INK, 5.5)), (own & held_out, ring(INK))]:
        axes.plot(where[targets], value[targets], **style)


def noise_section(analysis: StoredResult) -> Section | None:
    noise = analysis.table("noise")
    if noise is None:
        return None
    rows = []
    for name in noise.names:
        low, median, high = np.quantile(noise.numbers(name), [0.025, 0.5, 0.975])
        rows.append([analysis.terms.worded(name), number(median), interval(low, high)])
    caption = "The noise and the discrepancy that were estimated with the parameters."
    note = (
        "A relative SD is a share of each target's value. The decay is that of the discrepancy's "
        "correlation over the observed range."
    )
    heading = "Noise and discrepancy"
    if any(is_dispersion := ["dispersion of " in name for name in noise.names]):
        heading = "Dispersion" if all(is_dispersion) else "Noise and dispersion"
        caption = f"The {heading.lower()}, as estimated with the parameters."
        note = "The larger a dispersion, the nearer its counts are to Poisson or binomial ones."
        note += " A relative SD is a share of each target's value." * (not all(is_dispersion))
    table = TableBlock(caption, ["Quantity", "Median", "95% credible interval"], rows, note)
    return Section(heading, [table])
