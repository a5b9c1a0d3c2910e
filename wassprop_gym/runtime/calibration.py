"""Set up a monitor or a shield for a system that carries its own backup and tube."""

import math
from collections import Counter
from typing import NamedTuple

import numpy as np

from wassprop_gym.dynamics.actions import Actions
from wassprop_gym.dynamics.calibration import Calibration, kinds_of
from wassprop_gym.dynamics.graph.nodes import Graph
from wassprop_gym.dynamics.system import System
from wassprop_gym.dynamics.tracing.replay import replay
from wassprop_gym.dynamics.tracing.tape import Tape
from wassprop_gym.hazards.features import trace_features
from wassprop_gym.regions import ReachAvoid, Region
from wassprop_gym.shield.budget import Promise
from wassprop_gym.tubes.calibrated import Calibrated
from wassprop_gym.tubes.plan import PLAIN, WRAPS, Planner, Price
from wassprop_gym.tubes.responses import SHOWN
from wassprop_gym.tubes.rollout import PlanTube


class CalibratedDesign(NamedTuple):
    """It suits any measurement, so there is no other."""

    tube: PlanTube


def _step_rate(system: System) -> float:
    """Spread the validation's limit over the steps of its usual episode, once there is one."""
    found = getattr(system.report, "validation", None)
    if found is None:
        return 0.0
    return -math.log1p(-min(found.risk_limit, 0.999)) * found.episodes / found.steps


def _require_actions(found: Calibration, actions: Actions) -> None:
    """More actions were never tried, and with fewer the backup is not the one that was measured."""
    learned, given = ([each.low, each.high, each.counts] for each in (found, actions))
    if not np.allclose(learned, given, rtol=1e-6, atol=0):
        learned_for, these = (
            f"from {low} to {high}" + f" with {counts.astype(int)} values" * bool(counts.any())
            for low, high, counts in (learned, given)
        )
        raise ValueError(
            f"the system was learned for actions {learned_for}, but these go {these}; its backup "
            "and its tube hold for the same actions only, so pass those, or learn again"
        )


def calibrated_design(
    system: System, actions: Actions, promise: Promise, swept: bool, tested: bool
) -> CalibratedDesign:
    """Without `tested`, the assumption test never raises its alarm."""
    found, dim, size = system.calibration, system.state_dim, system.action_dim
    assert found is not None
    _require_actions(found, actions)
    if promise.risk and not swept:
        raise ValueError(
            "the system's shield was validated with between_steps=True, and another one has no "
            "promise; leave between_steps out"
        )
    knots, longest = np.array(found.knots), max(found.knots[-1], SHOWN)
    segments = np.minimum(np.searchsorted(knots, np.arange(longest + 1)), len(knots) - 1)
    source = Calibrated(
        *(found.plan, found.forecast, np.array(found.reads), knots, segments, found.drift.copy()),
        *(found.horizon, float(found.scale), float(found.rms)),
        alarm=float(found.alarm) if tested else math.inf,
    )
    nothing, rate = np.zeros(dim + size), _step_rate(system)
    planner = Planner(
        plant=found.forecast,
        backup=found.backup,
        stray=found.backup,
        mean=nothing[:dim],
        gain=np.zeros((size, dim)),
        low=actions.low,
        high=actions.high,
        gaps=nothing[dim:],
        reading=np.full(dim, np.inf),
        actuation=nothing[dim:],
        rest=nothing,
        anchoring=np.eye(dim),
        peaks=np.zeros((dim + size, dim)),
        widths=nothing,
        turns=np.where(np.isin(range(dim), system.angles), WRAPS, PLAIN),
        price=Price(0.0, min(rate, promise.risk / promise.steps), rate, 1.0, 0.0, True, SHOWN),
        longest=longest,
        patience=longest,
        swept=swept,
        curved=False,
        tracks=False,
        lasting=False,
    )
    return CalibratedDesign(PlanTube(planner, None, None, source))


def standing_backup(calibration: Calibration, dim: int) -> Graph:
    """Return the backup as a function of the state alone, as it acts at a start."""
    tape, length = Tape(dim, 0), calibration.backup.state_dim
    history = ([*tape.inputs, *calibration.idle.tolist()] * length)[:length]
    return tape.finish(replay(calibration.backup, history))


def validated_promise(calibration: Calibration, promise: Promise) -> Promise:
    """With no time limit, a promise is for as long as the validation's episodes were."""
    if not promise.renews:
        return promise
    return Promise(promise.risk, calibration.episode_steps, False)


def _hazards(spec: ReachAvoid, dim: int) -> list[Region | None]:
    """List the hazards, with their functions as graphs, which can be compared."""
    return [
        each.with_function(trace_features(each.base.of, dim)) if each and each.base.of else each
        for each in (spec.stay_in, *spec.avoid)
    ]


def why_unvalidated(system: System, spec: ReachAvoid, promise: Promise) -> str | None:
    """Say why the system's validation does not support a promise, if it does not."""
    calibration, found = system.calibration, getattr(system.report, "validation", None)
    assert calibration is not None
    if found is None:
        return "the system's report has no validation"
    if found.risk_limit > promise.risk:
        least = math.ceil(1000 * found.risk_limit) / 1000
        return (
            f"{found.violations} of the validation's {found.episodes} episodes had a violation, "
            f"which supports an episode_risk of {least:g} or more"
        )
    if promise.steps > calibration.episode_steps:
        return f"the validation's episodes had at most {calibration.episode_steps} steps"
    known, dim = calibration.spec, system.state_dim
    if known is not None and known is not spec and _hazards(known, dim) != _hazards(spec, dim):
        return "the validation was for other hazards; learn again with these, or with a FromEnv"
    if known is None and (unseen := kinds_of(spec) - Counter(calibration.kinds)):
        most = calibration.kinds.count(kind := next(iter(unseen)))
        return f'the validation had at most {most} hazard(s) "{kind}"; learn again with these'
    return None
