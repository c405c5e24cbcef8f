"""Test a posterior: weigh real runs at its draws, or for a random model look at their residuals."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
from scipy.special import softmax

from locum.emulators.fitted import FittedEmulator
from locum.inference.error_model import ErrorModel
from locum.inference.importance import Change, Weights, features, jackknife, reweigh
from locum.inference.moments import moments, standard_scores
from locum.problem.arrays import Indices, Matrix, Vector
from locum.problem.runs import LOST, Runs, can_be_fitted
from locum.problem.space import Domain
from locum.workflows.calibrate.checks import MAX_ERROR
from locum.workflows.calibrate.sites import observed_settings
from locum.workflows.design import rows_among
from locum.workflows.verify import evidence
from locum.workflows.verify.evidence import (
    PASSED,
    POWERFUL_SE,
    REFUTED,
    UNDECIDED,
    USUAL_DRAWS,
    Evidence,
)
from locum.workflows.verify.strategy import RunDraws

# The weights have collapsed if their effective number is below this share of them, or below two.
# A normal posterior has to be 1.7 sd off in some direction for that: exp(−1.7²) ≈ 0.05.
MIN_EFFECTIVE_SHARE, MIN_EFFECTIVE = 0.05, 2.0
# Noisy runs may scatter this many times as widely as was claimed, which is also what a calibration
# lets the error bars of its validation runs be out by. Less than the second, in the target's
# standard errors, is harmless whatever was claimed.
MAX_SPREAD, HARMLESS_RESIDUAL = 3.0, 0.3
NUDGE = 0.1  # of a target's standard error: the step of a central difference, well within linearity
UNITS = ("posterior sd", "in its logarithm")


@dataclass(frozen=True)
class StoredPosterior:
    """A row for each draw, as the calibration stored it."""

    domain: Domain
    error_model: ErrorModel
    draws: Matrix
    log_likelihood: Vector  # the emulated one, under which it was drawn
    unknowns: Matrix  # of the error model
    noisy: FittedEmulator | None = None  # the emulator, if the model is stochastic
    widening: float = 1.0  # of its sds
    noise_size: float | None = None  # the individuals in a run whose noise it states, if they vary

    def sites(self) -> tuple[Matrix, Indices]:
        """The distinct settings of the targets, and each target's row among them."""
        return observed_settings(self.domain, self.error_model.targets)

    def weigh(self, strategy: RunDraws, rows: Indices, runs: Runs) -> Evidence:
        """A draw at which the model fails has no likelihood, so its weight is zero."""
        targets, site, width = self.error_model.targets, self.sites()[1], len(strategy.sites)
        runs = strategy.alike(runs)
        at = rows_among(strategy.points(rows), runs.points(self.domain.names)).reshape(-1, width)
        rows, at = rows[(at >= 0).all(axis=1)], at[(at >= 0).all(axis=1)]
        real = runs.values(targets.names)[at[:, site], np.arange(len(site))]
        lost, worked = (runs.status[at] == LOST).any(axis=1), can_be_fitted(real).all(axis=1)
        used = ~lost if self.noisy is None else worked
        log_weight, weight = np.full((2, len(rows)), np.nan)

        def table() -> pd.DataFrame:
            made = runs.take(at.ravel())
            own = {"draw": np.repeat(rows + 1, width), "run_id": made.ids, "status": made.status}
            own |= {"log_weight": np.repeat(log_weight, width), "weight": np.repeat(weight, width)}
            return evidence.beside_inputs(
                own, dict(zip(self.domain.names, strategy.points(rows).T, strict=True))
            )

        if (count := int(used.sum())) < evidence.MIN_TO_REFUTE:
            return evidence.too_few(count, table())
        if self.noisy is None:
            log_weight[used] = -np.inf
            exact = self.error_model.log_likelihood(real[worked], self.unknowns[rows[worked]])
            log_weight[worked] = exact - self.log_likelihood[rows[worked]]
            given = self.draws[:, self.domain.prior.is_propagated]
            change, weights = reweigh(self._calibrated(), rows[used], log_weight[used], given)
            weight[used], changes = weights.values, self._changes(change)
            outcome, finding = evidence.judge(changes, count, noisy=False)
            outcome, finding = _allowing_for_weights(outcome, finding, weights)
            details = {
                "pareto_k": weights.pareto_k,
                "pareto_limit": weights.pareto_limit,
                "even_weights": weights.are_even,
                "effective_draws": weights.effective,
            }
        else:
            change, spread, worst = self._residuals(rows[used], real[used], strategy.size)
            changes, details = self._changes(change), {"spread": spread}
            outcome, finding = evidence.judge(changes, count, noisy=True)
            finding += f" The residuals of {worst} are {spread:.1f} times their claimed spread."
            outcome = REFUTED if spread > MAX_SPREAD else outcome
        if self.noisy is None and worked.any() and targets.beyond(real[worked]).any(axis=1).all():
            outcome, finding = REFUTED, f"Real runs at {count} fresh draws all miss a range."
        if failed := int((~worked & ~lost).sum()):
            fate = "which got no weight" if self.noisy is None else "which were left out"
            finding += f" The model failed at {failed} of the draws, {fate}."
            if not worked.any():
                outcome, finding = REFUTED, f"The model failed at all of {failed} fresh draws."
        if self.domain.prior.propagated:
            finding += " Only the calibrated parameters were tested, given the propagated ones."
        outcome, finding = evidence.allowing_for_lost(outcome, finding, lost)
        largest = np.abs(change.value[0]).argmax()
        details |= {"shift": abs(change.value[0, largest]), "shift_se": change.se[0, largest]}
        clears = outcome == PASSED and self.noisy is None and not targets.is_range.any()
        if outcome == PASSED and targets.is_range.any():
            finding += " Runs at draws cannot show parameters that the ranges wrongly ruled out."
        return Evidence(outcome, finding, count, clears, changes, table(), details)

    def powerful_size(self) -> float:
        """The least size at which the usual draws give the test its power.

        A mean residual b moves the figures by G b, and has a variance of V / (size × draws). The
        noise of the targets is taken to be independent. Each mean residual must also be within
        its target's standard error, or a rare output would be judged by one or two events.
        """
        assert self.noise_size is not None
        (mean, _, noise), errors = self._predictions, self._errors
        variance, change = np.square(noise).mean(axis=0) / errors**2, self._change_by(mean)
        slopes = [(change(b) - change(-b)) / (2 * NUDGE) for b in NUDGE * np.diag(errors)]
        moved = np.tensordot(variance, np.square(slopes), 1) / (POWERFUL_SE * MAX_ERROR) ** 2
        return self.noise_size * float(max(moved.max(), variance.max())) / USUAL_DRAWS

    def _columns(self) -> dict[str, Vector]:
        """Those of posterior.csv that were calibrated, with the discrete ones blurred."""
        prior = self.domain.prior
        given = {n for p in prior.parameters if p.names[0] in prior.propagated for n in p.names}
        return {
            name: x
            for name, x in prior.columns(prior.blurred(self.draws)).items()
            if name not in given
        }

    def _calibrated(self) -> Matrix:
        return np.column_stack(list(self._columns().values()))

    def _changes(self, change: Change) -> pd.DataFrame:
        rows = [
            (f"the {kind} of {name}", unit, change.value[k, j], change.se[k, j], MAX_ERROR)
            for k, (kind, unit) in enumerate(zip(("mean", "sd"), UNITS, strict=True))
            for j, name in enumerate(self._columns())
        ]
        return pd.DataFrame(rows, columns=evidence.COLUMNS)

    def _residuals(
        self, rows: Indices, real: Matrix, size: int | None
    ) -> tuple[Change, float, str]:
        """The changes that the mean residuals imply; the worst spread, and its target.

        Noise in a run biases its likelihood, but not its residual. So the mean residual b of each
        target is added to the emulator's mean μ, and every draw is weighted by ℓ(μ + b) / ℓ(μ).
        An error that averages out over the posterior shows in the spread instead: the root mean
        square of the residuals, each over the sd that was claimed for it, noise included.

        A range loses the draws that b pushes out of it. There are none beyond its other end to
        gain, so the effect of those is taken as the opposite of losing the draws that −b would.
        """
        mean, sd, noise = self._predictions
        scale = np.sqrt(self.noise_size / size) if size and self.noise_size else 1.0
        residuals, change = real - mean[rows], self._change_by(mean)
        least = HARMLESS_RESIDUAL * self._errors / MAX_SPREAD
        claimed = np.maximum(np.hypot(sd, scale * noise)[rows], least)
        spread = np.sqrt(((residuals / claimed) ** 2).mean(axis=0))
        label = self.error_model.targets.labels[spread.argmax()]
        found = jackknife(lambda runs: change(residuals[runs].mean(axis=0)), len(rows))
        return found, float(spread.max()), label

    def _change_by(self, mean: Matrix) -> Callable[[Vector], Matrix]:
        """From a bias b in the emulator's mean, to the changes in the posterior's figures."""
        likelihood = self.error_model.smooth_log_likelihood
        before, standard = likelihood(mean, self.unknowns), standard_scores(self._calibrated())
        kept = features(self.draws[:, self.domain.prior.is_propagated])

        beyond = self.error_model.targets.beyond
        was_inside = beyond(mean) == 0

        def losing(bias: Vector) -> Vector:
            return -1e6 * (was_inside & (beyond(mean + bias) != 0)).any(axis=1)

        def change(bias: Vector) -> Matrix:
            log_weights = likelihood(mean + bias, self.unknowns) - before
            log_weights = np.nan_to_num(log_weights, neginf=-1e6)
            log_weights -= kept @ (kept.T @ log_weights) / len(kept)  # as in `reweigh`
            if not self.error_model.targets.is_range.any():
                return moments(standard, softmax(log_weights))
            gained = moments(standard, softmax(losing(-bias)))
            return moments(standard, softmax(log_weights + losing(bias))) - gained

        return change

    @property
    def _errors(self) -> Vector:
        """Each target's standard error, in its output's units."""
        return self.error_model.nominal_sd * self.error_model.usual_sums(self._predictions[0])

    @cached_property
    def _predictions(self) -> tuple[Matrix, Matrix, Matrix]:
        """(draws, targets): the emulator's mean, its sd, and the sd of one run's noise."""
        assert self.noisy is not None
        (sites, site), names = self.sites(), self.error_model.targets.names
        output = np.array([self.noisy.output_names.index(name) for name in names])
        mean, sd, noise = np.empty((3, len(self.draws), len(names)))
        for k, settings in enumerate(sites):
            points = np.hstack([self.draws, np.tile(settings, (len(self.draws), 1))])
            found = self.noisy.predict(pd.DataFrame(self.domain.inputs(points)))
            mean[:, site == k] = found.mean[:, output[site == k]]
            sd[:, site == k] = self.widening * found.sd[:, output[site == k]]
            noise[:, site == k] = found.noise_sd[:, output[site == k]]
        return mean, sd, noise


def _allowing_for_weights(outcome: str, finding: str, weights: Weights) -> tuple[str, str]:
    count, k = len(weights.values), weights.pareto_k
    if weights.effective < max(MIN_EFFECTIVE, MIN_EFFECTIVE_SHARE * count):
        return REFUTED, (
            f"Real runs at {count} fresh draws put nearly all the weight on "
            f"{weights.effective:.0f} of them, so the real posterior is far from this one."
        )
    if outcome != PASSED or weights.are_reliable:
        return outcome, finding
    limit = weights.pareto_limit
    tail = "" if np.isnan(k) else f" (Pareto k is {k:.2f}, over its limit of {limit:.2f})"
    return UNDECIDED, f"{finding} But the weights are too uneven to rely on{tail}."
