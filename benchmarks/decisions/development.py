"""The models on which the defaults of `locum psa` are chosen. Their numbers are invented."""

from itertools import pairwise
from types import SimpleNamespace

import numpy as np

from decisions.model import (
    Model,
    beta,
    death_rate,
    dirichlet,
    gamma,
    lognormal,
    mvnormal,
    outputs,
    present,
    risk,
)


def anticoagulation(inputs):
    """A Markov cohort with atrial fibrillation from 70: well, minor stroke, major stroke, dead."""
    p = SimpleNamespace(**inputs)

    def follow(hr_stroke, hr_bleed, price):
        well, minor, major, cost, effect = 1.0, 0.0, 0.0, 0.0, 0.0
        bleed = risk(p.bleed_rate * hr_bleed)
        for year in range(30):
            rate = p.stroke_rate * hr_stroke * 1.04**year
            first, again = risk(rate), risk(rate * p.hr_recurrence)
            bleeds = (well + minor + major) * bleed
            strokes = well * first + (minor + major) * again
            yearly = (well + minor + major) * price + major * p.cost_care
            cost += present(year) * (yearly + strokes * p.cost_stroke + bleeds * p.cost_bleed)
            quality = well * p.u_well + minor * p.u_minor + major * p.u_major
            effect += present(year) * (quality - 0.03 * bleeds)
            spared, dying = 1 - bleed * p.bleed_fatal, death_rate(70 + year)
            walking = well * first + minor * again
            major = major * (1 - again * p.stroke_fatal) + walking * p.stroke_major
            major = major * spared * np.exp(-dying * p.smr_major)
            minor = (minor * (1 - again) + walking * p.stroke_minor) * spared * np.exp(-dying)
            well = well * (1 - first) * spared * np.exp(-dying)
        return cost, effect

    return outputs(
        {
            "warfarin": follow(1, 1, 40 + p.cost_monitoring),
            "drug_a": follow(p.hr_stroke_a, p.hr_bleed_a, 820),
            "drug_b": follow(p.hr_stroke_b, p.hr_bleed_b, 960),
        }
    )


ANTICOAGULATION = {
    "stroke_rate": gamma(0.016, 0.003),
    "bleed_rate": gamma(0.033, 0.005),
    "hr_stroke_a": lognormal(0.82, 0.10),
    "hr_stroke_b": lognormal(0.68, 0.12),
    "hr_bleed_a": lognormal(0.70, 0.08),
    "hr_bleed_b": lognormal(0.93, 0.08),
    "severity": dirichlet(stroke_minor=55, stroke_major=42, stroke_fatal=23),
    "hr_recurrence": lognormal(2.4, 0.2),
    "smr_major": lognormal(3.0, 0.2),
    "bleed_fatal": beta(0.08, 0.02),
    "u_well": beta(0.79, 0.02),
    "u_minor": beta(0.64, 0.05),
    "u_major": beta(0.33, 0.08),
    "cost_stroke": gamma(12_000, 2500),
    "cost_care": gamma(14_000, 4000),
    "cost_bleed": gamma(3000, 700),
    "cost_monitoring": gamma(260, 60),
}


def oncology(inputs):
    """Partitioned survival with Weibull curves, and a benefit that wanes from year 3 to year 6."""
    p = SimpleNamespace(**inputs)
    times = 20 * np.linspace(0, 1, 61) ** 2  # short cycles at first, where the curves are steep
    curves = [
        (np.exp(p.pfs_log_scale), np.exp(p.pfs_log_shape), np.exp(p.log_hr_pfs)),
        (np.exp(p.os_log_scale), np.exp(p.os_log_shape), np.exp(p.log_hr_os)),
    ]

    def follow(treated, price):
        hazards, before, alive, cost, effect = [0.0, 0.0], [0.0, 0.0], 1.0, 0.0, 0.0
        for start, end in pairwise(times):
            middle = (start + end) / 2
            benefit = treated * np.clip((6 - middle) / 3, 0, 1)
            for k, (scale, shape, ratio) in enumerate(curves):
                baseline = (middle / scale) ** shape
                hazards[k] = hazards[k] + (baseline - before[k]) * (1 + benefit * (ratio - 1))
                before[k] = baseline
            deaths, alive = alive - np.exp(-hazards[1]), np.exp(-hazards[1])
            free = np.minimum(np.exp(-hazards[0]), alive)
            drug = price * p.dose_intensity * np.clip((2 - start) / (end - start), 0, 1)
            yearly = free * (drug + p.cost_free) + (alive - free) * p.cost_progressed
            cost += present(middle) * (yearly * (end - start) + deaths * p.cost_terminal)
            quality = free * p.u_free + (alive - free) * p.u_progressed
            effect += present(middle) * quality * (end - start)
        return cost, effect

    return outputs({"chemotherapy": follow(0, 9000), "immunotherapy": follow(1, 34_000)})


