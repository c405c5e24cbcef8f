"""`emulate`, `optimize`, `dsa` and `verify` where locum chooses the runs' sizes."""

from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import locum
from locum.emulators.fitted import Prediction
from locum.inference.error_model import ErrorModel
from locum.optimizers.least_squares.jacobian import SlopeVariances
from locum.optimizers.least_squares.residual import fitted_best, model_at
from locum.optimizers.loss import CHI2, Loss
from locum.optimizers.search import SearchProblem, Trials
from locum.optimizers.sizing import Sizing
from locum.problem.errors import LocumError
from locum.problem.runs import DONE, Runs
from locum.study.analyses.calibrate import fitting_problem
from locum.study.publishing import write_report
from locum.workflows.psa import Psa
from locum.workflows.strategy import Propose
from locum.workflows.verify.posterior import StoredPosterior
from locum.workflows.verify.psa import StoredPsa
from locum.workflows.verify.strategy import RunDraws

SIZES = {"input": "n", "low": 100, "high": 10_000_000}
UNIT = {"low": 0.0, "high": 1.0}


def study_of(folder, model, parameters, targets=None, simulator=(), **keys):
    simulator = {"python": model, "individuals": SIZES, **dict(simulator)}
    study = locum.Study(simulator, parameters, targets, out=folder, quiet=True, seed=1, **keys)
    study._session.report = lambda: None
    return study


def noisy(means, sd, inputs, seed):
    """`sd` is that of one individual."""
    errors = np.random.default_rng(seed).normal(0, sd, len(means)) / np.sqrt(inputs.get("n", 100))
    return dict(zip(means, np.array(list(means.values())) + errors, strict=True))


def failed(result):
    return {
        each["name"]: each["finding"] for each in result.summary["checks"] if not each["passed"]
    }


def lines(inputs, seed):
    a, b = inputs["a"], inputs["b"]
    return noisy({"y": 1 + a + b, "z": 2 + a - b}, 4, inputs, seed)


TARGETS = pd.DataFrame({"name": ["y", "z"], "value": [2.0, 1.6], "se": 0.02})  # a = 0.3, b = 0.7
FULL_SIZE = (4 / 0.02) ** 2


def test_an_emulation_grows_its_runs_and_meets_the_tolerance(tmp_path):
    def model(inputs, seed):
        dose = inputs["dose"]
        return noisy({"gain": dose * (1.2 - dose) + 0.2 * inputs["a"]}, 2, inputs, seed)

    study = study_of(tmp_path, model, {"a": UNIT}, settings={"dose": UNIT})
    found = study.emulate(tolerance=0.02, maximize="gain")
    grid = pd.DataFrame(np.random.default_rng(0).random((500, 2)), columns=["a", "dose"])
    predicted, summary = found.emulator.predict(grid), found.summary
    truth = grid.dose * (1.2 - grid.dose) + 0.2 * grid.a
    assert not failed(found) and np.abs(predicted.mean[:, 0] - truth).max() < 0.02
    assert summary["run_sizes"][1] > 20 * summary["run_sizes"][0]
    assert np.median(predicted.noise_sd) * summary["noise_size"] ** 0.5 == pytest.approx(2, rel=0.3)
    best = found.best.set_index("name")
    assert best.low["dose"] < 0.6 < best.high["dose"]
    assert best.model["gain"] == pytest.approx(0.46, abs=0.01)
    first = found.sensitivity.query("measure == 'first_order' and input == 'a'").iloc[0]
    assert first.low < (0.04 / 12) / (0.04 / 12 + 0.04 / 12 + 1 / 180) < first.high


@pytest.mark.parametrize("method", ["residual", "nelder-mead"])
def test_a_best_fit_is_within_the_errors_and_confirmed_by_large_runs(tmp_path, method):
    study = study_of(tmp_path, lines, {"a": UNIT, "b": UNIT}, TARGETS)
    found = study.optimize(method=method, max_runs=150)
    summary, history = found.summary, pd.read_csv(tmp_path / "optimize/history.csv")
    assert not failed(found) and summary["searches"][-1] == "residual"
    assert_allclose(found.best.iloc[0], [0.3, 0.7], atol=0.014)  # one sd of each
    assert summary["confirming_size"] * summary["confirmations"] > 4 * FULL_SIZE
    assert history.individuals.min() < FULL_SIZE / 4
    assert history.individuals.sum() < 100 * FULL_SIZE


