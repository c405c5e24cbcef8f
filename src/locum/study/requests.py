"""What an analysis was asked for, beyond its premises, and whether asking again would change it.

A result made with other options is still right for those, so it keeps its verdict. But it is not
what the study asks for, and `locum all` makes it again.
"""

from collections.abc import Mapping
from typing import Any

from locum import __version__
from locum.emulators.architecture import USUAL_NETWORK
from locum.problem.errors import listed
from locum.store.records import digest
from locum.study.analyses.analysis import Analysis
from locum.study.results import ResultsFolder
from locum.study.spec.definition import Definition
from locum.study.spec.errors import with_flags

REQUEST = "request"  # the key in a summary
# The first three bear on how runs are made, and the model is among the premises.
LEFT_OUT = {"max_runs", "max_individuals", "batch", "simulator"}


def options_mark(study: Definition, analysis: Analysis, flags: Mapping[str, Any]) -> str:
    """A digest of its keys under these flags, and of what else steers it but is no premise."""
    assert analysis.keys is not None
    keys = study.keys.get(analysis.name, analysis.keys())
    keys = with_flags(keys, {name: x for name, x in flags.items() if name not in LEFT_OUT})
    owner = analysis.model_from or ("psa" if getattr(keys, "model", "") == "psa" else analysis.name)
    model = study.own_simulators.get(owner, study.simulator)
    calling = [[each.stochastic, each.seeds] for each in (study.simulator, model)]
    starts = {
        each.names[0]: [each.start, each.stage]
        for each in study.space.parameters
        if (each.start, each.stage) != (None, None)
    }
    own = keys.model_dump(exclude=LEFT_OUT, exclude_defaults=True)
    # In every analysis, since one may fit a network by another's keys, as `scenarios` does.
    if study.network and study.network != USUAL_NETWORK:
        own["network"] = study.network.record
    return digest([own, calling, getattr(model, "per_strategy", False), starts])


def unmet_request(study: Definition, folder: ResultsFolder, analysis: Analysis, seed: int) -> str:
    """Why the stored result is not the one that the study asks for; empty if it is."""
    if not (summary := folder.summary(analysis.name)):
        return "no result yet"
    if REQUEST not in summary or summary.get("version") != __version__:
        return "made by another version"
    if summary.get("seed") != seed:
        return "the seed changed"
    if summary[REQUEST]["options"] != options_mark(study, analysis, {}):
        return "its options changed"
    files = summary[REQUEST]["files"]
    if missing := [file for file in files if not (folder.path / analysis.name / file).is_file()]:
        return f"{listed(missing, 2)} missing"
    if edited := folder.edited(analysis.name, files):
        return f"{listed(edited, 2)} edited"
    return ""
