"""One quantity under a scenario: f₁(x) = ρ f₀(x) + δ(x) (Kennedy and O'Hagan 2000).

f₀ is the base case's Gaussian process, with the mean m and the error e. So f₁ has the prior mean
ρ m and the covariance ρ² Cov(e) + Cov(δ), and is conditioned on the scenario's runs. A run at one
of the base case's points, where e is zero, shows δ alone. A run elsewhere lowers both errors.

A few runs cannot choose length scales. So Cov(δ) is a sum of fixed kernels, taken from what the
base case has shown of the response (see `_terms`), and only their weights are fitted.

With a stochastic model, a run that shares its seed with one of the base case's also shares some of
its luck. That run's residual r = y₀ − m is then a regressor, with the coefficient γ:

    y₁ = ρ m + γ r + (ρ − γ) e + δ + noise.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TypeAlias

import numpy as np
from scipy.linalg import cho_solve, solve_triangular
from scipy.optimize import minimize

from locum.emulators.gp.kernels import KERNELS, squared_distances
from locum.emulators.gp.quantity import ROUNDING_SHARE, QuantityEmulator
from locum.problem.arrays import Array, Indices, Mask, Matrix, Vector

# Variances are in multiples of that which a regression on m leaves in the runs.
DIFFUSE = 1e3  # the prior variance of a constant, of ρ and of γ: wide, yet K stays computable
# The normal prior of each weight's logarithm, and its bounds. Centres from −4
# to −2 and sds from 1.5 to 4 all gave errors within 3% of each other, on 13 trial scenarios.
# For the base response, δ should be nothing, and starts from a hundredth of the variance.
WEIGHT_CENTRE, WEIGHT_SD, WEIGHT_BOUNDS = {False: -2.0, True: -4.6}, 2.5, (-14.0, 6.0)
ADDED_LENGTH = 3.0  # in sds of an added input: a gentle bend over its samples
# Correlations: none; that of f₀ before its runs; a smooth one over the added inputs; and −1, for
# the part of f₀'s variance that its runs explain.
PLAIN, SHAPE, BENDS, EXPLAINED = "plain", "shape", "bends", "explained"

Term: TypeAlias = tuple[str, Array]


@dataclass(frozen=True)
class Sites:
    """What the base case says of one quantity at some points. Each field has a row a point."""

    mean: Vector
    scale: Vector  # of e, where the process's own variance is one
    nugget: Vector  # the noise variance of a run of the usual size, in natural units
    warped: Matrix
    whitened: Matrix  # see `Group.whiten`
    slopes: Matrix  # of m, for one sd of each input
    inputs: Matrix  # those of the base case, in sds from their centre
    added: Matrix  # likewise, the inputs that only the scenario varies
    luck: Vector  # r; zero without a pair
    paired: Mask
    precision: Vector  # a run's size over the usual size

    def __len__(self) -> int:
        return len(self.mean)

    def take(self, rows: Indices | slice) -> "Sites":
        return Sites(*(each[rows] for each in vars(self).values()))


def sites_of(
    base: QuantityEmulator, points: Matrix, inputs: Matrix, added: Matrix, sd: Vector
) -> Sites:
    """`points` are in the base case's own columns, and `sd` is that of each over its sample."""
    none = np.zeros(len(points))
    unpaired = none, np.zeros(len(points), bool), np.ones(len(points))
    if (group := base.group) is None:
        mean, flat = base.natural(base.latent(points)[0]), np.zeros(points.shape)
        return Sites(mean, none, none, flat, flat, flat, inputs, added, *unpaired)
    fit, warped = group.fit, group.fit.hyper.warp(points)
    cross = group.prior_covariance(warped, fit.warped)
    latent = cross @ fit.weights[:, 0] + fit.data.centre[0]
    slope = base.slope(latent)
    scale, slopes = base.sd * slope, group.gradient(points)[:, 0] * slope[:, None] * sd
    errors = scale, scale**2 * group.noise(points), warped, group.whiten(cross)
    return Sites(base.natural(latent), *errors, slopes, inputs, added, *unpaired)


