"""`locum frontier`: the best of a space of strategies, under uncertainty."""

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Annotated, Any, Literal

import numpy as np
import pandas as pd
from pydantic import BeforeValidator, Field, StrictBool

from locum.decision.regret import OutputLimit
from locum.problem.categories import declared
from locum.problem.errors import InputError, listed
from locum.problem.space import Domain
from locum.study.analyses.analysis import NO_MORE_JOBS, Analysis, Context, Premises, Setup, Steps
from locum.study.analyses.psa import ANALYSIS as PSA
from locum.study.analyses.psa import posterior_of
from locum.study.jobs import Job
from locum.study.spec.definition import Definition
from locum.study.spec.schema import Amounts, AnalysisKeys, Finite, OwnSimulator, amount_or_share
from locum.study.verdicts import Findings
from locum.workflows.driver import LATE
from locum.workflows.frontier.problem import TOTALS, FrontierProblem, RegretTolerance, sampled
from locum.workflows.frontier.result import conclude
from locum.workflows.frontier.space import StrategySpace
from locum.workflows.frontier.strategy import USUAL_BUDGET, RegretSearch
from locum.workflows.frontier.tables import COLUMNS, TABLES
from locum.workflows.options import Options

if TYPE_CHECKING:
    from locum.report.outline import Contents

NAME = "frontier"
MAX_WTP = 10  # each has a winner to find and to confirm


def _tolerance(value: Any) -> float | str:
    return amount_or_share(value, 'in money, or a share of the best gain, as in "1%"')


class FrontierKeys(AnalysisKeys):
    wtp: Amounts = ()
    at_most: dict[str, Finite] = Field(default_factory=dict)
    at_least: dict[str, Finite] = Field(default_factory=dict)
    reference: dict[str, Any] = Field(default_factory=dict)
    tolerance: Annotated[Any, BeforeValidator(_tolerance)] = "1%"
    harm: StrictBool | None = None  # by default, as in [psa]
    model: Literal["study", "psa"] = "study"
    simulator: OwnSimulator | None = None


@dataclass(frozen=True, repr=False, eq=False)
class BestStrategies(Findings):
    @property
    def best(self) -> pd.DataFrame:
        return self.tables["best"]

    @property
    def frontier(self) -> pd.DataFrame:
        return self.tables["frontier"]

    @property
    def shortlist(self) -> pd.DataFrame:
        return self.tables["shortlist"]

    def _describe(self) -> str:
        summary, verdict = self.summary, self._verdict("this choice", "it")
        if self.best.empty:
            return f"{verdict}\n\nNo strategy was found that meets the limits."
        shown = {"Best": self.best[["wtp", *summary["settings"], "gain", "regret", "tolerance"]]}
        shown |= {"Limits": self.tables["limits"].iloc[:, :-1]} if "limits" in self.tables else {}
        tables = [
            f"{title}:\n{table.to_string(index=False, float_format='{:.6g}'.format)}"
            for title, table in shown.items()
        ]
        counts = (
            f"Of {summary['strategies']:,} strategies, {len(self.frontier)} are on the frontier, "
            f"and {self.shortlist['strategy'].nunique()} on the shortlist."
        )
        return "\n\n".join([verdict, *tables, counts])


