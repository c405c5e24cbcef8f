import io
import json
import math
import sys

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from locum import InputError
from locum.simulators.answers import end_of, read_answer, read_printed
from locum.simulators.command import CommandSimulator
from locum.simulators.rscript import find_r
from locum.simulators.serve import BadOutputs, flatten
from locum.simulators.simulator import NotInstalled

posix = pytest.mark.skipif(sys.platform == "win32", reason="uses sh")
windows = pytest.mark.skipif(sys.platform != "win32", reason="uses cmd.exe")


@pytest.mark.parametrize(
    "text",
    [
        '{"a": 1.5, "b": -2}',
        'starting {run}\n{"step": 1}\n{\n "a": 1.5,\n "b": -2\n}\ndone',
        "a,b\n1.5,-2\n",
        "a b\n1.5 -2",
        "a;b\r\n1,5;-2\r\n",
        '"","a","b"\n"1",1.5,-2\n',
        "name,value\na,1.5\nb,-2\n",
        '"","name","value"\n"1","a",1.5\n"2","b",-2\n',
        "a,1.5\nb,-2e0\n",
        "loading\nrunning\na\t1.5\nb\t-2\n",
        "year 1, done\nyear 2, done\na,b\n1.5,-2\n",
        "Starting, please wait\nRunning\na,1.5D+00\nb,-2",
        '[{"a": [1.5], "b": -2}]',
        "\ufeffa,b\n1.5,-2",
        "name value\na 1.5\nb -2",
        "a,b\n\n1.5,-2",
        # Logs before the answer
        '{"progress": 0.8, "a": 1.2, "b": -1}\na,1.5\nb,-2',
        '{"a":1.1}\n{"a":1.2}\na,1.5\nb,-2',
        '{"cycle": 1, "alive": 0.9}\na\tb\n1.5\t-2',
        '{"progress": 0.8, "a": 1.2, "b": -1}\n{"a": 1.5, "b": -2}',
        '{"open": \n{"cut": tru\nsaid {"a": 1}\n{"a": 1.5, "b": -2}',
        ' 10%\r100%\r\x1b[0m{"a": 1.5, "b": -2}',
        # and after it
        "a,1.5\nb,-2\nFinished in 3 seconds",
        "a,1.5\nb,-2\n\nElapsed time,3",
        'a,1.5\nb,-2\n{"progress": 1}',
        "a,b\n1.5,-2\nDone.\n   user  system elapsed\n  0.1  0.0  0.2",
        '"","name","value"\n"1","a",1.5\n"2","b",-2\nDone',
        '{"a": 1.5, "b": -2}\n{"level": "info", "msg": "done", "time": 17}\n{"elapsed": 3}',
        '{"a": 1.5, "b": -2}\nelapsed,3.2',
        '{"a": 1.2, "b": -1}\n{"a": 1.5, "b": -2}\nTime (s),3.2',
        '{"a": 1.5, "b": -2}\ntime,3.2\nExit code, 0',
        '{"a": 1.5, "b": -2}\nObservations\t100\nWe found a = 1.50',
        '{"a": 1.5, "b": -2}\na,1.5\nb,-2',
    ],
)
def test_every_form_of_answer(text):
    assert read_answer(text.encode(), "it") == {"a": 1.5, "b": -2}


@pytest.mark.parametrize("text", ['{"a": -nan, "b": 1}', '{"a": "NA"}', "a,NA\nb,1", "a,b\nNA,1"])
def test_missing_numbers(text):
    assert math.isnan(flatten(read_answer(text.encode(), "it"))["a"])


@pytest.mark.parametrize(
    "text",
    [
        "",
        "Segmentation fault",
        "a,b\n1,2\n3,4",
        "a,1\na,2",
        "3.5",
        "{",
        "cost\t1,234\nq\t0.5\nr\t1",
        "a,1x\nb,2",
        '{"progress": 0.5}\ny = 1',
    ],
)
def test_anything_else_is_explained(text):
    with pytest.raises(BadOutputs):
        read_answer(text.encode(), "it")


