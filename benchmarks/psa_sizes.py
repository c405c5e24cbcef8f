"""A noisy PSA whose run sizes locum chooses, against the model without noise.

python benchmarks/psa_sizes.py [MODEL ...] [--seeds N] [--first-seed N] [--max-individuals N]
python benchmarks/psa_sizes.py MODEL --fixed    # every run of one size, without `individuals`

The noise is that of simulating each person. A line is printed as each job ends.

The *floor* is the least number of individuals with which any method has EVPI within 5% in 19 jobs
of 20. If p is the share of samples in which the best strategy on average is not the best, an error
e in the mean incremental net benefit moves EVPI by p e. With σ² the variance of one person's
incremental net benefit in those samples, e has an sd of at least σ / √N.
"""

import argparse
import time
from dataclasses import replace

import deciding
import numpy as np
from decisions.sized import SIZED

from locum.decision.net_benefit import curves
from locum.problem.individuals import Individuals
from locum.problem.runs import DONE, Runs
from locum.workflows.cea.questions import Questions
from locum.workflows.driver import Outcome
from locum.workflows.psa import output_names
from locum.workflows.psa_intervals import PsaIntervals
from locum.workflows.seeds import step_rng
from locum.workflows.strategy import BUDGET, Stop

WITHIN, Z = 0.05, 1.96
SIZE = "people"


def benefits(model, outputs, wtp):
    pairs = ((outputs[f"cost_{s}"], outputs[f"effect_{s}"]) for s in model.strategies)
    return np.array([wtp * effect - cost for cost, effect in pairs])


def reference(case, grid):
    """The acceptabilities over `grid`, EVPI at each stated wtp, and the floor."""
    model = case.model
    draws = model.draw(1_000_000, np.random.default_rng(0))
    exact, evpi, floors = model.mean(draws), [], []
    for wtp in model.wtp:
        benefit = benefits(model, exact, wtp)
        best, usual = benefit.argmax(axis=0), benefit.mean(axis=1).argmax()
        evpi.append((benefit.max(axis=0) - benefit[usual]).mean())
        noise = []
        for row in np.flatnonzero(best != usual)[:1000]:
            run = case.simulate({k: x[row] for k, x in draws.items()}, row, case.fixed)
            luck = benefits(model, run, wtp) - benefit[:, row]
            noise.append(luck[best[row]] - luck[usual])
        sd = (best != usual).mean() * np.std(noise) * case.fixed**0.5
        floors.append((Z * sd / (WITHIN * evpi[-1])) ** 2)
    wins = [(b == b.max(axis=0)).mean(axis=1) for b in (benefits(model, exact, w) for w in grid)]
    return np.array(wins), np.array(evpi), max(floors)


def driven(case, method, seed, most, made):
    """Steps until the method stops or a budget is spent. `made` gains each run."""
    domain, names, notes = method.domain, output_names(case.model.strategies), {}
    first, is_spent = len(made), False
    for step in range(method.budget + 1):
        table = np.array(made).reshape(-1, 2 + len(domain.names) + len(names))
        steps, inputs, outputs = np.hsplit(table, [1, 2 + len(domain.names)])
        ids = np.arange(len(made))
        steps = np.where(ids < first, -1, steps[:, 0]).astype(int)
        columns = (*domain.names, SIZE), inputs, tuple(names), outputs
        runs = Runs(ids, np.full(len(ids), DONE), ids + 1, steps, *columns)
        if is_spent:
            return Outcome.of(runs, notes, BUDGET)
        move = method.step(runs, runs.take(slice(0)), notes, 4, step_rng(seed, step))
        if isinstance(move, Stop):
            return Outcome.of(runs, move.notes, move.reason)
        notes, people = move.notes, inputs[:, -1].sum()
        sizes = np.full(len(move.points), case.fixed) if move.sizes is None else move.sizes
        for point, size in zip(move.points, sizes, strict=True):
            if is_spent := len(made) >= method.budget or (people := people + size) > most:
                break
            given = dict(zip(domain.names, point, strict=True))
            found = case.simulate(given, seed * 10**6 + len(made), int(size))
            made.append([step, *point, size, *(found[name] for name in names)])


def job(case, grid, truth, seed, options):
    model, made, start = case.model, [], time.process_time()
    method = deciding.method_of(model, grid, seed, 3000 if options.fixed else 400)
    if not options.fixed:
        domain = replace(method.domain, individuals=Individuals(SIZE, case.low, case.high))
        method = replace(method.estimands, sized=True).method(domain, method.sample, method.budget)
        method = replace(method, max_individuals=options.max_individuals)
    outcome = driven(case, method, seed, options.max_individuals, made)
    intervals = PsaIntervals(method.estimands, Questions(model.wtp))
    needs_more = intervals.are_far_out(method, outcome.runs)
    assert not (needs_more and outcome.stopped != BUDGET), "the intervals would need a second job"
    samples, result = deciding.concluded(method, outcome)
    found, stated = curves(samples, grid), np.isin(grid, model.wtp)
    errors = found.evpi.value[stated] / truth[1] - 1
    return {
        "runs": len(made),
        "individuals": int(outcome.runs.points([SIZE]).sum()),
        "trusted": result.trusted and not needs_more,
        "evpi": errors[np.abs(errors).argmax()],
        "bound": result.details["evpi_error"],
        "ceac": np.abs(found.probability.value - truth[0]).max(),
        "widening": result.details["widening"],
        "seconds": time.process_time() - start,
    }


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("models", nargs="*", default=list(SIZED))
    parser.add_argument("--seeds", type=int, default=10)
    parser.add_argument("--first-seed", type=int, default=1)
    parser.add_argument("--max-individuals", type=float, default=np.inf)
    parser.add_argument("--fixed", action="store_true")
    options = parser.parse_args()
    for name in options.models:
        case, jobs = SIZED[name], []
        grid = np.union1d(np.linspace(0, 2 * max(case.model.wtp), 41), case.model.wtp)
        truth = reference(case, grid)
        print(f"{name}: the floor is {truth[2]:,.0f} individuals", flush=True)
        for seed in range(options.first_seed, options.first_seed + options.seeds):
            jobs.append(job(case, grid, truth, seed, options))
            print(f"  seed {seed}:", *(f"{k} {x:.4g}" for k, x in jobs[-1].items()), flush=True)
        each = {key: np.abs([one[key] for one in jobs]).astype(float) for key in jobs[0]}
        for key in ("runs", "individuals", "evpi", "ceac"):
            print(f"  {key}: median {np.median(each[key]):.4g}, worst {each[key].max():.4g}")
        is_within, is_trusted = each["evpi"] <= WITHIN, each["trusted"] > 0
        print(
            f"  within 5%: {is_within.sum()} of {len(jobs)}, and "
            f"{(is_within & is_trusted).sum()} of the {is_trusted.sum()} that were trusted"
        )


if __name__ == "__main__":
    main()
