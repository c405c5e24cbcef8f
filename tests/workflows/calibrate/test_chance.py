"""`chance = "real"`, against a posterior that is known exactly."""

import json
import runpy
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import locum
from locum.examples.outbreak import model as outbreak
from locum.inference.sampling import explore
from locum.inference.synthetic_likelihood import Region
from locum.problem.errors import InputError
from locum.problem.runs import DONE, LOST, NO_SEED, Runs
from locum.problem.space import build_space
from locum.problem.target_rows import build_targets
from locum.workflows.calibrate.chance import checks, result, strategy
from locum.workflows.calibrate.chance.fit import fit_realisations, held_out_test, realisations
from locum.workflows.calibrate.chance.strategy import RealChance
from locum.workflows.options import Options
from locum.workflows.strategy import NO_SIMULATOR, Propose

WEEKS, SD, SE = np.arange(4), 6.0, 2.0
NAMES, DATA = [f"cases_{week}" for week in WEEKS], np.array([104.0, 111, 113, 121])
CORRELATION = 0.8 ** np.abs(np.subtract.outer(WEEKS, WEEKS))
ROOT = np.linalg.cholesky(CORRELATION)
PARAMETERS = {
    "level": {"low": 70, "high": 130},
    "growth": {"low": 0, "high": 10},
    "survival": {"low": 0.3, "high": 1},  # only the chance of dying out depends on it
}
DOMAIN = build_space(PARAMETERS).for_calibration()
EXACT = build_targets({"name": NAMES, "value": DATA})


def waves(theta, rng, noise=None):
    noise = rng.standard_normal((len(theta), 4)) if noise is None else noise
    cases = theta[:, :1] + theta[:, 1:2] * WEEKS + SD * noise @ ROOT.T
    return cases * (rng.random((len(theta), 1)) < theta[:, 2:])


def simulate(inputs, seed):
    theta = np.array([[inputs[name] for name in PARAMETERS]])
    return dict(zip(NAMES, waves(theta, np.random.default_rng(seed))[0], strict=True))


def study(out, simulator=(), parameters=PARAMETERS, targets=None, **tables):
    targets = pd.DataFrame(
        {"name": NAMES, "value": DATA, "se": SE, "group": "cases", "x": WEEKS} | (targets or {})
    )
    simulator = {"python": simulate, "chance": "real", **dict(simulator)}
    return locum.Study(simulator, parameters, targets, seed=1, out=out, quiet=True, **tables)


def assert_exact(draws, covariance):
    theta = DOMAIN.prior.sample(200_000, np.random.default_rng(0))
    gaps = DATA - theta[:, :1] - theta[:, 1:2] * WEEKS
    weights = stats.multivariate_normal(cov=covariance).pdf(gaps) * theta[:, 2]
    mean = np.average(theta, axis=0, weights=weights)
    sd = np.sqrt(np.average((theta - mean) ** 2, axis=0, weights=weights))
    assert np.abs((draws.mean().to_numpy() - mean) / sd).max() < 0.3
    np.testing.assert_allclose(draws.std(), sd, rtol=0.15)


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    own = study(tmp_path_factory.mktemp("chance"))
    return own, own.calibrate(workers=1)


def test_the_posterior_counts_the_covariance_the_errors_and_dying_out(finished):
    found = finished[1]
    assert found.trusted and found.summary["stopped"] == "converged"
    assert_exact(found.draws, SD**2 * CORRELATION + SE**2 * np.eye(4))
    # The density of `survival` is proportional to it, which gives it a mean of 0.713 and an sd
    # of 0.19. The prior's mean is 0.65, so this tolerance of 0.2 sd tells the two apart.
    assert found.draws["survival"].mean() == pytest.approx(0.713, abs=0.038)
    assert found.summary["chance"]["died_out"] == pytest.approx(1 - 0.713, abs=0.06)


def test_the_fit_and_the_report_show_the_spread_of_realisations(finished):
    own, found = finished
    fit = pd.read_csv(own.out / "calibrate" / "fit.csv")
    means = found.draws[["level"]].to_numpy() + found.draws[["growth"]].to_numpy() * WEEKS
    width = 2 * 1.96 * np.sqrt(means.var(axis=0) + SD**2)
    # Each width comes from the tails of a few hundred runs, so they are judged together.
    assert (fit["predicted_high"] - fit["predicted_low"]).mean() == pytest.approx(width.mean(), 0.1)
    page = (own.out / "report.html").read_text(encoding="utf-8")
    assert "95% of realisations" in page and "Wood SN (2010)" in page
    assert "that of its mean output" not in page


def test_it_is_not_verified_and_goes_out_of_date_without_real_chance(finished):
    own = finished[0]
    with pytest.raises(InputError, match="cannot be verified"):
        own.verify()
    study(own.out, {"chance": "monte-carlo", "stochastic": True}).report()
    summary = json.loads((own.out / "calibrate" / "summary.json").read_text(encoding="utf-8"))
    assert [c["name"] for c in summary["checks"] if not c["passed"]] == ["up to date"]


