"""A draft of a study for `locum init`, from a model's source or from runs made earlier.

The model is parsed and never run. In a single table of runs, which columns are inputs is a guess.
"""

import ast
import json
import os
import re
import textwrap
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from decimal import ROUND_CEILING, ROUND_FLOOR, Decimal
from pathlib import Path

import numpy as np
import pandas as pd

from locum.files.paths import path_from
from locum.files.tables import Table, read_table
from locum.files.writing import csv_text
from locum.problem.arrays import Vector
from locum.problem.errors import InputError, listed
from locum.problem.limits import INPUTS
from locum.study.spec.headers import as_key
from locum.study.spec.prior_table import lists_quantities
from locum.study.spec.signature import Signature, signature_of
from locum.study.spec.syntax import nodes_in_order, parse_file

STUDY, TARGETS = "study.toml", "targets.csv"
TEMPLATE = """\
# A draft. Check what was guessed:
{guesses}
# Then delete the next line. Until then, `locum check` works but no analysis runs.
draft = true

title = "My study"
seed = 1

# To calibrate, give each observed output a value and an se in {targets}, delete the other rows,
# and take the # off the next line.
# targets = "{targets}"

[simulator]
{simulator}
# stochastic = true             # if the outputs carry Monte Carlo noise

[parameters]                    # what you believed before seeing the targets, such as
                                # {{ low = 0.1, high = 0.4 }} or
                                # {{ distribution = "beta", mean = 0.2, sd = 0.05 }}
{parameters}
"""

BOOKKEEPING = re.compile(
    r"(?i)((run|sim|sample|actual)[\W_]?)?(id|index|iter|iteration|seed)"
    r"|run|sim|draw|rep|replicate|sample|status|in_use"
)

# A column is taken for an output when a regression on the earlier ones passes both bounds. They
# are judgements: strict, since every input is tested and none should pass by chance.
MIN_R_SQUARED, MAX_P_VALUE = 0.3, 1e-4
MIN_RUNS_PER_TERM = 3  # with fewer, the regression is not tried
MAX_ROWS = 2000  # rows that the regression uses, to keep it quick
RANGE_DIGITS = 2  # a range is rounded outwards, to within 1% of its width

PYTHON_CALLER = '''\
"""Gives the model each input as an argument of its own."""

import importlib
import sys
from pathlib import Path

FILE = Path(__file__).parent / {path}
sys.path.insert(0, str(FILE.parent))
model = importlib.import_module(FILE.stem)


def call_model(inputs{seed}):
    return model.{function}(**inputs{passed})
'''
R_CALLER = """\
# Gives the model each input as an argument of its own.
source({path})

call_model <- function(inputs{seed}) do.call({function}, c(inputs{passed}))
"""
CALLER = "call_model"
OTHER_PROGRAMS = (
    "For a model that is not in Python or R, run `locum init` without --from, and give its "
    "`command` in study.toml."
)
MODEL_FILE = re.compile(r"(.+\.(?:py|r))(?::([^/\\]+))?", re.IGNORECASE)


@dataclass(frozen=True)
class Draft:
    simulator: list[str]  # lines of the study file
    parameters: list[str]
    outputs: list[str]
    guesses: list[str]  # sentences
    files: dict[str, str] = field(default_factory=dict)  # other files that the study needs

    def study_text(self) -> str:
        return TEMPLATE.format(
            guesses="\n".join(map(_comment, self.guesses)),
            targets=TARGETS,
            simulator="\n".join(self.simulator),
            parameters="\n".join(self.parameters),
        )


def drafted(sources: Sequence[str], folder: Path) -> tuple[dict[Path, bytes], list[str]]:
    """The contents of each new file, and sentences that say what was guessed."""
    models = list(filter(None, map(MODEL_FILE.fullmatch, sources)))
    if len(sources) > (1 if models else 2):
        raise InputError(
            "Draft from one model, or one table of runs, or a table of inputs and then one of "
            "outputs. Add the rest to the study file afterwards."
        )
    if models:
        draft = draft_from_model(models[0][1], models[0][2], folder)
    else:
        draft = draft_from_runs(sources, folder)
    texts = {STUDY: draft.study_text(), **draft.files}
    if not (folder / TARGETS).exists():
        texts[TARGETS] = csv_text(pd.DataFrame({"name": draft.outputs, "value": "", "se": ""}))
    contents = {folder / name: text.encode(errors="replace") for name, text in texts.items()}
    return contents, draft.guesses


