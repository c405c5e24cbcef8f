"""The models on which the defaults were chosen."""

import runpy
import tomllib
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd

import locum
from locum.examples.colorectal import model as cohort_model
from locum.examples.microsimulation import model as person_model
from suite.problem import Problem, beta, lognormal, observe, uniform

EXAMPLES = Path(locum.__file__).parent / "examples"


def example(name, **keys):
    study = tomllib.loads((EXAMPLES / name / "study.toml").read_text("utf-8"))
    simulate = runpy.run_path(str(EXAMPLES / name / "model.py"))["simulate"]
    targets = pd.read_csv(EXAMPLES / name / "targets.csv")
    parameters = {n: p for n, p in study["parameters"].items() if p.get("calibrate", True)}
    return Problem(simulate, parameters, targets, settings=study.get("settings", {}), **keys)


def colorectal():
    return replace(example("colorectal", logs=("onset_scale",)), settings={})


def epidemic():
    return example("epidemic", kind="by setting", logs=("first_cases",))


def _microsimulation_mean(p):
    """From the cohort model, with cancer cases pooled over the same bands of age."""
    year = cohort_model.one_year(p)
    cohort, undiagnosed = cohort_model.follow_cohort(p, year), cohort_model.UNDIAGNOSED
    outputs = {}
    for age in person_model.ADENOMA_AGES:
        small, large = cohort[age][..., cohort_model.SMALL], cohort[age][..., cohort_model.LARGE]
        outputs[f"PrevAdeno_{age}"] = (small + large) / cohort[age][..., undiagnosed].sum(axis=-1)
        outputs[f"PropAdenoSmall_{age}"] = small / (small + large)
    for age, band in person_model.CANCER_BANDS.items():
        years = sum(cohort[each][..., undiagnosed] for each in band).sum(axis=-1)
        alive = sum(cohort[each][..., undiagnosed] * cohort_model.survival(each) for each in band)
        for name, stage in (("CRC_Early", cohort_model.EARLY), ("CRC_Late", cohort_model.LATE)):
            outputs[f"{name}_{age}"] = (alive * year[..., undiagnosed, stage]).sum(axis=-1) / years
    return outputs


def microsimulation():
    problem = example("microsimulation", kind="noisy", logs=("onset_scale",))

    def run(inputs, seed):
        return problem.simulate({**inputs, "women": 200_000}, seed)

    return replace(problem, simulate=_microsimulation_mean, run=run)


def _sick_sicker(p):
    """A four-state cohort: survival, prevalence, and the share of the sick who are sicker."""
    well, sick, sicker, outputs = 1.0, 0.0, 0.0, {}
    for year in range(1, 31):
        well, sick, sicker = (
            0.995 * ((1 - p["onset"]) * well) + 0.995 ** p["hr_sick"] * p["recovery"] * sick,
            0.995 * p["onset"] * well
            + 0.995 ** p["hr_sick"] * (1 - p["recovery"]) * (1 - p["worsening"]) * sick,
            0.995 ** p["hr_sick"] * (1 - p["recovery"]) * p["worsening"] * sick
            + 0.995 ** p["hr_sicker"] * sicker,
        )
        if year % 10 == 0 or year == 3:
            alive = well + sick + sicker
            outputs[f"survival_{year}"] = alive
            outputs[f"prevalence_{year}"] = (sick + sicker) / alive
            outputs[f"sicker_{year}"] = sicker / (sick + sicker)
    return outputs


def markov():
    parameters = {
        "onset": beta(2, 10),
        "recovery": beta(4, 4),
        "worsening": uniform(0.01, 0.5),
        "hr_sick": uniform(1, 4.5),
        "hr_sicker": uniform(5, 15),
    }
    truth = dict(zip(parameters, (0.15, 0.5, 0.105, 3, 10), strict=True))
    return Problem(_sick_sicker, parameters, observe(_sick_sicker, truth, 1, n=1500))


