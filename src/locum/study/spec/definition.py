"""A checked study, and the views of it that an analysis takes. loading.py builds it."""

from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path

from locum.emulators.architecture import Architecture
from locum.files.cells import text_of
from locum.problem.errors import InputError, did_you_mean, listed, located
from locum.problem.individuals import Individuals
from locum.problem.runs import STRATEGY_MARK
from locum.problem.space import RESERVED_NAMES, Space
from locum.problem.targets import Targets
from locum.report.terms import Terms
from locum.study.analyses import ANALYSES, load_row
from locum.study.spec.columns import TableAccount
from locum.study.spec.headers import LEFT_OUT, as_key, output_names, stems_of
from locum.study.spec.notes import Note
from locum.study.spec.run_tables import OTHER_ROLES, RunTable, load_run_table, renamed_outputs
from locum.study.spec.scenarios import SCENARIOS, Scenario
from locum.study.spec.schema import AnalysisKeys, ClusterKeys, OwnSimulator, SimulatorSpec

MAX_SIZE = 10**15  # of a run; inputs are stored as doubles, which hold every whole number to this


@dataclass(frozen=True)
class Definition:
    title: str
    seed: int
    folder: Path  # paths in the study are relative to it
    source: str  # what messages call the study
    space: Space
    targets: Targets | None
    simulator: SimulatorSpec
    table: RunTable | None
    keys: Mapping[str, AnalysisKeys]  # the tables of the analyses that the study has one for
    cluster: ClusterKeys | None
    columns: Mapping[str, str]
    warnings: tuple[str, ...]
    draft: bool = False  # its priors are the guesses of `locum init`
    network: Architecture | None = None  # None if the study has no [emulator.network]
    owner: str | None = None  # the analysis whose own model `simulator` is, if not the study's
    notes: Mapping[str, Note] = field(default_factory=dict)  # for every input that is a parameter
    readings: tuple[TableAccount, ...] = ()  # how each of its tables was read
    terms: Terms = field(default_factory=Terms)  # its labels and units, and `[about]`
    also_needed: tuple[str, ...] = ()  # the outputs that the analysis in hand needs
    idle_columns: frozenset[str] = frozenset()  # keys of `columns` that rename no output
    # By `section`, the litter in `depends` that the fingerprint of the ledger's runs covers.
    kept_litter: Mapping[str, frozenset[Path]] = field(default_factory=dict)
    # The other reading of targets with a column of years or ages, in which that picks no element.
    whole: "Definition | None" = None
    # The whole study under each scenario and then each subgroup. Those have none of their own.
    scenarios: Mapping[str, "Definition"] = field(default_factory=dict)
    scenario: Scenario | None = None  # None for the unchanged study

    @property
    def section(self) -> str:
        """Where `simulator` stands in the file."""
        owner = self.scenario.section if self.scenario and self.owner == SCENARIOS else self.owner
        return f"{owner}.simulator" if owner else "simulator"

    @property
    def changes(self) -> dict[str, Scenario]:
        """What sets each of `scenarios` apart."""
        return {name: own.scenario for name, own in self.scenarios.items() if own.scenario}

    @property
    def whose(self) -> str:
        """What a sentence calls the model."""
        if self.scenario and self.owner == SCENARIOS:
            return f"the model of {self.scenario.name}"
        return f"the model of [{self.owner}]" if self.owner else "the model"

    @property
    def needs(self) -> dict[str, str]:
        """The outputs that the targets need, each with the first row that names it."""
        needs: dict[str, str] = {}
        if self.targets:
            for name, place in zip(self.targets.names, self.targets.places, strict=True):
                needs.setdefault(name, place)
        return needs

    def with_tables(self, readings: Sequence[TableAccount]) -> "Definition":
        warnings = (*self.warnings, *(warning for each in readings for warning in each.warnings))
        return replace(self, readings=(*self.readings, *readings), warnings=warnings)

    def for_outputs(self, returned: Collection[str]) -> "Definition":
        """The reading of the targets that suits a model with these outputs."""
        whole = self.whole
        if whole is None or whole.needs.keys() - set(whole.output_names(list(returned))):
            return self
        return self if self.needs.keys() <= set(self.output_names(list(returned))) else whole

    def with_idle_columns(self, returned: Collection[str], in_use: Collection[str]) -> "Definition":
        """So that a line of `[columns]` which does nothing to a model's outputs makes no new job.

        A line may be meant for a model that has yet to run, unless the runs have the name that it
        maps to. Lines on which a job already rests, which are `in_use`, stay.
        """
        stems = {stem.casefold() for name in returned for stem in stems_of(name)}
        idle = frozenset(
            theirs
            for theirs, ours in self._for_model(self.needs).items()
            if theirs.casefold() not in stems and theirs not in in_use
            if (ours.casefold() in stems if ours else stems)
        )
        if idle == self.idle_columns:
            return self
        scenarios = {name: replace(x, idle_columns=idle) for name, x in self.scenarios.items()}
        return replace(self, idle_columns=idle, scenarios=scenarios)

    def unmatched_columns(self, returned: Collection[str] | None = None) -> list[str]:
        """Warnings on lines of `[columns]` that match nothing.

        They are for the roles in priors and targets; or, given the model's outputs, for the rest.
        """
        own = (self.for_analysis(name) for name in self.own_simulators if returned is not None)
        studies = (self, *self.scenarios.values(), *own)
        known = [header for each in studies for table in each.readings for header in table.roles]
        known += [stem for name in sorted(returned or ()) for stem in stems_of(name)]
        folded, roles = {*map(str.casefold, known)}, OTHER_ROLES - {*self.input_names, *self.needs}
        what = "priors or targets" if returned is None else "study's tables, and no output,"
        others = " It may still serve a table for `run --at`, `predict` or `tell`."
        return [
            f"{self.source}, columns.{as_key(theirs)}: no column of the {what} has this name."
            f"{others * (returned is not None)} {did_you_mean(theirs, known)}".strip()
            for theirs, ours in self.columns.items()
            if text_of(theirs).casefold() not in folded and (ours in roles) == (returned is None)
        ]

    def needing(self, outputs: Iterable[str]) -> "Definition":
        return replace(self, also_needed=(*self.also_needed, *outputs))

    def output_names(self, returned: Sequence[str]) -> list[str]:
        """The study's names for a model's outputs, by `[columns]` and in any letter case."""
        wanted = {*self.needs, *self.also_needed}
        return output_names(returned, wanted, self._for_model(wanted))

    @property
    def _headers(self) -> set[str]:
        return {header.casefold() for each in self.readings for header in each.roles}

    def _for_model(self, wanted: Collection[str]) -> dict[str, str]:
        """What `[columns]` says of outputs. To leave out a table's column leaves out no output."""
        notes = [theirs for theirs, ours in self.columns.items() if ours in LEFT_OUT]
        left_out = {theirs: "" for theirs in notes if theirs.casefold() not in self._headers}
        return renamed_outputs(self.columns, self.space, wanted) | left_out

    def renaming(self, outputs: Iterable[str] = ()) -> dict[str, str]:
        """What a job or a result on these outputs, or on all, must remember of `[columns]`.

        That is not what renames a table's column, which bears on the table's own digest.
        """
        if not (self.simulator.kinds or self.table):
            return {}
        headers, wanted = self._headers, [f"{name}_".casefold() for name in outputs]
        return {
            theirs: ours
            for theirs, ours in self._for_model(self.needs).items()
            if theirs.casefold() not in headers
            and theirs not in self.idle_columns
            and (not wanted or any(name.startswith(f"{ours}_".casefold()) for name in wanted))
        }

    @property
    def own_simulators(self) -> dict[str, OwnSimulator]:
        """By analysis, for those that have a model of their own, or their own way to call it."""
        found = {name: getattr(keys, "simulator", None) for name, keys in self.keys.items()}
        return {name: own for name, own in found.items() if own is not None}

    @property
    def size_names(self) -> list[str]:
        """The inputs that take the size of a run, in any of the study's models."""
        studies = (self, *self.scenarios.values())
        specs = (spec for x in studies for spec in (x.simulator, *x.own_simulators.values()))
        return sorted({spec.individuals.input for spec in specs if spec.individuals})

    @property
    def place(self) -> str:
        return f"{self.source}, {self.section}"

    @property
    def per_strategy(self) -> bool:
        return isinstance(self.simulator, OwnSimulator) and self.simulator.per_strategy

    @property
    def input_names(self) -> tuple[str, ...]:
        return (*self.space.declared_names, *["strategy"] * self.per_strategy)

    def for_analysis(self, name: str) -> "Definition":
        """With this analysis's model in the place of the study's, if it has one of its own."""
        if name in ANALYSES:
            name = load_row(name).model_from or name
        if (lender := getattr(self.keys.get(name), "model", "")) in ANALYSES:  # as in model = "psa"
            name = lender
        if (own := self.own_simulators.get(name)) is None:
            return self
        require_one_model(own, f"{self.source}, {name}.simulator")
        if own.per_strategy and "strategy" in self.space.declared_names:
            raise InputError(
                f'{self.source}: per_strategy needs the name "strategy". Rename yours.'
            )
        if not own.is_another_model:
            shared = own.model_copy(update=dict(self.simulator))
            return replace(self, simulator=shared)
        owner = SCENARIOS if self.scenario and self.scenario.swaps == name else name
        own = own.interpreted_like(self.simulator)
        bare = replace(self, simulator=own, table=None, targets=None, warnings=(), owner=owner)
        return replace(with_runs(with_sizes(bare)), targets=self.targets)


