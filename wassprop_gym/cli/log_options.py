"""What `fit-noise` and `replay` share: the options that describe a log, and opening it."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

if TYPE_CHECKING:
    from wassprop_gym.files.scenario import Scenario
    from wassprop_gym.logs.log import Log


def _option(metavar: str, text: str) -> Any:
    return typer.Option(metavar=metavar, help=text)


LogArgument = Annotated[
    Path,
    typer.Argument(
        metavar="LOG", help="A CSV or NPZ file: each row is a state and the action applied in it."
    ),
]
States = Annotated[
    str | None, _option("A,B,...", "State columns; by default the scenario's names.")
]
Actions = Annotated[str | None, _option("A,B,...", "Action columns, likewise.")]
Episode = Annotated[str | None, _option("NAME", "Episode column; by default 'episode', if any.")]
Encoding = Annotated[str | None, _option("NAME", "Code page of a log that is not Unicode.")]
DecimalMark = Annotated[str | None, _option("MARK", "'.' or ',', if the log does not show which.")]
Missing = Annotated[str | None, _option("TEXT", "Text that stands for an empty cell, such as nan.")]
EmptyRows = Annotated[
    str | None, _option("skip|missed", "What an empty row means in a log of states alone.")
]
Resolution = Annotated[
    str | None,
    _option(
        "STEP,...",
        "Step to which states were rounded, for all or for each; 0 means exact. "
        "By default it is inferred from their digits.",
    ),
]


def open_log(
    path: Path,
    scenario: "Scenario",
    states: str | None,
    actions: str | None,
    resolution: str | None,
    **layout: str | None,
) -> "Log":
    """Check a log against the scenario. `layout` has the other fields of `Layout`."""
    from wassprop_gym.logs.layout import Layout
    from wassprop_gym.logs.log import Log

    columns = Layout(
        _names(states, scenario.state_names, "--states"),
        _names(actions, scenario.action_names, "--actions"),
        **layout,
    )
    try:
        steps = None if resolution is None else [float(step) for step in resolution.split(",")]
    except ValueError:
        raise ValueError(f"--resolution must be numbers, as in 0.01, got {resolution!r}") from None
    return Log(path, columns, steps, discrete=scenario.action_values is not None)


def _names(given: str | None, default: tuple[str, ...], option: str) -> tuple[str, ...]:
    names = default if given is None else tuple(name.strip() for name in given.split(","))
    if len(names) != len(default) or not all(names):
        raise ValueError(
            f"{option} must list {len(default)} columns separated by commas, as the scenario's "
            f"dynamics take, got {given!r}"
        )
    return names


def protect_log(log: Path, *outputs: Path) -> None:
    """Refuse to write over the log, under whatever name."""
    for path in outputs:
        if path.exists() and path.samefile(log):
            raise ValueError(f"the output {path} would replace the log; choose another name")
