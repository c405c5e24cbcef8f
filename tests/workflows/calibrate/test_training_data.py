"""Which runs an emulator is given, and what the failed ones are taken to mean."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from locum.problem.runs import DONE, ERROR, LOST, Runs
from locum.problem.space import build_space
from locum.problem.target_rows import build_targets
from locum.workflows.calibrate import checks
from locum.workflows.calibrate.training_data import read_failures, select_runs

UNIT = {"low": 0, "high": 1}
SPACE = build_space({"a": UNIT, "b": UNIT, "c": UNIT | {"calibrate": False}})
TARGETS = build_targets([{"name": "y", "value": 1, "se": 0.1}])
POINTS = np.random.default_rng(0).random((100, 2))


def training_data(points, c=0.5, status=DONE, y=None):
    n = len(points)
    inputs = np.column_stack([points, np.broadcast_to(c, n)])
    outputs = np.column_stack([np.full(n, np.nan), points.sum(axis=1) if y is None else y])
    columns = np.arange(n), np.broadcast_to(status, n), np.zeros(n), np.zeros(n)
    runs = Runs(*columns, ("a", "b", "c"), inputs, ("unused", "y"), outputs)
    return select_runs(runs, SPACE.for_calibration(), TARGETS)


def test_runs_are_sorted_by_how_they_ended():
    status = np.array([DONE, ERROR, LOST, DONE, DONE])
    found = training_data(POINTS[:5], status=status, y=[1, np.nan, np.nan, np.inf, 2])
    assert_allclose(found.outputs, [[1], [2]])
    assert_allclose(found.points, POINTS[[0, 4]])
    assert_allclose(found.failed, POINTS[[1, 3]])
    assert_allclose(found.lost, POINTS[[2]])
    assert (found.calls, found.incomplete) == (5, 1)


@pytest.mark.parametrize(
    ("c", "context", "kept"),
    [
        (0.5000001, (), 100),  # rounded
        (np.nan, (), 100),  # a table without the column
        (np.repeat([0.5, 0.9], 50), (), 50),  # another scenario
        (np.linspace(0, 1, 100), ("c",), 100),
        (np.linspace(5, 6, 100), (), 0),
    ],
)
def test_runs_with_another_value_of_a_held_input(c, context, kept):
    found = training_data(POINTS, c)
    assert (found.context, len(found)) == (context, kept)
    assert found.layout(TARGETS).sites.tolist() == [[0.5] * len(context)]


@pytest.mark.parametrize(
    ("distinct", "copies", "enough"),
    [(100, 1, True), (5, 1, False), (5, 10, False), (5, 60, False)],
)
def test_copies_of_a_few_runs_are_still_too_few(distinct, copies, enough):
    found = training_data(np.repeat(POINTS[:distinct], copies, axis=0))
    assert checks.count_check(found, False, "").passed == enough


def test_a_failure_marks_a_region_only_once_it_repeats():
    status = np.where(POINTS[:, 0] > 0.7, ERROR, DONE)
    first = read_failures(training_data(POINTS, status=status), repeatable=True)
    assert first.failing is None
    assert (first.retries[:, 0] > 0.7).all()

    def after(ending):
        ended = np.append(status, [ending] * len(first.retries))
        return read_failures(training_data(np.vstack([POINTS, first.retries]), status=ended), True)

    chance = after(ERROR).failing.probability(np.array([[0.2, 0.5], [0.95, 0.5]]))
    assert_allclose(chance, [0, 1], atol=0.2)
    assert after(DONE).failing is None
    assert after(DONE).by_chance == len(first.retries) > 0


def test_lost_runs_rule_nothing_out_but_withhold_trust_where_they_hide_the_posterior():
    found = training_data(POINTS, status=np.where(POINTS[:, 0] > 0.7, LOST, DONE))
    failures = read_failures(found, repeatable=True)
    assert failures.failing is None
    assert checks.failure_checks(failures, found.domain.prior, POINTS / 2)[0].passed
    assert not checks.failure_checks(failures, found.domain.prior, 0.5 + POINTS / 2)[0].passed


def test_many_failures_in_a_table_are_not_said_to_have_been_repeated():
    points = np.random.default_rng(0).random((850, 2))
    found = training_data(points, status=np.where(points[:, 0] > 0.4, ERROR, DONE))
    assert read_failures(found, repeatable=False).by_chance == 0
