"""The tables, vectors and named lists in one of R's data files. All else in it is passed over."""

import io
import re
import sys
import warnings
from abc import abstractmethod
from collections import Counter, deque
from dataclasses import dataclass, field
from functools import lru_cache
from itertools import islice
from typing import Any

import numpy as np
import pandas as pd
from rdata.conversion import convert_char
from rdata.parser import DEFAULT_ALTREP_MAP, RObject, RObjectInfo, RObjectType, parse_file
from rdata.parser._ascii import ParserASCII
from rdata.parser._parser import Parser, get_altrep_name
from rdata.parser._xdr import ParserXDR

from locum.files.text import ANY_BYTES, decode

START = re.compile(rb"(?:RD[XA][23]\r?\n)?([XA])\r?\n")  # of save() and saveRDS(): binary or text
# A formula of n terms is nested n deep, and each level takes the parser up to five frames. They are
# all Python's own, which use no C stack.
MAX_PARSER_FRAMES = 100_000
MAX_NESTING = 50  # a judgement: lists and environments that lie deeper are not searched for tables
MAX_SEQUENCE = 10**7  # R stores 1:n in a few bytes; a longer one is no column, and is not expanded
# Type codes of R's serialisation ("R Internals", section 1.8).
PAIRLIST, CALL, BYTECODE, WEAK_REFERENCE, RAW = 2, 6, 21, 23, 24
PERSISTENT, PACKAGE, BASE_NAMESPACE, UNBOUND = 247, 248, 250, 252
WITH_ATTRIBUTES, REPEAT, FIRST_OF_REPEATS = (239, 240), 243, 244  # only within bytecode
PASSED_OVER = (BYTECODE, WEAK_REFERENCE, RAW, PERSISTENT, PACKAGE, BASE_NAMESPACE, UNBOUND)
HAS_ATTRIBUTES, HAS_TAG = 1 << 9, 1 << 10
NUMERIC = (RObjectType.LGL, RObjectType.INT, RObjectType.REAL)


class RList(dict[str, Any]):
    """A named list, an environment or a workspace."""

    classes: tuple[str, ...] = ()


def r_objects(content: bytes) -> Any:
    """A DataFrame for each data frame and matrix, an array for each vector, and `RList`s of them.

    Rows and columns that have no names in R have a RangeIndex.
    """
    with warnings.catch_warnings(action="ignore"):
        if start := START.match(content):
            make = _BinaryParser if start[1] == b"X" else _TextParser
            body = memoryview(content)[start.end() :]
            parser = make(body, expand_altrep=True, altrep_constructor_dict=DEFAULT_ALTREP_MAP)
            usual = sys.getrecursionlimit()
            sys.setrecursionlimit(max(usual, MAX_PARSER_FRAMES))
            try:
                parsed = parser.parse_all()
            finally:
                sys.setrecursionlimit(usual)
            parser.check_complete()
        else:
            parsed = parse_file(io.BytesIO(content))
        return _Converter().value(parsed.object)


def _node(kind: RObjectType, value: Any = None, tag: RObject | None = None) -> RObject:
    return RObject(RObjectInfo(kind, False, False, tag is not None, 0, 0), value, None, tag)


