import io
import json
import re

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from locum import Study
from locum.study.commands.ask_tell import is_rounded


@pytest.fixture
def by_hand(project):
    project.edit("study.toml", 'python = "model.py:simulate"', "")
    return project


def ask(project, runs=6, *flags):
    result = project("ask", "--for=calibrate", "--runs", runs, *flags)
    assert result.exit_code == 0, result.stderr
    return pd.read_csv(io.StringIO(result.stdout))


def answered(rows):
    return rows.assign(total=rows.a + rows.b, gap=rows.b - rows.a)


def tell(project, rows, **keys):
    rows.to_csv(project.folder / "told.csv", index=False, **keys)
    return project("tell", project.folder / "told.csv")


def counts(text):
    return [int(each) for each in re.findall(r"\b\d+\b", text)]


def calibration(project):
    project("calibrate")
    summary = json.loads((project.folder / "results/calibrate/summary.json").read_text("utf-8"))
    return summary["method"], summary["runs"]


def done(project):
    return pd.read_csv(io.StringIO(project("export").stdout))


def test_rows_come_back_late_in_part_twice_and_rounded(by_hand):
    rows = answered(ask(by_hand))
    assert list(rows)[:4] == ["run_id", "a", "b", "seed"] and len(rows) == 6
    assert counts(tell(by_hand, rows.iloc[[4, 1]], float_format="%.3f").stdout) == [2]
    more = ask(by_hand)
    assert list(more.run_id) == [1, 3, 4, 6, 7, 8]
    assert counts(tell(by_hand, rows[::-1], sep=";", decimal=",").stdout) == [4, 2]  # new, known
    assert counts(tell(by_hand, rows[["run_id", "total", "gap"]]).stdout) == [0, 6]
    assert list(done(by_hand).a) == list(rows.a)
    assert counts(by_hand("status").stdout.splitlines()[-1]) == [2]  # still awaited


@pytest.mark.parametrize(
    ("column", "value", "message"),
    [
        ("total", 9.0, 'for "total" here'),
        ("gap", 0.0, 'for "gap" here'),
        ("a", 7.5, "was asked for with"),
        ("run_id", 999, "never asked for"),
        ("run_id", np.nan, "whole number"),
        ("gap", "high", "not a number"),
        ("status", "failed", "told as failed"),
        ("status", "maybe", "write done, error or lost"),
    ],
)
def test_a_refused_file_changes_nothing(by_hand, column, value, message):
    rows = answered(ask(by_hand)).assign(status="").astype(object)
    tell(by_hand, rows[5:])
    rows.loc[5, column] = value
    result = tell(by_hand, rows)
    assert result.exit_code == 2 and message in result.stderr and "row 7" in result.stderr
    assert list(done(by_hand).run_id) == [6]


def test_a_file_that_conflicts_with_itself_or_lacks_an_output_is_refused(by_hand):
    rows = answered(ask(by_hand))
    assert tell(by_hand, pd.concat([rows, rows[:1].assign(gap=5.5)])).exit_code == 2
    assert 'Did you mean "totl"' in tell(by_hand, rows.rename(columns={"total": "totl"})).stderr
    assert not len(done(by_hand))


def test_a_blank_row_waits_and_a_failed_one_can_be_made_good(by_hand):
    rows = answered(ask(by_hand, 3))
    told = rows.astype(object).assign(status=["", "", "lost"])
    told.loc[0, "gap"], told.loc[1, "gap"] = "", "#DIV/0!"
    result = tell(by_hand, told)
    assert counts(result.stdout) == [2, 2]  # recorded, failed
    assert counts(result.stderr.partition("told.csv")[2]) == [1]  # still awaited
    assert counts(tell(by_hand, rows).stdout) == [3]
    assert list(done(by_hand).status) == ["done"] * 3


def test_the_budget_ends_the_asking(by_hand):
    assert "locum ask" in by_hand("calibrate").stderr
    tell(by_hand, answered(ask(by_hand, 8, "--max-runs=5")))
    assert not len(ask(by_hand, 8, "--max-runs=5")) and len(done(by_hand)) == 5
    result = by_hand("calibrate")
    assert result.stdout.startswith("NOT TRUSTED") and "locum ask" in result.stderr


def test_a_row_that_never_returns_does_not_hold_up_the_rest(by_hand):
    study = Study.load(by_hand.folder, quiet=True)
    for _ in range(20):
        if not len(rows := study.ask(7)):
            break
        study.tell(answered(rows[rows.run_id != 3]))
    found = study.calibrate()
    assert found.trusted and found.summary["stopped"] == "converged"
    assert found.draws.mean().tolist() == pytest.approx([0.5, 1.0], abs=0.01)


def test_asked_runs_add_to_a_table(by_hand):
    table = pd.DataFrame(np.random.default_rng(0).random((30, 2)) * [1, 2], columns=["a", "b"])
    answered(table).to_csv(by_hand.folder / "runs.csv", index=False)
    by_hand.edit("study.toml", "[simulator]", '[simulator]\nruns = "runs.csv"')
    assert calibration(by_hand) == ("table", 30)
    tell(by_hand, answered(ask(by_hand)))
    assert calibration(by_hand) == ("active", 36)


@settings(derandomize=True, max_examples=200)
@given(st.floats(1e-9, 1e12), st.sampled_from(["%.15g", "%.3g", "%.2E", "%.2f", "%.0f"]))
def test_what_a_spreadsheet_shows_counts_as_the_number(exact, form):
    assert is_rounded(float(form % exact), exact)
    assert not is_rounded(1.0512345 * exact, exact)
