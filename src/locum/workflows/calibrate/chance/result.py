"""The tables, checks and cautions of a calibration to one realisation."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.random import Generator
from scipy.special import logit

from locum.emulators.realisations import SCALES, fit_probability
from locum.inference.emulator_error import EmulatorError
from locum.inference.mode import highest_density
from locum.inference.moments import standard_scores
from locum.inference.observations import SIZE_RATIO
from locum.inference.sampling import DRAWS, PosteriorSample
from locum.inference.smc import resample
from locum.problem.arrays import Indices, Matrix
from locum.problem.space import Domain
from locum.problem.targets import Targets
from locum.workflows.calibrate import checks as shared
from locum.workflows.calibrate import diagnostics
from locum.workflows.calibrate.chance import checks
from locum.workflows.calibrate.chance.fit import ChanceFit, held_out_test
from locum.workflows.calibrate.mode import MAX_STARTS, with_mode
from locum.workflows.result import Result

WORTH_SAYING = 0.05  # the share of runs at the posterior that fail, or outgrow the data, to mention
# Data are sparse if over this share of them are counts this small. Both are judgements, from the
# errors on such data in benchmarks/outbreaks_sparse.py.
MAX_SMALL_SHARE, SMALL_COUNT = 0.5, 2
APPROXIMATE = (  # the figure is that of benchmarks/outbreaks.py
    "The likelihood of one realisation is an approximation, and the checks test only that its "
    "intervals cover. In trials, a trusted mean lay up to half a posterior sd from the exact one, "
    "so quote each mean with its interval."
)


class SampledFit(NamedTuple):
    fit: ChanceFit
    sample: PosteriorSample
    error: EmulatorError


def conclude(
    final: SampledFit,
    domain: Domain,
    targets: Targets,
    method: str,
    runs: int,
    advice: str,
    rng: Generator,
) -> Result:
    """`advice` tells the user how to get more runs."""
    fit, sample, error = final
    prior, theta, posterior = domain.prior, sample.states, fit.posterior
    test = held_out_test(fit, domain, targets, rng)
    fit_check = checks.fit_check(fit, targets, theta)
    advice = advice if fit_check.passed else "Mend the fit to the targets first."
    found = [
        shared.emulator_error_check(error, prior.names, advice, shared.MAX_ERROR),
        *checks.held_out_checks(test, prior.names, advice),
        checks.region_check(fit, theta, advice),
        shared.sampler_check(sample),
        fit_check,
    ]
    if fit.lost_share:  # long runs are large outbreaks, so those that are left are no fair sample
        found.append(shared.lost_runs_check(fit.lost_share, shared.MAX_UNSEEN_SHARE))

    rows = _runs_at_posterior(fit, theta, rng)
    shares = {
        "died_out": float(fit.died_out[rows].mean()),
        "took_off": float(fit.took_off[rows].mean()),
        "failed": float(1 - fit.runs.worked[rows].mean()),
    }
    alike = rows[fit.alike[rows]] if fit.alike[rows].any() else np.flatnonzero(fit.alike)
    tables = diagnostics.posterior_tables(prior, targets, theta, fit.runs.outputs[alike], rng)
    tables["fit"] = _with_realisations(tables["fit"], targets, fit, alike)
    labels = np.array(targets.fitted().labels)[fit.arrangement.rows].tolist()
    details = {
        "emulator": {
            "family": "chain",
            "description": "chain of normal regressions",
            "runs": int(fit.alike.sum()),
            "transforms": {
                n: SCALES[p] for n, p in zip(labels, posterior.chain.scale.power, strict=True)
            },
        },
        "sampler": sample.diagnostics,
        "movement": error.mean,
        "discrepancy": False,
        "stochastic": True,
        "chance": {**shares, "held_out": 0 if test is None else len(test.errors)},
    }
    cautions = [*diagnostics.cautions(prior, theta, rng), *_cautions(fit, shares), APPROXIMATE]
    result = Result(method, runs, found, cautions, tables, details)

    starts = theta[:MAX_STARTS]
    unconstrained = replace(prior, constraints=())
    mode = highest_density(
        lambda points: unconstrained.log_density(points) + posterior.log_likelihood(points),
        prior,
        theta,
        starts,
    )
    how = "The mode is the point of highest posterior density in the parameters' own units."
    return with_mode(result, prior, mode, how, starts[posterior.log_likelihood(starts).argmax()])


def _runs_at_posterior(fit: ChanceFit, theta: Matrix, rng: Generator) -> Indices:
    """Real runs, resampled so that their parameters follow the posterior.

    The odds that a point is a draw and not a run are the ratio of their densities.
    """
    count = len(fit.runs)
    u = standard_scores(fit.posterior.region.standard(np.vstack([fit.runs.theta, theta[:count]])))
    is_draw = fit_probability(u, np.arange(len(u)) >= count, degree=2)
    odds = logit(np.clip(np.exp(is_draw.log(u[:count])), 1e-12, 1 - 1 / count))
    return resample(odds, DRAWS, rng)


def _with_realisations(
    table: pd.DataFrame, targets: Targets, fit: ChanceFit, rows: Indices
) -> pd.DataFrame:
    """The prediction is the realisations' mean and central 95%; z counts their sd and the error."""
    outputs = pd.DataFrame(targets.as_shares(fit.runs.outputs[rows]) * targets.scale)
    observed = pd.DataFrame(fit.runs.observed[rows])
    gap, sd = observed.mean() - targets.value, observed.std()
    return table.assign(
        predicted=outputs.mean(),
        predicted_low=outputs.quantile(0.025),
        predicted_high=outputs.quantile(0.975),
        z=(gap / sd.where(sd > 0)).mask(gap == 0, 0),
    )


def _cautions(fit: ChanceFit, shares: dict[str, float]) -> list[str]:
    found, chain = [], fit.posterior.chain
    is_small = chain.scale.floored & (chain.data < (SMALL_COUNT + 0.5) * chain.scale.step)
    if is_small.mean() > MAX_SMALL_SHARE:
        found.append(
            f"{is_small.sum()} of the {len(is_small)} targets are counts of {SMALL_COUNT} or less, "
            "for which this likelihood is rough. The checks do not see all of that error, which "
            f"can move a posterior mean by half an sd. {checks.SIMPLER}"
        )
    if shares["took_off"] > WORTH_SAYING:
        found.append(
            f"The data look like an outbreak that died out: at the posterior, "
            f"{shares['took_off']:.0%} of runs grow to over {SIZE_RATIO:g} times their size. The "
            "likelihood allows for that, but such data say little about a large outbreak."
        )
    if shares["failed"] > WORTH_SAYING:
        found.append(
            f"At the posterior, {shares['failed']:.0%} of runs fail or lack an output. They count "
            "as realisations that are unlike the data; if the failure is a fault, mend it."
        )
    return found
