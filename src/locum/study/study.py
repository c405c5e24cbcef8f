"""`Study`, the public face. Each method is one command."""

from collections.abc import Callable, Mapping, Sequence
from contextlib import closing
from dataclasses import replace
from numbers import Integral
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self

import pandas as pd

from locum.files.tables import Table, read_table
from locum.problem.errors import InputError
from locum.simulators.global_settings import usual_error_state
from locum.store.ledger import Ledger
from locum.study.analyses.analysis import analysis_named
from locum.study.commands import ask_tell, check, run, status
from locum.study.commands.all_analyses import AllAnalyses, AllResults
from locum.study.commands.analyse import analyse
from locum.study.documents import FILES, formats_of
from locum.study.jobs import ExecutionOptions
from locum.study.overall import ALL
from locum.study.provenance import outdated
from locum.study.publishing import stored_analyses
from locum.study.results import ResultsFolder
from locum.study.session import Session
from locum.study.spec.definition import Definition
from locum.study.spec.litter import with_kept_litter
from locum.study.spec.loading import build_definition, load_definition
from locum.study.spec.run_tables import read_points
from locum.workflows.progress import Progress

if TYPE_CHECKING:
    from locum.study.analyses.calibrate import Posterior
    from locum.study.analyses.cea import Decision
    from locum.study.analyses.emulate import Emulation
    from locum.study.analyses.frontier import BestStrategies
    from locum.study.analyses.optimize import Optimum
    from locum.study.analyses.verify import Verification
    from locum.study.verdicts import Findings

DETACHED = "Runs are out as a job array. Run the same command again to collect them."

Place = str | Path


class Text(str):
    """Shows as its lines, not as a quoted string, at a prompt or in a notebook."""

    __repr__ = str.__str__


