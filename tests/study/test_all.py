"""`locum all`, on two quick analyses of which one rests on the other: the manual's, and a copy."""

import io
import json
import re
import sys
from pathlib import Path

import pandas as pd
import pytest

import locum
from locum.files.writing import csv_text
from locum.report.terms import Terms
from locum.simulators.executor import InProcess, WatchedModel
from locum.study.analyses import ANALYSES
from locum.study.publishing import publish, relabel_inputs
from locum.study.results import ResultsFolder
from locum.workflows.result import Result

MANUAL = (Path(__file__).parents[2] / "docs/architecture.md").read_text(encoding="utf-8")
SPAN = re.search(r"```python\n(.*?)```", MANUAL, re.DOTALL)[1].rstrip().removesuffix(")")
LATER = SPAN.replace("span", "later").replace("domain, 8,", "domain, 3,")
ROWS = {"span": f'{SPAN} product="span")', "later": f'{LATER} after=lambda study: ["span"])'}


@pytest.fixture
def two(project, tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(tmp_path)
    for name, code in ROWS.items():
        (tmp_path / f"row_{name}.py").write_text(code)
        monkeypatch.setitem(ANALYSES, name, f"row_{name}")
    project.edit("study.toml", 'targets = "targets.csv"', "[later]\n[span]")  # in the wrong order
    # Runs are made in this process, which saves the start of a worker for each job.
    monkeypatch.setattr(
        "locum.study.jobs.local_executor", lambda work, _: InProcess(WatchedModel(work), work.spool)
    )
    yield project
    for name in ROWS:
        sys.modules.pop(f"row_{name}", None)


def load(project):
    return locum.Study.load(project.folder, quiet=True)


def states(evaluation):
    return dict(zip(evaluation.analyses.analysis, evaluation.analyses.state, strict=True))


def stored(project, name="all"):
    return json.loads((project.folder / "results" / name / "summary.json").read_text("utf-8"))


def test_it_runs_each_in_order_and_then_only_what_is_out_of_date(two):
    first = load(two).all()
    assert list(states(first).items()) == [("span", "done"), ("later", "done")]
    assert first.trusted and first.summary == stored(two)
    assert first.summary["runs"] == first.analyses.new_runs.sum() == len(two.calls())
    assert {"method", "runs", "stopped", "trusted", "warnings", "checks"} <= first.summary.keys()

    def redone():
        again = load(two).all()
        assert again.trusted
        return [name for name, state in states(again).items() if state == "done"]

    assert redone() == []
    two.edit("study.toml", "[span]", '[labels]\na = "Alpha"\n[span]')
    assert redone() == []
    two.edit("study.toml", "[later]", '[later]\noutput = "gap"')
    load(two).report()
    assert not stored(two)["trusted"] and stored(two, "span")["trusted"]
    assert redone() == ["later"]
    (two.folder / "results/later/later.csv").unlink()
    assert redone() == ["later"]
    assert len(two.calls()) == first.summary["runs"]
    two.edit("study.toml", "high = 2.0", "high = 3.0")
    assert redone() == ["span", "later"]
    assert len(set(two.calls())) == len(two.calls())
    two.edit("study.toml", "high = 3.0", "high = 2.0")
    two.edit("study.toml", '[later]\noutput = "gap"', "")
    assert str(two.folder / "results/later") in two("all").stderr and stored(two)["trusted"]


def test_one_budget_serves_them_all_and_raising_it_goes_on(two):
    for limit, later in ((0, "not started"), (11, "not started"), (20, "done")):
        cut = load(two).all(max_runs=limit)
        assert len(two.calls()) == limit and states(cut)["later"] == later
        assert not cut.trusted and cut.summary["stopped"] == "budget"
    assert set(states(load(two).all(max_runs=20)).values()) == {"skipped"}
    whole = load(two).all()
    assert whole.trusted and states(whole) == {"span": "skipped", "later": "done"}
    assert len(set(two.calls())) == len(two.calls()) == whole.summary["runs"]


def test_a_limit_in_the_study_file_holds_and_distrust_is_passed_on(two):
    two.edit("study.toml", "[span]", "[span]\nmax_runs = 11")
    found = load(two).all(max_runs=100)
    assert found.analyses.new_runs[0] == 11 and not found.analyses.trusted.any()
    two.edit("study.toml", "max_runs = 11", "")
    assert load(two).all(max_runs=100).trusted


@pytest.mark.parametrize("has_model", [False, True])
def test_ask_and_tell_go_through_every_analysis(two, has_model):
    if not has_model:
        two.edit("study.toml", 'python = "model.py:simulate"', "")
        waiting = load(two).all()
        assert states(waiting) == {"span": "waiting", "later": "not started"}
        assert not waiting.trusted and waiting.summary["stopped"] == "no-simulator"
    study, told = load(two), 0
    while len(rows := pd.read_csv(io.StringIO(two("ask", "--for", "all", "--runs", 9).stdout))):
        study.tell(rows.assign(total=rows.a + rows.b))
        told += len(rows)
    assert stored(two)["trusted"] and stored(two)["runs"] == told and not two.calls()
    assert set(states(study.all()).values()) == {"skipped"}


def test_detached_runs_leave_no_summary_until_they_are_back(two, monkeypatch):
    monkeypatch.setenv("PATH", "")  # no sbatch, so the script is only written
    assert load(two).all(detach=True) is None
    assert two("all", "--detach").exit_code == 0
    assert len(list(two.folder.glob("results/runs.sqlite.jobs/*/job.sh"))) == 1
    assert not two.calls() and not (two.folder / "results/all").exists()


@pytest.mark.parametrize(
    ("old", "new", "flags"),
    [
        ("[later]", "[later]\n[psa]\nstrategies = ['one']", []),
        ("[later]\n[span]", "", []),
        ("model.py:", "missing.py:", []),
        ("[span]", "[span]", ["--format", "pdf"]),
    ],
)
def test_a_fault_in_any_analysis_is_refused_before_any_run(two, old, new, flags):
    two.edit("study.toml", old, new)
    assert two("all", *flags).exit_code == 2 and not two.calls()


def test_a_failure_keeps_and_reports_what_was_finished(two):
    two.edit("study.toml", "[later]", '[later]\noutput = "absent"')
    assert two("all").exit_code == 2
    assert stored(two, "span")["trusted"] and not (two.folder / "results/all").exists()
    assert "The output ran from" in (two.folder / "results/report.html").read_text("utf-8")


def test_new_labels_and_sources_reach_the_table_of_inputs_and_change_nothing_else(tmp_path):
    folder = ResultsFolder(tmp_path)
    table = pd.DataFrame(
        {"parameter": ["NA", "=b"], "label": ["NA", "=b"], "distribution": "Fixed"}
    )
    table = table.assign(mean=[0.1 + 0.2, -1e-300], calibrated=False, source="")
    result = Result("direct", 0, [], [], {"inputs": table})
    publish(folder, "psa", ["summary.json", "inputs.csv"], result, "converged")
    folder.keep_terms(Terms(labels={"NA": "=Sodium"}, sources={"=b": "2020"}))
    relabel_inputs(folder)
    expected = table.assign(label=["=Sodium", "=b"], source=["", "2020"])
    assert (tmp_path / "psa/inputs.csv").read_text("utf-8") == csv_text(expected)
    assert not folder.edited("psa", ["inputs.csv"])


def test_a_later_analysis_at_its_budget_says_what_to_add_to_its_advice(two):
    def to_add(limit):
        said = " ".join(two("all", "--max-runs", limit).stderr.split())
        return re.findall(r"`locum later`[^.]*\. [^.]*`locum all`\D*(\d+)", said)

    assert to_add(11) == []
    assert to_add(20) == [str(stored(two, "span")["request"]["calls"])]
