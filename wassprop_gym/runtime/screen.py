"""Pick the hazards that stand in a refused action's way, so that a search can skip the others.

Most of a look-ahead's time goes into hazards that are too far to matter. A search without them only
suggests an action, which is then judged against all. A bad pick costs time, and never safety.
"""

import math
from typing import Any

from wassprop_gym._checks import Array
from wassprop_gym._compile import kernel
from wassprop_gym.bounds.balls import center_mean
from wassprop_gym.bounds.geometry import AVOID, STAY_IN, TARGET, Geometry, depth, slack
from wassprop_gym.runtime.actions import copy_vector
from wassprop_gym.runtime.judgement import follow_mean
from wassprop_gym.runtime.lookahead import TRIED
from wassprop_gym.runtime.memory import NEVER, TRACED, Episodes, Scratch, Setting

_IGNORED = TARGET  # a role that no risk counts
_WORTH = 4  # the fewest hazards whose loss pays for judging the result again


@kernel
def _is_walled(head: Any) -> bool:
    """Tell whether each face of a region is a hazard of its own."""
    return bool(head["role"] == STAY_IN and head["flat"])


@kernel
def _count_hazards(geometry: Geometry) -> int:
    count = 0
    for head in geometry.heads:
        if head["role"] != _IGNORED:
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
            gap = math.inf if head["role"] == TARGET else -gap if head["role"] == AVOID else gap
            least = min(least, gap)
            if gap < reach and walls:
                fresh = kept["role"] == _IGNORED
                kept["start"] = row if fresh else min(row, kept["start"])
                kept["stop"] = row + 1 if fresh else max(row + 1, kept["stop"])
            if gap < reach:
                kept["role"] = head["role"]
    return least


@kernel
def screen(setting: Setting, episodes: Episodes, env: int, work: Scratch, action: Array) -> bool:
    """Fill `work.nearby` from the mean's path after an action. Tell whether that saves time.

    It can if searches are long, as with several actions, and a traced controller keeps paths close.
    """
    options = setting.options
    if len(action) < 2 or options.control < TRACED or options.refine != NEVER:
        return False
    for head in work.nearby.heads:
        head["role"] = _IGNORED
    center_mean(episodes.balls, env, work.terms.mean)
    copy_vector(action, work.plans[TRIED, 0])
    for step in range(options.horizon):
        follow_mean(setting, work, step, 1)
        least = _keep_within(setting.regions, work.terms.mean, -math.inf, work.nearby)
        _keep_within(setting.regions, work.terms.mean, least + 1.5 * abs(least), work.nearby)
    return _count_hazards(setting.regions) - _count_hazards(work.nearby) >= _WORTH
