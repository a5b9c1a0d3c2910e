"""Show that a specification is false: count the runs that fail under an admissible attack."""

import math
from dataclasses import dataclass

import numpy as np

from wassprop_gym._base.checks import Array, frozen
from wassprop_gym.certificates.attack import Attack
from wassprop_gym.certificates.runs import Runs, Simulator, robustness
from wassprop_gym.distributions import GaussianMixture, around_zero
from wassprop_gym.dynamics.system import System, first_draw
from wassprop_gym.hazards import Hazards, check_spec, pack_spec
from wassprop_gym.hazards.clearance import AT_STEP, IN_FLOW, SHARE, Clearances
from wassprop_gym.methods.task import Start
from wassprop_gym.regions import Box, ReachAvoid

DOUBT = 1e-9  # the most likely that one count overstates the chance of failing


@dataclass(frozen=True, eq=False, repr=False)
class Counterexample:
    """The evidence that a specification is false. It is `Certificate.counterexample`.

    One failing run does not refute a bound on a probability. So a counterexample names
    distributions of the start and the noise that the problem allows, and under which simulated runs
    fail more often than `max_risk`. It also holds one of those runs, which replays as
    `states[k + 1] = f(states[k], actions[k]) + noise[k]`.

    Attributes:
        start: The run's first state.
        states: Its state at each step, from step 0. The rows end early if the run overflows.
        actions: Its action at each step. With a delay, these are the actions that were sent.
        noise: Its noise at each step. With `additive=False`, this is the argument `w` of `f`.
        path: Its states, with the substeps of an `ode` between them.
        path_steps: The moment of each row of `path`, in steps.
        region: What the run violates first, as "avoid[i]", "stay_in" or "domain". It is "reach" if
            the run only misses the targets.
        step: When that happens. For an `ode`, it is the worst moment of the first step that has a
            violation, and may have a fraction. For "reach" it is the last step.
        state: The state at that moment.
        start_law: The `GaussianMixture` from which the start was drawn. It lies in the initial
            ball or box.
        noise_laws: For each step, the `GaussianMixture` from which the noise was drawn. Each lies
            in the noise ball.
        chance: A lower limit on the probability of failing under those distributions. It is a
            confidence limit from simulated runs, which is wrong at most once in a billion times.
        parameters: The one value of the system's parameters in all those runs, or None.
        readings: What the policy saw for each action, or None if no policy reads a sensor.
        sensor_noise: The noise `v` in each of those readings, or None.
        sensor_laws: The distribution of each `v`, or None.

    Example:
        >>> import numpy as np
        >>> import wassprop_gym as wp
        >>> noise = wp.AmbiguityBall(wp.GaussianMixture.normal([0], 0.01**2), radius=1e-3)
        >>> system, spec = wp.System(lambda x: x + 1, noise), wp.ReachAvoid(wp.Box([2.5], [9]))
        >>> run = wp.certify(system, wp.Box([0], [0.1]), spec, 4, method="path").counterexample
        >>> run.region, run.step, run.chance > 0.01
        ('avoid[0]', 3.0, True)
        >>> np.allclose(run.states[1:], system(run.states[:-1]) + run.noise)
        True
    """

    start: Array
    states: Array
    actions: Array
    noise: Array
    path: Array
    path_steps: Array
    region: str
    step: float
    state: Array
    start_law: GaussianMixture
    noise_laws: tuple[GaussianMixture, ...]
    chance: float
    parameters: Array | None = None
    readings: Array | None = None
    sensor_noise: Array | None = None
    sensor_laws: tuple[GaussianMixture, ...] | None = None

    def __repr__(self) -> str:
        return (
            f"Counterexample(start={self.start.tolist()}, region={self.region!r}, "
            f"step={self.step:.6g}, chance={self.chance:.3g})"
        )


def named_hazards(system: System, spec: ReachAvoid) -> dict[str, Hazards]:
    """Pack each hazard by itself, under its name."""
    parts = {f"avoid[{index}]": ReachAvoid(region) for index, region in enumerate(spec.avoid)}
    if spec.stay_in is not None:
        parts["stay_in"] = ReachAvoid(stay_in=spec.stay_in)
    dim = system.state_dim
    hazards = {name: pack_spec(part, dim, None, system.angles) for name, part in parts.items()}
    if system.domain is not None:
        hazards["domain"] = pack_spec(ReachAvoid(), dim, system.domain)
    return hazards


