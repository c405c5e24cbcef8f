"""An analysis is one module and one row. The module here is the one that the manual shows."""

import json
import os
import re
import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest

import locum
from locum.study.analyses import ANALYSES

MANUAL = (Path(__file__).parents[2] / "docs/architecture.md").read_text(encoding="utf-8")
RUNS = 2 * 8 + 1  # two rounds, and the replicate


@pytest.fixture
def span(project, tmp_path, monkeypatch):
    (tmp_path / "span.py").write_text(re.search(r"```python\n(.*?)```", MANUAL, re.DOTALL)[1])
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setitem(ANALYSES, "span", "span")
    project.edit("study.toml", "[simulator]", '[span]\noutput = "gap"\n[simulator]')
    return project


def load(project):
    return locum.Study.load(project.folder, quiet=True)


def stored(project):
    return json.loads((project.folder / "results/span/summary.json").read_text("utf-8"))


def test_it_resumes_and_gets_the_checks_on_the_model(span):
    cut = load(span).analyse("span", max_runs=11)
    assert not cut.trusted and cut.summary["stopped"] == "budget" and len(span.calls()) == 11
    whole = load(span).analyse("span")
    assert whole.trusted and whole.summary["runs"] == RUNS == len(set(span.calls()))
    assert len(span.calls()) == RUNS
    assert [check["name"] for check in whole.summary["checks"]] == ["design", "repeated runs"]
    gap = load(span).export()["gap"]
    assert list(whole.tables["span"].iloc[0]) == pytest.approx([gap.min(), gap.max()])


def test_it_gives_the_same_through_ask_and_tell(span):
    direct = load(span).analyse("span").tables["span"]
    span.edit("study.toml", 'python = "model.py:simulate"', "")
    study = locum.Study.load(span.folder, out=span.folder / "by hand", quiet=True)
    while len(rows := study.ask(5, "span")):
        with pytest.raises(locum.InputError, match="gap"):
            study.tell(rows.assign(total=0.0))
        study.tell(rows.assign(gap=rows.b - rows.a))
    told = study.analyse("span")
    assert told.trusted and told.summary["runs"] == RUNS
    pd.testing.assert_frame_equal(told.tables["span"], direct)


def test_it_is_reported_and_goes_out_of_date_and_back(span):
    load(span).analyse("span")
    before, page = stored(span), (span.folder / "results/report.html").read_text(encoding="utf-8")
    assert "Span of an output" in page and "The output ran from" in page
    span.edit("study.toml", "high = 2.0", "high = 3.0")
    assert "up to date" in load(span).report().read_text(encoding="utf-8")
    failed = [check["name"] for check in stored(span)["checks"] if not check["passed"]]
    assert failed == ["up to date"] and not stored(span)["trusted"]
    span.edit("study.toml", "high = 3.0", "high = 2.0")
    assert load(span).report().read_text(encoding="utf-8") == page and stored(span) == before


def test_check_and_the_study_file_know_it(span):
    assert "The span" in load(span).check()
    span.edit("study.toml", '"gap"', '"gaps"')
    with pytest.raises(locum.InputError, match=r"span\.output"):
        load(span).check()
    span.edit("study.toml", "output =", "outputs =")
    with pytest.raises(locum.InputError, match='"outputs"'):
        load(span)


def test_it_has_a_command_that_can_detach(span, tmp_path):
    row = "from locum.study.analyses import ANALYSES; ANALYSES['span'] = 'span'"
    command = [sys.executable, "-c", f"{row}; from locum.cli import main; main()", "span"]
    no_sbatch = os.environ | {"PATH": ""}
    subprocess.run([*command, span.folder, "--detach"], cwd=tmp_path, check=True, env=no_sbatch)
    assert re.findall(r"(\d+)\D*the job array", load(span).status()) == ["9"] and not span.calls()
