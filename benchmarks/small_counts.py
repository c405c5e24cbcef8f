"""Emulators of rare events and of rounded rates, and a calibration to counts against a grid.

python benchmarks/small_counts.py [--seeds 10]

Rates are log-linear in the inputs, which favours a log scale. `logarithms` transforms each run
and corrects the mean to second order, as the families other than the Gaussian processes do.
"""

import argparse
import tempfile

import numpy as np
import pandas as pd
from scipy.stats import poisson

import locum
from locum.emulators.emulator import per_output
from locum.emulators.gp.fitting import fit_gp
from locum.emulators.sampling import Sampling

INPUTS, RUNS, STEP = 3, 200, 1e-4
# The first output's mean at the centre, in steps, and the events in a step. A count has one.
CASES = {
    "0.3 events a run": (0.3, 1),
    "1 event a run": (1, 1),
    "10 events a run": (10, 1),
    "rounded, mean 0.15 steps": (0.15, 3),
    "rounded, mean 0.2 steps, less noise": (0.2, 13),
    "rounded, mean 0.5 steps": (0.5, 25),
    "rounded, mean 2 steps": (2, 101),
}
EXPOSURES, EVENTS = np.array([0.0005, 0.01, 1, 10]), np.array([0, 0, 3, 21])


def emulate(level, events, seed):
    rng = np.random.default_rng(seed)
    x, new = rng.random((RUNS, INPUTS)), rng.uniform(0.1, 0.9, (300, INPUTS))
    slopes = rng.normal(0, 1.3, (INPUTS, 2))
    mean, truth = (np.exp((at - 0.5) @ slopes) * [level, 3] * STEP for at in (x, new))
    y = np.round(rng.poisson(mean / STEP * events) / events) * STEP
    for name, sampling in (("logarithms", None), ("link", Sampling())):
        gp = fit_gp(x, y, resolution=np.full(2, 0.05 * level * STEP), sampling=sampling)
        found = gp.predict(new)
        latent = gp.transform.of_mean(found.mean, per_output(gp.groups, gp.noise(new), 2))
        z = (latent - gp.transform(truth)) / np.sqrt(per_output(gp.groups, found.scale, 2))
        error = (gp.transform.inverse(latent) - truth)[:, 0] / STEP
        covered = (np.abs(z[:, 0]) < 1.96).mean()
        yield {"fit": name, "bias": error.mean(), "rmse": (error**2).mean(), "coverage": covered}


def deaths(p, seed):
    return {"deaths": np.random.default_rng(seed).poisson(p["k"] * EXPOSURES)}


def calibrate(seed):
    """The posterior's error in its sds, against the likelihood summed on a grid."""
    grid = np.linspace(0.2, 40, 40_000)
    weights = poisson.pmf(EVENTS, grid[:, None] * EXPOSURES).prod(axis=1)
    mean, sd = np.average(grid, weights=weights), np.sqrt(np.cov(grid, aweights=weights))
    names = [f"deaths_{k + 1}" for k in range(len(EVENTS))]
    targets = pd.DataFrame({"name": names, "events": EVENTS, "exposure": 1})
    simulator = {"python": deaths, "stochastic": True, "version": "1"}
    with tempfile.TemporaryDirectory() as out:
        study = locum.Study(
            simulator, {"k": {"low": 0.2, "high": 40}}, targets, out=out, quiet=True
        )
        found = study.calibrate(max_runs=120, seed=seed)
        lowest = pd.read_csv(study.out / "calibrate/fit.csv")["predicted_low"].min()
    k = found.draws["k"]
    scores = {"shift": (k.mean() - mean) / sd, "sd ratio": k.std() / sd, "lowest limit": lowest}
    return scores | {"runs": found.summary["runs"], "trusted": found.trusted}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=10)
    seeds = range(1, parser.parse_args().seeds + 1)
    rows = [
        {"case": name} | row
        for name, case in CASES.items()
        for seed in seeds
        for row in emulate(*case, seed)
    ]
    table = pd.DataFrame(rows).groupby(["case", "fit"], sort=False).mean()
    print("Errors of the mean, in events or steps:")
    print(table.assign(rmse=table["rmse"] ** 0.5).round(3).to_string(), flush=True)
    print(pd.DataFrame(map(calibrate, seeds)).round(2).to_string())


if __name__ == "__main__":
    main()
