"""Learn a calibrated shield from start to end, or say why there is none."""

import math
import warnings
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from wassprop_gym._base.checks import Array
from wassprop_gym.dynamics.calibration import Calibration
from wassprop_gym.dynamics.system import System
from wassprop_gym.learning.calibration.assembly import calibration_of, system_of
from wassprop_gym.learning.calibration.drivers import Driver
from wassprop_gym.learning.calibration.learner import Guard, Learner
from wassprop_gym.learning.calibration.misses import youngest
from wassprop_gym.learning.calibration.validation import Course
from wassprop_gym.learning.evaluation import Evaluation, episodes_needed
from wassprop_gym.learning.exploration.proposals import Controller
from wassprop_gym.runtime.shield import Shield

# The shares of the budget by which each stage ends.
EXPLORED, _SEARCHED, _COLLECTED, _GUARDED = 0.05, 0.3, 0.6, 0.85

_PROMISE = 0.01
_SHOWN = 300
_LEAST_ALARM, _ALARM_MARGIN = 50.0, 3.0
_TUNING_SHARE, _TUNINGS = 0.15, 5
# Of the actions that the first tube lets pass: once a tube had no violation, and until then.
_WELL_PASSED, _LEAST_PASSED = 0.55, 0.2
_MOST_REPLACED = 0.1  # the further share of actions that is worth a wider tube
_WIDER, _NARROWER = 1.4, 0.7
_WELL_CERTIFIED, _FAIRLY_CERTIFIED, _LEAST_CERTIFIED = 0.85, 0.65, 0.3
_LEAST_HELD = 0.5  # of the backup's own episodes
_MOST_COST = 0.02  # the share of the steps that violate


class NoShield(ValueError):
    """The simulator cannot be shielded."""

    def __init__(self, cause: str) -> None:
        super().__init__(
            f"this simulator could not be shielded: {cause}. To fit a model with no shield, call "
            "learn_system without spec"
        )


class TubeFit(NamedTuple):
    """A system, and held-out plans that it would accept, as `(plans, steps, coordinates read)`."""

    system: System
    real: Array
    nominal: Array
    widths: Array


def _with_paths(learner: Learner, system: System) -> TubeFit:
    assert system.calibration is not None
    scale, horizon = system.calibration.scale, system.calibration.horizon
    young, allowed = youngest(learner.unseen), learner.scores.allowed
    rows = np.flatnonzero(allowed >= min(scale, np.quantile(allowed, 0.8)))
    shown = young.rows(learner.rng.permutation(rows)[:_SHOWN])
    starts = shown.steps.histories[:, None, learner.plan.reads]
    nominal, sizes = learner.plan.sections(shown)
    parts = starts + shown.changes, starts + nominal, scale * sizes
    return TubeFit(system, *(part[:, :horizon] for part in parts))


def _guard(learner: Learner, system: System, calibration: Calibration) -> Guard:
    """Return a way to drive under a tube's shield, from wherever the simulator stands."""
    recorder, simulator = learner.recorder, learner.recorder.simulator
    tried = simulator.actions  # which are finite, unlike some environments' own
    system = system.with_calibration(replace(calibration, low=tried.low, high=tried.high))
    shield = Shield(system, simulator.spec, actions=tried, false_alarm=0)

    def run(driver: Driver, steps: int) -> None:
        shield.set_reach_avoid(simulator.spec.at(simulator.clock))
        shield.reset(recorder.state)
        for _ in range(steps):
            if recorder.history is None:
                return
            action = shield.filter(simulator.admit(driver(recorder.history)))
            recorder.step(np.array(action, dtype=float, ndmin=1))
            shield.step(action, recorder.state)

    return run


