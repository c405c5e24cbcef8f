"""The calibration that `scale.py` grows: five parameters, and three series of any length.

People fall ill, are diagnosed and die, in closed form. Ten times the targets are ten times as many
ages with the same error each, so the posterior is three times narrower.
"""

import inspect
from functools import cache

import numpy as np
import pandas as pd
from scipy import stats
from scipy.special import softmax

KINDS = ("normal", "noise", "counts", "ranges")  # of unknown noise; overdispersed; a tenth ranges
RANGES = {"onset": (0.01, 0.05), "growth": (0.5, 2.0), "detect": (0.1, 0.5)}
RANGES |= {"death": (0.05, 0.3), "start": (0.02, 0.2)}
TRUTH = np.array([0.025, 1.2, 0.25, 0.12, 0.08])
NOISE = 0.05  # of each target, relative to its size
EXPOSURE, DISPERSION = 20_000, 400.0  # which give counts about that noise
RANGE_WIDTH = 0.1  # on either side, relative to the truth
ROUNDS, MIN_EFFECTIVE = (2000, 2000, 2000, 10_000), 1500  # draws, for the exact posterior


def curves(onset, growth, detect, death, start, count):
    t = np.linspace(0.02, 1, count // 3)
    ill = 1 - (1 - start) * np.exp(-20 * onset * t**growth)
    found = detect * ill * (1 - 0.8 * np.exp(-12 * detect * t))
    dead = death * found * (1 + t) / (death + detect * np.exp(-3 * t))
    return np.concatenate([ill, found, dead], axis=-1)


def names(count):
    return [f"{stem}_{k + 1}" for stem in ("ill", "found", "dead") for k in range(count // 3)]


def targets(kind, count):
    rng, mean = np.random.default_rng(count), curves(*TRUTH, count)
    table = pd.DataFrame({"name": names(count)})
    if kind == "counts":
        events = rng.poisson(rng.gamma(DISPERSION, EXPOSURE * mean / DISPERSION))
        return table.assign(events=events, exposure=EXPOSURE, dispersion=DISPERSION)
    if kind == "noise":
        sd = NOISE * np.repeat(mean.reshape(3, -1).mean(axis=1), count // 3)
        return table.assign(value=mean + sd * rng.normal(size=count))
    table = table.assign(value=mean * (1 + NOISE * rng.normal(size=count)), se=NOISE * mean)
    if kind == "ranges":
        is_range = np.arange(count) % 10 == 0
        table.loc[is_range, ["value", "se"]] = np.nan
        for end, sign in (("low", -1), ("high", 1)):
            table[end] = np.where(is_range, mean * (1 + sign * RANGE_WIDTH), np.nan)
        table["likelihood"] = np.where(is_range, "range", "normal")
    return table


def write(kind, count, folder, seed):
    source = "\n".join(map(inspect.getsource, (curves, names)))
    (folder / "model.py").write_text(
        f"import numpy as np\n\n{source}\nNAMES = names({count})\n\n"
        f"def simulate(p):\n    return dict(zip(NAMES, curves(**p, count={count}).tolist()))\n"
    )
    priors = "".join(f"{name} = {{ low = {a}, high = {b} }}\n" for name, (a, b) in RANGES.items())
    (folder / "study.toml").write_text(
        f'seed = {seed}\ntargets = "targets.csv"\n[simulator]\npython = "model.py:simulate"\n'
        f"[parameters]\n{priors}"
    )
    targets(kind, count).to_csv(folder / "targets.csv", index=False)


def log_likelihood(kind, table, mean):
    if kind == "counts":
        expected, events = EXPOSURE * mean, table.events.to_numpy()
        return np.log(expected) @ events - np.log(expected + DISPERSION) @ (events + DISPERSION)
    gaps = mean - table.value.to_numpy()
    if kind == "noise":  # each series' sd is integrated out, under a prior that is flat in its log
        squares = (gaps**2).reshape(len(mean), 3, -1)
        return -squares.shape[2] / 2 * np.log(squares.sum(axis=2)).sum(axis=1)
    total = -np.nansum((gaps / table.se.to_numpy()) ** 2, axis=1) / 2
    if kind == "ranges":
        is_outside = (mean < table.low.to_numpy()) | (mean > table.high.to_numpy())
        total[is_outside.any(axis=1)] = -np.inf
    return total


@cache
def exact(kind, count):
    """The posterior's means and sds, by importance sampling from a Student t that is refitted.

    It has one mode. `exact.py`'s sampler would take minutes at 3,000 targets.
    """
    table, (low, high) = targets(kind, count), np.array(list(RANGES.values())).T
    steps = np.log(TRUTH) + 1e-6 * np.eye(5)
    slopes = np.log(curves(*np.exp(steps).T[:, :, None], count) / curves(*TRUTH, count)) / 1e-6
    centre, shape = np.log(TRUTH), 2 * NOISE**2 * np.linalg.inv(slopes @ slopes.T)
    for seed, size in enumerate(ROUNDS):
        proposal = stats.multivariate_t(centre, shape, df=5, seed=seed)
        theta = np.exp(logs := proposal.rvs(size))
        parts = (curves(*some.T[:, :, None], count) for some in np.array_split(theta, size // 20))
        total = np.concatenate([log_likelihood(kind, table, mean) for mean in parts])
        total[((theta < low) | (theta > high)).any(axis=1)] = -np.inf
        weights = softmax(total + logs.sum(axis=1) - proposal.logpdf(logs))
        centre, shape = weights @ logs, np.cov(logs.T, aweights=weights)
    if 1 / (weights @ weights) < MIN_EFFECTIVE:
        raise RuntimeError("The exact posterior has too few effective draws.")
    return weights @ theta, np.sqrt(np.diag(np.cov(theta.T, aweights=weights)))


def score(kind, count, folder):
    mean, sd = exact(kind, count)
    draws = pd.read_csv(next(folder.glob("*/calibrate/posterior.csv")))[list(RANGES)].to_numpy()
    error, factor = np.abs(draws.mean(axis=0) - mean) / sd, np.abs(np.log(draws.std(axis=0) / sd))
    return {"error": round(error.max(), 3), "sd_factor": round(np.exp(factor.max()), 3)}
