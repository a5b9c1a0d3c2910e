"""The path bound, for Python's objects."""

from typing import NamedTuple

import numpy as np

from wassprop_gym._base.checks import Array
from wassprop_gym._jit.compile import entry
from wassprop_gym.bounds.balls import Balls, empty_balls
from wassprop_gym.distributions import AmbiguityBall, around_zero, load_ball, pack_ball
from wassprop_gym.dynamics.system import System, first_draw
from wassprop_gym.hazards import Hazards, pack_spec
from wassprop_gym.methods.path.blame import Blame
from wassprop_gym.methods.path.bound import (
    Course,
    PathModel,
    PathWork,
    bound_path,
    empty_path_work,
    faces_per_step,
)
from wassprop_gym.methods.path.maps import PathMap, plant_map
from wassprop_gym.methods.path.outline import store_outline
from wassprop_gym.regions import Box, ReachAvoid

_MOST_NUMBERS = 2**27  # that a pass may keep


class PathFindings(NamedTuple):
    """A row for each step, from 0."""

    risks: Array  # of a violation up to and including the step
    reach_probabilities: Array  # of having been in a target by then, with no violation before
    low: Array  # the whole path is in these boxes, with a chance of at least `1 - max_risk`
    high: Array
    balls: list[AmbiguityBall]  # around the mass that has stayed in the funnel
    overflow: int | None  # the first step whose remainder is not finite


def require_order(*balls: AmbiguityBall) -> None:
    """Refuse balls that do not limit a second moment."""
    if min(ball.order for ball in balls) < 2:
        raise ValueError(
            'method="path" needs balls of order 2 or more, got order=1; give the noise and the '
            'start order=2, or use method="auto" with a domain on which f has a finite gain'
        )


@entry
def _bound(
    model: PathModel,
    hazards: Hazards,
    start: Balls,
    plan: Array,
    course: Course,
    work: PathWork,
    tube: Balls,
) -> tuple[float, float, float, int]:
    found = bound_path(model, hazards, start, 0, plan, course, False, work)
    for step in range(course.steps + 1):
        store_outline(work.outline, step, start.heads[0]["escaped"], tube, step)
    return found


class PathBound:
    """Bounds the paths of a system under a plan, which has a row of actions for each step.

    `step` is the system's `plant_map`, if that is at hand. `passes` and `deciding` are those of
    `PathModel`.
    """

    def __init__(
        self,
        system: System,
        spec: ReachAvoid,
        plan: Array,
        max_risk: float,
        step: PathMap | None = None,
        passes: int = 8,
        deciding: bool = False,
    ) -> None:
        dim, steps, step = system.state_dim, len(plan), step or plant_map(system)
        self._system, self._steps = system, steps
        self._plan = np.array(plan if steps else np.zeros((1, system.action_dim)), dtype=np.float64)
        self._hazards = pack_spec(spec, dim, system.domain, system.angles)
        noise, first = pack_ball(system.noise), first_draw(system)
        self._first, drawn = first or around_zero(dim), first is not None
        self._model = PathModel(step, step, noise, max_risk, passes, 2e8 / dim**3, deciding, drawn)
        if (
            steps * (5 * dim * dim + faces_per_step(self._model, self._hazards) * (dim + 6))
            > _MOST_NUMBERS
        ):
            raise MemoryError(f'method="path" cannot keep {steps} steps of this size; take fewer')
        self._work = empty_path_work(self._model, self._hazards, steps, min(dim * steps, 512))

    def __call__(self, start: AmbiguityBall | Box) -> PathFindings:
        """A box stands for every start in it."""
        found, tube = self.packed(start)
        return found._replace(balls=[load_ball(tube, step) for step in range(self._steps + 1)])

    @property
    def blame(self) -> Blame:
        """That of the last box."""
        return self._work.blame

    def random_reach(self, step: int) -> tuple[Array, Array]:
        """Return how far the Gaussian part and the kicks reach along each axis, after one pass."""
        work = self._work
        deviations = np.sqrt(np.diagonal(work.outline.covariances[step]))
        kicks = np.sqrt(np.diagonal(work.ledger.kicks[step]))
        return work.funnel.head["deviations"][0] * deviations, kicks

    def packed(self, start: AmbiguityBall | Box) -> tuple[PathFindings, Balls]:
        """Return the findings without their balls, and those as the kernels wrote them."""
        dim, steps, work = self._system.state_dim, self._steps, self._work
        if sure := isinstance(start, Box):
            packed, (low, high) = pack_ball(self._first), start.limits(dim)
            packed.means[0] += (middle := low / 2 + high / 2)
            packed.spreads[0] = np.maximum(high - middle, middle - low) * (1 + 4e-16)
            require_order(self._system.noise, self._first)
        else:
            require_order(self._system.noise, start)
            packed = pack_ball(start)
        tube, escaped = empty_balls(steps + 1, 1, dim, 2), float(packed.heads["escaped"][0])
        work.blame.strains[:], work.blame.sides[:] = 0.0, 0.0
        course = Course(steps, steps, 0, 0, sure)
        *_, missed, arrival = _bound(
            self._model, self._hazards, packed, self._plan, course, work, tube
        )
        reach, outline = np.zeros(steps + 1), work.outline
        if arrival >= 0:
            reach[arrival:] = max(np.nextafter(1 - missed - escaped, 0), 0.0)
        shown = (
            0.0
            if escaped + outline.head["level"][0] <= max(self._model.max_risk, 1e-100)
            else np.inf
        )
        overflow = int(outline.head["overflow"][0])
        return PathFindings(
            np.minimum(work.risks + escaped, 1.0),
            reach,
            outline.low - shown,
            outline.high + shown,
            [],
            None if overflow < 0 else overflow,
        ), tube
