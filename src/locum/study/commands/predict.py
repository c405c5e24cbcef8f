"""The model's outputs at new points, from an emulator."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from locum.designs.extent import Extent
from locum.emulators.emulator import Hints
from locum.emulators.families import family_named
from locum.emulators.fitted import FittedEmulator, Prediction, fit_emulator, load_emulator
from locum.emulators.sampling import Sampling
from locum.emulators.threads import one_thread
from locum.files.category_columns import with_values
from locum.files.tables import Table
from locum.problem.arrays import Mask
from locum.problem.errors import InputError, listed
from locum.problem.natural_range import NaturalRange, natural_ranges
from locum.problem.runs import DONE, Runs
from locum.problem.space import Space
from locum.store.blobs import merge
from locum.store.records import digest
from locum.study.commands.points import usual_domain, with_usual_values
from locum.study.results import EMULATOR, ResultsFolder
from locum.study.spec.definition import Definition
from locum.study.workspace import Workspace
from locum.workflows.emulate.fit import beyond_noise
from locum.workflows.emulate.problem import EmulationProblem
from locum.workflows.emulate.training_data import MIN_OUTPUT_SHARE, select_runs
from locum.workflows.options import Options
from locum.workflows.progress import Progress

MIN_RUNS = 5  # cross-validation cannot choose a family on fewer


def predict(
    workspace: Workspace, table: Table, results: ResultsFolder, seed: int, progress: Progress
) -> pd.DataFrame:
    """The inputs, then `<output>` and `<output>_sd`. `results` may hold an emulator."""
    space = workspace.definition.space
    domain, carried = usual_domain(space), workspace.carrying(workspace.all_carried()).runs()
    runs = merge(*map(domain.comparable, (carried, workspace.runs())))
    given, points = with_usual_values(table, space)
    for name in given.columns.intersection(list(domain.sized(0))):
        progress.warn(f"The column {name} is not used: predictions are means, at any size of run.")
    source = _EmulatorSource(workspace, results, runs, points, progress)
    checked = source.of_emulation()
    emulator = checked or source.of_calibration() or source.fitted(seed)
    summary = results.summary("emulate") if checked else {}
    if left_out := [name for name in runs.output_names if name not in emulator.output_names]:
        progress.note(f"The emulator does not cover {listed(left_out)}.")
    at = points[list(emulator.input_names)]
    for where, outside in _outside(space, points, emulator, summary).items():
        if (rows := np.flatnonzero(outside)).size:
            progress.warn(
                f"{len(rows)} of {len(at)} point(s) {where}, first at {table.place(int(rows[0]))}. "
                "There the emulator extrapolates: do not rely on it."
            )
    outputs = emulator.output_names
    ranges = natural_ranges(outputs, runs.values(outputs), workspace.definition.targets)
    given = with_values(given)
    return pd.concat([given, _columns(emulator.predict(at), ranges, given.columns)], axis=1)


@dataclass(frozen=True)
class _EmulatorSource:
    """Each method gives an emulator that can predict at `points`, and warns of its limits."""

    workspace: Workspace
    results: ResultsFolder
    runs: Runs
    points: pd.DataFrame
    progress: Progress

    def of_emulation(self) -> FittedEmulator | None:
        """That of `locum emulate`. More runs do not outdate a trusted one."""
        workspace, summary = self.workspace, self.results.summary("emulate")
        stands = summary.get("trusted") and summary.get("model") == workspace.basis()
        basis = summary["basis"] if stands else workspace.basis(self.runs)
        if (emulator := _saved(self.results, "emulate", basis)) is None:
            return None
        _warn_of_limits(summary, self.points, self.progress)
        space = workspace.definition.space
        if summary["trusted"] and _is_refuted(emulator, summary, space, self.runs):
            self.progress.warn(
                "Runs made since this emulator was checked show errors beyond its tolerance. Run "
                "`locum emulate` with a slightly different --tolerance, which learns from them."
            )
        return emulator

    def of_calibration(self) -> FittedEmulator | None:
        """It knows nothing of the inputs that the calibration held, so no point may move those."""
        study = self.workspace.definition
        emulator = _saved(self.results, "calibrate", self.workspace.basis(self.runs))
        held = usual_domain(study.space).held
        moved = {name for name, value in held.items() if not _all_at(self.points[name], value)}
        if emulator is None or not moved <= set(emulator.input_names):
            return None
        _warn_of_calibration(study, self.results, self.progress)
        return emulator

    def fitted(self, seed: int) -> FittedEmulator:
        """A new one, from the runs so far."""
        study, runs, points = self.workspace.definition, self.runs, self.points
        space, held = study.space, usual_domain(study.space).held
        dependent = set(space.input_names) - set(space.for_emulation().names) - set(held)
        self.progress.say("Fitting an emulator to the runs")
        names = [name for name in points if name not in dependent]
        emulator = _fitted(runs, names, study, seed)
        for name in sorted(set(names) - set(emulator.input_names)):
            # A table of runs may lack an input; it is then taken to have been at its usual value.
            still = np.append(runs.points([name]), held.get(name, np.nan))
            if not _all_at(points[name], still[np.isfinite(still).argmax()]):
                self.progress.warn(f"{_not_varied(name)} `locum run` varies all that is not fixed.")
        return emulator


def _warn_of_limits(summary: dict[str, Any], points: pd.DataFrame, progress: Progress) -> None:
    if not summary["trusted"]:
        progress.warn("This emulator did not pass its checks, so may exceed its tolerance.")
    if summary["common_seeds"]:
        progress.warn("These sds leave out the bias of the common seed; the report gives its size.")
    for name, value in summary["held"].items():
        if name in points and not _all_at(points[name], value):
            progress.warn(_not_varied(name))


def _warn_of_calibration(study: Definition, results: ResultsFolder, progress: Progress) -> None:
    """Its emulator is in use, so the predictions inherit its verdict."""
    summary = results.summary("calibrate")
    doubts = [] if summary["trusted"] else summary["warnings"][:1]
    targets = study.targets and digest(study.targets.identity())
    # Any other change gives another basis, and then this emulator is not used.
    if not doubts and summary.get("premises", {}).get("targets", targets) != targets:
        doubts = ["It is outdated: the targets changed since it was made."]
    for doubt in doubts:
        progress.warn(
            "These predictions come from the emulator of a calibration that is not trusted, so do "
            f"not rely on them or their sds. {doubt}"
        )


def _not_varied(name: str) -> str:
    ignored = f"The runs do not vary {name}, so the predictions ignore it."
    return f"{ignored} These points lie outside the runs."


def _is_refuted(
    emulator: FittedEmulator, summary: dict[str, Any], space: Space, runs: Runs
) -> bool:
    """Whether any run in the domain shows an error beyond the emulator's tolerance."""
    domain, names = space.for_emulation(), emulator.output_names
    if emulator.input_names != domain.names:  # it came from a table, which gains no runs
        return False
    problem = EmulationProblem(Extent(domain), Options())
    training = select_runs(problem, runs, names)
    training = training.take(problem.contains(training.points))
    if not len(training):
        return False
    found, tolerance = emulator.predict(training.points), [summary["tolerance"][n] for n in names]
    miss = np.abs(found.mean - training.values)
    noise = found.noise_sd
    if training.sizes is not None and "noise_size" in summary:
        noise = noise * np.sqrt(summary["noise_size"] / training.sizes)[:, None]
    return bool(beyond_noise(miss, noise, np.array(tolerance)).max() > 1)


