import shutil
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import locum
from locum.report.blocks import FigureBlock
from locum.report.outline import outline_of
from locum.report.project.contents import PROJECTION
from locum.report.project.results import differences_section, projection_section
from locum.report.stored_result import read_result
from locum.report.wording import Printed
from locum.study.session import Session
from locum.study.verification import update_verdicts
from locum.workflows.project.low_rank import representatives
from locum.workflows.project.paths import Paths
from locum.workflows.project.result import ProjectedCase, _with_separate_errors
from locum.workflows.project.tables import find_series, place_in_series, projection_result
from locum.workflows.result import Result

MODEL = """\
import numpy as np

def simulate(p):
    outputs = {"people": 7.0 + 0 * p["start"], "crowded": 1.0 * (p["start"] > 1300)}
    for year in range(2025, 2033):
        spared = p["cover"] * p["efficacy"] * (year > 2027)
        outputs[f"cases_{year}"] = p["start"] * np.exp(p["growth"] * (year - 2025)) * (1 - spared)
    return outputs
"""
STUDY = """\
targets = "targets.csv"
[simulator]
python = "model.py:simulate"
[parameters]
start = { low = 500, high = 1500 }
growth = { low = 0, high = 0.1 }
efficacy = { distribution = "beta", mean = 0.7, sd = 0.05, calibrate = false }
price = { distribution = "gamma", mean = 10, sd = 2, calibrate = false }
cover = { value = 0.0 }
discount = { value = 0.03 }
[scenarios.vaccine]
set = { cover = 0.5 }
[scenarios.cheap]
set = { price = 5 }
[scenarios.undiscounted]
set = { discount = 0 }
[project]
outputs = ["cases_*", "people"]
samples = 512
[labels]
cases = "New cases"
vaccine = "Vaccination"
"""
COLUMNS = ["scenario", "output", "mean", "sd", "q025", "q975", "emulator_se"]
NORMAL = {"distribution": "normal", "mean": 0, "sd": 1}


@pytest.fixture(scope="module", autouse=True)
def no_report():
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(Session, "report", lambda *arguments: None)
        yield


@pytest.fixture(scope="module")
def finished(tmp_path_factory, no_report):
    folder = tmp_path_factory.mktemp("projected")
    (folder / "model.py").write_text(MODEL)
    (folder / "study.toml").write_text(STUDY)
    (folder / "targets.csv").write_text("name,value,se\ncases_2025,1000,30\ncases_2027,1100,30\n")
    study = locum.Study.load(folder, quiet=True)
    study.calibrate()
    return folder, study.project()


@pytest.fixture
def copied(finished, tmp_path):
    return shutil.copytree(finished[0], tmp_path / "copy")


def study_of(model, tmp_path, parameters=None, **keys):
    keys["project"] = {"samples": 512, **keys.get("project", {})}
    parameters = parameters or {"a": NORMAL, "b": NORMAL, "k": {"value": 1.0}}
    return locum.Study(model, parameters, out=tmp_path / "out", quiet=True, **keys)


def failed(result):
    return [check["name"] for check in result.summary["checks"] if not check["passed"]]


def of(table, scenario):
    return table[table.scenario == scenario].drop(columns="scenario").reset_index(drop=True)


def assert_figures(table, values, within=0.1):
    table = table.set_index("output")
    for name, x in values.items():
        exact, found = [np.mean(x), *np.quantile(x, [0.025, 0.975])], table.loc[name]
        assert_allclose(found[["mean", "q025", "q975"]], exact, 0, within * np.std(x) + 1e-9, name)


def assert_matches_direct_runs(result, model, held, within=0.1):
    """`held` has the inputs that each scenario holds."""
    samples, outputs = result.tables["samples"], result.summary["outputs"]
    exact = {name: model({**of(samples, name), **own}) for name, own in held.items()}
    for name, own in exact.items():
        assert_figures(of(result.tables["outcomes"], name), {n: own[n] for n in outputs}, within)
        if name != "base":
            gaps = {n: own[n] - exact["base"][n] for n in outputs}
            assert_figures(of(result.tables["differences"], name), gaps, within)


