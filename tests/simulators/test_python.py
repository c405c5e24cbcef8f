import collections
import dataclasses
import datetime
import decimal
import functools
import hashlib
import itertools
import logging
import math
import os
import re
import signal
import subprocess
import sys
import threading
import time
import types
from contextlib import closing

import numpy as np
import pandas as pd
import pytest
from scipy import interpolate, stats

from locum import InputError
from locum.simulators.closures import function_contents
from locum.simulators.executor import DIED, Work, local_executor
from locum.simulators.fingerprint import CHUNK_BYTES, content_digest, depended_on, fingerprint
from locum.simulators.python import PythonSimulator
from locum.simulators.serve import BadOutputs, flatten
from locum.simulators.simulator import ran_out_of_memory
from locum.store.records import Task


def test_vectors_series_and_mappings_are_flattened():
    returned = {
        "inc": np.array([1, 2]),
        "age": pd.Series([3.0], index=[70]),
        "arm": {"a": [4], "b": np.float32(5)},
        "grid": np.array([[6, 7]]),
        "none": None,
    }
    flat = flatten(returned)
    assert math.isnan(flat.pop("none"))
    names = ["inc_1", "inc_2", "age_70", "arm_a_1", "arm_b", "grid_1_1", "grid_1_2"]
    assert flat == dict(zip(names, range(1, 8), strict=True))


def test_other_containers_are_flattened_as_numpy_would_see_them():
    Pair = collections.namedtuple("Pair", "low high")
    returned = {
        "deque": collections.deque([1]),
        "pair": Pair(2, 3),
        "matrix": np.array([[4]]).view(np.matrix),
        "scalar": np.array(5),
        "frame": pd.DataFrame({"cost": [6]}, index=["a"]),
        "text": "7",
        "decimal": decimal.Decimal(8),
    }
    names = "deque_1 pair_1 pair_2 matrix_1_1 scalar frame_cost_a text decimal"
    assert flatten(returned) == dict(zip(names.split(), range(1, 9), strict=True))
    assert flatten(Pair(1, 2)) == {"low": 1, "high": 2} and flatten(Slotted(3)) == {"rate": 3}


@pytest.mark.parametrize("returned", [None, 3.0, {"y": "high"}, {"y": [1], "y_1": 2}])
def test_other_returns_are_explained(returned):
    with pytest.raises(BadOutputs):
        flatten(returned)


@pytest.mark.parametrize("entry", ["model.py:simulate", "model:simulate"])
def test_each_study_sees_its_own_neighbours_and_files(tmp_path, entry, capfd):
    for number in (1, 2):
        (folder := tmp_path / str(number)).mkdir()
        (folder / "rates.py").write_text(f"RATE = {number}")
        (folder / "data.txt").write_text(str(10 * number))
        (folder / "model.py").write_text(
            "import os, pathlib, rates\nprint('loading')\n"
            "def simulate(inputs, seed):\n    os.write(1, b'raw')\n"
            "    return {'y': [rates.RATE, int(pathlib.Path('data.txt').read_text()), seed]}\n"
        )
        simulator = PythonSimulator(entry, folder, "here")
        assert list(simulator.load()({}, 5).values()) == [number, 10 * number, 5]
        assert folder / "rates.py" in simulator.neighbours()
        assert not (folder / "__pycache__").exists()
    printed = capfd.readouterr()
    assert printed.out == "" and "raw" in printed.err


def test_the_fingerprint_of_a_file_is_fixed_and_ignores_line_ends(tmp_path):
    (tmp_path / "m.py").write_bytes(b"x = 1\r\n")
    assert fingerprint([tmp_path / "m.py"]) == "7a18d55cea98"
    assert depended_on(["*.py"], tmp_path, "here") == [tmp_path / "m.py"]
    with pytest.raises(InputError, match=r"here.*\*\.R"):
        depended_on(["*.R"], tmp_path, "here")


def test_a_function_changes_with_what_it_reads_but_not_with_its_own_log():
    def make(rates):
        calls = []

        @functools.cache
        def rate():
            return rates["onset"][0]

        def simulate(inputs):
            calls.append(inputs)
            return {"y": np.exp(rate())}

        return simulate

    model = make({"onset": np.array([0.1])})
    before = function_contents(model)
    model({})
    assert function_contents(model) == before == function_contents(make({"onset": np.array([0.1])}))
    assert function_contents(make({"onset": np.array([0.2])})) != before


