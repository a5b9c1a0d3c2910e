"""The stages of learning a backup and its tube, which share one record of the simulator."""

from collections.abc import Callable
from typing import Any

import numpy as np

from wassprop_gym._base.checks import Array
from wassprop_gym.dynamics.tracing import TracingError
from wassprop_gym.learning.calibration.backup import (
    Backup,
    Trials,
    from_function,
    from_law,
    imitation,
    run_backup,
    run_free,
    settling_time,
)
from wassprop_gym.learning.calibration.budget import Budget
from wassprop_gym.learning.calibration.coordinates import Coordinates
from wassprop_gym.learning.calibration.drivers import Driver, follower, pusher, wanderer
from wassprop_gym.learning.calibration.laws import Proposer, constant_laws
from wassprop_gym.learning.calibration.misses import (
    Scores,
    score,
    useful_horizon,
    width,
    with_best_floor,
)
from wassprop_gym.learning.calibration.model import StepModel, fit_affine, fit_model
from wassprop_gym.learning.calibration.paths import Paths, imagined_paths, real_paths
from wassprop_gym.learning.calibration.plans import PlanModel, fit_plans, outline
from wassprop_gym.learning.calibration.recorder import Recorder
from wassprop_gym.learning.calibration.room import Room, coordinates_read
from wassprop_gym.learning.calibration.structure import find_coordinates
from wassprop_gym.learning.exploration.simulator import Simulator
from wassprop_gym.learning.model.transitions import read_transitions
from wassprop_gym.regions import ReachAvoid

_LOST = 1.5  # the crowding at which an episode is given up
_FIRST_STRETCH, _LONGEST_STRETCH = 40, 160
_SHORTEST_HORIZON = 20
_SEARCHES = 4
_SLOW_RESET = 0.02  # seconds
_ROLLOUT = 0.1  # what it must take off the logarithm of the tube's width
HELD_OUT = 0.2

Guard = Callable[[Driver, int], None]  # runs a driver for some steps


