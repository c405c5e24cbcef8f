"""The keys of a study file and their types."""

import math
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Any, Literal, Self, TypeAlias

import numpy as np
import pandas as pd
from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    StrictBool,
    model_validator,
)


def _whole(value: Any) -> Any:
    is_whole = isinstance(value, np.integer) or (isinstance(value, float) and value.is_integer())
    return int(value) if is_whole else value


def _as_list(value: Any) -> Any:
    return [value] if isinstance(value, str | int | float) else value


def _table(value: Any) -> Any:
    if value is not None and not isinstance(value, str | Path | pd.DataFrame):
        raise ValueError('must name a table, as in "table.csv" or "book.xlsx#Sheet"')
    return value


def _runs(value: Any) -> Any:
    if not isinstance(value, Mapping):
        return _table(value)
    if set(value) != {"inputs", "outputs"}:
        raise ValueError('must be one table, or { inputs = "in.csv", outputs = "out.csv" }')
    return {key: _table(table) for key, table in value.items()}


def _memory(value: str) -> str:
    if not (found := re.fullmatch(r"\s*(\d+)\s*([MGT])(i?B)?\s*", value, re.IGNORECASE)):
        raise ValueError('must be a whole number with its unit, as in "4GB" or "500MB"')
    return f"{found[1]}{found[2].upper()}B"


def _function(value: Any) -> Any:
    if value is not None and not isinstance(value, str) and not callable(value):
        raise ValueError('must name a function, as in "model.py:simulate"')
    return value


def _as_simulator(value: Any) -> Any:
    return {"python": value} if callable(value) or isinstance(value, str) else value


def _is_same(first: Any, second: Any) -> bool:
    """Of two values of a key, which may be or hold DataFrames."""
    if isinstance(first, Mapping) and isinstance(second, Mapping):
        return all(_is_same(first[key], second[key]) for key in first)
    if isinstance(first, pd.DataFrame) or isinstance(second, pd.DataFrame):
        return first is second
    return bool(first == second)


def amount_or_share(
    value: Any, units: str = 'in the output\'s units, or a share of its range, as in "2%"'
) -> float | str:
    """A number, or a percentage as text, each in one spelling."""
    percent = isinstance(value, str) and value.strip().endswith("%")
    try:
        number = float(value.strip()[:-1] if percent else value)
    except (TypeError, ValueError):
        number = math.nan
    if isinstance(value, bool) or not 0 < number < (100 if percent else math.inf):
        raise ValueError(f"must be a number above zero, {units}; it is {str(value)[:40]!r}")
    return f"{number}%" if percent else number


def _tolerance(value: Any) -> Any:
    if isinstance(value, Mapping) and value:
        return {str(name): amount_or_share(amount) for name, amount in value.items()}
    return amount_or_share(value)


Whole: TypeAlias = Annotated[int, Field(strict=True), BeforeValidator(_whole)]
Count: TypeAlias = Annotated[int, Field(strict=True, gt=0), BeforeValidator(_whole)]
Seed: TypeAlias = Annotated[int, Field(strict=True, ge=0), BeforeValidator(_whole)]
Real: TypeAlias = Annotated[float, Field(strict=True)]
Positive: TypeAlias = Annotated[float, Field(strict=True, gt=0, allow_inf_nan=False)]
Amount: TypeAlias = Annotated[float, Field(strict=True, ge=0, allow_inf_nan=False)]
Finite: TypeAlias = Annotated[float, Field(strict=True, allow_inf_nan=False)]
Amounts: TypeAlias = Annotated[tuple[Amount, ...], BeforeValidator(_as_list)]
Texts: TypeAlias = Annotated[tuple[str, ...], BeforeValidator(_as_list)]
Wording: TypeAlias = Annotated[str, Field(coerce_numbers_to_str=True)]
TableSource: TypeAlias = Annotated[Any, AfterValidator(_table)]
Family: TypeAlias = Literal[
    "auto",
    "gp",
    "gp-isotropic",
    "gp-bayesian",
    "plain-linear",
    "linear",
    "gam",
    "network",
    "forest",
    "boosting",
]


class KeyTable(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True)

    @model_validator(mode="before")
    @classmethod
    def _flags_as_keys(cls, keys: Any) -> Any:
        """`max-runs`, as the flag is spelt, means `max_runs`."""
        if not isinstance(keys, Mapping):
            return keys
        renamed = {str(key).replace("-", "_"): value for key, value in keys.items()}
        if len(renamed) < len(keys):
            raise ValueError("gives a key twice, with a hyphen and with an underscore. Keep one")
        return {key: value for key, value in renamed.items() if value is not None}


class IndividualsKeys(KeyTable):
    input: str
    low: Count
    high: Count


