"""Pick the hazards that stand in a refused action's way, so that a search can skip the others.

Most of a look-ahead's time goes into hazards that are too far to matter. A search without them only
suggests an action, which is then judged against all. A bad pick costs time, and never safety.
"""

import math
from typing import Any

from wassprop_gym._base.checks import Array
from wassprop_gym._jit.compile import entry, kernel
from wassprop_gym.bounds.balls import center_mean
from wassprop_gym.bounds.geometry import AVOID, IGNORED, STAY_IN, Geometry, depth, slack
from wassprop_gym.runtime.belief import Belief
from wassprop_gym.runtime.means import follow_mean
from wassprop_gym.runtime.model import Model
from wassprop_gym.runtime.outlook import Outlook
from wassprop_gym.runtime.task import Task
from wassprop_gym.runtime.vectors import copy_vector

_WORTH = 4  # the fewest hazards whose loss pays for judging the result again


@kernel
def _is_walled(head: Any) -> bool:
    """Tell whether each face of a region is a hazard of its own."""
    return bool(head["role"] == STAY_IN and head["flat"])


@kernel
def _count_hazards(geometry: Geometry) -> int:
    count = 0
    for head in geometry.heads:
        if head["role"] == AVOID or head["role"] == STAY_IN:
            count += head["stop"] - head["start"] if _is_walled(head) else 1
    return count


@kernel
def _keep_within(regions: Geometry, point: Array, reach: float, nearby: Geometry) -> float:
    """Add the hazards within `reach` of a point, and return the distance to the nearest of all.

    The walls of one polytope are kept as a run of faces.
    """
    least = math.inf
    for index, head in enumerate(regions.heads):
        kept, walls = nearby.heads[index], _is_walled(head)
        for row in range(head["start"], head["stop"] if walls else head["start"] + 1):
            gap = slack(regions, row, point) if walls else depth(regions, index, point)
            gap = gap if head["role"] == STAY_IN else -gap if head["role"] == AVOID else math.inf
            least = min(least, gap)
            if gap < reach and walls:
                fresh = kept["role"] == IGNORED
                kept["start"] = row if fresh else min(row, kept["start"])
                kept["stop"] = row + 1 if fresh else max(row + 1, kept["stop"])
            if gap < reach:
                kept["role"] = head["role"]
    return least


@entry
def screen(model: Model, belief: Belief, task: Task, outlook: Outlook, action: Array) -> bool:
    """Fill `task.nearby` from the mean's path after an action. Tell whether that saves time."""
    regions, nearby = task.hazards.direct, task.nearby.direct
    for head in nearby.heads:
        head["role"] = IGNORED
    center_mean(belief.ball, 0, outlook.mean)
    copy_vector(action, outlook.plan[0])
    for step in range(model.horizon):
        follow_mean(model, outlook, step, 1)
        least = _keep_within(regions, outlook.mean, -math.inf, nearby)
        _keep_within(regions, outlook.mean, least + 1.5 * abs(least), nearby)
    return _count_hazards(regions) - _count_hazards(nearby) >= _WORTH
