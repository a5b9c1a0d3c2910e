"""`wassprop sweep`."""

from pathlib import Path
from typing import Annotated

import typer

from wassprop_gym.cli import options
from wassprop_gym.cli.terminal import progress_bar, say


def _read_values(text: str) -> list[float]:
    """Read `A,B,C`, `LOW:HIGH:COUNT` or `LOW:HIGH:COUNT:log`."""
    import numpy as np

    from wassprop_gym.files.limits import SWEEP_POINTS

    try:
        if ":" not in text:
            return [float(word) for word in text.split(",")]
        first, last, size, *scale = text.split(":")
        low, high, count = float(first), float(last), int(size)
        space = {(): np.linspace, ("log",): np.geomspace}[tuple(scale)]
    except (ValueError, KeyError):
        raise ValueError("write NAME=LOW:HIGH:COUNT, the same with :log, or NAME=A,B,C") from None
    SWEEP_POINTS.check(count)
    if count < 2 or not np.isfinite(high - low) or (scale and min(low, high) <= 0):
        raise ValueError("COUNT must be 2 or more, and the ends finite, and positive with :log")
    values = space(low, high, count).tolist()  # type: ignore[operator]
    # Drop the rounding of the spacing, so that 0.3 is 0.3 in the table and in any finer grid.
    sizes = values if scale else [max(abs(low), abs(high)) or 1.0] * count
    return [round(x, 13 - int(np.log10(size))) + 0.0 for x, size in zip(values, sizes, strict=True)]


def _read_vary(entries: list[str]) -> dict[str, list[float]]:
    from wassprop_gym.files.tables import located

    axes: dict[str, list[float]] = {}
    for entry in entries:
        name, _, values = map(str.strip, entry.rpartition("="))
        with located(f"--vary {entry}"):
            if name in axes:
                raise ValueError(f"{name} is varied twice; list all its values at once")
            axes[name] = _read_values(values if name else "")
    return axes


def sweep(
    scenario: options.ScenarioArgument,
    vary: Annotated[
        list[str],
        typer.Option(
            metavar="NAME=VALUES",
            help="An axis of the grid. NAME is a state's name, which moves the start, or "
            "initial_radius or noise_radius. VALUES is LOW:HIGH:COUNT, LOW:HIGH:COUNT:log or "
            "A,B,C. Repeat the option for more axes.",
        ),
    ],
    table: Annotated[
        Path,
        typer.Option(metavar="FILE", help="The CSV file to write. The journal is FILE.journal."),
    ],
    plot: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="Draw the map of the results, as .png or .svg."),
    ] = None,
    workers: Annotated[
        int | None,
        typer.Option(help="The number of local processes. By default, one for each core."),
    ] = None,
    scheduler: Annotated[
        str | None,
        typer.Option(
            metavar="ADDRESS",
            help="Run on the workers of this Dask scheduler, which need this package.",
        ),
    ] = None,
    restart: Annotated[
        bool, typer.Option("--restart", help="Discard the journal's points, and start again.")
    ] = False,
    steps: options.Steps = None,
    max_risk: options.MaxRisk = None,
    initial_radius: options.InitialRadius = None,
    noise_radius: options.NoiseRadius = None,
    method: options.Method = None,
    locations: options.Locations = None,
    components: options.Components = None,
    cells: options.Cells = None,
    time_limit: options.TimeLimit = None,
    allow_python: options.AllowPython = False,
) -> None:
    """Certify a scenario on a grid of starts or radii.

    The command writes a table with a row for each point. Where `holds` is false, `certify` tells
    whether the point is refuted or only not proved. Finished points are kept in a journal, so the
    same command resumes after an interruption. For a quick first map, pass `--method linearized`
    or `--cells 100`.

    Exit status: 0 if the specification holds at every point, 1 if not, 2 for bad input.

    Example: wassprop sweep navigation --vary x0=7.25:7.35:3 --table map.csv
    """
    from wassprop_gym.files.scenario import ESTIMATE_NOTE, load_scenario
    from wassprop_gym.workflows.sweep import sweep as run_sweep

    options.check_outputs(scenario, table, plot)
    axes = _read_vary(vary)
    loaded = load_scenario(scenario, allow_python=allow_python)
    problem = loaded.problem(
        steps=steps,
        max_risk=max_risk,
        initial_radius=initial_radius,
        noise_radius=noise_radius,
        method=method,
        locations=locations,
        components=components,
        cells=cells,
        time_limit=time_limit,
    )
    with progress_bar("sweeping") as progress:
        result = run_sweep(
            problem.system,
            problem.initial,
            problem.spec,
            problem.steps,
            axes,
            table=table,
            restart=restart,
            workers=workers,
            scheduler=scheduler,
            state_names=loaded.state_names,
            progress=progress,
            **problem.options,
        )
    resumed = f" ({result.resumed} taken from the journal)" if result.resumed else ""
    say(f"{loaded.name}: {result.holds.sum()} of {result.holds.size} points hold{resumed}.")
    if result.outdated:
        say(f"The journal's {result.outdated} points came from other code, and were not used.")
    if result.estimated:
        say(ESTIMATE_NOTE)
    say(f"Wrote {table}")
    if plot is not None:
        from wassprop_gym.plots.sweep import plot_sweep

        plot_sweep(result, plot, title=loaded.name)
        say(f"Wrote {plot}")
    raise typer.Exit(0 if result.holds.all() else 1)
