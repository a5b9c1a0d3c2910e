"""What commands print: plain text, tables and progress."""

import sys
from collections.abc import Sequence

import typer

from wassprop_gym._base.progress import progress_bar as progress_bar
from wassprop_gym.files.text import printable
from wassprop_gym.files.text import round_up as round_up


def say(text: str = "", *, err: bool = False) -> None:
    """Print one line as it is, with no markup and no control characters, in any locale."""
    encoding = (sys.stderr if err else sys.stdout).encoding or "utf-8"
    typer.echo(printable(text).encode(encoding, "backslashreplace").decode(encoding), err=err)


def say_table(rows: Sequence[Sequence[str]]) -> None:
    """Print aligned columns. Nothing is cut to fit the terminal: a cut number would mislead."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    for row in rows:
        say("  ".join(text.ljust(width) for text, width in zip(row, widths, strict=True)).rstrip())