class _Parser(Parser):
    """Reads past what rdata cannot parse, and along a workspace of any length without recursion."""

    _unread: int | None = None  # flags that rdata is to read for itself

    @abstractmethod
    def _next_int(self) -> int: ...

    @abstractmethod
    def _pass_bytes(self, count: int) -> None: ...

    def parse_int(self) -> int:
        unread, self._unread = self._unread, None
        return self._next_int() if unread is None else unread

    def expand_altrep_to_object(self, info: RObject, state: RObject) -> tuple[RObjectInfo, Any]:
        """A vector in a compact form. Packages have their own forms, which are passed over."""
        name = get_altrep_name(info).replace(b"wrap_list", b"wrap_real")
        is_long = name.startswith(b"compact_") and state.value[0] > MAX_SEQUENCE
        if is_long or name not in self.altrep_constructor_dict:
            return _node(RObjectType.NILVALUE).info, None
        return self.altrep_constructor_dict[name](state)

    def parse_R_object(self, reference_list: Any = None, *_: Any, **__: Any) -> RObject:
        references = [] if reference_list is None else reference_list
        flags, pairs = self.parse_int(), []
        while flags & 0xFF == PAIRLIST:
            if flags & HAS_ATTRIBUTES:
                self.parse_R_object(references)
            tag = self.parse_R_object(references) if flags & HAS_TAG else None
            pairs.append((tag, self.parse_R_object(references)))
            flags = self.parse_int()
        if flags & 0xFF in PASSED_OVER:
            found = self._pass_over(flags, references)
        else:
            self._unread = flags
            found = super().parse_R_object(references)
        for tag, value in reversed(pairs):
            found = _node(RObjectType.LIST, (value, found), tag)
        return found

    def _pass_over(self, flags: int, references: list[RObject]) -> RObject:
        kind, nothing = flags & 0xFF, _node(RObjectType.NILVALUE)
        if kind == RAW:
            self._pass_bytes(self.parse_int())
        elif kind == BYTECODE:
            self.parse_int()
            self._pass_constant(BYTECODE, references)
        elif kind in (PERSISTENT, PACKAGE):
            self.parse_int()
            self._parse_vector_value(references)
        if kind in (PERSISTENT, PACKAGE, WEAK_REFERENCE):
            references.append(nothing)
        if flags & HAS_ATTRIBUTES:
            self.parse_R_object(references)
        return nothing

    def _pass_constant(self, kind: int, references: list[RObject]) -> None:
        """One constant of a compiled function: more bytecode, a call, or any other object."""
        while kind in (PAIRLIST, CALL, FIRST_OF_REPEATS, *WITH_ATTRIBUTES):
            if kind == FIRST_OF_REPEATS:
                _, kind = self.parse_int(), self.parse_int()
            for _ in range(1 + (kind in WITH_ATTRIBUTES)):
                self.parse_R_object(references)
            self._pass_constant(self.parse_int(), references)
            kind = self.parse_int()
        if kind == REPEAT:
            self.parse_int()
            return
        self.parse_R_object(references)
        for _ in range(self.parse_int() if kind == BYTECODE else 0):
            self._pass_constant(self.parse_int(), references)


class _BinaryParser(_Parser, ParserXDR):
    def _next_int(self) -> int:
        if len(word := self.file.read(4)) < 4:
            raise EOFError
        return int.from_bytes(word, signed=True)

    def _pass_bytes(self, count: int) -> None:
        self.file.read(count)


class _TextParser(_Parser, ParserASCII):
    def _next_int(self) -> int:
        return int(self.file.readline())

    def _pass_bytes(self, count: int) -> None:
        deque(islice(self.file, count), maxlen=0)  # one a line


