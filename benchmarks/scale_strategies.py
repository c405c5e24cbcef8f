"""PSAs of many strategies and five parameters, for `scale.py`. The models take no time.

family      screening programmes that differ in their first age and their interval
exception   the same, but one likely winner alone has a side effect, which bends sharply
unrelated   each strategy has a curved response of its own, so that the outputs have no low rank
"""

from functools import cache
from pathlib import Path

import numpy as np

KINDS = ("family", "exception", "unrelated")
WTP = 30_000
PRIORS = {
    "onset": ("lognormal", {"mean": 0.004, "sd": 0.001}),
    "sojourn": ("gamma", {"mean": 4.0, "sd": 1.0}),
    "sensitivity": ("beta", {"mean": 0.7, "sd": 0.08}),
    "price": ("gamma", {"mean": 120.0, "sd": 25.0}),
    "gain": ("gamma", {"mean": 2.5, "sd": 0.5}),
}
TRUE_SAMPLES, BLOCK = 400_000, 10_000  # an acceptability is then right to 0.0008


@cache
def design(count):
    """The first ages and intervals, and for `unrelated` the weights of each strategy."""
    rng, ages = np.random.default_rng(count), int(np.sqrt(count * 1.25))
    place = np.arange(count)
    first = 45 + 20 * (place % ages) / (ages - 1)
    return first, 8.0 ** (place // ages / ((count - 1) // ages)), rng.normal(size=(4, 5, count))


def totals(kind, count, onset, sojourn, sensitivity, price, gain):
    """Cost and effect, each with a last axis of strategies. The first is to do nothing."""
    given = [np.asarray(x)[..., None] for x in (onset, sojourn, sensitivity, price, gain)]
    (onset, sojourn, sensitivity, price, gain), (first, interval, weights) = given, design(count)
    z = [(x - p["mean"]) / p["sd"] for x, (_, p) in zip(given, PRIORS.values(), strict=True)]
    if kind == "unrelated":
        a, b, c, d = (sum(map(np.multiply, z, each)) / 5**0.5 for each in weights)
        cost = 500 * np.exp(0.2 * a) + 30 * np.tanh(b)
        effect = 0.03 + 0.002 * weights[0, 0] + 0.003 * np.sin(0.6 * c) + 0.001 * d
    else:
        stays = np.exp(-interval / sojourn)
        found = sensitivity * sojourn / interval * (1 - stays) / (1 - (1 - sensitivity) * stays)
        cases = np.exp(-onset * (first - 40) ** 2 / 40) - np.exp(-onset * 40)
        years = (np.exp(-0.03 * (first - 45)) - np.exp(-0.03 * 35)) / 0.03
        cost = price * years / interval - 4000 * cases * found
        effect = 0.4 * gain * cases * found * np.exp(-0.01 * (first - 45))
    if kind == "exception":
        own = np.arange(count) == np.argmin(np.abs(first - 52) / 20 + np.abs(np.log(interval / 2)))
        effect = effect + own * 0.001 * np.tanh(2 * z[3] + z[1] * z[2])
    screens = np.arange(count) > 0
    return 6e5 * onset + screens * cost, 18 - 90 * onset + screens * effect


def outputs(kind, count, **given):
    pairs = zip(("cost", "effect"), totals(kind, count, **given), strict=True)
    return {f"{name}_s{k}": x for name, values in pairs for k, x in enumerate(values.tolist())}


def write(kind, count, folder, seed):
    call = f"def model(inputs):\n    return outputs({kind!r}, {count}, **inputs)\n"
    model = f"{Path(__file__).read_text('utf-8')}\n\n{call}"
    (folder / "model.py").write_text(model, "utf-8")
    lines = [f"seed = {seed}", "[simulator]", 'python = "model.py:model"', "[parameters]"]
    for name, (family, given) in PRIORS.items():
        moments = ", ".join(f"{key} = {value}" for key, value in given.items())
        lines.append(f'{name} = {{ distribution = "{family}", {moments} }}')
    lines += ["[psa]", f"strategies = {[f's{k}' for k in range(count)]}", f"wtp = [{WTP}]"]
    (folder / "study.toml").write_text("\n".join(lines), "utf-8")


def draw(size, rng):
    def one(family, mean, sd):
        spread = (sd / mean) ** 2
        if family == "gamma":
            return rng.gamma(1 / spread, mean * spread, size)
        if family == "beta":
            total = mean * (1 - mean) / sd**2 - 1
            return rng.beta(mean * total, (1 - mean) * total, size)
        return mean * rng.lognormal(-np.log1p(spread) / 2, np.log1p(spread) ** 0.5, size)

    return {name: one(family, **given) for name, (family, given) in PRIORS.items()}


@cache
def truth(kind, count):
    """By brute force: acceptabilities at half, once and twice WTP, and the losses at WTP."""
    rng, wins, losses = np.random.default_rng(0), np.zeros((3, count)), np.zeros(count)
    for _ in range(TRUE_SAMPLES // BLOCK):
        cost, effect = totals(kind, count, **draw(BLOCK, rng))
        for row, wtp in zip(wins, (WTP / 2, WTP, 2 * WTP), strict=True):
            row += np.bincount((wtp * effect - cost).argmax(axis=1), minlength=count)
        benefit = WTP * effect - cost
        losses += (benefit.max(axis=1, keepdims=True) - benefit).sum(axis=0)
    return wins / TRUE_SAMPLES, losses / TRUE_SAMPLES


def score(kind, count, folder):
    """The worst error in an acceptability; and as shares of EVPI, its error and the regret."""
    import pandas as pd

    (wins, losses), curves = truth(kind, count), pd.read_csv(next(folder.glob("*/psa/curves.csv")))
    found = np.array([curves.probability[curves.wtp == w] for w in (WTP / 2, WTP, 2 * WTP)])
    stated = curves[curves.wtp == WTP]
    return {
        "ceac %": round(100 * float(np.abs(found - wins).max()), 3),
        "evpi %": round(100 * abs(float(stated.evpi.iloc[0] / losses.min()) - 1), 3),
        "regret %": round(100 * float(losses[stated.is_best.argmax()] / losses.min() - 1), 3),
    }
