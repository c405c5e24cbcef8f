"""Names that mean something to a shell, a spreadsheet or a browser stay text, and come back."""

import csv
import io
import json

import pandas as pd
import pytest

from locum import Study

INPUTS = ["=1+1", "a; rm b"]
OUTPUTS = ["<script>", "$x_1$", "@sum"]
STRATEGIES = ["-none", "[red]x;=2"]
MODEL = f"""\
def simulate(inputs):
    a, b = (inputs[name] for name in {INPUTS})
    found = dict(zip({OUTPUTS}, [a + b, a - b, 2 * a]))
    for k, name in enumerate({STRATEGIES}):
        found |= {{"cost_" + name: 100 + 900 * k * a, "effect_" + name: 1 + k * b / 50}}
    return found
"""


@pytest.fixture
def study(tmp_path, monkeypatch):
    def write(name, simulator):
        lines = ['targets = "targets.csv"', 'constraints = ["`=1+1` + `a; rm b` < 1.9"]']
        lines += ["[simulator]", simulator, "[psa]", f"strategies = {json.dumps(STRATEGIES)}"]
        lines += ["[parameters]", *(f'"{each}" = {{ low = 0, high = 1 }}' for each in INPUTS)]
        (tmp_path / name).write_text("\n".join(lines))
        return name

    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("locum.study.session.write_report", lambda *_: None)
    (tmp_path / "model.py").write_text(MODEL)
    pd.DataFrame({"name": OUTPUTS, "value": [1, 0, 1], "se": 0.1}).to_csv("targets.csv")
    return write


def assert_inert(text):
    """Also where semicolons part the cells."""
    for cell in (cell for row in csv.reader(io.StringIO(text)) for cell in row):
        assert not cell.startswith(("=", "@", "+", "-n"))
        assert ";" not in cell or f'"{cell}"' in text


def test_results_read_back_whole(cli, study, tmp_path):
    path = study("study.toml", 'python = "model.py:simulate"')
    printed = cli("calibrate", path).stdout
    assert all(name in printed for name in INPUTS)
    assert STRATEGIES[1] in cli("psa", path, "--samples", 512, "--wtp", 50000).stdout
    assert cli("cea", "results/psa/samples.csv", "--out", "again", "--wtp", 50000).exit_code == 0
    icers = [pd.read_csv(f"{folder}/icer.csv") for folder in ("results/psa", "again/cea")]
    pd.testing.assert_frame_equal(*(each[["strategy", "cost", "effect"]] for each in icers))
    exported = cli("export", path).stdout
    (tmp_path / "runs.csv").write_text(exported)
    again = Study.load(study("table.toml", 'runs = "runs.csv"'), out="table")._definition.table
    runs = Study.load(path).export()
    assert (again.inputs == runs[INPUTS].to_numpy()).all()
    assert (again.outputs == runs[list(again.output_names)].to_numpy()).all()
    assert set(again.output_names) > set(OUTPUTS)
    for table in tmp_path.glob("*/*/*.csv"):
        assert_inert(table.read_text(encoding="utf-8"))
    assert_inert(exported)


def test_asked_runs_can_be_told(cli, study):
    path = study("study.toml", 'version = "1"')
    assert_inert(asked := cli("ask", path, "--runs", 3).stdout)
    pd.read_csv(io.StringIO(asked)).assign(**dict.fromkeys(OUTPUTS, 0.5)).to_csv("told.csv")
    assert "Recorded 3 run(s)." in cli("tell", path, "told.csv").stdout


def test_a_command_gets_values_and_no_shell_runs(cli, study, tmp_path):
    (tmp_path / "b").write_text("kept")
    names = OUTPUTS + [f"{kind}_{each}" for kind in ("cost", "effect") for each in STRATEGIES]
    (tmp_path / "echo.py").write_text(
        "import json, sys\ntotal = sum(map(float, sys.argv[1:]))\n"
        f"print(json.dumps(dict.fromkeys({names}, total)))"
    )
    split = cli("check", study("study.toml", 'command = "python echo.py {=1+1} {a; rm b}"'))
    assert split.exit_code == 2 and "{inputs}" in split.stderr
    quoted = cli("check", study("study.toml", "command = \"python echo.py {=1+1} '{a; rm b}'\""))
    assert "7 output(s): <script>, $x_1$, @sum" in quoted.stdout
    assert (tmp_path / "b").exists()
