"""`locum dsa`: the base case, one-way ends, thresholds and two-way maps, from real runs."""

from dataclasses import dataclass, replace
from itertools import count
from typing import TYPE_CHECKING, Annotated, Any, Literal

import numpy as np
import pandas as pd
from pydantic import AfterValidator, BeforeValidator, Field

from locum.decision.strategy_tree import KINDS
from locum.emulators.threads import one_thread
from locum.problem.arrays import Vector
from locum.problem.categories import category_of, declared, input_of
from locum.problem.errors import InputError, did_you_mean, listed
from locum.study.analyses.analysis import (
    NO_MORE_JOBS,
    Analysis,
    Context,
    Premises,
    Setup,
    Steps,
)
from locum.study.analyses.decision_text import frontier_text
from locum.study.analyses.psa import posterior_of
from locum.study.jobs import Job
from locum.study.spec.definition import Definition
from locum.study.spec.questions import questions_of
from locum.study.spec.schema import Amount, AnalysisKeys, DecisionKeys, PsaKeys, Texts, Whole
from locum.study.verdicts import Findings
from locum.workflows.cea.checks import threshold
from locum.workflows.cea.questions import Questions
from locum.workflows.dsa.base_case import BEST_DRAW, MEAN, MODE, base_case
from locum.workflows.dsa.design import Design, domain_of
from locum.workflows.dsa.one_way import MAX_VALUES, coverage
from locum.workflows.dsa.ranges import Ends, ranges_of, require_possible
from locum.workflows.dsa.result import conclude
from locum.workflows.dsa.sizes import USUAL_ROUNDS
from locum.workflows.dsa.strategy import DeterministicAnalysis, DsaState
from locum.workflows.dsa.two_way import MAX_RUNS
from locum.workflows.options import Options
from locum.workflows.psa import output_names
from locum.workflows.seeds import run_seed
from locum.workflows.strategy import CONVERGED

if TYPE_CHECKING:
    from locum.report.outline import Contents

USUAL_REPLICATES = 10  # seeds; with them Student's t is within a sixth of the normal quantile
MAX_REPLICATES, MAX_POINTS = 10_000, 1001  # far above real use, to catch slips of typing
# The usual budget, in points for each parameter at each willingness to pay and then in all. The
# analysis stops by itself, as a rule far sooner.
SEARCH_POINTS, SPARE_POINTS = 8, MAX_VALUES
MAX_PRINTED = 10  # thresholds at each willingness to pay, about a screenful in all
BASES = {
    MEAN: "The base case has the calibrated parameters at their posterior means.",
    MODE: "The base case has the calibrated parameters at the posterior's mode.",
    BEST_DRAW: "The base case has the calibrated parameters at the best-fitting posterior draw.",
}


def _as_pairs(value: Any) -> Any:
    """One pair may stand alone."""
    is_one = isinstance(value, list | tuple) and value and all(isinstance(n, str) for n in value)
    return [value] if is_one or isinstance(value, str) else value


def _pair(names: tuple[str, ...]) -> tuple[str, ...]:
    if len(set(names)) != 2 or len(names) != 2:
        raise ValueError('must list pairs of two parameters, as in [["price", "hazard_ratio"]]')
    return names


class DsaKeys(AnalysisKeys):
    base: Literal["mean", "mode"] = "mean"
    pairs: Annotated[
        tuple[Annotated[Texts, AfterValidator(_pair)], ...], BeforeValidator(_as_pairs)
    ] = ()
    parameters: Texts = ()  # by default, all that have a distribution or a range
    wtp: Annotated[
        tuple[Amount, ...], BeforeValidator(lambda x: [x] if isinstance(x, int | float) else x)
    ] = ()  # by default, the PSA's
    points: Annotated[Whole, Field(ge=2, le=MAX_POINTS)] = 2
    replicates: Annotated[Whole, Field(ge=2, le=MAX_REPLICATES)] | None = None


