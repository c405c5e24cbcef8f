"""One result from those of the base case, the scenarios and the subgroups."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from locum.decision.heterogeneity import stratified
from locum.decision.intervals import summarised
from locum.decision.samples import Samples
from locum.emulators.gp.quantity import ROUNDING_SHARE
from locum.emulators.threads import one_thread
from locum.problem.errors import listed
from locum.workflows.cea.questions import Questions
from locum.workflows.cea.result import assess
from locum.workflows.psa import Psa
from locum.workflows.psa_errors import with_unchecked_errors
from locum.workflows.psa_intervals import PsaIntervals
from locum.workflows.result import Check, Result, about
from locum.workflows.sample_emulation.estimands import SampleOutputs
from locum.workflows.sample_emulation.result import (
    DIRECT,
    EMULATED,
    bound_details,
    emulator_error_check,
)
from locum.workflows.scenarios import BASE, POOLED, SCENARIO
from locum.workflows.scenarios.evaluation import Emulated
from locum.workflows.scenarios.result import BORROWED, REUSED, pooled, without_figures
from locum.workflows.seeds import conclusion_rng

STACKED = ("icer", "ceac", "evpi", "intervals", "benefit", "curves", "held_out")
TABLES = (*STACKED, "heterogeneity", "emulation")
# A scenario makes no difference if it moves no total and no increment by this share of its sd. It
# is a tenth of the emulator error that is accepted in an interval.
NO_DIFFERENCE = 0.01
MORE = "Run again with a larger --max-runs, or with another --seed; no run is repeated."


@dataclass
class ScenarioComparison:
    """It is given the base case first. Only the subgroups' samples are kept, to spare memory."""

    psa: Psa
    questions: Questions
    shares: Mapping[str, float]
    seed: int
    _results: dict[str, Result] = field(default_factory=dict)
    _rows: list[dict[str, Any]] = field(default_factory=list)
    _kept: dict[str, Emulated] = field(default_factory=dict)

    def add(self, name: str, found: Emulated, should_differ: bool = False) -> None:
        result = found.result
        if found.outputs is not None:
            samples = self._samples(found)
            with one_thread():
                decision = assess(
                    samples, self._asked_of(name), conclusion_rng(self.seed), research=False
                )
                result = with_unchecked_errors(
                    result, samples, self.questions, decision.tables["curves"]
                )
            failed = [check for check in decision.checks if not check.passed]
            result = result.adding(failed, decision.cautions, decision.tables, decision.details)
            if name == BASE or name in self.shares:
                self._kept[name] = found
            if should_differ and self._is_as_base(found.outputs):
                caution = (
                    "This changes no cost or effect by a hundredth of its sd. See that the model "
                    "reads what it sets, and does not overwrite it."
                )
                result = result.adding(cautions=[caution])
        self._results[name] = result
        errors = {key: result.details.get(key) for key in ("ceac_error", "evpi_error")}
        facts = {"method": result.method, "runs": result.runs, "stopped": found.stopped}
        self._rows.append({SCENARIO: name, **facts, **errors, "passed": result.trusted})

    def result(self, distrusted: Sequence[str]) -> Result:
        """`distrusted` are the scenarios whose own calibration is not trusted."""
        tables = self._pool() if self.shares else {}
        for table in STACKED:
            parts = {n: r.tables[table] for n, r in self._results.items() if table in r.tables}
            if parts:
                stacked = pd.concat(parts, names=[SCENARIO]).reset_index(SCENARIO)
                tables[table] = stacked.reset_index(drop=True)
        rows = pd.DataFrame(self._rows)
        names, has_borrowed = rows[SCENARIO], rows.method.isin([BORROWED, REUSED])
        rows["passed"] &= ~names.isin(distrusted) & (rows.passed[0] | ~has_borrowed)
        rows["passed"] &= (names != POOLED) | rows.passed[names.isin(self.shares)].all()
        base = self._results[BASE]
        details = {
            key: base.details[key]
            for key in ("samples", "strategies", "reference", "outcomes", "wtp")
        }
        details |= {
            key: base.details[key] for key in ("run_sizes", "real_chance") if key in base.details
        }
        details["base_runs"] = base.runs
        details["decisions"] = [
            {SCENARIO: name, **decision}
            for name, each in self._results.items()
            for decision in each.details.get("decisions", ())
        ]
        found = replace(
            base, runs=int(rows.runs.sum()), checks=(), cautions=(), tables={}, details=details
        )
        is_emulated = rows.ceac_error.notna().any()
        found = replace(found, method=EMULATED if is_emulated else DIRECT)
        return found.adding(self._checks(), self._cautions(), tables | {"emulation": rows})

    def _asked_of(self, name: str) -> Questions:
        """A subgroup has only its share of the population."""
        if (whole := self.questions.population) is None or name not in self.shares:
            return self.questions
        own = replace(whole, people=whole.people * self.shares[name])
        return replace(self.questions, population=own)

    def _samples(self, found: Emulated) -> Samples:
        assert found.outputs is not None
        return replace(self.psa.samples(found.outputs), outcomes=found.outcomes)

    def _is_as_base(self, found: SampleOutputs) -> bool:
        base = self._kept[BASE].outputs
        if base is None or base.outputs.shape != found.outputs.shape:
            return False
        old, new = (np.hstack([x.outputs, self.psa.relevant(x.outputs)]) for x in (base, found))
        moved = np.sqrt(np.square(new - old).mean(axis=0))
        allowed = NO_DIFFERENCE * old.std(axis=0) + ROUNDING_SHARE * np.abs(old).max(axis=0)
        return bool((moved <= allowed).all())

    def _pool(self) -> dict[str, pd.DataFrame]:
        """Add the pooled result, and give the value of letting the decision differ."""
        groups = {name: each for name, each in self._kept.items() if name in self.shares}
        parts = {name: each.outputs for name, each in groups.items() if each.outputs}
        # Where every sample is run, one that fails is left out, and the rows no longer match.
        whole = {
            n for n, each in parts.items() if each.errors is not None or groups[n].result.trusted
        }
        lacking = [name for name in self.shares if name not in whole]
        if lacking or len({len(each.outputs) for each in parts.values()}) > 1:
            why = f"It needs every sample of {listed(lacking or self.shares)}."
            self.add(POOLED, Emulated(None, without_figures(why)))
            return {}
        outputs, checks, details = pooled(parts, self.shares), [], {}
        if outputs.errors is not None:
            noisy = any(each.result.details.get("stochastic") for each in groups.values())
            bounds = PsaIntervals(self.psa, self.questions).error_bounds(outputs, noisy)
            checks, details = [emulator_error_check(bounds, MORE)], bound_details(bounds)
        outcomes = {
            name: np.sum(
                [self.shares[n] * each.outcomes[name] for n, each in groups.items()], axis=0
            )
            for name in self._kept[BASE].outcomes
            if all(name in each.outcomes for each in groups.values())
        }
        self.add(
            POOLED, Emulated(outputs, Result(POOLED, 0, checks, details=details), outcomes=outcomes)
        )
        samples, rows = [self._samples(each) for each in groups.values()], []
        for wtp in self.questions.wtp:
            found = stratified(samples, np.array([self.shares[name] for name in groups]), wtp)
            _, low, high = summarised(found.gains[:, None])[:, 0]
            figures = (*map(float, found.value.parts), low, high)
            rows.append([wtp, self.psa.strategies[found.common], *figures])
        columns = ["wtp", "best_for_all", "value", "se", "emulator_se", "q025", "q975"]
        return {"heterogeneity": pd.DataFrame(rows, columns=columns)}

    def _checks(self) -> list[Check]:
        """Those that failed, or else one for the scenario, so that none is buried."""
        checks: list[Check] = []
        for name, each in self._results.items():
            failed = [check for check in each.checks if not check.passed]
            passed = Check("emulation", True, " ".join(check.finding for check in each.checks))
            shown = failed or [passed] * bool(each.checks)
            checks += about(name, replace(each, checks=shown)).checks
        return checks

    def _cautions(self) -> list[str]:
        whose: dict[str, list[str]] = {}
        for name, each in self._results.items():
            for caution in each.cautions:
                whose.setdefault(caution, []).append(name)
        return [
            caution
            if len(names) == len(self._results)
            else f"For {listed(names, len(names))}: {caution}"
            for caution, names in whose.items()
        ]
