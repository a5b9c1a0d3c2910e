"""Outward rounding of a whole range, which only the bounds on an ODE's error use.

The node stands for *any* number at or above its argument if `p > 0`, and at or below it otherwise.
A graph may use it only if its outputs are valid bounds for every such choice. At a point the
argument itself is chosen. Over a set one number is chosen for all of it, the end of the argument's
range. So the nodes behind it can do interval arithmetic of their own, on the whole set at once. As
the choice differs from set to set, the node has no finite slope.
"""

import math

from wassprop_gym._jit.compile import kernel
from wassprop_gym.dynamics.graph.nodes import OUTWARD
from wassprop_gym.dynamics.graph.operations.operation import Jet, Operation, Span


@kernel
def _outward_at(a: float) -> Jet:
    return a, 1.0, 0.0


@kernel
def _outward_over(low: float, high: float, p: float) -> Span:
    end = high if p > 0 else low
    return end, end, -math.inf, math.inf


@kernel
def _outward_bend() -> float:
    return math.inf


OPERATIONS = (Operation(OUTWARD, _outward_at, _outward_over, _outward_bend),)
