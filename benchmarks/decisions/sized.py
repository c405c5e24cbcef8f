"""Microsimulations that take their number of people, each with a known mean."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from types import SimpleNamespace

import numpy as np

from decisions.development import DEVELOPMENT, kidney
from decisions.held_out import HELD_OUT, fracture
from decisions.model import Model, beta, death_rate, gamma, lognormal, outputs, present, risk


@dataclass(frozen=True)
class SizedModel:
    model: Model
    simulate: Callable  # (inputs, seed, people) -> outputs
    fixed: int  # the people in a run of `model.simulate`
    low: int
    high: int


def cessation(inputs, seed=None, people=1):
    """Help to stop smoking, with separate people in each arm. With no seed, the expectation.

    The numbers who move are binomial, which is what simulating each person would give.
    """
    p, outcomes, rng = SimpleNamespace(**inputs), {}, np.random.default_rng(seed)

    def some(count, share):
        return count * share if seed is None else rng.binomial(count, share)

    odds = p.quit / (1 - p.quit)
    arms = {"advice": (1, 0), "patches": (p.or_patches, 900), "tablets": (p.or_tablets, p.price)}
    for name, (ratio, price) in arms.items():
        former = some(people, odds * ratio / (1 + odds * ratio))
        smoking, ill, cost, effect = people - former, 0, people * price, 0.0
        for year in range(35):
            cost = cost + present(year) * ill * p.cost_ill
            well = smoking * (p.u_former - p.loss_smoking) + former * p.u_former
            effect = effect + present(year) * (well + ill * p.u_ill)
            dying = death_rate(50 + year)
            smoking = some(smoking, np.exp(-dying * p.smr_smoking))
            former, ill = some(former, np.exp(-dying)), some(ill, np.exp(-dying - p.mortality_ill))
            relapsed = some(former, risk(p.relapse * np.exp(-year / 5)))
            smoking, former = smoking + relapsed, former - relapsed
            new = some(smoking, risk(p.onset)), some(former, risk(p.onset * p.hr_former))
            cost = cost + present(year) * sum(new) * p.cost_onset
            smoking, former, ill = smoking - new[0], former - new[1], ill + sum(new)
        outcomes[name] = cost / people, effect / people
    return outputs(outcomes)


CESSATION = {
    "quit": beta(0.08, 0.012),
    "or_patches": lognormal(1.7, 0.12),
    "or_tablets": lognormal(2.5, 0.15),
    "price": gamma(2200, 300),
    "relapse": gamma(0.08, 0.02),
    "onset": gamma(0.02, 0.003),
    "hr_former": lognormal(0.45, 0.2),
    "smr_smoking": lognormal(1.6, 0.1),
    "mortality_ill": gamma(0.07, 0.012),
    "u_former": beta(0.84, 0.02),
    "loss_smoking": gamma(0.03, 0.01),
    "u_ill": beta(0.6, 0.05),
    "cost_ill": gamma(3500, 700),
    "cost_onset": gamma(9000, 1500),
}
SMOKERS = 300_000
STOPPING = Model(
    "microsimulation",
    CESSATION,
    ("advice", "patches", "tablets"),
    (20_000, 30_000),
    cessation,
    partial(cessation, people=SMOKERS),
)

# The defaults were chosen on the first two. `cessation` was written once they were fixed.
SIZED = {
    "microsimulation": SizedModel(DEVELOPMENT["microsimulation"], kidney, 500, 100, 1_000_000),
    "fracture": SizedModel(HELD_OUT["fracture"], fracture, 16_000, 1000, 5_000_000),
    "cessation": SizedModel(STOPPING, cessation, SMOKERS, 1000, 50_000_000),
}
