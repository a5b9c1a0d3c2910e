"""What the online kernels read and write. A single environment is a batch of one."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from wassprop_gym._checks import Array
from wassprop_gym._references import by_reference
from wassprop_gym.bounds.balls import Balls, empty_balls
from wassprop_gym.bounds.geometry import Geometry
from wassprop_gym.bounds.terms import Terms, empty_terms
from wassprop_gym.dynamics.graph.nodes import Graph
from wassprop_gym.methods.linearized.step import Workspace, empty_workspace
from wassprop_gym.methods.linearized.tangents import Dynamics
from wassprop_gym.runtime.actions import Actions
from wassprop_gym.runtime.assumptions import Bets, empty_capital

# The maps: open loop, closed by the controller of the look-ahead, and closed by `policy`.
PLANT, AHEAD, POLICY = range(3)
MODES = ("measured", "open_loop", "closed_loop")
MEASURED, OPEN_LOOP, CLOSED_LOOP = range(3)
# How the controller of the look-ahead is known.
ABSENT, UNTRACED, TRACED, CLOSED = range(4)
# When Python takes a step in place of the linearized kernel.
NEVER, IF_LOOSE, ALWAYS = range(3)
# What happened to an environment, and what was seen of it.
IDLE, RESET, STEP = range(3)
POINT, BLURRED, BELIEF, MISSED = range(4)
# The columns of `Episodes.signals`, `.rounding`, `.numbers` and `.flags`.
EVENT, SIGHT = range(2)
RELATIVE, OVERALL, SCALE = range(3)
NUMBERS = ("radius", "mean_clearance", "risk", "reach_probability", "step_risk", "risk_spent")
RADIUS, CLEARANCE, RISK, REACH, STEP_RISK, SPENT = range(6)
FLAGS = (
    *("mean_safe", "mean_reached", "certified", "reach_certified"),
    *("violated", "assumptions_hold"),
)
MEAN_SAFE, MEAN_REACHED, CERTIFIED, REACH_CERTIFIED, VIOLATED, HOLD = range(6)

STATUS = np.dtype(
    [
        ("lost", "f8"),  # bounds the chance of being outside the domain, now or before
        ("played", "i8"),  # steps that the assumption test has seen
        ("age", "i8"),  # steps since the last certified plan began
        ("exact", "?"),  # every state of this episode was measured exactly
        ("sharp", "?"),  # the rounding of the present one is negligible
        ("seen", "?"),  # `Episodes.last` holds the present state, which is in the domain
        ("alarm", "?"),
        ("strayed", "?"),  # an action of this episode was not the policy's
    ],
    align=True,
)
TALLY = np.dtype(
    [
        ("reach", "f8"),  # from the chosen action to the goal; infinite if there is none
        ("risk", "f8"),  # its risk
        ("steepest", "f8"),  # the largest slope of the margin between two refusals
        ("refused", "i8"),
        ("informed", "i8"),  # refusals that were not hopeless
        ("reusable", "i8"),  # steps of the tube that suit any plan but for their means; -1: never
        ("screened", "i8"),  # plans are judged against `Scratch.nearby`, which certifies nothing
    ]
)


@by_reference
class Options(NamedTuple):
    horizon: int
    max_risk: float
    components: int
    mode: int
    control: int
    refine: int
    plans_backup: bool  # actions are judged with the backup as a fixed plan, even if it is CLOSED
    shielded: bool  # actions are clipped and cast and, without a controller, tried with many plans


@by_reference
class Setting(NamedTuple):
    """What never changes."""

    maps: tuple[Dynamics, Dynamics, Dynamics]
    controller: Graph
    noise: Balls
    regions: Geometry  # the specification and the domain
    domain: Geometry
    actions: Actions
    bets: Bets
    options: Options


@by_reference
class Episodes(NamedTuple):
    """One row for each environment: what Python feeds, what lasts, and what is reported."""

    signals: NDArray[np.int64]
    states: Array  # the measurement
    errors: Array  # (N, 2, n): its error, fed if BLURRED; and what the assumption test forgives
    rounding: Array  # its error is also RELATIVE |x_i| + OVERALL max(|x|, SCALE)
    actions: Array  # (N, 3, m): applied; proposed to the shield; and chosen by it
    balls: Balls  # (2 N): the present balls, then the beliefs or initial balls that are fed
    status: NDArray[Any]
    last: Array  # (N, 2, n): the last measured state, and what the test forgives it
    residuals: Array  # (N, 3, n)
    capital: Array
    plans: Array  # (N, H, m)
    numbers: Array
    flags: NDArray[np.bool_]
    means: Array  # (N, 3, H + 1, n): the centre's, the lowest and the highest
    radii: Array  # (N, H + 1)
    verdicts: NDArray[np.bool_]  # (N, 2): the shield intervened; its action is certified


APPLIED, PROPOSED, CHOSEN = range(3)


@by_reference
class Scratch(NamedTuple):
    """One thread's working memory."""

    tube: Balls
    step: Workspace
    terms: Terms
    nearby: Geometry  # the regions, without the hazards that a search may ignore for now
    risks: Array  # (H + 1,): the risk up to each step
    sizes: Array  # (H,): the size of the mean for which each step of the tube was padded
    plans: Array  # (3, H, m): being tried; the best for one action; and that of the chosen action
    vectors: Array  # (8, m) for the search
    points: Array  # (candidates, m + 1): actions, and their distances from the proposal
    refusals: Array  # likewise: actions that were refused, and their margins
    tally: NDArray[Any]  # (1,)
    request: NDArray[np.int64]  # a function's address, and what is asked of it


def empty_episodes(setting: Setting, count: int, room: int, order: int) -> Episodes:
    graph, horizon = setting.maps[PLANT].graph, setting.options.horizon
    dim, action_dim = graph.state_dim, graph.action_dim
    return Episodes(
        np.zeros((count, 2), dtype=np.int64),
        np.zeros((count, dim)),
        np.zeros((count, 2, dim)),
        np.zeros((count, 3)),
        np.zeros((count, 3, action_dim)),
        empty_balls(2 * count, room, dim, order),
        np.zeros(count, dtype=STATUS),
        np.zeros((count, 2, dim)),
        np.zeros((count, 3, dim)),
        empty_capital(count, dim),
        np.zeros((count, horizon, action_dim)),
        np.zeros((count, len(NUMBERS))),
        np.zeros((count, len(FLAGS)), dtype=np.bool_),
        np.zeros((count, 3, horizon + 1, dim)),
        np.zeros((count, horizon + 1)),
        np.zeros((count, 2), dtype=np.bool_),
    )


def empty_scratch(setting: Setting, room: int, order: int) -> Scratch:
    graph, horizon = setting.maps[PLANT].graph, setting.options.horizon
    nodes = max(len(each.nodes) for each in (setting.controller, *(m.graph for m in setting.maps)))
    return Scratch(
        empty_balls(horizon + 1, room, graph.state_dim, order),
        empty_workspace(nodes, graph.state_dim, room),
        empty_terms(setting.regions, room),
        setting.regions._replace(heads=setting.regions.heads.copy()),
        np.zeros(horizon + 1),
        np.zeros(horizon),
        np.zeros((3, horizon, graph.action_dim)),
        np.zeros((8, graph.action_dim)),
        np.zeros((len(setting.actions.lattice) + 2, graph.action_dim + 1)),
        np.zeros((len(setting.actions.lattice) + 64, graph.action_dim + 1)),
        np.zeros(1, dtype=TALLY),
        np.zeros(5, dtype=np.int64),
    )
