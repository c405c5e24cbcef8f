"""The strategy to choose at one willingness to pay, and the regret that it may leave."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.random import Generator
from scipy.special import log_ndtr

from locum.decision.regret import DRAWS, LEVEL, OutputLimit, Regret
from locum.problem.arrays import Indices, Mask, Matrix, Vector
from locum.workflows.frontier.survey import Survey

# The chance with which a winner must meet the limits. It is above LEVEL since the winner is picked
# from many for lying nearest to them.
SURE = 0.99
MAX_CONTENDERS, MIN_CONTENDERS = 1500, 40  # whose errors are drawn jointly; the first bounds time
MIN_CHANCE = 1e-5  # of beating the winner; all that are left out then hardly move LEVEL


@dataclass(frozen=True)
class StrategyChoice:
    column: int  # of the willingness to pay
    winner: int  # a row of the survey; if none is sure to meet the limits, the nearest
    chance: float  # that it meets them
    contenders: Indices  # the winner comes first
    regret: Regret  # among the contenders
    # (contenders, processes): the part of the expected regret that is due to each one's error.
    doubts: Matrix
    gain: float  # of the winner over the reference
    tolerance: float
    is_floored: bool  # the gain is too near zero for a share of it to be the tolerance
    tested: float = 0.0  # the bound that the confirming runs were made to test

    @property
    def is_allowed(self) -> bool:
        return self.chance >= SURE

    @property
    def is_impossible(self) -> bool:
        """Whether it is sure that no strategy meets the limits."""
        return not self.is_allowed and bool((self.regret.best < 0).mean() >= SURE)

    @property
    def bound(self) -> float:
        """Never below the one that was tested, since one fit alone may be too sure of itself."""
        bound = max(self.regret.bound, min(self.tested, self.tolerance))
        return bound if self.is_allowed else np.inf

    @property
    def is_settled(self) -> bool:
        return self.bound <= self.tolerance

    @property
    def excess(self) -> float:
        return self.bound / self.tolerance if self.tolerance else float(self.bound and np.inf)


def sure_to_meet(found: Survey, limits: Sequence[OutputLimit]) -> Mask:
    return found.log_chance(limits) >= np.log(SURE)


def best_of(found: Survey, column: int, among: Mask) -> int:
    return int(np.where(among, found.benefits[:, column], -np.inf).argmax())


def choose(
    found: Survey,
    column: int,
    limits: Sequence[OutputLimit],
    rng: Generator,
    among: Mask | bool = True,
) -> StrategyChoice:
    """The best of the programmes `among` these that are sure to meet the limits."""
    problem, benefit = found.fit.problem, found.benefits[:, column]
    log_chance = found.log_chance(limits)
    sure = (log_chance >= np.log(SURE)) & among
    winner = best_of(found, column, sure) if sure.any() else _nearest(found, log_chance)
    rows = _contenders(found, column, winner, log_chance, bool(sure.any()))
    errors = found.fit.sd(0, column) * found.belief(0, rows, winner).draws(rng)
    advantages = benefit[rows] - benefit[winner] + errors
    advantages[:, 0] = 0
    margins = _margins(found, rows, limits, rng)
    meets = np.all([each >= 0 for each in margins] or [np.ones(advantages.shape, bool)], axis=0)
    regret = Regret.of(advantages, meets)
    if sure.any():
        doubts = _shared_out(regret, [advantages, *margins])
    else:
        nearest = np.min([each / (each.std() or 1) for each in margins], axis=0).argmax(axis=1)
        share = np.bincount(nearest, minlength=len(rows)) / DRAWS
        doubts = np.outer(share, np.arange(1 + len(margins)) > 0)
    gain = float(benefit[winner] - benefit[found.row_of(problem.reference[None])[0]])
    tolerance, is_floored = problem.tolerance.amount, False
    if problem.tolerance.is_share:
        floor = tolerance * float(np.abs(benefit - benefit[winner]).mean())
        is_floored = abs(gain) + regret.bound <= floor
        tolerance = floor if is_floored else tolerance * abs(gain)
    chance = float(np.exp(log_chance[winner]))
    return StrategyChoice(column, winner, chance, rows, regret, doubts, gain, tolerance, is_floored)


def _nearest(found: Survey, log_chance: Vector) -> int:
    """The likeliest to meet the limits; if none could, the one that misses them by least."""
    if log_chance.max() > np.log(MIN_CHANCE):
        return int(log_chance.argmax())
    problem, misses = found.fit.problem, np.where(found.is_open, 0.0, np.inf)
    for limit in problem.limits:
        values = found.limited[:, problem.limited.index(limit.output)]
        misses += np.maximum(-limit.margin(values), 0) / (values.std() or 1)
    return int(misses.argmin())


def _contenders(
    found: Survey, column: int, winner: int, log_chance: Vector, is_allowed: bool
) -> Indices:
    """The winner, then the programmes that could add most to its regret."""
    advantage = found.benefits[:, column] - found.benefits[winner, column]
    sd = np.maximum(found.spreads[:, column] + found.spreads[winner, column], 1e-300)  # at most
    chance = log_chance + is_allowed * log_ndtr(np.clip(advantage / sd, -1e3, 1e3))
    score = chance + is_allowed * np.log(np.maximum(advantage, 0) + sd)
    score[winner] = np.inf
    count = np.clip((chance > np.log(MIN_CHANCE)).sum(), MIN_CONTENDERS, MAX_CONTENDERS)
    return np.argsort(-score, kind="stable")[: min(count, max(found.is_open.sum(), 1))]


def _margins(
    found: Survey, rows: Indices, limits: Sequence[OutputLimit], rng: Generator
) -> list[Matrix]:
    """For each limited output, draws of how far inside its limits each programme lies."""
    problem, margins = found.fit.problem, []
    for own, name in enumerate(problem.limited):
        if not (on_it := [each for each in limits if each.output == name]):
            margins.append(np.ones((DRAWS, len(rows))))
            continue
        sd = found.fit.sd(1 + own) * (found.limited_sd[rows, own] > 0)
        values = found.limited[rows, own] + sd * found.belief(1 + own, rows).draws(rng)
        margins.append(np.min([each.margin(values) for each in on_it], axis=0))
    return margins


def _shared_out(regret: Regret, draws: list[Matrix]) -> Matrix:
    """Each contender's part of the regret, split by how often each output rules it out."""
    against = np.column_stack([(each < 0).mean(axis=0) for each in draws]) + (1 - LEVEL) / DRAWS
    return regret.shares(len(against))[:, None] * against / against.sum(axis=1, keepdims=True)
