"""The `wassprop` command. Commands import what they need when they run, so that help is quick."""

import functools
import traceback
from collections.abc import Callable, Sequence
from importlib import metadata
from typing import Annotated, Any

import typer

from wassprop_gym.cli import certify, demo, fit_noise, learn, replay, scenarios, sweep, verify
from wassprop_gym.files.text import printable

BAD_INPUT = 2

app = typer.Typer(
    help="Prove, monitor and learn safety bounds for systems with uncertain noise.\n\n"
    "Exit status: 0 if the command succeeds and what it checks holds, 1 if that does not hold, "
    "2 for bad input, with one line on standard error.",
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
        typer.Option(
            "--version", help="Show the version and exit.", callback=_print_version, is_eager=True
        ),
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


for _command in (
    demo.demo,
    scenarios.scenarios,
    certify.certify,
    verify.verify,
    sweep.sweep,
    fit_noise.fit_noise,
    learn.learn,
    replay.replay,
):
    app.command()(_reporting_errors(_command))


def main(arguments: Sequence[str] | None = None) -> None:
    """Run the command line, and exit with its status."""
    try:
        app(arguments, prog_name="wassprop")
    except Exception:
        # Python would exit with 1, which a script would read as a verdict.
        traceback.print_exc()
        raise SystemExit(BAD_INPUT) from None
