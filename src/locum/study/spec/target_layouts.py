"""The ways in which tables of targets are laid out, and the role that each gives a column."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

from locum.files.cells import is_missing
from locum.files.tables import Table
from locum.problem.errors import InputError, listed
from locum.problem.target_rows import NUMBER_COLUMNS, TEXT_COLUMNS
from locum.study.spec import intervals
from locum.study.spec.columns import (
    ColumnRoles,
    UsualHeader,
    find_columns,
    folded,
    is_note,
    loosely,
)
from locum.study.spec.headers import as_key
from locum.study.spec.quoted import INTERVAL, INTERVALS, NUMBERS, QUOTED, TEXT, kind_of

ELEMENT, ORDER, ACROSS = "element", "order", "across"
HEADERS = (*TEXT_COLUMNS, *(name for name in NUMBER_COLUMNS if name != "level"))
MAPPED = ("level", "interval", ELEMENT, ORDER)  # roles whose name alone does not give them
WORDS = {
    "name": "the output that is compared",
    "value": "the observed value",
    "se": "its standard error",
    "low": "the lower end of its interval",
    "high": "the upper end of its interval",
    "interval": "its interval",
    "level": "the coverage of the interval",
    "events": "the count of events",
    "n": "the number of people",
    "exposure": "the time at risk",
    "dispersion": "the negative binomial's size, or the beta-binomial's α + β",
    "likelihood": "the likelihood",
    "scale": "a factor on the output",
    "use": "whether the row is fitted or kept for validation",
    "group": "the group",
    "x": "the axis in plots",
    "weight": "the weight in the loss of `optimize`",
    "stage": "the stage",
    ELEMENT: "the element of a vector output",
    ORDER: "the axis; the rows of an output are its elements in order",
    ACROSS: "the values observed for that element of the output",
}
AXIS = "(calendar)?years?|yr|ages?(group|grp|band|range|years?)?|time(point)?s?|t|days?|weeks?"
AXIS += "|months?|quarter|cycles?|period|(year|age)(of|at)(diagnosis|death)"
# The header of one year or age, as in 2010, X2010, "Age 50" or "50-54".
ONE_LABEL = re.compile(
    rf"(?i)(?:x|y|(?P<axis>{AXIS})[\s_.]*)?(?P<label>[<>≤≥]?\d+(?:[._–-]\d+)?\+?)"
)
NAMES, VALUES = (TEXT, INTERVALS), (NUMBERS, QUOTED)
ERRORS = ("se", "interval", "events")
RATE = r"m|(ageadjusted|aa|crude)*rate(per\d+)?"  # as in "M, L, U", and as registries write it
NO_AXIS = "(?!.*(age|year|time|day|week))"
LAYOUTS = (
    UsualHeader("name", "(target|output|outcome)s?(names?)?|names", NAMES),
    UsualHeader("group", "targetgroups?", NAMES),
    UsualHeader("value", "targets?(values?)?|values|mean|estimate|observed", VALUES),
    UsualHeader("se", f"{intervals.SPREAD}|sem"),
    UsualHeader("low", f"{intervals.LOW}|lc[il]|(95)?ci(95)?low(er)?|low(er)?(95|ci|95ci)"),
    UsualHeader(
        "high", f"{intervals.HIGH}|uc[il]|(95)?ci(95)?(high|upper)|(high|upper)(95|ci|95ci)"
    ),
    loosely("name", "(measure|indicator|variable|series|endpoint|quantity)(name)?", TEXT),
    loosely("name", "index", TEXT),
    loosely("value", ".*", QUOTED, unless=["events"]),
    loosely("value", "value|val|est|obs|(point|central|best)(estimate)?", unless=["events"]),
    loosely("value", "median|(q|p|x)?0?50(th)?(percentile)?", unless=["events"]),
    loosely("events", "(n|num|number)?(of)?(events|cases|deaths|positives?)", unless=["value"]),
    loosely("n", "samplesize|n?(total|tested)|denominator|trials", unless=["value", "exposure"]),
    loosely("exposure", "person(years|time)(atrisk)?|pyr?s?", unless=["value", "n"]),
    loosely("se", "(value|estimate|target|mean)se|se(value|estimate|target|mean)"),
    loosely("low", intervals.CI_LOW),
    loosely("high", intervals.CI_HIGH),
    loosely("low", intervals.LOW_QUANTILE),
    loosely("high", intervals.HIGH_QUANTILE),
    loosely("interval", intervals.WHOLE_INTERVAL, INTERVALS, NUMBERS, unless=["low"]),
    loosely("interval", f"{NO_AXIS}.*({INTERVAL}|range).*", INTERVALS, unless=["low"]),
    loosely("low", f"{NO_AXIS}(.*lower.*|.+(low|lb|lc[il]))", unless=ERRORS),
    loosely("high", f"{NO_AXIS}(.*upper.*|.+(high|ub|uc[il]))", unless=ERRORS),
    UsualHeader("value", RATE, unless=["events"], loose=True, beside="low"),
    loosely("level", f"level|{intervals.LEVEL}"),
    loosely("likelihood", "dist|distribution|family|lik", TEXT),
)


@dataclass(frozen=True)
class Turned(Table):
    """A table whose rows were the user's columns."""

    original: Table

    def place(self, row: int, column: str | None = None) -> str:
        within = f', row "{column}"' if column else ""
        return f'{self.name}, column "{self.original.columns[row + 1]}"{within}'