def draft_from_model(file: str, function: str | None, folder: Path) -> Draft:
    is_r = file.casefold().endswith(".r")
    tree = parse_file(Path(file), is_r)
    sourced = list(_sourced(tree, Path(file).parent)) if is_r else []
    found = signature_of(tree, function, file, sourced)
    kind, path, files = "r" if is_r else "python", _path_from(folder, file), {}
    simulator = [f"{kind} = {_quoted(f'{path}:{found.function}')}"]
    guesses = _guesses_from_model(found, file)
    if found.by_arguments:
        caller = f"{CALLER}.R" if is_r else f"{CALLER}.py"
        files[caller] = (R_CALLER if is_r else PYTHON_CALLER).format(
            path=_quoted(path),
            function=_quoted(found.function) if is_r else found.function,
            seed=", seed" * found.seeded,
            passed=(", seed = seed" if is_r else ", seed=seed") * found.seeded,
        )
        simulator = [f'{kind} = "{caller}:{CALLER}"', f"depends = [{_quoted(path)}]"]
        guesses.append(f"It takes an argument for each input, so {caller} calls it.")
    lines = [_prior_from_default(name, default) for name, default in found.inputs.items()]
    return Draft(simulator, lines, found.outputs, guesses, files)


def _sourced(tree: ast.Module, folder: Path) -> Iterator[ast.Module]:
    """The files that an R model loads with `source`."""
    for node in nodes_in_order(tree):
        match node:
            case ast.Call(
                ast.Name("source") | ast.Attribute(_, "source"), [ast.Constant(str(name)), *_]
            ) if os.path.isfile(folder / name):
                yield parse_file(folder / name, is_r=True)


def _guesses_from_model(found: Signature, file: str) -> list[str]:
    guesses = [
        f"The model is {found.function}. For another function, use --from {file}:NAME.",
        f"Inputs: {listed(found.inputs, 12) or 'none found'}. Add any whose name is computed.",
        f"Outputs: {listed(found.outputs, 12) or 'none found'}. `locum check` lists the real ones.",
    ]
    if guessed := [name for name, default in found.inputs.items() if default]:
        guesses.append(
            f"The priors of {listed(guessed)} are uniform within 50% of their defaults in the "
            "code. That is not your belief: replace them."
        )
    if lacking := [name for name, default in found.inputs.items() if not default]:
        guesses.append(f"The code gives no range for {listed(lacking)}. Fill each in.")
    if found.seeded:
        guesses.append("It takes a seed, so it probably needs stochastic = true.")
    return guesses


def _prior_from_default(name: str, default: float | None) -> str:
    if default:
        return f"{as_key(name)} = {{ start = {default} }}  # guessed"
    return f"{as_key(name)} = {{ }}  # fill in"


def draft_from_runs(sources: Sequence[str], folder: Path) -> Draft:
    """`sources` are one table, or one of inputs and one of outputs."""
    tables = list(map(_table_of_runs, sources))
    columns = [_varying_columns(table) for table in tables]
    paths = [_quoted(_path_from(folder, source)) for source in sources]
    if len(tables) == 2:
        inputs = [name for name in columns[0] if name not in columns[1]] or list(columns[0])
        outputs = [name for name in columns[1] if name not in inputs]
        runs = f"runs = {{ inputs = {paths[0]}, outputs = {paths[1]} }}"
        why, spare = f"They are the columns that vary in {tables[0].name} alone.", []
    else:
        count = _count_inputs(list(columns[0].values()))
        inputs, outputs = list(columns[0])[:count], list(columns[0])[count:]
        runs, spare = f"runs = {paths[0]}", outputs
        why = "Inputs were taken to come first, up to a column that follows from them."
    if not inputs or not outputs:
        raise InputError(
            f"{listed(table.name for table in tables)}: a table of runs needs a column of numbers "
            "that vary for an input, and another for an output. If the two are in separate "
            f"tables, give --from twice, the inputs first.\n{OTHER_PROGRAMS}"
        )
    INPUTS.require(len(inputs), tables[0].name)
    guesses = [
        f"Inputs: {listed(inputs, 12)}. {why}",
        f"Outputs: {listed(outputs, 12)}.",
        "Each prior is uniform over the range of the runs. That is not your belief: replace it.",
    ]
    unused = [n for table in tables for n in table.columns if n not in (*inputs, *outputs)]
    if unused:
        guesses.append(
            f"Left out as text, constants or counters: {listed(dict.fromkeys(unused), 12)}."
        )
    lines = [f"{_prior_from_range(name, columns[0][name])}  # guessed" for name in inputs]
    if spare:
        lines += ["", "# Taken for outputs. Take the # off any that is an input."]
        lines += [f"# {_prior_from_range(name, columns[0][name])}" for name in spare]
    return Draft([runs], lines, outputs, guesses)


