"""The slips of a first study are caught, and each message's own fix works."""

import re
import tomllib

import pandas as pd
import pytest

from locum import InputError, Study
from locum.study.spec.loading import load_definition

UNIT = {"a": {"low": 0, "high": 1}}


def warnings_of(result):
    return " ".join(result.stderr.split())


@pytest.mark.parametrize("header", ["Calibrated?", "calibrated", "Fitted (Y/N)"])
@pytest.mark.parametrize("no", ["No", ""])
def test_a_column_that_holds_parameters_out_of_calibration_is_not_passed_over(tmp_path, header, no):
    priors = pd.DataFrame({"name": ["a", "b"], "low": 0, "high": 1, header: ["Yes", no]})
    with pytest.raises(InputError, match="could change the answer"):
        Study(lambda p: {"y": p["a"]}, priors, out=tmp_path, quiet=True)
    Study(lambda p: {"y": p["a"]}, priors.assign(**{header: "Yes"}), out=tmp_path, quiet=True)


def test_check_names_the_calibrated_parameters(project):
    project.edit("study.toml", "high = 2.0", "high = 2.0, calibrate = false")
    assert "Calibrated: a." in project("check").stdout


@pytest.mark.parametrize(
    ("row", "warns"),
    [
        ("150,5,1", True),
        ("0.015,0.001,1", True),
        ("150,5,100", False),
        ("15,1,1", False),
        ("0.001,0.5,1", False),
    ],
)
def test_check_warns_of_a_target_in_other_units(project, row, warns):
    (project.folder / "targets.csv").write_text(f"name,value,se,scale\ntotal,{row}\n")
    assert ('"scale"' in warnings_of(project("check"))) == warns


def test_the_lines_that_errors_offer_for_columns_make_the_study_work(tmp_path):
    def model(p):
        a, arms = p["a"], ("No drug", "new_drug")
        table = {column: dict.fromkeys(arms, a) for column in ("Cost", "QALYs")}
        return {"ce": table, "inc": {70: a, 80: a}, "prev": a}

    targets = pd.DataFrame(
        {"name": ["inc", "inc", "prev"], "age": [70, 80, 85], "value": 0.5, "se": 0.1}
    )
    psa, columns = {"strategies": ["No drug", "new_drug"], "wtp": [1]}, {}
    for _ in range(3):
        with pytest.raises(InputError) as error:
            Study(model, UNIT, targets, psa=psa, columns=columns, out=tmp_path, quiet=True).check()
        columns |= tomllib.loads(re.search(r"write (.*) under", str(error.value))[1])
    assert columns == {"prev": "prev_85", "ce_Cost": "cost", "ce_QALYs": "effect"}
    Study(model, UNIT, targets, psa=psa, columns=columns, out=tmp_path, quiet=True).check()


def test_a_helper_in_a_folder_is_named_as_depends_needs_it(project):
    (project.folder / "lib").mkdir()
    (project.folder / "lib" / "rates.py").write_text("RATE = 1\n")
    project.edit("model.py", "def simulate", "import lib.rates\n\ndef simulate")
    assert "lib/rates.py" in warnings_of(project("check"))


def test_targets_keep_the_units_of_their_table_unless_those_could_mislead(project):
    (project.folder / "targets.csv").write_text(
        "name,age,value,se,scale,Unit\n"
        "inc,70,520,40,100000,per 100k\ninc,80,980,60,100000,per 100k\n"
        "stay,,9,1,1,days\nprev,,9%,1%,1,%\nrisk,,9,1,100,%\ngap,,1,1,1,days\n"
    )
    project.edit("study.toml", "[simulator]", '[units]\ngap = "weeks"\n\n[simulator]')
    terms = load_definition(project.folder / "study.toml").terms
    names = ["inc_70", "inc", "stay", "prev", "risk", "gap"]
    assert list(map(terms.target_unit, names)) == ["per 100k", "per 100k", "days", "", "%", "weeks"]


def dalys(p):
    return {"cost": {"old": 0, "new": 100 * p["a"]}, "dalys": {"old": 2, "new": 1}}


def test_a_harm_that_is_mapped_to_the_effect_needs_its_direction(tmp_path):
    psa = {"strategies": ["old", "new"], "wtp": [1000], "samples": 16}
    keys = {"columns": {"dalys": "effect"}, "out": tmp_path, "quiet": True}
    with pytest.raises(InputError, match="harm = true"):
        Study(dalys, UNIT, psa=psa, **keys)
    for harm, best in ((True, "new"), (False, "old")):
        result = Study(dalys, UNIT, psa=psa | {"harm": harm}, **keys).psa()
        assert result.summary["decisions"][0]["best"] == best


@pytest.mark.parametrize(
    ("unit", "table", "is_warned"),
    [
        ("DALY", "[psa]", True),
        ("DALY", "[frontier]", True),
        ("DALY", "[psa]\nharm = false", False),
        ("DALY", "[psa]\nharm = true\n[frontier]", False),
        ("DALY averted", "[psa]", False),
        ("DALY", "", False),
    ],
)
def test_a_unit_that_names_a_harm_is_warned_of(project, unit, table, is_warned):
    path = project.folder / "study.toml"
    path.write_text(f'{path.read_text()}\n[units]\neffect = "{unit}"\n{table}\n')
    assert any("harm = true" in each for each in load_definition(path).warnings) == is_warned
