"""The conditions of trust in a posterior that came through an emulator.

*Emulator error* is judged by its effect: how far it could move any posterior mean, nine times in
ten, in posterior sds. `inference/emulator_error.py` derives it.
"""

import math

import numpy as np

from locum.emulators.gp.classifier import RegionClassifier
from locum.emulators.gp.data import distinct
from locum.inference.emulator_error import EmulatorError
from locum.inference.moments import moments, standard_scores
from locum.inference.sampling import PosteriorSample
from locum.problem.arrays import Matrix, Vector
from locum.problem.errors import listed, never_zero
from locum.problem.prior import Prior
from locum.problem.wording import percent
from locum.workflows.calibrate.discrete import missing_runs
from locum.workflows.calibrate.training_data import Failures, TrainingData
from locum.workflows.options import Options
from locum.workflows.result import Check

# Emulator error, in posterior sds. The first is the accuracy that locum promises. A result that
# measured it only once is held to less, and a method aims lower still, since the measure is noisy.
MAX_ERROR, MAX_UNCONFIRMED_ERROR, TARGET_ERROR = 0.3, 0.25, 0.17
# The rest are judgements, which trade false alarms against faults that go unreported.
RANGE_MARGIN = 0.1  # of the runs' range: how far beyond them the emulator is still believed
MAX_OUTSIDE_SHARE = 0.1  # of the posterior, that may lie further out than that
MAX_PRIOR_GAP = 0.2  # the share of a parameter's prior that may hold no run
GAP_DRAWS = 2000  # from the prior, which measure that share to about 0.01
MAX_UNSEEN_SHARE = 0.03  # of the posterior, that may lie where runs were lost
# The posterior presses against a failure region if, stretched about its mean by this factor, it
# has this share inside the region.
PRESSING_STRETCH, PRESSING_SHARE = 1.3, 0.02


def sampler_check(sample: PosteriorSample) -> Check:
    found = sample.diagnostics
    if "r_hat" in found:
        detail = (
            f"R-hat is {found['r_hat']:.3f}, with {found['ess']:.0f} effective draws and "
            f"{found['divergences']} divergences"
        )
        advice = "--method auto samples in a way that copes with several modes and sharp bends."
    else:
        detail = (
            f"{found['repeats']} independent repeats fix each mean to within "
            f"{found['disagreement']:.2f} sd"
        )
        if "r_hat_within" in found:
            detail += f", and R-hat given the propagated parameters is {found['r_hat_within']:.2f}"
        advice = "Narrower priors, or fixing parameters that the targets cannot tell apart, help."
    if sample.converged:
        return Check("sampler", True, f"The sampler converged: {detail}.")
    return Check("sampler", False, f"The sampler did not converge: {detail}. {advice}")


def emulator_error_check(
    emulator_error: EmulatorError, names: tuple[str, ...], advice: str, tolerated: float
) -> Check:
    """`advice` says how to get a better emulator."""
    if emulator_error.largest <= tolerated:
        bound = max(emulator_error.mean, 0.01)
        finding = f"Emulator error moves no mean by more than {bound:.2f} posterior sd."
        return Check("emulator error", True, finding)
    # Reweighting cannot move a mean beyond the draws, so a large shift is a lower bound.
    how_far = (
        f"{emulator_error.mean:.1f} posterior sd{' or more' if emulator_error.mean > 1 else ''}"
    )
    effect = f"move the mean of {names[emulator_error.worst]} by {how_far}"
    if emulator_error.mean <= tolerated:
        effect = f"change a posterior sd by a factor of {np.exp(emulator_error.spread):.1f}"
    return Check("emulator error", False, f"Emulator error could still {effect}. {advice}")


def discontinuity_cautions(emulator_error: EmulatorError, training: TrainingData) -> list[str]:
    """Warn of a discontinuity, once there are enough runs to have learnt a smooth response."""
    jump = emulator_error.discontinuity
    if jump is None or len(training) < 2 * min_runs(training, False):
        return []
    pairs = zip(training.input_names, jump.point, strict=True)
    at = listed(f"{name} = {value:.3g}" for name, value in pairs)
    return [
        f"The model seems to have a discontinuity: {training.output_names[jump.output]} is "
        f"{jump.size:.1f} standard errors from what nearby runs predict at {at}. The effect of "
        "emulator error was doubled to allow for that. Look for a threshold or for rounding in the "
        "model, and smooth it if you can; if the model is random, set stochastic = true."
    ]


