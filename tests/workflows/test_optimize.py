import json
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import locum
from locum.workflows.optimize import checks
from locum.workflows.optimize.state import SearchState

RANGES = {"a": {"low": 0.0, "high": 1.0}, "b": {"low": 0.0, "high": 1.0}}


def model(inputs):
    return {"y": inputs["a"] + inputs["b"] ** 2, "z": inputs["a"] * np.exp(inputs["b"])}


def targets(a=0.3, b=0.8, **columns):
    values = model({"a": a, "b": b})
    return pd.DataFrame({"name": list(values), "value": list(values.values()), **columns})


@pytest.fixture
def study(tmp_path):
    def build(simulator=model, parameters=RANGES, table=None, out="out", **keys):
        table = targets(se=0.02) if table is None else table
        made = locum.Study(simulator, parameters, table, out=tmp_path / out, quiet=True, **keys)
        made._session.report = lambda: None
        return made

    return build


def failed(optimum):
    return [check["name"] for check in optimum.summary["checks"] if not check["passed"]]


def test_the_command_writes_a_point_that_was_run(project):
    project.edit("targets.csv", "total,1.5", "total,1.1")
    result = project("optimize")
    best = pd.read_csv(project.folder / "results/optimize/best.csv")
    summary = json.loads((project.folder / "results/optimize/summary.json").read_text("utf-8"))
    assert result.exit_code == 0 and summary["choice"] in " ".join(result.stdout.split())
    assert summary["searches"][0] == "residual"
    assert_allclose(best.iloc[0], [0.3, 0.8], atol=1e-3)
    assert np.abs(np.loadtxt(project.calls()) - best.to_numpy()).sum(axis=1).min() < 1e-14
    assert summary["trusted"] and summary["runs"] == len(project.calls())
    assert "Best fit" in (project.folder / "results/report.html").read_text(encoding="utf-8")


@pytest.mark.parametrize("method", ["residual", "nelder-mead", "swarm"])
def test_a_resumed_search_makes_the_runs_of_an_unbroken_one(study, method):
    broken, whole = study(out="broken"), study(out="whole")
    first = broken.optimize(method=method, max_runs=5)
    assert first.summary["stopped"] == "budget" and not first.trusted
    broken.optimize(method=method, max_runs=9), whole.optimize(method=method, max_runs=9)
    assert_allclose(broken.export()[["a", "b"]], whole.export()[["a", "b"]])


def test_it_works_through_ask_and_tell(study):
    by_hand = study({})
    while len(asked := by_hand.ask(3, "optimize")):
        by_hand.tell(asked.assign(**model(asked)))
    optimum = by_hand.optimize()
    assert optimum.trusted
    assert_allclose(optimum.best.iloc[0], [0.3, 0.8], atol=5e-3)


def test_no_run_breaks_a_constraint(study):
    constrained = study(constraints=["a + b <= 1", "a < b"], table=targets(se=0.1))
    optimum = constrained.optimize(method="residual")
    runs = constrained.export()
    assert (runs.a + runs.b <= 1).all() and (runs.a < runs.b).all()
    a = np.linspace(0, 0.5, 5001)
    outputs = np.column_stack(list(model({"a": a, "b": 1 - a}).values()))
    least = np.square((outputs - targets().value.to_numpy()) / 0.1).sum(axis=1).min()
    assert optimum.loss == pytest.approx(least, rel=0.01)


def test_a_random_model_reports_the_loss_of_new_seeds(study):
    def noisy(inputs, seed):
        rng = np.random.default_rng(seed)
        return {name: value + rng.normal(0, 0.02) for name, value in model(inputs).items()}

    random = study({"python": noisy, "stochastic": True})
    optimum = random.optimize(max_runs=120)
    again = random.export().drop_duplicates("seed").tail(optimum.summary["confirmations"])
    assert again.seed.nunique() == len(again) >= 3 and (again.a == optimum.best.a[0]).all()
    misses = again[["y", "z"]].mean().to_numpy() - targets().value
    assert optimum.loss == pytest.approx(np.square(misses / 0.02).sum())
    assert_allclose(list(model(optimum.best.iloc[0]).values()), targets().value, atol=0.03)


def test_a_random_model_that_is_not_declared_is_not_trusted(study):
    def noisy(inputs, seed):
        rng = np.random.default_rng(seed)
        return {name: value + rng.normal(0, 0.02) for name, value in model(inputs).items()}

    assert not study(noisy).optimize(method="residual", max_runs=60).trusted


def test_it_steps_around_failed_runs(study):
    def fragile(inputs):
        if inputs["a"] > 0.505:
            raise ValueError("unstable")
        return model(inputs)

    optimum = study(fragile).optimize()
    assert optimum.trusted and len(optimum.summary["warnings"]) == 1  # of the failed runs
    assert_allclose(optimum.best.iloc[0], [0.3, 0.8], atol=5e-3)