def test_outputs_and_differences_match_direct_runs_over_the_posterior(finished):
    folder, result = finished
    exec(MODEL, code := {})
    held = {"base": {"cover": 0.0}, "vaccine": {"cover": 0.5}, "undiscounted": {"cover": 0.0}}
    assert result.trusted
    assert_matches_direct_runs(result, code["simulate"], held)
    posterior, samples = (
        pd.read_csv(folder / "results/calibrate/posterior.csv"),
        result.tables["samples"],
    )
    pairs = samples[["start", "growth"]].round(9).merge(posterior.round(9).drop_duplicates())
    assert len(pairs) == len(samples)
    for name in ("outcomes", "differences"):
        assert list(pd.read_csv(folder / f"results/project/{name}.csv")) == COLUMNS


def test_what_a_scenario_leaves_alone_differs_by_exactly_zero(finished):
    table = finished[1].tables["differences"].set_index(["scenario", "output"]).abs().max(axis=1)
    changed = {("vaccine", f"cases_{year}") for year in range(2028, 2033)}
    assert set(table.index[table > 0]) == changed


def test_inputs_that_the_model_never_names_take_three_runs_or_none(finished):
    summary = finished[1].summary
    runs = {each["name"]: each["runs"] for each in summary["scenarios"]}
    assert summary["idle"] == ["price"] and (runs["cheap"], runs["undiscounted"]) == (0, 3)
    assert "efficacy" not in summary.get("idle_inputs", ())  # it acts under the vaccine


def test_the_report_has_tables_and_fan_charts_in_the_users_words(finished, untitled_axes):
    study = locum.Study.load(finished[0])
    (folder := study._session.folder).keep_terms(study._definition.terms)

    outline = outline_of(
        "", folder.terms(), [(PROJECTION, read_result(folder.path / "project", folder.terms()))]
    )
    (chapter,) = (each for each in outline.chapters if each.name == "results")
    levels, differences = ([each.block for each in s.blocks] for s in chapter.sections)
    assert untitled_axes(outline) == []
    assert sum(isinstance(each, FigureBlock) for each in levels + differences) == 3
    row = differences[2].rows[7]
    exact = of(finished[1].tables["differences"], "vaccine").iloc[7]
    assert row[:2] == ("Vaccination", "New cases, at 2032")
    assert_allclose([*row[4].exact, *row[5].exact], exact[["mean", "q025", "q975"]].astype(float))
    own = of(finished[1].tables["outcomes"], "vaccine").iloc[7]
    assert_allclose([*row[2].exact, *row[3].exact], own[["mean", "q025", "q975"]].astype(float))


def test_running_again_makes_no_run_and_a_changed_scenario_outdates_it(finished, copied):

    study = locum.Study.load(copied, quiet=True)
    before, again = len(study.export()), study.project()
    assert len(study.export()) == before
    pd.testing.assert_frame_equal(again.tables["outcomes"], finished[1].tables["outcomes"])
    (copied / "study.toml").write_text(STUDY.replace("cover = 0.5", "cover = 0.6"))
    session = locum.Study.load(copied)._session
    update_verdicts(session.definition, session.folder)
    assert session.folder.summary("calibrate")["trusted"]
    assert not session.folder.summary("project")["trusted"]


def test_a_threshold_that_only_remote_runs_cross_is_not_taken_for_a_constant(copied):
    (copied / "study.toml").write_text(STUDY.replace("[project]", "[project]\nscenarios = []"))
    result = locum.Study.load(copied, quiet=True).project(outputs="crowded", max_runs=12)
    assert failed(result) == ["ends of the intervals"] and not result.summary["scenarios"]


@pytest.mark.parametrize(
    ("old", "new", "command", "named"),
    [
        ('"people"', '"deaths_*"', "project", "deaths_*"),
        ('"people"', '"peple"', "check", '"people"'),
        ("samples = 512", 'scenarios = ["vacine"]', "project", '"vaccine"'),
        ("samples = 512", 'model = "psa"', "project", "project.model"),
        ("samples = 512", "samples = 3", "project", "project.samples"),
        ('["cases_*", "people"]', "[]", "project", "project.outputs"),
    ],
)
def test_bad_input_exits_2(copied, cli, old, new, command, named):
    before = len(locum.Study.load(copied).export())
    (copied / "study.toml").write_text(STUDY.replace(old, new))
    result = cli(command, copied)
    assert result.exit_code == 2 and named in result.output
    assert command == "check" or len(locum.Study.load(copied).export()) == before


