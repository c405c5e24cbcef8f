"""The conditions on which a best fit is trusted."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import chdtri

from locum.optimizers.cell_search import MAX_CELLS
from locum.optimizers.least_squares.residual import MAX_NOISE_SHARE, SAME_MINIMUM_SHARE
from locum.problem.arrays import Matrix, Vector
from locum.workflows.optimize.problem import Objective
from locum.workflows.optimize.strategy import AUTO, MIN_CONFIRMATIONS, RESIDUAL
from locum.workflows.options import Options
from locum.workflows.result import Check
from locum.workflows.size_advice import size_advice
from locum.workflows.strategy import CONVERGED
from locum.workflows.target_fit import MISFIT_CHANCE, RangeFinding

# These are judgements of what would change a user's reading of the fit. Stricter ones would
# withhold trust from more fits that are sound.
MAX_DECREASE_SHARE = 0.05  # of the loss, that a step nearby may still be expected to save
NEGLIGIBLE_ERROR_SHARE = 0.1  # or the loss of missing each target by this share of its error
MAX_RMS_MISS, MAX_MISS = 0.15, 0.5  # of targets with no error: the root mean square, and any one
MIN_FAILURE_DISTANCE = 0.02  # of a range; a failed run any nearer may be what stopped the search
SAME_MINIMUM_Z = 2  # standard errors by which luck may put the confirmed loss below a descent's


@dataclass(frozen=True)
class BestPoint:
    """The best point, and what is known around it."""

    objective: Objective
    residuals: Vector
    repeats: Matrix  # the residuals of the runs that confirmed it
    minima: list[float]  # where each descent ended
    expected_decrease: float  # what a step nearby might still save
    nearest_failure: float  # in ranges
    least_loss: float  # of any run, even one made after the search; with noise, an upper bound
    size: int | None = None  # of each of those runs, if locum chose it

    @cached_property
    def loss(self) -> float:
        return float(self.objective.loss(self.residuals))

    @cached_property
    def loss_se(self) -> float | None:
        """By the jackknife. None unless noisy runs confirm the point."""
        if not self.objective.noisy or (count := len(self.repeats)) < 2:
            return None
        losses = self.objective.loss((self.repeats.sum(axis=0) - self.repeats) / (count - 1))
        return float(np.sqrt(count - 1) * losses.std())

    @property
    def same_minimum(self) -> float:
        """The highest loss at which a descent counts as having reached this minimum.

        Where residuals r are left, as on a bound, an error e in them moves χ² by 2re, which far
        exceeds the e² of `noise_loss`. A descent's fitted residuals have such an error too.
        """
        se = (self.loss_se or 0.0) * np.sqrt(1 + MAX_NOISE_SHARE * len(self.repeats))
        return self.loss * (1 + SAME_MINIMUM_SHARE) + self.noise_loss / 2 + SAME_MINIMUM_Z * se

    @cached_property
    def noise(self) -> Vector:
        """The sd of one run's residuals."""
        measured = self.objective.noisy and len(self.repeats) > 1
        return self.repeats.std(axis=0, ddof=1) if measured else np.zeros(len(self.residuals))

    @cached_property
    def noise_loss(self) -> float:
        """Where locum chose the size, noise excuses no more than the targets' own errors."""
        loss = self.objective.loss
        most = np.inf if self.size is None else loss(self.objective.errors)
        return float(min(loss(self.noise), most))

    @property
    def negligible_decrease(self) -> float:
        """A saving in the loss that would not change a user's reading of the fit."""
        of_errors = self.objective.loss(NEGLIGIBLE_ERROR_SHARE * self.objective.errors)
        of_errors *= np.isfinite(self.z).all()
        return max(MAX_DECREASE_SHARE * self.loss, self.noise_loss, float(of_errors))

    @property
    def met(self) -> bool:
        """No point could do noticeably better."""
        return self.objective.loss.meets(self.residuals) or self.loss < self.noise_loss

    @cached_property
    def z(self) -> Vector:
        """Each residual over the error of the target and the runs; NaN where none is stated."""
        stated = self.objective.se * self.objective.factors
        return self.residuals / np.sqrt(stated**2 + self.noise**2 / max(len(self.repeats), 1))

    @cached_property
    def misses(self) -> Vector:
        """Each miss as a share of its target, where that states no error; else zero."""
        shares = np.abs(self.residuals) / (self.objective.factors * self.objective.sizes)
        return np.where(np.isnan(self.z), shares, 0)

    @property
    def within_errors(self) -> bool:
        judged = self.z[np.isfinite(self.objective.fitted.se)]
        return not len(judged) or bool(judged @ judged < chdtri(len(judged), MISFIT_CHANCE))

    @property
    def is_close(self) -> bool:
        spread = np.sqrt(np.square(self.misses).sum() / max(np.isnan(self.z).sum(), 1))
        return bool(spread < MAX_RMS_MISS and self.misses.max() < MAX_MISS)

    @property
    def worst(self) -> str:
        fitted = self.objective.fitted
        if np.isfinite(self.z).any() and self.is_close:
            row = int(np.nanargmax(np.abs(self.z)))
            return f"{fitted.labels[row]} is {abs(self.z[row]):.1f} standard errors off"
        row = int(self.misses.argmax())
        found = fitted.value[row] + self.residuals[row] / self.objective.factors[row]
        return f"{fitted.labels[row]} is {found:.4g}, against {fitted.value[row]:.4g}"


