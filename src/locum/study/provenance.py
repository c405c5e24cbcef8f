"""What a result rests on, and the one way in which it goes out of date.

A summary stores its premises, and a digest of each earlier result that it drew on. A command that
has the study at hand compares those with today's, and keeps the outcome in the summary as the check
"up to date". So the report, later analyses and the user's own scripts all see one verdict. The
check goes again if the study is changed back. It passes if real runs have shown that a change to
the model or to held inputs makes no difference (study/changes.py), which the summary then records.
"""

from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from io import TextIOWrapper
from pathlib import Path
from typing import Any

from locum.files.access import opened
from locum.files.tables import read_table
from locum.problem.categories import declared, input_of
from locum.problem.errors import InputError, listed
from locum.problem.parameters import Parameter
from locum.store.carry_over import Version, changed_inputs
from locum.store.records import Model, digest
from locum.study.analyses.analysis import Analysis, Premises, Upstream, analysis_named
from locum.study.analyses.input_table import in_words
from locum.study.changes import JudgedChange
from locum.study.publishing import amend, stored_analyses
from locum.study.results import ResultsFolder
from locum.study.spec.definition import Definition
from locum.study.spec.models import model_of, simulator_of, table_of
from locum.workflows.result import Check, Result, leading_kind

UP_TO_DATE, CARRIED = "up to date", "earlier runs"
PARTS = ("model", "priors", "targets", "strategies", "outputs")
UNTESTED = "Run it again; if a few repeated runs show that this does not matter, it makes no more."
AFTER_EDIT = (
    "An edit that acts only away from those runs would go unseen. To start afresh, give the model "
    "a new `version`."
)


def stored_premises(definition: Definition, premises: Premises, model: Model) -> dict[str, Any]:
    """As a summary holds them. Old ones are compared on PARTS and "held", which must stay."""
    domain, targets = premises.domain, premises.targets
    priors = {each.names[0]: each.identity()["distribution"] for each in domain.prior.parameters}
    ranges = {each.name: (each.low, each.high) for each in domain.settings if targets is None}
    limits = sorted("".join(each.text.split()) for each in domain.constraints)
    renaming = definition.renaming(targets.outputs if targets else ())
    return {
        "model": _model_digest(definition, model),
        "priors": digest([priors, ranges, limits, *domain.prior.propagated]),
        "targets": targets and digest(targets.identity()),
        "strategies": None if premises.strategies is None else sorted(premises.strategies),
        "outputs": {theirs: ours for theirs, ours in renaming.items() if ours} or None,
        "held": domain.held,
        **({"chance": "real"} if targets and definition.simulator.chance == "real" else {}),
        "keys": {words: digest(value) for words, value in premises.keys.items()},
        "simulator": {"name": model.name, "fingerprint": model.fingerprint},
        "table": definition.table and definition.table.name,
        "distributions": {
            ", ".join(declared(p.names)): _described(p) for p in domain.prior.parameters
        },
        "described": {
            input_of(name): in_words(p, name) for p in domain.prior.parameters for name in p.names
        },
        "propagated": list(domain.prior.propagated),
        "ranges": ranges,
        "likelihoods": dict(Counter(targets.fitted().likelihoods.tolist())) if targets else {},
        **(targets.fitted().features() if targets else {}),
        "constraints": [each.text for each in domain.constraints],
    }


def _model_digest(definition: Definition, model: Model) -> str:
    table = table_of(definition)
    return digest([model.name, model.fingerprint, table and table.fingerprint])


def _described(parameter: Parameter) -> str:
    family, keys = parameter.identity()["distribution"]
    if isinstance(keys, str):
        return f"a table of draws, with SHA-256 {keys}"
    equals = ": " if family == "categorical" else " = "
    given = ", ".join(f"{key}{equals}{' '.join(numbers)}" for key, numbers in keys.items())
    return f"{family}({given})"


def versions_to_test(
    study: Definition, analysis: Analysis, summary: Mapping[str, Any], models: Sequence[Model]
) -> list[Version]:
    """The version behind a stored result, if nothing outdates it but what runs can excuse."""
    if "premises" not in summary:
        return []
    then, definition = summary["premises"], study.for_analysis(analysis.name)
    firm, testable, _ = _changed_premises(study, analysis, summary)
    ours = [model for model in models if _model_digest(definition, model) == then.get("model")]
    size = definition.space.individuals
    held = {n: x for n, x in then.get("held", {}).items() if not size or n != size.input}
    return [Version(model, held) for model in ours if testable and not firm]


