"""`locum scenarios`: the PSA again under each scenario and in each subgroup, from few runs."""

from collections.abc import Generator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from locum.emulators.threads import one_thread
from locum.problem.errors import InputError, listed, located
from locum.store.records import digest
from locum.study.analyses import psa
from locum.study.analyses import scenario_calibration as calibration
from locum.study.analyses.analysis import NO_MORE_JOBS, Analysis, Context, Premises, Setup, Steps
from locum.study.analyses.scenario_doubts import with_doubts
from locum.study.analyses.scenario_text import ScenarioResults, described, posterior_cautions
from locum.study.jobs import Job
from locum.study.spec.definition import Definition
from locum.study.spec.models import options_of, scenario_premises
from locum.study.spec.scenarios import SCENARIOS
from locum.study.spec.schema import PsaKeys, ScenariosKeys
from locum.workflows.cea.questions import Questions
from locum.workflows.driver import LATE, Outcome
from locum.workflows.options import Options
from locum.workflows.psa import Psa
from locum.workflows.psa_intervals import PsaIntervals, with_failures_of
from locum.workflows.psa_outcomes import StrategyOutcomes
from locum.workflows.sample_emulation.family import DEFAULT_FAMILY
from locum.workflows.sample_emulation.pairing import Pairing
from locum.workflows.sample_emulation.result import conclude
from locum.workflows.sample_emulation.strategy import FIRST_RUNS, SampleEmulation
from locum.workflows.scenarios import BASE
from locum.workflows.scenarios.evaluation import Emulated, ScenarioRounds, base_case, finished
from locum.workflows.scenarios.fit import Lender
from locum.workflows.scenarios.result import without_figures
from locum.workflows.scenarios.strategy import ScenarioEmulation
from locum.workflows.scenarios.tables import TABLES, ScenarioComparison

if TYPE_CHECKING:
    from locum.report.outline import Contents

# The keys of `[psa]` that bear on the figures. The others are about research, or about runs.
ASKED = {"strategies", "wtp", "reference", "samples", "outcomes", "harm"}
POPULATION = {"population", "years", "discount"}  # so do these, where they are given
MAX_KEPT = 8  # scenarios whose error paths stay in memory, at about 12 MB a strategy each


@dataclass(frozen=True)
class ScenarioPsa:
    """The PSA of the base case or of one scenario, as `locum psa` would set it up."""

    definition: Definition
    options: Options
    setup: Setup
    estimands: Psa
    questions: Questions