def _tune(learner: Learner, system: System, tick: Callable[[], None]) -> tuple[System, float]:
    """Narrow a tube that certifies little. Widen any other until two runs have no violation.

    Return the system, and the seconds that one of its episodes takes.
    """
    assert system.calibration is not None
    calibration, budget = system.calibration, learner.budget
    episodes = max(2, int(_TUNING_SHARE * budget.taken / calibration.episode_steps))
    tried: dict[float, Evaluation] = {}
    scale, factor, seconds = calibration.scale, None, 0.0
    while len(tried) < _TUNINGS:
        if tried and 6 * episodes * seconds > budget.time_left():  # so go one step further untried
            return system.with_calibration(replace(calibration, scale=scale)), seconds
        course = Course(learner, system.with_calibration(replace(calibration, scale=scale)))
        found = course.run(episodes, lambda *_: tick())
        if factor == _WIDER:
            share = (
                _LEAST_PASSED if all(each.violations for each in tried.values()) else _WELL_PASSED
            )
            if 1 - found.replaced < share * (1 - tried[calibration.scale].replaced):
                break  # the shield would be little more than its backup
        tried[scale] = found
        enough = _FAIRLY_CERTIFIED if found.violations else _WELL_CERTIFIED
        wanted = _NARROWER if found.certified < enough else _WIDER
        seconds, factor = course.seconds, factor or wanted
        if wanted != factor or sum(not each.violations for each in tried.values()) == 2:
            break
        scale *= factor

    def rank(scale: float) -> tuple[float, ...]:
        """Of two without a violation the wider is safer, unless it replaces many more actions."""
        found = tried[scale]
        price = found.replaced - _MOST_REPLACED * math.log(scale, _WIDER)
        fair, well = (min(found.certified, each) for each in (_FAIRLY_CERTIFIED, _WELL_CERTIFIED))
        return -fair, found.cost, -well, price

    return system.with_calibration(replace(calibration, scale=min(tried, key=rank))), seconds


def validate(
    learner: Learner, system: System, seconds: float, report: Callable[[int, int], None]
) -> Evaluation:
    """Run enough episodes for a promise if that is affordable, and else a fair sample.

    Their number is fixed before the first, and nothing is changed after them, so the limit holds.
    """
    budget, length = learner.budget, learner.recorder.episode_steps
    episodes = episodes_needed(_PROMISE)
    if episodes * length > 5 * budget.steps or episodes * seconds > budget.time_left():
        episodes = int(
            min(
                episodes,
                budget.steps / length / (1 if budget.given else 2),
                budget.time_left() / seconds,
            )
        )
    return Course(learner, system).run(max(episodes, 2), report)


def _require_backup(learner: Learner) -> None:
    if (held := learner.held_share()) < _LEAST_HELD:
        raise NoShield(
            f"the best backup that was found, {learner.backup.name}, keeps only {held:.0%} of the "
            "starts within spec, with no other action before it. Pass a controller that does, as "
            "backup=, or choose easier starts with options=, or add what is hidden to the state"
        )


def _require_use(learner: Learner, calibration: Calibration, found: Evaluation) -> None:
    backup = f"under the backup, {learner.backup.name},"
    if found.certified < _LEAST_CERTIFIED:
        sizes = np.median(
            learner.plan.sections(learner.unseen)[1][:, : calibration.horizon].max(axis=1), 0
        )
        widths = zip(calibration.reads, calibration.scale * sizes, strict=True)
        raise NoShield(
            f"only {found.certified:.0%} of the steps were certified, since real paths {backup} "
            f"stray from the model by {', '.join(f'{w:.3g} in x[{i}]' for i, w in widths)}. "
            "Add what is hidden to the state, allow more room in spec, or pass a firmer backup="
        )
    is_brief = found.steps < found.episodes * calibration.episode_steps / 2
    is_costly = found.cost * found.episodes > _MOST_COST * found.steps
    if found.violations > found.episodes / 4 and (is_brief or is_costly):
        raise NoShield(
            f"{found.violations} of {found.episodes} shielded episodes had a violation, since "
            f"{backup} the plant does not stay safe for long. Pass a controller under which it "
            "does, as backup="
        )


def learn_calibrated(
    learner: Learner, given: Controller | None, progress: Callable[[float], None]
) -> TubeFit:
    """Go on from a learner that has explored. `progress` is told the share of validation done."""
    learner.choose_backup(_SEARCHED, given)
    _require_backup(learner)
    learner.collect(_COLLECTED)
    with warnings.catch_warnings(action="ignore"):
        for until in (_GUARDED, 1.0):
            learner.fit()
            calibration, system = calibration_of(learner), system_of(learner)
            learner.collect(until, _guard(learner, system, calibration))
    learner.calibrate()
    scores = learner.scores
    calibration = replace(calibration, horizon=learner.reach, scale=scores.scale(), rms=scores.rms)
    system, seconds = _tune(learner, system.with_calibration(calibration), lambda: progress(0))
    found = validate(learner, system, seconds, lambda done, total: progress(done / total))
    _require_use(learner, calibration, found)
    assert system.calibration is not None
    alarm = max(_LEAST_ALARM, _ALARM_MARGIN * learner.surprises)  # silent in the validation, then
    system = system.with_calibration(replace(system.calibration, alarm=alarm))
    report = replace(system.report, transitions=len(learner.recorder), validation=found)
    return _with_paths(learner, system.as_estimate(report))
