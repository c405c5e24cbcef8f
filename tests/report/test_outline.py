"""The paper and its appendix, in the user's words, whatever the format."""

import json
import re
import shutil
from pathlib import Path

import pandas as pd
import pytest

import locum
from locum.report.axes import frame
from locum.report.blocks import Paragraph, Section, texts_of
from locum.report.figures import figure_block, panels
from locum.report.methods import methods_of
from locum.report.outline import APPENDIX, PAPER, VERDICT, Contents, outline_of
from locum.report.page import render_page
from locum.report.references import REFERENCES
from locum.report.stored_result import StoredResult
from locum.report.terms import NO_UNIT, Terms
from locum.report.verdict import Words
from locum.study.publishing import read_outline
from locum.study.results import ResultsFolder
from locum.study.spec.loading import load_definition

STUDY = r"""
title = "Costs in $ and $"
targets = "targets.csv"
simulator = { python = "model.py:simulate" }

[parameters]
onset_rate = { low = 0, high = 1, source = "=Registry <b>2020</b>" }
cure_rate = { low = 0, high = 2, label = "_Cure", unit = "$ to $" }
held_share = { distribution = "fixed", value = 0.125 }

[about]
perspective = "<i>the payer</i> & $x$"
price_year = 2025

[labels]
onset_rate = '$\onset$ <script>'
held_share = "Share held"
cases = "Cases"
x = "Age"
onset_rat = "A slip"

[units]
onset_rate = "per year"
"cases_*" = "per 1,000"
x = "years"
cost = "£"
"deaths_*" = "per 1,000"
"""
MODEL = """
def simulate(inputs):
    a, b = inputs["onset_rate"], inputs["cure_rate"] + inputs["held_share"]
    return {"cases_50": a + b, "cases_60": b - a, "cases_70": 2 * b}
"""
TARGETS = "name,value,se,group,x\ncases_50,1.5,0.05,cases,50\ncases_60,0.5,0.05,cases,60\n"
TARGETS += "cases_70,2,0.1,cases,70\n"
PASSED = {"name": "fit", "passed": True, "finding": "Met."}
FAILED = {"name": "fit", "passed": False, "finding": "Missed."}


@pytest.fixture(scope="module")
def worded(tmp_path_factory):
    """A study with labels, units and [about], after every analysis that has no strategies."""
    folder = tmp_path_factory.mktemp("worded")
    for name, text in (("study.toml", STUDY), ("model.py", MODEL), ("targets.csv", TARGETS)):
        (folder / name).write_text(text, encoding="utf-8")
    study = locum.Study.load(folder / "study.toml", quiet=True)
    study.calibrate(max_runs=40, workers=1)
    study.optimize(max_runs=20, workers=1)
    study.emulate(emulator="linear", max_runs=12, workers=1)
    return folder


@pytest.fixture(scope="module")
def outline(worded):
    return outline_in(worded / "results")


def outline_in(folder):
    return read_outline(ResultsFolder(Path(folder)), "A study")


def blocks_of(outline, part=None, name=None):
    return [
        each
        for chapter in outline.chapters
        for section in chapter.sections
        for each in section.blocks
        if part in (None, chapter.part) and name in (None, section.name)
    ]


def axes_of(outline):
    figures = [f for each in blocks_of(outline) for f in getattr(each.block, "figures", ())]
    return [axis for f in figures for axes in f.axes for axis in (axes.xaxis, axes.yaxis)]


def made_up(command, checks, results=(), **summary):
    summary = {"runs": 5, "trusted": True, "checks": checks, **summary}
    return Contents(Words(command, command), results), StoredResult(Path(command), summary)


def test_the_verdict_then_the_paper_then_the_appendix(outline):
    assert [(chapter.part, chapter.name) for chapter in outline.chapters] == [
        (VERDICT, "verdict"),
        *((PAPER, name) for name in ("inputs", "fit", "results", "methods", "references")),
        *((APPENDIX, name) for name in ("emulate", "optimize", "calibrate", "versions")),
    ]
    assert "checklist" not in {each.block.kind for each in blocks_of(outline, PAPER)}


def test_tables_and_figures_are_captioned_and_numbered_in_reading_order(outline):
    for part, prefix in ((PAPER, ""), (APPENDIX, "A")):
        for word, kinds in (("Table", ("table", "checklist")), ("Figure", ("figure",))):
            own = [each for each in blocks_of(outline, part) if each.block.kind in kinds]
            assert [each.number for each in own] == [
                f"{word} {prefix}{index + 1}" for index in range(len(own))
            ]
            assert own and all(each.block.caption.endswith(".") for each in own)


