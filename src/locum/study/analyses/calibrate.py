"""`locum calibrate`: the posterior of the parameters, given the targets."""

import warnings
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from locum.problem.errors import InputError
from locum.problem.space import Domain
from locum.problem.targets import Targets
from locum.study.analyses.analysis import NO_MORE_JOBS, Analysis, Context, Premises, Setup, Steps
from locum.study.jobs import Job
from locum.study.spec.definition import Definition
from locum.study.spec.schema import CalibrateKeys
from locum.study.verdicts import Judged
from locum.workflows.options import Options
from locum.workflows.seeds import conclusion_rng
from locum.workflows.strategy import CONVERGED

if TYPE_CHECKING:
    from locum.report.outline import Contents

ARVIZ_DIMENSIONS = ("chain", "draw")


@dataclass(frozen=True, repr=False, eq=False)
class Posterior(Judged):
    draws: pd.DataFrame  # equally weighted, a column for each calibrated or propagated parameter
    summary: dict[str, Any]

    def to_arviz(self) -> Any:
        """The draws as one chain of ArviZ's `InferenceData`, or from ArviZ 1.0 of a `DataTree`.

        They are no Markov chains, so ArviZ's R-hat and effective sample size do not apply. The
        sampler's own diagnostics are in `summary["sampler"]`.
        """
        try:
            import arviz
            import xarray
        except ModuleNotFoundError as error:
            advice = f"to_arviz() needs ArviZ ({error}). Install it with: pip install arviz"
            raise ModuleNotFoundError(advice, name=error.name) from None
        for name in set(ARVIZ_DIMENSIONS) & set(self.draws.columns):
            raise InputError(f'ArviZ keeps the name "{name}" for itself. Rename that parameter.')
        if not self.trusted:
            why = " ".join(self.summary["warnings"])
            warnings.warn(f"This calibration is NOT TRUSTED. {why}".strip(), stacklevel=2)
        posterior = xarray.Dataset(
            {n: (ARVIZ_DIMENSIONS, x.to_numpy(copy=True)[None]) for n, x in self.draws.items()},
            coords={"chain": [0], "draw": np.arange(len(self.draws))},
            attrs={
                "inference_library": "locum",
                "inference_library_version": self.summary["version"],
                "method": self.summary["method"],
                "trusted": int(self.trusted),  # netCDF has no booleans
            },
        )
        if arviz.__version__.startswith("0."):
            return arviz.InferenceData(posterior=posterior)
        return xarray.DataTree.from_dict({"posterior": posterior})

    def _describe(self) -> str:
        draws, verdict = self.draws, self._verdict("this calibration", "these numbers")
        shares = self.summary.get("probabilities", {})
        lines = [
            f"{name}: " + ", ".join(f"{value} {p:.1%}" for value, p in own.items() if p > 0)
            for name, own in shares.items()
        ]
        draws = draws.drop(columns=self.summary.get("categorical", []))
        ends = {"2.5%": draws.quantile(0.025), "97.5%": draws.quantile(0.975)}
        table = pd.DataFrame({"mean": draws.mean(), "sd": draws.std(), **ends})
        shown = table.to_string(float_format="{:.4g}".format) if len(table) else ""
        return "\n\n".join(filter(None, [verdict, shown, "\n".join(lines)]))

    def _repr_html_(self) -> str:
        from locum.report.notebook import posterior_html

        return posterior_html(self.summary, self.draws)


def prepare(definition: Definition, keys: CalibrateKeys, options: Options) -> Setup:
    from locum.workflows.calibrate.methods import choose_method

    domain, targets = fitting_problem(definition)
    method = choose_method(domain, targets, options)
    identity = {
        "targets": targets.identity(),
        "method": method.name,
        "emulator": keys.emulator,
        "acquisition": keys.acquisition,
        "discrepancy": keys.discrepancy,
    }
    if keys.estimate is not None:
        identity["estimate"] = keys.estimate
    job = Job("calibrate", method, domain, definition.needs, identity, method.budget, keys.batch)

    def run(context: Context) -> Steps:
        (outcome,) = yield [replace(job, hides_scenarios=True)]
        yield NO_MORE_JOBS
        # Later runs, such as those of its own PSA, must not move a finished posterior.
        runs = outcome.seen if outcome.stopped == CONVERGED else outcome.runs
        rng = conclusion_rng(context.seed)
        return method.conclude(runs, outcome.notes, outcome.stopped, rng, context.say)

    return Setup(f"Calibration ({method.name})", domain, job.needs, job.budget, run)


def fitting_problem(definition: Definition) -> tuple[Domain, Targets]:
    """What a fit to the targets varies, for a posterior or for one best point."""
    if (targets := definition.targets) is None:
        raise InputError(
            f"{definition.source}: there are no targets to fit.\n"
            'Add targets = "targets.csv" at the top: a table with the columns name, value and se.'
        )
    domain, fitted = fitting_premises(definition).domain, targets.fitted()
    if not targets.settings or not len(fitted):
        return domain, targets
    given = {**domain.held, **targets.settings}
    for each in (each for each in domain.constraints if each.names <= given.keys()):
        for row in np.flatnonzero(~each.holds(given))[:1]:
            raise InputError(
                f'{targets.places[row]}: this target\'s settings break "{each.text}" '
                f"({each.place}). Correct the row or the constraint."
            )
    domain = domain.observed_at(fitted.settings)
    domain.prior.sample(1, np.random.default_rng(0))  # raises if that leaves no room
    return domain, targets


def fitting_premises(definition: Definition) -> Premises:
    targets = definition.targets
    domain = definition.space.for_calibration(tuple(targets.settings) if targets else ())
    # x is no part of the targets' identity, but a discrepancy and real chance both run along it.
    keys = {"the x of the targets": targets.x} if targets and np.isfinite(targets.x).any() else {}
    return Premises(domain, targets, keys=keys)


def _contents() -> "Contents":
    from locum.report.contents import CALIBRATION

    return CALIBRATION


ANALYSIS = Analysis(
    name="calibrate",
    tables=(
        "probabilities",
        *("posterior", "mode", "prior", "parameters", "fit", "noise", "predictions"),
        *("validation", "held_out", "design", "history", "implausibility", "fresh", "likelihood"),
    ),
    contents=_contents,
    keys=CalibrateKeys,
    prepare=prepare,
    premises=fitting_premises,
    is_implied=lambda definition: definition.targets is not None,
    product="posterior",
    present=lambda result, summary: Posterior(result.tables["posterior"], summary),
)
