"""Say why a step was not certified: the region, the coordinate, the widest term, and the mend."""

import re
import textwrap
from collections.abc import Callable

import numpy as np

from wassprop_gym.clearance import verdict as causes
from wassprop_gym.distributions import AmbiguityBall
from wassprop_gym.dynamics.graph.angles import find_angles
from wassprop_gym.dynamics.system import System
from wassprop_gym.estimation.belief import recalls_all
from wassprop_gym.estimation.model import Model
from wassprop_gym.estimation.observer import VAST
from wassprop_gym.estimation.scene import with_seams
from wassprop_gym.hazards import pack_spec
from wassprop_gym.regions import Box, ReachAvoid, Region
from wassprop_gym.runtime.coverage import ends_with_its_data, nearer_the_edge, uncovered
from wassprop_gym.runtime.environments import Environment
from wassprop_gym.shield import budget
from wassprop_gym.shield.explanation import blame, name_direction, terms_along, why_weak_backup
from wassprop_gym.tubes.design import Design

_SHARES = 2.0 ** np.linspace(-60, 0, 241)  # of a ball's reach
_ENDED = "the promise of episode_risk has ended, as "
_UNSEEN = (
    "the state was not measured; plans need a state, which may have an error=, and not a belief "
    "or None"
)
_ENDINGS = {
    budget.START: "episode_risk cannot be promised from this start",
    budget.UNTESTED: "the shield works, but episode_risk is not promised",
    budget.BLURRY: "the shield works, but episode_risk is not promised: the validation's readings "
    "had no error=; add the sensor's noise to the simulator instead, and learn again",
    budget.FOREIGN: _ENDED + "an action was applied that no certified plan begins with",
    budget.UNSEEN: _ENDED + _UNSEEN,
    budget.GAP: _ENDED + "more readings were missed in a row than the sensor's missed= allows",
    budget.CHANGED: _ENDED + "no plan is certified under the new specification",
    budget.COARSE: _ENDED + "no plan is certified for a coarser measurement",
    budget.EXPIRED: _ENDED + "the plan in force ran out, and no other is certified",
    budget.ALARM: _ENDED + "the steps contradict the model",
    budget.VIOLATED: _ENDED + "the specification was violated, or the domain was left",
    budget.OVERRUN: _ENDED + "the episode ran past episode_steps",
}


def why_unknown(model: Model, env: Environment) -> str | None:
    """Say why nothing is known of a hidden state, or too little."""
    status = env.estimate.status[0]
    if status["misplaced"]:
        return (
            "the first reading cannot come from a start in `initial`, so the state is not known; "
            "give an `initial` that holds every state in which you reset"
        )
    if status["lost"] and model.observer.active:
        return (
            "the observer has lost its bounds until the next reset: the estimate left the domain, "
            "it or an action left the region in which its slopes hold, a step was refused, or too "
            "many readings were missed for a plant that is not linear"
        )
    if status["lost"]:
        return "an action that is still on its way is not known"
    if status["belied"]:
        return (
            "the reading is too far from the estimate to trust that: the plant or the sensor had "
            "a large kick, or a coordinate that is not read began outside `initial`"
        )
    if model.rests and status["size"] > 1:
        return "so many readings were missed that the estimate must settle again first"
    return None


def why_uncovered(plant: System, model: Model, env: Environment) -> str | None:
    """Say that a fit has no data at the measured state, or for the action that is held there."""
    if not (ends_with_its_data(plant) and env.belief.facts[0]["point"]) or model.history:
        return None
    state, action = env.test.last[: plant.state_dim], env.choice.applied
    mend = "That is no violation, but the fit says nothing there; learn again with such data"
    for i in np.flatnonzero((state < plant.low) | (state > plant.high)):
        return (
            f"the state is outside the fit's data, as x[{i}] is {state[i]:.4g} and they cover "
            f"{plant.low[i]:.4g} to {plant.high[i]:.4g}. {mend}"
        )
    if model.controlled or not uncovered(plant, state[None], action[None])[0]:
        return None
    unsent = env.spec.clock[0] == 0 and np.array_equal(action, model.actions.rest)
    first = " (before the first step, unless Monitor.reset is given action=)" * bool(unsent)
    held = f" with the action {action.round(4)}, which is held{first}" * bool(len(action))
    return f"the fit has no data near this state{held}. {mend}"


