"""Overdispersed counts, ranges and a covariance: as they are read, and through the analyses."""

import runpy
import sys
from dataclasses import replace
from itertools import product
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from locum import InputError
from locum.files.category_columns import with_values
from locum.inference.error_model import ErrorModel
from locum.problem.target_rows import build_targets
from locum.study.spec.loading import build_definition
from locum.workflows.calibrate.diagnostics import fit_check, fit_table

BENCHMARKS = Path(__file__).parents[2] / "benchmarks"
STUDY = {"simulator": {"python": "model.py:simulate"}, "parameters": {"a": {"low": 0, "high": 1}}}
THREE = "name,value\ns 1,0.9\ns2,0.7\ns3,0.5\n"
MATRIX = np.array([[4, 3, 1], [3, 9, 2], [1, 2, 16]])


@pytest.fixture
def load(tmp_path):
    def load(targets, covariance=None, **keys):
        (tmp_path / "t.csv").write_text(targets, encoding="utf-8")
        (tmp_path / "c.csv").write_text(covariance or "", encoding="utf-8")
        tables = {"targets": "t.csv", "target_covariance": covariance and "c.csv"}
        return build_definition(STUDY | tables | keys, tmp_path, "study")

    return load


@pytest.mark.parametrize(
    ("size", "kind", "spellings"),
    [
        (
            "exposure",
            "negative-binomial",
            ["", "Negative Binomial", "negbin", "dnbinom", "NB2", "nb"],
        ),
        ("n", "beta-binomial", ["", "beta binomial", "betabinom", "Beta_Bin", "dbetabinom"]),
    ],
)
def test_usual_spellings_are_read(load, size, kind, spellings):
    rows = "".join(f"y{k},4,200,10,{each}\n" for k, each in enumerate(spellings))
    study = load(f"name,events,{size},dispersion,likelihood\n{rows}")
    assert set(study.targets.likelihoods) == {kind} and not study.warnings
    assert_allclose(study.targets.dispersion, 10)


def test_a_range_needs_no_value_and_only_one_end(load):
    study = load("name,min,max,likelihood\nx,1,3,range\ny,,5,Range\nz,0,Inf,uniform\n")
    assert not study.warnings
    outputs = np.array([[1, -9, 1e9], [3, 5, 0], [3.1, 0, 1], [2, 5.1, 1], [2, 0, -1e-9]])
    assert_allclose(study.targets.log_likelihood(outputs), [0, 0, -np.inf, -np.inf, -np.inf])
    assert_allclose(study.targets.departures(outputs)[1], [3, 3, -3])


@pytest.mark.parametrize(
    ("text", "named"),
    [
        *[(f"name,events,n,likelihood,{h}\ny,4,20,bb,3\n", f'"{h}"') for h in ("size", "k", "rho")],
        *[(f"name,events,exposure,{h}\ny,4,20,3\n", f'"{h}"') for h in ("theta", "phi")],
        ("name,events,exposure,likelihood\ny,4,20,NB1\n", "NB1"),
        ("name,events,exposure,likelihood\ny,4,20,quasi-Poisson\n", "quasi"),
        ("name,events,exposure,dispersion,likelihood\ny,4,20,3,poisson\n", "row 2.*dispersion"),
        ("name,events,exposure,dispersion\ny,4,20,0\n", "row 2.*dispersion"),
        ("name,events,n,likelihood\ny,4,20,negbin\n", "row 2.*exposure"),
        ("name,low,high,likelihood\ny,,,range\n", "row 2.*low"),
        ("name,low,high,likelihood\ny,2,2,range\n", "row 2.*low"),
        ("name,low,high,likelihood\ny,1,2,range\ny,3,,range\n", "row 3.*row 2"),
    ],
)
def test_a_target_with_no_sure_reading_is_refused(load, text, named):
    with pytest.raises(InputError, match=named):
        load(text)


