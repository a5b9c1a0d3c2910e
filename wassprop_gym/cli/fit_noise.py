"""`wassprop fit-noise`: fit the noise ball to a log."""

import textwrap
import warnings
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Literal

import typer

from wassprop_gym.cli import log_options
from wassprop_gym.cli.options import AllowPython, ScenarioArgument, check_outputs
from wassprop_gym.cli.terminal import round_up, say

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from wassprop_gym._base.checks import Array
    from wassprop_gym.distributions import AmbiguityBall
    from wassprop_gym.files.scenario import Scenario
    from wassprop_gym.learning.noise.fit import FittedBall
    from wassprop_gym.logs.log import Log
    from wassprop_gym.logs.transitions import Transitions

_CONFIDENCE = 0.95
_COARSE = 2.0  # deviations of the noise, above which a model's error hides faults
_TESTED = "The model passes the assumption test on rows that were held out."


@log_options.with_log_options
def fit_noise(
    scenario: ScenarioArgument,
    log: log_options.LogArgument,
    components: Annotated[
        str,
        typer.Option(
            metavar="N|auto",
            help="The most Gaussians in the ball's centre. With auto, 1 to 8 are tried.",
        ),
    ] = "auto",
    confidence: Annotated[
        float, typer.Option(help="The wanted chance that the ball holds the noise's law.")
    ] = _CONFIDENCE,
    bound: Annotated[
        str | None,
        typer.Option(
            metavar="LIMIT,...",
            help="A known hard limit on the noise's norm, which makes the radius guaranteed. With "
            "--shaped, give a limit for each coordinate.",
        ),
    ] = None,
    shaped: Annotated[
        bool,
        typer.Option(
            "--shaped",
            help="Fit the ball's shape too, so that a noisy coordinate does not blur the quiet "
            "ones.",
        ),
    ] = False,
    plot: Annotated[
        Path | None,
        typer.Option(help="The picture of the fit, as .png or .svg. By default, LOG-fit.png."),
    ] = None,
    allow_python: AllowPython = False,
    *,
    reading: log_options.LogOptions,
) -> None:
    """Fit the noise ball of a scenario's model to a log.

    The command prints a `[noise]` table to add to the scenario, and draws the fit. Only the table
    goes to standard output. If the scenario has a `[sensor]`, the log holds its readings, and
    `[sensor.noise]` is printed too.

    Without `--bound`, the radius is an estimate. Residuals that are correlated in time or biased
    get a bounded error beside the ball. The command also prints what it inferred about the log's
    layout, and the options from `--states` on override that.

    Exit status: 0, or 2 for bad input.

    Example: wassprop fit-noise navigation run.csv --components 1
    """
    from wassprop_gym.files.scenario import load_scenario
    from wassprop_gym.plots.canvas import save_figure

    size, limits = _as_components(components), log_options.as_numbers(bound, "--bound")
    loaded = load_scenario(scenario, allow_python=allow_python, require_noise=False)
    if not loaded.system.additive:
        raise ValueError("with additive = false, a log does not show the noise; write its ball")
    if loaded.system.sensor and (size not in ("auto", 1) or limits or confidence != _CONFIDENCE):
        raise ValueError(
            "behind a sensor each noise is one Gaussian with an estimated radius; leave out "
            "--components, --bound and --confidence"
        )
    plot = plot or Path(f"{log[0].absolute().stem}-fit.png")
    check_outputs(scenario, None, plot)
    log_options.protect_log(log, plot)
    opened, loaded = reading.open_for(log, loaded)
    if loaded.system.sensor:
        figure = _say_sensed_fit(opened, loaded)
    else:
        figure = _say_fit(opened, loaded, size, confidence, limits, shaped)
    save_figure(figure, plot)
    say(f"Wrote {plot}", err=True)


