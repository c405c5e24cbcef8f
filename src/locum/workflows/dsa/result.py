"""From the runs of a deterministic analysis to its result: tables, checks and cautions."""

import math
from typing import Any

import numpy as np
import pandas as pd

from locum.decision.paired import are_highest, critical_value
from locum.decision.thresholds import TOLERANCE
from locum.problem.categories import declared
from locum.problem.errors import LocumError, listed
from locum.problem.marginals import Marginal
from locum.workflows.cea.checks import threshold
from locum.workflows.dsa.base_case import BEST_DRAW
from locum.workflows.dsa.design import Design, Evaluations, Move
from locum.workflows.dsa.one_way import coverage
from locum.workflows.dsa.ranges import STATED
from locum.workflows.dsa.strategy import DsaState
from locum.workflows.dsa.tables import ends_of, tables_of
from locum.workflows.dsa.two_way import MAX_RUNS, MAX_SURPRISE, SIDE, TRUSTED_ERROR, TwoWay
from locum.workflows.model_checks import FAILED
from locum.workflows.options import Options
from locum.workflows.result import Check, Result
from locum.workflows.size_advice import size_advice

RETRY = "`locum status` shows why. If it was by chance, run again with --retry-failed."
MAX_REPLICATES = 10_000  # beyond which more are not worth suggesting


def conclude(search: DsaState, is_finished: bool, advice: str, options: Options) -> Result:
    """`advice` tells the user how to get more runs."""
    found, design = search.found, search.found.design
    if not found.has_ended(()):
        raise LocumError(f"The base case has not been run yet. {advice}")
    if not found.worked(()):
        raise LocumError(
            f"The model failed at the base case, in run {found.run_id(())} or one of its "
            f"replicates or arms, so there is nothing to compare with. {RETRY}"
            + (f" If {design.size:,} individuals are too many, lower high." if design.size else "")
        )
    tables = tables_of(search)
    unfinished = "" if is_finished else advice
    checks = [_ends_check(search, advice), _failures_check(search)]
    checks.append(_thresholds_check(search, tables["thresholds"], unfinished))
    checks += [_map_check(each, unfinished) for each in search.maps]
    cautions = [*_on_base_case(design), *_on_ranges(design), *_on_turns(search)]
    if design.replicates > 1:
        checks.append(_noise_check(search, tables["tornado"], advice, options))
        cautions += _on_noise(design, tables)
    rows = {row for move in search.moves for row in found.rows(move) if row >= 0}
    at_base = tables["tornado"][tables["tornado"].end == "base"]
    details = {
        "strategies": list(design.strategies),
        "parameters": list(design.ranges),
        "wtp": list(design.wtp),
        "best": at_base.best.tolist(),
        "tied": _tied(found),
        "base": design.base.choice if design.base.posterior else "mean",
        "calibrated": list(design.base.posterior),
        "constrained": list(design.base.constrained),
        "harm": design.harm,
        "stochastic": bool(design.seeds),
        "replicates": design.replicates,
        "points": design.points,
        "map_side": SIDE,
        "maps": list(map(_map_details, search.maps)),
    } | ({"run_sizes": [design.size] * 2} if design.size else {})
    if whole := [name for name in design.ranges if design.base.is_whole(name)]:
        details["whole"] = whole
    return Result("real runs", len(rows), checks, cautions, tables, details)


def _tied(found: Evaluations) -> list[list[str]]:
    """At each willingness to pay, the strategies that tie with the base case's best."""
    names = np.array(found.design.strategies)
    return [names[are_highest(each)[0]][1:].tolist() for each in found.benefit([()])]


def _map_details(two: TwoWay) -> dict[str, Any]:
    places = [list(place) for place in two.runs(two.moves)]
    return {"parameters": two.names, "cells_run": len(two.moves), "error": two.error, "at": places}


def _at(move: Move) -> str:
    return " with ".join(f"{name} = {value:.6g}" for name, value in move)


def _ends_check(search: DsaState, advice: str) -> Check:
    ends = ends_of(search.found)
    if missing := [keys["parameter"] for keys, move in ends if not search.found.has_ended(move)]:
        finding = f"{len(missing)} of {len(ends)} ends have not been run, those of "
        return Check("one-way ends", False, f"{finding}{listed(dict.fromkeys(missing))}. {advice}")
    return Check("one-way ends", True, f"The model was run at all {len(ends)} ends.")


