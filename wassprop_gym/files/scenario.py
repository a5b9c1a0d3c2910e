"""Scenario files: a system, a specification and how to certify it, in TOML."""

import os
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import numpy as np
from pydantic import BeforeValidator, Field, WrapValidator

from wassprop_gym._base.checks import Array, as_count
from wassprop_gym._base.online import ONLINE, refuse_auto
from wassprop_gym.certificates.problem import DEFAULTS, Problem, default_names
from wassprop_gym.distributions import around_zero
from wassprop_gym.dynamics.flows.ode import leaner_flow
from wassprop_gym.dynamics.graph.nodes import Graph
from wassprop_gym.dynamics.limits import known_limits
from wassprop_gym.dynamics.system import System
from wassprop_gym.dynamics.system_arguments import noise_scale
from wassprop_gym.dynamics.tracing import Traced
from wassprop_gym.dynamics.tracing.replay import replay
from wassprop_gym.dynamics.tracing.tape import Tape
from wassprop_gym.files import limits
from wassprop_gym.files.atomic import StrPath
from wassprop_gym.files.builtin import builtin_scenarios, builtin_weights_folder
from wassprop_gym.files.maps import MapTable, Setting, read_function
from wassprop_gym.files.model_table import ModelTable
from wassprop_gym.files.problem import MethodTable, check_size
from wassprop_gym.files.start_table import StartTable
from wassprop_gym.files.syntax import parse_toml
from wassprop_gym.files.tables import (
    Count,
    Integer,
    Items,
    Name,
    Numbers,
    Probability,
    Table,
    Whole,
    check_version,
    length_within,
    located,
    one_of,
    read_word,
    suggest,
    validate,
    within,
)
from wassprop_gym.files.text import decode
from wassprop_gym.files.value_tables import MISPLACED
from wassprop_gym.methods.task import Start
from wassprop_gym.regions import Box, ReachAvoid

if TYPE_CHECKING:
    from wassprop_gym.runtime.monitor import Monitor

VERSION = 1
ESTIMATE_NOTE = (
    "The model or the noise radius is an estimate from data, so these bounds are estimates too."
)

_Names = Annotated[Items[Name], length_within(limits.DIMENSION)]


