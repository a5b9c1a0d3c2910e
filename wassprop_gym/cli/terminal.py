"""What commands print: plain text, tables and progress."""

import contextlib
import sys
from collections.abc import Callable, Iterator, Sequence
from time import monotonic

import typer

from wassprop_gym.files.text import printable
from wassprop_gym.files.text import round_up as round_up

_QUIET_SECONDS = 2.0
_SECONDS_BETWEEN_LINES = 10.0


def say(text: str = "", *, err: bool = False) -> None:
    """Print one line as it is, with no markup and no control characters, in any locale."""
    encoding = (sys.stderr if err else sys.stdout).encoding or "utf-8"
    typer.echo(printable(text).encode(encoding, "backslashreplace").decode(encoding), err=err)


def say_table(rows: Sequence[Sequence[str]]) -> None:
    """Print aligned columns. Nothing is cut to fit the terminal: a cut number would mislead."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    for row in rows:
        say("  ".join(text.ljust(width) for text, width in zip(row, widths, strict=True)).rstrip())


@contextlib.contextmanager
def progress_bar(label: str) -> Iterator[Callable[[int, int], None]]:
    """Yield `report(done, total)`. Long work shows on stderr: a bar, or a few lines in a log."""
    from rich.console import Console
    from rich.progress import Progress

    bar = Progress(console=Console(stderr=True), transient=True, redirect_stdout=False)
    task = bar.add_task(label, total=None)
    due = monotonic() + _QUIET_SECONDS

    def report(done: int, total: int) -> None:
        nonlocal due
        bar.update(task, completed=done, total=total)
        if monotonic() < due:
            return
        due = monotonic() + _SECONDS_BETWEEN_LINES
        if bar.console.is_terminal:
            bar.start()
        else:
            say(f"{label}: {done} of {total}", err=True)

    try:
        yield report
    finally:
        if bar.live.is_started:
            bar.stop()
