"""Find a rest and a backup for a plant, and the design of its plans; or say why there is none."""

import copy
import functools
import itertools
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from wassprop_gym._base.checks import Array
from wassprop_gym.backups.coasting import coasting
from wassprop_gym.backups.controls import Controls, constant_action, relaxed_plant
from wassprop_gym.backups.equilibrium import Equilibrium, ends_under, find_equilibria, rest_under
from wassprop_gym.backups.lqr import Backup, Sizing, derive_backups
from wassprop_gym.dynamics.graph.evaluation import linearize
from wassprop_gym.dynamics.graph.nodes import Graph
from wassprop_gym.dynamics.system import System
from wassprop_gym.dynamics.tracing import algebra
from wassprop_gym.dynamics.tracing.replay import replay
from wassprop_gym.dynamics.tracing.tape import Tape
from wassprop_gym.hazards import Hazards
from wassprop_gym.regions import ReachAvoid
from wassprop_gym.shield.explanation import why_no_rest
from wassprop_gym.tubes.design import Allowance, Design, Designer, Setting

_USUAL_READING = 2.0**-16  # of each coordinate's scale: room for float32
_MOST_RESTS = 3  # that are tried
_NO_REST = "no safe state was found at which an action within the limits holds the system still"
FIXED = "pass a number as horizon, which bounds each look-ahead only"


def _at_valid_actions(system: System, controls: Controls) -> System:
    """Make the model's error the largest at any discrete action. It may be vast between them."""
    if system.error is None or len(controls.choices) < 2:
        return system
    tape, other = Tape(system.state_dim, 1), copy.copy(system)
    errors = [
        replay(system.error, [*tape.inputs[:-1], value]) for value in controls.choices.tolist()
    ]
    other.error = tape.finish(
        [functools.reduce(algebra.maximum, each) for each in zip(*errors, strict=True)]
    )
    return other


def _widths(design: Design) -> Array:
    return np.asarray(np.sum(list(design.terms.values()), axis=0))


