"""Files that R itself has saved."""

import subprocess
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from locum.files.tables import read_table
from locum.problem.errors import InputError

SMOKING = Path(__file__).resolve().parents[3] / "shared" / "data" / "bcea" / "Smoking.RData"
SCRIPT = """
keep <- function(...)
  for (name in names(list(...))) saveRDS(list(...)[[name]], paste0(name, ".rds"))
runs <- data.frame(x = c(1.5, NA), n = c(NA, 2L), arm = factor(c("é", NA)), ok = c(TRUE, NA))
local({
  compiled <- compiler::cmpfun(
    function(x, ...) { f <- function(y) y[[1]] + x; for (i in 1:3) x <- f(x); x })
  bytes <- as.raw(1:5); base <- paste; fit <- lm(dist ~ speed, cars)$call
  package <- as.environment("package:stats")
  itself <- new.env(); itself$itself <- itself; library_function <- stats::lm; form <- y ~ x
  for (k in 1:1500) assign(paste0("k", k), k)
  runs <- runs
  save(compiled, bytes, runs, file = "ascii.rda", ascii = TRUE)
  s4 <- setClass("Cohort", representation(ages = "numeric"))(ages = 60)
  r5 <- setRefClass("Counter", fields = list(n = "numeric"))$new(n = 1)
  r6 <- structure(new.env(), class = c("Model", "R6")); r6$self <- r6; r6$run <- compiled
  makeActiveBinding("now", function() 1, r6); delayedAssign("later", stop(), assign.env = r6)
  pointer <- new("externalptr"); routine <- stats:::C_cor; ids <- 1:2e9
  long <- reformulate(paste0("x", 1:1500)); deep <- Reduce(function(a, b) list(a), 1:1500)
  chain <- Reduce(function(a, b) list2env(list(previous = a)), 1:600)
  ragged <- structure(list(a = 1:2, b = 1:3), class = "data.frame", row.names = 1:2)
  save(list = ls(), file = "workspace.RData")
})
nested <- data.frame(id = 1:2); nested$m <- cbind(low = 1:2, high = 3:4)
cost <- data.frame(A = 1:6, B = 11:16); effect <- cost / 10; theta <- data.frame(p = 101:106)
order <- c(4, 2, 6, 1, 3, 5); treats <- c("A", "B"); bare <- function(x) unname(as.matrix(x))
named <- function(x) `rownames<-`(as.matrix(x), letters[1:6])
series <- function(k) data.frame(time = 1:2, value = k + 1:2, se = 0.1)
keep(
  windows = data.frame(age = rawToChar(as.raw(c(0x35, 0x30, 0x96, 0x35, 0x39, 0xe9))), n = 1),
  s4_frame = setClass("Runs", contains = "data.frame")(runs),
  two_costs = list(cost = cost, cost = cost * 2, effect = effect),
  twice = cbind(cost, cost), nested = nested, sorted_frame = cost[order, ],
  sorted_cost = list(cost = cost[order, ], effectiveness = effect, parameters = theta),
  sorted_parameters = list(cost = cost, effect = effect, parameters = theta[order, , drop = FALSE]),
  sorted_names = list(cost = named(cost), effect = named(effect)[order, ], params = named(theta)),
  transposed = list(c = t(bare(cost)), e = t(bare(effect)), treats = treats, sims = t(theta)),
  beside = list(cost = bare(cost), eff = bare(effect), treats = treats, years = effect * 2,
                output = cbind(as.matrix(theta), deviance = 6:1), all = cbind(theta, y = cost$B)),
  bcea = structure(list(c = bare(cost), e = bare(effect), interventions = treats,
                        delta_e = data.frame(d = effect$B - effect$A)), class = c("bcea", "list")),
  filtered = list(cost = cost[-1, ], effect = effect[-2, ]),
  sorted_and_filtered = list(cost = cost[order[-1], ], effect = bare(effect)[-4, ]),
  drawn = list(cost = cost, effect = effect,
               parameters = data.frame(p = 1:50)[8 * order, , drop = FALSE]),
  two_candidates = list(cost = cost, effect = effect, one = theta, other = theta * 2)
)
l_targets <- list(Surv = series(0), Prev = cbind(series(10), n = 5))
save(l_targets, file = "targets.RData")
Surv <- Prev <- series(0); save(Surv, Prev, file = "two.RData")
"""
OUTCOMES = {"cost_A": np.arange(1, 7), "cost_B": np.arange(11, 17)}
OUTCOMES |= {"effect_A": OUTCOMES["cost_A"] / 10, "effect_B": OUTCOMES["cost_B"] / 10}


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    folder = tmp_path_factory.mktemp("r")
    (folder / "save.R").write_text(SCRIPT.replace("é", "\\u00e9"))
    subprocess.run(["Rscript", "save.R"], cwd=folder, check=True, capture_output=True)
    return lambda name, **keys: read_table(name, folder, **keys)