ONCOLOGY = {
    "pfs": mvnormal(0.25, pfs_log_scale=(-0.25, 0.07), pfs_log_shape=(0.15, 0.06)),
    "os": mvnormal(-0.35, os_log_scale=(0.75, 0.10), os_log_shape=(0.10, 0.09)),
    "ratios": mvnormal(0.55, log_hr_pfs=(-0.55, 0.11), log_hr_os=(-0.38, 0.14)),
    "u_free": beta(0.77, 0.03),
    "u_progressed": beta(0.60, 0.06),
    "cost_free": gamma(4000, 800),
    "cost_progressed": gamma(11_000, 3000),
    "cost_terminal": gamma(7000, 1500),
    "dose_intensity": beta(0.88, 0.04),
}


def vaccination(inputs):
    """A season's epidemic among children, adults and the old, for each member of the population.

    Vaccinating children can take the reproduction number below one. Beyond that, more doses
    prevent almost nothing.
    """
    p = SimpleNamespace(**inputs)
    shares, contacts = (0.2, 0.62, 0.18), (p.child_contacts, 1.0, 0.6)
    mixing = sum(share * contact**2 for share, contact in zip(shares, contacts, strict=True))

    def season(coverage):
        efficacy = (p.efficacy, p.efficacy, p.efficacy_old)
        at_risk = [n * (1 - c * e) for n, c, e in zip(shares, coverage, efficacy, strict=True)]
        groups = list(zip(at_risk, contacts, strict=True))
        force = 3 * p.r0  # Newton's method on the final-size equation falls to its root from here
        for _ in range(18):
            spread = sum(n * c * risk(c * force) for n, c in groups) * p.r0 / mixing
            slope = sum(n * c * c * np.exp(-c * force) for n, c in groups) * p.r0 / mixing
            force = force - (force - spread - p.importation) / (1 - slope)
        young, adults, old = (n * risk(c * force) for n, c in groups)
        cases = young + adults + old
        admitted = p.admission_old * (old + 0.05 * (young + adults))
        cost = np.dot(shares, coverage) * p.cost_dose + 12 * cases + admitted * p.cost_admission
        return cost, -(cases * p.loss_case + admitted * p.loss_admission)

    return outputs(
        {
            "elderly": season((0, 0.05, 0.7)),
            "primary_schools": season((0.4, 0.05, 0.7)),
            "all_children": season((0.8, 0.05, 0.7)),
        }
    )


VACCINATION = {
    "r0": lognormal(1.35, 0.13),
    "child_contacts": lognormal(1.8, 0.12),
    "importation": gamma(0.001, 0.0004),
    "efficacy": beta(0.65, 0.07),
    "efficacy_old": beta(0.40, 0.08),
    "admission_old": beta(0.015, 0.003),
    "loss_case": gamma(0.002, 0.0004),
    "loss_admission": gamma(0.5, 0.1),
    "cost_dose": gamma(75, 8),
    "cost_admission": gamma(5000, 1000),
}


