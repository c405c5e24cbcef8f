"""Seeds for a proposal: a few that many runs share, for the slopes, and many for the level.

Let runs with one seed have noise of correlation r, and let a share f of all runs have the shared
seeds. Their differences are worth 1 / (1 − r) independent runs each, and their common bias leaves
the level to the others. So the error variance is in proportion to

    1 / (1 − f) + w / (1 + f b),   with b = r / (1 − r),

where w is the slopes' share of it over the level's when no seed is shared. It is least at
f = (q − 1) / (q + b), with q = √(w b).
"""

from collections.abc import Sequence

import numpy as np
from numpy.random import Generator

from locum.emulators.gp.model import Group
from locum.problem.arrays import Matrix, Vector
from locum.workflows.seeds import LARGEST_SEED, run_seed

SHARED_SEEDS = 2  # with one, the runs that remain when it is held out could be too few to judge by
# The share of runs with which the correlation is learnt. It costs nothing if there is none.
MIN_SHARE = 0.2
MAX_SHARE = 0.7  # the rest keep the level, and the size of the noise, in view


def choose_seeds(
    points: Matrix,
    groups: Sequence[Group],
    slope_weight: float,
    seed: int,
    rng: Generator,
    sizes: Vector | None = None,
    tried: Matrix | None = None,
) -> tuple[int, ...]:
    """`Propose.seeds` for these points, in the inputs of the process whose `groups` are given.

    There are no groups before the first fit. `slope_weight` is w: the number of inputs, if the
    error counts all over the runs' region, and 1 or less if only its mean does. `seed` is the
    analysis's, so that all its proposals share the same few. A point that is among those `tried`,
    or that recurs, gets a new seed, since the same one would give the same run.
    """
    share = shared_share(seed_correlation(points, groups, sizes), slope_weight)
    seeds = rng.integers(1, LARGEST_SEED, len(points), endpoint=True)
    known = set() if tried is None else set(map(tuple, tried.tolist()))
    turn, pool = rng.random(), [run_seed(seed, "shared", k) for k in range(SHARED_SEEDS)]
    for row in rng.permutation(len(points)):
        point, turn = tuple(points[row].tolist()), turn + share
        if turn >= 1 and point not in known:
            seeds[row], turn = pool[rng.integers(SHARED_SEEDS)], turn - 1
        known.add(point)
    return tuple(seeds.tolist())


def shared_share(correlation: float, slope_weight: float) -> float:
    benefit = correlation / max(1 - correlation, 1e-9)
    q = np.sqrt(slope_weight * benefit)
    return float(np.clip((q - 1) / (q + benefit) if q > 1 else 0, MIN_SHARE, MAX_SHARE))


def seed_correlation(points: Matrix, groups: Sequence[Group], sizes: Vector | None = None) -> float:
    """The mean correlation of the noise of two of these runs, were they to share a seed."""
    if len(points) < 2 or not groups:
        return 0.0
    sizes = np.ones(len(points)) if sizes is None else sizes
    ratio = np.minimum.outer(sizes, sizes) / np.maximum.outer(sizes, sizes)
    pairs, found = ~np.eye(len(points), dtype=bool), []
    for hyper in (group.fit.hyper for group in groups):
        share, _, nested = hyper.sharing
        overlap = np.where(ratio == 1, 1, nested * np.sqrt(ratio))
        found.append(share * (overlap * np.exp(-hyper.seed_distances(points)))[pairs].mean())
    return float(np.average(found, weights=[len(group.outputs) for group in groups]))