class Learner:
    """Call `explore`, `choose_backup`, and then `collect` and `fit` in turn.

    A `stretch` under the backup is longer than the `horizon`, so that it shows the plant at rest.
    """

    room: Room
    model: StepModel
    backup: Backup
    plan: PlanModel
    scores: Scores

    def __init__(
        self, simulator: Simulator, policy: Callable[[Array], Any] | None, budget: Budget, seed: int
    ) -> None:
        self.recorder, self.budget, self.policy = Recorder(simulator, budget), budget, policy
        self.rng = np.random.default_rng([seed, 2])  # not the stream of the environment
        self.stretch = self.horizon = _FIRST_STRETCH
        self.surprises = 0.0  # the highest count so far
        self.recorder.reset(seed)
        self.dim, self.angles = len(self.recorder.state), tuple(simulator.angles or ())
        self._read_room(self.recorder.state[None])
        self.recorder.is_lost = lambda state: self.room.crowding(state).max() > _LOST

    def _read_room(self, states: Array) -> None:
        starts, specs = np.array(self.recorder.starts), self.recorder.specs
        start = starts.mean(axis=0)
        start[list(self.angles)] = np.angle(np.exp(1j * starts[:, self.angles]).mean(axis=0))
        fullest = max(specs, key=lambda spec: len(spec.avoid))
        self.room = Room(fullest, start, states, self.angles)

    def updates(self, most: int) -> int:
        return min(most, 200 + len(self.recorder) * most // 30_000)

    def driver(self, spec: ReachAvoid, pushing: float) -> Driver:
        """Draw a way to act. It aims at the hazards with the chance `pushing`."""
        controls, rng = self.recorder.controls, self.rng
        if self.policy is not None and rng.random() < 0.4:
            return follower(self.policy, self.dim, controls, rng)
        if rng.random() < pushing:
            return pusher(self.model, self.room, spec, self.horizon, rng)
        return wanderer(
            controls, rng, getattr(self, "backup", None) if rng.random() < 0.5 else None
        )

    def explore(self, until: float) -> None:
        """Act at random, and find out what the dynamics depend on."""
        recorder = self.recorder
        while self.budget.spent < until or len(recorder) < 40 * (self.dim + 5):
            recorder.make_room(1)
            run_free(recorder, self.room, self.driver(recorder.simulator.spec, 0), self.stretch)
        self._find_structure()

    def _find_structure(self, least: Coordinates | None = None) -> None:
        steps, simulator = self.recorder.steps(), self.recorder.simulator
        states = steps.histories[:, : self.dim]
        self.angles = read_transitions(
            states, steps.actions, steps.next_states, steps.episodes, simulator.angles
        ).angles
        self._read_room(states)
        controls = self.recorder.controls
        found = find_coordinates(steps, controls, self.room.start, self.angles, least)
        self.model = fit_model(found, steps, min(self.updates(6000), 1500), self.rng)

    def _candidates(self, first_number: int) -> list[Backup]:
        steps = self.recorder.steps()
        proposer = Proposer(self.model, self.room, steps, self.stretch, self.rng)
        idle, *held = constant_laws(self.model.coordinates, steps)
        held.sort(key=lambda law: proposer.costs(law, law.gain[None])[0])
        laws = [idle, *held[:1]] * (first_number == 0) + proposer.proposals()
        return [from_law(law, first_number + k) for k, law in enumerate(laws)]

    def _adopted(self, given: Callable[[Array], Any], number: int) -> Backup:
        try:
            return from_function(given, self.dim, self.recorder.controls, number)
        except TracingError:
            steps, coordinates = self.recorder.steps().sample(10_000), self.model.coordinates
            return imitation(given, coordinates, steps, self.rng, number)

    def choose_backup(self, until: float, given: Callable[[Array], Any] | None) -> None:
        """Try the proposals in the simulator, collect under the best, and propose again."""
        recorder, budget, numbered = self.recorder, self.budget, 0
        for search in range(_SEARCHES):
            longest = max(
                2, min(_LONGEST_STRETCH, recorder.episode_steps // 2, budget.steps // 100)
            )
            self.stretch = min(self.stretch, longest)
            proposed = [self._adopted(given, numbered)] if given else self._candidates(numbered)
            steadier, numbered = self.backup if search else None, numbered + 8
            earlier = [steadier] if steadier and not given else []
            resets_freely = budget.reset_seconds < _SLOW_RESET
            trials = Trials(recorder, self.room, self.stretch, resets_freely, steadier)
            self.backup, paths = trials.best(
                earlier + proposed, self.rng, lambda: budget.spent < until
            )
            settled = settling_time(self.room, paths)
            is_short = settled > 0.75 * self.stretch and self.stretch < longest
            is_held = (self.room.crowding(paths).max(axis=(0, 2)) < 1).mean() > 0.5
            self.stretch = min(2 * self.stretch, longest) if is_short else self.stretch
            self.horizon = min(max(int((1.2 + 0.4 * is_short) * settled), 6), self.stretch)
            budget.allow_stretches(self.stretch)
            is_done = search and is_held and not (is_short and resets_freely)
            if is_done or budget.spent >= until or search == _SEARCHES - 1:
                break
            self.collect(budget.spent + 0.03)
            self._find_structure()
        self.horizon = min(max(4 * self.horizon // 3, _SHORTEST_HORIZON), self.stretch)
        self.stretch = min(self.horizon + 2 + self.horizon // 10, max(longest, self.horizon))

    def held_share(self) -> float:
        """Return the share of starts from which the backup alone keeps within the walls a while."""
        if not self.room.has_walls:
            return 1.0
        held = []
        for _ in range(12 if self.budget.reset_seconds < _SLOW_RESET else 4):
            self.recorder.reset()
            path = run_backup(self.recorder, self.backup, 2 * self.stretch)
            held.append(path is not None and self.room.crowding(path).max() < 1)
        return float(np.mean(held))

    def collect(self, until: float, guard: Guard | None = None) -> None:
        """Record free actions, under a `guard` if there is one, each followed by the backup."""
        recorder, rng = self.recorder, self.rng
        while self.budget.spent < until:
            if self.budget.reset_seconds < _SLOW_RESET and rng.random() < 0.1:
                recorder.reset()
            free = int(max(2 * self.horizon, 30) ** rng.random() ** 0.7)
            recorder.make_room(min(free, recorder.episode_steps // 4) + self.stretch)
            free = min(free, max(recorder.episode_steps - recorder.age - self.stretch, 1))
            driver = self.driver(recorder.simulator.spec, 0.5 if guard else 0.2)
            if guard:
                guard(driver, free)
            else:
                run_free(recorder, self.room, driver, free, rng.uniform(0.2, 1.5))
            run_backup(recorder, self.backup, self.stretch)

    def real_paths(self, reads: tuple[int, ...]) -> Paths:
        steps = self.recorder.steps()
        return real_paths(steps, self.model, self.backup, self.room, reads, self.horizon)

    def fit(self) -> None:
        """Fit the step and the plans to the record so far, and score the held-out plans.

        Between walls, the first fit tries an affine rollout too, and keeps the narrower tube.
        """
        earlier: Any = getattr(self, "plan", None)
        if earlier is None:
            self._find_structure(getattr(self.backup.law, "coordinates", None))
            self.recorder.shorten(self.model.coordinates.length)
        steps, coordinates, rng = self.recorder.steps(), self.model.coordinates, self.rng
        fitted, self._fitted = steps[~steps.aside(HELD_OUT)], len(steps)
        self.model = model = fit_model(coordinates, fitted, self.updates(4000), rng, self.model)
        specs = [self.room.spec, *self.recorder.specs[-100:]]
        read = [i for spec in specs for i in coordinates_read(spec, self.dim)]
        reads = earlier.reads if earlier else coordinates.whole_pairs(read)
        real = self.real_paths(reads)
        held_out = real.steps.aside(HELD_OUT)
        imagined = imagined_paths(fitted, model, self.backup, self.room, reads, self.horizon)
        affine = fit_affine(model, fitted[self.room.crowding(fitted.next_states).max(axis=1) < 1])
        plans, unseen = [], real.rows(held_out)
        for rolled in (
            [earlier.affine and affine] if earlier else [None, affine][: 1 + self.room.has_walls]
        ):
            plan = outline(model, rolled, self.backup, real, reads, self.horizon)
            start = earlier.offsets if earlier and rolled is None else None
            plan = fit_plans(plan, real, held_out, imagined, self.updates(2500), rng, start)
            plans.append(with_best_floor(plan, unseen, self.room))
        costs = [width(plan, unseen, self.room) + _ROLLOUT * bool(plan.affine) for plan in plans]
        self.plan = plans[np.argmin(costs)]
        self._score(unseen)

    def _score(self, unseen: Paths) -> None:
        self.reach = useful_horizon(self.plan, unseen, self.room)
        self.scores, self.unseen = score(self.plan, unseen, self.room, self.reach), unseen

    def calibrate(self) -> None:
        """Score the held-out plans again, with all that were recorded since the last fit."""
        real = self.real_paths(self.plan.reads)
        self._score(real.rows(real.steps.aside(HELD_OUT) | (real.stretches >= self._fitted)))