@pytest.mark.parametrize("a", [UNIT, {"value": 0.3}])
def test_a_best_fit_tells_close_categories_apart(tmp_path, a):
    """With b at 0.67, the least chi-squared is 4.5; with 0.2, it is 1,250."""

    def model(inputs, seed):
        return lines(inputs | {"b": float(inputs["b"][1:])}, seed)

    parameters = {"a": a, "b": {"values": ["b0.67", "b0.7", "b0.2"]}}
    found = study_of(tmp_path, model, parameters, TARGETS).optimize()
    assert not failed(found) and found.best.b[0] == "b0.7" and found.loss < 2
    assert found.summary["individuals"] < 200 * FULL_SIZE


def test_a_resumed_search_chooses_the_sizes_of_an_unbroken_one(tmp_path):
    broken, whole = (study_of(tmp_path / n, lines, {"a": UNIT, "b": UNIT}, TARGETS) for n in "xy")
    broken.optimize(max_runs=30, max_individuals=100_000)
    broken.optimize(max_runs=30), whole.optimize(max_runs=30)
    assert broken.export()[["a", "b", "n"]].equals(whole.export()[["a", "b", "n"]])


def test_a_search_at_one_small_size_is_told_what_size_would_do(tmp_path):
    simulator = {"individuals": None, "stochastic": True}
    study = study_of(tmp_path, lines, {"a": UNIT, "b": UNIT}, TARGETS, simulator)
    words = failed(study.optimize(max_runs=20))["confirming runs"].split()
    multiple = float(words[words.index("many") - 3].replace(",", ""))
    assert 0.2 < multiple * 100 / FULL_SIZE < 8  # three runs measure the noise


def test_small_trials_neither_win_by_luck_nor_bias_a_logarithm():
    """Poisson counts with a mean of 6 in a small trial, and of 6,000 in a large one."""
    rng, one = np.random.default_rng(0), np.zeros(1, int)
    loss, sizes = Loss(CHI2, one, np.ones(1)), np.r_[np.ones(140), np.full(10, 1000.0)]
    points = np.r_[rng.random(140), np.linspace(0, 1, 10)][:, None]
    outputs = rng.gamma(6 * sizes, np.exp(2 * (points[:, 0] - 0.5)) / (6 * sizes))
    trials = Trials(points, outputs[:, None] - 1, (outputs - 1) ** 2, lambda point: None, sizes)
    problem = SearchProblem(np.array([0.5]), loss, one, one, np.zeros_like, np.copy, True)
    problem = replace(problem, sizing=Sizing(1, 1000, 1, np.ones(1)))
    assert abs(points[trials.losses.argmin(), 0] - 0.5) > 0.02
    assert abs(points[fitted_best(problem, trials)[0], 0] - 0.5) < 0.01
    small = Trials(
        points[:140], trials.residuals[:140], trials.losses[:140], trials.find, sizes[:140]
    )
    model = model_at(problem, small, 0, SlopeVariances.first(problem), 12)[0]
    fitted = np.log1p(model.at(small.points - small.points[0]))[:, 0]
    assert fitted.mean() - np.log(outputs[:140]).mean() == pytest.approx(1 / 12, abs=0.03)
    assert model.noise_variance[0] / (1 + model.level[0]) ** 2 == pytest.approx(1 / 6, rel=0.4)


def treatment(inputs, seed):
    """A seed gives other noise at each size, as it does when a cohort is drawn at once."""
    rng = np.random.default_rng([seed, int(inputs["n"])])
    gain = inputs["gain"] + rng.normal(0, 3 / np.sqrt(inputs["n"]))
    return {"cost_old": 0, "effect_old": 0, "cost_new": inputs["price"], "effect_new": gain}


def test_a_deterministic_analysis_uses_one_size_that_is_large_enough(tmp_path):
    parameters = {
        "gain": {"value": 0.1, "range": [0.05, 0.15]},
        "price": {"value": 80, "range": [60, 90]},
    }
    psa = {"strategies": ["old", "new"], "wtp": [1000]}
    study = study_of(tmp_path, treatment, parameters, psa=psa)
    found, runs = study.dsa(), study.export()
    size, tornado = found.summary["run_sizes"][0], found.tables["tornado"]
    assert not failed(found) and runs.n.nunique() > 1
    assert set(runs.n[runs.run_id.isin(found.tables["points"].run_id)]) == {size}
    assert 0.4 < 3000 / np.sqrt(10 * size) < 4  # the standard error that is sought is 2
    assert tornado.change_se.max() < 1e-9  # the shared seeds cancel
    threshold = found.tables["thresholds"].iloc[0]
    assert threshold.low < 0.08 < threshold.high


def counts(result):
    return [result.summary["request"][key] for key in ("calls", "pilots", "probes")]


