"""Runs that differ in size or share seeds, against dense algebra on every single run."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.special import logit
from scipy.stats import multivariate_normal

from locum import fit_emulator
from locum.emulators.emulator import Hints, per_output
from locum.emulators.families import FAMILIES
from locum.emulators.gp.data import reduce_replicates
from locum.emulators.gp.fitting import fit_gp
from locum.emulators.gp.kernels import Hyperparameters
from locum.emulators.gp.likelihood import Derivatives, factor
from locum.emulators.gp.model import Group
from locum.emulators.sampling import Sampling
from locum.emulators.transforms import InputWarp
from locum.problem.errors import InputError
from locum.workflows.shared_seeds import choose_seeds, seed_correlation, shared_share


def test_sizes_that_span_a_factor_of_5000_are_weighted():
    rng = np.random.default_rng(0)
    x, new = rng.random((90, 2)), rng.random((200, 2))
    x[60:] = x[:30]
    sizes = np.round(np.geomspace(1e3, 5e6, 90))[rng.permutation(90)]
    y = (np.sin(3 * x[:, 0]) - x[:, 1] + rng.normal(0, 30 / np.sqrt(sizes)))[:, None]
    gp = fit_gp(x, y, sampling=Sampling(sizes))
    found = gp.predict(new)
    error = found.mean[:, 0] - np.sin(3 * new[:, 0]) + new[:, 1]
    assert error.std() < 0.03
    assert 0.3 < (error / np.sqrt(per_output(gp.groups, found.scale, 1)[:, 0])).std() < 1.5
    assert_allclose(per_output(gp.groups, gp.noise(new), 1).mean(), 30**2 / 5e6, rtol=0.5)

    part = gp.parts[0]
    runs, points = part.fit.hyper.warp(x), part.fit.hyper.warp(new)
    dense = part.prior_covariance(runs, runs) + np.diag(part.noise(x) * 5e6 / sizes)
    mean = part.prior_covariance(points, runs) @ np.linalg.solve(dense, y - gp.data.centre)
    assert_allclose(found.mean, mean + gp.data.centre, atol=1e-6)


SHARE, LENGTH, NESTED = 0.8, 0.7, 0.6


@pytest.fixture(scope="module")
def example():
    """Three shared seeds among others, three sizes, and repeats of every kind."""
    rng = np.random.default_rng(0)
    x = rng.random((45, 2))
    x[30:] = x[:15]
    sizes = np.append(rng.choice([100.0, 400.0], 30), np.full(15, 900.0))
    seeds = np.where(rng.random(45) < 0.5, rng.integers(1, 4, 45), 10 + np.arange(45))
    seeds[[0, 30]] = 1  # one point and one seed, at two sizes
    y = np.sin(3 * x) + 0.1 * rng.standard_normal((45, 2))
    values = [-0.5, 0, 0.4, -0.3, -1, -3, -9, 0.5, -1, 0.2, 0.3]
    values += [logit(SHARE), np.log(LENGTH), logit(NESTED)]
    hyper = Hyperparameters("Matérn 5/2", InputWarp.spanning(x), np.array(values), True, 2.0)
    fit = factor(reduce_replicates(x, y, np.zeros(45), Sampling(sizes, seeds)), hyper)

    dense = Group(np.arange(2), fit).prior_covariance(hyper.warp(x), hyper.warp(x))
    sd, spanned = np.sqrt(hyper.nugget(x) * 900), hyper.span(x)
    for i, j in np.argwhere(seeds[:, None] == seeds):
        apart = np.sqrt(((spanned[i] - spanned[j]) ** 2).mean())
        alike = SHARE * np.exp(-apart / LENGTH) * (1 if sizes[i] == sizes[j] else NESTED)
        dense[i, j] += (1 if i == j else alike) * sd[i] * sd[j] / max(sizes[i], sizes[j])
    return x, y - fit.data.centre, seeds, fit, dense


def test_the_likelihood_is_that_of_every_run(example):
    _, y, _, fit, dense = example
    assert 30 < len(fit.data) < 45
    other = factor(fit.data, replace(fit.hyper, level=5.0))
    losses = [
        -np.mean(
            [multivariate_normal(cov=k * (v @ np.linalg.solve(k, v)) / 45).logpdf(v) for v in y.T]
        )
        for k in (dense, dense + 3)
    ]
    assert other.loss - fit.loss == pytest.approx(losses[1] - losses[0], abs=1e-5)
    assert_allclose(fit.variance, (y * np.linalg.solve(dense, y)).mean(axis=0), rtol=1e-5)


def test_predictions_are_of_the_mean_over_seeds(example):
    x, y, _, fit, dense = example
    group, new = Group(np.arange(2), fit), np.random.default_rng(1).random((9, 2))
    warped = fit.hyper.warp(new)
    cross = group.prior_covariance(warped, fit.hyper.warp(x))
    left = group.prior_covariance(warped, warped) - cross @ np.linalg.solve(dense, cross.T)
    mean, scale = group.predict(new)
    assert_allclose(mean - fit.data.centre, cross @ np.linalg.solve(dense, y), atol=1e-6)
    assert_allclose(scale, np.diag(left), atol=1e-6)


def test_a_run_is_held_out_with_all_of_its_seed(example):
    _, y, seeds, fit, dense = example
    own, rest = np.flatnonzero(seeds == 2), np.flatnonzero(seeds != 2)
    weights = np.linalg.solve(dense[np.ix_(rest, rest)], dense[np.ix_(rest, own)]).T
    residuals, variance = (each[fit.data.seeds == 1] for each in fit.held_out)
    assert_allclose(residuals, y[own] - weights @ y[rest], atol=1e-6)
    left = dense[np.ix_(own, own)] - weights @ dense[np.ix_(rest, own)]
    assert_allclose(variance, np.diag(left), atol=1e-6)


def test_derivatives_match_finite_differences(example):
    fit = example[3]
    found, a = Derivatives(fit), np.random.default_rng(1).standard_normal(len(fit.data))

    def differences(function, step=1e-5):
        def at(nudge):
            return function(factor(fit.data, replace(fit.hyper, values=fit.hyper.values + nudge)))

        steps = step * np.eye(len(fit.hyper.values))
        return np.array([at(h) - at(-h) for h in steps]).T / (2 * step)

    close = {"rtol": 1e-4, "atol": 1e-4}
    assert_allclose(found.gradient(), differences(lambda at: at.loss), **close)
    assert_allclose(
        found.times(a), differences(lambda at: at.cholesky @ at.cholesky.T @ a), **close
    )
    forms = differences(lambda at: ((at.cholesky.T @ found.standard) ** 2).sum(axis=0) / 2)
    assert_allclose(found.scores(), forms, **close)


def shares_below(x, seeds, aligned):
    """The share of 500 people whose draw is below a risk."""
    streams = [[seed] if aligned else [seed, row] for row, seed in enumerate(seeds)]
    draws = np.array([np.random.default_rng(stream).random((500, 3)) for stream in streams])
    return (draws < risk(x)[:, None]).mean(axis=1)


def risk(x):
    return np.array([0.2, 0.4, 0.6]) + 0.02 * x.sum(axis=1, keepdims=True)


@pytest.mark.parametrize("aligned", [True, False])
def test_the_benefit_of_a_shared_seed_is_learnt_and_its_bias_is_counted(aligned):
    rng, z, correlations = np.random.default_rng(0), [], []
    for repeat in range(4):
        x, seeds = rng.random((60, 2)), 1 + 10 * repeat + np.arange(60) % 4
        gp = fit_gp(x, shares_below(x, seeds, aligned), sampling=Sampling(seeds=seeds))
        found = gp.predict(x)
        correlations.append(seed_correlation(x, gp.parts))
        z.append(
            (found.mean - gp.transform(risk(x))) / np.sqrt(per_output(gp.groups, found.scale, 3))
        )
    assert np.mean(correlations) > 0.8 if aligned else np.mean(correlations) < 0.2
    assert 0.5 < np.sqrt(np.mean(np.square(z))) < 1.6


def test_the_share_of_runs_with_shared_seeds_gives_the_least_error():
    shares = np.linspace(0, 0.99, 1000)
    error = 1 / (1 - shares) + 4 / (1 + shares * 0.7 / 0.3)
    assert shared_share(0.7, 4) == pytest.approx(shares[error.argmin()], abs=0.002)


def test_a_repeated_point_never_repeats_its_seed():
    rng, points = np.random.default_rng(0), np.repeat(np.arange(50.0), 4)[:, None]
    first = choose_seeds(points, (), 5, 1, rng)
    again = choose_seeds(points, (), 5, 1, rng, tried=points)
    assert len(set(first)) < 200
    assert len(set(zip(np.tile(points[:, 0], 2), first + again, strict=True))) == 400


def test_one_seed_for_all_runs_is_fitted_as_a_smooth_response():
    x = np.random.default_rng(0).random((30, 2))
    y = shares_below(x, np.ones(30, int), True)
    fits = [fit_gp(x, y, sampling=Sampling(seeds=seeds)) for seeds in (None, np.ones(30, int))]
    assert_allclose(fits[0].predict(x).mean, fits[1].predict(x).mean)


def test_the_level_of_a_flat_output_is_as_uncertain_as_the_mean_of_its_runs():
    rng = np.random.default_rng(0)
    x, y = rng.random((100, 4)), rng.standard_normal((100, 30))
    gp = fit_gp(x, y, sampling=Sampling(), max_groups=1)
    level = gp.covariance(0, x, x).mean() * np.diag(gp.groups[0].covariance).mean()
    assert level == pytest.approx(1 / 100, rel=0.25)


@pytest.mark.parametrize("name", FAMILIES)
def test_every_family_weights_runs_by_size_or_refuses_them(name):
    rng = np.random.default_rng(0)
    x, sizes = rng.random((30, 1)), np.tile([1.0, 1e4], 15)
    y, hints = x + rng.normal(0, sizes**-0.5)[:, None], Hints(True, None, Sampling(sizes))
    if not FAMILIES[name].weighs_runs:
        with pytest.raises(InputError, match="--emulator gp"):
            FAMILIES[name].fit(x, y, hints, rng)
        return
    fit = FAMILIES[name].fit(x, y, hints, rng)
    assert_allclose(fit.transform.inverse(fit.predict(x).mean), x, atol=0.03)


def test_the_plain_runs_have_one_size_and_no_seed_twice():
    sampling = Sampling(np.array([5.0, 9, 9, 9, 9, 9, 9]), np.array([3, 3, 4, 4, 0, 0, 5]))
    assert sampling.plain_rows(7).tolist() == [1, 2, 4, 5, 6]
    assert sampling.take(sampling.plain_rows(7)).is_plain and not sampling.is_plain


def test_noise_is_not_taken_for_a_rough_response():
    rng = np.random.default_rng(0)
    for _ in range(20):
        x, y = rng.random((40, 2)), rng.standard_normal((40, 1))
        assert fit_emulator(x, y, stochastic=True).predict(x).mean.std() < 0.7


def test_an_oscillation_is_not_taken_for_noise():
    rng = np.random.default_rng(0)
    x = rng.random((100, 1))
    fit = fit_emulator(x, np.sin(40 * x) + rng.normal(0, 0.2, x.shape), stochastic=True)
    assert (fit.predict(x).mean - np.sin(40 * x)).std() < 0.15
