"""The checks that an analysis gets for the jobs that it runs under scenarios."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from typing import TypeAlias

import numpy as np

from locum.problem.errors import InputError
from locum.store.records import Model
from locum.study.jobs import Job
from locum.study.spec.definition import Definition
from locum.study.spec.models import model_of, options_of, simulator_of
from locum.workflows.driver import Outcome
from locum.workflows.model_checks import with_model_checks
from locum.workflows.options import Options
from locum.workflows.result import Result, about


@dataclass(frozen=True)
class EndedJob:
    job: Job
    definition: Definition
    model: Model | None
    outcome: Outcome


# Given the jobs whose models have failed a check, it marks the parts of a result that rest on them.
MarkDoubts: TypeAlias = Callable[[Result, Sequence[EndedJob]], Result]


def with_checks_on_models(
    result: Result, ended: Sequence[EndedJob], options: Options, mark_doubts: MarkDoubts | None
) -> Result:
    """Each model is judged by the first job that ran it. `options` are the first job's."""
    known, first = result.checks, ended[0]
    result = with_model_checks(result, first.outcome, options)
    verdicts = {first.model: all(check.passed or check in known for check in result.checks)}
    for each in ended:
        if each.model in verdicts or not each.job.scenario:
            continue
        outputs = each.outcome.runs.output_names
        harmless = {name: size for name, size in result.harmless_noise.items() if name in outputs}
        own = options_of(each.definition, options.by_hand, command=options.command)
        blank = Result(result.method, 0, harmless_noise=harmless)
        # A job makes no replicates if an earlier one has, so it is judged by those too.
        made = each.outcome.replicates
        outcome = replace(each.outcome, replicates=each.outcome.all_replicates or made)
        found = about(each.job.scenario, with_model_checks(blank, outcome, own))
        verdicts[each.model] = found.trusted
        result = replace(result.adding(found.checks, found.cautions), runs=result.runs + len(made))
    doubted = [each for each in ended if not verdicts.get(each.model, True)]
    return mark_doubts(result, doubted) if doubted and mark_doubts else result


def individuals_behind(result: Result, ended: Sequence[EndedJob]) -> int:
    """The sum of the sizes of a result's runs.

    A result gives only the number of its runs. So they are taken to be the first of these that has
    so many: its jobs' own runs; those with the reused runs at the same held values; or all.
    """
    own, alike, every = tiers = tuple(dict[int, float]() for _ in range(3))  # sizes, by run id
    for each in ended:
        domain, outcome = each.job.domain, each.outcome
        for runs in (outcome.runs, outcome.replicates):
            sizes = domain.individuals.of(runs) if domain.individuals else np.zeros(len(runs))
            is_own = (runs.steps >= 0) | (runs is outcome.replicates)
            kinds = (own, is_own), (alike, is_own | domain.at_held_values(runs)), (every, ...)
            for found, rows in kinds:
                found.update(zip(runs.ids[rows].tolist(), sizes[rows].tolist(), strict=True))
    return int(sum(next((each for each in tiers if len(each) >= result.runs), every).values()))


def require_distinct_models(studies: Iterable[Definition]) -> None:
    """The ledger knows a model by its file's name and its content or version, not by its folder."""
    seen: dict[Model, Definition] = {}
    for own in (each for each in studies if each.simulator.kinds):
        other = seen.setdefault(model_of(own, simulator_of(own), 0), own)
        ours, theirs = (getattr(x.simulator, x.simulator.kinds[0]) for x in (own, other))
        if ours != theirs and (isinstance(ours, str) or own.simulator.version is not None):
            raise InputError(
                f"{own.place}: this model cannot be told from that of [{other.section}], so they "
                "would share their runs.\nGive each a version of its own, or list the files in "
                "which they differ under depends. If they are one model, name it in one way."
            )
