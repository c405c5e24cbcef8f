import json

import numpy as np
import pytest
from numpy.testing import assert_allclose

from locum.inference.imis import Component
from locum.problem.errors import InputError, LocumError
from locum.problem.runs import DONE, ERROR, LOST, NO_STEP, Runs
from locum.problem.space import build_space
from locum.problem.target_rows import build_targets
from locum.workflows.calibrate.imis import Imis, mixture_stage, prior_stage, weigh_runs
from locum.workflows.options import Options
from locum.workflows.strategy import Stop

UNIT = {"low": 0, "high": 1}
SQUARE = {"a": UNIT, "b": UNIT}
CENTRE = [{"name": "a", "value": 0.5, "se": 0.02}, {"name": "b", "value": 0.5, "se": 0.02}]


def method_for(parameters, rows, settings=None, constraints=(), **options):
    space = build_space(parameters, settings, constraints)
    targets = build_targets(rows, space.settings)
    return Imis(space.for_calibration(tuple(targets.settings)), targets, Options(**options))


def calibrate(method, model=dict, status=None, seed=0, foreign=0):
    """Drive the method with a vectorised model. The first `foreign` runs are not its own."""
    domain, rng = method.domain, np.random.default_rng(seed)
    points, steps = np.full((foreign, len(domain.names)), 0.51), np.full(foreign, NO_STEP)
    notes, stopped = {}, "budget"
    while True:
        inputs, n = domain.inputs(points), len(points)
        outputs = model(inputs)
        values = np.column_stack(list(outputs.values()))
        ended = status(inputs) if status else np.full(n, DONE)
        values[ended != DONE] = np.nan
        runs = Runs(
            np.arange(n), ended, np.zeros(n), steps, domain.names, points, (*outputs,), values
        )
        if n - foreign >= method.budget:
            break
        move = method.step(runs, runs.take([]), notes, 4, rng)
        notes = json.loads(json.dumps(move.notes, allow_nan=False))
        if isinstance(move, Stop):
            stopped = move.reason
            break
        assert domain.feasible(move.points).all()
        new = move.points[: method.budget + foreign - n]
        points = np.vstack([points, new])
        steps = np.append(steps, np.full(len(new), steps.max(initial=NO_STEP) + 1))
    return method.conclude(runs, notes, stopped, rng, lambda _: None).adding(
        details={"stopped": stopped}
    )


def assert_matches_quadrature(result, log_density, within=0.08):
    a, b = np.meshgrid(*2 * [(np.arange(1500) + 0.5) / 1500])
    weights = np.exp(log_density(a, b))
    for name, grid in (("a", a), ("b", b)):
        mean = np.average(grid, weights=weights)
        sd = np.sqrt(np.average((grid - mean) ** 2, weights=weights))
        assert result.tables["posterior"][name].mean() == pytest.approx(mean, abs=within * sd)
        assert result.tables["posterior"][name].std() == pytest.approx(sd, rel=within)


def failed(result):
    return {check.name for check in result.checks if not check.passed}


@pytest.mark.parametrize("shift", [0, 0.5])  # logs straighten only the first
def test_a_thin_curved_ridge_that_runs_into_the_bounds(shift):
    def model(x):
        return {"y": x["a"] * x["b"] + shift * x["a"] ** 2}

    result = calibrate(method_for(SQUARE, [{"name": "y", "value": 0.1, "se": 0.003}]), model)
    assert result.trusted and result.details["stopped"] == "converged"
    assert_matches_quadrature(
        result, lambda a, b: -0.5 * ((model({"a": a, "b": b})["y"] - 0.1) / 0.003) ** 2
    )


def test_two_modes_keep_their_shares():
    rows = [{"name": "y", "value": 0.3, "se": 0.01}, CENTRE[1]]
    prior = {"a": {"distribution": "beta", "shape1": 2, "shape2": 1}, "b": UNIT}
    result = calibrate(method_for(prior, rows), lambda x: {"y": abs(x["a"] - 0.5), "b": x["b"]})
    assert result.trusted
    assert (result.tables["posterior"]["a"] > 0.5).mean() == pytest.approx(0.8, abs=0.03)


def test_a_narrow_constraint():
    constraints = ["a <= b", "b <= a + 0.05"]
    method = method_for(SQUARE, [{"name": "a", "value": 0.1, "se": 0.2}], constraints=constraints)
    assert_matches_quadrature(
        calibrate(method),
        lambda a, b: np.where((a <= b) & (b <= a + 0.05), -0.5 * ((a - 0.1) / 0.2) ** 2, -np.inf),
    )


