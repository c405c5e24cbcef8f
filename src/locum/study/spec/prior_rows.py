"""From the cells of one row of priors, which often say a thing twice, to one distribution."""

from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from locum.problem.categories import categories_in
from locum.problem.distribution_keys import MEAN_TOLERANCE, meanings
from locum.problem.distributions import (
    FORMS,
    INTERVAL_FAMILIES,
    JOINT_KEYS,
    build_marginal,
    family_named,
    tails,
)
from locum.problem.errors import InputError, listed
from locum.problem.marginals import USUAL_LEVEL, Marginal
from locum.problem.parameters import CATEGORICAL_FAMILIES, Parameter
from locum.study.spec.notes import NOTE_KEYS, RANGE_ENDS

ENDS, CI = ("low", "high"), ("ci_low", "ci_high")  # the second pair cannot be bounds
OPTIONS = ("distribution", "start", "stage", "calibrate", "propagate", "integer", *NOTE_KEYS)
MAX_GAP = 0.25  # in sds, between a cell and the distribution beside it: rounding to two digits
QUANTILES = (np.arange(500) + 0.5) / 500  # enough for an sd within a few per cent
AS_RANGE = 'for a one-way analysis, map a range to "range_low" and "range_high" under [columns]'
Keys = dict[str, Any]


@dataclass(frozen=True)
class PriorRow:
    cells: Keys  # the filled ones
    headers: Mapping[str, str]  # that each came from
    loose: Collection[str]  # headers that were only guessed at

    @property
    def given(self) -> Keys:
        return {key: cell for key, cell in self.cells.items() if key not in OPTIONS}

    @property
    def firm(self) -> set[str]:
        """The keys whose headers leave no doubt of their meaning."""
        return {key for key in self.given if self.headers[key] not in self.loose} - {"level"}

    def quoted(self, keys: Iterable[str]) -> str:
        named = {self.headers[key] for key in keys}
        return listed(f'"{each}"' for each in dict.fromkeys(self.headers.values()) if each in named)


def chosen_keys(row: PriorRow) -> tuple[Keys, list[str]]:
    """The keys that give the row's distribution, and doubts about the cells that they leave."""
    cells = row.cells
    options = {key: cell for key, cell in cells.items() if key in OPTIONS}
    if (
        cells.keys() & {"values", "probabilities"}
        or cells.get("distribution", "").casefold() in CATEGORICAL_FAMILIES
    ):
        return cells, []
    written = cells.get("distribution") or _implied_family(row)
    if (family := family_named(written)) in JOINT_KEYS:
        return cells, []
    doubts, left = [], list(row.given)
    if family == "fixed":
        sources = _sources(row, written, {"value"})
        used = {"value": cells[sources["value"]]}
        left = [key for key in left if cells[key] != used["value"]]
        if "distribution" not in cells and RANGE_ENDS[0] in cells:
            doubts.append(
                f"the value is fixed, and {row.quoted(RANGE_ENDS)} serves one-way analyses alone. "
                'Write "fixed" in a column "distribution", or name the distribution.'
            )
    elif family == "uniform" and not row.firm and RANGE_ENDS[0] not in cells and "start" in cells:
        sources, used = {"start": "start"}, {}
    elif family == "uniform" and not left and RANGE_ENDS[0] not in cells:
        return options, []
    else:
        sources, used, left = _best_form(row, written)
        if misfit := [key for key in left if key in sources.values()]:
            left = [key for key in left if key not in misfit]
            doubts.append(
                f"no {family} fits all of {row.quoted(sources.values())}. The mean and the width "
                "are kept; `locum check` shows the interval that results."
            )
    if left:
        doubts.append(
            f"the prior is {family}, from {row.quoted(sources.values())}. It does not use "
            f"{row.quoted(left)}, and may not agree with that. Clear those cells; or, {AS_RANGE}."
        )
    return options | used | {"distribution": family}, doubts


def _implied_family(row: PriorRow) -> str:
    """Bounds imply a uniform, and a lone value is fixed. Anything else needs a name."""
    given, firm = row.given, row.firm
    if not given or (firm == set(ENDS) and "level" not in given):
        return "uniform"
    if not firm and "start" in row.cells:
        return "uniform"
    if set(given) == {"value"}:
        return "fixed"
    raise InputError(
        f"this row has {row.quoted(given)}, but no distribution, so it is unclear whether it is "
        'fixed or uncertain, and how. Name one in a column "distribution": normal, lognormal, '
        "beta or gamma for a mean with its interval or sd; uniform for bounds; or fixed."
    )


def _roles(row: PriorRow, written: str) -> dict[str, str]:
    """What each cell is to this family. One with two readings is left out, if it is not needed."""
    family, given = family_named(written), row.given
    try:
        roles = meanings(written, given)
    except InputError:
        if not any(set(form) <= row.firm for form in FORMS[family] if "low" not in form):
            raise
        roles = {key: key for key in given}
    if "low" not in roles.values() and family in INTERVAL_FAMILIES:
        roles |= {end: ours for end, ours in zip(CI, ENDS, strict=True) if end in given}
    if "low" not in roles.values() and family == "uniform":
        roles |= {end: ours for end, ours in zip(RANGE_ENDS, ENDS, strict=True) if end in row.cells}
    return roles


