"""Rules that lower a variance: that of the posterior's moments, or the emulator's own."""

from collections.abc import Callable

import numpy as np
from numpy.random import Generator

from locum.designs.acquisition.lookahead import AcquisitionContext, Criterion, Lookahead, Picks
from locum.inference.cut_error import moments_given_phi
from locum.inference.moments import standard_scores
from locum.problem.arrays import Array, Matrix, Vector

REFERENCES = 400  # points over which a variance is averaged; time is proportional to their number
REFERENCE_POINTS = 500  # draws × sites for the moments; memory is quadratic in it
MIN_DRAWS = 100  # with fewer, a posterior covariance is too noisy to rank candidates


def variance_rule(context: AcquisitionContext, rng: Generator) -> Criterion:
    """Run where the variance is largest."""
    weights = _weights(context)

    def score(lookaheads: list[Lookahead]) -> Vector:
        return weights @ np.array([lookahead.variance for lookahead in lookaheads])

    return Criterion(context.runs[:1, None], score, prior_wide=True)


def integrated_variance_rule(context: AcquisitionContext, rng: Generator) -> Criterion:
    """Run where the variance, averaged over the whole domain, would fall most."""
    points = context.domain.from_unit(context.domain.sample_unit(REFERENCES, rng))
    return Criterion(context.complete(points)[:, None], _mean_fall(context), prior_wide=True)


def local_variance_rule(context: AcquisitionContext, rng: Generator) -> Criterion:
    """Run where the variance, averaged over the posterior draws, would fall most."""
    layout = context.posterior.target_emulator.layout
    theta = context.theta[: max(REFERENCES // len(layout.sites), 20)]
    return Criterion(layout.points(theta), _mean_fall(context))


def _mean_fall(context: AcquisitionContext) -> Callable[[list[Lookahead]], Vector]:
    weights = _weights(context)
    return lambda lookaheads: (
        weights @ np.array([(o.gain**2).mean(axis=(0, 1)) for o in lookaheads])
    )


def _weights(context: AcquisitionContext) -> Array:
    """Put the blocks' variances on one scale: that of the targets' standard errors."""
    posterior = context.posterior
    sd = posterior.error_model.nominal_sd / posterior.slope
    blocks = posterior.target_emulator.blocks
    return np.array([(block.variance / sd[block.targets] ** 2).sum() for block in blocks])


class _Fall:
    """The fall in variance uᵀ A u, for each candidate's gain u and a fixed `form` A.

    A pick changes the gains by the outer product of two vectors. So A times the gains is updated
    from the last call, without another product of matrices.
    """

    def __init__(self, form: Matrix) -> None:
        self.form, self.product = form, form
        self.picks: Picks | None = None

    def at(self, lookahead: Lookahead) -> Vector:
        cross, seen = lookahead.cross.reshape(len(self.form), -1), self.picks
        if seen is not None and len(lookahead.picks) == len(seen) + 1:
            u, v = lookahead.picks[-1]
            is_next = all(a is b for a, b in zip(seen, lookahead.picks, strict=False))
        else:
            is_next = False
        self.product = self.product - np.outer(self.form @ u, v) if is_next else self.form @ cross
        self.picks = lookahead.picks
        return np.einsum("ij,ij->j", self.product, cross) / (lookahead.variance + lookahead.nugget)


def moments_rule(context: AcquisitionContext, rng: Generator) -> Criterion:
    """The default rule: lower most the emulator's effect on the posterior's means and sds.

    To first order, an emulator error e(θ) changes the log likelihood by pᵀe, where p = (Σ + S)⁻¹ r,
    and so changes the posterior mean of any h(θ) by the posterior covariance of h with pᵀe. That is
    linear in e, so its variance and the fall that a run would bring are quadratic forms. Here h
    runs over each standardised parameter and its square, which are what the stopping rule bounds.
    Sürer's A^p aims at the density, which it weighs by its square, and so it neglects the tails.
    """
    posterior, surrogate = context.posterior, context.posterior.target_emulator
    sites = len(surrogate.layout.sites)
    states = context.states[: max(REFERENCE_POINTS // sites, MIN_DRAWS)]
    theta, unknowns = posterior.split(states)
    _, pull, _ = posterior.condition(theta, unknowns, *surrogate.predict(theta))
    standard = standard_scores(posterior.prior.blurred(theta))
    moments = np.hstack([standard, (standard**2 - 1) / 2])
    if posterior.prior.propagated:
        moments = moments_given_phi(posterior.prior, context.theta)[: len(states)]
    moments = np.repeat(moments, sites, axis=0)
    products = moments @ moments.T

    forms = []
    for block in surrogate.blocks:
        at_site = surrogate.layout.site[block.targets] == np.arange(sites)[:, None]
        pulled = (pull[:, None, block.targets] * at_site).reshape(len(products), -1) @ block.root
        forms.append(products * (pulled @ pulled.T))
    falls = [_Fall(form) for form in forms]

    def score(lookaheads: list[Lookahead]) -> Vector:
        return np.maximum(sum(map(_Fall.at, falls, lookaheads), np.zeros(1)), 0)

    return Criterion(surrogate.layout.points(theta), score)
