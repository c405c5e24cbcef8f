import numpy as np
import pytest
from numpy.testing import assert_allclose

from locum.emulators.gp.classifier import fit_region

UNITS = np.array([1e-4, 1, 500, 1])
RUNS, NEW = np.split(np.random.default_rng(0).random((2150, 4)), [150])


def flat(x):
    return x[:, 0] + x[:, 2] > 1.3


def disc(x):
    return np.hypot(x[:, 0] - 0.5, x[:, 2] - 0.5) < 0.3


@pytest.mark.parametrize("inside", [flat, disc])
def test_a_region_and_the_parameters_that_set_it_are_learnt(inside):
    region = fit_region(RUNS * UNITS, inside(RUNS))
    chance = region.probability(NEW * UNITS)
    assert np.mean((chance > 0.5) == inside(NEW)) > 0.93
    assert inside(NEW)[chance < 0.01].mean() < 0.01
    assert set(np.argsort(region.kernel.relevance)[2:]) == {0, 2}


def test_failures_by_chance_do_not_move_the_boundary():
    region = fit_region(
        RUNS, flat(RUNS) | (np.arange(len(RUNS)) % 25 == 0), false_positive_rate=0.05
    )
    assert np.mean((region.probability(NEW) > 0.5) == flat(NEW)) > 0.93


def test_paths_and_densities_agree_with_the_probability():
    region, points = fit_region(RUNS[:30], flat(RUNS[:30])), NEW[:60]
    chance = region.probability(points)
    assert_allclose(region.paths(points, 4000, np.random.default_rng(0)).mean(0), chance, atol=0.04)
    assert_allclose(np.exp(region.log_outside(points)), 1 - chance, atol=1e-4)


@pytest.mark.parametrize("inside", [flat, disc])
def test_the_gradient_of_the_penalty_is_its_finite_difference(inside):
    region, theta = fit_region(RUNS * UNITS, inside(RUNS)), NEW[:300] * UNITS
    differences = [
        (region.log_outside(theta + step) - region.log_outside(theta - step)) / 2e-4
        for step in 1e-4 * np.diag(UNITS)
    ]
    found = region.log_outside_gradient(theta) * UNITS
    errors = np.linalg.norm(found - np.transpose(differences), axis=1)
    assert (errors <= 1e-3 * np.linalg.norm(found, axis=1) + 1e-6).all()
