"""Targets as papers print them and as packages keep them."""

import shutil
import subprocess
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from openpyxl import Workbook
from scipy.stats import norm

from locum import InputError, Study
from locum.study.spec.loading import build_definition

UNIT = {"a": {"low": 0, "high": 1}}
STUDY = {"simulator": {"python": "model.py:simulate"}, "parameters": UNIT}


@pytest.fixture
def load(tmp_path):
    def load(text, **keys):
        (tmp_path / "t.csv").write_text(text, encoding="utf-8")
        return build_definition(STUDY | {"targets": "t.csv"} | keys, tmp_path, "study")

    return load


def se_of(low, high, level=0.95):
    return (high - low) / np.ptp(norm.interval(level))


@pytest.mark.parametrize(
    ("cell", "expected"),
    [
        ("0.40 (0.38–0.42)", (0.4, 0.38, 0.42)),
        ("0,40 [0,38; 0,42]", (0.4, 0.38, 0.42)),
        ("0,40 (0,38-0,42)", (0.4, 0.38, 0.42)),
        ("0,40 (0,38, 0,42)", (0.4, 0.38, 0.42)),
        ("0.40 (0.38,0.42)", (0.4, 0.38, 0.42)),
        ("0.40{0.38 — 0.42}*", (0.4, 0.38, 0.42)),
        ("0·40 (0·38–0·42)", (0.4, 0.38, 0.42)),
        ("1·400 (1·380–1·420)", (1.4, 1.38, 1.42)),
        ("40% (38–42%)", (0.4, 0.38, 0.42)),
        ("40 (38, 42)%", (0.4, 0.38, 0.42)),
        ("40 (38,42)", (40, 38, 42)),
        ("12.3 (95% CI 10.1 to 14.5)", (12.3, 10.1, 14.5)),
        ("12.3 (95%CI: 10.1-14.5)", (12.3, 10.1, 14.5)),
        ("12.3, 95% CrI 10.1–14.5", (12.3, 10.1, 14.5)),
        ("12.3 95% UI [10.1, 14.5]", (12.3, 10.1, 14.5)),
        ("12.3 (90% confidence interval, 10.1 to 14.5)", (12.3, 10.1, 14.5, 0.9)),
        ("40% (80% CI 38–42)", (0.4, 0.38, 0.42, 0.8)),
        ("-0.3 (-0.5--0.1)", (-0.3, -0.5, -0.1)),
        ("−0.3 (−0.5 to −0.1)", (-0.3, -0.5, -0.1)),
        ("–0.3 (–0.5––0.1)", (-0.3, -0.5, -0.1)),
        ("-0.1 (-0.5 - 0.3)", (-0.1, -0.5, 0.3)),
        ("2e-3 (1e-3-3e-3)", (0.002, 0.001, 0.003)),
        ("1,200 (900–1,500)", (1200, 900, 1500)),
        ("12 000 (11 000–13 000)", (12000, 11000, 13000)),
        ("1,200,000 (1,100,000, 1,300,000)", (1.2e6, 1.1e6, 1.3e6)),
        ("$1,200.5 ($1,100–$1,301)", (1200.5, 1100, 1301)),
    ],
)
def test_a_value_with_its_interval(load, cell, expected):
    targets = load(f'Outcome,Estimate (CI)\ny,"{cell}"\n').targets
    assert_allclose([*targets.value, *targets.se], [expected[0], se_of(*expected[1:])])


