"""The posterior and the fit of each scenario or subgroup that was calibrated anew."""

from collections.abc import Iterator, Sequence

import numpy as np

from locum.problem.errors import listed
from locum.report.axes import draw_segments, limits_of, set_x_axis
from locum.report.blocks import Block, FigureBlock, Paragraph, Section, TableBlock
from locum.report.figures import figure_block, report_style, row_charts, split_rows
from locum.report.marks import BLUE, FAINT, GREY, ORANGE, dot, line, ring
from locum.report.scenarios.cases import labels_of
from locum.report.stored_result import Columns, StoredResult
from locum.report.targets import (
    CLOSE,
    VALIDATION_TARGET,
    group_figure,
    groups_with_x,
    is_validation,
)
from locum.report.wording import MISSING, counted, fixed, fixed_or_small, with_interval
from locum.workflows.scenarios import SCENARIO

FIRST_COLUMN = "Scenario or subgroup"
MAX_SIDE_BY_SIDE = 4  # columns of means with their intervals, which fill a portrait page
MAX_PLOTTED = 12  # parameters in the figure; the table has them all
MAX_IN_DETAIL = 3  # calibrations whose targets are plotted one by one: each can take a page
LABEL_ROOM = 150  # points for the names beside a chart


def _labels(analysis: StoredResult) -> dict[str, str]:
    """By name, for each calibration. A label says so if it is not trusted."""
    labels = labels_of(analysis)
    return {
        each["name"]: labels[each["name"]] + " (not trusted)" * (not each["trusted"])
        for each in analysis.summary.get("calibrations", ())
    }


def posteriors_section(analysis: StoredResult) -> Section | None:
    if (table := analysis.table("parameters")) is None:
        return None
    labels = _labels(analysis)
    text = (
        f"The model was calibrated anew in {counted(len(labels), 'case')}. Each posterior rests on "
        "that case's own targets and priors: no information was pooled between cases."
    )
    if lacking := [label for name, label in labels.items() if not table.where(SCENARIO, name)]:
        text += f" There were too few runs for any posterior in {listed(lacking, 12)}."
    blocks: list[Block] = [Paragraph(text), _posterior_table(table, labels)]
    if analysis.table("probabilities"):
        blocks.append(
            Paragraph("scenarios/probabilities.csv gives each discrete value's probability.")
        )
    if len(set(table.text(SCENARIO))) > 1:
        blocks.append(_posterior_figure(analysis, table, labels))
    return Section("Posteriors by scenario", blocks)


def _posterior_table(table: Columns, labels: dict[str, str]) -> TableBlock:
    """The fewer of the cases and the parameters stand side by side, if they fit."""
    keys = list(zip(table.text(SCENARIO), table.text("parameter"), strict=True))
    figures = zip(*map(table.numbers, ("mean", "q025", "q975")), strict=True)
    cells = {key: with_interval(*each) for key, each in zip(keys, figures, strict=True)}
    cases = {name: labels[name] for name, _ in keys}
    names = list(dict.fromkeys(name for _, name in keys))
    headings = dict(zip(names, table.terms.headings(names), strict=True))
    columns: dict[str, Sequence[str]]
    if min(len(cases), len(names)) > MAX_SIDE_BY_SIDE:
        columns = {
            FIRST_COLUMN: [cases[case] for case, _ in keys],
            "Parameter": [headings[name] for _, name in keys],
            "Mean (95% credible interval)": list(cells.values()),
        }
    elif len(cases) <= len(names):
        columns = {"Parameter": list(headings.values())}
        columns |= {cases[c]: [cells.get((c, name), MISSING) for name in names] for c in cases}
    else:
        columns = {FIRST_COLUMN: list(cases.values())}
        columns |= {headings[n]: [cells.get((case, n), MISSING) for case in cases] for n in names}
    caption = (
        "The posterior mean of each parameter, with its central 95% credible interval, in each "
        "case that has a calibration of its own."
    )
    return TableBlock.of(caption, columns)