class Study:
    """A model, its parameters and its targets, with the runs made so far.

    The arguments are the keys of a study file. Tables may be DataFrames, and `simulator` may be
    a function, "model.py:simulate", or a dict of the keys of `[simulator]`. Runs and results go
    to `out`, by default `results` in the working directory. Any other table of a study file is an
    argument too, as in `psa={"strategies": ["usual_care", "screening"]}`.
    """

    def __init__(
        self,
        simulator: Callable[..., Any] | str | Mapping[str, Any] | None = None,
        parameters: Mapping[str, Any] | pd.DataFrame | Place | None = None,
        targets: pd.DataFrame | Place | None = None,
        *,
        target_covariance: pd.DataFrame | Place | None = None,
        settings: Mapping[str, Any] | None = None,
        constraints: Sequence[str] | None = None,
        columns: Mapping[str, str] | None = None,
        labels: Mapping[str, str] | None = None,
        units: Mapping[str, str] | None = None,
        about: Mapping[str, str] | None = None,
        title: str | None = None,
        seed: int | None = None,
        out: Place | None = None,
        ledger: Place | None = None,
        quiet: bool = False,
        **tables: Mapping[str, Any],
    ) -> None:
        keys = {
            "simulator": dict(simulator)
            if isinstance(simulator, Mapping)
            else {"python": simulator},
            "parameters": parameters,
            "targets": targets,
            "target_covariance": target_covariance,
            "settings": settings,
            "constraints": constraints,
            "columns": columns,
            "title": title,
            "seed": seed,
            "labels": labels,
            "units": units,
            "about": about,
            **tables,
        }
        given = {key: value for key, value in keys.items() if value is not None}
        self._adopt(build_definition(given, Path.cwd(), "Study(...)"), out, ledger, quiet)

    @classmethod
    def load(
        cls,
        path: Place,
        *,
        out: Place | None = None,
        ledger: Place | None = None,
        quiet: bool = False,
    ) -> Self:
        """Read a study file. `out` is by default `results` beside it."""
        study = cls.__new__(cls)
        study._adopt(load_definition(Path(path)), out, ledger, quiet)
        return study

    def _adopt(
        self, definition: Definition, out: Place | None, ledger: Place | None, quiet: bool
    ) -> None:
        progress = Progress(quiet)
        folder = Path(out or definition.folder / "results").expanduser().absolute()
        file = Path(ledger or folder / "runs.sqlite").expanduser().absolute()
        self._as_read, self._definition = definition, _suited(definition, file)
        results = ResultsFolder(folder, progress.warn)
        self._session = Session(self._definition, results, file, progress)
        for warning in self._definition.warnings:
            progress.warn(warning)

    def _trying(self, command: Callable[[], Any]) -> Any:
        """A model's first run may show that the targets have their other reading."""
        try:
            return command()
        except InputError:
            suited = _suited(self._as_read, self._session.ledger)
            if suited.targets is self._definition.targets:
                raise
        for warning in (each for each in suited.warnings if each not in self._definition.warnings):
            self._session.progress.warn(warning)
        self._definition, self._session = suited, replace(self._session, definition=suited)
        return command()

    @property
    def out(self) -> Path:
        """The results folder."""
        return self._session.folder.path

    def __repr__(self) -> str:
        return f"<Study {self._definition.title!r}, results in {self.out}>"

    def _repr_html_(self) -> str:
        from locum.report.notebook import study_html

        folder = self._session.folder
        rows = [
            (row.contents().words.title, folder.summary(row.name))
            for row in stored_analyses(folder)
        ]
        return study_html(self._definition.title, {title: each for title, each in rows if each})

    @usual_error_state()
    def check(
        self, *, workers: int | None = None, scheduler: Any = None, seed: int | None = None
    ) -> str:
        """Validate everything, run one point with two seeds, and estimate the cost."""
        _at_least(1, workers=workers)
        execution = ExecutionOptions(workers, scheduler)
        return Text(
            "\n".join(self._trying(lambda: check.check(self._session, self._seed(seed), execution)))
        )

    @usual_error_state()
    def run(
        self,
        runs: int | None = None,
        *,
        at: pd.DataFrame | Place | None = None,
        workers: int | None = None,
        scheduler: Any = None,
        detach: bool = False,
        seed: int | None = None,
        retry_failed: bool = False,
    ) -> Any:
        """Grow a space-filling design until the ledger holds `runs` runs of this model, and say so.

        With `at`, run the points of that table instead, and return their rows of `export()`. That
        is None only with `detach`, while runs are still to come.
        """
        if (runs is None) == (at is None):
            raise InputError("Give either --runs N, for a design, or --at TABLE, for your points.")
        _at_least(1, runs=runs, workers=workers)
        execution = ExecutionOptions(workers, scheduler, detach, retry_failed)
        if runs is None:
            table = self._points(at)
            return run.run_points(self._session, table, execution, self._seed(seed))
        return Text(
            self._trying(lambda: run.grow_design(self._session, runs, execution, self._seed(seed)))
            or DETACHED
        )

    @usual_error_state()
    def analyse(
        self,
        name: str,
        *,
        workers: int | None = None,
        scheduler: Any = None,
        detach: bool = False,
        seed: int | None = None,
        retry_failed: bool = False,
        **flags: Any,
    ) -> Any:
        """The analysis with this name. `flags` that are not None override its table in the study.

        The result is None only with `detach`, while runs are still to come.
        """
        _at_least(0, max_runs=flags.get("max_runs"))
        flags["max_individuals"] = _individuals(flags.get("max_individuals"))
        _at_least(1, batch=flags.get("batch"), workers=workers)
        execution = ExecutionOptions(workers, scheduler, detach, retry_failed)
        row, seed = analysis_named(name), self._seed(seed)
        return self._trying(lambda: analyse(self._session, row, flags, execution, seed))

    def emulate(
        self,
        *,
        tolerance: float | str | Mapping[str, float | str] | None = None,
        emulator: str | None = None,
        max_runs: int | None = None,
        max_individuals: int | None = None,
        acquisition: str | None = None,
        resampling_threshold: float | str | Mapping[str, float | str] | None = None,
        se_threshold: float | str | Mapping[str, float | str] | None = None,
        consecutive: int | None = None,
        initial_runs: int | None = None,
        maximize: str | None = None,
        minimize: str | None = None,
        at_most: Mapping[str, float] | None = None,
        at_least: Mapping[str, float] | None = None,
        batch: int | None = None,
        workers: int | None = None,
        scheduler: Any = None,
        detach: bool = False,
        seed: int | None = None,
        retry_failed: bool = False,
    ) -> "Emulation | None":
        """An emulator within `tolerance` of the model. What is not given comes from `[emulate]`.

        A tolerance is in the output's units, or a share of its range, as in "2%". A mapping gives
        one for each output that is wanted. The two thresholds are written likewise; they or
        `consecutive` select the stopping rule of Ellis et al. It is None only with `detach`.
        """
        return self.analyse("emulate", **_arguments(locals()))

    def optimize(
        self,
        *,
        method: str | None = None,
        stepwise: bool | None = None,
        loss: str | None = None,
        length_scales: str | None = None,
        tuning_runs: int | None = None,
        max_step: float | None = None,
        max_runs: int | None = None,
        max_individuals: int | None = None,
        batch: int | None = None,
        workers: int | None = None,
        scheduler: Any = None,
        detach: bool = False,
        seed: int | None = None,
        retry_failed: bool = False,
    ) -> "Optimum | None":
        """The one set of parameters that fits best. What is not given comes from `[optimize]`.

        It is None only with `detach`, while runs are still to come.
        """
        return self.analyse("optimize", **_arguments(locals()))

    def calibrate(
        self,
        *,
        max_runs: int | None = None,
        max_individuals: int | None = None,
        method: str | None = None,
        emulator: str | None = None,
        acquisition: str | None = None,
        discrepancy: bool | None = None,
        batch: int | None = None,
        workers: int | None = None,
        scheduler: Any = None,
        detach: bool = False,
        seed: int | None = None,
        retry_failed: bool = False,
    ) -> "Posterior | None":
        """The posterior of the parameters. What is not given comes from `[calibrate]`.

        It is None only with `detach`, while runs are still to come.
        """
        discrepancy = None if discrepancy is None else bool(discrepancy)
        return self.analyse("calibrate", **_arguments(locals()))

    def psa(
        self,
        *,
        samples: int | None = None,
        wtp: float | Sequence[float] | None = None,
        reference: str | None = None,
        outcomes: str | Sequence[str] | None = None,
        emulator: str | None = None,
        max_runs: int | None = None,
        max_individuals: int | None = None,
        batch: int | None = None,
        workers: int | None = None,
        scheduler: Any = None,
        detach: bool = False,
        seed: int | None = None,
        retry_failed: bool = False,
    ) -> "Decision | None":
        """The decision and the value of information. What is not given comes from `[psa]`.

        It is None only with `detach`, while runs are still to come.
        """
        return self.analyse("psa", **_arguments(locals()))

    def dsa(
        self,
        *,
        base: str | None = None,
        wtp: float | Sequence[float] | None = None,
        replicates: int | None = None,
        max_runs: int | None = None,
        max_individuals: int | None = None,
        batch: int | None = None,
        workers: int | None = None,
        scheduler: Any = None,
        detach: bool = False,
        seed: int | None = None,
        retry_failed: bool = False,
    ) -> "Findings | None":
        """The base case, one-way ends, thresholds and two-way maps, as `[dsa]` asks.

        It is None only with `detach`, while runs are still to come.
        """
        return self.analyse("dsa", **_arguments(locals()))

    def scenarios(
        self,
        *,
        samples: int | None = None,
        wtp: float | Sequence[float] | None = None,
        max_runs: int | None = None,
        max_individuals: int | None = None,
        batch: int | None = None,
        workers: int | None = None,
        scheduler: Any = None,
        detach: bool = False,
        seed: int | None = None,
        retry_failed: bool = False,
    ) -> "Findings | None":
        """The decision under each of the study's scenarios and subgroups.

        It is None only with `detach`, while runs are still to come.
        """
        return self.analyse("scenarios", **_arguments(locals()))

    def project(
        self,
        *,
        outputs: str | Sequence[str] | None = None,
        max_runs: int | None = None,
        max_individuals: int | None = None,
        batch: int | None = None,
        workers: int | None = None,
        scheduler: Any = None,
        detach: bool = False,
        seed: int | None = None,
        retry_failed: bool = False,
    ) -> "Findings | None":
        """Outputs over the posterior. What is not given comes from `[project]`.

        It is None only with `detach`, while runs are still to come.
        """
        return self.analyse("project", **_arguments(locals()))

    def frontier(
        self,
        *,
        wtp: float | Sequence[float] | None = None,
        at_most: Mapping[str, float] | None = None,
        at_least: Mapping[str, float] | None = None,
        reference: Mapping[str, Any] | None = None,
        tolerance: float | str | None = None,
        max_runs: int | None = None,
        max_individuals: int | None = None,
        batch: int | None = None,
        workers: int | None = None,
        scheduler: Any = None,
        detach: bool = False,
        seed: int | None = None,
        retry_failed: bool = False,
    ) -> "BestStrategies | None":
        """The best strategy that the settings span. What is not given comes from `[frontier]`.

        It is None only with `detach`, while runs are still to come.
        """
        return self.analyse("frontier", **_arguments(locals()))

    def verify(
        self,
        runs: int | None = None,
        *,
        max_runs: int | None = None,
        max_individuals: int | None = None,
        batch: int | None = None,
        workers: int | None = None,
        scheduler: Any = None,
        detach: bool = False,
        seed: int | None = None,
        retry_failed: bool = False,
    ) -> "Verification | None":
        """Test the stored posterior and PSA with `runs` real runs each, at fresh draws.

        By default there are enough for 60 draws. It is None only with `detach`.
        """
        return self.analyse("verify", **_arguments(locals()))

    @usual_error_state()
    def all(
        self,
        *,
        format: str | Sequence[str] | None = None,
        max_runs: int | None = None,
        max_individuals: int | None = None,
        batch: int | None = None,
        workers: int | None = None,
        scheduler: Any = None,
        detach: bool = False,
        seed: int | None = None,
        retry_failed: bool = False,
    ) -> AllResults | None:
        """Every analysis that the study declares, where it is out of date, and then the report.

        The two limits are for all of them together. `format` adds "docx", "xlsx" or both.
        The result is None only with `detach`, while runs are still to come.
        """
        _at_least(0, max_runs=max_runs)
        _at_least(1, batch=batch, workers=workers)
        formats, seed = formats_of(format, self._session.folder), self._seed(seed)
        execution = ExecutionOptions(workers, scheduler, detach, retry_failed)
        most = _individuals(max_individuals)
        return self._trying(
            lambda: AllAnalyses(self._session, max_runs, batch, execution, seed, most).run(formats)
        )

    @usual_error_state()
    def ask(
        self,
        runs: int,
        analysis: str = "calibrate",
        *,
        max_runs: int | None = None,
        max_individuals: int | None = None,
        seed: int | None = None,
    ) -> pd.DataFrame:
        """Up to `runs` runs to make yourself: `run_id`, the inputs, `seed`. Empty once it stops."""
        _at_least(1, runs=runs)
        _at_least(0, max_runs=max_runs)
        most, seed = _individuals(max_individuals), self._seed(seed)
        if analysis == ALL:
            every = AllAnalyses(self._session, max_runs, None, ExecutionOptions(), seed, most)
            return every.ask(runs)
        limits = {"max_runs": max_runs, "max_individuals": most}
        return ask_tell.ask(self._session, analysis_named(analysis), runs, limits, seed)

    def tell(self, table: pd.DataFrame | Place, *, seed: int | None = None) -> str:
        """Record rows that `ask` gave, with a column added for each output."""
        rows = read_table(table, expected=["run_id", *self._definition.space.declared_names])
        return Text(ask_tell.tell(self._session, rows, self._seed(seed)))

    @usual_error_state()
    def predict(self, points: pd.DataFrame | Place, *, seed: int | None = None) -> pd.DataFrame:
        """The inputs, then `<output>` and `<output>_sd`, from an emulator. No run is made."""
        from locum.study.commands.predict import predict

        table = self._points(points)
        seed, progress = self._seed(seed), self._session.progress
        with self._session.look(seed) as workspace, progress.showing():
            for change in workspace.changes():
                progress.warn(change)
            return predict(workspace, table, self._session.folder, seed, progress)

    def export(self, *, seed: int | None = None) -> pd.DataFrame:
        """Every run: `run_id`, `status`, `seed`, the inputs, the outputs."""
        with self._session.look(self._seed(seed)) as workspace:
            return status.export(workspace, self._session.progress)

    def status(self, *, seed: int | None = None) -> str:
        """The runs and analyses so far, the latest failures, and which results are outdated."""
        with self._session.look(seed := self._seed(seed)) as workspace:
            lines = status.status(workspace, self._session.ledger, seed)
        return Text("\n".join(lines + outdated(self._definition, self._session.folder)))

    @usual_error_state()
    def report(self, format: str | Sequence[str] = "html") -> Path:
        """Write the report on the results so far, as "html", "docx" or "xlsx", and return its path.

        Of several formats, the path is the first's.
        """
        formats = formats_of(format, self._session.folder)
        if not self.out.is_dir():
            raise InputError(
                f"{self.out}: there are no results to report.\n"
                "Run an analysis first, such as `locum calibrate`, or name their folder with --out."
            )
        self._session.report(formats)
        return self.out / FILES[formats[0]]

    def _points(self, source: pd.DataFrame | Place) -> Table:
        table, reading = read_points(source, self._definition.space, self._definition.columns)
        for warning in reading.warnings:
            self._session.progress.warn(warning)
        return table

    def _seed(self, seed: int | None) -> int:
        _at_least(0, seed=seed)
        return int(self._definition.seed if seed is None else seed)


def _arguments(local_names: Mapping[str, Any]) -> dict[str, Any]:
    """All that a method was given, from its `locals()`."""
    return {name: value for name, value in local_names.items() if name != "self"}


def _suited(definition: Definition, file: Path) -> Definition:
    if not (definition.whole or definition.columns) or not file.exists():
        return with_kept_litter(definition, file)
    with closing(Ledger(file)) as ledger:
        jobs, names = map(ledger.definition, ledger.analyses()), ledger.names()
        in_use = {theirs for job in jobs for theirs in job.get("columns", ())}
    return with_kept_litter(definition.for_outputs(names).with_idle_columns(names, in_use), file)


def _individuals(limit: Any) -> int | None:
    """So large a number is often written as 1e9."""
    limit = int(limit) if isinstance(limit, float) and limit.is_integer() else limit
    _at_least(0, max_individuals=limit)
    return None if limit is None else int(limit)


def _at_least(least: int, **numbers: int | None) -> None:
    for name, number in numbers.items():
        if number is not None and (not isinstance(number, Integral) or number < least):
            raise InputError(f"{name} must be a whole number, {least} or more; it is {number!r}.")
