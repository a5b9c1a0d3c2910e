"""Draw noise one step at a time, at the price of drawing it in blocks."""

from collections.abc import Iterator

import numpy as np

from wassprop_gym._base.checks import Array
from wassprop_gym.distributions import GaussianMixture

_BLOCK = 256


class NoiseStream:
    """Independent draws from a mixture, determined by the generator that it is given."""

    def __init__(self, law: GaussianMixture, generator: np.random.Generator) -> None:
        self._law, self._generator = law, generator
        self._block: Iterator[Array] = iter(())

    def draw(self) -> Array:
        """Return the next draw."""
        value = next(self._block, None)
        if value is None:
            self._block = iter(self._law.sample(_BLOCK, self._generator))
            return next(self._block)
        return value
