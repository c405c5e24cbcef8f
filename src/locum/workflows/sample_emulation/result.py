"""From the runs to the outputs at every sample, with the checks and tables that support them."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from locum.emulators.families import DESCRIPTIONS
from locum.emulators.gp.sample_paths import BOUND_IN_SD
from locum.problem.errors import LocumError, listed, never_zero
from locum.problem.individuals import size_span
from locum.problem.wording import percent
from locum.workflows.driver import Outcome
from locum.workflows.failures import MAX_LOST_SHARE
from locum.workflows.model_checks import FAILED, REPEATED
from locum.workflows.options import Options
from locum.workflows.replicates import near_duplicates
from locum.workflows.result import Check, Result
from locum.workflows.sample_emulation.estimands import (
    ErrorBound,
    SampleOutputs,
    SampleRuns,
    excess_of,
)
from locum.workflows.sample_emulation.family import DEFAULT_FAMILY, FamilyFit
from locum.workflows.sample_emulation.fit import runs_differ
from locum.workflows.sample_emulation.sizing import noise_share
from locum.workflows.sample_emulation.strategy import (
    FIRST_RUNS,
    SampleEmulation,
    SampleEstimate,
    SampleState,
)
from locum.workflows.size_advice import size_advice
from locum.workflows.strategy import BUDGET, CONVERGED

EMULATED, DIRECT = "emulated", "direct"
TABLE_TAIL = 0.1  # the tail where there is only a table, whose runs could not be chosen
MAX_DIRECT_SECONDS = 3600  # for all the samples; a model this fast is worth running directly


def conclude(
    method: SampleEmulation, outcome: Outcome, options: Options
) -> tuple[SampleOutputs, Result]:
    known = method.read(outcome.runs)
    if method.is_direct:
        return _direct(method, known, outcome)
    if (count := int(known.worked.sum())) < FIRST_RUNS:
        needed = 2 * method.first_runs * method.calls_per_point
        raise LocumError(
            f"Only {count} point(s) have every output that is needed, and an emulator needs "
            f"{FIRST_RUNS}.\n{options.more_runs(BUDGET, method.budget, needed)}"
        )
    estimate, runs = method.estimate(known), int(known.calls.sum())
    fit, advice = estimate.fit, _advice(method, outcome, options, estimate.fit.noisy)
    larger = advice_on_size(estimate, known, options)
    checks = [
        failed_runs_check(known),
        emulator_error_check(estimate.bounds, advice + larger),
        unseen_runs_check(estimate, advice),
        _coverage(method, known, options, advice),
    ]
    family: dict[str, object] = {}
    if isinstance(fit, FamilyFit):
        checks.insert(1, _family_check(method, fit, advice * estimate.is_accurate))  # said once
        family["emulator"] = fit.details()
    errors = {f"{bound.name}_error": bound.value for bound in estimate.bounds}
    earlier = [row for row in SampleState.of(outcome.notes).history if row[0] < runs]
    history = pd.DataFrame([*earlier, [runs, *errors.values()]], columns=["runs", *errors])
    tables = {"history": history, "held_out": fit.held_out()}
    details = {"stochastic": fit.noisy, **bound_details(estimate.bounds), "widening": fit.widening}
    chance = {"real_chance": True} if options.chance == "real" else {}
    result = Result(EMULATED, runs, checks, (), tables, details, smooths_noise=fit.noisy)
    result = result.adding(details={**size_details(known), **chance, **family})
    return replace(estimate.emulated, blocks=method.sample.blocks), result


def _direct(
    method: SampleEmulation, known: SampleRuns, outcome: Outcome
) -> tuple[SampleOutputs, Result]:
    points = method.direct_points
    position = {point.tobytes(): row for row, point in enumerate(known.points)}
    rows = np.array([position.get(point.tobytes(), -1) for point in points])
    worked = np.append(known.worked, False)[rows]
    if worked.sum() < 2:
        raise LocumError("No samples have been run yet. `locum status` shows how the runs stand.")
    # The last samples go unrun if probes took part of the budget. That biases nothing.
    unrun = int((rows < 0).sum()) if outcome.stopped == BUDGET else 0
    used, lacking = known.take(rows[worked]), int((~worked).sum()) - unrun
    finding = (
        f"{lacking} of {len(points)} samples have no result and are left out, which may bias "
        "every figure. `locum status` shows why."
    )
    ran = f"The budget covered {len(used)} of the samples." if unrun else "Every sample was run."
    checks = [Check(FAILED, not lacking, finding if lacking else ran, "setup")]
    # Under a prior that spans many orders of magnitude, the checks on the model miss this pair.
    has_pair = worked[0] and worked[-1] and method.near_duplicate(points[0])
    if has_pair and not len(near_duplicates(outcome.runs.inputs)[0]):
        differ = runs_differ(method.estimands.relevant(used.outputs), np.array(-1), np.array(0))
        finding = "Two runs at one point differed. Set stochastic = true under [simulator]."
        checks.append(
            Check(REPEATED, not differ, finding if differ else "Two runs agreed.", "setup")
        )
    found = SampleOutputs(
        used.points, used.outputs, None, method.sample.blocks * bool(worked.all())
    )
    runs = int(known.calls[np.unique(rows[rows >= 0])].sum())
    return found, Result(DIRECT, runs, checks, details={"stochastic": False})


def _advice(method: SampleEmulation, outcome: Outcome, options: Options, noisy: bool) -> str:
    needed = method.first_runs * method.calls_per_point
    advice = options.more_runs(outcome.stopped, options.budget(method.budget), needed)
    if method.family and outcome.stopped == CONVERGED:
        advice = "More runs within the budget would not mend this."
    if method.family:
        advice += f" --emulator {DEFAULT_FAMILY} may do better with the same runs."
    if noisy or not options.has_simulator:
        return advice
    calls = method.direct_calls
    if outcome.runs.median_seconds * calls < MAX_DIRECT_SECONDS:
        advice += f" The model is quick: --max-runs {calls} runs every sample, with no emulator."
    return advice


def advice_on_size(estimate: SampleEstimate, known: SampleRuns, options: Options) -> str:
    """What size of run would do, with a space before it; empty unless noise holds the job back."""
    if estimate.is_accurate or not (estimate.fit.noisy and options.has_simulator):
        return ""
    share = noise_share(estimate.fit.judged, estimate.emulated.points)
    options = replace(options, stochastic=True)  # the runs may have shown it, though undeclared
    return size_advice(options, excess_of(estimate.bounds), share, known.sizes)


def size_details(known: SampleRuns) -> dict[str, list[int]]:
    """The least and the greatest size among the runs, if locum chose them."""
    if known.sizes is None or not len(sizes := known.sizes[known.worked]):
        return {}
    return {"run_sizes": size_span(sizes)}


def failed_runs_check(known: SampleRuns) -> Check:
    own = known.take(known.steps >= 0)
    if failed := int((~own.worked & ~own.lost).sum()):
        finding = (
            f"The model failed at {failed} of {len(own)} samples, so the emulator only guesses at "
            "such samples. `locum status` shows why. Mend it, or rule them out with a constraint."
        )
        return Check(FAILED, False, finding, "setup")
    finding = f"No run raised an error, and {own.lost.sum()} were lost to a timeout or a kill."
    passed = own.lost.sum() <= MAX_LOST_SHARE * len(own)
    return Check(FAILED, passed, finding if passed else f"{finding} Try --retry-failed.", "setup")


def bound_details(bounds: Sequence[ErrorBound]) -> dict[str, float]:
    errors = {f"{bound.name}_error": bound.value for bound in bounds}
    return errors | {f"tolerated_{bound.name}": bound.tolerance for bound in bounds}


def emulator_error_check(bounds: Sequence[ErrorBound], advice: str) -> Check:
    moves = listed([f"{b.figure} by {never_zero(b.template.format(b.value))}" for b in bounds])
    limits = listed([b.template.format(b.tolerance) for b in bounds])
    finding = f"Emulator error could move {moves}; {limits} are accepted."
    passed = all(bound.is_within() for bound in bounds)
    return Check("emulator error", passed, finding if passed else f"{finding} {advice}")


def _family_check(method: SampleEmulation, fit: FamilyFit, advice: str) -> Check:
    """The bias, over every sample. `locum verify` fits only a straight one, and cannot clear it."""
    bounds = fit.bias_bounds(method.estimands, method.sample.points)
    moves = listed([f"{b.figure} by {b.template.format(b.value / BOUND_IN_SD)}" for b in bounds])
    limits = listed([b.template.format(b.tolerance / BOUND_IN_SD) for b in bounds])
    finding = (
        f"Beside a Gaussian process of the same runs, the {DESCRIPTIONS[fit.choice.name]} moves "
        f"{moves}; {limits} are accepted."
    )
    passed = all(bound.is_within() for bound in bounds)
    return Check("emulator family", passed, finding if passed else f"{finding} {advice}".strip())


def unseen_runs_check(estimate: SampleEstimate, advice: str) -> Check:
    count, widening = len(estimate.fit.observed), estimate.fit.widening
    finding = (
        f"Error bars were tested on {count} unseen runs, and scaled by a factor of up to "
        f"{widening:.1f}."
        if estimate.is_validated
        else f"Unseen runs fell {widening:.0f} times as far from their predictions as expected. "
        f"The model may have discontinuities or rare extremes. {advice}"
    )
    return Check("test on unseen runs", estimate.is_validated, finding)


def _coverage(method: SampleEmulation, known: SampleRuns, options: Options, advice: str) -> Check:
    name, count = "coverage", int(known.worked.sum())
    tail = method.exploration.tail if options.has_simulator else TABLE_TAIL
    if (unreached := method.sample.unreached(known.points, tail)).any():
        names = listed(np.array(method.domain.names)[unreached], 5)
        finding = f"The runs do not span the samples of {names}, so the emulator extrapolates."
        return Check(name, False, f"{finding} {advice}")
    if count < method.first_runs:
        return Check(name, False, f"{count} runs are too few to judge by. {advice}")
    finding = f"The runs reach the outermost {tail:.1%} of each parameter, on both sides."
    return Check(name, True, f"{finding} {could_be_missed(count)}")


def could_be_missed(runs: int) -> str:
    """The rule of three: n random runs meet any share 3 / n with a probability of 95%."""
    share = percent(min(3 / max(runs, 1), 1), under="")
    return (
        f"Behaviour that is confined to under about {share} of the samples could have been missed."
    )
