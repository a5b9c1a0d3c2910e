"""The tables of a scenario that make its `System`."""

from pathlib import Path
from typing import Annotated, Any, ClassVar

import numpy as np
import pydantic
from pydantic import PlainValidator, TypeAdapter

from wassprop_gym.distributions import AmbiguityBall, around_zero
from wassprop_gym.dynamics.graph.nodes import Graph
from wassprop_gym.dynamics.model_error import ModelError
from wassprop_gym.dynamics.system import System
from wassprop_gym.dynamics.tracing.replay import replay
from wassprop_gym.dynamics.tracing.tape import Tape
from wassprop_gym.files import limits
from wassprop_gym.files.maps import MapTable, Setting, read_map
from wassprop_gym.files.ode_table import OdeTable, as_dynamics
from wassprop_gym.files.tables import Items, Numbers, Table, length_within, located, suggest
from wassprop_gym.files.value_tables import MISPLACED, BallTable, SpecTable

_NUMBERS: TypeAdapter[Any] = TypeAdapter(Numbers)


class _Noise(BallTable):
    estimated: bool = False
    error: Numbers | None = None  # a bounded part, beside the ball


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
    """`[dynamics]`, `[noise]` and `[domain]`, beside the regions."""

    dynamics: Annotated[MapTable | _SystemFile, PlainValidator(_read_dynamics)]
    error: Annotated[Any, PlainValidator(_read_error)] = None
    angles: Annotated[Items[Any], length_within(limits.DIMENSION)] | None = None
    ode: OdeTable | None = None
    noise: _Noise | None = None

    @pydantic.model_validator(mode="before")
    @classmethod
    def _lift_system_keys(cls, data: Any) -> Any:
        """`error`, `angles` and `ode` may stand at the top, or under `[dynamics]` of any kind."""
        if not isinstance(data, dict) or not isinstance(data.get("dynamics"), dict):
            return data
        rest = dict(data["dynamics"])
        lifted = {key: rest.pop(key) for key in ("error", "angles", "ode") if key in rest}
        for key in sorted(lifted.keys() & data.keys()):
            raise ValueError(f"{key} is given twice; keep the one under [dynamics]")
        return data | lifted | {"dynamics": rest}

    def _noise(self, dim: int | None = None) -> AmbiguityBall | None:
        with located("noise"):
            return self.noise.build(dim) if self.noise else None

    def _loaded(self, path: Path) -> System:
        from wassprop_gym.files.system import load_system

        for key in sorted(self.given("domain", "error", "angles", "ode")):
            raise ValueError(f"the system file has its own {key}; leave that out of the scenario")
        with located("dynamics"):
            system = load_system(path)
        noise = self._noise(system.state_dim)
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
        with located("dynamics"):
            traced = self.dynamics.build(setting)
            if len(traced.graph.outputs) != setting.dim:
                raise ValueError(
                    f"has {len(traced.graph.outputs)} outputs, but the noise has dimension "
                    f"{setting.dim}"
                )
        action_dim = traced.graph.action_dim
        return System(
            as_dynamics(self.ode, traced),
            noise,
            action_dim=action_dim,
            domain=setting.domain,
            error=self._error(setting, action_dim),
            angles=self._angles(names),
        )

    def build_system(
        self, folder: Path, allow_python: bool, names: list[str], noiseless_dim: int | None
    ) -> System:
        """`noiseless_dim` is the state's dimension if `[noise]` may be left out, else None."""
        if isinstance(self.dynamics, _SystemFile):
            system = self._loaded(folder / self.dynamics.file)
        else:
            noise = self._noise() or around_zero(_require_dimension(noiseless_dim))
            dim = noise.center.dim
            setting = Setting(dim, self.build_domain(dim), folder, allow_python)
            system = self._written(setting, noise, names or [f"x{i}" for i in range(dim)])
        if self.noise and self.noise.error is not None:
            with located("noise"):
                system = system.with_noise(system.noise, self.noise.error)
        return system.as_estimate() if self.noise and self.noise.estimated else system


def _require_dimension(dim: int | None) -> int:
    if dim is None:
        raise ValueError("the table [noise] is missing; `wassprop fit-noise` fits one to a log")
    if not dim:
        raise ValueError("without [noise], give state_names, to tell the state's dimension")
    return dim
