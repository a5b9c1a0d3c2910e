"""Which side of a box of starts is to blame for the remainders. This only steers the cuts."""

from typing import NamedTuple

import numpy as np

from wassprop_gym._base.checks import Array
from wassprop_gym._jit.compile import kernel, row_kernel
from wassprop_gym._jit.references import by_reference
from wassprop_gym.dynamics.graph.nodes import Graph
from wassprop_gym.methods.path.funnel import Funnel
from wassprop_gym.methods.path.relaxation import Forms


@by_reference
class Blame(NamedTuple):
    """An entry, or a row, for each side of the box that has some length."""

    sides: Array  # what the side has become, before the last step
    strains: Array  # its part of the remainders so far, in units of the funnel's widths
    reaches: Array  # working memory


def empty_blame(dim: int) -> Blame:
    return Blame(np.zeros((dim, dim)), np.zeros(dim), np.zeros(dim))


@kernel
def note_sides(funnel: Funnel, blame: Blame) -> None:
    for side in range(funnel.head[0]["pinned"]):
        for j in range(len(funnel.center)):
            blame.sides[side, j] = funnel.generators[j, side]


@row_kernel
def share_strain(graph: Graph, forms: Forms, sides: int, blame: Blame) -> None:
    """Share each node's error among the sides, by how far they move its arguments."""
    for index in range(graph.state_dim + graph.action_dim, len(graph.nodes)):
        form = forms.nodes[index]
        if not (form["own"] > 0 and 0 < form["size"] < 1e6):
            continue
        for argument in (form["first"], form["second"]):
            total = 1e-300
            for side in range(sides if forms.nodes[argument]["moves"] else 0):
                reach = 0.0
                for j in range(graph.state_dim):
                    reach += forms.gradients[argument, j] * blame.sides[side, j]
                blame.reaches[side], total = abs(reach), total + abs(reach)
            for side in range(sides if forms.nodes[argument]["moves"] else 0):
                blame.strains[side] += form["size"] * blame.reaches[side] / (2 * total)
