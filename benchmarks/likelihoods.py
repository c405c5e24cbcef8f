"""Each likelihood against a posterior on a grid, made with SciPy's own densities.

    python benchmarks/likelihoods.py [--seeds 10] [--method auto] [CASE ...]

Each seed draws new data. A line is printed as each job ends, and a table at the end.
"""

import argparse
import tempfile
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from grid_posterior import GridPosterior, midpoints, on_grid
from scipy import stats
from scipy.special import expit, logsumexp

import locum

CELLS = 300  # along each parameter
DISPERSION_CELLS, COARSE_CELLS = 40, 70  # where the grid has a dispersion too
MAX_SHIFT = 0.3  # posterior sds: the accuracy that locum promises


@dataclass(frozen=True)
class Case:
    """A model of `a` and `b` with uniform priors. It and `log_likelihood` work on arrays."""

    model: Callable[[Any, Any], np.ndarray]  # the outputs y_1, y_2, … on the last axis
    box: tuple[tuple[float, float], tuple[float, float]]
    targets: dict[str, Any]
    log_likelihood: Callable[[np.ndarray], np.ndarray]
    covariance: np.ndarray | None = None  # of the first targets
    cells: int = CELLS

    def exact(self) -> GridPosterior:
        """On a grid over the priors, and then on one over the part that holds the mass."""
        box = self.box
        for _ in range(2):
            axes = {
                name: midpoints(*ends, self.cells) for name, ends in zip("ab", box, strict=True)
            }
            found = on_grid(axes, lambda p: self.log_likelihood(self.model(p["a"], p["b"])))
            held = found.points[found.weights > 1e-9 * found.weights.max()]
            steps = [2 * (high - low) / self.cells for low, high in box]
            box = tuple(
                (max(low, held[name].min() - step), min(high, held[name].max() + step))
                for name, (low, high), step in zip("ab", box, steps, strict=True)
            )
        return found

    def study(self, out: Any, seed: int = 1, **keys: Any) -> locum.Study:
        names = [f"y_{k + 1}" for k in range(self.model(*np.mean(self.box, axis=1)).size)]
        model = self.model

        def simulate(p):
            return dict(zip(names, model(p["a"], p["b"]).tolist(), strict=True))

        if self.covariance is not None:
            own = names[: len(self.covariance)]
            keys["target_covariance"] = pd.DataFrame(self.covariance, own, own)
        priors = {
            n: {"low": low, "high": high} for n, (low, high) in zip("ab", self.box, strict=True)
        }
        targets = pd.DataFrame({"name": names, **self.targets})
        keys = {"simulator": simulate, "parameters": priors, "targets": targets} | keys
        return locum.Study(seed=seed, out=out, quiet=True, **keys)


def along(function: Callable[..., np.ndarray], x: Any) -> Callable[[Any, Any], np.ndarray]:
    return lambda a, b: function(np.asarray(a)[..., None], np.asarray(b)[..., None], np.array(x))


def counts(kind: str, model, box, truth, size, dispersion, given: bool, rng) -> Case:
    """Overdispersed counts. A dispersion that is not given has the prior that the manual states."""

    def law(m, k):
        if kind == "negative-binomial":
            return stats.nbinom(k, k / (k + m * size))
        return stats.betabinom(size, m * k, (1 - m) * k)

    events = law(model(*truth), dispersion).rvs(random_state=rng)
    is_rate = kind == "negative-binomial"
    targets = {"events": events, "exposure" if is_rate else "n": size, "likelihood": kind}
    if given:
        targets["dispersion"] = dispersion
        return Case(
            model, box, targets, lambda m: law(m, dispersion).logpmf(events).sum(-1), cells=120
        )
    top = 100 * (events.max() if is_rate else size)
    values = np.exp(midpoints(np.log(0.1), np.log(top), DISPERSION_CELLS))

    def log_likelihood(m):
        return logsumexp([law(m, k).logpmf(events).sum(-1) for k in values], axis=0)

    return Case(model, box, targets, log_likelihood, cells=COARSE_CELLS)


def inside(m: np.ndarray, low: np.ndarray, high: np.ndarray) -> np.ndarray:
    return np.where(((m >= low) & (m <= high)).all(axis=-1), 0.0, -np.inf)


def incidence(rng) -> Case:
    model = along(lambda a, b, t: a * np.exp(b * t) / (1 + 0.3 * b * t**2), np.linspace(0, 2, 8))
    box = ((0.002, 0.06), (0.0, 1.5))
    return counts("negative-binomial", model, box, (0.02, 0.7), 20_000, 6.0, True, rng)


def prevalence(rng) -> Case:
    model = along(lambda a, b, t: a * (1 - np.exp(-b * t)), [1, 2, 4, 6, 9, 12, 16, 20])
    box = ((0.1, 0.95), (0.02, 0.6))
    return counts("beta-binomial", model, box, (0.6, 0.2), 400, 40.0, False, rng)


def ranges(rng) -> Case:
    model = along(lambda a, b, t: a * t / (b + t) * np.exp(-0.05 * a * t), [0.5, 2, 6])
    centre = model(2.0, 1.5) * rng.uniform(0.93, 1.07, 3)
    low, high = 0.85 * centre, 1.15 * centre
    high[2] = np.inf
    targets = {"low": low, "high": high, "likelihood": "range"}
    return Case(model, ((0.5, 5.0), (0.2, 5.0)), targets, lambda m: inside(m, low, high))