@pytest.mark.parametrize(
    ("text", "named"),
    [
        ("name,events,exposure,k\ny,4,20,3\n", "dispersion"),
        ("name,events,exposure,likelihood\ny,4,20,negbin\n", "prior"),
        ("name,events,exposure,likelihood,dispersion\ny_1,4,20,nb,3\ny_2,4,20,nb,\n", "row 3"),
        ("name,low,high,se,likelihood\ny,1,2,0.2,range\n", '"se"'),
        ("name,low,high,level,likelihood\ny,1,2,0.9,range\n", '"level"'),
    ],
)
def test_a_doubtful_target_is_warned_of(load, text, named):
    assert named in " ".join(load(text).warnings)


@pytest.mark.parametrize(
    "text",
    [
        "s 1,s2,s3\n4,3,1\n3,9,2\n1,2,16\n",
        '"","s3","s.1","s2"\n"s3",16,1,2\n"s.1",1,4,3\n"s2",2,3,9\n',  # R, with its own names
        '"","s 1","s2","s3"\n"1",4,3,1\n"2",3,9,2\n"3",1,2,16\n',
        '"s 1" "s2" "s3"\n"s 1" 4 3 1\n"s2" 3 9 2\n"s3" 1 2 16\n',  # write.table
        "name,s 1,s2,s3\ns3,1,2,16\ns 1,4,3,1\ns2,3,9,2\n",
        ";s 1;s2;s3\ns 1;4,0;;\ns2;3,0;9,0;\ns3;1,0;2,0;16,0\n",  # Excel's lower triangle
        "s 1,s2,s3\n4,3,1\nNA,9,2\nNA,NA,16\n",
    ],
)
def test_a_covariance_is_read_as_it_is_saved(load, text):
    study = load(THREE + "other,3\n", text)
    targets = study.targets.take(np.arange(3))
    assert_allclose(targets.correlation * np.outer(targets.se, targets.se), MATRIX)
    assert list(study.targets.likelihoods) == ["normal"] * 3 + ["unknown"]
    assert not any("c.csv" in warning for warning in study.warnings)


@pytest.mark.parametrize(
    ("targets", "text", "named"),
    [
        (THREE, "s2,s3\n1,0.5\n0.5,1\n", "correlation matrix"),
        ("name,value,se\nx,1,2\ny,1,3\n", "x,y\n2,0.5\n0.5,3\n", "standard errors"),
        (THREE, "s2,s3\n4,1\n2,9\n", 'row 2, column "s3".*row 3, column "s2"'),
        (THREE, "s2,s3\n4,0\n2,9\n", "Cholesky"),
        (THREE, "s2,s3\n4,7\n7,9\n", 'row 2, column "s3"'),
        (THREE, "s 1,s2,s3\n4,3,-3\n3,4,3\n-3,3,4\n", 'row 4, column "s3".*positive definite'),
        (THREE, "s2,s3\n0,0\n0,9\n", 'row 2, column "s2"'),
        (THREE, "s2,s3\n4,\n,9\n", 'row 2, column "s3"'),
        (THREE, "s2,s4\n4,1\n1,9\n", '"s4"'),
        (THREE, "s2,s3\n4,1\n", "square"),
        (THREE, "name,s2,s3\ns2,4,1\ns 1,1,9\n", 'row 3.*"s 1"'),
        ("name,events,n\nx,1,9\ny,2,9\n", "x,y\n4,1\n1,9\n", "binomial"),
        ("name,value\nx,1\nx,2\ny,1\n", "x,y\n4,1\n1,9\n", "2 targets"),
    ],
)
def test_a_faulty_covariance_is_refused_at_its_place(load, targets, text, named):
    with pytest.raises(InputError, match=f"c.csv.*{named}"):
        load(targets, text)


def test_a_covariance_replaces_errors_and_says_when_they_differ(load):
    study = load(
        "name,value,se,likelihood\nx,1,2,\ny,1,30,\nz,1,,normal\n", "z,x,y\n1,0,0\n0,4,1\n0,1,9\n"
    )
    assert_allclose(study.targets.se, [2, 3, 1])
    assert len(study.warnings) == 1 and "t.csv, row 3" in study.warnings[0]
    assert "digits" in load(THREE, "s 1,s2,s3\n.0101,.0100,0\n.0100,.0100,0\n0,0,5\n").warnings[0]