@report_style()
def _posterior_figure(
    analysis: StoredResult, table: Columns, labels: dict[str, str]
) -> FigureBlock:
    doubted = [each["name"] for each in analysis.summary["calibrations"] if not each["trusted"]]
    names = list(dict.fromkeys(table.text("parameter")))
    parts = [
        (name, own, rows)
        for name in names[:MAX_PLOTTED]
        if (own := table.where("parameter", name))
        for rows in split_rows(np.arange(len(own)))
    ]
    cases = [np.array(own.text(SCENARIO))[rows] for _, own, rows in parts]
    charts = row_charts([[labels[name] for name in each] for each in cases], 2, LABEL_ROOM)
    for axes, (name, own, rows), each in zip(charts, parts, cases, strict=True):
        mean, low, high = map(own.numbers, ("mean", "q025", "q975"))
        set_x_axis(axes, limits_of([low, high]), table.terms.axis(name))
        y, is_doubted = np.arange(len(rows)), np.isin(each, doubted)
        for shown, style in ((~is_doubted, dot(BLUE, 6)), (is_doubted, ring(ORANGE))):
            ends = (low[rows][shown], y[shown]), (high[rows][shown], y[shown])
            draw_segments(axes, *ends, line(style["color"], 1.4))
            axes.plot(mean[rows][shown], y[shown], **style)
    key = {"Posterior mean": dot(BLUE, 6), "95% credible interval": line(BLUE, 1.4)}
    key |= {"Not trusted": ring(ORANGE)} if doubted else {}
    which = "each parameter" if len(names) <= MAX_PLOTTED else f"the first {MAX_PLOTTED} parameters"
    caption = f"The posterior of {which}, in each case that has a calibration of its own."
    return figure_block(caption, charts, key)


def fit_section(analysis: StoredResult) -> Section | None:
    fit, rows = analysis.table("fit"), analysis.table("calibrations")
    if fit is None or rows is None:
        return None
    labels = _labels(analysis)
    fits = {name: own for name in labels if (own := fit.where(SCENARIO, name))}
    verdicts = dict(zip(rows.text(SCENARIO), rows.flags("fits").tolist(), strict=True))
    missed = [name for name in fits if not verdicts[name]]
    text = f"The model reaches the targets in {len(fits) - len(missed)} of "
    text += f"{counted(len(fits), 'calibration')}."
    if missed:
        named = listed((labels_of(analysis)[name] for name in missed), len(missed))
        text += f" It does not reach those of {named}, so no result there should be used."
    blocks: list[Block] = [Paragraph(text)]
    if judged := {name: own for name, own in fits.items() if np.isfinite(own.numbers("z")).any()}:
        blocks += [_fit_table(judged, labels, missed), _residual_figure(judged, labels)]
    detailed = list(fits) if len(fits) <= MAX_IN_DETAIL else missed[:MAX_IN_DETAIL]
    blocks += _target_figures({labels[name]: fits[name] for name in detailed})
    return Section("Fit to targets by scenario", blocks)


def _fit_table(fits: dict[str, Columns], labels: dict[str, str], missed: list[str]) -> TableBlock:
    rows = []
    for name, fit in fits.items():
        z = fit.numbers("z")
        worst = int(np.nanargmax(np.abs(z)))
        counts = (fixed(each.sum(), 0) for each in (np.isfinite(z), np.abs(z) <= CLOSE))
        furthest = fit.labels("label")[worst], fixed(z[worst], 1)
        rows.append([labels[name], *counts, *furthest, "No" if name in missed else "Yes"])
    header = [FIRST_COLUMN, "Targets", f"Within {CLOSE} SE", "Furthest target", "Residual", "Fits"]
    note = (
        "The residual is in the target's standard errors (SE), and positive if the model is above."
    )
    return TableBlock("How closely each calibration meets its own targets.", header, rows, note)


