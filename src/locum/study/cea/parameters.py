"""The columns besides cost and effect: parameters, other outcomes, and those that are not used."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from locum.decision.samples import Samples
from locum.files.r_psa import MCMC_BOOKKEEPING
from locum.files.tables import Table
from locum.problem.arrays import Matrix, Vector
from locum.problem.categories import MAX_VALUES, indicator, input_of
from locum.problem.errors import InputError, listed
from locum.study.cea.cells import MAX_LISTED, complete_columns, distinct
from locum.study.cea.formulas import Formulas
from locum.study.cea.headers import (
    BENEFIT,
    COST,
    EFFECT,
    INCREMENTS,
    RATIO,
    SAVED,
    SEPARATOR,
    UNDISCOUNTED,
    Header,
    headers_of,
    increment_headers,
)
from locum.study.cea.hints import ColumnHints
from locum.study.cea.rows import SAMPLE, Rows, is_called

RESULT = re.compile(
    r"(?i)(.*[\W_])?(icer|icur|i?nmb|i?nhb|inb|nb|net[\W_]?benefit|wtp)([\W_].*)?"
    r"|(is[\W_]?)?(best|optimal|dominant|dominated|cost[\W_]?effective)([\W_]?strategy)?|quadrant"
    rf"|{RATIO}"
)
EVENTS = r"(?:deaths|cases|events|infections|admissions|hospitali[sz]ations)"
COUNT = re.compile(
    rf"(?i)(?:total|cum\w*|n|num){SEPARATOR}+{EVENTS}|.*(?:{EVENTS}|visits|days).*(?:{SAVED})|nn[tv]"
)
SHORT_INCREMENT = re.compile(r"(?i)(?:d|i|inc|delta)_?[ceq]")
OUTCOME = re.compile(
    rf"(?i).*(?:{EVENTS}|life.?(?:year|exp)|qal[ye]|daly|(?<![a-z])lys?(?![a-z])|total).*"
)
# A strategy may have a price, a utility or a risk of its own, which is an input all the same.
INPUT = re.compile(
    r"(?i:[a-z]|pr|tp|rr|hr|or|log\w*|ln|prob\w*|risk|rate|(?:dis)?util\w*|price|dose|dur\w*"
    r"|effic\w*|sens\w*|spec\w*|cov\w*|uptake|adher\w*|shape|scale|alpha|beta|theta|mu|lambda)"
    rf"(?:{SEPARATOR}.*|[A-Z].*)?"
)
NOTE = re.compile(r"(notes?|comments?|remarks?|source|description|label|units?|date|time(stamp)?)")
WEIGHT = re.compile(r"(patient|grp|group|sample|importance|posterior|psa)(wt|weights?)")
PLAIN_WEIGHT = re.compile(r"w|wt|weights?")  # of samples only if they sum to one
BODY_WEIGHT = re.compile(r"patientweights?")  # a parameter, if its mean is above one
BATCH = re.compile(r"(chain|batch|block|core|worker|job|node)(id|no|number)?")
TIMING = re.compile(r"elapsed|(run|cpu|wall)time(s|seconds)?")
DIFFERING = "different for each strategy"
OTHER_RESULTS, PER_STRATEGY = "other results", "outcomes of each strategy"


@dataclass
class OtherColumns:
    parameters: dict[str, Vector] = field(default_factory=dict)
    outcomes: dict[str, Matrix] = field(default_factory=dict)  # (samples, strategies)
    columns: dict[str, list[str]] = field(default_factory=dict)  # of each outcome, if wide
    unused: dict[str, str] = field(default_factory=dict)  # why each is no parameter
    cautions: list[str] = field(default_factory=list)


def other_columns(
    table: Table, columns: list[str], found: Rows, samples: Samples, hints: ColumnHints
) -> OtherColumns:
    """`found` has the strategies that the table names, and `samples` may add a comparator."""
    declared = {*hints.parameters, *table.grid.parameters}
    free = [column for column in columns if column not in declared]
    is_long, sorted_out = found.rows.shape[1] > 1, OtherColumns()
    reasons = {column: _reason(table, column, found, hints) for column in free}
    sorted_out.unused = unused = {column: reason for column, reason in reasons.items() if reason}
    numeric = [column for column in free if reasons[column] in ("", OTHER_RESULTS)]
    families = {} if is_long else _outcome_families(numeric, found.strategies, hints)
    for name, members in families.items():
        if not RESULT.fullmatch(name):
            sorted_out.outcomes[name] = np.column_stack([table.numbers(c) for c in members])
            sorted_out.columns[name] = members
            unused |= dict.fromkeys(members, PER_STRATEGY)
    doubtful = [
        column
        for name, members in families.items()
        for column in members
        if not (OUTCOME.fullmatch(name) or reasons[column])
    ]
    rest = [column for column in columns if column not in unused]
    for column in [each for each in rest if each in declared and table.is_text(each)]:
        texts = np.array(table.names(column))[found.rows]
        if (
            len(own := np.unique(texts)) <= MAX_VALUES
            and all(own)
            and (texts == texts[:, :1]).all()
        ):
            sorted_out.parameters |= {
                indicator(column, str(x)): 1.0 * (texts[:, 0] == x) for x in own
            }
            rest.remove(column)  # it is a category
    values = complete_columns(table, rest, "; or leave a column out with --ignore")[found.rows]
    formulas = Formulas(samples, hints.wtp)
    has_increments = len(samples.strategies) > len(found.strategies)
    for column, cells in zip(rest, values.transpose(2, 0, 1), strict=True):
        if (cells != cells[:, :1]).any():
            unused[column] = DIFFERING
            if (cells != cells[0]).any():  # or else it is a code or a price of the strategy
                sorted_out.outcomes[column] = cells
        elif column in declared:
            sorted_out.parameters[column] = cells[:, 0]
        elif formulas.give(
            cells[:, 0], _is_increment(column) or bool(SHORT_INCREMENT.fullmatch(column))
        ):
            unused[column] = "calculated from the costs and effects"
            doubtful.append(column)
        elif COUNT.fullmatch(column) or (has_increments and _is_increment(column)):
            unused[column] = OTHER_RESULTS
            doubtful.append(column)
        else:
            sorted_out.parameters[column] = cells[:, 0]
    for column in (c for c in free if is_long and reasons[c] == OTHER_RESULTS):
        if not RESULT.fullmatch(column) and not _is_increment(column):
            sorted_out.outcomes[column] = table.numbers(column)[found.rows]
    sorted_out.cautions = _cautions(table, sorted_out, doubtful, declared, found.strategies)
    return sorted_out


def per_strategy(columns: Sequence[str], strategies: Sequence[str]) -> dict[str, list[str]]:
    """Sets of columns whose names differ only in the strategy, by what is left of those names."""
    found: dict[tuple[str, str], dict[str, str]] = {}
    for strategy in strategies if len(strategies) > 1 else ():
        start, end = r"(?:(?<![^\W_])|(?<=[a-z])(?=[A-Z\d]))", r"(?![^\W_])"
        name = re.compile(rf"{start}(?i:{re.escape(strategy)}){end}")
        for column in columns:
            for match in name.finditer(column):
                around = column[: match.start()], column[match.end() :]
                found.setdefault(around, {})[strategy] = column
    return {
        re.sub(rf"^{SEPARATOR}+|{SEPARATOR}*[(\[][)\]]|{SEPARATOR}+$", "", "".join(around)): [
            *members.values()
        ]
        for around, members in found.items()
        if len(members) == len(strategies)
    }


def _outcome_families(
    columns: list[str], strategies: Sequence[str], hints: ColumnHints
) -> dict[str, list[str]]:
    """With strategies 1 and 2, x1 and x2 may be any two parameters, so only the name decides."""
    are_numbered = all(re.fullmatch(r"[vVxX]?\d+", name) for name in strategies)
    return {
        name: members
        for name, members in per_strategy(columns, strategies).items()
        if members[0] in (*hints.outputs, *hints.outcomes)
        or name.startswith("t_")  # a tracker or a total
        or (name and not INPUT.fullmatch(name) and (OUTCOME.fullmatch(name) or not are_numbered))
    }


def _reason(table: Table, column: str, found: Rows, hints: ColumnHints) -> str:
    """Why the column's name or kind makes it no parameter; or nothing."""
    if len(found.rows) == 1:
        return "there are no samples"
    if table.is_text(column):
        return "text"
    if RESULT.fullmatch(column):  # before any cell is read, since an ICER may be "Dominated"
        return OTHER_RESULTS
    if _is_weight(table, column, found):
        return "weights, which are the same in every sample"
    is_batch = is_called(column, BATCH) and (table.numbers(column) % 1 == 0).all()
    if is_batch or counts_rows(table, column, column == found.sample):
        return "numbering"
    if MCMC_BOOKKEEPING.fullmatch(column) or is_called(column, TIMING):
        return "bookkeeping"
    keys = {Header("", name, "").key for name in found.strategies} | INCREMENTS
    headers = [h for kind in (COST, EFFECT, BENEFIT) for h in headers_of([column], kind)]
    is_total = column.casefold().startswith("tot")
    # In a long table, a header with no strategy is another measure of effect.
    keys |= {""} if found.rows.shape[1] > 1 or is_total else set()
    is_result = any(header.key in keys or UNDISCOUNTED.search(header.key) for header in headers)
    return OTHER_RESULTS * (is_result or column in (*hints.outputs, *hints.outcomes))


