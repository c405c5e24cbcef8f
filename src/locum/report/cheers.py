"""The CHEERS 2022 checklist: where the report meets each item, and what the author must add.

The numbers are those of Husereau et al. (2022), BMJ 376:e067975, table 1. The words are ours. An
item counts as reported only if the report can hold all that it asks for, and that is trusted.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace

from locum.problem.errors import listed
from locum.report.blocks import Paragraph, TableBlock
from locum.report.outline import PAPER, Chapter, Numbered, Outline, PlacedSection
from locum.report.wording import fixed

CHECKLIST, HEADING, NUMBER = "checklist", "CHEERS 2022 checklist", "Table C1"
REPORTED, TO_COMPLETE, TO_WRITE = "Reported", "To complete", "To write"
TO_DO = (TO_COMPLETE, TO_WRITE)
SOURCE = (
    "Item numbers follow Husereau D, Drummond M, Augustovski F, et al. Consolidated Health "
    "Economic Evaluation Reporting Standards 2022 (CHEERS 2022) statement. BMJ 2022;376:e067975. "
    "The wording here is a summary; submit the journal's own form."
)
DISTRUST = "Some of this is not trusted: see the verdict."

Finder = Callable[[str, PlacedSection], bool]  # given the name of the section's chapter


def _in(chapter: str, *commands: str) -> Finder:
    """The sections of one chapter that these analyses wrote, or that any did."""

    def finds(name: str, section: PlacedSection) -> bool:
        is_theirs = section.command in commands if commands else bool(section.command)
        return name == chapter and is_theirs

    return finds


def _subgroups(chapter: str, section: PlacedSection) -> bool:
    return chapter == "results" and "subgroup" in section.heading.lower()


PROBABILISTIC = ("psa", "cea")
MAIN_RESULTS, INPUTS = (
    _in("results", *PROBABILISTIC, "dsa", "frontier"),
    _in("inputs", "psa", "dsa"),
)


@dataclass(frozen=True)
class Item:
    topic: str
    task: str  # for the author, where the report has nothing on it
    rest: str = ""  # where it has something; empty if that is all the item asks for
    about: Sequence[str] = ()  # the keys of `[about]` that bear on it
    finders: Sequence[Finder] = ()


ITEMS = (
    Item(
        "Title",
        "See that the title calls this an economic evaluation, and names what it compares.",
    ),
    Item("Abstract", "Write a structured abstract, with the sensitivity analyses in it."),
    Item(
        "Background and aim",
        "Say what is asked, and whose decision it serves.",
        "Say whose decision it serves, if that is not yet clear.",
        ["background", "objective"],
    ),
    Item(
        "Analysis plan",
        "Say whether a plan came before the analysis, and where it can be read.",
        "Say where it can be read, if there was one.",
        ["plan", "analysis_plan"],
    ),
    Item(
        "Population",
        "Describe the people who are modelled.",
        "Add any clinical, social or demographic traits that matter.",
        ["population"],
    ),
    Item(
        "Setting",
        "Name the country and the system of care.",
        "Say what in it could bear on the findings.",
        ["setting", "location"],
    ),
    Item(
        "Comparators",
        "Describe the strategies, and justify their choice.",
        "Say what each strategy involves, and justify their choice.",
        ["comparators"],
        [MAIN_RESULTS],
    ),
    Item("Perspective", "Say whose costs count, and why.", "Justify it.", ["perspective"]),
    Item(
        "Time horizon",
        "Give the horizon, and justify it.",
        "Justify it.",
        ["horizon", "time_horizon"],
    ),
    Item(
        "Discounting",
        "Give the rates for costs and effects, and justify them.",
        "Justify the rates.",
        ["discounting", "discount_rate"],
    ),
    Item(
        "Choice of outcomes",
        "Name the measures of benefit and of harm.",
        "Define each measure of benefit and of harm.",
        ["outcomes"],
        [MAIN_RESULTS],
    ),
    Item(
        "How outcomes were measured",
        "Say what data and instruments lie behind the outcomes.",
        "See that this covers harms as well as benefits.",
        ["measurement"],
    ),
    Item(
        "How outcomes were valued",
        "Say whose preferences gave the utilities, and by what method.",
        "See that it names the people asked and the method.",
        ["valuation", "utilities"],
    ),
    Item(
        "Resources and costs",
        "Say how resources were counted and priced.",
        "See that it covers both quantities and prices.",
        ["costs"],
    ),
    Item(
        "Currency and price year",
        "Give the currency, the price year, the dates of the data and any conversion.",
        "Add the currency's code, the dates of the data and any conversion.",
        ["price_year"],
    ),
    Item(
        "The model",
        "Describe and justify the model's structure, and say where its code can be had.",
        "Give its structure in full, justify it, and say where its code can be had.",
        ["model"],
    ),
    Item(
        "Analysis and assumptions",
        "Describe the assumptions, any extrapolation, and how the model was validated.",
        "Add the model's own assumptions, any extrapolation, and how it was validated.",
        ["assumptions"],
        [_in("fit"), _in("methods")],
    ),
    Item(
        "Subgroups",
        "Say how results differ between subgroups, or why that was not studied.",
        "Justify the choice of subgroups.",
        ["subgroups"],
        [_subgroups],
    ),
    Item(
        "Equity",
        "Say who gains and who loses, and whether any group was given priority.",
        "See that it says whether any group was given priority.",
        ["equity"],
    ),
    Item(
        "Methods for uncertainty",
        "Say how uncertainty was analysed.",
        finders=[_in("methods", "psa", "dsa")],
    ),
    Item(
        "Involving patients and others",
        "Say how patients, the public, clinicians or payers took part, or that none did.",
        "See that it names who took part, and how.",
        ["engagement"],
    ),
    Item(
        "Inputs",
        "List every input with its value, its distribution and its source.",
        "Add any source that is missing, and the values that stand in the model's code.",
        finders=[INPUTS],
    ),
    Item("Main results", "Give each strategy's mean cost and effect.", finders=[MAIN_RESULTS]),
    Item(
        "What uncertainty does",
        "Show how uncertainty bears on the findings.",
        "If the discount rate and the horizon are not varied there, add scenarios for them.",
        finders=[_in("uncertainty"), _in("results", "scenarios")],
    ),
    Item(
        "What involvement changed",
        "Say what patients and others changed in the study, if they took part.",
    ),
    Item(
        "Discussion",
        "Discuss the findings, their limits, ethics and equity, and where else they apply.",
    ),
    Item(
        "Funding",
        "Name the funders, and say what part they had.",
        "Say what part the funders had, if that is not yet clear.",
        ["funding"],
    ),
    Item(
        "Conflicts of interest",
        "Declare each author's, as the journal requires.",
        "See that it meets the journal's rules.",
        ["conflicts", "conflicts_of_interest"],
    ),
)


def with_checklist(outline: Outline) -> Outline:
    """The outline with the checklist as its last chapter, unless it has no results."""
    if not outline.chapters:
        return outline
    rows = [[fixed(k, 0), item.topic, *_standing(item, outline)] for k, item in enumerate(ITEMS, 1)]
    states = [row[2] for row in rows]
    opening = Paragraph(
        f"Of the {len(ITEMS)} items, this report meets {states.count(REPORTED)} and meets "
        f"{states.count(TO_COMPLETE)} in part. The other {states.count(TO_WRITE)} are for the "
        "author to write. What the study file says under [about] is taken as it stands."
    )
    caption = "The items of CHEERS 2022: where each is reported, and what the author must add."
    header = ["Item", "Topic", "Status", "Where", "Left for the author"]
    blocks = [Numbered(opening, ""), Numbered(TableBlock(caption, header, rows, SOURCE), NUMBER)]
    chapter = Chapter(CHECKLIST, "cheers", HEADING, [PlacedSection("cheers", "", "", None, blocks)])
    return replace(outline, chapters=[*outline.chapters, chapter])


def _standing(item: Item, outline: Outline) -> tuple[str, str, str]:
    """Its status, its places in the report, and what is left to do."""
    given = {"_".join(key.lower().replace("-", " ").split()) for key in outline.terms.about}
    places, is_doubted = [], False
    for chapter in (each for each in outline.chapters if each.part == PAPER):
        sections = [
            section
            for section in chapter.sections
            if any(finds(chapter.name, section) for finds in item.finders)
            or (section.name == "about" and given.intersection(item.about))
        ]
        is_doubted |= any(section.trusted is False for section in sections)
        if sections:
            numbers = "; ".join(_numbers(sections))
            places.append(f"{chapter.heading} ({numbers})" if numbers else chapter.heading)
    if not places:
        return TO_WRITE, "", item.task
    rest = f"{item.rest} {DISTRUST * is_doubted}".strip()
    return TO_COMPLETE if rest else REPORTED, "; ".join(places), rest


def _numbers(sections: Sequence[PlacedSection]) -> Iterator[str]:
    """Of their tables and then their figures, as in "Tables 2–4 and 7"."""
    labels = [each.number.split() for s in sections for each in s.blocks if each.number]
    for kind in ("Table", "Figure"):
        spans: list[list[int]] = []
        for number in (numbers := [int(number) for own, number in labels if own == kind]):
            if spans and spans[-1][-1] == number - 1:
                spans[-1][1:] = [number]
            else:
                spans.append([number])
        if numbers:
            texts = ["–".join(map(str, span)) for span in spans]
            yield f"{kind}{'s' * (len(numbers) > 1)} {listed(texts, len(texts))}"
