import io
import json
import re
import signal
import subprocess
import sys

import pandas as pd
import psutil
import pytest
from numpy.testing import assert_allclose


def table(result):
    assert result.exit_code == 0, result.stderr
    return pd.read_csv(io.StringIO(result.stdout))


def test_examples_are_listed_and_pass_their_check(cli, tmp_path):
    names = [line.split()[0] for line in cli("example").stdout.splitlines()]
    assert "colorectal" in names
    for name in (name for name in names if name != "r-markov"):  # R has tests of its own
        assert cli("example", name, tmp_path / name).exit_code == 0
        result = cli("check", tmp_path / name / "study.toml")
        assert result.exit_code == 0 and "Warning: The model" not in result.stderr


def test_the_starter_calibrates_as_it_is(cli, tmp_path):
    cli("init", tmp_path)
    result = cli("calibrate", tmp_path / "study.toml")
    assert result.exit_code == 0 and result.stdout.startswith("Trusted")
    assert result.stdout.endswith(f"Report: {tmp_path / 'results' / 'report.html'}\n")
    assert "My study" in (tmp_path / "results/report.html").read_text(encoding="utf-8")
    summary = json.loads((tmp_path / "results/calibrate/summary.json").read_text("utf-8"))
    assert list(summary)[:5] == ["method", "runs", "stopped", "trusted", "warnings"]


def test_looking_writes_nothing(project):
    assert "[bold]lines[/bold]" in project("status").stdout
    assert list(table(project("export"))) == ["run_id", "status", "seed", "a", "b"]
    assert not (project.folder / "results").exists()


def test_check_notices_a_random_model(project):
    project.edit("model.py", "(inputs)", "(inputs, seed)")
    project.edit("model.py", '"gap": ', '"gap": seed + ')
    assert "stochastic = true" in project("check").stderr


def test_check_names_a_neighbour_until_it_is_watched(project):
    (project.folder / "rates.py").write_text("ONSET = 1")
    project.edit("model.py", "def ", "import rates\ndef ")
    assert "rates.py" in project("check").stderr
    project.edit("study.toml", "[simulator]", '[simulator]\ndepends = ["rates.py"]')
    assert "rates.py" not in project("check").stderr


def test_a_design_grows_and_predicts(project):
    for size, calls in ((12, 12), (20, 20), (15, 20)):
        assert project("run", "--runs", size).exit_code == 0
        assert len(project.calls()) == calls
    runs = table(project("export"))
    assert list(runs) == ["run_id", "status", "seed", "a", "b", "total", "gap"]
    assert_allclose(runs.total, runs.a + runs.b)
    (points := project.folder / "points.csv").write_text("a,b\n0.5,1\n5,1\n")
    result = project("predict", points)
    assert list(table(result)) == ["a", "b", "total", "total_sd", "gap", "gap_sd"]
    assert table(result).total[0] == pytest.approx(1.5, abs=0.02)
    assert "1 of 2 point(s) lie outside" in result.stderr and "row 3" in result.stderr


def test_a_changed_model_sets_runs_aside_and_says_how_to_keep_them(project):
    project("run", "--runs", 3)
    project.edit("model.py", "chatter", "other chatter")
    advice = re.search(r'version = "\w+"', project("run", "--runs", 2).stderr).group()
    assert list(table(project("export")).in_use) == [False] * 3 + [True] * 2
    project.edit("study.toml", "[simulator]", f"[simulator]\n{advice}")
    project("run", "--runs", 3)
    assert len(project.calls()) == 5


def test_a_broken_model_exits_1_and_status_shows_why(project):
    project.edit("model.py", 'print("chatter")', 'raise ValueError("no [/red] table")')
    result = project("run", "--runs", 50)
    assert result.exit_code == 1 and "ValueError: no [/red] table" in result.stderr
    assert "model.py, line 4" in project("status").stdout


