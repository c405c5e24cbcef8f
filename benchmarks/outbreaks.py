"""`chance = "real"`: simulation-based calibration, and the distance from a particle filter.

python benchmarks/outbreaks.py OUT.jsonl [--model town] [--seeds 0 40] [--reference 10]
python benchmarks/outbreaks.py OUT.jsonl --without-chance --seeds 0 10
python benchmarks/outbreaks.py OUT.jsonl --summary

A job draws the truth from the prior, takes one run there as the data, whether or not it died out,
and calibrates. Each job adds a line to OUT.jsonl, and one that is there is not made again. The
first `--reference` jobs of `town` also get the exact posterior, which outbreaks_pyabc.py reads too.
Error is that of the worst mean, in exact sds.

`--without-chance` takes the model's chance for Monte Carlo noise, and the counts for Poisson, in
150 runs at most. `--tenth-of` gives each data set a tenth of the runs that pyABC took for it.
"""

import argparse
import json
import tempfile
import time
from pathlib import Path
from unittest.mock import patch

import numpy as np
import pandas as pd
from scipy import special, stats

import locum
from locum.examples.outbreak import model as town
from locum.problem.space import build_space

THETAS, PARTICLES, FROM_PRIOR = 1500, 120, 0.2  # of the reference's importance sampling
DIED_OUT = 30  # cases in all, for the summary alone
TOWN = {
    "r0": {"distribution": "uniform", "low": 1.3, "high": 3.5},
    "infectious_days": {"distribution": "lognormal", "low": 3.0, "high": 9.0},
    "p_reported": {"distribution": "uniform", "low": 0.2, "high": 0.8},
}


def exact_counts(outputs, rng):
    return pd.DataFrame({"name": outputs.keys(), "value": outputs.values()})


CAMP = {
    "r0": {"distribution": "lognormal", "low": 1.5, "high": 3.5},
    "control": {"distribution": "uniform", "low": 0.2, "high": 0.9},
    "dispersion": {"distribution": "loguniform", "low": 0.2, "high": 5},
    "fatality": {"distribution": "beta", "mean": 0.1, "sd": 0.04},
}


def camp(inputs, seed):
    """SEIR in half-weeks, with superspreading, control from week 5, and deaths as a running total.

    It was written after the method's defaults were fixed.
    """
    rng, size = np.random.default_rng(seed), 5000
    susceptible, exposed, infectious, dead, outputs = size - 8, 4, 4, 0, {}
    for week in range(1, 11):
        onsets, r = 0, inputs["r0"] * (1 - inputs["control"] * (week >= 5))
        for _ in range(2):
            force = rng.gamma(inputs["dispersion"] * infectious, 0.6 * r / inputs["dispersion"])
            new, ill = (
                rng.binomial(susceptible, -np.expm1(-force / size)),
                rng.binomial(exposed, 0.7),
            )
            ended = rng.binomial(infectious, 0.6)
            susceptible, exposed, infectious = (
                susceptible - new,
                exposed + new - ill,
                infectious + ill - ended,
            )
            onsets, dead = onsets + ill, dead + rng.binomial(ended, inputs["fatality"])
        outputs |= {f"onsets_{week}": onsets} | ({f"deaths_{week}": dead} if week % 4 == 2 else {})
    return outputs


def surveillance(outputs, rng):
    """Onsets are seen as Poisson counts with an exposure of 0.6, and deaths exactly."""
    rows = [
        {"name": name, "events": rng.poisson(0.6 * count), "exposure": 0.6}
        if name.startswith("onsets")
        else {"name": name, "value": count}
        for name, count in outputs.items()
    ]
    return pd.DataFrame(rows)


MODELS = {"town": (town.simulate, TOWN, exact_counts), "camp": (camp, CAMP, surveillance)}