def record_change(
    study: Definition, folder: ResultsFolder, analysis: Analysis, now: Version, change: JudgedChange
) -> None:
    """Keep in a stored result's summary what is known of the change from its version to `now`."""
    model = _model_digest(study.for_analysis(analysis.name), now.model)
    with folder.locked():
        summary = folder.summary(analysis.name)
        others = [c for c in summary.get("changes", ()) if not _leads_to(c, model, now.held)]
        entry = {"model": model, "held": now.held, "harmless": change.harmless}
        changes = [*others, {**entry, "finding": change.finding}]
        amend(folder, analysis, {**summary, "changes": changes})


def _leads_to(change: Mapping[str, Any], model: str, held: Mapping[str, float]) -> bool:
    return change["model"] == model and not changed_inputs(change["held"], held)


def with_carried_runs(result: Result, changes: Sequence[JudgedChange], model: Model) -> Result:
    """Say in a new result that some of its runs were made before these harmless changes."""
    if not changes:
        return result
    check = Check(CARRIED, True, " ".join(change.finding for change in changes), "setup")
    edits = [f"{c.finding} {AFTER_EDIT}" for c in changes if c.old.model != model]
    return result.adding([check], edits[:1])


def read_upstream(folder: ResultsFolder, name: str) -> Upstream:
    mark, summary = _mark(folder, analysis := analysis_named(name)), folder.summary(name)
    table = read_table(_product(folder, analysis)) if summary and mark else None
    edited = folder.edited(name, [_product(folder, analysis).name])
    return Upstream(folder.path / name, summary, table, mark, edited)


def inherited_check(name: str, summary: Mapping[str, Any]) -> Check:
    """For a result that rests on this one, whose summary has been brought up to date."""
    product = analysis_named(name).product or name
    if summary["trusted"]:
        tested = [c["finding"] for c in summary.get("checks", ()) if c["name"] == UP_TO_DATE]
        usual = "It was made for this study as it stands."
        finding = f"The {product} is trusted. {''.join(tested) or usual}"
        return Check(product, True, finding)
    why = "".join(summary["warnings"][:1])
    finding = f"The {product} is not trusted, so neither is this result. {why}"
    return Check(product, False, finding, leading_kind(summary))


def mark_outdated(definition: Definition, folder: ResultsFolder) -> list[str]:
    """Bring every summary's verdict up to date. Returns a sentence for each outdated result."""
    findings = []
    with folder.locked():
        for analysis, check, warning in _verdicts(definition, folder):
            summary = folder.summary(analysis.name)
            if (judged := _judged(summary, check, warning)) != summary:
                amend(folder, analysis, judged)
            if check and not check.passed:
                findings.append(check.finding)
    return findings


def outdated(definition: Definition, folder: ResultsFolder) -> list[str]:
    """A sentence for each outdated result. This takes no lock, and writes nothing."""
    checks = (check for _, check, _ in _verdicts(definition, folder))
    return [check.finding for check in checks if check and not check.passed]


def _verdicts(
    definition: Definition, folder: ResultsFolder
) -> Iterator[tuple[Analysis, Check | None, str | None]]:
    """Each stored result's check "up to date" and its warning. It has none if nothing changed."""
    changed: dict[str, list[str]] = {}
    for analysis in (stored := stored_analyses(folder)):
        summary = folder.summary(analysis.name)
        if not {"premises", "checks", "warnings"} <= summary.keys():
            continue
        parts, testable, tested = [], list[str](), dict[str, Any]()
        try:
            parts = _changed_upstream(definition, folder, analysis, stored, changed)
            firm, testable, tested = _changed_premises(definition, analysis, summary)
            hint = UNTESTED if testable and not (firm or parts) else "Run it again."
            parts = [*firm, *([] if tested.get("harmless") else testable), *parts]
        except InputError:  # the model is not at hand, so the last verdict on it stands
            if not parts:
                continue
            hint = "Run it again."
        check, warning = None, None
        if parts := list(dict.fromkeys(parts)):
            changed[analysis.name] = parts
            if tested and not tested["harmless"]:
                hint = f"{tested['finding']} Run it again."
            since = "they were made"
            if first := next((n for n in analysis.after(definition) if n in changed), None):
                since = f"they, or those of `locum {first}`, were made"
                hint = f"Run `locum {first}` again, and then `locum {analysis.name}`."
            warning = (
                f"The results of `locum {analysis.name}` are outdated: {listed(parts, 5)} "
                f"changed since {since}. {hint}"
            )
            check = Check(UP_TO_DATE, False, warning, "setup")
        elif testable:
            check = Check(UP_TO_DATE, True, tested["finding"], "setup")
            warning = f"{check.finding} {AFTER_EDIT}" if "the model" in testable else None
        yield analysis, check, warning


