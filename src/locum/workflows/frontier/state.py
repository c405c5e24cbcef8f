"""What the search keeps between its steps."""

from dataclasses import dataclass, field
from typing import Any

from locum.workflows.frontier.problem import Draw
from locum.workflows.strategy import Notes


@dataclass(frozen=True)
class FrontierState:
    rounds: int = 0
    drawn: int = 0  # rows of the sample that have been used
    size: float = 0.0  # of the latest runs, if locum chooses it
    draws: list[Draw] = field(default_factory=list)  # at which more runs may be made
    confirming: list[Draw] = field(default_factory=list)  # those of the confirming runs
    tested: list[float] = field(default_factory=list)  # the bounds on regret before those runs
    additions: int = 0  # rounds that added a new winner to the confirming runs
    leaders: list[list[float]] = field(default_factory=list)  # the latest winners
    history: list[list[Any]] = field(default_factory=list)
    # The latest fit. Its lists have an entry for net benefit, then one for each limited output.
    fitted: list[float] = field(default_factory=list)  # the ids of its runs
    remoteness: list[float] = field(default_factory=list)  # of each of those
    covariances: list[list[float]] = field(default_factory=list)
    errors: list[list[float]] = field(default_factory=list)  # squared, in sds, on unseen runs
    schedule: list[Any] | None = None
    schedule_runs: int = 0  # from which it was chosen
    likeliest: list[str] = field(default_factory=list)  # the settings that are tried as one again

    @staticmethod
    def of(notes: Notes) -> "FrontierState":
        draws: dict[str, Any] = {
            name: [(int(row), float(size)) for row, size in notes.get(name, ())]
            for name in ("draws", "confirming")
        }
        return FrontierState(**{name: notes[name] for name in STORED if name in notes} | draws)

    def notes(self) -> Notes:
        return {name: getattr(self, name) for name in STORED}


STORED = (
    *("rounds", "drawn", "size", "draws", "confirming", "tested", "additions"),
    *("leaders", "history"),
    *("fitted", "remoteness", "covariances", "errors", "schedule", "schedule_runs", "likeliest"),
)
