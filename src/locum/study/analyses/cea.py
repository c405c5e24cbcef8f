"""`locum cea` as a row of the table of analyses, and the decision that it and `psa` return."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from locum.decision.samples import Samples
from locum.study.analyses.analysis import Analysis
from locum.study.analyses.decision_text import ICER_COLUMNS, decision_text
from locum.study.verdicts import Judged

if TYPE_CHECKING:
    from locum.report.outline import Contents

TABLES = (
    *("icer", "ceac", "evpi", "evppi", "curves", "benefit"),
    *("evsi", "oneway", "plane", "intervals", "evppi_curves"),
)


@dataclass(frozen=True, repr=False, eq=False)
class Decision(Judged):
    samples: pd.DataFrame | None  # a row a sample: parameters, cost_<strategy>, effect_<strategy>
    tables: dict[str, pd.DataFrame]  # what each file holds, by its name without .csv
    summary: dict[str, Any]

    @property
    def icer(self) -> pd.DataFrame:
        """It has no rows if the samples gave net benefit alone."""
        return self.tables.get("icer", pd.DataFrame(columns=ICER_COLUMNS))

    @property
    def intervals(self) -> pd.DataFrame:
        return self.tables["intervals"]

    @property
    def ceac(self) -> pd.DataFrame:
        return self.tables["ceac"]

    @property
    def evpi(self) -> pd.DataFrame:
        return self.tables["evpi"]

    @property
    def evppi(self) -> pd.DataFrame:
        return self.tables["evppi"]

    def _repr_html_(self) -> str:
        from locum.report.notebook import decision_html

        return decision_html(self.summary, self.icer, self.evpi, self.intervals)

    def _describe(self) -> str:
        """The verdict, the cost-effectiveness table, then the decision at each threshold."""
        opening = self._verdict("this analysis", "these figures")
        if "reading" in self.summary:  # no runs were made
            opening = "\n".join([*opening.splitlines()[:-1], *self.summary["reading"]])
        return f"{opening}\n\n{decision_text(self.summary, self.tables)}"


def sample_table(samples: Samples) -> pd.DataFrame:
    kinds = {"cost": samples.cost, "effect": samples.effect}
    kinds = {"net_benefit": -samples.cost} if samples.is_net_benefit else kinds
    kinds |= samples.outcomes
    totals = [f"{kind}_{name}" for kind in kinds for name in samples.strategies]
    values = np.hstack([samples.values, *kinds.values()])
    return pd.DataFrame(values, columns=[*samples.parameters, *totals], copy=False)


def _contents() -> "Contents":
    from locum.report.decision.contents import DECISION_FROM_TABLE

    return DECISION_FROM_TABLE


ANALYSIS = Analysis(name="cea", tables=TABLES, contents=_contents)
