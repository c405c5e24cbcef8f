"""Incremental mixture importance sampling (Raftery and Bao 2010).

Each stage draws from new components, and every point is weighted by posterior ÷ mixture. Three
changes to the paper suit thin ridges and many parameters:

- While few points carry the weight, components aim at prior × likelihood^β with β < 1.
- Beside the component at the heaviest point, others are fitted to the weighted points (Cornuet
  and others 2012), cut into pieces that follow a bend or part two modes. All have t tails.
- A positive parameter is taken in logs when that brings the points nearer to a normal.

A component is never truncated. Its infeasible draws are not run, but they count towards its
share of the mixture as points of no weight, which keeps the density exact.
"""

from dataclasses import dataclass, replace

import numpy as np
from numpy.random import Generator
from scipy.linalg import solve_triangular
from scipy.special import gammaln, softmax

from locum.inference.smc import effective_size, systematic
from locum.problem.arrays import Indices, Mask, Matrix, Vector
from locum.problem.prior import Prior

# The weights are exact for any proposal, so these affect only the number of runs. They trade a
# close fit to the points so far against cover of what those points have missed.
DEGREES_OF_FREEDOM = 8
OVERALL_SHARE, HEAVIEST_SHARE = 0.1, 0.15  # of a stage; the pieces have the rest
MAX_PIECES = 12
CUTS = (0.1, 0.3, 0.5, 0.7, 0.9)  # quantiles of each parameter at which a piece may be cut
MIN_GAIN = -0.05  # in log density a point; cutting a normal gives −0.19, and a uniform 0
TRUNCATED_WEIGHTS = 5  # so many of the largest are levelled before shapes are fitted

POWERS = np.append(0.8 ** np.arange(125), 0)  # values of β, tried in turn, down to 10⁻¹² and 0
MIN_RELATIVE_WEIGHT = 1e-6  # lighter points cannot affect a shape, and are left out to save time
JITTER = 1e-9  # of each variance, so that the factorisation succeeds
MASS_DRAWS = 50_000  # from each of two densities; they cost no runs


@dataclass(frozen=True)
class Component:
    """A multivariate t of the parameters, with those marked in `logged` taken in logs."""

    logged: Mask
    centre: Vector
    root: Matrix  # lower Cholesky factor of the scale matrix

    def draw(self, n: int, rng: Generator) -> Matrix:
        stretch = np.sqrt(DEGREES_OF_FREEDOM / rng.chisquare(DEGREES_OF_FREEDOM, (n, 1)))
        theta = self.centre + stretch * rng.standard_normal((n, len(self.centre))) @ self.root.T
        with np.errstate(over="ignore"):
            theta[:, self.logged] = np.exp(theta[:, self.logged])
        return theta

    def whiten(self, theta: Matrix) -> Matrix:
        offsets = _coordinates(theta, self.logged) - self.centre
        return solve_triangular(self.root, offsets.T, lower=True, check_finite=False).T

    def distances(self, theta: Matrix) -> Vector:
        """Squared Mahalanobis distances from the centre."""
        return (self.whiten(theta) ** 2).sum(axis=1)

    def log_density(self, theta: Matrix) -> Vector:
        """In natural units."""
        nu, dim = DEGREES_OF_FREEDOM, len(self.centre)
        constant = gammaln((nu + dim) / 2) - gammaln(nu / 2) - dim / 2 * np.log(nu * np.pi)
        volume = np.log(np.diag(self.root)).sum() + _log(theta[:, self.logged]).sum(axis=1)
        return constant - volume - (nu + dim) / 2 * np.log1p(self.distances(theta) / nu)


def fewest_to_fit(dim: int) -> int:
    """The effective number of points that the shape of a stage is estimated from."""
    return 50 + 10 * dim


def temper(log_ratio: Vector, log_likelihood: Vector, size: float) -> tuple[float, Vector]:
    """The largest β whose weights, ratio × likelihood^β, have this effective size; and those."""
    possible = np.isfinite(log_likelihood)
    weights = np.zeros(len(possible))
    for power in POWERS:
        weights[possible] = softmax(log_ratio[possible] + power * log_likelihood[possible])
        if effective_size(weights) >= size:
            break
    return float(power), weights


def next_components(
    theta: Matrix, weights: Vector, positive: Mask
) -> list[tuple[float, Component]]:
    """The components of the next stage, each after its share of the draws."""
    truncated = np.minimum(weights, np.sort(weights)[-min(len(weights), TRUNCATED_WEIGHTS)])
    kept = truncated > MIN_RELATIVE_WEIGHT * truncated.max()
    theta, heaviest = theta[kept], weights[kept].argmax()
    truncated = truncated[kept] / truncated[kept].sum()
    overall = fit_component(theta, truncated, positive)
    z = _coordinates(theta, overall.logged)
    pieces = _pieces(z, truncated)
    # Light pieces get more than their due, so that the ends of a ridge are followed outwards.
    shares = np.sqrt([truncated[rows].sum() for rows in pieces])
    shares *= (1 - OVERALL_SHARE - HEAVIEST_SHARE) / shares.sum()
    components = []
    for share, rows in zip(shares, pieces, strict=True):
        piece = Component(overall.logged, *_moments(z[rows], truncated[rows]))
        components.append((float(share), piece))
        if heaviest in rows:
            components.append((HEAVIEST_SHARE, replace(piece, centre=z[heaviest])))
    return [*components, (OVERALL_SHARE, overall)]