def _failures_check(search: DsaState) -> Check:
    ends = {move: keys["end"] for keys, move in ends_of(search.found)}
    places = [
        _at(move) + (f" (its {ends[move]} end)" if move in ends else "")
        for move in dict.fromkeys(search.moves)
        if search.found.has_failed(move)
    ]
    if not places:
        return Check(FAILED, True, "No run failed.", "setup")
    return Check(
        FAILED,
        False,
        f"The model gave no result at {listed(places)}. Those figures are left empty, and a "
        f"threshold near there would go unseen. {RETRY} Otherwise mend the model, or give the "
        "parameter a narrower range.",
        "setup",
    )


def _thresholds_check(search: DsaState, table: pd.DataFrame, unfinished: str) -> Check:
    """A bracket that only noise keeps wide is given as it is, with a caution."""
    name, is_noisy = "thresholds", search.found.design.replicates > 1
    lines = search.lines.values()
    waiting = [e for e in lines if e.next_values() or not all(map(e.found.has_ended, e.moves))]
    if erratic := [each.name for each in waiting if each.is_exhausted]:
        return Check(
            name,
            False,
            f"Along {listed(erratic)} the best strategy changes too often, or the response is too "
            "rough, for every change to be found. If the model is random, set stochastic = true. "
            "Otherwise narrow the range.",
        )
    if waiting:
        names = listed(each.name for each in waiting)
        return Check(name, False, f"The search along {names} is not finished. {unfinished}")
    wide = table[~table.is_bracketed.astype(bool)]
    if len(wide) and not is_noisy:
        finding = f"A threshold of {listed(dict.fromkeys(wide.parameter))} lies where the model "
        finding += "fails or a constraint is broken, so thresholds.csv has only a wide bracket."
        return Check(name, False, finding)
    searched = coverage([each.values_run for each in lines])
    if not len(table):
        return Check(name, True, f"No change of the best strategy was found. {searched}")
    which = (
        f"{len(table) - len(wide)} of {len(table)} thresholds"
        if len(wide)
        else "each threshold found"
    )
    noise = " Monte Carlo error keeps the others wider." * bool(len(wide))
    whole = ", or to a whole number" * any(map(search.found.design.base.is_whole, table.parameter))
    finding = f"Real runs bracket {which} within {TOLERANCE:.0%}{whole}.{noise} {searched}"
    return Check(name, True, finding)


def _map_check(two: TwoWay, unfinished: str) -> Check:
    name, runs = f"map of {' and '.join(two.names)}", len(two.moves)
    if not (two.batches and all(map(two.found.has_ended, two.moves))) or two.next_cells():
        return Check(name, False, f"The {name} is not finished. {unfinished}".strip())
    if two.map is None or not two.is_tested:
        return Check(name, False, f"Too few runs worked to draw and test the {name}. {RETRY}")
    share = f"{two.error:.1%}" if two.error >= 0.001 else "under 0.1%"
    finding = f"After {runs} runs, {share} of the cells in the {name} are expected to show the "
    finding += "wrong strategy."
    if two.error <= TRUSTED_ERROR:
        return Check(name, True, finding)
    rough = "Its last runs were not predicted well. " * (two.surprise > MAX_SURPRISE)
    return Check(
        name,
        False,
        f"{finding} {rough}The response is too rough to map in {MAX_RUNS} runs. Narrow the two "
        "ranges, or remove the pair.",
    )


def _noise_check(search: DsaState, tornado: pd.DataFrame, advice: str, options: Options) -> Check:
    design = search.found.design
    name, count = "Monte Carlo error", design.replicates
    if not search.is_settled:
        return Check(name, False, f"The size of the runs is still being chosen. {advice}")
    unclear = tornado[(tornado.end == "base") & ~tornado.is_clear]
    if not len(unclear):
        return Check(name, True, f"With {count} seeds, the base case's best strategy is clear.")
    lead, se = unclear.incremental_net_benefit.abs().to_numpy(), unclear.se.to_numpy()
    factor = np.max(2 * critical_value(count) * se / np.maximum(lead, 1e-300))
    needed = math.ceil(count * max(min(factor, MAX_REPLICATES) ** 2, 2))
    advice = f"Run again with --replicates {needed}; no run is repeated."
    advice += size_advice(options, factor, 1.0, np.array([design.size or 0]))
    if needed > MAX_REPLICATES:
        advice = "They are all but tied. Simulate more people in each run, or report them as tied."
    return Check(
        name,
        False,
        f"With {count} seeds, noise leaves the base case's best strategy in doubt at a willingness "
        f"to pay of {listed(map(threshold, unclear.wtp))}. {advice}",
    )


