"""Arguments and options that several commands take."""

from typing import Annotated

import typer

ScenarioArgument = Annotated[
    str,
    typer.Argument(
        metavar="SCENARIO", help="A TOML file, or a name that `wassprop scenarios` lists."
    ),
]
AllowPython = Annotated[
    bool,
    typer.Option("--allow-python", help="Let the scenario import and run the code that it names."),
]


def _override(what: str) -> typer.models.OptionInfo:
    return typer.Option(help=f"Replace the scenario's {what}.")  # type: ignore[no-any-return]


Steps = Annotated[int | None, _override("number of steps")]
MaxRisk = Annotated[float | None, _override("largest acceptable risk")]
InitialRadius = Annotated[float | None, _override("initial radius")]
NoiseRadius = Annotated[float | None, _override("noise radius")]
Method = Annotated[str | None, _override("method: auto, linearized, quantized or grid")]
Locations = Annotated[int | None, _override("number of quantization points")]
Components = Annotated[int | None, _override("number of mixture components")]
Cells = Annotated[int | None, _override("number of grid cells along each axis")]