@pytest.mark.parametrize("columns", [{"se": 0.02}, {}])
def test_targets_out_of_reach_are_not_trusted(study, columns):
    made = study(table=targets(**columns).assign(value=[9.0, 9.0]))
    optimum = made.optimize(method="residual")
    assert failed(optimum) == ["fit to the targets"]
    assert pd.read_csv(made.out / "optimize/parameters.csv").at_bound.all()
    assert len(optimum.summary["warnings"]) > 1  # the check's finding, and the bounds


@pytest.mark.parametrize("seed", [1, 3, 4, 11])  # each steps twice onto the corner
def test_a_corner_that_was_already_run_does_not_stall_the_search(study, seed):
    def corner(inputs):
        return {"y": inputs["a"] + inputs["b"], "z": inputs["a"] * inputs["b"]}

    optimum = study(corner, table=targets(se=0.02).assign(value=9.0), seed=seed).optimize()
    assert failed(optimum) == ["fit to the targets"]
    assert_allclose(optimum.best.iloc[0], [1, 1])


def test_the_notes_keep_their_stored_keys():
    stored = {"steps": 1, "searches": ["swarm"], "state": {"seed": 2}, "since": 3, "minima": [4.0]}
    stored |= {"choice": "why", "swarm": True, "stage_test": [[5.0]], "stage_step": 6}
    stored |= {"trespassed": [7], "ending": "budget", "budget": 8, "rivals": [[9.0]]}
    stored |= {"best": [10.0], "confirming_step": 11}
    assert SearchState.read(stored).notes() == stored


def test_wrong_stages_are_named_and_do_not_spoil_the_fit(study):
    parameters = {name: {**RANGES[name], "stage": k} for k, name in enumerate(RANGES, 1)}
    optimum = study(model, parameters, targets(se=0.02, stage=[1, 2])).optimize()
    assert optimum.summary["stages"] == 1 and len(optimum.summary["warnings"]) == 1
    assert_allclose(optimum.best.iloc[0], [0.3, 0.8], atol=5e-3)


def test_targets_at_several_settings(study):
    def decay(inputs):
        return {"left": inputs["a"] * np.exp(-inputs["b"] * inputs["day"])}

    days = np.array([0.0, 1, 3])
    table = pd.DataFrame({"name": "left", "day": days, "value": 0.7 * np.exp(-0.2 * days)})
    optimum = study(decay, table=table, settings={"day": {"low": 0, "high": 5}}).optimize()
    assert_allclose(optimum.best.iloc[0], [0.7, 0.2], atol=2e-3)


def test_free_directions_are_those_that_the_targets_ignore(study):
    summed = study(table=targets(se=0.02).head(1))
    optimum = summed.optimize()
    free = pd.read_csv(summed.out / "optimize/directions.csv").query("kind == 'free'")
    assert (
        abs(
            free.weight.to_numpy()
            @ [{"a": 1, "b": 2 * optimum.best.b[0]}[name] for name in free.parameter]
        )
        < 0.15
    )
    assert optimum.summary["determined"] == 1 and len(optimum.summary["warnings"]) == 1


def test_a_table_alone_gives_its_best_run_and_is_not_trusted(study):
    runs = pd.DataFrame(np.random.default_rng(0).random((30, 2)), columns=["a", "b"])
    runs = runs.assign(**model(runs))
    optimum = study({"runs": runs}).optimize()
    losses = np.square((runs[["y", "z"]] - targets().value.to_numpy()) / 0.02).sum(axis=1)
    assert optimum.loss == pytest.approx(losses.min()) and "end of the search" in failed(optimum)


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ({"stepwise": True}, "two stages"),
        ({"loss": "chi2"}, "needs an error"),
        ({"method": "swam"}, "swarm"),
        ({"loss": "distance-by-stage"}, "needs a stage"),
        ({"method": "bayes-oak", "length_scales": "one"}, "length_scales"),
        ({"method": "swarm", "max_step": 0.1}, "max_step"),
        ({"method": "bayes", "max_step": 15}, "max.step"),
        ({"tuning_runs": 20}, "tuning_runs"),
        ({"method": "bayes", "tuning_runs": 3}, "between 8 and 500"),
        ({"method": "bayes", "tuning_runs": 20, "max_runs": 20}, "only 20"),
    ],
)
def test_what_cannot_be_done_is_refused(study, flags, message):
    with pytest.raises(locum.InputError, match=message):
        study(table=targets()).optimize(**flags)


@pytest.mark.parametrize(("loss", "expected"), [("distance", 25), ("distance-by-stage", 29)])
def test_a_distance_is_summed_over_groups_and_over_stages_if_asked(study, loss, expected):
    misses = {"p": 3, "q": 4, "r": 12, "s": 12}  # √(9 + 16 + 144) + 12, or √(9 + 16) + 12 + 12
    table = pd.DataFrame(
        {"name": list(misses), "value": 1, "group": list("aaab"), "stage": [1, 1, 2, 2]}
    )
    made = study(lambda x: {name: 1 + miss for name, miss in misses.items()}, table=table)
    assert made.optimize(loss=loss, max_runs=1).loss == pytest.approx(expected)


