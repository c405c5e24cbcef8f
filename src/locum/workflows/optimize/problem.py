"""What is minimised: the study's parameters and targets, as a search sees them.

A trial is one set of parameters, run once at each setting at which a target was observed.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from locum.optimizers.box import Box
from locum.optimizers.loss import CHI2, DISTANCE_BY_STAGE, Loss
from locum.optimizers.search import SearchProblem
from locum.problem.arrays import Indices, Matrix, Vector
from locum.problem.errors import InputError
from locum.problem.individuals import Individuals
from locum.problem.space import Domain
from locum.problem.targets import Targets

# A target is met within this share of its value, or of its se: far below what anyone would report.
MET_SHARE, MET_ERRORS = 1e-4, 0.01
ASSUMED_ERROR = 0.05  # of a target that states none; it serves the diagnostics, and not the loss
# A relative miss means nothing near zero, so a size is at least this share of its group's mean.
MIN_GROUP_SHARE, MIN_SIZE = 0.1, 1e-6
# A search nears a range from outside, so it aims this far inside, in the range's nominal standard
# errors: 2% of its width. That is also the unit of the residual, which is 1 at the true end.
RANGE_MARGIN = 0.12


@dataclass(frozen=True)
class Objective:
    domain: Domain
    targets: Targets  # those kept for validation too
    kind: str
    noisy: bool

    def __post_init__(self) -> None:
        if not len(self.fitted):
            raise InputError(
                f"{self.targets.places[0]}: every target is kept for validation or has no "
                "weight. Fit one."
            )
        for row in np.flatnonzero(self.fitted.is_estimated):
            raise InputError(
                f"{self.fitted.places[row]}: optimize cannot estimate a dispersion. Give this "
                'target one in a column "dispersion"; `locum calibrate` estimates it.'
            )
        for row in np.flatnonzero(self.fitted.is_correlated & (self.kind != CHI2)):
            raise InputError(
                f"{self.fitted.places[row]}: this target has a covariance, which only the loss "
                '"chi2" can use.\nGive every target an error and use that loss, or remove '
                "target_covariance."
            )
        if self.kind == CHI2 and len(bare := self.fitted.take(~self.fitted.has_departures)):
            raise InputError(
                f'{bare.places[0]}: the loss "chi2" needs an error for every target, and this one '
                'has none.\nGive it an se, or set loss = "distance" under [optimize].'
            )
        for row in np.flatnonzero(np.isnan(self.fitted.stage) & (self.kind == DISTANCE_BY_STAGE)):
            raise InputError(
                f'{self.fitted.places[row]}: the loss "{self.kind}" needs a stage for every '
                'target, and this one has none.\nGive it one in a column "stage", or use the loss '
                '"distance".'
            )

    @property
    def individuals(self) -> Individuals | None:
        """None unless the trials may differ in size."""
        return self.domain.individuals if self.noisy else None

    @property
    def only_size(self) -> int | None:
        """With a common seed, whose bias nothing else lessens, every run has the largest size."""
        individuals = self.domain.individuals
        return None if individuals is None or self.noisy else individuals.high

    @cached_property
    def counted(self) -> Indices:
        return np.flatnonzero(~self.targets.validate & (self.targets.weight > 0))

    @cached_property
    def fitted(self) -> Targets:
        return self.targets.take(self.counted)

    @cached_property
    def box(self) -> Box:
        return Box.of(self.domain.prior)

    @cached_property
    def factors(self) -> Vector:
        """The factor from each fitted target's own units to those of its residual."""
        weight = self.fitted.weight
        return np.sqrt(weight) / self.se if self.kind == CHI2 else weight

    @cached_property
    def se(self) -> Vector:
        """Each fitted target's standard error; for a range, its margin. NaN if none is stated."""
        fitted = self.fitted
        return np.where(fitted.is_range, RANGE_MARGIN * fitted.nominal_se, fitted.se)

    @cached_property
    def sizes(self) -> Vector:
        """What a miss is measured against. A target near zero borrows from its group."""
        values, groups = np.abs(self.fitted.value), np.array(self.fitted.groups)
        same_group = (groups[:, None] == groups) & ((groups != "") | (values == 0))[:, None]
        borrowed = MIN_GROUP_SHARE * (same_group @ values) / np.maximum(same_group.sum(axis=1), 1)
        return np.maximum(np.maximum(values, borrowed), MIN_SIZE)

    @cached_property
    def errors(self) -> Vector:
        """Each fitted target's standard error, stated or assumed, in the units of its residual."""
        stated = self.se
        return self.factors * np.where(np.isnan(stated), ASSUMED_ERROR * self.sizes, stated)

    def harmless_noise(self, outputs: Vector) -> dict[str, float]:
        """By output, in the model's units: noise that no target would notice at these outputs."""
        limits = MET_ERRORS * self.errors / self.factors / np.abs(self.fitted.scale)
        limits *= self.targets.divisors(outputs)[self.counted]
        names = np.array(self.fitted.names)
        return {name: limits[names == name].min() for name in self.fitted.outputs}

    @cached_property
    def loss(self) -> Loss:
        fitted = self.fitted
        has_error = fitted.is_range | (self.kind == CHI2)
        negligible = np.where(has_error, MET_ERRORS * self.se, MET_SHARE * self.sizes)
        groups = np.unique(fitted.groups, return_inverse=True)[1]
        if self.kind == DISTANCE_BY_STAGE:
            groups = groups * len(fitted) + np.unique(fitted.stage, return_inverse=True)[1]
        return Loss(self.kind, groups, self.factors * fitted.value, self.factors * negligible)

    @cached_property
    def site_of(self) -> tuple[Matrix, Indices]:
        """The distinct settings, and the one of each target."""
        columns = [self.targets.settings[each.name] for each in self.domain.settings]
        table = np.reshape(columns, (len(columns), len(self.targets))).T
        sites, which = np.unique(table, axis=0, return_inverse=True)
        return sites, which.ravel()

    @cached_property
    def sites(self) -> Indices:
        """The sites at which a trial is run. The others serve only for validation."""
        # A multinomial's row that has no weight is still part of its group's sum.
        is_summed = self.targets.is_multinomial & ~self.targets.validate
        return np.union1d(self.site_of[1][self.counted], self.site_of[1][is_summed])

    @cached_property
    def stages(self) -> tuple[Indices, Indices]:
        """The stages of the parameters and of the fitted targets, from 0.

        A parameter with no stage may bear on any target, and such a target on any parameter.
        """
        prior = self.domain.prior
        own = np.array([each.stage for each in prior.parameters for _ in each.free_names], float)
        known = np.unique(own[~np.isnan(own)])
        if len(known) < 2 or np.isnan(self.fitted.stage).all() or prior.discrete:
            return np.zeros(len(own), int), np.zeros(len(self.fitted), int)
        of_targets = np.searchsorted(known, np.nan_to_num(self.fitted.stage, nan=np.inf), "right")
        of_parameters = np.searchsorted(known, np.nan_to_num(own, nan=-np.inf))
        return of_parameters, np.maximum(of_targets - 1, 0)

    def search_problem(self, budget: int, staged: bool = True) -> SearchProblem:
        box, (own, theirs) = self.box, self.stages
        stages = own * staged, theirs * staged
        return SearchProblem(
            box.start, self.loss, *stages, box.slack, box.repair, self.noisy, budget
        )

    def residuals(self, outputs: Matrix) -> Matrix:
        """The weighted residuals, from the model's outputs with a column for each target.

        Under chi2, an overdispersed count has its deviance residual, since its variance at the
        observed value would favour low counts. Correlated residuals are made independent.
        A multinomial's outputs count as shares of their sum.
        """
        fitted, outputs = self.fitted, self.targets.as_shares(outputs)[..., self.counted]
        scaled, aim = outputs * fitted.scale, fitted.value
        if fitted.is_range.any():
            inside = np.clip(scaled, fitted.low + self.se, fitted.high - self.se)
            aim = np.where(fitted.is_range, inside, aim)
        residuals = (scaled - aim) * self.factors
        if self.kind == CHI2 and (counts := fitted.is_overdispersed).any():
            residuals[..., counts] = (fitted.residuals(outputs) * np.sqrt(fitted.weight))[
                ..., counts
            ]
        if fitted.correlation is not None:
            rows, whitening = self._whitening
            residuals[..., rows] = residuals[..., rows] @ whitening.T
        return residuals

    @cached_property
    def _whitening(self) -> tuple[Indices, Matrix]:
        """The correlated rows go in order of stage, so that none takes in a later stage's miss."""
        correlation = self.fitted.correlation
        assert correlation is not None
        rows = np.flatnonzero(self.fitted.is_correlated)
        rows = rows[np.argsort(self.stages[1][rows], kind="stable")]
        return rows, np.linalg.inv(np.linalg.cholesky(correlation[np.ix_(rows, rows)]))

    def proposal(self, theta: Matrix, sites: Indices | None = None) -> Matrix:
        settings = self.site_of[0][self.sites if sites is None else sites]
        return np.hstack([theta.repeat(len(settings), axis=0), np.tile(settings, (len(theta), 1))])
