"""Which headers name a strategy's cost, effect or net benefit."""

import re
from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

from locum.files.tables import Table
from locum.problem.errors import InputError, listed

COST, EFFECT, BENEFIT = "cost", "effect", "net benefit"
SEPARATOR = r"[\s_.:\-]"
QUALIFIERS = rf"(?:(?:total|tot|mean|expected|discounted|disc){SEPARATOR}*)*"
LOST = rf"(?:{SEPARATOR}*(?:lost|loss(?:es)?))?"
WORDS = {
    COST: "costs?",
    EFFECT: rf"effectiveness|effects?|effs?|qale|dalys?(?:{SEPARATOR}*averted|{LOST})|lyg"
    rf"|(?:qalys?|lys?|life{SEPARATOR}*years?){LOST}",
    BENEFIT: rf"n[mh]?bs?|net{SEPARATOR}*(?:(?:monetary|health){SEPARATOR}*)?benefits?",
}
# These more often name parameters, so they count only in a table with none of the above.
WEAK_WORDS = {COST: "c", EFFECT: "e|utility|utilities|benefits?|outcomes?"}
WORD_BREAK = rf"(?:_(?=-)|{SEPARATOR}+|(?<=[a-z])(?=[A-Z])|(?<=[a-zA-Z])(?=\d)|(?<=\d)(?=[A-Z]))"
UNIT = re.compile(r"\s*[(\[](?:[$£€]|US\$|USD|GBP|EUR|CAD|AUD|QALYs?|years)[)\]]$")
INCREMENTS = frozenset(
    {"inc", "inc.", "incr", "incr.", "incremental", "delta", "diff", "diff.", "difference", "δ"}
)
DIFFERENCE = r"inc(?:r|remental)?|(?:diff|difference)(?: in)?|delta|δ|^(?:extra|additional)"
SAVED = r"saved|savings?|averted|avoided|prevented"
GAINED = rf"{SAVED}|gain(?:ed|s)?"
# Words that make a column an increment, by its kind, and the sign that they give its values.
MARKERS = {
    COST: {rf"{SAVED}|offsets?": -1, DIFFERENCE: 1},
    EFFECT: {GAINED: 1, DIFFERENCE: 1},
    BENEFIT: {r"i(?=n[mh]?b(?![a-z]))": 1, DIFFERENCE: 1},
}
HARM = re.compile(r"daly|death|mortality|(?<![a-z])(lost|loss(es)?|yl[ld]s?)(?![a-z])|ys?los[st]")
AVERTED = re.compile("avert|avoid|prevent|saved|gain|reduc")
# A ratio of the two, which is neither. A cost per case or per dose is a price.
RATIO = (
    rf"costs?[\W_]*(?:per|/)[\W_]*(?:[qd]alys?|lyg?s?|life[\W_]*years?|.*(?:{GAINED}))(?:[\W_].*)?"
)
UNDISCOUNTED = re.compile(r"(?i)un_?disc")
OTHER_UNIT = re.compile(
    r"(?i)[(\[][^()]*(?<!\d)(1,?)?000|thousand|[mb]illion|[$£€] ?[km]\b|months|days"
)
HARM_HINT = "Add --harm if less of the effect is better."


@dataclass(frozen=True)
class Header:
    column: str
    strategy: str  # empty where the column holds every strategy
    style: str  # the header with * for its strategy, in lower case
    sign: int = 1  # −1 for costs that are saved

    @property
    def key(self) -> str:
        return re.sub(rf"(?<=\w){SEPARATOR}+(?=\w)", "_", self.strategy.casefold())


def is_harm(name: str) -> bool:
    """Whether this names an effect of which less is better."""
    return bool(HARM.search(name.casefold())) and not AVERTED.search(name.casefold())


def headers_of(columns: Iterable[str], kind: str, weak: bool = False) -> list[Header]:
    """The headers of a kind, as `cost`, `A.Cost`, `costA` or `Total cost (A)`; never `cChemo`."""
    word = f"(?i:{QUALIFIERS}(?:{(WEAK_WORDS if weak else WORDS)[kind]}))"
    gap = f"{SEPARATOR}+" if weak else WORD_BREAK
    shapes = [f"{word}()", rf"{word}\s*[(\[](.+)[)\]]", f"{word}{gap}(.+)", f"(.+?){gap}{word}"]
    found = []
    for column in columns:
        bare = UNIT.sub("", column)
        if match := next(filter(None, (re.fullmatch(shape, bare) for shape in shapes)), None):
            style = f"{bare[: match.start(1)]}*{bare[match.end(1) :]}" if match[1] else bare
            found.append(Header(column, match[1].strip(), style.casefold()))
    return found


