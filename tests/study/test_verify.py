"""`locum verify`, on models whose posterior and PSA have closed forms.

A faulty result is made by adding a known bias to what its emulator predicts.
"""

import json
import shutil
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import locum
from locum.inference.emulator_error import EmulatorError
from locum.inference.target_emulator import TargetEmulator
from locum.workflows.psa import Psa

SE = 0.05
TARGETS = pd.DataFrame({"name": ["ya", "yb"], "value": [0.5, 0.5], "se": SE})
UNIT = {"a": {"low": 0, "high": 1}, "b": {"low": 0, "high": 1}}
STUDY = """\
targets = "targets.csv"
[simulator]
python = "model.py:simulate"
[parameters]
a = { low = 0, high = 1 }
b = { low = 0, high = 1 }
[psa]
strategies = ["old", "new"]
wtp = 1000
samples = 1024
"""
MODEL = """\
def simulate(inputs):
    a, b = inputs["a"], inputs["b"]
    totals = {"cost_old": 0, "effect_old": 0, "cost_new": 1000 * b, "effect_new": a}
    return {"ya": a, "yb": b, **totals}

def arm(inputs):
    totals = simulate(inputs)
    return {kind: totals[f"{kind}_{inputs['strategy']}"] for kind in ("cost", "effect")}
"""


@pytest.fixture(autouse=True)
def no_report(request, monkeypatch):
    if "report" not in request.node.name:
        monkeypatch.setattr("locum.study.session.write_report", lambda *arguments: None)


def write_study(folder, text=STUDY):
    (folder / "study.toml").write_text(text)
    (folder / "model.py").write_text(MODEL)
    TARGETS.to_csv(folder / "targets.csv", index=False)
    return locum.Study.load(folder, quiet=True)


def calibrate(study, **flags):
    return study.calibrate(**{"emulator": "linear", "max_runs": 40, **flags})


def summary(study, name):
    return json.loads((study.out / name / "summary.json").read_text("utf-8"))


def failed(study, name):
    return {check["name"] for check in summary(study, name)["checks"] if not check["passed"]}


def outcome(verification, name="calibrate"):
    return verification.summary["tested"][name]["outcome"]


def bias_calibration(monkeypatch, bias):
    predict = TargetEmulator.predict

    def biased(self, theta):
        mean, scale = predict(self, theta)
        shifted = self.transform.inverse(mean) + bias * (self.layout.output == 0)
        return self.transform.inside(shifted, 1e-9), scale

    monkeypatch.setattr(TargetEmulator, "predict", biased)


@pytest.fixture(scope="module")
def calibrated(tmp_path_factory):
    folder = tmp_path_factory.mktemp("calibrated")
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("locum.study.session.write_report", lambda *arguments: None)
        assert calibrate(write_study(folder)).trusted
    return folder


@pytest.fixture
def study(calibrated, tmp_path):
    return locum.Study.load(shutil.copytree(calibrated, tmp_path / "copy"), quiet=True)


def test_a_right_posterior_passes_and_more_runs_go_on_from_these(study):
    before, first = len(study.export()), study.verify()
    assert first.trusted and first.summary["shift"] < 0.05
    assert len(study.export()) - before == len(first.runs) == first.summary["runs"] == 60
    assert first.summary["stopped"] == "converged"
    assert "(verify calibrate): 60 call(s), done" in study.status()
    study.verify()
    assert len(study.export()) - before == 60
    more = study.verify(90)
    assert len(study.export()) - before == 90
    assert more.runs.run_id[:60].tolist() == first.runs.run_id.tolist()
    cut = study.verify(30, max_runs=12, seed=2)
    assert not cut.trusted and cut.summary["stopped"] == "budget"
    assert len(study.export()) - before <= 102


