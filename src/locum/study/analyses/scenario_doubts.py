"""Each scenario's own verdict, once the checks on the models have been made."""

from collections.abc import Sequence
from dataclasses import replace

from locum.study.analyses import calibrate
from locum.study.scenario_checks import EndedJob
from locum.workflows.result import Result
from locum.workflows.scenarios import POOLED, SCENARIO


def with_doubts(result: Result, doubted: Sequence[EndedJob]) -> Result:
    """No scenario's own verdict stands if a model that it rests on has failed a check."""
    names = {each.job.scenario for each in doubted}  # None is the base case, which lends to all
    changes = (each.definition.scenario for each in doubted)
    names |= {POOLED for each in changes if each and each.share}
    tables, details = dict(result.tables), dict(result.details)
    if (rows := tables.get("emulation")) is not None:
        stands = ~rows[SCENARIO].isin(names) & (None not in names)
        tables["emulation"] = rows.assign(passed=rows.passed & stands)
    if (rows := tables.get("calibrations")) is not None:
        fits = {x.job.scenario for x in doubted if x.job.command == calibrate.ANALYSIS.name}
        tables["calibrations"] = rows.assign(trusted=rows.trusted & ~rows[SCENARIO].isin(fits))
        details["calibrations"] = [
            each | {"trusted": each["trusted"] and each["name"] not in fits}
            for each in details["calibrations"]
        ]
    return replace(result, tables=tables, details=details)
