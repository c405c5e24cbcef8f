"""`locum frontier`, on a model whose expectations are known in closed form."""

import itertools
import json

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import locum
from locum.problem.space import build_space
from locum.workflows.frontier.problem import FrontierProblem, RegretTolerance, sampled

PARAMETERS = {
    "risk": {"distribution": "lognormal", "meanlog": 0, "sdlog": 0.4},
    "price": {"distribution": "gamma", "mean": 10, "sd": 2},
    "utility": {"distribution": "beta", "mean": 0.8, "sd": 0.05},
}
SETTINGS = {"dose": {"low": 0, "high": 12, "integer": True}, "drug": {"values": ["old", "new"]}}
CONSTRAINT = 'drug == "old" or dose <= 9'
KEYS = {"wtp": 1000, "reference": {"dose": 0}}
CALLS = []


def model(x):
    CALLS.append(dict(x))
    strength, dearness = {"old": (1, 1), "new": (1.2, 1.5)}[x["drug"]]
    return {
        "cost": 500 + x["dose"] * x["price"] * dearness,
        "effect": 20 * x["utility"] - 0.2 * x["risk"] ** 2 * strength * np.expm1(-x["dose"] / 4),
        "visits": x["dose"] * x["price"] / 10,
        "dose_given": x["dose"],
    }


def truth():
    """The model is linear in price, utility and the square of risk."""
    means = {"risk": np.exp(0.4**2), "price": 10, "utility": 0.8}
    pairs = [
        (d, g) for d, g in itertools.product(range(13), ["old", "new"]) if g == "old" or d < 10
    ]
    rows = [{"dose": d, "drug": g} | model(means | {"dose": d, "drug": g}) for d, g in pairs]
    table = pd.DataFrame(rows).set_index(["dose", "drug"])
    benefit = 1000 * table.effect - table.cost
    return table.assign(gain=benefit - benefit[0, "old"])


def study(out, simulator=model, parameters=PARAMETERS, settings=SETTINGS, **keys):
    constraints = keys.pop("constraints", [CONSTRAINT])
    own = {"settings": settings, "constraints": constraints, "frontier": KEYS | keys}
    return locum.Study(simulator, parameters, out=out, quiet=True, **own)


def failed(result):
    return [check["name"] for check in result.summary["checks"] if not check["passed"]]


def chosen(result):
    return tuple(result.best.loc[0, ["dose", "drug"]])


@pytest.fixture(autouse=True)
def no_figures(monkeypatch):
    """tests/report draws them, which takes most of a small search's time."""
    monkeypatch.setattr("locum.study.session.Session.report", lambda self, formats=(): None)


@pytest.fixture(scope="module")
def limited(tmp_path_factory):
    CALLS.clear()
    out = tmp_path_factory.mktemp("limited")
    return study(out, at_most={"visits": 4.5}).frontier(), list(CALLS), out


def test_it_finds_the_best_within_a_limit_and_what_the_limit_costs(limited):
    (result, calls, out), known = limited, truth()
    allowed = known[known.visits <= 4.5]
    best, limit = result.best.iloc[0], result.tables["limits"].iloc[0]
    assert result.trusted and chosen(result) == allowed.gain.idxmax()
    assert best.regret <= best.tolerance == pytest.approx(best.gain / 100)
    assert best.gain == pytest.approx(allowed.gain.max(), rel=0.03)
    assert best.net_benefit == pytest.approx(1000 * best.effect - best.cost)
    assert limit.net_benefit_lost == pytest.approx(known.gain.max() - allowed.gain.max(), abs=2)
    assert limit.expected == pytest.approx(4, rel=0.01)
    assert all(x["drug"] == "old" or x["dose"] <= 9 for x in calls)
    assert {(3, best.drug), (5, best.drug)} <= {(x["dose"], x["drug"]) for x in calls}
    assert result.summary["runs"] == len(calls) and result.summary["strategies"] == len(known)
    assert (
        json.loads((out / "frontier/summary.json").read_text("utf-8"))["best"][0]["drug"]
        == best.drug
    )


def test_the_frontier_has_the_winner_between_its_icers(limited):
    result, known = limited[0], truth()
    table, steps = result.frontier.set_index(["dose", "drug"]), result.tables["by_wtp"]
    true = known.loc[table.index]
    assert (true.visits <= 4.5).all() and (np.diff(table.icer[1:]) >= 0).all()
    assert list(table.icer[1:]) == pytest.approx(
        list((true.cost.diff() / true.effect.diff())[1:]), rel=0.1
    )
    (at,) = steps.query("wtp_from <= 1000 < wtp_to").itertuples()
    assert (at.dose, at.drug) == chosen(result) == tuple(result.shortlist.loc[0, ["dose", "drug"]])


