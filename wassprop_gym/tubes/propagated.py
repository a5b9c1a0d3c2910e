"""A tube that is pushed along each nominal path, for any traced plant.

It is the funnel of `methods/path/funnel.py` under the plan's feedback, and the nominal path is
that funnel's centre. `terminal.py` takes it on from the plan's last step.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from wassprop_gym._base.checks import Array
from wassprop_gym._jit.compile import kernel
from wassprop_gym._jit.references import by_reference
from wassprop_gym.clearance.strides import Sections, empty_sections
from wassprop_gym.dynamics.graph.nodes import Graph
from wassprop_gym.methods.path.funnel import (
    GAUSSIAN,
    KICKS,
    Funnel,
    empty_funnel,
    extent,
    measure_axes,
    open_funnel,
)
from wassprop_gym.methods.path.maps import PathMap
from wassprop_gym.methods.path.relaxation import Forms, empty_forms
from wassprop_gym.methods.path.sources import Source
from wassprop_gym.methods.path.step import Linear, advance_funnel, empty_linear
from wassprop_gym.tubes.plan import Planner, deviations_at
from wassprop_gym.tubes.responses import SHOWN, Responses

AT_REST = SHOWN + 3  # the row of the terminal set's section
_MOST_BLOCKS = 128


@by_reference
class Propagation(NamedTuple):
    """The state is followed by the carries of discrete actions, as in `loops.py`."""

    first: PathMap
    loop: PathMap  # takes `v + K m`, if the planner `tracks`
    noise: Source
    rows: Array  # the feedback's, as directions of the funnel
    # The linear loop at rest, for the terminal set.
    plant: PathMap  # the planner's
    law: PathMap  # its backup, of the same inputs, if that is the feedback
    responses: Responses
    slopes: Array  # (n, inputs of the planner's plant)
    push: Array
    carries: Array
    settling: Array  # the inverse of the identity less the loop's matrix
    drifting: NDArray[np.bool_]  # the coordinates that the loop does not hold
    error: Graph  # the model's, if it `errs`
    errs: bool


@by_reference
class FunnelWork(NamedTuple):
    """One thread's memory."""

    funnel: Funnel
    linear: Linear
    sections: Sections
    box: Funnel  # of the plant's inputs
    forms: Forms  # over that box
    spans: Array
    carried: Array  # (blocks, n + m): what the last funnel leaves of each row in the terminal set
    vectors: Array  # (7, inputs + carries)
    reference: Array  # (n, inputs): the slopes that the terminal set reckons with


def empty_funnel_work(planner: Planner, source: Propagation) -> FunnelWork:
    """Return memory that also suits other gains and errors of measurement."""
    size, inputs, (actions, dim) = (
        len(source.noise.mean),
        planner.plant.state_dim,
        planner.gain.shape,
    )
    graphs = source.first.graph, source.loop.graph, source.error, planner.plant, source.law.graph
    nodes = max(len(graph.nodes) for graph in graphs) + 4 * inputs
    return FunnelWork(
        empty_funnel(size, 64 + 4 * size),
        empty_linear(nodes, size),
        empty_sections(AT_REST + 1, dim, actions),
        empty_funnel(inputs, 0),
        empty_forms(nodes, inputs),
        np.zeros((nodes, 2)),
        np.zeros((_MOST_BLOCKS, dim + actions)),
        np.zeros((7, inputs + size)),
        np.zeros((dim, inputs)),
    )


@kernel
def row_of(step: int) -> int:
    """The steps that are shown keep their rows, and the later ones take turns in two."""
    return step if step <= SHOWN else SHOWN + 1 + step % 2


@kernel
def _write_section(
    planner: Planner, source: Propagation, step: int, spend: float, work: FunnelWork
) -> None:
    """On paths that have stayed in the funnel, the kicks' `V` has a mean of at most the spends."""
    funnel, sections, row, dim = work.funnel, work.sections, row_of(step), len(planner.mean)
    z = funnel.head[0]["deviations"]
    for i in range(dim):
        deviation, kicks, sure = funnel.extents[i, 0], funnel.extents[i, 1], funnel.extents[i, 2]
        sections.sure[row, i], sections.random[row, i] = sure, z * deviation + kicks
        sections.spreads[row, i] = sure + kicks * math.sqrt(step * spend)
        sections.spreads[row, i] += 0.0 if planner.price.gaussian else 1.42 * deviation
        for j in range(dim):
            sections.shapes[row, 0, i, j] = z * z * funnel.shapes[i, j, GAUSSIAN]
            sections.shapes[row, 1, i, j] = funnel.shapes[i, j, KICKS]
    for j in range(len(source.rows) if planner.tracks else 0):
        deviation, kicks, sure = extent(funnel, source.rows[j])
        sections.sure[row, dim + j], sections.random[row, dim + j] = sure, z * deviation + kicks


@kernel
def open_tube(
    planner: Planner, source: Propagation, start: Array, share: float, work: FunnelWork
) -> None:
    open_funnel(work.funnel, start, planner.reading, deviations_at(planner.price, share))
    for i in range(len(start), len(work.funnel.center)):
        work.funnel.center[i] = 0.0
        for c in range(work.funnel.head[0]["count"]):
            work.funnel.generators[i, c] = 0.0
    measure_axes(work.funnel)
    _write_section(planner, source, 0, 0.0, work)


@kernel
def advance_tube(
    planner: Planner,
    source: Propagation,
    action: Array,
    step: int,
    share: float,
    work: FunnelWork,
    state: Array,
) -> bool:
    """Take a nominal action at a step, and write the next state. Tell if the tube is finite."""
    funnel, inputs, spend = work.funnel, work.vectors[0], share * planner.price.spend
    for j in range(len(action)):
        inputs[j] = action[j]
        for i in range(len(state) if step > 0 else 0):
            inputs[j] += planner.gain[j, i] * funnel.center[i]
    taken = source.loop if step > 0 else source.first
    if not advance_funnel(taken, inputs, source.noise, spend, funnel, work.linear) < math.inf:
        return False
    for i in range(len(state)):
        state[i] = funnel.center[i]
    _write_section(planner, source, step + 1, spend, work)
    return True