def _on_noise(design: Design, tables: dict[str, pd.DataFrame]) -> list[str]:
    tornado, thresholds, cautions = tables["tornado"], tables["thresholds"], []
    more = f"Four times the replicates, now {design.replicates}, would halve that error."
    if wide := dict.fromkeys(thresholds.parameter[~thresholds.is_bracketed.astype(bool)]):
        cautions.append(
            f"Monte Carlo error keeps a threshold of {listed(wide)} from being bracketed within "
            f"{TOLERANCE:.0%}. Quote it with its bracket; one with an open side may lie beyond "
            f"the range. {more}"
        )
    doubtful = tornado[(tornado.end != "base") & ~tornado.is_clear & tornado.best.notna()]
    if names := dict.fromkeys(doubtful.parameter):
        cautions.append(
            f"Monte Carlo error leaves the best strategy in doubt at an end of {listed(names)}. "
            f"{more}"
        )
    return cautions


def _on_turns(search: DsaState) -> list[str]:
    turning = [name for name, line in search.lines.items() if any(c.turns for c in line.curves)]
    caution = (
        f"Incremental net benefit both rises and falls along {listed(turning)}. So the ends of a "
        "bar may not be its extremes, and a change of strategy between two runs could go unseen. "
        "To look more closely, raise points under [dsa]."
    )
    return [caution] * bool(turning)


def _on_base_case(design: Design) -> list[str]:
    base, cautions = design.base, []
    if base.choice == BEST_DRAW:
        cautions.append(
            "The posterior's mean fits the targets badly, as it does where the posterior is curved "
            "or has several modes. So the base case is the best-fitting draw, and not the mean. "
            'To use the mode instead, set base = "mode" under [dsa].'
        )
    if base.constrained:
        cautions.append(
            f"The stated means break a constraint, so the base case has {listed(base.constrained)} "
            "at the mean of the values that meet the constraints."
        )
    return cautions


def _on_ranges(design: Design) -> list[str]:
    base, ranges, cautions = design.base, design.ranges, []
    if cut := [name for name, each in ranges.items() if each.is_cut]:
        cautions.append(
            f"The 95% interval of {listed(cut)} would break a constraint, so its range stops short "
            "of that. inputs.csv has the ends that were run."
        )
    if outside := [n for n, each in ranges.items() if not each.low <= base.values[n] <= each.high]:
        cautions.append(
            f"The base case lies outside the range of {listed(outside)}, so thresholds were also "
            "sought between the two."
        )
    cautions += [
        f"{first} and {second} are both calibrated. If the posterior ties them together, parts of "
        "their map do not fit the targets: compare it with their draws."
        for first, second in design.pairs
        if {first, second} <= base.posterior.keys()
    ]
    discrete = declared(name for name in base.posterior if base.is_whole(name))
    if discrete and len(declared(base.posterior)) > 1:
        cautions.append(
            f"The base case has the likeliest combination of {listed(discrete)}. When another "
            "calibrated parameter is moved, that can change in a step, to keep the fit. A "
            "threshold may lie at such a step: points.csv shows the values on each side."
        )
    beyond = [
        name
        for name, draws in base.posterior.items()
        if (each := ranges.get(name)) and each.source == STATED
        if each.low < draws.min() or each.high > draws.max()
    ]
    if beyond:
        cautions.append(
            f"The range of {listed(beyond)} goes beyond every draw of the posterior. The model may "
            "not fit the targets there, however the other parameters follow."
        )
    unbounded = [
        each.names[0]
        for each in base.space.parameters
        if isinstance(family := each.distribution, Marginal) and (ends := ranges.get(each.names[0]))
        if each.names[0] not in base.posterior
        if ends.source == STATED and (ends.low < family.low or ends.high > family.high)
    ]
    if unbounded:
        cautions.append(
            f"The range of {listed(unbounded)} goes beyond the bounds of its distribution. See "
            "that the model makes sense there."
        )
    return cautions
