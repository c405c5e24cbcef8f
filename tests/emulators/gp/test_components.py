import numpy as np
from numpy.testing import assert_allclose

from locum.emulators.emulator import per_output
from locum.emulators.families import FAMILIES
from locum.emulators.gp.components import fit_components
from locum.emulators.gp.fitting import fit_gp
from locum.emulators.sampling import Sampling

AGES, NOISE = np.linspace(-1, 1, 30), 0.3


def mean(x):
    """Thirty outputs that vary in two ways, then one without a target, then a constant."""
    curves = 3 * np.sin(2 * x[:, :1]) + x[:, 1:2] * AGES - 2
    return np.column_stack([curves, x[:, 2] - 1, np.full(len(x), -4.0)])


def fitted():
    rng = np.random.default_rng(0)
    x, sd = rng.random((120, 5)), np.append(np.full(30, NOISE), [np.nan, 1])
    y = mean(x) + np.append(np.full(31, NOISE), 0) * rng.standard_normal((120, 32))
    return x, y, fit_components(x, y, y.mean(axis=0), sd, np.full(32, 0.1), np.zeros(120))


def test_components_halve_the_error_of_fitting_each_output_and_stay_honest():
    (x, y, emulator), new = fitted(), np.random.default_rng(1).random((300, 5))
    latent, truth = emulator.predict(new), mean(new)
    errors = (latent.mean - truth)[:, :30]
    plain = (fit_gp(x, y).predict(new).mean - truth)[:, :30]
    assert errors.std(axis=0).mean() < 0.6 * plain.std(axis=0).mean()
    sd = np.sqrt(per_output(emulator.groups, latent.scale, 32))
    assert 0.85 < (np.abs(errors) < 2 * sd[:, :30]).mean() < 1
    assert_allclose(
        np.sqrt(per_output(emulator.groups, emulator.noise(new), 32))[:, :31], NOISE, 0.3
    )
    assert_allclose(latent.mean[:, 30:], truth[:, 30:], atol=0.3)


def test_gradients_and_saving():
    _, _, emulator = fitted()
    point, steps = np.full((1, 5), 0.4), 1e-5 * np.eye(5)
    slopes = (emulator.predict(point + steps).mean - emulator.predict(point - steps).mean) / 2e-5
    assert_allclose(emulator.gradient(point)[0], slopes.T, atol=1e-5)
    again = FAMILIES["gp"].load(emulator.arrays())
    assert_allclose(again.predict(point).mean, emulator.predict(point).mean)
    assert_allclose(again.groups[0].covariance, emulator.groups[0].covariance)


def test_a_faint_signal_is_not_fitted_as_flat_with_the_components_that_are_noise():
    kept = []
    for seed in range(5):
        rng = np.random.default_rng(seed)
        x, axes = rng.random((200, 3)), np.linalg.qr(rng.normal(size=(12, 12)))[0]
        signal = np.outer(20 * x[:, 0], axes[0]) + np.outer(np.sin(2 * np.pi * x[:, 1]), axes[1])
        y, sd = signal + rng.normal(size=signal.shape) - 30, np.ones(12)
        fit = fit_components(x, y, y.mean(axis=0), sd, sd / 10, np.zeros(200), Sampling())
        peak, trough = fit.predict(np.array([[0.5, 0.25, 0.5], [0.5, 0.75, 0.5]])).mean @ axes[1]
        kept.append((peak - trough) / 2)
    assert np.median(kept) > 0.6