class Planning:
    """Designs for one plant. The first is made at once, and others as measurements ask for them.

    `law` is the user's backup, if there is one, and `graph` its trace. If the plans do not track a
    nominal path, that trace is their feedback.
    """

    def __init__(
        self,
        system: System,
        controls: Controls,
        spec: ReachAvoid,
        hazards: Hazards,
        allowance: Allowance,
        queued: int,
        law: Callable[[Array], Any] | None = None,
    ) -> None:
        system = _at_valid_actions(system, controls)
        self._system, self._controls, self._spec, self._hazards = system, controls, spec, hazards
        self._allowance, self._plant = allowance, relaxed_plant(system.graph, controls)
        self._derives, self._queued = law is None, queued
        with np.errstate(all="ignore"):
            self._near = [] if law is None else ends_under(system, self._plant, controls, spec, law)

    def _reading(self, rest: Equilibrium, errors: Array | float) -> Array:
        return np.maximum(_USUAL_READING * np.maximum(rest.scales, np.abs(rest.state)), errors)

    def _rests(
        self, near: Sequence[Array] = (), most: int | None = _MOST_RESTS
    ) -> Iterator[Equilibrium]:
        places = self._spec, self._hazards, [*near, *self._near]
        rests = itertools.islice(
            find_equilibria(self._system, self._plant, self._controls, *places), most
        )
        while True:
            with np.errstate(all="ignore"):
                if (rest := next(rests, None)) is None:
                    return
            yield rest

    def backups(
        self, errors: Array | float = 0.0, near: Sequence[Array] = ()
    ) -> Iterator[tuple[Equilibrium, Backup]]:
        """Yield rests with a gain that is stable there. If there is none, say why."""
        cause, found = _NO_REST, 0
        for rest in self._rests(near, None):
            with np.errstate(all="ignore"):
                sizing = Sizing(self._allowance.spend, self._reading(rest, errors), self._queued)
                backups = derive_backups(self._system, self._controls, rest, sizing)
            if not backups and cause == _NO_REST:
                cause = f"the actions cannot stabilise the equilibrium at {rest.state.round(4)}"
            found += bool(backups)
            yield from ((rest, backup) for backup in backups)
            if found == _MOST_RESTS:
                break
        if found == 0 and self._derives:
            raise ValueError(
                f'backup="auto" could not derive a backup: {cause}; pass backup=function, from a '
                "state to an action, and a number as horizon"
            )
        if found == 0:
            raise ValueError(f"no plan can come to rest: {cause}; {FIXED}")

    def stabilises(self, backup: Backup, state: Array) -> bool:
        """Tell whether a backup is stable at its rest, with the free coordinates of a state."""
        free, dim = list(backup.free), len(state)
        point, kept = np.r_[backup.equilibrium, backup.action], np.setdiff1d(np.arange(dim), free)
        point[free] = state[free]
        drift, push = np.hsplit(linearize(self._plant, point[None])[1][0], [dim])
        loop = (drift - push @ backup.gain)[np.ix_(kept, kept)]
        return bool(np.isfinite(loop).all() and np.abs(np.linalg.eigvals(loop)).max(initial=0) < 1)

    def _setting(self, law: Graph, swept: bool, tracks: bool) -> Setting:
        if self._system.noise.order < 2:
            raise ValueError(
                'the promise of episode_risk and horizon="auto" need noise of order 2 or more, got '
                f"order=1; pass order=2, or {FIXED}"
            )
        return Setting(
            self._system,
            self._controls,
            self._spec,
            law,
            self._allowance,
            swept,
            tracks,
            self._queued,
        )

    def _build(
        self, setting: Setting, rest: Equilibrium, backup: Backup, errors: Any, like: Design | None
    ) -> Design | None:
        if self._derives:
            setting = replace(setting, law=self._system.trace_policy(backup, "backup"))
        if np.array_equal(backup.hold_gain, backup.gain):
            rest = rest._replace(drifting=rest.free)
        gains, reading = (backup.gain, backup.hold_gain), self._reading(rest, errors)
        return Designer(setting, rest, gains, reading).build(like and like.tube)

    def track(self, law: Graph | None, swept: bool) -> tuple[Design, Backup]:
        """Design plans that track a nominal path, at the first rest where a tube has room."""
        self._base, problems = self._setting(law or self._system.graph, swept, True), []
        for rest, backup in self.backups():
            design = self._build(self._base, rest, backup, 0.0, None)
            if self._derives and (idle := coasting(self._controls, rest)):
                other = self._build(self._base, *idle, 0.0, None)
                fits = other and not why_no_rest(self._system, self._spec, idle[0], other)
                if other and fits and (not design or (_widths(other) <= _widths(design)).all()):
                    (rest, backup), design = idle, other
            problems.append(
                why_no_rest(self._system, self._spec, rest, design, self._allowance.fee_per_plan)
            )
            if design is not None and (problems[-1] is None or rest.parameters):
                return design, backup
        raise ValueError(f"no plan can be certified: {problems[0]}; or {FIXED}")

    def close_loop(self, law: Graph, swept: bool) -> Design:
        """Design plans whose feedback is a law itself."""
        system, controls = self._system, self._controls
        if constant_action(law, controls):
            controls = controls._replace(gaps=0 * controls.gaps)
        self._base = replace(self._setting(law, swept, False), controls=controls)
        with np.errstate(all="ignore"):
            rest = rest_under(system, self._plant, controls, self._spec, self._hazards, law)
        problem, design = "the controller brings the system to no safe equilibrium", None
        if rest is not None:
            gain = -linearize(law, rest.state[None])[1][0]
            gain[:, rest.drifting] = 0.0
            design = Designer(self._base, rest, (gain, gain), self._reading(rest, 0.0)).build()
            problem = (
                why_no_rest(system, self._spec, rest, design, self._allowance.fee_per_plan) or ""
            )
        if design is None or problem:
            raise ValueError(
                f'no plan can be certified: {problem}; or pass backup="auto"; or {FIXED}'
            )
        return design

    def adapt(self, first: Design, state: Array, errors: Array) -> Design:
        """Return a design like the first, for these errors of measurement and parameters."""
        rest = first.rest
        moved = not np.allclose(state[rest.parameters], rest.state[rest.parameters], 0.02, 0)
        if self._base.tracks and (moved or (errors > 256 * first.tube.planner.reading).any()):
            start = rest.state.copy()
            start[rest.parameters] = state[rest.parameters]
            try:
                chosen = next(self.backups(errors, [start]))
            except ValueError:
                chosen = None
            if chosen and (design := self._build(self._base, *chosen, errors, first)):
                return design
        setting = replace(self._base, law=first.tube.planner.backup)
        design = Designer(setting, rest, first.gains, self._reading(rest, errors)).build(first.tube)
        return design or hopeless(first, self._reading(rest, errors))


def hopeless(first: Design, reading: Array) -> Design:
    """Return a design that takes such measurements, and certifies nothing."""
    planner = first.tube.planner
    vast, price = np.full(len(planner.rest), np.inf), planner.price._replace(deviations=1e-3)
    planner = planner._replace(
        reading=reading, actuation=vast[len(reading) :], peaks=planner.peaks + np.inf, price=price
    )
    terms = first.terms | {"reading": vast}
    return first._replace(tube=first.tube._replace(planner=planner), terms=terms)
