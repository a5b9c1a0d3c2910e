"""Choose the backup by running the candidates in the simulator."""

from collections import Counter
from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from wassprop_gym._base.checks import Array, as_vector
from wassprop_gym.dynamics.graph.evaluation import evaluate
from wassprop_gym.dynamics.graph.nodes import Graph
from wassprop_gym.dynamics.tracing import trace_lines
from wassprop_gym.dynamics.tracing.arrays import TracedArray, lift, lower
from wassprop_gym.dynamics.tracing.replay import replay
from wassprop_gym.learning.calibration.coordinates import Controls, Coordinates
from wassprop_gym.learning.calibration.drivers import Driver, wanderer
from wassprop_gym.learning.calibration.network import fit_values
from wassprop_gym.learning.calibration.recorder import Recorder, Steps
from wassprop_gym.learning.calibration.room import Room

_CLEARLY_BETTER = 0.9
_CRASH = 1.0  # the cost of ending the episode, which would look like a perfect rest
_NEGLIGIBLE = 0.07  # of the room that a backup loses


class Backup(NamedTuple):
    """A `law` from a history to an action, which `reads` some of the present coordinates.

    The law takes a batch or one traced row. Its `graph` is quicker for a few rows.
    """

    name: str
    law: Callable[[Any], Any]
    graph: Graph
    reads: tuple[int, ...]
    number: int

    def __call__(self, histories: Array) -> Array:
        return _run(self.graph, histories)


def _run(graph: Graph, histories: Array) -> Array:
    rows = histories[..., : graph.state_dim]
    return evaluate(graph, rows.reshape(-1, rows.shape[-1])).reshape(*rows.shape[:-1], -1)


def from_law(law: Any, number: int) -> Backup:
    return Backup(law.name, law, trace_lines(law, law.coordinates.length).graph, law.chosen, number)


def from_function(
    function: Callable[[Any], Any], dim: int, controls: Controls, number: int
) -> Backup:
    """Trace the user's backup, with its answer held within the limits."""
    own = trace_lines(function, dim, name="backup").graph
    if (size := len(own.outputs)) != len(controls.low):
        raise ValueError(f"backup must return {len(controls.low)} numbers for a state, got {size}")

    def law(history: Any) -> Any:
        if isinstance(history, TracedArray):
            action: Any = lift(np.array(replay(own, list(lower(history)[:dim])), dtype=object))
        else:
            action = _run(own, history)
        return np.clip(action, controls.low, controls.high)

    return Backup("yours", law, trace_lines(law, dim).graph, tuple(range(dim)), number)


def imitation(
    function: Callable[[Array], Any],
    coordinates: Coordinates,
    steps: Steps,
    rng: np.random.Generator,
    number: int,
) -> Backup:
    """Fit a network to a backup that cannot be traced, so that kernels run it and files hold it."""
    plain = replace(coordinates.memoryless(), heading=None, pairs=())
    everything, controls = tuple(range(plain.dim)), plain.controls
    states = steps.histories[:, : plain.dim]
    actions = [as_vector(function(x.copy()), "backup(state)", len(controls.low)) for x in states]
    effects = np.column_stack(controls.effects(np.clip(actions, controls.low, controls.high)))
    network = fit_values(plain.features(states, everything), effects, 2000, rng, width=32)

    def law(history: Any) -> Any:
        return controls.action(network(plain.features(history, everything)))

    name = "a network that imitates yours, which cannot be traced"
    return Backup(name, law, trace_lines(law, plain.dim).graph, everything, number)


def run_free(
    recorder: Recorder, room: Room, driver: Driver, steps: int, daring: float = np.inf
) -> None:
    """Drive for some steps, or until a wall is about to be crowded by `daring`."""
    for _ in range(steps):
        if (history := recorder.history) is None:
            return
        recorder.step(driver(history))
        if daring < np.inf and room.prospect(history[: len(room.start)], recorder.state) > daring:
            return


def run_backup(recorder: Recorder, backup: Backup, steps: int) -> Array | None:
    """Return the path of a stretch. If the episode ends early, its last state is repeated."""
    if recorder.history is None:
        return None
    path = [recorder.state]
    while recorder.history is not None and len(path) <= steps:
        recorder.step(backup(recorder.history), backup.number)
        path.append(recorder.state)
    return np.array(path + path[-1:] * (steps + 1 - len(path)))


class Trials(NamedTuple):
    """Free actions and then a backup for `steps`. Trials with one seed begin alike."""

    recorder: Recorder
    room: Room
    steps: int
    resets_freely: bool
    steadier: Any  # a backup or None; some free actions are taken around it, and so get farther

    def run(self, backup: Backup, seed: int) -> Array:
        """Return the backup's path."""
        recorder, rng = self.recorder, np.random.default_rng(seed)
        for attempt in range(8):
            free = int(self.steps ** rng.uniform(0.6, 1)) >> attempt
            is_cramped = recorder.history is None or self.room.crowding(recorder.state).max() > 0.5
            if self.resets_freely or is_cramped:
                recorder.reset(seed)
            recorder.make_room(free + self.steps)
            driver = wanderer(recorder.controls, rng, self.steadier)
            run_free(recorder, self.room, driver, free, rng.uniform(0.1, 0.8))
            if (path := run_backup(recorder, backup, self.steps)) is not None:
                return path
        raise ValueError("the environment's episodes end at once, so no backup can be tried")

    def best(
        self, candidates: list[Backup], rng: np.random.Generator, can_go_on: Callable[[], bool]
    ) -> tuple[Backup, Array]:
        """Return the backup with the least cost, and its paths `(steps + 1, trials, n)`.

        The better half of the candidates goes on to each next round. The first is the simplest
        or the last winner, so another must be clearly better.
        """
        paths: dict[int, list[Array]] = {backup.number: [] for backup in candidates}
        ended = Counter[int]()
        first, count = candidates[0], 12 if self.resets_freely else 6

        def cost(backup: Backup) -> float:
            mean = self.room.cost(np.stack(paths[backup.number], axis=1)).mean()
            mean += _CRASH * ended[backup.number] / len(paths[backup.number])
            return float(mean * (_CLEARLY_BETTER if backup is first else 1))

        while True:
            for trial, seed in enumerate(rng.integers(2**31, size=count).tolist()):
                for backup in candidates if trial < 2 or can_go_on() else ():
                    paths[backup.number].append(self.run(backup, seed))
                    ended[backup.number] += self.recorder.terminated
            candidates = sorted(candidates, key=cost)[: (len(candidates) + 1) // 2]
            if len(candidates) == 1:
                return candidates[0], np.stack(paths[candidates[0].number], axis=1)
            count = 3 * count // 2


def settling_time(room: Room, paths: Array) -> int:
    """Return the step after which the paths that stay within the walls lose next to no room.

    Each wall counts by itself, since a slow one may lose little here and much under a shield.
    """
    held = room.crowding(paths).max(axis=(0, 2)) < 1
    lost = room.lost(paths[:, held] if held.any() else paths).mean(axis=1)
    settled = np.argmax(lost >= (1 - _NEGLIGIBLE) * lost[-1], axis=0)
    return int(settled[lost[-1] >= _NEGLIGIBLE * lost[-1].max()].max())
