"""The runs that pyABC takes to come as near the exact posterior as locum promises to.

python benchmarks/outbreaks_pyabc.py JOBS.jsonl OUT.jsonl [--most 25000] [--seeds 0 10]

JOBS.jsonl is from outbreaks.py, and holds the data and the exact posteriors. This needs only pyabc,
so it can have an environment of its own.

pyABC gets the roots of the counts, with the total, the peak, and the mean and sd of the cases'
dates. From those it learns a summary for each parameter, by regression on the runs nearest the
data, under an adaptive distance.

It is told when to stop, which a user would not know: at the first generation with every mean within
0.3 sd and every sd within 25%. No generation starts after `--most` runs, or ten times locum's.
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
from pyabc.predictor import Predictor
from pyabc.sumstat import PredictorSumstat
from scipy.special import ndtr

MODEL = Path(__file__).parents[1] / "src/locum/examples/outbreak/model.py"
POPULATION, MAX_ERROR, MAX_SD_RATIO = 200, 0.3, 1.25
NAMES, LEARN_AT = ("r0", "infectious_days", "p_reported"), {2, 3, 4, 6, 8}


def natural(a, b, c):
    """From normal scores, in which pyABC's normal kernels never leave the prior of `TOWN`."""
    return 1.3 + 2.2 * ndtr(a), np.sqrt(27) * 3 ** (b / (2 * 1.959964)), 0.2 + 0.6 * ndtr(c)


class Scores(pyabc.DistributionBase):
    def rvs(self):
        return pyabc.Parameter(dict(zip("abc", np.random.standard_normal(3), strict=True)))

    def pdf(self, x):
        return float(np.exp(-(x["a"] ** 2 + x["b"] ** 2 + x["c"] ** 2) / 2))


class Normal(pyabc.MultivariateNormalTransition):
    """pyABC's default kernel. Only its draws are made without pandas, to save time."""

    def fit(self, X, w):
        super().fit(X, w)
        self.rows, self.edges = X.to_numpy(), np.cumsum(w) / np.sum(w)
        self.root, self.names = np.linalg.cholesky(self.cov), list(X.columns)

    def rvs_single(self):
        row = self.rows[np.searchsorted(self.edges, np.random.random())]
        drawn = row + self.root @ np.random.standard_normal(len(row))
        return pyabc.Parameter(dict(zip(self.names, drawn, strict=True)))

    def rvs(self, size=None):
        return self.rvs_single() if size is None else super().rvs(size)


class Linear(Predictor):
    """As pyABC's `LinearPredictor`, without the time of a call to scikit-learn for each run."""

    def fit(self, x, y, w=None):
        self.slopes = np.linalg.lstsq(x - x.mean(axis=0), y - y.mean(axis=0), rcond=None)[0]

    def predict(self, x, normalize=False):
        return np.atleast_2d(x) @ self.slopes


def statistics(cases):
    cases, weeks = np.array(cases, float), np.arange(len(cases))
    shares = (cases + 1e-3) / (cases + 1e-3).sum()
    spread = np.sqrt(shares @ (weeks - shares @ weeks) ** 2)
    chosen = [np.sqrt(cases.sum()), np.sqrt(cases.max()), shares @ weeks, spread]
    return {"y": np.append(chosen, np.sqrt(cases))}


def generations(job, most, simulate):
    """For each generation: the runs so far, the worst mean's error, and the worst ratio of sds."""
    np.random.seed(job["seed"])

    def model(x):
        inputs = dict(zip(NAMES, natural(x["a"], x["b"], x["c"]), strict=True))
        return statistics(list(simulate(inputs, np.random.randint(2**31)).values()))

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

    summaries = PredictorSumstat(Linear(), fit_ixs=LEARN_AT, all_particles=False)
    distance = pyabc.AdaptivePNormDistance(p=2, sumstat=summaries)
    sampler = pyabc.SingleCoreSampler()
    abc = UntilAccurate(
        model, Scores(), distance, POPULATION, transitions=Normal(), sampler=sampler
    )
    with tempfile.TemporaryDirectory() as folder:
        abc.new(f"sqlite:///{folder}/abc.db", statistics(job["data"]))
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
            found = generations(job, min(given.most, 10 * job["runs"]), simulate)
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
