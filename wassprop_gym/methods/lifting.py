"""The arguments of `certify` or `propagate` for the plain system that the methods are given."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from wassprop_gym._base.checks import Array, as_count, require_type
from wassprop_gym.dynamics.graph.nodes import Graph
from wassprop_gym.dynamics.hidden import lifting
from wassprop_gym.dynamics.hidden.layout import Layout
from wassprop_gym.dynamics.hidden.products import marginal
from wassprop_gym.dynamics.system import System
from wassprop_gym.dynamics.tracing import Traced
from wassprop_gym.hazards.queue import spec_with_queue
from wassprop_gym.methods.findings import Findings, Link
from wassprop_gym.methods.sources import first_split
from wassprop_gym.methods.task import (
    Policy,
    Progress,
    Start,
    Task,
    read_control,
    read_start,
    read_task,
    require_one_control,
)

_BY_BALLS = ("linearized", "quantized")


@dataclass(frozen=True, eq=False)
class Lifted:
    """The user's `system`, `initial`, `plan` and `feedback`, and their lifted counterparts.

    The lifted `plant` begins at `start`, and takes the `actions` or the `policy`. For a system that
    hides nothing, all of them are the user's.
    """

    system: System
    initial: Start
    plan: Array
    feedback: Traced | None
    layout: Layout
    plant: System
    start: Start
    actions: Array | None
    policy: Graph | Traced | None

    @property
    def is_longer(self) -> bool:
        return self.layout.size > self.system.state_dim

    @property
    def law(self) -> Graph | None:
        return self.policy.graph if isinstance(self.policy, Traced) else self.policy

    def task(
        self,
        locations: int,
        components: int | None,
        progress: Progress | None = None,
        *,
        method: str = "auto",
        plant: System | None = None,
        **goal: Any,
    ) -> Task:
        """`plant` is the lifted one with other substeps. `goal` is as for `read_task`."""
        if "spec" in goal:
            goal["spec"] = spec_with_queue(goal["spec"], self.system.state_dim, self.layout.size)
        control = self.actions, self.policy, locations, components, progress
        task = read_task(plant or self.plant, self.start, len(self.plan), *control, **goal)
        by_balls = method in _BY_BALLS or task.order < 2
        if self.is_longer and by_balls and not task.has_global_ball:
            raise ValueError(
                f"{f'method={method!r}' if method in _BY_BALLS else 'order=1'} needs a finite gain "
                "and a bounded error over all states, readings, delayed actions and noise, and f "
                "or the policy has none; limit the states with domain=Box(low, high) and clip the "
                'others, or use method="auto" and balls of order 2'
            )
        return task

    def project_links(self, links: list[Link]) -> list[Link]:
        """Return the balls of the user's state. Each origin keeps its share of a radius."""
        if not self.is_longer:
            return links
        start = read_start(self.system, self.initial)[0]
        found = [(start, dict.fromkeys(links[0][1], 0.0) | first_split(start.radius))]
        for ball, split in links[1:]:
            own = marginal(ball, self.layout.state)
            if own.radius < ball.radius:
                finite = ball.radius < np.inf
                shares = {
                    k: r / ball.radius if finite else float(r == np.inf) for k, r in split.items()
                }
                split = {name: own.radius * share for name, share in shares.items()}
            found.append((own, split))
        return found

    def project(self, found: Findings) -> Findings:
        """Keep what the findings say of the user's state."""
        own, means = self.layout.state, found.means
        return found._replace(
            links=self.project_links(found.links),
            means=means._replace(low=means.low[:, own].copy(), high=means.high[:, own].copy()),
            path=found.path[..., own].copy(),
        )


def lift(
    system: System,
    initial: Start,
    steps: int,
    actions: ArrayLike | None,
    policy: Policy | None,
    keeps_parameters: bool = False,
) -> Lifted:
    """Check the arguments, and lift them. Parameters that are not kept count as a sure error.

    A fixed plan needs no queue: it arrives `delay` steps late, after zeros.
    """
    require_type(system, System, "system", "System(f, noise)")
    (ball, corners), steps = read_start(system, initial), as_count(steps, "steps", 0)
    require_one_control(actions, policy)
    feedback = None if policy is None else lifting.read_feedback(system, policy)
    plan = np.zeros((steps, 0)) if feedback else read_control(system, steps, actions, None)[1]
    arriving = None if feedback else np.pad(plan, ((min(system.delay, steps), 0), (0, 0)))[:steps]
    layout = lifting.lay_out(system, feedback is not None, keeps_parameters)
    given = system, initial, plan, feedback
    if layout.size == system.state_dim:
        plant = lifting.lift_plant(system, layout, feedback)
        return Lifted(*given, layout, plant, initial, arriving, feedback)
    start, first = lifting.lift_start(system, layout, ball if corners is None else corners)
    layout = layout._replace(first=first)
    plant = lifting.lift_plant(system, layout, feedback)
    if feedback is None:
        return Lifted(*given, layout, plant, start, arriving, None)
    law = lifting.lift_policy(system, layout, feedback.graph)
    if system.additive:  # A `w` inside `f` costs remainders too, which no tangent shows.
        middle = read_start(plant, start)[0].center.mean
        plant = plant.with_noise(
            lifting.balanced_noise(plant, law, middle, system.state_dim, steps)
        )
    return Lifted(*given, layout, plant, start, None, law)
