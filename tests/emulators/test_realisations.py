"""The chain of regressions, against closed forms and a general optimiser."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats

from locum.emulators.interval_regression import fit_intervals, log_probability
from locum.emulators.realisations import choose_scale, fit_chain, fit_probability

LAGS = np.abs(np.subtract.outer(np.arange(4), np.arange(4)))
ONE_SERIES = np.zeros(4, int)


def test_an_intervals_probability_is_accurate_in_both_tails():
    low, high = np.array([-1, 30, -31, -np.inf, 2]), np.array([2, 31, -30, 0, np.inf])
    tail = stats.norm.logsf(30)
    expected = [np.log(stats.norm.cdf(2) - stats.norm.cdf(-1)), tail, tail]
    expected += [np.log(0.5), stats.norm.logsf(2)]
    assert_allclose(log_probability(low, high, np.zeros(5), np.ones(5)), expected, rtol=1e-9)


def test_rounded_and_censored_values_give_the_maximum_likelihood_fit():
    rng = np.random.default_rng(0)
    x = np.column_stack([np.ones(1500), rng.standard_normal(1500)])
    counts = np.maximum(rng.normal(x @ [0.7, 1.0], np.exp(x @ [0.0, 0.3])).round(), 0)
    low, high = np.where(counts > 0, counts - 0.5, -np.inf), counts + 0.5

    def loss(c):
        normal = stats.norm(x @ c[:2], np.exp(x @ c[2:]))
        return -np.log(normal.cdf(high) - normal.cdf(low)).sum()

    best = optimize.minimize(loss, [0.7, 1, 0.1, 0.3], method="Nelder-Mead")
    fit = fit_intervals(low, high, x, x, np.zeros(4, int), np.ones(1500), np.zeros(2))
    hessian = optimize.approx_fprime(best.x, lambda c: optimize.approx_fprime(c, loss, 1e-4), 1e-4)
    sd = np.sqrt(np.diag(np.linalg.inv(hessian)))
    assert np.abs((fit.coefficients - best.x) / sd).max() < 0.5  # where its search stops
    assert_allclose(np.sqrt(np.diag(fit.covariance)), sd, rtol=0.1)


def normal_at(u):
    """Its scale and its correlation both vary."""
    covariance = np.exp(0.5 * u[1]) * (0.7 + 0.05 * u[0]) ** LAGS
    return stats.multivariate_normal(u[0] * np.arange(4) - u[1], covariance)


@pytest.fixture(scope="module")
def normal_chain():
    rng = np.random.default_rng(1)
    u = rng.uniform(-2, 2, (2000, 2))
    covariance = np.exp(0.5 * u[:, 1, None, None]) * (0.7 + 0.05 * u[:, 0, None, None]) ** LAGS
    noise = (np.linalg.cholesky(covariance) @ rng.standard_normal((2000, 4, 1)))[:, :, 0]
    values = u[:, :1] * np.arange(4) - u[:, 1:] + noise
    return fit_chain(u, values, np.array([0.9, 1.2, 0.8, 1.1]), ONE_SERIES), values


def test_the_chain_is_the_normal_whose_covariance_varies(normal_chain):
    chain, rng = normal_chain[0], np.random.default_rng(2)
    u = rng.normal([0.1, -0.5], [0.3, 0.6], (40, 2))
    exact = [normal_at(each).logpdf(chain.data) + np.log(chain.scale.step).sum() for each in u]
    error = chain.log_likelihood(u) - exact
    claimed = chain.paths(u, 200, rng).std(axis=0)
    assert np.sqrt(np.mean(error**2)) < 0.15
    assert 0.3 < np.sqrt(np.mean((error / claimed) ** 2)) < 2


def test_every_route_to_the_likelihood_agrees(normal_chain):
    (chain, values), u = normal_chain, np.array([[0.0, 0.0], [0.3, -0.5]])
    assert_allclose(chain.crossed(u, chain.data[None])[0], chain.log_likelihood(u), atol=0.03)
    own = log_probability(*chain.at_runs(u, np.tile(chain.data, (2, 1)))[:4]).sum(axis=1)
    assert_allclose(own, chain.log_likelihood(u))
    assert chain.crossed(u, values[:3]).shape == (3, 2)


@pytest.mark.parametrize("power", [0.0, 0.5, 1.0])
def test_the_scale_is_that_on_which_the_values_are_normal(power):
    rng = np.random.default_rng(3)
    u = rng.standard_normal((900, 1))
    z = 9 + u + rng.standard_normal((900, 4)).cumsum(axis=1) * 0.8
    values = z ** (1 / power) if power else np.exp(z / 2)
    assert (choose_scale(u, values, np.median(values, axis=0), ONE_SERIES).power == power).all()


def test_the_probability_of_taking_off_is_that_of_a_branching_process():
    rng = np.random.default_rng(4)
    u, at = rng.uniform(-2, 2, (2000, 1)), np.array([[-1.5], [0], [1.5]])
    fit = fit_probability(u, rng.random(2000) < 1 - 1 / (2.2 + 0.5 * u[:, 0]))
    assert_allclose(np.exp(fit.log(at)), 1 - 1 / (2.2 + 0.5 * at[:, 0]), atol=0.045)
