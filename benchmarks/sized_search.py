"""`emulate` and `optimize` with `individuals`, beside the same jobs at fixed sizes.

python benchmarks/sized_search.py emulate|optimize [MODEL ...] [--seeds 10] [--sizes 0 1 0.1]
                                  [--method auto]

A size of 0 stands for a range of 100 to 10 million. Any other is a multiple of the *ideal* size,
worked out from the truth: one run's noise is then a third of the tolerance, or equal to the
targets' errors. The models draw the noise of their mean
directly, so a run's size costs nothing and the noise-free truth is known. The *error* of an
emulation is its largest on 4,000 points, half of them on faces, over the tolerance. That of a fit
is its noise-free χ² less the least possible. Each job's result is printed as it ends.
"""

import argparse
import tempfile
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.optimize import least_squares

import locum

RANGE = {"input": "n", "low": 100, "high": 10_000_000}
AGES = np.linspace(0, 1, 6)


@dataclass(frozen=True)
class Model:
    inputs: int
    mean: Callable  # from points of the unit cube, to outputs on the last axis
    draw: Callable  # from a generator, the means and a size, to the outputs of a run
    tolerance: float = 0.03  # of each output's range
    error: float = 0.05  # a target's standard error, as a share of its value

    @property
    def names(self):
        return [f"x{k}" for k in range(self.inputs)]


def shares(rng, mean, n):
    return rng.binomial(n, mean) / n


def skewed(rng, mean, n):
    """The mean of n gamma costs, each with an sd of three times its mean."""
    return rng.gamma(n / 9, 9 * mean / n)


def doses(x):
    a, b, c = np.moveaxis(x, -1, 0)
    risk = 0.1 / (1 + 3 * a * (1 + b)) + 0.02 * c * a**2
    return np.stack([risk, 0.01 + 0.05 * (a + c) ** 2 / (2 + b)], axis=-1)


def cancer(x):
    """Incidence and mortality at six ages, of a few in a thousand or less."""
    a, b, c, d, e = np.moveaxis(x[..., None], -2, 0)
    incidence = np.exp(-8 + 2 * a + (1 + 2 * b) * AGES - 1.5 * c * AGES**2)
    return np.concatenate([incidence, incidence / (1 + np.exp(1 - 2 * d - 2 * e * AGES))], axis=-1)


def costs(x):
    """The discounted cost and life-years of a chronic disease."""
    a, b, c, d = np.moveaxis(x, -1, 0)
    progression, death = 0.05 + 0.15 * a * (1 - 0.5 * b), 0.1 + 0.2 * c
    early = 1 / (progression + 0.05)
    late = early * progression / (death + 0.05)
    return np.stack([early * (500 + 2000 * b) + late * (2000 + 6000 * d), early + late], axis=-1)


def infection(x):
    """The shares who are infected, who have cleared it and who are ill, at six ages."""
    a, b, c, d, e, f, g = np.moveaxis(x[..., None], -2, 0)
    ever = 1 - np.exp(-(0.2 + a) * (0.1 + AGES) ** (0.5 + b))
    cleared = ever * (0.2 + 0.5 * c) * (1 - 0.6 * d * AGES)
    ill = (ever - cleared) * np.exp(-5 + 2 * e + 2 * f * AGES - g * AGES**2)
    return np.concatenate([ever - cleared, cleared, ill], axis=-1)


# The second of each was written after the defaults were fixed.
EMULATE = {"doses": Model(3, doses, shares), "costs": Model(4, costs, skewed)}
OPTIMIZE = {"cancer": Model(5, cancer, shares), "infection": Model(7, infection, shares)}


