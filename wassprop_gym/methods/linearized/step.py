"""Method `linearized`: push each Gaussian through its tangent, and carry the error three ways."""

import math
from typing import NamedTuple

import numpy as np

from wassprop_gym._base.checks import Array
from wassprop_gym._base.linalg import quick_eigenvalue, transform
from wassprop_gym._jit.compile import entry, kernel
from wassprop_gym._jit.references import by_reference
from wassprop_gym.bounds.balls import Balls, empty_balls
from wassprop_gym.bounds.geometry import pack_regions
from wassprop_gym.bounds.probability import bound_failure
from wassprop_gym.distributions import AmbiguityBall, load_ball, pack_ball, store_ball
from wassprop_gym.dynamics.graph.evaluation import differentiate, run
from wassprop_gym.dynamics.graph.nodes import has_jumps, is_affine
from wassprop_gym.dynamics.system import System
from wassprop_gym.methods.linearized.merging import Merges, empty_merges, merge
from wassprop_gym.methods.linearized.tangents import (
    ANCHOR,
    ERROR,
    HULL,
    Dynamics,
    Tangents,
    bound_component,
    cut_tails,
    empty_tangents,
    enclose_domain,
    interval_norm,
    widen,
)

_ROUNDING = 1e-15
HEADROOM = 4.0  # a step's padding also covers the rounding of means this many times as large
# A mean that decays stops here, on its side of a switching line. The padding covers the move.
_FAINT = 1e-200
_REFINED_EDGES = 1000  # interval slopes of larger graphs cost more and gain less


@by_reference
class Workspace(NamedTuple):
    tangents: Tangents
    merges: Merges
    errors: Array  # (3, n): mean squared linearization and merge errors, and the `d` of `_reshape`


def empty_workspace(nodes: int, dim: int, components: int) -> Workspace:
    return Workspace(empty_tangents(nodes, dim), empty_merges(components), np.zeros((3, dim)))


def pack_dynamics(system: System, action_low: Array, action_high: Array) -> Dynamics:
    """Analyse a system for actions between two limits. Other actions get sound bounds too."""
    graph, gains = system.graph, system.gains(action_low, action_high)
    limits = np.array([np.r_[system.low, action_low], np.r_[system.high, action_high]])
    varies = bool((gains.slopes[1] - gains.slopes[0] > 1e-9).any())
    refine = varies and system.domain is not None and len(graph.edges) <= _REFINED_EDGES
    return Dynamics(
        graph, gains, limits, cut_tails(graph), is_affine(graph), has_jumps(graph), refine
    )


@kernel
def _lost_deviation(jacobian: Array, before: Array, after: Array) -> float:
    """Bound how far rounding moves a coordinate's deviation when its variance cancels.

    The variance is off by at most `d`, a few roundings of its terms, and its root by about `d` over
    the sum of both roots.
    """
    largest = 0.0
    for i in range(len(after)):
        terms = 0.0
        for j in range(len(after)):
            terms += jacobian[i, j] ** 2 * before[j, j]
        if after[i, i] < 1e-6 * terms:
            error = _ROUNDING * len(after) * terms
            largest = max(largest, error / (math.sqrt(after[i, i]) + math.sqrt(error)))
    return largest


@kernel
def _push_center(
    dynamics: Dynamics, action: Array, balls: Balls, source: int, target: int, work: Workspace
) -> tuple[float, float, float]:
    """Map every component. Return the gain, the table of gains' radius, and `_lost_deviation`."""
    graph, limits, tangents = dynamics.graph, dynamics.limits, work.tangents
    dim, radius = graph.state_dim, balls.heads[source]["radius"]
    anchor, jacobian, hull = tangents.vectors[ANCHOR], tangents.matrices[0], tangents.slopes[HULL]
    known = not dynamics.jumps
    for i in range(graph.action_dim):
        known = known and limits[0, dim + i] <= action[i] <= limits[1, dim + i]
    for i in range(dim):
        work.errors[0, i] = work.errors[1, i] = 0.0
        for j in range(dim):
            hull[0, i, j], hull[1, i, j] = math.inf, -math.inf
    if dynamics.affine:
        widen(hull, dynamics.gains.slopes)
    elif dynamics.refine or not known:
        enclose_domain(dynamics, action, tangents.intervals)
    count, table_gain, table_error = 0, math.inf if dynamics.affine else 0.0, 0.0
    lost = 0.0
    for c in range(balls.heads[source]["count"]):
        weight, mean = balls.weights[source, c], balls.means[source, c]
        covariance = balls.covariances[source, c]
        if weight == 0:
            continue
        for i in range(dim):
            anchor[i] = min(max(mean[i], limits[0, i]), limits[1, i])
        run(graph, anchor, action, tangents.tape.points)
        differentiate(graph, tangents.tape)
        for i in range(dim):
            value = tangents.tape.points[graph.outputs[i]]["value"]
            for j in range(dim):
                jacobian[i, j] = tangents.tape.gradients[graph.outputs[i], j]
                value += jacobian[i, j] * (mean[j] - anchor[j])
            balls.means[target, count, i] = value
        transform(jacobian, covariance, balls.covariances[target, count], tangents.matrices[1])
        lost = max(lost, _lost_deviation(jacobian, covariance, balls.covariances[target, count]))
        balls.weights[target, count], count = weight, count + 1
        if not dynamics.affine:
            leverage, spread = radius / math.sqrt(weight), balls.spreads[source]
            gain, error = bound_component(
                dynamics, tangents, mean, covariance, spread, leverage, known
            )
            table_gain, table_error = max(table_gain, gain), table_error + weight * error
            for i in range(dim):
                work.errors[0, i] += weight * tangents.vectors[ERROR, i]
    balls.heads[target]["count"] = count
    trusted = known or dynamics.affine
    gain = dynamics.gains.gain if trusted else interval_norm(hull, tangents.matrices)
    return gain, table_gain * radius + math.sqrt(table_error), lost