@pytest.mark.parametrize(
    ("header", "row", "level"),
    [
        ("value,95% confidence interval", "0.56,0.52-0.60", 0.95),
        ("value,90% CI", "0.56,[0.52 to 0.60]", 0.9),
        ("value,CI,level", "0.56,(0.52; 0.60),0.8", 0.8),
        ("value,low,high,level", "0.56,0.52,0.60,90%", 0.9),
        ("value,low,high,Level", "0.56,0.52,0.60,99", 0.99),
        ("value,Lower 90% CI,Upper 90% CI", "0.56,0.52,0.60", 0.9),
        ("value,lower_90,upper_90", "0.56,0.52,0.60", 0.9),
        ("value,ci80_lo,ci80_hi", "0.56,0.52,0.60", 0.8),
        ("value,lower_2.5,upper_97.5", "0.56,0.52,0.60", 0.95),
        ("median,q05,q95", "0.56,0.52,0.60", 0.9),
        ("mean,q025,q975", "0.56,0.52,0.60", 0.95),
        ("50%,2.5%,97.5%", "0.56,0.52,0.60", 0.95),
        ("mean,X5.,X95.", "0.56,0.52,0.60", 0.9),
        ("estimate,conf.low,conf.high", "0.56,0.52,0.60", 0.95),
        ("value,current_lower_bounds,current_upper_bounds", "0.56,0.52,0.60", 0.95),
        ("mean,hdi_3%,hdi_97%", "0.56,0.52,0.60", 0.94),
        ("value,90% CI,\n,,lower,upper", "0.56,0.52,0.60", 0.9),
        ("value,90% CI,90% CI\nname,value,low,high", "0.56,0.52,0.60", 0.9),
        ("Prevalence (90% CI)", "0.56 (0.52–0.60)", 0.9),
        ("Mean ± 90% CI", "0.56 ± 0.04", 0.9),
        ("Mean ± SE", "0.56 +/- 0.04", norm.cdf(1) - norm.cdf(-1)),
        ("Mean (SE)", "0.56 (0.04)", norm.cdf(1) - norm.cdf(-1)),
        ("value", "0.56 (SE 0.04)", norm.cdf(1) - norm.cdf(-1)),
    ],
)
def test_the_level_is_taken_from_wherever_it_is_stated(load, header, row, level):
    found = load(f"name,{header}\ny,{row}\n")
    targets, se = found.targets, se_of(0.52, 0.60, level)
    assert not found.warnings
    assert_allclose([*targets.value, *targets.se], [0.56, se])
    assert_allclose([*targets.low, *targets.high], norm.interval(0.95, 0.56, se))


def test_a_mapped_header_keeps_its_level(load):
    columns = {"from (90% CI)": "low", "to (90% CI)": "high"}
    targets = load("name,value,from (90% CI),to (90% CI)\ny,2,1,3\n", columns=columns).targets
    assert_allclose(targets.se, se_of(1, 3, 0.9))


@pytest.mark.parametrize(
    ("text", "named"),
    [
        ("name,value\ny,0.4 ± 0.01\n", "standard error, or half"),
        ("name,value\ny,12 (1.25)\n", "standard error, or half"),
        ('name,Estimate (95% CI)\ny,"0,40 (0,02)"\n', "standard error, or half"),
        ("name,value\ny,-0.3 (-0.5 -0.1)\n", "could mean"),
        ("name,Median (IQR)\ny,5 (3-8)\n", "IQR"),
        ("name,median,q25,q75\ny,5,3,8\n", "quartiles"),
        ("name,Mean ± SD,n\ny,60 ± 12,400\n", "spread between people"),
        ("name,value,lower_90,upper_95\ny,2,1,3\n", "lower_90.*upper_95"),
        ("name,value,90% CI,level\ny,2,1-3,0.95\n", "level"),
        ("name,value,a_lower,a_upper,b_lower,b_upper\ny,2,1,3,0,4\n", "a_lower"),
        ("name,value,se,cv\nx,2,1,\ny,2,,0.1\n", '"cv"'),
        ("name,value,se,include\nx,2,1,yes\ny,2,1,no\n", '"include"'),
        ("name,value,se,exclude\nx,2,1,x\ny,2,1,\n", '"exclude".*row 2'),
        ("Rates with 90% confidence intervals\nname,value,low,high\ny,2,1,3\n", "90%.*95%"),
        ("name,value,low,high\ny,2,1,3\n\nIntervals are 80% CrIs\n", "80%.*95%"),
        ("name,value,low,high,CI\ny,2,1,3,90%\n", '"CI"'),
        ("name,value,low,high,alpha\ny,2,1,3,0.1\n", '"alpha"'),
        ("name,value,RSE\ny,40,5\n", '"RSE"'),
        ("name,value,se,lb,ub\ny,40,5,#REF!,#REF!\n", 'column "lb".*#REF!'),
        ("name,statistic,value\ny,mean,5\ny,lower,4\ny,upper,6\n", '"statistic"'),
        ("name,2010,2010 SE,2015,2015 SE\ny,5,1,7,1\n", r"5 \(SE 1\)"),
        ("name,age,year,value\ny,50,2010,1\ny,60,2011,2\n", '"age" and "year"'),
        ("name,age,sex,value\ny,50,m,1\ny,60,m,2\ny,50,f,1\n", '"sex"'),
    ],
)
def test_what_has_two_readings_or_is_not_supported_is_refused(load, text, named):
    with pytest.raises(InputError, match=named) as refusal:
        load(text)
    assert 'lower" = "se"' not in str(refusal.value)


