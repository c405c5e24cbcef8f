"""What every analysis ends in. A result is trusted only if it passes every check."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any, Literal

import pandas as pd

if TYPE_CHECKING:
    from locum.emulators.fitted import FittedEmulator

CheckKind = Literal["setup", "calculation", "fit"]
# What a failed check of each kind means, in the order in which to attend to them.
MEANINGS: dict[CheckKind, str] = {
    "setup": "A slip in the set-up",
    "calculation": "Doubt about the calculation",
    "fit": "The model does not fit",
}


@dataclass(frozen=True)
class Check:
    """One condition of trust. `finding` is a sentence; when it fails, it says what to do."""

    name: str
    passed: bool
    finding: str
    kind: CheckKind = "calculation"

    def stored(self) -> dict[str, Any]:
        passed = bool(self.passed)
        return {"name": self.name, "passed": passed, "finding": self.finding, "kind": self.kind}


def failures_by_kind(summary: Mapping[str, Any]) -> dict[CheckKind, list[Mapping[str, Any]]]:
    """A summary's failed checks, in the order of `MEANINGS`. Old summaries name no kinds."""
    failed = [check for check in summary.get("checks", ()) if not check["passed"]]
    groups = {kind: [check for check in failed if check.get("kind") == kind] for kind in MEANINGS}
    return {kind: checks for kind, checks in groups.items() if checks}


def leading_kind(summary: Mapping[str, Any]) -> CheckKind:
    """The kind of distrust that a result passes on to those that rest on it."""
    return next(iter(failures_by_kind(summary)), "calculation")


@dataclass(frozen=True)
class Result:
    """An answer and the evidence for it. docs/results.md gives the columns of each table."""

    method: str
    runs: int
    checks: Sequence[Check] = ()
    cautions: Sequence[str] = ()  # worth knowing, but no reason to doubt the answer
    tables: Mapping[str, pd.DataFrame] = field(default_factory=dict)  # written as <name>.csv
    details: Mapping[str, Any] = field(default_factory=dict)  # plain data, for the summary
    emulator: "FittedEmulator | None" = None
    # For the checks on the model. By output, the Monte Carlo noise that is too small to matter:
    harmless_noise: Mapping[str, float] = field(default_factory=dict)
    smooths_noise: bool = False  # it found that the model is random, and allowed for that
    measures_seed_bias: bool = False  # a check of its own judges the bias of a common seed
    pilots: int = 0  # runs that it made only to choose a size, and that `runs` leaves out

    @property
    def trusted(self) -> bool:
        return all(check.passed for check in self.checks)

    @property
    def warnings(self) -> list[str]:
        return [*(check.finding for check in self.checks if not check.passed), *self.cautions]

    def adding(
        self,
        checks: Sequence[Check] = (),
        cautions: Sequence[str] = (),
        tables: Mapping[str, pd.DataFrame] | None = None,
        details: Mapping[str, Any] | None = None,
    ) -> "Result":
        return replace(
            self,
            checks=(*self.checks, *checks),
            cautions=(*self.cautions, *cautions),
            tables={**self.tables, **(tables or {})},
            details={**self.details, **(details or {})},
        )


def about(scenario: str, result: Result) -> Result:
    """With the scenario's name on each check and caution, to stand beside those of others."""
    checks = [
        replace(each, name=f"{scenario}: {each.name}", finding=f"In {scenario}: {each.finding}")
        for each in result.checks
    ]
    cautions = [f"In {scenario}: {each}" for each in result.cautions]
    return replace(result, checks=checks, cautions=cautions)
