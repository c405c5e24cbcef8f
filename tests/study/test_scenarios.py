import io
import json
import shutil
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import locum
from locum.study.provenance import mark_outdated
from locum.study.publishing import read_outline
from locum.study.results import ResultsFolder
from locum.study.spec.loading import load_definition

MODEL = """\
import numpy as np


def outputs(p):
    usual, treated = (-np.expm1(-20 * p["age"] * h) / (p["age"] * h) for h in (0.1, 0.1 * p["hr"]))
    found = {"cost_usual": 2000 * usual, "cost_drug": (2000 + p["price"]) * treated}
    found |= {"effect_usual": p["u"] * usual, "effect_drug": p["u"] * treated}
    return found | {"life_usual": usual, "life_drug": treated}


def simulate(inputs):
    with open("calls.log", "a") as log:
        print(inputs["age"], file=log)
    return outputs(inputs)
"""
BASE = """\
[simulator]
python = "model.py:simulate"

[parameters]
hr = { distribution = "lognormal", meanlog = -0.3, sdlog = 0.12 }
price = { distribution = "gamma", mean = 2350, sd = 300 }
u = { distribution = "beta", shape1 = 75, shape2 = 25 }
age = { value = 1 }

[psa]
strategies = ["usual", "drug"]
wtp = [20000]
samples = 2048
outcomes = ["life"]
population = 1000
years = 1
discount = 0
"""
CHANGES = """
[scenarios.cheaper]
set = { price = 2250 }

[scenarios.dearer]
set = { price = { distribution = "uniform", low = 2500, high = 4500 } }

[scenarios.same]
set = { age = 1 }

[subgroups.old]
share = 0.4
set = { age = 1.6 }

[subgroups.rest]
share = 0.6
"""
NAMES = ["base", "cheaper", "dearer", "same", "old", "rest", "pooled"]


def write(folder, study, model=MODEL):
    (folder / "model.py").write_text(model, encoding="utf-8")
    (folder / "study.toml").write_text(study, encoding="utf-8")
    return folder


def load(folder):
    return locum.Study.load(folder, quiet=True)


def calls(folder):
    return len(path.read_text().split()) if (path := folder / "calls.log").exists() else 0


def failed(result):
    return [check["name"] for check in result.summary["checks"] if not check["passed"]]


@pytest.fixture(scope="module")
def done(tmp_path_factory):
    folder = write(tmp_path_factory.mktemp("scenarios"), BASE + CHANGES)
    psa, before = load(folder).psa(), calls(folder)
    shutil.copytree(folder, after_psa := tmp_path_factory.mktemp("psa") / "study")
    result = load(folder).scenarios()
    paid = calls(folder) - before
    return SimpleNamespace(folder=folder, psa=psa, result=result, paid=paid, after_psa=after_psa)


@pytest.fixture
def after_psa(done, tmp_path):
    return shutil.copytree(done.after_psa, tmp_path / "study")


@pytest.fixture(scope="module")
def direct():
    """Each case's outputs, from draws that owe nothing to locum."""
    exec(MODEL, model := {})
    unit = stats.qmc.Sobol(3, rng=1).random(2**16).T
    base = {"hr": np.exp(stats.norm(-0.3, 0.12).ppf(unit[0])), "age": 1}
    base["price"] = stats.gamma((2350 / 300) ** 2, scale=300**2 / 2350).ppf(unit[1])
    base["u"] = stats.beta(75, 25).ppf(unit[2])
    changes = {"cheaper": {"price": 2250}, "dearer": {"price": 2500 + 2000 * unit[1]}}
    changes["old"] = {"age": 1.6}
    found = {n: pd.DataFrame(model["outputs"](base | changes.get(n, {}))) for n in NAMES}
    return found | {"pooled": 0.4 * found["old"] + 0.6 * found["rest"]}


def gain(outputs):
    cost, effect = (outputs[f"{k}_drug"] - outputs[f"{k}_usual"] for k in ("cost", "effect"))
    return 20_000 * effect - cost


