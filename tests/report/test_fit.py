from pathlib import Path

import numpy as np

from locum.report.stored_result import Columns
from locum.report.targets import MAX_CHARTED, MAX_IN_PAPER, groups_with_x, largest_rows, ungrouped


def test_targets_without_x_are_placed_by_the_one_setting_that_they_differ_in():
    cells = {"name": "aaabbcc", "group": [""] * 7, "x": [""] * 7, "z": "0000000"}
    cells |= {"day": "3121112", "age": "5559812"}
    fit = Columns({name: list(column) for name, column in cells.items()}, Path())
    assert groups_with_x(fit) == {"a": [1, 2, 0], "b": [4, 3]}


def test_a_chart_of_very_many_rows_keeps_those_furthest_from_zero_in_their_order():
    values = np.append(np.nan, np.arange(300) * (-1.0) ** np.arange(300))
    assert largest_rows(values).tolist() == list(range(301 - MAX_CHARTED, 301))
    assert largest_rows(values[:5]).tolist() == [0, 1, 2, 3, 4]


def test_a_lone_target_gets_no_panel_and_no_chart_beside_its_table():
    cells = {"name": "abc", "group": "ggh", "x": "121", "z": "000"}
    groups = groups_with_x(Columns({name: list(column) for name, column in cells.items()}, Path()))
    assert groups == {"g": [0, 1]} and not ungrouped(groups, np.zeros(3)).any()
    assert np.flatnonzero(ungrouped(groups, np.zeros(4))).tolist() == [2, 3]
    assert ungrouped({"g": list(range(MAX_IN_PAPER))}, np.zeros(MAX_IN_PAPER + 1)).sum() == 1
