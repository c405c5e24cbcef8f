"""What an emulator gains from runs that share seeds, on a model of simulated people.

python benchmarks/shared_seeds.py [--seeds 10] [--study]

Each person passes from health to disease to death, at rates that five inputs set. With *aligned*
random numbers a person keeps the same draws whatever the inputs are. Without, the stream depends
on the inputs too, as when events take draws from one generator in the order that they happen.
`--study` runs `locum emulate --emulator gp` to a tolerance, with and without shared seeds.
"""

import argparse
import tempfile
from itertools import product
from unittest.mock import patch

import numpy as np
import pandas as pd
from scipy.stats import qmc

import locum
from locum.emulators.emulator import per_output
from locum.emulators.gp.fitting import fit_gp
from locum.emulators.sampling import Sampling
from locum.workflows.emulate.problem import EmulationProblem
from locum.workflows.shared_seeds import choose_seeds, seed_correlation

INPUTS, PEOPLE, ROUNDS, RUNS_PER_ROUND = 5, 2000, 4, 25
YEARS, WIDTH = np.array([10, 25]), 0.3  # each log rate varies over this width
TOLERANCE = 0.3  # years of life: about the sd of one run's noise
TRUTH = qmc.Sobol(4, seed=0).random(2**16)  # evenly spread people, for the model's mean


def outcomes(x, draws):
    onset, risk, progress, other, treated = np.exp(WIDTH * (x - 0.5))
    at_risk, waits = draws[:, 0] < 0.3 * risk, -np.log(draws[:, 1:])
    ill = waits[:, 0] / (0.03 * onset * np.where(at_risk, 2.5, 1))
    killed = ill + waits[:, 1] / (0.1 * progress / treated**0.5)
    dies = waits[:, 2] / (0.02 * other)
    events = [np.where(time < dies, time, np.inf) for time in (ill, killed)]
    shares = [(time[:, None] < YEARS).mean(axis=0) for time in events]
    return np.append(shares, np.minimum(np.minimum(killed, dies), 40).mean())


def simulate(x, seed, aligned):
    stream = [seed] if aligned else [seed, *x.view(np.uint64).tolist()]
    return outcomes(x, np.random.default_rng(stream).random((PEOPLE, 4)))


def emulate(policy, aligned, seed):
    rng, groups = np.random.default_rng(seed), ()
    points, seeds, outputs = qmc.Halton(INPUTS, seed=seed).random(ROUNDS * RUNS_PER_ROUND), [], []
    for batch in np.split(points, ROUNDS):
        new = rng.integers(1, 2**31, len(batch))
        if policy == "chosen":
            new = choose_seeds(batch, groups, INPUTS, seed, rng)
        elif policy != "independent":
            new = 1 + 10 * seed + np.arange(len(batch)) % (1 if policy == "one" else 4)
        seeds += list(new)
        outputs += [simulate(x, each, aligned) for x, each in zip(batch, new, strict=True)]
        if policy == "chosen" or len(seeds) == len(points):
            sampling = Sampling(seeds=None if policy == "four, ignored" else np.array(seeds))
            gp = fit_gp(points[: len(seeds)], np.array(outputs), sampling=sampling)
            groups = gp.parts
    return gp


def study(shares, aligned, seed, new, truth):
    def model(inputs, seed):
        return {"years": simulate(np.array([inputs[name] for name in names]), seed, aligned)[-1]}

    names = [f"x{k}" for k in range(INPUTS)]
    simulator = {"python": model, "stochastic": True, "version": "1"}
    settings = {name: {"low": 0, "high": 1} for name in names}
    with (
        tempfile.TemporaryDirectory() as out,
        patch.object(EmulationProblem, "shares_seeds", shares),
    ):
        found = locum.Study(simulator, settings=settings, out=out, quiet=True).emulate(
            emulator="gp", tolerance=TOLERANCE, seed=seed
        )
        worst = np.abs(found.emulator.predict(new).mean.ravel() - truth[:, -1]).max() / TOLERANCE
    row = {"aligned": aligned, "shares": shares, "runs": found.summary["runs"]}
    print(row := row | {"worst error": worst, "trusted": found.trusted}, flush=True)
    return row


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=10)
    parser.add_argument("--study", action="store_true")
    options = parser.parse_args()
    new, rows = np.random.default_rng(0).random((100, INPUTS)), []
    truth = np.array([outcomes(x, TRUTH) for x in new])
    if options.study:
        jobs = product(range(options.seeds), (True, False), (True, False))
        rows = [study(shares, aligned, seed, new, truth) for seed, aligned, shares in jobs]
        print(pd.DataFrame(rows).groupby(["aligned", "shares"]).agg(["mean", "max"]).round(2))
        return
    noise = np.std([simulate(np.full(INPUTS, 0.5), seed, True) for seed in range(500)], axis=0)
    for aligned in (True, False):
        for policy in ("independent", "chosen", "four", "four, ignored", "one"):
            for seed in range(options.seeds):
                gp = emulate(policy, aligned, seed)
                found, held = gp.predict(new), gp.held_out
                error = (gp.transform.inverse(found.mean) - truth) / noise
                sd = np.sqrt(per_output(gp.groups, found.scale, len(noise)))
                missed = (held.outputs(gp.transform) - gp.transform.inverse(held.predicted)) / noise
                rows.append(
                    {
                        "aligned": aligned,
                        "seeds": policy,
                        "error": (error**2).mean(),
                        "level": (error.mean(axis=0) ** 2).mean(),
                        "slopes": error.var(axis=0).mean(),
                        "held out": (missed**2).mean(),
                        "coverage": (np.abs(found.mean - gp.transform(truth)) < 1.96 * sd).mean(),
                        "correlation": seed_correlation(new, gp.parts),
                    }
                )
    table = pd.DataFrame(rows).groupby(["aligned", "seeds"], sort=False).mean()
    table.iloc[:, :4] **= 0.5
    print("Root mean square errors, in sds of one run's noise:")
    print(table.round(3).to_string())


if __name__ == "__main__":
    main()
