"""`propagate = true`, end to end."""

import json

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from locum import InputError, Study
from locum.problem.space import build_space
from locum.report.calibrate.methods import calibration_methods_section
from locum.report.methods import references_section
from locum.report.stored_result import StoredResult
from locum.store.records import digest

PHI = {"distribution": "normal", "mean": 0.5, "sd": 0.4}
PRIORS = {"phi": {**PHI, "propagate": True}, "a": {"distribution": "normal", "mean": 0, "sd": 2}}
STUDY = """\
targets = "targets.csv"
parameters = "priors.csv"

[simulator]
python = "model.py:simulate"

[psa]
strategies = ["usual", "screen"]
wtp = [20000]
samples = 4096
"""
MODEL = """\
def simulate(p):
    prevalence = p["onset"] / (p["onset"] + p["recovery"])
    return {
        "prevalence": prevalence,
        "cost": {"usual": 0.0, "screen": 1900.0},
        "effect": {"usual": 0.0, "screen": 0.4 * prevalence},
    }
"""
TABLE = """\
name,distribution,low,high,mean,sd,calibrate,propagate
onset,uniform,0.02,0.4,,,,
recovery,beta,,,0.3,0.05,no,yes
"""


def linear(p):
    return {"u": p["a"] + p["phi"], "v": p["a"] - p["phi"]}


@pytest.fixture(autouse=True)
def _no_report(monkeypatch):
    monkeypatch.setattr("locum.study.session.write_report", lambda *_: None)


@pytest.fixture
def study(tmp_path):
    def make(priors=PRIORS, v=0.5, simulator=None):
        targets = pd.DataFrame({"name": ["u", "v"], "value": [1.5, v], "se": [0.1, 0.2]})
        simulator = simulator or {"python": linear, "version": "1"}
        return Study(simulator, priors, targets, out=tmp_path / "out", quiet=True)

    return make


def assert_exact(found):
    """Given φ, `a` is normal, with a precision of 100 + 25 + 1/4."""
    a, phi = found.draws["a"], found.draws["phi"]
    mean = (100 * (1.5 - phi) + 25 * (0.5 + phi)) / 125.25
    assert stats.kstest(phi, stats.norm(0.5, 0.4).cdf).statistic < 0.01  # jointly, its sd is 0.11
    assert stats.kstest((a - mean) * np.sqrt(125.25), "norm").statistic < 0.04
    assert found.trusted


def test_the_draws_match_the_closed_form_and_the_result_says_what_they_are(study, tmp_path):
    found = study().calibrate()
    assert_exact(found)
    # At its best, χ² is (2φ − 1)² / 0.05, and the residual of v is √0.8 of its root.
    unmet = 2 * stats.norm.sf(np.sqrt(stats.chi2.isf(0.001, 2) * 0.05) / 0.8)
    assert found.summary["unmet_share"] == pytest.approx(unmet, abs=0.03)
    assert found.summary["propagated"] == ["phi"]
    (warning,) = found.summary["warnings"]
    assert f"{found.summary['unmet_share']:.0%}" in warning
    stored = StoredResult(tmp_path / "out" / "calibrate", found.summary)
    methods = [paragraph.text for paragraph in calibration_methods_section(stored).blocks]
    assert "calibrated 1 parameter " in methods[0]
    assert "Plummer" in str(references_section(methods))


def test_targets_that_contradict_the_distribution_are_a_misfit(study):
    checks = study(v=-3.0).calibrate().summary["checks"]
    failed = [(check["name"], check["kind"]) for check in checks if not check["passed"]]
    assert failed == [("fit to the targets", "fit")]


def test_values_at_which_the_model_always_fails_withhold_trust(study):
    def model(p):
        assert p["phi"] < 0.9
        return linear(p)

    checks = study(simulator={"python": model, "version": "1"}).calibrate().summary["checks"]
    assert "propagated values" in [check["name"] for check in checks if not check["passed"]]