class SimulatorSpec(KeyTable):
    python: Annotated[Any, AfterValidator(_function)] = None  # "file.py:function", or a callable
    r: str | None = None
    command: str | None = None
    interpreter: Annotated[str, Field(min_length=1)] | None = None
    runs: Annotated[Any, AfterValidator(_runs)] = None
    stochastic: StrictBool = False
    seeds: Literal["independent", "common"] = "independent"
    individuals: IndividualsKeys | None = None
    chance: Literal["monte-carlo", "real"] = "monte-carlo"
    timeout: Positive | None = None
    depends: Texts = ()
    version: Wording | None = None

    @model_validator(mode="before")
    @classmethod
    def _implies_stochastic(cls, keys: Any) -> Any:
        if not isinstance(keys, Mapping):
            return keys
        is_sized, is_real = keys.get("individuals") is not None, keys.get("chance") == "real"
        if is_sized and is_real:
            raise ValueError(
                'has both individuals and chance = "real". Real chance belongs to a population of '
                "one size, so remove individuals, and fix that size under [parameters]"
            )
        if (is_sized or is_real) and keys.get("stochastic") is False:
            key = "individuals" if is_sized else 'chance = "real"'
            raise ValueError(f"has {key}, so the model is random. Remove stochastic = false")
        is_implied = (is_sized or is_real) and keys.get("stochastic") is None
        return {**keys, "stochastic": True} if is_implied else keys

    @model_validator(mode="after")
    def _interprets_a_file(self) -> Self:
        if self.interpreter is None or isinstance(self.python, str) or self.r is not None:
            return self
        if self.command is not None:
            raise ValueError(
                "has both command and interpreter. Remove interpreter, and start the command "
                "with that program"
            )
        raise ValueError(
            "has interpreter, which runs a model from its file. Name that beside it, as in "
            'python = "model.py:simulate" or r = "model.R:simulate", or remove interpreter'
        )

    def interpreted_like(self, other: "SimulatorSpec") -> Self:
        """With the other's interpreter, if it names none and is a file in the same language."""
        inherits = other.interpreter and not self.interpreter and self.kinds == other.kinds
        if inherits and not callable(self.python):
            return self.model_copy(update={"interpreter": other.interpreter})
        return self

    @property
    def kinds(self) -> list[str]:
        """The ways of calling the model that are given; a valid study has one at most."""
        return [kind for kind in ("python", "r", "command") if getattr(self, kind) is not None]


class ParameterKeys(KeyTable):
    distribution: str | None = None
    low: Real | None = None
    high: Real | None = None
    mean: Any = None  # a number, or one for each name of an mvnormal
    sd: Real | None = None
    meanlog: Real | None = None
    sdlog: Real | None = None
    shape1: Real | None = None
    shape2: Real | None = None
    shape: Real | None = None
    rate: Real | None = None
    scale: Real | None = None
    mode: Real | None = None
    value: Real | None = None
    alpha: Any = None
    covariance: Any = None
    table: TableSource = None
    start: Real | None = None
    stage: Whole | None = None
    calibrate: StrictBool = True
    propagate: StrictBool = False
    level: Real | None = None  # the coverage of low and high
    integer: StrictBool = False
    values: Any = None  # a list of numbers or of text
    probabilities: Any = None  # one for each of the values
    # Other names for the keys above, which the family gives their meaning.
    min: Real | None = None
    max: Real | None = None
    se: Real | None = None
    mu: Real | None = None
    sigma: Real | None = None
    beta: Real | None = None
    a: Real | None = None
    b: Real | None = None
    param1: Real | None = None
    param2: Real | None = None
    source: str | None = None
    label: str | None = None
    unit: str | None = None
    range: Any = None  # two numbers


class SettingKeys(KeyTable):
    low: Real | None = None
    high: Real | None = None
    values: Any = None  # a list of numbers or of text, in the place of low and high
    default: Any = None  # a number, or one of the values
    integer: StrictBool = False


class AnalysisKeys(KeyTable):
    """What the table of every analysis has."""

    max_runs: Count | None = None
    max_individuals: Count | None = None
    batch: Count | None = None


class CalibrateKeys(AnalysisKeys):
    method: Literal["auto", "active", "staged", "baycann", "imis"] = "auto"
    emulator: Family = "auto"
    acquisition: Literal[
        "auto", "posterior", "field", "variance", "integrated-variance", "lhs", "random"
    ] = "auto"
    estimate: dict[str, Finite] | None = None
    discrepancy: StrictBool = False


