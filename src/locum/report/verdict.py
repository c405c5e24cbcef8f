"""Whether to trust an analysis, why, and what to do."""

import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from locum.problem.errors import listed
from locum.report.blocks import Banner, Block, Checklist, Items, Paragraph, Section
from locum.report.wording import counted
from locum.workflows.result import MEANINGS, failures_by_kind

STOPPED = {
    "converged": "The {noun} used {runs} of the model and stopped by its own rule.",
    "budget": "The {noun} used {runs} of the model and stopped at its budget.",
    "no-simulator": "The {noun} used {runs} of the model, made earlier; no more were made.",
}

LIMITS = (
    "A run may count in more than one analysis. The checks, in the technical appendix, test the "
    "calculations. They cannot tell whether the model, its inputs and its targets suit your "
    "question."
)
# In the names of checks, which scripts read and so must stay; and in the field's words.
VALIDATION_RUNS = ("fresh runs", "validation runs")
ADVICE = {  # for each kind of check
    "setup": "Put this right first, since other checks may fail because of it.",
    "calculation": "The figures may differ from what unlimited runs would give.",
    "fit": "This concerns the model, the priors or the targets.",
}


def runs_made(summary: Mapping[str, Any], subject: str = "it") -> str:
    """A sentence on all the runs that an analysis made. Empty if its `runs` leaves none out."""
    request = summary.get("request", {})
    total, pilots, probes = (request.get(key, 0) for key in ("calls", "pilots", "probes"))
    own, used = total - pilots - probes, summary.get("runs", 0)
    if own <= used and not (pilots or probes):
        return ""
    purposes = {
        "for the result" + " (with retries and unused runs)" * (own > used): own,
        "as pilots to choose the runs' size": pilots,
        "to test the study's inputs or a change to it": probes,
    }
    parts = [f"{count:,} {purpose}" for purpose, count in purposes.items() if count]
    reused = " The result also draws on earlier runs." * (own < used)
    return f"In all, {subject} made {counted(total, 'run')}: {listed(parts)}.{reused}"


def _effort(words: "Words", summary: Mapping[str, Any]) -> str:
    return f"{words.effort(words, summary)} {runs_made(summary)}".strip()


def _runs_used(words: "Words", summary: Mapping[str, Any]) -> str:
    stopped = STOPPED.get(summary.get("stopped", ""), "The {noun} used {runs} of the model.")
    return stopped.format(noun=words.noun, runs=counted(summary["runs"], "run"))


def _samples_run(words: "Words", summary: Mapping[str, Any]) -> str:
    if summary["method"] == "emulated":
        return _runs_used(words, summary)
    return f"The model itself was run for {counted(summary['samples'], 'sample')}."


def _samples_given(words: "Words", summary: Mapping[str, Any]) -> str:
    given = counted(summary["samples"], "sample") if summary["samples"] > 1 else "one value"
    if len(sizes := {each["samples"] for each in summary.get("subgroups", ())}) > 1:
        given = f"at least {given}"
    return f"The table gave {given} for each strategy{' in each subgroup' * bool(sizes)}."


@dataclass(frozen=True)
class Words:
    """How the report speaks of one analysis."""

    command: str
    title: str
    noun: str = "analysis"
    if_trusted: str = "The checks test the calculation, and not whether the model suits you."
    if_warned: str = "Read the warnings below before you quote a figure."
    if_not: str = "Do not report these figures or decide by them."
    effort: Callable[["Words", Mapping[str, Any]], str] = _runs_used

    @property
    def called(self) -> str:
        """Its title, within a sentence."""
        return self.title if self.title[:2].isupper() else self.title[0].lower() + self.title[1:]


CALIBRATION = Words(
    "calibrate",
    "Calibration",
    "calibration",
    "Use the draws in calibrate/posterior.csv as whole rows, which keeps their correlations. The "
    "checks test the calculation and the fit; they cannot tell whether the model, priors and "
    "targets suit your question.",
    "Read the warnings below before you interpret single parameters.",
    "Do not report these estimates or use them in a decision.",
)
EMULATION = Words(
    "emulate",
    "Emulator",
    "emulation",
    "Use locum predict anywhere within the inputs' ranges and constraints. The tolerance is a "
    "statistical promise: a spike or a discontinuity so narrow that no run touched it would go "
    "unseen.",
    "Read the warnings below too.",
    "Do not rely on its predictions, or on the results below.",
)
OPTIMIZATION = Words(
    "optimize",
    "Best fit",
    "search",
    "The values are in optimize/best.csv. They are the best found, with no measure of "
    "uncertainty: others may fit as well, and no search can rule out better ones. The report shows "
    "how close they come to the targets. The checks cannot tell whether the model, ranges and "
    "targets suit your question.",
    "Read the warnings below before you interpret single parameters.",
    "Do not report these values as the best fit or use them in a decision.",
)
PSA = Words(
    "psa",
    "Probabilistic analysis",
    "probabilistic analysis",
    if_trusted="The checks test the calculation; they cannot tell whether the model, its "
    "strategies and its distributions suit your question.",
    effort=_samples_run,
)
CEA = Words(
    "cea",
    "Analysis of a table",
    if_trusted="The table is taken as it stands: locum cannot check the model behind it.",
    effort=_samples_given,
)


