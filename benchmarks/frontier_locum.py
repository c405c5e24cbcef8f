"""The method of `locum frontier` on a vectorised model, with no files and no report."""

from dataclasses import replace

import numpy as np

from locum.decision.regret import OutputLimit
from locum.problem.categories import categories_in
from locum.problem.runs import DONE, Runs
from locum.workflows.driver import Outcome
from locum.workflows.frontier.problem import FrontierProblem, RegretTolerance, sampled
from locum.workflows.frontier.result import conclude
from locum.workflows.frontier.strategy import RegretSearch
from locum.workflows.options import Options
from locum.workflows.seeds import step_rng
from locum.workflows.strategy import BUDGET, Stop

REPLICATES = 1  # the run that the command adds at the end, to test the model for randomness


def search(space, simulate, wtp, reference, at_most=None, seed=1, max_runs=400, stochastic=False):
    """`simulate` takes and returns a dict of arrays. A stochastic one also gets `seed` in it."""
    domain = space.for_emulation()
    strategies, sample = sampled(domain, {}, seed)
    limits = tuple(OutputLimit(name, value, True) for name, value in (at_most or {}).items())
    asked = tuple(np.atleast_1d(wtp).tolist()), limits, strategies.strategy(reference, "reference")
    problem = FrontierProblem(
        strategies, sample, *asked, RegretTolerance(0.01, True), stochastic, seed
    )
    method, notes, stopped, budget = RegretSearch(problem), {}, BUDGET, max_runs - REPLICATES
    names, seeds, steps = (*domain.names, *domain.sized(0)), [], []
    inputs, outputs = np.empty((0, len(names))), np.empty((0, len(problem.outputs)))
    for step in range(max_runs):
        known = (np.arange(len(seeds)) + 1, np.full(len(seeds), DONE), np.array(seeds))
        runs = Runs(*known, np.array(steps), names, inputs, problem.outputs, outputs)
        move = method.step(runs, runs.take(slice(0)), notes, 4, step_rng(seed, step))
        if isinstance(move, Stop):
            notes, stopped = move.notes, move.reason
        if isinstance(move, Stop) or len(runs) == budget:
            break
        rows, notes = slice(budget - len(runs)), move.notes
        given = domain.inputs(move.points[rows], None if move.sizes is None else move.sizes[rows])
        inputs = np.vstack([inputs, np.column_stack([given[name] for name in names])])
        own = list(move.seeds[rows]) or [1] * len(move.points[rows])
        seeds, steps = seeds + own, steps + [step] * len(own)
        for name, values in categories_in(given).items():
            chosen = np.argmax([given.pop(column) for column in values], axis=0)
            given[name] = np.array(list(values.values()))[chosen]
        found = simulate(given | ({"seed": np.array(own)} if stochastic else {}))
        outputs = np.vstack([outputs, np.column_stack([found[name] for name in problem.outputs])])
    options = Options("frontier", stochastic=stochastic, individuals=domain.individuals)
    result = conclude(problem, Outcome.of(runs, notes, stopped), options, max_runs)
    return replace(result, runs=result.runs + REPLICATES)
