"""`locum frontier` on spaces of strategies whose truth is known by enumeration.

python benchmarks/frontier.py [SPACE ...] [--seeds N] [--first-seed N] [--limit with|without]
                              [--max-runs N] [--out FILE]

Regret is a share of the best strategy's true gain over the reference; with the limit, of the best
that truly meets it. The claimed regret is locum's 95% bound on the same scale. Each job is appended
to `--out` as it ends, and a job that is already there is not run again.
"""

import argparse
import json
import time
import traceback
from pathlib import Path

import pandas as pd
from frontier_locum import search
from spaces import SPACES

from locum.problem.space import build_space


def job(space, limited, seed, max_runs):
    def simulate(inputs):
        if not space.allowed(inputs).all():
            raise AssertionError("a run breaks a constraint")
        return space.model(inputs)

    began = time.process_time()
    result = search(
        build_space(space.parameters, space.settings, space.constraints),
        simulate,
        space.wtp,
        space.reference,
        at_most={space.limited: space.limit} if limited else {},
        seed=seed,
        max_runs=max_runs,
    )
    best = result.tables["best"].iloc[0]
    return {
        "runs": int(result.runs),
        "trusted": bool(result.trusted),
        "failed": [check.name for check in result.checks if not check.passed],
        "chosen": [str(best[name]) for name in space.settings],
        **space.score(space.index(best), limited),
        "claimed": float(best["regret"] / space.truth[0][space.best(limited)]),
        "cpu": time.process_time() - began,
    }


def summary(jobs):
    ended = jobs[~jobs["crashed"]]
    if ended.empty:
        return pd.Series({"jobs": len(jobs), "crashes": len(jobs)})
    trusted = ended[ended["trusted"].astype(bool)]
    return pd.Series(
        {
            "jobs": len(jobs),
            "crashes": jobs["crashed"].sum(),
            "trusted": len(trusted),
            "median runs": ended["runs"].median(),
            "most runs": ended["runs"].max(),
            "mean regret %": 100 * ended["regret"].mean(),
            "worst regret %": 100 * ended["regret"].max(),
            "under 1%": (ended["regret"] < 0.01).sum(),
            "median claim %": 100 * ended["claimed"].median(),
            "trusted, covered": (trusted["regret"] <= trusted["claimed"]).sum(),
            "limit met": (ended["excess"] == 0).sum(),
            "worst excess %": 100 * ended["excess"].max(),
            "median CPU s": ended["cpu"].median(),
        }
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("spaces", nargs="*", default=list(SPACES))
    parser.add_argument("--seeds", type=int, default=10)
    parser.add_argument("--first-seed", type=int, default=1)
    parser.add_argument("--limit", choices=["with", "without"])
    parser.add_argument("--max-runs", type=int, default=400)
    parser.add_argument("--out", type=Path)
    options = parser.parse_args()
    stored = options.out.read_text() if options.out and options.out.exists() else ""
    jobs = [json.loads(line) for line in stored.splitlines()]
    for seed in range(options.first_seed, options.first_seed + options.seeds):
        for name in options.spaces:
            for limit in [options.limit] if options.limit else ["without", "with"]:
                key = {"space": name, "limit": limit, "seed": seed}
                if any(key.items() <= each.items() for each in jobs):
                    continue
                try:
                    found = job(SPACES[name], limit == "with", seed, options.max_runs)
                except Exception:
                    traceback.print_exc()
                    found = {}
                jobs.append(key | {"crashed": not found} | found)
                print(json.dumps(jobs[-1]), flush=True)
                if options.out:
                    with options.out.open("a") as file:
                        print(json.dumps(jobs[-1]), file=file)
    table = pd.DataFrame(jobs).groupby(["space", "limit"]).apply(summary, include_groups=False)
    print(table.T.round(2).to_string())


if __name__ == "__main__":
    main()