@kernel
def _add_noise(balls: Balls, slot: int, noise: Balls) -> float:
    """Convolve the centre with the noise's. Return the largest size of a mean, or NaN."""
    count, kinds, dim = balls.heads[slot]["count"], noise.heads[0]["count"], balls.means.shape[2]
    weights, means, covariances = balls.weights[slot], balls.means[slot], balls.covariances[slot]
    size = check = total = 0.0
    for c in range(count):
        total += weights[c]
    for new in range(count * kinds - 1, -1, -1):
        old, kind = (new, 0) if kinds == 1 else (new // kinds, new % kinds)
        weights[new] = weights[old] / total * noise.weights[0, kind]
        for i in range(dim):
            mean = means[old, i] + noise.means[0, kind, i]
            means[new, i] = math.copysign(_FAINT, mean) if 0 < abs(mean) < _FAINT else mean
            for j in range(dim):
                covariances[new, i, j] = covariances[old, i, j] + noise.covariances[0, kind, i, j]
            size, check = max(size, abs(means[new, i])), check + covariances[new, i, i]
            check += means[new, i] ** 2
    balls.heads[slot]["count"] = count * kinds
    return size if check < math.inf else math.nan


@kernel
def _reshape(
    balls: Balls, source: int, target: int, noise: Balls, rest: Array, matrices: Array
) -> None:
    """Bound `e' = A e + (rest) + (noise error)` by one ellipsoid; `A` is in `matrices[0]`.

    `A e` has the shape `A Q A'`, and coordinate `i` of the rest has the shape `d_i^2` on its axis.
    By Cauchy-Schwarz, a sum of errors with shapes `Q_k` has the shape `sum of Q_k / p_k` for any
    weights that sum to 1. These minimise the trace, with each coordinate in units of its spread.
    """
    shape, spread = balls.shapes[target], balls.spreads[target]
    transform(matrices[0], balls.shapes[source], shape, matrices[1])
    carried = added = total = 0.0
    for i in range(len(rest)):
        carried += shape[i, i] / spread[i] / spread[i]
        added += noise.shapes[0, i, i] / spread[i] / spread[i]
        total += rest[i] / spread[i]
    carried, added = math.sqrt(carried) + 1e-30, math.sqrt(added) + 1e-30
    total += carried + added
    for i in range(len(rest)):
        for j in range(len(rest)):
            shape[i, j] = shape[i, j] * (total / carried) + noise.shapes[0, i, j] * (total / added)
        shape[i, i] = (shape[i, i] + total * rest[i] * spread[i]) * (1 + 1e-13)


@kernel
def _tighten(balls: Balls, slot: int, radius: float, matrices: Array) -> None:
    """Let the radius, the spread and the shape, which share a coupling, limit one another."""
    shape, spread, dim = balls.shapes[slot], balls.spreads[slot], balls.means.shape[2]
    length = volume = round_volume = 0.0
    for i in range(dim):
        if balls.order == 2 and shape[i, i] < spread[i] * spread[i]:
            spread[i] = math.sqrt(shape[i, i])
        length += spread[i] if balls.order == 1 else spread[i] * spread[i]
    radius = min(radius, length if balls.order == 1 else math.sqrt(length))
    if balls.order == 2:
        widest = math.sqrt(quick_eigenvalue(shape, radius * radius, matrices[1], matrices[2]))
        radius = widest if widest < radius else radius
    for i in range(dim):
        spread[i] = min(spread[i], radius)
        volume += shape[i, i] / spread[i] / spread[i]
        round_volume += (radius / spread[i]) ** 2
    # The radius and the spread are shapes too. Take one if the carried shape has outgrown it.
    if balls.order == 2 and not volume <= min(round_volume, 4.0 * dim * dim):
        shape[:] = 0.0
        for i in range(dim):
            shape[i, i] = radius**2 if round_volume <= dim * dim else dim * spread[i] ** 2
    balls.heads[slot]["radius"] = radius


@kernel
def give_up(balls: Balls, slot: int) -> None:
    """Make a ball hold every law."""
    balls.heads[slot]["radius"] = math.inf
    balls.spreads[slot] = math.inf
    balls.shapes[slot] = math.inf


@kernel
def advance(
    dynamics: Dynamics,
    noise: Balls,
    action: Array,
    balls: Balls,
    source: int,
    target: int,
    components: int,
    work: Workspace,
) -> float:
    """Write the ball after one step to another slot, with `escaped` as it was. Return the gain.

    Couple the new centre with the old one through the tangents, the merge and the noise. For mass
    inside the domain, `e' = S e + (linearization) + (merge) + (noise error)`, where `S` lies in
    the hull of all components' slopes, and `tangents` and `merging` bound the middle terms. So, by
    Minkowski's inequality, which needs no independence,

        radius'   = gain * radius + |linearization| + |merge| + noise radius,
        spread'_i = sum over j of |S_ij| spread_j + linearization_i + merge_i + noise spread_i,

    and the shape follows `_reshape`, with `A` the middle of the hull and `(S - A) e` in the rest.
    Root mean squares bound means, so the same holds for order 1, without a shape.
    """
    gain, tabled, lost = _push_center(dynamics, action, balls, source, target, work)
    matrices, hull, errors = work.tangents.matrices, work.tangents.slopes[HULL], work.errors
    if balls.heads[target]["count"] > components:
        merge(balls, target, components, work.merges, matrices, errors[1])
    size, dim = _add_noise(balls, target, noise), balls.means.shape[2]
    rounding = _ROUNDING * HEADROOM * size + lost + 1e-150
    balls.heads[target]["escaped"] = balls.heads[source]["escaped"]
    linearization = merging = check = 0.0
    for i in range(dim):
        rest, carried = math.sqrt(errors[0, i]) + math.sqrt(errors[1, i]) + rounding, 0.0
        for j in range(dim):
            matrices[0, i, j] = (hull[0, i, j] + hull[1, i, j]) / 2
            if balls.spreads[source, j] != 0:
                rest += (hull[1, i, j] - hull[0, i, j]) / 2 * balls.spreads[source, j]
                carried += abs(matrices[0, i, j]) * balls.spreads[source, j]
        errors[2, i], balls.spreads[target, i] = rest, carried + rest + noise.spreads[0, i]
        linearization, merging = linearization + errors[0, i], merging + errors[1, i]
        check += balls.spreads[target, i] ** 2
    radius = gain * balls.heads[source]["radius"] + math.sqrt(linearization)
    radius = tabled if tabled < radius else radius
    radius += math.sqrt(merging) + noise.heads[0]["radius"] + rounding * dim
    if math.isnan(size):
        balls.means[target] = 0.0
        balls.covariances[target] = 0.0
    if not check + radius < math.inf:
        give_up(balls, target)
        return gain
    if balls.order == 2:
        _reshape(balls, source, target, noise, errors[2], matrices)
    _tighten(balls, target, radius, matrices)
    return gain


@entry
def _advance(
    dynamics: Dynamics, noise: Balls, action: Array, balls: Balls, components: int, work: Workspace
) -> float:
    return advance(dynamics, noise, action, balls, 0, 1, components, work)


class LinearizedStep:
    """One step of the method, for balls as Python objects."""

    def __init__(
        self, system: System, action_low: Array, action_high: Array, components: int | None
    ) -> None:
        self._system, self._components = system, components
        self._dynamics = pack_dynamics(system, action_low, action_high)
        self._noise = pack_ball(system.noise)
        self._domain = pack_regions(system.state_dim, stay_in=[system.domain])
        self.sources: dict[str, float] = {}

    def __call__(self, ball: AmbiguityBall, action: Array) -> AmbiguityBall:
        system, count = self._system, len(ball.center.weights)
        action = np.array(action, dtype=np.float64)
        if ball.center.dim != system.state_dim or action.shape != (system.action_dim,):
            raise ValueError(f"the ball or the action has the wrong dimension for {system}")
        kept = min(count, self._components or count)
        room = max(count, kept * len(system.noise.center.weights))
        balls = empty_balls(2, room, system.state_dim, min(ball.order, self._noise.order))
        work = empty_workspace(len(system.graph.nodes), system.state_dim, room)
        store_ball(ball, balls, 0)
        gain = _advance(self._dynamics, self._noise, action, balls, kept, work)
        if system.domain is not None:
            balls.heads["escaped"][1] += bound_failure(balls, self._domain)
        remainder, merging = np.sqrt(work.errors[:2].sum(axis=1)).tolist()
        self.sources = {
            "gain": gain,
            "remainder": remainder,
            "merge": merging,
            "noise": system.noise.radius,
        }
        return load_ball(balls, 1)
