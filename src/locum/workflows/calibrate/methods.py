"""Choose the calibration method."""

from typing import Protocol

from numpy.random import Generator, default_rng

from locum.inference.cut import MEMBERS, prior_groups
from locum.inference.sampling import CUT_GROUPS
from locum.problem.errors import InputError, listed
from locum.problem.runs import Runs
from locum.problem.space import Domain
from locum.problem.targets import Targets
from locum.workflows.calibrate.active.strategy import Active
from locum.workflows.calibrate.chance.scope import require_possible
from locum.workflows.calibrate.chance.strategy import RealChance
from locum.workflows.calibrate.enumeration import Enumeration
from locum.workflows.calibrate.estimate import require_usable_estimate
from locum.workflows.calibrate.fixed_design import FixedDesign
from locum.workflows.calibrate.imis import Imis
from locum.workflows.calibrate.likelihood_checks import require_suitable
from locum.workflows.calibrate.problem import CalibrationProblem
from locum.workflows.calibrate.sized.strategy import Sized
from locum.workflows.calibrate.staged.strategy import Staged, obstacle, suits
from locum.workflows.options import Options
from locum.workflows.result import Result
from locum.workflows.strategy import Notes, Say, Strategy


class CalibrationMethod(Strategy, Protocol):
    """A strategy that ends in a posterior."""

    @property
    def name(self) -> str: ...

    @property
    def budget(self) -> int:
        """The most simulator calls that this analysis may make."""
        ...

    def conclude(self, runs: Runs, notes: Notes, stopped: str, rng: Generator, say: Say) -> Result:
        """The result, whose table "posterior" holds equally weighted draws."""
        ...


def choose_method(domain: Domain, targets: Targets, options: Options) -> CalibrationMethod:
    method = _method_for(domain, targets, options)
    require_usable_estimate(domain.prior, options, method.name)
    return method


def _method_for(domain: Domain, targets: Targets, options: Options) -> CalibrationMethod:
    if not domain.prior.names:
        raise InputError("No parameter is left to calibrate. Give one a distribution.")
    if not len(targets.fitted()):
        raise InputError(f"{targets.places[0]}: every target is kept for validation. Fit one.")

    require_suitable(targets.fitted(), options)
    if options.chance == "real":
        require_possible(domain, targets, options)
        return RealChance(domain, targets, options)
    problem = CalibrationProblem(domain, targets, options)
    if domain.prior.propagated:
        if options.method == "imis":
            raise InputError(
                f"--method imis cannot propagate {listed(domain.prior.propagated)}: without an "
                "emulator, that takes a calibration for every draw.\nLeave --method out."
            )
        # This raises, before any run, if the constraints leave the others no room.
        prior_groups(domain.prior, CUT_GROUPS, MEMBERS, default_rng(0))
    is_exact = options.has_simulator and not options.stochastic
    if is_exact and domain.prior.discrete.mask.all():
        return Enumeration(problem)
    if options.method == "imis" and domain.prior.discrete:
        raise InputError(
            "--method imis draws from normal distributions, so it cannot calibrate whole numbers "
            "or categories.\nLeave --method out."
        )
    if options.method == "imis":
        return Imis(domain, targets, options)
    if options.method == "baycann":
        family = "network" if options.emulator == "auto" else options.emulator
        return FixedDesign(problem, "baycann", family)
    if options.method == "staged" and (need := obstacle(problem)):
        raise InputError(f"--method staged needs {need}.\nLeave --method out.")
    if options.method == "staged" or (options.method == "auto" and suits(problem)):
        return Staged(problem)
    if options.method == "active" and not options.has_simulator:
        raise InputError(
            "--method active chooses new runs, but the study has only a table of runs.\n"
            "Name the model in [simulator], or leave --method out."
        )
    if options.has_simulator and options.emulator in ("auto", "gp"):
        if domain.individuals and options.acquisition == "auto" and not options.common_seeds:
            return Sized(problem, domain.individuals)
        return Active(problem)
    if options.method == "active":
        raise InputError(
            f"--method active cannot use the {options.emulator} emulator, which does not say what "
            "a new run would teach it.\nLeave --emulator out, or use --method baycann."
        )
    return FixedDesign(problem, "table", options.emulator)
