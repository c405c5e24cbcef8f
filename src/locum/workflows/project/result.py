"""From the runs of the base case or of a scenario to its outputs at every sample, with checks."""

from dataclasses import dataclass, replace

import numpy as np

from locum.decision.intervals import MAX_TRUSTED_SD
from locum.problem.arrays import Indices, Matrix, Vector
from locum.problem.errors import LocumError, listed
from locum.problem.runs import Runs
from locum.workflows.design import rows_among
from locum.workflows.driver import Outcome
from locum.workflows.model_checks import HARMLESS_SHARE
from locum.workflows.options import Options
from locum.workflows.project.estimands import TOLERATED, Projected
from locum.workflows.project.outputs import ChosenOutputs
from locum.workflows.project.pairs import PairedScenario
from locum.workflows.project.paths import FAINT, Paths, largest
from locum.workflows.project.strategy import (
    PLATEAU_RUNS,
    Project,
    plateaus,
    rows_for_ends,
    unexplored_rows,
)
from locum.workflows.result import Check, Result
from locum.workflows.sample_emulation.estimands import SampleOutputs, SampleRuns
from locum.workflows.sample_emulation.result import EMULATED, conclude, could_be_missed
from locum.workflows.sample_emulation.strategy import FIRST_RUNS, SampleEmulation

ENDS, MISSING = "ends of the intervals", "missing outputs"
# How a scenario's differences were found: from pairs of runs, from two projections on one sample,
# from two posteriors that are taken as independent, or by showing that there are none.
PAIRED, SEPARATE, INDEPENDENT, UNCHANGED = "paired", "separate", "independent", "unchanged"


@dataclass(frozen=True)
class ProjectedCase:
    """The base case or a scenario. Rows are samples, and are NaN where a direct run is lacking."""

    result: Result
    parameters: dict[str, Vector]
    outputs: tuple[str, ...]
    values: Matrix
    errors: Vector  # the standard error that emulation leaves in each mean
    paths: Paths | None = None  # None if the model itself was run
    kind: str = ""  # of a scenario
    difference_errors: Vector | None = None
    run_ids: frozenset[int] = frozenset()  # other cases may use the same runs
    # The outputs, and the differences, whose sd and interval would be mostly emulator error.
    withheld: tuple[str, ...] = ()
    withheld_differences: tuple[str, ...] = ()

    def columns(self, outputs: tuple[str, ...]) -> list[int]:
        places = {name: k for k, name in enumerate(self.outputs)}
        return [places[name] for name in outputs]


def conclude_alone(project: Project, outcome: Outcome, options: Options) -> ProjectedCase:
    case, runs = _alone(project, outcome, options), outcome.runs
    is_used = project.domain.at_held_values(runs) & ((runs.steps >= 0) | (case.paths is not None))
    return replace(case, run_ids=frozenset(runs.ids[is_used].tolist()))


def _alone(project: Project, outcome: Outcome, options: Options) -> ProjectedCase:
    if (chosen := project.chosen(outcome.runs)) is None:
        advice = options.more_runs(outcome.stopped, project.budget)
        if (outcome.runs.steps >= 0).any():
            advice = "`locum status` and `locum export` show how the runs ended. Mend the model."
        raise LocumError(f"No run has given a number to project.\n{advice}")
    method = project.method(chosen.names, outcome.notes)
    found, result = conclude(method, outcome, options)
    known, outputs = method.read(outcome.runs), project.projection(chosen.names).columns
    sizes = known.outputs[known.worked].std(axis=0).reshape(len(chosen.names), -1).max(axis=1)
    harmless = dict(zip(chosen.names, HARMLESS_SHARE * sizes, strict=True))
    result = _with_incomplete(replace(result, harmless_noise=harmless), project, chosen)
    if method.is_direct:
        points = method.direct_points
        values = np.vstack([found.outputs, np.full(len(outputs), np.nan)])
        values, parameters = values[rows_among(points, found.points)], _columns(project, points)
        return ProjectedCase(result, parameters, outputs, values, np.zeros(len(outputs)))
    advice = options.more_runs(outcome.stopped, project.budget)
    if flat := np.array(outputs)[plateaus(method, known)].tolist():
        finding = (
            f"{listed(flat, 3)} had one value in the runs among the samples, and others elsewhere. "
            f"It takes {PLATEAU_RUNS} such runs to show that no interval is wider. {advice}"
        )
        check = Check(ENDS, False, finding)
    else:
        check = _ends(len(unexplored_rows(method, known)), advice)
    result = result.adding([check], details={"idle": outcome.notes.get("idle", [])})
    return _emulated(project, outputs, found, result)


