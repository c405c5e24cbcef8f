"""How often calibration's verdict is right, on random health models.

python benchmarks/trust.py [--set development|held-out] [--models N] [--seeds SEED ...] [--jobs N]
                           [--noise SES] [--save FILE [--summary]] [--exact-only] [--each]

It calibrates, with the defaults, the first N models of the set on which two exact samplings
agree. Right means every mean within 0.3 exact sd and every sd within a factor of 1.3. A job that
crashes counts against every rate. To measure another version, put its source on PYTHONPATH.

`--noise` adds normal noise of so many of the targets' standard errors to every run, and takes only
the models with no kink, threshold or rounding. Give it a `--save` file of its own.
"""

import argparse
import itertools
import json
import tempfile
import time
import traceback
from concurrent.futures import ProcessPoolExecutor, as_completed
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
from exact_moments import exact_moments
from random_models import FEATURES, random_model
from threadpoolctl import threadpool_limits

import locum

FIRST_SEED = {"development": 0, "held-out": 100_000}
ROUGH = {"kink", "threshold", "rounding"}
RIGHT_MEAN, RIGHT_SD, WRONG_MEAN = 0.3, 1.3, 0.5


def job(seed, exact_only=False, noise=0.0):
    """One model, as a row of figures."""
    with threadpool_limits(1):
        start, problem = time.process_time(), replace(random_model(seed), noise=noise)
        exact = exact_moments(problem.log_likelihood, problem.priors)
        row = {
            "seed": seed,
            "structure": problem.structure,
            "features": list(problem.features),
            "parameters": len(problem.names),
            "targets": len(problem.targets),
            "accepted": exact["agreed"],
            "exact_seconds": time.process_time() - start,
        }
        if exact_only or not exact["agreed"]:
            return row
        start = time.process_time()
        try:
            row |= _calibrate(problem, exact) | {"crash": None}
        except Exception as error:
            crash = f"{type(error).__name__}: {error}".splitlines()[0]
            row |= {"crash": crash, "traceback": traceback.format_exc()}
        return row | {"seconds": time.process_time() - start}


def _calibrate(problem, exact):
    with tempfile.TemporaryDirectory() as out:
        simulator = {"python": problem.simulator(), "version": "1"}
        simulator["stochastic"] = problem.stochastic
        study = locum.Study(simulator, problem.parameters, problem.targets, out=out, quiet=True)
        if session := getattr(study, "_session", None):
            session.report, session.progress.warn = lambda: None, lambda text: None
        else:  # the first release
            study._reporting, study._progress.warn = False, lambda text: None
        found = study.calibrate()
        draws, summary = found.draws[problem.names].to_numpy(), found.summary
    errors = np.abs(draws.mean(axis=0) - exact["mean"]) / exact["sd"]
    ratios = np.maximum(draws.std(axis=0) / exact["sd"], 1e-9)
    return {
        "runs": int(summary["runs"]),
        "stopped": summary["stopped"],
        "trusted": bool(found.trusted),
        "failed": {c["name"]: c.get("kind") for c in summary["checks"] if not c["passed"]},
        "error": float(errors.max()),
        "ratio": float(np.maximum(ratios, 1 / ratios).max()),
        "worst": problem.names[errors.argmax()],
    }


def run_all(seeds, wanted, processes, save=None, exact_only=False, each=False, noise=0.0):
    """Rows for `seeds` in order, until `wanted` are accepted. Those in `save` are not run again."""
    saved, rows, seeds = _read(save), [], iter(seeds)
    with ExitStack() as stack:
        pool = stack.enter_context(ProcessPoolExecutor(processes)) if processes > 1 else None
        while batch := list(itertools.islice(seeds, wanted - sum(r["accepted"] for r in rows))):
            rows += [saved[seed] for seed in batch if seed in saved]
            new = [seed for seed in batch if seed not in saved]
            if pool:
                futures = [pool.submit(job, seed, exact_only, noise) for seed in new]
                ended = (future.result() for future in as_completed(futures))
            else:
                ended = (job(seed, exact_only, noise) for seed in new)
            for row in ended:
                rows.append(row)
                if save:
                    with save.open("a") as file:
                        print(json.dumps(row), file=file)
                if each:
                    print(_line(row), flush=True)
    return rows


def _read(path):
    lines = path.read_text().splitlines() if path and path.exists() else []
    return {row["seed"]: row for row in map(json.loads, lines)}


