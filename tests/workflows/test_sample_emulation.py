from dataclasses import dataclass

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.stats import lognorm, norm

import locum
from locum.emulators.gp.quantity import fit_quantity
from locum.emulators.gp.sample_paths import draw_errors, error_bound
from locum.problem.runs import DONE, NO_STEP, Runs
from locum.workflows.driver import Outcome
from locum.workflows.options import Options
from locum.workflows.sample_emulation.acquisition import SampleLookahead
from locum.workflows.sample_emulation.estimands import (
    ErrorBound,
    PlainOutputs,
    SampleOutputs,
    SampleRuns,
    read_outputs,
)
from locum.workflows.sample_emulation.fit import fit_sample
from locum.workflows.sample_emulation.result import conclude
from locum.workflows.sample_emulation.sample import draw_sample
from locum.workflows.sample_emulation.strategy import (
    MAX_TRUSTED_WIDENING,
    SampleEmulation,
    SampleState,
)
from locum.workflows.strategy import BUDGET, CONVERGED, Stop

NAMES = ("cases", "balance", "wave", "constant")


@dataclass(frozen=True)
class Intervals:
    """The simplest estimands: the mean and the 95% interval of each output."""

    names: tuple[str, ...]
    tolerance: float  # as a share of each output's sd over the sample

    def read(self, runs, domain):
        return read_outputs(runs, domain, self.names)

    def relevant(self, outputs):
        return outputs

    def quantities(self, outputs):
        return PlainOutputs(self.names)

    def error_bounds(self, emulated, noisy):
        covered, sd = emulated.outputs[: emulated.errors.shape[1]], emulated.outputs.std(axis=0)
        paths = [covered + error for error in (0.0, *emulated.errors)]
        figures = {
            "mean": [path.mean(axis=0) for path in paths],
            "quantile": [np.quantile(path, [0.025, 0.975], axis=0) for path in paths],
        }
        unit = np.where(sd > 0, sd, np.inf)
        shares = {name: (error_bound(np.array(x)) / unit).max() for name, x in figures.items()}
        return [
            ErrorBound(name, float(share), self.tolerance, f"a {name}", "{:.2g} sd")
            for name, share in shares.items()
        ]


@pytest.fixture(scope="module")
def emulator():
    points = np.random.default_rng(0).normal(size=(25, 3))
    a, b, c = points.T
    return fit_quantity(points, np.sin(a) + b * c, 1.0, np.zeros(25), False)


@pytest.fixture
def domain(project):
    priors = "".join(f'{x} = {{ distribution = "normal", mean = 0, sd = 1 }}\n' for x in "abc")
    (project.folder / "study.toml").write_text(f"[simulator]\n[parameters]\n{priors}")
    return locum.Study.load(project.folder / "study.toml")._session.definition.space.for_psa()


def runs_at(points, steps):
    a, b, c = points.T
    outputs = np.column_stack([np.exp(0.3 * a + 0.4 * b), 3 * a - 4 * c, np.sin(b + c), 7 + 0 * a])
    ids, status = np.arange(len(points)), np.full(len(points), DONE)
    return Runs(ids, status, ids + 1, np.array(steps, int), tuple("abc"), points, NAMES, outputs)


def method_of(domain, tolerance=0.1, budget=200):
    sample = draw_sample(domain, {}, 4096, np.random.default_rng(0))
    return SampleEmulation(domain, sample, Intervals(NAMES, tolerance), False, budget)


def emulated(method):
    points, steps, notes, stopped = np.zeros((0, 3)), [], {}, BUDGET
    while len(runs := runs_at(points, steps)) < method.budget:
        move = method.step(runs, runs.take(slice(0)), notes, 8, np.random.default_rng(len(runs)))
        notes = move.notes
        if isinstance(move, Stop):
            stopped = move.reason
            break
        points, steps = np.vstack([points, move.points]), steps + [len(runs)] * len(move.points)
    return *conclude(method, Outcome.of(runs, notes, stopped), Options("psa")), stopped


