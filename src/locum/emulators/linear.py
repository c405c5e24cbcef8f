"""Linear regression, with the inputs, powers and interactions that forward selection keeps.

A term is a product of three columns of [x, 1], so (i, d, d) is input i alone. Terms come from a
fixed list, and an information criterion picks them for many outputs at once. `polynomial.py`
differs in each respect: it weights the runs, grows its list, and admits terms by a t test.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from itertools import combinations_with_replacement

import numpy as np
from numpy.random import Generator

from locum.emulators.emulator import Hints
from locum.emulators.regression import RegressionMethod
from locum.emulators.scales import Scales, choose_scales, load_scales, standardised
from locum.problem.arrays import Array, Indices, Mask, Matrix, Vector

MAX_CURVED = 25  # inputs that are offered powers and interactions, whose number is quadratic
RUNS_PER_TERM = 2.5  # with fewer, a search among many terms finds a perfect fit by chance
MAX_TERMS = 150  # bounds the time and memory of the search
PATIENCE = 6  # terms tried after the best so far, since the criterion can rise and fall again
MIN_RESIDUAL = 1e-13  # share of the variance below which a residual is rounding
MIN_UNEXPLAINED = 1e-8  # share of a term's variance that the chosen terms must leave unexplained
MIN_COEFFICIENT = 1e-7  # a standardised coefficient below this is rounding, and is dropped
BATCH = 64  # outputs that are searched at once, which bounds the memory


@dataclass(frozen=True)
class LinearSurface:
    scales: Scales
    terms: Indices  # (terms, 3)
    coefficients: Matrix  # (terms, outputs)
    intercept: Vector

    @property
    def used(self) -> Mask:
        holds = (self.terms[:, :, None] == np.arange(len(self.scales.span.low))).any(axis=1)
        return (self.coefficients != 0).T @ holds

    @property
    def freedom(self) -> Vector:
        return 1.0 + (self.coefficients != 0).sum(axis=0)

    def __call__(self, points: Matrix) -> Matrix:
        mean = np.tile(self.intercept, (len(points), 1))
        for axes, outputs in self.scales.views():
            mean[:, outputs] += _products(axes(points), self.terms) @ self.coefficients[:, outputs]
        return mean

    def gradient(self, points: Matrix) -> Array:
        gradient = np.zeros((len(points), len(self.intercept), points.shape[1]))
        for axes, outputs in self.scales.views():
            x, slope = axes(points), axes.slope(points)
            for place in range(3):
                others = _products(x, np.delete(self.terms, place, axis=1))
                for i in range(points.shape[1]):
                    here = self.terms[:, place] == i
                    by_x = others[:, here] @ self.coefficients[np.ix_(here, outputs)]
                    gradient[:, outputs, i] += by_x * slope[:, [i]]
        return gradient

    def arrays(self) -> dict[str, Array]:
        own = {"terms": self.terms, "coefficients": self.coefficients, "intercept": self.intercept}
        return self.scales.arrays() | own


def load_linear(arrays: Mapping[str, Array]) -> LinearSurface:
    own = arrays["terms"], arrays["coefficients"], arrays["intercept"]
    return LinearSurface(load_scales(arrays), *own)


def learn_linear(
    points: Matrix, outputs: Matrix, hints: Hints, rng: Generator, curved: bool = True
) -> LinearSurface:
    """Select terms and fit them by least squares. Without `curved`, fit only a plane."""
    terms = _candidate_terms(points, outputs, MAX_CURVED if curved else 0)
    search = partial(_search, terms=terms)
    scales = choose_scales(points, outputs, hints.resolution, lambda x, y: search(x, y)[0])
    y, intercept, sd = standardised(scales.transform(outputs))
    coefficients = np.zeros((len(terms), len(sd)))
    for axes, columns in scales.views():
        design, centre, spread = standardised(_products(axes(points), terms))
        for column, chosen in zip(columns, search(axes(points), y[:, columns])[1], strict=True):
            found = np.linalg.lstsq(design[:, chosen], y[:, column])[0]
            found[np.abs(found) < MIN_COEFFICIENT] = 0
            coefficients[chosen, column] = found * sd[column] / spread[chosen]
        intercept[columns] -= centre @ coefficients[:, columns]
    kept = coefficients.any(axis=1)
    return LinearSurface(scales, terms[kept], coefficients[kept], intercept)


def _candidate_terms(points: Matrix, outputs: Matrix, max_curved: int) -> Indices:
    """Every input; then squares, pairs and cubes of those most correlated with an output."""
    d = points.shape[1]
    strength = np.abs(standardised(points)[0].T @ standardised(outputs)[0]).max(axis=1)
    curved = np.sort(np.argsort(-strength)[:max_curved])
    pairs = [(i, j, d) for i, j in combinations_with_replacement(curved, 2)]
    return np.array([*((i, d, d) for i in range(d)), *pairs, *((i, i, i) for i in curved)])


def _products(x: Matrix, terms: Indices) -> Matrix:
    padded = np.column_stack([x, np.ones(len(x))])
    product = padded[:, terms[:, 0]]
    for column in terms.T[1:]:
        product *= padded[:, column]
    return product


def _search(x: Matrix, y: Matrix, terms: Indices) -> tuple[Vector, Mask]:
    """The better of a plane and a curved surface: its criterion, and its (outputs, terms).

    A term costs log n, as in the Bayesian information criterion. Curved terms are many, so each
    also pays for having been picked from among them (after Chen and Chen 2008).
    """
    (n, d), design = x.shape, standardised(_products(x, terms))[0]
    gram, moments = design.T @ design / n, y.T @ design / n
    cost = np.log(n) + np.where(np.arange(len(terms)) < d, 0, np.log(len(terms) / d))
    criterion, chosen = np.full(len(moments), np.inf), np.zeros(moments.shape, bool)
    plans = [(d, n - 2)]  # the number of candidate terms, and the most that may be chosen
    if len(terms) > d:
        plans.append((len(terms), min(int(n / RUNS_PER_TERM), MAX_TERMS)))
    for start in range(0, len(moments), BATCH):
        batch = np.arange(start, min(start + BATCH, len(moments)))
        for size, max_terms in plans:
            score, mask = forward(
                gram[:size, :size], moments[batch, :size], cost[:size], n, max_terms
            )
            better = score < criterion[batch]
            criterion[batch[better]], chosen[batch[better], :size] = score[better], mask[better]
    return criterion, chosen


def forward(
    gram: Matrix, moments: Matrix, cost: Vector, n: int, max_terms: int
) -> tuple[Vector, Mask]:
    """Forward selection for many outputs at once, as a pivoted Cholesky factorisation of `gram`.

    Terms and outputs have unit variance; `moments` holds their correlations, a row an output.
    The criterion is n log(residual variance), plus the terms' costs, plus the small-sample
    correction of Hurvich and Tsai (1989). Gives its least value on each path, and the terms there.
    """
    count, size = moments.shape
    steps, each = min(max_terms, size), np.arange(count)
    factor, moments = np.zeros((count, steps, size)), moments.copy()
    unexplained = np.tile(np.diag(gram), (count, 1))
    residual, (penalty, best, since) = np.ones(count), np.zeros((3, count))
    taken, chosen = np.zeros((2, count, size), bool)
    for k in range(steps):
        left = residual[:, None] - moments**2 / np.maximum(unexplained, MIN_UNEXPLAINED)
        left = np.maximum(left, MIN_RESIDUAL)
        trial = np.where(unexplained > MIN_UNEXPLAINED, n * np.log(left) + cost, np.inf)
        pick = trial.argmin(axis=1)
        score = trial[each, pick] + penalty + 2 * (k + 1) * (k + 2) / max(n - k - 2, 0.5)
        taken[each, pick], residual, penalty = True, left[each, pick], penalty + cost[pick]
        better = score < best
        best, since = np.minimum(score, best), np.where(better, 0, since + 1)
        chosen[better] = taken[better]
        if since.min() >= PATIENCE:
            break
        root = np.sqrt(np.where(np.isfinite(score), unexplained[each, pick], np.inf))[:, None]
        earlier = (factor[each, :k, pick][:, None] @ factor[:, :k])[:, 0]
        factor[:, k] = (gram[pick] - earlier) / root
        moments -= factor[:, k] * moments[each, pick][:, None] / root
        unexplained -= factor[:, k] ** 2
    return best, chosen


LINEAR = RegressionMethod("linear", learn_linear, load_linear)
