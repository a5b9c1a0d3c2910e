"""A system with hidden parts, as a plain one with more coordinates.

The lifted state is `[x, w, p, v, queue]`. The map sets `w` and `v` to 0 and the additive noise then
writes them, so they are fresh at each step. `p` stays, and the queue holds the actions that are on
their way. The lifted runs are the user's runs, with nothing rounded outward but the one ball around
`w` and `v` together.

The lifted plant takes the action that has arrived, and then the next value of `[v, queue]`, which
the lifted policy works out. An ODE takes the rate at which they get there within the step. So the
arriving action is still an action, as the bounds on ties and on the integration need.
"""

import copy
import functools
import itertools
from collections.abc import Callable
from typing import Any

import numpy as np

from wassprop_gym._base.checks import Array
from wassprop_gym.distributions import AmbiguityBall, around_zero
from wassprop_gym.dynamics.flows.ode import Ode
from wassprop_gym.dynamics.graph.evaluation import evaluate, linearize
from wassprop_gym.dynamics.graph.nodes import TEST, WHERE, Graph, list_nodes
from wassprop_gym.dynamics.hidden.arguments import parameter_error, parameter_limits, with_values
from wassprop_gym.dynamics.hidden.layout import Layout, is_empty
from wassprop_gym.dynamics.hidden.products import own_shape, parts_of, product, shifted
from wassprop_gym.dynamics.hidden.scaled_noise import as_additive
from wassprop_gym.dynamics.system import System
from wassprop_gym.dynamics.tracing import Traced, TracingError, algebra, compose, trace_lines
from wassprop_gym.dynamics.tracing.replay import replay
from wassprop_gym.dynamics.tracing.tape import Number, Tape
from wassprop_gym.regions import Box

_DIGITS = 1e-12  # of the queue and its rates, which integrating them may lose
_ENDLESS = 1e200
_SURVEYED_STEPS = 200
_SURVEYED_SUBSTEPS = 8
_GRAINS = 16  # of a share, so that no rounding changes it


def read_feedback(system: System, policy: Callable[..., Any] | Graph | Traced) -> Traced:
    """Trace a policy of what is measured: the sensor's reading, or else the state."""
    if system.sensor is None or not system.action_dim:
        return system.read_policy(policy)
    size = system.reading_dim
    wanted = (
        f"with a sensor, policy takes the reading h(x) + v, of shape ({size},), and not the state; "
        f"it must return an action of shape ({system.action_dim},)"
    )
    try:
        traced = trace_lines(policy, size, name="policy")
    except TracingError as error:
        if size == system.state_dim or not str(error).startswith("policy(x)"):
            raise
        raise TracingError(f"{wanted}, but on a reading it failed: {error.__cause__}") from error
    graph = traced.graph
    if (graph.state_dim, graph.action_dim, len(graph.outputs)) != (size, 0, system.action_dim):
        raise ValueError(
            f"{wanted}, but maps {graph.state_dim + graph.action_dim} numbers to "
            f"{len(graph.outputs)}"
        )
    return traced


def _guarded(system: System, actions: Array) -> Graph:
    """Return the stated error within these limits, and outside one that ends any funnel."""
    tape = Tape(system.state_dim, system.action_dim)
    ends = zip(tape.inputs[system.state_dim :], *actions.tolist(), strict=True)
    gaps = [
        algebra.maximum(algebra.subtract(low, u), algebra.subtract(u, high))
        for u, low, high in ends
    ]
    guard = algebra.switch(functools.reduce(algebra.maximum, gaps), _ENDLESS, 0.0)
    stated = replay(system.stated_error, tape.inputs) if system.stated_error else [0.0]
    return tape.finish([algebra.add(error, guard) for error in stated])


def with_bounded_noise(system: System, actions: Array, guessed: bool = False) -> System:
    """Return `as_additive`'s plant for tubes, for these limits of the actions, with its parameters.

    Its noise holds what `w` adds for any of them, so they need not be an error. If the limits are
    only `guessed`, a funnel in which an action may pass them overflows, and then shows nothing.
    """
    bare, dim, mean = copy.copy(system), system.state_dim, system.noise.center.mean.tolist()
    bare.error = system.stated_error
    plant = as_additive(bare, np.array([system.low, system.high]), actions).for_tubes
    error = _guarded(plant, actions) if guessed else plant.stated_error
    tape = Tape(system.whole.state_dim - len(mean), system.action_dim)
    graph = tape.finish(replay(system.whole, [*tape.inputs[:dim], *mean, *tape.inputs[dim:]]))
    kept = {key: getattr(system, key) for key in ("domain", "sensor", "parameters", "delay")}
    return system.derived(graph, plant.noise, system.check_trace, error=error, **kept)


