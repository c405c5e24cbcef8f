"""Write targets.csv from the model itself: `python make_targets.py`.

Each target is a count in a simulated study, around the outputs of one very large run.
"""

from pathlib import Path

import numpy as np
import pandas as pd
from model import simulate  # type: ignore[import-not-found]

TRUTH = {
    "onset_scale": 5e-6,
    "onset_shape": 2.65,
    "small_to_large": 0.04,
    "large_to_cancer": 0.02,
    "early_to_late": 0.35,
    "detect_early": 0.25,
    "detect_late": 0.5,
    "p_adenoma": 0.29,
    "p_small": 0.7,
    "mortality_early": 0.0302,
    "mortality_late": 0.2099,
}
# Women screened at each age, adenomas measured, and years of life in the cancer registry.
SIZES = {"PrevAdeno": 800, "PropAdenoSmall": 300, "CRC_Early": 60_000, "CRC_Late": 60_000}
WOMEN, SEED = 3_000_000, 1


def make_targets() -> pd.DataFrame:
    rng, rows = np.random.default_rng(SEED), []
    for name, expected in simulate({**TRUTH, "women": WOMEN}, SEED).items():
        group, _, age = name.rpartition("_")
        rows.append((name, rng.binomial(SIZES[group], expected), SIZES[group], group, int(age)))
    return pd.DataFrame(rows, columns=["name", "events", "n", "group", "x"])


if __name__ == "__main__":
    make_targets().to_csv(Path(__file__).with_name("targets.csv"), index=False, lineterminator="\n")
