"""A backup, and the paths that a real plant was seen to take under it."""

from dataclasses import dataclass

from wassprop_gym._base.checks import Array
from wassprop_gym.dynamics.graph.nodes import Graph
from wassprop_gym.regions import ReachAvoid

FORGETTING = 0.1  # what each step without a surprise takes off the count of surprises


@dataclass(frozen=True, eq=False)
class Calibration:
    """All that a shield needs for a calibrated tube.

    The graphs read a *history*, `[x, u, x, u, ...]` from the present state backward and cut off at
    their `state_dim`. At a start, the plant counts as having stood still under the action `idle`.

    Attributes:
        backup: From a history to an action.
        plan: From a history and an action to the path under that action and then the backup. It
            gives the coordinates `reads` at each of the steps `knots`, and then a size for each of
            those numbers. Both are joined by straight lines between the knots.
        forecast: From a history and an action to the next state, and then to a miss for each
            coordinate that is seldom exceeded. A step that exceeds one is a *surprise*.
        horizon: The steps for which the tube is calibrated. Any later ones are checked too, but
            with the width of that step.
        scale: The tube's half-width, in sizes.
        rms: The root mean square of a miss, in sizes.
        alarm: The count of surprises at which the assumption test fails.
        drift: The most that each coordinate changes in a step, for those without a tube.
        low, high: The limits of the actions that were tried.
        episode_steps: The longest episode on which the finished shield was validated.
        spec: The hazards with which it was, or None if they were read from the environment.
    """

    backup: Graph
    plan: Graph
    forecast: Graph
    reads: tuple[int, ...]
    knots: tuple[int, ...]
    horizon: int
    scale: float
    rms: float
    alarm: float
    drift: Array
    idle: Array
    low: Array
    high: Array
    episode_steps: int
    spec: ReachAvoid | None

    def __post_init__(self) -> None:
        """Kernels check no index, and a file may hold anything."""
        dim, actions, length = len(self.forecast.outputs) // 2, len(self.idle), self.plan.state_dim
        graphs = self.backup, self.plan, self.forecast
        found = [(len(graph.outputs), graph.action_dim) for graph in graphs]
        wanted = [
            (actions, 0),
            (2 * len(self.knots) * len(self.reads), actions),
            (2 * dim, actions),
        ]
        if found != wanted or [*map(len, (self.low, self.high, self.drift))] != [
            actions,
            actions,
            dim,
        ]:
            raise ValueError("the backup, the plan, the forecast and the actions differ in size")
        if not dim <= self.backup.state_dim <= length == self.forecast.state_dim:
            raise ValueError("the backup, the plan and the forecast read different histories")
        if not self.reads or list(self.reads) != sorted(set(self.reads) & set(range(dim))):
            raise ValueError(f"reads must list coordinates below {dim} in order, got {self.reads}")
        if list(self.knots) != sorted({1, *self.knots}) or min(self.knots) < 1:
            raise ValueError(f"knots must list steps from 1 in order, got {self.knots}")
        if self.horizon not in self.knots or not min(self.scale, self.rms, *self.drift) >= 0:
            raise ValueError("the horizon must be one of the knots, and no width may be negative")
