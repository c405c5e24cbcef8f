import json
import re
import runpy
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import minimize

import locum
from locum.emulators.advice import GAPS_LIMIT, NOISE_LIMITS

EXAMPLE = Path(locum.__file__).parent / "examples/prostate-screening"
SQUARE = {"a": {"low": 0, "high": 1}, "b": {"low": 0, "high": 1}}
GRID = pd.DataFrame(np.mgrid[0:1:41j, 0:1:41j].reshape(2, -1).T, columns=["a", "b"])


def wave(x):
    return np.sin(4 * x["a"]) * (1 + x["b"]) + x["b"] ** 2


def study(out, model=lambda x: {"y": wave(x)}, settings=SQUARE, simulator=None, **keys):
    source = simulator or {"python": model}
    made = locum.Study(source | {"version": "1"}, settings=settings, out=out, quiet=True, **keys)
    made._session.report = lambda: None
    return made


def error(found, points=GRID):
    return np.abs(found.emulator.predict(points).mean[:, 0] - wave(points)).max()


def failed(found):
    return [check["name"] for check in found.summary["checks"] if not check["passed"]]


@pytest.mark.parametrize("rule", ["auto", "ellis", "variance"])
def test_it_keeps_its_tolerance_and_every_run_keeps_the_constraints(tmp_path, rule):
    made = study(tmp_path, constraints=["a < b", "a + b <= 1.5"])
    found = made.emulate(tolerance=0.01, emulator="gp", acquisition=rule)
    runs = made.export()
    assert found.trusted and found.summary["stopped"] == "converged" and len(runs) < 60
    assert (runs.a < runs.b).all() and (runs.a + runs.b <= 1.5).all()
    assert error(found, GRID.query("a < b and a + b <= 1.5")) < 0.01


def test_a_budget_that_is_raised_gives_the_runs_of_one_that_was_enough(tmp_path):
    whole, parts = study(tmp_path / "whole"), study(tmp_path / "parts")
    whole.emulate(tolerance="1%", emulator="gp")
    early = parts.emulate(tolerance="1%", emulator="gp", max_runs=14)
    assert not early.trusted and early.summary["stopped"] == "budget" and len(parts.export()) == 14
    assert parts.emulate(tolerance="1%", emulator="gp").trusted
    # The replicate is made as a job ends, so it stands at another place among the runs.
    runs = (each.export().drop(columns="run_id").set_index("seed") for each in (whole, parts))
    pd.testing.assert_frame_equal(*runs, check_like=True)


def test_each_output_has_its_own_tolerance(tmp_path):
    made = study(tmp_path, lambda x: {"y": wave(x), "z": 100 * x["a"], "spare": x["b"] > 0.5})
    found = made.emulate(tolerance={"y": 0.002, "z": "3%"}, emulator="gp")
    assert found.summary["tolerance"] == {"y": 0.002, "z": pytest.approx(3)}
    assert found.trusted and error(found) < 0.002


def test_a_step_is_never_trusted(tmp_path):
    made = study(tmp_path, lambda x: {"y": wave(x) + (x["a"] + x["b"] > 1.2)})
    found = made.emulate(tolerance=0.1, emulator="gp", max_runs=80)
    assert not found.trusted and "largest error" in failed(found)


def test_the_tolerance_is_checked_on_the_family_that_is_saved(tmp_path):
    made = study(tmp_path, lambda x: {"y": np.abs(x["a"] - 0.5) ** 2.5 * np.sin(7 * x["b"])})
    found = made.emulate(tolerance="3%", emulator="forest", max_runs=90, batch=20)
    assert found.emulator.family == "forest" and not found.trusted
    assert "largest error" in failed(found) and "--emulator gp" in found.summary["warnings"][0]


def test_auto_saves_a_linear_model_of_a_plane(tmp_path):
    found = study(tmp_path, lambda x: {"y": 2 * x["a"] - x["b"]}).emulate()
    assert found.trusted and found.summary["emulator"]["family"] == "linear"
    first = found.sensitivity.query("measure == 'first_order'")
    assert_allclose(first["value"], [0.8, 0.2], atol=0.005)


def test_the_mean_of_a_stochastic_model_is_within_the_tolerance(tmp_path):
    def noisy(x, seed):
        return {"y": wave(x) + np.random.default_rng(seed).normal(0, 0.1)}

    made = study(tmp_path, simulator={"python": noisy, "stochastic": True})
    found = made.emulate(tolerance=0.2, emulator="gp")
    assert found.trusted and error(found) < 0.2
    (advice,) = found.summary["warnings"]
    assert GAPS_LIMIT in advice or NOISE_LIMITS in advice


