"""`locum dsa` through the commands, against direct calls of the model and closed forms."""

import io
import json
import runpy
from itertools import product
from pathlib import Path
from unittest import mock

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import locum
from locum.report.blocks import texts_of
from locum.report.dsa.base_case import base_case_section
from locum.report.stored_result import read_result
from locum.report.terms import Terms
from locum.study.publishing import read_outline
from locum.study.results import ResultsFolder
from locum.study.spec.loading import build_definition
from locum.workflows.dsa.base_case import BasePoint

STUDY = """\
[simulator]
python = "model.py:simulate"

[parameters]
gain = { distribution = "normal", mean = 0.1, sd = 0.02 }
price = { distribution = "gamma", mean = 1500, sd = 300, range = [1000, 2600] }
dose = { value = 40, range = [10, 100] }
years = { value = 10 }

[labels]
price = "Price <b>$a$"
new = "The new drug"

[psa]
strategies = ["old", "new", "both"]
wtp = [20000, 30000]

[dsa]
"""
MODEL = """\
import math, os
import numpy as np

def arm(x, strategy):
    vials = math.ceil(x["dose"] / 45)
    gain = x["gain"] * x["dose"] / 40 * math.exp(1 - x["dose"] / 40)
    cost = {"old": 0, "new": vials * x["price"], "both": 900 + 1.2 * x["price"]}[strategy]
    gain = {"old": 0, "new": gain, "both": 0.12}[strategy]
    return {"cost": 900 * x["years"] + cost, "effect": 0.8 * x["years"] + gain}

def every(x):
    arms = {s: arm(x, s) for s in ("old", "new", "both")}
    return {f"{kind}_{s}": arms[s][kind] for s in arms for kind in arms[s]}

def simulate(x):
    with open("calls.log", "a") as log:
        print(x, file=log)
    if x["price"] > 2500 and os.path.exists("broken"):
        raise ValueError("too dear")
    return every(x)

def one(x):
    return arm(x, x["strategy"])

def harm(x):
    return {name: 20 - y if "effect" in name else y for name, y in every(x).items()}

def noisy(x, seed):
    luck = np.random.default_rng(seed).normal(size=2)
    out = every(x)
    out["cost_new"] += 100 * luck[0] + 0.05 * luck[1] * x["price"]
    return {name: y + 500 * luck[1] * ("cost" in name) for name, y in out.items()}
"""
STRATEGIES, BASE = ["old", "new", "both"], {"gain": 0.1, "price": 1500, "dose": 40, "years": 10}


def table(folder, name):
    return pd.read_csv(folder / "results" / "dsa" / f"{name}.csv")


def summary(folder, command="dsa"):
    return json.loads((folder / "results" / command / "summary.json").read_text("utf-8"))


def failed(found):
    return [check["name"] for check in found["checks"] if not check["passed"]]


@pytest.fixture(autouse=True)
def no_report():
    with mock.patch("locum.study.session.write_report"):
        yield


@pytest.fixture
def study(project):
    (project.folder / "study.toml").write_text(STUDY)
    (project.folder / "model.py").write_text(MODEL)
    return project


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    folder = tmp_path_factory.mktemp("dsa")
    (folder / "study.toml").write_text(STUDY + 'pairs = [["price", "gain"]]\n')
    (folder / "model.py").write_text(MODEL)
    assert locum.Study.load(folder, quiet=True).dsa().trusted
    return folder


@pytest.fixture(scope="module")
def model(finished):
    return runpy.run_path(str(finished / "model.py"))["every"]


def best(model, wtp, **moved):
    found = model(BASE | moved)
    return max(STRATEGIES, key=lambda s: wtp * found[f"effect_{s}"] - found[f"cost_{s}"])


