"""Overdispersed counts, ranges and correlated targets, against SciPy's densities."""

from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from scipy.special import logsumexp

from locum.emulators.transforms import LOG, NONE
from locum.inference.error_model import ErrorModel
from locum.inference.ranges import log_probability
from locum.problem.space import build_space
from locum.problem.target_rows import build_targets
from locum.workflows.calibrate.likelihood_checks import rules_out_ranges
from locum.workflows.verify.posterior import StoredPosterior

PRIORS = {"a": {"low": 0, "high": 1}}
NONE_UNKNOWN = np.zeros((1, 0))
EVENTS, SIZE = np.array([0, 3, 41, 200]), 200


def counts(kind, dispersion):
    size = {"exposure" if kind == "negative-binomial" else "n": SIZE}
    rows = {"name": "y", "events": EVENTS, **size, "likelihood": kind, "scale": 2.0}
    return build_targets(rows | {"dispersion": dispersion})


def law(kind, m, k):
    if kind == "negative-binomial":
        return stats.nbinom(k, k / (k + m * SIZE))
    return stats.betabinom(SIZE, m * k, (1 - m) * k)


@pytest.mark.parametrize("kind", ["negative-binomial", "beta-binomial"])
@pytest.mark.parametrize("dispersion", [0.3, 12.0, 1e5, np.nan])
def test_counts_have_scipys_density_and_its_slope(kind, dispersion):
    model, rng = ErrorModel(counts(kind, dispersion)), np.random.default_rng(0)
    outputs, unknowns = rng.uniform(0.01, 0.49, (9, 4)), rng.random((9, model.dimension))
    k = model.describe(unknowns)["dispersion of y"][:, None] if model.dimension else dispersion
    expected = law(kind, 2 * outputs, k).logpmf(EVENTS).sum(axis=1)
    assert_allclose(model.log_likelihood(outputs, unknowns), expected, rtol=1e-8)
    above, below = (law(kind, 2 * (outputs + h), k).logpmf(EVENTS) for h in (1e-5, -1e-5))
    assert_allclose(model.score(outputs, unknowns), (above - below) / 2e-5, rtol=1e-3, atol=1e-3)
    assert np.isfinite(model.log_likelihood(np.tile([-1.0, 0, 9, 0.5], (9, 1)), unknowns)).all()


@pytest.mark.parametrize("kind", ["negative-binomial", "beta-binomial"])
def test_a_residual_is_measured_from_the_best_fit(kind):
    m = np.linspace(1e-7, 1 - 1e-7, 4001)[:, None]
    logs = law(kind, m, 4.0).logpmf(EVENTS)
    found = counts(kind, 4.0).residuals(np.tile(m / 2, 4))
    assert_allclose(found**2, 2 * (logs.max(axis=0) - logs), atol=1e-3)
    assert (np.diff(found, axis=0) >= 0).all()


def with_runs(posterior, *outputs):
    """The runs that the emulator was fitted to, on its latent scale."""
    held_out = SimpleNamespace(observed=np.array(outputs, float))
    object.__setattr__(posterior.target_emulator.emulator, "held_out", held_out)
    return posterior


@pytest.mark.parametrize(("kind", "sd"), [(NONE, 0.01), (LOG, 0.1)])
def test_a_count_far_below_its_mean_is_integrated_over_emulator_error(known_posterior, kind, sd):
    """Its variance at the target is hundreds of times less than at the model's output."""
    link = np.log if kind == LOG else np.array
    row = {"name": "y0", "events": 5, "exposure": SIZE, "dispersion": 1.0}
    posterior = known_posterior(PRIORS, [row], link, {(0,): [[sd**2]]}, kinds=kind)
    theta, (nodes, weights) = (
        np.array([[0.1], [0.3], [0.9]]),
        np.polynomial.hermite_e.hermegauss(21),
    )
    latent = link(theta) + sd * nodes
    logs = law("negative-binomial", np.exp(latent) if kind == LOG else latent, 1.0).logpmf(5)
    expected = logsumexp(logs, b=weights / weights.sum(), axis=1)
    assert_allclose(posterior.log_likelihood(theta, theta[:, :0]), expected, atol=0.02)


@pytest.mark.parametrize("groups", [{(0, 1): [[4, 1], [1, 2]]}, {(0,): [[4]], (1,): [[1]]}])
def test_correlated_targets_match_the_closed_form(known_posterior, groups):
    rows = [{"name": "y0", "value": 1, "se": 2}, {"name": "y1", "value": 4, "se": 3}]
    posterior = known_posterior(PRIORS, rows, lambda p: p * [5, -3], groups)
    targets = posterior.error_model.targets.with_correlation(np.array([[1, 0.9], [0.9, 1]]))
    posterior, theta = replace(posterior, error_model=ErrorModel(targets)), np.array([[0], [0.6]])
    own, error = np.array([[4, 5.4], [5.4, 9]]), groups.get((0, 1), np.diag([4, 2]))
    expected = stats.multivariate_normal([1, 4], own + error).logpdf(theta * [5, -3])
    assert_allclose(posterior.log_likelihood(theta, theta[:, :0]), expected)
    outputs = np.array([2.0, 1.0])
    assert_allclose(targets.score(outputs), np.linalg.solve(own, [-1, 3]))
    assert_allclose(targets.residuals(outputs), [0.5, -1])
    assert targets.take(np.array([1])).correlation is None