def _tail(model: Model) -> float:
    """Return how many spreads from its mean a ball may still have half of `max_risk`."""
    return float(1 / np.sqrt(max(model.max_risk, 1e-12) / 2))


def why_at_edge(
    plant: System,
    model: Model,
    spec: ReachAvoid,
    env: Environment,
    tube: list[AmbiguityBall],
    first: int,
) -> str | None:
    """Say that a fixed look-ahead fails after `first` steps only because a fit's data end."""
    path = np.array([ball.center.mean[: plant.state_dim] for ball in tube[1:]])
    if not (tube[0].radius < VAST and nearer_the_edge(plant, spec, path[None], env.spec.clock)[0]):
        return None
    doubt = _tail(model) * env.belief.offered.spreads[0, : plant.state_dim]
    if plant.sensor and (doubt > (plant.high - plant.low) / 4).any():
        return None  # the estimate has yet to settle, which more data would not mend
    ball = next(ball for ball in tube[first::-1] if ball.radius < VAST)
    reach = 3 * np.diagonal(ball.center.covariance) ** 0.5 + _tail(model) * ball.spread
    room = np.minimum(path[first - 1] - plant.low, plant.high - path[first - 1])
    i = int(np.argmin(room / np.maximum(reach[: len(room)], 1e-12)))
    return (
        f"after {first} step{'s' * (first > 1)}, it may leave the fit's data. It is nearer to "
        f"their edge than to your limits: x[{i}] heads for {path[first - 1, i]:.4g}, and the data "
        f"cover {plant.low[i]:.4g} to {plant.high[i]:.4g}. The fit says nothing beyond them; learn "
        "from logs that go there too"
    ) + f". The first {first - 1} step(s) are certified" * (first > 1)


def why_ended(cause: int, why_no_plan: Callable[[], str | None]) -> str:
    planned = cause in (
        budget.START,
        budget.CHANGED,
        budget.GAP,
        budget.COARSE,
        budget.EXPIRED,
        budget.UNTESTED,
    )
    return _ENDINGS[cause] + (f": {why_no_plan()}" if planned else "")


def _describe(region: Region | None) -> str:
    """Write a box of coordinates as inequalities, and any other region as it would be made."""
    if isinstance(region, Box) and region.of is None:
        sides = zip(region.dims or range(len(region.low)), region.low, region.high, strict=True)
        limits = [
            f"{low:.4g} <= " * bool(low > -np.inf)
            + f"x[{i}]"
            + f" <= {high:.4g}" * bool(high < np.inf)
            for i, low, high in sides
            if low > -np.inf or high < np.inf
        ]
        return f"Box({', '.join(limits)})"
    with np.printoptions(precision=4, threshold=8, edgeitems=1):
        return re.sub(r"array\((\[[^()]*\])\)", r"\1", repr(region)).replace(", dims=None", "")


def _hazards(system: System, spec: ReachAvoid) -> list[tuple[str, ReachAvoid]]:
    """Name each region that plans must respect, in the order in which they are packed."""
    wider, seam = (
        with_seams(spec, system, find_angles(system.graph)),
        " across the seam of an angle",
    )
    seam += " (if the environment wraps it, pass angles= to System)"

    def named(name: str, region: Region | None) -> str:
        return f"{name} = {textwrap.shorten(_describe(region), 240, placeholder=' ...')}"

    found = [
        (
            named(f"avoid[{k}]", region)
            if k < len(spec.avoid)
            else named("an obstacle", region) + seam,
            ReachAvoid(region),
        )
        for k, region in enumerate(wider.avoid)
    ]
    if wider.stay_in is not None:
        name = (
            "the edge of "
            + named("stay_in", spec.stay_in)
            + seam * (wider.stay_in is not spec.stay_in)
        )
        found.append((name, ReachAvoid(stay_in=wider.stay_in)))
    if system.domain is not None:
        found.append(
            (
                "the edge of the system's " + named("domain", system.domain),
                ReachAvoid(stay_in=system.domain),
            )
        )
    return found


