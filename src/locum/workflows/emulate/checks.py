"""The conditions on which an emulator is trusted to keep its tolerance."""

import numpy as np
from scipy.spatial import KDTree

from locum.emulators.fitted import FittedEmulator
from locum.emulators.rounding import MAX_NOISE, shows_its_noise, steps_shown_by_sizes
from locum.problem.arrays import Vector
from locum.problem.errors import listed
from locum.problem.runs import Runs
from locum.workflows.emulate.fit import GP_FAMILIES, STANDARD_ERRORS, EmulationFit, later_error
from locum.workflows.emulate.optimal_setting import BestSetting
from locum.workflows.emulate.state import EmulationState
from locum.workflows.emulate.strategy import SEED_RUNS, meets_thresholds, min_runs
from locum.workflows.emulate.training_data import EmulationRuns
from locum.workflows.result import Check
from locum.workflows.size_advice import size_advice

# If three sds at the runs exceed this share of the tolerance, more runs will not help.
MAX_NUGGET_SHARE = 0.5
# A table leaves a gap if this share of the domain lies beyond its range of some input. A random
# design of n runs leaves about 2 / n, so a small table is allowed BEYOND_RUNS / n.
MAX_BEYOND_SHARE, BEYOND_RUNS = 0.1, 6
# It also does if this share of the domain is further from every run than REMOTE_RATIO times the
# largest distance between neighbouring runs, which no left-out run has tested.
REMOTE_RATIO, MAX_REMOTE_SHARE = 2.0, 0.02
# A gap between two seeds has √2 times the sd of one seed's bias, whose largest is some 2.5 sds.
BIAS_PER_GAP = 2.5 / np.sqrt(2)
ROUNDING_ERROR = 0.5  # in steps: how far a mean that rounding hides can lie from what the runs gave


def accuracy_checks(
    fit: EmulationFit,
    training: EmulationRuns,
    state: EmulationState,
    from_table: bool,
    other_seeds: Runs | None,
    advice: str,
) -> list[Check]:
    """Every check but the goal's. `training` also has the runs made since the fit."""
    found, failures = [bound_check(fit, advice)], failures_check(fit, from_table)
    if from_table:
        found += [left_out_check(fit, advice), failures, coverage_check(fit, advice)]
    else:
        found += [validation_check(fit, state, advice), failures]
        found += [thresholds_check(fit, state, advice)] if fit.problem.thresholds else []
    if later := len(training) - len(fit.training):
        found.append(later_check(later_error(fit, training), later))
    found += rounding_checks(fit)
    if fit.problem.options.common_seeds:
        found.append(seed_check(fit, other_seeds))
    return found


def bound_check(fit: EmulationFit, advice: str) -> Check:
    worst = int(np.maximum(fit.bound, fit.loo_range).argmax())
    name, tolerance = fit.training.names[worst], fit.tolerance[worst]
    error = tolerance * max(fit.bound[worst], fit.loo_range[worst])
    found = f"The error in {name} could reach {error:.3g}, against a tolerance of {tolerance:.3g}."
    if fit.meets_tolerance:
        others = " No output comes closer to its own." if len(fit.tolerance) > 1 else ""
        return Check("largest error", True, found + others)
    options, advice = fit.problem.options, f"{advice} Or accept a larger --tolerance."
    if fit.problem.repeats and len(fit.candidates):
        advice += size_advice(
            options, error / tolerance, fit.noise_shares[worst], fit.training.sizes
        )
    if options.common_seeds:
        found += " With common seeds, a fifth of that is kept for the seed's bias."
    if options.emulator not in GP_FAMILIES and fit.saving(None).meets_tolerance:
        advice = f"The family {options.emulator} is the cause: --emulator gp would meet it."
    elif _is_rough(fit, worst):
        advice += (
            " The response looks rough: it may have a discontinuity, or the model may be random, "
            "which needs stochastic = true under [simulator]."
        )
    return Check("largest error", False, f"{found} {advice}")


def validation_check(fit: EmulationFit, state: EmulationState, advice: str) -> Check:
    name = "test on fresh runs"
    if not state.fitted:
        return Check(name, False, f"The emulator has not yet passed its validation runs. {advice}")
    if not len(fit.candidates):
        return Check(name, True, "Every point of the domain has been run.")
    misses = [np.abs(np.subtract(r["real"], r["mean"])) / r["limit"] for r in state.streak]
    noise = ", a run's own noise included" if fit.problem.noisy else ""
    return Check(
        name,
        True,
        f"The last {len(misses)} runs were predicted before they were made, at the least certain "
        f"places and in the widest gaps. The largest error was {np.max(misses):.0%} of the "
        f"tolerance{noise}.",
    )


