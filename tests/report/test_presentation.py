"""What a reviewer would notice: stray digits, errors of zero, and names that are cut off."""

import numpy as np
import pytest
from matplotlib.textpath import TextPath

from locum.problem.errors import never_zero
from locum.report.calibrate.parameters import parameters_section
from locum.report.decision.plane import _place_names
from locum.report.dsa.base_case import _base_cell
from locum.report.figures import PAGE_WIDTH, grid, report_style
from locum.report.scenarios.tables import definitions_section
from locum.report.stored_result import StoredResult
from locum.report.terms import Terms
from locum.report.wording import Printed, exact, fixed_or_small, some_of
from locum.report.workbook import _format_of


def test_a_computed_mean_that_ends_in_zeros_is_still_rounded():
    assert _base_cell(0.505309298, 0.36, 0.69) == "0.505"
    assert _base_cell(0.505309298, np.nan, np.nan) == "0.505309298"  # fixed, and so typed
    assert _base_cell(1234.56, 1000, 2000) == "1,234.56"


def test_no_error_is_printed_as_zero():
    shown = map(never_zero, ["0.000", "0.0%", "0.010", "10.0", "0.1%"])
    assert list(shown) == ["under 0.001", "under 0.1%", "0.010", "10.0", "0.1%"]


def test_a_small_number_in_a_table_keeps_a_digit():
    values = [0.0123, 0.00034, -0.000096, 2.4e-9, 0, np.nan]
    shown = [fixed_or_small(value, 3) for value in values]
    assert shown == ["0.012", "0.0003", "−0.0001", "2e−9", "0", "–"]
    assert [exact(value) for value in (1e9, 1e20, 2e-6)] == ["1e9", "1e20", "2e−6"]


def test_the_workbook_shows_a_lower_bound_as_one_and_a_small_probability_as_more_than_none():
    formats = [_format_of(Printed(text, 0)) for text in ("1,234†", "0.5*", "<0.01", "<1%", "4%")]
    assert formats == ['#,##0"†"', '0.0"*"', "0.000", "0.0%", "0%"]


def test_a_share_of_one_case_is_not_counted():
    shown = [some_of(*pair, "case") for pair in [(1, 1), (3, 3), (2, 3)]]
    assert shown == ["the one case", "all 3 cases", "2 of the 3 cases"]


@pytest.mark.parametrize("name", ["Denosumab", "MAMMOGRAM"])
def test_a_strategys_name_ends_within_the_figure(name):
    for x in np.linspace(0.88, 0.94, 7):
        with report_style():
            (axes,) = grid([336], 1, "plane", left=84, right=14, top=10)
            axes.set(xlim=(0, 1), ylim=(0, 1))
            _place_names(axes, ["a", name], np.array([[0.1, 0.1], [x, 0.9]]), np.ones(2, bool))
        text = axes.texts[-1]
        start = axes.transData.transform(text.get_position())[0]
        width = TextPath((0, 0), name, size=text.get_size()).get_extents().x1
        assert text.get_text() == name
        assert text.get_ha() == "right" or start + width <= PAGE_WIDTH


def test_a_categorys_values_take_their_labels_in_a_scenario_and_in_the_posterior(tmp_path):
    (tmp_path / "probabilities.csv").write_text(
        "parameter,value,prior_probability,probability\ncurve,wb,0.5,0.9\ncurve,gz,0.5,0.1\n"
    )
    change = {"name": "other", "share": None, "set": [{"input": "c", "base": "wb", "value": "gz"}]}
    change |= dict.fromkeys(["own_model", "own_targets", "recalibrate"], False)
    terms = Terms(labels={"wb": "Weibull", "gz": "Gompertz"})
    result = StoredResult(tmp_path, {"scenarios": [change]}, terms=terms)
    assert definitions_section(result).blocks[0].rows[0][2:] == ["Weibull", "Gompertz"]
    assert [row[1] for row in parameters_section(result).blocks[0].rows] == ["Weibull", "Gompertz"]