def test_confirming_runs_and_profiles_give_the_true_differences(limited):
    result, gain = limited[0], truth().gain
    runs, top = result.tables["confirmation"].set_index(["dose", "drug"]), gain[chosen(result)]
    assert set(runs.role) == {"rival", "reference"} and (runs.pairs == 6).all()
    assert list(runs.observed) == pytest.approx(list(top - gain[runs.index]), abs=0.03 * top)
    doses = result.tables["profiles"].query("setting == 'dose'")
    assert list(doses.loss[:5]) == pytest.approx(
        [top - gain[d].max() for d in range(5)], abs=0.03 * top
    )
    assert doses.loss[5:].isna().all()


def test_a_search_that_is_cut_resumes_to_the_same_answer(limited, tmp_path):
    CALLS.clear()
    own = study(tmp_path, at_most={"visits": 4.5})
    cut = own.frontier(max_runs=60)
    assert cut.summary["stopped"] == "budget" and "confirmation" in failed(cut)
    whole = own.frontier()
    assert whole.trusted and chosen(whole) == chosen(limited[0])
    made = len(CALLS)
    pd.testing.assert_frame_equal(own.frontier().best, whole.best)
    assert len(CALLS) == made == whole.summary["runs"]


def test_it_works_through_ask_and_tell(tmp_path):
    own = study(tmp_path, {})
    while len(rows := own.ask(100, "frontier")):
        own.tell(rows.join(pd.DataFrame(map(model, rows.to_dict("records")), rows.index)))
    result, gain = own.frontier(), truth().gain
    assert result.trusted and gain.max() - gain[chosen(result)] <= result.best.regret[0]


def test_a_limit_that_no_strategy_meets_gives_no_choice(tmp_path):
    result = study(tmp_path, at_least={"visits": 20}).frontier()
    assert failed(result) == ["limits"] and result.best.empty and result.frontier.empty
    assert result.summary["stopped"] == "converged" and result.summary["runs"] < 120
    assert result.tables["limits"].expected[0] == pytest.approx(12, rel=0.05)


def test_an_output_that_is_certain_may_equal_its_limit(tmp_path):
    result = study(tmp_path, at_most={"dose_given": 3}).frontier()
    assert result.trusted and chosen(result) == (3, "new")


def search_under_a_chance(tmp_path, happens, chance, seed):
    """More of the dose is always better, but for the event `over`."""

    def risky(x):
        cost, effect = 100 * x["dose"] + 10 * x["x"], 0.02 * x["dose"] * (1 + 0.1 * x["y"])
        return {"cost": cost, "effect": effect, "over": float(happens(x))}

    parameters = {name: {"distribution": "normal", "mean": 0, "sd": 1} for name in "xy"}
    keys = {"wtp": 20_000, "at_most": {"over": chance}, "reference": {"dose": 0}}
    own = {"settings": {"dose": SETTINGS["dose"]}, "frontier": keys, "seed": seed}
    return locum.Study(risky, parameters, out=tmp_path, quiet=True, **own).frontier(max_runs=160)


@pytest.mark.parametrize("seed", [3, 5])
def test_runs_that_all_miss_a_rare_event_do_not_show_that_its_limit_is_met(tmp_path, seed):
    result = search_under_a_chance(tmp_path, lambda x: x["dose"] + 3 * x["x"] > 10, 0.02, seed)
    assert not result.trusted
    assert (stats.norm.sf((10 - result.best.dose) / 3) <= 0.03).all()


@pytest.mark.parametrize(("chance", "is_met"), [(0.01, False), (0.5, True)])
def test_a_limit_on_an_event_that_no_run_met_needs_enough_draws(tmp_path, chance, is_met):
    result = search_under_a_chance(tmp_path, lambda x: abs(x["x"]) < 0.02, chance, 1)  # 1.6%
    assert result.best.over[0] == 0
    failed = [check["name"] for check in result.summary["checks"] if not check["passed"]]
    assert failed == ([] if is_met else ["limits"])


def test_a_flag_that_the_settings_decide_is_no_event(tmp_path):
    result = search_under_a_chance(tmp_path, lambda x: x["dose"] > 4, 0.01, 1)
    assert result.trusted and result.best.dose[0] == 4