def centers(initial: Start, system: System) -> tuple[GaussianMixture, GaussianMixture]:
    """Return the laws of the start and of the noise that an attack moves."""
    first = first_draw(system) or around_zero(system.state_dim)
    start = first if isinstance(initial, Box) else initial
    return start.center, system.noise.center


def least_chance(failures: int, runs: int) -> float:
    """Return the Clopper-Pearson lower limit on a chance."""
    from scipy.special import betaincinv

    return float(betaincinv(failures, runs - failures + 1, DOUBT)) if failures else 0.0


def _violation(simulator: Simulator, run: Runs, paths: list[Array]) -> tuple[str, float, Array]:
    """Return the region, the moment and the state of a run's first violation."""
    task, measures = simulator.task, run.measures[0]
    steps = np.flatnonzero(measures[:, AT_STEP] < 0)
    flows = np.flatnonzero(measures[:, IN_FLOW] < 0)
    if not (len(steps) or len(flows)):
        return "reach", float(task.steps), run.states[0, -1]
    at_step = len(steps) and not (len(flows) and flows[0] + 1 < steps[0])
    step, column = (steps[0], AT_STEP) if at_step else (flows[0], IN_FLOW)
    path, share = paths[step], 0.0 if at_step else measures[step, SHARE]
    places = np.linspace(0, 1, len(path))
    clearances = {
        name: Clearances(hazard)(step, path[None])[0, column]
        for name, hazard in named_hazards(task.system, task.spec).items()
    }
    state = np.array([np.interp(share, places, values) for values in path.T])
    return min(clearances, key=clearances.__getitem__), float(step + share), state


def _describe(
    simulator: Simulator, inputs: Array, laws: list[GaussianMixture], chance: float
) -> Counterexample:
    task, flow, run = simulator.task, simulator.finer_flow, simulator.run_with_care(inputs[None])
    states = run.states[0, : int(np.isfinite(run.states[0]).all(axis=1).cumprod().sum())]
    paths, _, rows = zip(
        *(simulator.paths(k, x[None], flow) for k, x in enumerate(states)), strict=True
    )
    region, step, state = _violation(simulator, run, [path[0] for path in paths])
    dim, count = len(state), len(states) - 1
    actions = np.array([row[0, dim:] for row in rows[:count]])
    actions = actions.reshape(count, simulator.plant.action_dim)
    until = min(math.ceil(step), count)
    for k in range(0, until, 1 + until // 200):
        task.system.check_trace(states[k], task.plan[k])
    check_spec(task.spec, state[None])
    path = np.vstack([*(each[0] for each in paths[:count]), states[-1]])
    moments = np.append(np.arange(count)[:, None] + np.linspace(0, 1, paths[0].shape[1]), count)
    return Counterexample(
        start=frozen(inputs[0]),
        states=frozen(states),
        actions=frozen(actions),
        noise=frozen(inputs[1 : count + 1]),
        path=frozen(path),
        path_steps=frozen(moments),
        region=region,
        step=step,
        state=frozen(state),
        start_law=laws[0],
        noise_laws=tuple(laws[1:]),
        chance=chance,
    )


def confirm(simulator: Simulator, initial: Start, attack: Attack) -> Counterexample | None:
    """Return a counterexample if the attack is admissible, and fails more often than `max_risk`.

    The runs are independent and were not used to choose the attack, so their count is binomial.
    A run counts only if it fails by more than its numerical error. If they are drawn given an
    event, the chance of failing is at least that event's, times the rate among them.
    """
    task = simulator.task
    if not attack.is_admissible(initial, task.system):
        return None
    failures, failing, laws = 0, None, centers(initial, task.system)
    for inputs in attack.sample(*laws):
        scores = robustness(simulator.run_with_care(inputs).measures, bool(task.spec.reach))
        failures += int((scores < 0).sum())
        if failing is None and scores.min() < 0:
            failing = inputs[scores.argmin()].copy()
    chance = attack.weight * least_chance(failures, attack.runs)
    if failing is None or not chance > task.max_risk:
        return None
    return _describe(simulator, failing, attack.laws(*laws), chance)
