"""Arguments and flags that commands share."""

import re
from pathlib import Path
from typing import Annotated

from typer import Argument, BadParameter, Option


def amount(text: str) -> float:
    """A large number, in which a mark for thousands must not pass for the decimal point."""
    if re.fullmatch(r"[1-9]\d{0,2}([.,]\d{3})+", text := text.strip()):
        whole = re.sub("[.,]", "", text)
        small = f", or {text.replace(',', '.')}0 for the decimal" * (len(text) - len(whole) == 1)
        raise BadParameter(f'"{text}" has a mark that may group thousands. Write {whole}{small}.')
    try:
        return float(text)
    except ValueError:
        raise BadParameter(
            f'cannot read "{text}". Write one plain number, such as 30000 or 0.5.'
        ) from None


def count(text: str) -> int:
    """A large whole number, which may be written as 2e9."""
    if not ((number := amount(text)) >= 0 and number.is_integer()):
        raise BadParameter(f'"{text}" is no whole number. Write one such as 50000000 or 5e7.')
    return int(number)


Wtp = Annotated[
    list[float] | None,
    Option(metavar="W", parser=amount, help="A willingness to pay. Repeat it for more."),
]
Samples = Annotated[int | None, Option(min=1, metavar="N", help="By default 32,768.")]
Reference = Annotated[
    str | None, Option(metavar="STRATEGY", help="Increments are over it; by default the first.")
]
StudyFile = Annotated[Path, Argument(metavar="STUDY", help="The study file, study.toml.")]
Out = Annotated[
    Path | None, Option(metavar="DIR", help="The results folder; `results` beside the study.")
]
LedgerFile = Annotated[
    Path | None, Option(metavar="FILE", help="The ledger of runs, if studies are to share one.")
]
Seed = Annotated[int | None, Option(min=0, metavar="N", help="In place of the study's seed.")]
Workers = Annotated[int | None, Option(min=1, metavar="N", help="Runs at once, on this machine.")]
Scheduler = Annotated[str | None, Option(metavar="ADDRESS", help="Run on this Dask scheduler.")]
Detach = Annotated[
    bool, Option("--detach", help="Submit the next runs as a Slurm job array, and exit.")
]
# Scripts may pass the shared flags to every command, also to one that has no use for them.
Unused = Annotated[int | None, Option(min=0, hidden=True)]
UnusedText = Annotated[str | None, Option(hidden=True)]
Quiet = Annotated[bool, Option("--quiet", help="Show no progress. Warnings still show.")]
Batch = Annotated[
    int | None, Option(min=1, metavar="N", help="Runs a step. With it, results repeat exactly.")
]
MaxRuns = Annotated[
    int | None, Option(min=0, metavar="N", help="The most model calls, over all resumptions.")
]
MaxIndividuals = Annotated[
    int | None,
    Option(metavar="N", parser=count, help="The most individuals, summed over all those calls."),
]
Format = Annotated[
    list[str] | None,
    Option(metavar="NAME", help="Write the report as docx or xlsx too. Repeat it for both."),
]
RetryFailed = Annotated[bool, Option("--retry-failed", help="Make failed runs again.")]