def test_it_needs_the_posterior(project):
    assert project("project").exit_code == 2 and not project.calls()


def test_hundreds_of_outputs_over_the_priors_match_their_closed_forms(tmp_path):
    times = np.linspace(0.1, 0.6, 200)

    def model(p):
        gap = np.nan if p["a"] > 1 else p["b"]
        return {"y": np.exp(times * p["a"]), "gap": gap}

    result = study_of(model, tmp_path, project={"samples": 2048}).project()
    table = result.tables["outcomes"].set_index("output")
    assert result.trusted and "gap" not in table.index and "gap" in result.summary["warnings"][0]
    exact, found = stats.lognorm(times), table.iloc[:200]
    for figure, truth in zip(
        ["mean", "q025", "q975"], [exact.mean(), *exact.interval(0.95)], strict=True
    ):
        assert (abs(found[figure] - truth) < 0.15 * exact.std()).all()


def test_an_output_stays_within_its_natural_range(tmp_path):
    result = study_of(lambda p: {"y": max(p["a"] + 1, 0)}, tmp_path, {"a": NORMAL}).project()
    exact = stats.norm.cdf(1) + stats.norm.pdf(1)
    assert result.trusted and result.tables["samples"].y.min() == 0
    assert result.tables["outcomes"]["mean"][0] == pytest.approx(exact, abs=0.03)


def curved(p):
    return {"y": np.exp(0.3 * p["a"]) * p["k"] + 0.5 * p["b"], "z": p["b"] ** 2 + p["b"]}


def test_every_kind_of_change_is_paired(tmp_path):
    scenarios = {
        "fixed": {"set": {"b": 0.5}},
        "shifted": {"set": {"a": NORMAL | {"mean": 0.1}}},
        "uncertain": {"set": {"k": {"distribution": "gamma", "mean": 1, "sd": 0.1}}},
    }
    result = study_of(curved, tmp_path, scenarios=scenarios).project()
    held = {"base": {"k": 1.0}, "fixed": {"k": 1.0, "b": np.full(512, 0.5)}, "shifted": {"k": 1.0}}
    assert result.trusted and {each["kind"] for each in result.summary["scenarios"]} == {"paired"}
    assert_matches_direct_runs(result, curved, held | {"uncertain": {}})


@pytest.mark.parametrize("shares", [{1: 0.9, 2: 0.1}, {1: 0.7, 2: 0.1, 4: 0.2}])
def test_a_scenario_may_give_a_category_other_probabilities(tmp_path, shares):
    def model(p):
        return {"y": p["a"] + 0.2 * p["b"] + p["dose"]}

    parameters = {"a": NORMAL, "b": NORMAL, "dose": {"values": [1, 2, 4]}}
    dose = {"values": list(shares), "probabilities": list(shares.values())}
    study = study_of(model, tmp_path, parameters, scenarios={"other": {"set": {"dose": dose}}})
    result = study.project()
    assert result.trusted
    assert_matches_direct_runs(result, model, {"base": {}, "other": {}})
    exact = np.dot(*dose.values()) - 7 / 3
    assert result.tables["differences"]["mean"].item() == pytest.approx(exact, abs=0.1)


def test_samples_that_a_scenario_leaves_as_they_were_do_not_pass_for_its_runs(tmp_path):
    def model(p):
        return {"y": 100 * p["q"] * p["k"] + 50 * p["r"]}

    shares = {"distribution": "dirichlet", "alpha": {"p": 2, "q": 3, "r": 5}}
    parameters = {"shares": shares, "x": NORMAL, "k": {"value": 1.0}}
    keys = {"scenarios": {"either": {"set": {"k": {"low": 1, "high": 2, "integer": True}}}}}
    result = study_of(model, tmp_path, parameters, project={"samples": 1024}, **keys).project()
    assert result.trusted
    assert_matches_direct_runs(result, model, {"base": {"k": 1.0}, "either": {}})