@dataclass(frozen=True, eq=False)
class Scenario:
    """The content of a scenario file, from `load_scenario`, which has an example.

    Attributes:
        name: The scenario's name, or else that of its file.
        description: Its description, which may be empty.
        system: The `System`.
        spec: The `ReachAvoid` specification.
        initial: The ball or `Box` of starts. It may be None in a scenario that only reads logs.
        steps: The number of steps to certify. It may be None likewise.
        max_risk: The largest acceptable probability of failing.
        state_names: The name of each coordinate of the state.
        action_names: The name of each coordinate of the action.
        reading_names: The name of each number that is measured. Without a sensor, these are the
            `state_names`.
    """

    name: str
    description: str
    system: System
    spec: ReachAvoid
    initial: Start | None
    steps: int | None
    max_risk: float
    actions: Array | None
    policy: Graph | Traced | None
    method_options: Mapping[str, Any]
    state_names: tuple[str, ...]
    action_names: tuple[str, ...]
    horizon: int | str
    action_limits: Box | None
    action_values: tuple[float, ...] | None
    backup: str | None = None
    reading_names: tuple[str, ...] = ()

    @property
    def noise_estimated(self) -> bool:
        return self.system.estimated

    @property
    def components(self) -> int | None:
        return self.method_options["components"]

    @property
    def options(self) -> dict[str, Any]:
        """The keywords for `certify` and `sweep`, which give the risk, controller and method."""
        return self._options(self.steps or 0)

    def _options(self, steps: int) -> dict[str, Any]:
        actions = self.actions
        if actions is not None and actions.ndim == 1:
            actions = np.broadcast_to(actions, (steps, len(actions)))
        stated = {"max_risk": self.max_risk, "actions": actions, "policy": self.policy}
        return {**stated, **self.method_options}

    def monitor(self, **overrides: Any) -> "Monitor":
        """Return a monitor for a live loop, with the settings that `wassprop replay` uses.

        It has the scenario's system, specification, `[initial]`, `[policy]`, `max_risk`, the
        `components` of its `[method]`, and all that is under `[monitor]`.

        Args:
            **overrides: Keywords of `Monitor`, which add to those settings or replace them.

        Returns:
            A new `Monitor`. Call its `reset` with the first measurement.

        Raises:
            ValueError: If the dynamics need limits on the actions and there are none, or if
                `Monitor` refuses the settings.

        Example:
            >>> import wassprop_gym as wp
            >>> monitor = wp.load_scenario("navigation").monitor(horizon=3)
            >>> report = monitor.reset([1.5, 1.5, 0, 0])
            >>> report["certified"], report["lookahead"]
            (True, 3)
        """
        from wassprop_gym.runtime.monitor import Monitor

        return Monitor(self.monitored_system(), self.spec, **self.monitor_options(**overrides))

    def monitored_system(self) -> System:
        """Return the system, with no more substeps of an ODE than the states in `stay_in` need.

        With no domain they were chosen near the origin, where a square root asks for many. Any
        number is sound.

        :meta private:
        """
        system, flow = self.system, self.system.flow
        if flow is not None and not flow.fixed and self.spec.stay_in is not None:
            safe = known_limits(system, self.spec)
            return system.with_flow(leaner_flow(flow, *safe, noise_scale(system.noise)))
        return system

    def monitor_options(self, **overrides: Any) -> dict[str, Any]:
        """Return the keywords of `monitor`.

        :meta private:
        """
        sensed = self.system.sensor is not None
        options = {
            "actions": self.action_values or self.action_limits,
            "initial": self.initial,
            "policy": None if sensed else self.policy,
            "backup": self.backup or (self._policy_of_states() if sensed else None),
            "horizon": self.horizon,
            "max_risk": self.max_risk,
            "components": self.components or DEFAULTS["components"],  # a monitor always merges
        } | overrides
        if options["actions"] is None and self.needs_action_limits():
            raise ValueError(
                "give the actions' limits as action_low and action_high under [monitor]; without "
                "them, the slopes of the dynamics have no bound"
            )
        return options

    def needs_action_limits(self) -> bool:
        """Tell whether the gain of the dynamics is unbounded over all actions.

        :meta private:
        """
        return self.system.action_dim > 0 and not self.system.has_finite_gain()

    def _policy_of_states(self) -> Graph | None:
        """Return the policy, which takes the sensor's reading, as a function of the state."""
        if self.policy is None or self.system.sensor is None:
            return None
        tape = Tape(self.system.state_dim, 0)
        graph = self.policy if isinstance(self.policy, Graph) else self.policy.graph
        return tape.finish(replay(graph, replay(self.system.sensor.graph, tape.inputs)))

    def problem(self, *, steps: int | None = None, **changes: Any) -> Problem:
        """Return what to certify, with `changes` as in `Problem.changed`.

        :meta private:
        """
        steps = self.steps if steps is None else steps
        if self.initial is None or steps is None:
            missing = "an [initial] table" if self.initial is None else "steps = ... at its top"
            raise ValueError(f"to be certified, the scenario needs {missing}")
        if self.system.action_dim and self.actions is None and self.policy is None:
            raise ValueError(
                "the dynamics take actions, so to be certified the scenario needs "
                "actions = [...] at its top, or a [policy] table"
            )
        refuse_auto(steps=steps)
        limits.STEPS.check(steps := as_count(steps, "steps", 0))
        limits.VALUES.check(steps * self.system.action_dim)
        stated = Problem.of(self.system, self.initial, self.spec, steps, **self._options(steps))
        problem = stated.changed(**changes)
        check_size(problem)
        return problem


def _or_auto(value: Any, read: Callable[[Any], Any]) -> Any:
    return read_word(value, ["auto"]) if isinstance(value, str) else read(value)


def _not_auto(key: str) -> BeforeValidator:
    def check(value: Any) -> Any:
        refuse_auto(**{key: value})
        return value

    return BeforeValidator(check)


_PROMISES = {key: ONLINE[key] for key in ("episode_risk", "episode_steps")}


class _Monitor(Table):
    """How far to look ahead in a log, and the actions that can occur there."""

    hints = MISPLACED | _PROMISES

    horizon: Annotated[Count, within(limits.HORIZON), WrapValidator(_or_auto)] = 10
    backup: Annotated[str, one_of(["auto"])] | None = None
    action_low: Numbers | None = None
    action_high: Numbers | None = None
    action_values: Annotated[Items[float], length_within(limits.REGIONS)] | None = None

    def action_limits(self, action_dim: int) -> Box | None:
        given = self.given("action_low", "action_high", "action_values")
        if given == {"action_low", "action_high"}:
            low, high = np.asarray(self.action_low), np.asarray(self.action_high)
            if low.size == action_dim:
                return Box(low, high)
        elif not given or (given == {"action_values"} and action_dim == 1 and self.action_values):
            return None
        raise ValueError(
            f"give action_low and action_high with {action_dim} entries each, as the dynamics "
            "take, or action_values for a single discrete action"
        )


