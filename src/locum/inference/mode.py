"""The point of highest density, by a local search from the best of a posterior's draws."""

from collections.abc import Callable

import numpy as np
from scipy.optimize import minimize

from locum.problem.arrays import Matrix, Vector
from locum.problem.prior import Prior

# Of central differences, in each parameter's sds: under the width of any ridge that a sampler can
# follow, and well above an emulator's rounding.
STEP = 1e-4
MAX_ITERATIONS = 60  # bounds the time; a search in ten parameters takes about half as many
TOLERANCE = 1e-5  # in log density, which puts the point within about 0.005 sd of the mode
MAX_CELLS = 5  # values of the discrete parameters, with the best starts, that each get a search
RULED_OUT = 1e6  # stands for the negative log of a density of zero, which the search cannot take


def highest_density(
    log_density: Callable[[Matrix], Vector], prior: Prior, draws: Matrix, starts: Matrix
) -> Vector:
    """The mode of the parameters that are not propagated, with the others as in the best start.

    `log_density` ignores the constraints, which the search meets itself. It stays within the range
    of the draws: no run vouches for an emulator beyond it, and some priors are infinite at an end.
    """

    def allowed(theta: Matrix) -> Vector:
        return np.where(np.isfinite(prior.log_density(theta)), log_density(theta), -np.inf)

    if prior.discrete and (cell := prior.discrete.labels(starts)).any():
        best = [allowed(starts[cell == each]).max() for each in range(cell.max() + 1)]
        cells = np.argsort(best)[-MAX_CELLS:]
        modes = np.array(
            [highest_density(log_density, prior, draws, starts[cell == c]) for c in cells]
        )
        return modes[allowed(modes).argmax()]
    start = starts[(at_starts := allowed(starts)).argmax()]
    free = ~prior.is_propagated & ~prior.discrete.mask & (np.ptp(draws, axis=0) > 0)
    if not free.any() or not np.isfinite(top := at_starts.max()):
        return start
    sd, steps = draws[:, free].std(axis=0), STEP * np.eye(free.sum())
    low, high = ((end(draws, axis=0) - start)[free] / sd for end in (np.min, np.max))

    def at(shifts: Matrix) -> Matrix:
        theta = np.tile(start, (len(shifts), 1))
        theta[:, free] += shifts * sd
        return theta

    def loss(shift: Vector) -> float:
        return min(top - log_density(at(shift[None]))[0], RULED_OUT)

    def slope(shift: Vector) -> Vector:
        up, down = np.minimum(shift + steps, high), np.maximum(shift - steps, low)
        above, below = np.split(log_density(at(np.vstack([up, down]))), 2)
        with np.errstate(invalid="ignore"):
            return np.nan_to_num((below - above) / np.diag(up - down), posinf=0, neginf=0)

    def room(shift: Vector) -> Vector:
        values = {**prior.held, **prior.columns(at(shift[None]))}
        return np.nan_to_num([-np.ravel(each.excess(values))[0] for each in prior.constraints])

    found = minimize(
        loss,
        np.zeros(len(sd)),
        jac=slope,
        method="SLSQP",
        bounds=list(zip(low, high, strict=True)),
        constraints=[{"type": "ineq", "fun": room}] if prior.constraints else [],
        options={"maxiter": MAX_ITERATIONS, "ftol": TOLERANCE},
    )
    # A search that ends on a constraint may be just beyond it, so it is drawn back.
    tried = at(np.outer([0, 0.5, 0.9, 0.999, 1], np.nan_to_num(found.x)))
    return tried[allowed(tried).argmax()]
