"""The values that go into the ledger and come out of it.

Each `stored` method spells out a form that is kept on disk. Its names and its order must not
change, or users' runs would no longer be found.
"""

import hashlib
import json
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from locum.problem.categories import as_given, without_zeros
from locum.problem.runs import NO_SEED, STRATEGY_MARK

DETERMINISTIC, INDEPENDENT, COMMON, IMPORTED = "deterministic", "independent", "common", "imported"
BY_HAND = "run by hand"  # the name of a model that locum cannot call
REPLICATE = "replicate:"  # starts the key of a run that only tests the model for randomness
PROBE = "probe:"  # starts the key of a run that only answers a question about the study
IN_SCENARIO = " in scenario "  # in the command of a job, between the analysis and the scenario
ASKED = "ask"  # the holder of a run that `locum ask` printed


@dataclass(frozen=True)
class Model:
    """Where runs come from. Only the runs of equal models are pooled."""

    name: str
    fingerprint: str
    seeding: str = DETERMINISTIC
    seed: int = NO_SEED  # the one seed of COMMON runs

    def stored_row(self) -> tuple[str, str, str, int]:
        """As in the `models` table, and in the key of every run and every analysis."""
        return self.name, self.fingerprint, self.seeding, self.seed

    def stored(self) -> dict[str, Any]:
        """As in summaries, and in the hashes of what a result rests on."""
        return dict(zip(("name", "fingerprint", "seeding", "seed"), self.stored_row(), strict=True))

    def key(self, inputs: Mapping[str, float], seed: int) -> str:
        """The hash that identifies a run. It is stored, so the recipe must never change."""
        inputs = without_zeros(inputs)  # so a run keeps its key when a category is added
        exact = {name: (float(value) + 0.0).hex() for name, value in inputs.items()}  # -0 is 0
        return digest(
            [self.stored_row(), exact, NO_SEED if self.seeding == DETERMINISTIC else seed]
        )


@dataclass(frozen=True)
class Task:
    """One call of the model that is to be made."""

    key: str
    inputs: dict[str, float]
    seed: int
    attempt: int = 0  # how often this run has ended before
    analysis: int = 0  # the id of the analysis whose budget pays for it

    def stored(self) -> dict[str, Any]:
        """As in a job array's `batch.json`."""
        return {
            "key": self.key,
            "inputs": self.inputs,
            "seed": self.seed,
            "attempt": self.attempt,
            "analysis": self.analysis,
        }

    @staticmethod
    def from_stored(data: Mapping[str, Any]) -> "Task":
        return Task(data["key"], data["inputs"], data["seed"], data["attempt"], data["analysis"])

    @property
    def given(self) -> dict[str, Any]:
        """The inputs as the model receives them, with categories and the strategy by name."""
        given = as_given(self.inputs)
        for mark in (name for name in self.inputs if name.startswith(STRATEGY_MARK)):
            del given[mark]
            given["strategy"] = mark.removeprefix(STRATEGY_MARK)
        return given


@dataclass(frozen=True)
class RunResult:
    """How a task ended. It names its attempt, so that recording it twice changes nothing."""

    key: str
    attempt: int
    analysis: int
    status: str
    seconds: float
    outputs: dict[str, float] = field(default_factory=dict)
    error: str = ""

    def stored(self) -> dict[str, Any]:
        """As in the spool, and in a job array's `.ended` files."""
        return {
            "key": self.key,
            "attempt": self.attempt,
            "analysis": self.analysis,
            "status": self.status,
            "seconds": self.seconds,
            "outputs": self.outputs,
            "error": self.error,
        }

    @staticmethod
    def from_stored(data: Mapping[str, Any]) -> "RunResult":
        names = ("key", "attempt", "analysis", "status", "seconds", "outputs", "error")
        return RunResult(*(data[name] for name in names))


@dataclass(frozen=True)
class Entry:
    """A run as the ledger has it now."""

    task: Task
    model: Model
    status: str
    handed: str | None
    outputs: dict[str, float]


@dataclass(frozen=True)
class AnalysisRecord:
    """How far an analysis has come."""

    id: int
    command: str
    model: Model
    calls: int
    stopped: str | None
    steps: int
    notes: dict[str, Any]


def to_json(data: Any, sort_keys: bool = False) -> str:
    return json.dumps(data, sort_keys=sort_keys, separators=(",", ":"), default=_plain)


def digest(data: Any) -> str:
    """A hash of plain data, the same on every machine."""
    return hashlib.sha256(to_json(data, sort_keys=True).encode()).hexdigest()[:32]


def _plain(value: Any) -> Any:
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    raise TypeError(f"{type(value).__name__} is not plain data")