def test_every_axis_has_a_title_and_the_user_s_unit(outline, untitled_axes):
    assert untitled_axes(outline) == []
    titles = {axis.label.get_text() for axis in axes_of(outline)}
    assert {"Age (years)", "Cases (per 1,000)", "_Cure ($ to $)"} <= titles
    assert not [title for title in titles if NO_UNIT in title]


def test_every_axis_of_a_study_without_units_has_a_title(analysed, untitled_axes):
    assert untitled_axes(outline_in(analysed[0].out)) == []


@pytest.mark.parametrize("title", ["", "Age"])
def test_an_axis_without_a_title_or_a_unit_is_found(untitled_axes, title):
    def section(result):
        (axes,) = panels(1, "A plot")
        frame(axes, "", [0, 1], [0, 1], title, "A very long title " * 9 + "(years)")
        return Section("Plot", [figure_block("A plot.", [axes])])

    outline = outline_of("", Terms(), [made_up("a", [], [section])])
    assert untitled_axes(outline) == [("Figure 1", "Plot", "x", title)]


def test_results_of_the_release_open_with_titled_axes(tmp_path, untitled_axes):
    stored = Path(__file__).parents[1] / "formats/format_1_finished/out"
    outline = outline_in(shutil.copytree(stored, tmp_path / "out"))
    commands = {chapter.name for chapter in outline.chapters if chapter.part == APPENDIX}
    assert commands == {"calibrate", "optimize", "emulate", "psa", "cea", "versions"}
    assert untitled_axes(outline) == []


def test_the_page_has_labels_for_names_and_they_stay_text(worded):
    page = (worded / "results/report.html").read_text(encoding="utf-8")
    assert not re.findall(r"onset_rate|cure_rate|held_share|cases_\d", page)
    assert page.count("<script") == 1 and not re.search("<i>|<b>2020", page)
    drawn = re.findall("<text[^>]*>([^<]*)", page)
    assert {r"$\onset$ &lt;script&gt;", "_Cure", "Value ($ to $)"} <= set(drawn)


def test_the_priors_and_the_scope_are_as_the_user_wrote_them(outline):
    (priors,), (scope,) = (blocks_of(outline, PAPER, name) for name in ("priors", "about"))
    first, second, held = priors.block.rows
    assert first[::2] == (r"$\onset$ <script> (per year)", "=Registry <b>2020</b>")
    assert re.findall(r"Uniform|\d", second[1]) == ["Uniform", "0", "2"]
    assert held[0] == "Share held" and held[1].endswith(" 0.125")
    assert [row[1] for row in scope.block.rows] == ["<i>the payer</i> & $x$", "2025"]


def test_the_posterior_s_table_gives_the_mode(worded, outline):
    table = blocks_of(outline, PAPER, "parameters")[0].block
    modes = [row[table.header.index("Mode")].exact[0] for row in table.rows]
    assert modes == pytest.approx(pd.read_csv(worded / "results/calibrate/mode.csv").iloc[0])


def test_the_methods_state_the_likelihood_what_was_held_and_the_fingerprint(worded, outline):
    text = " ".join(each.block.text for each in blocks_of(outline, PAPER, "calibration_methods"))
    summary = json.loads((worded / "results/calibrate/summary.json").read_text(encoding="utf-8"))
    assert re.search(r"normal\b[^.]* 3 targets", text) and "“Share held” at 0.125" in text
    assert f"fingerprint {summary['premises']['simulator']['fingerprint']}" in text


def test_the_methods_state_r_s_version_and_tell_a_stated_version_from_a_hash():
    model = {"name": "model.R:run", "fingerprint": "2.1"}
    summary = {"trusted": True, "premises": {"simulator": model}, "software": {"R": "4.3.1"}}
    text = methods_of("Methods", [], summary).blocks[0].text
    assert "R 4.3.1" in text and "version 2.1" in text and "fingerprint" not in text


def test_the_references_are_the_works_that_are_cited(outline):
    (listed,) = blocks_of(outline, PAPER, "references")
    others = [each.block for each in blocks_of(outline) if each is not listed]
    prose = " ".join(text for block in others for text in texts_of(block))
    cited = set(re.findall(r"\((?:see )?([A-Z][^()]* (?:19|20)\d\d)\)", prose))
    assert len(cited) > 3 and set(listed.block.items) == {REFERENCES[work] for work in cited}


def test_every_work_that_the_report_s_code_cites_has_a_reference():
    files = (Path(locum.__file__).parent / "report").rglob("*.py")
    code = " ".join(f.read_text(encoding="utf-8") for f in files if f.name != "references.py")
    joined = re.sub(r'"\s+f?"', "", code)  # strings that go on in the next line
    name = r"(?:Del )?[A-Z][\w'-]+"
    cited = re.findall(
        rf"(?:\(|see |; )({name}(?: et al\.| and {name})? (?:19|20)\d\d)[;)]", joined
    )
    assert len(cited) > 15 and set(cited) <= {*REFERENCES, "CHEERS 2022"}