def test_the_base_case_and_the_ends_are_real_runs(finished, model):
    base, oneway = table(finished, "base"), table(finished, "oneway")
    assert list(base.columns[:5]) == ["strategy", "cost", "effect", "icer", "status"]
    assert list(oneway.columns[:6]) == ["parameter", "end", "value", "strategy", "cost", "effect"]
    assert_allclose(base.icer, [np.nan, 1500 / 0.1, 1200 / 0.02])
    ends = oneway.drop_duplicates(["parameter", "end"])
    assert list(zip(ends.parameter, ends.end, strict=True)) == [
        *product(["gain", "price", "dose"], ["low", "high"])
    ]
    assert_allclose(ends.value, [*stats.norm(0.1, 0.02).interval(0.95), 1000, 2600, 10, 100])
    for row in oneway.itertuples():
        real = model(BASE | {row.parameter: row.value})
        assert (row.cost, row.effect) == (
            real[f"cost_{row.strategy}"],
            real[f"effect_{row.strategy}"],
        )
    assert summary(finished)["runs"] == len((finished / "calls.log").read_text().splitlines())


def test_every_change_in_a_scan_is_bracketed_within_one_percent_by_real_runs(finished, model):
    found, inputs = table(finished, "thresholds"), table(finished, "inputs").dropna(subset="low")
    assert list(found.columns[:5]) == ["wtp", "parameter", "value", "below", "above"]
    calls = list(map(eval, (finished / "calls.log").read_text().splitlines()))
    for wtp, each in product([20000, 30000], inputs.itertuples()):
        name, scan = each.parameter, np.linspace(each.low, each.high, 1001)
        along = np.array([best(model, wtp, **{name: x}) for x in scan])
        own = found[(found.wtp == wtp) & (found.parameter == name)]
        assert_allclose(own.value, scan[1:][along[1:] != along[:-1]], rtol=0.012)
        for row in own.itertuples():
            assert row.low <= row.value <= row.high <= row.low + 0.01 * row.value
            for end, strategy in ((row.low, row.below), (row.high, row.above)):
                assert BASE | {name: end} in calls and best(model, wtp, **{name: end}) == strategy
    assert len(found[found.parameter == "dose"]) >= 4  # it rises, falls and jumps


def test_the_map_is_that_of_a_run_in_every_cell(finished, model):
    cells = table(finished, "twoway")
    true = [best(model, c.wtp, price=c.value_1, gain=c.value_2) for c in cells.itertuples()]
    assert len(cells) == 2 * 21**2 and set(true) == set(STRATEGIES)
    assert (cells.best == true)[cells.is_clear].all() and cells.is_clear.mean() > 0.99


def test_an_icer_is_given_only_where_it_means_something(finished):
    tornado = table(finished, "tornado").query("wtp == 20000").fillna({"parameter": ""})
    rows = tornado.set_index(["parameter", "end"])
    assert set(zip(rows.strategy, rows.comparator, strict=True)) == {("new", "old")}
    assert_allclose(rows.incremental_net_benefit["price"], [1000, -600])
    assert_allclose(rows.icer["price"], [10000, 26000])
    other = table(finished, "tornado").query("wtp == 30000 and parameter == 'gain'")
    assert other.comparator.tolist() == ["both"] * 2 and other.quadrant.tolist() == ["SW", "SE"]
    assert other.icer.isna().tolist() == [False, True]


def test_the_report_has_each_section_and_no_icer_bar_across_quadrants(finished, untitled_axes):
    outline = read_outline(ResultsFolder(finished / "results"), "A title")
    sections = {s.name: s for chapter in outline.chapters for s in chapter.sections}
    assert {"ranges", "base_case", "one_way", "thresholds", "two_way", "ends"} <= sections.keys()
    assert untitled_axes(outline) == []
    figures = [each.block for each in sections["one_way"].blocks if each.block.kind == "figure"]
    titles = [block.figures[0].axes[0].get_xlabel().split(" (")[0] for block in figures]
    assert titles == ["Incremental net benefit", "ICER", "Incremental net benefit"]
    page = (finished / "results" / "report.html").read_text(encoding="utf-8")
    assert "Price &lt;b&gt;$a$" in page and "Price <b>" not in page


