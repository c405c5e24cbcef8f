"""Every number in the README's table follows from the section of the benchmarks that it links to.

For each section, a function works out the numbers that the README's row must give, in their order.
So a benchmark that is measured again fails here until the README agrees with it.
"""

import re
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]
README = (ROOT / "README.md").read_text("utf-8")
BENCHMARKS = (ROOT / "docs/benchmarks.md").read_text("utf-8")
CLAIMS = dict(re.findall(r"^\| \[[^]]+\]\(docs/benchmarks.md#([^)]+)\)(.*)", README, re.MULTILINE))


def numbers(text):
    return [float(n.replace(",", "")) for n in re.findall(r"\d+(?:,\d{3})*(?:\.\d+)?", text)]


class Section:
    def __init__(self, anchor):
        parts = re.split(r"^#{2,3} (.*)\n", BENCHMARKS, flags=re.MULTILINE)
        anchors = [re.sub(r"[^\w -]", "", title).lower().replace(" ", "-") for title in parts[1::2]]
        self.text = parts[2::2][anchors.index(anchor)]

    def rows(self, column):
        """The rows of the first table that has this column, each as its cells by their headers."""
        for table in re.findall(r"(?:^\|.*\n)+", self.text, re.MULTILINE):
            lines = [[c.strip(" `") for c in line.split("|")[1:-1]] for line in table.splitlines()]
            if column in lines[0]:
                return [dict(zip(lines[0], line, strict=True)) for line in lines[2:]]
        raise KeyError(column)

    def says(self, sentence):
        """The numbers that stand where this sentence has #."""
        pattern = re.escape(sentence).replace(r"\#", r"([\d,.]*\d)")
        return numbers(" ".join(re.search(pattern, " ".join(self.text.split())).groups()))


def column(rows, name, position=0):
    return [numbers(row[name])[position] for row in rows]


def span(values):
    return min(values), max(values)


def held_out(rows):
    return [row for row in rows if row["set"] == "held out"]


def verdict(section):
    found = {row["figure"]: numbers(row["measured"]) for row in section.rows("figure")}
    right, trusted, _ = found["trusted posteriors that are right"]
    return *found["models"], right, trusted, *found["worst error of a trusted posterior"]


def noisy_verdict(section):
    return section.says(
        "calibrates # of those models, with no kink, threshold or rounding, and adds noise as "
        "large as the targets' standard errors to every run. Of the trusted posteriors, # of # "
        "were right, and the worst was # sd off. The median job took # runs"
    )


def calibrate(section):
    row = [row for row in section.rows("kind") if row["model"] == "colorectal"]
    runs, error = column(row, "runs: median, most"), column(row, "error: median, worst", 1)
    return *column(row, "parameters"), *runs, *error


def sbibm(section):
    rows = section.rows("observation")
    runs, errors = ([n for row in rows for n in numbers(row[name])] for name in ("runs", "error"))
    seeds = len(runs) / len(rows)
    return len(held_out(rows)), seeds, sum(column(rows, "trusted")), max(errors), *span(runs)


def sizes(section):
    rows = section.rows("floor")
    right, trusted = (sum(column(rows, name)) for name in ("and right", "trusted"))
    runs = span(column(rows, "runs: median, most"))
    individuals = span(column(rows, "individuals ÷ floor: median, most"))
    return len(rows), len(held_out(rows)), right, trusted, 0.3, *runs, *individuals


def optimize(section):
    lung = {row["what is hard"]: [row] for row in section.rows("DFO-LS") if row["model"] == "lung"}
    plain, staged = lung["no stages declared"], lung["nine stages"]
    goal = section.says("first within #% of the start's")
    runs = column(plain, "residual") + column(plain, "DFO-LS") + column(staged, "residual")
    return *column(plain, "parameters"), *goal, *runs


def emulate(section):
    total = section.rows("of those, within")[-1:]
    names = ("jobs", "of those, within", "trusted", "worst trusted error")
    return [column(total, name)[0] for name in names]


def psa(section):
    (budget,) = section.says("with a budget of # runs")
    rows = [row for row in section.rows("parameters, strategies") if row["model"] != "step"]
    errors = [max(column(rows, f"{name} error: median, worst", 1)) for name in ("CEAC", "EVPI")]
    stopped = [runs for runs in column(rows, "runs: median") if runs < budget]
    trusted = column(rows, "trusted")
    spent = len(rows) - len(stopped)
    return len(rows), *errors, len(stopped), *span(stopped), spent, budget, max(trusted)


def scenarios(section):
    rows = section.rows("runs of each scenario")
    runs = [each for row in rows for each in numbers(row["runs of each scenario"])]
    errors = [max(column(rows, f"{name} error")) for name in ("CEAC", "EVPI")]
    return len(runs), len(rows), len(held_out(rows)), round(sum(runs) / len(runs)), *errors


def frontier(section):
    rows = section.rows("capacity limit")
    spaces = [row for row in rows if row["capacity limit"] == "no"]
    counts = len(spaces), *span(column(spaces, "space, strategies")), len(held_out(spaces))
    regrets = *section.says("# of # lost under #%"), max(column(rows, "worst regret"))
    return *counts, *regrets, *span(column(rows, "runs: median (range)"))


def evaluation(section):
    return *column(section.rows("in all"), "in all"), *section.says("adds # runs")


FIGURES = {
    "is-the-verdict-sound": verdict,
    "with-monte-carlo-noise": noisy_verdict,
    "active-calibration": calibrate,
    "an-outside-benchmark": sbibm,
    "calibration-with-chosen-sizes": sizes,
    "one-best-fit": optimize,
    "ellis-et-al": emulate,
    "psa": psa,
    "scenarios": scenarios,
    "a-space-of-strategies": frontier,
    "a-whole-evaluation": evaluation,
}


@pytest.mark.parametrize("anchor", FIGURES)
def test_the_readme_gives_the_benchmark_s_figures(anchor):
    assert numbers(CLAIMS[anchor]) == list(FIGURES[anchor](Section(anchor)))


def test_the_readme_has_no_other_figures():
    section = README.partition("## What to expect")[2].partition("\n## ")[0]
    assert numbers(section) == [n for anchor in FIGURES for n in numbers(CLAIMS[anchor])]


def test_the_benchmarks_name_real_scripts_and_flags():
    commands = re.findall(r"`(\w+\.py)([^`]*)`", BENCHMARKS)
    assert commands
    for script, arguments in commands:
        source = (ROOT / "benchmarks" / script).read_text("utf-8")
        assert [a for a in arguments.split() if a[:2] == "--" and f'"{a}"' not in source] == []
