"""What outputs that were saved with too few digits mean for a calibration's verdict."""

import numpy as np

from locum.emulators.emulator import Emulator
from locum.emulators.rounding import rounding_step, shows_its_noise, steps_shown_by_sizes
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
    An emulator that reads no intervals follows the steps, wherever the mean lies.
    """
    steps = _known_steps(problem, training, emulator)
    if not steps.any():
        return []
    model, near_zero = problem.error_model, np.zeros(len(steps), bool)
    output = training.layout(model.targets).output
    centre = model.centre * model.usual_sums(training.outputs[:, output])
    near_zero[output[np.abs(centre) < steps[output]]] = True
    unknown = near_zero | ~np.array([shows_its_noise(column) for column in training.outputs.T])
    reads_intervals = emulator.held_out.rounding is not None
    coarse = steps > MAX_ROUNDING * problem.output_errors(training)
    coarse &= unknown | (not reads_intervals)
    if not coarse.any():
        finding = f"The rounding of {np.count_nonzero(steps)} output(s) hides none of their means."
        return [Check("rounding", True, finding)]
    harm = (
        "They are too near zero, or take too few values, for the emulator's error bars to hold."
        if reads_intervals
        else "This emulator takes them as exact, so more runs or larger ones will not help."
    )
    finding = f"The runs give {_described(problem, training, steps, coarse)}. {harm} {REMEDY}"
    return [Check("rounding", False, finding, "setup")]


def rounding_first(
    problem: CalibrationProblem, training: TrainingData, emulator: Emulator, advice: str
) -> str:
    """The advice on getting more runs, after that on rounding if there is any."""
    is_failing = not all(check.passed for check in rounding_checks(problem, training, emulator))
    if is_failing or rounding_cautions(problem, training, emulator):
        return f"Mend any rounded outputs first. If that does not help: {advice}"
    return advice


def rounding_cautions(
    problem: CalibrationProblem, training: TrainingData, emulator: Emulator
) -> list[str]:
    """Warn of outputs that look rounded, but were taken as they are.

    Whole numbers may be exact, as counts are, so only outputs with decimals are in doubt.
    """
    steps = _steps(training)
    coarse = steps > MAX_ROUNDING * problem.output_errors(training)
    coarse &= _is_fitted(problem, training)
    coarse &= _known_steps(problem, training, emulator) == 0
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


def _known_steps(problem: CalibrationProblem, training: TrainingData, emulator: Emulator) -> Vector:
    """The step of each fitted output that is known to be rounded, and zero for the others."""
    read = emulator.held_out.rounding
    shown = steps_shown_by_sizes(training.outputs, training.sampling.sizes)
    return _is_fitted(problem, training) * np.maximum(shown, 0.0 if read is None else read)


def _described(
    problem: CalibrationProblem, training: TrainingData, steps: Vector, coarse: Mask
) -> str:
    sizes = np.where(coarse, steps / problem.output_errors(training), 0)
    names, worst = training.output_names, int(sizes.argmax())
    return (
        f"{listed(names[k] for k in np.flatnonzero(coarse))} to the nearest {sizes[worst]:.0f} "
        f"standard errors of the target at worst ({steps[worst]:g} for {names[worst]})"
    )
