"""A calibration problem, and its exact posterior by code that shares nothing with locum."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
import pandas as pd
from exact import exact_posterior
from scipy import stats
from scipy.special import xlogy

import locum


@dataclass(frozen=True)
class Problem:
    """`simulate` takes a dict of numbers or of arrays, and gives NaN where the model fails."""

    simulate: Callable
    parameters: dict
    targets: pd.DataFrame
    kind: str = "smooth"  # or what makes it hard
    settings: dict = field(default_factory=dict)
    noise: float = 0.0  # added to each run, in the targets' standard errors
    run: Callable | None = None  # a stochastic model, whose mean is `simulate`
    logs: tuple = ()  # parameters that the exact sampler takes in logs

    @property
    def names(self):
        return [name for name, keys in self.parameters.items() if "value" not in keys]

    @property
    def stochastic(self):
        return bool(self.noise or self.run)

    def predictions(self, theta):
        """(θ, targets)."""
        inputs = {name: keys["value"] for name, keys in self.parameters.items() if "value" in keys}
        inputs |= dict(zip(self.names, theta.T, strict=True))
        return predict(self.simulate, inputs, self.targets, list(self.settings))

    @cached_property
    def priors(self):
        return [_frozen(self.parameters[name]) for name in self.names]

    @cached_property
    def _rows(self):
        return self.targets.to_dict("records")

    def log_likelihood(self, theta):
        return _log_likelihood(self._rows, self.predictions(theta))

    def exact(self, cache=True):
        priors = self.priors

        def log_posterior(theta):
            density = sum(prior.logpdf(x) for prior, x in zip(priors, theta.T, strict=True))
            inside = np.isfinite(density)
            if inside.any():
                density[inside] += self.log_likelihood(theta[inside])
            return np.where(np.isnan(density), -np.inf, density)

        def sample_prior(n, rng):
            return np.column_stack([prior.rvs(n, random_state=rng) for prior in priors])

        logs = [self.names.index(name) for name in self.logs]
        draws = exact_posterior(log_posterior, sample_prior, logs=logs, cache=cache)
        return pd.DataFrame(draws, columns=self.names)

    def study(self, out):
        simulator = {"python": self.simulator(), "stochastic": self.stochastic, "version": "1"}
        study = locum.Study(
            simulator, self.parameters, self.targets, settings=self.settings, out=out, quiet=True
        )
        study._session.report = lambda: None
        study._session.progress.warn = lambda text: None
        return study

    def simulator(self):
        """As a user would hand it to locum."""
        sd = {row["name"]: _standard_error(row) for row in self._rows} if self.noise else {}

        def run(inputs, seed):
            outputs = {name: float(value) for name, value in self.simulate(inputs).items()}
            if np.isnan(list(outputs.values())).any():
                raise ArithmeticError("the model fails here")
            if self.noise:
                rng = np.random.default_rng(seed)
                return {n: v + self.noise * sd[n] * rng.normal() for n, v in outputs.items()}
            return outputs

        return self.run or run


def _standard_error(target):
    """That of a count is worked out from the count itself."""
    if pd.notna(target.get("se")):
        return target["se"]
    events = max(target["events"], 1)
    if pd.notna(target.get("exposure")):
        return events**0.5 / target["exposure"]
    return (events * (1 - events / (target["n"] + 1))) ** 0.5 / target["n"]


def predict(simulate, inputs, targets, settings=()):
    if not settings:
        outputs = simulate(inputs)
        return np.column_stack([outputs[name] for name in targets["name"]])
    rows = [(tuple(row[s] for s in settings), row["name"]) for _, row in targets.iterrows()]
    runs = {at: simulate(inputs | dict(zip(settings, at, strict=True))) for at in dict(rows)}
    return np.column_stack([runs[at][name] for at, name in rows])


def observe(simulate, truth, seed, *, relative=0.0, absolute=0.0, n=None, exposure=None):
    """A target for each output at `truth`, with sampling noise: normal, binomial or Poisson."""
    rng, outputs = np.random.default_rng(seed), simulate(truth)
    mean, frame = np.array(list(outputs.values()), float), pd.DataFrame({"name": list(outputs)})
    if n is not None:
        return frame.assign(events=rng.binomial(n, mean), n=n)
    if exposure is not None:
        return frame.assign(events=rng.poisson(mean * exposure), exposure=exposure)
    se = relative * np.abs(mean) + absolute
    return frame.assign(value=mean + se * rng.normal(size=len(mean)), se=se)


def uniform(low, high):
    return {"distribution": "uniform", "low": low, "high": high}


def lognormal(median, sdlog):
    return {"distribution": "lognormal", "meanlog": float(np.log(median)), "sdlog": sdlog}


def beta(shape1, shape2):
    return {"distribution": "beta", "shape1": shape1, "shape2": shape2}


def _frozen(keys):
    match keys["distribution"]:
        case "uniform":
            return stats.uniform(keys["low"], keys["high"] - keys["low"])
        case "loguniform":
            return stats.loguniform(keys["low"], keys["high"])
        case "lognormal" if "low" in keys:
            sdlog = np.log(keys["high"] / keys["low"]) / (2 * stats.norm.ppf(0.975))
            return stats.lognorm(sdlog, scale=np.sqrt(keys["low"] * keys["high"]))
        case "lognormal":
            return stats.lognorm(keys["sdlog"], scale=np.exp(keys["meanlog"]))
        case "normal":
            return stats.norm(keys["mean"], keys["sd"])
        case "beta":
            return stats.beta(keys["shape1"], keys["shape2"])
    return stats.gamma(keys["shape"], scale=1 / keys["rate"])


def _log_likelihood(rows, predicted):
    total = np.zeros(len(predicted))
    for row, mean in zip(rows, predicted.T, strict=True):
        if row.get("use") == "validate":
            continue
        if pd.notna(row.get("n")):
            total += xlogy(row["events"], mean) + xlogy(row["n"] - row["events"], 1 - mean)
        elif pd.notna(row.get("exposure")):
            total += xlogy(row["events"], mean) - row["exposure"] * mean
        else:
            total -= ((mean - row["value"]) / row["se"]) ** 2 / 2
    return total