def test_a_covariance_names_targets_by_their_settings(load):
    settings = {"day": {"low": 0, "high": 9}}
    text = "y at day = 7,y at day = 2\n9,1\n1,4\n"
    assert_allclose(
        load("name,day,value\ny,2,1\ny,7,1\n", text, settings=settings).targets.se, [2, 3]
    )


def test_a_scenarios_own_targets_have_their_own_covariance(load):
    own = {"targets": "t.csv"}
    scenarios = {"with": own | {"target_covariance": "c.csv"}, "without": own}
    study = load("name,value,se\nx,1,2\ny,1,3\n", "x,y\n4,1\n1,9\n", scenarios=scenarios)
    assert study.scenarios["with"].targets.identity() == study.targets.identity()
    assert study.scenarios["without"].targets.correlation is None
    assert ["without" in warning for warning in study.warnings] == [True]


def test_every_new_number_is_a_premise_and_old_keys_gain_nothing(load):
    plain, counts = (
        "name,value,se\nx,1,2\ny,1,3\n",
        "name,events,n,dispersion,likelihood\ny,4,20,{},bb",
    )
    studies = [load(plain, text) for text in (None, "x,y\n4,1\n1,9\n", "x,y\n4,2\n2,9\n")]
    studies += [load(counts.format(k)) for k in ("", 3, 4)]
    studies += [
        load(f"name,low,high,likelihood\ny,{ends},range") for ends in ("1,3", "0,4", "2,", ",2")
    ]
    keys = [each.targets.identity() for each in studies]
    assert len(set(map(str, keys))) == len(keys)
    assert not keys[0].keys() & {"dispersion", "ranges", "correlation"}


@pytest.fixture(scope="module")
def case():
    sys.path.insert(0, str(BENCHMARKS))
    try:
        cases = runpy.run_path(str(BENCHMARKS / "likelihoods.py"))["CASES"]
    finally:
        sys.path.remove(str(BENCHMARKS))
    return lambda name: cases[name](np.random.default_rng(2))


@pytest.mark.parametrize(
    ("name", "method"),
    [
        ("negative-binomial-estimated", "auto"),
        ("beta-binomial", "imis"),
        ("range", "auto"),
        ("covariance", "auto"),
    ],
)
def test_the_posterior_is_that_on_a_grid(case, tmp_path, name, method):
    study = (own := case(name)).study(tmp_path)
    found = study.calibrate(method=method)
    shift, factor = own.exact().errors(found.draws)
    assert found.trusted and shift < 0.2 and factor < 1.15
    fit = pd.read_csv(tmp_path / "calibrate" / "fit.csv")
    if name == "range":
        assert fit.high.isna().tolist() == [False, False, True]
        assert study.verify().trusted
        assert "At least" in Path(study.report()).read_text(encoding="utf-8")
    elif name != "covariance":
        true = 3 if "estimated" in name else 8
        assert fit.dispersion.between(true / 3, true * 3).all() and fit.z.abs().max() < 3


@pytest.mark.parametrize("name", ["negative-binomial", "covariance", "range"])
def test_the_best_fit_has_the_greatest_likelihood(case, tmp_path, name):
    own = case(name)
    if name == "range":  # narrow, and away from the start
        low, high = np.outer([0.97, 1.03], own.model(1.0, 0.6))
        own = replace(own, targets=own.targets | {"low": low, "high": high})
    found = own.study(tmp_path).optimize()
    outputs = own.model(*found.best.iloc[0])
    assert found.trusted
    if name == "range":
        assert ((low <= outputs) & (outputs <= high)).all()
    else:
        best = own.log_likelihood(own.model(*own.exact().points.to_numpy().T)).max()
        assert own.log_likelihood(outputs) > best - 0.01


