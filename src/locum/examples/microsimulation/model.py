"""The natural history of colorectal cancer, woman by woman, from the age of 50.

It is the `colorectal` example's model with chance left in. Each woman draws the ages at which

    normal -> small adenoma -> large adenoma -> preclinical early -> preclinical late

would happen, at which her cancer would be found and kill her, and at which she would die of
something else. Two runs with the same inputs differ, unless they have the same seed.
"""

from collections.abc import Mapping

import numpy as np

FIRST_AGE, LAST_AGE = 50, 100
PRECLINICAL_AT_START = (0.0012, 0.0008)  # early, late
GOMPERTZ_LEVEL, GOMPERTZ_SLOPE = 0.0018, 0.108  # the death rate at 50, and its yearly growth
ADENOMA_AGES = (52, 57, 62, 67, 72, 77, 82, 87, 92, 97)
CANCER_BANDS = {age: range(age - 2, age + 3) for age in range(52, 83, 5)} | {93: range(85, 100)}


def simulate(inputs: Mapping[str, float], seed: int) -> dict[str, float]:
    """Adenoma prevalence, the share of adenomas that are small, and cancer incidence, by age."""
    women = int(inputs["women"])
    ages = life_histories(inputs, women, np.random.default_rng(seed))
    leaving = np.minimum(ages["found"], ages["other_death"])

    def past(event: str) -> np.ndarray:
        """At each birthday, the women who are alive and undiagnosed and have had the event."""
        return _by_birthday(np.minimum(ages[event], leaving)) - _by_birthday(leaving)

    at_risk = women - _by_birthday(leaving)
    adenomas, small = past("small") - past("early"), past("small") - past("large")
    outputs = {f"PrevAdeno_{age}": adenomas[age] / at_risk[age] for age in ADENOMA_AGES}
    outputs |= {f"PropAdenoSmall_{age}": small[age] / adenomas[age] for age in ADENOMA_AGES}

    # Cases are counted at the end of each year, among those still alive.
    counted = np.ceil(ages["found"]) < np.minimum(ages["cancer_death"], ages["other_death"])
    late = ages["late"] < ages["found"]
    for name, stage in (("CRC_Early", ~late), ("CRC_Late", late)):
        cases = np.diff(_by_birthday(ages["found"][counted & stage]))
        for age, band in CANCER_BANDS.items():
            outputs[f"{name}_{age}"] = cases[band].sum() / at_risk[band].sum()
    return outputs


def life_histories(
    inputs: Mapping[str, float], women: int, rng: np.random.Generator
) -> dict[str, np.ndarray]:
    """The age at each event, if nothing came first. One that she starts with is at 50."""
    years = np.arange(FIRST_AGE, LAST_AGE)

    def wait(rate: float | np.ndarray) -> np.ndarray:
        return rng.standard_exponential(women) / rate

    def age_at(yearly_rates: np.ndarray) -> np.ndarray:
        hazard = np.append(0, np.cumsum(yearly_rates))
        return np.interp(wait(1), hazard, np.append(years, LAST_AGE), right=LAST_AGE + 1)

    # One draw places each woman at 50: late, early, large adenoma, small adenoma or normal.
    adenoma, (early_share, late_share) = inputs["p_adenoma"], PRECLINICAL_AT_START
    shares = np.cumsum([late_share, early_share, adenoma * (1 - inputs["p_small"]), 0])
    shares[3] = shares[1] + adenoma
    is_late, is_early, is_large, is_small = rng.random(women) < shares[:, None]

    scale, shape = inputs["onset_scale"], inputs["onset_shape"]
    small = np.where(is_small, FIRST_AGE, age_at(scale * shape * years ** (shape - 1)))
    large = np.where(is_large, FIRST_AGE, small + wait(inputs["small_to_large"]))
    early = np.where(is_early, FIRST_AGE, large + wait(inputs["large_to_cancer"]))
    late = np.where(is_late, FIRST_AGE, early + wait(inputs["early_to_late"]))
    found_early = early + wait(inputs["detect_early"])
    spreads = late < found_early
    found = np.where(spreads, late + wait(inputs["detect_late"]), found_early)
    mortality = np.where(spreads, inputs["mortality_late"], inputs["mortality_early"])
    return {
        "small": small,
        "large": large,
        "early": early,
        "late": late,
        "found": found,
        "cancer_death": found + wait(mortality),
        "other_death": age_at(GOMPERTZ_LEVEL * np.exp(GOMPERTZ_SLOPE * (years - FIRST_AGE))),
    }


def _by_birthday(ages: np.ndarray) -> np.ndarray:
    """Entry a counts the events at or before the age of a."""
    birthdays = np.ceil(np.minimum(ages, LAST_AGE + 1)).astype(int)
    return np.cumsum(np.bincount(birthdays, minlength=LAST_AGE + 2))
