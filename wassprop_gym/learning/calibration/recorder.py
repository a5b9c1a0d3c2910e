"""Record a simulator's steps, with their histories and with who chose each action."""

from collections.abc import Callable
from dataclasses import dataclass, fields
from typing import Any

import numpy as np
from numpy.typing import NDArray

from wassprop_gym._base.checks import Array
from wassprop_gym.learning.calibration.budget import Budget
from wassprop_gym.learning.calibration.coordinates import Controls
from wassprop_gym.learning.exploration.simulator import Simulator
from wassprop_gym.regions import ReachAvoid

FREE = -1
_REMEMBERED = 100  # numbers of a history, or else three steps
_BLOCK = 200  # steps that are held out together, unless the episode ends first


@dataclass(frozen=True, eq=False)
class Steps:
    """One step in each row. A *stretch* is a run of steps under one backup.

    `backups` numbers the backup that chose the action, or is `FREE`. `finals` marks the steps at
    which the environment terminated, or was given up as lost.
    """

    histories: Array
    actions: Array
    next_states: Array
    episodes: NDArray[np.intp]
    blocks: NDArray[np.intp]
    backups: NDArray[np.intp]
    finals: NDArray[np.bool_]

    def __len__(self) -> int:
        return len(self.actions)

    def __getitem__(self, rows: Any) -> "Steps":
        return Steps(*(getattr(self, field.name)[rows] for field in fields(self)))

    def sample(self, most: int) -> "Steps":
        """Return at most this many rows, always the same ones. Those of free actions come first."""
        order = np.random.default_rng(0).random(len(self)) * np.where(self.backups == FREE, 1, 4)
        return self[np.sort(np.argsort(order)[:most])]

    def aside(self, share: float) -> NDArray[np.bool_]:
        """Mark about this share of the blocks. A row keeps its mark as more are recorded."""
        return np.asarray(self.blocks * (np.sqrt(5) - 1) / 2 % 1 < share)


class Recorder:
    """Runs a simulator on through violations, since the backup's whole path must be seen.

    `history` is None between episodes. `episode_steps` is the longest that an episode can be, as
    far as is known. `specs` holds the specification at each start, and now and then later.
    """

    def __init__(self, simulator: Simulator, budget: Budget) -> None:
        self.simulator, self._budget, self.state = simulator, budget, np.zeros(0)
        whole = simulator.whole
        self.controls = Controls(simulator.low, simulator.high, whole, np.ones(len(whole)))
        self.history: Array | None = None
        self.is_lost: Callable[[Array], bool] = lambda state: False
        self.episode_steps, self.age, self.terminated = simulator.episode_steps, 0, False
        self.starts: list[Array] = []
        self.specs: list[ReachAvoid] = []
        self._rows: list[tuple[Any, ...]] = []
        self._block = self._block_start = self._length = 0

    def __len__(self) -> int:
        return len(self._rows)

    def standing(self, state: Array) -> Array:
        """Return the history of a start."""
        step = np.concatenate([state, self.controls.neutral])
        return np.resize(step, self._length or max(_REMEMBERED, 3 * len(step)))

    def shorten(self, length: int) -> None:
        """Keep only so many numbers of each history, once no more will be read."""
        self._length = length
        self._rows = [(history[:length].copy(), *rest) for history, *rest in self._rows]
        self.history = None if self.history is None else self.history[:length]

    def reset(self, seed: int | None = None) -> None:
        with self._budget.simulating(0):
            self.state = state = self.simulator.reset(seed)
        self.age = 0
        self.history = self.standing(state)
        self.starts.append(state)
        self.specs.append(self.simulator.spec)
        self._block, self._block_start = self._block + 1, len(self)

    def make_room(self, steps: int) -> None:
        """Start an episode, unless this one can go on for so many steps."""
        if self.history is None or (self.age and self.age + steps > self.episode_steps):
            self.reset()
        elif len(self) - self._block_start >= _BLOCK:
            self._block, self._block_start = self._block + 1, len(self)
            self.specs.append(self.simulator.spec)

    def step(self, u: Array, backup: int = FREE) -> None:
        assert self.history is not None
        history, self.history, self.age = self.history, None, self.age + 1
        with self._budget.simulating(1):
            applied, state, terminated, truncated = self.simulator.advance(self.simulator.admit(u))
        self.terminated = terminated
        if truncated:
            self.episode_steps = min(self.episode_steps, self.age)
        if state is not None:
            self.state, final = state, terminated or self.is_lost(state)
            self._rows.append(
                (history, applied, state, len(self.starts), self._block, backup, final)
            )
            if not (final or truncated):
                self.history = np.concatenate([state, applied, history])[: len(history)]

    def steps(self) -> Steps:
        return Steps(*map(np.array, zip(*self._rows, strict=True)))
