"""How the outcome of `locum verify` shows in the results that it tested, and theirs in it.

Its summary records, under "tested", an outcome for each result and a digest of that result's
tables. While the digest holds, the result's summary has the check "verification", and a pass may
have cleared others. All of that is worked out afresh from the record, so it comes back when the
same result is written again, and goes when another replaces it.
"""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from hashlib import sha256
from typing import Any

from locum.files.access import contents
from locum.report.stored_result import StoredResult
from locum.study.analyses.analysis import Tested, analysis_named
from locum.study.overall import judge_all
from locum.study.provenance import UP_TO_DATE, inherited_check, mark_outdated
from locum.study.publishing import amend, stored_analyses
from locum.study.results import ResultsFolder
from locum.study.spec.definition import Definition
from locum.workflows.result import Check, leading_kind
from locum.workflows.verify.evidence import PASSED, REFUTED

NAME, VERIFICATION = "verify", "verification"
# The checks on emulator error that a pass may clear. A calibration's "fresh runs" is not among
# them: it vouches for the error bars by which other regions are ruled out, where no draw lies.
CLEARABLE = ("emulator error", "test on unseen runs")
CLEARED = "Real runs have since shown that this does no harm (`locum verify`). It had failed: "


@dataclass(frozen=True)
class Verifiable:
    """A kind of result that real runs can test. `analyses/verify.py` has the runs for each."""

    noun: str
    files: tuple[str, ...]  # those that are tested


VERIFIABLE = {  # by analysis
    "calibrate": Verifiable("calibration", ("posterior.csv", "likelihood.csv")),
    "psa": Verifiable("PSA", ("samples.csv",)),
}


def read_tested(folder: ResultsFolder, names: Iterable[str]) -> dict[str, Tested]:
    """Those of these results that the folder holds."""
    return {
        name: Tested(
            StoredResult(folder.path / name, summary),
            _mark(folder, name),
            folder.edited(name, VERIFIABLE[name].files),
            _record(folder, name),
        )
        for name in names
        if (summary := folder.summary(name))
    }


def update_verdicts(definition: Definition, folder: ResultsFolder) -> list[str]:
    """`mark_outdated`, with all that a verification says. Returns its sentences."""
    with folder.locked():
        for name in VERIFIABLE:
            if _amend(folder, name, _with_verification(folder, name)):
                _pass_on(folder, name)
        for row in stored_analyses(folder):  # one that is made again may fail, with the same draws
            if row.product and not _on_its_own_terms(folder.summary(row.name)).get("trusted", True):
                _pass_on(folder, row.name)
        findings = mark_outdated(definition, folder)
        _judge_verification(folder)
        judge_all(definition, folder)
    return findings


def _with_verification(folder: ResultsFolder, name: str) -> dict[str, Any]:
    """This result's summary, with what its verification says of it as it now stands."""
    summary = folder.summary(name)
    if not {"checks", "warnings"} <= summary.keys():
        return summary
    record = _record(folder, name)
    stands = record.get("outcome") in (PASSED, REFUTED)
    checks = [check for check in summary["checks"] if check["name"] != VERIFICATION]
    checks = [_cleared(check, stands and record["clears"]) for check in checks]
    if stands:
        checks.append(Check(VERIFICATION, record["outcome"] == PASSED, record["finding"]).stored())
    return _with_checks(summary, checks)


def _pass_on(folder: ResultsFolder, name: str) -> None:
    """Results that rest on this one inherit its verdict anew. Being outdated is judged apart."""
    inherited = inherited_check(name, _on_its_own_terms(folder.summary(name))).stored()
    for later in stored_analyses(folder):
        if "checks" in (own := folder.summary(later.name)):
            checks = [inherited if c["name"] == inherited["name"] else c for c in own["checks"]]
            if _amend(folder, later.name, _with_checks(own, checks)):
                _pass_on(folder, later.name)


def _on_its_own_terms(summary: dict[str, Any]) -> dict[str, Any]:
    """The summary without the check "up to date"."""
    if "checks" not in summary:
        return summary
    return _with_checks(summary, [c for c in summary["checks"] if c["name"] != UP_TO_DATE])


def _judge_verification(folder: ResultsFolder) -> None:
    """A verification is trusted no more than what it tested, and lapses when that is replaced."""
    if "tested" not in (summary := folder.summary(NAME)):
        return
    found = {}
    for name, record in summary["tested"].items():
        tested, noun = folder.summary(name), VERIFIABLE[name].noun
        failed = [c["finding"] for c in tested.get("checks", ()) if not c["passed"]]
        if not (tested and _record(folder, name)):
            finding = f"The {noun} has been replaced since it was tested. Run `locum verify` again."
            found[noun] = Check(noun, False, finding, "setup")
        elif others := [finding for finding in failed if finding != record["finding"]]:
            finding = f"The {noun} fails a check that these runs have not cleared. {others[0]}"
            found[noun] = Check(noun, False, finding, leading_kind(tested))
    nouns = [each.noun for each in VERIFIABLE.values()]
    checks = [check for check in summary["checks"] if check["name"] not in nouns]
    _amend(folder, NAME, _with_checks(summary, checks + [c.stored() for c in found.values()]))


def _cleared(check: Mapping[str, Any], clears: bool) -> dict[str, Any]:
    """The check as its analysis made it; but passed, if it `clears` and this is one that it may."""
    if check["finding"].startswith(CLEARED):
        check = {**check, "passed": False, "finding": check["finding"].removeprefix(CLEARED)}
    if clears and not check["passed"] and check["name"] in CLEARABLE:
        return {**check, "passed": True, "finding": CLEARED + check["finding"]}
    return dict(check)


def _with_checks(summary: dict[str, Any], checks: list[dict[str, Any]]) -> dict[str, Any]:
    if sorted(map(str, checks)) == sorted(map(str, summary["checks"])):
        return summary
    earlier = {check["finding"] for check in summary["checks"]}
    failed = [check["finding"] for check in checks if not check["passed"]]
    warnings = failed + [warning for warning in summary["warnings"] if warning not in earlier]
    return {**summary, "trusted": not failed, "checks": checks, "warnings": warnings}


def _amend(folder: ResultsFolder, name: str, summary: Mapping[str, Any]) -> bool:
    if differs := summary != folder.summary(name):
        amend(folder, analysis_named(name), summary)
    return differs


def _record(folder: ResultsFolder, name: str) -> dict[str, Any]:
    """Empty unless this very result was tested."""
    record = folder.summary(NAME).get("tested", {}).get(name)
    return record if record and record["mark"] == _mark(folder, name) else {}


def _mark(folder: ResultsFolder, name: str) -> str:
    paths = (folder.path / name / file for file in VERIFIABLE[name].files)
    return sha256(b"".join(contents(path) for path in paths if path.is_file())).hexdigest()[:32]
