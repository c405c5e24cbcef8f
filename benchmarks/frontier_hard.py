"""`locum frontier` where the model is noisy, or its settings are continuous, rough or peaked.

python benchmarks/frontier_hard.py [CASE ...] [--seeds N] [--first-seed N]

Regret is a share of the best strategy's true gain. The noisy cases add normal noise to the
screening space: $8,000 in cost and 1 QALY for each individual. With `shared`, 99% of its variance
is common to runs that have one seed; with `independent`, none is.
"""

import argparse
import time
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd
from frontier_locum import search
from spaces import SPACES

from locum.problem.individuals import Individuals
from locum.problem.space import build_space

NORMAL = {"distribution": "normal", "mean": 0, "sd": 1}


def noisy(common, seed):
    space, rng = SPACES["screening"], np.random.default_rng(seed)

    def simulate(x):
        shared = np.array([np.random.default_rng(each).standard_normal(2) for each in x["seed"]])
        noise = common**0.5 * shared + (1 - common) ** 0.5 * rng.standard_normal(shared.shape)
        noise = noise.T * [[8000], [1]] / np.sqrt(x["n"])
        individuals.append(x["n"].sum())
        found = space.model(x)
        return {"cost": found["cost"] + noise[0], "effect": found["effect"] + noise[1]}

    individuals = []
    inputs = build_space(space.parameters, space.settings, space.constraints)
    inputs = replace(inputs, individuals=Individuals("n", 10_000, 100_000_000))
    result = search(inputs, simulate, space.wtp, space.reference, seed=seed, stochastic=True)
    regret = space.score(space.index(result.tables["best"].iloc[0]), False)["regret"]
    return result, space.truth[0].max(), regret, sum(individuals)


def continuous(seed):
    """Four doses with diminishing returns, under a limit on their sum."""
    names, worth = list("abcd"), np.array([3.0, 2.0, 1.5, 0.8])

    def simulate(x):
        doses, z = (np.column_stack([x[k + end] for k in names]) for end in ("", "_z"))
        effect = (worth * np.exp(0.3 * z - 0.045) * -np.expm1(-2 * doses)).sum(axis=1)
        used = doses.sum(axis=1) * (1 + 0.1 * x["price"])
        return {"cost": used, "effect": 50 + 5 * x["level"] + effect, "used": used}

    def gain(doses):
        return (worth * -np.expm1(-2 * doses) - doses).sum(axis=-1)

    parameters = dict.fromkeys([*(k + "_z" for k in names), "price", "level"], NORMAL)
    space = build_space(parameters, {k: {"low": 0, "high": 2} for k in names})
    result = search(space, simulate, 1, dict.fromkeys(names, 0), {"used": 1.6}, seed)
    best = gain((np.log(worth) - np.log(worth).mean()) / 2 + 0.4)  # equal marginal returns
    chosen = result.tables["best"].iloc[0][names].to_numpy(float)
    return result, best, max(1 - gain(chosen) / best, 0) if chosen.sum() <= 1.6 else np.inf, 0


def irregular(seed):
    """A sawtooth that is no schedule of three settings, since one test doubles the interval."""

    def simulate(x):
        ages, step = np.arange(40, 86)[:, None], x["interval"] * (1 + (x["test"] == "scope"))
        due = (ages >= x["start"]) & (ages <= x["stop"]) & ((ages - x["start"]) % step == 0)
        strength, price = np.where(x["test"] == "scope", [[0.45], [75]], [[0.2], [35]])
        found = -np.expm1(-strength * (due * np.exp(-(((ages - 62) / 12) ** 2))).sum(axis=0))
        cost = due.sum(axis=0) * price * (1 + 0.2 * x["price"])
        return {"cost": cost, "effect": 20 + x["level"] + 0.06 * (1 + 0.2 * x["risk"]) * found}

    settings = whole_numbers(start=(40, 60), stop=(60, 85), interval=(1, 8))
    settings["test"] = {"values": ["stool", "scope"]}
    reference = {"start": 40, "stop": 60, "interval": 8, "test": "stool"}
    return linear_search(simulate, settings, reference, seed)


def whole_numbers(**ranges):
    return {k: {"low": a, "high": b, "integer": True} for k, (a, b) in ranges.items()}


def linear_search(simulate, settings, reference, seed):
    """Search a model that is linear in its parameters, so that their means give the truth."""
    space = build_space(dict.fromkeys(["price", "level", "risk"], NORMAL), settings)
    result = search(space, simulate, 20_000, reference, seed=seed)

    def benefit(table):
        found = simulate({k: np.atleast_1d(table[k]) for k in reference} | space.means)
        return 20_000 * found["effect"] - found["cost"]

    best = benefit(result.tables["strategies"]).max()
    gain = best - benefit(reference)[0]
    return result, gain, (best - benefit(result.tables["best"])[0]) / gain, 0


def isolated(seed):
    """One test of four is the worst almost everywhere, and the best near two ages from the seed."""
    tests, peak = list("abcd"), np.random.default_rng(seed).integers([43, 68], [58, 83])

    def simulate(x):
        broad = np.exp(-(((x["start"] - 50) / 15) ** 2) - ((x["stop"] - 75) / 15) ** 2)
        narrow = np.exp(-((x["start"] - peak[0]) ** 2 + (x["stop"] - peak[1]) ** 2) / 4)
        others = np.select([x["test"] == k for k in tests[:3]], [0.7, 0.85, 1.0])
        found = np.where(x["test"] == "d", 0.5 * broad + narrow, others * broad)
        cost = (x["stop"] - x["start"]) * 4 * (1 + 0.2 * x["price"])
        return {"cost": cost, "effect": 20 + x["level"] + 0.06 * (1 + 0.2 * x["risk"]) * found}

    settings = whole_numbers(start=(40, 60), stop=(65, 85)) | {"test": {"values": tests}}
    return linear_search(simulate, settings, {"start": 40, "stop": 65, "test": "a"}, seed)


CASES = {
    "shared": partial(noisy, 0.99),
    "independent": partial(noisy, 0.0),
    "continuous": continuous,
    "irregular": irregular,
    "isolated": isolated,
}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", default=list(CASES))
    parser.add_argument("--seeds", type=int, default=10)
    parser.add_argument("--first-seed", type=int, default=1)
    options, jobs = parser.parse_args(), []
    for seed in range(options.first_seed, options.first_seed + options.seeds):
        for name in options.cases:
            began = time.process_time()
            result, gain, regret, individuals = CASES[name](seed)
            claimed = result.tables["best"]["regret"][0] / gain
            job = {"case": name, "runs": result.runs, "trusted": bool(result.trusted)}
            job |= {"regret %": 100 * regret, "claim %": 100 * claimed}
            job |= {"covered": regret <= claimed, "millions": individuals / 1e6}
            jobs.append(job | {"CPU s": time.process_time() - began})
            print(
                seed,
                *(f"{k} {x if k == 'case' else round(float(x), 2)}" for k, x in jobs[-1].items()),
                flush=True,
            )
    table = pd.DataFrame(jobs).groupby("case").agg(["mean", "median", "max"])
    print(table.T.astype(float).round(2).to_string())


if __name__ == "__main__":
    main()
