"""`locum emulate`: a fast stand-in for the model, accurate to a tolerance."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from locum.decision.optimal_setting import Goal
from locum.designs.extent import Extent
from locum.emulators.architecture import USUAL_NETWORK
from locum.emulators.fitted import FittedEmulator
from locum.emulators.threads import one_thread
from locum.problem.categories import (
    declared,
    input_of,
)
from locum.problem.errors import InputError, listed
from locum.problem.limits import DESIGN_RUNS
from locum.problem.parameters import Parameter
from locum.problem.space import Space
from locum.study.analyses.analysis import NO_MORE_JOBS, Analysis, Context, Premises, Setup, Steps
from locum.study.jobs import Job
from locum.study.spec.definition import Definition
from locum.study.spec.schema import EmulateKeys
from locum.study.verdicts import Judged
from locum.workflows.emulate.problem import (
    USUAL_CONSECUTIVE,
    EmulationProblem,
    StoppingThreshold,
    ThresholdRule,
    Tolerance,
)
from locum.workflows.emulate.result import conclude
from locum.workflows.emulate.strategy import SEED_RUNS, Emulate, OtherSeeds, usual_budget
from locum.workflows.options import Options
from locum.workflows.result import Result
from locum.workflows.seeds import conclusion_rng
from locum.workflows.strategy import CONVERGED

if TYPE_CHECKING:
    from locum.report.outline import Contents

THRESHOLD_KEYS = ("resampling_threshold", "se_threshold", "consecutive")
DESIGN_KEYS = (*THRESHOLD_KEYS, "initial_runs")  # in a job's identity only if they are given


@dataclass(frozen=True, repr=False, eq=False)
class Emulation(Judged):
    emulator: FittedEmulator
    sensitivity: pd.DataFrame  # what sensitivity.csv holds
    best: pd.DataFrame | None  # what best.csv holds, if the study names an output to improve
    summary: dict[str, Any]

    def _describe(self) -> str:
        summary, number = self.summary, "{:.4g}".format
        family = f"Family {summary['emulator']['family']}"
        errors = pd.DataFrame({key: summary[key] for key in ("tolerance", "error_bound")})
        parts = [self._verdict("this emulator", "this emulator", family)]
        parts.append(errors.to_string(float_format=number))
        if self.best is not None:
            best = self.best.drop(columns="kind").set_index("name").rename_axis(None)
            parts.append(f"Best setting:\n{best.to_string(float_format=number, na_rep='')}")
        return "\n\n".join(parts)

    def _repr_html_(self) -> str:
        from locum.report.notebook import emulation_html

        return emulation_html(self.summary, self.best)


def prepare(definition: Definition, keys: EmulateKeys, options: Options) -> Setup:
    place = f"{definition.source}, emulate"
    space = _held(definition.space, {} if options.has_simulator else _not_in_table(definition))
    domain = space.for_emulation()
    if not domain.names:
        raise InputError(f"{definition.source}: no input varies. Give one a range or distribution.")
    stated, goal = _by_output(keys.tolerance), _goal(keys, space, place)
    for_all, named = stated.for_all, stated.named
    design = {key: value for key in DESIGN_KEYS if (value := getattr(keys, key)) is not None}
    settings = Extent(_held(space, space.means).for_emulation()) if goal else None
    if settings:
        settings.domain.sample_unit(1, np.random.default_rng(0))  # raises if that leaves no room
    request = EmulationProblem(Extent(domain), options, for_all, named, goal, settings)
    needs = {name: f"{place}.tolerance" if name in named else place for name in request.needed}
    request = _with_design(request, keys, place)
    needs |= {name: place for name in request.needed if name not in needs}
    budget = options.budget(usual_budget(request))
    # With a common seed, some runs are kept back to measure its bias with other seeds.
    spares_runs = options.common_seeds and bool(definition.simulator.kinds)
    own = max(budget - SEED_RUNS, min(budget, SEED_RUNS)) if spares_runs else budget
    identity = {
        "emulator": keys.emulator,
        "tolerance": keys.tolerance,
        "acquisition": keys.acquisition,
        "maximize": keys.maximize,
        "minimize": keys.minimize,
        "at_most": keys.at_most,
        "at_least": keys.at_least,
    } | ({"size": request.only_size} if request.only_size else {})
    if keys.emulator == "network" and options.network != USUAL_NETWORK:
        identity["network"] = options.network.record  # the stopping rule tests that very fit
    identity |= design
    method = Emulate(request, own)
    fixed = [name for name in definition.space.for_emulation().names if name in domain.held]
    cautions = [f"The runs do not vary {listed(fixed)}, so nor does the emulator."] if fixed else []
    if design and not options.has_simulator:
        cautions.append(f"No runs were chosen, so {listed(design)} had no effect.")

    def run(context: Context) -> Steps:
        job = Job("emulate", method, domain, needs, identity, own, keys.batch)
        (outcome,) = yield [replace(job, all_outputs=not named)]
        other_seeds = None
        if spares_runs and outcome.stopped == CONVERGED and own > SEED_RUNS:
            seeds = OtherSeeds(domain, request.only_size)
            sized = {key: identity[key] for key in identity.keys() & {"size"}}
            (other,) = yield [Job("seeds", seeds, domain, needs, sized, SEED_RUNS, own_seeds=True)]
            other_seeds = other.runs.take(other.runs.steps >= 0)
        yield NO_MORE_JOBS
        ended, rng = (outcome.runs, outcome.notes, outcome.stopped), conclusion_rng(context.seed)
        with one_thread():
            result = conclude(method, *ended, other_seeds, rng, context.say)
        return result.adding(cautions=cautions, details={"held": domain.held})

    return Setup("Emulation", domain, needs, budget, run)


def _tolerance(stated: float | str) -> Tolerance:
    return Tolerance(float(stated[:-1]), True) if isinstance(stated, str) else Tolerance(stated)


def _by_output(stated: float | str | dict[str, float | str] | None) -> StoppingThreshold:
    if isinstance(stated, dict):
        return StoppingThreshold(
            named={name: _tolerance(amount) for name, amount in stated.items()}
        )
    return StoppingThreshold(None if stated is None else _tolerance(stated))


def _with_design(request: EmulationProblem, keys: EmulateKeys, place: str) -> EmulationProblem:
    """With the stopping rule of Ellis et al. and the first design's size, if the keys ask."""
    if any(getattr(keys, key) is not None for key in THRESHOLD_KEYS):
        emulated, consecutive = request.needed, keys.consecutive or USUAL_CONSECUTIVE
        thresholds = _by_output(keys.resampling_threshold), _by_output(keys.se_threshold)
        request = replace(request, thresholds=ThresholdRule(*thresholds, consecutive))
        if request.named and (others := [n for n in request.needed if n not in emulated]):
            raise InputError(
                f"{place}: there is a threshold for {listed(others)}, which the table of "
                "tolerances leaves out of the emulator. Add a tolerance, or remove the threshold."
            )
    if keys.initial_runs is not None:
        DESIGN_RUNS.require(keys.initial_runs, f"{place}.initial_runs")
        if keys.initial_runs < (least := request.min_initial_runs):
            vertices = len(request.first_vertices)
            raise InputError(
                f"{place}: initial_runs is {keys.initial_runs}, but the first design needs "
                f"{vertices} vertices and {least - vertices} interior runs. Give at least {least}."
            )
    return replace(request, initial_runs=keys.initial_runs)