@pytest.mark.parametrize(
    ("text", "named"),
    [
        ("name,value,se,low,high\ny,2,0.1,1,3\n", '"high" and "low"'),
        ("name,Prevalence % (95% CI)\ny,40 (38-42)\n", '"scale"'),
        ("name,value,events,n\ny,0.5,10,100\n", '"value"'),
        ("name,value,se,n\ny,0.5,0.1,100\n", '"n"'),
        ("name,events,n,Lower 90% CI,Upper 90% CI\ny,10,100,0.01,0.4\n", "Lower 90% CI"),
        ("name,value,se,level\ny,2,1,3\n", '"level"'),
        ("name,value,SE (%)\ny,40,5\n", "percentages of it"),
        ("name,value,low,high,note\ny,2,1,3,90% CI\n", "90%"),
        ("name,value,se,include\nx,2,1,TRUE\ny,2,1,yes\n", '"include"'),
        ("name,value,se,include\nx,2,1,men\ny,2,1,all ages\n", '"include"'),
        ("name,value,se,dispersion\ny,2,1,3\n", '"dispersion"'),
        ("name,value,se,year\ny_2010,2,1,2010\ny_2011,2,1,2011\n", '"year"'),
    ],
)
def test_a_cell_that_is_not_used_is_named(load, text, named):
    assert named in " ".join(load(text).warnings)


@pytest.mark.parametrize("formula", ["#REF!", "=1+1"])
def test_an_error_cell_is_no_default(load, tmp_path, formula):
    book = Workbook()
    for row in (["name", "value", "se", "scale"], ["x", 1, 1, 100], ["y", 1, 1, formula]):
        book.active.append(row)
    book.save(tmp_path / "t.xlsx")
    with pytest.raises(InputError, match='row 3, column "scale"'):
        load("", targets="t.xlsx")


@pytest.mark.parametrize(
    "text",
    [
        "name,year,value,se\ninc,2010,5,1\ninc,2015,7,1\nprev,2010,9,1\n",
        "Outcome,2010,2015\ninc,5 (SE 1),7 (SE 1)\nprev,9 (SE 1),\n",
        "name,X2010,X2015,se\ninc,5,7,1\nprev,9,NA,1\n",
        "Year,inc,prev\n2010,5 (SE 1),9 (SE 1)\n2015,7 (SE 1),\n",
        "statistic,inc_2010,inc_2015,prev_2010\nmean,5,7,9\nse,1,1,1\n",
    ],
)
def test_a_series_down_or_across(load, text):
    found = load(text)
    assert found.targets.names == ("inc_2010", "inc_2015", "prev_2010") and not found.warnings
    assert_allclose([found.targets.value, found.targets.se], [[5, 7, 9], [1, 1, 1]])