def checks(
    point: BestPoint,
    stopped: str,
    options: Options,
    budget: int,
    ranges: RangeFinding | None = None,
) -> list[Check]:
    found = [
        _finished(point, stopped, options, budget),
        _fit(point, ranges),
        _nearby(point, options),
        _other_minima(point, options.more_runs(stopped, budget)),
    ]
    if options.stochastic and not options.common_seeds:
        found.append(_confirmed(point, options, options.more_runs(stopped, budget)))
    return found


def _finished(point: BestPoint, stopped: str, options: Options, budget: int) -> Check:
    name = "end of the search"
    if stopped == CONVERGED:
        return Check(name, True, "The search stopped by itself.")
    if point.objective.loss.meets(point.residuals):
        return Check(name, True, "The targets were met.")
    if not options.has_simulator:
        finding = "This is only the best run of the table. Name the model in [simulator] to search."
        return Check(name, False, finding)
    advice = options.more_runs(stopped, budget) + _larger_runs(point, options)
    return Check(name, False, f"The search has not finished. {advice}")


def _fit(point: BestPoint, ranges: RangeFinding | None) -> Check:
    name = "fit to the targets"
    if ranges and not ranges.passed:
        return Check(name, False, ranges.finding, "fit")
    if ranges and point.objective.fitted.is_range.all():
        return Check(name, True, "The best point satisfies all the ranges, as others may.", "fit")
    if not (point.within_errors and point.is_close):
        return Check(
            name,
            False,
            f"The best fit is too far from the targets: {point.worst}. "
            "If the search has finished, check the targets, their units and the ranges.",
            "fit",
        )
    if np.isfinite(point.z).any():
        return Check(name, True, f"The targets are met within their errors; {point.worst}.", "fit")
    return Check(
        name, True, f"No target states an error, and none is far off; {point.worst}.", "fit"
    )


def _nearby(point: BestPoint, options: Options) -> Check:
    name = "better points nearby"
    if point.met:
        return Check(name, True, "The targets are met, so no step would improve the fit.")
    if point.nearest_failure < MIN_FAILURE_DISTANCE:
        return Check(
            name,
            False,
            "The model fails just beside the best point, which may be all that keeps the fit from "
            "improving. Mend it, or rule that region out with a constraint.",
        )
    if point.expected_decrease <= point.negligible_decrease:
        return Check(name, True, "No small step would improve the fit noticeably.")
    finding = "The runs around the best point do not rule out a much better fit nearby."
    if options.method not in (AUTO, RESIDUAL):
        finding += " Try --method residual, which starts from these runs."
    return Check(name, False, finding)


def _other_minima(point: BestPoint, advice: str) -> Check:
    name, minima = "other minima", np.array(point.minima)
    if point.met:
        return Check(name, True, "The targets are met, so no other minimum is noticeably lower.")
    if point.loss - point.least_loss > point.negligible_decrease:
        at_most = " at most, allowing for its noise" if point.objective.noisy else ""
        found = (
            f"A run made since the search ended has a loss of {point.least_loss:.4g}{at_most}, "
            f"against {point.loss:.4g} for the fit shown."
        )
        return Check(name, False, f"{found} {advice}")
    discrete = point.objective.domain.prior.discrete
    if discrete.mask.all() and discrete.count <= MAX_CELLS:
        return Check(name, True, "A search that ends has tried every combination of values.")
    times = int((minima <= point.same_minimum).sum())
    if times >= (2 if np.isfinite(point.z).all() else 3):
        return Check(name, True, f"{times} of {len(minima)} starting points led to this loss.")
    if np.isfinite(point.z).all() and point.z @ point.z <= len(point.z):
        return Check(name, True, "The fit is as close as the targets' errors lead one to expect.")
    return Check(
        name,
        False,
        "Too few starting points led to this loss, so a better fit may lie elsewhere. "
        "--method residual tries several: give it more runs, or another --seed.",
    )


def _confirmed(point: BestPoint, options: Options, advice: str) -> Check:
    name, count = "confirming runs", len(point.repeats)
    if count < MIN_CONFIRMATIONS:
        finding = (
            f"Only {count} run(s) with new seeds confirm the best point, so its loss may be luck."
        )
        return Check(name, False, f"{finding} {advice}")
    noise_ratio = np.sqrt(np.mean((point.noise / point.objective.errors) ** 2) / count)
    if noise_ratio > 1:
        finding = (
            f"The model's noise hides the fit: the mean of {count} runs is {noise_ratio:.1f} "
            f"times as uncertain as the targets.{_larger_runs(point, options)}"
        )
        return Check(name, False, finding if point.size is None else f"{finding} {advice}")
    each = "" if point.size is None else f" of {point.size:,} individuals"
    return Check(name, True, f"The loss is that of the mean of {count} runs{each} with new seeds.")


def _larger_runs(point: BestPoint, options: Options) -> str:
    """The size at which one run is as precise as the targets, which is what the search needs."""
    excess = float(np.sqrt(np.mean((point.noise / point.objective.errors) ** 2)))
    return size_advice(options, excess, 1.0, None if point.size is None else np.array([point.size]))