def test_a_deterministic_analysis_accounts_for_its_pilots(tmp_path):
    study = dsa_within(tmp_path, 10**7)
    assert study.dsa(max_runs=55).summary["request"]["calls"] == len(study.export()) == 55
    found, runs = study.dsa(), study.export()
    calls, pilots, probes = counts(found)
    assert calls == len(runs) == found.summary["runs"] + pilots + probes and pilots
    assert counts(study.dsa()) == counts(found)
    page = write_report(tmp_path, "").read_text("utf-8")
    assert f"made {calls} runs" in repr(found) and page.count(f"made {calls} runs") == 2


def test_a_verification_accounts_for_its_pilots(tmp_path):
    parameters = {"gain": {"low": 0.05, "high": 0.15}, "price": {"value": 95}}
    psa = {"strategies": ["old", "new"], "wtp": [1000], "samples": 1024}
    study = study_of(tmp_path, treatment, parameters, psa=psa)
    study.psa(max_runs=40)
    before = len(study.export())
    assert study.verify(max_runs=20).summary["request"]["calls"] == 20
    assert len(study.export()) - before == 20
    calls, pilots, _ = counts(found := study.verify())
    assert calls == len(study.export()) - before == found.summary["runs"] + pilots and pilots
    assert f"made {calls} runs" in repr(found)


def runs_of(model, points):
    table = pd.DataFrame(points).astype(float)
    outputs = pd.DataFrame([model(each, seed) for seed, each in enumerate(points)]).astype(float)
    parts = [part for each in (table, outputs) for part in (tuple(each), each.to_numpy())]
    ids = np.arange(len(points))
    return Runs(ids, np.full(len(ids), DONE), ids, 0 * ids, *parts)


def test_the_runs_that_verify_a_psa_have_one_size_with_just_enough_power(tmp_path):
    study = study_of(tmp_path, treatment, {"gain": UNIT, "price": {"value": 95}})
    domain, rng = study._definition.space.for_psa(), np.random.default_rng(0)
    draws = rng.uniform(0.05, 0.15, (2000, 1))
    predicted = np.hstack([0 * draws, 0 * draws + 95, 0 * draws, draws])
    psa = Psa(("old", "new"), (1000.0,), np.array([1000.0]), True)
    stored = StoredPsa(domain, psa, draws, predicted, True)
    sites, order = np.zeros((1, 0)), np.arange(2000)
    strategy = RunDraws(domain, draws, sites, order, 60, True, None, stored.shortfall)
    points, notes = [{"gain": 0.5, "price": 95, "n": 100}], {}
    runs = runs_of(treatment, points)
    while isinstance(move := strategy.step(runs, runs.take(slice(0)), notes, 1, rng), Propose):
        points += pd.DataFrame(domain.inputs(move.points, move.sizes)).to_dict("records")
        runs, notes = runs_of(treatment, points), move.notes
    found = stored.weigh(strategy.following(notes), np.array(notes["rows"]), runs)
    assert found.outcome == "passed" and found.draws == 60
    assert 0.15 < (found.changes.se / found.changes.tolerance).max() < 0.6
    effect = found.changes[found.changes.figure.str.contains("incremental effect")].iloc[0]
    assert effect.se == pytest.approx(3 / draws.std() / np.sqrt(60 * notes["size"]), rel=0.4)


@pytest.mark.parametrize(("bias", "outcome"), [(0, "passed"), (0.02, "refuted")])
def test_the_runs_that_verify_a_posterior_allow_for_their_size(tmp_path, bias, outcome):
    """The posterior is normal, and a bias b in y moves each mean by b / 2, or 35 b sds."""
    study = study_of(tmp_path, lines, {"a": UNIT, "b": UNIT}, TARGETS)
    domain, targets = fitting_problem(study._definition)
    rng, error_model = np.random.default_rng(0), ErrorModel(targets, False)
    draws = rng.normal([0.3, 0.7], 0.02 / np.sqrt(2), (2000, 2))

    def predict(frame):
        mean = np.column_stack([1 + frame.a + frame.b - bias, 2 + frame.a - frame.b])
        return Prediction(mean, 0 * mean, 0 * mean + 4 / 1000)

    emulator = SimpleNamespace(output_names=("y", "z"), predict=predict)
    stored = StoredPosterior(
        domain, error_model, draws, draws[:, 0], draws[:, :0], emulator, 1, 1e6
    )
    size = round(stored.powerful_size())
    assert size == pytest.approx(FULL_SIZE / 60 / 0.1**2, rel=0.15)
    points = [{"a": a, "b": b, "n": n} for n in (100, size) for a, b in draws[:60]]
    runs = runs_of(lines, points)
    found = stored.weigh(RunDraws(domain, draws, np.zeros((1, 0)), size=size), np.arange(60), runs)
    assert found.outcome == outcome and (bias or found.details["spread"] < 1.3)
    assert found.changes.change[0] == pytest.approx(-35 * bias, abs=0.3)


