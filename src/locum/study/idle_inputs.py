"""Warn of inputs that change no output, as a misspelt one does in a model with defaults.

An input is suspect if the model's code never names it, or if an emulator of the runs sees no effect
of it. One run that changes only the suspects then confirms it. With no suspect, no run is made.
"""

from collections.abc import Sequence
from difflib import SequenceMatcher

import numpy as np

from locum.problem.categories import declared, input_of
from locum.problem.joints import Dirichlet
from locum.problem.runs import DONE, NO_SEED, Runs, can_be_fitted
from locum.problem.space import Domain, Space
from locum.study.probes import Call, Prober, arms_of, call_of, outputs_of
from locum.study.spec.definition import Definition
from locum.study.spec.input_names import ModelNames
from locum.study.workspace import Workspace
from locum.workflows.input_effects import without_effect
from locum.workflows.repeats import differing
from locum.workflows.replicates import are_large, can_show_noise

MAX_SINGLE_TESTS = 4  # of one suspect each, once all of them together have changed an output
MIN_RUNS_PER_INPUT, MIN_RUNS = 2, 10  # their sum is the fewest from which an emulator may judge
HELD_STEP = 0.9  # the factor on a held value; it keeps a probability or a rate in its range
# difflib's ratio, for an input that another model reads: one wrong letter in five gives 0.8.
MIN_LIKENESS = 0.8


def idle_input_warnings(
    study: Definition,
    workspace: Workspace,
    prober: Prober,
    domain: Domain,
    runs: Runs,
    by_emulator: bool,
) -> tuple[list[str], list[str]]:
    """The inputs that a run has shown to be idle, and a warning for each that is or seems so.

    `by_emulator` is for runs that span the domain. Those of a fit gather where it is good.
    """
    names, runs = ModelNames(workspace.definition), runs.take(runs.status == DONE)
    runs = runs.take(np.flatnonzero(np.isfinite(runs.points(domain.names)).all(axis=1)))
    if not len(runs):
        return [], []
    flaws = [~are_large(runs, domain), ~can_show_noise(runs), ~domain.at_held_values(runs)]
    runs = runs.take(np.lexsort(flaws))
    arms = [runs.take(rows) for rows in arms_of(runs)]
    unnamed, noisy = names.unnamed(), workspace.definition.simulator.stochastic
    faint = _faint(arms, domain, noisy) if by_emulator else []
    unnamed = [name for name in unnamed if name not in domain.sized(0)]  # a trial tests that
    suspects = _of_concern([*unnamed, *faint], study, workspace.definition, names)

    def is_idle(group: Sequence[str]) -> bool | None:
        pairs = [
            call for arm in arms for call in _pair(arm, group, domain, workspace.definition.space)
        ]
        results = prober.run(workspace, pairs, f"test whether {group[0]} changes any output")
        if results is None or any(result.status != DONE for result in results):
            return None if results is None else False
        outputs = sorted({name for result in results for name in result.outputs})
        found = outputs_of(results, outputs)
        return not differing(found[::2], found[1::2], runs.values(outputs)).any()

    verdict, idle, likely = is_idle(suspects) if suspects else False, [], []
    if verdict is None:  # with no run, noise or a mere absence from the code is too little
        likely = [
            name
            for name in suspects
            if (name in faint and not noisy) or (name in unnamed and names.nearest(name))
        ]
    elif verdict:
        idle = suspects
    elif len(suspects) > 1:
        for name in suspects[:MAX_SINGLE_TESTS]:
            if is_idle([name]):
                idle.append(name)
            elif name not in unnamed:  # those after it showed more effect
                break
    whose = workspace.definition.whose
    return idle, [_warning(name, name in idle, whose, names) for name in (*idle, *likely)]


def _faint(arms: Sequence[Runs], domain: Domain, noisy: bool) -> list[str]:
    """The varied inputs of which an emulator sees no effect in any arm, the faintest first."""
    faint = None
    for runs in arms:
        runs = runs.take(domain.at_held_values(runs))
        if len(runs) < MIN_RUNS + MIN_RUNS_PER_INPUT * len(domain.names):
            return []
        outputs = runs.outputs[:, can_be_fitted(runs.outputs).all(axis=0)]
        if not outputs.size:
            return []
        found = [domain.names[k] for k in without_effect(runs.points(domain.names), outputs, noisy)]
        active = declared(name for name in domain.names if name not in found)
        found = [name for name in declared(found) if name not in active]
        if not (faint := [name for name in found if faint is None or name in faint]):
            break
    return faint or []


def _of_concern(
    suspects: Sequence[str], study: Definition, own: Definition, names: ModelNames
) -> list[str]:
    """Leave out the inputs that have another use: in a constraint, a Dirichlet or another model."""
    if not suspects:
        return []
    space = study.space
    used = {input_of(name) for each in space.constraints for name in each.names}
    used |= {n for p in space.parameters if isinstance(p.distribution, Dirichlet) for n in p.names}
    models = {each.owner: each for each in (study, *map(study.for_analysis, study.own_simulators))}
    others = [ModelNames(each) for owner, each in models.items() if owner != own.owner]
    others += [
        ModelNames(study.scenarios[name].for_analysis(scenario.swaps))
        for name, scenario in study.changes.items()
        if scenario.swaps
    ]
    return [
        name
        for name in dict.fromkeys(suspects)
        if name not in used
        and (_is_misspelt(name, names) or all(name in other.unnamed() for other in others))
    ]


def _is_misspelt(name: str, names: ModelNames) -> bool:
    near = None if name in names.words else names.nearest(name)
    return SequenceMatcher(None, name.casefold(), (near or "").casefold()).ratio() >= MIN_LIKENESS


def _pair(runs: Runs, group: Sequence[str], domain: Domain, space: Space) -> list[Call]:
    """The first run, and the same with these inputs at the far end of what the others had."""
    inputs, seed = call_of(runs, 0)
    inputs, moved = {**domain.constants, **inputs}, dict[str, float]()
    bounds = Space(space.parameters).for_psa().prior.whole_numbers
    for name in group:
        if own := list(space.categories.get(name, ())):
            now = max(range(len(own)), key=lambda k: inputs.get(own[k], 0))
            moved |= dict.fromkeys(own, 0.0) | {own[now - 1]: 1.0}
            continue
        if name in bounds:
            moved[name] = float(max(bounds[name], key=lambda end: abs(end - inputs[name])))
            continue
        values = runs.points([name])[:, 0]
        value = float(inputs.get(name, 0.0))
        far = values[np.argmax(np.nan_to_num(np.abs(values - value)))]
        stepped = (
            float(np.floor(HELD_STEP * abs(value))) if value.is_integer() else HELD_STEP * value
        )
        moved[name] = float(far) if abs(far - value) > 0 else stepped if value else 1.0
    return [(each, 1 if seed == NO_SEED else seed) for each in (inputs, inputs | moved)]


def _warning(name: str, confirmed: bool, whose: str, names: ModelNames) -> str:
    found = (
        f'The input "{name}" changes no output of {whose}: a run that changed it gave the same.'
        if confirmed
        else f'The input "{name}" seems to change no output of {whose}, though no run tested it.'
    )
    near = None if name in names.keys else names.nearest(name)
    fix = (
        f'The model has "{near}"; if that is meant, spell it alike in both.'
        if near
        else "See that the model reads it and does not overwrite it, or remove it."
    )
    return f"{found} So what the study says of it is in no figure. {fix}"
