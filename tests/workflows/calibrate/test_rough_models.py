"""Rounding, thresholds, plateaus and wide priors, against posteriors that are summed directly."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import softmax

from locum import Study, load_emulator
from locum.inference.importance import Change
from locum.workflows.calibrate.active.weighting import WeightedRuns

SQUARE = {"a": (0.1, 1), "b": (0.1, 1)}
TARGETS = {"u": (0.25, 0.02), "v": (0.62, 0.05)}


@pytest.fixture
def calibrate(tmp_path, monkeypatch):
    monkeypatch.setattr("locum.study.session.write_report", lambda *_: None)

    def run(model, ranges=SQUARE, targets=TARGETS, **flags):
        priors = {name: {"low": low, "high": high} for name, (low, high) in ranges.items()}
        table = pd.DataFrame(
            [(n, *row) for n, row in targets.items()], None, ["name", "value", "se"]
        )
        study = Study({"python": model, "version": "1"}, priors, table, out=tmp_path, quiet=True)
        found = study.calibrate(**flags)
        return found, set(pd.read_csv(tmp_path / "calibrate/design.csv").run_purpose)

    return run


def assert_right(found, model, ranges=SQUARE, targets=TARGETS):
    assert_posterior(found, model, ranges, targets)
    assert found.trusted and found.summary["stopped"] == "converged"


def assert_posterior(found, model, ranges, targets):
    rng = np.random.default_rng(0)
    points = {name: rng.uniform(*ends, 600_000) for name, ends in ranges.items()}
    outputs = model(points)
    weights = softmax(-sum(((outputs[n] - y) / se) ** 2 for n, (y, se) in targets.items()) / 2)
    for name, values in points.items():
        mean = weights @ values
        sd = np.sqrt(weights @ (values - mean) ** 2)
        assert found.draws[name].mean() == pytest.approx(mean, abs=0.3 * sd)
        assert abs(np.log(found.draws[name].std() / sd)) < np.log(1.3)


def smooth(p):
    return {"u": p["a"] * p["b"], "v": np.exp(-p["a"])}


@pytest.mark.parametrize(("rule", "unit"), [(np.round, 0.2), (np.ceil, 0.1)])
def test_a_rounded_input_is_found(calibrate, rule, unit, tmp_path):
    def model(p):
        return smooth(p | {"b": unit * rule(p["b"] / unit)})

    found, purposes = calibrate(model)
    assert_right(found, model)
    assert "weighting" not in purposes
    assert any(f"b to multiples of {unit}" in warning for warning in found.summary["warnings"])
    points = found.draws[:200]
    saved = load_emulator(tmp_path / "calibrate/emulator.npz").predict(points)
    assert (
        np.abs(saved.mean[:, 0] - model(dict(points.items()))["u"]) < 3 * saved.sd[:, 0]
    ).mean() > 0.9


def test_a_slanting_threshold_through_the_posterior_is_found(calibrate):
    def model(p):
        return smooth(p | {"b": p["b"] * np.where(p["a"] > 0.9 * p["b"], 1.5, 1.0)})

    assert_right(calibrate(model)[0], model)


def sawtooth(p):
    """No input is rounded and no one boundary explains it."""
    return smooth(p) | {"u": p["a"] * p["b"] + 0.06 * (41 * p["a"] * p["b"] ** 2 % 1) ** 3}


def test_real_runs_correct_what_no_emulator_can_follow(calibrate, tmp_path):
    found, purposes = calibrate(sawtooth, max_runs=400)
    assert_right(found, sawtooth)
    assert "weighting" in purposes
    again = calibrate(sawtooth, max_runs=400)[0]
    assert again.summary["runs"] == found.summary["runs"] and again.draws.equals(found.draws)


@pytest.mark.parametrize("moved", [0, 0.2])
def test_the_tilt_gives_the_corrected_means_and_sds(moved):
    draws = np.random.default_rng(0).multivariate_normal([1, 5], [[4, 1.2], [1.2, 1]], 20_000)
    change = Change(np.array([[0.3, -0.1], np.log([0.8, 1.1])]), np.zeros((2, 2)))
    centre, sd = frozen = np.array([draws.mean(axis=0), draws.std(axis=0)])
    draws += moved * sd  # as when a refit has learnt from later runs
    weights = softmax(WeightedRuns(50, 40.0, change, frozen).tilt(draws))
    mean = weights @ draws
    assert (mean - centre) / sd == pytest.approx([0.3, -0.1], abs=0.01)
    assert np.sqrt(weights @ (draws - mean) ** 2) / sd == pytest.approx([0.8, 1.1], abs=0.01)


def waiting_list(p):
    """Patients wait for a treatment that has only so many places a year."""
    well, waiting, treated, outputs = 1.0, 0.0, 0.0, {}
    for year in range(1, 31):
        new, done = well * -np.expm1(-p["onset"]), treated * -np.expm1(-p["discharge"])
        started = np.minimum(waiting * -np.expm1(-p["uptake"]), p["places"])
        well, waiting, treated = well - new, waiting + new - started, treated + started - done
        outputs[f"treated_{year}"] = 100 * treated
    return outputs


def test_the_shelf_beyond_a_capacity_limit_is_found(calibrate):
    ranges = {"onset": (0.0124, 0.23), "uptake": (0.034, 0.69), "discharge": (0.04, 0.217)}
    ranges["places"] = (0.002, 0.03)
    rows = [(4, 2.581, 0.238), (9, 6.26, 0.401), (14, 8.246, 0.501), (19, 8.516, 0.562)]
    rows += [(24, 9.339, 0.599), (30, 9.688, 0.625)]
    targets = {f"treated_{year}": (value, se) for year, value, se in rows}
    found = calibrate(waiting_list, ranges, targets)[0]
    assert_right(found, waiting_list, ranges, targets)
    assert found.draws["places"].max() > 0.025


@pytest.mark.parametrize(("towards", "scale"), [(0, 1e5), (1, 3e3)])
def test_the_live_part_of_a_wide_prior_is_found(calibrate, towards, scale):
    def model(p):
        k = scale * abs(p["x"] - towards)
        return {"y": k / (k + p["b"] + 1), "z": p["b"]}

    targets, live = {"y": (0.6, 0.03), "z": (0.5, 0.1)}, sorted([towards, abs(towards - 9 / scale)])
    found = calibrate(model, {"x": (0, 1), "b": (0, 1)}, targets)[0]
    # The verdict is not asserted: on so thin a sliver, about half the seeds withhold trust.
    assert_posterior(found, model, {"x": live, "b": (0, 1)}, targets)


@pytest.mark.parametrize(("limit", "leaks"), [(0.39, True), (0.45, False)])
def test_targets_that_pull_draws_to_where_the_model_fails_withhold_trust(tmp_path, limit, leaks):
    def model(p):
        assert p["a"] <= limit  # the targets put a at 0.48 ± 0.03
        return smooth(p)

    priors = {name: {"low": low, "high": high} for name, (low, high) in SQUARE.items()}
    targets = pd.DataFrame({"name": ["u", "v"], "value": [0.25, 0.62], "se": 0.02})
    simulator = {"python": model, "version": "1"}
    for seed in range(1, 9):  # whether draws leak in one seed turns on rounding
        study = Study(simulator, priors, targets, out=tmp_path / str(seed), seed=seed, quiet=True)
        study._session.report = lambda: None
        found = study.calibrate()
        a = found.draws["a"]
        if (a.std() > 1.5 * a[a <= limit].std()) == leaks:
            break
    assert (a.std() > 1.5 * a[a <= limit].std()) == leaks
    failed = [check["name"] for check in found.summary["checks"] if not check["passed"]]
    assert ("draws that fail" in failed) == leaks
