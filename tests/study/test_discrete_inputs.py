"""Whole numbers and categories through whole studies, on a model that raises at any other value."""

import io
import shutil
import sys

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import locum
from locum.files.writing import csv_text
from locum.report.blocks import FigureBlock, Paragraph
from locum.report.outline import PAPER
from locum.study.publishing import read_outline
from locum.study.results import ResultsFolder
from locum.study.session import Session

SHAPES = {"weibull": 1.0, "=gompertz": 1.5, "log normal, 2": 0.8}
PRIOR = [0.5, 0.3, 0.2]
DISCRETE = {
    "doses": {"low": 1, "high": 4, "integer": True},
    "curve": {"values": list(SHAPES), "probabilities": PRIOR},
}
TAKE = {"take": {"low": 0.2, "high": 0.5}}
TARGETS = pd.DataFrame({"name": ["safe", "late"], "value": [0.55, 0.74], "se": [0.04, 0.05]})
PSA = {"strategies": ["none", "jab"], "wtp": [20_000], "samples": 1024}


def outputs(doses, shape, take, lag=0, price=1):
    safe = 1 - np.exp(-take * doses**0.7)
    return {
        "safe": safe,
        "late": take * 2**shape,
        "gain": price * doses * shape - lag,
        "cost_none": 0,
        "effect_none": 0,
        "cost_jab": 300 + 100 * price + 47 * lag,
        "effect_jab": 0.03 * shape,
    }


def strict(p):
    for name, allowed in (("doses", range(1, 5)), ("lag", range(9))):
        if name in p and (type(p[name]) is not int or p[name] not in allowed):
            raise ValueError(name)
    price = {"stool": 1, "scope": 3}[p.get("test", "stool")]
    return outputs(p["doses"], SHAPES[p["curve"]], p.get("take", 0.35), p.get("lag", 0), price)


def study_of(out, parameters, targets=TARGETS, simulator=None, **keys):
    simulator = {"python": strict, "version": "1"} if simulator is None else simulator
    return locum.Study(simulator=simulator, parameters=parameters, targets=targets, out=out, **keys)


def exact(takes):
    """The posterior on a grid: (doses, curves, takes)."""
    found = outputs(*np.meshgrid(np.arange(1, 5), list(SHAPES.values()), takes, indexing="ij"))
    density = stats.norm.pdf(found["safe"], 0.55, 0.04) * stats.norm.pdf(found["late"], 0.74, 0.05)
    density *= np.array(PRIOR)[:, None]
    return density / density.sum()


def assert_probabilities(draws, grid, within):
    for name, values, others in (("doses", range(1, 5), (1, 2)), ("curve", SHAPES, (0, 2))):
        shares = [(draws[name] == value).mean() for value in values]
        assert_allclose(shares, grid.sum(axis=others), atol=within)


@pytest.fixture(scope="module", autouse=True)
def without_reports():
    """One test writes the report, which costs more than most of these analyses."""
    with pytest.MonkeyPatch.context() as patch:
        report = Session.report
        patch.setattr(Session, "report", lambda *_: None)
        yield report


@pytest.fixture(scope="module")
def whole(tmp_path_factory):
    study = study_of(
        tmp_path_factory.mktemp("whole"),
        DISCRETE | TAKE | {"lag": {"low": 0, "high": 8, "integer": True, "calibrate": False}},
        settings={"test": {"values": ["stool", "scope"], "default": "stool"}},
        psa=PSA,
        dsa={"parameters": ["doses", "curve", "lag"]},
        project={"outputs": ["late"]},
        emulate={"maximize": "gain", "tolerance": {"gain": "20%"}, "emulator": "gp"},
        scenarios={"other": {"set": {"test": "scope", "curve": "=gompertz", "lag": 2}}},
    )
    study.check()
    names = ("calibrate", "psa", "dsa", "scenarios", "project", "verify", "optimize", "emulate")
    return study, {name: study.analyse(name) for name in names}


def test_every_analysis_gives_the_model_only_allowed_values(whole, without_reports, monkeypatch):
    study, results = whole
    assert [name for name, result in results.items() if not result.trusted] == []
    runs = study.export()
    assert (runs.status == "done").all()
    assert set(runs.curve) == set(SHAPES) and set(runs.test) == {"stool", "scope"}
    monkeypatch.setattr(Session, "report", without_reports)
    assert "log normal, 2" in study.report().read_text(encoding="utf-8")


