"""What emulator error can do to a decision: bounds on it, and the weights that guide new runs."""

from dataclasses import dataclass

import numpy as np

from locum.decision.contests import path_changes
from locum.decision.estimate import root_mean_square
from locum.decision.samples import Samples
from locum.emulators.gp.sample_paths import BOUND_IN_SD, error_bound
from locum.problem.arrays import Array, Matrix, Vector

# The *margin* is the best strategy's lead in net benefit over the second best, in one sample.
# An EVPI below this share of the typical margin is judged against that share instead, since no
# number of runs gives a small relative error in a value that is nearly zero.
MIN_EVPI_SHARE = 0.02
# The width of the kernel that estimates the density of ties, as a share of the typical margin.
# A narrower one would aim runs more exactly at the boundary, from fewer samples.
TIE_BANDWIDTH = 0.3
GUIDING_WTP = 8  # values along the curves that guide the choice of runs; each costs time
MAX_GUIDING_STRATEGIES = 6  # at each of those: the ones nearest to ties, whose curves err most


@dataclass(frozen=True)
class DecisionError:
    """Emulator error in any acceptability, and in EVPI as a share of it."""

    ceac: float
    evpi: float


def decision_error(samples: Samples, wtp: tuple[float, ...], grid: Vector) -> DecisionError:
    """95% bounds, from the paths: on the curves over `grid`, and on EVPI at each `wtp`."""
    assert samples.cost_errors is not None and samples.effect_errors is not None
    if not np.isfinite(samples.cost_errors.sum() + samples.effect_errors.sum()):
        return DecisionError(1.0, 1.0)
    prices, evpi = np.union1d(grid, wtp), 0.0
    shares, losses = path_changes(samples, prices)
    for price in wtp:
        benefit = price * samples.effect
        benefit -= samples.cost
        benefit -= benefit[:, :1].copy()
        loss = benefit.max(axis=1).mean() - benefit.mean(axis=0)
        values = np.vstack([loss, loss + losses[:, np.searchsorted(prices, price)]]).min(axis=1)
        evpi = max(evpi, float(error_bound(values)) / evpi_scale(benefit))
    return DecisionError(BOUND_IN_SD * float(root_mean_square(shares).max()), evpi)


def error_weights(
    samples: Samples,
    routes: Matrix,
    slopes: Matrix,
    variances: Matrix,
    wtp: tuple[float, ...],
    grid: Vector,
    tolerated: DecisionError,
) -> tuple[Array, Matrix]:
    """How the emulators' errors at these samples enter the figures, each over its tolerance.

    `routes` turns the emulated quantities into costs and then effects. `slopes` turns their
    standardised errors into natural units, in which their `variances` are given.

    Returns linear weights (figures, quantities, samples) and quadratic ones. To first order, an
    acceptability moves by the error of the margin times the density of ties, and EVPI by the error
    of each sample's best strategy less that of the best overall. EVPI also has a bias: half the
    variance of the margin, times the density of ties.
    """
    cost_routes, effect_routes = np.hsplit(routes, 2)
    guiding = np.quantile(grid, np.linspace(0, 1, GUIDING_WTP + 1)[1:], method="nearest")
    prices, count = np.union1d(guiding, wtp), min(len(samples.strategies), MAX_GUIDING_STRATEGIES)
    linear = np.empty((len(prices) * count + np.isin(prices, wtp).sum(), *slopes.shape))
    figures, quadratic, rows = iter(linear), np.zeros(slopes.shape), np.arange(n := len(samples))
    for price in prices:
        benefit = price * samples.effect - samples.cost
        worth = price * effect_routes - cost_routes  # of each quantity, to each strategy
        second, best = np.argsort(benefit, axis=1)[:, -2:].T
        gradient = worth[:, best] - worth[:, second]  # of the margin
        variance = (gradient**2 * variances).sum(axis=0)
        width = np.sqrt((TIE_BANDWIDTH * _typical_margin(benefit)) ** 2 + variance)
        margin = benefit[rows, best] - benefit[rows, second]
        ties = np.exp(-0.5 * (margin / width) ** 2) / (width * np.sqrt(2 * np.pi))
        near = np.bincount(np.append(best, second), np.tile(ties, 2), len(samples.strategies))
        for s in np.sort(np.argsort(-near)[:count]):
            sign = (best == s) * 1 - (second == s)
            next(figures)[:] = gradient * (ties * sign / tolerated.ceac)
        if price in wtp:
            unit = tolerated.evpi * evpi_scale(benefit)
            next(figures)[:] = (worth[:, best] - worth[:, [benefit.mean(axis=0).argmax()]]) / unit
            quadratic += (ties @ variance / 2 / n) * ties * gradient**2 / unit**2
    linear *= slopes / n
    return linear, quadratic * (slopes**2 / n)


def _typical_margin(benefit: Matrix) -> float:
    """The root mean square. Scaling by a power of two is exact, and keeps the squares finite."""
    first, second = np.full((2, len(benefit)), -np.inf)
    for column in benefit.T:
        first, second = np.maximum(first, column), np.maximum(second, np.minimum(first, column))
    margin = first - second
    _, power = np.frexp(margin.max())
    return float(np.ldexp(np.sqrt(np.square(np.ldexp(margin, -power)).mean()), power)) or 1.0


def evpi_scale(benefit: Matrix) -> float:
    evpi = benefit.max(axis=1).mean(dtype=float) - benefit.mean(axis=0, dtype=float).max()
    return max(float(evpi), MIN_EVPI_SHARE * _typical_margin(benefit))