def test_a_biased_posterior_is_refuted_with_what_rests_on_it(tmp_path, monkeypatch):
    study = write_study(tmp_path)
    bias_calibration(monkeypatch, 0.6 * SE)
    posterior = calibrate(study)
    assert posterior.trusted and study.psa().trusted
    found = study.verify(240)  # enough to put the shift four standard errors above 0.3
    truth = (0.5 - posterior.draws.a.mean()) / posterior.draws.a.std()
    change, se = found.changes.change[0], found.changes.se[0]
    of_truth = len(posterior.draws) ** -0.5  # the Monte Carlo error of the draws' own mean
    assert change == pytest.approx(truth, abs=3 * np.hypot(se, of_truth))
    assert truth > 0.5 and se < 0.1
    assert (outcome(found), outcome(found, "psa"), found.trusted) == ("refuted", "passed", False)
    assert (failed(study, "calibrate"), failed(study, "psa")) == ({"verification"}, {"posterior"})

    assert not calibrate(study).trusted and not study.psa().trusted
    assert outcome(study.verify(5, seed=7)) == "refuted"
    monkeypatch.undo()
    monkeypatch.setattr("locum.study.session.write_report", lambda *arguments: None)
    assert calibrate(study).trusted
    assert "calibration" in failed(study, "verify")


@pytest.mark.parametrize(("value", "left"), [(0.5, set()), (2, {"fit to the targets"})])
def test_a_pass_clears_emulator_error_and_nothing_else(tmp_path, monkeypatch, value, left):
    doubt = "locum.workflows.calibrate.fixed_design.measure_emulator_error"
    monkeypatch.setattr(doubt, lambda *arguments: EmulatorError(0.9, 0.1, 0))
    write_study(tmp_path)
    TARGETS.assign(value=[0.5, value]).to_csv(tmp_path / "targets.csv", index=False)
    study = locum.Study.load(tmp_path, quiet=True)
    calibrate(study)
    assert failed(study, "calibrate") == {"emulator error"} | left
    assert not study.psa().trusted
    assert study.verify().trusted == (not left)
    assert failed(study, "calibrate") == left
    assert summary(study, "psa")["trusted"] == (not left)
    runs = len(study.export())
    if not left:
        assert study.psa().trusted and study.verify().trusted and len(study.export()) == runs
    shutil.rmtree(study.out / "verify")
    study.report()
    assert failed(study, "calibrate") == {"emulator error"} | left
    assert "posterior" in failed(study, "psa")


def test_a_result_that_stopped_at_its_budget_stays_the_one_that_was_verified(tmp_path):
    study = write_study(tmp_path)
    first = study.calibrate(max_runs=21)
    study.verify()
    again = study.calibrate(max_runs=21)
    pd.testing.assert_frame_equal(first.draws, again.draws)
    assert "verification" in [check["name"] for check in again.summary["checks"]]


def test_an_edited_posterior_does_not_pass(study):
    study.verify()
    path, runs = study.out / "calibrate" / "posterior.csv", len(study.export())
    (pd.read_csv(path) + 0.5 * SE).to_csv(path, index=False)
    assert outcome(study.verify()) == "refuted" and len(study.export()) == runs
    assert failed(study, "calibrate") == {"verification"}


def test_what_cannot_be_verified_is_refused_before_any_run(study, project):
    assert project("verify").exit_code == 2 and not project.calls()
    runs, folder = len(study.export()), study.out.parent
    TARGETS.assign(se=0.04).to_csv(folder / "targets.csv", index=False)
    with pytest.raises(locum.InputError, match="outdated"):
        locum.Study.load(folder).verify()
    (study.out / "calibrate" / "likelihood.csv").unlink()
    with pytest.raises(locum.InputError, match="locum calibrate"):
        study.verify()
    assert len(study.export()) == runs


def test_a_posterior_from_real_runs_has_nothing_to_verify(tmp_path):
    study = write_study(tmp_path)
    study.calibrate(method="imis", max_runs=300)
    found = study.verify()
    assert (outcome(found), found.summary["runs"]) == ("no emulator", 0)


def trend(inputs):
    return {"y": inputs["a"] + 0.5 * inputs["day"]}


@pytest.mark.parametrize(("se", "discrepancy"), [(np.nan, False), (SE, True)])
def test_settings_with_unknown_noise_or_a_discrepancy(tmp_path, se, discrepancy):
    days = {"name": "y", "day": [0, 0, 1, 1], "value": [0.47, 0.53, 0.98, 1.03], "se": se}
    targets = pd.DataFrame(days).dropna(axis=1)
    settings = {"day": {"low": 0, "high": 2}}
    study = locum.Study(
        trend, {"a": UNIT["a"]}, targets, settings=settings, out=tmp_path, quiet=True
    )
    calibrate(study, discrepancy=discrepancy)
    found = study.verify(60)
    assert (found.summary["runs"], found.runs.draw.nunique()) == (60, 30)
    assert outcome(found) == "passed" and found.runs.log_weight.std() < 0.01


