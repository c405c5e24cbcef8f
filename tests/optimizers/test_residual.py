import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import LinearConstraint, least_squares, minimize

from locum.optimizers.constraints import inside, minimise_quadratic, repaired
from locum.optimizers.least_squares.jacobian import SlopeVariances
from locum.optimizers.least_squares.residual import Residual, model_at
from locum.optimizers.loss import CHI2, DISTANCE, Loss
from locum.optimizers.stage_check import misplaced_targets, stage_tests


def curved(x):
    return np.array([x[0] ** 2 + x[1] - 0.8, np.exp(x[1] * x[2]) - 1.15, x[2] - x[0] + 0.1])


def ordered(points):
    return np.column_stack([np.diff(points, axis=1), 1.5 - points.sum(axis=1)])


@pytest.mark.parametrize("seed", range(10))
def test_the_lowest_point_of_a_bowl_is_that_of_slsqp(seed):
    rng = np.random.default_rng(seed)
    root, slope, rows = rng.normal(size=(7, 5)), 3 * rng.normal(size=5), rng.normal(size=(3, 5))
    curvature, floors, edge = root.T @ root, -rng.uniform(0, 0.3, 3), np.full(5, 0.5)
    peer = minimize(
        lambda s: s @ curvature @ s / 2 + slope @ s,
        np.zeros(5),
        bounds=[(-0.5, 0.5)] * 5,
        constraints=LinearConstraint(rows, floors),
        tol=1e-12,
    )
    assert_allclose(
        minimise_quadratic(curvature, slope, -edge, edge, rows, floors), peer.x, atol=1e-4
    )


def test_repair_meets_the_constraints_and_leaves_good_points_alone():
    points = np.random.default_rng(0).uniform(-0.2, 1.2, (300, 3))
    found = repaired(ordered, np.array([0.1, 0.2, 0.3]), points)
    good = inside(ordered, points) & (np.abs(points - 0.5) <= 0.5).all(axis=1)
    assert inside(ordered, found).all() and good.any()
    assert_allclose(found[good], points[good])


@pytest.mark.parametrize("kind", [CHI2, DISTANCE])
def test_the_weighted_squares_have_the_slope_of_the_loss(kind):
    loss, at = Loss(kind, np.array([0, 0, 1, 1, 1])), np.array([1.0, -2, 0.3, 0.1, -0.2])
    slope = (loss(at + 1e-6 * np.eye(5)) - loss(at - 1e-6 * np.eye(5))) / 2e-6
    ratio = slope / (loss.weights(at) ** 2 * at)
    assert_allclose(ratio, ratio[0], rtol=1e-6)


def test_the_slopes_are_the_derivatives(loop):
    search = loop(curved, [0.5, 0.4, 0.6])
    search.run(search.points[0] + np.random.default_rng(0).uniform(-0.03, 0.03, (15, 3)))
    slopes, _ = model_at(search.problem, search.trials, 0, SlopeVariances.first(search.problem), 10)
    exact = [[1, 1, 0], [0, 0.6 * np.exp(0.24), 0.4 * np.exp(0.24)], [-1, 0, 1]]
    assert_allclose(slopes.jacobian, exact, atol=0.01)


def test_a_few_slopes_are_found_among_many_in_fewer_runs_than_parameters(loop):
    exact = np.zeros((2, 60))
    exact[0, [3, 17]], exact[1, [17, 40]] = (1, -2), (0.5, 1.5)
    search = loop(lambda x: exact @ x + 5, np.full(60, 0.5))
    search.run(0.5 + np.random.default_rng(0).uniform(-0.05, 0.05, (30, 60)))
    slopes, _ = model_at(search.problem, search.trials, 0, SlopeVariances.first(search.problem), 12)
    assert_allclose(slopes.jacobian, exact, atol=0.1)


@pytest.mark.parametrize("batch", [1, 4])
def test_it_meets_targets_that_can_be_met(loop, batch):
    search = loop(curved, [0.9, 0.1, 0.1], budget=200).search(Residual, n=batch)
    assert search.converged and np.abs(curved(search.best)).max() < 2e-4


def test_it_finds_the_least_squares_fit_of_targets_that_cannot_be_met(loop):
    def model(x):
        return np.r_[curved(x), x[0] - 0.3, x[1] * x[2] - 0.1]

    search = loop(model, [0.9, 0.1, 0.1], budget=400).search(Residual)
    peer = least_squares(model, np.full(3, 0.5), bounds=(0, 1))
    assert search.converged and search.trials.losses.min() < 1.002 * 2 * peer.cost


def test_it_ends_on_a_constraint_and_never_crosses_it(loop):
    search = loop(curved, [0.1, 0.2, 0.3], slack=ordered, budget=400).search(Residual)
    holds = {"type": "ineq", "fun": lambda x: ordered(x[None])[0]}
    peer = minimize(lambda x: np.square(curved(x)).sum(), [0.1, 0.2, 0.3], constraints=holds)
    assert inside(ordered, search.points).all()
    assert search.trials.losses.min() == pytest.approx(peer.fun, rel=0.01)


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize(
    ("slack", "corner"), [(None, [1, 1]), (lambda x: 0.5 - x[:, :1], [0.5, 1])], ids=["box", "cut"]
)
def test_later_descents_end_at_a_corner_that_an_earlier_one_ran(loop, slack, corner, seed):
    def model(x):
        return 50 * (np.array([x.sum(), x.prod()]) - 9)

    search = loop(model, [0.4, 0.5], slack=slack, budget=300, seed=seed).search(Residual)
    assert search.converged and search.state["polishing"]
    assert_allclose(search.best, corner, atol=1e-6)


def test_it_leaves_a_local_minimum(loop):
    def model(x):
        return 50 * np.array([np.sin(9 * x[0]) - np.sin(7.2), x[0] - 0.8, x[1] - 0.3])

    assert_allclose(loop(model, [0.1, 0.5]).search(Residual).best, [0.8, 0.3], atol=1e-3)


@pytest.mark.parametrize("noise", [0.0, 0.003])
@pytest.mark.parametrize("leak", [0.0, 1.0])
def test_a_later_parameter_that_moves_an_earlier_target_is_noticed(loop, leak, noise):
    def model(x):
        return np.array([x[0] + leak * x[2], x[0] + x[1], x.sum()])

    search = loop(model, [0.5] * 3, stages=([0, 1, 2], [0, 1, 2]), noise=noise)
    points = stage_tests(search.problem, search.points[0], np.random.default_rng(0))
    errors = np.random.default_rng(1).normal(0, noise, points.shape)
    found = misplaced_targets(search.problem, np.array([model(x) for x in points]) + errors)
    assert found.tolist() == [bool(leak), False, False]


@pytest.mark.parametrize("batch", [1, 4])
@pytest.mark.parametrize(("slack", "end"), [(None, 1.0), (lambda points: 0.8 - points, 0.8)])
def test_a_noisy_search_ends_at_the_limit_of_its_one_parameter(loop, slack, end, batch):
    def model(x):
        return np.array([10 * (x[0] - end - 0.15), 5 * (x[0] ** 2 - (end + 0.15) ** 2)])

    search = loop(model, [0.5], slack=slack, noise=0.5, budget=150 * batch).search(
        Residual, n=batch
    )
    assert search.converged
    assert_allclose(search.state["favourite"], end, atol=0.01)
