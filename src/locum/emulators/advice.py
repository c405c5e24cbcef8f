"""Whether a stochastic model's emulator would gain more from runs or from individuals a run."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import compress

import numpy as np

from locum.emulators.emulator import Emulator
from locum.emulators.gp.data import distinct, reduce_replicates
from locum.emulators.gp.fitting import fit_gp
from locum.emulators.gp.likelihood import Factored, factor_with_jitter
from locum.emulators.sampling import Sampling
from locum.emulators.threads import one_thread
from locum.problem.arrays import Mask, Matrix, Vector
from locum.problem.errors import listed

NOISE_LIMITS = (
    "Monte Carlo noise limits the emulator, so more individuals a run help about as much as "
    "more runs"
)
GAPS_LIMIT = "the gaps between runs limit the emulator, so more runs help more than individuals do"
PILOT_RUNS = 500  # bounds the time of the Gaussian process that the advice rests on
MIN_RUNS = 8  # with fewer distinct runs, no advice is given
HALF_SAMPLES = 4  # random halves of the runs; more would steady the estimate, and take longer
MIN_RELATIVE_GAIN = 0.7  # individuals help "about as much" if they bring this share of runs' gain
MAX_GAIN = 0.75  # caps the extrapolated learning curve, at an error that falls as 1 / runs²
MAX_JITTER = 1e-8  # a nugget below this is there for the factorisation, and is no noise


@dataclass(frozen=True)
class Gains:
    """The share of each output's error that a change would remove. NaN for a constant output."""

    by_runs: Vector  # twice as many
    by_individuals: Vector  # twice as many, and so half the noise variance


def runs_or_individuals(
    emulator: Emulator, points: Matrix, output_names: Sequence[str]
) -> list[str]:
    """A sentence of advice for each kind of output. `points` are the inputs of the runs."""
    if len(distinct(emulator.held_out.points)[0]) < MIN_RUNS:
        return ["There are too few runs to tell Monte Carlo noise from misfit. Make more runs."]
    gains = gains_from_doubling(emulator, points)
    improvable = np.isfinite(gains.by_runs)
    noisy = gains.by_individuals >= MIN_RELATIVE_GAIN * gains.by_runs

    def named(outputs: Mask) -> str:
        return listed(compress(output_names, outputs))

    return [
        f"For {named(outputs)}, {verdict}: twice the runs would cut its error by roughly "
        f"{np.median(gains.by_runs[outputs]):.0%}, and twice the individuals by roughly "
        f"{np.median(gains.by_individuals[outputs]):.0%}."
        for outputs, verdict in (
            (improvable & noisy, NOISE_LIMITS),
            (improvable & ~noisy, GAPS_LIMIT),
        )
        if outputs.any()
    ]


def gains_from_doubling(emulator: Emulator, points: Matrix) -> Gains:
    """Estimate both gains from a Gaussian process, whose error is known for any design and noise.

    Doubling the runs is taken to gain what halving them loses, and never less than doubling the
    individuals, since repeating each run would do that. For a smooth response this errs low.
    """
    held, rng = emulator.held_out, np.random.default_rng(0)
    count, rows = held.observed.shape[1], rng.permutation(len(held.points))[:PILOT_RUNS]
    points = points[rng.permutation(len(points))[: 2 * PILOT_RUNS]]
    # Only the design counts. The outputs are made to differ, so that repeats are not copies.
    design = reduce_replicates(points, rng.random((len(points), 1)), np.zeros(len(points)))
    doubled = replace(design, precision=2 * design.precision)
    halves = [rng.permutation(len(design))[: len(design) // 2 + 1] for _ in range(HALF_SAMPLES)]
    by_runs, by_individuals = np.full((2, count), np.nan)
    with one_thread():
        pilot = fit_gp(
            held.points[rows],
            held.observed[rows],
            resolution=np.full(count, np.inf),
            sampling=Sampling(),
        )
        for part in pilot.parts:
            hyper = part.fit.hyper
            now = _error(factor_with_jitter(design, hyper))
            fewer = np.mean([_error(factor_with_jitter(design.rows(h), hyper)) for h in halves])
            quieter = _error(factor_with_jitter(doubled, hyper))
            gain = np.clip(1 - quieter / now, 0, 1 - 0.5**0.5) * (
                part.fit.nugget.mean() > MAX_JITTER
            )
            by_individuals[part.outputs] = gain
            by_runs[part.outputs] = np.clip(1 - now / fewer, gain, MAX_GAIN)
    return Gains(by_runs, by_individuals)


def _error(fit: Factored) -> float:
    """The root mean variance of the mean response at a run that is left out."""
    variance = fit.left_out_variance - fit.nugget / fit.data.precision
    return float(np.sqrt(max(variance.mean(), 1e-300)))