def test_runs_can_be_made_by_hand_and_a_small_budget_is_not_trusted(tmp_path):
    own = study(tmp_path, {"python": None})
    while len(asked := own.ask(500, max_runs=230)):
        outputs = [simulate(row, int(row["seed"])) for row in asked.to_dict("records")]
        own.tell(asked.assign(**pd.DataFrame(outputs, index=asked.index)))
    found = own.calibrate(max_runs=230)
    assert found.summary["runs"] == 230 and not found.trusted
    assert "number of runs" in [c["name"] for c in found.summary["checks"] if not c["passed"]]


@pytest.mark.parametrize(
    ("change", "command", "flags"),
    [
        ({}, "calibrate", {"method": "active"}),
        ({}, "calibrate", {"emulator": "gp"}),
        ({}, "calibrate", {"discrepancy": True}),
        ({}, "optimize", {}),
        ({}, "project", {}),
        ({"simulator": {"seeds": "common"}}, "calibrate", {}),
        ({"targets": {"day": WEEKS}, "settings": {"day": {"low": 0, "high": 9}}}, "calibrate", {}),
        (
            {"targets": {"se": None, "low": 90, "high": 130, "likelihood": "range"}},
            "calibrate",
            {},
        ),
        (
            {
                "parameters": PARAMETERS
                | {"survival": {"low": 0.3, "high": 1, "calibrate": False, "propagate": True}}
            },
            "calibrate",
            {},
        ),
        ({"scenarios": {"far": {"set": {"growth": 1}, "recalibrate": True}}}, "scenarios", {}),
    ],
)
def test_what_it_cannot_do_is_refused_before_any_run(tmp_path, change, command, flags):
    with pytest.raises(InputError, match='chance = "real"'):
        study(tmp_path, **change).analyse(command, **flags)
    assert not (tmp_path / "runs.sqlite").exists()


def table_of(theta, outputs, seeds=None):
    n = len(theta)
    seeds = np.full(n, NO_SEED) if seeds is None else seeds
    columns = (np.arange(n), np.full(n, DONE), seeds, np.full(n, -1))
    return Runs(*columns, DOMAIN.names, theta, tuple(NAMES), outputs)


def fitted(noise=None, targets=EXACT, n=1200):
    rng = np.random.default_rng(0)
    theta = DOMAIN.prior.sample(n, rng)
    found = realisations(table_of(theta, waves(theta, rng, noise)), DOMAIN, targets)
    return fit_realisations(found, DOMAIN, targets, Region.around(DOMAIN.prior, theta)), rng


def failed(found):
    return {check.name for check in found if not check.passed}


def test_a_table_of_runs_is_enough_and_lost_runs_withhold_trust():
    rng = np.random.default_rng(1)
    theta = np.sort(DOMAIN.prior.sample(3000, rng).view("f8,f8,f8"), axis=0).view(float)
    runs = table_of(theta, waves(theta, rng))
    runs = replace(runs, status=np.where(rng.random(3000) < 0.06, LOST, DONE))
    method = RealChance(DOMAIN, EXACT, Options(has_simulator=False, chance="real"))
    found = method.conclude(runs, {}, NO_SIMULATOR, rng, lambda text: None)
    assert failed(found.checks) == {"lost runs"}
    assert_exact(found.tables["posterior"], SD**2 * CORRELATION)


def test_it_stops_only_on_the_measure_of_error_that_the_verdict_uses(monkeypatch):
    rng = np.random.default_rng(2)
    theta = DOMAIN.prior.sample(1500, rng)
    runs = replace(table_of(theta, waves(theta, rng)), steps=np.ones(1500, int))
    notes = {"region": Region.around(DOMAIN.prior, theta).stored(), "misfits": 0}
    options, none = Options(chance="real"), runs.take(np.zeros(1500, bool))
    method = RealChance(DOMAIN, EXACT, options)
    monkeypatch.setattr(strategy, "MAX_UNCONFIRMED_ERROR", 9.0)
    monkeypatch.setattr(strategy, "MAX_ERROR", 9.0)
    stop = method.step(runs, none, notes, 1, np.random.default_rng(0))
    resumed = RealChance(DOMAIN, EXACT, options).conclude(runs, stop.notes, "converged", rng, print)
    monkeypatch.setattr(strategy, "MAX_ERROR", 0.99 * resumed.details["movement"])
    assert isinstance(method.step(runs, none, notes, 1, np.random.default_rng(0)), Propose)
    (final,) = method._finals.values()
    assert final.error.mean == resumed.details["movement"]


def test_runs_that_share_a_seed_count_once():
    theta = DOMAIN.prior.sample(6, rng := np.random.default_rng(0))
    runs = table_of(theta, waves(theta, rng), np.array([5, 5, 5, 6, 7, 7]))
    assert len(realisations(runs, DOMAIN, EXACT)) == 3