def test_a_run_counts_once_however_many_scenarios_and_pairs_it_serves(tmp_path):
    calls = []

    def model(p):
        calls.append(p)
        return {"y": p["a"] * p["k"] + p["dose"]}

    parameters = {"a": NORMAL, "dose": {"values": [1, 2]}, "k": {"value": 1.0}}
    subgroups = {"fixed": {"share": 0.3, "set": {"a": 1}}, "rest": {"share": 0.7}}
    keys = {"scenarios": {name: {"set": {"k": 2}} for name in ("more", "again")}}
    result = study_of(model, tmp_path, parameters, subgroups=subgroups, **keys).project()
    runs = {each["name"]: each["runs"] for each in result.summary["scenarios"]}
    assert result.trusted and (runs["fixed"], runs["rest"]) == (2, 0)
    assert result.summary["runs"] == len(calls)


def test_a_budget_for_every_sample_runs_them_one_strategy_at_a_time(tmp_path):
    def model(p):
        return {"cost": p["a"], "effect": p["b"], "deaths": p["k"] * p["a"] * len(p["strategy"])}

    psa = {
        "strategies": ["no", "yes"],
        "wtp": [1],
        "simulator": {"python": model, "per_strategy": True},
    }
    keys = {"model": "psa", "samples": 20, "outputs": "deaths"}
    study = study_of(
        curved, tmp_path, psa=psa, project=keys, scenarios={"double": {"set": {"k": 2}}}
    )
    result = study.project(max_runs=80)

    def both(p):
        return {f"deaths_{s}": model(p | {"strategy": s})["deaths"] for s in ("no", "yes")}

    assert result.trusted and result.summary["method"] == "direct"
    assert_matches_direct_runs(result, both, {"base": {"k": 1}, "double": {"k": 2}}, 0)


def test_the_runs_of_the_psa_and_of_its_scenarios_serve(tmp_path):
    def model(p):
        y = curved(p)["y"]
        return {"y": y, "cost_old": 0, "effect_old": 0, "cost_new": 1, "effect_new": y}

    psa = {"strategies": ["old", "new"], "wtp": [1], "samples": 512}
    study = study_of(model, tmp_path, psa=psa, scenarios={"more": {"set": {"k": 1.2}}})
    study.scenarios()
    before, result, after = study.export(), study.project(outputs="y"), study.export()
    new = after.iloc[len(before) :]
    assert result.trusted and (new.k == 1).sum() < 12
    assert (new.k == 1.2).sum() < result.summary["scenarios"][0]["runs"]


def test_noise_is_left_out_of_the_intervals_and_cancels_in_a_difference(tmp_path):
    def model(p, seed):
        return {"y": p["a"] * p["k"] + 0.3 * np.random.default_rng(seed).normal()}

    simulator, parameters = (
        {"python": model, "stochastic": True},
        {"a": NORMAL, "k": {"value": 1.0}},
    )
    study = study_of(simulator, tmp_path, parameters, scenarios={"more": {"set": {"k": 1.01}}})
    result, held = study.project(), {"base": {"k": 1.0}, "more": {"k": 1.01}}
    assert result.trusted
    assert_matches_direct_runs(result, lambda p: {"y": p["a"] * p["k"]}, held, 0.15)


@pytest.mark.parametrize("share", [0.35, 0.5])
def test_a_noisy_model_of_discrete_parameters_may_get_new_probabilities(tmp_path, share):
    def model(p, seed):
        return {"y": 60 * p["dose"] + 5 * p["lag"] + np.random.default_rng(seed).normal()}

    dose, lag = {"values": [1, 2]}, {"low": 1, "high": 4, "integer": True}
    parameters = {"dose": dose | {"probabilities": [0.7, 0.3]}, "lag": lag}
    keys = {"more": {"set": {"dose": dose | {"probabilities": [1 - share, share]}}}}
    simulator = {"python": model, "stochastic": True}
    result = study_of(simulator, tmp_path, parameters, scenarios=keys).project()
    mean, se = result.tables["differences"].loc[0, ["mean", "emulator_se"]]
    assert result.trusted and abs(mean - 60 * (share - 0.3)) < 3 * se < 2