def prepare(definition: Definition, keys: FrontierKeys, options: Options) -> Setup:
    place, domain = f"{definition.source}, {NAME}", _domain(definition)
    _require_model(definition, keys, place)
    wtp, limits = _wtp(definition, keys, place), _limits(definition, keys, place)
    _require_strategies(StrategySpace(domain), keys, place)
    is_share = isinstance(keys.tolerance, str)
    tolerance = RegretTolerance(
        float(keys.tolerance[:-1]) / 100 if is_share else keys.tolerance, is_share
    )
    harm = _from_psa(definition).get("harm", False) if keys.harm is None else keys.harm
    hint = f'{place} (for the model of [psa], add model = "psa")'
    is_in_doubt = "psa" in definition.own_simulators and not definition.owner
    needs = {each.output: f"{place}.{each.kind}" for each in limits}
    needs |= dict.fromkeys(TOTALS, hint if is_in_doubt else place)
    budget = options.budget(USUAL_BUDGET * (len(wtp) + 1) // 2) * options.has_simulator

    def run(context: Context) -> Steps:
        upstream, posterior = context.upstream.get("calibrate"), posterior_of(definition, context)
        space, sample = sampled(domain, posterior, context.seed)
        reference = _require_strategies(space, keys, place)
        model = options.stochastic, context.seed, options.common_seeds, harm
        problem = FrontierProblem(space, sample, wtp, limits, reference, tolerance, *model)
        identity = {
            "wtp": wtp,
            "limits": [[each.kind, each.output, each.value] for each in limits],
            "reference": reference.tolist(),
            "tolerance": [tolerance.amount, is_share],
            "harm": harm,
            "posterior": upstream and upstream.mark,
        }
        job = Job(NAME, RegretSearch(problem), domain, needs, identity, budget, keys.batch)
        (outcome,) = yield [replace(job, replicate=LATE)]
        yield NO_MORE_JOBS
        context.say("Working out the frontier")
        result = conclude(problem, outcome, options, budget)
        return result.adding(details={"calibrated": list(declared(posterior))})

    title = f"A search of the strategies in {listed(declared(StrategySpace(domain).names))}"
    return Setup(title, domain, needs, budget, run)


def _domain(definition: Definition) -> Domain:
    return replace(definition.space.for_emulation(), tail=0.0)


def _from_psa(definition: Definition) -> dict[str, Any]:
    """The keys of [psa] that stand in for those that [frontier] lacks."""
    own, psa = definition.keys.get(NAME), definition.keys.get("psa")
    lacking = (name for name in ("wtp", "harm") if getattr(own, name, None) in (None, ()))
    return {name: value for name in lacking if (value := getattr(psa, name, None))}


def _premises(definition: Definition) -> Premises:
    keys = {f"psa.{name}": np.array(x).tolist() for name, x in _from_psa(definition).items()}
    keys["the settings"] = [each.identity() for each in definition.space.settings]
    return Premises(_domain(definition), keys=keys)


def _require_model(definition: Definition, keys: FrontierKeys, place: str) -> None:
    if keys.model == "psa" and keys.simulator:
        raise InputError(f'{place}: this has model = "psa" and a simulator of its own. Keep one.')
    if keys.model == "psa" and "psa" not in definition.own_simulators:
        raise InputError(f"{place}.model: [psa] has no simulator of its own. Remove this line.")
    if definition.per_strategy:
        raise InputError(
            f"{definition.place}: with per_strategy, this model takes a strategy by its name, but "
            f"`locum {NAME}` gives it settings. Name one that takes those, as in simulator = "
            f'{{ python = "model.py:evaluate" }} under [{NAME}].'
        )


def _wtp(definition: Definition, keys: FrontierKeys, place: str) -> tuple[float, ...]:
    wtp = tuple(dict.fromkeys(keys.wtp or _from_psa(definition).get("wtp", ())))
    if not wtp:
        raise InputError(
            f"{place}: the best strategy depends on the willingness to pay.\nAdd wtp = [20000] "
            f"under [{NAME}], or give --wtp."
        )
    if len(wtp) > MAX_WTP:
        raise InputError(
            f"{place}.wtp: give {MAX_WTP} at most. by_wtp.csv has the best strategy at any other."
        )
    return wtp


def _limits(definition: Definition, keys: FrontierKeys, place: str) -> tuple[OutputLimit, ...]:
    limits = [OutputLimit(name, value, True) for name, value in keys.at_most.items()]
    limits += [OutputLimit(name, value, False) for name, value in keys.at_least.items()]
    for each in limits:
        name, where = each.output, f"{place}.{each.kind}"
        if name in definition.space.declared_names:
            raise InputError(
                f'{where}: "{name}" is an input. Limit it by its range, or a constraint.'
            )
        if name in COLUMNS and name not in TOTALS:
            raise InputError(f'{where}: the results have a column "{name}". Rename that output.')
        if keys.at_least.get(name, -np.inf) >= keys.at_most.get(name, np.inf):
            raise InputError(f"{place}: at_least must be below at_most for {name}. Correct one.")
    return tuple(limits)


def _require_strategies(space: StrategySpace, keys: FrontierKeys, place: str) -> Any:
    """Returns the reference."""
    if not space.settings:
        raise InputError(
            f"{place}: there are no strategies to choose from. Put the inputs that you control "
            "under [settings], as in start = { low = 45, high = 60, integer = true }."
        )
    if clash := [name for name in declared(space.names) if name in COLUMNS]:
        raise InputError(f'{place}: the results have a column "{clash[0]}". Rename that setting.')
    if len(members := space.members) < 2:
        left = (
            f"only one strategy ({space.describe(members[0])})" if len(members) else "no strategy"
        )
        left += " for all the draws of the parameters" * bool(space.mixed)
        raise InputError(
            f"{place}: the constraints leave {left}, so there is nothing to choose. Widen the "
            "settings, or relax the constraints."
        )
    return space.strategy(keys.reference, f"{place}.reference")


def _contents() -> "Contents":
    from locum.report.frontier.contents import FRONTIER

    return FRONTIER


ANALYSIS = Analysis(
    name=NAME,
    tables=TABLES,
    contents=_contents,
    keys=FrontierKeys,
    prepare=prepare,
    premises=_premises,
    after=PSA.after,
    on_settings=", as a setting that only the search of strategies varies",
    present=BestStrategies.of,
)