def test_a_label_or_a_unit_that_names_nothing_is_warned_of(worded, cli):
    for command in ("report", "check"):
        said = " ".join(cli(command, worded / "study.toml").output.split())
        unused = re.findall(r'(labels|units): [^"]*"([^"]*)"', said)
        assert unused == [("labels", "onset_rat"), ("units", "cost"), ("units", "deaths_*")]
        assert '"onset_rate"?' in said


def test_a_label_of_outputs_that_are_still_to_be_projected_is_not_warned_of(tmp_path, cli):
    cli("example", "colorectal", tmp_path / "study")
    done = cli("calibrate", tmp_path / "study" / "study.toml", "--max-runs", "25")
    assert (tmp_path / "study" / "results" / "report.html").exists()
    assert not re.findall(r"(labels|units): ", " ".join(done.output.split()))


def test_results_that_are_not_trusted_come_first_and_the_rest_share_a_banner():
    analysed = [
        made_up("a", [PASSED], warnings=["Twice."]),
        made_up("b", [PASSED], warnings=["Twice.", "Once."]),
        made_up("c", [FAILED], warnings=["Missed."]),
    ]
    outline = outline_of("", Terms(), analysed)
    blocks = [each.block for each in blocks_of(outline, VERDICT)]
    assert [getattr(b, "good", None) for b in blocks] == [False, True, None, None]
    assert "Missed." in blocks[0].sentences
    assert [block.items for block in blocks[2:]] == [["Twice."], ["Once."]]
    assert render_page(outline).count('class="banner') == 2


@pytest.mark.parametrize(
    ("stored", "shown"),
    [
        ("Widen p_a, and (p_a) and p_a.", "Widen “A”, and (“A”) and “A”."),
        ("In none: none failed.", "In “No screening”: none failed."),
        ("The sd of none, p_a and 2 more.", "The sd of “No screening”, “A” and 2 more."),
        ('The mean of p_a == "none" by 1.', "The mean of “A: No screening” by 1."),
        ("Of all, a run of none failed; the end of none.csv.", None),
        ("p_a_2, xp_a and none stay.", None),
        ('The input "p_a" is in p_a.csv; run `locum run p_a --at x`.', None),
    ],
)
def test_a_warning_takes_labels_only_where_that_is_safe(stored, shown):
    assert Terms({"p_a": "A", "none": "No screening"}).worded(stored) == (shown or stored)


def test_a_chain_of_constraints_and_a_piece_of_advice_are_each_given_once():
    summary = {"trusted": True, "premises": {"constraints": ["a <= b <= c"] * 2}}
    assert methods_of("Methods", [], summary).blocks[0].text.count("a ≤ b ≤ c") == 1
    checks = [FAILED | {"finding": f"{cause}. Add runs."} for cause in ("Rough", "Untested")]
    (banner,) = blocks_of(outline_of("", Terms(), [made_up("a", checks)]), VERDICT)
    assert banner.block.sentences[1:3] == ["Rough.", "Untested. Add runs."]


def test_a_negative_sum_is_not_parted_from_its_sign_and_stays_text():
    said = [lambda result: Section("Gain", [Paragraph("It was −$1,293 or −<b>1.")])]
    page = render_page(outline_of("", Terms(), [made_up("a", [], said)]))
    assert '<span class="sum">−$1,293</span> or −&lt;b&gt;1.' in page


def test_targets_that_only_a_scenario_has_take_the_study_s_words(tmp_path):
    study = STUDY + '[scenarios.north]\ntargets = "north.csv"\n'
    files = {"study.toml": study, "model.py": MODEL, "targets.csv": TARGETS}
    for name, text in (files | {"north.csv": TARGETS.replace("70", "80")}).items():
        (tmp_path / name).write_text(text, encoding="utf-8")
    terms = load_definition(tmp_path / "study.toml").terms
    assert terms.headings(["cases_70", "cases_80"]) == [
        f"Cases, age {age} (per 1,000)" for age in (70, 80)
    ]


def test_inputs_that_share_a_label_keep_their_own_held_values():
    summary = {"trusted": True, "premises": {"held": {"a": 1234567.0, "b": 2e-6}}}
    text = methods_of("Methods", [], summary, Terms({"a": "Price", "b": "Price"})).blocks[0].text
    assert "“Price (a)” at 1,234,567 and “Price (b)” at 2e−6" in text
