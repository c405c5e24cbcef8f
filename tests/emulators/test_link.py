"""The link on the mean and rounded outputs, against generalised linear models and known means."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import minimize, root
from scipy.stats import gamma

from locum import fit_emulator
from locum.emulators import link
from locum.emulators.emulator import per_output
from locum.emulators.gp.components import fit_components
from locum.emulators.gp.fitting import fit_gp
from locum.emulators.rounding import Intervals, rounding_step
from locum.emulators.sampling import Sampling
from locum.emulators.transforms import LOG, LOGIT, NONE, OutputTransform


def least_squares(basis):
    hat = basis @ np.linalg.pinv(basis)
    leverage = np.diag(hat)[:, None]
    return lambda z: link.Smoothed(hat @ z, z - (z - hat @ z) / (1 - leverage), leverage)


@pytest.mark.parametrize("kind", [LOG, LOGIT])
def test_working_responses_solve_the_estimating_equations(kind, monkeypatch):
    monkeypatch.setattr(link, "SETTLED", 1e-14)
    rng = np.random.default_rng(0)
    basis = np.column_stack([np.ones(200), rng.normal(0, 0.5, 200)])
    y = rng.binomial(10, np.exp(basis @ [-3, 1]))[:, None] / 10
    transform, smooth = (
        OutputTransform(np.array([kind]), np.array([1e-4]), True),
        least_squares(basis),
    )

    def score(b):
        latent = (basis @ b)[:, None]
        return basis.T @ ((y - transform.inverse(latent)) / transform.slope(latent))[:, 0]

    found = smooth(link.working_responses(smooth, y, transform, np.ones(200))).fitted
    assert (y == 0).mean() > 0.4
    assert_allclose(found[:, 0], basis @ root(score, [-3, 1]).x, atol=1e-5)


@pytest.mark.parametrize("mean", [0.3, 1.0, 3.0])
def test_the_mean_of_small_counts_is_unbiased(mean):
    rng, found = np.random.default_rng(0), []
    for _ in range(4):
        x = rng.random((150, 3))
        counts = rng.poisson(mean * np.exp(x @ [1, -1, 0.5] - 0.25))
        predicted = fit_emulator(x, counts, stochastic=True).predict(x)
        found.append([predicted.mean.mean() / counts.mean(), (predicted.noise_sd**2).mean() / mean])
    assert np.mean(found, axis=0)[0] == pytest.approx(1, abs=0.08)
    assert np.mean(found, axis=0)[1] == pytest.approx(1.1, rel=0.35)


def test_an_outbreak_that_often_dies_out_has_its_mean():
    rng = np.random.default_rng(0)
    x = rng.random((300, 1))
    cases = np.where(rng.random((300, 1)) < 0.5, rng.poisson(2, x.shape), 1000 * np.exp(x))
    found = fit_emulator(x, cases, stochastic=True).predict([[0.25], [0.75]])
    assert (np.abs(found.mean[:, 0] - 500 * np.exp([0.25, 0.75])) < 2.5 * found.sd[:, 0]).all()
    assert (found.sd < 0.15 * found.mean).all()


def test_components_of_rare_events_from_runs_of_many_sizes():
    rng = np.random.default_rng(0)
    x, sizes = rng.random((120, 4)), np.round(np.geomspace(1e3, 5e6, 120))[:, None]
    usual = np.geomspace(3e-5, 1e-3, 12)
    rates = usual * np.exp((x - 0.5) @ rng.normal(size=(4, 2)) @ rng.normal(0, 0.5, (2, 12)))
    y, sampling = rng.poisson(rates * sizes) / sizes, Sampling(sizes[:, 0])
    fit = fit_components(x, y, usual, usual / 10, usual / 20, np.zeros(120), sampling)
    found = fit.predict(x)
    error = found.mean - fit.transform(rates)
    assert abs(error.mean()) < 0.01 and error.std() < 0.04
    assert 0.6 < (error / np.sqrt(per_output(fit.groups, found.scale, 12))).std() < 1.4
    assert_allclose(fit.held_out.outputs(fit.transform), y)


@pytest.mark.parametrize(
    ("values", "step"),
    [([0.12, 0.5, 3], 0.01), ([0, 0, 1e-4, 6.39e-6], 1e-4), ([1, 2, 30], 0), ([1 / 3, 0.5], 0)],
)
def test_the_step_is_the_last_decimal_in_use(values, step):
    assert rounding_step(np.array(values)) == pytest.approx(step)


def test_intervals_give_what_a_censored_regression_does():
    rng = np.random.default_rng(0)
    basis = np.column_stack([np.ones(1500), rng.uniform(-1, 1, 1500)])
    mean = np.exp(basis @ [-1, 1.6])
    steps = np.round(rng.gamma(8 * mean) / 8)

    def loss(p):
        noise = gamma(np.exp(basis @ p[:2] + p[2]), scale=np.exp(-p[2]))
        return -np.log(noise.cdf(steps + 0.5) - noise.cdf(steps - 0.5) + 1e-300).sum()

    best = minimize(loss, [-1, 1.6, 2], method="Nelder-Mead").x[:2]
    y, ones, smooth = steps[:, None] / 100, np.ones(1500), least_squares(basis)
    transform = OutputTransform(np.array([LOG]), np.array([1e-6]), True)
    intervals = Intervals.found(y, mean[:, None] / 100, ones, independent=True)
    start = transform(intervals.middles(y))
    working = link.working_responses(smooth, y, transform, ones, intervals, start)
    found = np.linalg.lstsq(basis, working + np.log(100))[0][:, 0]
    assert_allclose(found, best, atol=0.08)
    low = mean < 0.2  # nearly all of these runs read zero
    assert steps[low].mean() < 0.5 * mean[low].mean()
    assert np.exp(basis @ found)[low].mean() == pytest.approx(mean[low].mean(), rel=0.15)


def test_rounding_is_told_from_exact_counts():
    rng = np.random.default_rng(0)
    x = rng.random((150, 2))
    mean = np.exp(2 * (x - 0.5) @ [[1, 0.5], [-0.5, 1]]) * [0.3, 2]
    exact = fit_gp(x, rng.poisson(mean) / 1e4, sampling=Sampling())
    rounded = fit_gp(x, np.round(rng.poisson(25 * mean) / 25) / 1e4, sampling=Sampling())
    assert not exact.held_out.rounding.any()
    assert_allclose(rounded.held_out.rounding, 1e-4)


def test_a_rounded_output_may_be_negative():
    rng = np.random.default_rng(0)
    x = rng.random((200, 2))
    mean = (x - 0.5) @ [[4], [-2]]
    y = np.round(mean + 0.15 * rng.standard_normal(mean.shape)) / 10
    gp = fit_gp(x, y, sampling=Sampling())
    assert gp.transform.kinds[0] == NONE and gp.held_out.rounding[0] == pytest.approx(0.1)
    assert np.abs(10 * gp.predict(x).mean - mean).mean() < 0.08


def test_a_zero_lies_above_the_values_that_kept_their_digits():
    rng = np.random.default_rng(0)
    x = rng.random((300, 2))
    mean = 0.2 * np.exp((x - 0.5) @ [[1.2], [-1]])
    runs = rng.gamma(40 * mean) / 40
    gp = fit_gp(x, np.where(runs < 0.1, runs, runs.round()) / 1e4, sampling=Sampling())
    found = 1e4 * gp.transform.inverse(gp.predict(x).mean)
    assert (runs.round() == 0).mean() > 0.95
    assert found.mean() == pytest.approx(mean.mean(), rel=0.2)


def test_counts_from_small_runs_are_not_taken_for_rounding():
    rng, sizes = np.random.default_rng(0), np.repeat([1e3, 1e5], [70, 30])
    x = rng.random((100, 2))
    rates = rng.poisson(1e-4 * np.exp(x[:, :1] - 0.5) * sizes[:, None]) / sizes[:, None]
    assert not fit_gp(x, rates, sampling=Sampling(sizes)).held_out.rounding.any()


def test_a_wild_first_fit_does_not_hide_rounding():
    values = np.resize([0, 0, 1, 0, 1, 0.07], (60, 1)) / 1e4
    found = Intervals.found(values, np.resize([0, 9, 0.1], (60, 1)) / 1e4, np.ones(60), True)
    assert_allclose(found.step, 1e-4)


def test_an_exact_share_of_a_half_is_no_sign_of_rounding():
    rng, means = np.random.default_rng(0), np.tile([0.5, 2e-5], (200, 1))
    for _ in range(10):
        assert not Intervals.found(rng.binomial(10_000, means) / 1e4, means, np.ones(200), True)
