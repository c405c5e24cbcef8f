"""What a calibration adds for whole-number and categorical parameters."""

import numpy as np
import pandas as pd

from locum.problem.arrays import Matrix, Vector
from locum.problem.categories import categories_in
from locum.problem.errors import listed
from locum.problem.joints import Categorical
from locum.problem.prior import Prior
from locum.workflows.calibrate.training_data import TrainingData
from locum.workflows.result import Check

COLUMNS = ["parameter", "value", "probability", "prior_probability"]
PRIOR_DRAWS = 2000  # among which every value is found that the constraints leave any room for
MAX_LISTED = 30  # values of a whole number in probabilities.csv; more read better as a histogram
SPARE_RUNS = 2  # beyond one for each ordered parameter: they fit a plane, and test it once


def probability_tables(prior: Prior, theta: Matrix, before: Matrix) -> dict[str, pd.DataFrame]:
    """Each value's share of the posterior's draws, and its prior probability."""
    rows, limited = [], {name for each in prior.constraints for name in each.names}
    for each in prior.parameters:
        if isinstance(each.distribution, Categorical):
            columns = list(map(prior.names.index, each.names))
            shares = (
                before[:, columns].mean(axis=0)
                if limited & {*each.names}
                else each.distribution.mean
            )
            ((name, own),) = categories_in(each.names).items()
            found = zip(own.values(), theta[:, columns].mean(axis=0), shares, strict=True)
            rows += [(name, *row) for row in found]
    for name, (low, high) in prior.whole_numbers.items():
        k = prior.names.index(name)
        for value in range(int(low), int(high) + 1) if high - low < MAX_LISTED else ():
            share = (before[:, k] == value).mean() if name in limited else 1 / (high - low + 1)
            rows.append((name, value, (theta[:, k] == value).mean(), share))
    table = pd.DataFrame(rows, columns=COLUMNS, dtype=object)
    return {"probabilities": table.astype(dict.fromkeys(COLUMNS[2:], float))} if rows else {}


def missing_runs(training: TrainingData) -> Vector:
    """For each of the prior's indicators, the runs that its value needs before it can be judged.

    The model may be quite another for each value, so runs with the others cannot rule it out.
    """
    prior = training.domain.prior
    if not len(columns := prior.discrete.indicators):
        return np.zeros(0, int)
    draws = prior.with_even_categories.sample(PRIOR_DRAWS, np.random.default_rng(0))
    needed = len(training.domain.names) - len(columns) + SPARE_RUNS
    tried = np.vstack([training.points, training.failed])[:, columns].sum(axis=0)
    return np.maximum(needed * draws[:, columns].any(axis=0) - tried, 0).astype(int)


def value_checks(training: TrainingData, advice: str) -> list[Check]:
    prior, name = training.domain.prior, "runs of each value"
    if not len(missing := missing_runs(training)):
        return []
    if not missing.any():
        return [Check(name, True, "Every value of each categorical parameter has had runs.")]
    lacking = listed(np.array(prior.names)[prior.discrete.indicators[missing > 0]])
    finding = f"Too few runs have {lacking} to tell how well that fits the targets. {advice}"
    return [Check(name, False, finding)]