@report_style()
def _residual_figure(fits: dict[str, Columns], labels: dict[str, str]) -> FigureBlock:
    names = np.array(list(fits))
    parts = [names[rows] for rows in split_rows(np.arange(len(names)))]
    charts = row_charts([[labels[name] for name in part] for part in parts], 1, 1.5 * LABEL_ROOM)
    every = np.concatenate([fit.numbers("z") for fit in fits.values()])
    key = {"Fitted target": dot(BLUE, 5)}
    for axes, part in zip(charts, parts, strict=True):
        limits = limits_of([-1.5 * CLOSE, 1.5 * CLOSE, *every])
        set_x_axis(axes, limits, "Model − target (standard errors)")
        axes.axvspan(-CLOSE, CLOSE, color=FAINT, linewidth=0)
        axes.axvline(0, **line(GREY, 1))
        z = np.concatenate([fits[name].numbers("z") for name in part])
        y = np.repeat(np.arange(len(part)), [len(fits[name]) for name in part])
        out = np.concatenate([is_validation(fits[name]) for name in part])
        axes.plot(z[~out], y[~out], **dot(BLUE, 5), alpha=0.7)
        if out.any():
            axes.plot(z[out], y[out], **key.setdefault(VALIDATION_TARGET, ring(ORANGE, 5)))
    caption = "The standardised residual of every target, in each calibration."
    note = f"In a good fit, about 19 in 20 lie in the shaded band of ±{CLOSE} standard errors."
    return figure_block(caption, charts, key, note)


def _target_figures(fits: dict[str, Columns]) -> Iterator[FigureBlock]:
    curves, band = {"Prediction": ("predicted", line(BLUE))}, ("predicted_low", "predicted_high")
    for label, fit in fits.items():
        if groups := groups_with_x(fit):
            caption = (
                f"{label}: the targets with their 95% intervals, and the posterior prediction."
            )
            yield group_figure(fit, groups, caption, curves, band)


def calibration_sentences(analysis: StoredResult) -> list[str]:
    """For the methods."""
    if (rows := analysis.table("calibrations")) is None:
        return []
    methods, lent = set(rows.text("method")), int((rows.numbers("at_other_inputs") > 0).sum())
    stated = analysis.summary["calibrations"]
    likelihoods = sorted({name for each in stated for name in each["likelihoods"]})
    sentences = [
        f"We calibrated the model anew in {counted(len(rows), 'case')}, each to its own posterior, "
        f"with {counted(int(rows.numbers('runs').sum()), 'run')} made for these in all.",
        f"The targets' likelihoods were {listed(likelihoods)}.",
    ]
    for key, words in (
        ("estimated_dispersion", "a dispersion was estimated"),
        ("correlated", "some targets had a stated covariance"),
    ):
        if cases := sum(key in each for each in stated):
            sentences.append(f"In {counted(cases, 'case')}, {words}.")
    if methods == {"active"}:
        sentences.append(
            "In turn, each fitted a Gaussian process (Rasmussen and Williams 2006) to the runs "
            "made so far, added runs where emulator error could move its posterior, and tested the "
            "emulator by real runs at that posterior's draws. We sampled each posterior by "
            "sequential Monte Carlo (Del Moral et al. 2006)."
        )
    if lent:
        sentences.append(
            f"In {counted(lent, 'case')}, the emulator also learnt from runs at other cases' fixed "
            "inputs, which it took as further inputs. We allowed that only where it then predicted "
            "left-out runs from across the case's own prior about as well as a design of its own."
        )
    return sentences


def calibrations_section(analysis: StoredResult) -> Section | None:
    if (rows := analysis.table("calibrations")) is None:
        return None
    labels = labels_of(analysis)
    counts = {
        "Runs made": "runs",
        "Earlier runs used": "borrowed_runs",
        "Of those, at other inputs": "at_other_inputs",
    }
    columns: dict[str, Sequence[str]] = {
        FIRST_COLUMN: [labels[name] for name in rows.text(SCENARIO)],
        **{title: [fixed(x, 0) for x in rows.numbers(name)] for title, name in counts.items()},
        "Emulator error": [fixed_or_small(x, 2) for x in rows.numbers("movement")],
        "Trusted": ["Yes" if each else "No" for each in rows.flags("trusted")],
    }
    caption = "The runs behind each scenario's calibration, and its emulator error."
    note = "Emulator error is a 90% bound on the shift in any posterior mean, in posterior SDs."
    return Section("Runs of each calibration", [TableBlock.of(caption, columns, note=note)])
