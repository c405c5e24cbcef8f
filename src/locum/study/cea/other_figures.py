"""Columns that pass for a strategy, but hold another figure of one, as `cost_se_A` does.

A name never settles it alone: "Statin lower" may be a dose, and "Vaccine SD" a single one.
"""

import re
from collections import defaultdict
from collections.abc import Sequence

import numpy as np

from locum.problem.arrays import Matrix
from locum.problem.errors import InputError, listed
from locum.study.cea.cells import MAX_LISTED

ERROR, LOWER, UPPER = "s[de]m?|std|mcse|var|variance", "lower|lc[il]", "upper|uc[il]"
DISCOUNTED = "disc|discounted"
FIGURE = "|".join((ERROR, LOWER, UPPER, DISCOUNTED))
MAX_EFFECT_RATIO = 2  # between two forms of one strategy, such as two doses; a judgement


def find_other_figures(
    names: Sequence[str], cost: Matrix, effect: Matrix, place: str
) -> tuple[list[int], list[str]]:
    """The strategies to leave out, and warnings.

    An error or a bound is left out if every strategy has one, and the numbers bear it out.
    Discounted values are refused, since either they or the others may be meant.
    """
    marked = {word: own for word, own in _namesakes(names).items() if len(own) > 1}
    suspects = {k for own in marked.values() for k in own}
    plain = set(range(len(names))) - suspects
    values = effect if effect.any() else -cost  # net benefit alone has no effect
    errors, lower, upper = set[int](), set[int](), set[int]()
    for word, own in marked.items():
        if not plain <= set(own.values()):
            continue
        figure, whole = values[:, list(own)], values[:, list(own.values())]
        size, usual = np.abs(figure).mean(), np.abs(whole).mean()
        if re.fullmatch(ERROR, word) and max(size, usual) > MAX_EFFECT_RATIO * min(size, usual):
            errors.update(own)
        elif re.fullmatch(LOWER, word) and (figure <= whole).all():
            lower.update(own)
        elif re.fullmatch(UPPER, word) and (figure >= whole).all():
            upper.update(own)
        elif re.fullmatch(DISCOUNTED, word) and size < usual:  # a lower price leaves the effect
            raise InputError(
                f"{place}: {listed((names[k] for k in own), MAX_LISTED)} seem to be no strategies, "
                "but the discounted values of the others.\nChoose the columns with --cost and "
                '--effect, as in --cost "cost_disc_*", or leave some out with --ignore. If they '
                "are strategies, rename them."
            )
    found = errors | (lower | upper if lower and upper else set())
    sentences = {
        "{} are left out as errors or bounds of the strategies. If they are strategies "
        "themselves, rename them.": found,
        "{} are taken for strategies. If they are errors, bounds or discounted values of the "
        "others, the results are wrong: remove them from the table.": suspects - found,
    }
    return sorted(found), [
        text.format(listed((names[k] for k in sorted(own)), MAX_LISTED))
        for text, own in sentences.items()
        if own
    ]


def _namesakes(names: Sequence[str]) -> dict[str, dict[int, int]]:
    """For each word of `FIGURE`, the names that add it to another name, and that other one."""
    words = [tuple(re.findall(r"[^\W_]+", name.casefold())) for name in names]
    position = {own: k for k, own in enumerate(words)}
    found: dict[str, dict[int, int]] = defaultdict(dict)
    for k, own in enumerate(words):
        for word, rest in ((own[0], own[1:]), (own[-1], own[:-1])) if len(own) > 1 else ():
            if re.fullmatch(FIGURE, word) and rest in position:
                found[word][k] = position[rest]
    return found