def prepare(study: Definition, keys: ScenariosKeys, options: Options) -> Setup:
    if study.scenario:  # `tell` asks what the runs of one scenario must return
        return _case(study, _psa_keys(study, keys), options).setup
    if not study.scenarios:
        raise InputError(
            f"{study.source}: there are no scenarios or subgroups.\nAdd one, such as "
            "[scenarios.cheaper] with set = { price = 1800 }."
        )
    calibrations = calibration.prepare_calibrations(study, options)
    if "psa" not in study.keys:
        return _without_decision(study, keys, options, calibrations)
    asked, count = _psa_keys(study, keys), len(study.scenarios) + 1
    base = _case(study, asked, options)
    if (share := (options.max_runs or 0) // count) > base.setup.budget:
        base = _case(study, asked.model_copy(update={"max_runs": share}), options)
    cases = {}
    for name, own in study.scenarios.items():
        with located(f"{study.source}, {study.changes[name].section}"):
            cases[name] = _case(own.for_analysis("psa"), asked, options)
    total = options.budget(
        sum(c.setup.budget for c in (base, *cases.values())) + calibrations.budget
    )

    def run(context: Context) -> Steps:
        analysis = _Scenarios(study, base, cases, options, total, context)
        return (yield from analysis.steps(asked, calibrations))

    title = f"The analysis of {count - 1} scenario(s) and subgroup(s)"
    models = [
        (each.definition, replace(each.setup, title=f"The PSA of {name}"))
        for name, each in cases.items()
        if each.definition.owner == SCENARIOS
    ]
    setup = replace(base.setup, title=title, budget=total, run=run, shares_budget=True)
    return replace(setup, models=[*models, *_calibrated_models(study, calibrations, setup)])


def _calibrated_models(
    study: Definition, calibrations: calibration.Calibrations, setup: Setup
) -> list[tuple[Definition, Setup]]:
    """The models that scenarios calibrate in the place of the study's."""
    return [
        (
            own,
            Setup(
                f"The calibration of {job.scenario}", job.domain, job.needs, job.budget, setup.run
            ),
        )
        for job in calibrations.jobs
        if (own := study.scenarios[job.scenario or ""]).owner == SCENARIOS
    ]


def _psa_keys(study: Definition, keys: ScenariosKeys) -> PsaKeys:
    own = study.keys["psa"]
    assert isinstance(own, PsaKeys)
    if own.emulator != DEFAULT_FAMILY:
        raise InputError(
            f'{study.source}, psa.emulator: "{own.emulator}" does not work with `locum scenarios`, '
            "whose scenarios learn from the base case's Gaussian process.\nRemove this key, and "
            f"use `locum psa --emulator {own.emulator}` for the base case."
        )
    given = {name: value for name in ("wtp", "samples", "batch") if (value := getattr(keys, name))}
    return own.model_copy(update={"groups": {}, "studies": {}, **given})


def _case(definition: Definition, keys: PsaKeys, asking: Options) -> ScenarioPsa:
    by_hand = not definition.simulator.kinds and (asking.by_hand or definition.table is None)
    options = options_of(
        definition, by_hand, command=SCENARIOS, max_runs=keys.max_runs, batch=keys.batch
    )
    options = replace(options, max_individuals=asking.max_individuals)
    setup = psa.prepare(definition, keys, options)
    options = replace(options, max_runs=asking.max_runs, max_individuals=asking.max_individuals)
    return ScenarioPsa(definition, options, setup, *psa.psa_of(definition, keys, options))


def _without_decision(
    study: Definition, keys: ScenariosKeys, options: Options, calibrations: calibration.Calibrations
) -> Setup:
    if not calibrations.jobs or keys.wtp or keys.samples:
        raise InputError(
            f"{study.source}: `locum scenarios` repeats the PSA, and there is none.\nAdd [psa] "
            "with its strategies. For a scenario's effect on other outputs, use `locum project`."
        )
    others = [name for name in study.scenarios if name not in calibration.recalibrated(study)]
    caution = (
        f"With no [psa], nothing is found here for {listed(others)}. `locum project` uses them."
    )

    def run(context: Context) -> Steps:
        ended = yield from calibrations.run()
        yield NO_MORE_JOBS
        found = calibrations.conclude(ended, context).result
        return found.adding(
            cautions=[caution] * bool(others), details={SCENARIOS: described(study)}
        )

    first, title = calibrations.jobs[0], f"The calibration of {len(calibrations.jobs)} scenario(s)"
    budget = options.budget(calibrations.budget)
    setup = Setup(title, first.domain, first.needs, budget, run, shares_budget=True)
    return replace(setup, models=_calibrated_models(study, calibrations, setup))


@dataclass(frozen=True)
class _Scenarios:
    study: Definition
    base: ScenarioPsa
    cases: Mapping[str, ScenarioPsa]
    options: Options
    total: int
    context: Context

    def steps(self, keys: PsaKeys, calibrations: calibration.Calibrations) -> Steps:
        made = yield from self._base_jobs()
        (job, outcome), last = made[0], made[-1][1]
        method = job.strategy
        assert isinstance(method, SampleEmulation)
        intervals, first = PsaIntervals(self.base.estimands, self.base.questions), outcome
        with one_thread():
            if intervals.are_far_out(method, first.runs):
                method = intervals.method(method)
                own_jobs = (o for j, o in made if intervals.key.items() <= j.identity.items())
                outcome = replace(next(own_jobs, first), notes={})
        if not method.is_direct:
            method = replace(method, sharers=len(self.cases) + 1)
        if method.read(outcome.runs).worked.sum() < (2 if method.is_direct else FIRST_RUNS):
            yield NO_MORE_JOBS
            conclude(method, outcome, self.base.options)  # it raises, and says what to do
        fitted = calibrations.conclude((yield from calibrations.run()), self.context)
        reference = self.base.questions.reference_among(keys.strategies)
        wanted = StrategyOutcomes(self.base.estimands, keys.outcomes, reference)
        further = wanted.complete(first.runs, method.domain)
        of_outcomes = further.method(method)
        self.context.say("Fitting the base case")
        with one_thread():
            has_outcomes = (
                further.outcomes and of_outcomes.read(last.runs).worked.sum() >= FIRST_RUNS
            )
            further_base = base_case(of_outcomes, last.runs) if has_outcomes else None
            methods = self._methods(method, outcome, fitted)
        options = {name: each.options for name, each in self.cases.items()}
        evaluation = ScenarioRounds(
            methods, options, self._shares, outcome, further, further_base, intervals
        )
        yield from self._rounds(
            evaluation, {**job.identity, "base": digest([outcome.runs.ids, last.runs.ids])}, fitted
        )
        yield NO_MORE_JOBS

        self.context.say("Working out the decision in each scenario")
        comparison = ScenarioComparison(
            self.base.estimands, self.base.questions, self._shares, self.context.seed
        )
        base = self._concluded(method, outcome, further, of_outcomes, last)
        if outcome is not first:
            base = replace(base, result=with_failures_of(method.read(first.runs), base.result))
        comparison.add(BASE, base)
        results = evaluation.results()
        for name, scenario in self.study.changes.items():
            if name in methods:
                comparison.add(*next(results), scenario.changes_study and not scenario.recalibrate)
            elif scenario.recalibrate:
                comparison.add(name, Emulated(None, without_figures("It has no posterior.")))
            else:
                comparison.add(
                    name, replace(base, result=replace(base.result, runs=0, cautions=()))
                )
        result = comparison.result([name for name, ok in fitted.trusted.items() if not ok])
        own = fitted.result
        runs = {name: evaluation.runs_of(name) for name in methods}
        cautions = psa.left_out(wanted, further) + posterior_cautions(self.study, first.runs, runs)
        details = {
            **own.details,
            SCENARIOS: described(self.study),
            "harm": keys.harm,
            "posterior": None,
        }
        result = result.adding(own.checks, [*own.cautions, *cautions], own.tables, details)
        harmless = {**own.harmless_noise, **result.harmless_noise}
        shared = method.read(outcome.runs.take(np.isin(outcome.runs.ids, fitted.used)))
        twice = 0 if method.is_direct else int(shared.calls.sum())  # the base case counts them too
        return replace(result, runs=result.runs + own.runs - twice, harmless_noise=harmless)

    @property
    def _shares(self) -> dict[str, float]:
        return {name: each.share for name, each in self.study.changes.items() if each.share}

    def _base_jobs(self) -> Generator[Sequence[Job], Sequence[Outcome], list[tuple[Job, Outcome]]]:
        """Those of `locum psa` itself, so that whichever command comes first pays for them."""
        steps, made = self.base.setup.run(self.context), []
        jobs = next(steps)
        while jobs:
            (job,), more = jobs, self.options.max_runs or 0
            (outcome,) = yield [replace(job, budget=max(job.budget, more * bool(job.budget)))]
            made.append((job, outcome := finished(outcome)))
            jobs = steps.send([outcome])
        return made

    def _methods(
        self, method: SampleEmulation, outcome: Outcome, fitted: calibration.Calibrated
    ) -> dict[str, ScenarioEmulation]:
        """For all but a scenario that changes nothing, or whose calibration gave no posterior."""
        base, seed = base_case(method, outcome.runs), self.context.seed
        methods: dict[str, ScenarioEmulation] = {}
        posterior = psa.posterior_of(self.study, self.context)
        for name, scenario in self.study.changes.items():
            case = self.cases[name]
            if not (scenario.changes_study or scenario.share) or (
                scenario.recalibrate and name not in fitted.draws
            ):
                continue
            domain = case.setup.domain
            own = fitted.draws[name] if scenario.recalibrate else None
            pairing = Pairing(method.domain, domain, posterior, own)
            sample = pairing.sample(method.sample, seed)
            alone = case.estimands.method(
                domain, sample, self.total * case.options.has_simulator, case.options.batch
            )
            alone = replace(alone, sharers=len(self.cases) + 1)
            is_same = case.definition.owner != SCENARIOS
            keeps = len(methods) < MAX_KEPT
            methods[name] = ScenarioEmulation(
                alone, Lender(base, pairing, sample, is_same), seed, keeps_paths=keeps
            )
        return methods

    def _rounds(
        self, evaluation: ScenarioRounds, shared: Mapping[str, Any], fitted: calibration.Calibrated
    ) -> Generator[Sequence[Job], Sequence[Outcome], None]:
        def job(
            name: str, method: ScenarioEmulation | SampleEmulation, own: Mapping[str, Any]
        ) -> Job:
            setup, options = self.cases[name].setup, self.cases[name].options
            identity = {
                **shared,
                **own,
                "arms": setup.arms,
                "own posterior": fitted.marks.get(name),
            }
            budget = options.budget(setup.budget) * options.has_simulator
            is_untested = self.cases[name].definition.owner == SCENARIOS
            found = Job(
                SCENARIOS, method, setup.domain, setup.needs, identity, budget, options.batch
            )
            return replace(
                found, arms=setup.arms, replicate=LATE if is_untested else None, scenario=name
            )

        rounds = evaluation.rounds()
        due = next(rounds, None)
        while due:
            outcomes = yield [job(name, *each) for name, each in due.items()]
            try:
                due = rounds.send(dict(zip(due, outcomes, strict=True)))
            except StopIteration:
                return

    def _concluded(
        self,
        method: SampleEmulation,
        outcome: Outcome,
        further: StrategyOutcomes,
        of_outcomes: SampleEmulation,
        last: Outcome,
    ) -> Emulated:
        options = self.base.options
        with one_thread():
            outputs, result = conclude(method, outcome, options)
            result = replace(result, harmless_noise=self.base.estimands.harmless_noise(outputs))
            if not further.outcomes:
                return Emulated(outputs, result, outcome.stopped)
            values, checks = further.conclude(of_outcomes, last, options, outputs.points)
        runs = result.runs + int(np.isin(last.runs.ids, outcome.runs.ids, invert=True).sum())
        return Emulated(outputs, replace(result.adding(checks), runs=runs), last.stopped, values)


def _premises(study: Definition) -> Premises:
    keys = scenario_premises(study, SCENARIOS) | calibration.calibration_premises(study)
    if not isinstance(own := study.keys.get("psa"), PsaKeys):
        return Premises(study.space.for_psa(), keys=keys)
    asked = own.model_dump(include=ASKED) | own.model_dump(include=POPULATION, exclude_none=True)
    keys |= {f"psa.{name}": value for name, value in asked.items()}
    return Premises(study.space.for_psa(), strategies=own.strategies, keys=keys)


def _contents() -> "Contents":
    from locum.report.scenarios.contents import SCENARIO_ANALYSIS

    return SCENARIO_ANALYSIS


ANALYSIS = Analysis(
    name=SCENARIOS,
    tables=(*TABLES, *calibration.TABLES),
    contents=_contents,
    keys=ScenariosKeys,
    prepare=prepare,
    premises=_premises,
    is_implied=lambda study: bool(
        ("psa" in study.keys and study.scenarios) or calibration.recalibrated(study)
    ),
    after=lambda study: psa.ANALYSIS.after(study) if "psa" in study.keys else [],
    product="scenario posterior",
    product_table="posterior",
    model_from="psa",
    mark_doubts=with_doubts,
    present=ScenarioResults.of,
)