@pytest.mark.parametrize(("luck", "trusted"), [(0.002, True), (0.5, False)])
def test_the_bias_of_a_common_seed_is_measured_with_others(tmp_path, luck, trusted):
    def shifted(x, seed):
        return {"y": wave(x) + np.random.default_rng(seed).normal(0, luck)}

    made = study(tmp_path, simulator={"python": shifted, "stochastic": True, "seeds": "common"})
    found = made.emulate(tolerance=0.05, emulator="gp", max_runs=80)
    assert failed(found) == ([] if trusted else ["the common seed"])
    assert found.summary["runs"] == len(made.export()) <= 80
    assert made.export()["seed"].nunique() == 1 + 12 + 1  # the last shows that seeds are used


def test_failures_by_chance_are_tried_again(tmp_path):
    def flaky(x, seed):
        if np.random.default_rng(seed).random() < 0.2:
            raise RuntimeError("the licence server is busy")
        return {"y": wave(x)}

    made = study(tmp_path, flaky)
    found = made.emulate(tolerance=0.02, emulator="gp")
    assert (made.export()["status"] == "error").sum() > 3
    assert found.trusted and error(found) < 0.02


def test_a_region_that_fails_is_avoided_and_reported(tmp_path):
    made = study(tmp_path, lambda x: {"y": wave(x) if x["a"] < 0.7 else np.nan})
    found = made.emulate(tolerance=0.02, emulator="gp")
    assert found.summary["stopped"] == "converged" and failed(found) == ["failed runs"]
    assert made.export()["y"].isna().sum() < 20 and error(found, GRID.query("a < 0.6")) < 0.02


def test_a_few_whole_numbers_are_all_run_once(tmp_path):
    settings = {name: {"low": 0, "high": 2, "integer": True} for name in "ab"}
    made = study(tmp_path, settings=settings)
    found = made.emulate(tolerance=0.01, emulator="gp", maximize="y")
    runs = made.export()
    assert found.trusted and len(runs) == 9 + 1  # the replicate
    assert len(runs.drop_duplicates(["a", "b"])) == 9
    assert found.best["value"][:2].tolist() == runs.loc[runs.y.idxmax(), ["a", "b"]].tolist()


@pytest.mark.parametrize(("reach", "trusted"), [(1.0, True), (0.5, False)])
def test_a_table_is_trusted_only_if_it_covers_the_domain(tmp_path, reach, trusted):
    runs = pd.DataFrame(np.random.default_rng(0).random((80, 2)) * reach, columns=["a", "b"])
    runs = runs.assign(y=wave(runs).mask(runs.index == 5))
    settings = SQUARE | {"c": {"low": 0, "high": 1}}
    made = study(tmp_path, settings=settings, simulator={"runs": runs})
    found = made.emulate(tolerance=0.01, emulator="gp")
    assert found.summary["stopped"] == "no-simulator" and found.summary["held"] == {"c": 0.5}
    assert any(re.search(r"\bc\b", warning) for warning in found.summary["warnings"])
    assert found.trusted == trusted == (error(found) < 0.01)


def test_a_table_of_draws_is_emulated_at_its_own_rows(tmp_path):
    draws = pd.DataFrame(np.random.default_rng(0).random((300, 2)), columns=["a", "b"]).round(
        {"a": 1}
    )
    made = study(
        tmp_path, settings=None, parameters={"x": {"distribution": "draws", "table": draws}}
    )
    found = made.emulate(tolerance=0.01, emulator="gp")
    assert found.trusted and error(found, draws) < 0.01
    assert len(made.export().merge(draws)) == found.summary["runs"]


def test_ask_and_tell_reach_a_trusted_emulator(tmp_path):
    made = study(tmp_path, simulator={"stochastic": False})
    while len(runs := made.ask(6, "emulate")):
        made.tell(runs.assign(y=wave(runs)))
    found = made.emulate()
    assert found.trusted and error(found) < found.summary["tolerance"]["y"]


def test_limits_that_no_setting_meets_are_reported(tmp_path):
    found = study(tmp_path).emulate(emulator="gp", minimize="y", at_most={"y": -5})
    assert failed(found) == ["best setting"]
    goal = {"output": "y", "maximize": False, "at_most": {"y": -5}, "at_least": {}, "runs": 0}
    assert found.summary["goal"] == goal


