"""What the user chose for an analysis, its budget, and the advice on how to get more runs."""

from collections.abc import Mapping
from dataclasses import dataclass

from locum.emulators.architecture import USUAL_NETWORK, Architecture
from locum.problem.individuals import Individuals
from locum.workflows.strategy import BUDGET, CONVERGED

# The budget that is suggested next is twice the last, and at least this much larger. An analysis
# stops by itself, so too large a budget costs nothing, while too small a one costs another try.
MIN_EXTRA_RUNS = 40


@dataclass(frozen=True)
class Options:
    """Its keys in the study file, which mirror the flags, and what the simulator is like."""

    command: str = "calibrate"
    method: str = "auto"
    emulator: str = "auto"
    network: Architecture = USUAL_NETWORK  # wherever one is fitted
    acquisition: str = "auto"
    estimate: Mapping[str, float] | None = None  # the θ at which the rule `field` predicts
    discrepancy: bool = False
    max_runs: int | None = None  # None: the method's own default
    max_individuals: int | None = None  # summed over its runs; None: no limit
    batch: int | None = None  # None unless the user chose one
    has_simulator: bool = True
    stochastic: bool = False
    common_seeds: bool = False
    individuals: Individuals | None = None  # the range of sizes, if locum chooses them
    chance: str = "monte-carlo"  # or "real": the targets are one realisation of the model
    by_hand: bool = False  # the model is run by the user, through `ask` and `tell`
    jobs: int = 1  # that --max-runs would be shared among, if each now has a budget of its own

    def budget(self, usual: int) -> int:
        """The most calls of the model, over all resumptions."""
        return usual if self.max_runs is None else self.max_runs

    def more_runs(self, stopped: str, budget: int, needed: int = 0) -> str:
        """How to get more runs, given why the analysis stopped. It takes `needed` at the least."""
        ask = f"locum ask --for {self.command}"
        if not self.has_simulator:
            return f"Get more runs with `{ask}`, or name the model in [simulator]."
        if stopped == CONVERGED:
            return "Run again with another --seed, which goes on from these runs."
        flag = f"--max-runs {self.jobs * max(2 * budget, budget + MIN_EXTRA_RUNS, needed)}"
        limit = f"{budget} runs"
        if (most := self.max_individuals) is not None and self.individuals:
            # Either limit may have stopped it. The new one has room for a run of any size.
            flag = f"--max-individuals {most + max(most, self.individuals.high)} {flag}"
            limit = f"{most:,} individuals or {limit}"
        advice = f"Run again with {flag}; no run is repeated."
        if self.by_hand:
            ask += f" {flag}" if stopped == BUDGET else ""
            advice = f"Get more runs with `{ask}`, and give their outputs to `locum tell`."
        return f"Stopped at the budget of {limit}. {advice}" if stopped == BUDGET else advice
