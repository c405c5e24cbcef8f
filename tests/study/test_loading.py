import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from locum.problem.errors import InputError
from locum.study.analyses.input_table import input_table
from locum.study.spec.loading import build_definition, load_definition

ROOT = Path(__file__).parents[2]
DATA = ROOT.parent / "shared" / "data"
STUDY = """targets = "targets.csv"
[simulator]
runs = "runs.csv"
[parameters]
rate = { low = 0, high = 1 }
"""
TWO_TABLES = STUDY.replace('"runs.csv"', '{ inputs = "runs.csv", outputs = "out.csv" }')
FILES = {"targets": "name,value,se\ncases,2,0.1\n", "runs": "rate,cases\n0.1,1\n0.2,2\n"}


@pytest.fixture
def load(tmp_path):
    def load(study=STUDY, **tables):
        for name, text in (FILES | tables).items():
            (tmp_path / f"{name}.csv").write_text(text, encoding="utf-8")
        (tmp_path / "study.toml").write_text(study, encoding="utf-8-sig")
        return load_definition(tmp_path / "study.toml")

    return load


def test_the_manual_s_study_loads(load):
    manual = (ROOT / "docs" / "study-file.md").read_text(encoding="utf-8")
    study = load(re.search(r"```toml\n(.*?)```", manual, re.DOTALL)[1])
    assert study.space.for_calibration().names == ("onset_young", "onset_old", "p_detect")
    assert (study.keys["calibrate"].max_runs, study.warnings) == (300, ())


def test_sections_for_other_jobs_and_hyphenated_keys_are_accepted(load):
    sections = """[calibrate]\nmax-runs = 1e3\n[emulate]\ntolerance = 0.1\n[optimize]\nloss = "chi2"
    [psa]\nstrategies = ["a", "b"]\nwtp = [5e4]\nsimulator = { r = "m.R:f", per_strategy = true }
    [cluster]\nkind = "slurm"\njobs = 4\nsetup = ["module load R"]"""
    assert load(STUDY + sections).keys["calibrate"].max_runs == 1000


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("targets =", "target =", '"target".*"targets"'),
        ("high", "hihg", 'parameters.rate: .*"hihg".*"high"'),
        ("high", "upper", '"upper".*"high"'),
        ("high = 1", 'high = "1"', "high must be a number"),
        ("high = 1", "high = -1", r"parameters.rate: low \(0\) must be below"),
        ("high = 1", "high = .5", "line 5: .* zero before"),
        ("{ low = 0, high = 1 }", "0.5", "to fix it"),
        ("rate =", "seed =", "uses the name"),
        ("[parameters]", '[parameters]\nconstraints = ["rate < 1"]', "belongs at the top"),
        ("[parameters]", "seed = 3\n[parameters]", "belongs at the top"),
        ("[parameters]", "timeout = 0\n[parameters]", "timeout must be above zero"),
        ("[parameters]", 'r = "a"\npython = "b"\n[parameters]', "Keep one"),
        ("[parameters]", '[calibrate]\nmethod = "bayscan"\n[parameters]', 'mean "baycann"'),
        ("[parameters]", "[psa.simulator]\npyton = 1\n[parameters]", 'mean "python"'),
        ("[parameters]", "[settings]\nrate = { low = 0, high = 1 }\n[parameters]", "already"),
        ("[simulator]", 'constraints = ["rate > 2"]\n[simulator]', "found no values"),
        ('[simulator]\nruns = "runs.csv"', "", r"\[simulator\] is missing"),
        ('"runs.csv"', '{ input = "runs.csv" }', "must be one table"),
        ("[parameters]", "[scenarios.at_1.5]\nset = { rate = 1 }\n[parameters]", '"at_1.5"'),
        ('"runs.csv"', "runs.csv", "line 3: .* in quotes"),
    ],
)
def test_a_bad_study_file_gives_the_place_and_the_fix(load, old, new, message):
    with pytest.raises(InputError, match=f"study.toml.*{message}"):
        load(STUDY.replace(old, new))


@pytest.mark.parametrize(
    ("tables", "message"),
    [
        ({"targets": "Title\nname,value,se\n\ncases,2,0\n"}, "targets.csv, row 4: .*above zero"),
        ({"targets": "name,value,se\ncase,2,1\n"}, 'row 2: .*"case".*"cases"'),
        ({"targets": "name,value,var\ncases,2,1\n"}, '"var"'),
        ({"targets": "naam,value\ncases,2\n"}, r' = "name" under \[columns\]'),
        ({"targets": "name,value\n"}, "no targets"),
        ({"runs": "rates,cases\n1,2\n"}, 'no column "rate".*"rates"'),
        ({"runs": "rate,cases\n1,2\n1,many\n"}, 'runs.csv, row 3, column "cases"'),
    ],
)
def test_a_bad_table_gives_the_place_and_the_fix(load, tables, message):
    with pytest.raises(InputError, match=message):
        load(**tables)


