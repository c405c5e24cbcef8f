"""A table of priors: the role of each column, and the keys of each row."""

import re
from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

from locum.files.cells import AmbiguousNumber, decimal_mark, is_missing, is_number, number_of
from locum.files.tables import Table
from locum.problem.distribution_keys import SYNONYMS
from locum.problem.distributions import FAMILIES, INTERVAL_FAMILIES, R_FAMILIES, family_named
from locum.problem.errors import InputError, listed, located
from locum.problem.parameters import CATEGORICAL_FAMILIES, Parameter, build_parameter
from locum.study.spec import intervals
from locum.study.spec.columns import (
    BOOLEANS,
    SHOWN_ROWS,
    ColumnRoles,
    TableAccount,
    UsualHeader,
    find_columns,
    folded,
    loosely,
    switched_off,
)
from locum.study.spec.intervals import FilledCells, mixed_percentages, quoted_cells
from locum.study.spec.notes import NOTE_KEYS
from locum.study.spec.prior_rows import CI, PriorRow, chosen_keys, prior_in_words
from locum.study.spec.quoted import INTERVAL, INTERVALS, NUMBERS, QUOTED, TEXT, kind_of

BOOLEAN_KEYS = ("calibrate", "propagate", "integer")
TEXT_KEYS = ("distribution", "table", "covariance", "source", "label", "unit", *BOOLEAN_KEYS)
LIST_KEYS = ("values", "probabilities")
FAMILY_KEYS = ("meanlog", "sdlog", "shape1", "shape2", "shape", "rate", "scale", "mode")
HEADERS: tuple[str, ...] = ("name", "distribution", "low", "high", "mean", "sd", *FAMILY_KEYS)
HEADERS += ("value", "table", "covariance", "start", "stage", *BOOLEAN_KEYS)
NAMES, ANY = (TEXT, INTERVALS), (TEXT, INTERVALS, NUMBERS, QUOTED)
NUMBERED = "(dist(ri?|ribution)?|prior)?(par|param|parameter|arg|p)"
CENTRE = "(base(case|line)?|default|deterministic|point|central|best)(value|estimate)?|estimate"
LAYOUTS = (
    UsualHeader("name", "(parameter|param|par|variable|input)s?(names?)?|names", NAMES),
    UsualHeader("distribution", "(dist|distr|prior|family)(name)?", NAMES),
    UsualHeader("low", intervals.LOW),
    UsualHeader("high", intervals.HIGH),
    UsualHeader("sd", intervals.SPREAD),
    loosely("name", "(parameter|param|variable|var)(id|name)", TEXT),
    loosely("distribution", "(psa|prior)?dist(r|ribution)?(type|family|psa|basename)?", TEXT),
    loosely(
        "value", f"({CENTRE}|value|mean)(\\d*{INTERVAL}|s[ed]|range)?", QUOTED, unless=["mean"]
    ),
    loosely("value", f"{CENTRE}|val|meanvalue", unless=["mean"]),
    loosely("sd", "sesd|sdse|sem"),
    *(loosely(key, key) for key in ("alpha", "beta", "mu", "sigma", "a", "b")),
    *(loosely(f"param{k}", f"{NUMBERED}{k}") for k in (1, 2)),
    loosely("range_low", "(range|dsa|owsa)(low(er)?|min)|(low(er)?|min)(range|dsa|owsa)"),
    loosely("range_high", "(range|dsa|owsa)(high|upper|max)|(high|upper|max)(range|dsa|owsa)"),
    loosely("range", "(dsa|owsa|plausible)?range", INTERVALS, unless=["range_low"]),
    loosely("ci_low", intervals.CI_LOW),
    loosely("ci_high", intervals.CI_HIGH),
    loosely("ci_low", intervals.LOW_QUANTILE),
    loosely("ci_high", intervals.HIGH_QUANTILE),
    loosely("interval", intervals.WHOLE_INTERVAL, INTERVALS, NUMBERS, unless=["ci_low"]),
    loosely("level", f"level|{intervals.LEVEL}"),
    loosely("source", "source", *ANY),
    loosely("source", "(data)?(sources?|ref(erence)?s?|citations?)(id)?", *ANY),
    loosely("label", "label", *ANY),
    loosely("label", "(var|param)?desc(ription)?|definition", *ANY),
    loosely("unit", "units?", *ANY),
)
WORDS = {
    "name": "the parameter",
    "distribution": "the family of its distribution",
    "low": "a lower bound, or the lower end of an interval",
    "high": "an upper bound, or the upper end of an interval",
    "value": "the fixed value, or the distribution's mean",
    "mean": "the mean",
    "sd": "the standard deviation",
    **{key: f"the distribution's {key}" for key in FAMILY_KEYS},
    **dict.fromkeys(("alpha", "a", "mu", "param1"), "the distribution's first parameter"),
    **dict.fromkeys(("beta", "b", "sigma", "param2"), "the distribution's second parameter"),
    "ci_low": "the lower end of an interval",
    "ci_high": "the upper end of an interval",
    "interval": "an interval",
    "level": "the coverage of the interval",
    **dict.fromkeys(("range", "range_low", "range_high"), "the range of a one-way analysis"),
    **{key: f"the {key}, kept as a note" for key in ("source", "label", "unit")},
    "start": "where `optimize` starts",
    "stage": "the stage",
    "calibrate": "whether it is calibrated",
    "propagate": "whether it is propagated",
    "integer": "whether it is a whole number",
    "values": "the values of a category",
    "probabilities": "the probability of each value",
}
CALL = re.compile(r"([^(]+)\((.*)\)")  # as in "Beta(2, 8)" or "rgamma(n, shape = 2, rate = 3)"
# The number of draws, which R's rbeta and the like take first: by a name, or as a whole number.
NAMED_COUNT, COUNT = re.compile(r"(?i)n(?!cp)[\w.]*( ?=.*)?"), re.compile(r"[1-9]\d*(e\+?\d+)?L?")
GREEK = {"α": "alpha", "β": "beta", "μ": "mu", "σ": "sigma"}
ARGUMENTS = {"low", "high", "mean", "sd", "value", "level", *FAMILY_KEYS}
ARGUMENTS |= {name for names in SYNONYMS.values() for name in names}
TRANSFORM = re.compile(r"log(scale|10)?|logit|transform(ation)?|link")
SCALE_NAME = re.compile(r"(log|ln|exp|sqrt|probit|cloglog|inverse)\S*( scale)?|true|t|yes|y|1|x")
CALIBRATED = re.compile(r"(is|to|tobe|in)?(calib(rated?|ration)?|fit(ted)?|estimated)(yn|yesno)?")
JOINT_OR_CUT = re.compile(r"corr(elation)?|rho|trunc.*")
Keys = dict[str, Any]


