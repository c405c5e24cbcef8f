"""Emulator error in a PSA that is worth a warning, though it may fail no check."""

import pandas as pd

from locum.decision.intervals import MAX_TRUSTED_SD, TOLERATED_SD
from locum.decision.samples import Samples
from locum.emulators.gp.sample_paths import BOUND_IN_SD
from locum.problem.errors import listed
from locum.problem.wording import amount
from locum.workflows.cea.intervals import interval_errors
from locum.workflows.cea.questions import Questions
from locum.workflows.result import Result


def with_unchecked_errors(
    result: Result, samples: Samples, questions: Questions, curves: pd.DataFrame
) -> Result:
    """Those of the intervals, and of the points that the ICERs add to the curves."""
    if samples.cost_errors is None:
        return result
    errors, cautions = interval_errors(samples, questions), []
    wrong = [name for name, error in errors.items() if error > MAX_TRUSTED_SD]
    if rough := [name for name, error in errors.items() if error > TOLERATED_SD]:
        cautions.append(
            f"In intervals.csv, emulator error could move the figures for {listed(rough)} by up to "
            f"{max(errors.values()):.2g} of their sd."
            + " The decision does not need them to be closer." * result.trusted
            + f" Do not quote the intervals for {listed(wrong)}." * bool(wrong)
        )
    added = curves[~curves.wtp.isin(questions.grid)]
    bounds = BOUND_IN_SD * added.groupby("wtp").probability_emulator_se.max()
    if len(beyond := bounds[bounds > result.details["tolerated_ceac"]]):
        cautions.append(
            f"On the curves, emulator error could move an acceptability by {beyond.max():.3f} at a "
            f"willingness to pay of {amount(beyond.idxmax())}, for which no runs were chosen. If "
            "that value matters, add it to wtp."
        )
    details = {"interval_error": max(errors.values()), "interval_errors": errors}
    return result.adding(cautions=cautions, details=details)