def with_sizes(study: Definition) -> Definition:
    """With the `individuals` of its own simulator in its space, and no other's."""
    space = replace(study.space, individuals=None)
    if (keys := study.simulator.individuals) is None:
        return replace(study, space=space)
    name = keys.input
    with located(f"{study.place}.individuals"):
        if keys.low > keys.high:
            raise InputError(f"low ({keys.low:,}) is above high ({keys.high:,}). Swap them.")
        if keys.high > MAX_SIZE:
            raise InputError(f"high cannot be above {MAX_SIZE:,}. Lower it.")
        if name in space.declared_names:
            raise InputError(
                f'"{name}" is already a parameter or a setting. Remove it there, since locum now '
                "chooses it. Runs that were made with it are still used."
            )
        if not name or name != name.strip():
            raise InputError('input must name an input of the model, as in input = "n_people".')
        if name in (*RESERVED_NAMES, "strategy") or name.startswith(STRATEGY_MARK):
            raise InputError(f'locum uses the name "{name}" itself. Choose another.')
    return replace(study, space=replace(space, individuals=Individuals(name, keys.low, keys.high)))


def with_runs(study: Definition) -> Definition:
    if (runs := study.simulator.runs) is None:
        return study
    # A table would pass for runs under any value of an input that it lacks, so no scenario
    # reads the study's. Scenarios learn from those runs through the base case's emulator.
    if study.scenario and study.scenario.changed and study.owner != SCENARIOS:
        return study
    table, readings = load_run_table(
        runs, study.space, study.targets, study.columns, study.folder, bool(study.simulator.kinds)
    )
    return replace(study.with_tables(readings), table=table)


def require_one_model(simulator: SimulatorSpec, place: str) -> None:
    if len(simulator.kinds) > 1:
        raise InputError(f"{place}: this has {listed(simulator.kinds)}. Keep one.")