def assert_same(folder, finished, names=("base", "oneway", "thresholds")):
    for name in names:
        first, second = (
            table(f, name).drop(columns="run_id", errors="ignore") for f in (folder, finished)
        )
        pd.testing.assert_frame_equal(first, second, rtol=1e-7)


def test_a_small_budget_is_not_trusted_and_resumes_to_the_same_result(study, finished):
    study.edit("study.toml", "[dsa]\n", '[dsa]\npairs = ["price", "gain"]\n')
    study("dsa", "--max-runs", 4)
    assert failed(summary(study.folder)) == ["one-way ends", "thresholds", "map of price and gain"]
    assert table(study.folder, "oneway").cost.isna().sum() == 3 * 3
    study("dsa", "--max-runs", 15, "--batch", 1)
    assert "thresholds" in failed(summary(study.folder))
    assert study("dsa").exit_code == 0
    assert_same(study.folder, finished, ["base", "oneway", "thresholds", "twoway"])
    assert len(study.calls()) <= summary(finished)["runs"]


def test_arms_give_the_same_result_through_ask_and_tell(study, finished, model):
    study.edit("study.toml", 'python = "model.py:simulate"', "")
    study.edit("study.toml", "[psa]\n", "[psa]\nsimulator = { per_strategy = true }\n")
    study.edit("study.toml", "[dsa]\n", '[dsa]\nparameters = ["price"]\n')
    while len(asked := pd.read_csv(io.StringIO(study("ask", "--for", "dsa", "--runs", 50).stdout))):
        for kind in ("cost", "effect"):
            asked[kind] = [model(row)[f"{kind}_{row.strategy}"] for _, row in asked.iterrows()]
        asked.to_csv(study.folder / "told.csv", index=False)
        assert study("tell", study.folder / "told.csv").exit_code == 0
    assert study("dsa").exit_code == 0
    assert_same(study.folder, finished, ["base"])
    expected = table(finished, "thresholds").query("parameter == 'price'")
    assert_allclose(table(study.folder, "thresholds").value, expected.value)


def test_a_harm_gives_the_same_decisions_from_the_psas_own_model(study, finished):
    study.edit(
        "study.toml", "[psa]\n", '[psa]\nharm = true\nsimulator = { python = "model.py:harm" }\n'
    )
    assert study("dsa").exit_code == 0 and not study.calls()
    assert_same(study.folder, finished, ["thresholds", "tornado"])
    assert_allclose(table(study.folder, "base").effect, table(finished, "base").effect - 20)


def test_a_failed_end_is_reported_and_a_retry_finds_the_threshold_behind_it(study, finished):
    (study.folder / "broken").touch()
    study("dsa")
    found, oneway = summary(study.folder), table(study.folder, "oneway")
    assert failed(found) == ["failed runs"] and "price = 2600" in found["warnings"][0]
    assert (oneway.cost.isna() == ((oneway.parameter == "price") & (oneway.end == "high"))).all()
    assert read_outline(ResultsFolder(study.folder / "results"), "A title").chapters
    (study.folder / "broken").unlink()
    assert study("dsa", "--retry-failed").exit_code == 0
    assert_same(study.folder, finished)


def test_a_new_range_or_a_harmless_edit_keeps_the_runs(study):
    study.edit("study.toml", "[dsa]\n", '[dsa]\nparameters = "price"\n')
    study("dsa")
    study.edit("study.toml", "2600]", "2700]")
    study("report")
    assert failed(summary(study.folder)) == ["up to date"]
    before = study.calls()
    assert study("dsa").exit_code == 0
    assert [eval(call)["price"] for call in study.calls()[len(before) :]] == [2700]
    study.edit("model.py", "import math, os", "import math, os  # a comment")
    assert study("dsa").exit_code == 0
    assert len(study.calls()) <= len(before) + 1 + 5  # five repeats show that the edit is harmless
    repeats = len(study.calls()) - len(before) - 1
    assert summary(study.folder)["request"]["probes"] == repeats > 0


