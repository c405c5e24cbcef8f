"""The report's tables as an Excel workbook: the contents, the verdict, then a sheet a table."""

import math
import re
import textwrap
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from io import BytesIO
from itertools import count
from typing import Any

from xlsxwriter import Workbook

from locum.report.blocks import Banner, Block, Checklist, Items, Paragraph, TableBlock, split_cells
from locum.report.cheers import with_checklist
from locum.report.outline import VERDICT, Outline
from locum.report.wording import FOOTNOTE_MARKS, Printed
from locum.report.xml_text import legal

MAX_NAME_LETTERS, MAX_CELL_LETTERS, MAX_ROW_POINTS = 31, 32_767, 409  # Excel's limits
MIN_WIDTH, MAX_WIDTH, PROSE_WIDTH = 12, 60, 85  # of a column, in letters
LINE_POINTS, HEADER_ROW = 15, 2
BOLD = 1.15  # the width of a bold letter, in plain ones
DANGLING = re.compile(
    r"( (a|an|and|at|by|for|in|is|of|on|the|to))+$"
)  # the end of a name that is cut
COLOURS = {True: "#005A8D", False: "#A34500"}  # by whether it is trusted
NOT_IN_NAMES = re.compile(r"[^\w,.-]+|[\U00010000-\U0010ffff]")  # Excel counts the latter twice


@dataclass(frozen=True)
class TableSheet:
    name: str
    title: str
    table: TableBlock
    trusted: bool | None


def render_workbook(outline: Outline) -> bytes:
    file, sheets = BytesIO(), list(_sheets(with_checklist(outline)))
    with Workbook(file, {"in_memory": True}) as book:
        book.set_properties({"comments": "Written by locum"})
        _write_contents(book, outline, sheets)
        _write_verdict(book, outline)
        for sheet in sheets:
            _write_table(book, sheet)
    return file.getvalue()


class SheetWriter:
    """Text is always written as text, so none becomes a formula, a link or a number."""

    def __init__(self, book: Any, name: str, widths: Sequence[float]) -> None:
        self.sheet, self._book, self._widths = book.add_worksheet(name), book, widths
        self._styles, self._lines = dict[str, Any](), Counter[int]()
        self.sheet.set_landscape()
        self.sheet.fit_to_pages(1, 0)
        for column, width in enumerate(widths):
            self.sheet.set_column(column, column, width)

    def text(self, row: int, column: int, text: str, **style: Any) -> None:
        self._write(row, column, text, self._widths[column], style)

    def across(self, row: int, text: str, **style: Any) -> None:
        """Over all the columns."""
        if len(self._widths) > 1:
            self.sheet.merge_range(row, 0, row, len(self._widths) - 1, "", self._style())
        self._write(row, 0, text, sum(self._widths), style)

    def _write(self, row: int, column: int, text: str, width: float, style: dict[str, Any]) -> None:
        text = legal(text)[:MAX_CELL_LETTERS]
        # The prefix keeps it text when it is edited, too.
        form = self._style(text_wrap=True, quote_prefix=text.startswith(tuple("=+-@")), **style)
        if text.startswith("<r>"):  # XlsxWriter would take it for markup of its own
            self.sheet.write_rich_string(row, column, "<", "r", text[2:], form)
        elif text:
            self.sheet.write_string(row, column, text, form)
        # Neither Excel, in merged cells, nor LibreOffice fits a row's height to its text.
        letters = int((width - 1) / (BOLD if style.get("bold") else 1))
        lines = sum(len(textwrap.wrap(line, letters)) for line in text.splitlines())
        if lines > max(self._lines[row], 1):
            self._lines[row] = lines
            self.sheet.set_row(row, min(LINE_POINTS * lines, MAX_ROW_POINTS))

    def number(self, row: int, column: int, cell: Printed) -> None:
        if math.isfinite(value := cell.exact[0]):
            self.sheet.write_number(row, column, value, self._style(num_format=_format_of(cell)))

    def link(self, row: int, name: str) -> None:
        form = self._style(font_color=COLOURS[True], underline=1)
        self.sheet.write_url(row, 0, f"internal:'{name}'!A1", form, name)

    def _style(self, **style: Any) -> Any:
        if (key := repr(style)) not in self._styles:
            self._styles[key] = self._book.add_format({"valign": "top", **style})
        return self._styles[key]


def _sheets(outline: Outline) -> Iterator[TableSheet]:
    for chapter in outline.chapters:
        for section in chapter.sections:
            for each in section.blocks:
                table = each.block.table if isinstance(each.block, Checklist) else each.block
                if isinstance(table, TableBlock):
                    name = _sheet_name(f"{each.number} {section.heading or chapter.heading}")
                    title = f"{each.number}. {table.caption}"
                    yield TableSheet(name, title, table, section.trusted)


