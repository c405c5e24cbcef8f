import runpy
import sys
import tomllib
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import expm

import locum.examples

FOLDER = Path(locum.examples.__file__).parent / "colorectal"
PUBLISHED = Path(__file__).parents[3] / "shared" / "data" / "baycann"


@pytest.fixture
def model():
    return SimpleNamespace(**runpy.run_path(str(FOLDER / "model.py")))


@pytest.fixture
def script(model, monkeypatch):
    monkeypatch.setitem(sys.modules, "model", model)
    return SimpleNamespace(**runpy.run_path(str(FOLDER / "make_targets.py")))


def test_the_cohort_follows_the_matrix_exponential_of_all_nine_states(model, script):
    truth = script.TRUTH
    cohort = model.follow_cohort(truth, model.one_year(truth))
    state = cohort[50]
    for age in range(50, 80):
        rates = np.zeros((9, 9))
        for name, cell in model.TRANSITIONS.items():
            rates[cell] = truth[name]
        rates[0, 1] = 2.86e-6 * 2.78 * age**1.78
        rates[:7, 8] = -np.log(model.survival(age))
        state = state @ expm(rates - np.diag(rates.sum(axis=1)))
    assert_allclose(cohort[80][:7], state[:7], rtol=1e-3)
    # The model applies other-cause deaths last in each year, which shifts a few between causes.
    assert_allclose(cohort[80][7:], state[7:], rtol=1e-2)


def test_arrays_of_parameters_give_the_outputs_of_single_runs(model, script):
    shapes = np.array([2.0, 2.8, 4.0])
    together = pd.DataFrame(model.simulate(script.TRUTH | {"onset_shape": shapes}))
    singly = pd.DataFrame([model.simulate(script.TRUTH | {"onset_shape": s}) for s in shapes])
    assert_allclose(together, singly, rtol=1e-10)


def test_the_script_regenerates_the_targets(script):
    stored = pd.read_csv(FOLDER / "targets.csv")
    pd.testing.assert_frame_equal(script.make_targets(), stored, rtol=1e-5, check_dtype=False)


@pytest.mark.skipif(not PUBLISHED.exists(), reason="needs the published runs")
def test_outputs_are_close_to_the_published_runs(model, script):
    runs = pd.read_csv(PUBLISHED / "runs.csv", nrows=500)
    inputs = {name: runs[name].to_numpy() for name in runs.columns[:9]}
    outputs = pd.DataFrame(model.simulate(script.TRUTH | inputs))
    assert list(outputs) == list(runs.columns[9:])
    assert_allclose(outputs, runs.iloc[:, 9:], rtol=0.03)


@pytest.fixture
def screening(model, monkeypatch):
    monkeypatch.setitem(sys.modules, "model", model)
    return SimpleNamespace(**runpy.run_path(str(FOLDER / "screening.py")))


@pytest.fixture
def study():
    return tomllib.loads((FOLDER / "study.toml").read_text("utf-8"))


@pytest.fixture
def inputs(script, study):
    held = {name: keys.get("mean", keys.get("value")) for name, keys in study["parameters"].items()}
    return held | script.TRUTH


def test_no_screening_is_the_natural_history(model, screening, inputs):
    cohort = np.array(list(model.follow_cohort(inputs, model.one_year(inputs)).values()))
    years = 1.03 ** -np.arange(0.5, 50) @ (cohort[1:] + cohort[:-1]) / 2
    found = screening.evaluate(inputs)
    assert found["cost_none"] == pytest.approx(years[5:7] @ [4000, 18_000], rel=1e-12)
    assert found["effect_none"] == pytest.approx(years[:7] @ [1, 1, 1, 1, 1, 0.85, 0.55], rel=1e-12)
    assert found["life_years_none"] == pytest.approx(np.trapezoid(cohort[:, :7].sum(axis=1)))


def test_a_stool_test_that_is_never_positive_adds_only_its_price(model, screening, inputs):
    blind = inputs | {"stool_specificity": 1, "stool_finds_large": 0, "stool_finds_cancer": 0}
    cohort, found = model.follow_cohort(inputs, model.one_year(inputs)), screening.evaluate(blind)
    tests = sum(0.65 * cohort[age][:5].sum() / 1.03 ** (age - 50) for age in range(50, 75))
    assert found["effect_stool_yearly"] == pytest.approx(found["effect_none"], rel=1e-12)
    assert found["cost_stool_yearly"] - found["cost_none"] == pytest.approx(45 * tests)


@pytest.mark.parametrize("test", ["stool", "colonoscopy"])
def test_a_round_of_screening_moves_women_and_loses_none(screening, inputs, test):
    before = np.full(9, 1 / 9)
    after, _, _ = screening.screen(inputs, before, test)
    assert after.sum() == pytest.approx(1)
    assert np.sign(after - before).tolist() == [1, -1, -1, -1, -1, 1, 1, 0, 0]


def test_the_best_screening_turns_on_the_stool_tests_accuracy(screening, inputs, study):
    found = screening.evaluate(inputs | {"stool_finds_large": np.array([0.18, 0.3])})
    names, (wtp,) = study["psa"]["strategies"], study["psa"]["wtp"]
    assert names == list(screening.STRATEGIES)
    benefit = np.array([wtp * found[f"effect_{name}"] - found[f"cost_{name}"] for name in names])
    assert [names[best] for best in benefit.argmax(axis=0)] == ["colonoscopy", "stool_yearly"]


@pytest.mark.parametrize(
    ("name", "settings"),
    [
        ("none", ("none", 50, 60, 1)),
        ("stool_biennial", ("stool", 50, 75, 2)),
        ("stool_yearly", ("stool", 50, 74, 1)),
        ("colonoscopy", ("scope", 50, 79, 10)),
    ],
)
def test_each_strategy_of_the_psa_is_a_programme(screening, inputs, study, name, settings):
    found = screening.programme(inputs | dict(zip(study["settings"], settings, strict=True)))
    listed = screening.evaluate(inputs)
    assert [found["cost"], found["effect"]] == [listed[f"cost_{name}"], listed[f"effect_{name}"]]


def test_one_round_of_colonoscopy_examines_those_who_take_it_up(screening, inputs):
    once = {"test": "scope", "first_age": 50.0, "last_age": 60.0, "interval": 15.0}
    assert screening.programme(inputs | once)["colonoscopies"] == pytest.approx(650)