@settings(derandomize=True, deadline=None, max_examples=60)
@given(
    st.dictionaries(
        st.from_regex(r"y_[a-z0-9]{1,5}", fullmatch=True), st.floats(-1e9, 1e9), min_size=1
    )
)
def test_numbers_read_back_exactly(outputs):
    rows = "\n".join(f"{name},{value!r}" for name, value in outputs.items())
    wide = ",".join(outputs) + "\n" + ",".join(map(repr, outputs.values()))
    for text in (json.dumps(outputs), rows, wide):
        assert read_answer(text.encode(), "it") == outputs


def test_placeholders_are_single_arguments_and_no_shell_runs(folder, run_all):
    (folder / "my model.py").write_text(
        "import json, os, sys\n_, inputs, a, n, seed, study, scratch, odd = sys.argv\n"
        "assert odd == '$(touch x) {kept}' and not os.listdir(scratch)\n"
        "assert os.path.samefile(study, '.')\nopen(os.path.join(scratch, 'left'), 'w')\n"
        "print(json.dumps({**json.load(open(inputs)), 'sum': float(a[4:]) + int(n) + int(seed)}))"
    )
    line = 'python3 "my model.py" {inputs} "--a={a; b}" {n} {seed} {study} {scratch}'
    line += ' "$(touch x) {kept}"'
    inputs = {"a; b": 0.1, "n": 3.0}
    for result in run_all(CommandSimulator(line, folder, "here"), [inputs, inputs]):
        assert result.outputs == {**inputs, "seed": 7, "sum": 10.1}, result.error


@posix
def test_failures_keep_their_cause_and_a_timeout_ends_every_descendant(
    folder, run_all, wait_until, has_ended
):
    (folder / "model.sh").write_text(
        'echo "step $1"; echo trouble >&2\ncase $1 in\n1) exit 4;;\n2) kill -9 $$;;\n3) exit 0;;\n'
        "4) (sleep 600 & echo $! > orphan); sleep 600 & echo $! > child; wait;;\nesac\n"
        'echo y,1 > "$2"'
    )
    simulator = CommandSimulator("sh model.sh {k} {outputs}", folder, "here")
    results = run_all(simulator, [{"k": k} for k in (1, 2, 3, 4, 5)], timeout=2)
    assert [each.status for each in results] == ["error", "lost", "error", "lost", "done"]
    assert results[0].error == "sh exited with status 4.\nIts output ended:\nstep 1\ntrouble"
    assert "without writing" in results[2].error and "step 4" in results[3].error
    for name in ("orphan", "child"):
        wait_until(lambda name=name: has_ended(int((folder / name).read_text())))


def test_the_fingerprint_covers_the_line_and_the_files_that_it_names(folder):
    for name in ("model.py", "life.csv"):
        (folder / name).write_text(name)
    line = f'"{sys.executable}" {{study}}/model.py --table=life.csv {{inputs}}'
    assert [f.name for f in CommandSimulator(line, folder, "").files()] == ["model.py", "life.csv"]
    assert (
        CommandSimulator(line, folder, "").contents()
        != CommandSimulator(f"{line} -x", folder, "").contents()
    )


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("./absent {inputs}", "no program"),
        (".\build.exe {inputs}", "backslash"),
        ("sh model.sh > out.txt", "no shell"),
        ("sh 'model.sh", "never closed"),
        pytest.param("./model.sh", "chmod", marks=posix),
    ],
)
def test_a_line_that_cannot_run_is_bad_input(folder, line, message):
    (folder / "model.sh").touch()
    with pytest.raises(InputError, match=message):
        CommandSimulator(line, folder, "here").neighbours()


