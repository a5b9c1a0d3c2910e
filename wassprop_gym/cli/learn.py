"""`wassprop learn`: fit a system to a simulator or to a log."""

import contextlib
import dataclasses
import re
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from wassprop_gym.cli.log_options import LogOptions, protect_log, with_log_options
from wassprop_gym.cli.terminal import progress_bar, say
from wassprop_gym.files.atomic import require_writable, write_atomic

if TYPE_CHECKING:
    from wassprop_gym.learning.calibration.learn import TubeFit
    from wassprop_gym.learning.model.fit import Fit
    from wassprop_gym.regions import ReachAvoid


def _option(metavar: str, text: str, *names: str) -> Any:
    return typer.Option(*names, metavar=metavar, help=text)


@with_log_options
def learn(
    env_id: Annotated[
        str | None,
        typer.Argument(
            metavar="[ENV_ID]", help="The simulator to explore, as gymnasium.make takes it."
        ),
    ] = None,
    log: Annotated[
        list[Path] | None,
        _option(
            "FILE",
            "Fit the steps in this file or folder, and use no simulator. It may be repeated.",
        ),
    ] = None,
    output: Annotated[
        Path | None,
        _option(
            "FILE",
            "The system file to write. By default, NAME-system.json, after the simulator or "
            "the log.",
            "--output",
            "-o",
        ),
    ] = None,
    report: Annotated[
        Path | None,
        _option("FILE", "The report to write. By default, the system file's name with .txt."),
    ] = None,
    plot: Annotated[
        Path | None,
        _option(
            "FILE",
            "The picture of the fit, as .png or .svg. By default, the system file's name with "
            ".png.",
        ),
    ] = None,
    limit: Annotated[
        list[str] | None,
        _option(
            "INDEX=LOW:HIGH",
            "Learn a shield that keeps a coordinate in this range, as in 1=-0.2:0.2. It may "
            "be repeated. Without it, only a model is fitted.",
        ),
    ] = None,
    state: Annotated[
        str | None,
        _option(
            "FILE.py:NAME",
            "A function from an observation to the state. Its file is imported and run. By "
            "default, the observation is the state.",
        ),
    ] = None,
    options: Annotated[
        str | None, _option("JSON", "The options for every reset, as a JSON object.")
    ] = None,
    steps: Annotated[
        int | None, _option("N", "The steps to explore. By default, as many as are needed.")
    ] = None,
    seed: Annotated[int | None, _option("N", "The seed of the exploration. By default, 0.")] = None,
    *,
    reading: LogOptions,
) -> None:
    """Learn a system from a simulator or from a log.

    Give either ENV_ID or `--log`. The command writes the system, its report and a picture of the
    fit. Every bound that rests on the result is an estimate. Exploring a simulator is not safe, so
    for a real machine use a log.

    The options from `--limit` to `--seed` are for a simulator. Those from `--states` on are for a
    log, and override what the command infers and prints about its layout. `--angles` serves both,
    and for a simulator takes indices.

    Exit status: 0, or 2 for bad input or if no useful shield was learned.

    Example: wassprop learn MountainCar-v0 --steps 2000 -o car.json
    """
    from wassprop_gym.files.system import save_system
    from wassprop_gym.learning.model.fit import Fit
    from wassprop_gym.plots.canvas import picture_format, save_figure
    from wassprop_gym.plots.system_fit import plot_system_fit
    from wassprop_gym.plots.tube_fit import plot_tube_fit

    if (env_id is None) == (log is None):
        raise ValueError("give either an environment, as in `learn Pendulum-v1`, or --log FILE")
    name = log[0].absolute().stem if log else re.sub(r"[^\w.-]+", "-", env_id or "")
    output = output or Path(f"{name}-system.json")
    report, plot = report or output.with_suffix(".txt"), plot or output.with_suffix(".png")
    if len({path.resolve() for path in (output, report, plot)}) < 3:
        raise ValueError("the system, the report and the picture need three different names")
    require_writable(output)
    require_writable(report)
    picture_format(plot)
    exploring = {"limit": limit, "state": state, "options": options, "steps": steps, "seed": seed}
    fit: Fit | TubeFit
    if log is not None:
        _refuse_flags(exploring, "an environment")
        protect_log(log, output, report, plot)
        fit = _from_log(log, reading)
    else:
        _refuse_flags(dataclasses.asdict(reading) | {"angles": None}, "--log")
        given: dict[str, Any] = {
            key: value for key, value in exploring.items() if value is not None
        }
        fit = _from_env(env_id or "", reading.angles, **given)
    save_system(fit.system, output)
    write_atomic(report, f"{fit.system.report}\n")
    save_figure(plot_system_fit(fit) if isinstance(fit, Fit) else plot_tube_fit(fit), plot)
    for line in str(fit.system.report).splitlines():
        say(line)
    say(f"Wrote {output}, {report} and {plot}", err=True)


