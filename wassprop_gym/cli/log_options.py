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
        help="Files or folders whose rows each have a state and the action applied in it. They "
        "may be CSV, Parquet, Arrow, HDF5, NPZ, NPY, MAT, ROS bags or ULog, and may be "
        "compressed.",
    ),
]


def _flag(metavar: str, text: str) -> Any:
    return dataclasses.field(default=None, metadata={"metavar": metavar, "help": text})


@dataclasses.dataclass(frozen=True)
class LogOptions:
    """The flags that override what the reader would infer."""

    states: str | None = _flag(
        "A,B,...",
        "The log's state columns, by name or by position from 1. A matrix or a topic "
        "stands for all its columns. By default, the scenario's names, or else x0, x1 and "
        "so on, states or observations.",
    )
    actions: str | None = _flag(
        "A,B,...",
        "The log's action columns, given as for --states, or none. By default, the "
        "scenario's names, or else u0, u1 and so on, or actions.",
    )
    columns: str | None = _flag(
        "A,B,...", "Names for all the columns of a log that has no header, in order."
    )
    episode: str | None = _flag(
        "NAME,...",
        "The column of episode labels, the columns of flags that mark an episode's last "
        "row, or none. Write start:NAME for a flag that marks its first row.",
    )
    next_states: str | None = _flag(
        "A,B,...", "The columns of the next state, or none. By default, next_NAME or NAME_next."
    )
    time: str | None = _flag("NAME", "The time column, or none to make every row a step.")
    period: float | None = _flag(
        "TIME",
        "The length of the model's step, in the time column's unit, or in seconds for "
        "dates, bags and ULog. By default, the usual interval between rows.",
    )
    delay: float | None = _flag(
        "STEPS",
        "How many steps after a state its action is logged. Pass 1 if each row holds the "
        "action that led to it. This is not the system's own delay.",
    )
    hold: float | None = _flag(
        "STEPS",
        "For how many more steps a logged action lasts, from 0 to inf. By default, until "
        "the next one is due.",
    )
    repeats: str | None = _flag(
        "drop|keep|first|last",
        "Drop or keep a row that equals the one before, or take the first or the last of "
        "rows that share a time.",
    )
    backward: str | None = _flag(
        "sort|restart", "Where the time goes back, sort the rows or start a new episode."
    )
    angles: str | None = _flag(
        "A,B,...",
        "The coordinates of the state that wrap at a full turn, by name or by index from "
        "0, or none.",
    )
    encoding: str | None = _flag(
        "NAME", "The encoding of a text log that is not Unicode, such as cp1250."
    )
    decimal: str | None = _flag(
        "MARK", "The decimal mark, '.' or ',', if the log does not show which."
    )
    missing: str | None = _flag(
        "TEXT", "The text that stands for a missing value, besides an empty cell, NaN, NA and null."
    )
    empty_rows: str | None = _flag(
        "skip|missed",
        "In a log of states alone, whether an empty row is skipped or is a missed measurement.",
    )
    resolution: str | None = _flag(
        "STEP,...",
        "The step to which the states were rounded, for all coordinates or for each. 0 "
        "means exact. By default, it is inferred from their digits.",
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