def read_priors(
    table: Table, columns: Mapping[str, str]
) -> tuple[dict[str, Keys], dict[str, str], TableAccount]:
    """Each parameter's keys and its place, and how they were read."""
    found = _prior_columns(table, columns)
    parameters, places, built, doubts = {}, {}, list[Parameter](), dict[str, list[str]]()
    with found.naming_spare():
        rows = _rows(found)
        for row, name in enumerate(found.table.names(found.header("name"))):
            if not name:
                place = table.place(row, found.header("name"))
                raise InputError(f"{place}: this parameter has no name. Give it one.")
            if name in parameters:
                place = table.place(row, found.header("name"))
                raise InputError(f'{place}: "{name}" is listed twice. Remove one row.')
            places[name] = f"{table.place(row)} ({name})"
            with located(places[name]):
                each = PriorRow(rows.cells[row], rows.headers[row], found.loose)
                parameters[name], own = chosen_keys(each)
                keys = {k: v for k, v in parameters[name].items() if k not in NOTE_KEYS}
                if "table" not in keys:
                    built.append(build_parameter(name, keys, places[name]))
            for doubt in [*own, *_bounds_doubt(found, parameters[name], rows.headers[row])]:
                doubts.setdefault(doubt, []).append(name)
    warnings = [f"{places[ns[0]]}: for {listed(ns, 3)}, {doubt}" for doubt, ns in doubts.items()]
    warnings += mixed_percentages(
        found.table, found.headers("low", "high", "mean", "sd", "mode", "start", *CI)
    )
    with found.naming_spare():
        intervals_read = (
            keys for keys in parameters.values() if keys.get("distribution") in INTERVAL_FAMILIES
        )
        is_assumed = any("low" in keys and "level" not in keys for keys in intervals_read)
        warnings += intervals.doubts_on_ends(found, is_assumed)
        reading = found.account(
            WORDS, partial(_why_it_matters, found, rows, [*parameters.values()])
        )
    shown = [prior_in_words(each) for each in built[:SHOWN_ROWS]]
    return parameters, places, reading.with_rows(shown, len(table), warnings)


def lists_quantities(table: Table) -> bool:
    """Whether each row names a quantity and gives its uncertainty, as priors and targets do."""
    try:
        found = find_columns(table, HEADERS, {}, LAYOUTS)
    except InputError:  # several columns could have one role
        return False
    name, roles = found.header("name"), set(found.roles.values())
    is_uncertain = bool(roles & {"distribution", "sd"}) or roles >= {"low", "high"}
    is_named = bool(name) and table.is_text(name) and len(set(table.shown(name))) == len(table)
    return is_named and is_uncertain


