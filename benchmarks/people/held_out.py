"""Two models that were written after all the method's defaults were fixed."""

import numpy as np
from suite.problem import beta, lognormal, uniform

from people.chain import Microsimulation, ratio, total

ARMS, SCREENS = ("screened", "control"), (0, 2, 4)


def trial(p, cohort):
    """A trial of three rounds of screening for lung cancer, by year. Events are rare, and a series
    jumps when the screening stops. Sensitivity and sojourn time form a ridge."""

    def rates(year):
        found = {}
        for arm in ARMS:
            screen = -np.log1p(-p["sensitivity"]) * (arm == "screened" and year in SCREENS)
            found |= {
                f"well {arm}": {f"hidden {arm}": p["onset"] * 1.06**year, "dead": 0.012},
                f"hidden {arm}": {"early": screen, f"late {arm}": 1 / p["sojourn"], "dead": 0.012},
                f"late {arm}": {"killed": p["fatality"], "dead": 0.012},
            }
        return {**found, "early": {"killed": p["fatality"] * p["hr_early"], "dead": 0.012}}

    start = {f"hidden {arm}": p["prevalence"] / 2 for arm in ARMS}
    _, moves = cohort.follow({**start, "well screened": 0.5, "well control": None}, rates, 12)
    half, outputs = cohort.size / 2, {}
    for year in SCREENS:
        outputs[f"detected_{year}"] = moves[year]["hidden screened", "early"] / half
    for arm, groups in zip(ARMS, (("late screened", "early"), ("late control",)), strict=True):
        for year in range(0, 12, 3):
            cases = total(moves, [(f"hidden {arm}", f"late {arm}")], range(year, year + 3))
            outputs[f"{arm}_{year}"] = cases / (3 * half)
        deaths = total(moves, [(group, "killed") for group in groups], range(12))
        outputs[f"deaths_{arm}"] = deaths / half
    return outputs


TRIAL = Microsimulation(
    trial,
    {
        "onset": lognormal(0.003, 0.7),
        "sojourn": uniform(1.0, 8.0),
        "sensitivity": uniform(0.4, 0.95),
        "prevalence": lognormal(0.01, 0.7),
        "fatality": lognormal(0.3, 0.5),
        "hr_early": uniform(0.05, 0.8),
    },
    {
        "onset": 0.004,
        "sojourn": 3.2,
        "sensitivity": 0.75,
        "prevalence": 0.013,
        "fatality": 0.35,
        "hr_early": 0.25,
    },
    {
        "detected": ("n", 15_000),
        "screened": ("exposure", 45_000),
        "control": ("exposure", 45_000),
        "deaths": ("n", 15_000),
    },
    (2_000, 20_000_000),
    is_near_normal=True,
)

GROUPS, CARE = ("men", "women", "injecting"), ("unaware", "aware", "treated", "suppressed")


def cascade(p, cohort):
    """HIV care in three groups, one of them small, by half-year. People cycle in and out of care,
    and the outputs are shares of shares that form no series."""

    def rates(_):
        yearly = {}
        for g in GROUPS:
            lost = p["dropout"] * (p["hr_injecting"] if g == "injecting" else 1)
            untreated = {f"dead {g}": 0.01 + p["mortality"]}
            yearly |= {
                f"well {g}": {f"unaware {g}": p[f"incidence_{g}"], "gone": 0.01},
                f"unaware {g}": {f"aware {g}": p[f"testing_{g}"], **untreated},
                f"aware {g}": {f"treated {g}": p["linkage"], **untreated},
                f"treated {g}": {f"suppressed {g}": p["suppression"], f"aware {g}": lost},
                f"suppressed {g}": {f"treated {g}": p["rebound"], f"aware {g}": lost, "gone": 0.01},
            }
        return {state: {to: r / 2 for to, r in exits.items()} for state, exits in yearly.items()}

    start = {"well injecting": 0.04, "well men": 0.48, "well women": None}
    counts, moves = cohort.follow(start, rates, 24)
    outputs = {}
    for g in GROUPS:
        stages = [total(counts, [f"{s} {g}" for s in CARE[k:]], [24]) for k in range(len(CARE))]
        outputs[f"prevalence_{g}"] = ratio(stages[0], stages[0] + counts[24][f"well {g}"])
        for k in range(1, len(CARE)):
            outputs[f"{CARE[k]}_{g}"] = ratio(stages[k], stages[k - 1])
        infected = total(counts, [f"{s} {g}" for s in CARE], range(24)) / 2
        outputs[f"deaths_{g}"] = ratio(counts[24][f"dead {g}"], infected)
    leaving = [(f"{s} {g}", f"aware {g}") for s in CARE[2:] for g in GROUPS]
    in_care = total(counts, [state for state, _ in leaving], range(24)) / 2
    return {**outputs, "lost_all": ratio(total(moves, leaving, range(24)), in_care)}


_CASCADE = {  # the prior, and the value behind the targets
    "incidence_men": (lognormal(0.004, 0.6), 0.003),
    "incidence_women": (lognormal(0.004, 0.6), 0.006),
    "incidence_injecting": (lognormal(0.02, 0.6), 0.03),
    "testing_men": (uniform(0.05, 0.6), 0.18),
    "testing_women": (uniform(0.05, 0.6), 0.35),
    "testing_injecting": (uniform(0.05, 0.6), 0.22),
    "linkage": (lognormal(0.8, 0.5), 0.65),
    "suppression": (lognormal(1.5, 0.3), 1.7),
    "rebound": (beta(3, 22), 0.14),
    "dropout": (lognormal(0.1, 0.5), 0.08),
    "hr_injecting": (uniform(1.0, 4.0), 2.4),
    "mortality": (lognormal(0.06, 0.5), 0.05),
}
CASCADE = Microsimulation(
    cascade,
    {name: prior for name, (prior, _) in _CASCADE.items()},
    {name: value for name, (_, value) in _CASCADE.items()},
    {
        "prevalence": ("n", 4_000),
        "aware": ("n", 500),
        "treated": ("n", 400),
        "suppressed": ("n", 300),
        "deaths": ("exposure", 3_000),
        "lost": ("exposure", 2_000),
    },
    (1_000, 10_000_000),
    is_near_normal=True,
)

MODELS = {"trial": TRIAL, "cascade": CASCADE}