def dsa_within(folder, high, model=treatment):
    parameters = {"gain": {"value": 0.1, "range": [0.05, 0.15]}, "price": {"value": 97}}
    simulator = {"individuals": SIZES | {"high": high}}
    psa = {"strategies": ["old", "new"], "wtp": [1000]}
    return study_of(folder, model, parameters, simulator=simulator, psa=psa)


def test_a_deterministic_analysis_stands_if_high_is_lowered_and_grows_if_it_is_raised(tmp_path):
    first = (study := dsa_within(tmp_path, 2000)).dsa()
    made = len(study.export())
    assert "Monte Carlo error" in failed(first) and first.summary["run_sizes"] == [2000, 2000]
    assert dsa_within(tmp_path, 500).dsa().summary["run_sizes"] == [2000, 2000]
    assert len(study.export()) == made
    assert not failed(dsa_within(tmp_path, 10**8).dsa())


def test_a_deterministic_analysis_whose_large_runs_failed_goes_on_under_a_lower_high(tmp_path):
    def model(inputs, seed):
        assert inputs["n"] <= 20_000, "out of memory"
        return treatment(inputs, seed)

    with pytest.raises(LocumError, match="base case"):
        dsa_within(tmp_path, 10**8, model).dsa()
    assert dsa_within(tmp_path, 20_000, model).dsa().summary["run_sizes"] == [20_000, 20_000]


def test_a_complete_verification_is_not_made_again_under_a_lower_high(tmp_path):
    study = study_of(tmp_path, treatment, {"gain": UNIT, "price": {"value": 95}})
    domain, draws = study._definition.space.for_psa(), np.array([[0.1], [0.2], [0.3]])
    lowered = replace(domain, individuals=replace(domain.individuals, high=500))
    runs = runs_of(treatment, [{"gain": x, "price": 95, "n": 2000} for x in (0.1, 0.2)])

    def step(count):
        strategy = RunDraws(lowered, draws, np.zeros((1, 0)), np.arange(3), count)
        return strategy.step(runs, runs.take(slice(0)), {"rows": [0, 1], "size": 2000}, 1, None)

    assert not isinstance(step(2), Propose) and list(step(3).sizes) == [500] * 3


def test_a_search_in_large_batches_moves_to_its_step(tmp_path):
    """Each batch is one step and many wide probes, none of which lies near the best fit."""

    def model(inputs, seed):
        a, b = inputs["a"], inputs["b"]
        return noisy({"y": 1 + a + b, "z": 2 + a - b}, 0.4, inputs, seed)

    study = study_of(tmp_path, model, {"a": UNIT, "b": UNIT}, TARGETS.assign(se=0.002))
    assert_allclose(study.optimize(batch=40, max_runs=200).best.iloc[0], [0.3, 0.7], atol=0.005)


def test_a_limit_that_leaves_an_emulation_no_runs_is_named(tmp_path):
    with pytest.raises(LocumError, match="--max-individuals"):
        study_of(tmp_path, lines, {"a": UNIT, "b": UNIT}).emulate(max_individuals=50)


def test_a_deterministic_analysis_does_not_settle_on_runs_too_small_for_a_rare_harm(tmp_path):
    """One in 20,000 costs ten million, or 500 a head, which outweighs the gain of 403."""

    def model(inputs, seed):
        rng, n = np.random.default_rng(seed), inputs["n"]
        cost = inputs["price"] + rng.normal(0, n**-0.5) + 1e7 * (n // 20_000) / n
        gain = 5 * inputs["gain"]
        return {"cost_old": 0, "effect_old": 0, "cost_new": cost, "effect_new": gain}

    assert dsa_within(tmp_path, 10**8, model).dsa().summary["best"] == ["old"]


def test_a_search_grows_its_pilot_until_a_rare_target_has_events(tmp_path):
    def model(inputs, seed):
        rng, n = np.random.default_rng(seed), inputs["n"]
        return {
            "y": rng.binomial(n, inputs["a"]) / n,
            "z": rng.binomial(n, 4e-6 * inputs["b"]) / n,
        }

    targets = pd.DataFrame({"name": ["y", "z"], "value": [0.3, 2.8e-6], "se": [0.01, 2e-7]})
    simulator = {"individuals": SIZES | {"high": 10**9}}
    study = study_of(tmp_path, model, {"a": UNIT, "b": UNIT}, targets, simulator)
    found = study.optimize(max_runs=100)
    assert_allclose(found.best.iloc[0], [0.3, 0.7], atol=0.05)
    assert pd.read_csv(tmp_path / "optimize/history.csv").individuals.iloc[-40:].min() > 100_000
