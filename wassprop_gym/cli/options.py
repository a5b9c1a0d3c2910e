"""Arguments and options that several commands take."""

from pathlib import Path
from typing import Annotated, Any

import typer

from wassprop_gym.files.atomic import require_writable
from wassprop_gym.methods.table import METHODS

ScenarioArgument = Annotated[
    str,
    typer.Argument(
        metavar="SCENARIO",
        help="A scenario's TOML file, or a name that `wassprop scenarios` lists.",
    ),
]
AllowPython = Annotated[
    bool,
    typer.Option(
        "--allow-python",
        help="Let the scenario import and run the Python code that it names. Without this, "
        "such a scenario is refused.",
    ),
]


def _override(what: str) -> Any:
    return typer.Option(help=f"Replace the scenario's {what}.")


Steps = Annotated[int | None, _override("number of steps")]
MaxRisk = Annotated[float | None, _override("largest acceptable chance of a violation")]
_SCALED = "; a shape that it has is scaled along"
InitialRadius = Annotated[float | None, _override("radius of the start's ball" + _SCALED)]
NoiseRadius = Annotated[float | None, _override("radius of the noise's ball" + _SCALED)]
Method = Annotated[str | None, _override(f"method: {', '.join(METHODS)}")]
Locations = Annotated[int | None, _override("number of points for the quantized method")]
Components = Annotated[int | None, _override("limit on the Gaussians in a ball's centre")]
Cells = Annotated[int | None, _override("number of cells along each axis, for the grid method")]
TimeLimit = Annotated[float | None, _override("time limit for refining the bound, in seconds")]
Threads = Annotated[
    int | None,
    typer.Option(
        help="The threads that bound the pieces of a box of starts. By default, one for each core."
    ),
]
Scheduler = Annotated[
    str | None,
    typer.Option(
        metavar="ADDRESS",
        help="Bound those pieces on the workers of this Dask scheduler, which need this package.",
    ),
]


def check_outputs(scenario: str, output: Path | None, picture: Path | None) -> None:
    """Refuse, before the work, outputs that cannot be written or would replace another file."""
    paths = [Path(path).resolve() for path in (scenario, output, picture) if path is not None]
    if len(set(paths)) < len(paths):
        raise ValueError("an output would replace the scenario or the other output; rename it")
    if output is not None:
        require_writable(output)
    if picture is not None:
        from wassprop_gym.plots.canvas import picture_format

        picture_format(picture)
