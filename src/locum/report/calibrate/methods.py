"""A paragraph on the calibration for a paper's methods. It says only what the summary records."""

import re
from collections import Counter
from collections.abc import Mapping
from typing import Any

from locum.problem.errors import listed
from locum.report.blocks import Section
from locum.report.calibrate.chance import emulator_sentences, likelihood_sentences
from locum.report.calibrate.design import purposes_of
from locum.report.decision.sampling import sampling_sentences
from locum.report.inputs import priors_section
from locum.report.methods import NEW_PARAGRAPH, emulator_called, methods_of, network_sentence
from locum.report.stored_result import StoredResult
from locum.report.targets import likelihood_notes, targets_by_use
from locum.report.terms import Terms
from locum.report.wording import counted, fixed_or_small, percent, times

# For each method: what it does, then the emulator and sampler that its name implies.
METHODS = {
    "active": (
        "The model was run {times}, in a sequential design (see Sürer 2024).",
        "gp",
        "smc",
    ),
    "staged": (
        "The model was run {times}: over the priors, and then in rounds at posterior draws.",
        "polynomial",
        "smc",
    ),
    "baycann": (
        "Calibration followed BayCANN (Jalal et al. 2021), with {runs} of the model.",
        "network",
        "nuts",
    ),
    "synthetic-likelihood": ("The likelihood was learnt from {runs} of the model.", "", "smc"),
    "imis": ("The model itself was run {times}; no emulator was used.", "", "imis"),
    "enumeration": ("The model itself was run {times}, at every allowed combination.", "", ""),
    "table": ("Calibration drew on {runs} of the model that had already been made.", "", "smc"),
}
RULES = {  # each follows "Runs were chosen"
    "auto": "to reduce most the emulator's effect on the posterior's means and SDs",
    "posterior": "to reduce most the variance of the estimated posterior density",
    "field": "to reduce most the variance of predictions at the best fit",
    "variance": "where the emulator's variance was largest",
    "integrated-variance": "to reduce most the emulator's variance over the priors",
    "lhs": "by Latin hypercube sampling",
    "random": "at random from the priors",
}
STOPPING_RULES = {
    "active": "Runs stopped once the effect of emulator error on the posterior, estimated from "
    "sample paths of the emulator, was within tolerance both before and after validation runs.",
    "synthetic-likelihood": "Runs were made in rounds, at draws from a flattened posterior, until "
    "the effect of emulator error was within tolerance or the data were found not to fit.",
    "sized": "Runs stopped once validation runs had passed and, to first order in the emulator's "
    "error, every posterior mean was within 0.3 SD with a probability of 97.5%.",
    "staged": "Runs stopped once importance weighting of a round of new runs, by the model's own "
    "likelihood, no longer changed the posterior.",
}
LIKELIHOODS = {  # those whose names in the targets do not say enough
    "normal": "normal, with the stated standard error,",
    "poisson": "Poisson",
    "negative-binomial": "negative binomial",
    "range": "constant inside a stated range, and zero outside it,",
    "unknown": "normal, with an error that was estimated with the parameters,",
}
FEATURES = {
    "stochastic": "The model is stochastic, and the posterior is that of its mean output.",
    "discrepancy": "A Gaussian process discrepancy between the model and the targets was "
    "estimated with the parameters (Kennedy and O'Hagan 2001).",
}
SAMPLERS = {
    "smc": "tempered sequential Monte Carlo (Del Moral et al. 2006)",
    "nuts": "the No-U-Turn sampler (Hoffman and Gelman 2014)",
    "imis": "incremental mixture importance sampling (Raftery and Bao 2010)",
}
DIAGNOSTICS = {  # the words, and the decimals of the value
    "particles": ("{} particles", 0),
    "repeats": ("{} independent repeats", 0),
    "disagreement": ("a Monte Carlo error of {} posterior SD", 2),
    "r_hat": ("an R-hat of {}", 3),
    "r_hat_within": ("an R-hat of {} given the propagated parameters", 2),
    "ess": ("an effective sample size of {}", 0),
    "divergences": ("{} divergent transitions", 0),
}


