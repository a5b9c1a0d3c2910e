"""What commands print: plain text, bounds rounded outward, and progress."""

import contextlib
import decimal
import math
import sys
import time
from collections.abc import Callable, Iterator, Sequence

import typer

from wassprop_gym.files.text import printable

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


def _rounded(value: float, digits: int, rounding: str) -> str:
    if not math.isfinite(value):
        return str(value)
    number = decimal.Context(digits, rounding).create_decimal(repr(float(value)))
    return f"{float(number):.{digits}g}"


def round_up(value: float, digits: int = 4) -> str:
    """Spell an upper bound, so that the printed number is one too."""
    return _rounded(value, digits, decimal.ROUND_CEILING)


def round_down(value: float, digits: int = 4) -> str:
    """Spell a lower bound, so that the printed number is one too."""
    return _rounded(value, digits, decimal.ROUND_FLOOR)


@contextlib.contextmanager
def progress_bar(label: str) -> Iterator[Callable[[int, int], None]]:
    """Yield `report(done, total)`. Long work shows on stderr: a bar, or a few lines in a log."""
    from rich.console import Console
    from rich.progress import Progress

    bar = Progress(console=Console(stderr=True), transient=True, redirect_stdout=False)
    task = bar.add_task(label, total=None)
    due = time.monotonic() + _QUIET_SECONDS

    def report(done: int, total: int) -> None:
        nonlocal due
        bar.update(task, completed=done, total=total)
        if time.monotonic() < due:
            return
        due = time.monotonic() + _SECONDS_BETWEEN_LINES
        if bar.console.is_terminal:
            bar.start()
        else:
            say(f"{label}: {done} of {total}", err=True)

    try:
        yield report
    finally:
        if bar.live.is_started:
            bar.stop()
