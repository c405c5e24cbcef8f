"""How often the trial of a model's sizes accuses a good model, and how often it finds a fault.

    python benchmarks/size_checks.py [REPEATS]

Each model is a function of a size and a generator, so no study is run. The trial is the driver's
own, with a range of 1,000 to 5,000,000 individuals. Good models get four times the repeats.
"""

import sys
from collections import Counter

import numpy as np

from locum.problem.individuals import Individuals
from locum.problem.prior import Prior
from locum.problem.runs import DONE, NO_STEP, Runs
from locum.problem.space import Domain, Setting
from locum.workflows.size_effects import FAULTS
from locum.workflows.size_trials import SizeTrials

SIZES = Individuals("n", 1000, 5_000_000)
DOMAIN = Domain(Prior(()), (Setting("x", 0, 1, 0.5),), {}, individuals=SIZES)
COMMON, RARE = np.geomspace(0.01, 0.5, 10), np.geomspace(2e-5, 3e-3, 40)


def costs(n, rng, risk, price):
    """A total: everyone costs about 10, and a few cost far more."""
    return rng.normal(10 * n, 3 * n**0.5) + rng.gamma(rng.binomial(n, risk) + 1e-12, price)


def shifted(sds, outputs, of):
    """Some means are `sds` of a run of 1,000 too high there, and that falls as 1 / n."""
    bias = np.arange(of) < outputs
    return lambda n, rng: 100 + bias * sds * 1000 / n + rng.normal(size=of) * (1000 / n) ** 0.5


def epidemic(n, rng):
    """A chain-binomial epidemic from ten cases: the share ever infected, every fourth step."""
    well, ill, shares = n - 10, 10, []
    for _ in range(16):
        ill = rng.binomial(well, -np.expm1(-2 * ill / n))
        well -= ill
        shares.append(1 - well / n)
    return shares[3::4]


def stage_shares(n, rng):
    cases = rng.poisson(n * np.array([1e-3, 2e-3, 5e-4, 5e-4]))
    return cases / cases.sum() if cases.any() else np.full(4, np.nan)


def ages(n, rng):
    """Of the one in a hundred who are diagnosed."""
    return 75 * rng.weibull(6, rng.binomial(n, 0.01) + 1)


def icer(n, rng):
    return [rng.normal(900, 4000 / n**0.5) / rng.normal(0.05, 0.8 / n**0.5)]


def treated(n, rng):
    """The share who get one of 150 places."""
    return [min(rng.binomial(n, 0.1), 150) / n, rng.binomial(n, 0.3) / n]


# The last three of each table were written after the test was fixed.
GOOD = {
    "one rate": lambda n, rng: [rng.binomial(n, 0.2) / n],
    "10 rates": lambda n, rng: rng.binomial(n, COMMON) / n,
    "40 rare rates per 100,000": lambda n, rng: 1e5 * rng.binomial(n, RARE) / n,
    "the same, rounded": lambda n, rng: np.round(1e5 * rng.binomial(n, RARE) / n),
    "one event in 1,000": lambda n, rng: [rng.binomial(n, 1e-3) / n],
    "shares of four cases": stage_shares,
    "a survival curve": lambda n, rng: np.cumsum(rng.multinomial(n, [0.05] * 20))[:-1] / n,
    "differences near zero": lambda n, rng: rng.normal(np.linspace(-0.1, 0.1, 10), 3 / n**0.5),
    "skewed costs": lambda n, rng: [costs(n, rng, risk, 1e4) / n for risk in (0.1, 0.01, 0.003)],
    "a cost that small runs miss": lambda n, rng: [costs(n, rng, 2e-4, 1e6) / n],
    "median age of cases": lambda n, rng: [np.median(ages(n, rng))],
    "a noisy ICER": icer,
    "percentages to one decimal": lambda n, rng: np.round(100 * rng.binomial(n, COMMON) / n, 1),
}
FAULTY = {
    "ignores its size": lambda n, rng: rng.binomial(10_000, COMMON) / 10_000,
    "the same, one rare output": lambda n, rng: [rng.binomial(10_000, 5e-4) / 10_000],
    "ignores its size and seed": lambda n, rng: rng.unseeded.binomial(10_000, COMMON) / 10_000,
    "10 counts": lambda n, rng: rng.binomial(n, COMMON),
    "40 rare counts": lambda n, rng: rng.binomial(n, RARE),
    "one count of 5 in 100,000": lambda n, rng: [rng.binomial(n, 5e-5)],
    "one count among 10 rates": lambda n, rng: [
        *rng.binomial(n, COMMON) / n,
        rng.binomial(n, 0.02),
    ],
    "a total of skewed costs": lambda n, rng: [costs(n, rng, 0.01, 1e4)],
    "an epidemic from ten cases": epidemic,
    "bias of 1 sd in all 10": shifted(1, 10, 10),
    "bias of 3 sd in all 10": shifted(3, 10, 10),
    "bias of 3 sd in 1 of 40": shifted(3, 1, 40),
    "bias of 10 sd in 1 of 40": shifted(10, 1, 40),
    "total life years": lambda n, rng: [rng.gamma(20 * n, 4)],
    "a fixed number of places": treated,
    "a size capped at 1,000": lambda n, rng: rng.normal(COMMON, min(n, 1000) ** -0.5),
}


class Seeded(np.random.Generator):
    unseeded = np.random.default_rng(0)  # for a model that takes no notice of its seed


def trial_of(model, repeat):
    """The verdict, and the size of each run that it took."""
    inputs, seeds, outputs = np.empty((0, 2)), [], []
    while True:
        values = np.array(outputs, float).reshape(len(seeds), -1 if seeds else 0)
        names = tuple(f"y{k}" for k in range(values.shape[1]))
        columns = np.full(len(seeds), DONE), np.array(seeds), np.full(len(seeds), NO_STEP)
        made = Runs(np.arange(len(seeds)), *columns, ("x", "n"), inputs, names, values)
        trial = SizeTrials(DOMAIN, SIZES, (), names, made).current()
        if not trial.missing:
            return trial.verdict, inputs[:, 1]
        for size, seed in trial.missing:
            inputs = np.vstack([inputs, [trial.point["x"], size]])
            seeds.append(seed)
            outputs.append(model(size, Seeded(np.random.PCG64([repeat, seed]))))


def main(repeats):
    print("| model | accused | mean runs | median individuals | verdicts |")
    for models, count in ((GOOD, 4 * repeats), (FAULTY, repeats)):
        for name, model in models.items():
            verdicts, sizes = zip(*(trial_of(model, k) for k in range(count)), strict=True)
            accused = sum(verdict in FAULTS for verdict in verdicts)
            runs, people = np.mean(list(map(len, sizes))), np.median(list(map(sum, sizes)))
            row = f"{accused} of {count} | {runs:.1f} | {people:,.0f} | {dict(Counter(verdicts))}"
            print(f"| {name} | {row} |", flush=True)


if __name__ == "__main__":
    main(int(sys.argv[1]) if sys.argv[1:] else 125)
