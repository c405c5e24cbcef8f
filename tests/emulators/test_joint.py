"""The joint Gaussian process, against known means, finite differences and closed forms."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose

from locum.emulators.emulator import per_output
from locum.emulators.gp.joint import fit_joint, load_joint
from locum.emulators.gp.output_covariance import series_shapes
from locum.emulators.gp.sheared import ShearedKernel, Spectrum, loss_and_gradient

AGES = np.arange(1, 7)
FRESH = np.random.default_rng(9).uniform(0.6, 1.4, (200, 2))


def rates(points):
    return 0.002 * points[:, :1] * AGES ** points[:, 1:]


@pytest.fixture(scope="module")
def fitted():
    """Half the runs have 100 individuals, and most of their first outputs are zeros."""
    rng = np.random.default_rng(0)
    points, sizes = rng.uniform(0.5, 1.5, (80, 2)), np.repeat([100, 20_000], 40)
    outputs = rng.binomial(sizes[:, None], rates(points)) / sizes[:, None]
    assert (outputs[:40, 0] == 0).mean() > 0.5
    outputs = np.column_stack([outputs, np.full(80, 3.0)])
    return fit_joint(
        points, outputs, sizes / 20_000, np.full(7, 5e-4), np.zeros(80), [AGES - 1], rng
    )


def test_the_mean_is_unbiased_and_within_its_error_bars(fitted):
    latent, truth = fitted.predict(FRESH), fitted.transform.take(AGES - 1)(rates(FRESH))
    error = latent.mean[:, :6] - truth
    assert abs(error.mean()) < 0.04  # three standard errors of the level, from 29,000 events
    squared_z = error**2 / per_output(fitted.groups, latent.scale, 7)[:, :6]
    assert 0.2 < squared_z.mean() < 2.5
    assert_allclose(latent.mean[:, 6], 3.0)


def test_the_noise_is_that_of_a_run_of_the_reference_size(fitted):
    centre = np.ones((1, 2))
    latent_sd = np.sqrt(per_output(fitted.groups, fitted.noise(centre), 7))
    sd = fitted.transform.scatter(fitted.predict(centre).mean, latent_sd)
    assert_allclose(sd[:, :6], np.sqrt(rates(centre) / 20_000), rtol=0.3)


def test_left_out_runs_scatter_as_is_claimed(fitted):
    held = fitted.held_out
    variance = per_output(fitted.groups, held.scale, 7)[40:, :6]
    assert 0.6 < ((held.observed - held.predicted)[40:, :6] ** 2 / variance).mean() < 1.5


def test_the_covariance_holds_the_variance_and_is_positive(fitted):
    scale = fitted.predict(FRESH[:30]).scale
    for group in range(len(fitted.groups)):
        covariance = fitted.covariance(group, FRESH[:30], FRESH[:30])
        assert_allclose(np.diag(covariance), scale[:, group], rtol=1e-4)
        assert np.linalg.eigvalsh(covariance)[0] > -1e-6 * covariance.max()


def test_the_gradient_is_that_of_the_mean(fitted):
    steps = [fitted.mean(FRESH[:5] + h) - fitted.mean(FRESH[:5] - h) for h in 1e-5 * np.eye(2)]
    assert_allclose(fitted.gradient(FRESH[:5]), np.stack(steps, axis=2) / 2e-5, atol=1e-4)


def test_pooling_keeps_the_mean_and_the_total_error(fitted):
    pooled = fitted.pooled(FRESH, np.ones(7))
    assert len(pooled.groups) == 1 < len(fitted.groups)
    assert_allclose(pooled.mean(FRESH), fitted.mean(FRESH))
    totals = [per_output(e.groups, e.predict(FRESH).scale, 7).sum(axis=1) for e in (pooled, fitted)]
    assert_allclose(*totals, rtol=0.05)


def test_it_predicts_the_same_once_saved(fitted):
    loaded = load_joint(fitted.arrays())
    assert_allclose(loaded.predict(FRESH).scale, fitted.predict(FRESH).scale)
    assert_allclose(loaded.mean(FRESH), fitted.mean(FRESH))
    assert_allclose(loaded.noise(FRESH), fitted.noise(FRESH))


def test_the_losss_gradient_matches_finite_differences():
    rng = np.random.default_rng(1)
    points, weight, remoteness = rng.uniform(1, 2, (25, 2)), rng.uniform(1, 5, 25), rng.random(25)
    centred = np.sin(3 * points @ rng.random((2, 3))) + 0.1 * rng.standard_normal((25, 3))
    start = ShearedKernel.first_guess(points)
    values = np.append(start.hyper.values, np.eye(2)) + 0.2 * rng.standard_normal(11)
    values[5:7] = -5

    def at(values):
        kernel = ShearedKernel(replace(start.hyper, values=values[:7]), values[7:].reshape(2, 2))
        return loss_and_gradient(kernel, points, centred, weight, remoteness)

    differences = [(at(values + h)[0] - at(values - h)[0]) / 2e-6 for h in 1e-6 * np.eye(11)]
    assert_allclose(at(values)[1], differences, rtol=1e-3, atol=1e-5)


def test_only_a_smooth_series_is_differenced():
    rng = np.random.default_rng(2)
    points = rng.random((60, 8))
    smooth = points[:, :2] @ [np.ones(8), np.arange(8)]
    outputs = np.hstack([smooth, points]) + 0.01 * rng.standard_normal((60, 16))
    spectrum = Spectrum.of(ShearedKernel.first_guess(points), points, np.ones(60), np.zeros(60))
    rows = spectrum.rotated(outputs - outputs.mean(axis=0))
    shapes = series_shapes(spectrum.values, rows, [np.arange(8), np.arange(8, 16)])
    assert_allclose(np.linalg.inv(shapes)[:3, 0], [1, -2, 1])
    assert_allclose(shapes[8:, 8:], np.eye(8))