def min_runs(training: TrainingData, stochastic: bool) -> int:
    """The fewest runs on which error bars can be tested, and noise be told from signal."""
    return (2 * len(training.input_names) + 8) * (3 if stochastic else 1)


def counted_runs(training: TrainingData, stochastic: bool) -> int:
    return len(training) if stochastic else len(distinct(training.points)[0])


def count_check(training: TrainingData, stochastic: bool, advice: str) -> Check:
    name = "number of runs"
    count, needed = counted_runs(training, stochastic), min_runs(training, stochastic)
    if count >= needed:
        return Check(name, True, f"{len(training)} runs are enough to test the emulator.")
    finding = (
        f"{count} {'noisy' if stochastic else 'distinct'} runs are too few to test an emulator of "
        f"{len(training.input_names)} inputs; it takes {needed} at the least. {advice}"
    )
    return Check(name, False, finding)


def range_check(training: TrainingData, points: Matrix) -> Check:
    """`points` are the posterior's draws at the targets' settings."""
    low, high = training.points.min(axis=0), training.points.max(axis=0)
    margin = RANGE_MARGIN * (high - low) + 1e-9 * np.abs(high)
    share = ((points < low - margin) | (points > high + margin)).mean(axis=0)
    if share.max() <= MAX_OUTSIDE_SHARE:
        return Check("range of the runs", True, "The posterior lies within the range of the runs.")
    names = np.array(training.input_names)[share > MAX_OUTSIDE_SHARE]
    return Check(
        "range of the runs",
        False,
        f"Up to {share.max():.0%} of the posterior lies outside the range of the runs in "
        f"{listed(names)}, where the emulator only extrapolates. Add runs there.",
    )


def prior_gaps(training: TrainingData) -> Vector:
    """For each parameter, the largest share of its prior in which no run lies."""
    prior = training.domain.prior
    draws = np.sort(prior.sample(GAP_DRAWS, np.random.default_rng(0)), axis=0)
    columns = list(zip(draws.T, np.sort(training.tried, axis=0).T, strict=False))
    # The two sides differ for a discrete parameter, whose draws at a run's own value are no gap.
    ends = [np.append(np.searchsorted(d, runs), GAP_DRAWS) for d, runs in columns]
    starts = [np.append(0, np.searchsorted(d, runs, "right")) for d, runs in columns]
    return np.subtract(ends, starts).max(axis=1) / GAP_DRAWS


def runs_to_fill_gap(training: TrainingData, design_size: int) -> int:
    """The share of a first design that belongs in a wide gap, such as a widened prior leaves."""
    gap = prior_gaps(training).max()
    filling = math.ceil(gap * design_size) if gap > MAX_PRIOR_GAP else 0
    return max(filling, int(missing_runs(training).sum()))


def validation_finding(runs: int, errors: Matrix) -> str:
    """A sentence, without its stop, on absolute `errors` in the targets' standard errors."""
    typical, largest = (never_zero(f"{size:.2f}") for size in (np.median(errors), errors.max()))
    return (
        f"On {runs} validation runs at posterior draws, the emulator's typical error was "
        f"{typical} target standard errors and its largest {largest}"
    )


def training_cautions(training: TrainingData) -> list[str]:
    found, gaps = [], prior_gaps(training)
    if gaps.max() > MAX_PRIOR_GAP and len(training) >= min_runs(training, False):
        names = listed(np.array(training.domain.prior.names)[gaps > MAX_PRIOR_GAP])
        found.append(
            f"No run lies in a stretch of up to {gaps.max():.0%} of the prior of {names}. Another "
            "good fit there would go unseen."
        )
    if training.incomplete:  # `model_checks.py` counts the runs that ended in an error
        found.append(f"{training.incomplete} runs lack a fitted output, so they count as failed.")
    if training.imputed:
        found.append(
            f"Some runs gave no value for {listed(training.imputed)}, which only validation uses. "
            "Nearby runs stood in for them, so do not rely on those predictions."
        )
    if len(training.failed_unobserved):
        found.append(
            "The model failed at some settings that no target has. Those failures rule out no "
            "parameters, but do not rely on predictions there."
        )
    return found


