"""Incremental mixture importance sampling (Raftery and Bao 2010) on the simulator itself.

It suits a model that is quick enough for thousands of runs. `inference/imis.py` has the maths. Each
stage draws points from the prior or from new components of a mixture, and a point θ then has the
weight likelihood(θ) · prior(θ) / Σ nₖ qₖ(θ), where source k has density qₖ and gave nₖ draws.

The notes hold "stages", a list. Each has "proposed", its number of feasible points, and "sources",
each with the "count" of its draws. A component also has "logged", "centre" and "root"; a source
without them is the prior. The ledger stores these keys, so they must never change.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
from numpy.random import Generator
from scipy.spatial import KDTree
from scipy.special import softmax

from locum.inference import imis
from locum.inference.imis import Component, log_feasible_mass
from locum.inference.ranges import outside_penalty
from locum.problem.arrays import Indices, Mask, Matrix, Vector
from locum.problem.errors import InputError, LocumError
from locum.problem.prior import Prior
from locum.problem.runs import DONE, LOST, NO_STEP, PENDING, Runs
from locum.problem.space import Domain
from locum.problem.targets import UNKNOWN, Targets
from locum.workflows.calibrate import diagnostics
from locum.workflows.calibrate.checks import lost_runs_check, unused_options
from locum.workflows.calibrate.likelihood_checks import likelihood_cautions
from locum.workflows.calibrate.mode import with_mode
from locum.workflows.calibrate.problem import CalibrationProblem
from locum.workflows.calibrate.sites import at_every_setting, observed_settings
from locum.workflows.options import Options
from locum.workflows.result import Check, Result
from locum.workflows.strategy import CONVERGED, Notes, Propose, Say, Stop, Wait

Stage: TypeAlias = dict[str, Any]

# The sizes of stages, as multiples of the points needed to fit a component, and as a share of all
# the points before. Small stages adapt sooner, but each adds sources to every weight.
FIRST_STAGE, LATER_STAGE, STAGE_GROWTH = 10, 4, 0.1
BUDGET_PER_PARAMETER, MIN_BUDGET = 6000, 30_000  # parameter sets; a guard against an endless job
# The effective draws, and the Monte Carlo error of any mean or sd in posterior sds, at which it
# stops and at which it is trusted. Each error is about 1.4 / √size. The paper stops once a resample
# is 63% distinct points, which says nothing of bias on a ridge.
TARGET_SIZE, TRUSTED_SIZE = 2000, 1000
TARGET_ERROR, TRUSTED_ERROR = 0.03, 0.045
# How far, in posterior sds, the later half of the weight may move a mean or an sd. It is about
# three times the Monte Carlo error.
MAX_DRIFT = 0.1
MAX_UNSEEN_SHARE = 0.02  # the share of the posterior that failed runs may hide; a judgement
MAX_IMPUTED = 500  # failed runs that are examined for that share, which limits the time
PILOT_DRAWS = 2000  # they measure the share of a component that is feasible, to about 0.01
MIN_FEASIBLE_SHARE = 0.002  # a floor on that share, which limits the memory that its draws take
DRAWS = 4000  # in the posterior's table: twice the effective draws that are wanted


@dataclass(frozen=True)
class WeightedSample:
    """A row for each parameter set that has been run at every setting."""

    theta: Matrix
    outputs: Matrix  # a column a target; NaN where the run failed
    log_likelihood: Vector  # -inf where it failed
    lost: Mask  # failed through a timeout or a kill, not through the model's own error
    stage: Indices
    log_ratios: Matrix  # (stages, points): prior ÷ the mixture of the stages up to each
    runs: int

    @property
    def possible(self) -> Mask:
        return np.isfinite(self.log_likelihood)

    def weights(self, stage: int | None = None) -> Vector:
        """Summing to one; as they stood after this stage, if one is given."""
        stage = len(self.log_ratios) - 1 if stage is None else stage
        log_weights = self.log_ratios[stage] + self.log_likelihood
        return softmax(np.where(self.stage <= stage, log_weights, -np.inf))


def prior_stage(prior: Prior, n: int, rng: Generator) -> tuple[Matrix, Stage]:
    theta = prior.sample(n, rng)
    theta = theta[np.isfinite(prior.log_density(theta))]
    # As many as draws without the constraints would have needed, to match the prior's density.
    count = n / float(np.exp(log_feasible_mass(prior, rng)))
    return theta, {"proposed": len(theta), "sources": [{"count": count}]}


def mixture_stage(
    prior: Prior, components: Sequence[tuple[float, Component]], n: int, rng: Generator
) -> tuple[Matrix, Stage]:
    """About n feasible points, shuffled so that any first part of them is a fair sample."""
    parts, sources = [], []
    for share, component in components:
        feasible = np.isfinite(prior.log_density(component.draw(PILOT_DRAWS, rng))).mean()
        count = int(np.ceil(n * share / max(feasible, MIN_FEASIBLE_SHARE)))
        drawn = component.draw(count, rng)
        parts.append(drawn[np.isfinite(prior.log_density(drawn))])
        sources.append(
            {
                "count": count,
                "logged": np.flatnonzero(component.logged).tolist(),
                "centre": component.centre.tolist(),
                "root": component.root[np.tril_indices(len(prior.names))].tolist(),
            }
        )
    theta = rng.permutation(np.vstack(parts))
    return theta, {"proposed": len(theta), "sources": sources}


def weigh_runs(
    domain: Domain, targets: Targets, runs: Runs, stages: Sequence[Stage]
) -> WeightedSample:
    """Weigh this analysis's own runs. Others cannot be used: their density is unknown."""
    runs = runs.take((runs.steps != NO_STEP) & (runs.status != PENDING))
    settings, setting_of = observed_settings(domain, targets)
    points, dim = runs.points(domain.names), len(domain.prior.names)
    step = np.unique(runs.steps, return_inverse=True)[1]
    keys, owner = np.unique(np.column_stack([step, points[:, :dim]]), axis=0, return_inverse=True)
    run_at = np.full((len(keys), len(settings)), -1)
    for column, setting in enumerate(settings):
        here = np.flatnonzero((points[:, dim:] == setting).all(axis=1))
        run_at[owner.ravel()[here], column] = here
    complete = (run_at >= 0).all(axis=1)
    stage, theta = keys[complete, 0].astype(int), keys[complete, 1:]
    run_of = run_at[complete][:, setting_of]  # (points, targets)

    column_of = [targets.outputs.index(name) for name in targets.names]
    outputs = runs.values(targets.outputs)[run_of, column_of]
    outputs[(runs.status != DONE)[run_of] | ~np.isfinite(outputs)] = np.nan
    fitted = ~targets.validate
    failed, lost = np.isnan(outputs[:, fitted]), (runs.status == LOST)[run_of[:, fitted]]
    # A run outside a range is no failure: its finite loss leads the next stages towards the range.
    log_likelihood = targets.fitted().smooth_log_likelihood(outputs[:, fitted])
    log_likelihood -= outside_penalty(targets.fitted(), outputs[:, fitted])
    return WeightedSample(
        theta=theta,
        outputs=outputs,
        log_likelihood=np.where(failed.any(axis=1), -np.inf, log_likelihood),
        lost=lost.any(axis=1) & ~(failed & ~lost).any(axis=1),
        stage=stage,
        log_ratios=_log_ratios(domain.prior, theta, np.bincount(stage), stages),
        runs=len(runs),
    )


