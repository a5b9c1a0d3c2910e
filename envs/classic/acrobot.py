"""The model of `Acrobot-v1`."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from gymnasium.envs.classic_control.acrobot import AcrobotEnv

from wassprop_gym._base.checks import Array
from wassprop_gym.distributions import AmbiguityBall
from wassprop_gym.regions import Box, ReachAvoid
from wassprop_gym.wrappers.infos import to_numpy

from ..model import Model, shared_system
from .base import ClassicMap, speed_noise

_GRAVITY = 9.8


def acrobot_state(observation: Any) -> Array:
    """Map the cosines, sines and speeds to two angles in `[-pi, pi]` and their speeds."""
    cos1, sin1, cos2, sin2, *speeds = to_numpy(observation).ravel().tolist()
    return np.array((math.atan2(sin1, cos1), math.atan2(sin2, cos2), *speeds))


def tip_height(x: Array) -> Array:
    """Return the height above the shoulder by which the environment judges its goal."""
    return np.array([-np.cos(x[0]) - np.cos(x[0] + x[1])])


@dataclass(frozen=True)
class Acrobot(ClassicMap):
    """The state is the shoulder's and the elbow's angle, from hanging down, and their speeds."""

    dt: float
    LINK_LENGTH_1: float
    LINK_MASS_1: float
    LINK_MASS_2: float
    LINK_COM_POS_1: float
    LINK_COM_POS_2: float
    LINK_MOI: float
    MAX_VEL_1: float
    MAX_VEL_2: float
    AVAIL_TORQUE: tuple[float, ...]
    torque_noise_max: float
    book_or_nips: str

    environments = (AcrobotEnv,)
    methods = ("step", "_dsdt", "_get_ob")
    default_noise = speed_noise([0, 0, 0.001, 0.001], 1e-4)

    def _torque(self, action: Any) -> Any:
        gaps = np.diff(self.AVAIL_TORQUE)
        if (gaps == gaps[0]).all():
            return self.AVAIL_TORQUE[0] + gaps[0] * action
        return np.interp(action, np.arange(len(self.AVAIL_TORQUE)), self.AVAIL_TORQUE)

    def _rates(self, x: Array, torque: Any) -> Array:
        """Solve `[[whole, shared], [shared, lower]] @ accelerations = [on_shoulder, on_elbow]`."""
        shoulder, elbow, swing, bend = x[0], x[1], x[2], x[3]
        upper_moment = self.LINK_MASS_1 * self.LINK_COM_POS_1
        lower_moment = self.LINK_MASS_2 * self.LINK_COM_POS_2
        carried = self.LINK_MASS_2 * self.LINK_LENGTH_1
        upper = upper_moment * self.LINK_COM_POS_1 + carried * self.LINK_LENGTH_1 + self.LINK_MOI
        lower = lower_moment * self.LINK_COM_POS_2 + self.LINK_MOI
        along = lower_moment * self.LINK_LENGTH_1 * np.cos(elbow)
        across = lower_moment * self.LINK_LENGTH_1 * np.sin(elbow)
        whole, shared = upper + lower + 2 * along, lower + along

        hanging = _GRAVITY * lower_moment * np.sin(shoulder + elbow)
        weight = _GRAVITY * (upper_moment + carried) * np.sin(shoulder) + hanging
        on_shoulder = across * bend * (bend + 2 * swing) - weight
        on_elbow = torque - hanging - (0 if self.book_or_nips == "nips" else across * swing**2)
        inverse = 1 / (upper * lower - along**2)
        swinging = (lower * on_shoulder - shared * on_elbow) * inverse
        bending = (whole * on_elbow - shared * on_shoulder) * inverse
        return np.array([swing, bend, swinging, bending])

    def __call__(self, x: Array, u: Array) -> Array:
        torque = self._torque(u[0])
        slopes = [self._rates(x, torque)]
        for part in (0.5, 0.5, 1.0):
            slopes.append(self._rates(x + part * self.dt * slopes[-1], torque))
        moved = x + self.dt / 6 * (slopes[0] + 2 * slopes[1] + 2 * slopes[2] + slopes[3])
        limits = np.array([self.MAX_VEL_1, self.MAX_VEL_2])
        return np.concatenate([moved[:2], np.clip(moved[2:], -limits, limits)])

    def model(self, noise: AmbiguityBall) -> Model:
        if self.torque_noise_max > 0:
            raise ValueError(
                "there is no ready model of Acrobot-v1 with torque_noise_max above 0, as that "
                "noise is not added to the state; set it to 0, and use ProcessNoise"
            )
        limits = 0.99 * np.array([self.MAX_VEL_1, self.MAX_VEL_2])
        return Model(
            shared_system(self, noise, 1, angles=(0, 1)),
            ReachAvoid(stay_in=Box(-limits, limits, dims=[2, 3])),
            state=acrobot_state,
            rests=False,  # the goal takes a swing
        )