def screening(inputs):
    """CT screening of smokers from 55, with indolent tumours, false alarms and other care."""
    p = SimpleNamespace(**inputs)
    advance, surface, surface_late = risk(p.progression), risk(p.detect_early), risk(p.detect_late)
    relapse, dying = risk(p.relapse), risk(p.mortality_late)
    ages = range(55, 95)
    onsets = [risk(p.onset * np.exp(p.onset_slope * (age - 65))) for age in ages]
    survivals = [np.exp(-p.smr * death_rate(age)) for age in ages]

    def follow(screens):
        indolent, early, late = (p.prevalence * share for share in (p.indolent, 0.7, 0.3))
        well, treated, advanced, cost, effect = 1 - indolent - early - late, 0.0, 0.0, 0.0, 0.0
        for age, onset, survival in zip(ages, onsets, survivals, strict=True):
            needless = alarms = scans = found = found_late = 0.0
            if age in screens:
                scans = p.uptake * (well + indolent + early + late)
                alarms = p.uptake * well * (1 - p.specificity)
                needless = p.uptake * p.sensitivity_early * indolent
                found = p.uptake * p.sensitivity_early * early
                found_late = p.uptake * p.sensitivity_late * late
            found = found + (early - found) * surface
            found_late = found_late + (late - found_late) * surface_late
            early, late, relapses = early - found, late - found_late, treated * relapse
            undiagnosed = well + indolent + early + late
            alive = undiagnosed + treated + advanced + found + found_late
            cost += present(age - 55) * (
                alive * p.cost_other
                + scans * p.cost_scan
                + alarms * p.cost_alarm
                + (found + needless) * p.cost_surgery
                + (found_late + relapses) * p.cost_advanced
                + (advanced + found_late + relapses) * dying * p.cost_terminal
            )
            effect += present(age - 55) * (
                p.u_well * (alive - (treated + found) * p.loss_early)
                - p.u_well * (advanced + found_late) * p.loss_late
                - alarms * p.loss_alarm
                - needless * 0.3
            )
            new = well * onset
            well = (well - new * (1 + p.indolent) + needless * (1 - p.surgical_death)) * survival
            indolent = (indolent - needless + new * p.indolent) * survival
            late = (late + early * advance) * survival
            early = (early * (1 - advance) + new) * survival
            treated = (treated - relapses + found * (1 - p.surgical_death)) * survival
            advanced = (advanced + found_late + relapses) * (1 - dying) * survival
        return cost, effect

    return outputs({name: follow(screens) for name, screens in SCREENS.items()})


SCREENS = {
    "none": (),
    "once": (65,),
    "triennial": range(60, 76, 3),
    "biennial": range(55, 78, 2),
    "annual": range(55, 80),
}
SCREENING = {
    "onset": gamma(0.005, 0.0006),
    "onset_slope": gamma(0.06, 0.01),
    "prevalence": beta(0.007, 0.0015),
    "indolent": beta(0.15, 0.06),
    "progression": lognormal(0.5, 0.25),
    "detect_early": lognormal(0.12, 0.25),
    "detect_late": lognormal(1.3, 0.2),
    "relapse": gamma(0.07, 0.015),
    "mortality_late": gamma(0.7, 0.08),
    "smr": lognormal(1.7, 0.1),
    "uptake": beta(0.65, 0.06),
    "sensitivity_early": beta(0.75, 0.07),
    "sensitivity_late": beta(0.95, 0.02),
    "specificity": beta(0.93, 0.02),
    "surgical_death": beta(0.015, 0.005),
    "u_well": beta(0.80, 0.02),
    "loss_early": beta(0.10, 0.03),
    "loss_late": beta(0.35, 0.07),
    "loss_alarm": gamma(0.01, 0.005),
    "cost_other": gamma(4500, 400),
    "cost_scan": gamma(110, 20),
    "cost_alarm": gamma(500, 150),
    "cost_surgery": gamma(16_000, 3000),
    "cost_advanced": gamma(30_000, 7000),
    "cost_terminal": gamma(9000, 2000),
}


def rebate(inputs):
    """A biologic whose maker refunds a quarter of its price if under 55% of patients respond."""
    p = SimpleNamespace(**inputs)
    odds = p.response / (1 - p.response) * p.odds_ratio
    response = odds / (1 + odds)

    def follow(responders, stopping, price):
        cost, effect = price / 2, 0.0  # everyone tries it for six months
        for year in range(20):
            alive = present(year) * np.exp(-0.012 * year)
            on = responders * np.exp(-stopping * year)
            flares = p.flare_rate * (1 - on + on * p.rr_flare)
            cost = cost + alive * (on * price + (1 - on) * p.cost_active + flares * p.cost_flare)
            effect += alive * (p.u_active + on * p.gain * (1 - p.u_active) - flares * p.loss_flare)
        return cost, effect

    price = 6000 * np.where(response < 0.55, 0.75, 1.0)
    return outputs(
        {
            "standard": follow(p.response, p.stopping, 2500),
            "biologic": follow(response, p.stopping * p.hr_stopping, price),
        }
    )


REBATE = {
    "response": beta(0.36, 0.04),
    "odds_ratio": lognormal(2.4, 0.2),
    "stopping": gamma(0.20, 0.03),
    "hr_stopping": lognormal(0.7, 0.18),
    "flare_rate": gamma(0.6, 0.12),
    "rr_flare": lognormal(0.35, 0.25),
    "u_active": beta(0.55, 0.04),
    "gain": beta(0.45, 0.08),
    "loss_flare": gamma(0.04, 0.012),
    "cost_active": gamma(2200, 500),
    "cost_flare": gamma(2400, 600),
}

