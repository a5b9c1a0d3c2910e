"""What a system hides, as system files and certificates spell it."""

from typing import Annotated, Any

from wassprop_gym.distributions import AmbiguityBall
from wassprop_gym.dynamics.hidden.sensor import Sensor
from wassprop_gym.dynamics.system import System
from wassprop_gym.files import limits
from wassprop_gym.files.graph_table import GraphTable, describe_graph
from wassprop_gym.files.start_table import (
    BoxTable,
    StartTable,
    build_narrowed_start,
    describe_narrowed,
    describe_start,
    narrowed,
)
from wassprop_gym.files.tables import ExtendedNumbers, Probability, Table, Whole, located, within
from wassprop_gym.files.value_tables import BallTable

Delay = Annotated[Whole, within(limits.DELAY)]


class SensorTable(Table):
    """The arguments of `Sensor`."""

    h: GraphTable | None
    noise: BallTable
    noise_spread: ExtendedNumbers | None = None
    missed: Whole | None
    initial: StartTable | None = None
    initial_escaped: Probability = 0.0
    initial_spread: ExtendedNumbers | None = None

    def build_noise(self) -> AmbiguityBall:
        with located("noise"):
            return narrowed(self.noise.build(), self.noise_spread)

    def build(self, dim: int, noise: AmbiguityBall | None = None) -> Sensor:
        """`noise` stands for `build_noise()`."""
        with located("h"):
            h = self.h.build() if self.h else None
            if h and h.action_dim:
                raise ValueError("must be a function of the state alone")
        with located("initial"):
            extras = self.initial_spread, self.initial_escaped
            initial = build_narrowed_start(self.initial, dim, *extras) if self.initial else None
        stated = self.model_dump(include=self.given("missed"))
        return Sensor(h, noise or self.build_noise(), initial=initial, **stated)


class HiddenTable(Table):
    """`dynamics` takes the state, the noise if that is not `additive`, and the `parameters`."""

    dynamics: GraphTable
    sensor: SensorTable | None = None
    parameters: BoxTable | None = None
    additive: bool = True
    delay: Delay = 0

    @property
    def state_dim(self) -> int:
        plain = self.additive and self.parameters is None
        return self.dynamics.state_dim if plain else len(self.dynamics.outputs)

    def hidden_options(self, sensor_noise: AmbiguityBall | None = None) -> dict[str, Any]:
        """Return keywords for `System`."""
        limits.DIMENSION.check(self.state_dim + self.delay * self.dynamics.action_dim)
        with located("sensor"):
            sensor = self.sensor and self.sensor.build(self.state_dim, sensor_noise)
        with located("parameters"):
            parameters = self.parameters and self.parameters.build()
        stated = {"additive": self.additive, "state_dim": self.state_dim, "delay": self.delay}
        return stated | {"sensor": sensor, "parameters": parameters}


def _describe_sensor(sensor: Sensor, dim: int) -> dict[str, Any]:
    return {
        "h": None if sensor.h is None else describe_graph(sensor.graph),
        **describe_narrowed("noise", sensor.noise),
        "missed": sensor.missed,
        **(describe_start(sensor.initial, dim) if sensor.initial else {}),
    }


def describe_hidden(system: System) -> dict[str, Any]:
    """Return those keys of a `HiddenTable` beside `dynamics` that are not at their defaults."""
    box = system.parameters
    keys = {
        "sensor": system.sensor and _describe_sensor(system.sensor, system.state_dim),
        "parameters": box and {"low": box.low, "high": box.high},
        "delay": system.delay,
    }
    used = {key: value for key, value in keys.items() if value}
    return used if system.additive else used | {"additive": False}
