"""Designs that spread runs over a domain: maximin Latin hypercubes, Sobol sequences and grids.

They are laid out in the unit cube, so that in natural units they follow the prior.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from numpy.random import Generator
from scipy.spatial.distance import cdist

from locum.problem.arrays import Matrix, Vector
from locum.problem.space import Domain, Setting, settings_from_unit

SWAPS_PER_POINT = 20  # more swaps spread a design further, with falling returns
MAX_SWAPS = 3000  # bounds the time
MAX_SWAP_WORK = 3e8  # cap on swaps × points × dimensions, which keeps a large design quick
PARTNERS = 8  # points tried at once in each swap, which shares the cost of a NumPy call
CANDIDATES_PER_POINT = 5  # more would push a constrained design to the edges, off the prior
MAX_SPARE_CANDIDATES = 2000  # bounds the time of sampling a narrow feasible region
MAX_SOBOL_DRAWS = 2**17  # the longest sequence that is sieved for feasible points
BLOCK = 4_000_000  # distances held at once: 32 MB


def space_filling(
    domain: Domain, n: int, rng: Generator, existing: Matrix | None = None, kind: str = "lhs"
) -> Matrix:
    """n new feasible points, in natural units.

    A Latin hypercube fills the strata that `existing` leaves empty, and keeps away from it.
    A Sobol design is scrambled afresh, so each addition is evenly spread by itself.
    """
    if kind not in ("lhs", "sobol"):
        raise ValueError(f"unknown kind of design: {kind}")
    dimensions = len(domain.names)
    if n <= 0 or dimensions == 0:
        return np.empty((max(n, 0), dimensions))
    taken = np.empty((0, dimensions))
    if domain.prior.discrete.groups:
        domain = replace(domain, prior=domain.prior.with_even_categories)
    if existing is not None and len(existing):
        taken = domain.to_unit(existing[domain.feasible(existing)])
    if kind == "sobol":
        unit = _sobol(domain, n, rng)
    else:
        unit = _maximin(_latin(n, taken, rng), taken, rng)
    return domain.from_unit(_repaired(domain, unit, taken, rng))


def _latin(n: int, taken: Matrix, rng: Generator) -> Matrix:
    """One point in each of n strata, of n + len(taken), that hold no point yet."""
    strata = n + len(taken)
    columns = []
    for used in taken.T:
        empty = np.setdiff1d(np.arange(strata), (used * strata).astype(int).clip(max=strata - 1))
        evenly = ((np.arange(n) + rng.random()) * len(empty) / n).astype(int)
        columns.append((rng.permutation(empty[evenly]) + rng.random(n)) / strata)
    return np.column_stack(columns)


def _nearest(points: Matrix, others: Matrix, *, skip_self: bool = False) -> Vector:
    """Squared distance from each point to the nearest of `others`."""
    nearest = np.full(len(points), np.inf)
    step = max(BLOCK // max(len(others), 1), 1)
    for start in range(0, len(points) if len(others) else 0, step):
        distances = cdist(points[start : start + step], others, "sqeuclidean")
        if skip_self:
            np.fill_diagonal(distances[:, start:], np.inf)
        nearest[start : start + step] = distances.min(axis=1)
    return nearest


def _maximin(new: Matrix, taken: Matrix, rng: Generator) -> Matrix:
    """Part the closest points by swapping a coordinate between two, which keeps the strata."""
    n, dimensions = new.shape
    if n < 2 or dimensions < 2:
        return new
    points = np.vstack([new, taken])
    swaps = min(SWAPS_PER_POINT * n, MAX_SWAPS, MAX_SWAP_WORK / (2 * PARTNERS * points.size))
    if swaps < n / 100:  # too few swaps to repay computing the first distances
        return new
    nearest = _nearest(new, points, skip_self=True)
    tries = np.arange(PARTNERS)
    for _ in range(int(swaps)):
        crowded = nearest.argmin()
        partners = (crowded + rng.integers(1, n, PARTNERS)) % n
        axes = rng.integers(dimensions, size=PARTNERS)
        first, second = np.tile(points[crowded], (PARTNERS, 1)), points[partners]
        first[tries, axes], second[tries, axes] = second[tries, axes], first[tries, axes]
        distances = cdist(np.vstack([first, second, points[[crowded]]]), points, "sqeuclidean")
        distances[-1, crowded] = np.inf
        now = distances[-1].min()
        after = distances[:-1].reshape(2, PARTNERS, -1)
        after[:, :, crowded] = after[:, tries, partners] = np.inf
        best = after.min(axis=(0, 2)).argmax()
        if now > nearest[crowded]:  # its neighbour has moved away since
            nearest[crowded] = now
        elif after[:, best].min() > now:
            pair = [crowded, partners[best]]
            points[pair] = first[best], second[best]
            nearest = np.minimum(nearest, after[:, best, :n].min(axis=0))
            nearest[pair] = np.minimum(after[:, best].min(axis=1), distances[-1, partners[best]])
    return points[:n]


def _sobol(domain: Domain, n: int, rng: Generator) -> Matrix:
    """The first n points of a scrambled sequence; feasible ones first, if they can be found."""
    from scipy.stats import qmc

    sequence = qmc.Sobol(len(domain.names), rng=rng)
    unit = sequence.random_base2(int(np.ceil(np.log2(n))))
    feasible = domain.feasible(domain.from_unit(unit))
    while feasible.sum() < n and len(unit) < MAX_SOBOL_DRAWS:
        more = sequence.random(len(unit))
        unit = np.vstack([unit, more])
        feasible = np.append(feasible, domain.feasible(domain.from_unit(more)))
    return unit[np.argsort(~feasible, kind="stable")[:n]]


def _repaired(domain: Domain, unit: Matrix, taken: Matrix, rng: Generator) -> Matrix:
    """Replace points that break a constraint, or that repeat once inputs are whole numbers.

    Each replacement is the one, of a few draws from the feasible region, farthest from the rest.
    """
    points = domain.from_unit(unit)
    keep = domain.feasible(points)
    if domain.discrete:
        _, firsts = np.unique(np.vstack([taken, domain.to_unit(points)]), axis=0, return_index=True)
        keep &= np.isin(len(taken) + np.arange(len(unit)), firsts)
    missing = len(unit) - keep.sum()
    if not missing:
        return unit
    spare = min((CANDIDATES_PER_POINT - 1) * missing + 20, MAX_SPARE_CANDIDATES)
    candidates = domain.sample_unit(missing + spare, rng)
    snapped = domain.to_unit(domain.from_unit(candidates))
    nearest = _nearest(snapped, np.vstack([taken, domain.to_unit(points[keep])]))
    for row in np.flatnonzero(~keep):
        pick = nearest.argmax()
        unit[row] = candidates[pick]
        nearest = np.minimum(nearest, cdist(snapped[[pick]], snapped, "sqeuclidean")[0])
        nearest[pick] = -np.inf
    return unit


def setting_grid(settings: Sequence[Setting], count: int) -> Matrix:
    """`count` steps along one setting; through several, that many a setting in Halton order."""
    unit = np.linspace(0, 1, count)[:, None]
    if len(settings) > 1:
        from scipy.stats import qmc

        unit = qmc.Halton(len(settings), scramble=False).random(count * len(settings))
    return np.unique(settings_from_unit(settings, unit), axis=0)
