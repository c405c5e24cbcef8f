"""The functions of some parameters on which net benefit is regressed.

Each parameter gets a straight line and a cubic smoothing spline, in its spectral form: cosines
whose prior sd falls as the square of their frequency. Several parameters also get their products
in pairs, splines of their best linear predictors, and a Gaussian process of low rank.

Every matrix here has a row a function and a column a sample.
"""

from itertools import combinations

import numpy as np
from scipy.spatial.distance import cdist
from scipy.special import ndtri

from locum.problem.arrays import Matrix, Vector

# The numbers of functions trade flexibility against time, which grows as their square. They do not
# set the smoothness, which the penalty does. Cosines are shared out among the parameters.
MAX_COSINES, MIN_COSINES, ALL_COSINES = 24, 6, 160
MAX_PAIRED = 20  # parameters, the most relevant, whose products are included
DIRECTIONS, DIRECTION_COSINES = 4, 10  # linear predictors, and the cosines of each
CENTRES_EACH, MAX_CENTRES = 50, 200  # of the Gaussian process: for each parameter, and in all
LENGTH_SCALE = 2.0  # in sds of all the parameters together; long, as splines take the detail
MIN_RELEVANCE = 0.2  # above zero, since a parameter with no effect of its own may still interact
CHUNK = 8192  # samples at once, to bound memory


def features(values: Matrix, targets: Matrix) -> tuple[list[Matrix], Matrix]:
    """Centred blocks of functions, each block with one prior scale; and where the samples lie.

    `values` has a row a parameter, none constant. `targets` are standardised outcomes.
    """
    lines, scores = standardised(values), _normal_scores(values)
    count = int(np.clip(ALL_COSINES // len(values), MIN_COSINES, MAX_COSINES))
    positions = np.array([_position(score) for score in scores])
    # Cosines are flat at both ends; these let a curve run on into the tails.
    bends = [standardised(np.array([z, z**2, x**2])) for x, z in zip(lines, scores, strict=True)]
    splines = [_cosines(position, count) for position in positions]
    if len(values) == 1:
        return _centred([lines, bends[0], splines[0]]), positions

    weights = _relevance([np.vstack(each) for each in zip(lines, bends, strict=True)], targets)
    places = standardised(positions) * (weights / np.linalg.norm(weights))[:, None]
    paired = combinations(np.argsort(-weights)[:MAX_PAIRED], 2)
    weighted = (lines * weights[:, None]).astype(np.float32)
    blocks = [
        lines,
        np.vstack([w * each for w, each in zip(weights.tolist(), bends, strict=True)]),
        np.vstack([w * each for w, each in zip(weights.tolist(), splines, strict=True)]),
        np.array([weighted[i] * weighted[j] for i, j in paired]),
        _ridges(standardised(scores), targets),
        _process(places, min(CENTRES_EACH * len(values), MAX_CENTRES)),
    ]
    return _centred(blocks), places


def standardised(rows: Matrix) -> Matrix:
    """A row that is constant, but for rounding, becomes zero."""
    centred = rows - rows.mean(axis=1, keepdims=True)
    sd = centred.std(axis=1, keepdims=True)
    varies = sd > 1e-13 * np.abs(rows).max(axis=1, keepdims=True)
    return centred / np.where(varies, sd, np.inf)


def _centred(blocks: list[Matrix]) -> list[Matrix]:
    blocks = [block.astype(np.float32, copy=False) for block in blocks if len(block)]
    for block in blocks:
        block -= block.mean(axis=1, keepdims=True, dtype=float).astype(np.float32)
    return blocks


def _normal_scores(values: Matrix) -> Matrix:
    from scipy.stats import rankdata

    return ndtri((rankdata(values, axis=1) - 0.5) / values.shape[1])


def _position(score: Vector) -> Vector:
    """A scale from 0 to 1 that is like the rank in the bulk, and like the score in the tails."""
    position = np.tanh(score * 0.8) + score / 4
    return (position - position.min()) / np.ptp(position)


def _cosines(position: Vector, count: int) -> Matrix:
    frequencies = np.arange(1, count + 1, dtype=np.float32)[:, None]
    return np.cos(frequencies * (np.pi * position).astype(np.float32)) / frequencies**2


def _relevance(terms: list[Matrix], targets: Matrix) -> Vector:
    """At most 1: the root of the largest correlation that each parameter has with an outcome."""
    n = targets.shape[1]
    explained = np.array([np.square(each @ targets.T / n).max() for each in terms])
    beyond_chance = np.maximum(explained - 12 / n, 0) + 1 / n
    return np.maximum((beyond_chance / beyond_chance.max()) ** 0.25, MIN_RELEVANCE)


def _ridges(scores: Matrix, targets: Matrix) -> Matrix:
    """Curves along the directions in which the outcomes rise; a product of many factors is one.

    Their linear part is removed: it was fitted to these outcomes, so would pass for a signal.
    """
    inverse = np.linalg.pinv(scores @ scores.T, 1e-10, hermitian=True)
    slopes = targets @ scores.T @ inverse
    sizes, mixes = np.linalg.eigh(slopes @ (scores @ targets.T))
    leading = mixes[:, sizes > 1e-6 * sizes[-1]][:, -DIRECTIONS:]
    curves = [np.zeros((0, scores.shape[1]))]
    for index in standardised(leading.T @ slopes @ scores):
        if index.any():
            powers = standardised(np.array([index**2, index**3]))
            curves += [powers / 4, _cosines(_position(index), DIRECTION_COSINES)]
    joined = np.vstack(curves)
    return joined - joined @ scores.T @ inverse @ scores


def _process(places: Matrix, count: int) -> Matrix:
    """Nyström features of a Matérn 3/2 process (Rasmussen and Williams 2006, section 8.1)."""
    points = places.T * (np.sqrt(3) / LENGTH_SCALE)
    centres = np.unique(points[np.linspace(0, len(points) - 1, count).astype(int)], axis=0)

    def kernel(others: Matrix) -> Matrix:
        distance = cdist(centres, others)
        return (1 + distance) * np.exp(-distance)

    sizes, vectors = np.linalg.eigh(kernel(centres))
    kept = sizes > 1e-9 * sizes[-1]
    whitening = (vectors[:, kept] / np.sqrt(sizes[kept])).T
    parts = np.array_split(points, len(points) // CHUNK + 1)
    return np.hstack([(whitening @ kernel(part)).astype(np.float32) for part in parts])
