"""The operations of one argument: their table, and the kernels that choose from it by code.

`Operation` says what each kernel returns. An operation has its code and its stored name in
`nodes.py`, and everything else in one entry of a family's `OPERATIONS`.
"""

import math

from wassprop_gym.dynamics.graph.operations import (
    activations,
    exponential,
    kinked,
    outward,
    powers,
    trigonometric,
)
from wassprop_gym.dynamics.graph.operations.dispatch import dispatcher

__all__ = ["OPERATIONS", "at", "bend", "bends_one_way", "kinks", "over"]

_FAMILIES = (kinked, powers, trigonometric, exponential, activations, outward)
OPERATIONS = {operation.code: operation for family in _FAMILIES for operation in family.OPERATIONS}

# Each takes `op, p, q`, and then these arguments.
at = dispatcher(OPERATIONS.values(), "at", "a")
over = dispatcher(OPERATIONS.values(), "over", "low, high")
bend = dispatcher(OPERATIONS.values(), "bend", "a, slope, curve, w")
kinks = dispatcher(OPERATIONS.values(), "kinks", "a", (0.0, math.inf, math.inf))
bends_one_way = dispatcher(OPERATIONS.values(), "bends_one_way", "low, high", False)
