"""The runs that test how a model uses its size, which the driver makes before a job's own.

A *trial* is a few small and large runs at the centre of the domain; `size_effects.py` judges it.
Its runs are replicates, so strategies never see them. Their seeds follow from the small size
alone, so trials are found again in the ledger, and one that a model has passed serves every job.
"""

from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from locum.problem.arrays import Matrix
from locum.problem.errors import InputError, listed
from locum.problem.individuals import Individuals, round_size
from locum.problem.runs import PENDING, STRATEGY_MARK, Runs, can_be_fitted
from locum.problem.space import Domain
from locum.store.records import REPLICATE, Model, Task
from locum.workflows import size_effects as effects
from locum.workflows.seeds import run_seed, step_rng
from locum.workflows.size_effects import STAGES, SizeEffect, size_effect

SIZE_TRIAL = f"{REPLICATE}size:"  # starts the key of such a run
# Of a large run to a small one. A larger ratio adds cost and little power. It is prime so that a
# rate per 100,000 is seldom a whole number, as a count is.
SIZE_RATIO = 19
MAX_TRIALS = 3  # each with larger runs, while those before had too few events to judge
MIN_RAISE = 4  # of `low`, which halves a bias that falls as 1 / n, in sds of a run
FAILED = "failed"  # the verdict on a trial none of whose runs gave an output
PASSED = (effects.SOUND, effects.UNVARYING, effects.TOO_SMALL)  # it ended, and found no fault
FATAL = (effects.IGNORED, effects.TOTALS)

Picks = Callable[[Collection[str]], Collection[str]]  # the wanted outputs, among those returned


@dataclass(frozen=True)
class SizeTrial:
    point: dict[str, float]  # every input but the size
    small: int
    large: int
    effect: SizeEffect
    missing: tuple[tuple[int, int], ...] = ()  # the size and seed of each run that it awaits
    outputs: tuple[str, ...] = ()  # those at fault
    means: tuple[float, float] = (np.nan, np.nan)  # of the first of them, in small and large runs

    @property
    def verdict(self) -> str:
        return self.effect.verdict

    @property
    def agreement(self) -> str:
        return f"Runs of {self.small:,} and of {self.large:,} individuals agreed, within noise."


