"""The runs that pyABC takes to come as near the exact posterior as locum promises to.

python benchmarks/outbreaks_pyabc.py JOBS.jsonl OUT.jsonl [--most 25000] [--seeds 0 10]

JOBS.jsonl is from outbreaks.py, and holds the data and the exact posteriors. This needs only pyabc,
so it can have an environment of its own.

pyABC gets the roots of the counts, and after its first generations a summary for each parameter
that it learns by regression, under an adaptive distance. It is also told when to stop, which a user
would not know: at the first generation with every mean within 0.3 sd and every sd within 25%.
"""

# ruff: noqa: NPY002  (pyABC draws from NumPy's global generator)

import argparse
import json
import logging
import runpy
import tempfile
from pathlib import Path

import numpy as np
import pyabc
from pyabc.predictor import LinearPredictor
from pyabc.sumstat import PredictorSumstat
from scipy.special import ndtr

MODEL = Path(__file__).parents[1] / "src/locum/examples/outbreak/model.py"
POPULATION, MAX_ERROR, MAX_SD_RATIO = 200, 0.3, 1.25
NAMES, LEARN_AT = ("r0", "infectious_days", "p_reported"), {2, 4, 6, 8}


def natural(a, b, c):
    """From normal scores, in which pyABC's normal kernels never leave the prior of `TOWN`."""
    return 1.3 + 2.2 * ndtr(a), np.sqrt(27) * 3 ** (b / (2 * 1.959964)), 0.2 + 0.6 * ndtr(c)


class Scores(pyabc.DistributionBase):
    def rvs(self):
        return pyabc.Parameter(dict(zip("abc", np.random.standard_normal(3), strict=True)))

    def pdf(self, x):
        return float(np.exp(-(x["a"] ** 2 + x["b"] ** 2 + x["c"] ** 2) / 2))


def generations(job, most, simulate):
    """For each generation: the runs so far, the worst mean's error, and the worst ratio of sds."""
    np.random.seed(job["seed"])

    def model(x):
        inputs = dict(zip(NAMES, natural(x["a"], x["b"], x["c"]), strict=True))
        return {"y": np.sqrt(list(simulate(inputs, np.random.randint(2**31)).values()))}

    found, exact = [], job["exact"]

    class UntilAccurate(pyabc.ABCSMC):
        def check_terminate(self, t, acceptance_rate):
            frame, weights = self.history.get_distribution(t=t)
            theta = np.column_stack(natural(*frame[list("abc")].to_numpy().T))
            mean = weights @ theta
            ratio = np.sqrt(weights @ (theta - mean) ** 2) / exact["sd"]
            error = np.abs((mean - exact["mean"]) / exact["sd"]).max()
            runs = int(self.history.total_nr_simulations)
            found.append([runs, float(error), float(np.exp(np.abs(np.log(ratio)).max()))])
            return is_accurate(found[-1]) or runs >= most

    summaries = PredictorSumstat(LinearPredictor(), fit_ixs=LEARN_AT)
    distance = pyabc.AdaptivePNormDistance(p=2, sumstat=summaries)
    sampler = pyabc.SingleCoreSampler(check_max_eval=True)
    abc = UntilAccurate(model, Scores(), distance, population_size=POPULATION, sampler=sampler)
    with tempfile.TemporaryDirectory() as folder:
        abc.new(f"sqlite:///{folder}/abc.db", {"y": np.sqrt(job["data"])}, stores_sum_stats=False)
        abc.run(minimum_epsilon=-1)
    return found


def is_accurate(generation):
    return generation[1] <= MAX_ERROR and generation[2] <= MAX_SD_RATIO


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("jobs", type=Path)
    parser.add_argument("out", type=Path)
    parser.add_argument("--most", type=int, default=25_000, help="no generation starts after it")
    parser.add_argument("--seeds", type=int, nargs=2, default=(0, 10), help="from, and up to")
    given, simulate = parser.parse_args(), runpy.run_path(str(MODEL))["simulate"]
    logging.getLogger("ABC").setLevel(logging.ERROR)
    for job in map(json.loads, given.jobs.read_text().splitlines()):
        if "exact" in job and job["seed"] in range(*given.seeds):
            found = generations(job, given.most, simulate)
            with given.out.open("a") as file:
                print(json.dumps({"seed": job["seed"], "generations": found}), file=file)
            runs, error, ratio = found[-1]
            print(
                f"seed {job['seed']}, {sum(job['data'])} cases: locum took {job['runs']} runs; "
                f"pyABC was {'' if is_accurate(found[-1]) else 'not '}accurate after {runs}, with "
                f"error {error:.2f} and an sd off by a factor of {ratio:.2f}"
            )


if __name__ == "__main__":
    main()