def _log_ratios(prior: Prior, theta: Matrix, ran: Vector, stages: Sequence[Stage]) -> Matrix:
    log_prior = prior.log_density(theta)
    mixture, ratios = np.full(len(theta), -np.inf), np.empty((len(ran), len(theta)))
    for index, (stage, count) in enumerate(zip(stages, ran, strict=False)):
        share = count / stage["proposed"]  # less than one where the budget cut the stage
        for source in stage["sources"] if count else ():
            density = _component(source).log_density(theta) if "root" in source else log_prior
            mixture = np.logaddexp(mixture, np.log(share * source["count"]) + density)
        ratios[index] = log_prior - mixture
    return ratios


def _component(source: dict[str, Any]) -> Component:
    dim = len(source["centre"])
    root = np.zeros((dim, dim))
    root[np.tril_indices(dim)] = source["root"]
    return Component(np.isin(np.arange(dim), source["logged"]), np.array(source["centre"]), root)


@dataclass(frozen=True)
class Imis:
    domain: Domain
    targets: Targets
    options: Options
    name: str = "imis"

    def __post_init__(self) -> None:
        if not self.options.has_simulator:
            raise InputError(
                "The method imis runs the model itself, and this study has only a table of runs. "
                "Add the model to [simulator], or use --method auto."
            )
        if self.options.stochastic:
            raise InputError(
                "The method imis takes each run as exact, so a stochastic model's noise would "
                "distort the posterior. Use --method auto, which averages over the noise."
            )
        if self.options.discrepancy:
            raise InputError(
                "The method imis cannot estimate a discrepancy between the model and the "
                "targets. Leave out discrepancy, or use another method."
            )
        fitted = self.targets.fitted()
        for row in np.flatnonzero(fitted.likelihoods == UNKNOWN):
            raise InputError(
                f"{fitted.places[row]}: the method imis needs the error of every target. "
                "Give this one an se, an interval or counts, or use another method."
            )

    @property
    def budget(self) -> int:
        sets = max(MIN_BUDGET, BUDGET_PER_PARAMETER * len(self.domain.prior.names))
        return self.options.budget(sets * len(observed_settings(self.domain, self.targets)[0]))

    def step(
        self, runs: Runs, pending: Runs, notes: Notes, n: int, rng: Generator
    ) -> Propose | Wait | Stop:
        if len(pending):
            return Wait()
        prior, stages = self.domain.prior, notes.get("stages", [])
        min_points = imis.fewest_to_fit(len(prior.names))
        sample = self._sample(runs, notes) if stages else None
        if sample is None or sample.possible.sum() < min_points:
            size = max(FIRST_STAGE * min_points, len(sample.theta) if sample else 0)
            theta, stage = prior_stage(prior, size, rng)
            progress = "drawing from the prior"
        else:
            if all(check.passed for check in _convergence(sample, TARGET_SIZE, TARGET_ERROR, "")):
                return Stop(CONVERGED, notes)
            _, weights = imis.temper(sample.log_ratios[-1], sample.log_likelihood, min_points)
            components = imis.next_components(sample.theta, weights, prior.low >= 0)
            size = max(LATER_STAGE * min_points, int(STAGE_GROWTH * len(sample.theta)))
            theta, stage = mixture_stage(prior, components, size, rng)
            progress = f"{imis.effective_size(sample.weights()):,.0f} effective draws"
        points = at_every_setting(theta, observed_settings(self.domain, self.targets)[0])
        stages = [*stages, stage] if len(theta) else stages  # runs are matched to stages in order
        return Propose(points, notes | {"stages": stages}, progress)

    def conclude(self, runs: Runs, notes: Notes, stopped: str, rng: Generator, say: Say) -> Result:
        say("Weighting the runs")
        prior, sample = self.domain.prior, self._sample(runs, notes)
        picks = imis.resample(sample.weights(), DRAWS, rng)
        theta, predictions = sample.theta[picks], sample.outputs[picks]
        advice = self.options.more_runs(stopped, self.budget)
        problem = CalibrationProblem(self.domain, self.targets, self.options)
        checks = [
            *_convergence(sample, TRUSTED_SIZE, TRUSTED_ERROR, advice),
            lost_runs_check(_unseen(sample, sample.lost, prior.low >= 0), MAX_UNSEEN_SHARE),
            diagnostics.fit_check(self.targets, predictions, len(prior.names)),
        ]
        cautions = diagnostics.cautions(prior, theta, rng)
        cautions += likelihood_cautions(self.targets, self.targets, predictions)
        cautions += unused_options(self.options, self.name, "emulator", "acquisition")
        errors = ~sample.possible & ~sample.lost
        if _unseen(sample, errors, prior.low >= 0) > MAX_UNSEEN_SHARE:
            cautions.append(
                "The model fails at parameters in or beside the posterior, and these were given "
                "no weight. If they are plausible, mend the model; locum export lists the runs."
            )
        result = Result(
            method=self.name,
            runs=sample.runs,
            checks=tuple(checks),
            cautions=tuple(cautions),
            harmless_noise=problem.harmless_noise(problem.training_data(runs)),
            tables=diagnostics.posterior_tables(prior, self.targets, theta, predictions, rng),
            details={
                "sampler": {"name": "imis", "ess": imis.effective_size(sample.weights())},
                "chi_square": diagnostics.best_chi_square(self.targets, predictions),
            },
        )
        best = (prior.log_density(sample.theta) + sample.log_likelihood).argmax()
        best_draw = theta[sample.log_likelihood[picks].argmax()]
        how = "The mode is the run of highest posterior density, in the parameters' own units."
        return with_mode(result, prior, sample.theta[best], how, best_draw)

    def _sample(self, runs: Runs, notes: Notes) -> WeightedSample:
        sample = weigh_runs(self.domain, self.targets, runs, notes.get("stages", []))
        if not sample.possible.any():
            raise LocumError(
                f"None of the {sample.runs:,} runs so far gives a value for every target. See "
                "the runs with locum export; if they are too few, raise --max-runs."
            )
        return sample