def test_ranges_that_no_parameters_satisfy_fail_the_fit(case, tmp_path):
    targets = {"low": [0.45, 0.2, 0.9], "high": [0.6, 0.4, np.nan], "likelihood": "range"}
    study = replace(case("range"), targets=targets).study(tmp_path)
    for found in (study.calibrate(method="imis", max_runs=600), study.optimize(max_runs=40)):
        assert "fit to the targets" in [
            c["name"] for c in found.summary["checks"] if not c["passed"]
        ]


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("range", {"discrepancy": True}),
        ("range", {"method": "staged"}),
        ("range", {"acquisition": "posterior"}),
        ("beta-binomial", {"discrepancy": True}),
        ("beta-binomial-estimated", {"method": "imis"}),
        ("beta-binomial-estimated", {"method": "staged"}),
    ],
)
def test_an_option_that_cannot_be_right_is_refused(case, tmp_path, name, options):
    with pytest.raises(InputError, match=next(iter(options))):
        case(name).study(tmp_path).calibrate(**options)


def counts_beside(model, truth, likelihood, dispersion, rng):
    """The check on the fit, with the dispersion at which the model is likeliest."""
    size = np.full(len(model), 20_000)
    if likelihood == "negbin":
        given = {"events": rng.poisson(rng.gamma(dispersion, truth * size / dispersion))}
    else:
        given = {
            "events": rng.binomial(size, rng.beta(dispersion * truth, dispersion * (1 - truth)))
        }
    given |= {"exposure" if likelihood == "negbin" else "n": size, "likelihood": likelihood}
    targets = build_targets(given | {"name": [f"y_{k}" for k in range(len(model))]})
    errors, unknowns = ErrorModel(targets), np.linspace(0, 1, 40)[:, None]
    best = errors.log_likelihood(np.tile(model, (40, 1)), unknowns).argmax()
    return fit_check(targets, model[None], 1, errors.with_estimates(targets, unknowns[[best]]))


@pytest.mark.parametrize(("likelihood", "factor"), [("negbin", 1), ("betabinom", 200)])
def test_an_estimated_dispersion_does_not_hide_a_systematic_miss(likelihood, factor):
    rng, truth = np.random.default_rng(0), np.geomspace(0.003, 0.01, 12)
    for model in (3 * truth, truth / 3, truth[::-1]):
        assert not counts_beside(model, truth, likelihood, 50 * factor, rng).passed
    for rates, dispersion in product((truth, truth / 100), (0.5, 5, 50, 1e4)):
        assert counts_beside(rates, rates, likelihood, dispersion * factor, rng).passed


@pytest.mark.parametrize(
    ("name", "keys", "more", "header"),
    [
        ("dispersion", {"low": 0, "high": 3}, {}, "dispersion"),
        ("likelihood", {"low": 0, "high": 3}, {}, "likelihood"),
        ("likelihood", {"low": 0, "high": 3}, {"dispersion": 7}, "likelihood_setting"),
        ("size", {"low": 0, "high": 3}, {}, "size"),
        ("group", {"values": [1, 2]}, {}, "group_setting"),
        ("stage", {"values": [1, 2]}, {}, "stage_setting"),
    ],
)
def test_a_setting_has_a_suffix_only_where_its_name_is_taken(load, name, keys, more, header):
    rows = pd.DataFrame({"name": "y", "events": 4, "exposure": 20, name: [1, 2]} | more)
    targets = load(rows.to_csv(index=False), settings={name: keys}).targets
    fit = with_values(fit_table(targets, np.ones((5, 2))))
    assert fit.columns.is_unique and fit.columns[-1] == header and list(fit[header]) == [1, 2]
    assert list(fit["label"]) == [f"y at {name} = 1", f"y at {name} = 2"]


def test_a_column_called_dispersion_is_spare_without_counts(load):
    study = load("name,value,se,dispersion\ny,1,0.1,wide\n")
    assert list(study.targets.se) == [0.1] and '"dispersion"' in study.warnings[0]
