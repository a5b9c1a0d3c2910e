"""Regions as kernels see them, and the kernels that each kind must bring."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from wassprop_gym._base.checks import Array
from wassprop_gym._jit.references import by_reference

AVOID, STAY_IN, TARGET, IGNORED = 0, 1, 2, 3
NONE = -1

_FIELDS = ("role", "kind", "flat", "start", "stop", "motion", "settled", "turning")
HEAD = np.dtype([(name, "i8") for name in (*_FIELDS, "first", "last")])


@by_reference
class Geometry(NamedTuple):
    """A list of regions. Each has a head, and rows of `n + 1` numbers.

    The rows `start:stop` give its shape: those of `faces.py` if it is `flat`, else those of
    `rounded.py`. Unless they are `NONE`, `motion` is the first of `settled + 1` rows from
    `Moving.schedule`, and `turning` the first of two rows from `Reading.copies`. The region counts
    from the step `first` to the step `last`.
    """

    heads: NDArray[Any]
    rows: Array


@dataclass(frozen=True, eq=False)
class Kernels:
    """What a kind computes. `bounds/geometry.py` says what each must do."""

    flat: bool
    depth: Callable[..., float]
    separate: Callable[..., float]
    inner_faces: Callable[..., int]
    stretch: Callable[..., tuple[float, float]] | None = None  # of kinds that are not flat