def town_filter(theta, cases, rng):
    """An unbiased estimate of each row's likelihood, by the bootstrap particle filter."""
    r0, days, reported = theta.T[:, :, None]
    recovery, shape = -np.expm1(-1 / days), (len(theta), PARTICLES)
    susceptible = np.full(shape, town.POPULATION - town.FIRST_CASES)
    infectious, total = np.full(shape, town.FIRST_CASES), np.zeros(len(theta))
    log_factorial, rows = (
        special.gammaln(np.arange(town.POPULATION + 1) + 1),
        np.arange(len(theta))[:, None],
    )
    for count in cases:
        before = susceptible.copy()
        for _ in range(7):
            new = rng.binomial(
                susceptible, -np.expm1(-r0 * recovery * infectious / town.POPULATION)
            )
            susceptible -= new
            infectious += new - rng.binomial(infectious, recovery)
        missed = before - susceptible - count
        ways = log_factorial[missed + count] - log_factorial[missed] - log_factorial[count]
        log_weights = ways + count * np.log(reported) + missed * np.log1p(-reported)
        weights = np.exp(np.where(missed >= 0, log_weights, -np.inf)) + 1e-300
        total += np.log(weights.mean(axis=1))
        edges = weights.cumsum(axis=1) / weights.sum(axis=1, keepdims=True) + rows
        marks = (np.arange(PARTICLES) + rng.random((len(theta), 1))) / PARTICLES + rows
        picked = np.searchsorted(edges.ravel(), marks)
        susceptible, infectious = susceptible.ravel()[picked], infectious.ravel()[picked]
    return total


def reference(prior, guide, cases, rng):
    """Importance sampling. The guide sets only its efficiency: a share comes from the prior."""
    scores = special.ndtri(np.clip(prior.to_unit(guide), 1e-6, 1 - 1e-6))
    near = stats.multivariate_t(scores.mean(axis=0), 1.3 * np.cov(scores.T), df=5, seed=rng)
    anywhere, count = stats.multivariate_normal(np.zeros(3), seed=rng), int(FROM_PRIOR * THETAS)
    drawn = np.vstack([anywhere.rvs(count), near.rvs(THETAS - count)])
    theta = prior.from_unit(special.ndtr(np.clip(drawn, -7, 7)))
    log_weights = town_filter(theta, cases, rng) + anywhere.logpdf(drawn)
    log_weights -= np.log(FROM_PRIOR * anywhere.pdf(drawn) + (1 - FROM_PRIOR) * near.pdf(drawn))
    weights = special.softmax(log_weights)
    mean = weights @ theta
    sd = np.sqrt(weights @ (theta - mean) ** 2)
    return {"mean": mean.tolist(), "sd": sd.tolist(), "effective": 1 / (weights @ weights)}


def job(model, seed, with_chance, with_reference, budget=None):
    simulate, parameters, observe = MODELS[model]
    prior, rng = build_space(parameters).for_calibration().prior, np.random.default_rng([15, seed])
    truth, spread = prior.sample(1, rng)[0], prior.sample(20_000, rng)
    outputs = simulate(dict(zip(prior.names, truth, strict=True)), int(rng.integers(2**31)))
    targets, simulator = observe(outputs, rng), {"python": simulate, "chance": "real"}
    if not with_chance:
        targets = pd.DataFrame({"name": outputs.keys(), "events": outputs.values(), "exposure": 1})
        simulator = {"python": simulate, "stochastic": True}
    row = {"model": model, "seed": seed, "chance": with_chance, "data": list(outputs.values())}
    row |= {"budget": budget} if budget else {}
    started = time.process_time()
    with tempfile.TemporaryDirectory() as out, patch("locum.study.session.write_report"):
        study = locum.Study(simulator, parameters, targets, seed=seed + 1, out=out, quiet=True)
        try:
            found = study.calibrate(workers=1, max_runs=budget)
        except Exception as error:  # a crash is a result too
            return row | {"crash": repr(error)}
    draws = found.draws.to_numpy()
    widths = [np.ptp(np.quantile(x, [0.025, 0.975], axis=0), axis=0) for x in (draws, spread)]
    row |= {
        "runs": found.summary["runs"],
        "seconds": time.process_time() - started,
        "trusted": found.trusted,
        "failed": [check["name"] for check in found.summary["checks"] if not check["passed"]],
        "movement": found.summary.get("movement"),
        "rank": (draws < truth).mean(axis=0).tolist(),
        "width": (widths[0] / widths[1]).tolist(),
        "mean": draws.mean(axis=0).tolist(),
        "sd": draws.std(axis=0).tolist(),
    }
    return row | ({"exact": reference(prior, draws, row["data"], rng)} if with_reference else {})


