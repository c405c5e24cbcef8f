"""From rows of raw cells to named columns: the header, row names and footnotes."""

import re
from collections import Counter
from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from itertools import compress, pairwise, zip_longest
from typing import Any, TypeAlias

from locum.files.cells import header_of, is_error, is_missing, is_number, text_of
from locum.problem.errors import InputError, listed
from locum.problem.limits import COLUMNS

SAMPLE_ROWS = 60  # rows that decide the delimiter and the header; more than any block of titles
MAX_QUOTED = 40  # characters of a cell that a remark repeats, to keep it on a line
WITH_INTERVAL = re.compile(r"[\d.,]+%?\s*[(\[±]")  # the start of 56 (52 to 60)
# The coverage of an interval, as a title or a footnote states it. The group is the percentage.
COVERAGE = re.compile(
    r"(?i)(?<![\d.,])([5-9]\d(?:[.,]\d+)?)\s*%[\s-]*"
    r"(?:c\.?r?i|ui|ki|ic|hdi|conf\w*|cred\w*|uncertainty|interval)s?(?![a-z])"
)

Row: TypeAlias = tuple[int, Sequence[Any]]  # its number as the user's program shows it; its cells


@dataclass(frozen=True)
class Grid:
    """A table's cells by column, before any is interpreted."""

    columns: dict[str, Any]  # a sequence of raw cells each, or a vector of numbers
    row_numbers: Sequence[int]
    usual_mark: str = "."  # the decimal mark that such files have; empty if they have either
    parameters: tuple[str, ...] = ()  # columns that the file itself declares to be parameters
    row_names: Sequence[Any] = ()  # an unnamed first column, as R and pandas write
    remarks: tuple[str, ...] = ()  # what the reader took, and what it left out
    cautions: tuple[str, ...] = ()  # the same, where that could change an answer

    def after(self, remarks: Sequence[str] = (), cautions: Sequence[str] = ()) -> "Grid":
        """The grid, with these said before its own remarks and cautions."""
        return replace(
            self, remarks=(*remarks, *self.remarks), cautions=(*cautions, *self.cautions)
        )


def left_out(what: str, rows: Sequence[Row]) -> list[str]:
    """A sentence on rows that are not read, if there are any."""
    if not rows:
        return []
    first = header_of(next(filter(text_of, rows[0][1]), ""))
    quoted = first if len(first) <= MAX_QUOTED else f"{first[:MAX_QUOTED]}..."
    texts = (text_of(cell) for _, cells in rows for cell in cells)
    stated = dict.fromkeys(f'"{found[0]}"' for x in texts for found in COVERAGE.finditer(x))
    mention = f", with the words {listed(stated)}" * bool(stated)
    return [f'Left out {what}: {row_list([number for number, _ in rows])} ("{quoted}"){mention}.']


def row_list(numbers: Sequence[int]) -> str:
    return f"row{'s' * (len(numbers) > 1)} {listed(map(str, numbers))}"


def filled(cells: Sequence[Any]) -> bool:
    return any(map(text_of, cells))


def width_of(cells: Sequence[Any]) -> int:
    """The number of cells that are not blank."""
    return sum(bool(text_of(cell)) for cell in cells)


def could_be_header(cells: Sequence[Any]) -> bool:
    """Whether the filled cells are words: no number, no estimate with its interval, and no NA.

    "None" is a word here, since it is a common name for a strategy.
    """
    texts = (text for text in map(text_of, cells) if text.casefold() not in ("", "none"))
    return not any(
        is_number(x) or is_missing(x) or is_error(x) or WITH_INTERVAL.match(x) for x in texts
    )


def find_header(rows: Sequence[Row], name: str, expected: Collection[str]) -> Row:
    """The row with most of the expected names; else the first that is too wide for a title."""
    if not rows:
        raise InputError(f"{name}: this table is empty. It needs a header, then a row or more.")
    COLUMNS.require(max(len(cells) for _, cells in rows), name)
    wanted = {each.casefold() for each in expected}

    def matches(row: Row) -> int:
        return len(wanted & {text_of(cell).casefold() for cell in row[1]})

    best = max(rows, key=matches)
    widest = max(width_of(cells) for _, cells in rows)
    if matches(best) >= min(2, max(len(wanted), 1), widest):
        return best
    for row in rows:
        width = width_of(row[1])
        after_row_names = width == widest - 1 and not text_of(row[1][0])
        if width > widest / 2 or after_row_names:
            break
    if sum(map(is_number, row[1])) == width:
        raise InputError(
            f"{name}, row {row[0]}: expected a header, but found numbers. Name each column in the "
            "first row, and write numbers with a decimal point."
        )
    return row


def whole_header(rows: Sequence[Row], header: Row) -> tuple[Row, list[str]]:
    """The header, joined with the row above or below if it takes two, and remarks on the rest."""
    at = rows.index(header)
    top, remarks = header[0], []
    pairs = [rows[at - 1 : at + 1]] * (at > 0)
    pairs += [rows[at : at + 2]] * _continues_below(rows[at : at + 3])
    for upper, lower in pairs:
        names = _joined(upper[1], lower[1], needs_repeats=lower is header)
        lines = 1 + sum(str(cell).count("\n") for cell in upper[1])  # as a text file numbers them
        if names and lower[0] <= upper[0] + lines:
            top, header = upper[0], (lower[0], names)
            remarks = [f"Rows {top} and {lower[0]} are one header: {listed(filter(None, names))}."]
            break
    return header, left_out("above the header", [row for row in rows if row[0] < top]) + remarks


