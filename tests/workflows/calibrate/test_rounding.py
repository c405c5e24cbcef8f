"""The check on rounded outputs, and the warning about the logarithms of small counts."""

from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest

from locum.emulators.families import FAMILIES, Hints
from locum.emulators.sampling import Sampling
from locum.emulators.transforms import LOG
from locum.problem.target_rows import build_targets
from locum.workflows.calibrate.fixed_design import FixedDesign
from locum.workflows.calibrate.problem import CalibrationProblem
from locum.workflows.calibrate.rounding import rounding_checks
from locum.workflows.calibrate.training_data import TrainingData
from locum.workflows.options import Options


@pytest.mark.parametrize(
    ("rate", "saved", "read", "passed"),
    [
        (4e-5, "%.4f", np.zeros(1), [False]),
        (4e-4, "%.4f", np.zeros(1), [True]),
        (4e-5, "%.6f", np.zeros(1), []),
        (4e-4, "%.4f", None, [False]),
        (4e-4, "%.5f", None, [True]),
        (2e-2, "%.2g", None, [False]),
        (30, "%.0f", None, [False]),
        (2e-2, "%.9g", None, []),
    ],
)
def test_a_coarse_step_fails_near_zero_or_if_it_is_not_read(rate, saved, read, passed):
    rng, sizes = np.random.default_rng(0), np.tile([1e5, 1e6], 50)
    y = rng.poisson(rate * rng.uniform(0.3, 2, 100) * sizes) / sizes
    y = np.array([[float(saved % value)] for value in y])
    domain, none = SimpleNamespace(settings=()), np.zeros((0, 1))
    targets = build_targets([{"name": "y", "value": rate, "se": 1e-5}])
    problem = CalibrationProblem(domain, targets, Options(stochastic=True))
    training = TrainingData(domain, (), ("y",), y, y, np.zeros(100), none, none, none)
    emulator = SimpleNamespace(held_out=SimpleNamespace(rounding=read))
    found = rounding_checks(problem, replace(training, sampling=Sampling(sizes)), emulator)
    assert [check.passed for check in found] == passed


@pytest.mark.parametrize(("events", "warned"), [(2, True), (200, False)])
def test_a_family_that_takes_logarithms_warns_of_few_events(events, warned):
    rng = np.random.default_rng(0)
    x = rng.random((100, 1))
    y = rng.poisson(events * np.exp(8 * (x - 0.25))) / events
    domain, none = SimpleNamespace(settings=()), np.zeros((0, 1))
    problem = SimpleNamespace(options=Options(stochastic=True), misfit=lambda _: abs(x[:, 0] - 0.1))
    training = TrainingData(domain, (), ("y",), x, y, np.zeros(100), none, none, none)
    emulator = FAMILIES["linear"].fit(x, y, Hints(True), rng)
    assert emulator.transform.kinds[0] == LOG
    assert bool(FixedDesign(problem, "table", "linear")._small_counts(training, emulator)) is warned
