"""A Gaussian process over settings and parameters, whose mean over the parameters is exact.

With x a strategy's features and z the standardised parameters, a run's output is

    f(x, z) = level + g(z) + a(x) [h(x) + u(x, z)] + noise.

g and u have mean zero over the parameters, so the expectation is level + a(x) h(x). Each is a
quadratic in z, a few waves in each parameter, and a term that is independent between draws of z for
all that those miss. Runs at one draw share g, so it drops out of their differences however large it
is. h is a Matérn 5/2 process plus a term that is independent between strategies, for jumps. The
amplitude a(x) = exp(β·x) lets an output vary most where it is largest. Runs with one seed share
part of their noise. The level has a flat prior (Rasmussen and Williams 2006, section 2.7).

Several outputs share the covariance up to a factor, so predictions are linear in the outputs.
"""

from dataclasses import dataclass, fields, replace
from functools import cached_property

import numpy as np
from scipy.linalg import cholesky, lapack, solve_triangular
from scipy.optimize import minimize

from locum.emulators.gp.kernels import KERNELS, squared_distances
from locum.problem.arrays import Indices, Mask, Matrix, Vector

MATERN = KERNELS["Matérn 5/2"]
# Normal priors on the log of each term's variance over that of h, as (centre, sd). They are wide,
# so that the runs decide.
TERMS = {
    "g linear": (0.0, 6.0),
    "g quadratic": (-2.0, 6.0),
    "g by draw": (-2.0, 6.0),
    "h constant": (0.0, 2.0),
    "u quadratic": (-3.0, 3.0),
    "u quadratic, smooth": (-3.0, 3.0),
    "u by draw": (-6.0, 3.0),
    "u by draw, smooth": (-6.0, 3.0),
    "h by strategy": (-11.0, 4.0),
    "u by run": (-12.0, 4.0),
    "remote by strategy": (-8.0, 3.0),
    "remote by run": (-8.0, 3.0),
    "noise by seed": (-4.0, 5.0),
    "noise by seed, smooth": (-4.0, 4.0),
    "noise by run": (-5.0, 5.0),
}
# Likewise for a length scale, in ranges of its feature; each β; the weight of each parameter, times
# their number; the weight of squares and products; and u's length scales over h's.
LENGTH, SLOPE, WEIGHT, CURVATURE, STRETCH = (0.7, 1.3), (0, 1.0), (0, 1.5), (-3, 1.5), (0, 0.7)
PRIOR_REACH = 4.0  # prior sds within which the search stays, so that K can be factored
JITTER = 1e-11  # of K's diagonal; some hundred times the rounding of a Cholesky factor
WAVES = 8  # cosines of each parameter's rank, which follow a bend that a quadratic cannot
BLOCK = 64  # runs whose whole covariance is built for the sake of its diagonal
STEPS, MIN_GAIN = 60, 2e-4  # of L-BFGS: at most, and the relative gain at which it ends sooner


def keys_of(rows: Matrix) -> Vector:
    """A number for each row, which is equal for equal rows, whatever the array's layout."""
    keys = np.zeros(len(rows))
    for number, column in enumerate(rows.T):
        keys += np.sqrt(number + np.pi) * column
    return keys


def waves_of(ranks: Matrix) -> Matrix:
    """Their amplitudes fall as those of Brownian motion do. Ranks are from 0 to 1."""
    orders = np.arange(1, WAVES + 1)
    return (np.cos(np.pi * orders * ranks[..., None]) * 2 / orders).reshape(len(ranks), -1)


@dataclass(frozen=True)
class RunSites:
    """Where runs are made. A row for each."""

    x: Matrix  # the strategy's features, from 0 to 1
    remoteness: Vector  # of the strategy from the choice; the fit may be looser in proportion
    z: Matrix  # the parameters, with mean zero
    waves: Matrix  # WAVES further functions of each parameter in turn, with mean zero
    seeds: Vector
    noise: Vector  # the variance of Monte Carlo noise, up to a factor; zero if there is none

    def __len__(self) -> int:
        return len(self.x)

    def take(self, rows: Indices | Mask) -> "RunSites":
        return RunSites(*(getattr(self, each.name)[rows] for each in fields(self)))