def _prior_columns(table: Table, columns: Mapping[str, str]) -> ColumnRoles:
    stated = [role for role in columns.values() if role in WORDS]
    listings = (table.shown(header) for header in table.columns if folded(header) == "values")
    if any(set(cell) & set(";|,") and not is_number(cell) for each in listings for cell in each):
        stated += LIST_KEYS
    found = find_columns(table, [*HEADERS, *stated], columns, LAYOUTS)
    if not found.header("name"):
        found = find_columns(table.named_by_rows("name"), [*HEADERS, *stated], columns, LAYOUTS)
    found = found.paired(*CI).paired("range_low", "range_high")
    found = intervals.with_level(found, bool(found.headers("low", "interval", "value", *CI)))
    with found.naming_spare():
        found.require("name", "which names each parameter")
    families = {*FAMILIES, *(name for name in R_FAMILIES if len(name) > 2)} - {"fixed", "constant"}
    for header in found.spare:  # overlooked, it would turn every 95% interval into a uniform
        words = {folded(text.partition("(")[0]) for text in found.table.shown(header)}
        if families & (words | {word[1:] for word in words if word.startswith(("r", "d"))}):
            found.require("distribution", f'though "{header}" names distributions', header)
    return found


def _rows(found: ColumnRoles) -> FilledCells:
    table, rows = found.table, FilledCells(found.table)
    for header, role in found.roles.items():
        if role in ("source", "label", "unit"):
            rows.add(header, {role: ["" if is_missing(t) else t for t in table.shown(header)]})
        elif role in (*TEXT_KEYS, *LIST_KEYS):
            rows.add(header, {role: table.texts(header)})
        elif role in ("value", "mean", "interval", "range"):
            ends = ("range_low", "range_high") if "range" in header.casefold() else CI
            ends = CI if role == "interval" else ends
            names = dict(zip(("value", "se", "low", "high"), (role, "sd", *ends), strict=True))
            parts = quoted_cells(table, header, role in ("interval", "range"))
            rows.add(header, {names.get(part, part): cells for part, cells in parts.items()})
        elif role and role != "name":
            rows.add(header, {role: table.numbers(header)})
    rows.add_level(found, "low", "high")
    rows.add_level(found, *CI)
    for row, (cells, headers) in enumerate(zip(rows.cells, rows.headers, strict=True)):
        for key in list(cells):
            with located(table.place(row, headers[key])):
                for ours, cell in _typed(key, cells[key]).items():
                    if ours != key and cells.get(ours, cell) != cell:
                        raise InputError(f'this and "{headers[ours]}" differ in {ours}. Clear one.')
                    cells[ours], headers[ours] = cell, headers[key]
    return rows


def _typed(key: str, cell: Any) -> Keys:
    """The keys that a cell gives."""
    if key in BOOLEAN_KEYS:
        if cell.casefold() not in BOOLEANS:
            raise InputError(f'write true or false, not "{cell}".')
        return {key: BOOLEANS[cell.casefold()]}
    if key in LIST_KEYS:
        return {key: _listed(cell)}
    if key == "distribution" and cell.casefold() in CATEGORICAL_FAMILIES:
        return {key: cell}
    if key == "stage":
        if not cell.is_integer():
            raise InputError(f"write a whole number, not {cell:g}.")
        return {key: int(cell)}
    if key != "distribution":
        return {key: cell}
    call = CALL.fullmatch(cell)
    family_named(cell := call[1].strip() if call and re.search(r"\d", call[2]) else cell)
    return {key: cell} | (_arguments(call[2], cell) if call and cell != call[0] else {})


def _listed(cell: str) -> list[str | float]:
    """Such as `weibull; gompertz` or `[0.7, 0.3]`. With semicolons, a comma is a decimal mark."""
    inner = re.sub(r"^(?:\[(.*)\]|c\((.*)\))$", lambda found: found[1] or found[2] or "", cell)
    separator = next((each for each in ";|" if each in inner), ",")
    parts, items = [part.strip() for part in inner.split(separator)], list[str | float]()
    for part in parts:
        if len(part) > 1 and part[0] == part[-1] and part[0] in "\"'":
            items.append(part[1:-1])
        else:
            items.append(_number(part, parts) if is_number(part) else part)
    return items


