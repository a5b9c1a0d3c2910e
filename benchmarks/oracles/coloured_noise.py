"""Residuals as real machines give them, each with its mean given the past. Sizes are near 1."""

from collections.abc import Callable

import numpy as np
from scipy.signal import lfilter

from wassprop_gym._base.checks import Array

Draw = Callable[[Array, np.random.Generator], tuple[Array, Array]]  # from white rows


def _autoregressive(memory: float) -> Draw:
    def draw(white: Array, _: np.random.Generator) -> tuple[Array, Array]:
        fresh = white * np.sqrt(1 - memory**2)
        rows = lfilter([1], [1, -memory], fresh, axis=0)
        return rows, rows - fresh

    return draw


def _biased(bias: Callable[[Array], Array]) -> Draw:
    def draw(white: Array, rng: np.random.Generator) -> tuple[Array, Array]:
        means = bias(np.arange(len(white))[:, None] + rng.uniform(0, 1000, white.shape[1]))
        return white + means, means

    return draw


def _differenced(white: Array, _: np.random.Generator) -> tuple[Array, Array]:
    means = -np.roll(white, 1, axis=0) / np.sqrt(2)
    return white / np.sqrt(2) + means, means


def _bursts(white: Array, _: np.random.Generator) -> tuple[Array, Array]:
    loud = np.arange(len(white))[:, None] % 500 < 100
    return white * np.where(loud, 1.8, 0.7), 0 * white


COLOURED: dict[str, Draw] = {
    "memory 0.5": _autoregressive(0.5),
    "memory 0.99": _autoregressive(0.99),
    "differenced": _differenced,
    "hum": _biased(lambda t: np.sin(t * np.pi / 10)),
    "friction": _biased(lambda t: 0.5 * np.sign(np.sin(t / 100))),
    "bursts": _bursts,
}
WHITE: dict[str, Draw] = {
    "gaussian": lambda white, _: (white, 0 * white),
    "offset": lambda white, _: (white + 3, 0 * white + 3),
    "heavy tails": lambda white, rng: (rng.standard_t(4, white.shape) / np.sqrt(2), 0 * white),
}


def residuals(name: str, rows: int, dim: int, seed: int) -> tuple[Array, Array]:
    """Return the rows, and the mean of each given those before."""
    rng = np.random.default_rng(seed)
    return (COLOURED | WHITE)[name](rng.standard_normal((rows, dim)), rng)