def thresholds_check(fit: EmulationFit, state: EmulationState, advice: str) -> Check:
    """The user asked for these as well as the tolerance, so they can only withhold trust."""
    name, rule = "thresholds", fit.problem.thresholds
    assert rule is not None
    found = (
        f"At the last step, the resampling range was {fit.over_thresholds[0]:.0%} of its threshold "
        f"and the standard error {fit.over_thresholds[1]:.0%}."
    )
    if meets_thresholds(fit, state):
        return Check(name, True, found)
    steps = f"{state.steps_within_thresholds} of the {rule.consecutive} consecutive step(s) needed"
    return Check(name, False, f"{found} Both have been met at {steps}. {advice}")


def left_out_check(fit: EmulationFit, advice: str) -> Check:
    """Leave-one-out errors stand in for validation runs when there is only a table."""
    name, errors = "left-out runs", fit.left_out_errors(fit.training.points[fit.inside])
    if len(errors) < (wanted := 2 * min_runs(fit.problem)):
        found = f"{len(errors)} runs in the domain are too few to test on; that takes {wanted}."
        return Check(name, False, f"{found} {advice}")
    output = fit.training.names[int(errors.max(axis=0).argmax())]
    found = (
        f"Each run was predicted from the others. The largest error, in {output}, was "
        f"{errors.max():.0%} of the tolerance{' beyond noise' if fit.problem.noisy else ''}."
    )
    return Check(name, errors.max() <= 1, found if errors.max() <= 1 else f"{found} {advice}")


def coverage_check(fit: EmulationFit, advice: str) -> Check:
    """Left-out runs say nothing of a part of the domain that a table never visits."""
    name, extent = "coverage", fit.problem.extent
    runs, spots = np.unique(extent.unit(fit.training.points), axis=0), extent.interior
    beyond = ((spots < runs.min(axis=0)) | (spots > runs.max(axis=0))).mean(axis=0)
    tree = KDTree(runs)
    remote = (tree.query(spots)[0] > REMOTE_RATIO * tree.query(runs, k=2)[0][:, 1].max()).mean()
    if beyond.max() > max(MAX_BEYOND_SHARE, BEYOND_RUNS / len(runs)):
        where = f"{beyond.max():.0%} of the domain lies beyond their range of "
        where += extent.domain.names[int(beyond.argmax())]
    elif remote > MAX_REMOTE_SHARE:
        where = f"{remote:.0%} of the domain lies far from all of them"
    else:
        return Check(name, True, "The runs are spread over the domain.")
    advice += " Or narrow the ranges and constraints to where the runs are."
    return Check(name, False, f"The runs leave a gap: {where}. {advice}")


def later_check(error: float, count: int) -> Check:
    found = (
        f"At {count} run(s) made since the emulator was fitted, its largest error is {error:.0%} "
        "of the tolerance."
    )
    advice = " Run again with a smaller --tolerance, which goes on from all the runs."
    return Check("later runs", error <= 1, found if error <= 1 else found + advice)


def hiding_steps(fit: EmulationFit) -> Vector:
    """The step of each rounded output whose error bars are too narrow, and zero for the others.

    Where runs all give one value, as near zero, the fit takes its own guesses for observations.
    """
    values, read = fit.training.values, fit.gp.held_out.rounding
    if read is None:
        return np.zeros(values.shape[1])
    steps = np.maximum(read, steps_shown_by_sizes(values, fit.training.sizes))
    means = fit.gp_emulator.predict(fit.training.points[fit.inside]).mean
    near_zero = (np.abs(means).min(axis=0) < steps) & (values.min(axis=0) >= 0)
    is_followed = (read == 0) | (fit.other is not None)  # only the GP reads intervals
    noise = np.median(fit.noise_sd(fit.training.points, None), axis=0)
    is_followed &= noise < MAX_NOISE * steps
    return steps * (near_zero | is_followed | ~np.array(list(map(shows_its_noise, values.T))))


