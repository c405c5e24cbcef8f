import json

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import stats

from locum.problem.errors import InputError
from locum.problem.space import build_space

ORACLES = [
    ("uniform", {"low": -1, "high": 3}, stats.uniform(-1, 4)),
    ("uniform", {"start": -4}, stats.uniform(-6, 4)),
    ("loguniform", {"low": 1e-6, "high": 2}, stats.loguniform(1e-6, 2)),
    ("normal", {"mean": 2, "sd": 3}, stats.norm(2, 3)),
    ("lognormal", {"meanlog": 1, "sdlog": 0.4}, stats.lognorm(0.4, scale=np.e)),
    ("beta", {"shape1": 0.7, "shape2": 5}, stats.beta(0.7, 5)),
    ("gamma", {"shape": 3, "rate": 2}, stats.gamma(3, scale=0.5)),
    ("gamma", {"shape": 3, "scale": 2}, stats.gamma(3, scale=2)),
    ("truncnormal", {"mean": 1, "sd": 2, "low": 0, "high": 5}, stats.truncnorm(-0.5, 2, 1, 2)),
    ("truncnormal", {"mean": 0, "sd": 1, "low": 12}, stats.truncnorm(12, np.inf)),
    ("truncnormal", {"mean": 0, "sd": 1, "high": -9}, stats.truncnorm(-np.inf, -9)),
    ("triangular", {"low": 1, "mode": 2, "high": 5}, stats.triang(0.25, 1, 4)),
    ("triangular", {"low": 1, "mode": 1, "high": 5}, stats.triang(0, 1, 4)),
    ("triangular", {"low": 1, "mode": 5, "high": 5}, stats.triang(1, 1, 4)),
]
UNIT = np.linspace(0.013, 0.987, 21)[:, None]
COVARIANCE = [[4.0, -1.5], [-1.5, 1.0]]


def prior_of(family, **keys):
    return build_space({"p": {"distribution": family, **keys}}).for_calibration().prior


def slopes(prior, theta):
    steps = 1e-6 * abs(theta)
    return np.column_stack(
        [
            (prior.log_density(theta + steps * axis) - prior.log_density(theta - steps * axis))
            / (2 * steps @ axis)
            for axis in np.eye(theta.shape[1])
        ]
    )


@pytest.mark.parametrize(("family", "keys", "oracle"), ORACLES)
def test_a_distribution_agrees_with_scipy(family, keys, oracle):
    prior = prior_of(family, **keys)
    theta = prior.from_unit(UNIT)
    assert_allclose(theta, oracle.ppf(UNIT), rtol=1e-8, atol=1e-12)
    assert_allclose(prior.to_unit(theta), UNIT, rtol=1e-8)
    assert_allclose(prior.log_density(theta), oracle.logpdf(theta[:, 0]), atol=1e-9)
    assert_allclose(prior.gradient(theta + 1e-7), slopes(prior, theta + 1e-7), rtol=1e-4, atol=1e-2)
    assert_allclose([prior.low[0], prior.high[0]], oracle.support())
    assert_allclose(prior.parameters[0].means["p"], oracle.mean(), rtol=1e-8)
    assert np.isfinite(prior.from_unit(np.array([[0.0], [1.0]]))).all()
    outside = np.array([prior.low - 1, prior.high + 1, [np.nan]])
    assert (prior.log_density(outside) == -np.inf).all()


def test_stacked_families_keep_each_parameter_in_its_column():
    entries = {f"p{i}": {"distribution": f, **keys} for i, (f, keys, _) in enumerate(ORACLES)}
    prior = build_space(entries).for_calibration().prior
    theta = prior.sample(20, np.random.default_rng(0))
    expected = sum(oracle.logpdf(x) for x, (*_, oracle) in zip(theta.T, ORACLES, strict=True))
    assert_allclose(prior.log_density(theta), expected)


@pytest.mark.parametrize("family", ["normal", "lognormal", "beta", "gamma"])
def test_mean_and_sd_are_those_of_the_quantity(family):
    theta = prior_of(family, mean=0.2, sd=0.05).from_unit((np.arange(20000)[:, None] + 0.5) / 20000)
    assert_allclose([theta.mean(), theta.std()], [0.2, 0.05], rtol=1e-3)


@settings(derandomize=True, deadline=None, max_examples=150)
@given(
    family=st.sampled_from(["normal", "lognormal", "beta", "gamma"]),
    high=st.floats(-6, -0.001).map(lambda power: 10**power),
    ratio=st.floats(0.001, 0.99),
)
def test_low_and_high_are_the_central_interval(family, high, ratio):
    prior = prior_of(family, low=ratio * high, high=high)
    assert_allclose(prior.from_unit(np.array([[0.025], [0.975]]))[:, 0], [ratio * high, high], 1e-5)


