"""From text split by commas, semicolons, tabs, bars or spaces to a grid."""

import csv
import re
from collections import Counter
from collections.abc import Collection, Iterator, Sequence
from itertools import islice, pairwise

import numpy as np

from locum.files.blocks import table_block
from locum.files.cells import decimal_mark, header_of, is_error, is_number
from locum.files.grids import (
    SAMPLE_ROWS,
    Grid,
    Row,
    build_grid,
    filled,
    find_header,
    left_out,
    whole_header,
    width_of,
)
from locum.problem.errors import InputError

DELIMITERS = "\t;|,"  # in order of preference: a comma may be a decimal mark
MIN_FAST_ROWS = 1000  # a shorter table is read quickly enough cell by cell
PADDED = r"0\d"  # starts a code such as 01, which would lose its zero as a number
PLAIN_NUMBER = re.compile(rf"((?!{PADDED})-?\d+(\.\d*)?([eE][+-]?\d+)?|NA)?")
COMMENTED_HEADER = re.compile(r"(?:#.*\n)*(# +).*\n[-+.\deE,;| \t]+(?:\n|$)")
NUMBER_WITH_COMMA = re.compile(r"[-$£€]{0,2}\d+,\d+(\.\d+)?([eE][+-]?\d+)?\s?[%€]?")
# Spreadsheets write tabs in every country, so tabs say nothing of the decimal mark.
USUAL_MARK = {",": ".", "\t": "", "|": ".", " ": ".", ";": ","}


def delimited_grid(text: str, name: str, expected: Collection[str]) -> Grid:
    text = _with_header_uncommented(text, expected)
    if stated := re.match(r'"?sep=(.)"?[,;]*\n', text):  # Excel's own hint
        text, delimiter = text[stated.end() - 1 :], stated[1]
    else:
        delimiter = _delimiter(text)
    mark = USUAL_MARK.get(delimiter, ".")
    lines = text.rstrip("\n").split("\n")
    try:
        sample = list(islice(_rows(lines, delimiter, expected), SAMPLE_ROWS))
        header, remarks = whole_header(sample, find_header(sample, name, expected))
        opening = enumerate(lines[: sample[0][0] - 1], 1)
        comments: list[Row] = [(number, [line]) for number, line in opening if "#" in line]
        large = len(lines) > MIN_FAST_ROWS and mark != ","
        if large and (grid := _plain_grid(lines, delimiter, header, sample)):
            return grid.after(left_out("as comments", comments) + remarks)
        comments = []
        rows = list(_rows(lines, delimiter, expected, len(header[1]), comments))
    except csv.Error:
        raise InputError(f"{name}: a quotation mark is never closed. Remove or close it.") from None
    cautions: list[str] = []
    if len({len(cells) for _, cells in rows}) == 1:  # as a spreadsheet saves a whole sheet
        area, cautions = table_block(rows, expected, name, lambda _: "save it in a file of its own")
        if area:
            rows = area.crop(rows)
            sample = rows[:SAMPLE_ROWS]
            header, remarks = whole_header(sample, find_header(sample, name, expected))
    body = [row for row in rows if row[0] > header[0]]
    if body and _has_row_names(header, body, lines):
        header = (header[0], ["", *header[1]])
    width, is_ragged = len(header[1]), len({len(cells) for _, cells in body}) > 1
    for number, cells in body:
        # Where a row ends in empty cells, a number split at its comma only pushes those out.
        may_be_split = is_ragged and delimiter == "," and len(cells) > width
        if filled(cells[width:]) or (may_be_split and _has_split_number(cells)):
            raise InputError(
                f"{name}, row {number}: this row has {len(cells)} cells, but the header has "
                f'{width}. Put quotes around any cell with "{delimiter}" in it, '
                "and write numbers with a decimal point."
            )
        if isinstance(cells[-1], str) and cells[-1].endswith("\n") and number == body[-1][0]:
            raise InputError(f"{name}, row {number}: a quotation mark is never closed. Close it.")
    grid = build_grid(header, body, name, mark)
    return grid.after(left_out("as comments", comments) + remarks, cautions)


def _has_split_number(cells: Sequence[str]) -> bool:
    return any(NUMBER_WITH_COMMA.fullmatch(",".join(pair)) for pair in pairwise(cells))


def _with_header_uncommented(text: str, expected: Collection[str]) -> str:
    """NumPy's savetxt writes its header as a comment, straight above the numbers."""
    found = COMMENTED_HEADER.match(text)
    if not found or any(
        each[:1] == "#" and text.startswith(each, found.start(1)) for each in expected
    ):
        return text
    return text[: found.start(1)] + text[found.end(1) :]


def _rows(
    lines: Sequence[str],
    delimiter: str,
    expected: Collection[str] = (),
    width: int = 0,
    comments: list[Row] | None = None,
) -> Iterator[Row]:
    """The rows that are neither empty nor comments, each with the line on which it starts.

    The comments are added to `comments`.
    """
    ended = (f"{line.strip() if delimiter == ' ' else line}\n" for line in lines)
    reader = csv.reader(ended, delimiter=delimiter, skipinitialspace=True)
    start = 1
    for cells in reader:
        if cells and cells[0].startswith("#") and _is_comment(cells, expected, width):
            if comments is not None:
                comments.append((start, cells))
        elif filled(cells):
            yield start, cells
        start = reader.line_num + 1


