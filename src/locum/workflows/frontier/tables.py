"""The tables of `locum frontier`. docs/results.md gives their columns."""

from collections.abc import Iterator
from dataclasses import asdict, dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtri

from locum.decision.regret import LEVEL, efficient
from locum.files.category_columns import with_values
from locum.problem.arrays import Indices, Mask, Matrix
from locum.problem.categories import categories_in, input_of
from locum.workflows.frontier.choice import SURE, StrategyChoice, sure_to_meet
from locum.workflows.frontier.problem import TOTALS, FrontierProblem
from locum.workflows.frontier.strategy import Assessment, history_rows
from locum.workflows.frontier.survey import Survey

TABLES = (
    *("best", "frontier", "shortlist", "strategies", "by_wtp", "profiles", "limits"),
    *("confirmation", "history"),
)
# The columns that stand beside the settings and the limited outputs, which cannot share a name.
COLUMNS = (
    *(*TOTALS, "wtp", "net_benefit", "regret", "expected_regret", "tolerance", "gain", "gain_se"),
    *("incremental_cost", "incremental_effect", "p_allowed", "icer", "cost_se", "effect_se"),
    *("strategy", "loss", "loss_se", "p_best", "allowed", "wtp_from", "wtp_to", "role", "pairs"),
    *("predicted", "predicted_se", "observed", "observed_se", "icer_se"),
)
MAX_SHORTLIST = 20  # for each willingness to pay: as many as a PSA handles with ease
PROFILE_VALUES = 41  # of one setting, at most; a finer one is binned
TOLD_APART = float(ndtri((1 + LEVEL) / 2))  # standard errors