def rounding_checks(fit: EmulationFit) -> list[Check]:
    if not (steps := hiding_steps(fit)).any():
        return []
    names, share = np.array(fit.training.names), ROUNDING_ERROR * steps / fit.tolerance
    worst = int(share.argmax())
    found = (
        f"The runs give {names[worst]} to the nearest {steps[worst]:g}, which can hide "
        f"{ROUNDING_ERROR * steps[worst]:g} of its mean, against a tolerance of "
        f"{fit.tolerance[worst]:.3g}."
    )
    if share[worst] > 1:
        found += f" Save {listed(names[share > 1])} with more digits, or raise --tolerance."
    return [Check("rounding", bool(share[worst] <= 1), found, "setup")]


def failures_check(fit: EmulationFit, from_table: bool) -> Check:
    name, failure_region, extent = "failed runs", fit.failure_region, fit.problem.extent
    places = np.vstack([extent.points(failure_region.certain), failure_region.retries])
    if not len(places):
        resolved = "The model ran when each failed run was retried."
        return Check(
            name, True, resolved if len(fit.training.failed) else "No run failed.", "setup"
        )
    if (
        from_table
        and not len(failure_region.certain)
        and failure_region.are_scattered(extent.unit(places))
    ):
        return Check(
            name, True, f"{len(places)} run(s) failed, scattered among those that ran.", "setup"
        )
    where = listed(f"{n} = {x:.4g}" for n, x in zip(extent.domain.names, places[0], strict=True))
    return Check(
        name,
        False,
        f"The model gave no result at {len(places)} place(s) in the domain, such as {where}. "
        "The tolerance does not hold there, though the emulator will give a number. Mend the "
        "model (`locum status` shows why it failed), or rule them out with a range or constraint.",
        "setup",
    )


def _seed_bias(emulator: FittedEmulator, runs: Runs | None) -> Vector | None:
    """How large each output's bias could be. None without enough runs with other seeds."""
    if runs is None:
        return None
    runs = runs.take(runs.usable(emulator.output_names) & (runs.steps >= 0))
    if len(runs) < SEED_RUNS * 2 / 3:
        return None
    predicted = emulator.predict(runs.points(emulator.input_names)).mean
    return BIAS_PER_GAP * np.sqrt(((runs.values(emulator.output_names) - predicted) ** 2).mean(0))


def seed_check(fit: EmulationFit, other_seeds: Runs | None) -> Check:
    name, bias = "the common seed", _seed_bias(fit.emulator, other_seeds)
    cause = "All runs share one seed, so the emulator carries that seed's bias"
    if bias is None:
        advice = "That takes a model that locum can run, and a budget that is not yet spent."
        return Check(name, False, f"{cause}, which has not been measured. {advice}", "setup")
    share = bias / fit.tolerance
    worst = int(np.hypot(share, np.minimum(fit.bound, 1)).argmax())
    found = f"{cause}. Runs with other seeds put it at up to {bias[worst]:.3g}"
    found += f" in {fit.training.names[worst]}, or {share[worst]:.0%} of the tolerance."
    if np.hypot(share[worst], min(fit.bound[worst], 1)) <= 1:
        return Check(name, True, found, "setup")
    advice = 'Simulate more individuals a run, or use seeds = "independent".'
    return Check(
        name, False, f"{found} With the emulator's own error, that is too much. {advice}", "setup"
    )


def goal_check(best: BestSetting, noisy: bool, advice: str) -> Check:
    name = "best setting"
    if best.shortfall:
        found = (
            "The model was run at the setting shown, but the emulator finds one that is better "
            f"by {best.shortfall:.3g}, which has not been confirmed."
        )
        return Check(name, False, f"{found} {advice}")
    if best.confirmed:
        kept = "kept to the limits" + (", to within the noise of its runs" if noisy else "")
        return Check(name, True, f"The model was run at the best setting, and {kept}.")
    if not best.reachable:
        found = "No setting keeps to at_most and at_least. The one shown comes nearest."
        return Check(name, False, f"{found} Loosen those limits.", "setup")
    if len(best.real):
        found = "The model's run at the best setting broke a limit, so do not use that setting."
        return Check(name, False, f"{found} Run again with a smaller --tolerance.")
    return Check(name, False, f"No run of the model has confirmed the best setting. {advice}")


def _is_rough(fit: EmulationFit, output: int) -> bool:
    if fit.problem.noisy or len(fit.training) < min_runs(fit.problem):
        return False
    at_runs = fit.gp_emulator.predict(fit.training.points).sd[:, output]
    return bool(STANDARD_ERRORS * np.median(at_runs) > MAX_NUGGET_SHARE * fit.tolerance[output])
