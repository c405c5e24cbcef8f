"""Which functions keep their fingerprint: across releases, and across their own runs."""

import enum
import linecache
import types

import pytest

from locum import Study
from locum.simulators.closures import function_contents, ignoring_own_changes
from locum.simulators.fingerprint import fingerprint

DATA = """import numpy as np
AGES, BANDS, RATES = (50, 60), [1, 2], np.ones(2)
"""
# Each model, with the fingerprint that 0.1.0 gave it.
RELEASED = {
    "two names": (
        "A, B, R = AGES, BANDS, RATES\n"
        "def simulate(inputs):\n    return A, AGES, B, BANDS, R, RATES\n",
        "c8f82b9addf0",
    ),
    "helpers": (
        "def one(rate=0.03, ages=AGES):\n    return RATES, np.exp(rate)\n"
        "def two(rate=0.03, ages=AGES):\n    return RATES, BANDS, one()\n"
        "def simulate(inputs):\n    return AGES, one(), two()\n",
        "447e55047e9b",
    ),
    "class": (
        "class Cohort:\n    def __init__(self):\n        self.rates = RATES\n"
        "    def run(self):\n        return RATES, AGES\n"
        "COHORT = Cohort()\n"
        "def simulate(inputs):\n    return COHORT.run(), Cohort().run(), RATES\n",
        "f579631ff81b",
    ),
    "inner lambda": ("simulate = lambda inputs: max(BANDS, key=lambda x: -x)\n", "a8ed55808029"),
    "computed constants": (
        "own = MODULE\nSHARES = [1, 3]\nSHARES = np.array(SHARES) / 4\n"
        "PRICES = {'a': 1}\nPRICES['b'] = 2\n"
        "def simulate(inputs):\n    return own.SHARES\n",
        "6d7670fb0fe2",
    ),
}


@pytest.fixture
def imported(tmp_path):
    def load(text, name="own", **given):
        (path := tmp_path / f"{name}.py").write_text(text)
        linecache.checkcache()
        (module := types.ModuleType(name)).__file__ = str(path)
        vars(module).update(given, MODULE=module)
        exec(compile(text, str(path), "exec"), vars(module))
        return module

    return load


@pytest.mark.parametrize("name", RELEASED)
def test_an_ordinary_model_keeps_its_released_fingerprint(imported, name):
    text, released = RELEASED[name]
    assert fingerprint(function_contents(imported(DATA + text).simulate)) == released


def test_the_choice_of_a_member_of_an_enum_counts():
    class Curve(enum.Enum):
        WEIBULL, GOMPERTZ = 1, 2

    def model(used):
        return lambda inputs: used is Curve.WEIBULL

    assert function_contents(model(Curve.WEIBULL)) != function_contents(model(Curve.GOMPERTZ))


def test_a_choice_within_a_default_counts():
    low, high = [1], [2]

    def model(used):
        return lambda inputs, arms={"a": low, "b": high, "c": used}: arms

    assert function_contents(model(low)) != function_contents(model(high))


SCRIPT = "rate = 0.1\nVALUES = {'rate': 0.1}\ndef run(inputs):\n    "


@pytest.mark.parametrize(
    ("inside", "outside"),
    [
        ("VALUES.update(inputs)", "pass"),
        ("VALUES['rate'] = inputs['rate']", "pass"),
        ("globals().update(inputs)", "pass"),
        ("pass", "own.rate = inputs['rate']"),
        ("pass", "own.VALUES |= inputs"),
        ("pass", "for name in inputs: setattr(own, name, inputs[name])"),
    ],
)
def test_a_module_that_is_given_its_inputs_keeps_one_fingerprint(imported, inside, outside):
    text = f"def simulate(inputs):\n    {outside}\n    own.run(inputs)\n"
    simulate = imported(text, "wrapper", own=imported(SCRIPT + inside)).simulate
    before = function_contents(simulate)
    simulate({"rate": 0.7})
    assert function_contents(simulate) == before


def test_a_model_that_stores_its_inputs_is_run_once_but_an_edit_counts(tmp_path):
    values, calls = {"rate": 0.1, "price": 2.0}, []

    def simulate(inputs):
        calls.append(inputs)
        values.update(inputs)
        return {"cost": values["rate"] * values["price"]}

    def run():
        parameters = {"rate": {"low": 0, "high": 1}}
        Study(simulator=simulate, parameters=parameters, out=tmp_path).run(runs=8)
        return len(calls)

    assert [run(), run(), run()] == [8, 8, 8]
    values["price"] = 3.0
    assert run() >= 16


def test_a_file_that_is_edited_during_the_runs_is_not_taken_for_their_doing(imported, tmp_path):
    own = imported("SIZE = 2 * 5\n")

    def simulate(inputs):
        return own.SIZE

    before = function_contents(simulate)
    with ignoring_own_changes(simulate):
        (tmp_path / "own.py").write_text("SIZE = 2 * 6\n")
    assert function_contents(simulate) != before
