import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from locum import fit_emulator, load_emulator
from locum.emulators.families import FAMILIES, LOADERS
from locum.emulators.fitted import FORMAT
from locum.emulators.gp.kernels import KERNELS
from locum.emulators.transforms import LOG, LOGIT, NONE
from locum.problem.errors import InputError

IN_FORMAT_1 = [*(name for name in LOADERS if name != "gp-joint"), "gp-components"]
SAVED = Path(__file__).with_name("saved")  # never rewritten: users hold files like these
X = pd.DataFrame(np.random.default_rng(0).random((30, 2)), columns=["rate", "âge"])
Y = pd.DataFrame({"cost": 100 * X["rate"] - 30 * X["âge"], "cases": np.exp(2 * X["âge"])})


@pytest.fixture(scope="module")
def emulator():
    return fit_emulator(X, Y)


def test_predictions_are_shaped_like_y():
    x = X.to_numpy()
    for y, shape in ((Y["cost"].tolist(), (4,)), (Y[["cost"]].to_numpy(), (4, 1)), (Y, (4, 2))):
        found = fit_emulator(x, y).predict(x[:4])
        assert found.mean.shape == found.sd.shape == found.noise_sd.shape == shape


def test_one_point_and_none(emulator):
    assert_allclose(emulator.predict([0.5, 0.5]).mean, [[35, np.e]], rtol=1e-2)
    assert emulator.predict(X[:0]).mean.shape == (0, 2)


@pytest.mark.parametrize("names", [("rate", "âge"), (0, 1), ("x1", "x2")])
def test_columns_are_matched_by_name(names):
    x = X.set_axis(names, axis=1)
    found = fit_emulator(x, Y["cost"])
    assert (found.input_names, found.output_names) == (tuple(map(str, names)), ("cost",))
    assert_allclose(found.predict(x.iloc[:, ::-1]).mean, Y["cost"], atol=0.1)


def test_other_columns_are_ignored_and_a_missing_one_is_named(emulator):
    assert_allclose(emulator.predict(X.assign(note="text")).mean, Y, atol=0.1)
    with pytest.raises(InputError, match='no column "rate"'):
        emulator.predict(X.rename(columns={"rate": "rates"}))
    with pytest.raises(InputError, match="3 columns"):
        emulator.predict(np.ones((2, 3)))


def test_extrapolation_is_flagged(emulator):
    assert emulator.outside([[0.5, 0.5], [1.3, 0.5], [0.5, -0.3]]).tolist() == [False, True, True]


def test_scatter_counts_as_error_in_a_deterministic_model():
    y = Y["cost"] + 5 * np.random.default_rng(1).standard_normal(len(Y))
    noisy, exact = (fit_emulator(X, y, stochastic=s).predict(X) for s in (None, False))
    assert not exact.noise_sd.any()
    assert_allclose(exact.sd, np.hypot(noisy.sd, noisy.noise_sd))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((X, Y[:-1]), "30 rows and y has 29"),
        ((X[:2], Y[:2]), "3 runs or more"),
        ((X.assign(note="text"), Y), "only numbers"),
        ((X, Y.assign(cases=Y["cases"].where(Y.index != 4))), 'row 5, column "cases"'),
        ((X.assign(rate=np.inf), Y), 'row 1, column "rate"'),
        ((np.ones((30, 2, 2)), Y), "shape"),
        ((X[[]], Y), "shape"),
        ((None, Y), "shape"),
        (([[1, 2], [3]], [1, 2]), "only numbers"),
        ((X, Y, "netwrok"), "network"),
    ],
)
def test_bad_input_is_explained(arguments, message):
    with pytest.raises(InputError, match=message):
        fit_emulator(*arguments)


@pytest.mark.parametrize("family", FAMILIES)
def test_round_trip(family, tmp_path):
    before = fit_emulator(X, Y["cases"], family, stochastic=False)
    before.save(tmp_path / "my emulator")
    after = load_emulator(tmp_path / "my emulator")
    assert (after.family, after.input_names, after.output_names) == (family, (*X,), ("cases",))
    for name, expected in vars(before.predict(2 * X)).items():
        assert_allclose(getattr(after.predict(2 * X), name), expected, strict=True)
    assert after.reasons == before.reasons
    assert (after.outside(2 * X) == before.outside(2 * X)).all()


@pytest.mark.parametrize("family", IN_FORMAT_1)
def test_files_of_format_1_still_open(family):
    records = (json.loads(path.read_text(encoding="utf-8")) for path in SAVED.glob("*.json"))
    then = next(record for record in records if family in record)
    found = load_emulator(SAVED / f"format_1_{family}.npz").predict(pd.DataFrame(then["X"]))
    assert_allclose(found.mean, then[family]["mean"], rtol=1e-4)
    for name in ("sd", "noise_sd"):  # loosely: error bars are worked out afresh, and may improve
        assert_allclose(getattr(found, name), then[family][name], rtol=0.3)


