"""Drafting a study from a table of runs or from a model file."""

import tomllib

import numpy as np
import pandas as pd
import pytest

from locum.study.spec.signature import signature_of
from locum.study.spec.syntax import parse_r

PYTHON = """\
open("ran", "w")

def rates(p):
    return p["onset"] * p.get("risk ratio", 2)

def run(inputs):
    out = {"cases": rates(inputs)}
    out["deaths"] = inputs["onset"] * inputs["fatality"]
    return out
"""
BY_ARGUMENTS = {
    "my model.py": 'def cohort(onset=0.1, risk=2, plot=False):\n  return {"cases": onset * risk}\n',
    "my model.R": "cohort <- function(onset = 0.1, risk = 2, plot = FALSE) c(cases = onset * risk)",
}


@pytest.fixture(autouse=True)
def here(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def runs():
    a, b, c = np.random.default_rng(0).uniform([0.01, 100, -1], [0.2, 900, 1], (80, 3)).T
    inputs = {"run": range(1, 81), "p.onset": a, "cost (£)": b, "=1+1": c, "discount": 0.03}
    return pd.DataFrame(inputs | {"peak": c**2, "cases": a * b, "note": "ok"})


def keys(path):
    return tomllib.loads(path.read_text(encoding="utf-8"))


def test_a_table_gives_a_draft_that_loads_but_is_not_analysed(cli, tmp_path, runs):
    (tmp_path / "data").mkdir()
    runs.to_csv("data/runs.csv", sep=";", decimal=",")
    assert cli("init", "data/runs.csv").exit_code == 0
    study = tmp_path / "data" / "study.toml"
    priors = keys(study)["parameters"]
    assert list(priors) == ["p.onset", "cost (£)", "=1+1"]
    for name, prior in priors.items():
        assert runs[name].between(prior["low"], prior["high"]).all()
        assert prior["high"] - prior["low"] < 1.03 * np.ptp(runs[name])
    assert cli("check", study).exit_code == 0
    for command in ("calibrate", "emulate", "optimize", "psa"):
        refused = cli(command, study)
        assert refused.exit_code == 2 and "draft" in refused.stderr.splitlines()[-1]
    study.write_text(study.read_text("utf-8").replace("# targets =", "targets ="), "utf-8")
    assert "needs value" in cli("check", study).stderr


def test_two_tables_settle_which_columns_are_inputs(cli, tmp_path, runs):
    runs[["run", "cost (£)", "p.onset"]].to_excel("in.xlsx", index=False)
    runs[["run", "cases"]].to_csv("out.csv", index=False)
    cli("init", "new", "--from", "in.xlsx", "--from", "out.csv")
    assert list(keys(tmp_path / "new" / "study.toml")["parameters"]) == ["cost (£)", "p.onset"]
    assert "80 earlier run(s)" in cli("check", "new").stdout


def test_a_model_is_read_and_never_run_and_nothing_is_overwritten(cli, tmp_path):
    (tmp_path / "model.py").write_text(PYTHON)
    cli("init", "--from", "model.py")
    found = keys(tmp_path / "study.toml")
    assert found["simulator"] == {"python": "model.py:run"}
    assert found["parameters"] == {"onset": {}, "risk ratio": {"start": 2}, "fatality": {}}
    assert pd.read_csv("targets.csv")["name"].tolist() == ["cases", "deaths"]
    refused = cli("check", ".")
    assert refused.exit_code == 2 and "parameters.onset" in refused.stderr
    assert not (tmp_path / "ran").exists()
    assert cli("init", "model.py:rates").exit_code == 2
    assert keys(tmp_path / "study.toml") == found
    assert "modle.py" in cli("init", "modle.py").stderr


@pytest.mark.parametrize("file", ["my model.py", pytest.param("my model.R", marks=pytest.mark.r)])
def test_a_model_with_an_argument_for_each_input_gets_a_caller(cli, tmp_path, file):
    (tmp_path / file).write_text(BY_ARGUMENTS[file])
    cli("init", "study", "--from", file)
    checked = cli("check", "study")
    assert "2 input(s): onset and risk" in checked.stdout
    assert "1 output(s): cases" in checked.stdout


@pytest.mark.r
@pytest.mark.parametrize(
    "body",
    [
        'x <- p$p.onset * p[["hr"]] # p$old\n list(prev = c(x, 1), "alive" = 1 - x)',
        "x <- odds(p$p.onset) * risk(1, p)\n c(prev = x, alive = 1 - x)",
        'r"(a " and a { p$no)" -> x; p$`p.onset`; p |> risk(t = 1)\n c(prev = 1, alive = 0)',
        f"x <- p$p.onset{' + 1' * 3000}; y <- m[, p$hr]; list(prev = x, alive = y)",
        "with(as.list(p), { x = exp(-p.onset * n); for (t in 1:9) x <- x * hr\n"
        "y <- sapply(1:2, function(k) k * pi); return(list(prev = x, alive = 1 - x)) })",
    ],
    ids=["by name", "passed on", "raw string and pipe", "long sum", "with"],
)
def test_the_usual_ways_of_writing_an_r_model(body):
    source = f"n <- 10\nodds <- function(x) x / (1 - x)\nmarkov <- function(p) {{\n{body}\n}}"
    sourced = parse_r("risk <- function(t, q) { t * q$hr }", "risk.R")
    found = signature_of(parse_r(source, "model.R"), None, "model.R", [sourced])
    assert (found.function, list(found.inputs)) == ("markov", ["p.onset", "hr"])
    assert found.outputs == ["prev", "alive"]


@pytest.mark.r
def test_an_r_model_is_parsed_with_what_it_sources_and_never_run(cli, tmp_path):
    (tmp_path / "risk.R").write_bytes("risk = \\(q) q$coût".encode("cp1252"))
    (tmp_path / "m.R").write_text('file.create("ran"); source("risk.R"); f = function(p) risk(p)')
    cli("init", "--from", "m.R")
    assert keys(tmp_path / "study.toml")["parameters"] == {"coût": {}}
    assert not (tmp_path / "ran").exists()


@pytest.mark.parametrize("file", ["model.py", pytest.param("model.R", marks=pytest.mark.r)])
def test_a_syntax_error_is_refused(cli, tmp_path, file):
    (tmp_path / file).write_text("x = 1\nf(a b)\n")
    refused = cli("init", "--from", file)
    assert refused.exit_code == 2 and file in refused.stderr
    assert not (tmp_path / "study.toml").exists()


def test_drafting_from_r_without_r_says_what_to_install(cli, tmp_path, monkeypatch):
    (tmp_path / "model.R").write_text("f <- function(p) p$a")
    monkeypatch.setattr("shutil.which", lambda _: None)
    refused = cli("init", "--from", "model.R")
    assert refused.exit_code == 2 and "Rscript" in refused.stderr


@pytest.mark.parametrize(
    ("contents", "advice"),
    [
        (b"Parameter,Mean,Lower,Upper\na,2,1,3\nb,5,4,7\n", "parameters ="),
        (b"name,value,se\na,2,1\nb,5,4\n", "targets ="),
        (b"\x7fELF\x02\x00\x00\x00\x01", "`command`"),
    ],
)
def test_a_file_that_holds_no_runs_is_refused_with_its_place_in_a_study(
    cli, tmp_path, contents, advice
):
    (tmp_path / "file").write_bytes(contents)
    refused = cli("init", "--from", "file")
    assert refused.exit_code == 2 and advice in " ".join(refused.stderr.split())
    assert not (tmp_path / "study.toml").exists()
