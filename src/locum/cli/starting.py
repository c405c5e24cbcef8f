"""Commands that make a study, and try it."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

import locum
from locum.cli import copies, flags
from locum.cli.exits import show
from locum.problem.errors import as_argument


def example(
    name: Annotated[str | None, Argument(help="Leave it out to list them.")] = None,
    folder: Annotated[Path | None, Argument(metavar="[DIR]", help="By default, NAME.")] = None,
) -> None:
    """Copy a built-in study, or list them."""
    if name is None:
        for known, title in copies.example_titles().items():
            show(f"{known:<20}{title}")
        return
    study = copies.copy_study(copies.example_folder(name), folder or Path(name))
    show(f"Copied {name}. Next: locum {copies.first_analysis(study)} {as_argument(study)}")


def init(
    place: Annotated[str, Argument(metavar="[DIR]", help="Or a file to draft from.")] = ".",
    sources: Annotated[
        list[str] | None,
        Option(
            "--from",
            metavar="FILE",
            help="A Python or R model, or a table of runs; twice for inputs, then outputs.",
        ),
    ] = None,
) -> None:
    """Write a commented study to edit, or draft one from your model or runs."""
    folder = Path(place)
    if not sources and copies.names_a_file(place):
        sources, folder = [place], folder.parent
    if not sources:
        study = as_argument(copies.copy_study(copies.STARTER, folder))
        show(f"Wrote a study, a model and targets. Next: locum check {study}")
        return
    from locum.study.drafts import drafted

    contents, guesses = drafted(sources, folder)
    study = as_argument(copies.write_study(contents, folder))
    show(f"Wrote {', '.join(map(str, contents))}. Check what was guessed:")
    show("\n".join(f"- {guess}" for guess in guesses))
    show(f"Next: edit the study, delete its line `draft = true`, and run locum check {study}")


def check(
    study: flags.StudyFile,
    out: flags.Out = None,
    ledger: flags.LedgerFile = None,
    seed: flags.Seed = None,
    workers: flags.Workers = None,
    scheduler: flags.Scheduler = None,
    quiet: flags.Quiet = False,
) -> None:
    """Validate a study, try its model, and estimate the cost."""
    loaded = locum.Study.load(study, out=out, ledger=ledger, quiet=quiet)
    show(loaded.check(workers=workers, scheduler=scheduler, seed=seed))
