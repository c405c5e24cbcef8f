"""Calibration from a table of runs, end to end, against posteriors known in closed form."""

import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from locum import Study, load_emulator
from locum.problem.errors import InputError

PUBLISHED = Path(__file__).resolve().parents[4] / "shared" / "data" / "baycann"
PRIORS = {name: {"distribution": "normal", "mean": 0, "sd": 1} for name in "ab"}
SLOPES = np.array([[1, 1], [1, -0.5], [0.3, 2]])
TARGETS = pd.DataFrame({"name": ["u", "v", "w"], "value": [0.7, 0.1, 1], "se": [0.2, 0.1, 0.3]})


def table(n=100, low=-3, high=3):
    theta = np.random.default_rng(0).uniform(low, high, (n, 2))
    return pd.DataFrame(np.hstack([theta, theta @ SLOPES.T]), columns=list("abuvw"))


@pytest.fixture
def calibrate(tmp_path, monkeypatch):
    monkeypatch.setattr("locum.study.session.write_report", lambda *_: None)

    def run(runs, targets=TARGETS, priors=PRIORS, settings=None, stochastic=False, **options):
        simulator = {"runs": runs, "stochastic": stochastic}
        study = Study(simulator, priors, targets, settings=settings, out=tmp_path, quiet=True)
        return study.calibrate(**options)

    return run


def assert_exact(found, slopes=SLOPES, targets=TARGETS, within=0.12):
    """The conjugate posterior of a linear model."""
    scaled = slopes / targets[["se"]].to_numpy()
    covariance = np.linalg.inv(np.eye(2) + scaled.T @ scaled)
    mean = covariance @ scaled.T @ (targets["value"] / targets["se"]).to_numpy()
    white = (found.draws[["a", "b"]].to_numpy() - mean) @ np.linalg.cholesky(
        np.linalg.inv(covariance)
    )
    assert_allclose(white.mean(axis=0), 0, atol=within)
    assert_allclose(np.cov(white.T), np.eye(2), atol=1.5 * within)
    assert found.trusted, found.summary["warnings"]


def failed(found):
    return {c["name"]: c["finding"] for c in found.summary["checks"] if not c["passed"]}


def test_the_default_method(calibrate, tmp_path):
    found = calibrate(table())
    assert_exact(found)
    assert (found.summary["runs"], found.summary["stopped"]) == (100, "no-simulator")
    assert not found.summary["warnings"]
    fit = pd.read_csv(tmp_path / "calibrate" / "fit.csv")
    assert_allclose(fit["predicted"], SLOPES @ found.draws.mean(), atol=0.03)
    saved = load_emulator(tmp_path / "calibrate" / "emulator.npz")
    assert_allclose(saved.predict([[1, 2]]).mean[0], SLOPES @ [1, 2], atol=0.01)
    assert calibrate(table()).draws.equals(found.draws)


def test_baycann(calibrate):
    found = calibrate(table(500), method="baycann")
    assert_exact(found, within=0.2)
    assert found.summary["emulator"]["family"] == "network"
    assert found.summary["sampler"]["r_hat"] < 1.01


def test_counts_give_their_conjugate_posteriors(calibrate):
    runs = table(60, 0.01, 0.99).assign(u=lambda t: t.a, v=lambda t: t.b / 100)
    rows = [{"name": "u", "events": 3, "n": 20}, {"name": "v", "events": 40, "exposure": 10_000}]
    found = calibrate(runs, pd.DataFrame(rows), {name: {"low": 0, "high": 1} for name in "ab"})
    mean, sd = [4 / 22, 0.41], [np.sqrt(4 * 18 / 23) / 22, np.sqrt(41) / 100]
    assert_allclose((found.draws.mean() - mean) / sd, 0, atol=0.1)
    assert_allclose(found.draws.std(), sd, rtol=0.08)
    assert found.trusted


def test_too_few_runs_are_not_trusted(calibrate):
    assert re.findall(r"\d+", failed(calibrate(table(6)))["number of runs"])[:3] == ["6", "2", "12"]
    with pytest.raises(InputError, match="too few"):
        calibrate(table(2))


def test_a_model_too_rough_for_its_runs_is_not_trusted(calibrate):
    runs = table(30).assign(v=lambda t: t.v + np.sin(5 * t.a) * np.cos(4 * t.b))
    assert "emulator error" in failed(calibrate(runs))


def test_a_target_out_of_reach_is_named(calibrate):
    targets = pd.concat([TARGETS, pd.DataFrame([{"name": "wave", "value": 9, "se": 1}])])
    found = calibrate(table().assign(wave=lambda t: np.sin(t.a) / 10), targets)
    assert "wave (-9" in failed(found)["fit to the targets"]
    assert not found.trusted


def test_a_posterior_outside_the_runs_is_not_trusted(calibrate):
    assert "range of the runs" in failed(calibrate(table(low=-3, high=-1)))


def test_constant_outputs(calibrate):
    targets = pd.concat([TARGETS, pd.DataFrame([{"name": "size", "value": 5.1, "se": 1}])])
    assert_exact(calibrate(table().assign(size=5.0), targets))


def test_when_every_output_is_constant_the_prior_is_left(calibrate):
    found = calibrate(table().assign(u=0.7, v=0.1, w=1.0))
    assert_allclose(found.draws.std(), 1, atol=0.1)
    assert any("say little about a" in text for text in found.summary["warnings"])


