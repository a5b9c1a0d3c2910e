"""cbfpy's filter on our tasks, and its tuning.

Each barrier is the distance to one hazard, less a margin, and has relative degree two. The filter
knows the dynamics and the action limits, and reads the true state.
"""

import itertools
from collections.abc import Sequence
from typing import Any, NamedTuple

import gymnasium as gym
import jax
import jax.numpy as jnp
import numpy as np
from cbfpy import CBF, CBFConfig

from benchmarks.cbf.tasks import ANGLE_LIMIT, NAVIGATION, Env, Task, play, score
from wassprop_gym.envs.navigation import ARENA, OBSTACLES

_FIRST_TUNING_SEED = 1_000_000


class Tuning(NamedTuple):
    """The gains of the two class-K functions, in 1 / s, and the margin."""

    outer: float
    inner: float
    margin: float


class _Barriers(CBFConfig):
    """The tuning is an argument of the filter, so that one compile serves all."""

    gains: tuple[float, ...]
    margins: tuple[float, ...]

    def __init__(self, states: int, limits: list[float]) -> None:
        super().__init__(
            n=states,
            m=len(limits),
            u_min=np.negative(limits),
            u_max=np.array(limits),
            solver_tol=1e-5,
            backend="elastiqp",  # the faster of its two
            init_args=(np.ones(3),),
        )

    def alpha(self, h: Any, tuning: Any) -> Any:
        return tuning[0] * h

    def alpha_2(self, h: Any, tuning: Any) -> Any:
        return tuning[1] * h


class _Navigation(_Barriers):
    """One Euler step of 0.1 s of this model is the task's own map."""

    gains = (2.0, 4.0, 7.0, 10.0)
    margins = (0.0, 0.005, 0.01, 0.015, 0.02, 0.03, 0.045, 0.07, 0.1, 0.15)

    def f(self, z: Any, tuning: Any) -> Any:
        return jnp.concatenate([z[2:], -z[2:]])

    def g(self, z: Any, tuning: Any) -> Any:
        return 2.0 * jnp.eye(4, 2, -2)

    def h_2(self, z: Any, tuning: Any) -> Any:
        circles = np.array(OBSTACLES)
        gaps = jnp.linalg.norm(z[:2] - circles[:, :2], axis=1) - circles[:, 2]
        return jnp.concatenate([gaps, z[:2], ARENA - z[:2]]) - tuning[2]


class _Pendulum(_Barriers):
    gains = (3.0, 6.0, 12.0, 20.0)
    margins = (0.0, 0.002, 0.004, 0.006, 0.008, 0.012, 0.018, 0.027, 0.04)

    def f(self, z: Any, tuning: Any) -> Any:
        return jnp.array([z[1], 15.0 * jnp.sin(z[0])])

    def g(self, z: Any, tuning: Any) -> Any:
        return jnp.array([[0.0], [3.0]])

    def h_2(self, z: Any, tuning: Any) -> Any:
        return ANGLE_LIMIT - tuning[2] - jnp.array([z[0], -z[0]])


class Filtered(gym.ActionWrapper[Any, Any, Any]):
    def __init__(self, env: Env, safety_filter: Any, tuning: Tuning) -> None:
        super().__init__(env)
        self._filter, self._tuning = safety_filter, jnp.array(tuning)
        self._base: Any = env.unwrapped

    def action(self, action: Any) -> Any:
        return np.asarray(self._filter(self._base.state, action, self._tuning), np.float32)


class Peer:
    def __init__(self, task: Task) -> None:
        self._task = task
        self._barriers = _Navigation(4, [1.0, 1.0]) if task is NAVIGATION else _Pendulum(2, [2.0])
        cbf = CBF.from_config(self._barriers)
        self._filter = jax.jit(lambda z, u, tuning: cbf.safety_filter(z, u.astype(float), tuning))

    def wrap(self, true_noise: str, tuning: Tuning) -> Env:
        return Filtered(self._task.make(true_noise), self._filter, tuning)

    def _progress(self, tuning: Tuning, true_noises: Sequence[str], episodes: int) -> float | None:
        """Return None at the first crash."""
        filtered = [self.wrap(true_noise, tuning) for true_noise in true_noises]
        seeds, outcomes = range(_FIRST_TUNING_SEED, _FIRST_TUNING_SEED + episodes), []
        for outcome in play(self._task, filtered, seeds):
            if outcome.crashed:
                return None
            outcomes.append(outcome)
        return score(outcomes).progress

    def tune(self, true_noises: Sequence[str], episodes: int) -> Tuning:
        """Return the tuning with the most progress and no crash, in episodes that are not scored.

        Each pair of gains gets the least margin that has no crash.
        """
        found, barriers = {}, self._barriers
        for inner, outer in itertools.combinations_with_replacement(barriers.gains, 2):
            for margin in barriers.margins:
                tuning = Tuning(outer, inner, margin)
                if (progress := self._progress(tuning, true_noises, episodes)) is not None:
                    found[tuning] = progress
                    break
        return max(found, key=found.__getitem__)