def fit_component(theta: Matrix, weights: Vector, positive: Mask) -> Component:
    """Match the weighted moments, in the coordinates where a normal fits best (Box and Cox)."""

    def fit(logged: Mask) -> tuple[float, Component]:
        centre, root = _moments(_coordinates(theta, logged), weights)
        return np.log(np.diag(root)).sum() + centre[logged].sum(), Component(logged, centre, root)

    def descend(logged: Mask) -> tuple[float, Component]:
        best = fit(logged)
        for column in np.flatnonzero(positive):
            flipped = best[1].logged ^ (np.arange(len(logged)) == column)
            best = min(best, fit(flipped), key=lambda option: option[0])
        return best

    # A product is straightened only by two logs at once, and a sum by none, so try both ends.
    return min(descend(positive), descend(np.zeros_like(positive)), key=lambda end: end[0])[1]


def log_feasible_mass(prior: Prior, rng: Generator) -> float:
    """The log of the prior's mass within its constraints, which its density leaves out.

    Half of the draws come from a component fitted to the feasible part, which may be tiny.
    """
    if not prior.constraints:
        return 0.0
    inside = prior.sample(1000, rng)
    fitted = fit_component(inside, np.full(len(inside), 1 / len(inside)), prior.low >= 0)
    free = prior.from_unit(rng.random((MASS_DRAWS, len(prior.names))))
    theta = np.vstack([free, fitted.draw(MASS_DRAWS, rng)])
    theta = theta[np.isfinite(prior.log_density(theta))]
    density = prior.log_density(theta)
    ratios = np.exp(density - np.logaddexp(density, fitted.log_density(theta)))
    return float(np.log(ratios.sum() / MASS_DRAWS))


def drift(theta: Matrix, before: Vector, after: Vector) -> float:
    """The largest change of a mean or an sd between two weightings, in the later sds."""
    means = [weights @ theta for weights in (before, after)]
    sds = [np.sqrt(w @ (theta - m) ** 2) for w, m in zip((before, after), means, strict=True)]
    if not sds[1].all():
        return np.inf
    return float((np.abs([means[0] - means[1], sds[0] - sds[1]]) / sds[1]).max())


def sampling_error(theta: Matrix, weights: Vector) -> float:
    """The largest Monte Carlo error of a mean or an sd, in sds (the delta method).

    Unlike the effective size, it shows when a tail rests on a few heavy points.
    """
    parts = weights[:, None] * (theta - weights @ theta) ** 2  # each point's part of the variance
    if not (variance := parts.sum(axis=0)).all():
        return np.inf
    parts /= variance
    of_mean, of_sd = weights @ parts, ((parts - weights[:, None]) ** 2).sum(axis=0) / 4
    return float(np.sqrt(max(of_mean.max(), of_sd.max())))


def resample(weights: Vector, n: int, rng: Generator) -> Indices:
    """Systematic resampling, in random order."""
    return rng.permutation(systematic(weights, n, rng))


def _pieces(z: Matrix, weights: Vector) -> list[Indices]:
    """Cut the points in two, again and again, for as long as separate normals fit better."""
    whole = np.arange(len(z))
    pieces = [(whole, *_best_cut(z, weights))]
    while len(pieces) < MAX_PIECES:
        index = int(np.argmax([gain for _, gain, _ in pieces]))
        rows, gain, below = pieces[index]
        if gain <= MIN_GAIN:
            break
        parts = (rows[below], rows[~below])
        pieces[index : index + 1] = [(part, *_best_cut(z[part], weights[part])) for part in parts]
    return [rows for rows, _, _ in pieces]


def _best_cut(z: Matrix, weights: Vector) -> tuple[float, Mask]:
    """The gain in mean log density, less Akaike's penalty, and the points on the lower side."""
    dim, total = z.shape[1], weights.sum()

    def cost(rows: Mask) -> float:
        if not rows.any() or (size := effective_size(weights[rows])) < 5 + 2 * dim:
            return np.inf
        share, root = weights[rows].sum() / total, _moments(z[rows], weights[rows])[1]
        return share * (np.log(np.diag(root)).sum() - np.log(share) + dim * (dim + 3) / 2 / size)

    levels = np.quantile(z, CUTS, axis=0, weights=weights, method="inverted_cdf")
    options = [z[:, column] <= level for row in levels for column, level in enumerate(row)]
    costs = [cost(below) + cost(~below) for below in options]
    best = int(np.argmin(costs))
    gain = cost(np.ones(len(z), bool)) - costs[best] if np.isfinite(costs[best]) else -np.inf
    return gain, options[best]


def _moments(z: Matrix, weights: Vector) -> tuple[Vector, Matrix]:
    """The weighted mean, and the Cholesky factor of the covariance."""
    weights = weights / weights.sum()
    offsets = z - (centre := weights @ z)
    covariance = (offsets.T * weights) @ offsets
    floor = np.maximum(JITTER * np.diag(covariance), np.finfo(float).tiny)
    return centre, np.linalg.cholesky(covariance + np.diag(floor))


def _coordinates(theta: Matrix, logged: Mask) -> Matrix:
    z = theta.copy()
    z[:, logged] = _log(theta[:, logged])
    return z


def _log(values: Matrix) -> Matrix:
    return np.log(np.maximum(values, np.finfo(float).tiny))
