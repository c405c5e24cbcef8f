"""One Gaussian process for each quantity, with error bars that are scaled to fit unseen runs."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np
import pandas as pd
from numpy.random import Generator

from locum.emulators.gp.alike import fit_alike, latent_means, latent_variances
from locum.emulators.gp.quantity import ROUNDING_SHARE, QuantityEmulator, fit_quantity
from locum.emulators.gp.sample_paths import draw_errors
from locum.emulators.sampling import Sampling
from locum.problem.arrays import Indices, Matrix, Vector
from locum.workflows.replicates import near_duplicates
from locum.workflows.sample_emulation.estimands import (
    Estimands,
    Quantities,
    SampleOutputs,
    SampleRuns,
)
from locum.workflows.sample_emulation.sample import ParameterSample
from locum.workflows.sample_emulation.sizing import noise_share

PATHS = 48  # 24 opposite pairs, which give each error bound to about 14%; memory grows with them
MAX_SEPARATE = 12  # quantities, as of six strategies; of more, those that are alike share the work
# The paths cover the first samples only, and fewer if there are more quantities than that. Their
# own scatter then adds to a figure's error, so that a bound errs on the large side.
PATH_SAMPLES = {False: 8192, True: 4096}
MAX_FITTED_RUNS = 3000  # the nearest and latest; the time of a fit grows as their cube
# The latest runs are held out. More would test the error bars better, but on a poorer emulator.
HELD_OUT_SHARE, MIN_HELD_OUT, MAX_HELD_OUT = 0.2, 12, 100
POOLED_RUNS = 10  # the weight of the other quantities' test in each one's, about that of its own
MIN_MISS = 0.002  # of a quantity's sd; so small a miss says nothing against the error bars
# The least factor on the error bars, by whether the model is noisy. Both are judgements, not
# derivations. Without noise, a fit to few runs for each input tends to overstate its error, so
# bars that prove too wide may shrink by a quarter. That saves runs, at a risk: 12 held-out runs
# give the factor only to about 20%, so bars that were right may be shrunk by luck. With noise, the
# fit takes some faint slopes for none, which noisy held-out runs cannot show, so bars always grow.
MIN_WIDENING = {False: 0.75, True: 1.15}
# Where locum chooses the sizes, the last runs are large enough to show the faint slopes.
MIN_SIZED_WIDENING = 1.0
# Their error is still mostly noise, which fits a slope to each input but hardly moves its length
# scale or its bend from the prior. See `Group.error`.
SIZED_FREEDOM_PER_INPUT = 1.0
MAX_WIDENING = 100.0  # far beyond what is trusted; it only keeps the paths finite
# Near-duplicate runs that differ by more than this share of an output's sd show a random model.
# It is a hundred times what the distance between them could explain.
MAX_DUPLICATE_GAP = 1e-4


class Fit(Protocol):
    """What the strategy and its checks ask of any emulator of a sample."""

    @property
    def noisy(self) -> bool: ...

    @property
    def widening(self) -> float: ...

    @property
    def observed(self) -> Matrix:
        """A row for each held-out run."""

    @property
    def judged(self) -> Sequence[QuantityEmulator]:
        """The processes on which the error bounds depend."""

    def held_out(self) -> pd.DataFrame: ...

    def emulate(self, points: Matrix, rng: Generator) -> SampleOutputs: ...


@dataclass(frozen=True)
class SampleFit:
    quantities: Quantities
    emulators: tuple[QuantityEmulator, ...]
    noisy: bool
    # (held-out runs, quantities), from emulators that were fitted without those runs
    observed: Matrix
    predicted: Matrix
    sd: Matrix

    @property
    def widening(self) -> float:
        return max(each.widening for each in self.judged)

    @property
    def judged(self) -> Sequence[QuantityEmulator]:
        return [self.emulators[k] for k in self.quantities.judged]

    def held_out(self) -> pd.DataFrame:
        return held_out_table(self.quantities.judged, self.observed, self.predicted, self.sd)

    def emulate(self, points: Matrix, rng: Generator) -> SampleOutputs:
        means, count = latent_means(self.emulators, points), path_samples(len(self.emulators))
        errors = draw_errors(self.emulators, points[:count], PATHS, rng, means[:, :count])
        for each, mean in zip(self.emulators, means, strict=True):
            mean[:] = each.natural(mean)
        outputs = self.quantities.to_outputs(means.T, overwrite=True)
        return SampleOutputs(points, outputs, self.quantities.to_outputs(errors, overwrite=True))

    def linearised(self, points: Matrix) -> tuple[Matrix, Matrix, Matrix]:
        """The quantities' means (points, quantities), and two arrays (quantities, points).

        The first is the change in a quantity for a latent error of one `sd`. The second is the
        variance of its error, to first order.
        """
        latent = list(zip(self.emulators, latent_means(self.emulators, points), strict=True))
        means = np.column_stack([each.natural(mean) for each, mean in latent])
        slopes = np.array([each.sd * each.slope(mean) for each, mean in latent])
        return means, slopes, slopes**2 * latent_variances(self.emulators, points)


def path_samples(quantities: int) -> int:
    """The most samples that the paths of emulator error cover."""
    return PATH_SAMPLES[quantities > MAX_SEPARATE]


def training_runs(
    known: SampleRuns, sample: ParameterSample, estimands: Estimands, stochastic: bool
) -> tuple[SampleRuns, Vector, bool]:
    """The runs to fit, the nearest and latest last; their remoteness; whether they are noisy."""
    known = known.take(known.worked)
    later, earlier = near_duplicates((known.points - sample.centre) / sample.spread)
    noisy = stochastic or runs_differ(estimands.relevant(known.outputs), later, earlier)
    if not noisy:
        known = known.take(np.setdiff1d(np.arange(len(known)), later))
    remoteness = sample.remoteness(known.points)
    shuffled = np.arange(len(known)) * (np.sqrt(5) - 1) / 2 % 1  # a table may have been sorted
    # The latest runs are held out, unless they are the largest, which small runs cannot predict.
    age = known.steps * (known.sizes is None)
    order = np.lexsort([shuffled, age, -remoteness])[-MAX_FITTED_RUNS:]
    return known.take(order), remoteness[order], noisy


def held_out_count(runs: int) -> int:
    return min(int(np.clip(HELD_OUT_SHARE * runs, MIN_HELD_OUT, MAX_HELD_OUT)), runs // 2)


def least_widening(noisy: bool, sampling: Sampling | None) -> float:
    return MIN_SIZED_WIDENING if sampling else MIN_WIDENING[noisy]


def fit_sample(
    known: SampleRuns, sample: ParameterSample, estimands: Estimands, stochastic: bool
) -> SampleFit:
    known, remoteness, noisy = training_runs(known, sample, estimands, stochastic)
    remote = min(np.count_nonzero(remoteness), len(known) // 2)
    quantities = estimands.quantities(known.outputs[remote:])

    def fitted(rows: slice) -> list[QuantityEmulator]:
        points, outputs = known.points[rows], known.outputs[rows]
        values, sizes = quantities.from_outputs(outputs), quantities.magnitudes(outputs)
        if len(sizes) > MAX_SEPARATE and not noisy:
            return fit_alike(points, values, sizes, remoteness[rows])
        pairs = zip(values.T, sizes, strict=True)
        how = remoteness[rows], noisy, known.take(rows).sampling
        found = [fit_quantity(points, y, size, *how) for y, size in pairs]
        return found if known.sizes is None else [_of_sized_runs(each, sample) for each in found]

    count = held_out_count(len(known))
    observed = quantities.from_outputs(known.outputs[-count:])
    unseen = known.points[-count:], known.precision[-count:]
    predictions = [each.predict_run(*unseen) for each in fitted(slice(-count))]
    predicted, sd = map(np.column_stack, zip(*predictions, strict=True))
    rounding = ROUNDING_SHARE * quantities.magnitudes(known.outputs)
    factors = widening_factors(observed, predicted, sd, list(quantities.judged), rounding)
    factors = factors.clip(least_widening(noisy, known.sampling), MAX_WIDENING)
    pairs = zip(fitted(slice(None)), factors, strict=True)
    emulators = tuple(replace(each, widening=factor) for each, factor in pairs)
    return SampleFit(quantities, emulators, noisy, observed, predicted, sd)


def _of_sized_runs(each: QuantityEmulator, sample: ParameterSample) -> QuantityEmulator:
    """Without the allowances for misfit that would otherwise be made for noise too.

    Among a thousand noisy runs they are small. Among two hundred they would double the individuals.
    """
    parts = tuple(replace(g, freedom_per_input=SIZED_FREEDOM_PER_INPUT) for g in each.gp.parts)
    return replace(
        each, gp=replace(each.gp, parts=parts), misfit=1 - noise_share([each], sample.points)
    )


def runs_differ(outputs: Matrix, later: Indices, earlier: Indices) -> bool:
    """Whether any of these pairs of near-duplicate runs shows that the model is random."""
    size = outputs.std(axis=0) + 1e-9 * np.abs(outputs).max(axis=0, initial=0)
    return bool((np.abs(outputs[later] - outputs[earlier]) > MAX_DUPLICATE_GAP * size).any())


def held_out_table(
    names: Mapping[int, str], observed: Matrix, predicted: Matrix, sd: Matrix
) -> pd.DataFrame:
    """held_out.csv, for these columns."""
    columns = {"observed": observed, "predicted": predicted, "sd": sd}
    stacked = {name: values[:, list(names)].T.ravel() for name, values in columns.items()}
    return pd.DataFrame({"output": np.repeat(list(names.values()), len(sd)), **stacked})


def widening_factors(
    observed: Matrix, predicted: Matrix, sd: Matrix, judged: list[int], rounding: Vector
) -> Vector:
    """√[(Σ z² + m·p) / (n + m)] for each quantity, over its n standardised residuals z.

    p is the median, over the judged quantities, of the mean of z², and m is POOLED_RUNS. A quantity
    that was taken for a constant, and missed by more than `rounding`, has an infinite factor.
    """
    allowed = np.hypot(sd, MIN_MISS * observed.std(axis=0))
    squares = np.square(np.divide(observed - predicted, allowed, np.zeros(sd.shape), where=sd > 0))
    varying = [k for k in judged if sd[:, k].any()]
    pooled = np.median(squares[:, varying].mean(axis=0)) if varying else 1.0
    factors = np.sqrt((squares.sum(axis=0) + POOLED_RUNS * pooled) / (len(observed) + POOLED_RUNS))
    is_refuted = ~sd.any(axis=0) & (np.abs(observed - predicted) > rounding).any(axis=0)
    return np.where(is_refuted, np.inf, factors)
