"""A multinomial target sees only its outputs' shares, whatever they add up to."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from locum import Study
from locum.problem.target_rows import build_targets

EVENTS = np.array([300, 150, 100])
TARGETS = pd.DataFrame(
    {"name": list("xyz"), "events": EVENTS, "likelihood": "multinomial", "group": "stage"}
)
PRIORS = {name: {"low": -2, "high": 2} for name in "ab"}


def shares(a, b):
    odds = np.array([np.exp(a), np.exp(b + 0.3 * np.sin(2 * a)), np.ones_like(a)])
    return odds / odds.sum(axis=0)


def model(p):
    total = p["total"] * (1 + p["swing"] * np.sin(2 * p["a"] + p["b"]))
    return dict(zip("xyz", total * shares(p["a"], p["b"]), strict=True))


def with_undeclared_noise(total, noise):
    rng = np.random.default_rng(0)

    def noisy(p):
        outputs = total * shares(p["a"], p["b"]) * (1 + noise * rng.standard_normal(3))
        return dict(zip("xyz", outputs, strict=True))

    return noisy


@pytest.fixture
def calibrate(tmp_path, monkeypatch):
    monkeypatch.setattr("locum.study.session.write_report", lambda *_: None)

    def run(total, swing=0.8, **options):
        inputs = PRIORS | {"total": {"value": total}, "swing": {"value": swing}}
        study = Study({"python": model, "version": "1"}, inputs, TARGETS, out=tmp_path, quiet=True)
        return study.calibrate(max_runs=70, **options)

    return run


@pytest.mark.parametrize("total", [1e-4, 1000])
def test_the_posterior_is_that_of_the_shares(calibrate, tmp_path, total):
    grid = np.reshape(np.meshgrid(*[np.linspace(-2, 2, 401)] * 2), (2, -1))
    log_likelihood = EVENTS @ np.log(shares(*grid))
    weights = np.exp(log_likelihood - log_likelihood.max())
    mean = np.average(grid, axis=1, weights=weights)
    sd = np.sqrt(np.diag(np.cov(grid, aweights=weights)))

    found = calibrate(total)
    assert found.trusted
    assert_allclose((found.draws[["a", "b"]].mean() - mean) / sd, 0, atol=0.15)
    assert_allclose(found.draws[["a", "b"]].std(), sd, rtol=0.1)
    fit = pd.read_csv(tmp_path / "calibrate" / "fit.csv")
    assert_allclose(fit.predicted, EVENTS / EVENTS.sum(), atol=0.01)


@pytest.mark.parametrize("total", [1, 0.5])
def test_a_discrepancy_needs_outputs_that_add_up_to_one(calibrate, total):
    checks = calibrate(total, swing=0, discrepancy=True).summary["checks"]
    failed = [check["name"] for check in checks if not check["passed"]]
    assert ("multinomial shares" in failed) == (total != 1)


def test_outputs_that_are_all_zero_fit_worse_than_poor_shares():
    zero, poor = build_targets(TARGETS).log_likelihood(np.array([[0, 0, 0], [0.01, 0.01, 0.98]]))
    assert zero < poor


def passes(found, name):
    return all(check["passed"] for check in found.summary["checks"] if check["name"] == name)


def study_of(function, out, seed=0):
    simulator = {"python": function, "version": "1"}
    study = Study(simulator, PRIORS, TARGETS, out=out, seed=seed, quiet=True)
    study._session.report = lambda: None
    return study


@pytest.mark.parametrize(("total", "noise", "harmless"), [(1e-4, 0.03, False), (1e4, 1e-4, True)])
def test_undeclared_noise_is_judged_as_a_share(tmp_path, total, noise, harmless):
    found = study_of(with_undeclared_noise(total, noise), tmp_path).calibrate(max_runs=45)
    assert passes(found, "repeated runs") == harmless


@pytest.mark.parametrize(("total", "digits", "warned"), [(1e-3, 4, True), (1e3, 1, False)])
def test_rounding_is_judged_as_a_share(tmp_path, total, digits, warned):
    a, b = np.random.default_rng(0).uniform(-2, 2, (2, 100))
    outputs = dict(zip("xyz", np.round(total * shares(a, b), digits), strict=True))
    study = Study({"runs": pd.DataFrame({"a": a, "b": b} | outputs)}, PRIORS, TARGETS, out=tmp_path)
    study._session.report = lambda: None
    warnings = study.calibrate().summary["warnings"]
    assert any("more digits" in warning for warning in warnings) == warned


def test_the_constant_odds_of_a_reference_are_no_flat_output(tmp_path):
    def odds(p):
        return dict(zip("xyz", shares(p["a"], p["b"]) / shares(p["a"], p["b"])[2], strict=True))

    # With this seed, the first run's share of z is far from its target.
    assert study_of(odds, tmp_path, seed=3).calibrate().trusted


@pytest.mark.parametrize("total", [1e-4, 1000])
def test_the_best_fit_is_that_of_the_shares(tmp_path, total):
    def counts(p):
        return model({**p, "total": total, "swing": 0.5})

    found = study_of(counts, tmp_path).optimize(method="residual")
    assert found.trusted
    best = pd.read_csv(tmp_path / "optimize" / "best.csv").iloc[0]
    assert_allclose(shares(best.a, best.b), EVENTS / EVENTS.sum(), atol=1e-3)
    fit = pd.read_csv(tmp_path / "optimize" / "fit.csv")
    assert_allclose(fit.predicted, EVENTS / EVENTS.sum(), atol=1e-3)


@pytest.mark.parametrize(("total", "noise", "harmless"), [(1e-4, 0.03, False), (1e4, 1e-5, True)])
def test_a_best_fit_judges_undeclared_noise_as_a_share(tmp_path, total, noise, harmless):
    found = study_of(with_undeclared_noise(total, noise), tmp_path).optimize(
        method="residual", max_runs=60
    )
    assert passes(found, "repeated runs") == harmless


@pytest.mark.parametrize(
    ("rows", "divisor"),
    [
        (
            [("x", 0.0, "first"), ("y", 0.0, "first"), ("x", 1.0, "last"), ("y", 1.0, "last")],
            lambda at, t: at(t)["x"] + at(t)["y"],
        ),
        (
            [("x", 0.0, "ages"), ("x", 0.5, "ages"), ("x", 1.0, "ages")],
            lambda at, t: at(0)["x"] + at(0.5)["x"] + at(1)["x"],
        ),
    ],
    ids=["a group at each setting", "one group over the settings"],
)
def test_predictions_over_a_setting_are_shares(tmp_path, rows, divisor):
    def cases(p):
        return {"x": 4000 * np.exp(p["a"] * p["t"]), "y": 3000 + 1000 * p["t"]}

    def at(t):
        return cases({"a": 0.7, "t": t})

    table = pd.DataFrame(rows, columns=["name", "t", "group"]).assign(likelihood="multinomial")
    table["events"] = [round(at(t)[name]) for name, t, _ in rows]
    simulator, settings = {"python": cases, "version": "1"}, {"t": {"low": 0, "high": 1}}
    study = Study(simulator, {"a": PRIORS["a"]}, table, settings=settings, out=tmp_path, quiet=True)
    study._session.report = lambda: None
    study.calibrate(max_runs=60)
    found = pd.read_csv(tmp_path / "calibrate" / "predictions.csv").query("output == 'x'")
    assert_allclose(found.predicted, at(found.t)["x"] / divisor(at, found.t), atol=0.01)