@dataclass(frozen=True)
class CorrectionPrior:
    """All that is known of f₁ before the scenario's runs.

    A *term* (c, F) is the kernel c(x, x′) F(x) · F(x′), where c names a correlation.
    """

    base: QuantityEmulator
    typical: Sites  # some of the scenario's samples, over which each term has a variance of one
    # Only the inputs differ, so ρ is one, and δ is just what the fit to f₀ misses beyond its runs.
    is_base_response: bool = False

    def standard(self, sites: Sites) -> Vector:
        """m, in sds from its centre."""
        mean = self.typical.mean
        sd = mean.std() if self.base.group else 0.0
        return (sites.mean - mean.mean()) / (sd or np.inf)

    def terms(self, sites: Sites) -> list[Term]:
        pairs = zip(self._terms(sites), self._sds, strict=True)
        found = [(name, features / sd) for (name, features), sd in pairs if sd > 0]
        line = np.column_stack([np.ones(len(sites)), self.standard(sites)])
        return [*found, (PLAIN, line)] if self.is_base_response else found

    def kernel(
        self, a: Sites, of_a: Sequence[Term], b: Sites | None, of_b: Sequence[Term] = ()
    ) -> Array:
        """The sum of these terms. Here and below, with no `b` it is the variance at each of `a`."""
        total = np.zeros((len(a), len(b)) if b else len(a))
        for name in dict.fromkeys(name for name, _ in of_a):
            mine, theirs = (
                np.column_stack([features for each, features in terms if each == name])
                for terms in (of_a, of_b or of_a)
            )
            products = mine @ theirs.T if b else np.einsum("ij,ij->i", mine, mine)
            products *= self._correlation(name, a, b)
            total += products
        return total

    def _correlation(self, name: str, a: Sites, b: Sites | None) -> Array | float:
        if name == SHAPE and (group := self.base.group):
            if b:
                return group.prior_covariance(a.warped, b.warped)
            hyper = group.fit.hyper
            return 1 + hyper.level + hyper.trend * (1 + np.square(a.warped - 0.5).sum(axis=1))
        if name == BENDS and b:
            length = ADDED_LENGTH * np.sqrt(a.added.shape[1])
            squared = squared_distances(a.added / length, b.added / length)
            return KERNELS["Matérn 5/2"].correlation(squared)
        return -1.0 if name == EXPLAINED else 1.0

    def _terms(self, sites: Sites) -> list[Term]:
        """The ways in which a scenario tends to differ from the base case."""
        effects, shifts = sites.slopes * sites.inputs, sites.slopes - self.typical.slopes.mean(0)
        terms = [
            (PLAIN, effects),  # the effect of each input grows or shrinks
            (PLAIN, shifts),  # the change acts as if an input had moved
            (PLAIN, sites.inputs),  # an input matters that did not
            (SHAPE, sites.scale),  # any other function that is as smooth as f₀ in each input
        ]
        if sites.added.shape[1]:  # those inputs act on their own, and scale the others' effects
            scaled = (np.ones(len(sites)), self.standard(sites), effects)
            terms += [(PLAIN, sites.added), *((BENDS, each) for each in scaled)]
        return terms

    @cached_property
    def _sds(self) -> list[float]:
        sites = self.typical
        kernels = (self.kernel(sites, [each], sites, [each]) for each in self._terms(sites))
        sizes = ((np.diag(each).mean() - each.mean(), np.diag(each).mean()) for each in kernels)
        return [np.sqrt(size) if size > ROUNDING_SHARE * whole else 0.0 for size, whole in sizes]


@dataclass(frozen=True)
class Correction:
    """f₁, given the scenario's runs. With none, it is f₀."""

    prior: CorrectionPrior
    runs: Sites
    values: Vector
    noisy: bool
    line: Vector  # the constant, ρ and γ, by least squares
    variance: float  # that they leave; it is the unit of `weights`
    weights: Vector  # of each kernel, and last of the noise
    base_widening: float = 1.0  # the factor on e

    def covariance(self, a: Sites, on_a: Matrix, b: Sites, on_b: Matrix) -> Matrix:
        """Of the errors, without `noise`, given the loadings that `predict` gave for each."""
        return self._between(a, b) - on_a @ on_b.T

    def predict(self, sites: Sites) -> tuple[Vector, Vector, Matrix]:
        """The mean, the variance of its error, and the loadings L⁻¹k on the runs."""
        loadings = self._loadings(sites)
        variance = np.maximum(self._between(sites, None) - np.square(loadings).sum(axis=1), 0)
        variance += 0 if self.noisy else self.noise(sites)
        return self._trend(sites) + loadings @ self._innovations, variance, loadings

    def noise(self, sites: Sites) -> Vector:
        """The variance of a run. Without Monte Carlo noise, it is what no kernel explains."""
        shared = self.line[2] if self.runs.paired.any() else self.line[1]
        usual = self.variance * self.weights[-1] + shared**2 * sites.nugget * ~sites.paired
        return usual / sites.precision

    def base_variance(self, sites: Sites) -> Vector:
        """That which e adds, before any run of the scenario."""
        return np.maximum(self.prior.kernel(sites, self._of_base(sites), None), 0)

    def _trend(self, sites: Sites) -> Vector:
        return self.line[0] + self.line[1] * sites.mean + self.line[2] * sites.luck

    def _of_base(self, sites: Sites) -> list[Term]:
        size = sites.scale * self.base_widening * (self.line[1] - self.line[2] * sites.paired)
        return [(SHAPE, size), (EXPLAINED, size[:, None] * sites.whitened)]

    def _terms(self, sites: Sites) -> list[Term]:
        if not self.variance:
            return self._of_base(sites)
        luck = sites.luck / (np.abs(self.runs.luck).max() or 1.0)
        line = np.column_stack([np.ones(len(sites)), self.prior.standard(sites), luck])
        diffuse = 0.0 if self.prior.is_base_response else DIFFUSE
        sds = np.sqrt(self.variance * np.array([diffuse, *self.weights[:-1]]))
        pairs = zip([(PLAIN, line), *self.prior.terms(sites)], sds, strict=False)
        return [*self._of_base(sites), *((name, sd * features) for (name, features), sd in pairs)]

    def _between(self, a: Sites, b: Sites | None) -> Array:
        return self.prior.kernel(a, self._terms(a), b, self._terms(b) if b else ())

    def _loadings(self, sites: Sites) -> Matrix:
        if not self.variance:
            return np.zeros((len(sites), 0))
        return solve_triangular(self._root, self._between(self.runs, sites), lower=True).T

    @cached_property
    def _root(self) -> Matrix:
        return _cholesky(self._between(self.runs, self.runs) + np.diag(self.noise(self.runs)))

    @cached_property
    def _innovations(self) -> Vector:
        if not self.variance:
            return np.zeros(0)
        return solve_triangular(self._root, self.values - self._trend(self.runs), lower=True)


