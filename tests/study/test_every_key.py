"""Every key of a study file, and the analyses that `locum all` must make again when it changes.

A new key fails here until it has a row. No model is run. A row names the analyses that read the
key themselves; test_outdated.py shows that those which rest on their results follow.
"""

from copy import deepcopy
from typing import get_args

import pandas as pd
import pytest
from pydantic import BaseModel

from locum.study.analyses import ANALYSES
from locum.study.overall import declared_in_order
from locum.study.provenance import _changed_premises, stored_premises
from locum.study.requests import options_mark
from locum.study.spec.loading import build_definition, study_keys
from locum.study.spec.models import model_of, simulator_of
from locum.study.spec.scenarios import ScenarioTables

TARGETS = pd.DataFrame({"name": ["y1", "y2"], "value": [1, 2], "se": 0.1, "x": [40, 50]})
COVARIANCE = pd.DataFrame({"y1": [0.01, 0.005], "y2": [0.005, 0.01]})
RUNS = pd.DataFrame({"rate": [0.1, 0.2], "y1": [1, 2], "y2": [2, 3]})
MODEL = {"python": "a.py:simulate"}
STUDY = {
    "targets": TARGETS,
    "simulator": MODEL,
    "parameters": {"rate": {"low": 0.1, "high": 1}, "p": {"value": 2, "range": [1, 3]}},
    "settings": {"dose": {"low": 0, "high": 4, "default": 0}},
    "psa": {"strategies": ["old", "new"], "wtp": [100]},
    "scenarios": {"north": {"targets": TARGETS}},
    "subgroups": {"old": {"share": 0.5, "targets": TARGETS}, "young": {"share": 0.5}},
    **{name: {} for name in ("emulate", "optimize", "dsa", "project", "frontier", "verify")},
}
CASES = "scenarios project"
SAMPLED = f"psa dsa frontier {CASES}"
FITS = "optimize calibrate"
RESULTS = f"emulate {FITS} {SAMPLED}"  # a verification has no premises: it follows what it tested
EVERY = f"{RESULTS} verify"

# No result rests on these keys, nor on those inside them.
EXEMPT = {
    "draft": "nothing runs until it is removed",
    "seed": "`unmet_request` compares it with the summary's",
    "cluster": "it says where runs are made",
    **dict.fromkeys(["batch", "timeout"], "it says how runs are made"),
    **dict.fromkeys(["max_runs", "max_individuals"], "`locum all` goes on when a limit is raised"),
    "individuals": "no result rests on a run's size",
}