@pytest.mark.parametrize("name", NAMES)
def test_each_case_agrees_with_a_direct_psa(done, direct, name):
    ceac, evpi, intervals = (
        done.result.tables[table].query(f"scenario == {name!r}")
        for table in ("ceac", "evpi", "intervals")
    )
    truth, (row,) = gain(direct[name]), evpi.itertuples()
    assert ceac.probability.iloc[1] == pytest.approx((truth > 0).mean(), abs=0.015)
    assert abs(row.evpi - truth.clip(0).mean() + max(truth.mean(), 0)) < 4 * np.hypot(
        row.se, row.emulator_se
    )
    figures = intervals.set_index(["strategy", "quantity"])[["mean", "q025", "q975"]]
    for quantity, values in (("incremental_net_benefit", truth), ("life", direct[name].life_drug)):
        expected = [values.mean(), *np.quantile(values, [0.025, 0.975])]
        assert_allclose(figures.loc["drug", quantity], expected, atol=0.1 * values.std())


def test_the_files_are_the_psas_with_a_first_column(done):
    assert done.result.trusted
    for name in ("icer", "ceac", "evpi", "intervals"):
        ours, psa = (
            pd.read_csv(done.folder / "results" / c / f"{name}.csv") for c in ("scenarios", "psa")
        )
        assert list(ours) == ["scenario", *psa]
        assert list(ours.scenario.unique()) == NAMES
        pd.testing.assert_frame_equal(ours.query("scenario == 'base'")[list(psa)], psa)


def test_runs_are_made_only_where_the_base_cases_do_not_serve(done):
    runs = done.result.tables["emulation"].set_index("scenario").runs.drop("base")
    assert runs[["cheaper", "same", "rest"]].sum() == 0
    assert runs[["dearer", "old"]].min() >= 12
    assert runs.sum() == done.paid == done.result.summary["request"]["calls"]


def test_the_value_of_stratifying_is_that_of_the_direct_means(done, direct):
    means = np.array([gain(direct[name]).mean() for name in ("old", "rest")]) * [0.4, 0.6]
    truth, (row,) = (
        means.clip(0).sum() - max(means.sum(), 0),
        done.result.tables["heterogeneity"].itertuples(),
    )
    assert truth > 100
    assert row.value == pytest.approx(truth, abs=4 * np.hypot(row.se, row.emulator_se))


def test_a_subgroup_has_its_share_of_the_population(done):
    evpi = done.result.tables["evpi"]
    assert_allclose(evpi.population_evpi / evpi.evpi, [1000] * 4 + [400, 600, 1000])


def test_the_report_titles_every_axis(done, untitled_axes):
    outline = read_outline(ResultsFolder(done.folder / "results"), "t")
    ours = {s.name for c in outline.chapters for s in c.sections if s.command == "scenarios"}
    assert {"robustness", "definitions", "scenarios", "subgroups", "benefit", "curves"} <= ours
    assert untitled_axes(outline) == []


def test_an_edit_to_the_population_outdates_the_result(done, tmp_path):
    folder = shutil.copytree(done.folder, tmp_path / "study")
    write(folder, BASE.replace("population = 1000", "population = 50") + CHANGES)
    mark_outdated(load_definition(folder), results := ResultsFolder(folder / "results"))
    assert not results.summary("scenarios")["trusted"]


def test_an_edit_to_a_share_outdates_the_result_and_not_the_psa(done, tmp_path):
    folder = shutil.copytree(done.folder, tmp_path / "study")
    assert load(folder).all().analyses.state.tolist() == ["skipped", "skipped"]
    write(folder, BASE + CHANGES.replace("0.4", "0.3").replace("0.6\n", "0.7\n"))
    load(folder).report()
    summaries = (folder / "results" / name / "summary.json" for name in ("psa", "scenarios"))
    assert [json.loads(path.read_text("utf-8"))["trusted"] for path in summaries] == [True, False]


def test_a_scenario_outside_the_runs_has_no_figures_until_it_has_runs(after_psa):
    before, result = calls(after_psa), load(after_psa).scenarios(max_runs=6)
    assert calls(after_psa) - before <= 6
    assert failed(result) == [f"{name}: number of runs" for name in ("dearer", "old", "pooled")]
    assert list(result.tables["icer"].scenario.unique()) == ["base", "cheaper", "same", "rest"]


