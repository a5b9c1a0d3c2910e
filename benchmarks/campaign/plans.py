"""Cases for one plan of a promise: followed to the end, it may fail no more often than it pays for.

One source of deviation, the route, outweighs the others, so that its term of the tube matters. A
hazard is moved toward the plan until that is just certified. Then the plan's feedback runs on the
plain function, against an adversary who aims each error by its effect on the nearest approach.
"""

import warnings
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

import wassprop_gym as wp
from benchmarks.campaign.checks import Check
from benchmarks.campaign.confidence import least_chance
from benchmarks.campaign.maps import KINDS
from benchmarks.campaign.verdicts import Verdict
from benchmarks.oracles.adversaries import unit
from wassprop_gym._base.checks import Array
from wassprop_gym.shield.choice import ADOPTS
from wassprop_gym.tubes.plan import Plan

ROUTES = ("gaussian", "radius", "model", "reading", "rounding", "motion")
_FORMS = ("wall", "box", "function", "disc", "moving")
_VALUES = np.linspace(-1, 1, 4)  # none of them is the action at rest
_RUNS, _SLIGHT = 1000, 1e-6
_BENDS: dict[str, Callable[[Any], Any]] = {
    "affine": lambda x: 0 * x,
    "smooth": lambda x: np.sin(2 * x) * x,
    "saturated": lambda x: np.clip(x, -0.1, 0.1),
    "switching": np.abs,
}


@dataclass(frozen=True)
class PlanCase:
    """`x' = x + matrix [x, u] + bend * g(x[1])`, which rests at 0."""

    kind: str
    route: str
    form: str  # of the hazard
    matrix: Array
    bend: Array
    start: Array
    action: Array
    sizes: dict[str, float]  # of the sources of deviation
    steps: int
    risk: float

    def f(self, x: Any, u: Any) -> Any:
        dim, bent = len(self.start), _BENDS[self.kind](x[..., 1:2])
        return x + x @ self.matrix[:, :dim].T + u @ self.matrix[:, dim:].T + bent * self.bend


def _draw_matrix(rng: np.random.Generator, actions: int) -> Array:
    """Draw a spring, which may be unstable, or a cart.

    Beside it may be a coordinate that returns slowly, and one that drifts. No action moves those,
    and the second rules a table out.
    """
    spring, drag = rng.uniform(-3, 1) * (rng.random() < 0.4), rng.uniform(0, 1)
    drift = np.array([[0, 1, 0, 0], [spring, -drag, 0, 0], [0, 0, -0.2, 0], [0, 0, 0, 0]])
    push = np.array([[0, 0.5], [rng.uniform(1, 3), 0], [0, 0], [0, 0]])[:, :actions]
    kept = np.flatnonzero(rng.random(4) < [1, 1, 0.4, 0.5])
    return float(rng.choice([0.1, 0.3])) * np.hstack([drift[np.ix_(kept, kept)], push[kept]])


def draw_plan(rng: np.random.Generator, kind: str | None, route: str | None) -> PlanCase:
    kind, route = kind or str(rng.choice(KINDS)), route or str(rng.choice(ROUTES))
    actions = 1 if route == "rounding" else int(rng.integers(1, 3))
    matrix = _draw_matrix(rng, actions)
    dim, pace = len(matrix), matrix[0, 1]
    sizes = {each: _SLIGHT for each in ROUTES[:2]} | {route: pace * 10 ** rng.uniform(-2.7, -1.7)}
    action = rng.choice(_VALUES, 1) if route == "rounding" else rng.uniform(-1, 1, actions)
    return PlanCase(
        *(kind, route, str(rng.choice(_FORMS)), matrix),
        np.eye(dim)[1] * pace * rng.uniform(-1, 1),
        rng.uniform(-0.6, 0.6, dim) * rng.choice([0.1, 1]),
        *(action, sizes, int(rng.integers(20, 70)), float(rng.choice([0.05, 0.2, 0.4]))),
    )


