"""Runs of different sizes, against dense algebra on every single run."""

import numpy as np
from numpy.testing import assert_allclose

from locum.emulators.emulator import per_output
from locum.emulators.gp.fitting import fit_gp
from locum.emulators.sampling import Sampling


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