def test_a_misspelt_placeholder_is_refused(project):
    project.edit("study.toml", 'python = "model.py:simulate"', 'command = "python3 model.py {aa}"')
    result = project("check")
    assert result.exit_code == 2 and 'Did you mean "a"' in result.stderr


@posix
def test_a_change_to_a_file_that_the_model_depends_on_stops_the_job(project):
    (project.folder / "model.sh").write_text("echo total,1; echo gap,1; echo 2 >> rates.txt")
    (project.folder / "rates.txt").write_text("1")
    line = 'command = "sh model.sh {inputs}"\ndepends = ["rates.txt"]'
    project.edit("study.toml", 'python = "model.py:simulate"', line)
    assert "changed during the job" in project("run", "--runs=4").stderr
    assert (project.folder / "rates.txt").read_text() == "12\n"


@pytest.mark.parametrize(
    "text",
    [
        '{"a": 1.2}\na,1.5',
        '{"progress": 0.8, "a": 1.2}\na = 1.5',
        "{\"a\": 1.2}\n{'a': 1.5}",
        '{"a": 1.2}\n{"a": 1.5, "b": ',
        '{"a": 1.2}\n{"a": 1.5, "message": "ok"}',
        '{"a": 1.5}\n{"progress": 0.8, "a": 1.2}',
        'a,1.5\n{"progress": 0.8, "a": 1.2}',
        '{"progress": 0.4, "a": 0.6}\n{"progress": 0.8, "a": 1.2}\nThe solver gave up.',
        "a,1.2\nThe final a is\na: 1.5",
        "a,0.6\nnext\na,1.2\nThe solver gave up.",
        'a,1.2\n{"a": 1.5, "message": "ok"}',
    ],
)
def test_what_may_be_progress_is_refused_and_quoted(text):
    with pytest.raises(BadOutputs, match=r"a\W+1\.[25]"):
        flatten(read_answer(text.encode(), "it"))


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
def test_the_end_of_a_long_log_is_read_in_any_encoding(encoding, monkeypatch):
    monkeypatch.setattr("locum.simulators.answers.SEARCHED_BYTES", 1001)
    for cycles in (1, 500):
        text = "{'année': 1}\r\n" * cycles + "coût,1.5\r\nb,-2\r\nDone\r\n"
        end = end_of(io.BytesIO(text.encode(encoding)))
        assert len(end) < 1200 and read_answer(end, "it") == {"coût": 1.5, "b": -2}


def test_an_answer_that_is_cut_short_is_never_used(monkeypatch):
    monkeypatch.setattr("locum.simulators.answers.SEARCHED_BYTES", 1001)
    outputs = {f"y{k}": k for k in range(500)}
    rows = "\n".join(f"{name},{value}" for name, value in outputs.items())
    for text in (rows, json.dumps(outputs), json.dumps({"v": [{"y": 1}] * 500}, indent=0)):
        with pytest.raises(BadOutputs):
            read_answer(end_of(io.BytesIO(f"{text}\nDone".encode())), "it")


@pytest.mark.parametrize("form", ['{{"progress": {}, "a": 1.2}}\nDone', "progress,{}\na,1.2"])
def test_a_sole_answer_may_have_an_output_called_progress(form):
    """The share of patients whose disease has progressed can be a round one."""
    for share in (0, 0.1, 0.1234, 1, 25):
        assert read_printed(io.BytesIO(form.format(share).encode()))["progress"] == share


@pytest.mark.parametrize(
    ("line", "is_missing"),
    [
        ("python3 -c 'print(1); import not_here'", True),
        ("python3 -c 'raise SystemExit(127)'", False),
        pytest.param("sh -c not_here", True, marks=posix),
        pytest.param(
            "Rscript -e 'warning(1); not_here <- not.here::f()'", True, marks=pytest.mark.r
        ),
        pytest.param(
            "Rscript -e 'f = function() require(not.here) || stop(); f()'",
            False,
            marks=pytest.mark.r,
        ),
    ],
)
def test_what_a_command_lacks_is_no_fault_of_the_inputs(folder, run_all, line, is_missing):
    simulator = CommandSimulator(line, folder, "here")
    if is_missing:
        with pytest.raises(NotInstalled, match=r"not.here"):
            run_all(simulator, [{}])
    else:
        assert run_all(simulator, [{}])[0].status == "error"


