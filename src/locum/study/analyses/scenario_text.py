"""What sets each scenario apart, for the summary; and its decision, as the command prints it."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from locum.problem.categories import as_given, declared
from locum.problem.errors import listed
from locum.problem.runs import Runs
from locum.problem.targets import Targets
from locum.problem.wording import amount, percent
from locum.study.analyses.input_table import in_words
from locum.study.spec.definition import Definition
from locum.study.spec.scenarios import Scenario
from locum.study.verdicts import Findings
from locum.workflows.cea.checks import threshold
from locum.workflows.input_effects import MISS
from locum.workflows.scenarios import BASE, POOLED, SCENARIO
from locum.workflows.scenarios.strategy import MIN_RUNS_A_SIDE


def described(study: Definition) -> list[dict[str, Any]]:
    found = []
    for name, scenario in study.changes.items():
        own = study.scenarios[name]
        changes = [
            {"input": each, "base": _setting(study, each), "value": _setting(own, each)}
            for each in declared(scenario.changed)
        ]
        has_targets = own.targets is not None and own.targets is not study.targets
        facts = {"recalibrate": scenario.recalibrate, "own_targets": has_targets}
        facts["own_model"] = bool(scenario.swaps)
        found.append({"name": name, "share": scenario.share, "set": changes, **facts})
    return found


def _setting(study: Definition, name: str) -> float | str:
    """A number, or a distribution in words."""
    for each in study.space.parameters:
        if name in declared(each.names) and not each.fixed:
            column = name if name in each.names else each.names[0]
            is_calibrated = each.calibrate and study.targets is not None
            if is_calibrated:
                return f"Calibrated, from the prior {in_words(each, column)}"
            words, mean = in_words(each, column), float(f"{each.means[column]:.4g}")
            return (
                words
                if "(mean =" in words or each.is_discrete
                else f"{words}, with mean {mean:,.12g}"
            )
    return as_given(study.space.usual_values)[name]


def _set_and_fitted(study: Definition, scenario: Scenario) -> list[str]:
    fitted = study.space.for_calibration().varied if study.targets else ()
    return list(declared(name for name in scenario.changed if name in fitted))


def kept_posterior_cautions(study: Definition) -> list[str]:
    return [
        f"For {name}: It sets {listed(changed)}, which the calibration varied, and keeps the "
        "other parameters' posterior, so it may not fit the targets. To fit them, add "
        "recalibrate = true."
        for name, scenario in study.changes.items()
        if not scenario.recalibrate and (changed := _set_and_fitted(study, scenario))
    ]


def posterior_cautions(study: Definition, base: Runs, runs: Mapping[str, Runs]) -> list[str]:
    """On each case whose parameters may not fit the targets. `runs` are the scenarios' own."""
    kept = {name: each for name, each in study.changes.items() if not each.recalibrate}
    if study.targets is None:
        others = [name for name, each in kept.items() if each.changes_study or each.share]
        caution = (
            f"For {listed([BASE, *others], len(kept) + 1)}: The study has no targets of its own, "
            "so these figures rest on the priors, which no data have revised."
        )
        return [caution] * (len(kept) < len(study.changes))
    return kept_posterior_cautions(study) + [
        f"For {name}: It moves {listed(moved, 3)} by over {MISS} standard errors, and keeps the "
        "base case's posterior. If the change also held where the targets were observed, add "
        "recalibrate = true."
        for name, scenario in kept.items()
        if name in runs and not _set_and_fitted(study, scenario)
        if (moved := _moved_targets(study.targets.fitted(), base, runs[name]))
    ]


def _moved_targets(targets: Targets, base: Runs, own: Runs) -> list[str]:
    """Those whose median residual moves by a miss, and by more than the base case's runs spread."""
    before, after = (
        targets.departures(runs.take(runs.usable(targets.outputs)).values(targets.names))
        for runs in (base.take(base.steps >= 0), own)
    )
    if min(len(before), len(after)) < MIN_RUNS_A_SIDE:
        return []
    with np.errstate(invalid="ignore"):  # a residual is infinite where a target is impossible
        shift = np.abs(np.median(after, axis=0) - np.median(before, axis=0))
        moved = shift > np.maximum(MISS, before.std(axis=0))
    return [targets.labels[row] for row in np.flatnonzero(moved)]


@dataclass(frozen=True, repr=False, eq=False)
class ScenarioResults(Findings):
    def _describe(self) -> str:
        parts = [self._verdict("the scenario analysis", "these figures")]
        if "emulation" in self.tables:
            parts += map(self._decisions, self.summary["wtp"])
        if "calibrations" in self.tables:
            shown = self.tables["calibrations"][[SCENARIO, "runs", "borrowed_runs", "trusted"]]
            parts.append(f"Calibrations:\n{shown.to_string(index=False)}")
        return "\n\n".join(parts)

    def _decisions(self, wtp: float) -> str:
        evpi = self.tables["evpi"].set_index([SCENARIO, "wtp"]).evpi
        decisions = {d[SCENARIO]: d for d in self.summary["decisions"] if d["wtp"] == wtp}
        rows = []
        for each in self.tables["emulation"].itertuples():
            figures = ["no figures", "", "", ""]
            if d := decisions.get(each.scenario):
                lead, low, high = (amount(d[key]) for key in ("lead", "lead_q025", "lead_q975"))
                best = d["best"] + " (too close to call)" * (not d["is_clear"])
                chance, value = percent(d["probability"]), amount(evpi[each.scenario, wtp])
                figures = [best, f"{lead} ({low} to {high})", chance, value]
            runs = "" if each.scenario == POOLED else each.runs
            rows.append([each.scenario, *figures, runs, "passed" if each.passed else "FAILED"])
        header = [SCENARIO, "best", "lead (95% interval)", "best in", "EVPI", "runs", "checks"]
        lines = [f"At a willingness to pay of {threshold(wtp)}:"]
        lines.append(pd.DataFrame(rows, columns=header).to_string(index=False))
        if (table := self.tables.get("heterogeneity")) is not None:
            value = amount(table.set_index("wtp").value[wtp])
            lines.append(
                f"Letting the decision differ between subgroups is worth {value} a person."
            )
        return "\n".join(lines)
