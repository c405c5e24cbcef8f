"""Vaccination of three age groups against an epidemic, per person. All values are illustrative.

The attack rates solve the final-size equation under proportionate mixing. Herd immunity bends the
outputs sharply where the reproduction number crosses 1, and that place is uncertain, so the best
strategy at the mean parameters is not the best in expectation. Coverage is in steps of 5%.
"""

import numpy as np

from spaces.space import Space, beta, by_value, gamma, lognormal, whole

GROUPS = ("children", "adults", "elderly")
SHARE, CONTACTS = np.array([0.22, 0.58, 0.2]), np.array([1.5, 1.0, 0.6])
MIXING = SHARE * CONTACTS / (SHARE * CONTACTS**2).sum()
IMPORTED = 0.004  # the force of infection from outside
NEWTON_STEPS = 7  # from above, the equation is concave; this leaves only rounding error

PARAMETERS = {
    "reproduction": lognormal(1.25, 0.2),
    "efficacy": beta(0.6, 0.08),
    "efficacy_elderly": beta(0.4, 0.09),
    "adjuvant_gain": beta(0.3, 0.1),
    "admission_elderly": lognormal(0.05, 0.25),
    "fatality_admitted": beta(0.08, 0.015),
    "loss_illness": gamma(0.004, 0.001),
    "cost_admission": gamma(6000, 1200),
    "cost_visit": gamma(14, 3),
    "cost_outreach": gamma(60, 15),
}
SETTINGS = {
    "children": whole(0, 18),
    "adults": whole(0, 16),
    "elderly": whole(0, 18),
    "vaccine": {"values": ["standard", "adjuvanted", "live"]},
}
CONSTRAINTS = ("0.22 * children + 0.58 * adults + 0.2 * elderly <= 15.01",)  # the supply


def allowed(x):
    return 0.22 * x["children"] + 0.58 * x["adults"] + 0.2 * x["elderly"] <= 15.01


def model(x):
    def of(standard, adjuvanted, live):
        return by_value(
            x["vaccine"], {"standard": standard, "adjuvanted": adjuvanted, "live": live}
        )

    covered, left = [x[group] / 20 for group in GROUPS], 1 - x["adjuvant_gain"]
    failures = (
        (1 - x["efficacy"]) * of(1, left, 0.55),
        (1 - x["efficacy"]) * of(1, left, 1.15),
        (1 - x["efficacy_elderly"]) * of(1, left, 1.1),
    )
    open_to = [1 - c * (1 - np.minimum(f, 1)) for c, f in zip(covered, failures, strict=True)]
    weights = [x["reproduction"] * m * s for m, s in zip(MIXING, open_to, strict=True)]
    force = IMPORTED + sum(weights)
    for _ in range(NEWTON_STEPS):
        escaped = [w * np.exp(-c * force) for w, c in zip(weights, CONTACTS, strict=True)]
        slope = sum(e * c for e, c in zip(escaped, CONTACTS, strict=True))
        force = force - (force - IMPORTED - sum(weights) + sum(escaped)) / (1 - slope)
    ill = [n * s * -np.expm1(-c * force) for n, s, c in zip(SHARE, open_to, CONTACTS, strict=True)]
    admitted = 0.002 * ill[0] + 0.003 * ill[1] + x["admission_elderly"] * ill[2]
    years_lost = 0.005 * ill[0] + 0.012 * ill[1] + 7 * x["admission_elderly"] * ill[2]
    doses = sum(n * c for n, c in zip(SHARE, covered, strict=True))
    outreach = sum(n * c**4 for n, c in zip(SHARE, covered, strict=True))  # the last are dearest
    return {
        "cost": doses * (of(9, 22, 13) + x["cost_visit"])
        + outreach * x["cost_outreach"]
        + 25 * sum(ill)
        + admitted * x["cost_admission"],
        "effect": 0.85 - x["loss_illness"] * sum(ill) - x["fatality_admitted"] * years_lost,
        # Nurses' hours for 1,000 people: to vaccinate, to reach the reluctant, and on the wards
        "nurse_hours": 1000 * (doses * of(0.25, 0.3, 0.2) + 0.8 * outreach + 20 * admitted),
    }


SPACE = Space(
    name="vaccination",
    parameters=PARAMETERS,
    settings=SETTINGS,
    constraints=CONSTRAINTS,
    allowed=allowed,
    model=model,
    reference={"children": 0, "adults": 0, "elderly": 0, "vaccine": "standard"},
    wtp=20000,
    limited="nurse_hours",
    limit=115,
)
