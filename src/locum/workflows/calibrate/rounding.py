"""What outputs that were saved with too few digits mean for a calibration's verdict."""

import numpy as np

from locum.emulators.emulator import Emulator
from locum.emulators.rounding import rounding_step, shows_its_noise
from locum.problem.arrays import Mask, Vector
from locum.problem.errors import listed
from locum.workflows.calibrate.problem import CalibrationProblem
from locum.workflows.calibrate.training_data import TrainingData
from locum.workflows.result import Check

# A step, in standard errors. A coarser one can move a value by more than one. Read as intervals,
# it can still move a mean near zero by a tenth of a step (benchmarks/small_counts.py), or 0.2.
MAX_ROUNDING = 2.0
REMEDY = "Save them with more digits, or set use = validate for those targets."


def rounding_checks(
    problem: CalibrationProblem, training: TrainingData, emulator: Emulator
) -> list[Check]:
    """Judge the outputs that are known to be rounded.

    A mean within a step of zero, or between only two values, is inferred through the size and shape
    of the noise. The runs say little of those, and the emulator's error bars leave that out.
    """
    steps = _read_as_intervals(problem, training, emulator)
    if (sizes := training.sampling.sizes) is not None and np.ptp(sizes):
        # Exact counts would lie on a finer grid in the largest runs.
        seen = _steps(training) * _is_fitted(problem, training)
        steps = np.where(seen * sizes.max() >= 2, seen, steps)
    if not steps.any():
        return []
    targets = problem.error_model
    near_zero = np.zeros(len(steps), bool)
    output = training.layout(targets.targets).output
    near_zero[output[np.abs(targets.centre) < steps[output]]] = True
    unknown = near_zero | ~np.array([shows_its_noise(column) for column in training.outputs.T])
    coarse = unknown & (steps > MAX_ROUNDING * problem.output_errors)
    if not coarse.any():
        finding = f"The rounding of {np.count_nonzero(steps)} output(s) hides none of their means."
        return [Check("rounding", True, finding)]
    finding = (
        f"The runs give {_described(problem, training, steps, coarse)}. They are too near zero, or "
        f"take too few values, for the emulator's error bars to hold. {REMEDY}"
    )
    return [Check("rounding", False, finding, "setup")]


def rounding_cautions(
    problem: CalibrationProblem, training: TrainingData, emulator: Emulator
) -> list[str]:
    """Warn of outputs that look rounded, but were taken as they are.

    Whole numbers may be exact, as counts are, so only outputs with decimals are in doubt.
    """
    steps = _steps(training)
    coarse = _is_fitted(problem, training) & (steps > MAX_ROUNDING * problem.output_errors)
    coarse &= _read_as_intervals(problem, training, emulator) == 0
    if not coarse.any():
        return []
    return [
        f"The runs give {_described(problem, training, steps, coarse)}. Such rounding can bias the "
        f"posterior, however many runs there are. {REMEDY}"
    ]


def _steps(training: TrainingData) -> Vector:
    return np.array([rounding_step(column) for column in training.outputs.T])


def _is_fitted(problem: CalibrationProblem, training: TrainingData) -> Mask:
    return np.isin(training.output_names, problem.targets.fitted().outputs)


def _read_as_intervals(
    problem: CalibrationProblem, training: TrainingData, emulator: Emulator
) -> Vector:
    """The step of each fitted output that was, and zero for the others."""
    steps = emulator.held_out.rounding
    return _is_fitted(problem, training) * (0.0 if steps is None else steps)


def _described(
    problem: CalibrationProblem, training: TrainingData, steps: Vector, coarse: Mask
) -> str:
    names, sizes = training.output_names, np.where(coarse, steps / problem.output_errors, 0)
    worst = int(sizes.argmax())
    return (
        f"{listed(names[k] for k in np.flatnonzero(coarse))} to the nearest {sizes[worst]:.0f} "
        f"standard errors of the target at worst ({steps[worst]:g} for {names[worst]})"
    )
