"""With many targets the low-rank algebra must give what the full matrices give."""

import tracemalloc
from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from locum.designs.acquisition.expected_variance import field_rule, posterior_rule
from locum.designs.acquisition.lookahead import AcquisitionContext, Lookahead
from locum.designs.acquisition.variance import moments_rule
from locum.emulators.gp.fitting import fit_gp
from locum.inference.emulator_error import measure_emulator_error
from locum.inference.error_model import ErrorModel
from locum.inference.posterior import EmulatedPosterior
from locum.inference.target_emulator import Layout, TargetEmulator
from locum.problem.space import build_space
from locum.problem.target_rows import build_targets

DOMAIN = build_space({name: {"low": 0.5, "high": 1.5} for name in "ab"}).for_calibration(())
COUNT = 120
FORMS = {
    "normal": lambda k, y: {"value": y, "se": 0.05 * y},
    "unknown": lambda k, y: {"value": y * (1 + 0.05 * np.sin(k))},
    "counts": lambda k, y: {"events": round(500 * y), "exposure": 500, "dispersion": 300},
    "ranges": lambda k, y: (
        {"value": y, "se": 0.05 * y}
        if k % 5
        else {"low": 0.98 * y, "high": 1.02 * y, "likelihood": "range"}
    ),
}


def series(theta, count):
    t, (a, b) = np.linspace(0.1, 1, count // 2), theta.T[:, :, None]
    return np.hstack([2 + np.sin(3 * a * t + b), a * np.exp(-b * t) + 0.1 * np.cos(7 * b * t) + 1])


def posterior_of(form, count=COUNT, resolution=None):
    points = DOMAIN.prior.sample(14, np.random.default_rng(0))
    emulator = fit_gp(points, series(points, count), resolution=resolution)
    truth = series(np.ones((1, 2)), count)[0]
    rows = [{"name": f"y_{k}", **FORMS[form](k, y)} for k, y in enumerate(truth)]
    layout = Layout.of(np.zeros((count, 0)), np.arange(count))
    model = ErrorModel(build_targets(rows, ()))
    return EmulatedPosterior(DOMAIN.prior, model, TargetEmulator(emulator, layout, widening=4))


def near_truth(posterior, count):
    rng = np.random.default_rng(1)
    theta = 1 + 0.02 * rng.standard_normal((count, 2))
    return np.hstack([theta, rng.uniform(0.4, 0.6, (count, posterior.error_model.dimension))])


def dense(posterior):
    other = replace(posterior)
    vars(other).update(_basis=None, _is_by_groups=False, basis_at=lambda unknowns: None)
    return other


def test_a_thin_root_keeps_each_variance_and_the_correlations():
    emulator = posterior_of("normal").target_emulator
    assert sum(block.root.shape[1] for block in emulator.blocks) < COUNT / 2
    for block in emulator.blocks:
        group = emulator.emulator.groups[block.group]
        sd = np.sqrt(4 * np.diag(group.covariance))
        assert_allclose(block.variance, sd**2)
        gaps = (block.covariance - 4 * group.covariance) / np.outer(sd, sd)
        assert np.abs(gaps).max() < 0.11  # the shrinkage, with 14 runs, is 0.09


def test_normal_targets_match_the_closed_form():
    posterior = posterior_of("normal", resolution=np.full(COUNT, np.inf))
    theta, emulator = near_truth(posterior, 5), posterior.target_emulator
    mean, scale = emulator.predict(theta)
    targets = posterior.error_model.targets
    expected = [
        stats.multivariate_normal(centre, error + np.diag(targets.se**2)).logpdf(targets.value)
        for centre, error in zip(mean, emulator.covariance(theta, scale), strict=True)
    ]
    assert_allclose(posterior.density(theta)[1], expected, atol=1e-6)


@pytest.mark.parametrize("form", FORMS)
def test_the_density_and_its_slope_match_those_of_the_full_matrices(form):
    posterior = posterior_of(form)
    states = near_truth(posterior, 110)
    assert_allclose(posterior.density(states)[1], dense(posterior).density(states)[1], atol=1e-5)
    theta, unknowns = posterior.split(states[:5])
    given = theta, unknowns, *posterior.target_emulator.predict(theta)
    pairs = zip(posterior.condition(*given), dense(posterior).condition(*given), strict=True)
    for found, expected in pairs:
        assert_allclose(found, expected, atol=1e-6 * np.abs(expected).max())


def scores(rule, posterior, picks):
    states, emulator = near_truth(posterior, 6), posterior.target_emulator
    theta, candidates = states[:, :2], DOMAIN.prior.sample(9, np.random.default_rng(2))
    context = AcquisitionContext(DOMAIN, posterior, states, theta, theta[:0], theta[:0])
    criterion = rule(context, None)
    now = [
        Lookahead.of(emulator, block.group, criterion.references, candidates, np.ones(9))
        for block in emulator.blocks
    ]
    for pick, is_scored in picks:
        if is_scored:
            criterion.score(now)
        now = [each.after(pick) for each in now]
    return criterion.score(now)


@pytest.mark.parametrize("rule", [posterior_rule, field_rule, moments_rule])
def test_rules_score_as_they_do_afresh_with_the_full_matrices(rule):
    posterior = posterior_of("unknown")
    found = scores(rule, posterior, [(3, True), (5, True)])
    expected = scores(rule, dense(posterior), [(3, False), (5, False)])
    assert_allclose(found, expected, atol=1e-6 * expected.max())


def test_no_array_has_a_row_and_a_column_for_each_target():
    count = 3000
    tracemalloc.start()
    try:
        posterior = posterior_of("unknown", count)
        states = near_truth(posterior, 20)
        measure_emulator_error(posterior, states, np.random.default_rng(0))
        posterior.implausibility(states[:, :2], posterior.typical_unknowns(states))
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 8 * count**2 / 2