def unused_options(options: Options, method: str, *flags: str) -> list[str]:
    """A caution for each of these flags that was set, since this method has no use for them."""
    return [
        f"--{flag} {chosen} had no effect, since the method {method} does not use it."
        for flag in flags
        if (chosen := getattr(options, flag)) != "auto"
    ]


def flat_checks(flat: list[str], advice: str) -> list[Check]:
    """Fail on constant outputs that miss a target, which a discrepancy would explain away."""
    finding = (
        f"Every run gave the same value of {listed(flat)}, far from its target. If it can vary, "
        f"no run has yet reached where it does: narrow the priors, or add runs. {advice}"
    )
    return [Check("flat outputs", False, finding)] if flat else []


def lost_runs_check(unseen: float, tolerated: float) -> Check:
    """`unseen` is the share of the posterior that lies where runs timed out or were killed."""
    if unseen <= tolerated:
        return Check("lost runs", True, "No part of the posterior is hidden by lost runs.", "setup")
    finding = (
        f"Runs lost to a timeout or a kill may hide {unseen:.0%} of the posterior. Raise the "
        "timeout or the memory, and run again with --retry-failed."
    )
    return Check("lost runs", False, finding, "setup")


def failure_checks(failures: Failures, prior: Prior, theta: Matrix) -> list[Check]:
    found = []
    if failures.lost is not None:
        found.append(lost_runs_check(failing_share(failures.lost, theta), MAX_UNSEEN_SHARE))
    if failures.failing is not None and _leaks_into(failures.failing, prior, theta):
        finding = (
            "The targets fit best where the model fails, and have pulled "
            f"{percent(failing_share(failures.failing, theta))} of the draws there. Those rest on "
            "no run, and distort the posterior. Mend the model, or rule those values out with a "
            "constraint."
        )
        found.append(Check("draws that fail", False, finding, "setup"))
    return found


def _leaks_into(failing: RegionClassifier, prior: Prior, theta: Matrix) -> bool:
    """Whether the draws at which the model probably fails change a mean or an sd by too much.

    The region is never certain, so a much better fit inside it can outweigh it. A few far draws
    then widen the posterior, and real runs at its draws can miss them all.
    """
    if prior.propagated:  # `propagation.py` has a check of its own
        return False
    works = failing.probability(theta) <= 0.5
    if not works.any():
        return True
    changes = moments(standard_scores(prior.blurred(theta)), works / works.sum())
    return bool(np.abs(changes[:, np.ptp(theta, axis=0) > 0]).max(initial=0) > MAX_ERROR)


def failing_share(region: RegionClassifier, theta: Matrix) -> float:
    return float((region.probability(theta) > 0.5).mean())


def failure_cautions(training: TrainingData, failures: Failures, theta: Matrix) -> list[str]:
    found = []
    if failures.by_chance:
        found.append(
            f"{failures.by_chance} failed runs worked when they were retried. They were taken as "
            "chance, and rule out no parameters."
        )
    if (region := failures.failing) is not None:
        prior, centre = training.domain.prior, theta.mean(axis=0)
        beyond = region.probability(centre + PRESSING_STRETCH * (theta - centre)) > 0.5
        relevance = region.kernel.relevance
        names = listed(np.array(prior.names)[relevance > relevance.max() / 5])
        is_held_there = prior.propagated and failing_share(region, theta) > MAX_UNSEEN_SHARE
        if is_held_there or _leaks_into(region, prior, theta):
            return found  # the region does have mass, and a failed check says so
        if beyond.mean() > PRESSING_SHARE:
            found.append(
                f"The model fails in a region set mainly by {names}, and the posterior presses "
                "against it. That region was given no mass; if the failure is a fault in the model "
                "and not a real limit, mend it and calibrate again."
            )
        else:
            found.append("The model fails in a region away from the posterior, which has no mass.")
    return found
