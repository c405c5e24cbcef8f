"""The cut sampler on likelihoods that are known exactly, and the bound on an error's effect."""

from types import SimpleNamespace

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from locum.inference import cut
from locum.inference.bijectors import best_bijector
from locum.inference.cut_error import REWEIGHTED_MEMBERS, changes_given_phi
from locum.inference.sampling import sample
from locum.problem.errors import InputError
from locum.problem.space import build_space

STANDARD = {"distribution": "normal", "mean": 0, "sd": 1}


def prior_of(theta, phi, constraints=()):
    parameters = {**theta, "phi": {**phi, "propagate": True}}
    return build_space(parameters, {}, constraints).for_calibration().prior


def drawn(prior, log_likelihood):
    """The columns of a converged sample. The likelihood takes a column for each parameter."""
    posterior = SimpleNamespace(
        prior=prior,
        bounds=(prior.low, prior.high),
        error_model=SimpleNamespace(dimension=0),
        density_terms=lambda x: (prior.log_density(x), log_likelihood(*x.T)[:, None]),
        tempered_log_likelihood=lambda terms, beta: beta * terms[:, 0],
    )
    found = sample(posterior, np.random.default_rng(1))
    assert found.converged, found.diagnostics
    return found.states.T


def test_phi_keeps_its_distribution_however_much_the_targets_dislike_it():
    a, phi = drawn(
        prior_of({"a": STANDARD}, STANDARD),
        lambda a, phi: -((a + phi - 1) ** 2) / 0.5 - 500 * (phi - 2) ** 2,
    )
    assert stats.kstest(phi, "norm").statistic < 0.01
    assert stats.kstest((a - 0.8 * (1 - phi)) / np.sqrt(0.2), "norm").statistic < 0.03


def test_two_modes_have_the_weights_that_each_phi_gives_them():
    a, phi = drawn(
        prior_of({"a": {**STANDARD, "mean": 0.5}}, {"low": 0.25, "high": 4}),
        lambda a, phi: -(((a**2 - phi) / 0.05) ** 2) / 2,
    )
    for part in (phi < 1.5, phi > 2.5):  # the prior's odds of +√φ against −√φ are exp(√φ)
        expected = np.mean(1 / (1 + np.exp(-np.sqrt(phi[part]))))
        assert (a[part] > 0).mean() == pytest.approx(expected, abs=0.04)


def test_a_thin_ridge_that_turns_with_phi_is_filled():
    a, b, phi = drawn(
        prior_of({"a": STANDARD, "b": STANDARD}, STANDARD),
        lambda a, b, phi: -(((a * np.cos(phi) + b * np.sin(phi) - 1) / 0.005) ** 2) / 2,
    )
    across, along = a * np.cos(phi) + b * np.sin(phi), b * np.cos(phi) - a * np.sin(phi)
    assert stats.kstest((across - 1) / 0.005, "norm").statistic < 0.04
    assert stats.kstest(along, "norm").statistic < 0.04


def test_several_parameters_follow_phi_closely_along_a_curve():
    def gaps(*columns):
        *theta, phi = columns
        return np.array([(x - np.sin(phi * k / 2)) / 0.003 for k, x in enumerate(theta)])

    prior = prior_of(dict.fromkeys("abcd", STANDARD), STANDARD)
    z = gaps(*drawn(prior, lambda *columns: -(gaps(*columns) ** 2).sum(axis=0) / 2))
    assert_allclose(z.mean(axis=1), 0, atol=0.07)
    assert_allclose(z.std(axis=1), 1, atol=0.06)


def test_a_constraint_cuts_theta_and_leaves_phi_alone():
    unit = {"low": 0, "high": 1}
    a, phi = drawn(prior_of({"a": unit}, unit, ["a < phi"]), lambda a, phi: 0 * a)
    assert stats.kstest(phi, "uniform").statistic < 0.01  # jointly, its density would be 2φ
    assert stats.kstest(a / phi, "uniform").statistic < 0.03


def test_constraints_that_rule_out_most_of_phi_are_refused():
    prior = prior_of({"a": {"low": 0.8, "high": 1}}, {"low": 0, "high": 1}, ["a < phi"])
    with pytest.raises(InputError, match="phi"):
        cut.prior_groups(prior, 200, 8, np.random.default_rng(0))


def test_groups_that_stay_apart_have_not_converged():
    rng, prior = np.random.default_rng(0), prior_of({"a": STANDARD}, STANDARD)
    first, second = rng.standard_normal((2, 1000, 8, 2))
    assert cut.compare_passes(prior, first, second)[1] == pytest.approx(1, abs=0.02)
    first += rng.standard_normal((1000, 1, 1))  # right on average, but wrong at each φ
    assert cut.compare_passes(prior, first, second)[1] == pytest.approx(np.sqrt(1.5), abs=0.04)


def test_an_error_moves_theta_only_through_what_it_changes_given_phi():
    rng, prior = np.random.default_rng(0), prior_of({"a": STANDARD}, STANDARD)
    phi = rng.standard_normal(2000).repeat(REWEIGHTED_MEMBERS)
    z = rng.standard_normal(len(phi))
    log_weights = np.array([5 * phi, 0.3 * z, -(z**2) / 2])
    shift, stretch = changes_given_phi(prior, np.column_stack([phi + z / 100, phi]), log_weights)
    assert_allclose(shift, [[0, 0], [0.3, 0], [0, 0]], atol=0.02)
    assert_allclose(stretch, [[0, 0], [0, 0], [-np.log(2) / 2, 0]], atol=0.03)


@pytest.mark.filterwarnings("error")
def test_a_constant_column_of_propagated_draws_is_not_stretched():
    points = np.column_stack([np.random.default_rng(0).random(100), np.ones(100)])
    bijector = best_bijector(points, np.array([0.0, 1.0]), np.ones(2))
    assert np.isfinite(bijector.with_jacobian(points)).all()