def _name_region(system: System, spec: ReachAvoid, env: Environment, index: int) -> str:
    direct, mapped = list[str](), list[str]()
    for name, alone in _hazards(system, spec):
        packed = pack_spec(alone, system.state_dim, None, system.angles)
        direct += [name] * len(packed.direct.heads)
        mapped += [name] * len(packed.mapped.heads)
    count = len(env.spec.hazards.direct.heads)
    names, index = (direct, index) if index < count else (mapped, index - count)
    return names[min(index, len(names) - 1)] if names else "a hazard"


def why_no_plan(
    system: System, spec: ReachAvoid, env: Environment, design: Design, promises: bool
) -> str:
    """Explain the verdict that the environment's last failed check has left."""
    head, normal, planner = env.choice.reason.head[0], env.choice.reason.normal, design.tube.planner
    dim, units, cause = len(normal), np.eye(len(planner.rest)), head["cause"]
    if not env.belief.facts[0]["point"]:
        return _UNSEEN
    if env.belief.facts[0]["lost"] > 0:
        return "the measured state is not finite, or may be outside the system's domain"
    widths = np.sum(list(design.terms.values()), axis=0)
    row = np.pad(normal, (0, len(units) - dim))
    if cause not in (causes.HAZARD, causes.REGION):
        row = units[
            dim + head["name"]
            if cause == causes.ACTIONS
            else np.argmax(widths[:dim] / design.rest.scales)
        ]
    terms, width = terms_along(design, row), head["sure"] + head["random"]
    if design.tube.table is None and (cause > causes.REGION or width > 2 * sum(terms.values())):
        # The tube has grown along the way, by more than it has at rest.
        errs = system.error is not None and not (head["resting"] and terms["model"] == 0)
        grown = "model" if errs else "curvature"
        terms[grown] = np.inf if cause != causes.RESTLESS or errs else terms[grown]
    if cause == causes.ACTIONS:
        return (
            f"after {head['step']} steps, the tube's feedback on u[{head['name']}] exceeds the "
            f"action limits, and {blame(system, terms, promises)}"
        )
    if cause == causes.OVERFLOW:
        return (
            f"after {head['step']} steps, the tube grows without bound, and "
            f"{blame(system, terms, promises)}"
        )
    if cause == causes.RESTLESS and head["name"] == 0:
        return (
            f"the backup does not bring the plant to rest within {head['step']} steps; give one "
            'that does, or backup="auto"'
        )
    if cause == causes.RESTLESS:
        return (
            "the feedback cannot be shown to hold the tube where the backup stops, and "
            f"{blame(system, terms, promises)}"
        )
    if cause == causes.CLEAR:
        return "the environment's mask forbids the actions that are certified"
    where = "the edge of the states for which f is nearly linear"
    if cause == causes.HAZARD:
        where = _name_region(system, spec, env, head["name"] >> 16)
    when = "at rest" if head["resting"] else f"after {head['step']} steps"
    gap, along = head["margin"] + width, name_direction(normal) if normal.any() else "its function"
    if not gap > 0 and env.test.findings[0]["violated"]:
        return f"the state has passed {where}, in {along}"
    if not gap > 0 and (weak := why_weak_backup(system, design, promises)):
        return f"the backup cannot stop in time before {where}, in {along}: {weak}"
    if not gap > 0:
        return (
            f"even without noise, the backup passes {where} by {-gap:.3g} in {along}, {when}: it "
            "cannot stop in time within the action limits; start slower, widen those limits, or "
            "give a backup that does better"
        )
    return (
        f"{when}, the plan comes within {gap:.3g} of {where}, where the tube is {width:.3g} wide "
        f"in {along}, and {blame(system, terms, promises)}"
    )


