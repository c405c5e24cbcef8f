"""A space of strategies, and the expected outputs of every member."""

import hashlib
import inspect
import itertools
import os
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import numpy as np
from scipy import stats

CACHE = Path(os.environ.get("XDG_CACHE_HOME", Path.home() / ".cache")) / "locum-benchmarks"
BLOCKS, DRAWS = 4, 256  # independent scrambled Sobol samples, whose spread gives the error
AT_ONCE = 32  # strategies in one call of the model, so that its arrays stay in the CPU's cache


@dataclass(frozen=True, eq=False)
class Space:
    name: str
    parameters: dict  # these three as in a study file
    settings: dict
    constraints: tuple
    allowed: Callable  # the constraints again, as a function of arrays
    model: (
        Callable  # inputs, as numbers or arrays that broadcast -> cost, effect, the limited output
    )
    reference: dict
    wtp: float
    limited: str
    limit: float  # on the expected value of `limited`
    canonical: Callable = dict  # settings -> settings that are equal for the same programme

    @cached_property
    def strategies(self):
        """An array for each setting, with an entry for each strategy."""
        levels = [s.get("values") or range(s["low"], s["high"] + 1) for s in self.settings.values()]
        columns = map(np.array, zip(*itertools.product(*levels), strict=True))
        grid = dict(zip(self.settings, columns, strict=True))
        allowed = self.allowed(grid)
        return {name: column[allowed] for name, column in grid.items()}

    def __len__(self):
        return len(next(iter(self.strategies.values())))

    def index(self, strategy):
        """The position of a strategy. One that is not in the space raises ValueError."""
        equal = [column == strategy[name] for name, column in self.strategies.items()]
        (found,) = np.flatnonzero(np.all(equal, axis=0))
        return int(found)

    @cached_property
    def reference_row(self):
        return self.index(self.reference)

    @cached_property
    def programmes(self):
        """The first strategy of each distinct programme, and the programme of each strategy."""
        columns = self.canonical(self.strategies).values()
        codes = np.column_stack([np.unique(each, return_inverse=True)[1] for each in columns])
        return np.unique(codes, axis=0, return_index=True, return_inverse=True)[1:]

    @cached_property
    def distributions(self):
        return {name: _distribution(keys) for name, keys in self.parameters.items()}

    @property
    def means(self):
        return {name: each.mean() for name, each in self.distributions.items()}

    def quantiles(self, shares):
        """The parameters at these points of the unit cube."""
        pairs = zip(self.distributions.items(), np.transpose(shares), strict=True)
        return {name: each.ppf(share) for (name, each), share in pairs}

    def at(self, rows, parameters):
        """Cost, effect and the limited output of these strategies, along the first axis."""
        outputs = self.model({name: x[rows] for name, x in self.strategies.items()} | parameters)
        return np.array([outputs[name] for name in ("cost", "effect", self.limited)])

    def gain_at(self, rows, parameters):
        """The net benefit of these strategies over the reference at the same parameters."""
        both = np.array([rows, np.full(len(rows), self.reference_row)])
        cost, effect, _ = self.at(both, parameters)
        return np.subtract(*(self.wtp * effect - cost))

    def averaged(self, parameters):
        """The outputs of every strategy, averaged over these draws."""
        first, programme = self.programmes
        pieces = np.array_split(first, len(first) // AT_ONCE)
        return np.hstack([self.at(rows[:, None], parameters).mean(axis=2) for rows in pieces])[
            :, programme
        ]

    @cached_property
    def blocks(self):
        """Expected outputs by block, output and strategy. The cache is named for the source."""
        source = inspect.getsource(inspect.getmodule(self.model)).partition("\nSPACE =")[0]
        digest = hashlib.sha256(f"{source}{BLOCKS, DRAWS}".encode()).hexdigest()[:12]
        path = CACHE / f"{self.name}-{digest}.npy"
        if not path.exists():
            engines = (stats.qmc.Sobol(len(self.parameters), seed=b) for b in range(BLOCKS))
            found = [self.averaged(self.quantiles(each.random(DRAWS))) for each in engines]
            CACHE.mkdir(parents=True, exist_ok=True)
            np.save(path, found)
        return np.load(path)

    def gains(self, outputs):
        """Each strategy's net benefit over the reference."""
        benefit = self.wtp * outputs[1] - outputs[0]
        return benefit - benefit[self.reference_row]

    @cached_property
    def truth(self):
        """Each strategy's expected gain, and its expected use of the limited output."""
        expected = self.blocks.mean(axis=0)
        return self.gains(expected), expected[2]

    def best(self, limited):
        gain, use = self.truth
        return int(np.where(limited & (use > self.limit), -np.inf, gain).argmax())

    def score(self, row, limited):
        """The share of the best gain that this strategy loses, and its excess over the limit."""
        gain, use = self.truth
        best = gain[self.best(limited)]
        return {
            "regret": float(max(0, 1 - gain[row] / best)),
            "excess": float(max(0, use[row] / self.limit - 1)) if limited else 0.0,
        }


def _distribution(keys):
    match keys:
        case {"distribution": "beta", "mean": mean, "sd": sd}:
            count = mean * (1 - mean) / sd**2 - 1
            return stats.beta(mean * count, (1 - mean) * count)
        case {"distribution": "gamma", "mean": mean, "sd": sd}:
            return stats.gamma((mean / sd) ** 2, scale=sd**2 / mean)
        case {"distribution": "lognormal", "meanlog": mean, "sdlog": sd}:
            return stats.lognorm(sd, scale=np.exp(mean))
    raise ValueError(f"no oracle for {keys}")


def beta(mean, sd):
    return {"distribution": "beta", "mean": mean, "sd": sd}


def gamma(mean, sd):
    return {"distribution": "gamma", "mean": mean, "sd": sd}


def lognormal(median, sdlog):
    return {"distribution": "lognormal", "meanlog": float(np.log(median)), "sdlog": sdlog}


def whole(low, high):
    return {"low": low, "high": high, "integer": True}


def by_value(column, table):
    """The entries of `table` for a categorical input, which may be text or an array of it."""
    column = np.asarray(column)
    return sum(np.where(column == value, entry, 0.0) for value, entry in table.items())
