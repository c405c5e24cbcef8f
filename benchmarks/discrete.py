"""Whole-number and categorical parameters: calibrations against the posterior on a grid.

Each seed draws its own targets about the model's outputs at the true values. "shift" is the largest
error of a mean in posterior sds, and "probability" the largest error in that of any discrete value.
A whole number's sd counts as 0.2 more, in quadrature, as in the verdict.

    python benchmarks/discrete.py [CASE...] [--seeds 10]
"""

import argparse
import tempfile
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
import pandas as pd
from grid_posterior import GridPosterior, midpoints, on_grid
from scipy.special import gammaincc

import locum
from locum.study.session import Session

MAX_SHIFT, BLUR, GRID_POINTS = 0.3, 0.2, 1_500_000


@dataclass(frozen=True)
class Case:
    model: Callable[[dict], list]  # of arrays or of numbers; it gives a list of outputs
    parameters: dict[str, dict]  # uniform, whole or categorical
    truth: dict
    error: float  # of each target, as a share of its value
    noise: float = 0.0  # of one run, in the targets' errors
    constraints: dict[str, Callable] = field(default_factory=dict)

    def targets(self, seed: int) -> tuple[np.ndarray, np.ndarray]:
        true = np.array(self.model(self.truth), float)
        se = self.error * np.abs(true)
        return true + se * np.random.default_rng(seed).standard_normal(len(se)), se

    def study(self, out: str, seed: int) -> locum.Study:
        (value, se), model, noise = self.targets(seed), self.model, self.noise
        names = [f"y{k}" for k in range(len(se))]

        def simulate(p, seed):
            chance = noise * se * np.random.default_rng(seed).standard_normal(len(se))
            return dict(zip(names, np.array(model(p), float) + chance, strict=True))

        return locum.Study(
            simulator={"python": simulate, "stochastic": noise > 0, "version": "1"},
            parameters=self.parameters,
            targets=pd.DataFrame({"name": names, "value": value, "se": se}),
            constraints=list(self.constraints),
            out=out,
            seed=seed,
        )

    def exact(self, seed: int) -> GridPosterior:
        axes = {
            name: np.array(keys["values"])
            if "values" in keys
            else np.arange(keys["low"], keys["high"] + 1)
            for name, keys in self.parameters.items()
            if "values" in keys or keys.get("integer")
        }
        rest = [name for name in self.parameters if name not in axes]
        room = GRID_POINTS / np.prod([len(axis) for axis in axes.values()])
        side = min(int(room ** (1 / max(len(rest), 1))), 2000)
        for name in rest:
            axes[name] = midpoints(
                self.parameters[name]["low"], self.parameters[name]["high"], side
            )
        value, se = self.targets(seed)

        def log_density(p):
            terms = zip(self.model(p), value, se, strict=True)
            total = sum(-(((y - v) / s) ** 2) / 2 for y, v, s in terms)
            for name, keys in self.parameters.items():
                for each, share in zip(
                    keys.get("values", ()), keys.get("probabilities", ()), strict=False
                ):
                    total = total + np.log(share) * (p[name] == each)
            for holds in self.constraints.values():
                total = np.where(holds(p), total, -np.inf)
            return total

        return on_grid(axes, log_density)

    def errors(self, draws: pd.DataFrame, seed: int) -> tuple[float, float]:
        exact, shifts, gaps = self.exact(seed), [0.0], [0.0]
        for name, keys in self.parameters.items():
            if "values" in keys or keys.get("integer"):
                shares = draws[name].value_counts(normalize=True)
                gaps.append(exact.probabilities(name).sub(shares, fill_value=0).abs().max())
            if "values" not in keys:
                sd = np.hypot(exact.sd(name), BLUR * keys.get("integer", False))
                shifts.append(abs(draws[name].mean() - exact.mean(name)) / sd)
        return float(max(shifts)), float(max(gaps))


def between(low, high, integer=False):
    return {"low": low, "high": high, **({"integer": True} if integer else {})}


def by_value(given, **forms):
    return np.select([np.asarray(given) == name for name in forms], list(forms.values()))


def delayed(p):
    return [
        p["rate"] * (1 - np.exp(-p["speed"] * np.logaddexp(0, t - p["lag"]))) for t in (4, 8, 14)
    ]


def survival(p):
    def at(t):
        x, k = t / p["scale"], p["shape"]
        return by_value(
            p["curve"],
            weibull=np.exp(-(x**k)),
            loglogistic=1 / (1 + x ** (1.4 * k)),
            gompertz=np.exp(-(np.expm1(0.5 * k * x)) / np.expm1(0.5 * k)),
        )

    return [at(t) for t in (1.5, 3, 5)]


def unlikely(p):
    """Only the value with a prior probability of 2% fits, and it responds in its own way."""
    a, b = p["a"], p["b"]
    return [
        by_value(p["form"], sum=a + b, product=2 * a * b + 0.5, ratio=a / (0.3 + b)),
        by_value(p["form"], sum=2 + a + 0.5 * b, product=2.2 + a * b, ratio=1 + b**2 + 0.2 * a),
    ]


def doses(p):
    return [
        1 - (1 - p["take"]) ** p["doses"],
        1 + p["take"] * by_value(p["route"], oral=1.0, nasal=1.3),
    ]


