"""How many runs a round makes, and of what size, for a model whose size locum chooses.

A figure that averages over the sample has an error of c / √N, where N is the sum of the runs'
sizes, however that is divided among them. Small runs measure c, a few rounds of growing size
refine it, and the last round supplies what is still lacking.
"""

import math
from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np

from locum.emulators.gp.likelihood import factor_with_jitter
from locum.emulators.gp.model import Group
from locum.emulators.gp.quantity import QuantityEmulator
from locum.problem.arrays import Mask, Matrix, Vector
from locum.problem.individuals import Individuals, round_size

# The runs of a round that only measures c, and of a later one. Those hold nearly all the
# individuals, and must be many enough to show the model's curvature too.
EARLY_RUNS, ROUND_RUNS = 24, 48
# Rounds shorten as a job nears so many runs, or five first designs if that is more. Smooth models
# without noise take under 150 in the benchmarks, so the runs beyond those only add individuals.
PLANNED_RUNS = 200
# The factors on N, at most. After a round of small runs c is known only to a factor of about two,
# so no round adds more than that could justify; and the last starts from a well-measured c.
MAX_GROWTH, MAX_LAST_GROWTH = 10.0, 4.0
# A bound that is ρ times its tolerance is planned to need N times ρ to this power. Noise alone
# gives 2, but each round also adds places, which lowers c: on two models of ten parameters the
# bound fell as N to the power −0.6. Too low a plan costs a round, and too high a one individuals.
NEED_POWER = 1.6
MIN_GROWTH = 1.15  # a smaller round would move the bound by less than its own error of 6%
# Of the emulator's own variance at a point. A run with less noise than this already tells four
# fifths of what a run of any size could, so further individuals are better spent at other points.
MIN_NOISE_SHARE = 0.25
MIN_TELLING_SHARE = 0.1  # of the size in use; a smaller run has over three times its noise
GAUGED_SAMPLES = 256  # over which a variance is averaged; it need only be rough
NOISE_FREE = 1e4  # runs this many times as large stand for runs without noise


@dataclass(frozen=True)
class PlannedRuns:
    count: int
    size: float
    is_last: bool  # it should bring every bound within its tolerance


def typical_size(sizes: Vector) -> float:
    """That of the run which a random individual was in."""
    return float(sizes @ sizes / sizes.sum())


def worth_repeating(individuals: Individuals, sizes: Vector, wanted: float) -> Mask:
    """Which runs could be made again at their size, and would tell much beside the `wanted` one."""
    return (sizes >= MIN_TELLING_SHARE * wanted) & (individuals.allowed(sizes) == sizes)


def next_round(
    individuals: Individuals,
    sizes: Vector,
    excess: float,
    count: int = ROUND_RUNS,
    least: float = 0.0,
    most: float = math.inf,
    fewest: int = EARLY_RUNS,
    affordable: float = math.inf,
) -> PlannedRuns:
    """After runs of these `sizes`, whose worst bound is `excess` times its tolerance.

    It has about `count` runs, or `fewest` if it is an early one, of a size from `least` to `most`.
    Sizes do not fall, so a round that needs few individuals has few runs. At the top of the range
    it may double the runs so far. N is planned to grow by a factor of `affordable` at most.
    """
    needed = max(float(np.nan_to_num(excess, nan=1e3, posinf=1e3)) ** NEED_POWER, MIN_GROWTH)
    is_affordable, needed = needed <= affordable, min(needed, affordable)
    is_last = needed <= MAX_LAST_GROWTH
    # The round before the last leaves it less than it may do, in case the need proves larger.
    growth = needed if is_last else min(max(needed / (MAX_LAST_GROWTH - 1), 2), MAX_GROWTH)
    count = min(count, fewest) if growth == MAX_GROWTH else count
    added = max(growth - 1, 0) * sizes.sum()
    size = max(min(added / count, most), typical_size(sizes), least)
    size = float(individuals.allowed(round_size(size)))
    # Where the size is capped, the runs make up for it. A twentieth allows for its rounding.
    room = max(count + 1 + count // 20, len(sizes) // (1 if size == individuals.high else 4))
    wanted = math.ceil(added / size)
    return PlannedRuns(
        min(max(wanted, 1), room), size, bool(is_last and is_affordable and wanted <= room)
    )


def useful_precision(emulators: Iterable[QuantityEmulator], points: Matrix) -> float:
    """The largest size that is worth a run, over the reference size. See MIN_NOISE_SHARE."""
    points = points[:GAUGED_SAMPLES]
    ratios = [
        each.gp.noise(points).mean() / each.latent(points)[1].mean()
        for each in emulators
        if each.group
    ]
    return max(ratios, default=math.inf) / MIN_NOISE_SHARE


def noise_share(emulators: Iterable[QuantityEmulator], points: Matrix) -> float:
    """The share of the error's variance that the same runs would not leave, were they huge."""
    shares, points = [], points[:GAUGED_SAMPLES]
    for group in (each.group for each in emulators if each.group and each.noisy):
        data = replace(group.fit.data, precision=NOISE_FREE * group.fit.data.precision)
        exact = Group(group.outputs, factor_with_jitter(data, group.fit.hyper))
        shares.append(1 - exact.predict(points)[1].mean() / group.predict(points)[1].mean())
    return float(np.mean(shares)) if shares else 0.0
