"""The worst-case expectation of a traced function over a ball."""

import math
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from wassprop_gym._base.checks import Array
from wassprop_gym.distributions import AmbiguityBall, GaussianMixture, around_zero
from wassprop_gym.dynamics.enclosures.intervals import enclose
from wassprop_gym.dynamics.graph.conditions import affine_forms
from wassprop_gym.dynamics.graph.growth import quadratic_matrix
from wassprop_gym.dynamics.graph.nodes import AFFINE, POWER, Graph, has_jumps, list_nodes
from wassprop_gym.dynamics.system import System
from wassprop_gym.dynamics.tracing import algebra, trace
from wassprop_gym.dynamics.tracing.replay import replay
from wassprop_gym.dynamics.tracing.tape import Form, Tape
from wassprop_gym.methods.grid.duals import max_by_shells, max_quadratic
from wassprop_gym.methods.linearized.step import LinearizedStep
from wassprop_gym.methods.quantized.step import is_tame, least_radius

_LOCATIONS = 2048
_WORK = 2_000_000  # locations times edges times dimensions
_MAX_TERMS = 64
_FEW_TERMS = 4  # more are worth bounding one by one only if each reads fewer directions


def _basis(graph: Graph) -> Array:
    """Return orthonormal rows that span the directions which `g` reads; axes, if they will do."""
    forms, dim = affine_forms(graph), graph.state_dim
    read = set(graph.outputs.tolist())
    for index, node in enumerate(list_nodes(graph)):
        read.update(() if index in forms else node.arguments)
    rows = np.array([forms[index][:-1] for index in sorted(read & forms.keys())])
    rows = rows[rows.any(axis=1)]
    rows /= np.abs(rows).max(axis=1, keepdims=True)
    used = rows.any(axis=0)
    _, sizes, directions = np.linalg.svd(rows, full_matrices=False)
    rank = (sizes > 1e-15 * sizes[0]).sum()
    return np.asarray(np.eye(dim)[used] if rank == used.sum() else directions[:rank] * used)


def _max_turning_error(center: GaussianMixture, basis: Array, jumps: bool) -> float:
    """Bound how far rounding moves the projected centre, which may carry it across a jump.

    An error `E` in a covariance moves a Gaussian by at most `sqrt(sum |E_ij|)`. That counts where
    the covariance is singular and all of the mass lies on a switching line.
    """
    sizes = np.abs(basis) @ np.abs(center.covariances) @ np.abs(basis).T
    blur = math.sqrt(1e-15 * center.dim * center.weights @ sizes.sum(axis=(1, 2))) if jumps else 0
    return float(1e-14 * np.abs(center.means).max() + blur)


def _project(ball: AmbiguityBall, graph: Graph) -> tuple[AmbiguityBall, Graph]:
    """Keep only the directions that `g` reads. A projection shortens every error."""
    basis, center = _basis(graph), ball.center
    if len(basis) == center.dim:
        return ball, graph
    tape = Tape(len(basis), 0)
    reduced = tape.finish(replay(graph, algebra.transform(basis.T, tape.inputs)))
    means, covariances = center.means @ basis.T, basis @ center.covariances @ basis.T
    spread = np.abs(basis) @ ball.spread
    radius = min(ball.radius, float(np.linalg.norm(spread, min(ball.order, 2))))
    shape = None if ball.shape is None else basis @ ball.shape @ basis.T
    if not np.isin(basis, (0, 1)).all():
        rounding = _max_turning_error(center, basis, has_jumps(graph))
        radius, spread = radius + rounding, spread + rounding
        if shape is not None:
            share = 1e-12 + rounding / (radius or 1.0)
            shape = (shape + rounding**2 / share * np.eye(len(basis))) * (1 + share)
    mixture = GaussianMixture._computed(center.weights, means, covariances)
    return AmbiguityBall._computed(mixture, radius, ball.order, shape=shape, spread=spread), reduced


def _max_by_tangents(ball: AmbiguityBall, graph: Graph) -> float:
    """Propagate the ball through `x -> (g(x), 0, ...)`, and bound the mean of the result."""
    dim, tape, no_action = graph.state_dim, Tape(graph.state_dim, 0), np.zeros(0)
    padded = tape.finish([*replay(graph, tape.inputs), *[0.0] * (dim - 1)])
    system = System(padded, around_zero(dim))
    try:
        step = LinearizedStep(system, no_action, no_action, None)
    except ValueError:  # g is not Lipschitz
        return math.inf
    return float(step(ball, no_action).mean_bounds()[1][0])


