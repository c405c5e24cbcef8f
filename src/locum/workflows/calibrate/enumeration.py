"""The exact posterior of parameters that are all discrete, from a run of every combination."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.random import Generator

from locum.inference.sampling import DRAWS
from locum.inference.smc import resample
from locum.problem.arrays import Matrix
from locum.problem.errors import InputError, LocumError
from locum.problem.runs import DONE, LOST, NO_SEED, Runs, can_be_fitted
from locum.workflows.calibrate import diagnostics
from locum.workflows.calibrate.checks import unused_options
from locum.workflows.calibrate.likelihood_checks import likelihood_cautions
from locum.workflows.calibrate.mode import with_mode
from locum.workflows.calibrate.problem import CalibrationProblem
from locum.workflows.calibrate.sites import at_every_setting, observed_settings
from locum.workflows.design import rows_among
from locum.workflows.result import Check, Result
from locum.workflows.strategy import CONVERGED, Notes, Propose, Say, Stop, Wait
from locum.workflows.target_fit import range_finding

NAME = "enumeration"
UNASKED_RUNS = 500  # that it makes without --max-runs; about what another calibration may take
MAX_COMBINATIONS = 100_000  # bounds the memory
INSTEAD = "Or let one parameter be continuous, and round it in the model."


@dataclass(frozen=True)
class Enumeration:
    problem: CalibrationProblem
    name: str = NAME

    def __post_init__(self) -> None:
        prior, options = self.problem.domain.prior, self.problem.options
        start = f"{prior.parameters[0].place}: every calibrated parameter is discrete, so each"
        start += " combination of their values is run"
        if prior.propagated or self.problem.error_model.dimension:
            raise InputError(
                f"{start}. That cannot propagate a parameter, nor estimate an error or a "
                f"discrepancy.\nState every target's error, and leave those out. {INSTEAD}"
            )
        if options.method != "auto" or options.emulator != "auto":
            raise InputError(f"{start}, with no emulator.\nLeave --method and --emulator out.")
        if prior.discrete.count > MAX_COMBINATIONS:
            raise InputError(f"{start}, and they are too many.\nNarrow the ranges. {INSTEAD}")
        if options.max_runs is None and (count := len(self._points)) > UNASKED_RUNS:
            raise InputError(
                f"{start}, which takes {count:,} runs.\nAllow that with max_runs = {count} under "
                f"[calibrate]. {INSTEAD}"
            )

    @property
    def budget(self) -> int:
        return self.problem.options.budget(max(len(self._points), UNASKED_RUNS))

    @cached_property
    def _theta(self) -> Matrix:
        """Shuffled, so that a budget which ends early leaves a fair sample."""
        prior = self.problem.domain.prior
        cells = np.random.default_rng(0).permutation(prior.discrete.cells(prior.means))
        return cells[np.isfinite(prior.log_density(cells))]

    @cached_property
    def _points(self) -> Matrix:
        sites = observed_settings(self.problem.domain, self.problem.targets)[0]
        return at_every_setting(self._theta, sites)

    def _found(self, runs: Runs) -> tuple[Runs, Matrix]:
        """The runs that bear on it, and the row of each point's among them, or −1."""
        worked = runs.usable(self.problem.targets.fitted().outputs)
        kept = self.problem.domain.at_held_values(runs) & (worked | (runs.seeds != NO_SEED))
        runs = runs.take(np.flatnonzero(kept)[np.argsort(~worked[kept], kind="stable")])
        return runs, rows_among(self._points, runs.points(self.problem.domain.names))

    def step(
        self, runs: Runs, pending: Runs, notes: Notes, n: int, rng: Generator
    ) -> Propose | Wait | Stop:
        if len(pending):
            return Wait()
        missing = self._points[self._found(runs)[1] < 0]
        return Propose(missing, notes) if len(missing) else Stop(CONVERGED, notes)

    def conclude(self, runs: Runs, notes: Notes, stopped: str, rng: Generator, say: Say) -> Result:
        domain, targets = self.problem.domain, self.problem.targets
        prior = domain.prior
        runs, rows = self._found(runs)
        rows = rows.reshape(len(self._theta), -1)
        is_run = (rows >= 0).all(axis=1)
        theta, rows = self._theta[is_run], rows[is_run][:, observed_settings(domain, targets)[1]]
        outputs = runs.values(targets.names)[rows, np.arange(len(targets))]
        outputs[(runs.status != DONE)[rows] | ~can_be_fitted(outputs)] = np.nan
        fitted, error_model = outputs[:, ~targets.validate], self.problem.error_model
        worked = ~np.isnan(fitted).any(axis=1)
        likelihood = np.full(len(theta), -np.inf)
        likelihood[worked] = error_model.log_likelihood(fitted[worked], fitted[worked][:, :0])
        if not np.isfinite(density := likelihood + prior.log_density(theta)).any():
            ranges = range_finding(targets, outputs[worked]) if worked.any() else None
            if ranges and not ranges.passed and is_run.all():
                raise LocumError(ranges.finding)
            raise LocumError(
                f"None of the {len(runs):,} runs so far could have given the targets. See the runs "
                "with locum export; if they are too few, raise --max-runs."
            )
        picks = rng.permutation(resample(density, DRAWS, rng))
        lost = int((runs.status == LOST)[rows].any(axis=1).sum())
        checks = [
            self._check(len(theta), lost, stopped),
            diagnostics.fit_check(targets, outputs[picks], len(prior.parameters)),
        ]
        cautions = diagnostics.cautions(prior, theta[picks], rng)
        cautions += likelihood_cautions(targets, targets, outputs[picks])
        cautions += unused_options(self.problem.options, self.name, "acquisition")
        if failed := int((~worked).sum()) - lost:
            cautions.append(
                f"The model fails at {failed} combination(s), which were given no probability. If "
                "they are plausible, mend the model; locum export lists the runs."
            )
        result = Result(
            self.name,
            len(runs),
            checks,
            cautions,
            diagnostics.posterior_tables(prior, targets, theta[picks], outputs[picks], rng),
            {"chi_square": diagnostics.best_chi_square(targets, outputs[picks])},
            harmless_noise=self.problem.harmless_noise(self.problem.training_data(runs)),
        )
        how = "The mode is the combination of values with the highest posterior probability."
        best_draw = theta[picks[likelihood[picks].argmax()]]
        return with_mode(result, prior, theta[density.argmax()], how, best_draw, mean_fits=True)

    def _check(self, made: int, lost: int, stopped: str) -> Check:
        name, total = "every combination", len(self._theta)
        if made < total:
            advice = self.problem.options.more_runs(stopped, self.budget)
            return Check(name, False, f"Only {made:,} of {total:,} combinations were run. {advice}")
        if lost:
            finding = (
                f"{lost} combination(s) were lost to a timeout or a kill. Raise the timeout or the "
                "memory, and run again with --retry-failed."
            )
            return Check(name, False, finding, "setup")
        return Check(name, True, f"All {total:,} combinations were run, so the posterior is exact.")
