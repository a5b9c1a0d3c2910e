"""auto_LiRPA's CROWN as an optional source of enclosures for the neurons of a network.

CROWN chooses a neuron's lower and upper lines apart, so on wide boxes its ranges can be narrower
than those of our parallel lines. They give narrower slopes of the activations, and so a smaller
gain. They are trusted after a spot check, which can reveal a wrong bound but proves none.
"""

import warnings
from typing import Any, NamedTuple

import numpy as np

from wassprop_gym._base.checks import Array
from wassprop_gym._base.threads import fork_safe_torch
from wassprop_gym.dynamics.enclosures.intervals import enclose_nodes, enclose_slopes
from wassprop_gym.dynamics.enclosures.lirpa_import import INSTALLING, require_lirpa
from wassprop_gym.dynamics.graph.evaluation import evaluate
from wassprop_gym.dynamics.graph.nodes import (
    AFFINE,
    CLIP,
    HINGE,
    INPUT,
    SIGMOID,
    TANH,
    Graph,
    Node,
    build_graph,
    list_nodes,
)

_ACTIVATIONS = {
    (TANH, 0.0, 0.0): "Tanh",
    (SIGMOID, 0.0, 0.0): "Sigmoid",
    (HINGE, 0.0, 0.0): "ReLU",
    (CLIP, 0.0, np.inf): "ReLU",
}
_SAMPLES = 1000
_PADDING = 1e-4  # of the terms' sizes: auto_LiRPA bounds tanh and sigmoid only in float32


class Layer(NamedTuple):
    """The nodes `neurons` apply one activation to `weights @ (the layer before) + biases`."""

    neurons: list[int]
    weights: Array
    biases: Array


def _find_layers(nodes: list[Node], activation: tuple[int, float, float]) -> list[Layer]:
    """Find the perceptron with this activation that starts at the inputs, among any other nodes."""
    pending = {}
    for index, node in enumerate(nodes):
        if (node.op, node.p, node.q) == activation:
            mixture = nodes[node.arguments[0]]
            pending[index] = mixture if mixture.op == AFFINE else Node(AFFINE, node.arguments, [1])
    layers, before = [], {index: index for index, node in enumerate(nodes) if node.op == INPUT}
    while neurons := [i for i, node in pending.items() if before.keys() >= set(node.arguments)]:
        mixtures = [pending.pop(index) for index in neurons]
        weights = np.zeros((len(neurons), len(before)))
        for row, mixture in zip(weights, mixtures, strict=True):
            np.add.at(row, np.array([before[i] for i in mixture.arguments], int), mixture.weights)
        layers.append(Layer(neurons, weights, np.array([mixture.p for mixture in mixtures])))
        before = {index: column for column, index in enumerate(neurons)}
    return layers


def crown(module: Any, low: Array, high: Array) -> Array:
    """Return CROWN's lower and upper bounds on a float32 module, for a batch of boxes."""
    import torch

    lirpa = require_lirpa()
    lower = torch.tensor(np.nextafter(low.astype(np.float32), np.float32(-np.inf)))
    upper = torch.tensor(np.nextafter(high.astype(np.float32), np.float32(np.inf)))
    try:
        with warnings.catch_warnings(action="ignore"), torch.no_grad(), fork_safe_torch():
            middle = (lower + upper) / 2
            boxes = lirpa.PerturbationLpNorm(norm=np.inf, x_L=lower, x_U=upper)
            bounded = lirpa.BoundedModule(module, middle, device="cpu")
            found = bounded.compute_bounds(x=(lirpa.BoundedTensor(middle, boxes),), method="CROWN")
    except Exception as error:
        raise RuntimeError(f"auto_LiRPA failed with {error!r:.200}. {INSTALLING}") from error
    return np.array([side.detach().numpy() for side in found], dtype=np.float64)


def _as_module(layers: list[Layer], activation: str) -> Any:
    """Return the network up to the arguments of the last layer's activations."""
    import torch

    modules = []
    for layer in layers:
        linear = torch.nn.utils.skip_init(
            torch.nn.Linear, *layer.weights.shape[::-1], dtype=torch.float32
        )
        linear.load_state_dict(
            {"weight": torch.tensor(layer.weights), "bias": torch.tensor(layer.biases)}
        )
        modules += [linear, getattr(torch.nn, activation)()]
    return torch.nn.Sequential(*modules[:-1]).eval()


def _spot_check(graph: Graph, low: Array, high: Array, bounds: Array) -> None:
    """Refuse bounds on the graph's outputs that a point of the box, or a corner, contradicts."""
    shares = np.random.default_rng(0).random((_SAMPLES, len(low)))
    values = evaluate(graph, low + np.vstack([shares, shares.round()]) * (high - low))
    if not ((bounds[0] <= values) & (values <= bounds[1])).all():
        raise RuntimeError(
            "auto_LiRPA returned bounds that are NaN or that sampled points break, so none of its "
            "bounds can be trusted; leave `enclosures` out to use the built-in ones"
        )


def crown_slopes(graph: Graph, low: Array, high: Array) -> tuple[Array, Array]:
    """Enclose each edge's local slope over a box, with CROWN's ranges where they apply.

    They apply to ReLU, tanh and sigmoid layers after the first, on which intervals are exact, and
    only if the box is bounded. Both ranges hold the argument, so their intersection does.
    """
    least, most, flattest, steepest = enclose_nodes(graph, low, high)
    nodes = list_nodes(graph)
    for (op, p, q), name in _ACTIVATIONS.items() if np.isfinite([low, high]).all() else ():
        layers = _find_layers(nodes, (op, p, q))
        activation = build_graph([Node(INPUT), Node(op, [0], p=p, q=q)], [1], 1, 0)
        for depth in range(1, len(layers)):
            edges = graph.nodes["start"][layers[depth].neurons]
            arguments = np.ascontiguousarray(graph.edges["node"][edges])
            bounds = crown(_as_module(layers[: depth + 1], name), low[None], high[None])[:, 0]
            before = np.maximum(-least, most)[layers[depth - 1].neurons]
            sizes = np.abs(layers[depth].weights) @ before + np.abs(layers[depth].biases)
            bounds += _PADDING * sizes * np.array([[-1.0], [1.0]])
            _spot_check(graph._replace(outputs=arguments), low, high, bounds)
            ranges = np.clip(bounds, least[arguments], most[arguments])[..., None]
            found = enclose_slopes(activation, *ranges)
            flattest[edges], steepest[edges] = found.low.ravel(), found.high.ravel()
    return flattest, steepest
