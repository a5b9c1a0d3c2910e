"""Give each environment the design of tubes that suits its measurements and its parameters."""

import copy
from typing import Any

import numpy as np

from wassprop_gym._base.checks import Array
from wassprop_gym._jit.driving import Roster
from wassprop_gym.estimation.observer import Ladder, find_level
from wassprop_gym.runtime.configuration import Configuration
from wassprop_gym.runtime.environments import Environment
from wassprop_gym.shield.planning import hopeless
from wassprop_gym.shield.sensed_planning import SensedPlanning
from wassprop_gym.tubes.design import Design

_KEPT = 32  # designs beside the first


def _needed(env: Environment) -> Array:
    """Return the error of measurement that a design must allow for."""
    return env.test.forgiven + 1e-8 * np.abs(env.test.last)


class Designs:
    """`tubes` has a member for each environment, and is never replaced.

    A calibrated design needs no `Planning`, as it is never refitted.
    """

    def __init__(self, planning: Any, first: Any, count: int) -> None:
        self._planning, self.first = planning, first
        self._made: list[Design] = []
        self._special: dict[int, Design] = {}
        self.tubes = Roster([first.tube] * count)

    def __getitem__(self, index: int) -> Design:
        return self._special.get(index, self.first)

    def restore(self, starting: Array) -> None:
        """Give the environments that begin an episode the first design again."""
        for index in [index for index in self._special if starting[index]]:
            del self._special[index]
            self.tubes.put(index, self.first.tube)

    def suits_parameters(self, design: Design, state: Array) -> bool:
        axes = design.rest.parameters
        return bool(np.allclose(state[axes], design.rest.state[axes], 0.1, 0))

    def refit(self, index: int, env: Environment) -> None:
        """Allow for an environment's last measurement.

        Rounding grows with the state, so it gets more headroom than a sensor's error. Plans that
        were made before stay good for as long as the measurements keep to their own allowance.
        """
        state, reading = env.test.last, self[index].tube.planner.reading
        rounding = (env.test.forgiven - env.test.errors) / 3 + 1e-8 * np.abs(state)
        needed = _needed(env)
        wanted = np.where(needed > reading, 1.05 * env.test.errors + 32 * rounding, reading)

        def suits(design: Design) -> bool:
            own = design.tube.planner.reading
            close = bool(((needed <= own) & (own <= 1.5 * wanted)).all())
            return close and self.suits_parameters(design, state)

        design = next(filter(suits, self._made), None)
        if design is None:
            design = self._planning.adapt(self.first, state, wanted)
            self._made = [design, *self._made[: _KEPT - 1]]
        self._special[index] = design
        self.tubes.put(index, design.tube)


class Levels:
    """With a sensor, all environments share a ladder of tubes, each at a level of its own."""

    def __init__(self, planning: SensedPlanning, envs: Roster) -> None:
        self._planning, self._envs = planning, envs
        self._observer, self._designs = planning.observed.observer, planning.observed.levels
        self._first = copy.deepcopy((self._observer.inner, self._observer.ladder))
        self.tubes = Roster(design.tube for design in self._designs)

    def __getitem__(self, index: int) -> Design:
        return self._designs[self._envs.members[index].estimate.status[0]["level"]]

    def restore(self, starting: Array) -> None:
        """Go back to the first ladder, if it suits all environments that go on."""
        first = self._planning.observed
        going = (
            env for env, starts in zip(self._envs.members, starting, strict=True) if not starts
        )
        allowed = first.levels[0].tube.planner.reading
        if self._designs is not first.levels and all(
            (_needed(env) <= allowed).all() for env in going
        ):
            self._adopt(first.levels, self._first)

    def refit(self, index: int, env: Environment) -> None:
        """Allow for an environment's readings, which the others then do too."""
        allowed, needed = self._designs[0].tube.planner.reading, _needed(env)
        if (needed <= allowed).all():
            return
        wanted = np.where(
            needed > allowed,
            np.maximum(1.05 * needed, np.minimum(16 * needed, 64 * allowed)),
            allowed,
        )
        if (found := self._planning.widen(wanted)) is None:
            self._adopt(tuple(hopeless(design, wanted) for design in self._designs), self._first)
        else:
            self._adopt(found.levels, (found.observer.inner, found.observer.ladder))

    def _adopt(self, designs: tuple[Design, ...], bounds: tuple[Array, Ladder]) -> None:
        """The kernels keep their observer, so its arrays are overwritten."""
        self._designs, self._observer.inner[...] = designs, bounds[0]
        for own, new in zip(self._observer.ladder, bounds[1], strict=True):
            own[...] = new
        for level, design in enumerate(self._designs):
            self.tubes.put(level, design.tube)
        for each in self._envs.members:
            each.estimate.status["size"] = np.inf
            find_level(self._observer, each.estimate)


def first_designs(configuration: Configuration, envs: Roster) -> Designs | Levels | None:
    """Return the designs of plans that end at rest. A fixed horizon has none."""
    planning, design = configuration.planning, configuration.design
    if isinstance(planning, SensedPlanning):
        return Levels(planning, envs)
    return None if design is None else Designs(planning, design, len(envs.members))
