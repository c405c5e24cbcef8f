"""One scan for aortic aneurysm, then follow-up and repair, for each man. Values are illustrative.

An aneurysm grows steadily and ruptures at a rate that rises with its width. A late repair risks
rupture, and an early one operates on men who would have died of something else. This space was
written after the method was finished, and nothing was changed in answer to it.
"""

import numpy as np

from spaces.space import Space, beta, by_value, gamma, lognormal, whole

WIDTHS = {33: 0.55, 39: 0.27, 45: 0.12, 52: 0.06}  # in mm when found, with their shares
NEVER = 72  # the width at which an aneurysm is found without screening

PARAMETERS = {
    "prevalence": beta(0.03, 0.006),  # at 65
    "onset_growth": gamma(0.13, 0.015),
    "growth": lognormal(0.06, 0.2),
    "rupture": lognormal(0.018, 0.35),  # a year, at 55 mm
    "steepness": gamma(6, 0.7),
    "fatality": beta(0.75, 0.05),
    "death_open": beta(0.04, 0.01),
    "death_stent": beta(0.012, 0.004),
    "cost_repair": gamma(12000, 2000),
    "cost_scan": gamma(35, 6),
}
SETTINGS = {
    "age": whole(55, 80),
    "threshold": whole(45, 68),  # for repair, in mm
    "months": whole(3, 18),  # between scans
    "repair": {"values": ["open", "stent"]},
}
CONSTRAINTS = ("threshold + months <= 76",)


def allowed(x):
    return x["threshold"] + x["months"] <= 76


def model(x):
    def of(open_repair, stent):
        return by_value(x["repair"], {"open": open_repair, "stent": stent})

    other = 0.045 * np.exp(0.06 * (x["age"] - 65))  # the rate of other deaths
    invited = np.exp(-0.03 * (x["age"] - 55) - 0.0006 * (x["age"] - 55) ** 2)  # alive, discounted
    found = 0.75 * x["prevalence"] * np.exp(x["onset_growth"] * (x["age"] - 65))
    worth, speed = 0.8 / (other + 0.035), x["steepness"] * x["growth"]

    def course(width, years):
        """The discounted chances of reaching repair after these years, and of rupture before."""
        hazard = x["rupture"] * (width / 55) ** x["steepness"] * np.expm1(speed * years) / speed
        lasting = np.exp(-(other + 0.035) * years)
        return lasting * np.exp(-hazard), -np.expm1(-hazard) * lasting**0.75

    cost = effect = repairs = 0
    for width, share in WIDTHS.items():
        wait = np.maximum(np.log(x["threshold"] / width), 0) / x["growth"] + x["months"] / 24
        repaired, ruptured = course(width, wait)
        late, ruptured_anyway = course(width, np.log(NEVER / width) / x["growth"])
        dying = of(1, 0) * x["death_open"] + of(0, 1) * (x["death_stent"] + 0.025 / (1 + 9 * other))
        saved, extra = ruptured_anyway - ruptured, repaired - late
        scans = -np.expm1(-(other + 0.035) * wait) / (other + 0.035) * 12 / x["months"]
        effect += (
            share * worth * (saved * x["fatality"] - repaired * dying + late * x["death_open"])
        )
        cost += share * (x["cost_repair"] * (extra + of(0, 0.15) * repaired - 0.6 * saved))
        cost += share * scans * 2 * x["cost_scan"]
        repairs += share * repaired
    return {
        "cost": invited * (x["cost_scan"] + found * cost),
        "effect": 12 + invited * found * effect,
        "repairs": 10_000 * invited * found * repairs,
    }


SPACE = Space(
    name="aneurysm",
    parameters=PARAMETERS,
    settings=SETTINGS,
    constraints=CONSTRAINTS,
    allowed=allowed,
    model=model,
    reference={"age": 58, "threshold": 60, "months": 12, "repair": "open"},
    wtp=30000,
    limited="repairs",  # for 10,000 men
    limit=80,
)
