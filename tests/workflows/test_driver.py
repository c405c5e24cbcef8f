from contextlib import closing, suppress

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from locum import InputError, LocumError
from locum.problem.space import build_space
from locum.simulators.executor import InProcess
from locum.simulators.spool import Spool
from locum.store.ledger import Ledger
from locum.store.records import Model, RunResult
from locum.study.jobs import LATER_COMMANDS
from locum.workflows.dispatch import FAILURES_AT_FIRST, Dispatcher
from locum.workflows.driver import Plan, drive
from locum.workflows.progress import Progress
from locum.workflows.strategy import Propose, Stop

DOMAIN = build_space({"a": {"low": 0, "high": 1}}).for_emulation()


class Wander:
    """Each proposal depends on the runs, the notes and the random numbers. Takes 12 runs."""

    def step(self, runs, pending, notes, n, rng):
        if len(notes.get("sums", [])) == 3:
            return Stop("converged", notes)
        sums = [*notes.get("sums", []), np.nansum(runs.values(["y"]))]
        return Propose((rng.random((n, 1)) + sum(sums)) % 1, {"sums": sums})


class Repeat:
    def step(self, runs, pending, notes, n, rng):
        step = notes.get("step", 0)
        if step == 2:
            return Stop("converged", notes)
        return Propose(np.array([[0.5], [0.5], [0.25]]), {"step": step + 1})


class Bench:
    def __init__(self, folder, seeding="deterministic"):
        self.ledger, self.spool = Ledger(None), Spool(folder / "spool")
        self.model, self.calls = Model("m", "1", seeding, 99 * (seeding == "common")), []

    def drive(self, strategy, budget=100, model=None, needs="y", name="", retry=False, job="test"):
        def call(inputs, seed):
            outputs = model(inputs) if model else {"y": inputs["a"] ** 2}
            self.calls.append((inputs["a"], seed))
            return outputs

        with closing(InProcess(call, self.spool)) as executor:
            calls = Dispatcher(self.ledger, executor, self.spool, Progress(True), {needs: "row 2"})
            plan = Plan(strategy, DOMAIN, 1, budget, 4, retry_failed=retry, later=LATER_COMMANDS)
            return drive(plan, self.ledger.begin(job, self.model, {"name": name}), calls)


def test_raising_the_budget_bit_by_bit_changes_nothing(tmp_path):
    whole, pieces = Bench(tmp_path), Bench(tmp_path)
    expected = whole.drive(Wander())
    for budget in (1, 4, 4, 6, 11):
        assert pieces.drive(Wander(), budget).stopped == "budget"
        assert len(pieces.calls) == budget
    outcome = pieces.drive(Wander(), 12)
    assert (outcome.stopped, outcome.notes) == ("converged", expected.notes)
    assert pieces.calls == whole.calls
    assert_array_equal(outcome.runs.steps, np.repeat([0, 1, 2], 4))
    assert pieces.drive(None).notes == expected.notes  # converged: the strategy is not asked


@pytest.mark.parametrize("after", [0, 3, 4, 9])
def test_an_interruption_changes_nothing(tmp_path, after):
    whole, broken = Bench(tmp_path), Bench(tmp_path)

    def impatient(inputs):
        if len(broken.calls) == after:
            raise KeyboardInterrupt
        return {"y": inputs["a"] ** 2}

    with pytest.raises(KeyboardInterrupt):
        broken.drive(Wander(), model=impatient)
    assert broken.drive(Wander()).notes == whole.drive(Wander()).notes
    assert broken.calls == whole.calls


@pytest.mark.parametrize(
    ("seeding", "calls", "seeds"),
    [("deterministic", 2, 2), ("independent", 6, 6), ("common", 2, 1)],
)
def test_repeated_points(tmp_path, seeding, calls, seeds):
    bench = Bench(tmp_path, seeding)
    bench.drive(Repeat())
    shared = bench.drive(Repeat(), budget=0, name="other targets")
    assert shared.stopped == "converged" and (shared.runs.steps >= 0).all()
    assert (len(bench.calls), len({seed for _, seed in bench.calls})) == (calls, seeds)


def test_failed_runs_are_made_again_only_when_asked(tmp_path):
    bench = Bench(tmp_path)
    bench.drive(Repeat(), model=lambda inputs: {"y": 1 / (inputs["a"] - 0.25)})
    assert list(bench.drive(Repeat()).runs.status) == ["done", "error"]
    assert list(bench.drive(Repeat(), retry=True).runs.status) == ["done", "done"]
    assert bench.ledger.analyses()[0].calls == 3


@pytest.mark.parametrize(
    ("model", "message"), [(lambda x: x["typo"], "typo"), (lambda x: {"y": np.nan}, "no finite")]
)
def test_a_model_that_always_fails_stops_early(tmp_path, model, message):
    bench = Bench(tmp_path)
    with pytest.raises(LocumError, match=message):
        bench.drive(Wander(), model=model)
    assert len(bench.ledger.runs([bench.model])) == FAILURES_AT_FIRST


def test_a_missing_output_costs_one_run_once(tmp_path):
    bench = Bench(tmp_path)
    for _ in range(2):
        with pytest.raises(InputError, match=r'row 2: .* "yy".\nDid you mean "y"'):
            bench.drive(Wander(), needs="yy")
    assert len(bench.calls) == 1


def test_a_first_run_that_returns_nothing_is_only_a_failed_run(tmp_path):
    bench = Bench(tmp_path)
    for budget in (1, 2):
        with suppress(LocumError):
            bench.drive(Repeat(), budget, lambda x: {} if x["a"] == 0.5 else {"y": 1})
    assert list(bench.drive(Repeat()).runs.usable(["y"])) == [False, True]


class Uneven:
    """Four workers. The first run ends only once 20 others have, or when it is the last."""

    workers = 4

    def __init__(self):
        self.tasks, self.ended, self.beside_slow = [], 0, 0

    def submit(self, task):
        self.tasks.append(task)

    def collect(self):
        slow = self.ended == self.beside_slow
        passed = slow and len(self.tasks) > 1 and self.ended < 20
        task = self.tasks.pop(int(passed))
        self.ended, self.beside_slow = self.ended + 1, self.beside_slow + passed
        return [RunResult(task.key, task.attempt, task.analysis, "done", 100.0, {"y": 1.0})]


class Endless:
    def step(self, runs, pending, notes, n, rng):
        assert not set(pending.ids) & set(runs.ids)
        return Propose(rng.random((n, 1)), notes)


@pytest.mark.parametrize(("overlap", "beside"), [(True, 20), (False, 3)])
def test_runs_are_proposed_beside_a_slow_one_unless_the_batch_is_set(tmp_path, overlap, beside):
    bench, executor = Bench(tmp_path), Uneven()
    job = Dispatcher(bench.ledger, executor, bench.spool, Progress(True))
    plan = Plan(Endless(), DOMAIN, 1, 30, 4, overlap=overlap)
    outcome = drive(plan, bench.ledger.begin("test", bench.model, {}), job)
    assert (executor.beside_slow, executor.ended, len(outcome.runs)) == (beside, 30, 30)


@pytest.mark.parametrize("later", ["psa", "dsa", "project in scenario a", "frontier", "verify psa"])
def test_a_job_that_is_run_again_ignores_the_runs_of_analyses_that_rest_on_it(tmp_path, later):
    bench = Bench(tmp_path)
    before = bench.drive(Wander(), 8).runs
    bench.drive(Repeat(), job=later)
    assert_array_equal(bench.drive(Wander(), 8).runs.ids, before.ids)
