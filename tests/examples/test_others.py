"""The epidemic and the microsimulation, against other routes to the same outputs."""

import runpy
import shutil
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy.integrate import solve_ivp

import locum
from locum.examples.colorectal import model as cohort
from locum.examples.epidemic import model as epidemic
from locum.examples.microsimulation import model as microsimulation

EXAMPLES = Path(locum.__file__).parent / "examples"


def script(name, model, monkeypatch):
    monkeypatch.setitem(sys.modules, "model", model)
    return runpy.run_path(str(EXAMPLES / name / "make_targets.py"))


@pytest.mark.parametrize(
    ("name", "model"), [("epidemic", epidemic), ("microsimulation", microsimulation)]
)
def test_the_targets_are_what_their_script_makes(name, model, monkeypatch):
    made = script(name, model, monkeypatch)["make_targets"]()
    pd.testing.assert_frame_equal(made, pd.read_csv(EXAMPLES / name / "targets.csv"))


def test_the_epidemic_solves_its_equations(monkeypatch):
    truth = script("epidemic", epidemic, monkeypatch)["TRUTH"]

    def change(_, y):
        return [-0.4 * y[0] * y[2], 0.4 * y[0] * y[2] - y[1] / 3, y[1] / 3 - y[2] / 5]

    solved = solve_ivp(change, (0, 130), [0.9994, 3e-4, 3e-4], t_eval=[30, 70, 130], rtol=1e-9)
    for day, infectious in zip(solved.t, solved.y[2], strict=True):
        found = epidemic.simulate({**truth, "day": day})["admissions"]
        assert found == pytest.approx(500_000 * 0.01 * infectious / 5, rel=5e-3)


def test_the_microsimulation_has_the_cohorts_mean(monkeypatch):
    truth = script("microsimulation", microsimulation, monkeypatch)["TRUTH"]
    inputs = {**truth, "women": 100_000}
    runs = pd.DataFrame([microsimulation.simulate(inputs, seed) for seed in range(20)])
    expected = pd.Series(cohort.simulate(truth))
    z = (runs.mean() - expected) / runs.sem()
    assert z.filter(like="Adeno").abs().max() < 4
    # Bands of five years against their middle year.
    cancers = [name for name in runs if name.startswith("CRC") and 57 <= int(name[-2:]) <= 77]
    assert np.allclose(runs.mean()[cancers], expected[cancers], rtol=0.06)


def test_the_epidemic_calibrates_and_its_report_shows_the_evidence(tmp_path):
    study = locum.Study.load(shutil.copytree(EXAMPLES / "epidemic", tmp_path / "study"), quiet=True)
    found = study.calibrate()
    assert found.trusted
    low, high = found.draws["r0"].quantile([0.005, 0.995])
    assert low < 2 < high
    page = (study.out / "report.html").read_text(encoding="utf-8")
    headings = ["Predictions", "Design of the runs", "Convergence of the posterior"]
    for heading in [*headings, "Implausible regions", "Validation runs"]:
        assert f"<h2>{heading}</h2>" in page
    assert "nan" not in page.replace("dominant", "")
