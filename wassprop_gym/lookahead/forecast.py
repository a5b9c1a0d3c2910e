"""A plan, and what the methods have found of it."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from wassprop_gym._base.checks import Array
from wassprop_gym._jit.compile import entry
from wassprop_gym._jit.references import by_reference
from wassprop_gym.bounds.balls import Balls, copy_ball, empty_balls
from wassprop_gym.dynamics.graph.evaluation import Tape, empty_tape
from wassprop_gym.estimation.actuation_error import widen_ball
from wassprop_gym.estimation.belief import Belief
from wassprop_gym.estimation.model import Model
from wassprop_gym.estimation.scene import Scene
from wassprop_gym.lookahead.paths import Paths, empty_paths
from wassprop_gym.methods.linearized.step import (
    Workspace,
    empty_workspace,
)
from wassprop_gym.methods.switching import DIGITS

_PROGRESS = np.dtype(
    [
        ("steps", "i8"),  # that the tube holds
        ("reusable", "i8"),  # steps of the tube that suit any plan but for their means; -1: never
        ("capped", "?"),  # nobody reads how far the risk exceeds 1
        ("pathed", "?"),  # `paths` has a result for this plan
        ("funnelled", "?"),  # the tube holds the balls of its funnel
        ("deferred", "?"),  # a kernel met work that only Python can do, so its result is void
    ],
    align=True,
)


@by_reference
class Forecast(NamedTuple):
    """A plan, what may come of it, and the memory for finding that out."""

    plan: Array  # (H, m)
    tube: Balls  # (H + 1)
    risks: Array  # (H + 1,): the risk up to each step
    progress: NDArray[Any]  # one record
    padded: Array  # (H,): the size of the mean for which each step of the tube was padded
    mean: Array
    sizes: Array
    pads: Array
    tape: Tape
    workspace: Workspace
    paths: Paths


class Situation(NamedTuple):
    """One environment as it stands, and the forecast in which its plans are bounded.

    `python` is None in a kernel. When Python drives, it takes the steps that no kernel can.
    """

    model: Model
    env: int
    belief: Belief
    scene: Scene
    forecast: Forecast
    python: Any


def count_nodes(model: Model) -> int:
    maps = [each.graph for each in (model.plant, model.ahead, model.acting)]
    return max(
        len(graph.nodes)
        for graph in (*maps, model.controller, model.bets.error, model.observer.sensor)
    )


def empty_forecast(model: Model, room: int, order: int) -> Forecast:
    graph, horizon, nodes = model.plant.graph, model.horizon, count_nodes(model)
    dim = graph.state_dim
    return Forecast(
        plan=np.zeros((horizon, graph.action_dim)),
        tube=empty_balls(horizon + 1, room, dim, order),
        risks=np.zeros(horizon + 1),
        progress=np.zeros(1, _PROGRESS),
        padded=np.zeros(horizon),
        mean=np.zeros(dim),
        sizes=np.zeros(dim),
        pads=np.zeros(dim),
        tape=empty_tape(nodes, dim),
        workspace=empty_workspace(nodes, dim, room),
        paths=empty_paths(model),
    )


@entry
def begin_tube(belief: Belief, forecast: Forecast) -> None:
    """Start from the belief. Where the model jumps, hold both sides of a switching line."""
    tube, pads, widens = forecast.tube, forecast.pads, False
    copy_ball(belief.ball, 0, tube, 0)
    for i in range(len(pads) if belief.facts[0]["jumps"] else 0):
        pads[i] = 0.0
        for c in range(tube.heads[0]["count"]):
            pads[i] = max(pads[i], DIGITS * abs(tube.means[0, c, i]))
        widens = widens or tube.spreads[0, i] < pads[i]
    if widens:
        widen_ball(tube, 0, pads)
    forecast.risks[0] = belief.facts[0]["lost"]
