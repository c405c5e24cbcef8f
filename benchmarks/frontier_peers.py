"""Regret against runs, for other ways to search a space of strategies with no limit.

python benchmarks/frontier_peers.py means|joint|totals|optuna [SPACE ...] [--seeds N]
                                    [--runs N ...] [--out FILE]

`means` is the published approach: a space-filling design at the mean parameters, a Gaussian process
and one refinement. `joint` does the same over settings and parameters together. `optuna` is
Optuna's GP sampler with one draw of the parameters a run; it needs optuna and torch, but not locum.

These see the net benefit over the reference at the same parameters, and are not charged for the
reference's run. `totals` is `joint` without that help: it sees what locum sees. Each job is
appended to `--out` as it ends, and is not run again.
"""

import argparse
import json
import time
from importlib import import_module
from pathlib import Path

import numpy as np
from spaces import SPACES

METHODS = {
    "means": ("frontier_refined", "means"),
    "joint": ("frontier_refined", "joint"),
    "totals": ("frontier_refined", "totals"),
    "optuna": ("frontier_optuna", "search"),
}


def summarise(jobs):
    groups = {}
    for job in jobs:
        for rule, by_runs in job["regret"].items():
            for runs, regret in by_runs.items():
                key = job["method"], job["space"], rule, int(runs)
                groups.setdefault(key, []).append(100 * regret)
    for (method, space, rule, runs), regrets in sorted(groups.items()):
        print(
            f"{method:7}{space:13}{rule:6}{runs:5} runs: mean regret {np.mean(regrets):5.2f}%,"
            f" median {np.median(regrets):5.2f}%, worst {max(regrets):5.2f}%;"
            f" under 1% in {np.less(regrets, 1).sum()} of {len(regrets)}"
        )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("method", choices=METHODS)
    parser.add_argument("spaces", nargs="*", default=list(SPACES))
    parser.add_argument("--seeds", type=int, default=10)
    parser.add_argument("--runs", type=int, nargs="+", default=[75, 150, 300, 600])
    parser.add_argument("--out", type=Path)
    options = parser.parse_args()
    module, function = METHODS[options.method]
    choose = getattr(import_module(module), function)
    stored = options.out.read_text() if options.out and options.out.exists() else ""
    jobs = [json.loads(line) for line in stored.splitlines()]
    for seed in range(1, options.seeds + 1):
        for name in options.spaces:
            key = {"method": options.method, "space": name, "seed": seed, "runs": options.runs}
            if any(key.items() <= each.items() for each in jobs):
                continue
            began, regret = time.process_time(), {}
            for rule, runs, row in choose(SPACES[name], options.runs, seed):
                regret.setdefault(rule, {})[runs] = SPACES[name].score(row, False)["regret"]
            jobs.append(key | {"regret": regret, "cpu": round(time.process_time() - began, 1)})
            print(json.dumps(jobs[-1]), flush=True)
            if options.out:
                with options.out.open("a") as file:
                    print(json.dumps(jobs[-1]), file=file)
    summarise(jobs)


if __name__ == "__main__":
    main()