def test_a_stochastic_model_shares_its_seeds_and_gives_its_errors(study):
    study.edit("study.toml", ':simulate"', ':noisy"\nstochastic = true')
    study.edit("study.toml", "[dsa]\n", '[dsa]\nparameters = ["price"]\nwtp = 20000\n')
    assert study("dsa", "--replicates", 20).exit_code == 0
    runs = pd.read_csv(io.StringIO(study("export").stdout)).drop_duplicates(["price", "seed"])
    by_seed = runs.assign(gap=runs.cost_old - runs.cost_new).pivot(index="seed", columns="price")
    assert by_seed.gap.shape[0] == 20 and by_seed.gap.notna().all(axis=None)
    tornado, gaps = table(study.folder, "tornado"), by_seed.gap[[1500, 1000, 2600]]
    assert_allclose(tornado.incremental_net_benefit, 2000 + gaps.mean())
    assert_allclose(tornado.se, gaps.sem())
    assert_allclose(tornado.change_se, gaps.sub(gaps[1500], axis=0).sem(), atol=1e-9)
    (found,) = table(study.folder, "thresholds").itertuples()
    assert found.low < 2000 < found.high < 2400 and not found.is_bracketed
    study("dsa", "--wtp", 15000)  # the ICER, at which two strategies tie
    assert failed(summary(study.folder)) == ["Monte Carlo error"]
    study.edit("study.toml", "stochastic = true", 'stochastic = true\nseeds = "common"')
    study("dsa")
    assert failed(summary(study.folder)) == ["seeds"]


@pytest.mark.parametrize(
    ("old", "new", "named"),
    [
        ("[dsa]\n", '[dsa]\npairs = [["prise", "gain"]]\n', '"price"'),
        ("[dsa]\n", '[dsa]\npairs = [["years", "gain"]]\n', "years"),
        ("[dsa]\n", '[dsa]\npairs = [["gain", "gain"]]\n', "pairs"),
        ("[dsa]\n", '[dsa]\nparameters = ["doze"]\n', '"dose"'),
        ("[dsa]\n", '[dsa]\nbase = "mode"\n', "mode"),
        ("[dsa]\n", "[dsa]\nreplicates = 5\n", "stochastic"),
        ("[1000, 2600]", "[-5, 2600]", "parameters.price"),
        ("[1000, 2600]", "[9, 9]", "parameters.price"),
        ("[simulator]", 'constraints = ["dose < 9 * years"]\n[simulator]', "dose = 100"),
        ("[simulator]", 'constraints = ["abs(dose - 70) > 5"]\n[simulator]', "parameters.dose"),
        ('"old", "new", "both"', '"old"', "psa.strategies"),
    ],
)
def test_bad_input_exits_2_before_any_run(study, old, new, named):
    study.edit("study.toml", old, new)
    ended = study("dsa")
    assert (ended.exit_code, study.calls()) == (2, []) and named in ended.stderr


def analyse(folder, model, parameters, strategies=("a", "b"), **keys):
    psa = {"strategies": strategies, "wtp": 1}
    return locum.Study(model, parameters, psa=psa, out=folder, quiet=True, **keys)


def sums(x):
    return {"cost_a": 0, "effect_a": 0, "cost_b": 0.5, "effect_b": 2 + sum(x.values())}


