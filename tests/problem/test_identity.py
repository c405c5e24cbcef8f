"""Stored analyses are found by these digests, so they must stay as the first release made them."""

import pandas as pd
import pytest

from locum.problem.distributions import FAMILIES
from locum.problem.space import build_space
from locum.problem.target_rows import LIKELIHOODS, build_targets
from locum.store.records import digest

PARAMETERS = {
    "uniform": {"low": 0, "high": 2, "start": 0.5, "stage": 2},
    "loguniform": {"low": 0.1, "high": 2},
    "normal": {"mean": 1, "sd": 2, "calibrate": False},
    "truncnormal": {"mean": 1, "sd": 2, "low": 0},
    "lognormal": {"meanlog": 1, "sdlog": 2},
    "beta": {"shape1": 2, "shape2": 5},
    "gamma": {"shape": 4, "scale": 2},
    "triangular": {"low": 0, "mode": 1, "high": 3},
    "fixed": {"value": 0.035},
    "dirichlet": {"alpha": {"a": 2, "b": 5, "c": 1}},
    "mvnormal": {"mean": {"a": 0, "b": 1}, "covariance": [[4, 1], [1, 9]]},
    "draws": {"table": pd.DataFrame({"a": [1, 2, 4], "b": [0.5, 0.1, 0.3]})},
}
SETTINGS = {"day": {"low": 0, "high": 9, "integer": True}, "dose": {"low": 1, "high": 2.5}}
SHARE = {"likelihood": "multinomial", "group": "stage"}
TARGETS = {
    "normal": [{"value": 30, "se": 4, "scale": 100, "weight": 2, "stage": 1, "day": 3}],
    "lognormal": [{"value": 0.4, "low": 0.2, "high": 0.8, "likelihood": "lognormal"}],
    "binomial": [{"events": 7, "n": 20, "use": "validate"}],
    "poisson": [{"events": 12, "exposure": 50}],
    "multinomial": [{"events": 5, **SHARE}, {"events": 15, **SHARE}],
    "unknown": [{"value": 3}],
    "negative-binomial": [{"events": 12, "exposure": 50, "dispersion": 4}],
    "beta-binomial": [{"events": 7, "n": 20, "likelihood": "beta-binomial"}],
    "range": [{"low": 1, "likelihood": "range"}],
}
RELEASED_SPACES = {
    "uniform": "7ddace5e6adef13fef568a9857a774e9",
    "loguniform": "f3a2f04d53de9ba1b0f4342f00c0ae7a",
    "normal": "a0e527945e7cbaed4b81d59a697d9937",
    "truncnormal": "e25a0a0ffbd1f995a82a91c71461e636",
    "lognormal": "9bb782345d9d22acf166f4d65dcb5c49",
    "beta": "1f04c745d8f2a84e9be0e13fe40f7e70",
    "gamma": "c79261e89d512578227d5d8941420b71",
    "triangular": "90670341e9d4fdae63e04b2f9955e21c",
    "fixed": "c4db6e9343a023067670b7c3e82f5552",
    "dirichlet": "52ac61c6d8e4f9c76344a4de8b967c17",
    "mvnormal": "399a4f3b2d354150d0c201f06d217d84",
    "draws": "41374caf9a359bbf6fd7389c734b022e",
}
RELEASED_TARGETS = {
    "normal": "b30c4064c70b90b8395c9e3d3761527f",
    "lognormal": "25331063c0820ff44634def78ec8639f",
    "binomial": "48c00795fd682bf1ab567c4c1da52258",
    "poisson": "11419b9ce5ea8625920a59e37e264d7a",
    "multinomial": "9b25ec328bbeefd6d70785d86d5dc917",
    "unknown": "8c14017c11ced1a08f76d961dad15fbd",
    "negative-binomial": "2340f9bb3418fe50779ccf1d7e16aba6",
    "beta-binomial": "6e9ca93dc8a97b9cee8b11e77b666a93",
    "range": "198de94d18cfd2d9d9624ae009a21f85",
}


def space_digest(family):
    space = build_space({"p": {"distribution": family, **PARAMETERS[family]}})
    return digest(space.identity())


def targets_digest(likelihood):
    rows = [{"name": "y", **row} for row in TARGETS[likelihood]]
    return digest(build_targets(rows, build_space({}, SETTINGS).settings).identity())


@pytest.mark.parametrize("family", FAMILIES)
def test_every_distribution_keeps_its_digest(family):
    assert space_digest(family) == RELEASED_SPACES[family]


@pytest.mark.parametrize("likelihood", [*LIKELIHOODS, "unknown"])
def test_every_likelihood_keeps_its_digest(likelihood):
    assert targets_digest(likelihood) == RELEASED_TARGETS[likelihood]


def test_settings_and_constraints_keep_their_digest():
    assert (
        digest(build_space({}, SETTINGS, ["dose < day"]).identity())
        == "c0802a5b524406d7148b13fe701f6c9e"
    )
