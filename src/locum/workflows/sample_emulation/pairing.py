"""A scenario's parameter sample, paired row for row with the base case's.

Differences between scenarios are then not sampling noise. An input that the scenario leaves alone
keeps its value, and one with another distribution keeps its quantile. A discrete value spans a
range of quantiles, and one of those is drawn. An input that had no distribution of its own in the
base case is drawn afresh, and so is a posterior of the scenario's own, since two calibrations have
no joint distribution.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.random import Generator

from locum.problem.arrays import Mask, Matrix, Vector
from locum.problem.feasible import all_hold
from locum.problem.joints import Categorical, Draws
from locum.problem.parameters import Parameter
from locum.problem.prior import Prior
from locum.problem.space import Domain
from locum.workflows.sample_emulation.sample import ParameterSample, draw_sample
from locum.workflows.seeds import run_seed, sampling_rng

# Unconstrained draws for each sample, from which constraints are met with the pairing kept. It
# bounds memory; under tighter constraints the scenario is sampled on its own.
POOL = 8


@dataclass(frozen=True)
class Pairing:
    base: Domain
    domain: Domain  # the scenario's
    base_posterior: Mapping[str, Vector]
    own_posterior: Mapping[str, Vector] | None = None  # None if it keeps the base case's

    @property
    def holds_alike(self) -> bool:
        """Whether every input that the base case holds has the same value in the scenario."""
        return all(self.domain.held.get(name) == value for name, value in self.base.held.items())

    @property
    def posterior(self) -> Mapping[str, Vector]:
        """The draws of those parameters that the scenario takes from a posterior."""
        if self.own_posterior is not None:
            return {n: x for n, x in self.own_posterior.items() if n in self.domain.names}
        fitted = [p for p in self.domain.prior.parameters if p.calibrate or p.propagate]
        names = {name for each in fitted for name in each.free_names}
        return {name: draws for name, draws in self.base_posterior.items() if name in names}

    @property
    def added(self) -> list[int]:
        """The scenario's columns for inputs that the base case holds."""
        return [k for k, name in enumerate(self.domain.names) if name in self.base.held]

    @cached_property
    def is_fresh(self) -> Mask:
        """The scenario's columns that are no function of the base case's point."""
        fresh = set(self.own_posterior or ())
        for new in self._parameters:
            was = self._was(new)
            has_one_quantile = was and not (was.is_discrete or isinstance(was.distribution, Draws))
            if not (self._keeps_value(new) or has_one_quantile):
                fresh.update(new.free_names)
        return np.array([name in fresh for name in self.domain.names])

    def as_base(self, points: Matrix) -> Matrix:
        """The scenario's points, with a column for each input that the base case varies."""
        inputs = self.domain.inputs(points)
        return np.column_stack([inputs[name] for name in self.base.names])

    def sample(self, base: ParameterSample, seed: int) -> ParameterSample:
        points = self.moved(base.points, seed, base.blocks)
        limited = {n for d in (self.base, self.domain) for c in d.constraints for n in c.names}
        before, after = self.base.inputs(base.points), self.domain.inputs(points)
        if all(np.array_equal(before[name], after[name]) for name in limited):
            return ParameterSample(points, base.blocks)
        return self._constrained(ParameterSample(points, base.blocks), seed)

    def moved(self, points: Matrix, seed: int, blocks: int = 0) -> Matrix:
        """The scenario's point for each of the base case's. It may break a constraint."""
        inputs, found, posterior = self.base.inputs(points), dict[str, Vector](), self.posterior
        if self.own_posterior:
            rng = np.random.default_rng(run_seed(seed, [x[0] for x in posterior.values()]))
            rows = _posterior_rows(len(next(iter(posterior.values()))), len(points), blocks, rng)
            inputs |= {name: draws[rows] for name, draws in posterior.items()}
        for new in self._parameters:
            if self._keeps_value(new):
                found |= {name: inputs[name] for name in new.free_names}
                continue
            # Seeded by name, so that scenarios which all vary this input share its draws.
            rng = np.random.default_rng(run_seed(seed, new.names))
            unit = np.column_stack([_even(len(points), blocks, rng) for _ in new.free_names])
            if (was := self._was(new)) and not isinstance(was.distribution, Draws):
                unit = _quantiles(was, np.column_stack([inputs[n] for n in was.free_names]), unit)
            found |= zip(new.free_names, Prior((new,)).from_unit(unit).T, strict=True)
        return np.column_stack([found[name] for name in self.domain.names])

    @cached_property
    def _parameters(self) -> list[Parameter]:
        """The scenario's, with each category's values in the base case's order."""
        found = []
        for new in self.domain.prior.parameters:
            if isinstance(new.distribution, Categorical) and (was := self._was(new)):
                order = np.argsort([was.names.index(name) for name in new.names])
                chances = Categorical(new.distribution.probabilities[order])
                new = replace(new, names=tuple(new.names[k] for k in order), distribution=chances)
            found.append(new)
        return found

    def _was(self, new: Parameter) -> Parameter | None:
        """The base case's distribution of the same input, unless a posterior has replaced it."""
        if new.names[0] in self.base_posterior:
            return None
        old = self.base.prior.parameters
        if isinstance(new.distribution, Categorical):  # it may leave some values out
            return next((each for each in old if new.names[0] in each.names), None)
        same = (each for each in old if each.names == new.names)
        return next((each for each in same if each.free_names == new.free_names), None)

    def _keeps_value(self, new: Parameter) -> bool:
        was = self._was(new)
        return new.names[0] in self.posterior or (was is not None and _are_alike(was, new))

    def _constrained(self, paired: ParameterSample, seed: int) -> ParameterSample:
        """A maximal coupling, where the scenario moves what the constraints rule out.

        With A the draws that the base case allows and B those that the scenario does, each row
        looks at one draw from A ∪ B. If that is not in A, the row takes it. Otherwise the row
        keeps its pair if that is in B, or else takes a new draw from B. That is uniform on B.
        """
        rng, n = sampling_rng(seed + 1), len(paired.points)
        fresh = draw_sample(self.domain, self.posterior, n, rng)
        free = replace(self.base, constraints=())
        pool = rng.permutation(draw_sample(free, self.base_posterior, POOL * n, rng).points)
        moved = self.moved(pool, seed + 1)
        was_allowed = _allows(self.base, pool)
        if len(rows := np.flatnonzero(was_allowed | _allows(self.domain, moved))[:n]) < n:
            return fresh
        kept = np.where(_allows(self.domain, paired.points)[:, None], paired.points, fresh.points)
        return replace(paired, points=np.where(was_allowed[rows, None], kept, moved[rows]))