def _sources(row: PriorRow, written: str, *forms: set[str]) -> dict[str, str]:
    """The cell for each key of the first form that the row has. A firm cell wins."""
    roles, family = _roles(row, written), family_named(written)
    cells = {roles[key]: key for key in sorted(roles, key=row.firm.__contains__)}
    for form in (form for form in forms if form <= cells.keys()):
        has_level = family in INTERVAL_FAMILIES and "low" in form
        return {key: cells[key] for key in cells if key in form or (key == "level" and has_level)}
    takes = "; or ".join(map(listed, FORMS.get(family, [("value",)])))
    has = row.quoted(row.given) or "none of them"
    hint = ' A range is no interval: if it is one, head it "95% CI".' * (RANGE_ENDS[0] in row.cells)
    raise InputError(f'"{family}" takes {takes}. This row has {has}.{hint}')


def _best_form(row: PriorRow, written: str) -> tuple[dict[str, str], Keys, list[str]]:
    """The cell for each key, the keys, and the cells that the distribution does not agree with.

    The firm cells come first, if they are a whole form. But an interval gives way to another form
    that disagrees with it, since it is often a range that was chosen for other ends.
    """
    family, roles = family_named(written), _roles(row, written)
    forms = [set(form) for form in FORMS[family]]
    firm = [form for form in forms if form == {roles[key] for key in row.firm}]
    for choice in ([*firm, *forms], forms):
        sources = _sources(row, written, *choice)
        used = {key: row.cells[source] for key, source in sources.items()}
        try:
            marginal = build_marginal(family, used)
        except InputError as error:
            raise InputError(f"{error} See {row.quoted(sources.values())}.") from None
        is_interval = family in INTERVAL_FAMILIES and "low" in used
        exact = () if is_interval and "mean" in used else sources.values()
        level = row.cells.get("level", USUAL_LEVEL)
        left = [
            key
            for key, role in roles.items()
            if key not in exact and not _agrees(marginal, role, row.cells[key], level)
        ]
        if "level" in roles and not (is_interval or {*ENDS, *CI} & roles.keys() - {*exact}):
            left.append("level")
        if not is_interval or {roles[key] for key in left} <= {"mean"}:
            break
    is_cut = family == "normal" and "sd" in used and not set(left).isdisjoint({*ENDS} & row.firm)
    rivals = [key for key in left if key in row.firm and roles[key] not in (*ENDS, "value")]
    rivals += [key for key in left if is_cut or (is_interval and roles[key] in CI)]
    if rivals := [key for key in rivals if key not in sources.values()]:
        for_bounds = ' For a normal with bounds, use "truncnormal".' if is_cut else ""
        raise InputError(
            f"{row.quoted(sources.values())} give a {family} that does not agree with "
            f"{row.quoted(rivals)}. Clear the cells that are wrong; or, {AS_RANGE}.{for_bounds}"
        )
    return sources, used, left


def _agrees(marginal: Marginal, role: str, cell: float, level: float) -> bool:
    """Whether the distribution has, near enough, the value that a cell states."""
    if role == "level" or getattr(marginal, role, None) == cell:
        return True
    draws = marginal.from_unit(QUANTILES)
    sd, (low, high) = draws.std(), marginal.from_unit(np.array(tails(level)))
    centres = [marginal.mean, np.median(draws)]  # a ratio's estimate is its median
    stated = {"mean": centres, "value": centres, "sd": sd}
    stated |= dict(zip((*ENDS, *CI), (low, high, low, high), strict=True))
    if role in stated:
        return bool(np.min(abs(np.array(stated[role]) - cell)) <= MAX_GAP * sd)
    role, cell = ("rate", 1 / cell) if role == "scale" and cell else (role, cell)
    return bool(np.isclose(getattr(marginal, role, np.nan), cell, MEAN_TOLERANCE, 0))


def prior_in_words(parameter: Parameter) -> str:
    name, distribution = listed(parameter.names), parameter.distribution
    if isinstance(distribution, float):
        return f"{name}: fixed at {distribution:g}."
    family, keys = parameter.identity()["distribution"]
    for own, values in categories_in(parameter.names).items():
        shares = (f"{value} ({float(keys[column][0]):.3g})" for column, value in values.items())
        return f"{own}: categorical, with {listed(shares, 12)}."
    if not isinstance(distribution, Marginal):
        return f"{name}: {family}."
    keys = {{"centre": "mean"}.get(key, key): value for key, value in keys.items()}
    given = [f"{key} {float(value):.4g}" for key, (value,) in keys.items() if "inf" not in value]
    low, high = distribution.from_unit(np.array(tails(USUAL_LEVEL)))
    return (
        f"{name}: {family} with {listed(given)}; mean {float(distribution.mean):.4g}, and 95% "
        f"between {low:.4g} and {high:.4g}."
    )
