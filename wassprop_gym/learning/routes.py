"""`learn_system`: try a model with a bounded error, and else calibrate a tube on real paths."""

import contextlib
import warnings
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
from wassprop_gym.learning.exploration.area import area_of, confinement
from wassprop_gym.learning.exploration.learn import learn_fit
from wassprop_gym.learning.exploration.proposals import Controller
from wassprop_gym.learning.exploration.simulator import Simulator
from wassprop_gym.learning.model.fit import Fit
from wassprop_gym.regions import ReachAvoid
from wassprop_gym.wrappers.worlds import FromEnv

_USUAL_STEPS = 20_000  # for a bounded error
_FEWEST_STEPS = 4000  # for a calibrated tube
_SECONDS = 20.0  # that the simulator may take for a bounded error
_TOURING_SECONDS = 55.0  # or if the plant has a wide area to cover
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


def _validated(learner: Learner, fit: Fit, steps: int, progress: _Progress) -> _Bounded | None:
    """Return the fit if its shield gives some promises, and keeps them in a short validation."""
    try:
        course = Course(learner, fit.system)
        promised = course.promised(learner.rng.integers(2**31, size=_STARTS).tolist())
    except ValueError:  # no plan can be certified
        return None
    if not promised:
        return None
    found = course.run(
        max(2, steps // 4 // learner.recorder.episode_steps), progress.between(20, 25)
    )
    if course.broke_promise or found.certified < _WELL_CERTIFIED:
        return None
    report = replace(fit.system.report, validation=found)
    return _Bounded(fit._replace(system=fit.system.as_estimate(report)), promised)


def _bounded(learner: Learner, seed: int, progress: _Progress) -> _Bounded | None:
    """Fit a bounded error for the plant's whole area or, failing that, for the part near home."""
    budget, simulator = learner.budget, learner.recorder.simulator
    if budget.reset_seconds > _SLOWEST_RESET:
        return None
    steps, longer = (
        budget.given or min(_USUAL_STEPS, int(seconds / budget.step_seconds))
        for seconds in (_SECONDS, _TOURING_SECONDS)
    )
    gives_up, report = learner.dim > _SMALL or steps < _USUAL_STEPS / 2, progress.between(4, 20)
    learner.recorder.history = None
    for touring_steps in (longer, 0):
        try:
            fit, toured = learn_fit(
                simulator, learner.policy, steps, seed, report, gives_up, touring_steps
            )
        except ValueError:  # no fit; a user's error has come before
            return None
        if (found := _validated(learner, fit, steps, progress)) or not toured:
            break
    return found


def _choose(
    simulator: Simulator,
    report: Callable[[int, int], None],
    policy: Controller | None,
    backup: Controller | None,
    steps: int | None,
    seed: int,
) -> Fit | TubeFit:
    simulator.reset(seed)
    has_hazards = isinstance(simulator.given_spec, FromEnv) or simulator.spec.avoid
    if not (has_hazards or simulator.spec.stay_in) or (steps or _FEWEST_STEPS) < _FEWEST_STEPS:
        if backup is not None:
            raise ValueError(
                f"backup needs a spec with hazards, and at least {_FEWEST_STEPS} steps"
            )
        return learn_fit(simulator, policy, steps or _USUAL_STEPS, seed, report).fit
    progress = _Progress(report)
    with threadpool_limits(1):  # the same result on any machine, and no threads to hang a fork
        learner = Learner(simulator, policy, Budget(steps, progress.between(0, 75)), seed)
        learner.explore(EXPLORED)
        if not (learner.room.has_walls or learner.room.has_obstacles):  # a FromEnv gave none
            return learn_fit(simulator, policy, steps or _USUAL_STEPS, seed, report).fit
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
    fit = _choose(simulator, report, policy, backup, steps, seed)
    area = area_of(fit, simulator.spec) if isinstance(fit, Fit) else None
    if (warning := confinement(fit.system, simulator.spec, area)) is None:
        return fit
    warnings.warn(warning, stacklevel=3)
    warned = replace(fit.system.report, warnings=(*fit.system.report.warnings, warning))
    return fit._replace(system=fit.system.as_estimate(warned))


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
    """Explore a simulator, and learn a `System` with all that a shield for `spec` needs.

    Two kinds of model are tried. The first has a *bounded error*, as `fit_system` fits it, and
    suits smooth systems whose state is seen exactly. If its shield gives too few promises, the
    second is a *calibrated tube*, which is measured on real paths and also suits contacts, hidden
    state, noise and delays. Every bound that rests on the result is an estimate.

    Only `reset` and `step` are called. **The exploration is not safe**: it violates `spec`, so use
    a simulator. For a real machine, record steps and call `fit_system`.

    Args:
        env: A single environment. The wrappers that it has now need no `covers` in a shield later.
        spec: The specification to learn a shield for, or a `FromEnv` that reads it. With None, or
            with no hazards in it, only the first kind of model is fitted and no shield is tried.
        state: A function from an observation to the state, or a `FromEnv`. Pass the same one to the
            shield. With None, the observation is the state.
        policy: A function from a state to an action. It drives some of the episodes, with noise, so
            that the data cover where it goes. With None, only the built-in policies explore.
        backup: A function from a state to an action that brings the system to rest. It asks for a
            calibrated tube under that controller. With None, a backup is searched for.
        steps: The steps to explore for each kind of model. With fewer than 4,000, only the first
            kind is fitted and no shield is tried. With None, as many are taken as are needed and
            fit into three minutes, so the result can differ between machines.
        seed: The seed of the first `reset` and of all random draws. If `steps` is given, the seed
            decides the result.
        options: The options for every `reset`.
        angles: The coordinates that are angles, in radians. With None, they are those that are seen
            to wrap by a full turn.
        progress: Whether to show a progress bar.

    Returns:
        The learned system. Its `report` is a `FitReport`, whose `validation` tells how the finished
        shield did on fresh episodes. A system with a calibrated tube also carries its backup and
        tube, which a shield takes from it, also after `load_system`.

    Raises:
        ValueError: If neither kind of model gives a useful shield. The message names the cause.

    Warns:
        UserWarning: If the data cover less than half of a range that `stay_in` bounds, since the
            shield keeps the plant where the data are. `report.warnings` has the same text.

    Notes:
        **Exploring for a bounded error.** This takes up to 20,000 steps by default, and starts with
        random actions. Regulators from a linear fit then pass an action only if they can recover
        from it, which keeps an unstable system where the data are useful. After 40% of the steps a
        first system is fitted, and a quarter of the later episodes begin under its shield. The last
        30% of the steps are held out.

        **Covering a wide area.** The first fit shows the coordinates that the dynamics do not
        depend on, such as a car's position. If the data cover less than 70% of the room that `spec`
        leaves in them, some later episodes are *tours*, which steer to one random target after
        another. A slow simulator then gets more time. If the resulting shield gives no promise, the
        plant is explored again without tours. A plant that must be balanced takes no tours, since
        its regulators carry it along.

        **Choosing the kind.** The bounded error is kept if its shield gives a promise at 27 of 30
        starts, and passes a short validation. With fewer promises a tube is calibrated too. The
        tube is taken if it is seen to be safer, or if it promises the same starts and certifies
        about as many steps.

        **Calibrating a tube.** A *plan* is one action followed by the backup. Its *tube* is a box
        around each state of the predicted path, as wide as real paths were seen to stray. The
        shield accepts an action whose tube misses the hazards. If there is none, it applies the
        action that regains the largest margin. Only the coordinates that `spec` reads get a tube,
        and it widens quickly outside the range of the data. There are five stages:

        1. *Structure.* Regressions find the coordinates that the dynamics do not depend on, such as
           a robot's position, so new layouts of obstacles need no new data. They also find a
           heading and the vectors that turn with it, actions that saturate, a delay, and what
           earlier steps tell of the next.
        2. *Backup.* The candidates are no action, a constant action, and linear brakes and
           regulators that are tuned in the model. The one that loses the least margin in the
           simulator wins. If your own `backup` cannot be traced, a network imitates it, and the
           report says so.
        3. *Tube.* Free actions, each followed by the backup, give real paths. The later ones run
           under a first shield. Networks predict the path and the size of that prediction's error,
           and held-out paths set the scale.
        4. *Tuning.* Short runs of the shield widen the tube until there is no violation, or narrow
           it if little is certified.
        5. *Validation.* The finished shield runs on fresh episodes. Its policies act at random,
           hold their actions or push at the hazards, some to the episode's end. Your `policy` is
           among them.

        **Noisy, late or partial readings.** With a calibrated tube, the shield remembers the recent
        past. Up to three steps are read as they are. Where a longer past predicts better, an
        *observer* is fitted, which is a linear filter over the last 5 to 16 readings and actions.
        `report.findings` names the delay and the observer.

        - The observer's window holds at most 100 numbers, so a state and an action with over 16
          entries together get none. A delay must fit into the window.
        - The specification and `info["safety"]` speak of the readings. To keep the true state
          within a limit, leave room for the sensor's noise.
        - After a missed reading, nothing is certified until the window is full again.

        **The report of a shield with a calibrated tube.** These keys of `info["safety"]` have a
        meaning of their own:

        - `action_certified` says that the action's tube misses the hazards, or that the action
          continues a plan whose tube still holds the state.
        - `risk` is the validation's `risk_limit`, scaled to ten steps, if the backup's tube misses
          the hazards. Otherwise it is 1.
        - `path_low` and `path_high` are the tube.
        - `tube_radius`, `tube_mean_low` and `tube_mean_high` describe a ball around the predicted
          path, from the root mean square of the held-out errors. A coordinate without a tube gets
          twice its largest recorded change for each step.
        - `assumptions_hold` turns false once steps miss the model's forecast far more often than
          they did during learning, which takes over 50 steps. `false_alarm=0` turns this test off,
          and other levels do not change it.

        A number as `horizon`, a monitor's own `policy` or `backup`, and `certify` do not use the
        tube. They use the model of one step, with twice its largest held-out residual as its
        `error`, which seldom certifies much.

    Example:
        This short run only fits a model. Pass a `spec`, and leave `steps` out, to learn a shield.

        >>> import gymnasium as gym, wassprop_gym as wp
        >>> env = gym.make("wassprop/Navigation-v0")
        >>> system = wp.learn_system(env, steps=1000, seed=0, progress=False)
        >>> system.state_dim, system.action_dim, system.estimated
        (4, 2, True)
    """
    simulator = Simulator(env, spec, state, angles, options)
    quiet = contextlib.nullcontext(lambda done, total: None)
    with progress_bar("learning") if progress else quiet as report:
        return learn(simulator, report, policy, backup, steps, seed).system
