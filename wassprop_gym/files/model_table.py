"""The tables of a scenario that make its `System`."""

from pathlib import Path
from typing import Annotated, Any, ClassVar

import numpy as np
import pydantic
from pydantic import PlainValidator, TypeAdapter

from wassprop_gym.distributions import AmbiguityBall, around_zero
from wassprop_gym.dynamics.graph.nodes import Graph
from wassprop_gym.dynamics.hidden.sensor import Sensor
from wassprop_gym.dynamics.model_error import ModelError
from wassprop_gym.dynamics.system import System
from wassprop_gym.dynamics.system_arguments import hidden_limits
from wassprop_gym.dynamics.tracing.replay import replay
from wassprop_gym.dynamics.tracing.tape import Tape
from wassprop_gym.files import limits
from wassprop_gym.files.hidden_table import Delay
from wassprop_gym.files.maps import MapTable, Setting, read_map
from wassprop_gym.files.ode_table import OdeTable, as_dynamics
from wassprop_gym.files.start_table import BoxTable
from wassprop_gym.files.tables import (
    Count,
    Items,
    Numbers,
    Table,
    Whole,
    length_within,
    located,
    suggest,
    within,
)
from wassprop_gym.files.value_tables import MISPLACED, BallTable, SpecTable

_NUMBERS: TypeAdapter[Any] = TypeAdapter(Numbers)
_SYSTEM_KEYS = ("error", "angles", "ode", "delay", "additive", "state_dim", "parameters")


class _Estimable(BallTable):
    estimated: bool = False


class _Noise(_Estimable):
    error: Numbers | None = None  # a bounded part, beside the ball


class _Sensor(Table):
    """The arguments of `Sensor`. TOML's keys of one letter are read in upper case."""

    hints: ClassVar[dict[str, str]] = (
        MISPLACED
        | dict.fromkeys(BallTable.model_fields, "put it under [sensor.noise]")
        | dict.fromkeys(["C", "A", "kind"], 'write h = { kind = "linear", A = [[...]] }')
        | dict.fromkeys(["names", "reading_names"], "write reading_names at the top of the file")
    )

    H: MapTable | None = None
    noise: _Estimable | None = None
    missed: Whole | None = None

    def build(self, setting: Setting) -> Sensor:
        with located("h"):
            h = self.H.build(setting) if self.H else None
            if h and h.graph.action_dim:
                raise ValueError("must be a function of the state alone")
        with located("noise"):
            size = len(h.graph.outputs) if h else setting.dim
            noise = self.noise.build() if self.noise else around_zero(size)
        return Sensor(h, noise, missed=self.missed)


class _SystemFile(Table):
    """A file from `save_system` or `wassprop learn`."""

    hints: ClassVar[dict[str, str]] = MISPLACED | {"path": "write 'file'"}

    kind: str
    file: str


def _read_dynamics(data: Any) -> Any:
    if isinstance(data, dict) and str(data.get("kind")).strip().lower() == "system":
        return _SystemFile.model_validate(data)
    return read_map(data, "system")


def _read_error(data: Any) -> Any:
    return read_map(data) if isinstance(data, dict) else _NUMBERS.validate_python(data)


def _with_actions(graph: Graph, action_dim: int) -> Graph:
    """Let a function of the state alone take actions too."""
    if graph.action_dim or not action_dim:
        return graph
    tape = Tape(graph.state_dim, action_dim)
    return tape.finish(replay(graph, tape.inputs[: graph.state_dim]))