def test_a_table_of_parameters_under_other_headers_gives_the_same_space(load):
    in_file = STUDY + 'cost = { distribution = "gamma", mean = 9, sd = 2, calibrate = false }'
    in_table = 'parameters = "p.csv"\n' + STUDY.split("[param")[0] + '[columns]\nmin = "low"'
    table = "Name,Distribution,min,High,mean,sd,calibrate,source\nrate,,0,1,NA,,,x\n"
    table += "cost,Gamma,,,9,2,FALSE,y\n"
    assert load(in_table, p=table).space.identity() == load(in_file).space.identity()


def test_a_covariance_table_is_matched_by_name(load):
    joint = 'j = { distribution = "mvnormal", mean = { a = 0, b = 0 }, covariance = "c.csv" }'
    study = load(STUDY + joint, c='"","b","a"\n"b",9,1\n"a",1,4\n', runs="rate,a,b,cases\n1,1,1,1")
    assert_array_equal(study.space.parameters[1].distribution.covariance, [[4, 1], [1, 9]])


def test_untidy_runs_are_ordinary_data(load):
    runs = "run_id,status,seed,note,rate,cases,constant\n1,done,5,x,7,1,0\n2,done,5,x,7,1,0\n"
    study = load(runs=runs + "3,error,5,y,0.3,9,0\n4,done,5,,0.4,NA,0\n5,done,5,,,2,0\n")
    assert (study.table.input_names, study.table.output_names) == (("rate",), ("cases", "constant"))
    assert_array_equal(study.table.outputs, [[1, 0], [1, 0], [np.nan, np.nan], [np.nan, 0]])
    assert "row 6" in study.warnings[0]


def test_the_digest_follows_the_numbers_and_not_the_format(load):
    digest = load().table.digest
    assert load(runs="rate;cases\n0,1;1\n0,2;2\n").table.digest == digest
    assert load(runs="rate,cases\n0.1,1\n0.2,3\n").table.digest != digest


def test_two_tables_must_match_row_for_row(load):
    inputs = "draw,rate\n1,0.1\n2,0.2\n"
    joined = load(TWO_TABLES, runs=inputs, out="draw,cases\n1,1\n2,2\n")
    assert joined.table.digest == load().table.digest
    for outputs in ("draw,cases\n2,2\n1,1\n", "cases\n1\n"):
        with pytest.raises(InputError, match="row for row"):
            load(TWO_TABLES, runs=inputs, out=outputs)


def test_a_setting_that_a_header_and_a_cell_both_give_must_agree(load):
    study = STUDY.replace('runs = "runs.csv"', "") + "[settings]\nday = { low = 0, high = 9 }"
    with pytest.raises(InputError, match='row 2, column "day 5"'):
        load(study, targets="name,day,day 3,day 5,se\ncases,3,1,2,0.1\n")


def test_an_input_may_stand_beside_the_outputs(load):
    study = TWO_TABLES + "[settings]\nday = { low = 1, high = 9, default = 2 }"
    table = load(study, runs="rate\n0.1\n0.2\n", out="day,cases\n2,1\n7,2\n").table
    assert (table.input_names, table.inputs.tolist()) == (("rate", "day"), [[0.1, 2], [0.2, 7]])


@pytest.mark.parametrize(
    ("column", "first", "second"),
    [("third", 0.33333, 0.33333), ("day", 2, "NA"), ("day", "NA", "NA"), ("b", 0.7, 0.3)],
)
def test_an_input_that_the_outputs_only_repeat_changes_no_digest(load, column, first, second):
    study = f"""{TWO_TABLES}third = {{ value = {1 / 3} }}
        shares = {{ distribution = "dirichlet", alpha = {{ a = 1, b = 2 }} }}
        [settings]\nday = {{ low = 1, high = 9, default = 2 }}"""
    inputs, outputs = "rate,a\n0.1,0.3\n0.2,0.7\n", f"cases,{column}\n1,{first}\n2,{second}\n"
    tables = [load(study, runs=inputs, out=out).table for out in (outputs, "cases\n1\n2\n")]
    assert tables[0].digest == tables[1].digest


def test_row_names_in_two_orders_get_a_warning(load):
    inputs, outputs = '"","rate"\n"{}",0.1\n"{}",0.2\n', '"","cases"\n"1",1\n"2",2\n'
    assert not load(TWO_TABLES, runs=inputs.format(1, 2), out=outputs).warnings
    assert len(load(TWO_TABLES, runs=inputs.format(2, 1), out=outputs).warnings) == 1


