"""Lifetime costs and QALYs of screening the cohort of model.py, for each woman aged 50.

A positive stool test leads to a colonoscopy. A colonoscopy removes the adenomas that it finds,
and diagnoses the cancers at the stage that they have reached. Each invitation is taken up
independently of the last, and there is no surveillance after an adenoma. The costs, utilities
and accuracies are illustrative.
"""

from collections.abc import Container, Mapping
from typing import Any

import numpy as np
from model import (  # type: ignore[import-not-found]
    CANCER_DEATH,
    EARLY,
    FIRST_AGE,
    LARGE,
    LAST_AGE,
    LATE,
    NORMAL,
    PRE_EARLY,
    PRE_LATE,
    SMALL,
    UNDIAGNOSED,
    follow_cohort,
    grow_older,
    one_year,
)

STRATEGIES = {  # the test, and the ages at which it is offered
    "none": ("stool", ()),
    "stool_biennial": ("stool", range(50, 75, 2)),
    "stool_yearly": ("stool", range(50, 75)),
    "colonoscopy": ("colonoscopy", (50, 60, 70)),
}
SEEN_LARGE = 0.95  # the share of large adenomas and cancers that a colonoscopy finds
LOSS_COLONOSCOPY = 0.002  # QALYs, from the preparation and from complications
IF_FOUND = {SMALL: NORMAL, LARGE: NORMAL, PRE_EARLY: EARLY, PRE_LATE: LATE}


def evaluate(inputs: Mapping[str, Any]) -> dict[str, Any]:
    """The outcomes of every strategy. Arrays work too, as in model.py."""
    year = one_year(inputs)
    start = follow_cohort(inputs, year)[FIRST_AGE]
    outputs = {}
    for name, (test, ages) in STRATEGIES.items():
        for outcome, value in follow(inputs, year, start, test, ages).items():
            if outcome != "colonoscopies":
                outputs[f"{outcome}_{name}"] = value
    return outputs


def programme(inputs: Mapping[str, Any]) -> dict[str, Any]:
    """The outcomes of the one programme that the settings describe, for `locum frontier`."""
    year, test = one_year(inputs), inputs["test"]
    ages = range(int(inputs["first_age"]), int(inputs["last_age"]) + 1, int(inputs["interval"]))
    start = follow_cohort(inputs, year)[FIRST_AGE]
    return follow(inputs, year, start, test, () if test == "none" else ages)


def follow(
    inputs: Mapping[str, Any], year: np.ndarray, state: np.ndarray, test: str, ages: Container[int]
) -> dict[str, Any]:
    """Cost and QALYs are discounted. Screening is on a birthday; all else counts at mid-year."""
    cost, effect, life_years, discount = 0.0, 0.0, 0.0, 1 + inputs["discount_rate"]
    deaths, scopes = {}, 0.0  # from this cancer, by each age; and for 1,000 women
    for age in range(FIRST_AGE, LAST_AGE):
        now, middle = (discount ** (FIRST_AGE - age - delay) for delay in (0, 0.5))
        if age in ages:
            state, spent, colonoscopies = screen(inputs, state, test)
            cost += now * spent
            scopes += 1000 * colonoscopies
            effect -= now * colonoscopies * LOSS_COLONOSCOPY
        later = grow_older(inputs, year, state, age)
        lived = (state + later) / 2
        early, late = lived[..., EARLY], lived[..., LATE]
        cost += middle * (early * inputs["cost_early"] + late * inputs["cost_late"])
        effect += middle * (
            lived[..., UNDIAGNOSED].sum(axis=-1)
            + early * inputs["utility_early"]
            + late * inputs["utility_late"]
        )
        life_years += lived[..., :CANCER_DEATH].sum(axis=-1)
        state = later
        if (age + 1) % 5 == 0:
            deaths[f"cancer_deaths_{age + 1}"] = 1000 * state[..., CANCER_DEATH]
    totals = {"cost": cost, "effect": effect, "life_years": life_years, "colonoscopies": scopes}
    return totals | deaths


def screen(inputs: Mapping[str, Any], state: np.ndarray, test: str) -> tuple[np.ndarray, Any, Any]:
    """The cohort after one round, the cost of the round, and its colonoscopies."""
    examined, spent = np.asarray(inputs["uptake"])[..., None] * state[..., UNDIAGNOSED], 0.0
    if test == "stool":
        spent = examined.sum(axis=-1) * inputs["price_stool"]
        for source in (NORMAL, SMALL):  # small adenomas do not bleed, so are found by chance
            examined[..., source] *= 1 - inputs["stool_specificity"]
        examined[..., LARGE] *= inputs["stool_finds_large"]
        for source in (PRE_EARLY, PRE_LATE):
            examined[..., source] *= inputs["stool_finds_cancer"]
    state = state.copy()
    for source, destination in IF_FOUND.items():
        seen = inputs["scope_finds_small"] if source == SMALL else SEEN_LARGE
        state[..., source] -= examined[..., source] * seen
        state[..., destination] += examined[..., source] * seen
    colonoscopies = examined.sum(axis=-1)
    return state, spent + colonoscopies * inputs["price_colonoscopy"], colonoscopies
