"""`wassprop certify`."""

from collections.abc import Sequence
from pathlib import Path
from typing import Annotated

import typer

from wassprop_gym.cli import options
from wassprop_gym.cli.terminal import progress_bar, say


def _read_coordinates(text: str | None, names: Sequence[str]) -> list[int]:
    from wassprop_gym.files.tables import suggest

    if text is None:
        return list(range(min(2, len(names))))
    known = {str(index): index for index in range(len(names))}
    known |= {name: index for index, name in enumerate(names)}
    words = [word.strip() for word in text.split(",")]
    for word in words:
        if word not in known:
            raise ValueError(f"--coordinates: {word!r} is unknown; {suggest(word, names)}")
    chosen = [known[word] for word in words]
    if not len(chosen) == len(set(chosen)) == min(2, len(names)):
        raise ValueError(f"--coordinates takes two different ones, such as 0,1; got {text!r}")
    return chosen


def certify(
    scenario: options.ScenarioArgument,
    json: Annotated[
        Path | None,
        typer.Option(
            metavar="FILE", help="Store the certificate in this file, for `wassprop verify`."
        ),
    ] = None,
    plot: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Draw the certificate, as .png or .svg.")
    ] = None,
    coordinates: Annotated[
        str | None,
        typer.Option(
            metavar="A,B",
            help="The two coordinates to print and draw, by name or by index from 0. By default, "
            "the first two.",
        ),
    ] = None,
    steps: options.Steps = None,
    max_risk: options.MaxRisk = None,
    initial_radius: options.InitialRadius = None,
    noise_radius: options.NoiseRadius = None,
    method: options.Method = None,
    locations: options.Locations = None,
    components: options.Components = None,
    cells: options.Cells = None,
    time_limit: options.TimeLimit = None,
    workers: options.Threads = None,
    scheduler: options.Scheduler = None,
    allow_python: options.AllowPython = False,
) -> None:
    """Prove or refute a scenario's specification.

    The command prints its bounds for each step, and a verdict. If it finds no proof, it gives a
    counterexample, or names the step, the region and the cause at which the bound was too loose.

    Exit status: 0 if the specification is proved, 1 if it is refuted or the verdict is unknown, 2
    for bad input.

    Example: wassprop certify navigation --json proof.json --plot proof.png
    """
    from wassprop_gym.cli.report import say_counterexample, say_steps, say_verdict
    from wassprop_gym.files.scenario import ESTIMATE_NOTE, load_scenario
    from wassprop_gym.workflows.verification import save_certificate

    options.check_outputs(scenario, json, plot)
    loaded = load_scenario(scenario, allow_python=allow_python)
    shown = _read_coordinates(coordinates, loaded.state_names)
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
    with progress_bar("certifying") as progress:
        certificate = problem.certify(progress, workers, scheduler)
    say(f"{loaded.name}: {problem.steps} steps, method {certificate.method}")
    say()
    say_steps(certificate, shown, loaded.state_names)
    say()
    say_verdict(certificate)
    say_counterexample(certificate, shown, loaded.state_names)
    if certificate.estimated:
        say(ESTIMATE_NOTE)
    if json is not None:
        save_certificate(certificate, json, name=loaded.name)
        say(f"Wrote {json}")
    if plot is not None:
        from wassprop_gym.plots.certificate import plot_certificate

        pair = (shown[0], shown[1]) if len(shown) == 2 else None
        plot_certificate(
            certificate, plot, coordinates=pair, title=loaded.name, names=loaded.state_names
        )
        say(f"Wrote {plot}")
    raise typer.Exit(0 if certificate.holds else 1)
