"""The conditions of trust in a posterior that rests on one realisation.

A test on held-out runs fails only for a fault that is both beyond chance and large enough to
matter, since with enough runs no approximation would pass.
"""

import numpy as np
from scipy.special import chdtri, ndtri

from locum.inference.observations import SIZE_RATIO
from locum.problem.arrays import Matrix
from locum.problem.errors import listed
from locum.problem.targets import Targets
from locum.workflows.calibrate.chance.fit import ChanceFit, HeldOutTest, normal_scores
from locum.workflows.calibrate.checks import MAX_ERROR
from locum.workflows.result import Check
from locum.workflows.target_fit import MISFIT_CHANCE

FALSE_ALARMS = 0.01  # how often a test on held-out runs may fail an emulator that is right
MIN_TESTED = 50  # held-out runs near the data; they give a variance to 20%
# An sd may be too small by the factor that emulator error is allowed, e^0.3. A 95% interval then
# holds 85%. Half of that is the most that a test may find, as its own error is as large again.
MAX_SD_RATIO = float(np.exp(MAX_ERROR / 2))
# A normal has 0.27% of its values beyond three sds. Student's t has 3% with five degrees of
# freedom, below which its variance is too unstable to be learnt from runs.
TAIL_SCORE, MAX_TAIL_SHARE = 3.0, 0.02
MAX_BEYOND_REGION = 0.02  # of the posterior; a normal that loses this tail moves by 0.05 sd
FIT_DRAWS = 500  # among which the best fit is sought
SIMPLER = "Fewer and larger counts, such as totals by fortnight, are nearer to normal."


def held_out_checks(test: HeldOutTest | None, names: tuple[str, ...], advice: str) -> list[Check]:
    if test is None or len(test.errors) < MIN_TESTED:
        finding = (
            f"Too few runs resemble the data to test the emulator: it takes {MIN_TESTED} that it "
            f"was not fitted to. {advice}"
        )
        return [Check("number of runs", False, finding)]
    return [_normal_check(test), _spread_check(test), _recovery_check(test, names)]


def _normal_check(test: HeldOutTest) -> Check:
    from scipy.stats import binom

    scores = test.scores[np.isfinite(test.scores)]
    far = int((np.abs(scores) > TAIL_SCORE).sum())
    finding = (
        f"Of {len(scores):,} values in held-out runs, {far / len(scores):.1%} lay over three sds "
        "from their prediction, where a normal has 0.3%."
    )
    if far / len(scores) <= MAX_TAIL_SHARE or binom.sf(far - 1, len(scores), 0.0027) > FALSE_ALARMS:
        return Check("normal approximation", True, finding)
    finding += f" The model's chance is too far from normal for this likelihood. {SIMPLER}"
    return Check("normal approximation", False, finding)


def _is_excessive(found: Matrix, claimed: Matrix) -> tuple[Matrix, Matrix]:
    """For each column, the ratio of the sd found to that claimed, and whether it is too large."""
    ratio = found.sum(axis=0) / np.maximum(claimed.sum(axis=0), 1e-300)
    gap = found - claimed
    z = gap.mean(axis=0) / np.maximum(gap.std(axis=0), 1e-300) * np.sqrt(len(gap))
    return np.sqrt(ratio), (ratio > MAX_SD_RATIO**2) & (z > -ndtri(FALSE_ALARMS / len(ratio)))


def _spread_check(test: HeldOutTest) -> Check:
    squares, counts = np.nansum(test.scores**2, axis=1), np.isfinite(test.scores).sum(axis=1)
    (ratio,), (fails,) = _is_excessive(squares[:, None], counts[:, None])
    finding = f"Held-out runs scattered {ratio:.2f} times as widely as the emulator claimed."
    if fails:
        finding += f" So the posterior may be too narrow. {SIMPLER}"
    return Check("spread of realisations", not fails, finding)


def _recovery_check(test: HeldOutTest, names: tuple[str, ...]) -> Check:
    ratio, fails = _is_excessive(test.errors, test.variances)
    worst = int(np.argmax(ratio * (fails | ~fails.any())))
    finding = (
        f"With each of {len(test.errors)} held-out runs taken as the data, the error in its "
        f"parameters was at most {ratio[worst]:.2f} times the posterior sd, for {names[worst]}."
    )
    if fails.any():
        finding += f" So the intervals are too narrow. {SIMPLER}"
    return Check("recovery of parameters", not fails.any(), finding)


def region_check(fit: ChanceFit, draws: Matrix, advice: str) -> Check:
    region, name = fit.posterior.region, "range of the runs"
    reach = min(region.radius, region.distance(fit.runs.theta[fit.alike]).max() + 1)
    if (share := (region.distance(draws) > reach).mean()) <= MAX_BEYOND_REGION:
        return Check(name, True, "The posterior lies within the range of the runs.")
    finding = f"{share:.0%} of the posterior lies beyond the runs that the emulator was fitted to."
    return Check(name, False, f"{finding} {advice}")


def fit_check(fit: ChanceFit, targets: Targets, draws: Matrix) -> Check:
    """Whether the data look like a realisation: in size, in each value, and in their course."""
    name, chain = "fit to the targets", fit.posterior.chain
    labels = np.array(targets.fitted().labels)[fit.arrangement.rows]
    mend = "Check the targets' units, widen the priors, or give the targets errors of their own."
    if fit.is_stretched:
        count = int((fit.alike & ~fit.died_out & ~fit.took_off).sum())
        finding = f"Only {count} runs came within a factor of {SIZE_RATIO:g} of the data's size."
        return Check(name, False, f"{finding} {mend}", "fit")

    max_z = -ndtri(MISFIT_CHANCE / len(labels) / 2)  # two-sided, with Bonferroni's correction
    runs, (low, high) = chain.scale(fit.values[fit.alike]), chain.scale.intervals(chain.data)
    rounding = high - chain.scale(chain.data)
    beyond = np.maximum(low - runs.max(axis=0), runs.min(axis=0) - high)
    outside = beyond / np.hypot(runs.std(axis=0), 2 * rounding)
    # A value that is a whole sd beyond every run is one for which the emulator only extrapolates.
    if (outside > 1).any():
        finding = f"No run came near the data in {listed(labels[outside > 1], 4)}. {mend}"
        return Check(name, False, finding, "fit")

    u = fit.posterior.region.drawn_in(draws[:FIT_DRAWS])[0]
    scores = normal_scores(*chain.at_data(u), 0.5)
    best, z = (scores**2).sum(axis=1).min(), np.median(scores, axis=0)
    if best < chdtri(len(z), MISFIT_CHANCE) and np.abs(z).max() < max_z:
        finding = f"The data look like a realisation: χ² = {best:.3g} on {len(z)} targets."
        return Check(name, True, finding, "fit")
    far = [row for row in np.argsort(-np.abs(z)) if abs(z[row]) >= min(2.5, np.abs(z).max())]
    named = listed((f"{labels[row]} ({z[row]:+.1f})" for row in far), 4)
    finding = (
        f"The data look like no realisation of the model: χ² = {best:.0f} on {len(z)} targets. "
        f"Furthest from what the earlier values lead to, in sds: {named}. {mend}"
    )
    return Check(name, False, finding, "fit")
