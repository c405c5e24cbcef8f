"""A space-filling design and one refinement, with half of the runs in each. See frontier_peers.py.

The Gaussian process has a Matérn 5/2 kernel over the settings, times a squared exponential over the
parameters' normal scores, which integrates in closed form. It has a length scale for each input and
a nugget, all fitted by maximum likelihood under a weak prior.
"""

import numpy as np
from scipy import linalg, optimize, special, stats
from scipy.spatial.distance import cdist

PROMISING = 0.02  # the share of strategies from which the refinement is drawn
CANDIDATES = 3000  # those with the highest means, among which the promising are sought
LOG_SD = 2.0  # of the prior on each length scale
ITERATIONS = 40


def features(space):
    """Each strategy's settings from 0 to 1, with an indicator for each value of a category."""
    columns = []
    for name, keys in space.settings.items():
        x = space.strategies[name]
        if "values" in keys:
            columns += [x == value for value in keys["values"]]
        else:
            columns.append((x - keys["low"]) / (keys["high"] - keys["low"]))
    return np.column_stack(columns)


def matern(a, b):
    """The correlation, and its derivative by the squared distance, times −2."""
    r = np.sqrt(5) * cdist(a, b)
    decay = np.exp(-r)
    return (1 + r + r * r / 3) * decay, 5 / 3 * (1 + r) * decay


class Process:
    def __init__(self, x, z, y, start=None):
        self.inputs, self.settings = np.hstack([x, z]), x.shape[1]
        self.y = (y - y.mean()) / y.std()
        self.usual = np.log([1.0] * x.shape[1] + [8.0] * z.shape[1] + [1e-3])
        bounds = [(each - 4, each + 5) for each in self.usual[:-1]] + [(-14, 0)]
        self.logs = optimize.minimize(
            self.loss,
            self.usual if start is None else start,
            jac=True,
            bounds=bounds,
            options={"maxfun": ITERATIONS, "ftol": 1e-4},
        ).x
        self.loss(self.logs)

    def loss(self, logs):
        """The negative log posterior and its gradient, with the variance profiled out."""
        n, scaled = len(self.y), self.inputs / np.exp(logs[:-1])
        x, z = np.hsplit(scaled, [self.settings])
        over_z = np.exp(-cdist(z, z, "sqeuclidean") / 2) if z.size else 1.0
        kernel, slope = (each * over_z for each in matern(x, x))
        self.factor = linalg.cholesky(kernel + np.exp(logs[-1]) * np.eye(n), lower=True)
        lower = linalg.lapack.dpotri(self.factor, lower=True)[0]
        precision = lower + np.tril(lower, -1).T
        self.weights = precision @ self.y
        self.variance = self.y @ self.weights / n
        inner = precision - np.outer(self.weights, self.weights / self.variance)
        gradient = [
            m.sum(axis=0) @ u**2 - (u * (m @ u)).sum(axis=0)
            for m, u in ((inner * slope, x), (inner * kernel, z))
        ]
        away = (logs - self.usual) / np.append(np.full(len(logs) - 1, LOG_SD), np.inf) ** 2
        return (
            n / 2 * np.log(self.variance)
            + np.log(np.diag(self.factor)).sum()
            + away @ (logs - self.usual) / 2,
            np.hstack([*gradient, np.trace(inner) * np.exp(logs[-1]) / 2]) + away,
        )

    def _covariance(self, x):
        """Of the runs with each strategy's expectation over standard normal scores."""
        own, others = np.split(np.exp(self.logs[:-1]), [self.settings])
        runs, z = np.hsplit(self.inputs, [self.settings])
        over_z = np.prod(np.exp(-(z**2) / 2 / (1 + others**2)) / np.hypot(1, 1 / others), axis=1)
        return matern(x / own, runs / own)[0] * over_z

    def mean(self, x):
        pieces = np.array_split(x, len(x) // 64)
        return np.hstack([self._covariance(piece) @ self.weights for piece in pieces])

    def sd(self, x):
        prior = np.prod(1 + 2 / np.exp(2 * self.logs[self.settings : -1])) ** -0.5
        known = linalg.solve_triangular(self.factor, self._covariance(x).T, lower=True)
        return np.sqrt(self.variance * np.maximum(prior - (known**2).sum(axis=0), 0))


def space_filling(space, count, seed):
    """The reference, then the allowed strategies of a Sobol sequence; and a score for each run."""
    cube = stats.qmc.Sobol(len(space.settings) + len(space.parameters), seed=seed).random(4096)
    chosen = {}
    for (name, keys), share in zip(space.settings.items(), cube.T, strict=False):
        levels = np.array(keys.get("values") or range(keys["low"], keys["high"] + 1))
        chosen[name] = levels[(share * len(levels)).astype(int)]
    kept = np.flatnonzero(space.allowed(chosen))[:count]
    rows = [space.index({name: x[at] for name, x in chosen.items()}) for at in kept[1:]]
    scores = special.ndtri(cube[kept, len(space.settings) :])
    return np.array([space.reference_row, *rows]), scores


def refined(space, budgets, seed, over_parameters, paired=True):
    x, rng = features(space), np.random.default_rng(seed)
    design, scores = space_filling(space, max(budgets), seed)

    def fitted(rows, start=None):
        z = scores[: len(rows), : None if over_parameters else 0]
        parameters = space.quantiles(special.ndtr(z)) if over_parameters else space.means
        if paired:
            return Process(x[rows], z, space.gain_at(rows, parameters), start)
        cost, effect, _ = space.at(rows, parameters)
        return Process(x[rows], z, space.wtp * effect - cost, start)

    for runs in budgets:
        rows = design[: runs // 2]
        first = fitted(rows)
        mean = first.mean(x)
        top = np.argsort(-mean)[:CANDIDATES]
        order = top[np.argsort(-mean[top] - 2 * first.sd(x[top]))]
        promising = order[: max(int(PROMISING * len(x)), runs - len(rows))]
        rows = np.append(rows, rng.choice(promising, runs - len(rows), replace=False))
        yield "mean", runs, fitted(rows, first.logs).mean(x).argmax()
        if not over_parameters:
            yield "run", runs, rows[space.gain_at(rows, space.means).argmax()]


def means(space, budgets, seed):
    return refined(space, budgets, seed, over_parameters=False)


def joint(space, budgets, seed):
    return refined(space, budgets, seed, over_parameters=True)


def totals(space, budgets, seed):
    return refined(space, budgets, seed, over_parameters=True, paired=False)
