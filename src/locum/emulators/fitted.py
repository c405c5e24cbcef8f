"""An emulator as users hold it: named inputs and outputs, natural units, save and load."""

import html
import io
import re
import sys
import warnings
import zipfile
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from locum.emulators.architecture import checked_architecture
from locum.emulators.combined import Combined
from locum.emulators.emulator import Emulator, Hints, per_output, prefixed, under_prefix
from locum.emulators.families import LOADERS, family_named
from locum.emulators.network import network_details
from locum.emulators.threads import one_thread
from locum.problem.arrays import Array, Mask, Matrix, Vector
from locum.problem.categories import categories_in, input_of, require_value
from locum.problem.errors import InputError, did_you_mean, listed, located

# Of the saved file; a higher one is refused. Format 2 adds the arrays of `LATER_ARRAYS`, and a file
# without them means what it meant in format 1. Such a file is still written as format 1.
FORMAT = 2
LATER_ARRAYS = re.compile(r"_(activation|links|precision|seeds|level_\d+)$")
MIN_RUNS = 3  # two runs to fit, and one to leave out
RANGE_MARGIN = 0.05  # share of the runs' range beyond which a prediction is an extrapolation
# Of an output's largest value. Below the first its variance underflows, and the second stays under
# the cap on predictions, exp(`transforms.MAX_EXPONENT`).
MIN_OUTPUT_SIZE, MAX_OUTPUT_SIZE = 1e-140, 1e80


@dataclass(frozen=True)
class Prediction:
    """Each array is shaped like the `y` that was fitted: (points,) or (points, outputs)."""

    mean: Array
    sd: Array  # the emulator's uncertainty about the model's mean response
    noise_sd: Array  # the scatter of single runs about that mean