def conclude_scenario(
    strategy: PairedScenario | Project,
    base: ProjectedCase,
    outcome: Outcome,
    options: Options,
    is_refitted: bool,
) -> ProjectedCase:
    """A scenario that has too few runs has no outputs, and a check says so."""
    alone = strategy.alone if isinstance(strategy, PairedScenario) else strategy
    chosen = alone.chosen(outcome.runs)
    if isinstance(strategy, PairedScenario):
        chosen = strategy.chosen(outcome.runs)
    method = _method_of(strategy, chosen or ChosenOutputs(), outcome)
    known = method.read(outcome.runs)
    if isinstance(strategy, PairedScenario) and strategy.changes_nothing(known):
        return _unchanged(strategy, base, outcome.runs, known)
    if chosen is None or known.worked.sum() < (2 if method.is_direct else FIRST_RUNS):
        finding = (
            f"{known.worked.sum()} run(s) with the outputs are too few, so it has no figures. "
        )
        finding += f"{(~known.worked).sum()} more gave none. " * (not known.worked.all())
        finding += options.more_runs(outcome.stopped, alone.budget)
        result = Result(EMULATED, int(known.calls.sum()), [Check("number of runs", False, finding)])
        return ProjectedCase(
            result, {}, (), base.values[:, :0], np.zeros(0), difference_errors=np.zeros(0)
        )
    if not isinstance(strategy, PairedScenario):
        own = conclude_alone(strategy, outcome, options)
        return _with_separate_errors(
            replace(own, kind=INDEPENDENT if is_refitted else SEPARATE), base
        )
    found, result = conclude(method, outcome, options)
    fit, samples = method.estimate(known).fit, method.sample.points
    unreached = rows_for_ends(fit, found, known.points, samples, long_tails=True)
    advice = options.more_runs(outcome.stopped, alone.budget)
    checks, telling = [_ends(len(unreached), advice)], strategy.telling(known)
    if strategy.lacking(known) > 0 and len(telling) < len(known):
        finding = f"Only {telling.worked.sum()} of its runs have other inputs than the base case's."
        checks.append(Check("number of runs", False, f"{finding} {advice}"))
    result = _with_incomplete(result.adding(checks, _no_change(telling)), alone, chosen)
    ids, outputs = strategy.run_ids(outcome.runs), alone.projection(chosen.names).columns
    case = _emulated(alone, outputs, found, replace(result, runs=len(ids)))
    return replace(case, kind=PAIRED, run_ids=ids)


def _no_change(pairs: SampleRuns) -> list[str]:
    own, base = np.hsplit(pairs.outputs[pairs.worked], 2)
    caution = (
        f"No output changed in {len(own)} pairs of runs, so every difference is given as zero. "
        f"{could_be_missed(len(own))}"
    )
    return [caution] * (0 < len(own) < PLATEAU_RUNS and np.array_equal(own, base))


def _method_of(
    strategy: PairedScenario | Project, chosen: ChosenOutputs, outcome: Outcome
) -> SampleEmulation:
    if isinstance(strategy, PairedScenario):
        return strategy.method(chosen.names)
    return strategy.method(chosen.names, outcome.notes)


def _emulated(
    project: Project, outputs: tuple[str, ...], found: SampleOutputs, result: Result
) -> ProjectedCase:
    assert isinstance(found, Projected)
    (paths, errors), *difference = found.judged
    levels, *gaps = (tuple(np.array(outputs)[each.is_faint].tolist()) for _, each in found.judged)
    differences = gaps[0] if gaps else ()
    faint = [*levels, *(f"the difference in {name}" for name in differences)]
    caution = (
        f"The parameters move {listed(faint, 4)} by less than {FAINT:.0%} of the noise in one run. "
        "So the sds and intervals are withheld, and each mean is only as good as its emulator_se. "
    )
    if own := project.domain.individuals:
        caution += f"That is a run of {own.usual:,}: to see more, raise low in individuals."
    else:
        caution += "More individuals in each run would help."
    result = result.adding(cautions=[caution] * bool(faint) + _inaccurate(outputs, found, result))
    case = ProjectedCase(
        result, _columns(project), outputs, paths.values, errors.standard_errors, paths
    )
    case = replace(case, withheld=levels, withheld_differences=differences)
    return replace(case, difference_errors=difference[0][1].standard_errors if difference else None)