@dataclass(frozen=True)
class SizeTrials:
    domain: Domain
    individuals: Individuals
    arms: tuple[str, ...]  # only the first is tried
    needs: tuple[str, ...]  # outputs to judge; if none, those picked, but for a copy of the size
    made: Runs  # the model's replicates, whoever asked for them
    picks: Picks = tuple

    def current(self, runs: Runs | None = None) -> SizeTrial | None:
        """The trial that decides for these runs, or for any.

        A range of one size starts none, and needs an earlier one only for runs of several sizes.
        """
        own, points = self.individuals, self._points
        smallest = own.of(runs).min() if runs else 0
        if own.low == own.high and not (runs and np.ptp(own.of(runs))):
            return None
        for each in self.known:
            # A fault elsewhere may come from a held value that has since been mended.
            faults = effects.FAULTS if each.small >= own.low else FATAL
            if each.point in points and each.verdict in faults:
                return each
        for small in sorted({t.small for t in self.known if t.small <= max(own.low, smallest)}):
            if (trial := self._from(small)).verdict in PASSED:
                return trial
        return None if own.low == own.high else self._from(own.low)

    @property
    def hides_small_runs(self) -> bool:
        """Whether `low` was raised above a size at which the model failed its trial."""
        faults = (effects.DEPENDS, effects.NOISY)
        return any(t.verdict in faults and t.small < self.individuals.low for t in self.known)

    def tasks(self, trial: SizeTrial | None, model: Model) -> list[Task]:
        """The runs that it awaits."""
        if trial is None:
            return []
        calls = [(trial.point | {self.individuals.input: float(n)}, s) for n, s in trial.missing]
        return [Task(SIZE_TRIAL + model.key(inputs, seed), inputs, seed) for inputs, seed in calls]

    @cached_property
    def known(self) -> list[SizeTrial]:
        """Every trial that has begun, wherever it lay."""
        made, name, found = self.made, self.individuals.input, []
        for row, size in enumerate(self.individuals.of(made).astype(int).tolist()):
            if made.seeds[row] == _seed(size, 0):
                given = zip(made.input_names, made.inputs[row].tolist(), strict=True)
                point = {key: value for key, value in given if key != name and not np.isnan(value)}
                found.append(self._trial(point, size))
        return found

    @cached_property
    def _points(self) -> list[dict[str, float]]:
        """The centre, and another point in case the model fails there."""
        domain, mark = self.domain, {STRATEGY_MARK + arm: 1.0 for arm in self.arms[:1]}
        points = [centre_of(domain, 0), domain.from_unit(domain.sample_unit(1, step_rng(0, 1)))]
        unsized = replace(domain, individuals=None)
        return [{n: float(x[0]) for n, x in unsized.inputs(p).items()} | mark for p in points]

    def _from(self, small: int) -> SizeTrial:
        """The trial at this size, or at a larger one if it had too few events."""
        own = self.individuals
        for _ in range(MAX_TRIALS):
            trial = self._at(small)
            later = [each.small for each in self.known if each.small > small]
            small = min(later or [max(trial.large, own.usual), own.high // MIN_RAISE])
            if trial.verdict != effects.TOO_SMALL or not (later or small >= 2 * trial.small):
                break
        return trial

    def _at(self, small: int) -> SizeTrial:
        """One that the model has passed at any point, or else this domain's own."""
        for each in self.known:
            if each.small == small and each.verdict in PASSED:
                return each
        first = self._trial(self._points[0], small)
        return first if first.verdict != FAILED else self._trial(self._points[1], small)

    def _trial(self, point: dict[str, float], small: int) -> SizeTrial:
        own, made = self.individuals, self.made
        seeds = [_seed(small, k) for k in range(STAGES[-1][0])]
        is_there = (made.points(list(point)) == list(point.values())).all(axis=1)
        runs = made.take(is_there & np.isin(made.seeds, seeds))
        sizes = own.of(runs).astype(int)
        # A trial that has begun keeps its sizes, whatever becomes of the range.
        begun = sorted({size for size in sizes.tolist() if size > small})
        large = begun[0] if begun else min(SIZE_RATIO * small, own.high)
        largest = begun[-1] if begun[1:] else max(min(SIZE_RATIO * large, own.high), large)
        larger = [large] * STAGES[-2][1] + [largest] * (STAGES[-1][1] - STAGES[-2][1])
        calls = zip(sizes.tolist(), runs.seeds.tolist(), strict=True)
        rows = {call: row for row, call in enumerate(calls) if runs.status[row] != PENDING}
        names = self._names(runs)
        values = np.where(can_be_fitted(values := runs.values(names)), values, np.nan)
        for few, many in STAGES:
            wanted = [(small, s) for s in seeds[:few]] + list(
                zip(larger[:many], seeds, strict=False)
            )
            if missing := tuple(call for call in wanted if call not in rows):
                return SizeTrial(point, small, large, SizeEffect(effects.UNFINISHED), missing)
            outputs: Matrix = values[[rows[call] for call in wanted]]
            if np.isnan(outputs).all():
                return SizeTrial(point, small, large, SizeEffect(FAILED))
            effect = size_effect(
                outputs[:few], outputs[few:], small, np.array(larger[:many], float)
            )
            if effect.verdict != effects.UNFINISHED:
                break
        trial = SizeTrial(point, small, large, effect, (), tuple(names[k] for k in effect.outputs))
        if not effect.outputs:
            return trial
        column = outputs[:, effect.outputs[0]]
        return replace(trial, means=(column[:few].mean(), column[few:].mean()))

    def _names(self, runs: Runs) -> Sequence[str]:
        if self.needs or not np.isfinite(runs.outputs).any():
            return self.needs
        is_copy = (runs.outputs == self.individuals.of(runs)[:, None]) | np.isnan(runs.outputs)
        copies = {name for k, name in enumerate(runs.output_names) if is_copy[:, k].all()}
        return [name for name in self.picks(runs.output_names) if name not in copies]

    def require_usable(self, trial: SizeTrial | None) -> None:
        """Raises if no run could be of use."""
        if trial is not None and trial.verdict in FATAL:
            raise InputError(
                f"{self.fault(trial)}\nThe ledger remembers these runs. If you mend a file that "
                "locum does not watch, list it in `depends`, or change `version`."
            )

    def fault(self, trial: SizeTrial | None) -> str:
        """What is wrong with the model, and how to mend it. Empty if nothing is known to be."""
        if trial is None or trial.verdict not in effects.FAULTS:
            return ""
        name, names = self.individuals.input, listed(trial.outputs, 3)
        small, large = f"{trial.small:,}", f"{trial.large:,}"
        if trial.verdict == effects.IGNORED:
            return (
                f"The model ignores {name}: runs of {small} and of {large} individuals with the "
                f'same seed gave the same outputs. Have it simulate as many as its input "{name}" '
                "says, and check that spelling. If its size is fixed, remove individuals, and set "
                "stochastic = true."
            )
        found = (
            f"{trial.outputs[0]} was {trial.means[0]:.4g} with {small} individuals, and "
            f"{trial.means[1]:.4g} with {large}"
        )
        spare = " If that output is not wanted, name those that are." * (not self.needs)
        if trial.verdict == effects.TOTALS:
            return (
                f"The model returns totals, which grow with {name}, for {names}: {found}. Have it "
                f"divide them by {name}, to give rates or means. A target of events in an "
                "exposure or a sample needs just that rate. For a total that is a target's value, "
                f"multiply it by the size of the real population.{spare}"
            )
        if trial.verdict == effects.NOISY:
            return (
                f"The model's noise does not fall as {name} grows: runs of {large} individuals or "
                f"more scattered too much beside those of {small}. See that it simulates as many "
                f'as its input "{name}" says, and draws no parameter of its own. If so, small runs '
                f"miss rare events: raise low to {min(trial.large, self.individuals.high)}."
            )
        with np.errstate(all="ignore"):
            growth = np.log(np.divide(*trial.means)) / np.log(trial.small / trial.large)
        if abs(growth + 1) < effects.GROWTH_TOLERANCE:
            return (
                f"The mean of {names} falls in proportion to {name}: {found}. A model does that if "
                f"it divides by {name}, but simulates a number of its own, such as a default "
                f"argument. Have it simulate as many as {name} says. If it does, its size is real: "
                f"remove individuals, fix {name} under [parameters], and set stochastic = true."
                f"{spare}"
            )
        # A bias that falls as 1 / n is z sds of a run of n, and one sd of a run of z² n.
        needed = round_size(trial.small * min(max(trial.effect.shift**2, MIN_RAISE), 1e12))
        needed = min(needed, self.individuals.high // 2)
        raising = f" If the effect fades in large runs, raise low to {needed}; smaller runs are "
        raising = f"{raising}then left out." * (needed > trial.small)
        return (
            f"The mean of {names} depends on {name}, as when individuals interact: {found}. Runs "
            f"of different sizes then disagree.{raising} If the population's size is real, remove "
            f"individuals, fix {name} under [parameters], and set stochastic = true.{spare}"
        )


def centre_of(domain: Domain, seed: int) -> Matrix:
    """The middle of the domain, or a random point if a constraint rules that out."""
    point = domain.from_unit(np.full((1, len(domain.names)), 0.5))
    if domain.feasible(point)[0]:
        return point
    return domain.from_unit(domain.sample_unit(1, step_rng(seed, 0)))


def _seed(small: int, number: int) -> int:
    return run_seed("size trial", small, number)