def test_a_dirichlet_frees_all_shares_but_the_last():
    prior = prior_of("dirichlet", alpha={"a": 2, "b": 0.8, "c": 5, "d": 3})
    oracle = stats.dirichlet([2, 0.8, 5, 3])
    theta = prior.sample(20000, np.random.default_rng(0))
    shares = np.array(list(prior.columns(theta).values()))
    assert prior.names == ("a", "b", "c")
    assert_allclose(np.cov(shares), oracle.cov(), atol=6e-4)
    assert_allclose(prior.log_density(theta[:50]), oracle.logpdf(shares[:, :50]))
    assert_allclose(prior.gradient(theta[:50]), slopes(prior, theta[:50]), rtol=1e-4)
    assert_allclose(prior.from_unit(prior.to_unit(theta[:50])), theta[:50])
    assert prior.log_density(np.array([[0.5, 0.4, 0.3]])) == -np.inf


def test_a_multivariate_normal_agrees_with_scipy():
    prior = prior_of("mvnormal", mean={"a": 1, "b": -2}, covariance=COVARIANCE)
    theta = prior.sample(20000, np.random.default_rng(0))
    assert_allclose(np.cov(theta.T), COVARIANCE, rtol=0.04)
    oracle = stats.multivariate_normal([1, -2], COVARIANCE)
    assert_allclose(prior.log_density(theta), oracle.logpdf(theta))
    assert_allclose(prior.gradient(theta[:50]), slopes(prior, theta[:50]), atol=1e-5)
    assert_allclose(prior.from_unit(prior.to_unit(theta[:50])), theta[:50])


def test_draws_are_held_or_sampled_whole_but_never_calibrated():
    draws = {"distribution": "draws", "table": pd.DataFrame({"a": [3, 1, 2], "b": [30, 10, 20]})}
    with pytest.raises(InputError, match="calibrate = false"):
        build_space({"earlier": draws}).for_calibration()
    space = build_space({"earlier": draws | {"calibrate": False}})
    assert space.for_calibration().held == {"a": 2, "b": 20}
    rows = space.for_emulation().prior.sample(50, np.random.default_rng(0))
    assert set(map(tuple, rows)) == {(1, 10), (2, 20), (3, 30)}


def test_each_job_varies_its_own_inputs():
    parameters = {
        "rate": {"low": 0, "high": 1},
        "cost": {"distribution": "normal", "mean": 100, "sd": 10, "calibrate": False},
        "discount": {"distribution": "fixed", "value": 0.03},
    }
    space = build_space(parameters, {"day": {"low": 1, "high": 4, "default": 2, "integer": True}})
    assert space.for_calibration().held == {"cost": 100, "discount": 0.03, "day": 2}
    assert space.for_calibration(["day"]).names == ("rate", "day")
    corners = space.for_emulation().from_unit(np.array([[0.0] * 3, [1.0] * 3]))
    assert_allclose(corners.T, [[0, 1], stats.norm(100, 10).ppf([0.001, 0.999]), [1, 4]])
    assert set(space.for_emulation().inputs(corners)) == set(space.input_names)


def test_identity_follows_the_distribution_and_not_its_spelling():
    def identity(**keys):
        space = build_space({"p": {"distribution": "gamma", **keys}})
        return json.dumps(space.identity(), allow_nan=False)

    assert identity(shape=4, rate=2) == identity(mean=2, sd=1) != identity(mean=2, sd=1.001)


@pytest.mark.parametrize(
    ("family", "keys", "message"),
    [
        ("uniform", {"low": 2, "high": 1}, r"low \(2\).*high \(1\)"),
        ("uniform", {"low": 0, "high": 1, "start": 2}, r"start \(2\).* 0 .* 1"),
        ("uniform", {"start": 0}, "start.*low.*high"),
        ("gama", {}, '"gamma"'),
        ("normal", {"mean": 0, "sd": 1, "low": 0}, "truncnormal"),
        ("normal", {"mean": 0, "sd": 0}, "sd.* 0"),
        ("beta", {"mean": 0.5, "sd": 0.6}, "sd.* 0.5, .*0.6"),
        ("beta", {"low": 10, "high": 40}, "low.* 10"),
        ("loguniform", {"low": 0, "high": 1}, "low.* 0"),
        ("dirichlet", {"alpha": {"a": 1, "b": 0}}, "alpha.b"),
        ("mvnormal", {"mean": {"a": 0, "b": 0}, "covariance": [[1, 2], [2, 1]]}, "definite"),
        ("mvnormal", {"mean": {"a": 0, "b": 0}, "covariance": [[1], [0, 1]]}, "2 rows of 2"),
    ],
)
def test_a_bad_parameter_is_explained(family, keys, message):
    with pytest.raises(InputError, match=f"parameters.p: .*{message}"):
        prior_of(family, **keys)


@pytest.mark.parametrize(("mean", "rate"), [(2, 2), (8, 0.5)])
def test_the_mean_settles_whether_beta_is_a_rate_or_a_scale(mean, rate):
    keys = {"distribution": "gamma", "alpha": 4, "beta": 2, "mean": mean}
    (parameter,) = build_space({"a": keys}).parameters
    assert (parameter.distribution.shape, parameter.distribution.rate) == (4, rate)


def test_a_shape_that_is_no_number_is_named():
    with pytest.raises(InputError, match="alpha"):
        build_space({"a": {"distribution": "gamma", "alpha": "x", "beta": 2}})
