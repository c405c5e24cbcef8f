"""Runs are given the targets' own errors, and are laid out as the chain needs them."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from locum.inference.observations import arrange, observe, size_ratios
from locum.problem.target_rows import build_targets

FORMS = {  # a target, and the variance of its value when the output is 0.2
    "exact": ({"value": 0.2}, 0),
    "normal": ({"value": 0.2, "se": 0.05}, 0.05**2),
    "lognormal": ({"value": 0.2, "se": 0.02, "likelihood": "lognormal"}, 0.04 * 1.01 * 0.01),
    "poisson": ({"events": 9, "exposure": 50}, 0.2 / 50),
    "binomial": ({"events": 9, "n": 50}, 0.16 / 50),
    "negative-binomial": (
        {"events": 9, "exposure": 50, "dispersion": 4, "likelihood": "negative-binomial"},
        0.2 / 50 + 0.04 / 4,
    ),
    "beta-binomial": (
        {"events": 9, "n": 50, "dispersion": 9, "likelihood": "beta-binomial"},
        0.16 / 50 * 59 / 10,
    ),
}


@pytest.mark.parametrize("form", FORMS)
def test_drawn_errors_have_their_likelihoods_variance(form):
    row, variance = FORMS[form]
    targets = build_targets([{"name": "y", "scale": 2, **row}])
    drawn = observe(targets, np.full((20_000, 1), 0.1), np.random.default_rng(0))
    assert drawn.mean() == pytest.approx(0.2, rel=0.02)
    assert drawn.var() == pytest.approx(variance, rel=0.05, abs=1e-20)


def test_correlated_and_multinomial_errors_are_drawn_together():
    rows = [{"name": name, "value": 1, "se": 1} for name in "ab"]
    rows += [{"name": n, "events": 5, "group": "g", "likelihood": "multinomial"} for n in "cd"]
    correlation = np.eye(4)
    correlation[0, 1] = correlation[1, 0] = 0.8
    targets = build_targets(rows).with_correlation(correlation)
    drawn = observe(targets, np.ones((5000, 4)), np.random.default_rng(0))
    assert_allclose(np.corrcoef(drawn.T)[[0, 2], [1, 3]], [0.8, -1], atol=0.02)


def test_running_totals_become_increments_and_a_sum_is_dropped():
    new = np.random.default_rng(0).poisson(20, (60, 3)).astype(float)
    totals = new.cumsum(axis=1)
    values = np.column_stack([totals[:, 2], totals[:, 2], totals[:, 0], totals[:, 1]])
    names = ["final_size", "total_10", "total_1", "total_2"]
    targets = build_targets({"name": names, "value": values[0]})
    assert_allclose(arrange(targets, values)(values), new)
    # A sum that the data break is kept, so that the misfit shows.
    broken = build_targets({"name": names, "value": values[0] + [1, 0, 0, 0]})
    assert len(arrange(broken, values).rows) == 4


def test_sizes_are_compared_by_each_series_total():
    targets = build_targets({"name": ["cases_1", "cases_2"], "value": [60, 39]})
    values = np.array([[60.0, 39], [2, 1], [3, 0], [900, 1100]])
    smaller, larger = size_ratios(targets, arrange(targets, values), values)
    assert_allclose(smaller, [1, 33, 33, 1])
    assert_allclose(larger, [1, 1, 1, 20])
