"""From the runs in the ledger to a posterior, and to a test of it on runs that it has not seen."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.random import Generator, default_rng
from scipy.special import ndtr, ndtri

from locum.emulators.realisations import fit_chain, fit_probability
from locum.inference.observations import SIZE_RATIO, Arrangement, arrange, observe, size_ratios
from locum.inference.synthetic_likelihood import Region, SyntheticPosterior
from locum.problem.arrays import Indices, Mask, Matrix, Vector
from locum.problem.runs import LOST, NO_SEED, Runs, can_be_fitted
from locum.problem.space import Domain
from locum.problem.targets import Targets

# The fewest runs of the data's kind that are fitted: this many, and two for each linear term. If
# the region or the kind has fewer, it is stretched to take in the nearest.
MIN_FITTED = 30
# The latest runs that are held out. 300 give a variance to 8%, and the test's time is their square.
HELD_OUT_SHARE, MAX_HELD_OUT = 0.25, 300
NEAR_WEIGHT = 0.5  # in the fit, above which a held-out run's history counts as near the data's
MAX_SCORE = 6.0  # of a residual's normal score; it keeps an impossible value finite


@dataclass(frozen=True)
class Realisations:
    """Independent runs, from the earliest to the latest. Failed ones have NaN for their values."""

    theta: Matrix
    outputs: Matrix  # for every target, in the model's units
    observed: Matrix  # for every target, with its error drawn
    worked: Mask
    lost: Mask

    def __len__(self) -> int:
        return len(self.theta)

    def take(self, rows: Mask | Indices | slice) -> "Realisations":
        columns = (self.theta, self.outputs, self.observed, self.worked, self.lost)
        return Realisations(*(column[rows] for column in columns))


def realisations(runs: Runs, domain: Domain, targets: Targets) -> Realisations:
    """Runs that share a seed share their luck, so only the first of them is kept."""
    worked, imported = runs.usable(targets.fitted().outputs), runs.seeds == NO_SEED
    own = domain.at_held_values(runs) & np.isfinite(runs.points(domain.names)).all(axis=1)
    # A table that lacks an output altogether holds no failures, only nothing of use.
    rows = np.flatnonzero(own if (imported & worked).any() else own & ~imported)
    is_first = np.isin(np.arange(len(rows)), np.unique(runs.seeds[rows], return_index=True)[1])
    rng = default_rng(len(rows))
    rows = rng.permutation(rows[is_first | imported[rows]])  # a table may be sorted
    rows = rows[np.argsort(runs.steps[rows], kind="stable")]
    outputs = runs.values(targets.names)[rows]
    known = can_be_fitted(outputs)
    observed = observe(targets, np.where(known, outputs, 0), rng)
    outputs, observed = np.where(known, outputs, np.nan), np.where(known, observed, np.nan)
    theta = runs.points(domain.names)[rows]
    return Realisations(theta, outputs, observed, worked[rows], runs.status[rows] == LOST)


def fewest_runs(domain: Domain, targets: Targets) -> int:
    return MIN_FITTED + 2 * (len(domain.names) + len(targets.fitted()))


@dataclass(frozen=True)
class ChanceFit:
    runs: Realisations  # those in the region, but for the lost ones
    arrangement: Arrangement
    values: Matrix  # of the runs, arranged
    alike: Mask  # the runs of the data's kind
    died_out: Mask
    took_off: Mask  # beside which the data died out
    lost_share: float  # of the runs in the region
    posterior: SyntheticPosterior

    @property
    def is_late(self) -> Mask:
        """The runs to hold out: the latest share of those of the data's kind, and all since."""
        rows = np.flatnonzero(self.alike)
        count = min(int(HELD_OUT_SHARE * len(rows)), MAX_HELD_OUT)
        return np.arange(len(self.runs)) > rows[-count - 1]

    @cached_property
    def testable(self) -> Mask:
        """The held-out runs whose course is near the data's."""
        rows, chain = self.is_late & self.alike, self.posterior.chain
        z = chain.scale(values := self.values[rows])
        weights = [link.history.terms(values, z)[2] for link in chain.links]
        rows[rows] = np.mean(weights, axis=0) >= NEAR_WEIGHT
        return rows

    @property
    def is_stretched(self) -> bool:
        """Whether too few runs were of the data's kind, so that others had to be fitted too."""
        return bool((self.alike & (self.died_out | self.took_off)).any())