def _is_comment(cells: Sequence[str], expected: Collection[str], width: int) -> bool:
    """A row as wide as the table, with numbers in it, is data: "# cases" is a common name."""
    if cells[0] in expected or (len(cells) == width and any(map(is_number, cells[1:]))):
        return False
    return cells[0].startswith("# ") or (cells[0].startswith("##") and width_of(cells) == 1)


def _delimiter(text: str) -> str:
    """The delimiter that splits the most rows into the same number of cells."""
    lines = text.split("\n", 4 * SAMPLE_ROWS)[: 4 * SAMPLE_ROWS]
    written = [line.strip() for line in lines if line.strip() not in ("", '""')]
    last_line = "".join(written[-1:])
    if _is_one_column(written):
        return "\t"

    def agreement(delimiter: str) -> float:
        """From 0 to 2: the share of rows that it splits, plus the share of the commonest width."""
        try:
            counts = [len(cells) for _, cells in _rows(lines, delimiter)]
        except csv.Error:
            return 0
        split = Counter(count for count in counts if count > 1)
        if split.total() == 1 and counts[-1] == 1 and is_number(last_line):
            return 0  # one column of numbers, with the mark in its name or title
        return (max(split.values(), default=0) + split.total()) / max(len(counts), 1)

    best = max(DELIMITERS, key=agreement)
    if agreement(best):
        return best
    last = text[-1000:].strip().rsplit("\n", 1)[-1].split()
    return " " if agreement(" ") > 1.5 and any(map(is_number, last[1:])) else ","


def _is_one_column(lines: Sequence[str]) -> bool:
    """Whether these are numbers with a comma in them, under a header that has none."""
    named = [row for row, line in enumerate(lines) if not is_number(line) and line != "NA"]
    if not named or re.search("[,;|]", lines[named[-1]]) or not re.match(r"\D", lines[named[-1]]):
        return False
    numbers = lines[named[-1] + 1 :]
    return any(map(NUMBER_WITH_COMMA.fullmatch, numbers)) and not any(
        '"' in line for line in numbers
    )


def _has_row_names(header: Row, body: Sequence[Row], lines: Sequence[str]) -> bool:
    """R's write.table starts each row with a name, for which the header has no cell."""
    return all(
        len(cells) == len(header[1]) + 1
        and filled(cells[-1:])
        and (lines[number - 1].startswith('"') or cells[0] == str(position))
        for position, (number, cells) in enumerate(body, 1)
    )


def _plain_grid(
    lines: Sequence[str], delimiter: str, header: Row, sample: list[Row]
) -> Grid | None:
    """Read a table of plain numbers and text with NumPy, which is fast. None for any other."""
    names = [header_of(cell) for cell in header[1]]
    early = [cells for number, cells in sample if number > header[0]]
    if not all(names[1:]) or len(set(names)) < len(names) or {*map(len, early)} != {len(names)}:
        return None
    if any(map(is_error, names)) or any("\n" in cell for cell in header[1]):
        return None
    cells = [cell for row in early for cell in row]
    if any("," in cell and is_number(cell) for cell in cells):
        return None  # the point in 1.200 may then separate thousands
    if not USUAL_MARK.get(delimiter, ".") and "." not in map(decimal_mark, cells):
        return None
    numeric = [all(map(PLAIN_NUMBER.fullmatch, cells)) for cells in zip(*early, strict=True)]
    body = lines[header[0] :]
    with_nans = _with_nans(body, delimiter, numeric)
    kinds = [("", float if number else object) for number in numeric]
    try:
        records = np.loadtxt(with_nans, kinds, comments=None, delimiter=delimiter, quotechar='"')
    except ValueError:
        return None
    if records.shape != (len(body),) or not any(numeric):
        return None
    columns = {
        name: records[f"f{position}"] if numeric[position] else records[f"f{position}"].tolist()
        for position, name in enumerate(names)
    }
    row_names = list(columns.pop("", ()))
    return Grid(columns, range(header[0] + 1, len(lines) + 1), row_names=row_names)


def _with_nans(lines: Sequence[str], delimiter: str, numeric: list[bool]) -> Iterator[str]:
    """The lines, with nan for each missing number. Raises ValueError at one that is not plain."""
    empty, padded = delimiter * 2, re.compile(f'{re.escape(delimiter)}[ "]*{PADDED}')
    for line in lines:
        enclosed = f"{delimiter}{line}{delimiter}"
        if "NA" not in line and empty not in enclosed and not padded.search(enclosed):
            yield line
            continue
        cells = list(zip(line.split(delimiter), numeric, strict=True))
        if not line.strip(delimiter) or padded.search(
            "".join(delimiter + cell for cell, is_numeric in cells if is_numeric)
        ):
            raise ValueError("an empty row, or a code among numbers")
        yield delimiter.join("nan" if number and x in ("", "NA") else x for x, number in cells)