def test_a_crash_or_a_hang_costs_only_its_own_run(tmp_path):
    def model(inputs):
        if inputs["a"] == 1:
            os._exit(3)
        time.sleep(60 if inputs["a"] == 2 else 0.2)
        return {"y": 1 / (inputs["a"] - 3)}

    waiting, ended = [Task(str(a), {"a": a}, 1) for a in range(5)], {}
    with closing(local_executor(Work(PythonSimulator(model, tmp_path, "here"), 2.0), 2)) as pool:
        sent = 0
        while len(ended) < len(waiting):
            if sent < len(waiting) and sent - len(ended) < pool.workers:
                pool.submit(waiting[sent])
                sent += 1
            else:
                ended |= {result.key: result for result in pool.collect()}
    assert [ended[key].status for key in "01234"] == ["done", "lost", "lost", "error", "done"]
    assert ended["1"].error == DIED != ended["2"].error
    assert ended["3"].error.startswith("ZeroDivisionError")


@pytest.mark.parametrize("ending", [b"\r\nb", b"\rb", b"\r", b"\r\r\n"])
def test_a_file_hashed_in_pieces_has_the_hash_of_the_whole(tmp_path, ending):
    (path := tmp_path / "data").write_bytes(content := b"a" * (CHUNK_BYTES - 1) + ending)
    assert content_digest(path) == hashlib.sha256(content.replace(b"\r\n", b"\n")).digest()


@dataclasses.dataclass(slots=True)
class Slotted:
    rate: float


def reading(value):
    return lambda inputs: {"y": value}


VALUES = {
    "namespace": lambda k: types.SimpleNamespace(rates=[k], ages={"young", "old"}),
    "slots": Slotted,
    "date": lambda k: datetime.date(2020, 1, k),
    "timestamp": lambda k: pd.Timestamp(2020, 1, k),
    "index": lambda k: pd.Index([k]),
    "decimal": decimal.Decimal,
    "complex": complex,
    "deque": lambda k: collections.deque([k]),
    "bytearray": bytearray,
    "pattern": lambda k: re.compile(str(k)),
    "method": lambda k: {"rate": k}.get,
    "spline": lambda k: interpolate.CubicSpline([0, 1, 2], [0, k, 0]),
    "family": lambda k: (stats.norm, stats.logistic)[k - 1](0, 1),
}


@pytest.mark.parametrize("kind", VALUES)
def test_a_function_changes_with_any_value_that_it_reads(kind):
    first, again, other = (function_contents(reading(VALUES[kind](k))) for k in (1, 1, 2))
    assert first == again != other


def test_a_function_does_not_change_by_being_called():
    tools = types.SimpleNamespace(
        rng=np.random.default_rng(),
        calls=itertools.count(),
        log=logging.getLogger("model"),
        lock=threading.Lock(),
        prior=stats.gamma(2),
        curve=interpolate.interp1d([0, 1], [0, 1]),
    )

    def simulate(inputs):
        tools.log.debug("run %d", next(tools.calls))
        return {"y": tools.rng.normal() + tools.prior.rvs() + tools.prior.mean() + tools.curve(0)}

    before = function_contents(simulate)
    simulate({})
    assert function_contents(simulate) == before


def test_plain_values_keep_their_stored_fingerprint():
    values = [types.SimpleNamespace(rate=0.1, note=None), math.exp, {"ages": (1, 2)}, object()]
    assert fingerprint(function_contents(values)) == "d63195c3d1da"


LEAKING = """import os
KEPT = []
def simulate(inputs):
    KEPT.append(inputs["size"])
    if sum(KEPT) > 2:
        raise MemoryError
    return {"pid": os.getpid()}
"""


def test_a_run_that_lacks_memory_is_tried_once_more_on_a_new_worker(tmp_path, run_all):
    (tmp_path / "model.py").write_text(LEAKING)
    simulator = PythonSimulator("model.py:simulate", tmp_path, "here")
    results = run_all(simulator, [{"size": size} for size in (1, 1, 1, 3, 1)])
    assert [each.status for each in results] == ["done", "done", "done", "lost", "done"]
    assert results[0].outputs == results[1].outputs != results[2].outputs
    assert ran_out_of_memory(results[3])


