"""Run recorded nodes again on other arguments."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from wassprop_gym.dynamics.graph import nodes as graph
from wassprop_gym.dynamics.graph.nodes import Graph, Node, list_nodes
from wassprop_gym.dynamics.tracing import algebra
from wassprop_gym.dynamics.tracing.tape import Number, Tape

_WITHOUT_CONSTANTS = {
    graph.MUL: algebra.multiply,
    graph.MAX: algebra.maximum,
    graph.MIN: algebra.minimum,
}
_WITH_ONE_CONSTANT = {
    graph.TEST: algebra.compare,
    graph.HINGE: algebra.hinge,
    graph.POWER: algebra.power,
    graph.OUTWARD: algebra.outward,
}


def redo(node: Node, arguments: Sequence[Number]) -> Number:
    """Apply the operation of `node` to `arguments`."""
    if node.op == graph.AFFINE:
        return algebra.combine(node.weights, arguments, node.p)
    if node.op == graph.WHERE:
        return algebra.switch(*arguments)
    if node.op == graph.CLIP:
        return algebra.clip(arguments[0], node.p, node.q)
    if node.op in _WITHOUT_CONSTANTS:
        return _WITHOUT_CONSTANTS[node.op](*arguments)
    if node.op in _WITH_ONE_CONSTANT:
        return _WITH_ONE_CONSTANT[node.op](arguments[0], node.p)
    return algebra.apply(node.op, arguments[0])


def replay(source: Graph, inputs: Sequence[Number]) -> list[Number]:
    """Return the outputs of `source` for these inputs."""
    values = list(inputs)
    with np.errstate(all="ignore"):
        for node in list_nodes(source)[len(inputs) :]:
            values.append(redo(node, [values[index] for index in node.arguments]))
    return [values[output] for output in source.outputs]


def compose(
    plant: Graph, policy: Graph, low: ArrayLike | None = None, high: ArrayLike | None = None
) -> Graph:
    """Return the graph of `plant(x, clip(policy(x), low, high))`, which takes no action."""
    if (policy.state_dim, policy.action_dim) != (plant.state_dim, 0):
        raise ValueError(f"policy must take a state of dimension {plant.state_dim} and no action")
    if len(policy.outputs) != plant.action_dim:
        raise ValueError(
            f"policy must return action_dim = {plant.action_dim} numbers, got {len(policy.outputs)}"
        )
    lows, highs = (
        np.broadcast_to(np.asarray(default if limit is None else limit, float), plant.action_dim)
        for limit, default in ((low, -np.inf), (high, np.inf))
    )
    tape = Tape(plant.state_dim, 0)
    actions = map(algebra.clip, replay(policy, tape.inputs), lows.tolist(), highs.tolist())
    return tape.finish(replay(plant, [*tape.inputs, *actions]))