def lay_out(system: System, feedback: bool, keeps_parameters: bool) -> Layout:
    """Only `feedback` reads the sensor, or needs a queue. Parameters may be left as an error."""
    sizes = (
        system.state_dim,
        0 if system.additive else system.noise.center.dim,
        parameter_limits(system.parameters).shape[1] * keeps_parameters,
        system.reading_dim * (feedback and system.sensor is not None),
        system.delay * system.action_dim * feedback,
    )
    x, w, p, v, queue = itertools.starmap(
        slice, itertools.pairwise([0, *itertools.accumulate(sizes)])
    )
    return Layout(x, w, p, v, queue)


def _draws(system: System, layout: Layout, state: AmbiguityBall | None) -> list[AmbiguityBall]:
    """Return what is drawn for each place, when `x` gets a draw from `state`."""
    balls = state, system.noise, None, system.sensor.noise if system.sensor else None, None
    return [
        ball or around_zero(place.stop - place.start)
        for place, ball in zip(layout[:5], balls, strict=True)
        if not is_empty(place)
    ]


def _dynamics(system: System, layout: Layout) -> tuple[Graph, Graph | None]:
    """Return `f` or the derivative, and its error, as graphs with the state `[x, w, p]`."""
    whole = system.flow.derivative if system.flow else system.whole
    error, limits = system.stated_error, parameter_limits(system.parameters)
    if error is not None:
        tape = Tape(layout.parameters.stop, system.action_dim)
        error = tape.finish(
            replay(error, tape.inputs[layout.state] + tape.inputs[tape.state_dim :])
        )
    if limits.size and is_empty(layout.parameters):
        middle, reaches = limits.mean(axis=0), np.ptp(limits, axis=0) / 2 * (1 + 1e-15)
        return with_values(whole, middle), parameter_error(whole, middle, reaches, error)
    return whole, error


def _reading(system: System, layout: Layout, state: list[Number]) -> list[Number]:
    if system.sensor is None:
        return state[layout.state]
    exact = replay(system.sensor.graph, state[layout.state])
    return list(map(algebra.add, exact, state[layout.misreading]))


def readings(system: System, layout: Layout, states: Array) -> Array:
    """Return what the policy sees at rows of lifted states."""
    x = states[:, layout.state].copy()
    return (
        x
        if system.sensor is None
        else evaluate(system.sensor.graph, x) + states[:, layout.misreading]
    )


def rounds_a_switch(system: System, layout: Layout) -> bool:
    """Tell whether an ODE switches on an action, whose last digits its queue does not keep."""
    if system.flow is None or is_empty(layout.queue):
        return False
    nodes, dim = list_nodes(system.flow.derivative), system.state_dim
    reads = set(range(dim, dim + system.action_dim))
    for index, node in enumerate(nodes):
        reads |= {index} if reads.intersection(node.arguments) else set()
    return any(
        nodes[index].op in (TEST, WHERE) and nodes[index].arguments[0] in reads for index in reads
    )


def lift_policy(system: System, layout: Layout, policy: Graph) -> Graph:
    tape, count = Tape(layout.size, 0), system.action_dim
    state: list[Number] = list(tape.inputs)
    line = state[layout.queue] + replay(policy, _reading(system, layout, state))
    written = [0.0] * len(state[layout.misreading]) + line[count:]
    if system.flow:
        pairs = zip(written, state[layout.parameters.stop :], strict=True)
        written = [algebra.scale(1 / system.flow.dt, algebra.subtract(*pair)) for pair in pairs]
    return tape.finish(line[:count] + written)


