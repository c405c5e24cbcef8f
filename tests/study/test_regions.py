"""One model fitted to several regions, against posteriors that are summed on a grid."""

import io
import json
import shutil
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from typer.testing import CliRunner

from locum import Study
from locum.cli import app
from locum.problem.errors import InputError
from locum.study.analyses.scenario_calibration import scenario_draws
from locum.study.provenance import mark_outdated, read_upstream
from locum.study.publishing import read_outline
from locum.study.results import ResultsFolder
from locum.study.spec.loading import load_definition

MODEL = """\
import numpy as np

def outputs(a, b, size):
    a = a - 3 * np.maximum(a - 150 / size, 0)
    return {"cases": size * np.exp(a + b / 2), "gap": np.sin(b) - a, "rate": a * b}

def simulate(inputs):
    with open("calls.log", "a") as log:
        print(inputs, file=log)
    return {name: float(value) for name, value in outputs(**inputs).items()}
"""
STUDY = """\
[simulator]
python = "model.py:simulate"

[parameters]
a = { low = 0.0, high = 1.0 }
b = { low = 0.0, high = 1.5 }
size = { value = 100 }

[labels]
south = "The South"
"""
USUAL, ERRORS = {"size": 100}, np.array([6.0, 0.04, 0.03])
# The true a and b, and what is set. Only `city` meets the capacity, and so has a second mode.
REGIONS = {
    "north": (0.3, 0.6, {}),
    "south": (0.7, 1.0, {}),
    "misfit": (0.5, 0.5, {}),
    "town": (0.5, 0.8, {"size": 125}),
    "large": (0.6, 0.4, {"size": 148}),
    "city": (0.5, 0.7, {"size": 220}),
}
model = {}
exec(MODEL, model)


@dataclass
class Project:
    folder: Path

    def edit(self, name, old, new):
        path = self.folder / name
        path.write_text(path.read_text("utf-8").replace(old, new), "utf-8")

    def calls(self):
        log = self.folder / "calls.log"
        return log.read_text().splitlines() if log.exists() else []

    def __call__(self, command, *arguments):
        words = [command, *map(str, [self.folder / "study.toml", *arguments])]
        return CliRunner().invoke(app, words, catch_exceptions=False)


def targets_of(name):
    a, b, held = REGIONS[name]
    values = {key: float(x) for key, x in model["outputs"](a, b, **USUAL | held).items()}
    values["rate"] += 3 * (name == "misfit")
    return pd.DataFrame({"name": list(values), "value": list(values.values()), "se": ERRORS})


def declare(project, *names):
    with open(project.folder / "study.toml", "a", encoding="utf-8") as file:
        for name in names:
            targets_of(name).to_csv(project.folder / f"{name}.csv", index=False)
            held = ", ".join(f"{key} = {value}" for key, value in REGIONS[name][2].items())
            file.write(f'\n[scenarios.{name}]\ntargets = "{name}.csv"\nset = {{ {held} }}\n')


def study_in(folder, *names):
    (folder / "model.py").write_text(MODEL, encoding="utf-8")
    (folder / "study.toml").write_text(STUDY, encoding="utf-8")
    declare(project := Project(folder), *names)
    return project


def table(project, name):
    return pd.read_csv(project.folder / "results" / "scenarios" / f"{name}.csv")


def summary(project):
    return json.loads((project.folder / "results/scenarios/summary.json").read_text("utf-8"))


def assert_right(project, name):
    grid = np.meshgrid(np.linspace(0, 1, 401), np.linspace(0, 1.5, 401))
    outputs = np.stack(list(model["outputs"](*grid, **USUAL | REGIONS[name][2]).values()), axis=-1)
    weights = np.exp(-(((outputs - targets_of(name).value.to_numpy()) / ERRORS) ** 2).sum(-1) / 2)
    draws = table(project, "posterior").query("scenario == @name")
    for parameter, values in zip("ab", grid, strict=True):
        mean = np.average(values, weights=weights)
        sd = np.sqrt(np.average((values - mean) ** 2, weights=weights))
        assert abs(draws[parameter].mean() - mean) < 0.3 * sd
        assert 1 / 1.3 < draws[parameter].std() / sd < 1.3


