"""The result of a calibration that chose its sizes, wherever it stopped."""

from numpy.random import Generator

from locum.inference.sampling import sample
from locum.problem.individuals import round_size, size_span
from locum.workflows.calibrate.active.checks import unexplored, validation_check
from locum.workflows.calibrate.active.result import finish_active, tolerated_error
from locum.workflows.calibrate.active.state import ActiveState
from locum.workflows.calibrate.problem import CalibrationProblem
from locum.workflows.calibrate.result import PosteriorFit, conclude
from locum.workflows.calibrate.rounding import rounding_first
from locum.workflows.calibrate.sized.fit import fit_sized, sizes_of
from locum.workflows.calibrate.sized.rounds import floor_of
from locum.workflows.calibrate.training_data import TrainingData, read_failures
from locum.workflows.result import Result
from locum.workflows.size_advice import size_advice
from locum.workflows.strategy import Say


def conclude_sized(
    problem: CalibrationProblem,
    training: TrainingData,
    state: ActiveState,
    stopped: str,
    advice: str,
    rng: Generator,
    say: Say,
) -> Result:
    say("Sampling the posterior")
    failures = read_failures(training, repeatable=True)
    sized = fit_sized(problem, training, failures, state.widening)
    drawn, tolerated = sample(sized.pooled, rng), tolerated_error(stopped)
    linear = sized.linear_error(drawn.states, rng)
    error = sized.emulator_error(linear, drawn.states, rng)
    floor = floor_of(linear, sized.reference)
    if (excess := error.largest / tolerated) > 1:
        advice += size_advice(
            problem.options, excess, sized.noise_share(linear), sizes_of(training)
        )
    advice = rounding_first(problem, training, sized.detailed.target_emulator.emulator, advice)
    fit = PosteriorFit(
        training,
        failures,
        sized.pooled,
        drawn,
        error,
        sized.fitted_to,
        tolerated,
        detailed=sized.detailed,
    )
    found = conclude(problem, fit, "active", advice, rng)
    found = found.adding([validation_check(state.validation, True, advice)])
    regions = unexplored(sized.pooled, drawn.states, rng)
    found = finish_active(problem, found, fit, regions, state, stopped, advice, rng)
    sizes = size_span(sizes_of(training))
    return found.adding(
        details={"floor": round_size(floor), "run_sizes": sizes, "noise_size": int(sized.reference)}
    )
