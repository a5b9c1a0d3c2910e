"""`wassprop scenarios`."""

from typing import Annotated

import typer

from wassprop_gym.cli.terminal import say, say_table


def scenarios(
    name: Annotated[
        str | None,
        typer.Argument(metavar="NAME", help="The scenario to copy. Without it, all are listed."),
    ] = None,
    destination: Annotated[
        str, typer.Argument(metavar="DESTINATION", help="The file or folder to copy it to.")
    ] = ".",
    force: Annotated[bool, typer.Option("--force", help="Replace existing files.")] = False,
) -> None:
    """List the built-in scenarios, or copy one to edit.

    A scenario is a TOML file with a system, its start and its specification. The built-in ones are
    the navigation task and published benchmarks. Other commands take their names in place of a
    file.

    Exit status: 0, or 2 for bad input.

    Example: wassprop scenarios navigation mine.toml
    """
    from wassprop_gym.files.builtin import builtin_scenarios, copy_scenario, describe_builtin

    if name is None:
        say_table([(known, describe_builtin(known)) for known in builtin_scenarios()])
        say()
        say("Copy one as a start: wassprop scenarios NAME [DESTINATION]")
        return
    for path in copy_scenario(name, destination, overwrite=force):
        say(f"Wrote {path}")
