"""What size of run would do, for a job that Monte Carlo noise holds back."""

import math

from locum.problem.arrays import Vector
from locum.problem.individuals import round_size
from locum.workflows.options import Options

MIN_NOISE_SHARE = 0.5  # of the error's variance; below it, more runs do more than larger ones
MARGIN = 0.8  # of the allowed error, which is aimed at since the error is itself an estimate


def size_multiple(excess: float, noise_share: float) -> float:
    """How many times as large the same runs must be. Infinite if no size would do.

    The error is `excess` times what is allowed, and noise makes up `noise_share` of its variance.
    Runs k times as large leave excess² (1 − share + share / k), which is set to MARGIN².
    """
    room = (MARGIN / excess) ** 2 - (1 - noise_share)
    return noise_share / room if room > 0 else math.inf


def size_advice(
    options: Options, excess: float, noise_share: float, sizes: Vector | None = None
) -> str:
    """Sentences to follow `Options.more_runs`, with a space before them; empty if size is no help.

    `sizes` are those of the job's runs. Where locum chooses them, there is advice only once they
    have reached the top of their range.
    """
    is_noisy = options.stochastic and options.chance != "real"
    if not (is_noisy and 1 < excess < math.inf and noise_share >= MIN_NOISE_SHARE):
        return ""
    noise_share, own = min(noise_share, 1.0), options.individuals
    if own and (sizes is None or sizes.max(initial=0) < own.high):
        return ""
    multiple, does = size_multiple(excess, noise_share), "would do"
    if math.isinf(multiple):
        multiple = noise_share / (1 - noise_share)
        does = "would leave no more noise than other error, which takes more runs"
    multiple = max(round_size(math.ceil(multiple)), 2)
    found = (
        f" Monte Carlo noise is {noise_share:.0%} of this error, and runs with about {multiple:,} "
        f"times as many individuals {does}."
    )
    if own:
        return f"{found} For that, raise high in individuals to {multiple * own.high}."
    return (
        f"{found} Or let locum choose each run's size: under [simulator], add individuals = "
        '{ input = "n_people", low = ..., high = ... }.'
    )
