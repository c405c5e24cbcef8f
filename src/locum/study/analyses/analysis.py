"""What a row of the table of analyses says."""

from collections.abc import Callable, Collection, Generator, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeAlias

from locum.files.tables import Table
from locum.problem.errors import InputError, did_you_mean
from locum.problem.space import Domain
from locum.problem.targets import Targets
from locum.study.analyses import ANALYSES, load_row
from locum.study.jobs import Job
from locum.study.scenario_checks import MarkDoubts
from locum.study.spec.definition import Definition
from locum.study.spec.schema import AnalysisKeys
from locum.study.verdicts import Findings, Judged
from locum.workflows.dispatch import Needs
from locum.workflows.driver import Outcome
from locum.workflows.options import Options
from locum.workflows.result import Result
from locum.workflows.strategy import Say

if TYPE_CHECKING:
    from locum.report.outline import Contents
    from locum.report.stored_result import StoredResult

# An analysis yields jobs and is sent their outcomes, as often as it likes, and returns its result.
# Resuming replays it from the start. It may yield NO_MORE_JOBS, to spare `ask` the rest.
Steps: TypeAlias = Generator[Sequence[Job], Sequence[Outcome], Result]
NO_MORE_JOBS: Sequence[Job] = ()


@dataclass(frozen=True)
class Upstream:
    """The stored result of an analysis that another rests on."""

    folder: Path
    summary: Mapping[str, Any]  # empty if there is no result
    product: Table | None  # see `Analysis.product`
    mark: str | None  # a digest of that table
    edited: Sequence[str] = ()  # its file's name, if that is not as locum wrote it


@dataclass(frozen=True)
class Tested:
    """A stored result that an analysis tests. study/verification.py ties their verdicts."""

    stored: "StoredResult"
    mark: str  # a digest of the tables that are tested
    edited: Sequence[str]  # those of them that are not as locum wrote them
    record: Mapping[str, Any]  # what the last test of this very result found; empty if none


@dataclass(frozen=True)
class Context:
    seed: int
    upstream: Mapping[str, Upstream]  # by the names in `Analysis.after`
    say: Say
    tested: Mapping[str, Tested] = field(default_factory=dict)  # see `Analysis.tests`


@dataclass(frozen=True)
class Setup:
    """An analysis that is known to be possible. `check` and `tell` need no more than this."""

    title: str  # starts a sentence, as in "Calibration (active)"
    domain: Domain
    needs: Needs
    budget: int
    run: Callable[[Context], Steps]  # it neither calls the model nor touches the disk
    arms: tuple[str, ...] = ()  # see `Plan.arms`
    shares_budget: bool = False  # `budget` is for all its jobs together; see study/budgets.py
    # Further models that it runs, such as a scenario's, each with what it needs of that one.
    models: Sequence[tuple[Definition, "Setup"]] = ()
    # Given the names that the model returns, it raises for what `needs` cannot say, as a pattern.
    require_outputs: Callable[[Collection[str]], object] = lambda returned: None


@dataclass(frozen=True)
class Premises:
    """What a result rests on, beside the model. A change to any of it outdates the result."""

    domain: Domain
    targets: Targets | None = None
    strategies: Sequence[str] | None = None
    # What else of the study it rests on, as plain data, each under the words that name it to the
    # user, as in {"the ranges": ...}.
    keys: Mapping[str, Any] = field(default_factory=dict)


@dataclass(frozen=True)
class Analysis:
    """The defaults suit an analysis that needs no study, and so makes no runs."""

    name: str  # of its command, its folder, its table in the study file and its key in the ledger
    tables: Sequence[str]  # all that it may write, without .csv
    contents: Callable[[], "Contents"]  # its part of the report, imported when that is written
    keys: type[AnalysisKeys] | None = None  # its table in the study file; flags override it
    prepare: Callable[[Definition, Any, Options], Setup] | None = None  # given those keys
    premises: Callable[[Definition], Premises] | None = None
    # Whether a study implies this analysis even without such a table.
    is_implied: Callable[[Definition], bool] = lambda definition: False
    after: Callable[[Definition], Sequence[str]] = lambda definition: ()  # what it rests on
    product: str | None = None  # the table of its own that later analyses rest on
    product_table: str | None = None  # its name, where `product` must differ from another row's
    sample: str | None = None  # the table of its own that has a sample of the parameters it varies
    # The results that it tests, where they are stored. It then has no premises and no checks on
    # the model of its own, since it stands only while they do.
    tests: Sequence[str] = ()
    model_from: str | None = None  # the analysis whose own model it runs, if that has one
    # Whether it moves held inputs on purpose, so that its runs show no edit of the study.
    moves_held_inputs: bool = False
    uses_ranges: bool = False  # whether it reads the `range` of a parameter
    mark_doubts: MarkDoubts | None = None  # for a result whose parts have verdicts of their own
    on_settings: str = ""  # what a table of inputs adds about each setting, if the study has it
    without_real_chance: str = ""  # why it refuses chance = "real", and what to do instead
    present: Callable[[Result, dict[str, Any]], Judged] = Findings.of  # what `Study` returns


def analysis_named(name: str) -> Analysis:
    if name not in ANALYSES:
        raise InputError(f'There is no analysis called "{name}". {did_you_mean(name, ANALYSES)}')
    return load_row(name)


def declared_analyses(definition: Definition) -> list[Analysis]:
    """Those that the study implies, and then those for which it has a table."""
    rows = [analysis_named(name) for name in ANALYSES]
    implied = [row for row in rows if row.is_implied(definition)]
    return implied + [row for row in rows if row.name in definition.keys and row not in implied]
