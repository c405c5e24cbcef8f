"""What a whole command costs as the job grows: its CPU seconds and its peak memory.

    python benchmarks/scale.py [JOB ...] [--seeds 10] [--first 1] [--beside OLD_CLONE] [--log FILE]

Each job is run as a user would run it, report included, in a child process with one BLAS thread.
CPU seconds include the model's worker process; memory is that of the largest process. `--beside`
also runs another clone's code, in turn with this one, so that both meet the same load. A job is
cut off at `--limit` CPU seconds. Each result is printed, and added to `--log`, as it ends.
"""

import argparse
import json
import os
import resource
import subprocess
import sys
import tempfile
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import pandas as pd
import scale_series
import scale_strategies

HERE = Path(__file__).resolve().parents[1]
MAX_BYTES = 6 * 2**30  # of address space, so that a job that runs away spares the machine


@dataclass(frozen=True)
class Job:
    write: Callable[[Path, int], None]  # the study's files, given a folder and a seed
    command: str
    score: Callable[[Path], dict] = lambda folder: {}  # its accuracy, from what the command wrote
    before: tuple[str, ...] = ()  # commands that it needs first, which are not timed


def write_example(name, folder, seed):
    """The clone's own copy of an example, since the release would refuse today's keys."""
    for path in (folder / "clone/src/locum/examples" / name).glob("*.*"):
        (folder / path.name).write_bytes(path.read_bytes())
    text = (folder / "study.toml").read_text("utf-8")
    (folder / "study.toml").write_text(text.replace("\nseed = 1\n", f"\nseed = {seed}\n"), "utf-8")


JOBS = {"calibrate-colorectal": Job(partial(write_example, "colorectal"), "calibrate")}
for kind in scale_series.KINDS:
    for count in (300, 3000):
        JOBS[f"calibrate-{kind}-{count}"] = Job(
            partial(scale_series.write, kind, count),
            "calibrate",
            partial(scale_series.score, kind, count),
        )
JOBS["psa-colorectal"] = Job(partial(write_example, "colorectal"), "psa", before=("calibrate",))
for kind in scale_strategies.KINDS:
    for count in (20, 200):
        JOBS[f"psa-{kind}-{count}"] = Job(
            partial(scale_strategies.write, kind, count),
            "psa",
            partial(scale_strategies.score, kind, count),
        )


def run(clone, folder, command, limit):
    """The exit code, CPU seconds and peak GB of one command."""

    def confine():
        resource.setrlimit(resource.RLIMIT_CPU, (limit, limit))
        resource.setrlimit(resource.RLIMIT_AS, (MAX_BYTES, MAX_BYTES))

    threads = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"), "1")
    plain = {name: text for name, text in os.environ.items() if not name.startswith("MALLOC_")}
    name, *flags = command.split()
    with (folder / f"{name}.log").open("w") as log:
        child = subprocess.Popen(
            [sys.executable, "-m", "locum", name, "study.toml", *flags],
            cwd=folder,
            env=plain | threads | {"PYTHONPATH": str(clone / "src")},
            stdout=log,
            stderr=log,
            preexec_fn=confine,
        )
        _, status, usage = os.wait4(child.pid, 0)
    child.returncode = os.waitstatus_to_exitcode(status)
    return child.returncode, usage.ru_utime + usage.ru_stime, usage.ru_maxrss / 2**20


def measure(job, clone, seed, limit):
    with tempfile.TemporaryDirectory() as place:
        folder, name = Path(place), job.command.split()[0]
        (folder / "clone").symlink_to(clone)
        job.write(folder, seed)
        for command in job.before:
            run(clone, folder, command, limit)
        code, seconds, memory = run(clone, folder, job.command, limit)
        row = {"exit": code, "cpu": round(seconds, 2), "gb": round(memory, 3)}
        if code:
            return row | {"said": (folder / f"{name}.log").read_text()[-300:]}
        summary = json.loads(next(folder.glob(f"*/{name}/summary.json")).read_text("utf-8"))
        return row | {key: summary[key] for key in ("runs", "trusted")} | job.score(folder)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("jobs", nargs="*", metavar="JOB", help=", ".join(JOBS))
    parser.add_argument("--seeds", type=int, default=10)
    parser.add_argument("--first", type=int, default=1, help="the first seed")
    parser.add_argument("--beside", type=Path, help="a clone of another version")
    parser.add_argument("--only-beside", action="store_true", help="leave this version out")
    parser.add_argument("--limit", type=int, default=500, help="CPU seconds for one command")
    parser.add_argument("--log", type=Path)
    given = parser.parse_args()
    clones = {} if given.only_beside else {"this": HERE}
    clones |= {"other": given.beside.resolve()} if given.beside else {}
    rows = []
    for seed in range(given.first, given.first + given.seeds):
        for name in given.jobs or JOBS:
            for version, clone in clones.items():
                row = {"job": name, "version": version, "seed": seed}
                rows.append(row | measure(JOBS[name], clone, seed, given.limit))
                print(line := json.dumps(rows[-1]), flush=True)
                if given.log:
                    with given.log.open("a") as log:
                        print(line, file=log)
    table = pd.DataFrame(rows).drop(columns=["seed", "said"], errors="ignore")
    table = table.assign(exit=table.exit != 0).rename(columns={"exit": "failed"})
    table = table.set_index(["job", "version"]).astype(float).groupby(level=[0, 1], sort=False)
    print(table.agg(["median", "max"]).round(2).to_string())


if __name__ == "__main__":
    main()