class ModelTable(SpecTable):
    """`[dynamics]`, `[noise]`, `[sensor]` and `[domain]`, beside the regions."""

    dynamics: Annotated[MapTable | _SystemFile, PlainValidator(_read_dynamics)]
    error: Annotated[Any, PlainValidator(_read_error)] = None
    angles: Annotated[Items[Any], length_within(limits.DIMENSION)] | None = None
    ode: OdeTable | None = None
    noise: _Noise | None = None
    sensor: _Sensor | None = None
    parameters: BoxTable | None = None
    additive: bool | None = None
    state_dim: Annotated[Count, within(limits.DIMENSION)] | None = None
    delay: Delay | None = None

    @pydantic.model_validator(mode="before")
    @classmethod
    def _lift_system_keys(cls, data: Any) -> Any:
        """The keywords of `System` may stand at the top, or under `[dynamics]` of any kind."""
        if not isinstance(data, dict) or not isinstance(data.get("dynamics"), dict):
            return data
        rest = dict(data["dynamics"])
        lifted = {key: rest.pop(key) for key in _SYSTEM_KEYS if key in rest}
        for key in sorted(lifted.keys() & data.keys()):
            raise ValueError(f"{key} is given twice; keep the one under [dynamics]")
        return data | lifted | {"dynamics": rest}

    def _noise(self, dim: int | None = None) -> AmbiguityBall | None:
        with located("noise"):
            return self.noise.build(dim) if self.noise else None

    def _loaded(self, path: Path) -> System:
        from wassprop_gym.files.system import load_system

        for key in sorted(self.given("domain", "sensor", *_SYSTEM_KEYS)):
            raise ValueError(f"the system file has its own {key}; leave that out of the scenario")
        with located("dynamics"):
            system = load_system(path)
        noise = self._noise(system.state_dim if system.additive else None)
        return system if noise is None else system.with_noise(noise)

    def _error(self, setting: Setting, action_dim: int) -> ModelError | None:
        if self.error is None or isinstance(self.error, np.ndarray):
            return self.error
        with located("error"):
            return _with_actions(self.error.build(setting).graph, action_dim)

    def _angles(self, names: list[str]) -> list[Any]:
        """Angles are listed by their names or by their numbers."""
        for angle in self.angles or ():
            if isinstance(angle, str) and angle not in names:
                raise ValueError(f"angles: {angle[:60]!r} is unknown; {suggest(angle, names)}")
        return [names.index(angle) if angle in names else angle for angle in self.angles or ()]

    def _written(self, setting: Setting, noise: AmbiguityBall, names: list[str]) -> System:
        assert not isinstance(self.dynamics, _SystemFile)
        with located("parameters"):
            parameters = self.parameters.build() if self.parameters else None
        additive = self.additive is not False
        hidden, noise_dim = (
            hidden_limits(noise, additive, parameters),
            noise.center.dim * (not additive),
        )
        with located("dynamics"):
            traced = self.dynamics.build(setting._replace(hidden=hidden, noise_dim=noise_dim))
            if len(traced.graph.outputs) != setting.dim:
                raise ValueError(
                    f"has {len(traced.graph.outputs)} outputs, but the "
                    f"{'noise' if additive else 'state'} has dimension {setting.dim}"
                )
        action_dim, delay = traced.graph.action_dim, self.delay or 0
        limits.DIMENSION.check(setting.dim + delay * action_dim)
        with located("sensor"):
            sensor = self.sensor.build(setting) if self.sensor else None
        return System(
            as_dynamics(self.ode, traced),
            noise,
            action_dim=action_dim,
            domain=setting.domain,
            error=self._error(setting, action_dim),
            angles=self._angles(names),
            sensor=sensor,
            parameters=parameters,
            additive=additive,
            state_dim=setting.dim,
            delay=delay,
        )

    def build_system(
        self, folder: Path, allow_python: bool, names: list[str], noiseless_dim: int | None
    ) -> System:
        """`noiseless_dim` is the state's dimension if `[noise]` may be left out, else None."""
        if isinstance(self.dynamics, _SystemFile):
            system = self._loaded(folder / self.dynamics.file)
        else:
            if self.additive is False and not (self.noise and self.state_dim):
                raise ValueError(
                    "with additive = false the noise has a dimension of its own, so give both "
                    "[noise] and, under [dynamics], state_dim"
                )
            if self.sensor and not self.sensor.noise and noiseless_dim is None:
                raise ValueError(
                    "the table [sensor.noise] is missing; `wassprop fit-noise` fits one to a log"
                )
            noise = self._noise(None if self.additive is False else self.state_dim)
            noise = noise or around_zero(_require_dimension(noiseless_dim))
            dim = self.state_dim or noise.center.dim
            setting = Setting(dim, self.build_domain(dim), folder, allow_python)
            system = self._written(setting, noise, names or [f"x{i}" for i in range(dim)])
        if self.noise and self.noise.error is not None:
            with located("noise"):
                if not system.additive:
                    raise ValueError("with additive = false it has no error; widen its radius")
                system = system.with_noise(system.noise, self.noise.error)
        balls = self.noise, self.sensor and self.sensor.noise
        return system.as_estimate() if any(ball and ball.estimated for ball in balls) else system


def _require_dimension(dim: int | None) -> int:
    if dim is None:
        raise ValueError("the table [noise] is missing; `wassprop fit-noise` fits one to a log")
    if not dim:
        raise ValueError("without [noise], give state_names, to tell the state's dimension")
    return dim