def _is_increment(column: str) -> bool:
    """By its name, which a parameter such as `qaly_gain` may share."""
    return any(increment_headers([column], kind) for kind in (COST, EFFECT, BENEFIT))


def counts_rows(table: Table, column: str, is_key: bool = False) -> bool:
    """Whether it numbers the rows or, if it `is_key` of a long table, the samples."""
    numbers = table.numbers(column)
    if is_called(column, SAMPLE):  # a row of totals has a word or a gap here
        complete_columns(table, [column], "; a row of totals or means is not a sample")
        return bool((numbers % 1 == 0).all())
    if is_key:
        numbers = np.unique(numbers)
    return len(numbers) > 2 and numbers[0] in (0, 1) and bool((np.diff(numbers) == 1).all())


def _is_weight(table: Table, column: str, found: Rows) -> bool:
    """Unequal weights are refused, since every figure takes the samples to be equally likely."""
    if is_called(column, PLAIN_WEIGHT):  # a long table repeats each weight for every strategy
        weights = table.numbers(column)
        if not np.isclose([weights.sum(), weights[found.rows[:, 0]].sum()], 1, atol=0.01).any():
            return False
    elif not is_called(column, WEIGHT):
        return False
    if is_called(column, BODY_WEIGHT) and table.numbers(column).mean() > 1:
        return False
    if distinct(table, column) > 1:
        raise InputError(
            f'{table.name}: "{column}" may weight the rows, but every sample counts alike here.\n'
            f'Resample the rows by their weights first; or pass --parameter "{column}" if it is a '
            f'parameter, or --ignore "{column}".'
        )
    return True