@dataclass(frozen=True, repr=False, eq=False)
class Sensitivity(Findings):
    def _describe(self) -> str:
        summary, table = self.summary, frontier_text(self.tables["base"])
        table = table.replace("strategies in icer.csv", "strategies in base.csv")
        notes = [BASES[summary["base"]]] * bool(summary["calibrated"])
        notes += ["The effect is a harm, and is shown with its sign reversed."] * summary["harm"]
        parts = [
            self._verdict("this analysis", "these figures", "Made"),
            "\n".join([table, *notes]),
        ]
        parts += map(self._at, summary["wtp"], summary["best"], summary["tied"])
        searched = coverage(self.tables["inputs"].values_run.dropna().tolist())
        advice = "If one acts in steps or cycles, raise points under [dsa]."
        return "\n\n".join([*parts, f"{searched}\n{advice}"])

    def _at(self, wtp: float, best: str, tied: list[str]) -> str:
        found = self.tables["thresholds"]
        lines = [
            f"With {row.parameter}, {row.above} is best."
            if category_of(row.parameter)
            else f"{row.parameter}: {row.below} is best below {row.value:.5g}, and {row.above} "
            + ("from there on" if row.parameter in self.summary.get("whole", ()) else "above it")
            + _bracket(row)
            for row in found[found.wtp == wtp].itertuples()
        ] or ["No value that was run, one parameter at a time, changes that."]
        if len(lines) > MAX_PRINTED:
            lines[MAX_PRINTED:] = [f"... and {len(lines) - MAX_PRINTED} more in thresholds.csv"]
        verdict = f"{listed([best, *tied])} tie" if tied else f"{best} is best"
        opening = f"At a willingness to pay of {threshold(wtp)}, {verdict} in the base case."
        return "\n  ".join([opening, *lines])


def _bracket(row: Any) -> str:
    if pd.isna([row.low, row.high]).any():
        return " (within noise of an end, so it may lie beyond the range)."
    where = (
        "between runs at {:.5g} and {:.5g}"
        if row.is_bracketed
        else "anywhere from {:.5g} to {:.5g}"
    )
    return f" ({where.format(row.low, row.high)})."


