"""Person-by-person models at no cost in the number of people, with their Monte Carlo floor.

People who move independently between states have counts that follow a chain of multinomial draws.
So a run of that chain has exactly the distribution of a run that follows each person, and the same
chain with expected counts gives the mean that the exact posterior needs. It gains nothing from
common random numbers, as a real microsimulation might.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
from scipy import stats
from scipy.special import softmax
from suite.problem import Problem

FLOOR_ERROR, FLOOR_CONFIDENCE = 0.2, 0.9  # the definition of the floor
NOISE_RUNS, NOISE_SIZE = 4000, 10_000_000  # which measure V, each variance to about 2%
MIN_EFFECTIVE = 2500  # weighted draws, which give each exact mean to 0.02 sd


@dataclass(frozen=True)
class Cohort:
    """`size` people, or with no `rng` their expected counts."""

    size: object = 1.0
    rng: np.random.Generator | None = None

    def draw(self, count, chance):
        return count * chance if self.rng is None else self.rng.binomial(count, chance)

    def split(self, shares):
        """The number in each state. The last state, whose share is None, takes the rest."""
        counts, left, rest = {}, self.size, 1.0
        for state, share in shares.items():
            counts[state] = left if share is None else self.draw(left, share / rest)
            left, rest = left - counts[state], rest - (0 if share is None else share)
        return counts

    def follow(self, start, rates, cycles):
        """For each cycle, the counts at its start and its moves. `rates(cycle)` has competing
        hazards, as {state: {next state: rate}}, and a person moves at most once in a cycle."""
        counts, moves = [self.split(start)], []
        for cycle in range(cycles):
            now, moved = counts[-1], {}
            after = dict(now)
            for state, exits in rates(cycle).items():
                if state not in now:
                    continue
                hazards = list(exits.values())
                leaving = self.draw(now[state], -np.expm1(-sum(hazards)))
                after[state] = after[state] - leaving
                for k, to in enumerate(exits):
                    is_last = k == len(hazards) - 1
                    going = (
                        leaving if is_last else self.draw(leaving, hazards[k] / sum(hazards[k:]))
                    )
                    moved[state, to], leaving = going, leaving - going
                    after[to] = after.get(to, 0) + going
            counts.append(after)
            moves.append(moved)
        return counts, moves


def total(records, keys, cycles):
    """The sum of some counts or moves over some cycles."""
    return sum(records[cycle].get(key, 0) for cycle in cycles for key in keys)


def ratio(events, among):
    return events / np.maximum(among, 1e-300)


def importance_sample(problem):
    """Posterior draws, by Student's t in the priors' normal scores. Its centre and scale are
    adapted to tempered weights, and then to the true ones."""
    rng, d = np.random.default_rng(0), len(problem.names)
    centre, covariance = np.zeros(d), np.eye(d)
    for count in [4000] * 20 + [30_000, 150_000]:
        proposal = stats.multivariate_t(centre, covariance, df=20, seed=rng)
        scores = proposal.rvs(count).clip(-7, 7)
        columns = zip(problem.priors, stats.norm.cdf(scores).T, strict=True)
        theta = np.column_stack([prior.ppf(share) for prior, share in columns])
        fit = np.concatenate([problem.log_likelihood(x) for x in np.split(theta, count // 2000)])
        log_weights, power = fit - (scores**2).sum(axis=1) / 2 - proposal.logpdf(scores), 1.0
        while 1 / (softmax(power * log_weights) ** 2).sum() < 400:
            power *= 0.8
        weights = softmax(power * log_weights)
        centre, covariance = weights @ scores, np.cov(scores.T, aweights=weights)
    if (effective := 1 / (softmax(log_weights) ** 2).sum()) < MIN_EFFECTIVE:
        raise RuntimeError(f"The weights are worth only {effective:.0f} draws.")
    return pd.DataFrame(theta[rng.choice(count, 16_000, p=weights)], columns=problem.names)


@dataclass(frozen=True)
class Microsimulation:
    model: Callable  # (inputs, cohort) -> outputs
    parameters: dict
    truth: dict
    studies: dict  # for each series of outputs: ("n" or "exposure", its size), or ("se", a share)
    sizes: tuple  # all that locum is told
    is_near_normal: bool = False  # so that importance sampling finds its posterior, far sooner

    def exact(self):
        return importance_sample(self.problem) if self.is_near_normal else self.problem.exact()

    def mean(self, inputs):
        return self.model(inputs, Cohort())

    def run(self, inputs, seed):
        cohort = Cohort(int(inputs["people"]), np.random.default_rng(seed))
        return {name: float(value) for name, value in self.model(inputs, cohort).items()}

    @cached_property
    def problem(self):
        """The targets are drawn once, with the sampling error of their studies."""
        rng, rows = np.random.default_rng(0), []
        for name, mean in self.mean(self.truth).items():
            kind, size = self.studies[name.rpartition("_")[0]]
            if kind == "se":
                row = {"value": mean * (1 + size * rng.normal()), "se": mean * size}
            else:
                events = rng.binomial(size, mean) if kind == "n" else rng.poisson(size * mean)
                row = {"events": events, kind: size}
            rows.append({"name": name, **row})
        return Problem(self.mean, self.parameters, pd.DataFrame(rows), run=self.run)

    def noise(self, inputs):
        """V: the covariance of a run's outputs, times its size."""
        cohort = Cohort(np.full(NOISE_RUNS, NOISE_SIZE), np.random.default_rng(0))
        return NOISE_SIZE * np.cov(list(self.model(inputs, cohort).values()))

    def floor(self, exact):
        """The individuals at which G e, with e ~ N(0, V / N), is under 0.2 nine times in ten."""
        theta, targets = exact.to_numpy(), self.problem.targets
        outputs = self.problem.predictions(theta)
        standard, centre = (theta - theta.mean(axis=0)) / theta.std(axis=0), outputs.mean(axis=0)
        given = targets.reindex(columns=["se", "n", "exposure"])
        variance = (given["se"] ** 2).fillna(centre * (1 - centre) / given["n"])
        variance = variance.fillna(centre / given["exposure"]).to_numpy()
        gain = standard.T @ (outputs - centre) / len(theta) / variance
        shift = gain @ self.noise(exact.median().to_dict()) @ gain.T
        shifts = np.random.default_rng(0).multivariate_normal(np.zeros(len(shift)), shift, 20_000)
        return (np.quantile(np.abs(shifts).max(axis=1), FLOOR_CONFIDENCE) / FLOOR_ERROR) ** 2