@dataclass
class _Converter:
    environments: set[int] = field(default_factory=set)  # those seen, as one may hold itself
    depth: int = 0

    def value(self, node: RObject) -> Any:
        """None for all that is no vector, table or list. One odd object spoils no other."""
        self.depth += 1
        try:
            return self._value(node) if self.depth <= MAX_NESTING else None
        except ValueError:  # as for a data frame whose columns differ in length
            return None
        finally:
            self.depth -= 1

    def _value(self, node: RObject) -> Any:
        node = node.referenced_object or node
        kind = node.info.type
        if kind is RObjectType.LIST:
            return self._named([(tag, self.value(each)) for tag, each in _pairs(node)])
        if kind is RObjectType.ENV and id(node) not in self.environments:
            self.environments.add(id(node))
            chains = [node.value.frame, *(node.value.hash_table.value or ())]
            return self._named([(k, self.value(x)) for each in chains for k, x in _pairs(each)])
        if kind not in (RObjectType.VEC, RObjectType.STR, *NUMERIC):
            return None
        attributes = dict(_pairs(node.attributes))

        def attribute(name: str) -> list[Any]:
            found = self.value(attributes[name]) if name in attributes else None
            return found.tolist() if isinstance(found, np.ndarray) else []

        classes = attribute("class") + attribute(".S3Class")  # the second, of an S4 object
        if kind is RObjectType.STR:
            return np.array([_text(each) for each in node.value], object)
        if kind is RObjectType.VEC:
            members = list(zip(attribute("names"), map(self.value, node.value), strict=False))
            if "data.frame" in classes:
                return _data_frame(members, attribute("row.names"))
            found = self._named(members)
            found.classes = tuple(classes)
            return found
        vector = _vector(node.value, classes, attribute("levels"))
        if len(shape := attribute("dim")) != 2:
            return vector if len(shape) < 2 else None
        names = attributes["dimnames"].value if "dimnames" in attributes else []
        rows, columns = [self.value(each) for each in names] or (None, None)
        return pd.DataFrame(vector.reshape(shape, order="F"), rows, columns)

    @staticmethod
    def _named(members: list[tuple[str | None, Any]]) -> RList:
        """Members that share a name, or have none, are numbered, so that none hides another."""
        found, counts = RList(), Counter(name for name, _ in members)
        for position, (name, value) in enumerate(members, 1):
            found[name if name and counts[name] == 1 else f"{name or ''}[{position}]"] = value
        return found


def _text(node: RObject) -> str | None:
    text = convert_char(node, default_encoding="utf-8")
    return _unmarked_text(text) if isinstance(text, bytes) else text


@lru_cache(maxsize=10_000)  # a column repeats its few labels
def _unmarked_text(content: bytes) -> str:
    """Older versions of R for Windows saved text in the system's encoding, without naming it."""
    return decode(content, "A text in this file", ANY_BYTES)


def _pairs(node: RObject | None) -> list[tuple[str | None, RObject]]:
    pairs = []
    while node is not None and node.info.type is RObjectType.LIST:
        tag = node.tag and (node.tag.referenced_object or node.tag)
        pairs.append((_text(tag.value) if tag else None, node.value[0]))
        node = node.value[1]
    return pairs


def _vector(values: np.ndarray, classes: list[str], levels: list[str]) -> np.ndarray:
    if "integer64" in classes:  # as data.table reads large counts: integers in the bits of doubles
        values = np.ma.masked_equal(values.view(np.int64), np.iinfo(np.int64).min)
    if "factor" in classes:
        return np.array([None, *levels], object)[np.ma.filled(values, 0)]
    if not np.ma.is_masked(values):
        return np.asarray(values)
    if values.dtype == bool:
        return np.array(values.tolist(), object)
    return np.ma.filled(values.astype(float), np.nan)


def _data_frame(members: list[tuple[str | None, Any]], row_names: list[Any]) -> pd.DataFrame:
    is_counted = len(row_names) == 2 and pd.isna(row_names[0])  # R keeps 1 to n as (NA, -n)
    size = int(abs(row_names[1])) if is_counted else len(row_names)
    columns: list[tuple[str, Any]] = []
    for name, value in members:
        if isinstance(value, pd.DataFrame):  # a matrix in a column, as aggregate() and scale() give
            for key, cells in value.items():
                part = key + 1 if isinstance(key, int) else key
                columns.append(
                    (f"{name}.{part}" if value.shape[1] > 1 else name or "", cells.array)
                )
        else:
            columns.append(
                (name or "", value if isinstance(value, np.ndarray) else ["a list"] * size)
            )
    frame = pd.DataFrame({position: cells for position, (_, cells) in enumerate(columns)})
    frame.columns = [name for name, _ in columns]
    if not is_counted and row_names != list(range(1, size + 1)) and size == len(frame):
        frame.index = [str(each) for each in row_names]
    return frame
