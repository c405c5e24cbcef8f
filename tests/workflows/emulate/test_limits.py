"""Cases in which a smooth fit and a good left-out score are not enough."""

import numpy as np
import pandas as pd
import pytest

from locum import Study
from locum.problem.errors import InputError

UNIT = {"low": 0, "high": 1}


@pytest.fixture
def study(tmp_path, monkeypatch):
    monkeypatch.setattr("locum.study.session.write_report", lambda *_: None)
    return lambda *given, **keys: Study(*given, **keys, out=tmp_path, quiet=True)


@pytest.mark.parametrize("x", [np.linspace(0, 0.5, 30), np.r_[0:0.3:20j, 0.8:1:20j]])
def test_a_table_is_not_trusted_where_it_has_no_runs(study, x):
    found = study({"runs": pd.DataFrame({"x": x, "y": x})}, settings={"x": UNIT}).emulate()
    assert [c["name"] for c in found.summary["checks"] if not c["passed"]] == ["coverage"]


def test_a_whole_number_that_meets_a_limit_exactly_is_the_best(study):
    settings = {"n": {"low": 1, "high": 60, "integer": True}}
    made = study(lambda p: {"gain": p["n"] ** 0.5, "cost": 100 * p["n"]}, settings=settings)
    best = made.emulate(emulator="gp", maximize="gain", at_most={"cost": 1700}).best
    assert best.set_index("name")["value"]["n"] == 17


def test_a_common_seeds_luck_does_not_carry_the_best_setting_past_its_limit(study):
    def model(p, seed):
        return {"gain": p["x"], "cost": 100 * p["x"] - 1.0}  # as if this seed were lucky by 1

    made = study({"python": model, "stochastic": True, "seeds": "common"}, settings={"x": UNIT})
    best = made.emulate(emulator="gp", maximize="gain", at_most={"cost": 50}).best
    assert 0.4 < best.set_index("name")["value"]["x"] <= 0.5


def test_a_domain_in_two_pieces_keeps_its_total_index(study):
    made = study(lambda p: {"y": p["a"]}, {"a": UNIT}, constraints=["abs(a - 0.5) >= 0.3"])
    total = made.emulate(emulator="gp").sensitivity.query("measure == 'total'")
    assert total["value"].item() == pytest.approx(1, abs=0.05)


def test_every_decade_of_a_wide_loguniform_is_within_the_tolerance(study):
    def model(p):
        return {"y": np.log10(p["p"]) + 2 * np.exp(-3 * (np.log10(p["p"]) + 7.5) ** 2)}

    made = study(model, {"p": {"distribution": "loguniform", "low": 1e-9, "high": 1}})
    found, p = made.emulate(emulator="gp", tolerance=0.2, max_runs=60), np.geomspace(1e-9, 1, 500)
    error = np.abs(found.emulator.predict(p[:, None]).mean[:, 0] - model({"p": p})["y"]).max()
    assert found.trusted and error <= 0.2


def test_a_budget_that_ends_before_the_best_setting_is_run_withholds_trust(study):
    def model(p):
        return {"y": p["a"] + p["b"], "cost": p["a"] ** 2 + 2 * p["b"] ** 2}

    made, true_best = study(model, settings={"a": UNIT, "b": UNIT}), np.sqrt(0.3 * 1.5)  # Lagrange
    keys = {"emulator": "gp", "tolerance": 0.01, "maximize": "y", "at_most": {"cost": 0.3}}
    verdicts = []
    for budget in range(24, 32):  # the last validation run is among these
        found = made.emulate(**keys, max_runs=budget)
        verdicts.append(found.trusted)
        assert not found.trusted or found.best.set_index("name")["model"]["y"] > true_best - 0.01
    assert verdicts[-1] and not verdicts[0]


@pytest.mark.parametrize(("spike", "trusted"), [(0, True), (1.2, False)])
def test_a_table_is_not_trusted_if_the_fit_misses_a_mean_of_replicates(study, spike, trusted):
    """The spike is about one run's noise, but twelve standard errors of the mean of its runs."""
    x = np.repeat(np.linspace(0, 1, 60), 100)
    mean = 3 * x + spike * (x == x[3000])
    runs = pd.DataFrame({"x": x, "y": mean + np.random.default_rng(0).normal(size=len(x))})
    made = study({"runs": runs, "stochastic": True}, settings={"x": UNIT})
    found = made.emulate(emulator="gp", tolerance=0.5)
    checks = {check["name"]: check["passed"] for check in found.summary["checks"]}
    assert found.trusted == checks["left-out runs"] == trusted


def test_a_noisy_best_setting_loses_trust_once_later_runs_show_a_better_one(study):
    def model(p, seed):
        noise = np.random.default_rng(seed).normal(0, [0.05, 0.3])
        return {"y": p["n"] + noise[0], "cost": p["n"] + noise[1]}

    rounds = {"n": {"low": 1, "high": 5, "integer": True}}
    made = study({"python": model, "stochastic": True}, settings=rounds)
    keys = {"emulator": "gp", "tolerance": 0.5, "maximize": "y", "at_most": {"cost": 4.06}}

    def emulated(**changed):
        found = made.emulate(**keys | changed)
        return found.best.set_index("name")["value"]["n"], found.trusted

    assert emulated() == (3, True)  # too few runs to show that 4 keeps to the limit
    made.run(at=pd.DataFrame({"n": [4] * 400}))
    assert emulated() == (3, False)
    assert emulated(tolerance=0.51) == (4, True)


def test_an_output_too_large_to_fit_is_named(study):
    made = study(lambda p: {"y": p["x"], "odds": 1e90 * (1 + p["x"])}, settings={"x": UNIT})
    with pytest.raises(InputError, match="odds"):
        made.emulate()
    assert made.emulate(emulator="gp", tolerance={"y": 0.01}).trusted
