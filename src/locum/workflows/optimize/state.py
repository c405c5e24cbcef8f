"""The notes of a point calibration."""

from dataclasses import dataclass, field, replace
from typing import Any

from locum.optimizers.least_squares.residual import ResidualState
from locum.optimizers.search import State
from locum.problem.individuals import Individuals
from locum.workflows.strategy import Notes

Points = list[list[float]]  # parameters, in natural units

# The stored key of each field. Ledgers hold these, so they must never change.
STORED_KEYS = {
    "steps": "steps",
    "searches": "searches",
    "inner": "state",
    "since": "since",
    "minima": "minima",
    "choice": "choice",
    "swarm": "swarm",
    "stage_test": "stage_test",
    "stage_step": "stage_step",
    "misplaced_targets": "trespassed",
    "ending": "ending",
    "budget": "budget",
    "finalists": "rivals",
    "best": "best",
    "confirming_step": "confirming_step",
    "size": "size",
    "least_size": "least_size",
    "small_size": "small_size",
    "full_size": "full_size",
    "overhead": "overhead",
    "refining": "refining",
}
# These are stored only once they are used.
SIZE_KEYS = ("size", "least_size", "small_size", "full_size", "overhead", "refining")


@dataclass
class SearchState:
    steps: int = 0  # committed so far, which is how the ledger numbers the next
    searches: list[str] = field(default_factory=list)  # those begun; the last is under way
    inner: State = field(default_factory=dict)  # that search's own
    since: int = 0  # the trials that there were when it began
    minima: list[float] = field(default_factory=list)  # that the earlier searches found
    choice: str | None = None  # what `auto` chose, and why
    swarm: bool = False  # whether `auto` may follow with a swarm

    stage_test: Points | None = None  # the points that test the stages, until they are judged
    stage_step: int = 0  # the step that proposed them
    misplaced_targets: list[int] | None = None  # those that later stages moved; None if untested

    ending: str | None = None  # why the search ended; what follows only tests its best point
    budget: int = 0  # the budget under which it ended
    finalists: Points | None = None  # with noise: the points that are run again to choose the best
    best: list[float] | None = None
    confirming_step: int = 0  # the step that proposed the runs which confirm the best point

    size: float | None = None  # the individuals in each run of the latest proposal
    least_size: float | None = None  # below which runs are too small to be of use
    small_size: float | None = None  # of trials that find the region; None until the pilot ends
    full_size: float | None = None  # the latest estimate; see `optimizers/sizing.py`
    overhead: float = 0.0  # the individuals that take as long as starting a run
    refining: bool = False  # the residual search has taken over from one that cannot weigh sizes

    @classmethod
    def read(cls, notes: Notes) -> "SearchState":
        return cls(**{name: notes[key] for name, key in STORED_KEYS.items() if key in notes})

    def notes(self) -> Notes:
        notes = {key: getattr(self, name) for name, key in STORED_KEYS.items()}
        return {key: value for key, value in notes.items() if key not in SIZE_KEYS or value}

    def within(self, individuals: Individuals | None) -> "SearchState":
        """With its sizes in the range, which the user may have changed since they were chosen."""
        if individuals is None:
            return self
        sizes = {name: getattr(self, name) for name in ("size", "least_size", "small_size")}
        kept: dict[str, Any] = {k: n and float(individuals.allowed(n)) for k, n in sizes.items()}
        return replace(self, **kept)

    @property
    def all_minima(self) -> list[float]:
        """The loss at the end of each descent, with those of the search under way."""
        in_cell = self.inner.get("inner", {}).get("minima", ()) if "done" in self.inner else ()
        return [*self.minima, *ResidualState.read(self.inner).minima, *in_cell]