def why_not_calibrated(system: System, spec: ReachAvoid, env: Environment) -> str:
    """Explain the verdict on a plan with a calibrated tube."""
    head, normal = env.choice.reason.head[0], env.choice.reason.normal
    assert system.calibration is not None
    if not (env.belief.facts[0]["point"] and recalls_all(env.belief)):
        return (
            "the state was not measured, now or in the few steps that the learned system remembers"
        )
    if head["margin"] >= 0:
        return (
            "the system's validation had so many violations that any plan's risk exceeds max_risk"
        )
    if head["cause"] != causes.HAZARD:
        return "the learned system predicts no finite path from this state"
    where, along = _name_region(system, spec, env, head["name"] >> 16), name_direction(normal)
    if missing := sorted(set(np.flatnonzero(normal).tolist()) - set(system.calibration.reads)):
        return f"{where} reads x[{missing[0]}], for which no tube was learned; learn with this spec"
    gap = head["margin"] + head["sure"]
    path = f"comes within {gap:.3g} of" if gap > 0 else f"goes {-gap:.3g} too far at"
    return (
        f"after {head['step']} steps, the backup's path {path} {where}, and real paths stray from "
        f"it by {head['sure']:.3g} in {along}. The tube is widest far from the data; learn again "
        "with your policy as policy="
    )


def why_not_ahead(
    system: System,
    model: Model,
    spec: ReachAvoid,
    env: Environment,
    tube: list[AmbiguityBall],
    first: int,
) -> str:
    """Explain a fixed look-ahead by the first ball and region with much of its risk.

    The steps before the `first` are certified, however wide the balls of a longer look-ahead are.
    """
    clock, hazards = int(env.spec.clock[0]), _hazards(system, spec)
    if not np.isfinite(tube[0].radius):
        return "the state is not known, or is outside the system's domain"
    if system.sensor and tube[0].radius >= VAST:
        return (
            "the estimate has no bound until the next reading, as the slopes of f have none; give "
            "a domain that keeps clear of poles and of the zeros of sqrt and log"
        )
    if not hazards:
        return "the look-ahead's controller gives no finite action"
    tail = _tail(model)
    for step, ball in enumerate(tube[first:], first):
        after = f"after {step} step" + "s" * (step > 1)
        if not np.isfinite(ball.radius):
            return (
                f"{after}, the ball grows without bound; give a backup that stabilises, "
                "a domain, or a shorter horizon"
            )
        mean, spread = ball.center.mean, np.diagonal(ball.center.covariance) ** 0.5
        reach = 3 * spread + tail * ball.spread
        # The probes go outward, so that a wide ball is blamed for the region that it meets first.
        ways = _SHARES[:, None, None] * np.vstack([np.diag(reach), -np.diag(reach)])
        probes = mean + np.vstack([0 * reach, *ways])
        hits = np.array(
            [alone.violated(probes, clock + step, system.angles) for _, alone in hazards]
        )
        if not hits.any():
            continue
        probe = int(hits.any(axis=0).argmax())
        name, axis = hazards[hits[:, probe].argmax()][0], (probe - 1) % len(mean)
        if probe == 0:
            return (
                f"even without noise, the look-ahead passes {name} {after}: its controller does "
                "not stop in time within the action limits; give a better backup, or limit the "
                'speed, or pass horizon="auto"'
            )
        error, noise = system.error_at(mean, env.choice.applied)[axis], system.noise
        own = 3 * noise.center.covariance[axis, axis] ** 0.5 + tail * noise.spread[axis]
        terms = {"gaussian": 3 * spread[axis], "kicks": reach[axis] - 3 * spread[axis]}
        terms["model"] = np.inf if error * step > ball.spread[axis] / 2 or error > own else 0.0
        seen = tube[0].spread[axis] > ball.spread[axis] / (10 if system.sensor else 2)
        terms["estimate" if system.sensor else "reading"] = np.inf if seen else 0.0
        shorter = f". The first {first - 1} step(s) are certified" * (first > 1)
        return f"{after}, the ball reaches {name} in x[{axis}], and {blame(system, terms)}{shorter}"
    return (
        "each step's risk is small, but they add up, or the path would cross an obstacle between "
        "two steps; shorten the horizon, or raise max_risk"
    )
