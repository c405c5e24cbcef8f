"""A Gaussian process for many outputs, whose hyperparameters are found on a few unlike ones.

A long series has low rank, so a few of its outputs show all that it does. Fitted as they are, its
hundreds of outputs would also outvote a lone output that depends on other inputs, such as a cost.
"""

import numpy as np

from locum.emulators.gp.data import distinct, reduce_replicates
from locum.emulators.gp.fitting import TRANSFORM_MARGIN, fit_gp
from locum.emulators.gp.likelihood import factor_with_jitter
from locum.emulators.gp.model import GaussianProcess, Group
from locum.emulators.sampling import Sampling
from locum.emulators.transforms import candidates, chosen_transform
from locum.problem.arrays import Indices, Matrix, Vector

MAX_REPRESENTATIVES = 12  # two for each group that a process may have; it bounds a fit's time
ALIKE = 0.99  # a correlation at which one output stands for another


def fit_low_rank(
    points: Matrix,
    outputs: Matrix,
    remoteness: Vector,
    resolution: Vector,
    near: Matrix,
    sampling: Sampling | None = None,
) -> GaussianProcess:
    """Each output takes the group and the transform that best predict its left-out runs.

    `near` has the outputs of the runs among the samples. See `fit_gp` for the other arguments.
    """
    few = representatives(near)
    if not len(few):
        return fit_gp(
            points, outputs, resolution=resolution, remoteness=remoteness, sampling=sampling
        )
    parts = fit_gp(
        points,
        outputs[:, few],
        resolution=resolution[few],
        remoteness=remoteness,
        sampling=sampling,
    ).parts
    options, single = candidates(outputs, resolution), outputs[distinct(points)[0]]
    scores = np.full((max(len(parts), 1), len(options), outputs.shape[1]), -np.inf)
    for row, (option, allowed) in enumerate(options):
        transform, values = option.take(np.flatnonzero(allowed)), single[:, allowed]
        stretch = transform.log_jacobian(values).mean(axis=0) - row * TRANSFORM_MARGIN / len(single)
        for g, part in enumerate(parts if allowed.any() else ()):
            scores[g, row, allowed] = part.fit.left_out_density(transform(values)) + stretch
    group, kind = np.divmod(scores.reshape(-1, outputs.shape[1]).argmax(axis=0), len(options))
    transform = chosen_transform(options, kind)
    data = reduce_replicates(points, transform(outputs), remoteness, sampling)
    members = [
        np.flatnonzero((group == g) & (np.ptp(outputs, axis=0) > 0)) for g in range(len(parts))
    ]
    groups = (
        Group(own, factor_with_jitter(data.outputs(own), part.fit.hyper))
        for own, part in zip(members, parts, strict=True)
        if len(own)
    )
    return GaussianProcess(data, transform, tuple(groups))


def representatives(outputs: Matrix) -> Indices:
    """The most typical of the outputs that vary, and then each that is least like those before."""
    if not len(varying := np.flatnonzero(np.ptp(outputs, axis=0) > 0)):
        return varying
    unit = outputs[:, varying] - outputs[:, varying].mean(axis=0)
    unit /= np.abs(unit).max(axis=0)  # so that no square underflows
    unit /= np.linalg.norm(unit, axis=0)
    picks = [int((unit * (unit @ unit.T @ unit)).sum(axis=0).argmax())]
    while len(picks) < MAX_REPRESENTATIVES:
        likeness = np.abs(unit[:, picks].T @ unit).max(axis=0)
        if likeness.min() > ALIKE:
            break
        picks.append(int(likeness.argmin()))
    return varying[picks]
