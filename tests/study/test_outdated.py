"""Each edit that would change a result outdates it, and changing it back restores it."""

import json
import shutil

import pytest

import locum
from locum.files.writing import write_json
from locum.study.provenance import UP_TO_DATE

STUDY = """\
[simulator]
python = "model.py:simulate"
[parameters]
price = { low = 1, high = 3 }
[settings]
dose = { low = 0, high = 4, integer = true, default = 0 }
[psa]
strategies = ["old", "new"]
wtp = [100]
samples = 128
[scenarios.dear]
set = { price = { low = 2, high = 3 } }
[frontier]
wtp = [100]
max_runs = 24
[emulate]
emulator = "linear"
max_runs = 12
"""
MODEL = """\
def simulate(x):
    price, dose = x["price"], x["dose"]
    arms = {"cost_old": 0, "cost_new": price, "effect_old": 1, "effect_new": 1.02}
    return {"cost": price * dose, "effect": dose / 10, **arms}
"""
TARGETS = 'targets = "targets.csv"\n'


@pytest.fixture(autouse=True)
def no_report(monkeypatch):
    monkeypatch.setattr("locum.study.session.write_report", lambda *_: None)


@pytest.fixture
def folder(tmp_path):
    (tmp_path / "model.py").write_text(MODEL)
    (tmp_path / "targets.csv").write_text("name,value,se\ncost_new,2,0.1\n")
    return tmp_path


def load(folder, text):
    (folder / "study.toml").write_text(text)
    return locum.Study.load(folder, quiet=True)


def failed(folder, text, name):
    """The checks that a stored result fails, once a command has seen this study."""
    load(folder, text).report()
    summary = json.loads((folder / "results" / name / "summary.json").read_text("utf-8"))
    return {check["name"] for check in summary["checks"] if not check["passed"]}


@pytest.mark.parametrize(
    ("name", "edits"),
    [
        (
            "frontier",
            [("[psa]", "[psa]\nharm = true"), ("default = 0", "default = 1"), ("true", "false")],
        ),
        ("scenarios", [("[psa]", "[psa]\npopulation = 1000")]),
        ("emulate", [("integer = true", "integer = false")]),
        ("psa", [("[simulator]", f"{TARGETS}[simulator]")]),
    ],
)
def test_an_edit_that_adds_or_changes_a_premise_outdates_the_result(folder, name, edits):
    load(folder, STUDY).analyse(name)
    seen = [UP_TO_DATE in failed(folder, STUDY.replace(*edit), name) for edit in edits]
    assert seen == [True] * len(edits) and UP_TO_DATE not in failed(folder, STUDY, name)


def test_a_psa_is_trusted_only_while_its_posterior_is_there_and_trusted(folder):
    study, posterior = load(folder, TARGETS + STUDY), folder / "results/calibrate"
    summary = study.calibrate().summary
    assert study.psa().trusted

    shutil.move(posterior, folder / "aside")
    assert failed(folder, TARGETS + STUDY, "psa") == {UP_TO_DATE}
    shutil.move(folder / "aside", posterior)
    assert not failed(folder, TARGETS + STUDY, "psa")

    # As when the calibration is made again with the same draws, and now fails a check.
    checks = [*summary["checks"], {"name": "sizes", "passed": False, "finding": "Biased."}]
    write_json(summary | {"trusted": False, "checks": checks}, posterior / "summary.json")
    assert failed(folder, TARGETS + STUDY, "psa") == {"posterior"}


def test_a_psa_warns_that_its_posterior_was_edited(folder):
    def warns():
        return any("posterior.csv" in each for each in study.psa().summary["warnings"])

    study = load(folder, TARGETS + STUDY)
    draws = study.calibrate().draws
    assert not warns()
    (draws + 0.1).to_csv(folder / "results/calibrate/posterior.csv", index=False)
    assert warns()


def test_a_threshold_is_sought_again_when_its_parameter_becomes_a_whole_number(tmp_path):
    def simulate(x):
        return {"cost_old": 0, "effect_old": 0, "cost_new": 10 * x["rounds"], "effect_new": 0.55}

    def threshold(integer):
        rounds = {"rounds": {"value": 4, "range": [2, 9], "integer": integer}}
        psa = {"strategies": ["old", "new"], "wtp": [100]}
        study = locum.Study(simulate, rounds, psa=psa, out=tmp_path, quiet=True)
        return study.dsa().tables["thresholds"].value.item()

    assert [threshold(False), threshold(True)] == pytest.approx([5.5, 6])
