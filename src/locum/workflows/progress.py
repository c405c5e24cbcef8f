"""Tell the user, on standard error, what long work is doing."""

import time
from collections.abc import Iterator
from contextlib import contextmanager

from rich import progress as bars
from rich.console import Console

LOG_SECONDS = 10.0  # between counts of runs, where there is no terminal to redraw
UNITS = (("days", 86400), ("hours", 3600), ("minutes", 60))


def duration(seconds: float) -> str:
    unit, size = next(((u, size) for u, size in UNITS if seconds >= 2 * size), ("seconds", 1))
    return f"{float(f'{seconds / size:.2g}'):g} {unit}" if seconds >= 0.001 else "under 1 ms"


class Progress:
    """A live line on a terminal, and plain lines in a log or a notebook. `quiet` keeps warnings."""

    def __init__(self, quiet: bool = False) -> None:
        self._quiet = quiet
        self._console = Console(
            stderr=True, markup=False, highlight=False, emoji=False, force_jupyter=False
        )
        self._bar: bars.Progress | None = None
        self._logged = time.monotonic()
        self._warned: set[str] | None = None

    @contextmanager
    def warning_once(self) -> Iterator[None]:
        """For a command with several jobs, each of which inspects the model."""
        self._warned = set()
        try:
            yield
        finally:
            self._warned = None

    @contextmanager
    def showing(self) -> Iterator[None]:
        if self._quiet or not self._console.is_terminal:
            yield
            return
        with bars.Progress(
            bars.SpinnerColumn(),
            bars.TimeElapsedColumn(),
            bars.TextColumn("{task.description}", markup=False),
            console=self._console,
            transient=True,
            redirect_stdout=False,
        ) as self._bar:
            self._bar.add_task("Starting", total=None)
            try:
                yield
            finally:
                self._bar = None

    def say(self, doing: str) -> None:
        if self._bar is not None:
            self._bar.update(self._bar.task_ids[0], description=doing)
        else:
            self.note(doing)

    def count(self, text: str) -> None:
        """Like `say`, for news that comes too often to log it all."""
        if self._bar is not None or time.monotonic() - self._logged > LOG_SECONDS:
            self._logged = time.monotonic()
            self.say(text)

    def note(self, text: str) -> None:
        if not self._quiet:
            self._console.print(text, soft_wrap=True)

    def warn(self, text: str) -> None:
        if self._warned is not None:
            if text in self._warned:
                return
            self._warned.add(text)
        self._console.print(f"Warning: {text}", style="yellow", soft_wrap=True)
