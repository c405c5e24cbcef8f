import json
import re

import numpy as np
import pandas as pd
import pytest

import locum
from locum.study.analyses.calibrate import fitting_problem

PARAMETERS = {"a": {"low": 0, "high": 1}, "b": {"low": 0, "high": 2}}
TARGETS = pd.DataFrame({"name": ["total", "gap"], "value": [1.5, 0.5], "se": 0.05})
POINT = pd.DataFrame({"a": [0.5], "b": [1.0]})


def lines(inputs):
    return {"total": inputs["a"] + inputs["b"], "gap": inputs["b"] - inputs["a"]}


@pytest.fixture(autouse=True)
def in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("locum.study.session.write_report", lambda *_: None)


def test_a_function_is_calibrated_to_the_exact_posterior(tmp_path, monkeypatch):
    study = locum.Study(simulator=lines, parameters=PARAMETERS, targets=TARGETS)
    assert list(tmp_path.iterdir()) == []
    posterior = study.calibrate(max_runs=60)
    sd = 0.05 / np.sqrt(2)
    assert list(posterior.draws.mean()) == pytest.approx([0.5, 1.0], abs=0.2 * sd)
    assert list(posterior.draws.std()) == pytest.approx([sd, sd], rel=0.15)
    assert posterior.summary == json.loads((study.out / "calibrate/summary.json").read_bytes())
    assert "97.5%" in repr(posterior) and len(study.export()) <= 60

    # The saved emulator serves until there are other runs.
    monkeypatch.setattr("locum.study.commands.predict.fit_emulator", lambda *_, **__: 1 / 0)
    assert study.predict(POINT).total[0] == pytest.approx(1.5, abs=0.01)
    study.run(len(study.export()) + 1)
    with pytest.raises(ZeroDivisionError):
        study.predict(POINT)


def test_a_table_alone_calibrates_and_old_files_go():
    runs = pd.DataFrame(np.random.default_rng(0).random((60, 2)) * [1, 2], columns=["a", "b"])
    runs = runs.assign(**lines(runs))
    study = locum.Study({"runs": runs}, PARAMETERS, TARGETS)
    assert study.calibrate().summary["stopped"] == "no-simulator"
    assert len(study.export()) == 60 and (study.out / "calibrate/emulator.npz").exists()
    (study.out / "calibrate/notes.txt").write_text("mine")
    assert (study.out / "calibrate/held_out.csv").exists()
    locum.Study(lines, PARAMETERS, TARGETS).calibrate(method="imis", max_runs=1200)
    assert not (study.out / "calibrate/emulator.npz").exists()
    assert not (study.out / "calibrate/held_out.csv").exists()
    assert (study.out / "calibrate/notes.txt").exists()


def test_workers_give_the_same_runs_as_none():
    def noisy(inputs, seed):
        return {"y": inputs["a"] + seed % 1000}

    exports = []
    for workers in (1, 2):
        study = locum.Study({"python": noisy, "stochastic": True}, PARAMETERS, out=str(workers))
        study.run(6, workers=workers)
        exports.append(study.export())
    pd.testing.assert_frame_equal(*exports)
    assert exports[0].seed.nunique() == 6


def test_predict_warns_of_an_input_that_the_runs_do_not_vary(capsys):
    study = locum.Study(lines, {**PARAMETERS, "c": {"distribution": "fixed", "value": 3}})
    study.run(10)
    study.predict(POINT.assign(c=3))
    assert "c" not in re.findall(r"\w+", capsys.readouterr().err)
    study.predict(POINT.assign(c=4))
    assert "c" in re.findall(r"\w+", capsys.readouterr().err)
    with pytest.raises(locum.InputError, match="no column for b"):
        study.predict(POINT[["a"]])


def test_a_constraint_on_a_setting_cuts_the_prior_at_every_fitted_target():
    def prior(constraint):
        targets = pd.DataFrame({"name": "y", "day": [3, 2, 1], "value": 1, "se": 1})
        study = locum.Study(
            lines,
            PARAMETERS,
            targets.assign(use=["fit", "fit", "validate"]),
            settings={"day": {"low": 0, "high": 4}},
            constraints=[constraint],
        )
        return fitting_problem(study._definition)[0].prior

    a = prior("4 * a <= day").sample(2000, np.random.default_rng(0))[:, 0]
    assert 0.49 < a.max() <= 0.5 and a.mean() == pytest.approx(0.25, abs=0.02)
    with pytest.raises(locum.InputError, match="row 1: this target's settings break"):
        prior("day < 3")
    with pytest.raises(locum.InputError, match="found no values"):
        prior("a + 2.5 < day")