def _table_of_runs(source: str) -> Table:
    try:
        table = read_table(source)
    except InputError as error:
        raise InputError(f"{error}\n{OTHER_PROGRAMS}") from None
    if lists_quantities(table):
        raise InputError(
            f"{table.name}: this looks like a table of priors or targets, and --from takes a model "
            f"or its runs.\nRun `locum init` without it. Then, at the top of study.toml, write "
            f"parameters = {_quoted(source)} or targets = {_quoted(source)}."
        )
    return table


def _varying_columns(table: Table) -> dict[str, Vector]:
    table.refuse_totals()
    found = {}
    for name in table.columns:
        if BOOKKEEPING.fullmatch(name) or table.is_text(name):
            continue
        values = table.numbers(name, failed_runs=True)
        counts_rows = len(values) > 2 and values[0] in (0, 1) and (np.diff(values) == 1).all()
        if len(np.unique(values[np.isfinite(values)])) > 1 and not counts_rows:
            found[name] = values
    return found


def _count_inputs(columns: list[Vector]) -> int:
    """How many of the first columns are inputs. If nothing tells, all but the last are.

    A design's inputs are nearly independent, whereas an output depends on the columns before it.
    """
    from scipy import stats

    terms: list[Vector] = []
    for count, values in enumerate(columns[:-1]):
        if count and not np.isfinite(values).all():  # a failed run
            return count
        ranks = stats.zscore(stats.rankdata(np.nan_to_num(values[:MAX_ROWS])))
        ranks = np.nan_to_num(ranks)
        if count and any(_is_explained(ranks, each) for each in (terms[::2], terms)):
            return count
        terms += [ranks, ranks**2]
    return len(columns) - 1


def _is_explained(ranks: Vector, terms: list[Vector]) -> bool:
    """Whether the terms explain a column's standardised ranks, by the F test and adjusted R²."""
    from scipy import stats

    n = len(ranks)
    if n < MIN_RUNS_PER_TERM * len(terms):
        return False
    design = np.column_stack([np.ones(n), *terms])
    unexplained = max(np.mean((ranks - design @ np.linalg.lstsq(design, ranks)[0]) ** 2), 1e-12)
    freedom = n - len(terms) - 1
    p_value = stats.f.sf((1 / unexplained - 1) * freedom / len(terms), len(terms), freedom)
    return bool(p_value < MAX_P_VALUE and 1 - unexplained * (n - 1) / freedom > MIN_R_SQUARED)


def _prior_from_range(name: str, values: Vector) -> str:
    finite = values[np.isfinite(values)]
    low, high = (Decimal(repr(float(end))) for end in (finite.min(), finite.max()))
    place = Decimal(1).scaleb((high - low).adjusted() - RANGE_DIGITS)
    ends = low.quantize(place, ROUND_FLOOR), high.quantize(place, ROUND_CEILING)
    if low > 0 and not ends[0]:  # a rate or a cost stays above zero
        ends = low.quantize(Decimal(1).scaleb(low.adjusted() - 1), ROUND_FLOOR), ends[1]
    return f"{as_key(name)} = {{ low = {float(ends[0])}, high = {float(ends[1])} }}"


def _comment(guess: str) -> str:
    return textwrap.fill(guess, 100, initial_indent="# - ", subsequent_indent="#   ")


def _quoted(text: str) -> str:
    """The text as a string literal that TOML, Python and R all read."""
    return json.dumps(text, ensure_ascii=False)


def _path_from(folder: Path, file: str) -> str:
    """A file's path, relative if it is near the folder, so that the two can move together."""
    whole = Path(file).parent.resolve() / Path(file).name
    if whole.is_relative_to(folder.resolve().parent):
        return path_from(folder.resolve(), whole)
    return whole.as_posix()