def test_the_paper_shows_a_category_as_one_input(whole):
    outline = read_outline(ResultsFolder(whole[0].out), "A study")
    sections = [each for one in outline.chapters if one.part == PAPER for each in one.sections]
    blocks = [each.block for section in sections for each in section.blocks]
    assert "==" not in str([vars(each) for each in blocks if not isinstance(each, FigureBlock)])
    text = " ".join(each.text for each in blocks if isinstance(each, Paragraph))
    assert "of 4 parameters, 3 drawn jointly" in text
    assert "conditional on the likeliest values" in text
    ranges = next(each for each in blocks if "Source of the range" in getattr(each, "header", ()))
    (row,) = [row for row in ranges.rows if "curve" in row[0]]
    assert row[1] == whole[1]["calibrate"].draws.curve.mode().item()
    assert set(row[2].split("; ")) <= set(SHAPES) - {row[1]}


def test_the_posterior_matches_a_grid(whole):
    takes = 0.2 + 0.3 * (np.arange(600) + 0.5) / 600
    grid, draws = exact(takes), whole[1]["calibrate"].draws
    assert_probabilities(draws, grid, 0.04)
    assert draws["take"].mean() == pytest.approx(
        grid.sum(axis=(0, 1)) @ takes, abs=0.1 * draws["take"].std()
    )
    table = pd.read_csv(whole[0].out / "calibrate" / "probabilities.csv").set_index("value")
    assert table.probability["weibull"] == pytest.approx((draws.curve == "weibull").mean())
    assert "'=gompertz" in table.index  # so a spreadsheet shows it, and does not run it


def test_a_category_has_one_evppi_also_when_its_samples_are_read_back(whole):
    psa = whole[1]["psa"]
    gain = 20_000 * psa.samples.effect_jab - psa.samples.cost_jab
    known = np.maximum(gain.groupby(psa.samples.curve).transform("mean"), 0).mean()
    again = locum.cea(whole[0].out / "psa" / "samples.csv", wtp=20_000, out=whole[0].out / "again")
    for result in (psa, again):
        evppi = result.tables["evppi"].set_index("parameter").evppi
        assert evppi["curve"] == pytest.approx(known - max(gain.mean(), 0), rel=0.05)


def test_a_threshold_is_the_first_whole_number_with_the_new_strategy(whole):
    found = whole[1]["dsa"].tables["thresholds"].set_index("parameter")
    assert found.loc["lag", ["value", "low", "high"]].tolist() == [5, 4, 5]  # 600 − 400 − 47 lag


def test_emulate_gives_a_category_one_sobol_index_and_names_the_best_value(whole):
    result, rng, n = whole[1]["emulate"], np.random.default_rng(0), 200_000
    price, shape = rng.choice([1, 3], n), rng.choice(list(SHAPES.values()), n, p=PRIOR)
    gain = pd.Series(
        outputs(rng.integers(1, 5, n), shape, 0, rng.integers(9, size=n), price)["gain"]
    )
    indices = result.sensitivity.query("measure == 'first_order'").set_index("input").value
    for name, x in (("curve", shape), ("test", price)):
        assert indices[name] == pytest.approx(
            gain.groupby(x).transform("mean").var() / gain.var(), abs=0.03
        )
    assert result.best.set_index("name").value["test"] == "scope"
    point = pd.DataFrame(
        {"doses": [2], "curve": "=gompertz", "take": 0.3, "lag": 1, "test": "scope"}
    )
    assert result.emulator.predict(point).mean.item() == pytest.approx(8, abs=0.5)
    assert whole[0].predict(point).gain.item() == pytest.approx(8, abs=0.5)


@pytest.mark.parametrize(
    "wrong", [{"doses": 2.5}, {"doses": 5}, {"curve": "weibul"}, {"curve": ""}]
)
def test_run_at_refuses_other_values(whole, wrong):
    point = {"doses": 2, "curve": "weibull", "take": 0.3} | wrong
    with pytest.raises(locum.InputError, match=next(iter(wrong))):
        whole[0].run(at=pd.DataFrame([point]))


@pytest.mark.parametrize("wrong", [{"doses": 2.5}, {"doses": 9}, {"curve": "spline"}, {"curve": 1}])
def test_a_scenario_cannot_set_other_values(tmp_path, wrong):
    with pytest.raises(locum.InputError, match=r"scenarios\.odd\.set"):
        study_of(tmp_path, DISCRETE, scenarios={"odd": {"set": wrong}})