def lift_plant(system: System, layout: Layout, policy: Traced | None) -> System:
    """Return the plain system. Its `check_trace` covers the user's `policy` too."""
    if layout.size == system.state_dim:
        plain = copy.copy(system)
        plain.sensor, plain.delay = None, 0
        return plain
    (whole, error), count, flow = _dynamics(system, layout), system.action_dim, system.flow
    read, others = layout.parameters.stop, (0, layout.size - system.state_dim)
    tape = Tape(layout.size, count + layout.size - read)
    inputs: list[Number] = list(tape.inputs)
    arguments = inputs[:read] + inputs[layout.size : layout.size + count]
    following = replay(whole, arguments) + [0.0] * len(inputs[layout.noise])
    graph = tape.finish(following + inputs[layout.parameters] + inputs[layout.size + count :])
    errors: list[Number] = [0.0] * layout.size
    if error is not None:
        errors[layout.state] = replay(error, arguments)
    if flow and rounds_a_switch(system, layout):
        sizes = [algebra.hinge(each, -1.0) for each in inputs[read:]]
        lost = algebra.combine([_DIGITS * max(flow.dt, 1)] * len(sizes), sizes)
        errors[layout.queue] = [lost] * len(errors[layout.queue])

    def check(states: Array, actions: Array) -> None:
        system.check_trace(states[:, layout.state], actions[:, :count])
        if policy is not None:
            policy.check(readings(system, layout, states))

    low = np.pad(system.low, others, constant_values=-np.inf)
    high = np.pad(system.high, others, constant_values=np.inf)
    plant = system.derived(
        Ode(graph, flow.dt, flow.substeps if flow.fixed else None) if flow else graph,
        product(_draws(system, layout, system.noise if system.additive else None)),
        check,
        action_dim=graph.action_dim,
        domain=system.domain and Box(low, high),
        error=tape.finish(errors),
        enclosures="builtin",
    )
    plant.layout = layout
    return plant


def lift_start(
    system: System, layout: Layout, start: AmbiguityBall | Array
) -> tuple[AmbiguityBall | Box, AmbiguityBall | None]:
    """Return the lifted start for a ball or the corners of a box, and its `Layout.first`."""
    is_ball = isinstance(start, AmbiguityBall)
    draws = _draws(system, layout, start if isinstance(start, AmbiguityBall) else None)
    if is_ball and is_empty(layout.parameters):
        return product(draws), None
    corners = np.tile(np.concatenate([ball.center.mean for ball in draws]), (2, 1))
    if not isinstance(start, AmbiguityBall):
        corners[:, layout.state] = start
    if not is_empty(layout.parameters):
        corners[:, layout.parameters] = parameter_limits(system.parameters)
    first = product([shifted(ball, -ball.center.mean) for ball in draws])
    drawn = is_ball or not (is_empty(layout.noise) and is_empty(layout.misreading))
    return Box(*corners), first if drawn else None


def balanced_noise(
    plant: System, policy: Graph, start: Array, dim: int, steps: int
) -> AmbiguityBall:
    """Share the lifted noise's shape between `w` and `v` by their effects. Any shares are sound.

    If they move a coordinate by `a` and `b`, then `a^2 / s + b^2 / (1 - s)` is least for
    `s = a / (a + b)`. The effects are those on the first `dim` coordinates, along the nominal path.
    """
    parts, size = parts_of(plant.noise), plant.state_dim
    if plant.noise.shape is None or sum(ball.radius > 0 for _, ball in parts) < 2:
        return plant.noise
    step = plant.flow.with_substeps(_SURVEYED_SUBSTEPS).step if plant.flow else plant.graph
    loop, shapes = compose(step, policy), np.zeros((len(parts), size, size))
    for shape, (place, ball) in zip(shapes, parts, strict=True):
        shape[place, place] = own_shape(ball)
    sums, effects, state = shapes, np.zeros((len(parts), dim)), start[None]
    with np.errstate(all="ignore"):
        for _ in range(min(steps, _SURVEYED_STEPS)):
            state, (slopes,) = linearize(loop, state)
            state, sums = state + plant.noise.center.mean, slopes @ sums @ slopes.T + shapes
            effects = np.fmax(effects, np.sqrt(np.diagonal(sums, axis1=1, axis2=2)[:, :dim]))
        shares = np.nan_to_num(effects / effects.sum(axis=0)).sum(axis=1)
        grains = np.nan_to_num(np.round(_GRAINS * shares / shares.sum() + 0.01))
    return product([ball for _, ball in parts], np.maximum(grains, 1.0))