class EmulateKeys(AnalysisKeys):
    emulator: Family = "auto"
    tolerance: Annotated[Any, AfterValidator(_tolerance)] = None
    acquisition: Literal["auto", "ellis", "variance", "local"] = "auto"
    resampling_threshold: Annotated[Any, AfterValidator(_tolerance)] = None
    se_threshold: Annotated[Any, AfterValidator(_tolerance)] = None
    consecutive: Count | None = None
    initial_runs: Count | None = None
    maximize: str | None = None
    minimize: str | None = None
    at_most: dict[str, Finite] = {}
    at_least: dict[str, Finite] = {}


class OptimizeKeys(AnalysisKeys):
    method: Literal[
        "auto", "residual", "bayes", "bayes-oak", "nelder-mead", "annealing", "swarm"
    ] = "auto"
    loss: Literal["chi2", "distance", "distance-by-stage"] | None = None
    stepwise: StrictBool = False
    length_scales: Literal["each", "one"] | None = None
    tuning_runs: Count | None = None
    max_step: Annotated[Positive, Field(le=1)] | None = None


class OwnSimulator(SimulatorSpec):
    per_strategy: StrictBool = False

    @property
    def is_another_model(self) -> bool:
        """If it is not, it says only how to call the study's model."""
        return self.model_fields_set != {"per_strategy"}

    def repeats(self, other: SimulatorSpec) -> bool:
        """Whether it says nothing that the other does not."""
        if self.per_strategy and not getattr(other, "per_strategy", False):
            return False
        keys = SimulatorSpec.model_fields
        return all(_is_same(getattr(self, key), getattr(other, key)) for key in keys)


class ResearchKeys(KeyTable):
    distribution: Literal["binomial", "normal"]
    parameters: Texts = ()
    outputs: Texts = ()
    sizes: Annotated[tuple[Count, ...], BeforeValidator(_as_list)]
    sd: Annotated[tuple[Positive, ...], BeforeValidator(_as_list)] = ()
    fixed_cost: Amount | None = None
    cost_per_participant: Amount | None = None


class DecisionKeys(KeyTable):
    reference: Wording | None = None
    wtp: Amounts = ()
    groups: dict[str, Texts] = {}
    population: Positive | None = None  # people a year
    years: Count | None = None
    discount: Amount | None = None
    studies: dict[str, ResearchKeys] = {}


class PsaKeys(DecisionKeys, AnalysisKeys):
    strategies: Texts = ()
    simulator: OwnSimulator | None = None
    samples: Count | None = None
    outcomes: Texts = ()
    harm: StrictBool = False
    emulator: Family = "gp"


class ScenariosKeys(AnalysisKeys):
    """Those of `[scenarios]` itself. By default they are the PSA's."""

    wtp: Amounts = ()
    samples: Count | None = None


class ScenarioKeys(KeyTable):
    set: dict[str, Any] = {}  # spec/scenarios.py checks each against the study's inputs
    recalibrate: StrictBool | None = None  # by default, whether it has targets
    targets: TableSource = None
    target_covariance: TableSource = None  # of its own targets
    simulator: Annotated[OwnSimulator | None, BeforeValidator(_as_simulator)] = None


class SubgroupKeys(ScenarioKeys):
    share: Positive


class VerifyKeys(AnalysisKeys):
    runs: Count | None = None


class ClusterKeys(KeyTable):
    kind: Literal["slurm", "pbs", "sge", "lsf"] = "slurm"
    jobs: Count = 4
    cores: Count = 1
    memory: Annotated[str, AfterValidator(_memory)] = "4GB"
    walltime: str | None = None
    queue: str | None = None
    account: str | None = None
    setup: Texts = ()
    interface: str | None = None
    max_tasks: Count | None = None


class NetworkKeys(KeyTable):
    layers: Any = None  # emulators/architecture.py checks both
    activation: Any = None


class EmulatorKeys(KeyTable):
    network: NetworkKeys | None = None


def _emulator_table(value: Any) -> Any:
    if not isinstance(value, Mapping) or value.keys() - {"network"}:
        raise ValueError(
            "holds only the table [emulator.network], with layers and activation. To choose a "
            'family, put emulator = "gp", or another, in the table of an analysis, such as '
            "[calibrate]"
        )
    return value


class StudyKeys(KeyTable):
    """The loader adds a table for each analysis, under its name."""

    title: str | None = None
    draft: StrictBool = False
    seed: Seed = 1
    targets: TableSource = None
    target_covariance: TableSource = None
    constraints: Texts = ()
    simulator: SimulatorSpec
    parameters: dict[str, ParameterKeys] = {}
    settings: dict[str, SettingKeys] = {}
    columns: dict[str, str] = {}
    labels: dict[str, Wording] = {}
    units: dict[str, Wording] = {}
    about: dict[str, Wording] = {}
    subgroups: dict[str, SubgroupKeys] = {}
    cluster: ClusterKeys | None = None
    emulator: Annotated[EmulatorKeys | None, BeforeValidator(_emulator_table)] = None