@pytest.mark.parametrize(
    "option", [{"length_scales": "one"}, {"tuning_runs": 10}, {"max_step": 0.01}]
)
def test_a_bayesian_option_makes_a_search_of_its_own_and_is_recorded(study, option):
    usual, other = study(out="usual"), study(out="other", optimize=option)
    plain = usual.optimize(method="bayes", max_runs=12).summary
    chosen = other.optimize(method="bayes", max_runs=12).summary
    assert option.items() <= chosen.items() and not option.keys() & plain.keys()
    assert not np.allclose(usual.export()[["a", "b"]], other.export()[["a", "b"]])
    usual.optimize(method="bayes", max_runs=12, length_scales="each")
    assert len(usual.export()) == 12


def test_each_stage_must_have_room_for_its_tuning_runs(study):
    staged = {name: RANGES[name] | {"stage": stage} for stage, name in enumerate(RANGES, 1)}
    made = study(parameters=staged, table=targets(se=0.02, stage=[1, 2]))
    with pytest.raises(locum.InputError, match="only 18 in a stage"):
        made.optimize(method="bayes", stepwise=True, tuning_runs=20, max_runs=40)


def test_a_model_edited_during_the_job_outdates_its_result(project):
    edit = '    print("chatter")\n    with open("model.py", "a") as own:\n        own.write("#")'
    project.edit("model.py", '    print("chatter")', edit)
    assert "are outdated: the model changed" in project("optimize").stderr


def test_an_earlier_run_between_whole_numbers_is_not_the_best_fit(study):
    table, wide = targets(a=2.4, se=0.2), {"low": 0, "high": 5}
    source = {"python": model, "version": "1"}
    study(source, RANGES | {"a": wide}, table).optimize()
    optimum = study(source, RANGES | {"a": wide | {"integer": True}}, table).optimize()
    assert optimum.best.a[0] == 2


def test_a_better_run_made_after_the_search_withdraws_trust(study):
    def narrow_well(x):
        return {"y": 2 + (x["a"] - 0.3) ** 2 - 2 * np.exp(-(((x["a"] - 0.97) / 0.002) ** 2))}

    table = pd.DataFrame({"name": ["y"], "value": 0.4, "se": 0.7})
    made = study(narrow_well, {"a": RANGES["a"]}, table)
    assert made.optimize(method="residual").trusted
    made.run(at=pd.DataFrame({"a": [0.97]}))
    assert failed(made.optimize(method="residual")) == ["other minima"]
    again = made.optimize(method="residual", seed=2)
    assert again.trusted and again.best.a[0] == pytest.approx(0.97, abs=0.002)


def test_noise_in_the_confirmed_loss_is_not_taken_for_another_minimum(study, monkeypatch):
    """The best point is on a bound, with a χ² of 6.25. This seed confirms it at 5.2."""

    def beyond(x, seed):
        noise = np.random.default_rng(seed).normal(0, 0.05, 2)
        return {"y": x["a"] + noise[0], "z": x["b"] + 0.3 * x["a"] + noise[1]}

    points, check = [], checks._other_minima
    monkeypatch.setattr(checks, "_other_minima", lambda *x: points.append(x[0]) or check(*x))
    table = pd.DataFrame({"name": ["y", "z"], "value": [1.25, 0.8], "se": 0.1})
    made = study({"python": beyond, "stochastic": True}, RANGES, table)
    assert made.optimize(method="residual", seed=1).trusted
    rng = np.random.default_rng(0)

    def fails(losses):
        """With new noise, after descents to minima that truly have these losses."""
        repeats = rng.normal([2.5, 0], 0.5, (12, 2))
        minima = rng.normal(np.sqrt(losses), 0.5 / np.sqrt(20)) ** 2
        point = replace(points[0], residuals=repeats.mean(axis=0), repeats=repeats, minima=minima)
        return not check(point, "").passed

    assert np.mean([fails([6.25, 6.25]) for _ in range(300)]) < 0.06
    assert np.mean([fails([6.25, 12, 12, 12]) for _ in range(300)]) > 0.95


def test_with_noise_only_a_later_run_that_luck_cannot_explain_withdraws_trust(study):
    def narrow_well(x, seed):
        noise = np.random.default_rng(seed).normal(0, 0.015, 2)
        outside = abs(x["a"] - 0.97) > 0.002
        return {"y": outside * (x["a"] - 0.2) + noise[0], "z": outside * (x["a"] - 0.8) + noise[1]}

    table = pd.DataFrame({"name": ["y", "z"], "value": 0.0, "se": 0.3})
    made = study({"python": narrow_well, "stochastic": True}, {"a": RANGES["a"]}, table)
    assert made.optimize(method="residual").trusted
    made.run(at=pd.DataFrame({"a": np.linspace(0.45, 0.55, 20)}))
    assert made.optimize(method="residual").trusted
    made.run(at=pd.DataFrame({"a": [0.97]}))
    assert failed(made.optimize(method="residual")) == ["other minima"]
