"""The checks of a staged calibration: its validation runs, other regions, and the stages."""

import numpy as np

from locum.problem.arrays import Matrix
from locum.problem.errors import listed
from locum.workflows.calibrate.checks import validation_finding
from locum.workflows.calibrate.staged.fit import MIN_VALIDATION_RUNS, StagedFit
from locum.workflows.result import Check

# In a target's standard errors: a run meets it within the first, and is ruled out beyond the
# second. The space between them keeps small errors of the emulator from counting.
FITTING_Z, RULED_OUT_Z = 2.0, 5.0
# Of the runs that meet a target, this share or this many may be wrongly ruled out, so that a
# stray one does not withhold trust.
TOLERATED_SHARE, TOLERATED_COUNT = 0.03, 1
# Validation runs miss the posterior if their mean is this far from its mean, both in posterior sds
# and in standard errors. The second is large because every parameter is tested.
MAX_SHIFT, MAX_SHIFT_Z = 0.5, 5.0


def validation_check(staged_fit: StagedFit, draws: Matrix, advice: str) -> Check:
    """Check that there are validation runs, and that they lie among the posterior's `draws`.

    Runs that another command has added since can have moved the posterior. The size of their errors
    is judged by the check on emulator error.
    """
    validation, posterior = staged_fit.validation, staged_fit.differentiable.posterior
    if not len(validation):
        finding = f"The posterior has not had {MIN_VALIDATION_RUNS} validation runs. {advice}"
        return Check("fresh runs", False, finding)
    theta = validation.points[:, : len(posterior.prior.names)]
    gaps = np.abs(theta.mean(axis=0) - draws.mean(axis=0)) / np.maximum(draws.std(axis=0), 1e-300)
    if gaps.max() > max(MAX_SHIFT, MAX_SHIFT_Z / np.sqrt(len(validation))):
        finding = (
            "The validation runs do not test this posterior: they lie "
            f"{gaps.max():.1f} sd from it in {posterior.prior.names[gaps.argmax()]}. {advice}"
        )
        return Check("fresh runs", False, finding)
    emulator = posterior.target_emulator
    predicted = emulator.transform.inverse(emulator.predict(theta)[0])
    real = validation.outputs[:, emulator.layout.output]
    errors = np.abs(predicted - real) / posterior.typical_errors(draws)[0]
    return Check("fresh runs", True, f"{validation_finding(len(validation), errors)}.")


def other_regions_check(staged_fit: StagedFit, advice: str) -> Check:
    """Runs at posterior draws cannot show a region that the emulator wrongly rules out.

    No run from the prior meets every target, but many meet each one. Those that the emulator
    would have put far from it, had they been left out, mark such a region.
    """
    posterior = staged_fit.differentiable.posterior
    held = staged_fit.differentiable.emulator.held_out
    target_emulator, error_model = posterior.target_emulator, posterior.error_model

    def distance(latent: Matrix) -> Matrix:
        outputs = target_emulator.transform.inverse(latent[:, target_emulator.layout.output])
        return np.abs(error_model.gaps(outputs)) / error_model.nominal_sd

    real, predicted = distance(held.observed), distance(held.predicted)
    spread = (real**2).mean(axis=1) > FITTING_Z**2  # the others are in the posterior already
    fits = (real < FITTING_Z) & spread[:, None]
    missed = (fits & (predicted > RULED_OUT_Z)).sum(axis=0)
    doubtful = missed > np.maximum(TOLERATED_SHARE * fits.sum(axis=0), TOLERATED_COUNT)
    if not doubtful.any():
        finding = "Away from the posterior, the emulator recognises the runs that meet a target."
        return Check("other regions", True, finding)
    finding = (
        "Other parameter values may fit too: the emulator rules out runs that meet "
        f"{listed(np.array(error_model.targets.labels)[doubtful])}. {advice}"
    )
    return Check("other regions", False, finding)


def stage_cautions(staged_fit: StagedFit) -> tuple[str, ...]:
    freed = np.array(staged_fit.training.output_names)[staged_fit.differentiable.emulator.freed]
    caution = (
        f"The runs contradict the stages: parameters of later stages move {listed(freed)}. The "
        "stages were ignored for those outputs. Correct them to save runs."
    )
    return (caution,) if len(freed) else ()