@pytest.mark.r
@pytest.mark.parametrize(
    "name", ["workspace.RData", "workspace.RData#runs", "ascii.rda", "s4_frame.rds"]
)
def test_a_table_is_read_whatever_else_the_workspace_holds(read, name):
    table = read(name)
    assert_array_equal([table.numbers("x"), table.numbers("n")], [[1.5, np.nan], [np.nan, 2]])
    assert table.texts("arm") == ["é", ""] and table.texts("ok") == ["True", ""]


@pytest.mark.r
def test_members_of_a_list_that_share_a_name_are_chosen_by_number(read):
    for name in ("two_costs.rds", "two_costs.rds#cost"):
        with pytest.raises(InputError, match=r"cost\[[12]\]"):
            read(name)
    assert [read(f"two_costs.rds#cost[{k}]").numbers("B")[0] for k in (1, 2)] == [11, 22]


@pytest.mark.r
def test_no_column_or_row_name_is_lost(read):
    with pytest.raises(InputError, match='two columns are called "A"'):
        read("twice.rds")
    assert read("nested.rds").frame.to_dict("list") == {
        "id": [1, 2],
        "m.low": [1, 2],
        "m.high": [3, 4],
    }
    assert read("sorted_frame.rds").grid.row_names == list("426135")


@pytest.mark.r
@pytest.mark.parametrize(
    "name", ["sorted_cost", "sorted_parameters", "sorted_names", "transposed", "beside", "bcea"]
)
def test_the_parts_of_a_psa_become_one_table(read, name):
    table = read(f"{name}.rds")
    parameters = {} if name == "bcea" else {"p": np.arange(101, 107)}
    assert table.frame.to_dict("list") == {k: list(x) for k, x in (parameters | OUTCOMES).items()}
    assert table.grid.parameters == tuple(parameters)
    assert bool(table.cautions) == name.startswith("sorted")


@pytest.mark.r
def test_parts_whose_rows_are_in_doubt_are_refused_or_warned_of(read):
    for name in ("filtered.rds", "sorted_and_filtered.rds"):
        with pytest.raises(InputError, match="row names"):
            read(name)
    drawn = read("drawn.rds")
    assert drawn.numbers("p").tolist() == [32, 16, 48, 8, 24, 40] and drawn.cautions
    doubtful = read("two_candidates.rds")
    assert not doubtful.grid.parameters and "one and other" in doubtful.cautions[0]


@pytest.mark.r
def test_a_list_of_series_is_stacked_when_asked(read):
    table = read("targets.RData", stack="name")
    assert table.names("name") == ["Surv", "Surv", "Prev", "Prev"]
    assert_array_equal(table.numbers("value"), [1, 2, 11, 12])
    assert_array_equal(table.numbers("n"), [np.nan, np.nan, 5, 5])
    for name, stack in (("targets.RData", None), ("two.RData", "name")):
        with pytest.raises(InputError, match="Surv and Prev"):
            read(name, stack=stack)


@pytest.mark.skipif(not SMOKING.exists(), reason="needs BCEA's data")
def test_the_smoking_workspace_of_bcea():
    table = read_table(SMOKING)
    cost, effect = (table.frame.filter(regex=f"^{x}_").to_numpy() for x in ("cost", "effect"))
    benefit = 250 * effect - cost
    assert benefit.max(axis=1).mean() - benefit.mean(axis=0).max() == pytest.approx(45.77, abs=0.01)
    assert "cost_Self-help" in table.columns and "deviance" not in table.columns
    assert len(table.grid.parameters) == 75


@pytest.mark.r
def test_text_that_r_saved_in_windows_encoding_is_read_as_it_was_written(read):
    assert read("windows.rds").texts("age") == ["50–59é"]