def test_predict_uses_the_saved_emulator_and_warns_outside_the_domain(tmp_path, capsys):
    made = study(tmp_path, constraints=["a <= b"])
    found = made.emulate(tolerance=0.02, emulator="gp")
    made.run(found.summary["runs"] + 5)
    inside = pd.DataFrame({"a": [0, 0.3, 1], "b": [0, 0.8, 1]})
    assert (made.predict(inside)["y"] == found.emulator.predict(inside).mean[:, 0]).all()
    assert "Warning" not in capsys.readouterr().err
    made.predict(pd.DataFrame({"a": [0.6], "b": [0.5]}))
    assert "a <= b" in capsys.readouterr().err
    made.predict(pd.DataFrame({"a": [0.2], "b": [1.02]}))
    warned = capsys.readouterr().err
    assert "Warning" in warned and "a <= b" not in warned


def test_later_runs_that_refute_the_emulator_withdraw_trust(tmp_path, capsys):
    assert study(tmp_path).emulate(tolerance=0.02, emulator="gp").trusted
    changed = study(tmp_path, lambda x: {"y": wave(x) + 1})  # under the same version
    changed.run(len(changed.export()) + 2)
    capsys.readouterr()
    changed.predict(GRID[:1])
    assert "tolerance" in capsys.readouterr().err
    assert failed(changed.emulate(tolerance=0.02, emulator="gp")) == ["later runs"]


def test_the_screening_example_finds_the_thresholds_that_an_optimiser_does(cli, tmp_path):
    folder = shutil.copytree(EXAMPLE, tmp_path / "study")
    assert cli("emulate", folder / "study.toml", "--quiet").stdout.startswith("Trusted")
    model = runpy.run_path(str(EXAMPLE / "screening.py"))

    def run(x):
        return model["simulate"](dict(zip(model["BANDS"], x, strict=True)))

    limits = [lambda x: 1 - run(x)["biopsies"] / 1000, np.diff]
    limits = [{"type": "ineq", "fun": each} for each in limits]
    exact = minimize(lambda x: -run(x)["life_days_saved"], [2, 2, 2, 3], constraints=limits)
    best = pd.read_csv(folder / "results/emulate/best.csv", index_col="name")
    real = run(best["value"][:4])
    assert best["model"][4:].tolist() == pytest.approx(list(real.values()))
    assert real["biopsies"] <= 1000 and real["life_days_saved"] > -exact.fun - 0.3
    assert (best["low"][:4] - 0.01 < exact.x).all() and (exact.x < best["high"][:4] + 0.01).all()

    page = (folder / "results/report.html").read_text(encoding="utf-8")
    for heading in ("Best setting", "Global sens", "Slices", "Accuracy", "Families", "Methods"):
        assert f"<h2>{heading}" in page
    summary = json.loads((folder / "results/emulate/summary.json").read_text(encoding="utf-8"))
    saved = locum.load_emulator(folder / "results/emulate/emulator.npz")
    assert saved.output_names == tuple(summary["tolerance"]) == tuple(real)


@pytest.mark.parametrize(
    ("keys", "flags", "words"),
    [
        ("", ["--tolerance", "tight"], "--tolerance: tolerance must be a number above zero"),
        ("", ["--emulator", "forrest"], 'Did you mean "forest"?'),
        ("tolerance = { total = 0 }", [], "study.toml, emulate: tolerance must be"),
        ("tolerance = { totl = 1 }", [], 'Did you mean "total"?'),
        ("at_most = { gap = 1 }", [], "Add maximize"),
        ('maximize = "total"', [], "there is no setting to choose"),
    ],
)
def test_bad_input_is_explained(project, keys, flags, words):
    project.edit("study.toml", "[parameters]", f"[emulate]\n{keys}\n[parameters]")
    result = project("emulate", *flags)
    assert result.exit_code == 2 and words in result.stderr and len(project.calls()) <= 1


def test_constraints_that_nothing_satisfies_are_explained(project):
    project.edit("study.toml", "[simulator]", 'constraints = ["a + b > 4"]\n[simulator]')
    result = project("emulate")
    assert result.exit_code == 2 and 'satisfy "a + b > 4"' in result.stderr


@pytest.mark.parametrize(("tolerance", "passed"), [(4e-5, False), (2e-4, True)])
def test_rounding_near_zero_must_be_within_the_tolerance(tmp_path, tolerance, passed):
    rng = np.random.default_rng(0)
    runs = pd.DataFrame(rng.random((120, 2)), columns=["a", "b"])
    for name, steps in (("rare", 0.2), ("common", 3)):
        runs[name] = np.round(rng.poisson(25 * steps * np.exp(2 * runs["a"] - 1)) / 25) / 1e4
    runs.to_csv(tmp_path / "runs.csv", index=False)
    table = {"runs": str(tmp_path / "runs.csv"), "stochastic": True}
    found = study(tmp_path / "out", simulator=table).emulate(tolerance=tolerance, emulator="gp")
    checks = found.summary["checks"]
    assert [check["passed"] for check in checks if check["name"] == "rounding"] == [passed]
