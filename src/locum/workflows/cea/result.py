"""Everything that is reported of a decision, from the samples of its PSA."""

from dataclasses import replace
from typing import Any

import numpy as np
from numpy.random import Generator

from locum.decision.net_benefit import curves
from locum.decision.samples import Samples
from locum.emulators.threads import one_thread
from locum.problem.categories import declared
from locum.workflows.cea import checks as findings
from locum.workflows.cea.decisions import decisions
from locum.workflows.cea.intervals import interval_table
from locum.workflows.cea.questions import Questions
from locum.workflows.cea.research import require_observable, research_tables
from locum.workflows.cea.study_size import size_cautions, with_study_costs
from locum.workflows.cea.tables import curve_tables, icer_table, plane_samples, plane_table
from locum.workflows.result import Result

# The tables that do not need cost and effect apart.
OF_NET_BENEFIT = ("benefit", "ceac", "evpi", "evppi", "evsi", "oneway", "intervals")


def assess(samples: Samples, questions: Questions, rng: Generator, research: bool = True) -> Result:
    """docs/results.md gives the columns of each table, and the keys of the details.

    Without `research` no regression is made, so there is no EVPPI, EVSI or one-way sensitivity.
    """
    if not research:
        samples = replace(samples, parameters=(), values=samples.values[:, :0])
        questions = replace(questions, groups={}, studies={})
    require_observable(questions, samples.observable)
    samples, population = samples.with_exact_ties(), questions.population
    reference = questions.reference_among(samples.strategies)
    with one_thread():
        tables = {"icer": icer_table(samples), "intervals": interval_table(samples, questions)}
        grid = questions.grid_through(tables["icer"].icer.to_numpy())
        grid = np.array(questions.wtp) if samples.is_net_benefit else grid
        found = curves(samples, grid)
        tables |= curve_tables(samples, found, grid, questions.wtp, population)
        tables |= research_tables(samples, questions, grid, found, rng) if research else {}
    if "evsi" in tables:
        tables["evsi"] = with_study_costs(tables["evsi"], questions)
    if len(samples) > 1:
        rows = np.sort(rng.permutation(len(samples))[: plane_samples(len(samples.strategies))])
        tables["plane"] = plane_table(samples, rows, reference)
    else:  # a probability of 1 and an EVPI of 0 would pass for certainty
        empty = {
            name: tables[name].iloc[:0] for name in ("ceac", "evpi", "evppi") if name in tables
        }
        tables = {name: tables[name] for name in ("icer", "intervals", "benefit")} | empty
    if samples.is_net_benefit:
        tables = {name: table for name, table in tables.items() if name in OF_NET_BENEFIT}
    details = _details(samples, questions, decisions(samples, questions, grid, found))
    cautions = findings.cautions(samples, questions, tables) + size_cautions(questions, tables)
    return Result(
        "table", len(samples), findings.checks(samples, tables), cautions, tables, details
    )


def _details(
    samples: Samples, questions: Questions, decided: list[dict[str, Any]]
) -> dict[str, Any]:
    return {
        "samples": len(samples),
        "strategies": list(samples.strategies),
        "reference": samples.strategies[questions.reference_among(samples.strategies)],
        "outcomes": list(samples.outcomes),
        "parameters": list(declared(samples.parameters)),
        "wtp": list(questions.wtp),
        "decisions": decided,
        "groups": {name: list(members) for name, members in questions.groups.items()},
        "studies": {name: study.stored() for name, study in questions.studies.items()},
        "population": questions.population and questions.population.stored(),
        **({"net_benefit_only": True} if samples.is_net_benefit else {}),
    }