@dataclass(frozen=True, repr=False)
class FittedEmulator:
    _core: Emulator
    input_names: tuple[str, ...]
    output_names: tuple[str, ...]
    _low: Vector
    _high: Vector
    _stochastic: bool
    _flat: bool = False  # it was fitted to a vector, and predicts one

    @staticmethod
    def _of(
        core: Emulator,
        points: Matrix,
        input_names: Sequence[str],
        output_names: Sequence[str],
        stochastic: bool,
        flat: bool = False,
    ) -> "FittedEmulator":
        names, span = (tuple(input_names), tuple(output_names)), (points.min(0), points.max(0))
        return FittedEmulator(core, *names, *span, stochastic, flat)

    @property
    def family(self) -> str:
        return self._core.family

    @property
    def reasons(self) -> dict[str, str]:
        """For `auto`, the family that each output got, and why. Otherwise empty."""
        reasons = self._core.reasons if isinstance(self._core, Combined) else ()
        return dict(zip(self.output_names, reasons, strict=False))

    def __repr__(self) -> str:
        sizes = f"{len(self.input_names)} inputs, {len(self.output_names)} outputs"
        return f"<locum emulator: {self.family}, {sizes}>"

    def _repr_html_(self) -> str:
        ranges = zip(self.input_names, self._low, self._high, strict=True)
        inputs = listed((f"{name} ({low:.4g} to {high:.4g})" for name, low, high in ranges), 30)
        lines = [
            f"An emulator ({self.family}). It carries no verdict: see the analysis that made it, "
            "or test it on runs that it has not seen.",
            f"Inputs, with the range of the runs: {inputs}.",
            f"Outputs: {listed(self.output_names, 30)}.",
        ]
        paragraphs = "".join(f"<p>{html.escape(line)}</p>" for line in lines)
        return f'<div class="tex2jax_ignore mathjax_ignore">{paragraphs}</div>'  # $x$ stays text

    def predict(self, X: Any) -> Prediction:
        """Predict at the rows of an array, or of a DataFrame whose columns are matched by name."""
        points, core = self._points(X), self._core
        latent, count = core.predict(points), len(self.output_names)
        noise = per_output(core.groups, core.noise(points), count)
        error = per_output(core.groups, latent.scale, count)
        if not self._stochastic:  # what looks like noise is detail that the fit cannot follow
            error, noise = error + noise, np.zeros_like(noise)
        centre = core.transform.of_mean(latent.mean, noise)
        sd = core.transform.spread(centre, np.sqrt(error))
        noise_sd = core.transform.scatter(centre, np.sqrt(noise))
        columns = (core.transform.inverse(centre), sd, noise_sd)
        return Prediction(*(column[:, 0] if self._flat else column for column in columns))

    def outside(self, X: Any) -> Mask:
        """The rows at which a prediction is an extrapolation."""
        points, margin = self._points(X), RANGE_MARGIN * (self._high - self._low)
        return ((points < self._low - margin) | (points > self._high + margin)).any(axis=1)

    def save(self, path: str | Path) -> None:
        from locum.files.writing import write_bytes

        arrays: dict[str, Any] = prefixed("core", self._core.arrays())
        own = {
            "locum_format": FORMAT if any(map(LATER_ARRAYS.search, arrays)) else 1,
            "family": self.family,
            "input_names": self.input_names,
            "output_names": self.output_names,
            "low": self._low,
            "high": self._high,
            "stochastic": self._stochastic,
            "flat": self._flat,
        }
        arrays |= {name: np.array(value) for name, value in own.items()}
        buffer = io.BytesIO()
        np.savez(buffer, **arrays)  # before NumPy 2.2, `allow_pickle` would be saved as an array
        write_bytes(buffer.getvalue(), Path(path))

    def _points(self, X: Any) -> Matrix:
        if _is_series(X) and {*map(input_of, self.input_names)} & set(X.index):
            X = X.to_frame().T  # one row of a frame
        unnamed = self.input_names == _numbered("x", len(self.input_names))
        if _is_frame(X) and (not unnamed or set(self.input_names) <= set(X.columns)):
            X = self._input_columns(X.rename(columns=str))
        points, _ = _matrix(X, "X")
        if np.ndim(X) == 1 and len(self.input_names) > 1:
            points = points.T
        if points.shape[1] != len(self.input_names):
            raise InputError(
                f"X has {points.shape[1]} columns, but the emulator was fitted to "
                f"{len(self.input_names)}. Give a column for each input."
            )
        return points

    def _input_columns(self, frame: Any) -> Any:
        """The frame's column for each input, in the order of the fit."""
        if tuple(frame.columns) == self.input_names:
            return frame
        for name, own in categories_in(self.input_names).items():
            if name in frame.columns:
                with located(f'X, column "{name}"'):
                    given = [require_value(each, list(own.values())) for each in frame[name]]
                frame = frame.assign(**{c: [x == value for x in given] for c, value in own.items()})
        columns = list(frame.columns)
        for name in self.input_names:
            if name not in columns:
                raise InputError(
                    f'X has no column "{input_of(name)}". {did_you_mean(name, columns)}'
                )
            if max(columns.count(name), self.input_names.count(name)) > 1:
                raise InputError(
                    f'X cannot be matched by name, since more than one column is called "{name}". '
                    f"Give just these columns, in this order: {listed(self.input_names, 30)}."
                )
        return frame[list(self.input_names)]


def require_moderate(outputs: Matrix, names: Sequence[str]) -> None:
    """Refuse an output that varies, and whose size is beyond the arithmetic of a fit."""
    for name, values in zip(names, outputs.T, strict=True):
        size = np.abs(values).max()
        if values.min() < values.max() and not MIN_OUTPUT_SIZE <= size <= MAX_OUTPUT_SIZE:
            raise InputError(
                f'The output "{name}" reaches a size of {size:.3g}, and an emulator needs that to '
                f"lie between {MIN_OUTPUT_SIZE:g} and {MAX_OUTPUT_SIZE:g}. Change its units, take "
                "its logarithm, or leave it out."
            )


