"""The test of a model's sizes, the time of a run and the advice on size, all on arrays."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import stats

from locum.problem.individuals import Individuals
from locum.problem.runs import DONE, Runs
from locum.workflows import size_effects as effects
from locum.workflows.options import Options
from locum.workflows.run_cost import run_cost
from locum.workflows.size_advice import MARGIN, size_advice, size_multiple

SIZES = Individuals("n", 1000, 10**6)
RISKS = np.geomspace(0.01, 0.5, 10)


def verdict(model, repeat):
    """`model` takes a size and a generator."""
    for few, many in effects.STAGES:
        sizes = np.array([19_000] * 4 + [361_000] * 3)[:many]
        small, large = (
            np.array([model(n, np.random.default_rng([repeat, k])) for k, n in enumerate(each)])
            for each in ([1000] * few, sizes)
        )
        found = effects.size_effect(small, large, 1000, sizes).verdict
        if found != effects.UNFINISHED:
            return found
    raise AssertionError("the last stage must give a verdict")


@pytest.mark.parametrize(
    "model",
    [
        lambda n, rng: rng.binomial(n, RISKS) / n,
        lambda n, rng: 1e5 * rng.binomial(n, RISKS / 500) / n,
        lambda n, rng: rng.normal(np.zeros(10), n**-0.5),
    ],
    ids=["rates", "rare rates", "differences of zero"],
)
def test_a_good_model_is_seldom_accused(model):
    assert sum(verdict(model, repeat) in effects.FAULTS for repeat in range(100)) <= 1


@pytest.mark.parametrize(
    ("model", "fault"),
    [
        (lambda n, rng: rng.binomial(5000, RISKS) / 5000, effects.IGNORED),
        (lambda n, rng: np.append(rng.binomial(n, RISKS) / n, rng.poisson(n / 20)), effects.TOTALS),
        (lambda n, rng: rng.normal(RISKS + 200 / n, n**-0.5), effects.DEPENDS),
        (lambda n, rng: np.roll(rng.normal(np.zeros(11), 1), int(n > 1000)), effects.NOISY),
        (lambda n, rng: rng.poisson(n * np.full(10, 2e-4)), effects.TOO_SMALL),
    ],
)
def test_each_fault_is_named(model, fault):
    assert sum(verdict(model, repeat) == fault for repeat in range(20)) >= 16


def test_the_contrast_is_a_weighted_regression_on_the_group():
    rng, sizes = np.random.default_rng(1), np.array([10.0, 10, 10, 200, 900])
    y = rng.normal(size=5) / np.sqrt(sizes)
    design = np.column_stack([np.ones(5), sizes > 10]) * np.sqrt(sizes)[:, None]
    slope, (residual,), *_ = np.linalg.lstsq(design, y * np.sqrt(sizes))
    t = slope[1] / np.sqrt(residual / 3 * np.linalg.inv(design.T @ design)[1, 1])
    found = effects._contrast(y[:3, None], y[3:, None], 10, sizes[3:])
    np.testing.assert_allclose(found.p, 2 * stats.t(3).sf(abs(t)))


def timed(sizes, seconds):
    ids, none = np.arange(len(sizes)), np.empty((len(sizes), 0))
    return Runs(ids, np.full(len(ids), DONE), ids, ids, ("n",), sizes[:, None], (), none, seconds)


def test_the_time_of_a_run_is_found_despite_slow_starts():
    sizes = np.geomspace(1e3, 1e6, 30)
    seconds = 30 + 1e-4 * sizes + 500 * (np.arange(30) % 10 == 0)
    cost = run_cost(timed(sizes, seconds), SIZES)
    np.testing.assert_allclose([cost.fixed, cost.each], [30, 1e-4])
    assert 3e5 / 2 <= cost.overhead <= 3e5 * 2
    assert run_cost(timed(sizes, seconds / 100), SIZES).overhead == 0


def test_the_advised_size_leaves_the_error_that_is_aimed_at():
    noise, other = 3.0, 0.5  # sds, where 1 is allowed
    excess = np.hypot(noise, other)
    multiple = size_multiple(excess, (noise / excess) ** 2)
    assert np.hypot(noise / np.sqrt(multiple), other) == pytest.approx(MARGIN)
    assert size_multiple(3, 0.6) == np.inf


def test_size_is_advised_only_where_it_would_help():
    noisy = Options(stochastic=True)
    assert "25 times" in size_advice(noisy, 4, 1)
    assert not size_advice(noisy, 4, 0.2) and not size_advice(noisy, 0.9, 1)
    assert not size_advice(Options(), 4, 1) and not size_advice(replace(noisy, chance="real"), 4, 1)
    sized = replace(noisy, individuals=SIZES)
    assert not size_advice(sized, 4, 1, np.array([1e4]))
    assert "25000000" in size_advice(sized, 4, 1, np.array([1e4, 1e6]))