# The code was developed on these.
CASES = {
    "delay": Case(
        delayed,
        {"lag": between(1, 8, True), "rate": between(0.2, 1.0), "speed": between(0.1, 0.6)},
        {"lag": 3, "rate": 0.6, "speed": 0.25},
        0.15,
    ),
    "survival": Case(
        survival,
        {
            "curve": {
                "values": ["weibull", "loglogistic", "gompertz"],
                "probabilities": [0.5, 0.3, 0.2],
            },
            "scale": between(2.5, 8.0),
            "shape": between(0.8, 2.5),
        },
        {"curve": "weibull", "scale": 4.5, "shape": 1.4},
        0.03,
    ),
    "unlikely-value": Case(
        unlikely,
        {
            "form": {"values": ["sum", "ratio", "product"], "probabilities": [0.6, 0.02, 0.38]},
            "a": between(0.2, 2.0),
            "b": between(0.2, 2.0),
        },
        {"form": "ratio", "a": 1.2, "b": 0.8},
        0.03,
    ),
    "noisy-doses": Case(
        doses,
        {
            "doses": between(1, 6, True),
            "route": {"values": ["oral", "nasal"]},
            "take": between(0.1, 0.6),
        },
        {"doses": 3, "route": "oral", "take": 0.33},
        0.04,
        noise=0.5,
    ),
}


def onset(p):
    """A cohort whose risk starts at a whole age, out of 51."""
    years = [np.logaddexp(0, age - p["start"]) for age in (45, 55, 65, 80)]
    return [0.02 + 1 - np.exp(-p["risk"] * (t / 30) ** p["power"]) for t in years]


def transmission(p):
    force = p["beta"] * by_value(
        p["mixing"], density=1.3, frequency=1.0, saturating=1.8 / (1 + p["beta"])
    )
    waning = by_value(p["immunity"], none=1.0, partial=0.7, long=0.45)
    level = force * p["days"] / (8 + force * p["days"])
    return [level * waning, np.exp(force - 1 / p["days"]), level * (1 + 0.2 * waning)]


def tunnel(p):
    """Survival through a whole number of stages, each at the same rate."""
    return [0.05 + gammaincc(p["stages"], p["stages"] * t / p["mean"]) for t in (2, 5, 8)]


def response(p):
    def at(dose):
        x = dose / p["half"]
        forms = {"emax": x / (1 + x), "hill": x**3 / (1 + x**3), "exponential": 1 - 2**-x}
        forms |= {"log": np.log1p(x) / 1.5, "umbrella": x * np.exp(-x / 3) / 1.3}
        return 0.1 + p["top"] * by_value(p["form"], **forms)

    return [at(dose) for dose in (1, 3, 8)]


# These were written once the code was fixed.
CASES |= {
    "onset-age": Case(
        onset,
        {"start": between(20, 70, True), "risk": between(0.05, 0.8), "power": between(1.0, 3.0)},
        {"start": 41, "risk": 0.3, "power": 1.8},
        0.06,
    ),
    "two-categories": Case(
        transmission,
        {
            "mixing": {"values": ["density", "frequency", "saturating"]},
            "immunity": {"values": ["none", "partial", "long"], "probabilities": [0.2, 0.5, 0.3]},
            "days": between(3, 9, True),
            "beta": between(0.3, 1.6),
        },
        {"mixing": "frequency", "immunity": "partial", "days": 5, "beta": 0.9},
        0.1,
        constraints={
            'immunity != "none" or days <= 6': lambda p: (
                (p["immunity"] != "none") | (p["days"] <= 6)
            )
        },
    ),
    "stages": Case(
        tunnel,
        {"stages": between(1, 10, True), "mean": between(2.0, 10.0)},
        {"stages": 2, "mean": 5.5},
        0.03,
    ),
    "five-forms": Case(
        response,
        {
            "form": {"values": ["log", "hill", "emax", "umbrella", "exponential"]},
            "half": between(1.0, 6.0),
            "top": between(0.4, 1.5),
        },
        {"form": "emax", "half": 2.5, "top": 0.9},
        0.04,
    ),
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", default=list(CASES))
    parser.add_argument("--seeds", type=int, default=10)
    given, rows = parser.parse_args(), []
    Session.report = lambda *_: None  # it takes longer than the calibration
    for seed in range(1, given.seeds + 1):
        for name in given.cases:
            row = {"case": name, "seed": seed, "crashed": False, "trusted": False, "shift": np.nan}
            with tempfile.TemporaryDirectory() as out:
                try:
                    found = CASES[name].study(out, seed).calibrate()
                    shift, gap = CASES[name].errors(found.draws, seed)
                    row |= {"trusted": found.trusted, "runs": found.summary["runs"]}
                    row |= {"shift": round(shift, 3), "probability": round(gap, 3)}
                    row["failed"] = [c["name"] for c in found.summary["checks"] if not c["passed"]]
                except Exception as error:  # counted, and not hidden
                    row |= {"crashed": True, "error": repr(error)}
            rows.append(row)
            print(row, flush=True)
    table = pd.DataFrame(rows).assign(within=lambda t: t["shift"] <= MAX_SHIFT)
    sums = {key: (key, "sum") for key in ("crashed", "trusted", "within")}
    worst = {key: (key, "max") for key in ("shift", "probability")}
    print(
        table.groupby("case", sort=False).agg(**sums, **worst, runs=("runs", "median")).to_string()
    )


if __name__ == "__main__":
    main()
