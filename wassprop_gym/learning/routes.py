"""`learn_system`: try a model with a bounded error, and else calibrate a tube on real paths."""

import contextlib
from collections.abc import Callable, Iterable
from dataclasses import replace
from typing import Any, NamedTuple

import gymnasium as gym
from threadpoolctl import threadpool_limits

from wassprop_gym._base.checks import as_count
from wassprop_gym._base.progress import progress_bar
from wassprop_gym.dynamics.system import System
from wassprop_gym.learning.calibration.budget import Budget
from wassprop_gym.learning.calibration.learn import (
    EXPLORED,
    NoShield,
    TubeFit,
    learn_calibrated,
)
from wassprop_gym.learning.calibration.learner import Learner
from wassprop_gym.learning.calibration.validation import Course
from wassprop_gym.learning.exploration.learn import learn_fit
from wassprop_gym.learning.exploration.proposals import Controller
from wassprop_gym.learning.exploration.simulator import Simulator
from wassprop_gym.learning.model.fit import Fit
from wassprop_gym.regions import ReachAvoid
from wassprop_gym.wrappers.worlds import FromEnv

_USUAL_STEPS = 20_000  # for a bounded error
_FEWEST_STEPS = 4000  # for a calibrated tube
_SECONDS = 20.0  # that the simulator may take for a bounded error
_SLOWEST_RESET = 0.1  # seconds, as that takes some hundreds of them
_SMALL = 8  # coordinates, with which a fit is too quick to be worth giving up
_STARTS, _MOST_STARTS = 30, 0.9
_WELL_CERTIFIED, _AMPLY_CERTIFIED = 0.8, 0.95


class _Progress:
    """Percentages that never fall, whichever stages are passed over."""

    def __init__(self, report: Callable[[int, int], None]) -> None:
        self._report, self._done = report, 0

    def between(self, first: int, last: int) -> Callable[..., None]:
        def report(done: float, total: float = 1.0) -> None:
            self._done = max(self._done, int(first + (last - first) * min(done / total, 1)))
            self._report(self._done, 100)

        return report


class _Bounded(NamedTuple):
    """A fit with a bounded error, and the seeds of the starts, of `_STARTS`, that it promises."""

    fit: Fit
    promised: list[int]

    def is_enough(self) -> bool:
        is_safe = not self.fit.system.report.validation.violations
        return is_safe and len(self.promised) >= _MOST_STARTS * _STARTS

    def yields_to(self, learner: Learner, calibrated: System) -> bool:
        """A proof gives way to a tube that is seen to be safer, or that takes no promise away."""
        own, other = self.fit.system.report.validation, calibrated.report.validation
        if other.risk_limit < own.violations / own.episodes:
            return True
        is_free = other.certified >= min(own.certified, _AMPLY_CERTIFIED)
        return (
            bool(is_free) and Course(learner, calibrated).promised(self.promised) == self.promised
        )


def _bounded(learner: Learner, seed: int, progress: _Progress) -> _Bounded | None:
    """Return a fit whose shield gives some promises, and kept them in a short validation."""
    budget, simulator = learner.budget, learner.recorder.simulator
    if budget.reset_seconds > _SLOWEST_RESET:
        return None
    steps = budget.given or min(_USUAL_STEPS, int(_SECONDS / budget.step_seconds))
    gives_up = learner.dim > _SMALL or steps < _USUAL_STEPS / 2
    try:
        fit = learn_fit(simulator, learner.policy, steps, seed, progress.between(4, 20), gives_up)
        course = Course(learner, fit.system)
        promised = course.promised(learner.rng.integers(2**31, size=_STARTS).tolist())
    except ValueError:  # no fit, or no plan that can be certified; a user's error has come before
        return None
    finally:
        learner.recorder.history = None
    if not promised:
        return None
    found = course.run(
        max(2, steps // 4 // learner.recorder.episode_steps), progress.between(20, 25)
    )
    if course.broke_promise or found.certified < _WELL_CERTIFIED:
        return None
    report = replace(fit.system.report, validation=found)
    return _Bounded(fit._replace(system=fit.system.as_estimate(report)), promised)


def learn(
    simulator: Simulator,
    report: Callable[[int, int], None],
    policy: Controller | None = None,
    backup: Controller | None = None,
    steps: int | None = None,
    seed: int = 0,
) -> Fit | TubeFit:
    """Do the work of `learn_system`, and keep what a picture of the result needs."""
    steps, seed = steps if steps is None else as_count(steps, "steps"), as_count(seed, "seed", 0)
    for name, given in (("policy", policy), ("backup", backup)):
        if given is not None and not callable(given):
            raise TypeError(
                f"{name} must be a function from a state to an action, got {given!r:.80}"
            )
    simulator.reset(seed)
    has_hazards = isinstance(simulator.given_spec, FromEnv) or simulator.spec.avoid
    if not (has_hazards or simulator.spec.stay_in) or (steps or _FEWEST_STEPS) < _FEWEST_STEPS:
        if backup is not None:
            raise ValueError(
                f"backup needs a spec with hazards, and at least {_FEWEST_STEPS} steps"
            )
        return learn_fit(simulator, policy, steps or _USUAL_STEPS, seed, report)
    progress = _Progress(report)
    with threadpool_limits(1):  # the same result on any machine, and no threads to hang a fork
        learner = Learner(simulator, policy, Budget(steps, progress.between(0, 75)), seed)
        learner.explore(EXPLORED)
        if not (learner.room.has_walls or learner.room.has_obstacles):  # a FromEnv gave none
            return learn_fit(simulator, policy, steps or _USUAL_STEPS, seed, report)
        bounded = _bounded(learner, seed, progress) if backup is None else None
        if bounded and bounded.is_enough():
            return bounded.fit
        try:
            calibrated = learn_calibrated(learner, backup, progress.between(75, 100))
        except NoShield:
            if bounded is None:
                raise
            return bounded.fit
        if bounded and not bounded.yields_to(learner, calibrated.system):
            return bounded.fit
    return calibrated


def learn_system(
    env: gym.Env[Any, Any],
    spec: ReachAvoid | FromEnv | None = None,
    *,
    state: Callable[[Any], Any] | FromEnv | None = None,
    policy: Controller | None = None,
    backup: Controller | None = None,
    steps: int | None = None,
    seed: int = 0,
    options: dict[str, Any] | None = None,
    angles: Iterable[int] | None = None,
    progress: bool = True,
) -> System:
    """Explore a simulator, and return a `System` with all that a shield for `spec` needs.

    It first fits a model with a bounded error, as `fit_system` does. If the shield of that gives no
    promise, it searches the simulator for a backup, and calibrates a tube on the real paths under
    it. `report.validation` tells how the finished shield did on fresh episodes. A `ValueError`
    gives the cause if neither shield is of use. With no hazards in `spec`, it only fits the model.

    Only `reset` and `step` are called, and **the exploration is not safe**: it violates `spec`.

    Args:
        env: A single environment.
        spec, state: As in `SafetyShield`.
        policy: From a state to an action. It drives some of the episodes, with noise.
        backup: From a state to an action, in the place of the search.
        steps: To explore for each kind of model; with fewer than 4,000, for the first only. By
            default as many as are needed and fit into three minutes.
        seed: Of the first `reset` and of all draws. With `steps`, it decides the system.
        options: Go to every `reset`.
        angles: The coordinates that are angles; by default, those that are seen to wrap.
    """
    simulator = Simulator(env, spec, state, angles, options)
    quiet = contextlib.nullcontext(lambda done, total: None)
    with progress_bar("learning") if progress else quiet as report:
        return learn(simulator, report, policy, backup, steps, seed).system
