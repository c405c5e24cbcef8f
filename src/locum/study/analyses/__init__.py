"""The table of analyses. Each row names a module whose `ANALYSIS` describes it.

Rows stand in an order in which they can be run: one that rests on another comes after it. A module
is imported only when its analysis is used. docs/architecture.md shows how to add one.
"""

from importlib import import_module
from typing import Any

ANALYSES = {
    "emulate": "locum.study.analyses.emulate",
    "optimize": "locum.study.analyses.optimize",
    "calibrate": "locum.study.analyses.calibrate",
    "cea": "locum.study.analyses.cea",
    "psa": "locum.study.analyses.psa",
    "dsa": "locum.study.analyses.dsa",
    "scenarios": "locum.study.analyses.scenarios",
    "project": "locum.study.analyses.project",
    "frontier": "locum.study.analyses.frontier",
    "verify": "locum.study.analyses.verify",
}


def load_row(name: str) -> Any:
    return import_module(ANALYSES[name]).ANALYSIS
