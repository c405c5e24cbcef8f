from pathlib import Path

import numpy as np

from locum.report.stored_result import Columns
from locum.report.targets import MAX_CHARTED, groups_with_x, largest_rows


def test_targets_without_x_are_placed_by_the_one_setting_that_they_differ_in():
    cells = {"name": "aaabbcc", "group": [""] * 7, "x": [""] * 7, "z": "0000000"}
    cells |= {"day": "3121112", "age": "5559812"}
    fit = Columns({name: list(column) for name, column in cells.items()}, Path())
    assert groups_with_x(fit) == {"a": [1, 2, 0], "b": [4, 3]}


def test_a_chart_of_very_many_rows_keeps_those_furthest_from_zero_in_their_order():
    values = np.append(np.nan, np.arange(300) * (-1.0) ** np.arange(300))
    assert largest_rows(values).tolist() == list(range(301 - MAX_CHARTED, 301))
    assert largest_rows(values[:5]).tolist() == [0, 1, 2, 3, 4]
