"""Saved emulators of noisy models, in every format, predict what they did when they were saved.

Never regenerate the files in `saved`. Format 1 holds logarithms of noisy runs, and format 2 a
link on the mean, with sizes and shared seeds.
"""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import locum

FOLDER = Path(__file__).with_name("saved")


@pytest.mark.parametrize(("number", "name"), [(1, "noisy"), (2, "noisy"), (2, "gp-joint")])
def test_a_saved_emulator_predicts_as_before_and_keeps_its_format(number, name, tmp_path):
    then = pd.read_csv(FOLDER / f"format_{number}_{name}.csv").to_numpy()
    locum.load_emulator(FOLDER / f"format_{number}_{name}.npz").save(tmp_path / "again.npz")
    now = locum.load_emulator(tmp_path / "again.npz").predict(then[:, :2])
    assert_allclose(np.hstack([now.mean, now.sd, now.noise_sd]), then[:, 2:], rtol=1e-6)
    with np.load(tmp_path / "again.npz") as file:
        assert file["locum_format"] == number