def _goal(keys: EmulateKeys, space: Space, place: str) -> Goal | None:
    if keys.maximize and keys.minimize:
        raise InputError(f"{place}: this has maximize and minimize. Keep one.")
    if not (output := keys.maximize or keys.minimize):
        if keys.at_most or keys.at_least:
            raise InputError(
                f"{place}: at_most and at_least limit the search for a best setting, but there is "
                'no output to improve. Add maximize = "name", or minimize.'
            )
        return None
    if not space.settings:
        raise InputError(
            f"{place}: there is no setting to choose. Move the inputs that you control from "
            "[parameters] to [settings]."
        )
    goal = Goal(output, bool(keys.maximize), keys.at_most, keys.at_least)
    for name in goal.outputs:
        if goal.at_least.get(name, -np.inf) >= goal.at_most.get(name, np.inf):
            raise InputError(f"{place}: at_least must be below at_most for {name}. Correct one.")
    return goal


def _not_in_table(definition: Definition) -> dict[str, float]:
    """The inputs that a table of runs lacks or never varies, each at the value that it had."""
    space, table = definition.space, definition.table
    if table is None:
        return {}
    still = space.usual_values
    for name, column in zip(table.input_names, table.inputs.T, strict=True):
        still[name] = float(column[0])
        if np.ptp(column):
            del still[name]
    varied = declared(name for name in space.input_names if name not in still)
    still = {name: x for name, x in still.items() if input_of(name) not in varied}
    return still


def _held(space: Space, values: Mapping[str, float]) -> Space:
    """With these inputs fixed. A joint distribution is fixed whole or not at all."""
    parameters = []
    for each in space.parameters:
        fixed = not each.fixed and set(each.names) <= values.keys()
        parameters += (
            [Parameter((n,), values[n], each.place) for n in each.names] if fixed else [each]
        )
    parameters += [
        Parameter((s.name,), values[s.name], "") for s in space.settings if s.name in values
    ]
    settings = tuple(setting for setting in space.settings if setting.name not in values)
    return replace(space, parameters=tuple(parameters), settings=settings)


def _premises(definition: Definition) -> Premises:
    whole = [each.name for each in definition.space.settings if each.integer]
    keys = {"the whole-number settings": whole} if whole else {}
    return Premises(definition.space.for_emulation(), keys=keys)


def _present(result: Result, summary: dict[str, Any]) -> Emulation:
    assert result.emulator is not None
    tables = result.tables
    return Emulation(result.emulator, tables["sensitivity"], tables.get("best"), summary)


def _contents() -> "Contents":
    from locum.report.contents import EMULATION

    return EMULATION


ANALYSIS = Analysis(
    name="emulate",
    tables=("families", "best", "sensitivity", "held_out", "validation", "history", "slices"),
    contents=_contents,
    keys=EmulateKeys,
    prepare=prepare,
    premises=_premises,
    present=_present,
)