def _allows(domain: Domain, points: Matrix) -> Mask:
    return all_hold(domain.constraints, domain.inputs(points), len(points))


def _are_alike(old: Parameter, new: Parameter) -> bool:
    return bool(old.identity()["distribution"] == new.identity()["distribution"])


def _quantiles(parameter: Parameter, values: Matrix, uniform: Matrix) -> Matrix:
    """They are uniform even for a discrete parameter: F(x⁻) + u P(x), with u from `uniform`."""
    prior = Prior((parameter,))
    unit = prior.to_unit(values)  # for a discrete value, the middle of its range
    if parameter.is_discrete:
        unit = unit[:, :1] + (uniform - 0.5) * np.exp(prior.log_density(values))[:, None]
    return unit


def _even(n: int, blocks: int, rng: Generator) -> Vector:
    """Uniform draws, stratified within each block."""
    sizes = map(len, np.array_split(np.arange(n), max(blocks, 1)))
    return np.concatenate([(rng.permutation(size) + rng.random(size)) / size for size in sizes])


def _posterior_rows(draws: int, n: int, blocks: int, rng: Generator) -> Vector:
    """Each block has its own share of the draws, as in `draw_sample`."""
    blocks = blocks if 0 < blocks <= draws else 1
    sizes = map(len, np.array_split(np.arange(n), blocks))
    shares = np.array_split(rng.permutation(draws), blocks)
    picks = zip(shares, sizes, strict=True)
    return np.concatenate(
        [own[(_even(size, 0, rng) * len(own)).astype(int)] for own, size in picks]
    )
