"""Calibrate CRC-SPIN from the 5,203 runs that its modellers published, with no edit to a file.

python benchmarks/cisnet.py [--data DIR] [--seed 1] [--out DIR] [--validate NAME ...]

`--validate` keeps the targets whose names end so out of the fit, in a copy of their table.
"""

import argparse
import tempfile
import time
from pathlib import Path

import pandas as pd

import locum

DATA = Path(__file__).resolve().parents[2] / "shared" / "data" / "cisnet"
STEP = 1e-4  # the outputs were saved to four decimals
STUDY = """\
parameters = "{data}/priors.csv"
targets = "{targets}"

[simulator]
stochastic = true
runs.inputs = "{data}/Good_SimulatedParameters_20220325_1233CDT.xlsx"
runs.outputs = "{data}/Good_SimulatedTargets_20220325_1233CDT.csv"

[columns]
dist_base_name = "distribution"
stopping_lower_bounds = "low"
stopping_upper_bounds = "high"
scales = ""
"""


def write_study(data: Path, folder: Path, validate: tuple[str, ...] = ()) -> Path:
    targets = data / "targets.xlsx"
    if validate:
        table, targets = pd.read_excel(targets, engine="calamine"), folder / "targets.csv"
        table["use"] = [
            "validate" if n.endswith(validate) else "fit" for n in table["target_names"]
        ]
        table.to_csv(targets, index=False)
    path = folder / "study.toml"
    path.write_text(STUDY.format(data=data.as_posix(), targets=targets.as_posix()), "utf-8")
    return path


def held_out_errors(results: Path) -> pd.DataFrame:
    """Root mean square errors on runs left out of the fit, in target standard errors.

    They include the runs' own Monte Carlo noise, which no emulator can predict. `all` and `near`
    include their rounding too. `interval` is the distance from the interval that a run stands for,
    over the runs in held_out.csv.
    """
    fit = pd.read_csv(results / "fit.csv", index_col="name").query("use == 'fit'")
    found = pd.read_csv(results / "validation.csv", index_col="output").loc[fit.index]
    runs = pd.read_csv(results / "held_out.csv")
    is_rounded = (runs["observed"].round(4) - runs["observed"]).abs() < 1e-12
    beyond = ((runs["observed"] - runs["predicted"]).abs() - is_rounded * STEP / 2).clip(lower=0)
    interval = (beyond**2).groupby(runs["output"]).mean()[fit.index] ** 0.5 / fit["se"]
    errors = {"all": found["rmse"] / fit["se"], "near": found["error_in_se"], "interval": interval}
    return pd.DataFrame(errors)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, default=DATA)
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--out", type=Path)
    parser.add_argument("--validate", nargs="+", default=())
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        path = write_study(options.data.resolve(), Path(folder), tuple(options.validate))
        start = time.process_time()
        study = locum.Study.load(path, out=options.out, quiet=True)
        found = study.calibrate(seed=options.seed)
        seconds = time.process_time() - start
        errors = held_out_errors(study.out / "calibrate")
    emulator = found.summary["emulator"]
    print(f"{emulator['description']} on {emulator['runs']:,} runs; {seconds:.0f} s of CPU")
    print("Held-out error in target standard errors, over all runs and near the posterior:")
    print(errors.agg(["median", "max"]).round(2).to_string())
    print(f"{(errors['all'] < 1).sum()} of {len(errors)} targets are under 1. The largest:")
    print(errors.nlargest(5, "all").round(2).to_string())
    for check in found.summary["checks"]:
        print(f"{'passed' if check['passed'] else 'FAILED'}: {check['finding']}")
    print(found)


if __name__ == "__main__":
    main()
