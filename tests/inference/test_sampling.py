"""Charts, mixtures and sequential Monte Carlo, against known posteriors."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from locum.emulators.gp.classifier import fit_region
from locum.inference.bijectors import Bijector, best_bijector
from locum.inference.hamiltonian import log_density_and_gradient, sample_by_nuts
from locum.inference.mixture import fit_mixture
from locum.inference.sampling import disagreement, sample
from locum.inference.smc import resample, temper

SQUARE = {name: {"low": 0.01, "high": 1} for name in "ab"}


@pytest.fixture
def rng():
    return np.random.default_rng(0)


def test_a_charts_inverse_and_jacobian(rng):
    chart = Bijector(
        np.full(4, 0.1), np.full(4, 5.0), *np.array([[0, 1, 0, 1], [0, 0, 1, 1]], bool)
    )
    points = rng.uniform(0.2, 4.9, (20, 4))
    charted, jacobian = chart.with_jacobian(points)
    slopes = (chart(points + 1e-6) - chart(points - 1e-6)) / 2e-6
    assert_allclose(jacobian, -np.log(slopes), atol=1e-6)
    assert_allclose(chart.inverse(charted)[0], points)
    assert_allclose(chart.inverse(charted)[1], jacobian.sum(axis=1))


def test_the_best_chart_straightens_a_ridge_and_stretches_a_flat_parameter(rng):
    a, wobble, free = rng.standard_normal((3, 2000))
    points = np.column_stack([np.exp(a / 3), np.exp(wobble / 100 - a / 3), rng.random(2000), free])
    chart = best_bijector(points, np.array([0, 0, 0, -np.inf]), np.array([50, 50, 1, np.inf]))
    assert chart.logged.tolist() == [True, True, False, False]
    assert chart.stretched.tolist() == [False, False, True, False]


def test_a_mixture_finds_two_clusters_and_draws_from_its_own_density(rng):
    points = rng.normal(np.where(rng.random((2000, 1)) < 0.25, 4, -2), [0.5, 1], (2000, 2))
    mixture = fit_mixture(points[:1000], points[1000:])
    assert mixture.weights[mixture.means[:, 0] > 1].sum() == pytest.approx(0.25, abs=0.04)
    grid = np.stack(np.meshgrid(*2 * [np.arange(-12, 14, 0.1)]), axis=-1).reshape(-1, 2)
    mass = np.exp(mixture.shares(grid)[0]) * 0.1**2
    draws = sum(mixture.deviations(mixture.pick(100_000, rng), rng))
    assert mass.sum() == pytest.approx(1, abs=1e-4)
    assert_allclose(np.cov(draws.T), np.cov(grid.T, aweights=mass, ddof=0), atol=0.08)


def test_resampling_is_within_one_copy_of_the_weights(rng):
    weights = rng.dirichlet(np.ones(30))
    copies = np.bincount(
        resample(np.append(-np.inf, np.log(weights) - 900), 500, rng), minlength=31
    )
    assert copies[0] == 0
    assert np.abs(copies[1:] - 500 * weights).max() < 1


def test_tempering_reaches_a_narrow_correlated_normal(rng):
    covariance = 1e-4 * (0.05 * np.eye(8) + 0.95)
    truth = stats.multivariate_normal(np.linspace(-1, 1, 8), covariance)

    def density(x):
        base = -(x**2).sum(axis=1) / 2
        return base, truth.logpdf(x) - base

    bound = np.full(8, np.inf)
    found = temper(density, rng.standard_normal((1500, 8)), -bound, bound, rng)
    white = (found.particles.points - truth.mean) @ np.linalg.inv(np.linalg.cholesky(covariance)).T
    assert found.finished
    assert_allclose(white.mean(axis=0), 0, atol=0.12)
    assert_allclose(white.std(axis=0), 1, atol=0.08)


def test_tempering_admits_that_nothing_has_any_likelihood(rng):
    def density(x):
        return np.zeros(len(x)), np.full(len(x), -np.inf)

    assert not temper(density, rng.random((100, 1)), np.zeros(1), np.ones(1), rng).finished


CASES = {  # the model, its targets and their errors
    "ridge": (lambda a, b: [a * b], [0.05], [0.002]),
    "unequal modes": (lambda a, b: [(a - 0.3) * (a - 0.8), b - a], [0, 0.19], [0.005, 0.03]),
    "bound": (lambda a, b: [a, b], [1.05, 0.0], [0.03, 0.2]),
}


def problem(known_posterior, case):
    """The posterior, and the same on a grid."""
    model, values, errors = CASES[case]
    rows = [{"name": f"y{k}", "value": v, "se": errors[k]} for k, v in enumerate(values)]
    posterior = known_posterior(SQUARE, rows, lambda x: np.column_stack(model(*x.T)))
    grid = np.reshape(np.meshgrid(*2 * [0.01 + 0.99 * (np.arange(800) + 0.5) / 800]), (2, -1))
    mass = np.exp(-(((np.transpose(model(*grid)) - values) / errors) ** 2).sum(axis=1) / 2)
    return posterior, grid.T, mass / mass.sum()


def assert_matches(draws, grid, mass):
    mean = mass @ grid
    sd = np.sqrt(mass @ (grid - mean) ** 2)
    assert_allclose((draws.mean(axis=0) - mean) / sd, 0, atol=0.1)
    assert_allclose(draws.std(axis=0), sd, rtol=0.08)
    assert ((draws >= 0.01) & (draws <= 1)).all()


@pytest.mark.parametrize("guided", [False, True])
@pytest.mark.parametrize("case", CASES)
def test_sample_matches_quadrature(known_posterior, rng, case, guided):
    posterior, grid, mass = problem(known_posterior, case)
    flattened = mass**0.3 / (mass**0.3).sum()
    guides = grid[rng.choice(len(grid), (4, 500), p=flattened)] if guided else ()
    found = sample(posterior, rng, list(guides))
    assert found.converged
    assert_matches(found.states, grid, mass)


def test_nuts_matches_quadrature_on_a_ridge(known_posterior, rng):
    posterior, grid, mass = problem(known_posterior, "ridge")
    found = sample_by_nuts(posterior, grid[rng.choice(len(grid), 1000, p=mass)], rng)
    assert found.converged
    assert_matches(found.states, grid, mass)


def test_the_gradient_turns_nuts_back_from_where_the_model_fails(known_posterior, rng):
    runs = rng.random((100, 2))
    posterior = problem(known_posterior, "ridge")[0]
    cut_off = replace(posterior, failing=fit_region(runs, runs[:, 0] > 0.5))
    states = np.column_stack([np.linspace(0.48, 0.55, 8), np.full(8, 0.5)])

    def added(states):
        with_region, without = (log_density_and_gradient(p, states) for p in (cut_off, posterior))
        return with_region[0] - without[0], with_region[1] - without[1]

    step = np.array([1e-5, 0])
    difference = (added(states + step)[0] - added(states - step)[0]) / 2e-5
    assert difference.min() < -100
    assert_allclose(added(states)[1][:, 0], difference, rtol=0.01, atol=0.01)


def test_disagreement_is_the_standard_error_of_the_pooled_mean(rng):
    draws = rng.standard_normal((5000, 2))
    shifts = np.array([-0.2, 0, 0, 0.2])
    assert disagreement([draws + s for s in shifts]) == pytest.approx(stats.sem(shifts), rel=0.05)
    assert disagreement([draws, draws, draws, draws * [1, 2]]) == pytest.approx(np.log(2) / 4)