def test_a_harm_is_lowered_and_a_budget_is_kept(tmp_path):
    def dalys(x):
        return (found := model(x)) | {"effect": 30 - found["effect"]}

    result, known = study(tmp_path, dalys, harm=True, at_most={"cost": 542}).frontier(), truth()
    assert result.trusted and chosen(result) == known.gain[known.cost <= 542].idxmax()
    assert result.best.cost[0] == pytest.approx(result.tables["limits"].expected[0])


def test_it_stops_when_nothing_beats_the_reference(tmp_path):
    result = study(tmp_path, wtp=50).frontier()
    assert result.trusted and chosen(result)[0] == 0 and result.summary["runs"] < 150


def test_it_stops_when_the_model_ignores_the_settings(tmp_path):
    CALLS.clear()
    with pytest.raises(locum.LocumError, match="dose and drug"):
        study(tmp_path, lambda x: model(x | {"dose": 1, "drug": "old"})).frontier()
    assert len(CALLS) < 60


def test_with_no_uncertainty_a_tiny_space_is_run_once(tmp_path):
    fixed = {name: {"distribution": "fixed", "value": 1} for name in PARAMETERS}
    settings = SETTINGS | {"dose": {"values": [0, 5]}}
    result = study(tmp_path, parameters=fixed, settings=settings).frontier()
    assert result.trusted and chosen(result) == (5, "new") and result.summary["runs"] == 5


def test_a_rare_value_of_a_category_is_not_missed(tmp_path):
    def harmful(x):
        found = model(x)
        return found | {"cost": found["cost"] + 9000 * (x["harm"] == "yes" and x["drug"] == "new")}

    harm = {"harm": {"values": ["no", "yes"], "probabilities": [0.995, 0.005]}}
    result = study(tmp_path, harmful, PARAMETERS | harm).frontier()
    assert truth().gain.idxmax()[1] == "new" and chosen(result)[1] == "old" and result.trusted


def test_strategies_at_which_the_model_fails_are_left_out_and_cost_trust(tmp_path):
    def failing(x):
        return model(x) | ({"cost": np.nan} if x["drug"] == "new" and x["dose"] > 4 else {})

    result = study(tmp_path, failing).frontier(max_runs=200)
    assert "failed runs" in failed(result) and chosen(result)[1] == "old"


def test_a_constraint_with_a_parameter_holds_in_every_run(tmp_path):
    CALLS.clear()
    parameters = PARAMETERS | {"price": {"distribution": "uniform", "low": 5, "high": 15}}
    own = study(tmp_path, parameters=parameters, constraints=["dose * price <= 50"])
    assert chosen(own.frontier()) == (3, "new") and max(x["dose"] for x in CALLS) == 3


def test_the_test_of_a_change_keeps_to_a_new_constraint(tmp_path):
    for fee, constraint in enumerate(["dose <= 12", "dose <= 2"]):
        CALLS.clear()
        parameters = PARAMETERS | {"fee": {"distribution": "fixed", "value": fee}}
        study(tmp_path, parameters=parameters, constraints=[constraint]).frontier(max_runs=53)
    assert max(x["dose"] for x in CALLS) == 2


def test_the_shortlist_says_which_strategies_may_break_a_limit(tmp_path):
    def near(x):
        return model(x) | {"visits": x["dose"] * np.sqrt(x["risk"])}

    limit = 4 * np.exp(0.4**2 / 8)  # what a dose of 4 is expected to need
    result = study(tmp_path, near, at_most={"visits": limit}).frontier(max_runs=60)
    rows = result.shortlist
    assert (rows.dose == 4).any() and list(rows.p_allowed >= 0.99) == list(rows.dose < 4)


def test_a_limit_may_depend_on_a_stop_that_cost_and_effect_ignore(tmp_path):
    def screening(x):
        ages = np.arange(x["start"], x["stop"] + 1, x["gap"])
        found = -np.expm1(-np.exp(-(((ages - 62) / 20) ** 2)).sum() / 4)
        left = (x["stop"] - ages[-1]) * x["price"] / 10
        return {"cost": 1.5 * len(ages) * x["price"], "effect": 0.3 * found, "left": left}

    ends = {"start": (48, 56), "stop": (64, 78), "gap": (3, 8)}
    settings = {name: {"low": a, "high": b, "integer": True} for name, (a, b) in ends.items()}
    keys = {"constraints": [], "reference": {}, "at_least": {"left": 2.5}}
    result = study(tmp_path, screening, {"price": PARAMETERS["price"]}, settings, **keys).frontier()
    best = result.best.iloc[0]
    assert result.trusted and result.summary["schedule"] == list(ends)
    assert best.left == pytest.approx((best.stop - best.start) % best.gap, abs=0.1)