def prepare(definition: Definition, keys: DsaKeys, options: Options) -> Setup:
    space, psa, place = definition.space, _psa(definition), f"{definition.source}, dsa"
    questions, calibrated = _questions(definition, keys), _calibrated(definition)
    stated, names, pairs = _stated(definition), _varied(definition, keys), _pairs(keys)
    _require_runnable(definition, keys, options)
    require_possible(space, stated, calibrated)
    if not calibrated:
        ranges_of(base_case(space, {}, {}, MEAN), names, stated)
    domain, arms = domain_of(space, list(stated)), psa.strategies * definition.per_strategy
    needs = dict.fromkeys(
        KINDS if arms else output_names(psa.strategies), f"{definition.source}, psa.strategies"
    )
    is_replicated = options.stochastic and not options.common_seeds
    replicates = keys.replicates or USUAL_REPLICATES if is_replicated else 0
    points = len(names) * (keys.points + SEARCH_POINTS * len(questions.wtp))
    points += SPARE_POINTS + MAX_RUNS * len(pairs)
    size = None
    if space.individuals and is_replicated:
        points += USUAL_ROUNDS * (2 * len(names) + 1)
    elif space.individuals:  # nothing else lessens the bias of a common seed
        size = space.individuals.high
    budget = options.budget(points * max(replicates, 1) * max(len(arms), 1))

    def run(context: Context) -> Steps:
        upstream, posterior = context.upstream.get("calibrate"), _posterior(definition, context)
        estimates = upstream.summary.get("point_estimates", {}) if upstream else {}
        seeds = tuple(run_seed(context.seed, "dsa", k) for k in range(replicates))
        with one_thread():
            base = base_case(space, posterior, estimates, keys.base)
            ranges = ranges_of(base, names, stated)
        for name in (n for pair in pairs for n in pair if ranges[n].low == ranges[n].high):
            raise InputError(
                f'{place}.pairs: "{name}" has only one value, by its draws or the constraints, so '
                "it has no map. Give it a range, or remove the pair."
            )
        model = seeds, definition.per_strategy, psa.harm, keys.points
        design = Design(domain, base, ranges, pairs, psa.strategies, questions.wtp, *model, size)
        identity: dict[str, Any] = {
            "strategies": psa.strategies,
            "model": model,
            "wtp": questions.wtp,
            "posterior": upstream and upstream.mark,
            "base": {name: base.values[name] for name in domain.names},
            "ranges": [[name, each.low, each.high] for name, each in ranges.items()],
            "pairs": pairs,
        } | ({"size": size} if size else {})
        identity |= {"whole": whole} if (whole := _fixed_whole(definition)) else {}
        method, left, own = DeterministicAnalysis(design), budget, []
        # A failed run that is retried may call for more runs, after a job has ended for good.
        for attempt in count():
            job = Job("dsa", method, domain, needs, identity | {"attempt": attempt}, left)
            (outcome,) = yield [replace(job, batch=keys.batch, arms=arms)]
            search = DsaState.of(design, outcome.runs, outcome.notes or method.start)
            own.append(outcome.runs.take(outcome.runs.steps >= 0))
            is_finished = outcome.stopped == CONVERGED
            with one_thread():
                if not (is_finished and search.extended()):
                    break
            method = replace(method, start=search.notes)
            left = max(left - len(own[-1]), 0)
        yield NO_MORE_JOBS
        first = sum(len(design.first_values(name)) - 1 for name in ranges) + 1
        advice = options.more_runs(outcome.stopped, budget, first * design.calls_per_point)
        with one_thread():
            result = conclude(search, is_finished, advice, options)
        if sizes := domain.individuals:
            last = search.found.design.size
            result = replace(result, pilots=sum(int((sizes.of(x) != last).sum()) for x in own))
        assumed = (
            f"{place}: no willingness to pay was given, so the thresholds are for "
            f"{listed(map(threshold, questions.wtp))}. Set wtp under [psa]."
        )
        return result.adding(cautions=[assumed] * questions.is_wtp_assumed)

    title = f"A deterministic analysis of {len(declared(names))} parameter(s)"
    # `check` tries the model in the middle of this domain, which must meet the constraints.
    return Setup(title, space.for_psa(), needs, budget, run, arms)


def _psa(definition: Definition) -> PsaKeys:
    keys = definition.keys.get("psa")
    return keys if isinstance(keys, PsaKeys) else PsaKeys()


def _questions(definition: Definition, keys: DsaKeys) -> Questions:
    psa, source = _psa(definition), definition.source
    if len(psa.strategies) < 2 or len({*psa.strategies} - {""}) < len(psa.strategies):
        raise InputError(
            f"{source}, psa.strategies: a deterministic analysis compares two strategies or more, "
            'each with a name of its own.\nAdd strategies = ["usual_care", "screening"] under '
            "[psa], and have the model return cost_usual_care, effect_usual_care and so on."
        )
    asked = DecisionKeys(wtp=keys.wtp or psa.wtp)
    return questions_of(asked, (), psa.strategies, f"{source}, {'dsa' if keys.wtp else 'psa'}")


def _stated(definition: Definition) -> dict[str, Ends]:
    return {name: note.range for name, note in definition.notes.items() if note.range}


def _fixed_whole(definition: Definition) -> list[str]:
    """The fixed parameters that are whole numbers. Any other's distribution says that it is one."""
    return [each.names[0] for each in definition.space.parameters if each.fixed and each.integer]


def _pairs(keys: DsaKeys) -> list[tuple[str, str]]:
    return list(dict.fromkeys((first, second) for first, second in keys.pairs))


