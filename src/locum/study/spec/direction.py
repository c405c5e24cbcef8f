"""Whether more of the effect is better. A harm that is taken for a gain reverses the decision."""

from locum.problem.errors import InputError
from locum.study.cea.headers import is_harm
from locum.study.spec.schema import StudyKeys

TABLES = ("psa", "frontier")  # that take `harm`; the second follows the first


def doubts_on_direction(keys: StudyKeys, source: str) -> list[str]:
    """Warnings, where the study calls its effect a harm and does not set `harm` either way.

    It raises for a model's own output. A unit, or a table's header, may stand for DALYs averted.
    """
    table = next((name for name in TABLES if name in keys.model_fields_set), None)
    if table is None or "harm" in getattr(keys, table).model_fields_set:
        return []
    outputs = [
        theirs
        for theirs, ours in keys.columns.items()
        if ours.casefold().partition("_")[0] == "effect" and is_harm(theirs)
    ]
    doubts = [
        f'{source}, {table}: the effect is "{name}", which may count a harm, but more of it is '
        f"taken to be better.\nUnder [{table}], write harm = true if less is better, or "
        "harm = false if more is."
        for name in (*outputs, *filter(is_harm, [keys.units.get("effect", "")]))
    ]
    if outputs and keys.simulator.runs is None:
        raise InputError(doubts[0])
    return doubts[:1]