@pytest.mark.parametrize("ends", [(-1, 2), (3, 3.01), (-np.inf, -30), (25, np.inf), (-9, np.inf)])
def test_one_range_has_the_probability_of_its_interval(ends):
    found, slope = log_probability(np.array([[0.5]]), np.array([[[4.0]]]), *np.array(ends)[:, None])
    low, high = (np.array(ends) - 0.5) / 2
    mass = (
        stats.norm.sf(low) - stats.norm.sf(high)
        if low > 0
        else np.diff(stats.norm.cdf([low, high]))
    )
    assert_allclose(found, np.log(mass), atol=1e-9)
    assert_allclose(slope, stats.truncnorm(low, high).mean() / 2, atol=1e-9)


def test_ranges_beside_a_normal_target_match_brute_force(known_posterior):
    error = 0.04 * np.array([[1, 0.7, 0.5], [0.7, 1, 0.6], [0.5, 0.6, 1]])
    rows = [
        {"name": "y0", "likelihood": "range", "low": 0.4, "high": 0.7},
        {"name": "y1", "value": 0.8, "se": 0.15},
        {"name": "y2", "likelihood": "range", "high": 0.6},
    ]
    posterior = known_posterior(PRIORS, rows, lambda p: p * [1, 1, 1], {(0, 1, 2): error})
    posterior, theta = with_runs(posterior, [0, 0, 0], [1, 1, 1]), np.array([[0.2], [0.5], [0.8]])
    z = theta[:, None] + np.random.default_rng(0).multivariate_normal([0] * 3, error, 200_000)
    inside = (z[..., 0] > 0.4) & (z[..., 0] < 0.7) & (z[..., 2] < 0.6)
    expected = np.log((inside * stats.norm.pdf(z[..., 1], 0.8, 0.15)).mean(axis=1))
    terms = posterior.density_terms(theta)[1]
    assert_allclose(terms[:, 0], expected, atol=0.03)
    assert_allclose(posterior.tempered_log_likelihood(terms, 1.0), terms[:, 0])
    assert_allclose(posterior.tempered_log_likelihood(terms, 0.0), 0)


@pytest.mark.parametrize(("least", "probability"), [(0, 1), (-1, 0.5)])
def test_a_plateau_at_the_end_of_a_range_is_inside_it(known_posterior, least, probability):
    row = {"name": "y0", "likelihood": "range", "low": 0, "high": 5}
    posterior = known_posterior(PRIORS, [row], lambda p: 0 * p, {(0,): [[0.01]]})
    found = with_runs(posterior, [least], [9]).log_likelihood(np.array([[0.5]]), NONE_UNKNOWN)
    assert_allclose(np.exp(found), probability)


@pytest.mark.parametrize(
    ("low", "sd", "is_out"), [(0.9, 0.01, False), (2, 1, False), (2, 0.01, True)]
)
def test_ranges_are_given_up_only_when_the_emulator_is_sure(known_posterior, low, sd, is_out):
    row = {"name": "y0", "likelihood": "range", "low": low}
    posterior = with_runs(known_posterior(PRIORS, [row], np.array, {(0,): [[sd**2]]}), [0], [1])
    assert rules_out_ranges(posterior, np.linspace(0, 1, 50)[:, None]) == is_out


def test_verify_finds_the_whole_shift_that_a_bias_gives_a_range(monkeypatch):
    """The model is θ + 0.1 and the emulator θ, so the uniform posterior is 0.1 too high."""
    draws = np.linspace(0, 1, 2000)[:, None]
    targets = build_targets([{"name": "y", "likelihood": "range", "low": 0, "high": 1}])
    domain = build_space({"a": {"low": -1, "high": 2}}).for_calibration(())
    stored = StoredPosterior(domain, ErrorModel(targets), draws, 0 * draws[:, 0], draws[:, :0])
    monkeypatch.setattr(StoredPosterior, "_predictions", (draws, 0 * draws, 0 * draws + 0.1))
    rows = np.arange(0, 2000, 100)
    change = stored._residuals(rows, draws[rows] + 0.1, None)[0]
    assert_allclose(change.value[:, 0], [-0.1 * np.sqrt(12), 0], atol=0.01)


def test_ranges_stay_finite_however_sure_or_unsure_the_emulator_is():
    rng = np.random.default_rng(0)
    mean = rng.standard_normal((500, 3)) * 10.0 ** rng.uniform(-3, 8, (500, 1))
    covariance = np.ones((3, 3)) * 10.0 ** rng.uniform(-30, 12, (500, 1, 1))  # one output, thrice
    found = log_probability(mean, covariance, np.array([0, -np.inf, 1]), np.array([2, 3, np.inf]))
    assert np.isfinite(found[0]).all() and (found[0] <= 0).all() and np.isfinite(found[1]).all()
