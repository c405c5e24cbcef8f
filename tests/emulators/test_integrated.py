"""The process over settings and parameters, and the regret that is drawn from it."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import approx_fprime
from scipy.stats import norm

from locum.decision.regret import LEVEL, Regret, efficient, normal_draws
from locum.emulators.gp.integrated import (
    Covariance,
    IntegratedProcess,
    RestrictedLikelihood,
    RunSites,
    learn,
    waves_of,
)
from locum.workflows.frontier.features import Features, Schedule

SAMPLE = np.random.default_rng(0).gamma(4, size=(400, 3))
SAMPLE = (SAMPLE - SAMPLE.mean(axis=0)) / SAMPLE.std(axis=0)
WAVES = waves_of(SAMPLE.argsort(axis=0).argsort(axis=0) / len(SAMPLE))
USUAL = Covariance.usual(2, SAMPLE.T @ SAMPLE / len(SAMPLE))


def sites_at(x, draws, noise=0.0):
    own = (SAMPLE[draws], (WAVES - WAVES.mean(axis=0))[draws], 1.0 + draws)
    return RunSites(x, x[:, 0], *own, np.full(len(x), noise))


def test_the_gradient_equals_finite_differences():
    rng = np.random.default_rng(1)
    sites = sites_at(rng.random((12, 2))[rng.integers(12, size=30)], rng.integers(8, size=30), 0.5)
    likelihood = RestrictedLikelihood(USUAL, sites, rng.standard_normal((30, 2)))
    values = rng.normal(-0.7, 0.5, len(USUAL.values))
    expected = approx_fprime(values, lambda each: likelihood(each)[0], 1e-6)
    assert_allclose(likelihood(values)[1], expected, atol=1e-4)


def test_the_expectation_is_the_mean_of_predictions_over_the_sample():
    rng = np.random.default_rng(2)
    values = rng.normal(-0.7, 0.5, len(USUAL.values))
    values[[2, 6, 7]] = -40  # the terms by draw, which vanish only over an endless sample
    sites = sites_at(rng.random((30, 2)), rng.integers(8, size=30))
    process = IntegratedProcess(replace(USUAL, values=values), sites, rng.normal(size=(30, 1)))
    everywhere = sites_at(np.tile([0.3, 0.6], (len(SAMPLE), 1)), np.arange(len(SAMPLE)))
    cross, own = process.with_means(everywhere.x[:1]), process.covariance
    assert_allclose(process.mean(cross), process.mean(process.with_runs(everywhere)).mean())
    each = process.explained(process.with_runs(everywhere))
    assert_allclose(
        process.explained(cross).variance(own.variance_of_means(everywhere.x[:1], 0.3)),
        each.covariance(own.of_runs(everywhere, everywhere), each).mean(),
    )


def test_differences_are_learnt_under_a_far_larger_effect_of_the_parameters():
    rng = np.random.default_rng(3)
    sites, new = sites_at(rng.random((80, 2)), np.arange(80) // 4), rng.random((50, 2))
    gain = lambda x: np.sin(3 * x[:, 0]) * x[:, 1]  # noqa: E731
    y = 1000 * np.sin(5 * sites.z.sum(axis=1)) + gain(sites.x) * (1 + 0.2 * sites.z[:, 0])
    process = IntegratedProcess(learn(USUAL, sites, y[:, None])[0], sites, y[:, None])
    assert np.std(process.mean(process.with_means(new))[:, 0] - gain(new)) < 0.02


@pytest.mark.parametrize("correlation", [0.0, 1.0])
def test_the_regret_among_equals_is_that_of_a_normal_maximum(correlation):
    covariance = correlation + (1 - correlation) * np.eye(300)
    draws = normal_draws(np.ones(300), covariance.__getitem__, np.random.default_rng(4))
    expected = norm.ppf(LEVEL ** (1 if correlation else 1 / 300))
    assert Regret.of(draws, draws < np.inf).bound == pytest.approx(expected, abs=0.15)


def test_the_efficient_strategies_are_those_that_win_at_some_willingness_to_pay():
    effect = np.random.default_rng(5).random(500).repeat(2)
    cost = effect**2 + np.random.default_rng(6).random(500).repeat(2)
    winners = np.unique((np.geomspace(1e-4, 1e4, 4000)[:, None] * effect - cost).argmax(axis=1))
    assert sorted(efficient(cost, effect)) == list(winners)


def test_a_schedule_gives_equal_features_to_equal_programmes_alone():
    members = np.array(np.meshgrid(range(40, 46), range(60, 70), range(1, 6))).reshape(3, -1).T
    features = Features(("a", "b", "c"), members.astype(float))
    assert Schedule("a", "b", "c", True) in features.schedules()
    x = features.with_schedule(Schedule("a", "b", "c", True, keeps_stop=False))(features.members)
    assert len(np.unique(x, axis=0)) == len({tuple(range(a, b + 1, c)) for a, b, c in members})
