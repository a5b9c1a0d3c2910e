"""What the commands that read a log share: the options that describe it, and opening it."""

import dataclasses
import functools
import inspect
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

if TYPE_CHECKING:
    from wassprop_gym.files.scenario import Scenario
    from wassprop_gym.logs.log import Log

LogArgument = Annotated[
    list[Path],
    typer.Argument(
        metavar="LOG...",
        help="Files or folders with states and the actions applied in them: CSV, Parquet, Arrow, "
        "HDF5, NPZ, NPY, MAT, ROS bags or ULog, which may be compressed.",
    ),
]


def _flag(metavar: str, text: str) -> Any:
    return dataclasses.field(default=None, metadata={"metavar": metavar, "help": text})


@dataclasses.dataclass(frozen=True)
class LogOptions:
    """The flags that override what the reader would infer."""

    states: str | None = _flag(
        "A,B,...",
        "State columns, by name or by number from 1, or a matrix or topic of them. By default the "
        "scenario's names, x0.., states or observations.",
    )
    actions: str | None = _flag("A,B,...", "Action columns, likewise.")
    columns: str | None = _flag("A,B,...", "Names for all the columns of a log with no header.")
    episode: str | None = _flag(
        "NAME,...", "Column of episode labels, or of flags at their ends (or start:NAME), or none."
    )
    next_states: str | None = _flag("A,B,...", "Columns of the next state, or none.")
    time: str | None = _flag("NAME", "Time column, or none if every row is a step.")
    period: float | None = _flag("TIME", "The model's step, in the time column's unit or seconds.")
    delay: float | None = _flag("STEPS", "How long after a state its action is logged.")
    hold: float | None = _flag("STEPS", "For how many more steps an action lasts: 0 to inf.")
    repeats: str | None = _flag(
        "drop|keep|first|last",
        "Drop or keep rows that equal the one before, or choose among rows of the same time.",
    )
    backward: str | None = _flag(
        "sort|restart", "Where the time goes back, sort the rows or start an episode."
    )
    angles: str | None = _flag(
        "A,B,...", "States that wrap at a full turn, by name or by index from 0, or none."
    )
    encoding: str | None = _flag("NAME", "Code page of a log that is not Unicode.")
    decimal: str | None = _flag("MARK", "'.' or ',', if the log does not show which.")
    missing: str | None = _flag("TEXT", "What stands for an empty cell, besides NaN and null.")
    empty_rows: str | None = _flag(
        "skip|missed", "What an empty row means in a log of states alone."
    )
    resolution: str | None = _flag(
        "STEP,...",
        "Step to which states were rounded, for all or for each; 0 means exact. By default it is "
        "inferred from their digits.",
    )

    def open(self, paths: Path | Sequence[Path], scenario: "Scenario | None" = None) -> "Log":
        """Read a log. A scenario gives the default names of the columns, and their number."""
        from wassprop_gym.logs.layout import Layout
        from wassprop_gym.logs.log import Log

        fields = dataclasses.asdict(self)
        del fields["angles"], fields["resolution"]
        for name in ("states", "actions", "columns", "next_states"):
            fields[name] = _as_names(fields[name], name)
        if self.actions == "none":
            fields["actions"] = ()
        fields["flagged"] = tuple(
            role for role in ("states", "actions") if fields[role] is not None
        )
        if scenario is not None:
            defaults = {"states": scenario.reading_names, "actions": scenario.action_names}
            fields |= {role: names for role, names in defaults.items() if fields[role] is None}
            fields["model"] = tuple(defaults.values())
        discrete = scenario is not None and scenario.action_values is not None
        resolution = as_numbers(self.resolution, "--resolution")
        log = Log(paths, Layout(**fields), resolution, discrete=discrete)
        log.angles = self._angles(log, scenario)
        log.explained = set(range(len(log.state_names)) if self.angles == "none" else log.angles)
        return log

    def open_for(self, paths: Sequence[Path], scenario: "Scenario") -> "tuple[Log, Scenario]":
        """Also return the scenario, with the angles that the log is to be read with."""
        from wassprop_gym.dynamics.graph.angles import find_angles

        log = self.open(paths, scenario)
        if sensor := scenario.system.sensor:
            read = {int(sensor.coordinates[i]) for i in log.angles} - {-1}
            hidden = {*scenario.system.angles} - {*sensor.coordinates.tolist()}
            system = scenario.system.with_angles(read | hidden)
            return log, dataclasses.replace(scenario, system=system)
        system = scenario.system.with_angles(log.angles)
        log.explained.update(find_angles(system.graph).nonzero()[0].tolist())
        return log, dataclasses.replace(scenario, system=system)

    def _angles(self, log: "Log", scenario: "Scenario | None") -> tuple[int, ...]:
        if self.angles is None:
            if scenario is None or not (sensor := scenario.system.sensor):
                return () if scenario is None else scenario.system.angles
            return tuple(k for k, i in enumerate(sensor.coordinates) if i in scenario.system.angles)
        spellings = (log.state_names, scenario.reading_names if scenario else ())
        known = {str(at): at for at in range(len(log.state_names))}
        known |= {name: at for names in spellings for at, name in enumerate(names)}
        given = () if self.angles == "none" else _as_names(self.angles, "angles") or ()
        if not known.keys() >= {*given}:
            raise ValueError(
                f"--angles must list states among {list(log.state_names)}, or their indices from "
                f"0, got {self.angles!r}"
            )
        return tuple(sorted({known[name] for name in given}))


def with_log_options(command: Callable[..., None]) -> Callable[..., None]:
    """Replace a command's keyword `reading` by a flag for each field of `LogOptions`."""
    fields, signature = dataclasses.fields(LogOptions), inspect.signature(command)

    @functools.wraps(command)
    def run(*arguments: Any, **options: Any) -> None:
        reading = LogOptions(**{field.name: options.pop(field.name, None) for field in fields})
        command(*arguments, **options, reading=reading)

    parameters = [each for each in signature.parameters.values() if each.name != "reading"]
    for field in fields:
        flag = typer.Option(f"--{field.name.replace('_', '-')}", **field.metadata)
        kind, annotation = inspect.Parameter.KEYWORD_ONLY, Annotated[field.type, flag]
        parameters.append(inspect.Parameter(field.name, kind, default=None, annotation=annotation))
    vars(run)["__signature__"] = signature.replace(parameters=parameters)
    run.__annotations__ = {each.name: each.annotation for each in parameters}
    return run


def as_numbers(text: str | None, flag: str) -> list[float] | None:
    try:
        return None if text is None else [float(number) for number in text.split(",")]
    except ValueError:
        raise ValueError(f"{flag} must be numbers, as in 0.01, got {text!r}") from None


def _as_names(text: str | None, field: str) -> tuple[str, ...] | None:
    names = None if text is None else tuple(name.strip() for name in text.split(","))
    if names is not None and not all(names):
        flag = field.replace("_", "-")
        raise ValueError(f"--{flag} must list names separated by commas, got {text!r}")
    return names


def protect_log(logs: Sequence[Path], *outputs: Path) -> None:
    """Refuse to write over a file of the log, under whatever name."""
    from wassprop_gym.logs.formats.sources import log_files

    for path in filter(Path.exists, outputs):
        if any(path.samefile(file) for log in logs for file in log_files(log)):
            raise ValueError(f"the output {path} would replace the log; choose another name")
