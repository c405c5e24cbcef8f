"""Sample the cut posterior p(φ) p(θ | φ, y) (Plummer 2015).

    φ   the propagated parameters, which keep their own distribution
    θ   the calibrated ones, and the error model's unknowns

Each value of φ has a *group* of particles, which is tempered from the prior to p(θ | φ, y) as in
`smc.py`. Weights are normalised within a group and no move changes φ, so the targets cannot favour
one φ over another. All groups rise through the same β, and are evaluated together.

A group is small, so it is mostly the Metropolis moves that make it converge. Each half of a group
moves by proposals that are built from the other halves, and that suit different posteriors:

    jump, step   a normal mixture over (φ, θ), given φ: several modes, or a bent one
    shift        a normal about the mean of the group's other half: θ follows φ closely, on a curve
    walk         along that half's own spread: a thin ridge whose direction turns with φ

Arrays of groups have the shape (groups, members, ...).
"""

import warnings
from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
from numpy.random import Generator
from scipy.optimize import brentq
from scipy.special import softmax

from locum.inference import smc
from locum.inference.bijectors import Bijector, best_bijector
from locum.inference.density import PosteriorDensity
from locum.inference.mixture import WIDE_SCALE, Mixture, fit_mixture
from locum.problem.arrays import Array, Mask, Matrix
from locum.problem.errors import InputError, listed
from locum.problem.prior import Prior

# These are judgements that trade time against convergence, which `compare_passes` checks.
MEMBERS = 8  # of a group; each half of it must have a mean and a spread
ESS_SHARE = 0.6  # of a group that each rise in β leaves, on average
MOVES, FINAL_MOVES = (4, 30), (12, 100)  # the least and the most in a stage
MIN_MOVE_SHARE = 0.1  # of the moves, for a kind that has covered little distance so far
MAX_FITTED = 1000  # particles to which a mixture or a bijector is fitted
TRIES = 100  # for a particle to meet the constraints; a group then finds 1% of the prior
MIN_FEASIBLE_SHARE = 0.5  # of φ; with less, its distribution can hardly be said to be kept

# (one half, mapped; a step size) -> its proposed θ, and log q(old | new) − log q(new | old)
Proposal: TypeAlias = Callable[[Array, Array, float], tuple[Array, Matrix | float]]


def prior_groups(prior: Prior, count: int, members: int, rng: Generator) -> Array:
    """Draws of p(φ) p(θ | φ). Values of φ at which no θ meets the constraints are left out."""
    from scipy.stats import qmc

    own = tuple(each for each in prior.parameters if each.names[0] in prior.propagated)
    known = {*prior.held, *(name for each in own for name in each.names)}
    alone = Prior(own, tuple(each for each in prior.constraints if each.names <= known), prior.held)
    if alone.constraints:
        phi = alone.sample(count, rng)
    else:
        with warnings.catch_warnings(action="ignore"):  # that the length is no power of two
            phi = alone.from_unit(qmc.Sobol(len(alone.names), rng=rng).random(count))
    pool = prior.sample(count * members, rng)
    points, waiting = pool.copy(), np.ones(len(pool), bool)
    points[:, prior.is_propagated] = phi.repeat(members, axis=0)
    for _ in range(TRIES):
        waiting[waiting] = ~np.isfinite(prior.log_density(points[waiting]))
        if not waiting.any():
            break
        fresh = rng.permutation(pool)[waiting]
        points[waiting] = np.where(prior.is_propagated, points[waiting], fresh)
    found = ~waiting.reshape(count, members)
    if (feasible := found.any(axis=1)).mean() < MIN_FEASIBLE_SHARE:
        raise InputError(
            f"{own[0].place}: for {1 - feasible.mean():.0%} of the values of "
            f"{listed(prior.propagated)}, the constraints leave the calibrated parameters next to "
            "no room, so it cannot keep its distribution. Loosen them, or calibrate it."
        )
    groups = points.reshape(count, members, -1)[feasible]
    return _resampled(found[feasible] * 1.0, rng, groups)[0]


def start_groups(posterior: PosteriorDensity, count: int, members: int, rng: Generator) -> Array:
    groups = prior_groups(posterior.prior, count, members, rng)
    unknowns = rng.random((*groups.shape[:2], len(posterior.bounds[0]) - groups.shape[2]))
    return np.concatenate([groups, unknowns], axis=2)


