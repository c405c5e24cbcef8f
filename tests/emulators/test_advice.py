"""The advice is checked by doing what it suggests."""

import numpy as np
import pytest

from locum.emulators.advice import (
    GAPS_LIMIT,
    NOISE_LIMITS,
    gains_from_doubling,
    runs_or_individuals,
)
from locum.emulators.emulator import Hints
from locum.emulators.families import FAMILIES

NEW = np.random.default_rng(0).uniform(-1, 1, (300, 3))


def gentle(x):
    return x @ [1, -1, 0.5]


def wavy(x):
    return np.sin(4 * x[:, 0] * x[:, 1]) + np.cos(3 * x[:, 2] + x[:, 0])


def fit(model, runs, noise, seed=0):
    rng = np.random.default_rng(seed)
    x = rng.uniform(-1, 1, (runs, 3))
    y = np.column_stack([model(x) + noise * rng.standard_normal(runs), np.ones(runs)])
    return FAMILIES["gp"].fit(x, y, Hints(True), rng), x


def error(model, runs, noise):
    fits = [fit(model, runs, noise, seed)[0] for seed in range(12)]
    return np.mean([np.std(each.predict(NEW).mean[:, 0] - model(NEW)) for each in fits])


@pytest.mark.parametrize(
    ("model", "noise", "verdict"), [(gentle, 0.3, NOISE_LIMITS), (wavy, 0.01, GAPS_LIMIT)]
)
def test_the_promised_gains_come_true(model, noise, verdict):
    emulator, x = fit(model, 60, noise)
    (sentence,) = runs_or_individuals(emulator, x, ["cost", "constant"])
    assert verdict in sentence and "cost" in sentence and "constant" not in sentence
    gains, now = gains_from_doubling(emulator, x), error(model, 60, noise)
    gained = 1 - error(model, 120, noise) / now
    assert gained / 2 < gains.by_runs[0] < gained + 0.15  # it may promise too little
    quieter = error(model, 60, noise / np.sqrt(2))
    assert gains.by_individuals[0] == pytest.approx(1 - quieter / now, abs=0.07)


def test_few_runs_give_no_verdict():
    (sentence,) = runs_or_individuals(*fit(gentle, 5, 0.3), ["cost", "constant"])
    assert "cost" not in sentence and "%" not in sentence
