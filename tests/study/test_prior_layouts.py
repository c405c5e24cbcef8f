"""Priors as tables of inputs and R scripts give them."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from locum import InputError
from locum.study.spec.loading import load_definition
from locum.study.spec.notes import Note

MODEL = '[simulator]\npython = "model.py:simulate"\n'
AT = np.array([0.05, 0.5, 0.95])


@pytest.fixture
def load(tmp_path):
    def load(table=None, more=""):
        (tmp_path / "p.csv").write_text(table or "", encoding="utf-8")
        top = 'parameters = "p.csv"\n' if table else ""
        (tmp_path / "study.toml").write_text(top + MODEL + more, encoding="utf-8")
        return load_definition(tmp_path)

    return load


def quantiles(study, at=AT):
    return study.space.parameters[0].distribution.from_unit(at)


@pytest.mark.parametrize(
    ("family", "keys", "peer"),
    [
        ("runif", {"min": 1, "max": 3}, stats.uniform(1, 2)),
        ("unif", {"param1": 1, "param2": 3}, stats.uniform(1, 2)),
        ("norm", {"mu": 1, "sigma": 3}, stats.norm(1, 3)),
        ("rnorm", {"param1": 1, "param2": 3}, stats.norm(1, 3)),
        ("normal", {"value": 1, "se": 3}, stats.norm(1, 3)),
        ("dlnorm", {"meanlog": 1, "sdlog": 0.5}, stats.lognorm(0.5, 0, np.e)),
        ("lognormal", {"mu": 1, "sigma": 0.5}, stats.lognorm(0.5, 0, np.e)),
        ("rlnorm", {"param1": 1, "param2": 0.5}, stats.lognorm(0.5, 0, np.e)),
        ("rbeta", {"shape1": 2, "shape2": 8}, stats.beta(2, 8)),
        ("beta", {"alpha": 2, "beta": 8}, stats.beta(2, 8)),
        ("Beta", {"param1": 2, "param2": 8}, stats.beta(2, 8)),
        ("gamma", {"alpha": 2, "scale": 8}, stats.gamma(2, 0, 8)),
        ("rgamma", {"shape": 2, "rate": 8}, stats.gamma(2, 0, 1 / 8)),
        ("truncnorm", {"mean": 0, "sd": 1, "a": -1, "b": 2}, stats.truncnorm(-1, 2)),
    ],
)
def test_the_names_of_r_in_a_table_in_one_cell_and_in_the_file(load, family, keys, peer):
    pairs = ", ".join(f"{key} = {value}" for key, value in keys.items())
    for study in (
        load(f"name,dist,{','.join(keys)}\np,{family},{','.join(map(str, keys.values()))}\n"),
        load(more=f'[parameters]\np = {{ distribution = "{family}", {pairs} }}'),
        load(f'name,dist\np,"{family}({pairs})"\n'),
    ):
        assert_allclose(quantiles(study), peer.ppf(AT))
        assert not study.warnings


@pytest.mark.parametrize("family", ["normal", "lognormal", "beta", "gamma"])
@pytest.mark.parametrize(
    "columns",
    ["Lower 90% CI,Upper 90% CI\n0.3,0.6", "low,high,level\n0.3,0.6,0.9", "90% CI\n0.3–0.6"],
)
def test_an_interval_has_its_stated_level(load, family, columns):
    header, row = columns.split("\n")
    assert_allclose(quantiles(load(f"name,dist,{header}\np,{family},{row}\n"))[::2], [0.3, 0.6])


@pytest.mark.parametrize(
    "columns",
    [
        "Value,Lower 95% CI,Upper 95% CI\n0.5,0.3,0.7",
        "mean,low,high\n0.5,0.3,0.7",
        "Base case (95% CI)\n0.5 (0.3 to 0.7)",
        "mean,se,low,high\n0.5,0.10204,0.3,0.7",
    ],
)
def test_a_mean_keeps_its_interval(load, columns):
    header, row = columns.split("\n")
    study = load(f"name,dist,{header}\np,beta,{row}\n")
    assert_allclose(quantiles(study, np.array([0.025, 0.5, 0.975])), [0.3, 0.5, 0.7], atol=0.005)
    assert not study.warnings


@pytest.mark.parametrize(("mean", "rate"), [(1000, 0.025), (0.625, 40)])
def test_the_mean_settles_a_gamma_s_second_parameter(load, mean, rate):
    study = load(f"name,Base case,dist,alpha,beta\np,{mean},gamma,25,40\n")
    assert_allclose(study.space.parameters[0].distribution.rate, rate)


@pytest.mark.parametrize(
    ("table", "named"),
    [
        (
            "Parameter,Value,Lower 95% CI,Upper 95% CI,Low,High\na,0.5,0.3,0.7,,\nb,,,,0,1\n",
            '"Lower 95% CI" and "Upper 95% CI"',
        ),
        ("name,value\np,0.5 (0.3-0.7)\n", "no distribution"),
        ("name,value,variance\np,0.5,0.1\n", '"variance"'),
        ("name,dist,param1,param2\np,gamma,2,8\n", "its rate or its scale"),
        ("name,dist,alpha,beta,low,high\np,gamma,2,8,1,9\n", "its rate or its scale"),
        ("name,dist,param1,param2\np,lognormal,2,0.5\n", "meanlog and sdlog or its mean"),
        ("name,dist,param1,param2\np,beta,0.2,0.05\n", "shape2 or its mean"),
        ('name,dist\np,"dnorm(0, 0.001)"\n', "precision"),
        ("name,dist,mean,sd,shape1,shape2\np,beta,0.5,0.1,2,8\n", '"mean"'),
        ("name,dist,mean,sd,min,max\np,normal,1,1,0,2\n", "truncnormal"),
        ("name,dist,low,high,lcl,ucl\np,beta,0.1,0.9,0.4,0.6\n", '"lcl"'),
        ("name,dist,q05,q95\np,uniform,0.1,0.9\n", '"q05"'),
        ("name,low,high,log\np,1,9,TRUE\n", '"log"'),
        ("name,low,high,fixed\np,1,9,TRUE\n", '"fixed"'),
        ('name,dist\np,"N(0.5, 0.01)"\n', "variance"),
        ("name,dist,alpha,beta\np,beta,#DIV/0!,3\n", 'column "alpha".*#DIV/0!'),
        ("name,dist,low,high\np,normal,1,9\n\nRanges are 90% CIs\n", "90%.*95%"),
        ("name,dist,Base case (range)\np,beta,0.3 (0.2-0.4)\n", "95% CI"),
        ("name,low,high,integer\np,1,6.5,TRUE\n", "whole number"),
        ("name,low,high,type\np,1,6,integer\n", 'column "integer"'),
        ('name,dist\np,"rbeta(n, 2, 8, ncp = 5)"\n', "ncp"),
        ('name,dist\np,"rnorm(1000, 5)"\n', "1000 could be the number of draws"),
        ('name,dist\np,"runif(1, max = 5)"\n', "1 could be the number of draws"),
        ('name,dist\np,"normal(mean = 5, sd = 2, n = 90)"\n', "n = 90"),
        ('name,dist\np,"normal(mean = 5, sd = 2, label = 3)"\n', "label"),
        ('name,dist\np,"gamma(shape = 2, shape = 3, rate = 1)"\n', "shape"),
        ('name,dist\np,"Normal(1,200; 300)"\n', "1200 or 1.200"),
        ('name,values\np,"500; 1,000; 2,000"\n', "1000 or 1.000"),
        ("name,dist,value\np,gamma,1200 (SE 10%)\n", "share of 1200"),
        ("name,low,high,calibrate\np,1,6,#REF!\n", 'column "calibrate".*#REF!'),
    ],
)
def test_a_row_with_two_readings_is_refused(load, table, named):
    with pytest.raises(InputError, match=named):
        load(table)


@pytest.mark.parametrize(
    ("table", "named"),
    [
        ("name,dist,mean,se,low,high\np,gamma,100,10,50,150\n", '"low" and "high"'),
        ("name,dist,mean,SE (%)\np,gamma,100,20\n", "percentages of it"),
        ("name,low,high,log\np,1,9,changed in May\n", '"log"'),
        ("name,dist,low,high,log\np,loguniform,1,9,TRUE\nq,uniform,1,9,FALSE\n", '"log"'),
        ("name,low,high,value,vary\np,1,9,,yes\nq,,,2,no\n", '"vary"'),
        ("name,dist,value,sd\np,fixed,1,3\n", '"sd"'),
        ("name,Base case,low,high\np,2,0,10\n", '"Base case"'),
        ("name,dist,low,high,level\np,uniform,1,3,0.9\n", '"level"'),
        ("name,value,Range\np,2,1-3\n", '"Range"'),
        ("name,dist,mean,low,high\np,normal,2,1,9\n", "no normal fits"),
    ],
)
def test_a_cell_that_is_not_used_is_named(load, table, named):
    assert named in " ".join(load(table).warnings)


def test_a_mean_far_from_the_middle_of_its_interval_gets_a_warning_in_the_file_too(load):
    line = '[parameters]\np = {{ distribution = "normal", mean = {}, low = 1, high = 9 }}'
    assert load(more=line.format(2)).warnings and not load(more=line.format(5)).warnings


@pytest.mark.parametrize("count", ["n_sim", "n.sim", "N", "1000", "1", "1e4", "500L"])
def test_the_first_argument_of_r_s_generators_counts_the_draws(load, count):
    assert_allclose(
        quantiles(load(f'name,dist\np,"rbeta({count}, 2, 8)"')), stats.beta.ppf(AT, 2, 8)
    )


@pytest.mark.parametrize(
    ("call", "peer"),
    [
        ("rbeta(2, 8)", stats.beta(2, 8)),
        ("rnorm(0.5, 2)", stats.norm(0.5, 2)),
        ("runif(0, 3)", stats.uniform(0, 3)),
        ("rnorm(5, 2, n = 1000)", stats.norm(5, 2)),
    ],
)
def test_a_first_argument_that_cannot_count_the_draws_is_a_parameter(load, call, peer):
    assert_allclose(quantiles(load(f'name,dist\np,"{call}"')), peer.ppf(AT))


@pytest.mark.parametrize(
    ("numbers", "mean", "sd"),
    [("1,200; 0,5", 1.2, 0.5), ("1,200; 0.5", 1200, 0.5), ("1.200; 0,5", 1200, 0.5)],
)
def test_another_number_in_the_cell_shows_its_decimal_mark(load, numbers, mean, sd):
    study = load(f'name,dist\np,"Normal({numbers})"\n')
    assert_allclose(quantiles(study), stats.norm.ppf(AT, mean, sd))


def test_notes_are_kept_outside_the_identity(load):
    table = load(
        "name,dist,value,Description,Units,Reference,dsa_low,dsa_high\np,fixed,2,Price,£,BNF,1,3\n"
    )
    in_file = load(more='[parameters]\np = { value = 2, source = "BNF", range = [1, 3] }')
    assert table.notes["p"] == Note("BNF", "Price", "£", (1, 3)) and not table.warnings
    assert in_file.notes["p"] == Note("BNF", range=(1, 3))
    plain = load(more="[parameters]\np = { value = 2 }").space.identity()
    assert table.space.identity() == in_file.space.identity() == plain


def test_names_with_dots(tmp_path):
    (tmp_path / "study.toml").write_text(
        f"""constraints = ["p.death < ar.mean"]\n{MODEL}[parameters]
        p.death = {{ low = 0, high = 1 }}
        ar.mean = {{ low = 0, high = 1 }}
        ar.sd.male = {{ value = 1 }}
        shares = {{ distribution = "dirichlet", alpha = {{ s.a = 1, s.b = 2 }} }}
        [settings]\nage.start = {{ low = 0, high = 9 }}
        [columns]\np.die = "p.death"
        [calibrate]\nestimate = {{ p.death = 0.1 }}
        [frontier]\nreference = {{ age.start = 3 }}
        [psa]\ngroups = {{ all.risks = ["p.death"] }}"""
    )
    study = load_definition(tmp_path)
    names = ("p.death", "ar.mean", "ar.sd.male", "s.a", "s.b", "age.start")
    assert (study.space.input_names, study.columns) == (names, {"p.die": "p.death"})
    assert study.keys["calibrate"].estimate == {"p.death": 0.1}
    assert study.keys["frontier"].reference == {"age.start": 3}
    assert study.keys["psa"].groups == {"all.risks": ("p.death",)}