def calibration_methods_section(analysis: StoredResult) -> Section:
    summary = analysis.summary
    if summary["method"] in METHODS:
        design, family, sampler = METHODS[summary["method"]]
        design = design.format(runs=counted(summary["runs"], "run"), times=times(summary["runs"]))
    else:
        design = f'The method was "{summary["method"]}", with {counted(summary["runs"], "run")}.'
        family = sampler = ""
    if "chance" in summary:
        likelihood, emulator = likelihood_sentences(summary), emulator_sentences(summary)
    else:
        likelihood = [likelihoods_of(summary), _propagation(summary, analysis.terms)]
        likelihood += [sentence for flag, sentence in FEATURES.items() if summary.get(flag)]
        emulator = [_emulator(summary.get("emulator") or {}, family)]
    sentences = [
        _scope(analysis),
        *likelihood,
        _sampler(summary.get("sampler") or {}, sampler),
        NEW_PARAGRAPH,
        design,
        *_choices(analysis),
        *sampling_sentences(summary),
        _stopping(summary.get("stopped"), "sized" if "floor" in summary else summary["method"]),
        *emulator,
        NEW_PARAGRAPH,
    ]
    heading, has_inputs = "Methods of the calibration", bool(priors_section(analysis))
    return methods_of(heading, sentences, summary, analysis.terms, has_inputs=has_inputs)


def likelihoods_of(summary: Mapping[str, Any]) -> str:
    if not (counts := summary.get("premises", {}).get("likelihoods")):
        return ""
    parts = [
        f"{LIKELIHOODS.get(kind, kind)} for {counted(n, 'target')}" for kind, n in counts.items()
    ]
    tied = ", apart from the counts of one multinomial" * ("multinomial" in counts)
    given = "the model's outputs" + " and the discrepancy" * bool(summary.get("discrepancy"))
    otherwise = " otherwise" * bool(summary["premises"].get("correlated"))
    errors = f" Given {given}, the targets were{otherwise} taken to be independent{tied}."
    stated = f"The likelihood was {listed(parts)}. {likelihood_notes(summary['premises'])}".strip()
    return stated + errors * (sum(counts.values()) > 1)


def _scope(analysis: StoredResult) -> str:
    posterior = analysis.table("posterior")
    propagated = len(analysis.summary.get("propagated", ()))
    what = counted(len(posterior.names) - propagated, "parameter") if posterior else "the model"
    targets, held_out = targets_by_use(analysis.table("fit"))
    kept = f", keeping {held_out:,} more for validation" if held_out else ""
    return f"We calibrated {what} to {targets} by Bayesian inference{kept}."


def _propagation(summary: Mapping[str, Any], terms: Terms) -> str:
    if not (names := summary.get("propagated")):
        return ""
    unmet = summary.get("unmet_share")
    fit = "" if unmet is None else f" The targets could be met at {percent(1 - unmet)} of those."
    return (
        f"The uncertainty in {listed(terms.labelled(names), 12)} was propagated by the cut "
        "posterior (Plummer 2015): the stated distribution was not revised by the targets, and "
        "the calibrated parameters were sampled conditionally on each of "
        f"{summary['sampler']['groups']:,} draws from it.{fit}"
    )


def _choices(analysis: StoredResult) -> list[str]:
    """The rule is stated only if it chose a run: the initial design may have been enough."""
    if (design := analysis.table("design")) is None:
        return []
    rule = RULES.get(analysis.summary.get("acquisition", ""))
    if rule and "estimate" in analysis.summary:
        rule = rule.replace("the best fit", "a prior estimate of the parameters")
    is_used = rule and "chosen" in design.text("run_purpose")
    return [purposes_of(analysis, design), f"Runs were chosen {rule}." if is_used else ""]


def _emulator(details: dict[str, Any], implied: str) -> str:
    family = details.get("family", implied)
    if not (family or details):
        return ""
    runs = counted(details["runs"], "run") if details.get("runs") else "the runs"
    sentence = f"{emulator_called(family)} was fitted to {runs}"
    kinds = Counter((details.get("transforms") or {}).values())
    scales = [
        f"{counted(count, 'output')} on the {kind} scale"
        for kind, count in sorted(kinds.items())
        if kind != "none"
    ]
    rest = f", and {kinds['none']:,} untransformed" * bool(kinds["none"])
    sentence += f", with {' and '.join(scales)}{rest}." if scales else "."
    propagated = "Its error was propagated to the posterior."
    return " ".join(filter(None, [sentence, propagated, network_sentence(details)]))


def _sampler(details: dict[str, Any], implied: str) -> str:
    name = details.get("name", implied)
    if not name:
        return ""
    # A summary may name its sampler by initials or in words.
    known = [
        phrase
        for initials, phrase in SAMPLERS.items()
        if initials in re.findall(r"\w+", name.lower()) or name.lower() in phrase.lower()
    ]
    figures = [
        words.format(fixed_or_small(details[field], decimals))
        for field, (words, decimals) in DIAGNOSTICS.items()
        if details.get(field) is not None
    ]
    sentence = f"The posterior was sampled by {known[0] if known else name}"
    return sentence + (f", with {listed(figures)}." if figures else ".")


def _stopping(stopped: str | None, method: str) -> str:
    if stopped == "budget":
        return "Runs stopped at the budget."
    return STOPPING_RULES.get(method, "") if stopped == "converged" else ""