def survival(rng) -> Case:
    """Points on one curve of 500 people, with the covariance of their proportions."""
    model = along(lambda a, b, t: np.exp(-((t / a) ** b)), [1, 2, 3, 4, 5, 6])
    true = model(5.0, 1.3)
    covariance = (np.minimum.outer(true, true) - np.outer(true, true)) / 500
    value = rng.multivariate_normal(true, covariance)
    law = stats.multivariate_normal(value, covariance)
    return Case(model, ((2.0, 10.0), (0.6, 2.5)), {"value": value}, law.logpdf, covariance)


# The four models below were written after the code was fixed.


def outbreak(rng) -> Case:
    """Weekly cases of a logistic epidemic, with zeros at both ends."""
    model = along(lambda a, b, t: a / (2 + 2 * np.cosh(a * (t - b))), np.arange(1, 20, 2))
    box = ((0.3, 1.5), (6.0, 14.0))
    return counts("negative-binomial", model, box, (0.8, 10.0), 600, 3.0, False, rng)


def dose_response(rng) -> Case:
    """Small groups, in some of which none respond, or all."""
    model = along(lambda a, b, dose: expit(a * np.log(dose / b)), [1, 3, 10, 30, 100])
    box = ((0.5, 4.0), (2.0, 40.0))
    return counts("beta-binomial", model, box, (1.8, 12.0), 25, 8.0, True, rng)


def progression(rng) -> Case:
    """Well to ill to dead: two ranges on the share that is ill, and a count of deaths."""

    def model(a, b):
        ill = along(lambda a, b, t: a * (np.exp(-a * t) - np.exp(-b * t)) / (b - a), [3, 20, 10])
        shares = ill(a, b)
        shares[..., 2] = 1 - np.exp(-10 * np.asarray(a)) - shares[..., 2]
        return shares

    true = model(0.04, 0.25)
    low, high = np.outer([0.8, 1.2], true[:2] * rng.uniform(0.9, 1.1, 2))
    low[0], deaths = -np.inf, rng.binomial(60, true[2])
    targets = {
        "likelihood": ["range", "range", "binomial"],
        "low": [*low, None],
        "high": [*high, None],
    }
    targets |= {"events": [None, None, deaths], "n": [None, None, 60]}

    def log_likelihood(m):
        return inside(m[..., :2], low, high) + stats.binom.logpmf(deaths, 60, m[..., 2])

    return Case(model, ((0.005, 0.09), (0.1, 0.6)), targets, log_likelihood)


def biomarker(rng) -> Case:
    """Four visits of one cohort, whose errors have a correlation of 0.95, and another study."""
    model = along(lambda a, b, t: 100 * np.exp(-a * t) + b * np.sqrt(t), [1, 2, 4, 8, 6])
    sd, visits = np.array([4, 4, 3, 3, 5]), np.arange(4)
    whole = np.diag(sd**2.0)
    whole[:4, :4] = np.outer(sd[:4], sd[:4]) * 0.95 ** np.abs(visits[:, None] - visits)
    value = rng.multivariate_normal(model(0.3, 6.0), whole)
    law, box = stats.multivariate_normal(value, whole), ((0.05, 0.8), (0.0, 20.0))
    return Case(model, box, {"value": value, "se": sd}, law.logpdf, whole[:4, :4])


CASES: dict[str, Callable[[np.random.Generator], Case]] = {
    "negative-binomial": incidence,
    "beta-binomial-estimated": prevalence,
    "range": ranges,
    "covariance": survival,
    "negative-binomial-estimated": outbreak,
    "beta-binomial": dose_response,
    "range-and-counts": progression,
    "covariance-of-some": biomarker,
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", default=list(CASES))
    parser.add_argument("--seeds", type=int, default=10)
    parser.add_argument("--method", default="auto")
    parser.add_argument("--max-runs", type=int)
    given, rows = parser.parse_args(), []
    for seed in range(1, given.seeds + 1):
        for name in given.cases:
            case = CASES[name](np.random.default_rng(seed))
            row = {"case": name, "seed": seed, "crashed": False, "trusted": False}
            with tempfile.TemporaryDirectory() as out:
                try:
                    found = case.study(out, seed).calibrate(
                        method=given.method, max_runs=given.max_runs
                    )
                    shift, factor = map(float, case.exact().errors(found.draws))
                    row |= {"trusted": found.trusted, "runs": found.summary["runs"]}
                    row |= {"shift": round(shift, 3), "sd_factor": round(factor, 3)}
                    row["failed"] = [c["name"] for c in found.summary["checks"] if not c["passed"]]
                except Exception as error:  # counted, and not hidden
                    row |= {"crashed": True, "error": repr(error)}
            rows.append(row)
            print(row, flush=True)
    table = pd.DataFrame(rows).assign(within=lambda t: t["shift"] <= MAX_SHIFT)
    sums = {key: (key, "sum") for key in ("crashed", "trusted", "within")}
    worst = {key: (key, "max") for key in ("shift", "sd_factor")}
    print(
        table.groupby("case", sort=False).agg(**sums, **worst, runs=("runs", "median")).to_string()
    )


if __name__ == "__main__":
    main()