def _read_names(names: list[str] | None, key: str, letter: str, count: int) -> tuple[str, ...]:
    if names is not None and len(names) != count:
        raise ValueError(f"{key} must list {count} names, as the dynamics take, got {len(names)}")
    return default_names(letter, count) if names is None else tuple(map(str.strip, names))


class _ScenarioTable(ModelTable):
    hints = {  # noqa: RUF012 (a class variable of Table)
        **{key: f"{why}, or put it under [monitor] for logs" for key, why in ONLINE.items()},
        **_PROMISES,
        **dict.fromkeys(
            ["locations", "components", "cells", "time_limit"], "put it under [method]"
        ),
        **dict.fromkeys(["obstacle", "obstacles"], "did you mean 'avoid'?"),
        **dict.fromkeys(["target", "targets", "goal"], "did you mean 'reach'?"),
    }

    version: Integer = 1
    name: Name | None = None
    description: str = ""
    steps: Annotated[Whole, within(limits.STEPS), _not_auto("steps")] | None = None
    max_risk: Probability = DEFAULTS["max_risk"]
    state_names: _Names | None = None
    action_names: _Names | None = None
    reading_names: _Names | None = None
    actions: Numbers | None = None
    policy: Annotated[MapTable, _not_auto("policy")] | None = None
    initial: StartTable | None = None
    method: MethodTable = Field(default_factory=MethodTable)
    monitor: _Monitor = Field(default_factory=_Monitor)

    def _stated_dimension(self) -> int:
        """Return the state's dimension as the start or the names show it, or 0."""
        if self.initial is None:
            return len(self.state_names or ())
        with located("initial"):
            start = self.initial.build()
        return start.low.size if isinstance(start, Box) else start.center.dim

    def _actions(self, action_dim: int) -> Array | None:
        actions = self.actions
        if actions is not None and (actions.ndim > 2 or actions.shape[-1:] != (action_dim,)):
            raise ValueError(
                f"actions must be one action of {action_dim} numbers, as the dynamics take, or a "
                f"list of those with one for each step; got shape {actions.shape}"
            )
        return actions

    def _policy(self, setting: Setting, system: System) -> Graph | Traced | None:
        action_dim, seen = system.action_dim, "reading" if system.sensor else "state"
        if self.policy is None:
            return None
        if self.actions is not None:
            raise ValueError("give either actions or a [policy], not both")
        if system.sensor:
            setting = setting._replace(dim=system.reading_dim, domain=None)
        with located("policy" + ", whose state is the sensor's reading" * bool(system.sensor)):
            policy = self.policy.build(setting)
            graph = policy.graph
            if graph.action_dim or len(graph.outputs) != action_dim:
                raise ValueError(
                    f"must map the {seen} alone to the {action_dim} actions of the dynamics, but "
                    f"has {setting.dim + graph.action_dim} inputs and {len(graph.outputs)} outputs"
                )
        return policy if policy.original else graph

    def _names(self, system: System) -> tuple[tuple[str, ...], tuple[str, ...]]:
        fitted = list(getattr(system.report, "names", ()))
        names = self.state_names or fitted or None
        if names and len(names) == system.reading_dim:  # a fit names its hidden coordinates itself
            names = names + fitted[len(names) :]
        states = _read_names(names, "state_names", "x", system.state_dim)
        actions = _read_names(self.action_names, "action_names", "u", system.action_dim)
        if len({name.casefold() for name in states + actions if name}) < len(states + actions):
            raise ValueError("state_names and action_names must all differ, in more than case")
        return states, actions

    def _reading_names(
        self, system: System, states: tuple[str, ...], actions: tuple[str, ...]
    ) -> tuple[str, ...]:
        """By default, a reading of one of the state's coordinates has that one's name."""
        if system.sensor is None:
            if self.reading_names is not None:
                raise ValueError("reading_names needs a [sensor]; without one, use state_names")
            return states
        own = list(default_names("y", system.reading_dim))
        for place, axis in enumerate(system.sensor.coordinates):
            own[place] = own[place] if axis < 0 or states[axis] in own else states[axis]
        names = tuple(map(str.strip, own if self.reading_names is None else self.reading_names))
        if len(names) != len(own):
            raise ValueError(
                f"reading_names must list {len(own)} names, as the sensor gives, got {len(names)}"
            )
        if len({name.casefold() for name in names + actions if name}) < len(names + actions):
            raise ValueError("reading_names and action_names must all differ, in more than case")
        return names

    def build(self, path: Path, folder: Path, allow_python: bool, require_noise: bool) -> Scenario:
        names = [name.strip() for name in self.state_names or ()]
        noiseless_dim = None if require_noise else self._stated_dimension()
        system = self.build_system(folder, allow_python, names, noiseless_dim)
        dim = system.state_dim
        with located("initial"):
            initial = self.initial.build(dim) if self.initial else None
        if require_noise and system.sensor and not (initial or system.sensor.initial):
            raise ValueError(
                "with a sensor the state is not measured, so give an [initial] table that holds "
                "the start: low and high, or a ball"
            )
        setting = Setting(dim, system.domain, folder, allow_python)
        spec = self.build_spec(dim, partial(read_function, setting))
        state_names, action_names = self._names(system)
        with located("monitor"):
            action_limits = self.monitor.action_limits(system.action_dim)
        scenario = Scenario(
            name=self.name or path.stem[:200],
            description=self.description,
            system=system,
            spec=spec,
            initial=initial,
            steps=self.steps,
            max_risk=self.max_risk,
            actions=self._actions(system.action_dim),
            policy=self._policy(setting, system),
            method_options=self.method.options(),
            state_names=state_names,
            action_names=action_names,
            horizon=self.monitor.horizon,
            action_limits=action_limits,
            action_values=tuple(self.monitor.action_values or ()) or None,
            backup=self.monitor.backup,
            reading_names=self._reading_names(system, state_names, action_names),
        )
        with located("for the monitor's horizon"):
            components = scenario.components or DEFAULTS["components"]
            ahead = (
                system,
                around_zero(dim),
                spec,
                1 if isinstance(scenario.horizon, str) else scenario.horizon,
            )
            check_size(Problem.of(*ahead, policy=scenario.policy, components=components))
        return scenario