def test_joint_distributions_follow_their_conditional_means(tmp_path):
    parameters = {
        "shares": {"distribution": "dirichlet", "alpha": {"p": 10, "q": 30, "r": 60}},
        "curve": {
            "distribution": "mvnormal",
            "mean": {"m": 1, "n": 2},
            "covariance": [[0.04, -0.03], [-0.03, 0.09]],
        },
    }
    found = analyse(tmp_path, sums, parameters, dsa={"pairs": [["p", "r"]]}).dsa()
    points, oneway = found.tables["points"].set_index("run_id"), found.tables["oneway"]
    at = {name: points.loc[rows.run_id.unique()] for name, rows in oneway.groupby("parameter")}
    assert_allclose(points[["p", "q", "r"]].sum(axis=1), 1)
    assert_allclose(at["r"].r, stats.beta(60, 40).interval(0.95))
    assert_allclose(at["r"].q / at["r"].p, 3)
    assert_allclose(at["m"].n, 2 - 0.75 * (at["m"].m - 1))
    assert found.trusted and (at["m"].p == 0.1).all()


def test_a_joint_distribution_cannot_have_one_range(tmp_path):
    shares = {"distribution": "dirichlet", "alpha": {"p": 1, "q": 3}, "range": [0.1, 0.4]}
    with pytest.raises(locum.InputError, match="p and q"):
        analyse(tmp_path, sums, {"shares": shares}).dsa()


def test_a_range_is_flagged_if_it_is_unused_or_beyond_its_distribution(tmp_path, capsys):
    study = analyse(tmp_path, sums, {"share": {"low": 0, "high": 1, "range": [0.2, 8]}})
    study.check()
    assert "[dsa]" in capsys.readouterr().err
    assert ["share" in warning for warning in study.dsa().summary["warnings"]] == [True]
    study.check()
    assert "[dsa]" not in capsys.readouterr().err


def test_a_tie_is_named_in_the_base_case_and_is_no_change_at_an_end(tmp_path):
    found = analyse(tmp_path / "base", sums, {"x": {"value": -1.5, "range": [-2, 0]}}).dsa()
    assert (found.summary["best"], found.summary["tied"]) == (["a"], [["b"]])
    found = analyse(tmp_path / "end", sums, {"x": {"value": -1, "range": [-1.5, 0]}}).dsa()
    assert found.summary["tied"] == [[]] and set(found.tables["tornado"].best) == {"b"}


def test_an_interval_and_a_map_stop_at_a_constraint(tmp_path):
    parameters = {name: {"low": 0, "high": 1} for name in "xy"}
    keys = {"constraints": ["x < y"], "dsa": {"pairs": [["x", "y"]]}}
    found = analyse(tmp_path, sums, parameters, **keys).dsa()
    inputs, points, cells = (found.tables[name] for name in ("inputs", "points", "twoway"))
    assert_allclose(inputs.base, [1 / 3, 2 / 3], atol=0.005)  # the stated means are equal
    assert_allclose([inputs.low, inputs.high], [[0.025, 1 / 3], [2 / 3, 0.975]], atol=0.01)
    assert (points.x < points.y).all() and (cells.value_1 < cells.value_2).all()
    assert found.trusted and 300 < len(cells) < 21**2


def test_a_parameter_that_cannot_move_has_no_map(tmp_path):
    parameters = {name: {"low": 0, "high": 1} for name in "xy"}
    parameters["z"] = {"distribution": "draws", "table": pd.DataFrame({"z": [1.0, 1.0]})}
    with pytest.raises(locum.InputError, match='pairs: "z"'):
        analyse(tmp_path, sums, parameters, dsa={"pairs": ["x", "z"]}).dsa()


def tangents(x):
    """Strategy k is best where the input is nearest to k."""
    costs = {f"cost_s{k}": k**2 - 2 * k * x["x"] for k in range(1, 31)}
    return costs | {f"effect_s{k}": 1 for k in range(1, 31)}


def test_each_of_many_strategies_gets_its_thresholds(tmp_path):
    strategies, parameters = [f"s{k}" for k in range(1, 31)], {"x": {"value": 9, "range": [1, 30]}}
    found = analyse(tmp_path, tangents, parameters, strategies).dsa()
    assert_allclose(found.tables["thresholds"].value, np.arange(1.5, 30))
    assert found.trusted and found.tables["thresholds"].below.tolist() == strategies[:-1]