def test_lack_of_memory_in_this_process_is_not_blamed_on_the_inputs(tmp_path, run_all):
    calls = []

    def simulate(inputs):
        calls.append(inputs)
        raise MemoryError

    (result,) = run_all(PythonSimulator(simulate, tmp_path, "here"), [{}])
    assert (result.status, len(calls)) == ("lost", 2)


COORDINATOR = """from pathlib import Path
from locum.simulators.executor import Pool, Work
from locum.simulators.python import PythonSimulator
from locum.store.records import Task
pool = Pool(Work(PythonSimulator("model.py:simulate", Path.cwd(), "here"), timeout=2), 1)
pool.submit(Task("key", {}, 1))
while not (results := pool.collect()):
    pass
pool.close()
print(results[0].status)
"""


@pytest.mark.skipif(sys.platform == "win32", reason="it has no SIGSTOP")
def test_time_spent_suspended_does_not_count_towards_a_timeout(tmp_path):
    (tmp_path / "model.py").write_text(
        "import os, time\ndef simulate(inputs):\n    open('started', 'w').close()\n"
        "    while not os.path.exists('resumed'):\n        time.sleep(0.01)\n"
        "    time.sleep(0.3)\n    return {'y': 1}\n"
    )
    command = [sys.executable, "-c", COORDINATOR]
    with subprocess.Popen(command, cwd=tmp_path, stdout=subprocess.PIPE, text=True) as job:
        while not (tmp_path / "started").exists() and job.poll() is None:
            time.sleep(0.01)
        job.send_signal(signal.SIGSTOP)
        time.sleep(2.5)
        (tmp_path / "resumed").touch()
        job.send_signal(signal.SIGCONT)
        assert job.stdout.read().strip() == "done"


def test_a_masked_element_is_missing():
    flat = flatten({"y": np.ma.log([-3.0, 1.0])})
    assert math.isnan(flat["y_1"]) and flat["y_2"] == 0


CHOICES = {
    "variable": lambda first, second, used: lambda inputs: (first, second, used),
    "list": lambda *all_three: reading(list(all_three)),
    "nested": lambda *all_three: reading({k: {"rate": x} for k, x in enumerate(all_three)}),
    "namespace": lambda a, b, c: reading(types.SimpleNamespace(a=a, b=b, c=c)),
}


@pytest.mark.parametrize("holder", CHOICES)
@pytest.mark.parametrize("make", [np.ones, lambda k: (np.exp, np.log)[k - 1], stats.gamma])
def test_a_function_changes_with_its_choice_among_values_that_it_reads_anyway(holder, make):
    def contents(choice):
        options = make(1), make(2)
        return function_contents(CHOICES[holder](*options, options[choice]))

    assert contents(0) == contents(0) != contents(1)


IMPORTED = """RATE, CALLS = 1, 0
PRICES = {"test": 10}
SHARE = 0.5
def simulate(inputs):
    global CALLS
    CALLS += 1
    return {"y": 2 * SHARE * PRICES["test"]}
"""


@pytest.fixture
def imported(tmp_path):
    """Writes a module's file, and imports it afresh."""

    def load(text):
        (path := tmp_path / "own.py").write_text(text)
        (module := types.ModuleType("own")).__file__ = str(path)
        exec(compile(text, str(path), "exec"), vars(module))
        return module

    return load


@pytest.mark.parametrize("through", [lambda own: own.simulate, reading])
@pytest.mark.parametrize("edit", [("2 *", "30 *"), ("0.5", "0.75")])
def test_an_edit_that_is_not_imported_yet_does_not_pass_for_the_new_model(imported, through, edit):
    old, new = imported(IMPORTED), imported(IMPORTED.replace(*edit))
    assert old.simulate({}) != new.simulate({})
    assert function_contents(through(old)) != function_contents(through(new))


def test_a_module_changes_with_a_constant_that_the_session_sets_and_not_with_calls(imported):
    model = reading(own := imported(IMPORTED))
    found = [function_contents(model)]
    own.simulate({})
    assert function_contents(model) == found[0]
    own.SHARE = 0.25
    found.append(function_contents(model))
    own.PRICES["test"] = 20
    assert found[0] != found[1] != function_contents(model)


def test_two_lambdas_on_one_line_are_two_models():
    low, high = (lambda inputs: {"y": 1}), (lambda inputs: {"y": 2})
    assert function_contents(low) != function_contents(high)