def coverage(rows, level):
    """The error is binomial in the jobs, or from their scatter if that is larger."""
    inside = np.array([np.mean(np.abs(np.subtract(r["rank"], 0.5)) <= level / 2) for r in rows])
    count = sum(len(row["rank"]) for row in rows)
    error = max(np.sqrt(level * (1 - level) / count), inside.std() / np.sqrt(len(rows)))
    return f"{np.average(inside, weights=[len(r['rank']) for r in rows]):.1%} ± {error:.1%}"


def distances(row, exact):
    ratio = np.divide(row["sd"], exact["sd"])
    error = np.abs(np.subtract(row["mean"], exact["mean"]) / exact["sd"]).max()
    return error, ratio[np.abs(np.log(ratio)).argmax()]


def summarise(rows):
    print(f"{sum('crash' in row for row in rows)} crashes in {len(rows)} jobs")
    rows = [row for row in rows if "crash" not in row]
    real = [row for row in rows if row["chance"] and "budget" not in row]
    groups = {name: [row for row in real if row["model"] == name] for name in MODELS}
    groups |= {"both": real, "died out": [row for row in real if sum(row["data"]) < DIED_OUT]}
    groups["without chance"] = [row for row in rows if not row["chance"]]
    for name, every in groups.items():
        for kind, own in (("all", every), ("trusted", [row for row in every if row["trusted"]])):
            if own:
                runs = np.percentile([row["runs"] for row in own], [50, 0, 100])
                print(
                    f"{name}, {kind}: {len(own)} jobs; 95% hold {coverage(own, 0.95)}, 50% hold "
                    f"{coverage(own, 0.5)}; width over the prior's "
                    f"{np.median(np.concatenate([row['width'] for row in own])):.2f}; runs {runs}; "
                    f"{np.median([row['seconds'] for row in own]):.1f} s"
                )
    print(
        "failed checks:", pd.Series([c for r in real for c in r["failed"]]).value_counts().to_dict()
    )
    exact = {row["seed"]: row["exact"] for row in rows if "exact" in row}
    for row in (row for row in rows if row["model"] == "town" and row["seed"] in exact):
        error, ratio = distances(row, exact[row["seed"]])
        print(
            f"seed {row['seed']}, chance {row['chance']}, budget {row.get('budget')}: "
            f"{sum(row['data'])} cases, {row['runs']} runs, "
            f"error {error:.2f}, worst sd ratio {ratio:.2f}, failed {row['failed']}, "
            f"{exact[row['seed']]['effective']:.0f} effective draws in the reference"
        )


def read(path):
    return [json.loads(line) for line in path.read_text().splitlines()] if path.exists() else []


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("out", type=Path)
    parser.add_argument("--model", choices=MODELS, default="town")
    parser.add_argument("--seeds", type=int, nargs=2, default=(0, 40), help="from, and up to")
    parser.add_argument("--reference", type=int, default=10)
    parser.add_argument("--without-chance", action="store_true")
    parser.add_argument("--tenth-of", type=Path, help="the file of outbreaks_pyabc.py")
    parser.add_argument("--summary", action="store_true")
    given = parser.parse_args()
    done = {(r["model"], r["seed"], r["chance"], r.get("budget")) for r in read(given.out)}
    budgets = dict.fromkeys(range(*given.seeds), 150 if given.without_chance else None)
    if given.tenth_of:
        budgets = {row["seed"]: row["generations"][-1][0] // 10 for row in read(given.tenth_of)}
    for count, (seed, budget) in enumerate([] if given.summary else budgets.items()):
        if (given.model, seed, not given.without_chance, budget) not in done:
            is_compared = given.model == "town" and not budget and count < given.reference
            row = job(given.model, seed, not given.without_chance, is_compared, budget)
            with given.out.open("a") as file:
                print(json.dumps(row), file=file)
    summarise(read(given.out))


if __name__ == "__main__":
    main()
