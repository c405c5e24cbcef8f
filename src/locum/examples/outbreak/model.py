"""One outbreak in a small town: a chain-binomial SIR model, with its cases reported by week.

    susceptible -> infectious -> recovered

Two people bring the infection. By chance it may die out, take off at once or smoulder for weeks,
so no run is the mean of many. Each new case is reported with some probability.
"""

from collections.abc import Mapping
from math import expm1

import numpy as np

POPULATION, FIRST_CASES, WEEKS = 2000, 2, 12


def simulate(inputs: Mapping[str, float], seed: int) -> dict[str, int]:
    binomial = np.random.default_rng(seed).binomial
    recovery = -expm1(-1 / inputs["infectious_days"])  # the probability, each day
    contact = inputs["r0"] * recovery / POPULATION
    susceptible, infectious, cases = POPULATION - FIRST_CASES, FIRST_CASES, {}
    for week in range(1, WEEKS + 1):
        before = susceptible
        for _ in range(7 if infectious else 0):
            infected = binomial(susceptible, -expm1(-contact * infectious))
            susceptible -= infected
            infectious += infected - binomial(infectious, recovery)
        cases[f"cases_{week}"] = binomial(before - susceptible, inputs["p_reported"])
    return cases