def test_a_continuous_setting_keeps_its_order_at_a_zero_that_the_sample_lacks():
    settings = {"dose": {"low": 0, "high": 9}, "extra": {"low": 0, "high": 5, "integer": True}}
    domain = build_space(PARAMETERS, settings, ["dose >= 0.2 * extra"]).for_emulation()
    space, sample = sampled(domain, {}, 1)
    asked = (1000,), (), np.array([5.0, 0]), RegretTolerance(0.01, True)
    features = FrontierProblem(space, sample, *asked, False, 1).features
    assert space.members[:, 0].min() > 0
    assert (np.diff(features(np.array([[0, 0], [0.5, 0], [1, 0]]))[:, 0]) > 0).all()


def test_the_first_runs_reach_far_into_a_long_tail(tmp_path):
    skewed = {"risk": {"distribution": "lognormal", "meanlog": 0, "sdlog": 1}}
    rows = study(tmp_path, {}, PARAMETERS | skewed).ask(100, "frontier")
    assert np.log(rows.risk.max()) > 3


def test_a_model_that_was_found_to_be_random_is_not_trusted_at_another_wtp(tmp_path):
    rng = np.random.default_rng(1)

    def random(x):
        return (found := model(x)) | {"cost": found["cost"] + rng.normal(0, 5)}

    first, second = (study(tmp_path, random, wtp=x, tolerance=30).frontier() for x in (1000, 1200))
    assert failed(first) == failed(second) != []


def test_it_chooses_the_sizes_of_a_stochastic_model(tmp_path):
    def noisy(x, seed):
        rng = np.random.default_rng([seed, int(x["dose"]), x["drug"] == "new"])
        found, noise = model(x), 5 * rng.standard_normal(2) / np.sqrt(x["n"])
        return {"cost": found["cost"] + 300 * noise[0], "effect": found["effect"] + noise[1]}

    sizes = {"input": "n", "low": 1000, "high": 10_000_000}
    result, gain = study(tmp_path, {"python": noisy, "individuals": sizes}).frontier(), truth().gain
    assert result.trusted and gain.max() - gain[chosen(result)] <= result.best.regret[0]
    assert result.summary["run_sizes"][1] > 4 * result.summary["run_sizes"][0]


def test_calibrated_parameters_come_from_the_posterior_and_all_runs_both(tmp_path):
    targets = pd.DataFrame({"name": ["seen"], "value": [0.5], "se": [0.02]})
    parameters = {name: keys | {"calibrate": name == "risk"} for name, keys in PARAMETERS.items()}
    keys = {"settings": SETTINGS, "frontier": KEYS | {"simulator": {"python": model}}}
    own = locum.Study(
        lambda x: {"seen": x["risk"]}, parameters, targets, out=tmp_path, quiet=True, **keys
    )
    with pytest.raises(locum.InputError, match="calibrate"):
        own.frontier()
    assert list(own.all().analyses.analysis) == ["calibrate", "frontier"]
    result = own.frontier()
    assert result.trusted and chosen(result) == (1, "old")  # under the prior it is (7, "new")
    assert "posterior" in [check["name"] for check in result.summary["checks"]]


@pytest.mark.parametrize(
    ("keys", "place"),
    [
        ({"reference": {"dose": 13}}, "reference.dose"),
        ({"reference": {"dose": 1.5}}, "reference.dose"),
        ({"reference": {"doze": 1}}, "reference.doze"),
        ({"reference": {"drug": "newer"}}, "reference.drug"),
        ({"reference": {"dose": 11, "drug": "new"}}, "frontier.reference"),
        ({"constraints": ['drug == "old"', "dose < 1"]}, "only one"),
        ({"settings": None, "constraints": []}, "settings"),
        ({"wtp": []}, "wtp"),
        ({"tolerance": "0%"}, "tolerance"),
        ({"at_most": {"dose": 3}}, "at_most"),
        ({"at_most": {"visits": 3}, "at_least": {"visits": 4}}, "at_least"),
        ({"model": "psa"}, "frontier.model"),
    ],
)
def test_bad_input_is_refused_before_any_run(keys, place, tmp_path):
    CALLS.clear()
    with pytest.raises(locum.InputError, match=place):
        study(tmp_path, **keys).frontier()
    assert not CALLS
