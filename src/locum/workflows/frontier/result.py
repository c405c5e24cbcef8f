"""From the runs to the tables, and the checks that say whether to trust them."""

from itertools import product
from typing import Any

import numpy as np

from locum.decision.regret import LEVEL, OutputLimit
from locum.emulators.gp.integrated import keys_of
from locum.emulators.threads import one_thread
from locum.problem.categories import as_given, declared
from locum.problem.errors import LocumError, listed
from locum.problem.individuals import size_span
from locum.workflows.cea.checks import threshold
from locum.workflows.driver import Outcome
from locum.workflows.failures import MAX_LOST_SHARE
from locum.workflows.frontier.choice import SURE, StrategyChoice
from locum.workflows.frontier.problem import FrontierProblem
from locum.workflows.frontier.state import FrontierState
from locum.workflows.frontier.strategy import MAX_WIDENING, Assessment, assess, has_enough_runs
from locum.workflows.frontier.survey import Survey
from locum.workflows.frontier.tables import MAX_SHORTLIST, FrontierTables
from locum.workflows.model_checks import FAILED
from locum.workflows.options import Options
from locum.workflows.result import Check, Result
from locum.workflows.size_advice import size_advice
from locum.workflows.strategy import CONVERGED

METHOD = "regret"


def conclude(problem: FrontierProblem, outcome: Outcome, options: Options, budget: int) -> Result:
    runs = problem.read(outcome.seen if outcome.stopped == CONVERGED else outcome.runs)
    advice = options.more_runs(outcome.stopped, budget)
    if not has_enough_runs(runs, outcome.stopped == CONVERGED):
        advice = advice if runs.worked.all() else "`locum status` shows why the others failed."
        raise LocumError(
            f"Only {runs.worked.sum()} run(s) gave {listed(problem.outputs)}, which is too few to "
            f"compare strategies.\n{advice}"
        )
    if runs.are_alike:
        settings = listed(declared(problem.space.names))
        raise LocumError(
            f"In {runs.worked.sum()} runs, the settings changed neither cost nor effect, so there "
            f"is nothing to choose.\nSee that the model reads {settings}."
        )
    with one_thread():
        now = assess(problem, runs, FrontierState.of(outcome.notes))
        tables = FrontierTables(now)
        checks = [_failed_runs(now), *[_limits(now, advice)] * bool(problem.limits)]
        if tables.choices:
            checks += [_regret(now, options, advice), _confirmation(now, advice)]
        checks.append(_unseen_runs(now, advice))
        written = tables.all()
        details = _details(tables) | {"best": written["best"].to_dict("records")}
        count = max(len(runs), int((outcome.runs.steps >= 0).sum()))  # only the latest are fitted
        return Result(METHOD, count, checks, _cautions(tables), written, details)


def _failed_runs(now: Assessment) -> Check:
    runs, space = now.runs, now.found.fit.problem.space
    failed, dropped = int((~runs.worked).sum()), runs.failing()[1]
    if len(dropped):
        others = f", and for {len(dropped) - 1} more" * (len(dropped) > 1)
        finding = (
            f"The model failed every time for {space.describe(dropped[0])}{others}. Strategies "
            "like that were left out, though one may be the best. `locum status` shows why. Mend "
            "the model, or add a constraint."
        )
        return Check(FAILED, False, finding, "setup")
    finding = f"{failed} of {len(runs)} runs failed."
    if failed > MAX_LOST_SHARE * len(runs):
        finding += (
            " The expectations leave out the parameters at which they did, and so may be biased. "
            "`locum status` shows why. Mend the model, and run again with --retry-failed."
        )
    return Check(FAILED, failed <= MAX_LOST_SHARE * len(runs), finding, "setup")


