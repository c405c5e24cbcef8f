"""The size of each round of runs, and what is known of their noise."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose

from locum.emulators.gp.quantity import fit_quantity
from locum.emulators.sampling import Sampling
from locum.problem.individuals import Individuals
from locum.problem.runs import DONE, STRATEGY_MARK, Runs
from locum.problem.space import build_space
from locum.workflows.psa import read_strategies
from locum.workflows.sample_emulation.sizing import next_round, noise_share, worth_repeating
from locum.workflows.scenarios.correction import CorrectionPrior, fit_correction, sites_of

WIDE = Individuals("n", 100, 10**8)


@pytest.mark.parametrize("need", [3e5, 2e6, 5e7, 9e8])
def test_rounds_reach_the_individuals_that_an_error_needs_in_few_runs(need):
    sizes = np.full(32, 1000.0)
    while (excess := np.sqrt(need / sizes.sum())) > 1:
        planned = next_round(WIDE, sizes, excess)
        sizes = np.append(sizes, np.full(planned.count, planned.size))
    assert sizes.sum() <= 1.25 * need and len(sizes) <= 32 + 75 * np.log10(need / 3200)


def test_a_round_keeps_to_the_range_the_budget_and_the_time_of_starting_a_run():
    sizes = np.full(100, 1000.0)
    capped = next_round(Individuals("n", 100, 1000), sizes, 5.0)
    assert (capped.count, capped.size, capped.is_last) == (100, 1000, False)
    poor = next_round(WIDE, sizes, 5.0, affordable=3.0)
    assert poor.count * poor.size == pytest.approx(2 * sizes.sum(), rel=0.03) and not poor.is_last
    assert next_round(WIDE, sizes, 1.5, least=30_000).size == 30_000
    assert next_round(WIDE, sizes, 5.0, most=10).size == 1000
    assert 1000 < next_round(WIDE, sizes, np.nan).size <= 40_000


def test_a_run_is_repeated_only_if_it_is_large_and_its_size_is_still_allowed():
    found = worth_repeating(Individuals("n", 10, 5000), np.array([20.0, 900, 6000]), 1000)
    assert found.tolist() == [False, True, False]


def test_noise_is_told_from_a_shape_that_the_runs_are_too_few_to_show():
    rng = np.random.default_rng(0)
    x, points, zeros = rng.random((60, 3)), rng.random((100, 3)), np.zeros(60)
    noisy = fit_quantity(x, x.sum(axis=1) + 0.3 * rng.standard_normal(60), 1.0, zeros, True)
    wavy = fit_quantity(x, np.sin(5 * x).prod(axis=1), 1.0, zeros, True)
    assert noise_share([noisy], points) > 0.9 and noise_share([wavy], points) < 0.5


def test_the_calls_of_a_point_are_joined_only_at_one_size():
    domain = replace(build_space({"a": {"low": 0, "high": 1}}).for_psa(), individuals=WIDE)
    names = ("a", "n", f"{STRATEGY_MARK}old", f"{STRATEGY_MARK}new")
    inputs = np.array([[0.5, n, arm, 1 - arm] for arm in (1, 0) for n in (100, 900)])
    outputs, four = np.arange(4.0)[:, None], np.ones(4, int)
    runs = Runs(np.arange(4), np.full(4, DONE), 7 * four, four, names, inputs, ("cost",), outputs)
    found = read_strategies(runs, domain, ("old", "new"), ("cost",), True)
    assert_allclose(np.column_stack([found.sizes, found.outputs]), [[100, 0, 2], [900, 1, 3]])


def test_a_scenario_inherits_the_covariance_of_a_base_case_with_runs_of_many_sizes():
    rng = np.random.default_rng(1)
    x, sizes, points = rng.random((40, 2)), np.tile([100.0, 2500.0], 20), rng.random((30, 2))
    y = x.sum(axis=1) + 3 * rng.standard_normal(40) / np.sqrt(sizes)
    base = fit_quantity(x, y, 1.0, np.zeros(40), True, Sampling(sizes, None, 500.0))
    sites = sites_of(base, points, points, points[:, :0], np.ones(2))
    same = fit_correction(CorrectionPrior(base, sites), sites.take(slice(0)), y[:0], 1.0, True)
    _, variance, loadings = same.predict(sites)
    expected = (base.unit * base.sd) ** 2 * base.group.covariance(points, points)
    assert_allclose(same.covariance(sites, loadings, sites, loadings), expected, atol=1e-10)
    assert_allclose(variance, np.diag(expected), atol=1e-10)