def temper_groups(posterior: PosteriorDensity, start: Array, rng: Generator) -> smc.Tempered:
    """One pass from the prior. The members of a group stand side by side in the result."""
    groups, mover, beta = Groups.at(posterior, start), Mover(posterior, rng), 0.0
    stages = [(beta, _flat(start))]
    while beta < 1 and len(stages) <= smc.MAX_STAGES:
        beta, weights = _next_stage(posterior, groups, beta)
        groups = Groups(*_resampled(weights, rng, groups.states, groups.log_prior, groups.terms))
        groups = mover.move(groups, beta)
        stages.append((beta, _flat(groups.states)))
    particles = smc.Particles(_flat(groups.states), groups.log_prior.ravel(), _flat(groups.terms))
    return smc.Tempered(particles, stages, beta == 1)


def regroup(
    posterior: PosteriorDensity, states: Matrix, count: int, members: int, rng: Generator
) -> Array:
    """Groups of this size, at the φ of `count` of these draws of the cut posterior."""
    label = group_labels(posterior.prior, states := rng.permutation(states))
    rows = [np.flatnonzero(label == each) for each in label[:count]]
    start = states[np.array([np.sort(np.resize(each, members)) for each in rows])]
    return Mover(posterior, rng).move(Groups.at(posterior, start), 1.0).states


def group_labels(prior: Prior, states: Matrix) -> Array:
    """Numbers from zero, which are equal for draws that share their φ."""
    phi = states[:, np.flatnonzero(prior.is_propagated)]
    return np.unique(phi, axis=0, return_inverse=True)[1].ravel()


def compare_passes(prior: Prior, first: Array, second: Array) -> tuple[float, float]:
    """From two independent passes over the same values of φ: their disagreement, and R̂.

    The first is the error of their pooled means and log sds, in sds given φ. R̂ is the sd given φ
    across both passes over that within one, which is large if groups stay where they began.
    """
    both = prior.discrete.blurred(np.vstack([_flat(first), _flat(second)]))
    both = both.reshape(2, *first.shape)[..., ~_is_held(prior, first)]
    within = np.maximum(both.var(axis=2, ddof=1).mean(axis=1), 1e-300)
    gaps = (both[0].mean(axis=1) - both[1].mean(axis=1)) / np.sqrt(within.mean(axis=0))
    of_means = np.sqrt(gaps.mean(axis=0) ** 2 + gaps.var(axis=0) / len(gaps)) / 2
    of_sds = np.abs(np.log(within[0] / within[1])) / 4
    r_hat = np.sqrt(1 - 1 / first.shape[1] + (gaps**2).mean(axis=0) / 2)
    return float(max(of_means.max(), of_sds.max())), float(r_hat.max())


@dataclass(frozen=True)
class Groups:
    states: Array
    log_prior: Matrix
    terms: Array  # see `PosteriorDensity.density_terms`

    @staticmethod
    def at(posterior: PosteriorDensity, states: Array) -> "Groups":
        discrete = posterior.prior.discrete
        log_prior, terms = posterior.density_terms(discrete.snap(_flat(states)))
        log_prior = discrete.within_cells(_flat(states), log_prior)
        shape = states.shape[:2]
        return Groups(states, log_prior.reshape(shape), terms.reshape(*shape, -1))

    def log_likelihood(self, posterior: PosteriorDensity, beta: float) -> Matrix:
        tempered = posterior.tempered_log_likelihood(_flat(self.terms), beta)
        return tempered.reshape(self.log_prior.shape)


def _next_stage(posterior: PosteriorDensity, groups: Groups, beta: float) -> tuple[float, Matrix]:
    """The next β, and the weights there, which sum to one in each group."""
    now = groups.log_likelihood(posterior, beta)

    def weights(at: float) -> Matrix:
        return softmax(groups.log_likelihood(posterior, at) - now, axis=1)

    def surplus(log_rise: float) -> float:
        sizes = 1 / (weights(beta + np.exp(log_rise)) ** 2).sum(axis=1)
        return sizes.mean() - ESS_SHARE * now.shape[1]

    most = np.log(1 - beta)
    then = 1.0 if surplus(most) >= 0 else beta + np.exp(brentq(surplus, -720, most, xtol=0.01))
    return min(float(then), 1.0), weights(min(then, 1.0))


