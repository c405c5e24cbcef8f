"""What `Study` returns for every analysis: a summary, and the verdict in words."""

import textwrap
from dataclasses import dataclass
from typing import Any, Self

import pandas as pd

from locum.report.verdict import runs_made
from locum.workflows.result import MEANINGS, Result, failures_by_kind
from locum.workflows.strategy import BUDGET, CONVERGED, NO_SIMULATOR

STOPPED = {
    CONVERGED: "It stopped by itself.",
    BUDGET: "It stopped at its budget.",
    NO_SIMULATOR: "It had only a table of runs.",
}


class Judged:
    """A result whose summary holds a verdict."""

    summary: dict[str, Any]  # what summary.json holds

    @property
    def trusted(self) -> bool:
        """True only if every check passed. `summary["warnings"]` says why not."""
        return self.summary["trusted"]

    def __repr__(self) -> str:
        warnings = [
            textwrap.fill(warning, 88, initial_indent="- ", subsequent_indent="  ")
            for warning in self.summary["warnings"]
        ]
        return "\n\n".join(filter(None, [self._describe(), "\n".join(warnings)]))

    def _describe(self) -> str:
        """The verdict and the main figures, as the command prints them."""
        return self._verdict("this analysis", "these figures")

    def _verdict(self, subject: str, use: str, how: str | None = None) -> str:
        """Whether `subject` is trusted, a line for each kind of fault, and how it was reached."""
        summary = self.summary
        failed = sum(not check["passed"] for check in summary["checks"])
        first = (
            f"Trusted: {subject} passed every check."
            if self.trusted
            else f"NOT TRUSTED: {failed} of {len(summary['checks'])} checks failed. "
            f"Read the warnings before you use {use}."
        )
        how, stopped = how or f"Method {summary['method']}", STOPPED.get(summary["stopped"], "")
        for kind, checks in failures_by_kind(summary).items():
            first += f"\n  {MEANINGS[kind]}: {', '.join(check['name'] for check in checks)}."
        people = (
            f" of {summary['individuals']:,} individuals in all" if "individuals" in summary else ""
        )
        effort = f"{how}, from {summary['runs']:,} runs{people}. {stopped}"
        return "\n".join(filter(None, [first, effort, textwrap.fill(runs_made(summary), 88)]))


@dataclass(frozen=True, repr=False, eq=False)
class Findings(Judged):
    """The result of an analysis that has no class of its own."""

    tables: dict[str, pd.DataFrame]  # what each file holds, by its name without .csv
    summary: dict[str, Any]

    @classmethod
    def of(cls, result: Result, summary: dict[str, Any]) -> Self:
        return cls(dict(result.tables), summary)
