"""Count the turns of the angles that a plan reads.

A measurement may wrap, so a plan that is followed reads an angle as the one nearest to its last
reading. That is the funnel's angle only if the two differ by less than half a turn. So a plan notes
its widest *stride*: how far apart two successive states in its funnel can be. If that is too wide,
a declared angle refuses the plan, and any other coordinate is read as it is measured.
"""

import math

import numpy as np
from numpy.typing import NDArray

from wassprop_gym._base.checks import Array
from wassprop_gym._jit.compile import kernel
from wassprop_gym.dynamics.graph.angles import find_angles
from wassprop_gym.dynamics.graph.nodes import Graph
from wassprop_gym.dynamics.system import System
from wassprop_gym.episodes.equilibrium import Equilibrium
from wassprop_gym.methods.path.funnel import Funnel

# A coordinate needs no count; may be an angle; is one; or is one that starts nearest to its rest.
PLAIN, PERIODIC, DECLARED, CENTERED = range(4)
_LOW, _HIGH, _WIDEST = range(3)  # the rows of strides; the first two are of the last cross-section


def sort_angles(system: System, laws: list[Graph], rest: Equilibrium | None) -> NDArray[np.int64]:
    """Give each coordinate its kind.

    No count is needed where the laws do not look, or where the domain leaves only one reading. A
    start is never turned out of the domain.
    """
    kinds = np.where(find_angles(system.graph), PERIODIC, PLAIN)
    kinds[list(system.angles)] = DECLARED
    read = np.concatenate([part for law in laws for part in (law.edges["node"], law.outputs)])
    kinds[~np.isin(range(system.state_dim), read)] = PLAIN
    for i in system.angles:
        low, high = system.low[i], system.high[i]
        if high - low < math.tau:
            kinds[i] = PLAIN
        elif rest and i not in rest.free and low + math.pi <= rest.state[i] <= high - math.pi:
            kinds[i] = CENTERED
    return kinds.astype(np.int64)


@kernel
def turned(angle: float, near: float) -> float:
    return float(angle - math.tau * np.rint((angle - near) / math.tau))


@kernel
def note_stride(funnel: Funnel, first: bool, strides: Array) -> None:
    """Take in the next cross-section, which may stand for several steps."""
    for i in range(len(funnel.center)):
        low, high = funnel.center[i] - funnel.widths[i], funnel.center[i] + funnel.widths[i]
        across = max(high, strides[_HIGH, i]) - min(low, strides[_LOW, i])
        strides[_WIDEST, i] = 0.0 if first else max(strides[_WIDEST, i], across)
        strides[_LOW, i], strides[_HIGH, i] = low, high


@kernel
def count_turns(
    kinds: NDArray[np.int64], reading: Array, parts: Array, counted: NDArray[np.bool_]
) -> bool:
    """Mark the coordinates whose turns can be counted. Tell whether all declared ones can.

    `parts` has the strides of each part of a plan.
    """
    allowed = True
    for i in range(len(kinds)):
        counted[i] = kinds[i] != PLAIN
        for part in range(len(parts)):
            counted[i] = counted[i] and parts[part, _WIDEST, i] + 2 * reading[i] < math.pi
        allowed = allowed and (counted[i] or kinds[i] < DECLARED)
    return allowed