def fit_correction(
    prior: CorrectionPrior, runs: Sites, values: Vector, magnitude: float, noisy: bool
) -> Correction:
    """The weights are at their posterior mode. `magnitude` sets the values' rounding error."""
    same = Correction(prior, runs, values, noisy, np.array([0.0, 1.0, 0.0]), 0.0, np.zeros(1))
    if not len(runs):
        return same
    line = same.line if prior.is_base_response else _line(prior, runs, values)
    rounding = ROUNDING_SHARE * magnitude
    if np.ptp(values) <= rounding:
        return replace(same, line=np.array([values.mean(), 0, 0]))
    left = values - replace(same, line=line)._trend(runs)
    variance = np.average(np.square(left), weights=runs.precision)
    found = replace(same, line=line, variance=max(variance, rounding**2))
    fixed = (found._between(runs, runs) + np.diag(found.noise(runs))) / found.variance
    terms = (prior.kernel(runs, [each], runs, [each]) for each in prior.terms(runs))
    kernels = np.array([*terms, np.diag(runs.precision.mean() / runs.precision)])
    centre = WEIGHT_CENTRE[prior.is_base_response]
    weights = _weights(fixed, kernels, left / np.sqrt(found.variance), centre)
    weights[-1] *= runs.precision.mean()  # from a run of their mean size to one of the usual size
    return replace(found, weights=weights)


def _line(prior: CorrectionPrior, runs: Sites, values: Vector) -> Vector:
    """Where the runs leave ρ or γ open, it is one or zero."""
    columns = np.column_stack([runs.mean * prior.standard(runs).any(), runs.luck])
    centre, sd = (
        np.average(columns, axis=0, weights=runs.precision),
        np.where(np.ptp(columns, axis=0), columns.std(axis=0), np.inf),
    )
    gaps, root = values - runs.mean, np.sqrt(runs.precision)
    gap = np.average(gaps, weights=runs.precision)
    slopes = np.linalg.lstsq((columns - centre) / sd * root[:, None], (gaps - gap) * root)[0] / sd
    return np.array([gap - slopes @ centre, 1 + slopes[0], slopes[1]])


def _weights(fixed: Matrix, kernels: Array, values: Vector, centre: float) -> Vector:
    """The gradient is ½ tr[(K⁻¹ − a aᵀ) dK], with a = K⁻¹y (Rasmussen and Williams 2006, 5.9)."""
    flat, sd = kernels.reshape(len(kernels), -1), WEIGHT_SD

    def loss(logs: Vector) -> tuple[float, Vector]:
        root = _cholesky(fixed + (np.exp(logs) @ flat).reshape(fixed.shape))
        inverse = cho_solve((root, True), np.eye(len(values)), check_finite=False)
        a, z = inverse @ values, (logs - centre) / sd
        gradient = np.exp(logs) * (flat @ (inverse - np.outer(a, a)).ravel()) / 2 + z / sd
        return (values @ a + z @ z) / 2 + np.log(np.diag(root)).sum(), gradient

    start, bounds = np.full(len(kernels), centre), [WEIGHT_BOUNDS] * len(kernels)
    return np.exp(minimize(loss, start, jac=True, bounds=bounds, tol=1e-3).x)


def _cholesky(covariance: Matrix) -> Matrix:
    """Where the base case's fit is nearly exact, rounding can leave its covariance indefinite."""
    identity, jitter = np.eye(len(covariance)), ROUNDING_SHARE * np.abs(covariance).max()
    try:
        return np.linalg.cholesky(covariance + jitter * identity)
    except np.linalg.LinAlgError:
        rounding = abs(np.linalg.eigvalsh(covariance)[0])
        return np.linalg.cholesky(covariance + (jitter + 2 * rounding) * identity)