PATIENTS, KIDNEY_YEARS = 500, 25


def _kidney_arms(p):
    """For each strategy: the yearly risk of kidney failure, a hazard ratio of death, a price."""
    return {
        "usual_care": (risk(p.failure_rate), 1.0, 0.0),
        "drug": (
            risk(p.failure_rate * p.hr_failure**p.adherence),
            p.hr_death**p.adherence,
            2600 * p.adherence,
        ),
    }


def kidney_mean(inputs):
    """The cohort model that `kidney` samples from: chronic disease, dialysis, dead."""
    p, outcomes = SimpleNamespace(**inputs), {}
    for name, (failure, hr_death, price) in _kidney_arms(p).items():
        chronic, dialysis, cost, effect = 1.0, 0.0, 0.0, 0.0
        for year in range(KIDNEY_YEARS):
            cost += present(year) * (
                chronic * (price + p.cost_chronic) + dialysis * p.cost_dialysis
            )
            effect += present(year) * (chronic * p.u_chronic + dialysis * p.u_dialysis)
            dying = death_rate(62 + year)
            chronic = chronic * np.exp(-dying * p.smr_chronic * hr_death)
            dialysis = dialysis * np.exp(-dying - p.mortality_dialysis) + chronic * failure
            chronic = chronic * (1 - failure)
        outcomes[name] = cost, effect
    return outputs(outcomes)


def kidney(inputs, seed, patients=PATIENTS):
    """Patients one by one. Both arms share their random numbers, as good practice has it."""
    p, outcomes = SimpleNamespace(**inputs), {}
    rng = np.random.default_rng(seed)
    luck = rng.random((KIDNEY_YEARS, 2, patients))
    need = rng.gamma(2, 1 / 2, patients)  # some patients cost more than others
    for name, (failure, hr_death, price) in _kidney_arms(p).items():
        chronic, dialysis = np.ones(patients, bool), np.zeros(patients, bool)
        cost = effect = 0.0
        for year, (death, kidneys) in enumerate(luck):
            care = need @ chronic * p.cost_chronic + need @ dialysis * p.cost_dialysis
            cost += present(year) * (chronic.sum() * price + care)
            effect += present(year) * (chronic.sum() * p.u_chronic + dialysis.sum() * p.u_dialysis)
            dying = death_rate(62 + year)
            chronic &= death > risk(dying * p.smr_chronic * hr_death)
            dialysis &= death > risk(dying + p.mortality_dialysis)
            dialysis |= chronic & (kidneys < failure)
            chronic &= ~dialysis
        outcomes[name] = cost / patients, effect / patients
    return outputs(outcomes)


KIDNEY = {
    "failure_rate": gamma(0.04, 0.005),
    "hr_failure": lognormal(0.68, 0.07),
    "hr_death": lognormal(0.88, 0.06),
    "smr_chronic": lognormal(2.2, 0.12),
    "mortality_dialysis": gamma(0.14, 0.02),
    "u_chronic": beta(0.76, 0.03),
    "u_dialysis": beta(0.55, 0.05),
    "cost_chronic": gamma(2500, 400),
    "cost_dialysis": gamma(32_000, 4000),
    "adherence": beta(0.85, 0.04),
}

DEVELOPMENT = {
    "markov": Model(
        "smooth",
        ANTICOAGULATION,
        ("warfarin", "drug_a", "drug_b"),
        (20_000, 30_000),
        anticoagulation,
    ),
    "survival": Model(
        "smooth", ONCOLOGY, ("chemotherapy", "immunotherapy"), (60_000, 75_000), oncology
    ),
    "vaccination": Model(
        "nonlinear",
        VACCINATION,
        ("elderly", "primary_schools", "all_children"),
        (10_000, 20_000),
        vaccination,
    ),
    "screening": Model("smooth", SCREENING, tuple(SCREENS), (25_000, 30_000, 40_000), screening),
    "step": Model("step", REBATE, ("standard", "biologic"), (25_000, 30_000), rebate),
    "microsimulation": Model(
        "microsimulation", KIDNEY, ("usual_care", "drug"), (30_000,), kidney_mean, kidney
    ),
}
