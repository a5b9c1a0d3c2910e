"""`wassprop scenarios`."""

from typing import Annotated

import typer

from wassprop_gym.cli.terminal import say, say_table


def scenarios(
    name: Annotated[
        str | None, typer.Argument(metavar="NAME", help="The scenario to copy.")
    ] = None,
    destination: Annotated[
        str, typer.Argument(metavar="DESTINATION", help="A file or a folder.")
    ] = ".",
    force: Annotated[bool, typer.Option("--force", help="Replace existing files.")] = False,
) -> None:
    """List the built-in scenarios, or copy one as a start."""
    from wassprop_gym.files.builtin import builtin_scenarios, copy_scenario, describe_builtin

    if name is None:
        say_table([(known, describe_builtin(known)) for known in builtin_scenarios()])
        say()
        say("Copy one as a start: wassprop scenarios NAME [DESTINATION]")
        return
    for path in copy_scenario(name, destination, overwrite=force):
        say(f"Wrote {path}")
