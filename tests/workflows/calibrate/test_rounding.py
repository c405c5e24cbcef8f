"""The check on rounded outputs, where the sizes of the runs show that they are rounded."""

from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest

from locum.emulators.sampling import Sampling
from locum.problem.target_rows import build_targets
from locum.workflows.calibrate.problem import CalibrationProblem
from locum.workflows.calibrate.rounding import rounding_checks
from locum.workflows.calibrate.training_data import TrainingData
from locum.workflows.options import Options


@pytest.mark.parametrize(
    ("rate", "decimals", "passed"), [(4e-5, 4, [False]), (4e-4, 4, [True]), (4e-5, 6, [])]
)
def test_only_a_coarse_step_near_zero_fails(rate, decimals, passed):
    rng, sizes = np.random.default_rng(0), np.tile([1e5, 1e6], 50)
    y = (rng.poisson(rate * rng.uniform(0.3, 2, 100) * sizes) / sizes).round(decimals)[:, None]
    domain, none = SimpleNamespace(settings=()), np.zeros((0, 1))
    targets = build_targets([{"name": "y", "value": rate, "se": 1e-5}])
    problem = CalibrationProblem(domain, targets, Options(stochastic=True))
    training = TrainingData(domain, (), ("y",), y, y, np.zeros(100), none, none, none)
    emulator = SimpleNamespace(held_out=SimpleNamespace(rounding=None))
    found = rounding_checks(problem, replace(training, sampling=Sampling(sizes)), emulator)
    assert [check.passed for check in found] == passed