@pytest.mark.parametrize(
    ("section", "key", "value", "count"),
    [
        ("about", "seed", "4", 1),
        ("about", "constraints", '"rate < 0.5"', 1),
        ("columns", "target_covariance", '"covariance.csv"', 1),
        ("about", "constraints", '"those of the budget"', 0),
        ("about", "targets", '"targets.csv"', 0),
    ],
)
def test_a_key_of_the_top_gets_a_warning_where_any_key_is_text(load, section, key, value, count):
    warnings = load(f"{STUDY}[{section}]\n{key} = {value}").warnings
    assert [f'"{key}"' in warning for warning in warnings] == [True] * count


def test_a_mapping_that_a_table_of_draws_does_not_follow_gets_a_warning(load):
    draws = 'd = { distribution = "draws", table = "d.csv", calibrate = false }\n'
    study = load(f'{STUDY}{draws}[columns]\nCost = "price"', d="Cost,u\n3,4\n5,6\n1,1\n")
    assert ['"Cost"' in warning for warning in study.warnings] == [True]


def test_a_scenario_may_have_its_own_two_tables_of_runs(load):
    own = '[scenarios.other.simulator]\nruns = { inputs = "runs.csv", outputs = "out.csv" }'
    study = load(STUDY + own, out="cases\n5\n6\n")
    assert study.scenarios["other"].table.outputs.tolist() == [[5], [6]]


def test_python_objects_stand_in_for_files():
    keys = {
        "simulator": len,
        "parameters": {"rate": {"low": np.int64(0), "high": np.float32(1)}},
        "settings": {"Day": {"low": 0, "high": 9}, "age": {"low": 0, "high": 80}},
        "targets": pd.DataFrame({"name": ["y", "y"], "Value": [1, 2], "day": [3, 4]}),
    }
    study = build_definition(keys, Path(), "Study")
    assert study.simulator.python is len
    assert_array_equal(study.targets.settings["Day"], [3, 4])
    assert ["settings.age" in warning for warning in study.warnings] == [True]


@pytest.mark.skipif(not DATA.exists(), reason="the published runs are not here")
def test_the_published_runs_load():
    keys = {"parameters": "priors.csv", "targets": "targets.csv", "simulator": {"runs": "runs.csv"}}
    study = build_definition(keys, DATA / "baycann", "study")
    assert (study.table.inputs.shape, study.table.outputs.shape) == ((10000, 9), (10000, 36))
    chi_square = (study.targets.residuals(study.table.outputs) ** 2).sum(axis=1)
    assert_allclose(chi_square.min(), 127, atol=1)


def test_names_that_look_like_a_gap_or_a_comment(load):
    targets = "# Source: registry\nname,value,se\nNA,2,0.1\n# a note, in passing\n# cases,3,0.1\n"
    study = load(targets=targets, runs="# cases,rate,NA\n1,0.1,3\n2,0.2,4\n")
    assert study.targets.names == ("NA", "# cases")
    assert_array_equal(study.table.outputs, [[1, 3], [2, 4]])


@pytest.mark.parametrize("gap", [",", " "])
def test_a_header_that_numpy_wrote_as_a_comment(load, gap):
    table = load(runs="# rate,cases,cost\n0.1,1,5\n0.2,2,6\n".replace(",", gap)).table
    assert_array_equal(np.hstack([table.inputs, table.outputs]), [[0.1, 1, 5], [0.2, 2, 6]])


@pytest.mark.parametrize(("no", "yes"), [("False", "True"), ("FALSCH", "WAHR")])
def test_exported_runs_of_another_model_are_left_out(load, no, yes):
    study = load(runs=f"rate,cases,in_use\n0.1,9,{no}\n0.2,2,{yes}\n")
    assert study.table.outputs.tolist() == [[2]] and "in_use" in study.warnings[0]


def test_distributions_under_another_header_are_not_taken_for_uniforms(load):
    study = 'parameters = "priors.csv"\n' + STUDY.partition("[parameters]")[0]
    with pytest.raises(InputError, match='write shape_of = "distribution"'):
        load(study, priors="name,shape_of,low,high\nrate,Beta,0.1,0.4\n")


def test_rows_say_whose_model_they_run_and_what_they_do_with_settings(tmp_path):
    data = {
        "simulator": {"python": "natural.py:simulate"},
        "parameters": {"price": {"low": 1, "high": 2}},
        "settings": {"age": {"low": 50, "high": 70, "default": 60}},
        "psa": {"strategies": ["old", "new"], "simulator": {"python": "costs.py:simulate"}},
    }
    plain = build_definition(data, tmp_path, "study")
    owners = {name: plain.for_analysis(name).owner for name in ("calibrate", "dsa", "scenarios")}
    assert owners == {"calibrate": None, "dsa": "psa", "scenarios": "psa"}
    searched = build_definition(data | {"frontier": {}}, tmp_path, "study")
    held, varied = (input_table(each, {}, {}).distribution[1] for each in (plain, searched))
    assert varied.startswith(held) and varied != held
