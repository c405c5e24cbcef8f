"""`chance = "real"` on counts of mostly 0, 1 and 2, where its normal likelihood is at its worst.

python benchmarks/outbreaks_sparse.py [--seeds 8]

A ward's carriers are Poisson about a multiple of last week's, plus imports, so the posterior is
known exactly. Error is that of the worst mean, in exact sds.
"""

import argparse
import tempfile
from itertools import pairwise
from unittest.mock import patch

import numpy as np
import pandas as pd
from grid_posterior import midpoints, on_grid

import locum

FIRST, DATA = 4, [3, 1, 0, 0, 2, 1, 0, 0, 1, 0]
PARAMETERS = {"spread": {"low": 0.1, "high": 1.2}, "imports": {"low": 0.05, "high": 3}}


def simulate(inputs, seed):
    rng, carriers = np.random.default_rng(seed), [FIRST]
    for _ in DATA:
        carriers.append(rng.poisson(inputs["spread"] * carriers[-1] + inputs["imports"]))
    return {"carriers": carriers[1:]}


def log_density(at):
    means = [(at["spread"] * last + at["imports"], now) for last, now in pairwise([FIRST, *DATA])]
    return sum(now * np.log(mean) - mean for mean, now in means)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=8)
    axes = {name: midpoints(keys["low"], keys["high"], 400) for name, keys in PARAMETERS.items()}
    exact = on_grid(axes, log_density)
    targets = pd.DataFrame({"name": [f"carriers_{k + 1}" for k in range(len(DATA))], "value": DATA})
    for seed in range(1, parser.parse_args().seeds + 1):
        with tempfile.TemporaryDirectory() as out, patch("locum.study.session.write_report"):
            simulator = {"python": simulate, "chance": "real"}
            study = locum.Study(simulator, PARAMETERS, targets, seed=seed, out=out, quiet=True)
            found = study.calibrate(workers=1)
        error, factor = exact.errors(found.draws)
        print(
            f"seed {seed}: {found.summary['runs']} runs, trusted {found.trusted}, "
            f"error {error:.2f}, sd off by a factor of {factor:.2f}",
            flush=True,
        )


if __name__ == "__main__":
    main()
