"""Write targets.csv from one run of the model: `python make_targets.py`."""

from pathlib import Path

import pandas as pd
from model import simulate  # type: ignore[import-not-found]

TRUTH = {"r0": 2.0, "infectious_days": 5, "p_reported": 0.5}
SEED = 1


def make_targets() -> pd.DataFrame:
    cases = simulate(TRUTH, SEED)
    weeks = range(1, len(cases) + 1)
    return pd.DataFrame(
        {"name": cases.keys(), "value": cases.values(), "group": "cases", "x": weeks}
    )


if __name__ == "__main__":
    make_targets().to_csv(Path(__file__).with_name("targets.csv"), index=False, lineterminator="\n")