def test_a_table_of_runs_serves_if_it_varies_the_parameter(study):
    runs = pd.DataFrame(np.random.default_rng(0).uniform(-2, 3, (60, 2)), columns=["a", "phi"])
    runs = runs.assign(**linear(runs))
    with pytest.raises(InputError, match="phi"):
        study(simulator={"runs": runs.drop(columns="phi")})
    assert_exact(study(simulator={"runs": runs}).calibrate())


def test_one_best_fit_holds_it_at_its_mean(study):
    best = study().optimize().best
    assert_allclose(best["a"], 1.0, atol=0.01)
    assert "phi" not in best or (best["phi"] == 0.5).all()


@pytest.mark.parametrize("method", ["imis", "staged"])
def test_a_method_that_cannot_propagate_refuses(study, method):
    with pytest.raises(InputError, match="propagate"):
        study().calibrate(method=method)


@pytest.mark.parametrize("keys", [{**PHI, "calibrate": True}, {"value": 0.5}])
def test_contradictions_are_refused(study, keys):
    with pytest.raises(InputError, match=r"phi.*propagate"):
        study({**PRIORS, "phi": {**keys, "propagate": True}})


def test_only_a_parameter_that_propagates_changes_the_key_of_an_analysis():
    def key(**keys):
        return digest(build_space({"phi": {**PHI, **keys}}).identity())

    assert key(propagate=False) == key()
    assert key(propagate=True) == key(propagate=True, calibrate=False) != key(calibrate=False)


def test_the_psa_keeps_to_the_targets_until_the_distribution_changes(tmp_path):
    files = {"study.toml": STUDY, "model.py": MODEL, "priors.csv": TABLE}
    for name, text in {**files, "targets.csv": "name,value,se\nprevalence,0.25,0.005\n"}.items():
        (tmp_path / name).write_text(text)

    def load():
        return Study.load(tmp_path / "study.toml", quiet=True)

    assert load().calibrate().summary["warnings"] == []
    decision = load().psa()
    samples = decision.samples
    benefit = 20000 * samples["effect_screen"] - samples["cost_screen"]
    assert decision.trusted
    assert samples["recovery"].std() == pytest.approx(0.05, rel=0.03)
    # The benefit is 100 ± 40. With `recovery` held, a third of the samples would be below zero.
    assert (benefit > 0).mean() > 0.985
    assert np.maximum(-benefit, 0).mean() < 1

    for old, new, trusted in [("0.05", "0.06", False), ("no,yes", "yes,no", False), ("", "", True)]:
        (tmp_path / "priors.csv").write_text(TABLE.replace(old, new))
        load().report()
        summary = json.loads((load().out / "calibrate" / "summary.json").read_text("utf-8"))
        assert summary["trusted"] == trusted


def with_counts(p):
    return {"u": p["a"] + p["phi"], **{f"cases_{k}": 50 + 0.1 * p["a"] for k in range(12)}}


def test_counts_that_the_model_misses_fail_although_the_other_targets_are_met(tmp_path):
    """Their estimated dispersion covers the miss, so only the test of their level shows it."""
    counts = {"likelihood": "negative-binomial", "exposure": 1}
    rows = [{"name": f"cases_{k}", "events": 500 + 7 * (k % 3), **counts} for k in range(12)]
    targets = pd.DataFrame([{"name": "u", "value": 1.5, "se": 0.1}, *rows])
    inputs = pd.DataFrame(np.random.default_rng(0).uniform(-3, 3, (40, 2)), columns=["a", "phi"])
    runs = inputs.assign(**with_counts(inputs))
    study = Study({"runs": runs}, PRIORS, targets, out=tmp_path, quiet=True)
    checks = study.calibrate(emulator="plain-linear").summary["checks"]
    assert "fit to the targets" in [check["name"] for check in checks if not check["passed"]]