@pytest.fixture(scope="module", autouse=True)
def no_pages():
    """Drawing the report after each command would only cost time."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("locum.study.session.write_report", lambda *given: None)
        yield


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    project = study_in(tmp_path_factory.mktemp("regions"), *list(REGIONS)[:-1])
    project("scenarios")
    return project


@pytest.fixture
def copied(finished, tmp_path):
    return Project(shutil.copytree(finished.folder, tmp_path / "copy"))


@pytest.mark.parametrize("name", ["north", "south", "town", "large"])
def test_each_posterior_is_right_and_trusted(finished, name):
    assert table(finished, "calibrations").set_index("scenario").trusted[name]
    assert_right(finished, name)


def test_runs_are_shared_as_far_as_they_apply(finished):
    rows = table(finished, "calibrations").set_index("scenario")
    assert rows.borrowed_runs["south"] == rows.runs["north"] > 2 * rows.runs["south"]
    assert rows.runs["large"] >= 20 + 6  # beyond the others: a whole first design, and validation
    assert 6 + 6 <= rows.runs["town"] < 20 and rows.at_other_inputs["town"] > rows.runs["north"]
    assert summary(finished)["runs"] == len(finished.calls())


def test_only_the_region_that_cannot_be_fitted_is_named(finished):
    failed = [check for check in summary(finished)["checks"] if not check["passed"]]
    assert {check["name"].split(":")[0] for check in failed} == {"misfit"}
    assert ("misfit: fit to the targets", "fit") in [(c["name"], c["kind"]) for c in failed]
    rows = table(finished, "calibrations")
    assert list(rows.scenario[~rows.fits]) == ["misfit"] and not summary(finished)["trusted"]


def test_adding_an_unlike_region_costs_its_own_runs_and_changes_no_other(finished, copied):
    declare(copied, "city")
    copied("scenarios")
    city = table(copied, "calibrations").set_index("scenario").loc["city"]
    assert len(copied.calls()) - len(finished.calls()) == city.runs >= 20 + 6
    assert city.trusted and city.at_other_inputs == 0
    for name in ("posterior", "fit", "calibrations"):
        others = table(copied, name).query("scenario != 'city'")
        pd.testing.assert_frame_equal(others, table(finished, name), check_exact=True)
    assert_right(copied, "city")


def test_the_study_s_own_calibration_borrows_nothing_untested(copied):
    targets_of("town").to_csv(copied.folder / "own.csv", index=False)
    copied.edit("study.toml", "[simulator]", 'targets = "own.csv"\n[simulator]')
    copied.edit("study.toml", "value = 100", "value = 135")
    result = Study.load(copied.folder, quiet=True).calibrate(max_runs=10)
    assert result.summary["runs"] <= 10 + 1  # and the replicate that tested the model


def test_a_region_s_model_is_as_random_as_the_study_s_unless_it_says(tmp_path):
    project = study_in(tmp_path, "north", "south")
    project.edit("study.toml", "[parameters]", "stochastic = true\n[parameters]")
    project.edit("study.toml", '"north.csv"', '"north.csv"\nsimulator = "other.py:f"')
    own = 'simulator = { python = "other.py:g", stochastic = false }'
    project.edit("study.toml", '"south.csv"', f'"south.csv"\n{own}')
    regions = load_definition(tmp_path).scenarios.values()
    assert [each.simulator.stochastic for each in regions] == [True, False]


def test_editing_one_region_s_targets_outdates_the_result(copied):
    copied.edit("south.csv", "0.04", "0.05")
    mark_outdated(load_definition(copied.folder), ResultsFolder(copied.folder / "results"))
    assert "up to date" in [c["name"] for c in summary(copied)["checks"] if not c["passed"]]


def test_later_analyses_read_each_region_s_draws(finished):
    stored = read_upstream(ResultsFolder(finished.folder / "results"), "scenarios")
    expected = table(finished, "posterior").query("scenario == 'town'").b
    np.testing.assert_allclose(scenario_draws(stored, "town", ["a", "b"])["b"], expected)
    with pytest.raises(InputError, match="locum scenarios"):
        scenario_draws(stored, "city", ["a", "b"])


def test_the_report_shows_every_region_by_its_label(finished, untitled_axes):
    outline = read_outline(ResultsFolder(finished.folder / "results"), "Regions")
    assert untitled_axes(outline) == []
    (chapter,) = (each for each in outline.chapters if each.name == "fit")
    blocks = [each.block for section in chapter.sections for each in section.blocks]
    posteriors, fits = (block.rows for block in blocks if block.kind == "table")
    assert [row[0] for row in posteriors][:3] == ["north", "The South", "misfit (not trusted)"]
    mean = table(finished, "posterior").query("scenario == 'south'").a.mean()
    assert posteriors[1][1].exact[0] == pytest.approx(mean, rel=1e-4)
    assert [row[-1] for row in fits] == ["Yes", "Yes", "No", "Yes", "Yes"]


def test_a_small_budget_withholds_trust_and_the_rest_comes_by_ask_and_tell(tmp_path):
    project = study_in(tmp_path, "north", "large")
    project("scenarios", "--max-runs", 22)
    assert len(project.calls()) == 22 and not table(project, "calibrations").trusted.any()
    assert set(table(project, "posterior").scenario) == {"north"}
    while (asked := project("ask", "--for=scenarios", "--runs=6").stdout).count("\n") > 1:
        rows = pd.read_csv(io.StringIO(asked))
        outputs = model["outputs"](rows.a, rows.b, rows["size"])
        rows.assign(**outputs).to_csv(tmp_path / "told.csv", index=False)
        assert project("tell", tmp_path / "told.csv").exit_code == 0
    assert project("scenarios").exit_code == 0 and summary(project)["trusted"]
    assert len(project.calls()) == 22
    assert_right(project, "large")


def test_a_region_that_leaves_nothing_to_calibrate_is_refused_before_any_run(tmp_path):
    project = study_in(tmp_path, "north", "city")
    project.edit("study.toml", "size = 220", "a = 0.5, b = 0.8")
    with pytest.raises(InputError, match=r"scenarios\.city"):
        Study.load(tmp_path / "study.toml").scenarios()
    assert not project.calls()
