"""The four models on which the method was developed."""

import numpy as np
from suite.problem import beta, lognormal, uniform

from people.chain import Microsimulation, ratio, total

ALIVE = ("normal", "small", "large", "early", "late")


def bowel(p, cohort):
    """Adenomas and bowel cancer from the age of 50, as in the `microsimulation` example."""

    def rates(year):
        age, death = 50 + year, {"dead": 0.0018 * np.exp(0.108 * year)}
        onset = p["onset_scale"] * p["onset_shape"] * age ** (p["onset_shape"] - 1)
        return {
            "normal": {"small": onset, **death},
            "small": {"large": p["small_to_large"], **death},
            "large": {"early": p["large_to_cancer"], **death},
            "early": {"late": p["early_to_late"], "found": p["detect_early"], **death},
            "late": {"found": p["detect_late"], **death},
        }

    small, large = p["p_adenoma"] * p["p_small"], p["p_adenoma"] * (1 - p["p_small"])
    start = {"late": 0.0008, "early": 0.0012, "large": large, "small": small, "normal": None}
    counts, moves = cohort.follow(start, rates, 40)
    outputs = {}
    for year in range(2, 40, 5):
        band, adenomas = range(year - 2, year + 3), total(counts, ("small", "large"), [year])
        outputs[f"adenoma_{year}"] = ratio(adenomas, total(counts, ALIVE, [year]))
        outputs[f"small_{year}"] = ratio(counts[year]["small"], adenomas)
        for stage in ("early", "late"):
            cases = total(moves, [(stage, "found")], band)
            outputs[f"{stage}_{year}"] = ratio(cases, total(counts, ALIVE, band))
    return outputs


BOWEL = Microsimulation(
    bowel,
    {
        "onset_scale": uniform(2e-6, 2e-5),
        "onset_shape": uniform(2.0, 4.0),
        "small_to_large": uniform(0.01, 0.10),
        "large_to_cancer": uniform(0.01, 0.04),
        "early_to_late": uniform(0.20, 0.50),
        "detect_early": uniform(0.20, 0.30),
        "detect_late": uniform(0.30, 0.70),
        "p_adenoma": uniform(0.25, 0.35),
        "p_small": uniform(0.38, 0.95),
    },
    {
        "onset_scale": 5e-6,
        "onset_shape": 2.65,
        "small_to_large": 0.04,
        "large_to_cancer": 0.02,
        "early_to_late": 0.35,
        "detect_early": 0.25,
        "detect_late": 0.5,
        "p_adenoma": 0.29,
        "p_small": 0.7,
    },
    {
        "adenoma": ("n", 800),
        "small": ("n", 300),
        "early": ("exposure", 200_000),
        "late": ("exposure", 200_000),
    },
    (1_000, 10_000_000),
)

DIABETIC = ("hidden", "known", "kidney", "heart")
LIVING = ("well", "raised", *DIABETIC)


def diabetes(p, cohort):
    """Diabetes and its complications, in cycles of two years. The survival curve's noise is
    strongly correlated."""

    def rates(cycle):
        decades = cycle / 5
        death = p["death"] * np.exp(p["death_slope"] * decades)
        heart = p["heart"] * np.exp(p["heart_slope"] * decades)
        yearly = {
            "well": {"raised": p["onset"] * np.exp(p["onset_slope"] * decades), "dead": death},
            "raised": {"well": p["remission"], "hidden": p["progression"], "dead": death},
            "hidden": {"known": p["diagnosis"], "heart": heart, "dead": death * p["hr_diabetes"]},
            "known": {"kidney": p["kidney"], "heart": heart, "dead": death * p["hr_diabetes"]},
            "kidney": {"heart": 2 * heart, "dead": death * p["hr_kidney"]},
            "heart": {"dead": death * p["hr_heart"]},
        }
        return {state: {to: 2 * r for to, r in exits.items()} for state, exits in yearly.items()}

    start = {"hidden": p["p_diabetes"] / 2, "known": p["p_diabetes"] / 2, "raised": p["p_raised"]}
    counts, moves = cohort.follow({**start, "well": None}, rates, 18)
    outputs = {}
    for cycle in range(3, 19, 3):
        living, band = total(counts, LIVING, [cycle]), range(cycle - 3, cycle)
        outputs[f"survival_{cycle}"] = living / cohort.size
        outputs[f"raised_{cycle}"] = ratio(counts[cycle]["raised"], living)
        outputs[f"hidden_{cycle}"] = ratio(counts[cycle]["hidden"], living)
        outputs[f"known_{cycle}"] = ratio(total(counts, DIABETIC[1:], [cycle]), living)
        for event in ("kidney", "heart"):
            events = total(moves, [(state, event) for state in DIABETIC], band)
            outputs[f"{event}_{cycle}"] = ratio(events, 2 * total(counts, LIVING, band))
    return outputs