def test_ask_and_tell_make_the_runs_with_the_base_cases_points(after_psa, cli):
    write(after_psa, BASE + "[scenarios.old]\nset = { age = 1.6 }\n")
    made = pd.read_csv(io.StringIO(cli("export", after_psa).stdout))
    asked = cli("ask", after_psa, "--for", "scenarios", "--runs", 40).stdout
    asked = pd.read_csv(io.StringIO(asked))
    assert (asked.age == 1.6).all()
    assert len(asked.merge(made, on=["hr", "price", "u", "seed"])) >= 6
    exec(MODEL, model := {})
    asked.assign(**model["outputs"](asked)).to_csv(after_psa / "told.csv", index=False)
    assert cli("tell", after_psa, after_psa / "told.csv").exit_code == 0
    before, result = calls(after_psa), load(after_psa).scenarios()
    assert result.trusted
    assert calls(after_psa) - before == result.tables["emulation"].runs[1] - len(asked)


def test_a_step_that_only_the_scenarios_model_has_is_not_trusted_on_few_runs(after_psa):
    step = '\n\ndef capped(p):\n    return outputs({**p, "price": p["price"] * (p["u"] > 0.72)})\n'
    (after_psa / "capped.py").write_text(MODEL + step)
    write(after_psa, BASE + '[scenarios.cap]\nsimulator = "capped.py:capped"\n')
    assert "cap: emulator error" in failed(load(after_psa).scenarios(max_runs=20))


def test_a_new_name_does_not_clear_a_models_failures_or_its_noise(after_psa):
    once = """

def fragile(p, seed):
    with open("fragile.log", "a+") as log:
        log.write("x")
        assert log.tell() != 9
    return outputs(p | {"price": p["price"] + 15 * np.random.default_rng(seed).normal()})
"""
    (after_psa / "fragile.py").write_text(MODEL + once)
    for name in ("first", "second"):
        write(after_psa, BASE + f'[scenarios.{name}]\nsimulator = "fragile.py:fragile"\n')
        found = failed(load(after_psa).scenarios(max_runs=30))
        assert {f"{name}: failed runs", f"{name}: repeated runs"} <= set(found)


def test_a_scenario_that_the_model_ignores_is_warned_of(after_psa):
    (after_psa / "copy.py").write_text(MODEL)
    write(after_psa, BASE + '[scenarios.copy]\nsimulator = "copy.py:simulate"\n[scenarios.empty]\n')
    study = load(after_psa)
    result = study.scenarios()
    assert result.trusted
    assert [each for each in result.summary["warnings"] if each.startswith("For copy:")]
    assert_allclose(*result.tables["evpi"].evpi[:2], rtol=1e-3)


@pytest.mark.parametrize(
    ("keys", "place"),
    [
        ("[scenarios.a]\nset = { prize = 1 }", "scenarios.a.set.prize"),
        ("[scenarios.a]\nset = { prize = { low = 1, high = 2 } }", "scenarios.a.set.prize"),
        ('[scenarios.a]\nset = { price = "low" }', "scenarios.a.set.price"),
        ("[subgroups.a]\nshare = 0.5\n[subgroups.b]\nshare = 0.6", "subgroups"),
        ("[subgroups.a]\nset = { age = 2 }", "subgroups.a"),
        ("[scenarios.base]\nset = { age = 2 }", "scenarios.base"),
        ("[scenarios.a]\nset = { age = 2 }\nrecalibrate = true", "scenarios.a"),
        ("[scenarios.a]\nset = { hr = 1, price = 1, u = 1 }", "scenarios.a"),
        ('[scenarios.a]\nsimulator = "absent.py:simulate"', "scenarios.a"),
        (
            '[scenarios.a.simulator]\ncommand = "a {inputs}"\nversion = "1"\n'
            '[scenarios.b.simulator]\ncommand = "b {inputs}"\nversion = "1"',
            "[scenarios.a.simulator]",
        ),
        ("", "no scenarios"),
    ],
)
def test_bad_input_exits_2_before_any_run(tmp_path, cli, keys, place):
    found = cli("scenarios", write(tmp_path, BASE + keys))
    assert (found.exit_code, calls(tmp_path)) == (2, 0)
    assert place in found.output


def test_a_scenario_that_changes_nothing_is_warned_of(tmp_path, cli):
    found = cli("status", write(tmp_path, BASE + CHANGES))
    assert found.exit_code == 0
    assert "scenarios.same" in found.stderr and "subgroups.rest" not in found.stderr