# A row is a key, its new value, the analyses that are then due, and any keys that it needs.
PRIOR = {"low": 1, "high": 3}
ROWS = [
    ("title", "Other", ""),
    ("labels", {"rate": "Rate"}, ""),
    ("units", {"rate": "a year"}, ""),
    ("about", {"horizon": "lifetime"}, ""),
    ("targets", TARGETS.assign(unit="cases"), ""),
    ("targets", TARGETS.assign(value=3), FITS),
    ("targets", TARGETS.assign(x=[40, 90]), FITS),
    ("target_covariance", COVARIANCE, FITS),
    ("constraints", ["rate < 0.9"], RESULTS),
    ("columns", {"Y one": "y1"}, RESULTS),
    ("emulator.network.layers", [7], EVERY),
    ("emulator.network.activation", "tanh", EVERY),
    ("settings.dose.low", -1, "emulate frontier"),
    ("settings.dose.high", 5, "emulate frontier"),
    ("settings.dose.integer", True, "emulate frontier"),
    ("settings.dose.default", 1, f"{FITS} {SAMPLED}"),
    ("settings.test.values", ["c", "b"], RESULTS, {"settings.test.values": ["a", "b"]}),
    ("parameters.p.value", 3, RESULTS),
    ("parameters.p.range", [1, 4], "dsa"),
    ("parameters.p.integer", True, "dsa"),
    ("parameters.rate.distribution", "loguniform", RESULTS),
    ("parameters.rate.start", 0.3, EVERY),
    ("parameters.rate.stage", 1, EVERY),
    *((f"parameters.rate.{key}", "Text", "") for key in ("source", "label", "unit")),
    ("parameters.q.calibrate", False, f"{FITS} scenarios", {"parameters.q": PRIOR}),
    (
        *("parameters.q.propagate", True, "calibrate scenarios"),
        {"parameters.q": {**PRIOR, "calibrate": False}},
    ),
    ("psa.strategies", ["old", "other"], "psa dsa scenarios"),
    ("psa.wtp", [200], "psa dsa scenarios frontier"),
    ("psa.harm", True, "psa dsa scenarios frontier"),
    ("psa.simulator.per_strategy", True, "psa dsa scenarios", {"psa.simulator": MODEL}),
    ("frontier.simulator.per_strategy", True, "frontier", {"frontier.simulator": MODEL}),
    ("subgroups.old.share", 0.5001, CASES),
]
ROWS += [
    (f"{table}.{key}", value, due)
    for table, due, keys in [
        ("emulate", "emulate", {"emulator": "gp", "acquisition": "ellis", "tolerance": 1}),
        ("emulate", "emulate", {"resampling_threshold": 1, "se_threshold": 1, "consecutive": 9}),
        ("emulate", "emulate", {"initial_runs": 9, "maximize": "y1", "minimize": "y1"}),
        ("emulate", "emulate", {"at_most": {"y2": 1}, "at_least": {"y2": 1}}),
        ("optimize", "optimize", {"method": "bayes", "loss": "distance", "stepwise": True}),
        ("optimize", "optimize", {"length_scales": "one", "tuning_runs": 9, "max_step": 0.1}),
        ("calibrate", "calibrate scenarios", {"method": "imis", "emulator": "network"}),
        ("calibrate", "calibrate scenarios", {"acquisition": "lhs", "discrepancy": True}),
        ("calibrate", "calibrate scenarios", {"estimate": {"rate": 0.5}}),
        ("psa", "psa scenarios", {"reference": "new", "samples": 64, "outcomes": ["cases"]}),
        ("psa", "psa scenarios", {"population": 1000, "years": 5, "discount": 0.01}),
        ("psa", "psa", {"groups": {"all": ["rate"]}, "emulator": "linear"}),
        ("dsa", "dsa", {"base": "mode", "pairs": [["rate", "p"]], "parameters": ["p"]}),
        ("dsa", "dsa", {"wtp": [5], "points": 3, "replicates": 3}),
        ("scenarios", "scenarios", {"wtp": [5], "samples": 64}),
        ("project", "project", {"outputs": "y1", "scenarios": "base", "samples": 64}),
        ("project", "project", {"model": "psa"}),
        ("frontier", "frontier", {"wtp": [5], "at_most": {"y2": 1}, "at_least": {"y2": 1}}),
        ("frontier", "frontier", {"reference": {"dose": 1}, "tolerance": 5, "harm": True}),
        ("frontier", "frontier", {"model": "psa"}),
        ("verify", "verify", {"runs": 9}),
    ]
    for key, value in keys.items()
]

TRIAL = {"distribution": "normal", "sizes": [9]}
ROWS += [
    (f"psa.studies.trial.{key}", value, "psa", {"psa.studies.trial": TRIAL})
    for key, value in {
        **{"distribution": "binomial", "parameters": "rate", "outputs": "y1", "sizes": 5},
        **{"sd": 1, "fixed_cost": 1, "cost_per_participant": 1},
    }.items()
]

# Each key of a distribution, with one in which it can stand.
DRAWS = pd.DataFrame({"q": [1.0, 2, 3]})
for family, keys, edits in [
    ("uniform", PRIOR, {"low": 2, "high": 4}),
    ("uniform", {"min": 1, "max": 3}, {"min": 2, "max": 4}),
    ("uniform", {"a": 1, "b": 3}, {"a": 2, "b": 4}),
    ("uniform", {"param1": 1, "param2": 3}, {"param1": 2, "param2": 4}),
    ("normal", {"mean": 1, "sd": 1}, {"mean": 2, "sd": 2}),
    ("normal", {"mu": 1, "sigma": 1}, {"mu": 2, "sigma": 2}),
    ("normal", {"mean": 1, "se": 1}, {"se": 2}),
    ("normal", PRIOR, {"level": 0.9}),
    ("lognormal", {"meanlog": 1, "sdlog": 1}, {"meanlog": 2, "sdlog": 2}),
    ("beta", {"shape1": 1, "shape2": 1}, {"shape1": 2, "shape2": 2}),
    ("beta", {"alpha": 1, "beta": 1}, {"alpha": 2, "beta": 2}),
    ("gamma", {"shape": 1, "rate": 1}, {"shape": 2, "rate": 2}),
    ("gamma", {"shape": 1, "scale": 1}, {"scale": 2}),
    ("triangular", {**PRIOR, "mode": 2}, {"mode": 2.5}),
    ("categorical", {"values": [1, 2]}, {"values": [1, 3], "probabilities": [0.9, 0.1]}),
    ("draws", {"table": DRAWS, "calibrate": False}, {"table": DRAWS + 1}),
    (
        *("mvnormal", {"mean": {"u": 0, "v": 0}, "covariance": [[1, 0], [0, 1]]}),
        {"covariance": [[2, 0], [0, 1]]},
    ),
]:
    given = {"parameters.q": {"distribution": family, **keys}}
    ROWS += [(f"parameters.q.{key}", value, RESULTS, given) for key, value in edits.items()]

