"""Read a user's file as bytes, unpack it if it is compressed, and turn it into text."""

import bz2
import gzip
import io
import lzma
import math
import os
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import Any

from charset_normalizer import CharsetMatch, from_bytes

from locum.files.access import CLOSE_IT, FileInUse, opened
from locum.problem.errors import InputError, did_you_mean
from locum.problem.limits import MEGABYTE, UNPACKED_SIZE, Limit

ENCODINGS = ["utf_8", "utf_16", "utf_32", "cp1252"]  # with more, £ is misread in short files
ANY_BYTES = [*ENCODINGS, "latin_1"]  # for text that must not stop the reading of what is beside it
DECOMPRESSORS: dict[bytes, Callable[..., Any]] = {
    b"\x1f\x8b": gzip.open,
    b"\xfd7zXZ\x00": lzma.open,
    **{b"BZh%d1AY&SY" % level: bz2.open for level in range(1, 10)},
}


def read_bytes(path: Path, name: str, limit: Limit) -> bytes:
    """`name` is the file as the user wrote it."""
    try:
        limit.require(path.stat().st_size / MEGABYTE, name)
        content = io.BytesIO()
        with opened(path) as file:
            while content.write(file.read(MEGABYTE)):  # a pipe does not tell its size
                limit.require(content.tell() / MEGABYTE, name)
        return content.getvalue()
    except InputError:
        raise
    except FileNotFoundError:
        alike = [each.name for each in path.parent.glob("*") if each.suffix == path.suffix]
        hint = did_you_mean(path.name, alike) or "Check the name and the folder."
        folder = "the current folder" if path.parent == Path() else path.parent.absolute()
        raise InputError(f"{name}: there is no such file in {folder}. {hint}") from None
    except (OSError, ValueError, FileInUse) as error:
        cause = getattr(error.__cause__ or error, "strerror", error)
        advice = f"\n{CLOSE_IT} Otherwise see that you may read it." * isinstance(error, FileInUse)
        cause, advice = ("it is a folder", "") if os.path.isdir(path) else (cause, advice)
        raise InputError(f"{name}: cannot read this file ({cause}).{advice}") from None


def as_unicode(content: bytes, name: str, encodings: list[str] = ENCODINGS) -> CharsetMatch:
    """The text and its encoding.

    The library's scoring is made for prose, and takes a short UTF-8 table with "°C" in it for
    Windows-1252. These arguments turn it off, so that what is valid UTF-8 is read as UTF-8.
    """
    match = from_bytes(
        content,
        cp_isolation=encodings,
        steps=1,
        chunk_size=1,
        threshold=math.inf,
        preemptive_behaviour=False,
    ).best()
    if match is None or "\x00" in str(match).rstrip("\x00"):
        raise InputError(f"{name}: this is not a text file. Save it as text, in UTF-8.")
    return match


def decode(content: bytes, name: str, encodings: list[str] = ENCODINGS) -> str:
    """The text, with Unix line ends, and without the marks that some programs put at its ends."""
    text = str(as_unicode(content, name, encodings)).lstrip("\ufeff").rstrip("\x00\x1a")
    return text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")


def unpacked(content: bytes, name: str) -> bytes:
    """Undo gzip, xz or bzip2, as in R's data files or `runs.csv.gz`. Leave other content alone."""
    opener = next(
        (each for start, each in DECOMPRESSORS.items() if content.startswith(start)), None
    )
    if opener is None:
        return content
    try:
        with opener(io.BytesIO(content)) as file:
            while file.read(MEGABYTE):  # check the size before holding it in memory
                UNPACKED_SIZE.require(file.tell() / MEGABYTE, name)
            file.seek(0)
            content = file.read()
    except (OSError, EOFError, lzma.LZMAError, zlib.error):
        raise InputError(f"{name}: this file is damaged or cut short. Save it again.") from None
    if content.startswith(tuple(DECOMPRESSORS)):
        raise InputError(f"{name}: this file is compressed twice. Unpack it first.")
    return content