def _limits(now: Assessment, advice: str) -> Check:
    found, choice = now.found, min(now.choices, key=lambda each: each.chance)
    problem = found.fit.problem
    wanted = listed(map(str, problem.limits))
    if choice.is_allowed:
        for each, limit in product(now.choices, problem.limits):
            if finding := _too_rare(found, each.winner, limit):
                return Check("limits", False, finding)
        chance = f"{np.floor(1000 * choice.chance) / 10:g}%"
        return Check("limits", True, f"The choice has {wanted}, with a probability of {chance}.")
    pairs = zip(found.limited[choice.winner], found.limited_sd[choice.winner], strict=True)
    has = [
        f"{name} {x:.4g} ± {sd:.2g}" for name, (x, sd) in zip(problem.limited, pairs, strict=True)
    ]
    nearest = f"{problem.space.describe(found.strategies[choice.winner])}, with {listed(has)}"
    if choice.is_impossible:
        finding = (
            f"No strategy has {wanted}, so there is no best one. The nearest is {nearest}. "
            "Relax the limits, or widen the settings."
        )
        return Check("limits", False, finding, "setup")
    finding = f"No strategy is {SURE:.0%} sure to have {wanted}. The likeliest is {nearest}."
    return Check("limits", False, f"{finding} Relax the limits, or make more runs. {advice}")


def _too_rare(found: Survey, winner: int, limit: OutputLimit) -> str:
    """A finding, if the limit is on the chance of an event that the winner's runs could all miss.

    The emulator of an output that is 0 or 1 is then surer than it has any right to be. An output
    that the settings alone decide is no event, and a limit of 0 or 1 states no chance.
    """
    fit, problem = found.fit, found.fit.problem
    process = 1 + problem.limited.index(limit.output)
    values, chance = fit.outputs[process], limit.value if limit.is_upper else 1 - limit.value
    is_event = np.isin(values, (0, 1)).all() and (fit.constants(process)[2] or not np.ptp(values))
    draws = len(np.unique(fit.runs.draws[found.row_of(fit.runs.strategies) == winner]))
    has_all = not problem.stochastic and draws >= len(np.unique(keys_of(problem.sample.points)))
    if has_all or not (is_event and 0 < chance < 1 and (1 - chance) ** draws > 1 - LEVEL):
        return ""
    return (
        f"{limit.output} is 0 or 1 in every run, and the choice was run at only {draws} draws. "
        f"Those cannot show that it has {limit}, whatever p_allowed says. Test it in a PSA of the "
        "shortlist, or put the limit on an output that varies smoothly."
    )


def _regret(now: Assessment, options: Options, advice: str) -> Check:
    problem, worst = now.found.fit.problem, max(now.choices, key=lambda each: each.excess)
    finding = (
        f"At a willingness to pay of {threshold(problem.wtp[worst.column])}, the choice loses at "
        f"most {worst.bound:.3g} of expected net benefit, with a probability of {LEVEL:.0%}. The "
        f"tolerance is {worst.tolerance:.3g}."
    )
    if worst.is_settled:
        return Check("regret", True, finding)
    finding += f" {advice}{_other_remedy(now, worst)}"
    if problem.stochastic:
        sizes = now.runs.sizes if options.individuals else None
        finding += size_advice(options, worst.excess, now.noise_share(), sizes)
    return Check("regret", False, finding)


def _other_remedy(now: Assessment, choice: StrategyChoice) -> str:
    found, problem = now.found, now.found.fit.problem
    if choice.doubts[:, 1:].sum() > choice.doubts[:, 0].sum():
        row = choice.contenders[choice.doubts[:, 1:].sum(axis=1).argmax()]
        return (
            f" Most of the doubt is whether better strategies meet the limits, above all "
            f"{problem.space.describe(found.strategies[row])}. Moving a limit may settle it."
        )
    if problem.tolerance.is_share:
        return (
            f" The tolerance is a share of the gain over the reference, which is {choice.gain:.3g}."
            " If that is too small to matter, give the tolerance in money."
        )
    return ""