def fit_realisations(
    runs: Realisations, domain: Domain, targets: Targets, region: Region
) -> ChanceFit:
    """At least one run must have worked."""
    fitted, distance = targets.fitted(), region.distance(runs.theta)
    fewest = min(fewest_runs(domain, targets), int(runs.worked.sum()))
    arrangement = arrange(fitted, runs.observed[runs.worked][:, ~targets.validate])
    inside = distance <= max(region.radius, np.sort(distance[runs.worked])[fewest - 1])
    lost_share, runs = float(runs.lost[inside].mean()), runs.take(inside & ~runs.lost)
    values = arrangement(np.nan_to_num(runs.observed[:, ~targets.validate]))

    smaller, larger = np.full((2, len(runs)), np.nan)
    smaller[runs.worked], larger[runs.worked] = size_ratios(
        fitted, arrangement, values[runs.worked]
    )
    ratio = np.maximum(smaller, larger)
    alike = ratio <= max(SIZE_RATIO, np.sort(ratio)[fewest - 1])
    u, data = region.standard(runs.theta), arrangement(fitted.value[None])[0]
    posterior = _posterior(domain, region, u, values, alike, data, arrangement.series)
    kinds = alike, smaller > SIZE_RATIO, larger > SIZE_RATIO
    return ChanceFit(runs, arrangement, values, *kinds, lost_share, posterior)


def _posterior(
    domain: Domain,
    region: Region,
    u: Matrix,
    values: Matrix,
    alike: Mask,
    data: Vector,
    series: Indices,
) -> SyntheticPosterior:
    chain = fit_chain(u[alike], values[alike], data, series)
    probability = None if alike.all() else fit_probability(u, alike)
    return SyntheticPosterior(domain.prior, region, chain, probability)


def normal_scores(
    low: Matrix, high: Matrix, mean: Matrix, sd: Matrix, place: Matrix | float
) -> Matrix:
    """Quantile residuals. With `place` uniform within each interval, right ones are N(0, 1)."""
    below, above = ndtr((low - mean) / sd), ndtr((high - mean) / sd)
    return np.clip(ndtri(below + place * (above - below)), -MAX_SCORE, MAX_SCORE)


@dataclass(frozen=True)
class HeldOutTest:
    """The latest runs, as seen by an emulator of those before them."""

    scores: Matrix  # (runs, links): normal scores, NaN where a run's history is far from the data's
    # Each run is also taken as the data, with all the held-out runs' parameters as the prior.
    # (runs, parameters): the squared error of that posterior's mean, and the posterior's variance.
    errors: Matrix
    variances: Matrix


def held_out_test(
    fit: ChanceFit, domain: Domain, targets: Targets, rng: Generator
) -> HeldOutTest | None:
    """None if there are too few runs to spare any."""
    whole, is_late, tested = fit.posterior, fit.is_late, fit.testable
    if (fit.alike & ~is_late).sum() < fewest_runs(domain, targets) or not tested.any():
        return None
    u, values = whole.region.standard(fit.runs.theta), fit.values[tested]
    early = (u[~is_late], fit.values[~is_late], fit.alike[~is_late])
    before = _posterior(domain, whole.region, *early, whole.chain.data, fit.arrangement.series)
    low, high, mean, sd, weights = before.chain.at_runs(u[tested], values)
    scores = normal_scores(low, high, mean, sd, rng.random(values.shape))

    log_weights = before.chain.crossed(u[is_late], values)
    log_weights += before.alike.log(u[is_late]) if before.alike else 0
    shares = np.exp(log_weights - log_weights.max(axis=1, keepdims=True))
    shares /= shares.sum(axis=1, keepdims=True)
    own = u @ whole.region.root.T  # each parameter by itself, or its log
    centre = shares @ own[is_late]
    errors, variances = (own[tested] - centre) ** 2, shares @ own[is_late] ** 2 - centre**2
    return HeldOutTest(np.where(weights >= NEAR_WEIGHT, scores, np.nan), errors, variances)