def _max_root(ball: AmbiguityBall, inner: Graph, power: float, locations: int) -> float:
    """Bound `E inner^power`, for a power below 1, by Jensen's inequality.

    The square root of a non-negative quadratic is a distance, whose Lipschitz constant is the root
    of the largest curvature. That also serves order 1, where the quadratic has no finite bound.
    """
    if not _range(inner)[0] >= 0:
        return math.inf
    matrix = quadratic_matrix(inner, ball.center.mean)
    if ball.order == 1 and power == 0.5 and matrix is not None and np.isfinite(matrix).all():
        nominal = max_quadratic(AmbiguityBall(ball.center, 0.0), matrix)
        return float(np.sqrt(nominal) + np.linalg.norm(matrix[:-1, :-1], 2) ** 0.5 * ball.radius)
    return float(np.power(_max_expectation(ball, inner, locations, whole=False), power))


def _max_by_parts(ball: AmbiguityBall, graph: Graph, locations: int) -> float:
    """Bound a sum term by term. Each term may read fewer directions than the whole."""
    tape = Tape(graph.state_dim, 0)
    total = replay(graph, tape.inputs)[0]
    if not isinstance(total, Form) or len(total.terms) > _MAX_TERMS:
        return math.inf
    bounds, share = [total.constant], max(locations // len(total.terms), 128)
    for index, weight in total.terms.items():
        node = tape.nodes[index]
        if node.op == POWER and 0 < node.p < 1 and weight > 0:
            inner = tape.finish([tape.read(node.arguments[0])])
            bounds.append(weight * _max_root(ball, inner, node.p, share))
        elif len(total.terms) > 1:
            term = tape.finish([algebra.scale(weight, tape.read(index))])
            if len(total.terms) > _FEW_TERMS and len(_basis(term)) == graph.state_dim:
                return math.inf
            bounds.append(_max_expectation(ball, term, share, whole=False))
        else:
            return math.inf
    return float(np.sum(bounds) + 1e-12 * np.abs(bounds).sum())


def _range(graph: Graph) -> tuple[float, float]:
    space = np.full((1, graph.state_dim), np.inf)
    low, high = enclose(graph, -space, space)
    return low.item(), high.item()


def _bounds(ball: AmbiguityBall, graph: Graph, locations: int, whole: bool) -> Iterator[float]:
    """Yield the bounds that apply. Only a `whole` function is split into parts."""
    yield _range(graph)[1]
    if not (graph.nodes["moves"][graph.outputs[0]] and ball.radius < 1e75 and is_tame(ball.center)):
        return
    ball, graph = _project(ball, graph)
    affine = bool((graph.nodes["op"] <= AFFINE).all())
    matrix = quadratic_matrix(graph, ball.center.mean)
    if matrix is not None and np.abs(matrix).max() < 1e75 and (ball.order >= 2 or affine):
        yield max_quadratic(ball, matrix)
        return
    affordable = max(_WORK // ((len(graph.edges) + 1) * graph.state_dim), 1)
    round_ball = AmbiguityBall._computed(ball.center, least_radius(ball), ball.order)
    yield max_by_shells(round_ball, graph, min(locations, affordable))
    if graph.state_dim > 1 and not has_jumps(graph):
        yield _max_by_tangents(ball, graph)
    if graph.state_dim > 1 and whole:
        yield _max_by_parts(ball, graph, locations)


def _max_expectation(ball: AmbiguityBall, graph: Graph, locations: int, *, whole: bool) -> float:
    return float(np.fmin.reduce(list(_bounds(ball, graph, locations, whole))))


def max_expectation(ball: AmbiguityBall, g: Callable[..., Any]) -> float:
    """Bound `E g(X)` from above over the ball, or return infinity.

    The bound is exact for an affine `g`, and for a quadratic one at order 2. Else it is tightest
    where `g` reads at most two directions of the state. It is infinite if `g` is undefined
    somewhere, or grows faster than `|x|^order`. Mass that has left a domain counts as if it had
    followed the centre, as in the mean bounds; so for `g >= 0` this bounds the surviving part too.
    """
    graph = trace(g, ball.center.dim, name="g")
    if len(graph.outputs) != 1:
        raise ValueError(
            f"g must return one number, but returns shape ({len(graph.outputs)},); "
            "sum its entries, or bound them one by one"
        )
    with np.errstate(all="ignore"):
        return _max_expectation(ball, graph, _LOCATIONS, whole=True)