def _outbreak(p):
    """SIR in a town of 50,000: reported cases by fortnight."""
    infectious, recovery = p["seeds"] / 5e4, 1 / p["infectious_days"]
    susceptible, outputs = 1 - infectious, {}
    for fortnight in range(1, 11):
        before = susceptible
        for _ in range(28):
            infected = susceptible * -np.expm1(-0.5 * p["r0"] * recovery * infectious)
            infectious = infectious * (1 - 0.5 * recovery) + infected
            susceptible = susceptible - infected
        outputs[f"cases_{fortnight}"] = 5e4 * p["reporting"] * (before - susceptible)
    return outputs


def outbreak():
    parameters = {
        "r0": uniform(1.1, 3),
        "infectious_days": uniform(3, 10),
        "seeds": {"distribution": "loguniform", "low": 2, "high": 200},
        "reporting": uniform(0.005, 0.1),
    }
    truth = dict(zip(parameters, (1.6, 6, 25, 0.03), strict=True))
    return Problem(
        _outbreak, parameters, observe(_outbreak, truth, 2, exposure=1.0), logs=("seeds",)
    )


def _hiv(p):
    """An epidemic in a high-risk group, with early and late disease, and treatment from year 25."""
    low, high, early, late, treated, outputs = 1 - p["risk_share"], p["risk_share"], 0.002, 0, 0, {}
    for quarter in range(1, 161):
        active = high + early + late + treated
        force = p["contact"] * (early + late + p["treated_infectivity"] * treated) / active
        infected, starting = high * -np.expm1(-force / 4), p["uptake"] * late / 4 * (quarter > 100)
        progressing, leaving = early * -np.expm1(-p["progression"] / 4), 0.015 / 4
        deaths = late * -np.expm1(-p["late_death"] / 4) + treated * p["treated_death"] / 4
        high = high * (1 - leaving) - infected + p["risk_share"] * leaving
        early = early * (1 - leaving) * np.exp(-p["early_death"] / 4) + infected - progressing
        late = late * np.exp(-p["late_death"] / 4) + progressing - starting
        treated = treated * (1 - leaving - p["treated_death"] / 4) + starting
        if quarter % 40 == 0:
            sick = early + late + treated
            outputs[f"prevalence_{quarter // 4}"] = sick / (low + high + sick)
            outputs[f"death_rate_{quarter // 4}"] = 4 * deaths / sick
    outputs["treated_share"] = treated / sick
    outputs["survival"] = (1 + p["progression"] / p["late_death"]) / (
        p["progression"] + p["early_death"]
    )
    return outputs


def hiv():
    parameters = {
        "risk_share": beta(6, 14),
        "contact": lognormal(0.5, 0.3),
        "progression": lognormal(0.1, 0.4),
        "early_death": lognormal(0.02, 0.5),
        "late_death": lognormal(0.25, 0.4),
        "treated_death": lognormal(0.025, 0.5),
        "uptake": uniform(0.1, 0.9),
        "treated_infectivity": beta(2, 8),
    }
    truth = dict(zip(parameters, (0.25, 0.55, 0.12, 0.015, 0.3, 0.03, 0.4, 0.15), strict=True))
    return Problem(_hiv, parameters, observe(_hiv, truth, 3, relative=0.06))


def _staged(p):
    """Cancer by decade of age: onset, spread, detection and death each have a rate a decade."""
    well, local, distant, diagnosed, outputs = 1.0, 0.0, 0.0, 0.0, {}
    for age in range(40, 90, 10):
        onset, spread, detect, death = (
            p[f"{k}_{age}"] for k in ("onset", "spread", "detect", "death")
        )
        early = late = deaths = years = 0.0
        for _ in range(10):
            leaving = local * -np.expm1(-spread - detect)
            found, found_late = leaving * detect / (spread + detect), 0.6 * distant
            dying = diagnosed * -np.expm1(-death)
            local, distant = local - leaving + well * onset, 0.4 * distant + leaving - found
            well, diagnosed = well * (1 - onset), 0.9 * (diagnosed - dying) + found + found_late
            early, late, deaths = early + found, late + found_late, deaths + dying
            years = years + well + local + distant
        outputs |= {
            f"early_{age}": early / years,
            f"late_{age}": late / years,
            f"deaths_{age}": deaths / years,
            f"latent_{age}": local / (well + local),
        }
    return outputs