def cycles(x):
    """It has one value at the base case and at both ends."""
    return sums(x) | {"effect_b": 0.4 + 0.01 * x["y"] + np.sin(2 * np.pi * x["x"])}


@pytest.mark.parametrize("keys", [{"pairs": ["x", "y"]}, {"points": 6}])
def test_a_map_or_more_points_find_what_the_ends_hide(tmp_path, keys):
    parameters = {name: {"value": 1.5, "range": [1, 2]} for name in "xy"}
    found = analyse(tmp_path, cycles, parameters, dsa=keys).dsa().tables["thresholds"]
    phase = np.arcsin(0.085) / (2 * np.pi)
    assert_allclose(found.value, [1 + phase, 1.5 - phase], rtol=0.005)


def texts_in(folder):
    return {
        section.name: " ".join(text for each in section.blocks for text in texts_of(each.block))
        for chapter in read_outline(ResultsFolder(folder), "A title").chapters
        for section in chapter.sections
    }


def convex(x):
    """The second strategy loses at the mean of x, and wins on average."""
    return sums(x) | {"effect_b": 3 * x["x"] ** 2}


def test_the_report_says_when_the_psa_prefers_another_strategy(tmp_path):
    def paragraph():
        stored = read_result(tmp_path / "dsa", Terms(labels={"b": "Surgery"}))
        return base_case_section(stored).blocks[0].text

    study = analyse(tmp_path, convex, {"x": {"low": -1, "high": 1}})
    assert study.dsa().summary["best"] == ["a"] and "Surgery" not in paragraph()
    assert study.psa(samples=1024).trusted and "Surgery" in paragraph()


def test_where_the_ends_hide_a_change_the_number_of_values_run_is_given(tmp_path):
    found = analyse(
        tmp_path, cycles, {"x": {"value": 1.5, "range": [1, 2]}, "y": {"value": 1}}
    ).dsa()
    assert found.tables["thresholds"].empty and found.tables["inputs"].values_run[0] == 3
    texts = texts_in(tmp_path)
    for text in (str(found), texts["thresholds"], texts["dsa_methods"]):
        assert "at 3 values" in text


def rough(x):
    return sums(x) | {"effect_b": 0.6 + np.sin(2000 * (x["x"] - 1.3) * (x["y"] - 1.3))}


def test_a_response_too_rough_to_follow_is_not_trusted(tmp_path, monkeypatch):
    monkeypatch.setattr("locum.workflows.dsa.two_way.MAX_RUNS", 20)
    monkeypatch.setattr("locum.workflows.dsa.one_way.MAX_VALUES", 20)
    parameters = {name: {"value": 1.3, "range": [1, 2]} for name in "xy"}
    found = analyse(tmp_path, rough, parameters, dsa={"pairs": ["x", "y"]}).dsa()
    assert failed(found.summary) == ["map of x and y"]  # it is flat through the base case
    parameters["y"] = {"value": 1.5}
    assert failed(analyse(tmp_path, rough, parameters).dsa().summary) == ["thresholds"]


def test_a_joint_distribution_follows_a_member_in_tiny_units():
    sds, correlation = np.array([1e4, 1e-6, 1]), np.array([[1, 0, 0], [0, 1, 0.5], [0, 0.5, 1]])
    joint = {
        "distribution": "mvnormal",
        "mean": {"cost": 0, "rate": 0, "other": 0},
        "covariance": (correlation * np.outer(sds, sds)).tolist(),
    }
    space = build_definition({"simulator": {}, "parameters": {"all": joint}}, Path(), "").space
    base = BasePoint(space, {}, dict.fromkeys(joint["mean"], 0.0))
    moved = base.moved({"cost": np.array([1e4]), "rate": np.array([2e-6])})
    assert_allclose(moved["other"], 1)
