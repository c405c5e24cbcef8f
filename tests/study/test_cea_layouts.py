"""One PSA in each layout that `cea` reads, against the arrays from which it was written."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import locum
from locum.files.tables import read_table
from locum.problem.errors import InputError
from locum.study.cea.hints import ColumnHints
from locum.study.cea.reading import read_psa
from locum.study.cea.sources import read_tables

CASES, DATA = Path(__file__).parent / "psa_tables", Path(__file__).parents[3] / "shared/data"
needs_data = pytest.mark.skipif(not DATA.exists(), reason="the published samples are absent")
N, WTP, ARMS, RNG = 40, 20_000.0, ["Usual", "New"], np.random.default_rng(0)
RISK, PRICE = RNG.uniform(0.5, 0.9, N), RNG.normal(2000, 400, N)
COST = RNG.normal(5000, 500, (N, 1)) + np.c_[0 * PRICE, PRICE]  # the increment is a parameter
EFFECT = RNG.normal(8, 0.5, (N, 1)) + np.c_[0 * RISK, 1 - RISK]
BENEFIT, IDS, SHUFFLE = WTP * EFFECT - COST, np.arange(1, N + 1), RNG.permutation(N)
ROUNDS = 2  # changes that are tried on each column
INPUTS = pd.DataFrame({"risk": RISK, "price": PRICE})
GAIN, SPENT = np.diff(EFFECT)[:, 0], np.diff(COST)[:, 0]


def named(values, style="{}"):
    return pd.DataFrame(values, columns=[style.format(arm) for arm in ARMS])


def wide(**more):
    parts = [INPUTS, named(COST, "cost_{}"), named(EFFECT, "qaly_{}")]
    return pd.concat(parts, axis=1).assign(**more)


def long(**more):
    keys = {"sample": IDS.repeat(2), "strategy": ARMS * N}
    values = {"cost": COST.ravel(), "qaly": EFFECT.ravel(), "risk": RISK.repeat(2)}
    return pd.DataFrame(keys | values | {"price": PRICE.repeat(2)}).assign(**more)


def melted():
    return long().melt(["sample", "strategy", "risk", "price"], var_name="outcome")


def heemod():
    totals = {"cost_care": 5e6, "life_year": 1000 * EFFECT.ravel(), ".n_indiv": 1000}
    keys = {".strategy_names": ARMS * N, ".index": IDS.repeat(2)}
    results = {".cost": 1000 * COST.ravel(), ".effect": 1000 * EFFECT.ravel()}
    return pd.DataFrame(totals | dict(long()[["risk", "price"]]) | keys | results)


def hesim():
    """Two patients, weighted 1 to 3, in two states, with costs in two categories."""
    keys = long()[["sample"]].assign(strategy_id=ARMS * N, grp_id=1, dr=0.03)
    rows = [
        keys.assign(patient_id=patient, patient_wt=weight, state_id=state, share=size * time)
        for patient, weight, size in [(1, 0.1, 1.6), (2, 0.3, 0.8)]
        for state, time in [(1, 0.7), (2, 0.3)]
    ]
    costs = [
        each.assign(category=category, costs=each.share * part * COST.ravel())
        for each in rows
        for category, part in [("drug", 0.25), ("care", 0.75)]
    ]
    qalys = [each.assign(qalys=each.share * EFFECT.ravel(), lys=each.share * 9) for each in rows]
    costs, qalys = (pd.concat(each, ignore_index=True) for each in (costs, qalys))
    tables = {"costs": costs.drop(columns="share"), "qalys": qalys.drop(columns="share")}
    return tables | {"inputs": INPUTS}


def in_categories(total, arms):
    """Costs in two categories, and a further row with their sum for these strategies."""
    parts = [long(category=name, cost=x * COST.ravel()) for name, x in [("a", 0.4), ("b", 0.6)]]
    sums = long(category=total)[long().strategy.isin(arms)]
    return pd.concat([*parts, sums], ignore_index=True)


def beside(factors):
    """Further columns under each style of name, with the effects times its factor."""
    more = [
        named(values, f"{kind}_{style}")
        for style, factor in factors.items()
        for kind, values in (("cost", COST / 2), ("qaly", factor * EFFECT))
    ]
    return wide().join(more)


def in_groups(column="grp_id"):
    return pd.concat(
        [long(**{column: 1}), long(**{column: 2}, qaly=2 * EFFECT.ravel())], ignore_index=True
    )


TOTALS = {
    "wide": {"psa": wide(sim=IDS)},
    "long": {"psa": long()},
    "melted": {"psa": melted()},
    "melted with no strategy": {"psa": wide(sim=IDS).melt("sim")},
    "melted by outcome only": {
        "psa": pd.concat([named(COST).assign(x="Cost"), named(EFFECT).assign(x="QALYs")])
        .join(INPUTS.assign(sim=IDS))
        .reset_index(drop=True)
    },
    "heemod": {"psa": heemod()},
    "heemod with no dots": {"psa": heemod().iloc[:, 2:].rename(columns=lambda x: x.strip("."))},
    "hesim": hesim(),
    "by headers": {"c1": INPUTS, "b": named(EFFECT, "effects{}"), "a": named(COST, "costs{}")},
    "by file names": {"QALYs": named(EFFECT), "pars": INPUTS, "psa_costs": named(COST)},
    "by ids": {
        "costs": named(COST).assign(sim=IDS),
        "effects": named(EFFECT).assign(run=IDS).iloc[SHUFFLE].reset_index(drop=True),
        "parameters": INPUTS.assign(sim=IDS)[::-1].reset_index(drop=True),
    },
    "numbered under another name": {
        "costs": named(COST).assign(i=IDS),
        "effects": named(EFFECT).assign(i=IDS),
        "parameters": INPUTS,
    },
    "by row names": {
        "costs": named(COST).set_axis(IDS),
        "effects": named(EFFECT).set_axis(IDS).iloc[SHUFFLE],
        "parameters": INPUTS.set_axis(IDS),
    },
    "long beside parameters": {"pars": INPUTS, "psa": long().drop(columns=["risk", "price"])},
    "a file a strategy": {
        arm: INPUTS.assign(cost=COST[:, k], qaly=EFFECT[:, k]) for k, arm in enumerate(ARMS)
    },
}
RELATIVE = {
    "averted": {"psa": INPUTS.assign(inc_cost=SPENT, dalys_averted=GAIN)},
    "gained": {"psa": INPUTS.assign(**{"Incremental cost (£)": SPENT, "QALYs gained": GAIN})},
    "saved": {"psa": INPUTS.assign(costs_saved=-SPENT, infections_averted=GAIN)},
    "costs averted": {"psa": INPUTS.assign(CostAverted=-SPENT, LYG=GAIN)},
    "deltas": {"psa": INPUTS.assign(delta_c=SPENT, delta_e=GAIN)},
    "by strategy": {"psa": INPUTS.assign(inc_cost_New=SPENT, inc_qaly_New=GAIN)},
    "long increments": {"psa": INPUTS.assign(arm="New", inc_cost=SPENT, inc_qaly=GAIN)},
    "files of increments": {
        "costs_saved": pd.DataFrame({"New": -SPENT}),
        "qalys_gained": pd.DataFrame({"New": GAIN}),
        "pars": INPUTS,
    },
    "net benefit": {"model_nb": named(BENEFIT), "model_pars": INPUTS},
    "numbered net benefit": {"nb": named(BENEFIT).assign(i=IDS), "pars": INPUTS},
    "named net benefit": {"psa": INPUTS.join(named(BENEFIT, "NMB ({})"))},
    "health benefit": {"psa": INPUTS.join(named(BENEFIT / WTP, "nhb_{}"))},
    "long net benefit": {"psa": long(nmb=BENEFIT.ravel()).drop(columns=["cost", "qaly"])},
    "incremental net benefit": {"psa": INPUTS.assign(INMB=np.diff(BENEFIT)[:, 0])},
    "at two thresholds": {
        "psa": INPUTS.join(named(BENEFIT, "nmb_{}_20k")).join(named(2 * BENEFIT, "nmb_{}_30k"))
    },
}
LAYOUTS = TOTALS | RELATIVE | {"subgroups": {"psa": in_groups()}}


def read(tables, **hints):
    tables = tables if isinstance(tables, dict) else {"psa": tables}
    given = [read_table(frame, name=f"{name}.csv") for name, frame in tables.items()]
    return read_psa(given, ColumnHints(**{"wtp": (WTP,)} | hints))


def samples_of(tables, **hints):
    return read(tables, **hints).subgroups[""].samples


@pytest.mark.parametrize("layout", TOTALS | RELATIVE)
def test_each_layout_gives_the_same_samples(layout):
    found = read(LAYOUTS[layout])
    samples = found.subgroups[""].samples
    order = np.argsort([name == "New" for name in samples.strategies], kind="stable")
    cost, effect = samples.cost[:, order], samples.effect[:, order]
    assert (samples.parameters, found.cautions) == (("risk", "price"), [])
    assert_allclose(samples.values, INPUTS)
    assert_allclose(np.diff(WTP * effect - cost), np.diff(BENEFIT))
    assert samples.is_net_benefit == ("benefit" in layout or "thresholds" in layout)
    if layout in TOTALS:
        assert_allclose(np.c_[cost, effect], np.c_[COST, EFFECT])


@pytest.mark.parametrize(("total", "arms"), [("Total costs", ARMS), ("total", ["Usual"])])
def test_each_cost_counts_once_whichever_strategies_have_a_row_of_totals(total, arms):
    assert_allclose(samples_of(in_categories(total, arms)).cost, COST)


def test_an_empty_column_may_head_a_block_of_strategies(tmp_path):
    blocks = {"Parameters": INPUTS, "Cost": named(COST), "QALE": named(EFFECT)}
    parts = [each for name, part in blocks.items() for each in (pd.DataFrame(columns=[name]), part)]
    pd.concat(parts, axis=1).to_csv(tmp_path / "psa.csv", index=False)
    found = read_psa(read_tables([tmp_path / "psa.csv"]), ColumnHints()).subgroups[""].samples
    assert_allclose(np.c_[found.cost, found.effect, found.values], np.c_[COST, EFFECT, INPUTS])


def changed(frame, column, rng):
    """The table with a column added, renamed or corrupted; and that column's names."""
    frame, row, how = frame.copy(), rng.integers(len(frame)), rng.integers(3)
    name = rng.choice(["zeta", "cost_zeta", "Zeta QALYs", "nmb_zeta", "zeta_New", "zeta_averted"])
    if how == 0:
        kinds = [
            rng.normal(1e5, 1e4, len(frame)),
            rng.choice(["north", "south"], len(frame)),
            np.arange(len(frame)) * 2 // len(frame),
            np.nan,
        ]
        return frame.assign(**{name: kinds[rng.integers(len(kinds))]}), [name]
    if how == 1:
        return frame.rename(columns={column: name}), [column, name]
    cells = frame[column].astype(object).to_numpy().copy()
    cells[row] = rng.choice(["", "oops", "#REF!", "inf"])
    return frame.assign(**{column: cells}), [column]