def _outside(
    space: Space, points: pd.DataFrame, emulator: FittedEmulator, summary: dict[str, Any]
) -> dict[str, Mask]:
    """Ways to lie outside, each with its rows. `summary` is that of an emulation, or empty."""
    domain, found = Space(space.parameters, space.settings).for_emulation(), {}
    varied = points[list(domain.names)].to_numpy(float)
    if summary:
        found["lie outside the domain"] = ~Extent(domain).spans(varied)
    for name in (name for name in space.whole_names if name in points):
        found[f"are not whole in {name}"] = points[name].to_numpy() % 1 != 0
    if not summary.get("trusted") or summary["method"] == "table":  # else runs tested the edges
        found["lie outside the runs"] = emulator.outside(points[list(emulator.input_names)])
    values = domain.inputs(varied)
    for each in space.constraints:
        where = f'lie outside the domain, as they break "{each.text}"'
        broken = np.broadcast_to(~each.holds(values), len(points))
        found[where] = found.get(where, np.zeros(len(points), bool)) | broken
    return found


def _all_at(values: pd.Series, value: float) -> bool:
    return bool(np.allclose(values, value, atol=0))


def _saved(results: ResultsFolder, name: str, basis: str) -> FittedEmulator | None:
    path = results.path / name / EMULATOR
    is_current = results.summary(name).get("basis") == basis and path.is_file()
    return load_emulator(path) if is_current else None


def _columns(
    prediction: Prediction, outputs: Mapping[str, NaturalRange], inputs: Collection[str]
) -> pd.DataFrame:
    """An output with the name of an input, or of another's sd, gets "_output" added."""
    mean, sd = (np.reshape(part, (-1, len(outputs))) for part in (prediction.mean, prediction.sd))
    taken, names = set(inputs), {}
    for output in sorted(outputs, key=len):  # so that `y` has `y_sd` before an output of that name
        name = output
        while {name, f"{name}_sd"} & taken or (name != output and name in outputs):
            name += "_output"
        names[output] = name
        taken |= {name, f"{name}_sd"}
    return pd.DataFrame(
        {
            names[output] + suffix: part
            for j, (output, within) in enumerate(outputs.items())
            for suffix, part in (
                ("", within.cut_normal(mean[:, j], sd[:, j])[0]),
                ("_sd", sd[:, j]),
            )
        }
    )


def _fitted(runs: Runs, names: list[str], study: Definition, seed: int) -> FittedEmulator:
    runs = runs.take(runs.status == DONE)
    shares = np.isfinite(runs.outputs).sum(axis=0) / max(len(runs), 1)
    outputs = [
        n for n, share in zip(runs.output_names, shares, strict=True) if share >= MIN_OUTPUT_SHARE
    ]
    inputs = pd.DataFrame(runs.points(names), columns=names)
    varied = [name for name in inputs if inputs[name].nunique() > 1]
    rows = runs.usable(outputs) & inputs[varied].notna().all(axis=1).to_numpy()
    if rows.sum() < MIN_RUNS or not outputs or not varied:
        raise InputError(
            f"There are {rows.sum()} usable run(s) of the current model, too few to predict from."
            "\nMake some first, with `locum run STUDY --runs 50`."
        )
    values = pd.DataFrame(runs.values(outputs)[rows], columns=outputs)
    inputs = inputs.loc[rows, varied].reset_index(drop=True)
    if (own := study.space.individuals) is None:
        return fit_emulator(inputs, values, seed=seed, stochastic=study.simulator.stochastic)
    points, hints = inputs.to_numpy(float), Hints(True, sampling=Sampling(own.of(runs)[rows]))
    with one_thread():
        core = family_named("gp").fit(points, values.to_numpy(), hints, np.random.default_rng(seed))
    return FittedEmulator._of(core, points, varied, outputs, True)