def _changed_upstream(
    definition: Definition,
    folder: ResultsFolder,
    analysis: Analysis,
    stored: list[Analysis],
    changed: Mapping[str, list[str]],
) -> list[str]:
    """The earlier results that it did not draw on as they now stand, and what outdates those."""
    parts, summary, used = [], folder.summary(analysis.name), analysis.after(definition)
    for other in stored:
        if other.product and other is not analysis:
            mark = _mark(folder, other) if other.name in used else None
            parts += [f"the {other.product}"] if summary.get(other.product) != mark else []
        parts += changed.get(other.name, []) if other.name in used else []
    missing = (row for row in map(analysis_named, used) if row not in stored)
    return parts + [f"the {row.product}" for row in missing]


def _changed_premises(
    study: Definition, analysis: Analysis, summary: Mapping[str, Any]
) -> tuple[list[str], list[str], dict[str, Any]]:
    """The changes that no run can excuse, those that runs can, and what they showed, if any did."""
    assert analysis.premises is not None
    definition, then = study.for_analysis(analysis.name), summary["premises"]
    premises = analysis.premises(definition)
    now = stored_premises(definition, premises, model_of(definition, simulator_of(definition), 0))
    # A size that was fixed, and that locum now chooses, is no longer a premise.
    held = {n: x for n, x in then.get("held", {}).items() if n not in premises.domain.sized(0)}
    inputs = changed_inputs(held, now["held"])
    # A held input in a constraint shapes the prior, whatever the model makes of it.
    limits = {name for each in premises.domain.constraints for name in each.names}
    firm = [f"the {key}" for key in PARTS[1:] if then.get(key) != now[key]]
    keys = then.get("keys", now["keys"])  # the first release stored none
    firm += [words for words in keys | now["keys"] if keys.get(words) != now["keys"].get(words)]
    firm += ["the kind of chance"] * (then.get("chance") != now.get("chance"))
    old, new = then.get("distributions", now["distributions"]), now["distributions"]
    if priors := sorted(name for name in old.keys() | new.keys() if old.get(name) != new.get(name)):
        firm = [f"{part} ({listed(priors, 3)})" if part == "the priors" else part for part in firm]
    testable = ["the model"] if then.get("model") != now["model"] else []
    tests = summary.get("changes", ())
    return (
        firm + [name for name in inputs if name in limits],
        testable + [name for name in inputs if name not in limits],
        next((c for c in tests if _leads_to(c, now["model"], now["held"])), {}),
    )


def _judged(summary: Mapping[str, Any], check: Check | None, warning: str | None) -> dict[str, Any]:
    """The summary with this check "up to date" and its warning, in the place of any earlier."""
    checks = [each for each in summary["checks"] if each["name"] != UP_TO_DATE]
    earlier = tuple(each["finding"] for each in summary["checks"] if each not in checks)
    if not (earlier or check):
        return dict(summary)
    warnings = [each for each in summary["warnings"] if not each.startswith(earlier)]
    checks = [check.stored(), *checks] if check else checks
    if warning and check:  # the findings of failed checks come first
        warnings = [*warnings, warning] if check.passed else [warning, *warnings]
    trusted = all(each["passed"] for each in checks)
    return {**summary, "trusted": trusted, "checks": checks, "warnings": warnings}


def _product(folder: ResultsFolder, analysis: Analysis) -> Path:
    return folder.path / analysis.name / f"{analysis.product_table or analysis.product}.csv"


def _mark(folder: ResultsFolder, analysis: Analysis) -> str | None:
    path = _product(folder, analysis)
    if not path.is_file():
        return None
    with TextIOWrapper(opened(path), encoding="utf-8", errors="replace") as file:
        return digest(file.read())
