"""A disease in five states, person by person, with and without a treatment that slows it.

    healthy -> mild -> severe -> death from the disease

and from each living state, death from other causes. The structure is that of de Carvalho et al.,
"Choosing a Metamodel of a Simulation Model for Uncertainty Quantification"; the values are ours.

Each hazard is log-linear in the age at entry, and onset also in two risk factors. With a `shape`
above zero, hazards grow with the time spent in a state (Gompertz), and the model is semi-Markov.
Both arms follow the same people with the same random numbers.
"""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

YOUNGEST, OLDEST = 50, 70
RISK_PREVALENCE = (0.3, 0.5)
DEATH_RATE_AT_60, DEATH_RATE_GROWTH = 0.007, 0.105  # other causes, a year: a Gompertz life table


@dataclass(frozen=True)
class Cohort:
    decades: np.ndarray  # age at entry, in decades from 60
    risks: np.ndarray  # (2, people), each 0 or 1
    endurance: np.ndarray  # (3, people): the cumulative hazard at which each transition happens
    other_death: np.ndarray  # years from entry


def simulate(inputs: Mapping[str, float], seed: int) -> dict[str, float]:
    """Life-years gained a person, and the share who die of the disease under treatment."""
    cohort = draw_cohort(int(inputs["n_people"]), np.random.default_rng(seed))
    return outcomes(inputs, cohort)


def outcomes(inputs: Mapping[str, float], cohort: Cohort) -> dict[str, float]:
    untreated, treated = (stays(inputs, cohort, arm).sum(axis=0) for arm in (False, True))
    gained = np.minimum(treated, cohort.other_death) - np.minimum(untreated, cohort.other_death)
    return {
        "life_years_gained": gained.mean(),
        "disease_mortality": (treated < cohort.other_death).mean(),
    }


def draw_cohort(people: int, rng: np.random.Generator) -> Cohort:
    age = rng.uniform(YOUNGEST, OLDEST, people)
    risks = rng.random((2, people)) < np.array(RISK_PREVALENCE)[:, None]
    endurance = rng.standard_exponential((4, people))
    death_rate = DEATH_RATE_AT_60 * np.exp(DEATH_RATE_GROWTH * (age - 60))
    other_death = wait(endurance[3], death_rate, DEATH_RATE_GROWTH)
    return Cohort((age - 60) / 10, risks.astype(float), endurance[:3], other_death)


def stays(inputs: Mapping[str, float], cohort: Cohort, treated: bool) -> np.ndarray:
    """Years healthy, mild and severe, if no other death came first: (3, people)."""
    onset, progression, death = (
        inputs[name] + inputs[f"{name}_age"] * cohort.decades
        for name in ("onset", "progression", "death")
    )
    onset += inputs["onset_risk_1"] * cohort.risks[0] + inputs["onset_risk_2"] * cohort.risks[1]
    if treated:
        progression += inputs["treatment_progression"]
        death += inputs["treatment_death"]
    return wait(cohort.endurance, np.exp([onset, progression, death]), inputs["shape"])


def wait(endurance: np.ndarray, rate: np.ndarray, shape: float) -> np.ndarray:
    """The time at which a hazard of rate × exp(shape × time) adds up to `endurance`."""
    return np.log1p(shape * endurance / rate) / shape if shape else endurance / rate