def test_a_scenario_that_the_budget_does_not_reach_has_no_figures(tmp_path):
    result = study_of(curved, tmp_path, scenarios={"more": {"set": {"k": 2}}}).project(max_runs=24)
    assert failed(result) == ["more: number of runs"]
    assert set(result.tables["outcomes"].scenario) == {"base"}


def test_it_works_through_ask_and_tell(tmp_path):
    study = study_of({}, tmp_path, scenarios={"more": {"set": {"k": 2}}})
    while len(asked := study.ask(40, analysis="project")):
        study.tell(asked.assign(**curved(asked)))
    result = study.project()
    assert result.trusted
    assert_matches_direct_runs(result, curved, {"base": {"k": 1.0}, "more": {"k": 2.0}})


@pytest.mark.parametrize(
    ("names", "series", "places"),
    [
        (["deaths_10", "deaths_2", "deaths_1", "r0"], ["deaths"], [1, 2, 10]),
        (["inc_50_54", "inc_55_59", "inc_60plus"], ["inc"], [50, 55, 60]),
        ([f"d_{t}_{s}" for s in ("m", "f") for t in (1, 2, 3)], ["d_m", "d_f"], [1, 2, 3] * 2),
        ([f"m_{i}_{j}" for i in (1, 2) for j in (1, 2, 3)], ["m_1", "m_2"], [1, 2, 3] * 2),
        (["t_-1", "t_0", "t_0.5"], ["t"], [-1, 0, 0.5]),
        (["a_1", "a_2", "b_3"], [], []),
    ],
)
def test_series_are_found_by_their_names(names, series, places):
    found = find_series(names)
    assert (list(found.series.unique()), list(found.x)) == (series, places)


@pytest.mark.parametrize("count", [1, 40])
def test_error_bounds_follow_a_known_stretch(count):
    y, shares = stats.norm.ppf(np.linspace(0, 1, 4002)[1:-1]), np.arange(count, 0, -1) / 1000

    def draws(output, rows):
        return y[rows] * (1 + shares[output] * np.array([[1], [-1]]))

    paths = Paths(np.tile(y[:, None], count), draws, np.ones(count), np.zeros(count))
    assert_allclose(paths.figure_errors().quantile, 2 * 1.96 * shares, rtol=0.01)


def test_a_lone_output_is_not_outvoted_by_a_series():
    a, b = np.random.default_rng(0).normal(size=(2, 30, 1))
    picks = representatives(np.hstack([a * np.arange(1, 100), np.ones((30, 1)), b]))
    assert len(picks) == 2 and picks[1] == 100


def test_a_scenario_with_a_posterior_of_its_own_is_projected_over_that(copied):
    (copied / "other.csv").write_text("name,value,se\ncases_2025,800,30\ncases_2027,900,30\n")
    text = STUDY.replace(
        "[project]", '[scenarios.north]\ntargets = "other.csv"\n[project]\nscenarios = ["north"]'
    )
    (copied / "study.toml").write_text(text)
    study = locum.Study.load(copied, quiet=True)
    with pytest.raises(locum.InputError, match="locum scenarios"):
        study.project()
    study.scenarios()
    result, draws = study.project(), pd.read_csv(copied / "results/scenarios/posterior.csv")
    assert result.trusted and result.summary["scenarios"][0]["kind"] == "independent"
    assert result.summary["runs"] <= len(study.export())
    assert_figures(of(result.tables["outcomes"], "north"), {"cases_2025": draws.start}, 0.2)


def test_the_few_samples_that_carry_a_long_tail_are_run(tmp_path):
    def model(p):
        return {"y": np.exp(1.8 * p["a"] * p["k"]), "z": p["b"] + p["c"]}

    parameters = {"a": NORMAL, "b": NORMAL, "c": NORMAL, "k": {"value": 1.0}}
    keys = {"scenarios": {"less": {"set": {"k": 0.9}}}, "project": {"samples": 1024}}
    result = study_of(model, tmp_path, parameters, **keys).project(max_runs=200, seed=1)
    for name, k in {"base": 1.0, "less": 0.9}.items():
        samples = of(result.tables["samples"], name)
        exact, found = model({**samples, "k": k})["y"], of(result.tables["outcomes"], name).iloc[0]
        assert_allclose([found["mean"], found.sd], [exact.mean(), exact.std()], rtol=0.05)
        assert samples.y.min() > 0


