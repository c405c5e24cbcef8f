"""Slips that would otherwise give a wrong answer in silence."""

import pytest

from locum.study.spec.signature import required_inputs
from locum.study.spec.sources import strings_of
from locum.study.spec.syntax import parse_python, parse_r

PSA = '[psa]\nstrategies = ["old", "new"]\n'


def in_r(*case):
    return pytest.param(parse_r, *case, marks=pytest.mark.r)


@pytest.mark.parametrize("command", ["cea", "psa"])
@pytest.mark.parametrize("wtp", ["30.000", "30,000"])
def test_thousands_do_not_pass_for_decimals(project, command, wtp):
    result = project(command, "--wtp", wtp)
    assert result.exit_code == 2 and "30000" in result.stderr


def test_nor_do_they_in_a_study_file(project):
    project.edit("study.toml", "[parameters]", f"{PSA}wtp = [30.000]\n[parameters]")
    assert "30000" in project("status").stderr


def test_unused_numbers_beside_targets_with_no_errors(project):
    project.edit("targets.csv", ",se", ",Standardfehler")
    assert '"Standardfehler"' in project("status").stderr
    project.edit("study.toml", "[parameters]", '[columns]\nStandardfehler = ""\n[parameters]')
    assert not project("status").stderr


def test_a_model_is_no_study_file(project, cli, monkeypatch):
    monkeypatch.chdir(project.folder)
    assert "locum init --from model.py" in cli("calibrate", "model.py").stderr
    missing = cli("calibrate", "other.toml")
    assert missing.exit_code == 2 and "other.toml" in missing.stderr


def test_truth_in_other_languages(project):
    rows = "name,low,high,calibrate\na,0,1,WAHR\nb,0,2,Faux\n"
    (project.folder / "priors.csv").write_text(rows)
    (project.folder / "study.toml").write_text('parameters = "priors.csv"\n[simulator]')
    assert project("check").exit_code == 0


def test_data_is_named_until_it_is_watched(project):
    (project.folder / "data").mkdir()
    for name in ("data/life.csv", "calls.log"):
        (project.folder / name).touch()
    project.edit("model.py", "def ", 'import os\nLIFE = os.path.join("data", "life.csv")\ndef ')
    assert "data/life.csv" in project("check").stderr
    project.edit("study.toml", "[simulator]", '[simulator]\ndepends = ["data"]')
    assert "life.csv" not in project("check").stderr


@pytest.mark.parametrize(
    ("parse", "code"),
    [
        (parse_python, 'x = pd.read_csv("in.csv")\nOUT = HERE / "out.csv"\nx.to_csv(OUT)'),
        in_r('x <- read.csv2("in.csv") # "no.csv"\nout <- "out.csv"\nwrite.csv(x, file = out)'),
    ],
)
def test_written_files_are_told_from_others(parse, code):
    assert strings_of(parse(code, "")) == (["in.csv", "out.csv"], ["out.csv"])


@pytest.mark.parametrize(
    ("parse", "code", "required"),
    [
        in_r("g <- function(q) q$b\nf <- function(p) { g(p) + p[['a']] }", ["b", "a"]),
        in_r("f <- function(p) { p$b <- 1; if (is.null(p$c)) p$a else p$b + p$c }", ["a"]),
        in_r("f <- function(p) { p <- modifyList(usual, p); p$a }", []),
        in_r("f <- function(p) { p <- as.list(p); p$a * (p$b %||% 1) }", ["a"]),
        in_r("f <- function(p) { lapply(people, function(p) p$age) }", []),
        (parse_python, 'def f(p): return p["a"] + p.get("b", 1) + ("c" in p and p["c"])', ["a"]),
        (parse_python, 'def f(p):\n p = USUAL | p\n return p["a"]', []),
    ],
)
def test_only_plain_reads_are_required(parse, code, required):
    assert required_inputs([parse(code, "")], "f") == required


def test_an_input_that_the_study_lacks(project):
    project.edit("study.toml", "b = {", "B = {")
    assert '"B"' in project("check").stderr


@pytest.mark.r
def test_an_r_model_is_read_together_with_what_it_sources(project):
    (project.folder / "life.csv").touch()
    (project.folder / "rates.R").write_text('rate <- function(q) c(q$onset, file.size("life.csv"))')
    (project.folder / "model.R").write_text(
        'source("rates.R")\nsimulate <- function(p) c(total = p$a + sum(rate(p)))'
    )
    (project.folder / "study.toml").write_text(
        '[simulator]\nr = "model.R:simulate"\n[parameters]\na = { low = 0, high = 1 }'
    )
    checked = project("check")
    assert checked.exit_code == 0
    assert all(name in checked.stderr for name in ("rates.R", "life.csv", "onset"))


def test_check_wants_the_outputs_of_the_psa(project):
    project.edit("study.toml", "[parameters]", f"{PSA}[parameters]")
    result = project("check")
    assert result.exit_code == 2 and '"cost_old"' in result.stderr and len(project.calls()) == 2


def test_check_runs_each_strategy_once(project):
    own = 'simulator = { python = "arm.py:one", per_strategy = true }'
    project.edit("study.toml", "[parameters]", f"{PSA}{own}\n[parameters]")
    (project.folder / "arm.py").write_text(
        'def one(p):\n    with open("calls.log", "a") as log:\n'
        '        print(p["strategy"], file=log)\n    return {"cost": 1, "effect": 2}'
    )
    for _ in range(2):
        assert "[psa] returns 2 output(s)" in project("check").stdout
    assert project.calls()[2:] == ["old", "old", "new"]  # the first also with another seed
    project.edit("arm.py", '"effect"', '"qaly"')
    assert project("check").exit_code == 2
