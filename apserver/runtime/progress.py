"""How far a long command has come: a bar on a terminal, and plain lines in a log."""

import sys
import time
from collections.abc import Iterable, Iterator
from typing import Any, Self, TypeVar

T = TypeVar("T")

QUIET_SECONDS = 20.0  # before a log gets another count


class Progress:
    """The progress of a long command, on standard error."""

    def __init__(self) -> None:
        self._start = self._said = time.monotonic()
        self._bar: Any = None
        self._is_measured = False  # then a stage's guess at the share no longer counts

    def __enter__(self) -> Self:
        if sys.stderr is not None and sys.stderr.isatty():
            from rich import progress
            from rich.console import Console

            self._bar = progress.Progress(
                progress.BarColumn(),
                progress.TaskProgressColumn(),
                progress.TimeElapsedColumn(),
                progress.TextColumn("{task.description}", markup=False),
                console=Console(stderr=True),
                transient=True,
                redirect_stdout=False,
                refresh_per_second=2,
            )
            self._task = self._bar.add_task("", total=None)
            self._bar.start()
        return self

    def __exit__(self, *_: object) -> None:
        if self._bar is not None:
            self._bar.stop()
            self._bar = None

    def say(self, text: str, share: float | None = None) -> None:
        """Print a line that stays. `share` guesses how much of the work is done."""
        self._said = time.monotonic()
        line = f"[{self._said - self._start:4.0f} s] {text}"
        if self._bar is None:
            return print(line, file=sys.stderr, flush=True)
        self._bar.console.print(line, markup=False, highlight=False, emoji=False, soft_wrap=True)
        if share is not None and not self._is_measured:
            self._bar.update(self._task, total=1.0, completed=share)

    def show(self, text: str, share: float | None = None) -> None:
        """Put a passing state beside the bar. A log gets it only after a long silence."""
        if self._bar is not None:
            self._bar.update(self._task, description=text)
            if share is not None:
                self._is_measured = True
                self._bar.update(self._task, total=1.0, completed=share)
        elif time.monotonic() - self._said >= QUIET_SECONDS:
            self.say(f"  {text}")

    def counted(self, items: Iterable[T], name: str) -> Iterator[T]:
        for number, item in enumerate(items):
            self.show(f"{name} {number}")
            yield item
