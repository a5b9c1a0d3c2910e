"""What a monitor knows in advance, in the form that kernels read."""

from typing import NamedTuple

from wassprop_gym._base.checks import Array
from wassprop_gym._jit.references import by_reference
from wassprop_gym.bounds.balls import Balls
from wassprop_gym.bounds.geometry import Geometry
from wassprop_gym.dynamics.actions import Actions
from wassprop_gym.dynamics.graph.nodes import Graph
from wassprop_gym.estimation.actuation_error import ActuationError
from wassprop_gym.estimation.betting import Bets
from wassprop_gym.estimation.observer import Observer
from wassprop_gym.methods.linearized.tangents import Dynamics
from wassprop_gym.methods.path.bound import PathModel


@by_reference
class Map(NamedTuple):
    """One step of the plant, or of the plant under a controller."""

    graph: Graph
    dynamics: Dynamics  # read only if it is `bounded`: its gain is finite, so it has balls
    bounded: bool
    noise: Balls  # widened by the model's error
    closed: bool  # a controller is inside
    actuation: ActuationError  # how far the controller that runs may be from that one
    exact: PathModel  # the plant, then this map, for the path bound
    misread: PathModel  # the same, for a controller whose readings are off


class Course(NamedTuple):
    """How a plan is followed: its first `given` actions are fixed, and then `loop` takes over.

    If that is not closed, the controller picks fixed actions along the centre's mean. The bound may
    stop once it exceeds `limit`.
    """

    loop: Map
    given: int
    steps: int
    limit: float


@by_reference
class Model(NamedTuple):
    plant: Map
    ahead: Map  # closed by the look-ahead's controller, if that can be followed as feedback
    acting: Map  # closed by the policy in closed-loop mode
    controller: Graph  # of the look-ahead, if it is `traced`
    domain: Geometry
    limits: Array  # (2, n): the same domain
    actions: Actions
    bets: Bets
    observer: Observer
    shown: int  # the coordinates of the state that are the user's, and no delayed actions
    horizon: int
    max_risk: float
    components: int
    memory: int  # the most unmeasured steps that a path goes back
    history: int  # the length of a belief's
    measured: bool  # the mode
    closed_loop: bool
    controlled: bool  # the look-ahead has a controller
    traced: bool
    predicts: bool  # that controller is the policy that acts, and no backup that we may plan with
    plans_backup: bool  # actions are judged with the backup as a fixed plan, even if it is closed
    by_balls: bool  # the methods that bound the risk
    by_paths: bool
    errs_locally: bool  # the model's error varies, so a funnel may have the smaller balls
    jumps: bool  # some map does, so a ball must hold a state's last digits
    refines: bool  # a method that only Python runs may give tighter balls
    rests: bool  # risks are those of plans that end at rest; `horizon` is only that of the tube
    shielded: bool  # actions are clipped and cast and, without a controller, tried with many plans
    promises: bool  # an episode's risk
    swept: bool  # a plan may not cross an obstacle between two steps
    ignores_alarm: bool  # a shield goes on choosing by the model after the assumption test's alarm