def increment_headers(columns: Iterable[str], kind: str) -> list[Header]:
    """Those of a kind against a comparator, as `inc_cost`, `Costs saved` or `QALYs gained (A)`."""
    found = []
    for column in columns:
        rest, sign = unmarked(column, kind)
        if not sign:
            continue
        headers = headers_of([rest], kind)
        if not headers and len(rest) == 1 and kind != BENEFIT:
            headers = headers_of([rest], kind, weak=True)
        for header in headers:
            style = column.replace(header.strategy, "*") if header.strategy else column
            found.append(Header(column, header.strategy, style.casefold(), sign))
    return found


def unmarked(column: str, kind: str) -> tuple[str, int]:
    """The header without the words that make it an increment, and their sign; else a sign of 0."""
    rest, signs = re.sub(r"^[dΔ](?=[CE]$)|^d_(?=[ce]$)", "delta ", column), []
    for words, sign in MARKERS[kind].items():
        start, end = (
            r"(?:(?<![a-zA-Z])|(?<=[a-z])(?=[A-Z]))",
            r"(?:(?![a-z])|(?=cost|qaly|n[mh]?b))",
        )
        rest, count = re.subn(rf"{start}(?i:{words}){end}{SEPARATOR}*", "", rest)
        signs += [sign] * count
    if kind == EFFECT and re.fullmatch(r"(?i)lyg", rest):
        signs.append(1)
    return re.sub(rf"^{SEPARATOR}+|{SEPARATOR}+$", "", rest), min(signs, default=0)


def headers_like(columns: Sequence[str], pattern: str, kind: str, place: str) -> list[Header]:
    """The headers that fit the user's pattern, in which * stands for the strategy."""
    before, star, after = map(re.escape, pattern.partition("*"))
    shape = re.compile(f"{before}({'.+' if star else ''}){after}", re.IGNORECASE)
    matches = filter(None, map(shape.fullmatch, [pattern] if pattern in columns else columns))
    if found := [Header(match[0], match[1].strip(), pattern.casefold()) for match in matches]:
        return found
    raise InputError(
        f'{place}: no column fits --{kind} "{pattern}". Write * for the strategy, as in '
        f'"{kind}_*". The columns are {listed(columns, 12)}.'
    )


def paired(costs: list[Header], effects: list[Header], table: Table) -> list[tuple[Header, Header]]:
    """Each strategy's two columns. Others that are named in the same way are an error."""
    place, by_key = table.name, defaultdict(list)
    for effect in effects:
        by_key[effect.key].append(effect)
    pairs = [(cost, effect) for cost in costs for effect in by_key[cost.key]]
    pairs = [pair for pair in pairs if pair[0].key not in INCREMENTS] or pairs
    for side, kind in enumerate((COST, EFFECT)):
        examples = {_spelling(pair[side]): pair[side] for pair in reversed(pairs)}
        if len(examples) > 1:
            # QALYs come first, since a willingness to pay is nearly always for those.
            options = sorted(examples.values(), key=lambda x: "qal" in x.style)[::-1]
            raise InputError(
                f"{place}: {listed(each.column for each in options)} are named in different ways, "
                f"and each could be a strategy's {kind}.\nChoose with --{kind}, as in "
                f'--{kind} "{options[0].style}", or rename the columns alike.'
            )
    for side, (headers, kind, other) in enumerate([(costs, COST, EFFECT), (effects, EFFECT, COST)]):
        used = [pair[side] for pair in pairs]
        if not pairs or used[0].strategy:
            _require_partners(
                headers, used, effects if kind == COST else costs, pairs, other, table
            )
    if len({cost.key for cost, _ in pairs}) < len(pairs):
        twice = next(a for a, _ in pairs if sum(b.key == a.key for b, _ in pairs) > 1)
        names = dict.fromkeys(h.column for pair in pairs for h in pair if h.key == twice.key)
        raise InputError(f"{place}: {listed(names)} name the same strategy. Rename or remove one.")
    return pairs


def _spelling(header: Header) -> str:
    return re.sub(SEPARATOR, "", header.style)


def _require_partners(
    headers: list[Header],
    used: list[Header],
    others: list[Header],
    pairs: list[tuple[Header, Header]],
    lacking: str,
    table: Table,
) -> None:
    alone = [
        each.column
        for each in headers
        if each not in used
        and each.key not in INCREMENTS
        and (not used or _spelling(each) == _spelling(used[0]))
    ]
    if not alone:
        return
    spare = [each.column for each in others if not any(each in pair for pair in pairs)]
    hint = f" Nothing matches {listed(spare)} either." if spare else ""
    named = {*alone, *spare, *(each.column for pair in pairs for each in pair)}
    if rest := [column for column in table.columns if column not in named]:
        hint += f" The other columns are {listed(rest, 12)}."
    raise InputError(
        f"{table.name}: there is no {lacking} to match {listed(alone, 12)}.{hint}\nAdd it, or "
        f'spell the strategy alike in both. For a parameter, pass --parameter "{alone[0]}"; for '
        f'{lacking}s under other names, --{lacking} "name_*". {HARM_HINT}'
    )
