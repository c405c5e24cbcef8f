"""Screening for bowel cancer, for each person aged 40. All values are illustrative.

A yearly cohort model: adenomas arise, grow and become cancers, which are found by symptoms or by
screening. A diagnosis carries its lifetime cost and loss. The number of rounds jumps with the ages
and the interval, so that the outputs are a sawtooth and many strategies are the same programme.
"""

import numpy as np

from spaces.space import Space, beta, by_value, gamma, lognormal, whole

AGES = np.arange(40, 96)
# Being alive but for this cancer, discounted at 3%, and the QALYs that remain at each age.
WEIGHT = np.exp(-np.cumsum(0.0013 * np.exp(0.092 * (AGES - 40)))) * 1.03 ** (40 - AGES)
REMAINING = 0.85 * np.cumsum(WEIGHT[::-1])[::-1] / WEIGHT

PARAMETERS = {
    "onset": lognormal(0.011, 0.2),
    "onset_growth": gamma(0.03, 0.008),
    "small_to_large": lognormal(0.025, 0.25),
    "large_to_cancer": lognormal(0.03, 0.25),
    "early_to_late": lognormal(0.3, 0.2),
    "stool_finds_large": beta(0.24, 0.05),
    "stool_specificity": beta(0.95, 0.015),
    "uptake": beta(0.65, 0.07),
    "price_colonoscopy": gamma(1100, 200),
    "cost_late": gamma(70000, 14000),
}
SETTINGS = {
    "start": whole(40, 65),
    "stop": whole(60, 85),
    "interval": whole(1, 15),
    "test": {"values": ["none", "stool", "dna", "sigmoidoscopy", "colonoscopy"]},
}
CONSTRAINTS = (
    "start + 5 <= stop",
    'test != "stool" or interval <= 5',
    'test != "dna" or interval <= 5',
    'test != "sigmoidoscopy" or interval >= 3',
    'test != "colonoscopy" or interval >= 5',
    'test != "none" or start + stop + interval <= 101',  # no screening is one strategy
)


def allowed(x):
    test, interval = x["test"], x["interval"]
    return (x["start"] + 5 <= x["stop"]) & np.select(
        [test == "none", test == "sigmoidoscopy", test == "colonoscopy"],
        [x["start"] + x["stop"] + interval <= 101, interval >= 3, interval >= 5],
        interval <= 5,
    )


def canonical(x):
    rounds = (x["stop"] - x["start"]) // x["interval"] + 1
    interval = np.where(rounds > 1, x["interval"], 0)
    return {"test": x["test"], "interval": interval, "start": x["start"], "rounds": rounds}


def model(x):
    def of(stool, dna, sigmoidoscopy, colonoscopy):
        table = {"stool": stool, "dna": dna, "sigmoidoscopy": sigmoidoscopy}
        return by_value(x["test"], table | {"colonoscopy": colonoscopy})

    attends = x["uptake"] * of(1, 1, 0.8, 0.75)
    price = attends * of(35, 190, 0.22 * x["price_colonoscopy"], 0)
    # The chance that an invitation ends in a colonoscopy, by the state of the bowel
    false, finds = 1 - x["stool_specificity"], x["stool_finds_large"]
    to_clear = attends * of(false, 0.1, 0.03, 1)
    to_small = attends * of(false + 0.01, 0.17, 0.5, 1)
    to_large = attends * of(finds, 1 - (1 - finds) ** 2, 0.6, 1)
    to_cancer = attends * of(0.7, 0.92, 0.6, 1)

    clear, small, large, early, late = 0.935, 0.06, 0.0045, 0.0004, 0.0001
    cost = loss = colonoscopies = 0.0
    advance = -np.expm1(-x["early_to_late"])
    for age, weight, remaining in zip(AGES, WEIGHT, REMAINING, strict=True):
        due = (age >= x["start"]) & (age <= x["stop"]) & ((age - x["start"]) % x["interval"] == 0)
        found_early, found_late = 0.18 * early, 0.55 * late
        if np.any(due):
            seen = [due * to_small * small, due * to_large * large]
            cancers = due * to_cancer
            scopes = due * to_clear * clear + seen[0] + seen[1] + cancers * (early + late)
            cost = cost + weight * (due * price * (clear + small + large))
            cost = cost + weight * scopes * x["price_colonoscopy"]
            loss = loss + weight * 0.0015 * np.exp(0.04 * (age - 50)) * scopes
            colonoscopies = colonoscopies + weight * 1.03 ** (age - 40) * scopes
            clear = clear + 0.8 * seen[0] + 0.95 * seen[1]
            small, large = small - 0.8 * seen[0], large - 0.95 * seen[1]
            found_early = found_early + 0.95 * cancers * (early - found_early)
            found_late = found_late + 0.95 * cancers * (late - found_late)
        cost = cost + weight * 28000 * found_early + weight * x["cost_late"] * found_late
        loss = loss + weight * remaining * (0.17 * found_early + 0.62 * found_late)
        early, late = early - found_early, late - found_late
        arise = clear * -np.expm1(-x["onset"] * np.exp(x["onset_growth"] * (age - 50)))
        grow, turn, spread = (
            small * x["small_to_large"],
            large * x["large_to_cancer"],
            early * advance,
        )
        clear, small, large = clear - arise, small + arise - grow, large + grow - turn
        early, late = early + turn - spread, late + spread
    return {"cost": cost, "effect": REMAINING[0] - loss, "colonoscopies": 1000 * colonoscopies}


SPACE = Space(
    name="screening",
    parameters=PARAMETERS,
    settings=SETTINGS,
    constraints=CONSTRAINTS,
    allowed=allowed,
    model=model,
    reference={"start": 40, "stop": 60, "interval": 1, "test": "none"},
    wtp=30000,
    limited="colonoscopies",  # in the lifetimes of 1,000 people
    limit=550,
    canonical=canonical,
)