def _continues_below(rows: Sequence[Row]) -> bool:
    """Whether the first row leaves columns of numbers for a second row of words to name."""
    if len(rows) < 3 or not could_be_header(rows[1][1]):
        return False
    columns = list(zip_longest(*(cells for _, cells in rows), fillvalue=""))
    first = next(position for position, column in enumerate(columns) if text_of(column[0]))
    counts = Counter(text_of(column[0]) for column in columns)
    return any(
        (not text_of(upper) or counts[text_of(upper)] > 1) and text_of(lower) and is_number(x)
        for upper, lower, x in columns[first:]
    )


def _joined(upper: Sequence[Any], lower: Sequence[Any], needs_repeats: bool) -> list[str] | None:
    """Names from a row of headings, each merged over several columns, and the row beneath it.

    A heading joins the names under it only if it is needed to tell them from others: "Drug" over
    "Cost" gives "Drug Cost", but "95% CI" over "low" gives "low". Any other coverage is kept.
    """
    pairs = [(header_of(a), header_of(b)) for a, b in zip_longest(upper, lower, fillvalue="")]
    repeated = {name for name, n in Counter(b for _, b in pairs).items() if name and n > 1}
    for (above, low), (beside, high) in pairwise(pairs):
        stated = COVERAGE.match(above)
        if stated and stated[1] != "95" and beside in ("", above) and low and high:
            repeated |= {low, high} if re.match("(?i)lo|l.?.?$", low) else set()
    if needs_repeats and not repeated:
        return None
    names = [below or above for above, below in pairs]
    starts = [position for position, (above, _) in enumerate(pairs) if above]
    width = 0
    for start, end in pairwise([*starts, len(pairs)]):
        shared = [position for position in range(start, end) if pairs[position][1] in repeated]
        if not shared:
            continue
        if end == len(pairs):  # nothing shows where the last heading ends
            end = min(end, max(shared[-1] + 1, start + width))
        width = end - start
        for position in range(start, end):
            names[position] = pairs[position][1] and f"{pairs[start][0]} {pairs[position][1]}"
    named = [name for name in names if name]
    return names if len(set(named)) == len(named) and not repeated & set(named) else None


def build_grid(header: Row, rows: list[Row], name: str, mark: str) -> Grid:
    names = [header_of(cell) for cell in header[1]]
    repeats = [row for row in rows if row[1] == header[1]]
    rows = [row for row in rows if row[1] != header[1]]
    body = _without_footnotes(rows, width_of(names))
    first_named = next((position for position, title in enumerate(names) if title), len(names))

    def column(position: int) -> list[Any]:
        return [cells[position] if position < len(cells) else "" for _, cells in body]

    if len(set(filter(None, names))) < width_of(names):
        names = _under_headings(names, [not filled(column(k)) for k in range(len(names))])
    columns: dict[str, Any] = {}
    for position, title in enumerate(names):
        if is_error(title) and any(map(is_number, column(position))):
            raise InputError(
                f"{name}, row {header[0]}: the header of column {position + 1} is {title}. "
                "Name the column."
            )
        if title in columns:
            raise InputError(
                f'{name}, row {header[0]}: two columns are called "{title}". Rename or remove one.'
            )
        if title:
            columns[title] = column(position)
    unnamed = [position for position in range(first_named, len(names)) if not names[position]]
    for number, cells in body:
        for position in (*unnamed, *range(len(names), len(cells))):
            if position < len(cells) and text_of(cells[position]) and not is_error(cells[position]):
                raise InputError(
                    f"{name}, row {number}: column {position + 1} has a value but no header. "
                    "Name the column or clear it."
                )
    # Unnamed columns on the left hold the row names that R and pandas write.
    labels = [position for position in range(first_named) if filled(column(position))]
    remarks = left_out("as footnotes", rows[len(body) :])
    remarks += [f"Left out column {position + 1}, which has no header." for position in labels[:-1]]
    grid = Grid(columns, [number for number, _ in body], mark)
    grid = replace(grid, row_names=column(labels[-1]) if labels else ())
    return grid.after(remarks, left_out("repeats of the header, and joined the parts", repeats))


def _under_headings(names: list[str], is_empty: list[bool]) -> list[str]:
    """An empty column may head a block, as Amua writes `Cost, A, B, QALE, A, B`.

    A name that repeats then takes its heading before it.
    """
    counts, heading, found = Counter(names), "", list[str]()
    if any(counts[title] > 1 for title in compress(names, is_empty) if title):
        return names
    for title, is_heading in zip(names, is_empty, strict=True):
        heading = title if is_heading else heading
        is_repeated = title and heading and counts[title] > 1
        found.append("" if is_heading else f"{heading} {title}" if is_repeated else title)
    return found if len(set(filter(None, found))) == width_of(found) and heading else names


def _without_footnotes(body: list[Row], width: int) -> list[Row]:
    """Drop last rows of a single text cell, where an empty row sets them apart."""
    end = kept = len(body)
    while width > 1 and end > 1 and width_of(cells := body[end - 1][1]) == 1:
        if any(map(is_number, cells)):
            break
        end -= 1
        if body[end][0] > body[end - 1][0] + 1:
            kept = end
    return body[:kept]
