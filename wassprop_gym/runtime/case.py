"""All that lasts of one environment, and what a judgement of it reads."""

from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from wassprop_gym._jit.references import by_reference
from wassprop_gym.runtime.belief import Belief, empty_belief
from wassprop_gym.runtime.choice import Choice, Plan, empty_choice, empty_plan
from wassprop_gym.runtime.evidence import Evidence, empty_evidence
from wassprop_gym.runtime.model import Model
from wassprop_gym.runtime.outlook import Outlook
from wassprop_gym.runtime.pledge import Resting
from wassprop_gym.runtime.task import Scene, Task

if TYPE_CHECKING:
    from wassprop_gym.runtime.host import Host


@by_reference
class Track(NamedTuple):
    task: Task
    earlier: Task  # the one in force while `task` is UPCOMING
    belief: Belief
    evidence: Evidence
    choice: Choice
    kept: Plan
    risks: NDArray[Any]  # one record: that of the last `step`, and the sum `spent` in the episode


def new_track(model: Model, task: Task, room: int, order: int) -> Track:
    dim, plans = len(model.bets.mean), (model.horizon, len(model.actions.rest))
    belief, evidence = empty_belief(model, room, order), empty_evidence(dim)
    choice, kept = empty_choice(*plans), empty_plan(*plans)
    risks = np.zeros(1, [("step", "f8"), ("spent", "f8")])
    return Track(task, task, belief, evidence, choice, kept, risks)


class Case(NamedTuple):
    """One environment as it stands, and the outlook in which its plans are bounded.

    `resting` is None unless the horizon is "auto", and kernels then leave out all that it serves.
    `host` is None in a kernel. When Python drives, it does the parts that no kernel can.
    """

    model: Model
    env: int
    track: Track
    scene: Scene
    outlook: Outlook
    resting: Resting | None
    host: "Host | None"
