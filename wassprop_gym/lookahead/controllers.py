"""Read a policy or a backup, and decide how the look-ahead follows it."""

import itertools
import math
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from wassprop_gym.dynamics.actions import Actions, values_of
from wassprop_gym.dynamics.graph.nodes import (
    AFFINE,
    TEST,
    WHERE,
    Graph,
    has_jumps,
    is_affine,
    list_nodes,
)
from wassprop_gym.dynamics.system import System
from wassprop_gym.dynamics.tracing import Traced, TracingError, algebra
from wassprop_gym.dynamics.tracing.replay import redo, replay
from wassprop_gym.dynamics.tracing.tape import Number, Tape
from wassprop_gym.estimation.actuation_error import (
    ActuationError,
    bound_actuation_error,
    checked_actuation,
)

Controller = Callable[[Any], Any] | Graph | Traced

_MOST_VALUES = 256


class Loop(NamedTuple):
    """A controller as it is applied, the system that it closes, and how far that may be off."""

    law: Graph
    system: System
    actuation: ActuationError


def check_controller(given: Any, name: str) -> None:
    owner = getattr(given, "__self__", given)
    is_agent = all(hasattr(owner, part) for part in ("learn", "predict", "policy_class"))
    if is_agent and (given == owner.predict or not callable(given)):
        mend = f"for Stable-Baselines3, write {name}=wassprop_gym.sb3.deterministic_policy(model)"
    elif given is None or callable(given) or isinstance(given, Graph | Traced):
        return
    else:
        mend = f"for a constant action, write {name}=lambda x: action"
    raise TypeError(
        f"{name} must be a function from a state to an action, got {given!r:.80}; {mend}"
    )


def try_tracing(system: System, controller: Controller, name: str) -> Traced | None:
    try:
        return system.read_policy(controller, name)
    except TracingError as error:
        if name == "policy":
            warnings.warn(
                "policy cannot be traced, so the look-ahead is for the fixed actions that it takes "
                f"along the mean, and not for its feedback: {error}",
                stacklevel=5,
            )
        return None


def _possible_values(law: Graph) -> list[set[Any] | None]:
    """List the values that each output can take, or None where they are many."""
    found: list[set[Any] | None] = [None] * law.state_dim
    for node in list_nodes(law)[law.state_dim :]:
        sets: list[Any] = [found[index] for index in node.arguments]
        values = None
        if node.op == WHERE:
            values = None if None in sets[1:] else sets[1] | sets[2]
        elif node.op == AFFINE and not sets:
            values = {node.p}
        elif node.op != TEST and None not in sets and math.prod(map(len, sets)) <= _MOST_VALUES:
            values = {redo(node, each) for each in itertools.product(*sets)}
        found.append(values)
    return [found[output] for output in law.outputs]


def _nearest(action: Number, values: list[float]) -> Number:
    """Round to one of some sorted values, and to the lower of two that are equally near."""
    if len(values) == 1:
        return values[0]
    lower, upper = values[: len(values) // 2], values[len(values) // 2 :]
    above = algebra.compare(algebra.subtract(action, (lower[-1] + upper[0]) / 2), -1.0)
    return algebra.switch(above, _nearest(action, upper), _nearest(action, lower))


def _as_applied(law: Graph, actions: Actions, clipped: bool) -> Graph:
    """Return a controller that is rounded to valid actions, and perhaps `clipped`."""
    if not (clipped or actions.counts.any()):
        return law
    tape = Tape(law.state_dim, 0)
    outputs = replay(law, tape.inputs)
    for i, taken in enumerate(_possible_values(law) if actions.counts.any() else ()):
        low, high = actions.low[i], actions.high[i]
        whole = taken is not None and all(low <= v <= high and v % 1 == 0 for v in taken)
        if actions.counts[i] == 0 or (whole and not len(actions.choices)):
            continue
        if actions.counts[i] > 16 * _MOST_VALUES:
            raise ValueError(
                f"policy must be rounded to {actions.counts[i]:g} values, which are too many to "
                "follow as feedback; pass it as backup=, which is followed as a fixed plan"
            )
        values = sorted(set(values_of(actions, i).tolist()))
        if taken is None or not taken.issubset(values):
            outputs[i] = _nearest(outputs[i], values)
    for i in np.flatnonzero(actions.counts == 0).tolist() if clipped else ():
        outputs[i] = algebra.clip(outputs[i], float(actions.low[i]), float(actions.high[i]))
    return tape.finish(outputs)


def close_acting(system: System, actions: Actions, policy: Graph) -> Loop:
    """Close the loop of closed-loop mode, whose steps `conformance` checks."""
    law, noise = _as_applied(policy, actions, False), system.noise
    scales = np.sqrt(np.diag(noise.center.covariance).clip(0)) + noise.spread
    return Loop(law, system.close_loop(law), checked_actuation(system.graph, np.nan_to_num(scales)))


def close_ahead(system: System, actions: Actions, graph: Graph, predicts: bool) -> Loop | None:
    """Close the look-ahead's loop, unless a backup does better as a fixed plan.

    That is so if it jumps, or if only the plant has balls. It may be applied as such a plan.
    """
    if not predicts and (actions.counts.any() or has_jumps(graph)):
        return None
    law = _as_applied(graph, actions, True)
    loop = system.close_loop(law)
    actuation = bound_actuation_error(system.graph, law, system.low, system.high, actions)
    finite = np.isfinite(actuation.floor).all() and np.isfinite(actuation.leverage).all()
    steep = not system.has_finite_gain(actions.low, actions.high)
    closes = predicts or steep or (finite and loop.has_finite_gain())
    return Loop(law, loop, actuation) if closes else None


def resting_law(
    system: System, actions: Actions, traced: Traced | None, given: Any, predicts: bool
) -> Graph:
    """Return the law that a monitor follows to rest. A policy carries no rounding over."""
    if given is None:
        return Tape(system.state_dim, 0).finish([0.0])._replace(outputs=np.zeros(0, np.int64))
    try:
        graph = (traced or system.read_policy(given, "policy" if predicts else "backup")).graph
    except TracingError as error:
        raise TracingError(
            'a monitor with horizon="auto" follows the controller as feedback, so it must be '
            f'traceable; mend it, or pass backup="auto": {error}'
        ) from error
    return _as_applied(graph, actions, False) if predicts else graph


def plan_beats_loop(system: System, loop: System, actions: Actions) -> bool:
    """Tell whether a shield does better to judge its backup as a fixed plan, which it can apply.

    Where a backup saturates, the loop grows errors as the plant alone does, and pays for the kinks
    too. So the plan is tighter, and smoother, for a stable or neutral linear plant.
    """
    if not is_affine(system.graph) or is_affine(loop.graph):
        return False
    matrix = system.gains(actions.low, actions.high).slopes.mean(axis=0)
    low, high = loop.gains().slopes
    saturates = ((low - 1e-9 <= matrix) & (matrix <= high + 1e-9)).all()
    return bool(saturates and np.abs(np.linalg.eigvals(matrix)).max() <= 1 + 1e-3)