class Hazard(NamedTuple):
    """`depths` maps states `(steps + 1, runs, n)` to how deep each line between them gets."""

    spec: wp.ReachAvoid
    depths: Callable[[Array], Array]


def _hazards(case: PlanCase, path: Array, rng: np.random.Generator) -> Callable[[float], Hazard]:
    """Return hazards of the case's form, by their distance from a point of a nominal path."""
    dim, step = path.shape[1], min(int(rng.geometric(0.15)), case.steps - 1) - 1
    point, way = (path[step] + path[step + 1]) / 2, unit(rng.normal(size=dim))
    if case.form == "box" or rng.random() < 0.5:
        way = np.eye(dim)[rng.integers(dim)] * rng.choice([-1, 1])
    if case.form in ("disc", "moving"):
        speed = rng.normal(0, 0.2, 2) * (case.form == "moving")
        along, radius = unit((path[step + 1] - path[step])[:2] - speed), 10 ** rng.uniform(-3, -1)
        across = np.array([along[1], -along[0]]) * rng.choice([-1, 1])
        passing = point[:2] - (step + 0.5) * speed
        return lambda gap: _disc(passing + gap * across, radius, speed)
    bend = rng.uniform(5, 50) * (case.form == "function")

    def height(x: Any) -> Any:
        return (x - point) @ way + bend * np.sum((x - point) ** 2, axis=-1)

    def hazard(gap: float) -> Hazard:
        edge = gap + way @ point
        if case.form == "function":
            spec = wp.ReachAvoid(avoid=wp.HalfSpace([-1], -gap, of=height))
        elif case.form == "wall":
            spec = wp.ReachAvoid(avoid=wp.HalfSpace(-way, -edge))
        else:
            box = np.where(way < 0, -edge, -np.inf), np.where(way > 0, edge, np.inf)
            spec = wp.ReachAvoid(stay_in=wp.Box(*box))
        return Hazard(spec, lambda states: height(states[1:]) - gap)

    return hazard


def _disc(center: Array, radius: float, speed: Array) -> Hazard:
    def depths(states: Array) -> Array:
        apart = states[..., :2] - center - np.arange(len(states))[:, None, None] * speed
        moves = np.diff(apart, axis=0)
        shares = -np.sum(apart[:-1] * moves, axis=2) / (np.sum(moves**2, axis=2) + 1e-300)
        nearest = apart[:-1] + shares.clip(0, 1)[..., None] * moves
        return np.asarray(radius - np.linalg.norm(nearest, axis=2))

    disc = wp.Circle(center, radius, dims=[0, 1])
    return Hazard(wp.ReachAvoid(avoid=wp.Moving(disc, speed) if speed.any() else disc), depths)


def _follow(case: PlanCase, plan: Plan, pushes: Array, misreadings: Array, rounds: bool) -> Array:
    """Return the states under a plan. Both kinds of error have the shape `(steps, runs, n)`."""
    states, carry, last = [case.start - misreadings[0]], 0.0, plan.head[0]["steps"]
    for k in range(case.steps):
        off = states[-1] + misreadings[k] - plan.states[k if k < last else last + 1]
        wanted = np.clip(plan.actions[min(k, last)] - (k > 0) * off @ plan.gain.T, -1, 1) + carry
        action = _VALUES[np.abs(wanted - _VALUES).argmin(axis=1), None] if rounds else wanted
        states.append(case.f(states[-1], action) + pushes[k])
        carry = wanted - action
    return np.array(states)