_DIABETES = {  # the prior, and the value behind the targets
    "onset": (lognormal(0.03, 0.4), 0.036),
    "onset_slope": (uniform(0.0, 0.4), 0.15),
    "remission": (lognormal(0.05, 0.4), 0.04),
    "progression": (lognormal(0.04, 0.4), 0.05),
    "diagnosis": (lognormal(0.15, 0.4), 0.12),
    "kidney": (lognormal(0.01, 0.5), 0.014),
    "heart": (lognormal(0.01, 0.5), 0.008),
    "heart_slope": (uniform(0.1, 0.6), 0.4),
    "death": (lognormal(0.002, 0.3), 0.0022),
    "death_slope": (uniform(0.7, 1.1), 0.88),
    "hr_diabetes": (lognormal(1.5, 0.15), 1.6),
    "hr_kidney": (lognormal(3.0, 0.25), 2.7),
    "hr_heart": (lognormal(3.0, 0.25), 3.5),
    "p_raised": (beta(15, 85), 0.17),
    "p_diabetes": (beta(8, 192), 0.035),
}
DIABETES = Microsimulation(
    diabetes,
    {name: prior for name, (prior, _) in _DIABETES.items()},
    {name: value for name, (_, value) in _DIABETES.items()},
    {
        "survival": ("n", 5_000),
        "raised": ("n", 1_500),
        "hidden": ("n", 1_500),
        "known": ("n", 5_000),
        "kidney": ("exposure", 50_000),
        "heart": ("exposure", 50_000),
    },
    (500, 5_000_000),
)


def relapse(p, cohort):
    """Depression that recurs, by month for five years. Its outputs form no series, several are
    means and not shares, and its targets are normal."""

    def rates(month):
        return {
            "acute": {"partial": p["response"], "chronic": p["chronicity"], "dead": 0.0006},
            "partial": {"well": p["recovery"], "acute": p["relapse"], "dead": 0.0003},
            "well": {"acute": p["recurrence"], "dead": 0.0002},
            "chronic": {"partial": p["response"] / 10, "dead": 0.0008},
        }

    counts, moves = cohort.follow({"acute": None}, rates, 60)
    months, size = range(60), cohort.size
    episodes = total(moves, [("partial", "acute"), ("well", "acute")], months)
    ill = total(counts, ("acute", "chronic"), months)
    return {
        "responded_early": total(counts, ("partial", "well"), [3]) / size,
        "well_later": counts[12]["well"] / size,
        "chronic_last": counts[60]["chronic"] / size,
        "episodes_each": episodes / size,
        "recurrent_share": ratio(total(moves, [("well", "acute")], months), episodes),
        "ill_months": ill / size,
        "cost_each": (450 * ill + 120 * total(counts, ["partial"], months) + 900 * episodes) / size,
    }


RELAPSE = Microsimulation(
    relapse,
    {
        "response": uniform(0.05, 0.6),
        "chronicity": lognormal(0.02, 0.8),
        "recovery": uniform(0.03, 0.4),
        "relapse": lognormal(0.05, 0.7),
        "recurrence": lognormal(0.015, 0.7),
    },
    {"response": 0.22, "chronicity": 0.012, "recovery": 0.15, "relapse": 0.07, "recurrence": 0.02},
    {
        "responded": ("se", 0.04),
        "well": ("se", 0.04),
        "chronic": ("se", 0.12),
        "episodes": ("se", 0.05),
        "recurrent": ("se", 0.06),
        "ill": ("se", 0.04),
        "cost": ("se", 0.06),
    },
    (100, 1_000_000),
)

