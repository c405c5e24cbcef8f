"""Whole numbers and categories: their priors, their relaxation, constraints, and stored runs."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from locum.designs.space_filling import space_filling
from locum.problem.errors import InputError
from locum.problem.runs import DONE, Runs
from locum.problem.space import build_space
from locum.store.records import Model, Task

CURVES = ["weibull", "gompertz", "it's #1 ^"]
PARAMETERS = {
    "lag": {"low": -1, "high": 4, "integer": True},
    "curve": {"values": CURVES, "probabilities": [0.01, 0.79, 0.2]},
    "dose": {"values": [2, 0.5]},
    "rate": {"low": 0, "high": 1},
}


def given(domain, points):
    columns = domain.inputs(points)
    rows = (dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True))
    return [Task("", row, 1).given for row in rows]


def test_draws_have_the_stated_probabilities_and_other_points_have_none():
    prior = build_space(PARAMETERS).for_calibration().prior
    draws = prior.sample(40_000, np.random.default_rng(1))
    assert_allclose(np.bincount((draws[:, 0] + 1).astype(int)) / 40_000, 1 / 6, atol=0.01)
    assert_allclose(draws[:, 1:6].mean(axis=0), [0.01, 0.79, 0.2, 0.5, 0.5], atol=0.01)
    assert np.exp(prior.log_density(prior.discrete.cells(draws[0]))).sum() == pytest.approx(1)
    for column in range(6):
        assert np.isneginf(prior.log_density(draws[:50] + 1e-9 * np.eye(7)[column])).all()


def test_inputs_are_held_at_allowed_values():
    space = build_space(PARAMETERS, {"test": {"values": ["stool", "scope"], "default": "scope"}})
    held = {"lag": 1, "curve": "gompertz", "dose": 2, "rate": 0.5, "test": "scope"}
    assert Task("", space.usual_values, 1).given == held


def test_relaxed_cells_fill_the_continuous_space_evenly():
    rng, prior = np.random.default_rng(2), build_space(PARAMETERS).for_calibration().prior
    points = np.tile(prior.discrete.cells(prior.means), (500, 1))
    relaxed = prior.discrete.relaxed(points, rng)
    assert_array_equal(prior.discrete.snap(relaxed), points)
    low, high = prior.discrete.relaxed_bounds(prior.low, prior.high)
    unit, levels = ((relaxed - low) / (high - low))[:, :6], np.linspace(0, 1, 11)
    assert_allclose(np.quantile(unit, levels, axis=0).T, np.tile(levels, (6, 1)), atol=0.015)
    assert np.abs(np.corrcoef(unit.T) - np.eye(6)).max() < 0.03


def test_a_design_gives_an_unlikely_value_its_share_of_runs():
    domain = build_space(PARAMETERS, {"test": {"values": ["a", "b", "c"]}}).for_emulation()
    design = space_filling(domain, 24, np.random.default_rng(3))
    assert domain.feasible(design).all()
    assert_array_equal(design[:, [1, 2, 3, 7, 8, 9]].sum(axis=0), 8)


@pytest.mark.parametrize(
    ("text", "holds"),
    [
        (
            'curve != "weibull" or lag < rate',
            lambda p: p["curve"] != "weibull" or p["lag"] < p["rate"],
        ),
        ('"gompertz" == curve and lag >= 2', lambda p: p["curve"] == "gompertz" and p["lag"] >= 2),
        (
            'not (curve == "it\'s #1 ^" and dose == 2)',
            lambda p: (p["curve"], p["dose"]) != (CURVES[2], 2),
        ),
        ("curve not in ['weibull', 'gompertz']", lambda p: p["curve"] == CURVES[2]),
        (
            'lag * dose <= 1 + 3 * (curve == "weibull")',
            lambda p: p["lag"] * p["dose"] <= 1 + 3 * (p["curve"] == "weibull"),
        ),
    ],
)
def test_constraints_compare_a_category_with_its_text(text, holds):
    free = build_space(PARAMETERS).for_psa()
    points = space_filling(free, 90, np.random.default_rng(4))
    allowed = build_space(PARAMETERS, constraints=[text]).for_psa().feasible(points)
    assert allowed.tolist() == list(map(holds, given(free, points)))
    assert 0 < allowed.sum() < 90


@pytest.mark.parametrize(
    "text",
    [
        'curve == "weibul"',
        "curve == weibull",
        "curve < 2",
        'rate == "weibull"',
        "lag < 1 or rate < 1",
    ],
)
def test_a_constraint_that_cannot_be_read_is_refused(text):
    with pytest.raises(InputError, match="constraints"):
        build_space(PARAMETERS, constraints=[text])


@pytest.mark.parametrize(
    "keys",
    [
        {"low": 1.5, "high": 4, "integer": True},
        {"distribution": "gamma", "mean": 3, "sd": 1, "integer": True},
        {"values": "weibull"},
        {"values": ["a"]},
        {"values": ["1", 1]},
        {"values": ["a", " b"]},
        {"values": [True, False]},
        {"values": ["a", "b"], "low": 1},
        {"values": ["a", "b"], "probabilities": [0.5, 0.4]},
        {"values": ["a", "b"], "probabilities": [1, 0]},
        {"values": ["a", "b"], "probabilities": [1]},
        {"probabilities": [0.5, 0.5]},
        {"distribution": "categorical"},
    ],
)
def test_bad_keys_are_refused_with_their_place(keys):
    with pytest.raises(InputError, match=r"parameters\.x"):
        build_space({"x": keys})


def test_a_stored_run_keeps_its_meaning_when_values_are_added_or_reordered():
    old, new = (build_space({"c": {"values": v}}).for_psa() for v in (["a", "b"], ["z", "b", "y"]))
    model, one = Model("m", "f"), np.ones(2, int)
    assert model.key(dict(zip(old.names, [0, 1], strict=True)), 1) == model.key(
        dict(zip(new.names, [0, 1, 0], strict=True)), 1
    )
    runs = Runs(
        np.arange(2), np.array([DONE] * 2), one, one, old.names, np.eye(2), (), np.eye(2, 0)
    )
    assert new.comparable(runs).points(new.names).tolist() == [[0, 1, 0]]
    assert old.names == ('c == "a"', 'c == "b"')  # ledgers hold these
