import numpy as np
import pytest
from numpy.testing import assert_allclose

from locum.problem.space import build_space
from locum.problem.target_rows import build_targets
from locum.workflows.calibrate import diagnostics
from locum.workflows.calibrate.likelihood_checks import likelihood_cautions

PRIOR = build_space({name: {"low": 0, "high": 1} for name in ("p1", "p2")}).for_calibration().prior
U, Z = np.random.default_rng(1).random((2, 3000)), np.random.default_rng(2).normal(size=(2, 3000))


@pytest.fixture
def rng():
    return np.random.default_rng(0)


def targets_at(values):
    return build_targets([{"name": f"y{k}", "value": v, "se": 1} for k, v in enumerate(values)])


def test_parameter_table(rng):
    table = diagnostics.parameter_table(PRIOR, 0.5 + 0.1 * Z.T, rng).set_index("parameter")
    expected = {"mean": 0.5, "sd": 0.1, "q025": 0.304, "median": 0.5, "q975": 0.696}
    expected |= {"prior_mean": 0.5, "prior_sd": 12**-0.5}
    assert table.loc["p2"].to_dict() == pytest.approx(expected, abs=0.015)


def test_fit_is_in_the_targets_units_and_ignores_those_kept_for_validation():
    rate = {"name": "rate", "value": 50, "se": 5, "scale": 1000}
    targets = build_targets([rate, {"name": "kept", "value": 9, "se": 1, "use": "validate"}])
    predictions = [0.06, 0] + Z.T * [0.001, 0]
    table = diagnostics.fit_table(targets, predictions)
    found = table.loc[0, ["predicted", "predicted_low", "predicted_high", "z"]].astype(float)
    assert_allclose(found, [60, 58.04, 61.96, 2], atol=0.15)
    assert table["use"].tolist() == ["fit", "validate"]
    assert diagnostics.fit_check(targets, predictions, 1).passed


@pytest.mark.parametrize(("count", "parameters"), [(10, 2), (30, 20)])
def test_a_right_model_is_rarely_said_to_miss(rng, count, parameters):
    passed = []
    for _ in range(40):
        values = rng.standard_normal(count)
        predictions = np.zeros((1000, count))
        predictions[:, :parameters] = rng.normal(values[:parameters], 1, (1000, parameters))
        passed.append(diagnostics.fit_check(targets_at(values), predictions, parameters).passed)
    assert sum(passed) >= 39


def test_one_missed_target_among_many_is_named():
    check = diagnostics.fit_check(targets_at([0] * 39 + [5]), np.zeros((10, 40)), 2)
    assert not check.passed
    assert "y39 (-5.0)" in check.finding
    assert "y0" not in check.finding


def test_many_small_misses_add_up():
    assert not diagnostics.fit_check(targets_at([2] * 40), np.zeros((10, 40)), 2).passed


@pytest.mark.parametrize(
    ("p1", "p2", "expected"),
    [
        (0.5 + 0.05 * Z[0], 0.3 + 0.05 * Z[1], []),
        (0.02 + 0.002 * Z[0], 0.3 + 0.05 * Z[1], []),  # near a bound, but clear of it
        (1 - np.abs(0.03 * Z[0]), 0.3 + 0.05 * Z[1], ["upper end of the prior of p1."]),
        (0.5 + 0.05 * Z[0], U[1], ["say little about p2:"]),
        (0.2 + 0.7 * U[0], (0.15 + 0.002 * Z[1]) / (0.2 + 0.7 * U[0]), ["only in combination"]),
    ],
)
def test_cautions(rng, p1, p2, expected):
    found = diagnostics.cautions(PRIOR, np.column_stack([p1, p2]), rng)
    assert len(found) == len(expected)
    assert all(part in text for part, text in zip(expected, found, strict=True))


@pytest.mark.parametrize(
    ("mode", "sd", "is_piled"),
    [(0.3, 0.25, True), (0.2, 0.3, True), (0.55, 0.15, False), (0.6, 0.3, False), (0.3, 3, False)],
)
def test_a_wide_posterior_piles_up_if_it_peaks_at_the_bound(rng, mode, sd, is_piled):
    prior = build_space({"p": {"low": 0.3, "high": 1}}).for_calibration().prior
    draws = rng.normal(mode, sd, 100_000)
    draws = draws[(draws > 0.3) & (draws < 1)][:2000, None]
    assert any("piles up" in each for each in diagnostics.cautions(prior, draws, rng)) == is_piled


def test_a_posterior_in_the_tail_of_an_unbounded_prior_is_not_said_to_meet_a_limit(rng):
    normal = {"distribution": "normal", "mean": 0, "sd": 1}
    prior = build_space({"p1": normal, "p2": normal}).for_calibration().prior
    (found,) = diagnostics.cautions(prior, np.column_stack([2 + 0.02 * Z[0], 0.02 * Z[1]]), rng)
    assert "upper 5% of the prior of p1." in found


def test_a_missing_output_that_only_validates_does_not_fail_the_ranges():
    span = {"likelihood": "range", "low": 0, "high": 1}
    targets = build_targets([{"name": "u", **span}, {"name": "v", "use": "validate", **span}])
    predictions = np.tile([0.5, np.nan], (10, 1))
    assert diagnostics.fit_check(targets, predictions, 1).passed
    assert not likelihood_cautions(targets, targets, predictions)


def test_a_weight_of_zero_is_said_to_leave_no_target_out():
    rows = [{"name": "kept", "weight": 2}, {"name": "unwanted", "weight": 0}]
    targets = build_targets([{"value": 1, "se": 1, **row} for row in rows])
    (caution,) = likelihood_cautions(targets, targets, np.ones((10, 2)))
    assert "unwanted" in caution and "kept" not in caution