def test_heavy_tails_fail_the_normal_approximation():
    rng = np.random.default_rng(5)
    noise = rng.standard_normal((1200, 4)) * np.where(rng.random((1200, 4)) < 0.06, 2, 0.1)
    fit, rng = fitted(noise)
    test = held_out_test(fit, DOMAIN, EXACT, rng)
    assert "normal approximation" in failed(checks.held_out_checks(test, DOMAIN.names, ""))


def test_held_out_runs_that_scatter_more_than_was_claimed_fail_their_checks():
    fit, rng = fitted()
    assert not failed(checks.held_out_checks(held_out_test(fit, DOMAIN, EXACT, rng), NAMES, ""))
    values, late = fit.values.copy(), fit.is_late & fit.alike
    values[late] += 1.5 * SD * rng.standard_normal((late.sum(), 4)) @ ROOT.T
    test = held_out_test(replace(fit, values=values), DOMAIN, EXACT, rng)
    found = failed(checks.held_out_checks(test, DOMAIN.names, ""))
    assert found >= {"spread of realisations", "recovery of parameters"}


@pytest.mark.parametrize(
    ("data", "fits"),
    [(DATA, True), ([104, 90, 128, 100], False), (3 * DATA, False), (100 * DATA, False)],
    ids=["a realisation", "a zigzag", "beyond every run", "in other units"],
)
def test_data_that_look_like_no_realisation_are_told(data, fits):
    targets = build_targets({"name": NAMES, "value": data})
    fit, rng = fitted(targets=targets, n=500)
    assert (
        checks.fit_check(fit, targets, explore(fit.posterior, rng).particles.points).passed == fits
    )


def test_data_that_died_out_count_against_survival():
    fit, rng = fitted(targets=build_targets({"name": NAMES, "value": 0}))
    draws = explore(fit.posterior, rng).particles.points
    # Its density is now proportional to 1 − survival, and the others keep their priors.
    assert (np.abs(draws.mean(axis=0) - [100, 5, 0.533]) / draws.std(axis=0)).max() < 0.25
    assert fit.took_off.mean() == pytest.approx(0.65, abs=0.05)


@pytest.mark.parametrize(("data", "warnings"), [([0, 2, 1, 3], 1), ([0, 2, 3, 3], 0)])
def test_mostly_tiny_counts_are_warned_of(data, warnings):
    theta = DOMAIN.prior.sample(200, rng := np.random.default_rng(0))
    targets = build_targets({"name": NAMES, "value": data})
    found = realisations(table_of(theta, 1.0 * rng.poisson(2, (200, 4))), DOMAIN, targets)
    fit = fit_realisations(found, DOMAIN, targets, Region.around(DOMAIN.prior, theta))
    assert len(result._cautions(fit, {"took_off": 0, "failed": 0})) == warnings


def test_whole_numbers_and_categories_have_their_exact_probabilities():
    keys = {"lag": {"low": 0, "high": 4, "integer": True}, "kind": {"values": ["low", "high"]}}
    domain, rng = build_space(keys).for_calibration(), np.random.default_rng(0)
    theta, targets = domain.prior.sample(1500, rng), build_targets({"name": ["y"], "value": 2.6})
    cells = np.unique(theta, axis=0)
    outputs = theta[:, :1] + 2 * theta[:, 2:] + rng.standard_normal((1500, 1))
    columns = (np.arange(1500), np.full(1500, DONE), np.full(1500, NO_SEED), np.full(1500, -1))
    runs = Runs(*columns, domain.names, theta, ("y",), outputs)
    method = RealChance(domain, targets, Options(has_simulator=False, chance="real"))
    result = method.conclude(runs, {}, NO_SIMULATOR, rng, lambda text: None)
    exact = np.average(cells, 0, stats.norm.pdf(2.6 - cells[:, 0] - 2 * cells[:, 2]))
    assert result.trusted
    np.testing.assert_allclose(result.tables["posterior"].mean(), exact, atol=0.08)


def test_the_examples_targets_are_one_of_its_runs(monkeypatch):
    folder = Path(outbreak.__file__).parent
    monkeypatch.setitem(sys.modules, "model", outbreak)
    made = runpy.run_path(str(folder / "make_targets.py"))["make_targets"]()
    pd.testing.assert_frame_equal(made, pd.read_csv(folder / "targets.csv"))


def test_the_example_has_the_final_size_and_extinction_of_its_theory():
    inputs = {"r0": 3.0, "infectious_days": 3, "p_reported": 1}
    sizes = np.array([sum(outbreak.simulate(inputs, seed).values()) for seed in range(400)])
    share = sizes[sizes > 200].mean() / outbreak.POPULATION
    assert share == pytest.approx(1 - np.exp(-3 * share), abs=0.005)
    # Each case infects a Poisson number on each of a geometric number of days.
    recovery, dies = -np.expm1(-1 / 3), 0.0
    for _ in range(100):
        daily = np.exp(3 * recovery * (dies - 1))
        dies = recovery * daily / (1 - (1 - recovery) * daily)
    assert (sizes <= 200).mean() == pytest.approx(dies**2, abs=0.03)
