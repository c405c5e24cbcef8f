"""The runs of a stochastic model, as a Gaussian process is fitted to them. See `link.py`."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from locum.emulators.gp.data import Training, reduce_replicates, replicate_groups
from locum.emulators.gp.model import GaussianProcess, Group
from locum.emulators.link import Smoothed, working_responses
from locum.emulators.rounding import Intervals
from locum.emulators.sampling import Sampling
from locum.emulators.transforms import OutputTransform
from locum.problem.arrays import Indices, Matrix, Vector


@dataclass(frozen=True)
class Responses:
    points: Matrix
    outputs: Matrix
    remoteness: Vector
    sampling: Sampling
    transform: OutputTransform  # a link
    working: Matrix
    intervals: Intervals | None = None
    mixing: Matrix | None = None  # the working responses are the process's outputs times this

    def training(self, rows: Indices | None = None) -> Training:
        rows = np.arange(len(self.points)) if rows is None else rows
        latent, sampling = self._unmixed(self.working[rows]), self.sampling.take(rows)
        return reduce_replicates(self.points[rows], latent, self.remoteness[rows], sampling)

    def with_intervals(self, groups: Sequence[Group]) -> "Responses":
        """Look for rounded outputs. The `groups`, here and below, are fitted to these runs."""
        found = self._smooth(groups, self.working)
        predicted = self.transform.inverse(found.left_out)
        independent = self.sampling.are_independent
        intervals = Intervals.found(self.outputs, predicted, self._precision, independent)
        if intervals is None:
            return self
        middles = self.transform(intervals.middles(self.outputs))
        return replace(self, intervals=intervals, working=middles)

    def settled(self, groups: Sequence[Group]) -> "Responses":
        working = working_responses(
            lambda working: self._smooth(groups, working),
            self.outputs,
            self.transform,
            self._precision,
            self.intervals,
            self.working,
        )
        return replace(self, working=working)

    def conditioned(self, gp: GaussianProcess) -> GaussianProcess:
        """The process, with its own hyperparameters, on the responses that settle under them."""
        data = self.settled(gp.parts).training()
        parts = [replace(p, fit=p.fit.with_data(data.outputs(p.outputs))) for p in gp.parts]
        natural, rounding = self._pooled(self.outputs), np.zeros(self.outputs.shape[1])
        if self.intervals is not None:
            rounding[self.intervals.columns] = self.intervals.step
        return replace(gp, data=data, parts=tuple(parts), natural=natural, rounding=rounding)

    @cached_property
    def _precision(self) -> Vector:
        return self.sampling.precision(len(self.points))

    @cached_property
    def _site(self) -> Indices:
        return replicate_groups(self.points, self.sampling)[1]

    @cached_property
    def _unmixing(self) -> Matrix | None:
        return None if self.mixing is None else np.linalg.inv(self.mixing)

    def _unmixed(self, working: Matrix) -> Matrix:
        return working if self._unmixing is None else working @ self._unmixing

    def _pooled(self, values: Matrix) -> Matrix:
        """The mean of each point's replicates."""
        if (sites := self._site.max() + 1) == len(values):
            return values
        sums = np.zeros((sites, values.shape[1]))
        np.add.at(sums, self._site, self._precision[:, None] * values)
        return sums / np.bincount(self._site, self._precision)[:, None]

    def _smooth(self, groups: Sequence[Group], working: Matrix) -> Smoothed:
        means = self._pooled(self._unmixed(working))
        fitted, left_out, leverage = means.copy(), means.copy(), np.zeros(means.shape)
        for group in groups:
            fit, own = group.fit, means[:, group.outputs]
            weights, variance = fit.solve(own - fit.data.average(own)), fit.left_out_variance
            fitted[:, group.outputs] -= fit.noise_times(weights)
            left_out[:, group.outputs] -= weights * variance[:, None]
            leverage[:, group.outputs] = (1 - fit.nugget / fit.data.precision / variance)[:, None]
        if self.mixing is not None and self._unmixing is not None:
            fitted, left_out = fitted @ self.mixing, left_out @ self.mixing
            leverage = leverage @ (self._unmixing.T * self.mixing)
        share = self._precision / np.bincount(self._site, self._precision)[self._site]
        site = self._site
        return Smoothed(fitted[site], left_out[site], leverage[site] * share[:, None])