def find_scenario(name_or_path: StrPath) -> tuple[Path, Path]:
    """Return a scenario's file, and the folder in which its weights and code are looked up."""
    path, known = Path(name_or_path), builtin_scenarios()
    if path.exists() and not path.is_dir():
        return path, path.parent
    if (name := os.fspath(name_or_path)) in known:
        return known[name], builtin_weights_folder()
    hint = suggest(name, known)
    if Path(f"{path}.toml").is_file():
        hint = f"did you mean '{path}.toml'?"
    raise ValueError(f"{name} is neither a file nor a built-in scenario; {hint}")


def load_scenario(
    name_or_path: StrPath, *, allow_python: bool = False, require_noise: bool = True
) -> Scenario:
    """Read a scenario, which is a TOML file with a system, a specification and a start.

    Args:
        name_or_path: The path of a file, or the name of a built-in scenario. The command
            `wassprop scenarios` lists those.
        allow_python: Whether the scenario may import a Python function, which runs that code. By
            default such a scenario is refused.
        require_noise: Whether the scenario must describe its noise, as by default. If False, a
            scenario without a `[noise]` table is read as free of noise.

    Returns:
        A `Scenario`. To certify a scenario `s`, call
        `certify(s.system, s.initial, s.spec, s.steps, **s.options)`.

    Raises:
        ValueError: If there is no such scenario, or the file is malformed. The message names the
            key at fault.

    Example:
        >>> import wassprop_gym as wp
        >>> scenario = wp.load_scenario("quadruple-tank")
        >>> scenario.system.state_dim, scenario.options["max_risk"]
        (4, 0.01)
    """
    path, folder = find_scenario(name_or_path)
    with located(name_or_path):
        data = limits.read_within(path, limits.SCENARIO_BYTES)
    text = decode(data, str(name_or_path))
    with located(name_or_path):
        content = parse_toml(text)
        check_version(content, VERSION)
        return validate(_ScenarioTable, content).build(path, folder, allow_python, require_noise)