def test_a_setting_owns_its_years(load):
    settings = {"year": {"low": 2000, "high": 2020}}
    for text in ("name,year,value\ny,2010,1\ny,2015,2\n", "name,Year 2010,Year 2015\ny,1,2\n"):
        targets = load(text, settings=settings).targets
        assert (targets.names, targets.settings["year"].tolist()) == (("y", "y"), [2010, 2015])


@pytest.mark.skipif(not shutil.which("Rscript"), reason="R is not installed")
def test_an_r_list_with_a_data_frame_for_each_series(load, tmp_path):
    code = """one <- function(v) data.frame(time = c(10, 20), value = v, se = 0.1, lb = v - 0.196,
        ub = v + 0.196); saveRDS(list(Surv = one(c(0.9, 0.7)), Prev = one(c(0.2, 0.3))), "t.rds")"""
    subprocess.run(["Rscript", "-e", code], cwd=tmp_path, check=True)
    found = load("", targets="t.rds")
    assert found.targets.names == ("Surv_10", "Surv_20", "Prev_10", "Prev_20")
    assert_allclose(found.targets.value, [0.9, 0.7, 0.2, 0.3])
    assert (found.targets.x.tolist(), found.warnings) == ([10, 20, 10, 20], ())


@pytest.mark.parametrize(
    ("times", "returned", "rule", "picked"),
    [
        ([2, 3], {0: 10, 1: 11, 2: 12, 3: 13}, None, [12, 13]),
        ([1, 2], [11, 12], None, [11, 12]),
        ([2, 3], [10, 11, 12, 13], None, None),
        ([2, 3], [12, 13], None, None),
        ([2, 3], [11, 12, 13, 14], "element", [12, 13]),
        ([2, 3], [12, 13], "order", [12, 13]),
    ],
)
def test_an_offset_is_never_guessed(tmp_path, times, returned, rule, picked):
    targets = pd.DataFrame({"name": "y", "time": times, "value": 12, "se": 1})
    columns = {"time": rule} if rule else None
    study = Study(
        lambda p: {"y": returned}, UNIT, targets, columns=columns, out=tmp_path, quiet=True
    )
    if picked is None:
        with pytest.raises(InputError, match="unclear which stands for 2"):
            study.check()
    else:
        study.check()
        assert study.export()[list(study._definition.targets.names)].iloc[0].tolist() == picked


def test_a_paper_s_table_calibrates_as_the_clean_one_and_check_says_how_it_was_read(tmp_path):
    def model(p):
        return {"y1": p["a"] + p["b"] ** 2, "y2": np.exp(p["a"]) - p["b"]}

    cells = {
        "Outcome": ["y1", "y2"],
        "Estimate (95% CI)": ["0.56 (0.52–0.60)", "1.09 (1.05 to 1.13)"],
    }
    targets = pd.DataFrame(cells | {"Source": "a survey"})
    study = Study(model, UNIT | {"b": UNIT["a"]}, targets, out=tmp_path, quiet=True)
    said = study.check()
    assert all(f'"{header}"' in said for header in targets) and "0.0204" in said
    study.calibrate(max_runs=30)
    draws = pd.read_csv(Path(tmp_path, "calibrate", "posterior.csv"))["a"]
    assert_allclose([draws.mean(), draws.std()], [0.399, 0.012], atol=0.002)


def test_years_pick_nothing_from_a_model_that_returns_one_number(tmp_path, capsys):
    def study(targets):
        return Study(lambda p: {"y": p["a"]}, UNIT, targets, out=tmp_path)

    surveys = pd.DataFrame({"name": "y", "year": [2005, 2010], "value": [0.4, 0.6], "se": 0.1})
    assert_allclose(study(surveys).optimize(max_runs=20).best["a"], 0.5, atol=0.01)
    assert '"year" is not used' in capsys.readouterr().err
    plain = study(surveys.drop(columns="year"))._definition.targets
    assert study(surveys)._definition.targets.identity() == plain.identity()
    runs = pd.DataFrame({"a": [0.1, 0.2], "y": [0.1, 0.2]})
    assert Study({"runs": runs}, UNIT, surveys)._definition.targets.names == ("y", "y")
