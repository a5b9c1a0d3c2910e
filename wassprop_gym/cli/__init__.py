"""The `wassprop` command. Commands import what they need when they run, so that help is quick."""

import functools
import importlib
from collections.abc import Callable, Sequence
from importlib import metadata
from typing import Annotated, Any

import typer

from wassprop_gym.files.text import printable

BAD_INPUT = 2

app = typer.Typer(
    help="Sound safety bounds under uncertain noise.\n\n"
    "Exit status: 0 holds, 1 does not hold, 2 bad input.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"]},
)


def _print_version(wanted: bool) -> None:
    if wanted:
        typer.echo(f"wassprop-gym {metadata.version('wassprop-gym')}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool,
        typer.Option("--version", help="Show the version.", callback=_print_version, is_eager=True),
    ] = False,
) -> None:
    pass


def _one_line(error: Exception) -> str:
    if isinstance(error, OSError) and error.filename and error.strerror:
        return printable(f"{error.filename}: {error.strerror}")
    return printable(" ".join(str(error).split()))


def _reporting_errors(command: Callable[..., Any]) -> Callable[..., Any]:
    """Turn bad input into one line and status 2. Status 1 is left to mean "does not hold"."""

    @functools.wraps(command)
    def run(*arguments: Any, **options: Any) -> None:
        try:
            command(*arguments, **options)
        except BrokenPipeError:
            raise
        except (ValueError, TypeError, OSError) as error:
            typer.echo(f"error: {_one_line(error)}", err=True)
            raise typer.Exit(BAD_INPUT) from None

    return run


for _name in ("demo", "scenarios", "certify", "verify", "sweep", "fit_noise", "replay"):
    try:
        _module = importlib.import_module(f"wassprop_gym.cli.{_name}")
    except ImportError:
        continue
    app.command(_name.replace("_", "-"))(_reporting_errors(getattr(_module, _name)))


def main(arguments: Sequence[str] | None = None) -> None:
    """Run the command line, and exit with its status."""
    app(arguments, prog_name="wassprop")
