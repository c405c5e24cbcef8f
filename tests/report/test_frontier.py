"""The report on a space of strategies, from one real search."""

import io
import shutil
from dataclasses import replace

import docx
import numpy as np
import openpyxl
import pytest
from scipy.spatial import KDTree

import locum
from locum.report.blocks import FigureBlock, Paragraph, TableBlock
from locum.report.figures import panels, report_style
from locum.report.frontier.contents import FRONTIER
from locum.report.frontier.plane import CELL, MAX_ROWS, draw_crowd
from locum.report.outline import outline_of
from locum.report.stored_result import read_result
from locum.report.svg import inline_svg
from locum.report.terms import Terms
from locum.report.word import render_document
from locum.report.workbook import render_workbook

WTP = [20_000, 50_000]
TERMS = Terms({"b": "=1+1", "rounds": "Incremental cost"})  # a formula, and a title of the report's


def model(x):
    found = -np.expm1(-x["rounds"] * {"a": 0.05, "b": 0.09}[x["test"]])
    benefit = x["risk"] * found * (1 - ((x["age"] - 55) / 30) ** 2)
    cost = 500 + x["price"] * x["rounds"] * {"a": 1, "b": 2.5}[x["test"]]
    return {"cost": cost, "effect": 10 + benefit, "visits": 1.5 * x["rounds"]}


@pytest.fixture(scope="module")
def searched(tmp_path_factory):
    study = locum.Study(
        model,
        {"risk": {"low": 0.08, "high": 0.12}, "price": {"low": 30, "high": 50}},
        settings={
            "rounds": {"low": 0, "high": 30, "integer": True, "default": 0},
            "age": {"low": 45, "high": 65, "integer": True},
            "test": {"values": ["a", "b"], "default": "a"},
        },
        labels=TERMS.labels | {"visits": "Visits"},
        out=tmp_path_factory.mktemp("frontier"),
        quiet=True,
    )
    return study.frontier(wtp=WTP, at_most={"visits": 31}), read_result(
        study.out / "frontier", TERMS
    )


@pytest.fixture(scope="module")
def outline(searched):
    return outline_of("", TERMS, [(FRONTIER, searched[1])])


def blocks(outline, name, kind):
    sections = [each for chapter in outline.chapters for each in chapter.sections]
    own = [each.block for section in sections if section.name == name for each in section.blocks]
    return [block for block in own if isinstance(block, kind)]


def numbers(cells):
    return [cell.exact[0] for cell in cells]


def test_the_best_strategies_are_those_of_the_result(searched, outline):
    best, (table,) = searched[0].best, blocks(outline, "best_strategy", TableBlock)
    rounds, age, test, cost, effect, gain, visits, regret = (row[1:] for row in table.rows)
    assert test == [TERMS.label(each) for each in best["test"]]
    shown = {"rounds": rounds, "age": age, "incremental_cost": cost, "incremental_effect": effect}
    for column, cells in (shown | {"gain": gain, "visits": visits, "regret": regret}).items():
        assert numbers(cells) == pytest.approx(list(best[column]), rel=1e-6)


def test_the_frontier_in_the_paper_holds_the_best_and_the_appendix_all(searched, outline):
    found = searched[0]
    (part,), (whole,) = (blocks(outline, x, TableBlock) for x in ("frontier", "whole_frontier"))
    assert len(part.rows) == MAX_ROWS < len(whole.rows) == len(found.frontier)
    assert set(found.best["rounds"]) <= set(numbers(row[0] for row in part.rows))
    cost, effect, icer = (numbers(row[k] for row in whole.rows) for k in (3, 4, 5))
    assert icer[1:] == pytest.approx(np.diff(cost) / np.diff(effect), rel=1e-4)


def test_the_steps_by_willingness_to_pay_pass_through_the_best(searched, outline):
    ((figure,),) = (block.figures for block in blocks(outline, "thresholds", FigureBlock))
    x, y = max(
        (line.get_data() for line in figure.axes[0].lines), key=lambda data: len(set(data[0]))
    )
    assert list(np.interp(WTP, x, y)) == list(searched[0].best["rounds"])


def test_the_loss_is_drawn_for_each_setting_and_willingness_to_pay(searched, outline):
    profiles = searched[0].tables["profiles"].query("setting == 'age'")
    for wtp, block in zip(WTP, blocks(outline, "profiles", FigureBlock), strict=True):
        loss = profiles["loss"][profiles["wtp"] == wtp]
        drawn = [line.get_ydata() for line in block.figures[0].axes[1].lines]
        assert any(len(y) == len(loss) and np.allclose(y, loss) for y in drawn)


def test_the_document_and_the_workbook_hold_every_table_and_figure(outline):
    every = [each.block for c in outline.chapters for s in c.sections for each in s.blocks]
    document = docx.Document(io.BytesIO(render_document(outline)))
    assert len(document.inline_shapes) >= sum(isinstance(x, FigureBlock) for x in every) == 5
    book = openpyxl.load_workbook(io.BytesIO(render_workbook(outline)))
    cells = [cell for sheet in book for row in sheet.iter_rows() for cell in row]
    assert {cell.data_type for cell in cells if cell.value == "=1+1"} == {"s"}
    assert len(book.sheetnames) > sum(isinstance(x, TableBlock) for x in every) >= 7


def test_no_strategy_is_called_best_when_none_meets_the_limits(searched, tmp_path):
    stored = searched[1]
    folder = shutil.copytree(stored.folder, tmp_path / "frontier")
    for name in ("best", "frontier", "shortlist", "by_wtp", "profiles", "confirmation"):
        path = folder / f"{name}.csv"
        path.write_text(path.read_text("utf-8").partition("\n")[0], "utf-8")
    result = replace(read_result(folder), summary=stored.summary | {"trusted": False})
    outline = outline_of("", Terms(), [(FRONTIER, result)])
    assert len(blocks(outline, "best_strategy", Paragraph)) == 2
    assert not blocks(outline, "best_strategy", TableBlock) + blocks(
        outline, "frontier", TableBlock
    )
    assert blocks(outline, "frontier", FigureBlock) and blocks(outline, "limits", TableBlock)


@pytest.mark.parametrize("count", [1, 50, 50_000])
@report_style()
def test_a_crowd_is_a_small_file_with_every_dot_in_place_and_no_other(count):
    (axes,) = panels(1, "", 1, 360)
    points = np.random.default_rng(count).random((count, 2)) * [1, 0.5]
    draw_crowd(axes, *points.T, "black")
    ends = axes.transData.transform(axes.lines[0].get_xydata()).reshape(-1, 3, 2)
    drawn = np.vstack([np.linspace(a, b, round((b - a)[0] / CELL) + 1) for a, b, _ in ends])
    places = axes.transData.transform(points)
    for these, those in ((places, drawn), (drawn, places)):
        assert KDTree(those).query(these)[0].max() < CELL
    assert len(inline_svg(axes.figure, "a")) < 150_000
