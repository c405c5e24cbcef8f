"""From a scenario's runs to its outputs at every sample, with the checks that support them."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from locum.problem.errors import InputError, LocumError, listed
from locum.workflows.driver import Outcome
from locum.workflows.options import Options
from locum.workflows.result import Check, Result
from locum.workflows.sample_emulation import result as plain
from locum.workflows.sample_emulation.estimands import SampleOutputs, SampleRuns
from locum.workflows.sample_emulation.strategy import FIRST_RUNS
from locum.workflows.scenarios.strategy import ALONE, SCENARIO_TAIL, ScenarioEmulation

BORROWED, REUSED, MISSING = "borrowed", "base emulator", "none"  # beside those of the PSA
ENOUGH = "number of runs"


def conclude(
    method: ScenarioEmulation, outcome: Outcome, options: Options
) -> tuple[SampleOutputs | None, Result]:
    """There are no outputs if the runs are too few: the base case's are never passed off."""
    advice = options.more_runs(outcome.stopped, options.budget(method.alone.budget))
    if method.alone.is_direct or outcome.notes.get(ALONE):
        try:
            return plain.conclude(method.alone, outcome, options)
        except InputError:
            raise
        except LocumError as error:
            return None, without_figures(str(error))
    known = method.read(outcome.runs)
    count = int(known.worked.sum())
    if count < FIRST_RUNS and not method.is_covered:
        why = (
            "Its samples leave the range of the base case's runs. " * method.lender.is_base_response
        )
        finding = f"{why}It needs {FIRST_RUNS} points of its own, and has {count}. {advice}"
        failures = plain.failed_runs_check(known)  # more runs would not mend those
        return None, without_figures(finding) if failures.passed else Result(MISSING, 0, [failures])
    estimate, is_corrected = method.estimate(known), count >= FIRST_RUNS
    larger = plain.advice_on_size(estimate, known, options)
    checks = [
        plain.emulator_error_check(estimate.bounds, advice + larger),
        _coverage(method, known, advice),
    ]
    checks += [plain.unseen_runs_check(estimate, advice)] * is_corrected
    checks += [plain.failed_runs_check(known)] * bool(len(known))
    details = {"stochastic": method.is_noisy, **plain.bound_details(estimate.bounds)}
    tables = {"held_out": estimate.fit.held_out()} if is_corrected else {}
    result = Result(BORROWED if is_corrected else REUSED, count, checks, (), tables, details)
    return replace(estimate.emulated, blocks=method.alone.sample.blocks), result


def without_figures(why: str) -> Result:
    return Result(MISSING, 0, [Check(ENOUGH, False, f"There are no figures. {why}")])


def _coverage(method: ScenarioEmulation, known: SampleRuns, advice: str) -> Check:
    if method.is_covered:
        finding = "Only distributions change, and its samples lie among the base case's runs."
    elif missed := method.unreached(known):
        finding = f"The runs do not span the samples of {listed(missed, 5)}. {advice}"
        return Check("coverage", False, finding)
    else:
        finding = f"The runs reach the outermost {SCENARIO_TAIL:.1%} of each parameter. "
        finding += plain.could_be_missed(int(known.worked.sum()))
    return Check("coverage", True, finding)


def pooled(parts: Mapping[str, SampleOutputs], shares: Mapping[str, float]) -> SampleOutputs:
    """The subgroups' outputs, weighted by their shares within each sample."""
    first = next(iter(parts.values()))
    outputs, errors = np.zeros(first.outputs.shape), None
    for name, each in parts.items():
        outputs += shares[name] * each.outputs
        if each.errors is not None:
            errors = np.float32(shares[name]) * each.errors + (0 if errors is None else errors)
    return SampleOutputs(first.points, outputs, errors, min(p.blocks for p in parts.values()))