def _line(row):
    model = "{seed:6} {structure:9} {parameters:2} parameters".format(**row)
    model += f" ({', '.join(row['features']) or 'plain'}): "
    if "crash" not in row:
        verdict = "accepted" if row["accepted"] else "rejected"
        return f"{model}{verdict}, {row['exact_seconds']:.1f} s"
    if row["crash"]:
        return f"{model}crashed, {row['crash']}"
    figures = "{runs} runs, {error:.2f} sd, ×{ratio:.2f}, {seconds:.0f} s, {stopped}, "
    verdict = "trusted" if row["trusted"] else f"failed {', '.join(row['failed'])}"
    return model + figures.format(**row) + verdict


def summarise(rows):
    rejected = sorted(row["seed"] for row in rows if not row["accepted"])
    print(f"{len(rows) - len(rejected)} models. Two exact samplings disagreed on seeds {rejected}.")
    blank = {"trusted": False, "failed": {}, "error": np.nan, "ratio": np.nan, "runs": np.nan}
    jobs = pd.DataFrame([blank | row for row in rows if "crash" in row])
    if jobs.empty:
        return
    crashed, trusted = jobs["crash"].notna(), jobs["trusted"]
    close = jobs["error"] <= RIGHT_MEAN
    right = close & (jobs["ratio"] <= RIGHT_SD)
    only_fit = jobs["failed"].map(lambda failed: set(failed.values()) == {"fit"})

    def share(hits, among):
        count, total = (hits & among).sum(), (among | crashed).sum()
        return f"{count} of {total}" + (f" ({count / total:.1%})" if total else "")

    print(
        f"Trusted posteriors that are right: {share(right, trusted)}; "
        f"by their means alone, {share(close, trusted)}.\n"
        f"The worst trusted is {jobs['error'][trusted].max():.2f} sd off, and "
        f"{(jobs['error'][trusted] > WRONG_MEAN).sum()} are over {WRONG_MEAN} sd off.\n"
        f"Right posteriors that are trusted: {share(trusted, right)}; "
        f"with checks of kind `fit` set aside, {share(trusted | only_fit, right)}.\n"
        f"Crashes, which count against each rate: {crashed.sum()}."
    )
    jobs = jobs.assign(
        right=right,
        both=right & trusted,
        wrong=trusted & ~right,
        crashed=crashed,
        trusted_error=jobs["error"].where(trusted),
        group=[["all", j.structure, *(j.features or ["plain"])] for j in jobs.itertuples()],
    )
    groups = jobs.explode("group").groupby("group")
    table = groups.agg(
        models=("seed", "size"),
        right=("right", "sum"),
        trusted=("trusted", "sum"),
        both=("both", "sum"),
        trusted_wrong=("wrong", "sum"),
        worst_trusted=("trusted_error", "max"),
        crashes=("crashed", "sum"),
        runs=("runs", "median"),
        seconds=("seconds", "median"),
    )
    order = ["plain", *FEATURES, *sorted(set(jobs["structure"])), "all"]
    print(table.loc[[name for name in order if name in table.index]].round(2).to_string())
    doubts = jobs["failed"][right & ~trusted].map(list).explode().value_counts()
    print(f"Checks that right posteriors failed: {doubts.to_dict()}")
    print(f"Seeds trusted but not right: {sorted(jobs['seed'][jobs['wrong']])}")
    print(f"Seeds that crashed: {sorted(jobs['seed'][crashed])}")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--set", choices=FIRST_SEED, default="development")
    parser.add_argument("--models", type=int, default=70)
    parser.add_argument("--seeds", type=int, nargs="+", help="these models, instead of a set")
    parser.add_argument("--jobs", type=int, default=1, help="processes")
    parser.add_argument("--noise", type=float, default=0.0, help="in the targets' standard errors")
    parser.add_argument("--save", type=Path, help="append each job to this file, and resume it")
    parser.add_argument("--summary", action="store_true", help="only summarise the saved jobs")
    parser.add_argument("--exact-only", action="store_true", help="only cache exact posteriors")
    parser.add_argument("--each", action="store_true", help="print every job")
    given = parser.parse_args()
    if given.exact_only and given.save:
        parser.error("--exact-only runs no calibration, so there is nothing for --save")
    if given.summary:
        if not (given.save and given.save.exists()):
            parser.error("--summary needs --save with the file of an earlier run")
        summarise(list(_read(given.save).values()))
        return
    seeds = given.seeds or itertools.count(FIRST_SEED[given.set])
    wanted = len(given.seeds) if given.seeds else given.models
    if given.noise and not given.seeds:
        seeds = (seed for seed in seeds if not ROUGH & set(random_model(seed).features))
    options = given.save, given.exact_only, given.each, given.noise
    summarise(run_all(seeds, wanted, given.jobs, *options))


if __name__ == "__main__":
    main()