def _arguments(text: str, family: str) -> Keys:
    keys: Keys = {}
    parts = [part.strip() for part in text.split(";" if ";" in text else ",")]
    if family.casefold().startswith("r"):
        parts = _without_count(parts, family)
    numbers = [part.rpartition("=")[2].strip() for part in parts]
    for position, (part, number) in enumerate(zip(parts, numbers, strict=True), 1):
        name = part.rpartition("=")[0].strip().casefold() or f"param{position}"
        name = GREEK.get(name, name)
        if name not in ARGUMENTS or not is_number(number):
            raise InputError(f'cannot read "{part}". Write it as in "gamma(shape = 2, rate = 3)".')
        if name in keys:
            raise InputError(f"{name} is given twice. Remove one.")
        keys[name] = _number(number, numbers)
    return keys


def _without_count(parts: list[str], family: str) -> list[str]:
    """The arguments of a call such as `rnorm(1000, 5, 2)`, less the number of draws."""
    rest = [part for part in parts if not NAMED_COUNT.fullmatch(part)]
    if len(rest) < len(parts) or not COUNT.fullmatch(parts[0]):
        return rest
    if len(parts) > 2:
        return parts[1:]
    if family_named(family) == "beta":  # R has no default for either shape, so these are the two
        return parts
    raise InputError(
        f"{parts[0]} could be the number of draws, which {family} takes first in R, or a parameter "
        'of the distribution. Name every parameter, as in "normal(mean = 5, sd = 1)".'
    )


def _number(text: str, others: Sequence[str]) -> float:
    """One of several in a cell. 1,250 is read only if another shows which mark is the decimal."""
    marks = {*map(decimal_mark, others)} - {None}
    try:
        return number_of(text, marks.pop() if len(marks) == 1 else None if "," in text else ".")
    except AmbiguousNumber:
        raise InputError(
            f'"{text}" could mean {text.replace(",", "")} or {text.replace(",", ".")}. Write '
            "thousands without a separator, or add a zero to the decimals."
        ) from None


def _bounds_doubt(found: ColumnRoles, keys: Keys, headers: Mapping[str, str]) -> list[str]:
    """Where headers such as min and max suggest bounds, but give a 95% interval."""
    low, high = headers.get("low", ""), headers.get("high", "")
    is_interval = (
        "low" in keys and family_named(keys.get("distribution", "uniform")) in INTERVAL_FAMILIES
    )
    if not (is_interval and low in found.guessed) or "level" in keys:
        return []
    return [
        f'"{low}" and "{high}" are read as a central 95% interval, not as bounds. If that is '
        'right, map them to "low" and "high" under [columns]; for bounds, use uniform or '
        "truncnormal."
    ]


def _why_it_matters(
    found: ColumnRoles, rows: FilledCells, chosen: list[Keys], header: str
) -> str | None:
    texts, kind = found.table.shown(header), kind_of(found.table, header)
    said = {text.casefold() for text in texts if not is_missing(text)}
    if said & {"integer", "int", "discrete"}:
        return 'it seems to mark whole numbers. Write true for those in a column "integer".'
    families = [keys.get("distribution", "uniform") for keys in chosen]
    is_transformed = TRANSFORM.fullmatch(folded(header)) and any(
        SCALE_NAME.fullmatch(text.casefold()) and not family.startswith("log")
        for text, family in zip(texts, families, strict=True)
    )
    is_set = any(BOOLEANS.get(word, True) for word in said)
    if is_transformed or (JOINT_OR_CUT.fullmatch(folded(header)) and is_set):
        return (
            "each row is read alone, on the scale that the model uses. For a log scale, use "
            "lognormal or loguniform; for bounds, truncnormal; for correlations, mvnormal."
        )
    certain = [
        not is_missing(text) and not cells.keys() & {"distribution", "low"}
        for text, cells in zip(texts, rows.cells, strict=True)
    ]
    if any(certain) and kind != TEXT and intervals.may_be_uncertainty(found.table, header):
        return (
            f"it may give the uncertainty at {found.table.place(certain.index(True))}, which has "
            'no distribution. Name one in a column "distribution", and give its keys.'
        )
    if CALIBRATED.fullmatch(folded(header)) and not found.header("calibrate"):
        marks = [(BOOLEANS | {"x": True}).get(text.casefold()) for text in texts]
        held = [row for row, mark in enumerate(marks) if not mark and families[row] != "fixed"]
        if held and said <= {*BOOLEANS, "x"}:
            return (
                f"it seems to say that the parameter at {found.table.place(held[0])} is not "
                'calibrated, but it would be. Head the column "calibrate", with yes or no in '
                "every row."
            )
    if off := [row for row in switched_off(found.table, header) if families[row] != "fixed"]:
        return (
            f"it seems to hold the parameter at {found.table.place(off[0])}, but that has a "
            'distribution. Give such a row a value, and "fixed" as its distribution.'
        )
    return None
