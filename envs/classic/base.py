"""What the models of Gymnasium's classic-control environments share."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass, fields
from typing import Any, ClassVar, Self

import numpy as np

from wassprop_gym._base.checks import Array
from wassprop_gym.distributions import AmbiguityBall, GaussianMixture

from ..model import Model

# Rounding to float32 changes a number by at most this part of it.
ROUNDING = 2.0**-24


def speed_noise(deviations: list[float], radius: float) -> AmbiguityBall:
    center = GaussianMixture.normal(np.zeros(len(deviations)), np.square(deviations))
    return AmbiguityBall(center, radius)


def widened(noise: AmbiguityBall, model_error: float) -> AmbiguityBall:
    """Return a ball that holds the law of `w + d`, for `w` in `noise` and `|d| <= model_error`.

    The radii add. With a shape Q, `w - wc = Q^(1/2) z` and `E |z|^2 <= 1`, so the sum has the
    shape `(1 + p) Q + (1 + 1/p) model_error^2 I` for any `p > 0`.
    """
    shape = noise.shape
    if shape is not None:
        ratio = model_error / max(math.sqrt(np.trace(shape)), model_error)
        shape = (1 + ratio) * shape + (1 + 1 / ratio) * model_error**2 * np.eye(len(shape))
    return AmbiguityBall(noise.center, noise.radius + model_error, order=noise.order, shape=shape)


def _plain(value: Any) -> Any:
    array = np.asarray(value)
    return array.item() if array.size == 1 else tuple(array.tolist())


@dataclass(frozen=True)
class ClassicMap(ABC):
    """The map `f(x, u)` of one environment.

    Its fields bear the names of the environment's attributes, from which they are read.
    """

    environments: ClassVar[tuple[type[Any], ...]]
    methods: ClassVar[tuple[str, ...]] = ("step",)  # a subclass that overrides one has no model
    default_noise: ClassVar[AmbiguityBall]

    @classmethod
    def describes(cls, env: Any) -> bool:
        """Tell whether an unwrapped environment runs the code that this map was written from."""
        return any(
            all(getattr(type(env), name, None) is getattr(known, name) for name in cls.methods)
            for known in cls.environments
        )

    @classmethod
    def read(cls, env: Any) -> Self:
        """Take the parameters that an unwrapped environment has now."""
        return cls(*(_plain(getattr(env, field.name)) for field in fields(cls)))

    @abstractmethod
    def __call__(self, x: Array, u: Array) -> Array:
        """Return the next state without noise."""

    @abstractmethod
    def model(self, noise: AmbiguityBall) -> Model:
        """Return the model, with the environment's own rounding added to the noise radius."""