def is_trusted(summary: Mapping[str, Any]) -> bool:
    return summary["trusted"] is True and all(c["passed"] for c in summary.get("checks", ()))


def checks_of(words: Words, summary: Mapping[str, Any]) -> Section | None:
    """Those that failed come first."""
    checks = [
        (c["name"].replace(*VALIDATION_RUNS), c["passed"], c["finding"])
        for c in summary.get("checks", ())
    ]
    checks.sort(key=lambda check: check[1])
    blocks: list[Block] = [Checklist(checks, f"The checks on the {words.called}.")]
    blocks += [Paragraph(words.if_trusted)] * is_trusted(summary)
    return Section("Checks", blocks) if checks else None


def _by_kind(summary: Mapping[str, Any]) -> list[str]:
    """The findings of the failed checks, each kind under a sentence of its own."""
    sentences = [
        c["finding"] for c in summary.get("checks", ()) if not (c["passed"] or "kind" in c)
    ]
    for kind, checks in failures_by_kind(summary).items():
        sentences += [f"{MEANINGS[kind]}. {ADVICE[kind]}", *(check["finding"] for check in checks)]
    return sentences


def _said_once(findings: Sequence[str]) -> list[str]:
    """Several checks may end in the same advice. The last of them keeps it."""
    split = [re.split(r"(?<=\.) (?=[A-Z])", finding) for finding in findings]
    return [
        " ".join([first, *(s for s in rest if not any(s in later for later in split[at + 1 :]))])
        for at, (first, *rest) in enumerate(split)
    ]


def verdict_of(words: Words, summary: Mapping[str, Any]) -> Section:
    """The banner, then any decision and warnings."""
    checks, effort = summary.get("checks", ()), _effort(words, summary)
    failed, warnings = [check for check in checks if not check["passed"]], _warnings(summary)
    if is_trusted(summary):
        sentences = [f"Every check passed. {effort}" if checks else effort, words.if_trusted]
        if warnings:
            sentences.append(words.if_warned)
        banner = Banner(True, f"This {words.noun} can be trusted", sentences)
    else:
        again = (
            f"Put right what is described on this page, then run locum {words.command} again; no "
            "finished run is repeated."
        )
        tally = f"{len(failed)} of {counted(len(checks), 'check')} failed. " if failed else ""
        sentences = [tally + effort, *_said_once(_by_kind(summary)), f"{words.if_not} {again}"]
        banner = Banner(False, f"Do not trust this {words.noun}", sentences)
    blocks: list[Block] = [banner]
    if decisions := summary.get("decisions"):
        title = "The decision" if banner.good else "The decision, which is not to be relied on"
        blocks.append(Items(title, [each["sentence"] for each in decisions]))
    if warnings:
        blocks.append(Items("Warnings", warnings))
    return Section(f"Verdict on the {words.called}", blocks)


def joint_verdict(trusted: Sequence[tuple[Words, Mapping[str, Any]]], total: int) -> Section:
    """One banner for these trusted results, out of `total`. A warning is given once."""
    is_all, blocks, said = len(trusted) == total, list[Block](), set[str]()
    for words, summary in trusted:
        if warnings := [each for each in _warnings(summary) if each not in said]:
            blocks.append(Items(f"Warnings on the {words.called}", warnings))
            said.update(warnings)
    efforts = [(words, _effort(words, summary)) for words, summary in trusted]
    sentences = [
        effort if effort.startswith(f"The {words.noun} ") else f"{words.title}. {effort}"
        for words, effort in efforts
    ]
    sentences.append(LIMITS + " Read the warnings below before you quote a figure." * bool(said))
    subject = "Both" if total == 2 else f"All {total}" if is_all else f"The other {len(trusted)}"
    banner = Banner(True, f"{subject} analyses can be trusted", sentences)
    return Section("Verdict" if is_all else "Verdict on the other analyses", [banner, *blocks])


def _warnings(summary: Mapping[str, Any]) -> list[str]:
    """Without the findings of failed checks, which the banner gives."""
    failed = [check["finding"] for check in summary.get("checks", ()) if not check["passed"]]
    return [warning for warning in summary.get("warnings", ()) if warning not in failed]