def test_the_weights_integrate_the_prior_although_infeasible_draws_are_not_run():
    method, rng = method_for(SQUARE, CENTRE, constraints=["a + b <= 0.5"]), np.random.default_rng(0)
    prior, corner = method.domain.prior, Component(np.zeros(2, bool), np.zeros(2), 0.1 * np.eye(2))
    drawn = [prior_stage(prior, 2000, rng), mixture_stage(prior, [(1.0, corner)], 2000, rng)]
    theta = np.vstack([points for points, _ in drawn])
    steps, ids = np.repeat([0, 1], [len(points) for points, _ in drawn]), np.arange(len(theta))
    runs = Runs(ids, np.full(len(ids), DONE), ids, steps, prior.names, theta, prior.names, theta)
    sample = weigh_runs(method.domain, method.targets, runs, [stage for _, stage in drawn])
    assert np.exp(sample.log_ratios[-1]).sum() == pytest.approx(0.5**2 / 2, rel=0.03)


def test_a_dirichlet_prior_with_counts_gives_the_conjugate_posterior():
    prior = {"p": {"distribution": "dirichlet", "alpha": {"a": 2, "b": 3, "c": 5}}}
    result = calibrate(method_for(prior, [{"name": "a", "events": 58, "n": 90}]))
    assert_allclose(
        result.tables["posterior"][["a", "b", "c"]].mean(), [0.6, 0.15, 0.25], atol=0.006
    )


def test_targets_at_several_settings_and_one_kept_for_validation():
    rows = [
        {"name": "y", "day": 0, "value": 0.4, "se": 0.02, "use": "fit"},
        {"name": "y", "day": 2, "value": 1.4, "se": 0.03, "use": "fit"},
        {"name": "y", "day": 4, "value": 9.0, "se": 0.01, "use": "validate"},
    ]
    method = method_for(SQUARE, rows, {"day": {"low": 0, "high": 4}})
    result = calibrate(method, lambda x: {"y": x["a"] + x["b"] * x["day"]})
    assert_matches_quadrature(
        result, lambda a, b: -0.5 * (((a - 0.4) / 0.02) ** 2 + ((a + 2 * b - 1.4) / 0.03) ** 2)
    )
    assert_allclose(result.tables["fit"]["predicted"], [0.4, 1.4, 2.4], atol=0.01)


def test_a_stage_cut_by_the_budget_counts_only_for_what_was_run():
    # After the prior's 700 runs come 10 of the next stage. Had all of that stage been counted,
    # the centre would lose weight to the tails.
    rows = [row | {"se": 0.1} for row in CENTRE]
    results = [
        calibrate(method_for(SQUARE, rows, max_runs=710), seed=seed, foreign=50)
        for seed in range(5)
    ]
    assert results[0].runs == 710 and "effective draws" in failed(results[0])
    assert np.mean([result.tables["posterior"].std() for result in results]) == pytest.approx(
        0.1, rel=0.05
    )


@pytest.mark.parametrize("budget", [1, 3, 50])
def test_a_small_budget_is_not_trusted_and_says_what_to_do(budget):
    result = calibrate(method_for(SQUARE, CENTRE, max_runs=budget))
    assert {"effective draws", "stability"} <= failed(result)
    assert "--max-runs" in result.warnings[0]


def test_where_the_model_fails_there_is_no_posterior():
    result = calibrate(
        method_for(SQUARE, CENTRE), status=lambda x: np.where(x["a"] > 0.5, ERROR, DONE)
    )
    assert result.tables["posterior"]["a"].mean() == pytest.approx(
        0.5 - 0.02 * np.sqrt(2 / np.pi), abs=0.001
    )
    assert any("The model fails" in caution for caution in result.cautions)


@pytest.mark.parametrize(("beyond", "fails"), [(0.52, {"lost runs"}), (0.7, set())])
def test_lost_runs_cost_trust_only_when_they_hide_the_posterior(beyond, fails):
    result = calibrate(
        method_for(SQUARE, CENTRE), status=lambda x: np.where(x["a"] > beyond, LOST, DONE)
    )
    assert failed(result) == fails


def test_a_target_that_the_model_cannot_reach_is_not_trusted():
    result = calibrate(method_for(SQUARE, [{"name": "a", "value": 1.5, "se": 0.02}, CENTRE[1]]))
    assert result.details["stopped"] == "converged" and not result.trusted


def test_a_model_that_always_fails_stops_after_one_stage():
    with pytest.raises(LocumError, match="700"):
        calibrate(method_for(SQUARE, CENTRE), status=lambda x: np.full(len(x["a"]), ERROR))


@pytest.mark.parametrize(
    ("rows", "options", "cause"),
    [
        (CENTRE, {"has_simulator": False}, "only a table"),
        (CENTRE, {"stochastic": True}, "noise"),
        (CENTRE, {"discrepancy": True}, "discrepancy"),
        ([{"name": "a", "value": 0.5}], {}, "row 1: .* needs the error"),
    ],
)
def test_what_imis_cannot_do_is_refused(rows, options, cause):
    with pytest.raises(InputError, match=cause):
        method_for(SQUARE, rows, **options)
