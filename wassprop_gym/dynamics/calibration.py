"""A backup, and the paths that a real plant was seen to take under it."""

from collections import Counter
from dataclasses import dataclass

from wassprop_gym._base.checks import Array
from wassprop_gym.dynamics.graph.nodes import Graph
from wassprop_gym.regions import ReachAvoid

FORGETTING = 0.1  # what each step without a surprise takes off the count of surprises


def kinds_of(spec: ReachAvoid) -> Counter[str]:
    """Count the hazards by what they are apart from their place and size."""
    return Counter(
        f"{role} {'' if each is each.base else f'{type(each).__name__} '}{type(each.base).__name__}"
        f" in {'of(x)' if each.base.of else 'x'}{list(each.base.dims or range(each.base.size))}"
        for role, regions in (("avoid", spec.avoid), ("stay_in", (spec.stay_in,)))
        for each in regions
        if each is not None
    )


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
        low, high, counts: The actions' limits, and how many values each has; 0 if continuous.
        episode_steps: The longest episode on which the finished shield was validated.
        spec: The hazards with which it was, or None if they changed from time to time.
        kinds: Their kinds, each as often as there were such hazards at one time.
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
    counts: Array
    episode_steps: int
    spec: ReachAvoid | None
    kinds: tuple[str, ...]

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
        sizes = {len(self.low), len(self.high), len(self.counts)}, len(self.drift)
        if found != wanted or sizes != ({actions}, dim):
            raise ValueError("the backup, the plan, the forecast and the actions differ in size")
        if not dim <= self.backup.state_dim <= length == self.forecast.state_dim:
            raise ValueError("the backup, the plan and the forecast read different histories")
        if not self.reads or list(self.reads) != sorted(set(self.reads) & set(range(dim))):
            raise ValueError(f"reads must list coordinates below {dim} in order, got {self.reads}")
        if list(self.knots) != sorted({1, *self.knots}) or min(self.knots) < 1:
            raise ValueError(f"knots must list steps from 1 in order, got {self.knots}")
        if self.horizon not in self.knots or not min(self.scale, self.rms, *self.drift) >= 0:
            raise ValueError("the horizon must be one of the knots, and no width may be negative")
