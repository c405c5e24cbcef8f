"""Find a program's answer among the other lines that it prints.

An answer is a JSON object, a row under a header, or `name,value` rows. The last one counts. Where
that may be a report of progress, or two could be meant, the run is refused.
"""

import json
import re
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any, BinaryIO

from locum.files.text import ANY_BYTES, decode
from locum.problem.errors import InputError, listed
from locum.simulators.serve import BadOutputs, named_twice

# Of standard output, the end that is searched: room for 100,000 outputs, and as much again of log.
SEARCHED_BYTES = 2**23
FORMAT_ADVICE = "Write a JSON object, one row under a header, or name,value rows."
LOG_ADVICE = "Print logs to standard error, or write the answer to {outputs}."
NUMBER = r"[-+]?(?:(?:\d++[.,]?\d*+|\.\d++)(?:[de][-+]?\d++)?|nan?|inf(?:inity)?)"
NAME_AND_NUMBER = re.compile(
    rf'\s*+"?([^,;\t"]++|(?<=")[^"]++)"?\s*([,;\t])\s*+"?({NUMBER})"?\s*', re.IGNORECASE
)
ROW = re.compile(rf'(?:"[^"]*+")?(?:[,;|\s]*+"?{NUMBER}(?![^",;|\s])"?)++[,;|\s]*', re.IGNORECASE)
NAME_AND_VALUE = re.compile(r"\W*+(?:name\W++value|value\W++name)\W*", re.IGNORECASE)
MENTION = re.compile(r"""(?<![\w.])([\w.]++)["']?[\s:=,;\[]++[-+.]?\d""")
NOT_FINITE = re.compile(r"(?<=[:,\[])\s*-?(?:nan|inf|NA|Inf)\s*(?=[,}\]])")  # as printf and R write
TERMINAL_CODES = re.compile(r"\x1b\[[\d;?]*+[A-Za-z]|\ufeff")
# Names that tell a log from an answer. "time" and "year" are left out, as models return those.
SHARE_DONE = re.compile(r"progress|(percent|pct|fraction)_?(done|complete)|percent|pct", re.I)
WHOLE_PERCENTS = [share for percent in range(100) for share in (percent, percent / 100)]
COUNTER = re.compile(rf"{SHARE_DONE.pattern}|step|iter|iteration|cycle|epoch", re.I)
OF_THE_RUN = re.compile(
    rf"{COUNTER.pattern}|(elapsed|run_?time|wall_?time|cpu|rss)([\W_].*)?|timestamp|user|system",
    re.I,
)
DURATION = re.compile(r"(total\W?)?(time|seconds|duration)(\W.*)?", re.I)  # a log, if after JSON
LOG_FIELDS = ("level", "levelname", "severity", "msg", "message", "event")


@dataclass(frozen=True)
class PossibleAnswer:
    """Something in the form of an answer."""

    outputs: dict[str, Any]
    line: str  # its first, for messages
    end: int  # the position in the text, or the number of lines, up to its end

    @property
    def is_log(self) -> bool:
        has_words = any(isinstance(self.outputs.get(name), str) for name in LOG_FIELDS)
        return has_words or all(
            OF_THE_RUN.fullmatch(name) or (isinstance(x, str) and not ROW.fullmatch(x))
            for name, x in self.outputs.items()
        )

    @property
    def counts_progress(self) -> bool:
        return any(map(COUNTER.fullmatch, self.outputs))

    @property
    def is_only_progress(self) -> bool:
        """A model's one output may be a percentage, which is then seldom a whole one."""
        return self.is_log and any(
            COUNTER.fullmatch(name)
            and (name.lower() not in ("percent", "pct") or x in (*WHOLE_PERCENTS, 100))
            for name, x in self.outputs.items()
        )

    def differs_from(self, other: "PossibleAnswer") -> bool:
        shared = self.outputs.keys() & other.outputs.keys()
        return any(self.outputs[name] != other.outputs[name] for name in shared)


def end_of(file: BinaryIO) -> bytes:
    """What is searched of a program's standard output."""
    start = file.seek(0, 2) - SEARCHED_BYTES
    file.seek(0)
    if start <= 0:
        return file.read()
    first_line = file.readline(SEARCHED_BYTES)  # it holds any mark of the encoding
    file.seek(start)
    file.readline()
    # What was cut through is dropped: rows of an answer that long may be missing.
    lines = _as_text(first_line + file.read(), "the standard output").split("\n")[1:]
    is_whole = (not (NAME_AND_NUMBER.fullmatch(x) or x[:1].isspace()) for x in lines)
    first = next((at for at, found in enumerate(is_whole) if found), None)
    if first is None:
        raise BadOutputs("The program's answer is too long to print. Write it to {outputs}.")
    return "\n".join(lines[first:]).encode()