def _inaccurate(outputs: tuple[str, ...], found: Projected, result: Result) -> list[str]:
    """Which outputs to blame, if it is not all of them."""
    shares = np.max([[each.mean, each.quantile] for _, each in found.judged], axis=(0, 1))
    names = np.array(outputs)[shares > TOLERATED[result.smooths_noise]]
    caution = (
        f"Emulator error is too large in {len(names)} of the {len(outputs)} outputs: "
        f"{listed(names)}. If you can do without those, list the others under [project] outputs."
    )
    return [caution] * (0 < len(names) < len(outputs))


def _unchanged(
    pairs: PairedScenario, base: ProjectedCase, runs: Runs, known: SampleRuns
) -> ProjectedCase:
    ids, finding = frozenset[int](), "It changes no input that bears on these outputs."
    if pairs.repeats:
        ids, count = pairs.run_ids(runs), len(pairs.telling(known))
        finding = f"The model's code never names what it changes, and {count} repeated runs agreed."
    result = Result(EMULATED, len(ids), [Check(UNCHANGED, True, finding)])
    same = replace(base, run_ids=ids, result=result, parameters=_columns(pairs.alone))
    return replace(same, kind=UNCHANGED, difference_errors=np.zeros(len(base.outputs)))


def _with_separate_errors(own: ProjectedCase, base: ProjectedCase) -> ProjectedCase:
    """Each projection has met its own tolerance, which a small difference may still lie within."""
    if own.paths is None and base.paths is None:
        return replace(own, difference_errors=own.errors)
    columns = np.array(base.columns(own.outputs))
    first = own.paths or _exact(own.values, base.values[:, columns])
    second = base.paths.take(columns) if base.paths else _exact(base.values[:, columns], own.values)

    def draws(output: int, rows: Indices) -> Matrix:
        """Two emulators may have drawn their paths from one seed, and would then err alike."""
        return np.roll(second.draws(output, rows), 1, axis=0)

    errors = first.minus(replace(second, draws=draws)).figure_errors()
    shares, names = np.maximum(errors.mean, errors.quantile), np.array(own.outputs)
    is_lost = (shares > MAX_TRUSTED_SD) | errors.is_faint
    is_rough, cautions = (shares > TOLERATED[True]) & ~is_lost, []
    cause = "Its runs cannot be paired with the base case's, so emulator error could"
    if is_lost.any():
        cautions.append(
            f"{cause} swamp the spread of the difference in {listed(names[is_lost], 4)}. The sd "
            "and interval are withheld, and the mean is only as good as its emulator_se."
        )
    if is_rough.any():
        cautions.append(
            f"{cause} move the difference in {listed(names[is_rough], 4)} by up to "
            f"{shares[is_rough].max():.2g} of that difference's sd."
        )
    own = replace(own, result=own.result.adding(cautions=cautions))
    withheld = tuple(names[is_lost].tolist())
    return replace(own, difference_errors=errors.standard_errors, withheld_differences=withheld)


def _exact(values: Matrix, others: Matrix) -> Paths:
    """Direct runs, which have no error. A sample that was not run takes the other side's values."""
    values = np.where(np.isnan(values), others, values)
    return Paths(values, lambda j, rows: values[None, rows, j], largest(values), 0 * values[0])


def _ends(lacking: int, advice: str) -> Check:
    if not lacking:
        return Check(ENDS, True, "A real run lies beyond each end of every interval.")
    finding = "No run lies beyond some of the intervals' ends, or far enough into a long tail."
    return Check(ENDS, False, f"{finding} {advice}")


def _with_incomplete(result: Result, project: Project, chosen: ChosenOutputs) -> Result:
    """It is a failure only if the output was asked for by its name."""
    if not chosen.incomplete:
        return result
    finding = (
        f"There is no projection of {listed(chosen.incomplete, 4)}, for which some runs gave no "
        "number. `locum export` shows which. Have the model return one in every run."
    )
    if set(chosen.incomplete) & set(project.patterns.patterns):
        return result.adding([Check(MISSING, False, finding, "setup")])
    return result.adding(cautions=[finding])


def _columns(project: Project, points: Matrix | None = None) -> dict[str, Vector]:
    return project.domain.prior.columns(project.sample.points if points is None else points)
