"""A drug to prevent strokes, for each person over ten years. All values are illustrative.

People above a threshold of risk are offered a drug, at a dose, with regular reviews. Risk is
lognormal, benefit saturates with the dose, and harm rises steeply at a dose that is uncertain.
The reference is present practice, not doing nothing. This space was written after locum's
defaults were fixed. It showed two faults, and their mending was developed on it.
"""

import numpy as np
from scipy.special import expit, ndtr

from spaces.space import Space, beta, by_value, gamma, lognormal, whole

YEARS = 8.3  # ten, discounted

PARAMETERS = {
    "median_risk": lognormal(0.07, 0.15),
    "spread": gamma(0.7, 0.07),
    "largest_effect": beta(0.4, 0.06),
    "half_dose": lognormal(2.5, 0.3),
    "toxic_dose": lognormal(8, 0.22),
    "adherence": beta(0.55, 0.08),
    "review_effect": lognormal(0.5, 0.35),
    "loss_stroke": gamma(2.2, 0.4),
    "cost_stroke": gamma(25000, 5000),
    "cost_review": gamma(12, 2.5),
    "loss_treatment": gamma(0.002, 0.0008),
}
SETTINGS = {
    "threshold": whole(2, 30),  # ten-year risk, in per cent
    "dose": whole(1, 10),
    "reviews": whole(0, 11),  # a year
    "letters": whole(1, 4),  # of invitation
    "drug": {"values": ["generic", "combination", "injection"]},
}
CONSTRAINTS = ("dose <= 4 + 2 * reviews", 'drug != "injection" or reviews >= 2')


def allowed(x):
    is_watched = x["dose"] <= 4 + 2 * x["reviews"]
    return is_watched & ((x["drug"] != "injection") | (x["reviews"] >= 2))


def model(x):
    def of(generic, combination, injection):
        table = {"generic": generic, "combination": combination, "injection": injection}
        return by_value(x["drug"], table)

    z, reached = (
        np.log(x["threshold"] / 100 / x["median_risk"]) / x["spread"],
        1 - 0.5 ** x["letters"],
    )
    risk = x["median_risk"] * np.exp(x["spread"] ** 2 / 2)
    treated, their_risk = reached * ndtr(-z), reached * risk * ndtr(x["spread"] - z)
    lapse = (1 - x["adherence"]) * of(1, 0.85, 0.3)
    taking = 1 - lapse * (0.3 + 0.7 * np.exp(-x["review_effect"] * x["reviews"]))
    effect = x["largest_effect"] * of(1, 1.2, 1.45) * x["dose"] / (x["dose"] + x["half_dose"])
    strokes = risk - their_risk * taking * effect
    harmed = expit(6 * np.log(x["dose"] / (x["toxic_dose"] * of(1, 0.8, 1.1))))
    harm = x["loss_treatment"] + 0.03 * harmed / (1 + 0.25 * x["reviews"])
    yearly = taking * (of(15, 60, 330) + of(4, 8, 12) * x["dose"]) + x["reviews"] * x["cost_review"]
    return {
        "cost": 45 * x["letters"] + YEARS * treated * yearly + strokes * x["cost_stroke"],
        "effect": 7 - strokes * x["loss_stroke"] - YEARS * treated * taking * harm,
        "appointments": 1000 * treated * (0.3 + x["reviews"] + 3 * harmed * taking),  # a year
    }


SPACE = Space(
    name="prevention",
    parameters=PARAMETERS,
    settings=SETTINGS,
    constraints=CONSTRAINTS,
    allowed=allowed,
    model=model,
    reference={"threshold": 20, "dose": 2, "reviews": 1, "letters": 1, "drug": "generic"},
    wtp=25000,
    limited="appointments",  # for 1,000 people
    limit=900,
)
