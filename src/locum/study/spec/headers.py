"""Matching a table's headers, or a model's outputs, to the names that the study expects."""

import json
import re
from collections import Counter, defaultdict
from collections.abc import Collection, Mapping, Sequence
from difflib import get_close_matches

from locum.files.cells import defuse, text_of
from locum.files.tables import Table
from locum.problem.errors import InputError, listed

LEFT_OUT = ("", "note")  # what `[columns]` maps a header to, to leave its column out


def our_names(
    headers: Sequence[str],
    ours: Collection[str],
    columns: Mapping[str, str],
    optional: Collection[str] = (),
) -> dict[str, str]:
    """Apply `[columns]`, then find each name that is still absent under another spelling.

    A header that is left out gets an empty name, and one that is none of ours keeps its own.
    An `optional` name of one letter must be exact: beside a fixed `r`, `R` is another quantity.
    """
    stated = {text_of(theirs).casefold(): name for theirs, name in columns.items()}
    ours, exact = set(ours), {name for name in optional if len(name) == 1}
    by_folded = {name.casefold(): name for name in ours} | dict.fromkeys(LEFT_OUT, "")
    names, present = {}, set(headers)
    for header in headers:
        name = columns.get(header, header if header in ours else stated.get(header.casefold()))
        if name is not None and (name in ours or name.casefold() in by_folded):
            names[header] = name if name in ours else by_folded[name.casefold()]
    meanings: dict[str, set[str]] = defaultdict(set)
    for name in ours - exact - set(names.values()):
        for spelling in _spellings(name):
            meanings[spelling].add(name)
    for header in (header for header in headers if header not in names):
        # R gives "HPV." and "HPV..1" for "HPV+" and "HPV-", and which is which is lost.
        meant = set() if f"{header}.1" in present else meanings.get(header.casefold(), set())
        names[header] = next(iter(meant)) if len(meant) == 1 else header
    return {header: names[header] for header in headers}


def output_names(
    returned: Sequence[str], wanted: Collection[str], renamed: Mapping[str, str]
) -> list[str]:
    """The study's name for each output of a model. To rename a vector renames its elements.

    An output keeps its name if that is wanted, or if two would otherwise share one. One that is
    left out gets an empty name.
    """
    inexact = renamed.keys() - set(returned)
    by_folded = {theirs.casefold(): ours for theirs, ours in renamed.items() if theirs in inexact}
    stated = {}
    for name in (name for name in returned if name not in wanted):
        for stem in stems_of(name):
            if (ours := renamed.get(stem, by_folded.get(stem.casefold()))) is not None:
                stated[name] = ours and ours + name[len(stem) :]
                break
    kept = [name for name in returned if stated.get(name) != ""]
    spelt = our_names([stated.get(name, name) for name in kept], wanted, {})
    names = {name: spelt[stated.get(name, name)] for name in kept}
    counts = Counter(names.values())
    names = {old: new if counts[new] == 1 else old for old, new in names.items()}
    if len(set(names.values())) < len(names):
        names = {name: name for name in kept}
    return [names.get(name, "") for name in returned]


def stems_of(name: str) -> list[str]:
    """The name, and then each vector of which it may be an element."""
    return [name, *(name[:at] for at in reversed(range(len(name))) if name[at] == "_")]


def _spellings(name: str) -> set[str]:
    """A name in lower case, as words, and as R's read.csv changes it ("cost..GBP.")."""
    by_r = re.sub(r"[^\w.]", ".", re.sub(r"^(?![^\W\d_]|\.\D)", "X", defuse(name)))
    return {each.casefold() for each in (text_of(name), name.replace("_", " "), by_r)}


def as_key(header: str) -> str:
    """A name as a key of a study file, such as a header under `[columns]`."""
    is_bare = re.fullmatch(r"[A-Za-z0-9_-]+", header)
    return header if is_bare else json.dumps(header, ensure_ascii=False)


def missing_column(
    table: Table, name: str, role: str, spare: Collection[str], likely: str = ""
) -> InputError:
    """`spare` are the unused headers, of which one may be meant."""
    near = [likely] if likely else get_close_matches(name, spare, n=1)
    found = f'Did you mean "{near[0]}"?' if near else f"It has {listed(table.columns, 8)}."
    return InputError(
        f'{table.name}: there is no column "{name}", {role}. {found} Rename the column, or write '
        f'{as_key(near[0] if near else "your_header")} = "{name}" under [columns].'
    )


def require_column(table: Table, name: str, role: str, spare: Collection[str]) -> None:
    if name not in table.columns:
        raise missing_column(table, name, role, spare)