def staged():
    """Twenty parameters."""
    parameters, truth, rng = {}, {}, np.random.default_rng(4)
    for decade, age in enumerate(range(40, 90, 10)):
        centres = {"onset": 4e-4 * 1.8**decade, "spread": 0.3, "detect": 0.2, "death": 0.15}
        for kind, centre in centres.items():
            parameters[f"{kind}_{age}"] = uniform(0.4 * centre, 2 * centre)
            truth[f"{kind}_{age}"] = centre * rng.uniform(0.7, 1.5)
    return Problem(_staged, parameters, observe(_staged, truth, 4, relative=0.06))


def _oral_dose(p):
    """One compartment. Swapping absorption and elimination gives the same curve: two modes."""
    ka, ke = p["absorption"], p["elimination"]
    gap = np.where(ka == ke, 1e-12, ka - ke)
    return {
        f"level_{hour}": 100
        * ka
        * ke
        / p["clearance"]
        * np.exp(-ke * hour)
        * -np.expm1(-gap * hour)
        / gap
        for hour in (1, 2, 3, 5, 8, 12, 18)
    }


def two_modes():
    parameters = {
        "absorption": lognormal(0.45, 0.8),
        "elimination": lognormal(0.25, 0.8),
        "clearance": uniform(1, 10),
    }
    truth = dict(zip(parameters, (0.8, 0.15, 4), strict=True))
    targets = observe(_oral_dose, truth, 5, relative=0.06, absolute=0.05)
    return Problem(_oral_dose, parameters, targets, "two modes")


def stepped():
    """Past a threshold of worsening, a care pathway switches on and the sicker live longer."""

    def simulate(p):
        relief = np.where(p["worsening"] > 0.11, 0.85, 1.0)
        return _sick_sicker(p | {"hr_sicker": p["hr_sicker"] * relief})

    return replace(markov(), simulate=simulate, kind="stepped")


def cliff():
    """A larger step, along a slanting line through the posterior."""

    def simulate(p):
        relief = np.where(p["onset"] > 0.33 * p["recovery"], 0.7, 1.0)
        return _sick_sicker(p | {"hr_sicker": p["hr_sicker"] * relief})

    return replace(markov(), simulate=simulate, kind="stepped")


def staircase():
    """The model rounds the infectious period to whole days."""

    def simulate(p):
        return _outbreak(p | {"infectious_days": np.round(p["infectious_days"])})

    return replace(outbreak(), simulate=simulate, kind="stepped")


def failing():
    """The model fails in a region that cuts into the posterior."""

    def simulate(p):
        broken = p["recovery"] + 2 * p["worsening"] > 0.78
        return {name: np.where(broken, np.nan, value) for name, value in _sick_sicker(p).items()}

    return replace(markov(), simulate=simulate, kind="failing")


def unreachable():
    problem = hiv()
    targets = problem.targets.copy()
    targets.loc[targets["name"] == "prevalence_30", "value"] *= 2.2
    return replace(problem, targets=targets, kind="unreachable")


def noisy_colorectal():
    return replace(colorectal(), noise=1.0, kind="noisy")


def noisy_hiv():
    return replace(hiv(), noise=1.0, kind="noisy")


PROBLEMS = [
    colorectal,
    markov,
    outbreak,
    hiv,
    staged,
    two_modes,
    epidemic,
    stepped,
    cliff,
    staircase,
    failing,
    unreachable,
    noisy_colorectal,
    noisy_hiv,
    microsimulation,
]