def test_draws_at_which_the_model_fails_lose_their_weight(study):
    rows = study.ask(60, "verify")
    told = rows.assign(ya=rows.a, yb=rows.b, status=np.where(rows.a > 0.5, "error", "done"))
    study.tell(told)
    found = study.verify()
    assert outcome(found) == "refuted"
    assert found.changes.change[0] == pytest.approx(-np.sqrt(2 / np.pi), abs=0.25)


def noisy(inputs, seed):
    noise = np.random.default_rng(seed).normal(0, SE / 3, 2)
    return {"ya": inputs["a"] + noise[0], "yb": inputs["b"] + noise[1]}


@pytest.mark.parametrize(("bias", "expected"), [(0, "passed"), (0.7 * SE, "refuted")])
def test_a_random_model_is_judged_by_its_residuals(tmp_path, bias, expected):
    study = locum.Study({"python": noisy, "stochastic": True}, UNIT, TARGETS, out=tmp_path)
    calibrate(study, max_runs=120)
    rows = study.ask(60, "verify")
    outputs = pd.DataFrame([noisy(row, int(row["seed"])) for _, row in rows.iterrows()])
    study.tell(rows.assign(ya=outputs.ya + bias, yb=outputs.yb))
    found = study.verify()
    assert outcome(found) == expected and not found.summary["tested"]["calibrate"]["clears"]
    assert found.changes.change[0] == pytest.approx(-bias / SE, abs=0.2)


@pytest.mark.parametrize(("bias", "expected"), [(0, "passed"), (50, "refuted")])
def test_a_psa_alone_with_a_model_of_its_own(tmp_path, monkeypatch, bias, expected):
    own = '[psa.simulator]\npython = "model.py:arm"\nper_strategy = true\n'
    study = write_study(tmp_path, STUDY.replace('targets = "targets.csv"', "") + own)
    conclude = Psa.conclude

    def biased(self, *arguments):
        samples, result = conclude(self, *arguments)
        return replace(samples, cost=samples.cost + np.array([0, bias])), result

    monkeypatch.setattr(Psa, "conclude", biased)
    study.psa()
    before = study.export()
    found = study.verify()
    assert outcome(found, "psa") == expected and len(study.export()) - len(before) == 120
    assert not set(found.runs.a) & set(before.a)
    assert summary(study, "psa")["trusted"] == (not bias)
    # The margin a − b has a triangular density, so P(a − b > x) = (1 − x)² / 2.
    change = found.changes.set_index("figure").change["the acceptability of new at 1,000"]
    assert change == pytest.approx(0.5 - (1 - bias / 1000) ** 2 / 2, abs=0.015)


def test_the_command_writes_its_files_and_its_report(study, cli):
    printed = cli("verify", study.out.parent, "--runs", 30)
    assert printed.exit_code == 0 and printed.stdout.startswith("Trusted")
    assert len(pd.read_csv(study.out / "verify" / "runs.csv")) == 30
    assert {"shift", "pareto_k"} <= summary(study, "verify").keys()
    assert "The mean of a" in (study.out / "report.html").read_text(encoding="utf-8")


def shifted(inputs):
    return {"ya": inputs["a"] + inputs["b"]}


def test_a_propagated_parameter_keeps_its_distribution(tmp_path):
    given = {"distribution": "normal", "mean": 0, "sd": SE, "calibrate": False, "propagate": True}
    study = locum.Study(shifted, {**UNIT, "b": given}, TARGETS[:1], out=tmp_path, quiet=True)
    calibrate(study)
    rows = study.ask(60, "verify")
    study.tell(rows.assign(ya=rows.a + rows.b + 0.7 * SE))
    changes = study.verify().changes
    assert changes.figure.tolist() == ["the mean of a", "the sd of a"]
    assert changes.change[0] == pytest.approx(-0.7 / np.sqrt(2), abs=0.1)