@pytest.mark.parametrize(
    ("name", "workers"), [("SIGKILL", 1), ("SIGKILL", 2), ("SIGINT", 2), ("SIGTERM", 2)]
)
def test_a_stopped_job_loses_no_finished_run(project, name, workers, wait_until, has_ended):
    if sys.platform == "win32" and name != "SIGKILL":
        pytest.skip("Windows has no such signal to send; .ci/windows presses Ctrl-C")
    hold = (
        "while os.path.exists('hold') and len(open('calls.log').readlines()) > 5: time.sleep(.01)"
    )
    project.edit("model.py", "    with open", f"    import os, time\n    {hold}\n    with open")
    (project.folder / "hold").touch()
    (project.folder / "calls.log").touch()
    command = [sys.executable, "-m", "locum", "run", "study.toml", "--runs=12"]
    with (
        open(project.folder / "stderr.log", "w") as log,
        subprocess.Popen([*command, f"--workers={workers}"], cwd=project.folder, stderr=log) as job,
    ):
        try:
            wait_until(lambda: len(project.calls()) > 5)
            assert "A job is running" in project("status").stdout
            assert "another locum job" in project("run", "--runs=12").stderr
            children = psutil.Process(job.pid).children()
            job.kill() if name == "SIGKILL" else job.send_signal(getattr(signal, name))
            job.wait(60)
        finally:
            job.kill()
            (project.folder / "hold").unlink()
    wait_until(lambda: all(map(has_ended, children)))
    if name != "SIGKILL":
        assert job.returncode == 130
        assert "same command again" in (project.folder / "stderr.log").read_text(encoding="utf-8")
    assert project("run", "--runs=12").exit_code == 0
    assert len(project.calls()) == len(set(project.calls())) == 12
    assert list(table(project("export")).status) == ["done"] * 12


def test_a_method_is_told_only_a_batch_size_that_the_user_chose(project, monkeypatch):
    told = []

    def choose(domain, targets, options):
        told.append(options.batch)
        raise KeyboardInterrupt

    monkeypatch.setattr("locum.workflows.calibrate.methods.choose_method", choose)
    project("calibrate", "--workers", 8)
    project.edit("study.toml", "[simulator]", "[calibrate]\nbatch = 3\n[simulator]")
    project("calibrate")
    project("calibrate", "--batch", 5)
    assert told == [None, 3, 5]


@pytest.mark.parametrize("keys", ["", "stochastic = true", 'stochastic = true\nseeds = "common"'])
def test_the_runs_of_a_check_are_kept_and_reused(project, keys):
    project.edit("study.toml", "[simulator]", f"[simulator]\n{keys}")
    first = project("check").stdout
    assert "A run takes" in first and project("check").stdout == first
    runs = table(project("export"))
    assert len(project.calls()) == runs.seed.nunique() == 2
    assert list(runs.get("in_use", [])) == ([True, False] if "common" in keys else [])


def test_a_check_tries_a_failed_run_again(project):
    project.edit("model.py", 'print("chatter")', 'open("life.csv").close()')
    assert project("check").exit_code == 2
    (project.folder / "life.csv").touch()
    assert project("check").exit_code == 0
    assert list(table(project("export")).status) == ["done", "done"]


def test_a_crash_with_one_worker_costs_one_run(project):
    project.edit("model.py", 'print("chatter")', 'if inputs["a"] > 0.75: __import__("os")._exit(0)')
    command = [sys.executable, "-m", "locum", "run", "study.toml", "--runs=4"]
    subprocess.run(command, cwd=project.folder, check=True)
    assert sorted(table(project("export")).status) == ["done"] * 3 + ["lost"]


def test_a_worker_never_runs_a_model_that_was_edited_during_the_job(project):
    edit = 'print("#", file=open(__file__, "a"), flush=True); __import__("os")._exit(0)'
    project.edit("model.py", 'print("chatter")', edit)
    result = project("run", "--runs=4")
    assert result.exit_code == 1 and "changed during the job" in result.stderr
    assert len(project.calls()) == 1


def test_every_job_names_an_unwatched_neighbour(project):
    (project.folder / "rates.py").write_text("ONSET = 1")
    project.edit("model.py", "def ", "import rates\ndef ")
    project.edit("study.toml", "model.py:", "model:")
    assert "rates.py" in project("run", "--runs=1").stderr


def test_a_budget_of_zero_makes_no_run(project):
    project("calibrate", "--method=baycann", "--max-runs=0")
    assert project.calls() == []


def test_every_command_takes_the_shared_flags_and_an_output_may_share_a_name(project):
    project.edit("model.py", '"gap": ', '"a": 2 * inputs["a"], "gap": ')
    (points := project.folder / "points.csv").write_text("a,b\n0.5,1\n")
    shared = ["--seed=2", "--workers=1", "--quiet"]
    for command in (["run", "--runs=8"], ["export"], ["status"], ["report"]):
        assert project(*command, *shared).exit_code == 0
    assert table(project("predict", points, *shared)).a_output[0] == pytest.approx(1, abs=0.05)


@pytest.mark.parametrize(
    ("name", "first"),
    [("colorectal", "calibrate"), ("lung", "optimize"), ("five-state", "emulate")],
)
def test_a_copied_example_names_its_first_analysis(cli, tmp_path, name, first):
    assert f"locum {first} " in cli("example", name, tmp_path).stdout