def fit_emulator(
    X: Any,
    y: Any,
    family: str = "gp",
    *,
    seed: int = 0,
    stochastic: bool | None = None,
    layers: Sequence[int] | None = None,
    activation: str | None = None,
) -> FittedEmulator:
    """Fit to inputs `X` and outputs `y`: arrays or DataFrames, with a row for each run.

    Scatter that the inputs do not explain is reported as `noise_sd` if `stochastic` is true, and
    counted in `sd`, as error, if it is false. Left unsaid, only a Gaussian process looks for noise.
    `layers` and `activation` are those of `[emulator.network]`, for "network" and "auto".
    """
    chosen, network = family_named(family), checked_architecture(layers, activation)
    sets_network = layers is not None or activation is not None
    if sets_network and family not in ("network", "auto"):
        raise InputError(
            f'layers and activation are a network\'s, but the family is "{family}". Remove them, '
            'or give family="network".'
        )
    (points, input_names), (outputs, output_names) = _matrix(X, "X"), _matrix(y, "y")
    if len(points) != len(outputs):
        raise InputError(
            f"X has {len(points)} rows and y has {len(outputs)}. Give both one row for each run."
        )
    if len(points) < MIN_RUNS:
        raise InputError(f"An emulator needs {MIN_RUNS} runs or more; X has {len(points)}.")
    require_moderate(outputs, output_names)
    most = chosen.max_runs
    if most and len(points) > most and len(np.unique(points, axis=0)) > most:
        warnings.warn(
            f"The {chosen.description} is fitted at {most} of these points, taken evenly. "
            'family="network" uses them all.',
            stacklevel=2,
        )
    with one_thread():
        hints = Hints(bool(stochastic), network=network)
        core = chosen.fit(points, outputs, hints, np.random.default_rng(seed))
    if sets_network and not network_details(core):
        warnings.warn(
            "No output got a network, so layers and activation are not used.", stacklevel=2
        )
    noisy, flat = stochastic is not False, np.ndim(y) == 1
    return FittedEmulator._of(core, points, input_names, output_names, noisy, flat)


def load_emulator(path: str | Path) -> FittedEmulator:
    try:
        with np.load(path, allow_pickle=False) as file:
            arrays = dict(file)
        if arrays["locum_format"] > FORMAT or str(arrays["family"]) not in LOADERS:
            raise InputError(f"{path} was saved by a newer locum. Upgrade locum to open it.")
        return FittedEmulator(
            LOADERS[str(arrays["family"])](under_prefix("core", arrays)),
            tuple(arrays["input_names"].tolist()),
            tuple(arrays["output_names"].tolist()),
            arrays["low"],
            arrays["high"],
            bool(arrays["stochastic"]),
            bool(arrays["flat"]),
        )
    except InputError:
        raise
    except OSError as error:
        raise InputError(f"{path}: {error.strerror or error}. Check the path.") from None
    except (ValueError, KeyError, TypeError, EOFError, zipfile.BadZipFile):
        raise InputError(f"{path} is damaged, or is not an emulator that locum saved.") from None


def _is_frame(table: Any) -> bool:
    pandas = sys.modules.get("pandas")  # not imported for those who pass arrays
    return pandas is not None and isinstance(table, pandas.DataFrame)


def _is_series(table: Any) -> bool:
    pandas = sys.modules.get("pandas")
    return pandas is not None and isinstance(table, pandas.Series)


def _numbered(stem: str, count: int) -> tuple[str, ...]:
    return tuple(f"{stem}{column + 1}" for column in range(count))


def _matrix(table: Any, what: str) -> tuple[Matrix, tuple[str, ...]]:
    try:
        matrix = np.array(table, dtype=float, order="C")
    except (TypeError, ValueError) as error:
        raise InputError(f"{what} must hold only numbers ({error}).") from None
    if matrix.ndim not in (1, 2) or (matrix.ndim == 2 and not matrix.shape[1]):
        raise InputError(
            f"{what} must be a table with one row for each run; its shape is {matrix.shape}."
        )
    matrix = matrix[:, None] if matrix.ndim == 1 else matrix
    names = _numbered(what.lower(), matrix.shape[1])
    if _is_frame(table):
        names = tuple(map(str, table.columns))
    elif what == "y" and getattr(table, "name", None) is not None:
        names = (str(table.name),)
    if not np.isfinite(matrix).all():
        row, column = np.argwhere(~np.isfinite(matrix))[0]
        raise InputError(
            f'{what}, row {row + 1}, column "{names[column]}": {matrix[row, column]} is not a '
            "finite number. Leave that run out."
        )
    return matrix, names