def _sheet_name(wanted: str) -> str:
    """Cut at the end of a word. It starts with its table's number, so no two are alike."""
    words = " ".join(NOT_IN_NAMES.sub(" ", wanted).split())
    start = f"{words} "[: MAX_NAME_LETTERS + 1].rpartition(" ")[0]
    return DANGLING.sub("", start).rstrip(",.")


def _verdicts(outline: Outline) -> Iterator[Block]:
    for chapter in (c for c in outline.chapters if c.part == VERDICT or c.name == "decision"):
        yield from (each.block for s in chapter.sections for each in s.blocks)


def _write_contents(book: Any, outline: Outline, sheets: Sequence[TableSheet]) -> None:
    writer = SheetWriter(book, "Contents", (MAX_NAME_LETTERS + 2, MIN_WIDTH, PROSE_WIDTH))
    rows = count(2)
    writer.across(0, outline.title, bold=True, font_size=13)
    for block in _verdicts(outline):
        if isinstance(block, Banner):
            colour = COLOURS[block.good]
            writer.across(next(rows), block.headline, bold=True, font_color=colour)
    next(rows)
    header = next(rows)
    for column, title in enumerate(("Sheet", "Trusted", "Holds")):
        writer.text(header, column, title, bold=True, bottom=1)
    writer.link(row := next(rows), "Verdict")
    writer.text(row, 2, "Whether to trust each analysis, the warnings, and any decision.")
    for sheet, row in zip(sheets, rows, strict=False):
        writer.link(row, sheet.name)
        if sheet.trusted is not None:
            writer.text(row, 1, "yes" if sheet.trusted else "NO", font_color=COLOURS[sheet.trusted])
        writer.text(row, 2, sheet.title)


def _write_verdict(book: Any, outline: Outline) -> None:
    writer = SheetWriter(book, "Verdict", [PROSE_WIDTH])
    lines: list[tuple[str, dict[str, Any]]] = []
    for block in _verdicts(outline):
        if isinstance(block, Banner):
            lines += [("", {})] * bool(lines)
            lines.append((block.headline, {"bold": True, "font_color": COLOURS[block.good]}))
            lines += [(sentence, {}) for sentence in block.sentences]
        elif isinstance(block, Items):
            lines += [
                ("", {}),
                (block.heading, {"bold": True}),
                *((item, {}) for item in block.items),
            ]
        elif isinstance(block, Paragraph):
            lines += [("", {}), (block.text, {})]
    for row, (text, style) in enumerate(lines):
        writer.text(row, 0, text, **style)


def _write_table(book: Any, sheet: TableSheet) -> None:
    header, rows = split_cells(sheet.table.header, sheet.table.rows)
    columns = list(zip(header, *rows, strict=True))
    widths = [
        min(max(MIN_WIDTH, len(title) // 2 + 4, *(len(cell) + 3 for cell in cells)), MAX_WIDTH)
        for title, *cells in columns
    ]
    writer = SheetWriter(book, sheet.name, widths)
    writer.across(0, sheet.title, bold=True)
    if sheet.trusted is False:
        doubt = "Not trusted: read the sheet Verdict before you use these figures."
        writer.across(1, doubt, bold=True, font_color=COLOURS[False])
    for column, (title, *cells) in enumerate(columns):
        is_numbers = any(isinstance(cell, Printed) for cell in cells)
        place = {"align": "right"} if is_numbers else {"align": "left", "indent": int(column > 0)}
        writer.text(HEADER_ROW, column, title, bold=True, top=1, bottom=1, **place)
        for row, cell in enumerate(cells, HEADER_ROW + 1):
            if isinstance(cell, Printed):
                writer.number(row, column, cell)
            else:
                writer.text(row, column, cell, **place)
    if sheet.table.note:
        writer.across(HEADER_ROW + len(rows) + 2, sheet.table.note, italic=True)
    writer.sheet.freeze_panes(HEADER_ROW + 1, 0)


def _format_of(cell: Printed) -> str:
    """Excel's code for a number that is shown as the page shows it."""
    found = re.search(r"\.(\d+)", cell)
    places = len(found[1]) if found else 0
    places += cell.startswith(("<", ">"))  # or "<0.01" would show as 0.00
    decimals = f".{'0' * places}" if places else ""
    if cell.endswith("%"):
        return f"0{decimals}%"
    if re.search(r"\de", cell):
        return f"0{decimals}E+00"
    if not re.search(r"\d", cell):
        return "General"
    mark = f'"{cell[-1]}"' if cell.endswith(FOOTNOTE_MARKS) else ""
    return f"{'#,##' * (',' in cell)}0{decimals}{mark}"
