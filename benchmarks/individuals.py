"""Calibration that chooses each run's size, against exact posteriors and the Monte Carlo floor.

python benchmarks/individuals.py [--models NAME ...] [--seeds 10] [--save FILE] [--max-runs N]

locum is told only a range of sizes. A job *meets the mark* if it is trusted, has every mean within
0.3 exact sd, and took 200 runs or fewer and twice the floor's individuals or fewer. With `--save`,
each job is added to that file as it ends, and those already there are not run again.
"""

import argparse
import json
import tempfile
import time
from functools import cache
from pathlib import Path

import pandas as pd
from exact import distance
from people import MODELS
from threadpoolctl import threadpool_limits

import locum

MAX_ERROR, MAX_RUNS, MAX_FLOORS = 0.3, 200, 2.0


@cache
def oracle(name):
    """Draws of the exact posterior, and the floor."""
    exact = MODELS[name].exact()
    return exact, MODELS[name].floor(exact)


def calibrate(name, seed, **options):
    """One job, as a row of figures."""
    model = MODELS[name]
    problem, (low, high) = model.problem, model.sizes
    exact, floor = oracle(name)
    individuals = {"input": "people", "low": low, "high": high}
    simulator = {"python": model.run, "version": "1", "individuals": individuals}
    with tempfile.TemporaryDirectory() as out:
        study = locum.Study(simulator, problem.parameters, problem.targets, out=out, quiet=True)
        study._session.report = lambda: None
        start = time.process_time()
        try:
            found = study.calibrate(seed=seed, **options)
        except locum.LocumError as error:
            return {"model": name, "seed": seed, "trusted": False, "failed": str(error)}
        seconds = time.process_time() - start
    error, ratio = distance(found.draws[exact.columns], exact)
    summary = found.summary
    return {
        "model": name,
        "seed": seed,
        "parameters": len(problem.names),
        "floor": round(floor, -4),
        "runs": summary["runs"],
        "floors": summary["individuals"] / floor,
        "error": error,
        "ratio": ratio,
        "claimed": summary["movement"],
        "trusted": found.trusted,
        "failed": ",".join(c["name"] for c in summary["checks"] if not c["passed"]),
        "seconds": seconds,
    }


def summarise(rows):
    rows["right"] = rows["trusted"] & (rows["error"] <= MAX_ERROR)
    rows["mark"] = rows["right"] & (rows["runs"] <= MAX_RUNS) & (rows["floors"] <= MAX_FLOORS)
    table = rows.groupby("model", sort=False).agg(
        parameters=("parameters", "first"),
        floor=("floor", "first"),
        jobs=("seed", "size"),
        trusted=("trusted", "sum"),
        and_right=("right", "sum"),
        meet_the_mark=("mark", "sum"),
        runs=("runs", "median"),
        most_runs=("runs", "max"),
        floors=("floors", "median"),
        most_floors=("floors", "max"),
        error=("error", "median"),
        worst=("error", "max"),
        worst_ratio=("ratio", "max"),
        seconds=("seconds", "median"),
    )
    print(table.round(2).to_string())
    print(
        f"{rows['right'].sum()} of {rows['trusted'].sum()} trusted results are within {MAX_ERROR} "
        f"sd. {rows['error'].isna().sum()} of {len(rows)} jobs gave no result."
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--models", nargs="+", default=list(MODELS), choices=MODELS)
    parser.add_argument("--seeds", type=int, default=10)
    parser.add_argument("--first-seed", type=int, default=11)
    parser.add_argument("--max-runs", type=int)
    parser.add_argument("--save", type=Path, help="a file of JSON lines")
    given = parser.parse_args()
    saved = given.save.read_text().splitlines() if given.save and given.save.exists() else []
    rows = [json.loads(line) for line in saved]
    done = {(row["model"], row["seed"]) for row in rows}
    for seed in range(given.first_seed, given.first_seed + given.seeds):
        for name in (name for name in given.models if (name, seed) not in done):
            with threadpool_limits(1):
                rows.append(calibrate(name, seed, max_runs=given.max_runs))
            print(line := json.dumps(rows[-1]), flush=True)
            if given.save:
                with given.save.open("a") as file:
                    file.write(line + "\n")
    summarise(pd.DataFrame(rows))


if __name__ == "__main__":
    main()