def test_a_scenario_that_the_budget_cuts_short_says_so(tmp_path):
    def model(p):
        return {"y": 5 * p["a"] + (p["k"] - 1) * max(p["b"] - 1, 0)}

    result = study_of(model, tmp_path, scenarios={"more": {"set": {"k": 2}}}).project(max_runs=120)
    assert not result.trusted and "--seed" not in " ".join(result.summary["warnings"])


@pytest.mark.parametrize("base_is_direct", [False, True])
def test_an_unpaired_difference_that_emulator_error_could_swamp_is_withheld(base_is_direct):
    x, shifts = np.random.default_rng(0).normal(size=(2, 200, 1))

    def case(values):  # both err alike in each path, as if drawn from one seed
        def draws(output, rows):
            return values[rows, output] + 0.03 * shifts

        paths = Paths(values, draws, np.ones(2), np.zeros(2))
        return ProjectedCase(Result("emulated", 60, []), {}, ("y", "z"), values, np.ones(2), paths)

    base = case(np.hstack([x, x]))
    base = replace(base, paths=None) if base_is_direct else base
    own = _with_separate_errors(case(np.hstack([1.01 * x + 1, 2 * x])), base)
    table = projection_result({"base": base, "other": own}).tables["differences"]
    assert table[["sd", "q025", "q975"]].isna().to_numpy().tolist() == [[True] * 3, [False] * 3]
    assert_allclose(table["mean"][0], 1, atol=0.01)
    assert_allclose(table.emulator_se, 0.03 * np.sqrt(2 - base_is_direct), rtol=0.15)


def test_a_spread_that_is_lost_in_noise_is_withheld_from_files_and_report(tmp_path):
    def model(p, seed):
        noise = np.random.default_rng(seed).normal(size=4)
        return {"y": np.array([0, 0, 5, 6]) * (p["a"] + p["b"]) + 0.1 * noise}

    study = study_of({"python": model, "stochastic": True}, tmp_path)
    table = study.project(max_runs=100).tables["outcomes"]
    assert list(table.q975.isna()) == [True, True, False, False] and table["mean"].notna().all()
    terms = study._session.folder.terms()
    fan, shown = projection_section(read_result(tmp_path / "out/project", terms)).blocks
    assert [isinstance(row[2], Printed) for row in shown.rows] == [False, False, True, True]
    assert {x for each in fan.figures[0].axes[0].patches for x in each.xy[:, 0]} == {3, 4}


@pytest.mark.parametrize(
    ("names", "places"),
    [
        (["inc_50_54", "inc_55_59", "inc_60plus"], ["50–54", "55–59", "60+"]),
        (["m_1_2", "m_2_2", "m_3_2"], ["1", "2", "3"]),
        (["t_-1", "t_0.5", "t_20250101"], ["-1", "0.5", "20250101"]),
    ],
)
def test_a_band_is_labelled_by_both_its_ends(names, places):
    rows = find_series(names).itertuples()
    assert [place_in_series(row.output, row.series, row.x) for row in rows] == places


def test_a_short_table_of_differences_leaves_out_zeros_and_all_zeros_are_warned_of(tmp_path):
    def model(p):
        same = dict.fromkeys("cdefghijlmno", p["a"] + p["b"])
        return same | {"y": p["a"] * max(p["k"], 1)}

    scenarios = {"more": {"set": {"k": 2}}, "less": {"set": {"k": 0.5}}}
    study = study_of(model, tmp_path, scenarios=scenarios)
    assert [each.split(":")[0] for each in study.project().summary["warnings"]] == ["In less"]
    stored = read_result(tmp_path / "out/project", study._session.folder.terms())
    assert [row[:2] for row in differences_section(stored).blocks[0].rows] == [("more", "y")]
