"""The paper's systems as Gymnasium environments."""

from typing import Any

import gymnasium as gym
import numpy as np
from numpy.typing import NDArray

from wassprop_gym._base.checks import Array

from .paper import Benchmark, authors_spiral, double_spiral, nn_pendulum, quadruple_tank, switched
from .rendering import Plane, require_render_mode


class BenchmarkEnv(gym.Env[Array, Any]):
    """Simulate a `Benchmark` with the centres of its initial ball and its noise ball.

    The observation is the state. The systems have no input, so the only action is 0. An episode
    ends with the reward -1 at a violation, and with 1 in a target.
    """

    metadata = {"render_modes": ["rgb_array"], "render_fps": 4}  # noqa: RUF012

    def __init__(self, benchmark: Benchmark, view: Plane, render_mode: str | None) -> None:
        self.benchmark, self.view, self.process_noise = benchmark, view, benchmark.system.noise
        self.render_mode = require_render_mode(render_mode)
        shape = (benchmark.system.state_dim,)
        self.observation_space = gym.spaces.Box(-np.inf, np.inf, shape, np.float64)
        self.action_space = gym.spaces.Discrete(1)
        self._trajectory: list[Array] = []

    def _observe(self, state: Array) -> Array:
        self.state = state
        if self.render_mode is not None:
            self._trajectory.append(state)
        return state.copy()

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Array, dict[str, Any]]:
        super().reset(seed=seed)
        self._trajectory = []
        return self._observe(self.benchmark.initial.center.sample(1, self.np_random)[0]), {}

    def step(self, action: Any) -> tuple[Array, float, bool, bool, dict[str, Any]]:
        system, spec = self.benchmark.system, self.benchmark.spec
        state = system(self.state) + system.noise.center.sample(1, self.np_random)[0]
        if spec.violated(state) or (state < system.low).any() or (state > system.high).any():
            return self._observe(state), -1.0, True, False, {}
        arrived = any(target.contains(state) for target in spec.reach)
        return self._observe(state), float(arrived), arrived, False, {}

    def to_pixels(self, states: Array) -> Array:
        """Map states to the columns and rows at which `render` shows them."""
        return self.view.to_pixels(states)

    def render(self) -> NDArray[np.uint8] | None:
        return self.view.draw(self.benchmark.spec, self._trajectory) if self.render_mode else None


class QuadrupleTankEnv(BenchmarkEnv):
    """`wassprop/QuadrupleTank-v0`. Keywords go to `quadruple_tank`."""

    def __init__(self, render_mode: str | None = None, **options: Any) -> None:
        super().__init__(quadruple_tank(**options), Plane(-0.75, 3.25), render_mode)


class DoubleSpiralEnv(BenchmarkEnv):
    """`wassprop/DoubleSpiral-v0`. Keywords go to `double_spiral`."""

    def __init__(self, render_mode: str | None = None, **options: Any) -> None:
        super().__init__(double_spiral(**options), Plane(-0.7, 0.7), render_mode)


class AuthorsSpiralEnv(BenchmarkEnv):
    """`wassprop/AuthorsSpiral-v0`. Keywords go to `authors_spiral`."""

    def __init__(self, render_mode: str | None = None, **options: Any) -> None:
        super().__init__(authors_spiral(**options), Plane(-2.0, 2.0), render_mode)


class NNPendulumEnv(BenchmarkEnv):
    """`wassprop/NNPendulum-v0`. Keywords go to `nn_pendulum`."""

    def __init__(self, render_mode: str | None = None, **options: Any) -> None:
        super().__init__(nn_pendulum(**options), Plane(-2.5, 2.5), render_mode)


class SwitchedEnv(BenchmarkEnv):
    """`wassprop/Switched-v0`. Keywords, such as `start="lower"`, go to `switched`."""

    def __init__(self, render_mode: str | None = None, **options: Any) -> None:
        super().__init__(switched(**options), Plane(-2.5, 2.5), render_mode)
