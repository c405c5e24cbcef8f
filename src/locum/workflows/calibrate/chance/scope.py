"""What a calibration to one realisation cannot do rightly, and so refuses before any run."""

import numpy as np

from locum.inference.observations import cannot_be_drawn
from locum.problem.errors import InputError, listed
from locum.problem.space import Domain
from locum.problem.targets import Targets
from locum.workflows.options import Options

REAL = 'chance = "real"'
MAX_TARGETS = 100  # each is a regression on all those before it, which takes ever more runs


def require_possible(domain: Domain, targets: Targets, options: Options) -> None:
    for flag in ("method", "emulator", "acquisition"):
        if (chosen := getattr(options, flag)) != "auto":
            raise InputError(
                f"--{flag} {chosen} would take the model's chance for Monte Carlo noise, and give "
                f"a wrong posterior. {REAL} has a method of its own.\nLeave {flag} out."
            )
    obstacles = {
        'seeds = "common": every run would be the same realisation.\nRemove that key': (
            options.common_seeds
        ),
        "--discrepancy: it could not be told from the model's own chance.\nGive the targets "
        "errors that allow for it": options.discrepancy,
        f"propagate = true ({listed(domain.prior.propagated)}).\nCalibrate such a parameter with "
        "the others, or hold it": domain.prior.propagated,
        f"targets at settings ({listed(targets.settings)}): each would come from a realisation of "
        "its own.\nHave one run return the whole series, as cases_1, cases_2 and so on": (
            targets.settings
        ),
        f"more than {MAX_TARGETS} fitted targets.\nAdd them up over longer periods": (
            len(targets.fitted()) > MAX_TARGETS
        ),
    }
    for obstacle in (text for text, applies in obstacles.items() if applies):
        raise InputError(f"{REAL} does not work with {obstacle}.")
    for row in np.flatnonzero(cannot_be_drawn(targets))[:1]:
        raise InputError(
            f"{targets.places[row]}: {REAL} adds each target's error to the runs, so it needs that "
            f"error in full, which this {targets.likelihoods[row]} target does not give.\nGive an "
            "se, or counts with any dispersion stated, or a value alone if it is exact."
        )