def read_answer(content: bytes, source: str) -> dict[str, Any]:
    """The outputs in what a program wrote. The time taken is linear in its length."""
    if not (text := _as_text(content, source).strip()):
        raise BadOutputs(f"The program wrote nothing to {source}. {FORMAT_ADVICE}")
    try:
        found = _answer(NOT_FINITE.sub("NaN", text) if "{" in text else text, source)
    except InputError as error:
        raise BadOutputs(f"{error}\n{FORMAT_ADVICE}") from None
    if not found:
        raise BadOutputs(
            f"No outputs were found in {source}, which ends: {text[-200:]}\n{FORMAT_ADVICE}"
        )
    return found


def _as_text(content: bytes, source: str) -> str:
    """A log in a console's code page must not hide the answer."""
    try:
        text = decode(content, source, ANY_BYTES)
    except InputError:
        raise BadOutputs(f"What the program wrote to {source} is not text. Write UTF-8.") from None
    return TERMINAL_CODES.sub("", text)


def _answer(text: str, source: str) -> dict[str, Any]:
    last = previous = plain = log = None  # `plain` is the last object that counts no progress
    for each in _objects(text):
        if each.is_log:
            log = each
        else:
            last, previous = each, last
            plain = plain if each.counts_progress else each
    if last is None:
        lines = _lines(text)
        rows = _last_rows(lines, source) or (None if log else _closing_table(lines, source))
        found = rows if rows and not (log and rows.is_log) else log
        if found is None or (found.is_only_progress and len(lines) > 1):
            return {}
        return found.outputs

    after, rows = text[last.end :], None
    is_repeated = previous is not None and previous.outputs.keys() == last.outputs.keys()
    is_progress = is_repeated or last.counts_progress
    try:
        rows = _last_rows(_lines(after), source)
    except (BadOutputs, InputError):
        if is_progress:
            raise
    if rows and not rows.is_log and not all(map(DURATION.fullmatch, rows.outputs)):
        is_other = rows.outputs.keys().isdisjoint(last.outputs) and re.search("[,;]", rows.line)
        if last.counts_progress or (is_repeated and (is_other or rows.differs_from(last))):
            return rows.outputs
        if rows.differs_from(last):  # rows with other names, such as "time,3.2", are a log
            raise _ambiguous(last.line, rows.line)
    else:  # the answer may be there, in a form that cannot be read
        _require_final(last, [x for x in _lines(after) if is_progress or x.lstrip()[:1] == "{"])
    if last.counts_progress:
        if is_repeated:
            _require_finished(last.outputs)
        with suppress(InputError):
            earlier = plain or _last_rows(_lines(text[: last.end]), source, strict=False)
            if earlier and earlier.differs_from(last):
                raise _ambiguous(earlier.line, last.line)
    return last.outputs


def _ambiguous(first: str, second: str) -> BadOutputs:
    return BadOutputs(
        "The program printed two things that could each be its answer:\n"
        f"  {first.strip()[:100]}\n  {second.strip()[:100]}\n{LOG_ADVICE}"
    )


def _require_final(found: PossibleAnswer, later: Sequence[str]) -> None:
    text = "\n".join(later)
    for mention in MENTION.finditer(text):
        if mention[1] in found.outputs and not OF_THE_RUN.fullmatch(mention[1]):
            start = text.rfind("\n", 0, mention.start()) + 1
            raise _ambiguous(found.line, text[start:].partition("\n")[0])


def read_printed(file: BinaryIO) -> dict[str, Any]:
    """The outputs in a program's standard output, which it may share with its log."""
    return read_answer(end_of(file), "the standard output")


def _require_finished(outputs: dict[str, Any]) -> None:
    shares = [
        name for name, x in outputs.items() if SHARE_DONE.fullmatch(name) and x not in (1, 100)
    ]
    if shares:
        raise BadOutputs(
            f"The program ended on a report of its {listed(shares)}, and printed no answer after "
            f"it:\n  {json.dumps(outputs)[:100]}\n{LOG_ADVICE}"
        )


def _lines(text: str) -> list[str]:
    return text.strip().split("\n")


def _objects(text: str) -> Iterator[PossibleAnswer]:
    """Each JSON object that starts a line, passing over those nested in it."""
    decoder, end = json.JSONDecoder(), 0
    for opening in re.finditer(r'^[ \t]*+(\[\s*+)?(\{)(?=\s*+")', text, re.MULTILINE):
        if (start := opening.start(2)) < end:
            continue
        found, end = _decoded(decoder, text, start)
        if found and re.compile(r"\s*+[,}]").match(text, end):
            raise BadOutputs(f"The program wrote a list of JSON objects. {FORMAT_ADVICE}")
        if found:
            line = " ".join(text[start : min(end, start + 200)].split())
            yield PossibleAnswer({name: _plain(x) for name, x in found.items()}, line, end)