def _say_fit(opened: "Log", loaded: "Scenario", *options: Any) -> "Figure":
    from wassprop_gym.learning.noise.diagnosis import explained_share
    from wassprop_gym.logs.transitions import read_transitions
    from wassprop_gym.plots.fit import plot_fit

    steps = read_transitions(opened, loaded.system)
    if misread := steps.noisy_readings():
        _say_sensor_advice(loaded, misread)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("ignore")
        warnings.simplefilter("always", UserWarning)
        ball = _fit(steps, *options)
    counted = (
        f"{len(steps.residuals):,} residuals from {opened.rows:,} rows in "
        f"{opened.episodes:,} episode(s)."
    )
    if unused := opened.rows - opened.episodes - len(steps.residuals):
        counted += (
            f" Left out: {unused:,} step(s) at a gap, a missed measurement or outside the domain."
        )
    for note in [counted, *opened.notes]:
        say(note, err=True)
    _say_comment(f"{ball.claim} {_TESTED}")
    _say_table("noise", ball.core, ball.error, estimated=not ball.guaranteed)
    for warning in caught:
        say(f"warning: {warning.message}.", err=True)
    if not misread and (share := explained_share(steps.inputs, steps.residuals)):
        say(
            f"warning: the state and action explain {share:.0%} of a residual's variance, which "
            "widens the fit. Check the model, and that each row has the action "
            "applied in its state, not the one that led to it.",
            err=True,
        )
    if len(jumps := steps.jumps()):
        say(
            f"warning: {len(jumps):,} step(s), the first from row {jumps[0]}, are so far off that "
            "they set the radius. Unless that is noise, say where episodes end (--episode), or "
            "which column is the time (--time).",
            err=True,
        )
    return plot_fit(ball.core, ball.claim, steps.inputs, steps.residuals, loaded.state_names)


def _say_sensor_advice(loaded: "Scenario", deviations: dict[int, float]) -> None:
    found = ", ".join(f"{loaded.state_names[i]} by {size:.2g}" for i, size in deviations.items())
    start = ", and an [initial] table whose low and high hold the start" * (loaded.initial is None)
    say(
        "warning: the readings look noisy, as each residual tends to undo the one before (they "
        f"deviate: {found:.300}). This fit takes that noise for motion, so it is far too wide. Add "
        f"an empty [sensor] table at the end of the scenario{start}. Then run fit-noise again, "
        "and use both tables that it prints. Dynamics that are not linear may need a [domain] too.",
        err=True,
    )


def _say_sensed_fit(opened: "Log", loaded: "Scenario") -> "Figure":
    from wassprop_gym.distributions import AmbiguityBall, GaussianMixture
    from wassprop_gym.files.tables import located
    from wassprop_gym.learning.model.innovations import ASSUMED
    from wassprop_gym.learning.model.sensor_noise import fit_sensor_noise
    from wassprop_gym.logs.transitions import read_recorded
    from wassprop_gym.plots.fit import plot_fit

    with located(opened.name):
        noises, white, readings = fit_sensor_noise(loaded.system, read_recorded(opened))
    for note in [f"{len(white):,} innovations from {opened.rows:,} rows.", *opened.notes]:
        say(note, err=True)
    _say_comment(f"Both balls are estimates from {len(white)} innovations. {ASSUMED} {_TESTED}")
    _say_table("noise", noises.process, noises.error)
    _say_table("sensor.noise", noises.sensor)
    for warning in noises.warnings:
        say(f"warning: {warning}", err=True)
    deviations = noises.process.center.covariance.diagonal() ** 0.5
    for name, error, deviation in zip(loaded.state_names, noises.error, deviations, strict=True):
        if error > _COARSE * deviation:
            say(
                f"warning: the dynamics miss {name} by up to {error:.3g} a step, more than its "
                "noise does, so a smaller fault will raise no alarm. Correct their coefficients, "
                "or fit a model with `wassprop learn --log`.",
                err=True,
            )
    normal = AmbiguityBall(GaussianMixture.normal([0.0] * white.shape[1], 1.0), noises.radius)
    caption = "A residual is a reading less its forecast, in units of its deviation."
    return plot_fit(normal, caption, readings, white, loaded.reading_names)