def content(found):
    return {
        name: [x.strategies, x.parameters, x.cost.tolist(), x.effect.tolist(), x.values.tolist()]
        for name, x in ((name, each.samples) for name, each in found.subgroups.items())
    }


@pytest.mark.parametrize("layout", LAYOUTS)
def test_a_changed_column_changes_nothing_or_is_named(layout):
    tables, rng = LAYOUTS[layout], np.random.default_rng(list(layout.encode()))
    before = read(tables)
    for file, frame in tables.items():
        for column in [*frame] * ROUNDS:
            other, names = changed(frame, column, rng)
            try:
                after = read(tables | {file: other})
            except InputError as error:
                said = str(error)
            else:
                if content(after) == content(before):
                    continue
                news = set(after.account + after.cautions) - set(before.account + before.cautions)
                said = " ".join(news)
            assert any(name in said for name in names), (file, names, said)


REFUSED = {
    "neither file says what it holds": ({"a": named(COST), "b": named(EFFECT)}, "Usual"),
    "the name gainsays the headers": (
        {"costs": named(EFFECT, "qaly_{}"), "x": named(COST, "cost_{}")},
        "qaly_Usual",
    ),
    "a table is short": ({"costs": named(COST), "effects": named(EFFECT)[:-1]}, "40 and 39"),
    "one table alone has shuffled ids": (
        {"costs": named(COST).assign(sim=SHUFFLE), "effects": named(EFFECT)},
        "out of order",
    ),
    "the ids differ": (
        {"costs": named(COST).assign(sim=IDS), "effects": named(EFFECT).assign(sim=IDS + 1)},
        "no row for sim 1",
    ),
    "blocks in two orders": (wide(sim=IDS, **{"sim.1": IDS[SHUFFLE]}), "sim.1"),
    "a cost of unknown kind": (pd.DataFrame({"cost": SPENT, "dalys_averted": GAIN}), "--cost"),
    "a saving beside a cost": (
        pd.DataFrame({"programme_cost": SPENT, "costs_averted": SPENT, "dalys_averted": GAIN}),
        "programme_cost",
    ),
    "two things averted": (
        pd.DataFrame({"inc_cost": SPENT, "cases_averted": GAIN, "deaths_averted": GAIN}),
        "cases_averted and deaths_averted",
    ),
    "a parameter among net benefits": ({"nb": named(BENEFIT).assign(risk=RISK)}, "risk"),
    "another threshold": (named(BENEFIT, "nmb_{}_30000"), "--wtp 30000"),
    "samples that repeat": (in_groups("age"), '--subgroup "age"'),
    "blocks that differ": (in_groups("age").drop(columns="sample"), '--subgroup "age"'),
    "wide blocks": (pd.concat([wide(sex="f"), wide(sex="m", qaly_New=12)]), '--subgroup "sex"'),
    "melted blocks": (pd.concat([melted().assign(age=k) for k in (50, 60)]), '--subgroup "age"'),
    "categories of people": (in_groups("category"), '--subgroup "category"'),
    "two rates": (in_groups("dr").rename(columns={"strategy": "strategy_id"}), "--where dr="),
    "a missing state": (hesim() | {"qalys": hesim()["qalys"][1:]}, "state_id"),
    "rows filtered apart": (
        {"costs": named(COST).set_axis(IDS), "effects": named(EFFECT).set_axis(2 * IDS)},
        "no row for",
    ),
    "states of a country": (in_groups("state_id"), '--subgroup "state_id"'),
    "scenarios of increments": (
        pd.DataFrame({"scenario": ["a", "b"] * (N // 2), "inc_cost": SPENT, "inc_qaly": GAIN}),
        "--strategy.*--subgroup",
    ),
    "weights": (wide(weight=RISK / RISK.sum()), "weight"),
    "weights in a long table": (long(weight=(RISK / RISK.sum()).repeat(2)), "weight"),
    "discounted values as well": (beside({"{}_discounted": 0.8}), "New_discounted"),
    "a harm by the name of its file": (
        {"costs": named(COST), "effects_dalys": named(EFFECT)},
        "--harm",
    ),
}


@pytest.mark.parametrize("case", REFUSED)
def test_where_two_readings_remain_the_table_is_refused(case):
    tables, message = REFUSED[case]
    with pytest.raises(InputError, match=message):
        read(tables)


def test_flags_settle_those_readings():
    for table in (in_groups("age"), pd.concat([melted().assign(age=k) for k in (1, 2)])):
        assert list(read(table, subgroups=("age",)).subgroups) == ["1", "2"]
    assert_allclose(samples_of(in_groups("age"), where={"age": "2.0"}).effect, 2 * EFFECT)
    assert len(samples_of(in_groups("age").drop(columns="sample"), parameters=("age",))) == 2 * N
    assert_allclose(samples_of(named(BENEFIT), net_benefit=True).cost, -BENEFIT)
    chosen = samples_of(beside({"disc_{}": 1 / 3}), cost="cost_disc_*", effect="qaly_disc_*")
    assert_allclose(np.c_[chosen.cost, chosen.effect], np.c_[COST / 2, EFFECT / 3])
    harms = {"costs": named(COST), "effects_dalys": named(EFFECT)}
    assert_allclose(samples_of(harms, harm=True).effect, -EFFECT)
    assert_allclose(samples_of(harms, effect="effects_*").effect, EFFECT)
    increments = pd.DataFrame({"cost": SPENT, "dalys_averted": GAIN})
    assert_allclose(samples_of(increments, cost="cost").cost[:, 1], SPENT)


def test_outputs_are_kept_apart_from_parameters():
    lead = np.diff(BENEFIT)[:, 0]
    outputs = {"x": SPENT / GAIN, "y": lead.round(), "z": 1.0 * (lead > 0), "h": lead / WTP}
    table = wide(**outputs, n_deaths=RISK, u_Usual=RISK, u_New=RISK)
    for style in ("life expectancy ({})", "strokes_{}", "cost_drug_{}"):
        table = table.join(named(EFFECT + 1, style))
    (found,) = read(table).subgroups.values()
    assert found.samples.parameters == ("risk", "price", "u_Usual", "u_New")
    assert list(found.samples.outcomes) == ["life expectancy", "strokes", "cost_drug"]
    assert_allclose(found.samples.outcomes["strokes"], EFFECT + 1)
    assert all(name in found.cautions[0] for name in ("strokes_New", "x, y, z, h and n_deaths"))
    assert {"y", "strokes_New"} < {*samples_of(table, parameters=("y", "strokes_New")).parameters}
    assert_allclose(read(heemod()).subgroups[""].samples.outcomes["life_year"], EFFECT)


def test_an_input_that_is_named_like_a_result_stays_a_parameter():
    table = INPUTS.join(named(COST, "Cost ({})")).join(named(EFFECT, "QALYs ({})"))
    table = table.assign(qaly_gain=RISK, extra_cost=PRICE / 2, QALYs_gained=GAIN, block=RISK)
    assert samples_of(table).parameters == ("risk", "price", "qaly_gain", "extra_cost", "block")
    inputs = pd.DataFrame({"cost_drug": PRICE, "effect_drug": RISK})
    found = samples_of({"costs": named(COST), "effects": named(EFFECT), "inputs": inputs})
    assert (found.strategies, found.parameters) == (tuple(ARMS), tuple(inputs))
    assert list(read(in_groups("age_group")).subgroups) == ["1", "2"]
    assert list(read(wide(age_group=RISK > 0.6)).subgroups) == [""]


def test_results_are_known_whatever_their_cells_or_their_short_names():
    icer = [*(SPENT / GAIN)[2:], "Dominated", "#DIV/0!"]
    table = wide(ICER=icer, dQ=GAIN).join(named(2 * EFFECT, "qaly_undisc_{}"))
    assert samples_of(table).parameters == ("risk", "price")
    assert "Utility_New" in read(wide().join(named(EFFECT / 9, "Utility_{}"))).cautions[0]


def test_one_strategy_may_be_named_like_an_error_of_another():
    single_dose = wide(cost_New_SD=COST[:, 1] - 99, qaly_New_SD=EFFECT[:, 1] - 0.1)
    assert samples_of(single_dose).strategies == (*ARMS, "New_SD")


@pytest.mark.parametrize("factors", [{"se_{}": 0.05}, {"{}_lower": 0.9, "{}_upper": 1.1}])
def test_errors_and_bounds_are_left_out_with_a_warning(factors):
    found = read(beside(factors))
    assert content(found) == content(read(wide()))
    assert all(style.format("New") in found.cautions[0] for style in factors)


@pytest.mark.parametrize("factors", [{"{} SD": 0.97}, {"{}_lower": 0.97}, {"{}_discounted": 1}])
def test_a_second_dose_or_price_of_every_strategy_is_kept_with_a_warning(factors):
    found, (style,) = read(beside(factors)), factors
    assert found.first.strategies == (*ARMS, *map(style.format, ARMS))
    assert style.format("New") in found.cautions[0]


def test_strategies_are_no_errors_if_another_has_none():
    table = beside({"{} SD": 0.1}).assign(cost_none=0, qaly_none=0)
    assert len(samples_of(table).strategies) == 5


def test_the_bounds_of_an_increment_are_no_strategies():
    sides = {"inc_cost": SPENT, "inc_qaly": GAIN}
    ends = {"": 1, "_lower": 0.5, "_upper": 2}
    table = pd.DataFrame({n + end: k * x for n, x in sides.items() for end, k in ends.items()})
    assert_allclose(samples_of(table).cost, np.c_[0 * SPENT, SPENT])


@pytest.mark.parametrize("column", ["category", "patient_id"])
def test_a_column_of_hesim_s_that_splits_no_row_is_a_parameter(column):
    found = samples_of(long(**{column: (SHUFFLE % 3).repeat(2)}))
    assert found.parameters == ("risk", "price", column)
    assert_allclose(found.cost, COST)


def test_costs_in_thousands_are_warned_of():
    table = named(COST / 1000, "Cost {} (£000)").join(named(EFFECT, "QALY {}"))
    assert "units" in read(table, cost="Cost * (£000)").cautions[0]


def test_rows_that_may_not_be_paired_are_warned_of():
    assert "cost_New" in read(wide(cost_New=np.sort(COST[:, 1]))).cautions[0]
    assert not read(wide(sim=IDS).sort_values("cost_New")).cautions
    x = np.random.default_rng(1).normal(size=(300, 2))
    tables = {"costs": named(x), "effects": named(x + 9)}
    assert not read(tables | {"pars": named(x, "p_{}")}).cautions
    assert "No parameter" in read(tables | {"pars": named(x[::-1], "p_{}")}).cautions[0]


@pytest.fixture
def cea(tmp_path, monkeypatch):
    monkeypatch.setattr("locum.study.cea.analysis.write_report", lambda *_: None)
    return lambda table, wtp=WTP, **flags: locum.cea(table, wtp, out=tmp_path, quiet=True, **flags)


@pytest.mark.parametrize(
    ("file", "icers", "evpi", "parameters"),
    [
        ("averted.csv", [15_220], 314.1, []),
        ("block.xlsx", [15_220], 314.1, []),
        ("trackers.csv", [15_220], 314.1, ["d_hr", "d_price"]),
        ("wrapped-header.xlsx", [15_220], 314.1, ["hr", "price"]),
        ("groups.csv", [60_880, 15_220], 314.1, []),
        ("groups-unnumbered.csv", [60_880, 15_220], 314.1, []),
        ("cohort.csv", [18_451], 603.96, ["rr", "price"]),
        ("clean.rds", None, 57.4, []),
        ("sorted.rds", None, 57.4, []),
    ],
)
def test_files_from_the_field(cea, file, icers, evpi, parameters):
    decision = cea(CASES / file)
    assert icers is None or decision.icer.icer.dropna().round().tolist() == icers
    assert_allclose(decision.evpi.evpi.iloc[-1], evpi, atol=0.05)
    assert decision.summary["parameters"] == parameters


def test_totals_are_never_said_to_be_one_persons(cea):
    totals = pd.concat([named(1000 * COST, "cost_{}"), named(1000 * EFFECT, "qaly_{}")], axis=1)
    assert "a person" not in repr(cea(totals))
    assert_allclose(cea(totals, per=1000).icer.cost, COST.mean(axis=0))
    for table, per in ((heemod(), 500), (totals, 0)):
        with pytest.raises(InputError, match="per"):
            cea(table, per=per)


@pytest.mark.parametrize(
    "flag", [{"where": "age=1"}, {"cost": 3}, {"labels": "x"}, {"harm": "maybe"}, {"seed": -1}]
)
def test_an_argument_of_the_wrong_kind_is_named(cea, flag):
    with pytest.raises(InputError, match=next(iter(flag))):
        cea(wide(), **flag)


@pytest.mark.parametrize("wtp", [None, [20_000, 30_000]])
def test_net_benefit_holds_at_one_willingness_to_pay(cea, wtp):
    with pytest.raises(InputError, match="--wtp once"):
        cea(named(BENEFIT), wtp, net_benefit=True)


def test_the_command_takes_several_tables(tmp_path, cli, cea):
    in_groups("age").drop(columns=["risk", "price"]).to_csv(tmp_path / "psa.csv")
    INPUTS.to_csv(tmp_path / "inputs.csv")
    flags = ["--wtp", "20000", "--subgroup", "age", "--per", "2"]
    result = cli("cea", tmp_path / "inputs.csv", tmp_path / "psa.csv", *flags)
    assert result.exit_code == 0, result.stderr
    icer = pd.read_csv(tmp_path / "results/cea/icer.csv")
    assert list(icer.iloc[:, 0]) == [1, 1, 2, 2]
    assert_allclose(icer.effect, np.outer([0.5, 1], EFFECT.mean(axis=0)).ravel())
    summary = (tmp_path / "results/cea/summary.json").read_text("utf-8")
    assert json.loads(summary)["parameters"] == ["risk", "price"] and str(tmp_path) not in summary


@needs_data
def test_savis_figures(cea):
    decision = cea(DATA / "savi", 10_000)
    assert_allclose([decision.icer.icer[1], decision.evpi.evpi[0]], [5735, 1165.6], rtol=1e-4)
    assert len(decision.evppi) == 19 and decision.evppi.is_clear.any()
    files = [DATA / "savi" / f"{name}.csv" for name in ("parameters", "effects", "costs")]
    assert content(read_psa(read_tables(files), ColumnHints()))[""][2] == (
        decision.samples.filter(like="cost_").to_numpy().tolist()
    )


@needs_data
def test_bceas_figures(cea):
    decision = cea(DATA / "bcea", 250)
    assert_allclose(decision.evpi.evpi, 45.77, atol=0.005)
    assert "Group counselling" in list(decision.icer.strategy)
    assert "pi[2]" in list(decision.evppi.parameter)
    # Its `smoking_output` holds other draws than those behind `cost` and `eff`.
    assert any("No parameter is correlated" in each for each in decision.summary["warnings"])


@needs_data
def test_vois_net_benefits(cea):
    alone = cea(DATA / "voi/chemo_nb.rda")
    assert_allclose(alone.evpi.evpi, 368.6, atol=0.05)
    assert alone.icer.empty and "chemo_pars.rda" in alone.summary["warnings"][0]
    groups = {"both": ["p_side_effects_t2", "logor_side_effects"]}
    both = cea([DATA / "voi/chemo_nb.rda", DATA / "voi/chemo_pars.rda"], groups=groups)
    evppi = both.evppi.set_index("parameter").evppi
    assert_allclose(evppi[["p_side_effects_t2", "both"]], [262.1, 333.5], rtol=0.02)