TYPES, BANDS = ("high", "other"), 5
WOMEN = ("clear", "immune", *(f"{stage} {t}" for t in TYPES for stage in ("hpv", "cin")), "cancer")


def cervix(p, cohort):
    """Two groups of HPV types, lesions and rare cancers, from the age of 15 to 65. Infection has a
    parameter for each decade, so that its effects are local and not smooth in age."""

    def rates(cycle):
        age = 15 + 2 * cycle
        infection, ageing = p[f"infection_{cycle // 5}"], np.exp(p["ageing"] * (age - 40) / 10)
        yearly = {
            "clear": {
                "hpv high": infection * p["high_share"],
                "hpv other": infection * (1 - p["high_share"]),
            },
            "immune": {"clear": p["waning"]},
            "cancer": {"found": p["symptoms"]},
        }
        for t in TYPES:
            yearly[f"hpv {t}"] = {
                "immune": p[f"clearance_{t}"] * p["immunity"],
                "clear": p[f"clearance_{t}"] * (1 - p["immunity"]),
                f"cin {t}": p[f"lesion_{t}"],
            }
            yearly[f"cin {t}"] = {
                "clear": p[f"regression_{t}"],
                "cancer": p[f"invasion_{t}"] * ageing,
            }
        return {state: {to: 2 * r for to, r in exits.items()} for state, exits in yearly.items()}

    start = {"hpv high": p["start_high"], "hpv other": p["start_other"], "clear": None}
    counts, moves = cohort.follow(start, rates, 5 * BANDS)
    outputs = {}
    for k in range(BANDS):
        band, middle = range(5 * k, 5 * k + 5), [5 * k + 2]
        for t in TYPES:
            for stage in ("hpv", "cin"):
                cases = total(counts, [f"{stage} {t}"], middle)
                outputs[f"{stage}{t}_{k}"] = ratio(cases, total(counts, WOMEN, middle))
        cases = total(moves, [("cancer", "found")], band)
        outputs[f"cancer_{k}"] = ratio(cases, 2 * total(counts, WOMEN, band))
    high, other = (total(moves, [(f"cin {t}", "cancer")], range(5 * BANDS)) for t in TYPES)
    return {**outputs, "attributed_all": ratio(high, high + other)}


_CERVIX = {  # the prior, and the value behind the targets
    "infection_0": (lognormal(0.15, 0.5), 0.2),
    "infection_1": (lognormal(0.10, 0.5), 0.11),
    "infection_2": (lognormal(0.05, 0.5), 0.04),
    "infection_3": (lognormal(0.04, 0.5), 0.05),
    "infection_4": (lognormal(0.03, 0.5), 0.02),
    "high_share": (beta(6, 14), 0.26),
    "waning": (lognormal(0.05, 0.5), 0.06),
    "immunity": (beta(8, 8), 0.45),
    "clearance_high": (uniform(0.3, 0.7), 0.42),
    "clearance_other": (uniform(0.4, 0.9), 0.7),
    "lesion_high": (lognormal(0.04, 0.4), 0.05),
    "lesion_other": (lognormal(0.015, 0.4), 0.012),
    "regression_high": (lognormal(0.08, 0.4), 0.07),
    "regression_other": (lognormal(0.15, 0.4), 0.18),
    "invasion_high": (lognormal(0.008, 0.5), 0.007),
    "invasion_other": (lognormal(0.004, 0.5), 0.005),
    "ageing": (uniform(0.0, 0.8), 0.35),
    "symptoms": (uniform(0.15, 0.4), 0.25),
    "start_high": (beta(2, 98), 0.015),
    "start_other": (beta(4, 96), 0.05),
}
CERVIX = Microsimulation(
    cervix,
    {name: prior for name, (prior, _) in _CERVIX.items()},
    {name: value for name, (_, value) in _CERVIX.items()},
    {
        "hpvhigh": ("n", 3_000),
        "hpvother": ("n", 3_000),
        "cinhigh": ("n", 10_000),
        "cinother": ("n", 10_000),
        "cancer": ("exposure", 500_000),
        "attributed": ("n", 300),
    },
    (2_000, 20_000_000),
    is_near_normal=True,
)

MODELS = {"relapse": RELAPSE, "bowel": BOWEL, "diabetes": DIABETES, "cervix": CERVIX}
