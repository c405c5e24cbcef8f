import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

from locum.decision.heterogeneity import stratified
from locum.decision.samples import Samples
from locum.problem.space import build_space
from locum.workflows.sample_emulation.pairing import Pairing
from locum.workflows.sample_emulation.sample import draw_sample

UNIT, N = {"low": 0.0, "high": 1.0, "calibrate": False}, 4096


def paired(base, changes, constraints=(), posterior=None, own=None):
    domains = [build_space(each, None, constraints).for_psa() for each in (base, base | changes)]
    sample = draw_sample(domains[0], posterior or {}, N, np.random.default_rng(0))
    moved = Pairing(*domains, posterior or {}, own).sample(sample, 1)
    return domains[0].inputs(sample.points), domains[1].inputs(moved.points)


def test_a_changed_distribution_keeps_its_quantile_and_the_rest_their_values():
    gamma = {"distribution": "gamma", "shape": 3, "rate": 2, "calibrate": False}
    base = {"a": UNIT, "b": UNIT, "c": UNIT, "d": {"value": 5}}
    old, new = paired(base, {"a": gamma, "c": {"value": 0.2}, "d": UNIT})
    assert_allclose(new["a"], stats.gamma(3, scale=0.5).ppf(old["a"]), rtol=1e-8)
    assert_array_equal(new["b"], old["b"])
    assert (new["c"] == 0.2).all()
    assert stats.kstest(new["d"], "uniform").statistic < 0.01
    assert abs(np.corrcoef(new["d"], new["b"])[0, 1]) < 4 / np.sqrt(N)


def test_a_discrete_input_takes_its_new_probabilities_and_changes_in_the_fewest_rows():
    curve = {"values": ["a", "b"], "calibrate": False}
    lag = {"low": 1, "high": 4, "integer": True, "calibrate": False}
    base = {"curve": curve | {"probabilities": [0.7, 0.3]}, "lag": lag}
    old, new = paired(base, {"curve": curve, "lag": lag | {"high": 3}})
    first, error = next(name for name in old if name.startswith("curve")), 2 / np.sqrt(N)
    assert new[first].mean() == pytest.approx(0.5, abs=error)
    assert (new[first] != old[first]).mean() == pytest.approx(0.2, abs=error)
    assert_allclose(np.bincount(new["lag"].astype(int))[1:] / N, 1 / 3, atol=error)
    assert set(old["lag"] - new["lag"]) == {0, 1}


@pytest.mark.parametrize(
    ("shares", "changed"), [({"c": 0.6, "b": 0.3, "a": 0.1}, 0.8), ({"c": 0.3, "a": 0.7}, 0.3)]
)
def test_a_category_is_paired_whichever_values_are_listed_and_in_any_order(shares, changed):
    def curve(own):
        keys = {"values": list(own), "probabilities": list(own.values()), "calibrate": False}
        return {"curve": keys}

    old, new = paired(curve({"a": 0.6, "b": 0.3, "c": 0.1}), curve(shares))
    before, after = (np.argmax([x.get(name, np.zeros(N)) for name in old], 0) for x in (old, new))
    error = 2 / np.sqrt(N)
    assert_allclose(np.bincount(after) / N, [shares.get(k, 0) for k in "abc"], atol=error)
    assert (before != after).mean() == pytest.approx(changed, abs=error)


@pytest.mark.parametrize("high", [0.5, 2.0])
def test_a_constraint_cuts_the_scenario_as_it_would_cut_it_alone(high):
    old, new = paired({"a": UNIT, "b": UNIT}, {"b": UNIT | {"high": high}}, ["a < b"])
    a, b = np.random.default_rng(5).random((2, 200_000)) * [[1], [high]]
    assert (new["a"] < new["b"]).all()
    for found, truth in ((new["a"], a[a < b]), (new["b"], b[a < b])):
        assert stats.ks_2samp(found, truth).pvalue > 0.001
    assert (new["a"] == old["a"]).mean() > 0.45  # a half, or two thirds, can be kept


def test_only_a_posterior_of_its_own_replaces_the_base_cases():
    rng, base = np.random.default_rng(2), {"a": {"low": 0.0, "high": 1.0}, "b": UNIT}
    posterior, own = {"a": rng.beta(20, 60, 2000)}, {"a": rng.beta(60, 20, 2000)}
    old, kept = paired(base, {"b": {"value": 0.3}}, (), posterior)
    assert_array_equal(kept["a"], old["a"])
    old, new = paired(base, {}, (), posterior, own)
    assert np.isin(new["a"], own["a"]).all()
    assert new["a"].mean() == pytest.approx(own["a"].mean(), abs=0.002)
    assert_array_equal(new["b"], old["b"])
    _, freed = paired(base, {"a": UNIT}, (), posterior)
    assert stats.kstest(freed["a"], "uniform").statistic < 0.01


def test_the_value_of_stratifying_is_the_loss_of_the_subgroup_that_is_outvoted():
    noise = np.random.default_rng(0).normal(size=(500, 1))
    effects = [np.array([[0, gain]]) + (noise - noise.mean()) * [0, 1] for gain in (2, -1)]
    groups = [Samples(("no", "yes"), 0 * each, each, (), each[:, :0]) for each in effects]
    for shares, value, common in (([0.5, 0.5], 5.0, 1), ([0.2, 0.8], 4.0, 0)):
        found = stratified(groups, np.array(shares), 10.0)
        assert (found.value.value, found.common) == (pytest.approx(value), common)