def ideal_size(model, points, noise):
    """The size at which a run's noise sd is `noise`, in mean square over the points, by output."""
    means = np.repeat(model.mean(points), 4000 // len(points), axis=0)
    errors = model.draw(np.random.default_rng(0), means, 10**6) - means
    return 10**6 * np.square(errors / noise).mean(axis=0)


def study_of(model, size, seed, folder, targets=None):
    def simulate(inputs, seed):
        mean = model.mean(np.array([inputs[name] for name in model.names]))
        found = model.draw(np.random.default_rng(seed), mean, int(inputs.get("n", size)))
        return {f"y{k}": value for k, value in enumerate(found)}

    simulator = {"python": simulate, "stochastic": True} | ({} if size else {"individuals": RANGE})
    parameters = {name: {"low": 0.0, "high": 1.0} for name in model.names}
    study = locum.Study(simulator, parameters, targets, seed=seed, out=folder, quiet=True)
    study._session.report = lambda: None
    return study


def emulate(model, size, seed, folder, method):
    rng = np.random.default_rng(0)
    points = rng.random((4000, model.inputs))
    points[2000:] = np.where(
        rng.random((2000, model.inputs)) < 0.5, points[2000:].round(), points[2000:]
    )
    noise = model.tolerance * np.ptp(model.mean(points), axis=0) / 3
    size = round(size * ideal_size(model, points, noise).max())
    study = study_of(model, size, seed, folder)
    found = study.emulate(tolerance=f"{100 * model.tolerance:g}%", emulator="gp", max_runs=400)
    predicted = found.emulator.predict(pd.DataFrame(points, columns=model.names))
    miss = np.abs(predicted.mean - model.mean(points))
    error = (miss / list(found.summary["tolerance"].values())).max()
    return study, found, size, {"error": error, "covered": (miss < 1.96 * predicted.sd).mean()}


def optimize(model, size, seed, folder, method):
    rng = np.random.default_rng(seed)
    truth = rng.uniform(0.15, 0.85, model.inputs)
    se = model.error * model.mean(truth)
    value = rng.normal(model.mean(truth), se)
    targets = pd.DataFrame({"name": [f"y{k}" for k in range(len(se))], "value": value, "se": se})
    size = round(size * ideal_size(model, truth[None], se).mean())
    study = study_of(model, size, seed, folder, targets)
    found = study.optimize(method=method)

    def residuals(x):
        return (model.mean(x) - value) / se

    best = found.best[model.names].to_numpy()[0]
    least = min(2 * least_squares(residuals, x, bounds=(0, 1)).cost for x in (truth, best))
    loss = np.square(residuals(best)).sum()
    return study, found, size, {"error": loss - least, "stated less true": found.loss - loss}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("command", choices=["emulate", "optimize"])
    parser.add_argument("models", nargs="*")
    parser.add_argument("--seeds", type=int, default=10)
    parser.add_argument("--sizes", type=float, nargs="+", default=[0])
    parser.add_argument("--method", default="auto")
    given, rows = parser.parse_args(), []
    job, models = (emulate, EMULATE) if given.command == "emulate" else (optimize, OPTIMIZE)
    for name in given.models or models:
        for size in given.sizes:
            for seed in range(1, given.seeds + 1):
                with tempfile.TemporaryDirectory() as folder:
                    study, found, n, scores = job(models[name], size, seed, folder, given.method)
                    runs = study.export()
                millions = (n * len(runs) or found.summary["individuals"]) / 1e6
                rows.append({"model": name, "size": size, "trusted": found.trusted})
                rows[-1] |= {"runs": len(runs), "millions": millions, **scores}
                failed = [each["name"] for each in found.summary["checks"] if not each["passed"]]
                print(
                    seed,
                    *(
                        f"{k} {v:.3g}" if isinstance(v, float) else f"{k} {v}"
                        for k, v in rows[-1].items()
                    ),
                    failed,
                    flush=True,
                )
    groups = pd.DataFrame(rows).groupby(["model", "size"])
    table = groups.median().assign(trusted=groups.trusted.sum(), worst=groups.error.max())
    print(table.to_string(float_format="{:.3g}".format))


if __name__ == "__main__":
    main()