def _decoded(decoder: json.JSONDecoder, text: str, start: int) -> tuple[dict[str, Any], int]:
    """The object at `start` and its end, or nothing and the place where it goes wrong.

    An error counts all the lines before it, so the decoder is shown little more than it needs.
    """
    stop = start
    while True:
        stop = text.find("\n", start + 2 * (stop - start)) + 1 or len(text)
        try:
            found, length = decoder.raw_decode(text[start:stop])
            return found, start + length
        except json.JSONDecodeError as error:
            if start + error.pos < stop or stop == len(text):
                return {}, start + error.pos
        except (RecursionError, ValueError):  # nested too deeply, or an integer is too long
            return {}, stop


def _plain(value: Any) -> Any:
    """R's jsonlite writes a single number as a list of one, and a missing one as "NA"."""
    value = value[0] if isinstance(value, list) and len(value) == 1 else value
    return None if value == "NA" else value


def _last_rows(lines: list[str], source: str, strict: bool = True) -> PossibleAnswer | None:
    """The last answer that is not JSON. If `strict`, no later line may give one of its outputs."""
    blocks = _blocks(lines, source)
    if (last := next(blocks, None)) and last.is_log:
        last = next((each for each in blocks if not each.is_log), last)
    if last and strict and last.end < len(lines):
        _require_final(last, lines[last.end :])
        # A program that repeats its outputs may have stopped short, and said so in its last lines.
        with suppress(InputError):
            if (before := next(blocks, None)) and before.differs_from(last):
                raise _ambiguous(before.line, last.line)
    return last


def _blocks(lines: list[str], source: str) -> Iterator[PossibleAnswer]:
    """Runs of `name,value` rows, and tables, from the last to the first."""
    header = max((at for at, x in enumerate(lines) if NAME_AND_VALUE.fullmatch(x)), default=None)
    under = range(0)
    if header is not None:
        stops = (at for at in range(header + 1, len(lines)) if not _is_named_row(lines[at]))
        under = range(header + 1, next(stops, len(lines)))
    end = len(lines)
    while end:
        start, found = end - 1, dict[str, float]()
        if NAME_AND_NUMBER.fullmatch(lines[start]) and (found := _pairs(lines, end)):
            start = end - len(found)
        elif start in under:
            start = under.start - 1
            found = _table(lines[start:end], source)
        elif start and ROW.fullmatch(lines[start]):
            start -= 1 if lines[start - 1].strip() or start == 1 else 2
            if ROW.fullmatch(lines[start]):  # a table of many rows is no answer, and hides none
                return
            found = _table(lines[start:end], source)
        if found:
            yield PossibleAnswer(found, lines[start], end)
        end = start


def _is_named_row(line: str) -> bool:
    cells = re.split(r"[,;|\s]+", line.strip())
    return not line.strip() or any(map(ROW.fullmatch, (cells[0], cells[-1])))


def _pairs(lines: list[str], end: int) -> dict[str, float]:
    """The lines just before `end` that each hold a name and a number."""
    pairs: dict[str, float] = {}
    for line in (lines[at] for at in reversed(range(end))):
        found = NAME_AND_NUMBER.fullmatch(line)
        if not found or re.fullmatch(NUMBER, found[1].strip(), re.IGNORECASE):
            is_json = line.lstrip().startswith("{")
            if pairs and not is_json and re.search(r"^\S+\s*[,;\t]\s*[-+.]?\d\S*$", line.strip()):
                raise BadOutputs(f'Cannot read "{line.strip()[:60]}" as a name and a number.')
            break
        name, mark, number = found[1].strip(), found[2], found[3]
        if mark != ";" and "," in number:  # more cells, or a comma that could mean two things
            if pairs:
                raise BadOutputs(f'Cannot read "{line.strip()[:60]}" as a name and a number.')
            return {}
        if name in pairs:
            raise named_twice(name)
        number = re.sub("[dD]", "e", number.replace(",", "."))  # Fortran's exponent
        pairs[name] = float("nan" if number.upper() == "NA" else number)
    return dict(reversed(pairs.items()))


def _closing_table(lines: list[str], source: str) -> PossibleAnswer | None:
    """A header and a row whose cells are not all plain numbers, such as 5% or an empty one."""
    closing = [line for line in lines[-3:] if line.strip()][-2:]
    found = {} if ROW.fullmatch(closing[0]) else _table(closing, source)
    return PossibleAnswer(found, closing[0], len(lines)) if found else None


def _table(lines: Sequence[str], source: str) -> dict[str, float]:
    from locum.files.delimited import delimited_grid
    from locum.files.tables import Table

    grid = delimited_grid("\n".join(lines), source, ("name", "value"))
    table = Table(source, replace(grid, usual_mark=grid.usual_mark or "."))  # as programs write
    by_folded = {column.casefold(): column for column in table.columns}
    if by_folded.keys() == {"name", "value"}:
        names = table.names(by_folded["name"])
        values = table.numbers(by_folded["value"], failed_runs=True)
        return dict(zip(names, values.tolist(), strict=True))
    if len(table) != 1:
        return {}
    return {column: table.numbers(column, failed_runs=True).item() for column in table.columns}
