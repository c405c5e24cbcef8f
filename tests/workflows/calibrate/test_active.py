"""Active calibration, end to end, against posteriors integrated on a grid."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from locum import InputError, Study, load_emulator

PRIORS = {"a": {"low": 0.1, "high": 1}, "b": {"low": 0.1, "high": 1}}
SIDE = np.linspace(0.1, 1, 601)
GRID = dict(zip("ab", (axis.ravel() for axis in np.meshgrid(SIDE, SIDE)), strict=True))
TARGETS = pd.DataFrame({"name": ["u", "v"], "value": [0.25, 0.62], "se": [0.02, 0.05]})


def smooth(p):
    return {"u": p["a"] * p["b"], "v": np.exp(-p["a"])}


@pytest.fixture
def study(tmp_path, monkeypatch):
    monkeypatch.setattr("locum.study.session.write_report", lambda *_: None)

    def make(model=smooth, targets=TARGETS, priors=PRIORS, out="out", settings=None, **keys):
        simulator = {"python": model, "version": "1", **keys}
        return Study(simulator, priors, targets, settings=settings, out=tmp_path / out, quiet=True)

    return make


def normal(model, targets=TARGETS):
    outputs = model(GRID)
    return sum(-(((outputs[t.name] - t.value) / t.se) ** 2) / 2 for t in targets.itertuples())


def assert_exact(found, log_likelihood, within=0.2):
    weights = np.exp(np.nan_to_num(log_likelihood - np.nanmax(log_likelihood), nan=-np.inf))
    for name in found.draws:
        mean = np.average(GRID[name], weights=weights)
        sd = np.sqrt(np.average((GRID[name] - mean) ** 2, weights=weights))
        assert abs(found.draws[name].mean() - mean) < within * sd
        assert abs(np.log(found.draws[name].std() / sd)) < within + 0.03


def failed(found):
    return {check["name"] for check in found.summary["checks"] if not check["passed"]}


def said(found, words):
    return any(words in warning for warning in found.summary["warnings"])


def table(study, name):
    return pd.read_csv(study.out / "calibrate" / f"{name}.csv")


@pytest.mark.parametrize("acquisition", ["auto", "posterior", "field"])
def test_it_stops_by_itself_at_the_exact_posterior(study, acquisition):
    made = study()
    found = made.calibrate(acquisition=acquisition)
    assert (found.summary["method"], found.summary["stopped"]) == ("active", "converged")
    assert found.trusted and found.summary["runs"] == len(made.export()) < 60
    assert_exact(found, normal(smooth))

    design, fresh = table(made, "design"), table(made, "fresh")
    checks = design[design["run_purpose"] == "check"][-6:]
    assert_allclose(fresh[fresh["output"] == "u"]["real"], checks["a"] * checks["b"], rtol=1e-5)
    assert (fresh["real"] != fresh["predicted"]).any()
    points = table(made, "implausibility")
    z = np.abs(points["a"] * points["b"] - 0.25) / 0.02
    assert points["is_ruled_out"][z > 6].all() and not points["is_ruled_out"].all()


def test_a_starved_job_says_how_far_it_could_move_and_goes_on_without_repeats(study):
    calls = []

    def wavy(p):
        calls.append((p["a"], p["b"]))
        return {"u": p["a"] * p["b"] + 0.1 * np.sin(9 * p["b"]), "v": np.exp(-p["a"])}

    short = study(wavy).calibrate(max_runs=10)
    assert (short.summary["stopped"], short.trusted, len(calls)) == ("budget", False, 10)
    assert said(short, "--max-runs 50")
    found = study(wavy).calibrate(max_runs=100)
    assert found.trusted and found.summary["runs"] == len(calls) == len(set(calls))

    study(wavy).calibrate(max_runs=100)
    assert len(calls) == found.summary["runs"]
    unbroken = study(wavy, out="unbroken").calibrate(max_runs=100)
    pd.testing.assert_frame_equal(found.draws, unbroken.draws)
    assert_exact(found, normal(wavy))


def test_earlier_runs_are_the_first_design(study):
    made = study()
    made.run(25)
    assert made.calibrate().trusted
    purposes = table(made, "design")["run_purpose"]
    assert (purposes == "earlier").sum() == 25 and "first design" not in set(purposes)


def test_of_a_large_table_only_the_runs_that_matter_are_fitted(study):
    runs = pd.DataFrame(np.random.default_rng(0).uniform(0.1, 1, (3000, 2)), columns=["a", "b"])
    found = study(runs=runs.assign(**smooth(runs))).calibrate()
    assert found.trusted and found.summary["runs"] < 3020
    assert found.summary["emulator"]["runs"] < 500
    assert_exact(found, normal(smooth))


def test_a_batch_is_as_large_as_asked(study):
    made = study()
    made.calibrate(batch=8, acquisition="lhs", max_runs=40)
    steps = np.diff(table(made, "history")["runs"].unique())
    assert len(steps) and (steps[:-1] == 8).all()


def test_both_modes_are_found_and_weighed(study):
    def folded(p):
        return {"u": (p["a"] - 0.5) ** 2 + 0.2, "v": p["b"] + 0.3 * p["a"]}

    targets = TARGETS.assign(value=[0.29, 0.62], se=[0.01, 0.05])
    found = study(folded, targets).calibrate()
    assert found.trusted and 0.35 < (found.draws["a"] > 0.5).mean() < 0.65
    assert_exact(found, normal(folded, targets))


def test_a_region_where_the_model_fails_gets_no_mass(study):
    def failing(p):
        return {k: np.where(p["a"] > 0.52, np.nan, v) for k, v in smooth(p).items()}

    found = study(failing).calibrate()
    assert found.trusted and said(found, "presses against")
    assert (found.draws["a"] > 0.53).mean() < 0.02
    assert_exact(found, normal(failing), within=0.25)


def test_a_failure_that_does_not_repeat_rules_out_nothing(study):
    calls = []

    def flaky(p):
        calls.append(p)
        if len(calls) % 7 == 0:
            raise OSError("the licence server is down")
        return smooth(p)

    found = study(flaky).calibrate()
    assert found.trusted and said(found, "taken as chance")
    assert_exact(found, normal(smooth))


def test_steps_are_found_and_trust_is_withheld(study):
    def rounded(p):
        return smooth({"a": np.round(p["a"] * 7) / 7, "b": np.round(p["b"] * 9) / 9})

    found = study(rounded).calibrate(max_runs=45)
    assert not found.trusted and said(found, "discontinuity")
    assert "repeated runs" not in failed(found)


def test_a_random_model_that_is_not_declared_is_noticed_and_its_runs_are_reused(study):
    def noisy(p, seed):
        return {k: v + 0.02 * np.random.default_rng(seed).normal() for k, v in smooth(p).items()}

    assert "repeated runs" in failed(study(noisy).calibrate(max_runs=45))
    learnt_from = len(table(study(noisy), "design"))  # all but the replicates
    assert study(noisy, stochastic=True).calibrate(max_runs=0).summary["runs"] == learnt_from > 35


def test_targets_that_cannot_be_met_are_named(study):
    found = study(targets=TARGETS.assign(value=[0.25, 1.3])).calibrate(max_runs=40)
    assert "fit to the targets" in failed(found) and said(found, " v (")


def test_the_posterior_of_a_noisy_model_is_that_of_its_mean(study):
    ages = np.linspace(0.5, 2, 8)

    def mean(p):
        return {f"y{k}": p["b"] * np.exp(-p["a"] * age) for k, age in enumerate(ages)}

    def counted(p, seed):
        rng = np.random.default_rng(seed)
        return {name: rng.binomial(500, share) / 500 for name, share in mean(p).items()}

    truth = mean({"a": 0.5, "b": 0.6})
    targets = pd.DataFrame({"name": list(truth), "value": list(truth.values()), "se": 0.03})
    made = study(counted, targets, stochastic=True)
    found = made.calibrate(max_runs=150)
    assert found.trusted
    assert_exact(found, normal(mean, targets), within=0.3)
    saved = load_emulator(made.out / "calibrate" / "emulator.npz").predict([[0.5, 0.6]])
    share = np.array(list(truth.values()))
    assert_allclose(saved.mean[0], share, atol=0.012)
    # Each sd rests on some 70 runs whose noise differs, so their mean is held more closely.
    off = np.log(saved.noise_sd[0] / np.sqrt(share * (1 - share) / 500))
    assert abs(off.mean()) < 0.2 and np.abs(off).max() < np.log(2)


DAYS = np.linspace(0.2, 2.6, 7)
SETTINGS = {"day": {"low": 0, "high": 4}}


def decay(p):
    return {"level": p["b"] * np.exp(-p["a"] * p["day"])}


def levels(p):
    return np.array([decay({**p, "day": day})["level"] for day in DAYS]).T


def test_counts_at_settings_and_predictions_between_them(study):
    events = np.random.default_rng(0).binomial(300, levels({"a": 0.5, "b": 0.6}))
    targets = pd.DataFrame({"name": "level", "day": DAYS, "events": events, "n": 300})
    made = study(decay, targets, settings=SETTINGS)
    found, exact = made.calibrate(), stats.binom.logpmf(events, 300, levels(GRID)).sum(axis=1)
    assert found.trusted
    assert_exact(found, exact)
    rows = np.random.default_rng(0).choice(len(exact), 4000, p=np.exp(exact) / np.exp(exact).sum())
    for row in table(made, "predictions")[5:40:10].itertuples():
        draws = decay({"a": GRID["a"][rows], "b": GRID["b"][rows], "day": row.day})["level"]
        ends = np.quantile(draws, [0.025, 0.975])
        assert_allclose([row.predicted_low, row.predicted_high], ends, atol=0.6 * draws.std())


def test_unknown_noise_is_integrated_out(study):
    values = levels({"a": 0.5, "b": 0.6}) + 0.02 * np.random.default_rng(1).standard_normal(7)
    targets = pd.DataFrame({"name": "level", "day": DAYS, "value": values})
    found = study(decay, targets, settings=SETTINGS).calibrate()
    assert found.trusted
    # A log-uniform sd leaves the sum of squares to the power of −n/2.
    assert_exact(found, -3.5 * np.log(((levels(GRID) - values) ** 2).sum(axis=1)), within=0.25)


def test_a_discrepancy_lets_a_biased_model_predict_the_world(study):
    def world(day):
        return decay({"a": 0.5, "b": 0.6, "day": day})["level"] + 0.06 * np.sin(3 * day)

    targets = pd.DataFrame({"name": "level", "day": DAYS, "value": world(DAYS), "se": 0.005})
    made = study(decay, targets, settings=SETTINGS)
    assert "fit to the targets" in failed(made.calibrate(max_runs=30))
    found = made.calibrate(discrepancy=True, max_runs=30)
    assert "fit to the targets" not in failed(found)
    inside = table(made, "predictions").query("0.2 <= day <= 2.6")
    truth = world(inside["day"])
    assert ((inside["field_low"] <= truth) & (truth <= inside["field_high"])).mean() > 0.9
    assert (inside["field"] - truth).abs().mean() < (inside["predicted"] - truth).abs().mean() / 3


def test_a_model_that_ignores_its_parameters_returns_the_prior(study):
    found = study(lambda p: {"u": 0.25, "v": 0.6}).calibrate()
    assert said(found, "say little about a and b")
    assert_exact(found, 0 * GRID["a"])


@pytest.mark.parametrize(
    ("options", "message"),
    [({"acquisition": "posterier"}, '"posterior"'), ({"emulator": "network"}, "cannot use")],
)
def test_bad_options_are_refused_before_any_run(study, options, message):
    made = study()
    with pytest.raises(InputError, match=message):
        made.calibrate(method="active", **options)
    assert not len(made.export())


def test_a_widened_prior_is_explored(study):
    def humped(p):
        return {"u": 5 * p["a"] / (1 + (p["a"] / 0.6) ** 8), "v": p["b"]}

    targets = TARGETS.assign(value=[0.8, 0.5], se=0.05)
    study(humped, targets, PRIORS | {"a": {"low": 0.1, "high": 0.25}}).calibrate()
    assert_exact(study(humped, targets).calibrate(), normal(humped, targets))


def test_outbreaks_that_die_out_count_towards_the_mean(study):
    def mean(p):
        return {"u": 100 * np.exp(3 * p["a"])}

    def outbreak(p, seed):
        rng = np.random.default_rng(seed)
        return {"u": mean(p)["u"] * rng.lognormal(0, 0.05) * (rng.random() > 0.1) / 0.9}

    targets = pd.DataFrame({"name": ["u"], "value": 450, "se": 100})
    found = study(outbreak, targets, {"a": PRIORS["a"]}, stochastic=True).calibrate(max_runs=250)
    assert_exact(found, normal(mean, targets), within=0.3)


def test_a_gap_in_a_validation_output_does_not_cut_the_posterior(study):
    def model(p):
        return smooth(p) | {"w": p["a"] if p["a"] < 0.48 else np.nan}

    extra = pd.DataFrame({"name": ["w"], "value": 0.4, "se": 0.1, "use": "validate"})
    found = study(model, pd.concat([TARGETS, extra])).calibrate()
    assert said(found, "only validation uses")
    assert_exact(found, normal(smooth))


def test_an_output_that_never_varied_is_not_explained_away(study):
    made = study(lambda p: smooth(p) | {"v": 0.0})
    assert "flat outputs" in failed(made.calibrate(discrepancy=True, max_runs=25))


def test_failures_at_other_settings_rule_out_no_parameters(study):
    def model(p):
        return decay(p) if p["day"] * p["a"] < 1.7 or p["day"] < 2.7 else {"level": np.nan}

    values = levels({"a": 0.5, "b": 0.6})
    targets = pd.DataFrame({"name": "level", "day": DAYS, "value": values, "se": 0.04})
    made = study(model, targets, settings=SETTINGS)
    made.run(40)
    found = made.calibrate()
    assert said(found, "settings that no target has") and not said(found, "presses")
    assert_exact(found, -(((levels(GRID) - values) / 0.04) ** 2).sum(axis=1) / 2)


def test_a_table_that_lacks_an_output_is_not_run_again(study):
    runs = pd.DataFrame(np.random.default_rng(0).uniform(0.1, 1, (60, 2)), columns=["a", "b"])
    found = study(runs=runs.assign(u=smooth(runs)["u"])).calibrate()
    assert found.trusted and found.summary["runs"] < 50


def test_a_common_seed_is_never_replicated_and_not_trusted(study):
    def noisy(p, seed):
        return {k: v + 0.01 * np.sin(1e4 * p["a"] + seed) for k, v in smooth(p).items()}

    found = study(noisy, stochastic=True, seeds="common").calibrate(max_runs=45)
    assert "seeds" in failed(found)