def test_repeated_runs(calibrate):
    assert_exact(calibrate(pd.concat([table(40)] * 3)))


def test_runs_outside_the_prior_are_used_but_get_no_mass(calibrate):
    targets = TARGETS[:1].assign(value=0.0)
    found = calibrate(
        table().assign(u=lambda t: t.a), targets, PRIORS | {"a": {"low": 0, "high": 1}}
    )
    assert found.summary["emulator"]["runs"] == 100
    assert found.draws["a"].min() >= 0
    assert found.draws["a"].mean() == pytest.approx(0.2 * np.sqrt(2 / np.pi), abs=0.012)


def test_an_uncalibrated_parameter_that_varies_is_held_at_its_mean(calibrate):
    runs = table().assign(c=np.random.default_rng(1).uniform(1, 4, 100), u=lambda t: t.u + t.c - 2)
    found = calibrate(runs, priors=PRIORS | {"c": {"low": 1, "high": 3, "calibrate": False}})
    assert_exact(found)
    assert list(found.draws) == ["a", "b"]


def test_targets_at_several_settings(calibrate, tmp_path):
    runs = table().assign(day=np.random.default_rng(1).uniform(0, 2, 100))
    runs["y"] = runs["a"] + runs["b"] * runs["day"]
    targets = TARGETS.assign(name="y", day=[1, 0.2, 1.8])
    found = calibrate(runs, targets, settings={"day": {"low": 0, "high": 2}})
    assert_exact(found, np.column_stack([np.ones(3), targets["day"]]), targets)
    curve, (a, b) = pd.read_csv(tmp_path / "calibrate" / "predictions.csv"), found.draws.mean()
    assert_allclose(curve["predicted"], a + b * curve["day"], atol=0.05)


@pytest.mark.parametrize("share", [0.03, 0.3])
def test_outputs_missing_at_random_leave_the_posterior_alone(calibrate, share):
    runs = table(150)
    runs.loc[np.random.default_rng(1).random(150) < share, "v"] = np.nan
    assert_exact(calibrate(runs))


def test_a_region_with_no_outputs_gets_no_mass(calibrate):
    runs = table(250, -0.5, 1.2)
    runs.loc[runs["a"] > 0.3, ["u", "v", "w"]] = np.nan
    found = calibrate(runs)
    assert found.draws["a"].quantile(0.97) < 0.33
    assert any("presses against" in text for text in found.summary["warnings"])


def test_monte_carlo_noise_is_averaged_out(calibrate):
    runs = table(400, -1, 1.5)
    runs[["u", "v", "w"]] += np.random.default_rng(1).normal(0, 0.1, (400, 3))
    assert_exact(calibrate(runs, stochastic=True), within=0.25)


def test_unknown_noise_is_estimated(calibrate, tmp_path):
    rng = np.random.default_rng(1)
    values = np.column_stack([rng.normal(1, 0.2, 8), rng.normal(0.5, 0.2, 8)])
    targets = pd.DataFrame({"name": ["u", "v"] * 8, "value": values.ravel()})
    found = calibrate(table(40), targets)
    noise = pd.read_csv(tmp_path / "calibrate" / "noise.csv").median()
    assert_allclose(noise, values.std(axis=0, ddof=1), rtol=0.1)
    assert_allclose(SLOPES[:2] @ found.draws.mean(), values.mean(axis=0), atol=0.01)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "baycan"}, "baycann"),
        ({"emulator": "netwrk"}, "network"),
        ({"targets": TARGETS.assign(use="validate")}, "validation"),
    ],
)
def test_what_cannot_be_done_is_explained(calibrate, options, message):
    with pytest.raises(InputError, match=message):
        calibrate(table(), **options)


@pytest.mark.skipif(not PUBLISHED.exists(), reason="the published runs are absent")
def test_the_published_runs_give_the_reference_posterior(calibrate):
    found = calibrate(*(str(PUBLISHED / f"{name}.csv") for name in ("runs", "targets", "priors")))
    reference = pd.read_csv(PUBLISHED / "reference.csv", index_col="name")
    assert_allclose((found.draws.mean() - reference["mean"]) / reference["sd"], 0, atol=0.15)
    assert_allclose(found.draws.std() / reference["sd"], 1, atol=0.15)
    assert found.trusted


@pytest.mark.parametrize("stochastic", [False, True])
def test_outputs_rounded_beyond_their_targets_are_named(calibrate, stochastic):
    runs, targets = table(), TARGETS.copy()
    runs["v"], targets.loc[1, ["value", "se"]] = (runs["v"] / 300).round(3), [3e-4, 3e-4]
    summary = calibrate(runs, targets, stochastic=stochastic).summary
    failed = [
        c["finding"] for c in summary["checks"] if c["name"] == "rounding" and not c["passed"]
    ]
    found = failed if stochastic else summary["warnings"]
    assert any("0.001 for v" in each and " 3 " in each for each in found)


def test_a_rule_that_chooses_no_runs_is_not_ignored_in_silence(calibrate):
    warnings = calibrate(table(), acquisition="variance").summary["warnings"]
    assert any("--acquisition variance" in warning for warning in warnings)
