"""Show the progress of long work."""

import contextlib
import sys
from collections.abc import Callable, Iterator
from time import monotonic

_QUIET_SECONDS = 2.0
_SECONDS_BETWEEN_LINES = 10.0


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
            print(f"{label}: {done} of {total}", file=sys.stderr, flush=True)

    try:
        yield report
    finally:
        if bar.live.is_started:
            bar.stop()