def _resampled(weights: Matrix, rng: Generator, *arrays: Array) -> list[Array]:
    """Systematic resampling within each group. Copies of a particle stay side by side."""
    count, members = weights.shape
    cumulative = np.cumsum(weights, axis=1)
    marks = (np.arange(members) + rng.random((count, 1))) / members * cumulative[:, -1:]
    picks = (cumulative[:, None, :-1] <= marks[:, :, None]).sum(axis=2)
    return [each[np.arange(count)[:, None], picks] for each in arrays]


class Mover:
    """Metropolis moves of θ within groups. It remembers how well each kind has done."""

    def __init__(self, posterior: PosteriorDensity, rng: Generator) -> None:
        self.posterior, self.rng = posterior, rng
        self.sizes = np.array([1.0, *[smc.FIRST_STEP_SIZE] * 3])  # a jump is a step of size one
        self.covered = np.ones(len(self.sizes))  # each kind's latest squared distance, in sds

    def move(self, groups: Groups, beta: float) -> Groups:
        walkers = Walkers(self.posterior, groups, beta, self.rng)
        mapped, origin = walkers.mapped, walkers.theta.copy()
        middle = groups.states.shape[1] // 2
        first, second = np.s_[:, :middle], np.s_[:, middle:]
        pairs = [(first, second), (second, first)]
        kinds = [_proposals(mapped[b], mapped[a], walkers.given, self.rng) for a, b in pairs]
        limit = smc.MAX_FINAL_AUTOCORRELATION if beta == 1 else smc.MAX_AUTOCORRELATION
        least, most = FINAL_MOVES if beta == 1 else MOVES
        for done in range(most):
            kind, before, rate = self._next_kind(done), walkers.theta.copy(), 0.0
            for (own, other), proposals in zip(pairs, kinds, strict=True):
                new, log_odds = proposals[kind](mapped[own], mapped[other], self.sizes[kind])
                rate += walkers.step(own, new, log_odds) / 2
            self._tune(kind, rate, _distance(before, walkers.theta))
            if done + 1 >= least and 1 - _distance(origin, walkers.theta) < limit:
                break
        return walkers.groups()

    def _next_kind(self, done: int) -> int:
        """Each kind once, and then by the distance that each has covered."""
        share = self.covered / (self.covered.sum() + 1e-300) + MIN_MOVE_SHARE
        return done if done < len(share) else self.rng.choice(len(share), p=share / share.sum())

    def _tune(self, kind: int, acceptance: float, distance: float) -> None:
        self.covered[kind] = distance
        if kind:
            tuned = self.sizes[kind] * np.exp(2 * (acceptance - smc.LOCAL_ACCEPTANCE))
            self.sizes[kind] = np.clip(tuned, 1e-4, 1.0)


class Walkers:
    """Groups during the moves at one β, which change its arrays in place.

    The first `given` columns are φ, so that a Cholesky factor conditions on them. Discrete values
    are relaxed, and `mapped` holds the states in the coordinates where they are closest to normal.
    """

    def __init__(
        self, posterior: PosteriorDensity, groups: Groups, beta: float, rng: Generator
    ) -> None:
        self.posterior, self.beta, self.rng = posterior, beta, rng
        held, discrete = _is_held(posterior.prior, groups.states), posterior.prior.discrete
        order, given = np.argsort(~held, kind="stable"), int(held.sum())
        self.given, self.back, shape = given, np.argsort(order), groups.states.shape
        self.states: Array = discrete.relaxed(_flat(groups.states), rng).reshape(shape)[..., order]
        self.log_prior, self.terms = groups.log_prior.copy(), groups.terms.copy()

        low, high = (bound[order] for bound in discrete.relaxed_bounds(*posterior.bounds))
        whole = best_bijector(rng.permutation(_flat(self.states))[:MAX_FITTED], low, high)
        self.mapped, jacobian = (x.reshape(shape) for x in whole.with_jacobian(_flat(self.states)))
        self.theta = self.mapped[..., given:]  # a view
        self.bijector = Bijector(
            low[given:], high[given:], whole.logged[given:], whole.stretched[given:]
        )
        self.target = self.log_prior + groups.log_likelihood(posterior, beta)
        self.target += jacobian[..., given:].sum(axis=2)

    def step(self, half: tuple[slice, slice], new: Array, log_odds: Matrix | float) -> float:
        """Accept or reject a `Proposal` for one half of each group. Gives the share accepted."""
        theta, jacobian = self.bijector.inverse(_flat(new))
        states = np.concatenate([self.states[half][..., : self.given], theta.reshape(new.shape)], 2)
        trial = Groups.at(self.posterior, states[..., self.back])
        target = trial.log_prior + trial.log_likelihood(self.posterior, self.beta)
        target += jacobian.reshape(target.shape)
        log_odds = log_odds + target - self.target[half]
        accepted = -self.rng.standard_exponential(target.shape) < log_odds
        for kept, value in zip(
            (self.states, self.theta, self.log_prior, self.terms, self.target),
            (states, new, trial.log_prior, trial.terms, target),
            strict=True,
        ):
            kept[half][accepted] = value[accepted]
        return float(accepted.mean())

    def groups(self) -> Groups:
        states = self.posterior.prior.discrete.snap(_flat(self.states[..., self.back]))
        return Groups(states.reshape(self.states.shape), self.log_prior, self.terms)


