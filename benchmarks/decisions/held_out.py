"""Models that play no part in choosing the defaults of `locum psa`. Their numbers are invented."""

from types import SimpleNamespace

import numpy as np
from scipy.special import expit

from decisions.model import (
    DISCOUNT,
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


def diagnosis(inputs):
    """A decision tree for chest pain, with lifetime payoffs at its leaves."""
    p = SimpleNamespace(**inputs)
    ecg = expit(p.ecg_logit_sensitivity), expit(p.ecg_logit_specificity)
    ct = expit(p.ct_logit_sensitivity), expit(p.ct_logit_specificity)

    def years(excess):
        alive, total = 1.0, 0.0
        for year in range(40):
            total += present(year) * alive
            alive = alive * np.exp(-death_rate(60 + year) - excess)
        return total

    healthy, treated, missed = years(0), years(p.excess * p.hr_treated), years(p.excess)

    def tree(tests, sensitivity, specificity):
        """Those who test positive have an angiogram, which is never wrong and sometimes fatal."""
        found, alarms = p.prevalence * sensitivity, (1 - p.prevalence) * (1 - specificity)
        unfound, spared = p.prevalence - found, 1 - p.angiogram_death
        cost = tests + (found + alarms) * p.cost_angiogram + unfound * missed * p.cost_missed
        cost = cost + found * spared * (p.cost_treatment + treated * 350)
        effect = found * spared * treated * p.u_treated
        effect = effect + unfound * missed * p.u_treated * (1 - p.loss_angina)
        return cost, effect + (1 - p.prevalence - alarms * p.angiogram_death) * healthy * 0.83

    positive = p.prevalence * ecg[0] + (1 - p.prevalence) * (1 - ecg[1])
    both = ecg[0] * ct[0], 1 - (1 - ecg[1]) * (1 - ct[1])
    return outputs(
        {
            "ecg_then_ct": tree(p.cost_ecg + positive * p.cost_ct, *both),
            "ecg": tree(p.cost_ecg, *ecg),
            "ct": tree(p.cost_ct, *ct),
            "angiogram": tree(0, 1, 0),
        }
    )


DIAGNOSIS = {
    "prevalence": beta(0.3, 0.06),
    "ecg": mvnormal(-0.5, ecg_logit_sensitivity=(0.8, 0.25), ecg_logit_specificity=(1.1, 0.25)),
    "ct": mvnormal(-0.4, ct_logit_sensitivity=(2.3, 0.4), ct_logit_specificity=(1.5, 0.3)),
    "excess": gamma(0.02, 0.005),
    "hr_treated": lognormal(0.8, 0.1),
    "angiogram_death": beta(0.001, 0.0004),
    "u_treated": beta(0.76, 0.03),
    "loss_angina": beta(0.04, 0.015),
    "cost_ecg": gamma(140, 25),
    "cost_ct": gamma(420, 80),
    "cost_angiogram": gamma(1500, 250),
    "cost_treatment": gamma(8000, 1400),
    "cost_missed": gamma(380, 110),
}


def hip(inputs):
    """Two prostheses, whose risk of revision grows with the time since the operation."""
    p = SimpleNamespace(**inputs)

    def follow(ratio, price):
        primary, revised, cost, effect = 1 - p.operative_death, 0.0, price, 0.0
        scale, shape = ratio * np.exp(p.log_rate), np.exp(p.log_shape)
        for year in range(40):
            failing = primary * risk(scale * (((year + 1) / 10) ** shape - (year / 10) ** shape))
            operations = failing + revised * p.rerevision
            cost = cost + present(year) * operations * (
                p.cost_revision + p.infected * p.cost_infection
            )
            quality = primary * p.u_primary + revised * p.u_revised - operations * p.loss_revision
            effect += present(year) * quality
            survival = np.exp(-death_rate(60 + year))
            primary = (primary - failing) * survival
            revised = (revised + failing - operations * p.revision_death) * survival
        return cost, effect

    return outputs({"cemented": follow(1, 6000), "ceramic": follow(p.hr_revision, 7900)})


HIP = {
    "weibull": mvnormal(0.4, log_rate=(-2.9, 0.18), log_shape=(0.37, 0.1)),
    "hr_revision": lognormal(0.55, 0.35),
    "operative_death": beta(0.005, 0.002),
    "revision_death": beta(0.02, 0.008),
    "rerevision": beta(0.04, 0.015),
    "infected": beta(0.15, 0.04),
    "u_primary": beta(0.83, 0.03),
    "u_revised": beta(0.72, 0.04),
    "loss_revision": gamma(0.3, 0.08),
    "cost_revision": gamma(11_000, 2500),
    "cost_infection": gamma(18_000, 6000),
}


def liver(inputs):
    """Fatty liver disease: treat nobody, those with cirrhosis, or those with fibrosis too."""
    p = SimpleNamespace(**inputs)

    def follow(at_fibrosis, at_cirrhosis):
        mild, fibrosis, cirrhosis = p.start_mild, p.start_fibrosis, p.start_cirrhosis
        failure = cancer = cost = effect = 0.0
        scarring, regressing = (
            risk(p.to_fibrosis),
            risk(p.regression * p.rr_regression**at_fibrosis),
        )
        hardening = risk(p.to_cirrhosis * p.hr_cirrhosis**at_fibrosis)
        failing, tumour = risk(p.to_failure * p.hr_failure**at_cirrhosis), risk(p.to_cancer)
        for year in range(45):
            treated = at_fibrosis * fibrosis + at_cirrhosis * cirrhosis
            care = cirrhosis * p.cost_cirrhosis + failure * p.cost_failure + cancer * p.cost_cancer
            cost += present(year) * (care + treated * (1700 + p.cost_monitoring))
            quality = (mild + fibrosis) * p.u_early + cirrhosis * p.u_cirrhosis
            effect += present(year) * (quality + (failure + cancer) * p.u_late)
            back, on = fibrosis * regressing, fibrosis * (1 - regressing) * hardening
            states = (
                mild * (1 - scarring) + back,
                fibrosis - back - on + mild * scarring,
                cirrhosis * (1 - failing) * (1 - tumour) + on,
                (failure * np.exp(-p.mortality_failure) + cirrhosis * failing) * (1 - tumour),
                cancer * np.exp(-p.mortality_cancer)
                + (cirrhosis + failure * np.exp(-p.mortality_failure)) * tumour,
            )
            survival = np.exp(-1.4 * death_rate(52 + year))
            mild, fibrosis, cirrhosis, failure, cancer = (state * survival for state in states)
        return cost, effect

    return outputs({"lifestyle": follow(0, 0), "cirrhosis": follow(0, 1), "fibrosis": follow(1, 1)})


LIVER = {
    "start": dirichlet(start_mild=90, start_fibrosis=80, start_cirrhosis=30),
    "to_fibrosis": gamma(0.06, 0.015),
    "regression": gamma(0.05, 0.015),
    "to_cirrhosis": gamma(0.06, 0.015),
    "to_failure": gamma(0.045, 0.01),
    "to_cancer": gamma(0.015, 0.005),
    "mortality_failure": gamma(0.2, 0.04),
    "mortality_cancer": gamma(0.45, 0.08),
    "rr_regression": lognormal(1.4, 0.18),
    "hr_cirrhosis": lognormal(0.75, 0.18),
    "hr_failure": lognormal(0.7, 0.2),
    "u_early": beta(0.8, 0.02),
    "u_cirrhosis": beta(0.7, 0.04),
    "u_late": beta(0.52, 0.06),
    "cost_cirrhosis": gamma(1500, 400),
    "cost_failure": gamma(13_000, 3000),
    "cost_cancer": gamma(20_000, 5000),
    "cost_monitoring": gamma(250, 70),
}


def beds(inputs):
    """A year of a stroke unit that turns patients away when it is full (Erlang's loss formula).

    More beds gain nothing when demand is low, and no more than their capacity when it is high.
    """
    p = SimpleNamespace(**inputs)

    def unit(count, discharge):
        stay = p.stay * (1 - discharge * p.eligible * p.shortening)
        load, full = p.arrivals * stay / 365, 1.0
        for bed in range(1, count + 1):
            full = load * full / (bed + load * full)
        admitted, refused = p.arrivals * (1 - full), p.arrivals * full
        odds = p.dependent / (1 - p.dependent) * p.odds_ratio
        dependent = admitted * odds / (1 + odds) + refused * p.dependent
        cost = count * p.cost_bed + refused * p.stay * p.cost_ward + dependent * p.cost_dependent
        cost = cost + discharge * admitted * p.eligible * p.cost_discharge
        return cost, 5.0 * p.arrivals - dependent * p.loss_dependent

    return outputs({"current": unit(30, 0), "discharge": unit(30, 1), "extension": unit(38, 0)})


BEDS = {
    "arrivals": lognormal(800, 0.15),
    "stay": lognormal(16, 0.28),
    "eligible": beta(0.4, 0.05),
    "shortening": beta(0.35, 0.06),
    "dependent": beta(0.5, 0.03),
    "odds_ratio": lognormal(0.75, 0.05),
    "loss_dependent": gamma(2.2, 0.25),
    "cost_bed": gamma(105_000, 7000),
    "cost_ward": gamma(230, 25),
    "cost_dependent": gamma(45_000, 7000),
    "cost_discharge": gamma(1500, 200),
}

PEOPLE = 16_000
FORCE = np.log1p(DISCOUNT)


def _fracture_arms(p):
    return {
        "calcium": (p.fracture_rate, 0.0),
        "injection": (p.fracture_rate * p.hr_fracture, 730.0),
    }


def fracture_mean(inputs):
    """The expectation of `fracture`, in closed form."""
    p, outcomes = SimpleNamespace(**inputs), {}
    for name, (rate, price) in _fracture_arms(p).items():
        before = 1 / (rate + p.mortality + FORCE)
        after = rate * before * (1 - p.fatal) / (p.mortality * p.smr + FORCE)
        cost = before * (price + rate * p.cost_fracture) + after * p.care_home * p.cost_home
        outcomes[name] = cost, p.u_well * (before + after * (1 - p.loss))
    return outputs(outcomes)


def fracture(inputs, seed, people=PEOPLE):
    """Discrete events in continuous time, with separate people in each arm."""
    p, outcomes = SimpleNamespace(**inputs), {}
    rng = np.random.default_rng(seed)
    for name, (rate, price) in _fracture_arms(p).items():
        first = rng.exponential(1 / (rate + p.mortality), people)
        before = np.sum(risk(FORCE * first)) / FORCE
        broken = np.exp(-FORCE * first[rng.random(people) < rate / (rate + p.mortality)])
        count = len(broken)
        left = rng.exponential(1 / (p.mortality * p.smr), count) * (rng.random(count) > p.fatal)
        after = broken * risk(FORCE * left) / FORCE
        cost = before * price + broken @ rng.gamma(3, p.cost_fracture / 3, count)
        cost += after @ (rng.random(count) < p.care_home) * p.cost_home
        outcomes[name] = cost / people, p.u_well * (before + after.sum() * (1 - p.loss)) / people
    return outputs(outcomes)


FRACTURE = {
    "fracture_rate": gamma(0.022, 0.003),
    "hr_fracture": lognormal(0.6, 0.1),
    "mortality": gamma(0.08, 0.006),
    "smr": lognormal(1.5, 0.1),
    "fatal": beta(0.12, 0.025),
    "care_home": beta(0.18, 0.035),
    "u_well": beta(0.74, 0.02),
    "loss": beta(0.2, 0.04),
    "cost_fracture": gamma(14_000, 2000),
    "cost_home": gamma(34_000, 4500),
}

HELD_OUT = {
    "diagnosis": Model(
        "smooth", DIAGNOSIS, ("ecg_then_ct", "ecg", "ct", "angiogram"), (20_000, 30_000), diagnosis
    ),
    "hip": Model("smooth", HIP, ("cemented", "ceramic"), (20_000, 30_000), hip),
    "liver": Model(
        "smooth", LIVER, ("lifestyle", "cirrhosis", "fibrosis"), (20_000, 30_000), liver
    ),
    "beds": Model("nonlinear", BEDS, ("current", "discharge", "extension"), (20_000,), beds),
    "fracture": Model(
        "microsimulation", FRACTURE, ("calcium", "injection"), (20_000,), fracture_mean, fracture
    ),
}
