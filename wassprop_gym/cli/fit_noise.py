"""`wassprop fit-noise`: fit the noise ball to a log."""

import textwrap
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Literal

import typer

from wassprop_gym.cli import log_options
from wassprop_gym.cli.options import AllowPython, ScenarioArgument, check_outputs
from wassprop_gym.cli.terminal import round_up, say

if TYPE_CHECKING:
    from wassprop_gym.learning.noise.fit import FittedBall
    from wassprop_gym.logs.transitions import Transitions


def fit_noise(
    scenario: ScenarioArgument,
    log: log_options.LogArgument,
    components: Annotated[
        str, typer.Option(metavar="N|auto", help="Number of Gaussians in the centre.")
    ] = "auto",
    confidence: Annotated[
        float, typer.Option(help="Wanted chance that the ball holds the noise's law.")
    ] = 0.95,
    bound: Annotated[
        float | None,
        typer.Option(help="A known limit on the noise's norm, for a guaranteed radius."),
    ] = None,
    plot: Annotated[
        Path | None, typer.Option(help="PNG or SVG of the fit; by default LOG's name + -fit.png.")
    ] = None,
    states: log_options.States = None,
    actions: log_options.Actions = None,
    episode: log_options.Episode = None,
    encoding: log_options.Encoding = None,
    decimal: log_options.DecimalMark = None,
    missing: log_options.Missing = None,
    empty_rows: log_options.EmptyRows = None,
    resolution: log_options.Resolution = None,
    allow_python: AllowPython = False,
) -> None:
    """Fit the noise ball to a log, and print a [noise] table to paste into the scenario.

    The table goes to standard output and all else to standard error. Without --bound the radius is
    an estimate.
    """
    from wassprop_gym.files.scenario import load_scenario
    from wassprop_gym.learning.noise.diagnosis import explained_share
    from wassprop_gym.logs.transitions import read_transitions
    from wassprop_gym.plots.canvas import save_figure
    from wassprop_gym.plots.fit import plot_fit

    size = _as_components(components)
    loaded = load_scenario(scenario, allow_python=allow_python, require_noise=False)
    plot = plot or Path(f"{log.stem}-fit.png")
    check_outputs(scenario, None, plot)
    log_options.protect_log(log, plot)
    layout = dict(episode=episode, encoding=encoding, decimal=decimal, missing=missing)
    opened = log_options.open_log(
        log, loaded, states, actions, resolution, empty_rows=empty_rows, **layout
    )
    steps = read_transitions(opened, loaded.system)
    ball = _fit(steps, size, confidence, bound)
    counted = (
        f"{len(steps.residuals):,} residuals from {opened.rows:,} rows in "
        f"{opened.episodes:,} episode(s)."
    )
    if unused := opened.rows - opened.episodes - len(steps.residuals):
        counted += f" Left out: {unused:,} step(s) at a missed measurement or outside the domain."
    for note in [counted, *opened.notes]:
        say(note, err=True)
    for line in _noise_table(ball):
        say(line)
    if share := explained_share(steps.inputs, steps.residuals):
        say(
            f"warning: the state and action explain {share:.0%} of a residual's variance, so one "
            "ball may not hold for every state. Check the model, and that each row has the action "
            "applied in its state, not the one that led to it.",
            err=True,
        )
    save_figure(plot_fit(ball, steps.inputs, steps.residuals, loaded.state_names), plot)
    say(f"Wrote {plot}", err=True)


def _as_components(text: str) -> int | Literal["auto"]:
    if text != "auto" and not text.isdecimal():
        raise ValueError(f"--components must be auto or a positive integer, got {text!r}")
    return "auto" if text == "auto" else int(text)


def _fit(
    steps: "Transitions", components: int | Literal["auto"], confidence: float, bound: float | None
) -> "FittedBall":
    """Fit the residuals as they were measured, and pay for their distance from the true ones.

    A guarantee pays the largest error, which bounds the distance between the two laws.
    """
    import numpy as np

    from wassprop_gym._checks import as_number
    from wassprop_gym.learning.noise import fit

    if bound is not None:
        norms = np.linalg.norm(steps.residuals, axis=1)
        limit = as_number(bound, "--bound") + steps.errors.max(initial=0.0)
        if (norms > limit).any():
            raise ValueError(
                f"--bound {bound:g} is contradicted by {(norms > limit).sum()} step(s); the one "
                f"from row {steps.numbers[norms.argmax()]:.0f} has the norm {norms.max():.7g}. "
                "Pass a true limit on the Euclidean norm, or leave it out to get an estimate"
            )
        bound = limit
    ball = fit.fit_noise(steps.residuals, components=components, confidence=confidence, bound=bound)
    typical = np.sqrt(np.mean(steps.errors**2))
    return fit.widen(ball, float(steps.errors.max() if ball.guaranteed else typical))


def _noise_table(ball: "FittedBall") -> list[str]:
    """Spell the centre with all its digits, since the radius is measured from exactly this one."""
    center = ball.center
    comment = f"{ball.claim} It assumes that the noise does not depend on the state or the action."
    return [
        *textwrap.wrap(comment, 96, initial_indent="# ", subsequent_indent="# "),
        "[noise]",
        f"radius = {round_up(ball.radius)}",
        f"estimated = {str(not ball.guaranteed).lower()}",
        f"weights = {center.weights.tolist()}",
        "means = [",
        *(f"  {mean}," for mean in center.means.tolist()),
        "]",
        "covariances = [",
        *(line for matrix in center.covariances.tolist() for line in _matrix_lines(matrix)),
        "]",
    ]


def _matrix_lines(matrix: list[list[float]]) -> list[str]:
    return ["  [", *(f"    {row}," for row in matrix), "  ],"]
