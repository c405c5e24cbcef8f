"""The best strategy at each willingness to pay, as data and as a sentence."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from locum.decision.estimate import mean_of, mean_shifts, stacked
from locum.decision.intervals import summarised
from locum.decision.net_benefit import Curves, net_benefit
from locum.decision.samples import Samples
from locum.problem.arrays import Vector
from locum.problem.errors import listed
from locum.problem.wording import amount, percent
from locum.workflows.cea.checks import threshold
from locum.workflows.cea.questions import Questions
from locum.workflows.cea.research import CLEAR_Z


def decisions(
    samples: Samples, questions: Questions, grid: Vector, curves: Curves
) -> list[dict[str, Any]]:
    """docs/results.md gives the keys of each."""
    found = []
    for wtp, row in zip(questions.wtp, np.searchsorted(grid, questions.wtp), strict=True):
        decision = _decision(samples, wtp, curves.expected_loss.value[row])
        if "lead" in decision:
            best = samples.strategies.index(decision["best"])
            chance = float(curves.probability.value[row, best])
            decision["probability"] = chance if len(samples) > 1 else None
        price = f"a willingness to pay of {threshold(wtp)}"
        found.append(decision | {"sentence": decision_sentence(decision, price)})
    return found


def _decision(samples: Samples, wtp: float, losses: Vector) -> dict[str, Any]:
    best, *others = np.argsort(losses, kind="stable")
    if not others:
        return {"wtp": wtp, "best": samples.strategies[best], "is_clear": False}
    cost_shifts, effect_shifts = mean_shifts(samples)
    benefit, shifts = net_benefit(samples, wtp), wtp * effect_shifts - cost_shifts
    leads = (mean_of(samples, *(x[:, best] - x[:, k] for x in (benefit, shifts))) for k in others)
    lead = stacked(list(leads))
    is_tied = losses[others] == losses[best]
    lead = replace(lead, value=np.where(is_tied, 0.0, lead.value))
    is_close = lead.value <= CLEAR_Z * np.nan_to_num(lead.error)
    names = np.array(samples.strategies)[others]
    _, low, high = summarised(benefit[:, [best]] - benefit[:, others[:1]])[:, 0].tolist()
    return {
        "wtp": wtp,
        "best": samples.strategies[best],
        "runner_up": samples.strategies[others[0]],
        "lead": float(lead.value[0]),
        "lead_q025": low if len(samples) > 1 else None,
        "lead_q975": high if len(samples) > 1 else None,
        "lead_se": float(lead.se[0]),
        "lead_emulator_se": float(lead.emulator_se[0]),
        "is_clear": not is_close.any(),
        "tied": names[is_tied].tolist(),
        "too_close": names[is_close & ~is_tied].tolist(),
    }


def decision_sentence(
    decision: Mapping[str, Any],
    price: str,
    label: Callable[[str], str] = str,
    money: Callable[[float], str] = amount,
    per: str = "",
) -> str:
    """`price` words the willingness to pay, and `per` is as in " per person"."""
    opening, best = f"At {price},", label(decision["best"])
    if "lead" not in decision:
        return f"{opening} {best} is the only strategy."
    close = listed(map(label, decision["too_close"]))
    if tied := decision["tied"]:
        tie = f"{listed([best, *map(label, tied)])} tie for the highest net benefit"
        return f"{opening} {tie}{close and f', and cannot be told from {close}'}."
    rival, lead = label(decision["runner_up"]), money(decision["lead"]) + per
    if decision["probability"] is None:
        return f"{opening} {best} has the highest net benefit, {lead} above {rival}."
    low, high = (money(decision[f"lead_{end}"]) for end in ("q025", "q975"))
    ending = (
        f"(95% credible interval {low} to {high}), and is the best in "
        f"{percent(decision['probability'])} of samples."
    )
    if close:
        return (
            f"{opening} {best} cannot be told from {close}: it leads {rival} in expected net "
            f"benefit by {lead} {ending} The lead is within its numerical error."
        )
    return f"{opening} {best} has the highest expected net benefit, {lead} above {rival} {ending}"