@pytest.mark.parametrize("family", IN_FORMAT_1)
def test_a_newly_saved_file_has_the_arrays_of_format_1(family, tmp_path):
    load_emulator(SAVED / f"format_1_{family}.npz").save(tmp_path / "new.npz")
    with np.load(SAVED / f"format_1_{family}.npz") as old, np.load(tmp_path / "new.npz") as new:
        assert set(new) == set(old)
        for name in old:
            assert_array_equal(new[name], old[name], err_msg=name, strict=True)


def test_stored_kernel_names_and_transform_codes_are_those_of_format_1():
    assert {"squared exponential", "Matérn 5/2", "Matérn 3/2"} <= set(KERNELS)
    assert (NONE, LOG, LOGIT) == (0, 1, 2)


@pytest.mark.parametrize("change", [{"locum_format": FORMAT + 1}, {"family": "oracle"}])
def test_a_file_from_a_newer_version_is_refused(tmp_path, change):
    with np.load(SAVED / "format_1_gp.npz") as file:
        np.savez(tmp_path / "new.npz", **dict(file) | change)
    with pytest.raises(InputError, match="newer locum"):
        load_emulator(tmp_path / "new.npz")


def test_missing_and_damaged_files_are_explained(tmp_path):
    (tmp_path / "cut").write_bytes((SAVED / "format_1_gp.npz").read_bytes()[:900])
    (tmp_path / "text").write_text("a,b\n1,2\n")
    (tmp_path / "empty").touch()
    np.save(tmp_path / "array.npy", np.ones(3))
    np.savez(tmp_path / "other.npz", a=np.ones(3))
    for path in tmp_path.iterdir():
        with pytest.raises(InputError, match="damaged"):
            load_emulator(path)
    with pytest.raises(InputError, match="Check the path"):
        load_emulator(tmp_path / "absent.npz")


def test_one_row_of_a_frame_is_matched_by_name():
    runs = pd.DataFrame(np.random.default_rng(0).random((20, 2)), columns=["a", "b"])
    emulator = fit_emulator(runs, runs["a"], "plain-linear")
    assert emulator.predict(pd.Series({"b": 0.9, "a": 0.2})).mean == pytest.approx([0.2])
    assert emulator.predict(pd.Series([0.2, 0.9])).mean == pytest.approx([0.2])


def test_a_row_with_a_misspelt_label_is_not_read_by_position():
    runs = pd.DataFrame(np.random.default_rng(0).random((20, 2)), columns=["age", "dose"])
    with pytest.raises(InputError, match="age"):
        fit_emulator(runs, runs["age"], "plain-linear").predict(pd.Series({"dose": 1, "Age": 0}))


def test_a_column_of_points_is_not_taken_for_a_row():
    runs = pd.DataFrame(np.linspace(0, 1, 9))  # its column is 0, as is a Series's first label
    emulator = fit_emulator(runs, 2 * runs[0], "plain-linear")
    assert emulator.predict(runs[0]).mean == pytest.approx(2 * runs[0].to_numpy())


def test_columns_of_one_name_are_read_only_in_the_order_of_the_fit():
    runs = pd.DataFrame(np.random.default_rng(0).random((20, 3)), columns=["a", "a", "b"])
    y = runs.to_numpy() @ [1, 2, 3]
    emulator = fit_emulator(runs, y, "plain-linear")
    assert emulator.predict(runs).mean == pytest.approx(y)
    for other in (runs.iloc[:, ::-1], runs.iloc[:, 1:]):
        with pytest.raises(InputError, match='"a"'):
            emulator.predict(other)


@pytest.mark.parametrize("family", ["gp", "linear"])
def test_outputs_are_fitted_rightly_at_any_size_or_refused(family):
    x = np.linspace(0, 1, 12)
    for size in (1e-139, 1e79):
        mean = fit_emulator(x, size * np.exp(x), family).predict([0.5]).mean
        assert mean / size == pytest.approx([np.exp(0.5)], rel=1e-3)
    for size in (1e-200, 1e100, -1e200):
        with pytest.raises(InputError, match="y1"):
            fit_emulator(x, size * np.exp(x), family)


def test_runs_at_a_single_point_give_their_mean_and_a_finite_sd():
    found = fit_emulator(np.ones((5, 2)), np.arange(5.0)).predict(np.ones((1, 2)))
    assert found.mean == pytest.approx([2], rel=0.3) and np.isfinite(found.sd).all()