def target_columns(
    table: Table, settings: Sequence[str], columns: Mapping[str, str]
) -> ColumnRoles:
    """The role of each column. A table that has a column for each target is turned first."""
    stated = [role for role in columns.values() if role in MAPPED]

    def find(table: Table) -> ColumnRoles:
        ours = [*settings, *HEADERS, *stated]
        found = find_columns(table, ours, columns, LAYOUTS, shared=[ELEMENT])
        found = _across(found, settings).paired("low", "high")
        try:
            intervals.level_of_ends(found, "low", "high")
        except InputError:  # ends that were only guessed at give way to a standard error
            if found.header("se"):
                found = found.without(*found.loose.intersection(found.headers("low", "high")))
        has_interval = found.headers("low", "interval") or any(
            kind_of(table, header) == QUOTED for header in found.headers("value", ACROSS)
        )
        for header in found.loose & {found.header("likelihood")}:
            if not set(map(folded, table.shown(header))).isdisjoint(("beta", "gamma")):
                found = found.without(header)  # these describe the value, as for a prior
        if not found.headers("events") and "dispersion" not in (*settings, *columns.values()):
            found = found.without(*found.headers("dispersion"))  # only counts have one
        return intervals.with_level(found, bool(has_interval))

    found = find(table)
    if not found.header("name") and (named := table.named_by_rows("name")) is not table:
        found = find(named)
    if not found.headers("value", "events", ACROSS) and (turned := _turned(found.table)):
        other = find(turned)
        found = other if other.headers("value", "events", ACROSS) else found
    return found


def _across(found: ColumnRoles, settings: Sequence[str]) -> ColumnRoles:
    """With no column of values, the columns that are headed by years or ages hold them."""
    table = found.table
    free = [h for h in table.columns if h not in found.roles or h in found.loose]
    headers = [h for h in free if ONE_LABEL.fullmatch(h) and kind_of(table, h) in VALUES]
    if not headers or set(found.headers("value", "events")) - set(headers):
        return found
    return replace(found, roles=found.roles | dict.fromkeys(headers, ACROSS))


def _turned(table: Table) -> Table | None:
    """Its first column as the header. Years or ages keep that column's name, as in "year 2010"."""
    first, *others = table.columns
    axis = f"{first} " if re.fullmatch(AXIS, folded(first)) else ""
    headers = ["name", *(axis + text for text in table.shown(first))]
    if not others or len(set(headers)) < len(headers) or any(map(is_note, others)):
        return None
    rows = zip(*(table.grid.columns[header] for header in others), strict=True)
    cells = dict(zip(headers, map(list, [others, *rows]), strict=True))
    grid = replace(table.grid, columns=cells, row_numbers=range(len(others)), row_names=())
    return Turned(table.name, grid, table)


def with_element(found: ColumnRoles, settings: Sequence[str]) -> ColumnRoles:
    """A column of years or ages picks an element, if it alone tells an output's rows apart."""
    table = found.table
    if found.headers(ELEMENT, ORDER, ACROSS):
        return found
    rows = list(zip(*map(table.shown, found.headers("name", *settings)), strict=True))

    def tells_apart(header: str) -> bool:
        labelled = [p for p in zip(rows, table.shown(header), strict=True) if not is_missing(p[1])]
        return len(set(labelled)) > len({row for row, _ in labelled})

    pattern = f"{AXIS}|element|position|index"
    axes = [h for h in found.spare if re.fullmatch(pattern, folded(h)) and tells_apart(h)]
    if len(axes) > 1:
        quoted = listed(f'"{axis}"' for axis in axes)
        raise InputError(
            f"{table.name}: {quoted} could each pick "
            f'an element of an output. Under [columns], write {as_key(axes[0])} = "element" for '
            'each that does, and "note" for any other. Their cells are added to the name, from '
            "left to right."
        )
    guessed = found.guessed | {h for h in axes if folded(h) not in ("element", "position")}
    return replace(found, roles=found.roles | dict.fromkeys(axes, ELEMENT), guessed=guessed)