def test_a_percentage_may_be_the_only_output():
    assert read_answer(b"Starting\npct,12.3", "it") == {"pct": 12.3}
    with pytest.raises(BadOutputs):
        read_answer(b"Starting\npct,100", "it")


def test_a_log_in_the_code_page_of_a_console_is_passed_over():
    assert read_answer("für\ncost,1".encode("cp850"), "it") == {"cost": 1}
    for encoding in ("utf-8", "cp1252"):
        assert read_answer("cost_€,1\n°C,2".encode(encoding), "it") == {"cost_€": 1, "°C": 2}


def test_a_path_with_backslashes_names_its_file_on_any_system(folder):
    (folder / "new").mkdir()
    (folder / "new" / "model.py").write_text("print('y,1')")
    simulator = CommandSimulator(r"python3 new\model.py", folder, "here")
    assert simulator.files() == [folder / "new" / "model.py"]
    assert simulator.load()({}, 1) == {"y": 1}


def test_a_program_for_another_system_is_no_fault_of_the_inputs(folder):
    (folder / "model.exe").write_bytes(b"\0\0\0\0")
    (folder / "model.exe").chmod(0o755)
    with pytest.raises(NotInstalled):
        CommandSimulator("./model.exe", folder, "here").load()({}, 1)


@windows
def test_a_batch_file_is_hashed_and_its_arguments_stay_text(folder):
    (folder / "model.py").write_text(
        "import json, sys\nprint(json.dumps({x: k for k, x in enumerate(sys.argv[1:])}))"
    )
    (folder / "run it.cmd").write_text("@python model.py %1 %2 %3 %4\n")
    simulator = CommandSimulator('"./run it" {a} {b} {c} {d}', folder, "here")
    assert simulator.files() == [folder / "run it.cmd"]
    inputs = {"a": "drug & echo > made", "b": "a,b=(c)^!", "c": "é < 5 | x", "d": -0.5}
    assert list(simulator.load()(inputs, 1)) == list(map(str, inputs.values()))
    assert not (folder / "made").exists()
    with pytest.raises(InputError, match="%PATH%"):
        simulator.load()(inputs | {"c": "%PATH%"}, 1)


@windows
def test_the_store_s_stub_is_passed_over(folder, monkeypatch):
    (folder / "WindowsApps").mkdir()
    (folder / "WindowsApps" / "python3.cmd").write_text("@exit 9009\n")
    monkeypatch.setenv("PATH", str(folder / "WindowsApps"))
    assert CommandSimulator("python3 -c \"print('y,1')\"", folder, "").load()({}, 1) == {"y": 1}


@windows
def test_r_is_found_where_its_installer_leaves_it(folder, monkeypatch):
    for name in ("R/R-4.9.0", "R/R-4.10.1", "elsewhere"):
        (folder / name / "bin").mkdir(parents=True)
        (folder / name / "bin" / "Rscript.exe").touch()
    for name in ("PATH", "PROGRAMFILES"):
        monkeypatch.setenv(name, str(folder))
    monkeypatch.delenv("R_HOME", raising=False)
    monkeypatch.setattr("winreg.OpenKey", lambda *_: (folder / "no key").open())
    assert find_r("").program == str(folder / "R/R-4.10.1/bin/Rscript.exe")
    monkeypatch.setattr("winreg.OpenKey", lambda *_: io.BytesIO())
    monkeypatch.setattr("winreg.QueryValueEx", lambda *_: (str(folder / "elsewhere"), 1))
    assert find_r("").program == str(folder / "elsewhere/bin/Rscript.exe")