def _cautions(
    table: Table,
    found: OtherColumns,
    doubtful: list[str],
    declared: set[str],
    strategies: Sequence[str],
) -> list[str]:
    undeclared = [name for name in found.parameters if input_of(name) not in declared]
    words = [
        column
        for column, reason in found.unused.items()
        if reason == "text"
        and not any(is_called(column, names) for names in (NOTE, SAMPLE, BATCH))
        and not RESULT.fullmatch(column)
        and 1 < distinct(table, column) < len(table)
    ]
    sentences = {
        "Read as parameters, not as the costs of strategies: {}. If that is right, --parameter "
        "says so; if not, name them as the other strategies' columns are named.": [
            header.column for header in headers_of(undeclared, COST)
        ],
        "Read as parameters, one for each strategy: {}. If that is right, --parameter says so; if "
        "they are the model's outputs, pass --ignore.": [
            column
            for name, members in per_strategy(undeclared, strategies).items()
            if name.casefold() in ("utility", "utilities")
            for column in members
        ],
        "Taken for the model's outputs, and so given no EVPPI: {}. If one is an input, "
        "--parameter says so.": doubtful,
        "Not one parameter, since it differs between the strategies of a sample: {}. Give each "
        "strategy's value a column of its own.": [
            name
            for name, reason in found.unused.items()
            if reason == DIFFERING and name in declared
        ],
        "Not used, since they hold words: {}. If one marks subgroups or scenarios, the results "
        "pool them: pass --subgroup. If it is a note, pass --ignore.": words,
    }
    return [text.format(listed(names, MAX_LISTED)) for text, names in sentences.items() if names]