def _varied(definition: Definition, keys: DsaKeys) -> list[str]:
    """The parameters that are moved one at a time, in the study's order."""
    space, stated, place = definition.space, _stated(definition), f"{definition.source}, dsa"
    able = [n for p in space.parameters for n in p.names if n in stated or not p.fixed]
    paired = [name for pair in keys.pairs for name in pair]
    for key, name in [
        *(("pairs", n) for n in paired),
        *(("parameters", n) for n in keys.parameters),
    ]:
        if name in space.categories and key == "pairs":
            raise InputError(
                f'{place}.pairs: "{name}" is categorical, so it cannot be the axis of a map. '
                "Remove the pair; a scenario can set each value."
            )
        if name not in space.declared_names:
            hint = did_you_mean(name, declared(space.means))
            raise InputError(f'{place}.{key}: there is no parameter "{name}". {hint}')
        if name not in declared(able):
            kind = "fixed, and has no range" if name in space.means else "a setting"
            raise InputError(
                f'{place}.{key}: "{name}" is {kind}. To vary it, write it under [parameters] as in '
                f"{name} = {{ value = 2, range = [1, 3] }}."
            )
    if not able:
        raise InputError(
            f"{place}: every parameter is fixed, and none has a range. Give one a range, as in "
            "rate = { value = 0.035, range = [0.015, 0.06] }."
        )
    return [
        name
        for name in able
        if input_of(name) in (*keys.parameters, *paired) or not keys.parameters
    ]


def _require_runnable(definition: Definition, keys: DsaKeys, options: Options) -> None:
    place = f"{definition.source}, dsa"
    if not options.has_simulator:
        raise InputError(
            f"{definition.place}: a deterministic analysis takes real runs, but there is only a "
            "table.\nName the model, or get runs to make yourself with `locum ask --for dsa`."
        )
    if keys.base == MODE and not _calibrated(definition):
        raise InputError(
            f'{place}: base = "mode" means the mode of a posterior, but nothing is calibrated. '
            "Remove it, to have the parameters at their means."
        )
    if keys.replicates and (options.common_seeds or not options.stochastic):
        fix = 'Remove seeds = "common"' if options.stochastic else "Set stochastic = true"
        raise InputError(
            f"{place}: replicates are runs with other seeds, which this model is not given. "
            f"{fix} under [{definition.section}], or leave replicates out."
        )


def _calibrated(definition: Definition) -> tuple[str, ...]:
    """The inputs that the posterior has draws of, the last of a Dirichlet included."""
    if not definition.targets:
        return ()
    return tuple(
        n for each in definition.space.for_calibration().prior.parameters for n in each.names
    )


def _posterior(definition: Definition, context: Context) -> dict[str, Vector]:
    """The draws that a PSA takes, with the last share of a Dirichlet."""
    if not (draws := posterior_of(definition, context)):
        return {}
    return definition.space.for_calibration().prior.columns(np.column_stack([*draws.values()]))


def _premises(definition: Definition) -> Premises:
    psa, keys = _psa(definition), definition.keys.get("dsa")
    rests_on = {
        "the ranges": _stated(definition),
        "psa.harm": psa.harm,
        "psa.wtp": () if getattr(keys, "wtp", ()) else sorted(set(psa.wtp)),
        "the way that the model is called": [
            definition.simulator.stochastic,
            definition.simulator.seeds,
            definition.per_strategy,
        ],
    }
    if whole := _fixed_whole(definition):
        rests_on["the whole-number parameters"] = whole
    return Premises(definition.space.for_psa(), strategies=psa.strategies, keys=rests_on)


def _contents() -> "Contents":
    from locum.report.dsa.contents import DETERMINISTIC

    return DETERMINISTIC


ANALYSIS = Analysis(
    name="dsa",
    tables=("base", "inputs", "oneway", "tornado", "thresholds", "twoway", "points"),
    contents=_contents,
    keys=DsaKeys,
    prepare=prepare,
    premises=_premises,
    after=lambda definition: ["calibrate"] if _calibrated(definition) else [],
    model_from="psa",
    moves_held_inputs=True,
    uses_ranges=True,
    present=Sensitivity.of,
)