def _convergence(sample: WeightedSample, wanted: int, tolerance: float, advice: str) -> list[Check]:
    """Check the effective sample size, and the stability of the means and sds."""
    weights = sample.weights()
    size, error = imis.effective_size(weights), imis.sampling_error(sample.theta, weights)
    finding = f"The {sample.runs:,} runs are worth {size:,.0f} independent draws of the posterior"
    if size < wanted:
        finding += f", and {wanted:,} are needed. {advice}"
    elif error > tolerance:
        finding += f", but chance could move a mean or an sd by {error:.2f} sd. {advice}"
    else:
        finding += "."
    enough = Check("effective draws", size >= wanted and error <= tolerance, finding)

    # The last stage before half of the weight had been gathered, or else the first.
    halfway = max(int(np.searchsorted(np.cumsum(np.bincount(sample.stage, weights)), 0.5)) - 1, 0)
    moved = np.inf
    if sample.stage.max() > halfway and sample.possible[sample.stage <= halfway].any():
        moved = imis.drift(sample.theta, sample.weights(halfway), weights)
    if not np.isfinite(moved):
        finding = f"There are too few runs to tell whether the posterior has settled. {advice}"
    else:
        finding = f"The later runs moved the posterior's means and sds by up to {moved:.2f} sd."
        finding += f" {advice}" if moved > MAX_DRIFT else ""
    return [enough, Check("stability", moved <= MAX_DRIFT, finding)]


def _unseen(sample: WeightedSample, failed: Mask, positive: Mask) -> float:
    """The posterior's share at these points, if each fitted like its nearest finished one."""
    if not failed.any():
        return 0.0
    rows = np.flatnonzero(failed)
    rows = rows[:: 1 + len(rows) // MAX_IMPUTED]
    ratio, possible = sample.log_ratios[-1], sample.possible
    _, tempered = imis.temper(ratio, sample.log_likelihood, imis.fewest_to_fit(len(positive)))
    if possible.sum() <= len(positive):
        return float(failed.mean())
    place = imis.fit_component(sample.theta, tempered, positive).whiten(sample.theta)
    nearest = KDTree(place[possible]).query(place[rows])[1]
    log_weights = ratio + sample.log_likelihood
    # Capped at the largest real weight: a far-off point says little of its neighbour's fit.
    imputed = np.minimum(ratio[rows] + sample.log_likelihood[possible][nearest], log_weights.max())
    hidden = np.exp(imputed - log_weights.max()).mean() * failed.sum()
    return float(hidden / (hidden + np.exp(log_weights - log_weights.max()).sum()))
