"""A paragraph on the search of strategies for a paper's methods."""

from locum.problem.errors import listed
from locum.report.blocks import Section
from locum.report.decision.results import quoted, units_of
from locum.report.frontier.best import limits_in_words
from locum.report.frontier.names import strategies_counted
from locum.report.methods import NEW_PARAGRAPH, methods_of
from locum.report.stored_result import StoredResult
from locum.report.wording import counted, percent
from locum.workflows.strategy import CONVERGED


def frontier_methods_section(analysis: StoredResult) -> Section:
    summary, units = analysis.summary, units_of(analysis)
    settings = list(map(quoted, analysis.terms.labelled(summary["settings"])))
    count, limits = strategies_counted(summary["strategies"]), limits_in_words(analysis)
    schedule = list(map(quoted, analysis.terms.labelled(summary["schedule"] or ())))
    prices = [units.price(wtp) for wtp in summary["wtp"]]
    tolerance, sizes = summary["tolerance"], summary.get("run_sizes")
    if isinstance(tolerance, str):
        tolerance = f"{tolerance} of the best strategy's gain over the reference"
    else:
        tolerance = units.money(tolerance) + analysis.terms.per
    sentences = [
        f"We compared {'all' if summary['enumerated'] else 'a sample of'} {count} made up of "
        f"{listed(settings, len(settings))}, by their expected net benefit (Stinnett and Mullahy "
        f"1998) at {listed(prices, len(prices))}.",
        f"A strategy had to have {limits}, with {percent(summary['limit_level'])} "
        "probability given emulator error." * bool(limits),
        _emulator(analysis),
        f"It took {listed(schedule)} as a schedule, by its last round and number of rounds."
        if schedule
        else "",
        NEW_PARAGRAPH,
        "Runs were added in rounds, where they would most lower the expected regret: the expected "
        "net benefit that is lost by choosing the apparent best strategy and not the true one.",
        "The emulator's error bars were tested on each round's runs before it was fitted to them, "
        "and widened if need be.",
        f"The rule was to stop once the regret was, with {percent(summary['regret_level'])} "
        f"probability, under {tolerance}.",
        "The search ended before that rule was met." * (summary.get("stopped") != CONVERGED),
        f"The chosen strategy and its rivals were then compared in "
        f"{counted(summary['confirming_runs'], 'run')} of the model, at shared parameter values."
        * bool(summary["confirming_runs"]),
        f"The analysis rests on {counted(summary['runs'], 'run')} of the model.",
        f"Each simulated {' to '.join(f'{n:,}' for n in dict.fromkeys(sizes))} individuals."
        if sizes
        else "",
    ]
    return methods_of("Methods of the search of strategies", sentences, summary, analysis.terms)


def _emulator(analysis: StoredResult) -> str:
    summary, process = analysis.summary, "A Gaussian process (Rasmussen and Williams 2006)"
    if not summary["parameters"]:
        return f"{process} emulated the model over the settings. No parameter was uncertain."
    calibrated = len(summary["calibrated"])
    return (
        f"{process} emulated the model over the settings and "
        f"{counted(len(summary['parameters']), 'uncertain parameter')} together, and was averaged "
        f"over {counted(summary['samples'], 'sample')} of the parameters."
        + f" Of these parameters, {calibrated:,} came from the posterior of the calibration."
        * bool(calibrated)
    )