def test_discrete_parameters_alone_are_enumerated_and_a_new_value_costs_only_its_runs(tmp_path):
    fewer = DISCRETE | {"curve": {"values": ["log normal, 2", "weibull"]}}
    study_of(tmp_path, fewer).calibrate()
    study = study_of(tmp_path, DISCRETE)
    result = study.calibrate()
    assert result.trusted
    assert_probabilities(result.draws, exact([0.35]), 0.001)
    runs = study.export()
    assert len(runs[["doses", "curve"]].drop_duplicates()) == 12 and len(runs) <= 12 + 2


def test_a_posterior_on_one_value_is_trusted(tmp_path):
    true = outputs(3, 1.5, 0.3)
    names = ["safe", "late", "gain"]
    targets = pd.DataFrame(
        {"name": names, "value": [true[n] for n in names], "se": [0.01, 0.01, 0.1]}
    )
    result = study_of(tmp_path, DISCRETE | TAKE, targets).calibrate()
    assert result.trusted
    assert result.draws[["doses", "curve"]].drop_duplicates().to_numpy().tolist() == [
        [3, "=gompertz"]
    ]
    assert result.draws["take"].mean() == pytest.approx(0.3, abs=0.001)


def test_a_table_of_runs_cannot_rule_out_a_value_that_it_lacks(whole, tmp_path):
    runs = whole[0].export().query("curve != '=gompertz'").drop(columns=["lag", "test"])
    runs = runs.drop_duplicates("take").head(30)[["doses", "curve", "take", "safe", "late"]]
    result = study_of(tmp_path, DISCRETE | TAKE, simulator={"runs": runs}).calibrate(emulator="gp")
    assert "runs of each value" in [c["name"] for c in result.summary["checks"] if not c["passed"]]


@pytest.mark.parametrize("method", ["residual", "nelder-mead"])
def test_optimize_finds_the_best_combination(tmp_path, method):
    true = outputs(2, 0.8, 0.41)
    names = ["safe", "late", "gain"]
    targets = pd.DataFrame({"name": names, "value": [true[n] for n in names], "se": 0.01})
    parameters = DISCRETE | TAKE | {"doses": {"low": 1, "high": 2, "integer": True}}
    best = study_of(tmp_path, parameters, targets).optimize(method=method).best.iloc[0]
    assert (best.doses, best.curve, best["take"]) == (
        2,
        "log normal, 2",
        pytest.approx(0.41, abs=1e-3),
    )


def test_ask_and_tell_carry_the_text_of_priors_and_targets_from_tables(tmp_path):
    priors = pd.DataFrame(
        [
            {"name": "doses", "low": 1, "high": 4, "integer": "true"},
            {"name": "curve", "values": "; ".join(SHAPES), "probabilities": "0.5; 0.3; 0.2"},
        ]
    )
    settings = {"test": {"values": ["stool", "scope"]}}
    study = study_of(tmp_path, priors, TARGETS.assign(test="scope"), {}, settings=settings)
    while len(asked := study.ask(20)):
        assert set(asked.test) == {"scope"} and asked.doses.dtype == int
        told = pd.concat([asked, pd.DataFrame(map(strict, asked.to_dict("records")))], axis=1)
        if len(asked) > 1:
            with pytest.raises(locum.InputError, match="curve"):
                study.tell(told.assign(curve="weibull"))
        study.tell(pd.read_csv(io.StringIO(csv_text(told))))
    assert_probabilities(study.calibrate().draws, exact([0.35]), 0.001)


@pytest.mark.parametrize("kind", ["r", "command"])
def test_r_and_programs_get_the_text_itself(tmp_path, kind):
    if kind == "r" and not shutil.which("Rscript"):
        pytest.skip("R is not installed")
    text, script = "é $(x) {seed} 'a\"", tmp_path / "model"
    if kind == "r":
        script.write_text("f <- function(p) c(length = nchar(p$word), n = p$n)")
    else:
        script.write_text(
            "import json, sys\n"
            "print(json.dumps({'length': len(sys.argv[1]), 'n': int(sys.argv[2])}))"
        )
    entry = f"{script}:f" if kind == "r" else f'"{sys.executable}" "{script}" {{word}} {{n}}'
    parameters = {"word": {"values": [text, "b"]}, "n": {"low": 1, "high": 3, "integer": True}}
    study = study_of(tmp_path / "results", parameters, None, {kind: entry})
    run = study.run(at=pd.DataFrame({"word": [text], "n": [3]})).iloc[0]
    assert (run.word, run.length, run.n_output) == (text, len(text), 3)
