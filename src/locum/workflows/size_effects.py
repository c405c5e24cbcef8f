"""What small and large runs at one point show about a model's use of its size.

Choosing sizes rests on a run of n individuals having mean μ and variance V / n, whatever n is.
Under that hypothesis, with N and M individuals in the small runs and in the large ones,

    t = (mean of the large − mean of the small) / √(V̂ (1 / N + 1 / M))

has Student's distribution, where V̂ pools n (y − mean)² within the two groups. The large runs are
in V̂ since small ones may all miss a rare and costly event. The test is sequential: it asks for
more runs only while an output is under suspicion, so most models need only the first stage.
"""

from dataclasses import dataclass

import numpy as np
from scipy import special

from locum.problem.arrays import Indices, Mask, Matrix, Vector

SOUND, UNFINISHED, TOO_SMALL, UNVARYING = "sound", "unfinished", "too small", "unvarying"
IGNORED, TOTALS, DEPENDS, NOISY = "ignored", "totals", "depends", "noisy"  # the faults
FAULTS = (IGNORED, TOTALS, DEPENDS, NOISY)

# The small and the large runs of each stage, in all, and the p-value under which it goes on. The
# last adds far larger runs, and is only for noise that does not seem to fall with size.
STAGES = ((3, 2), (6, 3), (9, 4), (9, 7))
SUSPICION = (0.2, 0.02)
# Bonferroni-corrected over outputs. Three stages and two tests then accuse about one good model
# in a thousand at most; benchmarks/size_checks.py measures that.
SIGNIFICANCE = 2e-4
# An output that is proportional to nᵝ is a rate at β = 0, and a total within this of β = 1.
GROWTH_TOLERANCE = 0.3
MIN_COUNT = 5  # a smaller mean count is too far from normal for the t-test
# Outputs that agree seed for seed show that size is ignored once they have this many values beyond
# each output's first, by stage. Two counts of unlike sizes agree by chance under one time in five.
SAME_SEED_VALUES = (4, 2, 2)
# Large runs whose variance is this many times the small ones' have events that those all missed.
# If size had no effect on noise, the last stage would show that once in 5,000 times.
MAX_VARIANCE_RATIO = 20
# Of the scatter of nine small runs. A lone rare event has 8/9, and normal noise seldom this much.
MAX_SHARE_OF_ONE = 0.75


@dataclass(frozen=True)
class SizeEffect:
    verdict: str
    outputs: tuple[int, ...] = ()  # the columns at fault, the clearest first
    shift: float = 0.0  # of the first of them, in sds of one small run


@dataclass(frozen=True)
class _Contrast:
    """The small runs against the large ones, with an entry for each output."""

    below: Vector  # the mean of the small runs
    above: Vector
    shift: Vector  # between the two, in sds of one small run
    p: Vector
    ratio: Vector  # of V̂ from the large runs to V̂ from the small


def _contrast(small: Matrix, large: Matrix, size: float, sizes: Vector) -> _Contrast:
    below, above = small.mean(axis=0), np.average(large, axis=0, weights=sizes)
    within, among = size * ((small - below) ** 2).sum(axis=0), sizes @ (large - above) ** 2
    freedom = len(small) + len(large) - 2
    with np.errstate(all="ignore"):
        shift = np.nan_to_num(np.abs(above - below) / np.sqrt((within + among) / freedom / size))
        t = shift / np.sqrt(1 / len(small) + size / sizes.sum())
        ratio = (among / (len(large) - 1)) / (within / (len(small) - 1))
    return _Contrast(below, above, shift, 2 * special.stdtr(freedom, -t), ratio)


def _distinct(outputs: Matrix) -> Indices:
    return np.asarray(1 + np.count_nonzero(np.diff(np.sort(outputs, axis=0), axis=0), axis=0))


def size_effect(small: Matrix, large: Matrix, size: float, sizes: Vector) -> SizeEffect:
    """Judge the outputs of runs of one `size` and of larger `sizes`, which fill a stage.

    Row k of `large` had the seed of row k of `small`. An output that a run lacks is NaN.
    """
    stage, step = STAGES.index((len(small), len(large))), sizes[0] / size
    finite = np.isfinite(small).all(axis=0) & np.isfinite(large).all(axis=0)
    small, large = np.where(finite, small, 0.0), np.where(finite, large, 0.0)
    if not np.ptp(np.vstack([small, large]), axis=0).any():
        verdict = UNVARYING if stage else UNFINISHED  # a few counts may tie by chance
        return SizeEffect(verdict if small.any() else TOO_SMALL)
    if stage < 3 and np.array_equal(small[: len(large)], large) and large.any():
        if (_distinct(large) - 1).sum() >= SAME_SEED_VALUES[stage]:
            return SizeEffect(IGNORED)
        return SizeEffect(UNFINISHED if stage < 2 else TOO_SMALL)

    means = _contrast(small, large, size, sizes)
    with np.errstate(all="ignore"):
        grows = np.abs(np.log(means.above / means.below) / np.log(step) - 1) < GROWTH_TOLERANCE
    # Small counts tie, and then their scatter says little.
    varies, is_normal = _distinct(small) > 1, _distinct(small) > max(len(small) / 2, 2)
    p = means.p * max((varies | grows).sum(), 1)

    def fault(verdict: str, which: Mask) -> SizeEffect:
        columns = sorted(np.flatnonzero(which).tolist(), key=lambda k: -means.shift[k])
        return SizeEffect(verdict, tuple(columns), float(means.shift[columns[0]]))

    rates = _contrast(small / size, large / sizes[:, None], size, sizes)
    totals = grows & (rates.p > SUSPICION[1]) & (rates.ratio < MAX_VARIANCE_RATIO)
    if (totals & (p < SIGNIFICANCE) & small.all(axis=0)).any():
        return fault(TOTALS, totals & (p < SUSPICION[0]))
    # Where size has no effect on noise, the ratio is near `step`, and not near 1.
    misses_events = means.ratio > MAX_VARIANCE_RATIO * step
    depends = (p < SIGNIFICANCE) & is_normal & (stage > 1 or ~(grows | misses_events))
    if depends.any():
        return fault(DEPENDS, depends)
    are_whole = (large % 1 == 0).all(axis=0) & (means.above > 0)
    has_rounded_rates = (are_whole & (means.below >= MIN_COUNT) & ~grows).any()
    are_few = are_whole & (means.below < MIN_COUNT) & (grows | ~small.all(axis=0))
    if (are_few & (grows | ~has_rounded_rates)).any():
        return SizeEffect(TOO_SMALL)
    if stage < 2 and (grows | (varies & (p < SUSPICION[stage]))).any():
        return SizeEffect(UNFINISHED)

    excess = float(np.median(means.ratio[is_normal])) if is_normal.any() else 0.0
    if excess > MAX_VARIANCE_RATIO * step and stage < 3:
        return SizeEffect(TOO_SMALL)
    if excess > np.sqrt(step) and stage < 3:
        return SizeEffect(UNFINISHED)
    if stage == 3 and special.fdtrc(len(large) - 1, len(small) - 1, excess) < SIGNIFICANCE:
        squares = (small - means.below)[:, is_normal] ** 2
        is_one_event = np.median(squares.max(axis=0) / squares.sum(axis=0)) > MAX_SHARE_OF_ONE
        return SizeEffect(TOO_SMALL) if is_one_event else fault(NOISY, is_normal)
    return SizeEffect(SOUND if varies.any() and not grows.any() else TOO_SMALL)
