"""The one size of all a deterministic analysis's runs, where locum chooses it.

Shared seeds cancel noise only between runs of equal size. So the base case and the ends are run
again at larger sizes until they are precise enough, and only runs of the last size are used.
The first size is the usual one: smaller runs may all miss a rare, costly event, and look precise.
"""

import numpy as np

from locum.decision.paired import critical_value, mean_and_se, tie_gap
from locum.problem.arrays import Array
from locum.problem.individuals import Individuals, round_size
from locum.workflows.dsa.design import Evaluations, Move

MAX_ERROR_SHARE = 0.02  # a standard error, over the tornado's width: about a line's thickness
CLEAR_MARGINS = 2.0  # by which the best strategy leads, so that stopping when it does is no luck
MAX_GROWTH = 100  # in a round, as a pilot that is all noise says only that far more is needed
# Ten seeds give a variance within about a half. So a size is kept if it is short by less than this
# factor, and the next one is larger by it than seems needed.
SLACK = 1.5
USUAL_ROUNDS = 3  # before the last, which the default budget allows for


def larger_size(found: Evaluations, moves: list[Move], individuals: Individuals) -> int | None:
    """The next size, from the runs at the base case and the ends. None if the present will do."""
    size, worked = found.design.size, list(filter(found.worked, moves))
    assert size is not None
    factor = max(map(_shortfall, found.benefit(worked))) if found.worked(()) else 0.0
    wanted = size * min(SLACK * factor, MAX_GROWTH) if factor > SLACK else size
    larger = int(individuals.allowed(round_size(wanted)))
    return larger if wanted > size and larger > size else None


def _shortfall(benefit: Array) -> float:
    """How many times as large the runs must be; zero if they show no noise.

    `benefit` is (moves, replicates, strategies), with the base case first.
    """
    gains = benefit[..., [benefit[0].mean(axis=0).argmax()]] - benefit
    mean, se = mean_and_se(gains, 1)
    if not (noisy := se[0] > tie_gap(benefit)).any():
        return 0.0
    doubt = se[0, noisy] / np.maximum(mean[0, noisy], se[0, noisy])
    rival = np.where(noisy, mean[0], np.inf).argmin()
    change_se = mean_and_se(gains - gains[0], 1)[1][:, rival].max()
    width = max(np.ptp(mean[:, rival]), tie_gap(benefit))
    ratios = [
        CLEAR_MARGINS * critical_value(benefit.shape[1]) * doubt.max(),
        change_se / width / MAX_ERROR_SHARE,
        se[:, rival].max() / max(width, mean[0, rival]) / MAX_ERROR_SHARE,
    ]
    return float(max(ratios) ** 2)