def _confirmation(now: Assessment, advice: str) -> Check:
    tests, space = now.confirmation, now.found.fit.problem.space
    for each in (each for choice in now.choices for each in tests.refutations(choice)):
        finding = (
            f"In {each.pairs} real pairs, {space.describe(now.found.strategies[each.other])}"
            f" beat the choice by {-each.observed:.3g} ± {each.observed_se:.2g}. {advice}"
        )
        return Check("confirmation", False, finding)
    if not now.is_confirmed:
        return Check("confirmation", False, f"No real runs have confirmed the choice. {advice}")
    finding = f"In {tests.is_confirming.sum()} real runs of the choice and its rivals at shared "
    return Check("confirmation", True, f"{finding}draws, none beat it beyond the tolerance.")


def _unseen_runs(now: Assessment, advice: str) -> Check:
    widening = now.found.fit.widening.max()
    finding = f"Error bars were tested on unseen runs, and scaled by a factor of {widening:.1f}"
    if now.is_tested:
        return Check("unseen runs", True, f"{finding}.")
    if widening > MAX_WIDENING:
        return Check("unseen runs", False, f"{finding}, so they are no guide. {advice}")
    return Check("unseen runs", False, f"Too few runs have tested the error bars. {advice}")


def _cautions(tables: FrontierTables) -> list[str]:
    problem, cautions = tables.problem, []
    for each in tables.choices:
        at = f"At a willingness to pay of {threshold(problem.wtp[each.column])},"
        if each.is_floored:
            cautions.append(
                f"{at} no strategy gains more than {max(each.gain, 0) + each.bound:.3g} over the "
                "reference. A share of so little is no use as a tolerance, so it is taken of the "
                "mean loss of all the strategies."
            )
        if (count := len(tables.close_to(each)[0])) > MAX_SHORTLIST:
            cautions.append(
                f"{at} {count} strategies or more cannot be told from the best. The shortlist has "
                f"the {MAX_SHORTLIST} that are likeliest to be the best."
            )
    if vague := {str(limit) for (_, limit), x in tables.now.relaxed.items() if not x.is_settled}:
        cautions.append(
            f"Too few runs have shown what it costs to keep {listed(sorted(vague))}: the net "
            "benefit that is lost may be well above that in limits.csv."
        )
    if tables.choices and not tables.allowed[tables.reference]:
        cautions.append(
            "The reference may not meet the limits, so the choice may gain less than 0."
        )
    if problem.harm:
        cautions.append(
            "The model's effect is a harm, so `effect` in these tables is its negative."
        )
    if mixed := [f'"{each.text}"' for each in problem.space.mixed]:
        cautions.append(
            f"A strategy was searched only if it meets {listed(dict.fromkeys(mixed))} at every "
            "draw of the parameters."
        )
    return cautions


def _details(tables: FrontierTables) -> dict[str, Any]:
    problem, now, found = tables.problem, tables.now, tables.found
    space, own, schedule = problem.space, problem.tolerance, found.fit.features.schedule
    cost, effect = found.benefits[tables.reference, -2:].tolist()
    settings = as_given(dict(zip(space.names, problem.reference.tolist(), strict=True)))
    details = {
        "wtp": list(problem.wtp),
        "settings": list(declared(space.names)),
        "parameters": list(declared(space.parameters.varied)),
        "strategies": len(found.candidates),
        "enumerated": space.listed is not None,
        "reference": {"settings": settings, "cost": cost, "effect": effect},
        "at_most": {each.output: each.value for each in problem.limits if each.is_upper},
        "at_least": {each.output: each.value for each in problem.limits if not each.is_upper},
        "tolerance": f"{100 * own.amount:g}%" if own.is_share else own.amount,
        "regret_level": LEVEL,
        "limit_level": SURE,
        "samples": len(problem.sample.points),
        "confirming_runs": int(now.confirmation.is_confirming.sum()),
        "widening": float(found.fit.widening.max()),
        "harm": problem.harm,
        "stochastic": problem.stochastic,
        "schedule": schedule and [schedule.start, schedule.stop, schedule.interval],
    }
    if space.domain.individuals:
        details["run_sizes"] = size_span(now.runs.sizes)
    return details
