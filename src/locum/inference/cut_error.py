"""How an error in the likelihood moves the cut posterior. See `cut.py` and `emulator_error.py`.

An error cannot move φ, so importance weights are normalised within each group. The figures that
they move are the means and sds of θ, both overall and given φ. The latter matter however narrow
they are beside the former: they keep each draw on the targets, which is why φ is propagated.
"""

import numpy as np
from scipy.special import softmax

from locum.inference.cut import group_labels
from locum.inference.moments import log_sd, standard_scores
from locum.problem.arrays import Array, Matrix
from locum.problem.prior import Prior

# A group's draws that are reweighted. Uneven weights shrink the variance of n draws by about
# var(w) / n, so fewer would overstate the error; more would leave fewer values of φ.
REWEIGHTED_MEMBERS = 16


def changes_given_phi(prior: Prior, theta: Matrix, log_weights: Matrix) -> tuple[Matrix, Matrix]:
    """For each row of weights, the shift in each mean and the change in the log of each sd.

    `theta` has whole groups side by side. A shift is in sds given φ, and is averaged over φ. The
    sd is whichever changes more: the overall one, or that given φ.
    """
    groups = standard_scores(theta).reshape(-1, REWEIGHTED_MEMBERS, theta.shape[1])
    centre = groups.mean(axis=1)
    gaps = groups - centre[:, None]
    weights = softmax(log_weights.reshape(-1, *groups.shape[:2]), axis=2)
    moved, squares = (np.einsum("kgm,gmj->kgj", weights, x) for x in (gaps, gaps**2))
    before = np.where(prior.is_propagated, 1.0, np.maximum((gaps**2).mean(axis=(0, 1)), 1e-300))
    after = (squares - moved**2).mean(axis=1)
    overall = after + (centre + moved).var(axis=1)
    given, overall = log_sd(after / before), log_sd(overall)
    stretch = np.where(np.abs(given) > np.abs(overall), given, overall)
    return moved.mean(axis=1) / np.sqrt(before), np.where(prior.is_propagated, 0.0, stretch)


def moments_given_phi(prior: Prior, theta: Matrix) -> Matrix:
    """Functions h, less E[h | φ], whose covariance with an error is its effect on those figures.

    They are θ in sds given φ, half its square, and its product with each φ. The products respond
    to an error that differs along the ridge, and so spread the runs along it.
    """
    label, theta = group_labels(prior, theta), prior.blurred(theta)

    def centred(values: Matrix) -> Matrix:
        sums: Array = np.zeros((label.max() + 1, values.shape[1]))
        np.add.at(sums, label, values)
        return values - (sums / np.bincount(label)[:, None])[label]

    own = standard_scores(centred(theta[:, ~prior.is_propagated]))
    phi = standard_scores(theta[:, prior.is_propagated]) / np.sqrt(len(prior.propagated))
    products = (own[:, :, None] * phi[:, None]).reshape(len(theta), -1)
    return np.hstack([own, centred(own**2) / 2, products])