def _refuse_flags(values: dict[str, Any], source: str) -> None:
    for key, value in values.items():
        if value is not None:
            raise ValueError(f"--{key.replace('_', '-')} needs {source}; leave it out")


def _from_log(paths: list[Path], reading: LogOptions) -> "Fit":
    import numpy as np

    from wassprop_gym.files.tables import located
    from wassprop_gym.learning.model.recorded import fit_recorded
    from wassprop_gym.learning.model.transitions import read_transitions
    from wassprop_gym.logs.transitions import read_steps

    log = reading.open(paths)
    steps = read_steps(log)
    for note in log.notes:
        say(note, err=True)
    angles = None if reading.angles is None else log.angles
    with located(log.name):
        rows = read_transitions(
            steps.states, steps.actions, steps.next_states, steps.episodes, angles
        )
        fit = fit_recorded(rows, log.state_names)
    rounding = np.median(steps.slack[:, len(log.state_names) :], axis=0)
    report = dataclasses.replace(fit.system.report, action_rounding=tuple(rounding.tolist()))
    return fit._replace(system=fit.system.as_estimate(report))


def _as_spec(limits: list[str]) -> "ReachAvoid":
    from wassprop_gym.regions import Box, ReachAvoid

    try:
        rows = [re.split("[=:]", text) for text in limits]
        dims, low, high = zip(*((int(i), float(a), float(b)) for i, a, b in rows), strict=True)
    except ValueError:
        raise ValueError(f"--limit must look like 1=-0.2:0.2, got {' '.join(limits)!r}") from None
    return ReachAvoid(stay_in=Box(low, high, dims))


def _as_indices(text: str | None) -> list[int] | None:
    try:
        return None if text is None else [int(i) for i in text.split(",") if text != "none"]
    except ValueError:
        raise ValueError(f"--angles must list indices from 0, or none, got {text!r}") from None


def _from_env(
    env_id: str,
    angles: str | None,
    limit: list[str] | None = None,
    state: str | None = None,
    options: str = "null",
    **exploring: Any,
) -> "Fit | TubeFit":
    import gymnasium as gym

    from wassprop_gym.files.imports import imported
    from wassprop_gym.files.syntax import parse_json
    from wassprop_gym.files.tables import located
    from wassprop_gym.learning import routes
    from wassprop_gym.learning.exploration.simulator import Simulator

    with located("--options"):
        if not isinstance(reset_options := parse_json(options), dict | None):
            raise ValueError('must be an object, as in {"x_init": 0.1}')
    spec = _as_spec(limit) if limit else None
    with contextlib.ExitStack() as stack:
        reader = stack.enter_context(imported(state, Path())) if state else None
        try:
            env = stack.enter_context(gym.make(env_id))
        except (gym.error.Error, ImportError) as error:
            raise ValueError(f"cannot make {env_id}: {error}") from None
        simulator = Simulator(env, spec, reader, _as_indices(angles), reset_options)
        return routes.learn(simulator, stack.enter_context(progress_bar("learning")), **exploring)
