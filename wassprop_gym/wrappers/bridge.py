"""What single and vector wrappers share: the way from an environment to the runtime's terms."""

import contextlib
import dataclasses
from collections.abc import Iterator
from typing import Any

import numpy as np

from wassprop_gym._base.checks import Array, require_type
from wassprop_gym.dynamics.actions import product_actions
from wassprop_gym.dynamics.system import System
from wassprop_gym.estimation.measurements import read_error
from wassprop_gym.regions import ReachAvoid
from wassprop_gym.runtime.monitor import as_actions
from wassprop_gym.runtime.options import makes_promise
from wassprop_gym.wrappers.action_layout import ActionLayout
from wassprop_gym.wrappers.bypasses import SkipWatch
from wassprop_gym.wrappers.layers import (
    read_covers,
    refuse_changes,
    space_of,
    survey,
    warn_of_unread,
)
from wassprop_gym.wrappers.own_masks import OwnMasks
from wassprop_gym.wrappers.sensor import Sensor
from wassprop_gym.wrappers.worlds import FromEnv, World


def _is_auto(value: Any) -> bool:
    return isinstance(value, str) and value == "auto"


class Bridge:
    """Reads a wrapper's arguments against its environment. `options` then suit the runtime."""

    def __init__(
        self,
        env: Any,
        system: System,
        spec: Any,
        state: Any,
        options: dict[str, Any],
        shielded: bool,
    ) -> None:
        require_type(system, System, "system", "System(f, noise, action_dim=...)")
        self.survey = found = survey(env)
        self.options, self._action_dim = dict(options), system.action_dim
        self.covers = read_covers(self.options.pop("covers", ()))
        self.covers += getattr(system.report, "covers", ())  # those it was learned through
        error = self.options.pop("error", None)
        self.error = None if error is None else read_error(error, system.reading_dim)
        self.layout = ActionLayout(found.action_space) if system.action_dim else None
        self._clips = found.action_space != space_of(env, "action")
        self.options["actions"] = self.layout and self._read_actions(self.layout)
        self._promises = makes_promise(
            shielded, options.get("horizon"), options.get("episode_risk")
        )
        if self._promises and options.get("episode_steps") is None:
            self.options["episode_steps"] = found.time_limit
        mode, observations = options.get("mode", "measured"), space_of(env, "observation")
        self.sensor = Sensor(observations, found.number_types, state, system, mode)
        of_state, of_spec = (each if isinstance(each, FromEnv) else None for each in (state, spec))
        self.world = World(of_state, of_spec, system.reading_dim)
        self.masks = OwnMasks(env, self.layout)
        unread = refuse_changes(
            found, state, self.covers, self.sensor.is_direct or state is not None
        )
        warn_of_unread(unread)
        self.skips = SkipWatch(env, unread) if unread else None

    def _read_actions(self, layout: ActionLayout) -> Any:
        if len(layout.low) != self._action_dim:
            raise ValueError(
                f"system has action_dim={self._action_dim}, but the action space is "
                f"{layout.space}; pass action_dim={len(layout.low)} to System"
            )
        return product_actions(layout.low, layout.high, layout.whole, layout.types)

    def first_spec(self, spec: Any) -> Any:
        """Return a specification to build the runtime with, or None if it must wait for one."""
        if not isinstance(spec, FromEnv):
            return spec
        derives = any(_is_auto(self.options.get(key)) for key in ("backup", "horizon"))
        return None if derives or self._promises else ReachAvoid()

    def stop_reading_specs(self) -> None:
        self.world = dataclasses.replace(self.world, spec=None)

    @contextlib.contextmanager
    def blaming_spec(self) -> Iterator[None]:
        """Name the function whose specification does not fit."""
        try:
            yield
        except ValueError as error:
            raise ValueError(f"with the result of spec={self.world.spec}: {error}") from error

    @property
    def reads_plainly(self) -> bool:
        """Whether an action's numbers, as they stand, are the `u` that the environment applies."""
        return self.layout is None or not (self.layout.is_nested or self._clips)

    def read(self, actions: Any, count: int | None = None) -> Array:
        """Return `u` as the environment applies it, in one row or in `count` rows."""
        layout = self.layout
        if layout is not None and layout.is_nested:
            actions = layout.flatten(actions, () if count is None else (count,))
        rows = as_actions(actions, count or 1, self._action_dim, "actions" if count else "action")
        return np.clip(rows, layout.low, layout.high) if layout and self._clips else rows
