"""Warn when parameters that the calibration held move its targets.

A PSA draws them independently of the posterior, so many of its samples then contradict the data.
That is the user's choice, so it does not withhold trust. The PSA's own runs show it, if they are
calls of the calibration's model. Otherwise that model is probed.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from locum.problem.arrays import Indices, Matrix
from locum.problem.errors import listed
from locum.problem.feasible import all_hold
from locum.problem.runs import Runs
from locum.problem.space import Domain
from locum.problem.targets import Targets
from locum.store.records import COMMON
from locum.study.probes import Prober, outputs_of
from locum.study.workspace import Workspace
from locum.workflows.calibrate.sites import observed_settings
from locum.workflows.input_effects import MAX_REGRESSED, MISS, drift_from_targets, normal_scores
from locum.workflows.seeds import run_seed

# Samples that are probed once some effect is seen, by whether the model is noisy, and two more for
# each held parameter. Twenty show a shift of one standard error beside the posterior's own.
PROBED_SAMPLES = {False: 20, True: 60}
MAX_SITES = 3  # distinct settings of the targets that are probed, since each takes its own runs
NEGLIGIBLE = 0.05  # standard errors, for held parameters that are all far from their means
FAR = 1.5  # a normal score; the screening runs seek no more, so that every parameter is moved


@dataclass(frozen=True)
class HeldParameters:
    workspace: Workspace  # of the calibration's model
    domain: Domain  # the calibration's
    targets: Targets  # those that were fitted, and have a standard error or a range
    sample: pd.DataFrame  # a column for each parameter that the PSA varies
    held: list[str]  # those of them that the calibration held

    def review(self, runs: Runs | None, prober: Prober) -> tuple[list[str], dict[str, Any]]:
        """Warnings, and details for the summary. `runs` are of this model, at the samples."""
        names, rows = list(self.sample.columns), np.arange(len(self.targets))
        if runs is not None:
            runs = runs.take(runs.usable(self.targets.outputs))
        if runs is not None and not self.domain.settings and len(runs) >= PROBED_SAMPLES[False]:
            points = runs.points(names)
            residuals = self.targets.departures(runs.values(self.targets.names))
        elif (probed := self._probe(prober)) is None:
            why = (
                "Raise --max-runs." if self.workspace.simulator else "Locum cannot call the model."
            )
            untested = f"The calibration held {listed(self.held, 4)}, which the PSA varies. No run"
            return [
                f"{untested} tested whether that takes samples away from the targets. {why}"
            ], {}
        else:
            points, residuals, rows = probed
        whole = np.isfinite(residuals).all(axis=1) & np.isfinite(points).all(axis=1)
        noisy, sample = self.workspace.definition.simulator.stochastic, self.sample.to_numpy()
        is_held = np.isin(names, self.held)
        if not whole.any() or not (
            drift := drift_from_targets(points[whole], residuals[whole], sample, is_held, noisy)
        ):
            return [], {}
        drivers = np.array(names)[is_held][drift.drivers].tolist()
        moved = [self.targets.labels[row] for row in rows[drift.targets]]
        one, about = len(drivers) == 1, "About" if len(rows) == len(self.targets) else "At least"
        warning = (
            f"{listed(drivers)} {'moves' if one else 'move'} the target{'s' * (len(moved) > 1)} "
            f"{listed(moved, 3)}, but the calibration held {'it' if one else 'them'} still. "
            f"{about} {drift.missing:.0%} of the samples miss a target by over {MISS} standard "
            f"errors, and {moved[0]} typically shifts by {drift.shift:.2g}. So the decision may "
            "look less certain than it is. To let the targets revise such a parameter, calibrate "
            "it: remove calibrate = false. To keep its distribution, add propagate = true."
        )
        details = {"parameters": drivers, "targets": moved, "share_missing": drift.missing}
        return [warning], {"held_drivers": details}

    def _probe(self, prober: Prober) -> tuple[Matrix, Matrix, Indices] | None:
        """Samples, their residuals and the targets that those are of. No samples if none moves.

        It first changes only the held parameters, with one seed, which clears most studies.
        """
        sample = self.sample.iloc[:MAX_REGRESSED]
        if (screened := self._residuals(self._screening(sample), prober, paired=True)) is None:
            return None
        residuals, rows = screened
        if (np.abs(residuals - residuals[0]) < NEGLIGIBLE).all():
            return sample.to_numpy()[:0], residuals[:0], rows
        noisy = self.workspace.definition.simulator.stochastic
        sample = sample.iloc[: PROBED_SAMPLES[noisy] + 2 * len(self.held)]
        found = self._residuals(sample, prober, paired=False)
        return found and (sample.to_numpy(), *found)

    def _screening(self, sample: pd.DataFrame) -> pd.DataFrame:
        """A central sample, twice: with the held parameters far out, and then on the other side."""
        scores = pd.DataFrame(normal_scores(*[sample.to_numpy()] * 2), columns=sample.columns)
        central = (scores.drop(columns=self.held) ** 2).sum(axis=1).argmin()
        moved = sample.assign(**sample.drop(columns=self.held).iloc[central])
        given = {**self.domain.held, **{name: moved[name].to_numpy() for name in moved}}
        constraints = [
            c for c in self.workspace.definition.space.constraints if c.names <= {*given}
        ]
        allowed = all_hold(constraints, given, len(moved))
        far = np.clip(scores[self.held].to_numpy()[allowed], -FAR, FAR)
        first = np.abs(far).sum(axis=1).argmax()
        return moved[allowed].iloc[[first, (far @ np.sign(far[first])).argmin()]]

    def _residuals(
        self, sample: pd.DataFrame, prober: Prober, paired: bool
    ) -> tuple[Matrix, Indices] | None:
        """A row for each sample, and the targets that its columns are of."""
        names, model = [setting.name for setting in self.domain.settings], self.workspace.in_use[-1]
        sites, site_of = observed_settings(self.domain, self.targets)
        probed = np.unique(np.linspace(0, len(sites) - 1, MAX_SITES).round().astype(int))
        settings = [dict(zip(names, site.tolist(), strict=True)) for site in sites[probed]]
        calls = []
        for row, point in enumerate(sample.to_dict("records")):
            own_seed = run_seed(prober.seed, paired or row)  # paired rows share one
            seed = model.seed if model.seeding == COMMON else own_seed
            calls += [({**self.domain.constants, **point, **each}, seed) for each in settings]
        why = "test whether the parameters that the calibration held move its targets"
        if (results := prober.run(self.workspace, calls, why)) is None:
            return None
        outputs = outputs_of(results, self.targets.names).reshape(len(sample), len(probed), -1)
        rows = np.flatnonzero(np.isin(site_of, probed))
        at_site = outputs[:, np.searchsorted(probed, site_of[rows]), rows]
        return self.targets.take(rows).departures(at_site), rows