@dataclass(frozen=True)
class Covariance:
    values: Vector  # in the order of `prior`
    features: int
    moments: Matrix  # E[z z']

    @staticmethod
    def usual(features: int, moments: Matrix) -> "Covariance":
        blank = Covariance(np.empty(0), features, moments)
        return replace(blank, values=blank.prior[0])

    @cached_property
    def prior(self) -> Matrix:
        """Rows: the centre and the sd of each of `values`."""
        inputs = [LENGTH] * self.features + [SLOPE] * self.features + [WEIGHT] * len(self.moments)
        return np.array([*TERMS.values(), CURVATURE, STRETCH, *inputs, CURVATURE], float).T

    @cached_property
    def variances(self) -> Vector:
        return np.exp(self.values[: len(TERMS)])

    @cached_property
    def shape(self) -> tuple[float, float, Vector, Vector, Vector]:
        """The curvature, the stretch, the length scales, β and the parameters' weights."""
        own, p = self.values[len(TERMS) :], self.features
        weights = np.exp(own[2 + 2 * p : -1]) / max(len(self.moments), 1)
        return np.exp(own[0]), np.exp(own[1]), np.exp(own[2 : 2 + p]), own[2 + p :][:p], weights

    def amplitude(self, x: Matrix) -> Vector:
        return np.exp((x - 0.5) @ self.shape[3])

    def distances(self, x: Matrix, other: Matrix) -> Matrix:
        return squared_distances(x / self.shape[2], other / self.shape[2])

    def of_means(self, x: Matrix, other: Matrix, remoteness: Vector) -> Matrix:
        """Between the expectations of two sets of strategies. `remoteness` is of the `other`."""
        v, own = self.variances, self.amplitude(other)
        found = MATERN.correlation(self.distances(x, other))
        found += v[3]
        found *= own
        found *= self.amplitude(x)[:, None]
        rows, columns = np.nonzero(keys_of(x)[:, None] == keys_of(other))
        found[rows, columns] += (v[8] * own**2 + v[10] * remoteness**2)[columns]
        return found

    def variance_of_means(self, x: Matrix, remoteness: Vector | float) -> Vector:
        v = self.variances
        return self.amplitude(x) ** 2 * (1 + v[3] + v[8]) + v[10] * remoteness**2

    def quadratic(self, a: RunSites, b: RunSites) -> tuple[Matrix, Matrix, Matrix]:
        """l = z'Bz*; l² less its mean over either argument; and the waves. B holds the weights."""
        weights, z, other = self.shape[4], a.z, b.z
        middle = weights[:, None] * self.moments * weights
        own, theirs = ((each @ middle * each).sum(axis=1) for each in (z, other))
        linear = z * weights @ other.T
        square = linear**2 - own[:, None] - theirs + (middle * self.moments).sum()
        return linear, square, a.waves * np.repeat(self.waviness, WAVES) @ b.waves.T

    @cached_property
    def waviness(self) -> Vector:
        return np.exp(self.values[-1]) * self.shape[4] ** 2

    def of_runs(self, a: RunSites, b: RunSites) -> Matrix:
        """Between distinct runs. `of_one_run` adds what a run shares with no other."""
        v, (curvature, stretch, *_) = self.variances, self.shape
        draw, seed = _same_draw(a, b), _same_seed(a, b)
        linear, square, waves = self.quadratic(a, b)
        quadratic = linear + curvature * square + waves
        smooth = MATERN.correlation(self.distances(a.x, b.x) / stretch**2)
        u = (v[5] * quadratic + v[7] * draw + v[13] * seed) * smooth
        u += v[4] * quadratic + v[6] * draw
        g = v[0] * _plain(a, b) + v[1] * quadratic + v[2] * draw + v[12] * seed
        scale = np.outer(self.amplitude(a.x), self.amplitude(b.x))
        return self.of_means(a.x, b.x, b.remoteness) + g + scale * u

    def variance_of_runs(self, sites: RunSites) -> Vector:
        blocks = np.array_split(np.arange(len(sites)), len(sites) // BLOCK + 1)
        shared = [self.of_runs(*[sites.take(rows)] * 2).diagonal() for rows in blocks]
        return np.concatenate(shared) + self.of_one_run(sites)

    def of_one_run(self, sites: RunSites) -> Vector:
        v = self.variances
        own = v[9] * self.amplitude(sites.x) ** 2 + v[11] * sites.remoteness**2
        return own + v[14] * sites.noise


def _plain(a: RunSites, b: RunSites) -> Matrix:
    return a.z @ b.z.T / max(a.z.shape[1], 1)


def _same_draw(a: RunSites, b: RunSites) -> Matrix:
    """With no uncertain parameter there are no draws to differ."""
    return (keys_of(a.z)[:, None] == keys_of(b.z)) * float(a.z.shape[1] > 0)


def _same_seed(a: RunSites, b: RunSites) -> Matrix:
    return ((a.seeds[:, None] == b.seeds) & (a.noise[:, None] == b.noise)) * b.noise


def _factor(matrix: Matrix) -> Matrix:
    diagonal, jitter = matrix.diagonal().copy(), JITTER
    while True:
        np.fill_diagonal(matrix, diagonal * (1 + jitter))
        try:
            return cholesky(matrix, lower=True, check_finite=False)
        except np.linalg.LinAlgError:
            if (jitter := 100 * jitter) > 1:
                raise


class RestrictedLikelihood:
    """Minus the log of the restricted likelihood times the prior, with its gradient.

    Each output's own factor is profiled out, and the outputs count as one between them.
    """

    def __init__(self, start: Covariance, sites: RunSites, outputs: Matrix) -> None:
        self.start, self.sites = start, sites
        varies = np.ptp(outputs, axis=0) > 0
        self.outputs = (outputs - outputs.mean(axis=0))[:, varies] / outputs.std(axis=0)[varies]
        self.draw, self.seed = _same_draw(sites, sites), _same_seed(sites, sites)
        self.strategy = 1.0 * (keys_of(sites.x)[:, None] == keys_of(sites.x))
        self.remote, self.plain = self.strategy * sites.remoteness**2, _plain(sites, sites)

    def __call__(self, values: Vector) -> tuple[float, Vector]:
        own, sites, n = replace(self.start, values=values), self.sites, len(self.sites)
        v, (curvature, stretch, lengths, _, weights) = own.variances, own.shape
        draw, seed, amplitude = self.draw, self.seed, own.amplitude(sites.x)
        distances, scale = own.distances(sites.x, sites.x), np.outer(amplitude, amplitude)
        main = MATERN.correlation(distances.copy())
        smooth = MATERN.correlation(distances / stretch**2)
        linear, square, waves = own.quadratic(sites, sites)
        quadratic = linear + curvature * square + waves
        varying = v[5] * quadratic + v[7] * draw + v[13] * seed
        scaled = main + v[3] + varying * smooth + v[4] * quadratic + v[6] * draw
        scaled += v[8] * self.strategy
        matrix = scale * scaled + v[0] * self.plain + v[1] * quadratic + v[2] * draw
        matrix += v[10] * self.remote + v[12] * seed
        matrix[np.diag_indices(n)] += own.of_one_run(sites)

        factor = _factor(matrix)
        white = solve_triangular(factor, np.c_[np.ones(n), self.outputs], lower=True)
        ones, total = white[:, 0], white[:, 0] @ white[:, 0]
        white[:, 1:] -= np.outer(ones, ones @ white[:, 1:] / total)
        squares = (white[:, 1:] ** 2).sum(axis=0)
        value = np.log(factor.diagonal()).sum() + np.log(total) / 2
        value += (n - 1) / 2 * np.log(squares).mean()

        # The derivative along any dK is the sum of w * dK (Rasmussen and Williams 2006, eq. 5.9).
        solved = solve_triangular(factor, white, lower=True, trans="T")
        w = lapack.dpotri(factor, lower=True)[0]
        w += np.tril(w, -1).T
        w -= solved * np.append(1 / total, (n - 1) / squares / len(squares)) @ solved.T
        w /= 2
        ws, diagonal, dot = w * scale, w.diagonal(), np.vdot
        wk = ws * smooth
        by_term = [
            *(dot(w, each) for each in (self.plain, quadratic, draw)),
            ws.sum(),
            *(dot(each, term) for term in (quadratic, draw) for each in (ws, wk)),
            dot(ws, self.strategy),
            ws.trace(),
            dot(w, self.remote),
            diagonal @ sites.remoteness**2,
            dot(w, seed),
            dot(wk, seed),
            diagonal @ sites.noise,
        ]
        wq = v[1] * w + v[4] * ws + v[5] * wk
        steep = ws * varying * MATERN.steepness(distances / stretch**2) / stretch**2
        by_stretch = dot(steep, distances)
        steep += ws * MATERN.steepness(distances)
        x, z = sites.x / lengths, sites.z
        by_length = 2 * (steep.sum(axis=1) @ x**2 - (steep @ x * x).sum(axis=0))
        by_slope = 2 * ((ws * scaled).sum(axis=1) + v[9] * ws.diagonal()) @ (sites.x - 0.5)
        by_weight = ((wq * (1 + 2 * curvature * linear)) @ z * z).sum(axis=0)
        by_weight -= 4 * curvature * wq.sum(axis=1) @ (z * (z * weights @ own.moments))
        by_weight += 2 * curvature * wq.sum() * (own.moments**2 @ weights)
        by_shape = [curvature * dot(wq, square), by_stretch]
        by_waves = (wq @ sites.waves * sites.waves).sum(axis=0).reshape(-1, WAVES).sum(axis=1)
        by_waves *= own.waviness
        by_weight = weights * by_weight + 2 * by_waves
        gradient = np.r_[v * by_term, by_shape, by_length, by_slope, by_weight, by_waves.sum()]
        centre, sd = own.prior
        away = (values - centre) / sd
        return float(value + away @ away / 2), gradient + away / sd


def learn(start: Covariance, sites: RunSites, outputs: Matrix) -> tuple[Covariance, float]:
    """The most probable covariance, and minus its log posterior."""
    likelihood, (centre, sd) = RestrictedLikelihood(start, sites, outputs), start.prior
    if not likelihood.outputs.size:
        return start, 0.0
    unit = np.sqrt(sd)  # of the search, in which the curvatures are more alike
    offset = likelihood(start.values)[0] + len(sites)  # so that MIN_GAIN is of a known amount

    def objective(scaled: Vector) -> tuple[float, Vector]:
        value, gradient = likelihood(scaled * unit)
        return value - offset, gradient * unit

    bounds = np.column_stack([centre - PRIOR_REACH * sd, centre + PRIOR_REACH * sd]) / unit[:, None]
    options = {"maxiter": STEPS, "ftol": MIN_GAIN, "maxcor": 30}
    found = minimize(
        objective, start.values / unit, jac=True, method="L-BFGS-B", bounds=bounds, options=options
    )
    return replace(start, values=found.x * unit), float(found.fun + offset)


@dataclass(frozen=True)
class Explained:
    """What the runs say of some quantities, a column for each.

    Their covariance is the prior's, less white'white, plus level level'.
    """

    white: Matrix
    level: Vector

    def covariance(self, prior: Matrix, other: "Explained") -> Matrix:
        return prior - self.white.T @ other.white + np.outer(self.level, other.level)

    def variance(self, prior: Vector) -> Vector:
        explained = np.einsum("ij,ij->j", self.white, self.white)
        return np.maximum(prior - explained + self.level**2, JITTER * prior)

    def take(self, columns: Indices | list[int]) -> "Explained":
        return Explained(self.white[:, columns], self.level[columns])

    def minus(self, one: "Explained") -> "Explained":
        """Of each quantity's difference from one other."""
        return Explained(self.white - one.white, self.level - one.level)


@dataclass(frozen=True)
class IntegratedProcess:
    """Conditioned on runs. Variances are in multiples of each output's `scales` squared."""

    covariance: Covariance
    sites: RunSites
    outputs: Matrix

    @cached_property
    def _factor(self) -> Matrix:
        matrix = self.covariance.of_runs(self.sites, self.sites)
        return _factor(matrix + np.diag(self.covariance.of_one_run(self.sites)))

    @cached_property
    def _ones(self) -> Vector:
        return self._whiten(np.ones(len(self.sites)))

    @cached_property
    def _levels(self) -> Vector:
        first = self.outputs[0]  # so that a constant is met exactly
        return first + self._ones @ self._whiten(self.outputs - first) / (self._ones @ self._ones)

    @cached_property
    def _residuals(self) -> Matrix:
        return self._whiten(self.outputs - self._levels)

    @cached_property
    def _weights(self) -> Matrix:
        return solve_triangular(self._factor, self._residuals, lower=True, trans="T")

    @cached_property
    def scales(self) -> Vector:
        return self.scales_of(np.eye(self.outputs.shape[1]))

    def scales_of(self, combinations: Matrix) -> Vector:
        """Likewise for sums of the outputs, with a column of weights for each."""
        return np.linalg.norm(self._residuals @ combinations, axis=0) / np.sqrt(len(self.sites) - 1)

    def _whiten(self, columns: Matrix) -> Matrix:
        return solve_triangular(self._factor, columns, lower=True, check_finite=False)

    def with_means(self, x: Matrix) -> Matrix:
        """(strategies, runs): the prior covariance of their expectations with the runs."""
        return self.covariance.of_means(x, self.sites.x, self.sites.remoteness)

    def with_runs(self, sites: RunSites) -> Matrix:
        return self.covariance.of_runs(sites, self.sites)

    def mean(self, cross: Matrix) -> Matrix:
        """(quantities, outputs), given `with_means` or `with_runs`."""
        return self._levels + cross @ self._weights

    def explained(self, cross: Matrix) -> Explained:
        white = self._whiten(cross.T)
        return Explained(white, (1 - self._ones @ white) / np.linalg.norm(self._ones))

    def errors_at(self, sites: RunSites, outputs: Matrix) -> Matrix:
        """The errors of new runs in sds, each given the runs before it."""
        cross, own = self.with_runs(sites), self.covariance
        known, prior = self.explained(cross), own.of_runs(sites, sites)
        prior += np.diag(own.of_one_run(sites) + JITTER * prior.diagonal())
        factor = _factor(known.covariance(prior, known))
        errors = solve_triangular(factor, outputs - self.mean(cross), lower=True)
        return errors / np.where(self.scales > 0, self.scales, np.inf)