def _as_components(text: str) -> int | Literal["auto"]:
    if text != "auto" and not text.isdecimal():
        raise ValueError(f"--components must be auto or a positive integer, got {text!r}")
    return "auto" if text == "auto" else int(text)


def _fit(
    steps: "Transitions",
    components: int | Literal["auto"],
    confidence: float,
    limits: list[float] | None,
    shaped: bool,
) -> "FittedBall":
    """Fit the residuals as they were measured, and pay for their distance from the true ones.

    A guarantee pays the largest error, which bounds the distance between the two laws.
    """
    import numpy as np

    from wassprop_gym.learning.noise import fit

    bound = None if limits is None else _measured_bound(steps, limits, shaped)
    ball = fit.fit_noise(
        steps.residuals,
        components=components,
        confidence=confidence,
        bound=bound,
        shaped=shaped,
        inputs=steps.inputs,
    )
    errors = np.linalg.norm(steps.errors, axis=1)
    return fit.widen(ball, float(errors.max() if ball.guaranteed else np.sqrt(np.mean(errors**2))))


def _measured_bound(steps: "Transitions", limits: list[float], shaped: bool) -> Any:
    """Add the log's rounding to the limits on the noise, and refuse them if a step exceeds them."""
    import numpy as np

    from wassprop_gym._base.checks import as_number

    sizes, errors = np.abs(steps.residuals), steps.errors
    if not shaped:
        sizes, errors = (np.linalg.norm(each, axis=1, keepdims=True) for each in (sizes, errors))
    if len(limits) != sizes.shape[1]:
        raise ValueError(
            f"--bound must be one limit on the norm, or with --shaped one for each of the "
            f"{steps.residuals.shape[1]} coordinates, got {limits}"
        )
    widened = [as_number(limit, "--bound") for limit in limits] + errors.max(axis=0, initial=0.0)
    if (over := (sizes > widened).any(axis=1)).any():
        row, at = np.unravel_index((sizes - widened).argmax(), sizes.shape)
        what = f"in coordinate {at} the size" if shaped else "the norm"
        raise ValueError(
            f"--bound {','.join(f'{limit:g}' for limit in limits)} is contradicted by {over.sum()} "
            f"step(s); the one from row {steps.numbers[row]} has {what} {sizes[row, at]:.7g}. Pass "
            "a true limit, or leave it out to get an estimate"
        )
    return widened if shaped else float(widened[0])


def _say_comment(text: str) -> None:
    for line in textwrap.wrap(text, 96, initial_indent="# ", subsequent_indent="# "):
        say(line)


def _say_table(
    name: str, ball: "AmbiguityBall", error: "Array | None" = None, estimated: bool = True
) -> None:
    """Spell the centre with all its digits, since the radius is measured from exactly this one."""
    center, bounds = ball.center, [] if error is None else error.tolist()
    lines = [
        f"[{name}]",
        f"radius = {round_up(ball.radius)}",
        *[f"error = [{', '.join(map(round_up, bounds))}]"] * any(bounds),
        f"estimated = {str(estimated).lower()}",
        f"weights = {center.weights.tolist()}",
        "means = [",
        *(f"  {mean}," for mean in center.means.tolist()),
        "]",
        "covariances = [",
        *(line for matrix in center.covariances.tolist() for line in _matrix_lines(matrix)),
        "]",
        *(
            []
            if ball.shape is None
            else ["shape = [", *(f"  {r}," for r in ball.shape.tolist()), "]"]
        ),
    ]
    for line in lines:
        say(line)


def _matrix_lines(matrix: list[list[float]]) -> list[str]:
    return ["  [", *(f"    {row}," for row in matrix), "  ],"]