@dataclass(frozen=True)
class FrontierTables:
    now: Assessment

    def all(self) -> dict[str, pd.DataFrame]:
        tables = {name: getattr(self, name)() for name in TABLES}
        return {name: table for name, table in tables.items() if name != "limits" or len(table)}

    @cached_property
    def found(self) -> Survey:
        """A cost or effect that is limited has its level from the limit's emulator, which learns
        that best. No difference between strategies changes."""
        found, winner = self.now.found, self.now.choices[0].winner
        problem = found.fit.problem
        shift = np.zeros((1, 2))
        for column, name in enumerate(TOTALS):
            if name in problem.limited:
                level = found.limited[winner, problem.limited.index(name)]
                shift[0, column] = (
                    level - problem.signs[column] * found.benefits[winner, column - 2]
                )
        return replace(found, benefits=found.benefits + problem.benefits(shift))

    @property
    def problem(self) -> FrontierProblem:
        return self.found.fit.problem

    @cached_property
    def choices(self) -> list[StrategyChoice]:
        return [each for each in self.now.choices if each.is_allowed]

    @cached_property
    def allowed(self) -> Mask:
        return sure_to_meet(self.found, self.problem.limits)

    @cached_property
    def reference(self) -> int:
        return int(self.found.row_of(self.problem.reference[None])[0])

    def settings(self, strategies: Matrix) -> pd.DataFrame:
        space = self.problem.space
        whole = [each.name for each in space.settings if each.integer]
        return with_values(pd.DataFrame(strategies, columns=list(space.names)), whole)

    def rows(self, rows: Indices, before: dict[str, Any], after: dict[str, Any]) -> pd.DataFrame:
        """Some programmes: `before`, their settings, cost, effect, `after`, the limited outputs."""
        found, strategies = self.found, self.found.strategies[rows]
        strategies[rows == self.reference] = self.problem.reference
        totals = dict(zip(TOTALS, found.benefits[rows, -2:].T, strict=True))
        limited = dict(zip(self.problem.limited, found.limited[rows].T, strict=True))
        limited = {name: values for name, values in limited.items() if name not in TOTALS}
        settings = dict(self.settings(strategies).items())
        return pd.DataFrame({**before, **settings, **totals, **after, **limited})

    def best(self) -> pd.DataFrame:
        found, own = self.found, self.choices
        rows, columns = (np.array([getattr(x, k) for x in own], int) for k in ("winner", "column"))
        increments = found.benefits[rows, -2:] - found.benefits[self.reference, -2:]
        figures = {
            "net_benefit": found.benefits[rows, columns],
            "regret": [each.bound for each in own],
            "expected_regret": [each.regret.expected for each in own],
            "tolerance": [each.tolerance for each in own],
            "gain": [each.gain for each in own],
            "gain_se": [found.se(x.column, np.array([x.winner]), self.reference)[0] for x in own],
            "incremental_cost": increments[:, 0],
            "incremental_effect": increments[:, 1],
        }
        table = self.rows(rows, {"wtp": np.array(self.problem.wtp)[columns]}, figures)
        return table.assign(p_allowed=[each.chance for each in own])

    @cached_property
    def _efficient(self) -> tuple[Indices, Any]:
        """With their ICERs. The frontier passes through each winner, though a confirmed one may
        have been preferred to others that seem better by less than the tolerance."""
        benefits, among = self.found.benefits, self.allowed.copy()
        for each in self.choices:
            among &= benefits[:, each.column] <= benefits[each.winner, each.column]
        winners = [each.winner for each in self.choices]
        rows = np.array([*dict.fromkeys([*winners, *np.flatnonzero(among)])], int)
        rows = rows[efficient(*benefits[rows, -2:].T)]
        steps = np.diff(benefits[rows, -2:], axis=0, prepend=np.full((1, 2), np.nan))
        return rows, steps[:, 0] / steps[:, 1]

    def frontier(self) -> pd.DataFrame:
        rows, icers = self._efficient
        errors = {f"{name}_se": self.found.se(k - 2, rows) for k, name in enumerate(TOTALS)}
        found, errors["icer_se"] = self.found, np.full(len(rows), np.nan)
        process, effects = found.fit.processes[0], found.benefits[rows, -1]
        for k in range(1, len(rows)):  # the error in net benefit at the ICER, over the effect
            weights = np.r_[np.zeros(len(self.problem.wtp)), -1, icers[k]]
            sd = found.fit.widening[0] * process.scales_of(weights[:, None])[0]
            variance = found.belief(0, rows[[k]], rows[k - 1]).variance[0]
            errors["icer_se"][k] = sd * np.sqrt(variance) / (effects[k] - effects[k - 1])
        return self.rows(rows, {}, {"icer": icers, **errors})

    def by_wtp(self) -> pd.DataFrame:
        rows, icers = self._efficient
        ends = {"wtp_from": np.nan_to_num(icers), "wtp_to": np.append(icers, np.inf)[1:]}
        return self.rows(rows, ends, {})

    def close_to(self, choice: StrategyChoice) -> tuple[Indices, Matrix]:
        """The contenders that cannot be told from the winner, with loss, its se, and p_best."""
        found, rows = self.found, choice.contenders
        loss = found.benefits[choice.winner, choice.column] - found.benefits[rows, choice.column]
        se, chances = found.se(choice.column, rows, choice.winner), choice.regret.chances(len(rows))
        is_close = loss <= TOLD_APART * se
        is_close &= found.log_chance(self.problem.limits)[rows] >= np.log(1 - SURE)
        order = np.lexsort([loss, -chances, rows != choice.winner])
        order = order[is_close[order]]
        return rows[order], np.column_stack([loss, se, chances])[order]

    def shortlist(self) -> pd.DataFrame:
        """It may hold strategies that are not allowed, and a PSA knows nothing of limits."""
        parts, names = [], dict[int, str]()
        chances = np.exp(self.found.log_chance(self.problem.limits))
        for each in self.choices:
            rows, figures = (part[:MAX_SHORTLIST] for part in self.close_to(each))
            named = [names.setdefault(row, f"s{len(names) + 1}") for row in rows]
            after = dict(zip(("loss", "loss_se", "p_best"), figures.T, strict=True))
            after = {"net_benefit": self.found.benefits[rows, each.column], **after}
            before = {"wtp": self.problem.wtp[each.column], "strategy": named}
            parts.append(self.rows(rows, before, after).assign(p_allowed=chances[rows]))
        after = {name: [] for name in ("net_benefit", "loss", "loss_se", "p_best")}
        blank = self.rows(np.zeros(0, int), {"wtp": [], "strategy": []}, after).assign(p_allowed=[])
        return pd.concat(parts or [blank], ignore_index=True)

    def strategies(self) -> pd.DataFrame:
        rows = self.found.programmes
        table = self.rows(rows, {}, {}).assign(allowed=self.allowed[rows])
        return table.assign(**self.settings(self.found.candidates))

    def profiles(self) -> pd.DataFrame:
        columns = ["wtp", "setting", "value", "loss", "loss_se", "loss_alone", "allowed_alone"]
        rows = [row for each in self.choices for row in self._profile(each)]
        return pd.DataFrame(rows, columns=columns)

    def _profile(self, choice: StrategyChoice) -> Iterator[list[Any]]:
        found, space, names = self.found, self.problem.space, self.problem.space.names
        benefit, winner = found.benefits[:, choice.column], found.strategies[choice.winner]
        losses = np.where(self.allowed, benefit[choice.winner] - benefit, np.inf)[found.programmes]
        for name in dict.fromkeys(map(input_of, names)):
            own = [k for k, column in enumerate(names) if input_of(column) == name]
            values = categories_in(names).get(name)
            levels = (
                found.candidates[:, own].argmax(axis=1) if values else found.candidates[:, own[0]]
            )
            if len(np.unique(levels)) > PROFILE_VALUES:
                levels = np.round((levels - levels.min()) / np.ptp(levels) * (PROFILE_VALUES - 1))
            order = np.lexsort([losses, levels])
            best = order[np.unique(levels[order], return_index=True)[1]]
            errors = found.se(choice.column, found.programmes[best], choice.winner)
            moved = np.tile(winner, (len(best), 1))
            moved[:, own] = found.candidates[best][:, own]
            alone, meets = self._alone(moved, choice)
            exists, shown = space.allows(moved), self.settings(moved)[name]
            for k, loss in enumerate(losses[best]):
                known = [loss, errors[k]] if np.isfinite(loss) else [np.nan, np.nan]
                single = [alone[k] if exists[k] else np.nan, bool(exists[k] and meets[k])]
                yield [self.problem.wtp[choice.column], name, str(shown[k]), *known, *single]

    def _alone(self, strategies: Matrix, choice: StrategyChoice) -> tuple[Any, Mask]:
        """Their losses, and whether they are expected to meet the limits."""
        means = self.found.fit.means(self.found.fit.features(strategies))
        meets = np.ones(len(strategies), bool)
        for limit in self.problem.limits:
            meets &= limit.margin(means[1 + self.problem.limited.index(limit.output)])[:, 0] >= 0
        loss = self.now.found.benefits[choice.winner, choice.column] - means[0][:, choice.column]
        return loss, meets

    def limits(self) -> pd.DataFrame:
        """Where no strategy meets them, a row describes the one that comes nearest."""
        found, problem, rows = self.found, self.problem, []
        for choice, limit in ((x, limit) for x in self.now.choices for limit in problem.limits):
            own, winner, column = problem.limited.index(limit.output), choice.winner, choice.column
            lost = se = np.nan
            if relaxed := self.now.relaxed.get((column, limit)):
                freed = winner if self.allowed[relaxed.winner] else relaxed.winner
                lost = found.benefits[freed, column] - found.benefits[winner, column]
                se = found.se(column, np.array([freed]), winner)[0]
                se = np.sqrt(se**2 + np.mean(relaxed.regret.amounts**2))  # another may be better
            row = {"wtp": problem.wtp[column], "output": limit.output, "kind": limit.kind}
            row |= {"limit": limit.value, "expected": found.limited[winner, own]}
            row |= {"se": found.limited_sd[winner, own]}
            row |= {"p_met": np.exp(found.log_chance([limit])[winner])}
            rows.append(row | {"net_benefit_lost": lost, "net_benefit_lost_se": se})
        return pd.DataFrame(rows)

    def confirmation(self) -> pd.DataFrame:
        rows = [
            {"wtp": self.problem.wtp[choice.column], **asdict(each)}
            for choice in self.choices
            for each in self.now.confirmation.comparisons(choice)
        ]
        figures = ["pairs", "predicted", "predicted_se", "observed", "observed_se"]
        table = pd.DataFrame(rows, columns=["wtp", "other", *figures])
        others = table["other"].to_numpy(int)
        before = {
            "wtp": table["wtp"],
            "role": np.where(others == self.reference, "reference", "rival"),
        }
        table = self.rows(others, before, dict(table[figures].items()))
        return table.drop(columns=list({*self.problem.outputs}))

    def history(self) -> pd.DataFrame:
        earlier = [row for row in self.now.state.history if row[0] < len(self.now.runs)]
        columns = ["runs", "wtp", "regret", "tolerance", "gain"]
        table = pd.DataFrame([*earlier, *history_rows(self.now)], columns=columns)
        return table.astype({"regret": float})