def test_plain_outputs_agree_with_their_closed_forms(domain):
    found, result, stopped = emulated(method_of(domain))
    assert result.trusted and stopped == CONVERGED and result.runs < 120
    for values, exact in zip(found.outputs.T, (lognorm(0.5), norm(0, 5)), strict=False):
        figures = [values.mean(), *np.quantile(values, [0.025, 0.975])]
        assert_allclose(figures, [exact.mean(), *exact.interval(0.95)], atol=0.1 * exact.std())
    # For x normal with variance 2, E sin² x = (1 − e⁻⁴) / 2.
    assert found.outputs[:, 2].var() == pytest.approx((1 - np.exp(-4)) / 2, rel=0.05)
    assert_allclose(found.outputs[:, 3], 7)
    assert list(result.tables["history"]) == ["runs", "mean_error", "quantile_error"]
    assert tuple(result.tables["held_out"].output.unique()) == NAMES


def test_plain_outputs_fail_a_tolerance_that_the_budget_cannot_meet(domain):
    _, result, stopped = emulated(method_of(domain, tolerance=1e-3, budget=24))
    failed = [check.name for check in result.checks if not check.passed]
    assert stopped == BUDGET and "emulator error" in failed


def test_bounds_on_plain_outputs_follow_a_known_stretch():
    y = norm(0, 3).ppf(np.linspace(0, 1, 20_001)[1:-1, None])
    stretched = SampleOutputs(y, y, np.array([0.01 * y, -0.01 * y]))
    mean, quantile = Intervals(("y",), 0.1).error_bounds(stretched, False)
    assert_allclose([mean.value, quantile.value], [0, 2 * 0.01 * 1.96], atol=1e-4)


def test_an_absurd_output_is_refused_among_the_samples_and_left_out_far_from_them(domain):
    runs = runs_at(np.array([[0.1, 0.2, 0.3], [200.0, 0.2, 0.3]]), [NO_STEP] * 2)
    assert len(method_of(domain).read(runs)) == 1
    runs.outputs[0, 1] = -1e25
    with pytest.raises(locum.LocumError, match="Run 0 "):
        method_of(domain).read(runs)


def test_the_notes_keep_their_released_spelling():
    notes = {"history": [[20.0, 0.1, 0.2]], "quiet": 1, "designed": 17}
    assert SampleState.of(notes).stored() == notes


def test_paths_have_the_covariance_of_the_process(emulator):
    points = np.random.default_rng(1).normal(size=(400, 3))
    errors = draw_errors([emulator], points, 4000, np.random.default_rng(2))[:, :, 0]
    exact = emulator.group.covariance(points, points) + np.diag(emulator.gp.noise(points)[:, 0])
    z = emulator.latent(points)[0]
    z = (z - z.mean()) / z.std()
    exact += np.diag(exact).mean() / 25 * (1 + np.outer(z, z))  # the shift and the stretch
    exact *= (emulator.sd * emulator.unit) ** 2
    assert_allclose(errors.std(axis=0), np.sqrt(np.diag(exact)), rtol=0.12)
    assert errors.mean(axis=1).std() == pytest.approx(np.sqrt(exact.mean()), rel=0.08)


def test_the_gain_of_a_run_is_what_conditioning_on_it_removes(emulator):
    rng = np.random.default_rng(1)
    points, linear, quadratic = rng.normal(size=(30, 3)), rng.normal(size=(4, 30)), rng.random(30)
    covariance, noise = emulator.group.covariance(points, points), emulator.gp.noise(points)[:, 0]

    def left(rows):
        own = covariance[np.ix_(rows, rows)] + np.diag(noise[rows])
        rest = covariance - covariance[:, rows] @ np.linalg.solve(own, covariance[rows])
        return np.trace(linear @ rest @ linear.T) + quadratic @ np.diag(rest)

    lookahead = SampleLookahead(
        emulator.group.covariance(points, points),
        emulator.gp.noise(points)[:, 0],
        linear,
        quadratic,
    )
    lookahead.add(0), lookahead.add(1)
    expected = [left([0, 1]) - left([0, 1, row]) for row in range(2, 30)]
    assert_allclose(lookahead.gains()[2:], expected, rtol=1e-5)


@pytest.mark.parametrize(("last", "passes"), [(5.0, False), (0.1 + 0.2, True)])
def test_a_held_out_run_can_refute_a_constant(domain, last, passes):
    sample, n = draw_sample(domain, {}, 512, np.random.default_rng(0)), 30
    outputs = np.append(np.full(n - 1, 0.3), last)[:, None]
    known = SampleRuns(sample.points[:n], outputs, np.arange(n), np.ones(n), np.zeros(n, bool))
    fit = fit_sample(known, sample, Intervals(("events",), 0.1), stochastic=False)
    assert (fit.widening <= MAX_TRUSTED_WIDENING) == passes