def _distance(before: Array, now: Array) -> float:
    """The least over θ of E (now − before)² / 2 var(θ | φ), which is one less their correlation."""
    variance = np.maximum(now.var(axis=1, ddof=1).mean(axis=0), 1e-300)
    return float((((now - before) ** 2).mean(axis=(0, 1)) / variance).min() / 2)


def _proposals(fitted: Array, unseen: Array, given: int, rng: Generator) -> list[Proposal]:
    """Jump, step, shift and walk, fitted to one half of the groups. φ is the `given` columns."""
    some = (rng.permutation(_flat(half))[:MAX_FITTED] for half in (fitted, unseen))
    mixture = fit_mixture(*some)
    of_phi = Mixture(mixture.weights, mixture.means[:, :given], mixture.roots[:, :given, :given])
    slopes = mixture.roots[:, given:, :given] @ np.linalg.inv(of_phi.roots)
    chances = of_phi.shares(_flat(unseen)[:, :given])[1]
    # The spread of a draw about the mean of n others is (n + 1) / (n − 1) times theirs about it.
    members, gaps = fitted.shape[1], _flat(_centred(fitted[..., given:]))
    spread = gaps.T @ gaps / len(gaps) * (members + 1) / (members - 1)
    floor = 1e-10 * np.diag(spread) + 1e-18 * _flat(fitted[..., given:]).var(axis=0) + 1e-290
    root = np.linalg.cholesky(spread + np.diag(floor))
    whiten = np.linalg.inv(root).T

    def step(own: Array, other: Array, size: float) -> tuple[Array, Matrix]:
        """Reversible with respect to q(θ | φ), whose ratios are those of the mixture q(φ, θ)."""
        points = _flat(own)
        log_density, shares = mixture.shares(points)
        cumulative = np.cumsum(chances if size == 1 else shares, axis=0)
        picked = (cumulative[:-1] < rng.random(len(points))).sum(axis=0)
        wide, k = np.divmod(picked, len(mixture.weights))
        offset = points[:, :given] - of_phi.means[k]
        centre = mixture.means[k, given:] + np.einsum("nij,nj->ni", slopes[k], offset)
        white = rng.standard_normal(centre.shape) * WIDE_SCALE ** wide[:, None]
        noise = np.einsum("nij,nj->ni", mixture.roots[k, given:, given:], white)
        new = centre + np.sqrt(1 - size**2) * (points[:, given:] - centre) + size * noise
        log_odds = log_density - mixture.shares(np.hstack([points[:, :given], new]))[0]
        return new.reshape(*own.shape[:2], -1), log_odds.reshape(own.shape[:2])

    def shift(own: Array, other: Array, size: float) -> tuple[Array, Matrix]:
        centre = other[..., given:].mean(axis=1, keepdims=True)
        old = (own[..., given:] - centre) @ whiten
        new = np.sqrt(1 - size**2) * old + size * rng.standard_normal(old.shape)
        return centre + new @ root.T, (new**2 - old**2).sum(axis=2) / 2

    def walk(own: Array, other: Array, size: float) -> tuple[Array, float]:
        weights = rng.standard_normal((len(own), members, members))
        return own[..., given:] + size * weights @ _centred(other[..., given:]), 0.0

    return [step, step, shift, walk]


def _is_held(prior: Prior, states: Array) -> Mask:
    """Which columns of a state are φ."""
    return np.pad(prior.is_propagated, (0, states.shape[-1] - len(prior.names)))


def _centred(groups: Array) -> Array:
    return groups - groups.mean(axis=1, keepdims=True)


def _flat(groups: Array) -> Matrix:
    return groups.reshape(-1, groups.shape[2])