for case in ("scenarios.north", "subgroups.old"):
    ROWS += [
        (f"{case}.set", {"p": 3}, CASES),
        (f"{case}.targets", TARGETS.assign(value=3), CASES),
        (f"{case}.targets", TARGETS.assign(x=[40, 90]), "scenarios"),
        (f"{case}.target_covariance", COVARIANCE, CASES),
        (f"{case}.recalibrate", True, CASES, {f"{case}.targets": None, f"{case}.set": {"p": 3}}),
        (
            *(f"{case}.simulator.per_strategy", True, "scenarios"),
            {f"{case}.simulator": {"python": "b.py:simulate"}},
        ),
    ]

# Each place where a model can stand, with the analyses that run it.
BORROWED = {"frontier.model": "psa", "project.model": "psa"}
for place, due, given in [
    ("simulator", RESULTS, {}),
    ("psa.simulator", SAMPLED, BORROWED),
    ("frontier.simulator", "frontier", {}),
    ("scenarios.north.simulator", CASES, {}),
    ("subgroups.old.simulator", CASES, {}),
]:
    own = {"python": "b.py:simulate"}
    calling = EVERY if place == "simulator" else due
    ROWS += [
        (f"{place}.{key}", value, analyses, {**given, place: model})
        for key, value, analyses, model in [
            ("python", "b.py:other", due, own),
            ("r", "b.R:simulate", due, {"r": "a.R:simulate"}),
            ("command", "./b.py {inputs}", due, {"command": "./a.py {inputs}"}),
            ("interpreter", "./python", due, own),
            ("runs", RUNS, due, own),
            ("depends", ["a.R"], due, own),
            ("version", "2", due, own),
            ("stochastic", True, calling, own),
            ("seeds", "common", calling, {**own, "stochastic": True}),
        ]
    ]
    # Only a calibration tells the kinds of chance apart.
    due = {"simulator": f"{FITS} scenarios", "psa.simulator": "", "frontier.simulator": ""}
    model = {**given, place: {**own, "stochastic": True}}
    ROWS.append((f"{place}.chance", "real", due.get(place, "scenarios"), model))


def edited(study, keys):
    study = deepcopy(study)
    for key, value in keys.items():
        *tables, last = key.split(".")
        table = study
        for name in tables:
            table = table.setdefault(name, {})
        table[last] = deepcopy(value)
    return study


def premises_of(study, analysis):
    own = study.for_analysis(analysis.name)
    return stored_premises(own, analysis.premises(own), model_of(own, simulator_of(own), 0))


def is_due(analysis, before, after):
    if options_mark(before, analysis, {}) != options_mark(after, analysis, {}):
        return True
    if analysis.premises is None:
        return False
    return any(_changed_premises(after, analysis, {"premises": premises_of(before, analysis)}))


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    path = tmp_path_factory.mktemp("study")
    for name in ("a.py", "b.py", "a.R", "b.R", "python"):
        (path / name).write_text(f"# {name}")
        (path / name).chmod(0o755)
    return path


@pytest.mark.parametrize("row", ROWS, ids=[row[0] for row in ROWS])
def test_a_changed_key_makes_due_just_the_analyses_that_read_it(folder, row):
    key, value, expected, given = (*row, {})[:4]
    study = edited(STUDY, given)
    before, after = (
        build_definition(keys, folder, "study") for keys in (study, edited(study, {key: value}))
    )
    due = {each.name for each in declared_in_order(before) if is_due(each, before, after)}
    assert due == set(expected.split())


def keys_in(kind, path=()):
    """The path of each key, with None in the place of a name that the user chooses."""
    if isinstance(kind, type) and issubclass(kind, BaseModel):
        for name, field in kind.model_fields.items():
            if name not in EXEMPT:
                yield from list(keys_in(field.annotation, (*path, name))) or [(*path, name)]
    is_named = getattr(kind, "__origin__", None) is dict
    for inner in get_args(kind):
        yield from keys_in(inner, (*path, None) if is_named else path)


def test_every_key_has_a_row():
    def has_row(path):
        return any(
            len(key) == len(path) and all(p in (k, None) for k, p in zip(key, path, strict=True))
            for key in (row[0].split(".") for row in ROWS)
        )

    paths = {*keys_in(study_keys(ANALYSES)), *keys_in(ScenarioTables)}
    assert {("emulator", "network", "layers"), ("parameters", None, "low")} <= paths
    assert [path for path in paths if not has_row(path)] == []
