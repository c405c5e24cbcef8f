"""A small study on disk, and the command line, for tests of the whole product."""

import re
import shutil
import time
from dataclasses import dataclass
from pathlib import Path

import psutil
import pytest
from typer.testing import CliRunner

from locum.cli import app

STUDY = """\
title = "Two [bold]lines[/bold]"
targets = "targets.csv"

[simulator]
python = "model.py:simulate"

[parameters]
a = { low = 0.0, high = 1.0 }
b = { low = 0.0, high = 2.0 }
"""
MODEL = """\
def simulate(inputs):
    with open("calls.log", "a") as log:
        print(inputs["a"], inputs["b"], file=log)
    print("chatter")
    return {"total": inputs["a"] + inputs["b"], "gap": inputs["b"] - inputs["a"]}
"""
TARGETS = "name,value,se\ntotal,1.5,0.05\ngap,0.5,0.05\n"


@dataclass
class Project:
    folder: Path

    def edit(self, name, old, new):
        text = (self.folder / name).read_text(encoding="utf-8")
        assert old in text
        (self.folder / name).write_text(text.replace(old, new), encoding="utf-8")

    def calls(self):
        log = self.folder / "calls.log"
        return log.read_text().splitlines() if log.exists() else []

    def __call__(self, command, *arguments):
        return invoke(command, self.folder / "study.toml", *arguments)


def invoke(*arguments):
    return CliRunner().invoke(app, [str(each) for each in arguments], catch_exceptions=False)


@pytest.fixture
def cli():
    return invoke


@pytest.fixture
def project(tmp_path):
    folder = tmp_path / "mon étude"
    folder.mkdir()
    for name, text in (("study.toml", STUDY), ("model.py", MODEL), ("targets.csv", TARGETS)):
        (folder / name).write_text(text, encoding="utf-8")
    return Project(folder)


def pytest_runtest_setup(item):
    if item.get_closest_marker("r") and not shutil.which("Rscript"):
        pytest.skip("R is not installed, so R models are not tested")


@pytest.fixture
def wait_until():
    def wait(condition):
        deadline = time.monotonic() + 120
        while not condition():
            assert time.monotonic() < deadline
            time.sleep(0.02)

    return wait


@pytest.fixture
def has_ended():
    def ended(process):
        try:
            process = psutil.Process(process) if isinstance(process, int) else process
            return process.status() == psutil.STATUS_ZOMBIE
        except psutil.NoSuchProcess:
            return True

    return ended


@pytest.fixture(scope="session")
def untitled_axes():
    """The axes of an outline that do not show a title with its unit, as in "Age (years)"."""
    from locum.report.figures import FULL_TEXT, NAMED_ROWS

    def is_titled(axis):
        title, texts = axis.label.get_text(), [*axis.figure.artists, *axis.axes.texts]
        shown = {text.get_text() for text in texts} | {text.get_gid() for text in texts}
        return re.fullmatch(r"\S.* \(.+\)", title) and shown & {title, FULL_TEXT + title}

    def find(outline):
        return [
            (each.number, section.heading, axis.axis_name, axis.label.get_text())
            for chapter in outline.chapters
            for section in chapter.sections
            for each in section.blocks
            for figure in getattr(each.block, "figures", ())
            for axes in figure.axes
            for axis in (axes.xaxis, axes.yaxis)
            if not (axis.get_gid() == NAMED_ROWS or is_titled(axis))
        ]

    return find
