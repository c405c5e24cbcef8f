"""The microsimulation against the differential equations of the same model."""

import runpy
import tomllib
from itertools import product
from pathlib import Path

import numpy as np
import pytest
from scipy.integrate import solve_ivp

import locum

FOLDER = Path(locum.__file__).parent / "examples" / "five-state"
MODEL = runpy.run_path(str(FOLDER / "five_state.py"))
PARAMETERS = tomllib.loads((FOLDER / "study.toml").read_text(encoding="utf-8"))["parameters"]
INPUTS = {name: keys.get("mean", keys.get("low", 0)) for name, keys in PARAMETERS.items()}


def forward_equations(treated):
    """Life expectancy and deaths from the disease, averaged over ages and risk factors."""
    nodes, weights = np.polynomial.legendre.leggauss(5)
    decades, first, second = np.array(list(product(nodes, (0, 1), (0, 1)))).T
    share = np.repeat(weights / 2, 4) * np.where(first, 0.3, 0.7) * 0.5
    shifts = {
        "onset": INPUTS["onset_risk_1"] * first + INPUTS["onset_risk_2"] * second,
        "progression": treated * INPUTS["treatment_progression"],
        "death": treated * INPUTS["treatment_death"],
    }
    rates = np.exp([INPUTS[n] + INPUTS[f"{n}_age"] * decades + s for n, s in shifts.items()])

    def change(time, state):
        alive = state[:-2].reshape(3, -1)
        flow = rates * alive
        net = -flow - 0.007 * np.exp(0.105 * (10 * decades + time)) * alive
        net[1:] += flow[:-1]
        return np.append(net, [alive.sum(axis=0) @ share, flow[2] @ share])

    start = np.append(np.ones(len(share)), np.zeros(2 * len(share) + 2))
    return solve_ivp(change, (0, 70), start, rtol=1e-7, atol=1e-9).y[-2:, -1]


def test_the_markov_model_agrees_with_its_forward_equations():
    found, treated = MODEL["simulate"](INPUTS | {"n_people": 400_000}, 1), forward_equations(True)
    gained = treated[0] - forward_equations(False)[0]
    assert found["life_years_gained"] == pytest.approx(gained, rel=0.01)
    assert found["disease_mortality"] == pytest.approx(treated[1], abs=0.003)


def test_semi_markov_stays_follow_a_gompertz_survival_curve():
    cohort = MODEL["draw_cohort"](100_000, np.random.default_rng(0))
    mild = MODEL["stays"](INPUTS | {"shape": 0.3, "progression_age": 0}, cohort, False)[1]
    survival = np.exp(-np.exp(INPUTS["progression"]) / 0.3 * np.expm1(0.3 * 3))
    assert (mild > 3).mean() == pytest.approx(survival, abs=0.005)


def test_a_common_seed_takes_the_noise_out_of_a_difference():
    def gained(seed, **changes):
        return MODEL["simulate"](INPUTS | changes | {"n_people": 10_000}, seed)["life_years_gained"]

    common = [gained(seed, onset=-2.45) - gained(seed) for seed in range(20)]
    independent = [gained(seed + 100, onset=-2.45) - gained(seed) for seed in range(20)]
    assert np.std(common) < np.std(independent) / 4