def _attack(case: PlanCase, plan: Plan, hazard: Hazard, rng: np.random.Generator) -> list[Check]:
    """Hold each tactic's chance of a violation against the price. Only kicks cost the rate."""
    steps, dim, nudge = case.steps, len(case.start), 1e-7
    deviation, radius, error, reading = (case.sizes.get(each, 0.0) for each in ROUTES[:4])
    probes = nudge * np.eye(2 * steps * dim + 1)[1:].reshape(2, steps, dim, -1).swapaxes(2, 3)
    depths = hazard.depths(_follow(case, plan, probes[0], probes[1], False))
    plain = depths[:, 0]
    by_push, by_reading = np.moveaxis(
        (depths[:, 1:] - plain[:, None]).reshape(steps, 2, steps, dim) / nudge, 1, 0
    )
    lengths = np.linalg.norm(by_push, axis=2)
    reach = radius * lengths.sum(axis=1) + 2 * deviation * np.linalg.norm(lengths, axis=1)
    reach += np.sum(error * np.abs(by_push) + reading * np.abs(by_reading), axis=(1, 2))
    aim, head, checks = np.argmax(plain + reach), plan.head[0], []
    misreadings = np.repeat(reading * np.sign(by_reading[aim])[:, None], _RUNS, axis=1)
    for chance in (1.0, 0.2, 0.03) if case.route == "radius" else (1.0,):
        size = radius / chance**0.5  # a kick of this size and chance spends the whole radius
        aims = np.argmax(plain[:, None] + size * lengths, axis=0) if chance < 1 else aim
        ways = by_push[aims, np.arange(steps)] / (lengths[aims, np.arange(steps), None] + 1e-300)
        pushes = size * ways[:, None] * (rng.random((steps, _RUNS, 1)) < chance)
        pushes += error * np.sign(by_push[aim])[:, None] + rng.normal(0, deviation, pushes.shape)
        states = _follow(case, plan, pushes, misreadings, case.route == "rounding")
        hits = int((hazard.depths(states) > 0).any(axis=0).sum())
        paid = min(head["fee"] + (chance < 1) * steps * head["rate"], case.risk)
        checks.append(Check("risk", steps, paid, least_chance(hits, _RUNS)))
    return checks


def _shield(case: PlanCase) -> wp.Shield | None:
    dim, limit, sizes = len(case.start), np.ones(len(case.action)), case.sizes
    center = wp.GaussianMixture.normal(np.zeros(dim), sizes["gaussian"] ** 2)
    system = wp.System(
        case.f,
        wp.AmbiguityBall(center, sizes["radius"]),
        action_dim=len(limit),
        error=sizes.get("model"),
    )
    try:
        return wp.Shield(
            system,
            wp.ReachAvoid(stay_in=wp.Box(np.full(dim, -2), np.full(dim, 2))),
            actions=_VALUES if case.route == "rounding" else wp.Box(-limit, limit),
            episode_risk=case.risk,
            episode_steps=case.steps,
            max_risk=0.9,
            false_alarm=0,
        )
    except ValueError as error:
        if not str(error).startswith(('backup="auto" could not', "no plan can")):
            raise
        return None


def _adopted(case: PlanCase, shield: wp.Shield, spec: wp.ReachAvoid) -> Plan | None:
    """Return the plan that the case's action begins, if that is certified."""
    shield.set_reach_avoid(spec)
    shield.reset(case.start, error=case.sizes.get("reading"))
    unchanged, choice = shield.filter(case.action) == case.action, shield.batch.envs[0].choice
    return choice.plan if np.all(unchanged) and choice.outcome[0]["kind"] == ADOPTS else None


def judge_plan(case: PlanCase, rng: np.random.Generator) -> Verdict:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)
        shield = _shield(case)
        if shield is None or (plan := _adopted(case, shield, shield.spec)) is None:
            return Verdict([], 0)
        calm = np.zeros((case.steps, 1, len(case.start)))
        hazard = _hazards(case, _follow(case, plan, calm, calm, False)[:, 0], rng)
        near, far = 0.0, 4.0
        for _ in range(16):
            gap = (near + far) / 2
            near, far = (near, gap) if _adopted(case, shield, hazard(gap).spec) else (gap, far)
        if (plan := _adopted(case, shield, hazard(far).spec)) is None:
            return Verdict([], 0)
    checks = _attack(case, plan, hazard(far), rng)
    beaten = [each for each in checks if each.achieved > each.bound]
    findings = [f"a plan pays {e.bound:.3g}, but fails with {e.achieved:.3g}" for e in beaten]
    return Verdict(findings, len(checks), risk=max(checks, key=lambda each: each.achieved))
